"""A figure's size, panels, legend and file. Whatever the user's matplotlib style sets is kept.

A figure is laid out for a page's width. If the style makes it as narrow as a journal's column, its panels go
one above another, and it is taller than the style says only if they would not fit.
"""

from __future__ import annotations

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from mspm_uq.core.findings import Findings
from mspm_uq.display.palette import colours, is_users
from mspm_uq.display.wording import capital, percent

Axes = Any
Figure = Any
USERS_AXES: ContextVar[Any] = ContextVar("axes", default=None)
"""While it is set, a figure of one panel is drawn there."""
PAGE_DPI = 160
PAGE_WIDTH = 7.5
"""All sizes are in inches."""
_NARROW = 5.0
"""One column of a journal is about 3.5 wide, and two are 7."""
_LEAST_PANEL = 1.5
_LEAST_FRAME = 0.8
"""The least heights of a panel, and of the title and the legend together."""
_LETTER = 0.56
"""The mean width of a letter, as a share of the font's size."""
_POINTS_IN_AN_INCH = 72
_HOUSE_STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlesize": "medium",
    "axes.formatter.use_mathtext": True,
    "figure.titlesize": "medium",
    "figure.labelsize": "medium",
    "grid.linewidth": 0.6,
    "legend.fontsize": "small",
    "legend.frameon": False,
    "xtick.labelsize": "small",
    "ytick.labelsize": "small",
    "pdf.fonttype": 42,  # TrueType. Publishers refuse matplotlib's usual Type 3.
}
_NARROW_FONT = 8.0


def is_narrow() -> bool:
    """Whether the user's figures are about one column wide."""
    from matplotlib import rcParams

    return bool(rcParams["figure.figsize"][0] < _NARROW)


def has_one_panel() -> bool:
    """Whether a figure should keep to its main panel, if it can."""
    return is_narrow() or USERS_AXES.get() is not None


@contextmanager
def house_style() -> Iterator[None]:
    from matplotlib import rc_context, rcParams, rcParamsDefault

    ours: dict[Any, Any] = dict(_HOUSE_STYLE)
    if is_narrow():
        ours["font.size"] = _NARROW_FONT
    if not any(is_users(key) for key in rcParamsDefault if key.startswith(("axes.", "grid."))):
        ours |= {"axes.grid": True, "grid.color": "#e6e6e6"}
    with rc_context({key: value for key, value in ours.items() if rcParams[key] == rcParamsDefault[key]}):
        yield


def drawn(draw: Callable[[], Figure], axes: Axes = None) -> Figure:
    """Draws a figure in the house style: in the user's `axes`, if there are some and it has one panel."""
    token = USERS_AXES.set(axes)
    try:
        with house_style():
            figure = draw()
    finally:
        USERS_AXES.reset(token)
    if axes is None:
        # Fonts are chosen on saving. And Jupyter knows how to show a figure only once pyplot has been used.
        figure.savefig = house_style()(figure.savefig)
        figure._repr_png_ = partial(render, figure, "png", PAGE_DPI)
    return figure


def text(label: object, width: int = 40) -> str:
    """A user's words, wrapped to this width and never read as mathematics. A name that is only a little too
    long is not cut.
    """
    longest = max(map(len, str(label).split()), default=0)
    return textwrap.fill(str(label), width, break_long_words=longest > 1.5 * width).replace("$", r"\$")


def letters_across(inches: float, scale: float = 1.0) -> int:
    """How many letters fit in this width, at `scale` times the font's size."""
    from matplotlib import rcParams

    return max(int(inches * _POINTS_IN_AN_INCH / (_LETTER * scale * rcParams["font.size"])), 8)


def canvas(
    title: str,
    rows: int = 1,
    columns: int = 1,
    size: tuple[float, float] = (PAGE_WIDTH, 4.4),
    *,
    keeps_height: bool = False,
    **shared: Any,
) -> tuple[Figure, list[Axes]]:
    """`size` is for a style that sets none. A figure that `keeps_height`, as a list of bars does, needs it
    all.
    """
    from matplotlib import figure as figures
    from matplotlib import rcParams

    title = capital(title) if title else ""
    given = USERS_AXES.get()
    if given is not None and rows == columns == 1:
        if title:
            given.set_title(text(title, letters_across(given.bbox.width / given.figure.dpi * 1.15)))
        return given.figure, [given]
    width, height = size
    if is_users("figure.figsize"):
        stacked = columns if is_narrow() and rows == 1 else 1
        rows *= stacked
        columns //= stacked
        needed = _LEAST_FRAME + _LEAST_PANEL * rows if rows > 1 else 0.0
        if keeps_height:
            needed = max(needed, stacked * height * rcParams["font.size"] / 10 - _LEAST_FRAME * (stacked - 1))
        width, height = rcParams["figure.figsize"]
        height = max(height, needed)
    figure = figures.Figure(figsize=(width, height), layout="constrained")
    if title:
        figure.suptitle(text(title, letters_across(width)))
    return figure, list(figure.subplots(rows, columns, squeeze=False, **shared).flat)


def small_multiples(title: str, count: int, **shared: Any) -> tuple[Figure, list[Axes]]:
    columns = min(count, 2 if count == 4 or is_narrow() else 3)
    rows = math.ceil(count / columns)
    figure, panels = canvas(
        title, rows, columns, (PAGE_WIDTH, 3.6 if rows == 1 else 0.7 + 2 * rows), **shared
    )
    for axes in panels[count:]:
        axes.remove()
    return figure, panels[:count]


def sample_line(**look: Any) -> Any:
    """A line that stands for a curve in a legend."""
    from matplotlib.lines import Line2D

    return Line2D([], [], **{"color": colours.grey, **look})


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
        patch = sample_patch(color=colours.grey, alpha=0.3, linewidth=0)
        entries.append((patch, f"{percent(findings)} band over factors"))
    handles = [handle for handle, _ in entries]
    # The leading space keeps matplotlib from hiding a name that starts with an underscore.
    labels = [text(f" {label}", 32) for _, label in entries]
    spacing = {"handletextpad": 0.4, "columnspacing": 1.4}
    given = USERS_AXES.get()
    if given is not None and given.figure is figure:
        given.legend(handles, labels, loc="best", **spacing)
        return
    room = letters_across(figure.get_figwidth(), 0.85)
    columns = max(count for count in range(1, 6) if count == 1 or _legend_width(labels, count) <= room)
    figure.legend(handles, labels, loc="outside lower center", ncols=min(columns, len(labels)), **spacing)


def _legend_width(labels: Sequence[str], columns: int) -> int:
    """A legend's width in letters, with each column's handle and spacing."""
    lengths = [max(map(len, label.split("\n"))) for label in labels]
    return sum(int(column.max()) + 7 for column in np.array_split(lengths, columns) if len(column))


def dpi_of_files(stated: float | None) -> float:
    """The resolution of saved figures: as stated, or else that of the user's style, or else that of
    the page.
    """
    from matplotlib import rcParams

    return stated or (rcParams["savefig.dpi"] if is_users("savefig.dpi") else PAGE_DPI)


def render(figure: Figure, kind: str, dpi: float) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings(), house_style():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables still show such names.
        if kind == "png" and (engine := figure.get_layout_engine()):
            # Left to itself, savefig draws the whole figure once more, only to lay it out.
            usual = figure.dpi
            figure.set_dpi(dpi)
            engine.execute(figure)
            figure.set_layout_engine(None)
            figure.savefig(buffer, format=kind, dpi=dpi)
            figure.set_dpi(usual)
            figure.set_layout_engine(engine)
        else:
            figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()
