"""Does all that a study asks for, with the solver that it names or that suits it."""

from __future__ import annotations

import copy
import math
import platform
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib import metadata
from typing import TypeVar

import numpy as np

from mspm_uq.analyses.life.failure_times import add_failure_times
from mspm_uq.analyses.life.lifetime import add_any_failure, add_failure_rate, tie_reliability
from mspm_uq.analyses.registry import ANALYSES
from mspm_uq.analyses.what_if.analysis import case_ratio
from mspm_uq.core.findings import CI_HIGH, MEAN, STDERR, Findings
from mspm_uq.core.outer import convergence
from mspm_uq.core.outer.adaptation import converge
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.fair_rows import fair_rows
from mspm_uq.core.outer.intervals import estimate
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.precision import Goal, add_precision, refine
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.ranges import unbounded_measures
from mspm_uq.core.outer.tail_probes import UNSEEN_SAMPLES
from mspm_uq.core.outer.targets import Target, column_target
from mspm_uq.core.outer.workload import Workload
from mspm_uq.core.outputs import Source
from mspm_uq.core.problem import Problem
from mspm_uq.core.runner import Runner
from mspm_uq.core.steering import steered
from mspm_uq.errors import StudyError, listing, unless_meant
from mspm_uq.execution.executor import Executor, Forecast
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.combinations import left_over
from mspm_uq.model.states import StateModel
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Solver, Unsupported
from mspm_uq.surrogate.scales import distinct_rows
from mspm_uq.version import __version__

T = TypeVar("T")
_MOST_RARE_CASES = 4
"""Of the what-if cases: how many have their tails searched."""


def with_solver(problem: Problem, task: Callable[[Solver, str], T]) -> T:
    """Does the task with a solver and the reason for it. "auto" starts again if it must simulate."""
    run, reason = problem.run, "it was asked for"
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
    simulator = build("monte-carlo", problem.system, problem.times, run.max_events)
    if run.solver == "auto" and not run.rare:
        simulator.engine_reason = reason
    return task(simulator, reason)


def learn_from_records(problem: Problem, executor: Executor) -> Findings:
    """Puts the posterior, if there is one, in place of the problem's priors. Returns the first findings."""
    findings = _begin(problem)
    if problem.records:
        from mspm_uq.analyses.records.learning import learn

        problem.inputs = learn(findings, problem, executor)
    return findings


def analyse(problem: Problem, executor: Executor) -> Findings:
    begun = learn_from_records(problem, executor)
    findings = with_solver(
        problem, lambda solver, reason: _analyse(copy.deepcopy(begun), problem, executor, solver, reason)
    )
    return _finish(findings, problem, executor)


def fit(problem: Problem, executor: Executor) -> Findings:
    from mspm_uq.analyses.records.learning import add_fit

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
    solver = with_solver(problem, lambda solver, _: solver)
    design = Design.of(problem, solver.simulates)
    workload = Workload.of(design, solver)
    if problem.inputs.factors and not problem.redraws:
        first = replace(design, samples=min(design.samples, 4096), proposals=())
        rows = design.space.rows(first.draw(problem.rows_seed).points)
        problem.system.check(rows.values, rows.where)
    if problem.grid:
        rows = problem.inputs.central(problem.grid_points())
        problem.system.check(rows.values, rows.where)
    tentative = problem.run.solver == "auto" and not solver.simulates
    words = solver.name + " (or monte-carlo, if that cannot meet the tolerance)" * tentative
    return f"{words}. Engine: {solver.engine}" + f", as {solver.engine_reason}" * bool(
        solver.engine_reason
    ), workload


def _analyse(
    findings: Findings, problem: Problem, executor: Executor, solver: Solver, reason: str
) -> Findings:
    design = Design.of(problem, solver.simulates)
    workload = Workload.of(design, solver)
    design = replace(design, reuse=workload.rows / design.size)
    solver = steered(problem, solver, executor) if solver.simulates else solver
    layout = solver.layout
    runner = Runner(problem, solver, executor, alone=workload.rows == 1)
    effort = runner.cost.per_row * workload.rows + runner.cost.per_history * workload.histories
    seconds = effort * runner.seconds_per_effort / executor.backend.slots
    executor.monitor.forecast(
        Forecast(solver.name, workload.rows, workload.histories, seconds, workload.memory)
    )

    findings.labels |= layout.labels
    findings.facts |= {
        "solver": solver.name,
        "solver_reason": reason,
        "engine": solver.engine,
        "engine_reason": solver.engine_reason,
    }
    if solver.name == "enrichment":
        findings.warn(
            "Enrichment is a first-order approximation, with step probabilities capped at 1. Its intervals "
            "are estimates from a second run at half the step, not bounds."
        )
    base = to_precision(converge(Job(runner, "Propagation"), design, study_targets, findings), findings)
    findings.facts["samples"] = None
    findings.facts["histories"] = int(base.drawn.histories.sum()) if solver.simulates else None
    _add_propagation(findings, base)
    for analysis in ANALYSES:
        if analysis.stages(problem, layout, design.size):
            analysis.add(findings, base)
    return findings


def to_precision(first: Propagation, findings: Findings | None = None) -> Propagation:
    """The study's own propagation, once its tails have been searched."""
    job, problem = first.job, first.job.runner.problem
    watched = list(
        dict.fromkeys(target.column for target in study_targets(first) if target.column is not None)
    )
    found, reached = refine(first, watched, Goal.of(problem))
    if findings:
        add_precision(findings, problem, _lead_name(problem), reached, job.runner.solver.simulates)
    reusable = first.design
    if problem.run.precision and found.design.histories != reusable.histories:
        reusable = replace(reusable, histories=found.design.histories)
    return replace(found, before_refining=reusable)


def _lead_name(problem: Problem) -> str:
    """The output on which precision is judged."""
    stated = problem.run.headline
    return stated if stated and problem.outputs.source(stated) is Source.MAIN else problem.headline


def study_targets(found: Propagation) -> list[Target]:
    """All that the answer prints at the horizon, the headline first; and failure in the rarest what-if
    cases.
    """
    problem, layout, space = found.job.runner.problem, found.job.runner.layout, found.design.space
    names = [
        _lead_name(problem),
        problem.headline,
        *["cost"] * bool(problem.system.tariff),
        *layout.labels["measure"],
    ]
    if isinstance(problem.system, StateModel):
        names += [problem.system.states[state] for state in problem.system.reported_failed]
    columns = {name: int(problem.output_columns(layout, name)[-1]) for name in names}
    for cause, column in zip(layout.labels["cause"], layout.columns("causes").tolist(), strict=True):
        columns[f"the cause {cause}"] = column
    if problem.system.can_fail and found.sample.mean[columns["failure"]] > 0.5:
        columns["reliability"] = int(layout.columns("reliability")[-1])
    if problem.study.inspections and not problem.system.can_fail:
        average = f"averages.{problem.headline}"
        columns[average] = int(problem.output_columns(layout, average)[0])
    targets = [column_target(name, 0, column) for name, column in _distinct(found, columns).items()]
    for node, state in list(space.rare_cases)[:_MOST_RARE_CASES]:
        failure = column_target("failure in some what-if cases", 0, columns["failure"])
        targets.append(replace(failure, likelihood=case_ratio(space, node, state)))
    return targets


def _distinct(found: Propagation, columns: dict[str, int]) -> dict[str, int]:
    """Without the one failed state, or the one cause, that is all of failure."""
    system, layout = found.job.runner.problem.system, found.job.runner.layout
    repeats = layout.columns("causes").tolist() if len(system.causes) == 1 else []
    if isinstance(system, StateModel):
        failed = system.reported_failed
        repeats += layout.columns("states")[failed, -1].tolist() if len(failed) == 1 else []
    first = next(iter(columns))
    return {name: column for name, column in columns.items() if name == first or column not in repeats}


def _add_propagation(findings: Findings, base: Propagation) -> None:
    problem, layout, rows, sample = base.job.runner.problem, base.job.runner.layout, base.rows, base.sample
    run, headline = problem.run, int(problem.output_columns(layout, problem.headline)[-1])
    statistics = estimate(sample, run.confidence, _foremost(base))
    if sample.steered:
        convergence.add_steering(findings, sample, headline)
        # Failure only grows, so a later limit holds for an earlier time that no steered history reached.
        limits = layout.view(statistics, "failure")[CI_HIGH, ::-1]
        limits[:] = np.maximum(np.minimum.accumulate(limits), layout.view(statistics, "failure")[MEAN, ::-1])
    tie_reliability(layout.view(statistics, "failure"), layout.view(statistics, "reliability"))
    for section, axes in layout.sections.items():
        if section not in ("evidence", "failure_steps"):
            findings.add(
                section, ("statistic", *axes), layout.within_range(layout.view(statistics, section), section)
            )
    if sample.has_band:
        _add_rows(findings, base, headline)
        convergence.warn_of_the_band(findings, sample.take(np.array([headline])), statistics[:, headline])
    elif problem.inputs.computed:
        findings.labels["parameter"] = problem.inputs.computed
        findings.add(
            "parameters", ("parameter",), problem.inputs.central().matrix(problem.inputs.computed)[0]
        )
    _describe_design(findings, base)
    if problem.system.can_fail:
        add_failure_rate(findings, sample, layout, run.confidence)
        add_failure_times(findings, base)
    if run.units > 1:
        add_any_failure(findings, sample, layout, run.units, run.confidence)
    convergence.warn_of_few_effective_rows(findings, sample, base.drawn.weights)
    convergence.add_batches(findings, sample, layout)
    convergence.add_noise_shares(findings, sample, layout)
    for name in dict.fromkeys([findings.headline, *layout.labels["measure"]]):
        column = problem.output_columns(layout, f"averages.{name}" if findings.is_sawtooth else name)[-1]
        convergence.warn_of_thin_evidence(findings, sample, int(column), name)
    if sample.histories is not None:
        constant = [name for name, statistics in findings.each("measures") if statistics[STDERR, -1] == 0]
        unbounded = unbounded_measures(problem.system, rows) if constant else []
        if unknown := [name for name in unbounded if name in constant]:
            findings.warn(
                f"Every history gave the same value of {listing(unknown)}, and the net sets no limit to "
                "it, so how far the mean may be off is unknown. Raise run.histories."
            )


def _foremost(base: Propagation) -> list[Array]:
    """The columns whose bands get the most draws: the headline at the horizon; then all else that is printed
    there; and then the headline's curve.
    """
    problem, layout = base.job.runner.problem, base.job.runner.layout
    lead, curve = study_targets(base)[0].column, problem.output_columns(layout, problem.headline)
    printed = [
        layout.columns(section)[..., -1].ravel()
        for section in ("failure", "reliability", "states", "measures")
    ]
    printed += [layout.columns("causes"), *([layout.columns("cost")[-1:]] if "cost" in layout.spans else [])]
    return [np.array([lead]), curve[-1:], np.concatenate(printed), curve]


def _add_rows(findings: Findings, base: Propagation, headline: int) -> None:
    problem, layout, sample = base.job.runner.problem, base.job.runner.layout, base.sample
    factors = base.rows.matrix(problem.inputs.factors)
    value, listed, weights = sample.value, np.arange(len(sample.value)), None
    if base.design.adaptive or problem.run.sampling == "adaptive":
        convergence.add_typical(findings, problem.inputs.factors, factors, sample, headline)
    count = (base.design if problem.run.precision else base.reusable_design).samples
    if problem.weighs or problem.run.sampling == "adaptive" or base.design.adaptive:
        weights = sample.weights
    elif base.design.equally_weighted:
        listed = listed[:count]
    elif (fair := fair_rows(sample, headline, count, problem.run.seed)) is not None:
        listed = fair
    else:
        weights = sample.weights
    if weights is not None:
        value = np.where(weights[:, None] > 0, value, np.nan)
    findings.add(
        "row_weight", ("row",), np.full(len(listed), 1 / len(listed)) if weights is None else weights
    )
    findings.facts["samples"] = len(listed)
    findings.labels |= {"row": list(range(len(listed))), "factor": problem.inputs.factors}
    findings.add("row_factors", ("row", "factor"), factors[listed])
    if computed := problem.inputs.computed:
        findings.labels["parameter"] = computed
        findings.add("row_parameters", ("row", "parameter"), base.rows.matrix(computed)[listed])
    for section in (name for name in ("failure", "states", "measures", "cost") if name in layout.spans):
        findings.add(
            f"row_{section}", ("row", *layout.sections[section]), layout.view(value, section)[listed]
        )


def _describe_design(findings: Findings, base: Propagation) -> None:
    problem, space, listed = base.job.runner.problem, base.design.space, base.design.space.listed
    if base.sample.has_band:
        findings.facts["outer_loop"] = {
            "solved": _true_solves(base),
            "draws": calibration.draws if (calibration := base.sample.calibration) else 0,
            "combinations": len(listed.states) if listed else 0,
            "not_enumerated": left_over(listed) if listed else float(bool(space.law.variables)),
            "exact": space.exact,
            "adaptive": base.design.adaptive,
        }
    if problem.redraws and (law := problem.inputs.discrete_law()).variables:
        rarest = math.prod(marginal[marginal > 0].min() for marginal in law.marginals)
        is_meant = "run.redraw" in problem.run.as_written
        if rarest * len(base.drawn.points.unit) < UNSEEN_SAMPLES and not is_meant:
            raise unless_meant(
                "redrawn factors are sampled, not enumerated, and a combination of the discrete ones that is "
                f'as rare as {rarest:.1g} may be missed. Write "never"',
                "run.redraw",
            )


def _true_solves(base: Propagation) -> int:
    """An exact solver is called once for all the samples that have the same arguments."""
    if base.job.runner.solver.simulates:
        return len(base.sample.value)
    return len(
        distinct_rows(base.job.runner.problem.arguments.evaluate(base.rows.values, base.rows.count))[0]
    )


@cache
def _versions(ranking: str) -> dict[str, str]:
    libraries = [
        "numpy",
        "scipy",
        "numba",
        *(["SALib"] if ranking not in ("", "shapley", "elasticity") else []),
    ]
    return {
        "mspm_uq": __version__,
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in libraries},
    }
