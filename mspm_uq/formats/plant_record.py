"""Reads a curve over dates, as a plant's historian exports one: with its marks of quality, and its gaps."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import numpy as np

from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array
from mspm_uq.formats.data_table import Grid, read_cells
from mspm_uq.model.component_keys import Curve
from mspm_uq.tables.timestamps import Points, Reading, dated_points

_DATED = re.compile(r"\d[-/.] ?\d\d?[-/.] ?\d|\d[-/. ]*[A-Za-z]{3}|[A-Za-z]{3}[-/., ]*\d|\d{8}T\d")
_TITLE_OF_DATES = re.compile(r"stamp|date|datum", re.IGNORECASE)
_LEAST_SERIAL = 20_000
"""A spreadsheet's number for a day of 1954. Unix times are greater still."""
_TITLE_OF_QUALITY = re.compile(r"qualit|status|questionable|(?<![a-z])(?:good|bad|valid)", re.IGNORECASE)
_GOOD = re.compile(r"(?:good|ok|valid)(?![a-z]).*|19[2-9]|2[01]\d|0xc0", re.IGNORECASE)
"""In OPC, the codes from 192 on are good."""
_BAD = re.compile(r"bad|uncertain|questionable|suspect|invalid", re.IGNORECASE)
_MOST_CODES = 20
"""A column with more kinds of cell holds no marks of quality."""
_PLACEHOLDERS = (-999.0, -999.25, -999.9, -9999.0, -99999.0, -32768.0, 9999.0, 32767.0, 65535.0, 99999.0)
"""What loggers write where they have no reading."""
_GAP_IN_STEPS, _GAP_IN_SPAN = 10, 0.02
"""A gap is worth a warning if it is longer than both this many usual steps and this share of the record."""


def holds_dates(grid: Grid, curve: Curve, key: str) -> bool:
    """Whether the column x does. Dates that were saved as numbers are refused, where that would not show."""
    cells = [text for _, text in grid.column(str(curve.x)) if text]
    if cells and 2 * sum(bool(_DATED.search(text)) for text in cells) >= len(cells):
        return True
    counts = [float(text) for text in cells if re.fullmatch(r"\d+(?:\.\d*)?", text)]
    may_be_serial = _TITLE_OF_DATES.search(str(curve.x)) and counts and min(counts) > _LEAST_SERIAL
    if may_be_serial and (curve.outside == "repeat" or curve.start is not None):
        raise StudyError(
            f"its numbers, such as {cells[0]}, look like a spreadsheet's or Unix's count of time. Export "
            "them as dates; or, if they are ages, rename the column",
            f"{key}.x",
        )
    return False


def read_record(grid: Grid, curve: Curve, time_unit: str, key: str, cautions: list[str]) -> Points:
    stamps = [text for _, text in grid.column(str(curve.x))]
    grid.column(str(curve.y))
    cells, rows = read_cells(grid, curve, {str(curve.y)}, set())
    title = str(curve.y) if curve.y in cells else next(iter(cells))
    values = np.array([math.nan if isinstance(cell, str) else cell for cell in cells[title]])
    doubts = dict(_marked_rows(grid, str(curve.x), title)) | dict(_placeholders(values, title))
    for at in np.flatnonzero(np.isnan(values)).tolist():
        doubts[at] = (
            f"{title} is {cells[title][at]!r}, and no number" if cells[title][at] else f"{title} is empty"
        )
    readings = [
        Reading(f"row {row}", stamp, value, doubts.get(at, ""))
        for at, (row, stamp, value) in enumerate(zip(rows, stamps, values.tolist(), strict=True))
    ]
    points = dated_points(readings, curve.to_dict(), time_unit, key)
    cautions.extend(_gaps(points, curve, key))
    return points


def _marked_rows(grid: Grid, x: str, y: str) -> Iterator[tuple[int, str]]:
    """By the column of quality. Of several, that is the one which names y, or else the next after it."""
    columns = {
        title: [cells[at] if at < len(cells) else "" for _, cells in grid.records]
        for at, title in enumerate(grid.header)
        if title.casefold() not in (x.casefold(), y.casefold())
    }
    titles = [
        title
        for title, cells in columns.items()
        if _TITLE_OF_QUALITY.search(title) or any(map(_BAD.match, set(cells)))
    ]
    # A column of another tag's numbers may say "Bad" too.
    titles = [
        title for title in titles if _TITLE_OF_QUALITY.search(title) or not _has_numbers(columns[title])
    ]
    later = [title for title in titles if grid.header.index(title) > grid.header.index(y)]
    for title in ([title for title in titles if y in title] or later or titles)[:1]:
        marks = set(columns[title])
        if any(map(_GOOD.fullmatch, marks)):
            bad = {mark for mark in marks if not _GOOD.fullmatch(mark)}
        elif any(map(_BAD.match, marks)):
            bad = set(filter(_BAD.match, marks))
        else:
            # In a code of the plant's own, such as 0 and 1, the commonest mark is taken for the good one.
            bad = (
                marks - {max(sorted(marks), key=columns[title].count)} if len(marks) <= _MOST_CODES else set()
            )
        yield from ((at, f"its {title} is {mark!r}") for at, mark in enumerate(columns[title]) if mark in bad)


def _has_numbers(cells: list[str]) -> bool:
    return any(re.match(r"[-+]?[.,]?\d", cell) for cell in cells)


def _placeholders(values: Array, title: str) -> Iterator[tuple[int, str]]:
    """Those that lie far from all true readings."""
    is_placeholder = np.isin(values, _PLACEHOLDERS)
    others = values[~is_placeholder & ~np.isnan(values)]
    if len(others):
        is_far = np.abs(values - np.median(others)) > 2 * np.ptp(others)
        for at in np.flatnonzero(is_placeholder & is_far).tolist():
            yield at, f"{title} is {values[at]:g}, which loggers write for no reading"


def _gaps(points: Points, curve: Curve, key: str) -> Iterator[str]:
    steps = np.diff(points.x)
    if not len(steps):
        return
    at = int(steps.argmax())
    if steps[at] > max(_GAP_IN_STEPS * np.median(steps), _GAP_IN_SPAN * steps.sum()):
        filled = "the reading before it holds" if curve.between == "step" else "a line joins its ends"
        yield (
            f"{key} has no reading for {steps[at] / steps.sum():.0%} of its span, after {points.places[at]}. "
            f"In that gap, {filled}. If the plant was shut down then, add rows that say so."
        )
