"""The cells of [records], read by column: labels, numbers, flags, and times as ages."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from mspm_uq.errors import StudyError, listing, require_known
from mspm_uq.model.dates import DAYS_IN, date_reader, duration_in_days
from mspm_uq.model.record_keys import Records

T = TypeVar("T")
_FLAGS = {
    **dict.fromkeys(("0", "false", "no", "n", "f", "falsch", "faux"), False),
    **dict.fromkeys(("1", "true", "yes", "y", "t", "wahr", "vrai"), True),
}
_LOOK_ALIKES = {
    "count": ("count", "counts", "n", "number", "qty", "quantity", "freq", "frequency", "weight", "weights"),
    "event": ("event", "events", "status", "censored", "censor", "censoring", "failed"),
    "entry": ("entry", "truncation", "truncated", "age at entry", "entry age", "entry time"),
    "after": ("after", "lower", "left", "last seen"),
    "unit": ("unit", "id", "serial", "asset"),
}
"""Columns that may have been meant for a key."""


class RecordTable:
    def __init__(self, keys: Records, time_unit: str) -> None:
        lengths = {len(value) for value in keys.values.values()}
        if len(lengths) != 1 or 0 in lengths:
            raise StudyError("give `file`, or `values` with columns of one length", "records")
        self.keys, self.count, self.cautions = keys, min(lengths), list[str]()
        self.rows = keys.rows if len(keys.rows) == self.count else list(range(1, self.count + 1))
        self.columns = keys.columns_used([*keys.values, *keys.unused])
        self._time_unit, self._read = time_unit, set[str]()
        self.units = [""] * self.count
        if "unit" in self.columns:
            self.units = self.read(self.columns["unit"], "unit", label)

    def find(self, column: str) -> str | None:
        alike = [name for name in self.keys.values if name.strip().casefold() == column.strip().casefold()]
        return column if column in self.keys.values else alike[0] if len(alike) == 1 else None

    def cells(self, column: str, key: str) -> list[Any]:
        if (name := self.find(column)) is None:
            require_known(column, [*self.keys.values, *self.keys.unused], "column", f"records.{key}")
            raise StudyError(f"the column {column!r} was not read in; load the study again", f"records.{key}")
        self._read.add(name)
        return self.keys.values[name]

    def read(self, column: str, key: str, convert: Callable[[Any], T], *, blank: Any = None) -> list[T]:
        cells = self.cells(column, key)
        found = dict.fromkeys(cells, blank)
        for cell in found:
            bare = cell.strip() if isinstance(cell, str) else cell
            if bare == "" and blank is None:
                raise self.error(cells.index(cell), f"{column} is empty; fill it in, or remove the row")
            try:
                found[cell] = blank if bare == "" else convert(bare)
            except ValueError as error:
                raise self.error(cells.index(cell), f"{column}: {error}") from None
        return [found[cell] for cell in cells]

    def error(self, at: int, problem: str) -> StudyError:
        return row_error(self.units[at], self.rows[at], problem)

    def unused(self) -> list[str]:
        """The columns that nothing has read. It warns of any that look like one of ours."""
        names = [name for name in (*self.keys.values, *self.keys.unused) if name not in self._read]
        for key, words in _LOOK_ALIKES.items():
            for name in names if key not in self.columns else ():
                if name.strip().casefold().replace("_", " ") in words:
                    self.cautions.append(
                        f"The records' column {name!r} is not used. If it is their `{key}`, set "
                        f'records.{key} = "{name}"; if not, rename it.'
                    )
        return names

    def ages(self) -> dict[str, list[float]]:
        """Of `time`, and of `entry` and `after` if there are such columns. A blank one is NaN."""
        columns = {key: self.columns[key] for key in ("time", "entry", "after") if key in self.columns}
        cells = self.cells(columns["time"], "time")
        worded = [str(cell).strip() for cell in cells if not _is_number(cell)]
        convert: Callable[[Any], float] = number
        per_unit, start = 1.0, self.keys.start
        if 2 * len(worded) <= len(cells):
            self._doubt_numbers()
        elif 2 * sum(duration_in_days(text) is not None for text in worded) > len(worded):
            convert, per_unit = _duration, self._days_in_unit("durations")
        else:
            if (start := start or self.find("start")) is None:
                raise StudyError(
                    f"times such as {worded[0]!r} are no numbers. If they are dates, name the column with "
                    "each unit's start of service",
                    "records.start",
                )
            per_unit = self._days_in_unit("dates")
            convert = self._dates(
                cell for key, name in (*columns.items(), ("start", start)) for cell in self.cells(name, key)
            )
        starts = self._starts(start, convert) if start else [0.0] * self.count
        self._calendar = (convert, starts, per_unit) if start else None
        ages: dict[str, list[float]] = {}
        for key, column in columns.items():
            times = self.read(column, key, convert, blank=None if key == "time" else math.nan)
            ages[key] = [(time - started) / per_unit for time, started in zip(times, starts, strict=True)]
            for at, age in enumerate(ages[key]):
                if age < 0 or age >= 1e100:
                    problem = f"its age{f' at {column}' * (key != 'time')} comes to {age:.6g}"
                    raise self.error(at, f"{problem}, and must be from 0 to 1e100; mend it")
        return ages

    def ages_on(self, cut: float | str, oldest: float) -> list[float] | None:
        """Each row's unit's age on a date, or in a calendar year. None if `cut` is a length of time."""
        if not isinstance(cut, str) and not (self._calendar and cut > max(oldest, 1000)):
            return None
        if not self._calendar:
            raise StudyError("the records have no dates; give a length of each unit's watch", "--cut")
        convert, starts, per_unit = self._calendar
        try:
            return [(convert(cut) - started) / per_unit for started in starts]
        except ValueError as error:
            raise StudyError(str(error), "--cut") from None

    def _starts(self, column: str, convert: Callable[[Any], float]) -> list[float]:
        owners: list[Any] = self.units if "unit" in self.columns else self.rows
        starts: dict[Any, float] = {}
        for at, started in enumerate(self.read(column, "start", convert, blank=math.nan)):
            if not math.isnan(started) and starts.setdefault(owners[at], started) != started:
                raise self.error(at, "the start of service differs from that of an earlier row; keep one")
        for at, owner in enumerate(owners):
            if owner not in starts:
                raise self.error(at, f"no row of this unit gives {column}; fill it in")
        return [starts[owner] for owner in owners]

    def _days_in_unit(self, kind: str) -> float:
        if (name := self._time_unit.lower().removesuffix("s")) not in DAYS_IN:
            raise StudyError(f"{kind} need it to be one of {listing(DAYS_IN)}", "model.time_unit")
        return DAYS_IN[name]

    def _dates(self, cells: Iterable[Any]) -> Callable[[Any], float]:
        days = date_reader(sorted({str(cell).strip() for cell in cells}), self.keys.date_order, self.cautions)

        def convert(cell: Any) -> float:
            try:
                return days(str(cell))
            except ValueError:
                raise ValueError(f"{cell!r} is no date; write it as 2020-03-04") from None

        return convert

    def _doubt_numbers(self) -> None:
        """Plain numbers may be ages, calendar years, readings of a clock, or a spreadsheet's serial dates."""
        keys, times = self.keys, self.cells(self.keys.time, "time")
        if not keys.start and all(
            1900 <= float(time) <= 2100 for time in times if time != "" and _is_number(time)
        ):
            self.cautions.append(
                "The records' times all lie between 1900 and 2100, and are taken as ages. If they are "
                "calendar years, name the column with each unit's year of entering service as records.start."
            )
        if not (name := self.find(keys.start or "start")):
            return
        both = zip(keys.values[name], times, strict=True)
        pairs = [
            (float(a), float(b)) for a, b in both if a != "" and b != "" and _is_number(a) and _is_number(b)
        ]
        claimed = {self.find(column) for column in (*keys.covariates.values(), *self.columns.values())}
        if keys.start is None and name not in claimed and any(0 < a <= b for a, b in pairs):
            raise StudyError(
                f'if times count from the column {name!r}, set this to "{name}"; if they are ages, '
                f'rename that column, or set records.entry = "{name}" if watching began then',
                "records.start",
            )
        in_days = self._time_unit.lower().startswith("day")
        if pairs and all(20_000 < a <= b < 60_000 for a, b in pairs) and not in_days:
            self.cautions.append(
                "The records' times look like serial dates, and their differences are days. Format "
                "them as dates."
            )


def row_error(unit: str, row: int, problem: str) -> StudyError:
    return StudyError(f"unit {unit!r}, " * bool(unit) + f"row {row}: {problem}", "records.values")


def label(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def number(cell: Any) -> float:
    if not (_is_number(cell) and math.isfinite(value := float(cell))):
        raise ValueError(f"{cell!r} is not a finite number; mend it")
    return value


def flag(cell: Any) -> bool | None:
    """As programs save them: 1, 1.0, TRUE, yes."""
    text = str(cell).replace(",", ".")
    return _FLAGS.get(label(float(text)) if _is_number(text) else text.casefold())


def unit_count(cell: Any) -> float:
    if (value := number(cell)) < 0 or not value.is_integer():
        raise ValueError(f"{cell!r} is no number of units; give a whole number from 0")
    return value


def covariate(cell: Any) -> float:
    if _is_number(cell):
        return number(cell)
    if str(cell).casefold() in ("true", "false", "yes", "no"):
        return float(bool(flag(cell)))
    raise ValueError(
        f"{cell!r} is text, and a covariate is a number. Code it: give each of its values but one a column "
        "that is 1 for that value and otherwise 0, and make each a covariate"
    )


def _duration(cell: Any) -> float:
    if (days := duration_in_days(str(cell))) is None and cell not in (0, "0"):
        raise ValueError(f"{cell!r} is no duration, as the other times are; write it as hours:minutes")
    return days or 0.0


def _is_number(cell: Any) -> bool:
    try:
        return cell == "" or float(cell) is not None
    except ValueError:
        return False
