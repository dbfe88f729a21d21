"""Weighted draws of the learnt factors, in independent replicates.

They are drawn as normal scores of the cube, where every prior is a standard normal. Importance sampling
about the peaks comes first. If its weights fail their checks, tempering takes over.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mspm_uq.analyses.records.coordinates import SCORE_LIMIT
from mspm_uq.analyses.records.evidence import Evidence
from mspm_uq.analyses.records.fitting import prior_scores
from mspm_uq.analyses.records.maximisation import Surface
from mspm_uq.core.outer.tempering import temper
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.proposals import Mixture, effective_share
from mspm_uq.factors.sampling import REPLICATES, Purpose, generator, inside, unit_rows

# Values with no reason given are free choices. `validation/records_coverage.py --posterior` measures how
# often the posterior's intervals hold the truth.

# How many draws there are. The count is rounded to a power of 2, for Sobol' points.
_FEWEST_DRAWS = 1024
_FEWEST_DRAWS_IF_CHEAP = 4096
_DRAWS_PER_DIMENSION = 128
_MOST_DRAWS = 2**14
_MOST_TEMPERED = 2048
"""Tempering evaluates each draw many times, and so takes fewer."""
_CHEAP = 1e6
"""The effort, about a millisecond, under which one evaluation of the likelihood is cheap."""
_MOST_FOR_PRECISION = 2**16
"""So many draws place the ends of a band to about 0.3%."""
_EFFORT_FOR_PRECISION = 3e9
"""The effort that may be spent on approaching that number: about three seconds."""

# The proposal. Lengths are in the prior's standard deviations.
_CLIMBS, _CLIMBS_IF_CHEAP = 3, 8
"""How many starting points are climbed from, in search of peaks."""
_SAME_PEAK = 4
"""A peak within this many of another's own standard deviations is covered by that one's component."""
_NEGLIGIBLE_PEAK = 25
"""A peak whose log-density is this far under the highest gets no component."""
_WIDEST_COMPONENT = 2
_LEAST_COMPONENT = 0.05
"""Each component weighs at least this share of the heaviest, as their masses are only rough."""
_SHARE_OF_PEAKS = 0.95
"""The share of the draws that the components take together."""
_DISCRETE_WIDTH = 2.2
"""The width of the wide draws along a discrete axis."""
_BEYOND_LIMIT = 0.7
"""A draw that is this far past `SCORE_LIMIT` gets no weight."""
_FURTHEST_SCORE = 8
"""The scores that are returned are clipped to this."""

# The checks of the weights.
_LEAST_SHARE = 0.2
"""The least effective number of draws, as a share of their number."""
_HEAVIEST = 0.02
"""The largest share of the weight that one draw may have."""
_ATTEMPTS = 3
"""How many proposals are tried before tempering. Each is fitted to the draws of the one before."""
_EFFECTIVE_PER_DIMENSION = 10
"""The effective draws that such a fit needs."""

# Values at which the likelihood cannot be computed.
_PLAUSIBLE_SCORE = 4
"""They are noted only within this many of the prior's standard deviations."""
_MATERIAL = 0.01
"""A share of the posterior that would move the ends of a band."""


@dataclass(frozen=True)
class Draws:
    scores: Array
    """The normal scores, as (replicates, draws, columns)."""
    weights: Array
    """(replicates, draws). Each replicate's sum to 1."""
    log_marginals: Array
    """(replicates,): estimates of the logarithm of the marginal likelihood."""
    sampler: str
    invalid: Array | None
    """The row nearest the posterior that had no likelihood, if the sampler met one."""
    invalid_is_near: bool
    """Whether that is nearer the posterior's middle than some of its own mass."""
    stride: int
    """One draw in this many is enough for the result to list."""

    @property
    def unit(self) -> Array:
        from scipy.special import ndtr

        return inside(ndtr(self.scores.reshape(-1, self.scores.shape[-1])))


class _Sampler:
    def __init__(self, evidence: Evidence, precise: bool) -> None:
        self.evidence = evidence
        self.seed = evidence.run.seed
        self.dimensions = len(evidence.columns)
        effort = evidence.solver.effort(evidence.level)
        wanted = max(evidence.run.samples, _DRAWS_PER_DIMENSION * self.dimensions, _FEWEST_DRAWS)
        if effort < _CHEAP:
            wanted = max(wanted, _FEWEST_DRAWS_IF_CHEAP)
        self.count = min(1 << (wanted - 1).bit_length(), _MOST_DRAWS)
        self.listed = self.count
        """How many draws the result lists, however many more precision adds."""
        if precise:
            affordable = min(_EFFORT_FOR_PRECISION / effort, _MOST_FOR_PRECISION)
            self.count = max(self.count, 2 ** int(np.log2(max(affordable, 1))))
        self.invalid = list[Array]()

    def log_likelihood(self, scores: Array) -> Array:
        from scipy.special import ndtr

        rows = self.evidence.rows(inside(ndtr(scores)))
        found = self.evidence.total(rows)
        self.invalid += list(scores[np.isnan(found) & (np.abs(scores) < _PLAUSIBLE_SCORE).all(1)])
        return np.where(np.isnan(found), -np.inf, found)

    def nearest_invalid(self, scores: Array, weights: Array) -> tuple[Array | None, bool]:
        """`Draws.invalid` and `Draws.invalid_is_near`, by Mahalanobis distance from the posterior's mean."""
        from scipy.special import ndtr

        if not self.invalid:
            return None, False
        centre = weights @ scores / weights.sum()
        precision = np.linalg.pinv((scores - centre).T * weights @ (scores - centre))
        outside, own = (
            np.einsum("ni,ij,nj->n", points - centre, precision, points - centre)
            for points in (np.array(self.invalid), scores)
        )
        row = self.evidence.rows(inside(ndtr(self.invalid[outside.argmin()][None])))[0]
        return row, bool(weights @ (own > outside.min()) > _MATERIAL * weights.sum())

    def log_density(self, scores: Array) -> Array:
        return self.log_likelihood(scores) - 0.5 * (scores**2).sum(1)

    def about_peaks(self) -> Mixture:
        """A proposal with a component at each peak of the posterior, shaped by the curvature there."""
        bounds = np.outer([-1, 1], np.full(self.dimensions, SCORE_LIMIT))
        evidence = self.evidence
        surface = Surface(self.log_density, bounds, evidence.smooth, evidence.solver.exact)
        tries = _CLIMBS if evidence.solver.effort(evidence.level) > _CHEAP else _CLIMBS_IF_CHEAP
        centres = list[Array]()
        roots = list[Array]()
        masses = []
        peaks = surface.peaks(prior_scores(self.dimensions, self.seed), tries, [])
        for peak in peaks:
            near = [
                np.linalg.norm(np.linalg.solve(root.T, peak.x - centre)) < _SAME_PEAK
                for centre, root in zip(centres, roots, strict=True)
            ]
            if any(near) or not peak.height > peaks[0].height - _NEGLIGIBLE_PEAK:
                continue
            peak, root, flat = surface.polish(peak, surface.axis_steps(peak, np.arange(self.dimensions)))
            root = np.vstack([root, flat / np.linalg.norm(flat, axis=1, keepdims=True)])
            centres.append(peak.x)
            roots.append(
                root / np.maximum(np.linalg.norm(root, axis=1, keepdims=True) / _WIDEST_COMPONENT, 1)
            )
            masses.append(peak.height + np.linalg.slogdet(roots[-1])[1])
        if not centres:
            return Mixture.prior(self.dimensions)
        shares = np.maximum(np.exp(np.array(masses) - max(masses)), _LEAST_COMPONENT)
        return Mixture(np.array(centres), np.array(roots), _SHARE_OF_PEAKS * shares / shares.sum())

    def weigh(self, proposal: Mixture, attempt: int) -> tuple[Array, Array, float]:
        """Draws from a proposal. Gives the scores, their weights divided by the largest, and the logarithm of
        that largest.
        """
        unit = unit_rows(
            "sobol", self.count, 1 + self.dimensions, self.seed + attempt, Purpose.POSTERIOR, REPLICATES
        )
        scores = proposal.draw(unit)
        within = (np.abs(scores) < SCORE_LIMIT + _BEYOND_LIMIT).all(1)
        logs = np.full(len(scores), -np.inf)
        logs[within] = self.log_likelihood(scores[within]) + proposal.log_ratio(scores[within])
        top = float(logs.max())
        return scores, np.exp(logs - top) if top > -np.inf else np.zeros(len(logs)), top


def sample_posterior(evidence: Evidence, *, precise: bool = False) -> Draws:
    """Draws from the posterior. If the band is to be `precise`, there are as many more as can be afforded."""
    evidence.level = evidence.sampling_level
    evidence.stage = "Posterior"
    sampler = _Sampler(evidence, precise)
    # Discrete values have no peaks to find. Rare ones lie far out, so some draws are wide there.
    wide = Mixture(
        np.zeros((1, sampler.dimensions)),
        np.diag(np.where(evidence.smooth, 1, _DISCRETE_WIDTH))[None],
        np.array([0.5]),
    )
    proposal = sampler.about_peaks() if evidence.smooth.all() else wide
    for attempt in range(_ATTEMPTS):
        scores, weights, top = sampler.weigh(proposal, attempt)
        share = effective_share(weights)
        if share >= _LEAST_SHARE and weights.max() <= _HEAVIEST * weights.sum():
            scores = scores.reshape(-1, REPLICATES, sampler.dimensions).swapaxes(0, 1)
            weights = weights.reshape(-1, REPLICATES).T
            name = "importance sampling"
            log_marginals = top + np.log(weights.mean(1))
            break
        if share * len(weights) > _EFFECTIVE_PER_DIMENSION * sampler.dimensions and attempt < _ATTEMPTS - 1:
            proposal = proposal.with_fit(scores, weights)
            continue
        rng = generator(sampler.seed, Purpose.POSTERIOR, REPLICATES)
        scores, log_marginals = temper(
            sampler.log_likelihood,
            (REPLICATES, min(sampler.count, _MOST_TEMPERED) // REPLICATES, sampler.dimensions),
            rng,
        )
        weights = np.ones(scores.shape[:2])
        name = "tempered sequential Monte Carlo"
        break
    # In order along a line, evenly spread picks are evenly spread draws.
    order = np.argsort(scores[..., 0], 1, kind="stable")
    scores = np.take_along_axis(scores, order[..., None], 1)
    weights = np.take_along_axis(weights, order, 1)
    return Draws(
        np.clip(scores, -_FURTHEST_SCORE, _FURTHEST_SCORE),
        weights / weights.sum(1, keepdims=True),
        log_marginals,
        name,
        *sampler.nearest_invalid(scores.reshape(weights.size, -1), weights.ravel()),
        max(weights.size // sampler.listed, 1),
    )
