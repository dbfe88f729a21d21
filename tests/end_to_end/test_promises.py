"""What a release stored, and what it made public, must keep working. Never regenerate the fixtures."""

import json
import shutil

import numpy as np
import pytest
from cases import ROOT

import mspm_uq as uq

FIXTURE = ROOT / "tests" / "fixtures" / "format-1"
SUMMARY = json.loads((FIXTURE / "result" / "summary.json").read_text("utf-8"))


def assert_holds(now, before):
    """Later versions may add keys."""
    if isinstance(before, dict):
        for key, value in before.items():
            assert_holds(now[key], value)
    elif isinstance(before, list) and len(now) == len(before):
        for pair in zip(now, before, strict=True):
            assert_holds(*pair)
    else:
        assert now == before


def test_a_result_of_format_1_opens_whole(tmp_path):
    result = uq.Result.load(FIXTURE / "result")
    assert_holds(result.summary, SUMMARY)
    assert result.study == uq.load(FIXTURE / "study.toml")
    assert result.rows.states.shape == (16, 3, 5)
    result.save(tmp_path)
    assert "Format 1" in (tmp_path / "report.html").read_text("utf-8")


def test_a_study_of_format_1_gives_the_same_answer():
    failure = uq.run(uq.load(FIXTURE / "study.toml")).summary["failure"]
    assert abs(failure["mean"] - SUMMARY["failure"]["mean"]) <= 4.5 * np.hypot(
        failure["stderr"], SUMMARY["failure"]["stderr"]
    )


@pytest.mark.parametrize("fixture", sorted(FIXTURE.parent.iterdir()), ids=lambda folder: folder.name)
def test_what_a_release_stored_opens_whole_and_resumes_by_solving_again(fixture, tmp_path):
    summary = json.loads((fixture / "result" / "summary.json").read_text("utf-8"))
    study, stored = uq.load(fixture / "study.toml"), uq.Result.load(fixture / "result")
    assert_holds(stored.summary, summary)
    assert stored.study == study
    stored.save(tmp_path / "saved", figures=None)
    assert uq.Result.load(tmp_path / "saved").summary == stored.summary
    if fixture.name.endswith("decisions"):
        assert {"policy", "cost", "bounds", "posterior"} <= set(stored.figures)

    shutil.copytree(fixture / "result" / "checkpoints", tmp_path / "checkpoints")
    with pytest.warns(UserWarning, match="were moved"):
        again = uq.run(study, out=tmp_path, resume=True, figures=None)
    assert any("another build" in warning for warning in again.warnings)
    old_blocks = (fixture / "result" / "checkpoints" / "blocks.bin").read_bytes()
    assert (tmp_path / "previous" / "1" / "checkpoints" / "blocks.bin").read_bytes() == old_blocks
    assert again.summary.get("policy", {}).get("best") == summary.get("policy", {}).get("best")
    for key in summary.keys() & {"failure", "cost"}:
        assert summary[key]["ci"][0] <= again.summary[key]["mean"] <= summary[key]["ci"][1]


def test_the_public_names():
    tables = {"Model", "Net", "Network", "Run", "Sensitivity", "Shocks", "Study", "Transition"}
    rest = {"Estimate", "Result", "RunError", "StudyError", "__version__", "compare", "load", "run", "verify"}
    assert set(uq.__all__) == tables | rest | {"fit", "backtest", "StudyWarning"}
    assert all(getattr(uq, name) for name in uq.__all__)
