"""The paths of many flaws under deterministic growth, by separation of variables:

    d damage / dt = speed × u(age) × g(damage),    so    ∫ d damage / g = speed × ∫ u dt.

Both integrals are tabulated. The left one stays smooth where the path runs away. The speed holds the flaws'
own constants, so most often all the flaws share the two tables.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array, Expression
from mspm_uq.expressions.separation import Separated
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.breaks import panels
from mspm_uq.solvers.damage.polynomials import DEGREE, Piecewise
from mspm_uq.solvers.damage.record_clocks import OwnClocks, SharedClock, shared_clock
from mspm_uq.solvers.damage.row import TINY
from mspm_uq.solvers.hazards.exposure import FEW_POINTS
from mspm_uq.solvers.hazards.quadrature import gauss

NEVER = 1e100
"""Stands for an infinite time or rate, so that sums and products of it stay finite."""
PAST_HORIZON = 1e-6
"""Of the horizon: how far past it the rules over flaws look, so that it lies inside their last range."""
LAST_AGE = 1 + 1e-5
"""Of the horizon. Age is followed a little further still, so that a life is smooth across it."""
FIRST_AGE = 1e-30
"""Of the horizon. Age is followed from here, so that the growth may have a pole at 0."""
_MOST_CELLS = 4e6
"""In all the rows of a table. Each takes about 200 bytes while it is built."""
_LEAST_RANGE = 1e-6
"""Of the top: the range of a table, if all the flaws begin past that."""
_EVEN_SPREAD = 1.6
"""Cells are even in the logarithm up to a spread of about exp(this) e-folds. Over a wider one, they crowd
toward the top. It is a free choice, since each level has more cells.
"""
_PANELS_TO_WHOLE = 3
"""A panel between two abrupt changes gets the whole table's number of cells, over this."""
_UNNOTICED_GAIN = 1e12
"""A flaw that has this many times as far to go as it has come is left at its initial size."""


class _Integral:
    """The integrals of positive functions of x, one for each row, from one end of the `edges`.

    They are tabulated over x or its logarithm. They rise with x if `direction` is 1, and fall if it is -1.
    """

    def __init__(self, edges: Array, logarithmic: bool, direction: int, integrand: Any) -> None:
        self._logarithmic = logarithmic
        self._direction = direction
        edges = np.unique(self._coordinate(edges))
        x = self._place(edges[:-1, None] + np.diff(edges)[:, None] * gauss(DEGREE)[0])
        with np.errstate(all="ignore"):
            values = np.minimum(integrand(x) * (x if logarithmic else 1.0), NEVER)
        if not (values >= 0).all():
            raise Unsupported("the growth is negative or invalid for some values that may not be reached")
        self._table = Piecewise.integral(edges, values)
        self.size = len(values) * len(edges)
        self._first_slopes = np.maximum(values[:, 0, 0] / (x[0, 0] if logarithmic else 1.0), 1 / NEVER)

    def first_slope(self, rows: Array) -> Array:
        """The integrand at the end where the integral is 0."""
        return self._first_slopes[rows] if len(self._first_slopes) > 1 else self._first_slopes[0]

    def _coordinate(self, x: Array) -> Array:
        return self._direction * (np.log(np.maximum(x, TINY)) if self._logarithmic else x)

    def _place(self, coordinate: Array) -> Array:
        return np.exp(self._direction * coordinate) if self._logarithmic else self._direction * coordinate

    def at(self, rows: Array, x: Array) -> Array:
        return self._table.at(self._coordinate(x), rows)

    def inverse(self, rows: Array, totals: Array) -> Array:
        """The x at which it reaches these; an end, if it does not."""
        return self._place(self._table.inverse(totals, rows))


class Tables:
    """The two integrals, with a row for each of `values`, or one for all. Damage is followed from `low` up to
    `top`, and goes on in a straight line from there.
    """

    def __init__(
        self, growth: Separated, values: Mapping[str, Any], low: float, top: float, horizon: float, cells: int
    ) -> None:
        self.low = low
        self.top = top
        self._cells = cells
        self._growth = growth
        self._horizon = horizon
        self._scope = {name: np.reshape(values[name], (-1, 1, 1)) for name in growth.tabulated}
        self.count = max((len(value) for value in self._scope.values()), default=1)
        self.over_age = growth.by_age and self._over_age(growth.by_age, LAST_AGE * horizon)
        self.over_damage = growth.by_damage and self._of(
            growth.by_damage, "damage", min(low, top - _LEAST_RANGE * abs(top)), top
        )

    @property
    def size(self) -> int:
        """The number of cells in all their rows."""
        return sum(integral.size for integral in (self.over_age, self.over_damage) if integral)

    def of_rows(self, rows: slice) -> Tables:
        values = {name: value[rows] for name, value in self._scope.items()}
        return Tables(self._growth, values, self.low, self.top, self._horizon, self._cells)

    def _over_age(self, part: Expression, top: float) -> _Integral | SharedClock | OwnClocks:
        values = {other: self._scope[other] for other in sorted(part.names - {"age"})}
        shared = {other: value.item() for other, value in values.items() if value.size == 1}
        if part.points_passed("age", shared, 0, top) <= FEW_POINTS:
            return self._of(part, "age", FIRST_AGE * self._horizon, top)
        if len(shared) == len(values):
            return shared_clock(part, tuple(shared.items()), top)
        return OwnClocks(part, values, top)

    def _of(self, part: Expression, name: str, low: float, top: float) -> _Integral:
        values = {other: self._scope[other] for other in sorted(part.names - {name})}
        if all(value.size == 1 for value in values.values()):
            numbers = tuple((other, value.item()) for other, value in values.items())
            return _shared_integral(part, name, numbers, low, top, self._cells)
        return _integral(part, name, values, low, top, self._cells)


@lru_cache(16)
def _shared_integral(
    part: Expression, name: str, numbers: tuple[tuple[str, float], ...], low: float, top: float, cells: int
) -> _Integral:
    """The table of a part that is the same for all flaws. Many entries and samples often share it too."""
    return _integral(
        part, name, {other: np.full((1, 1, 1), value) for other, value in numbers}, low, top, cells
    )


def _integral(
    part: Expression, name: str, values: Mapping[str, Array], low: float, top: float, cells: int
) -> _Integral:
    """The table of a part, on about so many `cells`, and more wherever it changes abruptly."""
    along = np.linspace(0, 1, cells + 1)
    if low > 0:
        spread = np.log(top / low)
        crowding = max(np.log(spread + 1) / _EVEN_SPREAD, 1)
        edges = top * np.exp(-spread * along**crowding)
    else:
        edges = low + (top - low) * along
    fixed = {other: value.item() for other, value in values.items() if value.size == 1}
    if len(inner := panels(part, name, fixed, low, top)):
        # Each panel is divided as finely as the whole is, so that refining shows its error too.
        ends = np.concatenate([[low], inner, [top]])
        shares = np.linspace(0, 1, cells // _PANELS_TO_WHOLE, endpoint=False)
        edges = np.union1d(edges, ends[:-1, None] + np.outer(np.diff(ends), shares))
    if len(edges) * max(map(len, values.values()), default=1) > _MOST_CELLS:
        raise Unsupported(f"the growth changes too often with `{name}` to tabulate")

    def integrand(x: Array) -> Array:
        rate = part.evaluate({**values, name: x[None]})
        return rate if name == "age" else 1 / rate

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
        # Damage may shrink only if the growth does not depend on it.
        if not np.isfinite(speeds).all() or (tables.over_damage and (speeds < 0).any()):
            raise Unsupported("the growth is negative or invalid for some values that may not be reached")
        self.tables = tables
        self._rows = rows
        self._entry = entry
        self.initial = initial
        self._speeds = speeds + np.zeros(initial.shape)
        self.waits = waits
        self._first = self._to_top(rows, initial)

    def _to_top(self, rows: Array, damage: Array) -> Array:
        """The left integral, from this damage to the tables' top."""
        if not (integral := self.tables.over_damage):
            return -damage
        past = np.maximum(damage - self.tables.top, 0)
        return integral.at(rows, damage) - past * integral.first_slope(rows)

    def time_to(self, level: Array) -> Array:
        """When each flaw reaches its level. That is negative if it starts past it, and at most NEVER."""
        tables = self.tables
        rows = self._rows
        clock = self.tables.over_age
        at_top = tables.over_damage and (level == tables.top).all()
        gap = self._first - (0.0 if at_top else self._to_top(rows, level))
        needed = np.clip(gap / np.maximum(self._speeds, 1 / NEVER), -NEVER, NEVER)
        waits = np.zeros(1) if self.waits is None else self.waits
        if not clock:
            return waits + needed
        first = clock.at(rows, self._entry + waits)
        last = clock.at(rows, np.array([np.inf]))
        # Past the table's end, the age goes on in proportion to the exposure that is needed.
        overrun = np.maximum(needed / np.maximum(last - first, 1 / NEVER), 1)
        ages = clock.inverse(rows, first + needed) * overrun
        return np.where(needed <= 0, waits + needed, np.minimum(ages, NEVER) - self._entry)

    def damage_after(self, lags: Array, chosen: Array | slice = np.s_[:]) -> Array:
        """(chosen flaws, lags); `lags` may also have a row for each."""
        rows = self._rows[chosen, None]
        initial = self.initial[chosen, None]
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
        return np.where(left < _UNNOTICED_GAIN * gained, np.maximum(grown, initial), initial)
