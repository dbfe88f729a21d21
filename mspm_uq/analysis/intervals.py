"""Means over both loops, with `ci` (how well the mean is known) and `band` (the spread over factors).

The error of a mean has an inner part and an outer part. The inner is the solver's bound or, for
simulated probabilities, a Clopper-Pearson interval on all histories, which has width at zero counts.
The outer is a Student interval over independent replicates of the rows. Two terms are added for what
replicates can miss: rows on the other side of a jump in the output, and what scouts found in the tails.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from mspm_uq.factors.quantiles import beta_quantile
from mspm_uq.model.expression import Array

_WEIGHTED_CAUTION = 1.25
"""The variance of weighted histories is too low more often than too high. It is taken this much larger."""


@dataclass(frozen=True)
class Scouts:
    """Rows in the far tails of the factors; see `tails.py`."""

    value: Array
    """(scouts, columns)"""
    spread: Array
    """A bound on the error of each."""
    mass: Array
    """(scouts,): the probability that each stands for."""


@dataclass(frozen=True)
class Sample:
    """Solved rows, and how they came about."""

    value: Array
    """(rows, columns)"""
    spread: Array
    histories: Array | None
    """(rows,); None from a deterministic solver."""
    is_probability: Array
    """(columns,)"""
    replicates: int
    """Row i is in replicate i % this. 0 if all rows are of the same values, as batches of histories."""
    has_band: bool
    ranges: Array | None = None
    """(2, columns): the least and most that a simulated history can give, or NaN."""
    scouts: Scouts | None = None
    importance: Array | None = None
    """(rows,): what each weighs, where they differ. `histories` are then effective numbers."""
    weighted: bool = False
    """Whether rare outcomes were sought out and weighed down, so that no probability is a plain count."""

    def derive(self, change: Callable[[Array, Array, bool], tuple[Array, Array]]) -> Sample:
        """Other probabilities, from `change(value, spread, whether the spread is an error bound)`."""
        value, spread = change(self.value, self.spread, self.histories is None)
        far = self.scouts and Scouts(*change(self.scouts.value, self.scouts.spread, True), self.scouts.mass)
        probabilities = np.ones(value.shape[1], bool)
        return replace(
            self, value=value, spread=spread, is_probability=probabilities, ranges=None, scouts=far
        )

    def beyond(self, low: Array, high: Array) -> Array:
        """(2, columns): how much of the mean may lie below and above these values, by the scouts."""
        if not (far := self.scouts):
            return np.zeros((2, self.value.shape[1]))
        return np.stack(
            [far.mass @ np.maximum(own - far.spread, 0) for own in (low - far.value, far.value - high)]
        )

    @property
    def weights(self) -> Array:
        counts = np.ones(len(self.value)) if self.histories is None else self.histories
        counts = counts if self.importance is None else self.importance
        return counts / counts.sum()

    @property
    def effective_rows(self) -> float:
        return len(self.value) if self.importance is None else 1 / float((self.weights**2).sum())

    def quantiles(self, values: Array, levels: Array) -> Array:
        """(levels, columns). Each row stands for the middle of its own share of the distribution."""
        if self.importance is None:
            return np.quantile(values, levels, axis=0, method="hazen")
        values, weights = values[self.importance > 0], self.weights[self.importance > 0]
        if self.weighted:
            # Sought rows lie far apart from the others, with nothing between to interpolate.
            return np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf")
        order = np.argsort(values, axis=0)
        middles = np.cumsum(weights[order], 0) - weights[order] / 2
        ordered = np.take_along_axis(values, order, 0)
        return np.array([np.interp(levels, *own) for own in zip(middles.T, ordered.T, strict=True)]).T

    @property
    def noise(self) -> Array:
        """(rows, columns)"""
        return row_noise(self.value, self.spread, None if self.histories is None else self.histories[:, None])


def row_noise(value: Array, spread: Array, histories: Array | int | None) -> Array:
    """The variance that a solved value has from simulation; with no histories, its squared error bound."""
    if histories is None:
        return spread**2
    return np.maximum(spread - value**2, 0) / np.maximum(histories - 1, 1)


def normal_quantile(confidence: float) -> float:
    return NormalDist().inv_cdf(0.5 + confidence / 2)


def estimate(sample: Sample, confidence: float) -> Array:
    """(statistics, columns)"""
    value, weights, tail = sample.value, sample.weights, (1 - confidence) / 2
    # About one row, so that a column that does not vary keeps its exact value.
    base = value[weights.argmax()]
    mean = base + np.einsum("r,rc->c", weights, value - base)
    if sample.histories is None:
        below = above = np.einsum("r,rc->c", weights, sample.spread)
        inner, counted = (below / normal_quantile(confidence)) ** 2, np.zeros(len(mean))
    else:
        total = float(sample.histories.sum())
        if sample.importance is not None:
            total = max(round(1 / (weights**2 / np.maximum(sample.histories, 1)).sum()), 1)
        if sample.replicates:
            inner = np.einsum("r,rc->c", weights**2, sample.noise)
        else:
            inner = np.maximum(np.einsum("r,rc->c", weights, sample.spread) - mean**2, 0) / max(total - 1, 1)
        counted = inner
        below, above = _simulation_margins(mean, inner, total, sample, confidence)

    outer, band = np.zeros(len(mean)), np.full((2, len(mean)), np.nan)
    if sample.replicates > 1:
        from scipy.special import stdtrit

        outer = np.maximum(_replicate_variance(value - mean, weights, sample.replicates) - counted, 0)
        margin = (
            stdtrit(sample.replicates - 1, 1 - tail) ** 2 * outer * _WEIGHTED_CAUTION ** (2 * sample.weighted)
        )
        if sample.has_band:
            ordered = np.sort(value, axis=0)
            band = np.stack([_quantile(ordered, tail), _quantile(ordered, 1 - tail)])
            if sample.importance is not None:
                # As if they were fewer rows, all of one weight.
                count = max(round(sample.effective_rows), 2)
                even = sample.quantiles(value, np.append([tail, 1 - tail], (np.arange(count) + 0.5) / count))
                band, ordered = even[:2], even[2:]
            jump = _widest_jump(ordered) / len(ordered)
            if sample.weighted and sample.importance is not None:
                # Sought rows reach far past those, and each gap counts by the weight of its own rows.
                order = np.argsort(value, axis=0)
                lighter = np.minimum(weights[order[1:]], weights[order[:-1]])
                jump = (np.diff(np.take_along_axis(value, order, 0), axis=0) * lighter).max(0)
            # About this many rows' worth of probability can lie where no row fell.
            outer, margin = outer + jump**2, margin + (np.log(tail) * jump) ** 2
            # The replicates' own spread says little of what lies past their last few rows.
            margin = margin + sample.beyond(*_thin_ends(ordered)) ** 2
        below, above = np.sqrt(np.stack([below, above]) ** 2 + margin)
    limits = np.stack([mean - below, mean + above])
    limits = np.where(sample.is_probability, np.clip(limits, 0, 1), limits)
    if sample.weighted:
        mean, band = (np.where(sample.is_probability, np.clip(own, 0, 1), own) for own in (mean, band))
    return np.vstack([mean, np.sqrt(inner + outer), limits, band])


def paired_margin(sample: Sample, other: Sample, column: int, confidence: float) -> float:
    """How far the difference of two means on common rows and random numbers may be off."""
    from scipy.special import stdtrit

    parts = [
        own.weights * (own.value[:, column] - own.weights @ own.value[:, column]) for own in (sample, other)
    ]
    replicates, gaps = sample.replicates or len(sample.value), (parts[0] - parts[1])[:, None]
    bounds = [own.weights @ own.spread[:, column] for own in (sample, other) if own.histories is None]
    if replicates < 2:
        return float(sum(bounds))
    variance = _replicate_variance(gaps, np.ones(len(gaps)), replicates)[0]
    return float(sum(bounds) + stdtrit(replicates - 1, 0.5 + confidence / 2) * np.sqrt(variance))


def binomial_interval(count: Array, total: float, confidence: float) -> tuple[Array, Array]:
    """Clopper-Pearson."""
    tail = (1 - confidence) / 2
    counts, inverse = np.unique(np.round(count), return_inverse=True)
    # From the rarer outcome, whose limits are the accurate ones.
    rare = np.minimum(counts, total - counts)
    low = np.where(rare > 0, beta_quantile(np.maximum(rare, 1), total - rare + 1, tail), 0.0)
    high = beta_quantile(rare + 1, total - rare, 1 - tail)
    mirrored = counts > rare
    return np.where(mirrored, 1 - high, low)[inverse], np.where(mirrored, 1 - low, high)[inverse]


def unseen_share(draws: float, confidence: float) -> float:
    """None of the draws comes from a part this large: at 95%, one time in forty."""
    return float(-np.expm1(np.log((1 - confidence) / 2) / draws))


def _simulation_margins(
    mean: Array, variance: Array, total: float, sample: Sample, confidence: float
) -> tuple[Array, Array]:
    """What is no probability gets a normal interval, widened as a count's is: it may rest on few events."""
    below = normal_quantile(confidence) * np.sqrt(variance)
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
            np.where(np.isnan(bound) | (variance > 0), np.fmax(own, bound), bound)
            for own, bound in zip((below, above), room, strict=True)
        )
    is_probability = sample.is_probability
    if sample.weighted:
        # As a count of so many events would be: skewed upward, and with room for one more.
        small = is_probability & (variance > 0) & (mean > 0) & (mean < 0.01)
        count = np.minimum(mean[small] ** 2 / variance[small], 1e15) / _WEIGHTED_CAUTION
        from scipy.special import gammaincinv

        below[small] = mean[small] * (1 - gammaincinv(count, (1 - confidence) / 2) / count)
        above[small] = mean[small] * (gammaincinv(count + 1, (1 + confidence) / 2) / count - 1)
        is_probability = is_probability & ~small
    own = np.clip(mean[is_probability], 0, 1)
    low, high = binomial_interval(own * total, total, confidence)
    least = (
        normal_quantile(confidence) * np.sqrt(_WEIGHTED_CAUTION * variance[is_probability]) * sample.weighted
    )
    below[is_probability], above[is_probability] = np.maximum(own - low, least), np.maximum(high - own, least)
    return np.maximum(below, 0), np.maximum(above, 0)


def _replicate_variance(deviations: Array, weights: Array, replicates: int) -> Array:
    """Of the mean."""
    parts = deviations * weights[:, None]
    if replicates < len(parts):
        parts = np.stack([parts[replicate::replicates].sum(0) for replicate in range(replicates)])
    return (parts**2).sum(0) * replicates / (replicates - 1)


def _widest_jump(ordered: Array) -> Array:
    """How far the widest gap between rows passes the usual ones."""
    gaps = np.diff(ordered, axis=0)
    return np.maximum(gaps.max(0) - 3 * np.sort(gaps, axis=0)[int(0.9 * (len(gaps) - 1))], 0)


def _thin_ends(ordered: Array) -> tuple[Array, Array]:
    """Where the rows would end, if they went on as densely as just inside their outermost eight."""
    reach = min(8, len(ordered) // 4)
    low, high = (2 * own[reach] - own[2 * reach] for own in (ordered, ordered[::-1]))
    return np.maximum(low, ordered[0]), np.minimum(high, ordered[-1])


def _quantile(ordered: Array, level: float) -> Array:
    """Each of n rows stands for the middle of an n-th of the distribution."""
    position = min(max(level * len(ordered) - 0.5, 0), len(ordered) - 1)
    low = min(int(position), len(ordered) - 2)
    return ordered[low] + (position - low) * (ordered[low + 1] - ordered[low])
