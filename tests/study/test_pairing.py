"""Designs compared under the same values of the factors."""

import math

import numpy as np
import pytest
from cases import SIMULATE, chain
from scipy.stats import norm, qmc

import mspm_uq as uq

LOAD, OTHER = np.exp(0.5 * norm.ppf(qmc.Sobol(2, seed=1).random(2**17))).T
FIRST = chain({"rate": "1e-2 * load**2"}, factors={"load": "lognormal(mu=0, sigma=0.5)"})
SECOND = FIRST.replace({"transitions.t0.rate": "1.5e-2 * load"})


def compared(first, second, **keys):
    table = uq.compare({"A": uq.run(first), "B": uq.run(second)}, **keys)
    return table.loc["failure"].loc["B"], table.attrs


def agrees(row, difference, weights=None, width=0.01):
    band = np.quantile(difference, [0.025, 0.975], weights=weights, method="inverted_cdf")
    assert [row.difference_low, row.difference_high] == pytest.approx(band, abs=row.band_error + 1e-4)
    assert row.band_error < width * np.ptp(band)
    share = np.average(difference < 0, weights=weights)
    assert row.probability_lower == pytest.approx(share, abs=row.probability_error + 1e-3)
    assert row.probability_error < width


def test_a_design_may_be_the_better_in_few_conditions(tmp_path):
    row, attrs = compared(FIRST, SECOND, out=tmp_path)
    agrees(row, np.expm1(-0.1 * LOAD**2) - np.expm1(-0.15 * LOAD))
    assert attrs["changes"] == {"transitions.t0.rate": ["1e-2 * load**2", "1.5e-2 * load"]}
    assert "The probability that B is the lower is 0.2" in (tmp_path / "comparison.html").read_text()


def test_a_factor_of_one_design_alone_varies_on_its_own():
    second = SECOND.replace(
        {"factors.seal": "lognormal(mu=0, sigma=0.5)", "transitions.t0.rate": "0.01 * load * seal"}
    )
    difference = np.expm1(-0.1 * LOAD**2) - np.expm1(-0.1 * LOAD * OTHER)
    agrees(compared(FIRST, second)[0], difference)
    agrees(compared(second, FIRST)[0], -difference)


def test_a_history_that_both_share_weighs_the_pairs():
    first = FIRST.replace({"history.seen": [{"time": 5, "state": "s0"}], "run.horizon": 15})
    second = first.replace({"transitions.t0.rate": "1e-2 * load**2 if age < 5 else 1.5e-2 * load"})
    difference = np.expm1(-0.1 * LOAD**2) - np.expm1(-0.15 * LOAD)
    agrees(compared(first, second)[0], difference, np.exp(-0.05 * LOAD**2))


def test_a_simulated_design_is_paired_with_an_exact_one():
    row, _ = compared(FIRST, SECOND.replace(SIMULATE | {"run.histories": 20_000, "run.samples": 64}))
    agrees(row, np.expm1(-0.1 * LOAD**2) - np.expm1(-0.15 * LOAD), width=0.15)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"factors.load": "lognormal(mu=0.1, sigma=0.5)"}, "the law of 'load' differs"),
        ({"history.seen": [{"time": 5, "state": "s0"}]}, "[history] differ"),
    ],
)
def test_unlike_laws_are_not_paired(changes, reason):
    row, attrs = compared(FIRST, SECOND.replace(changes))
    assert math.isnan(row.difference_low) and math.isnan(row.probability_lower)
    assert reason in attrs["unpaired"]["B"]


def test_a_law_that_follows_a_changed_parameter_is_not_paired():
    first = FIRST.replace({"parameters.mu": 0, "factors.load": "lognormal(mu=mu, sigma=0.5)"})
    assert "differs" in compared(first, first.replace({"parameters.mu": 1e-3}))[1]["unpaired"]["B"]


def test_new_records_show_as_a_digest_and_as_fitted_values():
    def with_lives(lives):
        return FIRST.replace(
            {"records": {"learn": ["load"], "values": {"time": lives, "event": [1] * len(lives)}}}
        )

    _, attrs = compared(with_lives([30, 70.5]), with_lives([30, 70.5, 200]))
    assert list(attrs["changes"]) == ["records.values", "fitted load", "posterior mean of load"]
    assert "70.5" not in str(attrs)
    assert float(attrs["changes"]["fitted load"][1]) == pytest.approx(math.sqrt(300 / 300.5), rel=1e-3)
