"""A formula is a compiled hazard: scale × shape(time) × the hazard of a law, each part optional.

Probabilities, guards and measures are formulas too, with a scale or a shape alone.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.expressions.bounds import is_swift, may_jump, run_bounds
from mspm_uq.solvers.expressions.interpreter import AGE, SOJOURN, run
from mspm_uq.solvers.probability.laws import NO_LAW, Law, is_valid

Formula = Any
NO_SHAPE = -1
FORMULA = np.dtype(
    [
        # Instructions: from `start` those that need the shock count or the marking, from `timed`
        # those that need time, and from `mixed` those that need both.
        *[(name, "u4") for name in ("start", "timed", "mixed", "stop")],
        *[(name, "u4") for name in ("scale", "a", "b", "c", "d", "length", "probability")],
        ("shape", "i4"),
        ("family", "i4"),
        ("uses_sojourn", "?"),
        ("uses_age", "?"),
        ("uses_damage", "?"),
        ("variable", "?"),  # the shape or the law depends on the shock count or the marking
        ("intricate", "?"),  # ... in a way that can move its features in time
        ("recorded", "?"),  # the shape changes only through curves that are read along straight lines
    ],
    align=True,
)

TIE = 1e-12
"""Times this close, in relative terms, are the same instant: three steps of 0.1 reach 0.3."""


@inlined
def is_constant(formula: Formula) -> bool:
    return formula.shape == NO_SHAPE and formula.family == NO_LAW


@inlined
def law_of(formula: Formula, r: Array) -> Law:
    return Law(
        int64(formula.family),
        r[formula.a],
        r[formula.b],
        r[formula.c],
        r[formula.d],
        r[formula.length],
        r[formula.probability],
    )


@inlined
def scale_of(code: Array, formula: Formula, r: Array) -> float:
    """Bring the formula up to date with the shock count or the marking, and give its scale."""
    if formula.start < formula.timed:
        run(code, int64(formula.start), int64(formula.timed), r)
    return r[formula.scale]


@compiled
def checked_scale(code: Array, formula: Formula, r: Array) -> float:
    """The scale, or -1 if it or the law is impossible."""
    scale = scale_of(code, formula, r)
    if formula.variable and formula.family != NO_LAW and not is_valid(law_of(formula, r)):
        return -1.0
    return scale if 0 <= scale < math.inf else -1.0


@compiled
def shape_at(code: Array, formula: Formula, r: Array, sojourn: float, age: float) -> float:
    if formula.shape == NO_SHAPE:
        return 1.0
    r[SOJOURN], r[AGE] = sojourn, age
    run(code, int64(formula.timed), int64(formula.stop), r)
    return r[formula.shape]


@inlined
def formula_at(code: Array, formula: Formula, r: Array, sojourn: float, age: float) -> float:
    """Of a formula without a law."""
    scale = scale_of(code, formula, r)
    return scale if formula.shape == NO_SHAPE else scale * shape_at(code, formula, r, sojourn, age)


@compiled
def shape_bounds(
    code: Array, formula: Formula, r: Array, sojourn: float, age: float, first: float, last: float
) -> tuple[float, float, int]:
    """The least and greatest shape, and the flags, from `first` to `last` after the given times."""
    r[SOJOURN], r[SOJOURN + 1], r[AGE], r[AGE + 1] = sojourn + first, sojourn + last, age + first, age + last
    flags = run_bounds(code, int64(formula.timed), int64(formula.stop), r)
    return r[formula.shape], r[formula.shape + 1], flags


@compiled
def shape_is_swift(code: Array, formula: Formula, r: Array) -> bool:
    """In the window of the last `shape_bounds`. A part that leaves the whole constant does not count."""
    low, high = r[formula.shape], r[formula.shape + 1]
    is_flat = high - low <= TIE * abs(low) < math.inf
    return not is_flat and is_swift(code, int64(formula.timed), int64(formula.stop), r)


@compiled
def shape_may_jump(code: Array, formula: Formula, r: Array) -> bool:
    """In the window of the last `shape_bounds`."""
    return may_jump(code, int64(formula.timed), int64(formula.stop), r)


@compiled
def earliest(code: Array, formula: Formula, r: Array, sojourn: float, age: float, span: float) -> float:
    """The first offset at which the shape can be evaluated: just past zero, where it may be infinite."""
    if sojourn > 0:
        return 0.0
    offset = 1e-300
    while offset < 1e-30 and not 0 <= shape_at(code, formula, r, offset, age + offset) < math.inf:
        offset = 1e-100 if offset < 1e-200 else 1e-31 if offset < 1e-50 else max(1e-14 * span, 1e-30)
    return offset
