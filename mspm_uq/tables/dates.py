"""Dates as people write them. The order of day and month is never guessed."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta, timezone
from typing import Literal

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
DateOrder = Literal["day-first", "month-first", "year-first"]
_CLOCK = re.compile(
    r"(.*?)[ T,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](?P<fraction>\d+))?)? ?(?:(?P<half>[ap])\.?m\.?)? ?"
    r"(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?",
    re.IGNORECASE,
)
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
_EARLIEST_SHORT_YEAR = 1930
"""A year of two digits is read as one of the hundred from this on."""


def unit_name(time_unit: str) -> str:
    """A unit of time in lower case and in the singular, as `DAYS_IN` has them."""
    return time_unit.lower().removesuffix("s")


def duration_in_days(text: str) -> float | None:
    """The days in a text such as `1250:30` (hours and minutes) or `3 days 04:00:00`. None if it is no
    duration.
    """
    found = _DURATION.fullmatch(text)
    if not (text and found):
        return None
    days, hours, minutes, seconds = (float(part.replace(",", ".")) for part in found.groups("0"))
    return days + (hours * 3600 + minutes * 60 + seconds) / 86400


def duration_text(seconds: float) -> str:
    minutes, micros = divmod(round(abs(seconds) * 1e6), 60_000_000)
    sign = "-" if seconds < 0 else ""
    return f"{sign}{minutes // 60}:{minutes % 60:02}:{micros / 1e6:09.6f}"


def date_reader(texts: Iterable[str], order: str | None) -> Callable[[str], float]:
    """A function that gives a date's days from 1970, and raises ValueError for what is no date. With no
    `order`, that of day and month is told from the `texts`.
    """
    read = moment_reader(texts, order, "records.date_order")

    def days(text: str) -> float:
        moment = read(text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp() / 86400

    return days


def moment_reader(texts: Iterable[str], order: str | None, key: str) -> Callable[[str], datetime]:
    """Like `date_reader`, but it gives moments, which have a zone only if the text has. `key` is the one to
    blame if the order cannot be told.
    """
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
                key,
            )
        order = possible[0] if possible else None
    return lambda text: _moment(text, order)


def short_date(texts: Iterable[str]) -> str | None:
    """A date whose year may be its first field or its last, such as 19/03/04. None if any of the texts rules
    that out.
    """
    dates = _in_numbers(texts)
    if any(len(found[3]) > 2 or len(found[1]) < 2 for found in dates):
        return None
    return next((found[0] for found in dates if found[1] != found[3]), None)


def _in_numbers(texts: Iterable[str]) -> list[re.Match[str]]:
    """The matches of those texts that are written like 03/04/2020, with or without a time of day."""
    dates = []
    for text in texts:
        clock = _CLOCK.fullmatch(text)
        if found := _YEAR_LAST.fullmatch(clock[1] if clock else text):
            dates.append(found)
    return dates


def _year(digits: str) -> int:
    if len(digits) > 2:
        return int(digits)
    return _EARLIEST_SHORT_YEAR + (int(digits) - _EARLIEST_SHORT_YEAR) % 100


def _zone(clock: re.Match[str]) -> timezone | None:
    if not clock["sign"]:
        return UTC if clock["utc"] else None
    offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
    return timezone(offset if clock["sign"] == "+" else -offset)


def _moment(text: str, order: str | None) -> datetime:
    clock = _CLOCK.fullmatch(text)
    day = clock[1] if clock else text
    if found := _YEAR_LAST.fullmatch(day):
        year, month, date = _FIELDS[order or "day-first"]
        midnight = datetime(_year(found[year]), int(found[month]), int(found[date]))
    elif found := _YEAR_FIRST.fullmatch(day):
        midnight = datetime(int(found[1]), int(found[2]), int(found[3]))
    elif (found := _NAMED.fullmatch(day)) and bool(found[1]) != bool(found[3]):
        midnight = datetime(_year(found[4]), _MONTHS.index(found[2].lower()) + 1, int(found[1] or found[3]))
    else:
        return datetime.fromisoformat(text)
    if not clock:
        return midnight
    hour = int(clock[2])
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(text)
        hour = hour % 12 + (12 if clock["half"].lower() == "p" else 0)
    microsecond = int((clock["fraction"] or "")[:6].ljust(6, "0"))
    return midnight.replace(
        hour=hour,
        minute=int(clock[3]),
        second=int(clock[4] or 0),
        microsecond=microsecond,
        tzinfo=_zone(clock),
    )
