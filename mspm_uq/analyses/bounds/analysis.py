"""Lower and upper means, where parameters are known only by intervals: probability boxes and Dempster-Shafer
structures (Ferson and others, 2003).

A cell takes one focal interval of each parameter, and has the product of their masses. A bound is the
sum over cells of mass × the extreme mean in the cell.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mspm_uq.analyses.analysis import Analysis
from mspm_uq.analyses.bounds.checks import check_imprecise, focal_intervals
from mspm_uq.analyses.bounds.facts import BOUNDED
from mspm_uq.analyses.bounds.report import Bounds
from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.core.other_outputs import on_outputs, totals
from mspm_uq.core.outer.adaptation import converge
from mspm_uq.core.outer.intervals import estimate_mean
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.search import Axis, Point, Search, basins, descend, lattice, scattered
from mspm_uq.core.outer.targets import watching
from mspm_uq.core.outer.workload import Stage
from mspm_uq.core.problem import Problem
from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Layout

_USUAL_POINTS = 40
"""That a search solves. It serves the estimate of the time."""
_SECTIONS = ("failure", "states", "measures", "cost", "average_states", "average_measures")
_WIDE, _GROWTH = 0.04, 8
_MOST_SOUGHT, _MOST_POINTS = 16, 3000
_SCANS = {1: 33, 2: 9, 3: 3}
"""By the number of parameters, the values along each in the first scan."""


def _columns(layout: Layout) -> Array:
    return np.concatenate(
        [layout.columns(section).ravel() for section in _SECTIONS if section in layout.spans]
    )


def _sought(problem: Problem, layout: Layout, headline: str) -> list[int]:
    """The outputs whose extremes are searched for, the headline first, by their place among the columns."""
    finals = [problem.output_columns(layout, headline)[-1]]
    for section in (kind for kind in ("cost", "measures", "states") if kind in layout.spans):
        finals += np.ravel(layout.columns(section)[..., -1]).tolist()
    return [_columns(layout).tolist().index(column) for column in dict.fromkeys(finals)][:_MOST_SOUGHT]


def _score(column: int, sign: int) -> Callable[[Array], Any]:
    return lambda statistics: (sign * statistics[MEAN, column],)


def _within(axes: list[Axis], points: Any) -> list[Point]:
    return [
        point
        for point in points
        if all(a.low <= value <= a.high for a, value in zip(axes, point, strict=True))
    ]


def _is_monotone(search: Search, axes: list[Axis], column: int, least: Point) -> bool:
    """Whether the least value is at a corner, and no point further from it on every axis has a lower one."""
    if any(coordinate not in (axis.low, axis.high) for axis, coordinate in zip(axes, least, strict=True)):
        return False
    away = np.abs(np.array(list(search.solved)) - least)
    values = np.array([statistics[MEAN, column] for statistics in search.solved.values()])
    slack = 1e-9 * np.abs(values).max()
    return all(
        (values[(away >= distances).all(1)] >= value - slack).all()
        for distances, value in zip(away, values, strict=True)
    )


def _explore(search: Search, box: list[Axis], cells: list[list[Axis]], sought: list[int], seed: int) -> bool:
    """The whole box first, which shows where each cell need be searched, and whether."""
    count = len(box)
    middle = tuple(axis.value(0.5) for axis in box)
    search.solve(lattice(box, _SCANS.get(count, 2)) if count <= 5 else ())
    search.solve([middle, *(scattered(box, 5 if count == 4 else 8 * count, seed) if count > 2 else ())])
    search.solve(search.abrupt_points(box))
    aims = list(itertools.product(sought, (1, -1)))
    apart = 1.01 / (_SCANS.get(count, 3) - 1)

    def best(column: int, sign: int, points: Any) -> Point:
        return min(points, key=lambda point: sign * search.solved[point][MEAN, column])

    def descents(axes: list[Axis], column: int, sign: int, most: int) -> list[Any]:
        scores = {point: _score(column, sign)(search.solved[point]) for point in _within(axes, search.solved)}
        first = 1 / 32 if count <= 5 and (count == 1 or monotone[column]) else 1.0 if count > 5 else 1 / 8
        starts = (
            basins(box, scores, 1 if monotone[column] else most, apart)
            if len(set(scores.values())) > 1 or axes is not box
            else []
        )
        return [(descend(axes, start, first, 1e-3), _score(column, sign)) for start in starts]

    monotone = {
        target: _is_monotone(search, box, target, best(target, 1, search.solved)) for target in sought
    }
    if not all(monotone.values()) and count > 2:
        search.solve(scattered(box, 16 * count, seed))
    ended = search.run(
        [descent for column, sign in aims for descent in descents(box, column, sign, 3)], _MOST_POINTS
    )
    if len(cells) == 1:
        return ended
    monotone = {
        target: _is_monotone(search, box, target, best(target, 1, search.solved)) for target in sought
    }
    extremes = {best(column, sign, search.solved) for column, sign in aims}
    for cell in cells:
        search.solve(
            tuple(
                min(max(coordinate, axis.low), axis.high)
                for axis, coordinate in zip(cell, point, strict=True)
            )
            for point in sorted(extremes)
        )
        search.solve(lattice(cell, 2) if count <= 3 and not all(monotone.values()) else ())
    again = [
        descent
        for cell in cells
        for column, sign in aims
        if not monotone[column]
        for descent in descents(cell, column, sign, 2)
    ]
    return search.run(again, _MOST_POINTS + len(search.solved)) and ended


def _cells(problem: Problem) -> tuple[list[Axis], list[list[Axis]], Array]:
    """The box that holds them all; each one's axes; and their masses."""
    focal = focal_intervals(problem).values()
    box = [
        Axis(min(interval[0] for interval in intervals), max(interval[1] for interval in intervals))
        for intervals in focal
    ]
    cells = [[Axis(low, high) for low, high, _ in intervals] for intervals in itertools.product(*focal)]
    return (
        box,
        cells,
        np.array(
            [math.prod(interval[2] for interval in intervals) for intervals in itertools.product(*focal)]
        ),
    )


def _by_cell(search: Search, cells: list[list[Axis]]) -> Array:
    """(cells, side, mean or the outer end of its interval, columns)"""
    each = [np.array([search.solved[point] for point in _within(cell, search.solved)]) for cell in cells]
    return np.array(
        [[statistics[:, [MEAN, CI_LOW]].min(0), statistics[:, [MEAN, CI_HIGH]].max(0)] for statistics in each]
    )


def _solve_again(search: Search, ends: list[Point], lead: int, findings: Findings) -> None:
    """A search spreads its effort over many points. Where an extreme is left with a wide interval, it gets a
    larger sample of its own, which also frees it from the luck that made it the extreme.
    """
    problem = search.job.runner.problem
    for end in dict.fromkeys(ends) if search.design.proposals else ():
        statistics = search.solved[end][:, lead]
        if statistics[CI_HIGH] - statistics[CI_LOW] > _WIDE * abs(statistics[MEAN]):
            job = replace(search.at([end]), runner=search.job.runner.reseeded())
            found = converge(
                job, replace(search.design.enlarged(_GROWTH), reuse=1.0), watching({findings.headline: lead})
            )
            search.solved[end] = estimate_mean(found.sample, problem.run.confidence)


def _add_total(findings: Findings, base: Propagation) -> None:
    """Of the long run, or of the fleet."""
    runner = base.job.runner
    problem = base.job.runner.problem
    (name,) = totals(problem)
    box, cells, masses = _cells(problem)
    job = Job(runner, "Bounds", problem.output_columns(runner.layout, name))
    search = Search(
        job,
        base.reusable_design,
        list(focal_intervals(problem)),
        lambda _, sample: estimate_mean(sample, problem.run.confidence),
    )

    def explore() -> list[Point]:
        _explore(search, box, cells, [0], problem.run.seed)
        return [
            extreme(search.solved, key=lambda point: search.solved[point][MEAN, 0]) for extreme in (min, max)
        ]

    search.with_tails(findings, box, {name: 0}, explore)
    for prefix, sides in zip(
        ("bounds", "bounds_outer"),
        np.einsum("c,csk->ks", masses, _by_cell(search, cells)[..., 0]),
        strict=True,
    ):
        findings.add(f"{prefix}_{name.replace('.', '_')}", ("bound",), sides)


def _add(findings: Findings, base: Propagation) -> None:
    add_bounds(findings, base)
    if totals(base.job.runner.problem):
        on_outputs(_add_total, totals, "imprecise")(findings, base)


def add_bounds(findings: Findings, base: Propagation) -> None:
    runner = base.job.runner
    design = base.reusable_design
    problem = runner.problem
    layout = runner.layout
    focal = focal_intervals(runner.problem)
    names = list(focal)
    columns = _columns(layout)
    sought = _sought(problem, layout, findings.lead)
    box, cells, masses = _cells(problem)
    job = Job(runner, "Bounds", columns)
    lead = sought[0]
    ended = []
    search = Search(job, design, names, lambda _, sample: estimate_mean(sample, problem.run.confidence))

    def extremes() -> list[Point]:
        return [
            extreme(search.solved, key=lambda point: search.solved[point][MEAN, lead])
            for extreme in (min, max)
        ]

    def explore() -> list[Point]:
        ended.append(_explore(search, box, cells, sought, problem.run.seed))
        return extremes()

    watched = {findings.headline: lead} | ({"cost": sought[1]} if problem.system.tariff else {})
    search.with_tails(findings, box, watched, explore)
    if not ended[-1]:
        findings.warn(
            f"The search for bounds stopped after {len(search.solved):,} points, so they may be too narrow."
        )
    ends = extremes()
    stated = [
        min(max(float(problem.inputs.central().values[name].item()), axis.low), axis.high)
        for name, axis in zip(names, box, strict=True)
    ]
    pinned = {
        name: [(*end[:at], stated[at], *end[at + 1 :]) for end in ends] for at, name in enumerate(names)
    }
    search.solve(point for pair in pinned.values() for point in pair)

    _solve_again(search, ends, lead, findings)
    found = _by_cell(search, cells)
    whole = np.zeros((2, 2, layout.width))
    whole[..., columns] = np.einsum("c,cskw->skw", masses, found)
    findings.labels |= {"bound": ["lower", "upper"], "cell": list(range(len(cells)))}
    for section in (section for section in _SECTIONS if section in layout.spans):
        for prefix, sides in (("bounds", whole[:, 0]), ("bounds_outer", whole[:, 1])):
            findings.add(
                f"{prefix}_{section}", ("bound", *layout.sections[section]), layout.view(sides, section)
            )
    findings.add("cell_bounds", ("cell", "bound"), found[:, :, 0, lead])
    findings.add("cell_bounds_outer", ("cell", "bound"), found[:, :, 1, lead])
    findings.add("cell_mass", ("cell",), masses)

    def width(points: list[Point]) -> float:
        return float(search.solved[points[1]][MEAN, lead] - search.solved[points[0]][MEAN, lead])

    # Belief must hold, and plausibility may, whatever the error of the bounds.
    low, high = found[:, 0, 1, lead], found[:, 1, 1, lead]
    levels = problem.run.failure_levels or sorted(
        {
            float(f"{level:.2g}")
            for level in np.linspace(found[:, 0, 0, lead].min(), found[:, 1, 0, lead].max(), 5)
        }
    )
    BOUNDED.record(
        findings,
        {
            "attained": {
                side: dict(zip(names, end, strict=True))
                for side, end in zip(("lower", "upper"), ends, strict=True)
            },
            "narrowing": {
                name: 1 - max(width(pair), 0) / width(ends) if width(ends) else 0.0
                for name, pair in pinned.items()
            },
            "under": [
                {
                    "level": level,
                    "belief": min(float(masses @ (high <= level)), 1.0),
                    "plausibility": min(float(masses @ (low <= level)), 1.0),
                }
                for level in levels
            ],
            "points": len(search.solved),
        },
    )


def _stages(problem: Problem, layout: Layout, samples: int) -> list[Stage]:
    if not problem.study.imprecise:
        return []
    return [Stage("imprecise", samples, len(_columns(layout)))] * _USUAL_POINTS


BOUNDS = Analysis(_stages, _add, Bounds(), check=check_imprecise)
