"""The result at every point of a grid."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypedDict

import numpy as np

from mspm_uq.analyses.grid.facts import GRID_NAMES, GRID_TOTALS
from mspm_uq.core.findings import BAND_HIGH, BAND_LOW, MEAN, STATISTICS, STDERR, Findings, mirrored
from mspm_uq.display.csv_tables import Rows, curves_in
from mspm_uq.display.sheets import Sheet, estimate_headings
from mspm_uq.display.style import Axes, Figure, canvas, draw_estimate, has_band, legend, look, text
from mspm_uq.display.topic import Drawing, Topic, as_estimate, has
from mspm_uq.display.wording import capital, describe_output, estimate_cells, number, percent, period, when
from mspm_uq.expressions.expression import Array


def grid_points(findings: Findings) -> list[tuple[Any, dict[str, float]]]:
    names = GRID_NAMES.of(findings)
    return [
        (index, {name: findings.labels[f"grid_{axis}"][index[axis]] for axis, name in enumerate(names)})
        for index in np.ndindex(findings["grid_failure"].shape[1:])
    ]


def _other_totals(findings: Findings) -> dict[str, Array]:
    """By output: those that the study's own solver does not give."""
    names = dict.fromkeys(["cost_rate", "fleet.failures", *(GRID_TOTALS.get(findings) or ())])
    return {
        name: findings[array] for name in names if (array := f"grid_{name.replace('.', '_')}") in findings
    }


def _over_grid(findings: Findings, output: str) -> tuple[str, Array]:
    """Its words, and its estimate (statistics, the grid's axes)."""
    words = describe_output(findings, output)
    kind, _, name = output.partition(".")
    if output in (others := _other_totals(findings)):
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
    beside += [*others, *(["cost"] if "grid_cost" in findings else [])]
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


def _figure(findings: Findings) -> Figure:
    """Curves for one parameter; heat maps for two. Further ones are held at their middle values."""
    names = GRID_NAMES.of(findings)
    axes_values = [findings.labels[f"grid_{axis}"] for axis in range(len(names))]
    varied = [axis for axis, value in enumerate(axes_values) if len(value) > 1][:2] or [0]
    index = tuple(
        slice(None) if axis in varied else len(value) // 2 for axis, value in enumerate(axes_values)
    )
    held = "".join(
        f", {names[axis]} = {axes_values[axis][at]:g}" for axis, at in enumerate(index) if isinstance(at, int)
    )
    shown = []
    for label, values in _shown(findings):
        values = values[:, *index]
        for position, axis in enumerate(varied, 1):
            values = values.take(np.argsort(axes_values[axis]), position)
        shown.append((label, values))
    title = f"The {shown[0][0]}{held}"
    parameters = [(names[axis], sorted(axes_values[axis])) for axis in varied]
    return (
        _curves(findings, title, shown, *parameters[0])
        if len(varied) == 1
        else _maps(findings, title, shown, parameters)
    )


def _curves(
    findings: Findings, title: str, shown: list[tuple[str, Array]], name: str, x: list[float]
) -> Figure:
    figure, panels = canvas(title, columns=len(shown), size=(8.5 if len(shown) > 1 else 7.5, 3.9))
    for axes, (label, values) in zip(panels, shown, strict=True):
        line = draw_estimate(axes, x, values, look(0), marker="o", markersize=4)
        axes.set(
            xlabel=text(name),
            ylabel=text(capital(label), 36),
            xscale="log" if 0 < 50 * x[0] < x[-1] else "linear",
        )
        axes.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
        if 0 < 100 * values[MEAN].min() < values[MEAN].max():
            axes.set_yscale("log")
    legend(figure, [(line, "mean")], findings, has_band(findings))
    return figure


def _maps(
    findings: Findings, title: str, shown: list[tuple[str, Array]], parameters: list[tuple[str, list[float]]]
) -> Figure:
    values = shown[0][1]
    maps = {"Mean": values[MEAN]}
    if len(shown) > 1:
        maps[text(capital(shown[1][0]), 44)] = shown[1][1][MEAN]
    else:
        maps["Variance of the mean"] = values[STDERR] ** 2
    if has_band(findings):
        maps |= {
            f"{side} of the {percent(findings)} band": values[statistic]
            for side, statistic in (("Bottom", BAND_LOW), ("Top", BAND_HIGH))
        }
    figure, panels = canvas(title, len(maps) // 2, 2, (9, 0.4 + 1.7 * len(maps)))
    for axes, (name, surface) in zip(panels, maps.items(), strict=True):
        _heat_map(figure, axes, surface, parameters)
        axes.set_title(name, fontsize=10)
    return figure


def _heat_map(figure: Figure, axes: Axes, values: Array, parameters: list[tuple[str, list[float]]]) -> None:
    norm = "log" if 0 < 100 * values.min() < values.max() else "linear"
    image = axes.imshow(values.T, origin="lower", aspect="auto", cmap="viridis", norm=norm)
    figure.colorbar(image, ax=axes, format="%.2g" if norm == "log" else "%.3g").ax.tick_params(labelsize=8)
    axes.grid(False)
    for axis, (name, grid_values) in zip((axes.xaxis, axes.yaxis), parameters, strict=True):
        ticks = range(0, len(grid_values), -(-len(grid_values) // 5))
        axis.set_ticks(ticks, [f"{grid_values[tick]:.3g}" for tick in ticks], fontsize=8)
        axis.set_label_text(text(name))
    if max(values.shape) <= 5:
        for (i, j), value in np.ndenumerate(values):
            axes.text(
                i,
                j,
                f"{value:.2e}",
                ha="center",
                va="center",
                fontsize=6.5,
                color="black" if image.norm(value) > 0.55 else "white",
            )


def _table(findings: Findings) -> Rows:
    yield [*GRID_NAMES.of(findings), "quantity", "name", *STATISTICS, "variance"]
    others = [(name.replace(".", "_"),) * 2 + (values,) for name, values in _other_totals(findings).items()]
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
    order = ("grid.png", "grid", "grid_beside")
    brief = ("grid", "grid_beside")
    tables = {"grid": ("grid_states", _table)}
    figures = {"grid": Drawing(_figure, has("grid_states"), "The result over the grid")}

    def summary(self, findings: Findings) -> GridSummary:
        headline = _shown(findings)[0][1]
        points = [
            {"parameters": point, "failure": as_estimate(findings["grid_failure"][:, *index])}
            | {
                section: {
                    name: as_estimate(statistics[:, *index])
                    for name, statistics in findings.each(f"grid_{section}")
                }
                for section in ("states", "measures")
            }
            for index, point in grid_points(findings)
        ]
        for point, (index, _) in zip(points, grid_points(findings), strict=True):
            if "grid_cost" in findings:
                point["cost"] = as_estimate(findings["grid_cost"][:, *index])
            for name, statistics in _other_totals(findings).items():
                point[name.replace(".", "_")] = as_estimate(statistics[:, *index])
            point["headline"] = as_estimate(headline[:, *index])
            for key, name, statistics in _totals(findings):
                point.setdefault(key, {})[name] = as_estimate(statistics[:, *index])  # type: ignore[index]
        return {"grid": points}

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        sheets = {}
        for key, (label, values) in zip(("grid", "grid_beside"), _shown(findings), strict=False):
            rows = (
                [
                    *(f"{value:.6g}" for value in point.values()),
                    *estimate_cells(values[:, *index]),
                    number(values[STDERR, *index] ** 2, 2),
                ]
                for index, point in grid_points(findings)
            )
            headings = [*GRID_NAMES.of(findings), *estimate_headings(findings), "variance"]
            sheets[key] = Sheet.of(f"The {label} over the grid", headings, rows)
        return sheets
