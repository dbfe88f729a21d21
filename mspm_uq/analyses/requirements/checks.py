"""Checks [requirements], and `policy.limit`, which is a short way to write some."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mspm_uq import limits
from mspm_uq.analyses.requirements.keys import Requirement
from mspm_uq.analyses.requirements.limits import SAME_TIME, Course, Limit, Limits, limits_of
from mspm_uq.analyses.requirements.pulses import may_hide_a_peak_of_the_rate, steps_that_resolve
from mspm_uq.analyses.requirements.watching import is_in_usual_results
from mspm_uq.core.problem import Problem
from mspm_uq.errors import StudyError
from mspm_uq.outputs import Moment, Range

_STEPS_OF_A_RATE = 256
"""The failure rate is found as its mean over each. What it may do within one is added to the error."""


def with_limits(problem: Problem) -> Problem:
    study = problem.study
    each = [
        _limit(problem, name, f"requirements.{name}", stated) for name, stated in study.requirements.items()
    ]
    for output, bound in study.policy.limit.items() if study.policy else ():
        key = f"policy.limit.{output}"
        if output in study.requirements:
            raise StudyError("a requirement has this name too; rename that, or remove this", key)
        problem.outputs.require(output, key)
        each.append(_limit(problem, output, key, Requirement(output=output, at_most=bound)))
    return replace(problem, parts=(*problem.parts, Limits(tuple(each)))) if each else problem


def check_limits(problem: Problem) -> None:
    if problem.study.requirements and problem.study.imprecise:
        raise StudyError(
            "a limit would be judged at the parameters' stated values, and not over [imprecise]. Set them to "
            "the worst values, which a run without requirements gives, and remove that table",
            "requirements",
        )
    for limit in limits_of(problem):
        if problem.redraws and (limit.confidence or not is_in_usual_results(problem, limit)):
            raise StudyError(
                f'{limit.key} needs factors that hold for a whole life; write "never"', "run.redraw"
            )
        if limit.output == "failure_rate" and may_hide_a_peak_of_the_rate(problem, limit):
            raise StudyError(
                "the failure rate may peak too briefly to be found, as the model has a step, a pulse or an "
                'event at a known time; limit "failure" with `per` in its place',
                limit.key,
            )
        if limit.course is Course.FREE and steps_that_resolve(problem, limit) is None:
            raise StudyError(
                f"{limit.output} may peak too briefly to be found, as a fast transition follows one at a "
                "known "
                f'time; limit "averages.{limit.output}" in its place',
                limit.key,
            )


def _limit(problem: Problem, name: str, key: str, stated: Requirement) -> Limit:
    problem.outputs.require(stated.output, f"{key}.output")
    row = problem.outputs[stated.output].output
    bound = stated.at_least if stated.at_most is None else stated.at_most
    if bound is None or None not in (stated.at_most, stated.at_least):
        raise StudyError(
            "give exactly one of `at_most` and `at_least`; for both, write two requirements", key
        )
    side = -1 if stated.at_most is None else 1
    is_share = row.range in (Range.PROBABILITY, Range.SHARE)
    if is_share and name in problem.study.requirements and not 0 <= bound <= 1:
        raise StudyError(
            f"{stated.output} lies from 0 to 1, so the limit cannot be {bound:g}; write 5% as 0.05",
            f"{key}.{'at_most' if side > 0 else 'at_least'}",
        )
    if stated.confidence is not None and stated.confidence < 0.5:
        raise StudyError(
            f"it is the probability that the limit holds, so {stated.confidence:g} would let it fail more "
            f"often than not; write {1 - stated.confidence:g}",
            f"{key}.confidence",
        )
    if stated.until is not None and row.moment is Moment.NONE:
        raise StudyError(f"{stated.output} is of no one time; remove it", f"{key}.until")
    start = float(problem.times[0])
    until = problem.run.horizon if stated.until is None else stated.until
    if not start < until <= problem.run.horizon * (1 + SAME_TIME):
        mend = "raise run.horizon" if until > start else "give a later time"
        raise StudyError(
            f"the results run from {start:g} to {problem.run.horizon:g}, so it cannot be {until:g}; {mend}",
            f"{key}.until",
        )
    per = _period(problem, stated, until - start, key)
    course = Course.PERIODS if per else _course(problem, stated.output)
    return Limit(name, key, stated.output, bound, side, stated.confidence, course, start, until, per)


def _period(problem: Problem, stated: Requirement, span: float, key: str) -> float | None:
    if stated.per is None:
        is_rate = problem.outputs[stated.output].output.section == "failure_rate"
        return span / _STEPS_OF_A_RATE if is_rate else None
    if problem.outputs[stated.output].output.section != "failure":
        raise StudyError(f'it goes with output = "failure", not {stated.output!r}; remove it', f"{key}.per")
    if span / stated.per >= limits.POINTS:
        raise StudyError(
            f"it gives {span / stated.per:,.0f} periods, and the limit is {limits.POINTS - 1:,}; give a "
            "longer one",
            f"{key}.per",
        )
    if stated.per > span * (1 + SAME_TIME):
        raise StudyError(
            f"not one period of {stated.per:g} fits in the {span:g} that it covers; check the unit of time",
            f"{key}.per",
        )
    return stated.per


def _course(problem: Problem, output: str) -> Course:
    row, label = problem.outputs[output]
    if row.section in ("failure", "any_failure"):
        return Course.RISING
    if row.section == "reliability":
        return Course.FALLING
    if not row.is_curve:
        return Course.TOTAL
    if row.section == "cost":
        return Course.RISING if _has_no_gains(problem) else Course.FREE
    if row.section == "states" and problem.study.model and label in problem.study.model.failed:
        return Course.RISING
    return Course.FREE


def _has_no_gains(problem: Problem) -> bool:
    """Whether no cost is negative, with the factors at their medians."""
    assert problem.system.tariff
    values = problem.inputs.central().values
    prices = [item.price for item in problem.system.tariff.items]
    return all(price.names <= values.keys() and np.all(price.evaluate(values) >= 0) for price in prices)
