"""What the state simulator works out once for each phase: a state, a shock count and a row.

Most events are ordinary cumulative shocks. A phase holds one threshold that recognises them, from
three bounds: the chance that any time-varying hazard could fire before the horizon, the share of the
other constant rates, and the greatest chance that a shock is extreme.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, int64
from mspm_uq.solvers.expressions.bounds import DOUBTFUL
from mspm_uq.solvers.expressions.formulas import (
    NO_SHAPE,
    checked_scale,
    is_constant,
    law_of,
    scale_of,
    shape_bounds,
)
from mspm_uq.solvers.expressions.interpreter import SHOCKS
from mspm_uq.solvers.hazards.paces import STEADY, Paces, allocate_paces, current_pace, gain, next_firing
from mspm_uq.solvers.hazards.thinning import TIME, TOTAL, Firing, build_envelope, law_wait, thin_enveloped
from mspm_uq.solvers.lowering.state_program import StateProgram, Structure
from mspm_uq.solvers.probability.laws import NO_LAW, WEIBULL, cumulative_hazard
from mspm_uq.solvers.probability.random import Generator

PHASE = np.dtype(
    [
        ("mean_wait", "f8"),  # for the first of the constant rates to fire
        ("ordinary", "f8"),  # a uniform draw above this is an ordinary cumulative shock
        ("stretch", "f8"),  # makes such a draw uniform again, for the next event
        ("varying", "f8"),  # a draw below this means that a time-varying hazard may fire
        ("rate", "f8"),  # the sum of the constant rates
        ("most_extreme", "f8"),
        ("next", "i4"),  # the phase after one more shock
        ("start", "i4"),  # its exits: the time-varying ones, and from `middle` the constant ones
        ("middle", "i4"),
        ("stop", "i4"),
    ]
)
PERIL = np.dtype(
    [
        ("safe_rate", "f8"),  # the sum of the constant rates that are not fatal
        ("first_fatal", "i4"),  # the others come last among the exits
        ("is_integrated", "?"),  # the fatal hazards are integrated over time...
        ("shares_events", "?"),  # ...or each event is a failure by their share of the rates
    ],
    align=True,
)
"""What survival biasing needs of a phase. It is kept apart, so that a PHASE fills just one cache line."""
EXIT = np.dtype(
    [
        ("scale", "f8"),
        ("reach", "f8"),  # a bound on the cumulative hazard up to the horizon
        ("power", "f8"),  # for a Weibull law, it fires at span * draw ** power; else 0
        ("span", "f8"),
        ("formula", "i4"),
        ("is_shock", "i2"),
        ("clock", "i2"),  # its place among the state's exits
        ("start", "i4"),  # of the envelope
        ("stop", "i4"),
    ]
)
CLOCK = np.dtype([("table", "i8"), ("speed", "f8"), ("reading", "f8")])
Clocks = tuple[int, int, float, float, float, float]
"""The member of the pool, the shocks, the sojourn, the age, a limit on the wait, and the horizon."""
ALWAYS = 2.0
"""As a threshold. For `varying` it says that firing is likely, and is drawn for directly."""
UNPREPARED, SPARE = 0, 1
"""Two reserved phases: one that stops a run of shocks, and one to use when the cache is full."""
AS_DRAWN, FATAL, FORKED = range(3)
"""What survival biasing makes of an exit: nothing; it is never taken, and its hazard or its chance is lost;
or it is taken, and the share of its branches that fail is lost.
"""
_LIKELY_REACH = 0.5
"""Time-varying hazards with a greater bound than this are drawn directly, and not screened first."""
_MANY_EVENTS = 8.0
"""Where all rates are constant, and the safe ones would fire this often by the horizon, failure is taken as a
share of each event (the collision estimator). That has up to half the variance of the hazard's integral over
a stay of random length (the track-length estimator). With fewer events, many histories would tally nothing.
"""
_VARYING, _CONSTANT, _CONSTANT_AND_FATAL = range(3)
"""The order of a phase's exits."""
_ENVELOPE_PIECES = 256
# Columns of `Cache.used`, `Cache.chains` and `Cache.envelopes`.
_PHASES, _EXITS, _PIECES, _WIDEST = range(4)
FIRST_PHASE, _LAST_PHASE = range(2)
_START, _STOP = range(2)


class Cache(NamedTuple):
    phases: Array
    perils: Array
    exits: Array
    pieces: Array
    envelopes: Array
    """(pool, formulas, 2): the start and stop in `pieces` of each formula's latest envelope."""
    chains: Array
    """(pool * states, 2): the first and the last prepared phase of each state."""
    used: Array
    """How many phases, exits and pieces are taken, and the most exits of one state."""
    paces: Paces
    clocks: Array
    """Those of the current state's exits. Only an exit with a pace reads its clock here."""
    fatal: Array
    """AS_DRAWN, FATAL or FORKED, for each exit's formula and then for the start."""


def allocate_cache(compiled: StateProgram, pool: int, pace_pieces: int, fatal: Array) -> Cache:
    states = compiled.structure.states
    formulas = compiled.program.formulas
    widest = max(compiled.widest, 1)
    depth = max(4096 // pool, 32) if states["counts_shocks"].any() else 1
    shapes = formulas["shape"] != NO_SHAPE
    tables = pool * int(shapes.sum() + 32 * (shapes & formulas["variable"]).sum())
    phases = 2 + min(len(states) * pool * depth, 2**20)
    return Cache(
        np.empty(phases, PHASE),
        np.empty(phases, PERIL),
        np.empty(2 * widest + min(len(formulas) * pool * depth, 2**21), EXIT),
        np.empty((min(tables * _ENVELOPE_PIECES, 2**21), 5)),
        np.empty((pool, len(formulas), 2), np.int64),
        np.empty((pool * len(states), 2), np.int64),
        np.array([0, 0, 0, widest]),
        allocate_paces(pace_pieces),
        np.array([(STEADY, 1.0, 0.0)] * widest, CLOCK),
        fatal,
    )


@compiled
def clear_cache(cache: Cache) -> None:
    for member in range(len(cache.envelopes)):
        for index in range(cache.envelopes.shape[1]):
            cache.envelopes[member, index, _STOP] = 0
    for chain in range(len(cache.chains)):
        cache.chains[chain, FIRST_PHASE] = UNPREPARED
    cache.used[_PHASES] = SPARE + 1
    cache.used[_EXITS] = cache.used[_WIDEST]
    cache.used[_PIECES] = 0
    cache.phases[UNPREPARED].ordinary = ALWAYS
    cache.phases[UNPREPARED].next = UNPREPARED
    cache.perils[UNPREPARED].is_integrated = False
    cache.paces.use[0].tables = cache.paces.use[0].pieces = 0


@compiled
def _prepare_varying(
    model: Structure, cache: Cache, r: Array, member: int, exit: Any, horizon: float
) -> None:
    formula = model.formulas[exit.formula]
    exit.reach = math.inf
    exit.power = 0.0
    exit.start = 0
    exit.stop = 0
    if model.paces[exit.formula] != STEADY:
        return
    if formula.shape == NO_SHAPE:
        law = law_of(formula, r)
        exit.reach = exit.scale * cumulative_hazard(law, horizon)
        if law.family == WEIBULL and law.length == 0:
            exit.power, exit.span = 1 / law.a, law.b * exit.scale ** (-1 / law.a)
    elif formula.family == NO_LAW and not (formula.uses_sojourn and formula.uses_age):
        envelope = cache.envelopes[member, exit.formula]
        used = cache.used
        if formula.variable or envelope[_STOP] == 0:
            envelope[_START] = used[_PIECES]
            room = min(used[_PIECES] + _ENVELOPE_PIECES, len(cache.pieces))
            envelope[_STOP] = used[_PIECES] = build_envelope(
                model.code, formula, r, horizon, cache.pieces, used[_PIECES], room
            )
        exit.start, exit.stop = envelope[_START], envelope[_STOP]
        if exit.start < exit.stop and cache.pieces[exit.stop - 1, TIME] >= horizon:
            exit.reach = exit.scale * cache.pieces[exit.stop - 1, TOTAL]


@compiled
def prepare_phase(
    model: Structure, cache: Cache, r: Array, member: int, state: int, shocks: int, horizon: float
) -> int:
    """Returns the phase's index, or -1 - the index of an invalid formula."""
    here = model.states[state]
    used = cache.used
    fits = used[_PHASES] < len(cache.phases) and used[_EXITS] + used[_WIDEST] <= len(cache.exits)
    phase_index, position = (used[_PHASES], used[_EXITS]) if fits else (SPARE, 0)
    phase = cache.phases[phase_index]
    r[SHOCKS] = shocks
    rate = 0.0
    reach = 0.0
    shock_rate = 0.0
    phase.start = position
    peril = cache.perils[phase_index]
    at_risk = False
    for turn in range(_CONSTANT_AND_FATAL + 1):
        if turn == _CONSTANT:
            phase.middle = position
        if turn == _CONSTANT_AND_FATAL:
            peril.first_fatal = position
            peril.safe_rate = rate
        for index in range(here.first, here.last):
            is_shock = here.exposed and index == here.last - 1
            is_fatal = cache.fatal[index] == FATAL and not is_shock
            place = _VARYING
            if is_constant(model.formulas[index]):
                place = _CONSTANT_AND_FATAL if is_fatal else _CONSTANT
            if place != turn or model.effects[index].follows_damage:
                continue
            scale = checked_scale(model.code, model.formulas[index], r)
            if scale < 0:
                return -1 - index
            exit = cache.exits[position]
            exit.scale = scale
            exit.formula = index
            exit.clock = index - here.first
            exit.is_shock = is_shock
            counts = scale > 0 or model.paces[index] != STEADY  # A clock runs on while its hazard is 0.
            if not counts:
                continue
            position += 1
            at_risk |= is_fatal
            if turn != _VARYING:
                rate += scale
                if is_shock:
                    shock_rate = scale
            else:
                _prepare_varying(model, cache, r, member, exit, horizon)
                reach += exit.reach
    phase.stop = position
    is_ended_by_rates = phase.start == phase.middle and not here.watched
    peril.shares_events = at_risk and is_ended_by_rates and peril.safe_rate * horizon >= _MANY_EVENTS
    peril.is_integrated = at_risk and not peril.shares_events

    low = high = 0.0
    if here.exposed and here.interposed:
        high = 1.0
    elif here.exposed:
        extreme = model.formulas[here.last]
        low = high = scale_of(model.code, extreme, r)
        if extreme.shape != NO_SHAPE:
            low, high, flags = shape_bounds(model.code, extreme, r, 0.0, 0.0, 0.0, horizon)
            low = -1.0 if flags & DOUBTFUL else low
    phase.most_extreme = high if low >= 0 and high <= 1 else 1.0
    harmless = shock_rate * (1 - phase.most_extreme) / rate if shock_rate > 0 else 0.0
    phase.rate = rate
    phase.mean_wait = 1 / rate
    phase.varying = ALWAYS
    phase.ordinary = ALWAYS
    if reach < _LIKELY_REACH:
        phase.varying = -math.expm1(-reach)
        # Survival biasing must see every shock that may be fatal, or that ends a stretch at risk.
        is_weighed = at_risk or (phase.most_extreme > 0 and cache.fatal[here.last - 1] == FATAL)
        if harmless > 0 and not is_weighed:
            phase.ordinary = 1 - (1 - phase.varying) * harmless
    phase.stretch = 1 / (1 - phase.ordinary)
    phase.next = UNPREPARED if here.counts_shocks else phase_index
    if fits:
        chain = cache.chains[member * len(model.states) + state]
        if shocks == 0:
            chain[FIRST_PHASE] = phase_index
        else:
            cache.phases[chain[_LAST_PHASE]].next = phase_index
        chain[_LAST_PHASE] = phase_index
        used[_PHASES] = phase_index + 1
        used[_EXITS] = position
    return phase_index


@compiled
def phase_after(
    model: Structure, cache: Cache, r: Array, member: int, state: int, shocks: int, horizon: float
) -> int:
    """As `prepare_phase`, for a state that is entered with its count of shocks kept."""
    phase = cache.chains[member * len(model.states) + state, FIRST_PHASE]
    for count in range(1 + shocks * model.states[state].counts_shocks):
        phase = int64(cache.phases[phase].next) if count else phase
        if phase == UNPREPARED:
            phase = prepare_phase(model, cache, r, member, state, count, horizon)
        if phase < 0:
            break
    return phase


@compiled
def fire(
    model: Structure, cache: Cache, r: Array, exit: Any, clocks: Clocks, draw: float, rng: Generator
) -> Firing:
    """The wait for a time-varying hazard, from a unit exponential draw. Past the limit it may be inf."""
    _, shocks, sojourn, age, limit, _ = clocks
    formula, r[SHOCKS] = model.formulas[exit.formula], shocks
    if formula.variable:
        scale_of(model.code, formula, r)
    if formula.shape == NO_SHAPE:
        return rng, law_wait(law_of(formula, r), sojourn, draw / exit.scale), True
    start, stop = int64(exit.start), int64(exit.stop)
    return thin_enveloped(
        model.code, formula, r, cache.pieces, start, stop, exit.scale, sojourn, age, limit, draw, rng
    )


@compiled
def fire_paced(model: Structure, cache: Cache, r: Array, exit: Any, clocks: Clocks, rng: Generator) -> Firing:
    """As `fire`, for an exit whose clock has a pace."""
    member, r[SHOCKS], _, age, limit, end = clocks
    formula = model.formulas[exit.formula]
    pace = model.paces[exit.formula]
    clock = cache.clocks[exit.clock]
    clock.table, clock.speed = current_pace(model.code, model.formulas, pace, r, cache.paces, member, end)
    setting = (clock.table, clock.speed, clock.reading, age)
    rng, due, valid = next_firing(model.code, formula, r, cache.paces, setting, age + limit, rng)
    return rng, due - age, valid


@compiled
def run_clocks(cache: Cache, start: float, stop: float, carried: float) -> None:
    """From one age to another; and then multiplies their readings by `carried`."""
    for at in range(len(cache.clocks)):
        clock = cache.clocks[at]
        moved = gain(cache.paces, clock.table, clock.speed, start, stop) if carried else 0.0
        clock.reading = (clock.reading + moved) * carried
        clock.table = STEADY
        clock.speed = 1.0
