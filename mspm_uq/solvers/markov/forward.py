"""The likelihood of panel records under constant rates (Kalbfleisch and Lawless, 1985), by the forward
recursion of a hidden Markov model:

    a_k = (a_(k-1) exp(Q (t_k - t_(k-1)))) × the chance of what was seen at t_k, in each state.

Each exp(Qt) is by uniformisation, as in `transient.py`, so nothing is subtracted. It is written again here
because the powers of the jump matrix serve every step of every unit, and eight sets of rates go through
together in vector lanes.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.model.states import StateModel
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
from mspm_uq.solvers.lowering import timeline
from mspm_uq.solvers.lowering.exits import constant_rates

MOST_STATES = 24
_MOST_JUMPS = 6.0
"""A step with more expected jumps is halved until it has fewer, and then squared."""
_MOST_TERMS = 45 + MOST_STATES
_INVERSES = 1 / np.arange(1, _MOST_TERMS)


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


def flow_rates(model: StateModel, values: Mapping[str, Any], rows: int) -> Array:
    """(rows, from, to)"""
    flows = np.zeros((rows, len(model.states), len(model.states)))
    for move, rate in zip(model.moves, constant_rates(model, values, rows).T, strict=True):
        for target, share in move.to.states.items():
            flows[:, move.source, target] += rate * share.evaluate(values)
    return flows


def follow_chain(flows: Array, steps: Array, weights: Array, tallies: bool) -> tuple[Array, Array]:
    """As the `logs` and the `occupancy` of the cohort solver. All but `steps` have a first axis of lives."""
    lives, states = len(flows), flows.shape[-1]
    scratch = Scratch(
        aligned(states, states, (45 + states) * WIDTH),
        aligned((45 + states) * WIDTH),
        aligned(2, states, states, WIDTH),
        *aligned(2, states, WIDTH),
        *aligned(2, WIDTH),
    )
    chances, occupancy = aligned(len(steps), WIDTH), aligned(len(steps) * tallies, states, WIDTH)
    logs, shown = np.empty((lives, len(steps))), np.empty((lives, len(occupancy), states))
    for first in range(0, lives, WIDTH):
        members, count = np.minimum(first + np.arange(WIDTH), lives - 1), min(WIDTH, lives - first)
        rates, seen = (np.ascontiguousarray(np.moveaxis(whole[members], 0, -1)) for whole in (flows, weights))
        _follow(rates, steps, seen, scratch, chances, occupancy)
        with np.errstate(divide="ignore"):
            np.log(chances.T[:count], out=logs[first : first + count])
        shown[first : first + count] = occupancy.transpose(2, 0, 1)[:count]
    return logs, shown


@inlined
def _is_zero(numbers: Array) -> bool:
    return all_between(load(numbers, 0), 0.0, 0.0)


@compiled
def _begin_series(flows: Array, series: Array, fastest: Array) -> None:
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
    term, least, count = exp_minus(jumps * -1.0, 0.0), splat(0.0), 0
    while True:
        store(terms, count * WIDTH, term)
        count += 1
        least = term * 1e-13 if count == states else least
        if count * WIDTH == len(terms) or (count >= states and all_between(least - term, 0.0, 1.0)):
            return count
        term = term * (jumps * _INVERSES[count - 1])


@inlined
def _chance(work: Scratch, i: int, j: int, count: int) -> Lanes:
    total, series, terms = splat(0.0), work.series[i, j], work.terms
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
        old, new = work.matrices[turn & 1], work.matrices[1 - (turn & 1)]
        goes_on = where_positive(load(work.halvings, 0) - turn, splat(1.0))
        for i in range(states):
            whole = splat(0.0)
            for j in range(states):
                total = splat(0.0)
                for k in range(states):
                    total = total + load(old[i, k], 0) * load(old[k, j], 0)
                store(new[i, j], 0, total)
                whole = whole + total
            scale, kept = goes_on / whole, splat(1.0) - goes_on
            for j in range(states):
                store(new[i, j], 0, load(new[i, j], 0) * scale + load(old[i, j], 0) * kept)
    return work.matrices[turns & 1]


@inlined
def _move(work: Scratch, known: int, seen: Array, only_seen: bool) -> int:
    """By `work.jumps`. Returns how many powers are known."""
    here, there = work.here, work.there
    turns = 0 if all_between(load(work.jumps, 0), 0.0, _MOST_JUMPS) else _halve(work)
    count = _poisson_terms(work.terms, load(work.jumps, 0), len(here))
    for power in range(known, count):
        _extend(work.series, power)
    matrix = _square(work, count, turns) if turns else work.matrices[0]
    for j in range(len(here)):
        total = splat(0.0)
        for i in range(0 if only_seen and _is_zero(seen[j]) else len(here)):
            if not _is_zero(here[i]):
                chance = load(matrix[i, j], 0) if turns else _chance(work, i, j, count)
                total = total + load(here[i], 0) * chance
        store(there[j], 0, total)
    return max(known, count)


@inlined
def _sight(work: Scratch, kind: int, flows: Array, seen: Array) -> Lanes:
    """Where the unit is, given what was seen of where it went. Returns the chance or density of that."""
    here, there, total = work.here, work.there, splat(0.0)
    for j in range(len(here)):
        mass = load(there[j], 0)
        if kind == timeline.ENTER:
            mass = splat(0.0)
            for i in range(len(here)):
                mass = mass + load(there[i], 0) * load(flows[i, j], 0)
        mass = mass if kind == timeline.BEFORE else mass * load(seen[j], 0)
        store(here[j], 0, mass)
        total = total + mass
    for j in range(len(here)):
        if not _is_zero(here[j]):
            store(here[j], 0, where_positive(total, load(here[j], 0) / total))
    return total


@Kernel
def _follow(
    flows: Array, steps: Array, weights: Array, work: Scratch, chances: Array, occupancy: Array
) -> None:
    row, known, rate, now = -1, 0, splat(0.0), 0.0
    for at in range(len(steps)):
        step, chance = steps[at], splat(1.0)
        seen = weights[step.subject]
        if step.kind == timeline.START or step.kind == timeline.SWITCH:
            if step.row != row:
                _begin_series(flows[step.row], work.series, work.jumps)
                row, known, rate = step.row, 2, load(work.jumps, 0)
            for j in range(len(seen) * (step.kind == timeline.START)):
                store(work.here[j], 0, load(seen[j], 0))
        else:
            store(work.jumps, 0, rate * (step.time - now))
            known = _move(work, known, seen, step.kind == timeline.SEE)
            total = _sight(work, step.kind, flows[row], seen)
            chance = chance if step.kind == timeline.BEFORE else total
        store(chances[at], 0, chance)
        now = step.time
        for j in range(len(seen) * (at < len(occupancy))):
            store(occupancy[at, j], 0, load(work.here[j], 0))
