"""The law of a flaw's speed of growth, which several factors make up.

Its distribution function is found by line sampling, with a trapezoidal rule across the lines, and its
quantiles by interpolating that. A law is accepted only if half as many lines and knots give the same one.
The lines grow exponentially in number with the factors. So where the speed is a product, its factors are
merged two at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.damage.polynomials import Piecewise
from mspm_uq.solvers.damage.quadrature import (
    SCAN,
    axes_ending_in,
    crossings,
    kronecker_steps,
    root_accuracy,
    trapezoids,
)
from mspm_uq.solvers.damage.row import TINY
from mspm_uq.solvers.probability.laplace import FURTHEST

Quantile = Callable[[Array], Array]
"""From normal scores to the logarithm of the speed."""
LogSpeed = Callable[[Array], Array]
"""The same, from the factors' own scores, as (any, factors)."""


class _Spacing(NamedTuple):
    """In normal scores."""

    lines: float
    knots: float


# These are free choices, which bear on the speed: a law that is too coarse fails its check.
_COARSE = _Spacing(0.5, 0.15)
_MEDIUM = _Spacing(0.2, 0.1)
_FOR_PAIRS = (_COARSE, _MEDIUM, _Spacing(0.08, 0.06), _Spacing(0.04, 0.02))
"""The finer ones are for bounded factors, the density of whose product has bends."""
_MOST_AT_ONCE = 4
"""Factors. With one more, even the coarse rule has 100,000 lines."""
_LINES_REACH = 6.0
"""How far from the centre the lines lie, in normal scores."""
_MARGIN = 0.3
"""In normal scores: the knots go this far past the reach, and the lines this far past the knots."""
_FEWEST_KNOTS = 13
"""Every other one of them must still be enough for the interpolating polynomials."""
_MOST_SHORTFALL = 1.2
"""In normal scores: by how much the usable knots may stop short of the outermost that were aimed for."""
_MOST_OVERSHOOT = 1.0
"""A knot that lies further than this past the outermost aim is not used."""
_TAIL_ROUNDING = 1e-14
"""The least error that is asked of a tail, since a probability near 1 has no more digits."""
_SLOW_TAIL_SHARE = 1e-4
"""Of the tolerance: the absolute error allowed among slow flaws, which bear only on a tiny reliability."""
_ROOT_SHARE = 0.1
"""Of the accuracy of the rule's own roots: that of the crossings here."""
_AIMED_QUANTILES = 9
"""A rough sample is asked for this many. The knots are placed evenly between them."""
_PRODUCT_PROBES = 4096
"""Points at which a speed must equal the product of its factors' own effects, to be taken for a product."""
_PRODUCT_ROUNDING = 1e-9
"""The gap in the logarithm that is put down to rounding there."""


def speed_quantile(log_speed: LogSpeed, count: int, reach: float, tolerance: float) -> Quantile | None:
    """For `count` factors, out to `reach` in normal scores. None if no law meets the tolerance."""
    if count == 2:
        return _of_pair(log_speed, reach, tolerance)
    found = None
    if count == 3:
        found = _by_lines(log_speed, count, reach, tolerance, _COARSE)
    if not found and _is_product(log_speed, count, reach):
        found = _of_product(log_speed, count, reach, tolerance)
    if not found and count <= _MOST_AT_ONCE:
        found = _by_lines(log_speed, count, reach, tolerance, _MEDIUM if count == 3 else _COARSE)
    return found


def _of_pair(log_speed: LogSpeed, reach: float, tolerance: float) -> Quantile | None:
    for spacing in _FOR_PAIRS:
        if found := _by_lines(log_speed, 2, reach, tolerance, spacing):
            return found
    return None


def _varying_one(log_speed: LogSpeed, count: int, factor: int) -> Quantile:
    """As a function of one factor's score, with the others at their medians."""

    def along_axis(scores: Array) -> Array:
        points = np.zeros((len(scores), count))
        points[:, factor] = scores
        return log_speed(points)

    return along_axis


def _is_product(log_speed: LogSpeed, count: int, reach: float) -> bool:
    """Whether the logarithm is a sum of one term for each factor, at points that fill the cube evenly."""
    unit = np.outer(np.arange(_PRODUCT_PROBES) + 0.5, kronecker_steps(count)) % 1
    points = min(reach, FURTHEST) * (2 * unit - 1)
    centre = log_speed(np.zeros((1, count)))
    terms = [_varying_one(log_speed, count, factor)(points[:, factor]) - centre for factor in range(count)]
    return bool(np.abs(centre + sum(terms) - log_speed(points)).max() < _PRODUCT_ROUNDING)


def _of_product(log_speed: LogSpeed, count: int, reach: float, tolerance: float) -> Quantile | None:
    """Each merger has an equal share of the tolerance. The factor that varies most comes first."""
    centre = log_speed(np.zeros((1, count)))
    terms = [_varying_one(log_speed, count, factor) for factor in range(count)]
    terms.sort(key=lambda term: -np.ptp(term(np.array([-reach, 0.0, reach]) / 2)))
    merged = terms[0]
    for term in terms[1:]:

        def of_both(scores: Array, first: Quantile = merged, second: Quantile = term) -> Array:
            return first(scores[:, 0]) + second(scores[:, 1]) - centre

        found = _of_pair(of_both, reach, tolerance / (count - 1))
        if not found:
            return None
        merged = found
    return merged


def _by_lines(
    log_speed: LogSpeed, count: int, reach: float, tolerance: float, spacing: _Spacing
) -> Quantile | None:
    """The lines run the way in which the speed rises fastest at the centre."""
    from scipy.special import ndtr, ndtri

    end = min(reach + _MARGIN, FURTHEST - _MARGIN)
    around = log_speed(np.vstack([np.eye(count), -np.eye(count)]))
    gradient = around[:count] - around[count:]
    axes = axes_ending_in(gradient)
    if axes[:, -1] @ gradient < 0:
        axes[:, -1] *= -1
    outer, weights = trapezoids(count - 1, spacing.lines, _LINES_REACH)

    def along(lines: Array, scores: Array) -> Array:
        return log_speed(np.column_stack([outer[lines], scores]) @ axes.T)

    def allowed(scores: Array) -> Array:
        """The error in the probability of the tail beyond each score."""
        for_slow_flaws = np.where(scores < 0, _SLOW_TAIL_SHARE * tolerance, 0.0)
        floor = np.maximum(ndtr(-reach) + _TAIL_ROUNDING, for_slow_flaws)
        return tolerance * ndtr(-np.abs(scores)) + floor

    scan = np.tile(np.linspace(-end - _MARGIN, end + _MARGIN, SCAN), (len(outer), 1))
    heights = along(np.arange(len(outer)).repeat(SCAN), scan.ravel()).reshape(scan.shape)
    aims = np.linspace(-end, end, 2 * round(end / spacing.knots) + 1)
    logs = _knots(heights.ravel(), np.outer(weights, np.exp(-0.5 * scan[0] ** 2)).ravel(), aims)
    slack = allowed(aims) / (tolerance * ndtr(-np.abs(aims)))
    met = crossings(along, scan, heights, logs, _ROOT_SHARE * root_accuracy(tolerance) * slack, weights)

    # Each line's probability of a lower and of a higher speed. Both keep their digits in the tails.
    below = (heights[:, -1:] <= logs).astype(float)
    above = (heights[:, :1] > logs).astype(float)
    cells = met.lines * len(logs) + met.targets
    signs = np.where(met.rising, 1, -1)
    for side, sign in ((below, 1), (above, -1)):
        side += np.bincount(cells, signs * ndtr(sign * met.scores), side.size).reshape(side.shape)

    every_other = np.where((np.round(outer / spacing.lines) % 2 == 0).all(1), weights, 0.0)
    rules = np.array([weights, every_other / every_other.sum()])
    lower = np.clip(rules @ below, TINY, 1)
    upper = np.clip(rules @ above, TINY, 1)
    fine, coarse = np.where(lower < upper, ndtri(lower), -ndtri(upper))
    # Near the end of a bounded law, knots run together.
    usable = (np.abs(fine) < end + _MOST_OVERSHOOT) & (np.diff(logs, prepend=-np.inf) > 0)
    fine = fine[usable]
    coarse = coarse[usable]
    logs = logs[usable]
    if len(fine) < _FEWEST_KNOTS or not (np.diff(fine) > 0).all() or not (np.diff(coarse[::2]) > 0).all():
        return None
    if max(fine[0], -fine[-1]) > _MOST_SHORTFALL - end:
        return None

    # The coarse law's error, in normal scores, stands for that of the fine law, which is far smaller.
    rough = Piecewise.through(coarse[::2], logs[::2])
    missed = np.abs(rough.at(fine) - logs)[1:-1] * (fine[2:] - fine[:-2]) / (logs[2:] - logs[:-2])
    if not (missed < (allowed(fine) * np.exp(0.5 * fine**2))[1:-1]).all():
        return None
    return Piecewise.through(fine, logs).at


def _knots(logs: Array, weights: Array, aims: Array) -> Array:
    """Logarithms of speeds that have about the normal scores `aims`, judging by a weighted sample."""
    from scipy.special import ndtr

    order = np.argsort(logs)
    ranked = logs[order]
    shares = weights[order] / weights.sum()
    below = shares.cumsum() - shares / 2
    above = shares[::-1].cumsum() - shares[::-1] / 2
    scores = np.linspace(aims[0], aims[-1], _AIMED_QUANTILES)
    tails = ndtr(-np.abs(scores))
    quantiles = np.where(scores < 0, np.interp(tails, below, ranked), np.interp(tails, above, ranked[::-1]))
    return np.interp(aims, scores, quantiles)
