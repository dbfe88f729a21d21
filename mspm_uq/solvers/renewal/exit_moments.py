"""Integrates a stay in one state over its mesh: when it ends, and by which exit.

The result is a set of channels for each level, each a measure over the sojourn, kept as six moments
in every cell of the time grid. With n exits, channels 0 to n - 1 are those exits (a shock's being
the cumulative ones), then come extreme shocks, the survival function, and shocks past the last level.

If the clock restarts, each level is a stay of its own, with survival exp(-H). If it continues, the
levels are coupled, p_m' = -hazard_m p_m + shocks_(m-1) p_(m-1), solved by Gauss collocation and summed
into level 0. Either way, what leaves in a panel is exactly what survival loses there.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.compiling.lanes import WIDTH, load, store
from mspm_uq.solvers.compiling.loops import clear
from mspm_uq.solvers.compiling.views import flat, part
from mspm_uq.solvers.expressions.formulas import NO_SHAPE, TIE, law_of, shape_at
from mspm_uq.solvers.expressions.interpreter import SHOCKS, SOJOURN
from mspm_uq.solvers.hazards.quadrature import POINTS, POWERS, collocate
from mspm_uq.solvers.lowering.state_program import Structure
from mspm_uq.solvers.probability.laws import FIXED, NO_LAW, last_time
from mspm_uq.solvers.renewal.mesh import Stay
from mspm_uq.solvers.renewal.panel_survival import (
    CHUNK,
    OVERFLOW,
    Panels,
    Scratch,
    decay,
    deposit_all,
    place_nodes,
    sum_hazards,
)

FINE, INVALID, AMBIGUOUS = range(3)
DELAY, MASS = range(2)
"""The columns of `Channels.atoms`."""
GONE = 1e-44
"""A survival that is not followed further. It is under exp(-DEAD), where the meshes end."""
_NEGLIGIBLE = 1e-11
"""An invalid hazard is passed over where survival is under this."""
_NEGLIGIBLE_IF_COUPLED = 1e-30
"""The same for a level that is fed by the one below, and so may have a tiny probability that matters."""
_FLUSHED = 1e-100
"""A smaller survival is set to 0, so that no product is a subnormal number, which would be slow."""


class Channels(NamedTuple):
    """Rows run over stays, then levels, then channels."""

    moments: Array
    """(rows, cells, lanes), fixed delays left out. Survival is integrated over cells, not time."""
    survival: Array
    """(stays, cells + 1): of level 0 (or all, if the clock continues) at the nodes of the grid."""
    atoms: Array
    """(rows, 2): the time and the probability of a fixed delay."""


@inlined
def _channels_of_level(here: Any, stay: Stay) -> int:
    """Only a clock that continues needs the channel for overflow."""
    exits = here.last - here.first
    return exits + OVERFLOW if stay.restarts else exits + OVERFLOW + 1


@compiled
def _next_ending(model: Structure, here: Any, r: Array, after: float) -> float:
    """The first time, `after` this one, at which one of the state's laws has its last possible value."""
    soonest = math.inf
    for index in range(here.first, here.last):
        if model.formulas[index].family != NO_LAW:
            time = last_time(law_of(model.formulas[index], r))
            if after < time < soonest:
                soonest = time
    return soonest


@compiled
def _fire_endings(
    model: Structure, here: Any, r: Array, grid: Panels, panel: int, left: float, moments: Array, atoms: Array
) -> tuple[float, int]:
    """Fires the laws whose last possible time is the panel's end.

    Returns the survival that is left; and a formula whose acceleration is not positive there, or -1.
    """
    slack = TIE * (grid.edges[panel + 1] + grid.offset)
    before = grid.edges[panel] + TIE * (grid.edges[panel] + grid.offset) if panel > 0 else -1.0
    for index in range(here.first, here.last):
        formula = model.formulas[index]
        if formula.family == NO_LAW:
            continue
        law = law_of(formula, r)
        time = last_time(law)
        ends_here = before < time <= grid.edges[panel + 1] + slack
        if not ends_here or (law.family != FIXED and law.probability < 1):
            continue
        scale = r[formula.scale] * shape_at(model.code, formula, r, time, 0.0)
        if not scale > 0:
            if formula.shape != NO_SHAPE:
                return left, index
            continue
        fired = -left * math.expm1(scale * math.log1p(-law.probability))
        left = 0.0 if law.probability == 1 else left - fired
        exit = index - here.first
        cell = max(grid.cells[panel], 0)
        if law.family == FIXED:
            atoms[exit, DELAY] = time
            atoms[exit, MASS] += fired
        else:
            for power in range(POWERS):
                moments[exit, cell, power] += fired
                fired *= (time + grid.offset) / grid.step - cell
    return left, -1


@compiled
def _cut_panels(grid: Panels, mesh: Array, cells: int) -> int:
    """Merge the mesh with the nodes of the grid, after a panel for the instant 0. Returns how many."""
    grid.edges[0] = grid.edges[1] = 0.0
    grid.cells[0] = 0 if grid.offset > 0 else -1
    count = 1
    taken = 0
    cell = 0
    while taken < len(mesh) and cell < cells:
        node = (cell + 1) * grid.step - grid.offset
        tied = abs(mesh[taken] - node) <= TIE * (node + grid.offset)
        grid.edges[count + 1] = mesh[taken] if tied else min(mesh[taken], node)
        grid.cells[count] = cell
        count += 1
        if tied or node < mesh[taken]:
            cell += 1
        if tied or mesh[taken] < node:
            taken += 1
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
        scratch.left[level] = 1.0 if level == 0 or stay.restarts else 0.0
    here = model.states[stay.state]
    alive = scratch.alive
    edges = scratch.edges
    channels = _channels_of_level(here, stay)
    # With one level and a clock that continues, a cumulative shock changes nothing.
    idle = here.exposed and not stay.restarts and not here.counts_shocks
    for start in range(0, count, CHUNK):
        panels = min(CHUNK, count - start)
        place_nodes(grid, start, panels, scratch)
        for level in range(stay.levels):
            coupled = level > 0 and not stay.restarts
            stay_level = level if stay.restarts else 0
            left = scratch.left[level]
            if stay_level > 0 and left < GONE:
                continue
            r[SHOCKS] = level
            moments = part(out.moments, row + stay_level * channels, channels)
            negligible = _NEGLIGIBLE_IF_COUPLED if coupled else _NEGLIGIBLE
            suspect, culprit = sum_hazards(model, here, r, scratch, panels, level == 0, idle)
            ending = _next_ending(model, here, r, edges[0] if start else -1.0)
            if not coupled:
                decay(scratch, panels, closing - start)
            for panel in range(panels):
                at = panel * WIDTH
                index = start + panel
                before = left
                if coupled:
                    left = collocate(scratch, at, edges[panel + 1] - edges[panel], left)
                else:
                    left *= alive[at + POINTS]
                    store(alive, at, load(alive, at) * before)
                if at <= suspect < at + WIDTH and alive[min(suspect, at + POINTS - 1)] > negligible:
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
                        part(out.atoms, row + stay_level * channels, channels),
                    )
                    if doubt >= 0:
                        return AMBIGUOUS, doubt, level, edges[panel + 1]
                left = left if abs(left) > _FLUSHED else 0.0
                if stay_level == 0 and (index + 1 == count or grid.cells[index + 1] != grid.cells[index]):
                    survival[grid.cells[index] + 1] += left
            scratch.left[level] = left
            overflows = here.counts_shocks and not stay.restarts and level == stay.levels - 1
            deposit_all(model, here, r, scratch, panels, grid.step, overflows, moments)
    return FINE, 0, 0, 0.0


@compiled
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
    """Fills `out`. Returns (status, the stay at fault, formula, level, sojourn)."""
    row = int64(0)
    clear(flat(out.survival))
    clear(flat(out.atoms))
    for index in range(len(stays)):
        stay = stays[index]
        here = model.states[stay.state]
        rows = _channels_of_level(here, stay)
        if stay.restarts:
            rows *= stay.levels
        clear(flat(part(out.moments, row, rows)))
        if not stop[0]:
            mesh = part(meshes[index], 0, stay.panels)
            status, formula, level, sojourn = _integrate_stay(
                model, r, stay, grid, mesh, scratch, out, row, out.survival[index]
            )
            if status != FINE:
                return status, index, formula, level, sojourn
        row += rows
    return FINE, 0, 0, 0, 0.0
