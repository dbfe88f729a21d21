"""What a release stored, and what it made public, must keep working. Never regenerate the fixtures."""

import json
import shutil

import numpy as np
import pytest
from cases import ROOT

import mspm_uq as uq
from mspm_uq.execution.blocks import Block
from mspm_uq.execution.checkpoints import Checkpoints

FIXTURE = ROOT / "tests" / "fixtures" / "format-1"
SUMMARY = json.loads((FIXTURE / "result" / "summary.json").read_text("utf-8"))


def assert_holds(now, before):
    """Later versions may add keys."""
    if isinstance(before, dict):
        for key, value in before.items():
            assert_holds(now[key], value)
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


def test_checkpoints_of_format_1_resume_without_solving(tmp_path, monkeypatch):
    shutil.copytree(FIXTURE / "result" / "checkpoints", tmp_path / "checkpoints")
    monkeypatch.setattr(Block, "solve", lambda *_: pytest.fail("a stored block was not found"))
    result = uq.run(uq.load(FIXTURE / "study.toml"), out=tmp_path, resume=True, figures=None)
    assert result.summary["failure"]["mean"] == pytest.approx(SUMMARY["failure"]["mean"], rel=1e-12)


@pytest.mark.parametrize("name", ["decisions", "life", "records", "steered"])
def test_what_a_release_stored_opens_and_resumes(name, tmp_path, monkeypatch):
    fixture = FIXTURE.with_name(f"format-1-{name}")
    summary = json.loads((fixture / "result" / "summary.json").read_text("utf-8"))
    study, stored = uq.load(fixture / "study.toml"), uq.Result.load(fixture / "result")
    assert_holds(stored.summary, summary)
    assert stored.study == study
    stored.save(tmp_path / "saved", figures=None)
    shutil.copytree(fixture / "result" / "checkpoints", tmp_path / "checkpoints")
    reused, load = [], Checkpoints.load
    monkeypatch.setattr(Checkpoints, "load", lambda *given: reused.append(load(*given)) or reused[-1])
    again = uq.run(study, out=tmp_path, resume=True, figures=None)
    assert any(reused)
    assert again.summary.get("policy", {}).get("best") == summary.get("policy", {}).get("best")
    for key in summary.keys() & {"failure", "cost"}:
        assert summary[key]["ci"][0] <= again.summary[key]["mean"] <= summary[key]["ci"][1]
    if name == "decisions":
        assert {"policy", "cost", "bounds", "posterior"} <= set(stored.figures)
    if name == "steered":
        assert any("run without --resume" in warning for warning in again.warnings)


def test_the_public_names():
    tables = {"Model", "Net", "Network", "Run", "Sensitivity", "Shocks", "Study", "Transition"}
    rest = {"Estimate", "Result", "RunError", "StudyError", "__version__", "compare", "load", "run", "verify"}
    assert set(uq.__all__) == tables | rest | {"fit", "backtest"}
    assert all(getattr(uq, name) for name in uq.__all__)
