"""Brings one of a net's transitions up to date with the marking: its enabling, its rate or its clock."""

from __future__ import annotations

import math
from typing import Any

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64, likely
from mspm_uq.solvers.expressions.formulas import NO_SHAPE, checked_scale, law_of, scale_of
from mspm_uq.solvers.hazards.thinning import law_wait, thin
from mspm_uq.solvers.probability.laws import FIXED
from mspm_uq.solvers.probability.random import exponential
from mspm_uq.solvers.simulation.agenda import set_due, set_rate
from mspm_uq.solvers.simulation.net_clocks import refresh_paced, refresh_servers
from mspm_uq.solvers.simulation.net_program import (
    BAD_RATES,
    CLOCKED,
    DOUBTED,
    IMMEDIATE,
    KEEP,
    NO_FORMULA,
    PACED,
    READY,
    SERVED,
    History,
    Structure,
    Working,
)


@inlined
def has_inputs(r: Array, node: Any) -> bool:
    """Whether a direct transition is enabled."""
    first = (r[node.place_1] >= node.need_1) & (r[node.place_2] >= node.need_2)
    return first & (r[node.place_3] >= node.need_3)


@inlined
def enabling(net: Structure, arcs: Array, r: Array, node: Any) -> float:
    """0 unless the marking passes the tests of its firing rule; then the guard's value."""
    enabled = True
    for index in range(int64(node.tests), int64(node.changes)):
        arc = arcs[index]
        enabled &= (r[arc.place] >= r[arc.first]) & (r[arc.place] < r[arc.second])
    return (
        scale_of(net.code, net.formulas[node.guard], r)
        if node.guard != NO_FORMULA and enabled
        else 1.0 * enabled
    )


@compiled
def _is_enabled(net: Structure, work: Working, r: Array, node: Any) -> bool:
    value = enabling(net, work.arcs, r, node)
    if math.isnan(value):
        work.sizes[DOUBTED] = node.guard + 1
    return value != 0


@inlined
def schedule(
    h: History, net: Structure, work: Working, r: Array, index: int, sojourn: float, end: float
) -> None:
    node = work.nodes[index]
    formula = net.formulas[index]
    scale = checked_scale(net.code, formula, r) if node.follows_marking else r[formula.scale]
    wait = 0.0 if scale < 0 else math.inf
    valid = scale >= 0
    if scale > 0 and formula.shape != NO_SHAPE:
        h.rng, wait, valid = thin(net.code, formula, r, scale, sojourn, h.now, end - h.now, h.rng)
    elif scale > 0 and formula.family == FIXED and r[formula.length] == 0:
        wait = max(r[formula.a] - sojourn, 0.0)
    elif scale > 0:
        h.rng, draw = exponential(h.rng)
        wait = law_wait(law_of(formula, r), sojourn, draw / scale)
    node.invalid = not (valid and wait >= 0)
    due = h.now + (wait if wait >= 0 else 0.0)
    set_due(work.dues, int64(node.leaf), due if due <= end else math.inf)


@inlined
def refresh(h: History, net: Structure, work: Working, r: Array, index: int, end: float) -> None:
    node = work.nodes[index]
    enabled = has_inputs(r, node) if likely(node.direct) else _is_enabled(net, work, r, node)
    was = node.enabled
    if (enabled == was) & node.steady:
        return
    node.enabled, node.asleep = enabled, node.steady and not enabled
    if node.kind == IMMEDIATE:
        size = work.sizes[READY]
        if enabled:
            work.ready[size], node.position, work.sizes[READY] = index, size, size + 1
        else:
            last = work.ready[node.position] = work.ready[size - 1]
            work.nodes[last].position, work.sizes[READY] = node.position, size - 1
    elif likely(node.kind == CLOCKED):
        if not enabled:
            node.kept = 0.0 if node.memory != KEEP else h.now - node.origin if was else node.kept
            set_due(work.dues, int64(node.leaf), math.inf)
        elif not was or node.follows_marking:
            if not was:
                node.origin = h.now - node.kept
                node.born = h.now
            schedule(h, net, work, r, index, h.now - node.origin if was else node.kept, end)
    elif node.kind == SERVED:
        h.rng = refresh_servers(net, work, r, index, h.now, end, h.born, h.rng)
    elif node.kind == PACED:
        h.rng = refresh_paced(net, work, r, index, was, h.now, end, h.rng)
    else:
        # A rate may be invalid in a marking that the net passes through in no time.
        rate = checked_scale(net.code, net.formulas[index], r) if enabled else 0.0
        work.sizes[BAD_RATES] += int64(rate < 0) - node.invalid
        node.invalid = rate < 0
        set_rate(work.tree, int64(node.leaf), max(rate, 0.0))
