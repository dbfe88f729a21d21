"""Tick labels as plain text. Parsed as mathematics, they would take a third of a report's time."""

from __future__ import annotations

import re
from typing import Any

from matplotlib.ticker import Formatter, LogFormatterMathtext, ScalarFormatter

from mspm_uq.display.canvas import Figure
from mspm_uq.display.palette import is_users

_RAISED = str.maketrans("0123456789-−", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁻")
_POWER = re.compile(r"\^\{([-−]?\d+)\}")
_MARKUP = re.compile(r"\\mathdefault|[${}]")


def with_plain_ticks(figure: Figure) -> Figure:
    """Unless the user has chosen a font, which may have no raised digits."""
    if any(map(is_users, ("font.family", "font.sans-serif", "text.usetex"))):
        return figure
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            for ticker in (axis.major, axis.minor):
                if isinstance(ticker.formatter, ScalarFormatter | LogFormatterMathtext):
                    ticker.formatter = _Plain(ticker.formatter)
    return figure


def _plain(label: str) -> str:
    plain = _MARKUP.sub(
        "", _POWER.sub(lambda power: power[1].translate(_RAISED), label).replace(r"\times", "×")
    )
    return label if "^" in plain or "\\" in plain else plain


class _Plain(Formatter):
    def __init__(self, formatter: Formatter) -> None:
        self._formatter = formatter
        self.axis = formatter.axis

    def __call__(self, x: float, pos: int | None = None) -> str:
        return _plain(self._formatter(x, pos))

    def format_ticks(self, values: Any) -> list[str]:
        return list(map(_plain, self._formatter.format_ticks(values)))

    def get_offset(self) -> str:
        return _plain(self._formatter.get_offset())
