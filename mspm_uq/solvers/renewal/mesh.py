"""Cuts a state's sojourn into panels on which six Gauss points integrate every hazard.

Panels end at jumps and bends, shrink towards singularities, and are narrow wherever the state is left
quickly. A `level` here is a count of cumulative shocks.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.expressions.formulas import (
    NO_SHAPE,
    TIE,
    Formula,
    checked_scale,
    is_constant,
    law_of,
)
from mspm_uq.solvers.expressions.interpreter import SHOCKS, run
from mspm_uq.solvers.hazards.quadrature import POINTS
from mspm_uq.solvers.hazards.smoothness import (
    ROUGH,
    SMOOTH,
    branches,
    judge,
    last_before_branch,
    sample,
)
from mspm_uq.solvers.lowering.state_program import Structure
from mspm_uq.solvers.probability.laws import NO_LAW, cumulative_hazard, knot_after

OPEN, CLOSED, INVALID, UNRESOLVED = range(4)
"""How a mesh ends. CLOSED: at a pole of a hazard, where all that is left of the state leaves it."""
DEAD = 100.0
"""A cumulative hazard past which nothing is left: exp(-100) is 4e-44."""
MOST_LEVELS = 2_000

# How fast survival may fall over one panel, as its cumulative hazard there. Larger values leave an error in
# the quadrature that refining the time step does not show: the closed forms of
# `tests/solvers/test_renewal.py` would.
_MOST_HAZARD = 3
_WIDENING = 0.2
_WIDENING_IF_RESTARTED = 0.6
"""Times the cumulative hazard so far: what is allowed besides, since less is left to be wrong about."""
_MOST_COUPLED_HAZARD = 2
"""If the clock continues, the slowest level may have no more than this."""

# The search for a panel's width. These bear on the speed alone.
_FIRST_PANELS = 8
"""The first panel is tried at the horizon over this."""
_SCOPES = 100
"""A hazard's roughness is judged with a scope of the horizon over this, or less for a short stay."""
_GROWTH = 2.0
_GROWTH_AFTER_HALVING = 1.4
"""From one panel to the first try at the next."""

# A panel that is still rough at its narrowest.
_NARROWEST = 1e-11
"""Relative to its start."""
_POLE_HAZARD = 1e-2
"""With more cumulative hazard than this in it, the hazard has a pole there."""
_UNRESOLVED_LOSS = 1e-7
"""Otherwise, the row is declined if more probability than this leaves in it."""

# The first guess at the number of levels. What overflows is measured, so these bear on the speed alone.
_VISITS = 5.0
"""How many times a state is taken to be entered."""
_LEVEL_GROWTH = 4
_MORE_LEVELS = 60
"""The guess is at most so many times the levels meshed so far, plus this."""
_TINY = 1e-300

STAY = np.dtype(
    [
        ("state", "i8"),
        ("restarts", "?"),
        ("horizon", "f8"),
        ("roughness", "f8"),  # the most that a panel's highest Legendre coefficients may be, over its mean
        ("overflow", "f8"),  # the chance of passing the last level to aim for
        ("least", "i8"),  # levels
        ("most", "i8"),
        # Found with the mesh. No panels means that it is still to be built.
        ("levels", "i8"),
        ("panels", "i8"),
        ("closed", "?"),
    ],
    align=True,
)
Stay = Any
"""A stay in one state: a record of STAY."""


class Marching(NamedTuple):
    """Work arrays over levels."""

    scales: Array
    """(levels, formulas of the state)"""
    masses: Array
    """(levels, formulas of the state): each formula's integral over the current panel, unscaled."""
    spent: Array
    """The cumulative hazard so far."""
    graded: Array
    """The cumulative hazard that panel widths grow with."""
    onward: Array
    """Roughly the chance that a shock comes first; if the clock continues, the expected shocks."""
    samples: Array
    verified: Array
    """(formulas of the state,): each is known to be smooth from the current panel up to here."""


def allocate(formulas: int) -> Marching:
    wide = np.empty((2, MOST_LEVELS, formulas))
    spent, graded, onward = np.empty((3, MOST_LEVELS))
    return Marching(wide[0], wide[1], spent, graded, onward, np.empty(POINTS), np.empty(formulas))


@inlined
def _end_of_formulas(here: Any) -> int:
    """A state that is exposed to shocks has one formula past its exits: the chance of an extreme one."""
    return here.last + 1 if here.exposed else here.last


@compiled
def _next_knot(model: Structure, here: Any, r: Array, levels: int, a: float) -> float:
    """The first time after `a` at which a law of the state bends or jumps, at any level."""
    nearest = math.inf
    for index in range(here.first, here.last):
        formula = model.formulas[index]
        if formula.family != NO_LAW:
            for level in range(levels if formula.variable else 1):
                r[SHOCKS] = level
                checked_scale(model.code, formula, r)
                nearest = min(nearest, knot_after(law_of(formula, r), a * (1 + TIE)))
    return nearest


@compiled
def _examine(
    model: Structure, here: Any, r: Array, stay: Stay, work: Marching, a: float, b: float, scope: float
) -> tuple[float, bool, bool]:
    """Fills `work.masses`. Returns b, moved back to any jump; whether all is resolved; whether b jumps."""
    resolved = True
    for index in range(here.first, _end_of_formulas(here)):
        formula = model.formulas[index]
        exit = index - here.first
        verified = b <= work.verified[exit]
        if verified and index == here.last:
            continue
        mass = b - a
        smooth = True
        for level in range(stay.levels):
            # The chance of an extreme shock is not summed, so a few levels can speak for it.
            skipped = index == here.last and not formula.intricate and 1 < level < stay.levels - 1
            if not is_constant(formula) and (level == 0 or (formula.variable and not skipped)):
                r[SHOCKS] = level
                checked_scale(model.code, formula, r)
                if verified:
                    mass = sample(model.code, formula, r, a, b, work.samples)
                elif formula.shape != NO_SHAPE and branches(model.code, formula, r, a, b):
                    return last_before_branch(model.code, formula, r, a, b), False, True
                else:
                    verdict, mass = judge(model.code, formula, r, a, b, scope, stay.roughness, work.samples)
                    resolved = resolved and verdict != ROUGH
                    smooth = smooth and verdict == SMOOTH
            work.masses[level, exit] = mass
        if smooth and not verified:
            work.verified[exit] = b
    return b, resolved, False


@compiled
def _hazard(here: Any, work: Marching, level: int) -> tuple[float, float]:
    """Over the current panel: the whole cumulative hazard, and the shocks' part of it."""
    total = 0.0
    part = 0.0
    for exit in range(here.last - here.first):
        part = work.scales[level, exit] * work.masses[level, exit] if work.scales[level, exit] > 0 else 0.0
        total += part
    return total, part if here.exposed else 0.0  # Shocks are the last exit.


@compiled
def _is_slow(here: Any, stay: Stay, work: Marching) -> bool:
    """Whether survival changes slowly enough over the panel at every level that is still alive."""
    least = math.inf
    for level in range(stay.levels):
        total = _hazard(here, work, level)[0]
        least = min(least, total)
        widening = _WIDENING_IF_RESTARTED if level and stay.restarts else _WIDENING
        if work.graded[level] < DEAD and total > _MOST_HAZARD + widening * work.graded[level]:
            return False
    return stay.restarts or stay.levels == 1 or least <= _MOST_COUPLED_HAZARD


@compiled
def _advance(here: Any, stay: Stay, work: Marching, bends: bool) -> float:
    """Take the panel. Returns the least cumulative hazard of leaving, over the levels."""
    least = math.inf
    for level in range(stay.levels):
        total, shocks = _hazard(here, work, level)
        if stay.restarts and total > 0:
            work.onward[level] -= math.exp(-work.spent[level]) * math.expm1(-total) * shocks / total
        elif not stay.restarts:
            work.onward[level] += shocks
            total -= shocks
        work.spent[level] += total
        # If the clock continues, high levels are fed anew after every jump.
        work.graded[level] = 0.0 if bends and not stay.restarts else work.graded[level] + total
        least = min(least, work.spent[level])
    return least


@compiled
def _underflows(formula: Formula, r: Array, time: float) -> bool:
    """A law's survival can be too small to hold while a slight acceleration keeps the state alive."""
    return formula.family != NO_LAW and cumulative_hazard(law_of(formula, r), time) == math.inf


@compiled
def _march(model: Structure, r: Array, stay: Stay, work: Marching, edges: Array) -> tuple[int, int, int, int]:
    """Fills `edges` with the panels' right ends. Returns (status, panels, faulty formula, its level)."""
    here = model.states[stay.state]
    for level in range(stay.levels):
        r[SHOCKS] = level
        work.spent[level] = work.graded[level] = work.onward[level] = 0.0
        for index in range(here.first, _end_of_formulas(here)):
            scale = checked_scale(model.code, model.formulas[index], r)
            if scale < 0:
                return INVALID, 0, index, level
            work.scales[level, index - here.first] = scale
            work.verified[index - here.first] = 0.0

    a = 0.0
    width = stay.horizon / _FIRST_PANELS
    scope = stay.horizon / _SCOPES
    for panel in range(len(edges)):
        knot = _next_knot(model, here, r, stay.levels, a)
        b = min(a + width, stay.horizon, knot)
        bends = False
        narrowest = max(_NARROWEST * a, _TINY)
        growth = _GROWTH
        while True:
            b, resolved, jumps = _examine(model, here, r, stay, work, a, b, scope)
            slow = not jumps and _is_slow(here, stay, work)
            if (resolved and slow) or (b - a <= narrowest and (bends or not jumps)):
                break
            bends = jumps
            if not jumps:
                if a == 0 and not slow:
                    scope = min(scope, b)
                b = a + 0.5 * (b - a)
                growth = _GROWTH_AFTER_HALVING
        if jumps:
            for level in range(stay.levels):
                for exit in range(here.last - here.first):
                    work.masses[level, exit] = 0.0
        edges[panel] = b
        least = _advance(here, stay, work, bends or b == knot)
        if b >= stay.horizon or least > DEAD:
            return OPEN, panel + 1, 0, 0
        if not resolved and not jumps:
            for index in range(here.first, here.last):
                lost = work.scales[0, index - here.first] * work.masses[0, index - here.first]
                if model.formulas[index].shape != NO_SHAPE and model.formulas[index].family == NO_LAW:
                    if lost > _POLE_HAZARD and a > 0 and not model.formulas[index].variable:
                        return CLOSED, panel + 1, 0, 0
                    if lost * math.exp(-least) > _UNRESOLVED_LOSS:
                        return UNRESOLVED, panel + 1, index, 0
                elif lost > 0 and b < knot and _underflows(model.formulas[index], r, b):
                    return UNRESOLVED, panel + 1, index, 0
        width = max(growth * (b - a), width if bends or b == knot else 0.0)
        a = b
    return UNRESOLVED, len(edges), -1, 0


@compiled
def _levels_needed(here: Any, stay: Stay, work: Marching) -> int:
    """A guess at how many levels keep the overflow under the stay's aim. The solver measures what does."""
    mean = _TINY  # The expected number of shocks in a stay.
    reach = _VISITS  # How often level k is reached.
    for level in range(stay.levels):
        rate = work.scales[level, here.last - here.first - 1]
        mean = max(mean, rate * stay.horizon if stay.restarts else work.onward[level])
    most = min(_LEVEL_GROWTH * stay.levels + _MORE_LEVELS, stay.most)
    for k in range(1, most):
        # Levels that have not been meshed yet are taken to be like the last that has.
        if stay.restarts:
            reach *= work.onward[min(k, stay.levels) - 1]
        poisson = math.exp(k - mean + k * math.log(mean / k)) / math.sqrt(k) if k > mean else 1.0
        if k >= stay.least and min(reach, poisson) <= stay.overflow:
            return k
    return most


@compiled
def build_meshes(
    model: Structure, hoisted: int, r: Array, stays: Array, work: Marching, edges: Array
) -> tuple[int, int, int, int]:
    """For the stays that lack one. Returns (status, the stay at fault, its formula, the level)."""
    run(model.code, int64(0), hoisted, r)
    for index in range(len(stays)):
        stay = stays[index]
        here = model.states[stay.state]
        wanted = stay.least
        while stay.panels == 0:
            stay.levels = wanted
            status, panels, formula, level = _march(model, r, stay, work, edges[index])
            if status == CLOSED and here.counts_shocks and not stay.restarts:
                status = UNRESOLVED
                formula = -1
            if status > CLOSED:
                return status, index, formula, level
            wanted = _levels_needed(here, stay, work) if here.counts_shocks else 1
            if wanted <= stay.levels:
                stay.levels = wanted
                stay.panels = panels
                stay.closed = status == CLOSED
    return OPEN, 0, 0, 0
