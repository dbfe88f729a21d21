"""Finds a pulse or a gap in a hazard that falls between the steps of the enrichment solver."""

from __future__ import annotations

import math

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import Kernel, compiled, int64
from mspm_uq.solvers.expressions.formulas import (
    NO_SHAPE,
    Formula,
    checked_scale,
    law_of,
    shape_at,
    shape_bounds,
)
from mspm_uq.solvers.expressions.interpreter import SHOCKS, run
from mspm_uq.solvers.lowering.state_program import Structure
from mspm_uq.solvers.probability.laws import FIXED, NO_LAW, hazards

_STANDS_OUT = 2.0
_ENTRIES = 16
"""The times of entry that are tried, for a hazard that uses both clocks."""


@compiled
def _passes(
    code: Array,
    formula: Formula,
    r: Array,
    sojourn: float,
    age: float,
    span: float,
    sign: float,
    limit: float,
) -> bool:
    """Whether sign × shape passes sign × limit in the window. Bounds lead the way, and a value decides."""
    first, last = 0.0, span
    for _ in range(45):
        middle = 0.5 * (first + last)
        if sign * shape_at(code, formula, r, sojourn + middle, age + middle) > sign * limit:
            return True
        # Just inside the ends: a bound that straddles a jump of `%` is far too loose.
        margin = 1e-9 * (last - first)
        early = shape_bounds(code, formula, r, sojourn, age, first + margin, middle - margin)
        late = shape_bounds(code, formula, r, sojourn, age, middle + margin, last - margin)
        before, after = (early[1], late[1]) if sign > 0 else (-early[0], -late[0])
        if not max(before, after) > sign * limit:
            return False
        first, last = (first, middle) if before >= after else (middle, last)
    return False


@compiled
def _hides(code: Array, formula: Formula, r: Array, sojourn: float, age: float, step: float) -> bool:
    """Whether the hazard stands out, within two steps, from its values at both their ends."""
    if formula.family != NO_LAW and formula.family != FIXED:
        before, after = hazards(law_of(formula, r), sojourn), hazards(law_of(formula, r), sojourn + 2 * step)
        if math.inf > after[0] - before[0] > 4 * _STANDS_OUT * step * max(before[1], after[1]) + 1e-14:
            return True
    if formula.shape == NO_SHAPE:
        return False
    start = shape_at(code, formula, r, sojourn, age)
    end = shape_at(code, formula, r, sojourn + 2 * step, age + 2 * step)
    for half in range(2):
        offset = half * step
        for sign, limit in ((1.0, _STANDS_OUT * max(start, end) + 1e-30), (-1.0, min(start, end) / 100)):
            if _passes(code, formula, r, sojourn + offset, age + offset, step, sign, limit):
                return True
    return False


@Kernel
def find_pulse(model: Structure, hoisted: int, r: Array, steps: int, step: float) -> tuple[int, float]:
    """Returns the formula, or -1, and the time on its clock."""
    run(model.code, int64(0), hoisted, r)
    for index in range(len(model.formulas)):
        formula = model.formulas[index]
        for level in range(3 if formula.variable else 1):
            r[SHOCKS] = level
            if checked_scale(model.code, formula, r) < 0:
                break
            both = formula.uses_age and (formula.uses_sojourn or formula.family != NO_LAW)
            for entry in range(0, steps, max(steps // _ENTRIES, 1) if both else steps):
                for k in range(steps - entry - 1):
                    sojourn = max(k, 1e-9) * step
                    if _hides(model.code, formula, r, sojourn, sojourn + entry * step, step):
                        return index, (k + 1) * step
    return -1, 0.0
