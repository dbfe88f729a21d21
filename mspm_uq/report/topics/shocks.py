"""How many shocks come, and where the extreme ones strike."""

from __future__ import annotations

import numpy as np

from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.display.bars import bars, explain
from mspm_uq.display.canvas import Figure, canvas
from mspm_uq.display.palette import colours, state_look
from mspm_uq.display.sheets import Sheet, estimates_sheet
from mspm_uq.display.summary_keys import ShockSummary, Summary
from mspm_uq.display.topic import Drawing, Topic, as_estimate, by_name
from mspm_uq.display.wording import when
from mspm_uq.solvers.base import SHOCK_BINS

_MOST_BARS = 12
"""The most states that are drawn."""
_LEAST_DRAWN = 1e-5
"""The counts of shocks are drawn up to the last that is likelier than this."""


def _shocks(findings: Findings) -> Figure:
    counted = [name for name in ("shocks_per_history", "extreme_by_count") if name in findings]
    figure, panels = canvas(
        f"Shocks up to {when(findings)}", columns=1 + len(counted), size=(9 if counted else 7.5, 3.4)
    )
    failed = findings.study["model"].get("failed", [])
    working = [index for index, name in enumerate(findings.labels["state"]) if name not in failed][
        :_MOST_BARS
    ]
    names = [findings.labels["state"][i] for i in working]
    by_bar = [state_look(findings.study, findings.labels["state"], i)["color"] for i in working]
    entries = bars(panels[-1], names, findings["extreme_by_state"][:, working], by_bar)
    panels[-1].set_xlabel("Extreme failure in this state")
    labels = [
        ("Shocks in one history", "Probability"),
        ("Cumulative shocks before it", "Probability of an extreme failure"),
    ]
    for axes, name, (x, y) in zip(panels, counted, labels, strict=False):
        count = max(len(np.trim_zeros(findings["shocks_per_history"][MEAN] > _LEAST_DRAWN, "b")), 2)
        bins = findings[name][:, :count]
        margins = np.maximum([bins[MEAN] - bins[CI_LOW], bins[CI_HIGH] - bins[MEAN]], 0)
        axes.bar(range(count), bins[MEAN], color=colours.grey, yerr=margins, error_kw={"linewidth": 0.8})
        axes.set(xlabel=x + (f" ({SHOCK_BINS - 1}: or more)" if count == SHOCK_BINS else ""), ylabel=y)
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.ticklabel_format(axis="y", scilimits=(-2, 4))
    return explain(figure, findings, entries[1:])


def _has_figure(findings: Findings) -> bool:
    return "shocks_per_history" in findings or bool(findings["extreme_by_state"][MEAN].any())


class Shocks(Topic):
    needs = "mean_shocks"
    rank = 170
    section = (50, "Shocks")
    order = ("shocks.png", "shocks", "shock_counts")
    totals = {"mean_shocks": 10, "extreme_by_state": 50, "shocks_per_history": 51, "extreme_by_count": 52}
    figures = {"shocks": Drawing(_shocks, _has_figure, "Shock statistics")}

    def summary(self, findings: Findings) -> Summary:
        content: ShockSummary = {
            "mean": as_estimate(findings["mean_shocks"]),
            "extreme_by_state": by_name(findings, "extreme_by_state"),
        }
        for name in ("shocks_per_history", "extreme_by_count"):
            if name in findings:
                content[name] = np.trim_zeros(findings[name][MEAN], "b").tolist()
        return {"shocks": content}

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        rows = [("shocks in one history", findings["mean_shocks"])]
        rows += [
            (f"fails by an extreme shock in {name}", statistics)
            for name, statistics in findings.each("extreme_by_state")
            if statistics[MEAN] > 0
        ]
        return {"shocks": estimates_sheet(findings, "Shocks", "", rows)}

    def paragraphs(self, findings: Findings) -> dict[str, str]:
        note = 'Histories by their number of shocks are counted only with solver = "monte-carlo".'
        return {} if "shocks_per_history" in findings else {"shock_counts": note}
