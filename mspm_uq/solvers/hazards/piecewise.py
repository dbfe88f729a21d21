"""A formula of one clock, tabulated as polynomials of degree five on pieces that follow its features.

A table gives the formula's integral, and the inverse of that, for the price of a search. The formula
reads its clock from `sojourn`. A table is a run of rows, the last of which is empty and has no end.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.compiling.lanes import Lanes
from mspm_uq.solvers.compiling.loops import clear, copy_into
from mspm_uq.solvers.compiling.views import part
from mspm_uq.solvers.expressions.curve_tables import next_point
from mspm_uq.solvers.expressions.formulas import NO_SHAPE, TIE, Formula, law_of, shape_at
from mspm_uq.solvers.expressions.interpreter import CURVE, OPERATION, SOJOURN, A, B
from mspm_uq.solvers.hazards.quadrature import NODES, POINTS, SPECTRUM, WEIGHTS
from mspm_uq.solvers.hazards.smoothness import (
    ROUGH,
    SLIGHT,
    SMOOTH,
    branches,
    hides_feature,
    last_before_branch,
    sample,
)
from mspm_uq.solvers.probability.laws import (
    FIXED,
    NO_LAW,
    cumulative_hazard,
    hazard_at,
    knot_after,
    last_time,
)

START, END, TOTAL, ATOM, FLAGS, POWERS = range(6)
COLUMNS = POWERS + POINTS
"""TOTAL is the integral up to the start, and ATOM a jump in it at the end. From POWERS on stand the
coefficients of x⁰ to x⁵, where x runs from -1 to 1 over the piece.
"""
BENDS, INVALID, EXACT, DOUBTFUL, STEADY, JUMPS, REPEATS = 1, 2, 4, 8, 16, 32, 64
"""Flags. It ends at a jump or a bend; holds a negative or NaN value; its atom is a fixed delay; its atom
stands for a hazard that could not be followed further; it is a projection, and constant; it ends at
one of the table's few jumps; it is the last, and the table begins again there (see `exposure.py`).
"""
FULL, UNRESOLVED = -1, -2
_TO_POWERS = np.array(
    [np.pad(legendre.leg2poly(unit), (0, POINTS))[:POINTS] for unit in np.eye(POINTS)]
).T.copy()


class Demands(NamedTuple):
    reach: float
    """Of the table."""
    scope: float
    """A stretch that is short for the study. A piece may be rough if it is slight beside that."""
    roughness: float
    """The most that a piece's highest Legendre coefficient may be, over its mean."""
    scale: float
    """What multiplies the formula."""


@inlined
def polynomial(piece: Array, x: Lanes) -> Lanes:
    """At a number or at lanes."""
    square = x * x
    high = (x * piece[POWERS + 5] + piece[POWERS + 4]) * square + (x * piece[POWERS + 3] + piece[POWERS + 2])
    return high * square + (x * piece[POWERS + 1] + piece[POWERS])


@inlined
def has_flag(piece: Array, flag: int) -> bool:
    return int64(piece[FLAGS]) & flag != 0


@compiled
def value_at(piece: Array, t: float) -> float:
    width = piece[END] - piece[START]
    return polynomial(piece, 2 * (t - piece[START]) / width - 1) if 0 < width < math.inf else 0.0


@compiled
def integral_of(piece: Array, length: float) -> float:
    """From the piece's start."""
    mean = 0.0
    width = piece[END] - piece[START]
    for g in range(POINTS):
        mean += WEIGHTS[g] * polynomial(piece, 2 * length / width * NODES[g] - 1)
    return mean * length if 0 < width < math.inf else 0.0


@compiled
def piece_at(table: Array, column: int, value: float) -> int:
    """The last piece whose START or TOTAL is below the value, or else the first."""
    low, high = 0, len(table) - 1
    while low < high:
        middle = (low + high + 1) >> 1
        low, high = (middle, high) if table[middle, column] < value else (low, middle - 1)
    return low


@compiled
def total_at(table: Array, t: float) -> float:
    piece = table[piece_at(table, int64(START), t)]
    return piece[TOTAL] + integral_of(piece, max(t - piece[START], 0.0))


@compiled
def time_of_total(table: Array, total: float) -> float:
    """When the integral first reaches a total, within rounding; inf if it never does."""
    piece = table[piece_at(table, int64(TOTAL), total * (1 - 1e-14))]
    low = 0.0
    high = piece[END] - piece[START]
    wanted = total - piece[TOTAL]
    if high == math.inf or wanted <= 0:
        return math.inf if wanted > 0 else piece[START]
    length = high * min(wanted / integral_of(piece, high), 1.0)
    for _ in range(60):
        excess = integral_of(piece, length) - wanted
        if abs(excess) <= 1e-15 * total:
            break
        low, high = (low, length) if excess > 0 else (length, high)
        length -= excess / value_at(piece, piece[START] + length)
        length = length if low < length < high else 0.5 * (low + high)
    return piece[START] + length


@compiled
def set_piece(piece: Array, a: float, b: float, total: float, spectrum: Array) -> None:
    piece[START], piece[END], piece[TOTAL], piece[ATOM], piece[FLAGS] = a, b, total, 0.0, 0.0
    for power in range(POINTS):
        piece[POWERS + power] = 0.0
        for degree in range(power, POINTS):
            piece[POWERS + power] += _TO_POWERS[power, degree] * spectrum[degree]


@compiled
def project(table: Array, a: float, b: float, out: Array, spectrum: Array) -> None:
    """The one piece nearest to the table from a to b, with the same integral, and nowhere far below 0."""
    index = piece_at(table, int64(START), a + TIE * (b - a))
    flags = 0
    count = 0
    clear(spectrum)
    while index < len(table) and table[index, START] < b:
        piece = table[index]
        first, last = max(piece[START], a), min(piece[END], b)
        for g in range(POINTS):
            t = first + (last - first) * NODES[g]
            weight = WEIGHTS[g] * (last - first) / (b - a) * value_at(piece, t)
            x = 2 * (t - a) / (b - a) - 1
            before = 0.0
            legendre_value = 1.0
            for degree in range(POINTS):
                spectrum[degree] += (2 * degree + 1) * weight * legendre_value
                before, legendre_value = (
                    legendre_value,
                    ((2 * degree + 1) * x * legendre_value - degree * before) / (degree + 1),
                )
        if last - first > 1e-8 * (b - a):
            flags = flags | int64(piece[FLAGS]) & INVALID
            count = count + 1
        index += 1
    set_piece(out, a, b, 0.0, spectrum)
    least = 0.0
    for probe in range(33 * (count > 1)):
        least = min(least, polynomial(out, probe / 16 - 1))
    if least < 0:
        for degree in range(1, POINTS):
            spectrum[degree] *= spectrum[0] / (spectrum[0] - least)
        set_piece(out, a, b, 0.0, spectrum)
    change = 0.0
    for degree in range(1, POINTS):
        change += abs(spectrum[degree])
    out[FLAGS] = flags + STEADY * (change <= 1e-12 * spectrum[0])


@compiled
def _next_knot(code: Array, formula: Formula, r: Array, a: float) -> float:
    """Of its law, or of a curve that reads the clock directly. Any other is found by bisection."""
    nearest = knot_after(law_of(formula, r), a * (1 + TIE)) if formula.family != NO_LAW else math.inf
    for index in range(int64(formula.timed), int64(formula.stop)):
        if code[index, OPERATION] == CURVE and code[index, A] == SOJOURN:
            nearest = min(nearest, next_point(code, int64(r[code[index, B]]), a * (1 + TIE)))
    return nearest


@compiled
def _judge(
    code: Array, formula: Formula, r: Array, a: float, b: float, demands: Demands, work: Array
) -> tuple[int, bool]:
    """Leaves the piece's Legendre coefficients in `work[0]`. Returns a verdict, and whether it is invalid."""
    spectrum = work[0]
    values = work[1]
    invalid = False
    lawful = formula.family != NO_LAW
    law = law_of(formula, r)
    sampled = 0.0
    for g in range(POINTS):
        t = a + (b - a) * NODES[g]
        hazard = hazard_at(law, t) if lawful else 1.0
        value = hazard * shape_at(code, formula, r, t, 0.0)
        sampled = sampled + WEIGHTS[g] * (b - a) * hazard
        invalid |= not 0 <= value < math.inf
        values[g] = value if 0 <= value < math.inf else 0.0
    for degree in range(POINTS):
        spectrum[degree] = 0.0
        for g in range(POINTS):
            spectrum[degree] += SPECTRUM[degree, g] * values[g]
    allowed = demands.roughness * spectrum[0]
    for end in range(2 * (b - a > demands.scope)):
        # A wide piece must be as true where it is small, as by a power of time that is nearly whole.
        t = b - 0.5 * demands.scope if end else a + 0.5 * demands.scope
        value = (hazard_at(law, t) if lawful else 1.0) * shape_at(code, formula, r, t, 0.0)
        allowed = min(allowed, demands.roughness * value)
    # Even a straight line is no use where it is lost in the rounding of its own far end.
    smooth = max(abs(spectrum[5]), 0.1 * abs(spectrum[4]), 1e-14 * spectrum[0]) <= allowed
    if formula.shape != NO_SHAPE and hides_feature(code, formula, r, a, b):
        return ROUGH, invalid
    if lawful and formula.family != FIXED:
        # A law's own cumulative hazard shows what samples miss, and gives each piece its exact mass.
        before, after = cumulative_hazard(law, a), cumulative_hazard(law, b)
        if after == math.inf:
            return ROUGH, invalid
        if abs(after - before - sampled) > 1e-13 * after:
            smooth &= abs(after - before - sampled) <= demands.roughness * (after - before)
            for degree in range(POINTS):
                spectrum[degree] *= (after - before) / sampled if sampled > 0 else 0.0
            if not sampled > 0:
                spectrum[0] = (after - before) / (b - a) * shape_at(code, formula, r, 0.5 * (a + b), 0.0)
    if smooth:
        return SMOOTH, invalid
    for degree in range(1, POINTS):
        spectrum[degree] = 0.0
    mass = spectrum[0] * (b - a)
    nearby = sample(code, formula, r, a, a + demands.scope, values) if b - a < demands.scope else 0.0
    nearby += sample(code, formula, r, max(a - demands.scope, 0.0), a, values) if a > 0 else 0.0
    # Where the mass is exact, only its place within the piece is in doubt.
    leeway = min(demands.scope / (b - a), 30.0) if formula.shape == NO_SHAPE else 1.0
    slight = mass <= 0.03 * demands.roughness * leeway * min(nearby, 1 / demands.scale)
    return SLIGHT if slight or mass * demands.scale < 1e-36 else ROUGH, invalid


@compiled
def fit_piece(
    code: Array, formulas: Array, r: Array, a: float, b: float, demands: Demands, work: Array
) -> tuple[float, int, bool, bool]:
    """Moves b back until the piece will do. Returns it, the verdict, and whether it is invalid and bends."""
    bends = False
    narrowest = max(1e-10 * a, 1e-300)
    while True:
        for index in range(len(formulas)):
            formula = formulas[index]
            if formula.shape != NO_SHAPE and branches(code, formula, r, a, b * (1 - 1e-15)):
                b = max(last_before_branch(code, formula, r, a, b), a * (1 + 2e-14))
                bends = True
        verdict = SMOOTH
        invalid = False
        # Backwards, so that the first formula's coefficients are those left.
        for index in range(len(formulas) - 1, -1, -1):
            if verdict != ROUGH or (index == 0 and b - a <= narrowest):
                piece_verdict, invalid = _judge(code, formulas[index], r, a, b, demands, work)
                verdict = max(verdict, piece_verdict)
        if verdict != ROUGH or b - a <= narrowest:
            return b, verdict, invalid, bends
        b = a + (0.5 if a > 0 else 0.1) * (b - a)
        bends = False


@compiled
def tabulate(code: Array, formulas: Array, r: Array, demands: Demands, table: Array, work: Array) -> int:
    """The first formula, on pieces that suit them all. Returns the number of rows, FULL or UNRESOLVED."""
    formula = formulas[0]
    spectrum = work[0]
    law = law_of(formula, r)
    lawful = formula.family != NO_LAW
    ending = last_time(law) if lawful and (law.family == FIXED or law.probability == 1) else math.inf
    a = 0.0
    width = demands.reach
    total = 0.0
    count = 0
    while a < demands.reach:
        if count >= len(table) - 1:
            return FULL
        knot = math.inf if ending > 0 or count else 0.0
        for index in range(len(formulas)):
            knot = min(knot, _next_knot(code, formulas[index], r, a))
        b = min(a + width, demands.reach, knot)
        verdict = SMOOTH
        invalid = False
        bends = False
        if b > a:
            b, verdict, invalid, bends = fit_piece(code, formulas, r, a, b, demands, work)
        if b <= a or (lawful and verdict == ROUGH):
            clear(spectrum)
        ends = ending < math.inf and b >= ending * (1 - 1e-8) and a <= ending * (1 - (count > 0) * 1e-15)
        b = ending if ends else b
        piece = table[count]
        bends = bends or b == knot
        set_piece(piece, a, b, total, spectrum)
        piece[FLAGS] = BENDS * (bends or ends) + INVALID * (invalid and b - a > 1e-9 * b)
        total = total + spectrum[0] * (b - a)
        count = count + 1
        if ends:
            shape = shape_at(code, formula, r, b, 0.0)
            piece[ATOM] = -math.log1p(-law.probability) * (shape if shape > 0 else 1.0)
            piece[FLAGS] += EXACT * (law.family == FIXED) + DOUBTFUL * (not shape > 0)
            ending = math.inf
        elif verdict == ROUGH and not bends:
            # A pole, or survival too small to hold. If that matters, a cohort will get there.
            if lawful or total * demands.scale > 20:
                piece[ATOM], piece[FLAGS] = math.inf, piece[FLAGS] + DOUBTFUL
            elif spectrum[0] * (b - a) * demands.scale > 1e-7:
                return UNRESOLVED
        a, width = b, max(2 * (b - a), width if bends else 0.0)
        if piece[ATOM] == math.inf:
            break
    clear(spectrum)
    set_piece(table[count], a, math.inf, total, spectrum)
    return count + 1


@compiled
def _merges(table: Array, first: int, last: int, roughness: float, merged: Array, spectrum: Array) -> bool:
    """Whether one piece, left in `merged`, can stand for the pieces from first to last."""
    project(part(table, first, last - first + 1), table[first, START], table[last, END], merged, spectrum)
    for index in range(first, last + 1):
        piece = table[index]
        if piece[ATOM] > 0 or has_flag(piece, INVALID):
            return False
        for along in (0.0, 0.5, 1.0):
            t = piece[START] + along * (piece[END] - piece[START])
            if not abs(value_at(merged, t) - value_at(piece, t)) <= 0.3 * roughness * value_at(piece, t):
                return False
    return True


@compiled
def compress(table: Array, roughness: float, work: Array) -> int:
    """Merges the pieces of a dense but smooth curve, in place. Returns how many rows are left."""
    count = 0
    first = 0
    merged = work[2]
    while first < len(table):
        run = 1
        while first + 2 * run < len(table) and _merges(
            table, first, first + 2 * run - 1, roughness, merged, work[0]
        ):
            run *= 2
        if run > 1:
            _merges(table, first, first + run - 1, roughness, merged, work[0])
            merged[TOTAL], merged[FLAGS] = table[first, TOTAL], table[first + run - 1, FLAGS]
        copy_into(table[count], merged if run > 1 else table[first])
        count = count + 1
        first = first + run
    return count


@compiled
def _jumps(table: Array, at: int) -> bool:
    edge = table[at, END]
    before, after = value_at(table[at], edge), value_at(table[at + 1], edge)
    return table[at, ATOM] > 0 or (
        has_flag(table[at], BENDS) and at < len(table) - 2 and abs(after - before) > 0.1 * (after + before)
    )


@compiled
def flag_jumps(table: Array, most: int) -> None:
    """Unless there are more than `most`."""
    count = 0
    for at in range(len(table) - 1):
        count += _jumps(table, at)
    for at in range((len(table) - 1) * (count <= most)):
        table[at, FLAGS] += JUMPS * _jumps(table, at)
