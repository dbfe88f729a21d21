"""Failure broken down: by cause, by shocks, by a network's states and over a grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mspm_uq.analysis.findings import BAND_HIGH, BAND_LOW, CI_HIGH, CI_LOW, MEAN, STDERR, Findings
from mspm_uq.model.expression import Array
from mspm_uq.report.figures.style import (
    BLUE,
    GREY,
    INK,
    Axes,
    canvas,
    draw_estimate,
    has_band,
    legend,
    look,
    text,
)
from mspm_uq.report.wording import describe_output, percent, when
from mspm_uq.solvers.base import SHOCK_BINS

_MOST_BARS = 40


def _bars(
    axes: Axes, names: Sequence[object], statistics: Array, colour: Any = BLUE
) -> list[tuple[Any, str]]:
    """Horizontal, with the interval as whiskers and any band behind them."""
    names, statistics = names[:_MOST_BARS], statistics[:, :_MOST_BARS]
    rows, mean = np.arange(len(names)), statistics[MEAN]
    entries = [(axes.barh(rows, mean, 0.6, color=colour), "mean")]
    if not np.isnan(statistics[BAND_LOW]).all():
        width = statistics[BAND_HIGH] - statistics[BAND_LOW]
        entries.append(
            (axes.barh(rows, width, 0.22, statistics[BAND_LOW], color=GREY, alpha=0.45), "band over factors")
        )
    margins = np.maximum([mean - statistics[CI_LOW], statistics[CI_HIGH] - mean], 0)
    entries.append(
        (
            axes.errorbar(mean, rows, xerr=margins, fmt="none", color=INK, capsize=3, linewidth=1),
            "interval of the mean",
        )
    )
    axes.set_yticks(rows, [text(name, 30) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.grid(False, axis="y")
    axes.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
    axes.xaxis.labelpad = 18  # Below the power of ten.
    return entries


def _explain(figure: Figure, findings: Findings, entries: list[tuple[Any, str]]) -> Figure:
    legend(
        figure,
        [(handle, f"{percent(findings)} {label}" if " " in label else label) for handle, label in entries],
    )
    return figure


def causes(findings: Findings) -> Figure:
    order = np.argsort(-findings["causes"][MEAN], kind="stable")[:12]
    figure, (axes,) = canvas(f"Causes of failure by {when(findings)}", size=(7.5, 1.7 + 0.35 * len(order)))
    axes.set_xlabel("Probability")
    return _explain(
        figure,
        findings,
        _bars(axes, [findings.labels["cause"][i] for i in order], findings["causes"][:, order]),
    )


def shocks(findings: Findings) -> Figure:
    counted = [name for name in ("shocks_per_history", "extreme_by_count") if name in findings]
    figure, panels = canvas(
        f"Shocks up to {when(findings)}", columns=1 + len(counted), size=(9 if counted else 7.5, 3.4)
    )
    failed = findings.study["model"].get("failed", [])
    working = [index for index, name in enumerate(findings.labels["state"]) if name not in failed][:12]
    names, colours = [findings.labels["state"][i] for i in working], [look(i)["color"] for i in working]
    entries = _bars(panels[-1], names, findings["extreme_by_state"][:, working], colours)
    panels[-1].set_xlabel("Extreme failure in this state")
    labels = [
        ("Shocks in one history", "Probability"),
        ("Cumulative shocks before it", "Probability of an extreme failure"),
    ]
    for axes, name, (x, y) in zip(panels, counted, labels, strict=False):
        count = max(len(np.trim_zeros(findings["shocks_per_history"][MEAN] > 1e-5, "b")), 2)
        own = findings[name][:, :count]
        margins = np.maximum([own[MEAN] - own[CI_LOW], own[CI_HIGH] - own[MEAN]], 0)
        axes.bar(range(count), own[MEAN], color=GREY, yerr=margins, error_kw={"linewidth": 0.8})
        axes.set(xlabel=x + f" ({SHOCK_BINS - 1}: or more)" * (count == SHOCK_BINS), ylabel=y)
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
    return _explain(figure, findings, entries[1:])


def what_if(findings: Findings) -> Figure:
    names, nodes = findings.labels["case"], [node for node, _ in findings.facts["cases"]]
    colours = [look(list(dict.fromkeys(nodes)).index(node))["color"] for node in nodes]
    figure, (left, right) = canvas(
        f"What if, and diagnosis, at {when(findings)}",
        1,
        2,
        (8.5, 1.9 + 0.27 * len(names[:_MOST_BARS])),
        sharey=True,
    )
    entries = _bars(left, names, findings["what_if"][..., -1], colours)[1:]
    _bars(right, names, findings["diagnosis"][..., -1], colours)
    priors = findings["case_probability"][:_MOST_BARS]
    (before,) = right.plot(priors, range(len(priors)), "D", color=INK, markerfacecolor="white", markersize=5)
    left.set_xlabel("Failure, given the state")
    right.set(xlabel="The state, given failure", xlim=(0, 1))
    return _explain(figure, findings, [*entries, (before, "prior")])


def grid(findings: Findings) -> Figure:
    """A curve for one parameter; heat maps for two. Further ones are held at their middle values."""
    output, names = findings.headline, findings.facts["grid"]
    label, axes_values = (
        describe_output(findings, output),
        [findings.labels[f"grid_{axis}"] for axis in range(len(names))],
    )
    varied = [axis for axis, own in enumerate(axes_values) if len(own) > 1][:2] or [0]
    index = tuple(slice(None) if axis in varied else len(own) // 2 for axis, own in enumerate(axes_values))
    held = "".join(
        f", {names[axis]} = {axes_values[axis][at]:g}" for axis, at in enumerate(index) if isinstance(at, int)
    )
    values = findings.curve(output, "grid_")[:, *index]
    for position, axis in enumerate(varied, 1):
        values = values.take(np.argsort(axes_values[axis]), position)
    title, x = f"The {label} at {when(findings)}{held}", np.sort(axes_values[varied[0]])
    if len(varied) == 1:
        figure, (left, right) = canvas(title, columns=2, size=(8.5, 3.9))
        line = draw_estimate(left, x, values, look(0), marker="o", markersize=4)
        right.plot(x, values[STDERR] ** 2, "o-", color=GREY, markersize=4)
        for axes, y in ((left, "Mean"), (right, "Variance of the mean")):
            axes.set(
                xlabel=text(names[varied[0]]), ylabel=y, xscale="log" if 0 < 50 * x[0] < x[-1] else "linear"
            )
            axes.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
        if 0 < 100 * values[MEAN].min() < values[MEAN].max():
            left.set_yscale("log")
        legend(figure, [(line, "mean")], findings, has_band(findings))
        return figure
    maps = {"Mean": values[MEAN], "Variance of the mean": values[STDERR] ** 2}
    if has_band(findings):
        maps |= {
            f"{side} of the {percent(findings)} band": values[own]
            for side, own in (("Bottom", BAND_LOW), ("Top", BAND_HIGH))
        }
    figure, panels = canvas(title, len(maps) // 2, 2, (9, 0.4 + 1.7 * len(maps)))
    for axes, (name, own) in zip(panels, maps.items(), strict=True):
        _heat_map(figure, axes, own, [(names[axis], sorted(axes_values[axis])) for axis in varied])
        axes.set_title(name, fontsize=10)
    return figure


def _heat_map(figure: Figure, axes: Axes, values: Array, parameters: list[tuple[str, list[float]]]) -> None:
    norm = "log" if 0 < 100 * values.min() < values.max() else "linear"
    image = axes.imshow(values.T, origin="lower", aspect="auto", cmap="viridis", norm=norm)
    figure.colorbar(image, ax=axes, format="%.2g" if norm == "log" else "%.3g").ax.tick_params(labelsize=8)
    axes.grid(False)
    for axis, (name, own) in zip((axes.xaxis, axes.yaxis), parameters, strict=True):
        ticks = range(0, len(own), -(-len(own) // 5))
        axis.set_ticks(ticks, [f"{own[tick]:.3g}" for tick in ticks], fontsize=8)
        axis.set_label_text(text(name))
    if max(values.shape) <= 5:
        for (i, j), value in np.ndenumerate(values):
            axes.text(
                i,
                j,
                f"{value:.2e}",
                ha="center",
                va="center",
                fontsize=6.5,
                color="black" if image.norm(value) > 0.55 else "white",
            )
