"""Cuts records off at a time, for a back-test, and keeps aside what happened after it.

The test is fair only if the span over which a unit is forecast does not depend on whether it failed. So that
span starts and ends at ages at which every unit like it has a known state, and a unit that failed is forecast
for as long as it would have been watched. See "Back-tests" in docs/methods.md.
"""

from __future__ import annotations

import bisect
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from mspm_uq.analyses.records.table.codes import Event, working_event
from mspm_uq.analyses.records.table.hidden_times import (
    STRATA,
    Exit,
    Life,
    later_visits,
    planned_watch,
    rough_hazard,
)
from mspm_uq.analyses.records.table.observations import Observation, Unit
from mspm_uq.analyses.records.table.rows import RecordTable
from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array
from mspm_uq.model.records import Cut
from mspm_uq.model.states import StateModel

_ROUNDING = 1e-9
"""Times that differ by less than this share of the forecast's length are taken as one."""
_FEW = 4 * STRATA
"""With fewer hidden watches than this, each is given its mean and not a stratum. validation/fleet_coverage.py
measures how often the back-tests hold.
"""


class _Watch(NamedTuple):
    unit: Unit
    life: Life
    cut: float
    """The unit's age at the cut."""


def cut_units(
    units: list[Unit], table: RecordTable, model: StateModel, cut: Cut, conditioned: bool
) -> list[Unit]:
    at, ahead = cut
    ages = table.ages_on(at, max(unit.observations[-1].time for unit in units))
    watches = []
    for unit in units:
        rows = unit.observations
        began = rows[0].time if conditioned else 0.0
        age = began + float(at) if ages is None else ages[rows[0].at]
        age = next((row.time for row in rows if abs(row.time - age) < _ROUNDING * ahead), age)
        # A gap in the watch ends the forecast.
        first_gap = next((index for index, row in enumerate(rows) if row.resumes and row.time > age), None)
        rows = rows[:first_gap]
        watches.append(_Watch(unit._replace(observations=rows), _life(rows, began, unit.alike, model), age))
    working = working_event(model)
    if _lists_visits(watches, "state" in table.columns):
        starts_working = not model.failed & model.start.states.keys()
        kept = _cut_at_visits(watches, ahead, working if starts_working else None)
    else:
        kept = _cut_at_ages(watches, ahead, working, table.cautions)
    if not any(unit.observations[-1].time for unit in kept):
        raise StudyError("no unit was seen before it; give a later one", "--cut")
    return kept


def _life(rows: list[Observation], began: float, count: float, model: StateModel) -> Life:
    for index, row in enumerate(rows):
        if row.event.states <= model.failed:
            if row.event.entered:
                last_working = row.time
            elif index:
                last_working = rows[index - 1].time
            else:
                last_working = began
            return Life(began, last_working, row.time, count)
    return Life(began, rows[-1].time, math.inf, count)


def _lists_visits(watches: list[_Watch], has_states: bool) -> bool:
    """Whether failures are found only at visits, all of which have a row. Life data give a failure's two
    bounds, and of a survivor only its last visit.
    """
    failed = [watch for watch in watches if watch.life.began < watch.life.failed < math.inf]
    if not failed or any(life.worked == life.failed for _, life, _ in failed):
        return False
    for unit, life, _ in failed:
        bounds = [row.at for row in unit.observations if row.time in (life.worked, life.failed)]
        if life.worked > life.began and bounds[0] == bounds[-1]:
            return False  # One row gave both, with `after`.
    for unit, life, _ in watches:
        if len({row.time for row in unit.observations if life.began < row.time <= life.worked}) > 1:
            return True
    return has_states and all(life.worked == life.began for _, life, _ in failed)  # One visit each.


def _cut_at_visits(watches: list[_Watch], ahead: float, new: Event | None) -> list[Unit]:
    """A record ends at its last visit before the cut, and its forecast at its last visit within `ahead` of
    that. `new` is what is known of a unit before any visit.
    """
    kept = []
    gaps = list[tuple[float, float, float]]()
    reach = ahead * (1 + _ROUNDING)
    for unit, life, cut in watches:
        rows = unit.observations
        before = [row for row in rows if row.time <= cut]
        if not before and new:
            before = [Observation(0.0, new, rows[0].covariates, rows[0].at)]
        if cut <= life.began or not before:
            continue
        origin = before[-1].time
        visits = sorted({0.0, *(row.time - origin for row in rows if row.time > origin)})
        for visit, following in zip(visits, [*visits[1:], math.inf], strict=True):
            if visit <= reach and visit < life.failed - origin:
                gaps.append((visit, following - visit, unit.alike))
        failure = life.failed - origin if 0 < life.failed - origin <= reach else math.inf
        watched = max(visit for visit in visits if visit <= reach)
        is_hidden = failure < math.inf and watched == visits[-1]
        kept.append((unit._replace(observations=before, watched=watched, failure=failure), is_hidden))
    later = later_visits(gaps, ahead, _ROUNDING * ahead)
    return _with_watches(
        [(unit, unit.watched + later(unit.watched) if is_hidden else None) for unit, is_hidden in kept]
    )


def _cut_at_ages(watches: list[_Watch], ahead: float, working: Event, cautions: list[str]) -> list[Unit]:
    """Cuts records that do not list visits. A unit that was seen working after the cut is known to have
    worked at it.
    """
    step_back = _to_known_age(watches, _ROUNDING * ahead)
    share_out = _Sharing([watch.life for watch in watches])
    kept = list[tuple[Unit, float, float]]()
    exits = list[Exit]()
    for unit, life, stated in watches:
        cut = step_back(stated, stated)
        end = max(step_back(cut + ahead, stated), cut)
        end = next((age for age in (life.worked, life.failed) if abs(age - end) < _ROUNDING * ahead), end)
        cut = next((age for age in (life.worked, life.failed) if abs(age - cut) < _ROUNDING * ahead), cut)
        if cut <= life.began:
            continue
        rows = unit.observations
        before = [row for row in rows if row.time <= cut]
        if rows[-1].time <= cut or life.failed <= cut:
            parts = [Unit(unit.name, unit.alike, before, 0.0)]
        else:
            parts = list(_after_cut(unit, before, life, (cut, end), share_out(life, cut, end), working))
        for part in parts:
            # A failure in an interval is placed at its middle. The visit that found it says less than it
            # seems to of the watch, as it may well have been the last.
            failure = (max(life.worked - cut, 0) + part.failure) / 2 if part.failure < math.inf else math.inf
            kept.append((part, failure, end - cut))
            if failure < math.inf:
                exits.append(Exit(failure, True, part.alike))
            elif part.watched > 0:
                exits.append(Exit(min(rows[-1].time - cut, ahead), False, part.alike))
    if share_out.count:
        cautions.append(
            f"{share_out.count:,} failures are known only to an interval that spans the cut or the end of "
            "the forecast. They were shared out between its sides, by the hazard that all the records show."
        )
    planned = planned_watch(exits, ahead)
    return _with_watches(
        [(unit, planned(failure, limit) if failure < math.inf else None) for unit, failure, limit in kept]
    )


def _with_watches(units: list[tuple[Unit, Array | None]]) -> list[Unit]:
    """Each unit comes with the strata of its watch, if a failure hid that. Such units take the strata in
    turn, since the mean watch would overstate a chance that levels off. A few are better served by the mean.
    """
    hidden = [(unit, strata) for unit, strata in units if strata is not None]
    found = [unit for unit, strata in units if strata is None]
    if sum(unit.alike for unit, _ in hidden) < _FEW:
        return found + [unit._replace(watched=float(strata.mean())) for unit, strata in hidden]
    taken = 0
    for unit, strata in sorted(hidden, key=lambda pair: pair[0].failure):
        each, spare = divmod(int(unit.alike), STRATA)
        counts = Counter[float]()
        for turn in range(STRATA):
            watched = float(f"{strata[(taken + turn) % STRATA]:.12g}")
            counts[watched] += each + 1 if turn < spare else each
        found += [unit._replace(alike=count, watched=watched) for watched, count in counts.items() if count]
        taken += spare
    return found


def _after_cut(
    unit: Unit,
    before: list[Observation],
    life: Life,
    span: tuple[float, float],
    counts: tuple[int, int, int],
    working: Event,
) -> Iterator[Unit]:
    """`counts` are of its units that failed before the span of the forecast, in it, and not by its end."""
    cut, end = span
    rows = unit.observations
    failed_before, failed_within, survived = counts
    covariates = before[-1].covariates if before else rows[0].covariates
    at_cut = Observation(cut, working, covariates, rows[0].at)
    if failed_before:
        found = next(row for row in rows if row.time == life.failed)
        yield Unit(unit.name, failed_before, [*before, at_cut._replace(event=found.event, at=found.at)], 0.0)
    if not (before and before[-1].time == cut):
        before = [*before, at_cut]
    if failed_within:
        yield Unit(unit.name, failed_within, before, end - cut, min(life.failed, end) - cut)
    if survived:
        yield Unit(unit.name, survived, before, min(rows[-1].time, end) - cut)


def _to_known_age(watches: list[_Watch], tolerance: float) -> Callable[[float, float], float]:
    """Units that are inspected together fail in the same intervals, and inside those nothing is known. Gives
    what moves an age back to the start of such an interval, for a unit with some age at the cut. The
    inspections may be at common ages, or at common dates, which are common times from the cut.
    """
    failed = [watch for watch in watches if watch.life.failed < math.inf]

    def shared(spans: Iterable[tuple[Life, float]]) -> list[tuple[int, int]]:
        """The intervals that several failures share, and that overlap no other, in multiples of
        `tolerance`.
        """
        counts = Counter[tuple[int, int]]()
        for life, origin in spans:
            bounds = round((life.worked - origin) / tolerance), round((life.failed - origin) / tolerance)
            counts[bounds] += int(life.units)
        intervals = sorted(counts)
        found = []
        furthest = -math.inf
        for (low, high), (following, _) in zip(intervals, [*intervals[1:], (math.inf, 0)], strict=False):
            if furthest <= low < high <= following and counts[low, high] > 1:
                found.append((low, high))
            furthest = max(furthest, high)
        return found

    by_age = shared((watch.life, 0.0) for watch in failed)
    by_date = shared((watch.life, watch.cut) for watch in failed)

    def step_back(age: float, cut: float) -> float:
        for intervals, origin in ((by_age, 0.0), (by_date, cut)):
            place = round((age - origin) / tolerance)
            index = bisect.bisect_left(intervals, (place - 1, -math.inf)) - 1
            if index >= 0 and place < intervals[index][1] - 1:
                return origin + intervals[index][0] * tolerance
        return age

    return step_back


class _Sharing:
    """Says how many of a record's units failed before a span of ages, in it, and not by its end. Failures in
    an interval that holds either age are shared out, and what rounding leaves is carried to the next record.
    """

    def __init__(self, lives: list[Life]) -> None:
        self._lives = lives
        self._owed = [0.0, 0.0]
        """The fractions of a failure that rounding has left over: by the start of the span, and by
        its end.
        """
        self._hazard: Callable[[float], float] | None = None
        self.count = 0
        """How many failures were shared out."""

    def __call__(self, life: Life, start: float, end: float) -> tuple[int, int, int]:
        units = int(life.units)
        if life.failed < math.inf and any(life.worked < age < life.failed for age in (start, end)):
            self.count += units
        early = self._failed_by(life, start, 0, 0)
        by_end = self._failed_by(life, end, 1, early)
        return early, by_end - early, units - by_end

    def _failed_by(self, life: Life, age: float, which: int, least: int) -> int:
        if life.failed <= age:
            return int(life.units)
        if life.failed == math.inf or age <= life.worked:
            return 0
        if self._hazard is None:
            self._hazard = rough_hazard(self._lives)
        hazard = self._hazard
        part, whole = (-math.expm1(hazard(life.worked) - hazard(upto)) for upto in (age, life.failed))
        self._owed[which] += life.units * part / whole
        count = min(max(round(self._owed[which]), least), int(life.units))
        self._owed[which] -= count
        return count
