"""Checks [policy]."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mspm_uq.analyses.policy.keys import Policy, Span, ends_of
from mspm_uq.analyses.requirements.limits import limits_of
from mspm_uq.core.problem import Problem
from mspm_uq.core.varied_parameters import used_parameter
from mspm_uq.errors import StudyError, require_known
from mspm_uq.expressions.expression import symbol
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import System


def with_choices(problem: Problem) -> Problem:
    if not (policy := problem.study.policy):
        return problem
    ends = {symbol(name): np.array(ends_of(choice)) for name, choice in policy.choose.items()}
    return replace(problem, varied={**problem.varied, **ends})


def check_policy(problem: Problem) -> None:
    study = problem.study
    inputs = problem.inputs
    system = problem.system
    if not (policy := study.policy):
        return
    for name, choice in policy.choose.items():
        key = f"policy.choose.{name}"
        if used_parameter(name, key, inputs, system) in map(symbol, study.imprecise):
            raise StudyError(
                "it cannot be both chosen and unknown; take it out of here or of [imprecise]", key
            )
        if not isinstance(choice, Span):
            if len(set(choice)) < len(choice):
                raise StudyError("a value is listed twice; keep one", key)
        elif not choice.low < choice.high:
            raise StudyError("the range is empty; it needs low < high", key)
        elif choice.whole and not (choice.low.is_integer() and choice.high.is_integer()):
            raise StudyError("with `whole`, give whole numbers as low and high", key)
    if policy.information and (not inputs.factors or study.run.redraw == "transition"):
        raise StudyError(
            "there is no factor with one value for a whole life to know; remove it", "policy.information"
        )
    if policy.maximise:
        _check_maximised(problem, policy, policy.maximise)
    else:
        problem.outputs.require(policy.minimise, "policy.minimise")


def _check_maximised(problem: Problem, policy: Policy, name: str) -> None:
    key = "policy.maximise"
    if "minimise" in policy.model_fields_set:
        raise StudyError("give `minimise` or `maximise`, not both", key)
    require_known(name, policy.choose, "parameter in policy.choose:", key)
    if not limits_of(problem):
        raise StudyError("nothing holds it back; add [requirements]", key)
    if policy.information:
        raise StudyError("it prices what is minimised; remove it, or `maximise`", "policy.information")


def periods(system: System) -> dict[str, bool]:
    """The parameters that are the interval of an inspection or a fixed delay; and whether a firing at the
    horizon itself takes place.
    """
    laws = [timing.law.distribution for timing in system.timings if timing.law and not timing.law.length]
    found = [(law.arguments[0], True) for law in laws if law.family == "fixed"]
    if isinstance(system, StateModel):
        for inspection in system.inspections:
            if inspection.every and not inspection.anchor:
                found.append((inspection.every, False))
    return {min(time.names): fires for time, fires in found if len(time.terms) == 1 and time.names}
