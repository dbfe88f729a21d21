"""What the state simulator keeps of one history, and how it tallies that.

A state is credited up to the horizon when it is entered, and what is left is taken back when it is left.
So a history costs nothing between its events, however many output times there are.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model import costs
from mspm_uq.solvers.base import SHOCK_BINS
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64, likely, unlikely
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.lowering.state_program import NONE, Structure
from mspm_uq.solvers.simulation.batches import close_batch
from mspm_uq.solvers.simulation.ledger import Ledger, charge, set_level, settle

HISTORY = np.dtype(
    [
        ("rng", "u8"),
        ("u", "f8"),  # a uniform draw that nothing has used yet
        ("now", "f8"),  # the time of the last event
        ("sojourn", "f8"),
        ("entered", "f8"),
        ("until", "f8"),  # the time of the next step of the calendar, or the horizon; with room for a tie
        ("inspected", "f8"),  # just after the last inspection
        ("weight", "f8"),  # the likelihood of the sightings so far
        ("step", "i8"),
        ("state", "i8"),
        ("member", "i8"),  # of the pool of factor values
        ("phase", "i8"),
        ("shocks", "i8"),  # in this state
        ("earlier_shocks", "i8"),
        ("room", "i8"),  # the events that it may still have, shocks in this state not taken off
        ("culprit", "i8"),  # the formula that turned invalid
    ]
)
History = Any


class Rules(NamedTuple):
    hoisted: int
    carried: float
    """What a shock multiplies the sojourn by."""
    paced: bool
    squares_weights: bool
    """Whether tallies carry the square of a history's weight, for the variance of a weighted mean."""
    begins: float
    """The first output time, which is that of the last sighting."""
    horizon: float
    end: float
    """The horizon, with room for a tie."""
    per_time: float
    """Output intervals in a unit of time."""
    points: int
    looks: Array
    """The times just before and just after each inspection around which results are wanted."""
    first_looks: Array
    """For each output time, how many of those are no later than the output time before it."""
    max_events: int
    origins: Array
    """The state that each one is reported as."""
    # Where each section begins in a row of the tallies, or NONE.
    states: int
    measures: int
    teeth_states: int
    teeth_measures: int
    time_in_state: int
    causes: int
    mean_shocks: int
    extreme_by_state: int
    extreme_by_count: int
    shocks_per_history: int
    counts: int
    average_measures: int
    evidence: int


class Tallies(NamedTuple):
    sums: Array
    squares: Array
    """These two are (rows, columns). Curves are tallied as changes from one output time to the next."""
    batch: Array
    """(columns,): totals over the current batch of histories."""
    totalled: Array
    """The columns that `batch` uses."""
    worth: Array
    """(rows * pool, measures, states)"""
    ledger: Ledger
    charged: Array
    """Whether each event has a cost."""
    stopped: Array
    """One HISTORY: where the run stopped, if it did."""


When = tuple[float, int, int]
"""A time, and the output time and the look that come after it."""


class Row(NamedTuple):
    """One row's part of the arrays, looked up once for many histories."""

    registers: Array
    sums: Array
    squares: Array
    steps: Array
    first_tallied: int
    """The step after the last sighting."""
    sample: int
    """Where its pool begins among all the samples."""
    priced: bool
    """Whether there are costs..."""
    valued: bool
    """...or either those or measures."""


@inlined
def tally_exit(
    h: History,
    model: Structure,
    rules: Rules,
    out: Tallies,
    row: Row,
    formula: int,
    fails: bool,
    share: float,
) -> None:
    """That share of the history takes an exit. It is 1, except under survival biasing."""
    sums = row.sums
    event = model.events[formula]
    weight = share * h.weight
    if event != NONE and rules.counts != NONE:
        out.batch[rules.counts + event] += share
    if fails:
        sums[rules.causes + model.causes[formula]] += weight
    if fails and event == NONE:
        sums[rules.extreme_by_state + rules.origins[h.state]] += weight
        sums[rules.extreme_by_count + min(h.earlier_shocks + h.shocks, SHOCK_BINS - 1)] += weight
    if unlikely(row.priced):
        sample = row.sample + h.member
        if event != NONE and out.charged[event]:
            charge(out.ledger, sample, int64(costs.EVENT), event, h.now, share)
        if fails:
            charge(out.ledger, sample, int64(costs.FAILURE), int64(NONE), h.now, share)


@inlined
def tally_move(
    h: History,
    rules: Rules,
    out: Tallies,
    row: Row,
    left: tuple[int, int],
    entered: tuple[int, int],
    share: float,
    goes_on: bool,
) -> None:
    """`left` and `entered` are each a sample of the factors, and a state. The share of the history that moves
    is either the one that `goes_on`, or one that is split off.
    """
    point = max(math.ceil((h.now * (1 - 2 * TIE) - rules.begins) * rules.per_time), 0)
    look = 0
    count = len(rules.looks)
    if unlikely(count != 0):
        look = rules.first_looks[point]
        placed = max(h.now, h.inspected)
        while look < count and rules.looks[look] < placed:
            look += 1
    when = (h.now, point, look)
    if likely(rules.origins[left[1]] != rules.origins[entered[1]]):
        occupy(rules, out, row, left[1], when, -share, h.weight)
        occupy(rules, out, row, entered[1], when, share, h.weight)
    if unlikely(row.valued):
        remeasure(rules, out, row, left, entered, when, share, h.weight)
        charge_state(rules, out, entered, h.now, share, goes_on)


@inlined
def occupy(rules: Rules, out: Tallies, row: Row, state: int, when: When, share: float, weight: float) -> None:
    """Adds a presence in a state; or, with a negative share, takes one back."""
    time, point, look = when
    sums = row.sums
    origin = rules.origins[state]
    sums[rules.states + origin * rules.points + point] += share * weight
    out.batch[rules.time_in_state + origin] += share * (rules.horizon - time)
    if look < len(rules.looks):
        sums[rules.teeth_states + origin * len(rules.looks) + look] += share * weight


@inlined
def remeasure(
    rules: Rules,
    out: Tallies,
    row: Row,
    left: tuple[int, int],
    entered: tuple[int, int],
    when: When,
    share: float,
    weight: float,
) -> None:
    """Changes the measures. At the start, the state that is left is NONE."""
    time, point, look = when
    sample, state = entered
    sums = row.sums
    squares = row.squares
    for measure in range(out.worth.shape[1]):
        before = 0.0 if left[1] == NONE else out.worth[left[0], measure, left[1]]
        after = out.worth[sample, measure, state]
        if after == before:
            continue
        change = share * weight * (after - before)
        column = rules.measures + measure * rules.points + point
        sums[column] += change
        squares[column] += change * (after + before)
        if look < len(rules.looks):
            column = rules.teeth_measures + measure * len(rules.looks) + look
            sums[column] += change
            squares[column] += change * (after + before)
        if rules.average_measures != NONE:
            out.batch[rules.average_measures + measure] += share * (after - before) * (rules.horizon - time)


@inlined
def charge_state(
    rules: Rules, out: Tallies, entered: tuple[int, int], time: float, share: float, goes_on: bool
) -> None:
    """Changes the running costs."""
    sample, state = entered
    for index in range(len(out.ledger.items)):
        item = out.ledger.items[index]
        level = 0.0
        if item.kind == costs.MEASURE:
            level = out.worth[sample, item.subject, state]
        elif item.kind == costs.STATE and item.subject == rules.origins[state]:
            level = 1.0
        if (level != 0) | (item.rate != 0):
            set_level(out.ledger, sample, index, level, time, share, bool(goes_on))


@compiled
def close(out: Tallies, row: Row, histories: int, weight: float) -> None:
    """Adds a batch to the row's tallies. If histories have weights, each is a batch of its own."""
    for at in range(len(out.totalled)):
        column = out.totalled[at]
        close_batch(row.sums, row.squares, column, weight * out.batch[column], weight * histories)
        out.batch[column] = 0.0
    if row.priced:
        onward = 0
        for at in range(len(row.steps)):
            step = row.steps[at]
            onward += step.unpaid_onward
            unpaid = step.unpaid + onward
            step.unpaid = 0.0
            step.unpaid_onward = 0
            if unpaid:
                charge(out.ledger, row.sample, int64(costs.INSPECTION), step.subject, step.time, unpaid)
        settle(out.ledger, row.sums, row.squares, weight, 1.0 * histories)
