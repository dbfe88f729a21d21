"""A unit's forecast and cost in a fleet are what `[history]` gives for that unit."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import mspm_uq as uq

STATES = ["ok", "worn", "down"]
UP_DOWN = {"states": ["up", "down"], "failed": ["down"]}


def random_tables(rng):
    """Round numbers, so that ages fall on inspections and on the ends of delays."""
    wear = rng.choice(
        ["exponential(rate=0.06)", "weibull(shape=2.5, scale=18)", "weibull(shape=0.7, scale=30)"]
    )
    fail = [
        {"rate": 0.2},
        {"time": "weibull(shape=2, scale=6)"},
        {"time": "fixed(value=4)"},
        {"rate": "0.1 + 8 * exp(-((age - 20.1) / 0.05)**2)"},
    ][rng.integers(4)]
    tables = {
        "model": {"states": STATES, "failed": ["down"], "measures": {"idle": "down + 0.5 * worn"}},
        "transitions": {
            "wear": {"from": "ok", "to": "worn", "time": str(wear)},
            "fail": {"from": "worn", "to": "down", **fail},
        },
        "costs": {"initial": 7, "failure": 100, "states": {"down": 5, "worn": 1}},
    }
    if rng.random() < 0.3:
        tables["transitions"]["replace"] = {"from": "ok", "to": "ok", "time": "fixed(value=10)"}
        tables["costs"]["transitions"] = {"replace": 20}
    if rng.random() < 0.6:
        find = {"probability": rng.choice([0.7, 1.0]), "to": rng.choice(["ok", "ok", "down"]).item()}
        tables["inspections"] = {"look": {"every": 5, "finds": {"worn": find}}}
        tables["costs"]["inspections"] = {"look": 3}
    if rng.random() < 0.5:
        tables["costs"]["discount"] = 0.05
    if rng.random() < 0.4:
        tables["costs"]["states"]["idle"] = 2
    if rng.random() < 0.2:
        tables["model"]["initial"] = {"ok": 0.8, "worn": 0.15, "down": 0.05}
    return tables


def assert_as_histories(tables, ages, ahead, states=None, checked=slice(None)):
    states = states or ["ok|worn"] * len(ages)
    values = {"unit": [f"u{at}" for at in range(len(ages))], "age": ages, "state": states}
    fleet = {"values": values, "ahead": ahead}
    result = uq.run(uq.Study(**tables, fleet=fleet, run={"horizon": 10, "failure_levels": []}))
    chances = result.dataset["fleet_units"].sel(statistic="mean")
    failures = cost = 0
    for name, age, state in list(zip(*values.values(), strict=True))[checked]:
        history = {"seen": [{"time": age, "state": state.split("|")}]}
        run = {"horizon": age + ahead, "points": 2, "failure_levels": [], "tolerance": 1e-5}
        alone = uq.run(uq.Study(**tables, history=history, run=run)).summary
        assert float(chances.sel(fleet_unit=name)) == pytest.approx(
            alone["failure"]["mean"], rel=1e-3, abs=1e-9
        )
        failures, cost = failures + alone["failure"]["mean"], cost + alone["cost"]["mean"]
    if checked == slice(None):
        found = result.summary["fleet"]
        assert found["cost"]["mean"] == pytest.approx(cost, rel=1e-3)
        for estimate, exact in ((found["failures"], failures), (found["cost"], cost)):
            assert estimate["ci"][0] - 2e-5 * exact <= exact <= estimate["ci"][1] + 2e-5 * exact


@pytest.mark.parametrize("seed", range(12))
def test_random_fleet(seed):
    rng = np.random.default_rng(seed)
    ages = [0, 10, 20, 19.9, 15.02, float(rng.uniform(0, 40))]
    states = ["ok|worn"] * 5 + [rng.choice(["ok", "worn", "ok|worn"]).item()]
    assert_as_histories(random_tables(rng), ages, rng.choice([0.05, 0.5, 4, 10]).item(), states)


@pytest.mark.parametrize("seed", range(2))
def test_large_fleet(seed):
    rng = np.random.default_rng(100 + seed)
    assert_as_histories(random_tables(rng), rng.uniform(0, 40, 400).tolist(), 2.0, checked=slice(0, 400, 40))


def test_downtime_that_goes_by_a_mode():
    tables = {
        "model": {"states": STATES, "failed": ["down"], "measures": {"outage": "down * storm"}},
        "modes": {
            "sky": {"states": ["calm", "storm"], "rates": {"calm": {"storm": 0.1}, "storm": {"calm": 0.2}}}
        },
        "transitions": {
            "wear": {"from": "ok", "to": "worn", "rate": 0.1},
            "fail": {"from": "worn", "to": "down", "rate": "0.05 + 0.3 * storm"},
        },
        "costs": {"states": {"outage": 10}},
    }
    assert_as_histories(tables, [0, 3, 17], 5)


def test_just_inspected_is_as_new():
    study = uq.Study(
        model={"states": STATES, "failed": ["down"]},
        transitions={
            "wear": {"from": "ok", "to": "worn", "rate": 0.05},
            "fail": {"from": "worn", "to": "down", "rate": 0.3},
        },
        inspections={"look": {"every": 5, "finds": {"worn": {"to": "ok"}}}},
        fleet={"values": {"unit": list("ABCD"), "age": [10, 20, 40, 53]}, "ahead": 0.5},
        run={"horizon": 20},
    )
    fleet = uq.run(study).summary["fleet"]
    from_new = 1 - (0.3 * math.exp(-0.025) - 0.05 * math.exp(-0.15)) / 0.25
    assert [unit["mean"] for unit in fleet["ranking"][1:]] == pytest.approx([from_new] * 3, rel=1e-5)
    assert fleet["failures"]["mean"] == pytest.approx(0.02020583, rel=1e-5)


def test_no_unit_pays_for_those_that_failed_before_it():
    study = uq.Study(
        model=UP_DOWN,
        transitions={"fail": {"from": "up", "to": "down", "rate": 0.05}},
        costs={"states": {"down": 5}},
        fleet={"values": {"unit": ["A"], "age": [30]}, "ahead": 10},
        run={"horizon": 10},
    )
    assert uq.run(study).summary["fleet"]["cost"]["mean"] == pytest.approx(5 * (10 + 20 * math.expm1(-0.5)))


def test_a_policy_counts_the_initial_cost():
    study = uq.Study(
        parameters={"upgrade": 0},
        model=UP_DOWN,
        transitions={"fail": {"from": "up", "to": "down", "rate": "0.01 * (1 - 0.5 * upgrade)"}},
        costs={"initial": "1000 * upgrade", "failure": 100},
        policy={"minimise": "fleet.cost", "choose": {"upgrade": [0, 1]}},
        fleet={"values": {"unit": ["A", "B"], "age": [10, 20]}, "ahead": 10},
        run={"horizon": 10},
    )
    assert uq.run(study).summary["policy"]["best"] == {"upgrade": 0}


def survivor_with_past_duty(timing, **more):
    """It ran for 20 years at a duty of 3, and has since run for one at 1."""
    values = {
        "unit": ["A", "A", "A", "C"],
        "time": [0, 20, 21, 30],
        "event": [0, 0, 0, 1],
        "duty": [3, 1, 1, 1],
    }
    study = uq.Study(
        parameters={"duty": 1, "harsh": "life / duty"},
        factors={"life": "uniform(low=99.999, high=100.001)", **more},
        model=UP_DOWN,
        transitions={"wear": {"from": "up", "to": "down", **timing}},
        records={"learn": ["life"], "covariates": {"duty": "duty"}, "values": values},
        fleet={"ahead": 10},
        run={"horizon": 40, "samples": 8, "failure_levels": []},
    )
    return uq.run(study).summary["fleet"]["failures"]["mean"]


def test_a_past_pace_has_aged_the_clock():
    found = survivor_with_past_duty({"time": "weibull(shape=3, scale=life)", "pace": "duty"})
    assert found == pytest.approx(-math.expm1(0.61**3 - 0.71**3), rel=1e-3)


def test_surviving_a_past_duty_tells_of_the_unit():
    found = survivor_with_past_duty(
        {"time": "weibull(shape=2, scale=harsh / q)"}, q="lognormal(mu=0, sigma=0.6)"
    )
    so_far, ahead = 9 * 0.2**2 + 0.21**2 - 0.2**2, 0.31**2 - 0.21**2

    def surviving(hazard):
        return integrate.quad(lambda z: stats.norm.pdf(z) * math.exp(-hazard * math.exp(1.2 * z)), -8, 8)[0]

    assert found == pytest.approx(1 - surviving(so_far + ahead) / surviving(so_far), rel=2e-3)


def test_a_covariate_keeps_its_own_law_and_its_grid_outside_the_fleet():
    study = uq.Study(
        model={"states": ["up", "down"], "failed": ["down"]},
        factors={"duty": "uniform(low=0.5, high=2)"},
        transitions={"fail": {"from": "up", "to": "down", "rate": "0.1 * duty"}},
        fleet={"ahead": 5, "values": {"age": [3, 4], "duty": [0.8, 1.9]}, "covariates": {"duty": "duty"}},
        run={"horizon": 10},
    )
    assert uq.run(study).summary["failure"]["mean"] == pytest.approx(
        1 - (np.exp(-0.5) - np.exp(-2)) / 1.5, rel=1e-3
    )
    gridded = study.replace({"grid.duty": [1, 2]})
    means = [point["failure"]["mean"] for point in uq.run(gridded).summary["grid"]]
    assert means == pytest.approx(1 - np.exp([-1.0, -2.0]), rel=1e-4)
