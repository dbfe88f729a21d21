"""Records checked against a state model, put in order, and with like units made one."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mspm_uq.errors import StudyError, listing, require_known, suggest
from mspm_uq.model.dates import DAYS_IN, date_reader
from mspm_uq.model.expression import Array, Expression, symbol
from mspm_uq.model.record_keys import Records
from mspm_uq.model.scope import Scope
from mspm_uq.model.states import StateModel

T = TypeVar("T")


class Sighting(NamedTuple):
    time: float
    cell: int
    exact: bool
    pattern: int
    """The covariates that hold from here on."""


class Record(NamedTuple):
    unit: str
    """The first that has it."""
    sightings: tuple[Sighting, ...]
    rows: tuple[int, ...]


@dataclass(frozen=True)
class RecordSet:
    records: list[Record]
    counts: Array
    """How many units have each."""
    cells: Array
    """(cells, states): the states that each names."""
    covariates: tuple[str, ...]
    patterns: Array
    """(patterns, covariates)"""
    reported: dict[tuple[int, int], Expression]
    """By the true state and the recorded one."""
    conditioned: bool
    digest: str
    """Equal where two likelihoods are of the same data."""
    cautions: list[str]

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(shares.names for shares in self.reported.values()))

    @property
    def behind(self) -> Array:
        """(cells, states): the true states that can be recorded as each."""
        possible = self.cells.copy()
        for true, recorded in self.reported:
            possible[:, true] |= self.cells[:, recorded]
        return possible


class _Table:
    def __init__(self, keys: Records) -> None:
        lengths = {len(value) for value in keys.values.values()}
        if len(lengths) != 1 or 0 in lengths:
            raise StudyError("give `file`, or `values` with columns of one length", "records")
        self.keys, count = keys, min(lengths)
        self.rows = keys.rows if len(keys.rows) == count else list(range(1, count + 1))
        self.units = [""] * count
        self.units = self.read(keys.unit, "unit", _label)

    def find(self, column: str) -> str | None:
        alike = [name for name in self.keys.values if name.strip().casefold() == column.casefold()]
        return column if column in self.keys.values else alike[0] if len(alike) == 1 else None

    def cells(self, column: str, key: str) -> list[Any]:
        name = self.find(column) or column
        require_known(name, self.keys.values, "column", f"records.{key}")
        return self.keys.values[name]

    def read(self, column: str, key: str, convert: Callable[[Any], T], *, blank: Any = None) -> list[T]:
        cells, found = self.cells(column, key), dict.fromkeys(self.cells(column, key), blank)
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


def row_error(unit: str, row: int, problem: str) -> StudyError:
    return StudyError(f"unit {unit!r}, " * bool(unit) + f"row {row}: {problem}", "records.values")


def _label(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _number(cell: Any) -> float:
    try:
        value = float(cell)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{cell!r} is not a finite number; mend it")
    return value


def _count(cell: Any) -> float:
    if (value := _number(cell)) < 1 or not value.is_integer():
        raise ValueError(f"{cell!r} is no number of units; give a whole number from 1, or remove the unit")
    return value


def _is_number(cell: Any) -> bool:
    try:
        return cell == "" or float(cell) is not None
    except ValueError:
        return False


def _doubt_start(table: _Table, time_unit: str, cautions: list[str]) -> None:
    """Times that are plain numbers may be ages, readings of a clock, or a spreadsheet's serial dates."""
    keys = table.keys
    if not (name := table.find(keys.start or "start")):
        return
    both = zip(keys.values[name], table.cells(keys.time, "time"), strict=True)
    pairs = [(float(a), float(b)) for a, b in both if a != "" and b != "" and _is_number(a) and _is_number(b)]
    if keys.start is None and name not in keys.covariates.values() and any(0 < a <= b for a, b in pairs):
        raise StudyError(
            f'if times count from the column {name!r}, set this to "{name}"; if they are ages, rename that '
            "column",
            "records.start",
        )
    if pairs and all(20_000 < a <= b < 60_000 for a, b in pairs) and not time_unit.lower().startswith("day"):
        cautions.append(
            "The records' times look like serial dates, and their differences are days. Format them as dates."
        )


def _ages(table: _Table, time_unit: str, cautions: list[str]) -> list[float]:
    keys, convert, per_unit = table.keys, _number, 1.0
    cells = table.cells(keys.time, "time")
    dated = 2 * sum(map(_is_number, cells)) < len(cells)
    start = keys.start or (table.find("start") if dated else None)
    if not dated:
        _doubt_start(table, time_unit, cautions)
    else:
        if start is None:
            raise StudyError(
                f"times such as {cells[0]!r} are no numbers. If they are dates, name the column with each "
                "unit's start of service",
                "records.start",
            )
        if (name := time_unit.lower().removesuffix("s")) not in DAYS_IN:
            raise StudyError(f"dates need it to be one of {listing(DAYS_IN)}", "model.time_unit")
        texts = {str(cell).strip() for cell in (*cells, *table.cells(start, "start"))}
        days, per_unit = date_reader(sorted(texts), keys.date_order), DAYS_IN[name]

        def convert(cell: Any) -> float:
            try:
                return days(str(cell))
            except ValueError:
                raise ValueError(f"{cell!r} is no date; write it as 2020-03-04") from None

    times, starts = table.read(keys.time, "time", convert), dict[str, float]()
    for at, started in enumerate(table.read(start, "start", convert, blank=math.nan) if start else ()):
        if not math.isnan(started) and starts.setdefault(table.units[at], started) != started:
            raise table.error(at, "the start of service differs from that of an earlier row; keep one")
    for at, unit in enumerate(table.units):
        if start and unit not in starts:
            raise table.error(at, f"no row of this unit gives {start}; fill it in")
        times[at] = (times[at] - starts.get(unit, 0.0)) / per_unit
        if not 0 <= times[at] < 1e100:
            raise table.error(at, f"its age comes to {times[at]:.6g}, and must be from 0 to 1e100; mend it")
    return times


def _state_reader(table: _Table, states: tuple[str, ...], cautions: list[str]) -> Callable[[Any], Any]:
    known = {name: index for index, name in enumerate(states)}
    for code, name in table.keys.codes.items():
        require_known(name, states, "state", f"records.codes.{code}")
        known[code] = states.index(name)
    parts = {
        label.strip()
        for cell in set(table.cells(table.keys.state, "state"))
        for label in _label(cell).split("|")
    }
    numbered = [first for first in (0, 1) if parts <= {str(first + state) for state in range(len(states))}]
    if len(numbered) == 1 and not parts & known.keys() and not table.keys.codes:
        known = {str(numbered[0] + index): index for index in range(len(states))}
        meaning = ", ".join(f"{code} = {states[index]}" for code, index in known.items())
        cautions.append(f"The records' codes were read as {meaning}. Say so, or otherwise, in records.codes.")

    def one(text: str) -> int:
        alike = {index for name, index in known.items() if name.casefold() == text.casefold()}
        if text not in known and len(alike) != 1:
            raise ValueError(f"unknown state {text!r}; {suggest(text, states)} Or give it in records.codes")
        return known.get(text, min(alike))

    def read(cell: Any) -> frozenset[int]:
        text = _label(cell)
        return frozenset(one(label.strip()) for label in ([text] if text in known else text.split("|")))

    return read


def build_records(keys: Records, model: StateModel, scope: Scope, time_unit: str) -> RecordSet:
    table, cautions, states = _Table(keys), list[str](), model.states
    for name in keys.exact:
        require_known(name, states, "state", "records.exact")
    exact = frozenset(map(states.index, keys.exact))
    times = _ages(table, time_unit, cautions)
    seen = table.read(keys.state, "state", _state_reader(table, states, cautions))
    counts = table.read(keys.count, "count", _count) if keys.count else [1.0] * len(times)
    columns = [table.read(column, f"covariates.{name}", _number) for name, column in keys.covariates.items()]
    values = list(zip(*columns, strict=True)) if columns else [()] * len(times)
    patterns = {pattern: index for index, pattern in enumerate(sorted(set(values)))}
    cells = {cell: index for index, cell in enumerate(sorted(set(seen), key=sorted))}
    final = frozenset(np.flatnonzero(model.leads_to.sum(1) == 1).tolist())
    by_unit: dict[str, list[int]] = {}
    for at in sorted(range(len(times)), key=times.__getitem__):
        by_unit.setdefault(table.units[at], []).append(at)
    spellings: dict[str, str] = {}
    for unit in by_unit:
        if (other := spellings.setdefault("".join(unit.casefold().split()), unit)) != unit:
            cautions.append(
                f"The records' {other!r} and {unit!r} are taken as two units. If they are one, spell them "
                "alike."
            )
    records: dict[tuple[Sighting, ...], Record] = {}
    shared: dict[tuple[Sighting, ...], float] = {}
    for unit, rows in sorted(by_unit.items()):
        sightings = []
        for before, at in zip([rows[0], *rows], rows, strict=False):
            again = before != at and times[before] == times[at]
            if again and (seen[before] != seen[at] or values[before] != values[at]):
                what = "state" if seen[before] != seen[at] else "covariates"
                raise table.error(
                    at, f"row {table.rows[before]} has the same time and other {what}; keep one"
                )
            if counts[at] != counts[before]:
                raise table.error(
                    at, f"its {keys.count} differs from row {table.rows[before]}'s; make them one"
                )
            stays = again or (before != at and seen[before] <= final and seen[before] <= exact)
            entry = seen[at] <= exact and times[at] > 0 and not stays
            sightings.append(Sighting(times[at], cells[seen[at]], entry, patterns[values[at]]))
        timeline = tuple(sightings)
        records.setdefault(timeline, Record(unit, timeline, tuple(table.rows[at] for at in rows)))
        shared[timeline] = shared.get(timeline, 0.0) + counts[rows[0]]
    order = sorted(records, key=lambda timeline: (timeline[0].pattern, timeline))
    labels = [sorted(states[index] for index in cell) for cell in cells]
    data = sorted(
        (shared[timeline], [(seen.time, labels[seen.cell], seen.exact) for seen in timeline])
        for timeline in order
    )
    found = RecordSet(
        [records[timeline] for timeline in order],
        np.array([shared[timeline] for timeline in order]),
        np.array([[index in cell for index in range(len(states))] for cell in cells]),
        tuple(map(symbol, keys.covariates)),
        np.array(list(patterns), float),
        _reported(keys, states, scope),
        keys.entry == "first row",
        _digest(data, keys.entry),
        cautions,
    )
    _require_possible(found, model, labels)
    return found


def _digest(data: list[tuple[float, Any]], entry: str) -> str:
    """Units that only covariates tell apart count together."""
    totals: dict[str, float] = {}
    for count, record in data:
        text = repr(record)
        totals[text] = totals.get(text, 0.0) + count
    return hashlib.sha256(repr((sorted(totals.items()), entry)).encode()).hexdigest()[:16]


def _reported(keys: Records, states: tuple[str, ...], scope: Scope) -> dict[tuple[int, int], Expression]:
    found = {}
    for true, shares in keys.reported.items():
        require_known(true, states, "state", "records.reported")
        for recorded, chance in shares.items():
            key = f"records.reported.{true}.{recorded}"
            require_known(recorded, states, "state", key)
            if recorded == true:
                raise StudyError("the chance of a true report is what the others leave; remove it", key)
            found[states.index(true), states.index(recorded)] = scope.parse(chance, key)
    return found


def _require_possible(found: RecordSet, model: StateModel, labels: list[list[str]]) -> None:
    behind, start = found.behind, tuple(model.start.states)

    memoryless = not model.shocks and all(timing.memoryless for timing in model.timings)

    @cache
    def following(before: tuple[int, ...], cell: int) -> tuple[int, ...]:
        return tuple(np.flatnonzero(model.leads_to[list(before)].any(0) & behind[cell]).tolist())

    for record in found.records:
        possible, first = start, record.sightings[0]
        if first.time == 0 or (found.conditioned and memoryless):
            possible = tuple(
                np.flatnonzero(found.cells[first.cell] if first.time == 0 else behind[first.cell])
            )
        for sighting, row in zip(record.sightings, record.rows, strict=True):
            if not (onward := following(possible, sighting.cell)):
                raise row_error(
                    record.unit,
                    row,
                    f"the model has no way from {listing(model.states[state] for state in possible)} to "
                    f"{listing(labels[sighting.cell])}; mend the row, add a transition, or allow for a wrong "
                    "report with records.reported",
                )
            possible = onward
