"""Solves a state model by cohorts, more and more finely until two attempts agree within the tolerance."""

from __future__ import annotations

import math

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import RowSolver, Unsupported, running
from mspm_uq.solvers.cohorts.integrator import Integrator, Resolution
from mspm_uq.solvers.cohorts.plan import plan
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.lowering.readout import CURVES, Outcome, Readout
from mspm_uq.solvers.lowering.timeline import Timeline, timeline
from mspm_uq.solvers.tolerance import LEAST_CELLS, MOST_EFFORT, table_error

_EARLY = 0.3
"""Of the horizon. Curves are hardest where they leave zero, and that stretch is cheap to solve again."""

# These shape the error that is stated under a plant's record. `validation/record_coverage.py` shows whether
# they hold.
_POWER_OF_TIME = 6
"""No result is taken to grow faster than this power of it."""
_LEAST_DENSE_SHARE = 0.3
"""Of the tolerance."""
_EARLY_DENSE_SHARE = 0.3
"""Of a curve's value after one cell. It falls with the square of their number."""


class CohortSolver(RowSolver):
    name = "renewal"
    meets_tolerance = True
    system: StateModel

    def __init__(self, model: StateModel, times: Array, tolerance: float) -> None:
        self._readout = Readout(model, times, tolerance)
        self.system = model
        self.layout = self._readout.layout
        self._plan = plan(model)
        self._times = times
        self._elapsed = np.append(np.inf, times[1:] - times[0])
        """Since the first output time, at which nothing is in doubt for being early."""
        self._tolerance = tolerance
        self._table_error = table_error(tolerance)
        self._sharp = bool(self._plan.structure.exits["fixed"].any())

    def warm_up(self) -> None:
        CohortSolver(StateModel.idle(), np.array([0.0, 1.0]), 1e-4).solve_row(np.empty(0), running())

    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        horizon = float(self._times[-1])
        line = timeline(self.system, values, self._times)
        step = horizon / LEAST_CELLS
        integrator = Integrator(self._plan, values[None], horizon, step, self._tolerance)
        reader = self._readout.for_row(values)
        integrator.discount = reader.discount
        integrator.present = self._times[0]
        # With a fixed delay, two degrees may be wrong alike on one grid. It takes a second grid to tell.
        resolution = Resolution(4 if self._sharp else 3 if self._tolerance < 1e-3 else 2)
        before = None
        # It takes two attempts to know the error, and the second costs more than twice the first.
        integrator.most_effort = MOST_EFFORT / 3
        attempts = list[tuple[float, float]]()
        while True:
            spent = integrator.effort
            outcome = integrator.follow(line.steps, line.weights, resolution, step, stop)
            integrator.most_effort, effort, miss = MOST_EFFORT, integrator.effort - spent, math.inf
            value, lost = reader.read(outcome, line)
            allowed = self._readout.allowed(value)
            if stop[0]:
                return value, lost, integrator.effort
            if (excess := (lost / allowed).max()) > 0.2:
                integrator.deepen(excess / 0.2)
                if excess > 1:
                    before = None
                    attempts = []
                    continue
            if before is not None:
                transitions = integrator.transitions
                if integrator.is_dense:
                    lost = lost + self._hidden_error(value, outcome, integrator)
                error = self._error(value, before, transitions) + lost
                if count := self._early_steps(error > allowed, line):
                    # The gap is mostly the cruder attempt's error. A finer one shows this one's own.
                    early = integrator.follow(
                        line.steps[:count], line.weights, resolution.finer(integrator.is_dense), step, stop
                    )
                    finer = reader.read(outcome.begun_as(early), line)[0]
                    # The gap to it, and twice that for its own error.
                    checked = 1.5 * self._error(value, finer, transitions) + lost
                    error = np.where(error > allowed, checked, error)
                if (error <= allowed).all():
                    error = np.maximum(error, np.minimum(self._rising_error(value), allowed))
                    if integrator.is_dense:
                        cell = min(step, self._times[1] - self._times[0]) / resolution.split
                        error = np.maximum(error, self._dense_error(value, cell))
                    return *self._readout.finish(values, value, error), integrator.effort
                miss = float((error / allowed).max())
            attempts.append((effort, miss))
            # A model that is merely large may have a few attempts, however impatient the run.
            most = min(max(self.patience, 30 * attempts[0][0]), MOST_EFFORT)
            self._require_hope(attempts, most - integrator.effort)
            resolution = resolution.finer(integrator.is_dense)
            before = value

    def _require_hope(self, attempts: list[tuple[float, float]], left: float) -> None:
        """Each attempt is its effort, and its error over what is allowed. From how those have changed, it
        foresees, on the hopeful side, whether the attempts still needed fit within the limit on work.
        """
        if len(attempts) < 2:
            return
        (earlier, missed), (effort, miss) = attempts[-2:]
        growth = min(max(effort / earlier, 2), 4)
        gain = min(max(2 * missed / miss, 8), 256)
        needed = math.ceil(math.log(min(miss, 1e100)) / math.log(gain)) if miss > 1 else 1
        if sum(effort * growth**count for count in range(1, needed + 1)) > left:
            raise Unsupported(
                f"it would not meet a tolerance of {self._tolerance:g} within the limit on work"
            )

    def _early_steps(self, missed: Array, line: Timeline) -> int:
        """How many steps lead past all the columns that miss the tolerance; 0 unless those come early."""
        curves = np.vstack([self.layout.view(missed, section) for section in CURVES])
        if not 0 < missed.sum() == curves.sum():
            return 0
        # One point more, as a gap's neighbours count.
        point = min(curves.nonzero()[1].max() + 1, len(self._times) - 1)
        return int(line.outputs[point]) + 1 if self._times[point] <= _EARLY * self._times[-1] else 0

    def _error(self, value: Array, before: Array, transitions: float) -> Array:
        tables = self._table_error + 1e-15 * transitions
        return (5 if self._sharp else 2) * self._readout.gap(value, before) + tables * np.abs(value)

    def _hidden_error(self, value: Array, outcome: Outcome, integrator: Integrator) -> Array:
        """Of what the cells hide of dense tables. In a result that still grows as a power of the time, a lag
        also counts against that time.
        """
        settled = integrator.hidden_error(outcome)
        lag = _POWER_OF_TIME * integrator.lag
        error = (settled + lag / self.layout.duration) * np.abs(value)
        for section in CURVES:
            curves = np.abs(self.layout.view(value, section)) + 1e-300
            # In a curve that has decayed, each e-fold has its part of the error.
            folds = 1 + np.log(np.maximum.accumulate(curves, -1) / curves)
            self.layout.view(error, section)[:] = (settled * folds + lag / self._elapsed) * curves
        return error

    def _dense_error(self, value: Array, cell: float) -> Array:
        """Under a dense table, halving the cells lessens the error only erratically, and two attempts may
        agree by chance. That shows most in the first few cells.
        """
        error = _LEAST_DENSE_SHARE * min(self._tolerance, 1e-3) * np.abs(value)
        for section in CURVES:
            early = _EARLY_DENSE_SHARE * (cell / self._elapsed) ** 2
            self.layout.view(error, section)[:] += early * np.abs(self.layout.view(value, section))
        return error

    def _rising_error(self, value: Array) -> Array:
        """Tables and cells are true beside all that happens within a cell, and not beside its very start.

        So where a curve rises by decades, its error follows its value a cell later.
        """
        error = np.zeros(self.layout.width)
        points = len(self._times)
        later = self._times + self._times[-1] / LEAST_CELLS
        at = np.minimum(np.searchsorted(self._times, later * (1 - TIE)), points - 1)
        for section in CURVES:
            curves = np.abs(self.layout.view(value, section))
            self.layout.view(error, section)[:] = self._table_error * curves[..., at] * (curves > 0)
        return error
