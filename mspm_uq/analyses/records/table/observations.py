"""What the rows of [records] say of each unit, whether they give states or events."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from mspm_uq.analyses.records.keys import ALL_ROWS, EACH_ROW
from mspm_uq.analyses.records.table.cells import covariate, number, unit_count
from mspm_uq.analyses.records.table.censoring import Censoring, after_and_time, kind_of_bounds
from mspm_uq.analyses.records.table.codes import (
    Event,
    event_reader,
    failure_event,
    state_reader,
    working_event,
)
from mspm_uq.analyses.records.table.look_alikes import is_named_like
from mspm_uq.analyses.records.table.rows import RecordTable
from mspm_uq.errors import StudyError, listing, numbers_listed, require_known
from mspm_uq.model.states import StateModel

_FEW_VISITS = 2
"""Failures at no more than so many distinct ages may have been found at common visits, and raise no doubt."""
_INSTANT = 1e-9
"""An event at age 0 is moved to this share of the least positive time, as solvers need some time to pass."""


class Observation(NamedTuple):
    time: float
    event: Event
    covariates: tuple[float, ...]
    """The values that hold from here on."""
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
    """Reads and checks the rows of a table, and gives each unit's observations in order of time."""

    def __init__(self, table: RecordTable, model: StateModel) -> None:
        self.table = table
        self.model = model
        keys = table.keys
        columns = table.columns
        states = model.states
        self.by_event = "event" in columns or not ("state" in columns or keys.damage)
        for name in keys.exact:
            require_known(name, states, "state", "records.exact")
        self._exact = frozenset(range(len(states)) if keys.complete else map(states.index, keys.exact))
        self._working = working_event(model)
        self._loops = {
            index: move.source
            for index, move in enumerate(model.moves)
            if move.to.states.keys() == {move.source}
        }
        self._ages = table.ages()
        self._events = self._read_events()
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
        table.refuse_look_alikes(keys.open_keys(columns))
        self._refuse_doubtful_visits()
        self.doubt_of_units = self._doubt_units()
        self._instant = _INSTANT * min((time for time in self._ages["time"] if time > 0), default=1.0)
        self.at_age_0 = self._move_events_off_age_0()
        """The rows of events that came in service, at age 0."""

    def units(self) -> Iterator[Unit]:
        table = self.table
        times = self._ages["time"]
        by_unit = dict[Any, list[int]]()
        # Of rows at one time, an event comes before the end of watching.
        for at in sorted(range(table.count), key=lambda at: (times[at], not self._events[at].entered)):
            by_unit.setdefault(table.owners[at], []).append(at)
        if not any(self._counts):
            raise StudyError("every count is 0, so there are no units; mend the column", "records.count")
        from_new = []
        for _, rows in sorted(by_unit.items()):
            for at in rows:
                if self._counts[at] != self._counts[rows[0]]:
                    raise table.error(
                        at,
                        f"its {table.columns['count']} differs from row {table.rows[rows[0]]}'s; "
                        "make them one",
                    )
            if self._counts[rows[0]]:
                if math.isnan(self._ages.get("entry", times)[rows[0]]):
                    from_new.append(table.rows[rows[0]])
                yield Unit(table.units[rows[0]], self._counts[rows[0]], self._observe(rows))
        if from_new:
            table.cautions.append(
                f"The records' {table.columns['entry']} is empty in row "
                f"{numbers_listed(sorted(from_new))}, so those units are taken as watched from new. "
                "Write 0 to say so."
            )

    def _read_events(self) -> list[Event]:
        """Each row's event. As a side effect, its two bounds are rewritten in the form of `after`
        and `time`.
        """
        table = self.table
        columns = table.columns
        times = self._ages["time"]
        afters = self._ages.setdefault("after", [math.nan] * table.count)
        kinds: list[Censoring | None] = [None] * table.count
        if "event" in columns:
            read = table.read(columns["event"], "event", event_reader(table, self.model))
            events = [event for event, _ in read]
            kinds = [kind for _, kind in read]
        elif "state" in columns:
            blank = self._working if table.keys.damage else None
            events = table.read(
                columns["state"], "state", state_reader(table, self.model, times), blank=blank
            )
        elif table.keys.damage:
            events = [self._working] * table.count
        else:
            kinds = self._kinds_of_bounds()
            try:
                failure = failure_event(self.model)
            except ValueError as error:
                raise StudyError(str(error), "records.event") from None
            events = [self._working if kind == "right" else failure for kind in kinds]
        for at, (kind, event) in enumerate(zip(kinds, events, strict=True)):
            if kind is None and times[at] == math.inf:
                if event.entered or event.states <= self.model.failed:
                    raise table.error(at, f"a failure needs a finite {columns['time']}; fill it in")
                kind = "right"
            try:
                if kind:
                    afters[at], times[at] = after_and_time(kind, afters[at], times[at])
            except ValueError as error:
                raise table.error(at, str(error)) from None
        return events

    def _kinds_of_bounds(self) -> list[Censoring | None]:
        """Each row's censoring, in a table with neither events nor states: a list of failure times, or of
        their bounds.
        """
        table = self.table
        kinds = list(map(kind_of_bounds, self._ages["after"], self._ages["time"]))
        covariates = {table.find(column) for column in table.keys.covariates.values()}
        named = {table.find(column) for column in table.columns.values()} | covariates
        others = [
            name for name in table.unexplained() if name not in named and not is_named_like(name, "unit")
        ]
        if self.model.damage and "damage" not in table.columns and "damage" in map(str.casefold, others):
            raise StudyError(
                'this key is missing; to use that column as readings, write "damage"', "records.damage"
            )
        if "right" not in kinds and others:
            raise StudyError(
                "no column is called event or state. One that says which units failed, or which are "
                f"censored, is never guessed at; if {listing(others)} has that, name it here, and say "
                "what its values mean in records.codes. If every row is a failure, set records.ignore = "
                f"{json.dumps(others)}",
                "records.event",
            )
        if "after" not in table.columns:
            return [None] * table.count
        if "left" in kinds and not {"right", "exact"} & set(kinds):
            raise table.error(
                kinds.index("left"),
                f"{table.columns['after']} is empty; write 0 if the failure came before its time, or that "
                "time if it came then",
            )
        return list(kinds)

    def _doubt_units(self) -> str:
        """Rows with no unit are each a unit's whole life, unless they look like the story of one. A log is
        refused. For readings the refusal is returned, as it may make no difference.
        """
        table = self.table
        times = self._ages["time"]
        if "unit" in table.columns or table.keys.unit != "unit" or table.count == 1:
            return ""
        mend = (
            f'name the column that tells the units apart, or write "{ALL_ROWS}" if they are of one unit, or '
            f'"{EACH_ROW}" if each row is a unit of its own, watched from new'
        )
        if any(event.entered and not event.states <= self.model.failed for event in set(self._events)):
            raise StudyError(f"the rows are a log of events, and do not say whose; {mend}", "records.unit")
        is_series = all(before < after for before, after in itertools.pairwise(times))
        has_others = any(not is_named_like(name, "unit") for name in table.unexplained())
        if "damage" in table.columns and (is_series or has_others):
            return f"the readings do not say whose they are; {mend}"
        return ""

    def _refuse_doubtful_visits(self) -> None:
        """A table with one row for each unit is most often of lives, with the times of the failures."""
        table = self.table
        keys = table.keys
        if self.by_event or keys.damage or keys.complete or "exact" in keys.model_fields_set:
            return
        failures = [
            at
            for at, event in enumerate(self._events)
            if event.states <= self.model.failed and math.isnan(self._ages["after"][at])
        ]
        # Units that were found failed at a few rounds of visits share their times.
        ages = {self._ages["time"][at] for at in failures}
        if len(set(table.owners)) == table.count and len(ages) > max(len(failures) / 2, _FEW_VISITS):
            failed = self.model.states[min(self._events[failures[0]].states)]
            raise StudyError(
                f"each unit has one row. If a {failed!r} row gives the time of the failure, write "
                f'["{failed}"]; if it gives that of a visit which found it, write []',
                "records.exact",
            )

    def _move_events_off_age_0(self) -> list[int]:
        """A unit that has failed at age 0 was dead on arrival, if the model has such. Otherwise the failure,
        like any other event at that age, came at once in service.
        """
        table = self.table
        times = self._ages["time"]
        moved = []
        if table.keys.entry == "first row" or table.keys.reported:
            return []
        for at in range(table.count):
            if times[at] != 0 or not self._counts[at]:
                continue
            event = self._events[at]
            is_failure = event.states <= self.model.failed
            if is_failure and self.model.damage:
                raise table.error(
                    at, "with [damage], a failure needs an age above 0; give it one, or remove the row"
                )
            if is_failure and not event.by and event.states & self.model.start.states.keys():
                continue
            if event.entered or (is_failure and event.states <= self._exact):
                moved.append(at)
            elif is_failure:
                raise table.error(
                    at,
                    "the unit is found failed at age 0, and the model has none that starts so. If it was "
                    "dead on arrival, give model.initial a share of such units, or remove the row; if it "
                    "failed in service, give the age by which it had",
                )
        for at in moved:
            times[at] = self._instant
            self._ages["after"][at] = math.nan
        return moved

    def _read_readings(self) -> list[tuple[float, ...]]:
        table = self.table
        columns = table.columns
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

    def _observe(self, rows: list[int]) -> list[Observation]:
        """One unit's observations, from its rows in order of time. A row may give several: its entry, or its
        `after`.
        """
        table = self.table
        found = list[Observation]()
        entries = [self._ages["entry"][at] for at in rows] if "entry" in self._ages else []
        covariates = [self._covariates[at] for at in rows]
        resumptions: dict[int, float] = {}
        if entries:
            entry, resumptions = self._entries(rows, entries)
            found.append(Observation(entry, self._working, covariates[0], rows[0]))
            if any(later > entry for later in entries):  # Each row's covariates held since its own entry.
                covariates = [*covariates[1:], covariates[-1]]
            if self._ages["time"][rows[0]] == entry and not self.by_event:
                found.pop()
        for at, values in zip(rows, covariates, strict=True):
            time = self._ages["time"][at]
            after = self._ages["after"][at]
            event = self._events[at]
            if self.by_event and found and found[-1].event.states <= self.model.failed:
                raise table.error(
                    at,
                    f"the unit failed in row {table.rows[found[-1].at]}. If it was repaired, this is a "
                    "repair log: give the model one state, and a transition from it to itself",
                )
            if at in resumptions:
                is_row = resumptions[at] == time and not self.by_event
                seen = event if is_row else self._working
                found.append(Observation(resumptions[at], seen, self._covariates[at], at, resumes=True))
                if is_row:
                    continue
            before = found[-1] if found else None
            if after > time:
                raise table.error(at, f"{table.columns['after']} is later than its time; swap them")
            if not self.by_event:
                event = self._as_event(event.states, time, before, at)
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
                # At age 0 nothing has fired yet, so the row only says what state the unit starts in.
                says_state = not event.by or event.states <= self.model.failed
                event = Event(event.states if says_state else self._working.states)
                if event.states <= self.model.failed:
                    found = []
            if before and before.at != at and before.time == time:
                self._check_tie(before, Observation(time, event, values, at))
            found.append(Observation(time, event, values, at, self._readings[at]))
        return found

    def _entries(self, rows: list[int], entries: list[float]) -> tuple[float, dict[int, float]]:
        """The age at which watching began; and by row, any at which it began again after a gap. Other rows
        may repeat the last of those, leave it blank, or give the time of the row before.
        """
        table = self.table
        times = self._ages["time"]
        first = latest = 0.0 if math.isnan(entries[0]) else entries[0]
        column = table.columns["entry"]
        resumptions = {}
        for at, entry in zip(rows, entries, strict=True):
            if entry > times[at]:
                raise table.error(at, f"{column} is later than its time; both are ages")
        for before, at, entry in zip(rows, rows[1:], entries[1:], strict=False):
            if (
                math.isnan(entry)
                or entry in (first, latest)
                or math.isclose(entry, times[before], abs_tol=2 * self._instant)
            ):
                continue
            if entry < times[before]:
                raise table.error(
                    at, f"{column} is before the time of row {table.rows[before]}, so they overlap; mend it"
                )
            if self.model.damage:
                raise table.error(
                    at, f"with [damage], the watch can have no gap; give {column} the unit's first"
                )
            resumptions[at] = latest = entry
        return first, resumptions

    def _as_event(self, states: frozenset[int], time: float, before: Observation | None, at: int) -> Event:
        """The event of a row that gives states: an entry into them at this time, or only a visit that found
        them.
        """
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
        can_return = self.model.links[self.model.leads_to[list(states)].any(0)][:, list(states)].any()
        was_there = previous <= states and not can_return and (before is not None or len(states) == 1)
        return Event(states, not (again or was_there))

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
