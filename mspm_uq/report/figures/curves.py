"""Estimates over time, and how they converged."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from mspm_uq.analysis.comparison import shared_outputs
from mspm_uq.analysis.findings import CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.report.figures import style
from mspm_uq.report.figures.style import (
    INK,
    MOST_CURVES,
    RED,
    canvas,
    draw_estimate,
    has_band,
    legend,
    look,
    text,
    time_label,
)
from mspm_uq.report.wording import capital, describe_output, percent, when


def _title(findings: Findings, subject: str) -> str:
    return f"{title}: {subject}" if (title := findings.study.get("title")) else subject.capitalize()


def _shown_states(findings: Findings, most: int) -> list[int]:
    """The failed ones, and then the likeliest."""
    failed = np.isin(findings.labels["state"], findings.study.get("model", {}).get("failed", []))
    return sorted(np.argsort(-(findings["states"][MEAN].max(1) + failed), kind="stable")[:most].tolist())


def states(findings: Findings) -> Figure:
    names, shown, times = (
        findings.labels["state"],
        _shown_states(findings, MOST_CURVES),
        findings.labels["time"],
    )
    subject = (
        "probability that each place holds a token" if "net" in findings.study else "state probabilities"
    )
    figure, (axes,) = canvas(
        _title(findings, subject + f" ({len(shown)} of {len(names)})" * (len(shown) < len(names))),
        size=(7.5, 5),
    )
    curves, entries = [findings["states"][:, state] for state in shown], []
    for state, curve in zip(shown, curves, strict=True):
        line = draw_estimate(
            axes, times, curve if curve[MEAN].any() else curve * np.nan, look(state), log=True
        )
        entries.append((line, names[state] + ("" if curve[MEAN].any() else " (0 throughout)")))
    style.log_axis(axes, [curve for curve in curves if curve[MEAN].any()])
    axes.set(xlabel=time_label(findings), ylabel="Probability", xlim=(0, times[-1]))
    legend(figure, entries, findings, has_band(findings))
    return figure


def reliability(findings: Findings) -> Figure:
    figure, (left, right) = canvas(_title(findings, "reliability and failure"), columns=2, size=(7.5, 3.9))
    times = findings.labels["time"]
    line = draw_estimate(left, times, findings["reliability"], {"color": INK})
    draw_estimate(right, times, findings["failure"], {"color": INK}, log=True)
    style.log_axis(right, [findings["failure"]])
    left.ticklabel_format(axis="y", useOffset=findings["reliability"][CI_LOW, -1] > 1 - 1e-7)
    for axes, label in ((left, "Reliability"), (right, "Probability of failure")):
        axes.set(xlabel=time_label(findings), ylabel=label, xlim=(0, times[-1]))
    if not findings["failure"][MEAN].any():
        right.text(0.5, 0.4, "The mean is 0 throughout", transform=right.transAxes, ha="center", fontsize=9)
    legend(figure, [(line, "mean")], findings, has_band(findings))
    return figure


def measures(findings: Findings) -> Figure:
    shown = findings.each("measures")[:12]
    figure, panels = style.small_multiples(_title(findings, "measures"), len(shown))
    for axes, (name, curve) in zip(panels, shown, strict=True):
        line = draw_estimate(axes, findings.labels["time"], curve, look(0))
        axes.set(xlabel=time_label(findings), ylabel=text(name, 22), xlim=(0, findings.labels["time"][-1]))
    legend(figure, [(line, "mean")], findings, has_band(findings))
    return figure


def failure_rate(findings: Findings) -> Figure:
    figure, (axes,) = canvas(_title(findings, "failure rate"), size=(7.5, 3.8))
    rate, unit = findings["failure_rate"], findings.facts["time_unit"]
    line = draw_estimate(
        axes, findings.labels["midpoint"], rate, {"color": RED}, marker="o" if rate.shape[1] < 10 else None
    )
    axes.set(
        xlabel=time_label(findings),
        ylabel=text(f"Failure rate (per {unit or 'unit time'})"),
        xlim=(0, findings.labels["time"][-1]),
    )
    axes.set_ylim(bottom=0)
    axes.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True)
    legend(figure, [(line, "mean")], findings, has_band(findings))
    return figure


def convergence(findings: Findings) -> Figure:
    if "batch_states" not in findings:
        return _solver_error(findings)
    names = [findings.labels["state"][state] for state in _shown_states(findings, 6)]
    names = (
        names if findings.headline in names or "model" in findings.study else [findings.headline, *names[:5]]
    )
    figure, panels = style.small_multiples(_title(findings, f"convergence at {when(findings)}"), len(names))
    for axes, name in zip(panels, names, strict=True):
        own = (
            look(findings.labels["state"].index(name)) if name in findings.labels["state"] else {"color": INK}
        )
        final, batches = findings.curve(name)[:, -1], findings.labels["batch"]
        (dots,) = axes.plot(batches, findings.curve(name, "batch_"), "o", color=style.GREY, markersize=2.5)
        axes.plot(batches, findings.curve(name, "running_"), **own)
        for side in (CI_LOW, CI_HIGH):
            axes.axhline(final[side], color=own["color"], linestyle=":", linewidth=0.9)
        axes.set_title(text(name, 24), fontsize=9.5, loc="right")
        axes.set_xlabel("Batch", fontsize=9)
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.ticklabel_format(axis="y", scilimits=(-2, 4), useOffset=False, useMathText=True)
    legend(figure, [(dots, "each batch"), (style.Line2D([], [], color=style.GREY), "running mean")], findings)
    return figure


def _solver_error(findings: Findings) -> Figure:
    figure, (axes,) = canvas(_title(findings, "the solver's own error"), size=(7.5, 4))
    entries = []
    for state in _shown_states(findings, MOST_CURVES):
        curve = findings["states"][:, state, 1:]
        relative = (curve[CI_HIGH] - curve[CI_LOW]) / 2 / np.where(curve[MEAN] > 1e-25, curve[MEAN], np.nan)
        (line,) = axes.plot(findings.labels["time"][1:], np.maximum(relative, 1e-16), **look(state))
        entries.append((line, findings.labels["state"][state]))
    axes.set(
        yscale="log",
        xlabel=time_label(findings),
        ylabel="Half-width of the interval ÷ probability",
        xlim=(0, findings.labels["time"][-1]),
    )
    legend(figure, entries)
    return figure


def comparison(scenarios: Mapping[str, Findings]) -> Figure:
    first, output = next(iter(scenarios.values())), shared_outputs(scenarios)[0]
    figure, (axes,) = canvas(f"Scenarios compared, with {percent(first)} intervals", size=(7.5, 4.8))
    curves, log = [own.curve(output) for own in scenarios.values()], output not in first.labels["measure"]
    entries = [
        (draw_estimate(axes, own.labels["time"], curve, look(index), log), name)
        for index, ((name, own), curve) in enumerate(zip(scenarios.items(), curves, strict=True))
    ]
    if log:
        style.log_axis(axes, curves)
    axes.set(xlabel=time_label(first), ylabel=text(capital(describe_output(first, output))))
    axes.margins(x=0)
    legend(figure, entries, first, any(map(has_band, scenarios.values())))
    return figure
