"""What the form of a net's expressions proves, and so spares the simulator."""

from __future__ import annotations

from functools import reduce

from mspm_uq.expressions.expression import Expression, Operation, Term, combined
from mspm_uq.model.net import NetTransition

_BOTH = frozenset({-1, 1})
Trend = tuple[frozenset[int], bool]
"""The directions in which a firing may move a value, and whether that value is 0 or 1."""


def may_become_true(condition: Expression, transition: NetTransition, place: dict[str, int]) -> bool:
    """False only if firing cannot make the condition hold, as a repair cannot make `up < 2`."""

    def leaf(term: float | str) -> Trend:
        position = place.get(term, -1) if isinstance(term, str) else -1
        taken = transition.inputs.get(position)
        given = transition.outputs.get(position)
        signs = [sign for sign, arc in ((-1, taken), (1, given)) if arc is not None and taken != given]
        return frozenset(signs), False

    def apply(name: str, operands: list[Trend]) -> Trend:
        directions = [signs for signs, _ in operands]
        logical = name in ("and", "or", "not") and all(boolean for _, boolean in operands)
        compares = name in ("<", "<=", ">", ">=")
        if name in ("-", ">", ">=", "<", "<=", "not"):
            flipped = 0 if name.startswith("<") else -1
            directions[flipped] = frozenset(-sign for sign in directions[flipped])
        joined = frozenset[int]().union(*directions)
        monotone = logical or compares or name in ("+", "-")
        return joined if monotone or not joined else _BOTH, logical or compares

    signs, boolean = condition.fold(leaf, apply)
    return 1 in signs if boolean else bool(signs)


def is_linear(measure: Expression, place: dict[str, int]) -> bool:
    """In the marking. Its integral over time then follows from the times of the firings alone."""

    def apply(name: str, degrees: list[int]) -> int:
        if name in ("+", "-", "neg") or (name == "/" and not degrees[1]):
            return max(degrees)
        return sum(degrees) if name == "*" else 2 * max(degrees)

    return measure.fold(lambda term: int(term in place), apply) <= 1


def as_product(transition: NetTransition, place: dict[str, int]) -> tuple[Expression, list[int]] | None:
    """The rate as a constant times up to two places, if it is one."""
    *others, rate = transition.timing.multipliers.values()
    if others and list(transition.timing.multipliers)[-1].endswith(".servers"):
        rate = reduce(lambda a, b: combined("*", a, b), others, rate)
    elif others:
        return None
    if rate.curves:
        return None
    Product = tuple[list[Term], list[int]] | None

    def leaf(term: float | str) -> Product:
        return ([1.0], [place[term]]) if isinstance(term, str) and term in place else ([term], [])

    def apply(name: str, operands: list[Product]) -> Product:
        terms: list[Term] = []
        places: list[int] = []
        for position, operand in enumerate(operands):
            if operand is None or (operand[1] and not (name == "*" or (name == "/" and position == 0))):
                return None
            terms = terms + operand[0]
            places = places + operand[1]
        return [*terms, Operation(name, len(operands))], places

    product = rate.fold(leaf, apply)
    return (
        (Expression(rate.text, tuple(product[0])), product[1]) if product and len(product[1]) <= 2 else None
    )
