"""Simulates histories of a semi-Markov model with shocks.

All constant rates share one exponential draw. The time-varying hazards share another: their bounds
are laid end to end, and the draw falls within one of them, or beyond them all.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import SHOCK_BINS
from mspm_uq.solvers.compiling.jit import Kernel, compiled, inlined, int64
from mspm_uq.solvers.compiling.views import local_record
from mspm_uq.solvers.expressions.formulas import NO_SHAPE, TIE, law_of, scale_of, shape_at
from mspm_uq.solvers.expressions.interpreter import SHOCKS, run
from mspm_uq.solvers.hazards.thinning import Firing, law_wait, thin_enveloped
from mspm_uq.solvers.lowering.state_program import Structure
from mspm_uq.solvers.probability.random import Generator, exponential, start_history, uniform
from mspm_uq.solvers.simulation.batches import BATCHES, Rows, batch_bounds, close_batch
from mspm_uq.solvers.simulation.phases import (
    ALWAYS,
    FIRST_PHASE,
    UNPREPARED,
    Cache,
    clear_cache,
    prepare_phase,
)

DONE, INVALID, TOO_MANY_EVENTS = range(3)
_BY_CONSTANT_RATE = -1
HISTORY = np.dtype(
    [
        ("rng", "u8"),
        ("u", "f8"),  # a uniform draw that nothing has used yet; see `_ordinary_shocks`
        ("now", "f8"),
        ("sojourn", "f8"),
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


class Tallies(NamedTuple):
    sums: Array
    squares: Array
    """These two are (rows, columns). States are tallied as changes from one output time to the next."""
    by_shocks: Array
    """(rows, SHOCK_BINS): histories by their number of shocks."""
    batch: Array
    """The current batch's time in each state, its shocks, a spare, and its count of each event."""
    stopped: Array
    """One HISTORY: where the run stopped, if it did."""


class Rules(NamedTuple):
    hoisted: int
    initial: int
    carried: float
    """What a shock multiplies the sojourn by."""
    horizon: float
    end: float
    per_time: float
    """The horizon, and the output intervals in a unit of time, both with room for a tie."""
    points: int
    max_events: int
    first_event: int
    """In `Tallies.batch`."""
    # Where each section begins in a row of the tallies; -1 if the model has none.
    states: int
    time_in_state: int
    causes: int
    mean_shocks: int
    extreme_by_state: int
    extreme_by_count: int
    counts: int


@compiled
def _fire(
    model: Structure,
    pieces: Array,
    r: Array,
    exit: Any,
    shocks: int,
    sojourn: float,
    age: float,
    limit: float,
    draw: float,
    rng: Generator,
) -> Firing:
    formula = model.formulas[exit.formula]
    if formula.variable:
        r[SHOCKS] = shocks
        scale_of(model.code, formula, r)
    if formula.shape == NO_SHAPE:
        return rng, law_wait(law_of(formula, r), sojourn, draw / exit.scale), True
    return thin_enveloped(
        model.code,
        formula,
        r,
        pieces,
        int64(exit.start),
        int64(exit.stop),
        exit.scale,
        sojourn,
        age,
        limit,
        draw,
        rng,
    )


@compiled
def _chance_of_extreme(
    model: Structure, r: Array, index: int, shocks: int, sojourn: float, age: float
) -> float:
    r[SHOCKS], extreme = shocks, model.formulas[index]
    return scale_of(model.code, extreme, r) * shape_at(model.code, extreme, r, sojourn, age)


@inlined
def _enter(h: History, model: Structure, cache: Cache, pool: int, state: int) -> None:
    h.state, h.sojourn, h.shocks, chain = state, 0.0, 0, state
    if pool > 1:
        h.rng, u = uniform(h.rng)
        h.member = int64(u * pool)
        chain += h.member * len(model.states)
    h.phase = cache.chains[chain, FIRST_PHASE]
    h.rng, h.u = uniform(h.rng)


@inlined
def _ordinary_shocks(h: History, phases: Array, end: float, carried: float) -> None:
    """Take cumulative shocks until some other event may come first.

    One uniform draw decides the kind of many events. Given that it fell above a threshold, its place
    above it is uniform again, so it is stretched back to 0-1 and used for the next.
    """
    phase = phases[h.phase]
    while h.u >= phase.ordinary:
        h.rng, wait = exponential(h.rng)
        wait *= phase.mean_wait
        h.now += wait
        if (h.now > end) | (h.shocks >= h.room):
            break
        h.u = (h.u - phase.ordinary) * phase.stretch
        h.sojourn, h.shocks, h.phase = (h.sojourn + wait) * carried, h.shocks + 1, int64(phase.next)
        phase = phases[h.phase]


@inlined
def _race_varying(
    h: History, model: Structure, cache: Cache, r: Array, wait: float, end: float
) -> tuple[float, int, bool]:
    """The time-varying hazards against `wait`. Returns the least wait, its exit, and whether it is valid.

    Their reaches are laid end to end under one exponential draw. By lack of memory, what is left of the
    draw past one reach is a fresh draw for the next.
    """
    phase, winner, valid, draw = cache.phases[h.phase], _BY_CONSTANT_RATE, True, -1.0
    if h.u >= phase.varying:
        h.u = (h.u - phase.varying) / (1 - phase.varying)
        return wait, winner, valid
    if phase.varying != ALWAYS:
        draw = -math.log1p(-h.u)
        h.rng, h.u = uniform(h.rng)
    for index in range(int64(phase.start), int64(phase.middle)):
        exit = cache.exits[index]
        if draw < 0:
            h.rng, draw = exponential(h.rng)
        if draw >= exit.reach:
            draw -= exit.reach
            continue
        if (exit.power > 0) & (h.sojourn == 0):
            exit_wait, exit_valid = (
                exit.span * (math.sqrt(draw) if exit.power == 0.5 else draw**exit.power),
                True,
            )
        else:
            limit = min(wait, end - h.now)
            h.rng, exit_wait, exit_valid = _fire(
                model, cache.pieces, r, exit, h.shocks, h.sojourn, h.now, limit, draw, h.rng
            )
        if exit_wait < wait * (1 - TIE):
            wait, winner, valid = exit_wait, index, exit_valid
        draw = -1.0
    return wait, winner, valid


@inlined
def _pick_constant(h: History, exits: Array, phase: Any) -> int:
    """The constant rate that the unused draw falls in. Its place within that rate is kept as the next."""
    index, rest = int64(phase.middle), h.u * phase.rate
    while index < phase.stop - 1 and rest >= exits[index].scale:
        rest -= exits[index].scale
        index += 1
    h.u = rest / exits[index].scale
    return index


@inlined
def _tally_move(h: History, rules: Rules, sums: Array, batch: Array, exit: Any) -> None:
    """A state's time is credited up to the horizon on entry, and what is left is taken back on leaving."""
    column, left = rules.states + math.ceil(h.now * rules.per_time), rules.horizon - h.now
    sums[column + h.state * rules.points] -= 1
    batch[h.state] -= left
    sums[column + exit.target * rules.points] += 1
    batch[exit.target] += left
    batch[rules.first_event + exit.event] += 1
    if exit.cause >= 0:
        sums[rules.causes + exit.cause] += 1
    if exit.is_shock:
        if exit.cause >= 0:
            sums[rules.extreme_by_state + h.state] += 1
            sums[rules.extreme_by_count + min(h.earlier_shocks + h.shocks, SHOCK_BINS - 1)] += 1
        h.shocks += 1


@inlined
def _live(
    h: History,
    model: Structure,
    rules: Rules,
    cache: Cache,
    registers: Array,
    sums: Array,
    batch: Array,
    stop: Array,
) -> int:
    """One history, from entering its first state to failure or the horizon. Returns a status."""
    end, carried = rules.end, rules.carried
    while True:
        _ordinary_shocks(h, cache.phases, end, carried)
        if h.now > end:
            return DONE
        if (h.shocks >= h.room) | (stop[0] != 0):
            return TOO_MANY_EVENTS
        r, phase = registers[h.member], cache.phases[h.phase]
        if h.phase == UNPREPARED:
            h.phase = prepare_phase(model, cache, r, h.member, h.state, h.shocks, end)
            if h.phase < 0:
                h.culprit = -1 - h.phase
                return INVALID
            continue

        h.rng, wait = exponential(h.rng)
        wait, winner, valid = _race_varying(h, model, cache, r, wait * phase.mean_wait, end)
        h.now, h.sojourn = h.now + wait, h.sojourn + wait
        if h.now > end:
            return DONE
        exit = cache.exits[_pick_constant(h, cache.exits, phase) if winner == _BY_CONSTANT_RATE else winner]
        if not valid:
            h.culprit = exit.formula
            return INVALID

        if exit.is_shock:
            chance = 0.0
            if h.u < phase.most_extreme:
                chance = _chance_of_extreme(model, r, exit.formula + 1, h.shocks, h.sojourn, h.now)
                if not 0 <= chance <= 1:
                    h.culprit = exit.formula + 1
                    return INVALID
            if h.u >= chance:
                h.sojourn, h.shocks, h.phase = h.sojourn * carried, h.shocks + 1, int64(phase.next)
                h.rng, h.u = uniform(h.rng)
                continue
        _tally_move(h, rules, sums, batch, exit)
        if exit.cause >= 0:
            return DONE
        h.earlier_shocks, h.room = h.earlier_shocks + h.shocks, h.room - h.shocks - 1
        _enter(h, model, cache, len(registers), int64(exit.target))


@compiled
def _simulate_batch(
    model: Structure, rules: Rules, cache: Cache, rows: Rows, out: Tallies, row: int, first: int, last: int
) -> tuple[int, int]:
    """Returns a status, and the number of events."""
    h, registers, sums, batch = local_record(out.stopped), rows.registers[row], out.sums[row], out.batch
    stream, by_shocks, stop, events, all_shocks = rows.streams[row], out.by_shocks[row], rows.stop, 0, 0
    for history in range(first, last):
        h.rng, h.now, h.member = start_history(stream, history), 0.0, 0
        h.earlier_shocks, h.room = 0, rules.max_events
        _enter(h, model, cache, len(registers), rules.initial)
        status = _live(h, model, rules, cache, registers, sums, batch, stop)
        if status != DONE:
            kept = out.stopped[0]
            kept.now, kept.sojourn, kept.state = h.now, h.sojourn, h.state
            kept.member, kept.shocks, kept.culprit = h.member, h.shocks, h.culprit
            return status, events
        events += rules.max_events - h.room + h.shocks + 1
        all_shocks += h.earlier_shocks + h.shocks
        by_shocks[min(h.earlier_shocks + h.shocks, SHOCK_BINS - 1)] += 1
    batch[rules.initial] += rules.horizon * (last - first)
    batch[len(model.states)] = all_shocks
    return DONE, events


@compiled
def _close(rules: Rules, batch: Array, sums: Array, squares: Array, histories: int) -> None:
    states = rules.first_event - 2
    for at in range(len(batch)):
        column = rules.time_in_state + at if at < states else rules.mean_shocks if at == states else -1
        if at >= rules.first_event and rules.counts >= 0:
            column = rules.counts + at - rules.first_event
        if column >= 0:
            close_batch(sums, squares, column, batch[at], histories)
        batch[at] = 0.0


@Kernel
def simulate_states(
    model: Structure, rules: Rules, cache: Cache, rows: Rows, out: Tallies
) -> tuple[int, int, int]:
    """Registers are (rows, pool, register). Returns a status, the row that it is of, and the events."""
    events = 0
    for row in range(len(rows.registers)):
        for member in range(rows.registers.shape[1]):
            run(model.code, int64(0), rules.hoisted, rows.registers[row, member])
        clear_cache(cache)
        sums, squares, histories = out.sums[row], out.squares[row], rows.histories[row]
        sums[rules.states + rules.initial * rules.points] = histories
        for batch in range(min(BATCHES, histories)):
            first, last = batch_bounds(rows.first, histories, batch)
            status, more = _simulate_batch(model, rules, cache, rows, out, row, first, last)
            if status != DONE:
                return status, row, events
            events += more
            _close(rules, out.batch, sums, squares, last - first)
    return DONE, 0, events
