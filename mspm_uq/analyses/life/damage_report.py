"""Damage over time, and the readings that its law was fitted to."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypedDict

import numpy as np

from mspm_uq.analyses.life.facts import CENTRAL_THRESHOLD
from mspm_uq.core.findings import Findings
from mspm_uq.display.canvas import Axes, Figure, canvas, legend, sample_line, text
from mspm_uq.display.csv_tables import Rows
from mspm_uq.display.palette import colours, look
from mspm_uq.display.style import time_label
from mspm_uq.display.summary_keys import Number
from mspm_uq.display.topic import Drawing, Topic, as_number, has
from mspm_uq.display.wording import number, span, when
from mspm_uq.expressions.expression import Array

_MOST_INSPECTIONS = 60
"""More inspections than this are not marked in the figure."""


def _label(findings: Findings) -> str:
    note = findings.study.get("notes", {}).get("damage")
    return text(f"Damage: {note}" if note else "Damage", 36)


def _draw_fan(axes: Axes, times: Any, fan: Array) -> list[tuple[Any, str]]:
    return [
        (axes.plot(times, fan[2], color=colours.main)[0], "median"),
        (
            axes.fill_between(times, fan[1], fan[3], color=colours.main, alpha=0.3, linewidth=0),
            "half of working units",
        ),
        (
            axes.fill_between(times, fan[0], fan[4], color=colours.main, alpha=0.14, linewidth=0),
            "95% of them",
        ),
    ]


def _fan(findings: Findings) -> Figure:
    figure, (axes,) = canvas("damage over time")
    entries = _draw_fan(axes, findings.labels["damage_time"], findings["damage_fan"])
    if CENTRAL_THRESHOLD.get(findings) is not None:
        entries.append(
            (axes.axhline(CENTRAL_THRESHOLD.of(findings), color=colours.alarm, linestyle="--"), "threshold")
        )
    seen = [seen for seen in findings.study.get("history", {}).get("seen", ()) if "damage" in seen]
    if seen:
        times, values, sds = np.transpose([(one["time"], one["damage"], one.get("sd", 0)) for one in seen])
        entries.append(
            (
                axes.errorbar(times, values, 2 * sds, fmt="o", color=colours.ink, markersize=4),
                "readings ± 2 sd",
            )
        )
    inspections = findings.labels.get("tooth", ())
    if 0 < len(inspections) <= _MOST_INSPECTIONS:
        for time in inspections:
            axes.axvline(time, color=colours.grey, linestyle=":", linewidth=1)
        entries.append((sample_line(linestyle=":"), "inspections"))
    axes.set(xlabel=time_label(findings), ylabel=_label(findings), xlim=(0, findings.labels["time"][-1]))
    axes.set_ylim(bottom=min(axes.get_ylim()[0], 0) if axes.dataLim.y0 < 0 else 0)
    legend(figure, entries)
    return figure


def _fitted(findings: Findings) -> Figure:
    figure, (axes,) = canvas("readings, and the best fit")
    units, times, values = findings["recorded_readings"].T
    grid = np.array(findings.labels["path_time"])
    by_unit = "fitted_paths" in findings
    for unit in findings.labels["path"]:
        chosen = units == unit
        colour = look(unit)["color"] if by_unit else colours.ink
        axes.plot(
            times[chosen],
            values[chosen],
            ".",
            linestyle="none" if by_unit else "-",
            color=colour,
            linewidth=0.5,
            markersize=4,
        )
        if by_unit:
            shown = grid <= times[chosen].max() + grid[1]
            axes.plot(grid[shown], findings["fitted_paths"][unit, shown], color=colour, linewidth=0.9)
    entries = (
        [(sample_line(), "each unit's fitted path")]
        if by_unit
        else _draw_fan(axes, grid, findings["fitted_fan"])
    )
    axes.set(xlabel=time_label(findings), ylabel=_label(findings))
    legend(figure, [(sample_line(marker=".", linestyle="none", color=colours.ink), "readings"), *entries])
    return figure


def _table(findings: Findings) -> Rows:
    yield ["time", *(f"p{100 * level:g}" for level in findings.labels["percentile"])]
    for time, values in zip(findings.labels["damage_time"], findings["damage_fan"].T.tolist(), strict=True):
        yield [time, *values]


class DamageSummary(TypedDict, total=False):
    damage: list[Number]


class Damage(Topic):
    needs = "percentile"
    rank = 40
    section = (25, "Damage")
    order = ("damage.png", "fitted_paths.png")
    tables = {"damage": ("damage_fan", _table)}
    figures = {
        "damage": Drawing(_fan, has("damage_fan"), "Damage over time, among working units"),
        "fitted_paths": Drawing(_fitted, has("recorded_readings"), "The recorded readings, and the best fit"),
    }

    def summary(self, findings: Findings) -> DamageSummary:
        if "damage_fan" not in findings:
            return {}
        return {"damage": list(map(as_number, findings["damage_fan"][::2, -1]))}

    def sentences(self, findings: Findings) -> Iterator[str]:
        if "damage_fan" not in findings:
            return
        final = findings["damage_fan"][::2, -1]
        if np.isfinite(final).all():
            yield (
                f"Among the units that work at {when(findings)}, the median damage is {number(final[1], 3)}, "
                f"and 95% have from {span(final[0], final[2])}."
            )
