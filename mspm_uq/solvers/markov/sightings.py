"""The likelihood of timelines under constant rates: a forward recursion, with no subtraction.

Transition probabilities are a uniformised series, whose coefficients serve every step under one row.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers import timeline
from mspm_uq.solvers.compiling.jit import Kernel, compiled, inlined

MOST_STATES = 24
_MOST_JUMPS = 6.0
"""A step with more expected jumps is halved until it has fewer, and then squared."""


class Scratch(NamedTuple):
    series: Array
    """(states, states, terms): the powers of the jump matrix."""
    terms: Array
    matrices: Array
    """(2, states, states)"""
    vectors: Array
    """(3, states): where the unit is, where it goes, and which of those matter."""


def flow_rates(model: StateModel, values: Mapping[str, Any], rows: int) -> Array:
    """(rows, from, to)"""
    flows = np.zeros((rows, len(model.states), len(model.states)))
    for move in model.moves:
        scope = {**values, "level": len(model.states) - 1.0 - move.source, "shocks": 0.0}
        rate = math.prod(own.evaluate(scope) for own in move.timing.multipliers.values())
        for target, share in move.to.states.items():
            flows[:, move.source, target] += rate * share.evaluate(values)
    return flows


def follow_chain(flows: Array, steps: Array, weights: Array, tallies: bool) -> tuple[Array, Array]:
    """As the `logs` and the `occupancy` of the cohort solver."""
    states = flows.shape[1]
    scratch = Scratch(
        np.empty((states, states, 45 + states)),
        np.empty(45 + states),
        np.empty((2, states, states)),
        np.empty((3, states)),
    )
    logs, occupancy = np.zeros(len(steps)), np.zeros((len(steps) * tallies, states))
    _follow(flows, steps, weights, scratch, logs, occupancy)
    return logs, occupancy


@compiled
def _begin_series(flows: Array, series: Array) -> float:
    """Fills the first two powers. Returns the rate of jumps."""
    fastest = 1e-300
    for i in range(len(flows)):
        leaving = 0.0
        for j in range(len(flows)):
            leaving += flows[i, j] * (i != j)
        series[i, i, 1], fastest = leaving, max(fastest, leaving)
    for i in range(len(flows)):
        for j in range(len(flows)):
            series[i, j, 0] = 1.0 * (i == j)
            series[i, j, 1] = (fastest - series[i, i, 1] if i == j else flows[i, j]) / fastest
    return fastest


@compiled
def _extend(series: Array, power: int) -> None:
    for i in range(len(series)):
        for j in range(len(series)):
            total = 0.0
            for k in range(len(series)):
                total += series[i, k, power - 1] * series[k, j, 1]
            series[i, j, power] = total


@inlined
def _poisson_terms(terms: Array, jumps: float, states: int) -> int:
    """Until they are nothing beside that of the longest path. Returns how many."""
    terms[0], count = math.exp(-jumps), 1
    while count < len(terms) and (count < states or terms[count - 1] > 1e-13 * terms[states - 1]):
        terms[count], count = terms[count - 1] * (jumps / count), count + 1
    return count


@inlined
def _chance(work: Scratch, i: int, j: int, count: int) -> float:
    total, series = 0.0, work.series[i, j]
    for k in range(count):
        total += work.terms[k] * series[k]
    return total


@compiled
def _square(work: Scratch, count: int, halvings: int) -> Array:
    states = len(work.series)
    for i in range(states):
        for j in range(states):
            work.matrices[0, i, j] = _chance(work, i, j, count)
    for turn in range(halvings):
        old, new = work.matrices[turn & 1], work.matrices[1 - (turn & 1)]
        for i in range(states):
            whole = 0.0
            for j in range(states):
                total = 0.0
                for k in range(states):
                    total += old[i, k] * old[k, j]
                new[i, j], whole = total, whole + total
            for j in range(states):
                new[i, j] /= whole
    return work.matrices[halvings & 1]


@inlined
def _move(work: Scratch, jumps: float, known: int) -> int:
    """Returns how many powers are known."""
    here, there, needed, halvings = work.vectors[0], work.vectors[1], work.vectors[2], 0
    while jumps > _MOST_JUMPS and halvings < 1100:
        jumps, halvings = jumps / 2, halvings + 1
    count = _poisson_terms(work.terms, jumps, len(here))
    for power in range(known, count):
        _extend(work.series, power)
    matrix = _square(work, count, halvings) if halvings else work.matrices[0]
    for j in range(len(here)):
        there[j] = 0.0
        for i in range(len(here) * (needed[j] > 0)):
            if here[i] > 0:
                there[j] += here[i] * (matrix[i, j] if halvings else _chance(work, i, j, count))
    return max(known, count)


@Kernel
def _follow(flows: Array, steps: Array, weights: Array, work: Scratch, logs: Array, occupancy: Array) -> None:
    here, there, needed = work.vectors[0], work.vectors[1], work.vectors[2]
    row, known, rate, now = -1, 0, 0.0, 0.0
    for at in range(len(steps)):
        step, total = steps[at], 0.0
        seen = weights[step.subject]
        if step.kind == timeline.START or step.kind == timeline.SWITCH:
            if step.row != row:
                row, known, rate = step.row, 2, _begin_series(flows[step.row], work.series)
            for j in range(len(here) * (step.kind == timeline.START)):
                here[j] = seen[j]
        else:
            for j in range(len(here)):
                needed[j] = seen[j] if step.kind == timeline.SEE else 1.0
            known = _move(work, rate * (step.time - now), known)
            for j in range(len(here)):
                here[j] = there[j] * needed[j]
                if step.kind == timeline.ENTER:
                    here[j] = 0.0
                    for i in range(len(here)):
                        here[j] += there[i] * flows[row, i, j] * seen[j]
                total += here[j]
            for j in range(len(here) * (total > 0)):
                here[j] /= total
            logs[at] = math.log(total) if step.kind != timeline.BEFORE else 0.0
        now = step.time
        for j in range(len(here) * (at < len(occupancy))):
            occupancy[at, j] = here[j]
