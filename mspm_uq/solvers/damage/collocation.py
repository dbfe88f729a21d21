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
from mspm_uq.solvers.damage import effort
from mspm_uq.solvers.damage.breaks import breaks
from mspm_uq.solvers.damage.paths import FIRST_AGE, NEVER
from mspm_uq.solvers.damage.polynomials import DEGREE, Piecewise, antiderivative
from mspm_uq.solvers.damage.row import Row, stand_in_for_top
from mspm_uq.solvers.hazards.quadrature import gauss

_MOST_TURNS = 40
_SETTLED = 1e-8
"""The fixed-point iteration ends after so many turns, or when one moves the scaled time by less than this."""
_MOST_ANGLE = 100.0
"""Far past any threshold. It keeps the sinh of a path that runs away finite."""
_OVERRUN = 1e-5
"""Of the horizon: how far past its end a piece is followed, so that a life is smooth there."""
_INSIDE = 1e-9
"""Relative to an age at which the growth jumps: how far inside a piece the growth is evaluated."""
_WHOLE_ARC = 2
"""By this arc length, a path has reached either the threshold or the piece's end."""
_LONGEST_ARC = 30
"""A path with no threshold that has not reached the piece's end by this is taken to run away."""

# These shape the steps. They are free choices, since each level of resolution has shorter ones.
_ARC_FOR_CELLS = 5.0
"""A step is this, over the number of cells that a table of separable paths would have."""
_FIRST_STEP_SHARE = 0.4
_FIRST_STEP_POWER = 4
_STEP_GROWTH = 3
"""From age 0, the first step is (share × step) ** power. Each later one is at most so many times the arc so
far. That grading is for a negative power of the age or the damage.
"""
_SAME_WIDTH = 1.01
"""A step that is up to this many times the last starts from that one's solution."""
_EARLY_SHARE = 0.01
"""Of a piece: where the first rate is read, which scales the damage if there is no threshold."""
_LINEAR_SHARE = 0.05
"""Of the damage's range. Its scale is linear up to about this, and logarithmic from there."""


class _Piece(NamedTuple):
    """The paths between two ages at which the growth may jump. Each array is by flaw."""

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
    """It has the methods of `Paths`."""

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
        top = float(self._top.max()) if self._top[0] < np.inf else stand_in_for_top(self.initial)
        if len(breaks([growth], "damage", row.fixed, float(self.initial.min()), top)):
            raise Unsupported(
                "its growth changes abruptly with `damage`, and is no product of that and `age`"
            )
        ages = [entry, *breaks([growth], "age", row.fixed, entry, row.horizon).tolist(), np.inf]
        self._pieces = list[_Piece]()
        damage = self.initial
        for first, last in pairwise(ages):
            start = np.maximum(first - entry, np.zeros(len(damage)) if waits is None else waits)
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
        """Between the ages `first` and `last`. Each flaw has its `initial` damage at its own `start`."""
        horizon = self._row.horizon
        has_top = self._top[0] < np.inf
        span = min(last, horizon) - first + _OVERRUN * horizon
        ages = (self._entry + start)[:, None]
        youngest = max(first * (1 + _INSIDE), FIRST_AGE * horizon)
        oldest = last * (1 - _INSIDE)
        rates = self._rates(
            np.clip(ages + _EARLY_SHARE * span, youngest, oldest), initial[:, None], np.zeros(1)
        )
        size = np.abs(self._top) if has_top else np.abs(initial) + rates[:, 0] * span
        unit = np.hypot(initial, _LINEAR_SHARE * size) + 1 / NEVER
        scale = np.arcsinh(1 + (size + np.abs(initial)) / unit)

        nodes, weights = gauss(DEGREE)
        to_nodes = antiderivative() @ nodes ** np.arange(1, DEGREE + 1)[:, None]
        # A step starts from the cubic that fits the one before.
        to_next = (np.vander(nodes + 1, 4) @ np.linalg.pinv(np.vander(nodes, 4))).T
        step = _ARC_FOR_CELLS / self._cells
        shortest = step if first else (_FIRST_STEP_SHARE * step) ** _FIRST_STEP_POWER
        edges = [0.0]
        slopes = list[Array]()
        time = np.zeros((len(start), 1))
        damage = np.zeros((len(start), 1))
        shares = np.full((len(start), DEGREE), 0.5)  # Of the arc that is time, at each Gauss point.
        while edges[-1] < _WHOLE_ARC or (not has_top and time.min() < 1):
            if slopes and (start + span * time[:, 0]).min() > self._until:
                break
            if edges[-1] > _LONGEST_ARC:
                raise Unsupported("the damage may run away, and has no threshold")
            width = min(max(_STEP_GROWTH * edges[-1], shortest), step)
            if slopes and width <= _SAME_WIDTH * (edges[-1] - edges[-2]):
                shares = (shares @ to_next).clip(0, 1)
            for turn in range(_MOST_TURNS):
                self._row.spend(effort.COLLOCATION_TURN.of(shares.size))
                gained = width * shares @ to_nodes
                angle = np.minimum(scale[:, None] * (damage + width * nodes - gained), _MOST_ANGLE)
                rates = self._rates(
                    np.clip(ages + span * (time + gained), youngest, oldest),
                    initial[:, None] + unit[:, None] * np.sinh(angle),
                    rates,
                )
                before = shares
                shares = 1 / (1 + span * rates / ((unit * scale)[:, None] * np.cosh(angle)))
                if turn and width * np.abs(shares - before).max() < _SETTLED:
                    break
            slopes.append(shares)
            edges.append(edges[-1] + width)
            time = time + width * (shares @ weights)[:, None]
            damage = damage + width * ((1 - shares) @ weights)[:, None]

        table = np.stack(slopes, 1)
        time_by_arc = Piecewise.integral(np.array(edges), table)
        damage_by_arc = Piecewise.integral(np.array(edges), 1 - table)
        return _Piece(start, initial, span, unit, scale, time_by_arc, damage_by_arc)
