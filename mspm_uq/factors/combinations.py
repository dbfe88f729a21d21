"""The joint law of the discrete factors: a network's nodes, experts of a pool, and records of a table.

A *combination* gives each of these variables one state, by its index. The likeliest combinations are listed
by beam search, with their exact probabilities.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.factors.discrete import Posterior
from mspm_uq.factors.graph import merge_overlapping

Variable = str | int
"""A node by its name, or an independent variable by its column of the unit cube."""


class Combinations(NamedTuple):
    states: Array
    """(combinations, variables), the likeliest first."""
    probabilities: Array
    complete: bool
    """Whether they are all that can occur."""


@dataclass(frozen=True, eq=False)
class DiscreteLaw:
    network: Posterior | None
    nodes: tuple[str, ...]
    """The network's factors that evidence leaves open. Its other nodes are summed out."""
    independent: Mapping[int, Array]
    """The probabilities of each other variable's states."""

    @cached_property
    def variables(self) -> list[Variable]:
        return [*self.nodes, *self.independent]

    @property
    def dimensions(self) -> int:
        """How many uniform numbers a draw takes."""
        return len(self.independent) + (len(self.network.steps) if self.network else 0)

    def draw(self, unit: Array) -> Array:
        """(samples, variables)"""
        states = []
        if self.network:
            drawn = self.network.draw(unit[:, len(self.independent) : self.dimensions])
            states += [drawn[node] for node in self.nodes]
        for column, probabilities in zip(unit.T, self.independent.values(), strict=False):
            last = np.flatnonzero(probabilities)[-1]
            states.append(np.minimum(probabilities.cumsum().searchsorted(column, "right"), last))
        return np.array(states, np.intp).reshape(len(states), len(unit)).T

    def log_probability(self, states: Array) -> Array:
        logs = np.zeros(len(states))
        if self.network and self.nodes:
            logs += self._of_nodes(states[:, : len(self.nodes)])
        with np.errstate(divide="ignore"):
            for state, probabilities in zip(
                states.T[len(self.nodes) :], self.independent.values(), strict=True
            ):
                logs += np.log(probabilities[state])
        return logs

    def _of_nodes(self, states: Array) -> Array:
        """Their log probability. It is looked up, if they have fewer joint states than are asked for."""
        assert self.network
        if math.prod(self._node_sizes) < len(states):
            return self._node_table[tuple(states.T)]
        return self.network.log_probability(dict(zip(self.nodes, states.T, strict=True)))

    @cached_property
    def _node_sizes(self) -> list[int]:
        assert self.network
        return [len(self.network.network.states[node]) for node in self.nodes]

    @cached_property
    def _node_table(self) -> Array:
        every = np.indices(self._node_sizes).reshape(len(self.nodes), -1).T
        return self._of_nodes(every).reshape(self._node_sizes)

    @cached_property
    def marginals(self) -> list[Array]:
        nodes = [self.network.marginal(node) for node in self.nodes] if self.network else []
        return [*nodes, *self.independent.values()]

    def tilted(self, likelihoods: Mapping[Variable, Array]) -> DiscreteLaw:
        """The law times a function of the state of each of these variables, which may be any nodes."""
        products = {key: law * likelihoods.get(key, 1) for key, law in self.independent.items()}
        on_nodes = {node: table for node, table in likelihoods.items() if isinstance(node, str)}
        return DiscreteLaw(
            self.network.given(on_nodes) if self.network and on_nodes else self.network,
            self.nodes,
            {key: product / product.sum() for key, product in products.items()},
        )

    def tempered(self, power: float) -> DiscreteLaw:
        """The law with every probability raised to this power. At 0, all possible states are
        equally likely.
        """
        powers = {key: (law > 0) * np.maximum(law, 1e-300) ** power for key, law in self.independent.items()}
        return replace(
            self,
            network=self.network and self.network.tempered(power),
            independent={key: raised / raised.sum() for key, raised in powers.items()},
        )

    def likeliest(self, most: int) -> Combinations:
        parts = [self._likeliest_of_nodes(nodes, most) for nodes in self._linked_nodes()]
        order = [self.variables.index(node) for nodes in self._linked_nodes() for node in nodes]
        order += range(len(self.nodes), len(self.variables))
        parts += [_best(np.arange(len(law))[:, None], law, most, True) for law in self.independent.values()]
        found = Combinations(np.zeros((1, 0), np.intp), np.ones(1), True)
        for part in parts:
            # The pair of ranks (i, j) has i × j pairs that are at least as likely.
            counts = np.minimum(most // np.arange(1, len(found.states) + 1), len(part.states))
            left = np.repeat(np.arange(len(counts)), counts)
            right = np.arange(len(left)) - np.repeat(counts.cumsum() - counts, counts)
            found = _best(
                np.hstack([found.states[left], part.states[right]]),
                found.probabilities[left] * part.probabilities[right],
                most,
                found.complete and part.complete and len(found.states) * len(part.states) <= most,
            )
        return found._replace(states=found.states[:, np.argsort(order)])

    def _linked_nodes(self) -> list[list[str]]:
        links = merge_overlapping(step.nodes for step in self.network.steps) if self.network else []
        groups = ([node for node in self.nodes if node in link] for link in links)
        return [nodes for nodes in groups if nodes]

    def _likeliest_of_nodes(self, nodes: list[str], most: int) -> Combinations:
        assert self.network
        found = Combinations(np.zeros((1, 0), np.intp), np.ones(1), True)
        for node in nodes:
            count = len(self.network.network.states[node])
            states = np.column_stack(
                [np.repeat(found.states, count, 0), np.tile(np.arange(count), len(found.states))]
            )
            logs = self.network.log_probability(dict(zip(nodes, states.T, strict=False)))
            found = _best(states, np.exp(logs), most, found.complete)
        return found


def _best(states: Array, probabilities: Array, most: int, complete: bool) -> Combinations:
    possible = int(np.count_nonzero(probabilities))
    order = np.argsort(-probabilities, kind="stable")[: min(most, possible)]
    return Combinations(states[order], probabilities[order], complete and possible <= most)


def left_over(combinations: Combinations) -> float:
    """The probability of the combinations that are not listed."""
    return 0.0 if combinations.complete else max(1 - math.fsum(combinations.probabilities), 0.0)
