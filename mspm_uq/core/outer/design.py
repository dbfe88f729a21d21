"""Where the factors are sampled, and what each sample weighs.

The listed combinations of the discrete factors are strata with exact probabilities, and the continuous
factors get scrambled Sobol points within each. More samples may come from proposal laws: for combinations
that are not listed, and for tails. Others may be picked from a large sample, where solves are most needed.
All are weighted by the balance heuristic of multiple importance sampling
(Veach and Guibas, 1995):

    weight(x) = true density at x / expected number of samples for each unit of volume at x.

The stratified samples bound every weight, whatever the proposals miss.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.core.outer.proposals import draw_from
from mspm_uq.core.outer.readings import toward_evidence
from mspm_uq.core.outer.space import FactorSpace, Points, Setting
from mspm_uq.core.problem import Problem
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import (
    REPLICATES,
    Purpose,
    generator,
    replicates_of,
    systematic_resample,
    unit_rows,
    whole_replicates,
)
from mspm_uq.factors.score_laws import Mixture, Normal, log_density_of

BATCHES = 20
"""The number of batches that histories are split into, as in Li, Zio and Lin (2012), equations 26-28."""
EXACT = -1
"""In place of a replicate or a stratum: the sample is a whole combination, and so has no sampling error."""
_POOL = 512
"""How many values of the redrawn factors each batch of histories picks from. A free choice."""
_LEAST_HISTORIES = 1000
"""Sharing out the histories leaves no sample with fewer than this, unless the study asks for fewer."""
_GENERATION_OF_DRAWS = 512
"""Added to a design's own generation, so that its large samples are independent of it. Any number above the
generations that a run reaches will do.
"""
_WEIGHED_AT_ONCE = 2**15
"""The most points whose proposal densities are held at once. It bounds memory."""
_LEAST_TOWARD_EVIDENCE = 64
"""The fewest samples that are drawn toward a hybrid network's evidence."""
_MOST_WITH_CASES = 2
"""With the samples for what-if cases, the shares add up to at most this. It bounds the work."""
_TEMPERING_POWERS = (1, 0.6, 0.3)
"""Combinations that are not listed are drawn from the discrete law raised to each of these powers. The lower
ones reach rarer combinations, which `validation/tail_coverage.py` depends on.
"""
_LEAST_PER_PROPOSAL = 16
"""The fewest samples for each proposal of discrete states."""
_LEAST_ROOM = 16
"""Every combination is a stratum if that takes at most twice the samples, counted as at least this many."""
_SEED_STRIDE = 2**70
"""Seeds of generations lie this far apart, beyond any `run.seed`. Another value would change the samples."""


class Drawn(NamedTuple):
    points: Points
    histories: Array
    replicates: int
    """How many independent sets the samples are in. 1 if nothing is sampled; 0 for batches of histories."""
    replicate: Array
    weights: Array | None = None
    """None if all weigh the same."""
    stratum: Array | None = None
    pool: int = 1
    """With redrawn factors, each run of this many points is solved as one."""
    proposed: int = 0
    """How many of the last points come from proposals, or are favoured."""
    favoured: int = 0
    """How many of the last points are favoured."""

    @property
    def kinds(self) -> Array:
        """For each: 0 if it is from the factors' own law, 1 if from a proposal, and 2 if it is favoured."""
        counts = [len(self.replicate) - self.proposed, self.proposed - self.favoured, self.favoured]
        return np.repeat([0, 1, 2], counts)

    @property
    def shares(self) -> Array:
        """The weights, or equal ones."""
        count = len(self.replicate)
        return np.full(count, 1 / count) if self.weights is None else self.weights


@dataclass(frozen=True, eq=False)
class Favoured:
    """Samples that are picked from a large one, each draw as often as its weight times a score. That is a
    proposal whose density is the true one times the score, over the score's mean.
    """

    pool: Design
    score: Callable[[Points], Array]
    mean: float
    count: int

    def pick(self, seed: int, part: int) -> tuple[Points, Array]:
        """The picked points, and a correction to the weight of each: its replicate's mean score, over `mean`.
        Point i is in replicate i % REPLICATES.
        """
        drawn = self.pool.draw(seed)
        scores = self.score(drawn.points)
        offsets = generator(seed, Purpose.FAVOURED, part).random(REPLICATES)
        chances = scores * drawn.shares
        picks = np.empty(self.count, np.intp)
        ratios = np.empty(self.count)
        for replicate, offset in enumerate(offsets):
            members = np.flatnonzero(drawn.replicate == replicate)
            members = members[np.argsort(scores[members], kind="stable")]
            total = chances[members].sum()
            count = self.count // REPLICATES
            chosen = systematic_resample(chances[members], count, total=total, offset=offset)
            picks[replicate::REPLICATES] = members[chosen]
            ratios[replicate::REPLICATES] = REPLICATES * total / self.mean
        return drawn.points.take(picks), ratios


@dataclass(frozen=True, eq=False)
class Design:
    space: FactorSpace
    samples: int
    histories: int
    """The histories of each sample; 0 for an exact solver."""
    shares: Array | None = None
    """The share of `samples` that each listed combination gets."""
    proposals: Mixture = ()
    tail_proposals: int = 0
    """How many of the last proposals were fitted to a tail."""
    generation: int = 0
    """A design that was learnt from a sample draws afresh, which keeps its means unbiased."""
    reuse: float = 1.0
    """About how many times the study solves it: once for each point of a grid or a search."""
    favoured: tuple[Favoured, ...] = ()
    grown: bool = False
    """Whether it has more samples than were asked for, which may reach where the model is invalid."""
    is_large: bool = False
    """Whether it is a large sample, which is never solved."""
    shared: dict[Any, Any] = field(default_factory=dict, init=False)
    """What the large samples of its propagations have in common."""
    _large: dict[tuple[int, int], Design] = field(default_factory=dict, init=False)
    _drawn: dict[int, Drawn] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, problem: Problem, simulates: bool, setting: Setting | None = None) -> Design:
        return cls._before_evidence(problem, simulates).toward_evidence(setting or {})

    def toward_evidence(self, setting: Setting) -> Design:
        """The design, with more samples where a hybrid network's evidence puts the factors, if that is far
        out.
        """
        if not self.space.inputs.weighs or self.space.exact:
            return self
        added = toward_evidence(
            self.space, whole_replicates(max(self.samples, _LEAST_TOWARD_EVIDENCE)), setting
        )
        return replace(self, proposals=[*added, *self.proposals]) if added else self

    @classmethod
    def _before_evidence(cls, problem: Problem, simulates: bool) -> Design:
        space = FactorSpace(problem)
        run = problem.run
        samples = max(run.samples // 2, 2) if run.sampling == "adaptive" else run.samples
        design = cls(space, samples, run.histories if simulates else 0)
        if listed := space.listed:
            # A what-if case needs samples too, however rare it is.
            given = [np.exp(law.log_probability(listed.states)) for law in space.cases.values()]
            shares = np.max([listed.probabilities, *given], 0)
            design = replace(design, shares=shares / max(shares.sum() / _MOST_WITH_CASES, 1))
            if listed.complete:
                return design
        laws = [space.law.tempered(power) for power in _TEMPERING_POWERS] if listed else []
        laws += [space.cases[case] for case in space.rare_cases]
        count = whole_replicates(max(samples, _LEAST_PER_PROPOSAL * len(laws)))
        centre = np.zeros(len(space.active))
        return replace(design, proposals=[(Normal.about(law, centre), count / len(laws)) for law in laws])

    @cached_property
    def counts(self) -> Array:
        """The number of samples in each listed combination. One with enough for all replicates is a stratum
        of its own.
        """
        assert self.shares is not None
        wanted = self.samples * self.shares
        if self.space.listed_unit is not None:
            return np.ones(len(wanted), int)
        whole = REPLICATES * 2 ** np.round(np.log2(np.maximum(wanted / REPLICATES, 1)))
        has_room_for_all = len(wanted) * REPLICATES <= 2 * max(self.samples, _LEAST_ROOM)
        stands_alone = has_room_for_all | (wanted > REPLICATES / 2)
        return np.where(stands_alone, whole, np.maximum(np.ceil(wanted), 1)).astype(int)

    @property
    def size(self) -> int:
        """How many samples there are to solve."""
        if self.space.problem.redraws:
            return self.samples
        if not self.space.inputs.factors:
            return 1
        proposed = round(sum(count for _, count in self.proposals))
        favoured = sum(part.count for part in self.favoured)
        stratified = int(self.counts.sum()) if self.space.listed else self.samples
        return proposed + favoured + stratified

    @property
    def adaptive(self) -> bool:
        return self.tail_proposals > 0

    @property
    def equally_weighted(self) -> bool:
        return not (self.space.listed or self.proposals or self.favoured)

    def enlarged(self, growth: float) -> Design:
        proposals = [(proposal, growth * count) for proposal, count in self.proposals]
        return replace(self, samples=max(int(self.samples * growth), 2), proposals=proposals, grown=True)

    def large(self, count: int, *, with_tails: bool) -> Design:
        """An independent sample of the same laws, of about this size. At least half of it is from the
        factors' own law. Sobol points come in powers of two.
        """
        proposals = (
            self.proposals if with_tails else self.proposals[: len(self.proposals) - self.tail_proposals]
        )
        key = (count, len(proposals))
        if key not in self._large:
            proposed = sum(each for _, each in proposals)
            share = min(proposed / (self.samples + proposed), 0.5)
            self._large[key] = replace(
                self,
                samples=_power_of_two((1 - share) * count),
                proposals=[
                    (part, _power_of_two(share * count) * each / proposed) for part, each in proposals
                ],
                tail_proposals=self.tail_proposals if with_tails else 0,
                favoured=(),
                generation=self.generation + _GENERATION_OF_DRAWS,
                is_large=True,
            )
        return self._large[key]

    def fresh_seed(self, seed: int) -> int:
        """A seed that no other generation uses."""
        return seed + self.generation * _SEED_STRIDE

    def draw(self, seed: int) -> Drawn:
        if seed not in self._drawn:
            self._drawn[seed] = self._draw(seed)
        return self._drawn[seed]

    def weight_at(self, points: Points, log_density: Array | None = None) -> Array:
        """What a sample would weigh there; 0 in a combination that is known exactly."""
        space = self.space
        rate = np.full(len(points.unit), float(self.samples))
        if listed := space.listed:
            known = np.inf if space.listed_unit is not None else 1.0
            rate = np.append(known * self.counts / listed.probabilities, 0)[space.index_of(points.states)]
        if self.proposals:
            true = space.log_density(points) if log_density is None else log_density
            for first in range(0, len(rate), _WEIGHED_AT_ONCE):
                some = slice(first, first + _WEIGHED_AT_ONCE)
                proposed = log_density_of(self.proposals, points.scores[some], points.states[some])
                rate[some] += np.exp(np.minimum(proposed - np.maximum(true[some], -1e9), 700))
            rate[true == -np.inf] = np.inf
        for part in self.favoured:
            rate += part.count * part.score(points) / part.mean
        return 1 / np.maximum(rate, 1.0)

    def stratum_at(self, points: Points) -> Array:
        """The stratum of each point, counted from 1. It is 0 for combinations with too few samples to stand
        alone.
        """
        if not self.space.listed:
            return np.zeros(len(points.unit), int)
        alone = self.counts >= REPLICATES
        labels = np.full(len(alone), EXACT) if self.space.listed_unit is not None else alone.cumsum() * alone
        return np.append(labels, 0)[self.space.index_of(points.states)]

    def _draw(self, study_seed: int) -> Drawn:
        space = self.space
        problem = self.space.problem
        seed = self.fresh_seed(study_seed)
        if not space.inputs.factors or problem.redraws:
            return self._batches(seed)
        drawn = self._enumerated() if space.listed_unit is not None else self._stratified(seed)
        if self.equally_weighted:
            return drawn
        if drawn.weights is None:
            drawn = drawn._replace(weights=self.weight_at(drawn.points))
        if self.proposals:
            more = draw_from(self.proposals, space, seed, Purpose.PROPOSED, REPLICATES)
            logs = space.log_density(more)
            if space.inputs.density:
                logs += space.inputs.density.offsets[np.arange(len(logs)) % REPLICATES]
            drawn = self._with_more(drawn, more, self.weight_at(more, logs))
        before = drawn.proposed
        for index, part in enumerate(self.favoured):
            more, ratios = part.pick(study_seed, index)
            drawn = self._with_more(drawn, more, ratios * self.weight_at(more))
        return drawn._replace(stratum=self.stratum_at(drawn.points), favoured=drawn.proposed - before)

    def _with_more(self, drawn: Drawn, more: Points, weights: Array) -> Drawn:
        """Appends the points that have any weight, dealing them to the replicates in turn."""
        assert drawn.weights is not None
        kept = np.flatnonzero(weights > 0)
        return drawn._replace(
            points=Points.join([drawn.points, more.take(kept)]),
            weights=np.append(drawn.weights, weights[kept]),
            histories=np.append(drawn.histories, np.full(len(kept), max(self.histories, 1))),
            replicates=REPLICATES,
            replicate=np.append(drawn.replicate, kept % REPLICATES),
            proposed=drawn.proposed + len(kept),
        )

    def _enumerated(self) -> Drawn:
        """One sample for each listed combination. The histories are shared out, half by the design's shares
        and half evenly.
        """
        listed = self.space.listed
        unit = self.space.listed_unit
        assert listed and unit is not None and self.shares is not None
        shares = (self.shares / self.shares.sum() + 1 / len(unit)) / 2
        least = max(min(self.histories, _LEAST_HISTORIES), 1)
        histories = np.maximum(np.round(self.samples * self.histories * shares), least).astype(np.int64)
        points = Points(unit, np.empty((len(unit), 0)), listed.states)
        return Drawn(points, histories, 1, np.full(len(unit), EXACT), listed.probabilities)

    def _stratified(self, seed: int) -> Drawn:
        space = self.space
        method = "sobol" if self.is_large else self.space.problem.run.sampling
        count = self.samples
        histories = np.full(self.samples, max(self.histories, 1))
        replicates = replicates_of("sobol" if space.inputs.draws else method, count)
        if space.listed:
            # Largest first, so that each stratum takes an aligned block of each replicate's Sobol points.
            order = np.argsort(-self.counts * (self.counts >= REPLICATES), kind="stable")
            combination = np.repeat(order, self.counts[order])
            count = len(combination)
            crowded = self.counts[combination] < REPLICATES
            fewer = max(
                self.histories * min(self.samples / count, 1), min(self.histories, _LEAST_HISTORIES), 1
            )
            histories = np.where(crowded, int(fewer), max(self.histories, 1))
        if not self.equally_weighted:
            replicates = min(REPLICATES, count)
        width = len(space.columns) + (0 if space.listed else space.law.dimensions)
        uniform = unit_rows(method, count, width, seed, Purpose.ROWS, replicates)
        replicate = np.arange(count)
        unit = np.full((count, space.inputs.dimensions), 0.5)
        unit[:, space.columns] = uniform[:, : len(space.columns)]
        if space.inputs.draws and replicates == REPLICATES:
            # Each replicate of samples has its own of the posterior, so that `ci` covers the sampler's error.
            (column,) = space.inputs.draws[0].columns
            unit[:, column] = (unit[:, column] + replicate % REPLICATES) / REPLICATES
        if space.listed:
            states = space.listed.states[combination]
        else:
            states = space.law.draw(uniform[:, len(space.columns) :])
        del uniform  # A large sample's peak of memory comes next.
        return Drawn(space.of_unit(unit, states), histories, replicates, replicate % replicates)

    def _batches(self, seed: int) -> Drawn:
        """Redrawn factors come from a pool. Each batch has its own, so that `ci` covers the pools' error."""
        problem = self.space.problem
        inputs = self.space.inputs
        total = max(self.histories, 1) * (self.samples if problem.redraws else 1)
        count = min(BATCHES, total)
        pool = _POOL if problem.redraws else 1
        histories = total // count + (np.arange(count) < total % count)
        unit = np.empty((count, 0))
        if problem.redraws:
            unit = unit_rows(problem.run.sampling, count * pool, inputs.dimensions, seed, Purpose.ROWS, count)
            unit = unit.reshape(pool, count, -1).swapaxes(0, 1).reshape(count * pool, -1)
        points = Points(unit, unit[:, :0], np.empty((len(unit), 0), np.intp))
        has_replicates = problem.redraws or bool(problem.system.by_unit and self.histories)
        return Drawn(points, histories, count if has_replicates else 0, np.arange(count), pool=pool)


def _power_of_two(count: float) -> int:
    """The power of two nearest to `count`, and no less than the number of replicates."""
    return max(2 ** round(math.log2(max(count, 1))), REPLICATES)
