"""Outputs of shapes that mislead a fit, each against its closed form on a plain sample."""

import numpy as np
import pytest
from scipy import stats

import mspm_uq as uq

NORMAL = "normal(mean=0, sd=1)"
A, B, C = stats.norm.ppf(stats.qmc.Sobol(3, rng=1).random(2**18)).T
TWO_STATES = {"states": ["up", "down"], "failed": ["down"]}


def failing(**law):
    return {"fail": {"from": "up", "to": "down", **law}}


def assert_band_holds(estimate, values, confidence=0.95):
    ends = np.quantile(values, [(1 - confidence) / 2, (1 + confidence) / 2])
    for end, (low, high) in zip(ends, estimate["band_ci"], strict=True):
        assert low <= end <= high
        assert high - low <= 0.5 * np.abs(ends).max()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_slice_that_matters_only_under_a_rare_load(seed):
    study = uq.Study(
        factors={"speed": "normal(mean=3000, sd=100)", "load": "normal(mean=1, sd=0.1)"},
        model=TWO_STATES,
        transitions=failing(rate="1e-9 + (0.1 if (abs(speed - 3030) < 1 and load > 1.3) else 0)"),
        run={"horizon": 10, "points": 3, "seed": seed},
    )
    chance = (stats.norm.cdf(0.31) - stats.norm.cdf(0.29)) * stats.norm.sf(3)
    low, high = uq.run(study).summary["failure"]["ci"]
    assert low <= 1e-8 + chance * -np.expm1(-1) <= high < 1.3 * low


@pytest.mark.parametrize("seed", [2, 4, 6])
def test_a_sawtooth_is_not_fitted(seed):
    study = uq.Study(
        factors={"a": NORMAL, "b": NORMAL},
        model={"states": ["up", "down"], "measures": {"out": "down"}},
        transitions=failing(rate="1e-5 * exp(0.1 * a)"),
        inspections={"test": {"every": "3 * exp(0.2 * b)", "finds": {"down": {"to": "up"}}}},
        run={"horizon": 5, "points": 2, "samples": 128, "seed": seed},
    )
    values = -np.expm1(-1e-5 * np.exp(0.1 * A) * (5 % (3 * np.exp(0.2 * B))))
    found = uq.run(study).summary["measures"]["out"]
    # So few solves cannot bound the upper end from above, so it is the ends themselves that must be near.
    ends = np.quantile(values, [0.025, 0.975])
    assert all(low <= end <= high for end, (low, high) in zip(ends, found["band_ci"], strict=True))
    assert found["band"] == pytest.approx(ends, abs=0.1 * ends[1]) and found["band"][1] < values.max()


def test_a_heavy_tailed_cost_that_changes_sign():
    study = uq.Study(
        factors={"a": NORMAL, "b": NORMAL, "c": NORMAL},
        model=TWO_STATES,
        transitions=failing(rate="0.01 * exp(a)"),
        costs={"failure": "100 * exp(2 * b)", "initial": "5 * c - 20"},
        run={"horizon": 10, "points": 3, "headline": "cost", "confidence": 0.99, "seed": 1},
    )
    result = uq.run(study)
    found = result.summary["cost"]
    assert_band_holds(found, 100 * np.exp(2 * B) * -np.expm1(-0.1 * np.exp(A)) + 5 * C - 20, 0.99)
    assert not any("the mean of failure" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize("points", [5, 81])
def test_the_time_at_which_a_curve_leaves_zero(points):
    study = uq.Study(
        factors={"a": NORMAL},
        model=TWO_STATES,
        transitions=failing(time="uniform(low=3 * exp(0.2 * a), high=6 * exp(0.2 * a))"),
        run={"horizon": 20, "points": points, "samples": 256, "failure_levels": [0.001], "seed": 1},
    )
    found = uq.run(study).summary["failure_time"][0]
    assert_band_holds(found, 3.003 * np.exp(0.2 * A))
    assert found["median"] == pytest.approx(3.003, rel=0.01)


def test_bounds_on_a_parameter_that_acts_only_through_a_reading():
    study = uq.Study(
        factors={"a": NORMAL},
        parameters={"bias": 0.0},
        network={"gaussian": {"gauge": {"intercept": "a + bias", "sd": 1.0}}, "evidence": {"gauge": 1.0}},
        model=TWO_STATES,
        transitions=failing(rate="1e-7 * exp(a)"),
        imprecise={"bias": {"low": -1, "high": 1}},
        run={"horizon": 10, "points": 2},
    )
    # Given the reading, a is normal with mean (1 - bias) / 2 and variance 1 / 2.
    assert uq.run(study).summary["bounds"]["failure"] == pytest.approx(1e-6 * np.exp([0.25, 1.25]), rel=0.01)


@pytest.mark.parametrize("second", ["b", "(a + b) / 2"])
@pytest.mark.parametrize("by_unit", [[], ["a", "b", "c"]])
def test_two_thin_slices_that_matter_only_together(second, by_unit):
    study = uq.Study(
        factors={"a": NORMAL, "b": NORMAL, "c": NORMAL},
        model=TWO_STATES,
        transitions=failing(
            rate=f"1e-12 * exp(c) + 0.1 * (abs(a - 0.5) < 1e-3) * (abs({second} - 1) < 1e-3)"
        ),
        run={"horizon": 10, "points": 2, "by_unit": by_unit, "seed": 1},
    )
    of_second = stats.norm.pdf(1) if second == "b" else 2 * stats.norm.pdf(1.5)
    true = 4e-6 * stats.norm.pdf(0.5) * of_second * -np.expm1(-1)
    low, high = uq.run(study).summary["failure"]["ci"]
    assert low <= true <= high < 1.5 * low


def test_a_time_in_a_state_that_no_history_left():
    study = uq.Study(
        factors={"a": NORMAL},
        model=TWO_STATES,
        transitions=failing(rate="1e-8 * exp(a)"),
        run={"horizon": 10, "points": 2, "solver": "monte-carlo", "samples": 256, "histories": 100},
    )
    assert_band_holds(uq.run(study).summary["time_in_state"]["up"], 10 - 50e-8 * np.exp(A))


RATES = stats.lognorm(np.log(5) / stats.norm.ppf(0.95), scale=0.01)


def simulated_signed_outputs(seed, measure="3 * up - 1"):
    return uq.run(
        uq.Study(
            factors={"lam": "lognormal(median=0.01, error_factor=5)"},
            model=TWO_STATES | {"measures": {"worth": measure}},
            transitions=failing(rate="lam"),
            costs={"failure": 100, "states": {"up": -1}},
            run={
                "horizon": 10,
                "points": 2,
                "solver": "monte-carlo",
                "histories": 200,
                "samples": 128,
                "seed": seed,
            },
        )
    )


def net_cost(rate):
    return -np.expm1(-10 * rate) * (100 - 1 / rate)


@pytest.mark.parametrize("seed", [3, 8])
def test_simulated_outputs_that_change_sign(seed):
    """With these seeds, over 1% of the draws lie past the last solve."""
    summary = simulated_signed_outputs(seed).summary
    rates = RATES.ppf(stats.norm.cdf(A))
    assert_band_holds(summary["measures"]["worth"], 3 * np.exp(-10 * rates) - 1)
    assert_band_holds(summary["cost"], net_cost(rates))


@pytest.mark.parametrize("seed", [1, 3])
def test_simulated_quantiles_stay_possible(seed):
    result = simulated_signed_outputs(seed)
    levels = np.array([1e-4, 1e-3, 0.99, 0.999, 0.9999])
    worth = result.measures.sel(measure="worth", time=10)
    found = worth.quantile(levels).values
    assert found.min() >= -1
    assert found[2:] == pytest.approx(3 * np.exp(-10 * RATES.isf(levels[2:])) - 1, abs=0.035)
    assert worth.exceedance(2).values == 0
    # The cost lies between -10 and 100. Only noise may carry it past those.
    costs = result.cost.sel(time=10).quantile(levels).values
    assert -10.5 < costs.min() < costs.max() < 105


def test_a_measure_that_a_factor_scales_is_not_held_to_the_solves_range():
    worth = simulated_signed_outputs(1, "100 * lam * (up + down)").measures.sel(measure="worth", time=10)
    assert worth.quantile(0.999).values == pytest.approx(100 * RATES.ppf(0.999), rel=0.05)


def test_the_limits_of_a_measure_of_a_net():
    study = uq.Study(
        factors={"lam": "lognormal(median=0.01, error_factor=5)"},
        net={"places": {"up": 1, "down": 0}, "failed": "down", "measures": {"worth": "3 * up - 1"}},
        transitions={"fail": {"inputs": {"up": 1}, "outputs": {"down": 1}, "rate": "lam"}},
        run={"horizon": 10, "points": 2, "solver": "monte-carlo", "histories": 500, "samples": 32, "seed": 1},
    )
    worth = uq.run(study).measures.sel(measure="worth", time=10)
    assert -1 <= worth.quantile(1e-4).values < worth.quantile(0.9999).values <= 2
    assert worth.band_ci.values.max() <= 2
