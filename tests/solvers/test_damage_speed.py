"""Several factors in `redraw` that act only through the speed of growth."""

import numpy as np
import pytest
from damage_studies import assert_exact, snaps, study
from scipy import integrate, stats

import mspm_uq as uq


def test_a_product_of_three_bounded_factors():
    factors = {
        "v": "uniform(low=0.1, high=0.6)",
        "a": "uniform(low=0.5, high=1.5)",
        "b": "uniform(low=0.8, high=1.2)",
    }
    linear = study({"growth": "v * a * b", "threshold": 10, "redraw": list(factors)}, 20, factors=factors)
    # It fails if v is over 0.5 / (a b), which takes a b over 5 / 6.
    exact = integrate.dblquad(
        lambda a, b: (0.6 - 0.5 / (a * b)) / 0.5 / 0.4, 0.8, 1.2, lambda b: 5 / (6 * b), 1.5
    )[0]
    assert_exact(uq.run(linear).summary, exact)


@pytest.mark.parametrize("horizon", [20, 2])
def test_paris_law_with_six_factors(horizon):
    sigmas = {"C": 0.5, "S": 0.12, "Y": 0.05, "B": 0.08}
    factors = {name: f"lognormal(mu=0, sigma={sigma})" for name, sigma in sigmas.items()}
    factors |= {"a0": "lognormal(mu=0, sigma=0.3)", "limit": "normal(mean=20, sd=1.5)"}
    damage = {"initial": "a0", "growth": "0.04 * C * (B * S * Y * sqrt(damage))**3", "threshold": "limit"}
    crack = study(damage | {"redraw": list(factors)}, horizon, factors=factors)
    scores, weights = np.polynomial.hermite_e.hermegauss(20)
    needed = 2 * (np.exp(0.3 * scores)[:, None] ** -0.5 - (20 + 1.5 * scores) ** -0.5)
    sigma = np.linalg.norm([0.5, 3 * 0.12, 3 * 0.05, 3 * 0.08])
    exact = weights @ stats.lognorm.sf(needed / horizon, sigma, scale=0.04) @ weights / weights.sum() ** 2
    assert_exact(uq.run(crack).summary, exact)


def test_a_sum_of_five_factors():
    factors = dict.fromkeys("abcdf", "gamma(shape=2, scale=0.05)")
    damage = {"growth": "a + b + c + d + f", "threshold": 10, "redraw": list(factors)}
    assert_exact(uq.run(study(damage, 9, factors=factors)).summary, stats.gamma.sf(10 / 9, 10, scale=0.05))


def test_four_factors_that_stay_apart_are_declined():
    factors = dict.fromkeys(["a0", "v", "m", "limit"], "lognormal(mu=0, sigma=0.1)")
    damage = {"initial": "a0", "growth": "v * damage**m", "threshold": "5 * limit", "redraw": list(factors)}
    renewed = study(damage | {"to": "up", "renew": True}, 9, factors=factors, transitions=snaps(0.01))
    with pytest.raises(uq.StudyError, match="over three factors"):
        uq.run(renewed.replace({"run.solver": "renewal"}))
