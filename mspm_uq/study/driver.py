"""Does all that a study asks for, with the solver that it names or that suits it."""

from __future__ import annotations

import copy
import platform
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib import metadata
from typing import TypeVar

from mspm_uq.analyses.grid.checks import grid_points
from mspm_uq.analyses.registry import ANALYSES, stages_of
from mspm_uq.core.estimates import add_propagation
from mspm_uq.core.facts import Facts
from mspm_uq.core.findings import Findings
from mspm_uq.core.outer.adaptation import converge
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.known_solves import is_worth_interpolating, likely_solves
from mspm_uq.core.outer.workload import Workload
from mspm_uq.core.problem import Problem
from mspm_uq.core.propagating import check_precision_of_answer, study_targets, to_precision
from mspm_uq.core.runner import Runner
from mspm_uq.core.steering import steered
from mspm_uq.errors import StudyError
from mspm_uq.execution.executor import Executor, Forecast
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Solver, Unsupported
from mspm_uq.version import __version__

T = TypeVar("T")
_SOLVED_IN_A_SEARCH = 0.25
"""The share of a search's rows that are forecast to be solved, where the rest can be interpolated. The
shipped studies solve a tenth to a third.
"""
_MOST_PREVIEWED = 4096
"""A preview checks no more than about this many samples."""


def with_solver(problem: Problem, task: Callable[[Solver, str], T]) -> T:
    """Does the task with a solver and the reason for it. "auto" starts again if it must simulate."""
    run = problem.run
    reason = "it was asked for"
    build = partial(engines.build, redraws=problem.redraws)
    if run.solver != "monte-carlo" and not run.rare:
        try:
            if run.solver == "enrichment":
                return task(build("enrichment", problem.system, problem.times, run.step), reason)
            exact = build("renewal", problem.system, problem.times, run.tolerance, patience=problem.patience)
            return task(
                exact, f"it meets the tolerance of {run.tolerance:g}" if run.solver == "auto" else reason
            )
        except Unsupported as refusal:
            if run.solver != "auto":
                raise StudyError(
                    f'the {run.solver} solver cannot do this study: {refusal}; use "monte-carlo" or "auto"',
                    "run.solver",
                ) from None
            reason = f"the renewal solver cannot do this study: {refusal}"
    simulator = build("monte-carlo", problem.system, problem.times, run.max_events, run.is_survival_biased)
    if run.solver == "auto" and not run.rare:
        simulator.engine_reason = reason
    return task(simulator, reason)


def learn_from_records(problem: Problem, executor: Executor) -> tuple[Problem, Findings]:
    """The problem with the posterior, if there is one, in place of its priors; and the first findings."""
    findings = _begin(problem)
    if problem.records:
        from mspm_uq.analyses.records.learning import learn

        problem = replace(problem, inputs=learn(findings, problem, executor))
    return problem, findings


def analyse(stated: Problem, executor: Executor) -> Findings:
    problem, begun = learn_from_records(stated, executor)
    findings = with_solver(
        problem, lambda solver, reason: _analyse(copy.deepcopy(begun), problem, executor, solver, reason)
    )
    return _finish(findings, problem, executor)


def fit(problem: Problem, executor: Executor) -> Findings:
    from mspm_uq.analyses.records.learning import fit_records

    if not problem.records:
        raise StudyError("there is nothing to fit; add this table, with the `file` of records", "records")
    findings = _begin(problem)
    fit_records(findings, problem, executor)
    return _finish(findings, problem, executor)


def _begin(problem: Problem) -> Findings:
    facts = Facts(
        can_fail=problem.system.can_fail,
        time_unit=problem.time_unit,
        confidence=problem.run.confidence,
        seed=problem.run.seed,
        warnings=list(problem.cautions),
        seconds={},
        versions={},
    )
    return Findings(problem.study.to_dict(), facts)


def _finish(findings: Findings, problem: Problem, executor: Executor) -> Findings:
    findings.facts["seconds"] = {"solve": executor.seconds}
    findings.facts["versions"] = dict(
        _versions(problem.study.sensitivity.method if problem.study.sensitivity else "")
    )
    return findings


def preview(problem: Problem) -> tuple[str, Workload]:
    """The solver that a run would try first, and its work. Checks the first rows, without solving any."""
    solver = with_solver(problem, lambda solver, _: solver)
    design = Design.of(problem, solver.simulates)
    workload = workload_of(design, solver)
    if problem.inputs.factors and not problem.redraws:
        first = replace(design, samples=min(design.samples, _MOST_PREVIEWED), proposals=())
        rows = design.space.rows(first.draw(problem.rows_seed).points)
        problem.system.check(rows.values, rows.where)
    if problem.study.grid:
        rows = problem.inputs.central(grid_points(problem))
        problem.system.check(rows.values, rows.where)
    words = solver.name
    if problem.run.solver == "auto" and not solver.simulates:
        words += " (or monte-carlo, if that cannot meet the tolerance)"
    words += f". Engine: {solver.engine}"
    if solver.engine_reason:
        words += f", as {solver.engine_reason}"
    return words, workload


def _forecast(runner: Runner, design: Design, workload: Workload) -> Forecast:
    solves = workload.rows
    if workload.searched and is_worth_interpolating(runner):
        rows = design.space.rows(design.draw(runner.problem.rows_seed).points)
        if likely_solves(runner, rows) < rows.count:
            solves -= round((1 - _SOLVED_IN_A_SEARCH) * workload.searched)
    seconds = 0.0
    if runner.solver.simulates or solves > 1:
        effort = runner.cost.per_row * solves + runner.cost.per_history * workload.histories
        seconds = effort * runner.seconds_per_effort / runner.executor.backend.slots
    return Forecast(
        runner.solver.name, solves, workload.histories, seconds, workload.memory, workload.may_grow
    )


def _analyse(
    findings: Findings, problem: Problem, executor: Executor, solver: Solver, reason: str
) -> Findings:
    design = Design.of(problem, solver.simulates)
    workload = workload_of(design, solver)
    design = replace(design, reuse=workload.rows / design.size)
    if solver.simulates:
        solver = steered(problem, solver, executor)
    layout = solver.layout
    runner = Runner(problem, solver, executor)
    executor.monitor.forecast(_forecast(runner, design, workload))

    findings.labels |= layout.labels
    findings.facts |= {
        "solver": solver.name,
        "solver_reason": reason,
        "engine": solver.engine,
        "engine_reason": solver.engine_reason,
    }
    if solver.is_first_order:
        findings.warn(
            "Enrichment is a first-order approximation, with step probabilities capped at 1. Its intervals "
            "are estimates from a second run at half the step, not bounds."
        )
    base = to_precision(converge(Job(runner, "Propagation"), design, study_targets, findings), findings)
    findings.facts["samples"] = None
    findings.facts["histories"] = int(base.drawn.histories.sum()) if solver.simulates else None
    add_propagation(findings, base)
    for analysis in ANALYSES:
        if analysis.stages(problem, layout, design.size):
            analysis.add(findings, base)
    check_precision_of_answer(findings, problem)
    return findings


@cache
def _versions(ranking: str) -> dict[str, str]:
    libraries = ["numpy", "scipy", "numba"]
    if ranking not in ("", "shapley", "elasticity"):
        libraries.append("SALib")
    return {
        "mspm_uq": __version__,
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in libraries},
    }


def workload_of(design: Design, solver: Solver) -> Workload:
    """The work of the whole study. Refuses one that cannot fit."""
    return Workload.of(design, solver, stages_of(design.space.problem, solver.layout, design.size))
