"""Turns what an exact engine found along a timeline into a solution's columns, and judges their error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.costs import INSPECTION
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Layout, add_derived, add_failure
from mspm_uq.solvers.lowering.costing import fill_costs, item_worth
from mspm_uq.solvers.lowering.exits import FIND, list_exits, shares_of, tally_columns
from mspm_uq.solvers.lowering.timeline import INSPECT, Timeline
from mspm_uq.solvers.tolerance import FLOOR, curve_scales

CURVES = ("failure", "reliability", "states")


class Outcome(NamedTuple):
    """By step of a timeline, given the sightings."""

    logs: Array
    """The logarithm of the chance, or the density, of what was seen there, given all before."""
    lost: Array
    """How much probability has been let go."""
    occupancy: Array
    """(steps, states), after the step."""
    flows: Array
    """(steps, exits + states): the firings of each exit and the time in each state, since the step before."""
    discounted: Array
    """The same, discounted to the first output time."""

    def begun_as(self, first: Outcome) -> Outcome:
        """With the first steps taken from another."""
        return Outcome(
            *(np.concatenate([new, old[len(new) :]]) for new, old in zip(first, self, strict=True))
        )


class Readout:
    def __init__(self, model: StateModel, times: Array, tolerance: float) -> None:
        self.model = model
        self.layout = Layout.of(model, times)
        self.exits = list_exits(model)
        self._times = times
        self._tolerance = tolerance
        tallies = [
            (number, target, column)
            for number, exit in enumerate(self.exits)
            for target in exit.to.states
            for column in tally_columns(model, self.layout, exit, target)
        ]
        self._tallies = np.array(tallies, np.intp).reshape(-1, 3).T
        self.branching = [number for number, exit in enumerate(self.exits) if not exit.to.single]
        self.certain_shares = np.eye(len(model.states))[[min(exit.to.states) for exit in self.exits]]
        """(exits, states): where each leads, unless it is `branching`."""
        start = model.seen[-1].states if model.seen else model.start.states
        reachable = model.leads_to[list(start)].sum(0) > 0
        self.out_of_reach = np.zeros(self.layout.width, bool)
        """The columns of the states, and of a failure, that nothing leads to."""
        self.layout.view(self.out_of_reach, "states")[~reachable] = True
        self.layout.view(self.out_of_reach, "failure")[:] = not reachable[list(model.failed)].any()

    def for_row(self, row: Array, closed: int | None = None) -> RowReadout:
        """What enters the `closed` state is no longer followed."""
        return RowReadout(self, row, closed)

    def allowed(self, value: Array) -> Array:
        """The error that each column may have."""
        layout = self.layout
        tolerance = self._tolerance
        size = np.full(layout.width, np.inf)
        least = 100 * FLOOR / tolerance
        peaks = np.abs(value[: layout.spans["states"].stop]).reshape(-1, len(self._times)).max(1)
        curve_scales(value, peaks, len(self._times), tolerance, size)
        size[self.out_of_reach] = np.inf
        for section in layout.sections.keys() & {"time_in_state", "counts", "mean_shocks", "evidence"}:
            total = np.abs(layout.view(value, section))
            # A total of exactly 0 has had no flow at all.
            layout.view(size, section)[...] = (
                np.maximum(total, 1e-300)
                if section == "evidence"
                else np.where(total > 0, np.maximum(total, least), np.inf)
            )
        if self.model.tariff:
            whole = np.abs(layout.view(value, "cost_items")).sum() or np.inf
            layout.view(size, "cost")[:], layout.view(size, "cost_items")[:] = 10 * whole, whole
            layout.view(size, "cost")[-1] = whole
        return tolerance * size

    def gap(self, value: Array, before: Array) -> Array:
        """Between two attempts. On a curve it may pass through zero, so its neighbours count."""
        gap = np.abs(value - before)
        for section in CURVES:
            curve_gap = self.layout.view(gap, section)
            size = np.abs(self.layout.view(value, section)) + 1e-300
            earlier, later = (
                curve_gap[..., a] * np.minimum(size[..., b] / size[..., a], 1)
                for a, b in ((np.s_[:-1], np.s_[1:]), (np.s_[1:], np.s_[:-1]))
            )
            curve_gap[..., 1:] = np.maximum(curve_gap[..., 1:], earlier)
            curve_gap[..., :-1] = np.maximum(curve_gap[..., :-1], later)
        return gap

    def finish(self, row: Array, value: Array, error: Array) -> tuple[Array, Array]:
        """Within their ranges, with what follows from them, and times the chance of the sightings."""
        layout = self.layout
        bounded = np.clip(value, 0, np.where(layout.is_probability, 1, np.inf))
        for section in layout.spans.keys() & {"cost", "cost_items"}:
            layout.view(bounded, section)[:] = layout.view(value, section)
        error = error + np.abs(bounded - value) + FLOOR
        add_derived(layout, self.model, row, bounded, error)
        if self.model.seen:
            layout.weigh_by_evidence(bounded, error)
            layout.view(error, "evidence")[:] -= FLOOR
        return bounded, error


class RowReadout:
    """For one row of values."""

    def __init__(self, readout: Readout, row: Array, closed: int | None) -> None:
        self._open = np.arange(len(readout.model.states)) != closed
        model = readout.model
        exits = readout.exits
        self._readout = readout
        self._model = model
        self._values = model.by_name(row)
        self.shares = readout.certain_shares.copy()
        """Where each exit leads."""
        for number in readout.branching:
            self.shares[number] = shares_of(model, exits[number].to, row)
        self.prices = np.empty(0)
        self.discount = 0.0
        if model.tariff:
            prices = model.tariff.prices(model.inputs, row[None])[0]
            self.prices = prices[:-1]
            self.discount = float(prices[-1])
            self._worth, self.initial_amounts = item_worth(model, exits, row)

    def read(self, outcome: Outcome, line: Timeline) -> tuple[Array, Array]:
        """The columns, given the history; and a bound on what was let go of each."""
        layout = self._readout.layout
        model = self._model
        points = len(layout.labels["time"])
        amounts = None
        if model.tariff:
            by_step = self.amounts(outcome, line.steps, layout.labels["time"][0])
            by_step[:, : line.first_tallied] = 0
            amounts = by_step.cumsum(1)[:, line.outputs[:points]]
        value = self.columns(
            outcome.occupancy[line.outputs], outcome.flows[line.first_tallied :].sum(0), amounts
        )
        lost = outcome.lost[-1] * np.where(layout.is_probability, 1, 1 + np.abs(value))
        layout.view(lost, "time_in_state")[:] = outcome.lost[-1] * layout.duration
        for section in CURVES:
            layout.view(lost, section)[:] = outcome.lost[line.outputs[:points]]
        if model.seen:
            evidence = layout.view(value, "evidence")
            evidence[:] = np.exp(np.cumsum(outcome.logs))[line.sightings]
            layout.view(lost, "evidence")[:] = evidence * outcome.lost[line.sightings]
            # What seems impossible may only have been let go, so it is followed as far as numbers allow.
            if not evidence[-1] and outcome.lost[line.sightings[np.argmin(evidence > 0)]] > 1e-250:
                layout.view(lost, "evidence")[:] = 1.0
        return value, lost

    def columns(self, occupancy: Array, flows: Array, amounts: Array | None) -> Array:
        """From the occupancy at a timeline's outputs, the total flows, and the amounts (items, times)."""
        layout = self._readout.layout
        numbers, targets, columns = self._readout._tallies
        value = np.zeros(layout.width)
        points = len(layout.labels["time"])
        layout.view(value, "states")[:] = occupancy[:points].T
        add_failure(layout, self._model, value)
        layout.view(value, "time_in_state")[:] = flows[len(self.shares) :]
        np.add.at(value, columns, flows[numbers] * self.shares[numbers, targets])
        if self._model.inspection_times:
            layout.view(value, "teeth_states")[:] = occupancy[points:].T.reshape(layout.shape("teeth_states"))
        if amounts is not None:
            fill_costs(layout, value, self.initial_amounts[:, None] + amounts, self.prices)
        return value

    def amounts(self, outcome: Outcome, steps: Array, present: float) -> Array:
        """(items, steps): how much of each cost item accrues, discounted. The start's are left out."""
        model = self._model
        exits = self._readout.exits
        assert model.tariff
        by_step = self._worth @ outcome.discounted.T
        for amount, item in zip(by_step, model.tariff.items, strict=True):
            if item.kind != INSPECTION:
                continue
            held = np.flatnonzero((steps["kind"] == INSPECT) & (steps["subject"] == item.subjects[0]))
            # An inspection is of what there was before its finds.
            finds = [number for number, exit in enumerate(exits) if exit.kind == FIND]
            undone = (
                np.eye(len(model.states))[[exits[number].state for number in finds]]
                - self.shares[finds] * self._open
            )
            before = outcome.occupancy[held] + outcome.flows[held][:, finds] @ undone
            times = steps["time"][held]
            for state, condition in enumerate(model.inspections[item.subjects[0]].when):
                before[:, state] *= condition.evaluate({**self._values, "age": times}) != 0
            before[:, list(model.failed)] = 0
            amount[held] = before.sum(1) * np.exp(-self.discount * np.maximum(times - present, 0))
        return by_step
