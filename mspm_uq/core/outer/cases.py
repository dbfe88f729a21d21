"""How the states of a network's nodes bear on the samples of its factors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from mspm_uq.core.outer.sample import States
from mspm_uq.core.outer.space import FactorSpace
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.discrete import Posterior
from mspm_uq.surrogate.scales import row_keys

_ROWS_AT_ONCE = 2**12
"""The most joint states that are evaluated together. Variable elimination keeps a table for each."""


def case_ratio(space: FactorSpace, node: str, state: int) -> Callable[[States], Array]:
    """How many times likelier the factors' states are given the case."""
    network = space.inputs.posterior
    assert network
    law = space.cases.get((node, state))
    if law and law.network:
        return partial(_ratio, law.network, network, space.law.nodes)
    # Where the network was drawn, and not enumerated, every node that bears on a factor has a state.
    given = network.given({node: np.eye(len(network.network.states[node]))[state]})
    return partial(_ratio, given, network, [step.nodes[-1] for step in network.steps])


def _ratio(given: Posterior, network: Posterior, nodes: Sequence[str], states: States) -> Array:
    known = {node: states[node] for node in nodes}
    if not known:
        return np.ones(len(next(iter(states.values()))))
    return np.exp(given.log_probability(known) - np.maximum(network.log_probability(known), -1e9))


def states_given_factors(space: FactorSpace, nodes: Sequence[str], states: States) -> Array:
    """(points, joint states of these nodes): the probability of each, given the nodes that are factors. The
    last node's state runs fastest.
    """
    posterior = space.inputs.posterior
    count = len(next(iter(states.values()), [0]))
    assert posterior
    network = posterior.network
    # Where the network was drawn, and not enumerated, every node that bears on a factor has a state.
    known = list(space.law.nodes) if space.law.network else [step.nodes[-1] for step in posterior.steps]
    table = np.column_stack([np.zeros(count, np.intp), *(states[node] for node in known)])
    _, first, copies = np.unique(row_keys(table), return_index=True, return_inverse=True)
    cases = np.indices([len(network.states[node]) for node in nodes]).reshape(len(nodes), -1)
    joint = {node: np.repeat(states[node][first], cases.shape[1]) for node in known}
    is_possible = np.ones(len(first) * cases.shape[1], bool)
    for node, case in zip(nodes, np.tile(cases, len(first)), strict=True):
        if node in posterior.evidence:
            is_possible &= case == posterior.evidence[node]
        else:
            is_possible &= case == joint.setdefault(node, case)
    chances = is_possible.astype(float)
    if joint:
        whole = Posterior(network, [*joint], posterior.evidence, posterior.likelihoods)
        step = max(_ROWS_AT_ONCE // cases.shape[1], 1) * cases.shape[1]
        for start in range(0, len(chances), step):
            some = slice(start, start + step)
            logs = whole.log_probability({node: state[some] for node, state in joint.items()})
            logs = np.where(is_possible[some], logs, -np.inf).reshape(-1, cases.shape[1])
            chances[some] = np.exp(logs - np.maximum(logs.max(1, keepdims=True), -1e300)).ravel()
    by_point = chances.reshape(len(first), -1)
    return (by_point / np.maximum(by_point.sum(1, keepdims=True), 1e-300))[copies]
