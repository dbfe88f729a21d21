"""A state model laid out for the kernels: each state's exits, as consecutive formulas."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mspm_uq.model.calendar import Shares
from mspm_uq.model.expression import Array, constant
from mspm_uq.model.states import EXTREME_SHOCK, StateModel
from mspm_uq.model.timing import Timing
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.expressions.translation import Compiler, Program
from mspm_uq.solvers.hazards.paces import add_pace
from mspm_uq.solvers.lowering.exits import EXTREME, FIND, MOVE, Exit, list_exits
from mspm_uq.solvers.lowering.faults import describe_probability, describe_timing, situation_in

STATE = np.dtype(
    [
        # Formulas `first` to `last` are the exits. If the state is exposed, the final one of them
        # is the arrival of a shock, and formula `last` is the probability that the shock is extreme.
        ("first", "i8"),
        ("last", "i8"),
        ("first_find", "i8"),  # formulas too: the chances that inspections find it
        ("last_find", "i8"),
        ("exposed", "?"),
        ("failed", "?"),
        ("counts_shocks", "?"),  # something here depends on the shock count
    ],
    align=True,
)
BRANCH = np.dtype([("target", "i4"), ("share", "i4"), ("fails", "?")], align=True)
"""`share` is a register."""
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
    inspections: Array
    """For each formula, the inspection whose find it is."""
    paces: Array
    """For each formula, that of its pace, or STEADY."""
    first_branch: Array
    """Where each formula's branches begin; then those of the start, and where those end."""
    branches: Array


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
        timing = self.timings[formula]
        if timing and self.structure.inspections[formula] >= 0:
            return describe_probability(*next(iter(timing.multipliers.items())), values, situation)
        if timing:
            return describe_timing(timing, values, situation)
        assert model.shocks
        return describe_probability("shocks.extreme", model.shocks.extreme, values, situation)


def _split(exit: Exit) -> list[Exit]:
    """Each branch as a competing risk of its own, with its share of the hazard."""
    if exit.to.single:
        return [exit]
    if exit.timing.law and exit.timing.law.distribution.family == "fixed":
        raise Unsupported(f"{exit.timing.key} has a fixed delay, and branches")
    return [
        replace(
            exit,
            timing=replace(exit.timing, multipliers=exit.timing.multipliers | {exit.to.key: share}),
            to=Shares(exit.to.key, {target: constant(1)}),
        )
        for target, share in exit.to.states.items()
    ]


def compile_states(model: StateModel, *, simulated: bool = False) -> StateProgram:
    """Only a simulator gets the finds, and branches as they are."""
    compiler, states = Compiler(model.inputs), np.zeros(len(model.states), STATE)
    every, exits = list_exits(model), list[Exit]()
    timings: list[Timing | None] = []
    for state in range(len(model.states)):
        here = [exit for exit in every if exit.state == state and exit.kind == MOVE]
        finds = [exit for exit in every if exit.state == state and exit.kind == FIND and simulated]
        here = here if simulated else [branch for exit in here for branch in _split(exit)]
        first, last, counts = len(exits), len(exits) + len(here), False
        timings += [exit.timing for exit in here]
        if exposed := bool(model.shocks and state in model.shocks.exposed):
            assert model.shocks
            to = Shares("shocks.to", {model.shocks.target: constant(1)})
            chance = Timing("shocks.extreme", None, {"shocks.extreme": model.shocks.extreme})
            here += [Exit(EXTREME_SHOCK, EXTREME, state, part, to) for part in (model.shocks.arrival, chance)]
            timings += [model.shocks.arrival, None]
            last, counts = last + 1, any("shocks" in exit.timing.names for exit in here)
        exits += here + finds
        timings += [exit.timing for exit in finds]
        states[state] = (
            first,
            last,
            len(exits) - len(finds),
            len(exits),
            exposed,
            state in model.failed,
            counts,
        )
    for exit in exits:
        compiler.formula(
            exit.timing.multipliers.values(), exit.timing.law, {"level": model.level(exit.state)}
        )
    paces = [add_pace(compiler, e.timing.pace, ["shocks"], {"level": model.level(e.state)}) for e in exits]
    shares = [*(exit.to.states for exit in exits), model.start.states]
    branches = [
        (target, compiler.register(share), target in model.failed)
        for to in shares
        for target, share in to.items()
    ]
    cause, event = (
        {name: index for index, name in enumerate(names)} for names in (model.causes, model.events)
    )
    links = [
        (min(exit.to.states), cause.get(exit.name, NO_CAUSE), event.get(exit.name, -1), exit.inspection, pace)
        for exit, pace in zip(exits, paces, strict=True)
    ]
    targets, causes, events, inspections, pace_formulas = np.array(links, np.int64).reshape(-1, 5).T.copy()
    program = compiler.finish()
    structure = Structure(
        program.code,
        program.formulas,
        states,
        targets,
        causes,
        events,
        inspections,
        pace_formulas,
        np.cumsum([0, *map(len, shares)]),
        np.array(branches, BRANCH),
    )
    return StateProgram(model, program, structure, timings)
