"""One row of values, as the parts of the engine see it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array, Expression
from mspm_uq.model.history import Seen
from mspm_uq.model.inner import InnerFactors
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.roles import Roles
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.hazards.exposure import FEW_POINTS
from mspm_uq.solvers.lowering.exits import FIND, PASSAGE, Exit
from mspm_uq.solvers.lowering.timeline import INITIAL, Timeline
from mspm_uq.solvers.probability.arrays import of_law

_MOST_EFFORT = 8e9
TINY = 1e-300
"""Stands for 0 in a divisor or a logarithm."""


class Totals(NamedTuple):
    """What a part has come to, once the march is over."""

    occupancy: Array
    """(nodes, states)"""
    firings: Array
    """(steps, exits)"""
    lateness: Array
    """(steps, exits): the firings, times how long after the step's middle they come."""
    lost: float
    """The probability that has left the mesh of the damage."""


class Part(Protocol):
    """Some of the states, on one time grid. Masses are by state, and firings by exit, over the whole
    model.
    """

    birth: int
    """Of the flaws that it follows; see `dormancy.py`."""

    def firings(self, step: int) -> Array:
        """In that step, of what has entered so far. Steps are asked for in order."""

    def first_firings(self, step: int) -> Array:
        """(states, exits): in that step, of a unit that enters at its start."""

    def past_threshold(self, node: int) -> float:
        """The share of the flaws that begin past the threshold, among entries in the steps beside a node."""

    def enter(self, step: int, masses: Array, *, early: bool) -> float:
        """Adds units at the step's start, or at its end. Returns the mass that passes the threshold at once."""

    def lateness(self, step: int) -> Array:
        """By exit: the firings in that step whose time is known, times how long after its middle they come."""

    def totals(self) -> Totals:
        """Asked for after the last step."""

    def damage_laws(self, nodes: Array) -> list[list[tuple[Array, Array]]]:
        """At each node, in pieces: values of the damage, and the probability of each."""


class Row:
    def __init__(
        self, model: StateModel, exits: list[Exit], roles: Roles, row: Array, shares: Array, line: Timeline
    ) -> None:
        assert model.damage
        self.model = model
        self.damage = model.damage
        self.exits = exits
        self.roles = roles
        self.values = dict(zip(model.inputs, row.tolist(), strict=True))
        self.fixed = {name: value for name, value in self.values.items() if name not in self.damage.changing}
        """Those that do not go with the flaw."""
        self.shares = shares
        self.line = line
        self.horizon = float(line.steps["time"][-1])
        self.effort = 0.0

    def spend(self, effort: float) -> None:
        self.effort += effort
        if self.effort > _MOST_EFFORT:
            raise Unsupported("it does not meet the tolerance within the limit on work")

    def reads_record(self, part: Expression) -> bool:
        return part.points_passed("age", self.fixed, 0, self.horizon) > FEW_POINTS

    def exits_of(self, state: int, *, finds: bool = False) -> list[int]:
        """Its hazards, or its finds."""
        kinds = [(number, exit.kind) for number, exit in enumerate(self.exits) if exit.state == state]
        return [number for number, kind in kinds if (kind == FIND) == finds and kind != PASSAGE]

    def multipliers(self, numbers: list[int]) -> list[Expression]:
        """Of these exits."""
        return [part for number in numbers for part in self.exits[number].timing.multipliers.values()]

    def delay(self, number: int) -> float:
        """After which an exit is certain to fire, if it is a fixed delay; else infinite."""
        timing = self.exits[number].timing
        if timing.law and timing.is_fixed_delay:
            return float(timing.law.distribution.arguments[0].evaluate(self.values))
        return math.inf

    def passage(self, state: int) -> int | None:
        return next(
            (at for at, exit in enumerate(self.exits) if exit.state == state and exit.kind == PASSAGE), None
        )

    def sighting(self, step: int) -> Seen:
        return self.model.seen[self.line.steps["subject"][step] - INITIAL - 1]

    def multiplier(self, number: int, scope: Mapping[str, Any]) -> Array:
        """An exit's rate without its law; or a find's chance."""
        exit = self.exits[number]
        scope = {**self.values, **self.model.on_entry(exit.state), **scope}
        parts = [part.evaluate(scope) for part in exit.timing.multipliers.values()]
        most = 1.0 if exit.kind == FIND else 1e300
        if not all(((part >= 0) & (part <= most)).all() for part in parts):
            raise Unsupported(f"{exit.timing.key} is invalid for some damage or time that may not be reached")
        return np.asarray(math.prod(parts), float)

    def gained(self, number: int, sojourns: Array) -> Array:
        """An exit's cumulative hazard without its multipliers, between sojourns along the last axis."""
        if not (law := self.exits[number].timing.law):
            return np.diff(sojourns)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.diff(of_law(law, self.values, sojourns * (1 + TIE))[0]), posinf=1e30)

    def flaw_values(self, scores: Array, part: InnerFactors | None = None) -> dict[str, Any]:
        """At normal scores (any, dimensions) of the factors in `redraw`, or of this part of them."""
        if not self.damage.flaw:
            return self.values
        self.spend(effort_of_draws(len(scores)))
        return values_at_scores(part or self.damage.flaw, self.values, scores)


def values_at_scores(factors: InnerFactors, given: Mapping[str, Any], scores: Array) -> dict[str, Any]:
    """The `given` values, with these factors drawn at normal scores (any, dimensions)."""
    from scipy.special import ndtr

    try:
        return factors.values(given, ndtr(scores).clip(TINY, np.nextafter(1.0, 0.0)))
    except StudyError as error:
        raise Unsupported(f"far out in the flaw's factors, {error}") from None


def effort_of_draws(count: int) -> float:
    return 1e5 + 200.0 * count


def finite(part: Expression, scope: Mapping[str, Any], shape: Any = ()) -> Array:
    found = part.evaluate(scope)
    if not np.isfinite(found).all():
        raise Unsupported(f"{part.text!r} is not finite for some values that may not be reached")
    return found + np.zeros(shape)


def reading_density(seen: Seen, damage: Array) -> Array:
    assert seen.damage is not None
    return np.exp(-0.5 * ((damage - seen.damage) / seen.sd) ** 2) / (math.sqrt(2 * math.pi) * seen.sd)
