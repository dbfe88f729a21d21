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

_LEAST_SHARE = 0.2
"""Of the draws, the effective number."""
_HEAVIEST = 0.02
"""The most that one draw may weigh."""
_MATERIAL = 0.01
"""A share of the posterior that would move the ends of a band."""
_MOST_FOR_PRECISION, _EFFORT_FOR_PRECISION = 2**16, 3e9
"""So many draws place the ends of a band to about 0.3%. The effort is about three seconds."""


@dataclass(frozen=True)
class Draws:
    scores: Array
    """(replicates, draws, columns)"""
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
        wanted = max(evidence.run.samples, 128 * self.dimensions, 1024)
        if evidence.solver.effort(evidence.level) < 1e6:
            wanted = max(wanted, 4096)
        self.listed = self.count = min(1 << (wanted - 1).bit_length(), 2**14)
        if precise:
            affordable = min(
                _EFFORT_FOR_PRECISION / evidence.solver.effort(evidence.level), _MOST_FOR_PRECISION
            )
            self.count = max(self.count, 2 ** int(np.log2(max(affordable, 1))))
        self.invalid = list[Array]()

    def log_likelihood(self, scores: Array) -> Array:
        from scipy.special import ndtr

        rows = self.evidence.rows(inside(ndtr(scores)))
        found = self.evidence.total(rows)
        self.invalid += list(scores[np.isnan(found) & (np.abs(scores) < 4).all(1)])
        return np.where(np.isnan(found), -np.inf, found)

    def nearest_invalid(self, scores: Array, weights: Array) -> tuple[Array | None, bool]:
        """As `Draws` has them. Distances are Mahalanobis's."""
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
        bounds = np.outer([-1, 1], np.full(self.dimensions, SCORE_LIMIT))
        surface = Surface(self.log_density, bounds, self.evidence.smooth, self.evidence.solver.exact)
        tries = 3 if self.evidence.solver.effort(self.evidence.level) > 1e6 else 8
        centres = list[Array]()
        roots = list[Array]()
        masses = []
        for peak in (peaks := surface.peaks(prior_scores(self.dimensions, self.seed), tries, [])):
            near = [
                np.linalg.norm(np.linalg.solve(b.T, peak.x - a)) < 4
                for a, b in zip(centres, roots, strict=True)
            ]
            if any(near) or not peak.height > peaks[0].height - 25:
                continue
            peak, root, flat = surface.polish(peak, surface.axis_steps(peak, np.arange(self.dimensions)))
            root = np.vstack([root, flat / np.linalg.norm(flat, axis=1, keepdims=True)])
            centres.append(peak.x)
            roots.append(root / np.maximum(np.linalg.norm(root, axis=1, keepdims=True) / 2, 1))
            masses.append(peak.height + np.linalg.slogdet(roots[-1])[1])
        if not centres:
            return Mixture.prior(self.dimensions)
        shares = np.maximum(np.exp(np.array(masses) - max(masses)), 0.05)
        return Mixture(np.array(centres), np.array(roots), 0.95 * shares / shares.sum())

    def weigh(self, proposal: Mixture, attempt: int) -> tuple[Array, Array, float]:
        """Scores, their weights over the largest, and the logarithm of that."""
        unit = unit_rows(
            "sobol", self.count, 1 + self.dimensions, self.seed + attempt, Purpose.POSTERIOR, REPLICATES
        )
        scores = proposal.draw(unit)
        within = (np.abs(scores) < SCORE_LIMIT + 0.7).all(1)
        logs = np.full(len(scores), -np.inf)
        logs[within] = self.log_likelihood(scores[within]) + proposal.log_ratio(scores[within])
        top = float(logs.max())
        return scores, np.exp(logs - top) if top > -np.inf else np.zeros(len(logs)), top


def sample_posterior(evidence: Evidence, *, precise: bool = False) -> Draws:
    """If the band is to be `precise`, there are as many more draws as can be afforded."""
    evidence.level = evidence.sampling_level
    evidence.stage = "Posterior"
    sampler = _Sampler(evidence, precise)
    # Discrete values have no peaks to find. Rare ones lie far out, so some draws are wide there.
    wide = Mixture(
        np.zeros((1, sampler.dimensions)), np.diag(np.where(evidence.smooth, 1, 2.2))[None], np.array([0.5])
    )
    proposal = sampler.about_peaks() if evidence.smooth.all() else wide
    for attempt in range(3):
        scores, weights, top = sampler.weigh(proposal, attempt)
        share = effective_share(weights)
        if share >= _LEAST_SHARE and weights.max() <= _HEAVIEST * weights.sum():
            scores = scores.reshape(-1, REPLICATES, sampler.dimensions).swapaxes(0, 1)
            weights = weights.reshape(-1, REPLICATES).T
            name = "importance sampling"
            log_marginals = top + np.log(weights.mean(1))
            break
        if share * len(weights) > 10 * sampler.dimensions and attempt < 2:
            proposal = proposal.with_fit(scores, weights)
            continue
        rng = generator(sampler.seed, Purpose.POSTERIOR, REPLICATES)
        scores, log_marginals = temper(
            sampler.log_likelihood,
            (REPLICATES, min(sampler.count, 2048) // REPLICATES, sampler.dimensions),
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
        np.clip(scores, -8, 8),
        weights / weights.sum(1, keepdims=True),
        log_marginals,
        name,
        *sampler.nearest_invalid(scores.reshape(weights.size, -1), weights.ravel()),
        max(weights.size // sampler.listed, 1),
    )
