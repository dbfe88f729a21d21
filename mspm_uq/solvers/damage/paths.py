"""The paths of many flaws under deterministic growth.

Where the growth uses the damage, time is integrated as a function of damage, t = ∫ d damage / growth, which
stays smooth where the path runs away. Where it uses the age, damage is integrated over that.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from mspm_uq.model.expression import Array, Expression
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.breaks import breaks
from mspm_uq.solvers.damage.mesh import gauss

_POINTS = 5
NEVER = 1e100


@cache
def _antiderivative() -> Array:
    """From values at the Gauss points to the coefficients of x, x², ... in their integral from 0."""
    return np.linalg.inv(np.vander(gauss(_POINTS)[0], increasing=True)).T / np.arange(1, _POINTS + 1)


class _Integral:
    """Of positive functions, one for each row, over `direction` times the logarithm of x, or times x."""

    def __init__(self, edges: Array, logarithmic: bool, direction: int, integrand: Any) -> None:
        self._logarithmic, self._direction = logarithmic, direction
        self._edges = np.sort(self._coordinate(edges))
        self._widths = np.diff(self._edges)
        x = self._place(self._edges[:-1, None] + np.outer(self._widths, gauss(_POINTS)[0]))
        with np.errstate(all="ignore"):
            values = np.minimum(integrand(x) * (x if logarithmic else 1.0), NEVER)
        if not (values >= 0).all():
            raise Unsupported("the growth is negative or invalid for some values that may not be reached")
        self._coefficients = np.ascontiguousarray(
            np.moveaxis(values * self._widths[:, None] @ _antiderivative(), -1, 0)
        )
        self._totals = np.pad((values @ gauss(_POINTS)[1] * self._widths).cumsum(1), ((0, 0), (1, 0)))
        self.first_slope = np.maximum(values[:, 0, 0] / (x[0, 0] if logarithmic else 1.0), 1 / NEVER)

    def _coordinate(self, x: Array) -> Array:
        return self._direction * (np.log(np.maximum(x, 1e-300)) if self._logarithmic else x)

    def _place(self, coordinate: Array) -> Array:
        return np.exp(self._direction * coordinate) if self._logarithmic else self._direction * coordinate

    def _within(self, rows: Array, cells: Array) -> tuple[Array, Array]:
        flat = rows * len(self._widths) + cells
        return self._coefficients.reshape(_POINTS, -1).take(flat, 1), self._totals.take(flat + rows)

    def at(self, rows: Array, x: Array) -> Array:
        coordinate = np.clip(self._coordinate(x), self._edges[0], self._edges[-1])
        cells = self._edges[1:-1].searchsorted(coordinate)
        coefficients, before = self._within(rows, cells)
        return before + _polynomial(coefficients, (coordinate - self._edges[cells]) / self._widths[cells])

    def inverse(self, rows: Array, totals: Array) -> Array:
        """The x at which it reaches these; an end, if it does not."""
        count = len(self._widths)
        rows, totals = np.broadcast_arrays(rows, np.clip(totals, 0, self._totals[rows, -1]))
        cells, step = np.zeros(rows.shape, np.intp), 1 << (count - 1).bit_length()
        while step := step >> 1:
            ahead = np.minimum(cells + step, count - 1)
            cells = np.where(self._totals.take(rows * (count + 1) + ahead) < totals, ahead, cells)
        coefficients, before = self._within(rows, cells)
        rest, slopes = totals - before, coefficients * np.arange(1, _POINTS + 1).reshape(-1, *[1] * rows.ndim)
        with np.errstate(all="ignore"):
            # The first guess is that of an exponential with the same slope at the start.
            whole = coefficients.sum(0)
            bend = np.clip(np.nan_to_num(2 * np.log(whole / coefficients[0])), -20, 20) + 1e-9
            along = np.nan_to_num(np.log1p(np.expm1(bend) * rest / whole) / bend)
            for _ in range(2):
                slope = slopes[0] + _polynomial(slopes[1:], along)
                along = np.clip(
                    along - np.nan_to_num((_polynomial(coefficients, along) - rest) / slope), 0, 1
                )
        return self._place(self._edges[cells] + self._widths[cells] * along)


def _polynomial(coefficients: Array, x: Array) -> Array:
    """With no constant term."""
    found = coefficients[-1] * x
    for coefficient in coefficients[-2::-1]:
        found += coefficient
        found *= x
    return found


class Paths:
    """For laws of growth, one for each row of `values`. Damage is followed from `low` up to `top`, and goes
    on in a straight line from there.
    """

    def __init__(
        self, drift: Expression, values: Mapping[str, Any], low: float, top: float, horizon: float, cells: int
    ) -> None:
        self._top, self._by = top, next(iter(drift.names & {"damage", "age"}), "")
        scope = {name: np.reshape(values[name], (-1, 1, 1)) for name in drift.names - {self._by}}
        self.count = max((len(value) for value in scope.values()), default=1)
        fixed = {name: value.item() for name, value in scope.items() if value.size == 1}
        if not self._by:
            self._speeds = np.ravel(drift.evaluate(scope))
            if not np.isfinite(self._speeds).all():
                raise Unsupported("the growth is not finite for some values that may not be reached")
            return
        if self._by == "age":
            low, top = 1e-30 * horizon, horizon
        low = min(low, top - 1e-6 * abs(top))
        along = np.linspace(0, 1, cells + 1)
        spread = np.log(top / low) if low > 0 else 0.0
        edges = (
            top * np.exp(-spread * along ** max(np.log(spread + 1) / 1.6, 1))
            if low > 0
            else low + (top - low) * along
        )
        edges = np.append(edges, breaks([drift], self._by, fixed, low, top))

        def integrand(x: Array) -> Array:
            rate = np.broadcast_to(drift.evaluate({**scope, self._by: x}), (self.count, *x.shape))
            return rate if self._by == "age" else 1 / rate

        self._integral = _Integral(np.unique(edges), low > 0, 1 if self._by == "age" else -1, integrand)

    def _time_left(self, rows: Array, damage: Array) -> Array:
        return (
            self._integral.at(rows, damage)
            - np.maximum(damage - self._top, 0) * self._integral.first_slope[rows]
        )

    def time_to(self, rows: Array, initial: Array, level: Array, entry: float) -> Array:
        """It is negative for a flaw that starts past the level, and NEVER if it lies beyond reach."""
        rows, gap = rows % self.count, level - initial
        if self._by == "damage":
            return np.minimum(self._time_left(rows, initial) - self._time_left(rows, level), NEVER)
        if not self._by:
            return np.where(gap <= 0, gap, np.minimum(gap / np.maximum(self._speeds[rows], 1e-200), NEVER))
        first, last = (self._integral.at(rows, np.full(len(rows), age)) for age in (entry, np.inf))
        ages = self._integral.inverse(rows, first + gap)
        with np.errstate(all="ignore"):
            beyond = np.minimum(ages * np.maximum(gap / np.maximum(last - first, 1e-200), 1), NEVER)
        return np.where(gap <= 0, gap, beyond - entry)

    def damage_after(self, rows: Array, initial: Array, lags: Array, entry: float) -> Array:
        """(flaws, lags); `lags` may also have a row for each flaw."""
        rows, initial = (rows % self.count)[:, None], initial[:, None]
        if not self._by:
            return initial + self._speeds[rows] * lags
        if self._by == "age":
            later = np.broadcast_to(entry + lags, np.broadcast_shapes(rows.shape, lags.shape))
            return (
                initial + self._integral.at(rows, later) - self._integral.at(rows, np.full(rows.shape, entry))
            )
        left = self._time_left(rows, initial) - lags
        grown = self._integral.inverse(rows, left) - np.minimum(left, 0) / self._integral.first_slope[rows]
        return np.where(left < 1e12 * lags, np.maximum(grown, initial), initial)
