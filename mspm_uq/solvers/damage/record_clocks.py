"""The integral over age of a growth that reads a plant's record. It serves as the clock of every flaw.

Where the part in `age` has a constant of the flaw, such as its activation energy, each flaw has a clock of
its own. The record is then summed for a few values of that constant, and the logarithm of the exposure is
interpolated between them at Chebyshev points.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from mspm_uq.expressions.expression import Array, Expression, named
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.compiling.jit import Kernel, int64
from mspm_uq.solvers.expressions.interpreter import run
from mspm_uq.solvers.expressions.translation import Compiler, Program
from mspm_uq.solvers.hazards.exposure import age_at_exposure, exposure_at, tabulate_over_age
from mspm_uq.solvers.hazards.paces import MOST_PIECES
from mspm_uq.solvers.hazards.piecewise import ATOM, COLUMNS, FLAGS, FULL, INVALID, START, Demands

_NODES = (9, 17, 33)
"""Of the interpolation, at each try. Each set holds the one before."""
_AGREEMENT = 1e-6
"""In the logarithm of the exposure, between two sets. The finer is the better by far."""
_OVERRUN = 2e-5
"""A table goes less than this far past the horizon, where a record may have ended."""
_CHECKED_AGES = 40
_FIRST_CHECKED = 1e-3
"""Two sets are compared at so many ages, from this share of the last one on."""
_TABLE_ERROR = 1e-7
_SCOPES = 100
"""A clock's table is asked for this roughness, with one of so many parts of its range as its scope."""
_LEAST_ROOM = 1024
_ROOM_GROWTH = 8
"""A table that has too few rows is tried again with this many times as many."""
_ROWS_TO_CELL = 4
"""So many rows of a clock take about as long to make as one cell of any other table."""
_HALVINGS = 36
"""Of the range of ages, in which a flaw's own clock is inverted."""
_WINDOWS = 17
"""Up to the horizon. The rule over flaws is exact at about so many lives."""
_SWING_PROBES = 128
"""Windows in which a clock is compared with an even pace. The golden ratio spreads the places within them."""
_GOLDEN_RATIO = (5**0.5 - 1) / 2
_LEAST = 1e-300
"""Stands for no exposure, in a logarithm."""


@lru_cache(16)
def _compiled(part: Expression) -> tuple[Program, list[str]]:
    """With `age` as its clock; and its other names."""
    others = sorted(part.names - {"age"})
    compiler = Compiler(others)
    compiler.formula([part], None, {"age": named("sojourn")})
    return compiler.finish(), others


@Kernel
def _tabulate(code: Array, formulas: Array, r: Array, top: float, table: Array, work: Array) -> int:
    run(code, int64(0), int64(formulas[0].timed), r)
    return tabulate_over_age(
        code, formulas, r, Demands(top, top / _SCOPES, _TABLE_ERROR, 1 / top), table, work
    )


@Kernel
def _read(table: Array, at: Array, inverse: bool, out: Array) -> None:
    for index in range(len(out)):
        out[index] = age_at_exposure(table, at[index]) if inverse else exposure_at(table, at[index])


class SharedClock:
    """An exposure that is the same for all flaws, so `rows` are ignored. Past age `top` it stands still."""

    def __init__(self, part: Expression, values: Mapping[str, float], top: float) -> None:
        program, others = _compiled(part)
        registers = program.registers(np.array([values[name] for name in others], float))
        room = _LEAST_ROOM + 2 * max(len(curve.x) for curve in part.curves)
        rows = FULL
        while rows == FULL and room < _ROOM_GROWTH * MOST_PIECES:
            table = np.empty((min(room, MOST_PIECES), COLUMNS))
            rows = _tabulate(program.code, program.formulas, registers, top, table, np.zeros((3, COLUMNS)))
            room *= _ROOM_GROWTH
        if rows < 0:
            raise Unsupported("the growth changes too often with `age` to tabulate")
        self._table = table[:rows]
        reached = self._table[: self._table[:, START].searchsorted(top * (1 - _OVERRUN))]
        if (reached[:, FLAGS].astype(int) & INVALID).any() or reached[:, ATOM].any():
            raise Unsupported("the growth is negative or invalid for some values that may not be reached")
        self._top = top
        self.size = rows // _ROWS_TO_CELL
        """Its effort, in cells of any other table."""

    def at(self, rows: Array, ages: Array) -> Array:
        return self._look_up(np.clip(ages, 0, self._top), inverse=False)

    def inverse(self, rows: Array, exposures: Array) -> Array:
        """The age at which it reaches these; an end, if it does not."""
        return np.minimum(self._look_up(np.maximum(exposures, 0), inverse=True), self._top)

    def _look_up(self, at: Array, inverse: bool) -> Array:
        found = np.empty(at.size)
        _read(self._table, at.astype(float).flatten(), inverse, found)
        return found.reshape(at.shape)


@lru_cache(4)
def shared_clock(part: Expression, numbers: tuple[tuple[str, float], ...], top: float) -> SharedClock:
    """A clock is often the same for many entries, levels and samples, so the last few are kept."""
    return SharedClock(part, dict(numbers), top)


def swing_of(clock: SharedClock, horizon: float) -> float:
    """The root mean square of the time by which it leads or trails an even pace, within a short while."""
    window = horizon / _WINDOWS
    along = np.arange(1, _SWING_PROBES + 1) * _GOLDEN_RATIO % 1
    starts = np.linspace(0, horizon - window, _SWING_PROBES)
    first, inside, last = (clock.at(starts, starts + share * window) for share in (0.0, along, 1.0))
    mean = (last - first).mean() / window
    return float(np.sqrt(np.mean((inside - first - along * (last - first)) ** 2)) / mean) if mean > 0 else 0.0


class OwnClocks:
    """For flaws that differ in one name of the part. `values` has that name's for each row."""

    def __init__(self, part: Expression, values: Mapping[str, Array], top: float) -> None:
        varying = [name for name, value in values.items() if np.ptp(value) > 0]
        if len(varying) > 1:
            raise Unsupported("the growth reads a record with several constants of the flaw")
        fixed = {name: float(value.flat[0]) for name, value in values.items()}
        own = max(values.values(), key=np.ptp).ravel()
        self._top = top
        self._clocks = list[SharedClock]()
        self._shares = np.ones((max(value.size for value in values.values()), 1))
        """(rows, clocks): the weights of the interpolation."""
        if not varying:
            self._clocks = [SharedClock(part, fixed, top)]
            return
        places = 2 * (own - own.min()) / np.ptp(own) - 1
        ages = np.geomspace(_FIRST_CHECKED * top, top, _CHECKED_AGES)
        known: dict[float, SharedClock] = {}
        before = None
        for count in _NODES:
            nodes = np.cos(np.pi * np.arange(count) / (count - 1))
            for node in set(nodes.tolist()) - known.keys():
                known[node] = SharedClock(
                    part, fixed | {varying[0]: own.min() + np.ptp(own) * (node + 1) / 2}, top
                )
            self._clocks = [known[node] for node in nodes.tolist()]
            to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, count - 1))
            self._shares = np.polynomial.chebyshev.chebvander(places, count - 1) @ to_series
            logarithms = self._shares @ self._logarithms(ages).T
            if before is not None and np.abs(logarithms - before).max() < _AGREEMENT:
                return
            before = logarithms
        raise Unsupported("the exposure to a record is not smooth in the constants of the flaw")

    @property
    def size(self) -> int:
        return sum(clock.size for clock in self._clocks)

    def _logarithms(self, ages: Array) -> Array:
        """The logarithm of each clock's exposure, along a last axis."""
        return np.log(np.maximum(np.stack([clock.at(ages, ages) for clock in self._clocks], -1), _LEAST))

    def at(self, rows: Array, ages: Array) -> Array:
        return np.exp((self._shares[rows] * self._logarithms(ages)).sum(-1))

    def inverse(self, rows: Array, exposures: Array) -> Array:
        low = np.zeros(np.broadcast_shapes(rows.shape, exposures.shape))
        for halving in range(1, _HALVINGS + 1):
            middle = low + self._top * 0.5**halving
            low = np.where(self.at(rows, middle) < exposures, middle, low)
        return low + self._top * 0.5**_HALVINGS
