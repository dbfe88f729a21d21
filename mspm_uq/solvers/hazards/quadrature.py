"""Constants of the renewal solver: Gauss points on 0-1, and how cells of the time grid convolve.

Within a cell, a flow of probability is known by three Legendre moments y_b, or by the coefficients
z_b = (2b + 1) y_b of its density. A sojourn of (k + ξ) cells adds SAME(ξ) z to the moments of cell k,
and NEXT(ξ) z to those of cell k + 1. Both are polynomials of degree five in ξ, so six moments of the
sojourn in each cell carry all that is needed of it.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined
from mspm_uq.solvers.compiling.lanes import WIDTH, Lanes, lane, load, store

POINTS = 6
POWERS = 6


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """The nodes and weights of the Gauss-Legendre rule on 0-1."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def composite_gauss(edges: Array, count: int) -> tuple[Array, Array]:
    """Those of that rule in each cell, end to end."""
    nodes, weights = (np.outer(np.diff(edges), numbers) for numbers in gauss(count))
    return (edges[:-1, None] + nodes).ravel(), weights.ravel()


NODES, WEIGHTS = gauss(POINTS)
_x, _ = legendre.leggauss(POINTS)
_VALUES = legendre.legvander(_x, POINTS - 1)
SPECTRUM = np.ascontiguousarray((_VALUES * WEIGHTS[:, None] * (2 * np.arange(POINTS) + 1)).T)
"""Values at the nodes to Legendre coefficients."""
INTEGRALS = legendre.legvander(_x, POINTS) @ legendre.legint(SPECTRUM, lbnd=-1) / 2
"""Values at the nodes to integrals from 0 to each node."""

_LEGENDRE = np.array([[1.0, 0, 0], [-1, 2, 0], [1, -6, 6]])
"""The coefficients of 1, ξ, ξ² in the first three Legendre polynomials on 0-1."""


def _transfer(crossing: bool) -> Array:
    """Coefficients [a, b, power of ξ]. They are whole fifteenths, and rounding makes them exactly so."""
    matrices = []
    for shift in NODES:
        low, width = (1 - shift, shift) if crossing else (0.0, 1 - shift)
        before = low + width * NODES
        after = before + shift - crossing
        arriving = legendre.legvander(2 * after - 1, 2)
        leaving = legendre.legvander(2 * before - 1, 2)
        matrices.append(arriving.T @ (leaving * (width * WEIGHTS)[:, None]))
    fit = np.linalg.solve(np.vander(NODES, POWERS, increasing=True), np.reshape(matrices, (POINTS, 9)))
    return np.round(15 * fit.T).reshape(3, 3, POWERS) / 15


def in_lanes(rows: Array) -> Array:
    """Up to eight rows over powers or nodes, laid out so that one load gives a column."""
    return np.pad(rows.T, ((0, 0), (0, WIDTH - len(rows)))).ravel()


_SAME = _transfer(crossing=False)
# Entry (b, a) of either matrix is (-1) ** (a + b) times entry (a, b), so the upper triangle is enough.
SAME, NEXT = in_lanes(_SAME[np.triu_indices(3)]), in_lanes(_transfer(crossing=True)[np.triu_indices(3)])
OCCUPANCY = in_lanes(np.vstack([_SAME[0], np.pad(_LEGENDRE * [[1], [-1], [1]], ((0, 0), (0, POWERS - 3)))]))
"""What arrives in the cell; then P_b(1 - ξ), the density ξ before the end of the cell."""
ABSORPTION = in_lanes(np.vstack([_SAME[0], (_SAME[0] - _SAME[1]) / 2]))
"""What arrives in the cell; then that times the part of the cell that is still to come."""
PARTIAL_SUMS = in_lanes(np.vstack([INTEGRALS, WEIGHTS]))
"""The integrals to each node, and in the next lane that to 1."""
_BINOMIALS = np.array([[math.comb(n, k) / 2**n for k in range(POWERS)] for n in range(POWERS)])
FIRST_HALF, SECOND_HALF = in_lanes(np.diag(np.diag(_BINOMIALS))), in_lanes(_BINOMIALS)
"""Moments over half a cell to those over the whole."""
LANE_WEIGHTS = np.pad(WEIGHTS, (0, WIDTH - POINTS))
_UNIT_COLUMNS = in_lanes(np.eye(POINTS))


@inlined
def combine(table: Array, six: Array, at: int) -> Lanes:
    """A table of six columns in lanes, times the six numbers from `at`."""
    first = load(table, 0) * six[at] + load(table, 8) * six[at + 1] + load(table, 16) * six[at + 2]
    return first + (
        load(table, 24) * six[at + 3] + load(table, 32) * six[at + 4] + load(table, 40) * six[at + 5]
    )


@compiled
def collocate(scratch: Any, at: int, width: float, left: float) -> float:
    """Solves S' = inflow - hazard × S over a panel by Gauss collocation, from S = `left`.

    S at the nodes goes to `scratch.alive`, and that at the panel's end is returned. The elimination is Gauss
    and Jordan's, with each column of the system in lanes. The end is one more equation, in the next lane.
    """
    hazard = scratch.total
    columns = scratch.system
    known = combine(PARTIAL_SUMS, scratch.inflow, at) * width + left
    for node in range(POINTS):
        column = load(PARTIAL_SUMS, node * WIDTH) * (width * hazard[at + node])
        store(columns[node], 0, column + load(_UNIT_COLUMNS, node * WIDTH))
    for pivot in range(POINTS):
        # The pivot's own row is emptied and then refilled, so that a stiff panel loses no digits.
        factors = load(columns[pivot], 0) / columns[pivot, pivot]
        refill = load(_UNIT_COLUMNS, pivot * WIDTH) * (1 / columns[pivot, pivot])
        for later in range(pivot + 1, POINTS):
            entry = columns[later, pivot]
            store(columns[later], 0, load(columns[later], 0) - factors * entry + refill * entry)
        known = known - factors * lane(known, pivot) + refill * lane(known, pivot)
    store(scratch.alive, at, known)
    return lane(known, POINTS)
