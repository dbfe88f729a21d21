"""Laws to draw normal scores from in place of the standard normal, and the weights that make up for it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mspm_uq.expressions.expression import Array

_FREEDOM = 7
"""The degrees of freedom of the Student laws. Their tails are heavier than a normal law's, which keeps
weights even.
"""
_SHARE_OF_NEW = 0.65
"""The share of the draws that a newly fitted part gets."""
_SHARE_OF_OLD = 0.3
"""The earlier parts keep this much of their shares. The two sum to under 1, which leaves the standard normal
some.
"""


@dataclass(frozen=True)
class Mixture:
    """Products of Student laws, and the standard normal for the share that they leave.

    That share bounds every weight, whatever the others miss.
    """

    centres: Array
    """(parts, dimensions)"""
    roots: Array
    """(parts, dimensions, dimensions): a draw is the centre plus Student scores times these rows."""
    shares: Array

    @classmethod
    def prior(cls, dimensions: int) -> Mixture:
        return cls(np.empty((0, dimensions)), np.empty((0, dimensions, dimensions)), np.empty(0))

    def draw(self, unit: Array) -> Array:
        """The first column picks the part."""
        from scipy.special import ndtri, stdtrit

        scores = ndtri(unit[:, 1:])
        part = self.shares.cumsum().searchsorted(unit[:, 0])
        for index, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            student = stdtrit(_FREEDOM, unit[part == index, 1:])
            scores[part == index] = centre + np.einsum("ri,ij->rj", student, root)
        return scores

    def log_ratio(self, scores: Array) -> Array:
        """The logarithm of the standard normal's density over this one's."""
        normal = -0.5 * (scores**2 + math.log(2 * math.pi)).sum(1)
        peak = math.lgamma((_FREEDOM + 1) / 2) - math.lgamma(_FREEDOM / 2) - math.log(_FREEDOM * math.pi) / 2
        parts = [normal + math.log(1 - self.shares.sum())]
        for centre, root, share in zip(self.centres, self.roots, self.shares, strict=True):
            standard = np.einsum("ri,ij->rj", scores - centre, np.linalg.inv(root))
            student = (peak - (_FREEDOM + 1) / 2 * np.log1p(standard**2 / _FREEDOM)).sum(1)
            parts.append(student + math.log(share) - np.linalg.slogdet(root)[1])
        return normal - np.logaddexp.reduce(parts, 0)

    def with_fit(self, scores: Array, weights: Array) -> Mixture:
        """With one more part, which has the moments of these weighted scores and most of the share."""
        centre = weights @ scores / weights.sum()
        sizes, directions = np.linalg.eigh(np.atleast_2d(np.cov(scores.T, aweights=weights)))
        root = (directions * np.sqrt(np.maximum(sizes, 1e-12 * sizes.max()))).T
        return Mixture(
            np.vstack([self.centres, centre]),
            np.vstack([self.roots, root[None]]),
            np.append(_SHARE_OF_OLD * self.shares, _SHARE_OF_NEW),
        )


def effective_share(weights: Array) -> float:
    """Kish's effective sample size, as a share of the number of weights."""
    return float(weights.sum() ** 2 / max(len(weights) * (weights @ weights), 1e-300))
