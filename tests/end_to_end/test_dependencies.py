"""A short run through every library. `make test-oldest` repeats it on the oldest versions that we allow."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

import numpy as np
import openpyxl
import pytest
from cases import ROOT

import mspm_uq as uq

PART = {
    "model": {"states": ["up", "down"], "failed": "down"},
    "transitions": {"fail": {"from": "up", "to": "down", "rate": "a * b"}},
    "run": {"horizon": 1, "points": 5},
}


def test_what_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = {re.split("[>=<]", line)[0].lower() for line in project["dependencies"]}
    imported = {
        name.split(".")[0]
        for path in (ROOT / "mspm_uq").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for name in (
            [node.module] if isinstance(node, ast.ImportFrom) else [part.name for part in node.names]
        )
    }
    owners, optional = packages_distributions(), {"mspm_uq", "distributed"}
    outside = imported - sys.stdlib_module_names - optional
    assert {name for name in outside if not declared & {owner.lower() for owner in owners[name]}} == set()


def test_the_command_from_a_workbook_to_a_report(command, tmp_path):
    book = openpyxl.Workbook()
    for row in (("time", "event"), (2.5, 1), (7.5, 0)):
        book.active.append(row)
    book.save(tmp_path / "lives.xlsx")
    (tmp_path / "study.toml").write_text(
        'factors.q = "gamma(shape=2, scale=0.1)"\nmodel = { states = ["up", "down"], failed = "down" }\n'
        'transitions.fail = { from = "up", to = "down", rate = "q" }\nrun.horizon = 5\n'
        'records = { file = "lives.xlsx", learn = "q" }\n'
    )
    assert command("run", "study.toml", "--out", "out")[0] == 0
    result = uq.Result.load(tmp_path / "out")
    assert result.summary["failure"]["mean"] == pytest.approx(1 - (20 / 25) ** 3, rel=0.01)
    assert result.failure.mean.sizes == {"time": len(result.failure.mean.time)}


@pytest.mark.parametrize("method", ["sobol", "morris", "chaos", "shapley"])
def test_sensitivity(method):
    factors = {"a": "uniform(low=0.1, high=1)", "b": "uniform(low=0.9, high=1)"}
    indices = uq.run(uq.Study(factors=factors, sensitivity={"method": method}, **PART)).summary["sensitivity"]
    assert sum(v for v in indices["a"].values() if isinstance(v, float)) > sum(
        v for v in indices["b"].values() if isinstance(v, float)
    )


@pytest.mark.parametrize("discrete", [False, True])
def test_learning_a_network(discrete):
    rng = np.random.default_rng(1)
    a = rng.integers(1, 3, 300) / 10 if discrete else rng.normal(0.2, 0.01, 300)
    b = np.where(rng.random(300) < 0.9, 10 * a, 1) if discrete else 5 * a + rng.normal(0, 0.01, 300)
    found = uq.run(uq.Study(network={"learn": {"values": {"a": a, "b": b}}}, **PART)).summary["failure"]
    assert found["mean"] == pytest.approx(np.mean(1 - np.exp(-a * b)), rel=0.01)
