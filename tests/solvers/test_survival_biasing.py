"""Failure by its expected value, against exact solvers, closed forms and counting."""

import math

import numpy as np
import pytest
from cases import SIMULATE, arcs, assert_covers, chain
from survival_cases import cases, hidden_route, holds, move, repairable

import mspm_uq as uq
from mspm_uq.core.outer.intervals import _bounded_interval, binomial_interval

CASES = cases()
SURE = {"run.confidence": 0.99999}
COUNT = {"run.rare": False}
OUTPUTS = ("failure", "failure_rate", "states", "time_in_state", "causes", "counts", "measures", "cost")


def simulated(study, histories, changes=None):
    return uq.run(
        study.replace({**SIMULATE, **SURE, "run.histories": histories, **(changes or {})}), threads=1
    )


def assert_agrees_with_counting(study, histories, least_gain):
    biased = simulated(study, histories)
    counted = simulated(study, histories, COUNT | {"run.seed": 7})
    for name in OUTPUTS:
        if getattr(counted, name) is not None:
            assert holds(getattr(biased, name), getattr(counted, name)).all(), name
    assert (counted.summary["failure"]["stderr"] / biased.summary["failure"]["stderr"]) ** 2 > least_gain


@pytest.mark.parametrize("name", [name for name in CASES if "factor" not in name])
def test_every_output_agrees_with_the_exact_one(name):
    case = CASES[name]
    found = case.simulated(SURE | {"run.histories": 100_000})
    truth = case.truth()
    for output in OUTPUTS:
        if getattr(truth, output) is not None:
            assert holds(getattr(found, output), getattr(truth, output)).all(), output
    failure = found.failure.mean.values
    np.testing.assert_allclose(found.causes.mean.sum(), failure[-1] - failure[0], rtol=1e-10)
    if case.study.model:
        np.testing.assert_allclose(found.states.mean.sum("state"), 1, rtol=1e-12)
        np.testing.assert_allclose(found.states.mean.sel(state=case.study.model.failed).sum("state"), failure)


@pytest.mark.parametrize(
    "name", ["weld with shocks", "modes", "chances", "shapes", "an entry seen", "Markov net"]
)
def test_it_has_far_less_variance_than_counting(name):
    biased, counted = (
        CASES[name].simulated({"run.histories": 20_000} | changes).summary["failure"]
        for changes in ({}, COUNT)
    )
    assert (counted["stderr"] / biased["stderr"]) ** 2 > 10


def test_costs_and_counts_agree_with_failure():
    summary = simulated(repairable().replace({"costs.discount": 0}), 2000).summary
    assert summary["cost_items"]["failure"]["mean"] == pytest.approx(
        500 * summary["failure"]["mean"], rel=1e-10
    )
    for name in ("burst", "seize"):
        assert summary["counts"][name]["mean"] == pytest.approx(summary["causes"][name]["mean"], rel=1e-10)


@pytest.mark.parametrize("form", [lambda study: study, uq.Study.to_net])
@pytest.mark.parametrize("scale", [30, 1e11])
def test_a_failure_that_competes_with_nothing_is_its_hazards_integral(form, scale):
    found = simulated(form(chain(f"weibull(shape=2, scale={scale})")), 100)
    exact = -np.expm1(-((found.failure.mean.time.values / scale) ** 2))
    assert found.summary["failure"]["mean"] == pytest.approx(exact[-1], rel=1e-12, abs=0)
    # 100 histories leave this much room for one that is unlike them all.
    assert_covers(found.failure, exact, widest=0.15 / exact[-1])


@pytest.mark.parametrize("form", [lambda study: study, uq.Study.to_net])
@pytest.mark.parametrize(
    ("timing", "exact"),
    [
        ("uniform(low=2, high=5)", lambda t: np.clip((t - 2) / 3, 0, 1)),
        ("weibull(shape=0.05, scale=1e9)", lambda t: -np.expm1(-((t / 1e9) ** 0.05))),
        ({"rate": 1e20}, lambda t: 1.0 * (t > 0)),
        ({"rate": "0.1 / (4.5 - sojourn)"}, lambda t: 1 - np.maximum(1 - t / 4.5, 0) ** 0.1),
        ({"rate": "1e-4 + 500 * (7.2 < age < 7.201)"}, lambda t: -np.expm1(-1e-4 * t - 0.5 * (t > 7.2))),
        ({"rate": "1e-3 * age", "pace": 2}, lambda t: -np.expm1(-1e-3 * t**2)),
    ],
)
def test_hazards_that_are_infinite_or_abrupt(form, timing, exact):
    found = simulated(form(chain(timing)), 4000)
    assert_covers(found.failure, exact(found.failure.mean.time.values))


def test_failures_are_counted_if_that_is_asked_for():
    failed = 1000 * simulated(chain({"rate": 0.01}), 1000, COUNT).failure.mean.values
    np.testing.assert_allclose(failed, failed.round(), atol=1e-9)


def test_the_interval_has_room_for_a_route_that_no_history_took():
    summary = simulated(hidden_route(), 100, {"run.confidence": 0.95}).summary
    assert summary["counts"]["stray"]["mean"] == 0
    assert summary["failure"]["stderr"] < 1e-9
    assert any("a route to failure that none took" in warning for warning in summary["warnings"])
    unseen = 1 - 0.025 ** (1 / 100)
    for entry in (summary["failure"], summary["counts"]["t0"], summary["causes"]["t0"]):
        assert entry["ci"][1] > unseen
    assert summary["cost"]["ci"][1] > 50 + 1000 * unseen


def test_so_has_the_interval_of_a_band():
    case = CASES["a hidden route and a factor"]
    summary = case.simulated({"run.histories": 2, "run.samples": 16, "run.seed": 2}).summary
    assert summary["counts"]["stray"]["mean"] == 0
    for (low, high), end in zip(
        summary["failure"]["band_ci"], case.truth().summary["failure"]["band"], strict=True
    ):
        assert low <= end <= high


def test_the_interval_of_counts_is_that_of_clopper_and_pearson():
    shares = np.array([0, 1, 7, 200, 399, 400]) / 400
    found = _bounded_interval(shares, shares * (1 - shares) / 399, 400, 0.95)
    np.testing.assert_allclose(found, binomial_interval(400 * shares, 400, 0.95), atol=1e-12)


def test_the_first_failure_among_units_is_not_rounded_to_a_count():
    study = chain(
        {"rate": "x"}, factors={"x": "uniform(low=1e-5, high=3e-5)"}, run={"units": 50, "samples": 64}
    )
    exact = 1 - (math.exp(-0.005) - math.exp(-0.015)) / 0.01
    assert simulated(study, 100).summary["any_failure"]["mean"] == pytest.approx(exact, rel=0.01)


def test_factors_that_are_redrawn_at_each_transition():
    changes = {"parameters.k": False, "factors.k": "uniform(low=1, high=9)", "run.redraw": "transition"}
    study = repairable().replace(changes | {"model.measures.output": "sound + k * burst", "run.samples": 1})
    assert_agrees_with_counting(study, 100_000, 3)


def test_a_clock_that_ages_through_modes_and_a_schedule_that_counts_from_an_entry():
    weather = {"states": ["calm", "storm"], "rates": {"calm": {"storm": "0.1 * age"}, "storm": {"calm": 2}}}
    look = {"every": 0.2, "counted_from": "worn", "finds": {"worn": {"probability": 0.01, "to": "seized"}}}
    study = repairable(modes={"weather": weather}, inspections={"look": look}).replace(
        {
            "transitions.burst": move(
                "worn", "burst", time="weibull(shape=1.5, scale=4)", pace="1 + 3 * storm"
            ),
            "costs.inspections": {"look": 30},
        }
    )
    assert_agrees_with_counting(study, 60_000, 3)


def test_servers_with_a_pace_that_follows_the_marking():
    transitions = {
        "wear": arcs(
            "up", "down", time="weibull(shape=2, scale=9)", servers="infinite", pace="1 + down + age / 10"
        ),
        "mend": arcs("down", "up", time="fixed(value=0.15)"),
    }
    study = uq.Study(
        net={"places": {"up": 4, "down": 0}, "failed": "down >= 2", "measures": {"load": "1 / (1 + up)"}},
        transitions=transitions,
        costs={"failure": 9, "transitions": {"wear": 1}, "states": {"load": 2}},
        run={"horizon": 10, "points": 6},
    )
    assert_agrees_with_counting(study, 40_000, 3)


def test_a_choice_that_cannot_undo_a_failure():
    transitions = {
        "fail": arcs("up", "broken", time="weibull(shape=2, scale=9)", servers="infinite"),
        "noticed": arcs("broken", "down", immediate=True, weight=3),
        "missed": arcs("broken", "hidden", immediate=True),
        "test": arcs("hidden", "down", rate=20),
        "mend": arcs("down", "up", time="fixed(value=0.05)"),
    }
    study = uq.Study(
        net={"places": {"up": 3, "broken": 0, "hidden": 0, "down": 0}, "failed": "up < 2"},
        transitions=transitions,
        costs={"transitions": {"missed": 5}, "states": {"hidden": 2}},
        run={"horizon": 10, "points": 3},
    )
    assert_agrees_with_counting(study, 40_000, 10)


def test_a_net_with_more_markings_than_can_be_looked_ahead_from():
    count = 30
    places = {f"{state}{i}": int(state == "up") for i in range(count) for state in ("up", "down")}
    transitions = {f"fail{i}": arcs(f"up{i}", f"down{i}", rate=0.03) for i in range(count)}
    failed = " + ".join(f"down{i}" for i in range(count)) + " >= 10"
    study = uq.Study(net={"places": places, "failed": failed}, transitions=transitions, run={"horizon": 10})
    found = simulated(study, 40_000, {"run.points": 3})
    chances = -np.expm1(-0.03 * found.failure.mean.time.values)
    exact = sum(math.comb(count, k) * chances**k * (1 - chances) ** (count - k) for k in range(10, count + 1))
    assert_covers(found.failure, exact)


@pytest.mark.parametrize("name", ["modes", "Markov net"])
def test_threads_give_the_same_bits(name):
    study = CASES[name].study.replace({**SIMULATE, "run.histories": 50_000})
    one, three = (uq.run(study, threads=threads) for threads in (1, 3))
    np.testing.assert_array_equal(one.states.ci, three.states.ci)
