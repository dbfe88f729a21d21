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
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64, likely, unlikely
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.lowering.state_program import NONE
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
def tally_move(
    h: History, rules: Rules, out: Tallies, row: Row, left: tuple[int, int], entered: tuple[int, int]
) -> None:
    """Each of the last two is a sample of the factors, and a state."""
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
        occupy(rules, out, row, left[1], when, -1.0, h.weight)
        occupy(rules, out, row, entered[1], when, 1.0, h.weight)
    if unlikely(row.valued):
        revalue(rules, out, row, left, entered, when, h.weight)


@inlined
def occupy(rules: Rules, out: Tallies, row: Row, state: int, when: When, sign: float, weight: float) -> None:
    """Adds or takes back a presence in a state."""
    time, point, look = when
    sums = row.sums
    origin = rules.origins[state]
    sums[rules.states + origin * rules.points + point] += sign * weight
    out.batch[rules.time_in_state + origin] += sign * (rules.horizon - time)
    if look < len(rules.looks):
        sums[rules.teeth_states + origin * len(rules.looks) + look] += sign * weight


@inlined
def revalue(
    rules: Rules,
    out: Tallies,
    row: Row,
    left: tuple[int, int],
    entered: tuple[int, int],
    when: When,
    weight: float,
) -> None:
    """Changes the measures and the running costs. At the start, the state that is left is NONE."""
    time, point, look = when
    sample, state = entered
    sums = row.sums
    squares = row.squares
    for measure in range(out.worth.shape[1]):
        before = 0.0 if left[1] == NONE else out.worth[left[0], measure, left[1]]
        after = out.worth[sample, measure, state]
        column = rules.measures + measure * rules.points + point
        if after == before:
            continue
        change = weight * (after - before)
        sums[column], squares[column] = sums[column] + change, squares[column] + change * (after + before)
        if look < len(rules.looks):
            column = rules.teeth_measures + measure * len(rules.looks) + look
            sums[column], squares[column] = sums[column] + change, squares[column] + change * (after + before)
        if rules.average_measures != NONE:
            out.batch[rules.average_measures + measure] += (after - before) * (rules.horizon - time)
    for index in range(len(out.ledger.items)):
        item = out.ledger.items[index]
        level = 1.0 * ((item.kind == costs.STATE) & (item.subject == rules.origins[state]))
        if item.kind == costs.MEASURE:
            level = out.worth[sample, item.subject, state]
        if (level != 0) | (item.rate != 0):
            set_level(out.ledger, sample, index, level, time)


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
            unpaid = 1.0 * (step.unpaid + onward)
            step.unpaid = 0
            step.unpaid_onward = 0
            if unpaid:
                charge(out.ledger, row.sample, int64(costs.INSPECTION), step.subject, step.time, unpaid)
        settle(out.ledger, row.sums, row.squares, weight, 1.0 * histories)
