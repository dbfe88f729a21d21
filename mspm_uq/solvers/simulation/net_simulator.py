"""The simulator of Petri nets."""

from __future__ import annotations

import numpy as np

from mspm_uq import limits
from mspm_uq.errors import listing
from mspm_uq.model.expression import Array
from mspm_uq.model.net import PetriNet
from mspm_uq.solvers.base import Fault, Layout, Solution, Solver, Work
from mspm_uq.solvers.compiling.lanes import WIDTH
from mspm_uq.solvers.faults import describe_marking, describe_timing
from mspm_uq.solvers.simulation import net_kernel as kernel
from mspm_uq.solvers.simulation.batches import Rows, unbatch
from mspm_uq.solvers.simulation.net_program import Working, compile_net


class NetSimulator(Solver):
    name = "monte-carlo"
    simulates = True
    system: PetriNet

    def __init__(self, net: PetriNet, times: Array, max_events: int) -> None:
        self.system = net
        self.layout = Layout.of(net, times)
        self._compiled = compile_net(net)
        self._effort_per_event = 2 * self._compiled.program.effort_per_event(tabulated=False)
        starts = (self.layout.spans[section].start for section in kernel.Rules._fields[3:])
        self._rules = kernel.Rules(float(times[-1]), len(times), max_events, *starts)

    def solve(self, work: Work, stop: Array) -> Solution:
        net, compiled, layout = self.system, self._compiled, self.layout
        registers = compiled.program.registers(work.values[:, 0])
        working = Working(
            compiled.nodes.copy(),
            compiled.arcs.copy(),
            np.zeros(len(compiled.structure.owners)),
            np.full(len(compiled.structure.clock_owners), np.inf),
            np.zeros(len(compiled.nodes), np.int64),
            np.zeros(3, np.int64),
            np.zeros(len(compiled.nodes), np.int64),
            np.zeros(registers.shape[1]),
            np.zeros(len(net.places) + len(net.measures)),
            np.zeros((1 + WIDTH, 7 * WIDTH)),
        )
        sums, squares = np.zeros((2, len(work), layout.width))
        rows = Rows(registers, work.streams, work.histories, work.first, stop)
        out = kernel.Tallies(sums, squares, np.zeros(1, kernel.HISTORY))
        status, row, events = kernel.simulate_net(compiled.structure, self._rules, working, rows, out)
        if status != kernel.DONE:
            raise Fault(
                self._describe(status, out.stopped[0], work.values[row, 0], registers[row], working), row
            )
        for tallies, section in (
            (sums, "failure"),
            (sums, "states"),
            (sums, "measures"),
            (squares, "measures"),
        ):
            curves = layout.view(tallies, section)
            np.cumsum(curves, axis=-1, out=curves)
        count, marked = work.histories[:, None], layout.spans["time_in_state"]
        layout.view(sums, "reliability")[:] = count - layout.view(sums, "failure")
        unbatch(sums[:, marked], squares[:, marked], work.histories)
        np.copyto(squares, sums, where=layout.is_probability)
        effort = self._effort_per_event * events + 10 * len(compiled.nodes) * int(count.sum())
        return Solution(sums / count, squares / count, effort)

    def _describe(
        self, status: int, history: kernel.History, row: Array, registers: Array, working: Working
    ) -> str:
        (culprit, time), net, structure = (
            history[["culprit", "now"]].tolist(),
            self.system,
            self._compiled.structure,
        )
        marking = registers[structure.first_place :][: len(net.places)]
        situation = f"at time age={time:.6g}, with {describe_marking(net, marking)}"
        if status == kernel.TOO_MANY_TOKENS:
            return (
                f"net.places.{net.places[culprit]}: passed the limit of {limits.TOKENS:,} tokens "
                f"{situation}; "
                "bound it with an inhibitor or a guard"
            )
        if status == kernel.NOT_A_NUMBER:
            keys = {
                int(n["guard"]): f"transitions.{t.name}.guard"
                for n, t in zip(working.nodes, net.transitions, strict=False)
            }
            keys |= {
                structure.first_measure + i: f"net.measures.{name}" for i, name in enumerate(net.measures)
            }
            return (
                f"{keys.get(culprit, 'net.failed')}: is not a finite number {situation}; guard against 0 "
                "/ 0 with `if`"
            )
        if status == kernel.INVALID:
            sojourn = time - float(working.nodes[culprit]["origin"])
            values = dict(zip(net.inputs + net.symbols, [*row, *marking], strict=True)) | {
                "age": time,
                "sojourn": sojourn,
            }
            return describe_timing(net.transitions[culprit].timing, values, situation)
        if status == kernel.NO_WEIGHT:
            return (
                f"transitions.{net.transitions[culprit].name}.weight: all enabled weights are 0 "
                f"{situation}; use a guard"
            )
        busiest = [i for i in np.argsort(-working.fired[:-1], kind="stable") if working.fired[i]]
        names = listing(net.transitions[i].name for i in busiest)
        if status == kernel.TIMELESS:
            return (
                f"transitions: {names} fired without end (over {limits.INSTANT_FIRINGS:,} times in "
                "an instant) "
                f"{situation}; let time pass in the loop"
            )
        return (
            f"run.max_events: a history passed the limit of {self._rules.max_events:,} events {situation}, "
            f"firing {names}; slow these transitions, bound the places that they fill, or raise the limit"
        )
