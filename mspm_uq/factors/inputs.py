"""All of a study's parameters and factors, as one map from the unit cube to rows of values."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mspm_uq import limits
from mspm_uq.errors import InvalidValues, StudyError, require_known
from mspm_uq.expressions.expression import KEYWORDS, Array, Expression, constant, named, require_names, symbol
from mspm_uq.expressions.operations import RESERVED
from mspm_uq.expressions.parser import Curves, parse
from mspm_uq.factors.combinations import DiscreteLaw, Variable
from mspm_uq.factors.copula import correlated_sources
from mspm_uq.factors.discrete import Posterior
from mspm_uq.factors.factor_keys import AnyFactor, Correlation, Data, Network
from mspm_uq.factors.functions import Computed, describes_function
from mspm_uq.factors.graph import in_order, merge_overlapping, with_ancestors
from mspm_uq.factors.hybrid import Conditional, VaryingTable
from mspm_uq.factors.network_sources import network_sources
from mspm_uq.factors.pinning import Pin
from mspm_uq.factors.sources import ByState, Formulaic, Recorded, Rows, Source, scale_name
from mspm_uq.factors.stated_laws import stated_source
from mspm_uq.model.scope import CLOCK_NAMES, Scope


@dataclass(frozen=True)
class Group:
    """Factors that depend on each other, and on no others; and the columns of the cube behind them."""

    factors: tuple[str, ...]
    columns: tuple[int, ...]


@dataclass(frozen=True)
class PosteriorDensity:
    """The posterior of the learnt factors, where its draws are too few to stand for it."""

    log_ratio: Callable[[Array], Array]
    """The logarithm of its density over the prior's, at points (samples, learnt columns) of the unit cube."""
    offsets: Array
    """What each independent replicate of the sampler would add to that, by its own normalising constant."""


class Inputs:
    def __init__(
        self,
        parameters: Mapping[str, float | str],
        factors: Mapping[str, AnyFactor],
        network: Network | None,
        curves: Curves | None = None,
        learn: Sequence[str] = (),
        correlation: Correlation | None = None,
        clocks: frozenset[str] = CLOCK_NAMES,
    ) -> None:
        self._clocks = clocks
        self.inner_names = frozenset[str]()
        """The names whose values a solver draws for itself."""
        self.dimensions = 0
        self.curves = curves or {}
        self._stated = (parameters, factors)
        self._network = network
        self._correlation = correlation
        self.varying_tables: list[VaryingTable] = []
        self.learn = list(dict.fromkeys(map(symbol, learn)))
        self.draws: list[Recorded] = []
        """The posterior, if there is one: for each learnt column of the cube, what takes its place."""
        self.density: PosteriorDensity | None = None
        self.pin: Pin | None = None
        """An exact reading that the factors are conditioned on."""
        self.leaders: dict[str, Pin] = {}
        """Factors that others follow when they are given a value."""
        self.sources: dict[str, Source] = {}
        self.posterior: Posterior | None = None
        if network:
            self.posterior, nodes, self.varying_tables = network_sources(
                network, self.curves, self.learn, self._new_columns
            )
            for name, node in nodes:
                self._add(name, node)
        for name, factor in factors.items():
            self._add_factor(name, factor)
        if correlation:
            self.sources |= correlated_sources(correlation, self.sources)
        self.factors = list(self.sources)
        if len(self.factors) > limits.FACTORS:
            raise StudyError(
                f"there are {len(self.factors):,}, and the limit is {limits.FACTORS:,}", "factors"
            )
        for name, source in parameters.items():
            key = f"parameters.{name}"
            given = (
                Computed(key, (), source)
                if isinstance(source, str) and describes_function(source)
                else Formulaic(key, (), parse(source, key, self.curves))
            )
            if symbol(name) not in self.factors:
                self._add(name, given)
        for name in self.learn:
            require_known(name, self.factors, "factor (give it a prior under [factors])", "records.learn")
        self.scope = self._take_out_timed_parameters()
        self.set_sources(self.sources)
        readings = [
            source
            for source in self.sources.values()
            if isinstance(source, Conditional) and source.reading is not None
        ]
        self._weighing: list[Conditional | VaryingTable] = [*readings, *self.varying_tables]
        self._require_no_circle()

    def set_sources(self, sources: dict[str, Source]) -> None:
        self.sources = sources
        self.needs = {name: source.needs for name, source in sources.items()}
        self._order = in_order(self.needs, lambda name: sources[name].key)

    def behind(self, names: Iterable[str], known: Set[str] = frozenset()) -> set[str]:
        """These names, and all that their values and their nodes' tables depend on. Nothing behind the
        `known` is followed.
        """
        needs = {name: () if name in known else needed for name, needed in self.needs.items()}
        used = with_ancestors(needs.keys() & names, needs)
        if self.has_nodes(used - known):
            used |= with_ancestors({name for table in self.varying_tables for name in table.needs}, needs)
        return used

    def has_nodes(self, names: Iterable[str]) -> bool:
        """Whether any of these is a discrete node of the network."""
        return any(isinstance(self.sources[name], ByState) for name in names)

    def without_nodes(self) -> Inputs:
        other = copy.copy(self)
        other.posterior = None
        other.varying_tables = []
        other._weighing = [part for part in self._weighing if isinstance(part, Conditional)]
        return other

    def restricted(self, names: Set[str]) -> Inputs:
        """A copy that draws only these. Whatever else they need must be given."""
        other = copy.copy(self)
        other.sources = {name: source for name, source in self.sources.items() if name in names}
        other.needs = {name: source.needs for name, source in other.sources.items()}
        other._order = [name for name in self._order if name in names]
        other.learn = []
        other.draws = []
        other.density = None
        other._weighing = [*self.varying_tables]
        other._stated = ({}, {})
        other._network = None
        other.leaders = {}
        if self.pin and not self.pin.needs <= names:
            other.pin = None
        return other if other.has_nodes(other.sources) else other.without_nodes()

    def without(self, names: Set[str]) -> Inputs:
        """A copy that leaves out these parameters, which nothing else may need."""
        other = copy.copy(self)
        other.set_sources({name: source for name, source in self.sources.items() if name not in names})
        return other

    @property
    def network_columns(self) -> range:
        """The columns of the cube that the discrete nodes' states are drawn from."""
        return range(len(self.posterior.steps) if self.posterior else 0)

    @property
    def weighs(self) -> bool:
        """Whether rows differ in weight, because of a hybrid network or an exact reading."""
        return bool(self._weighing or self.pin)

    @property
    def has_node_evidence(self) -> bool:
        return bool(self._network and self._network.evidence.keys() & self._network.nodes.keys())

    @property
    def has_hybrid_evidence(self) -> bool:
        """Whether the weights hold evidence, and not only the tables of a network."""
        read = any(isinstance(part, Conditional) for part in self._weighing)
        return read or (bool(self.varying_tables) and self.has_node_evidence)

    @property
    def weighed_names(self) -> set[str]:
        """The names that the rows' weights depend on."""
        parts: list[Any] = [*self._weighing, self.pin] if self.pin else self._weighing
        return {name for part in parts for name in part.needs}

    @property
    def computed(self) -> list[str]:
        """The parameters that are Python functions."""
        return [name for name, source in self.sources.items() if isinstance(source, Computed)]

    def _require_no_circle(self) -> None:
        """Refuses a circular dependence that runs through the tables that hold expressions."""
        if not (self.varying_tables and self.posterior):
            return
        needs: dict[str, set[str]] = {name: set(used) for name, used in self.needs.items()}
        keys = {name: source.key for name, source in self.sources.items()}
        label = {source.node: name for name, source in self.sources.items() if isinstance(source, ByState)}
        for node, parents in self.posterior.network.parents.items():
            name = label.get(node, f"node {node}")
            keys[name] = f"network.nodes.{node}"
            needs[name] = needs.get(name, set()) | {label.get(parent, f"node {parent}") for parent in parents}
        for table in self.varying_tables:
            self.scope.require(table.needs, table.key)
            needs[label.get(table.nodes[-1], f"node {table.nodes[-1]}")] |= table.needs
        in_order(needs, keys.__getitem__)

    def _take_out_timed_parameters(self) -> Scope:
        """Moves the parameters that use a clock into the scope, since they have no value in a row."""
        for declared in self.sources.values():
            require_names(declared.needs, {*self.sources, *self._clocks}, declared.key)
        timed: dict[str, Expression] = {}
        scope = Scope(frozenset(), self.curves, timed, self._clocks)
        needs = {name: declared.needs - self._clocks for name, declared in self.sources.items()}
        learnt = set(self.learn)
        for name in in_order(needs, lambda name: self.sources[name].key):
            source = self.sources[name]
            if source.needs & learnt:
                learnt.add(name)
            clocks = source.needs & (self._clocks | timed.keys())
            if not clocks:
                continue
            if name in self.factors or isinstance(source, Computed):
                raise StudyError(
                    f"it has one value for a whole life, so it cannot use {min(clocks)!r}", source.key
                )
            assert isinstance(source, Formulaic) and isinstance(source.rule, Expression)
            timed[name] = scope.expand(source.rule, source.key)
            del self.sources[name]
        return replace(scope, learnt=frozenset(learnt)) | self.sources.keys()

    def draw(
        self,
        unit: Array,
        given: Mapping[str, Any] | None = None,
        only: Iterable[str] = (),
        states: Mapping[Variable, Array] | None = None,
    ) -> Rows:
        """One row for each of `unit` (rows, dimensions). Names in `given` take those values instead.

        With `only`, just those names and what they need are drawn. Discrete factors in `states` take those;
        it holds all of the network's factors, or none.
        """
        needed = with_ancestors(only, self.needs)
        unit = self.in_prior_cube(unit)
        for name in sorted(self.leaders.keys() & (given or {}).keys()):
            unit = self._following(name, unit, given or {}, states)
        log_density: Any = 0.0
        if pin := self.pin:
            unit, log_density = pin.place(
                unit,
                pin.reading.evaluate(given or {}),
                lambda cube: self._value_of(pin.quantity, pin.needs, cube, given, states),
            )
        rows = self._draw(unit, given, needed or self.needs.keys(), states)
        if not needed:
            rows.log_weight = log_density + sum(part.log_weight(rows) for part in self._weighing)
        return rows

    def _following(
        self, name: str, unit: Array, given: Mapping[str, Any], states: Mapping[Variable, Array] | None
    ) -> Array:
        """The points, moved to where this factor has its given value. They all weigh the same there."""
        pin = self.leaders[name]
        others = {other: value for other, value in given.items() if other != name}
        return pin.place(
            unit, given[name], lambda cube: self._value_of(pin.quantity, pin.needs, cube, others, states)
        )[0]

    def led_by(self, factors: Sequence[str]) -> Inputs:
        """A copy in which the factors that share normal scores with these follow any values that they are
        given.
        """
        if not factors:
            return self
        other = copy.copy(self)
        other.leaders = {name: self._pin_of(named(name), named(name), [name], {}) for name in factors}
        return other

    def _value_of(
        self,
        quantity: Expression,
        needed: Set[str],
        unit: Array,
        given: Mapping[str, Any] | None,
        states: Mapping[Variable, Array] | None,
    ) -> Array:
        return np.broadcast_to(quantity.evaluate(self._draw(unit, given, needed, states).values), len(unit))

    def pinned(
        self, initial: Expression, reading: Expression, free: Iterable[str], given: Mapping[str, Any]
    ) -> Inputs:
        """A copy in which the `free` factors are conditioned on an exact reading of the initial damage.
        `given` has typical values of the names that these inputs do not draw.
        """
        other = copy.copy(self)
        other.pin = self._pin_of(initial, reading, free, given)
        if computed := other.pin.needs.intersection(self.computed):
            raise StudyError(
                f"an exact reading at time 0 cannot be traced back through the function {min(computed)!r}; "
                "give the reading's error as `sd`",
                "damage.initial",
            )
        return other

    def _pin_of(
        self, quantity: Expression, reading: Expression, free: Iterable[str], given: Mapping[str, Any]
    ) -> Pin:
        drawn = {name: needed & self.sources.keys() for name, needed in self.needs.items()}
        needs = frozenset(with_ancestors(quantity.names & drawn.keys(), drawn))
        sources = [self.sources[name] for name in needs.intersection(free)]
        columns = sorted({column for source in sources if source.sampled for column in source.columns})
        return Pin.of(
            quantity,
            reading,
            needs,
            columns,
            self.dimensions,
            lambda cube: self._value_of(quantity, needs, cube, given, None),
        )

    def _draw(
        self,
        unit: Array,
        given: Mapping[str, Any] | None,
        needed: Set[str],
        states: Mapping[Variable, Array] | None,
    ) -> Rows:
        rows = Rows(len(unit), dict(given or {}), list(given or {}), dict(states or {}))
        network = self.posterior
        if network and any(isinstance(variable, str) for variable in rows.states):
            rows.states.update({node: np.full(len(unit), seen) for node, seen in network.evidence.items()})
        elif network:
            rows.states.update(network.draw(unit[:, : len(network.steps)]).items())
        for name in self._order:
            if name in rows.values or name not in needed:
                continue
            value = self.sources[name].draw(rows, unit)
            if scale_name(name) in rows.values:
                value = value * rows.values[scale_name(name)]
            rows.values[name] = value
            valid = np.isfinite(value)
            if not valid.all():
                row = int(np.argmin(valid))
                source = self.sources[name]
                if isinstance(source, Formulaic) and isinstance(source.rule, Expression):
                    stray = source.rule.stray(rows.values)
                    if stray:
                        raise InvalidValues(stray, source.key, valid=valid)
                raise InvalidValues(
                    f"comes to {value.flat[row]}{rows.where(row)}; look for an overflow, a division by zero, "
                    "or the root or logarithm of a negative number",
                    self.sources[name].key,
                    valid=valid,
                )
            if self.sources[name].columns:
                rows.varied.append(name)
        return rows

    def in_prior_cube(self, unit: Array) -> Array:
        """The points, with the learnt columns replaced by the draw of the posterior that the first of them
        picks.
        """
        if not self.draws:
            return unit
        picks = self.draws[0].record(unit)
        unit = unit.copy()
        unit[:, self.columns_of(self.learn)] = np.column_stack([draw.records[picks] for draw in self.draws])
        return unit

    def discrete_law(self, *, with_network: bool = True) -> DiscreteLaw:
        """The joint law of the discrete factors that are not learnt."""
        learnt = self.columns_of(self.learn)
        network = self.posterior if with_network else None
        independent = {
            source.columns[0]: probabilities
            for source in self.sources.values()
            if (probabilities := source.probabilities) is not None and source.columns[0] not in learnt
        }
        nodes = tuple(node for node in network.wanted if node not in network.evidence) if network else ()
        return DiscreteLaw(network if nodes else None, nodes, independent)

    def central(self, given: Mapping[str, Array] | None = None) -> Rows:
        """The middle of the cube: one row, or one for each of the values in `given`."""
        count = len(next(iter(given.values()))) if given else 1
        return self.draw(np.full((count, self.dimensions), 0.5), given)

    def given_draws(self, unit: Array, weights: Array, density: PosteriorDensity) -> Inputs:
        """A copy in which the learnt columns come together from these weighted rows, by the first."""
        other = copy.copy(self)
        first = (self.columns_of(self.learn)[0],)
        other.draws = [Recorded("records", first, column, weights / weights.sum()) for column in unit.T]
        other.density = density
        return other

    def with_scales(self, factors: Iterable[str]) -> Inputs:
        """A copy whose rows hold the scales of these factors, so that they reach a solver that draws them."""
        other = copy.copy(self)
        scales = {scale_name(name): Formulaic(self.sources[name].key, (), constant(1)) for name in factors}
        other.set_sources(scales | self.sources)
        return other

    def prior(self) -> Inputs:
        other = copy.copy(self)
        other.draws = []
        return other

    def with_rare_states_last(self) -> Inputs:
        other = copy.copy(self)
        other.posterior = self.posterior and self.posterior.with_rare_states_last()
        return other

    def without_evidence(self) -> Inputs:
        """The inputs of any other unit. The network's evidence is about this one alone."""
        if not (self._network and self._network.evidence):
            return self
        return Inputs(
            *self._stated,
            self._network.model_copy(update={"evidence": {}}),
            self.curves,
            self.learn,
            self._correlation,
            self._clocks,
        )

    def columns_of(self, names: Iterable[str]) -> list[int]:
        """The columns of the cube that these names read themselves; for a node, with the column of
        its state.
        """
        steps = [step.nodes[-1] for step in self.posterior.steps] if self.posterior else []
        sources = [self.sources[name] for name in names]
        nodes = [source for source in sources if isinstance(source, ByState)]
        read = {
            column
            for source in sources
            if source.continuous or not isinstance(source, ByState)
            for column in source.columns
        }
        return sorted(read | {steps.index(node.node) for node in nodes if node.node in steps})

    def continuous_columns(self) -> list[int]:
        """The columns of the cube that have tails."""
        found = {column for source in self.sources.values() if source.continuous for column in source.columns}
        return sorted(found - set(self.columns_of(self.learn) if self.draws else ()))

    def tables(self) -> dict[int, list[Recorded]]:
        """The factors from data, by the column of the cube that their table reads."""
        found: dict[int, list[Recorded]] = {}
        for source in self.sources.values():
            if isinstance(source, Recorded):
                found.setdefault(source.columns[0], []).append(source)
        if self.draws:
            found = {
                column: sources
                for column, sources in found.items()
                if column not in self.columns_of(self.learn)
            }
            found[self.draws[0].columns[0]] = self.draws
        return found

    def groups(self) -> list[Group]:
        """The groups of factors that depend on each other, in the order of their first factors."""
        read: dict[str, set[int]] = {}
        for name in self.factors:
            read[name] = {
                column for used in with_ancestors([name], self.needs) for column in self.sources[used].columns
            }
        links = list(read.values())
        if self.draws:
            links.append(set(self.columns_of(self.learn)))
        if self.pin and self.pin.columns:
            links.append(set(self.pin.columns))
        if self.posterior:
            column_of = {step.nodes[-1]: column for column, step in enumerate(self.posterior.steps)}
            links += [{column_of[node] for node in step.nodes} for step in self.posterior.steps]
            for source in self.sources.values():
                if isinstance(source, ByState) and source.node in column_of:
                    links.append({*source.columns, column_of[source.node]})
        found = [
            Group(tuple(name for name in self.factors if read[name] & columns), tuple(sorted(columns)))
            for columns in merge_overlapping(links)
        ]
        return sorted(
            (group for group in found if group.factors),
            key=lambda group: self.factors.index(group.factors[0]),
        )

    def _add(self, name: str, source: Source) -> None:
        identifier = symbol(name)
        if identifier in KEYWORDS | CLOCK_NAMES | RESERVED:
            raise StudyError(
                f"{identifier!r} is a word of the expression language; choose another name", source.key
            )
        if identifier in self._clocks:
            table = "[damage]" if identifier == "damage" else "[modes]"
            raise StudyError(f"{table} gives {identifier!r} a meaning; choose another name", source.key)
        if identifier in self.sources:
            raise StudyError(
                f"{identifier!r} is already defined by {self.sources[identifier].key}; rename or remove one",
                source.key,
            )
        self.sources[identifier] = source

    def _new_columns(self, count: int = 1) -> tuple[int, ...]:
        self.dimensions += count
        return tuple(range(self.dimensions - count, self.dimensions))

    def _add_factor(self, name: str, factor: AnyFactor) -> None:
        key = f"factors.{name}"
        columns = self._new_columns()
        if not isinstance(factor, Data):
            self._add(name, stated_source(key, columns, factor, self.curves))
            return
        lengths = {len(records) for records in factor.values.values()}
        if len(lengths) != 1 or 0 in lengths:
            raise StudyError("give `file`, or `values` with columns of one length", key)
        values = dict(factor.values)
        shares = None
        if factor.weight is not None:
            require_known(factor.weight, values, "column", f"{key}.weight")
            weights = np.array(values.pop(factor.weight))
            if weights.min() < 0 or not weights.any() or not values:
                raise StudyError(
                    "none may be negative, nor all 0; and give a column of draws", f"{key}.weight"
                )
            values = {column: np.array(cells)[weights > 0].tolist() for column, cells in values.items()}
            shares = weights[weights > 0] / weights.sum()
        table = np.array(list(values.values()))
        _, first, which = np.unique(table, axis=1, return_index=True, return_inverse=True)
        counts = np.bincount(which.ravel(), shares)
        for column, records in zip(values, table, strict=True):
            self._add(column, Recorded(key, columns, records, shares, (first, counts / counts.sum())))
