"""The instants of one life, in order: its start, inspections, sightings, and the times of results."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.lowering.exits import shares_of

START, BEFORE, INSPECT, ENTER, SEE, AFTER, SWITCH = range(7)
"""Kinds of step, in their order at one instant. BEFORE and AFTER only mark a time at which results are
read. ENTER: a state is entered at exactly this time. SWITCH: another row of values holds from here on.
"""
STEP = np.dtype(
    [
        ("time", "f8"),
        ("kind", "i8"),
        # For INSPECT the inspection; for START, ENTER and SEE a row of weights by state.
        ("subject", "i8"),
        ("row", "i8"),  # of values, for START and SWITCH
        ("open", "i8"),  # a row of weights: the states that may be entered on the way to this step
    ]
)
ALL_STATES, NO_STATES, INITIAL = range(3)
"""The first rows of the weights."""


class Timeline(NamedTuple):
    steps: Array
    weights: Array
    """(rows, states)"""
    outputs: Array
    """The step of each output time, and then those before and after each inspection."""
    sightings: Array
    """The last step of each."""

    @property
    def first_tallied(self) -> int:
        """The step after the last sighting."""
        return int(self.sightings.max(initial=-1)) + 1


def steps_at(times: Iterable[float] | Array, kind: int, subject: int | Array = 0) -> Array:
    steps = np.zeros(len(times := np.asarray(times, float)), STEP)
    steps["time"], steps["kind"], steps["subject"] = times, kind, subject
    return steps


def inspection_steps(model: StateModel, row: Array, horizon: float) -> Array:
    each = [
        steps_at(inspection.until(model.by_name(row), horizon), INSPECT, index)
        for index, inspection in enumerate(model.inspections)
        if not inspection.anchor
    ]
    return np.concatenate([steps_at([], INSPECT), *each])


def in_order(steps: Array) -> tuple[Array, Array]:
    """The steps sorted, with times that differ by rounding made one; and where each has gone."""
    order = np.argsort(steps["time"], kind="stable")
    times = steps["time"][order]
    fresh = np.append(True, np.diff(times) > TIE * times[1:])
    steps = steps.copy()
    steps["time"][order] = times[fresh][np.cumsum(fresh) - 1]
    order = np.lexsort((steps["kind"], steps["time"]))
    return steps[order], np.argsort(order)


def timeline(model: StateModel, row: Array, times: Array) -> Timeline:
    count = len(model.states)
    seen = [np.isin(range(count), list(sighting.states)) for sighting in model.seen]
    weights = np.array([np.ones(count), np.zeros(count), shares_of(model, model.start, row), *seen])
    subjects = INITIAL + 1 + np.arange(len(seen))
    known = [index for index, sighting in enumerate(model.seen) if sighting.since is not None]
    # Two sightings may tell of one entry, whose density counts once.
    entries = {model.seen[index].since or 0.0: subjects[index] for index in known}
    inspection_times = np.repeat(model.inspection_times, 2)
    parts = [
        steps_at(times, AFTER),
        steps_at(inspection_times, np.tile([BEFORE, AFTER], len(model.inspection_times))),  # type: ignore[arg-type]
        steps_at([sighting.time for sighting in model.seen], SEE, subjects),
        steps_at(list(entries), ENTER, np.array(list(entries.values()), int)),
        steps_at([0.0], START, INITIAL),
        inspection_steps(model, row, times[-1]),
    ]
    steps, places = in_order(np.concatenate(parts))
    outputs, sightings, entered, _ = np.split(
        places, np.cumsum([len(times) + len(inspection_times), len(seen), len(entries)])
    )
    for index in known:
        since = entered[list(entries).index(model.seen[index].since or 0.0)]
        steps["open"][since + 1 : sightings[index] + 1] = NO_STATES
    return Timeline(steps, weights, outputs, sightings)
