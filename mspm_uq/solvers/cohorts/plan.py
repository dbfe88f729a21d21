"""A state model laid out for the cohort kernels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array, Expression, combined, constant, named
from mspm_uq.laws.distributions import Law
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.cohorts.factoring import factor, require_straight_features
from mspm_uq.solvers.expressions.translation import Compiler, Program
from mspm_uq.solvers.lowering.exits import CUMULATIVE, FIND, Exit, counts_shocks, exit_ranges, list_exits

NONE = -1
LEAVES, RESTARTS, STACKS, IDLES, CARRIES = range(5)
"""What an exit does. The last four are cumulative shocks: the clock restarts or goes on, with the count
unused or used.
"""
SPAN = "the span"
"""The name of one more input: the longest time of interest."""
_SLICES = (0.031, 0.37, 0.97)
"""Of the span: where one clock is held, to see a formula of both along the other."""
_MOST_STATES = 300
_PIECES_PER_POINT = 2
"""Of a curve: with the summaries, and with some that are split."""
EXIT = np.dtype(
    [
        ("effect", "i8"),
        ("state", "i8"),
        ("inspection", "i8"),  # for a find, else NONE
        # Formulas. From `profile` on, `profiles` of them shape its table; 0 if nothing reads its clock.
        *[(name, "i8") for name in ("scale", "speed", "rest", "profile", "profiles")],
        *[(name, "i8") for name in ("by_age", "pace")],  # tables over age, or NONE
        *[(name, "i8") for name in ("first_branch", "last_branch")],
        ("variable", "i8"),  # its table depends on the shock count
        ("fixed", "i8"),  # it is a fixed delay
    ]
)
STATE = np.dtype(
    [
        *[(name, "i8") for name in ("first", "last", "last_find")],  # its hazards, and then its finds
        *[(name, "i8") for name in ("stacks", "carries", "clocked")],
    ]
)
BRANCH = np.dtype([("target", "i8"), ("share", "i8")])
AGE_TABLE = np.dtype([(name, "i8") for name in ("profile", "profiles", "exit", "is_pace")])


class Structure(NamedTuple):
    code: Array
    formulas: Array
    states: Array
    exits: Array
    branches: Array
    age_tables: Array
    hoisted: int


@dataclass(frozen=True)
class Plan:
    model: StateModel
    exits: list[Exit]
    program: Program
    structure: Structure
    room_for_records: int
    """The pieces that its tables over age are likely to take."""

    @property
    def widest(self) -> int:
        states = self.structure.states
        return max(int((states["last"] - states["first"]).max()), 1)

    @property
    def has_levels(self) -> bool:
        states = self.structure.states
        return bool((states["stacks"] | states["carries"]).any())


def plan(model: StateModel) -> Plan:
    if len(model.states) > _MOST_STATES:
        raise Unsupported(f"with calendar time, it has more than the limit of {_MOST_STATES} states")
    return _Builder(model).finish()


class _Builder:
    def __init__(self, model: StateModel) -> None:
        self.model = model
        self.exits = list_exits(model)
        self.compiler = Compiler((*model.inputs, SPAN))
        self.records = np.zeros(len(self.exits), EXIT)
        self.states = np.zeros(len(model.states), STATE)
        self.branches: list[tuple[int, int]] = []
        self.age_tables: dict[Any, tuple[int, int, int, bool]] = {}
        self.room_for_records = 0
        restarts = model.shocks_restart
        self.states["first"], self.states["last"], self.states["last_find"] = exit_ranges(model, self.exits)
        for state, record in enumerate(self.states):
            record["stacks" if restarts else "carries"] = counts_shocks(self.exits, state)
        for index, (exit, record) in enumerate(zip(self.exits, self.records, strict=True)):
            here = self.states[exit.state]
            record["state"], record["inspection"], record["first_branch"] = (
                exit.state,
                exit.inspection,
                len(self.branches),
            )
            self.branches += [
                (target, self.compiler.register(share)) for target, share in exit.to.states.items()
            ]
            record["last_branch"] = len(self.branches)
            if exit.kind == CUMULATIVE:
                record["effect"] = (
                    STACKS
                    if here["stacks"]
                    else CARRIES
                    if here["carries"]
                    else RESTARTS
                    if restarts
                    else IDLES
                )
            (self._add_find if exit.kind == FIND else self._add_hazard)(index, bool(here["carries"]))
            here["clocked"] |= record["profiles"] > 0

    def _add_hazard(self, index: int, coupled: bool) -> None:
        exit = self.exits[index]
        record = self.records[index]
        law = exit.timing.law
        level = self.model.level(exit.state)
        parts = factor(exit.timing, level, coupled)
        record["scale"], record["speed"] = (
            self.compiler.formula(parts.scale),
            self.compiler.formula(parts.speed),
        )
        record["rest"] = self.compiler.formula(parts.rest) if parts.rest else NONE
        record["by_age"] = self._age_table(index, parts.by_age, parts.rest, False)
        record["pace"] = self._age_table(index, parts.pace, [], True)
        record["fixed"] = exit.timing.is_fixed_delay
        watched = [factor for factor in parts.rest if "sojourn" in factor.names]
        if law or parts.by_clock or watched:
            self._add_profile(record, parts.by_clock, law, watched, level, coupled)
            record["variable"] |= any("shocks" in factor.names for factor in parts.speed)

    def _add_find(self, index: int, coupled: bool) -> None:
        """Its chance is evaluated whole. Its table only shows where times of entry must be told apart."""
        exit = self.exits[index]
        record = self.records[index]
        level = self.model.level(self.exits[index].state)
        ((key, chance),) = exit.timing.multipliers.items()
        record["scale"] = record["speed"] = self.compiler.formula([])
        record["rest"], record["by_age"], record["pace"] = (
            self.compiler.formula([chance], None, {"level": level}),
            NONE,
            NONE,
        )
        if "sojourn" in chance.names:
            require_straight_features(chance, key, coupled)
            alone = "age" not in chance.names and not (coupled and "shocks" in chance.names)
            self._add_profile(record, [chance] * alone, None, [chance] if not alone else [], level, coupled)

    def _add_profile(
        self,
        record: Any,
        parts: list[Expression],
        law: Law | None,
        watched: list[Expression],
        level: Expression,
        coupled: bool,
    ) -> None:
        record["profile"] = self.compiler.formula(parts, law, {"level": level})
        for count, along in enumerate(_SLICES if watched else ()):
            held = {"level": level, "age": _in_span(along)} | (
                {"shocks": constant(1 + 3 * count)} if coupled else {}
            )
            self.compiler.formula(watched, None, held)
        record["profiles"] = 1 + len(_SLICES) * bool(watched)
        record["variable"] = not coupled and any(
            "shocks" in formula.names for formula in (*parts, *watched, law) if formula
        )

    def _age_table(self, exit: int, parts: list[Expression], rest: list[Expression], is_pace: bool) -> int:
        watched = [factor for factor in rest if "age" in factor.names]
        if not parts and not watched:
            return NONE
        key = (tuple(part.terms for part in parts), tuple(formula.terms for formula in watched))
        if key not in self.age_tables:
            first = self.compiler.formula(parts, None, {"age": named("sojourn")})
            curves = {curve for part in parts for curve in part.curves}
            self.room_for_records += _PIECES_PER_POINT * sum(len(curve.x) for curve in curves)
            for count, along in enumerate(_SLICES if watched else ()):
                held = {
                    "age": named("sojourn"),
                    "sojourn": _in_span(along),
                    "shocks": constant(1 + 3 * count),
                }
                self.compiler.formula(watched, None, held)
            self.age_tables[key] = (first, 1 + len(_SLICES) * bool(watched), exit, False)
        if is_pace:
            self.age_tables[key] = (*self.age_tables[key][:2], exit, True)
        return list(self.age_tables).index(key)

    def finish(self) -> Plan:
        program = self.compiler.finish()
        branches = np.array(self.branches, BRANCH)
        tables = np.array(list(self.age_tables.values()), AGE_TABLE)
        structure = Structure(
            program.code, program.formulas, self.states, self.records, branches, tables, program.hoisted
        )
        return Plan(self.model, self.exits, program, structure, self.room_for_records)


def _in_span(along: float) -> Expression:
    return combined("*", constant(along), named(SPAN))
