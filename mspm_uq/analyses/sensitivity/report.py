"""Which inputs matter."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypedDict

import numpy as np

from mspm_uq.analyses.sensitivity.drivers_report import driver_bars
from mspm_uq.analyses.sensitivity.facts import DRIVEN, RANKED, Ranked
from mspm_uq.core.findings import Findings
from mspm_uq.display.canvas import Axes, Figure, canvas, is_narrow, legend, sample_patch, text
from mspm_uq.display.csv_tables import Rows
from mspm_uq.display.palette import colours, look
from mspm_uq.display.sheets import Sheet
from mspm_uq.display.style import draw_estimate, time_label, time_span
from mspm_uq.display.topic import Drawing, Topic, as_number, has
from mspm_uq.display.wording import capital, describe_output, number, percent, share_with_margin, when
from mspm_uq.expressions.expression import Array

INDICES = (
    "S1",
    "S1_conf",
    "ST",
    "ST_conf",
    "shapley",
    "shapley_conf",
    "mu_star",
    "mu_star_conf",
    "mu",
    "sigma",
    "delta",
    "delta_conf",
    "elasticity",
    "elasticity_conf",
)


METHODS = {
    "ST": "total Sobol index",
    "shapley": "Shapley effect",
    "mu_star": "Morris μ*",
    "delta": "Borgonovo's δ",
    "elasticity": "elasticity",
}
_AXES = {
    "mu_star": "Mean absolute effect",
    "delta": "Shift of the distribution",
    "elasticity": "Percent change in the mean, for 1% more of the input",
}


_EXPLANATIONS = {
    "sobol": "A first-order index is the share of the variance that knowing this input alone would remove. "
    "A total index adds its interactions: near 0, the input can be fixed.",
    "shapley": "Shapley effects share the whole variance out among the inputs, "
    "with what they have in common split evenly.",
    "morris": "μ* is the mean size of an input's effect over its range of probability. "
    "A large σ points to curvature or interaction.",
    "borgonovo": "δ is how far knowing this input would shift the output's whole distribution, from 0 to 1.",
    "elasticity": "An elasticity is the percent change in the mean output for a rise of 1% in the input. "
    "A factor "
    "is scaled as a whole. With a probability of the network, the rest of its row makes room in proportion.",
}
_EXPLANATIONS["chaos"] = _EXPLANATIONS["sobol"]
_MOST_BARS = 25
"""The most inputs in the figure of bars."""
_BARS_IN_OVERVIEW = 10
"""The most inputs in the overview."""
_MOST_LINES = 8
"""The most inputs in a figure of lines."""
_MOST_ON_PLANE = 14
"""The most inputs on the Morris plane."""
_MOST_NAMED = 3
"""The most inputs that the answer names."""
_WORTH_NAMING = 0.05
"""An input is named only if its index is at least this part of the largest."""


def sensitivity_output(findings: Findings) -> str:
    facts = RANKED.of(findings)
    return ("log10 of the " if facts["log"] else "") + describe_output(findings, facts["output"])


def _ranking(findings: Findings, most: int) -> tuple[str, Array]:
    index = RANKED.of(findings)["ranked_by"]
    return index, np.argsort(-np.abs(findings[index][:, -1]), kind="stable")[:most]


def _bars_of_indices(findings: Findings) -> Figure:
    index, order = _ranking(findings, _MOST_BARS)
    title = f"What drives the {_ranked(findings)}"
    bars_per_input = 2 if index == "ST" else 1
    height = 1.7 + 0.24 * (1 + bars_per_input) * len(order) ** 0.85
    figure, (axes,) = canvas(title, size=(7.5, height), keeps_height=True)
    legend(figure, _bars(findings, axes, _MOST_BARS))
    return figure


def _overview(findings: Findings) -> Figure:
    output = RANKED.of(findings)["output"]
    figure, (left, right) = canvas("how much, and why", columns=2, size=(9.5, 4.4))
    line = draw_estimate(left, findings.labels["time"], findings.curve(output), {"color": colours.alarm})
    label = text(capital(describe_output(findings, output)))
    left.set(xlabel=time_label(findings), ylabel=label, xlim=time_span(findings))
    left.ticklabel_format(axis="y", scilimits=(-2, 4))
    band = (
        sample_patch(color=colours.alarm, alpha=0.22, linewidth=0),
        f"{percent(findings)} band over factors",
    )
    # A group would hide which of its factors matters.
    driven = DRIVEN.get(findings)
    by_drivers = RANKED.of(findings)["groups"] and driven and driven["output"] == output
    bars = (
        driver_bars(findings, right, _BARS_IN_OVERVIEW)
        if by_drivers
        else _bars(findings, right, _BARS_IN_OVERVIEW)
    )
    legend(figure, [(line, "mean"), band, *bars[:-1]])
    return figure


def _bars(findings: Findings, axes: Axes, most: int) -> list[tuple[Any, str]]:
    index, order = _ranking(findings, most)
    shown = {index: (METHODS[index], colours.main)}
    if index == "ST":
        shown = {"ST": ("total", colours.main), "S1": ("first order", colours.light)}
    entries: list[tuple[Any, str]] = []
    for position, (name, (label, colour)) in enumerate(shown.items()):
        rows = np.arange(len(order)) + (position - (len(shown) - 1) / 2) * 0.38
        values = findings[name][order, -1]
        axes.barh(
            rows, values, 0.72 / len(shown), color=np.where(values < 0, colours.second, colour).tolist()
        )
        entries.append((sample_patch(color=colour), "raises it" if index == "elasticity" else label))
        if (values < 0).any():
            entries.append((sample_patch(color=colours.second), "lowers it"))
            axes.axvline(0, color=colours.ink, linewidth=0.8)
        whiskers = axes.errorbar(
            values,
            rows,
            xerr=findings[f"{name}_conf"][order, -1],
            fmt="none",
            color=colours.ink,
            capsize=2,
            linewidth=0.9,
        )
    if np.isnan(values).all():
        axes.text(0.5, 0.5, "No ranking: see the warnings", transform=axes.transAxes, ha="center")
    axes.set_yticks(
        range(len(order)),
        [text(findings.labels["input"][row], 20 if is_narrow() else 44) for row in order],
    )
    axes.set(
        ylim=(len(order) - 0.5, -0.5),
        xlabel=text(_AXES.get(index, "Share of the variance"), 28 if is_narrow() else 60),
    )
    axes.grid(False, axis="y")
    return [*entries, (whiskers, f"{percent(findings)} interval")]


def _lines(findings: Findings, figure: Figure, axes: Axes, axis: str, name: str) -> Figure:
    index, order = _ranking(findings, _MOST_LINES)
    entries = []
    for row in order:
        x = findings.labels[axis]
        values = findings[name][row]
        margins = findings[f"{name}_conf"][row]
        for side in (-1, 1):
            axes.plot(x, values + side * margins, color=look(row)["color"], linestyle=":", linewidth=0.8)
        entries.append(
            (axes.plot(x, values, marker="o", markersize=3, **look(row))[0], findings.labels["input"][row])
        )
    axes.set_ylabel(capital(METHODS[index]))
    if index != "mu_star":
        axes.set_ylim(max(axes.get_ylim()[0], -0.1), min(axes.get_ylim()[1], 1.3))
    legend(
        figure, [*entries, (axes.plot([], [], ":", color=colours.grey)[0], f"{percent(findings)} interval")]
    )
    return figure


def _over_time(findings: Findings) -> Figure:
    figure, (axes,) = canvas(f"What drives the {sensitivity_output(findings)}, over time")
    axes.set(xlabel=time_label(findings), xlim=time_span(findings))
    return _lines(findings, figure, axes, "index_time", _ranking(findings, 0)[0])


def _settling(findings: Findings) -> Figure:
    figure, (axes,) = canvas(f"How the indices at {when(findings)} settle as samples grow")
    sizes = findings.labels["samples"]
    axes.set(xlabel="Base samples", xscale="log")
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.minorticks_off()
    return _lines(findings, figure, axes, "samples", "settling")


def _morris_plane(findings: Findings) -> Figure:
    figure, (axes,) = canvas(f"Morris effects on the {_ranked(findings)}", size=(7.5, 4.8))
    entries = []
    for row in _ranking(findings, _MOST_ON_PLANE)[1]:
        size = findings["mu_star"][row, -1]
        sigma = findings["sigma"][row, -1]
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
        entries.append(
            (mark, findings.labels["input"][row] + (" (a group: no σ)" if np.isnan(sigma) else ""))
        )
    entries.append(
        (axes.axline((0, 0), slope=1, color=colours.grey, linestyle="--", linewidth=0.8), "σ = μ*")
    )
    axes.set(xlabel="μ*: mean absolute effect", ylabel="σ: curvature and interaction")
    axes.ticklabel_format(scilimits=(-2, 4))
    legend(figure, entries)
    return figure


def _by_input(axis: str, heading: str, names: Iterable[str]) -> Callable[[Findings], Rows]:
    def table(findings: Findings) -> Rows:
        present = [name for name in names if name in findings]
        yield ["input", heading, *present]
        for row, name_of_input in enumerate(findings.labels["input"]):
            for column, label in enumerate(findings.labels[axis]):
                yield [name_of_input, label, *(float(findings[name][row, column]) for name in present)]

    return table


def _sensitivity_sheets(findings: Findings) -> dict[str, Sheet]:
    headings = {
        "S1": "first order",
        "ST": "total",
        "shapley": "Shapley effect",
        "mu_star": "μ*",
        "mu": "μ",
        "sigma": "σ",
        "delta": "δ",
        "elasticity": "elasticity",
    }
    present = [index for index in headings if index in findings]
    names = findings.labels["input"]

    def cell(index: str, *at: Any) -> str:
        value = findings[index][at]
        if f"{index}_conf" not in findings or math.isnan(value):
            return number(value, 3)
        margin = findings[f"{index}_conf"][at]
        if index == "mu_star":
            return f"{number(value, 3)} ± {number(margin, 2)}"
        return share_with_margin(value, margin)

    _, order = _ranking(findings, len(names))
    title = f"What drives the {_ranked(findings)}"
    rows = ([names[row], *(cell(index, row, -1) for index in present)] for row in order)
    sheets = {"sensitivity": Sheet.of(title, ["input", *(headings[index] for index in present)], rows)}
    if "S2" in findings:
        pairs = sorted(
            zip(*np.triu_indices(len(names), 1), strict=True), key=lambda pair: -findings["S2"][pair]
        )
        sheets["pairs"] = Sheet.of(
            "Second-order indices",
            ["pair", "index"],
            ([f"{names[a]}, {names[b]}", cell("S2", a, b)] for a, b in pairs),
        )
    return sheets


def _indices(findings: Findings) -> dict[str, Any]:
    names = findings.labels.get("input", [])
    table = {}
    for row, name in enumerate(names):
        indices: dict[str, Any] = {
            index: as_number(findings[index][row, -1]) for index in INDICES if index in findings
        }
        for index in ("S2", "S2_conf"):
            if index in findings:
                indices[index] = {
                    other: as_number(value)
                    for other, value in zip(names, findings[index][row], strict=True)
                    if other != name
                }
        table[name] = indices | {"factors": RANKED.of(findings)["groups"].get(name, [name])}
    return table


class SensitivitySummary(TypedDict):
    sensitivity: dict[str, dict[str, Any]]
    """By input, and then by the name of each of the method's indices."""
    sensitivity_method: Ranked


class Indices(Topic):
    needs = "index_time"
    rank = 200
    section = (45, "Sensitivity")
    order = (
        *("indices", "sensitivity.png", "sensitivity", "pairs"),
        *("morris.png", "sensitivity_over_time.png", "sensitivity_settling.png"),
    )
    brief = ("sensitivity",)
    tables = {
        "sensitivity": ("index_time", _by_input("index_time", "time", INDICES)),
        "sensitivity_pairs": ("S2", _by_input("other_input", "other_input", ("S2", "S2_conf"))),
        "sensitivity_settling": ("settling", _by_input("samples", "samples", ("settling", "settling_conf"))),
    }
    figures = {
        "sensitivity": Drawing(_bars_of_indices, has("index_time"), "Inputs ranked"),
        "sensitivity_over_time": Drawing(
            _over_time, lambda findings: len(findings.labels["index_time"]) > 1, "Indices over time"
        ),
        "overview": Drawing(
            _overview, lambda findings: len(findings.labels["index_time"]) > 1, "Band and ranking"
        ),
        "sensitivity_settling": Drawing(_settling, has("settling"), "Indices as samples grow"),
        "morris": Drawing(_morris_plane, has("mu_star"), "The Morris plane"),
    }
    always = {"sensitivity": {}}

    def summary(self, findings: Findings) -> SensitivitySummary:
        return {"sensitivity": _indices(findings), "sensitivity_method": RANKED.of(findings)}

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        return _sensitivity_sheets(findings)

    def paragraphs(self, findings: Findings) -> dict[str, str]:
        facts = RANKED.of(findings)
        groups = "".join(
            f" The group {name} is {', '.join(factors)}." for name, factors in facts["groups"].items()
        )
        basis = ""
        if facts.get("exact"):
            basis = " These are sums over every combination of the factors."
        elif facts["method"] != "elasticity":
            basis = f" These rest on {facts.get('draws', facts['samples']):,} base samples."
        if facts.get("fitted"):
            basis += f" They use a fit to {facts['solves']:,} solves, whose error is in the intervals."
        return {"indices": f"{_EXPLANATIONS[facts['method']]}{basis}{groups}"}

    def sentences(self, findings: Findings) -> Iterator[str]:
        index = RANKED.of(findings)["ranked_by"]
        values = findings[index][:, -1]
        sizes = np.abs(np.nan_to_num(values))
        if sizes.any():
            largest = np.argsort(-sizes, kind="stable")[:_MOST_NAMED]
            leading = [row for row in largest if sizes[row] >= _WORTH_NAMING * sizes.max()]
            shown = ", ".join(
                f"{findings.labels['input'][row]} ({number(values[row], 2)})" for row in leading
            )
            yield f"The inputs that matter most, by {METHODS[index]}: {shown}."


def _ranked(findings: Findings) -> str:
    """The output, with the time that it is of."""
    output = RANKED.of(findings)["output"]
    words = sensitivity_output(findings)
    if output in ("mean_life", "cost_rate") or output.startswith(("long_run.", "fleet.")):
        return words
    return f"{words} at {when(findings)}"
