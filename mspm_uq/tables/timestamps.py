"""Turns the dated rows of a plant's record into the points of a curve over age.

Rows may come in any order, and twice. Whatever else could be read in two ways is refused.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from mspm_uq.errors import StudyError, listing
from mspm_uq.tables.dates import DAYS_IN, moment_reader, short_date, unit_name
from mspm_uq.tables.stray_values import stray_values

DATE_KEYS = ("start", "date_order", "time_zone", "bad_rows", "converted_dates", "ignore")
"""The keys of a curve that say how to read a dated record. They are used up by reading them."""
_SECONDS_IN_DAY = 86400
_SHORT_DATE_REACH = 0.5
"""A year of two digits may be first or last. It is taken to be last if the record then spans at most this
share of what it would span the other way round.
"""
_DAY_OR_MONTH_FIRST = re.compile(r"\d\d?[-/.] ?\d\d?[-/.] ?\d")
_MONTHS = 12
_SWAPPED_REACH = 0.2
"""Days that were taken for months spread a record out about 30 times. That is suspected if swapping them back
leaves at most this share of its span.
"""


class Reading(NamedTuple):
    place: str
    """Such as "row 12"."""
    stamp: str
    value: float | str
    """Text is an expression."""
    doubt: str = ""
    """Why it is marked as bad, if it is. If it has no value at all, that is NaN."""

    @property
    def has_value(self) -> bool:
        return isinstance(self.value, str) or not math.isnan(self.value)


class Points(NamedTuple):
    x: list[float]
    y: list[float | str]
    origin: datetime
    """The moment of age 0."""
    places: list[str]


def dated_points(readings: Sequence[Reading], keys: Mapping[str, Any], time_unit: str, key: str) -> Points:
    """`keys` are those of the curve."""
    days = DAYS_IN.get(unit_name(time_unit))
    if days is None:
        raise StudyError(
            f"these are dates; set the `time_unit` of the model or net to one of {listing(DAYS_IN)}",
            f"{key}.x",
        )
    zone = _zone(keys.get("time_zone"), key)
    stamps = [reading.stamp for reading in readings]
    read = moment_reader(stamps, keys.get("date_order"), f"{key}.date_order")
    moments = [_moment_of(reading, read) for reading in readings]
    if keys.get("date_order") is None:
        _require_year_last(stamps, moments, key)
    moments = _as_meant(readings, moments, keys.get("converted_dates"), key)
    seconds = _seconds(readings, moments, zone, key)
    readings = _with_strays_marked(readings, seconds)
    origin = float(seconds.min())
    start = keys.get("start")
    if start is not None:
        origin = _start(str(start), stamps, keys.get("date_order"), zone, key)
    kept = _in_order(readings, seconds, _usable(readings, keys.get("bad_rows"), key), zone, key)
    return Points(
        ((seconds[kept] - origin) / (_SECONDS_IN_DAY * days)).tolist(),
        [readings[at].value for at in kept],
        datetime.fromtimestamp(origin, UTC),
        [readings[at].place for at in kept],
    )


def _zone(name: str | None, key: str) -> tzinfo | None:
    try:
        return None if name is None else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError, TypeError):
        raise StudyError(
            f'{name!r} is no known zone; write it like "Europe/Berlin" or "America/Chicago"',
            f"{key}.time_zone",
        ) from None


def _moment_of(reading: Reading, read: Callable[[str], datetime]) -> datetime:
    try:
        return read(reading.stamp)
    except ValueError:
        what = f"{reading.stamp!r} is no date" if reading.stamp else "it has no date"
        raise StudyError(
            f"{what}; write it as 2020-03-04 15:00, with any zone as +01:00, or remove the row", reading.place
        ) from None


def _start(text: str, stamps: list[str], order: str | None, zone: tzinfo | None, key: str) -> float:
    try:
        moment = moment_reader([text, *stamps], order, f"{key}.date_order")(text)
    except ValueError:
        raise StudyError(f"{text!r} is no date; write it as 2019-01-01", f"{key}.start") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone or UTC)).timestamp()


def _require_year_last(stamps: list[str], moments: list[datetime], key: str) -> None:
    """A record goes from day to day. Read the wrong way round, 24/03/01 and 24/03/02 are a year apart."""
    example = short_date(stamps)
    if not example:
        return
    try:
        others = list(map(moment_reader(stamps, "year-first", key), stamps))
    except ValueError:
        return
    as_read, reversed_ = (np.ptp([moment.toordinal() for moment in each]) for each in (moments, others))
    if as_read > _SHORT_DATE_REACH * reversed_:
        raise StudyError(
            f'{example!r} may have its year first or last; set it to "year-first", "day-first" or '
            '"month-first"',
            f"{key}.date_order",
        )


def _as_meant(
    readings: Sequence[Reading], moments: list[datetime], converted_dates: str | None, key: str
) -> list[datetime]:
    """A spreadsheet that expects the other order of day and month turns 03/04 into the wrong date, and leaves
    13/04 as text. Such dates are refused, unless `converted_dates` says to read them or to swap them back.
    """
    if converted_dates not in (None, "read", "swap"):
        raise StudyError(
            f'{converted_dates!r:.60} is no choice here; write "read" or "swap"', f"{key}.converted_dates"
        )
    converted = [at for at, reading in enumerate(readings) if not _DAY_OR_MONTH_FIRST.match(reading.stamp)]
    if converted_dates == "read" or not converted:
        return moments
    if late := [readings[at] for at in converted if moments[at].day > _MONTHS]:
        if converted_dates == "swap":
            raise StudyError(
                f"the day of {late[0].stamp!r} cannot be a month; remove {key}.converted_dates", late[0].place
            )
        return moments
    swapped = list(moments)
    for at in converted:
        swapped[at] = moments[at].replace(month=moments[at].day, day=moments[at].month)
    if converted_dates == "swap" or swapped == moments:
        return swapped
    if len(converted) < len(readings):
        text = next(reading for reading in readings if _DAY_OR_MONTH_FIRST.match(reading.stamp))
        sign = f"others are text, such as {text.stamp!r}"
    else:
        days, swapped_days = ([moment.toordinal() for moment in each] for each in (moments, swapped))
        has_hours = len(set(moments)) > 2 * len(set(days))
        if not has_hours or np.ptp(swapped_days) > _SWAPPED_REACH * np.ptp(days):
            return moments
        sign = "the record's days lie whole months apart"
    example = next(readings[at] for at in converted if swapped[at] != moments[at])
    raise StudyError(
        f"a spreadsheet seems to have swapped day and month in {example.stamp!r}: no date in that form is "
        f'past the 12th, and {sign}. Export the record again; or set {key}.converted_dates = "swap" to swap '
        'them back, or "read" if they are right',
        example.place,
    )


def _with_strays_marked(readings: Sequence[Reading], seconds: Any) -> list[Reading]:
    sound = [
        at
        for at in np.argsort(seconds, kind="stable").tolist()
        if not readings[at].doubt and not isinstance(readings[at].value, str)
    ]
    values = np.array([readings[at].value for at in sound], float)
    marked = list(readings)
    for index, doubt in stray_values(seconds[sound], values).items():
        marked[sound[index]] = readings[sound[index]]._replace(doubt=doubt)
    return marked


def _seconds(readings: Sequence[Reading], moments: list[datetime], zone: tzinfo | None, key: str) -> Any:
    """Each moment in seconds from 1970. In the hour that a clock shows twice, the rows' order tells which is
    meant.
    """
    is_local = [moment.tzinfo is None for moment in moments]
    if zone is None and any(is_local) and not all(is_local):
        odd = readings[is_local.index(not is_local[0])]
        raise StudyError(
            f"some times state their zone and some do not, as {odd.stamp!r} and {readings[0].stamp!r}; write "
            f"them alike, or set {key}.time_zone",
            odd.place,
        )
    placed = [moment if moment.tzinfo else moment.replace(tzinfo=zone or UTC) for moment in moments]
    seconds = np.array([moment.timestamp() for moment in placed])
    if zone is None:
        return seconds
    later = np.array([moment.replace(fold=1).timestamp() for moment in placed])
    is_twice = later > seconds
    steps = np.diff(seconds[~is_twice])
    if is_twice.any() and (steps < 0).any() and (steps > 0).any():
        odd = readings[int(is_twice.argmax())]
        raise StudyError(
            f"the clock shows {odd.stamp!r} twice, and the rows are in no order that tells which is meant; "
            "sort them, or write the times with their offsets",
            odd.place,
        )
    before = -math.inf
    rows = range(len(seconds))
    is_newest_first = (steps < 0).any()
    for at in reversed(rows) if is_newest_first else rows:
        if is_twice[at] and seconds[at] <= before:
            seconds[at] = later[at]
        before = seconds[at]
    return seconds


def _usable(readings: Sequence[Reading], bad_rows: str | None, key: str) -> list[int]:
    bad = [reading for reading in readings if reading.doubt]
    if bad_rows == "read":
        bad = [reading for reading in bad if not reading.has_value]
    if bad and bad_rows != "skip":
        others = f", and {len(bad) - 1:,} more rows are bad" if len(bad) > 1 else ""
        or_read = ', or "read" to use them' if bad[0].has_value else ""
        raise StudyError(
            f'{bad[0].doubt}{others}; mend that, or set {key}.bad_rows = "skip" to go by the readings on '
            f"either side{or_read}",
            bad[0].place,
        )
    usable = [at for at, reading in enumerate(readings) if not (reading.doubt and bad_rows == "skip")]
    if not usable:
        raise StudyError(f"every row is bad, as where {bad[0].doubt}; check the column", f"{key}.y")
    return usable


def _in_order(
    readings: Sequence[Reading], seconds: Any, usable: list[int], zone: tzinfo | None, key: str
) -> list[int]:
    """The usable rows in order of time, with each time once. Two values for one time are refused."""
    kept = list[int]()
    for at in sorted(usable, key=seconds.tolist().__getitem__):
        if not kept or seconds[at] > seconds[kept[-1]]:
            kept.append(at)
            continue
        earlier = readings[kept[-1]]
        if earlier.value != readings[at].value:
            clock_change = "" if zone else f". If the clock was put back then, set {key}.time_zone"
            raise StudyError(
                f"{readings[at].stamp!r} has two values, this and that of {earlier.place}; keep one tag and "
                f"one value for each time, with the date and the hour in one column{clock_change}",
                readings[at].place,
            )
    return kept
