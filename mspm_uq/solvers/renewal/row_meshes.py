"""One row's stays in the working states: their meshes, how many shock counts to follow, their channels."""

from __future__ import annotations

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Fault, Unsupported, running
from mspm_uq.solvers.lowering.state_program import StateProgram
from mspm_uq.solvers.renewal import exit_moments, mesh, panel_survival
from mspm_uq.solvers.renewal.assessment import Accuracy
from mspm_uq.solvers.renewal.exit_moments import Channels
from mspm_uq.solvers.renewal.march import CHANNEL
from mspm_uq.solvers.renewal.mesh import MOST_LEVELS, STAY
from mspm_uq.solvers.renewal.phase_graph import START, PhaseGraph
from mspm_uq.solvers.renewal.stages import (
    INTEGRATE,
    MESH,
    MOST_PANELS,
    Batch,
    Meshing,
    Workspace,
    allocate_batch,
    allocate_channels,
    allocate_workspace,
    run_stages,
)

_NO_CHANNELS = np.empty(0, CHANNEL)
_NO_INDICES = np.empty(0, np.int64)
_NO_WORKSPACE = allocate_workspace(
    PhaseGraph(
        _NO_CHANNELS,
        np.empty((0, 4), np.int64),
        _NO_CHANNELS,
        _NO_INDICES,
        _NO_CHANNELS,
        {},
        [],
        0,
        0,
        np.empty(0, START),
        0,
    ),
    Accuracy(1.0, 1.0, 0, 0, 0, 0, 0, np.empty(0, bool)),
    1,
    1,
    0,
)
"""For meshing alone, which comes before the phase graph is known."""
_ROUGHNESS_POWER = 2.4
_PANEL_SHARE = 1e-4
_LOOSEST = 1e-3
"""A panel's error goes as that power of its roughness. It is kept to that share of the tolerance, or of this
if it is less.
"""
_OVERFLOW_SHARE = 1e-3
"""Of the tolerance: the chance of passing the last shock count that is first aimed for."""
_DEEPENING = 5
"""More levels are at least one in this many more."""


class InvalidLevel(Exception):
    """A stay found an invalid value at some shock count, and now stops short of it. Integrate again."""


def plan_stays(compiled: StateProgram, horizon: float, tolerance: float) -> Array:
    """The records of the stays that each row starts from, before they have meshes."""
    model = compiled.model
    unreachable = set(compiled.model.unreachable())
    working = [i for i, name in enumerate(model.states) if i not in model.failed and name not in unreachable]
    stays = np.zeros(len(working), STAY)
    stays["state"] = working
    stays["horizon"] = horizon
    stays["least"] = 1
    stays["most"] = MOST_LEVELS
    stays["restarts"] = ~compiled.structure.states["exposed"][working] | model.shocks_restart
    stays["roughness"] = (_PANEL_SHARE * min(tolerance, _LOOSEST)) ** (1 / _ROUGHNESS_POWER)
    stays["overflow"] = _OVERFLOW_SHARE * tolerance
    return stays


class Stays:
    def __init__(
        self, compiled: StateProgram, planned: Array, values: Array, prices: tuple[Array, Array]
    ) -> None:
        self.prices = prices
        self.compiled = compiled
        self.records = planned.copy()
        self.values = values
        self.registers = compiled.program.registers(values[None])
        self.meshing = Meshing(
            compiled.program.hoisted,
            self.records,
            np.empty((len(planned), MOST_PANELS)),
            mesh.allocate(compiled.widest + 1),
            panel_survival.allocate(self.registers.shape[1], compiled.widest),
        )
        self._alone = allocate_batch(self.registers, prices, None, 0, 0)
        self._barriers: dict[int, Fault] = {}
        """What is wrong with the first invalid level. That is an error only if the level matters."""
        self._build_meshes()

    def deepen(self, index: int, overflow: float) -> None:
        """Follow more levels of one stay: enough that about `overflow` passes them all."""
        stay = self.records[index]
        if stay["levels"] >= stay["most"]:
            raise self._barriers.get(index) or Unsupported(
                f"more than {MOST_LEVELS:,} shocks can pile up in {self._name(index)}"
            )
        stay["least"] = min(stay["levels"] + stay["levels"] // _DEEPENING + 1, stay["most"])
        stay["overflow"] = overflow
        stay["panels"] = 0  # So its mesh is built again.
        self._build_meshes()

    def integrate_late(
        self, workspace: Workspace, index: int, rows: int, offset: float, stop: Array
    ) -> Channels:
        """The first phase of one stay, begun `offset` into cell 0."""
        record = self.records[index : index + 1].copy()
        record["levels"][record["restarts"]] = 1
        channels = allocate_channels(rows, 1, workspace.channels.moments.shape[1])
        late = workspace._replace(grid=workspace.grid._replace(offset=offset), channels=channels)
        meshing = self.meshing._replace(stays=record, edges=self.meshing.edges[index : index + 1])
        status, _, *where = run_stages(INTEGRATE, self.compiled.structure, meshing, late, self._alone, stop)
        self._check(status, index, *where)
        return channels

    def run(self, stages: int, workspace: Workspace, batch: Batch, stop: Array) -> None:
        """Runs any of the stages that come after meshing."""
        self._check(*run_stages(stages, self.compiled.structure, self.meshing, workspace, batch, stop))

    def _check(self, status: int, index: int, formula: int, level: int, sojourn: float) -> None:
        if status == exit_moments.AMBIGUOUS:
            key = self.compiled.exits[formula].timing.key
            raise Unsupported(f"the acceleration of {key} is not positive where its law ends")
        if status == exit_moments.INVALID:
            self._stop_short(index, formula, level, sojourn)
            raise InvalidLevel

    def _build_meshes(self) -> None:
        while True:
            status, index, formula, level, _ = run_stages(
                MESH, self.compiled.structure, self.meshing, _NO_WORKSPACE, self._alone, running()
            )
            if status == mesh.UNRESOLVED:
                culprit = (
                    self.compiled.exits[formula].timing.key
                    if formula >= 0
                    else f"a hazard in {self._name(index)}"
                )
                raise Unsupported(f"{culprit} changes too sharply or too often to integrate")
            if status != mesh.INVALID:
                return
            self._stop_short(index, formula, level, 0.0)

    def _stop_short(self, index: int, formula: int, level: int, sojourn: float) -> None:
        """Keeps a stay under the level at which a formula is invalid. At level 0, that is the row's fault."""
        fault = Fault(self.compiled.describe_fault(formula, self.values, sojourn, level, None))
        self._barriers[index] = fault
        if level == 0:
            raise fault
        stay = self.records[index]
        stay["least"] = min(stay["least"], level)
        stay["most"] = level
        stay["levels"] = level

    def _name(self, index: int) -> str:
        return f"state {self.compiled.model.states[self.records['state'][index]]!r}"
