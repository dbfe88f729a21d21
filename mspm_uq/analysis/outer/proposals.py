"""Proposal laws for importance sampling over the normal scores and the discrete states."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mspm_uq.analysis.outer.space import FactorSpace, Points, standard_normal_logs
from mspm_uq.factors.combinations import DiscreteLaw
from mspm_uq.factors.sampling import Purpose, inside, unit_rows
from mspm_uq.model.expression import Array


@dataclass(frozen=True, eq=False)
class Normal:
    """A draw is the centre plus standard normal scores times the root."""

    law: DiscreteLaw
    centre: Array
    root: Array

    @classmethod
    def about(cls, law: DiscreteLaw, centre: Array, width: float | Array = 1.0) -> Normal:
        return cls(law, centre, width * np.eye(len(centre)))

    def scores(self, unit: Array) -> Array:
        from scipy.special import ndtri

        return self.centre + np.einsum("ri,ij->rj", ndtri(unit), self.root)

    def log_density(self, scores: Array) -> Array:
        standard = np.einsum("ri,ij->rj", scores - self.centre, np.linalg.inv(self.root))
        return standard_normal_logs(standard).sum(1) - np.linalg.slogdet(self.root)[1]


@dataclass(frozen=True, eq=False)
class Outlying:
    """Each score is standard normal; or, with this probability, normal about plus or minus the offset."""

    law: DiscreteLaw
    probability: float
    offset: float
    width: float

    def scores(self, unit: Array) -> Array:
        from scipy.special import ndtri

        half, side = self.probability / 2, np.minimum(unit, 1 - unit)
        far = np.sign(unit - 0.5) * (self.offset - self.width * ndtri(inside(side / half)))
        usual = ndtri(inside((unit - half) / max(1 - self.probability, 1e-9)))
        return np.where(side < half, far, usual)

    def log_density(self, scores: Array) -> Array:
        far = np.logaddexp(
            *(standard_normal_logs((scores + sign * self.offset) / self.width) for sign in (1, -1))
        )
        usual = standard_normal_logs(scores) + math.log(max(1 - self.probability, 1e-300))
        return np.logaddexp(far + math.log(self.probability / 2 / self.width), usual).sum(1)


Proposal = Normal | Outlying
Mixture = Sequence[tuple[Proposal, float]]
"""Each proposal, and how many points it is expected to give."""


def log_densities(mixture: Mixture, points: Points) -> Array:
    """(proposals, points): of the number of points that each gives there."""
    discrete = {law: law.log_probability(points.states) for law in {part.law for part, _ in mixture}}
    return np.array(
        [math.log(count) + discrete[part.law] + part.log_density(points.scores) for part, count in mixture]
    )


def draw_from(
    mixture: Mixture, space: FactorSpace, seed: int, purpose: Purpose, replicates: int = 1
) -> Points:
    """By scrambled Sobol points, whose first coordinate picks the proposal."""
    counts, active = np.array([count for _, count in mixture]), len(space.active)
    idle = [column for column in space.columns if column not in space.active]
    discrete = max(part.law.dimensions for part, _ in mixture)
    unit = unit_rows(
        "sobol", round(counts.sum()), 1 + active + discrete + len(idle), seed, purpose, replicates
    )
    chosen = np.minimum((counts.cumsum() / counts.sum()).searchsorted(unit[:, 0]), len(counts) - 1)
    scores, states = np.empty((len(unit), active)), np.empty((len(unit), len(space.law.variables)), np.intp)
    for index in np.unique(chosen):
        part, members = mixture[index][0], chosen == index
        scores[members] = part.scores(unit[members, 1 : 1 + active])
        states[members] = part.law.draw(unit[members, 1 + active :])
    cube = np.full((len(unit), space.inputs.dimensions), 0.5)
    cube[:, idle] = unit[:, 1 + active + discrete :]
    return space.at(scores, states, cube)
