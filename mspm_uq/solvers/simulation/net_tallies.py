"""What the net simulator records of its histories: markings, measures, counts and costs."""

from __future__ import annotations

from typing import NamedTuple

from mspm_uq import limits
from mspm_uq.expressions.expression import Array
from mspm_uq.model import costs
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64, unlikely
from mspm_uq.solvers.compiling.views import part
from mspm_uq.solvers.expressions.formulas import scale_of
from mspm_uq.solvers.simulation.batches import close_batch
from mspm_uq.solvers.simulation.ledger import charge, set_level
from mspm_uq.solvers.simulation.net_program import (
    Structure,
    Working,
)
from mspm_uq.solvers.simulation.races import (
    collect_small,
)

DONE, INVALID, NOT_A_NUMBER, NO_WEIGHT, TIMELESS, TOO_MANY_TOKENS, TOO_MANY_EVENTS, NO_SERVER = range(8)
_LARGEST_MEASURE = 1e150
"""Any larger, and its square would overflow."""


class Rules(NamedTuple):
    horizon: float
    end: float
    """The horizon, and what ties with it."""
    per_time: float
    """Output intervals in a unit of time."""
    points: int
    max_events: int
    to_failure: bool
    """Whether a failed marking, and the firings that led to it since the last rest, are left out."""
    # Where each section begins in a row of the tallies; -1 if there is none.
    failure: int
    states: int
    measures: int
    time_in_state: int
    causes: int
    counts: int
    average_measures: int


class Tallies(NamedTuple):
    sums: Array
    squares: Array
    """These two are (rows, columns). Curves are tallied as changes from one output time to the next."""
    slopes: Array
    """(rows, measures, transitions + 1): what a firing adds to a linear measure, and its first value."""
    stopped: Array
    """One HISTORY: where the run stopped, if it did."""


@inlined
def tally_marking(
    net: Structure,
    rules: Rules,
    shown: Array,
    r: Array,
    point: int,
    sums: Array,
    squares: Array,
    share: float,
) -> tuple[int, int]:
    """Tallies how the marking differs from the last one tallied, for that share of the history. Returns a
    status, and what is at fault.
    """
    places = len(net.initial)
    changed = point == 0
    marking = part(r, net.first_place, places)
    for place in range(places):
        tokens = marking[place]
        if unlikely(tokens != shown[place]):
            if tokens > limits.TOKENS:
                return TOO_MANY_TOKENS, place
            change = min(tokens, 1.0) - min(shown[place], 1.0)
            sums[rules.states + place * rules.points + point] += share * change
            shown[place] = tokens
            changed = True
    if not changed:
        return DONE, 0
    for measure in range(len(shown) - places):
        value = scale_of(net.code, net.formulas[net.first_measure + measure], r)
        before = shown[places + measure]
        if not abs(value) < _LARGEST_MEASURE:
            return NOT_A_NUMBER, net.first_measure + measure
        sums[rules.measures + measure * rules.points + point] += share * (value - before)
        squares[rules.measures + measure * rules.points + point] += value * value - before * before
        shown[places + measure] = value
    return DONE, 0


@compiled
def observe(
    net: Structure, rules: Rules, shown: Array, r: Array, point: int, sums: Array, squares: Array
) -> tuple[int, int]:
    """`tally_marking` for a whole history."""
    return tally_marking(net, rules, shown, r, point, sums, squares, 1.0)


@compiled
def observe_share(
    net: Structure,
    rules: Rules,
    shown: Array,
    r: Array,
    point: int,
    sums: Array,
    squares: Array,
    share: float,
) -> tuple[int, int]:
    return tally_marking(net, rules, shown, r, point, sums, squares, share)


@compiled
def follow_curved(net: Structure, work: Working, r: Array, left: float, goes_on: bool) -> int:
    """A change is credited up to the horizon: `left` is the time until then, times the share of the history.
    Unless that share `goes_on`, the history's own values stay. Returns a formula that is no number, or -1.
    """
    for at in range(len(net.curved)):
        measure = net.curved[at]
        value = scale_of(net.code, net.formulas[net.first_measure + measure], r)
        if not abs(value) < _LARGEST_MEASURE:
            return net.first_measure + measure
        work.held[1, measure] += (value - work.held[0, measure]) * left
        if goes_on:
            work.held[0, measure] = value
    return -1


@compiled
def charge_firing(work: Working, row: int, firing: int, now: float, times: float) -> None:
    if firing == len(work.nodes) - 1:
        charge(work.ledger, row, int64(costs.INITIAL), int64(-1), now, times)
    else:
        charge(work.ledger, row, int64(costs.EVENT), int64(work.nodes[firing].owner), now, times)


@compiled
def charge_marking(
    net: Structure, work: Working, r: Array, row: int, now: float, share: float, goes_on: bool
) -> None:
    for index in range(len(work.ledger.items)):
        item = work.ledger.items[index]
        if item.kind == costs.STATE:
            level = min(r[net.first_place + item.subject], 1.0)
            set_level(work.ledger, row, index, level, now, share, goes_on)
        elif item.kind == costs.MEASURE:
            level = scale_of(net.code, net.formulas[net.first_measure + item.subject], r)
            set_level(work.ledger, row, index, level, now, share, goes_on)


@compiled
def take_back_failure(
    net: Structure,
    rules: Rules,
    work: Working,
    r: Array,
    sums: Array,
    squares: Array,
    row: int,
    now: float,
    point: int,
    rested: int,
) -> None:
    """The marking has just been tallied for good, and the firings that led to it have been counted."""
    places = len(net.initial)
    left = rules.horizon - now
    for place in range(places):
        occupied = min(r[net.first_place + place], 1.0)
        sums[rules.states + place * rules.points + point] -= occupied
        work.marked[net.first_place + place] -= left * occupied
    for measure in range(len(work.shown) - places):
        value = work.shown[places + measure]
        column = rules.measures + measure * rules.points + point
        sums[column], squares[column] = sums[column] - value, squares[column] - value * value
        work.held[1, measure] -= left * value
    for index in range(len(work.ledger.items)):
        set_level(work.ledger, row, index, 0.0, now, 1.0, True)
    charge(work.ledger, row, int64(costs.FAILURE), int64(-1), now, -1.0)
    for index in range(len(work.nodes) - 1):
        if work.latest[0, index] == rested:
            work.nodes[index].firings -= work.latest[1, index]
            charge_firing(work, row, index, now, -1.0 * work.latest[1, index])


@compiled
def close_tallies(
    net: Structure, rules: Rules, work: Working, out: Tallies, row: int, sums: Array, histories: int
) -> None:
    squares = out.squares[row]
    nodes = work.nodes
    for place in range(len(net.initial)):
        close_batch(
            sums, squares, rules.time_in_state + place, work.marked[net.first_place + place], histories
        )
        work.marked[net.first_place + place] = 0.0
    if net.small:
        collect_small(net, work)
    transitions = out.slopes.shape[2] - 1
    for index in range(transitions, len(nodes) - 1):
        owner = nodes[nodes[index].owner]
        owner.firings += nodes[index].firings
        owner.time_left += nodes[index].time_left
    for measure in range(out.slopes.shape[1]):
        slopes = out.slopes[row, measure]
        integral = work.held[1, measure] + slopes[transitions] * rules.horizon * histories
        work.held[1, measure] = 0.0
        for index in range(transitions):
            integral += slopes[index] * nodes[index].time_left
        close_batch(sums, squares, rules.average_measures + measure, integral / rules.horizon, histories)
    for index in range(len(nodes)):
        if index < transitions:
            close_batch(sums, squares, rules.counts + index, nodes[index].firings, histories)
        nodes[index].firings = nodes[index].time_left = 0.0
