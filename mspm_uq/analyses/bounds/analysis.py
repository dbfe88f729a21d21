"""Lower and upper means, where parameters are known only by intervals: probability boxes and Dempster-Shafer
structures (Ferson and others, 2003).

A cell takes one focal interval of each parameter, and has the product of their masses. A bound is the
sum over cells of mass × the extreme mean in the cell.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mspm_uq.analyses.analysis import Analysis
from mspm_uq.analyses.bounds.checks import check_imprecise, focal_intervals
from mspm_uq.analyses.bounds.facts import BOUNDED
from mspm_uq.analyses.bounds.report import Bounds
from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.core.other_outputs import for_many_settings, on_outputs, totals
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

_SECTIONS = ("failure", "states", "measures", "cost", "average_states", "average_measures")
_USUAL_POINTS = 40
"""About how many points a search solves. It serves only the estimate of the time."""

# The search. These are free choices, which trade solves against the risk of missing an extreme, and so of
# bounds that are too narrow. Lengths are shares of a parameter's range.
_MOST_SOUGHT = 16
"""The most outputs whose own extremes are searched for. The others take their bounds from the same points."""
_MOST_POINTS = 3000
"""The most points in the search of the whole box, and again in that of the cells."""
_SCANS = {1: 33, 2: 9, 3: 3}
"""By the number of parameters, the values along each in the first scan. More parameters get only their
corners.
"""
_MOST_SCANNED = 5
"""With more parameters than this, even the corners are too many, and there is no scan."""
_MOST_WITH_CELL_CORNERS = 3
"""With more parameters than this, the corners of each cell are not solved."""
_SCATTERED_EACH, _SCATTERED_FOR_FOUR = 8, 5
"""With three parameters or more, scattered points are added: so many for each parameter, or in all if there
are four.
"""
_SCATTERED_EACH_IF_NOT_MONOTONE = 16
_BASINS_IN_BOX, _BASINS_IN_CELL = 3, 2
"""The most descents for each extreme of an output that is not monotone."""
_FINE_STEP, _COARSE_STEP, _UNSCANNED_STEP = 1 / 32, 1 / 8, 1.0
"""The first step of a descent: for one parameter or a monotone output; for any other after a scan; and with
no scan.
"""
_FINEST_STEP = 1e-3
"""A descent ends at this step."""

_WIDE = 0.04
"""An extreme whose interval is wider than this share of its value is solved again."""
_GROWTH = 8
"""It then gets a sample this many times as large."""
_LEVELS = 5
"""How many levels get a belief and a plausibility, unless the study names its own."""


def _columns(layout: Layout) -> Array:
    return np.concatenate(
        [layout.columns(section).ravel() for section in _SECTIONS if section in layout.spans]
    )


def _sought(problem: Problem, layout: Layout, headline: str) -> list[int]:
    """The outputs whose extremes are searched for, the headline first, by their place among the columns."""
    finals = [problem.output_columns(layout, headline)[-1]]
    for section in ("cost", "measures", "states"):
        if section in layout.spans:
            finals += np.ravel(layout.columns(section)[..., -1]).tolist()
    columns = _columns(layout).tolist()
    return [columns.index(column) for column in dict.fromkeys(finals)][:_MOST_SOUGHT]


def _score(column: int, sign: int) -> Callable[[Array], Any]:
    return lambda statistics: (sign * statistics[MEAN, column],)


def _within(axes: list[Axis], points: Any) -> list[Point]:
    return [
        point
        for point in points
        if all(axis.low <= value <= axis.high for axis, value in zip(axes, point, strict=True))
    ]


def _is_monotone(search: Search, axes: list[Axis], column: int, least: Point) -> bool:
    """Whether the least value is at a corner, and no point further from it on every axis has a lower one."""
    if any(coordinate not in (axis.low, axis.high) for axis, coordinate in zip(axes, least, strict=True)):
        return False
    away = np.abs(np.array(list(search.solved)) - least)
    values = np.array([statistics[MEAN, column] for statistics in search.solved.values()])
    slack = 1e-9 * np.abs(values).max()  # For rounding.
    return all(
        (values[(away >= distances).all(1)] >= value - slack).all()
        for distances, value in zip(away, values, strict=True)
    )


def _extremes(search: Search, column: int) -> list[Point]:
    """The solved points at which an output's mean is least, and greatest."""
    return [
        extreme(search.solved, key=lambda point: search.solved[point][MEAN, column]) for extreme in (min, max)
    ]


def _first_step(parameters: int, is_monotone: bool) -> float:
    if parameters > _MOST_SCANNED:
        return _UNSCANNED_STEP
    return _FINE_STEP if parameters == 1 or is_monotone else _COARSE_STEP


def _explore(search: Search, box: list[Axis], cells: list[list[Axis]], sought: list[int], seed: int) -> bool:
    """Searches for the extremes of the sought outputs, and returns whether it ended within its limit of
    points. The whole box is searched first, which shows whether and where each cell needs a search of its
    own.
    """
    count = len(box)
    if count <= _MOST_SCANNED:
        search.solve(lattice(box, _SCANS.get(count, 2)))
    inside = [tuple(axis.value(0.5) for axis in box)]
    if count > 2:
        inside += scattered(box, _SCATTERED_FOR_FOUR if count == 4 else _SCATTERED_EACH * count, seed)
    search.solve(inside)
    search.solve(search.abrupt_points(box))
    aims = list(itertools.product(sought, (1, -1)))
    # Just over the spacing of the scan, so that neighbouring points are in one basin.
    apart = 1.01 / (_SCANS.get(count, 3) - 1)

    def best(column: int, sign: int) -> Point:
        return min(search.solved, key=lambda point: sign * search.solved[point][MEAN, column])

    def find_monotone() -> dict[int, bool]:
        return {column: _is_monotone(search, box, column, best(column, 1)) for column in sought}

    def descents(axes: list[Axis], column: int, sign: int, most: int, is_monotone: bool) -> list[Any]:
        score = _score(column, sign)
        scores = {point: score(search.solved[point]) for point in _within(axes, search.solved)}
        if axes is box and len(set(scores.values())) <= 1:
            return []  # The output does not vary.
        starts = basins(box, scores, 1 if is_monotone else most, apart)
        step = _first_step(count, is_monotone)
        return [(descend(axes, start, step, _FINEST_STEP), _score(column, sign)) for start in starts]

    monotone = find_monotone()
    if not all(monotone.values()) and count > 2:
        search.solve(scattered(box, _SCATTERED_EACH_IF_NOT_MONOTONE * count, seed))
    in_box = [
        descent
        for column, sign in aims
        for descent in descents(box, column, sign, _BASINS_IN_BOX, monotone[column])
    ]
    ended = search.run(in_box, _MOST_POINTS)
    if len(cells) == 1:
        return ended

    monotone = find_monotone()
    extremes = sorted({best(column, sign) for column, sign in aims})
    for cell in cells:
        search.solve(_nearest_within(cell, point) for point in extremes)
        if count <= _MOST_WITH_CELL_CORNERS and not all(monotone.values()):
            search.solve(lattice(cell, 2))
    in_cells = [
        descent
        for cell in cells
        for column, sign in aims
        if not monotone[column]
        for descent in descents(cell, column, sign, _BASINS_IN_CELL, is_monotone=False)
    ]
    return search.run(in_cells, _MOST_POINTS + len(search.solved)) and ended


def _nearest_within(axes: list[Axis], point: Sequence[float]) -> Point:
    return tuple(
        min(max(coordinate, axis.low), axis.high) for axis, coordinate in zip(axes, point, strict=True)
    )


def _cells(problem: Problem) -> tuple[list[Axis], list[list[Axis]], Array]:
    """The box that holds all the cells; each cell's axes; and the cells' masses."""
    focal = focal_intervals(problem).values()
    box = [
        Axis(min(interval[0] for interval in intervals), max(interval[1] for interval in intervals))
        for intervals in focal
    ]
    combinations = list(itertools.product(*focal))
    cells = [[Axis(low, high) for low, high, _ in intervals] for intervals in combinations]
    masses = np.array([math.prod(mass for _, _, mass in intervals) for intervals in combinations])
    return box, cells, masses


def _by_cell(search: Search, cells: list[list[Axis]]) -> Array:
    """The extremes in each cell, as (cells, lower or upper, the mean or the outer end of its interval,
    columns).
    """
    each = [np.array([search.solved[point] for point in _within(cell, search.solved)]) for cell in cells]
    return np.array(
        [[statistics[:, [MEAN, CI_LOW]].min(0), statistics[:, [MEAN, CI_HIGH]].max(0)] for statistics in each]
    )


def _solve_again(search: Search, ends: list[Point], lead: int, findings: Findings) -> None:
    """A search spreads its effort over many points. Where an extreme is left with a wide interval, it gets a
    larger sample of its own, which also frees it from the luck that made it the extreme.
    """
    if not search.design.proposals:
        return
    runner = search.job.runner
    problem = runner.problem
    for end in dict.fromkeys(ends):
        statistics = search.solved[end][:, lead]
        if statistics[CI_HIGH] - statistics[CI_LOW] > _WIDE * abs(statistics[MEAN]):
            job = replace(search.at([end]), runner=runner.reseeded())
            found = converge(
                job, replace(search.design.enlarged(_GROWTH), reuse=1.0), watching({findings.headline: lead})
            )
            search.solved[end] = estimate_mean(found.sample, problem.run.confidence)


def _add_total(findings: Findings, base: Propagation) -> None:
    """Adds the bounds of the study's total over the long run, or over the fleet."""
    runner = base.job.runner
    problem = runner.problem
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
        return _extremes(search, 0)

    search.with_tails(findings, box, {name: 0}, explore)
    means, outer = np.einsum("c,csk->ks", masses, _by_cell(search, cells)[..., 0])
    array = name.replace(".", "_")
    findings.add(f"bounds_{array}", ("bound",), means)
    findings.add(f"bounds_outer_{array}", ("bound",), outer)


def _add(findings: Findings, base: Propagation) -> None:
    add_bounds(findings, base)
    if totals(base.job.runner.problem):
        on_outputs(_add_total, totals, "imprecise")(findings, base)


def add_bounds(findings: Findings, base: Propagation) -> None:
    runner = for_many_settings(base.job.runner)
    design = base.reusable_design
    problem = runner.problem
    layout = runner.layout
    focal = focal_intervals(problem)
    names = list(focal)
    columns = _columns(layout)
    sought = _sought(problem, layout, findings.lead)
    box, cells, masses = _cells(problem)
    job = Job(runner, "Bounds", columns)
    lead = sought[0]
    ended = False
    search = Search(job, design, names, lambda _, sample: estimate_mean(sample, problem.run.confidence))

    def explore() -> list[Point]:
        nonlocal ended
        ended = _explore(search, box, cells, sought, problem.run.seed)
        return _extremes(search, lead)

    watched = {findings.headline: lead}
    if problem.system.tariff:
        watched["cost"] = sought[1]
    search.with_tails(findings, box, watched, explore)
    if not ended:
        findings.warn(
            f"The search for bounds stopped after {len(search.solved):,} points, so they may be too narrow."
        )
    ends = _extremes(search, lead)
    # Each parameter in turn is pinned at its stated value, to show how much knowing it would narrow the
    # bounds.
    central = problem.inputs.central().values
    stated = _nearest_within(box, [float(central[name].item()) for name in names])
    pinned = {
        name: [(*end[:at], stated[at], *end[at + 1 :]) for end in ends] for at, name in enumerate(names)
    }
    search.solve(point for pair in pinned.values() for point in pair)

    _solve_again(search, ends, lead, findings)
    found = _by_cell(search, cells)
    whole = np.zeros((2, 2, layout.width))
    whole[..., columns] = np.einsum("c,cskw->skw", masses, found)
    findings.labels |= {"bound": ["lower", "upper"], "cell": list(range(len(cells)))}
    for section in _SECTIONS:
        if section not in layout.spans:
            continue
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
    low = found[:, 0, 1, lead]
    high = found[:, 1, 1, lead]
    between = np.linspace(found[:, 0, 0, lead].min(), found[:, 1, 0, lead].max(), _LEVELS)
    levels = problem.run.failure_levels or sorted({float(f"{level:.2g}") for level in between})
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
    return [Stage("imprecise", samples, len(_columns(layout)), is_search=True)] * _USUAL_POINTS


BOUNDS = Analysis(_stages, _add, Bounds(), check=check_imprecise)
