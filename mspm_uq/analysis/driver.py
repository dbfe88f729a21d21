"""Does all that a study asks for, with the solver that it names or that suits it."""

from __future__ import annotations

import copy
import platform
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib import metadata
from typing import TypeVar

import numpy as np

from mspm_uq.analysis import convergence
from mspm_uq.analysis.analyses import ANALYSES
from mspm_uq.analysis.findings import CI_HIGH, MEAN, STDERR, Findings
from mspm_uq.analysis.intervals import Sample, estimate
from mspm_uq.analysis.lifetime import add_any_failure, add_failure_rate, add_failure_times, tie_reliability
from mspm_uq.analysis.propagation import Design
from mspm_uq.analysis.ranges import unbounded_measures
from mspm_uq.analysis.runner import Runner
from mspm_uq.analysis.seeking import add_typical, seek
from mspm_uq.analysis.steering import steered
from mspm_uq.analysis.what_if import warn_of_unseen_states
from mspm_uq.analysis.workload import Workload
from mspm_uq.errors import StudyError, listing
from mspm_uq.execution.executor import Executor, Forecast
from mspm_uq.factors.sources import Rows
from mspm_uq.model.abruptness import is_smooth
from mspm_uq.solvers import choice
from mspm_uq.solvers.base import Layout, Solver, Unsupported
from mspm_uq.study.problem import Problem
from mspm_uq.version import __version__

T = TypeVar("T")


def with_solver(problem: Problem, task: Callable[[Solver, str], T]) -> T:
    """Does the task with a solver and the reason for it. "auto" starts again if it must simulate."""
    run, system, times = problem.run, problem.system, problem.times
    reason = "it was asked for"
    if run.solver != "monte-carlo" and not run.rare:
        try:
            if problem.redraws:
                raise Unsupported("the factors are redrawn at every transition")
            if run.solver == "enrichment" and run.step:
                return task(choice.enrichment(system, times, run.step), reason)
            solver, why = choice.renewal(system, times, run.tolerance)
            return task(solver, why if run.solver == "auto" else reason)
        except Unsupported as refusal:
            if run.solver != "auto":
                raise StudyError(
                    f'the {run.solver} solver cannot do this study: {refusal}; use "monte-carlo" or "auto"',
                    "run.solver",
                ) from None
            reason = f"the renewal solver cannot do this study: {refusal}"
    return task(choice.simulator(system, times, run.max_events), reason)


def analyse(problem: Problem, executor: Executor) -> Findings:
    begun = _begin(problem)
    if problem.records:
        from mspm_uq.analysis.records.learning import learn

        problem.inputs = learn(begun, problem, executor)
    findings = with_solver(
        problem, lambda solver, reason: _analyse(copy.deepcopy(begun), problem, executor, solver, reason)
    )
    return _finish(findings, problem, executor)


def fit(problem: Problem, executor: Executor) -> Findings:
    from mspm_uq.analysis.records.learning import add_fit

    if not problem.records:
        raise StudyError("there is nothing to fit; add this table, with the `file` of records", "records")
    findings = _begin(problem)
    add_fit(findings, problem, executor)
    return _finish(findings, problem, executor)


def _begin(problem: Problem) -> Findings:
    findings = Findings(problem.study.to_dict())
    findings.facts |= {
        "can_fail": problem.system.can_fail,
        "time_unit": problem.time_unit,
        "confidence": problem.run.confidence,
        "seed": problem.run.seed,
        "warnings": list(problem.cautions),
    }
    return findings


def _finish(findings: Findings, problem: Problem, executor: Executor) -> Findings:
    findings.facts["seconds"] = {"solve": executor.seconds}
    findings.facts["versions"] = dict(
        _versions(problem.study.sensitivity.method if problem.study.sensitivity else "")
    )
    return findings


def preview(problem: Problem) -> tuple[str, Workload]:
    """The solver that a run would try first, and its work. Checks the first rows, without solving any."""
    solver, workload = with_solver(problem, lambda solver, _: (solver, Workload.of(problem, solver)))
    design = Design.of(problem, False, min(problem.run.samples, 4096), 1)
    if problem.inputs.factors and not problem.redraws:
        rows = problem.inputs.draw(design.unit(problem, problem.inputs))
        problem.system.check(rows.values, rows.where)
    if problem.grid:
        rows = problem.inputs.central(problem.grid_points())
        problem.system.check(rows.values, rows.where)
    tentative = problem.run.solver == "auto" and not solver.simulates
    return solver.name + " (or monte-carlo, if that cannot meet the tolerance)" * tentative, workload


def _analyse(
    findings: Findings, problem: Problem, executor: Executor, solver: Solver, reason: str
) -> Findings:
    run, layout = problem.run, solver.layout
    workload = Workload.of(problem, solver)
    solver = steered(problem, solver, executor) if solver.simulates else solver
    runner = Runner(problem, solver, executor, alone=workload.rows == 1)
    effort = runner.cost.per_row * workload.rows + runner.cost.per_history * workload.histories
    seconds = effort * runner.seconds_per_effort / executor.backend.slots
    executor.monitor.forecast(
        Forecast(solver.name, workload.rows, workload.histories, seconds, workload.memory)
    )

    findings.labels |= layout.labels
    findings.facts |= {"solver": solver.name, "solver_reason": reason}
    if solver.name == "enrichment":
        findings.warn(
            "Enrichment is a first-order approximation, with step probabilities capped at 1. Its intervals "
            "are estimates from a second run at half the step, not bounds."
        )
    design = Design.of(problem, solver.simulates, run.samples, run.histories)
    if run.sampling == "adaptive" and problem.inputs.factors:
        design = replace(design, proposal=seek(runner, findings))
    reached, rows, sample = convergence.propagate_to_precision(runner, findings, design)
    _add_propagation(findings, problem, layout, rows, sample)
    headline = int(problem.output_columns(layout, problem.headline)[-1])
    if solver.weighs:
        convergence.add_steering(findings, sample, headline)
    if design.proposal:
        add_typical(findings, problem.inputs.factors, rows, sample, headline)
    findings.facts["samples"] = reached.rows if sample.has_band else None
    findings.facts["histories"] = int(reached.histories.sum()) if solver.simulates else None
    for analysis in ANALYSES:
        if analysis.stages(problem, layout):
            analysis.add(findings, runner, reached)
    return findings


def _add_propagation(
    findings: Findings, problem: Problem, layout: Layout, rows: Rows, sample: Sample
) -> None:
    run = problem.run
    statistics = estimate(sample, run.confidence)
    if sample.weighted:
        # Failure only grows, so a later limit holds for an earlier time that no steered history reached.
        limits = layout.view(statistics, "failure")[CI_HIGH, ::-1]
        limits[:] = np.maximum(np.minimum.accumulate(limits), layout.view(statistics, "failure")[MEAN, ::-1])
    tie_reliability(layout.view(statistics, "failure"), layout.view(statistics, "reliability"))
    for section, axes in layout.sections.items():
        if section != "evidence":
            findings.add(
                section, ("statistic", *axes), layout.within_range(layout.view(statistics, section), section)
            )
    if sample.has_band:
        _add_rows(findings, problem, layout, rows, sample)
        warn_of_unseen_states(findings, problem, rows)
    if problem.system.can_fail:
        add_failure_rate(findings, sample, layout, run.confidence)
        smooth = is_smooth(problem.system, rows.values, float(problem.times[1] - problem.times[0]))
        add_failure_times(findings, run.failure_levels, run.confidence, smooth)
    if run.units > 1:
        add_any_failure(findings, sample, layout, run.units, run.confidence)
    convergence.warn_of_few_effective_rows(findings, sample)
    headline = int(problem.output_columns(layout, findings.headline)[-1])
    convergence.add_batches(findings, sample, layout)
    convergence.add_band_noise(findings, sample, layout, headline)
    for name in dict.fromkeys([findings.headline, *layout.labels["measure"]]):
        column = problem.output_columns(layout, f"averages.{name}" if findings.saws else name)[-1]
        convergence.warn_of_thin_evidence(findings, sample, int(column), name)
    if sample.histories is not None:
        constant = [name for name, own in findings.each("measures") if own[STDERR, -1] == 0]
        unbounded = unbounded_measures(problem.system, rows) if constant else []
        if unknown := [name for name in unbounded if name in constant]:
            findings.warn(
                f"Every history gave the same value of {listing(unknown)}, and the net sets no limit to "
                "it, so how far the mean may be off is unknown. Raise run.histories."
            )


def _add_rows(findings: Findings, problem: Problem, layout: Layout, rows: Rows, sample: Sample) -> None:
    findings.labels |= {"row": list(range(rows.count)), "factor": problem.inputs.factors}
    findings.add("row_factors", ("row", "factor"), rows.matrix(problem.inputs.factors))
    value = sample.value
    if sample.importance is not None:
        findings.add("row_weight", ("row",), sample.weights)
        value = np.where(sample.importance[:, None] > 0, value, np.nan)
    for section in (own for own in ("failure", "states", "measures", "cost") if own in layout.spans):
        findings.add(f"row_{section}", ("row", *layout.sections[section]), layout.view(value, section))


@cache
def _versions(ranking: str) -> dict[str, str]:
    libraries = [
        "numpy",
        "scipy",
        "numba",
        *["scikit-learn" if ranking == "chaos" else "SALib"] * bool(ranking),
    ]
    return {
        "mspm_uq": __version__,
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in libraries},
    }
