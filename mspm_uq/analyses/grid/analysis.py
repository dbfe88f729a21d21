"""Every combination of the values under [grid], each with all the rows of factor values."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from mspm_uq.analyses.analysis import Analysis
from mspm_uq.analyses.grid.checks import grid_axes, grid_points, with_grid
from mspm_uq.analyses.grid.facts import GRID_NAMES, GRID_TOTALS
from mspm_uq.analyses.grid.report import Grid
from mspm_uq.core.distribution import Distribution
from mspm_uq.core.findings import Findings
from mspm_uq.core.other_outputs import for_many_settings, on_outputs, totals
from mspm_uq.core.outer.convergence import warn_of_thin_evidence
from mspm_uq.core.outer.intervals import estimate, estimate_with_law
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.settings import samples_by_setting
from mspm_uq.core.outer.workload import Stage
from mspm_uq.core.problem import Problem
from mspm_uq.expressions.expression import Array
from mspm_uq.outputs import Source
from mspm_uq.solvers.base import Layout

_SECTIONS = (
    "failure",
    "states",
    "measures",
    "average_states",
    "average_measures",
    "counts",
    "causes",
    "cost",
)


def _sections(layout: Layout) -> dict[str, Array]:
    """The columns of each total, and of each curve at the horizon."""
    return {
        section: layout.columns(section)[..., -1] if "time" in axes else layout.columns(section)
        for section in _SECTIONS
        if (axes := layout.sections.get(section))
    }


def grid_columns(layout: Layout) -> Array:
    return np.concatenate([kept.ravel() for kept in _sections(layout).values()])


def add_grid(findings: Findings, base: Propagation) -> None:
    runner = for_many_settings(base.job.runner)
    design = base.reusable_design
    problem = runner.problem
    layout = runner.layout
    job = Job(runner, "Grid", grid_columns(layout), grid_points(problem))
    names = [findings.lead]
    if problem.system.tariff:
        names.append("cost")
    if problem.outputs.source(findings.answered) is Source.MAIN and findings.answered != "reliability":
        names.insert(0, findings.answered)
    watched = {name: job.kept.tolist().index(problem.output_columns(layout, name)[-1]) for name in names}
    each = []
    laws_of_failure = []
    for sample in samples_by_setting(job, design, watched, findings, searched=False):
        statistics, law = estimate_with_law(sample, problem.run.confidence)
        each.append(statistics)
        laws_of_failure.append(law and law.arranged(lambda table: table[:, 0].copy()))
        warn_of_thin_evidence(findings, sample, watched[names[0]], f"{names[0]} at some points of the grid")
    estimates = np.stack(each, -1)
    # Numbered axes, since a parameter may be called anything, `time` included.
    grid = grid_axes(problem)
    axes = [f"grid_{index}" for index in range(len(grid))]
    GRID_NAMES.record(findings, list(grid))
    findings.labels |= {axis: values.tolist() for axis, values in zip(axes, grid.values(), strict=True)}
    sections = _sections(layout)
    parts = np.split(estimates, np.cumsum([section.size for section in sections.values()])[:-1], axis=1)
    for (section, columns), part in zip(sections.items(), parts, strict=True):
        part = layout.within_range(part, section).reshape(len(part), *columns.shape, *map(len, grid.values()))
        findings.add(f"grid_{section}", ("statistic", *layout.sections[section][: columns.ndim], *axes), part)
    if law := Distribution.stacked(laws_of_failure, 1):
        shape = findings["grid_failure"].shape[1:]
        findings.add_distribution("grid_failure", law.arranged(lambda table: table.reshape(-1, *shape)))


def _add_total(name: str, findings: Findings, base: Propagation) -> None:
    """Adds the grid of an output that the study's own solver does not give."""
    runner = base.job.runner
    problem = runner.problem
    columns = problem.output_columns(runner.layout, name)[-1:]
    if problem.outputs.source(name) is Source.LONG_RUN:
        columns = np.append(columns, runner.layout.columns("undefined"))
    job = Job(runner, "Grid", columns, grid_points(problem))
    each = []
    for sample in samples_by_setting(job, base.reusable_design, {name: 0}, findings, searched=False):
        statistics = estimate(sample.take(np.zeros(1, int)), problem.run.confidence)
        is_undefined = sample.mean[1:].any()
        each.append(statistics * np.nan if is_undefined else statistics)
    GRID_TOTALS.record(findings, [*(GRID_TOTALS.get(findings) or ()), name])
    estimates = np.hstack(each).reshape(findings["grid_failure"].shape)
    findings.add(f"grid_{name.replace('.', '_')}", findings.axes["grid_failure"], estimates)


def _add(findings: Findings, base: Propagation) -> None:
    problem = base.job.runner.problem
    add_grid(findings, base)
    others = [] if problem.outputs.source(findings.answered) is Source.MAIN else [findings.answered]
    for name in dict.fromkeys([*totals(problem), *others]):
        on_outputs(partial(_add_total, name), lambda _, name=name: [name], "grid")(findings, base)  # type: ignore[misc]


def _stages(problem: Problem, layout: Layout, samples: int) -> list[Stage]:
    points = math.prod(map(len, grid_axes(problem).values()))
    return [Stage("grid", samples * points, len(grid_columns(layout)))] if problem.study.grid else []


GRID = Analysis(_stages, _add, Grid(), with_grid)
