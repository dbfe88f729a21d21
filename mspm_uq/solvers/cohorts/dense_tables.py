"""Projects a dense table over age, such as a plant's record, on the polynomials of one cell.

The projection has the table's first Legendre moments. So the exposure is exact at the ends of every cell, and
what is left out is orthogonal to whatever varies smoothly within one. It has the degree of the cell's flows:
they could not follow a higher one, and a pace that drives every clock would then no longer cancel out.

A run of pieces may stand as its own projection of degree five in any cell that holds it whole, since that
keeps those very moments. Such *summaries* form a tree, stored after the table, so a cell costs the logarithm
of its readings.
"""

from __future__ import annotations

import math

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.compiling.lanes import WIDTH, load, total
from mspm_uq.solvers.compiling.loops import clear
from mspm_uq.solvers.compiling.views import part
from mspm_uq.solvers.hazards.exposure import period_of_table
from mspm_uq.solvers.hazards.piecewise import (
    END,
    FLAGS,
    INVALID,
    START,
    STEADY,
    piece_at,
    polynomial,
    set_piece,
)
from mspm_uq.solvers.hazards.quadrature import LANE_WEIGHTS, NODES, POINTS

_FAN = 8
"""The pieces that one summary stands for."""
_NODES = np.pad(NODES, (0, WIDTH - POINTS), "edge")
_RAMPS = np.zeros((POINTS, POINTS))
"""By k: the Legendre coefficients of (1 + x)**k, scaled to a mean of 1. It leans far, and is never negative.
"""
for _power in range(POINTS):
    _series = np.polynomial.legendre.poly2leg(np.polynomial.polynomial.polypow([1, 1], _power))
    _RAMPS[_power, : _power + 1] = _series / _series[0]
_PROBES = 33
"""Where a projection is tried for being negative."""


@inlined
def _add_moments(
    moments: Array, piece: Array, first: float, last: float, a: float, width: float, copies: float
) -> int:
    """Of a piece from `first` to `last`, in the cell that begins at `a`. Returns INVALID or 0."""
    times = load(_NODES, 0) * (last - first)
    places = (times + (first - piece[START])) * (2 / (piece[END] - piece[START])) - 1.0
    masses = polynomial(piece, places) * load(LANE_WEIGHTS, 0) * (copies * (last - first) / width)
    x = (times + (first - a)) * (2 / width) - 1.0
    square = x * x
    moments[0] += total(masses)
    moments[1] += 3 * total(masses * x)
    moments[2] += 5 * total(masses * (square * 1.5 - 0.5))
    moments[3] += 7 * total(masses * x * (square * 2.5 - 1.5))
    moments[4] += 9 * total(masses * (square * (square * 4.375 - 3.75) + 0.375))
    moments[5] += 11 * total(masses * x * (square * (square * 7.875 - 8.75) + 1.875))
    return int64(piece[FLAGS]) & INVALID if last - first > 1e-8 * width else 0


@compiled
def _add_part(
    moments: Array, piece: Array, first: float, last: float, a: float, width: float, copies: float
) -> int:
    """The same, for as much of that stretch as the piece covers."""
    first = max(first, piece[START])
    last = min(last, piece[END])
    if not first < last or piece[END] == math.inf:
        return 0
    return _add_moments(moments, piece, first, last, a, width, copies)


@compiled
def summarise(room: Array, rows: int, moments: Array) -> int:
    """Adds the tree to the table in the first `rows` of the room. Returns the rows of both, or 0 if they do
    not fit. The last is the summary of the whole.
    """
    level = 0
    size = rows - 1
    count = rows
    while count == rows or size > 1:
        first_summary = count
        for first in range(level, level + size, _FAN):
            if count == len(room):
                return 0
            last = min(first + _FAN, level + size)
            a = room[first, START]
            b = room[last - 1, END]
            flags = 0
            clear(moments)
            for index in range(first, last):
                flags |= _add_moments(
                    moments, room[index], room[index, START], room[index, END], a, b - a, 1.0
                )
            set_piece(room[count], a, b, 0.0, moments)
            room[count, FLAGS] = flags
            count += 1
        level = first_summary
        size = count - first_summary
    return count


@compiled
def _add_stretch(
    moments: Array, tree: Array, rows: int, first: float, last: float, a: float, width: float
) -> int:
    """The moments of the table from `first` to `last`, which lie in one cycle."""
    table = part(tree, 0, rows)
    low = piece_at(table, int64(START), first)
    high = piece_at(table, int64(START), last)
    flags = _add_part(moments, tree[low], first, last, a, width, 1.0)
    if high > low:
        flags |= _add_part(moments, tree[high], first, last, a, width, 1.0)
    low += 1
    level = 0
    size = rows - 1
    while low < high:
        while low < high and low % _FAN:
            flags |= _add_part(moments, tree[level + low], first, last, a, width, 1.0)
            low += 1
        while low < high and high % _FAN:
            high -= 1
            flags |= _add_part(moments, tree[level + high], first, last, a, width, 1.0)
        level = level + size if level else rows
        size = (size + _FAN - 1) // _FAN
        low //= _FAN
        high //= _FAN
    return flags


@compiled
def _add_cycles(moments: Array, whole: Array, count: float, a: float, width: float) -> int:
    """The moments of so many whole cycles, the first of which begins at 0. They are polynomials of degree
    five in a cycle's number, so the Gauss rule of the discrete uniform law sums them exactly with three
    nodes.
    """
    period = whole[END]
    middle = 0.5 * (count - 1)
    if count < 2:
        return _add_part(moments, whole, 0.0, period, a, width, count) if count > 0 else 0
    spread = math.sqrt((3 * count * count - 7) / 20)
    outer = count * (count * count - 1) / (24 * spread * spread)
    _add_part(moments, whole, 0.0, period, a - (middle - spread) * period, width, outer)
    _add_part(moments, whole, 0.0, period, a - (middle + spread) * period, width, outer)
    _add_part(moments, whole, 0.0, period, a - middle * period, width, count - 2 * outer)
    return int64(whole[FLAGS]) & INVALID


@compiled
def _make_positive(moments: Array, out: Array, a: float, b: float, power: int) -> float:
    """Sets `out` to the projection; or, if that is negative somewhere, to the nearest blend of it with a ramp
    that has the same first two moments. Returns how much of the first moment even the ramp cannot keep.
    """
    set_piece(out, a, b, 0.0, moments)
    mean = max(moments[0], 0.0)
    side = 1.0 if moments[1] > 0 else -1.0
    ramp = min(abs(moments[1]) / _RAMPS[power, 1], mean)
    kept = 1.0
    for probe in range(_PROBES):
        x = 2 * probe / (_PROBES - 1) - 1
        projected = polynomial(out, x)
        if projected < 0:
            safe = mean + ramp * ((power + 1) * (0.5 + 0.5 * side * x) ** power - 1)
            kept = min(kept, max(safe, 0.0) / (max(safe, 0.0) - projected))
    if kept == 1:
        return 0.0
    lost = abs(moments[1]) - ramp * _RAMPS[power, 1]
    for degree in range(1, POINTS):
        moments[degree] = kept * moments[degree] + (1 - kept) * ramp * _RAMPS[power, degree] * side**degree
    moments[0] = mean
    set_piece(out, a, b, 0.0, moments)
    return lost


@compiled
def project_dense(
    tree: Array, rows: int, a: float, b: float, terms: int, out: Array, moments: Array
) -> float:
    """As `project`, on so many `terms`, for the table in the first `rows` of its tree. Returns by how much
    the exposure within the cell is misplaced: that exposure, times the time by which its centre has moved.
    """
    period = period_of_table(part(tree, 0, rows))
    width = b - a
    first = a - period * np.floor(a / period) if period else a
    first = min(max(first, 0.0), period) if period else first
    last = first + width
    clear(moments)
    flags = _add_stretch(moments, tree, rows, first, min(last, period) if period else last, first, width)
    if period and last > period:
        cycles = np.floor(last / period)
        flags |= _add_cycles(moments, tree[len(tree) - 1], cycles - 1, first - period, width)
        rest = min(last - cycles * period, period)
        flags |= _add_stretch(moments, tree, rows, 0.0, rest, first - cycles * period, width)
    for degree in range(terms, POINTS):
        moments[degree] = 0.0
    lost = _make_positive(moments, out, a, b, terms - 1)
    change = 0.0
    for degree in range(1, POINTS):
        change += abs(moments[degree])
    out[FLAGS] = flags + STEADY if change <= 1e-12 * moments[0] else flags
    return lost * width * width / 6
