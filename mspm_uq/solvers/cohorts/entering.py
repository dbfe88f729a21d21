"""Solves one cell for what enters each state within it, and makes cohorts of that.

Entry is a polynomial in time. Unit cohorts at Gauss points give the response of every channel to each of
its moments. Shock counts stack on a state's head, so they are eliminated first, and the heads are then
solved for together. Sojourns far shorter than the cell therefore need no small step.
"""

from __future__ import annotations

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.cohorts import workspace as ws
from mspm_uq.solvers.cohorts.ageing import accumulator_of, channel_of, time_channel
from mspm_uq.solvers.cohorts.breaks import find_breaks
from mspm_uq.solvers.cohorts.plan import LEAVES, NONE, RESTARTS, STACKS, Structure
from mspm_uq.solvers.cohorts.propagators import first_propagator, repeats
from mspm_uq.solvers.cohorts.tabulating import halt, prepare_level
from mspm_uq.solvers.cohorts.workspace import MOST_DEGREE, NEGLIGIBLE, Work
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.compiling.loops import clear
from mspm_uq.solvers.compiling.views import flat
from mspm_uq.solvers.hazards.quadrature import gauss

_GAUSS = np.zeros((MOST_DEGREE + 1, 2, MOST_DEGREE))
"""By their number: the nodes on 0-1, and the weights."""
for _count in range(1, MOST_DEGREE + 1):
    _GAUSS[_count, :, :_count] = gauss(_count)
_ORDER, _PLACE, _DEPTH = range(3)
"""Rows of `work.heads`."""
_CONSTANT = MOST_DEGREE
"""In `work.entries`, the part that does not depend on the head."""


@inlined
def density_basis(degree: int, x: float) -> float:
    """What a unit Legendre moment adds to the density at x, in a cell of width 1."""
    if degree < 2:
        return 1.0 if degree == 0 else 3 * x
    return 7.5 * x * x - 2.5 if degree == 2 else (17.5 * x * x - 10.5) * x


@compiled
def new_cohort(model: Structure, work: Work, state: int, level: int, mass: float) -> int:
    """Returns its index, or NONE after halting."""
    status = work.status[0]
    here = model.states[state]
    prepare_level(model, work, state, level)
    if status.count == len(work.cohorts):
        halt(work, int64(ws.NO_ROOM), int64(0), int64(0), 0.0, 0.0)
    if status.outcome != ws.FINE:
        return NONE
    index = status.count
    cohort = work.cohorts[status.count]
    status.count += 1
    cohort.state = state
    cohort.level = level
    cohort.depth = 1
    cohort.instant = 0
    cohort.cell = status.end - status.width
    cohort.propagator = 0
    cohort.sojourn, cohort.lost, cohort.doubt, work.masses[index, 0] = 0.0, 0.0, 0.0, mass
    for exit_offset in range(here.last - here.first):
        work.readings[index, exit_offset], work.positions[index, exit_offset] = (
            0.0,
            work.levels[here.first + exit_offset, level].start,
        )
    return index


@compiled
def account(work: Work, index: int, weight: float) -> None:
    """Takes note of what a cohort of this weight lost, and of any invalid value that it met."""
    cohort = work.cohorts[index]
    work.status[0].lost += abs(weight) * cohort.lost
    if abs(weight) * cohort.doubt > NEGLIGIBLE:
        halt(work, cohort.trouble, cohort.exit, cohort.shocks, cohort.reading, cohort.age)
    cohort.lost = cohort.doubt = 0.0


@compiled
def _probe(model: Structure, work: Work, state: int, level: int, instants: Array) -> None:
    """Fills the transfers of one level, and leaves its unit cohorts at the cell's end."""
    status = work.status[0]
    here = model.states[state]
    transfers = work.transfers[state, level]
    prepare_level(model, work, state, level)
    clear(flat(transfers))
    degrees = status.degree
    breaks = find_breaks(model, work, state, level) if status.outcome == ws.FINE else 0
    keep = repeats(model, work, state)
    for panel in range(breaks - 2, -1, -1):
        length = work.breaks[panel + 1] - work.breaks[panel]
        for node in range(degrees - 1, -1, -1):
            index = new_cohort(model, work, state, level, 1.0)
            left = work.breaks[panel] + length * _GAUSS[degrees, 0, node]
            if index == NONE:
                return
            cohort = work.cohorts[index]
            cohort.weight = _GAUSS[degrees, 1, node] * length / status.width
            cohort.place = 1 - 2 * left / status.width
            flux = work.propagator_flux[first_propagator(model, work, index, left, keep, instants)]
            for b in range(degrees):
                weight = cohort.weight * density_basis(b, cohort.place)
                for exit_offset in range(here.last - here.first + 1):
                    for a in range(MOST_DEGREE):
                        transfers[exit_offset, b, a] += weight * flux[exit_offset, a]


@compiled
def _respond(work: Work, transfer: Array, entry: Array, out: Array) -> None:
    """A channel's moments, from those of entry."""
    for a in range(work.status[0].degree):
        out[a] = 0.0
        for b in range(work.status[0].degree):
            out[a] += transfer[b, a] * entry[b]


@compiled
def _stack_levels(model: Structure, work: Work, state: int, entered: bool, instants: Array) -> None:
    """Probes a state's levels as far up as anything gets, and expresses entry to each by the head's."""
    status = work.status[0]
    here = model.states[state]
    entries = work.entries[state]
    clear(flat(entries[0]))
    for degree in range(status.degree):
        entries[0, degree, degree] = 1.0 * entered
    fed = 0
    for level in range(len(entries) * here.stacks):
        fed = (
            level + 1
            if abs(work.flux[channel_of(model, work, here.last - 1, level), 0]) > status.cutoff
            else fed
        )
    level = 0
    while entered or fed:
        if abs(entries[level, 0, 0]) + abs(entries[level, _CONSTANT, 0]) > 0:
            _probe(model, work, state, level, instants)
        else:
            clear(flat(work.transfers[state, level]))
        level += 1
        if level == len(entries) or not here.stacks or status.outcome != ws.FINE:
            break
        for column in range(MOST_DEGREE + 1):
            _respond(
                work,
                work.transfers[state, level - 1, here.last - here.first - 1],
                entries[level - 1, column],
                entries[level, column],
            )
        for degree in range(status.degree):
            entries[level, _CONSTANT, degree] += work.flux[
                channel_of(model, work, here.last - 1, level - 1), degree
            ]
        if level > fed and abs(entries[level, 0, 0]) + abs(entries[level, _CONSTANT, 0]) <= status.cutoff:
            break
    work.heads[_DEPTH, state] = level


@inlined
def _admitted(model: Structure, work: Work, exit: int, at: int) -> float:
    """The share of an exit's flow that enters the head of this branch's state."""
    status = work.status[0]
    branch = model.branches[at]
    effect = model.exits[exit].effect
    if effect != LEAVES:
        return 1.0 * (effect == RESTARTS)
    return work.registers[status.row, branch.share] * work.weights[status.open, branch.target]


@compiled
def _find_heads(model: Structure, work: Work, instants: Array) -> int:
    """Lists and probes the states that anything can enter in this cell. Returns how many."""
    heads = work.heads
    count = 0
    done = 0
    for state in range(len(model.states)):
        heads[_PLACE, state], heads[_DEPTH, state] = NONE, 0
    # Sources first: what old cohorts send, and every exit of a state whose later levels they feed.
    for turn in range(2 * len(model.states)):
        if turn >= len(model.states) and done == count:
            break
        source = turn if turn < len(model.states) else heads[_ORDER, done]
        here = model.states[source]
        done = done + (turn >= len(model.states))
        active = turn >= len(model.states) or (here.stacks and work.flux[time_channel(model, source), 0] != 0)
        for exit in range(here.first, here.last):
            for at in range(model.exits[exit].first_branch, model.exits[exit].last_branch):
                target = model.branches[at].target
                if (
                    (active or work.flux[exit, 0] != 0)
                    and heads[_PLACE, target] == NONE
                    and _admitted(model, work, exit, at) > 0
                ):
                    heads[_ORDER, count], heads[_PLACE, target], count = target, count, count + 1
    for state in range(len(model.states)):
        _stack_levels(model, work, state, heads[_PLACE, state] != NONE, instants)
    return count


@compiled
def _assemble(model: Structure, work: Work, size: int) -> None:
    """I - (flow between heads within the cell), and what reaches the heads whatever they hold."""
    degrees = work.status[0].degree
    matrix = work.matrix
    known = work.unknowns
    moments = work.fitting[0]
    for i in range(size):
        known[i] = 0.0
        for j in range(size):
            matrix[i, j] = 1.0 * (i == j)
    for exit in range(len(model.exits)):
        state = model.exits[exit].state
        exit_offset = exit - model.states[state].first
        place = work.heads[_PLACE, state]
        for at in range(
            model.exits[exit].first_branch, model.exits[exit].last_branch * (exit < model.states[state].last)
        ):
            share = _admitted(model, work, exit, at)
            row = work.heads[_PLACE, model.branches[at].target] * degrees
            if share == 0 or row < 0:
                continue
            for a in range(degrees):
                known[row + a] += share * work.flux[exit, a]
            for level in range(work.heads[_DEPTH, state]):
                for column in range(degrees * (place != NONE) + 1):
                    _respond(
                        work,
                        work.transfers[state, level, exit_offset],
                        work.entries[state, level, column - 1 if column else _CONSTANT],
                        moments,
                    )
                    for a in range(degrees):
                        if column:
                            matrix[row + a, place * degrees + column - 1] -= share * moments[a]
                        else:
                            known[row + a] += share * moments[a]


@compiled
def _eliminate(matrix: Array, x: Array, size: int) -> None:
    """No pivoting: it would mix large flows with tiny ones."""
    for pivot in range(size):
        for i in range(pivot + 1, size):
            if matrix[i, pivot] != 0:
                factor = matrix[i, pivot] / matrix[pivot, pivot]
                x[i] -= factor * x[pivot]
                for j in range(pivot + 1, size):
                    matrix[i, j] -= factor * matrix[pivot, j]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            x[i] -= matrix[i, j] * x[j]
        x[i] /= matrix[i, i]


@compiled
def _settle(model: Structure, work: Work, state: int) -> None:
    """Given its head, puts each level's entry in its constant term, and adds the entrants' flux."""
    status = work.status[0]
    here = model.states[state]
    place = work.heads[_PLACE, state]
    moments = work.fitting[0]
    for level in range(work.heads[_DEPTH, state]):
        entry = work.entries[state, level]
        for b in range(status.degree * (place != NONE)):
            for a in range(status.degree):
                entry[_CONSTANT, a] += entry[b, a] * work.unknowns[place * status.degree + b]
        status.transitions += abs(entry[_CONSTANT, 0])
        for exit_offset in range(here.last - here.first + 1):
            _respond(work, work.transfers[state, level, exit_offset], entry[_CONSTANT], moments)
            for a in range(status.degree):
                work.flux[accumulator_of(model, work, state, level, exit_offset), a] += moments[a]
    if here.stacks and model.exits[here.last - 1].effect == STACKS:
        for level in range(work.merged.shape[1]):
            onward = work.flux[channel_of(model, work, here.last - 1, level)]
            status.lost += abs(onward[0]) * (level + 1 >= work.heads[_DEPTH, state])
            for a in range(status.degree):
                work.flux[here.last - 1, a] += onward[a]


@compiled
def admit(model: Structure, work: Work, instants: Array) -> None:
    """`work.flux` holds what the old cohorts sent, and gets what the new ones did too."""
    status = work.status[0]
    first = work.status[0].count
    size = _find_heads(model, work, instants) * status.degree
    if status.outcome != ws.FINE:
        return
    _assemble(model, work, size)
    _eliminate(work.matrix, work.unknowns, size)
    status.panels += size * size // 50
    for state in range(len(model.states)):
        _settle(model, work, state)
    for index in range(first, status.count):
        cohort = work.cohorts[index]
        weight = 0.0
        for b in range(status.degree):
            weight += (
                cohort.weight
                * density_basis(b, cohort.place)
                * work.entries[cohort.state, cohort.level, _CONSTANT, b]
            )
        for slot in range(cohort.depth):
            work.masses[index, slot] *= weight
        account(work, index, weight)
