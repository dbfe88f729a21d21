"""The factors as the outer loop sees them: a combination of discrete states, and independent normal scores.

A continuous factor is its quantile function at Φ(score). With a posterior, the learnt factors' scores are
shifted and scaled to have its mean and covariance, and its density comes from the likelihood.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mspm_uq import limits
from mspm_uq.factors.combinations import Combinations, DiscreteLaw, left_over
from mspm_uq.factors.discrete import TooDense
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.sampling import inside
from mspm_uq.factors.sources import ByState, Rows
from mspm_uq.model.expression import Array
from mspm_uq.study.problem import Problem

_FURTHEST_SCORE = 8.1
"""A double cannot tell Φ of a higher one from 1."""


class Points(NamedTuple):
    unit: Array
    """(points, columns of the unit cube), under the priors."""
    scores: Array
    """(points, active columns)"""
    states: Array
    """(points, discrete variables)"""

    def take(self, index: Array | slice) -> Points:
        return Points(self.unit[index], self.scores[index], self.states[index])

    @staticmethod
    def join(parts: Sequence[Points]) -> Points:
        return Points(*map(np.concatenate, zip(*parts, strict=True)))


class FactorSpace:
    def __init__(self, problem: Problem, *, enumerates: bool = True) -> None:
        """If it does not enumerate the discrete factors, it draws them from their columns of the cube."""
        self.problem, self.inputs = problem, problem.inputs
        inputs, network = self.inputs, self.inputs.posterior
        self._prior = inputs.prior()
        self.law = DiscreteLaw(None, (), {})
        self.listed: Combinations | None = None
        """The combinations of the discrete factors that are enumerated, if any are."""
        if enumerates and not problem.redraws:
            try:
                self._enumerate(inputs.discrete_law(with_network=not (network and network.first)))
            except TooDense:
                self._enumerate(inputs.discrete_law(with_network=False))
        # Nodes that are learnt, or too densely linked to sum over, are drawn from their columns.
        node_columns = range(len(network.steps) if network and not self.law.network else 0)
        sampled = {
            column for source in inputs.sources.values() if source.sampled for column in source.columns
        }
        self._learnt = inputs.columns_of(inputs.learn) if inputs.draws else []
        self.columns = sorted(
            {*sampled, *node_columns, *self._learnt} if self.law.variables else range(inputs.dimensions)
        )
        """Those of the unit cube that are sampled."""
        used = with_ancestors([*problem.system.inputs, *inputs.weighed_names], inputs.needs)
        moving = sampled & {column for name in used for column in inputs.sources[name].columns}
        self.active = sorted({*moving, *self._learnt, *node_columns})
        """Those that can change a result, and so have tails to search."""
        self.listed_unit: Array | None = None
        """Where each listed combination lies in the cube, if nothing is left to sample within it."""
        if self.listed is not None:
            self._list_values(self.listed)

    def _enumerate(self, law: DiscreteLaw) -> None:
        self.law, self.listed = law, None
        if law.variables:
            listed = law.likeliest(max(limits.COMBINATIONS, self.problem.run.samples))
            self.listed = listed if left_over(listed) < 0.5 else None

    def _list_values(self, listed: Combinations) -> None:
        """A node whose states hold lists of values is discrete too. It is enumerated if nothing else
        varies.
        """
        if not self.columns:
            self.listed_unit = np.full((len(listed.states), self.inputs.dimensions), 0.5)
        sources = [source for source in self.inputs.sources.values() if source.sampled]
        nodes = [source for source in sources if isinstance(source, ByState) and not source.spreads]
        if not (listed.complete and self.law.network and 0 < len(nodes) == len(self.columns) == len(sources)):
            return
        states = self.rows(self.at(np.zeros((len(listed.states), len(self.active))), listed.states)).states
        sizes = np.array(
            [[getattr(node.rules[state], "size", 1) for state in states[node.node]] for node in nodes]
        ).T
        if (counts := sizes.prod(1, float)).sum() > limits.COMBINATIONS:
            return
        self.listed_unit = np.full((int(counts.sum()), self.inputs.dimensions), 0.5)
        self.listed_unit[:, [node.columns[0] for node in nodes]] = [
            (np.array(index) + 0.5) / size for size in sizes for index in itertools.product(*map(range, size))
        ]
        repeats = counts.astype(int)
        probabilities = np.repeat(listed.probabilities / counts, repeats)
        self.listed = Combinations(np.repeat(listed.states, repeats, 0), probabilities, True)
        self.columns, self.active = [], []

    @property
    def exact(self) -> bool:
        """Whether the listed combinations are all that there is."""
        return self.listed is not None and self.listed.complete and self.listed_unit is not None

    def index_of(self, states: Array) -> Array:
        """Of each combination among the listed ones, or -1."""
        return np.array([self._indices.get(row.tobytes(), -1) for row in states], np.intp)

    @cached_property
    def _indices(self) -> dict[bytes, int]:
        states = self.listed.states if self.listed else np.empty((0, 0))
        return {row.tobytes(): index for index, row in enumerate(states)}

    @cached_property
    def _posterior_frame(self) -> tuple[list[int], Array, Array]:
        """The learnt columns' places among the active ones; and their scores' mean and covariance's root."""
        from scipy.special import ndtri

        scores = ndtri(np.column_stack([draw.records for draw in self.inputs.draws]))
        weights = self.inputs.draws[0].shares
        sizes, directions = np.linalg.eigh(np.atleast_2d(np.cov(scores.T, aweights=weights, bias=True)))
        root = (directions * np.sqrt(np.maximum(sizes, 1e-14))) @ directions.T
        return [self.active.index(column) for column in self._learnt], np.average(scores, 0, weights), root

    def _prior_scores(self, scores: Array) -> Array:
        if not self._learnt:
            return scores
        (places, mean, root), scores = self._posterior_frame, scores.copy()
        scores[:, places] = mean + np.einsum("ri,ij->rj", scores[:, places], root)
        return scores

    def at(self, scores: Array, states: Array, unit: Array | None = None) -> Points:
        """The columns that are not active are those of `unit`, or else at their middles."""
        unit = np.full((len(scores), self.inputs.dimensions), 0.5) if unit is None else unit.copy()
        if self.active:
            from scipy.special import ndtr

            unit[:, self.active] = inside(ndtr(self._prior_scores(scores)))
        return Points(unit, scores, states)

    def of_unit(self, unit: Array, states: Array) -> Points:
        """With a posterior, the first learnt column of `unit` picks one of its draws."""
        unit, scores = self.inputs.in_prior_cube(unit), np.empty((len(unit), 0))
        if self.active:
            from scipy.special import ndtri

            scores = ndtri(unit[:, self.active])
        if self._learnt:
            places, mean, root = self._posterior_frame
            scores[:, places] = np.einsum("ri,ij->rj", scores[:, places] - mean, np.linalg.inv(root))
        return Points(unit, scores, states)

    def log_density(self, points: Points) -> Array:
        """Of the factors' true law, in scores and states."""
        scores = self._prior_scores(points.scores)
        logs = standard_normal_logs(scores).sum(1) + self.law.log_probability(points.states)
        logs[(np.abs(scores) > _FURTHEST_SCORE).any(1)] = -np.inf
        if self.inputs.density and self._learnt and (within := logs > -np.inf).any():
            logs[within] += self.inputs.density.log_ratio(points.unit[within][:, self._learnt])
            logs += np.linalg.slogdet(self._posterior_frame[2])[1]
        return logs

    def rows(self, points: Points, given: Mapping[str, Array] | None = None) -> Rows:
        states = dict(zip(self.law.variables, points.states.T, strict=True))
        return self._prior.draw(points.unit, given, states=states)

    @cached_property
    def cases(self) -> dict[tuple[str, int], DiscreteLaw]:
        """The law given each possible state of each what-if node, if the network is among the discrete."""
        network = self.law.network
        return {
            (node, int(state)): self.law.tilted({node: np.eye(len(marginal))[state]})
            for node in (self.problem.what_if_nodes if network else ())
            for marginal in [network.marginal(node)]  # type: ignore[union-attr]
            for state in np.flatnonzero(marginal)
        }

    @cached_property
    def rare_cases(self) -> list[tuple[str, int]]:
        """Those under 10%, the rarest first."""
        network = self.law.network
        chances = {case: network.marginal(case[0])[case[1]] for case in self.cases} if network else {}
        return sorted((case for case in chances if chances[case] < 0.1), key=chances.__getitem__)

    @cached_property
    def extremity_ranks(self) -> dict[int, Array]:
        """By a table's column of the cube: how near each of its records is to an end of any factor, from
        0.
        """
        ranks = {}
        for column, sources in self._prior.tables().items():
            if column in self.law.independent and (distinct := sources[0].distinct):
                order = np.array([source.records[distinct[0]].argsort().argsort() for source in sources])
                ranks[column] = np.minimum(order, order.shape[1] - 1 - order).min(0)
        return ranks


def standard_normal_logs(scores: Array) -> Array:
    return -0.5 * (scores**2 + math.log(2 * math.pi))
