"""The law of the number of failures among independent units: the Poisson binomial, by its recursion."""

from __future__ import annotations

from bisect import bisect_left

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import systematic_resample
from mspm_uq.solvers.probability.counts import poisson_binomial

_MIXED_SAMPLES = 256
"""The approximate interval mixes the counts of so many samples, evenly spread. It is a free choice, and does
not bear on the interval at the end of the forecast.
"""


def count_law(chances: Array, counts: Array, width: int) -> Array:
    """(rows, width): the chance of 0, 1, ... failures. The last holds all higher ones too."""
    found = np.zeros((len(chances), width))
    poisson_binomial(np.ascontiguousarray(chances), counts.astype(np.int64), found)
    return found


def central_interval(cumulative: Array, confidence: float) -> list[int]:
    """The least and the greatest count of the central interval, from the count's distribution function."""
    return [
        int((cumulative < level * (1 - 1e-12)).sum())
        for level in ((1 - confidence) / 2, (1 + confidence) / 2)
    ]


def approximate_interval(
    means: Array, squares: Array, weights: Array, most: int, confidence: float
) -> list[int]:
    """The central interval of a mixture of counts, each taken as the binomial with its mean and variance.
    `means` and `squares` are each sample's sums of its units' chances, and of their squares.
    """
    from scipy.special import betainc

    order = np.argsort(means)
    picks = order[systematic_resample(weights[order], _MIXED_SAMPLES)]
    # The small numbers here and below only keep the binomial's arguments off the ends of their ranges.
    means = np.maximum(means[picks], 1e-12)
    chance = np.clip(squares[picks] / means, 1e-9, 1 - 1e-9)
    trials = means / chance

    def cumulative(count: int) -> float:
        at_most = betainc(np.maximum(trials - count, 1e-9), count + 1, 1 - chance)
        return np.where(count < trials, at_most, 1).mean()

    return [
        bisect_left(range(most), level, key=cumulative)
        for level in ((1 - confidence) / 2, (1 + confidence) / 2)
    ]
