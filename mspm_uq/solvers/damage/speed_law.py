"""The law of a flaw's speed of growth, which several factors make up.

Its distribution function is found by line sampling, with a trapezoidal rule across the lines, and its
quantiles by interpolating that. A law is accepted only if half as many lines and knots give the same one.
The lines grow exponentially in number with the factors. So where the speed is a product or a sum, its
factors are merged two at a time.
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
Join = Callable[[Array, Array, Array], Array]
"""The logarithm of the speed where two factors vary, from those where each does alone and neither does."""


class Goal(NamedTuple):
    """How far a law must hold, in normal scores, and how well."""

    reach: float
    slow_reach: float
    """The same on the side of slow flaws. It is no further."""
    tolerance: float


class _Spacing(NamedTuple):
    """In normal scores."""

    lines: float
    knots: float
    by_circles: bool = False
    """Whether the knots come from `_knots_on_circles`, which is for two factors."""


# These are free choices, which bear on the speed: a law that is too coarse fails its check.
_COARSE = _Spacing(0.5, 0.15)
_MEDIUM = _Spacing(0.2, 0.1)
_FOR_PAIRS = (
    _COARSE,
    _MEDIUM,
    _Spacing(0.08, 0.06, by_circles=True),
    _Spacing(0.04, 0.02, by_circles=True),
    _Spacing(0.04, 0.006, by_circles=True),
)
"""The finer ones are for bounded factors, the density of whose product has bends."""
_MOST_AT_ONCE = 4
"""Factors. With one more, even the coarse rule has 100,000 lines."""
_LINES_REACH = 6.0
"""How far from the centre the lines lie, in normal scores. Those of a pair are few, and go as far as its
goal.
"""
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
_ANGLES = 128
"""Points on each circle, among which the least and the greatest speed are sought."""
_PROBES = 4096
"""Points at which a speed must be what its factors' own effects make it, to count as a product or a sum."""
_PROBE_ROUNDING = 1e-9
"""The gap in the logarithm that is put down to rounding there."""


def speed_quantile(log_speed: LogSpeed, count: int, goal: Goal) -> Quantile | None:
    """For `count` factors. It is None if no law meets the goal."""
    if count == 2:
        return _of_pair(log_speed, goal)
    found = None
    if count == 3:
        found = _by_lines(log_speed, count, goal, _COARSE)
    for join in (_multiplied, _added):
        if not found and _is_joined_by(join, log_speed, count, goal.slow_reach):
            found = _two_at_a_time(join, log_speed, count, goal)
    if not found and count <= _MOST_AT_ONCE:
        found = _by_lines(log_speed, count, goal, _MEDIUM if count == 3 else _COARSE)
    return found


def _of_pair(log_speed: LogSpeed, goal: Goal) -> Quantile | None:
    for spacing in _FOR_PAIRS:
        if found := _by_lines(log_speed, 2, goal, spacing):
            return found
    return None


def _varying_one(log_speed: LogSpeed, count: int, factor: int) -> Quantile:
    """As a function of one factor's score, with the others at their medians."""

    def along_axis(scores: Array) -> Array:
        points = np.zeros((len(scores), count))
        points[:, factor] = scores
        return log_speed(points)

    return along_axis


def _multiplied(first: Array, second: Array, centre: Array) -> Array:
    return first + second - centre


def _added(first: Array, second: Array, centre: Array) -> Array:
    return np.log(np.maximum(np.exp(first) + np.exp(second) - np.exp(centre), TINY))


def _is_joined_by(join: Join, log_speed: LogSpeed, count: int, reach: float) -> bool:
    """Whether that gives the speed, at points which fill a cube of normal scores evenly."""
    unit = np.outer(np.arange(_PROBES) + 0.5, kronecker_steps(count)) % 1
    points = reach * (2 * unit - 1)
    centre = log_speed(np.zeros((1, count)))
    joined = centre
    for factor in range(count):
        joined = join(joined, _varying_one(log_speed, count, factor)(points[:, factor]), centre)
    return bool(np.abs(joined - log_speed(points)).max() < _PROBE_ROUNDING)


def _two_at_a_time(join: Join, log_speed: LogSpeed, count: int, goal: Goal) -> Quantile | None:
    """Each merger has an equal share of the tolerance. The factor that varies most comes first."""
    centre = log_speed(np.zeros((1, count)))
    terms = [_varying_one(log_speed, count, factor) for factor in range(count)]
    terms.sort(key=lambda term: -np.ptp(term(np.array([-goal.reach, 0.0, goal.reach]) / 2)))
    merged = terms[0]
    for term in terms[1:]:

        def of_both(scores: Array, first: Quantile = merged, second: Quantile = term) -> Array:
            return join(first(scores[:, 0]), second(scores[:, 1]), centre)

        found = _of_pair(of_both, goal._replace(tolerance=goal.tolerance / (count - 1)))
        if not found:
            return None
        merged = found
    return merged


def _by_lines(log_speed: LogSpeed, count: int, goal: Goal, spacing: _Spacing) -> Quantile | None:
    """The lines run the way in which the speed rises fastest at the centre."""
    from scipy.special import ndtr, ndtri

    reach, slow_reach, tolerance = goal
    end = min(reach + _MARGIN, FURTHEST - _MARGIN)
    slow_end = min(slow_reach + _MARGIN, end)
    around = log_speed(np.vstack([np.eye(count), -np.eye(count)]))
    gradient = around[:count] - around[count:]
    axes = axes_ending_in(gradient)
    if axes[:, -1] @ gradient < 0:
        axes[:, -1] *= -1
    outer, weights = trapezoids(
        count - 1, spacing.lines, min(reach, FURTHEST) if count == 2 else _LINES_REACH
    )

    def along(lines: Array, scores: Array) -> Array:
        return log_speed(np.column_stack([outer[lines], scores]) @ axes.T)

    def allowed(scores: Array) -> Array:
        """The error in the probability of the tail beyond each score."""
        for_slow_flaws = np.where(scores < 0, _SLOW_TAIL_SHARE * tolerance, 0.0)
        floor = np.maximum(ndtr(-reach) + _TAIL_ROUNDING, for_slow_flaws)
        return tolerance * ndtr(-np.abs(scores)) + floor

    scan = np.tile(np.linspace(-end - _MARGIN, end + _MARGIN, SCAN), (len(outer), 1))
    heights = along(np.arange(len(outer)).repeat(SCAN), scan.ravel()).reshape(scan.shape)
    aims = np.linspace(-slow_end, end, 2 * round((slow_end + end) / 2 / spacing.knots) + 1)
    if spacing.by_circles:
        logs = _knots_on_circles(log_speed, aims)
    else:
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
    if max(slow_end + fine[0], end - fine[-1]) > _MOST_SHORTFALL:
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


def _knots_on_circles(log_speed: LogSpeed, aims: Array) -> Array:
    """The least or the greatest speed at each distance from the centre (inverse FORM).

    Unlike `_knots`, these crowd smoothly toward the end of a bounded law.
    """
    angles = np.linspace(0, 2 * np.pi, _ANGLES, endpoint=False)
    points = aims[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    logs = log_speed(points.reshape(-1, 2)).reshape(len(aims), _ANGLES)
    return np.sort(np.where(aims < 0, logs.min(1), logs.max(1)))
