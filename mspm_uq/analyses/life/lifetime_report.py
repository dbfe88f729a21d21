"""The failure rate, the time to a level of failure, and the time in each state."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import TypedDict

import numpy as np

from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.display.csv_tables import Rows, over_time
from mspm_uq.display.sheets import Sheet, estimates_sheet
from mspm_uq.display.style import (
    RED,
    Figure,
    canvas,
    draw_estimate,
    has_band,
    legend,
    text,
    time_label,
    time_span,
    titled,
)
from mspm_uq.display.summary_keys import Estimated, Number
from mspm_uq.display.topic import Drawing, Topic, as_number, by_name, has
from mspm_uq.display.wording import in_unit, state_heading


def _failure_rate(findings: Findings) -> Figure:
    figure, (axes,) = canvas(titled(findings, "failure rate"), size=(7.5, 3.8))
    rate = findings["failure_rate"]
    unit = findings.facts["time_unit"]
    line = draw_estimate(
        axes, findings.labels["midpoint"], rate, {"color": RED}, marker="o" if rate.shape[1] < 10 else None
    )
    axes.set(
        xlabel=time_label(findings),
        ylabel=text(f"Failure rate (per {unit or 'unit time'})"),
        xlim=time_span(findings),
    )
    axes.set_ylim(bottom=0)
    axes.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True)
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
    order = ("failure_rate.png", "failure_time", "time_in_state")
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
        return {
            name: estimates_sheet(findings, title + in_unit(findings), heading, findings.each(name))
            for name, title, heading in (
                ("time_in_state", "Expected time in each state", state_heading(findings)),
                ("failure_time", "Time at which failure reaches a probability", "probability"),
            )
            if findings.facts["can_fail"] or "average_states" not in findings
        }
