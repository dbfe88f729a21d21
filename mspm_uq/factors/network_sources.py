"""The factors that a Bayesian network gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mspm_uq.errors import StudyError, require_known
from mspm_uq.factors.discrete import DiscreteNetwork, Posterior
from mspm_uq.factors.factor_keys import Network
from mspm_uq.factors.gaussian import gaussian_posterior, with_first
from mspm_uq.factors.sources import ByState, Linear, Rule, Source
from mspm_uq.model.distributions import parse_distribution
from mspm_uq.model.expression import Array, symbol
from mspm_uq.model.key_checks import finite
from mspm_uq.model.parser import Curves, is_call, parse


def network_sources(
    network: Network, curves: Curves, learn: list[str], new_columns: Callable[[int], tuple[int, ...]]
) -> tuple[Posterior, list[tuple[str, Source]]]:
    """Nodes that are learnt from records are drawn first, so that the others can vary by unit given them."""
    if not network.values and not network.gaussian:
        raise StudyError(
            "no node is a factor; give values to a node's states under [network.values.NODE]", "network"
        )
    discrete = DiscreteNetwork(network.nodes)
    states, likelihoods, numbers = _evidence(network, discrete)
    for node in network.values:
        require_known(node, network.nodes, "discrete node", f"network.values.{node}")
    for node in network.what_if or ():
        require_known(node, network.nodes, "discrete node", "network.what_if")
    learnt = [node for node in network.values if symbol(node) in learn]
    posterior, sources = (
        Posterior(discrete, network.values, states, likelihoods, learnt),
        list[tuple[str, Source]](),
    )
    new_columns(len(posterior.steps))
    for node, given in network.values.items():
        key = f"network.values.{node}"
        rules = {
            discrete.state_index(node, state, key): _rule(rule, f"{key}.{state}", curves)
            for state, rule in given.items()
        }
        if unmapped := [state for index, state in enumerate(discrete.states[node]) if index not in rules]:
            raise StudyError(
                f"state {unmapped[0]!r} has no value; give every state a number or a distribution", key
            )
        sources.append((node, ByState(key, new_columns(1), node, rules)))
    means, loadings = gaussian_posterior(network.gaussian, numbers)
    names, first = (
        list(network.gaussian),
        [i for i, node in enumerate(network.gaussian) if symbol(node) in learn],
    )
    if first:
        loadings = with_first(loadings, first)
    columns = np.array(new_columns(len(means)), int)
    for index, (node, mean, row) in enumerate(zip(names, means, loadings, strict=True)):
        slopes = {}
        if first and index not in first:
            # It follows the learnt nodes' values, and so can be drawn given any of those.
            regression = np.linalg.lstsq(loadings[first].T, row)[0] * loadings[first].any(1)
            slopes = {symbol(names[i]): slope for i, slope in zip(first, regression, strict=True) if slope}
            mean, rest = mean - regression @ means[first], row - regression @ loadings[first]
            row = np.where(np.abs(rest) > 1e-12 * np.linalg.norm(row), rest, 0.0)
        # A node that is fixed gets an idle column, so that it is a factor like any other.
        used, used_loadings = tuple(columns[row != 0].tolist()), row[row != 0]
        if not used:
            used, used_loadings = new_columns(1), np.zeros(1)
        sources.append((node, Linear(f"network.gaussian.{node}", used, mean, used_loadings, slopes)))
    return posterior, sources


def _rule(given: float | str | list[float], key: str, curves: Curves) -> Rule:
    if isinstance(given, list):
        return np.sort(given)
    return (
        parse_distribution(str(given), key, curves) if is_call(given, curves) else parse(given, key, curves)
    )


def _evidence(
    network: Network, discrete: DiscreteNetwork
) -> tuple[dict[str, int], dict[str, Array], dict[str, float]]:
    states, likelihoods, numbers = {}, {}, {}
    for node, seen in network.evidence.items():
        key = f"network.evidence.{node}"
        require_known(node, [*network.nodes, *network.gaussian], "node", key)
        try:
            if node not in network.nodes:
                numbers[node] = finite(seen)
            elif isinstance(seen, Mapping | list):
                likelihoods[node] = _likelihood(discrete, node, seen, key)
            else:
                states[node] = discrete.state_index(node, seen, key)
        except ValueError as error:
            raise (error if isinstance(error, StudyError) else StudyError(str(error), key)) from None
    return states, likelihoods, numbers


def _likelihood(discrete: DiscreteNetwork, node: str, seen: Any, key: str) -> Array:
    count = len(discrete.states[node])
    given = (
        {discrete.state_index(node, state, key): likelihood for state, likelihood in seen.items()}
        if isinstance(seen, Mapping)
        else dict(enumerate(seen))
    )
    values = np.array([finite(given[index]) for index in sorted(given)])
    if len(values) != count or values.min() < 0 or not values.any():
        raise StudyError(
            f"give a likelihood for each of its {count} states; none negative, and not all 0", key
        )
    return values / values.max()
