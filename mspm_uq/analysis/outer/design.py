"""Where the factors are sampled, and what each sample weighs.

The listed combinations of the discrete factors are strata with exact probabilities, and the continuous
factors get scrambled Sobol points within each. More samples may come from proposal laws: for combinations
that are not listed, and for tails. All are weighted by the balance heuristic of multiple importance sampling
(Veach and Guibas, 1995):

    weight(x) = true density at x / expected number of samples for each unit of volume at x.

The stratified samples bound every weight, whatever the proposals miss.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mspm_uq.analysis.outer.proposals import Mixture, Normal, draw_from, log_densities
from mspm_uq.analysis.outer.readings import toward_evidence
from mspm_uq.analysis.outer.space import FactorSpace, Points
from mspm_uq.factors.sampling import REPLICATES, Purpose, replicates_of, unit_rows, whole_replicates
from mspm_uq.model.expression import Array
from mspm_uq.study.problem import Problem

BATCHES = 20
"""As in Li, Zio and Lin (2012), equations 26-28."""
EXACT = -1
"""In place of a replicate or a stratum: the sample is a whole combination, and so has no sampling error."""
_POOL = 512
_LEAST_HISTORIES = 1000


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
    """How many of the last points come from proposals."""


@dataclass(frozen=True, eq=False)
class Design:
    space: FactorSpace
    samples: int
    histories: int
    """For each sample; 0 for an exact solver."""
    shares: Array | None = None
    """Of `samples`, for each listed combination."""
    proposals: Mixture = ()
    adaptive: bool = False
    """Whether some proposals were fitted to a tail."""
    generation: int = 0
    """A design that was learnt from a sample draws afresh, which keeps its means unbiased."""
    reuse: float = 1.0
    """About how many times the study solves it: once for each point of a grid or a search."""
    _drawn: dict[int, Drawn] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, problem: Problem, simulates: bool) -> Design:
        design = cls._before_evidence(problem, simulates)
        if not problem.inputs.weighs or design.space.exact:
            return design
        count = whole_replicates(max(design.samples, 64))
        return replace(design, proposals=[*design.proposals, *toward_evidence(design.space, count)])

    @classmethod
    def _before_evidence(cls, problem: Problem, simulates: bool) -> Design:
        space, run = FactorSpace(problem), problem.run
        samples = max(run.samples // 2, 2) if run.sampling == "adaptive" else run.samples
        design = cls(space, samples, run.histories * simulates)
        if listed := space.listed:
            # A what-if case needs samples too, however rare it is.
            given = [np.exp(law.log_probability(listed.states)) for law in space.cases.values()]
            shares = np.max([listed.probabilities, *given], 0)
            design = replace(design, shares=shares / max(shares.sum() / 2, 1))
            if listed.complete:
                return design
        laws = [space.law.tempered(power) for power in (1, 0.6, 0.3)] if listed else []
        laws += [space.cases[case] for case in space.rare_cases]
        count = whole_replicates(max(samples, 16 * len(laws)))
        centre = np.zeros(len(space.active))
        return replace(design, proposals=[(Normal.about(law, centre), count / len(laws)) for law in laws])

    @cached_property
    def counts(self) -> Array:
        """Of samples in each listed combination. One with enough for all replicates is a stratum of its
        own.
        """
        assert self.shares is not None
        wanted = self.samples * self.shares
        if self.space.listed_unit is not None:
            return np.ones(len(wanted), int)
        whole = REPLICATES * 2 ** np.round(np.log2(np.maximum(wanted / REPLICATES, 1)))
        few = len(wanted) * REPLICATES <= 2 * max(self.samples, 16)
        return np.where(few | (wanted > REPLICATES / 2), whole, np.maximum(np.ceil(wanted), 1)).astype(int)

    @property
    def size(self) -> int:
        """How many samples there are to solve."""
        if not self.space.inputs.factors or self.space.problem.redraws:
            return 1 if not self.space.problem.redraws else self.samples
        proposed = round(sum(count for _, count in self.proposals))
        return proposed + (int(self.counts.sum()) if self.space.listed else self.samples)

    @property
    def equally_weighted(self) -> bool:
        return not self.space.listed and not self.proposals

    def enlarged(self, growth: float) -> Design:
        proposals = [(proposal, growth * count) for proposal, count in self.proposals]
        return replace(self, samples=max(int(self.samples * growth), 2), proposals=proposals)

    def fresh_seed(self, seed: int) -> int:
        """One that no other generation uses."""
        return seed + self.generation * 2**70

    def draw(self, seed: int) -> Drawn:
        if seed not in self._drawn:
            self._drawn[seed] = self._draw(self.fresh_seed(seed))
        return self._drawn[seed]

    def weight_at(self, points: Points, log_density: Array | None = None) -> Array:
        """What a sample would weigh there; 0 in a combination that is known exactly."""
        space, rate = self.space, np.full(len(points.unit), float(self.samples))
        if listed := space.listed:
            known = np.inf if space.listed_unit is not None else 1.0
            rate = np.append(known * self.counts / listed.probabilities, 0)[space.index_of(points.states)]
        if self.proposals:
            true = space.log_density(points) if log_density is None else log_density
            proposed = np.logaddexp.reduce(log_densities(self.proposals, points), 0)
            rate += np.exp(np.minimum(proposed - np.maximum(true, -1e9), 700))
            rate[true == -np.inf] = np.inf
        return 1 / np.maximum(rate, 1.0)

    def stratum_at(self, points: Points) -> Array:
        """From 1; and 0 for the combinations that have too few samples to stand alone."""
        if not self.space.listed:
            return np.zeros(len(points.unit), int)
        alone = self.counts >= REPLICATES
        labels = np.full(len(alone), EXACT) if self.space.listed_unit is not None else alone.cumsum() * alone
        return np.append(labels, 0)[self.space.index_of(points.states)]

    def _draw(self, seed: int) -> Drawn:
        space, problem = self.space, self.space.problem
        if not space.inputs.factors or problem.redraws:
            return self._batches(seed)
        drawn = self._enumerated() if space.listed_unit is not None else self._stratified(seed)
        if self.equally_weighted:
            return drawn
        points, weights = drawn.points, drawn.weights
        if weights is None:
            weights = self.weight_at(points)
        if self.proposals:
            more = draw_from(self.proposals, space, seed, Purpose.PROPOSED, REPLICATES)
            replicate, logs = np.arange(len(more.unit)) % REPLICATES, space.log_density(more)
            if space.inputs.density:
                logs += space.inputs.density.offsets[replicate]
            kept = (added := self.weight_at(more, logs)) > 0
            points, weights = Points.join([points, more.take(kept)]), np.append(weights, added[kept])
            drawn = drawn._replace(
                histories=np.append(drawn.histories, np.full(kept.sum(), max(self.histories, 1))),
                replicates=REPLICATES,
                replicate=np.append(drawn.replicate, replicate[kept]),
                proposed=int(kept.sum()),
            )
        return drawn._replace(points=points, weights=weights, stratum=self.stratum_at(points))

    def _enumerated(self) -> Drawn:
        """The histories of all samples are shared out, half by need and half evenly."""
        listed, unit = self.space.listed, self.space.listed_unit
        assert listed and unit is not None and self.shares is not None
        shares = (self.shares / self.shares.sum() + 1 / len(unit)) / 2
        least = max(min(self.histories, _LEAST_HISTORIES), 1)
        histories = np.maximum(np.round(self.samples * self.histories * shares), least).astype(np.int64)
        points = Points(unit, np.empty((len(unit), 0)), listed.states)
        return Drawn(points, histories, 1, np.full(len(unit), EXACT), listed.probabilities)

    def _stratified(self, seed: int) -> Drawn:
        space, method = self.space, self.space.problem.run.sampling
        count, histories = self.samples, np.full(self.samples, max(self.histories, 1))
        replicates = replicates_of("sobol" if space.inputs.draws else method, count)
        if space.listed:
            # Largest first, so that each stratum takes an aligned block of each replicate's Sobol points.
            order = np.argsort(-self.counts * (self.counts >= REPLICATES), kind="stable")
            combination = np.repeat(order, self.counts[order])
            count, crowded = len(combination), self.counts[combination] < REPLICATES
            fewer = max(
                self.histories * min(self.samples / count, 1), min(self.histories, _LEAST_HISTORIES), 1
            )
            histories = np.where(crowded, int(fewer), max(self.histories, 1))
        if not self.equally_weighted:
            replicates = min(REPLICATES, count)
        width = len(space.columns) + (0 if space.listed else space.law.dimensions)
        uniform, replicate = unit_rows(method, count, width, seed, Purpose.ROWS, replicates), np.arange(count)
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
        return Drawn(space.of_unit(unit, states), histories, replicates, replicate % replicates)

    def _batches(self, seed: int) -> Drawn:
        """Redrawn factors come from a pool. Each batch has its own, so that `ci` covers the pools' error."""
        problem, inputs = self.space.problem, self.space.inputs
        total = max(self.histories, 1) * (self.samples if problem.redraws else 1)
        count, pool = min(BATCHES, total), _POOL if problem.redraws else 1
        histories, unit = total // count + (np.arange(count) < total % count), np.empty((count, 0))
        if problem.redraws:
            unit = unit_rows(problem.run.sampling, count * pool, inputs.dimensions, seed, Purpose.ROWS, count)
            unit = unit.reshape(pool, count, -1).swapaxes(0, 1).reshape(count * pool, -1)
        points = Points(unit, unit[:, :0], np.empty((len(unit), 0), np.intp))
        return Drawn(
            points,
            histories,
            count * (problem.redraws or bool(problem.system.by_unit and self.histories)),
            np.arange(count),
            pool=pool,
        )
