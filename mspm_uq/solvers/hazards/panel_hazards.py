"""Evaluates a formula at all the nodes of a chunk of panels at once."""

from __future__ import annotations

import math

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.compiling.lanes import WIDTH, Lanes, all_between, exp_minus, load, splat, store
from mspm_uq.solvers.expressions import interpreter as op
from mspm_uq.solvers.expressions.curve_tables import curve_at
from mspm_uq.solvers.expressions.formulas import NO_SHAPE, Formula, law_of
from mspm_uq.solvers.expressions.interpreter import apply, select
from mspm_uq.solvers.hazards.quadrature import POINTS, WEIGHTS
from mspm_uq.solvers.probability.laws import NO_LAW, cumulative_hazard, hazard_at


@inlined
def _operand(instruction: Array, column: int, r: Array, many: Array, at: int) -> Lanes:
    register = instruction[column]
    return splat(r[register]) if register == instruction[column + 1] else load(many[register], at)


@inlined
def _single(instruction: Array, column: int, r: Array, many: Array, k: int) -> float:
    register = instruction[column]
    return r[register] if register == instruction[column + 1] else many[register, k]


@compiled
def run_in_lanes(code: Array, index: int, r: Array, many: Array, count: int) -> None:
    """`many[register]` holds the registers that vary with time."""
    instruction = code[index]
    operation = instruction[op.OPERATION]
    out = many[instruction[op.RESULT]]
    for at in range(0, count, WIDTH):
        a = _operand(instruction, op.A, r, many, at)
        if operation <= op.MULTIPLY:
            b = _operand(instruction, op.B, r, many, at)
            store(out, at, a * b if operation == op.MULTIPLY else a + b if operation == op.ADD else a - b)
        elif operation == op.NEGATE:
            store(out, at, a * -1.0)
        elif op.EXP <= operation <= op.EXPM1 and all_between(a, -700.0, 700.0):
            store(out, at, exp_minus(a, 1.0 * (operation == op.EXPM1)))
        else:
            for k in range(at, at + POINTS):
                x, y = _single(instruction, op.A, r, many, k), _single(instruction, op.B, r, many, k)
                out[k] = (
                    select(x, y, _single(instruction, op.C, r, many, k))
                    if operation == op.SELECT
                    else curve_at(code, int64(y), r, x)
                    if operation == op.CURVE
                    else apply(operation, x, y)
                )
            out[at + POINTS] = out[at + POINTS + 1] = out[at + POINTS - 1]


@compiled
def evaluate(
    code: Array, formula: Formula, r: Array, many: Array, edges: Array, panels: int, fresh: bool, out: Array
) -> None:
    """Without its scale. Unless `fresh`, only the shock count has changed since the last call."""
    count = panels * WIDTH
    for index in range(int64(formula.timed if fresh else formula.mixed), int64(formula.stop)):
        run_in_lanes(code, index, r, many, count)
    for at in range(0, count, WIDTH):
        store(out, at, splat(1.0) if formula.shape == NO_SHAPE else load(many[formula.shape], at))
    if formula.family == NO_LAW:
        return
    law = law_of(formula, r)
    before = cumulative_hazard(law, edges[0])
    for panel in range(panels):
        at = panel * WIDTH
        mass = 0.0
        for g in range(POINTS):
            hazard = hazard_at(law, many[op.SOJOURN, at + g])
            out[at + g] *= hazard
            mass += WEIGHTS[g] * hazard * (edges[panel + 1] - edges[panel])
        # Near a singularity the law's own cumulative hazard is better than the quadrature.
        after = cumulative_hazard(law, edges[panel + 1])
        if mass > 0 and after < math.inf and abs(after - before - mass) > 1e-13 * after:
            store(out, at, load(out, at) * ((after - before) / mass))
        before = after
