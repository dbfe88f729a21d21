"""The simulator of state models."""

from __future__ import annotations

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Fault, Layout, Solution, Solver, Work, add_failure, add_state_averages
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.hazards import paces
from mspm_uq.solvers.lowering.faults import describe_busy_state, describe_rough_pace
from mspm_uq.solvers.lowering.state_program import compile_states
from mspm_uq.solvers.simulation.batches import BATCHES, Rows, unbatch
from mspm_uq.solvers.simulation.histories import HISTORY, NONE, History, Rules, Tallies
from mspm_uq.solvers.simulation.ledger import open_ledger
from mspm_uq.solvers.simulation.phases import Cache, allocate_cache
from mspm_uq.solvers.simulation.sightings import plan_calendar
from mspm_uq.solvers.simulation.state_kernel import DONE, TOO_MANY_EVENTS, simulate_states

_TOTALLED = ("time_in_state", "mean_shocks", "counts", "average_measures")
_BATCH_SIZE = 256
"""Histories, once there are enough. More batches give a steadier variance."""


class StateSimulator(Solver):
    name = "monte-carlo"
    simulates = True
    system: StateModel

    def __init__(self, model: StateModel, times: Array, max_events: int) -> None:
        self.system, self._times = model, times
        self.layout = layout = Layout.of(model, times, counts_shocks=True)
        self._compiled = compile_states(model, simulated=True)
        paced, horizon = any(timing.pace for timing in model.timings), float(times[-1])
        self._effort_per_event = self._compiled.program.effort_per_event(tabulated=not paced) + 100 * paced
        looks = np.add.outer(model.inspection_times, np.array([1, 3]) * TIE * horizon).ravel()
        self._rules = Rules(
            self._compiled.program.hoisted,
            0.0 if model.shocks and model.shocks.restarts else 1.0,
            paced,
            float(times[0]),
            horizon,
            horizon * (1 + TIE),
            (len(times) - 1) / layout.duration,
            len(times),
            looks,
            np.searchsorted(looks, np.append(-1, times[:-1])),
            max_events,
            *(
                layout.spans[section].start if section in layout.spans else NONE
                for section in Rules._fields[Rules._fields.index("states") :]
            ),
        )

    def _columns(self, *sections: str) -> Array:
        return np.concatenate([self.layout.columns(s).ravel() for s in sections if s in self.layout.spans])

    def solve(self, work: Work, stop: Array) -> Solution:
        model, layout, counts = self.system, self.layout, work.histories
        calendar = plan_calendar(model, work.values[:, 0], self._times)
        batches = counts if model.seen else np.minimum(counts, np.maximum(BATCHES, counts // _BATCH_SIZE))
        rows = Rows(self._compiled.program.registers(work.values), work.streams, counts, work.first, stop)
        pace_pieces = 1024
        while True:
            cache, out = (
                allocate_cache(self._compiled, work.values.shape[1], pace_pieces),
                self._tallies(work),
            )
            calendar.steps["unpaid"] = calendar.steps["unpaid_onward"] = 0
            status, row, events = simulate_states(
                self._compiled.structure, self._rules, cache, calendar, rows, batches, out
            )
            if cache.paces.use["outcome"] != paces.NO_ROOM or pace_pieces >= paces.MOST_PIECES:
                break
            pace_pieces *= 16
        if status != DONE and not stop[0]:
            (history,) = out.stopped
            member = int(history["member"])
            raise Fault(self._describe(status, history, cache, work.values[row, member]), row, member)

        sums, squares = out.sums, out.squares
        for section in {"states", "measures", "teeth_states", "teeth_measures"} & layout.spans.keys():
            for tallies in (sums, squares):
                curves = tallies[:, layout.spans[section]].reshape(
                    len(work), layout.shape(section)[0], np.prod(layout.shape(section)[1:])
                )
                np.cumsum(curves, axis=-1, out=curves)
        np.maximum(sums, 0, out=sums, where=layout.is_probability)  # Weights may not cancel to the last bit.
        add_failure(layout, model, sums)
        if not model.seen:
            batched = self._columns(*_TOTALLED, "cost", "cost_items")
            squares[:, batched] = unbatch(sums[:, batched], squares[:, batched], counts, batches)
        np.copyto(squares, sums, where=layout.is_probability)
        averages = layout.spans.get("average_measures", slice(0))
        sums[:, averages] /= layout.duration
        squares[:, averages] /= layout.duration**2
        add_state_averages(layout, sums, squares, squared=True)
        steps = (calendar.ranges[:, 2] - calendar.ranges[:, 0]) @ counts
        effort = self._effort_per_event * events + 5.0 * steps + 200.0 * counts.sum() * bool(model.seen)
        return Solution(sums / counts[:, None], squares / counts[:, None], effort=effort)

    def _tallies(self, work: Work) -> Tallies:
        layout = self.layout
        samples = work.values.reshape(len(work) * work.values.shape[1], len(self.system.inputs))
        sums, squares = np.zeros((2, len(work), layout.width))
        return Tallies(
            sums,
            squares,
            np.zeros(layout.width),
            self._columns(*_TOTALLED),
            self.system.measure_values(samples),
            ledger := open_ledger(self.system, layout, samples),
            ledger.events.sum(0) > 0,
            np.zeros(1, HISTORY),
        )

    def _describe(self, status: int, history: History, cache: Cache, values: Array) -> str:
        culprit, state, sojourn, shocks, age = history[
            ["culprit", "state", "sojourn", "shocks", "now"]
        ].tolist()
        if status == TOO_MANY_EVENTS:
            return describe_busy_state(self.system, state, age, self._rules.max_events)
        timing, tables = self._compiled.timings[culprit], cache.paces.use[0]
        if timing and timing.pace:
            if tables["outcome"] > paces.INVALID:
                return describe_rough_pace(timing)
            sojourn = cache.clocks["reading"][culprit - self._compiled.structure.states["first"][state]]
            age = tables["age"] if tables["outcome"] else age
        return self._compiled.describe_fault(culprit, values, sojourn, shocks, age)
