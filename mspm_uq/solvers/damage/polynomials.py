"""Continuous functions that are a polynomial of degree 5 in each cell: integrals, and interpolants."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import Kernel, inlined
from mspm_uq.solvers.hazards.quadrature import gauss

DEGREE = 5
_ONLY_ROW = np.zeros(1, np.intp)
_MOST_TURNS = 20
_LAST_STEP = 1e-6
"""Of a cell. Newton's method ends at a shorter step, which leaves about its square."""


@cache
def antiderivative() -> Array:
    """From values at the Gauss points to the coefficients of x, x², ... in their integral from 0."""
    return np.linalg.inv(np.vander(gauss(DEGREE)[0], increasing=True)).T / np.arange(1, DEGREE + 1)


class Piecewise(NamedTuple):
    """Functions that share their cells, one in each row. Past its ends, each is constant."""

    edges: Array
    coefficients: Array
    """(rows, cells, DEGREE): of x, x², ..., where x runs from 0 to 1 over the cell."""
    heights: Array
    """(rows, edges)"""

    @classmethod
    def integral(cls, edges: Array, slopes: Array) -> Piecewise:
        """From 0 at the first edge, given its `slopes` (rows, cells, Gauss points)."""
        rises = slopes * np.diff(edges)[:, None]
        heights = np.zeros((len(slopes), len(edges)))
        heights[:, 1:] = (rises @ gauss(DEGREE)[1]).cumsum(1)
        return cls(edges, np.ascontiguousarray(rises @ antiderivative()), heights)

    @classmethod
    def through(cls, x: Array, y: Array) -> Piecewise:
        """One function. In each cell it is the polynomial through the nearest points."""
        cells = np.arange(len(x) - 1)[:, None]
        others = np.clip(cells - DEGREE // 2, 0, len(x) - DEGREE - 1) + np.arange(DEGREE)
        others += others >= cells
        places = (x[others] - x[cells]) / (x[cells + 1] - x[cells])
        powers = places[..., None].repeat(DEGREE, 2).cumprod(2)
        coefficients = np.linalg.solve(powers, (y[others] - y[cells])[..., None])
        return cls(x.copy(), coefficients.reshape(1, -1, DEGREE), y[None].copy())

    def at(self, x: Array, rows: Array = _ONLY_ROW) -> Array:
        return self._look_up(rows, x, inverse=False)

    def inverse(self, heights: Array, rows: Array) -> Array:
        """Where a rising function first reaches these; an end, if it does not."""
        return self._look_up(rows, heights, inverse=True)

    def _look_up(self, rows: Array, at: Array, inverse: bool) -> Array:
        if (
            at.ndim == 2 and at.flags.f_contiguous and not at.flags.c_contiguous
        ):  # Keep to its order in memory.
            return self._look_up(rows.T, at.T, inverse).T
        if len(self.heights) > 1:
            rows, at = np.broadcast_arrays(rows, at)
        else:
            rows = _ONLY_ROW
        found = np.empty(at.shape)
        _look_up(*self, rows.flatten(), at.flatten(), inverse, found.reshape(-1))
        return found


@inlined
def value_and_slope(c: Array, x: float) -> tuple[float, float]:
    """The value and slope at x, of the polynomial with the coefficients `c` of x, x², ..."""
    value = x * (c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * c[4]))))
    return value, c[0] + x * (2 * c[1] + x * (3 * c[2] + x * (4 * c[3] + x * 5 * c[4])))


@Kernel
def _look_up(
    edges: Array, coefficients: Array, heights: Array, rows: Array, at: Array, inverse: bool, out: Array
) -> None:
    cell = 0
    last = len(edges) - 2
    for index in range(len(out)):
        row = rows[index] if len(heights) > 1 else 0
        marks = heights[row] if inverse else edges
        wanted = min(max(at[index], marks[0]), marks[last + 1])
        if not marks[cell] < wanted <= marks[cell + 1]:  # Neighbours mostly share a cell.
            cell = 0
            high = last
            while cell < high:
                middle = (cell + high + 1) >> 1
                if marks[middle] < wanted:
                    cell = middle
                else:
                    high = middle - 1
        polynomial = coefficients[row, cell]
        rest = wanted - marks[cell]
        along = rest / (marks[cell + 1] - marks[cell]) if rest > 0 else 0.0
        if not inverse:
            out[index] = heights[row, cell] + value_and_slope(polynomial, along)[0]
            continue
        for _ in range(_MOST_TURNS):  # Newton's method.
            value, slope = value_and_slope(polynomial, along)
            step = (value - rest) / slope if slope > 0 else 0.0
            along = min(max(along - step, 0.0), 1.0)
            if abs(step) < _LAST_STEP:
                break
        out[index] = edges[cell] + along * (edges[cell + 1] - edges[cell])
