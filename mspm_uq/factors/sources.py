"""The kinds of thing that give a name its value in each row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mspm_uq.errors import InvalidValues, StudyError
from mspm_uq.expressions.expression import Array, Expression
from mspm_uq.laws.distributions import Distribution
from mspm_uq.laws.quantiles import Frozen, quantile

_MOST_SHOWN = 40
"""The most values that a message gives for a row."""


@dataclass
class Rows:
    """Rows of the outer loop."""

    count: int
    values: dict[str, Any] = field(default_factory=dict)
    """By symbol: an array over rows, or one number for all."""
    varied: list[str] = field(default_factory=list)
    """The symbols that tell rows apart: factors, and parameters on a grid."""
    states: dict[str | int, Array] = field(default_factory=dict)
    """The state index of each discrete node; and, by its column, of any other factor whose state is given."""
    log_weight: Any = 0.0
    """What a hybrid network's evidence and tables make each row weigh."""

    def where(self, row: int) -> str:
        shown = [
            f"{name}={np.broadcast_to(self.values[name], self.count)[row]:.6g}"
            for name in self.varied[:_MOST_SHOWN]
        ]
        return f", for {', '.join(shown)}" if shown else ""

    def take(self, index: slice | Array) -> Rows:
        def part(values: Any) -> Any:
            return values[index] if np.ndim(values) else values

        values = {name: part(np.broadcast_to(value, self.count)) for name, value in self.values.items()}
        states = {variable: part(state) for variable, state in self.states.items()}
        return Rows(len(np.arange(self.count)[index]), values, self.varied, states, part(self.log_weight))

    def matrix(self, names: tuple[str, ...] | list[str]) -> Array:
        """(rows, names)"""
        matrix = np.empty((self.count, len(names)))
        for column, name in enumerate(names):
            matrix[:, column] = self.values[name]
        return matrix


Rule = Expression | Distribution | Frozen | Array
"""An array holds recorded values, in order."""


def _spreads(rule: Rule) -> bool:
    return isinstance(rule, Distribution | Frozen) and rule.family != "fixed"


@dataclass(frozen=True)
class Source(ABC):
    key: str
    columns: tuple[int, ...]
    """The columns of the unit cube that it reads itself."""

    @property
    def needs(self) -> frozenset[str]:
        return frozenset()

    @property
    def continuous(self) -> bool:
        return False

    @property
    def sampled(self) -> bool:
        """Whether its columns still change its value once its state is given."""
        return self.continuous

    @property
    def probabilities(self) -> Array | None:
        """The probabilities of its states, if it is a choice among some. `draw` then obeys a state in
        `rows.states`.
        """
        return None

    @abstractmethod
    def draw(self, rows: Rows, unit: Array) -> Array: ...


class Stated(Source):
    """A factor with a law of its own, on one column."""

    @abstractmethod
    def quantile(self, values: Mapping[str, Any], u: Array) -> Array: ...

    @abstractmethod
    def support(self, values: Mapping[str, Any]) -> tuple[float, float]:
        """For one row of values."""


@dataclass(frozen=True)
class Formulaic(Stated):
    """A parameter, or a factor with a distribution."""

    rule: Expression | Distribution

    @property
    def needs(self) -> frozenset[str]:
        return self.rule.names

    @property
    def continuous(self) -> bool:
        return _spreads(self.rule)

    def draw(self, rows: Rows, unit: Array) -> Array:
        if isinstance(self.rule, Expression):
            return self.rule.evaluate(rows.values)
        if not self._is_always_valid:
            self.rule.check(rows.values, rows.where)
        return self.quantile(rows.values, unit[:, self.columns[0]])

    @cached_property
    def _is_always_valid(self) -> bool:
        """A quadrature draws many small sets of rows, and checking takes longer than drawing."""
        assert isinstance(self.rule, Distribution)
        if not self.needs:
            with suppress(StudyError):
                self.rule.check({}, lambda _: "")
                return True
        return False

    def quantile(self, values: Mapping[str, Any], u: Array) -> Array:
        assert isinstance(self.rule, Distribution)
        return quantile(self.rule, values, u)

    def support(self, values: Mapping[str, Any]) -> tuple[float, float]:
        assert isinstance(self.rule, Distribution)
        return self.rule.support(values)


@dataclass(frozen=True)
class ByState(Source):
    """A discrete node, with a rule for each state."""

    node: str
    rules: Mapping[int, Rule]

    @property
    def needs(self) -> frozenset[str]:
        return frozenset().union(
            *(rule.names for rule in self.rules.values() if not isinstance(rule, np.ndarray))
        )

    @property
    def spreads(self) -> bool:
        """Whether a state has a distribution."""
        return any(map(_spreads, self.rules.values()))

    @property
    def continuous(self) -> bool:
        return self.spreads or any(isinstance(rule, np.ndarray) for rule in self.rules.values())

    def draw(self, rows: Rows, unit: Array) -> Array:
        values = np.empty(rows.count)
        states = rows.states[self.node]
        for state, rule in self.rules.items():
            chosen = np.flatnonzero(states == state)
            if isinstance(rule, Expression):
                values[chosen] = np.broadcast_to(rule.evaluate(rows.values), rows.count)[chosen]
            elif isinstance(rule, np.ndarray):
                values[chosen] = rule[
                    (unit[chosen, self.columns[0]] * len(rule)).astype(np.intp).clip(max=len(rule) - 1)
                ]
            elif len(chosen):
                arguments = {
                    name: np.broadcast_to(rows.values[name], rows.count)[chosen] for name in rule.names
                }
                try:
                    rule.check(arguments, lambda row, chosen=chosen: rows.where(chosen[row]))  # type: ignore[misc]
                except InvalidValues as error:
                    valid = np.ones(rows.count, bool)
                    valid[chosen] = error.valid
                    raise InvalidValues(error.problem, error.key, valid=valid) from None
                values[chosen] = quantile(rule, arguments, unit[chosen, self.columns[0]])
        return values


@dataclass(frozen=True)
class Linear(Source):
    """A Gaussian node: a constant, plus multiples of its columns' normal scores and of learnt nodes."""

    mean: float
    loadings: Array
    slopes: Mapping[str, float] = field(default_factory=dict)
    effects: Mapping[str, tuple[float, Linear]] = field(default_factory=dict)
    """By the name that scales an ancestor: how much this node changes with that one, and its source."""

    @property
    def needs(self) -> frozenset[str]:
        return frozenset(self.slopes)

    @property
    def continuous(self) -> bool:
        return bool(self.loadings.any())

    def draw(self, rows: Rows, unit: Array) -> Array:
        from scipy.special import ndtri

        learnt = sum(slope * rows.values[name] for name, slope in self.slopes.items())
        value = self.mean + learnt + (ndtri(unit[:, self.columns]) * self.loadings).sum(1)
        for scale, (effect, ancestor) in self.effects.items():
            if scale in rows.values:
                value = value + effect * (rows.values[scale] - 1) * ancestor.draw(rows, unit)
        return value


@dataclass(frozen=True)
class Recorded(Source):
    """A column of data. Those of one table read one column of the cube, and so stay together."""

    records: Array
    shares: Array | None = None
    """The probability of each, if they differ."""
    distinct: tuple[Array, Array] | None = None
    """Its states: the index of each distinct record of the table, and that record's probability."""

    @property
    def probabilities(self) -> Array | None:
        return self.distinct[1] if self.distinct else None

    def record(self, unit: Array) -> Array:
        u = unit[:, self.columns[0]]
        found = (
            (u * len(self.records)).astype(np.intp)
            if self.shares is None
            else self.shares.cumsum().searchsorted(u)
        )
        return np.minimum(found, len(self.records) - 1)

    def at_rank(self, level: Array) -> Array:
        """The value in its column of the cube that picks the record at this quantile."""
        count = len(self.records)
        order = np.argsort(self.records, kind="stable")
        shares = np.full(count, 1 / count) if self.shares is None else self.shares
        rank = np.minimum(shares[order].cumsum().searchsorted(level), count - 1)
        return (shares.cumsum() - shares / 2)[order[rank]]

    def draw(self, rows: Rows, unit: Array) -> Array:
        if self.distinct and self.columns[0] in rows.states:
            return self.records[self.distinct[0][rows.states[self.columns[0]]]]
        return self.records[self.record(unit)]


def scale_name(factor: str) -> str:
    """The name whose value, if one is given, multiplies this factor as a whole. No user's name has a
    space.
    """
    return f"the scale of {factor}"
