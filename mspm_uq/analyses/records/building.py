"""Builds a `RecordSet`: checks the records against a state model, sorts them, and merges identical units."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from mspm_uq.analyses.records.keys import Records
from mspm_uq.analyses.records.table.codes import Event
from mspm_uq.analyses.records.table.cutting import cut_units
from mspm_uq.analyses.records.table.observations import Reader
from mspm_uq.analyses.records.table.rows import RecordTable, row_error
from mspm_uq.errors import StudyError, listing, require_known
from mspm_uq.expressions.expression import Expression, constant, symbol
from mspm_uq.model.calendar import Shares
from mspm_uq.model.records import Cut, Member, Record, RecordSet, Sighting, reachable
from mspm_uq.model.scope import Scope
from mspm_uq.model.states import StateModel


def build_records(
    keys: Records, model: StateModel, scope: Scope, time_unit: str, cut: Cut | None, start_is_drawn: bool
) -> RecordSet:
    """`cut` is that of a back-test. `start_is_drawn` says that the shares in `model.initial` depend on
    factors.
    """
    if keys.damage and not model.damage:
        raise StudyError("the study has no [damage]; add that table, or remove this", "records.damage")
    if keys.sd is not None and not keys.damage:
        raise StudyError("it is the error of readings; name their column as `damage`", "records.sd")
    table = RecordTable(keys, time_unit, model.horizon)
    if "sd" in table.columns and symbol(str(keys.sd)) in scope:
        raise StudyError("both a column and a parameter or factor have this name; rename one", "records.sd")
    reader = Reader(table, model)
    conditioned = keys.entry == "first row" or "entry" in table.columns
    if keys.reported and (reader.recorded or keys.complete):
        raise StudyError("it is for visits, and here every event is recorded; remove it", "records.reported")
    if model.damage and (keys.reported or reader.recorded or keys.complete):
        raise StudyError(
            "with [damage] they give readings, visits and failures, and no `reported`, `complete` or named "
            "transition; remove that",
            "records",
        )
    units = list(reader.units())
    copied, copies = _with_copies(model, reader.recorded)
    if cut:
        units = cut_units(units, table, model, cut, conditioned)
    origins = copied.origins or range(len(model.states))
    states = frozenset(range(len(copied.states)))
    # The states that a unit cannot enter without a row that says so.
    closed = states if keys.complete else frozenset(copies.values())

    @cache
    def cell_of(event: Event, new: bool) -> frozenset[int]:
        """The states, copies included, that a unit may be in after this event. A new unit is in no copy."""
        if event.by:
            return frozenset(copy for (move, _), copy in copies.items() if move in event.by)
        return event.states if new else frozenset(state for state in states if origins[state] in event.states)

    seen = [observation for unit in units for observation in unit.observations]
    patterns = {pattern: index for index, pattern in enumerate(sorted({row.covariates for row in seen}))}
    named = sorted({cell_of(row.event, row.time == 0) for row in seen}, key=sorted)
    cells = {cell: index for index, cell in enumerate(named)}
    taboos = {frozenset[int](): 0}
    records: dict[tuple[Sighting, ...], Record] = {}
    shared: dict[tuple[Sighting, ...], float] = {}
    members: dict[tuple[Sighting, ...], list[Member]] = {}
    for name, count, observations, *later in units:
        sightings: list[Sighting] = []
        for time, event, covariates, _, reading, resumes in observations:
            cell = cell_of(event, time == 0)
            barred = closed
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
    """The model with a copy of each state that a recorded transition enters, so that the state shows how it
    was entered. Also gives the index of each copy, by its transition and its original.
    """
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
    """A fingerprint of the records. Units that differ only in their covariates count as the same."""
    totals: dict[str, float] = {}
    for timeline, count in shared.items():
        text = repr([(seen.time, labels[seen.cell], seen.exact, *seen.reading[:1]) for seen in timeline])
        text += "".join(f" gap to {seen.time}" for seen in timeline if seen.resumes)
        totals[text] = totals.get(text, 0.0) + count
    if complete:
        entry += " complete"
    return hashlib.sha256(repr((sorted(totals.items()), entry)).encode()).hexdigest()[:16]


def _reported(keys: Records, states: tuple[str, ...], scope: Scope) -> dict[tuple[int, int], Expression]:
    """The chance of each wrong report, by the true state and the recorded one."""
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
    """Refuses a row that no path through the model can reach from the rows before it."""
    model = found.model
    behind = found.behind
    memoryless = not model.shocks and all(timing.memoryless for timing in model.timings)

    @cache
    def following(before: tuple[int, ...], cell: int, taboo: int, enters: bool) -> tuple[int, ...]:
        states = np.isin(range(len(model.states)), before)
        states |= reachable(model.links, states, found.enterable[taboo])
        return tuple(
            np.flatnonzero((model.links[states].any(0) if enters else states) & behind[cell]).tolist()
        )

    for record in found.records:
        possible = tuple(model.start.states)
        first = record.sightings[0]
        if found.gives_start(first) or (found.conditioned and memoryless and first.time > 0):
            possible = tuple(np.flatnonzero(behind[first.cell]).tolist())
        for sighting, row in zip(record.sightings, record.rows, strict=True):
            is_restricted = sighting.taboo > 0
            onward = following(possible, sighting.cell, sighting.taboo, sighting.exact and is_restricted)
            if not onward:
                way = "direct way" if is_restricted else "way"
                mend = (
                    "add the row that is missing"
                    if complete
                    else "allow for a wrong report with records.reported"
                )
                raise row_error(
                    record.unit,
                    row,
                    f"the model has no {way} from "
                    f"{listing(dict.fromkeys(model.states[state] for state in possible))} to "
                    f"{listing(labels[sighting.cell])}; mend the row, add a transition, or {mend}",
                )
            possible = onward
