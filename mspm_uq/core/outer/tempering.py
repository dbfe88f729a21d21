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
"""The sampler gives up after this many rises in power."""
_FIRST_REACH = 1.7
"""Over the root of the dimensions: the first size of a move, as a share of the gap between two particles. It
is about 2.38 / sqrt(2), the usual scale of differential evolution.
"""
_MOST_TURNS = 60
"""The most Metropolis moves that are tried after each rise in power."""
_ACCEPTANCE = 0.3
"""The size of the moves is tuned so that about this share of them is accepted."""
_BASE_MOVES = 1.5
"""A stage ends once the average particle has made this many moves, and more with more dimensions. The last
stage makes twice as many. With too few, `validation/records_coverage.py --posterior` would show intervals
that miss.
"""
_DIMENSIONS_PER_MOVE = 4
"""One more move is asked for every so many dimensions."""
_LOG_OF_LEAST_RISE = -40.0
"""The bisection for a rise in power starts from this logarithm of its share of what is left."""
_BISECTIONS = 30
"""The steps of that bisection."""
_SPREAD_OF_SIZES = 0.7
"""The standard deviation of the logarithm of a move's size."""
_SHARE_OF_JUMPS = 0.1
"""This share of the moves take the whole gap between two particles, and so can pass between peaks."""
_JITTER = 1e-3
"""Each move gets noise of this share of the particles' spread, so that copies of one particle part."""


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
    reach = _FIRST_REACH / np.sqrt(shape[2])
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
        enough_moves = _BASE_MOVES + shape[2] / _DIMENSIONS_PER_MOVE
        if last:
            enough_moves *= 2
        moves = 0.0
        for turn in range(_MOST_TURNS):
            proposed, correction = _propose(scores, turn, reach, rng)
            found = evaluate(proposed)
            taken = np.log(rng.random(shape[:2])) < power * (found - logs) + correction
            scores = np.where(taken[..., None], proposed, scores)
            logs = np.where(taken, found, logs)
            if not _redraws_a_column(turn):
                reach *= np.exp(taken.mean() - _ACCEPTANCE)
            moves += taken.mean()
            if moves > enough_moves and turn >= 2:
                break
        if last:
            return scores, log_marginals
    raise RunError("records: the posterior could not be reached; check the priors against `mspm-uq fit`")


def _next_rise(logs: Array, most: float) -> float:
    """The largest rise in power, up to `most`, that keeps enough particles effective. It is found by
    bisection on its logarithm.
    """
    gaps = logs - logs.max(1, keepdims=True)
    low = _LOG_OF_LEAST_RISE
    high = 0.0
    valid = gaps > -1e299

    def enough(rise: float) -> bool:
        weights = np.exp(rise * gaps)
        return bool((weights.sum(1) ** 2 / (weights**2).sum(1) / valid.sum(1)).mean() >= _KEPT)

    if enough(most):
        return most
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if enough(most * np.exp(middle)) else (low, middle)
    return most * float(np.exp(low))


def _redraws_a_column(turn: int) -> bool:
    """Every third move draws one column afresh from the prior."""
    return turn % 3 == 2


def _propose(scores: Array, turn: int, reach: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """A differential evolution move, along the gap between two other particles; or one column afresh.

    Also gives the logarithm of the prior's ratio, where the proposal does not cancel it.
    """
    replicates, particles, dimensions = scores.shape
    if _redraws_a_column(turn):
        column = rng.integers(dimensions, size=(replicates, particles, 1))
        fresh = np.where(np.arange(dimensions) == column, rng.standard_normal(scores.shape), scores)
        return fresh, np.zeros(scores.shape[:2])
    first, second = (scores[:, rng.permutation(particles)] for _ in range(2))
    size = reach * np.exp(rng.normal(0, _SPREAD_OF_SIZES, (replicates, particles, 1)))
    size = np.where(rng.random(size.shape) < _SHARE_OF_JUMPS, 1.0, size)
    proposed = (
        scores
        + size * (first - second)
        + _JITTER * scores.std(1, keepdims=True) * rng.standard_normal(scores.shape)
    )
    return proposed, 0.5 * ((scores**2).sum(2) - (proposed**2).sum(2))
