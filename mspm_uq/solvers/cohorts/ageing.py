"""Carries one cohort to the end of the cell, panel by panel, with six Gauss points in lanes.

A panel ends where a clock reaches the end of a piece of its table, and is short where hazards are high.
What leaves is added to `work.sums` as Legendre moments over the cell. It is exactly what survival loses.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.cohorts import workspace as ws
from mspm_uq.solvers.cohorts.plan import CARRIES, IDLES, NONE, STACKS, Structure
from mspm_uq.solvers.cohorts.tabulating import age_factor, prepare_level, untabled_at
from mspm_uq.solvers.cohorts.workspace import Work
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.compiling.lanes import (
    WIDTH,
    Lanes,
    all_between,
    exp_minus,
    lane,
    load,
    splat,
    store,
    total,
)
from mspm_uq.solvers.expressions.formulas import scale_of
from mspm_uq.solvers.expressions.interpreter import AGE, SHOCKS, SOJOURN
from mspm_uq.solvers.hazards.panel_hazards import run_in_lanes
from mspm_uq.solvers.hazards.piecewise import (
    ATOM,
    DOUBTFUL,
    END,
    EXACT,
    INVALID,
    POWERS,
    START,
    STEADY,
    has_flag,
    polynomial,
)
from mspm_uq.solvers.hazards.quadrature import LANE_WEIGHTS, NODES, PARTIAL_SUMS, POINTS, collocate, combine

_NODES = np.pad(NODES, (0, WIDTH - POINTS), "edge")
_FIRST_LANE = np.eye(WIDTH)[0].copy()
AT_EDGE = 1 - 1e-11
"""A reading this near a piece's end has reached it."""


@inlined
def time_channel(model: Structure, state: int) -> int:
    return len(model.exits) + state


@inlined
def channel_of(model: Structure, work: Work, exit: int, level: int) -> int:
    """A shock that starts the next level has a channel for each level."""
    record = model.exits[exit]
    if record.effect == STACKS:
        return len(model.exits) + len(model.states) + record.state * work.merged.shape[1] + level
    return exit


@inlined
def accumulator_of(model: Structure, work: Work, state: int, level: int, exit_offset: int) -> int:
    """The accumulator's index for one of the state's exits; or, past the last of those, for time in the
    state.
    """
    here = model.states[state]
    return (
        channel_of(model, work, here.first + exit_offset, level)
        if here.first + exit_offset < here.last
        else time_channel(model, state)
    )


@compiled
def _doubt(
    cohort: Any, trouble: int, exit: int, shocks: int, reading: float, age: float, mass: float
) -> None:
    """Notes an invalid value. It is an error only if the cohort turns out to weigh enough."""
    if abs(mass) > cohort.doubt:
        cohort.doubt = abs(mass)
        cohort.trouble = trouble
        cohort.exit = exit
        cohort.shocks = shocks
        cohort.reading = reading
        cohort.age = age


@inlined
def _places(work: Work, left: float, length: float) -> Lanes:
    """The panel's nodes, from -1 to 1 over the cell. Times count back from its end, where digits matter."""
    return (load(_NODES, 0) * length - left) * (2 / work.status[0].width) + 1.0


@inlined
def _is_steady(work: Work, table: int) -> bool:
    """Whether a table over age is constant in this cell."""
    return table == NONE or has_flag(work.in_cell[table], STEADY)


@inlined
def _steady_value(work: Work, table: int) -> float:
    return 1.0 if table == NONE else work.in_cell[table, POWERS]


@compiled
def _time_for(work: Work, pace: int, left: float, length: float, gap: float) -> float:
    """How long, up to `length`, a clock under this pace takes to gain `gap`."""
    piece = work.in_cell[pace]
    low = 0.0
    high = length
    for attempt in range(50):
        gain = length * total(polynomial(piece, _places(work, left, length)) * load(LANE_WEIGHTS, 0))
        if abs(gain - gap) <= 1e-13 * gap or (attempt == 0 and gain < gap):
            break
        low, high = (low, length) if gain > gap else (length, high)
        speed = (
            gain / length
            if attempt == 0
            else polynomial(piece, 1 - 2 * (left - length) / work.status[0].width)
        )
        length -= (gain - gap) / speed
        length = length if low < length < high else 0.5 * (low + high)
    return length


@inlined
def _panel_length(model: Structure, work: Work, index: int, left: float, length: float) -> float:
    cohort = work.cohorts[index]
    here = model.states[cohort.state]
    for exit_offset in range((here.last - here.first) * here.clocked):
        exit = model.exits[here.first + exit_offset]
        if exit.profiles:
            gap = work.pieces[work.positions[index, exit_offset], END] - work.readings[index, exit_offset]
            gap /= work.levels[here.first + exit_offset, cohort.level].speed
            if _is_steady(work, exit.pace):
                gap /= _steady_value(work, exit.pace)
                length = min(length, gap) if gap >= 0 else length
            elif 0 <= gap < math.inf:
                length = _time_for(work, exit.pace, left, length, gap)
    return length


@inlined
def _rest(model: Structure, work: Work, exit: int, exit_offset: int, level: int, fresh: bool) -> Array:
    """The part of a hazard that has no table. Unless `fresh`, only the shock count has changed."""
    formula = model.formulas[model.exits[exit].rest]
    r = work.registers[work.status[0].row]
    r[SHOCKS] = level
    scale_of(model.code, formula, r)
    store(work.many[SOJOURN], 0, load(work.clocks[exit_offset], 0))
    for index in range(int64(formula.timed if fresh else formula.mixed), int64(formula.stop)):
        run_in_lanes(model.code, index, r, work.many, int64(WIDTH))
    store(work.total, 0, load(work.many[formula.shape], 0))
    return work.total


@inlined
def _read_clock(
    work: Work, exit: Any, index: int, exit_offset: int, speed: float, places: Lanes, length: float
) -> Lanes:
    """The clock at the panel's nodes. Notes how far it advances."""
    if _is_steady(work, exit.pace):
        gain = work.advances[exit_offset] = speed * length * _steady_value(work, exit.pace)
        return load(_NODES, 0) * gain + work.readings[index, exit_offset]
    store(work.total, 0, polynomial(work.in_cell[exit.pace], places))
    gains = combine(PARTIAL_SUMS, work.total, 0) * (speed * length)
    work.advances[exit_offset] = lane(gains, POINTS)
    return gains + work.readings[index, exit_offset]


@inlined
def _fill_profiles(model: Structure, work: Work, index: int, left: float, length: float) -> int:
    """At the panel's nodes. Returns the first exit whose table is invalid there, or NONE."""
    cohort = work.cohorts[index]
    places = _places(work, left, length)
    invalid = int64(NONE)
    here = model.states[cohort.state]
    store(work.many[AGE], 0, load(_NODES, 0) * length + (work.status[0].end - left))
    for exit_offset in range(here.last - here.first):
        exit = model.exits[here.first + exit_offset]
        profile = splat(1.0)
        flagged = False
        if exit.profiles:
            speed = work.levels[here.first + exit_offset, cohort.level].speed
            clock = _read_clock(work, exit, index, exit_offset, speed, places, length)
            piece = work.pieces[work.positions[index, exit_offset]]
            store(work.clocks[exit_offset], 0, clock)
            profile = polynomial(piece, (clock - piece[START]) * (2 / (piece[END] - piece[START])) - 1.0)
            flagged = has_flag(piece, INVALID)
        if exit.by_age != NONE:
            if _is_steady(work, exit.by_age):
                profile = profile * _steady_value(work, exit.by_age)
            else:
                profile = profile * polynomial(work.in_cell[exit.by_age], places)
            flagged |= has_flag(work.in_cell[exit.by_age], INVALID)
        store(work.profiles[exit_offset], 0, profile)
        invalid = exit_offset if flagged and invalid == NONE else invalid
    return invalid


@inlined
def fill_hazards(model: Structure, work: Work, index: int, slot: int, left: float, length: float) -> float:
    """At the nodes, for one of the cohort's shock counts. The first comes before the others.

    Returns the cumulative hazard over the panel.
    """
    cohort = work.cohorts[index]
    summed = splat(0.0)
    status = work.status[0]
    here = model.states[cohort.state]
    level = cohort.level + slot
    hazards = work.hazards[slot]
    if slot == 0:
        status.invalid_exit = _fill_profiles(model, work, index, left, length)
    for exit_offset in range(here.last - here.first):
        exit = model.exits[here.first + exit_offset]
        scaled = work.levels[here.first + exit_offset, level]
        hazard = load(work.profiles[exit_offset], 0) * scaled.scale
        along = 0.0
        invalid = scaled.scale < 0 or exit_offset == status.invalid_exit
        if exit.rest != NONE:
            rest = _rest(model, work, here.first + exit_offset, exit_offset, level, slot == 0)
            if not all_between(load(rest, 0), 0.0, 1e300):
                for g in range(WIDTH):
                    if not 0 <= rest[g] <= 1e300:
                        invalid, along, rest[g] = True, g + 1.0, 0.0
            hazard = hazard * load(rest, 0)
        if invalid:
            g = min(int64(along) - 1, POINTS - 1) if along else 3
            mass = work.masses[index, slot] if slot < cohort.depth else 0.0
            age = work.status[0].end - left + length * NODES[g]
            _doubt(
                cohort,
                int64(ws.INVALID),
                here.first + exit_offset,
                level,
                work.clocks[exit_offset, g],
                age,
                mass,
            )
            hazard = splat(0.0) if scaled.scale < 0 else hazard
        store(hazards[exit_offset], 0, hazard)
        summed = summed if exit.effect == IDLES else summed + hazard
    store(hazards[len(hazards) - 1], 0, summed)
    return length * total(summed * load(LANE_WEIGHTS, 0))


@inlined
def _set_basis(work: Work, places: Lanes, weights: Lanes) -> None:
    square = places * places
    store(work.basis[0], 0, weights)
    store(work.basis[1], 0, weights * places)
    store(work.basis[2], 0, weights * (square * 1.5 - 0.5))
    store(work.basis[3], 0, weights * places * (square * 2.5 - 1.5))


@inlined
def _deposit(work: Work, channel: int, density: Lanes) -> None:
    sums = work.sums[channel]
    for degree in range(ws.MOST_DEGREE):
        store(sums[degree], 0, load(sums[degree], 0) + density * load(work.basis[degree], 0))


@inlined
def _decay(summed: Array, mass: float, length: float) -> tuple[Lanes, float]:
    """Survival at the nodes, and at the end, from this mass."""
    exponent = combine(PARTIAL_SUMS, summed, 0) * -length
    alive = exp_minus(exponent if all_between(exponent, -700.0, 700.0) else splat(-700.0), 0.0)
    kept = lane(alive, POINTS)
    lost = length * total(alive * load(summed, 0) * load(LANE_WEIGHTS, 0))
    if kept < 0.99:
        return alive * (mass * (1 - kept) / lost), mass * kept
    return alive * mass, mass * (1 - lost)


@inlined
def _take_panel(model: Structure, work: Work, index: int, left: float, length: float) -> None:
    """The hazards of the counts that the cohort has are filled in already."""
    cohort = work.cohorts[index]
    masses = work.masses[index]
    status = work.status[0]
    here = model.states[cohort.state]
    slot = 0
    filled = cohort.depth
    exits = here.last - here.first
    outflows = work.outflows
    _set_basis(work, _places(work, left, length), load(LANE_WEIGHTS, 0) * length)
    while slot < cohort.depth:
        hazards = work.hazards[slot]
        if slot == 0:
            alive, masses[0] = _decay(hazards[len(hazards) - 1], masses[0], length)
        else:
            if slot >= filled:
                prepare_level(model, work, cohort.state, slot)
                fill_hazards(model, work, index, slot, left, length)
            store(work.total, 0, load(hazards[len(hazards) - 1], 0))
            masses[slot] = collocate(work, int64(0), length, masses[slot])  # type: ignore[arg-type]
            alive = load(work.alive, 0)
        store(outflows[exits], 0, alive + load(outflows[exits], 0) if slot else alive)
        for exit_offset in range(exits):
            flow = alive * load(hazards[exit_offset], 0)
            store(outflows[exit_offset], 0, flow + load(outflows[exit_offset], 0) if slot else flow)
            if model.exits[here.first + exit_offset].effect == CARRIES:
                store(work.inflow, 0, flow)
        slot += 1
        if here.carries and slot == cohort.depth:
            onward = abs(total(load(work.inflow, 0) * load(work.basis[0], 0)))
            if onward > status.cutoff and slot < len(masses):
                masses[slot], cohort.depth = 0.0, slot + 1
            else:
                cohort.lost += onward
    for offset in range(exits + 1):
        _deposit(
            work, accumulator_of(model, work, cohort.state, cohort.level, offset), load(outflows[offset], 0)
        )
    while cohort.depth and abs(masses[cohort.depth - 1]) < status.cutoff:
        cohort.depth -= 1
        cohort.lost += abs(masses[cohort.depth])


@compiled
def send(model: Structure, work: Work, exit: int, mass: float) -> None:
    """Mass that enters its next states at this very instant."""
    record = model.exits[exit]
    r = work.registers[work.status[0].row]
    for at in range(record.first_branch, record.last_branch):
        branch = model.branches[at]
        work.pending[branch.target] += (
            mass * r[branch.share] * work.weights[work.status[0].open, branch.target]
        )


@compiled
def _fire_atom(
    model: Structure, work: Work, index: int, exit_offset: int, left: float, instants: Array
) -> None:
    """A fixed delay, or the end of a law. From a true instant, a fixed delay leads to another."""
    cohort = work.cohorts[index]
    status = work.status[0]
    piece = work.pieces[work.positions[index, exit_offset]]
    number = model.states[cohort.state].first + exit_offset
    exit = model.exits[number]
    age = status.end - left
    fired = 0.0
    for slot in range(cohort.depth):
        scaled = work.levels[number, cohort.level + slot]
        mass = work.masses[index, slot]
        level = cohort.level + slot
        factor = age_factor(work, exit.by_age, age) / age_factor(work, exit.pace, age)
        if exit.rest != NONE:
            factor *= untabled_at(model, work, number, level, piece[END], age)
        if scaled.scale > 0 and (not factor > 0 or has_flag(piece, DOUBTFUL)):
            _doubt(cohort, int64(ws.AMBIGUOUS), number, level, piece[END], age, mass)
        if scaled.scale > 0 and factor > 0:
            jump = piece[ATOM] * factor * scaled.scale / scaled.speed
            fired, work.masses[index, slot] = fired - mass * math.expm1(-jump), mass * math.exp(-jump)
    if cohort.instant and has_flag(piece, EXACT) and left <= 1e-9 * status.width:
        instants[number] += fired
        send(model, work, number, fired)
    else:
        _set_basis(work, _places(work, left, 0.0), load(_FIRST_LANE, 0))
        _deposit(work, number, splat(fired))


@inlined
def _pass_edges(model: Structure, work: Work, index: int, left: float, instants: Array) -> None:
    here = model.states[work.cohorts[index].state]
    for exit_offset in range((here.last - here.first) * here.clocked):
        if model.exits[here.first + exit_offset].profiles:
            while (
                work.readings[index, exit_offset]
                >= work.pieces[work.positions[index, exit_offset], END] * AT_EDGE
            ):
                piece = work.pieces[work.positions[index, exit_offset]]
                if piece[ATOM] > 0:
                    _fire_atom(model, work, index, exit_offset, left, instants)
                work.readings[index, exit_offset] = max(work.readings[index, exit_offset], piece[END])
                work.positions[index, exit_offset] += 1


@compiled
def advance(model: Structure, work: Work, index: int, left: float, instants: Array) -> None:
    """From `left` before the cell's end. `instants` tallies, by exit, what fires at one known time."""
    cohort = work.cohorts[index]
    status = work.status[0]
    masses = work.masses[index]
    here = model.states[cohort.state]
    trial = left
    spent = 0.0
    while True:
        _pass_edges(model, work, index, left, instants)
        if left <= 0 or cohort.depth == 0 or status.outcome != ws.FINE:
            return
        length = _panel_length(model, work, index, left, min(trial, left))
        excess = least = math.inf
        while excess > 1:
            excess = 0.0
            least = math.inf
            heaviest = 0.0
            for slot in range(cohort.depth):
                hazard = fill_hazards(model, work, index, slot, left, length)
                heaviest = max(heaviest, abs(masses[slot]))
                # A count that holds next to nothing may be followed roughly.
                leeway = (
                    0.5 * math.log(heaviest / max(abs(masses[slot]), 1e-300))
                    if slot and heaviest > 0
                    else 0.0
                )
                excess = max(excess, hazard / min(2.5 + 0.3 * spent + leeway, 300.0))
                least = min(least, hazard)
            status.panels += 2 * cohort.depth - 1
            trial = 0.9 * length / excess if excess > 0 else left
            length = length if excess <= 1 else max(trial, 1e-9 * length)
        _take_panel(model, work, index, left, length)
        for exit_offset in range(here.last - here.first):
            work.readings[index, exit_offset] += work.advances[exit_offset]
        cohort.sojourn = cohort.sojourn + length
        left = left - length
        spent = spent + least
        if status.panels > status.most_panels:
            status.outcome = ws.TOO_MUCH
