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
_PILOT_STEPS = 16


def gamma_jumps(scale: float) -> Jumps:
    from scipy.special import exp1

    return Jumps(lambda size: np.exp(-size / scale) / size, lambda size: exp1(size / scale), 0.0, 80 * scale)


def shock_jumps(row: Row, growth: Growth) -> Jumps:
    law = growth.jump
    assert law
    least, most = of_law(law, row.values, np.array([1e-14, 70.0]), TIMES)[0].tolist()
    if least == most:  # A fixed size, as a very narrow uniform law.
        width = 1e-7 * most + 1e-100
        return Jumps(lambda size: 0 * size + 1 / width, lambda size: 1.0 * (size < most), most, most + width)
    return Jumps(
        lambda size: of_law(law, row.values, size, TAILS)[1],
        lambda size: of_law(law, row.values, size, TAILS)[0],
        least * (least > 1e-4 * most),
        most,
    )


class Extent(NamedTuple):
    low: float
    top: float
    is_threshold: bool
    """If not, what passes the top is let go."""
    is_open_below: bool
    width: float
    """Of a cell, at the coarsest."""
    knots: Array
    singular: list[tuple[float, int]]
    """Points toward which the cells shrink, and from which side."""

    def mesh(self, level: int, states: int) -> Mesh:
        width = self.width / 1.5 ** max(level - 0.5, 0)
        length = self.top - self.low
        graded = [
            at + side * width / 3.0**power for at, side in self.singular for power in range(1, 2 + level)
        ]
        knots = np.unique(np.clip([self.low, *self.knots, *graded, self.top], self.low, self.top))
        knots = np.append(knots[:-1][np.diff(knots) > 1e-9 * length], self.top)
        counts = np.maximum(np.ceil(np.diff(knots) / width - 1e-9), 1 + level // 3)
        if counts.sum() * (points := 6 + min(level, 1)) * states > _MOST_POINTS:
            raise Unsupported(f"the density of its damage needs over {_MOST_POINTS:,} points")
        cells = [
            np.linspace(*ends, int(count) + 1)[:-1]
            for ends, count in zip(pairwise(knots), counts, strict=True)
        ]
        return Mesh(np.concatenate([*cells, [self.top]]), points)


def find_extent(row: Row, initial: Array, followed: list[Seen], widening: float) -> Extent:
    """From a rough path of the damage with no repair. The engine widens it if that proves too narrow."""
    growths = [growth for state, growth in row.damage.growth.items() if state in row.roles.carriers]
    threshold = float(row.damage.threshold.evaluate(row.values)) if row.damage.threshold else math.inf
    threshold = threshold if any(growth.to for growth in growths) else math.inf
    readings = [(seen.damage, seen.sd) for seen in followed if seen.damage is not None]
    known = [*initial, *(read for read, sd in readings if not sd)]
    low, high = min(known), min(max(known), threshold)
    ranges = np.array([_rough_range(row, growth, low, high, threshold, widening) for growth in growths])
    deviation = ranges[:, 2].max()
    is_open = bool(ranges[:, 0].min() < low)
    top = max([ranges[:, 1].max(), *(read + 8 * sd + ranges[:, 1].max() - high for read, sd in readings)])
    low = ranges[:, 0].min()
    top = min(top, threshold)
    repairs = [
        exit.effect.damage for exit in row.exits if exit.effect.damage and exit.state in row.roles.carriers
    ]
    lowest = []
    for repair in repairs:
        lowest.append(finite(repair, {**row.values, "damage": np.array([low, top]), "level": 0}).min())
        low = min(0.0, lowest[-1]) if lowest[-1] < low else low
    if not (deviation > 0 and low < top < math.inf):
        raise Unsupported("its random process has no spread, or no bound")
    width = min((top - low) / 5, 0.9 * deviation)
    if any(growth.noise for growth in growths):
        # A point mass rings through the cells beside it, and a wall among those would shift its mean.
        low = min(low, min([*known, *lowest]) - 2.5 * width)
    width = float(f"{(top - low) / math.ceil((top - low) / width):.15g}")
    by_damage = [
        part for exit in row.exits for part in exit.timing.multipliers.values() if "damage" in part.names
    ]
    parts = [*by_damage, *repairs, *(growth.drift for growth in growths if growth.drift)]
    knots = [*breaks(parts, "damage", row.fixed, low, top)]
    for growth in (growth for growth in growths if growth.jump):
        knots += [top - size for size in shock_jumps(row, growth)[2:] if size < top - low and size > 0]
    diffuses = all(growth.noise for growth in growths)
    singular = [(top, -1)] if top == threshold and (not diffuses or top - high < width) else []
    singular += (
        [(float(initial.min()), 1)] if not diffuses and (by_damage or readings or np.ptp(initial)) else []
    )
    knots += knots_around([(read, sd) for read, sd in readings if sd < width])
    for read, sd in readings:
        singular += [(read, 1)] if not sd and not diffuses and len(readings) < 6 else []
    return Extent(low, top, top == threshold, is_open, width, np.array(knots), singular)


def knots_around(readings: list[tuple[float, float]]) -> list[float]:
    """Edges that resolve the error of each (reading, standard error). Readings that overlap share theirs."""
    knots = list[float]()
    for read, sd in sorted(readings, key=lambda reading: reading[1]):
        for score in (-7, -4, -2, 0, 2, 4, 7):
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
        shape, scale = finite(growth.shape_rate, scope), float(growth.scale.evaluate(scope))
        mean = mean + shape * scale
        variance = variance + shape * scale**2
        largest = 20 * scale
    if growth.jump and row.model.shocks:
        sizes = of_law(growth.jump, row.values, np.append(-np.log((np.arange(16) + 0.5) / 16), 20), TIMES)[0]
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
        top += step * (gain + max(drifts[1], 0)) + widening * 7 * widened
        bottom += step * min(drifts[0], 0)
        slowest = min(slowest, drifts[0])
        deepest = min(deepest, bottom)
    fall = 5 * noise * math.sqrt(row.horizon)
    fall = min(fall, 9 * noise**2 / slowest) if slowest > 0 else fall
    return low - widening * (low - deepest + fall), top + widening * largest, float(spread[-1])
