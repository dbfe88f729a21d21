"""States, failure, reliability and measures over time, and the headline."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mspm_uq.core.findings import BAND_HIGH, CI_HIGH, CI_LOW, MEAN, STATISTICS, Findings
from mspm_uq.display import style
from mspm_uq.display.csv_tables import Rows, curves_in
from mspm_uq.display.sheets import Sheet, estimates_sheet
from mspm_uq.display.style import (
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
from mspm_uq.display.summary_keys import Estimated, Summary
from mspm_uq.display.topic import Drawing, Topic, as_estimate, has
from mspm_uq.display.wording import (
    capital,
    describe_output,
    duration,
    estimate_cells,
    percent,
    period,
    state_heading,
    when,
)
from mspm_uq.outputs import Moment


def _states(findings: Findings) -> Figure:
    names = findings.labels["state"]
    shown = style.shown_states(findings, MOST_CURVES)
    subject = (
        "probability that each place holds a token" if "net" in findings.study else "state probabilities"
    )
    figure, (axes,) = canvas(
        titled(findings, subject + (f" ({len(shown)} of {len(names)})" if len(shown) < len(names) else "")),
        size=(7.5, 5),
    )
    curves = [findings["states"][:, state] for state in shown]
    entries = []
    for state in shown:
        times, curve = style.with_inspection_times(findings, "states", state)
        line = draw_estimate(
            axes,
            times,
            curve if curve[MEAN].any() else curve * np.nan,
            style.state_look(findings.study, findings.labels["state"], state),
            log=True,
        )
        entries.append((line, names[state] + ("" if curve[MEAN].any() else " (0 throughout)")))
    style.log_axis(axes, [curve for curve in curves if curve[MEAN].any()])
    axes.set(xlabel=time_label(findings), ylabel="Probability", xlim=style.time_span(findings))
    legend(figure, entries, findings, has_band(findings))
    return figure


def _reliability(findings: Findings) -> Figure:
    figure, (left, right) = canvas(titled(findings, "failure over time"), columns=2, size=(7.5, 3.9))
    times = findings.labels["time"]
    # Near 1, an axis of reliability could not be read.
    shown = "failure" if findings["failure"][MEAN, -1] < 1e-3 else "reliability"
    line = draw_estimate(left, times, findings[shown], {"color": INK})
    draw_estimate(right, times, findings["failure"], {"color": INK}, log=True)
    style.log_axis(right, [findings["failure"]])
    left.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 4), useMathText=True)
    for axes, label in (
        (left, capital(describe_output(findings, shown))),
        (right, "Probability of failure (log scale)"),
    ):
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


def _remaining_life(findings: Findings) -> str:
    left = findings.labels["time"][-1] - findings.labels["time"][0]
    lives = findings["remaining_life"]
    low, median, high = (
        duration(findings, float(f"{life:.3g}")) if life < np.inf else f"over {duration(findings, left)}"
        for life in lives
    )
    return f"The median remaining life is {median}. Its 5th percentile is {low}, and its 95th {high}."


def _probabilities(findings: Findings) -> Rows:
    yield ["quantity", "name", "time", *STATISTICS]
    for quantity, name, curve in curves_in(findings):
        for time, statistics in zip(findings.labels["time"], curve.T.tolist(), strict=True):
            yield [quantity, name, time, *statistics]


class Probabilities(Topic):
    rank = 30
    section = (30, "Over time")
    order = ("reliability.png", "states.png", "states", "measures.png", "measures")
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

    def summary(self, findings: Findings) -> Summary:
        def at_horizon(section: str) -> dict[str, Estimated]:
            return {name: as_estimate(curve[:, -1]) for name, curve in findings.each(section)}

        return {
            "failure": as_estimate(findings["failure"][:, -1]),
            "reliability": as_estimate(findings["reliability"][:, -1]),
            "states": at_horizon("states"),
            "measures": at_horizon("measures"),
        }

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        failed = findings.study.get("model", {}).get("failed", [])
        names = {
            "failure": f"failure ({failed[0]})" if len(failed) == 1 else "failure",
            "reliability": "reliability",
        }
        outcomes = [(label, findings[name]) for name, label in names.items() if findings.facts["can_fail"]]
        each = [(name, curve) for name, curve in findings.each("states") if [name] != failed]
        alone = "model" in findings.study and len(findings.labels["state"]) - len(failed) == 1 >= len(failed)
        states = ((name, curve[:, -1]) for name, curve in [*outcomes, *([] if alone else each)])
        measures = ((name, curve[:, -1]) for name, curve in findings.each("measures"))
        return {
            "states": estimates_sheet(
                findings, f"Probabilities at {when(findings)}", state_heading(findings), states
            ),
            "measures": estimates_sheet(findings, f"Measures at {when(findings)}", "measure", measures),
        }

    def sentences(self, findings: Findings) -> Iterator[str]:
        output = findings.answered
        final = findings.final(findings.answered)
        lives = findings.arrays.get("remaining_life", np.full(3, np.inf))
        leads = lives[1] < np.inf and not findings.study["run"].get("headline")
        if leads:
            yield _remaining_life(findings)
        if not np.isfinite(final[MEAN]):
            output = findings.headline
            final = findings.final(findings.headline)
        mean, band, error = estimate_cells(final)
        moment = {
            Moment.INSTANT: f"At {when(findings)}, the",
            Moment.PERIOD: f"{capital(period(findings))}, the",
            Moment.NONE: "The",
        }[findings.outputs[output].output.moment]
        rare = output == "failure" and 1e-13 < final[MEAN] < 0.1
        odds = f", or 1 in {float(f'{1 / final[MEAN]:.2g}'):,.0f}" if rare else ""
        spread = (
            f" Depending on the factors, it lies from {band} ({percent(findings)} band)."
            if " to " in band
            else ""
        )
        yield f"{moment} {describe_output(findings, output)} is {mean}{odds}.{spread}"
        if final[BAND_HIGH] < final[CI_LOW] and final[BAND_HIGH]:
            yield (
                "The mean lies above that band because it comes from rarer values of the factors than those."
            )
        if error.startswith("±"):
            rounded = ", before rounding," if final[CI_HIGH] - final[CI_LOW] < 1e-3 * abs(final[MEAN]) else ""
            yield f"The numerical error of that {'mean' if band else 'figure'}{rounded} is {error}."
        elif error not in ("", "none"):
            yield (
                f"Allowing for numerical error, that {'mean' if band else 'figure'} may be "
                f"{'from ' * (error[0] != 'u')}{error}."
            )
        if lives[0] < np.inf and not leads:
            yield _remaining_life(findings)
