"""Simulates histories of a stochastic Petri net, event by event, with a dependency graph as in the next
reaction method (Gibson and Bruck, 2000).

A firing changes the marking in one step, and then refreshes only the transitions that read a changed
place. A clock whose hazard depends on the marking is drawn again, given the time that it has run.

`biasing` is None where failures are counted. Numba then drops each branch that asks for it.
"""

from __future__ import annotations

import math

import numpy as np

from mspm_uq import limits
from mspm_uq.expressions.expression import Array
from mspm_uq.model import costs
from mspm_uq.solvers.compiling.jit import Kernel, compiled, inlined, int64
from mspm_uq.solvers.compiling.loops import fill
from mspm_uq.solvers.compiling.views import local_record, part
from mspm_uq.solvers.expressions.formulas import formula_at, scale_of
from mspm_uq.solvers.expressions.interpreter import run
from mspm_uq.solvers.lowering.firing import TIMED
from mspm_uq.solvers.probability.random import start_history, uniform
from mspm_uq.solvers.simulation.agenda import set_due, soonest
from mspm_uq.solvers.simulation.batches import BATCHES, Rows, batch_bounds
from mspm_uq.solvers.simulation.groups import close_group
from mspm_uq.solvers.simulation.ledger import begin_row, charge, settle
from mspm_uq.solvers.simulation.net_clocks import reading_of, release_server
from mspm_uq.solvers.simulation.net_program import (
    BAD_RATES,
    CONTINUE,
    DOUBTED,
    MEMORYLESS,
    NO_FORMULA,
    PACED,
    READY,
    SHORT_OF_SERVERS,
    SIMPLE,
    History,
    Structure,
    Working,
)
from mspm_uq.solvers.simulation.net_survival import (
    Biasing,
    alive,
    begin_history,
    draw_again,
    expose_marking,
    forget_markings,
    is_spared,
    note_firing,
    spare_immediates,
    tally_lost,
)
from mspm_uq.solvers.simulation.net_tallies import (
    DONE,
    INVALID,
    NO_SERVER,
    NO_WEIGHT,
    NOT_A_NUMBER,
    TIMELESS,
    TOO_MANY_EVENTS,
    Rules,
    Tallies,
    charge_firing,
    charge_marking,
    close_tallies,
    follow_curved,
    observe,
    observe_share,
    take_back_failure,
)
from mspm_uq.solvers.simulation.races import (
    load_small,
    move_tokens,
    race,
    race_small,
    refresh_simple,
)
from mspm_uq.solvers.simulation.refresh import refresh

_GO_ON = -1
"""In place of a status. Those of faults are all above DONE."""
_WATCHED = 1000
"""The firings before a limit that are counted, to name the transitions behind it."""
_LONGEST_RACE = 100_000
"""Firings, after which the flag to stop is looked at."""
_MOST_STALLS = 64
"""A fatal hazard that fires this often with no time passing is infinite, and is no longer passed over."""


@compiled
def _weigh_immediates(net: Structure, work: Working, r: Array, now: float) -> tuple[int, int, float]:
    """Sets the weight of each that is ready. Returns a status, the one at fault, and the weights' sum."""
    top = TIMED
    total = 0.0
    chosen = work.ready[0]
    for at in range(work.sizes[READY]):
        top = max(top, int64(work.nodes[work.ready[at]].rank))
    for at in range(work.sizes[READY]):
        index = work.ready[at]
        node = work.nodes[index]
        formula = net.formulas[index]
        node.weight = 0.0
        if node.rank == top:
            node.weight = formula_at(net.code, formula, r, now - work.arrivals[node.timer], now)
            if not 0 <= node.weight < math.inf:
                return INVALID, index, total
            total = total + node.weight
            chosen = index
    return DONE if total > 0 else NO_WEIGHT, chosen, total


@compiled
def _pick_immediate(work: Working, rest: float) -> int:
    """That whose weight `rest` falls in."""
    chosen = work.ready[0]
    for at in range(work.sizes[READY]):
        weight = work.nodes[work.ready[at]].weight
        if weight > 0 and rest >= 0:
            chosen = work.ready[at]
        rest -= weight
    return chosen


@compiled
def _reset(net: Structure, work: Working, r: Array, horizon: float) -> None:
    for place in range(len(net.initial)):
        r[net.first_place + place] = r[net.initial[place]]
        work.arrivals[net.first_place + place] = 0.0
        work.marked[net.first_place + place] += horizon * (r[net.initial[place]] > 0)
    fill(work.shown, 0.0)
    for index in range(len(work.nodes)):
        node = work.nodes[index]
        node.enabled, node.asleep, node.invalid, node.kept = False, node.steady, False, 0.0
        if node.most_servers:
            node.busy, node.position, work.servers[index] = 0, index, index
    for index in range(len(net.curved)):
        work.held[0, net.curved[index]] = 0.0
    fill(part(work.dues, 0, net.first_clock + net.clocks), math.inf)
    fill(work.sizes, 0)


@inlined
def _fault(h: History, status: int, culprit: int) -> int:
    h.culprit = culprit
    return status


@inlined
def _fire(h: History, net: Structure, rules: Rules, work: Working, biasing: Biasing | None, r: Array) -> None:
    """Move the tokens, and refresh the transitions that read a changed place."""
    nodes = work.nodes
    node = nodes[h.firing]
    h.suspect |= node.may_fail
    move_tokens(work.arcs, work.marked, r, node, rules.horizon - h.now, alive(biasing))
    if biasing is not None:
        note_firing(biasing, h.firing)
    if rules.to_failure:
        if work.latest[0, h.firing] != h.rested:
            work.latest[0, h.firing] = h.rested
            work.latest[1, h.firing] = 0
        work.latest[1, h.firing] += 1
    if node.watched:
        h.stirred = 1
        if len(work.ledger.items):
            charge_firing(work, h.row, h.firing, h.now, alive(biasing))
        for at in range(int64(node.changes), int64(node.end)):
            if work.arcs[at].high > 0:
                work.arrivals[work.arcs[at].place] = h.now
    for at in range(int64(node.first_affected), int64(node.last_affected)):
        other = nodes[net.affected[at]]
        if other.asleep and r[other.place_1] < other.need_1:
            continue
        if other.kind == SIMPLE:
            refresh_simple(work.tree, r, other)
        else:
            refresh(h, net, work, r, int64(net.affected[at]), rules.end)
    h.events = h.events + 1
    h.born = math.nan


@inlined
def _check_limits(h: History, rules: Rules, work: Working, stop: Array) -> int:
    near = (h.events > rules.max_events - _WATCHED) | (h.instant > limits.INSTANT_FIRINGS - _WATCHED)
    if near | (stop[0] != 0):
        work.fired[work.nodes[h.firing].owner] += 1
        if h.instant > limits.INSTANT_FIRINGS:
            return _fault(h, TIMELESS, h.firing)
        if h.events > rules.max_events + 1 or stop[0]:
            return _fault(h, TOO_MANY_EVENTS, h.firing)
    return _GO_ON


@inlined
def _choose_immediate(
    h: History, net: Structure, rules: Rules, work: Working, biasing: Biasing | None, out: Tallies, r: Array
) -> int:
    """A lone transition with a constant, positive weight needs no draw."""
    h.firing = work.ready[0]
    h.instant += 1
    is_constant = not work.nodes[h.firing].follows_marking and r[net.formulas[h.firing].scale] > 0
    if work.sizes[READY] == 1 and is_constant:
        return _GO_ON
    h.rng, u = uniform(h.rng)
    status, culprit, total = _weigh_immediates(net, work, r, h.now)
    if status != DONE:
        return _fault(h, status, culprit)
    if biasing is not None:
        total = spare_immediates(net, work, biasing, r, h.now, total)
        status = _tally_lost(h, net, rules, work, biasing, out, r, h.point, h.cause)
        if status != _GO_ON:
            return status
    h.firing = _pick_immediate(work, u * total)
    return _GO_ON


@inlined
def _tally_lost(
    h: History,
    net: Structure,
    rules: Rules,
    work: Working,
    biasing: Biasing,
    out: Tallies,
    r: Array,
    point: int,
    cause: int,
) -> int:
    """Returns a status, which is DONE if nothing is left alive."""
    if biasing.survival.weights[0].lost > 0:
        status, culprit = tally_lost(net, rules, work, biasing, out, r, h.row, point, cause)
        if status != DONE:
            h.now = biasing.survival.weights[0].time
            return _fault(h, status, culprit)
    return _GO_ON if alive(biasing) > 0 else DONE


@inlined
def _come_to_rest(
    h: History, net: Structure, work: Working, r: Array, horizon: float, share: float
) -> tuple[int, bool]:
    """A status, and whether the net has failed. An invalid rate counts only in a working marking."""
    failed = False
    if h.stirred:
        h.stirred = 0
        culprit = follow_curved(net, work, r, share * (horizon - h.now), True)
        if len(work.ledger.items):
            charge_marking(net, work, r, h.row, h.now, share, True)
        if culprit >= 0:
            return _fault(h, NOT_A_NUMBER, culprit), False
    if h.suspect or (work.sizes[BAD_RATES] and net.failed != NO_FORMULA):
        value = scale_of(net.code, net.formulas[net.failed], r)
        h.suspect = 0
        if math.isnan(value):
            return _fault(h, NOT_A_NUMBER, net.failed), False
        failed = value != 0
        if failed:
            charge(work.ledger, h.row, int64(costs.FAILURE), int64(-1), h.now, share)
    if work.sizes[BAD_RATES] and not failed:
        for index in range(len(work.nodes)):
            if work.nodes[index].invalid and work.nodes[index].kind == MEMORYLESS:
                return _fault(h, INVALID, index), False
    return _GO_ON, failed


@inlined
def _race_constants(
    h: History, net: Structure, rules: Rules, work: Working, biasing: Biasing | None, r: Array, due: float
) -> float:
    """Fire plain transitions up to the next clock or output. Returns when the first one not fired is due."""
    room = min(rules.max_events - _WATCHED - h.events, _LONGEST_RACE)
    if biasing is not None:
        room = 0  # Any firing may change what is fatal.
    until = min(due, h.point_time)
    if biasing is None and net.small and work.nodes[net.owners[0]].plain:
        h.rng, h.now, then, h.firing, left = race_small(
            net, work, r, h.rng, h.now, until, rules.horizon, room
        )
    else:
        h.rng, h.now, then, h.firing, left = race(net, work, r, h.rng, h.now, until, rules.horizon, room)
    h.events += room - left
    return then


@inlined
def _tally_until(
    h: History,
    net: Structure,
    rules: Rules,
    work: Working,
    biasing: Biasing | None,
    r: Array,
    sums: Array,
    squares: Array,
    then: float,
    failed: bool,
) -> int:
    """The marking holds from the next output time until `then`, or for good if it is a failed one."""
    share = alive(biasing)
    if biasing is None:
        status, culprit = observe(net, rules, work.shown, r, h.point, sums, squares)
    else:
        status, culprit = observe_share(net, rules, work.shown, r, h.point, sums, squares, share)
    if status != DONE:
        return _fault(h, status, culprit)
    if failed:
        sums[rules.failure + h.point] += share
        if h.cause >= 0:
            sums[rules.causes + h.cause] += share
        if rules.to_failure:
            take_back_failure(net, rules, work, r, sums, squares, h.row, h.now, h.point, h.rested)
    if failed or then > rules.end:
        return DONE
    point = np.ceil(then * rules.per_time)
    h.point = int64(point)
    h.point_time = min(point / rules.per_time, rules.end)
    return _GO_ON


@inlined
def _spend_clock(h: History, work: Working, leaf: int, then: float) -> int:
    node = work.nodes[h.firing]
    if node.invalid:
        h.now = then
        return _fault(h, INVALID, h.firing)
    set_due(work.dues, leaf, math.inf)
    node.enabled = False
    node.asleep = node.steady
    if node.memory != CONTINUE:
        node.kept = 0.0
    else:
        node.kept = reading_of(work, node, then) if node.kind == PACED else then - node.origin
    if node.most_servers:
        release_server(work, h.firing)
    h.born = node.born
    h.instant = h.instant + 1 if then == h.now else 0
    return _GO_ON


@inlined
def _pass_time(
    h: History,
    net: Structure,
    rules: Rules,
    work: Working,
    biasing: Biasing | None,
    out: Tallies,
    r: Array,
    sums: Array,
    squares: Array,
    failed: bool,
) -> int:
    """From a rest to the next timed firing, which is then `h.firing`. Returns a status."""
    stalls = 0
    while True:
        leaf = soonest(work.dues, net.first_clock) if net.clocks else int64(0)
        due = work.dues[leaf]
        then = math.inf
        if net.leaves and not failed:
            then = _race_constants(h, net, rules, work, biasing, r, due)
        clocked = due <= then and due < math.inf
        if clocked:
            then = max(due, h.now)
            h.firing = net.clock_owners[leaf]
        first_point = h.point
        status = _GO_ON
        if (then > h.point_time) | failed:
            status = _tally_until(h, net, rules, work, biasing, r, sums, squares, then, failed)
        if biasing is not None and not failed and status <= DONE:
            expose_marking(net, work, biasing, r, h.now, min(then, rules.horizon))
            ending = _tally_lost(h, net, rules, work, biasing, out, r, first_point, int64(-1))
            if ending != _GO_ON:
                return ending
        if status != _GO_ON:
            return status

        if biasing is not None and stalls < _MOST_STALLS and is_spared(work, biasing, h.firing):
            stalls = stalls + 1 if then == h.now else 0
            h.now = then
            h.events += 1
            if clocked:
                draw_again(h, net, work, r, rules.end)
            continue
        if not clocked:
            h.instant = 0
        elif _spend_clock(h, work, leaf, then) != _GO_ON:
            return INVALID
        h.now = then
        h.cause = work.nodes[h.firing].cause
        h.rested += 1
        return _GO_ON


@inlined
def _live(
    h: History,
    net: Structure,
    rules: Rules,
    work: Working,
    biasing: Biasing | None,
    out: Tallies,
    r: Array,
    sums: Array,
    stop: Array,
) -> int:
    """One history, to failure or the horizon. Returns a status."""
    squares = out.squares[h.row]
    while True:
        _fire(h, net, rules, work, biasing, r)
        status = _check_limits(h, rules, work, stop)
        if status != _GO_ON:
            return status
        if work.sizes[READY] | work.sizes[DOUBTED] | work.sizes[SHORT_OF_SERVERS]:
            if work.sizes[SHORT_OF_SERVERS]:
                return _fault(h, NO_SERVER, work.sizes[SHORT_OF_SERVERS] - 1)
            if work.sizes[DOUBTED]:
                return _fault(h, NOT_A_NUMBER, work.sizes[DOUBTED] - 1)
            status = _choose_immediate(h, net, rules, work, biasing, out, r)
            if status != _GO_ON:
                return status
            continue
        status, failed = _come_to_rest(h, net, work, r, rules.horizon, alive(biasing))
        if status != _GO_ON:
            return status
        status = _pass_time(h, net, rules, work, biasing, out, r, sums, squares, failed)
        if status != _GO_ON:
            return status


@compiled
def _simulate_history(
    net: Structure,
    rules: Rules,
    work: Working,
    biasing: Biasing | None,
    rows: Rows,
    out: Tallies,
    row: int,
    history: int,
) -> tuple[int, int]:
    """Returns a status, and the number of events."""
    h = local_record(out.stopped)
    r = rows.registers[row]
    _reset(net, work, r, rules.horizon)
    h.rng = start_history(rows.streams[row], history)
    h.now = 0.0
    h.point_time = 0.0
    h.point = 0
    # The last node changes nothing and affects all, so firing it starts every clock.
    h.firing = len(work.nodes) - 1
    h.events = 0
    h.instant = 0
    h.cause = -1
    h.suspect = 0
    h.stirred = 0
    h.row = row
    h.born = math.nan
    h.rested = out.stopped[0].rested + 1
    sums = out.sums[row]
    if biasing is not None:
        sums = biasing.groups.current
        begin_history(biasing, h.rng)
    status = _live(h, net, rules, work, biasing, out, r, sums, rows.stop)
    out.stopped[0].rested = h.rested
    if status != DONE:
        out.stopped[0].now = h.now
        out.stopped[0].culprit = h.culprit
    elif len(work.ledger.items):
        settle(work.ledger, sums, out.squares[row], 1.0, 1.0)
    return status, h.events


@compiled
def _load_row(net: Structure, work: Working, r: Array) -> None:
    run(net.code, int64(0), net.hoisted, r)
    work.paces.use[0].tables = work.paces.use[0].pieces = 0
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


@inlined
def _simulate_rows(
    net: Structure, rules: Rules, work: Working, biasing: Biasing | None, rows: Rows, out: Tallies
) -> tuple[int, int, int]:
    """Returns a status, the row that it is of, and the number of events."""
    events = 0
    for row in range(len(rows.registers)):
        _load_row(net, work, rows.registers[row])
        begin_row(work.ledger, row)
        sums = out.sums[row]
        batches = min(BATCHES, rows.histories[row])
        if biasing is not None:
            forget_markings(net, work, biasing)
            sums = biasing.groups.current
            batches = biasing.groups.counts[row]
        for batch in range(batches):
            first, last = batch_bounds(rows.first, rows.histories[row], batch, batches)
            for history in range(first, last):
                status, more = _simulate_history(net, rules, work, biasing, rows, out, row, history)
                if status != DONE:
                    return status, row, events
                events += more
            close_tallies(net, rules, work, out, row, sums, last - first)
            if biasing is not None:
                close_group(biasing.groups, row, 1.0 * (last - first))
    return DONE, 0, events


@Kernel
def simulate_net(
    net: Structure, rules: Rules, work: Working, rows: Rows, out: Tallies
) -> tuple[int, int, int]:
    return _simulate_rows(net, rules, work, None, rows, out)


@Kernel
def simulate_biased_net(
    net: Structure, rules: Rules, work: Working, rows: Rows, out: Tallies, biasing: Biasing
) -> tuple[int, int, int]:
    return _simulate_rows(net, rules, work, biasing, rows, out)
