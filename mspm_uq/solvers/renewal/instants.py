"""Entries into a state that happen at an exact time: the start, and what fixed delays lead to from it.

No grid can hold these, so they are followed one by one. Each is a source for the continuous flows.
Times here are in cells.
"""

from __future__ import annotations

import heapq
import math

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.compiling.jit import brief_kernel
from mspm_uq.solvers.compiling.lanes import WIDTH
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.renewal.exit_moments import GONE, MASS, Channels
from mspm_uq.solvers.renewal.march import NOWHERE, TIME_SINCE
from mspm_uq.solvers.renewal.phase_graph import PhaseGraph
from mspm_uq.solvers.renewal.row_meshes import Stays
from mspm_uq.solvers.renewal.sources import Direct, enter
from mspm_uq.solvers.renewal.stages import Workspace

_MOST_INSTANTS = 20_000
_MOST_OFFSETS = 1_000
"""Places within a cell at which a stay may begin. Each needs an integration of its own."""
_OFFSET_DIGITS = 11
"""Places that agree to so many decimals are one."""


@brief_kernel
def _enter(
    channels: Array, counted_in: Array, moments: Array, survival: Array, cell: int, mass: float, out: Direct
) -> None:
    enter(channels, counted_in, moments, survival, cell, mass, out)


def follow_instants(stays: Stays, graph: PhaseGraph, workspace: Workspace, stop: Array) -> None:
    """Adds all the instants to the workspace, whose channels are integrated and whose sources are clear."""
    on_grid = workspace.channels
    step = workspace.grid.step
    _follow(stays, graph, workspace, stop)
    # To a continuous flow, a fixed delay is a sojourn like any other.
    for row in on_grid.atoms[:, MASS].nonzero()[0]:
        time, mass = on_grid.atoms[row]
        cell = min(max(math.ceil(time / step * (1 - TIE)) - 1, 0), on_grid.moments.shape[1] - 1)
        on_grid.moments[row, cell] += mass * (time / step - cell) ** np.arange(WIDTH)


def _follow(stays: Stays, graph: PhaseGraph, workspace: Workspace, stop: Array) -> None:
    """Takes the entries in order of time, from a queue of (time, head, mass)."""
    on_grid = workspace.channels
    step = workspace.grid.step
    out = workspace.direct
    cells = on_grid.moments.shape[1]
    shifted = dict[tuple[int, float], Channels]()
    queue = sorted((0.0, head, float(stays.registers[0, share])) for head, *_, share in graph.starts.tolist())
    for _ in range(_MOST_INSTANTS):
        if not queue or stop[0]:
            return
        time, head, mass = heapq.heappop(queue)
        while queue and queue[0][1] == head and queue[0][0] <= time * (1 + TIE):
            mass += heapq.heappop(queue)[2]
        rows = graph.head_rows[head]
        cell = math.floor(time * (1 + TIE))
        stay = Channels(on_grid.moments[rows], on_grid.survival[head : head + 1], on_grid.atoms[rows])
        if time - cell > TIE * time:
            key = (head, round(time - cell, _OFFSET_DIGITS))
            if key not in shifted:
                if len(shifted) > _MOST_OFFSETS:
                    break
                shifted[key] = stays.integrate_late(
                    workspace, head, len(stay.atoms), (time - cell) * step, stop
                )
            stay = shifted[key]
        channels = graph.channels[rows]
        counted_in = graph.counted_in[rows]
        _enter(channels, counted_in, stay.moments, stay.survival[0], cell, mass, out)
        for exit, (delay, share) in enumerate(stay.atoms.tolist()):
            due = time + delay / step
            if mass * share > GONE and due <= cells * (1 + TIE):
                for slot, column in enumerate(counted_in[exit]):
                    out.totals[column] += mass * share * (max(cells - due, 0.0) if slot == TIME_SINCE else 1)
                if (account := channels["account"][exit]) != NOWHERE:
                    _pay(out, account, account - graph.phases, due, mass * share)
                if channels["target"][exit] == NOWHERE:
                    first_point = math.ceil(due / out.stride * (1 - TIE))
                    out.curves[channels["curve"][exit], first_point:] += mass * share
                else:
                    heapq.heappush(queue, (due, int(channels["target"][exit]), mass * share))
    raise Unsupported("its fixed delays lead to too many distinct instants")


def _pay(out: Direct, phase: int, account: int, time: float, mass: float) -> None:
    """Into an account: as a lump on the edge of a cell, or else as a source within one."""
    if abs(time - round(time)) <= TIE * time:
        out.lumps[account, round(time)] += mass
    else:
        out.sources[phase, int(time)] += mass * np.polynomial.legendre.legvander(2 * (time % 1) - 1, 2)[0]
