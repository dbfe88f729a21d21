"""Runs the instructions that `translation.py` makes from expressions, on an array of registers.

An instruction is a row: its operation, and the registers of its result and of up to three operands.
A register that varies with time has a second one after it, for `bounds.py`; for the others the
high is the register itself.
"""

from __future__ import annotations

import math

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.expressions.curve_tables import curve_at

SOJOURN, AGE, SHOCKS, ONE, DAMAGE, FIRST_INPUT = 0, 2, 4, 5, 6, 8
OPERATION, RESULT, A, A_HIGH, B, B_HIGH, C, C_HIGH = range(8)

ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MIN, MAX, LESS, LESS_EQUAL, EQUAL, SELECT = range(11)
NEGATE, ABS, SIN, COS = range(11, 15)
# From here on, functions of one argument that never fall.
EXP, EXPM1, TANH, FLOOR, MIRRORED_ERFC, LOG, LOG10, LOG1P, SQRT = range(15, 24)
CURVE = 24
"""Reads the curve that starts at row b of the code; see `curve_tables.py`. If its argument is a straight line
in `sojourn`, C and C_HIGH differ: they are then the registers of that line's slope and offset.
"""


@compiled
def apply(operation: int, a: float, b: float) -> float:
    """Any operation but SELECT and CURVE."""
    if operation == ADD:
        return a + b
    if operation == SUBTRACT:
        return a - b
    if operation == MULTIPLY:
        return a * b
    if operation == DIVIDE:
        return a / b
    if operation == POWER:
        return a * a if b == 2 else a**b
    if operation <= EQUAL:
        if math.isnan(a) or math.isnan(b):
            return math.nan
        if operation <= MAX:
            return a if (a < b) == (operation == MIN) else b
        return 1.0 if (a < b and operation != EQUAL) or (a == b and operation != LESS) else 0.0
    if operation == NEGATE:
        return -a
    if operation == EXP:
        return math.exp(a)
    if operation == EXPM1:
        return math.expm1(a)
    if operation == ABS:
        return abs(a)
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == TANH:
        return math.tanh(a)
    if operation == FLOOR:
        return np.floor(a)
    if operation == MIRRORED_ERFC:
        return math.erfc(-a)
    if operation == LOG:
        return math.log(a)
    if operation == LOG10:
        return math.log10(a)
    return math.log1p(a) if operation == LOG1P else math.sqrt(a)


@inlined
def select(condition: float, then: float, otherwise: float) -> float:
    return condition if math.isnan(condition) else then if condition != 0 else otherwise


@compiled
def run(code: Array, start: int, stop: int, r: Array) -> None:
    for i in range(start, stop):
        instruction = code[i]
        operation = instruction[OPERATION]
        a = r[instruction[A]]
        b = r[instruction[B]]
        if operation <= MULTIPLY:  # The commonest, without a call.
            r[instruction[RESULT]] = a + b if operation == ADD else a * b if operation == MULTIPLY else a - b
        elif operation == LESS and not math.isnan(a - b):
            r[instruction[RESULT]] = 1.0 if a < b else 0.0
        elif operation == CURVE:
            r[instruction[RESULT]] = curve_at(code, int64(b), r, a)
        else:
            r[instruction[RESULT]] = (
                select(a, b, r[instruction[C]]) if operation == SELECT else apply(operation, a, b)
            )
