"""Bounds on an expression over a window of time, by interval arithmetic.

Sampling a hazard at points can miss a narrow peak or a short window. A bound cannot. The bounds on the parts
of an expression say more: whether it may jump in the window, and whether it may change on a far shorter
scale.
"""

from __future__ import annotations

import math

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, int64
from mspm_uq.solvers.expressions import interpreter as op
from mspm_uq.solvers.expressions.curve_tables import curve_bounds, curve_may_jump
from mspm_uq.solvers.expressions.interpreter import apply

BRANCHES = 1
"""The expression may jump or bend within the window."""
DOUBTFUL = 2
"""The expression may be NaN somewhere in the window."""

# The widest ranges of their arguments over which six Gauss points follow these functions.
_RANGE_OF_EXP = 6.0
_RANGE_OF_SIGMOID = 3.0
_RANGE_OF_WAVE = 2 * math.pi
_LOG_RANGE_OF_RECIPROCAL = math.log(20)
_SATURATED = 100.0
"""This far from 0, an exponential or a sigmoid has no transition left to miss."""
_HIGH_POWER = 8.0
"""From here on a power is as sharp as an exponential, as in sin(x)**50."""


@compiled
def _corners(operation: int, a: float, a_high: float, b: float, b_high: float) -> tuple[float, float]:
    """For an operation whose extremes lie at corners. A corner such as 0 * inf is left out."""
    low, high = math.inf, -math.inf
    for corner in range(4):
        if (corner & 1 and a == a_high) or (corner & 2 and b == b_high):
            continue
        value = apply(operation, a_high if corner & 1 else a, b_high if corner & 2 else b)
        low = value if value < low else low
        high = value if value > high else high
    return (low, high) if low <= high else (math.nan, math.nan)


@compiled
def _bound(operation: int, a: float, a_high: float, b: float, b_high: float) -> tuple[float, float, int]:
    if math.isnan(a) or math.isnan(b):
        return math.nan, math.nan, DOUBTFUL
    flags = 0
    if operation == op.EQUAL:
        if a_high < b or b_high < a:
            return 0.0, 0.0, 0
        return (1.0, 1.0, 0) if a == a_high and b == b_high else (0.0, 1.0, BRANCHES)
    if operation == op.DIVIDE and b <= 0 <= b_high:
        if a == 0 and a_high == 0:
            return 0.0, 0.0, DOUBTFUL
        return 0.0 if b == 0 and a >= 0 else -math.inf, math.inf, DOUBTFUL
    if operation == op.POWER and a < 0 and (b != b_high or b != np.floor(b)):
        if a_high < 0:
            return (math.nan, math.nan, DOUBTFUL) if b == b_high else (-math.inf, math.inf, DOUBTFUL)
        a = 0.0
        flags = DOUBTFUL
    edge = -1.0 if operation == op.LOG1P else 0.0
    if operation >= op.LOG and a < edge <= a_high:
        a = edge
        flags = DOUBTFUL
    low, high = _corners(operation, a, a_high, b, b_high)
    if operation == op.POWER and a < 0 <= a_high and b != 0:
        return (min(low, 0.0), max(high, 0.0), 0) if b > 0 else (-math.inf, math.inf, DOUBTFUL)
    if operation == op.ABS and a < 0 < a_high:
        return 0.0, high, BRANCHES
    if op.SIN <= operation <= op.COS:
        offset = 0.25 if operation == op.SIN else 0.0
        first, last = a / (2 * math.pi) - offset, a_high / (2 * math.pi) - offset
        high = 1.0 if np.floor(last) >= first else high
        low = -1.0 if np.floor(last - 0.5) >= first - 0.5 else low
    if op.MIN <= operation <= op.MAX and a < b_high and b < a_high:
        flags = BRANCHES
    if (op.LESS <= operation <= op.LESS_EQUAL or operation == op.FLOOR) and low < high:
        flags = BRANCHES
    return low, high, DOUBTFUL if math.isnan(low) else flags


@compiled
def run_bounds(code: Array, start: int, stop: int, r: Array) -> int:
    """Bound each result from the bounds in the time registers. Returns the flags that were raised."""
    raised = 0
    for i in range(start, stop):
        row = code[i]
        a = r[row[op.A]]
        a_high = r[row[op.A_HIGH]]
        b = r[row[op.B]]
        b_high = r[row[op.B_HIGH]]
        if row[op.OPERATION] == op.MULTIPLY and abs(a) + abs(a_high) + abs(b) + abs(b_high) < math.inf:
            p = a * b
            q = a * b_high
            s = a_high * b
            t = a_high * b_high
            low = min(min(p, q), min(s, t))
            high = max(max(p, q), max(s, t))
            flags = 0
        elif row[op.OPERATION] == op.CURVE:
            low, high, bends, strays = curve_bounds(code, int64(b), r, a, a_high)
            flags = BRANCHES * bends | DOUBTFUL * strays
        elif row[op.OPERATION] != op.SELECT:
            low, high, flags = _bound(row[op.OPERATION], a, a_high, b, b_high)
        else:
            low = r[row[op.C]]
            high = r[row[op.C_HIGH]]
            flags = 0
            if math.isnan(a):
                low, high = a, a
            elif a > 0 or a_high < 0:
                low, high = b, b_high
            elif a != a_high:
                flags = BRANCHES
                low = b if b < low or math.isnan(low) else low
                high = b_high if b_high > high or math.isnan(high) else high
        r[row[op.RESULT]], r[row[op.RESULT] + 1] = low, high
        raised |= flags
    return raised


@compiled
def _spans_transition(low: float, high: float, widest: float) -> bool:
    """For a function that does all its changing near 0. Further out, less is left of it to follow."""
    distance = max(low, -high, 0.0)
    return distance < _SATURATED and widest + 0.5 * distance < high - low < math.inf


@compiled
def _is_swift_power(base: float, base_high: float, exponent: float) -> bool:
    smallest = max(base, -base_high, 0.0)
    largest = max(abs(base), abs(base_high))
    if exponent >= _HIGH_POWER:
        lowest = max(exponent * math.log(smallest), -2 * _SATURATED)
        return _spans_transition(lowest, exponent * math.log(largest), _RANGE_OF_EXP)
    # A pole is no hidden feature: samples on either side of it show it.
    return smallest > 0 and -exponent * math.log(largest / smallest) > _LOG_RANGE_OF_RECIPROCAL


@compiled
def is_swift(code: Array, start: int, stop: int, r: Array) -> bool:
    """After `run_bounds`: whether some function's argument sweeps so wide a range that a few samples could
    miss a pulse, a steep step or a cycle. It looks at each part, so a trend cannot mask a pulse.
    """
    for i in range(start, stop):
        row = code[i]
        operation = row[op.OPERATION]
        a = r[row[op.A]]
        a_high = r[row[op.A_HIGH]]
        b = r[row[op.B]]
        b_high = r[row[op.B_HIGH]]
        swift = False
        if operation in (op.EXP, op.EXPM1):
            swift = _spans_transition(a, a_high, _RANGE_OF_EXP)
        elif operation in (op.TANH, op.MIRRORED_ERFC):
            swift = _spans_transition(a, a_high, _RANGE_OF_SIGMOID)
        elif operation in (op.SIN, op.COS):
            swift = _RANGE_OF_WAVE < a_high - a < math.inf
        elif operation == op.DIVIDE and b < b_high:
            swift = _is_swift_power(b, b_high, -1.0)
        elif operation == op.POWER and b < b_high and a > 0:
            logarithm = math.log(a_high)
            ends = b * logarithm, b_high * logarithm
            swift = _spans_transition(min(ends), max(ends), _RANGE_OF_EXP)
        elif operation == op.POWER and not 0 <= b < _HIGH_POWER:
            swift = _is_swift_power(a, a_high, b)
        if swift:
            return True
    return False


@compiled
def may_jump(code: Array, start: int, stop: int, r: Array) -> bool:
    """After `run_bounds`: whether a branch in the window may be a jump, and not only a bend."""
    for i in range(start, stop):
        row = code[i]
        operation = row[op.OPERATION]
        steps = op.LESS <= operation <= op.EQUAL or operation == op.FLOOR
        if operation == op.CURVE:
            steps = curve_may_jump(code, int64(r[row[op.B]]))
        if steps and r[row[op.RESULT]] < r[row[op.RESULT] + 1]:
            return True
    return False
