"""Linear Gaussian networks. Each node is a mean plus loadings on independent standard normals z.

Evidence is a set of linear equations in z. Projecting z on their solutions gives the exact posterior.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from mspm_uq.errors import StudyError, require_known
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.factor_keys import GaussianNode
from mspm_uq.factors.graph import in_order


def gaussian_posterior(
    nodes: Mapping[str, GaussianNode], evidence: Mapping[str, float]
) -> tuple[Array, Array]:
    """Means (nodes,) and loadings (nodes, nodes), in the order of `nodes`."""
    index = {name: position for position, name in enumerate(nodes)}
    for name, node in nodes.items():
        for parent in node.coefficients:
            require_known(parent, nodes, "Gaussian node", f"network.gaussian.{name}.coefficients")
    means = np.zeros(len(nodes))
    loadings = np.zeros((len(nodes), len(nodes)))
    for name in in_order(
        {name: node.coefficients for name, node in nodes.items()}, "network.gaussian.{}".format
    ):
        row = index[name]
        node = nodes[name]
        if float(node.sd) < 0:
            raise StudyError(
                f"must be greater than or equal to 0, not {node.sd}", f"network.gaussian.{name}.sd"
            )
        means[row] = node.intercept
        loadings[row, row] = node.sd
        for parent, coefficient in node.coefficients.items():
            means[row] += float(coefficient) * means[index[parent]]
            loadings[row] += float(coefficient) * loadings[index[parent]]
    prior_sd = np.linalg.norm(loadings, axis=1)
    for name, value in evidence.items():
        row = index[name]
        sd = float(np.linalg.norm(loadings[row]))
        if sd > 1e-12 * prior_sd[row]:
            direction = loadings[row] / sd
            covariances = loadings @ direction
            means = means + covariances * (value - means[row]) / sd
            loadings = loadings - np.outer(covariances, direction)
        elif abs(value - means[row]) > 1e-9 * (abs(value) + prior_sd[row]):
            raise StudyError(
                f"{name} = {value:g} is impossible: the rest fixes it at {means[row]:g}; drop it",
                "network.evidence",
            )
        means[row] = value
        loadings[row] = 0.0
    return means, np.where(np.abs(loadings) > 1e-13 * prior_sd[:, None], loadings, 0.0)


def with_first(loadings: Array, first: list[int]) -> Array:
    """Other loadings for the same law, in which these nodes read as few columns as they are."""
    order = [*first, *(node for node in range(len(loadings)) if node not in first)]
    turned = np.zeros_like(loadings)
    turned[order] = np.linalg.qr(loadings[order].T).R.T
    return np.where(np.abs(turned) > 1e-13 * np.linalg.norm(loadings, axis=1, keepdims=True), turned, 0.0)


def total_effects(nodes: Mapping[str, GaussianNode]) -> Array:
    """(nodes, nodes): how much the first changes with the second, along all the paths from that one."""
    direct = np.array(
        [[float(node.coefficients.get(parent, 0)) for parent in nodes] for node in nodes.values()]
    )
    identity = np.eye(len(nodes))
    return np.linalg.inv(identity - direct.reshape(identity.shape)) - identity
