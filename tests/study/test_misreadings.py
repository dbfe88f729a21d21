"""What is valid but likely a slip is refused. The refusal's advice works, and ordinary studies open."""

import json
import math

import h5netcdf
import pandas
import pytest
from cases import arcs, chain, lies_between, tandem

import mspm_uq as uq


def failure(study, changes=None):
    return uq.run(study.replace(changes or {})).summary["failure"]["mean"]


def assert_refused(study, words, changes=None):
    with pytest.raises(uq.StudyError, match=words):
        study.replace(changes or {})


PLAIN = chain({"rate": "0.01 * k"}, parameters={"k": 1, "x": 2})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        *((text, "a space after the comma") for text in ("min(0,5*x, 1)", "max(x, 2,5)", "min(x,1,5e-3)")),
        *((text, "thousands with no mark") for text in ("min(x, 1,000.5)", "exp(min(1.000,5, x))")),
        *((text, "write 5% as 0.05") for text in ("1 + 5% + 2", "10 % - x", "x% - 1", "5% x", "5%(x + 1)")),
    ],
)
def test_a_comma_or_a_percent_sign_in_a_number(text, words):
    assert_refused(PLAIN, f"parameters.k: .*{words}", {"parameters.k": text})


@pytest.mark.parametrize(
    "changes",
    [
        {"run.horizon": "min(0,5, 9) + 1"},
        {"grid.k": [1, "min(0,5, 9)"]},
        {"curves.c": {"x": [0, 1], "y": [1, "min(0,5, 9)"]}},
        {"factors.k": {"pool": ["uniform(low=0, high=min(2,5, 9))"]}},
        {"inspections.i": {"at": ["min(2,5, 9)"], "finds": {"s0": {}}}},
        {"damage": {"initial": "min(0,5, 9)", "growth": 1}},
        {"factors.k": "uniform(low=0,5, high=1)"},
    ],
)
def test_a_decimal_comma_is_warned_of_wherever_an_expression_stands(changes):
    assert_refused(PLAIN, "decimals with a point", changes)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("max(0,5)", 5),
        ("min(1, 2, 3) + max(0.5,1.5,x)", 3),
        ("7 % 4 + 7%4 + 5 % x + x%3", 9),
        ("5 % (-3) + 2", 1),
    ],
)
def test_commas_and_remainders_that_are_clear(text, value):
    assert failure(PLAIN, {"parameters.k": text}) == pytest.approx(-math.expm1(-0.1 * value))


def test_a_saved_result_opens_though_its_study_is_now_refused(tmp_path):
    study = PLAIN.replace({"factors.x": "uniform(low=1, high=min(2, 5, 9))", "parameters.k": "x"})
    uq.run(study.replace({"run.samples": 8}), out=tmp_path, figures=None)
    with h5netcdf.File(tmp_path / "result.nc", "a") as file:
        file.attrs["study"] = file.attrs["study"].replace("2, 5", "2,5")
    stored = uq.Result.load(tmp_path)
    stored.save(tmp_path / "again", figures=None)
    assert stored.summary == json.loads((tmp_path / "summary.json").read_text())
    assert "<td>1.95</td>" in (tmp_path / "again" / "report.html").read_text("utf-8")
    assert_refused(stored.study, "factors.x: .*two values")


@pytest.mark.parametrize(
    ("source", "removal"),
    [
        ('factors.load = "uniform(low=1, high=2)"', "factors.load = false"),
        ("factors.plant.values.load = [1, 2]", "factors.plant = false"),
        (
            "network.gaussian = { load = { intercept = 1, sd = 0.1 }, other = { sd = 1 } }",
            "network.gaussian.load = false",
        ),
        (
            'network.learn = { values = { load = [1, 2, 1], b = [1, 1, 2] }, columns = ["load", "b"] }',
            'network.learn.columns = ["b"]',
        ),
    ],
)
def test_a_parameter_under_an_inherited_factor(tmp_path, source, removal):
    model = 'model = { states = ["up", "down"], failed = ["down"] }\nrun.horizon = 10\nparameters.load = 1\n'
    model += 'transitions.fail = { from = "up", to = "down", rate = "0.001 * load" }\n'
    (tmp_path / "base.toml").write_text(model + source)
    (tmp_path / "middle.toml").write_text('extends = "base.toml"\nparameters.load = 5')
    (tmp_path / "top.toml").write_text(f'extends = "middle.toml"\n{removal}')
    uq.load(tmp_path / "base.toml")
    advice = removal.partition(" =")[0]
    with pytest.raises(uq.StudyError, match=f"middle.toml: parameters.load: .*To fix its value, .*{advice}"):
        uq.load(tmp_path / "middle.toml")
    assert failure(uq.load(tmp_path / "top.toml")) == pytest.approx(-math.expm1(-0.05))


def net(places, failed, tables=None, **transitions):
    keys = {"net": {"places": places, "failed": failed}, "transitions": transitions, "run": {"horizon": 10}}
    return uq.Study(**keys, **tables or {})


WEAR = "weibull(shape=3, scale=60)"


def test_many_tokens_must_say_whether_they_take_turns():
    study = net({"up": 40, "down": 0}, "down", t=arcs("up", "down", rate=0.001))
    assert_refused(study, 'transitions.t.servers: .*40 times over.*"infinite"')
    assert failure(study, {"transitions.t.servers": 1}) == pytest.approx(-math.expm1(-0.01))
    assert failure(study, {"transitions.t.servers": "infinite"}) == pytest.approx(-math.expm1(-0.4))


@pytest.mark.parametrize(
    "study",
    [
        net({"up": 2, "down": 0}, "down", t=arcs("up", "down", time=WEAR)),
        net({"up": 40, "down": 0, "hot": 1}, "down", t=arcs("up", "down", rate="0.01 * (1 + hot)")),
        net(
            {"up": "n", "down": 0},
            "down",
            {"parameters": {"n": 1}, "grid": {"n": [1, 10]}},
            t=arcs("up", "down", time=WEAR),
        ),
        net(
            {"sound": 40, "cracked": 0, "leak": 0},
            "leak > 0",
            crack=arcs("sound", "cracked", time=WEAR, servers="infinite"),
            t=arcs("cracked", "leak", time=WEAR),
        ),
    ],
)
def test_tokens_that_share_a_clock_in_other_ways(study):
    assert_refused(study, "transitions.t.servers")
    study.replace({"transitions.t.servers": 1})


ASK = {"ask": arcs("idle", "asking", rate=1), "serve": arcs("asking", "served", immediate=True)}
ASKING = {"idle": 1, "asking": 0, "served": 0, "broken": 0}
COUNTING = {
    "tick": arcs("", "count", rate=1),
    "ask": arcs("idle", "asking", rate=1, guard="count > 1000"),
    "serve": ASK["serve"],
}


@pytest.mark.parametrize(
    ("study", "key"),
    [
        (net(ASKING, "asking > 0", **ASK), "net.failed"),
        (net(ASKING, "asking or broken", **ASK, t=arcs("served", "broken", rate=1)), "net.failed"),
        (net(ASKING | {"count": 0}, "asking > 0", **COUNTING), "net.failed"),
        (
            uq.Study(
                net={"places": ASKING, "measures": {"m": "asking"}}, transitions=ASK, run={"horizon": 1}
            ),
            "net.measures.m",
        ),
    ],
)
def test_a_condition_that_holds_only_between_immediate_firings(study, key):
    assert_refused(study, f'only between immediate firings.*add "{key}" to the list run.as_written')
    study.replace({"run.as_written": [key]})


@pytest.mark.parametrize(
    "study",
    [
        net({"up": 40, "down": 0}, "down", t=arcs("up", "down", rate="0.01 * up")),
        net(
            {"up": 40, "down": 0},
            "down > 9",
            t=arcs("up", "down", rate="0.01 * up"),
            mend=arcs("down", "up", time=WEAR),
        ),
        net(ASKING, "asking + served > 0", **ASK),
        net(
            {"up": 1, "spare": 400, "down": 0},
            "up < 1",
            t=arcs("up", "down", rate=1),
            swap=arcs("down spare", "up", immediate=True),
        ),
        tandem(failed="q1 == 5"),
        chain("lognormal(mu=6.2, sigma=1)", "triangular(low=0,mode=1,high=2)", "weibull(shape=2, scale=4e4)"),
    ],
)
def test_an_ordinary_study_opens_with_no_warning(study):
    assert not study._posed({}).cautions


def test_a_time_given_as_the_mean_of_its_logarithm():
    study = chain("lognormal(mu=24, sigma=0.5)", horizon=8760)
    assert_refused(study, "transitions.t0.time: .*median=24")
    assert failure(study, {"transitions.t0.time": "lognormal(median=exp(24), error_factor=2)"}) < 1e-100


@pytest.mark.parametrize(("discount", "horizon"), [(3, 20), (0.03, 87600)])
def test_a_discount_in_percent_or_in_another_unit(discount, horizon):
    study = chain({"rate": 1 / horizon}, horizon=horizon, costs={"failure": 1, "discount": discount})
    assert_refused(study, "costs.discount: .*3% as 0.03")
    found = uq.run(study.replace({"run.as_written": "costs.discount"})).summary["cost"]["mean"]
    assert found == pytest.approx(1 / (1 + discount * horizon), rel=1e-3)


STEPS = pandas.Series([1.0, 3.0, 2.0], pandas.Index([0.0, 1.0, 2.0], name="t"), name="y")


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize("timing", [{"rate": "0.01 * duty(age)"}, {"rate": 0.01, "pace": "duty(age)"}])
def test_the_last_step_of_a_record_does_not_stand_for_the_rest_of_a_life(tmp_path, from_file, timing):
    STEPS.to_csv(tmp_path / "duty.csv")
    curve = {"file": tmp_path / "duty.csv", "x": "t", "y": "y"} if from_file else {"y": STEPS}
    study = chain(timing, horizon=3, curves={"duty": curve | {"between": "step"}}).replace({})
    assert failure(study) == pytest.approx(-math.expm1(-0.06), rel=1e-3)
    assert_refused(study, 'curves.duty .*outside = "hold"', {"run.horizon": 40})
    held = failure(study, {"run.horizon": 40, "curves.duty.outside": "hold"})
    assert held == pytest.approx(-math.expm1(-0.8), rel=1e-3)


def test_steps_that_are_typed_in_hold_and_a_record_may_be_read_in_a_cycle():
    typed = {"duty": {"x": [0, 1, 2], "y": [1, 3, 2], "between": "step"}}
    study = chain({"rate": "0.01 * duty(age)"}, horizon=30, curves=typed)
    assert failure(study) == pytest.approx(-math.expm1(-0.6), rel=1e-3)
    cycling = {"curves.duty.outside": "stop", "transitions.t0.rate": "0.01 * duty(age % 3)"}
    assert failure(study, cycling) == pytest.approx(-math.expm1(-0.6), rel=1e-3)


@pytest.mark.parametrize("solver", ["auto", "monte-carlo"])
def test_a_record_of_steps_that_another_clock_outruns_stops_the_run(solver):
    curves = {"duty": {"y": STEPS, "between": "step"}}
    study = chain({"rate": "0.01 * duty(sojourn)"}, horizon=30, curves=curves, run={"solver": solver})
    with pytest.raises((uq.StudyError, uq.RunError), match='outside = "hold"'):
        uq.run(study)


def cracked(**damage):
    return uq.Study(
        factors={"speed": "uniform(low=0.5, high=1)"},
        model={"states": ["up", "down"], "failed": ["down"]},
        damage={"growth": "speed", "threshold": 4} | damage,
        run={"horizon": 10},
    )


def test_damage_that_never_starts():
    study = cracked(growth="speed * damage")
    assert_refused(study, "damage.growth: .*never starts")
    for changes in ({"damage.initial": 0.1}, {"run.as_written": ["damage.growth"]}):
        study.replace(changes)
    cracked(growth="max(0, speed - 0.9) * (1 + damage)").replace({})


def test_a_repair_must_say_what_becomes_of_the_damage_and_of_the_flaw():
    study, find = cracked(), "inspections.look.finds.up"
    looked = {"inspections.look": {"every": 3, "finds": {"up": {"to": "up"}}}}
    assert_refused(study, f"{find}: .*renew = true", looked)
    study.replace(looked | {f"{find}.damage": "damage"})
    assert_refused(study, "damage.redraw: .*'speed'", looked | {f"{find}.renew": True})
    for redraw in ([], ["speed"]):
        study.replace(looked | {f"{find}.renew": True, "damage.redraw": redraw})


def test_more_units_than_histories_in_a_sample():
    run = {"units": 300, "histories": 30, "samples": 64, "solver": "monte-carlo", "rare": False}
    study = chain({"rate": "1e-3 * x"}, factors={"x": "uniform(low=0, high=1)"}, run=run)
    with pytest.raises(uq.StudyError, match="run.histories: .*give 300 or more"):
        uq.run(study)
    low, high = uq.run(study.replace({"run.histories": 300})).summary["any_failure"]["ci"]
    assert lies_between(low, 1 + math.expm1(-3) / 3, high)


def test_redrawing_would_miss_a_rare_value():
    factors = {"x": {"values": {"x": [1e-9, 1.0], "w": [1, 1e-5]}, "weight": "w"}}
    study = chain({"rate": "x"}, factors=factors, run={"redraw": "transition", "samples": 8, "histories": 10})
    with pytest.raises(uq.StudyError, match="run.redraw: .*as rare as 1e-05"):
        uq.run(study)
    assert failure(study, {"run.as_written": "run.redraw"}) == pytest.approx(1e-8, rel=1e-3, abs=0)
    assert failure(study, {"run.redraw": "never"}) == pytest.approx(1.001e-5, rel=1e-3)


def test_a_column_in_another_case_than_the_parameter_that_it_was_to_replace():
    changes = {"factors.plant": {"values": {"K": [2, 4]}}}
    assert_refused(PLAIN, "factors.plant: .*factor 'K', but the parameter 'k'", changes)
    assert failure(PLAIN, changes | {"run.as_written": "factors.plant"}) == pytest.approx(-math.expm1(-0.1))
    PLAIN.replace(changes | {"transitions.t0.rate": "k * K"})


def test_states_that_switch_like_a_mode_and_states_with_a_repair_between_them():
    transitions = {
        "early": {"from": "s0", "to": "s2", "time": "weibull(shape=3, scale=90)"},
        "back": {"from": "s1", "to": "s0", "rate": 2},
    }
    study = chain({"rate": 1}, "weibull(shape=3, scale=9)", transitions=transitions)
    assert_refused(study, "restarts its clock.*modes")
    for ordinary in ({"transitions.back.repair": True}, {"transitions.t0.time": WEAR}):
        assert not study._posed(ordinary).cautions
