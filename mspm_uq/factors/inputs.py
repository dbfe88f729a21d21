"""All of a study's parameters and factors, as one map from the unit cube to rows of values."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mspm_uq import limits
from mspm_uq.errors import StudyError, require_known
from mspm_uq.factors.discrete import DiscreteNetwork, Posterior
from mspm_uq.factors.factor_keys import Data, Network
from mspm_uq.factors.gaussian import gaussian_posterior
from mspm_uq.factors.graph import in_order, merge_overlapping, with_ancestors
from mspm_uq.factors.sources import ByState, Formulaic, Linear, Recorded, Rows, Source
from mspm_uq.model.distributions import Distribution, parse_distribution
from mspm_uq.model.expression import KEYWORDS, RESERVED, Array, Expression, require_names, symbol
from mspm_uq.model.key_checks import finite
from mspm_uq.model.parser import Curves, is_call, parse
from mspm_uq.model.scope import CLOCK_NAMES, Scope


@dataclass(frozen=True)
class Group:
    """Factors that depend on each other, and on no others; and the columns of the cube behind them."""

    factors: tuple[str, ...]
    columns: tuple[int, ...]


class Inputs:
    def __init__(
        self,
        parameters: Mapping[str, float | str],
        factors: Mapping[str, float | str | Data],
        network: Network | None,
        curves: Curves | None = None,
    ) -> None:
        self.dimensions, self.curves = 0, curves or {}
        self.sources: dict[str, Source] = {}
        self.posterior: Posterior | None = None
        if network:
            self._add_network(network)
        for name, factor in factors.items():
            self._add_factor(name, factor)
        self.factors = list(self.sources)
        if len(self.factors) > limits.FACTORS:
            raise StudyError(
                f"there are {len(self.factors):,}, and the limit is {limits.FACTORS:,}", "factors"
            )
        for name, source in parameters.items():
            rule = parse(source, f"parameters.{name}", self.curves)
            if symbol(name) not in self.factors:
                self._add(name, Formulaic(f"parameters.{name}", (), rule))
        self.scope = self._take_out_timed_parameters()
        self.needs = {name: own.needs for name, own in self.sources.items()}
        self._order = in_order(self.needs, lambda name: self.sources[name].key)

    def _take_out_timed_parameters(self) -> Scope:
        """Those that use a clock have no value in a row."""
        for own in self.sources.values():
            require_names(own.needs, {*self.sources, *CLOCK_NAMES}, own.key)
        scope = Scope(frozenset(), self.curves, timed := dict[str, Expression]())
        needs = {name: own.needs - CLOCK_NAMES for name, own in self.sources.items()}
        for name in in_order(needs, lambda name: self.sources[name].key):
            source = self.sources[name]
            if not (clocks := source.needs & (CLOCK_NAMES | timed.keys())):
                continue
            if name in self.factors:
                raise StudyError(
                    f"a factor has one value for a whole life, so it cannot use {min(clocks)!r}", source.key
                )
            assert isinstance(source, Formulaic) and isinstance(source.rule, Expression)
            timed[name] = scope.expand(source.rule, source.key)
            del self.sources[name]
        return scope | self.sources.keys()

    def draw(self, unit: Array, given: Mapping[str, Any] | None = None) -> Rows:
        """One row for each of `unit` (rows, dimensions). Names in `given` take those values instead."""
        rows = Rows(len(unit), dict(given or {}), list(given or {}))
        if self.posterior:
            rows.states = self.posterior.draw(unit[:, : len(self.posterior.steps)])
        for name in self._order:
            if name in rows.values:
                continue
            value = rows.values[name] = self.sources[name].draw(rows, unit)
            if not (valid := np.isfinite(value)).all():
                row = int(np.argmin(valid))
                source = self.sources[name]
                if (
                    isinstance(source, Formulaic)
                    and isinstance(source.rule, Expression)
                    and (stray := source.rule.stray(rows.values))
                ):
                    raise StudyError(stray, source.key)
                raise StudyError(
                    f"comes to {value.flat[row]}{rows.where(row)}; look for an overflow, a division by zero, "
                    "or the root or logarithm of a negative number",
                    self.sources[name].key,
                )
            if self.sources[name].columns:
                rows.varied.append(name)
        return rows

    def central(self, given: Mapping[str, Array] | None = None) -> Rows:
        """The middle of the cube: one row, or one for each of the values in `given`."""
        count = len(next(iter(given.values()))) if given else 1
        return self.draw(np.full((count, self.dimensions), 0.5), given)

    def resampling(self, names: list[str], values: Array, weights: Array) -> Inputs:
        """A copy in which these factors come together from weighted rows of `values`."""
        other, kept = copy.copy(self), weights > 0
        columns, shares = other._new_columns(), weights[kept] / weights.sum()
        other.sources = self.sources | {
            name: Recorded(self.sources[name].key, columns, own, shares)
            for name, own in zip(names, values[kept].T, strict=True)
        }
        other.needs = {name: own.needs for name, own in other.sources.items()}
        return other

    def continuous_columns(self) -> list[int]:
        """Those of the cube that have tails."""
        return sorted({column for own in self.sources.values() if own.continuous for column in own.columns})

    def tables(self) -> dict[int, list[Recorded]]:
        """The factors from data, by the column of the cube that their table reads."""
        found: dict[int, list[Recorded]] = {}
        for source in self.sources.values():
            if isinstance(source, Recorded):
                found.setdefault(source.columns[0], []).append(source)
        return found

    def groups(self) -> list[Group]:
        """In the order of their first factors."""
        own: dict[str, set[int]] = {}
        for name in self.factors:
            own[name] = {
                column for used in with_ancestors([name], self.needs) for column in self.sources[used].columns
            }
        links = list(own.values())
        if self.posterior:
            column_of = {step.nodes[-1]: column for column, step in enumerate(self.posterior.steps)}
            links += [{column_of[node] for node in step.nodes} for step in self.posterior.steps]
            for source in self.sources.values():
                if isinstance(source, ByState) and source.node in column_of:
                    links.append({*source.columns, column_of[source.node]})
        found = [
            Group(tuple(name for name in self.factors if own[name] & columns), tuple(sorted(columns)))
            for columns in merge_overlapping(links)
        ]
        return sorted(
            (group for group in found if group.factors),
            key=lambda group: self.factors.index(group.factors[0]),
        )

    def _add(self, name: str, source: Source) -> None:
        own = symbol(name)
        if own in KEYWORDS | CLOCK_NAMES | RESERVED:
            raise StudyError(f"{own!r} is a word of the expression language; choose another name", source.key)
        if own in self.sources:
            raise StudyError(
                f"{own!r} is already defined by {self.sources[own].key}; rename or remove one", source.key
            )
        self.sources[own] = source

    def _new_columns(self, count: int = 1) -> tuple[int, ...]:
        self.dimensions += count
        return tuple(range(self.dimensions - count, self.dimensions))

    def _add_factor(self, name: str, factor: float | str | Data) -> None:
        key, columns = f"factors.{name}", self._new_columns()
        if not isinstance(factor, Data):
            text = factor if isinstance(factor, str) else f"fixed(value={factor!r})"
            self._add(name, Formulaic(key, columns, parse_distribution(text, key, self.curves)))
            return
        lengths = {len(records) for records in factor.values.values()}
        if len(lengths) != 1 or 0 in lengths:
            raise StudyError("give `file`, or `values` with columns of one length", key)
        for column, records in factor.values.items():
            self._add(column, Recorded(key, columns, np.array(records)))

    def _add_network(self, network: Network) -> None:
        if not network.values and not network.gaussian:
            raise StudyError(
                "no node is a factor; give values to a node's states under [network.values.NODE]", "network"
            )
        discrete = DiscreteNetwork(network.nodes)
        states: dict[str, int] = {}
        numbers: dict[str, float] = {}
        for node, seen in network.evidence.items():
            key = f"network.evidence.{node}"
            require_known(node, [*network.nodes, *network.gaussian], "node", key)
            if node in network.nodes:
                states[node] = discrete.state_index(node, seen, key)
                continue
            try:
                numbers[node] = finite(seen)
            except ValueError as error:
                raise StudyError(str(error), key) from None
        for node in network.values:
            require_known(node, network.nodes, "discrete node", f"network.values.{node}")
        for node in network.what_if or ():
            require_known(node, network.nodes, "discrete node", "network.what_if")
        self.posterior = Posterior(discrete, network.values, states)
        self._new_columns(len(self.posterior.steps))

        for node, given in network.values.items():
            key = f"network.values.{node}"
            rules: dict[int, Expression | Distribution] = {}
            for state, text in given.items():
                rule = (
                    parse_distribution(str(text), f"{key}.{state}", self.curves)
                    if is_call(text, self.curves)
                    else parse(text, f"{key}.{state}", self.curves)
                )
                rules[discrete.state_index(node, state, key)] = rule
            if unmapped := [state for index, state in enumerate(discrete.states[node]) if index not in rules]:
                raise StudyError(
                    f"state {unmapped[0]!r} has no value; give every state a number or a distribution", key
                )
            self._add(node, ByState(key, self._new_columns(), node, rules))
        means, loadings = gaussian_posterior(network.gaussian, numbers)
        columns = np.array(self._new_columns(len(means)), int)
        for node, mean, row in zip(network.gaussian, means, loadings, strict=True):
            # A node that evidence has fixed gets an idle column, so that it is a factor like any other.
            used = tuple(columns[row != 0].tolist()) or self._new_columns()
            self._add(
                node,
                Linear(f"network.gaussian.{node}", used, mean, row[row != 0] if row.any() else np.zeros(1)),
            )
