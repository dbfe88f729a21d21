"""Draws the rest of a group of dependent factors, given that some of them are held. Shapley effects need it.

There are three ways, of which the first two are exact.

- Factors that each go by one linear form of normal scores, as under a normal copula or in a Gaussian network.
  Holding some is an orthogonal projection.
- Discrete nodes whose values tell their states. Variable elimination puts the held ones first.
- Any others. A point is matched to the nearest of a large pool, in the normal scores of the held factors.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.analyses.sensitivity.ranked_inputs import Ranking, swapped
from mspm_uq.core.outer.space import FactorSpace, Points
from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array, Expression
from mspm_uq.factors.discrete import Posterior, TooDense
from mspm_uq.factors.inputs import Group
from mspm_uq.factors.sampling import REPLICATES, Purpose, generator, inside, unit_rows
from mspm_uq.factors.sources import ByState, Recorded

_POOL = 2**16
"""The size of the pool that points are matched in. A larger one matches more closely, and takes longer."""
_FEW_FACTORS = 6
"""With more factors than this, there are too many sets of them to search a large pool for each."""
_SMALL_POOL = 2**13
"""The size of the pool then."""
_NEIGHBOURS = 12
"""A match is picked among this many neighbours. More weigh the pool more truly, and match less closely.
`validation/index_coverage.py` checks the intervals that result.
"""
_NEIGHBOURS_ON_A_LINE = 32
"""The same where only one factor is held, and neighbours lie much closer."""
_MOST_RUNS = 16
"""For so many sets of held factors, the sorted pool is kept: all the sets of four. Each takes up to 5 MB."""
_GRADIENT_STEP = 1e-4
"""The step of a central difference, in normal scores."""
_CHECKED_POINTS = 16
"""At this many random points, a factor is checked to go by its gradient's direction alone."""
_LINEAR_ENOUGH = 1e-5
"""It may be off there by this share of its range."""
_POINTS_PER_MEMBER = 8
"""With evidence each member must be evaluated, so the pool takes at most one in this many of the affordable
points.
"""
_SMALLEST_POOL = 1024
"""It is never smaller than this."""


class Holder(ABC):
    mismatch = 0.0
    """The worst share of the held factors' variance that it has got wrong."""

    @abstractmethod
    def hold(self, base: Points, partner: Points, held: tuple[int, ...]) -> Points:
        """Points whose factors at these places in the group are as in `base`. `partner` gives what is
        random.
        """


def holder_of(ranking: Ranking, group: Group, is_tied: bool) -> Holder:
    """`is_tied` says that evidence weighs these factors."""
    space = ranking.response.space
    if not is_tied:
        if (forms := _linear_forms(space, group)) is not None:
            return _Projection(space, group, forms)
        if _tell_their_states(space, group):
            with suppress(TooDense):
                return _Elimination(space, group)
    return _Matching(ranking, group)


def _linear_forms(space: FactorSpace, group: Group) -> Array | None:
    """(factors, columns): each one's gradient in the normal scores, if it goes by that direction alone."""
    from scipy.special import ndtr

    sources = [space.inputs.sources[name] for name in group.factors]
    columns = list(group.columns)
    is_learnt = bool(space.inputs.draws) and not set(space.inputs.learn).isdisjoint(group.factors)
    if is_learnt or any(
        isinstance(source, ByState | Recorded) or source.probabilities is not None for source in sources
    ):
        return None

    def at(scores: Array) -> Array:
        unit = np.full((len(scores), space.inputs.dimensions), 0.5)
        unit[:, columns] = ndtr(scores)
        return space.inputs.draw(unit, only=group.factors).matrix(group.factors)

    steps = _GRADIENT_STEP * np.eye(len(columns))
    tried = np.random.default_rng(0).standard_normal((_CHECKED_POINTS, len(columns)))
    try:
        gradients = (at(steps) - at(-steps)).T
        forms = gradients / np.maximum(np.linalg.norm(gradients, axis=1, keepdims=True), 1e-300)
        wanted = at(tried)
        for place, form in enumerate(forms):
            along = at(np.outer(tried @ form, form))[:, place]
            if np.abs(along - wanted[:, place]).max() > _LINEAR_ENOUGH * np.ptp(wanted[:, place]):
                return None
    except StudyError:
        return None
    return forms


class _Projection(Holder):
    def __init__(self, space: FactorSpace, group: Group, forms: Array) -> None:
        self._space = space
        self._columns = list(group.columns)
        self._forms = forms

    def hold(self, base: Points, partner: Points, held: tuple[int, ...]) -> Points:
        from scipy.special import ndtr, ndtri

        forms = self._forms[list(held)]
        own = ndtri(base.unit[:, self._columns])
        fresh = ndtri(partner.unit[:, self._columns])
        scores = fresh + (own - fresh) @ np.linalg.pinv(forms, 1e-6) @ forms
        unit = partner.unit.copy()
        active = partner.scores.copy()
        unit[:, self._columns] = inside(ndtr(scores))
        for place, column in enumerate(self._columns):
            if column in self._space.active:
                active[:, self._space.active.index(column)] = scores[:, place]
        return Points(unit, active, partner.states)


def _tell_their_states(space: FactorSpace, group: Group) -> bool:
    for source in (space.inputs.sources[name] for name in group.factors):
        if not (isinstance(source, ByState) and source.node in space.law.nodes):
            return False
        rules = [rule for rule in source.rules.values() if isinstance(rule, Expression) and not rule.names]
        if len({float(rule.evaluate({})) for rule in rules}) < len(source.rules):
            return False
    return True


class _Elimination(Holder):
    def __init__(self, space: FactorSpace, group: Group) -> None:
        assert space.law.network
        self._space = space
        self._network = space.law.network
        self._nodes = [space.inputs.sources[name].node for name in group.factors]  # type: ignore[attr-defined]
        self._rng = generator(space.problem.rows_seed, Purpose.MATCHING, group.columns[0])
        self._given(self._nodes[:-1])  # It raises if the tables would be too large.

    def _given(self, held: list[str]) -> Posterior:
        # The nodes that are not held are summed out too, so that none of them is drawn before a held one.
        known = self._network
        everything = {node: np.ones(len(known.network.states[node])) for node in self._nodes}
        return Posterior(known.network, self._nodes, known.evidence, everything | known.likelihoods, held)

    def hold(self, base: Points, partner: Points, held: tuple[int, ...]) -> Points:
        variables = self._space.law.variables
        nodes = [self._nodes[place] for place in held]
        given = self._given(nodes)
        known = {node: base.states[:, variables.index(node)] for node in nodes}
        drawn = given.draw(self._rng.random((len(base.unit), len(given.steps))), known)
        states = partner.states.copy()
        for node in self._nodes:
            states[:, variables.index(node)] = drawn[node]
        return Points(partner.unit, partner.scores, states)


class _Runs(NamedTuple):
    """The members of a pool, in runs in which some factors have equal values."""

    order: Array
    starts: Array
    masses: Array
    is_lone: Array
    """Whether a run holds one record alone."""
    tree: Any
    """Finds the nearest runs."""


class _Matching(Holder):
    """Discrete values match exactly, and the member is then chosen at random among equals.

    The pool is weighted, so that it is dense in the tails too. Where its weights differ, the nearest member
    alone would follow the sampling law. And a table or a posterior has only so many records: a value that one
    record alone has would match that very record, as if it fixed all the other factors. In both cases one of
    the neighbours is taken, each in proportion to its weight.
    """

    def __init__(self, ranking: Ranking, group: Group) -> None:
        response = ranking.response
        law = ranking.law
        self._space = response.space
        self._group = group
        seed = response.problem.rows_seed
        size = _POOL if len(group.factors) <= _FEW_FACTORS else _SMALL_POOL
        if response.problem.weighs:
            affordable = max(response.most_points // _POINTS_PER_MEMBER, 1)
            size = min(size, max(1 << (affordable.bit_length() - 1), _SMALLEST_POOL))
        uniform = unit_rows("sobol", size, law.width, seed, Purpose.MATCHING, REPLICATES)
        pool = law.draw(uniform, np.arange(size) % REPLICATES)
        weights = 1 / law.ratio(pool)
        if response.problem.weighs or law.mixture:
            weights = weights * response.at(pool).evidence
        self._pool = pool.take(np.flatnonzero(weights > 0))
        self._weights = weights[weights > 0]
        values = self._values(self._pool)
        self._ordered = np.sort(values, axis=0)
        self._pool_scores = self._scores(values)
        self._records = np.unique(values, axis=0, return_inverse=True)[1].ravel()
        # A network's few combinations of states are all that there is, and stand for no wider population.
        sources = [self._space.inputs.sources[name] for name in group.factors]
        self._has_records = not all(isinstance(source, ByState) for source in sources)
        self._is_weighted = bool(np.ptp(self._weights) > 0)
        self._rng = generator(seed, Purpose.MATCHING, REPLICATES + group.columns[0])
        self._last: tuple[Points, Array] | None = None
        self._known_runs: dict[tuple[int, ...], _Runs] = {}

    def _values(self, points: Points) -> Array:
        values = self._space.values_of(points, {}, set(self._group.factors))
        return np.column_stack(
            [np.broadcast_to(values[name], len(points.unit)) for name in self._group.factors]
        )

    def _scores(self, values: Array) -> Array:
        from scipy.special import ndtri

        ranks = [
            column.searchsorted(wanted, "left") + column.searchsorted(wanted, "right")
            for column, wanted in zip(self._ordered.T, values.T, strict=True)
        ]
        return ndtri((np.transpose(ranks) + 1) / (2 * len(self._ordered) + 2))

    def _scores_of(self, base: Points) -> Array:
        """The normal scores of the points' factors. The last are kept, as the same points are asked about
        with one set of factors held after another.
        """
        if self._last is None or self._last[0] is not base:
            self._last = base, self._scores(self._values(base))
        return self._last[1]

    def _runs(self, held: tuple[int, ...]) -> _Runs:
        from scipy.spatial import KDTree

        if held not in self._known_runs:
            scores = self._pool_scores[:, held]
            order = np.lexsort(scores.T)
            starts = np.flatnonzero(np.append(True, np.diff(scores[order], axis=0).any(1)))
            records = self._records[order]
            masses = np.add.reduceat(self._weights[order], starts)
            is_lone = np.minimum.reduceat(records, starts) == np.maximum.reduceat(records, starts)
            tree = KDTree(scores[order[starts]], balanced_tree=False)
            if len(self._known_runs) == _MOST_RUNS:
                self._known_runs.popitem()
            self._known_runs[held] = _Runs(order, starts, masses, is_lone, tree)
        return self._known_runs[held]

    def hold(self, base: Points, partner: Points, held: tuple[int, ...]) -> Points:
        wanted = self._scores_of(base)[:, held]
        order, starts, masses, is_lone, tree = self._runs(held)
        neighbours = _NEIGHBOURS_ON_A_LINE if len(held) == 1 else _NEIGHBOURS
        count = min(1 + neighbours, len(starts)) if self._is_weighted or self._has_records else 1
        distances, nearest = tree.query(wanted, k=[*range(1, count + 1)])
        is_repeated = np.diff(np.append(starts, len(order)))[nearest[:, 0]] > 1
        is_exact = distances[:, 0] == 0
        is_record = self._has_records & (is_exact | is_repeated)
        takes_neighbour = is_lone[nearest[:, 0]] & (is_record | (self._is_weighted & ~is_exact))
        chances = np.eye(1, count).repeat(len(wanted), 0)
        if count > 1:
            chances[takes_neighbour] = (masses[nearest] * (distances > 0))[takes_neighbour]
        reached = chances.cumsum(1) / chances.sum(1, keepdims=True)
        index = np.arange(len(wanted)), (reached[:, :-1] <= self._rng.random((len(wanted), 1))).sum(1)
        self.mismatch = max(self.mismatch, float((distances[index] ** 2).mean()) / (2 * len(held)))
        members = order[self._among_equals(nearest[index], starts, self._weights[order], masses)]
        return swapped(self._space, partner, self._pool.take(members), self._group.columns)

    def _among_equals(self, taken: Array, starts: Array, weights: Array, masses: Array) -> Array:
        """One member of each run of equal values that was taken, in proportion to its weight."""
        if len(starts) == len(weights):
            return taken
        ends = np.append(starts[1:], len(weights))
        # The shares within each run sum to 1, so run k spans k to k + 1.
        reached = (weights / np.repeat(masses, ends - starts)).cumsum()
        found = reached.searchsorted(taken + self._rng.random(len(taken)))
        return np.clip(found, starts[taken], ends[taken] - 1)
