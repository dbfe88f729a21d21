"""Learns the nodes of a network that are columns of numbers. Their parents may be of either kind.

A node is conditional linear Gaussian (see `regression.py`) only if its records bear that out. Otherwise, with
no numeric parents, it keeps its recorded values in each group. Otherwise the search tries the edges the other
way. At the end each node's residuals must be independent of every column that does not descend from it: a
discrete column that fails this becomes a parent, and a numeric one has the records refused.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mspm_uq import limits
from mspm_uq.errors import StudyError, listing
from mspm_uq.expressions.expression import Array, symbol
from mspm_uq.factors.learnt_columns import (
    KEY,
    TO_REJECT,
    Column,
    Edge,
    climb,
    describe_unseen,
    free_parents,
    grouping,
    missed_states,
)
from mspm_uq.factors.pgmpy_networks import nested_table
from mspm_uq.factors.record_checks import independence, normality, ranks_within
from mspm_uq.factors.regression import LEAST_IN_GROUP, Line, can_fit, regress

_TO_KEEP_VALUES = 0.05
"""The level at which a column is not normal, and keeps its recorded values."""
_CLEAR_OF_ZERO = 3.72
"""Standard deviations. A normal law that is nearer to 0 has over 1e-4 beyond it, which is no law for a column
that is always positive.
"""
_ROUNDING = 0.03
"""Residuals within this share of a column's interquartile range are the rounding of a formula, and may have
any shape.
"""
_MOST_GROUPS = 200
"""The search gives no node parents whose states part the records into more groups than this."""
_ALL = "all records"
_LONGEST_LABEL = 200
"""A state whose label would have more letters than this is numbered instead."""


class NumericNode:
    def __init__(
        self, columns: Sequence[Column], index: int, parents: Sequence[int], is_normal: bool
    ) -> None:
        """`is_normal` says that the user has declared the column normal."""
        self.column = columns[index]
        self.is_normal = is_normal
        self.discrete = [columns[parent] for parent in sorted(parents) if columns[parent].states]
        self.numeric = [columns[parent] for parent in sorted(parents) if not columns[parent].states]
        count = len(self.column.data)
        self._inputs = np.reshape([parent.data for parent in self.numeric], (-1, count)).T
        self.groups, self._firsts = grouping(self.discrete, count)
        self.is_fitted = can_fit(count, len(self._firsts), len(self.numeric))
        if self.is_fitted:
            self.regression = regress(self.column.data, self._inputs, self.groups)

    @property
    def bic(self) -> float:
        return self.regression.bic if self.is_fitted and len(self._firsts) <= _MOST_GROUPS else -math.inf

    def residuals(self) -> Array | None:
        """The residuals that should be independent of the other columns. None if there is nothing to test."""
        if self.is_normal:
            return None
        if not self.numeric:
            return ranks_within(self.column.data, self.groups)
        spread = np.ptp(np.quantile(self.column.data, [0.25, 0.75]))
        if np.abs(self.regression.residuals).max() <= _ROUNDING * spread:
            return None
        sds = np.array([line.sd for line in self.regression.lines])[self.groups]
        return self.regression.residuals / np.where(sds > 0, sds, np.inf)

    def adequacy(self) -> float:
        """The p-value of its being normal about its lines, with one scatter all along each."""
        residuals = self.residuals() if self.numeric else None
        if residuals is None:
            return 1.0
        chances = [normality(residuals)]
        chances += [independence(residuals, parent.data, other_is_discrete=False) for parent in self.numeric]
        if self.discrete:
            chances.append(independence(residuals, self.groups, other_is_discrete=True))
        return len(chances) * min(chances)

    def tables(self, cautions: list[str]) -> dict[str, Any]:
        """Its entries under `gaussian`, or under `nodes` and `values`."""
        rules = self._rules(cautions)
        line = rules[0] if not self.discrete else None
        if isinstance(line, Line):
            slopes = {
                parent.name: float(slope) for parent, slope in zip(self.numeric, line.slopes, strict=True)
            }
            return {"gaussian": {"intercept": line.intercept, "coefficients": slopes, "sd": line.sd}}
        # A discrete node whose state is the group, and whose value follows that group's rule.
        labels = [parent.states for parent in self.discrete]
        if math.prod(map(len, labels)) * len(rules) > limits.TABLE_CELLS:
            raise StudyError(f"the table of {self.column.name!r} is too large; give it fewer parents", KEY)
        seen = [tuple(int(parent.data[first]) for parent in self.discrete) for first in self._firsts]
        states = [self._label(combination, group) for group, combination in enumerate(seen)]
        chosen = np.full(tuple(map(len, labels)), len(states))
        for group, combination in enumerate(seen):
            chosen[combination] = group
        if unseen := describe_unseen(self.discrete):
            cautions.append(f"No record has {unseen}, so there {self.column.name} is as in all the records.")
            states.append(_ALL)
            rules.append(self._rule_of_all())
        node = {
            "states": states,
            "parents": [parent.name for parent in self.discrete],
            "table": nested_table(np.eye(len(states))[chosen], labels),
        }
        return {"nodes": node, "values": dict(zip(states, map(self._value, rules), strict=True))}

    def _label(self, combination: tuple[int, ...], group: int) -> str:
        words = [parent.states[state] for parent, state in zip(self.discrete, combination, strict=True)]
        label = f"if {', '.join(words)}" if words else _ALL
        is_clear = len(label) <= _LONGEST_LABEL and not any("," in word for word in words)
        return label if is_clear else f"group {group + 1}"

    def _rules(self, cautions: list[str]) -> list[Line | Array]:
        """For each group, its line or its recorded values."""
        if self.numeric:
            return list(self.regression.lines)
        samples = [self.column.data[self.groups == group] for group in range(len(self._firsts))]
        least = LEAST_IN_GROUP if self.discrete or not self.is_fitted else 0
        is_normal = self.is_normal or self._look_normal([part for part in samples if len(part) >= least])
        rules = list[Line | Array]()
        for group, numbers in enumerate(samples):
            if is_normal and len(numbers) >= least:
                rules += regress(numbers, np.empty((len(numbers), 0)), np.zeros(len(numbers), int)).lines
            else:
                rules.append(self.regression.lines[group] if self.is_normal else numbers)
        if kept := [rule for rule in rules if not isinstance(rule, Line)]:
            numbers = np.concatenate(kept)
            where = " in some states of its parents" if len(kept) < len(rules) else ""
            cautions.append(
                f"The records do not show that {self.column.name} is normal{where}, so it keeps its "
                f"{len(numbers):,} recorded values, from {numbers.min():g} to {numbers.max():g}, and takes "
                "none beyond them. For a law that goes further, give one for each of its states under "
                f"network.values.{self.column.name}."
            )
        return rules

    def _look_normal(self, samples: list[Array]) -> bool:
        """One verdict for all groups, since a small one seldom shows the skew that a large one does."""
        is_positive = self.column.data.min() >= 0
        if is_positive and any(part.mean() < _CLEAR_OF_ZERO * part.std() for part in samples):
            return False
        return all(normality(part) > _TO_KEEP_VALUES / len(samples) for part in samples)

    def _rule_of_all(self) -> Line | Array:
        if not self.numeric:
            return self.column.data
        return regress(self.column.data, self._inputs, np.zeros(len(self.groups), int)).lines[0]

    def _value(self, rule: Line | Array) -> Any:
        if not isinstance(rule, Line):
            return np.sort(rule).tolist()
        terms = [
            f"{slope:.12g} * {symbol(parent.name)}"
            for parent, slope in zip(self.numeric, rule.slopes, strict=True)
        ]
        mean = " + ".join([f"{rule.intercept:.12g}", *terms])
        return f"normal(mean={mean}, sd={rule.sd:.6g})" if rule.sd else mean


class NumericLearner:
    def __init__(self, columns: Sequence[Column], normal: Sequence[str]) -> None:
        self._columns = columns
        self._normal = normal
        self._numeric = [index for index, column in enumerate(columns) if not column.states]
        self._scores: dict[tuple[int, frozenset[int]], float] = {}

    def with_edges(self, edges: list[Edge]) -> list[NumericNode]:
        nodes = self._nodes(edges)
        if (worst := self._least_adequate(nodes)) is not None:
            raise self._not_normal(nodes[worst])
        return list(nodes.values())

    def searched(self, required: list[Edge], forbidden: list[Edge]) -> list[NumericNode]:
        columns = self._columns
        required = [edge for edge in required if edge[1] in self._numeric]
        barred = {(a, b) for a, b in itertools.permutations(range(len(columns)), 2) if columns[b].states}
        barred.update(forbidden)
        while True:  # Each turn bars or requires one more edge.
            edges = climb(range(len(columns)), self._score, required, barred)
            nodes = self._nodes(edges)
            if (worst := self._least_adequate(nodes)) is not None:
                free = {(a, b) for a, b in edges if b == worst and a in self._numeric} - set(required)
                if not free:
                    raise self._not_normal(nodes[worst])
                barred |= free
                continue
            missed = min(self._missed(nodes, edges, forbidden), default=None)
            if missed is None:
                return list(nodes.values())
            _, others, index = missed
            parents = frozenset(parent for parent, child in edges if child == index)
            is_new = columns[others[0]].states and others[0] not in parents
            if not is_new or self._score(index, parents.union(others)) == -math.inf:
                raise self._not_linear(columns[index], columns[others[0]])
            required += [(other, index) for other in others]

    def _node(self, index: int, parents: Sequence[int]) -> NumericNode:
        return NumericNode(self._columns, index, parents, self._columns[index].name in self._normal)

    def _nodes(self, edges: list[Edge]) -> dict[int, NumericNode]:
        nodes = {
            index: self._node(index, [parent for parent, child in edges if child == index])
            for index in self._numeric
        }
        for node in nodes.values():
            if not node.is_fitted and (node.numeric or node.is_normal):
                raise StudyError(f"there are too few records to fit {node.column.name!r} to its parents", KEY)
        return nodes

    def _score(self, index: int, parents: frozenset[int]) -> float:
        if index not in self._numeric:
            return 0.0
        if (index, parents) not in self._scores:
            self._scores[index, parents] = self._node(index, list(parents)).bic
        return self._scores[index, parents]

    def _least_adequate(self, nodes: dict[int, NumericNode]) -> int | None:
        chance, index = min((node.adequacy(), index) for index, node in nodes.items())
        return index if chance < TO_REJECT / len(nodes) else None

    def _missed(
        self, nodes: dict[int, NumericNode], edges: list[Edge], forbidden: list[Edge]
    ) -> Iterator[tuple[float, list[int], int]]:
        """The p-value of each dependence that the edges leave out, the other columns, and the node."""
        columns = self._columns
        level = TO_REJECT / len(nodes)
        for index, node in nodes.items():
            if (residuals := node.residuals()) is None:
                continue
            parents = [parent for parent, child in edges if child == index]
            candidates = free_parents(columns, index, edges, forbidden)
            chance, others = missed_states(residuals, columns, candidates, parents)
            if chance < level:
                yield 0.0, others, index  # First, since an edge mends it.
            for other in candidates:
                column = columns[other]
                if column.states:
                    # A parent's states are accounted for, but not what is left inside the states of `cuts`.
                    numbers = column.uncut if other in parents else None
                else:
                    numbers = None if other in parents or column.name in self._normal else column.data
                if numbers is not None:
                    chance = len(columns) * independence(residuals, numbers, other_is_discrete=False)
                    if chance < level:
                        yield chance, [other], index

    def _not_normal(self, node: NumericNode) -> StudyError:
        parents = listing(parent.name for parent in node.numeric)
        return _refusal(
            f"{node.column.name!r} is not normal about a line in {parents}", [node.column, *node.numeric]
        )

    def _not_linear(self, column: Column, other: Column) -> StudyError:
        problem = f"{column.name!r} depends on {other.name!r}, and not as a normal law about a line would"
        return _refusal(problem, [column, other])


def _refusal(problem: str, columns: list[Column]) -> StudyError:
    names = listing(column.name for column in columns if not column.states)
    return StudyError(
        f"in the records {problem}, so the network would lose that dependence or its tail. To keep whole "
        f"rows, make the file a factor, as in factors.plant.file. Or give `cuts` for {names}; or, to take "
        f"them as linear Gaussian all the same, list {names} in `normal`",
        KEY,
    )
