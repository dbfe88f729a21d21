"""Lower and upper means over imprecise parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, TypedDict

import numpy as np

from mspm_uq.analyses.bounds.facts import BOUNDED
from mspm_uq.core.findings import Findings
from mspm_uq.display.canvas import Figure, canvas, legend, text
from mspm_uq.display.csv_tables import Rows, curves_in
from mspm_uq.display.palette import colours, look
from mspm_uq.display.sheets import Sheet, listed
from mspm_uq.display.style import draw_estimate, has_band, time_label, time_span
from mspm_uq.display.topic import Drawing, Topic, has
from mspm_uq.display.wording import capital, describe_output, number, span, when
from mspm_uq.errors import share
from mspm_uq.expressions.expression import Array


def _finals(findings: Findings, prefix: str) -> dict[tuple[str, str], Array]:
    found = {(quantity, name): curve[:, -1] for quantity, name, curve in curves_in(findings, prefix)}
    if findings.is_sawtooth:
        for axis in ("state", "measure"):
            found |= {("average", name): ends for name, ends in findings.each(f"{prefix}average_{axis}s")}
    return found


def _by_quantity(findings: Findings, prefix: str) -> dict[str, Any]:
    found: dict[str, Any] = {
        "failure": findings[f"{prefix}failure"][:, -1].tolist(),
        "states": {},
        "measures": {},
    }
    for (quantity, name), ends in _finals(findings, prefix).items():
        if quantity in ("failure", "cost"):
            found[quantity] = ends.tolist()
        else:
            found.setdefault(f"{quantity}s", {})[name] = ends.tolist()
    return found


def _figure(findings: Findings) -> Figure:
    output = findings.headline
    times = findings.labels["time"]
    stepped = len(findings["cell_mass"]) > 1
    figure, panels = canvas(
        "bounds over the imprecise parameters", columns=2 if stepped else 1, size=(8.2, 4.4)
    )
    line = draw_estimate(panels[0], times, findings.curve(output), look(0))
    lower, upper = findings.curve(output, "bounds_")
    area = panels[0].fill_between(
        times, lower, upper, facecolor="none", edgecolor=colours.second, hatch="//", linewidth=1.4
    )
    label = text(capital(describe_output(findings, output)))
    panels[0].set(xlabel=time_label(findings), ylabel=label, xlim=time_span(findings))
    panels[0].ticklabel_format(axis="y", scilimits=(-2, 4))
    entries = [(line, "mean, as stated"), (area, "bounds on the mean")]
    if stepped:
        cells = findings.arrays.get("cell_bounds_outer", findings["cell_bounds"])
        masses = findings["cell_mass"]
        for side, name, colour in ((0, "plausibility", colours.alarm), (1, "belief", colours.main)):
            values = cells[:, side]
            x = [cells.min(), *np.sort(values), cells.max()]
            y = [0, *masses[np.argsort(values)].cumsum(), 1]
            entries.append((panels[1].step(x, y, where="post", color=colour, linestyle="--")[0], name))
        panels[1].set(xlabel=f"A level, at {text(when(findings))}", ylabel="That the mean is under it")
        panels[1].ticklabel_format(axis="x", scilimits=(-2, 4))
    legend(figure, entries, findings, has_band(findings))
    return figure


def _table(findings: Findings) -> Rows:
    yield ["quantity", "name", "time", "lower", "upper"]
    for quantity, name, curve in curves_in(findings, "bounds_"):
        for time, ends in zip(findings.labels["time"], curve.T.tolist(), strict=True):
            yield [quantity, name, time, *ends]


class BoundsSummary(TypedDict):
    bounds: dict[str, Any]
    """The two ends of each output; `ci`, the same with their numerical error; and the keys of `Bounded`."""


class Bounds(Topic):
    needs = "cell_mass"
    rank = 70
    section = (72, "Imprecise parameters")
    order = ("imprecise", "inner", "bounds.png", "bounds", "attained", "under")
    brief = ("bounds", "attained")
    tables = {"bounds": ("cell_mass", _table)}
    figures = {"bounds": Drawing(_figure, has("cell_mass"), "Bounds over time")}

    def summary(self, findings: Findings) -> BoundsSummary:
        found, outer = (_by_quantity(findings, prefix) for prefix in ("bounds_", "bounds_outer_"))
        for name in ("cost_rate", "fleet_failures"):
            if f"bounds_{name}" in findings:
                found[name] = findings[f"bounds_{name}"].tolist()
                outer[name] = findings[f"bounds_outer_{name}"].tolist()
        return {"bounds": found | {"ci": outer} | BOUNDED.of(findings)}

    def inputs(self, study: Mapping[str, Any]) -> dict[str, Sheet]:
        return {
            "imprecise": listed(
                "Imprecise parameters", ["name", "intervals"], study.get("imprecise", {}).items()
            )
        }

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        facts = BOUNDED.of(findings)
        outer = _finals(findings, "bounds_outer_")
        bounds = (
            [("average of " if key[0] == "average" else "") + key[1], *map(number, ends), span(*outer[key])]
            for key, ends in _finals(findings, "bounds_").items()
        )
        attained = (
            [name, *(f"{facts['attained'][side][name]:.6g}" for side in ("lower", "upper")), share(narrowing)]
            for name, narrowing in facts["narrowing"].items()
        )
        under = (
            [number(level["level"]), f"{level['belief']:.3g}", f"{level['plausibility']:.3g}"]
            for level in facts["under"]
        )
        return {
            "bounds": Sheet.of(
                f"Bounds on the means at {when(findings)}",
                ["", "lower", "upper", "with their numerical error"],
                bounds,
            ),
            "attained": Sheet.of(
                f"Where {findings.headline} is extreme",
                ["parameter", "least at", "greatest at", "knowing it narrows that by"],
                attained,
            ),
            "under": Sheet.of(
                f"That {findings.headline} stays under a level", ["level", "belief", "plausibility"], under
            ),
        }

    def paragraphs(self, findings: Findings) -> dict[str, str]:
        points = BOUNDED.of(findings)["points"]
        return {
            "inner": f"The bounds come from a search, of {points:,} points, so they are inner ones: the "
            "true bounds can only be wider. Extremes are sought at the horizon, and earlier times take "
            "the same points."
        }

    def sentences(self, findings: Findings) -> Iterator[str]:
        output = findings.headline
        narrowing = BOUNDED.of(findings)["narrowing"]
        ends = (
            findings.curve(output, "bounds_average_")
            if findings.is_sawtooth
            else findings.curve(output, "bounds_")[:, -1]
        )
        most = ""
        if len(narrowing) > 1:
            most = f", and {max(narrowing, key=narrowing.__getitem__)} widens them most"
        if ends[0] < ends[1] or "bounds_cost" not in findings:
            subject = describe_output(findings, findings.lead)
            yield (
                f"Over the imprecise parameters, the mean {subject} lies from {span(*ends)} (inner "
                f"bounds){most}."
            )
        if "bounds_cost" in findings:
            yield (
                "Over the imprecise parameters, the expected cost lies from "
                f"{span(*findings['bounds_cost'][:, -1])}."
            )
        for name in ("cost_rate", "fleet.failures"):
            array = f"bounds_{name.replace('.', '_')}"
            if array in findings:
                yield f"Over them, the {describe_output(findings, name)} lies from {span(*findings[array])}."
