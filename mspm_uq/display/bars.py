"""Estimates as horizontal bars."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mspm_uq.core.findings import BAND_HIGH, BAND_LOW, CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.display.canvas import Axes, Figure, is_narrow, legend, text
from mspm_uq.display.palette import colours
from mspm_uq.display.wording import percent
from mspm_uq.expressions.expression import Array

MOST_BARS = 40
"""A chart leaves out any more, which could not be read."""


def bars(axes: Axes, names: Sequence[object], statistics: Array, colour: Any = None) -> list[tuple[Any, str]]:
    """Horizontal, with the interval as whiskers and any band behind them."""
    names = names[:MOST_BARS]
    statistics = statistics[:, :MOST_BARS]
    rows = np.arange(len(names))
    mean = statistics[MEAN]
    entries = [(axes.barh(rows, mean, 0.6, color=colour or colours.main), "mean")]
    if not np.isnan(statistics[BAND_LOW]).all():
        width = statistics[BAND_HIGH] - statistics[BAND_LOW]
        band = axes.barh(rows, width, 0.22, statistics[BAND_LOW], color=colours.grey, alpha=0.45)
        entries.append((band, "band over factors"))
    margins = np.maximum([mean - statistics[CI_LOW], statistics[CI_HIGH] - mean], 0)
    whiskers = axes.errorbar(mean, rows, xerr=margins, fmt="none", color=colours.ink, capsize=3, linewidth=1)
    entries.append((whiskers, "numerical error"))
    axes.set_yticks(rows, [text(name, 18 if is_narrow() else 30) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.grid(False, axis="y")
    axes.ticklabel_format(axis="x", scilimits=(-2, 4))
    axes.xaxis.labelpad = 18  # Below the power of ten.
    return entries


def explain(figure: Figure, findings: Findings, entries: list[tuple[Any, str]]) -> Figure:
    legend(
        figure,
        [(handle, f"{percent(findings)} {label}" if "band" in label else label) for handle, label in entries],
    )
    return figure
