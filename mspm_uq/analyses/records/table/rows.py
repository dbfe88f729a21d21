"""The cells of [records], read by column: labels, numbers, flags, and times as ages."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

from mspm_uq.analyses.records.keys import ALL_ROWS, EACH_ROW, Records
from mspm_uq.analyses.records.table.cells import as_number, label, number
from mspm_uq.analyses.records.table.censoring import is_open
from mspm_uq.analyses.records.table.look_alikes import is_named_like, meant_for
from mspm_uq.analyses.records.table.plain_times import refuse_doubtful_ages, refuse_doubtful_differences
from mspm_uq.errors import StudyError, listing, require_known
from mspm_uq.tables.dates import DAYS_IN, SERIAL_OF_1970, date_reader, duration_in_days, short_date, unit_name

T = TypeVar("T")
_Convert = Callable[[Any], float]
_OLDEST = 1e100
"""An age must be less. The message in `ages` states this number."""
_EARLIEST_YEAR = 1000
"""A number that is given as a cut is read as a calendar time only if it is above this, and above
every age.
"""


class RecordTable:
    how_to_start = "name the column with each unit's start of service as records.start"

    def __init__(self, keys: Records, time_unit: str, horizon: float) -> None:
        lengths = {len(value) for value in keys.values.values()}
        if len(lengths) != 1 or 0 in lengths:
            raise StudyError("give `file`, or `values` with columns of one length", "records")
        self.keys = keys
        self.count = min(lengths)
        self.cautions = list[str]()
        self.rows = keys.rows if len(keys.rows) == self.count else list(range(1, self.count + 1))
        self.columns = keys.columns_used([*keys.values, *keys.unused])
        self._time_unit = time_unit
        self._horizon = horizon
        self._read = set[str]()
        self.units = [""] * self.count
        self.owners: list[Any] = self.units if keys.unit == ALL_ROWS else list(range(self.count))
        """Equal for the rows of one unit."""
        if self.columns.get("unit") == "unit" and not self.find("unit"):
            raise StudyError(
                f'no column is called "unit"; name the one that tells the units apart, or write "{EACH_ROW}" '
                f'if each row is a unit, or "{ALL_ROWS}" if all are of one',
                "records.unit",
            )
        if "unit" in self.columns:
            self.units = self.owners = self.read(self.columns["unit"], "unit", label)
            self._refuse_near_names()

    def find(self, column: str) -> str | None:
        """The table's own spelling of a column's name, whatever its letter case. None if there is no one
        such.
        """
        if column in self.keys.values:
            return column
        alike = [name for name in self.keys.values if name.strip().casefold() == column.strip().casefold()]
        return alike[0] if len(alike) == 1 else None

    def cells(self, column: str, key: str) -> list[Any]:
        name = self.find(column)
        if name is None:
            require_known(column, [*self.keys.values, *self.keys.unused], "column", f"records.{key}")
            raise StudyError(f"the column {column!r} was not read in; load the study again", f"records.{key}")
        self._read.add(name)
        return self.keys.values[name]

    def read(self, column: str, key: str, convert: Callable[[Any], T], *, blank: Any = None) -> list[T]:
        """A column's cells, converted. An empty cell gives `blank`, and is refused if that is None."""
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
        """The columns that nothing has read."""
        return [name for name in (*self.keys.values, *self.keys.unused) if name not in self._read]

    def unexplained(self) -> list[str]:
        """The unused columns that are not ignored on purpose."""
        return [name for name in self.unused() if name.strip().casefold() not in self.keys.ignored]

    def refuse_look_alikes(self, open_keys: list[str]) -> None:
        """Refuses an unused column that looks meant for one of these keys. Reading a file keeps the cells of
        just such columns.
        """
        for name in self.unexplained():
            if name not in self.keys.values:
                continue
            if key := meant_for(name, partial(self.keys.values.__getitem__, name), open_keys):
                how = ", and say what its values mean in records.codes" if key == "event" else ""
                raise StudyError(
                    f"the column {name!r} is not used, and looks like it. If it is, set this to "
                    f'"{name}"{how}; if not, set records.ignore = ["{name}"]',
                    f"records.{key}",
                )

    def _refuse_near_names(self) -> None:
        """Refuses names of units that differ only in letter case, spaces or leading zeros."""
        if self.keys.unit_names is not None:
            return
        spellings: dict[str, str] = {}
        for unit in dict.fromkeys(self.units):
            plain = re.sub(r"(?<![\d.])0+(?=\d)", "", "".join(unit.casefold().split()).removesuffix(".0"))
            other = spellings.setdefault(plain, unit)
            if other != unit:
                raise self.error(
                    self.units.index(unit),
                    f"row {self.rows[self.units.index(other)]} has {other!r}. If they are one unit, spell "
                    'them alike; if they are two, set records.unit_names = "exact"',
                )

    def ages(self) -> dict[str, list[float]]:
        """The ages in `time`, and in `entry` and `after` if there are such columns. A blank one is NaN; but
        if there is an `after`, a blank or open `time` is infinite.
        """
        timed = ["time", "entry", "after"]
        columns = {key: self.columns[key] for key in timed if key in self.columns}
        convert, per_unit, start = self._clock(columns)
        starts = self._starts(start, convert) if start else [0.0] * self.count
        self._calendar = (convert, starts, per_unit) if start else None
        ages: dict[str, list[float]] = {}
        for key, column in columns.items():
            blank: float | None = math.nan
            if key == "time":
                blank = math.inf if "after" in columns else None
            times = self.read(column, key, partial(_or_open, convert, blank), blank=blank)
            ages[key] = [(time - started) / per_unit for time, started in zip(times, starts, strict=True)]
            for at, age in enumerate(ages[key]):
                if age < 0 or _OLDEST <= age < math.inf:
                    named = "" if key == "time" else f" at {column}"
                    mend = "mend it"
                    if age < 0 and start and key != "time":
                        mend = "if it means from new, leave the cell empty"
                    raise self.error(
                        at, f"its age{named} comes to {age:.6g}, and must be from 0 to 1e100; {mend}"
                    )
        return ages

    def _clock(self, columns: dict[str, str]) -> tuple[_Convert, float, str | None]:
        """What reads a time; how many of what it gives make the model's unit; and the column of starts."""
        keys = self.keys
        start = keys.start
        bounds = [
            cell for key in ("time", "after") if key in columns for cell in self.cells(columns[key], key)
        ]
        cells = [cell for cell in bounds if not is_open(cell)]
        worded = [str(cell).strip() for cell in cells if as_number(cell) is None]
        if keys.time_format in ("calendar year", "serial date"):
            start = start or self.find("start")
            if not start:
                raise StudyError(
                    f"{keys.time_format}s need a start of service; {self.how_to_start}", "records.start"
                )
        if keys.time_format == "calendar year":
            return number, DAYS_IN.get(unit_name(self._time_unit), DAYS_IN["year"]) / DAYS_IN["year"], start
        if keys.time_format != "serial date":
            # The majority of the cells decides whether they are numbers, durations or dates.
            if 2 * len(worded) <= len(cells):
                self._refuse_doubtful_numbers(_numbers(cells))
                return number, 1.0, start
            if 2 * sum(duration_in_days(text) is not None for text in worded) > len(worded):
                return _duration, self._days_in_unit("durations"), start
        start = start or self.find("start")
        if start is None:
            raise StudyError(
                f"times such as {worded[0]!r} are no numbers. If they are dates, name the column with "
                "each unit's start of service",
                "records.start",
            )
        per_unit = self._days_in_unit("dates")
        texts = {
            str(cell).strip()
            for key, name in (*columns.items(), ("start", start))
            for cell in self.cells(name, key)
        }
        if keys.date_order is None and (short := short_date(sorted(texts))):
            self._refuse_year_first(short, start)
        return self._dates(sorted(texts), keys.date_order), per_unit, start

    def ages_on(self, cut: float | str, oldest: float) -> list[float] | None:
        """Each row's unit's age on a date, or in a calendar year. None if `cut` is a length of time."""
        if not isinstance(cut, str) and not (self._calendar and cut > max(oldest, _EARLIEST_YEAR)):
            return None
        if not self._calendar:
            raise StudyError("the records have no dates; give a length of each unit's watch", "--cut")
        convert, starts, per_unit = self._calendar
        try:
            return [(convert(cut) - started) / per_unit for started in starts]
        except ValueError as error:
            raise StudyError(str(error), "--cut") from None

    def _starts(self, column: str, convert: Callable[[Any], float]) -> list[float]:
        owners = self.owners
        starts: dict[Any, float] = {}
        for at, started in enumerate(self.read(column, "start", convert, blank=math.nan)):
            if not math.isnan(started) and starts.setdefault(owners[at], started) != started:
                raise self.error(at, "the start of service differs from that of an earlier row; keep one")
        for at, owner in enumerate(owners):
            if owner not in starts:
                raise self.error(at, f"no row of this unit gives {column}; fill it in")
        return [starts[owner] for owner in owners]

    def _days_in_unit(self, kind: str) -> float:
        name = unit_name(self._time_unit)
        if name not in DAYS_IN:
            raise StudyError(f"{kind} need it to be one of {listing(DAYS_IN)}", "model.time_unit")
        return DAYS_IN[name]

    def _dates(self, texts: Iterable[str], order: str | None) -> _Convert:
        days = date_reader(texts, order)

        def convert(cell: Any) -> float:
            is_number = as_number(cell) is not None
            if is_number and self.keys.time_format == "serial date":
                return number(cell) - SERIAL_OF_1970
            try:
                return days(str(cell))
            except ValueError:
                serial = ', or set records.time_format = "serial date" if it is one' if is_number else ""
                raise ValueError(f"{cell!r} is no date; write it as 2020-03-04{serial}") from None

        return convert

    def _refuse_year_first(self, example: str, start: str) -> None:
        """The year is taken to be last only if, with the year first, some date would be impossible or come
        before its unit's start.
        """
        convert = self._dates([], "year-first")
        try:
            starts = self._starts(start, convert)
            times = self.read(
                self.columns["time"], "time", partial(_or_open, convert, math.inf), blank=math.inf
            )
        except StudyError:
            return
        if all(time >= started for time, started in zip(times, starts, strict=True)):
            raise StudyError(
                f'{example!r} may have the year first or last; set it to "day-first", "month-first" or '
                '"year-first", or write dates as 2020-03-04',
                "records.date_order",
            )

    def _refuse_doubtful_numbers(self, times: list[float]) -> None:
        keys = self.keys
        name = self.find(keys.start or "start")
        claimed = {self.find(column) for column in (*keys.covariates.values(), *self.columns.values())}
        if keys.start is None and name and (name in claimed or name.casefold() in keys.ignored):
            name = None
        if name and keys.time_format is None and keys.start:
            refuse_doubtful_differences(_numbers(keys.values[name]), times, self._time_unit)
        if keys.start:
            return
        if keys.time_format is None:
            starts = [
                column
                for column in self.unexplained()
                if is_named_like(column, "start") and column not in claimed
            ]
            how = f'set records.start = "{starts[0]}"' if starts else self.how_to_start
            refuse_doubtful_ages(times, self._time_unit, self._horizon, bool(starts), how)
        pairs = zip(keys.values[name], self.cells(keys.time, "time"), strict=True) if name else ()
        if any(0 < (as_number(started) or 0) <= (as_number(time) or 0) for started, time in pairs):
            raise StudyError(
                f'if times count from the column {name!r}, set this to "{name}"; if they are ages, set '
                f'records.ignore = ["{name}"], or records.entry = "{name}" if watching began then',
                "records.start",
            )


def row_error(unit: str, row: int, problem: str) -> StudyError:
    where = f"unit {unit!r}, row {row}" if unit else f"row {row}"
    return StudyError(f"{where}: {problem}", "records.values")


def _numbers(cells: list[Any]) -> list[float]:
    return [value for value in map(as_number, cells) if value is not None]


def _or_open(convert: _Convert, blank: float | None, cell: Any) -> float:
    """An open bound reads as a blank one, where there may be such."""
    return blank if blank is not None and is_open(cell) else convert(cell)


def _duration(cell: Any) -> float:
    days = duration_in_days(str(cell))
    if days is None and cell not in (0, "0"):
        raise ValueError(f"{cell!r} is no duration, as the other times are; write it as hours:minutes")
    return days or 0.0
