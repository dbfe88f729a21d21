"""A state model laid out for the kernels: each state's exits, as consecutive formulas."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.model.states import EXTREME_SHOCK, StateModel
from mspm_uq.model.timing import Timing
from mspm_uq.solvers.expressions.translation import Compiler, Program
from mspm_uq.solvers.lowering.exits import MOVE, list_exits
from mspm_uq.solvers.lowering.faults import describe_probability, describe_timing, situation_in

STATE = np.dtype(
    [
        # Formulas `first` to `last` are the exits. If the state is exposed, the final one of them
        # is the arrival of a shock, and formula `last` is the probability that the shock is extreme.
        ("first", "i8"),
        ("last", "i8"),
        ("exposed", "?"),
        ("failed", "?"),
        ("counts_shocks", "?"),  # something here depends on the shock count
    ],
    align=True,
)
NO_CAUSE = -1


class Structure(NamedTuple):
    """What the kernels see."""

    code: Array
    formulas: Array
    states: Array
    targets: Array
    """For each formula, the state that it leads to. A shock's is where an extreme one leads."""
    causes: Array
    """For each formula, its index in `model.causes`."""
    events: Array
    """For each formula, its index in `model.events`; -1 for a shock."""


@dataclass(frozen=True)
class StateProgram:
    model: StateModel
    program: Program
    structure: Structure
    timings: list[Timing | None]
    """For each formula; None for the probability of an extreme shock."""

    @cached_property
    def widest(self) -> int:
        """The most exits of any one state."""
        states = self.structure.states
        return int((states["last"] - states["first"]).max())

    def key(self, formula: int) -> str:
        timing = self.timings[formula]
        return timing.key if timing else "shocks.extreme"

    def describe_fault(self, formula: int, row: Array, sojourn: float, shocks: int, age: float | None) -> str:
        model = self.model
        state = int(np.searchsorted(self.structure.states["first"], formula, side="right")) - 1
        values, situation = situation_in(model, state, row, sojourn, shocks, age)
        if timing := self.timings[formula]:
            return describe_timing(timing, values, situation)
        assert model.shocks
        return describe_probability("shocks.extreme", model.shocks.extreme, values, situation)


def compile_states(model: StateModel) -> StateProgram:
    compiler = Compiler(model.inputs)
    states = np.zeros(len(model.states), STATE)
    cause = {name: index for index, name in enumerate(model.causes)}
    transitions = [exit for exit in list_exits(model) if exit.kind == MOVE]
    timings: list[Timing | None] = []
    links: list[tuple[int, int, int]] = []
    event = {name: index for index, name in enumerate(model.events)}
    for state in range(len(model.states)):
        exits = [(exit.timing, min(exit.to.states), exit.name) for exit in transitions if exit.state == state]
        shocks = model.shocks if model.shocks and state in model.shocks.exposed else None
        if shocks:
            exits.append((shocks.arrival, shocks.target, EXTREME_SHOCK))
        first, constants = len(timings), {"level": model.level(state)}
        for timing, target, name in exits:
            compiler.formula(timing.multipliers.values(), timing.law, constants)
            timings.append(timing)
            links.append((target, cause.get(name, NO_CAUSE), event.get(name, -1)))
        counts = bool(shocks and "shocks" in shocks.extreme.names.union(*(exit[0].names for exit in exits)))
        states[state] = (first, len(timings), bool(shocks), state in model.failed, counts)
        if shocks:
            compiler.formula([shocks.extreme], None, constants)
            timings.append(None)
            links.append(links[-1])
    targets, causes, events = np.array(links, np.int64).reshape(-1, 3).T.copy()
    program = compiler.finish()
    return StateProgram(
        model, program, Structure(program.code, program.formulas, states, targets, causes, events), timings
    )
