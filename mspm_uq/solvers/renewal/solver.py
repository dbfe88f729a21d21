"""Solves the renewal equations, refining the step and the shock-count cut-off to the tolerance."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from mspm_uq.expressions.expression import Array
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
    CLEAR,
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
from mspm_uq.solvers.tolerance import LEAST_CELLS, MOST_BYTES, MOST_EFFORT

# These choose what is refined next, and when a row is given up. They bear on the speed, not on a stated
# error.
_STEP_SHARE = 0.5
"""Of the allowed error: the step is halved if it leaves more. The overflows of shock counts share the rest.
"""
_RESOLVED = 0.1
"""A relative error under which an attempt says how far there is to go."""
_OVERFLOW_MARGIN = 10
"""More levels aim for an overflow this many times under what is allowed."""
_BEST_ORDER = 6
"""No error falls faster than this power of the step; see docs/derivations.md."""
_FREE_REFINEMENT = 4
"""A model that is merely large may have this many times its first cells, however impatient the run."""
_MOST_GRAPHS = 1000
"""The phase graphs for so many sets of levels are kept."""

# The effort of an attempt, in rough nanoseconds; and its memory, in bytes.
_EFFORT_OF_CALL = 2e5
_EFFORT_OF_LAG = 0.2
"""For each channel, and each pair of a cell and a lag."""
_LAGS_OF_INTEGRATION = 400
"""Integrating a cell takes as long as so many lags."""
_EFFORT_OF_HEADS = 15
_BYTES_OF_CELL = 120
_BYTES_OF_HEADS = 200
"""Those of heads are for each pair of them."""


class RenewalSolver(RowSolver):
    name = "renewal"
    meets_tolerance = True
    system: StateModel

    def __init__(self, model: StateModel, times: Array, tolerance: float) -> None:
        if model.failed & model.start.states.keys():
            raise Unsupported("it may start in a failed state")
        self.system = model
        self.layout = Layout.of(model, times)
        self._intervals = len(times) - 1
        self._compiled = compile_states(model)
        self._accounts = Accounts(model)
        spans = self.layout.spans
        self.falls_back = bool(model.inspections or model.tariff) or not all(
            shares.single for shares in (model.start, *(move.to for move in model.moves))
        )
        self._passed_on = (Fault, Unsupported) if self.falls_back else ()
        """The exceptions on which a row goes to the general engine."""
        self._planned = plan_stays(self._compiled, float(times[-1]), tolerance)
        cost = spans.get("cost", slice(0, 0))
        self._accuracy = Accuracy(
            tolerance,
            float(times[-1]),
            spans["time_in_state"].start,
            spans["counts"].start,
            cost.start,
            cost.stop,
            spans.get("cost_items", cost).stop,
            model.is_failed,
        )
        self._first_stride = self._plan_strides(1)
        structure = self._compiled.structure
        self._has_delays = bool((structure.formulas["family"] == FIXED).any())
        self._linked_alike = not self._has_delays and not structure.states["counts_shocks"].any()
        """Whether all rows have one phase graph, and go through every stage without coming back to Python."""
        self._graphs: dict[bytes, PhaseGraph] = {}

    def _plan_strides(self, least: int) -> tuple[int, bool]:
        """The first stride, a multiple of `least`; and whether an attempt at half of it comes before.

        A stride is the number of cells from one output time to the next.
        """
        parts = math.ceil(LEAST_CELLS / self._intervals / least)
        if parts > 1:
            return least * (parts + parts % 2), True
        return least, False

    def warm_up(self) -> None:
        RenewalSolver(StateModel.idle(), np.array([0.0, 1.0]), 1e-4).solve_row(np.empty(0), running())

    def stays(self, values: Array) -> Stays:
        return Stays(self._compiled, self._planned, values, self._accounts.prices(values[None]))

    def solve(self, work: Work, stop: Array) -> Solution:
        if len(work) > 1 and self._are_alike(work.values[:, 0]):
            # The row at fault is found by solving them one by one.
            with suppress(Fault, *self._passed_on):
                return Solution(*self._refine(work.values[:, 0], stop))
        return super().solve(work, stop)

    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        with suppress(*self._passed_on):
            (value,), (error,), effort = self._refine(values[None], stop)
            return value, error, effort
        return self.general_engine.solve_row(values, stop)

    def _are_alike(self, rows: Array) -> bool:
        """Whether they can share each attempt, so that threads do not wait for Python between them."""
        return self._linked_alike

    def _refine(self, rows: Array, stop: Array) -> tuple[Array, Array, float]:
        """For one row, or for several that are alike. Each attempt takes those that miss the tolerance."""
        stays = self.stays(rows[0])
        stride, halved = self._first_stride
        value, error = np.zeros((2, len(rows), self.layout.width))
        left = np.arange(len(rows))
        if halved:
            stride //= 2
        before = None
        worst = None
        effort = 0.0
        while True:
            effort += len(left) * self._require_affordable(stays, stride, worst)
            batch, overflowed = self.attempt(
                stays, stride, stop, before, rows[left] if len(rows) > 1 else None
            )
            value[left] = batch.out[:, VALUE]
            error[left] = batch.out[:, ERROR]
            if halved and before is None:
                stride = 2 * stride
                before = value[left]
                continue
            worst = float(batch.worst.max())
            missed = ~(batch.worst + batch.overflows.sum(1) <= 1)
            if not missed.any() or stop[0]:
                add_derived(self.layout, self.system, rows, value, error)
                return value, error, effort
            left = left[missed]
            if worst > _STEP_SHARE:
                for step_error in batch.worst[missed].tolist():
                    self._require_hope(stays, stride, step_error)
                stride = 2 * stride
                before = value[left]
            for index, state in enumerate(stays.records["state"]):
                excess = batch.overflows[0, state] / (1 - _STEP_SHARE) * len(stays.records)
                if excess > 1 and worst * self._accuracy.tolerance < _RESOLVED:
                    stays.deepen(index, overflowed[state] / excess / _OVERFLOW_MARGIN)

    def attempt(
        self, stays: Stays, stride: int, stop: Array, before: Array | None = None, alike: Array | None = None
    ) -> tuple[Batch, Array]:
        """For the row of these stays, or for the rows `alike`, with `stride` cells between output times.

        Also returns, for each state, the probability of having passed its last shock count by the horizon.
        """
        registers = stays.registers if alike is None else self._compiled.program.registers(alike)
        prices = stays.prices if alike is None else self._accounts.prices(alike)
        batch = allocate_batch(registers, prices, before, self.layout.width, len(self.system.states))
        while True:
            workspace = self._workspace(stays, stride)
            with suppress(InvalidLevel):
                if alike is None:
                    self._march(stays, workspace, batch, stop)
                elif not self._march_alike(stays, alike, workspace, batch, stop):
                    raise Fault("one of the rows is invalid; each is now solved alone, to say which")
                return batch, workspace.direct.curves[len(self.system.states) :, -1, QUADRATIC]

    def _march(self, stays: Stays, workspace: Workspace, batch: Batch, stop: Array) -> None:
        if self._has_delays:
            stays.run(INTEGRATE | CLEAR, workspace, batch, stop)
            follow_instants(stays, self._graph(stays), workspace, stop)
            stays.run(MARCH, workspace, batch, stop)
        else:
            stays.run(INTEGRATE | CLEAR | START | MARCH, workspace, batch, stop)

    def _march_alike(
        self, stays: Stays, rows: Array, workspace: Workspace, batch: Batch, stop: Array
    ) -> bool:
        """Takes all the rows through one attempt. Returns whether every one was valid."""
        stages = MESH | INTEGRATE | CLEAR | START | MARCH
        return not run_stages(stages, self._compiled.structure, stays.meshing, workspace, batch, stop)[0]

    def _workspace(self, stays: Stays, stride: int) -> Workspace:
        return allocate_workspace(
            self._graph(stays), self._accuracy, self._intervals, stride, self.layout.width
        )

    def _require_hope(self, stays: Stays, stride: int, worst: float) -> None:
        """Gives up now if even the fastest convergence would need too many cells."""
        resolved = worst * self._accuracy.tolerance < _RESOLVED
        self._require_affordable(stays, stride * (worst ** (1 / _BEST_ORDER) if resolved else 2), worst)

    def _graph(self, stays: Stays) -> PhaseGraph:
        key = stays.records["levels"].tobytes()
        if (graph := self._graphs.get(key)) is None:
            if len(self._graphs) > _MOST_GRAPHS:
                self._graphs.clear()
            graph = self._graphs[key] = link_phases(
                self._compiled, self.layout, stays.records, self._accounts
            )
        return graph

    def _require_affordable(self, stays: Stays, stride: float, worst: float | None) -> float:
        """The effort of an attempt, if it is within the limits."""
        channels = len(self._graph(stays).channels)
        heads = len(stays.records)
        cells = stride * self._intervals
        effort = (
            _EFFORT_OF_CALL
            + _EFFORT_OF_LAG * channels * cells * (cells + _LAGS_OF_INTEGRATION)
            + _EFFORT_OF_HEADS * heads**2 * (cells + heads)
        )
        memory = channels * cells * _BYTES_OF_CELL + _BYTES_OF_HEADS * heads**2
        is_early = worst is None or stride <= _FREE_REFINEMENT * self._first_stride[0]
        if effort <= MOST_EFFORT and memory <= MOST_BYTES and (is_early or effort <= self.patience):
            return effort
        if worst is None:
            raise Unsupported("it has too many states, shocks or output points for the limit on work")
        tolerance = self._accuracy.tolerance
        raise Unsupported(
            f"it reaches a relative error of {worst * tolerance:.1g} within the limit on work, and "
            f"run.tolerance is {tolerance:g}"
        )
