"""A state model with its names turned into indices and its text into expressions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mspm_uq.errors import StudyError, require_known
from mspm_uq.model.component_keys import Model, Shocks, Transition
from mspm_uq.model.distributions import Where
from mspm_uq.model.expression import Expression, constant
from mspm_uq.model.timing import CLOCK_NAMES, Timing, check_range, parse_known, parse_timing, refuse_keys

STATE_NAMES = frozenset({"shocks", "level"})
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
    target: int
    timing: Timing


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
    initial: int
    moves: tuple[Move, ...]
    shocks: ShockProcess | None

    @cached_property
    def timings(self) -> list[Timing]:
        return [move.timing for move in self.moves] + ([self.shocks.arrival] if self.shocks else [])

    @cached_property
    def names(self) -> frozenset[str]:
        """Every name that the model's expressions use."""
        own = self.shocks.extreme.names if self.shocks else frozenset()
        return own.union(*(timing.names for timing in self.timings))

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The parameters and factors that a solver needs in each row."""
        return tuple(sorted(self.names - CLOCK_NAMES - STATE_NAMES))

    @cached_property
    def causes(self) -> tuple[str, ...]:
        """The ways into a failed state."""
        names = [move.name for move in self.moves if move.target in self.failed]
        return (*names, EXTREME_SHOCK) if self.shocks and self.shocks.target in self.failed else tuple(names)

    @property
    def can_fail(self) -> bool:
        return bool(self.failed)

    def level(self, state: int) -> Expression:
        return constant(len(self.states) - 1 - state)

    def check(self, values: Mapping[str, Any], where: Where) -> None:
        for timing in self.timings:
            timing.check(values, where)
        if self.shocks:
            check_range(self.shocks.extreme, values, where, "shocks.extreme", high=1)

    def unreachable(self) -> list[str]:
        links = [(move.source, move.target) for move in self.moves]
        if self.shocks:
            links += [(state, self.shocks.target) for state in self.shocks.exposed]
        reached = {self.initial}
        while new := {target for source, target in links if source in reached} - reached:
            reached |= new
        return [name for state, name in enumerate(self.states) if state not in reached]


def build_state_model(
    model: Model, transitions: Mapping[str, Transition], shocks: Shocks | None, parameters: Set[str]
) -> StateModel:
    index = {name: position for position, name in enumerate(model.states)}
    if len(index) < len(model.states):
        raise StudyError(
            f"{Counter(model.states).most_common(1)[0][0]!r} is listed twice; keep one", "model.states"
        )

    def state(name: str | None, key: str) -> int:
        if name is None:
            raise StudyError("this key is missing; name a state", key)
        require_known(name, index, "state", key)
        return index[name]

    failed = frozenset(state(name, "model.failed") for name in model.failed)
    initial = state(model.initial or model.states[0], "model.initial")
    if initial in failed:
        raise StudyError(
            "the component would start out failed; set `initial` to a working state", "model.failed"
        )
    known = parameters | STATE_NAMES
    process, acceleration = None, {}
    if shocks:
        rate, extreme, speed_up = (
            parse_known(getattr(shocks, name), known | CLOCK_NAMES, f"shocks.{name}")
            for name in ("rate", "extreme", "acceleration")
        )
        acceleration = {"shocks.acceleration": speed_up}
        exposed = frozenset(index.values()) - failed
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
        target = min(failed, default=initial) if shocks.to is None else state(shocks.to, "shocks.to")
        arrival = Timing("shocks", None, {"shocks.rate": rate})
        process = ShockProcess(arrival, extreme, shocks.clock == "restart", exposed, target)

    moves = []
    for name, transition in transitions.items():
        key = f"transitions.{name}"
        refuse_keys(transition, _NET_KEYS, "this key belongs to Petri nets, and the study has [model]", key)
        source, target = state(transition.from_, f"{key}.from"), state(transition.to, f"{key}.to")
        if source in failed:
            raise StudyError(
                f"nothing may leave the failed state {transition.from_!r}; remove this transition, "
                "or take the state out of model.failed",
                f"{key}.from",
            )
        if shocks and name == EXTREME_SHOCK:
            raise StudyError("this name stands for failure by an extreme shock; choose another", key)
        timing = parse_timing(key, transition, known, {} if transition.repair else acceleration)
        moves.append(Move(name, source, target, timing))
    return StateModel(tuple(model.states), failed, initial, tuple(moves), process)
