"""Proposals that go where a hybrid network's evidence puts the factors.

Its likelihood needs no solver, so it is tempered in by sequential Monte Carlo before anything is solved. A
mixture of normal laws is then fitted to the particles.
"""

from __future__ import annotations

import warnings

import numpy as np

from mspm_uq.core.outer.space import FactorSpace, Setting
from mspm_uq.core.outer.tempering import temper
from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.proposals import effective_share
from mspm_uq.factors.sampling import Purpose, generator, inside
from mspm_uq.factors.score_laws import Mixture, Normal

# Samples are weighted by the density of the proposals, so a poor value here costs efficiency, not bias.
_PARTICLES = 4096
"""The particles of the sequential Monte Carlo sampler."""
_CLUSTERS = 8
"""They are parted into this many clusters by k-means, and each gets a normal proposal."""
_FURTHEST = 7.5
"""Evidence is refused if it puts a factor beyond this normal score, where it cannot be sampled."""
_MOST_TOO_FAR = 1e-3
"""The share of the particles that may lie beyond `_FURTHEST` all the same."""
_ENOUGH_EFFECTIVE = 0.5
"""No proposals are needed if the evidence leaves this share of plain samples effective."""
_STATE_DISTANCE = 3.0
"""In clustering, neighbouring discrete states lie as far apart as this many standard deviations."""
_PARTICLES_PER_DIMENSION = 10
"""A cluster needs this many particles for each dimension, for its covariance to be fitted."""
_INFLATION = 1.7
"""A proposal's covariance is this many times its cluster's, so that it covers the cluster's edges."""
_SHARE_OF_PRIOR = 0.02
"""This much of the prior is mixed into a cluster's discrete states, so that none is ruled out."""


def toward_evidence(space: FactorSpace, count: float, setting: Setting) -> Mixture:
    """Proposals for `count` samples where the evidence puts the factors. There are none if most plain samples
    would count anyway.
    """
    from scipy.cluster.vq import kmeans2
    from scipy.special import ndtr

    active = len(space.active)
    rng = generator(space.problem.run.seed, Purpose.POSTERIOR, 0)

    def states(scores: Array) -> Array:
        return space.law.draw(inside(ndtr(scores[:, active:])))

    def log_likelihood(scores: Array) -> Array:
        rows = space.rows(space.at(scores[:, :active], states(scores)), setting)
        return np.broadcast_to(rows.log_weight, rows.count)

    width = active + space.law.dimensions
    logs = log_likelihood(rng.standard_normal((_PARTICLES, width)))
    if logs.max() == -np.inf or effective_share(np.exp(logs - logs.max())) > _ENOUGH_EFFECTIVE:
        return []
    (particles,), _ = temper(log_likelihood, (1, _PARTICLES, width), rng)
    if (np.abs(particles[:, :active]) > _FURTHEST).any(1).mean() > _MOST_TOO_FAR:
        raise StudyError(
            "it puts a factor more than 7 standard deviations out in its law, where that cannot be "
            "sampled; check the units, or widen the law",
            "network.evidence",
        )
    scores = particles[:, :active]
    chosen = states(particles)
    proposals = []
    features = np.column_stack(
        [(scores - scores.mean(0)) / (scores.std(0) + 1e-12), _STATE_DISTANCE * chosen]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of an empty cluster.
        labels = kmeans2(features, features[:_CLUSTERS], minit="matrix")[1]
    for members in [np.ones(_PARTICLES, bool), *(labels == label for label in range(_CLUSTERS))]:
        if members.sum() < _PARTICLES_PER_DIMENSION * (active + 1):
            continue
        centred = scores[members] - scores[members].mean(0)
        sizes, directions = np.linalg.eigh(centred.T @ centred / members.sum())
        root = (directions * np.sqrt(_INFLATION * np.maximum(sizes, 1e-24))).T
        tilts = {
            variable: (np.bincount(column, minlength=len(prior)) / members.sum() + _SHARE_OF_PRIOR * prior)
            / (prior + 1e-300)
            for variable, column, prior in zip(
                space.law.variables, chosen[members].T, space.law.marginals, strict=True
            )
        }
        proposals.append((Normal(space.law.tilted(tilts), scores[members].mean(0), root), members.mean()))
    return [(proposal, count * share / sum(share for _, share in proposals)) for proposal, share in proposals]
