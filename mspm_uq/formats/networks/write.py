"""Hands a study's network back: as a pgmpy model, or as BIF."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from mspm_uq.errors import StudyError
from mspm_uq.factors.discrete import DiscreteNetwork
from mspm_uq.factors.factor_keys import Network
from mspm_uq.factors.hybrid import conditional_nodes


def to_pgmpy(network: Network) -> Any:
    """The discrete nodes of a study's [network]; or, if it has none, the Gaussian ones."""
    from pgmpy.factors.continuous import LinearGaussianCPD
    from pgmpy.factors.discrete import TabularCPD
    from pgmpy.models import DiscreteBayesianNetwork, LinearGaussianBayesianNetwork

    discrete = _plain(network)
    cpds = list[Any]()
    for name, potential in discrete.tables.items():
        *sizes, count = potential.table.shape
        states = {node: discrete.states[node] for node in potential.nodes}
        table = potential.table.reshape(-1, count).T
        cpds.append(TabularCPD(name, count, table, list(potential.nodes[:-1]) or None, sizes or None, states))
    for name, node in {} if cpds else network.gaussian.items():
        beta = [node.intercept, *node.coefficients.values()]
        cpds.append(LinearGaussianCPD(name, beta, node.sd, list(node.coefficients)))
    model = (DiscreteBayesianNetwork if network.nodes else LinearGaussianBayesianNetwork)()
    model.add_nodes_from(cpd.variable for cpd in cpds)
    model.add_edges_from((parent, cpd.variable) for cpd in cpds for parent in cpd.variables[1:])
    model.add_cpds(*cpds)
    return model


def bif_bytes(network: Network) -> bytes:
    """With all digits. BIF has no quoting that all its readers share, so other marks in names become _."""
    if not network.nodes:
        raise StudyError("BIF holds discrete nodes only, and there are none; use Study.to_pgmpy()", "network")
    discrete = _plain(network)
    lines = ["network unknown {", "}"]
    names = dict(zip(discrete.states, _words(list(discrete.states)), strict=True))
    states = {node: _words(labels) for node, labels in discrete.states.items()}
    for node, labels in states.items():
        lines += [
            f"variable {names[node]} {{",
            f"  type discrete [ {len(labels)} ] {{ {', '.join(labels)} }};",
            "}",
        ]
    for node, potential in discrete.tables.items():
        parents = potential.nodes[:-1]
        lines.append(
            "probability ( "
            f"{names[node]}{' | ' * bool(parents)}{', '.join(map(names.__getitem__, parents))} ) {{"
        )
        for case in np.ndindex(potential.table.shape[:-1]):
            given = ", ".join(states[parent][state] for parent, state in zip(parents, case, strict=True))
            lines.append(
                f"  {f'({given})' if case else 'table'} "
                f"{', '.join(map(repr, potential.table[case].tolist()))};"
            )
        lines.append("}")
    return "\n".join([*lines, ""]).encode()


def _words(names: list[str]) -> list[str]:
    words = [re.sub(r"[^\w.-]", "_", name) for name in names]
    if len(set(words)) < len(words):
        raise StudyError(f"in BIF, some of {names!r:.200} would be spelt alike; rename one", "network.nodes")
    return words


def _plain(network: Network) -> DiscreteNetwork:
    discrete = DiscreteNetwork(network.nodes)
    for node in discrete.formulas if network.nodes else conditional_nodes(network.gaussian):
        raise StudyError(
            f"node {node!r} depends on factors, which other tools cannot hold; give numbers", "network"
        )
    return discrete
