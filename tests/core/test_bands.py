"""Bands from few solves: their values, their errors, and the precision that is asked of them."""

import csv
import tracemalloc

import numpy as np
import pytest
from cases import ROOT, SIMULATE, arcs, chain, shipped
from random_bands import FAMILIES, trial
from scipy import stats

import mspm_uq as uq
from mspm_uq.core.findings import BAND_HIGH, BAND_HIGH_CI, BAND_LOW, BAND_LOW_CI, STATISTICS
from mspm_uq.core.outer import precision
from mspm_uq.display.wording import band_span
from mspm_uq.surrogate.fit import Fit

NORMAL = "normal(mean=0, sd=1)"
SIGMA_OF_3 = np.log(3) / stats.norm.ppf(0.95)
"""Of a lognormal law with an error factor of 3."""
ENDS = stats.norm.ppf([0.025, 0.975])


def widths(estimate):
    return [(high - low) / low for low, high in estimate["band_ci"]]


def holds(intervals, exact):
    return all(low <= value <= high for (low, high), value in zip(intervals, exact, strict=True))


def lognormal_rate(**run):
    return chain({"rate": "1e-3 * k"}, factors={"k": "lognormal(median=1, error_factor=3)"}, run=run)


def test_a_product_of_lognormals():
    factors = dict.fromkeys("abc", "lognormal(median=1, error_factor=3)")
    summary = uq.run(
        chain({"rate": "1e-6 * a * b * c"}, horizon=30, factors=factors, run={"seed": 2})
    ).summary
    failure, exact = summary["failure"], [3.10746556e-6, 2.89582705e-4]
    assert failure["band"] == pytest.approx(exact, rel=0.015) and holds(failure["band_ci"], exact)
    assert max(widths(failure)) < 0.021
    assert (failure["mean"], failure["median"]) == pytest.approx((5.8570964e-5, 2.999955e-5), rel=0.01)
    assert summary["precision"]["target"] == 0.01 and summary["precision"]["met"]


def test_a_step_in_the_factors_is_none_in_what_reaches_the_solver():
    life = "weibull(shape=3, scale=50 * exp(0.2 * a) / (2 if a + b > 1.5 else 1))"
    summary = uq.run(chain(life, factors=dict.fromkeys("ab", NORMAL))).summary
    assert summary["failure"]["band"] == pytest.approx([3.30671e-3, 0.0500458], rel=0.01)
    assert summary["failure"]["mean"] == pytest.approx(0.0140094, rel=0.01)
    assert max(widths(summary["failure"])) < 0.021 and summary["outer_loop"]["solved"] == 256


def test_a_rate_with_two_values_takes_two_solves():
    factors = {"strength": "normal(mean=400, sd=50)", "load": "normal(mean=300, sd=50)"}
    study = chain({"rate": "1e3 * (load > strength)"}, horizon=1, factors=factors, run={"precision": 0.005})
    summary = uq.run(study).summary
    assert summary["failure"]["mean"] == pytest.approx(0.0786496, rel=0.01)
    assert np.ptp(summary["failure"]["ci"]) / 2 <= 0.005 * summary["failure"]["mean"]
    assert summary["outer_loop"]["solved"] == 2 and summary["failure"]["band"] == pytest.approx([0, 1])


def test_the_demo():
    summary = uq.run(shipped("demo", {"sensitivity": False, "run.precision": 0.002})).summary
    assert summary["failure"]["band"] == pytest.approx([3.81055e-3, 0.01616834], rel=0.003)
    assert summary["failure"]["mean"] == pytest.approx(7.59407e-3, rel=1e-3)
    assert max(widths(summary["failure"])) < 0.005 and summary["outer_loop"]["solved"] <= 320


def simulated_net(**run):
    return uq.Study(
        factors={"k": "lognormal(median=1, error_factor=1.2)"},
        net={"places": {"up": 1, "down": 0}, "failed": "down > 0"},
        transitions={"fail": arcs("up", "down", time="weibull(shape=2, scale=30 / sqrt(1e-3 * k))")},
        run={"horizon": 30, "points": 3, "rare": False, **run},
    )


def test_simulation_noise_does_not_widen_a_band():
    """Each solve has a noise of 10%, and the factor spreads them by 11%."""
    summary = uq.run(simulated_net(histories=100_000, samples=256)).summary
    failure, exact = summary["failure"], [8.0441e-4, 1.2419e-3]
    assert failure["band"] == pytest.approx(exact, rel=0.02)
    assert holds(failure["band_ci"], exact) and max(widths(failure)) < 0.15
    assert summary["histories"] == 256 * 100_000 and "precision" not in summary


def test_a_band_from_one_history_a_sample():
    study = chain({"rate": "0.05 * k"}, factors={"k": "lognormal(median=1, error_factor=3)"})
    failure = uq.run(study.replace(SIMULATE | {"run.histories": 1, "run.samples": 8192})).summary["failure"]
    assert (
        holds(failure["band_ci"], -np.expm1(-0.5 * np.exp(SIGMA_OF_3 * ENDS))) and max(widths(failure)) < 0.6
    )


def test_stated_histories_are_kept_to_unless_a_precision_is_stated():
    study = chain({"rate": "0.05 * k"}, factors={"k": "uniform(low=1, high=2)"})
    study = study.replace(SIMULATE | {"run.rare": False})
    kept = uq.run(study.replace({"run.histories": 500})).summary
    assert kept["histories"] == 500 * kept["outer_loop"]["solved"] and kept["precision"]["met"]
    raised = uq.run(study.replace({"run.histories": 50, "run.samples": 64, "run.precision": 0.02})).summary
    assert raised["histories"] > 50 * raised["outer_loop"]["solved"] and raised["precision"]["met"]
    assert raised["failure"]["band"] == pytest.approx(-np.expm1(-0.5 * np.array([1.025, 1.975])), rel=0.03)


def test_a_precision_tightens_the_exact_solver_and_needs_no_failure():
    summary = uq.run(
        chain("weibull(shape=2, scale=9)", "weibull(shape=3, scale=4)", run={"precision": 1e-6})
    ).summary
    assert (
        summary["precision"]["met"] and np.ptp(summary["failure"]["ci"]) <= 2e-6 * summary["failure"]["mean"]
    )
    summary = uq.run(lognormal_rate(precision=0.001).replace({"model.failed": []})).summary
    assert summary["precision"]["met"] and max(widths(summary["states"]["s1"])) < 0.0021


def test_past_the_bound_on_effort_the_run_says_so(monkeypatch):
    monkeypatch.setattr(precision, "_EFFORT_BY_DEFAULT", 0)
    summary = uq.run(simulated_net()).summary
    assert not summary["precision"]["met"] and any(
        "was not met" in warning for warning in summary["warnings"]
    )
    assert summary["histories"] == 256 * 100_000


def test_every_output_has_a_band_with_an_error_at_every_time(tmp_path):
    result = uq.run(lognormal_rate(units=4, failure_levels=[0.002]), out=tmp_path, figures=None)
    rates, times = 1e-3 * np.exp(SIGMA_OF_3 * ENDS)[:, None], result.failure.mean.time.values
    expected = {
        "failure": -np.expm1(-rates * times),
        "reliability": np.exp(-rates[::-1] * times),
        "any_failure": -np.expm1(-4 * rates * times),
        "failure_rate": rates * np.ones(10),
        "failure_time": -np.log1p(-0.002) / rates[::-1],
        "causes": -np.expm1(-rates * 10),
    }
    for name, exact in expected.items():
        estimate = getattr(result, name)
        low, high = (estimate.band_ci.sel(side=side).values for side in ("low", "high"))
        assert ((low - 1e-12 <= exact) & (exact <= high + 1e-12)).all(), name
        assert (high - low <= 0.04 * exact + 1e-25).all(), name
    assert result.failure.median.values == pytest.approx(-np.expm1(-1e-3 * times), rel=2e-3)
    assert list(result.failure.to_dataframe()) == STATISTICS
    with (tmp_path / "frequency.csv").open() as file:
        for row in csv.DictReader(file):
            for name, exact in (("p5", 1e-3 / 3), ("p50", 1e-3), ("p95", 3e-3)):
                low, high = float(row[f"{name}_ci_low"]), float(row[f"{name}_ci_high"])
                assert low <= exact <= high < 1.02 * low


def test_without_factors_there_is_no_median_or_band():
    result = uq.run(chain({"rate": 0.1}))
    assert result.summary["failure"]["median"] is result.summary["failure"]["band_ci"] is None
    assert result.failure.median is result.failure.band_ci is None


def test_means_keep_their_sums():
    study = chain(
        {"rate": "0.1 * a"},
        "weibull(shape=2, scale=8 * b)",
        transitions={"snap": {"from": "s0", "to": "s2", "rate": "0.01 * b"}},
        factors=dict.fromkeys("ab", "lognormal(median=1, error_factor=2)"),
    )
    result = uq.run(study)
    assert result.summary["outer_loop"]["draws"] > 10_000
    assert result.states.mean.sum("state").values == pytest.approx(1, abs=1e-9)
    assert float(result.causes.mean.sum()) == pytest.approx(float(result.failure.mean[-1]), rel=1e-6)
    assert result.summary["states"]["s2"]["band"] == result.summary["failure"]["band"]
    assert (result.rows.weight == 1 / 256).all()


def test_a_python_function_is_not_called_on_the_draws():
    sizes = []

    def rate(k):
        sizes.append(len(k))
        return 1e-3 * k

    study = lognormal_rate().replace({"parameters.wear": rate, "transitions.t0.rate": "wear"})
    failure = uq.run(study).summary["failure"]
    assert holds(failure["band_ci"], -np.expm1(-0.01 * np.exp(SIGMA_OF_3 * ENDS))) and max(sizes) <= 1024
    assert max(widths(failure)) < 0.021


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "simulated"])
def test_a_slice_of_the_study_of_bands(family):
    found = trial(family, 3, doublings=19)
    assert np.abs(found.errors).max() < 0.015 and found.met


@pytest.mark.parametrize(
    ("low", "high", "printed"),
    [
        ((0.0038106, 0.0038104, 0.0038108), (0.016168, 0.016166, 0.016170), "0.00381 to 0.0162"),
        ((0.0038106, 0.00378, 0.00384), (0.016168, 0.0157, 0.0166), "0.0038 to 0.016"),
        ((3.107e-6, 2.6e-6, 3.7e-6), (2.896e-4, 2.87e-4, 2.92e-4), "3e-6 to 2.9e-4"),
        ((0.0038, 0.0, 0.0091), (0.016168, 0.0161, 0.0162), "[0, 0.0091] to 0.0162"),
    ],
)
def test_only_the_digits_that_hold_are_printed(low, high, printed):
    statistics = np.zeros(len(STATISTICS))
    statistics[[BAND_LOW, *BAND_LOW_CI]], statistics[[BAND_HIGH, *BAND_HIGH_CI]] = low, high
    assert band_span(statistics) == printed


def test_verify_finds_a_wrong_band(monkeypatch, command, tmp_path):
    study = lognormal_rate(histories=2000)
    found = uq.verify(study)
    assert found.agree and [check.unrelated for check in found.bands] == pytest.approx(
        -np.expm1(-0.01 * np.exp(SIGMA_OF_3 * ENDS)), rel=0.05
    )
    # A fit that cuts the upper tail off, and is taken whatever the solves say.
    predict = Fit.predict
    monkeypatch.setattr(Fit, "predict", lambda fit, arguments: np.minimum(predict(fit, arguments), -3.45))
    monkeypatch.setattr("mspm_uq.core.outer.bands._better", lambda plain, fitted, possible: fitted)
    found = uq.verify(study)
    assert found.verdict == "disagree" and found.bands[1].ratio > 1


def test_run_with_verify_exits_as_verify_does(command):
    study, few = ROOT / "studies" / "weld.toml", ("--set", "run.histories=100", "--set", "run.rare=false")
    assert command("run", study, "--verify", "--no-plots", *few)[0] == command("verify", study, *few)[0] == 3
    assert command("run", study, "--verify", "--no-plots", "--out", "again")[0] == 0


def test_no_array_of_draws_by_all_columns_exists():
    """65,536 draws by 4,000 columns would be 2 GB."""
    study = lognormal_rate(points=1001)
    uq.run(lognormal_rate())
    tracemalloc.start()
    uq.run(study)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6


@pytest.mark.parametrize("headline", ["any_failure", "failure_rate", "mean_life"])
def test_the_precision_is_that_of_the_output_which_the_answer_opens_with(headline):
    run = {"units": 5, "headline": headline, "seed": 3, "long_run": True, "precision": 1e-3}
    result = uq.run(chain({"rate": "x"}, factors={"x": "lognormal(median=0.01, error_factor=5)"}, run=run))
    estimate = getattr(result, headline)
    low, high = estimate.ci.values.reshape(2, -1)[:, -1]
    assert result.summary["precision"]["reached"] >= 0.99 * (high - low) / (high + low)
    low, high = result.summary["any_failure"]["ci"]
    assert low <= 0.437204 <= high < low + 0.002
