"""The result over a grid: a curve for one parameter, and contours for two. A third gets a row of those."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.analyses.grid.facts import GRID_NAMES
from mspm_uq.core.findings import BAND_HIGH, BAND_LOW, MEAN, Findings
from mspm_uq.display.canvas import USERS_AXES, Axes, Figure, canvas, is_narrow, legend, text
from mspm_uq.display.palette import colours, look
from mspm_uq.display.style import draw_estimate, has_band, spans_decades
from mspm_uq.display.wording import capital, number, percent
from mspm_uq.expressions.expression import Array

_MOST_IN_A_ROW = 4
"""The most values of a third parameter that get a panel. They are spread over its range."""
_CONTOURS = 9
"""The most intervals of a linear colour scale."""
_WIDEST = 1e12
"""The most that a logarithmic colour scale spans, as a ratio."""


class _Parameter(NamedTuple):
    name: str
    values: Array
    """In rising order."""


def grid_figure(findings: Findings, label: str, statistics: Array) -> Figure:
    """Parameters that the figure has no room for are held at their middle values."""
    most = 2 if USERS_AXES.get() is not None else 3
    parameters: list[_Parameter] = []
    held = ""
    for axis, name in enumerate(GRID_NAMES.of(findings)):
        values = np.array(findings.labels[f"grid_{axis}"])
        order = np.argsort(values)
        is_last_chance = not parameters and axis == len(GRID_NAMES.of(findings)) - 1
        if (len(values) > 1 and len(parameters) < most) or is_last_chance:
            parameters.append(_Parameter(name, values[order]))
            statistics = statistics.take(order, len(parameters))
        else:
            middle = order[len(order) // 2]
            statistics = statistics.take(middle, len(parameters) + 1)
            held += f", {name} = {values[middle]:g}"
    if len(parameters) == 1:
        return _curve(findings, f"The {label}{held}", label, statistics, parameters[0])
    return _surfaces(findings, f"The {label}{held}", statistics, parameters)


def _curve(findings: Findings, title: str, label: str, statistics: Array, parameter: _Parameter) -> Figure:
    figure, (axes,) = canvas(title, size=(7.5, 3.9))
    is_log = spans_decades(statistics[MEAN])
    line = draw_estimate(axes, parameter.values, statistics, look(0), is_log, marker="o", markersize=4)
    axes.set(xlabel=text(parameter.name), ylabel=text(capital(label), 32))
    axes.ticklabel_format(scilimits=(-2, 4))
    if spans_decades(parameter.values):
        axes.set_xscale("log")
    if is_log:
        axes.set_yscale("log")
    legend(figure, [(line, "mean")], findings, has_band(findings))
    return figure


def _surfaces(findings: Findings, title: str, statistics: Array, parameters: Sequence[_Parameter]) -> Figure:
    shown = {"Mean": MEAN}
    has_room = USERS_AXES.get() is None and not (is_narrow() and len(parameters) > 2)
    if has_room and not np.isnan(statistics[BAND_LOW]).all():
        band = f"of the {percent(findings)} band"
        shown = {f"Lower end {band}": BAND_LOW, "Mean": MEAN, f"Upper end {band}": BAND_HIGH}
    surfaces = {name: statistics[place] for name, place in shown.items()}
    rows, columns = 1, len(shown)
    if len(parameters) > 2:
        third = parameters[2]
        count = min(len(third.values), _MOST_IN_A_ROW)
        if count < len(third.values):
            title += f", at {count} of the {len(third.values)} values of {third.name}"
        places = np.linspace(0, len(third.values) - 1, count).round().astype(int)
        surfaces = {
            f"{name.partition(' of')[0]}, {third.name} = {third.values[at]:g}": surface[..., at]
            for name, surface in surfaces.items()
            for at in places
        }
        rows, columns = len(shown), count
    size = (min(3.2 + 2.6 * columns, 9.5), 0.7 + (3.6 if len(surfaces) == 1 else 2.5) * rows)
    figure, panels = canvas(title, rows, columns, size, sharex=True, sharey=True)
    levels, is_log = _levels(np.array(list(surfaces.values())))
    for axes, (name, surface) in zip(panels, surfaces.items(), strict=True):
        filled = _contours(axes, surface, parameters, levels, is_log)
        if len(surfaces) > 1:
            axes.set_title(text(name, 30))
            axes.label_outer()
    ticks = levels[:: 1 + len(levels) // 12]
    bar = figure.colorbar(filled, ax=panels, ticks=np.log10(ticks) if is_log else ticks, aspect=25)
    bar.set_ticklabels([_written(tick) for tick in ticks])
    return figure


def _levels(surfaces: Array) -> tuple[Array, bool]:
    """One set for all the panels, and whether it is logarithmic."""
    from matplotlib.ticker import MaxNLocator

    values = surfaces[np.isfinite(surfaces)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    if not spans_decades(values):
        room = 0.0 if high - low > 1e-9 * abs(high) else max(0.01 * abs(high), 1e-300)
        locator = MaxNLocator(_CONTOURS, steps=[1, 2, 2.5, 5, 10])
        return np.asarray(locator.tick_values(low - room, high + room)), False
    low = max(low, high / _WIDEST)
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    levels = np.outer(decades, [1, 2, 5] if len(decades) <= 5 else [1]).ravel()
    return levels[max(levels.searchsorted(low, "right") - 1, 0) : levels.searchsorted(high) + 1], True


def _written(level: float) -> str:
    """A level is round, so it needs few of these digits."""
    mantissa, _, exponent = number(level, 8).partition("e")
    return f"{float(mantissa):.8g}e{exponent}" if exponent else mantissa


def _contours(
    axes: Axes, surface: Array, parameters: Sequence[_Parameter], levels: Array, is_log: bool
) -> Any:
    x, y = parameters[:2]
    heights = np.log10(np.maximum(surface, levels[0])) if is_log else surface
    heights = np.ma.masked_invalid(heights.T)
    marks = np.log10(levels) if is_log else levels
    # Contours are found on the axes as they are drawn, where a power law is a straight line.
    scales = [np.log10 if spans_decades(each.values) else np.asarray for each in (x, y)]
    for axis, each, scale in zip("xy", (x, y), scales, strict=True):
        axes.set(
            **{f"{axis}label": text(each.name), f"{axis}scale": "log" if scale is np.log10 else "linear"}
        )
        if scale is not np.log10:
            axes.ticklabel_format(axis=axis, scilimits=(-2, 4))
            axes.locator_params(axis=axis, nbins=4)
    places = scales[0](x.values), scales[1](y.values)
    on_axes = axes.transLimits + axes.transAxes
    axes.set(xlim=x.values[[0, -1]], ylim=y.values[[0, -1]])
    filled = axes.contourf(*places, heights, marks, transform=on_axes)
    axes.contour(*places, heights, marks, colors="white", linewidths=0.4, linestyles="-", transform=on_axes)
    axes.plot(
        *np.meshgrid(x.values, y.values), ".", color=colours.ink, markersize=1.5, alpha=0.5, clip_on=False
    )
    axes.grid(False)
    return filled
