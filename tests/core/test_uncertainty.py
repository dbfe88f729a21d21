"""The outer loop: distributions, intervals, bands, precision and what follows from the failure curve."""

from dataclasses import replace

import numpy as np
import pytest
from cases import SIMULATE, assert_covers, assert_within_noise, chain, holds, shipped
from scipy import stats
from time_laws import LAWS

import mspm_uq as uq
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.sampling import Purpose, unit_rows
from mspm_uq.solvers.markov.transient import solve_chain

TIMES = np.linspace(0, 10, 11)


def frail(distribution="gamma(shape=4, scale=0.01)", **run):
    """With this gamma rate, reliability is (1 + 0.01 t) ** -4."""
    return chain({"rate": "x"}, factors={"x": distribution}, run=run)


@pytest.mark.parametrize("text", [*LAWS, "truncnorm(mean=0, sd=1, low=50, high=51)"])
def test_a_factor_has_scipy_s_quantiles(text):
    u = np.array([1e-9, 0.01, 0.3, 0.5, 0.9, 1 - 1e-9])
    exact = LAWS.get(text, stats.truncnorm(50, 51)).ppf(u)
    np.testing.assert_allclose(Inputs({}, {"x": text}, None).draw(u[:, None]).values["x"], exact, rtol=1e-6)


def test_arguments_may_name_factors_and_parameters_in_any_order():
    inputs = Inputs(
        {"shift": "2 * a", "a": 99.0}, {"b": "normal(mean=shift, sd=1)", "a": "normal(mean=1, sd=1)"}, None
    )
    rows = inputs.draw(unit_rows("sobol", 4096, 2, 1, Purpose.ROWS, 1)).matrix(["a", "b"])
    np.testing.assert_allclose(np.cov(rows.T), [[1, 2], [2, 5]], atol=0.02)
    assert [group.factors for group in inputs.groups()] == [("b", "a")]


COVERAGE = {
    "no factors": (chain({"rate": 0.04}, run={"solver": "monte-carlo", "histories": 2000}), 1 - np.exp(-0.4)),
    "sobol, exact inside": (frail(samples=64), 1 - 1.1**-4),
    "latin hypercube": (frail(samples=50, sampling="latin-hypercube"), 1 - 1.1**-4),
    "random": (frail(samples=64, sampling="random"), 1 - 1.1**-4),
    "mostly noise": (frail(samples=64, solver="monte-carlo", rare=False, histories=20), 1 - 1.1**-4),
    "both loops": (frail(samples=64, solver="monte-carlo", rare=False, histories=2000), 1 - 1.1**-4),
    "redrawn": (frail(samples=1, redraw="transition", histories=2000), 1 - 1.1**-4),
}


RUNS = 20
MOST_MISSES = stats.binom(RUNS, 0.05).isf(0.01)
"""A quick guard. validation/interval_coverage.py has the long study."""


def misses(study, exact):
    study = study.replace({"run.points": 2, "run.failure_levels": []})
    results = (
        uq.run(study.replace({"run.seed": seed}), threads=1).summary["failure"] for seed in range(RUNS)
    )
    return sum(not holds(result, exact, widest=2) for result in results)


@pytest.mark.parametrize("case", COVERAGE)
def test_95_percent_intervals_seldom_miss(case):
    assert misses(*COVERAGE[case]) <= MOST_MISSES


def test_intervals_cover_with_a_jump_or_a_long_tail():
    step = chain(
        {"rate": "0.1 if x > 0.501 else 0.01"}, factors={"x": "uniform(low=0, high=1)"}, run={"samples": 64}
    )
    assert misses(step, 1 - 0.499 * np.exp(-1) - 0.501 * np.exp(-0.1)) <= MOST_MISSES
    tail = frail("lognormal(mu=-25, sigma=1.4)", samples=64)
    assert misses(tail, 10 * np.exp(-25 + 0.98)) <= MOST_MISSES


@pytest.mark.parametrize("factors", [{}, {"x": "uniform(low=1, high=2)"}])
def test_no_failures_still_give_an_interval_with_width(factors):
    run = {"solver": "monte-carlo", "rare": False, "histories": 1000, "samples": 16}
    result = uq.run(chain({"rate": "1e-12 * x"}, parameters={"x": 1}, factors=factors, run=run))
    histories = 16_000 if factors else 1000
    assert result.summary["failure"]["ci"] == pytest.approx([0, 1 - 0.025 ** (1 / histories)])
    assert any("None of" in warning for warning in result.warnings)


def test_the_interval_shrinks_and_the_band_does_not():
    few, many = (uq.run(frail(precision=precision)).summary["failure"] for precision in (1e-2, 1e-5))
    assert np.ptp(many["ci"]) < np.ptp(few["ci"]) / 8
    assert many["band"] == pytest.approx(
        -np.expm1(-10 * stats.gamma(4, scale=0.01).ppf([0.025, 0.975])), rel=0.01
    )


def test_noise_in_the_band_is_measured_and_left_out():
    noisy = uq.run(frail(solver="monte-carlo", rare=False, histories=20, samples=2048))
    closer = uq.run(frail(solver="monte-carlo", rare=False, histories=80, samples=4096)).summary["failure"]
    true_variance = 1.2**-4 - 1.1**-8
    noise = (1.1**-4 - 1.2**-4) / 20
    assert noisy.summary["band_noise"]["failure"] == pytest.approx(noise / (noise + true_variance), rel=0.1)
    exact = -np.expm1(-10 * stats.gamma(4, scale=0.01).ppf([0.025, 0.975]))
    assert closer["band"] == pytest.approx(exact, rel=0.1) and not noisy.warnings


def test_redrawing_at_each_transition_makes_the_stages_independent():
    study = chain({"rate": "x"}, {"rate": "x"}, factors={"x": "gamma(shape=2, scale=0.2)"})
    result = uq.run(study.replace({"run.redraw": "transition", "run.histories": 1000}))
    lomax = "2 / (5 + sojourn)"
    assert_within_noise(
        result.failure.mean, uq.run(chain({"rate": lomax}, {"rate": lomax})).failure.mean, 256_000
    )
    assert result.failure.band is None
    assert abs(result.failure.mean[-1] - uq.run(study).failure.mean[-1]) > 0.02


def test_each_row_is_kept():
    rows = uq.run(frail(samples=20)).rows
    np.testing.assert_allclose(
        rows.failure, -np.expm1(-np.outer(rows.factors.sel(factor="x"), TIMES)), atol=1e-14
    )


def test_batch_convergence_follows_the_paper_s_equations():
    result = uq.run(shipped("weld", SIMULATE)).dataset.sel(state="initial")
    np.testing.assert_allclose(result.running_states, result.batch_states.cumsum() / np.arange(1, 21))
    assert result.running_states[-1] == pytest.approx(float(result.states.sel(statistic="mean", time=80)))
    assert 0.3 < result.batch_states.var(ddof=1) / (0.0036 * 0.9964 / 50_000) < 2.3  # chi-squared, 19 degrees


@pytest.mark.parametrize(
    "study", [shipped("weld_shocks", SIMULATE), shipped("two_out_of_three", {"run.samples": 9})]
)
def test_the_seed_alone_fixes_the_answer(study):
    study = study.replace({"run.histories": 30_001 if study.model else 2000})
    one, three = (uq.run(study, threads=threads).dataset for threads in (1, 3))
    assert one.identical(three)
    assert not one.identical(uq.run(study.replace({"run.seed": 0})).dataset)


def test_precision_is_met_or_the_cap_is_named():
    study = chain(
        {"rate": 1e-4}, run={"solver": "monte-carlo", "rare": False, "histories": 100, "precision": 0.05}
    )
    met = uq.run(study).summary
    assert met["precision"]["met"]
    assert 0.03 < np.ptp(met["failure"]["ci"]) / 2 / met["failure"]["mean"] <= 0.05
    capped = uq.run(study.replace({"run.max_histories": 50_000})).summary
    assert (capped["precision"]["met"], capped["histories"]) == (False, 50_000)
    assert any("run.max_histories" in warning for warning in capped["warnings"])


def test_precision_adds_rows_when_histories_cannot_help():
    summary = uq.run(
        frail(solver="monte-carlo", rare=False, histories=20_000, samples=16, precision=0.01)
    ).summary
    assert summary["precision"]["met"]
    assert summary["samples"] > 16


def test_failure_rate_and_times_of_a_weibull_life():
    result = uq.run(chain("weibull(shape=2, scale=8)", run={"failure_levels": [1e-3, 0.1, 0.5, 0.99]}))
    np.testing.assert_allclose(result.failure_rate.mean, 2 * result.failure_rate.mean.time / 64, rtol=1e-7)
    exact = stats.weibull_min(2, scale=8).ppf([1e-3, 0.1, 0.5])
    np.testing.assert_allclose(result.failure_time.mean, [*exact, np.inf], rtol=1e-6)
    assert result.summary["failure_time"][-1]["mean"] is None


def test_lifetime_quantities_have_bands():
    result = uq.run(frail(samples=2048, failure_levels=0.05, points=41))
    low, high = stats.gamma(4, scale=0.01).ppf([0.025, 0.975])
    assert_covers(result.failure_time, np.array([100 * (0.95**-0.25 - 1)]))
    np.testing.assert_allclose(
        result.failure_time.band[:, 0], -np.log(0.95) / np.array([high, low]), rtol=0.02
    )
    np.testing.assert_allclose(result.failure_rate.band[:, -1], [low, high], rtol=0.02)
    np.testing.assert_allclose(
        result.failure_rate.mean, 0.04 / (1 + 0.01 * result.failure_rate.mean.time), rtol=1e-3
    )
    np.testing.assert_allclose(
        result.time_in_state.band[:, 0], [-np.expm1(-10 * x) / x for x in (high, low)], rtol=0.01
    )


def test_a_grid_with_factors_has_a_band_at_each_point():
    study = frail("uniform(low=0, high=top)").model_copy(update={"parameters": {"top": 1.0}})
    grid = uq.run(study.replace({"grid.top": {"low": 0.01, "high": 1, "points": 3, "log": True}})).grid
    tops = np.array([0.01, 0.1, 1])
    np.testing.assert_allclose(grid.mean.sel(top=tops), 1 + np.expm1(-10 * tops) / (10 * tops), rtol=0.005)
    np.testing.assert_allclose(grid.band[1], -np.expm1(-9.75 * tops), rtol=0.02)


def test_verify_passes_sound_models_and_catches_a_wrong_solver(monkeypatch):
    assert uq.verify(shipped("weld_shocks")).agree
    aged = uq.verify(chain({"rate": "0.02 * age"}))
    assert (aged.agree, aged.solver) == (True, "renewal")
    monkeypatch.setattr(
        "mspm_uq.solvers.markov.chain_solvers.solve_chain",
        lambda solved, *rest: solve_chain(replace(solved, rates=1.05 * solved.rates), *rest),
    )
    assert not uq.verify(chain({"rate": 0.1})).agree
