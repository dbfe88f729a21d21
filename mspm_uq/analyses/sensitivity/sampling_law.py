"""Where the points of a sensitivity analysis are drawn.

A variance lies further out in a tail than a mean does, and plain samples miss it. So, if need be, half of the
points come from normal laws about where it lies. Those are found on the fit, by the cross-entropy method
(Rubinstein and Kroese, 2004), starting from the laws that the search of the tails left.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mspm_uq.analyses.sensitivity.response import Fitted, Response, Values
from mspm_uq.core.outer.proposals import wide_mixture
from mspm_uq.core.outer.space import FactorSpace, Points
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import REPLICATES, Purpose, generator, inside, systematic_resample, unit_rows
from mspm_uq.factors.score_laws import Mixture, Normal, Proposal, log_density_of, scores_and_states

# Points are weighted by their law's density, so a poor value here biases nothing. It widens the intervals,
# or leaves a tail of the variance unseen, which `validation/index_coverage.py` shows.
PLAIN_SHARE = 0.5
"""The share of a tilted law's points that come from the factors' own law. No weight is then over 2."""
_PILOT = 2**12
"""The size of each small sample that the law is fitted to."""
_LIGHT_KURTOSIS = 12.0
"""Plain points serve an output whose kurtosis is under this. A normal law has 3, and an exponential one 9."""
_TURNS = 3
"""The most rounds of the cross-entropy method."""
_PARTICLES = 512
"""How many points each round resamples, in proportion to their part in the variance."""
_CLUSTERS = 4
"""They are parted into this many clusters by k-means, and each gets a normal law."""
_SAME = 1e-13
"""An output that varies less than this, relatively, varies by rounding alone."""
_POINTS_PER_PILOT_POINT = 16
"""Where each point is solved, the pilot takes at most one in this many of those that can be afforded."""
_LEAST_PILOT_PER_REPLICATE = 8
"""It has at least this many in each replicate."""
_SHARE_FITTED = 0.7
"""The share of the tilted points that come from the fitted laws."""
_SHARE_INHERITED = 0.2
"""The share that come from the proposals of the search of the tails."""
_SHARE_BROAD = 0.1
"""The share that come from one broad law, in case the others miss a region."""
_BROAD_SD = 1.5
"""The standard deviation of the scores in that broad law."""
_BROAD_POWER = 0.3
"""Its discrete law is the factors' own, raised to this power."""
_STATE_DISTANCE = 3.0
"""In clustering, neighbouring discrete states lie as far apart as this many standard deviations."""
_SIGNIFICANT_SHIFT = 2.5
"""A score of a cluster's centre is set to 0 unless it is this many standard errors from 0."""
_CLEAR_SHIFT = 1.5
"""A score this large is kept in any case."""
_SHARE_OF_PRIOR = 0.1
"""This much of the prior is mixed into a cluster's discrete states, so that none is ruled out."""
_SEED_STRIDE_OF_SAMPLES = 2**72
"""Seeds of independent samples lie this far apart, beyond any `run.seed`. Another value would change the
points.
"""
_SEED_STRIDE_OF_PAIRS = 2**74
"""The same for the replicates of pairs."""


@dataclass(frozen=True, eq=False)
class SamplingLaw:
    space: FactorSpace
    mixture: Mixture = ()
    """Its shares sum to 1."""

    @cached_property
    def _idle(self) -> list[int]:
        return [column for column in self.space.sampled_columns if column not in self.space.active]

    @cached_property
    def width(self) -> int:
        """How many uniform numbers a point takes: for its part of the law, scores, states and idle
        columns.
        """
        states = max(law.dimensions for law in (self.space.law, *(part.law for part, _ in self.mixture)))
        return 1 + len(self.space.active) + states + len(self._idle)

    def plain(self, uniform: Array, replicate: Array | int) -> Points:
        """From the factors' own law, before any evidence."""
        space = self.space
        scores = len(self.space.active)
        unit = np.full((len(uniform), space.inputs.dimensions), 0.5)
        unit[:, space.active] = uniform[:, 1 : 1 + scores]
        unit[:, self._idle] = uniform[:, self.width - len(self._idle) : self.width]
        if space.inputs.draws:
            # Each replicate has its own of the posterior, so that the intervals cover the sampler's error.
            (column,) = space.inputs.draws[0].columns
            unit[:, column] = (unit[:, column] + replicate) / REPLICATES
        return space.of_unit(unit, space.law.draw(uniform[:, 1 + scores :]))

    def draw(self, uniform: Array, replicate: Array | int) -> Points:
        points = self.plain(uniform, replicate)
        if not self.mixture:
            return points
        tilted = np.flatnonzero(uniform[:, 0] > PLAIN_SHARE)
        if not len(tilted):
            return points
        own = uniform[tilted]
        own[:, 0] = (own[:, 0] - PLAIN_SHARE) / (1 - PLAIN_SHARE)
        moved = self.space.at(
            *scores_and_states(self.mixture, own, len(self.space.active)), points.unit[tilted]
        )
        for whole, part in zip(points, moved, strict=True):
            whole[tilted] = part
        return points

    def ratio(self, points: Points) -> Array:
        """The ratio of this law's density to the factors' own. It is infinite where they cannot be."""
        if not self.mixture:
            return np.ones(len(points.unit))
        true = self.space.log_density(points)
        logs = log_density_of(self.mixture, points.scores, points.states) - np.maximum(true, -1e9)
        return np.where(
            true > -np.inf, PLAIN_SHARE + (1 - PLAIN_SHARE) * np.exp(np.minimum(logs, 700)), np.inf
        )


class Weighted(NamedTuple):
    """Point i is of replicate i % REPLICATES."""

    points: Points
    values: Values
    weights: Array
    """They sum to 1, and hold the evidence."""
    ratios: Array
    mean_evidence: float

    @classmethod
    def of(
        cls, response: Response, law: SamplingLaw, count: int, part: int = 0, names: list[str] | None = None
    ) -> Weighted:
        seed = response.problem.rows_seed + part * _SEED_STRIDE_OF_SAMPLES
        uniform = unit_rows("sobol", count, law.width, seed, Purpose.DRIVERS, REPLICATES)
        points = law.draw(uniform, np.arange(count) % REPLICATES)
        values = response.at(points, names or ())
        ratios = law.ratio(points)
        weights = values.evidence / ratios
        return cls(points, values, weights / max(weights.sum(), 1e-300), ratios, float(weights.mean()))

    @property
    def mean(self) -> Array:
        outputs = self.values.outputs
        base = outputs[self.weights.argmax()]
        return base + self.weights @ (outputs - base)

    @property
    def variance(self) -> Array:
        """NaN at a time when the output does not vary, or has no logarithm."""
        variance = self.weights @ (self.values.outputs - self.mean) ** 2
        return np.where(np.sqrt(variance) > _SAME * np.abs(self.mean), variance, np.nan)

    @property
    def doubted_share(self) -> Array:
        """The share of the variance that may be wrong because the fit reaches beyond the solves."""
        doubts = self.values.doubts
        distances = np.abs(self.values.outputs - self.mean)
        return self.weights @ (doubts * (doubts + 2 * distances)) / self.variance


def toward_variance(response: Response) -> tuple[SamplingLaw, Weighted]:
    """A sampling law that reaches where the variance lies, and a small sample of it."""
    space = response.space
    found = response.found
    inherited: list[tuple[Proposal, float]] = list(found.design.proposals)
    if population := found.sample.population:
        inherited = [*_scaled(inherited, 1.0), *_scaled([(sheet, 1.0) for sheet in population.sheets], 1.0)]
    if not isinstance(response, Fitted):
        law = SamplingLaw(space, _scaled(inherited, 1.0))
        return law, Weighted.of(
            response,
            law,
            max(
                min(_PILOT, response.most_points // _POINTS_PER_PILOT_POINT),
                _LEAST_PILOT_PER_REPLICATE * REPLICATES,
            ),
        )
    # With a posterior, each point far from its draws would cost a likelihood.
    wide = [] if space.inputs.density else wide_mixture(space, 1)
    law = SamplingLaw(space, _scaled([*_scaled(inherited, 1.0), *_scaled(wide, 1.0)], 1.0))
    pilot = Weighted.of(response, law, _PILOT, 1)
    if not _heavy_parts(pilot):
        return SamplingLaw(space), pilot
    broad = [
        (Normal.about(space.law.tempered(_BROAD_POWER), np.zeros(len(space.active)), _BROAD_SD), _SHARE_BROAD)
    ]
    for turn in range(_TURNS):
        rng = generator(response.problem.rows_seed, Purpose.DRIVERS, REPLICATES + turn)
        each = [_scaled(_fitted(space, pilot.points, parts, rng), 1.0) for parts in _heavy_parts(pilot)]
        if not each:
            break
        fitted = _scaled([part for mixture in each for part in mixture], _SHARE_FITTED)
        law = replace(law, mixture=_scaled([*fitted, *_scaled(inherited, _SHARE_INHERITED), *broad], 1.0))
        pilot = Weighted.of(response, law, _PILOT, 2 + turn)
    return law, pilot


def _scaled(mixture: Mixture, total: float) -> list[tuple[Proposal, float]]:
    whole = sum(share for _, share in mixture)
    return [(part, total * share / whole) for part, share in mixture]


def _heavy_parts(pilot: Weighted) -> list[Array]:
    """Each point's part in the variance, at a few times at which plain points would serve it badly; and in
    the evidence, if they would serve that badly.
    """
    variance = pilot.variance
    evidence = pilot.values.evidence / max(pilot.mean_evidence, 1e-300)
    times = np.flatnonzero(np.isfinite(variance))
    chosen = np.unique(times[[0, len(times) // 4, -1]]) if len(times) else times
    squares = (pilot.values.outputs[:, chosen] - pilot.mean[chosen]) ** 2 / variance[chosen]
    return [
        pilot.weights * square
        for square in (*squares.T, np.ones(len(evidence)))
        if pilot.weights @ (evidence * square**2) > _LIGHT_KURTOSIS
    ]


def _fitted(space: FactorSpace, points: Points, parts: Array, rng: np.random.Generator) -> Mixture:
    """Normal laws about the clusters of the points that have these parts."""
    from scipy.cluster.vq import kmeans2

    picks = rng.permutation(systematic_resample(parts / parts.sum(), _PARTICLES))
    scores = points.scores[picks]
    states = points.states[picks]
    features = np.column_stack([scores, _STATE_DISTANCE * states])
    starts = features[np.sort(np.unique(picks, return_index=True)[1])[:_CLUSTERS]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of an empty cluster.
        labels = kmeans2(features, starts, minit="matrix")[1]
    mixture: list[tuple[Proposal, float]] = []
    for members in (labels == label for label in np.unique(labels)):
        # What is within the noise of its few distinct points is left as the factors' law has it.
        noise = _SIGNIFICANT_SHIFT / np.sqrt(len(np.unique(picks[members])))
        centre = scores[members].mean(0)
        centre[np.abs(centre) < min(noise, _CLEAR_SHIFT)] = 0
        tilts = {}
        for variable, column, prior in zip(
            space.law.variables, states[members].T, space.law.marginals, strict=True
        ):
            shares = np.bincount(column, minlength=len(prior)) / members.sum()
            tilts[variable] = (shares + _SHARE_OF_PRIOR * prior) / (prior + 1e-300)
        law = space.law.tilted(tilts) if tilts else space.law
        mixture.append((Normal.about(law, centre), float(members.mean())))
    return mixture


class Pairs(NamedTuple):
    """The base points of one replicate, each with a partner from which inputs are drawn afresh."""

    base: Points
    """From the sampling law."""
    partner: Points
    """From the factors' own law, given any evidence."""


def draw_pairs(response: Response, law: SamplingLaw, count: int, replicate: int) -> Pairs:
    """`count` pairs for one replicate. Each pair is one Sobol point, so a smaller count gives the first of
    them.
    """
    seed = response.problem.rows_seed + (1 + replicate) * _SEED_STRIDE_OF_PAIRS
    uniform = unit_rows("sobol", count, 2 * law.width, seed, Purpose.DESIGN, 1)
    # The two take the columns by turns, since the first columns of Sobol points are the most even.
    base = uniform[:, ::2]
    other = uniform[:, 1::2]
    partner = given_evidence(response, law, other, replicate)
    return Pairs(law.draw(base, replicate), partner)


def given_evidence(response: Response, law: SamplingLaw, uniform: Array, replicate: int) -> Points:
    """Points of equal weight from the factors' own law. If there is evidence, they are resampled."""
    if not response.problem.weighs:
        return law.plain(uniform, replicate)
    rng = generator(response.problem.rows_seed, Purpose.RESAMPLING, 1 + replicate)
    points = law.draw(np.vstack([uniform, inside((uniform + rng.random(uniform.shape[1])) % 1)]), replicate)
    weights = response.at(points).evidence / law.ratio(points)
    picks = systematic_resample(weights / max(weights.sum(), 1e-300), len(uniform), offset=rng.random())
    return points.take(rng.permutation(picks))


def relative_density(law: SamplingLaw, pilot: Weighted, points: Points, values: Values) -> Array:
    """The density of the sampling law over that of the factors given the evidence. It is infinite where that
    is 0.
    """
    if not law.space.problem.weighs:
        return np.where(values.evidence > 0, law.ratio(points), np.inf)
    with np.errstate(divide="ignore"):
        return law.ratio(points) * pilot.mean_evidence / values.evidence
