"""Cuts the time between two steps of a life into cells, and takes all cohorts through each."""

from __future__ import annotations

import math

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.cohorts import workspace as ws
from mspm_uq.solvers.cohorts.ageing import AT_EDGE, advance
from mspm_uq.solvers.cohorts.entering import account, admit, density_basis, new_cohort
from mspm_uq.solvers.cohorts.plan import NONE, Structure
from mspm_uq.solvers.cohorts.pooling import pool_cohorts
from mspm_uq.solvers.cohorts.projections import project_tables, sample_lags
from mspm_uq.solvers.cohorts.propagators import compare_cell, drain, next_propagator
from mspm_uq.solvers.cohorts.tabulating import age_at_reading, halt
from mspm_uq.solvers.cohorts.workspace import MOST_DEGREE, Work
from mspm_uq.solvers.compiling.jit import compiled, int64
from mspm_uq.solvers.compiling.loops import clear, copy_into, fill
from mspm_uq.solvers.compiling.views import flat, part
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.hazards.piecewise import END, EXACT, JUMPS, has_flag
from mspm_uq.solvers.hazards.quadrature import NODES, POINTS, WEIGHTS
from mspm_uq.solvers.lowering import timeline

PLAIN, DISCOUNTED, AT_ONCE = range(3)
"""Rows of a step's flows. The last is scratch."""
_MOST_INSTANT_ROUNDS = 1000
_HEAVY = 0.01
"""The least probability at one instant whose jumps cut cells."""
_MISPLACED = 0.5
"""A cell's share of exposure may move by this, times the roughness of tables and the study's scope."""
_SLIVER = 1e-6
"""Of the age. A fixed delay has no hazard, so its density is its flow through a last cell this narrow."""


@compiled
def _tidy(model: Structure, work: Work) -> None:
    """Drops the cohorts that are gone, and merges those of a state with no memory."""
    status = work.status[0]
    kept = 0
    fill(flat(work.merged), NONE)
    for index in range(status.count):
        cohort = work.cohorts[index]
        if cohort.depth == 1 and abs(work.masses[index, 0]) < status.cutoff:
            status.lost = status.lost + abs(work.masses[index, 0])
            cohort.depth = 0
        if cohort.depth == 0:
            continue
        here = model.states[cohort.state]
        place = work.merged[cohort.state, cohort.level]
        if place != NONE and not here.clocked:
            other = work.cohorts[place]
            for slot in range(cohort.depth):
                work.masses[place, slot] = work.masses[index, slot] + (
                    work.masses[place, slot] if slot < other.depth else 0.0
                )
            other.depth = max(other.depth, cohort.depth)
            continue
        if kept < index:
            other = work.cohorts[kept]
            other.state = cohort.state
            other.level = cohort.level
            other.depth = cohort.depth
            other.instant = cohort.instant
            other.sojourn = cohort.sojourn
            other.cell = cohort.cell
            other.lost = 0.0
            other.doubt = 0.0
            other.propagator = cohort.propagator
            copy_into(part(work.masses[kept], 0, cohort.depth), work.masses[index])
            copy_into(work.readings[kept], work.readings[index])
            copy_into(work.positions[kept], work.positions[index])
        work.merged[cohort.state, cohort.level], kept = kept, kept + 1
    status.count = kept


@compiled
def _worth_at(work: Work, age: float) -> float:
    return math.exp(-work.status[0].discount * max(age - work.status[0].present, 0.0))


@compiled
def spawn_instants(model: Structure, work: Work, flows: Array) -> None:
    """Makes cohorts of what is pending, follows delays of 0, and tallies what has fired at this instant."""
    status = work.status[0]
    waiting = True
    for _ in range(_MOST_INSTANT_ROUNDS):
        waiting = False
        for state in range(len(work.pending)):
            mass, work.pending[state] = work.pending[state], 0.0
            index = new_cohort(model, work, state, int64(0), mass) if abs(mass) > 1e-300 else NONE
            if index != NONE:
                work.cohorts[index].instant, waiting = 1, True
                work.arrived[state] += mass
                advance(model, work, index, 0.0, flows[AT_ONCE])
        if not waiting:
            break
    if waiting:
        halt(work, int64(ws.TOO_MUCH), int64(0), int64(0), 0.0, 0.0)
    for exit in range(len(model.exits)):
        flows[PLAIN, exit] += flows[AT_ONCE, exit]
        flows[DISCOUNTED, exit] += flows[AT_ONCE, exit] * _worth_at(work, status.end)
        flows[AT_ONCE, exit] = 0.0


@compiled
def _tally_cell(work: Work, flows: Array) -> None:
    status = work.status[0]
    for channel in range(flows.shape[1]):
        flows[PLAIN, channel] += work.flux[channel, 0]
    if status.discount == 0:
        return
    # A steep discount leaves only the cell's start, so that is integrated in parts.
    span = min(40 / (status.discount * status.width), 1.0)
    parts = int64(1 + status.discount * status.width * span)
    for degree in range(status.degree):
        worth = 0.0
        for node in range(parts * POINTS):
            within = (node // POINTS + NODES[node % POINTS]) * span / parts
            weight = WEIGHTS[node % POINTS] * span / parts * density_basis(degree, 2 * within - 1)
            worth += weight * _worth_at(work, status.end - status.width * (1 - within))
        for channel in range(flows.shape[1]):
            flows[DISCOUNTED, channel] += worth * work.flux[channel, degree]


@compiled
def _collect(work: Work) -> None:
    for channel in range(len(work.flux)):
        for degree in range(MOST_DEGREE):
            work.flux[channel, degree] += drain(work, channel, degree)


@compiled
def _carry_old(model: Structure, work: Work, instants: Array) -> None:
    """Through the cell. `work.flux` gets what they send."""
    status = work.status[0]
    plain = 0
    compare_cell(work)
    clear(flat(work.flux))
    _collect(work)  # What left at the last cell's very end, by no fixed delay.
    for index in range(status.count):
        if work.cohorts[index].propagator:
            account(work, index, next_propagator(model, work, index, instants))
        else:
            work.order[plain], plain = index, plain + 1
    for at in range(plain):
        advance(model, work, work.order[at], status.width, instants)
        account(work, work.order[at], 1.0)
    _collect(work)


@compiled
def _cell(model: Structure, work: Work, end: float, flows: Array) -> None:
    """Up to `end`, or a part of the way."""
    status = work.status[0]
    # No polynomial holds a burst of exposure at the very edge of a cell, so such a cell is halved.
    allowed = _MISPLACED * status.roughness * status.scope * status.step
    while project_tables(work, status.end, end) > allowed and end - status.end > 2 * _SLIVER * end:
        end = 0.5 * (status.end + end)
    if status.dense:
        sample_lags(work, status.end, end)
    status.end, status.width = end, end - status.end
    while status.next_mark < status.marks and work.marks[status.next_mark] <= end * (1 + TIE):
        status.next_mark += 1
    clear(work.arrived)
    _carry_old(model, work, flows[AT_ONCE])
    admit(model, work, flows[AT_ONCE])
    _tally_cell(work, flows)
    spawn_instants(model, work, flows)
    if status.pooling:
        pool_cohorts(model, work)
    _tidy(model, work)


@compiled
def _next_cut(model: Structure, work: Work, end: float) -> float:
    """The end of the cell, or an earlier time at which what leaves a true instant changes abruptly.

    A fixed delay must end a cell. A jump in a hazard had better: no polynomial follows it in the flow, and
    two degrees may miss it alike.
    """
    status = work.status[0]
    soonest = end
    margin = 0.02 * (end - status.end)
    for index in range(status.count):
        cohort = work.cohorts[index]
        here = model.states[cohort.state]
        for exit_offset in range((here.last - here.first) * cohort.instant):
            exit = model.exits[here.first + exit_offset]
            scaled = work.levels[here.first + exit_offset, cohort.level]
            heavy = exit.profiles and work.masses[index, 0] > _HEAVY
            for at in range(
                work.positions[index, exit_offset], scaled.stop * (exit.fixed or heavy) * (scaled.speed > 0)
            ):
                exact = has_flag(work.pieces[at], EXACT)
                if exact or (heavy and has_flag(work.pieces[at], JUMPS)):
                    gap = (work.pieces[at, END] - work.readings[index, exit_offset]) / scaled.speed
                    time = age_at_reading(work, exit.pace, status.end, gap)
                    if status.end + margin * (not exact) < time < (end * AT_EDGE if exact else end - margin):
                        soonest = min(soonest, time)
    return soonest


@compiled
def march_to(model: Structure, work: Work, time: float, entry: bool, flows: Array, stop: Array) -> None:
    """`entry`: a density will be read there."""
    status = work.status[0]
    while status.end < time * (1 - TIE) and status.outcome == ws.FINE and not stop[0]:
        start = status.end
        mark = time
        if status.next_mark < status.marks and work.marks[status.next_mark] < time * (1 - TIE):
            mark = work.marks[status.next_mark]
        cells = max(int64(math.ceil((mark - start) / status.step * (1 - 1e-9))), 1)
        cells *= status.split if mark - start > 2 * _SLIVER * mark else 1
        for cell in range(cells):
            end = mark if cell == cells - 1 else start + (mark - start) * (cell + 1) / cells
            while status.end < end and status.outcome == ws.FINE and not stop[0]:
                status.pointwise = entry and end > time - status.step
                _cell(model, work, _next_cut(model, work, end), flows)
                status.panels += 5 + status.count // 10
                if status.panels > status.most_panels:
                    status.outcome = ws.TOO_MUCH


@compiled
def _add_mark(work: Work, time: float) -> None:
    status = work.status[0]
    if time > (work.marks[status.marks - 1] if status.marks else status.end) * (1 + TIE):
        work.marks[status.marks], status.marks = time, status.marks + 1


@compiled
def set_marks(model: Structure, work: Work, steps: Array, first: int) -> None:
    """Merges the cuts with the times of this life's later steps."""
    status = work.status[0]
    cut = 0
    at = first + 1
    delays = False
    status.marks = status.next_mark = 0
    for exit in range(len(model.exits)):
        delays |= model.exits[exit].fixed != 0
    while at < len(steps) and steps[at].kind != timeline.START:
        time = steps[at].time
        while cut < status.cuts and work.cuts[cut] < time * (1 - _SLIVER):
            _add_mark(work, work.cuts[cut])
            cut += 1
        # An entry may be this instant's last step, and its sliver comes before them all.
        while at < len(steps) and steps[at].time == time and steps[at].kind != timeline.START:
            if delays and steps[at].kind == timeline.ENTER:
                _add_mark(work, time * (1 - _SLIVER))
            at += 1
        while cut < status.cuts and work.cuts[cut] < time:
            _add_mark(work, work.cuts[cut])
            cut += 1
        _add_mark(work, time)
