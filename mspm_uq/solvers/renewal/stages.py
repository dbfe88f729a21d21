"""The renewal solver's one kernel. It takes rows through any run of the stages of an attempt.

Rows that are linked alike go through all stages in one call, so threads do not wait for Python. Others
come back between stages, to be given more levels or to have their fixed delays followed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import Kernel, compiled, int64
from mspm_uq.solvers.compiling.lanes import WIDTH, aligned
from mspm_uq.solvers.compiling.loops import clear, fill
from mspm_uq.solvers.compiling.views import flat, part
from mspm_uq.solvers.lowering.state_program import Structure
from mspm_uq.solvers.renewal import exit_moments, march, mesh, panel_survival
from mspm_uq.solvers.renewal.accrual import NO_ACCOUNT, accrue
from mspm_uq.solvers.renewal.assessment import Accuracy, assess, is_sharp
from mspm_uq.solvers.renewal.exit_moments import Channels, integrate_stays
from mspm_uq.solvers.renewal.march import solve_equations
from mspm_uq.solvers.renewal.mesh import build_meshes
from mspm_uq.solvers.renewal.phase_graph import PhaseGraph
from mspm_uq.solvers.renewal.sources import Direct, enter

MESH, INTEGRATE, CLEAR, START, MARCH = 1, 2, 4, 8, 16
"""CLEAR empties the sources. START enters the initial state, and leaves out any fixed delay."""
MOST_PANELS = 10_000
"""Of one stay's mesh. A hazard that needs more is declined."""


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
    starts: Array
    initial_account: int
    running_costs: Array
    accuracy: Accuracy


class Batch(NamedTuple):
    """By row. The last four are as in `assess`."""

    registers: Array
    worth: Array
    discount: Array
    """These two are as `Accounts.prices` gives them."""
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
    cells = intervals * stride
    heads = len(graph.heads)
    phases = graph.phases + graph.accounts
    channels = allocate_channels(len(graph.channels), heads, cells)
    direct = Direct(
        np.empty((phases, cells, 3)),
        np.empty((2 * len(accuracy.failed), intervals + 1, 2)),
        np.empty((width + 1, 2)),
        stride,
        np.empty((graph.accounts, cells + 1, 2)),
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
            int((graph.flows["target"] < graph.phases).sum()),
            graph.phases,
        ),
        march.allocate(heads, phases, len(graph.flows), cells),
        graph.channels,
        graph.starts,
        graph.initial_account,
        np.empty((2, accuracy.after_costs - accuracy.cost_items, 2)),
        accuracy,
    )


def allocate_batch(
    registers: Array, prices: tuple[Array, Array], before: Array | None, width: int, states: int
) -> Batch:
    rows = len(registers)
    before = np.empty((rows, 0)) if before is None else before
    return Batch(
        registers, *prices, before, np.empty((rows, 3, width)), np.empty((rows, states)), np.empty(rows)
    )


@compiled
def clear_direct(workspace: Workspace) -> None:
    """Empties the sources, curves and totals, and pays the initial cost."""
    direct = workspace.direct
    for numbers in (flat(direct.sources), flat(direct.curves), flat(direct.totals), flat(direct.lumps)):
        clear(numbers)
    if workspace.initial_account != NO_ACCOUNT:
        fill(direct.lumps[workspace.initial_account, 0], 1.0)


@compiled
def _start(workspace: Workspace, r: Array) -> None:
    """Enters the states in which a life may begin, each with its share."""
    for index in range(len(workspace.starts)):
        start = workspace.starts[index]
        enter(
            part(workspace.table, start.first_row, start.rows),
            part(workspace.equations.counted_in, start.first_row, start.rows),
            part(workspace.channels.moments, start.first_row, start.rows),
            workspace.channels.survival[start.head],
            int64(0),
            r[start.share],
            workspace.direct,
        )


@compiled
def conclude(workspace: Workspace, batch: Batch, row: int, transitions: float, sharp: bool) -> None:
    """After a march, adds up its costs and estimates its errors."""
    direct = workspace.direct
    step = workspace.grid.step
    accuracy = workspace.accuracy
    dearest = accrue(
        part(workspace.scratch.entries, workspace.equations.phases, len(direct.lumps)),
        direct.lumps,
        batch.worth[row],
        batch.discount[row],
        step,
        accuracy,
        workspace.running_costs,
        direct.totals,
    )
    sharp = sharp or is_sharp(workspace.channels.moments, workspace.table, len(workspace.channels.survival))
    batch.worst[row] = assess(
        direct.curves,
        direct.totals,
        step,
        transitions,
        dearest,
        accuracy,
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
            if stages != MESH:  # The meshes that are there are another row's.
                for index in range(len(meshing.stays)):
                    meshing.stays[index].panels = 0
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
        if stages & CLEAR:
            clear_direct(workspace)
        if stages & START:
            _start(workspace, r)
        if stages & MARCH:
            direct = workspace.direct
            transitions = solve_equations(
                workspace.equations, workspace.scratch, direct.curves, direct.totals, stop
            )
            conclude(workspace, batch, row, transitions, stop[0] != 0)
    return 0, 0, 0, 0, 0.0
