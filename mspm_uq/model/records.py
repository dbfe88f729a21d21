"""Records checked against a state model, put in order, and with like units made one.

Where every firing of a transition is recorded, it is made to lead into a copy of its target. Its firing is
then an entry to that copy, and between rows the copy is closed. So solvers need to know only of states.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.analyses.records.keys import Records
from mspm_uq.analyses.records.table.codes import Event
from mspm_uq.analyses.records.table.cutting import Cut, cut_units
from mspm_uq.analyses.records.table.observations import Reader, reachable
from mspm_uq.analyses.records.table.rows import RecordTable, row_error
from mspm_uq.errors import StudyError, listing, require_known
from mspm_uq.expressions.expression import Array, Expression, constant, symbol
from mspm_uq.model.calendar import Seen, Shares
from mspm_uq.model.scope import Scope
from mspm_uq.model.states import StateModel


class Sighting(NamedTuple):
    time: float
    cell: int
    exact: bool
    pattern: int
    """The covariates that hold from here on."""
    taboo: int = 0
    """Its taboo set: the states that cannot have been entered, unrecorded, since the sighting before. This is
    a row of `RecordSet.enterable`, and with 0 there are none.
    """
    reading: tuple[float, ...] = ()
    """The damage; and its error, if a column gives that."""
    resumes: bool = False
    """Whether watching began again here, after a gap. The likelihood is conditioned on it."""


class Record(NamedTuple):
    unit: str
    """The first that has it."""
    sightings: tuple[Sighting, ...]
    rows: tuple[int, ...]


class Member(NamedTuple):
    """As a `Unit`, with its last row."""

    name: str
    alike: float
    row: int
    watched: float
    failure: float


@dataclass(frozen=True)
class RecordSet:
    model: StateModel
    """With its copies of states."""
    records: list[Record]
    counts: Array
    """How many units have each."""
    cells: Array
    """(cells, states): the states that each names."""
    enterable: Array
    """(taboo sets, states): the states outside each."""
    covariates: tuple[str, ...]
    patterns: Array
    """(patterns, covariates)"""
    reported: dict[tuple[int, int], Expression]
    """By the true state and the recorded one."""
    conditioned: bool
    digest: str
    """Equal where two likelihoods are of the same data."""
    unused: list[str]
    cautions: list[str]
    sd: Expression = field(default_factory=lambda: constant(0))
    """Of the readings that have none of their own."""
    members: list[list[Member]] = field(default_factory=list)
    """The units that have each record."""
    cut: Cut | None = None
    counts_start: bool = False
    """Whether rows at time 0 are evidence of the shares in `model.initial`."""
    at_age_0: tuple[str, int] | None = None
    """The unit and row of an event that came in service at age 0, if there is one."""
    doubt_of_units: str = ""
    """The refusal to give, if it matters which readings are of one unit."""

    @property
    def names(self) -> frozenset[str]:
        return self.sd.names.union(*(shares.names for shares in self.reported.values()))

    @cached_property
    def behind(self) -> Array:
        """(cells, states): the true states that can be recorded as each."""
        possible = self.cells.copy()
        for true, recorded in self.reported:
            possible[:, true] |= self.cells[:, recorded]
        return possible

    def gives_start(self, first: Sighting) -> bool:
        """Whether a row at time 0 stands in place of `model.initial`, and is not a reading of that."""
        if first.time > 0 or (
            self.counts_start and self.behind[first.cell, list(self.model.start.states)].any()
        ):
            return False
        if (self.behind[first.cell] == self.cells[first.cell]).all() and not any(
            self.cells[first.cell, true] for true, _ in self.reported
        ):
            return self.cells[first.cell].sum() == 1
        return not self.behind[first.cell, list(self.model.start.states)].any()

    def is_given(self, first: Sighting) -> bool:
        """Whether the likelihood is conditioned on a record's first sighting."""
        if first.time > 0:
            return self.conditioned
        if self.gives_start(first):
            return True
        return not self.counts_start and (self.conditioned or not self.reported)


def build_records(
    keys: Records, model: StateModel, scope: Scope, time_unit: str, cut: Cut | None, start_is_drawn: bool
) -> RecordSet:
    """`start_is_drawn`: factors lie behind the shares in `model.initial`."""
    if keys.damage and not model.damage:
        raise StudyError("the study has no [damage]; add that table, or remove this", "records.damage")
    if keys.sd is not None and not keys.damage:
        raise StudyError("it is the error of readings; name their column as `damage`", "records.sd")
    table = RecordTable(keys, time_unit, model.horizon)
    if "sd" in table.columns and symbol(str(keys.sd)) in scope:
        raise StudyError("both a column and a parameter or factor have this name; rename one", "records.sd")
    reader, conditioned = Reader(table, model), keys.entry == "first row" or "entry" in table.columns
    if keys.reported and (reader.recorded or keys.complete):
        raise StudyError("it is for visits, and here every event is recorded; remove it", "records.reported")
    if model.damage and (keys.reported or reader.recorded or keys.complete):
        raise StudyError(
            "with [damage] they give readings, visits and failures, and no `reported`, `complete` or named "
            "transition; remove that",
            "records",
        )
    units, (copied, copies) = list(reader.units()), _with_copies(model, reader.recorded)
    units = cut_units(units, table, model, cut, conditioned) if cut else units
    origins, states = copied.origins or range(len(model.states)), frozenset(range(len(copied.states)))
    closed = states if keys.complete else frozenset(copies.values())

    @cache
    def cell_of(event: Event, new: bool) -> frozenset[int]:
        if event.by:
            return frozenset(copy for (move, _), copy in copies.items() if move in event.by)
        return event.states if new else frozenset(state for state in states if origins[state] in event.states)

    seen = [observation for unit in units for observation in unit.observations]
    patterns = {pattern: index for index, pattern in enumerate(sorted({row.covariates for row in seen}))}
    named = sorted({cell_of(row.event, row.time == 0) for row in seen}, key=sorted)
    cells, taboos = {cell: index for index, cell in enumerate(named)}, {frozenset[int](): 0}
    records: dict[tuple[Sighting, ...], Record] = {}
    shared: dict[tuple[Sighting, ...], float] = {}
    members: dict[tuple[Sighting, ...], list[Member]] = {}
    for name, count, observations, *later in units:
        sightings: list[Sighting] = []
        for time, event, covariates, _, reading, resumes in observations:
            cell, barred = cell_of(event, time == 0), closed
            if time == 0 or resumes or (conditioned and not sightings):
                barred = frozenset()
            elif closed and not event.entered and cell <= copied.failed:
                barred = closed - cell  # It failed at some time since the row before.
            taboo = taboos.setdefault(barred, len(taboos))
            sightings.append(
                Sighting(time, cells[cell], event.entered, patterns[covariates], taboo, reading, resumes)
            )
        timeline = tuple(sightings)
        records.setdefault(
            timeline, Record(name, timeline, tuple(table.rows[row.at] for row in observations))
        )
        shared[timeline] = shared.get(timeline, 0.0) + count
        members.setdefault(timeline, []).append(Member(name, count, table.rows[observations[-1].at], *later))
    order = sorted(records, key=lambda timeline: (timeline[0].pattern, timeline))
    labels = [sorted({model.states[origins[index]] for index in cell}) for cell in cells]
    may_start_failed = bool(model.failed & model.start.states.keys())
    counts_start = keys.entry != "first row" and not model.damage and (start_is_drawn or may_start_failed)
    entry = "first row" if conditioned else "new"
    if counts_start and any(timeline[0].time == 0 for timeline in order):
        entry += ", with the start"
    found = RecordSet(
        copied,
        [records[timeline] for timeline in order],
        np.array([shared[timeline] for timeline in order]),
        np.array([[state in cell for state in sorted(states)] for cell in cells]),
        np.array([[state not in barred for state in sorted(states)] for barred in taboos]),
        tuple(map(symbol, keys.covariates)),
        np.array(list(patterns), float),
        _reported(keys, model.states, scope),
        conditioned,
        _digest(shared, labels, entry, keys.complete),
        table.unused(),
        table.cautions,
        constant(0) if keys.sd is None or "sd" in table.columns else scope.parse(keys.sd, "records.sd"),
        [members[timeline] for timeline in order],
        cut,
        counts_start,
        next(((table.units[at], table.rows[at]) for at in reader.at_age_0), None),
        reader.doubt_of_units,
    )
    _require_possible(found, labels, keys.complete)
    return found


def _with_copies(
    model: StateModel, recorded: frozenset[int]
) -> tuple[StateModel, dict[tuple[int, int], int]]:
    """And the copy that each recorded transition enters in place of each of its targets."""
    pairs = [(index, target) for index in sorted(recorded) for target in model.moves[index].to.states]
    if not pairs:
        return model, {}
    copies = {pair: len(model.states) + at for at, pair in enumerate(pairs)}
    origins = (*range(len(model.states)), *(target for _, target in pairs))
    moves = [
        replace(
            move,
            source=state,
            to=Shares(
                move.to.key, {copies.get((index, to), to): share for to, share in move.to.states.items()}
            ),
        )
        for index, move in enumerate(model.moves)
        for state, origin in enumerate(origins)
        if origin == move.source
    ]

    def with_copies(states: Any) -> frozenset[int]:
        return frozenset(state for state, origin in enumerate(origins) if origin in states)

    return replace(
        model,
        states=tuple(model.states[origin] for origin in origins),
        origins=origins,
        failed=with_copies(model.failed),
        moves=tuple(moves),
        shocks=model.shocks and replace(model.shocks, exposed=with_copies(model.shocks.exposed)),
        measures={},
        tariff=None,
        inspections=tuple(
            replace(
                schedule,
                finds={state: schedule.finds[origins[state]] for state in with_copies(schedule.finds)},
            )
            for schedule in model.inspections
        ),
    ), copies


def _digest(
    shared: dict[tuple[Sighting, ...], float], labels: list[list[str]], entry: str, complete: bool
) -> str:
    """Units that only covariates tell apart count together."""
    totals: dict[str, float] = {}
    for timeline, count in shared.items():
        text = repr([(seen.time, labels[seen.cell], seen.exact, *seen.reading[:1]) for seen in timeline])
        text += "".join(f" gap to {seen.time}" for seen in timeline if seen.resumes)
        totals[text] = totals.get(text, 0.0) + count
    return hashlib.sha256(
        repr((sorted(totals.items()), entry + " complete" * complete)).encode()
    ).hexdigest()[:16]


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


def _require_possible(found: RecordSet, labels: list[list[str]], complete: bool) -> None:
    model, behind = found.model, found.behind
    memoryless = not model.shocks and all(timing.memoryless for timing in model.timings)

    @cache
    def following(before: tuple[int, ...], cell: int, taboo: int, enters: bool) -> tuple[int, ...]:
        states = np.isin(range(len(model.states)), before)
        states |= reachable(model.links, states, found.enterable[taboo])
        return tuple(
            np.flatnonzero((model.links[states].any(0) if enters else states) & behind[cell]).tolist()
        )

    for record in found.records:
        possible, first = tuple(model.start.states), record.sightings[0]
        if found.gives_start(first) or (found.conditioned and memoryless and first.time > 0):
            possible = tuple(np.flatnonzero(behind[first.cell]).tolist())
        for sighting, row in zip(record.sightings, record.rows, strict=True):
            if not (
                onward := following(
                    possible, sighting.cell, sighting.taboo, sighting.exact and sighting.taboo > 0
                )
            ):
                mend = (
                    "add the row that is missing"
                    if complete
                    else "allow for a wrong report with records.reported"
                )
                raise row_error(
                    record.unit,
                    row,
                    f"the model has no {'direct ' * (sighting.taboo > 0)}way from "
                    f"{listing(dict.fromkeys(model.states[state] for state in possible))} to "
                    f"{listing(labels[sighting.cell])}; mend the row, add a transition, or {mend}",
                )
            possible = onward


def seen_in(found: RecordSet, record: Record, sd: float) -> tuple[Seen, ...]:
    """A record as a history, in which every row is a visit. `sd` serves the readings that have none."""
    return tuple(
        Seen(
            sighting.time,
            frozenset(np.flatnonzero(found.cells[sighting.cell]).tolist()),
            None,
            *((*sighting.reading, sd)[:2] if sighting.reading else ()),
        )
        for sighting in record.sightings
    )
