"""A mode that switches at random goes on switching after a failure. Any other stays as it was."""

import math

import pytest
from scipy import integrate, stats

import mspm_uq as uq

MODEL = {"states": ["up", "down"], "failed": ["down"], "measures": {"outage": "down * storm"}}
WEATHER = {"sky": {"states": ["calm", "storm"], "rates": {"calm": {"storm": 0.5}, "storm": {"calm": 2}}}}
LIVES = {
    "constant": (
        {"transitions": {"fail": {"from": "up", "to": "down", "rate": 0.1}}},
        stats.expon(scale=10).cdf,
    ),
    "by age": (
        {"transitions": {"fail": {"from": "up", "to": "down", "rate": "0.02 * age"}}},
        stats.weibull_min(2, scale=10).cdf,
    ),
    "by shocks": ({"shocks": {"rate": 0.5, "extreme": 0.2, "clock": "continue"}}, stats.expon(scale=10).cdf),
    "by wear": (
        {"damage": {"gamma": {"shape_rate": 1, "scale": 0.4}, "threshold": 4}},
        lambda t: stats.gamma.sf(4, t, scale=0.4),
    ),
}


def stormy(time):
    return -0.2 * math.expm1(-2.5 * time)


def assert_near(estimate, exact):
    assert estimate["mean"] == pytest.approx(exact, rel=2e-4, abs=4 * estimate["stderr"])
    assert estimate["stderr"] < 0.02 * exact


@pytest.mark.parametrize("solver", ["renewal", "monte-carlo"])
@pytest.mark.parametrize("life", LIVES)
def test_the_weather_goes_on(life, solver):
    tables, failure = LIVES[life]
    costs = {"states": {"outage": 10}, "failure": 3, "transitions": {"sky.calm.storm": 1}}
    run = {"horizon": 20, "solver": solver, "histories": 20_000, "failure_levels": []}
    found = uq.run(uq.Study(model=MODEL, modes=WEATHER, costs=costs, run=run, **tables)).summary
    outage = integrate.quad(lambda time: stormy(time) * failure(time), 0, 20)[0]
    storms = 0.5 * 20 * (1 - 0.196)
    assert_near(found["averages"]["storm"], 0.196)
    assert_near(found["measures"]["outage"], 0.2 * failure(20))
    assert_near(found["counts"]["sky.calm.storm"], storms)
    assert_near(found["cost"], 10 * outage + 3 * failure(20) + storms)
    (cause,) = found["causes"].values()
    assert_near(cause, failure(20))
    if life == "constant":
        assert 10 * outage == pytest.approx(22.67594)


@pytest.mark.parametrize("solver", ["renewal", "monte-carlo"])
def test_a_mode_that_is_set_stays(solver):
    transitions = {
        "alert": {"from": "ok", "to": "worn", "rate": 0.1, "mode": "watched"},
        "early": {"from": "ok", "to": "down", "rate": 0.05},
        "late": {"from": "worn", "to": "down", "rate": 1},
    }
    study = uq.Study(
        model={"states": ["ok", "worn", "down"], "failed": ["down"]},
        modes={"plan": {"states": ["usual", "watched"]}},
        transitions=transitions,
        run={"horizon": 20, "solver": solver, "long_run": True},
    )
    found = uq.run(study).summary
    assert_near(found["measures"]["watched"], -2 / 3 * math.expm1(-3))
    assert found["mean_life"]["mean"] == pytest.approx(1 / 0.15 + 2 / 3, rel=0.02)


def test_the_mean_life_takes_no_notice():
    study = uq.Study(
        model=MODEL, modes=WEATHER, run={"horizon": 20, "long_run": True}, **LIVES["constant"][0]
    )
    assert uq.run(study).summary["mean_life"]["mean"] == pytest.approx(10, rel=1e-4)
