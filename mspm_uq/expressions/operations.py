"""The operations of an expression, each with what an analysis of its form needs to know."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Flag, auto
from typing import Any

import numpy as np


class Trait(Flag):
    NONE = 0
    FUNCTION = auto()
    """A study calls it by its name."""
    GENTLE = auto()
    """Without a difference among its operands, it makes no pulse, step or bend."""
    JUMPS = auto()
    BRANCHES = auto()
    """It has several formulas, and so may jump or bend."""
    ORDERS = auto()
    """It tells which of two numbers is larger."""
    PEAKS = auto()
    """Of a difference, it may make a narrow peak or a steep step."""
    CROSSES_ZERO = auto()
    """It may be 0 where none of its operands is."""


def _compare(test: Any) -> Callable[[Any, Any], Any]:
    # A NaN must reach the caller's checks, not quietly choose a branch.
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _select(condition: Any, then: Any, otherwise: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, then, otherwise))


_GENTLE_FUNCTION = Trait.FUNCTION | Trait.GENTLE
_STEP = Trait.JUMPS | Trait.BRANCHES
_TABLE: dict[str, tuple[Callable[..., Any], Trait]] = {
    "exp": (np.exp, _GENTLE_FUNCTION),
    "log": (np.log, _GENTLE_FUNCTION | Trait.CROSSES_ZERO),
    "log10": (np.log10, _GENTLE_FUNCTION | Trait.CROSSES_ZERO),
    "sqrt": (np.sqrt, _GENTLE_FUNCTION),
    "sin": (np.sin, Trait.FUNCTION | Trait.PEAKS | Trait.CROSSES_ZERO),
    "cos": (np.cos, Trait.FUNCTION | Trait.PEAKS | Trait.CROSSES_ZERO),
    "tanh": (np.tanh, Trait.FUNCTION | Trait.PEAKS),
    "abs": (np.abs, Trait.FUNCTION | Trait.BRANCHES),
    "min": (np.minimum, Trait.FUNCTION | Trait.BRANCHES),
    "max": (np.maximum, Trait.FUNCTION | Trait.BRANCHES),
    "floor": (np.floor, Trait.FUNCTION | _STEP),
    "ceil": (np.ceil, Trait.FUNCTION | _STEP),
    "erfc": (np.vectorize(math.erfc, otypes=[float]), Trait.FUNCTION | Trait.PEAKS),
    "+": (np.add, Trait.GENTLE | Trait.CROSSES_ZERO),
    "-": (np.subtract, Trait.CROSSES_ZERO),
    "*": (np.multiply, Trait.GENTLE),
    "/": (np.divide, Trait.GENTLE),
    "**": (np.power, Trait.GENTLE | Trait.PEAKS),
    "%": (np.mod, _STEP),
    "//": (np.floor_divide, _STEP),
    "neg": (np.negative, Trait.GENTLE),
    "expm1": (np.expm1, Trait.GENTLE),
    "log1p": (np.log1p, Trait.GENTLE),
    "<": (_compare(np.less), _STEP | Trait.ORDERS),
    "<=": (_compare(np.less_equal), _STEP | Trait.ORDERS),
    ">": (_compare(np.greater), _STEP | Trait.ORDERS),
    ">=": (_compare(np.greater_equal), _STEP | Trait.ORDERS),
    "==": (_compare(np.equal), _STEP),
    "!=": (_compare(np.not_equal), _STEP),
    "not": (lambda a: _select(a, 0.0, 1.0), Trait.BRANCHES),
    "and": (lambda a, b: _select(a, b, a), Trait.BRANCHES),
    "or": (lambda a, b: _select(a, a, b), Trait.BRANCHES),
    # What makes it branch is in its condition.
    "if": (lambda then, condition, otherwise: _select(condition, then, otherwise), Trait.NONE),
}
ON_ARRAYS = {name: function for name, (function, _) in _TABLE.items()}


def having(trait: Trait) -> frozenset[str]:
    """The names of the operations that have it."""
    return frozenset(name for name, (_, traits) in _TABLE.items() if trait in traits)


FUNCTIONS = {name: function for name, (function, traits) in _TABLE.items() if Trait.FUNCTION in traits}
RESERVED = frozenset(FUNCTIONS) - {"floor", "ceil", "erfc"}
"""No parameter may have these names. Later functions are not among them, as a study may have one already."""
