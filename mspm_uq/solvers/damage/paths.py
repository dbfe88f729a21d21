"""The paths of many flaws under deterministic growth.

Where the growth uses the damage, time is integrated as a function of damage, t = ∫ d damage / growth, which
stays smooth where the path runs away. Where it uses the age, damage is integrated over that. A product
of the two is a change of clock: the part in `age` gives the time that the part in `damage` runs for.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from mspm_uq.model.expression import Array, Expression, Operation, combined, constant
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.compiling.jit import Kernel, inlined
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
        self._coefficients = np.ascontiguousarray(values * self._widths[:, None] @ _antiderivative())
        self._totals = np.pad((values @ gauss(_POINTS)[1] * self._widths).cumsum(1), ((0, 0), (1, 0)))
        self.first_slope = np.maximum(values[:, 0, 0] / (x[0, 0] if logarithmic else 1.0), 1 / NEVER)

    def _coordinate(self, x: Array) -> Array:
        return self._direction * (np.log(np.maximum(x, 1e-300)) if self._logarithmic else x)

    def _place(self, coordinate: Array) -> Array:
        return np.exp(self._direction * coordinate) if self._logarithmic else self._direction * coordinate

    def _look_up(self, rows: Array, at: Array, inverse: bool) -> Array:
        rows, at = (
            np.require(part, None, ["C", "W"]) for part in np.broadcast_arrays(rows, at.astype(float))
        )
        found = np.empty(at.shape)
        _look_up(
            self._edges,
            self._coefficients,
            self._totals,
            rows.ravel(),
            at.ravel(),
            inverse,
            found.reshape(-1),
        )
        return found

    def at(self, rows: Array, x: Array) -> Array:
        return self._look_up(rows, self._coordinate(x), inverse=False)

    def inverse(self, rows: Array, totals: Array) -> Array:
        """The x at which it reaches these; an end, if it does not."""
        return self._place(self._look_up(rows, totals, inverse=True))


@inlined
def _polynomial(c: Array, x: float) -> tuple[float, float]:
    """With no constant term; and its slope."""
    value = x * (c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * c[4]))))
    return value, c[0] + x * (2 * c[1] + x * (3 * c[2] + x * (4 * c[3] + x * 5 * c[4])))


@Kernel
def _look_up(
    edges: Array, coefficients: Array, totals: Array, rows: Array, at: Array, inverse: bool, out: Array
) -> None:
    cell, last = 0, len(edges) - 2
    for index in range(len(out)):
        marks = totals[rows[index]] if inverse else edges
        wanted = min(max(at[index], marks[0]), marks[last + 1])
        while cell < last and marks[cell + 1] < wanted:
            cell += 1
        while cell > 0 and marks[cell] >= wanted:
            cell -= 1
        polynomial, rest = coefficients[rows[index], cell], wanted - marks[cell]
        along = rest / (marks[cell + 1] - marks[cell]) if rest > 0 else 0.0
        if not inverse:
            out[index] = totals[rows[index], cell] + _polynomial(polynomial, along)[0]
            continue
        for _ in range(20):  # Newton's method.
            value, slope = _polynomial(polynomial, along)
            step = (value - rest) / slope if slope > 0 else 0.0
            along = min(max(along - step, 0.0), 1.0)
            if abs(step) < 1e-6:
                break
        out[index] = edges[cell] + along * (edges[cell + 1] - edges[cell])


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
            low, top = 1e-30 * horizon, (1 + 1e-5) * horizon  # So that a life is smooth across the horizon.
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
        if self._by == "damage" and (level == self._top).all():
            return np.minimum(self._time_left(rows, initial), NEVER)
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


class SeparablePaths:
    """The same, for a growth that is a function of the age times one of the damage."""

    def __init__(self, clock: Paths, growth: Paths) -> None:
        self._clock, self._growth, self.count = clock, growth, max(clock.count, growth.count)

    def time_to(self, rows: Array, initial: Array, level: Array, entry: float) -> Array:
        needed = self._growth.time_to(rows, initial, level, 0.0)
        return self._clock.time_to(rows, np.zeros(len(needed)), needed, entry)

    def damage_after(self, rows: Array, initial: Array, lags: Array, entry: float) -> Array:
        passed = self._clock.damage_after(rows, np.zeros(len(rows)), lags, entry)
        return self._growth.damage_after(rows, initial, passed, 0.0)


AnyPaths = Paths | SeparablePaths


def paths_of(
    drift: Expression, values: Mapping[str, Any], low: float, top: float, horizon: float, cells: int
) -> AnyPaths:
    if not {"age", "damage"} <= drift.names:
        return Paths(drift, values, low, top, horizon, cells)
    factors = _factorised(drift)
    assert factors
    return SeparablePaths(*(Paths(part, values, low, top, horizon, cells) for part in factors))


def is_separable(drift: Expression) -> bool:
    return _factorised(drift) is not None


_Factors = tuple[Expression, Expression] | None


@cache
def _factorised(drift: Expression) -> _Factors:
    """As a part with no `damage` times a part with no `age`, if its products and powers allow that."""

    def alone(terms: tuple[Any, ...]) -> tuple[Expression, _Factors]:
        whole = Expression(drift.text, terms)
        return whole, (whole, constant(1)) if "age" in whole.names else (constant(1), whole)

    def apply(
        operation: Operation, operands: list[tuple[Expression, _Factors]]
    ) -> tuple[Expression, _Factors]:
        whole, factors = alone((*(term for operand, _ in operands for term in operand.terms), operation))
        if not {"age", "damage"} <= whole.names:
            return whole, factors
        pairs = [pair for _, pair in operands if pair]
        if len(pairs) == len(operands) and operation.name in ("*", "/", "sqrt", "abs"):
            by_age, by_damage = zip(*pairs, strict=True)
            return whole, (combined(operation.name, *by_age), combined(operation.name, *by_damage))
        (_, base), (power, _) = operands[0], operands[-1]
        if operation.name == "**" and base and not power.names & {"age", "damage"}:
            return whole, (combined("**", base[0], power), combined("**", base[1], power))
        return whole, None

    return drift.fold(
        lambda term: alone((term,)),
        lambda name, operands: apply(Operation(name, len(operands)), operands),
        lambda curve, operands: apply(Operation("curve", len(operands), curve), operands),
    )[1]
