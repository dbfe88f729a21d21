"""Solves the renewal equations, refining the step and the shock-count cut-off to the tolerance."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Fault, Layout, RowSolver, Solution, Unsupported, Work, add_derived, running
from mspm_uq.solvers.lowering.state_program import compile_states
from mspm_uq.solvers.probability.laws import FIXED
from mspm_uq.solvers.renewal.accrual import Accounts
from mspm_uq.solvers.renewal.assessment import ERROR, QUADRATIC, VALUE, Accuracy
from mspm_uq.solvers.renewal.instants import follow_instants
from mspm_uq.solvers.renewal.phase_graph import PhaseGraph, link_phases
from mspm_uq.solvers.renewal.row_meshes import InvalidLevel, Stays, plan_stays
from mspm_uq.solvers.renewal.stages import (
    INTEGRATE,
    MARCH,
    MESH,
    START,
    Batch,
    Workspace,
    allocate_batch,
    allocate_workspace,
    run_stages,
)

_LEAST_CELLS = 40
_MOST_EFFORT = 1e10
"""About ten seconds for one row."""
_MOST_BYTES = 1.5e9


@dataclass(frozen=True)
class Attempt:
    value: Array
    error: Array
    step_error: float
    """Over what the tolerance allows."""
    overflows: Array
    """Likewise, for each state: the probability of passing its last level."""
    overflowed: Array
    """That probability itself, at the horizon."""


class RenewalSolver(RowSolver):
    name = "renewal"
    system: StateModel

    def __init__(self, model: StateModel, times: Array, tolerance: float) -> None:
        if model.failed & model.start.states.keys():
            raise Unsupported("it may start in a failed state")
        self.system, self.layout, self._intervals = model, Layout.of(model, times), len(times) - 1
        self._compiled, self._accounts, spans = compile_states(model), Accounts(model), self.layout.spans
        self.falls_back = bool(model.inspections or model.tariff) or not all(
            shares.single for shares in (model.start, *(move.to for move in model.moves))
        )
        self._planned = plan_stays(self._compiled, float(times[-1]), tolerance)
        cost = spans.get("cost", slice(0, 0))
        self._accuracy = Accuracy(
            tolerance,
            float(times[-1]),
            spans["time_in_state"].start,
            spans["mean_shocks"].start if model.shocks else -1,
            spans["counts"].start if model.tallied else self.layout.width,
            cost.start,
            cost.stop,
            spans.get("cost_items", cost).stop,
            self._compiled.structure.states["failed"].copy(),
        )
        self._first_stride, structure = self._plan_strides(1), self._compiled.structure
        self._has_delays = bool((structure.formulas["family"] == FIXED).any())
        self._linked_alike = not self._has_delays and not structure.states["counts_shocks"].any()
        self._graphs: dict[bytes, PhaseGraph] = {}

    def _plan_strides(self, least: int) -> tuple[int, bool]:
        """The first stride, which is a multiple of `least`; and whether an attempt at half of it comes
        first.
        """
        parts = math.ceil(_LEAST_CELLS / self._intervals / least)
        return (least * (parts + parts % 2), True) if parts > 1 else (least, False)

    def warm_up(self) -> None:
        RenewalSolver(StateModel.idle(), np.array([0.0, 1.0]), 1e-4).solve_row(np.empty(0), running())

    def stays(self, values: Array) -> Stays:
        return Stays(self._compiled, self._planned, values, self._accounts.prices(values[None]))

    def solve(self, work: Work, stop: Array) -> Solution:
        if len(work) > 1 and self._linked_alike:
            with suppress(Fault, *[Unsupported] * self.falls_back):
                if solution := self._solve_alike(work.values[:, 0], stop):
                    return solution
        return super().solve(work, stop)

    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        with suppress(*[Fault, Unsupported] * self.falls_back):
            return self._refine(values, stop)
        return self._cohorts.solve_row(values, stop)

    @cached_property
    def _cohorts(self) -> RowSolver:
        load, arguments = self.fallback
        solver = load()(*arguments)
        solver.patience = self.patience
        return solver

    def _refine(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        stays, (stride, halved) = self.stays(values), self._first_stride
        effort, worst, before = 0.0, None, None
        if halved:
            effort += self._require_affordable(stays, stride // 2, worst)
            before = self.attempt(stays, stride // 2, stop).value
        while True:
            effort += self._require_affordable(stays, stride, worst)
            attempt = self.attempt(stays, stride, stop, before)
            worst = attempt.step_error
            if worst + attempt.overflows.sum() <= 1 or stop[0]:
                add_derived(self.layout, self.system, values, attempt.value, attempt.error)
                return attempt.value, attempt.error, effort
            resolved = worst * self._accuracy.tolerance < 0.1
            if worst > 0.5:
                self._require_hope(stays, stride, worst)
                stride, before = 2 * stride, attempt.value
            for index, state in enumerate(stays.records["state"]):
                if (excess := 2 * attempt.overflows[state] * len(stays.records)) > 1 and resolved:
                    stays.deepen(index, attempt.overflowed[state] / excess / 10)

    def attempt(self, stays: Stays, stride: int, stop: Array, before: Array | None = None) -> Attempt:
        """`stride` is the number of cells from one output time to the next."""
        batch = self._batch(stays.registers, stays.prices, None if before is None else before[None])
        while True:
            workspace = self._workspace(stays, stride)
            with suppress(InvalidLevel):
                self._march(stays, workspace, batch, stop)
                overflowed = workspace.direct.curves[len(self.system.states) :, -1, QUADRATIC]
                out = batch.out[0]
                return Attempt(out[VALUE], out[ERROR], float(batch.worst[0]), batch.overflows[0], overflowed)

    def _march(self, stays: Stays, workspace: Workspace, batch: Batch, stop: Array) -> None:
        if self._has_delays:
            stays.run(INTEGRATE, workspace, batch, stop)
            follow_instants(stays, self._graph(stays), workspace, stop)
        stays.run(MARCH if self._has_delays else INTEGRATE | START | MARCH, workspace, batch, stop)

    def _solve_alike(self, rows: Array, stop: Array) -> Solution | None:
        """As `solve_row`, each attempt for all the rows that need it. None if one of them is at fault."""
        stays, (stride, halved) = self.stays(rows[0]), self._first_stride
        value, error = np.zeros((2, len(rows), self.layout.width))
        left, stride, before, worst, effort = (
            np.arange(len(rows)),
            stride // 2 if halved else stride,
            None,
            None,
            0.0,
        )
        while len(left) and not stop[0]:
            effort += len(left) * self._require_affordable(stays, stride, worst)
            batch = self._batch(
                self._compiled.program.registers(rows[left]), self._accounts.prices(rows[left]), before
            )
            if not self._march_alike(stays, rows[left], self._workspace(stays, stride), batch, stop):
                return None
            value[left], error[left] = batch.out[:, VALUE], batch.out[:, ERROR]
            if before is not None or not halved:
                left, worst = left[batch.worst > 1], float(batch.worst.max())
                for excess in batch.worst[batch.worst > 1].tolist() if not stop[0] else ():
                    self._require_hope(stays, stride, excess)
            stride, before = 2 * stride, value[left]
        add_derived(self.layout, self.system, rows, value, error)
        return Solution(value, error, effort)

    def _march_alike(
        self, stays: Stays, rows: Array, workspace: Workspace, batch: Batch, stop: Array
    ) -> bool:
        stages = MESH | INTEGRATE | START | MARCH
        return not run_stages(stages, self._compiled.structure, stays.meshing, workspace, batch, stop)[0]

    def _workspace(self, stays: Stays, stride: int) -> Workspace:
        return allocate_workspace(
            self._graph(stays), self._accuracy, self._intervals, stride, self.layout.width
        )

    def _batch(self, registers: Array, prices: tuple[Array, Array], before: Array | None) -> Batch:
        return allocate_batch(registers, prices, before, self.layout.width, len(self.system.states))

    def _require_hope(self, stays: Stays, stride: int, worst: float) -> None:
        """No step converges faster than sixth order, so a hopeless case need not be tried."""
        resolved = worst * self._accuracy.tolerance < 0.1
        self._require_affordable(stays, stride * (worst ** (1 / 6) if resolved else 2), worst)

    def _graph(self, stays: Stays) -> PhaseGraph:
        key = stays.records["levels"].tobytes()
        if (graph := self._graphs.get(key)) is None:
            if len(self._graphs) > 1000:
                self._graphs.clear()
            graph = self._graphs[key] = link_phases(
                self._compiled, self.layout, stays.records, self._accounts
            )
        return graph

    def _require_affordable(self, stays: Stays, stride: float, worst: float | None) -> float:
        """The effort of an attempt, if it is within the limits."""
        channels, heads, cells = (
            len(self._graph(stays).channels),
            len(stays.records),
            stride * self._intervals,
        )
        effort = 2e5 + 0.2 * channels * cells * (cells + 400) + 15 * heads**2 * (cells + heads)
        # A model that is merely large may double its cells twice, however impatient the run.
        hopeful = worst is None or effort <= self.patience or stride <= 4 * self._first_stride[0]
        if effort <= _MOST_EFFORT and hopeful and channels * cells * 120 + 200 * heads**2 <= _MOST_BYTES:
            return effort
        if worst is None:
            raise Unsupported("it has too many states, shocks or output points for the limit on work")
        tolerance = self._accuracy.tolerance
        raise Unsupported(
            f"it reaches a relative error of {worst * tolerance:.1g} within the limit on work, and "
            f"run.tolerance is {tolerance:g}"
        )
