"""Polyharmonic splines: an odd power of the distance to each knot, plus a polynomial. They pass through the
solves, and so follow a kink or a sum of exponentials that no one polynomial can.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mspm_uq.expressions.expression import Array

_SMOOTHING = 1e-8
"""Keeps a spline from following a solver's rounding between knots that nearly coincide."""
_STRETCH = 2.5
"""Tuning tries multiplying and dividing each feature's stretch by this. A free choice."""
_ROUNDS = 2
"""It goes through the features this many times."""
_MOST_STRETCHED = 12
"""With more features than this, none is stretched. It bounds the work."""
_GAIN = 0.9
"""A change is kept if it leaves under this share of the squared misfit."""


@dataclass(frozen=True)
class Spline:
    knots: Array
    """(knots, features)"""
    trend: Array
    """(knots, terms): the polynomial's terms there."""
    stretch: Array
    """What each feature is multiplied by, so that a kink along one is not blurred by the rest."""
    power: int
    """3 rings less beside a kink; 5 is closer where all is smooth."""

    def radial(self, features: Array) -> Array:
        """(rows, knots). |p - k|² = |p|² - 2 p·k + |k|², as one product of matrices."""
        points = features * self.stretch
        knots = self.knots * self.stretch
        left = np.column_stack([points, (points**2).sum(1), np.ones(len(points))])
        squares = left @ np.column_stack([-2 * knots, np.ones(len(knots)), (knots**2).sum(1)]).T
        powers = np.sqrt(np.abs(squares, out=squares))
        for _ in range(self.power // 2):
            powers *= squares
        return powers

    def fit(self, values: Array) -> tuple[Array, Array, Array]:
        """The coefficients of the knots and of the terms; and each knot's residual, if it is left out. That
        is its coefficient over the diagonal of the inverse (Rippa, 1999).
        """
        count = len(self.knots)
        coefficients = self._solution @ values
        # Close knots make the inverse lose digits. One step of iterative refinement wins most of them back,
        # and what is still missed at the knots counts as misfit.
        wanted = np.vstack([values, np.zeros((self.trend.shape[1], values.shape[1]))])
        coefficients += self._inverse @ (wanted - self._system @ coefficients)
        missed = values - self._system[:count] @ coefficients
        radial, trend = np.split(coefficients, [count])
        return radial, trend, radial / np.diag(self._solution)[:, None] + missed

    def pulls(self, features: Array, terms: Array) -> Array:
        """(sets, knots): how far the spline's mean over each set of places moves with the value at each knot.
        `features` and the polynomial's `terms` are (sets, places, any).
        """
        radial = np.array([self.radial(places).mean(0) for places in features])
        return np.hstack([radial, terms.mean(1)]) @ self._solution

    def continued(self, values: Array, unknown: Array) -> Array:
        """One column's values at the knots, with the `unknown` ones as the spline through the rest has them.
        Their knots then have no coefficients.
        """
        rows = self._solution[: len(self.knots)][unknown]
        found = values.copy()
        found[unknown] = np.linalg.solve(rows[:, unknown], -rows[:, ~unknown] @ values[~unknown])
        return found

    def tuned(self, values: Array) -> Spline:
        """The spline with the stretches and the power that best predict these values (knots, 1), when each is
        left out.
        """

        def misfit(spline: Spline) -> float:
            return float((spline.fit(values)[2] ** 2).sum())

        best = self
        least = misfit(self)
        count = len(self.stretch)
        features = list(range(count)) * _ROUNDS if 1 < count <= _MOST_STRETCHED else []
        for feature in features:
            for factor in (_STRETCH, 1 / _STRETCH):
                tried = replace(best, stretch=best.stretch * np.where(np.arange(count) == feature, factor, 1))
                found = misfit(tried)
                if found < _GAIN * least:
                    best = tried
                    least = found
                    break
        best = replace(best, stretch=best.stretch / best.stretch.max())
        return min(best, replace(best, power=5), key=misfit)

    @property
    def _solution(self) -> Array:
        """(knots + terms, knots): takes the values at the knots to the coefficients."""
        return self._inverse[:, : len(self.knots)]

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self._system)

    @cached_property
    def _system(self) -> Array:
        count, terms = self.trend.shape
        # The fifth power is negative definite on what the polynomial leaves, and the third positive.
        smoothing = _SMOOTHING if self.power == 3 else -_SMOOTHING
        kernel = self.radial(self.knots) + smoothing * np.eye(count)
        # The last block keeps the system regular if the knots cannot tell two terms apart.
        return np.block([[kernel, self.trend], [self.trend.T, -smoothing * np.eye(terms)]])
