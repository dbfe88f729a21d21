"""A simulator whose failures come from steered histories, and all else from the plain ones."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from mspm_uq import limits
from mspm_uq.model.costs import FAILURE
from mspm_uq.model.expression import Array, combined, constant
from mspm_uq.model.net import PetriNet
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Fault, Solution, Solver, System, Work, row_by_row, running
from mspm_uq.solvers.faults import describe_marking, describe_timing
from mspm_uq.solvers.probability.paces import STEADY, allocate_paces
from mspm_uq.solvers.simulation.net_program import SERVED, NetProgram, compile_net
from mspm_uq.solvers.steering import clocks
from mspm_uq.solvers.steering.guide import BINS, Guide, blank_guide, solve_guide
from mspm_uq.solvers.steering.kernel import Failures, steer

_TRIAL, _COMMON = 1000, 10
"""A row in which this many of so many plain histories fail is not steered, unless that was asked for."""
_ROUNDS, _PILOTS = 24, 150
_MOST_PILOT_STEPS = 4e6
_EFFORT_OF_STEP = 60.0


class _ShortOfServers(Exception):
    pass


class SteeredSimulator(Solver):
    name, variant = "monte-carlo", " steered"
    simulates = weighs = True

    def __init__(
        self,
        simulator: Callable[[System], Solver],
        system: System,
        net: PetriNet,
        causes: Mapping[str, str],
        *,
        histories: int,
        most_events: int,
        always: bool,
        stream: int,
    ) -> None:
        """`net` is the system as a net, and `causes` are by its transitions. `histories` are those of a row.
        `always` steers even where failure is common. `stream` is that of the pilots.
        """
        self._plain = self._rest = simulator(system)
        self.system, self.layout, self._net = system, self._plain.layout, net
        self._most_events, self._always, self._stream = most_events, always, stream
        self._every = min(max(histories // 4000, 1), 32)
        """One steered history goes with this many plain ones, as it takes that much longer."""
        failed = sorted(system.failed) if isinstance(system, StateModel) else []
        self._compiled, self._places = compile_net(net, 16, tabled=True), np.array(failed, np.int64)
        if tariff := system.tariff:
            # The plain histories of a steered row leave the cost of failure to the steered ones.
            free = (
                own._replace(price=combined("*", constant(own.kind != FAILURE), own.price))
                for own in tariff.items
            )
            self._rest = simulator(replace(system, tariff=replace(tariff, items=tuple(free))))
        names = self.layout.labels["cause"]
        self._causes = [
            names.index(causes[own.name]) if own.name in causes else -1 for own in net.transitions
        ]
        layout = self.layout
        self._columns = np.concatenate(
            [
                layout.columns("failure"),
                layout.columns("states")[self._places].ravel(),
                layout.columns("causes"),
            ]
        )
        self._inputs = [system.inputs.index(name) for name in net.inputs]
        self._known: dict[bytes, Guide | None] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_known": {}}

    def setup_effort(self, work: Work) -> float:
        return 3e7

    def warm_up(self) -> None:
        self._plain.warm_up()
        guide, walk = blank_guide(1), self._walk(self._compiled, np.ones(len(self._inputs)), False)
        steer(self._compiled.structure, walk, guide, self._failures(), np.uint64(0), 0, 0, running())
        solve_guide(guide, 1.0, 1, 0.0)

    def solve(self, work: Work, stop: Array) -> Solution:
        def solve_row(row: int) -> tuple[Array, Array, float]:
            while True:
                compiled = self._compiled
                try:
                    own = self._solve_row(compiled, work.take(slice(row, row + 1)), stop)
                    return own.value[0], own.spread[0], own.effort
                except _ShortOfServers:
                    servers = 4 * int(compiled.nodes["most_servers"].max())
                    self._compiled = compile_net(self._net, servers, tabled=True)

        return row_by_row(self.layout, len(work), solve_row, stop)

    def _solve_row(self, compiled: NetProgram, work: Work, stop: Array) -> Solution:
        if (guide := self._guide(compiled, work, stop)) is None:
            return self._plain.solve(work, stop)
        plain, tariff, layout = self._rest.solve(work, stop), self.system.tariff, self.layout
        prices = tariff.prices(self.system.inputs, work.values[0])[0] if tariff else np.zeros(1)
        histories, walk = int(work.histories[0]), self._walk(compiled, work.values[0, 0, self._inputs], False)
        # Two at least, for a variance. Blocks begin at least that far apart.
        count, out = max(-(-histories // self._every), 2), self._failures(prices[-1])
        self._run(compiled, walk, guide, out, ~work.streams[0], 2 * work.first, count, stop)
        mean, value = out.sums / count, plain.value[0]
        # The scatter that so many plain histories would need, to give the same noise.
        scatter = np.maximum(out.squares / count - mean**2, 0) / (count - 1) * max(histories - 1, 1)
        variance = plain.spread[0] - value**2
        value[self._columns], variance[self._columns] = mean[out.points :], scatter[out.points :]
        failure, reliability = (layout.spans[name] for name in ("failure", "reliability"))
        value[reliability], variance[reliability] = 1 - value[failure], variance[failure]
        for index in (at for at, own in enumerate(tariff.items if tariff else ()) if own.kind == FAILURE):
            for array, own in ((value, prices[index] * mean), (variance, prices[index] ** 2 * scatter)):
                layout.view(array, "cost")[:] += own[: out.points]
                layout.view(array, "cost_items")[index] = own[out.points - 1]
        each = _EFFORT_OF_STEP * (3 + len(walk.moves)) * float(walk.run["steps"][0]) / count
        return Solution(
            value[None], (variance + value**2)[None], plain.effort + each * histories / self._every
        )

    def _guide(self, compiled: NetProgram, work: Work, stop: Array) -> Guide | None:
        """It follows from the row's values alone, so every block and batch of them has the same."""
        key, known = work.values.tobytes(), self._known
        if key in known:
            return known[key]
        trial = work = Work(work.values, np.array([self._stream], np.uint64), np.array([_TRIAL]))
        failure = (
            0 if self._always else self.layout.view(self._plain.solve(trial, stop).value, "failure")[0, -1]
        )
        guide = self._learn(compiled, work, stop) if failure * _TRIAL < _COMMON else None
        if not stop[0]:
            self._known = dict([*known.items(), (key, guide)][-8:])
        return guide

    def _learn(self, compiled: NetProgram, work: Work, stop: Array) -> Guide | None:
        """Rounds of pilots, until what they have not seen could not outweigh failure."""
        guide, walk = (
            blank_guide(len(self._net.transitions)),
            self._walk(compiled, work.values[0, 0, self._inputs], True),
        )
        use, run, done, settled = guide.use[0], walk.run[0], 0, 0
        for _ in range(_ROUNDS):
            count, before = _PILOTS + int(use["edges"]) // 16, int(run["steps"])
            self._run(compiled, walk, guide, self._failures(), ~work.streams[0], done, count, stop)
            done, sweeps = done + count, 30 + min(4 * (int(run["steps"]) - before) // (count * BINS), 10_000)
            solve_guide(guide, run["horizon"], sweeps, 0.0)
            settled += use["frontier"] <= 0.5 * use["failure"]
            if settled >= 3 or run["steps"] > _MOST_PILOT_STEPS or stop[0]:
                break
        if use["frontier"] > 0.5 * use["failure"] > 0:
            solve_guide(guide, run["horizon"], sweeps, 2.0)
        return guide if use["failure"] + use["frontier"] > 0 else None

    def _run(
        self,
        compiled: NetProgram,
        walk: clocks.Walk,
        guide: Guide,
        out: Failures,
        stream: Array,
        first: int,
        count: int,
        stop: Array,
    ) -> None:
        status = steer(compiled.structure, walk, guide, out, stream, first, first + count, stop)
        if status == clocks.NO_SERVER and compiled.nodes["most_servers"].max() < limits.SERVERS:
            raise _ShortOfServers
        if status == clocks.DONE or stop[0]:
            return
        net, run, age = self._net, walk.run[0], walk.history[clocks.NOW]
        first_place, timing = compiled.structure.first_place, net.transitions[run["culprit"]].timing
        held = walk.registers[first_place - len(net.inputs) : first_place + len(net.places)]
        situation = f"at time age={age:.6g}, with {describe_marking(net, held[len(net.inputs) :])}"
        if status == clocks.INVALID:
            reading = walk.history[run["readings"] + walk.moves["first_clock"][run["culprit"]]]
            values = dict(zip(net.inputs + net.symbols, held, strict=True)) | {"age": age, "sojourn": reading}
            raise Fault(describe_timing(timing, values, situation))
        if status == clocks.NOT_A_NUMBER:
            raise Fault(
                f"net.failed: it or a guard is not a finite number {situation}; guard against 0 / 0 with `if`"
            )
        raise Fault(
            f"run.rare: a steered history passed a limit on events or servers {situation}; set it to false"
        )

    def _failures(self, discount: float = 0.0) -> Failures:
        points = len(self.layout.labels["time"])
        own, sums, squares = np.zeros((3, points + len(self._columns)))
        return Failures(self._places, own, sums, squares, points, float(discount))

    def _walk(self, compiled: NetProgram, row: Array, learning: bool) -> clocks.Walk:
        net, count = self._net, len(self._net.transitions)
        moves, nodes, run = np.zeros(count, clocks.MOVE), compiled.nodes[:count], np.zeros(1, clocks.RUN)
        moves["clocks"] = np.where(nodes["kind"] == SERVED, nodes["most_servers"], 1)
        moves["first_clock"], moves["cause"] = np.cumsum(moves["clocks"]) - moves["clocks"], self._causes
        moves["tabled"] = compiled.tabled or STEADY
        by_reading = compiled.structure.formulas["uses_sojourn"][:count]
        moves["axis"] = np.where(by_reading, clocks.BY_READING, clocks.BY_AGE)
        ends = np.cumsum(
            [clocks.HEAD + len(net.places), len(net.places), count, *[moves["clocks"].sum()] * 2]
        )
        run["arrivals"], run["busy"], run["readings"], run["born"], size = ends
        run["learning"], run["horizon"] = learning, self.layout.labels["time"][-1]
        run["most_events"] = self._most_events
        registers, stack = compiled.program.registers(row[None])[0], np.empty((128, size + 1))
        return clocks.Walk(
            run, nodes, compiled.arcs, moves, registers, np.zeros(size), stack, allocate_paces(2**15)
        )
