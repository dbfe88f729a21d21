"""What an expression may name: values, curves, and parameters that change with time."""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mspm_uq import limits
from mspm_uq.errors import StudyError
from mspm_uq.expressions.curves import Lookup, Surface
from mspm_uq.expressions.expression import KEYWORDS, Array, Expression, require_names, symbol
from mspm_uq.expressions.operations import FUNCTIONS
from mspm_uq.expressions.parser import parse
from mspm_uq.laws.families import FAMILIES
from mspm_uq.model.component_keys import Curve
from mspm_uq.tables.timestamps import DATE_KEYS

CLOCK_NAMES = frozenset({"sojourn", "age"})


@dataclass(frozen=True)
class Scope:
    names: frozenset[str] = frozenset()
    curves: Mapping[str, Lookup | Surface] = field(default_factory=dict)
    timed: Mapping[str, Expression] = field(default_factory=dict)
    """The parameters that use a clock. Each is written out wherever it is named."""
    clocks: frozenset[str] = CLOCK_NAMES
    """What changes during a life: `sojourn` and `age`; and, where the study has them, `damage` and modes."""
    learnt: frozenset[str] = frozenset()
    """The factors that are learnt from records, and all that depends on them."""

    @property
    def in_life(self) -> Scope:
        return self | self.clocks

    @property
    def all_names(self) -> frozenset[str]:
        """The names, together with the parameters that change with time."""
        return self.names.union(self.timed)

    def __or__(self, more: Set[str]) -> Scope:
        return replace(self, names=self.names | more)

    def __contains__(self, name: str) -> bool:
        return name in self.names or name in self.timed

    def parse(self, source: float | str, key: str) -> Expression:
        expression = parse(source, key, self.curves)
        self.require(expression.names, key)
        return self.expand(expression, key)

    def require(self, names: Set[str], key: str) -> None:
        for name in sorted(names & self.timed.keys()):
            if clocks := self.timed[name].names & self.clocks - self.names:
                raise StudyError(f"{name!r} changes with {min(clocks)!r}, which has no meaning here", key)
        for name in sorted(names & self.clocks - self.names - CLOCK_NAMES):
            raise StudyError(f"{name!r} changes during a life, so it has no meaning here; remove it", key)
        require_names(names, self.all_names, key)

    def expand(self, expression: Expression, key: str) -> Expression:
        sizes = (
            len(self.timed[term].terms)
            for term in expression.terms
            if isinstance(term, str) and term in self.timed
        )
        if sum(sizes) > 2 * limits.EXPRESSION_CHARACTERS:
            raise StudyError("with its timed parameters written out, it is too long; use fewer of them", key)
        return expression.substitute(self.timed)


def build_curves(curves: Mapping[str, Curve]) -> dict[str, Lookup | Surface]:
    built: dict[str, Lookup | Surface] = {}
    for name, curve in curves.items():
        identifier = symbol(name)
        key = f"curves.{name}"
        if identifier in built or identifier in {*KEYWORDS, *FUNCTIONS, *FAMILIES, "crack_growth"}:
            raise StudyError(
                f"{identifier!r} already means something else in an expression; choose another name", key
            )
        for stated in DATE_KEYS:
            if getattr(curve, stated) is not None:
                raise StudyError(
                    "it says how to read dates, and x holds numbers; remove it, or give the dates",
                    f"{key}.{stated}",
                )
        has_several_inputs = curve.x and isinstance(curve.x[0], list)
        built[identifier] = _surface(name, curve, key) if has_several_inputs else _lookup(name, curve, key)
    return built


def _surface(name: str, curve: Curve, key: str) -> Surface:
    if curve.outside == "repeat":
        raise StudyError('only a curve of one input can repeat; write "hold" or "stop"', f"{key}.outside")
    points: list[Any] = list(curve.x)
    try:
        y = np.array(curve.y, float)
        shape = tuple(len(np.array(axis, float)) for axis in points)
    except (TypeError, ValueError):
        y = np.empty(0)
        shape = ()
    if y.shape != shape or len(shape) not in (2, 3):
        raise StudyError(
            "x lists two or three axes of numbers, and y nests a number for each of their points", key
        )
    if y.size > limits.SURFACE_LINES * max(shape):
        raise StudyError(
            f"it has over {limits.SURFACE_LINES} lines along its longest axis; thin the others", key
        )
    logarithmic = curve.between == "log"
    if logarithmic and (y <= 0).any():
        raise StudyError(f'is {y.min():g} at one point, and between = "log" needs it positive', f"{key}.y")
    between = "linear" if logarithmic else curve.between
    axes = [
        _lookup(name, curve.model_copy(update={"x": axis, "y": axis, "between": between}), key)
        for axis in ([float(point) for point in axis] for axis in points)
    ]
    return Surface(axes, np.log(y) if logarithmic else y, logarithmic)


def _lookup(name: str, curve: Curve, key: str) -> Lookup:
    if isinstance(curve.x, str) or isinstance(curve.y, str) or any(isinstance(x, str) for x in curve.x):
        raise StudyError("x and y name columns only with `file`; give one, or lists of numbers", key)
    if any(isinstance(height, list) for height in curve.y):
        raise StudyError("y is nested, so give x as a list of axes", key)
    x = np.array(curve.x)
    fewest_points = 1 if curve.between == "step" else 2
    if len(x) != len(curve.y) or len(x) < fewest_points:
        raise StudyError(
            f"x has {len(x)} values and y {len(curve.y)}; give a y for each x, and two or more", key
        )
    falls = np.flatnonzero(np.diff(x) <= 0)
    if falls.size:
        at = falls[0]
        raise StudyError(
            f"must rise from point to point, but {x[at + 1]:g} (point {at + 2}) follows {x[at]:g}; sort "
            'the points, and for jumps use between = "step"',
            f"{key}.x",
        )
    formulas = {
        point: parse(height, f"{key}.y") for point, height in enumerate(curve.y) if isinstance(height, str)
    }
    if len(formulas) > limits.CURVE_EXPRESSIONS:
        raise StudyError(
            f"more than the limit of {limits.CURVE_EXPRESSIONS} are expressions; write numbers", f"{key}.y"
        )
    if any(formula.names & CLOCK_NAMES for formula in formulas.values()):
        raise StudyError(
            "a point cannot change with time; pass the clock as the curve's argument", f"{key}.y"
        )
    y = np.array([np.nan if isinstance(height, str) else height for height in curve.y])
    if curve.between == "log" and (y <= 0).any():
        raise StudyError(
            f'is {y[y <= 0][0]:g} at one point, and between = "log" needs it positive', f"{key}.y"
        )
    terms = {point: formula.terms for point, formula in formulas.items()}
    if curve.outside == "repeat":
        period = _period(x, curve.between, key)
        # Its first cycle is the one that holds 0, so that small arguments keep their digits.
        return Lookup(name, x - period * np.ceil(x[0] / period), y, terms, curve.between, False, True, period)
    holds_last = curve.outside == "hold" or "outside" not in curve.model_fields_set
    return Lookup(name, x, y, terms, curve.between, curve.outside == "hold", holds_last)


def _period(x: Array, between: str, key: str) -> float:
    if len(x) < 2:
        raise StudyError('one step has no period; give two or more, or write "hold"', f"{key}.outside")
    last_step = x[-1] - x[-2] if between == "step" else 0.0
    return float(x[-1] - x[0] + last_step)
