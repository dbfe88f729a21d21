"""Discrete Bayesian networks, and exact draws from their posterior, by variable elimination (Zhang and Poole,
1994).

Variable elimination rewrites the posterior as a chain of conditional tables, P(x_k | some earlier x).
Each node is then drawn by inverting one column of the unit cube. Nothing is rejected, so rare evidence
costs no more than none, and quasi-random rows stay quasi-random.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mspm_uq import limits
from mspm_uq.errors import StudyError, require_known
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.factor_keys import Node
from mspm_uq.factors.graph import in_order, with_ancestors
from mspm_uq.tables.key_checks import finite

ROUNDING = 1e-6
"""A table may miss 1 by this much for each state, as six printed digits do."""
_MOST_AXES = 50
"""The most nodes in one table, however few its cells. A NumPy array has only so many axes."""


class ImpossibleEvidence(StudyError):
    pass


class TooDense(StudyError):
    """Exact inference would need too large a table."""


@dataclass(frozen=True)
class Potential:
    nodes: tuple[str, ...]
    table: Array
    """One axis for each node. As a conditional table, the last is the node that it is for."""


class DiscreteNetwork:
    def __init__(self, nodes: Mapping[str, Node]) -> None:
        self.states = {name: node.states for name, node in nodes.items()}
        self.parents = {name: node.parents for name, node in nodes.items()}
        for name, node in nodes.items():
            for parent in node.parents:
                require_known(parent, nodes, "node", f"network.nodes.{name}.parents")
            for kind in ("states", "parents"):
                if len(set(getattr(node, kind))) < len(getattr(node, kind)):
                    raise StudyError("one is listed twice; keep one", f"network.nodes.{name}.{kind}")
        self.order = in_order(self.parents, lambda name: f"network.nodes.{name}.parents")
        self.formulas: dict[str, dict[tuple[int, ...], list[float | str]]] = {}
        """The rows that hold expressions, by node and by its parents' states. `tables` has even ones
        there.
        """
        self.tables = {
            name: Potential(
                (*node.parents, name),
                np.array(self._rows(name, node.table, node.parents, f"network.nodes.{name}.table")),
            )
            for name, node in nodes.items()
        }

    def state_index(self, node: str, state: Any, key: str) -> int:
        require_known(node, self.states, "node", key)
        label = str(state)
        if isinstance(state, bool):
            label = next((name for name in self.states[node] if name.lower() == label.lower()), label)
        require_known(label, self.states[node], f"state of node {node!r}:", key)
        return self.states[node].index(label)

    def _rows(
        self, name: str, table: Any, parents: Sequence[str], key: str, case: tuple[int, ...] = ()
    ) -> Any:
        if parents:
            if not isinstance(table, Mapping):
                raise StudyError(f"expected a table keyed by the states of {parents[0]!r}", key)
            given = {self.state_index(parents[0], state, key): part for state, part in table.items()}
            for index, state in enumerate(self.states[parents[0]]):
                if index not in given:
                    raise StudyError(f"has no entry for {parents[0]} = {state!r}; add it", key)
            return [
                self._rows(name, given[index], parents[1:], f"{key}.{state}", (*case, index))
                for index, state in enumerate(self.states[parents[0]])
            ]
        count = len(self.states[name])
        try:
            if (
                isinstance(table, list | tuple)
                and len(table) == count
                and any(isinstance(cell, str) for cell in table)
            ):
                self.formulas.setdefault(name, {})[case] = [
                    cell if isinstance(cell, str) else finite(cell) for cell in table
                ]
                return [1 / count] * count
            row = [finite(cell) for cell in table]
        except (TypeError, ValueError):
            row = []
        if len(row) != count or min(row) < 0:
            raise StudyError(f"expected {count} probabilities, one for each state, not {table!r:.80}", key)
        if abs(sum(row) - 1) > ROUNDING * count:
            raise StudyError(f"the probabilities sum to {sum(row):.9g}; make them sum to 1", key)
        return [cell / sum(row) for cell in row]


class Posterior:
    """The joint distribution of the wanted nodes, and of all that bears on them, given evidence."""

    def __init__(
        self,
        network: DiscreteNetwork,
        wanted: Iterable[str],
        evidence: Mapping[str, int],
        likelihoods: Mapping[str, Array] | None = None,
        first: Sequence[str] = (),
    ) -> None:
        """`likelihoods` is soft evidence. The nodes in `first` are drawn before all others."""
        self.network = network
        self.evidence = dict(evidence)
        self.first = first
        self.wanted = list(wanted)
        self.log_evidence = 0.0
        self.likelihoods = dict(likelihoods or {})
        upstream = with_ancestors([*evidence, *self.likelihoods, *first], network.parents)
        relevant = with_ancestors(self.wanted, network.parents)
        tables = [network.tables[node] for node in network.order if node in upstream]
        tables += [Potential((node,), table) for node, table in self.likelihoods.items()]
        eliminated = self._eliminate([self._observed(table) for table in tables])
        # A node with no evidence downstream keeps its own table.
        self.steps = eliminated[::-1] + [
            self._observed(network.tables[node]) for node in network.order if node in relevant - upstream
        ]
        self._thresholds = [_thresholds(step.table) for step in self.steps]
        self._orders: list[Array] = []

    def with_rare_states_last(self) -> Posterior:
        """The same law, in which a rare state lies at the end of its column, where a search can find it."""
        other = copy.copy(self)
        tables = [step.table.reshape(-1, step.table.shape[-1]) for step in self.steps]
        other._orders = [np.argsort(-table, 1, kind="stable") for table in tables]
        other._thresholds = [_thresholds(-np.sort(-table, 1)) for table in tables]
        return other

    def draw(self, unit: Array, known: Mapping[str, Array] | None = None) -> dict[str, Array]:
        """Each node's state index, from rows of one column for each step. `known` gives those drawn
        `first`.
        """
        drawn = {node: np.full(len(unit), state) for node, state in self.evidence.items()} | dict(known or {})
        for at, (step, thresholds, column) in enumerate(
            zip(self.steps, self._thresholds, np.ascontiguousarray(unit.T), strict=True)
        ):
            if step.nodes[-1] in drawn:
                continue
            row: Any = 0
            for parent, size in zip(step.nodes[:-1], step.table.shape, strict=False):
                row = row * size + drawn[parent]
            state = np.zeros(len(unit), np.intp)
            for threshold in thresholds:
                state += column >= threshold[row]
            drawn[step.nodes[-1]] = self._orders[at][row, state] if self._orders else state
        return drawn

    def given(self, likelihoods: Mapping[str, Array]) -> Posterior:
        """The posterior given further soft evidence."""
        products = {node: table * self.likelihoods.get(node, 1) for node, table in likelihoods.items()}
        return Posterior(self.network, self.wanted, self.evidence, self.likelihoods | products, self.first)

    def tempered(self, power: float) -> Posterior:
        """Another law, in which each conditional probability is raised to this power and scaled again."""
        other = copy.copy(self)
        other.steps = [
            Potential(step.nodes, (step.table > 0) * np.maximum(step.table, 1e-300) ** power)
            for step in self.steps
        ]
        other._thresholds = [_thresholds(step.table) for step in other.steps]
        other._orders = []
        return other

    def marginal(self, node: str) -> Array:
        states = np.arange(len(self.network.states[node]))
        if node in self.evidence:
            return 1.0 * (states == self.evidence[node])
        drawn = any(step.nodes[-1] == node for step in self.steps)
        joint = self if drawn else Posterior(self.network, [node], self.evidence, self.likelihoods)
        return np.exp(joint.log_probability({node: states}))

    def log_probability(self, states: Mapping[str, Array]) -> Array:
        """The log probability of each of many joint states of some drawn nodes. The other nodes are summed
        out by variable elimination.
        """
        parents = {step.nodes[-1]: step.nodes[:-1] for step in self.steps}
        needed = with_ancestors(states, parents)
        count = len(next(iter(states.values())))
        # Each table has a first axis over the joint states, or of length 1 if it is the same for all.
        logs = np.zeros(count)
        tables = list[Potential]()
        for step in (step for step in self.steps if step.nodes[-1] in needed):
            table = step.table / np.maximum(step.table.sum(-1, keepdims=True), 1e-300)
            known = [axis for axis, node in enumerate(step.nodes) if node in states]
            index = tuple(states[step.nodes[axis]] for axis in known)
            table = np.moveaxis(table, known, range(len(known)))[index] if known else table[None]
            tables.append(Potential(tuple(node for node in step.nodes if node not in states), table))
        while True:
            with np.errstate(divide="ignore"):
                logs += sum(np.log(table.table) for table in tables if not table.nodes)
            tables = [table for table in tables if table.nodes]
            if not tables:
                return logs
            node, nodes = self._cheapest(tables, count)
            product = math.prod(self._spread(table, nodes) for table in tables if node in table.nodes)
            summed = np.sum(product, -1)
            scale = np.maximum(summed.max(tuple(range(1, summed.ndim))), 1e-300)
            tables = [table for table in tables if node not in table.nodes]
            tables.append(Potential(nodes[:-1], (summed.T / scale).T))
            logs += np.log(scale)

    def _cheapest(self, tables: list[Potential], copies: int = 1) -> tuple[str, tuple[str, ...]]:
        """The node to sum out next, and the nodes of the table that this takes, with that one last."""
        around: dict[str, dict[str, None]] = {}
        for table in tables:
            for node in table.nodes:
                around.setdefault(node, {}).update(dict.fromkeys(table.nodes))
        _, cells, node = min(
            (node in self.first, math.prod(len(self.network.states[other]) for other in near), node)
            for node, near in around.items()
        )
        if cells * copies > limits.TABLE_CELLS or len(around[node]) > _MOST_AXES:
            raise TooDense(
                f"exact inference needs a table of {cells * copies:,} cells, and the limit is "
                f"{limits.TABLE_CELLS:,}; observe fewer nodes, or simplify the network",
                "network.evidence",
            )
        return node, (*(other for other in around[node] if other != node), node)

    def _spread(self, table: Potential, nodes: tuple[str, ...]) -> Array:
        """The table with an axis for each of these nodes, after any leading axis that is for no node."""
        lead = table.table.ndim - len(table.nodes)
        order = lead + np.argsort([nodes.index(node) for node in table.nodes])
        shape = [len(self.network.states[node]) if node in table.nodes else 1 for node in nodes]
        return table.table.transpose([*range(lead), *order]).reshape(*table.table.shape[:lead], *shape)

    def _observed(self, potential: Potential) -> Potential:
        index = tuple(self.evidence.get(name, slice(None)) for name in potential.nodes)
        return Potential(
            tuple(name for name in potential.nodes if name not in self.evidence),
            np.asarray(potential.table[index]),
        )

    def _eliminate(self, potentials: list[Potential]) -> list[Potential]:
        """Sums out each node, smallest table first, and returns the conditional tables met on the way."""
        # In logarithms, since readings that oppose each other leave every cell of a product tiny.
        with np.errstate(divide="ignore"):
            potentials = [
                self._scaled(Potential(potential.nodes, np.log(potential.table))) for potential in potentials
            ]
        steps: list[Potential] = []
        while any(potential.nodes for potential in potentials):
            node, nodes = self._cheapest(potentials)
            logs = np.zeros([len(self.network.states[other]) for other in nodes])
            for potential in (potential for potential in potentials if node in potential.nodes):
                logs += self._spread(potential, nodes)
            top = logs.max(-1, keepdims=True)
            steps.append(Potential(nodes, np.exp(logs - np.where(top > -np.inf, top, 0))))
            potentials = [potential for potential in potentials if node not in potential.nodes]
            potentials.append(self._scaled(Potential(nodes[:-1], np.logaddexp.reduce(logs, -1))))
        return steps

    def _scaled(self, potential: Potential) -> Potential:
        """A table of logarithms, shifted so that the largest is 0."""
        largest = float(potential.table.max())
        if largest == -math.inf:
            hard = (f"{node} = {self.network.states[node][state]!r}" for node, state in self.evidence.items())
            named = ", ".join([*hard, *(f"on {node}" for node in self.likelihoods)])
            raise ImpossibleEvidence(
                f"the evidence {named} is impossible: the network gives it probability 0; change or drop "
                "a part of it",
                "network.evidence",
            )
        self.log_evidence += largest
        return Potential(potential.nodes, potential.table - largest)


def _thresholds(table: Array) -> Array:
    """(states - 1, configurations): the value of a uniform number from which each further state is taken."""
    rows = table.reshape(-1, table.shape[-1])
    running = rows.cumsum(1)
    # Where nothing is left to come, rounding must not let an impossible state in.
    remaining = rows[:, ::-1].cumsum(1)[:, ::-1][:, 1:]
    return np.ascontiguousarray(
        np.where(remaining > 0, running[:, :-1] / np.maximum(running[:, -1:], 1e-300), np.inf).T
    )
