"""Integrates a stay in one state over its mesh: when it ends, and by which way out.

The result is a set of channels for each level, each a measure over the sojourn, kept as six moments
in every cell of the time grid. With n ways out, channels 0 to n - 1 are those ways (a shock's being
the cumulative ones), then come extreme shocks, the survival function, and shocks past the last level.

If the clock restarts, each level is a stay of its own, with survival exp(-H). If it continues, the
levels are coupled, p_m' = -hazard_m p_m + shocks_(m-1) p_(m-1), solved by Gauss collocation and summed
into level 0. Either way, what leaves in a panel is exactly what survival loses there.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.kernels.formulas import NO_SHAPE, TIE, is_constant, law_of, scale_of, shape_at
from mspm_uq.solvers.kernels.interpreter import SHOCKS, SOJOURN
from mspm_uq.solvers.kernels.jit import Kernel, compiled
from mspm_uq.solvers.kernels.lanes import WIDTH, all_between, exp_minus, lane, load, splat, store, total
from mspm_uq.solvers.kernels.laws import FIXED, NO_LAW, knots
from mspm_uq.solvers.kernels.views import part
from mspm_uq.solvers.renewal.evaluation import evaluate
from mspm_uq.solvers.renewal.mesh import MOST_LEVELS, Stay
from mspm_uq.solvers.renewal.quadrature import (
    INTEGRALS,
    LANE_WEIGHTS,
    NODES,
    PARTIAL_SUMS,
    POINTS,
    POWERS,
    WEIGHTS,
    combine,
)
from mspm_uq.solvers.state_program import Structure

EXTREME, SURVIVAL, OVERFLOW = range(3)
"""Offsets from the number of ways out."""
CHUNK = 32
"""Panels that are evaluated together."""
FINE, INVALID, AMBIGUOUS = range(3)
_GONE = 1e-44
_NEGLIGIBLE = 1e-11


class Panels(NamedTuple):
    """Room for a mesh, cut again at the cells of the time grid."""

    edges: Array
    """(panels + 1,)"""
    cells: Array
    """(panels,): the cell that each lies in; -1 for the instant 0."""
    step: float
    offset: float
    """The stays begin this far into cell 0."""


class Channels(NamedTuple):
    """Rows run over stays, then levels, then channels."""

    moments: Array
    """(rows, cells, lanes), fixed delays left out. Survival is integrated over cells, not time."""
    survival: Array
    """(stays, cells + 1): of level 0 (or all, if the clock continues) at the nodes of the grid."""
    atoms: Array
    """(rows, 2): the time and the probability of a fixed delay."""


class Scratch(NamedTuple):
    """For one chunk. Each panel has eight lanes, of which its six nodes fill the first."""

    many: Array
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


def allocate(registers: int, ways: int) -> Scratch:
    lanes = CHUNK * WIDTH
    return Scratch(
        np.empty((registers, lanes)),
        np.empty((ways + 1, lanes)),
        *np.zeros((5, lanes)),
        np.zeros((CHUNK, POINTS * WIDTH)),
        np.empty(CHUNK + 1),
        np.empty(CHUNK, np.int64),
        np.empty(MOST_LEVELS),
        np.empty((POINTS, POINTS)),
    )


@compiled
def _decay(scratch: Scratch, panels: int, closing: int) -> None:
    """Survival at each panel's nodes, and in the next lane at its end, from 1 at its start."""
    for panel in range(panels):
        at, width = panel * WIDTH, scratch.edges[panel + 1] - scratch.edges[panel]
        exponent = combine(PARTIAL_SUMS, scratch.total, at) * -width
        if not all_between(exponent, -600.0, 1.0):
            store(scratch.alive, at, exponent)
            for k in range(at, at + WIDTH):
                scratch.alive[k] = min(max(scratch.alive[k], -600.0), 0.0)
            exponent = load(scratch.alive, at)
        alive = exp_minus(exponent, 0.0)
        lost = total(alive * load(scratch.total, at) * load(LANE_WEIGHTS, 0)) * width
        kept = 0.0 if panel == closing else lane(alive, POINTS)
        store(scratch.alive, at, alive * ((1 - kept) / lost if kept < 0.99 else 1.0))
        scratch.alive[at + POINTS] = kept if kept < 0.99 else 1 - lost


@compiled
def _collocate(scratch: Scratch, at: int, width: float, left: float) -> float:
    """Survival at a panel's nodes, from `left` and the flow from the level below. Returns that at its end."""
    hazard, alive, inflow, system = scratch.total, scratch.alive, scratch.inflow, scratch.system
    for g in range(POINTS):
        alive[at + g] = left
        for j in range(POINTS):
            system[g, j] = (g == j) + width * INTEGRALS[g, j] * hazard[at + j]
            alive[at + g] += width * INTEGRALS[g, j] * inflow[at + j]
    for pivot in range(POINTS):
        for g in range(POINTS):
            if g != pivot:
                factor = system[g, pivot] / system[pivot, pivot]
                alive[at + g] -= factor * alive[at + pivot]
                for j in range(pivot + 1, POINTS):
                    system[g, j] -= factor * system[pivot, j]
    for g in range(POINTS):
        alive[at + g] /= system[g, g]
        left += WEIGHTS[g] * width * (inflow[at + g] - hazard[at + g] * alive[at + g])
    return left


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
    for panel in range(panels):
        out = moments[max(scratch.cells[panel], 0)]
        store(out, 0, load(out, 0) + load(scratch.plain, panel * WIDTH) * scale)


@compiled
def _next_ending(model: Structure, here: Any, r: Array, after: float) -> float:
    soonest = math.inf
    for index in range(here.first, here.last):
        if model.formulas[index].family != NO_LAW:
            time = knots(law_of(model.formulas[index], r))[2]
            soonest = time if after < time < soonest else soonest
    return soonest


@compiled
def _fire_endings(
    model: Structure, here: Any, r: Array, grid: Panels, panel: int, left: float, moments: Array, atoms: Array
) -> tuple[float, int]:
    """Fire the laws whose last possible time is the panel's end. Returns what is left, and any doubt."""
    slack = TIE * (grid.edges[panel + 1] + grid.offset)
    before = grid.edges[panel] + TIE * (grid.edges[panel] + grid.offset) if panel > 0 else -1.0
    for index in range(here.first, here.last):
        formula = model.formulas[index]
        if formula.family == NO_LAW:
            continue
        law = law_of(formula, r)
        time = knots(law)[2]
        if not before < time <= grid.edges[panel + 1] + slack or (law[0] != FIXED and law[6] < 1):
            continue
        scale = r[formula.scale] * shape_at(model.code, formula, r, time, 0.0)
        if not scale > 0:
            if formula.shape != NO_SHAPE:
                return left, index
            continue
        fired = -left * math.expm1(scale * math.log1p(-law[6]))
        left = 0.0 if law[6] == 1 else left - fired
        way, cell = index - here.first, max(grid.cells[panel], 0)
        if law[0] == FIXED:
            atoms[way, 0], atoms[way, 1] = time, atoms[way, 1] + fired
        else:
            for power in range(POWERS):
                moments[way, cell, power] += fired
                fired *= (time + grid.offset) / grid.step - cell
    return left, -1


@compiled
def _place_nodes(grid: Panels, start: int, panels: int, scratch: Scratch) -> None:
    edges, cells = scratch.edges, scratch.cells
    edges[0] = grid.edges[start]
    for panel in range(panels):
        edges[panel + 1], cells[panel] = grid.edges[start + panel + 1], grid.cells[start + panel]
        width = edges[panel + 1] - edges[panel]
        for g in range(WIDTH):
            time = edges[panel] + width * NODES[min(g, POINTS - 1)]
            scratch.many[SOJOURN, panel * WIDTH + g] = max(time, 1e-305)
            if g < POINTS:
                weight, within = width * WEIGHTS[g], (time + grid.offset) / grid.step - cells[panel]
                for power in range(POWERS):
                    scratch.basis[panel, g * WIDTH + power] = weight
                    weight *= within


@compiled
def _sum_hazards(
    model: Structure, here: Any, r: Array, scratch: Scratch, panels: int, fresh: bool, idle: bool
) -> tuple[int, int]:
    """Fills `values` and `total`. Invalid values become 0; returns the first one's lane and formula."""
    ways, count, values = here.last - here.first, panels * WIDTH, scratch.values
    suspect, culprit = count, -1
    for at in range(0, count, WIDTH):
        store(scratch.total, at, splat(0.0))
    for way in range(ways + here.exposed):
        formula, row = model.formulas[here.first + way], values[way]
        scale = scale_of(model.code, formula, r)
        if fresh or formula.variable:
            evaluate(model.code, formula, r, scratch.many, scratch.edges, panels, fresh, row)
        most = 1 / scale if way == ways else 1e308
        summed = 0.0 if way == ways or (idle and way == ways - 1) else scale
        for at in range(0, count, WIDTH):
            if not all_between(load(row, at), 0.0, most):
                for k in range(at, at + WIDTH):
                    if not 0 <= row[k] <= most:
                        row[k] = 0.0
                        if k < suspect and scratch.edges[k // WIDTH + 1] > scratch.edges[k // WIDTH]:
                            suspect, culprit = k, here.first + way
            store(scratch.total, at, load(scratch.total, at) + load(row, at) * summed)
    if idle:
        scale = r[model.formulas[here.last - 1].scale] * r[model.formulas[here.last].scale]
        for k in range(count):
            scratch.total[k] += scale * values[ways - 1, k] * values[ways, k]
    return suspect, culprit


@compiled
def _deposit_all(
    model: Structure,
    here: Any,
    r: Array,
    scratch: Scratch,
    panels: int,
    step: float,
    overflows: bool,
    moments: Array,
) -> None:
    ways, values, alive = here.last - here.first, scratch.values, scratch.alive
    for panel in range(panels):
        store(scratch.plain, panel * WIDTH, combine(scratch.basis[panel], alive, panel * WIDTH))
    _deposit_constant(moments[ways + SURVIVAL], scratch, panels, 1 / step)
    for way in range(ways - here.exposed):
        formula = model.formulas[here.first + way]
        if is_constant(formula):
            _deposit_constant(moments[way], scratch, panels, r[formula.scale])
        else:
            _deposit(moments[way], scratch, panels, r[formula.scale], values[way], alive)
    if here.exposed:
        rate, chance = r[model.formulas[here.last - 1].scale], r[model.formulas[here.last].scale]
        for at in range(0, panels * WIDTH, WIDTH):
            arriving, harmless = (
                load(values[ways - 1], at) * load(alive, at) * rate,
                splat(1.0) - load(values[ways], at) * chance,
            )
            store(alive, at, arriving)
            store(scratch.total, at, harmless)
            store(scratch.inflow, at, arriving * harmless)
        _deposit(moments[ways + EXTREME], scratch, panels, chance, values[ways], alive)
        _deposit(
            moments[ways + OVERFLOW if overflows else ways - 1], scratch, panels, 1.0, scratch.total, alive
        )


@compiled
def _cut_panels(grid: Panels, mesh: Array, cells: int) -> int:
    """Merge the mesh with the nodes of the grid, after a panel for the instant 0. Returns how many."""
    grid.edges[0] = grid.edges[1] = 0.0
    grid.cells[0] = 0 if grid.offset > 0 else -1
    count, taken, cell = 1, 0, 0
    while taken < len(mesh) and cell < cells:
        node = (cell + 1) * grid.step - grid.offset
        tied = abs(mesh[taken] - node) <= TIE * (node + grid.offset)
        grid.edges[count + 1], grid.cells[count] = mesh[taken] if tied else min(mesh[taken], node), cell
        count, taken, cell = (
            count + 1,
            taken + (tied or mesh[taken] < node),
            cell + (tied or node < mesh[taken]),
        )
    return count


@compiled
def _integrate_stay(
    model: Structure,
    r: Array,
    stay: Stay,
    grid: Panels,
    mesh: Array,
    scratch: Scratch,
    out: Channels,
    row: int,
    survival: Array,
) -> tuple[int, int, int, float]:
    """Returns (status, faulty formula, its level, its sojourn)."""
    count = _cut_panels(grid, mesh, len(survival) - 1)
    closing = count - 1 if stay.closed and grid.edges[count] == mesh[len(mesh) - 1] else -1
    for level in range(stay.levels):
        scratch.left[level] = 1.0 * (level == 0 or stay.restarts)
    here, alive, edges = model.states[stay.state], scratch.alive, scratch.edges
    channels = here.last - here.first + OVERFLOW + (not stay.restarts)
    # With one level and a clock that continues, a cumulative shock changes nothing.
    idle = here.exposed and not stay.restarts and not here.counts_shocks
    for start in range(0, count, CHUNK):
        panels = min(CHUNK, count - start)
        _place_nodes(grid, start, panels, scratch)
        for level in range(stay.levels):
            coupled, own, left = level > 0 and not stay.restarts, level * stay.restarts, scratch.left[level]
            if own > 0 and left < _GONE:
                continue
            r[SHOCKS], moments = level, part(out.moments, row + own * channels, channels)
            suspect, culprit = _sum_hazards(model, here, r, scratch, panels, level == 0, idle)
            ending = _next_ending(model, here, r, edges[0] if start else -1.0)
            if not coupled:
                _decay(scratch, panels, closing - start)
            for panel in range(panels):
                at, index = panel * WIDTH, start + panel
                before = left
                if coupled:
                    left = _collocate(scratch, at, edges[panel + 1] - edges[panel], left)
                else:
                    left *= alive[at + POINTS]
                    store(alive, at, load(alive, at) * before)
                if at <= suspect < at + WIDTH and alive[min(suspect, at + POINTS - 1)] > (
                    1e-30 if coupled else _NEGLIGIBLE
                ):
                    return INVALID, culprit, level, scratch.many[SOJOURN, suspect]
                if ending <= (edges[panel + 1] + grid.offset) * (1 + 2 * TIE):
                    left, doubt = _fire_endings(
                        model,
                        here,
                        r,
                        grid,
                        index,
                        left,
                        moments,
                        part(out.atoms, row + own * channels, channels),
                    )
                    if doubt >= 0:
                        return AMBIGUOUS, doubt, level, edges[panel + 1]
                left = left if abs(left) > 1e-100 else 0.0
                if own == 0 and (index + 1 == count or grid.cells[index + 1] != grid.cells[index]):
                    survival[grid.cells[index] + 1] += left
            scratch.left[level] = left
            overflows = here.counts_shocks and not stay.restarts and level == stay.levels - 1
            _deposit_all(model, here, r, scratch, panels, grid.step, overflows, moments)
    return FINE, 0, 0, 0.0


@Kernel
def integrate_stays(
    model: Structure,
    r: Array,
    stays: Array,
    meshes: Array,
    grid: Panels,
    scratch: Scratch,
    out: Channels,
    stop: Array,
) -> tuple[int, int, int, int, float]:
    """Fills `out`, of which the moments need not be zeros. Returns (status, the stay at fault, formula, level, sojourn)."""
    row = np.int64(0)
    for index in range(len(stays)):
        stay = stays[index]
        here = model.states[stay.state]
        rows = (here.last - here.first + OVERFLOW + (not stay.restarts)) * (
            stay.levels if stay.restarts else 1
        )
        for own in range(row, row + rows):
            for cell in range(out.moments.shape[1]):
                store(out.moments[own, cell], 0, splat(0.0))
        if not stop[0]:
            mesh = part(meshes[index], 0, stay.panels)
            status, formula, level, sojourn = _integrate_stay(
                model, r, stay, grid, mesh, scratch, out, row, out.survival[index]
            )
            if status != FINE:
                return status, index, formula, level, sojourn
        row += rows
    return FINE, 0, 0, 0, 0.0
