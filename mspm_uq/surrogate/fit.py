"""Fits of exact solves, each judged by solves that it has not seen (leave-one-out cross-validation).

Each output takes whichever predicts those best: one of the nested polynomials, by least squares, or the
spline. Neither needs fitting again to leave a solve out: for least squares, the residual is divided by one
less the solve's leverage.

Past the solves a polynomial of high degree swings, and would fold a tail of the draws back among the others,
or across to the far side. Unless a fit is very close, it is held there to its trend at their edge.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.laws.percentiles import normal_quantile
from mspm_uq.surrogate.basis import Basis
from mspm_uq.surrogate.scales import Link

_GOOD_ENOUGH = 1e-5
"""A root mean square misfit at which nothing more is tried, since solvers are no closer."""
_MARGIN_OF_SPLINE = 0.5
"""The spline is dearer to evaluate, so its squared misfit must be under this share of a polynomial's."""
_EXTRAPOLATION = 0.5
"""Predictions stay within the range of the solves, widened by this share of it on each side."""
_ROWS_AT_ONCE = 2**12
"""Predictions are made for this many rows at once. Each term of a polynomial is one call of NumPy, whose
overhead must be shared.
"""
_NUMBERS_AT_ONCE = 2**16
"""The size of a spline's matrix of distances, chosen so that it stays in the processor's cache."""
_FEWEST_ROWS_AT_ONCE = 128
"""That matrix has at least this many rows, however many knots there are."""
_UNSATURATED_PER_TERM = 3
"""A column is continued past saturation only if this many knots for each term are not saturated."""
_CLOSE = 1e-4
"""A fit is close if it misses no solve, when that is left out, by this share of the range of the solves."""
_TREND_SPAN = 0.5
"""The trend at the edge of the solves is that over this many of their standard deviations."""
STEEPENING = 3.0
"""Past the solves, a fit that is not close may go this many times as fast as its trend, or as slowly. On a
linear scale, a lognormal tail with σ = 1 steepens that much from one in 160 to one in 10,000.
"""


class LevelError(NamedTuple):
    """The error of the predictions that equal some level, on the scale of the link. Each array is
    by column.
    """

    shift: Array
    """How far the true values there may lie from the level, on average."""
    scatter: Array
    """Their root mean square distance from it."""
    noise: Array
    """The part of the shift that more histories would remove."""


class Fit(ABC):
    basis: Basis
    link: Link
    held_out: Array
    """(solves, columns): what a fit without each solve predicts there, on the scale of the link."""
    _linked: Array
    """(solves, columns): the solves, on the same scale."""
    _coefficients: Array
    """(terms, columns)"""
    _range: Array
    """(2, columns): the least and the most of the solves, on the scale of the link."""

    def predict(self, arguments: Array) -> Array:
        """(rows, columns), on the scale of the link."""
        found = np.empty((len(arguments), self.held_out.shape[1]))
        for first in range(0, len(arguments), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            features = self.basis.features_of(arguments[rows])
            found[rows] = self._evaluate(features)
            if not self.is_close.all():
                self._hold_to_trend(features, found[rows])
        return self._within_reach(found)

    @cached_property
    def is_close(self) -> Array:
        """For each column, whether the fit predicts every solve so well that it may be followed past them."""
        misfits = np.abs(self._within_reach(self._linked.copy()) - self.held_out)
        return misfits.max(0) <= _CLOSE * (self._range[1] - self._range[0])

    def within_solves(self, linked: Array) -> Array:
        return np.clip(linked, self._range[0], self._range[1])

    def beyond_solves(self, linked: Array) -> Array:
        """How far predictions lie outside the range of the solves."""
        return np.abs(linked - self.within_solves(linked))

    def is_at_end(self, linked: Array) -> Array:
        """Whether predictions are as far outside that range as they are let go."""
        return self.beyond_solves(linked) >= 0.999 * _EXTRAPOLATION * (self._range[1] - self._range[0])

    @abstractmethod
    def level_error(self, near: Array, confidence: float) -> LevelError:
        """`near` (solves, columns) marks the solves whose predictions lie nearest to each column's level."""

    def _evaluate(self, features: Array) -> Array:
        return self.basis.summed(features, self._coefficients)

    def _hold_to_trend(self, features: Array, linked: Array) -> None:
        """Changes in place the predictions whose features lie outside the ranges of the solves."""
        least, most = self._box
        outside = np.flatnonzero(((features < least) | (features > most)).any(1))
        if not len(outside):
            return
        edge = np.clip(features[outside], least, most)
        outward = features[outside] - edge
        spans = np.maximum(np.linalg.norm(outward, axis=1, keepdims=True) / _TREND_SPAN, 1e-100)
        at_edge, within = np.split(self._evaluate(np.vstack([edge, edge - outward / spans])), 2)
        rise = (at_edge - within) * spans
        slowest = at_edge + rise / STEEPENING
        fastest = at_edge + rise * STEEPENING
        held = np.clip(linked[outside], np.minimum(slowest, fastest), np.maximum(slowest, fastest))
        linked[outside] = np.where(self.is_close, linked[outside], held)

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        return self.basis.features.min(0), self.basis.features.max(0)

    def _within_reach(self, linked: Array) -> Array:
        room = _EXTRAPOLATION * (self._range[1] - self._range[0])
        return np.clip(linked, self._range[0] - room, self._range[1] + room, out=linked)


class ExactFit(Fit):
    def __init__(self, basis: Basis, values: Array, link: Link) -> None:
        """`values` are (solves, columns)."""
        self.basis = basis
        self.link = link
        self._linked = self.link(values)
        self._range = np.stack([self._linked.min(0), self._linked.max(0)])
        self._values = values[basis.first]
        self._is_repeated = np.bincount(basis.copies) > 1
        """A solve that has a twin is known without it."""
        self._radial = np.zeros((0, values.shape[1]))
        saturated = link.is_saturated(self._values)
        if saturated.any():
            self._continue_past_saturation(saturated)
        held_out, misfit = self._fit_polynomials()
        size = np.where(self.link.logarithmic, 1.0, self._linked.std(0))
        if (misfit > (_GOOD_ENOUGH * size) ** 2).any():
            self._fit_spline(held_out, misfit)
        self.held_out = held_out[basis.copies]

    def level_error(self, near: Array, confidence: float) -> LevelError:
        from scipy.special import stdtrit

        count = near.sum(0)
        residuals = (self._within_reach(self._linked.copy()) - self.held_out) * near
        scatter = np.sqrt((residuals**2).sum(0) / count)
        chance = stdtrit(count - 1, (1 + confidence) / 2) * scatter / np.sqrt(count)
        return LevelError(np.abs(residuals.sum(0)) / count + chance, scatter, np.zeros(len(scatter)))

    @property
    def spline_misfit(self) -> Array:
        """For each column: the root mean square of the residuals, if the spline is its fit; else 0."""
        return np.sqrt(self.basis.weights @ (self._linked - self.held_out) ** 2) * self._radial.any(0)

    def pulled_error(self, arguments: Array, columns: Array, confidence: float) -> Array:
        """How far the spline of each of these columns may be off, on average over its own set of `arguments`
        (columns, places, arguments).

        Leaving out a solve moves that average by the solve's residual times its pull there. The sum of those
        moves estimates the bias, and the sum of their squares the variance, as in the jackknife.
        """
        basis = self.basis
        features = basis.features_of(arguments.reshape(-1, arguments.shape[-1]))
        terms = basis.polynomials(features, basis.spline.trend.shape[1])
        pulls = basis.spline.pulls(*(part.reshape(*arguments.shape[:2], -1) for part in (features, terms)))
        at_knots = np.ix_(basis.first[basis.knots], columns)
        moves = pulls * (self._within_reach(self._linked.copy()) - self.held_out)[at_knots].T
        return np.abs(moves.sum(1)) + normal_quantile(confidence) * np.linalg.norm(moves, axis=1)

    def _misfit(self, held_out: Array) -> Array:
        return self.basis.factorised[0] ** 2 @ self.link.misfit(held_out, self._values) ** 2

    def _continue_past_saturation(self, saturated: Array) -> None:
        """Where failure is certain the link levels off, and that kink would spoil the fit everywhere. Those
        solves take the values that the others lead up to.
        """
        basis = self.basis
        spline = self.basis.spline
        linked = self._linked[basis.first]
        terms = spline.trend.shape[1]
        at_knots = linked[basis.knots]
        known = (~saturated[basis.knots]).sum(0)
        columns = np.flatnonzero((known >= _UNSATURATED_PER_TERM * terms) & (known < len(basis.knots)))
        for column in columns:
            at_knots[:, column] = spline.continued(at_knots[:, column], saturated[basis.knots, column])
        radial, trend, _ = spline.fit(at_knots[:, columns])
        rows = np.flatnonzero(saturated[:, columns].any(1))
        at = basis.features[basis.first[rows]]
        continued = linked.copy()
        continued[np.ix_(rows, columns)] = spline.radial(at) @ radial + basis.polynomials(at, terms) @ trend
        self._linked = np.where(saturated, self.link.further(linked, continued), linked)[basis.copies]

    def _fit_polynomials(self) -> tuple[Array, Array]:
        """Returns the held-out predictions of each column's best, and their mean square misfit."""
        roots, q, r = self.basis.factorised
        linked = self._linked[self.basis.first]
        projections = q.T @ (linked * roots[:, None])
        fitted = np.zeros(linked.shape)
        leverage = np.zeros(len(linked))
        held_out = linked.copy()
        best = linked.copy()
        least = np.full(linked.shape[1], np.inf)
        terms = np.ones(linked.shape[1], int)
        for before, size in zip([0, *self.basis.sizes], self.basis.sizes, strict=False):
            fitted += q[:, before:size] @ projections[before:size] / roots[:, None]
            leverage += (q[:, before:size] ** 2).sum(1)
            left = np.where(self._is_repeated, 1.0, 1 - leverage)
            # Where a solve has a term to itself, the polynomial before is all that can predict it.
            known = left > 1e-6
            held_out[known] = linked[known] - (linked - fitted)[known] / left[known, None]
            misfit = self._misfit(self._within_reach(held_out))
            better = misfit < least
            best[:, better] = held_out[:, better]
            least[better] = misfit[better]
            terms[better] = size
        most = terms.max()
        used = np.arange(most)[:, None] < terms
        self._coefficients = np.linalg.solve(r[:most, :most], projections[:most] * used)
        return best, least

    def _fit_spline(self, held_out: Array, misfit: Array) -> None:
        """Takes the place of the polynomial, and of its `held_out`, in the columns where it is better."""
        basis = self.basis
        spline = self.basis.spline
        linked = self._linked[basis.first]
        terms = spline.trend.shape[1]
        radial, trend, residuals = spline.fit(linked[basis.knots])
        predicted = np.empty(linked.shape)
        predicted[basis.knots] = linked[basis.knots] - residuals
        others = np.setdiff1d(np.arange(len(linked)), basis.knots[~self._is_repeated[basis.knots]])
        at = basis.features[basis.first[others]]
        predicted[others] = spline.radial(at) @ radial + basis.polynomials(at, terms) @ trend
        self._within_reach(predicted)
        better = self._misfit(predicted) < _MARGIN_OF_SPLINE * misfit
        if better.any():
            held_out[:, better] = predicted[:, better]
            lacking = max(terms - len(self._coefficients), 0)
            self._coefficients = np.pad(self._coefficients * ~better, ((0, lacking), (0, 0)))
            self._coefficients[:terms, better] = trend[:, better]
            self._radial = radial * better

    def _evaluate(self, features: Array) -> Array:
        found = super()._evaluate(features)
        if len(self._radial):
            step = max(_NUMBERS_AT_ONCE // len(self._radial), _FEWEST_ROWS_AT_ONCE)
            for first in range(0, len(features), step):
                rows = slice(first, first + step)
                found[rows] += self.basis.spline.radial(features[rows]) @ self._radial
        return found
