"""A simulator that takes all that comes of failing from steered histories, and the rest from plain ones."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from mspm_uq import limits
from mspm_uq.expressions.expression import Array
from mspm_uq.model.net import PetriNet
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Fault, Solution, Solver, System, Work, row_by_row, running
from mspm_uq.solvers.hazards.paces import STEADY, allocate_paces
from mspm_uq.solvers.lowering.faults import describe_marking, describe_timing
from mspm_uq.solvers.simulation.net_program import SERVED, NetProgram, compile_net
from mspm_uq.solvers.simulation.net_simulator import NetSimulator
from mspm_uq.solvers.steering import clocks, kernel
from mspm_uq.solvers.steering.failures import Failures, FailureTallies, while_working
from mspm_uq.solvers.steering.importance import BINS, Surrogate, blank_surrogate, solve_surrogate
from mspm_uq.solvers.steering.kernel import FailureLog, steer

_TRIAL, _COMMON = 1000, 10
"""A row in which this many of so many plain histories fail is not steered, unless that was asked for."""
_ROUNDS, _PILOTS = 24, 150
_MOST_PILOT_STEPS = 4e6
_EFFORT_OF_STEP = 60.0


class _ShortOfServers(Exception):
    pass


class SteeredSimulator(Solver):
    name = "monte-carlo"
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
        self._plain = simulator(system)
        self.system = system
        self._net = net
        self.layout = self._plain.layout.with_failure_steps()
        if isinstance(system, StateModel):
            self._working = simulator(while_working(system))
        else:
            self._working = NetSimulator(
                system, np.array(self.layout.labels["time"]), most_events, to_failure=True
            )
        self._most_events = most_events
        self._always = always
        self._stream = stream
        self.settings = f"{self._plain.settings} steered {histories} {always} {stream}"
        self._every = min(max(histories // 4000, 1), 32)
        """One steered history goes with this many plain ones, as it takes that much longer."""
        self._compiled = compile_net(net, 16, tabled=True)
        names = self.layout.labels["cause"]
        self._causes = [
            names.index(causes[transition.name]) if transition.name in causes else -1
            for transition in net.transitions
        ]
        self._tallies = FailureTallies(system, net, self.layout, causes)
        self._inputs = [system.inputs.index(name) for name in net.inputs]
        self._known: dict[bytes, Surrogate | None] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_known": {}}

    def setup_effort(self, work: Work) -> float:
        return 3e7

    def warm_up(self) -> None:
        self._plain.warm_up()
        surrogate = blank_surrogate(1)
        walk = self._walk(self._compiled, np.ones(len(self._inputs)), False)
        steer(self._compiled.structure, walk, surrogate, self._log(), np.uint64(0), 0, 0, running())
        solve_surrogate(surrogate, 1.0, 1, 0.0)

    def solve(self, work: Work, stop: Array) -> Solution:
        def solve_row(row: int) -> tuple[Array, Array, float]:
            while True:
                compiled = self._compiled
                try:
                    solution = self._solve_row(compiled, work.take(slice(row, row + 1)), stop)
                    return solution.value[0], solution.spread[0], solution.effort
                except _ShortOfServers:
                    servers = 4 * int(compiled.nodes["most_servers"].max())
                    self._compiled = compile_net(self._net, servers, tabled=True)

        return row_by_row(self.layout, len(work), solve_row, stop)

    def _solve_row(self, compiled: NetProgram, work: Work, stop: Array) -> Solution:
        layout = self.layout
        surrogate = self._surrogate(compiled, work, stop)
        plain = (self._plain if surrogate is None else self._working).solve(work, stop)
        value, square = np.zeros((2, layout.width))
        value[: self._plain.layout.width], square[: self._plain.layout.width] = (
            plain.value[0],
            plain.spread[0],
        )
        if surrogate is None:
            for column in (value, square):
                layout.view(column, "failure_steps")[:] = np.diff(layout.view(value, "failure"))
            return Solution(value[None], square[None], plain.effort)
        variance = np.maximum(square - value**2, 0)
        self._tallies.take_out_failures(value, variance)
        histories = int(work.histories[0])
        walk = self._walk(compiled, work.values[0, 0, self._inputs], False)
        # Two at least, for a variance. Blocks begin at least that far apart.
        count = max(-(-histories // self._every), 2)
        sums = np.zeros((2, layout.width))
        done = 2 * work.first
        last = 2 * work.first + count
        while done < last and not stop[0]:
            found, done = self._run(compiled, walk, surrogate, ~work.streams[0], done, last, stop)
            sums += self._tallies.sums(found, work.values[0, 0]) if len(found.time) else 0
        mean = sums[0] / count
        value += mean
        # The scatter that so many plain histories would need, to give the same noise.
        variance += np.maximum(sums[1] / count - mean**2, 0) / (count - 1) * max(histories - 1, 1)
        failure, reliability = (layout.spans[name] for name in ("failure", "reliability"))
        value[reliability], variance[reliability] = 1 - value[failure], variance[failure]
        each = _EFFORT_OF_STEP * (3 + len(walk.moves)) * float(walk.run["steps"][0]) / count
        return Solution(
            value[None], (variance + value**2)[None], plain.effort + each * histories / self._every
        )

    def _surrogate(self, compiled: NetProgram, work: Work, stop: Array) -> Surrogate | None:
        """It follows from the row's values alone, so every block and batch of them has the same."""
        key = work.values.tobytes()
        known = self._known
        if key in known:
            return known[key]
        trial = work = Work(work.values, np.array([self._stream], np.uint64), np.array([_TRIAL]))
        failure = (
            0 if self._always else self.layout.view(self._plain.solve(trial, stop).value, "failure")[0, -1]
        )
        surrogate = self._learn(compiled, work, stop) if failure * _TRIAL < _COMMON else None
        if not stop[0]:
            self._known = dict([*known.items(), (key, surrogate)][-8:])
        return surrogate

    def _learn(self, compiled: NetProgram, work: Work, stop: Array) -> Surrogate | None:
        """Rounds of pilots, until what they have not seen could not outweigh failure."""
        surrogate = blank_surrogate(len(self._net.transitions))
        walk = self._walk(compiled, work.values[0, 0, self._inputs], True)
        use = surrogate.use[0]
        run = walk.run[0]
        done = 0
        settled = 0
        for _ in range(_ROUNDS):
            count = _PILOTS + int(use["edges"]) // 16
            before = int(run["steps"])
            self._run(compiled, walk, surrogate, ~work.streams[0], done, done + count, stop)
            done = done + count
            sweeps = 30 + min(4 * (int(run["steps"]) - before) // (count * BINS), 10_000)
            solve_surrogate(surrogate, run["horizon"], sweeps, 0.0)
            settled += use["frontier"] <= 0.5 * use["failure"]
            if settled >= 3 or run["steps"] > _MOST_PILOT_STEPS or stop[0]:
                break
        if use["frontier"] > 0.5 * use["failure"] > 0:
            solve_surrogate(surrogate, run["horizon"], sweeps, 2.0)
        return surrogate if use["failure"] + use["frontier"] > 0 else None

    def _run(
        self,
        compiled: NetProgram,
        walk: clocks.Walk,
        surrogate: Surrogate,
        stream: Array,
        first: int,
        last: int,
        stop: Array,
    ) -> tuple[Failures, int]:
        """The failures of as many of these histories as the log holds, and the first that it does not."""
        log = self._log()
        status = steer(compiled.structure, walk, surrogate, log, stream, first, last, stop)
        if status == clocks.NO_SERVER and compiled.nodes["most_servers"].max() < limits.SERVERS:
            raise _ShortOfServers
        if status == clocks.DONE or stop[0]:
            lines = log.lines[: log.used[0]]
            fired = kernel.MARKING + len(self._net.places)
            columns = lines[:, kernel.MARKING : fired], lines[:, fired:]
            return Failures._make([*lines.T[: kernel.MARKING], *columns]), int(log.used[1])
        net = self._net
        run = walk.run[0]
        age = walk.history[clocks.NOW]
        first_place = compiled.structure.first_place
        timing = net.transitions[run["culprit"]].timing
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

    def _log(self) -> FailureLog:
        width = kernel.MARKING + len(self._net.places) + len(self._net.transitions)
        return FailureLog(np.empty((3 * kernel.MOST_FAILURES, width)), np.zeros(2, np.int64))

    def _walk(self, compiled: NetProgram, row: Array, learning: bool) -> clocks.Walk:
        net = self._net
        count = len(self._net.transitions)
        moves = np.zeros(count, clocks.MOVE)
        nodes = compiled.nodes[:count]
        run = np.zeros(1, clocks.RUN)
        moves["clocks"] = np.where(nodes["kind"] == SERVED, nodes["most_servers"], 1)
        moves["first_clock"], moves["cause"] = np.cumsum(moves["clocks"]) - moves["clocks"], self._causes
        moves["tabled"] = compiled.tabled or STEADY
        by_reading = compiled.structure.formulas["uses_sojourn"][:count]
        moves["axis"] = np.where(by_reading, clocks.BY_READING, clocks.BY_AGE)
        ends = np.cumsum(
            [clocks.HEAD + len(net.places), len(net.places), count, count, *[moves["clocks"].sum()] * 2]
        )
        run["arrivals"], run["busy"], run["fired"], run["readings"], run["born"], size = ends
        run["learning"], run["horizon"] = learning, self.layout.labels["time"][-1]
        run["most_events"] = self._most_events
        registers = compiled.program.registers(row[None])[0]
        stack = np.empty((128, size + 1))
        return clocks.Walk(
            run, nodes, compiled.arcs, moves, registers, np.zeros(size), stack, allocate_paces(2**15)
        )
