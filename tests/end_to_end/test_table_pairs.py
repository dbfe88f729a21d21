"""Every pair of a study's tables works together, or is refused by name."""

import itertools
import json

import pytest
from cases import ROOT, arcs

import mspm_uq as uq
from mspm_uq.cli.examples import QUESTIONS
from mspm_uq.report import files, pages

BASE = uq.Study(
    parameters={"a": 1, "b": 1, "c": 1, "d": 1, "e": 1, "f": 1, "g": 1},
    model={"states": ["s0", "s1", "s2"], "failed": ["s2"]},
    transitions={
        "t0": {"from": "s0", "to": "s1", "rate": "0.05 * a * b * c * e"},
        "t1": {"from": "s1", "to": "s2", "rate": "0.1 * d * f * g"},
    },
    run={"horizon": 10, "points": 3, "samples": 8, "histories": 300, "tolerance": 0.01},
)
NET = {
    "model": False,
    "net": {"places": {"s0": 1, "s1": 0, "s2": 0}, "failed": "s2 > 0"},
    **{f"transitions.t{i}": {"from": False, "to": False, **arcs(f"s{i}", f"s{i + 1}")} for i in range(2)},
}
FACTOR = {"factors.a": "uniform(low=0.5, high=2)"}
ROWS = {"unit": [1, 2], "time": [4, 6], "state": ["s1", "s0"]}
NODES = {"b": {"states": ["low", "high"], "table": [0.7, 0.3]}}
TABLES = {
    "net": NET,
    "factors": FACTOR,
    "network": {"network": {"nodes": NODES, "values": {"b": {"low": 1, "high": 2}}}},
    "curves": {"curves.h": {"x": [0, 10], "y": [1, 2], "outside": "hold"}, "transitions.t1.pace": "h(age)"},
    "shocks": {"shocks": {"rate": 0.1, "extreme": 0.05, "clock": "restart"}},
    "inspections": {"inspections.look": {"every": 4, "finds": {"s1": {"probability": 0.5, "to": "s0"}}}},
    "history": {"history.seen": [{"time": 2, "state": "s0"}]},
    "records": {"factors.c": "uniform(low=0.5, high=2)", "records": {"values": ROWS, "learn": "c"}},
    "grid": {"grid.d": [1, 2]},
    "sensitivity": FACTOR | {"sensitivity": {"method": "chaos", "samples": 16}},
    "imprecise": {"imprecise.f": {"low": 1, "high": 2}},
    "costs": {"costs": {"failure": 5, "discount": 0.1}},
    "policy": {"policy": {"minimise": "failure", "choose": {"g": [1, 2]}}},
    "units": {"run.units": 3, "run.by_unit": []},
    "long_run": {"run.long_run": True},
    "rare": {"run.rare": True},
    "adaptive": FACTOR | {"run.sampling": "adaptive"},
    "redraw": FACTOR | {"run.redraw": "transition"},
}
REFUSED = {
    *(("net", other) for other in ("shocks", "inspections", "history", "records", "redraw")),
    *(("history", other) for other in ("units", "rare")),
    *((other, "redraw") for other in ("records", "sensitivity", "units", "long_run", "rare", "adaptive")),
    ("records", "imprecise"),
}


@pytest.mark.parametrize("pair", list(itertools.combinations(TABLES, 2)), ids="+".join)
def test_a_pair(pair):
    changes = TABLES[pair[0]] | TABLES[pair[1]]
    if pair == ("history", "policy"):
        changes |= {"run.as_written": "policy.choose.g"}
    if pair in REFUSED:
        with pytest.raises(uq.StudyError) as caught:
            BASE.replace(changes)
        assert any(table in str(caught.value) for table in pair)
        return
    if "records" in pair and not {"sensitivity", "policy", "history"} & set(pair):
        changes |= {"factors.c": 1.5, "records.learn": []}  # A posterior takes seconds.
    findings = uq.run(BASE.replace(changes), threads=1)._findings
    summary = json.loads(files.summary_text(findings))
    assert 0 < summary["failure"]["ci"][0] <= summary["failure"]["mean"] <= summary["failure"]["ci"][1] < 1
    keys = {
        "records": "fit",
        "imprecise": "bounds",
        "costs": "cost",
        "long_run": "mean_life",
        "rare": "steering",
    }
    keys |= {"adaptive": "typical_factors"} | {table: table for table in ("grid", "sensitivity", "policy")}
    assert all(summary[keys[table]] for table in pair if table in keys)
    assert "To repeat this run" in pages.report(findings, {})


def test_every_shipped_study_is_listed_under_a_question():
    assert sorted(" ".join(QUESTIONS.values()).split()) == sorted(
        path.stem for path in ROOT.glob("studies/*.toml")
    )
