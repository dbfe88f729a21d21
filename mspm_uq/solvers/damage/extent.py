"""Chooses the mesh for a random process: its range, and where its cells must end or be small."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.damage import Growth
from mspm_uq.model.history import Seen
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.breaks import breaks
from mspm_uq.solvers.damage.mesh import Jumps, Mesh
from mspm_uq.solvers.damage.row import Row, finite
from mspm_uq.solvers.probability.arrays import TAILS, TIMES, of_law

_MOST_POINTS = 1200
"""Of the mesh, in all the states together. Its matrices are dense."""
_SAME_KNOT = 1e-9
"""Of the mesh's range: edges that are closer are one."""

# These set the mesh at each level of resolution. The first values are free choices. But each level must be
# clearly finer than the last, or the gap between two understates the error: `validation/damage_coverage.py`
# would show that.
_LEAST_CELLS = 5
_CELL_IN_DEVIATIONS = 0.9
"""The widest cell at level 0, in standard deviations of the damage at the horizon."""
_REFINEMENT = 1.5
_GRADING = 3.0
"""Toward a singular point, each cell is narrower by this factor. Each level adds one such cell."""
_LEVELS_TO_SPLIT = 3
"""A span between two edges that is narrow already gets one more cell at every so many levels."""
_CELL_POINTS = 6
"""Gauss points in a cell, at level 0. Later levels have one more."""
_AROUND_READING = (-7, -4, -2, 0, 2, 4, 7)
"""Where edges lie around a noisy reading, in its standard errors."""
_MOST_GRADED_READINGS = 5
"""With more readings than this, the cells are not graded toward the exact ones."""

# These give the first range. The engine widens it if probability leaves it, so they bear on the speed.
_PILOT_STEPS = 16
_SIZE_QUANTILES = 16
"""Of a shock's size, for its rough mean and variance."""
_DEVIATIONS_UP = 7
_DEVIATIONS_DOWN = 5
_FALL_AGAINST_DRIFT = 9
"""Times noise² / drift. A Wiener process falls so far with a probability of exp(-18)."""
_LARGEST_JUMP = 20
"""The cumulative hazard of a jump's size that the range leaves room for; in a gamma process, that many
scales.
"""
_READING_REACH = 8
"""Room above a noisy reading, in its standard errors."""
_ROOM_TO_RING = 2.5
"""Cells below the lowest point mass of a Wiener process."""

# The sizes of jumps that are integrated over.
_GAMMA_REACH = 80
"""In scales."""
_ENDS_OF_SIZE = np.array([1e-14, 70.0])
"""The cumulative hazards of a shock's size, at the least and the greatest."""
_AS_FROM_ZERO = 1e-4
"""A least size under this share of the greatest is taken as 0."""
_FIXED_WIDTH = 1e-7
_LEAST_WIDTH = 1e-100
"""A fixed size is taken as a uniform law of that relative width, plus this."""


def gamma_jumps(scale: float) -> Jumps:
    """The Lévy measure of a gamma process with a `shape_rate` of 1."""
    from scipy.special import exp1

    return Jumps(
        lambda size: np.exp(-size / scale) / size, lambda size: exp1(size / scale), 0.0, _GAMMA_REACH * scale
    )


def shock_jumps(row: Row, growth: Growth) -> Jumps:
    """The law of one shock's damage."""
    law = growth.jump
    assert law
    least, most = of_law(law, row.values, _ENDS_OF_SIZE, TIMES)[0].tolist()
    if least == most:
        width = _FIXED_WIDTH * most + _LEAST_WIDTH
        return Jumps(
            lambda size: np.full(size.shape, 1 / width),
            lambda size: np.where(size < most, 1.0, 0.0),
            most,
            most + width,
        )
    return Jumps(
        lambda size: of_law(law, row.values, size, TAILS)[1],
        lambda size: of_law(law, row.values, size, TAILS)[0],
        least if least > _AS_FROM_ZERO * most else 0.0,
        most,
    )


class Extent(NamedTuple):
    low: float
    top: float
    is_threshold: bool
    """Whether the top is the threshold. If not, what passes it is lost, and counted as an error."""
    is_open_below: bool
    """Whether the damage may fall, so that the bottom is only where the mesh stops."""
    width: float
    """Of the widest cell, at level 0."""
    knots: Array
    """Where cells must end."""
    singular: list[tuple[float, int]]
    """Points toward which the cells shrink, and from which side."""

    def mesh(self, level: int, states: int) -> Mesh:
        width = self.width / _REFINEMENT ** max(level - 0.5, 0)
        graded = [
            at + side * width / _GRADING**power for at, side in self.singular for power in range(1, 2 + level)
        ]
        knots = np.unique(np.clip([self.low, *self.knots, *graded, self.top], self.low, self.top))
        knots = np.append(knots[:-1][np.diff(knots) > _SAME_KNOT * (self.top - self.low)], self.top)
        counts = np.maximum(np.ceil(np.diff(knots) / width - _SAME_KNOT), 1 + level // _LEVELS_TO_SPLIT)
        points = _CELL_POINTS + 1 if level else _CELL_POINTS
        if counts.sum() * points * states > _MOST_POINTS:
            raise Unsupported(f"the density of its damage needs over {_MOST_POINTS:,} points")
        cells = [
            np.linspace(*ends, int(count) + 1)[:-1]
            for ends, count in zip(pairwise(knots), counts, strict=True)
        ]
        return Mesh(np.concatenate([*cells, [self.top]]), points)


def find_extent(row: Row, initial: Array, followed: list[Seen], widening: float) -> Extent:
    """From a rough path of the damage with no repair. The engine widens it if that proves too narrow.

    `initial` has the least and the greatest size of a new flaw. The mesh resolves the `followed` readings.
    """
    growths = [growth for state, growth in row.damage.growth.items() if state in row.roles.carriers]
    threshold = math.inf
    if row.damage.threshold and any(growth.to for growth in growths):
        threshold = float(row.damage.threshold.evaluate(row.values))
    readings = [(seen.damage, seen.sd) for seen in followed if seen.damage is not None]
    known = [*initial, *(read for read, sd in readings if not sd)]
    high = min(max(known), threshold)

    ranges = np.array(
        [_rough_range(row, growth, min(known), high, threshold, widening) for growth in growths]
    )
    low = ranges[:, 0].min()
    highest = ranges[:, 1].max()
    deviation = ranges[:, 2].max()
    is_open = bool(low < min(known))
    top = max([highest, *(read + _READING_REACH * sd + highest - high for read, sd in readings)])
    top = min(top, threshold)
    repairs = [
        exit.effect.damage for exit in row.exits if exit.effect.damage and exit.state in row.roles.carriers
    ]
    repaired = []
    for repair in repairs:
        least = finite(repair, {**row.values, "damage": np.array([low, top]), "level": 0}).min()
        repaired.append(least)
        if least < low:
            low = min(0.0, least)
    if not (deviation > 0 and low < top < math.inf):
        raise Unsupported("its random process has no spread, or no bound")
    width = min((top - low) / _LEAST_CELLS, _CELL_IN_DEVIATIONS * deviation)
    if any(growth.noise for growth in growths):
        # A point mass rings through the cells beside it, and a wall among those would shift its mean.
        low = min(low, min([*known, *repaired]) - _ROOM_TO_RING * width)
    width = float(f"{(top - low) / math.ceil((top - low) / width):.15g}")

    by_damage = [part for part in row.multipliers(list(range(len(row.exits)))) if "damage" in part.names]
    parts = [*by_damage, *repairs, *(growth.drift for growth in growths if growth.drift)]
    knots = [*breaks(parts, "damage", row.fixed, low, top)]
    for growth in (growth for growth in growths if growth.jump):
        jumps = shock_jumps(row, growth)
        knots += [top - size for size in (jumps.least, jumps.most) if 0 < size < top - low]
    knots += knots_around([(read, sd) for read, sd in readings if sd < width])

    # Noise smooths the density at once. Jumps alone leave it singular at the threshold and at a known value.
    has_noise = all(growth.noise for growth in growths)
    singular = []
    if top == threshold and (not has_noise or top - high < width):
        singular.append((top, -1))
    if not has_noise and (by_damage or readings or np.ptp(initial)):
        singular.append((float(initial.min()), 1))
    if not has_noise and len(readings) <= _MOST_GRADED_READINGS:
        singular += [(read, 1) for read, sd in readings if not sd]
    return Extent(low, top, top == threshold, is_open, width, np.array(knots), singular)


def knots_around(readings: list[tuple[float, float]]) -> list[float]:
    """Edges that resolve the error of each (reading, standard error). Readings that overlap share theirs."""
    knots = list[float]()
    for read, sd in sorted(readings, key=lambda reading: reading[1]):
        for score in _AROUND_READING:
            knot = read + sd * score
            if not sd or all(abs(knot - other) >= sd for other in knots):
                knots.append(knot)
    return knots


def _rough_range(
    row: Row, growth: Growth, low: float, high: float, threshold: float, widening: float
) -> tuple[float, float, float]:
    """How far down and up the damage may go, and its standard deviation by the horizon."""
    abrupt = breaks(growth.parts.values(), "age", row.fixed, 0, row.horizon)
    edges = np.union1d(np.linspace(0, row.horizon, _PILOT_STEPS + 1), abrupt)
    steps = np.diff(edges)
    ages = (edges[1:] + edges[:-1]) / 2
    scope = {**row.values, "age": ages, "damage": high}
    mean = np.zeros(len(ages))
    variance = np.zeros(len(ages))
    largest = 0.0
    if growth.shape_rate and growth.scale:
        shape = finite(growth.shape_rate, scope)
        scale = float(growth.scale.evaluate(scope))
        mean = mean + shape * scale
        variance = variance + shape * scale**2
        largest = _LARGEST_JUMP * scale
    if growth.jump and row.model.shocks:
        tails = (np.arange(_SIZE_QUANTILES) + 0.5) / _SIZE_QUANTILES
        sizes = of_law(growth.jump, row.values, np.append(-np.log(tails), _LARGEST_JUMP), TIMES)[0]
        shocks = [
            number
            for number, exit in enumerate(row.exits)
            if not exit.name and row.damage.growth.get(exit.state) is growth
        ]
        rate = sum(row.multiplier(number, scope | {"sojourn": ages}) for number in shocks)
        mean = mean + rate * sizes[:-1].mean()
        variance = variance + rate * (sizes[:-1] ** 2).mean()
        largest = max(largest, sizes[-1])
    noise = float(growth.noise.evaluate(scope)) if growth.noise else 0.0
    spread = np.sqrt(np.cumsum((variance + noise**2) * steps))
    top = high
    bottom = low
    slowest = math.inf
    deepest = low
    for age, step, gain, widened in zip(ages, steps, mean, np.diff(spread, prepend=0), strict=True):
        ends = np.array([bottom, min(top, threshold)])
        drifts = (
            finite(growth.drift, {**row.values, "age": age, "damage": ends}, 2)
            if growth.drift
            else np.zeros(2)
        )
        top += step * (gain + max(drifts[1], 0)) + widening * _DEVIATIONS_UP * widened
        bottom += step * min(drifts[0], 0)
        slowest = min(slowest, drifts[0])
        deepest = min(deepest, bottom)
    fall = _DEVIATIONS_DOWN * noise * math.sqrt(row.horizon)
    if slowest > 0:
        fall = min(fall, _FALL_AGAINST_DRIFT * noise**2 / slowest)
    return low - widening * (low - deepest + fall), top + widening * largest, float(spread[-1])
