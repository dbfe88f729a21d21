"""Tables over age, and the exposure that they sum to. A plant's record gets a piece for each of its readings.

A formula reads a *record* if it passes many points of a curve, along a straight line in its clock. The ends
of its pieces are then known, and need no search. If it changes only through curves that repeat with one
period, the table holds one cycle, and its last row is flagged. Any other formula gets the table of
`piecewise.py`.
"""

from __future__ import annotations

import math

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.compiling.loops import clear
from mspm_uq.solvers.expressions import interpreter as op
from mspm_uq.solvers.expressions.curve_tables import is_step, next_point, period_of, points_between
from mspm_uq.solvers.expressions.formulas import TIE, Formula, shape_at, shape_bounds, shape_is_swift
from mspm_uq.solvers.hazards.piecewise import (
    BENDS,
    END,
    FLAGS,
    FULL,
    INVALID,
    POWERS,
    REPEATS,
    START,
    TOTAL,
    UNRESOLVED,
    Demands,
    fit_piece,
    has_flag,
    piece_at,
    set_piece,
    tabulate,
    time_of_total,
    total_at,
    value_at,
)
from mspm_uq.solvers.hazards.quadrature import NODES, POINTS, SPECTRUM
from mspm_uq.solvers.hazards.smoothness import ROUGH, branches

FEW_POINTS = 400
"""A formula that passes more points of a curve than this reads a record."""
_ROUGHNESS = 1e-4
"""Of a short piece between two readings: the most that its highest Legendre coefficient may be, over its
mean. The error of its integral is about the square of this, and a twentieth of it beside a root such as
sqrt(load).
"""
_SHORT = 0.1
"""Of `Demands.scope`: the longest piece that this holds for."""
_CALM_PIECES = 32
"""So many are cleared of hidden features by one bound."""
_INSIDE = 1e-6
"""Of a piece: how far within its ends a branch is looked for, as rounding may move a curve's points."""


@inlined
def _reads_along_line(instruction: Array) -> bool:
    return instruction[op.OPERATION] == op.CURVE and instruction[op.C] != instruction[op.C_HIGH]


@compiled
def reads_record(code: Array, formula: Formula, r: Array, reach: float) -> bool:
    """Up to this reading of its clock. Its scale must be up to date."""
    most = 0.0
    for index in range(int64(formula.timed), int64(formula.stop)):
        instruction = code[index]
        if _reads_along_line(instruction):
            slope = r[instruction[op.C]]
            offset = r[instruction[op.C_HIGH]]
            if not (0 < slope < math.inf and abs(offset) < math.inf):
                return False
            most = max(
                most, points_between(code, int64(r[instruction[op.B]]), offset, offset + slope * reach)
            )
    return most > FEW_POINTS


@compiled
def _survey(code: Array, formula: Formula, r: Array) -> tuple[float, bool, bool]:
    """Its period, or 0; whether it is constant between the curves' points; and whether it may branch."""
    period = -1.0 if formula.recorded else 0.0
    is_stepped = formula.recorded
    may_branch = False
    for index in range(int64(formula.timed), int64(formula.stop)):
        instruction = code[index]
        operation = instruction[op.OPERATION]
        if _reads_along_line(instruction):
            curve = int64(r[instruction[op.B]])
            own = period_of(code, curve) / r[instruction[op.C]]
            period = own if period < 0 or abs(own - period) <= 1e3 * TIE * period else 0.0
            is_stepped = is_stepped and is_step(code, curve)
        elif op.MIN <= operation <= op.SELECT or operation in (op.ABS, op.FLOOR, op.CURVE):
            may_branch = True
    return period, is_stepped, may_branch


@inlined
def _next_reading(code: Array, formula: Formula, r: Array, time: float, margin: float) -> float:
    """The first point of any of its curves that lies more than `margin` past this time."""
    nearest = math.inf
    for index in range(int64(formula.timed), int64(formula.stop)):
        instruction = code[index]
        if _reads_along_line(instruction):
            slope = r[instruction[op.C]]
            offset = r[instruction[op.C_HIGH]]
            passed = offset + slope * (time + margin) + TIE * abs(offset)
            nearest = min(nearest, (next_point(code, int64(r[instruction[op.B]]), passed) - offset) / slope)
    return nearest


@inlined
def _sample_piece(code: Array, formula: Formula, r: Array, a: float, b: float, work: Array) -> bool:
    """Leaves its Legendre coefficients in `work[0]`. Returns whether it is valid and smooth."""
    spectrum = work[0]
    values = work[1]
    for node in range(POINTS):
        values[node] = shape_at(code, formula, r, a + (b - a) * NODES[node], 0.0)
        if not 0 <= values[node] < math.inf:
            return False
    for degree in range(POINTS):
        coefficient = 0.0
        for node in range(POINTS):
            coefficient += SPECTRUM[degree, node] * values[node]
        spectrum[degree] = coefficient
    return max(abs(spectrum[5]), 0.1 * abs(spectrum[4])) <= _ROUGHNESS * spectrum[0]


@inlined
def _set_step(piece: Array, a: float, b: float, total: float, value: float) -> None:
    for column in range(len(piece)):
        piece[column] = 0.0
    piece[START] = a
    piece[END] = b
    piece[TOTAL] = total
    piece[POWERS] = value


@compiled
def _is_swift(code: Array, formula: Formula, r: Array, a: float, b: float) -> bool:
    shape_bounds(code, formula, r, 0.0, 0.0, a, b)
    return shape_is_swift(code, formula, r)


@compiled
def _tabulate_record(
    code: Array, formulas: Array, r: Array, demands: Demands, table: Array, work: Array
) -> int:
    formula = formulas[0]
    period, is_stepped, may_branch = _survey(code, formula, r)
    repeats = 0 < period < demands.reach
    end = period if repeats else demands.reach
    # A fixed roughness lets the table serve every attempt at a tolerance.
    fitted = Demands(demands.reach, demands.scope, 0.01 * _ROUGHNESS, demands.scale)
    a = 0.0
    width = end
    total = 0.0
    calm_until = 0.0
    count = 0
    while a < end:
        if count >= len(table) - 1:
            return FULL
        reading = _next_reading(code, formula, r, a, TIE * a)
        b = reading if reading < end * (1 - TIE) else end
        piece = table[count]
        is_invalid = False
        if is_stepped:
            mean = shape_at(code, formula, r, 0.5 * (a + b), 0.0)
            is_invalid = not 0 <= mean < math.inf
            mean = 0.0 if is_invalid else mean
            _set_step(piece, a, b, total, mean)
        else:
            inside = _INSIDE * (b - a)
            if b > calm_until and not _is_swift(code, formula, r, a, a + _CALM_PIECES * (b - a)):
                calm_until = a + _CALM_PIECES * (b - a)
            is_plain = (
                b - a <= _SHORT * demands.scope
                and (b <= calm_until or not _is_swift(code, formula, r, a + inside, b - inside))
                and not (may_branch and branches(code, formula, r, a + inside, b - inside))
                and _sample_piece(code, formula, r, a, b, work)
            )
            if is_plain:
                width = end
            else:
                b, verdict, is_invalid, bends = fit_piece(
                    code, formulas, r, a, min(a + width, b), fitted, work
                )
                if verdict == ROUGH and not bends and work[0, 0] * (b - a) * demands.scale > 1e-7:
                    return UNRESOLVED
                is_invalid = is_invalid and b - a > 1e-9 * b
                width = end if bends or b == reading else 2 * (b - a)
            mean = work[0, 0]
            set_piece(piece, a, b, total, work[0])
        piece[FLAGS] = BENDS + INVALID if is_invalid else BENDS
        total += mean * (b - a)
        count += 1
        a = b
    clear(work[0])
    set_piece(table[count], end, math.inf, total, work[0])
    table[count, FLAGS] = REPEATS if repeats else 0
    return count + 1


@compiled
def tabulate_over_age(
    code: Array, formulas: Array, r: Array, demands: Demands, table: Array, work: Array
) -> int:
    """As `tabulate`. Read the table with the functions below, since it may repeat."""
    if len(formulas) == 1 and reads_record(code, formulas[0], r, demands.reach):
        return _tabulate_record(code, formulas, r, demands, table, work)
    return tabulate(code, formulas, r, demands, table, work)


@inlined
def period_of_table(table: Array) -> float:
    """0 if it does not repeat."""
    last = table[len(table) - 1]
    return last[START] if has_flag(last, REPEATS) else 0.0


@compiled
def exposure_at(table: Array, age: float) -> float:
    """The integral from 0."""
    period = period_of_table(table)
    if not period:
        return total_at(table, age)
    if age == math.inf:
        return math.inf
    cycles = np.floor(age / period)
    return cycles * table[len(table) - 1, TOTAL] + total_at(table, age - cycles * period)


@compiled
def age_at_exposure(table: Array, exposure: float) -> float:
    """When that is first reached, within rounding; inf if it never is."""
    period = period_of_table(table)
    each = table[len(table) - 1, TOTAL]
    if not period or exposure <= each:
        return time_of_total(table, exposure)
    if not exposure / each < math.inf:
        return math.inf
    cycles = np.ceil(exposure / each * (1 - 1e-14)) - 1
    return cycles * period + min(time_of_total(table, min(exposure - cycles * each, each)), period)


@compiled
def rate_before(table: Array, age: float, margin: float) -> float:
    """The formula's value at this age, in the piece that holds the age a `margin` earlier."""
    period = period_of_table(table)
    if period:
        age -= period * max(np.ceil((age - margin) / period) - 1, 0.0)
    return value_at(table[piece_at(table, int64(START), age - margin)], age)
