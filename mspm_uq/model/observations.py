"""What the rows of [records] say of each unit, whether they give states or events."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.errors import StudyError, numbers_listed, require_known, suggest
from mspm_uq.model.record_table import RecordTable, covariate, flag, label, number, unit_count
from mspm_uq.model.states import StateModel


class Event(NamedTuple):
    states: frozenset[int]
    entered: bool = False
    """Whether the unit entered one of them at this time, or was only seen there."""
    by: frozenset[int] = frozenset()
    """If given, it entered by one of these transitions."""


class Observation(NamedTuple):
    time: float
    event: Event
    covariates: tuple[float, ...]
    """Those that hold from here on."""
    at: int
    """The index of its row."""
    reading: tuple[float, ...] = ()
    """The damage; and its error, if a column gives that."""
    resumes: bool = False
    """Whether watching began again here, after a gap."""


class Unit(NamedTuple):
    name: str
    alike: float
    """How many units share this record."""
    observations: list[Observation]
    watched: float = math.inf
    failure: float = math.inf
    """In a back-test: how long it was watched after the cut, and when in that it failed."""


class Reader:
    def __init__(self, table: RecordTable, model: StateModel) -> None:
        self.table, self.model, keys, columns = table, model, table.keys, table.columns
        states, self.by_event = model.states, "event" in columns
        for name in keys.exact:
            require_known(name, states, "state", "records.exact")
        self._exact = frozenset(range(len(states)) if keys.complete else map(states.index, keys.exact))
        self._working = Event(frozenset(range(len(states))) - model.failed)
        self._loops = {
            index: move.source
            for index, move in enumerate(model.moves)
            if move.to.states.keys() == {move.source}
        }
        self._ages = table.ages()
        if self.by_event:
            self._events = table.read(columns["event"], "event", self._event_reader())
        elif "state" in columns:
            blank = self._working if keys.damage else None
            self._events = table.read(columns["state"], "state", self._state_reader(), blank=blank)
        else:
            self._events = [self._working] * table.count
        self._readings = self._read_readings()
        self._counts = (
            table.read(columns["count"], "count", unit_count) if "count" in columns else [1.0] * table.count
        )
        values = [
            table.read(column, f"covariates.{name}", covariate) for name, column in keys.covariates.items()
        ]
        self._covariates = list(zip(*values, strict=True)) if values else [()] * table.count
        self.recorded = frozenset().union(*(event.by for event in set(self._events)))
        """The transitions whose every firing has a row."""
        if not self.by_event:
            self.recorded = frozenset(index for index, state in self._loops.items() if state in self._exact)
        elif len(self._loops) == len(model.moves) == 1 and not model.failed:
            self.recorded = frozenset(self._loops)

    def units(self) -> Iterator[Unit]:
        table, times, by_unit = self.table, self._ages["time"], dict[Any, list[int]]()
        # Of rows at one time, an event comes before the end of watching.
        for at in sorted(range(table.count), key=lambda at: (times[at], not self._events[at].entered)):
            by_unit.setdefault(table.units[at] if "unit" in table.columns else at, []).append(at)
        self._doubt_names(by_unit)
        if not any(self._counts):
            raise StudyError("every count is 0, so there are no units; mend the column", "records.count")
        dead, from_new = [], []
        for _, rows in sorted(by_unit.items()):
            for at in (at for at in rows if self._counts[at] != self._counts[rows[0]]):
                raise table.error(
                    at,
                    f"its {table.columns['count']} differs from row {table.rows[rows[0]]}'s; make them one",
                )
            if self._counts[rows[0]]:
                dead += [at for at in rows if times[at] == 0 and self._is_lost_at_birth(self._events[at])]
                from_new += [table.rows[rows[0]]] * math.isnan(self._ages.get("entry", times)[rows[0]])
                yield Unit(table.units[rows[0]], self._counts[rows[0]], self._observe(rows))
        if from_new:
            table.cautions.append(
                f"The records' {table.columns['entry']} is empty in row "
                f"{numbers_listed(sorted(from_new))}, so those units are taken as watched from new. "
                "Write 0 to say so."
            )
        if dead:
            table.cautions.append(
                "The records have an event at age 0 in row "
                f"{numbers_listed([table.rows[at] for at in dead])}. That is taken as the unit's state when "
                "new, and does not count in the fit. If it came in service, give it a small age, or an "
                "interval with `after`."
            )

    def _read_readings(self) -> list[tuple[float, ...]]:
        table, columns = self.table, self.table.columns
        if "damage" not in columns:
            return [()] * table.count
        parts = [
            table.read(columns[key], key, number, blank=math.nan)
            for key in ("damage", "sd")
            if key in columns
        ]
        readings = [() if math.isnan(row[0]) else row for row in zip(*parts, strict=True)]
        for at, reading in enumerate(readings):
            if len(reading) > 1 and not reading[1] >= 0:
                raise table.error(at, f"{columns['sd']} is empty or negative; give the reading's error, or 0")
            if reading and self._events[at].states <= self.model.failed:
                raise table.error(at, f"a reading is of a working unit; empty this row's {columns['damage']}")
        return readings

    def _is_lost_at_birth(self, event: Event) -> bool:
        return event.entered or event.states <= self.model.failed

    def _observe(self, rows: list[int]) -> list[Observation]:
        table, found = self.table, list[Observation]()
        entries = [self._ages["entry"][at] for at in rows] if "entry" in self._ages else []
        covariates = [self._covariates[at] for at in rows]
        if entries:
            entry = self._entry(rows, entries)
            found.append(Observation(entry, self._working, covariates[0], rows[0]))
            if any(later > entry for later in entries):  # Each row's covariates held since its own entry.
                covariates = [*covariates[1:], covariates[-1]]
            if self._ages["time"][rows[0]] == entry and not self.by_event:
                found.pop()
        for at, values in zip(rows, covariates, strict=True):
            time, event, before = self._ages["time"][at], self._events[at], found[-1] if found else None
            after = self._ages["after"][at] if "after" in self._ages else math.nan
            if after > time:
                raise table.error(at, f"{table.columns['after']} is later than its time; swap them")
            event = event if self.by_event else self._as_event(event.states, time, before, at)
            if after < time and event.states <= self.model.failed:
                if before and after < before.time and before.at != at:
                    after = before.time
                if after > (before.time if before else 0.0):
                    found.append(
                        Observation(after, self._working, before.covariates if before else values, at)
                    )
                event = event._replace(entered=False)
            elif after < time and event.entered:
                raise table.error(at, "only a failure can lie in an interval; give this event its time")
            if time == 0:
                event = Event(
                    event.states
                    if not event.by or event.states <= self.model.failed
                    else self._working.states
                )
                found = [] if event.states <= self.model.failed else found
            if before and before.at != at and before.time == time:
                self._check_tie(before, Observation(time, event, values, at))
            if before and before.event.states <= self.model.failed and self.by_event and before.at != at:
                raise table.error(
                    at,
                    f"the unit failed in row {table.rows[before.at]}. If it was repaired, this is a "
                    "repair log: give the model one state, and a transition from it to itself",
                )
            found.append(Observation(time, event, values, at, self._readings[at]))
        return found

    def _entry(self, rows: list[int], entries: list[float]) -> float:
        """Later rows may repeat it, leave it blank, or give the time of the row before."""
        times, first = self._ages["time"], 0.0 if math.isnan(entries[0]) else entries[0]
        column = self.table.columns["entry"]
        if first > times[rows[0]]:
            raise self.table.error(rows[0], f"{column} is later than its time; both are ages")
        for before, at, entry in zip(rows, rows[1:], entries[1:], strict=False):
            if not (math.isnan(entry) or entry in (first, times[before])):
                raise self.table.error(
                    at, f"{column} differs from the unit's first, and from its last time; mend it"
                )
        return first

    def _as_event(self, states: frozenset[int], time: float, before: Observation | None, at: int) -> Event:
        """Whether a row that gives states is an entry or a visit."""
        if not states <= self._exact or time == 0:
            return Event(states)
        previous = before.event.states if before else frozenset(self.model.start.states)
        loops = frozenset(index for index in self.recorded if self._loops[index] in states)
        if previous == states and loops:
            return Event(states, True, loops)
        again = before is not None and before.time == time and before.at != at
        if self.table.keys.complete:
            first_row = before is None and self.table.keys.entry == "first row"
            return Event(states, not (again or first_row or previous <= states))
        returns = self.model.links[self.model.leads_to[list(states)].any(0)][:, list(states)].any()
        return Event(
            states,
            not (again or (previous <= states and not returns and (before is not None or len(states) == 1))),
        )

    def _check_tie(self, before: Observation, now: Observation) -> None:
        other = f"row {self.table.rows[before.at]} has the same time"
        if before.covariates != now.covariates:
            raise self.table.error(now.at, f"{other} and other covariates; keep one")
        if not self.by_event and before.event.states != now.event.states:
            raise self.table.error(now.at, f"{other} and other state; keep one")
        timings = [self.model.moves[index].timing for index in now.event.by]
        if before.event.entered and any(timing.law or "sojourn" in timing.names for timing in timings):
            raise self.table.error(
                now.at,
                f"{other}, and the model makes each event a renewal, so this would be a life of no "
                "length. Keep one row, or part their times; or, for repairs that are as bad as old, "
                "write the rate in `age`",
            )

    def _doubt_names(self, by_unit: Mapping[Any, list[int]]) -> None:
        if "unit" not in self.table.columns:
            if any(self.model.moves[index].to.states.keys() - self.model.failed for index in self.recorded):
                self.table.cautions.append(
                    "The records have no `unit` column, so each row is taken as a unit of its own, "
                    "watched from new. If they are the log of one machine, add that column."
                )
            return
        spellings: dict[str, str] = {}
        for unit in by_unit:
            plain = "".join(unit.casefold().split()).removesuffix(".0").lstrip("0")
            if (other := spellings.setdefault(plain, unit)) != unit:
                self.table.cautions.append(
                    f"The records' {other!r} and {unit!r} are taken as two units. If they are one, "
                    "spell them alike."
                )

    def _event_reader(self) -> Callable[[Any], Event]:
        model, codes, column = self.model, self.table.keys.codes, self.table.columns["event"]
        known = {
            name: Event(frozenset([state]), state in model.failed) for state, name in enumerate(model.states)
        }
        for index, move in enumerate(model.moves):
            known.setdefault(move.name, Event(frozenset(move.to.states), True, frozenset([index])))
        for code, name in codes.items():
            require_known(name, known, "state or transition", f"records.codes.{code}")
        if "cens" in column.casefold() and not codes:
            raise StudyError(
                f"in a column called {column!r}, 1 may mean a failure or none; say what each value means, as "
                f'{{ 0 = "{model.states[min(model.failed, default=0)]}", 1 = "{model.states[0]}" }}',
                "records.codes",
            )
        happened = Event(model.failed, True) if model.failed else None
        if not model.failed and len(self._loops) == len(model.moves) == 1:
            happened = known[model.moves[0].name]._replace(entered=True, by=frozenset(self._loops))

        def read(cell: Any) -> Event:
            text, truth = label(cell), flag(cell)
            for code, name in codes.items():
                if code.casefold() == text.casefold() or (truth is not None and code == str(int(truth))):
                    return known[name]
            if truth is not None and not (text in known and text.isalpha()):
                if truth and happened is None:
                    raise ValueError("the model has no failed state, so name the transition that fired")
                return happened if truth and happened else self._working
            if (match := _match(text, known)) is None:
                raise ValueError(
                    f"{text!r} is neither 0 nor 1, nor a state or a transition; {suggest(text, known)} "
                    "Or give it in records.codes"
                )
            return known[match]

        return read

    def _state_reader(self) -> Callable[[Any], Event]:
        table, states = self.table, self.model.states
        known = {name: index for index, name in enumerate(states)}
        for code, name in table.keys.codes.items():
            require_known(name, states, "state", f"records.codes.{code}")
            known[code] = states.index(name)
        cells = set(table.cells(table.columns["state"], "state"))
        parts = {part.strip() for cell in cells for part in label(cell).split("|")}
        numbered = [
            first for first in (0, 1) if parts <= {str(first + state) for state in range(len(states))}
        ]
        if len(numbered) == 1 and not parts & known.keys() and not table.keys.codes:
            known = {str(numbered[0] + index): index for index in range(len(states))}
            meaning = ", ".join(f"{code} = {states[index]}" for code, index in known.items())
            table.cautions.append(
                f"The records' codes were read as {meaning}. Say so, or otherwise, in records.codes."
            )

        def state(text: str) -> int:
            if (name := _match(text, known)) is None:
                raise ValueError(
                    f"unknown state {text!r}; {suggest(text, states)} Or give it in records.codes"
                )
            return known[name]

        def read(cell: Any) -> Event:
            text = label(cell)
            return Event(
                frozenset(state(part.strip()) for part in ([text] if text in known else text.split("|")))
            )

        return read


def _match(text: str, known: Mapping[str, Any]) -> str | None:
    """In any letter case, if that can mean only one thing."""
    alike = {meaning: name for name, meaning in known.items() if name.casefold() == text.casefold()}
    return text if text in known else alike.popitem()[1] if len(alike) == 1 else None


def reachable(links: Any, start: Any, open_states: Any) -> Any:
    """The states that one transition or more can lead to, entering only open states."""
    found = np.zeros(len(links), bool)
    while ((further := links[start | found].any(0) & open_states) != found).any():
        found = further
    return found
