"""The long run by simulation, for a model that no exact method takes and that never begins anew.

Averages come from independent histories with their first stretch left out (replication and deletion). The
stretch is doubled until two windows agree, each with many events. A mean life comes from histories that all
end.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mspm_uq.expressions.expression import Array, constant
from mspm_uq.model import costs
from mspm_uq.model.history import Seen
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Layout, RowSolver, Unsettled, Unsupported, Work
from mspm_uq.solvers.long_run import common_period
from mspm_uq.solvers.simulation.state_simulator import StateSimulator
from mspm_uq.solvers.wrappers import Effort

_LEAST_HISTORIES = 1000
"""The fewest histories for a window, and the histories that find how long a life must be followed."""
_LEAST_EVENTS = 10
"""A window counts only if a history has this many events in it, on average."""
LONGEST = 4096
"""The most horizons that a life is followed for."""
UNSEEN = 3.7
"""So many events may be expected where none was seen, at 97.5% confidence."""
Sections = dict[str, tuple[Array, Array]]
"""For each, the values and their errors."""
_EFFORT_OF_SETUP = 2e6
"""The effort of building a simulator."""
_MOST_EFFORT = 2e10
"""A mean life is given up after this much effort: about 20 seconds."""
_NONE_WORKING = 1e-12
"""All histories count as ended if the reliability is no more than this."""
_HORIZONS_IF_QUIET = 1024
"""A window of this many horizons counts however few events it has."""
_AGREED_ERRORS = 3.5
"""Two windows agree within this many standard errors of their difference, plus `_AGREED_SHARE` of the value.
`validation/cost_rate_coverage.py` checks the intervals that result.
"""
_AGREED_SHARE = 1e-3
"""The relative difference between two windows that is always allowed."""


class SimulatedLimit(RowSolver):
    """Its error bound is the half-width of a confidence interval. All rows share their random numbers."""

    name = "long run"
    hides_simulation = True
    system: StateModel

    def __init__(self, model: StateModel, times: Array, effort: Effort) -> None:
        self.system = model
        self.layout = Layout.limit(model, times)
        self._effort = effort

    def warm_up(self) -> None:
        StateSimulator(StateModel.idle(), np.array([0.0, 1.0]), 1).warm_up()

    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        model = self.system
        layout = self.layout
        value, error = np.zeros((2, layout.width))
        found, effort = (self._life if model.can_fail else self._averages)(values, stop)
        for section, (mean, bound) in found.items():
            if section in layout.spans:
                layout.view(value, section)[...] = mean
                layout.view(error, section)[...] = bound
        layout.weigh_by_evidence(value, error)
        return value, error, effort

    def _prices(self, values: Array, kind: int) -> Array:
        tariff = self.system.tariff
        if not tariff:
            return np.empty(0)
        return tariff.prices(self.system.inputs, values[None])[0, :-1][
            [item.kind == kind for item in tariff.items]
        ]

    def _dearest_event(self, values: Array) -> float:
        return float(np.abs(self._prices(values, costs.EVENT)).max(initial=0))

    def _simulate(
        self, values: Array, start: float, end: float, histories: int, stop: Array
    ) -> tuple[Sections, float]:
        """Each section's mean over that window, given the history, and its standard error."""
        model = self.system
        scope = self.system.by_name(values)
        anything = [Seen(start, frozenset(range(len(model.states))), None)] if not model.can_fail else []
        tariff = model.tariff and replace(model.tariff, discount=constant(0))
        window = replace(
            model.past_horizon(values), seen=(*model.seen, *anything), horizon=end, tariff=tariff
        )
        simulator = StateSimulator(window, np.array([start, end]), self._effort.max_events)
        row = np.array([[[scope[name] for name in window.inputs]]], float)
        solved = simulator.solve(
            Work(row, np.array([self._effort.stream], np.uint64), np.array([histories])), stop
        )
        (mean,) = solved.value
        (square,) = solved.spread
        count = float(histories)
        evidence = (
            simulator.layout.view(mean, "evidence")[: len(model.seen)].copy() if model.seen else np.ones(1)
        )
        if model.seen and evidence[-1]:
            count = count * evidence[-1] ** 2 / square[-1]
            mean = mean / evidence[-1]
            square = square / evidence[-1]
        error = np.sqrt(np.maximum(square - mean**2, 0) / max(count - 1, 1))
        found = {
            section: (simulator.layout.view(mean, section), simulator.layout.view(error, section))
            for section in simulator.layout.spans
        }
        return found | {"evidence": (evidence, 0 * evidence)}, solved.effort + _EFFORT_OF_SETUP

    def _life(self, values: Array, stop: Array) -> tuple[Sections, float]:
        model = self.system
        effort = 0.0
        z = self._effort.z
        start = model.seen[-1].time if model.seen else 0.0
        end = 4 * model.horizon
        histories = min(_LEAST_HISTORIES, self._effort.histories)
        while end <= LONGEST * model.horizon and effort < _MOST_EFFORT:
            found, more = self._simulate(values, start, end, histories, stop)
            effort = effort + more
            works = found["reliability"][0][-1] > _NONE_WORKING and not stop[0]
            if not works and histories == self._effort.histories:
                times, errors = (side[model.reported_failed].sum() for side in found["time_in_state"])
                return {"mean_life": (end - times, z * errors), "evidence": found["evidence"]}, effort
            if works:
                end *= 4
            else:
                # The few histories have all ended. The full number will have longer lives among them.
                end *= 2
                histories = self._effort.histories
        raise Unsupported("some simulated units outlive all that can be followed")

    def _averages(self, values: Array, stop: Array) -> tuple[Sections, float]:
        model = self.system
        scope = self.system.by_name(values)
        intervals = [
            schedule.every.evaluate(scope).item()
            for schedule in model.inspections
            if schedule.every and not schedule.anchor
        ]
        period = common_period(intervals) or model.horizon
        effort = 0.0
        length = period * math.ceil(model.horizon / period)
        before = None
        while length <= LONGEST * period * math.ceil(model.horizon / period):
            histories = max(int(self._effort.histories * 2 * model.horizon / length), _LEAST_HISTORIES)
            # The window is shifted, so that no inspection lies on its ends.
            start = length + 1e-6 * period
            found, more = self._simulate(values, start, start + length, histories, stop)
            rates = {"limit_states": found["average_states"], "limit_measures": found["average_measures"]}
            if model.tariff:
                once = self._prices(values, costs.INITIAL).sum()
                rates["cost_rate"] = (found["cost"][0][-1] - once) / length, found["cost"][1][-1] / length
            effort = effort + more
            busy = found["counts"][0].sum() >= _LEAST_EVENTS or length >= _HORIZONS_IF_QUIET * model.horizon
            if before and (busy or stop[0]):
                gaps = {name: np.abs(mean - before[name][0]) for name, (mean, _) in rates.items()}
                noise = {
                    name: _AGREED_ERRORS * np.hypot(error, before[name][1]) + 1e-9
                    for name, (_, error) in rates.items()
                }
                if (
                    all(
                        (gaps[name] <= noise[name] + _AGREED_SHARE * np.abs(rates[name][0])).all()
                        for name in rates
                    )
                    or stop[0]
                ):
                    # There is room for what the windows differ by for certain, and for an event that none
                    # had.
                    unseen = {"cost_rate": self._dearest_event(values) / length}
                    bounds = {
                        name: self._effort.z * error
                        + np.maximum(gaps[name] - noise[name], 0)
                        + UNSEEN / histories * unseen.get(name, 1.0 * (error == 0))
                        for name, (_, error) in rates.items()
                    }
                    averages = {name: (rates[name][0], bounds[name]) for name in rates}
                    return averages | {"evidence": found["evidence"]}, effort
            length = length * (2 if busy else 4)
            before = rates
        raise Unsettled("it does not settle, so there may be no limit")
