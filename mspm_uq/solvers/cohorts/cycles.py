"""Schedules that restart on renewal. One cycle, from an entry to their state to the next, is followed by
cohorts. The renewal equation R(t) = g(t) + ∫ R(t - s) dF(s) then gives every output from its part g in the
first cycle (Barlow and Proschan, 1965).

F has atoms at the inspections, so the equation is solved on a lattice that holds them, by the trapezoidal
rule and Richardson's extrapolation.
"""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import RowSolver, Unsupported
from mspm_uq.solvers.cohorts.integrator import Integrator, Resolution
from mspm_uq.solvers.cohorts.plan import plan
from mspm_uq.solvers.cohorts.solver import CohortSolver
from mspm_uq.solvers.lowering import timeline
from mspm_uq.solvers.lowering.exits import CUMULATIVE
from mspm_uq.solvers.lowering.readout import Outcome, Readout
from mspm_uq.solvers.tolerance import LEAST_CELLS, table_error

_MOST_NODES = 5000


def by_cohorts(model: StateModel, times: Array, tolerance: float) -> RowSolver:
    return (CycleSolver if model.has_anchor else CohortSolver)(model, times, tolerance)


class Cycles:
    """A model whose every schedule counts from the state that it starts in."""

    def __init__(self, model: StateModel, times: Array, tolerance: float) -> None:
        anchors = {schedule.anchor for schedule in model.inspections}
        self.start = min(model.start.states)
        anchor = anchors.pop()
        inward = [
            (to, effect) for _, _, to, effect in model.exits if anchor and anchor.states & to.states.keys()
        ]
        if (
            anchors
            or not anchor
            or anchor.is_mode
            or not model.start.single
            or self.start not in anchor.states
        ):
            raise Unsupported("not every schedule counts from the initial state")
        if any(
            anchor.states & to.states.keys() != {self.start} or effect.keeps_clocks for to, effect in inward
        ):
            raise Unsupported("an entry to the state that the schedules count from is not always a renewal")
        if "age" in model.names or model.seen:
            raise Unsupported("a schedule counts from an entry, beside `age` or a history")
        schedules = tuple(replace(schedule, anchor=None) for schedule in model.inspections)
        self.model = replace(model, inspections=schedules)
        self._tolerance = tolerance
        self.readout, self._plan = Readout(self.model, times, tolerance), plan(self.model)

    def follow(
        self,
        values: Array,
        times: Array,
        resolution: Resolution,
        discount: float,
        stop: Array,
        *,
        before: bool = False,
    ) -> tuple[timeline.Timeline, Outcome, float]:
        """The first cycle, read at these times; and, with `before`, just before each too. With the effort."""
        span = float(times[-1])
        line = timeline.timeline(replace(self.model, inspection_times=tuple(times) * before), values, times)
        weights = np.vstack([line.weights, np.arange(len(self.model.states)) != self.start])
        line.steps["open"][1:] = len(weights) - 1
        integrator = Integrator(
            self._plan, values[None], span, min(span, self.model.horizon) / LEAST_CELLS, self._tolerance
        )
        integrator.discount = discount
        while True:
            outcome = integrator.follow(line.steps, weights, resolution, span / 24, stop)
            if outcome.lost[-1] < 1e-6 * self._tolerance or stop[0]:
                return line, outcome, integrator.effort
            integrator.deepen(outcome.lost[-1] / (1e-6 * self._tolerance))

    def renewing(self, shares: Array) -> Array:
        """For each exit: the chance that it ends the cycle."""
        return shares[:, self.start] * [exit.kind != CUMULATIVE for exit in self.readout.exits]


class CycleSolver(RowSolver):
    name = "renewal"
    meets_tolerance = True
    system: StateModel

    def __init__(self, model: StateModel, times: Array, tolerance: float) -> None:
        if any(timing.is_fixed_delay for timing in model.timings):
            raise Unsupported("a schedule counts from an entry, beside a fixed delay")
        self._cycles = Cycles(model, times, tolerance)
        self._times = times
        self._tolerance = tolerance
        self.system = model
        self.layout = self._cycles.readout.layout

    def warm_up(self) -> None:
        CohortSolver(StateModel.idle(), np.array([0.0, 1.0]), 1e-4).warm_up()

    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        readout = self._cycles.readout
        unit = self._unit(values)
        horizon = float(self._times[-1])
        cells = math.ceil(horizon / unit - 1e-9)
        resolution = Resolution(3)
        parts = 4 * max(3, math.ceil(LEAST_CELLS / cells))
        effort = 0.0
        before = None
        while cells * parts <= _MOST_NODES:
            (fine, middle, coarse), more = self._attempt(values, unit, cells, parts, resolution, stop)
            value = (4 * fine - middle) / 3
            effort = effort + more
            allowed = readout.allowed(value)
            error = readout.gap(value, (4 * middle - coarse) / 3)
            if (error > 0.6 * allowed).any():
                parts *= 2
            elif before is not None:
                error += readout.gap(value, before) + table_error(self._tolerance) * np.abs(value)
                if (error <= allowed).all() or stop[0]:
                    return *readout.finish(values, value, error), effort
            resolution = resolution.finer() if resolution.split < 2 else resolution
            before = value
            if effort > 5e9:
                break
        raise Unsupported(f"its schedule restarts too often to meet a tolerance of {self._tolerance:g}")

    def _unit(self, values: Array) -> float:
        """The longest time of which all the schedules' are multiples."""
        model = self.system
        scope = self.system.by_name(values)
        parts = [part for schedule in model.inspections for part in (schedule.every, *schedule.times) if part]
        times = [time for part in parts if (time := part.evaluate(scope).item()) < model.horizon]
        if min(times, default=1) <= 0:
            raise Unsupported("an inspection comes at the instant of a renewal")
        ratios = [Fraction(time / min(times)).limit_denominator(200) for time in times]
        if any(
            abs(float(ratio) * min(times) / time - 1) > 1e-12
            for ratio, time in zip(ratios, times, strict=True)
        ):
            raise Unsupported("the times of its schedules have no common measure")
        return min(times, default=model.horizon) / math.lcm(*(ratio.denominator for ratio in ratios))

    def _attempt(
        self, values: Array, unit: float, cells: int, parts: int, resolution: Resolution, stop: Array
    ) -> tuple[list[Array], float]:
        """The columns from lattices with these many parts to a cell, a half of that and a quarter."""
        cycles = self._cycles
        reader = self._cycles.readout.for_row(values, self._cycles.start)
        nodes = unit / parts * np.arange(cells * parts + 1)
        line, outcome, effort = cycles.follow(values, nodes, resolution, reader.discount, stop, before=True)
        sides = line.outputs[len(nodes) :].reshape(-1, 2).T
        exits = len(reader.shares)
        plain = np.hstack([outcome.occupancy, outcome.flows.cumsum(0)])[sides]
        ended = [
            (flows[:, :exits] @ cycles.renewing(reader.shares)).cumsum()[sides]
            for flows in (outcome.flows, outcome.discounted)
        ]
        amounts = reader.amounts(outcome, line.steps, 0.0).T.cumsum(0)[sides] if self.system.tariff else None
        found = []
        states = len(self.system.states)
        for stride in (1, 2, 4):
            at = self._at_outputs(_renewed(plain[:, ::stride], ended[0][:, ::stride]), unit, parts // stride)
            costs = None
            if amounts is not None:
                costs = self._at_outputs(
                    _renewed(amounts[:, ::stride], ended[1][:, ::stride]), unit, parts // stride
                ).T
            found.append(reader.columns(at[:, :states], at[-1, states:], costs))
        return found, effort + 3e4 * len(nodes)

    def _at_outputs(self, sides: Array, unit: float, parts: int) -> Array:
        """By a polynomial through the nearest nodes of one cell. No inspection is made at the horizon."""
        along = self._times / unit
        cells = np.append(np.floor(along[:-1] + 1e-9), math.ceil(along[-1] - 1e-9) - 1).astype(int)
        places = (along - cells) * parts
        count = min(parts + 1, 6)
        first = np.clip(np.round(places - (count - 1) / 2).astype(int), 0, parts + 1 - count)
        local = first[:, None] + np.arange(count)
        values = sides[(local < parts).astype(int), cells[:, None] * parts + local]
        weights = np.ones(local.shape)
        for node, other in (
            (node, other) for node in range(count) for other in range(count) if node != other
        ):
            weights[:, node] *= (places - local[:, other]) / (node - other)
        return np.einsum("tn,tnc->tc", weights, values)


def _renewed(first: Array, ended: Array) -> Array:
    """`first` (2, nodes, columns) is the part in the first cycle, just before and just after each node.
    `ended` (2, nodes) is the chance that this has ended.
    """
    atoms = ended[1] - ended[0]
    spread = np.append(ended[0, 1:] - ended[1, :-1], 0)
    found = np.zeros_like(first)
    before, after = found
    after[0] = first[1, 0]
    for node in range(1, first.shape[1]):
        back = slice(node - 1, None, -1)
        known = (spread[:node] @ after[back] + spread[1 : node + 1] @ before[back]) / 2
        before[node] = (first[0, node] + known + atoms[1 : node + 1] @ before[back]) / (1 - spread[0] / 2)
        jumps = atoms[1 : node + 1] @ (after[back] - before[back])
        after[node] = before[node] + first[1, node] - first[0, node] + jumps
    return found
