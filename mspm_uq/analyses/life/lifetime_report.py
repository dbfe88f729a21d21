"""The failure rate, the time to a level of failure, and the time in each state."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import TypedDict

import numpy as np

from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.display.canvas import Figure, canvas, legend, text
from mspm_uq.display.csv_tables import Rows, over_time
from mspm_uq.display.palette import colours
from mspm_uq.display.sheets import Sheet, estimates_sheet
from mspm_uq.display.style import draw_estimate, has_band, time_label, time_span
from mspm_uq.display.summary_keys import Estimated, Number
from mspm_uq.display.topic import Drawing, Topic, as_number, by_name, has
from mspm_uq.display.wording import in_unit, state_heading


def _failure_rate(findings: Findings) -> Figure:
    figure, (axes,) = canvas("failure rate", size=(7.5, 3.8))
    rate = findings["failure_rate"]
    unit = findings.facts["time_unit"]
    line = draw_estimate(
        axes,
        findings.labels["midpoint"],
        rate,
        {"color": colours.alarm},
        marker="o" if rate.shape[1] < 10 else None,
    )
    axes.set(
        xlabel=time_label(findings),
        ylabel=text(f"Failure rate (per {unit or 'unit time'})"),
        xlim=time_span(findings),
    )
    axes.set_ylim(bottom=0)
    axes.ticklabel_format(axis="y", scilimits=(-3, 4))
    legend(figure, [(line, "mean")], findings, has_band(findings))
    return figure


def _frequency(findings: Findings) -> Rows:
    errors = [f"{name}_ci_{side}" for name in ("mean", "p5", "p50", "p95") for side in ("low", "high")]
    yield ["start", "end", "mean", "p5", "p50", "p95", "error_factor", *errors]
    rate = findings["failure_rate"]
    percentiles = findings["frequency"]
    # A result of 0.2 or before has no errors of its percentiles.
    limits = findings.arrays.get("frequency_ci", np.full((2, *percentiles.shape), np.nan))
    for period, ends in enumerate(pairwise(findings.labels["time"])):
        low, median, high = percentiles[:, period].tolist()
        error_factor = high / median if 0 < median < math.inf else math.nan
        intervals = [*rate[[CI_LOW, CI_HIGH], period].tolist(), *limits[:, :, period].T.ravel().tolist()]
        yield [*ends, float(rate[MEAN, period]), low, median, high, error_factor, *intervals]


class TimeToLevel(Estimated):
    level: float


class LifetimeSummary(TypedDict, total=False):
    remaining_life: list[Number]
    time_in_state: dict[str, Estimated]
    failure_time: list[TimeToLevel]


class Lifetime(Topic):
    rank = 140
    section = (30, "Over time")
    order = ("failure_rate.png", "failure_time", "crossing", "time_in_state")
    brief = ("failure_time",)
    totals = {"time_in_state": 20, "failure_time": 40}
    tables = {
        "failure_rate": ("failure_rate", lambda findings: over_time(findings, "failure_rate")),
        "frequency": ("frequency", _frequency),
    }
    figures = {
        "failure_rate": Drawing(
            _failure_rate, has("failure_rate"), "Failure rate, averaged between output times"
        )
    }

    def summary(self, findings: Findings) -> LifetimeSummary:
        content: LifetimeSummary = {}
        if "remaining_life" in findings:
            content["remaining_life"] = list(map(as_number, findings["remaining_life"]))
        content["time_in_state"] = by_name(findings, "time_in_state")
        content["failure_time"] = [
            {"level": level, **estimate} for level, estimate in by_name(findings, "failure_time").items()
        ]
        return content

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        if not findings.facts["can_fail"] and "average_states" in findings:
            return {}
        unit = in_unit(findings)
        in_states = findings.each("time_in_state")
        return {
            "time_in_state": estimates_sheet(
                findings, f"Expected time in each state{unit}", state_heading(findings), in_states
            ),
            "failure_time": estimates_sheet(
                findings,
                f"Time at which failure reaches a probability{unit}",
                "probability",
                findings.each("failure_time"),
                "by the mean curve" if has_band(findings) else "time",
            ),
        }

    def paragraphs(self, findings: Findings) -> dict[str, str]:
        if "failure_time" not in findings or not has_band(findings):
            return {}
        return {
            "crossing": "The first time is that at which the mean probability of failure reaches the "
            "level. It is not the mean of the times that the factors' values give. The band is of "
            "those times."
        }
