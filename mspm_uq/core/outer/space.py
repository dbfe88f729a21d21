"""The factors as the outer loop sees them: a combination of discrete states, and independent normal scores.

A continuous factor is its quantile function at Φ(score). With a posterior, the learnt factors' scores are
shifted and scaled to have its mean and covariance, and its density comes from the likelihood.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence, Set
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mspm_uq import limits
from mspm_uq.core.problem import Problem
from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.combinations import Combinations, DiscreteLaw, left_over
from mspm_uq.factors.discrete import TooDense
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.limit_states import Screening
from mspm_uq.factors.sampling import Purpose, generator, inside
from mspm_uq.factors.score_laws import FURTHEST_SCORE, standard_normal_logs
from mspm_uq.factors.solver_arguments import cheap_arguments, dear_names
from mspm_uq.factors.sources import ByState, Rows
from mspm_uq.factors.validity import on_valid_rows, values_or_nan
from mspm_uq.model.arguments import Arguments
from mspm_uq.surrogate.scales import row_keys

Setting = Mapping[str, Any]
"""Values that some parameters take in place of their own."""

_SCREENED_AT_ONCE = 2**21
"""Points times the names that have a value at each. It bounds the memory that those values take."""
_MOST_UNLISTED = 0.5
"""Combinations are enumerated only if those left over have less probability than this."""
_RARE_CASE = 0.1
"""A what-if case that is less likely than this gets a proposal of its own."""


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


class Screened(NamedTuple):
    """What some points give without being solved."""

    valid: Array
    """The indices of those for which the model is valid. The arrays below are of those."""
    arguments: Array
    evidence: Array
    """What a hybrid network makes each weigh."""
    states: dict[Any, Array]
    error: StudyError | None
    """What is wrong with the first of the others."""
    kept: Array
    """(points, names): the values that were asked for."""


class FactorSpace:
    def __init__(self, problem: Problem, *, enumerates: bool = True) -> None:
        """If it does not enumerate the discrete factors, it draws them from their columns of the cube."""
        self.problem = problem
        self.inputs = problem.inputs
        inputs = self.inputs
        network = self.inputs.posterior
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
        """The columns of the unit cube that are sampled."""
        self.sampled_columns = list(self.columns)
        """The same columns, kept even if the values that they pick are then enumerated."""
        used = with_ancestors([*problem.system.inputs, *inputs.weighed_names], inputs.needs)
        moving = sampled & {column for name in used for column in inputs.sources[name].columns}
        self.active = sorted({*moving, *self._learnt, *node_columns})
        """The columns that can change a result, and so have tails to search."""
        self.listed_unit: Array | None = None
        """Where each listed combination lies in the cube, if nothing is left to sample within it."""
        if self.listed is not None:
            self._list_values(self.listed)

    def _enumerate(self, law: DiscreteLaw) -> None:
        self.law = law
        self.listed = None
        if law.variables:
            listed = law.likeliest(max(limits.COMBINATIONS, self.problem.run.samples))
            self.listed = listed if left_over(listed) < _MOST_UNLISTED else None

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
        counts = sizes.prod(1, float)
        if counts.sum() > limits.COMBINATIONS:
            return
        self.listed_unit = np.full((int(counts.sum()), self.inputs.dimensions), 0.5)
        self.listed_unit[:, [node.columns[0] for node in nodes]] = [
            (np.array(index) + 0.5) / size for size in sizes for index in itertools.product(*map(range, size))
        ]
        repeats = counts.astype(int)
        probabilities = np.repeat(listed.probabilities / counts, repeats)
        self.listed = Combinations(np.repeat(listed.states, repeats, 0), probabilities, True)
        self.columns = []
        self.active = []

    @property
    def exact(self) -> bool:
        """Whether the listed combinations are all that there is."""
        return self.listed is not None and self.listed.complete and self.listed_unit is not None

    def index_of(self, states: Array) -> Array:
        """The index of each combination among the listed ones, or -1."""
        assert self.listed
        order, keys = self._listed_keys
        found = order[np.minimum(keys.searchsorted(row_keys(states)), len(keys) - 1)]
        return np.where((self.listed.states[found] == states).all(1), found, -1)

    @cached_property
    def _listed_keys(self) -> tuple[Array, Array]:
        assert self.listed
        keys = row_keys(self.listed.states)
        order = np.argsort(keys, kind="stable")
        return order, keys[order]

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
        places, mean, root = self._posterior_frame
        scores = scores.copy()
        scores[:, places] = mean + np.einsum("ri,ij->rj", scores[:, places], root)
        return scores

    def at(self, scores: Array, states: Array, unit: Array | None = None) -> Points:
        """The points with these scores and states. Columns that are not active come from `unit`, or else are
        at their middles.
        """
        unit = np.full((len(scores), self.inputs.dimensions), 0.5) if unit is None else unit.copy()
        if self.active:
            from scipy.special import ndtr

            unit[:, self.active] = inside(ndtr(self._prior_scores(scores)))
        return Points(unit, scores, states)

    def middle(self, count: int) -> Points:
        """So many copies of the point with all scores 0, in the likeliest combination of states."""
        likeliest = self.listed.states[0] if self.listed else [law.argmax() for law in self.law.marginals]
        return self.at(np.zeros((count, len(self.active))), np.tile(np.array(likeliest, np.intp), (count, 1)))

    def of_unit(self, unit: Array, states: Array) -> Points:
        """With a posterior, the first learnt column of `unit` picks one of its draws."""
        scores = np.empty((len(unit), 0))
        unit = self.inputs.in_prior_cube(unit)
        if self.active:
            from scipy.special import ndtri

            scores = unit[:, self.active]
            ndtri(scores, out=scores)
        if self._learnt:
            places, mean, root = self._posterior_frame
            scores[:, places] = np.einsum("ri,ij->rj", scores[:, places] - mean, np.linalg.inv(root))
        return Points(unit, scores, states)

    @cached_property
    def state_columns(self) -> list[int]:
        """For each discrete variable, the column of the cube that would pick its state."""
        steps = [step.nodes[-1] for step in self.law.network.steps] if self.law.network else []
        return [steps.index(key) if isinstance(key, str) else key for key in self.law.variables]

    def of_cube(self, unit: Array) -> Points:
        """The points at these places in the unit cube, with the discrete states picked by their own
        columns.
        """
        steps = len(self.law.network.steps) if self.law.network else 0
        return self.of_unit(unit, self.law.draw(unit[:, [*self.law.independent, *range(steps)]]))

    def log_density(self, points: Points) -> Array:
        """The logarithm of the factors' true density, in scores and states."""
        scores = self._prior_scores(points.scores)
        logs = standard_normal_logs(scores).sum(1) + self.law.log_probability(points.states)
        logs[(np.abs(scores) > FURTHEST_SCORE).any(1)] = -np.inf
        within = logs > -np.inf
        if self.inputs.density and self._learnt and within.any():
            logs[within] += self.inputs.density.log_ratio(points.unit[within][:, self._learnt])
            logs += np.linalg.slogdet(self._posterior_frame[2])[1]
        return logs

    def rows(self, points: Points, given: Mapping[str, Any] | None = None) -> Rows:
        return self._prior.draw(points.unit, given, states=self._by_variable(points.states))

    def _by_variable(self, states: Array) -> dict[Any, Array]:
        return dict(zip(self.law.variables, states.T, strict=True))

    @cached_property
    def _cheap(self) -> Inputs:
        return self._prior.without(dear_names(self._prior))

    @cached_property
    def can_screen(self) -> bool:
        """Whether the factors and their weights can be drawn without calling a user's function."""
        return dear_names(self._prior).isdisjoint({*self.inputs.factors, *self.inputs.weighed_names})

    @cached_property
    def arguments(self) -> Arguments:
        prior = self._prior
        problem = self.problem
        return Arguments.joined(
            [
                cheap_arguments(prior, problem.expressions, prior.sources.keys(), dear_names(prior), hidden)
                for hidden in problem.hidden_names
            ]
        )

    def screen(self, points: Points, setting: Setting, names: Sequence[str] = ()) -> Screened:
        step = max(_SCREENED_AT_ONCE // max(len(self.inputs.sources), 1), 1)
        starts = range(0, max(len(points.unit), 1), step)
        parts = [self._screen(points.take(slice(start, start + step)), setting, names) for start in starts]
        if len(parts) == 1:
            return parts[0]
        solvable = [part for part in parts if len(part.valid)] or parts
        return Screened(
            np.concatenate([start + part.valid for start, part in zip(starts, parts, strict=True)]),
            np.concatenate([part.arguments for part in solvable]),
            np.concatenate([part.evidence for part in solvable]),
            {key: np.concatenate([part.states[key] for part in solvable]) for key in solvable[0].states},
            next((part.error for part in parts if part.error), None),
            np.concatenate([part.kept for part in solvable]),
        )

    def _screen(self, points: Points, setting: Setting, names: Sequence[str]) -> Screened:
        def checked(some: Array) -> Rows:
            part = points if len(some) == len(points.unit) else points.take(some)
            rows = self._cheap.draw(part.unit, setting, states=self._by_variable(part.states))
            if not self.inputs.computed:
                self.problem.system.check(rows.values, rows.where)
            return rows

        valid, rows, error = on_valid_rows(len(points.unit), checked)
        if rows is None:
            arguments = np.empty((0, len(self.arguments.parts)))
            kept = np.empty((0, len(names)))
            return Screened(valid, arguments, np.empty(0), {}, error, kept)
        evidence = np.broadcast_to(np.exp(rows.log_weight), rows.count)
        arguments = self.arguments.evaluate(rows.values, rows.count)
        return Screened(valid, arguments, evidence, rows.states, error, rows.matrix(list(names)))

    def values_of(self, points: Points, setting: Setting, names: Set[str]) -> Mapping[str, Any]:
        """The values of these names at each point. NaN where they are invalid."""

        def draw(some: Array) -> Mapping[str, Any]:
            given = {name: np.broadcast_to(value, len(points.unit))[some] for name, value in setting.items()}
            inputs = self._cheap if self.can_screen else self._prior
            return inputs.draw(points.unit[some], given, names, self._by_variable(points.states[some])).values

        return values_or_nan(len(points.unit), draw, names)

    def limit_states(self, setting: Setting) -> Screening:
        def values(scores: Array, states: Array, names: Set[str]) -> Mapping[str, Any]:
            return self.values_of(self.at(scores, states), setting, names)

        rng = generator(self.problem.run.seed, Purpose.SCREENING)
        return Screening(values, self.arguments, self.law, len(self.active), rng)

    @cached_property
    def cases(self) -> dict[tuple[str, int], DiscreteLaw]:
        """The law given each possible state of each what-if node, if the network is among the discrete."""
        network = self.law.network
        laws: dict[tuple[str, int], DiscreteLaw] = {}
        if network:
            for node in self.problem.what_if_nodes:
                marginal = network.marginal(node)
                for state in np.flatnonzero(marginal):
                    laws[node, int(state)] = self.law.tilted({node: np.eye(len(marginal))[state]})
        return laws

    @cached_property
    def rare_cases(self) -> list[tuple[str, int]]:
        """The what-if cases that are rare, the rarest first."""
        network = self.law.network
        chances = {case: network.marginal(case[0])[case[1]] for case in self.cases} if network else {}
        return sorted((case for case in chances if chances[case] < _RARE_CASE), key=chances.__getitem__)

    @cached_property
    def extremity_ranks(self) -> dict[int, Array]:
        """For each table, by its column of the cube: each record's rank from the nearest end of any of its
        factors. The most extreme have rank 0.
        """
        ranks = {}
        for column, sources in self._prior.tables().items():
            distinct = sources[0].distinct
            if column in self.law.independent and distinct:
                order = np.array([source.records[distinct[0]].argsort().argsort() for source in sources])
                ranks[column] = np.minimum(order, order.shape[1] - 1 - order).min(0)
        return ranks
