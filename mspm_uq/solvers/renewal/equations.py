"""Assembles one row's renewal equations on a time grid, and solves them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Layout, add_failure
from mspm_uq.solvers.kernels.formulas import TIE
from mspm_uq.solvers.kernels.lanes import WIDTH
from mspm_uq.solvers.renewal import march
from mspm_uq.solvers.renewal.instants import Instants
from mspm_uq.solvers.renewal.sojourns import Channels
from mspm_uq.solvers.renewal.stays import StateStay
from mspm_uq.solvers.renewal.wiring import Wiring


@dataclass(frozen=True)
class Attempt:
    values: Array
    """(2, columns): by quadratics and by straight lines."""
    overflow: Array
    """(states, times): the probability of having passed a state's last level."""
    transitions: float
    """Expected in one history: rounding errors grow with it."""


def solve_on_grid(
    model: StateModel, layout: Layout, stays: list[StateStay], wiring: Wiring, stride: int, stop: Array
) -> Attempt:
    """`stride` is the number of cells from one output time to the next."""
    times, count = layout.labels["time"], len(model.states)
    cells = (len(times) - 1) * stride
    step = float(times[-1]) / cells
    moments = np.zeros((len(wiring.channels), cells, WIDTH))
    integrals = {
        stay.state: stay.integrate(
            step, 0.0, moments[wiring.rows[stay.state]].reshape(stay.phases, stay.channels, cells, WIDTH)
        )
        for stay in stays
    }
    instants = Instants(wiring, stays, 2 * count, cells, step)
    instants.follow(model.initial, integrals, stop)
    for channels in integrals.values():
        _add_atoms(channels, step)

    tallies = wiring.tallies
    curves = np.repeat(instants.curves[:, ::stride, None], 2, axis=2)
    totals = np.zeros((len(tallies), 2, 2))
    equations = march.Equations(moments, wiring.flows, tallies, instants.sources, stride)
    scratch = march.allocate(len(stays), wiring.phases, len(wiring.flows), cells)
    march.march(equations, scratch, np.empty(5 * len(stays)), curves, totals, stop)
    totals += instants.totals[tallies["row"], :, None]

    values = np.empty((2, layout.width))
    columns = wiring.counted_in[tallies["row"]].ravel()
    absorbs = (tallies["curve"] != march.NOWHERE) & (tallies["occupies"] == 0)
    for degree, own in enumerate(values):
        own[:] = np.bincount(columns, np.repeat(totals[:, 0, degree], 3), layout.width + 1)[:-1]
        in_state = layout.view(own, "time_in_state")
        in_state += np.bincount(tallies["curve"][absorbs] % count, totals[absorbs, 1, degree], count)
        in_state *= step
    # What overflows is left in its state, so that the probabilities still sum to 1.
    layout.view(values, "states")[:] = (curves[:count] + curves[count:]).transpose(2, 0, 1)
    add_failure(layout, model, values)
    return Attempt(values, np.abs(curves[count:, :, 0]), abs(float(scratch.entries[:, 0].sum())))


def _add_atoms(channels: Channels, step: float) -> None:
    """To a continuous flow, a fixed delay is a sojourn like any other."""
    for level, way in zip(*np.nonzero(channels.atoms[:, :, 1]), strict=True):
        time, mass = channels.atoms[level, way]
        cell = min(max(math.ceil(time / step * (1 - TIE)) - 1, 0), channels.moments.shape[2] - 1)
        channels.moments[level, way, cell] += mass * (time / step - cell) ** np.arange(WIDTH)
