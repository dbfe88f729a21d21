"""Entries into a state that happen at an exact time: the start, and what fixed delays lead to from it.

No grid can hold these, so they are followed one by one. Each is a source for the continuous flows.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Mapping

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.kernels.formulas import TIE
from mspm_uq.solvers.kernels.lanes import WIDTH
from mspm_uq.solvers.renewal.march import NOWHERE
from mspm_uq.solvers.renewal.quadrature import LEGENDRE
from mspm_uq.solvers.renewal.sojourns import Channels
from mspm_uq.solvers.renewal.stays import StateStay
from mspm_uq.solvers.renewal.wiring import Wiring

_MOST_INSTANTS = 5_000
_MOST_OFFSETS = 1_000


class Instants:
    """The direct part of the sources, curves and totals that `march` deals in. Times are in cells."""

    def __init__(self, wiring: Wiring, stays: list[StateStay], curves: int, cells: int, step: float) -> None:
        self.sources = np.zeros((wiring.phases, cells, 3))
        self.curves = np.zeros((curves, cells + 1))
        self.totals = np.zeros((len(wiring.channels), 2))
        self._wiring, self._stays, self._cells, self._step = wiring, stays, cells, step

    def follow(self, initial: int, on_grid: Mapping[int, Channels], stop: Array) -> None:
        known = {(self._wiring.heads[state], 0.0): channels for state, channels in on_grid.items()}
        queue = [(0.0, self._wiring.heads[initial], 1.0)]
        for _ in range(_MOST_INSTANTS):
            if not queue or stop[0]:
                return
            time, head, mass = heapq.heappop(queue)
            while queue and queue[0][1] == head and queue[0][0] <= time * (1 + TIE):
                mass += heapq.heappop(queue)[2]
            stay, cell = self._stays[head], math.floor(time * (1 + TIE))
            offset = time - cell if time - cell > TIE * time else 0.0
            key = (head, round(offset, 12))
            if key not in known:
                if len(known) > _MOST_OFFSETS + len(on_grid):
                    break
                moments = np.zeros((1, stay.channels, self._cells, WIDTH))
                known[key] = stay.integrate(self._step, offset * self._step, moments)
            for entry in self._enter(stay, known[key], time, cell, mass):
                heapq.heappush(queue, entry)
        raise Unsupported("its fixed delays lead to too many distinct instants")

    def _enter(
        self, stay: StateStay, own: Channels, time: float, cell: int, mass: float
    ) -> list[tuple[float, int, float]]:
        left, first = self._cells - cell, self._wiring.rows[stay.state].start
        moments = mass * own.moments[0, :, :left]
        channels = self._wiring.channels[first : first + stay.channels].tolist()
        self.totals[first : first + stay.channels, 0] += moments[:, :, 0].sum(1)
        self.totals[first : first + stay.channels, 1] += moments[:, :, 0] @ np.arange(left, 0, -1) - moments[
            :, :, 1
        ].sum(1)
        for channel, (_, _, target, curve, occupies) in enumerate(channels):
            if occupies:
                self.curves[curve, cell:] += mass * own.survival[: left + 1]
            elif curve != NOWHERE:
                self.curves[curve, cell + 1 :] += moments[channel, :, 0].cumsum()
            elif target != NOWHERE:
                self.sources[target, cell:] += moments[channel, :, :3] @ LEGENDRE.T
        later = []
        for way, (delay, share) in enumerate(own.atoms[0].tolist()):
            due, (row, _, target, curve, _) = time + delay / self._step, channels[way]
            if mass * share > 1e-44 and due <= self._cells * (1 + TIE):
                self.totals[row] += mass * share, mass * share * max(self._cells - due, 0.0)
                if target == NOWHERE:
                    self.curves[curve, math.ceil(due * (1 - TIE)) :] += mass * share
                else:
                    later.append((due, target, mass * share))
        return later
