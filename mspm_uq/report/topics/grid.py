"""The result at every point of a grid."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from mspm_uq.analysis.findings import BAND_HIGH, BAND_LOW, MEAN, STATISTICS, STDERR, Findings
from mspm_uq.model.expression import Array
from mspm_uq.report.csv_tables import Rows, curves_in
from mspm_uq.report.drawing.style import (
    GREY,
    Axes,
    Figure,
    canvas,
    draw_estimate,
    has_band,
    legend,
    look,
    text,
)
from mspm_uq.report.sheets import Sheet, estimate_headings
from mspm_uq.report.topic import Drawing, Topic, as_estimate, has
from mspm_uq.report.wording import (
    describe_output,
    estimate_cells,
    number,
    percent,
    period,
    when,
)


def grid_points(findings: Findings) -> list[tuple[Any, dict[str, float]]]:
    names = findings.facts["grid"]
    return [
        (index, {name: findings.labels[f"grid_{axis}"][index[axis]] for axis, name in enumerate(names)})
        for index in np.ndindex(findings["grid_failure"].shape[1:])
    ]


def _headline(findings: Findings) -> tuple[str, Array]:
    output = findings.headline
    for name in ("cost_rate", "fleet.failures"):
        if (array := f"grid_{name.replace('.', '_')}") in findings:
            return describe_output(findings, name), findings[array]
    if "grid_cost" in findings:
        return f"expected cost {period(findings)}", findings["grid_cost"]
    if findings.is_sawtooth:
        return f"average of {output} {period(findings)}", findings.curve(output, "grid_average_")
    return f"{describe_output(findings, output)} at {when(findings)}", findings.curve(output, "grid_")


def _totals(findings: Findings) -> Iterator[tuple[str, str, Array]]:
    for key, arrays in (("averages", ("average_states", "average_measures")), ("counts", ("counts",))):
        yield from (
            (key, name, statistics) for array in arrays for name, statistics in findings.each(f"grid_{array}")
        )


def _figure(findings: Findings) -> Figure:
    """A curve for one parameter; heat maps for two. Further ones are held at their middle values."""
    (label, headline), names = _headline(findings), findings.facts["grid"]
    axes_values = [findings.labels[f"grid_{axis}"] for axis in range(len(names))]
    varied = [axis for axis, value in enumerate(axes_values) if len(value) > 1][:2] or [0]
    index = tuple(
        slice(None) if axis in varied else len(value) // 2 for axis, value in enumerate(axes_values)
    )
    held = "".join(
        f", {names[axis]} = {axes_values[axis][at]:g}" for axis, at in enumerate(index) if isinstance(at, int)
    )
    values = headline[:, *index]
    for position, axis in enumerate(varied, 1):
        values = values.take(np.argsort(axes_values[axis]), position)
    title, x = f"The {label}{held}", np.sort(axes_values[varied[0]])
    if len(varied) == 1:
        figure, (left, right) = canvas(title, columns=2, size=(8.5, 3.9))
        line = draw_estimate(left, x, values, look(0), marker="o", markersize=4)
        right.plot(x, values[STDERR] ** 2, "o-", color=GREY, markersize=4)
        for axes, y in ((left, "Mean"), (right, "Variance of the mean")):
            axes.set(
                xlabel=text(names[varied[0]]), ylabel=y, xscale="log" if 0 < 50 * x[0] < x[-1] else "linear"
            )
            axes.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
        if 0 < 100 * values[MEAN].min() < values[MEAN].max():
            left.set_yscale("log")
        legend(figure, [(line, "mean")], findings, has_band(findings))
        return figure
    maps = {"Mean": values[MEAN], "Variance of the mean": values[STDERR] ** 2}
    if has_band(findings):
        maps |= {
            f"{side} of the {percent(findings)} band": values[statistic]
            for side, statistic in (("Bottom", BAND_LOW), ("Top", BAND_HIGH))
        }
    figure, panels = canvas(title, len(maps) // 2, 2, (9, 0.4 + 1.7 * len(maps)))
    for axes, (name, surface) in zip(panels, maps.items(), strict=True):
        _heat_map(figure, axes, surface, [(names[axis], sorted(axes_values[axis])) for axis in varied])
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
    yield [*findings.facts["grid"], "quantity", "name", *STATISTICS, "variance"]
    others = [
        (name, name, findings[f"grid_{name}"])
        for name in ("cost_rate", "fleet_failures")
        if f"grid_{name}" in findings
    ]
    for quantity, name, values in [*curves_in(findings, "grid_"), *_totals(findings), *others]:
        for index, point in grid_points(findings):
            statistics = values[:, *index].tolist()
            yield [*point.values(), quantity, name, *statistics, statistics[STDERR] ** 2]


class Grid(Topic):
    needs = "grid_states"
    section = (70, "Grid")
    order = ("grid.png", "grid")
    brief = ("grid",)
    tables = {"grid": ("grid_states", _table)}
    figures = {"grid": Drawing(_figure, has("grid_states"), "The result over the grid")}

    def summary(self, findings: Findings) -> dict[str, Any]:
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
            for name in (
                name for name in ("cost", "cost_rate", "fleet_failures") if f"grid_{name}" in findings
            ):
                point[name] = as_estimate(findings[f"grid_{name}"][:, *index])
            for key, name, statistics in _totals(findings):
                point.setdefault(key, {})[name] = as_estimate(statistics[:, *index])  # type: ignore[index]
        return {"grid": points}

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        label, values = _headline(findings)
        title = f"The {label} over the grid"
        rows = (
            [
                *(f"{value:.6g}" for value in point.values()),
                *estimate_cells(values[:, *index]),
                number(values[STDERR, *index] ** 2, 2),
            ]
            for index, point in grid_points(findings)
        )
        return {
            "grid": Sheet.of(title, [*findings.facts["grid"], *estimate_headings(findings), "variance"], rows)
        }
