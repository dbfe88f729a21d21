"""Checks [imprecise]."""

from __future__ import annotations

import math

from mspm_uq import limits
from mspm_uq.core.problem import Problem
from mspm_uq.core.varied_parameters import used_parameter
from mspm_uq.errors import StudyError

Focal = tuple[float, float, float]
"""Low, high and mass."""
_MASS_TOLERANCE = 1e-6
"""How far a parameter's masses may sum from 1, as rounded fractions do. They are then scaled to sum to 1."""


def check_imprecise(problem: Problem) -> None:
    focal_intervals(problem)


def focal_intervals(problem: Problem) -> dict[str, list[Focal]]:
    """Each imprecise parameter's intervals, without those of no mass."""
    found = {}
    for name, given in problem.study.imprecise.items():
        key = f"imprecise.{name}"
        intervals = given if isinstance(given, list) else [given]
        for index, interval in enumerate(intervals):
            if interval.low > interval.high:
                raise StudyError("it needs low <= high", key + (f".{index}" if intervals is given else ""))
        total = sum(interval.mass for interval in intervals)
        if abs(total - 1) > _MASS_TOLERANCE:
            raise StudyError(
                f"the masses sum to {total:.9g}; give each interval a `mass`, and make them sum to 1", key
            )
        found[used_parameter(name, key, problem.inputs, problem.system)] = [
            (interval.low, interval.high, interval.mass / total) for interval in intervals if interval.mass
        ]
    cells = math.prod(map(len, found.values()))
    if cells > limits.CELLS or len(found) > limits.SEARCHED:
        raise StudyError(
            f"it has {len(found)} parameters and {cells:,} cells, and the limits are {limits.SEARCHED} and "
            f"{limits.CELLS:,}; merge some intervals",
            "imprecise",
        )
    return found
