"""Parts each hazard into a scale, a factor in `age`, a factor in its own clock, and a rest in both.

The two middle ones are tabulated. The rest is evaluated as it is needed, which is sound only if its
features lie along lines of one age or of one reading.
"""

from __future__ import annotations

from typing import NamedTuple

from mspm_uq.expressions.expression import Expression, Operation, Term, combined, constant
from mspm_uq.expressions.operations import Trait, having
from mspm_uq.model.timing import Timing
from mspm_uq.solvers.base import Unsupported

_AXES = frozenset({"age", "sojourn", "shocks"})
_BRANCHING = having(Trait.BRANCHES) | {"curve"}
_PEAKING = having(Trait.PEAKS)


class Factors(NamedTuple):
    scale: list[Expression]
    by_age: list[Expression]
    by_clock: list[Expression]
    rest: list[Expression]
    speed: list[Expression]
    pace: list[Expression]
    """The pace is speed × pace, of which only this part changes with age. Both are among the others too."""


def factor(timing: Timing, level: Expression, coupled: bool) -> Factors:
    """`coupled`: the shock count changes while the clock runs, so it is a third axis."""
    found = Factors([], [], [], [], [], [])
    for key, whole in timing.factors.items():
        for part in _split(whole.substitute({"level": level})):
            axes = part.names & _AXES
            if whole is timing.pace:
                if "shocks" in axes and (coupled or "age" in axes):
                    raise Unsupported(f"{key} changes with `shocks` while its clock runs, or with `age` too")
                (found.pace if "age" in axes else found.speed).append(part)
            if axes <= {"shocks"}:
                found.scale.append(part)
            elif axes == {"age"}:
                found.by_age.append(part)
            elif "age" not in axes and not (coupled and "shocks" in axes):
                found.by_clock.append(part)
            else:
                require_straight_features(part, key, coupled)
                found.rest.append(part)
    if coupled and timing.law and "shocks" in timing.law.names:
        raise Unsupported(f"the law of {timing.key} changes with `shocks` while its clock continues")
    return found


def _split(expression: Expression) -> list[Expression]:
    """Factors, where they use different axes. Constants go with another, which may share their sign."""
    if len(expression.names & _AXES) < 2:
        return [expression]
    stack: list[tuple[list[Term], list[list[Term]]]] = []
    for term in expression.terms:
        operands = [stack.pop() for _ in range(term.arity if isinstance(term, Operation) else 0)][::-1]
        terms = [factor for whole, _ in operands for factor in whole] + [term]
        factors = [terms]
        if isinstance(term, Operation) and term.name in ("*", "/"):
            later = (
                operands[1][1] if term.name == "*" else [[1.0, *factor, term] for factor in operands[1][1]]
            )
            factors = operands[0][1] + later
        stack.append((terms, factors))
    groups: dict[frozenset[str], Expression] = {}
    parts = sorted(
        (Expression(expression.text, tuple(factor)) for factor in stack[0][1]),
        key=lambda factor: not factor.names & _AXES,
    )
    for part in parts:
        axes = part.names & _AXES or next(iter(groups))
        groups[axes] = combined("*", groups.get(axes, constant(1)), part)
    return list(groups.values())


def require_straight_features(expression: Expression, key: str, coupled: bool) -> None:
    """Refuses a jump, or a possible pulse, whose place on one axis depends on another."""

    def crosses(axes: frozenset[str]) -> bool:
        return len(axes) > 1 and ("age" in axes or coupled)

    def apply(name: str, operands: list[tuple[frozenset[str], bool]]) -> tuple[frozenset[str], bool]:
        axes = frozenset[str]().union(*(read for read, _ in operands))
        differences = [rough for _, rough in operands]
        logical = name in ("and", "or", "not")
        jumps = name in _BRANCHING and not logical and crosses(axes)
        peaks = (
            (name in _PEAKING and any(differences))
            or (name == "/" and differences[1])
            or (name == "*" and all(differences))
        )
        if jumps or peaks or (name in ("sin", "cos") and crosses(axes)):
            raise Unsupported(
                f"{key} may jump or peak where {' and '.join(f'`{axis}`' for axis in sorted(axes))} meet"
            )
        return axes, any(differences) or (name == "-" and crosses(axes))

    expression.fold(lambda term: (_AXES & {term}, False), apply)  # type: ignore[arg-type]
