"""Means over both loops, with `ci` (how well the mean is known) and `band` (the spread over factors).

The error of a mean has an inner part and an outer part. The inner is the solver's bound or, for simulated
probabilities, the interval of Clopper and Pearson (1934), which has width at zero counts; weighted counts get
the gamma interval of Fay and Feuer (1997). The outer is a Student interval over independent replicates of
the samples. Terms are added for what replicates can miss: samples on the other side of a jump in the
output, what probes found in the tails, and a combination of discrete factors that was not enumerated.

In a calibrated sample, the outer part is that of what the controls leave of the output, plus the error of the
large sample that gave their means, and room for a step whose place the controls only guess.

The constants here set how cautious an interval is. `validation/interval_coverage.py` shows one that is too
bold; for weighted histories, `validation/rare_coverage.py` does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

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
)
from mspm_uq.core.outer.bands import quantiles_with_table
from mspm_uq.core.outer.design import EXACT
from mspm_uq.core.outer.distributions import distribution_of
from mspm_uq.core.outer.sample import Sample
from mspm_uq.expressions.expression import Array
from mspm_uq.laws.percentiles import normal_quantile
from mspm_uq.laws.special import beta_quantile

_WEIGHTED_CAUTION = 1.25
"""The variance of weighted draws is too low more often than too high. It is taken this much larger."""
_NO_DIFFERENCE = 0.01
"""If all the probabilities that were met agree to this relative difference, they say nothing of the
combinations that were not.
"""
_UNSEEN_HEAVY_SAMPLES = 2
"""With importance weights, an interval has room for this many more samples like the heaviest."""
_LEAST_COUNT = 1e-3
"""Keeps the parameters of a beta law above 0."""
_SMALL_PROBABILITY = 0.01
"""A weighted probability under this gets the gamma interval, which treats failures as a Poisson count."""
_USUAL_GAP_LEVEL = 0.9
"""The usual gap between neighbouring values is this quantile of all the gaps."""
_JUMP_OVER_USUAL = 3
"""A gap counts as a jump in the output by as much as it passes this many usual gaps."""


class MeanErrors(NamedTuple):
    variance: Array
    """(columns,)"""
    margins: Array
    """(2, columns): how far under and over the mean its interval reaches."""
    of_inner_loop: Array
    """This and the next two are the margins that one source of error alone would leave."""
    of_draws: Array
    of_invalid: Array


def estimate(sample: Sample, confidence: float, foremost: Sequence[Array] = ()) -> Array:
    """(statistics, columns). The bands of the `foremost` sets of columns get more draws."""
    return _estimate(sample, confidence, foremost, np.empty(0))[0]


def estimate_with_law(
    sample: Sample, confidence: float, foremost: Sequence[Array] = ()
) -> tuple[Array, Distribution | None]:
    """As `estimate`, and also the whole distribution over the factors, if there is one."""
    statistics, table = _estimate(sample, confidence, foremost, LEVELS)
    return statistics, None if table is None else distribution_of(sample, table, statistics, confidence)


def _estimate(
    sample: Sample, confidence: float, foremost: Sequence[Array], others: Array
) -> tuple[Array, Array | None]:
    statistics = estimate_mean(sample, confidence)
    if not (sample.has_band and sample.replicates):
        return statistics, None
    tail = (1 - confidence) / 2
    found, table = quantiles_with_table(sample, [tail, 1 - tail, 0.5], confidence, foremost, others)
    statistics[[BAND_LOW, BAND_HIGH, MEDIAN]] = found.value
    statistics[BAND_LOW_CI], statistics[BAND_HIGH_CI] = np.stack([found.low, found.high], 1)[:2]
    band = statistics[BAND_LOW:]
    band[:] = np.where(sample.is_probability, np.clip(band, 0, 1), band)
    return statistics, table


def estimate_mean(sample: Sample, confidence: float) -> Array:
    """As `estimate`, with NaN for the band and the median."""
    statistics = np.full((len(STATISTICS), len(sample.mean)), np.nan)
    errors = mean_errors(sample, confidence)
    found = np.vstack([sample.mean, sample.mean + np.array([[-1], [1]]) * errors.margins])
    statistics[[MEAN, CI_LOW, CI_HIGH]] = np.where(sample.is_probability, np.clip(found, 0, 1), found)
    statistics[STDERR] = np.sqrt(errors.variance)
    return statistics


def mean_errors(sample: Sample, confidence: float) -> MeanErrors:
    variance, inner = _inner_error(sample, confidence)
    squared = inner**2
    of_draws = np.zeros(inner.shape)
    if sample.replicates > 1:
        # Simulation noise shows in the scatter of the replicates too, and must not be counted twice.
        counted = np.zeros_like(variance) if sample.histories is None else variance
        sampled = sample
        if sample.calibration:
            sampled, slopes = _unexplained(sample)
            draws_variance, of_draws = _error_of_draws(sample, slopes, confidence)
            of_steps = np.linalg.norm(_moves_by_steps(sample), axis=0)
            variance = variance + draws_variance + (of_steps / normal_quantile(confidence)) ** 2
            squared = squared + of_steps**2
        outer, squared_margins = _outer_error(sampled, counted, confidence)
        variance = variance + outer
        squared = squared + squared_margins + of_draws**2 + _unlisted_margins(sample) ** 2
    of_invalid = _invalid_margins(sample)
    margins = np.sqrt(squared) + _step_bias(sample) + of_invalid
    return MeanErrors(variance, margins, inner, of_draws, of_invalid)


def _unexplained(sample: Sample) -> tuple[Sample, Array]:
    """What the controls leave of each column, as a sample with a mean of about 0; and the slopes on them."""
    calibration = sample.calibration
    assert calibration
    slopes, parts = calibration.regress(sample.weights[:, None] * (sample.value - sample.mean))
    probes = []
    for far in sample.probes:
        ratio = far.ratio[:, None]
        left = ratio * (far.value - sample.mean) - far.controls @ slopes
        probes.append(far._replace(value=left, error=ratio * far.error, ratio=np.ones(len(ratio))))
    value = parts / np.maximum(calibration.weights, 1e-300)[:, None]
    return replace(
        sample, value=value, importance=calibration.weights, probes=tuple(probes), calibration=None
    ), slopes


def _moves_by_steps(sample: Sample) -> Array:
    """(steps, columns): how far a calibrated mean may be off, for each step that the solves do not place."""
    calibration = sample.calibration
    assert calibration
    if calibration.steps is None or not len(calibration.steps):
        return np.zeros((0, len(sample.mean)))
    # Evidence, or a what-if case, makes some solves count for more.
    ratios = sample.weights / np.maximum(calibration.weights, 1e-300)
    return (calibration.steps * ratios) @ (sample.value - sample.mean)


def _error_of_draws(sample: Sample, slopes: Array, confidence: float) -> tuple[Array, Array]:
    """The variance and the margins that the large sample leaves in a calibrated mean. The probes show what
    the controls hold beyond the reach of its draws.
    """
    calibration = sample.calibration
    assert calibration
    variance, margin = calibration.error_of_draws(slopes, confidence)
    beyond = np.zeros((2, len(margin)))
    reach = calibration.reach(slopes)
    for far in sample.probes:
        assert far.draw_weight is not None
        weight = np.maximum(far.draw_weight, 1e-200)
        deviations = far.controls @ slopes
        excess = np.maximum(np.stack([-deviations, deviations]) - reach / weight[:, None], 0)
        beyond = np.maximum(beyond, far.mass @ excess)
    return variance, np.hypot(margin, beyond)


def _unlisted_margins(sample: Sample) -> Array:
    """Margins for one combination that is not enumerated, which may be as bad as the worst that was met. If
    all that were met agree, a probability may be anything there.
    """
    if not sample.unlisted:
        return np.zeros((2, len(sample.mean)))
    met = np.vstack([sample.value, *(far.value for far in sample.probes)])
    ends = np.stack([met.min(0), met.max(0)])
    blind = sample.is_probability & (ends[1] - ends[0] <= _NO_DIFFERENCE * ends[1])
    return sample.unlisted * np.abs(np.where(blind, [[0.0], [1.0]], ends) - sample.mean)


def _invalid_margins(sample: Sample) -> Array:
    """Where the model is invalid, a probability may be anything. Any other output is taken to be no further
    from its mean than the largest that was met.
    """
    if not sample.invalid:
        return np.zeros((2, len(sample.mean)))
    largest = np.abs(sample.value).max(0)
    room = np.where(sample.is_probability, [sample.mean, 1 - sample.mean], largest)
    return sample.invalid * np.maximum(room, 0) * (largest > 0)


def _step_bias(sample: Sample) -> Array | float:
    """The margin for the solver's time step. A tail of probability p magnifies an error in the variance, by
    less than 1 - 2 log p.
    """
    if not sample.step_bias:
        return 0.0
    tail = np.clip(np.minimum(sample.mean, 1 - sample.mean), 1e-300, 1)
    return sample.step_bias * np.where(
        sample.is_probability, tail * (1 - 2 * np.log(tail)), np.abs(sample.mean)
    )


def _inner_error(sample: Sample, confidence: float) -> tuple[Array, Array]:
    """The variance of the mean from the solver, and the margins (2, columns) below and above."""
    weights = sample.weights
    mean = sample.mean
    if sample.histories is None:
        bound = np.einsum("r,rc->c", weights, sample.spread)
        return (bound / normal_quantile(confidence)) ** 2, np.stack([bound, bound])
    total = float(sample.histories.sum())
    histories = np.maximum(sample.histories, 1)
    if sample.importance is not None:
        total = max(round(1 / (weights**2 / histories).sum()), 1)
    if sample.replicates:
        variance = np.einsum("r,rc->c", weights**2, sample.noise)
    elif sample.conditioned:
        about_mean = np.maximum(sample.spread - sample.value**2, 0) + (sample.value - mean) ** 2
        variance = np.einsum("r,rc->c", weights**2 / histories, about_mean) * total / max(total - 1, 1)
    else:
        variance = np.maximum(np.einsum("r,rc->c", weights, sample.spread) - mean**2, 0) / max(total - 1, 1)
    if sample.conditioned and sample.replicates:
        # A simulated chance of the history is noisy too. Replicates show that, where there are some.
        doubts = weights**2 / histories * (sample.replicate == EXACT)
        variance = variance + np.einsum("r,rc->c", doubts, (sample.value - mean) ** 2)
    return variance, np.stack(_simulation_margins(mean, variance, total, sample, confidence))


def _outer_error(sample: Sample, counted: Array, confidence: float) -> tuple[Array, Array]:
    """The variance of the mean from sampling the factors, less that `counted` already; and squared
    margins.
    """
    from scipy.special import stdtrit

    tail = (1 - confidence) / 2
    sampled = sample.replicate != EXACT
    if not sampled.all() and sample.histories is not None:
        counted = np.einsum("r,rc->c", sample.weights**2 * sampled, sample.noise)
    variance = np.maximum(_replicate_variance(sample) - counted, 0)
    caution = _WEIGHTED_CAUTION if sample.steered or sample.proposed else 1.0
    squared = np.stack([(caution * stdtrit(sample.replicates - 1, 1 - tail)) ** 2 * variance] * 2)
    if sample.has_band:
        # About -log(tail) samples' worth of probability can lie past a jump, where no sample fell.
        jumps = sum(
            _widest_jump(sample.value[members], sample.weights[members]) ** 2
            for members in sample.by_stratum()
        )
        variance = variance + jumps
        squared = squared + np.log(tail) ** 2 * jumps + sample.beyond**2
    if sample.proposed:
        # Importance weights have a long tail, so there is room for two more like the heaviest.
        parts = (
            sample.weights[sampled, None]
            * np.where(sample.value > sample.mean, sample.value - sample.mean, 0)[sampled]
        )
        squared[1] += (_UNSEEN_HEAVY_SAMPLES * parts.max(0)) ** 2
    return variance, squared


def gap_margins(
    sample: Sample, other: Sample, column: int, confidence: float, *, paired: bool = True
) -> Array:
    """How far below and above its estimate the difference of two means may lie, with all their errors.

    If they are `paired`, the two have the same samples and random numbers, so what they share cancels.
    """
    first, second = pair = [side.take(np.array([column])) for side in (sample, other)]
    if not paired:
        return np.hypot(
            mean_errors(first, confidence).margins, mean_errors(second, confidence).margins[::-1]
        )[:, 0]
    inner = [_inner_error(side, confidence) for side in pair]
    if sample.histories is None:
        squared = (inner[0][1] + inner[1][1]) ** 2
    else:
        # Replicates show the noise that is left in the difference, but not the room for unseen events.
        shows_noise = sample.replicates != 1 and len(sample.value) > 1
        shown = normal_quantile(confidence) if shows_noise else 0.0
        rooms = [np.maximum(margins - shown * np.sqrt(variance), 0) for variance, margins in inner]
        squared = rooms[0] ** 2 + rooms[1][::-1] ** 2
    if sample.replicates == 1 or len(sample.value) < 2:
        return np.sqrt(squared[:, 0])
    if first.calibration and second.calibration:
        left, slopes = _unexplained(first)
        right, other_slopes = _unexplained(second)
        squared = (
            squared
            + first.calibration.error_of_gap(slopes, second.calibration, other_slopes, confidence) ** 2
        )
        # A policy may move a step, so those of the two sides are not taken to cancel.
        squared = squared + sum((_moves_by_steps(side) ** 2).sum() for side in pair)
        first, second = left, right
    # With a history or a calibration, the weights differ too.
    ratio = np.divide(second.weights, first.weights, np.zeros(len(first.weights)), where=first.weights > 0)
    gaps = first.value - first.mean - ratio[:, None] * (second.value - second.mean)
    difference = replace(
        first,
        value=gaps,
        spread=0 * gaps,
        histories=None,
        importance=first.weights,
        is_probability=np.zeros(1, bool),
        replicates=sample.replicates or len(gaps),
        probes=(),
        calibration=None,
    )
    statistics = estimate_mean(difference, confidence)
    tails = np.maximum((first.beyond - second.beyond)[[0, 1]], (second.beyond - first.beyond)[[1, 0]])
    return np.sqrt(squared + (statistics[CI_LOW] - statistics[MEAN]) ** 2 + np.maximum(tails, 0) ** 2)[:, 0]


def binomial_interval(count: Array, total: float, confidence: float) -> tuple[Array, Array]:
    """The interval of Clopper and Pearson for the probability behind each count, out of `total` trials."""
    tail = (1 - confidence) / 2
    counts, inverse = np.unique(np.round(count), return_inverse=True)
    # From the rarer outcome, whose limits are the accurate ones.
    rare = np.minimum(counts, total - counts)
    low = np.where(rare > 0, beta_quantile(np.maximum(rare, 1), total - rare + 1, tail), 0.0)
    high = beta_quantile(rare + 1, total - rare, 1 - tail)
    mirrored = counts > rare
    return np.where(mirrored, 1 - high, low)[inverse], np.where(mirrored, 1 - low, high)[inverse]


def _bounded_interval(mean: Array, variance: Array, total: float, confidence: float) -> tuple[Array, Array]:
    """For a mean of histories that each give a value from 0 to 1. `variance` is that of the mean.

    Each end is that of Clopper and Pearson, for the two values with this mean and variance that are most
    skewed toward it: 1 and a lower one, or 0 and a higher one. So there is always room for histories that
    fail whole, by a route that none has taken. For counts it is their interval.
    """
    tail = (1 - confidence) / 2
    ends = []
    for gap in (mean, 1 - mean):
        # The histories lie at the far bound, in this share, or else `reach` from it.
        each = np.minimum(variance * max(total - 1, 1), mean * (1 - mean))
        share = each / np.maximum(gap**2 + each, 1e-300)
        reach = np.minimum(gap + each / np.maximum(gap, 1e-300), 1)
        count = share * total
        most = beta_quantile(count + 1, np.maximum(total - count, _LEAST_COUNT), 1 - tail)
        ends.append(reach * np.maximum(most - share, 0))
    return mean - ends[0], mean + ends[1]


def _effective_binomial_interval(
    probability: Array, variance: Array, total: float, confidence: float
) -> tuple[Array, Array]:
    """For weighted histories, of which the failing ones may be the heavy ones: Clopper-Pearson, with as many
    trials as would give this variance (Korn and Graubard, 1998).
    """
    tail = (1 - confidence) / 2
    rare = np.minimum(probability, 1 - probability)
    is_uneven = (rare > 0) & (variance * total > rare * (1 - rare))
    low = probability.copy()
    high = probability.copy()
    rare = rare[is_uneven]
    trials = rare * (1 - rare) / variance[is_uneven]
    count = np.maximum(rare * trials, _LEAST_COUNT)
    mirrored = probability[is_uneven] > 0.5
    least = beta_quantile(count, trials - count + 1, tail)
    most = beta_quantile(count + 1, np.maximum(trials - count, _LEAST_COUNT), 1 - tail)
    low[is_uneven] = np.where(mirrored, 1 - most, least)
    high[is_uneven] = np.where(mirrored, 1 - least, most)
    return low, high


def unseen_share(draws: float, confidence: float) -> float:
    """The largest probability that all the draws could well have missed: at 95%, one time in forty."""
    return float(-np.expm1(np.log((1 - confidence) / 2) / draws))


def _simulation_margins(
    mean: Array, variance: Array, total: float, sample: Sample, confidence: float
) -> tuple[Array, Array]:
    """The margins below and above a simulated mean. A probability gets a binomial or a gamma interval. Any
    other output gets a normal one, widened as a count's is, since it may rest on few events.
    """
    below = normal_quantile(confidence) * np.sqrt(variance * (_WEIGHTED_CAUTION if sample.steered else 1))
    one_event = np.where(
        variance > 0, np.minimum(variance / np.maximum(np.abs(mean), 1e-300), np.sqrt(variance)), 1 / total
    )
    above = below - np.log((1 - confidence) / 2) * one_event
    # What no history came from may be a part with no events.
    unseen = unseen_share(total, confidence)
    below = np.maximum(below, unseen * np.abs(mean))
    below, above = np.where(mean > 0, below, above), np.where(mean >= 0, above, below)
    if sample.ranges is not None:
        room = unseen * (mean - sample.ranges[0]), unseen * (sample.ranges[1] - mean)
        below, above = (
            np.where(np.isnan(bound) | (variance > 0), np.fmax(margin, bound), bound)
            for margin, bound in zip((below, above), room, strict=True)
        )
    if sample.survival_biased:
        # A small variance may be all of expected values, and then says nothing of a whole event more.
        least, greatest = np.full((2, len(mean)), np.nan) if sample.ranges is None else sample.ranges
        below = np.hypot(below, unseen * np.nan_to_num(mean - least, nan=0.0))
        above = np.hypot(above, unseen * np.nan_to_num(greatest - mean, nan=1.0))
    is_probability = sample.is_probability
    assert sample.histories is not None
    weighted = sample.steered or sample.stratum is not None
    if weighted:
        # As a count of so many events would be: skewed upward, and with room for one more.
        small = is_probability & (variance > 0) & (mean > 0) & (mean < _SMALL_PROBABILITY)
        count = np.minimum(mean[small] ** 2 / variance[small], 1e15) / _WEIGHTED_CAUTION
        from scipy.special import gammaincinv

        below[small] = mean[small] * (1 - gammaincinv(count, (1 - confidence) / 2) / count)
        heaviest = 0.0 if sample.steered else (sample.weights / np.maximum(sample.histories, 1)).max()
        one_more = np.maximum(mean[small] / count, heaviest)
        raised = mean[small] + one_more
        scale = (mean[small] ** 2 / count + one_more**2) / (mean[small] + one_more)
        above[small] = scale * gammaincinv(raised / scale, (1 + confidence) / 2) - mean[small]
        is_probability = is_probability & ~small
        if sample.steered and sample.ranges is not None and sample.working_ranges:
            above[small] = np.hypot(above[small], unseen * sample.ranges[1, small])
    probability = np.clip(mean[is_probability], 0, 1)
    if sample.survival_biased:
        low, high = _bounded_interval(probability, variance[is_probability], total, confidence)
    else:
        low, high = binomial_interval(probability * total, total, confidence)
    if sample.conditioned:
        wider = _effective_binomial_interval(probability, variance[is_probability], total, confidence)
        low = np.minimum(low, wider[0])
        high = np.maximum(high, wider[1])
    least_margin: Array | float = 0.0
    if weighted:
        least_margin = normal_quantile(confidence) * np.sqrt(_WEIGHTED_CAUTION * variance[is_probability])
    below[is_probability] = np.maximum(probability - low, least_margin)
    above[is_probability] = np.maximum(high - probability, least_margin)
    return np.maximum(below, 0), np.maximum(above, 0)


def _replicate_variance(sample: Sample) -> Array:
    """The variance of the mean, from the scatter between replicates."""
    parts = sample.weights[:, None] * (sample.value - sample.mean)
    count = sample.replicates
    if count < len(parts):
        parts = np.stack([parts[sample.replicate == replicate].sum(0) for replicate in range(count)])
    return ((parts - parts.mean(0)) ** 2).sum(0) * count / (count - 1)


def _widest_jump(value: Array, weights: Array) -> Array:
    """How far the widest gap between neighbouring values passes the usual ones, times a sample's weight."""
    if len(value) < 2:
        return np.zeros(value.shape[1])
    if np.ptp(weights):
        order = np.argsort(value, axis=0)
        lighter = np.minimum(weights[order[1:]], weights[order[:-1]])
        gaps = np.diff(np.take_along_axis(value, order, 0), axis=0) * lighter
    else:
        gaps = np.diff(np.sort(value, axis=0), axis=0) * weights[0]
    return np.maximum(
        gaps.max(0) - _JUMP_OVER_USUAL * np.sort(gaps, axis=0)[int(_USUAL_GAP_LEVEL * (len(gaps) - 1))], 0
    )
