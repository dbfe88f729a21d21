"""The likelihood of panel records under constant rates (Kalbfleisch and Lawless, 1985), by the forward
recursion of a hidden Markov model:

    a_k = (a_(k-1) exp(Q (t_k - t_(k-1)))) × the chance of what was seen at t_k, in each state.

Each exp(Qt) is by uniformisation.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.compiling.jit import Kernel, inlined
from mspm_uq.solvers.compiling.lanes import (
    WIDTH,
    Lanes,
    aligned,
    load,
    splat,
    store,
    where_positive,
)
from mspm_uq.solvers.lowering import timeline
from mspm_uq.solvers.lowering.exits import constant_rates
from mspm_uq.solvers.markov.uniformisation import Scratch, begin_series, is_zero, propagate, scratch_for


def flow_rates(model: StateModel, values: Mapping[str, Any], rows: int) -> Array:
    """(rows, from, to)"""
    flows = np.zeros((rows, len(model.states), len(model.states)))
    for move, rate in zip(model.moves, constant_rates(model, values, rows).T, strict=True):
        for target, share in move.to.states.items():
            flows[:, move.source, target] += rate * share.evaluate(values)
    return flows


def follow_chain(flows: Array, steps: Array, weights: Array, tallies: bool) -> tuple[Array, Array]:
    """As the `logs` and the `occupancy` of the cohort solver. All but `steps` have a first axis of lives."""
    lives = len(flows)
    states = flows.shape[-1]
    scratch = scratch_for(states)
    chances = aligned(len(steps), WIDTH)
    occupancy = aligned(len(steps) * tallies, states, WIDTH)
    logs = np.empty((lives, len(steps)))
    shown = np.empty((lives, len(occupancy), states))
    for first in range(0, lives, WIDTH):
        members = np.minimum(first + np.arange(WIDTH), lives - 1)
        count = min(WIDTH, lives - first)
        rates, seen = (np.ascontiguousarray(np.moveaxis(whole[members], 0, -1)) for whole in (flows, weights))
        _follow(rates, steps, seen, scratch, chances, occupancy)
        with np.errstate(divide="ignore"):
            np.log(chances.T[:count], out=logs[first : first + count])
        shown[first : first + count] = occupancy.transpose(2, 0, 1)[:count]
    return logs, shown


@inlined
def _sight(work: Scratch, kind: int, flows: Array, seen: Array) -> Lanes:
    """Where the unit is, given what was seen of where it went. Returns the chance or density of that."""
    here = work.here
    there = work.there
    total = splat(0.0)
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
        if not is_zero(here[j]):
            store(here[j], 0, where_positive(total, load(here[j], 0) / total))
    return total


@Kernel
def _follow(
    flows: Array, steps: Array, weights: Array, work: Scratch, chances: Array, occupancy: Array
) -> None:
    row = -1
    known = 0
    rate = splat(0.0)
    now = 0.0
    for at in range(len(steps)):
        step = steps[at]
        chance = splat(1.0)
        seen = weights[step.subject]
        if step.kind == timeline.START or step.kind == timeline.SWITCH:
            if step.row != row:
                begin_series(flows[step.row], work.series, work.jumps)
                row = step.row
                known = 2
                rate = load(work.jumps, 0)
            for j in range(len(seen) * (step.kind == timeline.START)):
                store(work.here[j], 0, load(seen[j], 0))
        else:
            store(work.jumps, 0, rate * (step.time - now))
            known = propagate(work, known, seen, step.kind == timeline.SEE)
            total = _sight(work, step.kind, flows[row], seen)
            chance = chance if step.kind == timeline.BEFORE else total
        store(chances[at], 0, chance)
        now = step.time
        for j in range(len(seen) * (at < len(occupancy))):
            store(occupancy[at, j], 0, load(work.here[j], 0))
