"""The factors that a Bayesian network gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mspm_uq.errors import StudyError, require_known
from mspm_uq.expressions.expression import Array, constant, symbol
from mspm_uq.expressions.parser import Curves, is_call, parse
from mspm_uq.factors.discrete import DiscreteNetwork, Posterior
from mspm_uq.factors.factor_keys import Network, SciPyLaw
from mspm_uq.factors.gaussian import gaussian_posterior, total_effects, with_first
from mspm_uq.factors.hybrid import Conditional, VaryingTable, conditional_nodes, varying_tables
from mspm_uq.factors.sources import ByState, Linear, Rule, Source, scale_name
from mspm_uq.factors.stated_laws import frozen
from mspm_uq.laws.distributions import Distribution, parse_distribution
from mspm_uq.tables.key_checks import finite


def network_sources(
    network: Network, curves: Curves, learn: list[str], new_columns: Callable[[int], tuple[int, ...]]
) -> tuple[Posterior, list[tuple[str, Source]], list[VaryingTable]]:
    """Nodes that are learnt from records are drawn first, so that the others can vary by unit given them."""
    discrete = DiscreteNetwork(network.nodes)
    if not network.values and not network.gaussian and not discrete.formulas:
        raise StudyError(
            "no node is a factor; give values to a node's states under [network.values.NODE]", "network"
        )
    states, likelihoods, numbers = _evidence(network, discrete, curves)
    for node in network.values:
        require_known(node, network.nodes, "discrete node", f"network.values.{node}")
    for node in network.what_if or ():
        require_known(node, network.nodes, "discrete node", "network.what_if")
    learnt = [node for node in network.values if symbol(node) in learn]
    tables = varying_tables(discrete, curves)
    wanted = dict.fromkeys([*network.values, *(node for table in tables for node in table.nodes)])
    posterior = Posterior(discrete, wanted, states, likelihoods, learnt)
    sources = list[tuple[str, Source]]()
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
        if node in numbers:
            rules = dict.fromkeys(rules, constant(numbers[node]))
        sources.append((node, ByState(key, new_columns(1), node, rules)))
    conditional = conditional_nodes(network.gaussian)
    linear = {name: node for name, node in network.gaussian.items() if name not in conditional}
    means, loadings = gaussian_posterior(linear, {name: numbers[name] for name in numbers if name in linear})
    names = list(linear)
    first = [i for i, node in enumerate(linear) if symbol(node) in learn]
    if first:
        loadings = with_first(loadings, first)
    columns = np.array(new_columns(len(means)), int)
    plain: list[Linear] = []
    for index, (node, mean, row) in enumerate(zip(names, means, loadings, strict=True)):
        slopes = {}
        if first and index not in first:
            # It follows the learnt nodes' values, and so can be drawn given any of those.
            regression = np.linalg.lstsq(loadings[first].T, row)[0] * loadings[first].any(1)
            slopes = {symbol(names[i]): slope for i, slope in zip(first, regression, strict=True) if slope}
            mean = mean - regression @ means[first]
            rest = row - regression @ loadings[first]
            row = np.where(np.abs(rest) > 1e-12 * np.linalg.norm(row), rest, 0.0)
        # A node that is fixed gets an idle column, so that it is a factor like any other.
        used = tuple(columns[row != 0].tolist())
        used_loadings = row[row != 0]
        if not used:
            used = new_columns(1)
            used_loadings = np.zeros(1)
        plain.append(Linear(f"network.gaussian.{node}", used, mean, used_loadings, slopes))
    # Given evidence or records, a node's children do not simply follow its scale.
    is_prior = not first and numbers.keys().isdisjoint(linear)
    for node, source, row in zip(names, plain, total_effects(linear), strict=True):
        ancestors = np.flatnonzero(np.abs(row) > 1e-14 * np.abs(row).max(initial=1)) if is_prior else ()
        effects = {scale_name(symbol(names[at])): (float(row[at]), plain[at]) for at in ancestors}
        sources.append((node, replace(source, effects=effects)))
    for node in conditional:
        key = f"network.gaussian.{node}"
        given_node = network.gaussian[node]
        sources.append((node, Conditional.of(key, new_columns(1), given_node, numbers.get(node), curves)))
    return posterior, sources, tables


def _rule(given: float | str | list[float] | SciPyLaw, key: str, curves: Curves) -> Rule:
    if isinstance(given, SciPyLaw):
        return frozen(given, key)
    if isinstance(given, list):
        return np.sort(given)
    return (
        parse_distribution(str(given), key, curves) if is_call(given, curves) else parse(given, key, curves)
    )


def _evidence(
    network: Network, discrete: DiscreteNetwork, curves: Curves
) -> tuple[dict[str, int], dict[str, Array], dict[str, float]]:
    states = {}
    likelihoods = {}
    numbers = {}
    for node, seen in network.evidence.items():
        key = f"network.evidence.{node}"
        require_known(node, [*network.nodes, *network.gaussian], "node", key)
        try:
            if node not in network.nodes:
                numbers[node] = finite(seen)
            elif isinstance(seen, Mapping | list):
                likelihoods[node] = _likelihood(discrete, node, seen, key)
            elif isinstance(seen, int | float) and _has_many_values(network, node, seen):
                numbers[node] = finite(seen)
                likelihoods[node] = _likelihood_of_value(network, node, numbers[node], curves)
            else:
                states[node] = discrete.state_index(node, seen, key)
        except ValueError as error:
            raise (error if isinstance(error, StudyError) else StudyError(str(error), key)) from None
    return states, likelihoods, numbers


def _has_many_values(network: Network, node: str, seen: float) -> bool:
    """Whether a number is more likely a reading of the node's value than a misspelt state."""
    rules = network.values.get(node, {}).values()
    is_state = isinstance(seen, bool) or str(seen) in network.nodes[node].states
    return not is_state and any(not isinstance(rule, float) for rule in rules)


def _likelihood_of_value(network: Network, node: str, value: float, curves: Curves) -> Array:
    """By state: the density of its normal law, over the greatest."""
    key = f"network.values.{node}"
    states = network.nodes[node].states
    rules = [_rule(network.values[node].get(state, 0.0), f"{key}.{state}", curves) for state in states]
    if len(rules) == 1 and isinstance(rules[0], np.ndarray):
        return np.ones(1)  # The value says nothing of any other node's state.
    logs = []
    for rule in rules:
        mean = sd = 0.0
        if isinstance(rule, Distribution) and rule.family == "normal" and not rule.names:
            mean, sd = (argument.item() for argument in rule.evaluate({}))
        if not sd > 0:
            raise StudyError(
                "its value can be observed only if each state has a normal law of fixed numbers. Observe a "
                "state; or add a gauge with its error, and observe that: "
                f'gaussian.gauge = {{ intercept = "{symbol(node)}", sd = 1 }}',
                f"network.evidence.{node}",
            )
        logs.append(-0.5 * ((value - mean) / sd) ** 2 - np.log(sd))
    return np.exp(np.array(logs) - np.max(logs))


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
