"""An estimate's whole distribution over the factors, against closed forms."""

import numpy as np
import pytest
from cases import chain
from matplotlib.figure import Figure
from scipy import stats

import mspm_uq as uq

RATE = stats.lognorm(0.8, scale=1e-3)
LEVELS = np.array([0.01, 0.1, 0.25, 0.5, 0.9, 0.99])
RUN = {"horizon": 10, "points": 3, "units": 7, "failure_levels": [1e-4], "long_run": True}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """As it is read back."""
    folder = tmp_path_factory.mktemp("saved")
    factors = {"load": "lognormal(mu=0, sigma=0.8)"}
    uq.run(chain({"rate": "1e-3 * load"}, factors=factors, run=RUN), out=folder, figures=None)
    return uq.Result.load(folder)


OUTPUTS = {
    "failure": (lambda found: found.failure.sel(time=10), lambda rate: -np.expm1(-10 * rate)),
    "a state": (lambda found: found.states.sel(state="s0", time=5), lambda rate: np.exp(-5 * rate)),
    "any failure": (lambda found: found.any_failure.sel(time=10), lambda rate: -np.expm1(-70 * rate)),
    "failure rate": (lambda found: found.failure_rate.sel(time=7.5), lambda rate: rate),
    "time to a level": (lambda found: found.failure_time.sel(level=1e-4), lambda rate: 1.00005e-4 / rate),
    "mean life": (lambda found: found.mean_life, lambda rate: 1 / rate),
}


@pytest.mark.parametrize("output", OUTPUTS)
def test_quantiles_and_exceedance_follow_the_factor(output, result):
    select, exact = OUTPUTS[output]
    estimate = select(result)
    quantiles = np.sort(exact(RATE.ppf(LEVELS if exact(2e-3) > exact(1e-3) else 1 - LEVELS)))
    assert estimate.quantile(LEVELS).values == pytest.approx(quantiles, rel=0.02)
    assert estimate.exceedance(quantiles).values == pytest.approx(1 - LEVELS, abs=0.004)
    assert estimate.quantile([0.025, 0.975]).values == pytest.approx(estimate.band.values, rel=1e-9)
    assert float(estimate.quantile(0.5)) == pytest.approx(float(estimate.median), rel=1e-9)


def test_few_values_keep_their_own_probabilities():
    factors = {"load": {"pool": [1, 2, 50], "weights": [0.6, 0.399, 0.001]}}
    failure = uq.run(chain({"rate": "1e-3 * load"}, factors=factors, run={"horizon": 10})).failure.sel(
        time=10
    )
    values = -np.expm1(-0.01 * np.array([1, 2, 50]))
    assert failure.quantile([0.59, 0.61, 0.9995]).values == pytest.approx(values)
    assert failure.exceedance(1.01 * values).values == pytest.approx([0.4, 0.001, 0])


def test_without_factors_all_quantiles_are_the_value():
    failure = uq.run(chain({"rate": 0.1}, run={"horizon": 10})).failure.sel(time=10)
    assert failure.quantile([0.01, 0.99]).values == pytest.approx(1 - np.exp(-1))
    assert failure.exceedance([0.6, 0.7]).values.tolist() == [1, 0]


def test_nested_bands_are_drawn_at_their_quantiles(result):
    axes = Figure().subplots()
    assert result.failure.plot(ax=axes, bands=[0.5, 0.98]) is axes
    tops = [band.get_paths()[0].vertices[:, 1].max() for band in axes.collections]
    assert tops == pytest.approx(-np.expm1(-10 * RATE.ppf([0.99, 0.75])), rel=0.02)


@pytest.mark.parametrize("kind", ["histogram", "exceedance"])
def test_a_distribution_is_drawn_with_its_mean_and_median(kind, result):
    axes = Figure().subplots()
    failure = result.failure.sel(time=10)
    assert failure.plot_distribution(ax=axes, kind=kind) is axes
    marks = {line.get_label(): line.get_xdata()[0] for line in axes.lines[-2:]}
    assert marks == {"mean": float(failure.mean), "median": float(failure.median)}
    state = result.states.sel(state="s1", time=10).plot_distribution(Figure().subplots(), kind=kind)
    assert (axes.get_xlabel(), state.get_xlabel()) == ("failure", "s1")


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda found: found.failure.sel(time=7), "nearest is at 5"),
        (lambda found: found.states.sel(state="s9"), "s9"),
        (lambda found: found.failure.quantile(95), "give a level"),
        (lambda found: found.failure.plot_distribution(), r"sel\(time=10"),
        (lambda found: found.failure.plot(Figure().subplots(), bands=[90]), "such as 0.9"),
    ],
)
def test_a_slip_is_named(use, words, result):
    with pytest.raises(uq.StudyError, match=words):
        use(result)


def test_nothing_is_said_of_times_past_the_horizon():
    factors = {"load": "lognormal(mu=0, sigma=0.8)"}
    study = chain({"rate": "0.01 * load"}, factors=factors, run={"failure_levels": [0.05]})
    time = uq.run(study).failure_time.sel(level=0.05)
    within, past = time.exceedance([8, 20]).values
    assert within == pytest.approx(stats.norm.cdf(np.log(-np.log(0.95) / 0.08) / 0.8), abs=0.01)
    assert np.isnan(past)
    assert (
        "past the horizon" in time.plot_distribution(Figure().subplots()).get_legend().get_title().get_text()
    )
