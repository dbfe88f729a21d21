"""Judges whether Gauss points can integrate one formula over one panel."""

from __future__ import annotations

import math

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled
from mspm_uq.solvers.expressions.bounds import BRANCHES
from mspm_uq.solvers.expressions.formulas import (
    NO_SHAPE,
    Formula,
    law_of,
    shape_at,
    shape_bounds,
    shape_is_swift,
)
from mspm_uq.solvers.hazards.quadrature import NODES, POINTS, SPECTRUM, WEIGHTS
from mspm_uq.solvers.probability.laws import FIXED, NO_LAW, cumulative_hazard, hazard_at

SMOOTH, SLIGHT, ROUGH = range(3)
"""A formula on a panel. SLIGHT: it is rough there, but adds next to nothing."""


@compiled
def sample(code: Array, formula: Formula, r: Array, a: float, b: float, samples: Array) -> float:
    """The unscaled hazard at the Gauss points, and its integral. Invalid values count as 0 here."""
    mean = 0.0
    for g in range(POINTS):
        t = a + (b - a) * NODES[g]
        value = shape_at(code, formula, r, t, 0.0)
        if formula.family != NO_LAW:
            value *= hazard_at(law_of(formula, r), t)
        samples[g] = value if 0 <= value < math.inf else 0.0
        mean += WEIGHTS[g] * samples[g]
    return mean * (b - a)


@compiled
def branches(code: Array, formula: Formula, r: Array, a: float, b: float) -> bool:
    first = max(a * (1 + 1e-14), 1e-300)
    return first < b and shape_bounds(code, formula, r, 0.0, 0.0, first, b)[2] & BRANCHES != 0


@compiled
def last_before_branch(code: Array, formula: Formula, r: Array, a: float, b: float) -> float:
    clear = a
    while b - clear > 4e-16 * b and b > 1e-299:
        middle = 0.5 * (clear + b)
        clear, b = (clear, middle) if branches(code, formula, r, a, middle) else (middle, b)
    return clear if clear > a else b


@compiled
def _peak(code: Array, formula: Formula, r: Array, a: float, b: float) -> float:
    return shape_bounds(code, formula, r, 0.0, 0.0, max(a, 1e-9 * b), b)[1]


@compiled
def hides_feature(code: Array, formula: Formula, r: Array, a: float, b: float) -> bool:
    """Whether Gauss points could miss something between a and b."""
    # A jump at either end belongs to the neighbour.
    a = a * (1 + 1e-14)
    b = max(a, b * (1 - 1e-14))
    shape_bounds(code, formula, r, 0.0, 0.0, a, b)
    return shape_is_swift(code, formula, r) or _exceeds_samples(code, formula, r, max(a, 1e-9 * b), b)


@compiled
def _exceeds_samples(code: Array, formula: Formula, r: Array, a: float, b: float) -> bool:
    """Whether the bounds allow a peak that samples miss. Mere looseness fades as windows narrow."""
    least, most = math.inf, -math.inf
    # Inside the window these are Gauss points, so that the rule sees any peak that they see.
    for along in (0.0, NODES[1], NODES[3], NODES[4], 1 - 1e-9):
        value = shape_at(code, formula, r, a + (b - a) * along, 0.0)
        least, most = min(least, value), max(most, value)
    low, high, _ = shape_bounds(code, formula, r, 0.0, 0.0, a, b)
    excess = max(high - most, least - low)
    if not excess > 0.1 * (most - least) + 1e-9 * abs(most):
        return False
    for i in range(8):
        low, high, _ = shape_bounds(
            code, formula, r, 0.0, 0.0, a + (b - a) * i / 8, a + (b - a) * (i + 1) / 8
        )
        if math.inf > max(high - most, least - low) > 0.5 * excess:
            return True
    return False


@compiled
def judge(
    code: Array,
    formula: Formula,
    r: Array,
    a: float,
    b: float,
    scope: float,
    roughness: float,
    samples: Array,
) -> tuple[int, float]:
    """Whether Gauss points can integrate the formula from a to b, and its integral."""
    mass = sample(code, formula, r, a, b, samples)
    fourth = fifth = 0.0
    for g in range(POINTS):
        fourth += SPECTRUM[4, g] * samples[g]
        fifth += SPECTRUM[5, g] * samples[g]
    mean = mass / (b - a)
    smooth = abs(fifth) <= roughness * mean and abs(fourth) <= 10 * roughness * mean
    if formula.shape != NO_SHAPE and (
        hides_feature(code, formula, r, a, b) and _peak(code, formula, r, a, b) > 1e-35
    ):
        return ROUGH, mass
    if formula.family != NO_LAW and formula.family != FIXED:
        # A law's own cumulative hazard shows what samples miss.
        law = law_of(formula, r)
        sampled = mass
        before, after = cumulative_hazard(law, a), cumulative_hazard(law, b)
        if before < after == math.inf:
            return ROUGH, mass
        if formula.shape != NO_SHAPE:
            sampled = 0.0
            for g in range(POINTS):
                sampled += WEIGHTS[g] * (b - a) * hazard_at(law, a + (b - a) * NODES[g])
        if before < after and abs(after - before - sampled) > roughness * (after - before) + 1e-14 * after:
            smooth = False
            mass = (
                after - before
                if formula.shape == NO_SHAPE
                else mass + (after - before) * _peak(code, formula, r, a, b)
            )
    if smooth or mass < 1e-35:
        return SMOOTH if smooth else SLIGHT, mass
    # Compare with what lies just ahead, or just behind.
    nearby = sample(code, formula, r, a, a + scope, samples) if b - a < scope else 0.0
    nearby += sample(code, formula, r, max(a - 10 * scope, 0.0), a, samples) if a > 0 else 0.0
    return SLIGHT if mass <= 1e4 * roughness**4 * nearby else ROUGH, mass
