"""Checks [run] against the rest of a study."""

from __future__ import annotations

from mspm_uq.core.problem import Problem
from mspm_uq.errors import StudyError
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.model.net import PetriNet
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Unsupported

_MOST_STEPS = 1e9
"""The enrichment solver must have fewer steps than this."""


def check_run(problem: Problem) -> None:
    run = problem.run
    study = problem.study
    _check_rare(problem)
    if run.headline is not None:
        problem.outputs.require(run.headline, "run.headline")
    if problem.redraws and study.costs:
        priced = problem.system.tariff.names if problem.system.tariff else ()
        for name in sorted(with_ancestors(priced, problem.inputs.needs) & set(problem.inputs.factors)):
            raise StudyError(f'a cost uses {name!r}, so it cannot be redrawn; write "never"', "run.redraw")
    if run.solver == "enrichment" and run.step is None:
        raise StudyError("the enrichment solver needs a time step; add one", "run.step")
    if run.step and run.solver == "enrichment":
        steps = run.horizon / run.step
        if not (1 <= round(steps, 6) < _MOST_STEPS and abs(steps - round(steps)) <= 1e-9 * steps):
            raise StudyError(
                f"the horizon must be a whole number of steps, but is {steps:.6g}; change the step",
                "run.step",
            )
    if problem.inputs.factors and run.samples < 2 and not problem.redraws:
        raise StudyError("one sample says nothing of the factors' spread; give 2 or more", "run.samples")
    if problem.redraws and isinstance(problem.system, PetriNet):
        raise StudyError(
            'a net has no single state to redraw the factors on leaving; write "never"', "run.redraw"
        )
    if problem.redraws and problem.inputs.weighs:
        raise StudyError(
            'a hybrid network needs factors that hold for a whole life; write "never"', "run.redraw"
        )
    if run.units > 1 and (study.history or problem.redraws):
        other = "[history] is of one component" if study.history else "redrawn factors are not shared"
        raise StudyError(
            f"like units share the factors' values, but {other}; remove one of the two", "run.units"
        )
    if run.long_run and (isinstance(problem.system, PetriNet) or problem.redraws):
        _require_engine(problem, "long run", "it is solved exactly, and this study cannot be", "run.long_run")
    if not problem.system.can_fail and (run.failure_levels or run.units > 1):
        key = "run.failure_levels" if run.failure_levels else "run.units"
        raise StudyError(
            "this is about failure, and nothing counts as failed; set `failed`, or remove it", key
        )


def _check_rare(problem: Problem) -> None:
    run = problem.run
    if run.rare and not problem.system.can_fail:
        raise StudyError("a study with nothing that is `failed` cannot be steered; remove it", "run.rare")
    if run.rare:
        _require_engine(problem, "steering", "this study cannot be steered", "run.rare")
    if run.rare and run.solver in ("renewal", "enrichment"):
        raise StudyError(
            f"only simulation is steered, and the solver is {run.solver}; remove one", "run.rare"
        )
    if run.sampling == "adaptive" and problem.redraws:
        raise StudyError(
            '"adaptive" needs factors that hold for a whole history; write "never"', "run.redraw"
        )


def _require_engine(problem: Problem, task: engines.Task, fault: str, key: str) -> None:
    try:
        engines.eligible(task, problem.features)
    except Unsupported as refusal:
        raise StudyError(f"{fault}, as {refusal}; remove one of the two", key) from None
