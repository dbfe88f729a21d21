"""The paths of many flaws under deterministic growth, by separation of variables:

    d damage / dt = speed × u(age) × g(damage),    so    ∫ d damage / g = speed × ∫ u dt.

Both integrals are tabulated. The left one stays smooth where the path runs away. The speed holds the flaws'
own constants, so most often all the flaws share the two tables.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.model.expression import Array, Expression, Operation, combined, constant
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.breaks import breaks
from mspm_uq.solvers.damage.polynomials import DEGREE, Piecewise
from mspm_uq.solvers.hazards.quadrature import gauss

NEVER = 1e100
_VARIABLES, _ONE = frozenset({"age", "damage"}), constant(1)


class _Integral:
    """Of positive functions, one for each row, over `direction` times the logarithm of x, or times x."""

    def __init__(self, edges: Array, logarithmic: bool, direction: int, integrand: Any) -> None:
        self._logarithmic, self._direction = logarithmic, direction
        edges = np.sort(self._coordinate(edges))
        x = self._place(edges[:-1, None] + np.diff(edges)[:, None] * gauss(DEGREE)[0])
        with np.errstate(all="ignore"):
            values = np.minimum(integrand(x) * (x if logarithmic else 1.0), NEVER)
        if not (values >= 0).all():
            raise Unsupported("the growth is negative or invalid for some values that may not be reached")
        self._table = Piecewise.integral(edges, values)
        self._first_slopes = np.maximum(values[:, 0, 0] / (x[0, 0] if logarithmic else 1.0), 1 / NEVER)

    def first_slope(self, rows: Array) -> Array:
        return self._first_slopes[rows] if len(self._first_slopes) > 1 else self._first_slopes[0]

    def _coordinate(self, x: Array) -> Array:
        return self._direction * (np.log(np.maximum(x, 1e-300)) if self._logarithmic else x)

    def _place(self, coordinate: Array) -> Array:
        return np.exp(self._direction * coordinate) if self._logarithmic else self._direction * coordinate

    def at(self, rows: Array, x: Array) -> Array:
        return self._table.at(self._coordinate(x), rows)

    def inverse(self, rows: Array, totals: Array) -> Array:
        """The x at which it reaches these; an end, if it does not."""
        return self._place(self._table.inverse(totals, rows))


class Separated(NamedTuple):
    """A growth as a product."""

    speed: Expression
    by_age: Expression | None
    by_damage: Expression | None
    by_both: Expression | None = None
    """All but the speed, of a growth that is no such product."""

    @property
    def aged(self) -> list[Expression]:
        """The parts that use `age`."""
        return [part for part in self[1:] if part and "age" in part.names]

    @property
    def tabulated(self) -> frozenset[str]:
        """The names that the tables depend on."""
        return frozenset().union(*(part.names for part in self[1:] if part)) - _VARIABLES


class Tables:
    """The two integrals, with a row for each of `values`, or one for all. Damage is followed from `low` up to
    `top`, and goes on in a straight line from there.
    """

    def __init__(
        self, growth: Separated, values: Mapping[str, Any], low: float, top: float, horizon: float, cells: int
    ) -> None:
        self.low, self.top, self._cells = low, top, cells
        self._growth, self._horizon = growth, horizon
        self._scope = {name: np.reshape(values[name], (-1, 1, 1)) for name in growth.tabulated}
        self.count = max((len(value) for value in self._scope.values()), default=1)
        # Age is followed a little past the horizon, so that a life is smooth across that.
        self.over_age = growth.by_age and self._of(
            growth.by_age, "age", 1e-30 * horizon, (1 + 1e-5) * horizon
        )
        self.over_damage = growth.by_damage and self._of(
            growth.by_damage, "damage", min(low, top - 1e-6 * abs(top)), top
        )

    def of_rows(self, rows: slice) -> Tables:
        values = {name: value[rows] for name, value in self._scope.items()}
        return Tables(self._growth, values, self.low, self.top, self._horizon, self._cells)

    def _of(self, part: Expression, name: str, low: float, top: float) -> _Integral:
        fixed = {other: value.item() for other, value in self._scope.items() if value.size == 1}
        along, spread = np.linspace(0, 1, self._cells + 1), np.log(top / low) if low > 0 else 0.0
        edges = (
            top * np.exp(-spread * along ** max(np.log(spread + 1) / 1.6, 1))
            if low > 0
            else low + (top - low) * along
        )

        def integrand(x: Array) -> Array:
            rate = part.evaluate({**self._scope, name: x[None]})
            return rate if name == "age" else 1 / rate

        edges = np.union1d(edges, breaks([part], name, fixed, low, top))
        return _Integral(edges, low > 0, 1 if name == "age" else -1, integrand)


class Paths:
    """Of flaws that begin to grow at age `entry`, or each its own wait after that. Times are counted from
    `entry`. `rows` are theirs in the tables.
    """

    def __init__(
        self,
        tables: Tables,
        rows: Array,
        speeds: Array,
        initial: Array,
        entry: float,
        waits: Array | None = None,
    ) -> None:
        if not (np.isfinite(speeds) & ((speeds >= 0) | (not tables.over_damage))).all():
            raise Unsupported("the growth is negative or invalid for some values that may not be reached")
        self.tables, self._rows, self._entry, self.initial = tables, rows, entry, initial
        self._speeds, self.waits = speeds + 0 * initial, waits
        self._first = self._to_top(rows, initial)

    def _to_top(self, rows: Array, damage: Array) -> Array:
        """The left integral, from this damage to the tables' top."""
        if not (integral := self.tables.over_damage):
            return -damage
        past = np.maximum(damage - self.tables.top, 0)
        return integral.at(rows, damage) - past * integral.first_slope(rows)

    def time_to(self, level: Array) -> Array:
        """It is negative for a flaw that starts past its level, and NEVER if that is beyond reach."""
        tables, rows, clock = self.tables, self._rows, self.tables.over_age
        at_top = tables.over_damage and (level == tables.top).all()
        gap = self._first - (0.0 if at_top else self._to_top(rows, level))
        needed = np.clip(gap / np.maximum(self._speeds, 1 / NEVER), -NEVER, NEVER)
        waits = np.zeros(1) if self.waits is None else self.waits
        if not clock:
            return waits + needed
        first, last = (clock.at(rows, ages) for ages in (self._entry + waits, np.array([np.inf])))
        beyond = clock.inverse(rows, first + needed) * np.maximum(
            needed / np.maximum(last - first, 1 / NEVER), 1
        )
        return np.where(needed <= 0, waits + needed, np.minimum(beyond, NEVER) - self._entry)

    def damage_after(self, lags: Array, chosen: Array | slice = np.s_[:]) -> Array:
        """(chosen flaws, lags); `lags` may also have a row for each."""
        rows, initial = self._rows[chosen, None], self.initial[chosen, None]
        waits = np.zeros(1) if self.waits is None else self.waits[chosen, None]
        if clock := self.tables.over_age:
            passed = clock.at(rows, self._entry + lags) - clock.at(rows, self._entry + waits)
        else:
            passed = lags - waits
        # Neighbouring flaws lie together in memory. They mostly share a cell, and numpy's loops are long.
        gained = np.multiply(self._speeds[chosen, None], np.maximum(passed, 0), order="F")
        if not (integral := self.tables.over_damage):
            return initial + gained
        left = self._first[chosen, None] - gained
        grown = integral.inverse(rows, left) - np.minimum(left, 0) / integral.first_slope(rows)
        return np.where(left < 1e12 * gained, np.maximum(grown, initial), initial)


@cache
def separated(drift: Expression, constants: frozenset[str] = frozenset()) -> Separated | None:
    """If its products and powers allow that. The speed takes the `constants` wherever they are a factor."""
    if not (parts := _factorised(drift, frozenset(["age"]), frozenset(["damage"]))):
        return None
    speeds, tabulated = [], list[Expression | None]()
    for part in parts:
        speed, rest = part, None
        if part.names & _VARIABLES:
            speed, rest = _factorised(part, constants, _VARIABLES) or (_ONE, part)
        speeds.append(speed)
        tabulated.append(rest)
    return Separated(_product("*", speeds), *tabulated)


def unseparated(drift: Expression, constants: frozenset[str]) -> Separated:
    """As a speed times all the rest."""
    speed, rest = _factorised(drift, constants, _VARIABLES) or (_ONE, drift)
    return Separated(speed, None, None, rest)


_Factors = tuple[Expression, Expression] | None


def _product(operation: str, factors: Any) -> Expression:
    """Leaves out the ones."""
    kept = [factor for factor in factors if factor is not _ONE]
    if len(kept) < 2 and (operation == "*" or not kept):
        return kept[0] if kept else _ONE
    return combined(operation, *factors)


def _factorised(expression: Expression, first: frozenset[str], second: frozenset[str]) -> _Factors:
    """As a part with none of the `second` names times a part with none of the `first`."""

    def alone(terms: tuple[Any, ...]) -> tuple[Expression, _Factors]:
        whole = Expression(expression.text, terms)
        return whole, (whole, _ONE) if whole.names & first else (_ONE, whole)

    def apply(
        operation: Operation, operands: list[tuple[Expression, _Factors]]
    ) -> tuple[Expression, _Factors]:
        whole, factors = alone((*(term for operand, _ in operands for term in operand.terms), operation))
        if not (whole.names & first and whole.names & second):
            return whole, factors
        pairs = [pair for _, pair in operands if pair]
        if len(pairs) == len(operands) and operation.name in ("*", "/", "sqrt", "abs"):
            left, right = zip(*pairs, strict=True)
            return whole, (_product(operation.name, left), _product(operation.name, right))
        (_, base), (power, _) = operands[0], operands[-1]
        if operation.name == "**" and base and not power.names & (first | second):
            return whole, (combined("**", base[0], power), combined("**", base[1], power))
        return whole, None

    return expression.fold(
        lambda term: alone((term,)),
        lambda name, operands: apply(Operation(name, len(operands)), operands),
        lambda curve, operands: apply(Operation("curve", len(operands), curve), operands),
    )[1]
