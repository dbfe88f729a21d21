"""The net simulator's inner loops, for runs of constant-rate transitions: the direct method (Gillespie,
1976).

A small net, of up to eight places and eight such transitions, is held whole in vector registers: the
marking, and for each transition the tokens that its rate reads. A firing adds a row of a table to them.
"""

from __future__ import annotations

import math
from typing import Any

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64, likely
from mspm_uq.solvers.compiling.lanes import (
    WIDTH,
    count_up_to,
    lane,
    least,
    load,
    shifted,
    splat,
    store,
    swapped,
    where_positive,
)
from mspm_uq.solvers.compiling.views import flat, part
from mspm_uq.solvers.probability.random import Generator, exponential, uniform
from mspm_uq.solvers.simulation.agenda import FAN, pick_leaf, running_sums, set_rate
from mspm_uq.solvers.simulation.net_program import Structure, Working
from mspm_uq.solvers.simulation.refresh import has_inputs

Race = tuple[Generator, float, float, int, int]
_MARKING, _FACTOR_1, _FACTOR_2, _SPARE_1, _SPARE_2, _SPARE_3, _WEIGHT = range(0, 7 * WIDTH, WIDTH)
"""Sections of a row of the table. A transition is enabled while all three spares are positive."""
_ROW = 8 * WIDTH
"""A power of two, so that a row is found by a shift."""
_FIRINGS, _TIME_LEFT = _WEIGHT, _WEIGHT + 1
"""A leaf's own row has no use for weights, and keeps its tallies there."""


@inlined
def move_tokens(arcs: Array, marked: Array, r: Array, node: Any, time_left: float, share: float) -> None:
    """That share of the history fires. It is 1, except under survival biasing."""
    left = share * time_left
    node.firings += share
    node.time_left += left
    for at in range(int64(node.changes), int64(node.end)):
        arc = arcs[at]
        before = r[arc.place]
        r[arc.place] = after = before + arc.high
        marked[arc.place] += left * (min(after, 1.0) - min(before, 1.0))


@inlined
def refresh_simple(tree: Array, r: Array, node: Any) -> None:
    weight = node.weight if has_inputs(r, node) else 0.0
    set_rate(tree, int64(node.leaf), weight * (r[node.factor_1] * r[node.factor_2]))


@compiled
def race(
    net: Structure,
    work: Working,
    r: Array,
    rng: Generator,
    now: float,
    until: float,
    horizon: float,
    room: int,
) -> Race:
    """Fire plain transitions, at most `room` of them, until one is due after `until` or is not plain.

    Returns the time of the last firing, the time and index of the one not fired, and the room left.
    """
    nodes = work.nodes
    tree = work.tree
    while True:
        root = running_sums(tree, 0)
        rate = lane(root, FAN - 1)
        rng, wait = exponential(rng)
        rng, u = uniform(rng)
        then = now + wait / rate
        leaf = pick_leaf(tree, net.first_leaf, root, u * rate)
        if not tree[leaf] > 0 and 0 < rate < math.inf:
            continue  # Only rounding can pick a leaf whose rate is zero.
        node = nodes[net.owners[leaf]]
        if not ((then < until) & node.plain & (room > 0)):
            return rng, now, then, net.owners[leaf], room
        now = then
        room = room - 1
        move_tokens(work.arcs, work.marked, r, node, horizon - now, 1.0)
        for at in range(int64(node.first_affected), int64(node.last_affected)):
            refresh_simple(tree, r, nodes[net.affected[at]])


@compiled
def load_small(net: Structure, work: Working) -> None:
    """Row 1 + i of the table is what firing leaf i adds. Row 0 is for the values themselves."""
    for leaf in range(net.leaves):
        node = work.nodes[net.owners[leaf]]
        row = work.table[1 + leaf]
        work.table[0, _WEIGHT + leaf] = node.weight
        for at in range(int64(node.changes), int64(node.end)):
            arc = work.arcs[at]
            row[_MARKING + arc.place - net.first_place] = arc.high
            for reader in range(net.leaves):
                other = work.nodes[net.owners[reader]]
                for section, place in enumerate(
                    (other.factor_1, other.factor_2, other.place_1, other.place_2, other.place_3)
                ):
                    if place == arc.place:
                        row[_FACTOR_1 + WIDTH * section + reader] = arc.high


@compiled
def collect_small(net: Structure, work: Working) -> None:
    for leaf in range(net.leaves):
        node = work.nodes[net.owners[leaf]]
        row = work.table[1 + leaf]
        node.firings, node.time_left = node.firings + row[_FIRINGS], node.time_left + row[_TIME_LEFT]
        row[_FIRINGS] = row[_TIME_LEFT] = 0.0


@compiled
def race_small(
    net: Structure,
    work: Working,
    r: Array,
    rng: Generator,
    now: float,
    until: float,
    horizon: float,
    room: int,
) -> Race:
    """As `race`."""
    table = flat(work.table)
    first_row = work.table[0]
    start = now
    for leaf in range(net.leaves):
        node = work.nodes[net.owners[leaf]]
        first_row[_FACTOR_1 + leaf], first_row[_FACTOR_2 + leaf] = r[node.factor_1], r[node.factor_2]
        first_row[_SPARE_1 + leaf] = r[node.place_1] - node.need_1 + 1
        first_row[_SPARE_2 + leaf] = r[node.place_2] - node.need_2 + 1
        first_row[_SPARE_3 + leaf] = r[node.place_3] - node.need_3 + 1
    for place in range(len(net.initial)):
        first_row[place] = r[net.first_place + place]
        work.marked[net.first_place + place] -= (horizon - start) * min(first_row[place], 1.0)
    marking = load(first_row, _MARKING)
    first = load(first_row, _FACTOR_1)
    second = load(first_row, _FACTOR_2)
    weight = load(first_row, _WEIGHT)
    spare_1 = load(first_row, _SPARE_1)
    spare_2 = load(first_row, _SPARE_2)
    spare_3 = load(first_row, _SPARE_3)
    marked = splat(0.0)
    while True:
        # One test, not three: joining masks is slow without AVX-512.
        rates = where_positive(least(least(spare_1, spare_2), spare_3), first * second * weight)
        rng, wait = exponential(rng)
        rng, u = uniform(rng)
        sums = (rates + shifted(rates, 1)) + (shifted(rates, 2) + shifted(rates, 3))
        # Each event waits on the last. So the whole rate is summed into every lane, beside the running sums.
        pairs = rates + swapped(rates, 1)
        whole = pairs + swapped(pairs, 2)
        if net.leaves <= 4:
            leaf = count_up_to(sums, whole * u, 4)
        else:
            whole = whole + swapped(whole, 4)
            leaf = count_up_to(sums + shifted(sums, 4), whole * u, WIDTH)
        rate = lane(whole, 0)
        wait /= rate
        if not likely((now + wait < until) & (room > 0) & (leaf < net.leaves) & (lane(rates, leaf & 7) > 0)):
            if (leaf >= net.leaves or not lane(rates, leaf) > 0) and 0 < rate < math.inf:
                continue
            break
        now = now + wait
        room = room - 1
        row = part(table, _ROW * (1 + leaf), _ROW)
        marked = marked + where_positive(marking, splat(wait))
        row[_FIRINGS], row[_TIME_LEFT] = row[_FIRINGS] + 1, row[_TIME_LEFT] + (horizon - now)
        marking = marking + load(row, _MARKING)
        first = first + load(row, _FACTOR_1)
        second = second + load(row, _FACTOR_2)
        spare_1 = spare_1 + load(row, _SPARE_1)
        spare_2 = spare_2 + load(row, _SPARE_2)
        spare_3 = spare_3 + load(row, _SPARE_3)
    store(first_row, _MARKING, marking)
    for place in range(len(net.initial)):
        r[net.first_place + place] = first_row[place]
        work.marked[net.first_place + place] += lane(marked, place) + (horizon - now) * min(
            first_row[place], 1.0
        )
    return rng, now, now + wait, net.owners[leaf & 7], room
