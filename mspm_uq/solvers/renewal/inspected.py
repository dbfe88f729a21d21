"""The renewal solver with inspections, where they fall on its grid and nothing else knows the calendar.

Stays are then still alike whenever they begin, so each is integrated once. Cohorts, which integrate each
stay anew, take over any row that this cannot do.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mspm_uq.expressions.expression import Array, constant
from mspm_uq.model.calendar import Finding, Schedule
from mspm_uq.model.costs import INSPECTION
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Unsupported, running
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.expressions.translation import Compiler
from mspm_uq.solvers.lowering.timeline import INSPECT, Timeline, timeline
from mspm_uq.solvers.renewal.accrual import Account
from mspm_uq.solvers.renewal.assessment import VALUE
from mspm_uq.solvers.renewal.detection import UNKNOWN, allocate_chances
from mspm_uq.solvers.renewal.exit_moments import Channels
from mspm_uq.solvers.renewal.inspected_march import EVENT, FIND, Calendar, allocate_ledger, march_inspected
from mspm_uq.solvers.renewal.march import NOWHERE
from mspm_uq.solvers.renewal.row_meshes import Stays
from mspm_uq.solvers.renewal.solver import RenewalSolver
from mspm_uq.solvers.renewal.stages import INTEGRATE, MESH, Batch, Workspace, run_stages

_MOST_CELLS = 1300
"""Beyond about this, cohorts are faster."""
_MOST_PAIRED = 320
"""Up to so many cells, a first attempt is made together with the next, which most models need."""
March = Callable[[Array, Batch], None]
"""It takes the chances' registers, and the batch of the one row whose stays were just integrated."""
_MOST_SCHEDULES = 1000
"""The solvers for so many sets of inspection times are kept."""


def _least_stride(instants: Array, times: Array) -> int:
    """The fewest cells between output times that put every instant on an edge."""
    places = instants / times[1]
    for stride in range(1, _MOST_CELLS // (len(times) - 1) + 1):
        if (np.abs(places * stride - np.rint(places * stride)) <= TIE * places * stride).all():
            return stride
    raise Unsupported("the inspections do not fall on a grid of few enough cells")


class InspectedSolver(RenewalSolver):
    """A copy of it serves each set of inspection times that the rows have."""

    def __init__(self, model: StateModel, times: Array, tolerance: float) -> None:
        super().__init__(model, times, tolerance)
        self._times = times
        self._scheduled = dict[bytes, InspectedSolver]()
        self._timing = sorted(
            {model.inputs.index(name) for s in model.inspections for name in s.timing_names}
        )
        heads = {state: at for at, state in enumerate(self._planned["state"])}
        compiler = Compiler(model.inputs)
        finds = []
        for inspection, schedule in enumerate(model.inspections):
            for state, find in schedule.finds.items():
                if state in heads:
                    compiler.formula([find.probability], None, {"level": model.level(state)})
                    event = model.events.index(find.name)
                    target = min(find.to.states)
                    account = self._accounts.index(self._accounts.of_event(event, target))
                    finds.append(
                        (inspection, state, heads[target], self.layout.spans["counts"].start + event, account)
                    )
        self._chances_vary = any(find.probability.names & set(model.inputs) for _, find in model.finds)
        self._chances = compiler.finish()
        self._finds = np.array(finds, FIND)
        if not self._timing:
            self._for_row(np.zeros(len(model.inputs)))

    def warm_up(self) -> None:
        idle = StateModel.idle()
        look = Schedule("", None, (constant(0),), {0: Finding("", "", constant(1), idle.start)})
        model = replace(idle, inspections=(look,))
        InspectedSolver(model, np.array([0.0, 1.0]), 1e-4)._refine(np.empty((1, 0)), running())

    def _for_row(self, values: Array) -> InspectedSolver:
        """The copy that has this row's times of inspection."""
        key = values[self._timing].tobytes()
        solver = self._scheduled.get(key)
        if solver is None:
            if len(self._scheduled) > _MOST_SCHEDULES:
                self._scheduled.clear()
            solver = copy.copy(self)
            solver._schedule(timeline(self.system, values, self._times))
            self._scheduled[key] = solver
        return solver

    def _schedule(self, line: Timeline) -> None:
        self._least_stride = _least_stride(line.steps["time"], self._times)
        self._first_stride = self._plan_strides(self._least_stride)
        first, self._needs_both = self._first_stride
        finer = first if self._needs_both else 2 * first
        self._paired = finer if self._linked_alike and finer * self._intervals <= _MOST_PAIRED else 0
        """The finer stride of the first two attempts, if they are made together; or else 0."""
        if self._paired:
            self._first_stride = finer, False
        events = np.full(len(line.steps), NOWHERE).astype(EVENT)
        points = len(self._times)
        places = np.rint(line.steps["time"] / self._times[1] * self._least_stride).astype(np.int64)
        edges, events["instant"] = np.unique(places, return_inverse=True)
        inspects = line.steps["kind"] == INSPECT
        subjects = line.steps["subject"][inspects]
        events["inspection"][inspects] = subjects
        events["account"][inspects] = [self._accounts.index(Account(INSPECTION, at)) for at in subjects]
        events["point"][line.outputs[:points]] = np.arange(points)
        if self.system.inspection_times:
            events["column"][line.outputs[points:]] = self.layout.columns("teeth_states")[0].ravel()
        # It is on the coarsest grid. The first step is the start.
        self._calendar = Calendar(edges, events[1:], self._finds, 2 * len(self.system.inspection_times))

    def _are_alike(self, rows: Array) -> bool:
        return self._linked_alike and bool((rows[:, self._timing] == rows[0, self._timing]).all())

    def _refine(self, rows: Array, stop: Array) -> tuple[Array, Array, float]:
        return RenewalSolver._refine(self._for_row(rows[0]), rows, stop)

    def _march(self, stays: Stays, workspace: Workspace, batch: Batch, stop: Array) -> None:
        stays.run(INTEGRATE, workspace, batch, stop)
        self._stepper(stays, workspace, stop)(self._chances.registers(stays.values[None])[0], batch)

    def _march_alike(
        self, stays: Stays, rows: Array, workspace: Workspace, batch: Batch, stop: Array
    ) -> bool:
        march = self._stepper(stays, workspace, stop)
        for row, registers in enumerate(self._chances.registers(rows)):
            one_row = Batch(*(column[row : row + 1] for column in batch))
            if run_stages(
                MESH | INTEGRATE, self._compiled.structure, stays.meshing, workspace, one_row, stop
            )[0]:
                return False
            march(registers, one_row)
        return True

    def _stepper(self, stays: Stays, workspace: Workspace, stop: Array) -> March:
        """A march on the workspace's grid; or, for a paired attempt, first on the coarser one."""
        fine = self._stepper_on(stays, workspace, workspace.channels, stop)
        if workspace.direct.stride != self._paired:
            return fine
        # The coarser grid joins the finer one's cells, so the stays are integrated only once.
        coarse = self._stepper_on(stays, self._workspace(stays, self._paired // 2), workspace.channels, stop)

        def march(registers: Array, batch: Batch) -> None:
            coarse(registers, batch)
            if self._needs_both or not batch.worst[0] <= 1:
                fine(registers, batch._replace(before=batch.out[:, VALUE].copy()))

        return march

    def _stepper_on(self, stays: Stays, workspace: Workspace, integrated: Channels, stop: Array) -> March:
        """A march on the workspace's grid, from channels `integrated` on that grid or at half its step."""
        graph = self._graph(stays)
        cells = workspace.channels.moments.shape[1]
        edges = self._calendar.edges * (workspace.direct.stride // self._least_stride)
        ledger = allocate_ledger(
            len(graph.heads), len(graph.tallies), len(workspace.direct.curves), len(edges), cells
        )
        first = self._chances.registers(stays.values[None])
        roughness = float(self._planned["roughness"][0])
        chances = allocate_chances(self._chances, first[0], roughness, cells)
        calendar = self._calendar._replace(edges=edges)

        def march(registers: Array, batch: Batch) -> None:
            if self._chances_vary:
                chances.registers[:] = registers
                chances.verdict[0] = UNKNOWN
            if not march_inspected(workspace, calendar, chances, ledger, integrated, batch, stop):
                raise Unsupported("a chance of detection is invalid somewhere, or too rough")

        return march

    def _require_affordable(self, stays: Stays, stride: float, worst: float | None) -> float:
        if stride * self._intervals > _MOST_CELLS:
            raise Unsupported("it needs too many cells")
        return super()._require_affordable(stays, stride, worst)
