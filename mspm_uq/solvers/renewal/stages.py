"""The renewal solver's one kernel. It takes rows through any run of the stages of an attempt.

Rows that are wired alike go through all stages in one call, so threads do not wait for Python. Others
come back between stages, to be given more levels or to have their fixed delays followed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.compiling.jit import Kernel, compiled, int64
from mspm_uq.solvers.compiling.lanes import WIDTH, aligned
from mspm_uq.solvers.compiling.views import flat, part
from mspm_uq.solvers.renewal import exit_moments, march, mesh, panel_survival
from mspm_uq.solvers.renewal.assessment import Standard, assess, is_sharp
from mspm_uq.solvers.renewal.exit_moments import Channels, integrate_stays
from mspm_uq.solvers.renewal.march import clear, solve_equations
from mspm_uq.solvers.renewal.mesh import build_meshes
from mspm_uq.solvers.renewal.sources import Direct, enter
from mspm_uq.solvers.renewal.wiring import Wiring
from mspm_uq.solvers.state_program import Structure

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


class Room(NamedTuple):
    """The memory for one wiring on one grid of time."""

    grid: panel_survival.Panels
    channels: Channels
    direct: Direct
    equations: march.Equations
    scratch: march.Scratch
    table: Array
    """Of all channels."""
    initial: tuple[int, int, int]
    """The initial state's head, its first channel, and its number of channels."""
    standard: Standard


class Batch(NamedTuple):
    """By row. The last four are as in `assess`."""

    registers: Array
    before: Array
    out: Array
    overflows: Array
    worst: Array


def allocate_channels(rows: int, stays: int, cells: int) -> Channels:
    return Channels(aligned(rows, cells, WIDTH), np.empty((stays, cells + 1)), np.empty((rows, 2)))


def allocate_room(wiring: Wiring, standard: Standard, intervals: int, stride: int, width: int) -> Room:
    """`stride` is the number of cells from one output time to the next, and `width` that of a solution."""
    cells, heads, rows = intervals * stride, len(wiring.heads), wiring.head_rows[wiring.initial]
    channels = allocate_channels(len(wiring.channels), heads, cells)
    direct = Direct(
        np.empty((wiring.phases, cells, 3)),
        np.empty((2 * len(standard.failed), intervals + 1, 2)),
        np.empty((width + 1, 2)),
        stride,
    )
    edges = MOST_PANELS + cells + 2
    return Room(
        panel_survival.Panels(np.empty(edges), np.empty(edges, np.int64), standard.horizon / cells, 0.0),
        channels,
        direct,
        march.Equations(
            channels.moments,
            wiring.flows,
            wiring.by_target,
            wiring.tallies,
            direct.sources,
            wiring.counted_in,
            stride,
        ),
        march.allocate(heads, wiring.phases, len(wiring.flows), cells),
        wiring.channels,
        (wiring.initial, rows.start, rows.stop - rows.start),
        standard,
    )


def allocate_batch(registers: Array, before: Array | None, width: int, states: int) -> Batch:
    rows = len(registers)
    before = np.empty((rows, 0)) if before is None else before
    return Batch(registers, before, np.empty((rows, 3, width)), np.empty((rows, states)), np.empty(rows))


@compiled
def _start(room: Room) -> None:
    (head, first, count), direct = room.initial, room.direct
    clear(flat(direct.sources))
    clear(flat(direct.curves))
    clear(flat(direct.totals))
    enter(
        part(room.table, first, count),
        part(room.equations.counted_in, first, count),
        part(room.channels.moments, first, count),
        room.channels.survival[head],
        int64(0),
        1.0,
        direct,
    )


@compiled
def _march(room: Room, batch: Batch, row: int, stop: Array) -> float:
    curves, totals = room.direct.curves, room.direct.totals
    transitions = solve_equations(room.equations, room.scratch, curves, totals, stop)
    sharp = is_sharp(room.channels.moments, room.table, len(room.channels.survival))
    return assess(
        curves,
        totals,
        room.grid.step,
        transitions,
        room.standard,
        batch.before[row],
        sharp,
        batch.out[row],
        batch.overflows[row],
    )


@Kernel
def run_stages(
    stages: int, model: Structure, own: Meshing, room: Room, batch: Batch, stop: Array
) -> tuple[int, int, int, int, float]:
    """Returns a stage's status, or 0; and the stay at fault, its formula, the level and the sojourn."""
    for row in range(len(batch.registers)):
        r = batch.registers[row]
        if stages & MESH:
            for index in range(len(own.stays) * (stages != MESH)):
                own.stays[index].panels = 0  # They are another row's.
            status, index, formula, level = build_meshes(
                model, own.hoisted, r, own.stays, own.work, own.edges
            )
            if status != mesh.OPEN:
                return status, index, formula, level, 0.0
        if stages & INTEGRATE:
            status, index, formula, level, sojourn = integrate_stays(
                model, r, own.stays, own.edges, room.grid, own.scratch, room.channels, stop
            )
            if status != exit_moments.FINE:
                return status, index, formula, level, sojourn
        if stages & START:
            _start(room)
        if stages & MARCH:
            batch.worst[row] = _march(room, batch, row, stop)
    return 0, 0, 0, 0, 0.0
