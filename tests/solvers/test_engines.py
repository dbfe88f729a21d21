"""An engine runs only on models whose every feature it declares."""

import dataclasses
import re

import pytest
from cases import ROOT

import mspm_uq as uq
from mspm_uq.model import features
from mspm_uq.model.features import Feature
from mspm_uq.solvers.engines import ENGINES

WEAR = uq.Study(
    model={"states": ["new", "worn", "dead"], "failed": ["dead"]},
    transitions={
        "wear": {"from": "new", "to": "worn", "time": "weibull(scale=10, shape=2)"},
        "die": {"from": "worn", "to": "dead", "rate": 0.1},
    },
    run={"horizon": 10, "points": 6},
)


@pytest.mark.parametrize("kind", features._FIELDS, ids=lambda kind: kind.__name__)
def test_every_field_of_a_model_is_classified(kind):
    assert {field.name for field in dataclasses.fields(kind)} == features._FIELDS[kind].keys()


def test_every_feature_has_an_engine_and_every_engine_a_class():
    assert set().union(*(engine.supports for engine in ENGINES)) == set(Feature)
    assert all(callable(engine.load()) for engine in ENGINES)


def test_the_manual_lists_what_each_engine_takes():
    section = (ROOT / "docs/architecture.md").read_text("utf-8").split("| for | takes |")[1].split("\n\n")[0]
    listed = [
        (name, task, {Feature[word.upper().replace(" ", "_")] for word in takes.split(", ")})
        for name, task, takes in re.findall(r"^\| `(.+)` \| (.+) \| (.+) \|$", section, re.MULTILINE)
    ]
    assert listed == [(engine.name, engine.task, engine.supports) for engine in ENGINES]


def test_the_architecture_names_every_engine_and_only_files_that_exist():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    table = page.split("## Engines")[1].split("| for | takes |")[0]
    named = re.findall(r"`([\w-]+)`", " ".join(re.findall(r"^\| (`.+?) \|", table, re.MULTILINE)))
    assert sorted(named) == sorted(engine.name for engine in ENGINES)
    files = [path.as_posix() for folder in ("mspm_uq", "tests") for path in (ROOT / folder).rglob("*.py")]
    assert [
        name for name in re.findall(r"`([\w/]+\.py)`", page) if not any(f.endswith(name) for f in files)
    ] == []


@pytest.mark.parametrize(
    ("changes", "engine", "reason"),
    [
        ({"transitions.wear": {"from": "new", "to": "worn", "rate": 0.1}}, "markov-chain", ""),
        ({}, "renewal-equations", "a time law"),
        ({"transitions.die.rate": "0.01 * age"}, "cohorts", "`age` in a rate"),
    ],
)
def test_the_summary_names_the_engine_and_what_ruled_out_a_faster_one(changes, engine, reason):
    summary = uq.run(WEAR.replace(changes)).summary
    assert summary["engine"] == engine
    assert reason in (summary["engine_reason"] or "")
