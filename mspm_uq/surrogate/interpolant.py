"""Exact solves, read between: a spline through them, wherever it is shown to meet a tolerance.

The solves are triangulated (Delaunay). A place is served only inside a simplex, so nothing is extrapolated,
and no region that begins beyond the solves is hidden. The spline must also meet the tolerance at each corner
of that simplex when the corner is left out. That says nothing of a gap much wider than those between the
corners and their neighbours, so such a simplex is not served either.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.surrogate.scales import Link, distinct_rows
from mspm_uq.surrogate.spline import Spline
from mspm_uq.surrogate.spreading import Features

MOST_FEATURES = 3
"""With more, a few hundred solves lie too far apart to meet a solver's tolerance."""
_POWER = 5
"""The power of the distance in the spline. The fifth is closer than the third where all is smooth."""
_CAUTION = 2.0
"""An interpolated value's error is taken as this many times the largest misfit at a corner of its simplex.
`tests/core/test_known_solves.py` holds the bound against true solves.
"""
_OF_SOLVERS_ERROR = 2.0
"""A spline misses by as much as its solves are off, so this many times their error is allowed too."""
_WIDEST_GAP = 4.0
"""A simplex is served only if its longest edge is within this many times the longest distance from one of its
corners to the nearest other solve.
"""
_ROUNDING = 1e-13
"""A relative misfit this small is always allowed."""


class Interpolated(NamedTuple):
    rows: Array
    """The indices of the rows that are served."""
    values: Array
    errors: Array
    """(rows that are served, columns): bounds, which hold the errors of the solves too."""


class Interpolant:
    def __init__(
        self, arguments: Array, values: Array, errors: Array, is_probability: Array, tolerances: Array
    ) -> None:
        """Fits distinct solves, whose arguments are all finite. The `tolerances` are by column, and relative
        to the value; or, for a probability that is always high, to what it lacks.
        """
        self._features = Features(arguments)
        knots = self._features.of(arguments)
        self._simplices = _Simplices.of(knots)
        if self._simplices is None:
            return
        self._link = Link(values, is_probability)
        self._constants = np.where(np.ptp(values, axis=0) == 0, values[0], np.nan)
        linked = self._link(values)
        self._spline = Spline(knots, _quadratic_terms(knots), np.ones(knots.shape[1]), _POWER)
        self._radial, self._trend, residuals = self._spline.fit(linked)
        misfits = _CAUTION * np.abs(self._unlinked(linked - residuals) - values)
        self._sizes = np.abs(self._link.sizes(values))
        allowed = tolerances * self._sizes + _OF_SOLVERS_ERROR * errors + _ROUNDING * np.abs(values)
        self._is_met = (misfits <= allowed).all(1)
        self._errors = misfits + errors
        self._is_zero = values == 0
        self._zeros = distinct_rows(self._is_zero)[1]
        """For each solve, a number that those share which are 0 in the same columns."""

    def at(self, arguments: Array) -> Interpolated | None:
        """The values and errors at those of the rows that can be served, or None if there are none."""
        if self._simplices is None:
            return None
        features = self._features.of(arguments)
        corners, is_inside = self._simplices.around(features)
        is_served = is_inside & self._is_met[corners].all(1) & self._features.describe(arguments)
        # Where an output leaves 0 it has a kink, and whether a row is exactly 0 is read as a sign of that.
        is_served &= (self._zeros[corners] == self._zeros[corners[:, :1]]).all(1)
        rows = np.flatnonzero(is_served)
        if not len(rows):
            return None
        at = features[rows]
        values = self._unlinked(self._spline.radial(at) @ self._radial + _quadratic_terms(at) @ self._trend)
        values[self._is_zero[corners[rows, 0]]] = 0.0
        return Interpolated(rows, values, self._largest_errors(corners[rows], values))

    def _unlinked(self, linked: Array) -> Array:
        return np.where(np.isnan(self._constants), self._link.inverse(linked), self._constants)

    def _largest_errors(self, corners: Array, values: Array) -> Array:
        """The largest of the errors at each row's corners. On a logarithmic scale, they shrink with the
        value.
        """
        is_relative = self._link.logarithmic & (self._sizes > 0).all(0)
        sizes = np.where(is_relative, np.abs(self._link.sizes(values)), 1.0)
        at_solves = np.where(is_relative, self._sizes, 1.0)
        largest = np.zeros(values.shape)
        for corner in corners.T:
            np.maximum(largest, self._errors[corner] * np.minimum(sizes / at_solves[corner], 1), out=largest)
        return largest


class _Simplices:
    def __init__(self, features: Array) -> None:
        from scipy.spatial import Delaunay, KDTree

        self._features = features
        self._triangulation = None
        if features.shape[1] > 1:
            self._triangulation = Delaunay(features)
            self._corners = self._triangulation.simplices
        else:
            order = np.argsort(features[:, 0])
            self._corners = np.column_stack([order[:-1], order[1:]])
        to_nearest = KDTree(features).query(features, k=[2])[0][:, 0]
        at = features[self._corners]
        longest = np.linalg.norm(at[:, :, None] - at[:, None], axis=-1).max((1, 2))
        self._is_narrow = longest <= _WIDEST_GAP * to_nearest[self._corners].max(1)

    @classmethod
    def of(cls, features: Array) -> _Simplices | None:
        from scipy.spatial import QhullError

        if not 0 < features.shape[1] <= MOST_FEATURES:
            return None
        if len(features) < 2 * _quadratic_terms(features).shape[1]:
            return None
        try:
            return cls(features)
        except QhullError:  # The solves lie too nearly in a plane.
            return None

    def around(self, features: Array) -> tuple[Array, Array]:
        """The corners of each place's simplex (places, corners); and whether it has one that is narrow."""
        if self._triangulation:
            index = self._triangulation.find_simplex(features)
        else:
            starts, ends = self._features[self._corners, 0].T
            index = starts.searchsorted(features[:, 0], "right") - 1
            index[features[:, 0] > ends[-1]] = -1
        return self._corners[index], (index >= 0) & self._is_narrow[index]


def _quadratic_terms(features: Array) -> Array:
    factors = [np.ones(len(features)), *features.T]
    return np.column_stack([a * b for a, b in itertools.combinations_with_replacement(factors, 2)])
