"""Survival biasing, or implicit capture in particle transport: failure is tallied by its expected value.

A history is a unit of probability. Where it would fail with some chance, that share of it is split off as
failed, and the rest goes on. So each history still sums to 1, and gives each probability a value from 0 to 1.
docs/derivations.md derives it. This module serves state models and nets alike. It decides how much is
lost, when, and to what; each simulator tallies that in its own way.

The clock of a fatal hazard still runs in the simulator, which passes over its firings. They are those of a
Poisson process, so that changes nothing else.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64, likely, unlikely
from mspm_uq.solvers.expressions.formulas import NO_SHAPE, law_of, scale_of, shape_at
from mspm_uq.solvers.hazards.paces import STEADY, Paces, age_after, gain, thin_by_age
from mspm_uq.solvers.hazards.thinning import law_wait, thin_enveloped
from mspm_uq.solvers.probability.laws import NO_LAW, cumulative_hazard
from mspm_uq.solvers.probability.random import Generator, exponential, start_history, uniform

LEAST_ALIVE = 0.25
"""A history with less alive than this plays Russian roulette: it goes on with this much, or fails whole.
So it lasts about 1 - log(LEAST_ALIVE) lives, however far off the horizon is. Any value is unbiased.
"""
_CANDIDATES = 2.0
"""How many candidates a stretch should have, of a hazard with no known integral. More give less variance,
and take longer.
"""
_LEAST_CHANCE = 1e-3
"""That a candidate is a failure. A smaller one wastes draws under a loose bound on the hazard."""
_USUAL_CANDIDATES = 8
_CHANCE_GROWTH = 1.5
"""A stretch with more than the usual candidates has more hazard than it seemed to. Each further one is this
much likelier to be a failure, which bounds their number.
"""
_NO_RISK = -1
_EFFORT_OF_LAW = 40.0
"""Of its integral over a stretch."""
_EFFORT_OF_CANDIDATE = 300.0

WEIGHTS = np.dtype(
    [
        ("rng", "u8"),  # its own, so that common random numbers keep the histories of two rows in step
        ("alive", "f8"),  # the probability that the history has not failed
        ("lost", "f8"),  # what has failed, and is not tallied yet
        # One of the failures in `lost`, drawn by its share. It stands for them all.
        ("time", "f8"),
        ("subject", "i8"),
        ("effort", "f8"),  # over all histories, beyond that of their events
    ]
)
RISK = np.dtype(
    [
        # The simulator gives these.
        ("formula", "i8"),
        ("subject", "i8"),  # what it knows the hazard by
        ("scale", "f8"),
        ("reading", "f8"),  # of its clock, when the stretch begins
        ("table", "i8"),  # of its pace
        ("speed", "f8"),
        ("start", "i8"),  # of its envelope, if it has one
        ("stop", "i8"),
        # Where the integral is known: its cumulative hazard over the present part of the stretch.
        ("total", "f8"),
        # Where it is not: the wait for its next candidate, the chance that it is a failure, and their count.
        ("due", "f8"),
        ("chance", "f8"),
        ("candidates", "i8"),
    ]
)
Weights = Any


class Survival(NamedTuple):
    weights: Array
    """One WEIGHTS."""
    risks: Array
    """The fatal hazards that are running."""
    code: Array
    formulas: Array
    paces: Paces
    envelopes: Array


def allocate_survival(risks: int, code: Array, formulas: Array, paces: Paces, envelopes: Array) -> Survival:
    return Survival(np.zeros(1, WEIGHTS), np.zeros(risks, RISK), code, formulas, paces, envelopes)


@inlined
def begin_life(weights: Weights, rng: Generator) -> None:
    """`rng` is the history's own, before any draw."""
    weights.rng = start_history(rng, int64(0))
    weights.alive = 1.0
    weights.lost = 0.0


@inlined
def lose(weights: Weights, chance: float) -> bool:
    """What is alive fails with this chance. Returns whether this failure now stands for all that is lost; the
    caller must then say when and what it is. That is weighted reservoir sampling.
    """
    lost = weights.alive * chance
    left = weights.alive - lost
    if unlikely(left < LEAST_ALIVE):
        weights.rng, u = uniform(weights.rng)
        left = LEAST_ALIVE if u * LEAST_ALIVE < left else 0.0
        lost = weights.alive - left
    weights.alive = left
    weights.lost += lost
    weights.rng, u = uniform(weights.rng)
    return u * weights.lost < lost


@inlined
def _reading_after(survival: Survival, risk: Any, now: float, wait: float) -> float:
    """A wait is kept apart from the age, in which a very short one would be lost."""
    if likely(risk.table == STEADY):
        return risk.reading + risk.speed * wait
    return risk.reading + gain(survival.paces, risk.table, risk.speed, now, now + wait)


@inlined
def _wait_for(survival: Survival, risk: Any, now: float, change: float) -> float:
    """From `now`, until the clock has moved so far."""
    if likely(risk.table == STEADY):
        return change / risk.speed
    return age_after(survival.paces, risk.table, risk.speed, now, change) - now


@compiled
def _integral(survival: Survival, r: Array, risk: Any, now: float, first: float, last: float) -> float:
    """Of the hazard without its shape, from one wait to another."""
    formula = survival.formulas[risk.formula]
    start = _reading_after(survival, risk, now, first)
    stop = _reading_after(survival, risk, now, last)
    if formula.variable:
        scale_of(survival.code, formula, r)
    if formula.family == NO_LAW:
        return risk.scale * (stop - start)
    survival.weights[0].effort += _EFFORT_OF_LAW
    law = law_of(formula, r)
    after = cumulative_hazard(law, stop)
    if start == 0 or after == math.inf:
        return risk.scale * after
    return risk.scale * max(after - cumulative_hazard(law, start), 0.0)


@compiled
def _lose_to_integrals(
    survival: Survival, r: Array, count: int, now: float, first: float, last: float
) -> bool:
    """To the hazards with no shape. The time is drawn given that one of them fires: they are laid end to end
    under an exponential draw that is cut off at their sum. Returns as `lose` does.
    """
    weights = survival.weights[0]
    total = 0.0
    for index in range(count):
        risk = survival.risks[index]
        risk.total = 0.0
        if survival.formulas[risk.formula].shape == NO_SHAPE:
            risk.total = _integral(survival, r, risk, now, first, last)
            total += risk.total
    if not total > 0:
        return False
    chance = -math.expm1(-total)
    if not lose(weights, chance):
        return False

    weights.rng, u = uniform(weights.rng)
    draw = -math.log1p(-u * chance)
    soonest = math.inf
    for index in range(count):
        risk = survival.risks[index]
        if draw >= risk.total:
            draw -= risk.total
            if soonest == math.inf and risk.total > 0:  # Rounding may carry the draw past them all.
                weights.subject = risk.subject
            continue
        formula = survival.formulas[risk.formula]
        start = _reading_after(survival, risk, now, first)
        change = draw / risk.scale
        if formula.family != NO_LAW:
            if formula.variable:
                scale_of(survival.code, formula, r)
            change = law_wait(law_of(formula, r), start, change)
        wait = min(first + _wait_for(survival, risk, now + first, change), last)
        if wait < soonest:
            soonest = wait
            weights.subject = risk.subject
        weights.rng, draw = exponential(weights.rng)
    weights.time = now + min(soonest, last)
    return True


@compiled
def _draw_candidate(survival: Survival, r: Array, risk: Any, now: float, first: float, last: float) -> None:
    """Candidates come at the hazard over `risk.chance`. An invalid hazard is left to the simulator's own
    clock to report.
    """
    weights = survival.weights[0]
    weights.effort += _EFFORT_OF_CANDIDATE
    code = survival.code
    formula = survival.formulas[risk.formula]
    reading = _reading_after(survival, risk, now, first)
    limit = _reading_after(survival, risk, now, last) - reading
    scale = risk.scale / risk.chance
    age = now + first
    if formula.variable:
        scale_of(code, formula, r)
    if formula.uses_age and (risk.table != STEADY or risk.speed != 1):
        clock = (risk.table, risk.speed, reading, age)
        weights.rng, change, valid = thin_by_age(
            code, formula, r, survival.paces, clock, scale, limit, weights.rng
        )
    else:
        weights.rng, draw = exponential(weights.rng)
        weights.rng, change, valid = thin_enveloped(
            code,
            formula,
            r,
            survival.envelopes,
            risk.start,
            risk.stop,
            scale,
            reading,
            age,
            limit,
            draw,
            weights.rng,
        )
    risk.due = math.inf
    if valid and change <= limit:
        risk.due = min(first + _wait_for(survival, risk, age, change), last)


@compiled
def _first_candidate(survival: Survival, r: Array, risk: Any, now: float, first: float, last: float) -> None:
    """The shape in the middle of the stretch sets the chance. A poor guess adds variance, and no bias."""
    guess = _integral(survival, r, risk, now, first, last)
    middle = 0.5 * (first + last)
    reading = _reading_after(survival, risk, now, middle)
    guess *= shape_at(survival.code, survival.formulas[risk.formula], r, reading, now + middle)
    risk.chance = min(guess / _CANDIDATES, 1.0) if guess > _CANDIDATES * _LEAST_CHANCE else _LEAST_CHANCE
    risk.candidates = 0
    _draw_candidate(survival, r, risk, now, first, last)


@compiled
def expose(survival: Survival, r: Array, count: int, now: float, first: float, last: float) -> bool:
    """Loses what fails to the first `count` risks, between two waits after `now`. Nothing else may happen
    between them. Returns as `lose` does.

    A hazard with a shape has no known integral. It is raised, and each firing of that is a failure only with
    the chance that undoes this.
    """
    weights = survival.weights[0]
    for index in range(count):
        risk = survival.risks[index]
        risk.due = math.inf
        if unlikely(survival.formulas[risk.formula].shape != NO_SHAPE):
            _first_candidate(survival, r, risk, now, first, last)
    stands = False
    while True:
        soonest = _NO_RISK
        until = last
        for index in range(count):
            if survival.risks[index].due <= until:
                soonest = index
                until = survival.risks[index].due
        if until > first:
            stands |= _lose_to_integrals(survival, r, count, now, first, until)
        if soonest == _NO_RISK or weights.alive == 0:
            return stands
        risk = survival.risks[soonest]
        if lose(weights, risk.chance):
            weights.time = now + until
            weights.subject = risk.subject
            stands = True
        risk.candidates += 1
        if risk.candidates > _USUAL_CANDIDATES:
            risk.chance = min(risk.chance * _CHANCE_GROWTH, 1.0)
        first = until
        _draw_candidate(survival, r, risk, now, first, last)
