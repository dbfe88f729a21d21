"""A network as a file gives it, before it is checked and written as tables of a study."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mspm_uq import limits
from mspm_uq.errors import StudyError, require_known
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.discrete import ROUNDING
from mspm_uq.factors.pgmpy_networks import nested_table

_PRINTED = 1e-4
"""How far a table printed with few digits may miss 1, for each state, where the format demands 1."""


@dataclass
class Draft:
    may_be_unnormalised: bool = False
    states: dict[str, list[str]] = field(default_factory=dict)
    tables: dict[str, tuple[list[str], Array]] = field(default_factory=dict)

    def add_node(self, node: str, states: list[str]) -> None:
        if node in self.states:
            raise StudyError("it is defined twice; keep one", f"node {node!r}")
        if not node or not states or not all(states):
            raise StudyError("it needs a name, and states with names", f"node {node!r}")
        self.states[node] = states

    def shape(self, node: str, parents: list[str]) -> tuple[int, ...]:
        """Of its table: the parents, and then the node."""
        for name in (*parents, node):
            require_known(name, self.states, "node", f"the table of {node!r}")
        shape = tuple(len(self.states[name]) for name in (*parents, node))
        if math.prod(shape) > limits.TABLE_CELLS or len(shape) > 50:
            raise StudyError(f"its table passes the limit of {limits.TABLE_CELLS:,} cells", f"node {node!r}")
        return shape

    def add_table(self, node: str, parents: list[str], cells: Array) -> None:
        """`cells` runs fastest over the node's own states, and slowest over the first parent's."""
        shape = self.shape(node, parents)
        if node in self.tables:
            raise StudyError("it has two tables; keep one", f"node {node!r}")
        require_count(cells, math.prod(shape), node)
        self.tables[node] = parents, cells.reshape(shape)

    def finish(self, name: str, cautions: list[str]) -> dict[str, Any]:
        if not self.states:
            raise StudyError("it holds no nodes; check that this is a Bayesian network")
        nodes = {}
        for node, states in self.states.items():
            if node not in self.tables:
                raise StudyError("it has no probability table; add one", f"node {node!r}")
            parents, table = self.tables[node]
            sums = table.sum(-1, keepdims=True)
            worst = np.unravel_index(np.argmax(np.abs(sums - 1) + 1e300 * (sums == 0)), sums.shape)
            given = "".join(
                f", given {parent} = {self.states[parent][i]!r}"
                for parent, i in zip(parents, worst, strict=False)
            )
            miss = abs(sums[worst] - 1) / len(states)
            problem = f"its probabilities sum to {sums[worst]:.9g}{given}"
            if sums[worst] == 0 or (miss > _PRINTED and not self.may_be_unnormalised):
                raise StudyError(f"{problem}; make them sum to 1", f"node {node!r}")
            if miss > ROUNDING:
                cautions.append(f"{name}: the table of node {node!r} was normalised, as {problem}.")
            nodes[node] = {
                "states": states,
                "parents": parents,
                "table": nested_table(table / sums, [self.states[p] for p in parents]),
            }
        return nodes


def probabilities(words: Iterable[str], node: str) -> Array:
    numbers = []
    for word in words:
        try:
            numbers.append(float(word))
        except ValueError:
            numbers.append(math.nan)
        if not 0 <= numbers[-1] < math.inf:
            raise StudyError(
                f"{word!r:.40} in its table is no probability; write a number such as 0.25", f"node {node!r}"
            )
    return np.array(numbers)


def require_count(cells: Array, count: int, node: str) -> None:
    if cells.size != count:
        raise StudyError(
            f"its table has {cells.size} entries where its states and parents call for {count}",
            f"node {node!r}",
        )


def refuse_node(node: str, kind: str) -> StudyError:
    return StudyError(
        f"it is a {kind} node, and only discrete chance nodes can be read; remove it, or give it "
        "a plain table",
        f"node {node!r}",
    )
