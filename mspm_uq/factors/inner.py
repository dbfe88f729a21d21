"""Factors that are integrated out inside a sample, and so are hidden from the outer loop."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mspm_uq.errors import StudyError, require_known
from mspm_uq.expressions.expression import Array, Expression, named, symbol
from mspm_uq.factors.averaging import UnitSample
from mspm_uq.factors.combinations import DiscreteLaw
from mspm_uq.factors.copula import Correlated
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.mixing import discrete_and_continuous, mixing_rule, states_by_variable
from mspm_uq.factors.sampling import inside
from mspm_uq.factors.solver_arguments import cheap_arguments
from mspm_uq.factors.sources import ByState, Rows, Source
from mspm_uq.model.arguments import Arguments, expressions_in
from mspm_uq.model.inner import MixingRule
from mspm_uq.model.net import PetriNet
from mspm_uq.model.states import StateModel


class Inner:
    """An `InnerFactors`. With no factors, it only computes anew what follows from some given names."""

    def __init__(self, inputs: Inputs, factors: Iterable[str], given: Iterable[str] = ()) -> None:
        self.seed = 0
        self.precision = 0.0
        self.all_inputs = inputs
        self.factors = tuple(factors)
        roots = {*factors, *given}
        self.names = frozenset(name for name in inputs.needs if roots & with_ancestors([name], inputs.needs))
        self._inputs = inputs.restricted(self.names - set(given))
        parts: list[Any] = [*self._inputs.sources.values(), *self._inputs.varying_tables]
        self.needs = frozenset().union(*(part.needs for part in parts)) - self.names
        sources = [inputs.sources[name] for name in self.factors]
        self._columns = sorted({*inputs.columns_of(self.factors), *self._inputs.network_columns})
        self.dimensions = len(self._columns)
        self.continuous = len({column for source in sources if source.sampled for column in source.columns})
        self.smooth = all(source.continuous and source.probabilities is None for source in sources)
        self.smooth &= not self._inputs.posterior
        self._parts: dict[frozenset[int], Inner] = {}
        self._conditioned: dict[tuple[Expression, Expression], Inner] = {}
        self._rules: dict[tuple[int, float], MixingRule] = {}

    def values(
        self, row: Mapping[str, Any], unit: Array, states: Mapping[Any, Array] | None = None
    ) -> dict[str, Any]:
        return self._draw(row, unit, states).values

    def weighted_values(
        self, row: Mapping[str, Any], unit: Array, states: Mapping[Any, Array] | None = None
    ) -> tuple[dict[str, Any], Array]:
        drawn = self._draw(row, unit, states)
        return drawn.values, np.broadcast_to(np.exp(drawn.log_weight), len(unit))

    def _draw(self, row: Mapping[str, Any], unit: Array, states: Mapping[Any, Array] | None) -> Rows:
        cube = np.full((len(unit), self._inputs.dimensions), 0.5)
        cube[:, self._columns] = unit
        given = {name: value for name, value in row.items() if name not in self._inputs.sources}
        return self._inputs.draw(cube, given, states=states)

    def units_of(self, system: StateModel | PetriNet) -> Callable[[Mapping[str, Any]], UnitSample]:
        inputs = self.all_inputs
        flaw = getattr(getattr(system, "damage", None), "flaw", None)
        dear = {
            name
            for name in self.names
            if set(inputs.computed) & self.names & with_ancestors([name], inputs.needs)
        }
        if not dear.isdisjoint({*self.factors, *self._inputs.weighed_names}):
            dear = set()
        expressions = [*expressions_in(system), *map(named, sorted(flaw.needs if flaw else ()))]
        arguments = cheap_arguments(
            inputs, expressions, self.names, dear, flaw.names if flaw else frozenset()
        )
        law, columns = discrete_and_continuous(self._inputs, list(self.factors))
        cheap = self._inputs.restricted(self._inputs.sources.keys() - dear) if dear else self._inputs
        factors = _UnitFactors(
            self._inputs, cheap, system, law, columns, arguments.of_names(self.names), self.seed, {}
        )
        return factors.sample_at

    def given(self, initial: Expression, reading: Expression) -> Inner:
        key = (initial, reading)
        if key not in self._conditioned:
            typical = self.all_inputs.central().values
            row = {name: value for name, value in typical.items() if name not in self._inputs.sources}
            other = copy.copy(self)
            other._inputs = self._inputs.pinned(initial, reading, self.factors, row)
            other._parts = {}
            other._conditioned = {}
            self._conditioned[key] = other
        return self._conditioned[key]

    def restricted(self, dimensions: Iterable[int]) -> Inner:
        key = frozenset(dimensions)
        if key not in self._parts:
            names = {name for name in self._inputs.sources if self.dimensions_behind([name]) <= key}
            part = copy.copy(self)
            self._parts[key] = part
            part._inputs = self._inputs.restricted(names)
            part._columns = [self._columns[at] for at in sorted(key)]
            part.dimensions = len(key)
        return self._parts[key]

    def dimensions_behind(self, names: Iterable[str]) -> set[int]:
        sources = self._inputs.sources
        needs = {name: source.needs & sources.keys() for name, source in sources.items()}
        columns = self._inputs.columns_of(with_ancestors(needs.keys() & names, needs))
        return {self._columns.index(column) for column in columns}

    def rule(self, level: int, reach: float) -> MixingRule:
        if (level, reach) not in self._rules:
            coarsest = -self.continuous / 2 if self.continuous <= 2 else -1
            rule = mixing_rule(self._inputs, list(self.factors), {}, coarsest + level, reach)
            self._rules[level, reach] = rule._replace(unit=rule.unit[:, self._columns])
        return self._rules[level, reach]


@dataclass
class _UnitFactors:
    """The factors that vary by unit within one row, as `averaging.UnitFactors` describes."""

    inputs: Inputs
    cheap_inputs: Inputs
    system: StateModel | PetriNet
    law: DiscreteLaw
    columns: list[int]
    arguments: Arguments
    seed: int
    row: Mapping[str, Any]

    @property
    def continuous(self) -> int:
        return len(self.columns)

    def sample_at(self, row: Mapping[str, Any]) -> UnitSample:
        return UnitSample(
            replace(self, row={name: row[name] for name in row if name not in self.inputs.sources})
        )

    def cheap(self, scores: Array, states: Array) -> Rows:
        return self._draw(self.cheap_inputs, scores, states)

    def checked(self, scores: Array, states: Array, *, whole: bool) -> Rows:
        inputs = self.inputs if whole else self.cheap_inputs
        rows = self._draw(inputs, scores, states)
        if inputs is self.inputs:
            self.system.check(rows.values, rows.where)
        return rows

    def _draw(self, inputs: Inputs, scores: Array, states: Array) -> Rows:
        from scipy.special import ndtr

        cube = np.full((len(scores), inputs.dimensions), 0.5)
        cube[:, self.columns] = inside(ndtr(scores))
        rows = inputs.draw(cube, self.row, states=states_by_variable(self.law, states))
        rows.varied = [name for name in rows.varied if name not in self.row]
        return rows


@dataclass(frozen=True)
class _Median(Source):
    """Stands in the outer loop's rows for an inner factor."""

    inner: Inner
    name: str

    @property
    def needs(self) -> frozenset[str]:
        return self.inner.needs

    def draw(self, rows: Rows, unit: Array) -> Array:
        row = {name: rows.values[name] for name in self.needs}
        return self.inner.values(row, np.full((rows.count, self.inner.dimensions), 0.5))[self.name]


def take_inside(inputs: Inputs, names: Iterable[str], key: str) -> tuple[Inputs, Inner | None]:
    """What is left for the outer loop, and the factors that are taken from it."""
    factors = list(dict.fromkeys(map(symbol, names)))
    if not factors:
        return inputs, None
    for name in factors:
        if name in inputs.inner_names:
            raise StudyError(f"{name!r} is drawn anew for each flaw already; remove it here", key)
        require_known(name, inputs.factors, "factor", key)
        if name in inputs.learn:
            raise StudyError(
                f"{name!r} is learnt, and so is one for all units; learn the arguments of its law instead",
                key,
            )
    inner = Inner(inputs, factors)
    _require_apart(inputs, inner, key)
    outer = inputs.without_nodes() if inputs.has_nodes(factors) else copy.copy(inputs)
    outer.factors = [name for name in inputs.factors if name not in factors]
    outer.inner_names = inputs.inner_names | inner.names
    medians = {name: _Median(inputs.sources[name].key, (), inner, name) for name in factors}
    outer.set_sources(inputs.sources | medians)
    return outer, inner


def _require_apart(inputs: Inputs, inner: Inner, key: str) -> None:
    """An inner factor's law may use the others, but nothing may tie the others to it."""
    columns = {column for name in inner.factors for column in inputs.sources[name].columns}
    nodes = inputs.has_nodes(inner.factors)
    for name in inputs.factors:
        source = inputs.sources[name]
        tied = name in inner.names or columns & set(source.columns) or (nodes and isinstance(source, ByState))
        if tied and name not in inner.factors:
            how = "is correlated with" if isinstance(source, Correlated) else "goes together with"
            raise StudyError(f"the factor {name!r} {how} these; list it too", key)
    for name in sorted(inner.names & (inputs.without_nodes() if nodes else inputs).weighed_names):
        raise StudyError(f"a hybrid network's evidence or tables bear on {name!r}; remove it here", key)
    if nodes and inputs.varying_tables:
        if key == "damage.redraw":
            raise StudyError("a node whose table holds expressions is one for a whole life; remove it", key)
        if inputs.has_node_evidence:
            raise StudyError(
                "evidence is about one unit, and through the network's tables it bears on what all units "
                "share; remove the evidence, or the nodes here",
                key,
            )
