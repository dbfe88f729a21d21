"""What the rules over a flaw's factors share. They integrate along parallel lines in normal scores, as line
sampling does, with a trapezoidal rule across the lines.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import Kernel
from mspm_uq.solvers.damage.polynomials import DEGREE, value_and_slope

FIRST_REACH = 6.3
FULL_REACH = 8.6
"""The radius of a rule in normal scores: at first, and if failure is rare enough to need more. In two
dimensions they leave out a probability of 2e-9 and of 1e-16, which is added to the stated error.
"""
MOST_DIMENSIONS = 3
"""Of a rule over a flaw's factors. Each one more multiplies the number of lines by over ten."""
SCAN = 49
"""Points along a line, between which crossings are sought."""
_TO_POWERS = np.linalg.inv(np.vander(np.arange(DEGREE + 1.0), increasing=True))[1:].copy()
"""From heights at 0, 1, 2, ... to the coefficients of x, x², ... in the polynomial through them."""
_ROOT_ACCURACY = 3
_LOOSEST_TOLERANCE = 1e-4
"""The accuracy of a crossing is the first of these times the tolerance, or times the second if that is less.
"""
_SPREAD_ACROSS = 1.2
_SPREAD_ALONG = 2.0
"""The standard deviations of the quasi-random nodes, across the last axis and along it."""
_NUDGE = 1e-9
"""It gives a direction to a vector of zeros."""

# These say when the search for a crossing ends. A looser end is faster, and leaves an error that only a finer
# level shows. `validation/damage_coverage.py` holds the result against closed forms.
_MOST_TURNS = 60
_FULL_DIGITS = 5.5
"""In normal scores. Past this, the accuracy loosens by exp(2) for each one more."""
_MOST_LOOSENING = 1e8
"""The accuracy loosens as the root of the target's peak density over the crossing's; that ratio is cut at
this.
"""
_SHARE_OF_TAIL = 0.03
"""Of the density at the end of the scan: a crossing may misplace this much probability."""
_AFTER_NEWTON = 0.005
"""Newton's step leaves about its own square, in cells; and up to twenty times that beside a kink. It is the
last step if its square, in cells, is under this share of the accuracy.
"""
_GUESS_TURNS = 3
"""Newton's steps on the polynomial through the scan."""


def root_accuracy(tolerance: float) -> float:
    """The last step toward a crossing may be this long, in normal scores. What it leaves is far less."""
    return _ROOT_ACCURACY * min(tolerance, _LOOSEST_TOLERANCE)


def kronecker_steps(dimensions: int) -> Array:
    """The roots of the first primes. Their multiples, modulo 1, fill the unit cube evenly."""
    primes = list[int]()
    candidate = 2
    while len(primes) < dimensions:
        if all(candidate % prime for prime in primes):
            primes.append(candidate)
        candidate += 1
    return np.sqrt(primes)


@lru_cache(64)
def trapezoids(dimensions: int, spacing: float, reach: float) -> tuple[Array, Array]:
    """Nodes within a ball, and their weights under the standard normal law."""
    count = int(reach / spacing)
    nodes = spacing * (np.indices([2 * count + 1] * dimensions) - count)
    nodes = nodes.reshape(dimensions, (2 * count + 1) ** dimensions).T
    nodes = nodes[(nodes**2).sum(1) <= reach**2]
    weights = np.exp(-0.5 * (nodes**2).sum(1))
    return nodes, weights / weights.sum()


@lru_cache(8)
def kronecker_points(dimensions: int, count: int, reach: float) -> tuple[Array, Array]:
    """Quasi-random nodes within a ball, and their weights under the standard normal law. They rise along the
    last axis, and are spread wider there, so that a tail has its share.
    """
    from scipy.special import ndtri

    steps = [*kronecker_steps(dimensions - 1), 1 / count]
    scores = ndtri(np.outer(np.arange(count) + 0.5, steps) % 1)
    nodes = scores * np.append(np.full(dimensions - 1, _SPREAD_ACROSS), _SPREAD_ALONG)
    weights = np.exp(0.5 * (scores**2 - nodes**2).sum(1))
    inside = (nodes**2).sum(1) <= reach**2
    return nodes[inside], weights[inside] / weights[inside].sum()


def axes_ending_in(direction: Array) -> Array:
    """Orthonormal columns, of which the last is parallel to this."""
    mirror = direction + _NUDGE  # Of a Householder reflection.
    mirror[0] += math.copysign(math.hypot(*mirror), mirror[0])
    return (np.eye(len(mirror)) - mirror[:, None] * (2 * mirror / (mirror @ mirror)))[:, ::-1]


class Crossings(NamedTuple):
    """Each array has one element for each crossing."""

    lines: Array
    targets: Array
    """These two are indices."""
    scores: Array
    rising: Array


def crossings(
    function: Callable[[Array, Array], Array],
    scan: Array,
    heights: Array,
    targets: Array,
    accuracy: float | Array,
    weights: Array | None,
) -> Crossings:
    """Where a function of (lines, scores) meets each of some rising targets, given its `heights` at an even
    `scan` (lines, points).

    A polynomial through the scan gives a guess and a slope, for one step of Newton's method. False position
    goes on from there, in the form of Anderson and Björck (1973), until a step is under the target's
    `accuracy`. That is loosened far out, where a probability has too few digits for its score; and, given the
    lines' `weights`, at crossings that hold little of their target's density, or less than lies past the
    scan.
    """
    passed = targets.searchsorted(heights)
    count = np.abs(passed[:, 1:] - passed[:, :-1]).sum()
    indices = np.empty((2, count), np.intp)
    numbers = np.empty((6, count))
    _guess(
        scan, np.ascontiguousarray(heights), targets, passed, _TO_POWERS, np.empty(DEGREE), indices, numbers
    )
    lines, which = indices
    far, near, far_gap, near_gap, found, slopes = numbers
    wanted = targets[which]
    rising = near_gap > 0
    active = np.arange(count)
    far_out = np.maximum(np.abs(far + near) - 2 * _FULL_DIGITS, 0)
    least = np.broadcast_to(accuracy, targets.shape)[which] * np.exp(far_out)
    if weights is not None:
        density = weights[lines] * np.exp(-0.5 * found**2)
        peaks = np.zeros(len(targets))
        np.maximum.at(peaks, which, density)
        least *= np.sqrt(np.minimum(peaks[which] / density, _MOST_LOOSENING))
        least += _SHARE_OF_TAIL * math.exp(-0.5 * scan.max() ** 2) / density
    least_first = np.maximum(least, np.sqrt(_AFTER_NEWTON * least * (near - far)))

    # Each crossing lies between `near`, the last point tried, and `far`.
    for turn in range(_MOST_TURNS):
        if not len(active):
            break
        gap = function(lines[active], found[active]) - wanted[active]
        crossed = (gap > 0) != (near_gap > 0)
        if turn:
            shrink = 1 - gap / np.where(near_gap == 0, 1, near_gap)
            far_gap = far_gap * np.where(shrink > 0, shrink, 0.5)
        far_gap = np.where(crossed, near_gap, far_gap)
        far = np.where(crossed, near, far)
        near = found[active]
        near_gap = gap
        step = near_gap * (far - near) / (near_gap - far_gap)
        if turn:
            moving = np.flatnonzero(np.abs(step) > least[active])
        else:
            step = np.where(np.abs(gap / slopes) < np.abs(far - near), -gap / slopes, step)
            moving = np.flatnonzero(np.abs(step) > least_first)
        found[active] = near + step
        active, far, near, far_gap, near_gap = (x[moving] for x in (active, far, near, far_gap, near_gap))
    return Crossings(lines, which, found, rising)


@Kernel
def _guess(
    scan: Array,
    heights: Array,
    targets: Array,
    passed: Array,
    to_powers: Array,
    polynomial: Array,
    indices: Array,
    numbers: Array,
) -> None:
    """`passed` is how many targets lie below each height, and `polynomial` is scratch. For each crossing,
    `indices` gets its line and target. `numbers` gets the ends of its cell, the gaps to the target there,
    the guess and the slope.
    """
    at = 0
    for line in range(len(scan)):
        for cell in range(scan.shape[1] - 1):
            before = passed[line, cell]
            after = passed[line, cell + 1]
            if before == after:
                continue
            first = min(max(cell - DEGREE // 2, 0), scan.shape[1] - DEGREE - 1)
            for power in range(DEGREE):
                polynomial[power] = 0.0
                for point in range(DEGREE + 1):
                    polynomial[power] += to_powers[power, point] * heights[line, first + point]
            left = scan[line, cell]
            right = scan[line, cell + 1]
            low = heights[line, cell]
            high = heights[line, cell + 1]
            for target in range(min(before, after), max(before, after)):
                wanted = targets[target]
                steepness = 1.0
                along = (wanted - low) / (high - low)
                for _ in range(_GUESS_TURNS):
                    value, slope = value_and_slope(polynomial, cell - first + along)
                    # Beside a jump, the polynomial's slope means nothing, so it is kept near the chord's.
                    steepness = min(max(slope / (high - low), 0.5), 2.0)
                    along -= (heights[line, first] + value - wanted) / (steepness * (high - low))
                    along = min(max(along, 0.0), 1.0)
                indices[0, at] = line
                indices[1, at] = target
                numbers[0, at] = left
                numbers[1, at] = right
                numbers[2, at] = low - wanted
                numbers[3, at] = high - wanted
                numbers[4, at] = left + along * (right - left)
                numbers[5, at] = steepness * (high - low) / (right - left)
                at += 1
