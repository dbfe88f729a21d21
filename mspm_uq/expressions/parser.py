"""Reads expressions and distribution calls. The grammar is the whitelist.

Precedence is Python's. Python's own parser is not used, because engineers call a rate `lambda`.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from mspm_uq import limits
from mspm_uq.errors import StudyError, name_invisible, suggest
from mspm_uq.expressions.curves import Lookup, Surface
from mspm_uq.expressions.expression import Array, Expression, Operation, Term, constant
from mspm_uq.expressions.operations import FUNCTIONS

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"(?P<number>(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|//|<=|>=|==|!=|\S)"
)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# How tightly each operator binds. Only the order matters, and it is Python's.
_NOT_BINDING = 4
_COMPARISON_BINDING = 5
_SIGN_BINDING = 8
_BINDING = {"if": 1, "or": 2, "and": 3, "+": 6, "-": 6, "*": 7, "/": 7, "//": 7, "%": 7, "**": 9}
_BINDING |= dict.fromkeys(_COMPARISONS, _COMPARISON_BINDING)
_LONGEST_QUOTED = 120
"""A longer text is cut short in a message."""
_CONSTANTS = {"pi": math.pi, "True": 1.0, "False": 0.0}
_MENDS = {
    "^": "write a power as **",
    ",": "write decimals with a point",
    "=": "compare with ==",
    "&": "write 'and'",
    "|": "write 'or'",
    "−": "write a minus as -",
    "×": "write a product as *",
    "%": "% is a remainder; write 5% as 0.05",
}
Curves = Mapping[str, Lookup | Surface]
_EXP = Operation("exp", 1)
_PLUS = Operation("+", 2)
_COMMA_IN_NUMBER = re.compile(
    r"[0-9]+,[0-9]+(?:[eE][-+]?[0-9]+)?"  # 0,5 and 1,000
    r"|[1-9][0-9]{0,2},[0-9]{3}\.[0-9]*(?:[eE][-+]?[0-9]+)?"  # 1,000.5
    r"|[1-9][0-9]{0,2}\.[0-9]{3},[0-9]+(?:[eE][-+]?[0-9]+)?"  # 1.000,5
)
_REFUSES_DOUBTS = ContextVar("refuses_doubts", default=True)


@dataclass(frozen=True)
class Call:
    """`name(keyword=value, ...)`"""

    name: str
    arguments: dict[str, Expression | Call]


def parse(source: float | str, key: str = "", curves: Curves | None = None) -> Expression:
    if not isinstance(source, str):
        return constant(source)
    reader = _Reader(source, key, curves)
    expression = reader.expression()
    reader.expect("")
    return expression


def parse_call(source: str, key: str = "", curves: Curves | None = None) -> Call:
    reader = _Reader(source, key, curves)
    if not reader.at_call():
        reader.fail(
            "expected a distribution, such as weibull(shape=2, scale=4); for exactly this value, write "
            f'"fixed(value={source:.60})"'
        )
    call = reader.call(depth=0)
    reader.expect("")
    return call


def is_call(source: float | str, curves: Curves | None = None) -> bool:
    """Whether the text opens like a distribution, rather than like an expression."""
    return isinstance(source, str) and _Reader(source, "", curves).at_call()


@contextmanager
def taken_as_written() -> Iterator[None]:
    """Turns off the refusals of doubtful commas and percent signs, to show a saved result whose study ran
    without them.
    """
    token = _REFUSES_DOUBTS.set(False)
    try:
        yield
    finally:
        _REFUSES_DOUBTS.reset(token)


class _Reader:
    def __init__(self, source: str, key: str, curves: Curves | None) -> None:
        if len(source) > limits.EXPRESSION_CHARACTERS:
            raise StudyError(
                f"longer than the limit of {limits.EXPRESSION_CHARACTERS:,} characters; "
                "split it into parameters",
                key,
            )
        self.source = source
        self.key = key
        self.position = 0
        self.curves = curves or {}
        self.tokens = [(match.lastgroup, match.group(), match.start()) for match in _TOKEN.finditer(source)]
        self.tokens += [("end", "", len(source))] * 3  # So that it can always look two ahead.

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.position + ahead][1]

    def take(self) -> str:
        self.position += 1
        return self.peek(-1)

    def fail(self, problem: str) -> NoReturn:
        shown = self.source
        if len(shown) > _LONGEST_QUOTED:
            shown = shown[: _LONGEST_QUOTED - 3] + "..."
        raise StudyError(f"cannot read {shown!r}: {problem}", self.key)

    def unexpected(self, wanted: str) -> NoReturn:
        _, text, offset = self.tokens[self.position]
        if self.position and self.peek(-1) == "%":
            text, offset = self.tokens[self.position - 1][1:]
        found = f"{text!r} at character {offset + 1}" if text else "the end"
        self.fail(f"found {found}; {_MENDS.get(text) or name_invisible(text) or f'expected {wanted}'}")

    def expect(self, text: str) -> None:
        if self.peek() != text:
            self.unexpected(repr(text) if text else "an operator such as *, or the end")
        self.take()

    def number_around(self, comma: int) -> str:
        """The text around the token at this position, if it reads as one number with a comma in it."""
        (_, _, start), _, (_, after, offset) = self.tokens[comma - 1 : comma + 2]
        text = self.source[start : offset + len(after)]
        return text if _COMMA_IN_NUMBER.fullmatch(text) else ""

    def refuse_commas_in_numbers(self, commas: list[int]) -> None:
        for text in filter(None, map(self.number_around, commas)):
            if _REFUSES_DOUBTS.get():
                self.fail(
                    f"{text!r} would be two values. Write decimals with a point, and thousands with no mark; "
                    "for two values, put a space after the comma"
                )

    def refuse_percentage(self) -> None:
        """At a %. It reads as a percentage before a sign, or where it clings to a number: 5% load."""
        kind, before, start = self.tokens[self.position - 1]
        _, _, at = self.tokens[self.position]
        next_kind, after, next_start = self.tokens[self.position + 1]
        clings = kind == "number" and at == start + len(before)
        is_compact_remainder = next_kind == "number" and next_start == at + 1
        if _REFUSES_DOUBTS.get() and (after in ("+", "-") or (clings and not is_compact_remainder)):
            self.fail(
                "% takes a remainder, and is no percentage; write 5% as 0.05, or a remainder as a % (b)"
            )

    def at_call(self) -> bool:
        kind, name, _ = self.tokens[self.position]
        return kind == "name" and self.peek(1) == "(" and name not in {*FUNCTIONS, *self.curves, "not"}

    def call(self, depth: int) -> Call:
        name = self.take()
        self.expect("(")
        arguments: dict[str, Expression | Call] = {}
        while self.peek() != ")":
            if self.peek(1) != "=":
                if self.peek(-1) == "," and (text := self.number_around(self.position - 1)):
                    self.fail(f"{text!r} has a comma; write decimals with a point")
                self.fail(f"{name} takes keywords only, as in uniform(low=0, high=1)")
            keyword = self.take()
            self.take()
            if keyword in arguments:
                self.fail(f"{keyword} is given twice; keep one")
            arguments[keyword] = self.call(1) if depth == 0 and self.at_call() else self.expression()
            if self.peek() != ")":
                self.expect(",")
        self.take()
        return Call(name, arguments)

    def expression(self) -> Expression:
        start = self.tokens[self.position][2]
        terms = self.operation(0, 0)
        return Expression(self.source[start : self.tokens[self.position][2]].strip(), tuple(terms))

    def operation(self, binding: int, depth: int) -> list[Term]:
        """The longest run whose operators all bind more tightly than `binding`."""
        if depth > limits.EXPRESSION_DEPTH:
            self.fail(f"nested deeper than the limit of {limits.EXPRESSION_DEPTH}; split it into parameters")
        left = self.operand(depth)
        while _BINDING.get(self.peek(), 0) > binding:
            if self.peek() == "%":
                self.refuse_percentage()
            if self.peek() in _COMPARISONS:
                left = self.comparisons(left, depth)
            elif self.peek() == "if":
                self.take()
                left += self.operation(_BINDING["if"], depth + 1)
                self.expect("else")
                left += [*self.operation(0, depth + 1), Operation("if", 3)]
            else:
                sign = self.take()
                # A power groups from the right, and its exponent may have a sign.
                right = self.operation(_SIGN_BINDING if sign == "**" else _BINDING[sign], depth + 1)
                left = _binary(sign, left, right)
            if len(left) > 2 * limits.EXPRESSION_CHARACTERS and left[-1] == Operation("and", 2):
                self.fail("too many chained comparisons; split it into parameters")
        return left

    def comparisons(self, left: list[Term], depth: int) -> list[Term]:
        """A chain such as a < b < c, which is (a < b) and (b < c)."""
        terms: list[Term] = []
        while self.peek() in _COMPARISONS:
            sign = self.take()
            right = self.operation(_COMPARISON_BINDING, depth + 1)
            is_chained = bool(terms)
            terms += [*left, *right, Operation(sign, 2)]
            if is_chained:
                terms.append(Operation("and", 2))
            left = right
        return terms

    def operand(self, depth: int) -> list[Term]:
        kind, text, _ = self.tokens[self.position]
        if kind == "number":
            value = float(self.take())
            if math.isinf(value) or (value == 0 and re.match(r"[0._]*[1-9]", text)):
                self.fail(f"{text} overflows the range of numbers, 1e-308 to 1e308; change the units")
            return [value]
        if text in ("-", "+", "not"):
            self.take()
            terms = self.operation(_NOT_BINDING if text == "not" else _SIGN_BINDING, depth + 1)
            if text == "+":
                return terms
            return [*terms, Operation("neg" if text == "-" else text, 1)]
        if text == "(":
            self.take()
            terms = self.operation(0, depth + 1)
            self.expect(")")
            return terms
        if kind != "name" or text in _BINDING or text == "else":
            self.unexpected("a number, a name or a bracket")
        self.take()
        if self.peek() == "(":
            return self.function(text, depth)
        return [_CONSTANTS.get(text, unicodedata.normalize("NFKC", text))]

    def function(self, name: str, depth: int) -> list[Term]:
        if self.peek(2) == "=":
            self.fail(f"{name}(...) is no number; a distribution goes under [factors], or in `time`")
        if name not in FUNCTIONS and name not in self.curves:
            self.fail(f"unknown function {name!r}; {suggest(name, [*self.curves, *FUNCTIONS])}")
        self.take()
        terms = self.operation(0, depth + 1)
        curve = self.curves.get(name)
        if name in ("min", "max"):
            if self.peek() != ",":
                self.fail(f"{name} needs at least two values")
            commas = []
            while self.peek() == ",":
                commas.append(self.position)
                self.take()
                terms += [*self.operation(0, depth + 1), Operation(name, 2)]
            if len(commas) > 1:  # Two values cannot do without their one comma.
                self.refuse_commas_in_numbers(commas)
        elif isinstance(curve, Surface):
            arguments = [terms]
            while self.peek() == ",":
                self.take()
                arguments.append(self.operation(0, depth + 1))
            if len(arguments) != len(curve.axes):
                self.fail(f"{name} takes {len(curve.axes)} values")
            terms = _interpolation(curve.axes, curve.y, arguments)
            if curve.logarithmic:
                terms.append(_EXP)
        elif self.peek() == ",":
            self.fail(f"{name} takes one value")
        elif curve:
            terms += [term for formula in curve.formulas.values() for term in formula]
            terms.append(Operation("curve", 1 + len(curve.formulas), curve))
        elif name == "log" and terms[-2:] == [1.0, _PLUS]:
            terms[-2:] = [Operation("log1p", 1)]
        else:
            terms.append(Operation(name, 1))
        self.expect(")")
        return terms


def _binary(sign: str, left: list[Term], right: list[Term]) -> list[Term]:
    """Joins two operands. `1 - exp(x)` is how small probabilities are written, and would lose their digits as
    typed, so it becomes `expm1`.
    """
    if sign == "-" and left == [1.0] and right[-1] == _EXP:
        return [*right[:-1], Operation("expm1", 1), Operation("neg", 1)]
    if sign == "-" and right == [1.0] and left[-1] == _EXP:
        return [*left[:-1], Operation("expm1", 1)]
    if sign == "+" and left == [1.0]:
        left, right = right, left  # With the 1 last, `function` can turn log(1 + x) into log1p.
    left += [*right, Operation(sign, 2)]
    return left


def _interpolation(axes: Sequence[Lookup], y: Array, arguments: list[list[Term]]) -> list[Term]:
    """Along the shortest axis, each point's hat function times the interpolation over the others."""
    if len(axes) == 1:
        return [*arguments[0], Operation("curve", 1, replace(axes[0], y=y))]
    at = int(np.argmin(y.shape))
    terms = list[Term]()
    for point, hat in enumerate(np.eye(y.shape[at])):
        terms += _interpolation(axes[at : at + 1], hat, arguments[at : at + 1])
        terms += _interpolation(
            [*axes[:at], *axes[at + 1 :]], y.take(point, at), arguments[:at] + arguments[at + 1 :]
        )
        terms.append(Operation("*", 2))
        if point > 0:
            terms.append(_PLUS)
    return terms
