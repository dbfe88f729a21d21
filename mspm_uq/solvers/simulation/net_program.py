"""A Petri net laid out for the simulator: its arcs, and which transitions each firing can affect."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mspm_uq.model.expression import Array, Expression, constant
from mspm_uq.model.net import PetriNet
from mspm_uq.solvers.kernels.interpreter import FIRST_INPUT, ONE
from mspm_uq.solvers.program import Compiler, Program
from mspm_uq.solvers.simulation.agenda import FAN, lay_out
from mspm_uq.solvers.simulation.net_shortcuts import as_product, may_become_true

SIMPLE, MEMORYLESS, CLOCKED, IMMEDIATE = range(4)
"""SIMPLE: no guard, up to three inputs, and a rate that is a constant times up to two places."""
RESTART, KEEP, CONTINUE = range(3)
NO_FORMULA = -1
NODE = np.dtype(
    [
        # Ranges in `arcs` and in `affected`.
        *[(name, "i4") for name in ("tests", "changes", "end", "first_affected", "last_affected")],
        *[(name, "i4") for name in ("kind", "leaf", "guard", "memory", "priority", "cause")],
        *[(name, "i4") for name in ("coefficient", "factor_1", "factor_2", "place_1", "place_2", "place_3")],
        ("follows_marking", "?"),
        ("direct", "?"),  # up to three inputs, and nothing else, decide whether it is enabled
        ("steady", "?"),  # it needs no refresh while it stays enabled, or disabled
        ("may_fail", "?"),
        ("plain", "?"),  # it cannot fail the net, and affects only simple transitions
        # The rest is working state.
        ("enabled", "?"),
        ("asleep", "?"),  # steady and disabled
        ("invalid", "?"),
        ("position", "i4"),  # in the list of immediate transitions
        *[(name, "f8") for name in ("need_1", "need_2", "need_3", "origin", "kept", "weight")],
    ],
    align=True,
)
ARC = np.dtype([("place", "i8"), ("first", "i4"), ("second", "i4"), ("low", "f8"), ("high", "f8")])
"""A test holds while low <= tokens < high; a change adds high - low. Both are read from registers."""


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
    """(1 + leaves, 7 × lanes), for a small net. See `races.py`."""


@dataclass(frozen=True)
class NetProgram:
    program: Program
    structure: Structure
    nodes: Array
    """The transitions, and then one that changes nothing and affects all, to start a history."""
    arcs: Array


def compile_net(net: PetriNet) -> NetProgram:
    compiler = Compiler(net.inputs, net.symbols)
    first_place, count = FIRST_INPUT + len(net.inputs), len(net.transitions)
    place = {name: index for index, name in enumerate(net.symbols)}
    for transition in net.transitions:
        compiler.formula(transition.timing.multipliers.values(), transition.timing.law)
    readers: list[set[int]] = [set() for _ in net.places]
    for index, transition in enumerate(net.transitions):
        names = transition.timing.names | (transition.guard.names if transition.guard else frozenset())
        for read in {
            *transition.inputs,
            *transition.inhibitors,
            *(place[name] for name in names & place.keys()),
        }:
            readers[read].add(index)

    memoryless = [i for i, t in enumerate(net.transitions) if t.timing.memoryless and not t.immediate]
    clocked = [i for i, t in enumerate(net.transitions) if not t.timing.memoryless and not t.immediate]
    clocked.sort(key=lambda i: -net.transitions[i].priority)
    (first_leaf, owners), (first_clock, clock_owners) = lay_out(memoryless), lay_out(clocked)

    nodes = np.zeros(count + 1, NODE)
    nodes["leaf"][memoryless] = first_leaf + np.arange(len(memoryless))
    nodes["leaf"][clocked] = first_clock + np.arange(len(clocked))
    cause = {name: index for index, name in enumerate(net.causes)}
    zero, unlimited = constant(0), constant(np.inf)
    arcs: list[tuple[int, int, int, float, float]] = []
    affected: list[int] = []

    def add_arcs(
        places: list[int], low: dict[int, Expression], high: dict[int, Expression], default: Expression
    ) -> int:
        for own in places:
            arcs.append(
                (
                    first_place + own,
                    compiler.register(low.get(own, zero)),
                    compiler.register(high.get(own, default)),
                    0,
                    0,
                )
            )
        return len(arcs)

    for index, (node, transition) in enumerate(zip(nodes, net.transitions, strict=False)):
        inputs, outputs = transition.inputs, transition.outputs
        changed = [own for own in sorted({*inputs, *outputs}) if inputs.get(own) != outputs.get(own)]
        node["tests"], node["first_affected"] = len(arcs), len(affected)
        node["changes"] = add_arcs(
            sorted({*inputs, *transition.inhibitors}), inputs, transition.inhibitors, unlimited
        )
        node["end"] = add_arcs(changed, inputs, outputs, zero)
        own_clock = set() if transition.timing.memoryless else {index}
        affected += sorted(own_clock.union(*(readers[own] for own in changed)))
        node["last_affected"] = len(affected)
        node["guard"] = compiler.formula([transition.guard]) if transition.guard else NO_FORMULA
        node["kind"] = (
            IMMEDIATE if transition.immediate else MEMORYLESS if transition.timing.memoryless else CLOCKED
        )
        node["memory"] = ("restart", "keep", "continue").index(transition.clock)
        node["priority"], node["cause"] = transition.priority, cause.get(transition.name, -1)
        node["follows_marking"] = bool(
            transition.timing.names & (place.keys() | ({"age"} if transition.immediate else set()))
        )
        node["may_fail"] = bool(net.failed and may_become_true(net.failed, transition, place))
        node["direct"] = not (transition.guard or transition.inhibitors or len(inputs) > 3)
        node["steady"] = transition.immediate or (
            node["kind"] == CLOCKED and node["memory"] != CONTINUE and not node["follows_marking"]
        )
        places = [first_place + own for own in sorted(inputs)]
        node["place_1"], node["place_2"], node["place_3"], *_ = [*places, ONE, ONE, ONE]
        if node["kind"] == MEMORYLESS and node["direct"] and (product := as_product(transition, place)):
            node["kind"], node["coefficient"] = SIMPLE, compiler.register(product[0])
            node["factor_1"], node["factor_2"], *_ = [*(first_place + own for own in product[1]), ONE, ONE]
    for node in nodes[:count]:
        kinds = nodes["kind"][affected[node["first_affected"] : node["last_affected"]]]
        node["plain"] = not node["may_fail"] and (kinds == SIMPLE).all()
    fits = 0 < len(memoryless) <= FAN and len(net.places) <= FAN
    small = fits and bool((nodes["plain"] & (nodes["kind"] == SIMPLE))[memoryless].all())
    start = nodes[count]
    start["first_affected"], start["last_affected"] = len(affected), len(affected) + count
    start["may_fail"], start["kind"] = net.failed is not None, IMMEDIATE

    failed = compiler.formula([net.failed]) if net.failed else NO_FORMULA
    measures = [compiler.formula([measure]) for measure in net.measures.values()]
    initial = np.array([compiler.register(tokens) for tokens in net.initial], np.int64)
    program = compiler.finish()
    structure = Structure(
        code=program.code,
        formulas=program.formulas,
        affected=np.array([*affected, *range(count)], np.int32),
        initial=initial,
        owners=owners,
        clock_owners=clock_owners,
        hoisted=program.hoisted,
        first_place=first_place,
        first_leaf=first_leaf,
        first_clock=first_clock,
        failed=failed,
        first_measure=min(measures, default=0),
        leaves=len(memoryless),
        clocks=len(clocked),
        small=small,
    )
    return NetProgram(program, structure, nodes, np.array(arcs, ARC))
