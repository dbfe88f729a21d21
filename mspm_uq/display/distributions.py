"""The whole law of an output over the factors: nested bands, a histogram, and the curve of exceedance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mspm_uq.core.distribution import LEVELS, Distribution
from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN, MEDIAN
from mspm_uq.display.canvas import Axes, text
from mspm_uq.display.style import BAND_OPACITY, draw_uncertainty, spans_decades
from mspm_uq.expressions.expression import Array

_BINS = 40
"""The bins of a histogram."""
_SHOWN = 0.002
"""A histogram leaves out this much of each tail."""
_POINTS = 200
"""The points of a curve of exceedance."""
_DARKEST = 0.5
"""The opacity where all the bands overlap."""
_WIDEST = 1e8
"""The most that a log axis spans, as a ratio."""


def draw_over_numbers(
    axes: Axes, x: Array, statistics: Array, bands: Array, *, median: bool, **look: Any
) -> None:
    """The mean with its interval, over `bands` (any, 2, points), which darken where they overlap."""
    colour = axes.plot(x, statistics[MEAN], **look)[0].get_color()
    for low, high in np.where(np.isfinite(bands), bands, np.nan):
        if not np.isnan(low).all():
            axes.fill_between(x, low, high, color=colour, alpha=_opacity(len(bands)), linewidth=0)
    draw_uncertainty(axes, x, statistics, colour)
    if median:
        axes.plot(x, statistics[MEDIAN], color=colour, linestyle="--")


def draw_over_names(
    axes: Axes, names: Array, statistics: Array, bands: Array, *, median: bool, **look: Any
) -> None:
    """Draws the same as `draw_over_numbers`, as points with bars."""
    places = list(map(text, names))
    colour = axes.plot(places, statistics[MEAN], **{"marker": "o", "linestyle": "", **look})[0].get_color()
    axes.vlines(places, statistics[CI_LOW], statistics[CI_HIGH], color=colour, linewidth=1)
    for low, high in bands:
        axes.vlines(places, low, high, color=colour, linewidth=7, alpha=_opacity(len(bands)))
    if median:
        axes.plot(places, statistics[MEDIAN], "_", color=colour, markersize=12)


def _opacity(bands: int) -> float:
    """The opacity of each band, when there are so many."""
    return min(1 - (1 - _DARKEST) ** (1 / bands), BAND_OPACITY)


def draw_histogram(
    axes: Axes, law: Distribution, colour: Any, marks: Sequence[float] = (), **look: Any
) -> Any:
    """Draws the histogram of one output. The axis is made to reach the `marks`, if they are not far off."""
    look = {"color": colour, **look}
    if law.reached is not None:
        values, first = np.unique(law.values[::-1], return_index=True)
        masses = np.diff(law.reached[::-1][first], prepend=0)
        axes.set(ylabel="Probability", xscale="log" if spans_decades(values) else "linear")
        axes.set_ylim(0, 1.1 * masses.max())
        return axes.vlines(values, 0, masses, linewidth=3, **look)
    edges, is_log = _places(law, _SHOWN, _BINS + 1, marks)
    over = np.array([law.exceedance(edge) for edge in edges])
    if edges[0] <= law.values[0]:
        over[0] = 1.0  # What lies at the very edge belongs in the first bin.
    axes.set(ylabel="Probability in each bin", xscale="log" if is_log else "linear")
    return axes.stairs(-np.diff(over), edges, fill=True, **{"alpha": 0.6, **look})


def draw_exceedance(
    axes: Axes, law: Distribution, colour: Any, marks: Sequence[float] = (), **look: Any
) -> Any:
    """Draws the probability that one output is over each value."""
    if law.reached is None:
        x, is_log = _places(law, 10 * LEVELS[0], _POINTS, marks)
    else:
        x = np.append(law.values[0], law.values)
        is_log = spans_decades(x)
        look = {"drawstyle": "steps-post", **look}
    over = np.array([law.exceedance(value) for value in x])
    if law.reached is not None:
        over[0] = 1.0
    least = max(over[over > 0].min(initial=1), 1e-12)
    (line,) = axes.plot(x, np.maximum(over, least / 10), color=colour, **look)
    axes.set(ylabel="Probability of more", xscale="log" if is_log else "linear", yscale="log")
    axes.set_ylim(min(least / 2, 0.1), 1.3)
    return line


def _places(law: Distribution, tail: float, count: int, marks: Sequence[float]) -> tuple[Array, bool]:
    """So many values, evenly spread over the law but for its tails; and whether they are even in
    logarithms.
    """
    finite = law.values[np.isfinite(law.values)]
    low, high = np.clip([law.quantile(tail), law.quantile(1 - tail)], finite.min(), finite.max()).tolist()
    if spans_decades(np.array([low, high])):
        high = max([high, *(mark for mark in marks if mark < _WIDEST * high)])
        return np.geomspace(max(low, high / _WIDEST), high, count), True
    room = 0.0 if high > low else max(abs(low) * 0.05, 1e-300)
    return np.linspace(low - room, high + room, count), False
