"""The numbers that reach a solver, and the places where they may change abruptly.

An *argument* is a largest part of an expression that stays the same throughout a life. In
`a * b * sojourn` it is `a * b`. Two rows with the same arguments have the same solution, however many
factors lie behind those, and a step in the factors is no step in the arguments.

A *margin* is a part of an argument at whose zero a step, a kink or a peak may lie: the difference of a
comparison's two sides, or the `speed - 3030` of `exp(-(speed - 3030) ** 2)`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.curves import Lookup
from mspm_uq.expressions.expression import Array, Expression, Operation, Term
from mspm_uq.expressions.operations import Trait, having
from mspm_uq.laws.distributions import Distribution

Terms = tuple[Term, ...]

_CHAINS = {"*": "product", "/": "product", "+": "sum", "-": "sum"}
_NEUTRAL = {"product": 1.0, "sum": 0.0}
_COMPARISONS = having(Trait.ORDERS)
_MAY_CROSS_ZERO = having(Trait.CROSSES_ZERO)
_MOST_MARGINS = 256
"""The most margins that are kept, since each is evaluated at every point of a screening. Those of comparisons
come first.
"""


@dataclass(frozen=True)
class Arguments:
    parts: tuple[Expression, ...]
    margins: tuple[Expression, ...]
    comparisons: int
    """How many of the first margins are those of comparisons."""

    @classmethod
    def of(
        cls, expressions: Iterable[Expression], steady: Set[str], behind: Iterable[Expression] = ()
    ) -> Arguments:
        """`steady` are the names that have one value in a row. `behind` are the expressions that give those
        their values, which may hold margins too.
        """
        found = dict.fromkeys(
            part for expression in expressions for part in _steady_parts(expression, steady)
        )
        parts = tuple(Expression("", terms) for terms in found)
        comparisons = dict[Terms, None]()
        others = dict[Terms, None]()
        for expression in (*parts, *behind):
            if expression.names <= steady:
                _collect_margins(expression, comparisons, others)
        margins = [Expression("", terms) for terms in comparisons | others][:_MOST_MARGINS]
        return cls(parts, tuple(margins), len(comparisons))

    @classmethod
    def joined(cls, each: Sequence[Arguments]) -> Arguments:
        """The arguments of a solver that solves all of these."""
        parts = dict.fromkeys(part for one in each for part in one.parts)
        comparisons = dict.fromkeys(margin for one in each for margin in one.margins[: one.comparisons])
        margins = comparisons | dict.fromkeys(margin for one in each for margin in one.margins)
        return cls(tuple(parts), tuple(margins)[:_MOST_MARGINS], len(comparisons))

    def of_names(self, names: Set[str]) -> Arguments:
        """The arguments and margins that use any of these names."""
        parts = tuple(part for part in self.parts if part.names & names)
        margins = [(place, margin) for place, margin in enumerate(self.margins) if margin.names & names]
        comparisons = sum(place < self.comparisons for place, _ in margins)
        return Arguments(parts, tuple(margin for _, margin in margins), comparisons)

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(expression.names for expression in (*self.parts, *self.margins)))

    def evaluate(self, values: Mapping[str, Any], count: int) -> Array:
        """The arguments' values, as (rows, arguments). A NaN, which a branch that is never taken may hold, is
        given as -inf.
        """
        matrix = _matrix(self.parts, values, count)
        matrix[np.isnan(matrix)] = -np.inf
        return matrix

    def evaluate_margins(self, values: Mapping[str, Any], count: int) -> Array:
        """The margins' values, as (rows, margins)."""
        return _matrix(self.margins, values, count)


def expressions_in(part: Any) -> Iterator[Expression]:
    """All the expressions that a model, or any part of one, holds."""
    if isinstance(part, Expression):
        yield part
    elif isinstance(part, Distribution):
        yield from part.arguments
    elif isinstance(part, Mapping):
        yield from expressions_in(list(part.values()))
    elif isinstance(part, tuple | list):
        for member in part:
            yield from expressions_in(member)
    elif dataclasses.is_dataclass(part) and not isinstance(part, type):
        for field in dataclasses.fields(part):
            yield from expressions_in(getattr(part, field.name))


def _matrix(expressions: tuple[Expression, ...], values: Mapping[str, Any], count: int) -> Array:
    matrix = np.empty((len(expressions), count))
    for line, expression in zip(matrix, expressions, strict=True):
        line[:] = expression.evaluate(values)
    return matrix.T


def _has_names(terms: Terms) -> bool:
    return any(isinstance(term, str) for term in terms)


class _Part(NamedTuple):
    """A part of an expression. One that changes in a life may be a product or a sum with some
    steady terms.
    """

    terms: Terms
    kind: str
    """"steady"; or, if it changes, "product" or "sum"."""


def _steady_parts(expression: Expression, steady: Set[str]) -> list[Terms]:
    """The steady terms of a product are gathered in one, wherever they stand; and so are those of a sum."""
    found: list[Terms] = []

    def leaf(term: float | str) -> _Part:
        if isinstance(term, str) and term not in steady:
            return _Part((), "product")
        return _Part((term,), "steady")

    def combine(operation: Operation, operands: list[_Part]) -> _Part:
        if all(operand.kind == "steady" for operand in operands):
            return _Part((*(term for operand in operands for term in operand.terms), operation), "steady")
        chain = _CHAINS.get(operation.name)
        if chain is None:
            found.extend(operand.terms for operand in operands)
            return _Part((), "product")
        gathered: list[Term] = []
        for operand in operands:
            if operand.terms and operand.kind in ("steady", chain):
                gathered += operand.terms
            else:
                found.append(operand.terms)
                gathered.append(_NEUTRAL[chain])
        return _Part((*gathered, operation), chain)

    whole = expression.fold(
        leaf,
        lambda name, operands: combine(Operation(name, len(operands)), operands),
        lambda curve, operands: combine(Operation("curve", len(operands), curve), operands),
    )
    return [terms for terms in (*found, whole.terms) if _has_names(terms)]


def _collect_margins(
    expression: Expression, comparisons: dict[Terms, None], others: dict[Terms, None]
) -> None:
    def note(margins: dict[Terms, None], terms: Terms) -> None:
        if _has_names(terms):
            margins[terms] = None

    def difference(left: Terms, right: Terms) -> Terms:
        return (*left, *right, Operation("-", 2))

    def apply(name: str, operands: list[Terms]) -> Terms:
        if name in _COMPARISONS:
            note(comparisons, difference(*operands))
        if name in ("min", "max"):
            note(others, difference(*operands))
        if name in ("abs", "**"):
            note(others, operands[0])
        if name not in ("+", "-"):
            for terms in operands:
                if isinstance(terms[-1], Operation) and terms[-1].name in _MAY_CROSS_ZERO:
                    note(others, terms)
        return (*(term for terms in operands for term in terms), Operation(name, len(operands)))

    def look_up(curve: Lookup, operands: list[Terms]) -> Terms:
        # A curve has a margin at its lowest point, and one at its highest.
        known = np.flatnonzero(~np.isnan(curve.y))
        if len(known):
            for extreme in (np.argmin, np.argmax):
                place = float(curve.x[known[extreme(curve.y[known])]])
                note(others, difference(operands[0], (place,)))
        return (*(term for terms in operands for term in terms), Operation("curve", len(operands), curve))

    expression.fold(lambda term: (term,), apply, look_up)
