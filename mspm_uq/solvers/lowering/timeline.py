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
        # For START and SWITCH, a row of values. For INSPECT, ANY_OUTCOME; or else a row of weights: those
        # of a miss in each state, which those of a find follow.
        ("row", "i8"),
        ("open", "i8"),  # a row of weights: the states that may be entered on the way to this step
    ]
)
ALL_STATES, NO_STATES, INITIAL = range(3)
"""The first rows of the weights."""
ANY_OUTCOME = 0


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

    def outcome_weights(self, step: int, state: int) -> tuple[float, float]:
        """Of a miss and of a find, at an inspection. Each is 0 if a sighting rules that out, and else 1."""
        row = self.steps["row"][step]
        return (1.0, 1.0) if row == ANY_OUTCOME else (self.weights[row, state], self.weights[row + 1, state])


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


def in_order(steps: Array, ranks: Array | None = None) -> tuple[Array, Array]:
    """The steps sorted, with times that differ by rounding made one; and where each has gone. At one instant
    they go by their `ranks`, which by default are their kinds.
    """
    order = np.argsort(steps["time"], kind="stable")
    times = steps["time"][order]
    fresh = np.append(True, np.diff(times) > TIE * times[1:])
    steps = steps.copy()
    steps["time"][order] = times[fresh][np.cumsum(fresh) - 1]
    order = np.lexsort((steps["kind"] if ranks is None else ranks, steps["time"]))
    return steps[order], np.argsort(order)


def _listed_inspections(model: StateModel, first_row: int) -> tuple[Array, list[Array]]:
    """The steps of those that the sightings name; and their rows of weights, which begin at `first_row`."""
    listed = [(seen.time, seen.inspected) for seen in model.seen if seen.inspected]
    steps = steps_at([time for time, _ in listed], INSPECT)
    steps["subject"] = [inspected.inspection for _, inspected in listed]
    steps["row"] = first_row + 2 * np.arange(len(listed))
    weights = []
    for _, inspected in listed:
        weights.append(np.full(len(model.states), inspected.missed))
        weights.append(np.isin(range(len(model.states)), list(inspected.found)))
    return steps, weights


def _ranks_of_sightings(model: StateModel) -> tuple[list[float], list[float]]:
    """Of the sightings, and of the inspections that they name. Those come after the scheduled ones of the
    same instant, and keep their places among the sightings.
    """
    count = len(model.seen)
    inspections = [
        INSPECT + (index + 0.25) / count for index, seen in enumerate(model.seen) if seen.inspected
    ]
    sightings = [float(SEE)] * count
    next_inspection = np.inf
    for index, seen in reversed(list(enumerate(model.seen))):
        if next_inspection <= seen.time * (1 + TIE):
            sightings[index] = INSPECT + (index + 0.75) / count
        if seen.inspected:
            next_inspection = seen.time
    return sightings, inspections


def timeline(model: StateModel, row: Array, times: Array) -> Timeline:
    count = len(model.states)
    seen = [np.isin(range(count), list(sighting.states)) for sighting in model.seen]
    listed, outcomes = _listed_inspections(model, INITIAL + 1 + len(seen))
    initial = shares_of(model, model.start, row)
    weights = np.array([np.ones(count), np.zeros(count), initial, *seen, *outcomes])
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
        listed,
    ]
    steps = np.concatenate(parts)
    ranks = steps["kind"].astype(float)
    if len(listed):
        ranks[steps["kind"] == SEE], ranks[-len(listed) :] = _ranks_of_sightings(model)
    steps, places = in_order(steps, ranks)
    outputs, sightings, entered, _ = np.split(
        places, np.cumsum([len(times) + len(inspection_times), len(seen), len(entries)])
    )
    for index in known:
        since = entered[list(entries).index(model.seen[index].since or 0.0)]
        steps["open"][since + 1 : sightings[index] + 1] = NO_STATES
    return Timeline(steps, weights, outputs, sightings)
