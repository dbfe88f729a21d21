"""Which inputs matter, and the factors' sample."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mspm_uq.analysis.findings import Findings
from mspm_uq.model.expression import Array
from mspm_uq.report.figures.style import (
    BLUE,
    GREY,
    INK,
    SKY,
    Axes,
    canvas,
    legend,
    look,
    small_multiples,
    text,
    time_label,
)
from mspm_uq.report.wording import METHODS, capital, describe_output, percent, sensitivity_output, when

_MOST_POINTS = 2048


def _ranking(findings: Findings, most: int) -> tuple[str, Array]:
    index = findings.facts["sensitivity"]["ranked_by"]
    return index, np.argsort(-findings[index][:, -1], kind="stable")[:most]


def ranking(findings: Findings) -> Figure:
    index, order = _ranking(findings, 25)
    shown = {"ST": {"ST": ("total", BLUE), "S1": ("first order", SKY)}}.get(
        index, {index: (METHODS[index], BLUE)}
    )
    title = f"What drives the {sensitivity_output(findings)} at {when(findings)}"
    figure, (axes,) = canvas(title, size=(7.5, 1.7 + 0.24 * (1 + len(shown)) * len(order) ** 0.85))
    entries: list[tuple[Any, str]] = []
    for position, (name, (label, colour)) in enumerate(shown.items()):
        rows = np.arange(len(order)) + (position - (len(shown) - 1) / 2) * 0.38
        values = findings[name][order, -1]
        entries.append((axes.barh(rows, values, 0.72 / len(shown), color=colour), label))
        whiskers = axes.errorbar(
            values,
            rows,
            xerr=findings[f"{name}_conf"][order, -1],
            fmt="none",
            color=INK,
            capsize=2,
            linewidth=0.9,
        )
    if np.isnan(values).all():
        axes.text(0.5, 0.5, "Undefined: the output does not vary", transform=axes.transAxes, ha="center")
    axes.set_yticks(range(len(order)), [text(findings.labels["input"][row], 28) for row in order])
    axes.set(
        ylim=(len(order) - 0.5, -0.5),
        xlabel="Mean absolute effect" if index == "mu_star" else "Share of the variance",
    )
    axes.grid(False, axis="y")
    legend(figure, [*entries, (whiskers, f"{percent(findings)} interval")])
    return figure


def _lines(findings: Findings, figure: Figure, axes: Axes, axis: str, name: str) -> Figure:
    index, order = _ranking(findings, 8)
    entries = []
    for row in order:
        x, values, margins = findings.labels[axis], findings[name][row], findings[f"{name}_conf"][row]
        for side in (-1, 1):
            axes.plot(x, values + side * margins, color=look(row)["color"], linestyle=":", linewidth=0.8)
        entries.append(
            (axes.plot(x, values, marker="o", markersize=3, **look(row))[0], findings.labels["input"][row])
        )
    axes.set_ylabel(capital(METHODS[index]))
    if index != "mu_star":
        axes.set_ylim(max(axes.get_ylim()[0], -0.1), min(axes.get_ylim()[1], 1.3))
    legend(figure, [*entries, (axes.plot([], [], ":", color=GREY)[0], f"{percent(findings)} interval")])
    return figure


def over_time(findings: Findings) -> Figure:
    figure, (axes,) = canvas(f"What drives the {sensitivity_output(findings)}, over time")
    axes.set(xlabel=time_label(findings), xlim=(0, findings.labels["time"][-1]))
    return _lines(findings, figure, axes, "index_time", _ranking(findings, 0)[0])


def settling(findings: Findings) -> Figure:
    figure, (axes,) = canvas(f"How the indices at {when(findings)} settle as samples grow")
    sizes = findings.labels["samples"]
    axes.set(xlabel="Base samples", xscale="log")
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.minorticks_off()
    return _lines(findings, figure, axes, "samples", "settling")


def morris_plane(findings: Findings) -> Figure:
    figure, (axes,) = canvas(
        f"Morris effects on the {sensitivity_output(findings)} at {when(findings)}", size=(7.5, 4.8)
    )
    entries = []
    for row in _ranking(findings, 14)[1]:
        size, sigma = findings["mu_star"][row, -1], findings["sigma"][row, -1]
        if np.isnan(sigma):
            mark = axes.axvline(size, color=look(row)["color"], linewidth=1)
        else:
            mark = axes.errorbar(
                size,
                sigma,
                xerr=findings["mu_star_conf"][row, -1],
                fmt="os^"[row // 7 % 3],
                color=look(row)["color"],
                capsize=2,
            )
        entries.append((mark, findings.labels["input"][row] + " (a group: no σ)" * bool(np.isnan(sigma))))
    entries.append((axes.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=0.8), "σ = μ*"))
    axes.set(xlabel="μ*: mean absolute effect", ylabel="σ: curvature and interaction")
    axes.ticklabel_format(scilimits=(-2, 4), useMathText=True)
    legend(figure, entries)
    return figure


def _scatter(axes: Axes, x: Array, y: Array) -> None:
    axes.plot(
        x[:_MOST_POINTS],
        y[:_MOST_POINTS],
        "o",
        color=BLUE,
        markersize=2.2,
        alpha=0.5,
        markeredgewidth=0,
        rasterized=True,
    )
    axes.ticklabel_format(scilimits=(-3, 5), useMathText=True, useOffset=False)
    axes.locator_params(nbins=4)
    if not 1e-2 <= np.abs(x).max() < 1e5:
        axes.xaxis.labelpad = 18  # Below the power of ten.


def response(findings: Findings) -> Figure:
    output = findings.facts.get("sensitivity", {}).get("output", findings.headline)
    names, values = findings.labels["factor"][:12], findings.curve(output, "row_")[:, -1]
    title = f"The {describe_output(findings, output)} at {when(findings)} in each row, against each factor"
    figure, panels = small_multiples(title, len(names), sharey=True)
    for axes, name, factor in zip(panels, names, findings["row_factors"].T, strict=False):
        _scatter(axes, factor, values)
        axes.set_xlabel(text(name, 24))
    if 0 < 100 * values.min() < values.max():
        panels[0].set_yscale("log")
    figure.supylabel(text(capital(describe_output(findings, output))), fontsize=10)
    return figure


def factors(findings: Findings) -> Figure:
    names, sample = findings.labels["factor"][:6], findings["row_factors"].T
    count, total = len(names), len(findings.labels["factor"])
    title = f"The factors' joint sample ({sample.shape[1]:,} rows" + (
        f"; the first {count} of {total} factors)" if count < total else ")"
    )
    figure, panels = canvas(title, count, count, (7.5, min(2.2 + 1.1 * count, 7.5)), sharex="col")
    for (row, column), axes in zip(np.ndindex(count, count), panels, strict=True):
        if column > row:
            axes.remove()
            continue
        if column < row:
            _scatter(axes, sample[column], sample[row])
        else:
            own = sample[row]
            axes.hist(
                own,
                24 if np.ptp(own) > 1e-12 * np.abs(own).max() else [own[0] - 0.5, own[0] + 0.5],
                color=SKY,
            )
            axes.set_yticks([])
        axes.tick_params(labelsize=7 if count > 3 else 9)
        axes.set_xlabel(text(names[column], 16) if row == count - 1 else "", fontsize=9, labelpad=18)
        axes.set_ylabel((text(names[row], 16) if row else "Rows") if column == 0 else "", fontsize=9)
    return figure
