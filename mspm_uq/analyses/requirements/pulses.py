"""How fine a grid must be to show the peak of a state or a measure.

A probability can rise and fall between two output times only if a state is entered at a sharply known time,
and soon left. The start and the inspections are read closely whatever the grid. What is left is a state that
is entered a known time after one of those.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mspm_uq.analyses.requirements.limits import Limit
from mspm_uq.core.problem import Problem
from mspm_uq.model.abruptness import is_abrupt, is_fast, is_rough
from mspm_uq.model.net import PetriNet
from mspm_uq.model.states import StateModel
from mspm_uq.model.timing import Timing

_STEPS = (256, 1024, 4096)
_STEPS_IN_A_STAY = 4
"""A stay that lasts fewer steps than this may peak well above them."""


def steps_that_resolve(problem: Problem, limit: Limit) -> int | None:
    """The fewest that hide no pulse; or None if there would be too many. It is judged with the factors at
    their medians, and at both ends of all that an analysis varies.
    """
    settings = [None, *({name: ends} for name, ends in problem.varied.items())]
    values = [problem.inputs.central(setting).values for setting in settings]
    for steps in _STEPS:
        stay = _STEPS_IN_A_STAY * (limit.until - limit.start) / steps
        if not any(_may_hide_a_pulse(problem.system, each, stay) for each in values):
            return steps
    return None


def may_hide_a_peak_of_the_rate(problem: Problem, limit: Limit) -> bool:
    """A hazard shows in the failure rate at once, however brief it is; and a find that fails has no rate."""
    system = problem.system
    values = problem.inputs.central().values
    assert limit.per
    stay = _STEPS_IN_A_STAY * limit.per
    if isinstance(system, PetriNet):
        timings = [transition.timing for transition in system.transitions if not transition.immediate]
    else:
        timings = list(system.timings)
        if system.damage or any(system.failed & find.to.states.keys() for _, find in system.finds):
            return True
    has_pulse = any(_follows_calendar(timing) or is_abrupt(timing, values, stay) for timing in timings)
    return has_pulse or _may_hide_a_pulse(system, values, stay)


def _may_hide_a_pulse(system: StateModel | PetriNet, values: Mapping[str, Any], stay: float) -> bool:
    def is_brief(timing: Timing) -> bool:
        is_known = not timing.law or timing.law.names <= values.keys()
        return is_known and is_fast(timing, values, stay)

    def is_timed(timing: Timing) -> bool:
        return is_abrupt(timing, values, stay)

    if isinstance(system, PetriNet):
        timings = [transition.timing for transition in system.transitions if not transition.immediate]
        return _fires_at_a_known_time(system, values, stay) and any(map(is_brief, timings))
    left_soon = {move.source for move in system.moves if is_brief(move.timing)}
    found_by_calendar = set[int]()
    unread = {state for move in system.moves if _follows_calendar(move.timing) for state in move.to.states}
    for schedule in system.inspections:
        entered = unread if schedule.anchor else found_by_calendar
        entered.update(state for find in schedule.finds.values() for state in find.to.states)
    # The first step is read on a finer grid, so a fast transition from the start hides nothing.
    from_start = set(system.start.states)
    for _ in system.states:
        for move in system.moves:
            if move.source in from_start and is_brief(move.timing):
                from_start.update(move.to.states)
            if move.source in from_start and is_timed(move.timing) and not is_brief(move.timing):
                unread.update(move.to.states)
            if move.source in unread | found_by_calendar and (is_timed(move.timing) or is_brief(move.timing)):
                unread.update(move.to.states)
    return not unread.isdisjoint(left_soon)


def _follows_calendar(timing: Timing) -> bool:
    return any(is_rough(factor, "age") for factor in timing.factors.values())


def _fires_at_a_known_time(net: PetriNet, values: Mapping[str, Any], stay: float) -> bool:
    """By the calendar, or after a sharp delay from the start."""
    marked = {place for place, tokens in enumerate(net.initial) if np.any(tokens.evaluate(values) > 0)}
    for _ in net.places:
        for transition in net.transitions:
            if transition.immediate and transition.inputs.keys() <= marked:
                marked |= transition.outputs.keys()
    return any(
        _follows_calendar(transition.timing)
        or (transition.inputs.keys() <= marked and is_abrupt(transition.timing, values, stay))
        for transition in net.transitions
        if not transition.immediate
    )
