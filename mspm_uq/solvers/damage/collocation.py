"""The paths of many flaws whose growth is no product of a part in `age` and a part in `damage`.

Each is integrated by Gauss-Legendre collocation (Hairer, Nørsett and Wanner, 1993), with fixed-point
iteration. The independent variable is the sum of the scaled time and the scaled damage, a kind of arc length.
So all flaws share their steps, and a path that runs away needs no more of them.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array, Expression
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.breaks import breaks
from mspm_uq.solvers.damage.paths import NEVER
from mspm_uq.solvers.damage.polynomials import DEGREE, Piecewise, antiderivative
from mspm_uq.solvers.damage.row import Row
from mspm_uq.solvers.hazards.quadrature import gauss

_MOST_TURNS = 40
_MOST_ANGLE = 100.0
"""Far past any threshold. It keeps the sinh of a path that runs away finite."""


class _Piece(NamedTuple):
    """Of the paths, between two ages at which the growth may jump. Each array is by flaw."""

    start: Array
    """The time since the entry."""
    initial: Array
    span: float
    unit: Array
    scale: Array
    """The scaled damage is arcsinh((damage - initial) / unit) / scale; the scaled time is time / span."""
    time: Piecewise
    damage: Piecewise
    """These two are scaled, and functions of the arc length."""

    def time_to(self, level: Array) -> Array:
        """Outside its table, a path goes on at the mean speed that it has in it."""
        rows = np.arange(len(level))
        wanted = np.arcsinh((level - self.initial) / self.unit) / self.scale
        last_time = self.time.heights[:, -1]
        last_damage = np.maximum(self.damage.heights[:, -1], 1 / NEVER)
        inside = self.time.at(self.damage.inverse(wanted, rows), rows)
        outside = (wanted - np.clip(wanted, 0, last_damage)) * last_time / last_damage
        return self.start + self.span * np.clip(inside + outside, -NEVER, NEVER)

    def damage_after(self, lags: Array, chosen: Array | slice) -> Array:
        rows, start, initial, unit, scale = (
            part[chosen, None]
            for part in (np.arange(len(self.start)), self.start, self.initial, self.unit, self.scale)
        )
        wanted = np.maximum(lags - start, 0) / self.span
        past = np.maximum(wanted - self.time.heights[rows, -1], 0)
        scaled = self.damage.at(self.time.inverse(wanted, rows), rows) + past
        return initial + unit * np.sinh(np.minimum(scale * scaled, _MOST_ANGLE))


class CollocatedPaths:
    """As `Paths`."""

    def __init__(
        self,
        row: Row,
        growth: Expression,
        values: Mapping[str, Any],
        sizes: tuple[Array, Array],
        entry: float,
        waits: Array | None,
        cells: int,
        until: float,
    ) -> None:
        """`sizes` are the initial damage and the threshold. Paths end `until` after the entry."""
        self._until = until
        self._row = row
        self._growth = growth
        self._entry = entry
        self._cells = cells
        self._scope = {name: np.reshape(values[name], (-1, 1)) for name in growth.names - {"age", "damage"}}
        self.initial, self._top = sizes
        self.waits = waits
        top = float(self._top.max() if self._top[0] < np.inf else 1e3 * (np.abs(self.initial).max() + 1))
        if len(breaks([growth], "damage", row.fixed, float(self.initial.min()), top)):
            raise Unsupported(
                "its growth changes abruptly with `damage`, and is no product of that and `age`"
            )
        ages = [entry, *breaks([growth], "age", row.fixed, entry, row.horizon).tolist(), np.inf]
        self._pieces, damage = list[_Piece](), self.initial
        for first, last in pairwise(ages):
            start = np.maximum(first - entry, 0 * damage if waits is None else waits)
            if self._pieces:
                damage = self._pieces[-1].damage_after(np.array([first - entry]), np.s_[:])[:, 0]
            self._pieces.append(self._integrate(start, damage, first, last))

    def time_to(self, level: Array) -> Array:
        found = self._pieces[0].time_to(level)
        for piece in self._pieces[1:]:
            found = np.where(level > piece.initial, piece.time_to(level), found)
        return found

    def damage_after(self, lags: Array, chosen: Array | slice = np.s_[:]) -> Array:
        found = self._pieces[0].damage_after(lags, chosen)
        for piece in self._pieces[1:]:
            found = np.where(lags > piece.start[chosen, None], piece.damage_after(lags, chosen), found)
        return found

    def _rates(self, ages: Array, damage: Array, otherwise: Array) -> Array:
        """A step may pass the horizon or the threshold, and what is invalid there does not count."""
        rates = self._growth.evaluate({**self._scope, "age": ages, "damage": damage})
        if not (valid := rates >= 0).all():
            if (~valid & (ages < self._row.horizon) & (damage < self._top[:, None])).any():
                raise Unsupported("the growth is negative or invalid for some values that may not be reached")
            rates = np.where(valid, rates, otherwise)
        return np.minimum(rates, NEVER)

    def _integrate(self, start: Array, initial: Array, first: float, last: float) -> _Piece:
        horizon = self._row.horizon
        has_top = self._top[0] < np.inf
        span = min(last, horizon) - first + 1e-5 * horizon
        ages = (self._entry + start)[:, None]
        least, most = max(first * (1 + 1e-9), 1e-30 * horizon), last * (1 - 1e-9)
        rates = self._rates(np.clip(ages + 0.01 * span, least, most), initial[:, None], np.zeros(1))
        size = np.abs(self._top) if has_top else np.abs(initial) + rates[:, 0] * span
        unit = np.hypot(initial, 0.05 * size) + 1e-100
        scale = np.arcsinh(1 + (size + np.abs(initial)) / unit)
        nodes, weights = gauss(DEGREE)
        to_nodes = antiderivative() @ nodes ** np.arange(1, DEGREE + 1)[:, None]
        # A step starts from the cubic that fits the one before.
        to_next = (np.vander(nodes + 1, 4) @ np.linalg.pinv(np.vander(nodes, 4))).T
        # The first steps are graded, for a negative power of the age or the damage.
        step = 5.0 / self._cells
        edges = [0.0]
        slopes = list[Array]()
        time, damage, shares = *np.zeros((2, len(start), 1)), np.full((len(start), DEGREE), 0.5)
        while edges[-1] < 2 or (not has_top and time.min() < 1):
            if slopes and (start + span * time[:, 0]).min() > self._until:
                break
            if edges[-1] > 30:
                raise Unsupported("the damage may run away, and has no threshold")
            width = min(max(3 * edges[-1], (0.4 * step) ** 4 if not first else step), step)
            if slopes and width <= 1.01 * (edges[-1] - edges[-2]):
                shares = (shares @ to_next).clip(0, 1)
            for turn in range(_MOST_TURNS):  # `shares` are those of the arc that are time.
                self._row.spend(5e4 + 40.0 * shares.size)
                gained = width * shares @ to_nodes
                angle = np.minimum(scale[:, None] * (damage + width * nodes - gained), _MOST_ANGLE)
                rates = self._rates(
                    np.clip(ages + span * (time + gained), least, most),
                    initial[:, None] + unit[:, None] * np.sinh(angle),
                    rates,
                )
                before = shares
                shares = 1 / (1 + span * rates / ((unit * scale)[:, None] * np.cosh(angle)))
                if turn and width * np.abs(shares - before).max() < 1e-8:
                    break
            slopes.append(shares)
            edges.append(edges[-1] + width)
            time, damage = (
                total + width * (part @ weights)[:, None]
                for total, part in ((time, shares), (damage, 1 - shares))
            )
        table = np.stack(slopes, 1)
        return _Piece(
            start,
            initial,
            span,
            unit,
            scale,
            *(Piecewise.integral(np.array(edges), part) for part in (table, 1 - table)),
        )
