"""A tempered sequential Monte Carlo sampler (Del Moral, Doucet and Jasra, 2006), from the prior to the
posterior. It copes with ridges, edges and several peaks.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mspm_uq.errors import RunError
from mspm_uq.expressions.expression import Array

_KEPT = 0.6
"""Each rise in power leaves this share of the particles effective."""
_MOST_STAGES = 200


def temper(
    log_likelihood: Callable[[Array], Array], shape: tuple[int, int, int], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws (replicates, particles, dimensions) under a standard normal prior, and each replicate's estimate
    of the logarithm of the marginal likelihood. Replicates never mix.
    """

    def evaluate(scores: Array) -> Array:
        return np.maximum(log_likelihood(scores.reshape(-1, shape[2])), -1e300).reshape(shape[:2])

    scores = rng.standard_normal(shape)
    power = 0.0
    reach = 1.7 / np.sqrt(shape[2])
    logs = evaluate(scores)
    replicate = np.arange(shape[0])[:, None]
    log_marginals = np.zeros(shape[0])
    for _ in range(_MOST_STAGES):
        rise = _next_rise(logs, 1 - power)
        power = power + rise
        weights = np.exp(rise * (logs - logs.max(1, keepdims=True)))
        log_marginals += rise * logs.max(1) + np.log(weights.mean(1))
        marks = (np.arange(shape[1]) + rng.random((shape[0], 1))) / shape[1]
        picks = np.array(
            [(one.cumsum() / one.sum()).searchsorted(at) for one, at in zip(weights, marks, strict=True)]
        )
        scores = scores[replicate, np.minimum(picks, shape[1] - 1)]
        logs = logs[replicate, np.minimum(picks, shape[1] - 1)]
        last = power >= 1 - 1e-12
        moves = 0.0
        for turn in range(60):
            proposed, correction = _propose(scores, turn, reach, rng)
            found = evaluate(proposed)
            taken = np.log(rng.random(shape[:2])) < power * (found - logs) + correction
            scores = np.where(taken[..., None], proposed, scores)
            logs = np.where(taken, found, logs)
            reach *= np.exp(taken.mean() - 0.3) if turn % 3 < 2 else 1
            if (moves := moves + taken.mean()) > (1.5 + shape[2] / 4) * (1 + last) and turn >= 2:
                break
        if last:
            return scores, log_marginals
    raise RunError("records: the posterior could not be reached; check the priors against `mspm-uq fit`")


def _next_rise(logs: Array, most: float) -> float:
    gaps = logs - logs.max(1, keepdims=True)
    low = -40.0
    high = 0.0
    valid = gaps > -1e299

    def enough(rise: float) -> bool:
        weights = np.exp(rise * gaps)
        return bool((weights.sum(1) ** 2 / (weights**2).sum(1) / valid.sum(1)).mean() >= _KEPT)

    if enough(most):
        return most
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if enough(most * np.exp(middle)) else (low, middle)
    return most * float(np.exp(low))


def _propose(scores: Array, turn: int, reach: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Along the gap between two other particles, which whole is a leap between peaks; or one column afresh.

    Also gives the logarithm of the prior's ratio, where the proposal does not cancel it.
    """
    replicates, particles, dimensions = scores.shape
    if turn % 3 == 2:
        column = rng.integers(dimensions, size=(replicates, particles, 1))
        fresh = np.where(np.arange(dimensions) == column, rng.standard_normal(scores.shape), scores)
        return fresh, np.zeros(scores.shape[:2])
    first, second = (scores[:, rng.permutation(particles)] for _ in range(2))
    size = reach * np.exp(rng.normal(0, 0.7, (replicates, particles, 1)))
    size = np.where(rng.random(size.shape) < 0.1, 1.0, size)
    proposed = (
        scores
        + size * (first - second)
        + 1e-3 * scores.std(1, keepdims=True) * rng.standard_normal(scores.shape)
    )
    return proposed, 0.5 * ((scores**2).sum(2) - (proposed**2).sum(2))
