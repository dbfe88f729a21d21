"""A net's marking and clocks, kept so that a history can be copied; and each clock's cumulative hazard.

The rules are those of the plain simulator. A hazard can be tilted if it has a law alone, or changes with
one of `age` and `sojourn` alone. Any other is drawn as it is, and may have a constant hazard added.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, int64
from mspm_uq.solvers.expressions.formulas import (
    NO_SHAPE,
    checked_scale,
    formula_at,
    law_of,
    scale_of,
)
from mspm_uq.solvers.hazards.paces import STEADY, Paces, age_after, current_pace, gain, pace_at
from mspm_uq.solvers.hazards.thinning import law_wait
from mspm_uq.solvers.probability.laws import FIXED, NO_LAW, cumulative_hazard, hazard_at, last_time
from mspm_uq.solvers.probability.random import uniform
from mspm_uq.solvers.simulation.net_program import CONTINUE, IMMEDIATE, KEEP, SERVED, Structure
from mspm_uq.solvers.simulation.refresh import enabling

AS_IT_IS, ADDED_TO, BY_LAW, BY_AGE, BY_READING = range(5)
"""How a hazard is followed. From BY_LAW on, its integral is known."""
DONE, INVALID, NOT_A_NUMBER, TOO_MANY_EVENTS, NO_SERVER = range(5)
NOW, WEIGHT, IMPORTANCE, CAUSE, LAST_BORN, EVENTS, DAMPING, HEAD = range(8)
"""The front of a history's vector. Then come, by place, the marking and the last arrival; by transition,
its busy servers and its firings since the last rest; and by clock, its reading and its time of birth.
"""
MOVE = np.dtype(
    [
        *[(name, "i8") for name in ("first_clock", "clocks", "cause")],
        *[(name, "i8") for name in ("tabled", "axis")],  # the formula of its hazard's table, and BY_...
        # For the present marking.
        *[(name, "i8") for name in ("edge", "mode", "pace_table", "table")],
        *[(name, "f8") for name in ("speed", "scale", "tilt", "accrued")],
        ("added", "f8"),  # to each clock's hazard
    ]
)
RUN = np.dtype(
    [
        ("rng", "u8"),
        *[(name, "i8") for name in ("learning", "most_events", "steps", "culprit", "clock", "winner")],
        *[
            (name, "i8") for name in ("arrivals", "busy", "fired", "readings", "born")
        ],  # offsets in the vector
        *[(name, "i8") for name in ("phased", "phase_1", "phase_2", "state", "bin", "last_edge", "depth")],
        *[(name, "f8") for name in ("horizon", "then", "share")],
        ("exploring", "i8"),  # a pilot that gives every exit of this state a fair chance
        ("patient", "i8"),  # a pilot that is not hurried out of a state, and so sees its later hazards
    ]
)


class Walk(NamedTuple):
    run: Array
    nodes: Array
    arcs: Array
    moves: Array
    registers: Array
    history: Array
    stack: Array
    """(depth, vector + 1): copies that wait their turn, and how many of each."""
    paces: Paces


@compiled
def _release(walk: Walk, index: int, clock: int) -> None:
    """The last busy server takes this one's place."""
    run = walk.run[0]
    h = walk.history
    h[run.busy + index] -= 1
    last = walk.moves[index].first_clock + int64(h[run.busy + index])
    h[run.readings + clock], h[run.born + clock] = h[run.readings + last], h[run.born + last]
    h[run.readings + last] = 0.0


@compiled
def refresh(net: Structure, walk: Walk) -> int:
    """Starts and stops clocks to suit the marking. Returns a status."""
    run = walk.run[0]
    h = walk.history
    for index in range(len(walk.moves)):
        node = walk.nodes[index]
        move = walk.moves[index]
        run.culprit = index
        enabled = enabling(net, walk.arcs, walk.registers, node)
        busy = int64(h[run.busy + index])
        if math.isnan(enabled):
            return NOT_A_NUMBER
        wanted = 1.0 * (enabled != 0)
        if node.kind == SERVED and wanted:
            wanted = scale_of(net.code, net.formulas[node.degree], walk.registers)
            if wanted > move.clocks:
                return NO_SERVER
        while node.kind == SERVED and h[run.busy + index] > wanted:
            run.rng, u = uniform(run.rng)
            chosen = move.first_clock + int64(u * h[run.busy + index])
            for clock in range(move.first_clock, move.first_clock + int64(h[run.busy + index])):
                chosen = clock if h[run.born + clock] == h[LAST_BORN] else chosen
            _release(walk, index, chosen)
        for clock in range(move.first_clock + busy, move.first_clock + int64(wanted)):
            h[run.born + clock] = h[NOW]
        if not wanted and node.memory != KEEP:
            h[run.readings + move.first_clock] = 0.0
        h[run.busy + index] = wanted
    h[LAST_BORN] = math.nan
    return DONE


@compiled
def fire(net: Structure, walk: Walk, index: int, clock: int) -> None:
    run = walk.run[0]
    h = walk.history
    r = walk.registers
    node = walk.nodes[index]
    for at in range(int64(node.changes), int64(node.end)):
        arc = walk.arcs[at]
        r[arc.place] += r[arc.second] - r[arc.first]
        if r[arc.second] > r[arc.first]:
            h[run.arrivals + arc.place - net.first_place] = h[NOW]
    for other in range(len(walk.moves) * (node.kind != IMMEDIATE)):
        h[run.fired + other] = 0.0
    h[run.fired + index] += 1
    if node.kind != IMMEDIATE:
        h[LAST_BORN] = h[run.born + clock]
        if node.kind == SERVED:
            _release(walk, index, clock)
        else:
            h[run.busy + index], h[run.readings + clock] = (
                0.0,
                h[run.readings + clock] * (node.memory == CONTINUE),
            )
    h[EVENTS], h[DAMPING] = h[EVENTS] + 1, 1.0
    h[CAUSE] = walk.moves[index].cause if walk.moves[index].cause >= 0 else h[CAUSE]


@compiled
def _doublings(walk: Walk, index: int) -> int:
    """Of the horizon, for a table to reach as far as the transition's clocks may read."""
    run = walk.run[0]
    h = walk.history
    move = walk.moves[index]
    furthest = 0.0
    for clock in range(move.first_clock, move.first_clock + int64(h[run.busy + index])):
        furthest = max(furthest, h[run.readings + clock])
    furthest += gain(walk.paces, move.pace_table, move.speed, h[NOW], run.horizon)
    return int64(math.ceil(math.log2(min(max(furthest / run.horizon, 1e-30), 1e30)) - 1e-9))


@compiled
def prepare(net: Structure, walk: Walk, index: int) -> bool:
    """Settles how a busy transition's hazard is followed in this marking. Returns whether it is valid."""
    move = walk.moves[index]
    formula = net.formulas[index]
    r = walk.registers
    end = walk.run[0].horizon
    pace = int64(walk.nodes[index].pace)
    move.pace_table, move.speed = current_pace(net.code, net.formulas, pace, r, walk.paces, int64(0), end)
    move.scale = checked_scale(net.code, formula, r)
    move.mode = AS_IT_IS
    if formula.shape == NO_SHAPE and formula.family != FIXED:
        move.mode = BY_LAW
    elif move.tabled != STEADY:
        reach = _doublings(walk, index) if move.axis == BY_READING and pace != STEADY else 0
        end *= 2.0**reach
        move.table, scale = current_pace(net.code, net.formulas, move.tabled, r, walk.paces, reach, end)
        if scale >= 0 and move.table != STEADY:
            move.mode = move.axis
            move.scale = scale
        else:
            move.tabled, walk.paces.use[0].outcome = STEADY, 0
    if move.mode == AS_IT_IS and (formula.family == NO_LAW or last_time(law_of(formula, r)) == math.inf):
        move.mode = ADDED_TO
    return move.scale >= 0 and move.speed >= 0


@compiled
def hazard(net: Structure, walk: Walk, index: int, clock: int, age: float) -> float:
    """Of a transition that is ADDED_TO, at an age from now on. An invalid one counts as 0."""
    move = walk.moves[index]
    formula = net.formulas[index]
    r = walk.registers
    h = walk.history
    reading = h[walk.run[0].readings + clock] + gain(walk.paces, move.pace_table, move.speed, h[NOW], age)
    value = formula_at(net.code, formula, r, reading, age)
    value *= pace_at(walk.paces, move.pace_table, move.speed, age)
    value *= hazard_at(law_of(formula, r), reading) if formula.family != NO_LAW else 1.0
    return min(value, 1e300) if value > 0 else 0.0


@compiled
def accrued(net: Structure, walk: Walk, index: int, clock: int, until: float) -> float:
    """The cumulative hazard from now until then; roughly, if it is ADDED_TO. NaN if the law has ended."""
    move = walk.moves[index]
    formula = net.formulas[index]
    now = walk.history[NOW]
    reading = walk.history[walk.run[0].readings + clock]
    if move.scale == 0:
        return 0.0
    if move.mode == ADDED_TO:
        total = 0.0
        for along in (0.1, 0.5, 0.9):
            total += hazard(net, walk, index, clock, now + along * (until - now))
        return total * (until - now) / 3
    if move.mode == BY_AGE:
        return gain(walk.paces, move.table, move.scale, now, until)
    change = gain(walk.paces, move.pace_table, move.speed, now, until)
    if move.mode == BY_READING:
        return gain(walk.paces, move.table, move.scale, reading, reading + change)
    if formula.family == NO_LAW:
        return move.scale * change
    law = law_of(formula, walk.registers)
    total = cumulative_hazard(law, reading + change) - (
        cumulative_hazard(law, reading) if reading > 0 else 0.0
    )
    return 0.0 if total < 0 else move.scale * total


@compiled
def time_to_accrue(net: Structure, walk: Walk, index: int, clock: int, total: float) -> float:
    """The age at which the cumulative hazard from now is `total`."""
    move = walk.moves[index]
    formula = net.formulas[index]
    now = walk.history[NOW]
    reading = walk.history[walk.run[0].readings + clock]
    change = total / move.scale
    if move.mode == BY_AGE:
        return age_after(walk.paces, move.table, move.scale, now, total)
    if move.mode == BY_READING:
        change = age_after(walk.paces, move.table, move.scale, reading, total) - reading
    elif formula.family != NO_LAW:
        change = law_wait(law_of(formula, walk.registers), reading, change)
    return age_after(walk.paces, move.pace_table, move.speed, now, change)
