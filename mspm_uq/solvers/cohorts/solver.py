"""Solves a state model by cohorts, more and more finely until two attempts agree within the tolerance."""

from __future__ import annotations

import math

import numpy as np

from mspm_uq.model.costs import INSPECTION
from mspm_uq.model.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Layout, RowSolver, Unsupported, add_derived, add_failure, running
from mspm_uq.solvers.cohorts.cells import DISCOUNTED, PLAIN
from mspm_uq.solvers.cohorts.integrator import MOST_EFFORT, Integrator, Resolution
from mspm_uq.solvers.cohorts.marching import Record
from mspm_uq.solvers.cohorts.plan import plan
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.lowering.costing import fill_costs, item_worth
from mspm_uq.solvers.lowering.exits import FIND, shares_of, tally_columns
from mspm_uq.solvers.lowering.timeline import INSPECT, Timeline, timeline
from mspm_uq.solvers.tolerance import FLOOR, curve_scales

LEAST_CELLS = 40
_CURVES = ("failure", "reliability", "states")
_EARLY = 0.3
"""Of the horizon. Curves are hardest where they leave zero, and that stretch is cheap to solve again."""


class CohortSolver(RowSolver):
    name = "renewal"
    system: StateModel

    def __init__(self, model: StateModel, times: Array, tolerance: float) -> None:
        self.system, self.layout = model, Layout.of(model, times)
        self._plan, self._times, self._tolerance = plan(model), times, tolerance
        self._table_error = 0.1 * min(tolerance, 1e-3)
        self._tallies = [
            (number, target, column)
            for number, exit in enumerate(self._plan.exits)
            for target in exit.to.states
            for column in tally_columns(model, self.layout, exit, target)
        ]
        self._sharp = bool(self._plan.structure.exits["fixed"].any())
        start = model.seen[-1].states if model.seen else model.start.states
        self._reachable: Array = model.leads_to[list(start)].sum(0) > 0

    def warm_up(self) -> None:
        CohortSolver(StateModel.idle(), np.array([0.0, 1.0]), 1e-4).solve_row(np.empty(0), running())

    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        horizon, line = float(self._times[-1]), timeline(self.system, values, self._times)
        step = horizon / LEAST_CELLS
        integrator = Integrator(self._plan, values[None], horizon, step, self._tolerance)
        prices = (
            self.system.tariff.prices(self.system.inputs, values[None])[0] if self.system.tariff else None
        )
        integrator.discount, integrator.present = 0.0 if prices is None else prices[-1], self._times[0]
        shares = {
            number: shares_of(self.system, exit.to, values)
            for number, exit in enumerate(self._plan.exits)
            if not exit.to.single
        }
        # With a fixed delay, two degrees may be wrong alike on one grid. It takes a second grid to tell.
        resolution, before = Resolution(4 if self._sharp else 3 if self._tolerance < 1e-3 else 2), None
        # It takes two attempts to know the error, and the second costs more than twice the first.
        integrator.most_effort, attempts = MOST_EFFORT / 3, list[tuple[float, float]]()
        while True:
            spent = integrator.effort
            record = integrator.follow(line.steps, line.weights, resolution, step, stop)
            integrator.most_effort, effort, miss = MOST_EFFORT, integrator.effort - spent, math.inf
            value, lost = self._read(record, line, shares)
            if prices is not None:
                fill_costs(self.layout, value, self._amounts(record, line, values, prices[-1]), prices[:-1])
            allowed = self._allowed(value)
            if stop[0]:
                return value, lost, integrator.effort
            if (excess := (lost / allowed).max()) > 0.2:
                integrator.deepen(excess / 0.2)
                before, attempts = None, []
                continue
            if before is not None:
                transitions = integrator.transitions
                error = self._error(value, before, transitions) + lost
                if count := self._early_steps(error > allowed, line):
                    # The gap is mostly the cruder attempt's error. A finer one shows this one's own.
                    early = integrator.follow(
                        line.steps[:count], line.weights, resolution.finer(), step, stop
                    )
                    finer = self._read(record.begun_as(early), line, shares)[0]
                    # The gap to it, and twice that for its own error.
                    checked = 1.5 * self._error(value, finer, transitions) + lost
                    error = np.where(error > allowed, checked, error)
                if (error <= allowed).all():
                    error = np.maximum(error, np.minimum(self._rising_error(value), allowed))
                    return *self._finish(values, value, error), integrator.effort
                miss = float((error / allowed).max())
            attempts.append((effort, miss))
            self._require_hope(attempts, MOST_EFFORT - integrator.effort)
            resolution, before = resolution.finer(), value

    def _require_hope(self, attempts: list[tuple[float, float]], left: float) -> None:
        """Each attempt is its effort, and its error over what is allowed. From how those have changed, it
        foresees, on the hopeful side, whether the attempts still needed fit within the limit on work.
        """
        if len(attempts) < 2:
            return
        (earlier, missed), (effort, miss) = attempts[-2:]
        growth, gain = min(max(effort / earlier, 2), 4), min(max(2 * missed / miss, 8), 256)
        needed = math.ceil(math.log(min(miss, 1e100)) / math.log(gain)) if miss > 1 else 1
        if sum(effort * growth**count for count in range(1, needed + 1)) > left:
            raise Unsupported(
                f"it would not meet a tolerance of {self._tolerance:g} within the limit on work"
            )

    def _early_steps(self, missed: Array, line: Timeline) -> int:
        """How many steps lead past all the columns that miss the tolerance; 0 unless those come early."""
        curves = np.vstack([self.layout.view(missed, section) for section in _CURVES])
        if not 0 < missed.sum() == curves.sum():
            return 0
        # One point more, as a gap's neighbours count.
        point = min(curves.nonzero()[1].max() + 1, len(self._times) - 1)
        return int(line.outputs[point]) + 1 if self._times[point] <= _EARLY * self._times[-1] else 0

    def _read(self, record: Record, line: Timeline, shares: dict[int, Array]) -> tuple[Array, Array]:
        """The columns, given the history; and a bound on what was let go of each."""
        layout, points, exits = self.layout, len(self._times), len(self._plan.exits)
        value, lost = np.zeros((2, layout.width))
        layout.view(value, "states")[:] = record.occupancy[line.outputs[:points]].T
        add_failure(layout, self.system, value)
        flows = record.flows[line.first_tallied :, PLAIN].sum(0)
        layout.view(value, "time_in_state")[:] = flows[exits:]
        for number, target, column in self._tallies:
            value[column] += flows[number] * (shares[number][target] if number in shares else 1.0)
        lost[:] = record.lost[-1] * np.where(layout.is_probability, 1, 1 + np.abs(value))
        layout.view(lost, "time_in_state")[:] = record.lost[-1] * layout.duration
        for section in _CURVES:
            layout.view(lost, section)[:] = record.lost[line.outputs[:points]]
        if self.system.inspection_times:
            layout.view(value, "teeth_states")[:] = record.occupancy[line.outputs[points:]].T.reshape(
                layout.shape("teeth_states")
            )
        if self.system.seen:
            evidence = layout.view(value, "evidence")
            evidence[:] = np.exp(np.cumsum(record.logs))[line.sightings]
            layout.view(lost, "evidence")[:] = evidence * record.lost[line.sightings]
            # What seems impossible may only have been let go, so it is followed as far as numbers allow.
            if not evidence[-1] and record.lost[line.sightings[np.argmin(evidence > 0)]] > 1e-250:
                layout.view(lost, "evidence")[:] = 1.0
        return value, lost

    def _amounts(self, record: Record, line: Timeline, row: Array, discount: float) -> Array:
        """(items, times), discounted to the first output time."""
        model, exits, steps = self.system, self._plan.exits, line.steps
        assert model.tariff
        worth, start = item_worth(model, exits, row)
        by_step, failed = worth @ record.flows[:, DISCOUNTED].T, list(model.failed)
        # What an inspection itself sends to a failed state was inspected.
        lethal = [(exit.kind == FIND) * shares_of(model, exit.to, row)[failed].sum() for exit in exits]
        working = (
            np.delete(record.occupancy, failed, 1).sum(1) + record.flows[:, PLAIN, : len(exits)] @ lethal
        )
        for item_by_step, item in zip(by_step, model.tariff.items, strict=True):
            if item.kind == INSPECTION:
                held = (steps["kind"] == INSPECT) & (steps["subject"] == item.subjects[0])
                item_by_step[:] = (
                    held * working * np.exp(-discount * np.maximum(steps["time"] - self._times[0], 0))
                )
        by_step[:, : line.first_tallied] = 0
        accrued = by_step.cumsum(1)[:, line.outputs[: len(self._times)]]
        return start[:, None] + accrued

    def _allowed(self, value: Array) -> Array:
        """The error that each column may have."""
        layout, tolerance = self.layout, self._tolerance
        size, least = np.full(layout.width, np.inf), 100 * FLOOR / tolerance
        peaks = np.abs(value[: layout.spans["states"].stop]).reshape(-1, len(self._times)).max(1)
        curve_scales(value, peaks, len(self._times), tolerance, size)
        layout.view(size, "states")[~self._reachable] = np.inf
        layout.view(size, "failure")[:] += 0 if self._reachable[list(self.system.failed)].any() else np.inf
        for section in layout.sections.keys() & {"time_in_state", "counts", "mean_shocks", "evidence"}:
            total = np.abs(layout.view(value, section))
            # A total of exactly 0 has had no flow at all.
            layout.view(size, section)[...] = (
                np.maximum(total, 1e-300)
                if section == "evidence"
                else np.where(total > 0, np.maximum(total, least), np.inf)
            )
        if self.system.tariff:
            whole = np.abs(layout.view(value, "cost_items")).sum() or np.inf
            layout.view(size, "cost")[:], layout.view(size, "cost_items")[:] = 10 * whole, whole
            layout.view(size, "cost")[-1] = whole
        return tolerance * size

    def _error(self, value: Array, before: Array, transitions: float) -> Array:
        gap = np.abs(value - before)
        for section in _CURVES:
            # A gap may pass through zero, so its neighbours count.
            curve_gap, size = (
                self.layout.view(gap, section),
                np.abs(self.layout.view(value, section)) + 1e-300,
            )
            earlier, later = (
                curve_gap[..., a] * np.minimum(size[..., b] / size[..., a], 1)
                for a, b in ((np.s_[:-1], np.s_[1:]), (np.s_[1:], np.s_[:-1]))
            )
            curve_gap[..., 1:] = np.maximum(curve_gap[..., 1:], earlier)
            curve_gap[..., :-1] = np.maximum(curve_gap[..., :-1], later)
        tables = self._table_error + 1e-15 * transitions
        return (5 if self._sharp else 2) * gap + tables * np.abs(value)

    def _rising_error(self, value: Array) -> Array:
        """Tables and cells are true beside all that happens within a cell, and not beside its very start.

        So where a curve rises by decades, its error follows its value a cell later.
        """
        error, points = np.zeros(self.layout.width), len(self._times)
        later = self._times + self._times[-1] / LEAST_CELLS
        at = np.minimum(np.searchsorted(self._times, later * (1 - TIE)), points - 1)
        for section in _CURVES:
            curves = np.abs(self.layout.view(value, section))
            self.layout.view(error, section)[:] = self._table_error * curves[..., at] * (curves > 0)
        return error

    def _finish(self, row: Array, value: Array, error: Array) -> tuple[Array, Array]:
        layout = self.layout
        bounded = np.clip(value, 0, np.where(layout.is_probability, 1, np.inf))
        for section in layout.spans.keys() & {"cost", "cost_items"}:
            layout.view(bounded, section)[:] = layout.view(value, section)
        error = error + np.abs(bounded - value) + FLOOR
        add_derived(layout, self.system, row, bounded, error)
        if self.system.seen:
            given = slice(0, layout.spans["evidence"].start)
            bounded[given], error[given] = bounded[-1] * bounded[given], bounded[-1] * error[given]
            layout.view(error, "evidence")[:] -= FLOOR
        return bounded, error
