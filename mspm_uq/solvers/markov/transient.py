"""Transient probabilities and rewards of a continuous-time Markov chain, by whichever method costs least:
uniformisation of the whole matrix or of one vector, or `stiff.py` for a chain that is both large and stiff.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.markov.stiff import by_rational_steps, is_narrow
from mspm_uq.solvers.markov.uniformisation import (
    LEFT_OUT,
    SHORT_TERMS,
    Jump,
    by_series,
    by_squaring,
    jumps_for,
)

_MOST_EFFORT, _DEAR = 6e10, 3e9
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
    size = chain.start.shape[1]
    step = float(times[1])
    intervals = len(times) - 1
    count = len(chain.rates)
    if not (moves := chain.sources != chain.targets).all():
        chain = Chain(chain.start, chain.sources[moves], chain.targets[moves], chain.rates[:, moves])
    leaving = np.array([np.bincount(chain.sources, rate, size) for rate in chain.rates]).reshape(count, size)
    if not (leaving < 1e100).all():
        raise Unsupported("its rates overflow")
    fastest = np.maximum(leaving.max(1), 1 / times[-1])
    # Enough halvings that the longest path takes few jumps in any one short step.
    halvings = np.ceil(np.log2(4 * np.maximum(fastest * step, size)))
    dense = (0.05 * size**3 + 200) * (SHORT_TERMS + 2 * halvings) + intervals * (size**2 + 100)
    jumps = jumps_for(fastest * times[-1])
    sparse = jumps * (len(chain.sources) + 3 * size + 8e3 + 5 * intervals) + 1e6 + 3e4 * intervals
    squared = (dense <= sparse) & (size <= _MOST_DENSE)
    effort = np.where(squared, dense, sparse)
    stiff = (effort > _DEAR) & (jumps > 20_000)
    curves, integrals = np.zeros((2, count, rewards.shape[1], len(times)))
    stays = np.zeros((count, size))
    relative = 1e-14 * np.where(squared, (intervals + 1) * (halvings + size), jumps)
    absolute = np.where(squared, 1e-300, LEFT_OUT)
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
                curves[row], integrals[row], stays[row] = by_series(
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
            states, stay = by_squaring(chain.start[rows], jump, rate, int(halved), intervals, stop)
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


def _generator(chain: Chain, row: int, leaving: Array) -> Any:
    """(to, from)"""
    from scipy import sparse

    moves = sparse.csr_array((chain.rates[row], (chain.targets, chain.sources)), shape=(len(leaving),) * 2)
    return moves - sparse.diags_array(leaving, dtype=float)


def _one_jump(chain: Chain, row: int, leaving: Array, rate: float) -> Jump:
    order = np.argsort(chain.sources, kind="stable") if (np.diff(chain.sources) < 0).any() else slice(None)
    sources, targets = (
        np.ascontiguousarray(states[order], np.uint32) for states in (chain.sources, chain.targets)
    )
    return Jump(sources, targets, chain.rates[row, order] / rate, 1 - leaving / rate)
