"""Reads curves between the times of an even grid.

A cumulative hazard H gets a cubic spline of log H against log t, in which a Weibull life is a straight line.
The spline is linear in its knots, so what does not depend on the sample is worked out once.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mspm_uq.model.expression import Array


class Ages(NamedTuple):
    """Some ages, placed among the knots."""

    cells: Array
    basis: Array
    """(4, ages): Hermite's weights for the value and the slope at each end of the cell."""
    young: Array
    """The indices of those before the first knot..."""
    shortfall: Array
    """...and the logarithm of each one's share of it."""

    @classmethod
    def on_grid(cls, ages: Array, step: float, steps: int) -> Ages:
        along = ages / step
        cells = np.clip(along.astype(np.intp), 1, steps - 1)
        width, young = np.log1p(1 / cells), np.flatnonzero(along < 1)
        x = np.log(np.maximum(along, 1) / cells) / width
        rest, bend = 1 - x, width * x * (1 - x)
        basis = np.array([rest**2 * (1 + 2 * x), bend * rest, x**2 * (1 + 2 * rest), -bend * x])
        with np.errstate(divide="ignore"):
            return cls(cells - 1, basis, young, np.log(along[young]))


def hazard_spline(hazard: Array) -> Callable[[Ages], Array]:
    """From (samples, times), which begin at 0."""
    start, floor = hazard[:, :1], 1e-10 * hazard[:, -1:].clip(1e-290, 1)
    logs = np.log(hazard[:, 1:] - start + floor)
    slopes = logs @ _slopes(logs.shape[1])
    first_slope = np.maximum((logs[:, 1:2] - logs[:, :1]) / math.log(2), 0.01)

    def at(ages: Ages) -> Array:
        found = logs.take(ages.cells, 1) * ages.basis[0]
        for knots, weights in zip((slopes, logs[:, 1:], slopes[:, 1:]), ages.basis[1:], strict=True):
            found += knots.take(ages.cells, 1) * weights
        found[:, ages.young] += first_slope * ages.shortfall
        np.exp(np.minimum(found, 10, out=found), out=found)
        return np.maximum(found + (start - floor), start, out=found)

    return at


@cache
def _slopes(knots: int) -> Array:
    """From the values at the knots to the spline's slopes there."""
    from scipy.interpolate import CubicSpline

    places = np.log(np.arange(1, knots + 1))
    return CubicSpline(places, np.eye(knots), 1)(places, 1)


def between_jumps(times: Array, curves: Array, jumps: Array, at: Array) -> tuple[Array, Array]:
    """(samples, len(at)), of curves that are smooth but for jumps at known times; and the error.

    It is the cubic through the four nearest points on the same side of every jump, in Newton's form. Its
    last term is taken as the error. Where there are too few such points, they span a jump, and that shows.
    """
    pieces, piece = jumps.searchsorted(times * (1 + 1e-10), "right"), jumps.searchsorted(at)
    first = np.minimum((at / times[1]).astype(np.intp) - 1, pieces.searchsorted(piece, "right") - 4)
    first = np.maximum(first, pieces.searchsorted(piece)).clip(0, len(times) - 4)
    along, differences = at / times[1] - first, curves[:, first + np.arange(4)[:, None]]
    found, factor = differences[:, 0], 1.0
    for order in range(1, 4):
        differences, factor = np.diff(differences, axis=1), factor * (along - order + 1) / order
        found = found + factor * differences[:, 0]
    spans = pieces[first] != pieces[first + 3]
    return found, np.abs(differences[:, 0]) * (np.abs(factor) + spans)
