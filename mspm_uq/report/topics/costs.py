"""What a life costs, over time and by item."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.display.canvas import Figure, canvas, legend, text
from mspm_uq.display.palette import colours, look
from mspm_uq.display.sheets import Sheet, estimates_sheet, listed
from mspm_uq.display.style import draw_estimate, has_band, time_label, time_span
from mspm_uq.display.summary_keys import Summary
from mspm_uq.display.topic import Drawing, Topic, as_estimate, by_name, has
from mspm_uq.display.wording import period, stated

_MOST_BARS = 12
"""The most items of cost that are drawn."""


def _kind(findings: Findings) -> str:
    return "discounted cost" if findings.study["costs"].get("discount") else "cost"


def _figure(findings: Findings) -> Figure:
    figure, (left, right) = canvas(f"expected {_kind(findings)}", columns=2, size=(8.5, 4))
    line = draw_estimate(left, findings.labels["time"], findings["cost"], look(0))
    left.set(xlabel=time_label(findings), ylabel="Cost so far", xlim=time_span(findings))
    order = np.argsort(-np.abs(findings["cost_items"][MEAN]), kind="stable")[:_MOST_BARS]
    items = findings["cost_items"][:, order]
    right.barh(range(len(order)), items[MEAN], 0.6, color=colours.light)
    right.hlines(range(len(order)), items[CI_LOW], items[CI_HIGH], color=colours.ink, linewidth=1)
    right.set_yticks(range(len(order)), [text(findings.labels["item"][item], 24) for item in order])
    right.set(ylim=(len(order) - 0.5, -0.5), xlabel="Cost by the horizon")
    right.grid(False, axis="y")
    for axes, axis in ((left, "y"), (right, "x")):
        axes.ticklabel_format(axis=axis, scilimits=(-2, 4))
    legend(figure, [(line, "mean")], findings, has_band(findings))
    return figure


class Costs(Topic):
    needs = "cost"
    rank = 160
    section = (60, "Costs")
    order = ("prices", "cost.png", "cost")
    brief = ("cost",)
    totals = {"cost_items": 70}
    figures = {"cost": Drawing(_figure, has("cost"), "Cost over time and by item")}

    def summary(self, findings: Findings) -> Summary:
        return {"cost": as_estimate(findings["cost"][:, -1]), "cost_items": by_name(findings, "cost_items")}

    def inputs(self, study: Mapping[str, Any]) -> dict[str, Sheet]:
        return {"prices": listed("Costs", ["key", "value"], study.get("costs", {}).items())}

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        each = [*findings.each("cost_items"), ("in all", findings["cost"][:, -1])]
        return {
            "cost": estimates_sheet(findings, f"Expected {_kind(findings)} {period(findings)}", "item", each)
        }

    def sentences(self, findings: Findings) -> Iterator[str]:
        if findings.answered == "cost":
            return
        yield (
            f"The expected {_kind(findings)} {period(findings)} is "
            f"{stated(findings, findings['cost'][:, -1])}."
        )
