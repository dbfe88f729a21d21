"""A flaw's factors, as a function of as few normal scores as will do.

Factors that act only through the speed of growth, as the constant and the stress of Paris's law do, are
merged into that one number. If `speed_law.py` finds no law for it that is accurate enough, they stay apart.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array, Expression, constant, named
from mspm_uq.expressions.separation import Separated, separated, unseparated
from mspm_uq.model.damage import DamageProcess
from mspm_uq.model.inner import InnerFactors
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage import effort
from mspm_uq.solvers.damage.quadrature import FIRST_REACH, MOST_DIMENSIONS, root_accuracy
from mspm_uq.solvers.damage.row import Row, finite, values_at_scores
from mspm_uq.solvers.damage.speed_law import Goal, Quantile, speed_quantile
from mspm_uq.solvers.lowering.exits import list_exits
from mspm_uq.solvers.probability.laplace import FURTHEST

_SPEED = "the speed"
"""The merged factors' name. No name in a study can have a space."""
_NO_SPEED = math.exp(-700.0)
"""It is added to every speed, so that 0 has a logarithm."""


class _Merger(NamedTuple):
    kept: InnerFactors
    """The factors that stay apart."""
    quantile: Quantile | None
    """Of the speed, if there are others."""
    effort: float

    @property
    def dimensions(self) -> int:
        return self.kept.dimensions + (1 if self.quantile else 0)


def _separate(damage: DamageProcess, state: int) -> Separated:
    drift = damage.growth[state].drift or constant(0)
    constants = damage.flaw.names if damage.flaw else frozenset()
    return separated(drift, constants) or unseparated(drift, constants)


def _merge(
    model: StateModel,
    growth: Separated,
    values: Mapping[str, float],
    size: float | None,
    reach: float,
    tolerance: float,
) -> _Merger:
    """Takes the factors that act only through the speed as one, where that is possible and of use."""
    damage = model.damage
    assert damage and damage.flaw
    flaw = damage.flaw
    parts: list[Any] = [damage.threshold, *(exit.timing for exit in list_exits(model))]
    if size is None:
        parts.append(damage.initial)
    kept = flaw.dimensions_behind(growth.tabulated.union(*(part.names for part in parts if part)))
    in_speed = flaw.dimensions_behind(growth.speed.names)
    apart = _Merger(flaw.restricted(kept | in_speed), None, 0.0)
    # Each exact reading fixes one unknown: a kept factor, the speed, or the time at which growth began.
    exact_readings = sum(seen.is_exact_reading and (seen.time > 0 or size is None) for seen in model.seen)
    may_begin_later = len(model.states) - len(model.absorbing) > 1
    unknowns = len(kept) + (2 if may_begin_later else 1)
    if len(in_speed) < 2 or kept & in_speed or exact_readings > unknowns or len(kept) >= MOST_DIMENSIONS:
        return apart

    if any(seen.damage is not None for seen in model.seen):
        goal = Goal(FURTHEST, FURTHEST, tolerance)  # A reading may point past the reach of the rules.
    else:
        goal = Goal(reach, min(reach, FIRST_REACH), tolerance)  # Slow flaws add nothing to a rare failure.
    given = (flaw.needs | growth.speed.names) - flaw.names
    numbers = tuple((name, values[name]) for name in sorted(given))
    merged = flaw.restricted(in_speed)
    quantile, spent = _shared_quantile(growth.speed, merged, numbers, goal)  # type: ignore[arg-type]
    return _Merger(flaw.restricted(kept), quantile, spent) if quantile else apart._replace(effort=spent)


def fits_one_rule(model: StateModel, values: Mapping[str, float], tolerance: float) -> bool:
    """Whether one quadrature can span all the factors of the model's flaw, at these values of the others."""
    damage = model.damage
    if not (damage and damage.flaw and damage.flaw.smooth and len(damage.growth) == 1):
        return False
    (state,) = damage.growth
    with np.errstate(all="ignore"):
        merger = _merge(model, _separate(damage, state), values, None, FIRST_REACH, tolerance)
    return merger.dimensions <= MOST_DIMENSIONS


class FlawFactors:
    def __init__(self, row: Row, size: float | None, reach: float, tolerance: float) -> None:
        """The initial damage is `size`, if that is given. Rules go out to `reach`, in normal scores."""
        (state,) = row.roles.carriers
        self.row = row
        self.reach = reach
        self.accuracy = root_accuracy(tolerance)
        self.growth = _separate(row.damage, state)
        self.dimensions = 0
        self._initial = row.damage.initial if size is None else constant(size)
        self._quantile: Quantile | None = None
        if not row.damage.flaw:
            return
        merger = _merge(row.model, self.growth, row.values, size, reach, tolerance)
        row.spend(merger.effort)  # Even if the law was known already, so that the count repeats.
        if merger.dimensions > MOST_DIMENSIONS:
            raise Unsupported("`redraw` has over three factors, even with those of the speed taken as one")
        self.dimensions = merger.dimensions
        self._kept = merger.kept
        self._quantile = merger.quantile
        if merger.quantile:
            self.growth = self.growth._replace(speed=named(_SPEED))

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
    speed: Expression, factors: InnerFactors, numbers: tuple[tuple[str, float], ...], goal: Goal
) -> tuple[Quantile | None, float]:
    """The speed's law, and the effort of finding it. Many rows share the `numbers` that it depends on."""
    efforts = []

    def log_speed(scores: Array) -> Array:
        """Beyond the reach, an invalid speed counts as none."""
        efforts.append(effort.DRAWS.of(len(scores)))
        speeds = speed.evaluate(values_at_scores(factors, dict(numbers), scores))
        valid = (speeds >= 0) & (speeds < np.inf)
        if not valid.all():
            reach = np.where(speeds < 0, goal.slow_reach, goal.reach)
            if not valid[(scores**2).sum(1) < reach**2].all():
                raise Unsupported("the speed is negative or invalid")
        return np.log(np.where(valid, speeds, 0) + _NO_SPEED)

    try:
        quantile = speed_quantile(log_speed, factors.dimensions, goal)
    except Unsupported:
        quantile = None
    return quantile, sum(efforts)
