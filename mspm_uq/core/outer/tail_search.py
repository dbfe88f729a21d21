"""Finds the regions of the factors that hold part of a mean, and that the samples have not reached.

1. Points are drawn far wider than the factors' law, with the discrete states about equally likely.
2. From each point that passes the samples, a coordinate search moves to the most probable point that still
   does: the *design point* of structural reliability.
3. Normal proposals about those points are refitted to their weighted draws, by the cross-entropy method
   (Rubinstein and Kroese, 2004).

All draws are weighted as one sample of the mixture of the proposals so far (adaptive multiple importance
sampling: Cornuet, Marin, Mira and Robert, 2012). That estimates how much of the mean lies there.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mspm_uq.core.outer.design import EXACT
from mspm_uq.core.outer.job import Solved
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.proposals import draw_from, wide_mixture
from mspm_uq.core.outer.regions import Region, design_points, fitted_mixture
from mspm_uq.core.outer.space import Points
from mspm_uq.core.outer.tail_probes import UNSEEN_SAMPLES, Probed
from mspm_uq.core.outer.targets import Gauge, Target
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import Purpose, streams
from mspm_uq.factors.score_laws import Mixture, Proposal, log_density_of

# The constants here trade the work of a search against what it may miss. A search that is too short, or
# stops too soon, shows in `validation/tail_coverage.py` as intervals that miss.
_CHEAP_EFFORT = 3e7
"""The effort, as solvers count it, that a round may always take, however many solves that is."""
_ROUNDS = 6
"""The most rounds of the cross-entropy method."""
_ENOUGH_TO_JUDGE = 8
"""The effective number of points that is enough to say how much of a mean lies in a tail."""
_ENOUGH_TO_FIT = 40
"""The effective number that is enough to fit the proposals that the samples will come from."""
_STARTS = 4
"""How many coordinate searches run at once."""
_FEWER_HISTORIES = 10
"""A point of the search gets this many times fewer histories than a sample."""
_LEAST_HISTORIES = 2000
"""It gets no fewer than this, unless a sample does."""
_POINTS_PER_REGION = 12
"""A search may keep one region for every so many points of a round."""
_REGIONS = (8, 48)
"""The range that this limit on the regions is kept within."""
_SMALLEST_ROUND = 32
"""However dear its points are, a round has as many as the design has samples, and at least this many."""
_BASE_POINTS = 24
"""That floor is no more than this, plus `_POINTS_PER_DIMENSION` for each factor."""
_POINTS_PER_DIMENSION = 16
"""See `_BASE_POINTS`."""
_FULL_ROUND = 256
"""Nor is the floor above this. Smaller rounds mean dear solves, so the search for regions gives up sooner."""
_MOST_POINTS_PER_DIMENSION = 128
"""However cheap its points are, a round has no more than this many for each factor."""
_LARGEST_ROUND = 1024
"""Nor has it more than this many in all."""
_LEAST_EFFORT_OF_A_POINT = 1e4
"""A point of the search is taken to cost at least this, whatever the solver says."""
_LEAST_EFFORT_OF_A_SAMPLE = 3e4
"""The same for a sample."""
_EFFORT_OF_SAMPLES = 8 * _CHEAP_EFFORT
"""The effort that the samples from the fitted proposals may always take."""
_PROPOSED_SAMPLES = (256, 4096)
"""The range that their number is kept within."""
_WORTH_SEEKING = 0.1
"""A tail is sought if it could hold this share of a mean."""
_WORTH_SEEKING_IN_ERRORS = 4
"""It is also sought if it could hold this many standard errors of the mean, plus `_LEAST_SOUGHT` of it."""
_LEAST_SOUGHT = 1e-4
"""No tail is sought that could hold less than this share of a mean."""
_NEGLIGIBLE = 0.01
"""A search may stop early once the tail holds under this share of the mean, and has stopped growing."""
_CAUTION = 1.2
"""The probability that each draw stands for is taken this many times larger, when it widens an interval."""
_CAUTION_IN_ERRORS = 2.5
"""This many relative standard errors of the search's estimate are added to that factor."""
_HEAVIEST_STARTS = 16
"""Searches for design points also start from this many of the heaviest samples."""
_SEED_STRIDE = 2**80
"""The seeds of a search's batches lie this far apart, beyond those of any design's generations."""


class Tried(NamedTuple):
    points: Points
    solved: Solved
    log_density: Array
    weight: Array
    """What a sample of the design would weigh there."""


class TailSearch:
    def __init__(self, found: Propagation, targets: list[Target]) -> None:
        self._found = found
        self._design = found.design
        self.space = found.design.space
        self.settings = sorted({setting for target in targets for setting in target.settings})
        self.gauges = [Gauge(target, found, self.settings) for target in targets]
        self._job = replace(found.job.at(self.settings).rough(), stage="Searching the tails")
        runner = self._job.runner
        histories = self._design.histories
        self._histories = max(histories // _FEWER_HISTORIES, min(histories, _LEAST_HISTORIES), 1)
        point_effort = float(runner.cost.of(np.array(self._histories))) * len(self.settings)
        sample_effort = float(runner.cost.of(np.array(histories)))
        dimensions = len(self.space.active) + len(self.space.law.variables)
        self._round = _points_in_a_round(point_effort, self._design.samples, dimensions)
        """How many points each round draws."""
        self.affordable = _affordable_samples(sample_effort, self._design.reuse)
        """How many samples to draw from the proposals, at least."""
        self._most_regions = int(np.clip(self._round // _POINTS_PER_REGION, *_REGIONS))
        self._seed = self._design.fresh_seed(runner.problem.rows_seed)
        self._solves = 0
        self._mixture: list[tuple[Proposal, float]] = []
        self._regions: list[Region] = []
        self._live = np.ones(len(targets), bool)
        """For each target, whether its tail is being sought."""
        self._past_average = False
        """Whether a point's excess is measured from the samples' average part, and not from their reach."""
        self._tried = self._draw(wide_mixture(self.space, self._round))
        self._log_weights = self._weigh_draws()

    def measure(self) -> Array:
        """For each target, how much of its mean lies past the samples."""
        excess = self._excess(self._tried)
        sizes = np.array([gauge.size for gauge in self.gauges])
        starts = [self._tried, *self._rays()]
        # The most that a region like each point could hold, and still have had no sample.
        most = np.max(
            [
                (self._excess(tried) * self._sample_weight(tried)[:, None]).max(0, initial=0)
                for tried in starts
            ],
            0,
        )
        scatters = np.array([gauge.scatter for gauge in self.gauges])
        self._live = UNSEEN_SAMPLES * most > np.minimum(
            _WORTH_SEEKING * sizes, _WORTH_SEEKING_IN_ERRORS * scatters + _LEAST_SOUGHT * sizes
        )
        hidden, effective = self._estimates(excess)
        self._live &= (effective < _ENOUGH_TO_JUDGE) | (most > sizes)
        if self._live.any():
            self._refine(starts, _ENOUGH_TO_JUDGE, _NEGLIGIBLE * sizes)
            hidden = self._estimates(self._excess(self._tried))[0]
        return hidden

    def probes(self) -> Probed:
        """The draws, each with the probability that it stands for, raised by the error of the whole."""
        effective = self._estimates(self._excess(self._tried))[1]
        caution = _CAUTION + _CAUTION_IN_ERRORS / np.sqrt(effective[effective > 0].min(initial=np.inf))
        tried = self._tried
        valid = self._tried.solved.valid
        mass = np.minimum(caution * np.exp(self._log_weights), UNSEEN_SAMPLES * tried.weight)
        return Probed(tried.points.take(valid), tried.solved.take(valid), mass[valid], tried.weight[valid])

    def invalid(self) -> tuple[Points, Array]:
        """The draws for which the model is invalid, and the probability that each stands for."""
        found = self._tried.solved.invalid
        return self._tried.points.take(found), np.exp(self._log_weights[found])

    def proposals(self, wanted: Array, count: int) -> Mixture:
        """Proposals for `count` more samples, placed where they serve the `wanted` targets best."""
        found = self._found
        self._live = wanted
        self._past_average = True
        solved = found.solved.take(slice(None), self.settings)
        points = found.drawn.points
        heaviest = np.argsort(-sum(gauge.parts / (gauge.size + 1e-300) for gauge in self.gauges))[
            :_HEAVIEST_STARTS
        ]
        starts = [self._weighed(points.take(heaviest), solved.take(heaviest)), *self._rays()]
        if set(np.flatnonzero(wanted)) - {region.target for region in self._regions}:
            starts.append(self._tried)
        self._refine(starts, _ENOUGH_TO_FIT, np.zeros(len(wanted)))
        return self._fitted(count) if self._regions else wide_mixture(self.space, count)

    def _rays(self) -> list[Tried]:
        rays = self._found.rays
        return [self._weighed(rays.points, rays.solved.take(slice(None), self.settings))] if rays else []

    def _weighed(self, points: Points, solved: Solved) -> Tried:
        logs = self.space.log_density(points)
        return Tried(points, solved, logs, self._design.weight_at(points, logs))

    def _solve(self, points: Points) -> Tried:
        self._solves += 1
        keys = streams(self._seed + self._solves * _SEED_STRIDE, Purpose.TAILS, len(points.unit))
        histories = np.full(len(keys), self._histories)
        return self._weighed(points, self._job.solve_leniently(self.space, points, keys, histories))

    def _draw(self, mixture: Mixture) -> Tried:
        self._mixture += mixture
        return self._solve(
            draw_from(mixture, self.space, self._seed + self._solves * _SEED_STRIDE, Purpose.TAILS)
        )

    def _sample_weight(self, tried: Tried) -> Array:
        """What a sample would weigh there. A very rare combination that is not listed may be a sign of
        likelier ones, so until proposals are fitted, it counts as the heaviest of those.
        """
        drawn = self._found.drawn
        if self._design.adaptive or not self.space.listed or not drawn.proposed or drawn.weights is None:
            return tried.weight
        unlisted = self.space.index_of(tried.points.states) < 0
        return np.maximum(tried.weight, unlisted * drawn.weights[-drawn.proposed :].max())

    def _excess(self, tried: Tried) -> Array:
        """(points, targets): by how much each point passes the samples. See `Gauge.excess`."""
        stratum = self._design.stratum_at(tried.points)
        weight = self._sample_weight(tried)
        each = [
            gauge.excess(tried.solved, weight, stratum, past_average=self._past_average)
            for gauge in self.gauges
        ]
        return np.column_stack(each) * (tried.log_density > -np.inf)[:, None]

    def _weigh_draws(self) -> Array:
        points = self._tried.points
        return self._tried.log_density - log_density_of(self._mixture, points.scores, points.states)

    def _log_parts(self, excess: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(excess) + self._log_weights[:, None]

    def _estimates(self, excess: Array) -> tuple[Array, Array]:
        """Each target's mean excess, and the effective number of points behind it."""
        logs = self._log_parts(excess)
        top = np.maximum(logs.max(0), -1e9)
        parts = np.exp(logs - top)
        return parts.sum(0) * np.exp(top), parts.sum(0) ** 2 / np.maximum((parts**2).sum(0), 1e-300)

    def _refine(self, starts: list[Tried], enough: float, negligible: Array) -> None:
        """Finds regions from these starts, and draws rounds about them until each live target has `enough`
        effective points, or its tail is `negligible`.
        """
        self._add_regions(starts)
        if not self._regions:
            return
        before = np.full(len(self.gauges), np.nan)
        for _ in range(_ROUNDS):
            more = self._draw(self._fitted(self._round))
            tried = self._tried
            self._tried = Tried(
                Points.join([tried.points, more.points]),
                Solved.join([tried.solved, more.solved]),
                np.append(tried.log_density, more.log_density),
                np.append(tried.weight, more.weight),
            )
            self._log_weights = self._weigh_draws()
            excess = self._excess(self._tried)
            hidden, effective = self._estimates(excess)
            settled = (effective >= enough) | ((hidden <= 2 * before) & (hidden <= negligible))
            if (settled | ~self._live).all():
                return
            # A point that outweighs the rest may be of a region that has no proposal yet.
            heaviest = np.unique(self._log_parts(excess)[:, self._live & ~settled].argmax(0))
            self._add_regions([_taken(self._tried, heaviest)])
            before = hidden

    def _add_regions(self, starts: list[Tried]) -> None:
        points = Points.join([tried.points for tried in starts])
        excess = np.vstack([self._excess(tried) for tried in starts]) * self._live
        density = np.concatenate([tried.log_density for tried in starts])
        index, target = np.nonzero(excess)
        heights = np.log(excess[index, target])
        # By turns the likeliest and the highest, since a high point may lie far from its own design point.
        ranks = np.minimum(*(_ranks_within(target, -key) for key in (heights + density[index], heights)))
        waiting = np.argsort(ranks, kind="stable")
        fruitless = 0
        patience = 1 if self._round < _FULL_ROUND else 2
        while len(self._regions) < self._most_regions and fruitless < patience:
            for region in self._regions:
                covered = region.covers(points.take(index[waiting])) & (target[waiting] == region.target)
                waiting = waiting[~covered]
            chosen = waiting[:_STARTS]
            if not len(chosen):
                return
            waiting = waiting[_STARTS:]
            count = len(self._regions)
            starting = points.take(index[chosen]), target[chosen], heights[chosen] + density[index[chosen]]
            self._regions += design_points(self.space, self._evaluate, *starting, self._regions)
            fruitless = 0 if len(self._regions) > count else fruitless + 1

    def _evaluate(self, points: Points, target: Array) -> tuple[Array, Array]:
        """Each point's excess for its target, and its log density. A combination that is known exactly counts
        here too, since it shows which states matter.
        """
        tried = self._solve(points)
        stratum = self._design.stratum_at(points)
        weight = self._sample_weight(tried)
        weight = np.where(stratum == EXACT, 1.0, weight)
        stratum = np.maximum(stratum, 0)
        each = [
            gauge.excess(tried.solved, weight, stratum, past_average=self._past_average)
            for gauge in self.gauges
        ]
        excess = np.array(each)[target, np.arange(len(target))]
        return excess * (tried.log_density > -np.inf), tried.log_density

    def _fitted(self, count: int) -> Mixture:
        logs = self._log_parts(self._excess(self._tried))
        logs = np.where(self._live, logs - np.maximum(np.logaddexp.reduce(logs, 0), -1e9), -np.inf)
        regions = [region for region in self._regions if self._live[region.target]] or self._regions
        hits = np.flatnonzero((logs > -np.inf).any(1))
        return fitted_mixture(self.space, regions, self._tried.points.take(hits), logs[hits], count)


def _points_in_a_round(effort: float, samples: int, dimensions: int) -> int:
    """As many points of this effort as are cheap, within bounds that grow with the factors' dimensions."""
    least = min(max(samples, _SMALLEST_ROUND), _BASE_POINTS + _POINTS_PER_DIMENSION * dimensions, _FULL_ROUND)
    most = min(_MOST_POINTS_PER_DIMENSION * dimensions, _LARGEST_ROUND)
    return int(np.clip(_CHEAP_EFFORT / max(effort, _LEAST_EFFORT_OF_A_POINT), least, most))


def _affordable_samples(effort: float, reuse: float) -> int:
    """A power of two. There are fewer if each takes much effort, or the design is solved many times."""
    count = _EFFORT_OF_SAMPLES / max(effort, _LEAST_EFFORT_OF_A_SAMPLE) / reuse**0.5
    return 2 ** int(np.log2(np.clip(count, *_PROPOSED_SAMPLES)))


def _taken(tried: Tried, index: Array) -> Tried:
    return Tried(
        tried.points.take(index), tried.solved.take(index), tried.log_density[index], tried.weight[index]
    )


def _ranks_within(groups: Array, keys: Array) -> Array:
    order = np.lexsort((keys, groups))
    ranks = np.empty(len(keys), int)
    ranks[order] = np.arange(len(keys)) - np.searchsorted(groups[order], groups[order])
    return ranks
