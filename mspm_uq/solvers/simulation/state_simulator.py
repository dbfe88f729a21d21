"""The simulator of state models."""

from __future__ import annotations

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import (
    SHOCK_BINS,
    Fault,
    Layout,
    Solution,
    Solver,
    Work,
    add_failure,
    add_state_averages,
)
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.lowering.faults import describe_busy_state
from mspm_uq.solvers.lowering.state_program import compile_states
from mspm_uq.solvers.simulation.batches import Rows, unbatch
from mspm_uq.solvers.simulation.phases import allocate_cache
from mspm_uq.solvers.simulation.state_kernel import (
    DONE,
    HISTORY,
    INVALID,
    History,
    Rules,
    Tallies,
    simulate_states,
)


class StateSimulator(Solver):
    name = "monte-carlo"
    simulates = True
    system: StateModel

    def __init__(self, model: StateModel, times: Array, max_events: int) -> None:
        self.system = model
        self.layout = Layout.of(model, times, counts_shocks=True)
        self._compiled = compile_states(model)
        self._effort_per_event = self._compiled.program.effort_per_event(tabulated=True)
        starts = {section: span.start for section, span in self.layout.spans.items()}
        horizon = float(times[-1])
        self._rules = Rules(
            self._compiled.program.hoisted,
            model.initial,
            0.0 if model.shocks and model.shocks.restarts else 1.0,
            horizon,
            horizon * (1 + TIE),
            (len(times) - 1) / horizon * (1 - 2 * TIE),
            len(times),
            max_events,
            len(model.states) + 2,
            *(starts.get(section, -1) for section in Rules._fields[Rules._fields.index("states") :]),
        )

    def solve(self, work: Work, stop: Array) -> Solution:
        compiled, layout = self._compiled, self.layout
        sums, squares = tallies = np.zeros((2, len(work), layout.width))
        batch, by_shocks = (
            np.zeros(self._rules.first_event + len(self.system.events)),
            np.zeros((len(work), SHOCK_BINS), np.int64),
        )
        out = Tallies(sums, squares, by_shocks, batch, np.zeros(1, HISTORY))
        rows = Rows(compiled.program.registers(work.values), work.streams, work.histories, work.first, stop)
        cache = allocate_cache(compiled, work.values.shape[1])
        status, row, events = simulate_states(compiled.structure, self._rules, cache, rows, out)
        if status != DONE:
            (history,) = out.stopped
            member = int(history["member"])
            raise Fault(self._describe(status, history, work.values[row, member]), row, member)
        states = layout.view(sums, "states")
        np.cumsum(states, axis=-1, out=states)
        add_failure(layout, self.system, sums)
        if self.system.shocks:
            layout.view(sums, "shocks_per_history")[:] = by_shocks
        for span in (
            layout.spans[name] for name in ("time_in_state", "mean_shocks", "counts") if name in layout.spans
        ):
            unbatch(sums[:, span], squares[:, span], work.histories)
        np.copyto(squares, sums, where=layout.is_probability)
        add_state_averages(layout, sums, squares, squared=True)
        tallies /= work.histories[:, None].astype(float)
        return Solution(sums, squares, effort=self._effort_per_event * events)

    def _describe(self, status: int, history: History, values: Array) -> str:
        if status == INVALID:
            culprit, sojourn, shocks, age = history[["culprit", "sojourn", "shocks", "now"]].tolist()
            return self._compiled.describe_fault(culprit, values, sojourn, shocks, age)
        return describe_busy_state(self.system, int(history["state"]), history["now"], self._rules.max_events)
