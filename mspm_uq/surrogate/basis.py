"""The functions of the arguments that outputs are fitted by: polynomials, and a spline.

All outputs share them, so their matrices are factorised once.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.surrogate.scales import ArgumentScale, distinct_rows, varies
from mspm_uq.surrogate.spline import Spline

# These shape a fit. Its error is measured on solves that it has not seen, so a poor value costs time or
# widens an interval. `validation/band_coverage.py` measures both the widths and the coverage.
_HIGHEST_DEGREE = 10
"""No polynomial of a higher degree is tried."""
_MOST_TERMS = 340
"""The most terms of a polynomial: a quartic in seven arguments. There are also at least two solves for each
term.
"""
_MOST_KNOTS = 640
"""The most knots of the spline. Every draw costs a term for each, and the solves left over check it."""
_KNOTS_TO_TUNE = 200
"""The spline is tuned on at most this many knots, as each trial inverts a matrix."""
_NEEDS_TUNING = 2e-3
"""The spline is tuned only if the polynomials miss the leading output by this much."""
_DEPENDENT = 1e-7
"""A term is dropped if less than this share of it is left by the terms before it."""
_EVEN_SHARE = 0.3
"""This share of the weight in a fit is spread evenly over the kinds of solve, so that those in a
tail count.
"""
_FURTHEST = 50.0
"""Features are clipped at this many standard deviations of the solves. No fit means anything further out."""

Power = tuple[int, ...]
"""A term, as the arguments that are multiplied in it."""
_KNOTS_PER_TERM = 4
"""The spline's polynomial is at most quadratic, and goes past linear only with this many knots for
each term.
"""


class Basis:
    def __init__(self, arguments: Array, weights: Array, kinds: Array, lead: Array | None) -> None:
        """A basis for solves with these `arguments` (solves, arguments) and `weights` in the factors' law.

        `kinds` tell plain solves from those drawn toward a tail, and so on. The spline is tuned to the
        `lead`, an output on the scale of its link, leaving out the solves at which that is NaN.
        """
        self._kinds = kinds
        self._lead = lead
        self._varying = varies(arguments)
        self._scale = ArgumentScale(arguments[:, self._varying])
        scaled = self._scale(arguments[:, self._varying])
        finite = np.isfinite(scaled)
        self._sometimes_infinite = ~finite.all(0)
        self._usual = np.where(finite, scaled, 0).sum(0) / np.maximum(finite.sum(0), 1)
        unscaled = self._finite(scaled)
        self._centre = unscaled.mean(0)
        self._width = np.maximum(unscaled.std(0), 1e-300)
        self._kept = np.arange(unscaled.shape[1])
        if len(self._kept):
            self._kept = independent_columns((unscaled - self._centre) / self._width)
        self.features = self.features_of(arguments)
        self.first, self.copies = distinct_rows(self.features)
        even = 1 / np.bincount(kinds)[kinds]
        self.weights = (1 - _EVEN_SHARE) * weights / weights.sum() + _EVEN_SHARE * even / even.sum()
        self._powers, self.terms, self.sizes = self._choose_terms()
        """All the terms, the ones that are kept, and the sizes of the nested polynomials to choose from."""

    @property
    def can_fit(self) -> bool:
        """Whether there are enough solves for a linear fit."""
        return len(self.sizes) > 1

    def features_of(self, arguments: Array) -> Array:
        """(rows, features): the arguments on their scales, standardised, and without those that repeat."""
        standard = (self._finite(self._scale(arguments[:, self._varying])) - self._centre) / self._width
        return np.clip(standard[:, self._kept], -_FURTHEST, _FURTHEST)

    def polynomials(self, features: Array, count: int) -> Array:
        """(rows, count): the first terms that are kept."""
        terms = self.terms[:count]
        lines = _monomials(features, self._powers[: terms[-1] + 1])
        return (lines if len(lines) == count else lines[terms]).T

    def summed(self, features: Array, coefficients: Array) -> Array:
        """(rows, columns): `polynomials` times these, without a copy of the terms that are kept."""
        terms = self.terms[: len(coefficients)]
        of_all = np.zeros((terms[-1] + 1, coefficients.shape[1]))
        of_all[terms] = coefficients
        return _monomials(features, self._powers[: len(of_all)]).T @ of_all

    @cached_property
    def factorised(self) -> tuple[Array, Array, Array]:
        """At the distinct solves: the roots of their weights, and QR of the terms times those."""
        roots = np.sqrt(np.bincount(self.copies, self.weights))
        terms = self.polynomials(self.features[self.first], self.sizes[-1])
        return roots, *np.linalg.qr(terms * roots[:, None])

    @cached_property
    def knots(self) -> Array:
        """Which of the distinct solves the spline passes through. The kinds take turns."""
        kinds = self._kinds[self.first]
        shuffled = np.random.default_rng(0).permutation(len(kinds))
        turns = np.empty(len(kinds))
        for kind in np.unique(kinds):
            members = shuffled[kinds[shuffled] == kind]
            turns[members] = np.arange(len(members))
        return np.argsort(turns, kind="stable")[:_MOST_KNOTS]

    @cached_property
    def spline(self) -> Spline:
        whole = self._spline_through(self.knots)
        if self._lead is None or self._lead_misfit(self._lead[self.first]) < _NEEDS_TUNING:
            return whole
        few = self.knots[~np.isnan(self._lead[self.first[self.knots]])][:_KNOTS_TO_TUNE]
        if len(few) < 2 * self.sizes[1] + 4:
            return whole
        tuned = self._spline_through(few).tuned(self._lead[self.first[few], None])
        return replace(whole, stretch=tuned.stretch, power=tuned.power)

    def _lead_misfit(self, lead: Array) -> float:
        roots, q, _ = self.factorised
        return float(np.linalg.norm(roots * lead - q @ (q.T @ (roots * lead))))

    def _spline_through(self, knots: Array) -> Spline:
        at = self.features[self.first[knots]]
        quadratic = math.comb(at.shape[1] + 2, 2)
        terms = max(
            size
            for size in self.sizes
            if size <= max(min(quadratic, len(at) / _KNOTS_PER_TERM), self.sizes[1])
        )
        return Spline(at, self.polynomials(at, terms), np.ones(at.shape[1]), 3)

    def _finite(self, scaled: Array) -> Array:
        """Makes the arguments finite. An infinite one takes its usual value, and is marked in a column of its
        own.
        """
        finite = np.isfinite(scaled)
        return np.hstack([np.where(finite, scaled, self._usual), ~finite[:, self._sometimes_infinite]])

    def _choose_terms(self) -> tuple[list[Power], Array, list[int]]:
        count = self.features.shape[1]
        at = self.features[self.first]
        most = max(min(len(self.features) // 2, len(at), _MOST_TERMS), 1)
        powers: list[Power] = [()]
        ends = [1]
        for group in _groups_of_terms(count, most):
            if len(powers) + len(group) > most:
                break
            powers += group
            ends.append(len(powers))
        terms = independent_columns(_monomials(at, powers).T)
        return powers, terms, sorted({int((terms < end).sum()) for end in ends})


def _groups_of_terms(count: int, most: int) -> Iterator[list[Power]]:
    """Yields groups of terms by degree. Within a degree come the powers of one argument, then the products of
    two, and then the rest.
    """
    for degree in range(1, _HIGHEST_DEGREE + 1):
        yield [(argument,) * degree for argument in range(count)]
        if degree > 1 and math.comb(count + degree - 1, degree) <= 4 * most:
            products = list(itertools.combinations_with_replacement(range(count), degree))
            yield [power for power in products if len(Counter(power)) == 2]
            yield [power for power in products if len(Counter(power)) > 2]
        elif degree > 2:
            return


def _monomials(features: Array, powers: list[Power]) -> Array:
    """(terms, rows). Each is an earlier one times a feature."""
    lines = np.empty((len(powers), len(features)))
    lines[0] = 1.0
    places = {power: place for place, power in enumerate(powers)}
    by_feature = features.T.copy()
    for place, power in enumerate(powers[1:], 1):
        np.multiply(lines[places[power[:-1]]], by_feature[power[-1]], out=lines[place])
    return lines


def independent_columns(matrix: Array, least: float = _DEPENDENT) -> Array:
    """The indices of the columns that have more than the `least` share left once those before them are
    projected out, by Gram-Schmidt.
    """
    directions = np.empty((min(matrix.shape), len(matrix)))
    kept: list[int] = []
    for place, column in enumerate((matrix / np.maximum(np.abs(matrix).max(0), 1e-300)).T):
        left = column.copy()
        known = directions[: len(kept)]
        for _ in range(2):  # The second pass takes out what rounding left.
            left -= known @ left @ known
        size = np.linalg.norm(left)
        if size > least * np.linalg.norm(column) and len(kept) < len(directions):
            directions[len(kept)] = left / size
            kept.append(place)
    return np.array(kept, np.intp)
