"""The arithmetic of `exit_moments.py` on one chunk of panels: hazards, survival, and moments."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled
from mspm_uq.solvers.compiling.lanes import (
    WIDTH,
    aligned,
    aligned_zeros,
    all_between,
    exp_minus,
    lane,
    load,
    splat,
    store,
    total,
)
from mspm_uq.solvers.expressions.formulas import is_constant, scale_of
from mspm_uq.solvers.expressions.interpreter import SOJOURN
from mspm_uq.solvers.hazards.panel_hazards import evaluate
from mspm_uq.solvers.hazards.quadrature import (
    LANE_WEIGHTS,
    NODES,
    PARTIAL_SUMS,
    POINTS,
    POWERS,
    WEIGHTS,
    combine,
)
from mspm_uq.solvers.lowering.state_program import Structure
from mspm_uq.solvers.renewal.mesh import MOST_LEVELS

EXTREME, SURVIVAL, OVERFLOW = range(3)
"""Offsets from the number of exits."""
CHUNK = 32
"""Panels that are evaluated together."""
_LEAST_EXPONENT = -600.0
"""Survival within one panel falls no further than the exponential of this, which is still a normal number."""
_SLIGHT_LOSS = 0.99
"""If a panel keeps more than this share, its loss is taken from the quadrature, which has more digits of it.
Otherwise the quadrature is scaled to the loss.
"""
_FIRST_TIME = 1e-305
"""Stands for a sojourn of 0, where a hazard may have a pole."""
_LARGEST = 1e308


class Panels(NamedTuple):
    """Room for a mesh, cut again at the cells of the time grid."""

    edges: Array
    """(panels + 1,)"""
    cells: Array
    """(panels,): the cell that each lies in; -1 for the instant 0."""
    step: float
    offset: float
    """The stays begin this far into cell 0."""


class Scratch(NamedTuple):
    """For one chunk. Each panel has eight lanes, of which its six nodes fill the first."""

    many: Array
    """(registers, chunk lanes): for evaluating a formula at all the nodes at once."""
    values: Array
    """(formulas of the state, chunk lanes): unscaled hazards, and the chance of an extreme shock."""
    total: Array
    alive: Array
    inflow: Array
    masses: Array
    plain: Array
    """These five are (chunk lanes,). The last holds the moments of survival."""
    basis: Array
    """(chunk panels, 6 × lanes): Gauss weight × ξ ** power."""
    edges: Array
    cells: Array
    left: Array
    """(levels,): survival at the current edge."""
    system: Array


def allocate(registers: int, exits: int) -> Scratch:
    rows = aligned(registers + exits + 6, CHUNK * WIDTH)
    basis = aligned_zeros(CHUNK, POINTS * WIDTH)
    summed, alive, inflow, masses, plain = rows[-5:]
    return Scratch(
        rows[:registers],
        rows[registers:-5],
        summed,
        alive,
        inflow,
        masses,
        plain,
        basis,
        np.empty(CHUNK + 1),
        np.empty(CHUNK, np.int64),
        np.empty(MOST_LEVELS),
        aligned(POINTS, WIDTH),
    )


@compiled
def decay(scratch: Scratch, panels: int, closing: int) -> None:
    """Survival at each panel's nodes, and in the next lane at its end, from 1 at its start."""
    for panel in range(panels):
        at = panel * WIDTH
        width = scratch.edges[panel + 1] - scratch.edges[panel]
        exponent = combine(PARTIAL_SUMS, scratch.total, at) * -width
        if not all_between(exponent, _LEAST_EXPONENT, 1.0):
            store(scratch.alive, at, exponent)
            for k in range(at, at + WIDTH):
                scratch.alive[k] = min(max(scratch.alive[k], _LEAST_EXPONENT), 0.0)
            exponent = load(scratch.alive, at)
        alive = exp_minus(exponent, 0.0)
        lost = total(alive * load(scratch.total, at) * load(LANE_WEIGHTS, 0)) * width
        kept = 0.0 if panel == closing else lane(alive, POINTS)
        if kept < _SLIGHT_LOSS:
            store(scratch.alive, at, alive * ((1 - kept) / lost))
            scratch.alive[at + POINTS] = kept
        else:
            store(scratch.alive, at, alive)
            scratch.alive[at + POINTS] = 1 - lost


@compiled
def _deposit(
    moments: Array, scratch: Scratch, panels: int, scale: float, hazard: Array, weight: Array
) -> None:
    """Add the measure scale × hazard × weight to one channel."""
    for at in range(0, panels * WIDTH, WIDTH):
        store(scratch.masses, at, load(hazard, at) * load(weight, at) * scale)
    for panel in range(panels):
        out = moments[max(scratch.cells[panel], 0)]
        store(out, 0, load(out, 0) + combine(scratch.basis[panel], scratch.masses, panel * WIDTH))


@compiled
def _deposit_constant(moments: Array, scratch: Scratch, panels: int, scale: float) -> None:
    """Adds a constant hazard's measure, which is `scale` times that of survival."""
    for panel in range(panels):
        out = moments[max(scratch.cells[panel], 0)]
        store(out, 0, load(out, 0) + load(scratch.plain, panel * WIDTH) * scale)


@compiled
def place_nodes(grid: Panels, start: int, panels: int, scratch: Scratch) -> None:
    """Fills the edges, cells, nodes and basis of the chunk of panels from `start` on."""
    edges = scratch.edges
    cells = scratch.cells
    edges[0] = grid.edges[start]
    for panel in range(panels):
        edges[panel + 1] = grid.edges[start + panel + 1]
        cells[panel] = grid.cells[start + panel]
        width = edges[panel + 1] - edges[panel]
        for g in range(WIDTH):
            time = edges[panel] + width * NODES[min(g, POINTS - 1)]
            scratch.many[SOJOURN, panel * WIDTH + g] = max(time, _FIRST_TIME)
            if g < POINTS:
                weight = width * WEIGHTS[g]
                within = (time + grid.offset) / grid.step - cells[panel]
                for power in range(POWERS):
                    scratch.basis[panel, g * WIDTH + power] = weight
                    weight *= within


@compiled
def sum_hazards(
    model: Structure, here: Any, r: Array, scratch: Scratch, panels: int, fresh: bool, idle: bool
) -> tuple[int, int]:
    """Fills `values` and `total`. Invalid values become 0; returns the first one's lane and formula.

    Unless `fresh`, only the formulas that vary with the level are evaluated again. If cumulative shocks are
    `idle`, they change nothing, and only the extreme ones count as a hazard.
    """
    exits = here.last - here.first
    count = panels * WIDTH
    values = scratch.values
    suspect = count
    culprit = -1
    for at in range(0, count, WIDTH):
        store(scratch.total, at, splat(0.0))
    # A state that is exposed has one more formula: the chance that a shock is extreme.
    for exit in range(exits + 1 if here.exposed else exits):
        formula = model.formulas[here.first + exit]
        row = values[exit]
        scale = scale_of(model.code, formula, r)
        if fresh or formula.variable:
            evaluate(model.code, formula, r, scratch.many, scratch.edges, panels, fresh, row)
        most = 1 / scale if exit == exits else _LARGEST
        summed = 0.0 if exit == exits or (idle and exit == exits - 1) else scale
        for at in range(0, count, WIDTH):
            if not all_between(load(row, at), 0.0, most):
                for k in range(at, at + WIDTH):
                    if not 0 <= row[k] <= most:
                        row[k] = 0.0
                        if k < suspect and scratch.edges[k // WIDTH + 1] > scratch.edges[k // WIDTH]:
                            suspect = k
                            culprit = here.first + exit
            store(scratch.total, at, load(scratch.total, at) + load(row, at) * summed)
    if idle:
        scale = r[model.formulas[here.last - 1].scale] * r[model.formulas[here.last].scale]
        for k in range(count):
            scratch.total[k] += scale * values[exits - 1, k] * values[exits, k]
    return suspect, culprit


@compiled
def deposit_all(
    model: Structure,
    here: Any,
    r: Array,
    scratch: Scratch,
    panels: int,
    step: float,
    overflows: bool,
    moments: Array,
) -> None:
    """Adds the chunk to every channel of one level. If it `overflows`, no level follows it."""
    exits = here.last - here.first
    values = scratch.values
    alive = scratch.alive
    for panel in range(panels):
        store(scratch.plain, panel * WIDTH, combine(scratch.basis[panel], alive, panel * WIDTH))
    _deposit_constant(moments[exits + SURVIVAL], scratch, panels, 1 / step)
    for exit in range(exits - 1 if here.exposed else exits):  # Shocks, the last exit, are split below.
        formula = model.formulas[here.first + exit]
        if is_constant(formula):
            _deposit_constant(moments[exit], scratch, panels, r[formula.scale])
        else:
            _deposit(moments[exit], scratch, panels, r[formula.scale], values[exit], alive)
    if here.exposed:
        rate = r[model.formulas[here.last - 1].scale]
        chance = r[model.formulas[here.last].scale]
        for at in range(0, panels * WIDTH, WIDTH):
            arriving = load(values[exits - 1], at) * load(alive, at) * rate
            harmless = splat(1.0) - load(values[exits], at) * chance
            store(alive, at, arriving)
            store(scratch.total, at, harmless)
            store(scratch.inflow, at, arriving * harmless)
        _deposit(moments[exits + EXTREME], scratch, panels, chance, values[exits], alive)
        _deposit(
            moments[exits + OVERFLOW if overflows else exits - 1], scratch, panels, 1.0, scratch.total, alive
        )
