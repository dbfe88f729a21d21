"""Hybrid networks: nodes whose numbers are expressions of parameters and factors.

Exact inference cannot take these, so their evidence weighs each sample instead: likelihood weighting (Fung
and Chang, 1989). A Gaussian node is drawn given its parents, or weighs by the density of its reading. A
discrete node is enumerated under an even table, and weighs by its true probability over that.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mspm_uq.errors import InvalidValues
from mspm_uq.expressions.expression import Array, Expression, combined, named, symbol
from mspm_uq.expressions.parser import Curves, parse
from mspm_uq.factors.discrete import ROUNDING, DiscreteNetwork
from mspm_uq.factors.factor_keys import GaussianNode
from mspm_uq.factors.graph import in_order
from mspm_uq.factors.sources import Rows, Source
from mspm_uq.model.timing import check_range


@dataclass(frozen=True)
class Conditional(Source):
    """A Gaussian node, given its parents."""

    mean: Expression
    sd: Expression
    reading: float | None

    @classmethod
    def of(
        cls, key: str, columns: tuple[int, ...], node: GaussianNode, reading: float | None, curves: Curves
    ) -> Conditional:
        mean = parse(node.intercept, f"{key}.intercept", curves)
        for parent, slope in node.coefficients.items():
            term = combined("*", parse(slope, f"{key}.coefficients.{parent}", curves), named(symbol(parent)))
            mean = combined("+", mean, term)
        return cls(key, columns, mean, parse(node.sd, f"{key}.sd", curves), reading)

    @property
    def needs(self) -> frozenset[str]:
        return self.mean.names | self.sd.names

    @property
    def continuous(self) -> bool:
        return self.reading is None

    def draw(self, rows: Rows, unit: Array) -> Array:
        from scipy.special import ndtri

        check_range(self.sd, rows.values, rows.where, f"{self.key}.sd")
        if self.reading is not None:
            return np.full(rows.count, self.reading)
        return self.mean.evaluate(rows.values) + self.sd.evaluate(rows.values) * ndtri(
            unit[:, self.columns[0]]
        )

    def log_weight(self, rows: Rows) -> Array:
        """The log density of the reading in each row, without the factors that are the same in all."""
        mean, sd = (np.broadcast_to(part.evaluate(rows.values), rows.count) for part in (self.mean, self.sd))
        valid = np.isfinite(mean) & (sd > 0)
        if not valid.all():
            raise InvalidValues(
                f"a reading needs a finite mean and an sd above 0{rows.where(int(valid.argmin()))}; "
                "give the gauge its error",
                self.key,
                valid=valid,
            )
        logs = -0.5 * ((self.reading - mean) / sd) ** 2
        return logs - np.log(sd) if self.sd.names else logs


@dataclass(frozen=True)
class VaryingTable:
    key: str
    nodes: tuple[str, ...]
    """The parents, and then the node."""
    cells: Mapping[tuple[int, ...], list[Expression]]
    """The rows that hold expressions, by the parents' states."""

    @property
    def needs(self) -> frozenset[str]:
        return frozenset().union(*(cell.names for row in self.cells.values() for cell in row))

    def log_weight(self, rows: Rows) -> Array:
        *parents, state = (rows.states[node] for node in self.nodes)
        weights = np.ones(rows.count)
        for case, row in self.cells.items():
            chances = np.array([np.broadcast_to(cell.evaluate(rows.values), rows.count) for cell in row])
            here = np.all([np.ones(rows.count, bool), *map(np.equal, parents, case)], 0)
            valid = (chances.min(0) >= 0) & (np.abs(chances.sum(0) - 1) <= ROUNDING * len(row)) | ~here
            if not valid.all():
                shown = ", ".join(f"{chance:.6g}" for chance in chances[:, valid.argmin()])
                raise InvalidValues(
                    f"the probabilities come to {shown}{rows.where(int(valid.argmin()))}; they must sum "
                    "to 1, and none may be negative",
                    self.key,
                    valid=valid,
                )
            weights[here] = (len(row) * chances[state, np.arange(rows.count)])[here]
        with np.errstate(divide="ignore"):
            return np.log(weights)


def varying_tables(network: DiscreteNetwork, curves: Curves) -> list[VaryingTable]:
    tables = []
    for node, rows in network.formulas.items():
        key = f"network.nodes.{node}.table"
        cells = {case: [parse(cell, key, curves) for cell in row] for case, row in rows.items()}
        tables.append(VaryingTable(key, network.tables[node].nodes, cells))
    return tables


def conditional_nodes(nodes: Mapping[str, GaussianNode]) -> list[str]:
    """The Gaussian nodes that have an expression, or a parent that is no plain Gaussian node."""
    parents = {name: node.coefficients.keys() & nodes.keys() for name, node in nodes.items()}
    found: list[str] = []
    for name in in_order(parents, "network.gaussian.{}".format):
        node = nodes[name]
        numbers = (node.intercept, node.sd, *node.coefficients.values())
        plain_nodes = nodes.keys() - found
        if any(isinstance(number, str) for number in numbers) or node.coefficients.keys() - plain_nodes:
            found.append(name)
    return found
