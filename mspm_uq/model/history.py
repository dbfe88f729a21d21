"""What is known of one component's past: its sightings, and the inspections that they tell of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mspm_uq.errors import StudyError, require_known
from mspm_uq.model.calendar import Schedule, StateOf
from mspm_uq.model.component_keys import History, Sighting
from mspm_uq.model.scope import Scope


@dataclass(frozen=True)
class Inspected:
    """An inspection that was made, and the outcomes that it may have had."""

    inspection: int
    missed: bool
    """Whether it may have found nothing."""
    found: frozenset[int]
    """The states whose find it may have made."""


@dataclass(frozen=True)
class Seen:
    time: float
    states: frozenset[int]
    since: float | None
    damage: float | None = None
    sd: float = 0.0
    inspected: Inspected | None = None
    """The rest of the sighting is of the component just after that."""

    @property
    def is_exact_reading(self) -> bool:
        return self.damage is not None and self.sd == 0

    @property
    def gives_start(self) -> bool:
        """Whether it is an exact reading at time 0, which tells the initial damage."""
        return self.is_exact_reading and not self.time


def build_sightings(
    history: History | None,
    schedules: Sequence[Schedule],
    state: StateOf,
    working: frozenset[int],
    scope: Scope,
    horizon: float,
) -> tuple[Seen, ...]:
    seen: list[Seen] = []
    for index, sighting in enumerate(history.seen if history else ()):
        key = f"history.seen.{index}"
        _check_times(sighting, seen[-1].time if seen else 0.0, horizon, key)
        inspected = _inspected(sighting, schedules, state, key)
        if sighting.sd and sighting.damage is None:
            raise StudyError("this key is missing; give the reading whose error `sd` is", f"{key}.damage")
        if sighting.state is None and sighting.since is not None and sighting.damage is None:
            raise StudyError("this key is missing; give the state that was entered then", f"{key}.state")
        if sighting.state is None and sighting.damage is None and not inspected:
            raise StudyError(
                "this key is missing; give the state, a reading of `damage`, or an `inspection`",
                f"{key}.state",
            )
        if sighting.damage is not None and "damage" not in scope.clocks:
            raise StudyError("the study has no [damage]; add that table, or remove this", f"{key}.damage")
        if sighting.since is not None and scope.clocks != Scope().clocks:
            raise StudyError(
                "it cannot go with [damage] or [modes]; give two sightings, just before and after",
                f"{key}.since",
            )
        states = (
            frozenset(state(name, f"{key}.state") for name in sighting.state) if sighting.state else working
        )
        if (sighting.damage is not None or inspected) and not states <= working:
            what = "an inspection" if inspected else "a reading"
            raise StudyError(f"{what} is of a working unit; remove the failed state", f"{key}.state")
        if inspected:
            _check_instant(inspected, [other for other in seen if other.time == sighting.time], key)
        seen.append(Seen(sighting.time, states, sighting.since, sighting.damage, sighting.sd, inspected))
    return tuple(seen)


def _check_times(sighting: Sighting, before: float, horizon: float, key: str) -> None:
    if not before <= sighting.time < horizon:
        mend = (
            f"comes before {before:g}; list the sightings in order, from 0 on"
            if sighting.time < before
            else f"is not before the horizon of {horizon:g}; raise run.horizon"
        )
        raise StudyError(f"{sighting.time:g} {mend}", f"{key}.time")
    if sighting.since is not None and not 0 <= sighting.since <= sighting.time:
        raise StudyError(f"must lie from 0 to the sighting's own time, {sighting.time:g}", f"{key}.since")


def _inspected(
    sighting: Sighting, schedules: Sequence[Schedule], state: StateOf, key: str
) -> Inspected | None:
    if sighting.inspection is None and sighting.found is None:
        return None
    if not schedules:
        raise StudyError("the study has no [inspections]; add the one that was made", f"{key}.inspection")
    if sighting.inspection is None:
        raise StudyError("this key is missing; name the inspection that was made", f"{key}.inspection")
    names = [schedule.name for schedule in schedules]
    require_known(sighting.inspection, names, "inspection", f"{key}.inspection")
    if sighting.found is None:
        raise StudyError(
            "this key is missing; write false if it found nothing, or the state that it found; or "
            "[false, true] if that is not known",
            f"{key}.found",
        )
    index = names.index(sighting.inspection)
    finds = schedules[index].finds
    outcomes = sighting.found if isinstance(sighting.found, list) else [sighting.found]
    found = set(finds) if True in outcomes else set[int]()
    for name in outcomes:
        if not isinstance(name, str):
            continue
        if name.lower() in ("false", "no", "none", "nothing") and not any(
            find.name == f"{sighting.inspection}.{name}" for find in finds.values()
        ):
            raise StudyError("if it found nothing, write false, with no quotes", f"{key}.found")
        at = state(name, f"{key}.found")
        if at not in finds:
            raise StudyError(
                f"inspections.{sighting.inspection} has no find of {name!r}; add one to its `finds`, or give "
                "this as the sighting's `state`",
                f"{key}.found",
            )
        found.add(at)
    effects = [finds[at].effect for at in found]
    changed = {
        "state": sighting.state is not None and not all(effect.keeps_clocks for effect in effects),
        "damage": sighting.damage is not None and any(effect.repairs for effect in effects),
    }
    for name, is_changed in changed.items():
        if is_changed:
            raise StudyError(
                f"the find changes the {name}, so this may be of before or after it; give it in a sighting "
                "of its own at the same time, listed before or after this one",
                f"{key}.{name}",
            )
    return Inspected(index, False in outcomes, frozenset(found))


def _check_instant(inspected: Inspected, earlier: list[Seen], key: str) -> None:
    """`earlier` are the sightings that are listed before it, and have the same time."""
    for other in earlier:
        if other.inspected and other.inspected.inspection == inspected.inspection:
            raise StudyError("this inspection is listed twice at one time; keep one", key)
        if other.since == other.time:
            raise StudyError(
                "it comes at the very instant at which a state was entered; put that `since` earlier",
                key,
            )


def with_listed_inspections(
    schedules: Sequence[Schedule], seen: Sequence[Seen]
) -> tuple[tuple[Schedule, ...], tuple[Seen, ...]]:
    """A schedule that a sighting names applies only after the last sighting, and so does its `when`. The
    listed inspections of such a schedule therefore become those of a copy, which has no times or condition.
    """
    last_made = {one.inspected.inspection: one.time for one in seen if one.inspected}
    resumed = list(schedules)
    copies = {}
    for index, last in last_made.items():
        schedule = schedules[index]
        resumed[index] = schedule.resumed(seen[-1].time, last)
        if schedule.when:
            copies[index] = len(resumed)
            resumed.append(Schedule(schedule.name, None, (), schedule.finds))
    sightings = [
        replace(one, inspected=replace(one.inspected, inspection=copies[one.inspected.inspection]))
        if one.inspected and one.inspected.inspection in copies
        else one
        for one in seen
    ]
    return tuple(resumed), tuple(sightings)
