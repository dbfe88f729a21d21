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
SERIAL_OF_1970 = 25569
"""A spreadsheet's serial number of the first day of 1970."""
_CLOCK = re.compile(r"(.*?)[ T,]+(\d{1,2}):(\d\d)(?::(\d\d))? ?(?:([ap])\.?m\.?)?", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})")
_NAMED = re.compile(
    r"(?:[A-Za-z]+day,? +)?(?:(\d{1,2})[-./ ]*)?([A-Za-z]{3})[A-Za-z]*[-./, ]*"
    r"(?:(\d{1,2})[-,/ ]+)?(\d{4}|\d\d)"
)
_DURATION = re.compile(r"(?:(\d+(?:\.\d+)?) days?,? ?)?(?:(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?)?")
_FIELDS = {"day-first": (3, 2, 1), "month-first": (3, 1, 2), "year-first": (1, 2, 3)}
"""The places of the year, the month and the day."""
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def unit_name(time_unit: str) -> str:
    """As `DAYS_IN` has it, if it is one of those."""
    return time_unit.lower().removesuffix("s")


def duration_in_days(text: str) -> float | None:
    """Of `1250:30`, which is hours and minutes, or `3 days 04:00:00`."""
    if not (text and (found := _DURATION.fullmatch(text))):
        return None
    days, hours, minutes, seconds = (float(part.replace(",", ".")) for part in found.groups("0"))
    return days + (hours * 3600 + minutes * 60 + seconds) / 86400


def duration_text(seconds: float) -> str:
    minutes, micros = divmod(round(abs(seconds) * 1e6), 60_000_000)
    return f"{'-' * bool(seconds < 0)}{minutes // 60}:{minutes % 60:02}:{micros / 1e6:09.6f}"


def date_reader(texts: Iterable[str], order: str | None) -> Callable[[str], float]:
    """Gives days from 1970, and raises ValueError for what is no date."""
    pairs = {found[0]: (int(found[1]), int(found[2])) for found in _in_numbers(texts)}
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
    return lambda text: _moment(text, order).timestamp() / 86400


def short_date(texts: Iterable[str]) -> str | None:
    """One whose year may be its first field or its last, such as 19/03/04; or None if any rules that out."""
    dates = _in_numbers(texts)
    if any(len(found[3]) > 2 or len(found[1]) < 2 for found in dates):
        return None
    return next((found[0] for found in dates if found[1] != found[3]), None)


def _in_numbers(texts: Iterable[str]) -> list[re.Match[str]]:
    days = (found[1] if (found := _CLOCK.fullmatch(text)) else text for text in texts)
    return [found for day in days if (found := _YEAR_LAST.fullmatch(day))]


def _year(digits: str) -> int:
    return int(digits) if len(digits) > 2 else 1930 + (int(digits) - 30) % 100


def _moment(text: str, order: str | None) -> datetime:
    day = text
    clock = [0, 0, 0]
    if found := _CLOCK.fullmatch(text):
        day = found[1]
        clock = [int(digits or 0) for digits in found.groups()[1:4]]
        if found[5] and not 1 <= clock[0] <= 12:
            raise ValueError(text)
        clock[0] = clock[0] % 12 + 12 * (found[5].lower() == "p") if found[5] else clock[0]
    if found := _YEAR_LAST.fullmatch(day):
        year, month, date = _FIELDS[order or "day-first"]
        parts = [_year(found[year]), int(found[month]), int(found[date])]
    elif found := _YEAR_FIRST.fullmatch(day):
        parts = [int(digits) for digits in found.groups()]
    elif (found := _NAMED.fullmatch(day)) and bool(found[1]) != bool(found[3]):
        parts = [_year(found[4]), _MONTHS.index(found[2].lower()) + 1, int(found[1] or found[3])]
    else:
        moment = datetime.fromisoformat(text)
        return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return datetime(*parts, *clock, tzinfo=UTC)  # type: ignore[arg-type, misc]
