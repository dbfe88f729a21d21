"""One step of a steered history: an immediate firing, or a stretch of time with fixed tilts.

A stretch ends at a firing, a bin of time, or a phase. Hazards are drawn afresh for each, given their
clocks, so the tilts may depend on anything that has happened, and the weight is still exact.
"""

from __future__ import annotations

import math

from mspm_uq.solvers.compiling.jit import compiled, int64
from mspm_uq.solvers.expressions.formulas import TIE, formula_at
from mspm_uq.solvers.hazards.paces import age_after, gain, next_firing
from mspm_uq.solvers.probability.laws import FIXED
from mspm_uq.solvers.probability.random import exponential, uniform
from mspm_uq.solvers.simulation.net_program import Structure
from mspm_uq.solvers.steering import clocks
from mspm_uq.solvers.steering.clocks import (
    ADDED_TO,
    AS_IT_IS,
    BY_LAW,
    DAMPING,
    IMPORTANCE,
    NOW,
    WEIGHT,
    Walk,
    accrued,
    fire,
    prepare,
)
from mspm_uq.solvers.steering.importance import BINS, KNOWN, PHASE, TILT, UNKNOWN, Surrogate

_PHASES = 8
"""Of a fixed delay. Another clock's phases are as long as the bins."""
NOTHING = -2
"""In place of a transition: the stretch just ends."""
_LONGEST_DRAW = 1.5
"""A raised hazard that has not fired by this total ends the stretch, so that the weight is looked at."""
_FAR_LIKELIER = 10.0
_LEEWAY = 3.0
"""Tilts may add this many times the true hazards, and as much again in each bin."""
_PATIENCE = 0.1
"""The most that tilts add to a patient pilot's cumulative hazard in one stretch, beyond its true one."""


@compiled
def phase_of(net: Structure, walk: Walk, index: int) -> tuple[int, float]:
    """A clock's phase, and how much more it reads at the next; inf in the last."""
    fixed = net.formulas[index].family == FIXED
    reading = walk.history[walk.run[0].readings + walk.moves[index].first_clock]
    count = _PHASES if fixed else BINS
    length = (walk.registers[net.formulas[index].a] if fixed else walk.run[0].horizon) / count
    phase = int64(min(reading / length + 1e-6, count - 1)) if length > 0 else count - 1
    return phase, length * (phase + 1) - reading if phase < count - 1 else math.inf


@compiled
def _is_known(walk: Walk, surrogate: Surrogate) -> bool:
    run = walk.run[0]
    return 0 <= run.state < surrogate.use[0].solved and (
        surrogate.states[run.state].visits >= KNOWN or not run.learning
    )


@compiled
def _explores(walk: Walk, surrogate: Surrogate) -> bool:
    """A patient pilot also explores before a phase that is unseen, or from which failure is far likelier.

    No tilt of a firing leads there, so the surrogate would otherwise forget the way.
    """
    run = walk.run[0]
    if not _is_known(walk, surrogate):
        return run.learning != 0
    if not run.patient or run.winner != PHASE:
        return False
    edge = surrogate.states[run.state].last - run.phased + run.clock
    return surrogate.edges[edge].next == UNKNOWN or surrogate.tilts[edge, run.bin] > _FAR_LIKELIER


@compiled
def _tilt(walk: Walk, surrogate: Surrogate, index: int, balanced: float) -> float:
    """A pilot that explores takes `balanced`, which gives every exit a fair chance."""
    run = walk.run[0]
    if run.exploring:
        return balanced
    if _is_known(walk, surrogate):
        return surrogate.tilts[walk.moves[index].edge, run.bin]
    usual = surrogate.usual[index, TILT]
    return min(usual, max(1 / walk.history[IMPORTANCE], 1.0))


@compiled
def _take(net: Structure, walk: Walk, surrogate: Surrogate, index: int, clock: int) -> None:
    run = walk.run[0]
    h = walk.history
    run.last_edge = walk.moves[index].edge if run.state != UNKNOWN else -1
    h[IMPORTANCE] = min(h[IMPORTANCE] * surrogate.usual[index, TILT], 1.0)
    fire(net, walk, index, clock)


@compiled
def choose_immediate(net: Structure, walk: Walk, surrogate: Surrogate) -> int:
    """Among the transitions that have an edge. Returns a status."""
    run = walk.run[0]
    h = walk.history
    r = walk.registers
    total = 0.0
    tilted = 0.0
    chosen = 0
    run.exploring = run.learning and not _is_known(walk, surrogate)
    for index in range(len(walk.moves)):
        move = walk.moves[index]
        formula = net.formulas[index]
        if move.edge >= 0:
            since = h[run.arrivals + walk.nodes[index].timer - net.first_place]
            run.culprit = index
            move.scale = formula_at(net.code, formula, r, h[NOW] - since, h[NOW])
            if not 0 <= move.scale < math.inf:
                return clocks.INVALID
            move.tilt = _tilt(walk, surrogate, index, 1 / max(move.scale, 1e-100))
            total = total + move.scale
            tilted = tilted + move.scale * move.tilt
            run.rng, u = uniform(run.rng)
            chosen = index if u * tilted < move.scale * move.tilt else chosen
    if not total > 0:
        return clocks.INVALID
    if run.learning and run.state != UNKNOWN:
        surrogate.exposure[run.state, run.bin] += 1
        surrogate.states[run.state].visits += 1
        for index in range(len(walk.moves)):
            if walk.moves[index].edge >= 0:
                surrogate.flows[walk.moves[index].edge, run.bin] += walk.moves[index].scale / total
    h[WEIGHT] *= tilted / (total * walk.moves[chosen].tilt)
    _take(net, walk, surrogate, chosen, int64(0))
    return clocks.DONE


@compiled
def _offer(walk: Walk, time: float, index: int, clock: int, share: float) -> None:
    """Of firings at one instant, the higher priority wins, and then the first written."""
    run = walk.run[0]
    ties = index >= 0 and time <= run.then * (1 + TIE)
    outranks = run.winner < 0 or (index >= 0 and walk.nodes[index].priority > walk.nodes[run.winner].priority)
    if time < run.then * (1 - TIE * (run.winner >= 0)) or (ties and outranks and share < 0):
        run.then = time
        run.winner = index
        run.clock = clock
        run.share = share


@compiled
def _begin_stretch(net: Structure, walk: Walk) -> bool:
    """Ends it at the next bin or phase. Returns whether all hazards are valid."""
    run = walk.run[0]
    h = walk.history
    run.then = max(run.horizon * (run.bin + 1) / BINS, h[NOW])
    run.winner = NOTHING
    run.clock = -1
    for index in range(len(walk.moves)):
        run.culprit = index
        if walk.moves[index].edge >= 0 and not prepare(net, walk, index):
            return False
    for which in range(run.phased):
        index = run.phase_2 if which else run.phase_1
        move = walk.moves[index]
        _, gap = phase_of(net, walk, index)
        if gap < math.inf and move.speed > 0:
            _offer(walk, age_after(walk.paces, move.pace_table, move.speed, h[NOW], gap), PHASE, which, -1.0)
    return True


@compiled
def _gauge_hazards(net: Structure, walk: Walk) -> None:
    """Sets `added` to about the hazard that it will be added to, over a stretch that many survive.

    This comes before any draw, since a weight is exact only if the future has no say in it.
    """
    run = walk.run[0]
    h = walk.history
    wanted = False
    for index in range(len(walk.moves)):
        walk.moves[index].added = 0.0
        wanted |= walk.moves[index].edge >= 0 and walk.moves[index].mode == ADDED_TO
    for _ in range(12 * (wanted and run.then > h[NOW])):
        total = 0.0
        length = run.then - h[NOW]
        for index in range(len(walk.moves)):
            move = walk.moves[index]
            if move.edge >= 0 and move.mode != AS_IT_IS:
                hazard = accrued(net, walk, index, move.first_clock, run.then)
                total = total + hazard
                move.added = hazard / length * (move.mode == ADDED_TO)
        if run.exploring or not total > 2 or length < 1e-9 * run.then:
            break
        run.then = h[NOW] + length / 4
        run.winner = NOTHING
        run.clock = -1


@compiled
def _draw_as_they_are(net: Structure, walk: Walk) -> None:
    run = walk.run[0]
    h = walk.history
    spoilt = -1
    for index in range(len(walk.moves)):
        move = walk.moves[index]
        for clock in range(
            move.first_clock, move.first_clock + int64(h[run.busy + index]) * (move.mode < BY_LAW)
        ):
            now = (move.pace_table, move.speed, h[run.readings + clock], h[NOW])
            end = run.then * (1 + TIE)
            run.rng, due, valid = next_firing(
                net.code, net.formulas[index], walk.registers, walk.paces, now, end, run.rng
            )
            _offer(walk, due, index, clock, -1.0)
            spoilt = index if not valid and run.winner == index else spoilt
    run.share = -2.0 if spoilt >= 0 and spoilt == run.winner else -1.0


@compiled
def _set_tilts(net: Structure, walk: Walk, surrogate: Surrogate) -> None:
    run = walk.run[0]
    h = walk.history
    total = 0.0
    count = 1e-9
    for index in range(len(walk.moves) * (run.exploring | run.patient)):
        move = walk.moves[index]
        if move.edge >= 0 and move.mode != AS_IT_IS:
            move.accrued = (
                min(accrued(net, walk, index, move.first_clock, run.then), 1e9) * h[run.busy + index]
            )
            total = total + move.accrued
            count = count + 1
    aim = 0.5 if run.winner != NOTHING else max(total / count, 0.5)
    for index in range(len(walk.moves)):
        move = walk.moves[index]
        if move.edge >= 0:
            move.tilt = _tilt(walk, surrogate, index, aim / move.accrued if move.accrued > 1e-100 else 1.0)
            move.tilt = 1 + (move.tilt - 1) * h[DAMPING] if move.tilt > 1 else move.tilt
            if run.patient and move.tilt > 1 and move.mode != AS_IT_IS:
                move.tilt = min(move.tilt, 1 + (total + _PATIENCE / count) / (move.accrued + 1e-300))


@compiled
def _draw_added(walk: Walk, index: int) -> None:
    """A constant hazard beside one whose integral is not known. The weight then needs no integral of it."""
    run = walk.run[0]
    h = walk.history
    move = walk.moves[index]
    move.added *= max(move.tilt - 1, 0.0)
    for clock in range(move.first_clock, move.first_clock + int64(h[run.busy + index]) * (move.added > 0)):
        run.rng, draw = exponential(run.rng)
        due = h[NOW] + min(draw, _LONGEST_DRAW) / move.added
        if due < run.then:
            run.then = due
            run.winner = index if draw < _LONGEST_DRAW else NOTHING
            run.clock = clock
            run.share = 0.0


@compiled
def _draw_tilted(net: Structure, walk: Walk) -> None:
    run = walk.run[0]
    h = walk.history
    for index in range(len(walk.moves)):
        move = walk.moves[index]
        if move.edge >= 0 and move.mode == ADDED_TO:
            _draw_added(walk, index)
        for clock in range(
            move.first_clock, move.first_clock + int64(h[run.busy + index]) * (move.mode >= BY_LAW)
        ):
            run.rng, draw = exponential(run.rng)
            fires = move.tilt < 2 or draw < _LONGEST_DRAW
            total = accrued(net, walk, index, clock, run.then)
            share = (draw if fires else _LONGEST_DRAW) / move.tilt
            if math.isnan(total):
                run.then = h[NOW]
                run.winner = index
                run.clock = clock
                run.share = 0.0
                move.tilt = 1.0
            elif share < total:
                run.then = min(clocks.time_to_accrue(net, walk, index, clock, share), run.then)
                run.winner = index if fires else NOTHING
                run.clock = clock
                run.share = share


@compiled
def _pass_time(net: Structure, walk: Walk, surrogate: Surrogate) -> None:
    """Moves the clocks and the weight to the stretch's end, and teaches the surrogate."""
    run = walk.run[0]
    h = walk.history
    exponent = 0.0
    for index in range(len(walk.moves)):
        move = walk.moves[index]
        move.accrued = 0.0
        for clock in range(move.first_clock, move.first_clock + int64(h[run.busy + index])):
            if move.mode > (AS_IT_IS if run.learning else ADDED_TO) and (run.then > h[NOW] or run.share > 0):
                ended = clock == run.clock and run.share >= 0 and move.mode != ADDED_TO
                hazard = run.share if ended else accrued(net, walk, index, clock, run.then)
                move.accrued += min(hazard, 1e4) if hazard > 0 else 0.0
            h[run.readings + clock] += gain(walk.paces, move.pace_table, move.speed, h[NOW], run.then)
        if move.mode == ADDED_TO:
            exponent += move.added * h[run.busy + index] * (run.then - h[NOW])
        else:
            exponent += (move.tilt - 1) * move.accrued
    ratio = math.exp(exponent)
    h[WEIGHT] *= ratio
    if run.learning and run.state != UNKNOWN:
        mean = math.expm1(exponent) / exponent if exponent else 1.0
        surrogate.states[run.state].visits += 1
        surrogate.exposure[run.state, run.bin] += mean * max(run.then - h[NOW], 1e-13 * run.horizon)
        for index in range(len(walk.moves)):
            move = walk.moves[index]
            if move.edge >= 0:
                counted = surrogate.edges[move.edge].counted = move.mode == AS_IT_IS
                surrogate.flows[move.edge, run.bin] += (
                    ratio * (index == run.winner) if counted else mean * move.accrued
                )
        if run.winner == PHASE:
            run.last_edge = surrogate.states[run.state].last - run.phased + run.clock
            surrogate.flows[run.last_edge, run.bin] += ratio
    h[NOW] = run.then


@compiled
def _damp(walk: Walk, length: float) -> None:
    """After a stretch with no firing.

    Ideal tilts move hazard from some exits to others, and add little in all. Where a hazard has grown
    far past the surrogate's, its tilt would let no history get any further, and so is taken back.
    """
    run = walk.run[0]
    h = walk.history
    true = 0.0
    raised = 0.0
    for index in range(len(walk.moves)):
        move = walk.moves[index]
        true += move.accrued
        if move.mode == ADDED_TO:
            raised += move.added * h[run.busy + index] * length
        else:
            raised += max(move.tilt - 1, 0.0) * move.accrued
    if raised > 0:
        h[DAMPING] = min(h[DAMPING] * _LEEWAY * (true + length * BINS / run.horizon) / raised, 1.0)


@compiled
def _odds_of_winner(net: Structure, walk: Walk) -> float:
    """Its true hazard over that which it was drawn with."""
    run = walk.run[0]
    move = walk.moves[max(walk.run[0].winner, 0)]
    if run.winner >= 0 and move.added > 0:
        true_hazard = clocks.hazard(net, walk, run.winner, run.clock, run.then)
        return true_hazard / (true_hazard + move.added)
    return 1 / move.tilt if run.winner >= 0 and run.share >= 0 else 1.0


@compiled
def pass_stretch(net: Structure, walk: Walk, surrogate: Surrogate) -> int:
    """Returns a status. The last stretch leaves the time past the horizon."""
    run = walk.run[0]
    h = walk.history
    if not _begin_stretch(net, walk):
        return clocks.INVALID
    run.exploring = _explores(walk, surrogate)
    _gauge_hazards(net, walk)
    _draw_as_they_are(net, walk)
    _set_tilts(net, walk, surrogate)
    _draw_tilted(net, walk)
    odds = _odds_of_winner(net, walk)
    length = run.then - h[NOW]
    _pass_time(net, walk, surrogate)
    if run.share == -2:
        run.culprit = run.winner
        return clocks.INVALID
    if run.winner >= 0:
        h[WEIGHT] *= odds
        _take(net, walk, surrogate, run.winner, run.clock)
    elif run.winner == NOTHING and run.then >= run.horizon:
        h[NOW] = math.inf
    else:
        _damp(walk, length)
    return clocks.DONE
