"""What happens to a component at planned times: its inspections, and what they do on a find."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mspm_uq import limits
from mspm_uq.errors import InvalidValues, StudyError
from mspm_uq.expressions.expression import Array, Expression, combined, constant, symbol
from mspm_uq.laws.distributions import Where
from mspm_uq.model.component_keys import Action, Inspection
from mspm_uq.model.scope import Scope
from mspm_uq.model.timing import check_range

STATE_NAMES = frozenset({"shocks", "level"})
SAME_AGE = 1e-11
"""Ages this close, relatively, differ by rounding alone."""
_SUM_TOLERANCE = 1e-9
"""How far shares may sum from 1."""
_AT_HORIZON = 1e-12
"""An inspection within this share of the horizon is taken to be at it, and so is not made."""
_PAST_LIMIT = 100
"""`Schedule.until` allows this many times `limits.INSPECTIONS`, as it may be asked for times past the study's
horizon.
"""
StateOf = Callable[[str | None, str], int]
"""A state's index from its name, and the key to blame if there is none."""


@dataclass(frozen=True)
class Shares:
    """Where something leads: each state, with its probability."""

    key: str
    states: dict[int, Expression]

    @classmethod
    def of(
        cls, given: str | Mapping[str, float | str] | None, key: str, state: StateOf, scope: Scope
    ) -> Shares:
        if not isinstance(given, Mapping):
            return cls(key, {state(given, key): constant(1)})
        if not given:
            raise StudyError("it names no state; give each with its share", key)
        return cls(
            key, {state(name, key): scope.parse(share, f"{key}.{name}") for name, share in given.items()}
        )

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(state.names for state in self.states.values()))

    @property
    def single(self) -> bool:
        return len(self.states) == 1

    def check(self, values: Mapping[str, Any], where: Where) -> None:
        if self.single and not self.names and self.states[min(self.states)].terms == (1.0,):
            return
        shares = np.broadcast_arrays(
            *(np.atleast_1d(state.evaluate(values)) for state in self.states.values())
        )
        valid = (np.abs(np.sum(shares, 0) - 1) <= _SUM_TOLERANCE) & (np.min(shares, 0) >= 0)
        if not valid.all():
            row = int(np.argmin(valid))
            faulty = np.array(shares)[:, row]
            raise InvalidValues(
                f"the shares {', '.join(f'{share:.6g}' for share in faulty)} sum to "
                f"{faulty.sum():.10g}{where(row)}; they must sum to 1, and none may be negative",
                self.key,
                valid=valid,
            )


@dataclass(frozen=True)
class Effect:
    """What a transition or a find does besides changing the state."""

    key: str = ""
    damage: Expression | None = None
    renews: bool = False
    modes: tuple[str, ...] = ()
    keeps_clocks: bool = False

    @classmethod
    def of(cls, action: Action, key: str, scope: Scope, keeps_clocks: bool = False) -> Effect:
        if action.damage is not None and action.renew:
            raise StudyError("give `damage` or `renew`, not both", key)
        if (action.damage is not None or action.renew) and "damage" not in scope.clocks:
            name = "renew" if action.renew else "damage"
            raise StudyError("the study has no [damage]; add that table, or remove this", f"{key}.{name}")
        scope = scope.in_life | STATE_NAMES
        damage = None if action.damage is None else scope.parse(action.damage, f"{key}.damage")
        return cls(key, damage, action.renew, tuple(action.mode), keeps_clocks)

    @property
    def names(self) -> frozenset[str]:
        return self.damage.names if self.damage else frozenset()

    @property
    def repairs(self) -> bool:
        return self.renews or self.damage is not None


@dataclass(frozen=True)
class Anchor:
    """What a schedule's times count from."""

    name: str
    states: frozenset[int]
    is_mode: bool
    """A mode is entered only from outside it. A state is also entered by a transition to itself."""


@dataclass(frozen=True)
class Finding:
    """What one inspection does in one state."""

    key: str
    name: str
    """The name of the event, as `inspection.state`."""
    probability: Expression
    to: Shares
    effect: Effect = Effect()


@dataclass(frozen=True)
class Schedule:
    name: str
    every: Expression | None
    times: tuple[Expression, ...]
    """The times of the inspections. With `every`, only that of the first."""
    finds: dict[int, Finding]
    anchor: Anchor | None = None
    when: tuple[Expression, ...] = ()
    """Its condition in each state. Empty if it has none."""
    states_first: bool = False
    """Whether the study gives the first time, beside `every`."""
    applies_after: float = -math.inf
    """The age up to which its times are passed over, since the past is known."""
    made: tuple[float, ...] = ()
    """The inspections up to that age whose outcome is not known. A sighting holds each of the others."""

    @property
    def timing_names(self) -> frozenset[str]:
        return frozenset().union(*(time.names for time in (*self.times, self.every) if time))

    @property
    def names(self) -> frozenset[str]:
        return self.timing_names.union(
            *(find.probability.names | find.to.names | find.effect.names for find in self.finds.values()),
            *(condition.names for condition in self.when),
        )

    def check(self, values: Mapping[str, Any], where: Where, horizon: float) -> None:
        key = f"inspections.{self.name}"
        if self.every:
            every = np.atleast_1d(self.every.evaluate(values))
            valid = (every * limits.INSPECTIONS >= horizon) & (every < np.inf)
            if not valid.all():
                row = int(np.argmin(valid))
                raise InvalidValues(
                    f"is {every[row]:.6g}{where(row)}; it must be positive, and give at most "
                    f"{limits.INSPECTIONS:,} inspections",
                    f"{key}.every",
                    valid=valid,
                )
        for time in self.times:
            check_range(time, values, where, f"{key}.{'first' if self.every else 'at'}")
        for condition in self.when:
            if not condition.names <= values.keys():
                continue
            unknown = np.isnan(np.atleast_1d(condition.evaluate(values)))
            if unknown.any():
                raise InvalidValues(
                    f"is not a number{where(int(unknown.argmax()))}; mend it", f"{key}.when", valid=~unknown
                )
        for find in self.finds.values():
            check_range(find.probability, values, where, f"{find.key}.probability", high=1)
            find.to.check(values, where)

    def until(self, values: Mapping[str, Any], horizon: float) -> Array:
        """Its times before the horizon, for one row. With an anchor, they count from that."""
        times = np.sort([time.evaluate(values).item() for time in self.times])
        if self.every:
            every = self.every.evaluate(values).item()
            if horizon - times[0] > _PAST_LIMIT * limits.INSPECTIONS * every:
                raise StudyError(
                    f"at {every:g}, it gives too many inspections up to {horizon:g}; check the unit of time",
                    f"inspections.{self.name}.every",
                )
            times = times[0] + every * np.arange(max(math.ceil((horizon - times[0]) / every), 0))
        times = np.append(self.made, times[times > self.applies_after * (1 + SAME_AGE)])
        return times[times < horizon * (1 - _AT_HORIZON)]

    def resumed(self, now: float, last: float | None) -> Schedule:
        """For the ages after `now` alone. `every` counts from the `last` inspection before, if there was one,
        unless the stated first time is yet to come.
        """
        times = self.times
        if self.every and last is not None and not self.anchor:
            following = combined("+", constant(last), self.every)
            if self.states_first:
                is_ahead = combined(">", times[0], constant(now * (1 + SAME_AGE)))
                following = combined("if", times[0], is_ahead, following)
            times = (following,)
        return replace(self, times=times, applies_after=now)


def by_state(text: float | str, states: Sequence[str], scope: Scope, key: str) -> tuple[Expression, ...]:
    """An expression in which a state's name is 1 while in it, written out for each state."""
    symbols = [symbol(state) for state in states]
    expression = (scope | {*symbols, "level"}).parse(text, key)
    for identifier in sorted(expression.names & set(symbols)):
        if identifier in scope or identifier == "level" or symbols.count(identifier) > 1:
            raise StudyError(f"{identifier!r} is a state's name and something else's too; rename one", key)
    none = dict.fromkeys(expression.names & set(symbols), constant(0))
    return tuple(
        expression.substitute(none | {symbol: constant(1), "level": constant(len(symbols) - 1 - state)})
        for state, symbol in enumerate(symbols)
    )


def build_schedule(
    name: str, given: Inspection, states: Sequence[str], state: StateOf, failed: frozenset[int], scope: Scope
) -> Schedule:
    key = f"inspections.{name}"
    if (given.every is None) == (given.at is None):
        raise StudyError("give exactly one of `every` (an interval) and `at` (a list of times)", key)
    if given.every is None and given.first is not None:
        raise StudyError("it goes with `every`; put this time in `at`", f"{key}.first")
    every = None if given.every is None else scope.parse(given.every, f"{key}.every")
    if every:
        times = [every if given.first is None else scope.parse(given.first, f"{key}.first")]
    else:
        times = [scope.parse(time, f"{key}.at") for time in given.at or ()]
    if len({time.terms for time in times}) < len(times):
        raise StudyError("a time is listed twice; keep one", f"{key}.at")
    finds = {}
    for label, find in given.finds.items():
        find_key = f"{key}.finds.{label}"
        found = state(label, f"{key}.finds")
        if found in failed:
            raise StudyError(
                "a failed component is not inspected; remove this, or take the state out of model.failed",
                find_key,
            )
        probability = (scope.in_life | STATE_NAMES).parse(find.probability, f"{find_key}.probability")
        effect = Effect.of(find, find_key, scope, keeps_clocks=find.to is None)
        to = Shares.of(label if find.to is None else find.to, f"{find_key}.to", state, scope)
        finds[found] = Finding(find_key, f"{name}.{label}", probability, to, effect)
    anchor = None
    start = given.counted_from
    if (
        start is not None
        and start not in states
        and symbol(start) in scope.clocks - {"sojourn", "age", "damage"}
    ):
        anchor = Anchor(start, frozenset(), True)
    elif start is not None:
        anchor = Anchor(start, frozenset([state(start, f"{key}.counted_from")]), False)
    when = (
        () if given.when is None else by_state(given.when, states, scope.in_life | {"shocks"}, f"{key}.when")
    )
    return Schedule(name, every, tuple(times), finds, anchor, when, given.first is not None)
