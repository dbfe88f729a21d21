"""Transient probabilities of a continuous-time Markov chain, by uniformisation.

exp(Qt) = Σ Poisson(k; Λt) (I + Q/Λ)^k. A small chain takes this over a short step and squares the
result, which costs nothing extra when it is stiff; a large one applies the series to a vector. No
term is ever negative, so tiny probabilities keep their relative accuracy. A chain that is both
large and stiff goes to `stiff.py`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.markov.stiff import by_rational_steps, is_narrow

_TERMS = 14
_MOST_EFFORT, _DEAR = 6e10, 3e9
_AT_ONCE = 16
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
    integrals: Array
    """These two are (rows, rewards, times)."""
    stays: Array
    """(rows, states): the expected time in each up to the horizon."""
    relative_error: Array
    absolute_error: Array
    """These two are (rows, 1)."""
    effort: float


def solve_chain(chain: Chain, rewards: Array, times: Array, stop: Array) -> Transient:
    """The expected value of each column of `rewards` (states, rewards) at evenly spaced times."""
    size, step, intervals, count = chain.start.shape[1], float(times[1]), len(times) - 1, len(chain.rates)
    if not (moves := chain.sources != chain.targets).all():
        chain = Chain(chain.start, chain.sources[moves], chain.targets[moves], chain.rates[:, moves])
    leaving = np.array([np.bincount(chain.sources, own, size) for own in chain.rates]).reshape(count, size)
    if not (leaving < 1e100).all():
        raise Unsupported("its rates overflow")
    fastest = np.maximum(leaving.max(1), 1 / times[-1])
    # Enough halvings that the longest path takes few jumps in any one short step.
    halvings = np.ceil(np.log2(4 * np.maximum(fastest * step, size)))
    dense = (0.05 * size**3 + 200) * (_TERMS + 2 * halvings) + intervals * (size**2 + 100)
    jumps = _jumps_for(fastest * times[-1])
    sparse = jumps * (len(chain.sources) + 3 * size + 8e3 + 5 * intervals) + 1e6 + 3e4 * intervals
    squared = (dense <= sparse) & (size <= _MOST_DENSE)
    effort = np.where(squared, dense, sparse)
    stiff = (effort > _DEAR) & (jumps > 20_000)
    curves, integrals = np.zeros((2, count, rewards.shape[1], len(times)))
    stays, relative = (
        np.zeros((count, size)),
        1e-14 * np.where(squared, (intervals + 1) * (halvings + size), jumps),
    )
    absolute = np.where(squared, 1e-300, 1e-28)
    for row in np.flatnonzero(stiff | ~squared).tolist():
        generator, own = _generator(chain, row, leaving[row]), (chain.start[row], rewards, times, stop)
        try:
            if not stiff[row] or not is_narrow(generator):
                raise Unsupported(f"its {size:,} states are too many for rates as fast as {fastest[row]:.3g}")
            curves[row], integrals[row], stays[row], relative[row], floor = by_rational_steps(generator, *own)
            squared[row], absolute[row], effort[row] = False, floor * relative[row], _DEAR
        except Unsupported:
            if effort[row] > _MOST_EFFORT:
                raise
            if not squared[row]:
                curves[row], integrals[row], stays[row] = _by_series(
                    generator, own[0], fastest[row], int(jumps[row]), *own[1:]
                )
    for halved in np.unique(halvings[squared]):
        alike = np.flatnonzero(squared & (halvings == halved))
        for rows in np.array_split(alike, min(-(-len(alike) * size**2 // 10**6), len(alike))):
            rate = 0.25 * 2**halved / step
            jump = np.eye(size) * (1 - leaving[rows, None] / rate)
            np.add.at(jump.transpose(1, 2, 0), (chain.sources, chain.targets), chain.rates[rows].T / rate)
            states, stay = _by_squaring(chain.start[rows], jump, rate, int(halved), intervals, stop)
            curves[rows], stays[rows] = (
                (states @ rewards).swapaxes(1, 2),
                (states[:, :-1].sum(1, keepdims=True) @ stay)[:, 0],
            )
            integrals[rows, :, 1:] = (states[:, :-1] @ (stay @ rewards)).cumsum(1).swapaxes(1, 2)
    return Transient(curves, integrals, stays, relative[:, None], absolute[:, None], effort.sum())


def discounted(chain: Chain, rates: Array, rewards: Array, times: Array, stop: Array) -> Transient:
    """With a rate of discount for each row, which is that of leaving for a further state of no worth."""
    size = chain.start.shape[1]
    ended = Chain(
        np.pad(chain.start, ((0, 0), (0, 1))),
        np.append(chain.sources, np.arange(size)),
        np.append(chain.targets, np.full(size, size)),
        np.hstack([chain.rates, np.repeat(rates[:, None], size, 1)]),
    )
    return solve_chain(ended, np.pad(rewards, ((0, 1), (0, 0))), times, stop)


def _jumps_for(mean: Any) -> Any:
    """More have a probability under 1e-28."""
    return np.ceil(mean + 12 * np.sqrt(mean) + 30)


def _generator(chain: Chain, row: int, leaving: Array) -> Any:
    """(to, from)"""
    from scipy import sparse

    moves = sparse.csr_array((chain.rates[row], (chain.targets, chain.sources)), shape=(len(leaving),) * 2)
    return moves - sparse.diags_array(leaving, dtype=float)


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
    return states, stay


def _by_series(
    generator: Any, start: Array, fastest: float, jumps: int, rewards: Array, times: Array, stop: Array
) -> tuple[Array, Array, Array]:
    """One run of jumps serves all times, as only their Poisson weights differ."""
    from scipy import sparse

    jump = (generator / fastest + sparse.identity(len(start))).tocsr()
    powers, worth = np.empty((min(_AT_ONCE, jumps), len(start))), np.zeros((jumps, rewards.shape[1]))
    power, stays, lasting = start, np.zeros(len(start)), _poisson(fastest * times[-1], jumps)[1] / fastest
    # States are numbered as they were met, so the first jumps reach only the first of them.
    furthest = np.maximum.accumulate(np.maximum(_last_rows(jump.tocsc()), np.arange(len(start)))) + 1
    reach = int(np.flatnonzero(start).max()) + 1
    for first in range(0, jumps, len(powers)):
        count = min(len(powers), jumps - first) * (not stop[0])
        for _ in range(count * (reach < len(start))):
            reach = int(furthest[reach - 1])
        part, power = (
            jump if reach == len(start) else jump[:reach, :reach],
            np.pad(power, (0, max(reach - len(power), 0)))[:reach],
        )
        for own in powers[:count]:
            own[:reach], power = power, part @ power
        power[power < 1e-250] = 0  # Numbers below the normal range are slow.
        worth[first : first + count] = powers[:count, :reach] @ rewards[:reach]
        stays[:reach] += lasting[first : first + count] @ powers[:count, :reach]
    curves, integrals = np.zeros((2, rewards.shape[1], len(times)))
    for point, time in enumerate(times):
        needed = min(int(_jumps_for(fastest * time)), jumps)
        weights, beyond = _poisson(fastest * time, needed)
        curves[:, point], integrals[:, point] = weights @ worth[:needed], beyond @ worth[:needed] / fastest
    return curves, integrals, stays


def _last_rows(columns: Any) -> Array:
    """Of each column of a matrix; that of the next, if it is empty."""
    return np.maximum.reduceat(columns.indices, np.minimum(columns.indptr[:-1], columns.nnz - 1))
