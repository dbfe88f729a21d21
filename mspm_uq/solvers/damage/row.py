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
from mspm_uq.solvers.damage import effort
from mspm_uq.solvers.damage.roles import Roles
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.hazards.exposure import FEW_POINTS
from mspm_uq.solvers.lowering.exits import FIND, PASSAGE, Exit
from mspm_uq.solvers.lowering.timeline import INITIAL, Timeline
from mspm_uq.solvers.probability.arrays import of_law

TINY = 1e-300
"""Stands for 0 in a divisor or a logarithm."""
EARLIEST = 1e-12
"""Of the horizon. A hazard may have a pole at time 0, so it is evaluated no earlier than this."""
_NO_TOP = 1e3
"""Without a threshold, abrupt changes are sought up to this many times the initial damage, plus one."""
_LARGEST_RATE = 1e300
_CERTAIN_HAZARD = 1e30
"""Stands for the infinite cumulative hazard at the end of a bounded law."""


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
    """Follows some of the states on one time grid. `march.py` passes probability between the parts.

    Masses are by state, and firings by exit, over the whole model.
    """

    birth: int
    """Of the flaws that it follows; see `dormancy.py`."""

    def firings(self, step: int) -> Array:
        """The firings in that step, of all that has entered so far. Steps are asked for in order."""

    def first_firings(self, step: int) -> Array:
        """(states, exits): the firings in that step, of a unit that enters at its start."""

    def past_threshold(self, node: int) -> float:
        """The share of the flaws that begin past the threshold, among entries in the steps beside a node."""

    def enter(self, step: int, masses: Array, *, early: bool) -> float:
        """Adds units at the step's start or end. Returns the mass that passes the threshold at once."""

    def lateness(self, step: int) -> Array:
        """By exit: the step's firings at a known time, times how long after its middle they come."""

    def totals(self) -> Totals:
        """Asked for after the last step."""

    def damage_laws(self, nodes: Array) -> list[list[tuple[Array, Array]]]:
        """At each node, in pieces: values of the damage, and the probability of each."""


class Row:
    """The model at one set of values of its inputs, and the effort spent on it so far."""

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
        """The values that do not go with the flaw."""
        self.shares = shares
        self.line = line
        self.horizon = float(line.steps["time"][-1])
        self.effort = 0.0

    def spend(self, amount: float) -> None:
        """Counts effort, and gives the solve up once there has been too much."""
        self.effort += amount
        if self.effort > effort.MOST_EFFORT:
            raise Unsupported("it does not meet the tolerance within the limit on work")

    def reads_record(self, part: Expression) -> bool:
        """Whether the expression passes too many points of a curve in `age` to put an edge at each."""
        return part.points_passed("age", self.fixed, 0, self.horizon) > FEW_POINTS

    def exits_of(self, state: int, *, finds: bool = False) -> list[int]:
        """The numbers of the state's hazards; or, with `finds`, of what inspections find in it."""
        kinds = [(number, exit.kind) for number, exit in enumerate(self.exits) if exit.state == state]
        return [number for number, kind in kinds if (kind == FIND) == finds and kind != PASSAGE]

    def multipliers(self, numbers: list[int]) -> list[Expression]:
        """The expressions that scale the rates, or give the chances, of these exits."""
        return [part for number in numbers for part in self.exits[number].timing.multipliers.values()]

    def delay(self, number: int) -> float:
        """The time after which an exit is certain to fire. It is infinite unless that is a fixed delay."""
        timing = self.exits[number].timing
        if timing.law and timing.is_fixed_delay:
            return float(timing.law.distribution.arguments[0].evaluate(self.values))
        return math.inf

    def passage(self, state: int) -> int | None:
        """The number of the exit that the threshold fires in this state, if there is one."""
        return next(
            (at for at, exit in enumerate(self.exits) if exit.state == state and exit.kind == PASSAGE), None
        )

    def sighting(self, step: int) -> Seen:
        """What was seen at this step of the timeline."""
        return self.model.seen[self.line.steps["subject"][step] - INITIAL - 1]

    def multiplier(self, number: int, scope: Mapping[str, Any]) -> Array:
        """An exit's rate without its law; or a find's chance."""
        exit = self.exits[number]
        scope = {**self.values, **self.model.on_entry(exit.state), **scope}
        parts = [part.evaluate(scope) for part in exit.timing.multipliers.values()]
        most = 1.0 if exit.kind == FIND else _LARGEST_RATE
        if not all(((part >= 0) & (part <= most)).all() for part in parts):
            raise Unsupported(f"{exit.timing.key} is invalid for some damage or time that may not be reached")
        return np.asarray(math.prod(parts), float)

    def gained(self, number: int, sojourns: Array) -> Array:
        """An exit's cumulative hazard without its multipliers, between sojourns along the last axis."""
        if not (law := self.exits[number].timing.law):
            return np.diff(sojourns)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(
                np.diff(of_law(law, self.values, sojourns * (1 + TIE))[0]), posinf=_CERTAIN_HAZARD
            )

    def flaw_values(self, scores: Array, part: InnerFactors | None = None) -> dict[str, Any]:
        """The row's values, with the factors in `redraw`, or a `part` of them, at these normal scores."""
        if not self.damage.flaw:
            return self.values
        self.spend(effort.DRAWS.of(len(scores)))
        return values_at_scores(part or self.damage.flaw, self.values, scores)


def values_at_scores(factors: InnerFactors, given: Mapping[str, Any], scores: Array) -> dict[str, Any]:
    """The `given` values, with these factors drawn at normal scores (any, dimensions)."""
    from scipy.special import ndtr

    try:
        return factors.values(given, ndtr(scores).clip(TINY, np.nextafter(1.0, 0.0)))
    except StudyError as error:
        raise Unsupported(f"far out in the flaw's factors, {error}") from None


def stand_in_for_top(initial: Array) -> float:
    """The end of the range of damage, for flaws of these sizes that have no threshold."""
    return _NO_TOP * float(np.abs(initial).max() + 1)


def finite(part: Expression, scope: Mapping[str, Any], shape: Any = ()) -> Array:
    """The expression's values, broadcast to at least this shape. The row is declined if any is not finite."""
    found = part.evaluate(scope)
    if not np.isfinite(found).all():
        raise Unsupported(f"{part.text!r} is not finite for some values that may not be reached")
    return found + np.zeros(shape)


def reading_density(seen: Seen, damage: Array) -> Array:
    """The likelihood of a reading with a normal error, for each true value of the damage."""
    assert seen.damage is not None
    return np.exp(-0.5 * ((damage - seen.damage) / seen.sd) ** 2) / (math.sqrt(2 * math.pi) * seen.sd)
