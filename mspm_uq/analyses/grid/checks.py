"""Checks [grid]."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mspm_uq import limits
from mspm_uq.analyses.grid.fixed_factors import with_fixed_factors
from mspm_uq.analyses.grid.keys import Range
from mspm_uq.core.problem import Problem
from mspm_uq.core.varied_parameters import varied_parameter
from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array, symbol


def with_grid(problem: Problem) -> Problem:
    axes = grid_axes(problem)
    ends = {name: axis[[0, -1]] for name, axis in axes.items()}
    inputs = with_fixed_factors(problem.study, problem.inputs, axes)
    return replace(problem, inputs=inputs, varied={**problem.varied, **ends})


def grid_points(problem: Problem) -> dict[str, Array]:
    """Every combination, with the last parameter running fastest."""
    axes = grid_axes(problem)
    combinations = np.meshgrid(*axes.values(), indexing="ij")
    return {name: values.ravel() for name, values in zip(axes, combinations, strict=True)}


def grid_axes(problem: Problem) -> dict[str, Array]:
    axes = {}
    inputs = problem.inputs
    for name, axis in problem.study.grid.items():
        values = _axis(name, axis)
        if symbol(name) in inputs.factors:
            axes[symbol(name)] = values
        else:
            axes[varied_parameter(name, f"grid.{name}", inputs)] = values
    points = math.prod(map(len, axes.values()))
    if points > limits.GRID_POINTS:
        raise StudyError(f"it has {points:,} points, and the limit is {limits.GRID_POINTS:,}", "grid")
    return axes


def _axis(name: str, axis: list[float] | Range) -> Array:
    if not isinstance(axis, Range):
        values = np.array(axis)
    elif not axis.low < axis.high or (axis.log and axis.low <= 0):
        rule = "0 < low < high" if axis.log else "low < high"
        raise StudyError(f"it needs {rule}", f"grid.{name}")
    else:
        spaced = (np.geomspace if axis.log else np.linspace)(axis.low, axis.high, axis.points)
        # They are rounded, so that 0.3 can be looked up as 0.3.
        values = np.array([float(f"{value:.14g}") for value in spaced])
    if len(set(values)) < len(values):
        raise StudyError("a value is listed twice; keep one", f"grid.{name}")
    return values
