"""Dates as people write them. The order of day and month is never guessed."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime

from mspm_uq.errors import StudyError

DAYS_IN = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "month": 365.25 / 12,
    "year": 365.25,
}
_CLOCK = r"(?:[ T]+(\d{1,2}):(\d\d)(?::(\d\d))?)?"
_YEAR_LAST = re.compile(rf"(\d{{1,2}})[-/.] ?(\d{{1,2}})[-/.] ?(\d{{4}}){_CLOCK}")
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d{{1,2}})[-/.](\d{{1,2}}){_CLOCK}")
_NAMED = re.compile(r"(?:(\d{1,2})[-. ]+)?([A-Za-z]{3})[a-z]*[-., ]+(?:(\d{1,2}),? +)?(\d{4})")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def date_reader(texts: Iterable[str], order: str | None) -> Callable[[str], float]:
    """Gives days from a fixed origin, and raises ValueError for what is no date."""
    pairs = {
        found[0]: (int(found[1]), int(found[2])) for text in texts if (found := _YEAR_LAST.fullmatch(text))
    }
    if order is None:
        possible = [
            name
            for name, month in (("day-first", 1), ("month-first", 0))
            if all(pair[month] <= 12 for pair in pairs.values())
        ]
        unlike = [text for text, fields in pairs.items() if fields[0] != fields[1]]
        if unlike and len(possible) != 1:
            why = "may have the day or the month first" if possible else "and other dates differ in order"
            raise StudyError(
                f'{unlike[0]!r} {why}; set it to "day-first" or "month-first", or write dates as 2020-03-04',
                "records.date_order",
            )
        order = possible[0] if possible else None
    return lambda text: _moment(text, order == "month-first").timestamp() / 86400


def _moment(text: str, month_first: bool) -> datetime:
    if found := _YEAR_LAST.fullmatch(text):
        day, month, year, *clock = (int(digits or 0) for digits in found.groups())
        parts = [year, day, month, *clock] if month_first else [year, month, day, *clock]
    elif found := _YEAR_FIRST.fullmatch(text):
        parts = [int(digits or 0) for digits in found.groups()]
    elif (found := _NAMED.fullmatch(text)) and bool(found[1]) != bool(found[3]):
        parts = [int(found[4]), _MONTHS.index(found[2].lower()) + 1, int(found[1] or found[3])]
    else:
        moment = datetime.fromisoformat(text)
        return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return datetime(*parts, tzinfo=UTC)  # type: ignore[arg-type, misc]
