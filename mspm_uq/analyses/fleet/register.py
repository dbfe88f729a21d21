"""[fleet]: the units in service, from a register or from the survivors in the records."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.analyses.fleet.keys import Fleet
from mspm_uq.analyses.records.keys import EACH_ROW, Records
from mspm_uq.analyses.records.table.cells import as_number, code, covariate, label, number, unit_count
from mspm_uq.analyses.records.table.rows import RecordTable
from mspm_uq.errors import StudyError, listing, suggest
from mspm_uq.expressions.expression import Array, symbol
from mspm_uq.model.history import Seen
from mspm_uq.model.records import RecordSet, seen_in
from mspm_uq.model.states import StateModel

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
    failures: Array | None = None
    """In a back-test: how long after the cut each unit failed, or inf."""


def read_register(keys: Fleet, model: StateModel, time_unit: str) -> Register:
    """A register is read as a table of records, so the keys in its errors are renamed to those of [fleet]."""
    try:
        return _read(keys, model, time_unit)
    except StudyError as error:
        key = "fleet.age" if error.key == "records.time" else error.key.replace("records", "fleet")
        raise StudyError(error.problem.replace("records.", "fleet."), key) from None


def _read(keys: Fleet, model: StateModel, time_unit: str) -> Register:
    count = max(map(len, keys.values.values()))
    dated = keys.today is not None
    columns = {name.strip().casefold() for name in keys.values}
    if not dated and keys.age.casefold() not in columns and keys.start.casefold() in columns:
        raise StudyError(
            "this key is missing; give the date up to which ages count, as 2026-01-01", "fleet.today"
        )
    values = keys.values
    spare = []  # Without `today`, a column called "start" must not be taken for the origin of the ages.
    if dated:
        values = values | {"fleet.today": [keys.today] * count}
    else:
        spare = [
            name for name in values if name.casefold() == "start" and name not in keys.covariates.values()
        ]
    table = RecordTable(
        Records(
            values={name: cells for name, cells in values.items() if name not in spare},
            rows=keys.rows,
            unused=[*keys.unused, *spare],
            unit=keys.unit if keys.unit != "unit" or "unit" in columns else EACH_ROW,
            unit_names=keys.unit_names,
            ignore=keys.ignore,
            time_format=keys.time_format,
            time="fleet.today" if dated else keys.age,
            state="fleet.state",
            date_order=keys.date_order,
            start=keys.start if dated else None,
        ),
        time_unit,
        model.horizon,
    )
    table.how_to_start = f'set fleet.start = "{keys.age}" and fleet.today'
    first: dict[Any, int] = {}
    for at, name in enumerate(table.owners):
        if first.setdefault(name, at) != at:
            raise table.error(at, f"row {table.rows[first[name]]} is of this unit too; keep one")
    ages = table.ages()["time"]
    working = frozenset(range(len(model.states))) - model.failed
    known = [table.read(column, f"covariates.{name}", covariate) for name, column in keys.covariates.items()]

    used = keys.optional_columns([*keys.values, *keys.unused])
    used |= {key: getattr(keys, key) for key in ("state", "damage") if key in keys.model_fields_set}

    def optional(key: str, convert: Any, blank: Any, absent: Any) -> list[Any]:
        return table.read(used[key], key, convert, blank=blank) if key in used else [absent] * count

    def states(cell: Any) -> frozenset[int]:
        found = set()
        text = label(cell)
        parts = [text] if text in model.states else text.split("|")
        for part in map(str.strip, parts):
            alike = {at for at, name in enumerate(model.states) if name in (part, code(part))}
            if not alike:
                alike = {at for at, name in enumerate(model.states) if name.casefold() == part.casefold()}
            if not alike:
                raise ValueError(f"unknown state {part!r}; {suggest(part, model.reported_states)}")
            found |= alike
        if found & model.failed:
            raise ValueError(f"{cell!r} is failed, and a register holds working units; remove the row")
        return frozenset(found)

    if "damage" in keys.model_fields_set and not model.damage:
        raise StudyError("the study has no [damage]; add that table, or remove this", "fleet.damage")
    if not model.damage:
        used = {key: column for key, column in used.items() if key not in ("damage", "sd")}
    sd = as_number(keys.sd) or 0.0
    if not 0 <= sd < math.inf:
        raise StudyError("give the readings' standard deviation, from 0; or name its column", "fleet.sd")
    readings = optional("damage", number, math.nan, math.nan)
    counts = optional("count", unit_count, None, 1)
    errors = optional("sd", number, math.nan, sd)
    known_states = optional("state", states, working, working)
    try:
        table.refuse_look_alikes(keys.open_keys(used))
    except StudyError as error:
        if error.key != "records.event":
            raise
        raise StudyError(
            "a column that is not used seems to say that some units have failed, and a register holds "
            "working ones. Remove their rows; or, if it means something else, list it in fleet.ignore. The "
            f"unused columns are {listing(table.unexplained())}",
            "fleet.ignore",
        ) from None
    later = frozenset(np.flatnonzero(model.leads_to[list(model.start.states)].any(0)).tolist())
    units = []
    for at, (age, state, reading) in enumerate(zip(ages, known_states, readings, strict=True)):
        if not state & (later if age else model.start.states.keys()):
            raise table.error(
                at, f"the model cannot be in {model.states[min(state)]!r} at age {age:g}; mend the row"
            )
        if not (math.isnan(reading) or errors[at] >= 0):
            raise table.error(at, f"{used['sd']} is empty or negative; give the reading's error, or 0")
        seen = Seen(age, state, None) if math.isnan(reading) else Seen(age, state, None, reading, errors[at])
        informs = state != working or seen.damage is not None
        if counts[at]:
            name = table.units[at] or f"row {table.rows[at]}"
            covariates = tuple(column[at] for column in known)
            units.append(
                Unit(
                    name,
                    int(counts[at]),
                    age,
                    covariates,
                    (seen,) if informs else (),
                    keys.ahead,
                    table.rows[at],
                )
            )
    if not units:
        raise StudyError("every count is 0, so there are no units; mend the column", "fleet.count")
    return Register(units, tuple(map(symbol, keys.covariates)), keys.ahead)


def survivors(keys: Fleet, found: RecordSet, model: StateModel, complete: bool, sd: float) -> Register | None:
    """The units that still work at the end of the records, each with its whole record. In a back-test, those
    that were watched on after the cut. None if all have failed: such records can still be fitted and
    back-tested.
    """
    if keys.covariates:
        raise StudyError(
            "the survivors have those of [records]; remove it, or give a `file`", "fleet.covariates"
        )
    origins_of_copies = found.model.origins[len(model.states) :]
    if found.reported or any(origin not in model.failed for origin in origins_of_copies):
        raise StudyError(
            "these records do not say what state each survivor is in; give a register", "fleet.file"
        )
    units = []
    failures = []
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
        if informative and informative[-1] is not seen[-1]:
            informative.append(seen[-1])  # The history must reach the unit's present age.
        seen = tuple(informative)
        covariates = tuple(found.patterns[record.sightings[-1].pattern].tolist())
        age = record.sightings[-1].time
        for member in members:
            ahead = min(member.watched, keys.ahead)
            if ahead > 0:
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
    if not units and found.cut:
        raise StudyError(
            "no working unit was watched after it; give an earlier one, or more fleet.ahead", "--cut"
        )
    if not units:
        return None
    return Register(
        units, found.covariates, keys.ahead, np.array(failures) if found.cut is not None else None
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
    """The sightings in the model's own states, without copies, and each with its time of entry if that is
    known.
    """
    since = 0.0 if complete and not sightings[0].time else None
    for sighting, one in zip(sightings, seen, strict=True):
        if sighting.exact:
            since = sighting.time
        elif not complete or sighting.resumes:
            since = None
        yield replace(
            one,
            states=frozenset(state for state in one.states if state < states) or frozenset(range(states)),
            since=since,
        )
