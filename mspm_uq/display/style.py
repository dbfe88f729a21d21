"""What figures of estimates share: their axes, and one way to show an interval and a band."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mspm_uq.core.findings import BAND_HIGH, BAND_LOW, CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.display.canvas import Axes, text
from mspm_uq.display.palette import Look
from mspm_uq.expressions.expression import Array

_SPAN_FOR_LOGS = 30
"""Positive values get a log axis if the largest is more than this many times the least."""
BAND_OPACITY = 0.22
MOST_CURVES = 14
"""The most curves in one panel."""
MOST_NODES = 200
"""The most nodes in a diagram. A larger one could not be read."""


def spans_decades(values: Array) -> bool:
    """Whether they are better shown on a log axis."""
    return bool(len(values) and 0 < _SPAN_FOR_LOGS * np.min(values) < np.max(values))


def time_label(findings: Findings) -> str:
    unit = findings.facts["time_unit"]
    return text(f"Time ({unit})" if unit else "Time")


def time_span(findings: Findings) -> tuple[float, float]:
    return findings.labels["time"][0], findings.labels["time"][-1]


def with_inspection_times(findings: Findings, section: str, index: int) -> tuple[Array, Array]:
    """The times and estimates of a state or a measure, with those just before and after each inspection."""
    times = np.array(findings.labels["time"])
    curve = findings[section][:, index]
    if f"teeth_{section}" not in findings:
        return times, curve
    inspection_times = np.repeat(findings.labels["tooth"], 2)
    apart = ~np.isclose(times[:, None], inspection_times, rtol=1e-9, atol=0).any(1)
    times = np.append(inspection_times, times[apart])
    curve = np.hstack([findings[f"teeth_{section}"][:, index].reshape(len(curve), -1), curve[:, apart]])
    order = np.argsort(times, kind="stable")
    return times[order], curve[:, order]


def draw_estimate(axes: Axes, x: Any, statistics: Array, style: Look, log: bool = False, **line: Any) -> Any:
    """The mean as a line, with its uncertainty."""
    return axes.plot(x, draw_uncertainty(axes, x, statistics, style["color"], log), **style, **line)[0]


def draw_uncertainty(axes: Axes, x: Any, statistics: Array, colour: Any, log: bool = False) -> Array:
    """The interval dotted, and the band shaded. Returns the mean. On a log axis a zero leaves a gap."""
    values = np.where(np.isfinite(statistics), statistics, np.nan)
    if not np.isnan(values[BAND_LOW]).all():
        low = np.maximum(values[BAND_LOW], 1e-300) if log else values[BAND_LOW]
        axes.fill_between(
            x, low, np.maximum(values[BAND_HIGH], low), color=colour, alpha=BAND_OPACITY, linewidth=0
        )
    if log:
        # Beside a mean of 0, an upper limit is drawn only if there is nothing else to see.
        values = np.where((values > 0) & ((values[MEAN] > 0) | ~values[MEAN].any()), values, np.nan)
    for side in (CI_LOW, CI_HIGH):
        axes.plot(x, values[side], color=colour, linestyle=":", linewidth=0.9)
    return values[MEAN]


def log_axis(axes: Axes, estimates: Sequence[Array]) -> None:
    """Makes the y axis logarithmic. Its lower limit comes from the small values that last, not from those on
    the way up from zero.
    """
    axes.set_yscale("log")
    shown = [
        np.where(np.isfinite(estimate) & (estimate > 0), estimate, np.nan)[
            [MEAN, CI_HIGH, BAND_LOW, BAND_HIGH]
        ]
        for estimate in estimates
    ]
    peaks = [float(np.nanmax(curve)) for curve in shown if not np.isnan(curve).all()] or [1.0]
    later = np.concatenate([curve[:, curve.shape[1] // 12 :].ravel() for curve in shown] + [peaks])
    axes.set_ylim(max(np.nanmin(later) / 3, min(peaks) * 1e-5), max(peaks) * 1.6)


def has_band(findings: Findings) -> bool:
    return "row_factors" in findings


def shown_states(findings: Findings, most: int) -> list[int]:
    """The indices of up to `most` states to draw: the failed ones, and then the likeliest."""
    failed = np.isin(findings.labels["state"], findings.study.get("model", {}).get("failed", []))
    return sorted(np.argsort(-(findings["states"][MEAN].max(1) + failed), kind="stable")[:most].tolist())
