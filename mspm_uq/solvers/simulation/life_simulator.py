"""The simulator of state models that are not plain."""

from __future__ import annotations

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import (
    Fault,
    Layout,
    Solution,
    Solver,
    Work,
    add_failure,
    add_state_averages,
    row_by_row,
    running,
)
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.expressions.translation import Compiler
from mspm_uq.solvers.hazards import paces
from mspm_uq.solvers.lowering.exits import (
    FIND,
    MOVE,
    describe_exit,
    exit_ranges,
    list_exits,
    shares_of,
    tally_columns,
)
from mspm_uq.solvers.lowering.faults import describe_busy_state, describe_rough_pace
from mspm_uq.solvers.lowering.timeline import AFTER, ENTER, INSPECT, SEE, Timeline, timeline
from mspm_uq.solvers.simulation import life_kernel as kernel
from mspm_uq.solvers.simulation.ledger import open_ledger


class LifeSimulator(Solver):
    name = "monte-carlo"
    simulates = True
    system: StateModel

    def __init__(self, model: StateModel, times: Array, max_events: int) -> None:
        self.system, self.layout, self._times = model, Layout.of(model, times, counts_shocks=True), times
        self._exits, compiler = list_exits(model), Compiler(model.inputs)
        records, branches = [], list[tuple[int, int, list[int]]]()
        for exit in self._exits:
            constants, first = {"level": model.level(exit.state)}, len(branches)
            formula = compiler.formula(exit.timing.multipliers.values(), exit.timing.law, constants)
            for target, share in exit.to.states.items():
                columns = tally_columns(model, self.layout, exit, target)
                branches.append(
                    (target, compiler.register(share), [*columns, *[kernel.NONE] * (3 - len(columns))])
                )
            pace = paces.add_pace(compiler, exit.timing.pace, ["shocks"], constants)
            event = model.events.index(exit.name) if exit.kind in (MOVE, FIND) else kernel.NONE
            records.append((exit.kind, formula, pace, exit.inspection, first, len(branches), event))
        states = np.zeros(len(model.states), kernel.STATE)
        states["first"], states["last"], states["last_find"] = exit_ranges(model, self._exits)
        states["failed"][list(model.failed)] = 1
        self._program, starts = (
            compiler.finish(),
            {name: span.start for name, span in self.layout.spans.items()},
        )
        self._structure = kernel.Structure(
            self._program.code,
            self._program.formulas,
            states,
            np.array(records, kernel.EXIT),
            np.array(branches, kernel.BRANCH),
            self._program.hoisted,
            bool(model.shocks and model.shocks.restarts),
            max_events,
            *(starts.get(section, kernel.NONE) for section in kernel.Structure._fields[-5:]),
        )
        self._effort_per_event = 100 + self._program.effort_per_event(tabulated=False)

    def setup_effort(self, work: Work) -> float:
        return 5e5 + super().setup_effort(work)

    def warm_up(self) -> None:
        work = Work(np.empty((1, 1, 0)), np.zeros(1, np.uint64), np.ones(1, np.int64))
        LifeSimulator(StateModel.idle(), np.array([0.0, 1.0]), 1).solve(work, running())

    def solve(self, work: Work, stop: Array) -> Solution:
        return row_by_row(
            self.layout, len(work), lambda row: self._solve_row(work.take(slice(row, row + 1)), stop), stop
        )

    def _solve_row(self, work: Work, stop: Array) -> tuple[Array, Array, float]:
        model, layout, pool, count = self.system, self.layout, work.values[0], int(work.histories[0])
        line = timeline(model, pool[0], self._times)
        life, order = self._life(line, pool)
        room = 1024
        while True:
            tables, out = paces.allocate_paces(room), self._tallies(len(order), pool)
            status, events = kernel.simulate_lives(
                self._structure, life, tables, out, work.streams[0], work.first, work.first + count, stop
            )
            if tables.use["outcome"] != paces.NO_ROOM or room >= paces.MOST_PIECES:
                break
            room *= 16
        if status != kernel.DONE and not stop[0]:
            member = int(out.history["member"][0])
            raise Fault(self._describe(status, out.history[0], tables.use[0], pool[member]), 0, member)
        curves, states, points = (
            np.cumsum(out.curves, 1)[:, np.argsort(order)],
            len(model.states),
            len(self._times),
        )
        by_state, by_measure, squared = np.split(curves, [states, states + len(model.measures)])
        for tallies, section, by_time in (
            (out.sums, "states", np.maximum(by_state, 0)),
            (out.sums, "measures", by_measure),
            (out.squares, "measures", squared),
        ):
            layout.view(tallies, section)[:] = by_time[:, :points]
            if model.inspection_times:
                layout.view(tallies, f"teeth_{section}")[:] = by_time[:, points:].reshape(
                    layout.shape(f"teeth_{section}")
                )
        add_failure(layout, model, out.sums)
        np.copyto(out.squares, out.sums, where=layout.is_probability)
        add_state_averages(layout, out.sums, out.squares, squared=True)
        return (
            out.sums / count,
            out.squares / count,
            self._effort_per_event * events + 10 * len(life.steps) * count,
        )

    def _life(self, line: Timeline, pool: Array) -> tuple[kernel.Life, Array]:
        """And the order of the timeline's outputs among the looks."""
        model, horizon, outputs = self.system, float(self._times[-1]), line.steps[line.outputs]
        looks = outputs["time"] + np.where(outputs["kind"] == AFTER, 3, 1) * TIE * horizon
        steps, order = (
            line.steps[np.isin(line.steps["kind"], [INSPECT, ENTER, SEE])],
            np.argsort(looks, kind="stable"),
        )
        for step in (step for step in steps if step["kind"] == ENTER):
            step["row"] = self._is_instant(step, steps, line.weights[step["subject"]])
        starts = np.array([shares_of(model, model.start, member) for member in pool])
        registers, measures = self._program.registers(pool), model.measure_values(pool)
        return kernel.Life(
            registers, measures, steps, line.weights, starts, looks[order], float(self._times[0]), horizon
        ), order

    def _is_instant(self, entry: np.void, steps: Array, states: Array) -> bool:
        """Whether a known entry is by the start, an inspection or a fixed delay, and so has a probability."""
        inward = [exit for exit in self._exits if exit.name and states[list(exit.to.states)].any()]
        now = steps["subject"][(steps["kind"] == INSPECT) & (steps["time"] == entry["time"])]
        laws = [exit.timing.law for exit in inward if exit.kind != FIND]
        fixed = all(law and law.distribution.family == "fixed" for law in laws)
        return entry["time"] == 0 or fixed or any(exit.inspection in now for exit in inward)

    def _tallies(self, looks: int, pool: Array) -> kernel.Tallies:
        states, model = self._structure.states, self.system
        sums, squares, totals = np.zeros((3, self.layout.width))
        return kernel.Tallies(
            np.zeros((len(states) + 2 * len(model.measures), looks + 1)),
            sums,
            squares,
            totals,
            clocks=np.zeros((states["last"] - states["first"]).max(), kernel.CLOCK),
            history=np.zeros(1, kernel.HISTORY),
            ledger=open_ledger(model, self.layout, pool),
        )

    def _describe(self, status: int, history: np.void, tables: np.void, row: Array) -> str:
        if status == kernel.TOO_MANY_EVENTS:
            return describe_busy_state(
                self.system, int(history["state"]), history["now"], self._structure.max_events
            )
        exit = self._exits[history["winner"]]
        if tables["outcome"] > paces.INVALID:
            return describe_rough_pace(exit.timing)
        age = tables["age"] if tables["outcome"] else history["now"]
        return describe_exit(self.system, exit, row, history["reading"], int(history["shocks"]), age)
