"""Where an expression jumps, bends or changes swiftly, as one of its names varies. A grid needs edges there.

The range is cut into panels, on each of which the interval bounds of `hazards/smoothness.py` show that Gauss
points miss nothing. A name that has no single value is NaN, so the parts that use it are passed over.
`features_move` asks of those.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array, Expression, combined, named
from mspm_uq.model.abruptness import names_in_jumps
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.compiling.jit import Kernel, compiled, int64
from mspm_uq.solvers.expressions.formulas import Formula, shape_may_jump
from mspm_uq.solvers.expressions.interpreter import run
from mspm_uq.solvers.expressions.translation import Compiler, Program
from mspm_uq.solvers.hazards.smoothness import branches, hides_feature, last_before_branch

_WIDE, _NARROW, _BEND, _JUMP = range(4)
"""Why a panel ends. The first two: the expression changes too swiftly for a longer one."""
_NARROW_SHARE = 1 / 16
"""Of the range. Every grid of the engine has several points in a panel that is wider."""
_NEAR = 1e-9
"""Of the range: edges this close are one."""
_MOST_PANELS = 1_000_000
_MOST_POINTS = 5000
"""Of a curve. Finding each takes a search, and no grid would take them all."""
MOST_BREAKS = {"age": 400, "sojourn": 400, "damage": 100}
"""More would make the grids too large. Each level of damage cuts the path of every flaw."""
_OFFSET = "the offset"
_USUAL_PANELS = 1000
"""Room for so many is tried first."""
_SEARCH_ACCURACY = 0.03
"""Of a panel's width: how closely its longest smooth end is found."""
_PANEL_GROWTH = 4
"""Each panel is first tried at this many times the width of the last."""
_NARROWEST = 1e-12
_ROUNDING = 1e-14
"""These two are relative to a place: the narrowest window that is examined, and a gap that counts as none."""
_FAR_NARROWER = 8
"""A feature has moved if it needs a panel this many times narrower than the fixed one there."""
_GRADED_NEAR_ZERO = 4
"""Grids are graded toward 0, so a panel may be as short as its distance from 0, over this."""


@lru_cache(256)
def _compiled(expression: Expression, name: str) -> tuple[Program, list[str]]:
    """With `name` as its clock, less an offset that keeps the clock positive; and its other names."""
    others = sorted(expression.names - {name})
    inputs = [f"input {at}" for at in range(len(others))]
    renamed = dict(zip(others, map(named, inputs), strict=True))
    compiler = Compiler([_OFFSET, *inputs])
    compiler.formula([expression], None, renamed | {name: combined("-", named("sojourn"), named(_OFFSET))})
    return compiler.finish(), others


def _offset(low: float) -> float:
    return max(-2 * low, 0.0)


@compiled
def _smooth_until(code: Array, formula: Formula, r: Array, a: float, b: float) -> float:
    """The end of the longest panel from a, up to b, that hides nothing; to within a few percent."""
    clear = a
    blocked = b
    if not hides_feature(code, formula, r, a, b):
        return b
    while blocked - clear > _SEARCH_ACCURACY * (blocked - a) and blocked - a > _NARROWEST * b:
        middle = 0.5 * (clear + blocked)
        if hides_feature(code, formula, r, a, middle):
            blocked = middle
        else:
            clear = middle
    return clear if clear > a else blocked


@Kernel
def _cut(code: Array, formulas: Array, r: Array, low: float, high: float, out: Array) -> int:
    """Fills `out` with each panel's end, and why it ends there. Returns their number, or -1 if too many."""
    formula = formulas[0]
    a = low
    width = high - low
    run(code, int64(0), int64(formula.timed), r)
    for count in range(len(out)):
        if a >= high * (1 - _ROUNDING):
            return count
        b = min(a + width, high)
        why = _WIDE
        if branches(code, formula, r, a, b):
            b = max(last_before_branch(code, formula, r, a, b), a * (1 + 2 * _ROUNDING))
            # A loose bound only seems to branch, and no longer does so in a narrow window.
            if branches(code, formula, r, b * (1 - _NARROWEST), b * (1 + _NARROWEST)):
                why = _JUMP if shape_may_jump(code, formula, r) else _BEND
        end = _smooth_until(code, formula, r, a, b)
        if end < b:
            b = end
            why = _NARROW if end - a < _NARROW_SHARE * (high - low) else _WIDE
        out[count, 0] = b
        out[count, 1] = why
        # A panel that a jump or a bend cut short says nothing of how wide the next can be.
        width = max(_PANEL_GROWTH * (b - a), width if why > _NARROW else 0.0)
        a = b
    return -1


@lru_cache(64)
def _edges(
    expression: Expression, name: str, numbers: tuple[float, ...], low: float, high: float
) -> tuple[Array, Array]:
    """The edges between the panels, and why each is there."""
    program = _compiled(expression, name)[0]
    offset = _offset(low)
    registers = program.registers(np.array([offset, *numbers]))
    for room in (_USUAL_PANELS, _MOST_PANELS):
        found = np.empty((room, 2))
        count = _cut(program.code, program.formulas, registers, low + offset, high + offset, found)
        if count >= 0:
            break
    else:
        raise Unsupported(f"{expression.text!r} changes too often with `{name}`")
    ends = found[:count, 0] - offset
    why = found[:count, 1]
    # A narrow panel needs the edge at its start too.
    why[:-1] = np.maximum(why[:-1], np.where(why[1:] == _NARROW, _NARROW, _WIDE))
    inside = (ends > low + _NEAR * (high - low)) & (ends < high - _NEAR * (high - low))
    return ends[inside], why[inside]


def _listed(
    expressions: Iterable[Expression],
    name: str,
    values: Mapping[str, Any],
    low: float,
    high: float,
    least: int,
) -> Array:
    """The edges of all these expressions, whose reason to be there is `least` or a stronger one."""
    found = [np.empty(0)]
    for expression in (part for part in expressions if name in part.names and low < high):
        if moving := names_in_jumps(expression, name) - values.keys() - {name}:
            raise Unsupported(
                f"{expression.text!r} jumps at a value of `{name}` that moves with {min(moving)!r}"
            )
        if expression.points_passed(name, values, low, high) > _MOST_POINTS:
            raise Unsupported(f"{expression.text!r} reads a record that changes too often with `{name}`")
        numbers = tuple(values.get(other, math.nan) for other in _compiled(expression, name)[1])
        edges, why = _edges(expression, name, numbers, float(low), float(high))
        found.append(edges[why >= least])
    edges = np.sort(np.concatenate(found))
    return edges[np.diff(edges, prepend=-np.inf) > _NEAR * (high - low)]


def panels(expression: Expression, name: str, values: Mapping[str, Any], low: float, high: float) -> Array:
    """All the edges between `low` and `high`, however many."""
    return _listed([expression], name, values, low, high, _WIDE)


def all_breaks(
    expressions: Iterable[Expression], name: str, values: Mapping[str, Any], low: float, high: float
) -> Array:
    """The edges that an even grid would lack, however many."""
    return _listed(expressions, name, values, low, high, _NARROW)


def breaks(
    expressions: Iterable[Expression],
    name: str,
    values: Mapping[str, Any],
    low: float,
    high: float,
    *,
    jumps: bool = False,
) -> Array:
    """The edges that an even grid would lack, if they are few enough. With `jumps`, only where it jumps."""
    found = _listed(expressions, name, values, low, high, _JUMP if jumps else _NARROW)
    if len(found) > MOST_BREAKS[name]:
        raise Unsupported(f"its expressions change abruptly at over {MOST_BREAKS[name]} values of `{name}`")
    return found


@Kernel
def _has_narrower(code: Array, formulas: Array, rows: Array, edges: Array, origin: float) -> bool:
    """Whether any row of registers needs far narrower panels than these."""
    formula = formulas[0]
    widest = _NARROW_SHARE * (edges[len(edges) - 1] - edges[0])
    for row in range(len(rows)):
        r = rows[row]
        run(code, int64(0), int64(formula.timed), r)
        for panel in range(len(edges) - 1):
            a = edges[panel]
            b = edges[panel + 1]
            least = min(widest, (b - a) / _FAR_NARROWER)
            while a < b:
                end = _smooth_until(code, formula, r, a, b)
                if end < b and end - a < min(least, (end - origin) / _GRADED_NEAR_ZERO):
                    return True
                a = end
    return False


def features_move(
    expression: Expression,
    name: str,
    values: Mapping[str, Any],
    samples: Mapping[str, Array],
    low: float,
    high: float,
) -> bool:
    """Whether it has a pulse or a zone whose place goes with the names that vary, as `samples` of them do."""
    if name not in expression.names or expression.names <= values.keys() | {name} or not low < high:
        return False
    program, others = _compiled(expression, name)
    offset = _offset(low)
    columns = np.broadcast_arrays(offset, *(values[at] if at in values else samples[at] for at in others))
    edges = np.concatenate([[low], panels(expression, name, values, low, high), [high]]) + offset
    registers = program.registers(np.column_stack(columns))
    return _has_narrower(program.code, program.formulas, registers, edges, offset)
