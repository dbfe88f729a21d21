"""The result at every point of a grid."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypedDict

import numpy as np

from mspm_uq.analyses.grid.facts import GRID_NAMES, GRID_TOTALS
from mspm_uq.analyses.grid.figures import grid_figure
from mspm_uq.core.findings import STATISTICS, STDERR, Findings, mirrored
from mspm_uq.display.csv_tables import Rows, curves_in
from mspm_uq.display.sheets import Sheet, estimate_headings
from mspm_uq.display.topic import Drawing, Topic, as_estimate, has
from mspm_uq.display.wording import describe_output, estimate_cells, period, when
from mspm_uq.expressions.expression import Array


def grid_points(findings: Findings) -> list[tuple[Any, dict[str, float]]]:
    names = GRID_NAMES.of(findings)
    return [
        (index, {name: findings.labels[f"grid_{axis}"][index[axis]] for axis, name in enumerate(names)})
        for index in np.ndindex(findings["grid_failure"].shape[1:])
    ]


def _other_totals(findings: Findings) -> dict[str, Array]:
    """The grids of the outputs that the study's own solver does not give, by output."""
    names = dict.fromkeys(["cost_rate", "fleet.failures", *(GRID_TOTALS.get(findings) or ())])
    arrays = {name: f"grid_{name.replace('.', '_')}" for name in names}
    return {name: findings[array] for name, array in arrays.items() if array in findings}


def _over_grid(findings: Findings, output: str) -> tuple[str, Array]:
    """An output's description in words, and its estimate as (statistics, the grid's axes)."""
    words = describe_output(findings, output)
    kind, _, name = output.partition(".")
    others = _other_totals(findings)
    if output in others:
        return words, others[output]
    if output == "cost":
        return f"{words} {period(findings)}", findings["grid_cost"]
    if output == "reliability":
        return f"{words} at {when(findings)}", mirrored(findings["grid_failure"])
    for key, label, statistics in _totals(findings):
        if (key, label) == (kind, name):
            return f"{words} {period(findings)}", statistics
    return f"{words} at {when(findings)}", findings.curve(output, "grid_")


def _shown(findings: Findings) -> list[tuple[str, Array]]:
    """The headline; and beside it failure, or else what the study has besides."""
    headline = findings.answered
    others = list(_other_totals(findings))
    if "fleet.failures" in others and not findings.study["run"].get("headline"):
        headline = "fleet.failures"
    beside = ["failure"] if findings.facts["can_fail"] else []
    beside += others
    if "grid_cost" in findings:
        beside.append("cost")
    return [_over_grid(findings, output) for output in list(dict.fromkeys([headline, *beside]))[:2]]


def _totals(findings: Findings) -> Iterator[tuple[str, str, Array]]:
    arrays = {
        "averages": ("average_states", "average_measures"),
        "counts": ("counts",),
        "causes": ("causes",),
    }
    for key, names in arrays.items():
        yield from (
            (key, name, statistics) for array in names for name, statistics in findings.each(f"grid_{array}")
        )


def _table(findings: Findings) -> Rows:
    yield [*GRID_NAMES.of(findings), "quantity", "name", *STATISTICS, "variance"]
    others = []
    for output, values in _other_totals(findings).items():
        label = output.replace(".", "_")
        others.append((label, label, values))
    for quantity, name, values in [*curves_in(findings, "grid_"), *_totals(findings), *others]:
        for index, point in grid_points(findings):
            statistics = values[:, *index].tolist()
            yield [*point.values(), quantity, name, *statistics, statistics[STDERR] ** 2]


class GridSummary(TypedDict):
    grid: list[dict[str, Any]]
    """For each point: its `parameters`, and the estimate of each output."""


class Grid(Topic):
    needs = "grid_states"
    rank = 180
    section = (70, "Grid")
    order = ("grid.png", "grid", "grid_beside.png", "grid_beside")
    brief = ("grid", "grid_beside")
    tables = {"grid": ("grid_states", _table)}
    figures = {
        "grid": Drawing(
            lambda findings: grid_figure(findings, *_shown(findings)[0]),
            has("grid_states"),
            "The headline over the grid",
        ),
        "grid_beside": Drawing(
            lambda findings: grid_figure(findings, *_shown(findings)[1]),
            lambda findings: len(_shown(findings)) > 1,
            "Failure or the cost over the grid",
        ),
    }

    def summary(self, findings: Findings) -> GridSummary:
        headline = _shown(findings)[0][1]
        points = []
        for index, parameters in grid_points(findings):
            point: dict[str, Any] = {
                "parameters": parameters,
                "failure": as_estimate(findings["grid_failure"][:, *index]),
            }
            for section in ("states", "measures"):
                point[section] = {
                    name: as_estimate(statistics[:, *index])
                    for name, statistics in findings.each(f"grid_{section}")
                }
            if "grid_cost" in findings:
                point["cost"] = as_estimate(findings["grid_cost"][:, *index])
            for name, statistics in _other_totals(findings).items():
                point[name.replace(".", "_")] = as_estimate(statistics[:, *index])
            point["headline"] = as_estimate(headline[:, *index])
            for key, name, statistics in _totals(findings):
                point.setdefault(key, {})[name] = as_estimate(statistics[:, *index])
            points.append(point)
        return {"grid": points}

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        sheets = {}
        for key, (label, values) in zip(("grid", "grid_beside"), _shown(findings), strict=False):
            rows = (
                [
                    *(f"{value:.6g}" for value in point.values()),
                    *estimate_cells(values[:, *index]),
                ]
                for index, point in grid_points(findings)
            )
            headings = [*GRID_NAMES.of(findings), *estimate_headings(findings)]
            sheets[key] = Sheet.of(f"The {label} over the grid", headings, rows)
        return sheets
