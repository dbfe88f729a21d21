"""For the exact engines that refine a grid: what `run.tolerance` is relative to, and how far they go."""

from __future__ import annotations

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import brief_kernel, compiled

FLOOR = 1e-30
"""Probabilities are not resolved below this."""
LEAST_CELLS = 40
"""Of a first grid, up to the horizon."""
MOST_EFFORT, MOST_BYTES = 1e10, 1.5e9
"""For one row. That effort is about ten seconds."""


def table_error(tolerance: float) -> float:
    """The relative error that is allowed for in the cohort engine's tables of hazards."""
    return 0.1 * min(tolerance, 1e-3)


@compiled
def curve_scale(value: Array, start: int, points: int, point: int, peak: float, tolerance: float) -> float:
    """For one point of the curve that begins at `start`.

    At the horizon, it is the probability itself. Earlier bounds may be ten times as loose, and looser still
    in the first tenth, since no grid has relative accuracy just where a curve leaves zero. For the same
    reason a neighbour's value counts, and a small part of the curve's peak.
    """
    floor = max(1e-6 * peak, 100 * FLOOR / tolerance)
    early = (points + 8) // 10
    if point == points - 1:
        return max(abs(value[start + point]), floor)
    near = max(abs(value[start + point]), abs(value[start + max(point + 1, early)]))
    return max((100.0 if point < early else 10.0) * near, 1e3 * floor)


@brief_kernel
def curve_scales(value: Array, peaks: Array, points: int, tolerance: float, out: Array) -> None:
    """For the first curves of a solution, which have these peaks."""
    for column in range(len(peaks) * points):
        curve = column // points
        out[column] = curve_scale(value, curve * points, points, column % points, peaks[curve], tolerance)
