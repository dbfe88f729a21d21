"""Keeps the choices of a policy from changing the part of a life that has been seen.

A chosen schedule of inspections applies only after the last sighting. Any other choice that bears on the past
is refused.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mspm_uq.analyses.policy.keys import ends_of
from mspm_uq.core.problem import Problem
from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array, Expression, symbol
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.model.arguments import expressions_in
from mspm_uq.model.calendar import SAME_AGE, Schedule
from mspm_uq.model.states import StateModel

Values = Mapping[str, Any]
_AGES = 1025
"""The number of ages at which an expression of `age` is tried, to see whether a choice changes it."""
_MOST_SHOWN = 6
"""The most times of inspections that a message lists."""


def _has_seen_past(problem: Problem) -> bool:
    return bool(problem.study.policy and isinstance(problem.system, StateModel) and problem.system.seen)


def _mend_by_listing(schedule: Schedule) -> str:
    return (
        "list the inspections that were made in history.seen, each as "
        f'{{ time = ..., inspection = "{schedule.name}", found = false }}'
    )


def with_past_left_alone(problem: Problem) -> Problem:
    """A chosen schedule that no sighting names keeps the past that it has in the study as it stands."""
    if not _has_seen_past(problem):
        return problem
    model = problem.system
    inputs = problem.inputs
    assert problem.study.policy and isinstance(model, StateModel)
    chosen = set(map(symbol, problem.study.policy.choose))
    now = model.seen[-1].time
    schedules = list(model.inspections)
    for index, schedule in enumerate(model.inspections):
        behind = with_ancestors(schedule.timing_names, inputs.needs)
        if not behind & chosen or schedule.applies_after == now or schedule.anchor:
            continue
        if behind & {*inputs.factors, *inputs.inner_names, *problem.varied} - chosen:
            continue
        central = inputs.central()
        schedule.check(central.values, central.where, model.horizon)
        made = _made(schedule, central.values, model).tolist()
        schedules[index] = replace(schedule.resumed(now, max(made, default=None)), made=tuple(made))
    return replace(problem, system=replace(model, inspections=tuple(schedules)))


def _made(schedule: Schedule, values: Values, model: StateModel) -> Array:
    """The times of its inspections with unknown outcome, up to the last sighting."""
    times = schedule.until(values, model.horizon)
    return times[times <= model.seen[-1].time * (1 + SAME_AGE)]


def cautions(problem: Problem) -> Iterator[str]:
    if not _has_seen_past(problem):
        return
    assert isinstance(problem.system, StateModel)
    for schedule in (schedule for schedule in problem.system.inspections if schedule.made):
        times = [f"{time:g}" for time in schedule.made]
        shown = times if len(times) <= _MOST_SHOWN else [*times[:2], "...", times[-1]]
        yield (
            f"The policy plans inspections.{schedule.name} only after the last sighting. Before that, they "
            f"are taken as the study states them, at {', '.join(shown)}, with unknown outcome. If more is "
            f"known, {_mend_by_listing(schedule)}."
        )


def choices_of_the_past(problem: Problem) -> Iterator[StudyError]:
    if not _has_seen_past(problem):
        return
    model = problem.system
    inputs = problem.inputs
    assert problem.study.policy and isinstance(model, StateModel)
    now = model.seen[-1].time
    for name, choice in problem.study.policy.choose.items():
        key = f"policy.choose.{name}"
        low, high = (inputs.central({symbol(name): np.array([end])}).values for end in ends_of(choice))
        follows = {other for other in inputs.needs if symbol(name) in with_ancestors([other], inputs.needs)}
        problem_text = f"this choice would also change the life up to the last sighting, at {now:g}"
        for schedule in model.inspections:
            if schedule.timing_names & follows and _moves_inspections(schedule, low, high, model):
                yield StudyError(f"{problem_text}; {_mend_by_listing(schedule)}", key)
        if any(
            expression.names & follows and _differs(expression, low, high, ages)
            for parts, ages in _parts_of_the_past(model, low, high)
            for expression in expressions_in(parts)
        ):
            yield StudyError(
                f"{problem_text}. To change only the future, write it there as in "
                f'"{symbol(name)} if age > {now:g} else OLD", where OLD is the value that it has had',
                key,
            )


def _moves_inspections(schedule: Schedule, low: Values, high: Values, model: StateModel) -> bool:
    """Whether its past differs between these values. Unless it applies only later, it may do so as soon as
    there is any: with other values of the factors, or from a later entry.
    """
    if schedule.applies_after == model.seen[-1].time:
        return False
    return any(len(_made(schedule, values, model)) for values in (low, high))


def _parts_of_the_past(model: StateModel, low: Values, high: Values) -> Iterator[tuple[list[Any], Array]]:
    """Yields the parts of the model that bear on the past, with ages at which they do."""
    now = model.seen[-1].time
    if now > 0:
        parts: list[Any] = [model.start, model.shocks, model.damage]
        for move in model.moves:
            law = move.timing.law
            is_fixed = law and law.distribution.family == "fixed" and not law.length and not move.timing.pace
            if law and is_fixed and law.names <= low.keys():
                delay = law.distribution.arguments[0]
                if min(delay.evaluate(low).item(), delay.evaluate(high).item()) > now:
                    continue
            parts.append(move)
        yield parts, np.linspace(0, now, _AGES)[1:-1]
    for schedule in model.inspections:
        made = _made(schedule, low, model)
        if len(made):
            ages = np.linspace(made[0], now, _AGES) if schedule.anchor else made
            yield [schedule.finds, schedule.when], ages
    for seen in model.seen:
        if seen.inspected:
            finds = model.inspections[seen.inspected.inspection].finds
            chances = [find.probability for find in finds.values()]
            yield [chances, [finds[state] for state in seen.inspected.found]], np.full(_AGES, seen.time)


def _differs(expression: Expression, low: Values, high: Values, ages: Array) -> bool:
    if "age" not in expression.names:
        return True
    # `sojourn`, `damage` and the like are not known here, so each runs through the ages up to the last.
    others = dict.fromkeys(expression.names, np.linspace(0, ages[-1], len(ages) + 1)[1:]) | {"age": ages}
    at_low, at_high = (expression.evaluate(others | dict(end)) for end in (low, high))
    return not np.array_equal(at_low, at_high, equal_nan=True)
