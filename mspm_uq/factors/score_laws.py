"""Proposal laws for importance sampling over the factors' normal scores and discrete states."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.factors.combinations import DiscreteLaw
from mspm_uq.factors.sampling import inside

FURTHEST_SCORE = 8.1
"""A double cannot tell Φ of a higher one from 1."""


class Proposal(Protocol):
    @property
    def law(self) -> DiscreteLaw:
        """The law of the discrete states."""

    def scores(self, unit: Array, states: Array) -> Array:
        """The scores at points of the unit cube, given the states."""

    def log_density(self, scores: Array, states: Array) -> Array:
        """The log density of the scores, given the states."""


Mixture = Sequence[tuple[Proposal, float]]
"""Each proposal, and how many points it is expected to give."""


def standard_normal_logs(scores: Array) -> Array:
    return -0.5 * (scores**2 + math.log(2 * math.pi))


@dataclass(frozen=True, eq=False)
class Normal:
    """A draw is the centre plus standard normal scores times the root."""

    law: DiscreteLaw
    centre: Array
    root: Array

    @classmethod
    def about(cls, law: DiscreteLaw, centre: Array, width: float | Array = 1.0) -> Normal:
        return cls(law, centre, width * np.eye(len(centre)))

    def scores(self, unit: Array, states: Array) -> Array:
        from scipy.special import ndtri

        return self.centre + ndtri(unit) @ self.root

    def log_density(self, scores: Array, states: Array) -> Array:
        standard = (scores - self.centre) @ np.linalg.inv(self.root)
        return standard_normal_logs(standard).sum(1) - np.linalg.slogdet(self.root)[1]


@dataclass(frozen=True, eq=False)
class Outlying:
    """Each score is standard normal; or, with this probability, normal about plus or minus the offset."""

    law: DiscreteLaw
    probability: float
    offset: float
    width: float

    def scores(self, unit: Array, states: Array) -> Array:
        from scipy.special import ndtri

        half = self.probability / 2
        side = np.minimum(unit, 1 - unit)
        far = np.sign(unit - 0.5) * (self.offset - self.width * ndtri(inside(side / half)))
        usual = ndtri(inside((unit - half) / max(1 - self.probability, 1e-9)))
        return np.where(side < half, far, usual)

    def log_density(self, scores: Array, states: Array) -> Array:
        far = np.logaddexp(
            *(standard_normal_logs((scores + sign * self.offset) / self.width) for sign in (1, -1))
        )
        usual = standard_normal_logs(scores) + math.log(max(1 - self.probability, 1e-300))
        return np.logaddexp(far + math.log(self.probability / 2 / self.width), usual).sum(1)


def log_densities(mixture: Mixture, scores: Array, states: Array) -> Array:
    """(proposals, points): the log density of the expected number of points that each proposal
    gives there.
    """
    discrete = {law: law.log_probability(states) for law in {part.law for part, _ in mixture}}
    return np.array(
        [math.log(count) + discrete[part.law] + part.log_density(scores, states) for part, count in mixture]
    )


def log_density_of(mixture: Mixture, scores: Array, states: Array) -> Array:
    """The log density of the expected number of points that all the proposals give there."""
    logs = log_densities(mixture, scores, states)
    top = np.maximum(logs.max(0), -1e300)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(logs - top).sum(0))


def uniforms_needed(mixture: Mixture, dimensions: int) -> int:
    return 1 + dimensions + max(part.law.dimensions for part, _ in mixture)


def scores_and_states(mixture: Mixture, unit: Array, dimensions: int) -> tuple[Array, Array]:
    """The first column of `unit` picks the proposal. The next give the scores, and the rest the states."""
    counts = np.array([count for _, count in mixture])
    chosen = np.minimum((counts.cumsum() / counts.sum()).searchsorted(unit[:, 0]), len(counts) - 1)
    scores = np.empty((len(unit), dimensions))
    states = np.empty((len(unit), len(mixture[0][0].law.variables)), np.intp)
    for index in np.unique(chosen):
        part = mixture[index][0]
        members = chosen == index
        states[members] = part.law.draw(unit[members, 1 + dimensions :])
        scores[members] = part.scores(unit[members, 1 : 1 + dimensions], states[members])
    return scores, states
