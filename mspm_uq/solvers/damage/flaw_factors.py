"""A flaw's factors, as a function of as few normal scores as will do.

Factors that act only through the speed of growth, as the constant and the stress of Paris's law do, are
merged into that one number. Its distribution function is found by line sampling with a trapezoidal rule, and
its quantiles by interpolating that. If half as many lines and knots do not give the same law, they stay
apart.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array, constant, named
from mspm_uq.expressions.separation import separated, unseparated
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.polynomials import Piecewise
from mspm_uq.solvers.damage.quadrature import SCAN, axes_ending_in, crossings, trapezoids
from mspm_uq.solvers.damage.row import Row, finite
from mspm_uq.solvers.probability.laplace import FURTHEST

_SPEED = "the speed"
_LOG_OF_NOTHING = -700.0
_SPACINGS = ((0.5, 0.15), (0.2, 0.1), (0.08, 0.06))
"""Of the lines and the knots, in normal scores, at each try. The last is only for two factors."""


class FlawFactors:
    def __init__(self, row: Row, size: float | None, reach: float, tolerance: float) -> None:
        """The initial damage is `size`, if that is given. Rules go out to `reach`, in normal scores. A
        reading may point further, so the speed's law then does.
        """
        self.reach = reach
        read = any(seen.damage is not None for seen in row.model.seen)
        self._initial = row.damage.initial if size is None else constant(size)
        self.accuracy = 3 * min(tolerance, 1e-4)
        """Of the last step toward a root, in normal scores. What it leaves is far less."""
        (state,) = row.roles.carriers
        flaw = row.damage.flaw
        drift = row.damage.growth[state].drift or constant(0)
        constants = flaw.names if flaw else frozenset()
        growth = separated(drift, constants) or unseparated(drift, constants)
        self.row = row
        self.growth = growth
        self.dimensions = 0
        self._quantile: Callable[[Array], Array] | None = None
        if not flaw:
            return
        parts = [self._initial, row.damage.threshold, *(exit.timing for exit in row.exits)]
        kept = flaw.dimensions_behind(growth.tabulated.union(*(part.names for part in parts if part)))
        merged = flaw.dimensions_behind(growth.speed.names)
        pinned = sum(seen.is_exact_reading and (seen.time > 0 or size is None) for seen in row.model.seen)
        if len(merged) > 1 and kept.isdisjoint(merged) and pinned <= len(kept) + 1 + bool(row.roles.others):
            self._merged = flaw.restricted(merged)
            reach = FURTHEST if read else reach
            with suppress(Unsupported):
                laws = (self._law(reach, tolerance, *pair) for pair in _SPACINGS[: 2 + (len(merged) == 2)])
                self._quantile = next(filter(None, laws), None)
        self._kept = flaw.restricted(kept if self._quantile else kept | merged)
        self.dimensions = self._kept.dimensions + bool(self._quantile)
        if self._quantile:
            self.growth = growth._replace(speed=named(_SPEED))

    def values(self, scores: Array) -> dict[str, Any]:
        """At normal scores (any, dimensions)."""
        count = self.dimensions - bool(self._quantile)
        found = self.row.flaw_values(scores[:, :count], self._kept) if count else self.row.values
        return found | {_SPEED: np.exp(self._quantile(scores[:, count]))} if self._quantile else found

    def sizes(self, values: dict[str, Any], count: int) -> tuple[Array, Array]:
        """The initial damage, and the threshold."""
        passes = self.row.passage(self.row.roles.carriers[0]) is not None
        threshold = self.row.damage.threshold if passes else None
        return (
            finite(self._initial, values, count),
            finite(threshold, values, count) if threshold else np.full(count, np.inf),
        )

    def _log_speeds(self, scores: Array, reach: float) -> Array:
        """Beyond the reach, an invalid speed counts as none."""
        speeds = self.growth.speed.evaluate(self.row.flaw_values(scores, self._merged))
        if (
            not (valid := (speeds >= 0) & (speeds < np.inf)).all()
            and not valid[(scores**2).sum(1) < reach**2].all()
        ):
            raise Unsupported("the speed is negative or invalid")
        return np.log(np.where(valid, speeds, 0) + math.exp(_LOG_OF_NOTHING))

    def _law(
        self, reach: float, tolerance: float, spacing: float, knot_spacing: float
    ) -> Callable[[Array], Array] | None:
        """From a normal score to the logarithm of the speed."""
        from scipy.special import ndtr, ndtri

        count = self._merged.dimensions
        ends = min(reach + 0.3, FURTHEST - 0.3)
        around = self._log_speeds(np.vstack([np.eye(count), -np.eye(count)]), reach)
        axes = axes_ending_in(around[:count] - around[count:])
        axes[:, -1] *= np.sign(axes[:, -1] @ (around[:count] - around[count:])) or 1
        outer, weights = trapezoids(count - 1, spacing, 6.0)

        def along(lines: Array, scores: Array) -> Array:
            return self._log_speeds(np.column_stack([outer[lines], scores]) @ axes.T, reach)

        scan = np.tile(np.linspace(-ends - 0.3, ends + 0.3, SCAN), (len(outer), 1))
        heights = along(np.arange(len(outer)).repeat(scan.shape[1]), scan.ravel()).reshape(scan.shape)
        aims = np.linspace(-ends, ends, 2 * round(ends / knot_spacing) + 1)
        logs = _knots(heights.ravel(), np.outer(weights, np.exp(-0.5 * scan[0] ** 2)).ravel(), aims)

        def allowed(scores: Array) -> Array:
            """The error in a tail. Slow flaws bear only on a reliability that is all but lost."""
            floor = np.maximum(ndtr(-reach) + 1e-14, 1e-4 * tolerance * (scores < 0))
            return tolerance * ndtr(-np.abs(scores)) + floor

        slack = allowed(aims) / (tolerance * ndtr(-np.abs(aims)))
        met = crossings(along, scan, heights, logs, 0.1 * self.accuracy * slack, weights)
        # Each line's probability of a lower and of a higher speed. Both keep their digits in the tails.
        below, above = 1.0 * (heights[:, -1:] <= logs), 1.0 * (heights[:, :1] > logs)
        cells = met.lines * len(logs) + met.targets
        signs = np.where(met.rising, 1, -1)
        for side, sign in ((below, 1), (above, -1)):
            side += np.bincount(cells, signs * ndtr(sign * met.scores), side.size).reshape(side.shape)
        every_other = weights * (np.round(outer / spacing) % 2 == 0).all(1)
        rules = np.array([weights, every_other / every_other.sum()])
        lower, upper = (np.clip(rules @ side, 1e-300, 1) for side in (below, above))
        fine, coarse = np.where(lower < upper, ndtri(lower), -ndtri(upper))
        # Near the end of a bounded law, knots run together.
        usable = np.flatnonzero((np.abs(fine) < ends + 1) & (np.diff(logs, prepend=-np.inf) > 0))
        fine = fine[usable]
        coarse = coarse[usable]
        logs = logs[usable]
        if len(fine) < 13 or not (np.diff(fine) > 0).all() or not (np.diff(coarse[::2]) > 0).all():
            return None
        rough = Piecewise.through(coarse[::2], logs[::2])
        # The finer law is the better by far.
        missed = np.abs(rough.at(fine) - logs)[1:-1] * (fine[2:] - fine[:-2]) / (logs[2:] - logs[:-2])
        if (
            max(fine[0], -fine[-1]) > 1.2 - ends
            or not (missed < (allowed(fine) * np.exp(0.5 * fine**2))[1:-1]).all()
        ):
            return None
        return Piecewise.through(fine, logs).at


def _knots(logs: Array, weights: Array, aims: Array) -> Array:
    """Logarithms of speeds that have about these normal scores, judging by a weighted sample."""
    from scipy.special import ndtr

    order = np.argsort(logs)
    shares = weights[order] / weights.sum()
    below, above = shares.cumsum() - shares / 2, shares[::-1].cumsum() - shares[::-1] / 2
    coarse = np.linspace(aims[0], aims[-1], 9)
    ranked = logs[order]
    tails = ndtr(-np.abs(coarse))
    return np.interp(
        aims,
        coarse,
        np.where(coarse < 0, np.interp(tails, below, ranked), np.interp(tails, above, ranked[::-1])),
    )
