"""The renewal solver's one kernel. It takes rows through any run of the stages of an attempt.

Rows that are linked alike go through all stages in one call, so threads do not wait for Python. Others
come back between stages, to be given more levels or to have their fixed delays followed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.compiling.jit import Kernel, compiled, int64
from mspm_uq.solvers.compiling.lanes import WIDTH, aligned
from mspm_uq.solvers.compiling.views import flat, part
from mspm_uq.solvers.hazards.quadrature import clear
from mspm_uq.solvers.lowering.state_program import Structure
from mspm_uq.solvers.renewal import exit_moments, march, mesh, panel_survival
from mspm_uq.solvers.renewal.assessment import Accuracy, assess, is_sharp
from mspm_uq.solvers.renewal.exit_moments import Channels, integrate_stays
from mspm_uq.solvers.renewal.march import solve_equations
from mspm_uq.solvers.renewal.mesh import build_meshes
from mspm_uq.solvers.renewal.phase_graph import PhaseGraph
from mspm_uq.solvers.renewal.sources import Direct, enter

MESH, INTEGRATE, START, MARCH = 1, 2, 4, 8
"""START enters the initial state, and leaves out any fixed delay."""
MOST_PANELS = 10_000


class Meshing(NamedTuple):
    hoisted: int
    stays: Array
    edges: Array
    """(stays, MOST_PANELS)"""
    work: mesh.Marching
    scratch: panel_survival.Scratch


class Workspace(NamedTuple):
    """The memory for one phase graph on one grid of time."""

    grid: panel_survival.Panels
    channels: Channels
    direct: Direct
    equations: march.Equations
    scratch: march.Scratch
    table: Array
    """Of all channels."""
    initial: tuple[int, int, int]
    """The initial state's head, its first channel, and its number of channels."""
    accuracy: Accuracy


class Batch(NamedTuple):
    """By row. The last four are as in `assess`."""

    registers: Array
    before: Array
    out: Array
    overflows: Array
    worst: Array


def allocate_channels(rows: int, stays: int, cells: int) -> Channels:
    return Channels(aligned(rows, cells, WIDTH), np.empty((stays, cells + 1)), np.empty((rows, 2)))


def allocate_workspace(
    graph: PhaseGraph, accuracy: Accuracy, intervals: int, stride: int, width: int
) -> Workspace:
    """`stride` is the number of cells from one output time to the next, and `width` that of a solution."""
    cells, heads, rows = intervals * stride, len(graph.heads), graph.head_rows[graph.initial]
    channels = allocate_channels(len(graph.channels), heads, cells)
    direct = Direct(
        np.empty((graph.phases, cells, 3)),
        np.empty((2 * len(accuracy.failed), intervals + 1, 2)),
        np.empty((width + 1, 2)),
        stride,
    )
    edges = MOST_PANELS + cells + 2
    return Workspace(
        panel_survival.Panels(np.empty(edges), np.empty(edges, np.int64), accuracy.horizon / cells, 0.0),
        channels,
        direct,
        march.Equations(
            channels.moments,
            graph.flows,
            graph.by_target,
            graph.tallies,
            direct.sources,
            graph.counted_in,
            stride,
        ),
        march.allocate(heads, graph.phases, len(graph.flows), cells),
        graph.channels,
        (graph.initial, rows.start, rows.stop - rows.start),
        accuracy,
    )


def allocate_batch(registers: Array, before: Array | None, width: int, states: int) -> Batch:
    rows = len(registers)
    before = np.empty((rows, 0)) if before is None else before
    return Batch(registers, before, np.empty((rows, 3, width)), np.empty((rows, states)), np.empty(rows))


@compiled
def _start(workspace: Workspace) -> None:
    (head, first, count), direct = workspace.initial, workspace.direct
    clear(flat(direct.sources))
    clear(flat(direct.curves))
    clear(flat(direct.totals))
    enter(
        part(workspace.table, first, count),
        part(workspace.equations.counted_in, first, count),
        part(workspace.channels.moments, first, count),
        workspace.channels.survival[head],
        int64(0),
        1.0,
        direct,
    )


@compiled
def _march(workspace: Workspace, batch: Batch, row: int, stop: Array) -> float:
    curves, totals = workspace.direct.curves, workspace.direct.totals
    transitions = solve_equations(workspace.equations, workspace.scratch, curves, totals, stop)
    sharp = is_sharp(workspace.channels.moments, workspace.table, len(workspace.channels.survival))
    return assess(
        curves,
        totals,
        workspace.grid.step,
        transitions,
        workspace.accuracy,
        batch.before[row],
        sharp,
        batch.out[row],
        batch.overflows[row],
    )


@Kernel
def run_stages(
    stages: int, model: Structure, meshing: Meshing, workspace: Workspace, batch: Batch, stop: Array
) -> tuple[int, int, int, int, float]:
    """Returns a stage's status, or 0; and the stay at fault, its formula, the level and the sojourn."""
    for row in range(len(batch.registers)):
        r = batch.registers[row]
        if stages & MESH:
            for index in range(len(meshing.stays) * (stages != MESH)):
                meshing.stays[index].panels = 0  # They are another row's.
            status, index, formula, level = build_meshes(
                model, meshing.hoisted, r, meshing.stays, meshing.work, meshing.edges
            )
            if status != mesh.OPEN:
                return status, index, formula, level, 0.0
        if stages & INTEGRATE:
            status, index, formula, level, sojourn = integrate_stays(
                model,
                r,
                meshing.stays,
                meshing.edges,
                workspace.grid,
                meshing.scratch,
                workspace.channels,
                stop,
            )
            if status != exit_moments.FINE:
                return status, index, formula, level, sojourn
        if stages & START:
            _start(workspace)
        if stages & MARCH:
            batch.worst[row] = _march(workspace, batch, row, stop)
    return 0, 0, 0, 0, 0.0
