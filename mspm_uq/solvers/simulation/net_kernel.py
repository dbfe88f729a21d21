"""Simulates histories of a stochastic Petri net.

A firing changes the marking in one step, and then refreshes only the transitions that read a changed
place. A clock whose hazard depends on the marking is drawn again, given the time that it has run.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from mspm_uq import limits
from mspm_uq.model.expression import Array
from mspm_uq.solvers.kernels.formulas import TIE, scale_of, shape_at
from mspm_uq.solvers.kernels.interpreter import run
from mspm_uq.solvers.kernels.jit import Kernel, compiled, int64, likely
from mspm_uq.solvers.kernels.random import Generator, start_history, uniform
from mspm_uq.solvers.kernels.views import part
from mspm_uq.solvers.simulation.agenda import set_due, soonest
from mspm_uq.solvers.simulation.batches import BATCHES, close_batch
from mspm_uq.solvers.simulation.net_program import (
    CONTINUE,
    MEMORYLESS,
    NO_FORMULA,
    SIMPLE,
    Structure,
    Working,
)
from mspm_uq.solvers.simulation.races import load_small, move_tokens, race, race_small, refresh_simple
from mspm_uq.solvers.simulation.refresh import BAD_RATES, DOUBTED, READY, refresh

DONE, INVALID, NOT_A_NUMBER, NO_WEIGHT, TIMELESS, TOO_MANY_TOKENS, TOO_MANY_EVENTS = range(7)
Outcome = tuple[int, int, float]
"""(status, the transition, formula or register at fault, time). When done, the events in the middle."""
_WATCHED = 1000
"""The firings before a limit that are counted, to name the transitions behind it."""


class Rules(NamedTuple):
    horizon: float
    points: int
    max_events: int
    # Where each section begins in a row of the tallies.
    failure: int
    states: int
    measures: int
    time_in_state: int
    causes: int


@compiled
def _pick_immediate(net: Structure, work: Working, r: Array, now: float, u: float) -> tuple[int, int]:
    """Returns (status, transition)."""
    top, total, chosen = -(2**31), 0.0, work.ready[0]
    for at in range(work.sizes[READY]):
        top = max(top, int64(work.nodes[work.ready[at]].priority))
    for at in range(work.sizes[READY]):
        index = work.ready[at]
        node, formula = work.nodes[index], net.formulas[index]
        node.weight = 0.0
        if node.priority == top:
            node.weight = scale_of(net.code, formula, r) * shape_at(net.code, formula, r, 0.0, now)
            if not 0 <= node.weight < math.inf:
                return INVALID, index
            total, chosen = total + node.weight, index
    rest = u * total
    for at in range(work.sizes[READY]):
        weight = work.nodes[work.ready[at]].weight
        if weight > 0 and rest >= 0:
            chosen = work.ready[at]
        rest -= weight
    return DONE if total > 0 else NO_WEIGHT, chosen


@compiled
def _observe(
    net: Structure, rules: Rules, shown: Array, r: Array, point: int, sums: Array, squares: Array
) -> tuple[int, int]:
    """Tally how the marking differs from the last one tallied. Returns a status, and what is at fault."""
    places, changed = len(net.initial), point == 0
    marking = part(r, net.first_place, places)
    for place in range(places):
        tokens = marking[place]
        if not likely(tokens == shown[place]):
            if tokens > limits.TOKENS:
                return TOO_MANY_TOKENS, place
            sums[rules.states + place * rules.points + point] += min(tokens, 1.0) - min(shown[place], 1.0)
            shown[place], changed = tokens, True
    for measure in range(len(shown) - places if changed else 0):
        value, before = (
            scale_of(net.code, net.formulas[net.first_measure + measure], r),
            shown[places + measure],
        )
        if not abs(value) < 1e150:
            return NOT_A_NUMBER, net.first_measure + measure
        sums[rules.measures + measure * rules.points + point] += value - before
        squares[rules.measures + measure * rules.points + point] += value * value - before * before
        shown[places + measure] = value
    return DONE, 0


@compiled
def _reset(net: Structure, work: Working, r: Array, horizon: float) -> None:
    for place in range(len(net.initial)):
        r[net.first_place + place] = r[net.initial[place]]
        work.marked[net.first_place + place] += horizon * (r[net.initial[place]] > 0)
    for index in range(len(work.shown)):
        work.shown[index] = 0.0
    for index in range(len(work.nodes)):
        node = work.nodes[index]
        node.enabled, node.asleep, node.invalid, node.kept = False, node.steady, False, 0.0
    for index in range(net.first_clock + net.clocks):
        work.dues[index] = math.inf
    for index in range(len(work.sizes)):
        work.sizes[index] = 0


@compiled
def _simulate_history(
    net: Structure,
    rules: Rules,
    work: Working,
    r: Array,
    rng: Generator,
    sums: Array,
    squares: Array,
    stop: Array,
) -> Outcome:
    nodes, tree, sizes = work.nodes, work.tree, work.sizes
    end = rules.horizon * (1 + TIE)
    per_time = (rules.points - 1) / rules.horizon * (1 - 2 * TIE)
    now = point_time = 0.0
    point = events = instant = int64(0)
    cause, suspect = int64(-1), False
    index = len(nodes) - 1
    while True:
        node = nodes[index]
        suspect |= node.may_fail
        move_tokens(work.arcs, work.marked, r, node, rules.horizon - now)
        for at in range(int64(node.first_affected), int64(node.last_affected)):
            other = nodes[net.affected[at]]
            if other.asleep and r[other.place_1] < other.need_1:
                continue
            if other.kind == SIMPLE:
                refresh_simple(tree, r, other)
            else:
                rng = refresh(net, work, r, int64(net.affected[at]), now, end, rng)

        events += 1
        if (
            (events > rules.max_events - _WATCHED)
            | (instant > limits.INSTANT_FIRINGS - _WATCHED)
            | (stop[0] != 0)
        ):
            work.fired[index] += 1
            if instant > limits.INSTANT_FIRINGS:
                return TIMELESS, index, now
            if events > rules.max_events + 1 or stop[0]:
                return TOO_MANY_EVENTS, index, now
        if sizes[READY] | sizes[BAD_RATES] | sizes[DOUBTED]:
            if sizes[DOUBTED]:
                return NOT_A_NUMBER, sizes[DOUBTED] - 1, now
            if sizes[READY]:
                index, instant = work.ready[0], instant + 1
                if sizes[READY] > 1 or nodes[index].follows_marking or not r[net.formulas[index].scale] > 0:
                    rng, u = uniform(rng)
                    status, index = _pick_immediate(net, work, r, now, u)
                    if status != DONE:
                        return status, index, now
                continue
            suspect = net.failed != NO_FORMULA

        failed = False
        if suspect:
            value, suspect = scale_of(net.code, net.formulas[net.failed], r), False
            if math.isnan(value):
                return NOT_A_NUMBER, net.failed, now
            failed = value != 0
        if sizes[BAD_RATES] and not failed:
            for culprit in range(len(nodes)):
                if nodes[culprit].invalid and nodes[culprit].kind == MEMORYLESS:
                    return INVALID, culprit, now
        leaf = soonest(work.dues, net.first_clock) if net.clocks else int64(0)
        due, then = work.dues[leaf], math.inf
        if net.leaves and not failed:
            room = min(rules.max_events - _WATCHED - events, 100_000)
            until = min(due, point_time)
            if net.small and nodes[net.owners[0]].plain:
                rng, now, then, index, left = race_small(net, work, r, rng, now, until, rules.horizon, room)
            else:
                rng, now, then, index, left = race(net, work, r, rng, now, until, rules.horizon, room)
            events += room - left
        clocked = due <= then and due < math.inf
        if clocked:
            then, index = max(due, now), net.clock_owners[leaf]
        if (then > point_time) | failed:
            status, bad = _observe(net, rules, work.shown, r, point, sums, squares)
            if status != DONE:
                return status, bad, now
            if failed:
                sums[rules.failure + point] += 1
                if cause >= 0:
                    sums[rules.causes + cause] += 1
            if failed or then > end:
                return DONE, events, now
            point = math.ceil(then * per_time)
            point_time = min(point / per_time, end)

        if not clocked:
            instant = 0
        else:
            node = nodes[index]
            if node.invalid:
                return INVALID, index, then
            set_due(work.dues, leaf, math.inf)
            node.enabled, node.asleep = False, node.steady
            node.kept = then - node.origin if node.memory == CONTINUE else 0.0
            instant = instant + 1 if then == now else 0
        now, cause = then, int64(nodes[index].cause)


@compiled
def _load_row(net: Structure, work: Working, r: Array) -> None:
    run(net.code, int64(0), net.hoisted, r)
    for index in range(len(work.nodes) - 1):
        node = work.nodes[index]
        for at in range(int64(node.tests), int64(node.end)):
            arc = work.arcs[at]
            arc.low, arc.high = r[arc.first], r[arc.second] - (r[arc.first] if at >= node.changes else 0.0)
        if node.kind == SIMPLE and not 0 <= r[node.coefficient] < math.inf:
            node.kind = MEMORYLESS
            for other in range(len(work.nodes)):
                work.nodes[other].plain = False
        if node.kind == SIMPLE:
            node.weight = r[node.coefficient]
        if node.direct:
            node.need_1 = work.arcs[node.tests].low if node.changes > node.tests else 0.0
            node.need_2 = work.arcs[node.tests + 1].low if node.changes > node.tests + 1 else 0.0
            node.need_3 = work.arcs[node.tests + 2].low if node.changes > node.tests + 2 else 0.0
    if net.small:
        load_small(net, work)


@Kernel
def simulate_net(
    net: Structure,
    rules: Rules,
    work: Working,
    registers: Array,
    streams: Array,
    histories: Array,
    first: int,
    sums: Array,
    squares: Array,
    stop: Array,
) -> tuple[int, int, Outcome]:
    """Tally each row of `registers` into `sums` and `squares`, curves as changes between output times.

    Returns the number of events, the row that stopped the run (or -1), and why.
    """
    events, outcome = 0, (DONE, 0, 0.0)
    for row in range(len(registers)):
        r = registers[row]
        _load_row(net, work, r)
        batches = min(BATCHES, histories[row])
        for batch in range(batches):
            low, high = (
                first + histories[row] * batch // batches,
                first + histories[row] * (batch + 1) // batches,
            )
            for history in range(low, high):
                _reset(net, work, r, rules.horizon)
                outcome = _simulate_history(
                    net, rules, work, r, start_history(streams[row], history), sums[row], squares[row], stop
                )
                if outcome[0] != DONE:
                    return events, row, outcome
                events += outcome[1]
            for place in range(len(net.initial)):
                close_batch(
                    sums[row],
                    squares[row],
                    rules.time_in_state + place,
                    work.marked[net.first_place + place],
                    high - low,
                )
                work.marked[net.first_place + place] = 0.0
    return events, -1, outcome
