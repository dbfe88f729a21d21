"""Bad input exits 2, and names the file, the key and the mend. Files from Windows are not bad."""

import json

import pytest
from cases import ROOT, shipped
from hypothesis import given, settings
from hypothesis import strategies as st

import mspm_uq as uq

WELD = ROOT / "studies" / "weld_shocks.toml"
SMALL = """title = "Soudure à l'été"
[parameters]
"µ" = 0.1
[model]
states = ["new", "micro crack"]
failed = ["micro crack"]
[transitions]
"étape 1" = { from = "new", to = "micro crack", rate = "µ" }
[run]
horizon = 10
"""


@pytest.mark.parametrize(
    ("setting", "key", "mend"),
    [
        ("run.horizn=3", "run.horizn", "did you mean 'horizon'"),
        ("modle.x=3", "modle", "did you mean 'model'"),
        ("run.solver=montecarlo", "run.solver", "did you mean 'monte-carlo'"),
        ("run.horizon=-1", "run.horizon", "greater than"),
        ("run.horizon=inf", "run.horizon", "finite"),
        ("run.horizon=true", "run.horizon", "expected a number"),
        ("run.histories=1.5", "run.histories", "whole number"),
        ("run.histories=1e30", "run.histories", "less than"),
        ("run.points=1e9", "run.points", "10001"),
        ("run.solver=enrichment", "run.step", "needs a time step"),
        ("format=2", "format", "upgrade"),
        ("parameters.tua=3", "parameters.tua", "did you mean 'tau'"),
        ("parameters.tau=2 * epsilonn", "parameters.tau", "did you mean 'epsilon'"),
        ("parameters.tau=tau + 1", "parameters.tau", "circular"),
        ("parameters.tau=9**9**9**9", "parameters.tau", "overflow"),
        ("parameters.tau=sojourn", "transitions.initiation.time", "`pace`"),
        ("parameters.tau=uniform(low=1, high=2)", "parameters.tau", "[factors]"),
        ("parameters.tau=[1]", "parameters.tau", "expected a number"),
        ("parameters.tau=-4", "transitions.initiation.time", "scale > 0"),
        ("parameters.P_D=1.5", "transitions.radial.time", "0 <= probability <= 1"),
        ("parameters.level=1", "parameters.level", "another name"),
        ("transitions.leak.to=lek", "transitions.leak.to", "did you mean 'leak'"),
        ("transitions.leak.form=leak", "transitions.leak.form", "did you mean 'from'"),
        ("transitions.leak.from=rupture", "transitions.leak.from", "nothing may leave"),
        ("transitions.leak.time=false", "transitions.leak", "exactly one of"),
        ("transitions.leak.guard=b", "transitions.leak.guard", "Petri nets"),
        ("transitions.leak.rate=-1", "transitions.leak.rate", "not negative"),
        ("transitions.leak.time=weibul(shape=1, scale=1)", "transitions.leak.time", "did you mean 'weibull'"),
        ("transitions.leak.time=weibull(2, 4)", "transitions.leak.time", "keywords only"),
        ("transitions.leak.time=weibull(shape=2)", "transitions.leak.time", "lacks scale"),
        ("transitions.leak.time=normal(mean=1, sd=1)", "transitions.leak.time", "truncnorm"),
        ("transitions.leak.time=fixed(value=age)", "transitions.leak.time", "`pace`"),
        ("factors.b=uniform(low=3, high=1)", "factors.b", "low < high"),
        ("factors.b=normal(mean=2, sigma=1)", "factors.b", "'sd'"),
        ("factors.b=lognormal(median=2, error_factor=0.5)", "factors.b", "error_factor > 1"),
        ("factors.b=normal(mean=2, sd=3)", "transitions.initiation.time", "for b=-"),
        ("factors.data.file=none.csv", "factors.data.file", "no such file"),
        ("shocks.clock=false", "shocks.clock", "restart"),
        ("shocks.extreme=1.2", "shocks.extreme", "between 0 and 1"),
        ('model.failed=["rupture", "rupture", "initial"]', "model.failed", "start out failed"),
        ('model.states=["a", "a"]', "model.states", "twice"),
        ("net.places.a=1", "model", "exactly one of"),
        ("grid.dleta=[1, 2]", "grid.dleta", "did you mean 'delta'"),
        ("grid.delta={low=2, high=1, points=3}", "grid.delta", "low < high"),
        ("grid.delta={low=1, high=2, pionts=3}", "grid.delta.pionts", "did you mean 'points'"),
        ("sensitivity.method=sobol", "sensitivity", "add [factors]"),
        ("extends=none.toml", "extends", "no such file"),
        ("extends=weld_cumulative.toml", "extends", "circular"),
    ],
)
@pytest.mark.parametrize("verb", ["check", "run"])
def test_a_bad_key(command, verb, setting, key, mend):
    code, out, err = command(verb, WELD, "--set", setting)
    assert (code, out) == (2, "")
    assert ".toml" in err
    assert f": {key}: " in err
    assert mend in err


def test_the_file_that_holds_the_key_is_the_one_named(command, tmp_path):
    (tmp_path / "base").mkdir()
    (tmp_path / "base" / "base.toml").write_text(
        SMALL.replace('to = "micro crack"', 'to = "microcrack"'), "utf-8"
    )
    (tmp_path / "top.toml").write_text("extends = 'base\\base.toml'")
    assert "base.toml: transitions.étape 1.to: unknown state" in command("check", "top.toml")[2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"[run\nhorizon = 1", "line 1"),
        (b"", "run: this key is missing"),
        (b"[run]", "run.horizon: this key is missing; add it. The last time of interest."),
        (b"\x89PNG\r\n\x1a\n\0\0\0\x81", "as text"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"a = " + b"9" * 5000, "not valid TOML"),
        (b"run = 3", "run: expected a table"),
    ],
)
def test_a_bad_file(command, tmp_path, content, message):
    (tmp_path / "bad.toml").write_bytes(content)
    code, _, err = command("run", "bad.toml")
    assert code == 2
    assert "bad.toml" in err
    assert message in err
    assert not (tmp_path / "results").exists()


def test_setting_a_parameter_that_a_factor_replaces_is_refused(command):
    code, _, err = command(
        "run", ROOT / "studies" / "weld_temperature.toml", "--set", "parameters.temperature=600"
    )
    assert code == 2
    assert "factors.temperature replaces this parameter" in err


def test_work_that_cannot_fit_is_refused_at_once(command):
    study = ROOT / "studies" / "weld_temperature.toml"
    code, _, err = command("run", study, "--set", "run.samples=1e7", "--set", "run.points=10000")
    assert code == 2
    assert "GB of memory" in err


@pytest.mark.parametrize("solver", ["renewal", "monte-carlo", "enrichment"])
@pytest.mark.parametrize(
    ("setting", "message"),
    [
        (
            "transitions.initiation.rate=0.01 * (5 - sojourn)",
            "transitions.initiation.rate: '0.01 * (5 - sojourn)' is -",
        ),
        ("transitions.initiation.rate=0.01 * sqrt(3 - sojourn)", "is nan in state 'initial' at time"),
        ("transitions.initiation.rate=-1 if 2.9 < sojourn < 3.1 else 0.01", "is -1 in state 'initial'"),
        ("shocks.extreme=0.4 * shocks", "shocks.extreme: '0.4 * shocks' is 1.2"),
        ("shocks.acceleration=2.5 - shocks", "shocks.acceleration (for transitions."),
    ],
)
def test_a_value_that_turns_invalid_stops_the_run(command, solver, setting, message):
    settings = [
        setting,
        f"run.solver={solver}",
        "run.step=1",
        "factors.mu=uniform(low=0.05, high=0.1)",
        "run.samples=8",
    ]
    code, _, err = command("run", WELD, *(part for setting in settings for part in ("--set", setting)))
    assert code == 1
    assert message in err
    assert "sojourn=" in err
    assert "mu=0.0" in err


def test_the_limit_on_events_names_the_loop(command):
    loop = 'transitions.spin={from="initial", to="initial", time="fixed(value=0)"}'
    code, _, err = command("run", WELD, "--set", loop, "--set", "run.max_events=1000")
    assert code == 1
    assert "limit of 1,000 events" in err
    assert "'spin'" in err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_files_saved_on_windows(command, tmp_path, encoding):
    (tmp_path / "study.toml").write_text(SMALL, encoding, newline="\r\n")
    summary = json.loads(command("run", "study.toml", "--json", "--no-plots")[1])
    assert summary["title"] == "Soudure à l'été"
    assert summary["states"]["micro crack"]["mean"] == pytest.approx(0.6321205588)
    assert not summary["warnings"]


def test_what_would_be_ignored_is_warned_of():
    assert "'idle'" in uq.run(shipped("weld", {"factors.idle": 3, "run.samples": 2})).warnings[0]


def test_an_expression_may_stand_for_a_setting():
    study = shipped("weld", {"parameters.life": 30, "run.horizon": "2 * life", "grid.tau": ["life / 10", 5]})
    assert (study.run.horizon, study.grid) == (60, {"tau": [3, 5]})
    with pytest.raises(uq.StudyError, match="run.horizon: must be the same in every sample"):
        shipped("weld_temperature", {"run.horizon": "10 * tau"})


def keys_of(table, prefix=""):
    for key, value in table.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from keys_of(value, f"{prefix}{key}.")


STUDIES = [shipped(name) for name in ("weld_plant_shapley", "weld_inspection", "bearing")]
junk = st.recursive(
    st.sampled_from(
        [True, False, 0, -1, 2.5, 1e308, float("nan"), 10**400, "", "x", "tau", "1 +", "beta(a=1, b=1)"]
    ),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["file", "low", "values", "x", "rate"]), inner, max_size=2)
    ),
    max_leaves=3,
)


@settings(max_examples=400)
@given(st.data())
def test_any_value_under_any_key_is_taken_or_refused_cleanly(data):
    study = data.draw(st.sampled_from(STUDIES))
    key = data.draw(st.sampled_from([*keys_of(study.model_dump(by_alias=True))]))
    try:
        assert isinstance(study.replace({key: data.draw(junk)}), uq.Study)
    except uq.StudyError as error:
        assert error.file
        assert error.problem
