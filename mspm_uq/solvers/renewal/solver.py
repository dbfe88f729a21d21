"""Solves the renewal equations, refining the step and the shock-count cut-off to the tolerance."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Layout, RowSolver, Unsupported, add_derived, running
from mspm_uq.solvers.compiling.lanes import WIDTH
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.renewal import march
from mspm_uq.solvers.renewal.assessment import Standard, assess, is_sharp
from mspm_uq.solvers.renewal.instants import Direct, follow_instants
from mspm_uq.solvers.renewal.row_meshes import InvalidLevel, Stays, plan_stays
from mspm_uq.solvers.renewal.wiring import Wiring, wire
from mspm_uq.solvers.state_program import compile_states

_LEAST_CELLS = 40
_MOST_EFFORT = 1e10
"""About ten seconds for one row."""
_MOST_BYTES = 1.5e9
_NOTHING = np.empty(0)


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
        if model.shocks and not model.shocks.restarts:
            for timing in model.timings:
                if timing.law and "shocks" in timing.law.names:
                    raise Unsupported(
                        f"the law of {timing.key} changes with `shocks` while its clock continues"
                    )
        self.system, self.layout, self._intervals = model, Layout.of(model, times), len(times) - 1
        self._compiled, spans = compile_states(model), self.layout.spans
        self._planned = plan_stays(self._compiled, float(times[-1]), tolerance)
        self._standard = Standard(
            tolerance,
            float(times[-1]),
            spans["time_in_state"].start,
            spans["mean_shocks"].start if model.shocks else -1,
            spans["counts"].start if model.tallied else self.layout.width,
            self._compiled.structure.states["failed"].copy(),
        )
        self._wirings: dict[bytes, Wiring] = {}

    def warm_up(self) -> None:
        RenewalSolver(StateModel.idle(), np.array([0.0, 1.0]), 1e-4).solve_row(np.empty(0), running())

    def stays(self, values: Array) -> Stays:
        return Stays(self._compiled, self._planned, values)

    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        stays, stride = self.stays(values), math.ceil(_LEAST_CELLS / self._intervals)
        effort, worst, before = 0.0, None, _NOTHING
        if stride > 1:
            stride += stride % 2
            effort += self._require_affordable(stays, stride // 2, worst)
            before = self.attempt(stays, stride // 2, stop).value
        while True:
            effort += self._require_affordable(stays, stride, worst)
            attempt = self.attempt(stays, stride, stop, before)
            worst = attempt.step_error
            if worst + attempt.overflows.sum() <= 1 or stop[0]:
                add_derived(self.layout, self.system, values, attempt.value, attempt.error)
                return attempt.value, attempt.error, effort
            resolved = worst * self._standard.tolerance < 0.1
            if worst > 0.5:
                # No step converges faster than sixth order, so a hopeless case need not be tried.
                self._require_affordable(stays, stride * (worst ** (1 / 6) if resolved else 2), worst)
                stride, before = 2 * stride, attempt.value
            for index, state in enumerate(stays.records["state"]):
                if (excess := 2 * attempt.overflows[state] * len(stays.records)) > 1 and resolved:
                    stays.deepen(index, attempt.overflowed[state] / excess / 10)

    def attempt(self, stays: Stays, stride: int, stop: Array, before: Array = _NOTHING) -> Attempt:
        """`stride` is the number of cells from one output time to the next."""
        while True:
            try:
                return self._solve_on_grid(stays, self._wiring(stays), stride, stop, before)
            except InvalidLevel:
                continue

    def _solve_on_grid(
        self, stays: Stays, wiring: Wiring, stride: int, stop: Array, before: Array
    ) -> Attempt:
        count, cells, width = len(self.system.states), self._intervals * stride, self.layout.width
        step = self._standard.horizon / cells
        channels = stays.integrate(len(wiring.channels), cells, step, stop)
        curves, totals = np.zeros((2 * count, self._intervals + 1, 2)), np.zeros((width + 1, 2))
        direct = Direct(np.zeros((wiring.phases, cells, 3)), curves, totals, stride)
        follow_instants(stays, wiring, channels, step, direct, stop)
        # To a continuous flow, a fixed delay is a sojourn like any other.
        for row in channels.atoms[:, 1].nonzero()[0]:
            time, mass = channels.atoms[row]
            cell = min(max(math.ceil(time / step * (1 - TIE)) - 1, 0), cells - 1)
            channels.moments[row, cell] += mass * (time / step - cell) ** np.arange(WIDTH)
        equations = march.Equations(
            channels.moments, wiring.flows, wiring.tallies, direct.sources, wiring.counted_in, stride
        )
        scratch = march.allocate(len(wiring.heads), wiring.phases, len(wiring.flows), cells)
        transitions = march.march(equations, scratch, curves, totals, stop)
        sharp = is_sharp(channels.moments, wiring.channels, len(wiring.heads))
        out, overflows = np.empty((3, width)), np.empty(count)
        worst = assess(
            curves,
            totals,
            step,
            transitions,
            self._standard,
            before,
            sharp,
            out,
            overflows,
        )
        return Attempt(out[0], out[1], worst, overflows, curves[count:, -1, 0])

    def _wiring(self, stays: Stays) -> Wiring:
        key = stays.records["levels"].tobytes()
        if (wiring := self._wirings.get(key)) is None:
            if len(self._wirings) > 1000:
                self._wirings.clear()
            wiring = self._wirings[key] = wire(self._compiled, self.layout, stays.records)
        return wiring

    def _require_affordable(self, stays: Stays, stride: float, worst: float | None) -> float:
        """The effort of an attempt, if it is within the limits."""
        channels, heads, cells = (
            len(self._wiring(stays).channels),
            len(stays.records),
            stride * self._intervals,
        )
        effort = 2e5 + 0.2 * channels * cells * (cells + 400) + 15 * heads**2 * (cells + heads)
        if effort <= _MOST_EFFORT and channels * cells * 120 + 200 * heads**2 <= _MOST_BYTES:
            return effort
        if worst is None:
            raise Unsupported("it has too many states, shocks or output points for the limit on work")
        tolerance = self._standard.tolerance
        raise Unsupported(
            f"it reaches a relative error of {worst * tolerance:.1g} within the limit on work, and "
            f"run.tolerance is {tolerance:g}"
        )
