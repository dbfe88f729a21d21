"""Checks [sensitivity]."""

from __future__ import annotations

from dataclasses import replace

from mspm_uq.core.problem import Problem
from mspm_uq.errors import StudyError, require_known
from mspm_uq.expressions.expression import symbol
from mspm_uq.factors.sources import scale_name


def with_scales(problem: Problem) -> Problem:
    """An elasticity scales a factor that a solver draws for itself, so the scale must be in each row."""
    settings = problem.study.sensitivity
    if not settings or settings.method != "elasticity":
        return problem
    inner = [name for name in problem.all_inputs.factors if name not in problem.inputs.factors]
    system = replace(problem.system, carried=problem.system.carried.union(map(scale_name, inner)))
    return replace(problem, inputs=problem.inputs.with_scales(inner), system=system)


def check_sensitivity(problem: Problem) -> None:
    if not (settings := problem.study.sensitivity):
        return
    problem.outputs.require(settings.output, "sensitivity.output")
    inputs = problem.inputs
    method = settings.method
    if not inputs.factors and method != "elasticity":
        raise StudyError(
            'it ranks factors, and the study has none; add [factors], or use method = "elasticity"',
            "sensitivity",
        )
    if problem.redraws:
        raise StudyError(
            'sensitivity needs factors that hold for a whole history; write "never"', "run.redraw"
        )
    if settings.second_order and method not in ("sobol", "chaos"):
        raise StudyError(
            'only the methods "sobol" and "chaos" have second-order indices; remove it',
            "sensitivity.second_order",
        )
    if settings.groups and method in ("elasticity", "borgonovo"):
        raise StudyError(f'the method "{method}" takes one input at a time; remove it', "sensitivity.groups")
    if settings.log and method == "elasticity":
        raise StudyError(
            "an elasticity is of the logarithm of the mean already; remove it", "sensitivity.log"
        )
    seen: set[str] = set()
    for name, members in settings.groups.items():
        key = f"sensitivity.groups.{name}"
        for member in map(symbol, members):
            require_known(member, inputs.factors, "factor", key)
            if member in seen:
                raise StudyError(f"{member!r} is already in a group; keep it in one", key)
            seen.add(member)
        if not members or (name in inputs.factors and name not in members):
            raise StudyError("a group needs factors, and a name that no other factor has", key)
