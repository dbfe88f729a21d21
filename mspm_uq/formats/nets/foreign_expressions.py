"""Puts the expressions of GreatSPN and PIPE in our words.

GreatSPN's are typed: whole numbers divide to a whole number, rounded toward zero. PIPE's are all real.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

from mspm_uq import limits
from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import symbol
from mspm_uq.expressions.parser import parse

NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_TOKEN = re.compile(
    r"#\([^()]*\)|cap\([^()]*\)|#?[^\W\d][\w']*|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|<->|->|&&|\|\||[<>=!]=|\S"
)
_BINDING = {"<->": 1, "->": 2, "||": 3, "&&": 4, "+": 6, "-": 6, "*": 7, "/": 7}
_BINDING |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 5)
_NOT, _SIGN, _ATOM = 4, 8, 9
_LOGIC = {"<->": "(not {}) == (not {})", "->": "not {} or {}", "||": "{} or {}", "&&": "{} and {}"}
_TRUNCATED = "(abs({0}) // abs({1}) * (1 if {0} * {1} >= 0 else -1))"
_KEEP, _WHOLE, _REAL = range(3)
_FUNCTIONS = {
    **{name: (f"{name}({{0}})", 1, _REAL) for name in ("sin", "cos", "exp", "log", "sqrt")},
    "tan": ("(sin({0}) / cos({0}))", 1, _REAL),
    "abs": ("abs({0})", 1, _KEEP),
    "floor": ("({0} // 1)", 1, _WHOLE),
    "ceil": ("(-(-{0} // 1))", 1, _WHOLE),
    "round": ("(({0} + 0.5) // 1)", 1, _WHOLE),
    "min": ("min({0}, {1})", 2, _KEEP),
    "max": ("max({0}, {1})", 2, _KEEP),
    "pow": ("({0} ** {1})", 2, _KEEP),
    "mod": ("(abs({0}) % abs({1}) * (1 if {0} >= 0 else -1))", 2, _KEEP),
    "if": ("({1} if {0} else {2})", 3, _KEEP),
}
"""Each function's text, its number of arguments, and the type of its value."""


class _Part(NamedTuple):
    text: str
    whole: bool
    binding: int = _ATOM

    def within(self, binding: int) -> str:
        return self.text if self.binding > binding else f"({self.text})"


@dataclass
class Dialect:
    """What a file's expressions may refer to."""

    whole_names: Set[str] | None = None
    """The constants that are whole numbers; None where numbers have no type."""
    capacities: Mapping[str, float | str] = field(default_factory=dict)
    place_names: Mapping[str, str] = field(default_factory=dict)
    """By id."""
    truncations: int = 0
    """How many divisions of whole numbers have been met."""

    def translate(self, text: str, key: str) -> float | str:
        if NUMBER.fullmatch(text.strip()):
            return float(text)
        reader = _Reader(self, text, key)
        part = reader.operation(0, 0)
        reader.take("")
        parse(part.text, key)
        return part.text


class _Reader:
    def __init__(self, dialect: Dialect, text: str, key: str) -> None:
        self.dialect = dialect
        self.text = text
        self.key = key
        self.tokens = ["", "", *_TOKEN.findall(text)[::-1]]

    def fail(self, problem: str) -> NoReturn:
        raise StudyError(f"cannot read {self.text!r:.120}: {problem}", self.key)

    def take(self, expected: str | None = None) -> str:
        if expected not in (None, self.tokens[-1]):
            wanted = repr(expected) if expected else "an operator"
            self.fail(f"expected {wanted}, and found {self.tokens[-1] or 'the end'!r}")
        return self.tokens.pop()

    def operation(self, binding: int, depth: int) -> _Part:
        if depth > limits.EXPRESSION_DEPTH:
            self.fail("it is nested too deeply; split it into constants")
        left = self.operand(depth)
        while (tightness := _BINDING.get(self.tokens[-1], 0)) > binding:
            left = self.binary(self.take(), left, self.operation(tightness, depth + 1))
        return left

    def binary(self, sign: str, left: _Part, right: _Part) -> _Part:
        tightness = _BINDING[sign]
        whole = left.whole and right.whole
        if sign in _LOGIC:
            return self.filled(_LOGIC[sign], [left, right], True, _NOT)._replace(binding=0)
        if sign == "/" and whole and self.dialect.whole_names is not None:
            self.dialect.truncations += 1
            return self.filled(_TRUNCATED, [left, right], True)
        return _Part(f"{left.within(tightness - 1)} {sign} {right.within(tightness)}", whole, tightness)

    def filled(self, template: str, parts: list[_Part], whole: bool, binding: int = _SIGN) -> _Part:
        text = template.format(*(part.within(binding) for part in parts))
        if len(text) > limits.EXPRESSION_CHARACTERS:
            self.fail("it is too long; split it into constants")
        return _Part(text, whole)

    def operand(self, depth: int) -> _Part:
        token = self.take()
        if token in ("-", "+"):
            part = self.operation(_SIGN, depth + 1)
            return _Part(token + part.within(_SIGN), part.whole, _SIGN)
        if token == "!":
            return _Part(f"not {self.operation(_NOT, depth + 1).within(_NOT)}", True, 0)
        if token == "(":
            part = self.operation(0, depth + 1)
            self.take(")")
            return part
        if token == "when":
            parts = []
            for closing in (":", "; ever", ";"):
                parts.append(self.operation(0, depth + 1))
                for word in closing.split():
                    self.take(word)
            return self.call("If", parts)
        if NUMBER.fullmatch(token):
            return _Part(token, token.isdigit())
        if token.startswith(("#", "cap(")) and len(token) > 1:
            return self.place(token)
        if not re.match(r"\w", token):
            self.fail(f"expected a number, a name or a bracket, and found {token or 'the end'!r}")
        if self.tokens[-1] not in ("[", "("):
            return _Part(symbol(token), token in (self.dialect.whole_names or ()))
        closing = "]" if self.take() == "[" else ")"
        parts = [self.operation(0, depth + 1)]
        while self.tokens[-1] == ",":
            self.take()
            parts.append(self.operation(0, depth + 1))
        self.take(closing)
        return self.call(token, parts)

    def place(self, token: str) -> _Part:
        """`#up`, `#(up)`, `#(up, Default)` or `cap(up)`."""
        name = re.sub(r"^cap\(|^#\(?|,.*|\)$", "", token).strip()
        name = self.dialect.place_names.get(name, name)
        if token.startswith("#"):
            return _Part(symbol(name), True)
        if name not in self.dialect.capacities:
            self.fail(f"there is no place {name!r}")
        return _Part(f"({self.dialect.capacities[name]})", True)

    def call(self, name: str, parts: list[_Part]) -> _Part:
        if name == "Fract" and len(parts) == 2:
            return self.binary("/", *parts)
        template, count, kind = _FUNCTIONS.get(name.lower(), ("", 0, _REAL))
        if len(parts) != count:
            self.fail(f"the function {name} with {len(parts)} arguments cannot be honoured; write it out")
        whole = kind == _WHOLE or (kind == _KEEP and all(part.whole for part in parts[count == 3 :]))
        return self.filled(template, parts, whole)
