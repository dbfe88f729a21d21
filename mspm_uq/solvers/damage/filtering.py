"""The likelihood of noisy readings of a gamma or a Wiener process, by a grid filter (Kitagawa, 1987).

The damage at each reading is followed on an even grid around that reading. An increment is shared between the
two nearest nodes, which keeps its mean whatever its shape. Those shares are the second differences of
E max(X - z, 0). The error is of second order in the spacing, so two grids are extrapolated after Richardson.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mspm_uq.expressions.expression import Array
from mspm_uq.model.damage import Growth
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.damage.readings import Series, increments

WIDEST_RATIO = 3.0
"""Between the errors of one unit's readings, which all share one spacing of the grid."""
FIRST_NODES_PER_SD = 2.5
"""Of the coarser grid at level 0. It is a free choice, since the levels are refined until two agree."""
_REFINEMENT = 1.5
_FIRST_REACH = 6.0
_REACH_PER_LEVEL = 2
"""These two are in standard errors, to each side of a reading."""
_SAFE_BRIDGE = 30
"""A Brownian bridge whose exponent is over this is taken never to reach the threshold."""
_FURTHEST_SCORE = 40
"""The normal density is 0 from here on, in floating point."""
_LEAST = 1e-100
"""Stands for a scale or a shape of 0."""


class Filtered(NamedTuple):
    """What one grid gives."""

    logs: Array
    """(..., units): the logarithm of the likelihood."""
    nodes: Array
    masses: Array
    """These two are (..., units, nodes): the law of the damage at the last reading, given them all."""


class Resolution(NamedTuple):
    nodes_per_sd: float
    reach: float
    """To each side of a reading, in its standard errors."""


def filtered_laws(
    model: StateModel, growth: Growth, scope: Mapping[str, Any], series: Series, sd: Array, coarse: Resolution
) -> tuple[Filtered, Filtered]:
    """On the `coarse` grid, and on one with half its spacing."""
    grid = _Filter(model, growth, scope, series, sd)
    return grid.run(*coarse), grid.run(2 * coarse.nodes_per_sd, coarse.reach)


def filtered_logs(
    model: StateModel, growth: Growth, scope: Mapping[str, Any], series: Series, sd: Array, level: int
) -> Array:
    """The logarithm of the likelihood, as (..., units), for values of shape (..., units, 1).

    Each level has a finer and a wider grid.
    """
    resolution = Resolution(FIRST_NODES_PER_SD * _REFINEMENT**level, _FIRST_REACH + _REACH_PER_LEVEL * level)
    coarse, fine = (found.logs for found in filtered_laws(model, growth, scope, series, sd, resolution))
    with np.errstate(invalid="ignore"):
        # Far from the best fit, the grids may differ too much to extrapolate.
        return np.where(np.abs(fine - coarse) < 1, fine + (fine - coarse) / 3, fine)


class _Filter:
    def __init__(
        self, model: StateModel, growth: Growth, scope: Mapping[str, Any], series: Series, sd: Array
    ) -> None:
        self._series = series
        self._is_wiener = bool(growth.noise)
        parts = (*increments(model, growth, scope, series), sd)
        # Each is (readings, ..., units, 1).
        self._initial, self._top, self._drift, self._size, self._scale, self._sd = (
            np.moveaxis(part, -1, 0)[..., None] for part in np.broadcast_arrays(*parts)
        )

    def run(self, nodes_per_sd: float, reach: float) -> Filtered:
        series = self._series
        top = self._top[0]
        counted = series.counted.T.reshape(-1, *[1] * (top.ndim - 2), len(series.counted), 1)
        spacing = np.where(counted, self._sd, 0).max(0) / nodes_per_sd
        spacing = np.where(spacing > 0, spacing, 1.0)
        count = 2 * math.ceil(reach * nodes_per_sd) + 1
        # All the grids lie on one lattice, which has a node on the threshold.
        anchor = np.where(top < np.inf, top, 0.0)
        along = np.arange(count)
        lowest = self._initial[0]
        masses = np.ones_like(top)
        logs = np.zeros_like(top)
        for at in range(len(counted)):
            reading = series.damage[:, at, None]
            sd = np.where(counted[at], self._sd[at], np.inf)
            first = anchor + spacing * (np.round((np.minimum(reading, top) - anchor) / spacing) - count // 2)
            if not series.times[:, at].all():  # The initial damage is certain, so it gets a node.
                first = np.where(
                    series.times[:, at, None] > 0, first, self._initial[0] - spacing * (count // 2)
                )
            masses = self._moved(at, masses, lowest, first, spacing, count)
            lowest = first
            nodes = first + spacing * along
            with np.errstate(divide="ignore", invalid="ignore"):
                room = np.clip((top - nodes) / spacing + 0.5, 0, 1)  # A node on the threshold counts half.
                masses = masses * room * np.exp(-0.5 * ((nodes - reading) / sd) ** 2)
                total = masses.sum(-1, keepdims=True)
                logs = logs + np.where(counted[at], np.log(total / (math.sqrt(2 * math.pi) * sd)), 0)
                masses = np.where(total > 0, masses / total, 0)
        return Filtered(logs[..., 0], nodes, masses)

    def _moved(
        self, at: int, masses: Array, lowest: Array, first: Array, spacing: Array, count: int
    ) -> Array:
        """The masses after one increment: from the grid that begins at `lowest`, onto that from `first`."""
        before = masses.shape[-1]
        steps = first - lowest - self._drift[at] + spacing * np.arange(-before, count + 1)
        kernel = sliding_window_view(self._shares(at, steps, spacing), before, -1)[..., ::-1]
        if self._is_wiener and (self._top[at] < np.inf).all():
            # The chance that a Brownian bridge between two nodes stays under the threshold.
            start, end = (
                np.maximum(self._top[at] - low - spacing * np.arange(size), 0)
                for low, size in ((lowest, before), (first, count))
            )
            rate = 2 / np.maximum(self._scale[at] ** 2 * self._size[at], _LEAST**2)
            if (rate * start[..., -1:] * end[..., -1:] < _SAFE_BRIDGE).any():
                kernel = kernel * -np.expm1(-(rate * end)[..., None] * start[..., None, :])
        return np.einsum("...ji,...i->...j", kernel, masses)

    def _shares(self, at: int, steps: Array, spacing: Array) -> Array:
        """The random increment's share of each of these even steps, but for the outermost two."""
        from scipy.special import gammainc, gammaincc, ndtr

        size = np.maximum(self._size[at], _LEAST)
        scale = np.maximum(self._scale[at], _LEAST)
        if self._is_wiener:
            mean = np.zeros(size.shape)
            sd = scale * np.sqrt(size)
            z = np.minimum(np.abs(steps) / sd, _FURTHEST_SCORE)
            excess = sd * (np.exp(-0.5 * z**2) / math.sqrt(2 * math.pi) - z * ndtr(-z))
        else:
            shape, x = np.broadcast_arrays(size, np.maximum(steps, 0) / scale)
            mean = size * scale
            excess = np.empty(x.shape)
            for side, tail in ((x < shape, gammainc), (x >= shape, gammaincc)):
                a = shape[side]
                y = x[side]
                excess[side] = np.abs(a * tail(a + 1, y) - y * tail(a, y))
            excess *= scale
        # `excess` is taken away from the mean on either side, so that both tails keep their digits. The
        # bend that this leaves out gives the second term.
        nearest = np.maximum(1 - np.abs(steps[..., 1:-1] - mean) / spacing, 0)
        return np.maximum(np.diff(excess, 2) / spacing + nearest, 0)
