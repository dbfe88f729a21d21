"""Every combination of the values under [grid], each with all the rows of factor values."""

from __future__ import annotations

import math

import numpy as np

from mspm_uq.analysis.analysis_type import Analysis, Stage
from mspm_uq.analysis.convergence import warn_of_thin_evidence
from mspm_uq.analysis.findings import Findings
from mspm_uq.analysis.intervals import estimate
from mspm_uq.analysis.propagation import Design, propagate
from mspm_uq.analysis.runner import Runner
from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Layout
from mspm_uq.study.problem import Problem

_SECTIONS = ("failure", "states", "measures")


def grid_columns(layout: Layout) -> Array:
    """Each curve's value at the horizon."""
    return np.concatenate([layout.columns(section)[..., -1].ravel() for section in _SECTIONS])


def add_grid(findings: Findings, runner: Runner, design: Design) -> None:
    problem, layout = runner.problem, runner.layout
    _, samples = propagate(
        runner, "Grid", design, problem.inputs, grid_columns(layout), problem.grid_points()
    )
    estimates = np.stack([estimate(sample, problem.run.confidence) for sample in samples], -1)
    lead = grid_columns(layout).tolist().index(problem.output_columns(layout, findings.headline)[-1])
    for sample in samples:
        warn_of_thin_evidence(findings, sample, lead, f"{findings.headline} at some points of the grid")
    # Numbered axes, since a parameter may be called anything, `time` included.
    axes = [f"grid_{index}" for index in range(len(problem.grid))]
    findings.facts["grid"] = list(problem.grid)
    findings.labels |= {
        axis: values.tolist() for axis, values in zip(axes, problem.grid.values(), strict=True)
    }
    parts = np.split(estimates, [1, 1 + len(layout.labels["state"])], axis=1)
    for section, part in zip(_SECTIONS, parts, strict=True):
        shape = (len(part), *layout.shape(section)[:-1], *map(len, problem.grid.values()))
        findings.add(
            f"grid_{section}", ("statistic", *layout.sections[section][:-1], *axes), part.reshape(shape)
        )


def _stages(problem: Problem, layout: Layout) -> list[Stage]:
    points = math.prod(map(len, problem.grid.values()))
    return [Stage("grid", problem.rows * points, len(grid_columns(layout)))] if problem.grid else []


GRID = Analysis(_stages, add_grid)
