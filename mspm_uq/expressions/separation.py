"""Writes a rate of growth as speed × u(age) × g(damage), where its products and powers allow that."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

from mspm_uq.expressions.expression import Expression, Operation, combined, constant

_VARIABLES = frozenset({"age", "damage"})
_ONE = constant(1)


class Separated(NamedTuple):
    """A growth as a product."""

    speed: Expression
    by_age: Expression | None
    by_damage: Expression | None
    by_both: Expression | None = None
    """All but the speed, of a growth that is no such product."""

    @property
    def aged(self) -> list[Expression]:
        """The parts that use `age`."""
        return [part for part in self[1:] if part and "age" in part.names]

    @property
    def tabulated(self) -> frozenset[str]:
        """The names that the tables depend on."""
        return frozenset().union(*(part.names for part in self[1:] if part)) - _VARIABLES


@cache
def separated(drift: Expression, constants: frozenset[str] = frozenset()) -> Separated | None:
    """The growth as a product, or None if its form does not allow that. The speed takes the `constants`
    wherever they are a factor.
    """
    parts = _factorised(drift, frozenset(["age"]), frozenset(["damage"]))
    if not parts:
        return None
    speeds = []
    tabulated = list[Expression | None]()
    for part in parts:
        speed = part
        rest = None
        if part.names & _VARIABLES:
            speed, rest = _factorised(part, constants, _VARIABLES) or (_ONE, part)
        speeds.append(speed)
        tabulated.append(rest)
    return Separated(_product("*", speeds), *tabulated)


def unseparated(drift: Expression, constants: frozenset[str]) -> Separated:
    """The growth as a speed times all the rest, for one that is no product of age and damage."""
    speed, rest = _factorised(drift, constants, _VARIABLES) or (_ONE, drift)
    return Separated(speed, None, None, rest)


_Factors = tuple[Expression, Expression] | None


def _product(operation: str, factors: Any) -> Expression:
    """The operation on these factors; or, where factors of 1 make it needless, what is left of them."""
    kept = [factor for factor in factors if factor is not _ONE]
    if len(kept) < 2 and (operation == "*" or not kept):
        return kept[0] if kept else _ONE
    return combined(operation, *factors)


def _factorised(expression: Expression, first: frozenset[str], second: frozenset[str]) -> _Factors:
    """The expression as a part with none of the `second` names, times a part with none of the `first`. None
    if its form does not allow that.
    """

    def alone(terms: tuple[Any, ...]) -> tuple[Expression, _Factors]:
        whole = Expression(expression.text, terms)
        factors = (whole, _ONE) if whole.names & first else (_ONE, whole)
        return whole, factors

    def apply(
        operation: Operation, operands: list[tuple[Expression, _Factors]]
    ) -> tuple[Expression, _Factors]:
        whole, factors = alone((*(term for operand, _ in operands for term in operand.terms), operation))
        if not (whole.names & first and whole.names & second):
            return whole, factors
        pairs = [pair for _, pair in operands if pair]
        if len(pairs) == len(operands) and operation.name in ("*", "/", "sqrt", "abs"):
            left, right = zip(*pairs, strict=True)
            return whole, (_product(operation.name, left), _product(operation.name, right))
        _, base = operands[0]
        power, _ = operands[-1]
        if operation.name == "**" and base and not power.names & (first | second):
            return whole, (combined("**", base[0], power), combined("**", base[1], power))
        return whole, None

    return expression.fold(
        lambda term: alone((term,)),
        lambda name, operands: apply(Operation(name, len(operands)), operands),
        lambda curve, operands: apply(Operation("curve", len(operands), curve), operands),
    )[1]
