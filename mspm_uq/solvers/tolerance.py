"""For the exact engines that refine a grid: what `run.tolerance` is relative to, and how far they go."""

from __future__ import annotations

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import brief_kernel, compiled

FLOOR = 1e-30
"""Probabilities are not resolved below this."""
LEAST_CELLS = 40
"""The fewest cells of a first grid, up to the horizon."""
MOST_EFFORT = 1e10
"""The most effort for one row: about ten seconds."""
MOST_BYTES = 1.5e9
"""The most memory for one row."""
_TABLES_SHARE = 0.1
"""The share of the tolerance that the tables of hazards may take."""
_LOOSEST_FOR_TABLES = 1e-3
"""A looser tolerance than this does not loosen the tables."""
_OF_PEAK = 1e-6
"""At the horizon, the tolerance is relative to at least this share of a curve's peak."""
_LOOSER_BEFORE = 10.0
"""Before the horizon, a bound may be this many times as loose."""
_LOOSER_EARLY = 100.0
"""In the first tenth of a curve, it may be this many times as loose."""
_HIGHER_FLOOR = 1e3
"""Before the horizon, the floor under a curve's scale is this many times as high."""


def table_error(tolerance: float) -> float:
    """The relative error that is allowed for in the cohort engine's tables of hazards."""
    return _TABLES_SHARE * min(tolerance, _LOOSEST_FOR_TABLES)


@compiled
def curve_scale(value: Array, start: int, points: int, point: int, peak: float, tolerance: float) -> float:
    """What the tolerance is relative to, at one point of the curve that begins at `start`.

    At the horizon, it is the probability itself. Earlier bounds may be ten times as loose, and looser still
    in the first tenth, since no grid has relative accuracy just where a curve leaves zero. For the same
    reason a neighbour's value counts, and a small part of the curve's peak.
    """
    floor = max(_OF_PEAK * peak, 100 * FLOOR / tolerance)
    early = (points + 8) // 10
    if point == points - 1:
        return max(abs(value[start + point]), floor)
    near = max(abs(value[start + point]), abs(value[start + max(point + 1, early)]))
    return max((_LOOSER_EARLY if point < early else _LOOSER_BEFORE) * near, _HIGHER_FLOOR * floor)


@brief_kernel
def curve_scales(value: Array, peaks: Array, points: int, tolerance: float, out: Array) -> None:
    """For the first curves of a solution, which have these peaks."""
    for column in range(len(peaks) * points):
        curve = column // points
        out[column] = curve_scale(value, curve * points, points, column % points, peaks[curve], tolerance)
