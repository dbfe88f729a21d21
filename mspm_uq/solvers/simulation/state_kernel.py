"""Simulates histories of a semi-Markov model with shocks.

All constant rates share one exponential draw. The time-varying hazards share another: their bounds
are laid end to end, and the draw falls within one of them, or beyond them all.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import SHOCK_BINS
from mspm_uq.solvers.kernels.formulas import NO_SHAPE, TIE, law_of, scale_of, shape_at
from mspm_uq.solvers.kernels.interpreter import SHOCKS, run
from mspm_uq.solvers.kernels.jit import Kernel, compiled, inlined, int64
from mspm_uq.solvers.kernels.random import Generator, exponential, start_history, uniform
from mspm_uq.solvers.kernels.thinning import Firing, law_wait, thin_enveloped
from mspm_uq.solvers.simulation.batches import BATCHES, close_batch
from mspm_uq.solvers.simulation.phases import ALWAYS, UNPREPARED, Cache, clear_cache, prepare_phase
from mspm_uq.solvers.state_program import Structure

DONE, INVALID, TOO_MANY_EVENTS = range(3)
Outcome = tuple[int, int, int, int, float, float]
"""(status, pool member, formula or state, shocks, sojourn, age). When done, events in place of shocks."""


class Rules(NamedTuple):
    hoisted: int
    initial: int
    restarts: bool
    horizon: float
    points: int
    max_events: int
    # Where each section begins in a row of the tallies; -1 if the model has none.
    states: int
    time_in_state: int
    causes: int
    mean_shocks: int
    extreme_by_state: int
    extreme_by_count: int


@compiled
def _fire(
    model: Structure,
    pieces: Array,
    r: Array,
    way: Any,
    shocks: int,
    sojourn: float,
    age: float,
    limit: float,
    draw: float,
    rng: Generator,
) -> Firing:
    formula = model.formulas[way.formula]
    if formula.variable:
        r[SHOCKS] = shocks
        scale_of(model.code, formula, r)
    if formula.shape == NO_SHAPE:
        return rng, law_wait(law_of(formula, r), sojourn, draw / way.scale), True
    return thin_enveloped(
        model.code, formula, r, pieces, way.start, way.stop, way.scale, sojourn, age, limit, draw, rng
    )


@compiled
def _chance_of_extreme(
    model: Structure, r: Array, index: int, shocks: int, sojourn: float, age: float
) -> float:
    r[SHOCKS], extreme = shocks, model.formulas[index]
    return scale_of(model.code, extreme, r) * shape_at(model.code, extreme, r, sojourn, age)


@inlined
def _pick_constant(ways: Array, phase: Any, rest: float) -> tuple[int, float]:
    """The constant rate that `rest`, uniform below their sum, falls in; and how far into it."""
    index = int64(phase.middle)
    while index < phase.stop - 1 and rest >= ways[index].scale:
        rest -= ways[index].scale
        index += 1
    return index, rest


@compiled
def _simulate_batch(
    model: Structure,
    rules: Rules,
    cache: Cache,
    registers: Array,
    stream: Any,
    first: int,
    last: int,
    sums: Array,
    stays: Array,
    counts: Array,
    stop: Array,
) -> Outcome:
    """Adds time in each state, and then all shocks, to `stays`; and histories by shocks to `counts`."""
    phases, ways, pool = cache.phases, cache.ways, len(registers)
    end = rules.horizon * (1 + TIE)
    per_time = (rules.points - 1) / rules.horizon * (1 - 2 * TIE)
    carried = 0.0 if rules.restarts else 1.0
    batch_events = batch_shocks = 0
    for history in range(first, last):
        rng = start_history(stream, history)
        state, member, chain = rules.initial, 0, rules.initial
        now, sojourn, shocks, earlier_shocks, room = 0.0, 0.0, 0, 0, rules.max_events
        if pool > 1:
            rng, u = uniform(rng)
            member = int64(u * pool)
            chain += member * len(model.states)
        current = cache.chains[chain, 0]
        rng, u = uniform(rng)
        while True:  # a run of ordinary shocks, and one other event
            phase = phases[current]
            while u >= phase.ordinary:
                rng, wait = exponential(rng)
                wait *= phase.mean_wait
                now += wait
                if (now > end) | (shocks >= room):
                    break
                u = (u - phase.ordinary) * phase.stretch
                sojourn = (sojourn + wait) * carried
                shocks += 1
                current = int64(phase.next)
                phase = phases[current]
            if now > end:
                break
            if (shocks >= room) | (stop[0] != 0):
                return TOO_MANY_EVENTS, member, state, shocks, sojourn, now
            if current == UNPREPARED:
                current = prepare_phase(model, cache, registers[member], member, state, shocks, end)
                if current < 0:
                    return INVALID, member, -1 - current, shocks, sojourn, now
                continue

            rng, wait = exponential(rng)
            wait *= phase.mean_wait
            winner, valid = -1, True
            if u >= phase.varying:
                u = (u - phase.varying) / (1 - phase.varying)
            else:
                draw = -1.0
                if phase.varying != ALWAYS:
                    draw = -math.log1p(-u)
                    rng, u = uniform(rng)
                for index in range(int64(phase.start), int64(phase.middle)):
                    way = ways[index]
                    if draw < 0:
                        rng, draw = exponential(rng)
                    if draw >= way.reach:
                        draw -= way.reach
                        continue
                    if (way.power > 0) & (sojourn == 0):
                        own, own_valid = (
                            way.span * (math.sqrt(draw) if way.power == 0.5 else draw**way.power),
                            True,
                        )
                    else:
                        rng, own, own_valid = _fire(
                            model,
                            cache.pieces,
                            registers[member],
                            way,
                            shocks,
                            sojourn,
                            now,
                            min(wait, end - now),
                            draw,
                            rng,
                        )
                    if own < wait * (1 - TIE):
                        wait, winner, valid = own, index, own_valid
                    draw = -1.0
            now += wait
            sojourn += wait
            if now > end:
                break
            if winner < 0:
                winner, u = _pick_constant(ways, phase, u * phase.rate)
                u /= ways[winner].scale
            way = ways[winner]
            if not valid:
                return INVALID, member, int64(way.formula), shocks, sojourn, now

            if way.is_shock:
                chance = 0.0
                if u < phase.most_extreme:
                    chance = _chance_of_extreme(
                        model, registers[member], way.formula + 1, shocks, sojourn, now
                    )
                    if not 0 <= chance <= 1:
                        return INVALID, member, way.formula + 1, shocks, sojourn, now
                if u >= chance:
                    sojourn, shocks, current = sojourn * carried, shocks + 1, int64(phase.next)
                    rng, u = uniform(rng)
                    continue
                if way.cause >= 0:
                    sums[rules.extreme_by_state + state] += 1
                    sums[rules.extreme_by_count + min(earlier_shocks + shocks, SHOCK_BINS - 1)] += 1
                shocks += 1

            column = rules.states + math.ceil(now * per_time)
            sums[column + state * rules.points] -= 1
            stays[state] -= rules.horizon - now
            chain = state = int64(way.target)
            sums[column + state * rules.points] += 1
            stays[state] += rules.horizon - now
            if way.cause >= 0:
                sums[rules.causes + way.cause] += 1
                break
            earlier_shocks, room, shocks, sojourn = earlier_shocks + shocks, room - shocks - 1, 0, 0.0
            if pool > 1:
                rng, u = uniform(rng)
                member = int64(u * pool)
                chain += member * len(model.states)
            current = cache.chains[chain, 0]
            rng, u = uniform(rng)

        batch_events += rules.max_events - room + shocks + 1
        batch_shocks += earlier_shocks + shocks
        counts[min(earlier_shocks + shocks, SHOCK_BINS - 1)] += 1
    stays[rules.initial] += rules.horizon * (last - first)
    stays[len(model.states)] = batch_shocks
    return DONE, 0, 0, batch_events, 0.0, 0.0


@Kernel
def simulate_states(
    model: Structure,
    rules: Rules,
    cache: Cache,
    registers: Array,
    streams: Array,
    histories: Array,
    first: int,
    sums: Array,
    squares: Array,
    stays: Array,
    counts: Array,
    stop: Array,
) -> tuple[int, int, Outcome]:
    """Tally each row of `registers` (rows, pool, register) into `sums` and `squares` (rows, columns).

    States are tallied as changes from one output time to the next. Returns the number of events, the
    row that stopped the run (or -1), and why.
    """
    events, outcome = 0, (DONE, 0, 0, 0, 0.0, 0.0)
    for row in range(len(registers)):
        for member in range(registers.shape[1]):
            run(model.code, int64(0), rules.hoisted, registers[row, member])
        clear_cache(cache)
        sums[row, rules.states + rules.initial * rules.points] = histories[row]
        batches = min(BATCHES, histories[row])
        for batch in range(batches):
            low, high = (
                first + histories[row] * batch // batches,
                first + histories[row] * (batch + 1) // batches,
            )
            outcome = _simulate_batch(
                model,
                rules,
                cache,
                registers[row],
                streams[row],
                low,
                high,
                sums[row],
                stays,
                counts[row],
                stop,
            )
            if outcome[0] != DONE:
                return events, row, outcome
            events += outcome[3]
            for state in range(len(stays)):
                column = rules.time_in_state + state if state < len(model.states) else rules.mean_shocks
                if column >= 0:
                    close_batch(sums[row], squares[row], column, stays[state], high - low)
                stays[state] = 0.0
    return events, -1, outcome
