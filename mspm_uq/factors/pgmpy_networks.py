"""Takes pgmpy's networks as tables of a study, so that they are stored with results like any other."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array


def tables_from_pgmpy(model: Any) -> dict[str, Any]:
    from pgmpy.models import DiscreteBayesianNetwork, LinearGaussianBayesianNetwork

    known = isinstance(model, DiscreteBayesianNetwork | LinearGaussianBayesianNetwork)
    if not known or any(hasattr(cpd, "fn") for cpd in model.get_cpds()):
        raise StudyError(
            f"a {type(model).__name__} cannot be stored; give a discrete or linear Gaussian network, "
            "write its nodes with expressions, or take its samples as a factor: "
            f"factors={{'draws': model.simulate(10_000)}}"
        )
    cpds = {cpd.variable: cpd for cpd in model.get_cpds()}
    gaussian = isinstance(model, LinearGaussianBayesianNetwork)
    for node in model.nodes:
        given = None
        if node in cpds:
            given = cpds[node].evidence if gaussian else cpds[node].variables[1:]
        if given is None or set(given) != set(model.get_parents(node)):
            raise StudyError(f"node {node!r} has no distribution over its parents; add one with add_cpds")
    if gaussian:
        return {"gaussian": {str(node): _gaussian(cpd) for node, cpd in cpds.items()}}
    return {"nodes": {str(node): _discrete(cpd) for node, cpd in cpds.items()}}


def nested_table(table: Array, parent_states: Sequence[Sequence[str]]) -> Any:
    """An array (*parents, own states) as a study file writes it."""
    if not parent_states:
        return table.tolist()
    return {
        state: nested_table(part, parent_states[1:])
        for state, part in zip(parent_states[0], table, strict=True)
    }


def _gaussian(cpd: Any) -> dict[str, Any]:
    coefficients = {str(parent): float(beta) for parent, beta in zip(cpd.evidence, cpd.beta[1:], strict=True)}
    return {"intercept": float(cpd.beta[0]), "coefficients": coefficients, "sd": float(cpd.std)}


def _discrete(cpd: Any) -> dict[str, Any]:
    states_of_node, *parents = ([str(state) for state in cpd.state_names[node]] for node in cpd.variables)
    table = nested_table(np.moveaxis(np.asarray(cpd.values, float), 0, -1), parents)
    return {
        "states": states_of_node,
        "parents": [str(parent) for parent in cpd.variables[1:]],
        "table": table,
    }
