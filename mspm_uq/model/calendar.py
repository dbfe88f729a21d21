"""What happens to a component at known times: inspections, and the sightings of its history."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mspm_uq import limits
from mspm_uq.errors import StudyError
from mspm_uq.model.component_keys import History, Inspection
from mspm_uq.model.distributions import Where
from mspm_uq.model.expression import Array, Expression, constant
from mspm_uq.model.scope import CLOCK_NAMES, Scope
from mspm_uq.model.timing import check_range

STATE_NAMES = frozenset({"shocks", "level"})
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
        valid = (np.abs(np.sum(shares, 0) - 1) <= 1e-9) & (np.min(shares, 0) >= 0)
        if not valid.all():
            faulty = np.array(shares)[:, (row := int(np.argmin(valid)))]
            raise StudyError(
                f"the shares {', '.join(f'{share:.6g}' for share in faulty)} sum to "
                f"{faulty.sum():.10g}{where(row)}; they must sum to 1, and none may be negative",
                self.key,
            )


@dataclass(frozen=True)
class Finding:
    """What one inspection does in one state."""

    key: str
    name: str
    """As `inspection.state`."""
    probability: Expression
    to: Shares


@dataclass(frozen=True)
class Schedule:
    name: str
    every: Expression | None
    times: tuple[Expression, ...]
    """With `every`, the first alone."""
    finds: dict[int, Finding]

    @property
    def timing_names(self) -> frozenset[str]:
        return frozenset().union(*(time.names for time in (*self.times, self.every) if time))

    @property
    def names(self) -> frozenset[str]:
        return self.timing_names.union(
            *(find.probability.names | find.to.names for find in self.finds.values())
        )

    def check(self, values: Mapping[str, Any], where: Where, horizon: float) -> None:
        key = f"inspections.{self.name}"
        if self.every:
            every = np.atleast_1d(self.every.evaluate(values))
            if not (valid := (every * limits.INSPECTIONS >= horizon) & (every < np.inf)).all():
                row = int(np.argmin(valid))
                raise StudyError(
                    f"is {every[row]:.6g}{where(row)}; it must be positive, and give at most "
                    f"{limits.INSPECTIONS:,} inspections",
                    f"{key}.every",
                )
        for time in self.times:
            check_range(time, values, where, f"{key}.{'first' if self.every else 'at'}")
        for find in self.finds.values():
            check_range(find.probability, values, where, f"{find.key}.probability", high=1)
            find.to.check(values, where)

    def until(self, values: Mapping[str, Any], horizon: float) -> Array:
        """Its times before the horizon, for one row."""
        times = np.sort([time.evaluate(values).item() for time in self.times])
        if self.every:
            every = self.every.evaluate(values).item()
            if horizon - times[0] > 100 * limits.INSPECTIONS * every:
                raise StudyError(
                    f"at {every:g}, it gives too many inspections up to {horizon:g}; check the unit of time",
                    f"inspections.{self.name}.every",
                )
            times = times[0] + every * np.arange(max(math.ceil((horizon - times[0]) / every), 0))
        return times[times < horizon * (1 - 1e-12)]


@dataclass(frozen=True)
class Seen:
    time: float
    states: frozenset[int]
    since: float | None


def build_schedule(
    name: str, given: Inspection, state: StateOf, failed: frozenset[int], scope: Scope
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
        find_key, found = f"{key}.finds.{label}", state(label, f"{key}.finds")
        if found in failed:
            raise StudyError(
                "a failed component is not inspected; remove this, or take the state out of model.failed",
                find_key,
            )
        probability = (scope | CLOCK_NAMES | STATE_NAMES).parse(find.probability, f"{find_key}.probability")
        finds[found] = Finding(
            find_key, f"{name}.{label}", probability, Shares.of(find.to, f"{find_key}.to", state, scope)
        )
    return Schedule(name, every, tuple(times), finds)


def build_sightings(history: History | None, state: StateOf, horizon: float) -> tuple[Seen, ...]:
    seen: list[Seen] = []
    for index, sighting in enumerate(history.seen if history else ()):
        key, before = f"history.seen.{index}", seen[-1].time if seen else 0.0
        if not before <= sighting.time < horizon:
            mend = (
                f"comes before {before:g}; list the sightings in order, from 0 on"
                if sighting.time < before
                else (f"is not before the horizon of {horizon:g}; raise run.horizon")
            )
            raise StudyError(f"{sighting.time:g} {mend}", f"{key}.time")
        if sighting.since is not None and not 0 <= sighting.since <= sighting.time:
            raise StudyError(f"must lie from 0 to the sighting's own time, {sighting.time:g}", f"{key}.since")
        seen.append(
            Seen(
                sighting.time,
                frozenset(state(name, f"{key}.state") for name in sighting.state),
                sighting.since,
            )
        )
    return tuple(seen)
