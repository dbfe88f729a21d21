"""The law of the number of failures among independent units: the Poisson binomial, by its recursion."""

from __future__ import annotations

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.probability.counts import poisson_binomial


def count_law(chances: Array, counts: Array, width: int) -> Array:
    """(rows, width): the chance of 0, 1, ... failures. The last holds all higher ones too."""
    found = np.zeros((len(chances), width))
    poisson_binomial(
        np.ascontiguousarray(chances.clip(0, 1)), counts.astype(np.int64), found, np.zeros(width + 1)
    )
    return found


def central_interval(cumulative: Array, confidence: float) -> list[int]:
    return [
        int((cumulative < level * (1 - 1e-12)).sum())
        for level in ((1 - confidence) / 2, (1 + confidence) / 2)
    ]


def binomial_like(means: Array, squares: Array, weights: Array, width: int) -> Array:
    """The distribution function of a mixture of counts, each as a binomial with its mean and variance."""
    from scipy.special import betainc

    picks = np.unique(
        np.argsort(means)[
            np.minimum(
                weights[np.argsort(means)].cumsum().searchsorted((np.arange(256) + 0.5) / 256), len(means) - 1
            )
        ],
        return_counts=True,
    )
    means, squares = np.maximum(means[picks[0], None], 1e-12), squares[picks[0], None]
    chance, count = np.clip(squares / means, 1e-9, 1 - 1e-9), np.arange(width)
    trials = means / chance
    return (
        picks[1]
        / 256
        @ np.where(count < trials, betainc(np.maximum(trials - count, 1e-9), count + 1, 1 - chance), 1)
    )
