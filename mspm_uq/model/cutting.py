"""Cuts records off at a time, for a back-test, and keeps aside what happened after it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from mspm_uq.errors import StudyError
from mspm_uq.model.observations import Event, Observation, Unit
from mspm_uq.model.record_table import RecordTable
from mspm_uq.model.states import StateModel

Cut = tuple[float | str, float]
"""A length of each unit's watch, or a date; and how far the forecast goes."""


def cut_units(
    units: list[Unit], table: RecordTable, model: StateModel, cut: Cut, conditioned: bool
) -> list[Unit]:
    """A failure that is timed exactly would have been known at once, so its unit is known to work at the cut.
    Where failures are found only at visits, a unit's record ends at its last visit before the cut.
    """
    at, ahead = cut
    ends = table.ages_on(at, max(unit.observations[-1].time for unit in units))
    lasts = [unit.observations[-1].event for unit in units]
    continuous = all(event.entered for event in lasts if event.states <= model.failed)
    working = Event(frozenset(range(len(model.states))) - model.failed)
    kept, exits = [], []
    for unit in units:
        first, last = unit.observations[0], unit.observations[-1]
        began = first.time * conditioned
        end = began + float(at) if ends is None else ends[first.at]
        before = [row for row in unit.observations if row.time <= end]
        if continuous and began < end < last.time and not (before and before[-1].time == end):
            before.append(Observation(end, working, (before or [first])[-1].covariates, first.at))
        if end <= began or not before:
            continue
        origin, fails = before[-1].time, last.event.states <= model.failed
        visits = [row.time for row in unit.observations if row.time <= origin + ahead * (1 + 1e-12)]
        watched = (last.time if continuous else visits[-1]) - origin
        failure = last.time - origin if fails and 0 < last.time - origin <= ahead * (1 + 1e-12) else math.inf
        kept.append(unit._replace(observations=before, watched=watched, failure=failure))
        exits += [(min(watched, ahead), failure < math.inf, unit.alike)] * (watched > 0)
    if not kept:
        raise StudyError("no unit was watched before it; give a later one", "--cut")
    return list(_with_planned_watch(kept, exits, ahead)) if continuous and exits else kept


def _with_planned_watch(
    units: Iterable[Unit], exits: list[tuple[float, bool, float]], ahead: float
) -> Iterator[Unit]:
    """A failure hides how long its unit would have been watched. It gets the mean for units that were watched
    that long, by the reverse Kaplan-Meier estimator (Schemper and Smith, 1996).
    """
    times, failed, counts = np.array(exits).T
    edges, which = np.unique(times, return_inverse=True)
    at_risk = np.bincount(which, counts)[::-1].cumsum()[::-1]
    watched = np.cumprod(1 - np.bincount(which, counts * (1 - failed)) / at_risk)
    onward = (watched * np.diff(edges, append=ahead))[::-1].cumsum()[::-1]
    for unit in units:
        if unit.failure < math.inf:
            at = min(int(edges.searchsorted(unit.failure)), len(edges) - 1)
            yield unit._replace(watched=unit.failure + onward[at] / (watched[at - 1] if at else 1.0))
        else:
            yield unit
