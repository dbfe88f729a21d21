"""States, failure, reliability and measures over time, and the headline."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mspm_uq.analyses.requirements.report import limits_on
from mspm_uq.core.findings import BAND_HIGH, BAND_LOW, CI_HIGH, CI_LOW, MEAN, STATISTICS, Findings
from mspm_uq.display import style
from mspm_uq.display.canvas import (
    USERS_AXES,
    Figure,
    canvas,
    has_one_panel,
    legend,
    sample_line,
    small_multiples,
    text,
)
from mspm_uq.display.csv_tables import Rows, curves_in
from mspm_uq.display.palette import colours, look, state_look
from mspm_uq.display.sheets import Sheet, estimates_sheet
from mspm_uq.display.style import MOST_CURVES, draw_estimate, has_band, time_label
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
from mspm_uq.expressions.expression import Array
from mspm_uq.outputs import Moment, Source

_MOST_PANELS = 12
"""The most states, or measures, that get a panel each."""
_BRIEFLY = 0.15
"""Bands that overlap for less than this share of the time only cross."""
_SMALL_FAILURE = 1e-3
"""Under this probability, the linear panel shows failure and not reliability."""
_SHORTEST_ODDS = 0.1
"""A probability of failure under this is also given as "1 in N"."""
_LONGEST_ODDS = 1e-13
"""One under this is not, as N would have too many digits to read."""
_UNDER_ROUNDING = 1e-3
"""An interval that is relatively narrower than this is said to hold "before rounding"."""


def _states(findings: Findings) -> Figure:
    names = findings.labels["state"]
    shown = style.shown_states(findings, MOST_CURVES)
    apart = USERS_AXES.get() is None and _bands_overlap(findings["states"][:, shown])
    if apart:
        shown = style.shown_states(findings, _MOST_PANELS)
    title = "probability that each place holds a token" if "net" in findings.study else "state probabilities"
    if len(shown) < len(names):
        title += f" ({len(shown)} of {len(names)})"
    return (_states_apart if apart else _states_together)(findings, title, shown)


def _bands_overlap(curves: Array) -> bool:
    """Whether the bands of any two of the curves (statistics, curves, times) overlap for more than
    a moment.
    """
    low, high = curves[[BAND_LOW, BAND_HIGH]]
    overlap = (low[:, None] < high) & (high[:, None] > low)
    return bool((np.triu(overlap.mean(2), 1) > _BRIEFLY).any())


def _states_together(findings: Findings, title: str, shown: list[int]) -> Figure:
    names = findings.labels["state"]
    figure, (axes,) = canvas(title, size=(7.5, 5))
    entries = []
    for state in shown:
        times, curve = style.with_inspection_times(findings, "states", state)
        is_zero = not curve[MEAN].any()
        line_style = state_look(findings.study, names, state)
        line = draw_estimate(axes, times, curve * np.nan if is_zero else curve, line_style, log=True)
        entries.append((line, f"{names[state]} (0 throughout)" if is_zero else names[state]))
    curves = [findings["states"][:, state] for state in shown]
    style.log_axis(axes, [curve for curve in curves if curve[MEAN].any()])
    axes.set(xlabel=time_label(findings), ylabel="Probability", xlim=style.time_span(findings))
    legend(figure, entries, findings, has_band(findings))
    return figure


def _states_apart(findings: Findings, title: str, shown: list[int]) -> Figure:
    names = findings.labels["state"]
    figure, panels = small_multiples(title, len(shown))
    for axes, state in zip(panels, shown, strict=True):
        times, curve = style.with_inspection_times(findings, "states", state)
        peaks = np.nanmax(curve[[BAND_LOW, BAND_HIGH]], axis=1)
        is_log = style.spans_decades(peaks)
        draw_estimate(
            axes, times, curve, {"color": state_look(findings.study, names, state)["color"]}, is_log
        )
        axes.set(title=text(names[state], 24), xlim=style.time_span(findings))
        if is_log:
            style.log_axis(axes, [curve])
        else:
            axes.ticklabel_format(axis="y", scilimits=(-3, 4), useOffset=False)
    for axes in panels[-panels[0].get_gridspec().ncols :]:
        axes.set_xlabel(time_label(findings))
    figure.supylabel("Probability")
    legend(figure, [(sample_line(), "mean")], findings, has_band(findings))
    return figure


def _reliability(findings: Findings) -> Figure:
    figure, panels = canvas("failure over time", columns=1 if has_one_panel() else 2, size=(7.5, 3.9))
    times = findings.labels["time"]
    line_style = {"color": colours.ink}
    logarithmic = panels[-1]
    entries = [(draw_estimate(logarithmic, times, findings["failure"], line_style, log=True), "mean")]
    style.log_axis(logarithmic, [findings["failure"]])
    logarithmic.set(
        xlabel=time_label(findings), ylabel="Probability of failure", xlim=style.time_span(findings)
    )
    if not findings["failure"][MEAN].any():
        logarithmic.text(0.5, 0.4, "The mean is 0 throughout", transform=logarithmic.transAxes, ha="center")
    limits = limits_on(findings, "failure")
    limits |= {name: 1 - bound for name, bound in limits_on(findings, "reliability").items()}
    for name, bound in limits.items():
        if bound > 0:
            entries.append(
                (logarithmic.axhline(bound, color=colours.alarm, linestyle="--"), f"limit of {name}")
            )
            low, high = logarithmic.get_ylim()
            logarithmic.set_ylim(min(low, bound / 2), max(high, 2 * bound))
    if len(panels) > 1:
        # Near 1, an axis of reliability could not be read.
        shown = "failure" if findings["failure"][MEAN, -1] < _SMALL_FAILURE else "reliability"
        draw_estimate(panels[0], times, findings[shown], line_style)
        panels[0].ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 4))
        label = capital(describe_output(findings, shown))
        panels[0].set(xlabel=time_label(findings), ylabel=label, xlim=style.time_span(findings))
    legend(figure, entries, findings, has_band(findings))
    return figure


def _measures(findings: Findings) -> Figure:
    shown = findings.each("measures")[:_MOST_PANELS]
    figure, panels = small_multiples("measures", len(shown))
    for index, (axes, (name, _)) in enumerate(zip(panels, shown, strict=True)):
        entries = [
            (draw_estimate(axes, *style.with_inspection_times(findings, "measures", index), look(0)), "mean")
        ]
        if "inspections" in findings.study:
            average = findings["average_measures"][MEAN, index]
            entries.append(
                (axes.axhline(average, color=colours.ink, linestyle="--", linewidth=1), "its average")
            )
        axes.ticklabel_format(axis="y", scilimits=(-3, 5))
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
        working = len(findings.labels["state"]) - len(failed)
        # The row of a lone working state would only repeat the reliability.
        alone = "model" in findings.study and working == 1 and len(failed) <= 1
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
        if "fleet" in findings.study and findings.outputs[output].output.source is not Source.FLEET:
            yield "What follows is of one new unit, with the study's own values, and not of the fleet:"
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
        rare = output == "failure" and _LONGEST_ODDS < final[MEAN] < _SHORTEST_ODDS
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
            rounded = (
                ", before rounding,"
                if final[CI_HIGH] - final[CI_LOW] < _UNDER_ROUNDING * abs(final[MEAN])
                else ""
            )
            yield f"The numerical error of that {'mean' if band else 'figure'}{rounded} is {error}."
        elif error not in ("", "none"):
            yield (
                f"Allowing for numerical error, that {'mean' if band else 'figure'} may be "
                f"{'' if error.startswith('up to') else 'from '}{error}."
            )
        if lives[0] < np.inf and not leads:
            yield _remaining_life(findings)
