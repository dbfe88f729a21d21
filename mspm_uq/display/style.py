"""What all figures share: colours, plain-text labels, and one way to show an interval and a band."""

from __future__ import annotations

import io
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from mspm_uq.core.findings import BAND_HIGH, BAND_LOW, CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.display.wording import percent
from mspm_uq.expressions.expression import Array

Axes = Any
Figure = Any
Look = dict[str, Any]
# Okabe and Ito's colours, which readers with any common colour blindness tell apart. Their yellow is
# too pale for a line, so Tol's olive stands in.
BLUE, ORANGE, GREEN, PINK, SKY, RED, INK = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#222222",
)
GREY = "#777777"
_COLOURS = [BLUE, ORANGE, GREEN, PINK, SKY, RED, INK, "#999933"]
_DASHES = ["-", (0, (5, 1.5)), (0, (5, 1.5, 1, 1.5))]
USERS_AXES: ContextVar[Any] = ContextVar("axes", default=None)
"""While it is set, a figure of one panel is drawn there."""
_DPI = 160
MOST_CURVES = 14
MOST_NODES = 200
"""In a diagram. A larger one could not be read."""


def look(index: int) -> Look:
    """By a thing's position in its list, so that it looks the same in every figure."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index // len(_COLOURS) % len(_DASHES)],
    }


def state_look(study: Mapping[str, Any], names: Sequence[str], index: int) -> Look:
    """A failed state is red, and no other is."""
    failed = [name for name in names if name in study.get("model", {}).get("failed", ())]
    if names[index] in failed:
        return {"color": RED, "linestyle": _DASHES[failed.index(names[index]) % len(_DASHES)]}
    colours = [colour for colour in _COLOURS if colour != RED]
    rank = index - sum(name in failed for name in names[:index])
    return {"color": colours[rank % len(colours)], "linestyle": _DASHES[rank // len(colours) % len(_DASHES)]}


def text(label: object, width: int = 40) -> str:
    """A user's words, never mathematics."""
    return textwrap.fill(str(label), width).replace("$", r"\$")


def canvas(
    title: str, rows: int = 1, columns: int = 1, size: tuple[float, float] = (7.5, 4.4), **shared: Any
) -> tuple[Figure, list[Axes]]:
    from matplotlib import figure as figures

    if (given := USERS_AXES.get()) is not None and rows == columns == 1:
        given.set_title(text(title, 60), fontsize=11)
        return given.figure, [given]
    figure = figures.Figure(figsize=size, layout="constrained")
    if title:
        figure.suptitle(text(title, int(11.5 * size[0])), fontsize=11)
    panels = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e6e6e6", linewidth=0.6)
        axes.set_axisbelow(True)
        axes.tick_params(labelsize=9)
    return figure, panels


def small_multiples(title: str, count: int, **shared: Any) -> tuple[Figure, list[Axes]]:
    columns = min(count, 2 if count == 4 else 3)
    rows = -(-count // columns)
    figure, panels = canvas(title, rows, columns, (7.5, 3.6 if rows == 1 else 0.7 + 2 * rows), **shared)
    for axes in panels[count:]:
        axes.remove()
    return figure, panels[:count]


def time_label(findings: Findings) -> str:
    return text(f"Time ({unit})" if (unit := findings.facts["time_unit"]) else "Time")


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
    return axes.plot(
        x, draw_uncertainty(axes, x, statistics, style["color"], log), linewidth=1.6, **style, **line
    )[0]


def draw_uncertainty(axes: Axes, x: Any, statistics: Array, colour: Any, log: bool = False) -> Array:
    """The interval dotted, and the band shaded. Returns the mean. On a log axis a zero leaves a gap."""
    values = np.where(np.isfinite(statistics), statistics, np.nan)
    if not np.isnan(values[BAND_LOW]).all():
        low = np.maximum(values[BAND_LOW], 1e-300) if log else values[BAND_LOW]
        axes.fill_between(x, low, np.maximum(values[BAND_HIGH], low), color=colour, alpha=0.22, linewidth=0)
    if log:
        # Beside a mean of 0, an upper limit is drawn only if there is nothing else to see.
        values = np.where((values > 0) & ((values[MEAN] > 0) | ~values[MEAN].any()), values, np.nan)
    for side in (CI_LOW, CI_HIGH):
        axes.plot(x, values[side], color=colour, linestyle=":", linewidth=0.9)
    return values[MEAN]


def log_axis(axes: Axes, estimates: Sequence[Array]) -> None:
    """From the small values that last, not from those on the way up from zero or down to it."""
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


def sample_line(**look: Any) -> Any:
    """For a legend."""
    from matplotlib.lines import Line2D

    return Line2D([], [], **{"color": GREY, **look})


def sample_patch(**look: Any) -> Any:
    from matplotlib.patches import Patch

    return Patch(**look)


def legend(
    figure: Figure,
    entries: Sequence[tuple[Any, object]],
    findings: Findings | None = None,
    band: bool = False,
) -> None:
    """Under the axes. With `findings`, it also explains the interval and any band."""
    entries = list(entries)
    if findings:
        entries.append((sample_line(linestyle=":"), "numerical error"))
    if findings and band:
        entries.append(
            (sample_patch(color=GREY, alpha=0.3, linewidth=0), f"{percent(findings)} band over factors")
        )
    columns = min(len(entries), 4 if max(len(str(label)) for _, label in entries) < 25 else 3)
    # The leading space keeps matplotlib from hiding a name that starts with an underscore.
    given = USERS_AXES.get()
    inside = given is not None and given.figure is figure
    (given if inside else figure).legend(
        [handle for handle, _ in entries],
        [text(f" {label}", 32) for _, label in entries],
        loc="best" if inside else "outside lower center",
        ncols=1 if inside else columns,
        frameon=False,
        fontsize=9,
        handletextpad=0.4,
        columnspacing=1.4,
    )


def has_band(findings: Findings) -> bool:
    return "row_factors" in findings


def render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables still show such names.
        if kind == "png" and (engine := figure.get_layout_engine()):
            # Left to itself, savefig draws the whole figure once more, only to lay it out.
            usual = figure.dpi
            figure.set_dpi(_DPI)
            engine.execute(figure)
            figure.set_layout_engine(None)
            figure.savefig(buffer, format=kind, dpi=_DPI)
            figure.set_dpi(usual)
            figure.set_layout_engine(engine)
        else:
            figure.savefig(buffer, format=kind, dpi=_DPI)
    return buffer.getvalue()


def titled(findings: Findings, subject: str) -> str:
    return f"{title}: {subject}" if (title := findings.study.get("title")) else subject.capitalize()


def shown_states(findings: Findings, most: int) -> list[int]:
    """The failed ones, and then the likeliest."""
    failed = np.isin(findings.labels["state"], findings.study.get("model", {}).get("failed", []))
    return sorted(np.argsort(-(findings["states"][MEAN].max(1) + failed), kind="stable")[:most].tolist())


def displayable(figure: Figure) -> Figure:
    """Jupyter knows how to show a figure only once pyplot has been used, unless the figure says how."""
    figure._repr_png_ = partial(render, figure, "png")
    return figure
