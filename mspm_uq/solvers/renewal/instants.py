"""Entries into a state that happen at an exact time: the start, and what fixed delays lead to from it.

No grid can hold these, so they are followed one by one. Each is a source for the continuous flows.
Times here are in cells.
"""

from __future__ import annotations

import heapq
import math
from typing import NamedTuple

from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.compiling.jit import brief_kernel
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.renewal.exit_moments import Channels
from mspm_uq.solvers.renewal.march import NOWHERE
from mspm_uq.solvers.renewal.row_meshes import Stays
from mspm_uq.solvers.renewal.wiring import Wiring

_MOST_INSTANTS = 20_000
_MOST_OFFSETS = 1_000


class Direct(NamedTuple):
    """What the instants add to the sources, curves and totals that `march` deals in."""

    sources: Array
    curves: Array
    totals: Array
    stride: int


@brief_kernel
def _enter(
    channels: Array, counted_in: Array, moments: Array, survival: Array, cell: int, mass: float, out: Direct
) -> None:
    """Add all but the fixed delays of a stay that begins in this cell."""
    left = moments.shape[1] - cell
    for row in range(len(channels)):
        channel, arrived, since = channels[row], 0.0, 0.0
        for lag in range(left + 1):
            if channel.curve != NOWHERE and (cell + lag) % out.stride == 0:
                for degree in range(2):
                    out.curves[channel.curve, (cell + lag) // out.stride, degree] += (
                        mass * survival[lag] if channel.occupies else arrived
                    )
            if lag == left:
                break
            m0, m1, m2 = mass * moments[row, lag, 0], mass * moments[row, lag, 1], mass * moments[row, lag, 2]
            arrived, since = arrived + m0, since + m0 * (left - lag) - m1
            if channel.target != NOWHERE:
                source = out.sources[channel.target, cell + lag]
                source[0], source[1], source[2] = (
                    source[0] + m0,
                    source[1] + 2 * m1 - m0,
                    source[2] + 6 * (m2 - m1) + m0,
                )
        for slot in range(4):
            for degree in range(2):
                out.totals[counted_in[row, slot], degree] += arrived if slot < 3 else since


def follow_instants(
    stays: Stays, wiring: Wiring, on_grid: Channels, step: float, out: Direct, stop: Array
) -> None:
    cells, shifted = on_grid.moments.shape[1], dict[tuple[int, float], Channels]()
    queue = [(0.0, wiring.heads[stays.compiled.model.initial], 1.0)]
    for _ in range(_MOST_INSTANTS):
        if not queue or stop[0]:
            return
        time, head, mass = heapq.heappop(queue)
        while queue and queue[0][1] == head and queue[0][0] <= time * (1 + TIE):
            mass += heapq.heappop(queue)[2]
        rows, cell = wiring.head_rows[head], math.floor(time * (1 + TIE))
        own = Channels(on_grid.moments[rows], on_grid.survival[head : head + 1], on_grid.atoms[rows])
        if time - cell > TIE * time:
            key = (head, round(time - cell, 11))
            if key not in shifted:
                if len(shifted) > _MOST_OFFSETS:
                    break
                shifted[key] = stays.integrate(len(own.atoms), cells, step, stop, head, (time - cell) * step)
            own = shifted[key]
        channels, counted_in = wiring.channels[rows], wiring.counted_in[rows]
        _enter(channels, counted_in, own.moments, own.survival[0], cell, mass, out)
        for way, (delay, share) in enumerate(own.atoms.tolist()):
            due = time + delay / step
            if mass * share > 1e-44 and due <= cells * (1 + TIE):
                for slot, column in enumerate(counted_in[way]):
                    out.totals[column] += mass * share * (max(cells - due, 0.0) if slot == 3 else 1)
                if channels["target"][way] == NOWHERE:
                    out.curves[channels["curve"][way], math.ceil(due / out.stride * (1 - TIE)) :] += (
                        mass * share
                    )
                else:
                    heapq.heappush(queue, (due, int(channels["target"][way]), mass * share))
    raise Unsupported("its fixed delays lead to too many distinct instants")
