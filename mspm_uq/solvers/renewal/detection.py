"""What one inspection takes from a state, and what it leaves, by the cell in which the state was entered.

The density of entry in each past cell is multiplied by the chance of a find, or of a miss, and projected
again. Each is worked out by itself, so that neither is lost in the rounding of the other.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.compiling.lanes import WIDTH, Lanes, lane, load, store
from mspm_uq.solvers.compiling.loops import clear
from mspm_uq.solvers.compiling.views import flat, part
from mspm_uq.solvers.expressions.formulas import NO_SHAPE, TIE, scale_of, shape_at
from mspm_uq.solvers.expressions.interpreter import run
from mspm_uq.solvers.expressions.translation import Program
from mspm_uq.solvers.hazards.piecewise import COLUMNS, END, Demands, tabulate
from mspm_uq.solvers.hazards.quadrature import NODES, POINTS, POWERS, WEIGHTS, combine, in_lanes
from mspm_uq.solvers.renewal.march import scatter

UNKNOWN, SMOOTH, SHARP, UNUSABLE = range(4)
"""Verdicts on a chance. SHARP: it changes within a cell so abruptly that both projections may be wrong alike.
"""
FOUND, MISSED = range(2)
_MOST_PIECES = 2048
"""Of the table of one chance. One that needs more is UNUSABLE."""
_P = [Legendre.basis(degree, domain=[1, 0]).convert(kind=Polynomial) for degree in range(5)]
"""In the time of entry, as polynomials in the part ξ of the cell that was still to come."""
_PRODUCTS = [*(_P[a] * _P[b] for a, b in zip(*np.triu_indices(3), strict=True)), 7 * _P[3], 9 * _P[4]]
_FROM_POWERS = in_lanes(np.array([np.pad(product.coef, (0, POWERS - len(product))) for product in _PRODUCTS]))
"""The upper triangle of the projection; and then the chance's own third and fourth coefficients."""
_ABRUPT_SHARE = 0.1
"""A chance is SHARP in a cell if its coefficients 3 and 4 are over this share of its 1 and 2."""
_SLIGHT_SHARE = 1e-4
_ROUNDING = 1e-12
"""To that are added this share of the smaller of the chances of a find and a miss, and this much."""


class Chances(NamedTuple):
    """The chances of all the finds, in one row."""

    code: Array
    formulas: Array
    hoisted: int
    registers: Array
    roughness: float
    products: Array
    """(finds, 2, 6, padded lags): the triangles of a find and of a miss."""
    verdict: Array
    """(1,): the worst. UNKNOWN until the products are those of these registers."""
    pieces: Array
    scratch: Array


def allocate_chances(program: Program, registers: Array, roughness: float, cells: int) -> Chances:
    products = np.empty((len(program.formulas), 2, 6, cells + WIDTH))
    verdict = np.array([UNKNOWN])
    tables = np.empty((_MOST_PIECES, COLUMNS)), np.empty((3, COLUMNS))
    return Chances(
        program.code,
        program.formulas,
        program.hoisted,
        registers,
        roughness,
        products,
        verdict,
        *tables,
    )


@compiled
def chance_at(chances: Chances, find: int, sojourn: float) -> float:
    formula = chances.formulas[find]
    r = chances.registers
    return r[formula.scale] * shape_at(chances.code, formula, r, sojourn, 0.0)


@compiled
def _add_powers(chances: Chances, find: int, lag: int, step: float, a: float, b: float) -> bool:
    """Adds the moments of a find and a miss, from a to b in one cell, to the scratch.

    Returns whether the chance is from 0 to 1 there.
    """
    sums = chances.scratch
    valid = True
    for g in range(POINTS):
        within = a + (b - a) * NODES[g]
        chance = chance_at(chances, find, (lag + within) * step)
        weight = WEIGHTS[g] * (b - a)
        valid &= 0 <= chance <= 1
        for power in range(POWERS):
            sums[FOUND, power] += weight * chance
            sums[MISSED, power] += weight * (1 - chance)
            weight *= within
    return valid


@inlined
def _is_abrupt(found: Lanes, missed: Lanes) -> bool:
    slow = 3 * abs(lane(found, 1)) + 5 * abs(lane(found, 2))
    slight = _SLIGHT_SHARE * min(lane(found, 0), lane(missed, 0)) + _ROUNDING
    return abs(lane(found, 6)) + abs(lane(found, 7)) > _ABRUPT_SHARE * slow + slight


@compiled
def _weigh_find(chances: Chances, find: int, step: float, cells: int) -> int:
    """Fills one find's products, and returns its verdict. Its table only shows where to cut."""
    pieces = chances.pieces
    sums = chances.scratch
    out = chances.products[find]
    verdict = SMOOTH
    formula = chances.formulas[find]
    at = 0
    scale_of(chances.code, formula, chances.registers)
    pieces[0, END] = math.inf
    if formula.shape != NO_SHAPE:
        demands = Demands(step * cells, step, chances.roughness, 1.0)
        count = tabulate(
            chances.code, part(chances.formulas, find, 1), chances.registers, demands, pieces, sums
        )
        if count < 0:
            return UNUSABLE
    for lag in range(cells):
        clear(flat(sums))
        a = 0.0
        while a < 1:
            while pieces[at, END] <= (lag + a) * step * (1 + TIE):
                at += 1
            b = 1.0 if pieces[at, END] >= (lag + 1) * step * (1 - TIE) else pieces[at, END] / step - lag
            if not _add_powers(chances, find, lag, step, a, b):
                return UNUSABLE
            a = b
        found = combine(_FROM_POWERS, sums[FOUND], 0)
        missed = combine(_FROM_POWERS, sums[MISSED], 0)
        scatter(found, flat(out[FOUND]), lag, out.shape[2])
        scatter(missed, flat(out[MISSED]), lag, out.shape[2])
        if _is_abrupt(found, missed):
            verdict = SHARP
    return verdict


@compiled
def weigh_finds(chances: Chances, step: float, cells: int) -> int:
    """Fills the products. Returns the worst verdict."""
    run(chances.code, int64(0), chances.hoisted, chances.registers)
    clear(flat(chances.products))
    verdict = int64(SMOOTH)
    for find in range(len(chances.formulas)):
        verdict = max(verdict, _weigh_find(chances, find, step, cells))
    return verdict


@inlined
def _times(triangle: Array, z: Array, at: int, lag: int) -> tuple[Lanes, ...]:
    """The coefficients of a density times a chance: three of the quadratics, then two of the lines."""
    g00 = load(triangle[0], lag)
    g01 = load(triangle[1], lag)
    g02 = load(triangle[2], lag)
    g11 = load(triangle[3], lag)
    g12 = load(triangle[4], lag)
    g22 = load(triangle[5], lag)
    z0 = load(z[0], at)
    z1 = load(z[1], at)
    z2 = load(z[2], at)
    z3 = load(z[3], at)
    z4 = load(z[4], at)
    return (
        g00 * z0 + g01 * z1 + g02 * z2,
        (g01 * z0 + g11 * z1 + g12 * z2) * 3.0,
        (g02 * z0 + g12 * z1 + g22 * z2) * 5.0,
        g00 * z3 + g01 * z4,
        (g01 * z3 + g11 * z4) * 3.0,
    )


@compiled
def thin(products: Array, z: Array, at: int, lags: int, taken: Array) -> None:
    """Leaves the missed part of a phase's entries, and puts the found part in `taken`, from its start."""
    for lag in range(0, lags, WIDTH):
        for moment, found in enumerate(_times(products[FOUND], z, at + lag, lag)):
            store(taken[moment], lag, found)
        for moment, missed in enumerate(_times(products[MISSED], z, at + lag, lag)):
            store(z[moment], at + lag, missed)
