"""A state model with its names turned into indices and its text into expressions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mspm_uq.errors import InvalidValues, StudyError, require_known
from mspm_uq.expressions.expression import Array, Expression, constant
from mspm_uq.laws.distributions import Where
from mspm_uq.model.calendar import (
    STATE_NAMES,
    Effect,
    Finding,
    Schedule,
    Shares,
    StateOf,
    build_schedule,
    by_state,
)
from mspm_uq.model.component_keys import Damage, History, Inspection, Model, Shocks, Transition
from mspm_uq.model.costs import Tariff
from mspm_uq.model.damage import THRESHOLD, DamageProcess, build_damage
from mspm_uq.model.history import Seen, build_sightings, with_listed_inspections
from mspm_uq.model.inner import InnerFactors
from mspm_uq.model.scope import CLOCK_NAMES, Scope
from mspm_uq.model.timing import Timing, check_range, parse_timing, refuse_keys

EXTREME_SHOCK = "extreme_shock"
_NET_KEYS = {
    "inputs",
    "outputs",
    "inhibitors",
    "guard",
    "immediate",
    "weight",
    "priority",
    "clock",
    "servers",
}


@dataclass(frozen=True)
class Move:
    name: str
    source: int
    to: Shares
    timing: Timing
    effect: Effect = field(default_factory=Effect)

    @property
    def target(self) -> int:
        """The state that a move leads to, if it does not branch."""
        return min(self.to.states)


@dataclass(frozen=True)
class ShockProcess:
    arrival: Timing
    extreme: Expression
    restarts: bool
    exposed: frozenset[int]
    target: int


@dataclass(frozen=True)
class StateModel:
    states: tuple[str, ...]
    failed: frozenset[int]
    start: Shares
    moves: tuple[Move, ...]
    shocks: ShockProcess | None
    measures: dict[str, tuple[Expression, ...]] = field(default_factory=dict)
    """Each measure's value in each state."""
    inspections: tuple[Schedule, ...] = ()
    seen: tuple[Seen, ...] = ()
    horizon: float = 1.0
    inspection_times: tuple[float, ...] = ()
    """The inspections around which results are wanted."""
    tariff: Tariff | None = None
    origins: tuple[int, ...] = ()
    """If some states are copies, the state that each one stands for."""
    modes: tuple[dict[str, Expression], ...] = ()
    """With modes, a state has a copy for each of their combinations. These are, by state, the values
    of the modes' names. Results are given for the original states, which come first.
    """
    folds_modes: bool = True
    """Whether results are summed over each state's copies. If not, they are given for each copy."""
    damage: DamageProcess | None = None
    by_unit: InnerFactors | None = None
    carried: frozenset[str] = frozenset()
    """What a row must hold besides the names in expressions, for a solver that draws values itself."""

    @classmethod
    def idle(cls) -> StateModel:
        """The least model, for compiling kernels."""
        return cls(("only",), frozenset(), Shares("", {0: constant(1)}), (), None)

    @property
    def initial(self) -> int:
        """The state at time 0, if the start is not spread over several."""
        return min(self.start.states)

    @cached_property
    def timings(self) -> list[Timing]:
        return [move.timing for move in self.moves] + ([self.shocks.arrival] if self.shocks else [])

    @cached_property
    def finds(self) -> list[tuple[int, Finding]]:
        """The finds of all the inspections, each with the state in which it is made."""
        return [find for schedule in self.inspections for find in schedule.finds.items()]

    @cached_property
    def dynamic_names(self) -> frozenset[str]:
        """Every name that bears on how a history goes."""
        parts: list[Any] = [self.start, *self.timings, *(move.to for move in self.moves), *self.inspections]
        parts += [move.effect for move in self.moves]
        if self.damage:
            parts.append(self.damage)
        return frozenset().union(
            *(part.names for part in parts), self.shocks.extreme.names if self.shocks else ()
        )

    @cached_property
    def names(self) -> frozenset[str]:
        """Every name that the model's expressions use."""
        measured = (value.names for measure in self.measures.values() for value in measure)
        return self.dynamic_names.union(*measured, self.tariff.names if self.tariff else ())

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The parameters and factors that a solver needs in each row."""
        changing = CLOCK_NAMES.union(STATE_NAMES, ["damage"] if self.damage else [], *self.modes[:1])
        return tuple(sorted((self.names | self.carried) - changing))

    @cached_property
    def exits(self) -> list[tuple[str, int, Shares, Effect]]:
        """The name, source, targets and effect of every transition, find and threshold."""
        found = [(move.name, move.source, move.to, move.effect) for move in self.moves]
        found += [(find.name, state, find.to, find.effect) for state, find in self.finds]
        if self.damage:
            for state, growth in self.damage.growth.items():
                if growth.to:
                    found.append((THRESHOLD, state, growth.to, Effect(renews=self.damage.renews)))
        return found

    @property
    def reported_states(self) -> tuple[str, ...]:
        return self.states[: max(self.origins) + 1] if self.modes and self.folds_modes else self.states

    @cached_property
    def causes(self) -> tuple[str, ...]:
        """The competing causes of failure: whatever leads into a failed state."""
        names = dict.fromkeys(
            name
            for name, source, to, _ in self.exits
            if source not in self.failed and self.failed & to.states.keys()
        )
        return (*names, EXTREME_SHOCK) if self.shocks and self.shocks.target in self.failed else tuple(names)

    @cached_property
    def events(self) -> tuple[str, ...]:
        """What is counted."""
        return tuple(dict.fromkeys(name for name, *_ in self.exits))

    @property
    def can_fail(self) -> bool:
        return bool(self.failed)

    @cached_property
    def is_failed(self) -> Array:
        """For each state, whether it is failed."""
        return np.array([state in self.failed for state in range(len(self.states))])

    @cached_property
    def absorbing(self) -> frozenset[int]:
        """The failed states in which nothing more happens. In the others, a mode may still switch."""
        return self.failed - {move.source for move in self.moves}

    @property
    def reported_failed(self) -> list[int]:
        """The failed ones among `reported_states`."""
        return sorted(state for state in self.failed if state < len(self.reported_states))

    def until_failure(self) -> StateModel:
        """The model without its moves between failed states, for results on which nothing after a failure
        bears.
        """
        return replace(self, moves=tuple(move for move in self.moves if move.source not in self.failed))

    def given_listed_inspections(self) -> StateModel:
        """With the schedules of the component that was seen. Like units, in records, keep the stated ones."""
        inspections, seen = with_listed_inspections(self.inspections, self.seen)
        return replace(self, inspections=inspections, seen=seen)

    @property
    def start_reading(self) -> float | None:
        """The damage at time 0, if an exact reading gives it."""
        return next((seen.damage for seen in self.seen if seen.gives_start), None)

    @cached_property
    def by_unit_given_start(self) -> InnerFactors | None:
        """`by_unit`, given an exact reading at time 0. None if there is no such reading of those factors."""
        damage = self.damage
        reading = self.start_reading
        if not (self.by_unit and damage) or reading is None or damage.starts_at_random:
            return None
        if damage.initial.names.isdisjoint(self.by_unit.names):
            return None
        return self.by_unit.given(damage.initial, constant(reading))

    @property
    def is_seen_with_density(self) -> bool:
        """Whether the sightings give simulated histories other weights than 0 and 1."""
        return any(seen.damage is not None or seen.since or seen.inspected for seen in self.seen)

    @property
    def has_anchor(self) -> bool:
        """Whether any schedule counts from an entry."""
        return any(schedule.anchor for schedule in self.inspections)

    @property
    def shocks_restart(self) -> bool:
        """Whether a cumulative shock restarts the state's clock."""
        return bool(self.shocks and self.shocks.restarts)

    @cached_property
    def flaw_names(self) -> list[str]:
        """The inputs that are drawn anew with each flaw."""
        flaw = self.damage and self.damage.flaw
        return [name for name in self.inputs if flaw and name in flaw.names]

    def by_name(self, rows: Array) -> dict[str, Any]:
        """The inputs' values, in one row or in several."""
        return dict(zip(self.inputs, rows.T, strict=True))

    def past_horizon(self, row: Array) -> StateModel:
        """The model for following one row past the horizon. Of inspections at listed ages, only those before
        the horizon stay.
        """
        inspections = []
        for schedule in self.inspections:
            if not (schedule.every or schedule.anchor):
                times = schedule.until(self.by_name(row), self.horizon)
                schedule = replace(schedule, times=tuple(map(constant, times)))
            inspections.append(schedule)
        return replace(self, inspections=tuple(inspections), inspection_times=())

    def on_entry(self, state: int) -> dict[str, Any]:
        """The values of `level` and `shocks`."""
        return {"level": self.level(state).evaluate({}), "shocks": 0.0}

    def level(self, state: int) -> Expression:
        return constant(
            max(self.origins) - self.origins[state] if self.origins else len(self.states) - 1 - state
        )

    def shocks_in(self, state: int) -> ShockProcess:
        """The shock process under the modes of this state."""
        shocks = self.shocks
        assert shocks
        if not self.modes:
            return shocks
        known = self.modes[state]
        copies = [at for at, origin in enumerate(self.origins) if origin == shocks.target]
        target = next((at for at in copies if self.modes[at] == known), shocks.target)
        arrival = shocks.arrival.substitute(known)
        extreme = shocks.extreme.substitute(known)
        return replace(shocks, arrival=arrival, extreme=extreme, target=target)

    def remembers(self, state: int) -> bool:
        """Whether anything there reads the time, or the shocks, since the state was entered."""
        timings = [move.timing for move in self.moves if move.source == state]
        parts: list[Any] = [*timings, *(effect for _, source, _, effect in self.exits if source == state)]
        parts += [find.probability for source, find in self.finds if source == state]
        parts += [schedule.when[state] for schedule in self.inspections if schedule.when]
        if self.shocks and state in self.shocks.exposed:
            parts += [self.shocks.arrival, self.shocks.extreme]
        clocks = {"sojourn", "shocks"} if self.shocks else {"sojourn"}
        return any(timing.law for timing in timings) or any(part.names & clocks for part in parts)

    def measure_values(self, rows: Array) -> Array:
        """(measures, states) for one row; (rows, measures, states) for several."""
        scope = self.by_name(rows)
        values = np.zeros((*rows.shape[:-1], len(self.measures), len(self.states)))
        for index, measure in enumerate(self.measures.values()):
            for state, value in enumerate(measure):
                values[..., index, state] = value.evaluate(scope)
        return values

    def check(self, values: Mapping[str, Any], where: Where) -> None:
        for timing in self.timings:
            timing.check(values, where)
        if self.shocks:
            check_range(self.shocks.extreme, values, where, "shocks.extreme", high=1)
        if self.tariff:
            self.tariff.check(values, where)
        if self.damage:
            self.damage.check(values, where)
        for shares in (self.start, *(move.to for move in self.moves)):
            shares.check(values, where)
        for schedule in self.inspections:
            schedule.check(values, where, self.horizon)
        for name, measure in self.measures.items():
            for state, value in zip(self.states, measure, strict=True):
                valid = np.isfinite(np.atleast_1d(value.evaluate(values)))
                if not valid.all():
                    raise InvalidValues(
                        f"is not a finite number in state {state!r}{where(int(np.argmin(valid)))}; guard "
                        "against 0 / 0 with `if`",
                        f"model.measures.{name}",
                        valid=valid,
                    )

    @cached_property
    def links(self) -> Array:
        """(states, states): whether one transition, find or shock leads from the one to the other."""
        links = np.zeros((len(self.states), len(self.states)), bool)
        for _, source, to, _ in self.exits:
            links[source, list(to.states)] = True
        if self.shocks:
            for source in self.shocks.exposed:
                links[source, self.shocks_in(source).target] = True
        return links

    @cached_property
    def leads_to(self) -> Array:
        """(states, states): whether the one can follow the other, at once or in the end, or is it."""
        links = self.links | np.eye(len(self.states), dtype=bool)
        for middle in range(len(links)):
            links[links[:, middle]] |= links[middle]
        return links

    def unreachable(self) -> list[str]:
        reached = {self.states[at] for at in np.flatnonzero(self.leads_to[list(self.start.states)].any(0))}
        return [name for name in self.reported_states if name not in reached]


def build_state_model(
    model: Model,
    transitions: Mapping[str, Transition],
    shocks: Shocks | None,
    inspections: Mapping[str, Inspection],
    history: History | None,
    damage: Damage | None,
    scope: Scope,
    horizon: float,
) -> StateModel:
    index = {name: position for position, name in enumerate(model.states)}
    if len(index) < len(model.states):
        ((repeated, _),) = Counter(model.states).most_common(1)
        raise StudyError(f"{repeated!r} is listed twice; keep one", "model.states")

    def state(name: str | None, key: str) -> int:
        if name is None:
            raise StudyError("this key is missing; name a state", key)
        require_known(name, index, "state", key)
        return index[name]

    failed = frozenset(state(name, "model.failed") for name in model.failed)
    start = Shares.of(
        model.states[0] if model.initial is None else model.initial, "model.initial", state, scope
    )
    if start.states.keys() <= failed:
        raise StudyError(
            "the component would start out failed; set `initial` to a working state", "model.failed"
        )
    process = None
    acceleration = {}
    if shocks:
        process = _shock_process(shocks, model, state, failed, scope)
        speed_up = (scope.in_life | STATE_NAMES).parse(shocks.acceleration, "shocks.acceleration")
        acceleration = {"shocks.acceleration": speed_up}

    moves = []
    for name, transition in transitions.items():
        key = f"transitions.{name}"
        refuse_keys(transition, _NET_KEYS, "this key belongs to Petri nets, and the study has [model]", key)
        source = state(transition.from_, f"{key}.from")
        to = Shares.of(transition.to, f"{key}.to", state, scope)
        if source in failed:
            raise StudyError(
                f"nothing may leave the failed state {transition.from_!r}; remove this transition, "
                "or take the state out of model.failed",
                f"{key}.from",
            )
        if shocks and name == EXTREME_SHOCK:
            raise StudyError("this name stands for failure by an extreme shock; choose another", key)
        timing = parse_timing(key, transition, scope | STATE_NAMES, {} if transition.repair else acceleration)
        if damage and damage.threshold is not None and name == THRESHOLD:
            raise StudyError("this name stands for reaching the threshold; choose another", key)
        moves.append(Move(name, source, to, timing, Effect.of(transition, key, scope)))
    if shocks and shocks.damage is not None and not damage:
        raise StudyError("the study has no [damage]; add that table, or remove this", "shocks.damage")
    working = frozenset(index.values()) - failed
    schedules = tuple(
        build_schedule(name, inspection, model.states, state, failed, scope)
        for name, inspection in inspections.items()
    )
    measures = {name: _measure(name, text, model, scope) for name, text in model.measures.items()}
    seen = build_sightings(history, schedules, state, working, scope, horizon)
    jump = shocks.damage if shocks else None
    built = StateModel(
        states=tuple(model.states),
        failed=failed,
        start=start,
        moves=tuple(moves),
        shocks=process,
        measures=measures,
        inspections=schedules,
        seen=seen,
        damage=build_damage(damage, jump, state, working, failed, scope) if damage else None,
        horizon=horizon,
    )
    for name, count in Counter(name for name, *_ in built.exits if name != THRESHOLD).most_common(1):
        if count > 1:
            raise StudyError(
                "this name stands for what an inspection finds; choose another", f"transitions.{name}"
            )
    return built


def _shock_process(
    shocks: Shocks, model: Model, state: StateOf, failed: frozenset[int], scope: Scope
) -> ShockProcess:
    rate, extreme = (
        (scope.in_life | STATE_NAMES).parse(getattr(shocks, name), f"shocks.{name}")
        for name in ("rate", "extreme")
    )
    exposed = frozenset(range(len(model.states))) - failed
    if shocks.states is not None:
        exposed = frozenset(state(name, "shocks.states") for name in shocks.states)
    if exposed & failed:
        raise StudyError(
            f"nothing leaves the failed state {model.states[min(exposed & failed)]!r}; remove it",
            "shocks.states",
        )
    if shocks.to is None and len(failed) != 1 and extreme.terms != (0.0,):
        raise StudyError(
            f"there are {len(failed)} failed states; name the state that an extreme shock leads to",
            "shocks.to",
        )
    usual = state(model.initial, "model.initial") if isinstance(model.initial, str) else 0
    target = min(failed, default=usual) if shocks.to is None else state(shocks.to, "shocks.to")
    arrival = Timing("shocks", None, {"shocks.rate": rate})
    return ShockProcess(arrival, extreme, shocks.clock == "restart", exposed, target)


def _measure(name: str, text: float | str, model: Model, scope: Scope) -> tuple[Expression, ...]:
    key = f"model.measures.{name}"
    if name in model.states:
        raise StudyError("a state has this name; choose another", key)
    return by_state(text, model.states, scope | (scope.clocks - CLOCK_NAMES - {"damage"}), key)
