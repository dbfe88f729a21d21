"""Reads a curve over dates, as a plant's historian exports one: with its marks of quality, and its gaps."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from mspm_uq.errors import StudyError, listing, require_known
from mspm_uq.expressions.expression import Array
from mspm_uq.formats.data_table import Grid, read_cells
from mspm_uq.model.component_keys import Curve
from mspm_uq.tables.timestamps import Points, Reading, dated_points

_DATED = re.compile(r"\d[-/.] ?\d\d?[-/.] ?\d|\d[-/. ]*[A-Za-z]{3}|[A-Za-z]{3}[-/., ]*\d|\d{8}T\d")
_DAY = re.compile(
    r"\d+[-/.] ?\d\d?[-/.] ?\d+|(?:\d\d?[-/. ]*[A-Za-z]{3,9}|[A-Za-z]{3,9}\.? \d\d?)[-/., ]+\d+"
)
_TITLE_OF_DATES = re.compile(r"stamp|date|datum", re.IGNORECASE)
_LEAST_SERIAL = 20_000
"""A spreadsheet's number for a day of 1954. Unix times are greater still."""
_TITLE_OF_QUALITY = re.compile(
    r"(?i:qualit|status|questionable|(?<![a-z])(?:good|bad|valid)|(?:percent|pct|perc|is)(?:good|bad|valid))"
    r"|(?<=[a-z])(?:Good|Bad|Valid)(?![a-z])"
)
_TITLE_OF_SHARE = re.compile(r"percent|pct|perc(?![a-z])|%", re.IGNORECASE)
_TITLE_OF_FAULTS = re.compile(r"bad|invalid|questionable", re.IGNORECASE)
_GOOD = re.compile(r"(?:good|ok|valid)(?![a-z]).*|19[2-9]|2[01]\d|0xc0", re.IGNORECASE)
"""In OPC, the codes from 192 on are good."""
_BAD = re.compile(r"bad|uncertain|questionable|suspect|invalid", re.IGNORECASE)
_MOST_CODES = 20
"""A column with more kinds of cell holds no marks of quality."""
_CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?", re.IGNORECASE)
_MIDNIGHT = " 00:00:00"
"""A workbook's cell with a date alone is read with this after it."""
_TITLE_OF_CLOCK = re.compile(r"time(?: ?stamp| of day)?|(?:uhr)?zeit|heure|hora", re.IGNORECASE)
_TITLE_OF_TAGS = re.compile(
    r"(?:tag|(?:pi|data)?[ _]?point|series|sensor|channel|signal|item|variable|parameter|attribute|metric"
    r"|instrument|device|asset|equipment|measurement|units?|uom|name|id)"
    r"[ _.-]?(?:name|id|no\.?|number|path)?",
    re.IGNORECASE,
)
_TAG = re.compile(r"(?=.*[A-Za-z]{2})(?=.*[\d._\\])[\w.:/\\-]+")
"""Such as TI101, 10-PT-204 or Boiler.Outlet."""
_TITLE_OF_NO_TAGS = re.compile(
    r"batch|lot|order|recipe|product|grade|shift|operator|mode|state", re.IGNORECASE
)
_DECIMAL = re.compile(r"[-+]?\d*[.,]\d+(?:[eE][-+]?\d+)?")
_ALTERNATING = 0.5
"""Series are interleaved if their name changes in more than this share of the steps in time."""
_GAP_IN_STEPS, _GAP_IN_SPAN = 10, 0.02
"""A gap is worth a warning if it is longer than both this many usual steps and this share of the record."""


def holds_dates(grid: Grid, curve: Curve, key: str) -> bool:
    """Whether the column x does. Dates that were saved as numbers are refused, where that would not show."""
    cells = [text for text in _stamps(grid, curve, key) if text]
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
    stamps = _stamps(grid, curve, key)
    grid.column(str(curve.y))
    cells, rows = read_cells(grid, curve, {str(curve.y)}, set())
    title = str(curve.y) if curve.y in cells else next(iter(cells))
    values = np.array([math.nan if isinstance(cell, str) else cell for cell in cells[title]])
    unused = _unused_columns(grid, curve, key)
    doubts = dict(_marked_rows(unused, grid.header, title))
    for at in np.flatnonzero(np.isnan(values)).tolist():
        doubts[at] = (
            f"{title} is {cells[title][at]!r}, and no number" if cells[title][at] else f"{title} is empty"
        )
    readings = [
        Reading(f"row {row}", stamp, value, doubts.get(at, ""))
        for at, (row, stamp, value) in enumerate(zip(rows, stamps, values.tolist(), strict=True))
    ]
    points = dated_points(readings, curve.to_dict(), time_unit, key)
    index_of = {reading.place: at for at, reading in enumerate(readings)}
    in_order = [index_of[place] for place in points.places]
    for name, column in unused.items():
        _require_one_series(name, [column[at] for at in in_order], values[in_order], key)
    cautions.extend(_gaps(points, curve, key))
    return points


def _unused_columns(grid: Grid, curve: Curve, key: str) -> dict[str, list[str]]:
    """The cells of all but x, y and those that `ignore` lists."""
    titles = [title.casefold() for title in grid.header]
    for name in curve.ignore or ():
        if name.casefold() not in titles:
            require_known(name, grid.header, "column", f"{key}.ignore")
    used = {str(name).casefold() for name in (curve.x, curve.y, *(curve.ignore or ()))}
    return {
        title: [cells[at] if at < len(cells) else "" for _, cells in grid.records]
        for at, title in enumerate(grid.header)
        if title.casefold() not in used
    }


def _stamps(grid: Grid, curve: Curve, key: str) -> list[str]:
    """The cells of x. If they hold only the day or only the time of day, another column gives the rest."""
    own = [text for _, text in grid.column(str(curve.x))]
    if _holds_clocks(own):
        partners = {
            title: cells for title, cells in _unused_columns(grid, curve, key).items() if _holds_days(cells)
        }
        if not partners:
            raise StudyError(
                f"its cells, such as {max(own)!r}, are times of day, and no column has their dates; add one, "
                "or write ages as plain numbers",
                f"{key}.x",
            )
    elif _holds_days(own):
        # Beside one row for each day, such a column may as well hold a duration.
        days_recur = 2 * len(set(own)) <= len(own)
        partners = {
            title: cells
            for title, cells in _unused_columns(grid, curve, key).items()
            if _holds_clocks(cells) and (days_recur or _TITLE_OF_CLOCK.fullmatch(title))
        }
    else:
        return own
    if len(partners) > 1:
        raise StudyError(
            f"any of the columns {listing(partners)} may complete its dates and times; list the others in "
            f"{key}.ignore",
            f"{key}.x",
        )
    if not partners:
        return own
    (other,) = partners.values()
    days, clocks = (other, own) if _holds_clocks(own) else (own, other)
    return [f"{day.removesuffix(_MIDNIGHT)} {clock}" for day, clock in zip(days, clocks, strict=True)]


def _holds_clocks(cells: list[str]) -> bool:
    return 2 * sum(bool(_CLOCK.fullmatch(cell)) for cell in cells) > len(cells)


def _holds_days(cells: list[str]) -> bool:
    """Whether most cells are dates with no time of day."""
    days = (cell.removesuffix(_MIDNIGHT) for cell in cells)
    return 2 * sum(":" not in day and bool(_DAY.fullmatch(day)) for day in days) > len(cells)


def _require_one_series(title: str, cells: list[str], values: Array, key: str) -> None:
    """Refuses a column that seems to name several series. The rows are in order of time."""
    counts = Counter(filter(None, cells))
    names = [name for name, count in counts.most_common() if count > 1]
    if len(names) < 2 or 2 * len(counts) > len(cells) or _TITLE_OF_QUALITY.search(title):
        return
    if any(map(_DECIMAL.fullmatch, names)) or _holds_days(cells) or _holds_clocks(cells):
        return
    changes = sum(before != after for before, after in itertools.pairwise(cells))
    # Batches follow one another. Tags are logged side by side.
    has_tags = changes >= len(counts) and all(map(_TAG.fullmatch, names))
    column = np.array(cells)
    first, second = (values[column == name] for name in names[:2])
    lie_apart = first.max() < second.min() or second.max() < first.min()
    has_series = changes > _ALTERNATING * len(cells) and lie_apart and not _has_numbers(names)
    if _TITLE_OF_TAGS.fullmatch(title) or ((has_tags or has_series) and not _TITLE_OF_NO_TAGS.search(title)):
        raise StudyError(
            f"the column {title!r} seems to name several series, such as {names[0]!r} and {names[1]!r}, "
            f"which would be merged into one curve; keep the rows of one, or set "
            f'{key}.ignore = ["{title}"] if '
            "all are of one quantity"
        )


def _marked_rows(columns: dict[str, list[str]], header: list[str], y: str) -> Iterator[tuple[int, str]]:
    """By the column of quality. Of several, that is the one which names y, or else the next after it."""
    titles = [
        title
        for title, cells in columns.items()
        if _TITLE_OF_QUALITY.search(title) or any(map(_BAD.match, set(cells)))
    ]
    # A column of another tag's numbers may say "Bad" too.
    titles = [
        title for title in titles if _TITLE_OF_QUALITY.search(title) or not _has_numbers(columns[title])
    ]
    later = [title for title in titles if header.index(title) > header.index(y)]
    for title in ([title for title in titles if y in title] or later or titles)[:1]:
        marks = set(columns[title])
        if _TITLE_OF_SHARE.search(title):
            # The share of the interval behind each row that was good, or that was bad.
            whole = r"0(?:[.,]0*)? ?%?" if _TITLE_OF_FAULTS.search(title) else r"100(?:[.,]0*)? ?%?"
            bad = {mark for mark in marks if not re.fullmatch(whole, mark)}
        elif any(map(_GOOD.fullmatch, marks)):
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
