"""Transient probabilities of a continuous-time Markov chain, by uniformisation (Jensen, 1953).

exp(Qt) = Σ Poisson(k; Λt) (I + Q/Λ)^k. A small chain takes this over a short step and squares the
result, which costs nothing extra when it is stiff; a large one applies the series to a vector. No
term is ever negative, so tiny probabilities keep their relative accuracy. A chain that is both
large and stiff goes to `stiff.py`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.compiling.jit import Kernel
from mspm_uq.solvers.markov.stiff import by_rational_steps, is_narrow

_TERMS = 14
_MOST_EFFORT, _DEAR = 6e10, 3e9
_AT_ONCE = 8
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


class _Jump(NamedTuple):
    """The chance of each move in one jump, in the order of their sources; and of staying in each state."""

    sources: Array
    targets: Array
    chances: Array
    staying: Array


def solve_chain(chain: Chain, rewards: Array, times: Array, stop: Array) -> Transient:
    """The expected value of each column of `rewards` (states, rewards) at evenly spaced times."""
    size, step, intervals, count = chain.start.shape[1], float(times[1]), len(times) - 1, len(chain.rates)
    if not (moves := chain.sources != chain.targets).all():
        chain = Chain(chain.start, chain.sources[moves], chain.targets[moves], chain.rates[:, moves])
    leaving = np.array([np.bincount(chain.sources, rate, size) for rate in chain.rates]).reshape(count, size)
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
        arguments = chain.start[row], rewards, times, stop
        try:
            if not stiff[row] or not is_narrow(generator := _generator(chain, row, leaving[row])):
                raise Unsupported(f"its {size:,} states are too many for rates as fast as {fastest[row]:.3g}")
            curves[row], integrals[row], stays[row], relative[row], floor = by_rational_steps(
                generator, *arguments
            )
            squared[row], absolute[row], effort[row] = False, floor * relative[row], _DEAR
        except Unsupported:
            if effort[row] > _MOST_EFFORT:
                raise
            if not squared[row]:
                curves[row], integrals[row], stays[row] = _by_series(
                    _one_jump(chain, row, leaving[row], fastest[row]),
                    arguments[0],
                    fastest[row],
                    int(jumps[row]),
                    *arguments[1:],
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


def _one_jump(chain: Chain, row: int, leaving: Array, rate: float) -> _Jump:
    order = np.argsort(chain.sources, kind="stable") if (np.diff(chain.sources) < 0).any() else slice(None)
    sources, targets = (
        np.ascontiguousarray(states[order], np.uint32) for states in (chain.sources, chain.targets)
    )
    return _Jump(sources, targets, chain.rates[row, order] / rate, 1 - leaving / rate)


@Kernel
def _take_jumps(jump: _Jump, powers: Array, moves: int, reach: int) -> None:
    """Each row of `powers` from the one before. Only the first `moves` can be made, into `reach` states."""
    sources, targets, chances, staying = jump.sources, jump.targets, jump.chances, jump.staying
    for k in range(1, len(powers)):
        old, new = powers[k - 1], powers[k]
        for state in range(reach):
            # Numbers below the normal range are slow.
            kept = old[state] = old[state] if old[state] > 1e-250 else 0.0
            new[state] = staying[state] * kept
        for move in range(moves):
            new[targets[move]] += chances[move] * old[sources[move]]


def _poisson(means: Array, terms: int) -> tuple[Array, Array]:
    """P(N = k) and P(N > k), from ratios out from the mode so that a large mean loses no digits."""
    ratios, weights = means[..., None] / np.arange(1, terms + 1), np.ones((*means.shape, terms + 1))
    weights[..., 1:] = np.cumprod(np.minimum(ratios, 1), -1)
    weights[..., :-1] *= np.cumprod(1 / np.maximum(ratios[..., ::-1], 1), -1)[..., ::-1]
    weights /= weights.sum(-1, keepdims=True)
    return weights[..., :-1], np.cumsum(weights[..., ::-1], -1)[..., ::-1][..., 1:]


def _by_squaring(
    start: Array, jump: Array, rate: float, halvings: int, intervals: int, stop: Array
) -> tuple[Array, Array]:
    """`jump` (rows, states, states) is taken at this rate, a quarter of a time in a short step on average."""
    power, passage, stay = np.eye(start.shape[1]), np.zeros(jump.shape), np.zeros(jump.shape)
    for weight, beyond in zip(*_poisson(np.array(0.25), _TERMS), strict=True):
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
    jump: _Jump, start: Array, fastest: float, jumps: int, rewards: Array, times: Array, stop: Array
) -> tuple[Array, Array, Array]:
    """One run of jumps serves all times, as only their Poisson weights differ."""
    powers, worth = np.zeros((min(_AT_ONCE, jumps) + 1, len(start))), np.zeros((jumps, rewards.shape[1]))
    stays, lasting = np.zeros(len(start)), _poisson(fastest * times[-1], jumps)[1] / fastest
    # States are numbered as they were met, so the first jumps reach only the first of them.
    furthest = np.maximum.accumulate(np.append(0, jump.targets + 1))
    powers[0], reach, moves = start, int(np.flatnonzero(start).max()) + 1, 0
    for first in range(0, jumps, len(powers) - 1):
        count = min(len(powers) - 1, jumps - first) * (not stop[0])
        for _ in range(count * (moves < len(jump.sources))):
            moves = int(jump.sources.searchsorted(np.uint32(reach)))
            reach = max(reach, int(furthest[moves]))
        _take_jumps(jump, powers[: count + 1], moves, reach)
        worth[first : first + count] = powers[:count, :reach] @ rewards[:reach]
        stays[:reach] += lasting[first : first + count] @ powers[:count, :reach]
        powers[0, :reach] = powers[count, :reach]
    curves, integrals = np.zeros((2, rewards.shape[1], len(times)))
    for points in np.array_split(np.arange(len(times)), min(len(times) * jumps // 50_000 + 1, len(times))):
        needed = min(int(_jumps_for(fastest * times[points[-1]])), jumps)
        weights, beyond = _poisson(fastest * times[points], needed)
        curves[:, points], integrals[:, points] = (
            (weights @ worth[:needed]).T,
            (beyond @ worth[:needed]).T / fastest,
        )
    return curves, integrals, stays
