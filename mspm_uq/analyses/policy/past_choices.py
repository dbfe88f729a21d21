"""Finds the choices of a policy that bear on the part of a life that has been seen."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mspm_uq.analyses.policy.keys import ends_of
from mspm_uq.core.problem import Problem
from mspm_uq.core.study_keys import StudyTables
from mspm_uq.errors import listing
from mspm_uq.expressions.expression import Array, Expression, symbol
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.inputs import Inputs
from mspm_uq.model.arguments import expressions_in
from mspm_uq.model.states import StateModel

Values = Mapping[str, Any]
_AGES = 1025
"""At which an expression of `age` is tried."""


def cautions(problem: Problem) -> Iterator[str]:
    if not isinstance(problem.system, StateModel):
        return
    if chosen := list(_choices_of_the_past(problem.study, problem.inputs, problem.system)):
        yield (
            f"A choice of {listing(chosen)} applies to the whole life, before the last sighting too. To "
            "change only the future, use `age` in its expressions, or an inspection with a later `first`."
        )


def _choices_of_the_past(study: StudyTables, inputs: Inputs, model: StateModel) -> Iterator[str]:
    if not study.policy or not study.history or not (now := study.history.seen[-1].time):
        return
    for name, choice in study.policy.choose.items():
        low, high = (inputs.central({symbol(name): np.array([end])}).values for end in ends_of(choice))
        follows = {other for other in inputs.needs if symbol(name) in with_ancestors([other], inputs.needs)}
        if _changes_the_past(model, follows, low, high, now):
            yield name


def _changes_the_past(model: StateModel, follows: set[str], low: Values, high: Values, now: float) -> bool:
    """`follows` names what depends on a choice, and `low` and `high` hold the values at its two ends."""
    parts: list[Any] = [model.start, model.shocks, model.damage]
    for move in model.moves:
        law = move.timing.law
        is_fixed = law and law.distribution.family == "fixed" and not law.length and not move.timing.pace
        if law and is_fixed and law.names <= low.keys():
            delay = law.distribution.arguments[0]
            if min(delay.evaluate(low).item(), delay.evaluate(high).item()) > now:
                continue
        parts.append(move)
    for inspection in model.inspections:
        made = [inspection.until(values, model.horizon) for values in (low, high)]
        made = [times[times <= now] for times in made]
        if not np.array_equal(made[0], made[1]):
            return True
        if len(made[0]):
            parts += [inspection.finds, inspection.when]
    ages = np.linspace(0, now, _AGES)[1:-1]
    return any(
        _differs(expression, low, high, ages)
        for expression in expressions_in(parts)
        if expression.names & follows
    )


def _differs(expression: Expression, low: Values, high: Values, ages: Array) -> bool:
    if "age" not in expression.names:
        return True
    # `sojourn`, `damage` and the like are not known here, so each runs through the same numbers as `age`.
    others = dict.fromkeys(expression.names, ages)
    at_low, at_high = (expression.evaluate(others | dict(end)) for end in (low, high))
    return not np.array_equal(at_low, at_high, equal_nan=True)
