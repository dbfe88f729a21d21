"""Uniformisation (Jensen, 1953). For a generator Q whose rates of leaving are at most Λ,

    exp(Qt) = Σ Poisson(k; Λt) (I + Q/Λ)^k.

No term is ever negative, so tiny probabilities keep their relative accuracy. The sum has a loop for each
shape of problem:

- `by_squaring`, for a small chain, sums it over a short step and squares that. Stiffness costs it little.
- `by_series`, for a large chain, applies the powers to one vector.
- `propagate`, for the many uneven steps of records, keeps the powers, and takes eight sets of rates at once
  in vector lanes. `benchmarks/bench_records.py` measures what that gains over `by_squaring`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import Kernel, compiled, inlined
from mspm_uq.solvers.compiling.lanes import (
    WIDTH,
    Lanes,
    aligned,
    all_between,
    exp_minus,
    load,
    splat,
    store,
    where_positive,
)

SHORT_TERMS = 14
"""Of the sum over a short step."""
LEFT_OUT = 1e-28
_AT_ONCE = 8
MOST_LANE_STATES = 24
_MOST_JUMPS = 6.0
"""In lanes, a step with more expected jumps is halved until it has fewer, and then squared."""
_LANE_TERMS = 45
"""And one more for each state."""
_INVERSES = 1 / np.arange(1, _LANE_TERMS + MOST_LANE_STATES)


class Jump(NamedTuple):
    """The chance of each move in one jump, in the order of their sources; and of staying in each state."""

    sources: Array
    targets: Array
    chances: Array
    staying: Array


def jumps_for(mean: Any) -> Any:
    """More have a probability under `LEFT_OUT`."""
    return np.ceil(mean + 12 * np.sqrt(mean) + 30)


@inlined
def jump_once(jump: Jump, old: Array, new: Array, moves: int, reach: int) -> None:
    """Only the first `moves` can be made, into `reach` states."""
    sources = jump.sources
    targets = jump.targets
    chances = jump.chances
    staying = jump.staying
    for state in range(reach):
        # Numbers below the normal range are slow.
        kept = old[state] = old[state] if old[state] > 1e-250 else 0.0
        new[state] = staying[state] * kept
    for move in range(moves):
        new[targets[move]] += chances[move] * old[sources[move]]


@Kernel
def _take_jumps(jump: Jump, powers: Array, moves: int, reach: int) -> None:
    """Each row of `powers` from the one before."""
    for k in range(1, len(powers)):
        jump_once(jump, powers[k - 1], powers[k], moves, reach)


def poisson(means: Array, terms: int) -> tuple[Array, Array]:
    """P(N = k) and P(N > k), from ratios out from the mode so that a large mean loses no digits."""
    ratios = means[..., None] / np.arange(1, terms + 1)
    weights = np.ones((*means.shape, terms + 1))
    weights[..., 1:] = np.cumprod(np.minimum(ratios, 1), -1)
    weights[..., :-1] *= np.cumprod(1 / np.maximum(ratios[..., ::-1], 1), -1)[..., ::-1]
    weights /= weights.sum(-1, keepdims=True)
    return weights[..., :-1], np.cumsum(weights[..., ::-1], -1)[..., ::-1][..., 1:]


def by_squaring(
    start: Array, jump: Array, rate: float, halvings: int, intervals: int, stop: Array
) -> tuple[Array, Array]:
    """`jump` (rows, states, states) is taken at this rate, a quarter of a time in a short step on average."""
    power = np.eye(start.shape[1])
    passage = np.zeros(jump.shape)
    stay = np.zeros(jump.shape)
    for weight, beyond in zip(*poisson(np.array(0.25), SHORT_TERMS), strict=True):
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


def by_series(
    jump: Jump, start: Array, fastest: float, jumps: int, rewards: Array, times: Array, stop: Array
) -> tuple[Array, Array, Array]:
    """One run of jumps serves all times, as only their Poisson weights differ."""
    powers = np.zeros((min(_AT_ONCE, jumps) + 1, len(start)))
    worth = np.zeros((jumps, rewards.shape[1]))
    stays = np.zeros(len(start))
    lasting = poisson(fastest * times[-1], jumps)[1] / fastest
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
        needed = min(int(jumps_for(fastest * times[points[-1]])), jumps)
        weights, beyond = poisson(fastest * times[points], needed)
        curves[:, points], integrals[:, points] = (
            (weights @ worth[:needed]).T,
            (beyond @ worth[:needed]).T / fastest,
        )
    return curves, integrals, stays


class Scratch(NamedTuple):
    """The last axis of each is the lanes."""

    series: Array
    """(states, states, terms × lanes): the powers of the jump matrix."""
    terms: Array
    matrices: Array
    """(2, states, states, lanes)"""
    here: Array
    there: Array
    """These two are (states, lanes): where the unit is, and where it goes."""
    jumps: Array
    halvings: Array


def scratch_for(states: int) -> Scratch:
    terms = (_LANE_TERMS + states) * WIDTH
    return Scratch(
        aligned(states, states, terms),
        aligned(terms),
        aligned(2, states, states, WIDTH),
        *aligned(2, states, WIDTH),
        *aligned(2, WIDTH),
    )


@inlined
def is_zero(numbers: Array) -> bool:
    return all_between(load(numbers, 0), 0.0, 0.0)


@compiled
def begin_series(flows: Array, series: Array, fastest: Array) -> None:
    """Fills the first two powers, and the rate of jumps."""
    store(fastest, 0, splat(1e-300))
    for i in range(len(flows)):
        leaving = splat(0.0)
        for j in range(len(flows)):
            leaving = leaving + load(flows[i, j], 0) * (1.0 * (i != j))
        store(series[i, i], WIDTH, leaving)
        for life in range(WIDTH):
            fastest[life] = max(fastest[life], series[i, i, WIDTH + life])
    rate = load(fastest, 0)
    for i in range(len(flows)):
        for j in range(len(flows)):
            powers = series[i, j]
            store(powers, 0, splat(1.0 * (i == j)))
            store(powers, WIDTH, (rate - load(powers, WIDTH) if i == j else load(flows[i, j], 0)) / rate)


@compiled
def _extend(series: Array, power: int) -> None:
    for i in range(len(series)):
        for j in range(len(series)):
            total = splat(0.0)
            for k in range(len(series)):
                total = total + load(series[i, k], (power - 1) * WIDTH) * load(series[k, j], WIDTH)
            store(series[i, j], power * WIDTH, total)


@inlined
def _poisson_terms(terms: Array, jumps: Lanes, states: int) -> int:
    """Until they are nothing beside that of the longest path. Returns how many."""
    term = exp_minus(jumps * -1.0, 0.0)
    least = splat(0.0)
    count = 0
    while True:
        store(terms, count * WIDTH, term)
        count += 1
        least = term * 1e-13 if count == states else least
        if count * WIDTH == len(terms) or (count >= states and all_between(least - term, 0.0, 1.0)):
            return count
        term = term * (jumps * _INVERSES[count - 1])


@inlined
def _chance(work: Scratch, i: int, j: int, count: int) -> Lanes:
    total = splat(0.0)
    series = work.series[i, j]
    terms = work.terms
    for at in range(0, count * WIDTH, WIDTH):
        total = total + load(terms, at) * load(series, at)
    return total


@compiled
def _halve(work: Scratch) -> int:
    """Each life's jumps, as often as it needs. Returns the most that any does."""
    most = 0
    for life in range(WIDTH):
        squarings = 0
        while work.jumps[life] > _MOST_JUMPS and squarings < 1100:
            work.jumps[life], squarings = work.jumps[life] / 2, squarings + 1
        work.halvings[life], most = squarings, max(most, squarings)
    return most


@compiled
def _square(work: Scratch, count: int, turns: int) -> Array:
    states = len(work.series)
    for i in range(states):
        for j in range(states):
            store(work.matrices[0, i, j], 0, _chance(work, i, j, count))
    for turn in range(turns):
        old = work.matrices[turn & 1]
        new = work.matrices[1 - (turn & 1)]
        goes_on = where_positive(load(work.halvings, 0) - turn, splat(1.0))
        for i in range(states):
            whole = splat(0.0)
            for j in range(states):
                total = splat(0.0)
                for k in range(states):
                    total = total + load(old[i, k], 0) * load(old[k, j], 0)
                store(new[i, j], 0, total)
                whole = whole + total
            scale = goes_on / whole
            kept = splat(1.0) - goes_on
            for j in range(states):
                store(new[i, j], 0, load(new[i, j], 0) * scale + load(old[i, j], 0) * kept)
    return work.matrices[turns & 1]


@inlined
def propagate(work: Scratch, known: int, seen: Array, only_seen: bool) -> int:
    """From `here` to `there`, with `work.jumps` jumps expected. Returns how many powers are known."""
    here = work.here
    there = work.there
    turns = 0 if all_between(load(work.jumps, 0), 0.0, _MOST_JUMPS) else _halve(work)
    count = _poisson_terms(work.terms, load(work.jumps, 0), len(here))
    for power in range(known, count):
        _extend(work.series, power)
    matrix = _square(work, count, turns) if turns else work.matrices[0]
    for j in range(len(here)):
        total = splat(0.0)
        for i in range(0 if only_seen and is_zero(seen[j]) else len(here)):
            if not is_zero(here[i]):
                chance = load(matrix[i, j], 0) if turns else _chance(work, i, j, count)
                total = total + load(here[i], 0) * chance
        store(there[j], 0, total)
    return max(known, count)
