"""What `fit` says of failure and of the B10 life, with no prior."""

import math

import numpy as np
import pytest
from cases import chain
from scipy.optimize import brentq
from scipy.stats import norm
from weibull_profile import failure_bounds, life_bounds

import mspm_uq as uq
from mspm_uq.analyses.records.failure_bounds import FailureBounds
from mspm_uq.solvers.base import Unsupported

WIDE = "lognormal(median=3, error_factor=30)"
FIVE_IN_60_YEARS = {"time": [1, 2, 3, 4, 10, 20, 20], "event": [1, 1, 1, 1, 1, 0, 0]}
SURVIVORS = {"time": [1500], "event": [0], "count": [10]}


def ends(bounded):
    return [bounded["estimate"], *bounded["ci"]]


def test_a_constant_rate():
    records = {"learn": ["lam"], "values": FIVE_IN_60_YEARS}
    fit = uq.fit(chain({"rate": "lam"}, factors={"lam": WIDE}, records=records)).fit
    failure = np.array([0.5654018, 0.2583176, 0.8332175])
    assert ends(fit["failure"]) == pytest.approx(failure, rel=1e-3)
    lives = 10 * math.log(0.9) / np.log1p(-failure[[0, 2, 1]])
    assert fit["failure_time"][0]["level"] == 0.1
    assert ends(fit["failure_time"][0]) == pytest.approx(lives, rel=2e-3)


@pytest.mark.parametrize(("count", "end"), [(8, 9), (60, 3.5)])
def test_weibull_lives_agree_with_a_scan(count, end):
    lives = 10 * np.random.default_rng(3).weibull(2, count)
    times, failed = np.minimum(lives, end), lives < end
    study = chain(
        "weibull(shape=k, scale=s)",
        horizon=12,
        factors=dict.fromkeys("ks", WIDE),
        records={"learn": ["k", "s"], "values": {"time": times, "event": failed.astype(int)}},
        run={"failure_levels": [0.001, 0.1]},
    )
    fit = uq.fit(study).fit
    assert ends(fit["failure"]) == pytest.approx(failure_bounds(times, failed, 12), rel=4e-3)
    for life in fit["failure_time"]:
        assert ends(life) == pytest.approx(life_bounds(times, failed, life["level"]), rel=1e-2)


@pytest.mark.filterwarnings("ignore::mspm_uq.StudyWarning")
@pytest.mark.parametrize(
    "prior",
    ["loguniform(low=100, high=1e6)", "lognormal(median=1e4, error_factor=3)", "uniform(low=1, high=6000)"],
)
def test_with_no_failures_the_bound_is_the_classical_one_whatever_the_prior(prior):
    study = chain(
        "weibull(shape=2, scale=life)",
        horizon=1000,
        factors={"life": prior},
        records={"learn": ["life"], "values": SURVIVORS},
        run={"confidence": 0.9},
    )
    fit = uq.fit(study).fit
    assert fit["failure"]["ci"] == [0, pytest.approx(0.1246607, rel=2e-3)]
    life = 1500 * math.sqrt(10 * math.log(0.9) / math.log(0.05))
    assert fit["failure_time"][0]["ci"] == [pytest.approx(life, rel=2e-3), None]


@pytest.mark.filterwarnings("ignore::mspm_uq.StudyWarning")
def test_a_run_gives_both_where_the_prior_narrows_the_band(command, tmp_path):
    def answer(prior, values, horizon):
        records = {"learn": ["lam"], "values": values}
        study = chain({"rate": "lam"}, horizon=horizon, factors={"lam": prior}, records=records)
        return uq.run(study)._repr_html_()

    assert "From the records alone, the 95% interval" in answer(
        "lognormal(median=1e-6, error_factor=3)", SURVIVORS, 1000
    )
    assert "rests partly on the prior" not in answer(WIDE, FIVE_IN_60_YEARS, 10)


def test_it_is_for_service_conditions_and_averaged_over_the_other_factors():
    """The test ran at a load of 4. In service the load is lognormal."""
    values = FIVE_IN_60_YEARS | {"load": [4] * 7}
    study = chain(
        {"rate": "lam * load"},
        factors={"lam": WIDE, "load": "lognormal(mu=0, sigma=0.5)"},
        records={"learn": ["lam"], "values": values, "covariates": {"load": "load"}},
    )
    loads = np.exp(0.5 * norm.ppf((np.arange(20_000) + 0.5) / 20_000))
    rates = -np.log1p(-np.array([0.5654018, 0.2583176, 0.8332175])) / 40

    def failure(rate, time):
        return -np.expm1(-rate * loads * time).mean()

    fit = uq.fit(study).fit
    assert ends(fit["failure"]) == pytest.approx([failure(rate, 10) for rate in rates], rel=5e-3)
    earliest = brentq(lambda time: failure(rates[2], time) - 0.1, 0, 10)
    assert fit["failure_time"][0]["ci"][0] == pytest.approx(earliest, rel=5e-3)


def fit_of_survivors(shape, horizon, times, counts):
    values = {"time": times, "event": [0] * len(times), "count": counts}
    study = chain(
        "weibull(shape=k, scale=s)",
        horizon=horizon,
        factors={"k": shape, "s": "lognormal(p5=1, p95=100)"},
        records={"learn": ["k", "s"], "values": values},
    )
    return uq.fit(study).fit


@pytest.mark.filterwarnings("ignore::mspm_uq.StudyWarning")
@pytest.mark.parametrize(("horizon", "is_at_end"), [(5, True), (15, False), (40, True)])
def test_with_no_failures_the_bounds_are_at_the_worst_shape(horizon, is_at_end):
    fit = fit_of_survivors("uniform(low=1, high=4)", horizon, [10, 20], [30, 10])
    shapes = np.linspace(1, 4, 3001)
    rates = math.log(40) / (30 * 10**shapes + 10 * 20**shapes)
    assert fit["failure"]["ci"][1] == pytest.approx(-np.expm1(-rates * horizon**shapes).min(), rel=2e-3)
    life = ((-math.log(0.9) / rates) ** (1 / shapes)).min()
    assert fit["failure_time"][0]["ci"][0] == (pytest.approx(life, rel=2e-3) if life < horizon else None)
    assert any("widen it" in note for note in fit["notes"]) == is_at_end


@pytest.mark.filterwarnings("ignore::mspm_uq.StudyWarning")
@pytest.mark.parametrize(("count", "life"), [(10, 0), (100, 20)])
def test_survivors_say_little_of_a_shape_with_no_limits(count, life):
    """With a shape near 0, 31% of 10 units may fail at once. With a great one, all may fail just past 20."""
    fit = fit_of_survivors("lognormal(p5=0.5, p95=8)", 40, [20], [count])
    assert fit["failure"]["ci"] == [0, 1]
    assert fit["failure_time"][0]["ci"] == [pytest.approx(life, rel=3e-3), None]
    assert fit["failure_time"][0]["ci"][0] <= life
    assert any("Fix 'k', or state what is known" in note for note in fit["notes"])


@pytest.mark.filterwarnings("ignore::mspm_uq.StudyWarning")
def test_the_bounds_reach_both_ends_of_a_ridge():
    """A test at one load tells only lam * 2**b. Service is at a load of 1."""
    study = chain(
        {"rate": "lam * load**b"},
        factors={"lam": WIDE, "b": "uniform(low=1, high=3)"},
        parameters={"load": 1},
        records={
            "learn": ["lam", "b"],
            "values": FIVE_IN_60_YEARS | {"load": [2] * 7},
            "covariates": {"load": "load"},
        },
    )
    expected = 1 - (1 - np.array([0.2583176, 0.8332175])) ** np.array([1 / 8, 1 / 2])
    assert uq.fit(study).fit["failure"]["ci"] == pytest.approx(expected, rel=3e-3)


@pytest.mark.filterwarnings("ignore::mspm_uq.StudyWarning")
def test_a_bound_that_still_moves_where_the_solver_gives_up_is_withheld(monkeypatch):
    solve = FailureBounds._alone

    def giving_up(bounds, job):
        if (job.settings["k"] < 2).any():
            raise Unsupported("too sharp")
        return solve(bounds, job)

    monkeypatch.setattr(FailureBounds, "_alone", giving_up)
    fit = fit_of_survivors("uniform(low=1, high=4)", 10, [20], [100])
    assert fit["failure"]["ci"] == [0, 1]
    assert fit["failure_time"][0]["ci"] == [0, None]
    assert any("withheld" in note for note in fit["notes"])
