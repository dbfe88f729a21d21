"""A state model laid out for the kernels: each state's exits, as consecutive formulas."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array, Expression, constant, named
from mspm_uq.expressions.separation import separated
from mspm_uq.model.calendar import Shares
from mspm_uq.model.damage import KEYS
from mspm_uq.model.states import EXTREME_SHOCK, StateModel
from mspm_uq.model.timing import Timing
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.expressions.translation import Compiler, Program
from mspm_uq.solvers.hazards.exposure import FEW_POINTS
from mspm_uq.solvers.hazards.paces import add_pace
from mspm_uq.solvers.lowering.exits import EXTREME, FIND, MOVE, PASSAGE, Exit, list_exits
from mspm_uq.solvers.lowering.faults import describe_part, describe_probability, describe_timing, situation_in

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
        ("watched", "?"),  # each step of the calendar must be looked at
        ("interposed", "?"),  # damage, or a schedule that counts from an entry, may bring an event of its own
    ],
    align=True,
)
BRANCH = np.dtype([("target", "i4"), ("share", "i4"), ("fails", "?")], align=True)
"""`share` is a register."""
NONE = -1
RENEW = -2
_EXTREME_KEY = "shocks.extreme"
_TABULATED = ("drift", "shape_rate")
_PACED = ("pace", "rest", "of_flaw")
GROWTH = np.dtype(
    [(name, "i8") for name in (*KEYS, "jump", "passage")]
    + [(f"{name}_{factor}", "i8") for name in _TABULATED for factor in _PACED]
)
"""Formulas, or NONE. A rate may also be given as a `pace` in age times the `rest`. All flaws share that
pace, unless it reads a plant's record and `of_flaw` is 1.
"""
EFFECT = np.dtype(
    [
        ("repair", "i4"),  # the formula of the damage after it, RENEW or NONE
        ("keeps_clocks", "?"),
        ("follows_damage", "?"),  # its hazard depends on the damage or the flaw
    ],
    align=True,
)
COUNTED = np.dtype(
    [(name, "i8") for name in ("inspection", "every", "first_time", "last_time", "is_mode")]
    + [("applies_after", "f8")]
)
"""A schedule that counts from an entry. `every` is a register or NONE; its times lie in `Plans.times`."""


class Plans(NamedTuple):
    """What the simulator needs of damage and of schedules that count from an entry."""

    growth: Array
    """By state."""
    initial: int
    threshold: int
    """Registers."""
    flaw_registers: Array
    counted: Array
    times: Array
    """Registers."""
    anchors: Array
    """(counted, states): whether the state is in the anchor."""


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
    effects: Array
    """For each formula."""
    conditions: Array
    """(states, inspections): the formula of `when`, or NONE."""


@dataclass(frozen=True)
class StateProgram:
    model: StateModel
    program: Program
    structure: Structure
    exits: list[Exit]
    """For each of the first formulas. A shock has two: its arrival, and the chance that it is extreme."""
    plans: Plans
    keyed: dict[int, tuple[str, Expression]]
    """The formulas that are no exits, each with its key."""

    @cached_property
    def widest(self) -> int:
        """The most exits of any one state."""
        states = self.structure.states
        return int((states["last"] - states["first"]).max())

    @property
    def has_paces(self) -> bool:
        growth = self.plans.growth
        paces = [self.structure.paces, *(growth[f"{name}_pace"] for name in _TABULATED)]
        return any((formulas != NONE).any() for formulas in paces)

    def describe_fault(
        self,
        formula: int,
        row: Array,
        sojourn: float,
        shocks: int,
        age: float | None,
        damage: tuple[int, float] | None = None,
    ) -> str:
        """`damage` is the state, and the damage there."""
        model = self.model
        state = damage[0] if damage else self.exits[formula].state
        values, situation = situation_in(model, state, row, sojourn, shocks, age)
        if damage and model.damage:
            values["damage"], situation = damage[1], f"{situation}, damage={damage[1]:.6g}"
        if formula in self.keyed:
            return describe_part(*self.keyed[formula], values, situation)
        exit = self.exits[formula]
        if exit.kind == FIND or exit.timing.key == _EXTREME_KEY:
            return describe_probability(*next(iter(exit.timing.multipliers.items())), values, situation)
        return describe_timing(exit.timing, values, situation)


def _split(exit: Exit) -> list[Exit]:
    """Each branch as a competing risk of its own, with its share of the hazard."""
    if exit.to.single:
        return [exit]
    if exit.timing.is_fixed_delay:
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
    compiler = Compiler(model.inputs)
    states = np.zeros(len(model.states), STATE)
    every = list_exits(model)
    exits = list[Exit]()
    for state in range(len(model.states)):
        here = [exit for exit in every if exit.state == state and exit.kind == MOVE]
        finds = [exit for exit in every if exit.state == state and exit.kind == FIND and simulated]
        here = here if simulated else [branch for exit in here for branch in _split(exit)]
        first = len(exits)
        last = len(exits) + len(here)
        counts = False
        if exposed := bool(model.shocks and state in model.shocks.exposed):
            shocks = model.shocks_in(state)
            to = Shares("shocks.to", {shocks.target: constant(1)})
            chance = Timing(_EXTREME_KEY, None, {_EXTREME_KEY: shocks.extreme})
            here += [Exit(EXTREME_SHOCK, EXTREME, state, part, to) for part in (shocks.arrival, chance)]
            last = last + 1
            counts = any("shocks" in exit.timing.names for exit in here)
        passage = [exit for exit in every if exit.state == state and exit.kind == PASSAGE]
        exits += here + finds + passage
        working = state not in model.failed
        first_find = first + len(here)
        interposed = state not in model.absorbing and bool(model.damage or model.has_anchor)
        watched = finds or interposed or (working and any(schedule.when for schedule in model.inspections))
        ranges = first, last, first_find, first_find + len(finds)
        states[state] = (*ranges, exposed, not working, counts, bool(watched), interposed)
    for exit in exits:
        compiler.formula(
            exit.timing.multipliers.values(), exit.timing.law, {"level": model.level(exit.state)}
        )
    paces = [add_pace(compiler, e.timing.pace, ["shocks"], {"level": model.level(e.state)}) for e in exits]
    shares = [*(exit.to.states for exit in exits), model.start.states]
    from_working = [*(exit.state not in model.failed for exit in exits), True]
    branches = [
        (target, compiler.register(share), worked and target in model.failed)
        for to, worked in zip(shares, from_working, strict=True)
        for target, share in to.items()
    ]
    cause, event = (
        {name: index for index, name in enumerate(names)} for names in (model.causes, model.events)
    )
    links = [
        (min(exit.to.states), cause.get(exit.name, NONE), event.get(exit.name, -1), exit.inspection, pace)
        for exit, pace in zip(exits, paces, strict=True)
    ]
    targets, causes, events, inspections, pace_formulas = np.array(links, np.int64).reshape(-1, 5).T.copy()
    extras = _Extras(model, compiler)
    effects = np.array([extras.effect(exit) for exit in exits], EFFECT)
    plans = extras.plans(exits)
    conditions = extras.conditions()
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
        effects,
        conditions,
    )
    return StateProgram(model, program, structure, exits, plans, extras.keyed)


class _Extras:
    """Adds the formulas that are no exits."""

    def __init__(self, model: StateModel, compiler: Compiler) -> None:
        self._model = model
        self._compiler = compiler
        self.keyed: dict[int, tuple[str, Expression]] = {}

    def _formula(self, key: str, part: Expression | None, state: int) -> int:
        if part is None:
            return NONE
        self.keyed[index := self._compiler.formula([part], None, {"level": self._model.level(state)})] = (
            key,
            part,
        )
        return index

    def _paced(self, rate: Expression) -> tuple[int, int, bool]:
        """The formulas of its pace and of the rest; and whether each flaw has a pace of its own."""
        flaw = frozenset(self._model.flaw_names)
        parts = separated(rate, flaw)
        if not (parts and parts.by_age):
            return NONE, NONE, False
        of_flaw = sorted(parts.by_age.names & flaw)
        if of_flaw and parts.by_age.points_passed("age", {}, 0, self._model.horizon) <= FEW_POINTS:
            return NONE, NONE, False
        rest = [parts.speed, parts.by_damage] if parts.by_damage else [parts.speed]
        return (
            add_pace(self._compiler, parts.by_age, of_flaw, {}),
            self._compiler.formula(rest),
            bool(of_flaw),
        )

    def effect(self, exit: Exit) -> tuple[int, bool, bool]:
        effect = exit.effect
        damage = self._model.damage
        repair = RENEW if effect.renews else self._formula(f"{effect.key}.damage", effect.damage, exit.state)
        return repair, effect.keeps_clocks, bool(damage and exit.timing.names & damage.changing)

    def conditions(self) -> Array:
        found = np.full((len(self._model.states), len(self._model.inspections)), NONE, np.int64)
        for index, schedule in enumerate(self._model.inspections):
            for state, condition in enumerate(schedule.when):
                found[state, index] = self._formula(f"inspections.{schedule.name}.when", condition, state)
        return found

    def plans(self, exits: list[Exit]) -> Plans:
        model = self._model
        register = self._compiler.register
        damage = self._model.damage
        count = len(model.states)
        growth = np.full(count, NONE, GROWTH)
        for state, given in damage.growth.items() if damage else ():
            for name, part in given.parts.items():
                growth[name][state] = self._formula(KEYS[name], part, state)
                if name in _TABULATED:
                    for field, value in zip(_PACED, self._paced(part), strict=True):
                        growth[f"{name}_{field}"][state] = value
            growth["jump"][state] = self._compiler.formula([], given.jump) if given.jump else NONE
        for index, exit in enumerate(exits):
            if exit.kind == PASSAGE:
                growth["passage"][exit.state] = index
        counted = []
        times = list[int]()
        anchors = []
        for index, schedule in enumerate(model.inspections):
            if anchor := schedule.anchor:
                every = register(schedule.every) if schedule.every else NONE
                span = len(times), len(times) + len(schedule.times)
                counted.append((index, every, *span, anchor.is_mode, schedule.applies_after))
                times += map(register, schedule.times)
                anchors.append([state in anchor.states for state in range(count)])
        return Plans(
            growth,
            register(damage.initial if damage else constant(0)),
            register(damage.threshold if damage and damage.threshold else constant(math.inf)),
            np.array([register(named(name)) for name in model.flaw_names], np.int64),
            np.array(counted, COUNTED),
            np.array(times, np.int64),
            np.array(anchors, bool).reshape(-1, count),
        )
