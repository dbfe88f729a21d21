"""Clocks that run at a pace: what they read, and when their hazard fires.

A pace that changes with `age` is tabulated, to about 1e-9 in its integral. If it also depends on the
marking or the shock count, it gets a table for each that is met.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array, Expression, combined, constant, named
from mspm_uq.solvers.compiling.jit import compiled, int64
from mspm_uq.solvers.compiling.views import part
from mspm_uq.solvers.expressions.bounds import run_bounds
from mspm_uq.solvers.expressions.formulas import NO_SHAPE, Formula, checked_scale, law_of, scale_of, shape_at
from mspm_uq.solvers.expressions.interpreter import AGE, SOJOURN
from mspm_uq.solvers.expressions.translation import Compiler
from mspm_uq.solvers.hazards import piecewise
from mspm_uq.solvers.hazards.exposure import age_at_exposure, exposure_at, rate_before, tabulate_over_age
from mspm_uq.solvers.hazards.piecewise import (
    COLUMNS,
    END,
    START,
    Demands,
    has_flag,
)
from mspm_uq.solvers.hazards.thinning import Firing, law_wait, thin
from mspm_uq.solvers.probability.laws import FIXED, NO_LAW, cumulative_hazard, time_at
from mspm_uq.solvers.probability.random import Generator, exponential, uniform

STEADY = -1
"""In place of a table, or of a pace's formula."""
FINE, INVALID, NO_ROOM, UNRESOLVED = range(4)
TABLE = np.dtype([("formula", "i8"), ("key", "f8"), ("start", "i8"), ("stop", "i8"), ("of_flaw", "i8")])
"""`of_flaw`: it serves one flaw alone."""
USE = np.dtype([("tables", "i8"), ("pieces", "i8"), ("outcome", "i8"), ("age", "f8")])
MOST_PIECES = 4_000_000


class Paces(NamedTuple):
    tables: Array
    pieces: Array
    fitting: Array
    use: Array
    """One USE: how much is taken, and what went wrong at which age."""


def allocate_paces(pieces: int) -> Paces:
    return Paces(
        np.zeros(pieces // 4, TABLE), np.empty((pieces, COLUMNS)), np.zeros((3, COLUMNS)), np.zeros(1, USE)
    )


def add_pace(
    compiler: Compiler, pace: Expression | None, changing: list[str], constants: Mapping[str, Expression]
) -> int:
    """Adds the pace, with `age` as its clock, and then a key that tells the values of `changing` apart."""
    if pace is None:
        return STEADY
    key = constant(0)
    for index, name in enumerate(name for name in changing if name in pace.names):
        key = combined("+", key, combined("*", named(name), constant(math.exp(-index / math.pi))))
    first = compiler.formula([pace], None, {**constants, "age": named("sojourn")})
    compiler.formula([key])
    return first


@compiled
def current_pace(
    code: Array, formulas: Array, pace: int, r: Array, paces: Paces, member: int, end: float
) -> tuple[int, float]:
    """Its table, and a speed that multiplies that. The speed is -1 if the pace is invalid."""
    if pace == STEADY:
        return STEADY, 1.0
    speed = checked_scale(code, formulas[pace], r)
    use = paces.use[0]
    if formulas[pace].shape == NO_SHAPE or speed < 0:
        return STEADY, speed
    key = scale_of(code, formulas[pace + 1], r)
    owner = pace + member * len(formulas)
    for index in range(use.tables):
        if paces.tables[index].key == key and paces.tables[index].formula == owner:
            return index, speed
    room = part(paces.pieces, use.pieces, len(paces.pieces) - use.pieces)
    demands = Demands(end * (1 + 1e-9), end / 100, 1e-7, 1 / end)
    rows = tabulate_over_age(code, part(formulas, pace, 1), r, demands, room, paces.fitting)
    if rows < 0 or use.tables == len(paces.tables):
        use.outcome = UNRESOLVED if rows == piecewise.UNRESOLVED else NO_ROOM
        return STEADY, -1.0
    for at in range(rows):
        if has_flag(room[at], piecewise.INVALID) or room[at, piecewise.ATOM] > 0:
            use.outcome = INVALID
            use.age = 0.5 * (room[at, START] + room[at, END])
            return STEADY, -1.0
    table = paces.tables[use.tables]
    table.formula = owner
    table.key = key
    table.start = use.pieces
    table.stop = use.pieces + rows
    table.of_flaw = False
    use.tables, use.pieces = use.tables + 1, use.pieces + rows
    return use.tables - 1, speed


@compiled
def forget_flaw(paces: Paces) -> None:
    """Frees the latest tables, as far as they served a flaw that is gone."""
    use = paces.use[0]
    while use.tables and paces.tables[use.tables - 1].of_flaw:
        use.tables -= 1
        use.pieces = paces.tables[use.tables].start


@compiled
def _rows(paces: Paces, table: int) -> Array:
    return part(paces.pieces, paces.tables[table].start, paces.tables[table].stop - paces.tables[table].start)


@compiled
def gain(paces: Paces, table: int, speed: float, start: float, stop: float) -> float:
    """How far the clock moves from one age to another."""
    if table == STEADY:
        return speed * (stop - start)
    return speed * max(exposure_at(_rows(paces, table), stop) - exposure_at(_rows(paces, table), start), 0.0)


@compiled
def pace_at(paces: Paces, table: int, speed: float, age: float) -> float:
    if table == STEADY:
        return speed
    return speed * rate_before(_rows(paces, table), age, 0.0)


@compiled
def age_after(paces: Paces, table: int, speed: float, start: float, change: float) -> float:
    if change == 0 or table == STEADY:
        return start + (change / speed if change else 0.0)
    rows = _rows(paces, table)
    return max(age_at_exposure(rows, exposure_at(rows, start) + change / speed), start)


@compiled
def thin_by_age(
    code: Array,
    formula: Formula,
    r: Array,
    paces: Paces,
    clock: Any,
    scale: float,
    limit: float,
    rng: Generator,
) -> Firing:
    """As `thin`, where age and the reading move at different speeds. Waits are in readings."""
    table, speed, reading, now = clock
    law = law_of(formula, r)
    lawful = formula.family != NO_LAW
    first = 1e-60 * limit if reading == 0 else 0.0
    width = limit
    position = first if not lawful else cumulative_hazard(law, reading) if reading > 0 else 0.0
    rng, remaining = exponential(rng)
    while first < limit:
        last = min(first + width, limit)
        end = cumulative_hazard(law, reading + last) if lawful else last
        r[SOJOURN], r[SOJOURN + 1] = reading + first, reading + last
        r[AGE], r[AGE + 1] = (
            age_after(paces, table, speed, now, first),
            age_after(paces, table, speed, now, last),
        )
        flags = run_bounds(code, int64(formula.timed), int64(formula.stop), r)
        low, high = r[formula.shape], r[formula.shape + 1]
        loose = not (high - 1.5 * max(low, 0.0)) * scale * min(end - position, 1e9) <= 0.5
        doubtful = (low < 0 or flags > 1) and 16 * (last - first) > limit
        if (loose or doubtful) and last - first > 1e-13 * (reading + first):
            width = 0.25 * (last - first)
            continue
        age = age_after(paces, table, speed, now, last)
        if not (
            high < math.inf and shape_at(code, formula, r, reading + last, age) >= 0
        ) and not remaining < scale * high * (end - position):
            return rng, last, False
        while 0 < high < math.inf and not remaining >= scale * high * (end - position):
            position += remaining / (scale * high)
            wait = max(time_at(law, position) - reading, first) if lawful else position
            shape = shape_at(code, formula, r, reading + wait, age_after(paces, table, speed, now, wait))
            rng, u = uniform(rng)
            if not shape >= 0 or u * high < shape:
                return rng, wait, shape >= 0
            if end == math.inf and shape == 0:
                return rng, math.inf, True
            rng, remaining = exponential(rng)
        remaining -= scale * high * (end - position) if high > 0 else 0.0
        first, position, width = last, end, 3 * (last - first)
    return rng, math.inf, True


@compiled
def next_firing(
    code: Array, formula: Formula, r: Array, paces: Paces, clock: Any, end: float, rng: Generator
) -> Firing:
    """`clock` is (table, speed, reading, age). Returns an age, not a wait; past `end` it may be inf."""
    table, speed, reading, now = clock
    scale = checked_scale(code, formula, r)
    if scale <= 0 or speed <= 0:
        valid = scale >= 0 and speed >= 0
        return rng, math.inf if valid else now, valid
    limit = gain(paces, table, speed, now, end) * (1 + 1e-12)
    valid = True
    if formula.uses_age and (table != STEADY or speed != 1):
        rng, wait, valid = thin_by_age(code, formula, r, paces, clock, scale, limit, rng)
    elif formula.shape != NO_SHAPE:
        rng, wait, valid = thin(code, formula, r, scale, reading, now, limit, rng)
    elif formula.family == FIXED and r[formula.length] == 0:
        wait = max(r[formula.a] - reading, 0.0)
    else:
        rng, draw = exponential(rng)
        wait = (
            draw / scale if formula.family == NO_LAW else law_wait(law_of(formula, r), reading, draw / scale)
        )
    if not wait >= 0:
        return rng, now, False
    return rng, age_after(paces, table, speed, now, wait) if wait <= limit else math.inf, valid
