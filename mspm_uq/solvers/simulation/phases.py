"""What the state simulator works out once for each phase: a state, a shock count and a row.

Most events are ordinary cumulative shocks. A phase holds one threshold that recognises them, from
three bounds: the chance that any time-varying hazard could fire before the horizon, the share of the
other constant rates, and the greatest chance that a shock is extreme.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.kernels.formulas import (
    NO_SHAPE,
    checked_scale,
    is_constant,
    law_of,
    scale_of,
    shape_bounds,
)
from mspm_uq.solvers.kernels.interpreter import SHOCKS
from mspm_uq.solvers.kernels.intervals import DOUBTFUL
from mspm_uq.solvers.kernels.jit import compiled
from mspm_uq.solvers.kernels.laws import NO_LAW, WEIBULL, hazards
from mspm_uq.solvers.kernels.thinning import build_envelope
from mspm_uq.solvers.state_program import StateProgram, Structure

PHASE = np.dtype(
    [
        ("mean_wait", "f8"),  # for the first of the constant rates to fire
        ("ordinary", "f8"),  # a uniform draw above this is an ordinary cumulative shock
        ("stretch", "f8"),  # makes such a draw uniform again, for the next event
        ("varying", "f8"),  # a draw below this means that a time-varying hazard may fire
        ("rate", "f8"),  # the sum of the constant rates
        ("most_extreme", "f8"),
        ("next", "i4"),  # the phase after one more shock
        ("start", "i4"),  # its ways out: the time-varying ones, and from `middle` the constant ones
        ("middle", "i4"),
        ("stop", "i4"),
    ]
)
WAY = np.dtype(
    [
        ("scale", "f8"),
        ("reach", "f8"),  # a bound on the cumulative hazard up to the horizon
        ("power", "f8"),  # for a Weibull law, it fires at span * draw ** power; else 0
        ("span", "f8"),
        *[(name, "i4") for name in ("formula", "target", "cause", "is_shock")],
        ("start", "i8"),  # of the envelope
        ("stop", "i8"),
    ]
)
ALWAYS = 2.0
"""As a threshold. For `varying` it says that firing is likely, and is drawn for directly."""
UNPREPARED, SPARE = 0, 1
"""Two reserved phases: a stand-in that stops a run of shocks, and one to use when the cache is full."""
_ENVELOPE_PIECES = 256


class Cache(NamedTuple):
    phases: Array
    ways: Array
    pieces: Array
    envelopes: Array
    """(pool, formulas, 2): the start and stop in `pieces` of each formula's latest envelope."""
    chains: Array
    """(pool * states, 2): the first and the last prepared phase of each state."""
    used: Array
    """How many phases, ways and pieces are taken, and the most ways out of one state."""


def allocate_cache(compiled: StateProgram, pool: int) -> Cache:
    states, formulas = compiled.structure.states, compiled.program.formulas
    widest = max(compiled.widest, 1)
    depth = max(4096 // pool, 32) if states["counts_shocks"].any() else 1
    shapes = formulas["shape"] != NO_SHAPE
    tables = pool * int(shapes.sum() + 32 * (shapes & formulas["variable"]).sum())
    return Cache(
        np.empty(2 + min(len(states) * pool * depth, 2**20), PHASE),
        np.empty(2 * widest + min(len(formulas) * pool * depth, 2**21), WAY),
        np.empty((min(tables * _ENVELOPE_PIECES, 2**21), 5)),
        np.empty((pool, len(formulas), 2), np.int64),
        np.empty((pool * len(states), 2), np.int64),
        np.array([0, 0, 0, widest]),
    )


@compiled
def clear_cache(cache: Cache) -> None:
    for member in range(len(cache.envelopes)):
        for index in range(cache.envelopes.shape[1]):
            cache.envelopes[member, index, 1] = 0
    for chain in range(len(cache.chains)):
        cache.chains[chain, 0] = UNPREPARED
    cache.used[0], cache.used[1], cache.used[2] = SPARE + 1, cache.used[3], 0
    cache.phases[UNPREPARED].ordinary = ALWAYS


@compiled
def _prepare_varying(model: Structure, cache: Cache, r: Array, member: int, way: Any, horizon: float) -> None:
    formula = model.formulas[way.formula]
    way.reach, way.power, way.start, way.stop = math.inf, 0.0, 0, 0
    if formula.shape == NO_SHAPE:
        law = law_of(formula, r)
        way.reach = way.scale * hazards(law, horizon)[0]
        if law[0] == WEIBULL and law[5] == 0:
            way.power, way.span = 1 / law[1], law[2] * way.scale ** (-1 / law[1])
    elif formula.family == NO_LAW and not (formula.uses_sojourn and formula.uses_age):
        envelope, used = cache.envelopes[member, way.formula], cache.used
        if formula.variable or envelope[1] == 0:
            envelope[0] = used[2]
            room = min(used[2] + _ENVELOPE_PIECES, len(cache.pieces))
            envelope[1] = used[2] = build_envelope(
                model.code, formula, r, horizon, cache.pieces, used[2], room
            )
        way.start, way.stop = envelope[0], envelope[1]
        if way.start < way.stop and cache.pieces[way.stop - 1, 0] >= horizon:
            way.reach = way.scale * cache.pieces[way.stop - 1, 1]


@compiled
def prepare_phase(
    model: Structure, cache: Cache, r: Array, member: int, state: int, shocks: int, horizon: float
) -> int:
    """Returns the phase's index, or -1 - the index of an invalid formula."""
    here, used = model.states[state], cache.used
    fits = used[0] < len(cache.phases) and used[1] + used[3] <= len(cache.ways)
    own, position = (used[0], used[1]) if fits else (SPARE, 0)
    phase = cache.phases[own]
    r[SHOCKS] = shocks
    rate = reach = shock_rate = 0.0
    phase.start = position
    for constants in range(2):
        phase.middle = position
        for index in range(here.first, here.last):
            if is_constant(model.formulas[index]) != constants:
                continue
            scale = checked_scale(model.code, model.formulas[index], r)
            if scale < 0:
                return -1 - index
            way = cache.ways[position]
            way.scale, way.formula, way.target, way.cause = (
                scale,
                index,
                model.targets[index],
                model.causes[index],
            )
            way.is_shock = here.exposed and index == here.last - 1
            position += scale > 0
            if constants:
                rate += scale
                shock_rate = scale * way.is_shock
            elif scale > 0:
                _prepare_varying(model, cache, r, member, way, horizon)
                reach += way.reach
    phase.stop = position

    low = high = 0.0
    if here.exposed:
        extreme = model.formulas[here.last]
        low = high = scale_of(model.code, extreme, r)
        if extreme.shape != NO_SHAPE:
            low, high, flags = shape_bounds(model.code, extreme, r, 0.0, 0.0, 0.0, horizon)
            low = -1.0 if flags & DOUBTFUL else low
    phase.most_extreme = high if low >= 0 and high <= 1 else 1.0
    harmless = shock_rate * (1 - phase.most_extreme) / rate if shock_rate > 0 else 0.0
    phase.rate, phase.mean_wait = rate, 1 / rate
    phase.varying = -math.expm1(-reach) if reach < 0.5 else ALWAYS
    phase.ordinary = 1 - (1 - phase.varying) * harmless if reach < 0.5 and harmless > 0 else ALWAYS
    phase.stretch = 1 / (1 - phase.ordinary)
    phase.next = UNPREPARED if here.counts_shocks else own
    if fits:
        chain = cache.chains[member * len(model.states) + state]
        if shocks == 0:
            chain[0] = own
        else:
            cache.phases[chain[1]].next = own
        chain[1], used[0], used[1] = own, own + 1, position
    return own
