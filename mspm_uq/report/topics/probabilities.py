"""States, failure, reliability and measures over time, and the headline."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from mspm_uq.analysis.findings import BAND_HIGH, CI_LOW, MEAN, STATISTICS, Findings
from mspm_uq.report.csv_tables import Rows, curves_in
from mspm_uq.report.drawing import style
from mspm_uq.report.drawing.style import (
    INK,
    MOST_CURVES,
    Figure,
    canvas,
    draw_estimate,
    has_band,
    legend,
    look,
    text,
    time_label,
    titled,
)
from mspm_uq.report.sheets import Sheet, estimates_sheet
from mspm_uq.report.topic import Drawing, Topic, as_estimate, has
from mspm_uq.report.wording import (
    describe_output,
    estimate_cells,
    percent,
    period,
    state_heading,
    when,
)


def _states(findings: Findings) -> Figure:
    names, shown = findings.labels["state"], style.shown_states(findings, MOST_CURVES)
    subject = (
        "probability that each place holds a token" if "net" in findings.study else "state probabilities"
    )
    figure, (axes,) = canvas(
        titled(findings, subject + f" ({len(shown)} of {len(names)})" * (len(shown) < len(names))),
        size=(7.5, 5),
    )
    curves, entries = [findings["states"][:, state] for state in shown], []
    for state in shown:
        times, curve = style.with_inspection_times(findings, "states", state)
        line = draw_estimate(
            axes, times, curve if curve[MEAN].any() else curve * np.nan, look(state), log=True
        )
        entries.append((line, names[state] + ("" if curve[MEAN].any() else " (0 throughout)")))
    style.log_axis(axes, [curve for curve in curves if curve[MEAN].any()])
    axes.set(xlabel=time_label(findings), ylabel="Probability", xlim=style.time_span(findings))
    legend(figure, entries, findings, has_band(findings))
    return figure


def _reliability(findings: Findings) -> Figure:
    figure, (left, right) = canvas(titled(findings, "reliability and failure"), columns=2, size=(7.5, 3.9))
    times = findings.labels["time"]
    line = draw_estimate(left, times, findings["reliability"], {"color": INK})
    draw_estimate(right, times, findings["failure"], {"color": INK}, log=True)
    style.log_axis(right, [findings["failure"]])
    left.ticklabel_format(axis="y", useOffset=findings["reliability"][CI_LOW, -1] > 1 - 1e-7)
    for axes, label in ((left, "Reliability"), (right, "Probability of failure")):
        axes.set(xlabel=time_label(findings), ylabel=label, xlim=style.time_span(findings))
    if not findings["failure"][MEAN].any():
        right.text(0.5, 0.4, "The mean is 0 throughout", transform=right.transAxes, ha="center", fontsize=9)
    legend(figure, [(line, "mean")], findings, has_band(findings))
    return figure


def _measures(findings: Findings) -> Figure:
    shown = findings.each("measures")[:12]
    figure, panels = style.small_multiples(titled(findings, "measures"), len(shown))
    for index, (axes, (name, _)) in enumerate(zip(panels, shown, strict=True)):
        entries = [
            (draw_estimate(axes, *style.with_inspection_times(findings, "measures", index), look(0)), "mean")
        ]
        if "inspections" in findings.study:
            average = findings["average_measures"][MEAN, index]
            entries.append((axes.axhline(average, color=INK, linestyle="--", linewidth=1), "its average"))
        axes.ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=True)
        axes.set(xlabel=time_label(findings), ylabel=text(name, 22), xlim=style.time_span(findings))
    legend(figure, entries, findings, has_band(findings))
    return figure


def _probabilities(findings: Findings) -> Rows:
    yield ["quantity", "name", "time", *STATISTICS]
    for quantity, name, curve in curves_in(findings):
        for time, statistics in zip(findings.labels["time"], curve.T.tolist(), strict=True):
            yield [quantity, name, time, *statistics]


class Probabilities(Topic):
    section = (30, "Over time")
    order = ("reading", "states.png", "reliability.png", "states", "measures.png", "measures")
    brief = ("states", "measures")
    tables = {"probabilities": ("states", _probabilities)}
    figures = {
        "states": Drawing(_states, has("states"), "State probabilities over time"),
        "reliability": Drawing(
            _reliability,
            lambda findings: findings.facts["can_fail"],
            "Reliability and the probability of failure over time",
        ),
        "measures": Drawing(_measures, has("measures"), "Expected values of the measures over time"),
    }

    def summary(self, findings: Findings) -> dict[str, Any]:
        return {name: as_estimate(findings[name][:, -1]) for name in ("failure", "reliability")} | {
            section: {name: as_estimate(curve[:, -1]) for name, curve in findings.each(section)}
            for section in ("states", "measures")
        }

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        outcomes = [
            (name, findings[name]) for name in ("failure", "reliability") if findings.facts["can_fail"]
        ]
        states = ((name, curve[:, -1]) for name, curve in [*findings.each("states"), *outcomes])
        measures = ((name, curve[:, -1]) for name, curve in findings.each("measures"))
        return {
            "states": estimates_sheet(
                findings, f"Probabilities at {when(findings)}", state_heading(findings), states
            ),
            "measures": estimates_sheet(findings, f"Measures at {when(findings)}", "measure", measures),
        }

    def paragraphs(self, findings: Findings) -> dict[str, str]:
        reading = "An interval says how well a mean is known, given the model: more work narrows it."
        if has_band(findings):
            reading += (
                f" A band holds the central {percent(findings)} of the results over the factors' values: "
                "more work does not."
            )
        return {"reading": f"{reading} Neither covers an error in the model itself."}

    def sentences(self, findings: Findings) -> Iterator[str]:
        output, level = findings.headline, percent(findings)
        final = findings.curve(output, "average_") if findings.saws else findings.curve(output)[:, -1]
        moment = f"On average {period(findings)}" if findings.saws else f"At {when(findings)}"
        mean, interval, band = estimate_cells(final)
        rare = output == "failure" and 1e-13 < final[MEAN] < 0.1
        odds = f", or 1 in {float(f'{1 / final[MEAN]:.3g}'):,.0f}" if rare else ""
        yield (
            f"{moment}, the {describe_output(findings, output)} is {mean}{odds} ({level} interval "
            f"{interval})."
        )
        if band:
            yield f"Depending on the factors it lies from {band} ({level} band)."
        if final[BAND_HIGH] < final[CI_LOW] and final[BAND_HIGH]:
            yield (
                "The mean lies above that band because it comes from rarer values of the factors than those."
            )
