"""Each factor's and each node's share of the headline's variance, and its main effect."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypedDict

import numpy as np

from mspm_uq.analyses.sensitivity.facts import DRIVEN
from mspm_uq.core.findings import MEAN, Findings
from mspm_uq.display.canvas import (
    Axes,
    Figure,
    is_narrow,
    legend,
    sample_line,
    sample_patch,
    small_multiples,
    text,
)
from mspm_uq.display.csv_tables import Rows
from mspm_uq.display.palette import colours
from mspm_uq.display.sheets import Sheet
from mspm_uq.display.style import spans_decades
from mspm_uq.display.summary_keys import Number
from mspm_uq.display.topic import Drawing, Topic, as_number, has
from mspm_uq.display.wording import describe_output, percent, share_with_margin
from mspm_uq.expressions.expression import Array

_MOST_PANELS = 9
"""The most main effects that are drawn."""
_MOST_NAMED = 4
"""The most inputs that the answer names."""
_WORTH_NAMING = 0.05
"""An input is named only if its share is at least this part of the largest."""
_TOO_WIDE = 0.3
"""A half-width at which a share says next to nothing."""
_FEW_VALUES = 8
"""A factor with no more values than this is drawn as labelled points, and not as a line."""
_LETTERS_ACROSS = 22
"""About how many letters fit across a panel. Longer labels are slanted."""
_LOGARITHMIC_RATIO = 100
"""Effects that span more than this factor get a logarithmic axis."""


def _output(findings: Findings) -> str:
    return describe_output(findings, DRIVEN.of(findings)["output"])


def shares_by_name(findings: Findings) -> dict[str, float]:
    return dict(zip(findings.labels.get("driver", ()), findings.arrays.get("driver_S1", ()), strict=True))


def driver_bars(findings: Findings, axes: Axes, most: int) -> list[tuple[Any, str]]:
    """Returns the entries of a legend."""
    names = findings.labels["driver"][:most]
    nodes = DRIVEN.of(findings)["nodes"]
    shares = findings["driver_S1"][:most]
    rows = np.arange(len(names))
    axes.barh(rows, shares, 0.65, color=[colours.light if name in nodes else colours.main for name in names])
    whiskers = axes.errorbar(
        shares, rows, xerr=findings["driver_S1_conf"][:most], fmt="none", color=colours.ink, capsize=2
    )
    axes.set_yticks(rows, [text(name, 28) for name in names])
    axes.set(
        ylim=(len(names) - 0.5, -0.5),
        xlabel=text("Share of the variance that knowing it would remove", 28 if is_narrow() else 60),
    )
    axes.grid(False, axis="y")
    entries = [(sample_patch(color=colours.main), "factor")]
    if set(names) & set(nodes):
        entries.append((sample_patch(color=colours.light), "node behind factors"))
    return [*entries, (whiskers, f"{percent(findings)} interval")]


def _state_names(findings: Findings, name: str, values: Array) -> list[str] | None:
    """Labels for the values of a node that has none, or of a factor that has few. Otherwise None."""
    network = findings.study.get("network", {})
    if name in DRIVEN.of(findings)["nodes"]:
        states = network["nodes"][name]["states"]
        return states if len(states) == len(values) else None
    return [f"{value:.4g}" for value in values] if len(values) <= _FEW_VALUES else None


def _main_effects(findings: Findings) -> Figure:
    names = findings.labels["driver"]
    with_effects = [at for at in range(len(names)) if not np.isnan(findings["driver_effect"][at]).all()]
    shown = with_effects[:_MOST_PANELS]
    title = f"The mean {_output(findings)}, given each input alone"
    figure, panels = small_multiples(title, len(shown), sharey=True)
    mean = findings.final(DRIVEN.of(findings)["output"])[MEAN]
    heights = list[float]()
    for at, axes in zip(shown, panels, strict=True):
        values, effects, chances = (
            findings[f"driver_{name}"][at] for name in ("value", "effect", "probability")
        )
        values, effects, chances = (part[~np.isnan(values)] for part in (values, effects, chances))
        if labels := _state_names(findings, names[at], values):
            axes.plot(range(len(values)), effects, "o", color=colours.main)
            axes.set_xticks(range(len(values)), [text(label, 20) for label in labels])
            if sum(map(len, labels)) > _LETTERS_ACROSS - (6 if is_narrow() else 0):
                axes.tick_params(axis="x", labelrotation=20, labelsize="x-small")
            axes.set_xlim(-0.5, len(values) - 0.5)
        else:
            axes.plot(values, effects, color=colours.main)
            axes.locator_params(axis="x", nbins=4)
            if spans_decades(values):
                axes.set_xscale("log")
            else:
                axes.ticklabel_format(axis="x", scilimits=(-3, 5), useOffset=False)
        heights += effects[np.isfinite(effects)].tolist()
        axes.axhline(mean, color=colours.grey, linestyle="--", linewidth=0.8)
        axes.set_title(f"{text(names[at], 24)}: {findings['driver_S1'][at]:.0%}")
    if 0 < _LOGARITHMIC_RATIO * min(heights) < max(heights):
        panels[0].set_yscale("log")
    else:
        panels[0].ticklabel_format(axis="y", scilimits=(-2, 4))
    legend(
        figure,
        [
            (sample_line(color=colours.main), "given that value"),
            (sample_line(linestyle="--"), "overall mean"),
        ],
    )
    return figure


def _table(findings: Findings) -> Rows:
    yield ["input", "S1", "S1_conf"]
    for name, share, margin in _each(findings):
        yield [name, share, margin]


def _each(findings: Findings) -> list[tuple[str, float, float]]:
    shares = findings["driver_S1"].tolist()
    margins = findings["driver_S1_conf"].tolist()
    return list(zip(findings.labels["driver"], shares, margins, strict=True))


class Share(TypedDict):
    S1: Number
    S1_conf: Number


class DriversSummary(TypedDict):
    drivers: dict[str, Share]


class Drivers(Topic):
    needs = "driver_S1"
    rank = 60
    section = (44, "What drives it")
    order = ("drivers", "main_effects.png", "shares")
    tables = {"drivers": ("driver_S1", _table)}
    figures = {"main_effects": Drawing(_main_effects, has("driver_S1"), "The main effect of each input")}
    always = {"drivers": {}}

    def summary(self, findings: Findings) -> DriversSummary:
        return {
            "drivers": {
                name: {"S1": as_number(share), "S1_conf": as_number(margin)}
                for name, share, margin in _each(findings)
            }
        }

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        rows = ([name, share_with_margin(share, margin)] for name, share, margin in _each(findings))
        return {
            "shares": Sheet.of(
                f"What drives the {_output(findings)}", ["input", "share of the variance"], rows
            )
        }

    def paragraphs(self, findings: Findings) -> dict[str, str]:
        return {
            "drivers": "An input's share is the part of the variance that knowing it alone would remove. The "
            "shares need not sum to 1: inputs that depend on each other overlap, and what inputs do only "
            "together is in neither's."
        }

    def sentences(self, findings: Findings) -> Iterator[str]:
        each = _each(findings)
        _, largest, widest = each[0]
        if widest > _TOO_WIDE or largest <= widest:
            yield (
                "No one input can be named as driving it: its variance comes from several inputs "
                "together, from a very long tail, or from noise. [sensitivity] looks further."
            )
            return
        named = [
            f"{name} {_percentage(share, margin)}"
            for name, share, margin in each
            if share >= _WORTH_NAMING * largest
        ]
        listed = ", ".join(named[:_MOST_NAMED])
        yield f"Knowing one input alone would remove this much of its variance: {listed}."


def _percentage(share: float, margin: float) -> str:
    """With no digit that the interval does not support."""
    if share < 0.01:
        return "under 1%" if share + margin < 0.01 else f"up to {np.ceil(100 * (share + margin)):.0f}%"
    return f"{share:.0%}" if margin < 0.015 else f"{share:.0%} ± {np.ceil(100 * margin):.0f}"
