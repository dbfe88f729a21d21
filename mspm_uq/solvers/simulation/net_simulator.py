"""The simulator of Petri nets."""

from __future__ import annotations

import numpy as np

from mspm_uq import limits
from mspm_uq.errors import listing
from mspm_uq.expressions.expression import Array
from mspm_uq.model.net import PetriNet
from mspm_uq.solvers.base import Fault, Layout, Solution, Solver, Work, add_state_averages
from mspm_uq.solvers.compiling.lanes import WIDTH, aligned_copy, aligned_zeros
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.hazards import paces
from mspm_uq.solvers.lowering.faults import (
    describe_marking,
    describe_not_finite,
    describe_rough_pace,
    describe_timing,
)
from mspm_uq.solvers.simulation import net_tallies
from mspm_uq.solvers.simulation.batches import BATCHES, Rows, unbatch
from mspm_uq.solvers.simulation.groups import pooled
from mspm_uq.solvers.simulation.ledger import open_ledger
from mspm_uq.solvers.simulation.net_kernel import simulate_biased_net, simulate_net
from mspm_uq.solvers.simulation.net_program import HISTORY, PACED, History, NetProgram, Working, compile_net
from mspm_uq.solvers.simulation.net_survival import EFFORT_OF_LOOKING, allocate_biasing

_EFFORT_OF_BIASING = 50.0
"""It is added to that of each event."""
_EFFORT_OF_RESET = 10
"""Of each transition, in each history."""


class NetSimulator(Solver):
    name = "monte-carlo"
    simulates = True
    system: PetriNet

    def __init__(
        self,
        net: PetriNet,
        times: Array,
        max_events: int,
        survival_biased: bool = False,
        *,
        to_failure: bool = False,
    ) -> None:
        """`to_failure` leaves out all that comes of failing, except in the columns of failure and its
        causes.
        """
        self.system = net
        self.survival_biased = survival_biased and net.can_fail
        self.layout = Layout.of(net, times)
        if self.survival_biased:
            self.layout = self.layout.with_failure_steps()
        self._compiled = compile_net(net, servers=16)
        self._pieces = 1024
        self._effort_per_event = 2 * self._compiled.program.effort_per_event(tabulated=False)
        if self.survival_biased:
            self._effort_per_event += _EFFORT_OF_BIASING
        starts = {section: span.start for section, span in self.layout.spans.items()}
        horizon = float(times[-1])
        fields = net_tallies.Rules._fields
        self._rules = net_tallies.Rules(
            horizon,
            horizon * (1 + TIE),
            (len(times) - 1) / horizon * (1 - 2 * TIE),
            len(times),
            max_events,
            to_failure,
            *(starts.get(section, -1) for section in fields[fields.index("failure") :]),
        )

    def solve(self, work: Work, stop: Array) -> Solution:
        net = self.system
        layout = self.layout
        slopes = self._slopes(work.values[:, 0])
        biasing = None
        while True:
            # Room for more servers or tables changes no draw, so a block that lacks it simply starts again.
            compiled = self._compiled
            pieces = self._pieces
            registers = compiled.program.registers(work.values[:, 0])
            working = self._working(compiled, pieces, work)
            sums, squares = np.zeros((2, len(work), layout.width))
            rows = Rows(registers, work.streams, work.histories, work.first, stop)
            out = net_tallies.Tallies(sums, squares, slopes, np.zeros(1, HISTORY))
            arguments = (compiled.structure, self._rules, working, rows, out)
            if self.survival_biased:
                biasing = allocate_biasing(net, compiled, working, layout, work.histories)
                status, row, events = simulate_biased_net(*arguments, biasing)
            else:
                status, row, events = simulate_net(*arguments)
            servers = int(compiled.nodes["most_servers"].max())
            if status == net_tallies.NO_SERVER and servers < limits.SERVERS:
                self._compiled = compile_net(net, min(4 * servers, limits.SERVERS))
            elif working.paces.use["outcome"] == paces.NO_ROOM and pieces < paces.MOST_PIECES:
                self._pieces = 16 * pieces
            else:
                break
        if status != net_tallies.DONE:
            raise Fault(
                self._describe(status, out.stopped[0], work.values[row, 0], registers[row], working), row
            )
        effort = self._effort_per_event * events
        effort += _EFFORT_OF_RESET * (len(net.transitions) + 1) * int(work.histories.sum())
        if biasing is None:
            return self._counted(work, sums, squares, effort)
        can_be_left = np.zeros(len(net.places), bool)
        can_be_left[[place for transition in net.transitions for place in transition.inputs]] = True
        found = pooled(biasing.groups, layout, work.histories, can_be_left)
        effort += found.effort + EFFORT_OF_LOOKING * float(biasing.outlook[0]["all_work"])
        effort += float(biasing.survival.weights[0]["effort"])
        return Solution(found.value, found.spread, effort)

    def _counted(self, work: Work, sums: Array, squares: Array, effort: float) -> Solution:
        layout = self.layout
        for tallies, section in (
            (sums, "failure"),
            (sums, "states"),
            (sums, "measures"),
            (squares, "measures"),
        ):
            curves = layout.view(tallies, section)
            np.cumsum(curves, axis=-1, out=curves)
        count = work.histories[:, None]
        layout.view(sums, "reliability")[:] = count - layout.view(sums, "failure")
        for section in layout.spans.keys() & {"time_in_state", "counts", "average_measures"}:
            span = layout.spans[section]
            batches = np.minimum(work.histories, BATCHES)
            squares[:, span] = unbatch(sums[:, span], squares[:, span], work.histories, batches)
        np.copyto(squares, sums, where=layout.is_probability)
        add_state_averages(layout, sums, squares, squared=True)
        return Solution(sums / count, squares / count, effort)

    def _working(self, compiled: NetProgram, pieces: int, work: Work) -> Working:
        net = self.system
        nodes = len(compiled.nodes)
        registers = len(compiled.program.blank)
        return Working(
            nodes=aligned_copy(compiled.nodes),
            arcs=compiled.arcs.copy(),
            tree=np.zeros(len(compiled.structure.owners)),
            dues=np.full(len(compiled.structure.clock_owners), np.inf),
            ready=np.zeros(nodes, np.int64),
            sizes=np.zeros(4, np.int64),
            fired=np.zeros(nodes, np.int64),
            marked=np.zeros(registers),
            shown=np.zeros(len(net.places) + len(net.measures)),
            table=aligned_zeros(1 + WIDTH, 8 * WIDTH),
            servers=np.zeros(nodes, np.int64),
            paces=paces.allocate_paces(pieces),
            arrivals=np.zeros(registers),
            held=np.zeros((2, len(net.measures))),
            latest=np.full((2, nodes), -1, np.int64),
            ledger=open_ledger(net, self.layout, work.values[:, 0]),
        )

    def _slopes(self, rows: Array) -> Array:
        """See `Tallies.slopes`."""
        net = self.system
        slopes = np.zeros((len(rows), len(net.measures), len(net.transitions) + 1))
        values = net.by_name(rows)
        for index, measure in enumerate(net.measures.values()):
            if index in self._compiled.structure.curved:
                continue
            empty = values | dict.fromkeys(measure.names & set(net.symbols), 0.0)
            slopes[:, index, -1] = base = measure.evaluate(empty)
            for place in (place for place, name in enumerate(net.symbols) if name in measure.names):
                # Far from 0, so that a large constant term costs no digits.
                each = (measure.evaluate(empty | {net.symbols[place]: 2.0**40}) - base) / 2.0**40
                slopes[:, index, -1] += each * net.initial[place].evaluate(values)
                for column, transition in enumerate(net.transitions):
                    for arcs, sign in ((transition.inputs, -1), (transition.outputs, 1)):
                        if place in arcs:
                            slopes[:, index, column] += sign * each * arcs[place].evaluate(values)
        return slopes

    def _describe(self, status: int, history: History, row: Array, registers: Array, working: Working) -> str:
        culprit, time = history[["culprit", "now"]].tolist()
        net = self.system
        structure = self._compiled.structure
        marking = registers[structure.first_place :][: len(net.places)]
        situation = f"at time age={time:.6g}, with {describe_marking(net, marking)}"
        if status == net_tallies.TOO_MANY_TOKENS:
            return (
                f"net.places.{net.places[culprit]}: passed the limit of {limits.TOKENS:,} tokens "
                f"{situation}; bound it with an inhibitor or a guard"
            )
        if status == net_tallies.NOT_A_NUMBER:
            keys = {
                int(n["guard"]): f"transitions.{t.name}.guard"
                for n, t in zip(working.nodes, net.transitions, strict=False)
            }
            keys |= {
                structure.first_measure + i: f"net.measures.{name}" for i, name in enumerate(net.measures)
            }
            return describe_not_finite(keys.get(culprit, "net.failed"), situation)
        node = working.nodes[culprit]
        tables = working.paces.use[0]
        timing = net.transitions[node["owner"]].timing
        if status == net_tallies.NO_SERVER:
            return (
                f"{timing.key}.servers: more than the limit of {limits.SERVERS:,} are busy {situation}; "
                "give a number"
            )
        if status == net_tallies.INVALID and tables["outcome"] > paces.INVALID:
            return describe_rough_pace(timing)
        if status == net_tallies.INVALID:
            if tables["outcome"]:
                time = tables["age"]
                situation = f"at time age={tables['age']:.6g}"
            sojourn = time - node["origin"]
            sojourn = node["kept"] + node["speed"] * sojourn if node["kind"] == PACED else sojourn
            values = dict(zip(net.inputs + net.symbols, [*row, *marking], strict=True))
            return describe_timing(timing, values | {"age": time, "sojourn": sojourn}, situation)
        if status == net_tallies.NO_WEIGHT:
            return (
                f"transitions.{net.transitions[culprit].name}.weight: all enabled weights are 0 "
                f"{situation}; use a guard"
            )
        busiest = [i for i in np.argsort(-working.fired[:-1], kind="stable") if working.fired[i]]
        names = listing(net.transitions[i].name for i in busiest)
        if status == net_tallies.TIMELESS:
            return (
                f"transitions: {names} fired without end (over {limits.INSTANT_FIRINGS:,} times in "
                f"an instant) {situation}; let time pass in the loop"
            )
        return (
            f"run.max_events: a history passed the limit of {self._rules.max_events:,} events {situation}, "
            f"firing {names}; slow these transitions, bound the places that they fill, or raise the limit"
        )
