"""Transient probabilities of a continuous-time Markov chain, by uniformisation.

exp(Qt) = Σ Poisson(k; Λt) (I + Q/Λ)^k. A small chain takes this over a short step and squares the
result, which costs nothing extra when it is stiff; a large one applies the series to a vector. No
term is ever negative, so tiny probabilities keep their relative accuracy.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Unsupported

_TERMS = 14
_MOST_EFFORT = 3e10
_MOST_DENSE = 3_000


@dataclass(frozen=True)
class Chain:
    start: Array
    """(states,): probabilities at time 0."""
    sources: Array
    targets: Array
    rates: Array


@dataclass(frozen=True)
class Transient:
    curves: Array
    """(rewards, times)"""
    stays: Array
    """(states,): the expected time in each up to the horizon."""
    relative_error: float
    absolute_error: float
    effort: float


def solve_chain(chain: Chain, rewards: Array, times: Array, stop: Array) -> Transient:
    """The expected value of each column of `rewards` (states, rewards) at evenly spaced times."""
    size, step, intervals = len(chain.start), float(times[1]), len(times) - 1
    moves = chain.sources != chain.targets
    chain = Chain(chain.start, chain.sources[moves], chain.targets[moves], chain.rates[moves])
    leaving = np.bincount(chain.sources, chain.rates, size)
    fastest = max(float(leaving.max()), 1 / float(times[-1]))
    if not math.isfinite(fastest * step):
        raise Unsupported("its rates overflow")
    # Enough halvings that the longest path takes few jumps in any one short step.
    halvings = math.ceil(math.log2(max(4 * fastest * step, 4 * size)))
    dense = (
        (0.05 * size**3 + 5e3) * (_TERMS + 2 * halvings) + intervals * size**2
        if size <= _MOST_DENSE
        else math.inf
    )
    jumps = math.ceil(fastest * step + 12 * math.sqrt(fastest * step) + 30)
    sparse = intervals * float(jumps) * (2 * len(chain.rates) + 5 * size + 1e4)
    if min(dense, sparse) > _MOST_EFFORT:
        raise Unsupported(f"its {size:,} states are too many for rates as fast as {fastest:.3g}")
    if dense <= sparse:
        curves, stays = _by_squaring(
            chain, leaving, fastest, step / 2**halvings, halvings, intervals, rewards, stop
        )
        return Transient(curves, stays, 1e-14 * (intervals + 1) * (halvings + size), 1e-300, dense)
    curves, stays = _by_series(chain, leaving, fastest, step, jumps, intervals, rewards, stop)
    return Transient(curves, stays, 1e-14 * intervals * jumps, 1e-28 * intervals, sparse)


def _poisson(mean: float, terms: int) -> tuple[Array, Array]:
    """P(N = k) and P(N > k), from ratios so that a large mean loses no digits."""
    mode = int(mean)
    rising = np.cumprod(mean / np.arange(mode + 1, terms + 1))
    falling = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
    weights = np.concatenate([falling, [1.0], rising])
    weights /= weights.sum()
    return weights[:-1], np.cumsum(weights[::-1])[::-1][1:]


def _by_squaring(
    chain: Chain,
    leaving: Array,
    fastest: float,
    short: float,
    halvings: int,
    intervals: int,
    rewards: Array,
    stop: Array,
) -> tuple[Array, Array]:
    size = len(leaving)
    jump = np.diag(1 - leaving / fastest)
    np.add.at(jump, (chain.sources, chain.targets), chain.rates / fastest)
    power, passage, stay = np.eye(size), np.zeros((size, size)), np.zeros((size, size))
    for weight, beyond in zip(*_poisson(fastest * short, _TERMS), strict=True):
        passage += weight * power
        stay += beyond / fastest * power
        if not stop[0]:
            power = power @ jump
    for _ in range(halvings):
        if not stop[0]:
            stay += passage @ stay
            passage = passage @ passage
            # Rounding in the diagonal would otherwise double with each squaring.
            passage /= passage.sum(1, keepdims=True)
    states = np.empty((intervals + 1, size))
    states[0] = chain.start
    for point in range(intervals):
        np.dot(states[point], passage, out=states[point + 1])
    return (states @ rewards).T, states[:-1].sum(0) @ stay


def _by_series(
    chain: Chain,
    leaving: Array,
    fastest: float,
    step: float,
    jumps: int,
    intervals: int,
    rewards: Array,
    stop: Array,
) -> tuple[Array, Array]:
    from scipy import sparse

    size = len(leaving)
    jump = sparse.csr_array((chain.rates / fastest, (chain.targets, chain.sources)), shape=(size, size))
    jump = jump + sparse.diags_array(1 - leaving / fastest)
    weights = _poisson(fastest * step, jumps)
    now, stays, curves = chain.start, np.zeros(size), np.zeros((rewards.shape[1], intervals + 1))
    curves[:, 0] = now @ rewards
    for point in range(1, intervals + 1):
        power, now = now, np.zeros(size)
        for weight, beyond in zip(*weights, strict=True):
            if stop[0]:
                return curves, stays
            now += weight * power
            stays += beyond / fastest * power
            power = jump @ power
        curves[:, point] = now @ rewards
    return curves, stays
