"""All units' records as one timeline, which begins anew with each."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array
from mspm_uq.model.records import Record, RecordSet
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.lowering.timeline import BEFORE, ENTER, SEE, START, STEP, SWITCH, in_order

_MOMENT = 1e-9
"""Of an age."""


class RecordSteps(NamedTuple):
    steps: Array
    starts: Array
    """The first step of each record."""
    rows: Array
    """For each step, the index of its sighting in the record; or -1."""
    given: Array
    """The steps that the likelihood is conditioned on."""

    def records_of(self, steps: Array) -> Array:
        return self.starts.searchsorted(steps, "right") - 1


def record_weights(model: StateModel, found: RecordSet, values: Mapping[str, Any], lives: int) -> Array:
    """(lives, rows, states), for `values` over lives × patterns. The rows are: all states; for each cell,
    the states that can lead to it; each cell's own; and for each pattern the start and then, for each
    cell, the chance that each state is recorded so; and last, the states outside each taboo set.
    """
    count = lives * len(found.patterns)
    states = len(model.states)
    table = np.zeros((count, 1 + len(found.cells), states))
    table[:, 1:], wrong = found.cells, np.zeros((count, states))
    for state, share in model.start.states.items():
        table[:, 0, state] = share.evaluate(values)
    for (true, recorded), chance in found.reported.items():
        value = np.broadcast_to(chance.evaluate(values), count)
        wrong[:, true] += np.where(value >= 0, value, np.inf)
        table[:, 1:, true] += np.outer(value, 1.0 * found.cells[:, recorded] - found.cells[:, true])
    for state in np.flatnonzero((wrong > 1 + 1e-12).any(0)).tolist():
        raise StudyError(
            "its chances must not be negative, nor sum to more than 1; narrow the laws behind them",
            f"records.reported.{model.states[state]}",
        )
    shared = np.vstack([np.ones(states), found.behind @ model.leads_to.T, found.cells])
    return np.hstack(
        [
            np.broadcast_to(shared, (lives, *shared.shape)),
            np.maximum(table, 0).reshape(lives, -1, states),
            np.broadcast_to(found.enterable[1:], (lives, *found.enterable[1:].shape)),
        ]
    )


def record_steps(
    found: RecordSet, inspections: Callable[[Record], Array] | None, forgets: bool, predicting: bool
) -> RecordSteps:
    """`forgets`: a known state says all that the past could. `predicting`: look before each sighting."""
    steps: list[Any] = []
    marks: list[tuple[int, bool]] = []
    starts = []
    single = found.cells.sum(1) == 1
    cells = len(found.cells)
    first_taboo = 2 * cells + len(found.patterns) * (1 + cells)
    for record in found.records:
        starts.append(len(steps))
        first = record.sightings[0]
        pattern = record.sightings[0].pattern
        given_start = found.gives_start(first)
        known = (given_start and not found.reported) or (
            single[first.cell] and found.conditioned and forgets and first.time > 0
        )
        table = 1 + 2 * cells + pattern * (1 + cells)
        begun = 1 + cells + first.cell if known else table + 1 + first.cell if given_start else table
        unit_steps = [(first.time * known, START, begun, pattern, 0)]
        notes = [(-1, False)]
        now = 0.0
        for index, (time, cell, exact, following, taboo, _, resumes) in enumerate(record.sightings):
            given = resumes or (index == 0 and found.is_given(first))
            enterable = first_taboo + taboo if taboo else 0 if predicting else 1 + cell
            if taboo and exact:
                # The taboo holds until just before the entry. That also parts entries that tie.
                time = max(time, now * (1 + 2 * _MOMENT))
                unit_steps.append((time * (1 - _MOMENT), BEFORE, 0, 0, enterable))
                notes.append((-1, False))
                enterable = 0
            now = time = max(time, now)
            if index or not known:
                subject = 0 if given_start and not index else 2 + 2 * cells + pattern * (1 + cells) + cell
                if predicting and not given:
                    unit_steps.append((time, BEFORE, 0, 0, enterable))
                    notes.append((index, False))
                unit_steps.append((time, ENTER if exact else SEE, subject, 0, enterable))
                notes.append((index, given))
            if following != pattern and index < len(record.sightings) - 1:
                unit_steps.append((time, SWITCH, 0, pattern := following, 0))
                notes.append((-1, False))
        if inspections:
            unit_steps, notes = _with_inspections(unit_steps, notes, inspections(record), first_taboo)
        steps += unit_steps
        marks += notes
    rows, conditions = np.array(marks, int).T
    return RecordSteps(np.array(steps, STEP), np.array(starts), rows, conditions > 0)


def _with_inspections(
    unit_steps: list[Any], notes: list[Any], inspections: Array, first_taboo: int
) -> tuple[list[Any], list[Any]]:
    steps = np.array(unit_steps, STEP)
    # An inspection has the same taboo set as the step that follows it.
    following = np.minimum(np.searchsorted(steps["time"], inspections["time"] * (1 - 1e-11)), len(steps) - 1)
    inspections["open"] = np.where(steps["open"][following] > first_taboo, steps["open"][following], 0)
    steps = np.concatenate([steps, inspections])
    # A look is at what the sighting will see, so it comes after an inspection at that instant.
    looks = steps["kind"] == BEFORE
    steps["kind"][looks] = steps["kind"][np.flatnonzero(looks) + 1]
    steps, places = in_order(steps)
    steps["kind"][places[looks]] = BEFORE
    notes = notes + [(-1, False)] * len(inspections)
    return steps.tolist(), [notes[at] for at in np.argsort(places)]
