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


def root_accuracy(tolerance: float) -> float:
    """The last step toward a crossing may be this long, in normal scores. What it leaves is far less."""
    return 3 * min(tolerance, 1e-4)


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
    nodes = scores * [*[1.2] * (dimensions - 1), 2.0]
    weights = np.exp(0.5 * (scores**2 - nodes**2).sum(1))
    inside = (nodes**2).sum(1) <= reach**2
    return nodes[inside], weights[inside] / weights[inside].sum()


def axes_ending_in(direction: Array) -> Array:
    """Orthonormal columns, of which the last is parallel to this."""
    mirror = direction + 1e-9  # Of a Householder reflection.
    mirror[0] += math.copysign(math.hypot(*mirror), mirror[0])
    return (np.eye(len(mirror)) - mirror[:, None] * (2 * mirror / (mirror @ mirror)))[:, ::-1]


class Crossings(NamedTuple):
    lines: Array
    targets: Array
    """Their indices."""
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
    least = (accuracy + 0 * targets)[which] * np.exp(np.maximum(np.abs(far + near) - 11, 0))
    if weights is not None:
        density = weights[lines] * np.exp(-0.5 * found**2)
        peaks = np.zeros(len(targets))
        np.maximum.at(peaks, which, density)
        least *= np.sqrt(np.minimum(peaks[which] / density, 1e8))
        least += 0.03 * math.exp(-0.5 * scan.max() ** 2) / density
    # Newton's step leaves about its own square, in cells; and up to twenty times that beside a kink.
    least_first = np.maximum(least, np.sqrt(0.005 * least * (near - far)))
    for turn in range(60):
        if not len(active):
            break
        gap = function(lines[active], found[active]) - wanted[active]
        crossed = (gap > 0) != (near_gap > 0)
        shrink = 1 - gap / np.where(near_gap == 0, 1, near_gap) * bool(turn)
        far_gap = np.where(crossed, near_gap, far_gap * np.where(shrink > 0, shrink, 0.5))
        far = np.where(crossed, near, far)
        near = found[active]
        near_gap = gap
        step = near_gap * (far - near) / (near_gap - far_gap)
        step = step if turn else np.where(np.abs(gap / slopes) < np.abs(far - near), -gap / slopes, step)
        found[active] = near + step
        moving = np.flatnonzero(np.abs(step) > (least[active] if turn else least_first))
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
            before, after = passed[line, cell], passed[line, cell + 1]
            first = min(max(cell - DEGREE // 2, 0), scan.shape[1] - DEGREE - 1)
            for power in range(DEGREE * (before != after)):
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
                for _ in range(3):
                    value, slope = value_and_slope(polynomial, cell - first + along)
                    # Beside a jump, the polynomial's slope means nothing.
                    steepness = min(max(slope / (high - low), 0.5), 2.0)
                    along -= (heights[line, first] + value - wanted) / (steepness * (high - low))
                    along = min(max(along, 0.0), 1.0)
                indices[0, at], indices[1, at] = line, target
                numbers[0, at], numbers[1, at], numbers[2, at], numbers[3, at] = (
                    left,
                    right,
                    low - wanted,
                    high - wanted,
                )
                numbers[4, at], numbers[5, at] = (
                    left + along * (right - left),
                    steepness * (high - low) / (right - left),
                )
                at += 1
