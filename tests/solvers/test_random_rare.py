"""Steered simulation and adaptive sampling, against exact solvers and closed forms."""

import math

import numpy as np
import pytest
from cases import SIMULATE, arcs, assert_covers, chain, lies_between, shipped
from hypothesis import given, settings
from hypothesis import strategies as st
from random_models import judged, studies
from scipy import integrate, stats

import mspm_uq as uq

SURE = {"run.confidence": 0.9999}


def net(places, failed, horizon, **transitions):
    return uq.Study(
        net={"places": places, "failed": failed}, transitions=transitions, run={"horizon": horizon}
    )


def assert_near(study, exact, half_width=0.25):
    summary = uq.run(study.replace(SURE)).summary
    low, high = summary["failure"]["ci"]
    assert low <= exact <= high
    assert high - low < 2 * half_width * exact
    return summary


def test_three_pumps_with_a_lognormal_repair():
    transitions = {
        "fail": arcs("up", "down", rate="1e-5 * up"),
        "mend": arcs("down", "up", time="lognormal(mu=2, sigma=0.7)"),
    }
    summary = assert_near(net({"up": 3, "down": 0}, "up == 0", 87600, **transitions), 3.821013e-8)
    assert summary["solver"] == "monte-carlo"
    assert summary["steering"]["effective_histories"] > 100
    assert summary["causes"]["fail"]["mean"] == pytest.approx(summary["failure"]["mean"])


def test_a_race_against_a_fixed_delay():
    transitions = {
        "fail": arcs("up", "down", rate=1e-4),
        "mend": arcs("down", "up", time="lognormal(mu=2, sigma=0.7)"),
        "heat": arcs("down", "boil", time="fixed(value=200)"),
    }
    assert_near(net({"up": 1, "down": 0, "boil": 0}, "boil > 0", 8760, **transitions), 1.049491e-6)


def test_servers_and_a_pace():
    wear = arcs("up", "down", time="weibull(shape=2, scale=400)", servers="infinite", pace="1 + age / 10")
    exact = stats.binom(6, -math.expm1(-((15 / 400) ** 2))).sf(3)
    assert_near(net({"up": 6, "down": 0}, "down >= 4", 10, wear=wear), exact)


def test_a_clock_that_is_kept_and_a_rare_immediate_branch():
    transitions = {
        "pause": arcs("on", "off", time="fixed(value=2)"),
        "resume": arcs("off", "on", time="fixed(value=1)"),
        "wear": arcs("on new", "on test", time="weibull(shape=3, scale=900)", clock="keep"),
        "held": arcs("test", "", immediate=True, weight=1),
        "lost": arcs("test", "dead", immediate=True, weight=1e-4),
    }
    study = net({"on": 1, "off": 0, "new": 1, "test": 0, "dead": 0}, "dead > 0", 10, **transitions)
    assert_near(study, (7 / 900) ** 3 * 1e-4 / (1 + 1e-4))


def test_a_path_that_is_quite_unlike_the_obvious_one_is_found():
    transitions = {
        "fail": arcs("up", "down", rate="1e-4 * up"),
        "mend": arcs("down", "up", rate=1),
        "flood": arcs("dry", "wet", rate=2e-13),
    }
    study = net({"up": 3, "down": 0, "dry": 1, "wet": 0}, "up == 0 or wet > 0", 1000, **transitions)
    exact, steered = uq.run(study), uq.run(study.replace(SURE | {"run.rare": True}))
    for cause in ("fail", "flood"):
        assert_covers(steered.causes.sel(cause=cause), exact.summary["causes"][cause]["mean"], widest=1)
    assert steered.summary["causes"]["flood"]["mean"] == pytest.approx(2e-10, rel=0.3, abs=0)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("piping", {"parameters.flaws": 4e-4, "grid": False}),
        ("weld_uprated", {"parameters.uprate": 9, "history": False}),
    ],
)
def test_a_state_model_is_steered_as_its_net(name, changes):
    study = shipped(name, changes | {"factors": False})
    assert_near(
        study.replace({"run.rare": True, "run.histories": 40_000}),
        uq.run(study).summary["failure"]["mean"],
        0.4,
    )


@judged(studies(), 8, 0.25)
def test_steering_is_unbiased_on_random_models(study):
    if (exact := uq.run(study)).solver != "renewal":
        return False
    steered = uq.run(study.replace({"run.rare": True, "run.histories": 2000, "run.confidence": 0.99999}))
    for name in ("failure", "states", "time_in_state", "counts"):
        (low, high), truth = (
            getattr(steered, name).ci.values[..., -1],
            getattr(exact, name).mean.values[..., -1],
        )
        assert np.all((low - 1e-4 <= truth) & (truth <= high + 1e-4)), name


def test_it_steers_only_when_asked_or_when_it_pays():
    rare = chain("weibull(shape=2, scale=1e4)", run={"histories": 4000}).to_net()
    assert "steering" in uq.run(rare).summary
    for changes in (SIMULATE, {"run.rare": False}, {"transitions.t0.time": "weibull(shape=2, scale=50)"}):
        assert "steering" not in uq.run(rare.replace(changes)).summary
    assert uq.run(rare, threads=1).summary["failure"] == uq.run(rare, threads=3).summary["failure"]


NORMALS = dict.fromkeys("abcdef", "normal(mean=0, sd=1)")


@pytest.mark.parametrize(
    ("region", "probability"),
    [
        ("a > 5.5", stats.norm.sf(5.5)),
        ("abs(a) > 5 or b + c > 7", 2 * stats.norm.sf(5) + stats.norm.sf(7 / math.sqrt(2))),
        ("a > 3 and b > 3 and c < -2", stats.norm.sf(3) ** 2 * stats.norm.sf(2)),
    ],
)
def test_adaptive_rows_find_far_regions(region, probability):
    study = chain(
        {"rate": f"9 if {region} else 0"}, factors=NORMALS, run={"sampling": "adaptive", "samples": 2048}
    )
    summary = assert_near(study, probability, 1)
    assert summary["failure"]["band"] == [0, 0]
    assert abs(summary["typical_factors"]["f"]["median"]) < 0.5


def test_adaptive_rows_keep_the_band_of_a_heavy_tail():
    study = chain(
        {"rate": "1e-12 * exp(3 * a)"},
        factors={"a": NORMALS["a"]},
        run={"sampling": "adaptive", "samples": 1024},
    )
    exact = integrate.quad(
        lambda z: stats.norm.pdf(z) * -math.expm1(-1e-11 * math.exp(3 * z)), -9, 9, epsabs=0
    )[0]
    assert_near(study, exact)
    assert uq.run(study).summary["failure"]["band"] == pytest.approx(
        1e-11 * np.exp([-5.88, 5.88]), rel=0.35, abs=0
    )


@given(st.permutations([0.7, 0.3 - 1e-7, 1e-7]))
@settings(max_examples=3)
def test_adaptive_rows_find_a_rare_state_wherever_it_is_listed(table):
    values = {f"x{at}": 9.0 * (chance == 1e-7) for at, chance in enumerate(table)}
    network = {
        "nodes": {"a": {"states": list(values), "table": table}},
        "values": {"a": values},
        "what_if": [],
    }
    assert_near(chain({"rate": "a"}, network=network, run={"sampling": "adaptive", "samples": 1024}), 1e-7)


@pytest.mark.parametrize("rare", [None, False])
def test_the_cost_of_a_rare_failure_is_steered_or_else_allowed_for(rare):
    costs = {"failure": 1e12, "discount": 0.1, "states": {"s0": 1}}
    study = chain("weibull(shape=2, scale=1e6)", costs=costs, run={"histories": 4000, "rare": rare}).to_net()
    low, high = uq.run(study.replace(SURE)).summary["cost"]["ci"]
    assert low <= 200 * (1 - 2 / math.e) - 10 * math.expm1(-1) <= high < (1e10 if rare is False else 75)


@pytest.mark.parametrize(
    "timing",
    [
        {"rate": "1e-9 * sojourn", "pace": "0.5 + age"},
        {"rate": "1e-9 * age", "pace": "3 if age > 4 else 1"},
        {"rate": "1e-10 * sojourn * (1 + age)"},
        {"rate": "1e-10 * sqrt(sojourn + age)", "pace": 2},
    ],
)
def test_a_hazard_is_steered_whatever_its_clocks(timing):
    study = chain("weibull(shape=2, scale=300)", timing)
    exact = uq.run(study).summary["failure"]["mean"]
    assert_near(study.replace({"run.rare": True, "run.histories": 4000}), exact)


def test_a_hazard_that_sets_in_long_after_most_are_mended_is_found():
    mend = {"from": "s1", "to": "s0", "time": "loglogistic(shape=3, scale=0.02)"}
    study = chain({"rate": 1}, {"rate": "(5 if sojourn > 1.5 else 1e-14) * (1 + age)"})
    study = study.replace({"transitions.mend": mend})
    exact = uq.run(study).summary["failure"]["mean"]
    steered = uq.run(study.replace(SURE | {"run.rare": True, "run.histories": 20_000}))
    low, high = steered.summary["failure"]["ci"]
    assert low > 0 and lies_between(low, exact, high, widest=10)
