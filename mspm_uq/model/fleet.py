"""[fleet]: the units in service, from a register or from the survivors in the records."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field

from mspm_uq.errors import StudyError, suggest
from mspm_uq.model.calendar import Seen
from mspm_uq.model.component_keys import FileOptions
from mspm_uq.model.expression import Array, symbol
from mspm_uq.model.key_checks import Formula, Name, Real
from mspm_uq.model.record_keys import Columns, Records
from mspm_uq.model.record_table import RecordTable, covariate, label, number
from mspm_uq.model.records import RecordSet, seen_in
from mspm_uq.model.states import StateModel


class Fleet(FileOptions):
    """Units that work now, each at its own age. Without `file` or `values`, the survivors in [records]."""

    ahead: Real = Field(gt=0, lt=1e100)
    """How far to forecast, past each unit's present age."""
    values: Columns = {}
    """Each column's cells, in place of a file."""
    rows: list[int] = []
    """The number of each row in its file, for messages. Reading a file sets it."""
    unused: list[str] = []
    """The file's other columns. Reading a file sets it."""
    unit: str = "unit"
    """The column that names the unit."""
    age: str = "age"
    """The column of present ages."""
    start: str = "start"
    """With `today`, the column with the date on which each unit went into service."""
    today: Annotated[
        Formula | None, BeforeValidator(lambda day: str(day) if isinstance(day, date) else day)
    ] = None
    """The date up to which ages count."""
    date_order: Literal["day-first", "month-first"] | None = None
    """For dates such as 03/04/2020. By default it is told from the dates."""
    state: str = "state"
    """A column with the present state, where it is known. A cell `a|b` means one of those."""
    damage: str = "damage"
    """A column with the present damage, where it is known."""
    sd: Real = Field(default=0.0, ge=0)
    """The standard deviation of those readings."""
    covariates: dict[Name, str] = {}
    """Parameters or factors that are known for each unit, and the column of each."""


Past = tuple[tuple[float, tuple[float, ...]], ...]
"""Each age from which some values of the covariates hold, with those values."""


class Unit(NamedTuple):
    name: str
    alike: int
    """How many units the row stands for."""
    age: float
    covariates: tuple[float, ...]
    seen: tuple[Seen, ...]
    """Empty if all that is known is that it works."""
    ahead: float
    row: int
    past: Past = ()
    """Empty unless its covariates have changed."""


@dataclass(frozen=True)
class Register:
    units: list[Unit]
    covariates: tuple[str, ...]
    ahead: float
    cautions: list[str] = field(default_factory=list)
    failures: Array | None = None
    """In a back-test: how long after the cut each unit failed, or inf."""


def read_register(keys: Fleet, model: StateModel, time_unit: str) -> Register:
    try:
        return _read(keys, model, time_unit)
    except StudyError as error:
        key = "fleet.age" if error.key == "records.time" else error.key.replace("records", "fleet")
        raise StudyError(error.problem.replace("records.", "fleet."), key) from None


def _read(keys: Fleet, model: StateModel, time_unit: str) -> Register:
    count, dated = max(map(len, keys.values.values())), keys.today is not None
    columns = {name.strip().casefold() for name in keys.values}
    if not dated and keys.age.casefold() not in columns and keys.start.casefold() in columns:
        raise StudyError(
            "this key is missing; give the date up to which ages count, as 2026-01-01", "fleet.today"
        )
    values = keys.values | {"fleet.today": [keys.today] * count} if dated else keys.values
    spare = (
        []
        if dated
        else [name for name in values if name.casefold() == "start" and name not in keys.covariates.values()]
    )
    table = RecordTable(
        Records(
            values={name: cells for name, cells in values.items() if name not in spare},
            rows=keys.rows,
            unused=[*keys.unused, *spare],
            unit=keys.unit,
            time="fleet.today" if dated else keys.age,
            state="fleet.state",
            date_order=keys.date_order,
            start=keys.start if dated else None,
        ),
        time_unit,
    )
    first: dict[str, int] = {}
    for at, name in enumerate(table.units):
        if first.setdefault(name, at) != at:
            raise table.error(at, f"row {table.rows[first[name]]} is of this unit too; keep one")
    ages, working = table.ages()["time"], frozenset(range(len(model.states))) - model.failed
    known = [table.read(column, f"covariates.{name}", covariate) for name, column in keys.covariates.items()]

    def optional(key: str, convert: Any, blank: Any) -> list[Any]:
        wanted = key in keys.model_fields_set or table.find(getattr(keys, key))
        return table.read(getattr(keys, key), key, convert, blank=blank) if wanted else [blank] * count

    def states(cell: Any) -> frozenset[int]:
        found = set()
        for part in (
            part.strip()
            for part in ([label(cell)] if label(cell) in model.states else label(cell).split("|"))
        ):
            exactly = {at for at, name in enumerate(model.states) if name == part}
            if not (
                alike := exactly
                or {at for at, name in enumerate(model.states) if name.casefold() == part.casefold()}
            ):
                raise ValueError(f"unknown state {part!r}; {suggest(part, model.reported_states)}")
            found |= alike
        if found & model.failed:
            raise ValueError(f"{cell!r} is failed, and a register holds working units; remove the row")
        return frozenset(found)

    if "damage" in keys.model_fields_set and not model.damage:
        raise StudyError("the study has no [damage]; add that table, or remove this", "fleet.damage")
    readings = optional("damage", number, math.nan) if model.damage else [math.nan] * count
    later, units = frozenset(np.flatnonzero(model.leads_to[list(model.start.states)].any(0)).tolist()), []
    for at, (age, state, reading) in enumerate(
        zip(ages, optional("state", states, working), readings, strict=True)
    ):
        if not state & (later if age else model.start.states.keys()):
            raise table.error(
                at, f"the model cannot be in {model.states[min(state)]!r} at age {age:g}; mend the row"
            )
        seen = Seen(age, state, None, *(() if math.isnan(reading) else (reading, keys.sd)))
        informs = state != working or seen.damage is not None
        units.append(
            Unit(
                table.units[at],
                1,
                age,
                tuple(column[at] for column in known),
                (seen,) * informs,
                keys.ahead,
                table.rows[at],
            )
        )
    cautions = [
        caution.replace("records' ", "register's ").replace("records.", "fleet.")
        for caution in table.cautions
    ]
    return Register(units, tuple(map(symbol, keys.covariates)), keys.ahead, cautions)


def survivors(keys: Fleet, found: RecordSet, model: StateModel, complete: bool, sd: float) -> Register:
    """Each with its whole record. In a back-test, those that were watched on after the cut."""
    if keys.covariates:
        raise StudyError(
            "the survivors have those of [records]; remove it, or give a `file`", "fleet.covariates"
        )
    if found.reported or any(
        origin not in model.failed for origin in found.model.origins[len(model.states) :]
    ):
        raise StudyError(
            "these records do not say what state each survivor is in; give a register", "fleet.file"
        )
    units, failures = [], []
    is_re_entered = any(to.states.keys() - model.failed for _, _, to, _ in model.exits)
    for record, members in zip(found.records, found.members, strict=True):
        seen = tuple(_history(record.sightings, seen_in(found, record, sd), len(model.states), complete))
        if seen[-1].states & model.failed:
            continue
        informative = [
            one
            for one in seen
            if len(one.states) + len(model.failed) < len(model.states)
            or one.damage is not None
            or (one.since is not None and is_re_entered)
        ]
        seen = (*informative, *[seen[-1]] * (informative[-1] is not seen[-1])) if informative else ()
        covariates = tuple(found.patterns[record.sightings[-1].pattern].tolist())
        age = record.sightings[-1].time
        for member in members:
            if (ahead := min(member.watched, keys.ahead)) > 0:
                units.append(
                    Unit(
                        member.name or f"row {member.row}",
                        int(member.alike),
                        age,
                        covariates,
                        seen,
                        ahead,
                        member.row,
                        _past(record.sightings, found.patterns),
                    )
                )
                failures.append(member.failure)
    if not units:
        raise StudyError(
            "no unit of the records is left working; give a `file` of units, or an earlier cut", "fleet"
        )
    return Register(
        units, found.covariates, keys.ahead, [], np.array(failures) if found.cut is not None else None
    )


def _past(sightings: Any, patterns: Array) -> Past:
    """A row's covariates hold from its time on. The first row's hold before it too."""
    changes = [(0.0, sightings[0].pattern)]
    for sighting in sightings[1:]:
        if sighting.pattern != changes[-1][1]:
            changes = [change for change in changes if change[0] < sighting.time]
            changes.append((sighting.time, sighting.pattern))
    if len(changes) < 2:
        return ()
    return tuple((age, tuple(patterns[pattern].tolist())) for age, pattern in changes)


def _history(sightings: Any, seen: tuple[Seen, ...], states: int, complete: bool) -> Iterator[Seen]:
    since = 0.0 if complete and not sightings[0].time else None
    for sighting, one in zip(sightings, seen, strict=True):
        since = sighting.time if sighting.exact else since if complete else None
        yield replace(
            one,
            states=frozenset(state for state in one.states if state < states) or frozenset(range(states)),
            since=since,
        )
