"""What a release stored, and what it made public, must keep working. Never regenerate the fixtures."""

import json
import shutil

import numpy as np
import pytest
from cases import ROOT

import mspm_uq as uq
from mspm_uq.execution.blocks import Block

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
    assert abs(failure["mean"] - SUMMARY["failure"]["mean"]) <= 4.5 * np.sqrt(2) * failure["stderr"]


def test_checkpoints_of_format_1_resume_without_solving(tmp_path, monkeypatch):
    shutil.copytree(FIXTURE / "result" / "checkpoints", tmp_path / "checkpoints")
    monkeypatch.setattr(Block, "solve", lambda *_: pytest.fail("a stored block was not found"))
    result = uq.run(uq.load(FIXTURE / "study.toml"), out=tmp_path, resume=True, figures=None)
    assert result.summary["failure"]["mean"] == pytest.approx(SUMMARY["failure"]["mean"], rel=1e-12)


def test_a_study_with_every_table_opens_and_resumes(tmp_path):
    fixture = FIXTURE.with_name("format-1-decisions")
    summary, study = (
        json.loads((fixture / "result" / "summary.json").read_text("utf-8")),
        uq.load(fixture / "study.toml"),
    )
    stored = uq.Result.load(fixture / "result")
    assert_holds(stored.summary, summary)
    assert stored.study == study
    shutil.copytree(fixture / "result" / "checkpoints", tmp_path / "checkpoints")
    again = uq.run(study, out=tmp_path, resume=True, figures=None)
    assert again.policy["best"] == summary["policy"]["best"]
    for key in ("failure", "cost"):
        assert summary[key]["ci"][0] <= again.summary[key]["mean"] <= summary[key]["ci"][1]
    assert {"policy", "cost", "bounds", "posterior"} <= set(stored.figures)


def test_the_public_names():
    tables = {"Model", "Net", "Network", "Run", "Sensitivity", "Shocks", "Study", "Transition"}
    rest = {"Estimate", "Result", "RunError", "StudyError", "__version__", "compare", "load", "run", "verify"}
    assert set(uq.__all__) == tables | rest | {"fit"}
    assert all(getattr(uq, name) for name in uq.__all__)
