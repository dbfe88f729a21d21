"""Transient probabilities of a continuous-time Markov chain, by uniformisation.

exp(Qt) = Σ Poisson(k; Λt) (I + Q/Λ)^k. A small chain takes this over a short step and squares the
result, which costs nothing extra when it is stiff; a large one applies the series to a vector. No
term is ever negative, so tiny probabilities keep their relative accuracy.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Unsupported

_TERMS = 14
_MOST_EFFORT = 3e10
_MOST_DENSE = 3_000


@dataclass(frozen=True)
class Chain:
    start: Array
    """(rows, states): probabilities at time 0."""
    sources: Array
    targets: Array
    rates: Array
    """(rows, moves)"""


@dataclass(frozen=True)
class Transient:
    curves: Array
    """(rows, rewards, times)"""
    stays: Array
    """(rows, states): the expected time in each up to the horizon."""
    relative_error: Array
    absolute_error: Array
    """These two are (rows, 1)."""
    effort: float


def solve_chain(chain: Chain, rewards: Array, times: Array, stop: Array) -> Transient:
    """The expected value of each column of `rewards` (states, rewards) at evenly spaced times."""
    size, step, intervals, count = chain.start.shape[1], float(times[1]), len(times) - 1, len(chain.rates)
    moves = chain.sources != chain.targets
    chain = Chain(chain.start, chain.sources[moves], chain.targets[moves], chain.rates[:, moves])
    leaving = np.zeros((count, size))
    with np.errstate(over="ignore"):
        np.add.at(leaving.T, chain.sources, chain.rates.T)
    if not (leaving < 1e100).all():
        raise Unsupported("its rates overflow")
    fastest = np.maximum(leaving.max(1), 1 / times[-1])
    # Enough halvings that the longest path takes few jumps in any one short step.
    halvings = np.ceil(np.log2(4 * np.maximum(fastest * step, size)))
    dense = (0.05 * size**3 + 200) * (_TERMS + 2 * halvings) + intervals * (size**2 + 100)
    jumps = np.ceil(fastest * step + 12 * np.sqrt(fastest * step) + 30)
    sparse = intervals * jumps * (2 * len(chain.sources) + 5 * size + 1e4)
    squared = (dense <= sparse) & (size <= _MOST_DENSE)
    if (effort := np.where(squared, dense, sparse)).max(initial=0) > _MOST_EFFORT:
        raise Unsupported(f"its {size:,} states are too many for rates as fast as {fastest.max():.3g}")

    curves, stays = np.zeros((count, rewards.shape[1], len(times))), np.zeros((count, size))
    for own in np.unique(halvings[squared]):
        alike = np.flatnonzero(squared & (halvings == own))
        for rows in np.array_split(alike, min(-(-len(alike) * size**2 // 10**6), len(alike))):
            rate = 0.25 * 2**own / step
            jump = np.eye(size) * (1 - leaving[rows, None] / rate)
            np.add.at(jump.transpose(1, 2, 0), (chain.sources, chain.targets), chain.rates[rows].T / rate)
            states, stays[rows] = _by_squaring(chain.start[rows], jump, rate, int(own), intervals, stop)
            curves[rows] = (states @ rewards).swapaxes(1, 2)
    for row in np.flatnonzero(~squared):
        single = replace(chain, start=chain.start[row], rates=chain.rates[row])
        curves[row], stays[row] = _by_series(
            single, leaving[row], fastest[row], step, int(jumps[row]), intervals, rewards, stop
        )
    relative = 1e-14 * (intervals + 1) * np.where(squared, halvings + size, jumps)
    return Transient(
        curves, stays, relative[:, None], np.where(squared, 1e-300, 1e-28 * intervals)[:, None], effort.sum()
    )


def _poisson(mean: float, terms: int) -> tuple[Array, Array]:
    """P(N = k) and P(N > k), from ratios so that a large mean loses no digits."""
    mode = int(mean)
    rising = np.cumprod(mean / np.arange(mode + 1, terms + 1))
    falling = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
    weights = np.concatenate([falling, [1.0], rising])
    weights /= weights.sum()
    return weights[:-1], np.cumsum(weights[::-1])[::-1][1:]


def _by_squaring(
    start: Array, jump: Array, rate: float, halvings: int, intervals: int, stop: Array
) -> tuple[Array, Array]:
    """`jump` (rows, states, states) is taken at this rate, a quarter of a time in a short step on average."""
    power, passage, stay = np.eye(start.shape[1]), np.zeros(jump.shape), np.zeros(jump.shape)
    for weight, beyond in zip(*_poisson(0.25, _TERMS), strict=True):
        passage += weight * power
        stay += beyond / rate * power
        if not stop[0]:
            power = power @ jump
    for _ in range(halvings):
        if not stop[0]:
            stay += passage @ stay
            passage = passage @ passage
            # Rounding in the diagonal would otherwise double with each squaring.
            passage /= passage.sum(2, keepdims=True)
    states = np.empty((len(jump), intervals + 1, start.shape[1]))
    states[:, 0] = start
    for point in range(intervals):
        states[:, point + 1 : point + 2] = states[:, point : point + 1] @ passage
    return states, (states[:, :-1].sum(1, keepdims=True) @ stay)[:, 0]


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
