"""Builds one row's tables: those over age at once, and those over a clock as their level is reached."""

from __future__ import annotations

import math

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.cohorts import workspace as ws
from mspm_uq.solvers.cohorts.dense_tables import summarise
from mspm_uq.solvers.cohorts.plan import NONE, Structure
from mspm_uq.solvers.cohorts.workspace import MOST_CUTS, SMOOTH_FOR, SWING, Work
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.compiling.loops import fill
from mspm_uq.solvers.compiling.views import part
from mspm_uq.solvers.expressions.formulas import TIE, checked_scale, formula_at, law_of, scale_of, shape_at
from mspm_uq.solvers.expressions.interpreter import SHOCKS, run
from mspm_uq.solvers.hazards import piecewise
from mspm_uq.solvers.hazards.exposure import (
    age_at_exposure,
    exposure_at,
    period_of_table,
    rate_before,
    reads_record,
    tabulate_over_age,
)
from mspm_uq.solvers.hazards.piecewise import (
    ATOM,
    END,
    FULL,
    POWERS,
    START,
    TOTAL,
    Demands,
    has_flag,
    value_at,
)
from mspm_uq.solvers.probability.laws import NO_LAW, cumulative_hazard

_DENSE = 200
"""A clock's table with more pieces than this is worth compressing."""
_MOST_POOLED_PIECES = 300
_FEW_JUMPS = 4
_JUMP_CUTS = 100
"""The most cuts that a dense table over age makes."""


@compiled
def halt(work: Work, outcome: int, exit: int, shocks: int, reading: float, age: float) -> None:
    status = work.status[0]
    if status.outcome == ws.FINE:
        status.outcome = outcome
        status.exit = exit
        status.shocks = shocks
        status.reading = reading
        status.age = age


@inlined
def age_table(work: Work, table: int) -> Array:
    first = work.age_spans[table, ws.FIRST_PIECE]
    end = work.age_spans[table, ws.END_PIECE]
    return part(work.pieces, first, end - first)


@inlined
def clock_table(work: Work, exit: int, level: int) -> Array:
    tables = work.levels[exit, level]
    return part(work.pieces, tables.start, tables.stop - tables.start)


@compiled
def _add_table(
    model: Structure, work: Work, first: int, count: int, exit: int, reach: float, scope: float, scale: float
) -> int:
    """Appends a clock's table to the pieces. Returns its number of rows, or 0 after halting."""
    status = work.status[0]
    r = work.registers[work.status[0].row]
    for index in range(first, first + count):
        checked_scale(model.code, model.formulas[index], r)
    room = part(work.pieces, status.pieces, len(work.pieces) - status.pieces)
    demands = Demands(reach * (1 + 1e-9), scope, status.roughness, scale)
    rows = piecewise.tabulate(model.code, part(model.formulas, first, count), r, demands, room, work.fitting)
    if rows < 0:
        halt(work, ws.NO_TABLE_ROOM if rows == FULL else ws.UNRESOLVED, exit, int64(0), 0.0, 0.0)
    return max(rows, 0)


@compiled
def _add_cut(work: Work, time: float) -> None:
    """In order, and once."""
    status = work.status[0]
    at = work.status[0].cuts
    while at > 0 and work.cuts[at - 1] > time * (1 + TIE):
        at -= 1
    if at == 0 or work.cuts[at - 1] < time * (1 - TIE):
        for later in range(status.cuts, at, -1):
            work.cuts[later] = work.cuts[later - 1]
        work.cuts[at], status.cuts = time, status.cuts + 1


@compiled
def _cut_at_jumps(work: Work, table: Array) -> None:
    """Of a dense table, only the few changes that stand out from all others."""
    least = 0.0
    usual = 0.0
    for index in range(len(table) - 2):
        usual += abs(table[index + 1, POWERS] - table[index, POWERS]) / len(table)
    for attempt in range(40):
        least = 8 * usual * 2.0**attempt
        count = 0
        for index in range(len(table) - 2):
            count += abs(table[index + 1, POWERS] - table[index, POWERS]) > least
        if count <= _JUMP_CUTS:
            for index in range(len(table) - 2):
                if abs(table[index + 1, POWERS] - table[index, POWERS]) > least:
                    _add_cut(work, table[index, END])
            return


@inlined
def is_dense(work: Work, table: int) -> bool:
    """Whether a table over age has too many pieces to cut the cells."""
    return work.age_spans[table, ws.END_OF_TREE] > work.age_spans[table, ws.END_PIECE]


@compiled
def _add_age_table(model: Structure, work: Work, index: int) -> None:
    """With its tree, if it is dense."""
    status = work.status[0]
    stated = model.age_tables[index]
    span = work.age_spans[index]
    room = part(work.pieces, status.pieces, len(work.pieces) - status.pieces)
    formulas = part(model.formulas, stated.profile, stated.profiles)
    demands = Demands(status.horizon * (1 + 1e-9), status.scope, status.roughness, 1.0)
    rows = tabulate_over_age(model.code, formulas, work.registers[status.row], demands, room, work.fitting)
    taken = rows
    if rows > 0 and (rows > MOST_CUTS or span[ws.IS_RECORD]):
        taken = summarise(room, rows, work.fitting[0])
    if taken <= 0:
        outcome = ws.UNRESOLVED if rows == piecewise.UNRESOLVED else ws.NO_TABLE_ROOM
        halt(work, outcome, stated.exit, int64(0), 0.0, 0.0)
        rows = taken = 0
    span[ws.FIRST_PIECE] = status.pieces
    span[ws.END_PIECE] = status.pieces + rows
    span[ws.END_OF_TREE] = status.pieces + taken
    status.pieces += taken
    # A cell could not tell where within a record a fault lies. One that has merely ended may never be
    # reached.
    has_ended = (
        rows > 1 and has_flag(room[rows - 2], piecewise.INVALID) and not period_of_table(part(room, 0, rows))
    )
    for at in range(rows):
        if (stated.is_pace or (span[ws.IS_RECORD] and not has_ended)) and has_flag(
            room[at], piecewise.INVALID
        ):
            halt(work, ws.INVALID, stated.exit, int64(0), 0.0, 0.5 * (room[at, START] + room[at, END]))
        if room[at, ATOM] > 0 or (taken > rows and stated.profiles > 1):
            halt(work, ws.UNRESOLVED, stated.exit, int64(0), 0.0, 0.0)


@compiled
def _add_records(model: Structure, work: Work) -> None:
    """Their tables come first, and are kept from one attempt to the next."""
    status = work.status[0]
    r = work.registers[status.row]
    status.pieces = 0
    for index in range(len(model.age_tables)):
        stated = model.age_tables[index]
        work.age_spans[index, ws.IS_RECORD] = False
        for formula in range(stated.profile, stated.profile + stated.profiles):
            checked_scale(model.code, model.formulas[formula], r)
            if reads_record(model.code, model.formulas[formula], r, status.horizon * (1 + 1e-9)):
                work.age_spans[index, ws.IS_RECORD] = True
        if work.age_spans[index, ws.IS_RECORD] and stated.profiles > 1:
            halt(work, ws.UNRESOLVED, stated.exit, int64(0), 0.0, 0.0)
        elif work.age_spans[index, ws.IS_RECORD]:
            _add_age_table(model, work, index)
    status.row_of_records = status.row
    status.pieces_of_records = status.pieces


@compiled
def prepare_row(model: Structure, work: Work, row: int) -> None:
    status = work.status[0]
    if row == status.row:
        return
    status.row = row
    status.cuts = 0
    status.dense = 0
    status.usual_width = 0.0
    run(model.code, int64(0), model.hoisted, work.registers[row])
    fill(work.prepared, 0)
    if row != status.row_of_records:
        _add_records(model, work)
    status.pieces = status.pieces_of_records
    for index in range(len(model.age_tables)):
        if not work.age_spans[index, ws.IS_RECORD]:
            _add_age_table(model, work, index)
        table = age_table(work, index)
        if not is_dense(work, index):
            for at in range(len(table) - 2):
                _add_cut(work, table[at, END])
            continue
        status.dense += 1
        if not period_of_table(table):
            _cut_at_jumps(work, table)


@compiled
def age_factor(work: Work, table: int, age: float) -> float:
    """Just before this age."""
    return 1.0 if table == NONE else rate_before(age_table(work, table), age, TIE * age)


@compiled
def untabled_at(model: Structure, work: Work, exit: int, shocks: int, reading: float, age: float) -> float:
    """The part of a hazard that has no table; or the chance of a find."""
    r = work.registers[work.status[0].row]
    r[SHOCKS] = shocks
    return formula_at(model.code, model.formulas[model.exits[exit].rest], r, reading, age)


@compiled
def _look_ahead(work: Work, table: Array, start: int, scale: float) -> None:
    """Fills `work.ahead` for a table that begins at this piece."""
    last = len(table) - 1
    smooth = math.inf if len(table) <= _MOST_POOLED_PIECES else 0.0
    work.ahead[start + last, SMOOTH_FOR], work.ahead[start + last, SWING] = smooth, 0.0
    for at in range(last - 1, -1, -1):
        piece = table[at]
        swing = 0.0
        if piece[ATOM] > 0 or has_flag(piece, piecewise.INVALID):
            smooth = 0.0
        elif at < last - 1:
            width = 2 * (piece[END] - piece[START]) / math.sqrt(work.status[0].split)
            smooth = 0.0 if has_flag(piece, piecewise.BENDS) else min(smooth, width)
        # An error in survival goes as the sixth power of the swing, and counts as far as any survive.
        for spent in (2.0, 6.0, 14.0):
            if smooth > 0:
                time = min(piecewise.time_of_total(table, piece[TOTAL] + spent / scale), table[last, START])
                later = value_at(table[piecewise.piece_at(table, int64(START), time)], time)
                swing = max(swing, abs(later - value_at(piece, piece[START])) * math.exp(-spent / 6))
        work.ahead[start + at, SMOOTH_FOR], work.ahead[start + at, SWING] = smooth, swing


@compiled
def mean_over_age(work: Work, table: int) -> float:
    horizon = work.status[0].horizon
    return 1.0 if table == NONE else exposure_at(age_table(work, table), horizon) / horizon


@compiled
def _spent_by(model: Structure, work: Work, number: int, level: int, time: float) -> float:
    """Roughly an exit's cumulative hazard, this long into a stay."""
    exit = model.exits[number]
    scaled = work.levels[number, level]
    r = work.registers[work.status[0].row]
    spent = scaled.scale * mean_over_age(work, exit.by_age) * time
    reading = time
    if exit.profiles and spent > 0:
        formula = model.formulas[exit.profile]
        reading = time * scaled.speed * mean_over_age(work, exit.pace)
        spent *= shape_at(model.code, formula, r, 0.5 * reading, 0.0)
        if formula.family != NO_LAW:
            spent *= cumulative_hazard(law_of(formula, r), reading) / reading
    if exit.rest != NONE:
        formula = model.formulas[exit.rest]
        spent *= scale_of(model.code, formula, r)
        spent *= shape_at(model.code, formula, r, 0.5 * reading, 0.5 * work.status[0].horizon)
    return spent if spent > 0 else 0.0


@compiled
def _scope_of_stay(model: Structure, work: Work, state: int, level: int) -> float:
    """A time that is short for the study and for a stay.

    Where a state is soon left by one exit, only the very start of the others' hazards counts. Their
    tables must be true there, however much larger they grow afterwards.
    """
    here = model.states[state]
    scope = work.status[0].scope
    for _ in range(50 * here.clocked):
        spent = 0.0
        for number in range(here.first, here.last):
            spent += _spent_by(model, work, number, level, 4 * scope)
        if spent <= 4:
            break
        scope /= 2
    return scope


@compiled
def _share_of_reach(work: Work, pace: int, scope: float) -> float:
    """How much of its reach a clock runs through in this time: at first, if its pace grows."""
    horizon = work.status[0].horizon
    if pace == NONE:
        return scope / horizon
    table = age_table(work, pace)
    begins = table[piecewise.piece_at(table, int64(TOTAL), 1e-300), START]
    early = exposure_at(table, begins + scope) / exposure_at(table, horizon)
    return early if 0 < early < scope / horizon else scope / horizon


@compiled
def prepare_level(model: Structure, work: Work, state: int, level: int) -> None:
    """And every level below it."""
    status = work.status[0]
    here = model.states[state]
    r = work.registers[work.status[0].row]
    while work.prepared[state] <= level and status.outcome == ws.FINE:
        count = r[SHOCKS] = work.prepared[state]
        work.prepared[state] += 1
        for index in range(here.first, here.last_find):
            exit = model.exits[index]
            tables = work.levels[index, count]
            tables.scale = checked_scale(model.code, model.formulas[exit.scale], r)
            tables.speed = checked_scale(model.code, model.formulas[exit.speed], r)
            if exit.profiles and (
                tables.speed < 0 or checked_scale(model.code, model.formulas[exit.profile], r) < 0
            ):
                tables.scale = -1.0
        scope = _scope_of_stay(model, work, state, count)
        for index in range(here.first, here.last_find):
            exit = model.exits[index]
            tables = work.levels[index, count]
            if not exit.profiles or (count > 0 and (not exit.variable or tables.scale < 0)):
                tables.start, tables.stop = work.levels[index, 0].start, work.levels[index, 0].stop
                continue
            if tables.scale < 0:
                halt(work, ws.INVALID, index, count, 0.0, status.end)
                return
            reach = tables.speed * (
                status.horizon
                if exit.pace == NONE
                else exposure_at(age_table(work, exit.pace), status.horizon)
            )
            # A clock may have run under other values, before a switch.
            for cohort in range(status.count):
                if work.cohorts[cohort].state == state and index < here.last:
                    reach = max(reach, 2 * work.readings[cohort, index - here.first])
            per_reading = tables.scale / tables.speed if tables.scale > 0 and tables.speed > 0 else 1.0
            reach = max(reach, 1e-200)
            short = reach * _share_of_reach(work, exit.pace, scope)
            rows = _add_table(model, work, exit.profile, exit.profiles, index, reach, short, per_reading)
            if rows > _DENSE and exit.profiles == 1:
                rows = piecewise.compress(
                    part(work.pieces, status.pieces, rows), status.roughness, work.fitting
                )
            tables.start, tables.stop = status.pieces, status.pieces + rows
            status.pieces += rows
            piecewise.flag_jumps(clock_table(work, index, count), int64(_FEW_JUMPS))
            if status.pooling and rows:
                _look_ahead(work, clock_table(work, index, count), tables.start, per_reading)


@compiled
def age_at_reading(work: Work, pace: int, age: float, change: float) -> float:
    """When a clock of speed 1 under this pace reads `change` more than it does at `age`."""
    if pace == NONE:
        return age + change
    table = age_table(work, pace)
    total = exposure_at(table, age) + change
    return age_at_exposure(table, total) if total > 0 else -math.inf
