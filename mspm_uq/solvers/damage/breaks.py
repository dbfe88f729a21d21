"""Where an expression jumps or bends, as one of its names varies. A grid must have edges there."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np

from mspm_uq.model.curves import Lookup
from mspm_uq.model.expression import Array, Expression, Operation, combined
from mspm_uq.solvers.base import Unsupported

_COMPARISONS = {"<", "<=", ">", ">=", "==", "!=", "min", "max"}
_SAMPLES, _MOST = 4097, 60


@cache
def _switches(expression: Expression) -> list[tuple[Expression, Array | None, bool]]:
    """Each part whose value picks a branch; the values at which it does, or None for the whole numbers; and
    whether the expression jumps there.
    """
    found: list[tuple[Expression, Array | None, bool]] = []

    def apply(name: str, operands: list[Expression]) -> Expression:
        if name in _COMPARISONS:
            found.append((combined("-", *operands), np.zeros(1), name not in ("min", "max")))
        elif name == "abs":
            found.append((operands[0], np.zeros(1), False))
        elif name in ("floor", "ceil", "%", "//"):
            found.append((combined("/", *operands) if len(operands) > 1 else operands[0], None, True))
        return Expression("", combined(name, *operands).terms)

    def look_up(curve: Lookup, operands: list[Expression]) -> Expression:
        found.append((operands[0], curve.x, curve.between == "step"))
        terms = (term for operand in operands for term in operand.terms)
        return Expression("", (*terms, Operation("curve", len(operands), curve)))

    expression.fold(lambda term: Expression("", (term,)), apply, look_up)
    return found


def jumps_with(expression: Expression, name: str) -> bool:
    return any(is_jump and name in part.names for part, _, is_jump in _switches(expression))


def breaks(
    expressions: Iterable[Expression],
    name: str,
    values: Mapping[str, Any],
    low: float,
    high: float,
    *,
    jumps: bool = False,
) -> Array:
    """Between `low` and `high`; with `jumps`, only those. One that moves with a name not in `values` is
    beyond this engine.
    """
    listed = {
        at for expression in expressions for at in _crossings(expression, name, values, low, high, jumps)
    }
    if not listed:
        return np.empty(0)
    found = np.array(sorted(listed))
    found = found[np.diff(found, prepend=low) > 1e-9 * (high - low)]
    if len(found) > _MOST:
        raise Unsupported(f"its expressions jump or bend at over {_MOST} values of `{name}`")
    return found[found < high - 1e-9 * (high - low)]


def _crossings(
    expression: Expression, name: str, values: Mapping[str, Any], low: float, high: float, jumps: bool
) -> Iterator[float]:
    for part, levels, is_jump in _switches(expression):
        if name not in part.names or (jumps and not is_jump):
            continue
        if moving := part.names - values.keys() - {name}:
            if is_jump:
                raise Unsupported(
                    f"{expression.text!r} jumps at a value of `{name}` that moves with {min(moving)!r}"
                )
            continue

        def branch(at: Array, part: Expression = part, levels: Array | None = levels) -> Array:
            value = np.nan_to_num(part.evaluate({**values, name: at}))
            return np.floor(value) if levels is None else levels.searchsorted(value)

        samples = np.linspace(low, high, _SAMPLES)
        changes = np.flatnonzero(np.diff(branch(samples)))
        left, right = samples[changes], samples[changes + 1]
        for _ in range(6 * bool(len(changes))):
            inner = np.linspace(left, right, 129)
            first = (branch(inner) != branch(left)).argmax(0)
            left, right = inner[first - 1, range(len(first))], inner[first, range(len(first))]
        yield from right.tolist()
