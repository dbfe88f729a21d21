"""The importance function: a Markov surrogate of the states that pilot histories have met, and each one's
chance of failing.

A state is a marking, with the phases of up to two clocks: fixed delays, or else the youngest with a memory.
It has an edge for each transition that is enabled, and then one for each of those clocks' next phase.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import Kernel, compiled, int64

BINS = 16
"""Of the horizon."""
UNKNOWN, FAILED = -1, -2
"""In place of a state."""
PHASE = -1
"""In place of a transition."""
LEAST_TILT = 0.02
"""No hazard is multiplied by less, so a path that the surrogate undervalues is still drawn."""
KNOWN = 6
"""A state with fewer visits is still to be explored."""
_FAILING, _LEAVING = range(2)
"""Of `Surrogate.values`."""
TILT, _EDGES = range(2)
"""Of `Surrogate.usual`."""
_MOST_STATES, _MOST_EDGES = 2**15, 2**18
STATE = np.dtype([("key", "u8"), ("first", "i8"), ("last", "i8"), ("vanishing", "i8"), ("visits", "i8")])
EDGE = np.dtype([("transition", "i8"), ("next", "i8"), ("counted", "i8")])
"""`counted`: its flow is a count of firings, which is noisier than a hazard."""
USE = np.dtype(
    [
        *[(name, "i8") for name in ("states", "edges", "solved")],
        *[(name, "f8") for name in ("failure", "frontier")],  # from the start: of failing, and of leaving it
    ]
)


class Surrogate(NamedTuple):
    use: Array
    slots: Array
    """A hash table of states, each plus 1."""
    states: Array
    edges: Array
    exposure: Array
    """(states, bins): time; for a vanishing state, visits."""
    flows: Array
    """(edges, bins): hazard over that time. Both undo the tilts of each stretch, but not of earlier ones."""
    values: Array
    """(states, bins + 1, 2): the chance of failing, and of taking an edge that no pilot has."""
    tilts: Array
    """(edges, bins): what multiplies the hazard. While solving, the rate."""
    usual: Array
    """(transitions, 2): the typical tilt, for where no pilot has been; and how many edges that is from."""


def blank_surrogate(transitions: int) -> Surrogate:
    """Memory that is never touched costs nothing."""
    return Surrogate(
        np.zeros(1, USE),
        np.zeros(2 * _MOST_STATES, np.int32),
        np.zeros(_MOST_STATES, STATE),
        np.zeros(_MOST_EDGES, EDGE),
        np.zeros((_MOST_STATES, BINS)),
        np.zeros((_MOST_EDGES, BINS)),
        np.zeros((_MOST_STATES, BINS + 1, 2)),
        np.zeros((_MOST_EDGES, BINS)),
        np.ones((transitions, 2)),
    )


@compiled
def slot_of(surrogate: Surrogate, key: Any) -> int:
    slot = int64(key >> np.uint64(40)) & (len(surrogate.slots) - 1)
    while surrogate.slots[slot] and surrogate.states[surrogate.slots[slot] - 1].key != key:
        slot = (slot + 1) & (len(surrogate.slots) - 1)
    return slot


@compiled
def importance(surrogate: Surrogate, state: int, bin_: int) -> float:
    """What a history there is worth steering by. It is never nothing, as the surrogate may be wrong."""
    here = surrogate.values[state, bin_]
    start = surrogate.values[0, bin_]
    return max(here[_FAILING] + here[_LEAVING], 1e-3 * (start[_FAILING] + start[_LEAVING]), 1e-300)


@compiled
def _set_rates(surrogate: Surrogate) -> None:
    """Each bin borrows from the others, the nearer the more. What earlier pilots saw then counts for half."""
    for state in range(surrogate.use[0].states):
        record = surrogate.states[state]
        exposure = surrogate.exposure[state]
        for edge in range(record.first, record.last):
            flows = surrogate.flows[edge]
            borrowed = 0.9 if surrogate.edges[edge].counted else 0.1
            for bin_ in range(BINS):
                flow = flows[bin_]
                time = exposure[bin_] + 1e-300
                share = 1.0
                for gap in range(1, BINS):
                    share *= borrowed
                    for near in (bin_ - gap, bin_ + gap):
                        if 0 <= near < BINS:
                            flow = flow + share * flows[near]
                            time = time + share * exposure[near]
                surrogate.tilts[edge, bin_] = flow / time
            for bin_ in range(BINS):
                flows[bin_] /= 2
        for bin_ in range(BINS):
            exposure[bin_] /= 2


@compiled
def _sweep(surrogate: Surrogate, bin_: int, per_bin: float, hope: float, backward: bool) -> float:
    """One pass of Gauss-Seidel over an implicit Euler step. Returns the largest relative change."""
    count = surrogate.use[0].states
    change = 0.0
    for at in range(count):
        state = count - 1 - at if backward else at
        record = surrogate.states[state]
        values = surrogate.values[state]
        rate = 1e-300 if record.vanishing else per_bin
        failing = rate * values[bin_ + 1, _FAILING]
        leaving = rate * values[bin_ + 1, _LEAVING]
        for index in range(record.first, record.last):
            edge = surrogate.edges[index]
            flow = surrogate.tilts[index, bin_]
            if edge.next == FAILED:
                failing += flow
            elif edge.next == UNKNOWN:
                guess = surrogate.usual[edge.transition, TILT] if edge.transition != PHASE else 1.0
                leaving += flow * (min(hope * guess * values[bin_, _FAILING], 1.0) if hope else 1.0)
            elif edge.next != state:
                failing += flow * surrogate.values[edge.next, bin_, _FAILING]
                leaving += flow * surrogate.values[edge.next, bin_, _LEAVING]
            rate += flow * (edge.next != state)
        if record.visits < KNOWN and not hope:
            leaving = rate - failing
        before = values[bin_, _FAILING] + values[bin_, _LEAVING]
        values[bin_, _FAILING], values[bin_, _LEAVING] = failing / rate, leaving / rate
        change = max(change, abs(1 - before * rate / (failing + leaving)) if failing + leaving > 0 else 0.0)
    return change


@compiled
def _set_tilts(surrogate: Surrogate, hope: float) -> None:
    usual = surrogate.usual
    for index in range(len(usual)):
        usual[index, TILT] = usual[index, _EDGES] = 0.0
    for state in range(surrogate.use[0].states):
        for index in range(surrogate.states[state].first, surrogate.states[state].last):
            edge = surrogate.edges[index]
            here = surrogate.values[state, BINS // 2, _FAILING]
            there = 1.0 * (edge.next == FAILED)
            if edge.next >= 0:
                there = surrogate.values[edge.next, BINS // 2, _FAILING]
            if edge.transition != PHASE and here > 0 and there > 0:
                usual[edge.transition, TILT] += math.log(there / here)
                usual[edge.transition, _EDGES] += 1
    for index in range(len(usual)):
        usual[index, TILT] = max(math.exp(usual[index, TILT] / max(usual[index, _EDGES], 1.0)), LEAST_TILT)
    for state in range(surrogate.use[0].states):
        for index in range(surrogate.states[state].first, surrogate.states[state].last):
            edge = surrogate.edges[index]
            for bin_ in range(BINS):
                here = importance(surrogate, state, bin_)
                there = 1.0
                if edge.next >= 0:
                    there = importance(surrogate, edge.next, bin_)
                elif edge.next == UNKNOWN and hope and edge.transition != PHASE:
                    there = min(hope * usual[edge.transition, TILT] * here, 1.0)
                surrogate.tilts[index, bin_] = min(max(there / here, LEAST_TILT), 1e100)


@Kernel
def solve_surrogate(surrogate: Surrogate, horizon: float, sweeps: int, hope: float) -> None:
    """With a `hope` of 0, an edge that no pilot has taken counts as failing, so the next ones seek out the
    likeliest of those. Else it counts that many times what its transition usually does.
    """
    use = surrogate.use[0]
    _set_rates(surrogate)
    for bin_ in range(BINS - 1, -1, -1):
        for state in range(use.states):
            for kind in range(2):
                surrogate.values[state, bin_, kind] = surrogate.values[state, bin_ + 1, kind]
        for sweep in range(sweeps):
            if _sweep(surrogate, bin_, BINS / horizon, hope, sweep & 1 == 0) < 0.3 / sweeps:
                break
    _set_tilts(surrogate, hope)
    use.solved = use.states
    use.failure = surrogate.values[0, 0, _FAILING]
    use.frontier = surrogate.values[0, 0, _LEAVING]
