"""One row's stays in the working states: their meshes, how many shock counts to follow, their channels."""

from __future__ import annotations

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Fault, Unsupported
from mspm_uq.solvers.compiling.lanes import WIDTH
from mspm_uq.solvers.renewal import exit_moments, mesh, panel_survival
from mspm_uq.solvers.renewal.exit_moments import Channels
from mspm_uq.solvers.renewal.mesh import MOST_LEVELS, STAY
from mspm_uq.solvers.renewal.quadrature import POINTS
from mspm_uq.solvers.state_program import StateProgram

_MOST_PANELS = 10_000


class InvalidLevel(Exception):
    """A stay found an invalid value at some shock count, and now stops short of it. Integrate again."""


def plan_stays(compiled: StateProgram, horizon: float, tolerance: float) -> Array:
    """What each row starts from."""
    model, unreachable = compiled.model, set(compiled.model.unreachable())
    working = [i for i, name in enumerate(model.states) if i not in model.failed and name not in unreachable]
    stays = np.zeros(len(working), STAY)
    stays["state"], stays["horizon"], stays["least"], stays["most"] = working, horizon, 1, MOST_LEVELS
    stays["restarts"] = ~compiled.structure.states["exposed"][working] | bool(
        model.shocks and model.shocks.restarts
    )
    # A panel's error goes as the 2.4th power of its roughness: keep it 10,000 times under the tolerance.
    stays["roughness"], stays["overflow"] = (1e-4 * min(tolerance, 1e-3)) ** (1 / 2.4), 1e-3 * tolerance
    return stays


class Stays:
    def __init__(self, compiled: StateProgram, planned: Array, values: Array) -> None:
        self.compiled, self.records, self._values = compiled, planned.copy(), values
        self._registers = compiled.program.registers(values)
        self._meshes = np.empty((len(planned), _MOST_PANELS))
        self._barriers: dict[int, Fault] = {}
        """What is wrong with the first invalid level. That is an error only if the level matters."""
        self._scratch = panel_survival.allocate(len(self._registers), compiled.widest)
        self._build_meshes()

    def deepen(self, index: int, overflow: float) -> None:
        """Follow more levels of one stay: enough that about `overflow` passes them all."""
        stay = self.records[index]
        if stay["levels"] >= stay["most"]:
            raise self._barriers.get(index) or Unsupported(
                f"more than {MOST_LEVELS:,} shocks can pile up in {self._name(index)}"
            )
        stay["least"], stay["overflow"], stay["panels"] = (
            min(stay["levels"] * 6 // 5 + 1, stay["most"]),
            overflow,
            0,
        )
        self._build_meshes()

    def integrate(
        self, rows: int, cells: int, step: float, stop: Array, only: int | None = None, offset: float = 0.0
    ) -> Channels:
        """All the stays; or the first phase of one, begun `offset` into cell 0."""
        records, meshes = self.records, self._meshes
        if only is not None:
            records, meshes = records[only : only + 1].copy(), meshes[only : only + 1]
            records["levels"][records["restarts"]] = 1
        out = Channels(
            np.empty((rows, cells, WIDTH)), np.zeros((len(records), cells + 1)), np.zeros((rows, 2))
        )
        grid = panel_survival.Panels(
            np.empty(_MOST_PANELS + cells + 2), np.empty(_MOST_PANELS + cells + 1, np.int64), step, offset
        )
        status, index, formula, level, sojourn = exit_moments.integrate_stays(
            self.compiled.structure, self._registers, records, meshes, grid, self._scratch, out, stop
        )
        if status == exit_moments.AMBIGUOUS:
            raise Unsupported(
                f"the acceleration of {self.compiled.key(formula)} is not positive where its law ends"
            )
        if status == exit_moments.INVALID:
            self._stop_short(index + (only or 0), formula, level, sojourn)
            raise InvalidLevel
        return out

    def _build_meshes(self) -> None:
        compiled, width = self.compiled, self.compiled.widest + 1
        work = mesh.Marching(
            np.empty((MOST_LEVELS, width)),
            np.empty((MOST_LEVELS, width)),
            np.empty(MOST_LEVELS),
            np.empty(MOST_LEVELS),
            np.empty(MOST_LEVELS),
            np.empty(POINTS),
            np.empty(width),
        )
        while True:
            status, index, formula, level = mesh.build_meshes(
                compiled.structure,
                compiled.program.hoisted,
                self._registers,
                self.records,
                work,
                self._meshes,
            )
            if status == mesh.UNRESOLVED:
                culprit = self.compiled.key(formula) if formula >= 0 else f"a hazard in {self._name(index)}"
                raise Unsupported(f"{culprit} changes too sharply or too often to integrate")
            if status != mesh.INVALID:
                return
            self._stop_short(index, formula, level, 0.0)

    def _stop_short(self, index: int, formula: int, level: int, sojourn: float) -> None:
        fault = self._barriers[index] = Fault(
            self.compiled.describe_fault(formula, self._values, sojourn, level, None)
        )
        if level == 0:
            raise fault
        stay = self.records[index]
        stay["least"], stay["most"], stay["levels"] = min(stay["least"], level), level, level

    def _name(self, index: int) -> str:
        return f"state {self.compiled.model.states[self.records['state'][index]]!r}"
