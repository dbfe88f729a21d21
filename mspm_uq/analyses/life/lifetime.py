"""What follows from the failure curve: the failure rate, and the first failure among like units."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from mspm_uq.analyses.analysis import Analysis
from mspm_uq.analyses.life.failure_times import add_failure_times
from mspm_uq.analyses.life.lifetime_report import Lifetime
from mspm_uq.core.distribution import LEVELS, Distribution
from mspm_uq.core.findings import (
    BAND_HIGH,
    BAND_HIGH_CI,
    BAND_LOW,
    BAND_LOW_CI,
    CI_HIGH,
    CI_LOW,
    MEAN,
    MEDIAN,
    STATISTICS,
    STDERR,
    Findings,
)
from mspm_uq.core.outer.bands import quantiles_with_table
from mspm_uq.core.outer.controls import calibrated_anew
from mspm_uq.core.outer.distributions import distribution_of
from mspm_uq.core.outer.intervals import estimate_mean, estimate_with_law
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.outer.workload import Stage
from mspm_uq.core.periods import lost_in_each_step
from mspm_uq.core.problem import Problem
from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Layout
from mspm_uq.solvers.wrappers import among_units

PERCENTILES = (0.05, 0.5, 0.95)
"""The percentiles of the failure frequency over the factors, as a risk assessment takes them."""
_MOST_GAIN = 100.0
"""Where survival biasing cuts the variance more than this, a power of failure is left with its bias."""
_HEAVY_LEVEL = 0.9
"""A heavy history is this quantile, over the steps, of what one history weighs. If that is too light,
`validation/rare_coverage.py` shows intervals that miss.
"""


def add_failure_rate(findings: Findings, sample: Sample, layout: Layout, confidence: float) -> None:
    """The hazard of failing, -d ln R / dt, averaged between output times.

    The mean is that of the whole population, whose weaker members fail first. The band is over rows.
    """
    times = np.array(layout.labels["time"])

    def lost_between(value: Array, spread: Array, bounded: bool) -> tuple[Array, Array]:
        lost, error = lost_in_each_step(layout, value, spread)
        if bounded:
            return lost, error
        if not sample.conditioned:
            return lost, lost
        # Weighted histories fail in a step with as much more variance as they do by either end of it.
        failure, squares = (layout.view(array, "failure") for array in (value, spread))
        plain = failure * (1 - failure)
        excess = np.maximum((squares - failure**2) / np.where(plain > 1e-12, plain, np.inf), 1)
        return lost, lost**2 + lost * (1 - lost) * np.maximum(excess[:, 1:], excess[:, :-1])

    steps = sample.derive(lost_between)
    if "failure_steps" in layout.spans:
        steps = replace(sample.take(layout.columns("failure_steps")), probes=steps.probes)
    statistics = estimate_mean(steps, confidence)
    surviving = findings["reliability"][MEAN, :-1]
    if sample.steered:
        _allow_for_heavy_histories(statistics, confidence)
    with np.errstate(all="ignore"):
        rate = -np.log1p(-np.minimum(statistics / surviving, 1))
        # The survivors' number is uncertain too, which counts once most have failed.
        doubt = findings["reliability"][[CI_HIGH, CI_LOW], :-1] / surviving - 1
        direct = np.abs(rate[CI_LOW : CI_HIGH + 1] - rate[MEAN])
        shared = np.abs(doubt * rate[MEAN])
        # Rows that fail faster leave fewer survivors, so over factors the two errors add up.
        reach = direct + shared if sample.has_band else np.hypot(direct, shared * (surviving < 0.5))
        rate[CI_LOW] = np.fmax(rate[MEAN] - reach[0], 0)
        rate[CI_HIGH] = rate[MEAN] + reach[1]
        rate[STDERR] = statistics[STDERR] / (surviving - statistics[MEAN])
    percentiles = np.tile(rate[[MEAN, CI_LOW, CI_HIGH], None], (1, len(PERCENTILES), 1))
    law = None
    if sample.has_band:
        found, law = _hazard_quantiles(sample, steps, layout, confidence)
        rate[[BAND_LOW, BAND_HIGH, MEDIAN]] = found[0, [0, -1, 2]]
        rate[BAND_LOW_CI] = found[1:, 0]
        rate[BAND_HIGH_CI] = found[1:, -1]
        percentiles = found[:, 1:-1]
    percentiles = np.where(surviving > 0, percentiles / (times[1] - times[0]), np.nan)
    findings.labels |= {"frequency_level": list(PERCENTILES), "side": ["low", "high"]}
    findings.add("frequency", ("frequency_level", "midpoint"), percentiles[0])
    findings.add("frequency_ci", ("side", "frequency_level", "midpoint"), percentiles[1:])
    findings.labels["midpoint"] = ((times[1:] + times[:-1]) / 2).tolist()

    def per_unit_of_time(hazard: Array) -> Array:
        return np.where(surviving > 0, hazard / (times[1] - times[0]), np.nan)

    findings.add("failure_rate", ("statistic", "midpoint"), per_unit_of_time(rate))
    findings.add_distribution("failure_rate", law and law.transformed(per_unit_of_time))


def _hazard_quantiles(
    sample: Sample, steps: Sample, layout: Layout, confidence: float
) -> tuple[Array, Distribution]:
    """Quantiles over the factors of the hazard summed over each step, and its whole distribution.

    `steps` holds the probability of failing in each step. The result's axes are: the value and the two ends
    of its interval; the band's lower end, `PERCENTILES` and its upper end; and the steps.
    """
    surviving, error = (layout.view(array, "reliability")[:, :-1] for array in (sample.value, sample.spread))
    # A row with no survivors has failed faster than any other.
    divisor = np.where(surviving > 0, surviving, 1.0)
    with np.errstate(over="ignore"):
        chance = np.where(surviving > 0, np.minimum(steps.value / divisor, 1), 1.0)
        if sample.histories is None:
            spread = np.minimum((steps.spread + chance * error) / divisor, 1)
        else:
            spread = chance**2 + np.maximum(steps.spread - steps.value**2, 0) / divisor / divisor
    given_survival = replace(steps, value=chance, spread=spread, probes=())
    tail = (1 - confidence) / 2
    levels = [tail, *PERCENTILES, 1 - tail]
    found, table = quantiles_with_table(given_survival, levels, confidence, (), LEVELS)
    statistics = np.full((len(STATISTICS), table.shape[1]), np.nan)
    statistics[[BAND_LOW, MEDIAN, BAND_HIGH]] = found.value[[0, levels.index(0.5), -1]]
    law = distribution_of(given_survival, table, statistics, confidence)
    return _hazard(np.array([found.value, found.low, found.high])), law.transformed(_hazard)


def _hazard(chance: Array) -> Array:
    with np.errstate(divide="ignore"):
        return -np.log1p(-np.clip(chance, 0, 1))


def _allow_for_heavy_histories(steps: Array, confidence: float) -> None:
    """Widens the intervals in place: a step that few steered histories fell in may lack one as heavy as those
    of the other steps.
    """
    seen = steps[MEAN] > 0
    if seen.any():
        heavy = np.quantile(steps[STDERR, seen] ** 2 / steps[MEAN, seen], _HEAVY_LEVEL)
        room = -np.log((1 - confidence) / 2) * heavy
        steps[CI_HIGH] = steps[MEAN] + np.hypot(steps[CI_HIGH] - steps[MEAN], room)


def add_any_failure(findings: Findings, base: Propagation) -> None:
    """Given the factors, units are independent: 1 - (1 - F) ** units in each row."""
    sample = base.sample
    layout = base.job.runner.layout
    run = base.job.runner.problem.run
    units = run.units
    confidence = run.confidence
    among = partial(among_units, units=units)

    def slope(failure: Array) -> Array:
        return units * (1 - np.clip(failure, 0, 1)) ** (units - 1)

    def by_row(value: Array, spread: Array, bounded: bool) -> tuple[Array, Array]:
        failure = layout.view(value, "failure")
        error = layout.view(spread, "failure")
        if bounded:
            return among(failure), np.maximum(
                among(failure + error) - among(failure), among(failure) - among(failure - error)
            )
        assert sample.histories is not None
        # The chance that none of `units` histories, drawn from a row's without replacement, has failed.
        # The power itself would be biased.
        count = sample.histories[:, None]
        found = among(failure)
        if units <= count.min() and not sample.steered:
            from scipy.special import betaln

            failed = np.round(failure * count)
            if sample.survival_biased:
                # So many counted histories would be as noisy, and so leave the power as biased.
                variance = np.maximum(error - failure**2, 0)
                gain = failure * (1 - failure) / np.maximum(variance, 1e-300)
                count = count * np.clip(gain, 1, _MOST_GAIN)
                failed = failure * count
            logs = betaln(count - units + 1, units) - betaln(
                np.maximum(count - failed - units + 1, 1e-300), units
            )
            drawn = np.where(count - failed >= units, -np.expm1(logs), 1.0)
            found = np.where(gain < _MOST_GAIN, drawn, found) if sample.survival_biased else drawn
        return found, found**2 + slope(failure) ** 2 * np.maximum(error - failure**2, 0)

    def of_units(plain: Sample) -> Sample:
        times = len(layout.labels["time"])
        return replace(
            plain.derive(by_row),
            is_probability=np.full(times, sample.steered),
            ranges=np.outer([0.0, units], np.ones(times)),
            working_ranges=False,
        )

    if sample.has_band:
        statistics, law = estimate_with_law(calibrated_anew(base, of_units, -1), confidence)
        statistics = np.clip(statistics, 0, 1)
        law = law and law.transformed(lambda values: np.clip(values, 0, 1))
        if sample.histories is not None and not sample.steered and (sample.histories < units).any():
            short = sample.histories < units
            # There the power is biased low, by no more than its gap from `units` times the failure.
            failure = layout.view(sample.value, "failure")[short]
            bias = sample.weights[short] @ (units * failure - among(failure))
            if bias[-1] > statistics[CI_HIGH, -1] - statistics[MEAN, -1]:
                stated = findings.study["run"].get("histories", 0)
                enough = max(units, math.ceil(stated * units / sample.histories.min()))
                raise StudyError(
                    f"with fewer histories in a sample than the {units:,} of run.units, the probability that "
                    f"any has failed would come out too low; give {enough:,} or more",
                    "run.histories",
                )
            statistics[CI_HIGH] = np.minimum(statistics[CI_HIGH] + bias, 1)
    else:
        law = None
        statistics = among(findings["failure"])
        statistics[STDERR] = slope(findings["failure"][MEAN]) * findings["failure"][STDERR]
    findings.add_estimate("any_failure", ("time",), (statistics, law))


def _add(findings: Findings, base: Propagation) -> None:
    run = base.job.runner.problem.run
    layout = base.job.runner.layout
    add_failure_rate(findings, base.sample, layout, run.confidence)
    add_failure_times(findings, base)
    if run.units > 1:
        add_any_failure(findings, base)


def _stages(problem: Problem, layout: Layout, samples: int) -> list[Stage]:
    return [Stage("run.samples", 0, len(problem.times))] if problem.system.can_fail else []


LIFETIME = Analysis(_stages, _add, Lifetime())
