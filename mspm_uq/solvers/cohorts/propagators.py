"""One-step propagators, which spare the quadrature where one cell is like the last.

While cells are equally wide and `age` changes none of a state's hazards, its entrants fare as those of the
cell before did. So what a cell does to a cohort of unit mass, a propagator, is kept, and linked to the
propagator before it. Later cohorts that enter at the same place in their cell follow the links. Propagator 0
is scratch, and as a link it means none.
"""

from __future__ import annotations

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.cohorts.ageing import accumulator_of, advance
from mspm_uq.solvers.cohorts.plan import NONE, Structure
from mspm_uq.solvers.cohorts.workspace import FINE, MOST_DEGREE, POSITION, READING, Work
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.compiling.lanes import load, splat, store, total
from mspm_uq.solvers.hazards.piecewise import INVALID, POWERS, STEADY, has_flag

_SAME = 1e-11
"""Relative differences this small are the rounding of times."""
_CHANGING = -1.0


@inlined
def drain(work: Work, channel: int, degree: int) -> float:
    moment = total(load(work.sums[channel, degree], 0))
    store(work.sums[channel, degree], 0, splat(0.0))
    return moment


@inlined
def _held(work: Work, table: int) -> float:
    """A table over age, if it is constant in this cell."""
    piece = work.in_cell[table]
    return piece[POWERS] if has_flag(piece, STEADY) and not has_flag(piece, INVALID) else _CHANGING


@compiled
def compare_cell(work: Work) -> None:
    """With those before it. If it differs, all propagators are forgotten."""
    status = work.status[0]
    alike = abs(status.width - status.usual_width) <= _SAME * status.width
    for table in range(len(work.usual)):
        alike &= abs(_held(work, table) - work.usual[table]) <= _SAME * abs(work.usual[table])
    status.repeats = alike
    if alike:
        return
    status.usual_width = status.width
    for table in range(len(work.usual)):
        work.usual[table] = _held(work, table)
    if status.propagators:
        for index in range(status.count):
            work.cohorts[index].propagator = 0
        for propagator in range(1, status.propagators + 1):
            work.first_propagators[work.propagators[propagator].bucket] = 0
        status.propagators = 0


@compiled
def repeats(model: Structure, work: Work, state: int) -> bool:
    """Whether the propagators of this state are worth keeping. Those of coupled shock counts would be
    matrices.
    """
    here = model.states[state]
    alike = work.status[0].repeats != 0 and not here.carries
    for number in range(here.first, here.last):
        exit = model.exits[number]
        alike &= exit.pace == NONE or work.usual[exit.pace] != _CHANGING
        # Where a part has no table, the table over age does not show all that `age` does.
        alike &= exit.by_age == NONE or (work.usual[exit.by_age] != _CHANGING and exit.rest == NONE)
    return alike


@compiled
def _walk(model: Structure, work: Work, index: int, left: float, keep: bool, instants: Array) -> int:
    """Returns the propagator that holds the cohort's flux. The cohort gets it too, unless it cannot be
    kept.
    """
    status = work.status[0]
    cohort = work.cohorts[index]
    advance(model, work, index, left, instants)
    keep &= cohort.doubt == 0 and status.outcome == FINE and status.propagators + 1 < len(work.propagators)
    status.propagators += keep
    propagator = cohort.propagator = status.propagators * keep
    record = work.propagators[propagator]
    exits = model.states[cohort.state].last - model.states[cohort.state].first
    record.next = 0
    record.bucket = 0
    record.left = left
    record.lost = cohort.lost
    record.kept = work.masses[index, 0] if cohort.depth else 0.0
    for channel_offset in range(exits + 1):
        channel = accumulator_of(model, work, cohort.state, cohort.level, channel_offset)
        for degree in range(MOST_DEGREE):
            work.propagator_flux[propagator, channel_offset, degree] = drain(work, channel, degree)
    for exit_offset in range(exits):
        work.propagator_clocks[propagator, exit_offset, READING] = work.readings[index, exit_offset]
        work.propagator_clocks[propagator, exit_offset, POSITION] = work.positions[index, exit_offset]
    return propagator


@inlined
def _retrace(model: Structure, work: Work, index: int, propagator: int) -> None:
    cohort = work.cohorts[index]
    record = work.propagators[propagator]
    work.status[0].panels += 1  # With its share of the pooling, it costs about as much.
    cohort.propagator, cohort.lost, cohort.sojourn = propagator, record.lost, cohort.sojourn + record.left
    work.masses[index, 0], cohort.depth = record.kept, record.kept != 0
    for exit_offset in range(model.states[cohort.state].last - model.states[cohort.state].first):
        work.readings[index, exit_offset] = work.propagator_clocks[propagator, exit_offset, READING]
        work.positions[index, exit_offset] = int64(work.propagator_clocks[propagator, exit_offset, POSITION])


@compiled
def first_propagator(
    model: Structure, work: Work, index: int, left: float, keep: bool, instants: Array
) -> int:
    """Carries a new cohort of unit mass from `left` before the cell's end. Returns where its flux is."""
    cohort = work.cohorts[index]
    kind = cohort.state * work.merged.shape[1] + cohort.level
    bucket = (int64(left / work.status[0].width * 1000003.3) + 7919 * kind) & (
        len(work.first_propagators) - 1
    )
    propagator = work.first_propagators[bucket] * keep
    while propagator and not (
        work.propagators[propagator].kind == kind
        and abs(work.propagators[propagator].left - left) <= _SAME * left
    ):
        propagator = work.propagators[propagator].other
    if propagator:
        _retrace(model, work, index, propagator)
        return propagator
    propagator = _walk(model, work, index, left, keep, instants)
    if propagator:
        record = work.propagators[propagator]
        record.kind = kind
        record.bucket = bucket
        record.other = work.first_propagators[bucket]
        work.first_propagators[bucket] = propagator
    return propagator


@inlined
def next_propagator(model: Structure, work: Work, index: int, instants: Array) -> float:
    """Carries a cohort that has a propagator through the cell, and adds to `work.flux`. Returns the mass it
    had.

    `work.sums` must be empty. What the cohort notes as lost or in doubt is for unit mass.
    """
    status = work.status[0]
    cohort = work.cohorts[index]
    mass = work.masses[index, 0]
    last = work.propagators[cohort.propagator]
    if last.next:
        _retrace(model, work, index, last.next)
    else:
        work.masses[index, 0] = 1.0
        last.next = _walk(model, work, index, status.width, status.repeats != 0, instants)
    work.masses[index, 0] *= mass
    for exit_offset in range(model.states[cohort.state].last - model.states[cohort.state].first + 1):
        out = work.flux[accumulator_of(model, work, cohort.state, cohort.level, exit_offset)]
        for degree in range(MOST_DEGREE):
            out[degree] += mass * work.propagator_flux[cohort.propagator, exit_offset, degree]
    return mass
