"""Follows lives along their timelines: cells of time between the steps, and each step's own action.

Every action is one idea: reweigh each cohort by its state and its time of entry, and move some of it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.cohorts import workspace as ws
from mspm_uq.solvers.cohorts.ageing import AT_EDGE, fill_hazards, send
from mspm_uq.solvers.cohorts.cells import AT_ONCE, march_to, set_marks, spawn_instants
from mspm_uq.solvers.cohorts.plan import LEAVES, Structure
from mspm_uq.solvers.cohorts.projections import note_greatest_lags, project_tables
from mspm_uq.solvers.cohorts.tabulating import (
    clock_table,
    halt,
    prepare_level,
    prepare_row,
    untabled_at,
)
from mspm_uq.solvers.cohorts.workspace import NEGLIGIBLE, Work
from mspm_uq.solvers.compiling.jit import Kernel, compiled, int64
from mspm_uq.solvers.compiling.loops import clear, copy_into
from mspm_uq.solvers.hazards.piecewise import ATOM, START, piece_at
from mspm_uq.solvers.lowering import timeline


class Record(NamedTuple):
    """What becomes an `Outcome`. Flows have the rows of `cells.py`. If there is one step, it is scratch."""

    logs: Array
    lost: Array
    occupancy: Array
    flows: Array


@compiled
def _switch(model: Structure, work: Work, row: int) -> None:
    """Clocks keep their readings, and find their place in the new tables."""
    prepare_row(model, work, row)
    for index in range(work.status[0].count):
        cohort = work.cohorts[index]
        here = model.states[cohort.state]
        prepare_level(model, work, cohort.state, cohort.level + cohort.depth - 1)
        for exit_offset in range((here.last - here.first) * (work.status[0].outcome == ws.FINE)):
            if model.exits[here.first + exit_offset].profiles:
                table = clock_table(work, here.first + exit_offset, cohort.level)
                reading = work.readings[index, exit_offset]
                at = piece_at(table, int64(START), reading / AT_EDGE + 1e-300)
                # A law that now ends before the reading ends at once.
                at -= at == len(table) - 1 and at > 0 and table[at - 1, ATOM] == math.inf
                work.positions[index, exit_offset] = (
                    work.levels[here.first + exit_offset, cohort.level].start + at
                )


@compiled
def _inspect(model: Structure, work: Work, inspection: int, outcome: int, flows: Array) -> None:
    """What disagrees with a known `outcome` is dropped. The sighting that follows sums what is left."""
    status = work.status[0]
    is_known = outcome != timeline.ANY_OUTCOME
    missed = work.weights[outcome if is_known else timeline.ALL_STATES]
    found = work.weights[outcome + 1 if is_known else timeline.ALL_STATES]
    for state in range(len(work.arrived)):
        work.arrived[state] *= missed[state]
    for index in range(status.count):
        cohort = work.cohorts[index]
        here = model.states[cohort.state]
        for exit in range(here.last, here.last_find):
            for slot in range(cohort.depth * (model.exits[exit].inspection == inspection)):
                mass = work.masses[index, slot]
                chance = untabled_at(model, work, exit, cohort.level + slot, cohort.sojourn, status.end)
                if 0 <= chance <= 1:
                    work.masses[index, slot] = mass * (1 - chance)
                    flows[AT_ONCE, exit] += mass * chance * found[cohort.state]
                    send(model, work, exit, mass * chance * found[cohort.state])
                elif abs(mass) > NEGLIGIBLE:
                    halt(work, int64(ws.INVALID), exit, cohort.level + slot, cohort.sojourn, status.end)
        for slot in range(cohort.depth):
            work.masses[index, slot] *= missed[cohort.state]
    spawn_instants(model, work, flows)


@compiled
def _normalise(work: Work) -> float:
    """Returns the logarithm of the mass that there was."""
    status = work.status[0]
    mass = 0.0
    for index in range(status.count):
        for slot in range(work.cohorts[index].depth):
            mass += work.masses[index, slot]
    if not mass > 0:
        status.count, status.negative = 0, status.negative + (mass < 0)
        return -math.inf
    for index in range(status.count):
        for slot in range(work.cohorts[index].depth):
            work.masses[index, slot] /= mass
    for state in range(len(work.arrived)):
        work.arrived[state] /= mass
    status.lost /= mass
    return math.log(mass)


@compiled
def _see(work: Work, weights: Array) -> float:
    for index in range(work.status[0].count):
        for slot in range(work.cohorts[index].depth):
            work.masses[index, slot] *= weights[work.cohorts[index].state]
    for state in range(len(weights)):
        work.arrived[state] *= weights[state]
    return _normalise(work)


@compiled
def _density_of_entry(model: Structure, work: Work) -> None:
    """Into `work.pending`."""
    status = work.status[0]
    for exit in range(len(model.exits)):
        if model.exits[exit].fixed:
            send(model, work, exit, work.flux[exit, 0] / status.width)
    project_tables(work, status.end * (1 - 1e-9), status.end)
    for index in range(status.count):
        cohort = work.cohorts[index]
        here = model.states[cohort.state]
        for slot in range(cohort.depth):
            fill_hazards(model, work, index, slot, 0.0, 0.0)
            for exit_offset in range(here.last - here.first):
                if model.exits[here.first + exit_offset].effect == LEAVES:
                    send(
                        model,
                        work,
                        here.first + exit_offset,
                        work.masses[index, slot] * work.hazards[slot, exit_offset, 0],
                    )


@compiled
def _enter(model: Structure, work: Work, weights: Array, flows: Array) -> float:
    """One of these states is entered now. A true instant has a probability, which outweighs any density."""
    status = work.status[0]
    at_once = 0.0
    for state in range(len(weights)):
        at_once += work.arrived[state] * weights[state]
    if at_once == 0 and status.end > 0:
        _density_of_entry(model, work)
    for state in range(len(weights)):
        work.pending[state] = weights[state] * (work.arrived[state] if at_once else work.pending[state])
    status.count, status.lost = 0, status.lost / (1.0 if at_once else max(status.end, 1e-300))
    clear(work.arrived)
    spawn_instants(model, work, flows)
    return _normalise(work)


@compiled
def _act(model: Structure, work: Work, steps: Array, at: int, flows: Array) -> float:
    status = work.status[0]
    step = steps[at]
    if step.kind == timeline.START:
        status.count, status.lost, status.end, status.width = 0, 0.0, 0.0, status.horizon
        prepare_row(model, work, step.row)
        clear(work.arrived)
        copy_into(work.pending, work.weights[step.subject])
        spawn_instants(model, work, flows)
    elif step.kind == timeline.SWITCH:
        _switch(model, work, step.row)
    elif step.kind == timeline.INSPECT:
        _inspect(model, work, step.subject, step.row, flows)
    elif step.kind == timeline.SEE:
        return _see(work, work.weights[step.subject])
    elif step.kind == timeline.ENTER:
        return _enter(model, work, work.weights[step.subject], flows)
    if step.kind == timeline.START or step.kind == timeline.SWITCH:
        set_marks(model, work, steps, at)
    return 0.0


@Kernel
def follow(model: Structure, work: Work, steps: Array, out: Record, stop: Array) -> int:
    """Fills `out`, whose flows start at 0. Returns the step at which it halted, or their number."""
    status = work.status[0]
    for at in range(len(steps)):
        kept = min(at, len(out.flows) - 1)
        status.open = steps[at].open
        if steps[at].kind != timeline.START and status.count:
            march_to(model, work, steps[at].time, steps[at].kind == timeline.ENTER, out.flows[kept], stop)
        if status.outcome == ws.FINE and (status.count or steps[at].kind == timeline.START):
            out.logs[at] = _act(model, work, steps, at, out.flows[kept])
        if status.outcome != ws.FINE or stop[0]:
            return at
        out.lost[at] = status.lost
        clear(out.occupancy[kept])
        for index in range(status.count):
            for slot in range(work.cohorts[index].depth):
                out.occupancy[kept, work.cohorts[index].state] += work.masses[index, slot]
        if not status.count and (steps[at].kind == timeline.SEE or steps[at].kind == timeline.ENTER):
            out.logs[at] = -math.inf
    note_greatest_lags(work)
    return len(steps)
