"""A Petri net laid out for the simulator: its arcs, and which transitions each firing can affect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array, combined
from mspm_uq.model.net import NetTransition, PetriNet, enabling_degree
from mspm_uq.model.scope import CLOCK_NAMES
from mspm_uq.solvers.expressions.interpreter import FIRST_INPUT, ONE
from mspm_uq.solvers.expressions.translation import Compiler, Program
from mspm_uq.solvers.hazards.paces import STEADY, Paces, add_pace
from mspm_uq.solvers.lowering.firing import TokenChange, TokenTest, firing_rule
from mspm_uq.solvers.simulation.agenda import FAN, lay_out
from mspm_uq.solvers.simulation.ledger import Ledger
from mspm_uq.solvers.simulation.net_shortcuts import as_product, is_linear, may_become_true

SIMPLE, MEMORYLESS, CLOCKED, PACED, SERVED, IMMEDIATE = range(6)
"""SIMPLE: no guard, up to three inputs, and a rate that is a constant times up to two places. SERVED: it
never fires itself, but keeps servers, which are PACED.
"""
READY, BAD_RATES, DOUBTED, SHORT_OF_SERVERS = range(4)
"""In `Working.sizes`: the length of the list, the invalid rates; one past a guard that was NaN, and past a
transition that needs more servers than it has nodes for.
"""
RESTART, KEEP, CONTINUE = range(3)
NO_FORMULA = -1
NODE = np.dtype(
    [
        # What a race reads stands first, and a node fills three cache lines. Large nets are 4% faster so.
        *[(name, "i4") for name in ("tests", "changes", "end")],  # ranges in `arcs`
        *[(name, "i4") for name in ("first_affected", "last_affected", "leaf")],
        *[(name, "i4") for name in ("factor_1", "factor_2", "place_1", "place_2", "place_3")],
        ("kind", "i1"),
        ("plain", "?"),  # it cannot fail the net, and affects only simple transitions
        ("asleep", "?"),  # steady and disabled
        ("may_fail", "?"),
        *[(name, "f8") for name in ("need_1", "need_2", "need_3", "weight")],
        *[(name, "f8") for name in ("firings", "time_left")],  # in this batch; the second summed over them
        ("follows_marking", "?"),
        ("watched", "?"),  # it changes a place that is a timer, or in a curved measure; or there are costs
        ("direct", "?"),  # up to three inputs, and nothing else, decide whether it is enabled
        ("steady", "?"),  # it needs no refresh while it stays enabled, or disabled
        ("enabled", "?"),
        ("invalid", "?"),
        ("memory", "i1"),
        ("position", "i4"),  # in the list of immediate transitions, or of servers
        ("cause", "i4"),
        *[(name, "f8") for name in ("origin", "kept", "speed", "born")],
        *[(name, "i4") for name in ("guard", "priority", "coefficient", "table", "busy")],
        # The transition that it is or serves; the formulas of its pace and its number of servers.
        *[(name, "i4") for name in ("owner", "pace", "degree", "first_server", "most_servers")],
        ("timer", "i4"),  # the place whose last arrival starts an immediate transition's `sojourn`
        ("rank", "i4"),
    ],
    align=True,
)
ARC = np.dtype([("place", "i8"), ("first", "i4"), ("second", "i4"), ("low", "f8"), ("high", "f8")])
"""A test holds while low <= tokens < high; a change adds high - low. Both are read from registers."""
HISTORY = np.dtype(
    [
        ("rng", "u8"),
        ("now", "f8"),
        ("point_time", "f8"),  # of the next output, up to which the marking need not be tallied
        ("point", "i8"),
        ("firing", "i8"),  # the transition that fires at `now`
        ("born", "f8"),  # when its clock began; NaN if it has none
        ("events", "i8"),
        ("instant", "i8"),  # firings since time last passed
        ("rested", "i8"),  # names the last rest, among those of all histories in the block
        ("cause", "i8"),  # of the last timed firing
        ("suspect", "i8"),  # whether `failed` may have come to hold since it was last evaluated
        ("stirred", "i8"),  # likewise, whether a curved measure may have changed
        ("row", "i8"),
        ("culprit", "i8"),  # the transition, formula or place at fault
    ]
)
History = Any


class Structure(NamedTuple):
    """What the kernel sees. Formula i is transition i's hazard or weight."""

    code: Array
    formulas: Array
    affected: Array
    initial: Array
    """The register of each place's initial tokens."""
    owners: Array
    clock_owners: Array
    """The transition at each leaf of the tree of rates, and of due times."""
    curved: Array
    """The measures that are not linear in the marking."""
    hoisted: int
    first_place: int
    first_leaf: int
    first_clock: int
    failed: int
    first_measure: int
    leaves: int
    clocks: int
    small: bool
    """Whether the net fits in vector registers."""


class Working(NamedTuple):
    nodes: Array
    arcs: Array
    tree: Array
    dues: Array
    ready: Array
    sizes: Array
    fired: Array
    marked: Array
    """By register: the time that each place has held a token in this batch."""
    shown: Array
    """Each place's tokens, and then each measure, as last tallied."""
    table: Array
    """(1 + leaves, 8 × lanes), for a small net. See `races.py`."""
    servers: Array
    paces: Paces
    arrivals: Array
    """By register: when a timer last got a token."""
    held: Array
    """(2, measures): each curved one's value as of the last rest, and its integral in this batch."""
    latest: Array
    """(2, nodes): the rest after which each last fired, and its firings since then."""
    ledger: Ledger


@dataclass(frozen=True)
class NetProgram:
    program: Program
    structure: Structure
    nodes: Array
    """The transitions, their servers, and then one that changes nothing and affects all, to start a history.
    """
    arcs: Array
    tabled: list[int]
    """If asked for: each transition's hazard as a pace, where it changes with one clock alone; or STEADY."""


def compile_net(net: PetriNet, servers: int, *, tabled: bool = False) -> NetProgram:
    """`servers` is how many nodes a transition with several gets."""
    builder = _Builder(net, servers)
    return builder.finish([builder.as_pace(transition) for transition in net.transitions] if tabled else [])


class _Builder:
    def __init__(self, net: PetriNet, servers: int) -> None:
        self.net = net
        self.compiler = Compiler(net.inputs, net.symbols)
        self.first_place = FIRST_INPUT + len(net.inputs)
        self.place = {name: index for index, name in enumerate(net.symbols)}
        served = [index for index, transition in enumerate(net.transitions) if transition.servers]
        self.nodes = np.zeros(len(net.transitions) + servers * len(served) + 1, NODE)
        self.curved = [
            i for i, measure in enumerate(net.measures.values()) if not is_linear(measure, self.place)
        ]
        read = set[str]().union(*(list(net.measures.values())[index].names for index in self.curved))
        self.watched = {self.place[name] for name in read & self.place.keys()}
        self.watched |= {
            next(iter(t.inputs)) for t in net.transitions if t.immediate and "sojourn" in t.timing.names
        }
        self.arcs: list[tuple[int, int, int, float, float]] = []
        self.affected: list[int] = []
        self.rules = [firing_rule(transition) for transition in net.transitions]
        self.readers: list[set[int]] = [set() for _ in net.places]
        for index, (transition, rule) in enumerate(zip(net.transitions, self.rules, strict=True)):
            self.compiler.formula(transition.timing.multipliers.values(), transition.timing.law)
            names = transition.timing.names | (rule.guard.names if rule.guard else frozenset())
            named = (self.place[name] for name in names & self.place.keys())
            for place in {*(test.place for test in rule.tests), *named}:
                self.readers[place].add(index)
        causes = {name: index for index, name in enumerate(net.causes)}
        for index, transition in enumerate(net.transitions):
            self._link(index, transition)
            self._classify(self.nodes[index], transition)
            self.nodes[index]["cause"], self.nodes[index]["owner"] = causes.get(transition.name, -1), index
        for node in self.nodes[: len(net.transitions)]:
            kinds = self.nodes["kind"][self.affected[node["first_affected"] : node["last_affected"]]]
            node["plain"] = not (node["may_fail"] or node["watched"]) and (kinds == SIMPLE).all()
        for position, index in enumerate(served):
            first = len(net.transitions) + position * servers
            self.nodes[index]["first_server"], self.nodes[index]["most_servers"] = first, servers
            self.nodes[first : first + servers] = self.nodes[index]
            self.nodes["kind"][first : first + servers] = PACED
        start = self.nodes[-1]
        start["watched"] = True
        start["first_affected"] = len(self.affected)
        self.affected += range(len(net.transitions))
        start["last_affected"], start["may_fail"], start["kind"] = len(self.affected), net.can_fail, IMMEDIATE

    def _add_arcs(self, arcs: Sequence[TokenTest | TokenChange]) -> int:
        for place, first, second in arcs:
            registers = self.compiler.register(first), self.compiler.register(second)
            self.arcs.append((self.first_place + place, *registers, 0, 0))
        return len(self.arcs)

    def _link(self, index: int, transition: NetTransition) -> None:
        """Its firing rule, and the transitions that its firing affects."""
        node = self.nodes[index]
        rule = self.rules[index]
        inputs = transition.inputs
        changed = [change.place for change in rule.changes]
        node["tests"], node["first_affected"], node["rank"] = len(self.arcs), len(self.affected), rule.rank
        node["changes"], node["end"] = self._add_arcs(rule.tests), self._add_arcs(rule.changes)
        node["guard"] = self.compiler.formula([rule.guard]) if rule.guard else NO_FORMULA
        node["direct"] = not (rule.guard or transition.inhibitors or len(rule.tests) > 3)
        itself = set() if transition.timing.memoryless else {index}
        self.affected += sorted(itself.union(*(self.readers[place] for place in changed)))
        node["last_affected"], node["watched"] = len(self.affected), not self.watched.isdisjoint(changed)
        node["watched"] |= bool(self.net.tariff)
        node["timer"] = self.first_place + next(iter(inputs), 0)
        places = [self.first_place + place for place in sorted(inputs)]
        node["place_1"], node["place_2"], node["place_3"], *_ = [*places, ONE, ONE, ONE]

    def _classify(self, node: Any, transition: NetTransition) -> None:
        """Its kind, and the shortcuts that it allows."""
        timing = transition.timing
        failed = self.net.failed
        node["kind"] = IMMEDIATE if transition.immediate else MEMORYLESS if timing.memoryless else CLOCKED
        node["memory"] = {"restart": RESTART, "keep": KEEP, "continue": CONTINUE}[transition.clock]
        node["priority"] = transition.priority
        changing = self.place.keys() | (CLOCK_NAMES if transition.immediate else set())
        node["follows_marking"] = bool(timing.names & changing)
        node["may_fail"] = bool(failed and may_become_true(failed, transition, self.place))
        node["steady"] = transition.immediate or (
            node["kind"] == CLOCKED and node["memory"] != CONTINUE and not node["follows_marking"]
        )
        node["pace"] = add_pace(self.compiler, timing.pace, list(self.net.symbols), {})
        if transition.servers:
            degree = enabling_degree(transition, transition.servers, self.net.symbols)
            node["kind"], node["steady"], node["degree"] = SERVED, False, self.compiler.formula([degree])
        elif timing.pace:
            node["kind"] = PACED
        if node["kind"] == MEMORYLESS and node["direct"] and (product := as_product(transition, self.place)):
            coefficient, places = product
            node["kind"], node["coefficient"] = SIMPLE, self.compiler.register(coefficient)
            node["factor_1"], node["factor_2"], *_ = [
                *(self.first_place + place for place in places),
                ONE,
                ONE,
            ]

    def _plant(self, members: list[int]) -> tuple[int, Array]:
        """Gives each of these transitions a leaf of one tree."""
        first, owners = lay_out(members)
        self.nodes["leaf"][members] = first + np.arange(len(members))
        return first, owners

    def as_pace(self, transition: NetTransition) -> int:
        timing = transition.timing
        parts = list(timing.multipliers.values())
        clocks = CLOCK_NAMES & frozenset().union(*(part.names for part in parts))
        if transition.immediate or timing.law or len(clocks) != 1:
            return STEADY
        if timing.pace and "age" in clocks:
            parts.append(timing.pace)
        return add_pace(self.compiler, reduce(partial(combined, "*"), parts), list(self.net.symbols), {})

    def finish(self, tabled: list[int]) -> NetProgram:
        net = self.net
        compiler = self.compiler
        nodes = self.nodes
        memoryless = np.flatnonzero(nodes["kind"] <= MEMORYLESS).tolist()
        clocked = sorted(
            np.flatnonzero(np.isin(nodes["kind"], [CLOCKED, PACED])).tolist(),
            key=lambda i: (-nodes["priority"][i], nodes["owner"][i]),
        )
        first_leaf, owners = self._plant(memoryless)
        first_clock, clock_owners = self._plant(clocked)
        fits = 0 < len(memoryless) <= FAN and len(net.places) <= FAN
        failed = compiler.formula([net.failed]) if net.failed else NO_FORMULA
        measures = [compiler.formula([measure]) for measure in net.measures.values()]
        initial = np.array([compiler.register(tokens) for tokens in net.initial], np.int64)
        program = compiler.finish()
        structure = Structure(
            code=program.code,
            formulas=program.formulas,
            affected=np.array(self.affected, np.int32),
            initial=initial,
            owners=owners,
            clock_owners=clock_owners,
            curved=np.array(self.curved, np.int64),
            hoisted=program.hoisted,
            first_place=self.first_place,
            first_leaf=first_leaf,
            first_clock=first_clock,
            failed=failed,
            first_measure=min(measures, default=0),
            leaves=len(memoryless),
            clocks=len(clocked),
            small=fits and bool((nodes["plain"] & (nodes["kind"] == SIMPLE))[memoryless].all()),
        )
        return NetProgram(program, structure, nodes, np.array(self.arcs, ARC), tabled)
