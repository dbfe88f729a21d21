"""One row's stay in one state: its mesh, how many shock counts to follow, and its channels."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Fault, Unsupported
from mspm_uq.solvers.kernels.formulas import TIE
from mspm_uq.solvers.renewal import mesh, sojourns
from mspm_uq.solvers.renewal.quadrature import POINTS
from mspm_uq.solvers.renewal.sojourns import OVERFLOW, Channels, Panels
from mspm_uq.solvers.state_program import StateProgram

_MOST_PANELS = 10_000
MOST_LEVELS = 2_000


@dataclass(frozen=True)
class Row:
    compiled: StateProgram
    values: Array
    registers: Array
    horizon: float
    roughness: float


class InvalidLevel(Exception):
    """A stay found an invalid value at some shock count, and now stops short of it. Integrate again."""


class StateStay:
    def __init__(self, row: Row, state: int, overflow: float) -> None:
        """`overflow` is the chance of passing the last level to aim for."""
        self.row, self.state = row, state
        record = row.compiled.structure.states[state]
        self.first, self.ways = int(record["first"]), int(record["last"] - record["first"])
        self.exposed, self.counts_shocks = bool(record["exposed"]), bool(record["counts_shocks"])
        shocks = row.compiled.model.shocks
        self.restarts = not (self.exposed and shocks and not shocks.restarts)
        self.levels = 1
        self.barrier: tuple[int, Fault] | None = None
        """The first level that is invalid. That is an error only if the level matters."""
        self.deepen(overflow, least=1)

    @property
    def phases(self) -> int:
        return self.levels if self.restarts else 1

    @property
    def channels(self) -> int:
        return self.ways + OVERFLOW + (not self.restarts)

    def deepen(self, overflow: float, least: int) -> None:
        """Follow at least `least` levels, and enough that about `overflow` passes them all."""
        if self.barrier and least > self.barrier[0]:
            raise self.barrier[1]
        if least > MOST_LEVELS:
            raise Unsupported(f"more than {MOST_LEVELS:,} shocks can pile up in state {self._name!r}")
        self.levels = least
        onward = self._build_mesh()
        while self.counts_shocks and not self.barrier:
            beyond = _poisson_tails(self._expected_shocks(onward), 4 * self.levels + 60)
            if self.restarts:
                # Levels that have not been meshed yet are taken to be like the last that has.
                beyond = np.minimum(
                    beyond, np.cumprod(onward[np.minimum(np.arange(len(beyond)), len(onward) - 1)])
                )
            enough = min(max(int(np.count_nonzero(beyond > overflow)) + 1, least), MOST_LEVELS)
            meshed, self.levels = self.levels, enough
            if enough <= meshed:
                return
            onward = self._build_mesh()

    def integrate(self, step: float, offset: float, moments: Array) -> Channels:
        """Add to `moments` (phases or 1, channels, cells, lanes), for a stay that begins at `offset`."""
        row = self.row
        levels = len(moments) if self.restarts else self.levels
        out = Channels(moments, np.zeros(moments.shape[2] + 1), np.zeros((len(moments), self.ways, 2)))
        left = np.ones(levels)
        left[1:] = self.restarts
        scratch = sojourns.allocate(len(row.registers), self.ways, left)
        grid = self._panels(step, offset, moments.shape[2])
        status, formula, level, sojourn = sojourns.integrate_stay(
            row.compiled.structure, row.registers, self._stay(levels), grid, scratch, out
        )
        if status == sojourns.AMBIGUOUS:
            raise Unsupported(f"the acceleration of {self._key(formula)} is not positive where its law ends")
        if status == sojourns.INVALID:
            self._stop_short(formula, level, sojourn)
            raise InvalidLevel
        return out

    def _panels(self, step: float, offset: float, cells: int) -> Panels:
        nodes = np.arange(cells + 1) * step - offset
        end = min(self._edges[-1], nodes[-1])
        edges = np.concatenate(
            [[0.0, 0.0], self._edges[self._edges <= end], nodes[(nodes > 0) & (nodes <= end * (1 + TIE))]]
        )
        edges.sort()
        owners = np.ceil((edges[1:] + offset) * ((1 - TIE) / step)).astype(np.int64) - 1
        return Panels(edges, owners, step, offset, bool(self._closed and end == self._edges[-1]))

    def _build_mesh(self) -> Array:
        row = self.row
        while True:
            work = mesh.Marching(
                *np.zeros((2, self.levels, self.ways + 1)),
                *np.zeros((3, self.levels)),
                np.empty(POINTS),
                np.zeros(self.ways + 1),
            )
            edges = np.empty(_MOST_PANELS)
            status, panels, formula, level = mesh.build_mesh(
                row.compiled.structure, row.registers, self._stay(self.levels), work, edges
            )
            if status != mesh.INVALID:
                break
            self._stop_short(formula, level, 0.0)
        if status == mesh.UNRESOLVED or (status == mesh.CLOSED and self.counts_shocks and not self.restarts):
            culprit = (
                self._key(formula)
                if status == mesh.UNRESOLVED and formula >= 0
                else f"a hazard in state {self._name!r}"
            )
            raise Unsupported(f"{culprit} changes too sharply or too often to integrate")
        self._edges, self._closed = edges[:panels], status == mesh.CLOSED
        self._shock_rate = float(work.scales[:, self.ways - 1].max()) if self.exposed else 0.0
        return work.onward

    def _expected_shocks(self, onward: Array) -> float:
        """A first guess, as the solver measures what does overflow."""
        return self._shock_rate * self.row.horizon if self.restarts else float(onward.max())

    def _stop_short(self, formula: int, level: int, sojourn: float) -> None:
        fault = Fault(self.row.compiled.describe_fault(formula, self.row.values, sojourn, level, None))
        if level == 0:
            raise fault
        self.barrier, self.levels = (level, fault), level

    def _stay(self, levels: int) -> mesh.Stay:
        row = self.row
        return mesh.Stay(
            row.compiled.program.hoisted, self.state, levels, self.restarts, row.horizon, row.roughness
        )

    @property
    def _name(self) -> str:
        return self.row.compiled.model.states[self.state]

    def _key(self, formula: int) -> str:
        timing = self.row.compiled.timings[formula]
        return timing.key if timing else "shocks.extreme"


@lru_cache(maxsize=64)
def _poisson_tails(mean: float, count: int) -> Array:
    """Chernoff bounds on P(N >= k), for k from 1, tightened by Stirling's factor."""
    k = np.arange(1, count + 1)
    exponent = k - mean + k * (math.log(max(mean, 1e-300)) - np.log(k))
    return np.where(k > mean, np.exp(exponent) / np.sqrt(k), 1.0)
