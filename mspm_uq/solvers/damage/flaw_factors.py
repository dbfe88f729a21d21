"""A flaw's factors, as a function of as few normal scores as will do.

Factors that act only through the speed of growth, as the constant and the stress of Paris's law do, are
merged into that one number. If `speed_law.py` finds no law for it that is accurate enough, they stay apart.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array, Expression, constant, named
from mspm_uq.expressions.separation import separated, unseparated
from mspm_uq.model.inner import InnerFactors
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.quadrature import MOST_DIMENSIONS, root_accuracy
from mspm_uq.solvers.damage.row import Row, effort_of_draws, finite, values_at_scores
from mspm_uq.solvers.damage.speed_law import Quantile, speed_quantile
from mspm_uq.solvers.probability.laplace import FURTHEST

_SPEED = "the speed"
"""The merged factors' name. No name in a study can have a space."""
_NO_SPEED = math.exp(-700.0)
"""It is added to every speed, so that 0 has a logarithm."""


class FlawFactors:
    def __init__(self, row: Row, size: float | None, reach: float, tolerance: float) -> None:
        """The initial damage is `size`, if that is given. Rules go out to `reach`, in normal scores."""
        (state,) = row.roles.carriers
        flaw = row.damage.flaw
        drift = row.damage.growth[state].drift or constant(0)
        constants = flaw.names if flaw else frozenset()
        self.row = row
        self.reach = reach
        self.accuracy = root_accuracy(tolerance)
        self.growth = separated(drift, constants) or unseparated(drift, constants)
        self.dimensions = 0
        self._initial = row.damage.initial if size is None else constant(size)
        self._quantile: Quantile | None = None
        if not flaw:
            return

        parts = [self._initial, row.damage.threshold, *(exit.timing for exit in row.exits)]
        kept = flaw.dimensions_behind(self.growth.tabulated.union(*(part.names for part in parts if part)))
        in_speed = flaw.dimensions_behind(self.growth.speed.names)
        # Each exact reading fixes one unknown: a kept factor, the speed, or the time at which growth began.
        exact_readings = sum(
            seen.is_exact_reading and (seen.time > 0 or size is None) for seen in row.model.seen
        )
        unknowns = len(kept) + (2 if row.roles.others else 1)
        if len(in_speed) > 1 and kept.isdisjoint(in_speed) and exact_readings <= unknowns:
            self._quantile = self._merge(flaw.restricted(in_speed), tolerance)
        if self._quantile:
            self._kept = flaw.restricted(kept)
            self.dimensions = self._kept.dimensions + 1
            self.growth = self.growth._replace(speed=named(_SPEED))
        else:
            self._kept = flaw.restricted(kept | in_speed)
            self.dimensions = self._kept.dimensions
        if self.dimensions > MOST_DIMENSIONS:
            raise Unsupported("`redraw` has over three factors, even with those of the speed taken as one")

    def _merge(self, factors: InnerFactors, tolerance: float) -> Quantile | None:
        """A reading may point past the reach of the rules, so the speed's law then goes as far as it can."""
        row = self.row
        is_read = any(seen.damage is not None for seen in row.model.seen)
        speed = self.growth.speed
        given = (factors.needs | speed.names) - factors.names
        numbers = tuple((name, value) for name, value in row.values.items() if name in given)
        quantile, effort = _shared_quantile(
            speed, factors, numbers, FURTHEST if is_read else self.reach, tolerance
        )
        row.spend(effort)  # Whether or not it was known already, so that the count repeats.
        return quantile

    def values(self, scores: Array) -> dict[str, Any]:
        """The row's values, for flaws at normal scores (any, dimensions). The speed's score is the last."""
        count = self.dimensions - 1 if self._quantile else self.dimensions
        found = self.row.flaw_values(scores[:, :count], self._kept) if count else self.row.values
        if self._quantile:
            return found | {_SPEED: np.exp(self._quantile(scores[:, count]))}
        return found

    def sizes(self, values: dict[str, Any], count: int) -> tuple[Array, Array]:
        """The initial damage and the threshold of `count` flaws. The latter is infinite if there is none."""
        initial = finite(self._initial, values, count)
        threshold = self.row.damage.threshold
        if threshold and self.row.passage(self.row.roles.carriers[0]) is not None:
            return initial, finite(threshold, values, count)
        return initial, np.full(count, np.inf)


@lru_cache(16)
def _shared_quantile(
    speed: Expression,
    factors: InnerFactors,
    numbers: tuple[tuple[str, float], ...],
    reach: float,
    tolerance: float,
) -> tuple[Quantile | None, float]:
    """The speed's law, and the effort of finding it. Many rows share the `numbers` that it depends on."""
    efforts = []

    def log_speed(scores: Array) -> Array:
        """Beyond the reach, an invalid speed counts as none."""
        efforts.append(effort_of_draws(len(scores)))
        speeds = speed.evaluate(values_at_scores(factors, dict(numbers), scores))
        valid = (speeds >= 0) & (speeds < np.inf)
        if not valid.all() and not valid[(scores**2).sum(1) < reach**2].all():
            raise Unsupported("the speed is negative or invalid")
        return np.log(np.where(valid, speeds, 0) + _NO_SPEED)

    try:
        quantile = speed_quantile(log_speed, factors.dimensions, reach, tolerance)
    except Unsupported:
        quantile = None
    return quantile, sum(efforts)
