"""Arithmetic expressions, kept as data in postfix order. No user text is ever executed."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from mspm_uq.errors import StudyError, suggest
from mspm_uq.expressions.curves import Lookup
from mspm_uq.expressions.operations import ON_ARRAYS

Array = NDArray[Any]
T = TypeVar("T")
_PROBES = 30
"""At how many values a curve's argument is tried. So many see most of the way of one that goes to and fro."""


@dataclass(frozen=True)
class Operation:
    name: str
    arity: int
    curve: Lookup | None = None
    """The curve that is read, if the name is "curve"."""


Term = float | str | Operation
"""A number, a name, or an operation on the terms before it."""


KEYWORDS = frozenset({"if", "else", "and", "or", "not", "pi", "True", "False"})


@dataclass(frozen=True)
class Expression:
    text: str
    terms: tuple[Term, ...]

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(term for term in self.terms if isinstance(term, str))

    @cached_property
    def curves(self) -> list[Lookup]:
        return [term.curve for term in self.terms if isinstance(term, Operation) and term.curve]

    def fold(
        self,
        leaf: Callable[[float | str], T],
        apply: Callable[[str, list[T]], T],
        look_up: Callable[[Lookup, list[T]], T] | None = None,
    ) -> T:
        """Reduce the expression from its leaves up, without recursion. By default a curve goes to `apply`."""
        stack: list[T] = []
        for term in self.terms:
            if isinstance(term, Operation):
                operands = stack[-term.arity :]
                stack[-term.arity :] = [
                    look_up(term.curve, operands) if term.curve and look_up else apply(term.name, operands)
                ]
            else:
                stack.append(leaf(term))
        return stack[0]

    def evaluate(self, values: Mapping[str, Any], strays: list[str] | None = None) -> Array:
        """The value for numbers or arrays that broadcast. Overflow gives inf; callers check.

        `strays` is told of each curve that is read outside its range.
        """
        if len(self.terms) == 1:
            (only,) = self.terms
            return np.asarray(values[only] if isinstance(only, str) else only, dtype=float)

        def look_up(curve: Lookup, operands: list[Array]) -> Array:
            at = operands[0]
            low, high = curve.domain
            if strays is not None:
                outside = at[(at < low) | (at > high)]
                if outside.size:
                    strays.append(
                        f"curves.{curve.name} is read at {outside.flat[0]:.6g}, outside its x of "
                        f'{curve.x[0]:g} to {curve.x[-1]:g}; extend it, or give it outside = "hold" '
                        'or "repeat"'
                    )
            return curve(*operands)

        with np.errstate(all="ignore"):
            result = self.fold(
                lambda term: np.asarray(values[term] if isinstance(term, str) else term, dtype=float),
                lambda name, operands: ON_ARRAYS[name](*operands),
                look_up,
            )
        return np.asarray(result, dtype=float)

    def stray(self, values: Mapping[str, Any]) -> str:
        """A message, if a curve is read outside its range. Otherwise empty."""
        strays: list[str] = []
        self.evaluate(values, strays)
        return next(iter(strays), "")

    def points_passed(self, name: str, values: Mapping[str, Any], low: float, high: float) -> float:
        """About how many points of its curves are passed as `name` goes from `low` to `high`: the most of any
        one. Where another name is not among the `values`, all of a curve's points count once.
        """
        along = np.linspace(low, high, _PROBES)
        counts = [0.0]

        def leaf(term: float | str) -> tuple[bool, Array]:
            """Whether a term varies with `name`, and its value."""
            if term == name:
                return True, along
            value = values.get(term, np.nan) if isinstance(term, str) else term
            return False, np.asarray(value, float)

        def apply(operation: str, operands: list[tuple[bool, Array]]) -> tuple[bool, Array]:
            return any(varies for varies, _ in operands), ON_ARRAYS[operation](*(at for _, at in operands))

        def look_up(curve: Lookup, operands: list[tuple[bool, Array]]) -> tuple[bool, Array]:
            varies, at = operands[0]
            if varies:
                passed = np.abs(np.diff(curve.points_up_to(at))).sum()
                counts.append(float(passed) if np.isfinite(at).all() else len(curve.x))
            return varies, curve(*(at for _, at in operands))

        if self.curves:
            with np.errstate(all="ignore"):
                self.fold(leaf, apply, look_up)
        return max(counts)

    def substitute(self, replacements: Mapping[str, Expression]) -> Expression:
        terms: list[Term] = []
        for term in self.terms:
            terms += replacements[term].terms if isinstance(term, str) and term in replacements else [term]
        return Expression(self.text, tuple(terms))


def constant(value: float) -> Expression:
    return Expression(f"{value:.15g}", (float(value),))


def combined(operation: str, *operands: Expression) -> Expression:
    terms = (*(term for operand in operands for term in operand.terms), Operation(operation, len(operands)))
    return Expression(f" {operation} ".join(f"({operand.text})" for operand in operands), terms)


def named(name: str) -> Expression:
    return Expression(name, (name,))


def symbol(name: str) -> str:
    """How a name is written in an expression: `m1-busy` and `m1 busy` become `m1_busy`."""
    text = re.sub(r"\W", "_", unicodedata.normalize("NFKC", name))
    return f"_{text}" if not text or text[0].isdigit() else text


def require_names(used: Iterable[str], known: Iterable[str], key: str) -> None:
    """Refuse a name that is not in scope, saying why where the name is one of ours."""
    scope = {
        "sojourn": "only rates, accelerations, shock terms and chances of detection see it",
        "age": "only rates, accelerations, paces, shock terms and chances of detection see it",
        "shocks": "only the transitions and shock terms of a state model see it",
        "level": "only the transitions and shock terms of a state model see it",
    }
    for name in sorted(name for name in used if name not in known):
        if name == "damage":
            raise StudyError("unknown name 'damage'; add a [damage] table, or a parameter of that name", key)
        if name in scope:
            raise StudyError(f"{name!r} has no meaning here: {scope[name]}", key)
        mend = suggest(name, sorted(known))
        if not mend.startswith("did"):
            mend = "define it under [parameters] or [factors]"
        raise StudyError(f"unknown name {name!r}; {mend}", key)
