"""Reads curves between the times of an even grid.

A cumulative hazard H gets a cubic spline of log H against log t, in which a Weibull life is a straight line.
A curve with kinks or jumps at known times gets a polynomial through the nearest points on one side of them.
Both are linear in the points, so what does not depend on the sample is worked out once.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array

_POINTS = 6
"""The points of each polynomial. `Stencil.read` adds the two fourth differences that six points have, so it
must change with this.
"""
_CAUTION = 0.2
"""A kink at an unknown time leaves an error of up to about this share of the fourth differences around it."""
_FLOOR = 1e-10
"""This share of the final cumulative hazard (or of 1, if that is less) is added to it all, so that 0 has a
logarithm.
"""
_LEAST_FIRST_SLOPE = 0.01
"""Before the first knot, log H falls towards age 0 with at least this slope, so that H is 0 there."""
_LARGEST_LOG_HAZARD = 10
"""Past this, failure is certain in floating point, and the cut prevents an overflow."""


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
    def on_grid(cls, ages: Array, grid: Array) -> Ages:
        along = ages / grid[1]
        cells = np.clip(along.astype(np.intp), 1, len(grid) - 2)
        width = np.log1p(1 / cells)
        young = np.flatnonzero(along < 1)
        x = np.log(np.maximum(along, 1) / cells) / width
        rest = 1 - x
        bend = width * x * (1 - x)
        basis = np.array([rest**2 * (1 + 2 * x), bend * rest, x**2 * (1 + 2 * rest), -bend * x])
        with np.errstate(divide="ignore"):
            return cls(cells - 1, basis, young, np.log(along[young]))


class HazardSpline:
    def __init__(self, hazard: Array, grid: Array) -> None:
        """`hazard` is (samples, times), at an odd number of them."""
        from scipy.ndimage import maximum_filter1d

        self._spline = _hazard_spline(hazard)
        # Where the curve is smooth, the error is about a sixteenth of that of a spline through every other
        # point. At a kink the two are alike, and a neighbouring cell shows it if this one happens not to.
        between = _hazard_spline(hazard[:, ::2])(Ages.on_grid(grid[1::2], grid[::2]))
        missed = maximum_filter1d(np.abs(between - hazard[:, 1::2]), 3, axis=1)
        self._missed = missed.repeat(2, 1)[:, 1:]

    def at(self, ages: Ages) -> tuple[Array, Array]:
        """The cumulative hazard at these ages, as (samples, ages), and its error."""
        missed = self._missed.take(ages.cells, 1)
        missed[:, ages.young[ages.shortfall == -np.inf]] = 0
        return self._spline(ages), missed


def _hazard_spline(hazard: Array) -> Callable[[Ages], Array]:
    """The spline through a cumulative hazard that is given as (samples, times), from time 0."""
    start = hazard[:, :1]
    floor = _FLOOR * hazard[:, -1:].clip(1e-290, 1)
    logs = np.log(hazard[:, 1:] - start + floor)
    slopes = logs @ _slopes(logs.shape[1])
    first_slope = np.maximum((logs[:, 1:2] - logs[:, :1]) / math.log(2), _LEAST_FIRST_SLOPE)

    def at(ages: Ages) -> Array:
        found = logs.take(ages.cells, 1) * ages.basis[0]
        for knots, weights in zip((slopes, logs[:, 1:], slopes[:, 1:]), ages.basis[1:], strict=True):
            found += knots.take(ages.cells, 1) * weights
        found[:, ages.young] += first_slope * ages.shortfall
        np.exp(np.minimum(found, _LARGEST_LOG_HAZARD, out=found), out=found)
        return np.maximum(found + (start - floor), start, out=found)

    return at


@cache
def _slopes(knots: int) -> Array:
    """The matrix that takes the values at the knots to the spline's slopes there."""
    from scipy.interpolate import CubicSpline

    places = np.log(np.arange(1, knots + 1))
    return CubicSpline(places, np.eye(knots), 1)(places, 1)


class Stencil(NamedTuple):
    """Some ages, each with the points of the grid whose polynomial gives it."""

    first: Array
    weights: Array
    """Lagrange's weights of those points, as (`_POINTS`, ages)."""
    caution: Array
    """What the fourth differences of those points are multiplied by, for its error."""
    cells: Array
    has_jumps: bool

    @classmethod
    def of(cls, grid: Array, jumps: Array, ages: Array, pieces: Array) -> Stencil:
        """`pieces` counts the jumps that are behind each age. If there are too few points between two jumps,
        they span one, and their differences show that.
        """
        of_points = jumps.searchsorted(grid, "right")
        cells = np.minimum((ages / grid[1]).astype(np.intp), len(grid) - 2)
        first = np.minimum(cells - (_POINTS // 2 - 1), of_points.searchsorted(pieces, "right") - _POINTS)
        first = np.maximum(first, of_points.searchsorted(pieces)).clip(0, len(grid) - _POINTS)
        along = ages / grid[1] - first
        points = range(_POINTS)
        weights = np.array(
            [
                np.prod([(along - other) / (point - other) for other in points if other != point], 0)
                for point in points
            ]
        )
        is_inside = (of_points[first] == pieces) & (of_points[first + _POINTS - 1] == pieces)
        is_first_point = is_inside & (ages == 0)
        caution = np.where(is_inside, _CAUTION * np.abs(weights).sum(0), 1.0) * ~is_first_point
        return cls(first, weights, caution, cells, bool(len(jumps)))

    def read(self, curves: Array) -> tuple[Array, Array]:
        """The curves at these ages, as (samples, ages), and the error."""
        found = np.zeros((len(curves), len(self.first)))
        for point in range(_POINTS):
            found += curves.take(self.first + point, 1) * self.weights[point]
        fourth = np.abs(np.diff(curves, 4))
        return found, self.caution * (fourth[:, :-1] + fourth[:, 1:]).take(self.first, 1)

    def beside(self, curves: Array) -> Array:
        """(samples, ages): the larger of the two points on either side of each."""
        return np.maximum(curves[:, 1:], curves[:, :-1]).take(self.cells, 1)
