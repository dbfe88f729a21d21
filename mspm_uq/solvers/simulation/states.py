"""The simulator of state models."""

from __future__ import annotations

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import SHOCK_BINS, Fault, Layout, Solution, Solver, Work, add_failure
from mspm_uq.solvers.simulation.batches import unbatch
from mspm_uq.solvers.simulation.phases import allocate_cache
from mspm_uq.solvers.simulation.state_kernel import DONE, INVALID, Rules, simulate_states
from mspm_uq.solvers.state_program import compile_states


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
        self._rules = Rules(
            self._compiled.program.hoisted,
            model.initial,
            bool(model.shocks and model.shocks.restarts),
            float(times[-1]),
            len(times),
            max_events,
            *(starts.get(section, -1) for section in Rules._fields[6:]),
        )

    def solve(self, work: Work, stop: Array) -> Solution:
        compiled, layout = self._compiled, self.layout
        sums, squares = np.zeros((2, len(work), layout.width))
        stays, counts = np.zeros(len(self.system.states) + 1), np.zeros((len(work), SHOCK_BINS), np.int64)
        pool = work.values.shape[1]
        events, row, (status, member, culprit, shocks, sojourn, age) = simulate_states(
            *(
                compiled.structure,
                self._rules,
                allocate_cache(compiled, pool),
                compiled.program.registers(work.values),
            ),
            *(work.streams, work.histories, work.first, sums, squares, stays, counts, stop),
        )
        if status == INVALID:
            raise Fault(
                compiled.describe_fault(culprit, work.values[row, member], sojourn, shocks, age), row, member
            )
        if status != DONE:
            ways = ", ".join(repr(move.name) for move in self.system.moves if move.source == culprit)
            raise Fault(
                f"run.max_events: a history passed the limit of {self._rules.max_events:,} events by "
                f"time {age:.6g}, "
                f"in state {self.system.states[culprit]!r} (left by {ways or 'shocks'}); look for a "
                "loop of very "
                'fast transitions or shocks, raise the limit, or use solver = "renewal"',
                row,
                member,
            )
        states = layout.view(sums, "states")
        np.cumsum(states, axis=-1, out=states)
        add_failure(layout, self.system, sums)
        if self.system.shocks:
            layout.view(sums, "shocks_per_history")[:] = counts
        for span in (layout.spans[name] for name in ("time_in_state", "mean_shocks") if name in layout.spans):
            unbatch(sums[:, span], squares[:, span], work.histories)
        np.copyto(squares, sums, where=layout.is_probability)
        count = work.histories[:, None]
        return Solution(sums / count, squares / count, effort=self._effort_per_event * events)
