"""`run.long_run`: the mean life, or the averages in the limit, over the rows of factor values."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mspm_uq.analyses.analysis import Analysis
from mspm_uq.analyses.life.facts import LEAST_MEAN_LIFE, LONG_RUN_ENGINE, WHY_NO_LONG_RUN, WHY_SIMULATED
from mspm_uq.core.findings import CI_HIGH, MEAN, STATISTICS, Findings
from mspm_uq.core.other_outputs import limit_solver
from mspm_uq.core.outer.adaptation import converge
from mspm_uq.core.outer.convergence import warn_of_thin_evidence
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.intervals import estimate, estimate_with_law
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.precision import Goal, refine
from mspm_uq.core.outer.propagation import Propagation, propagate
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.outer.targets import watching
from mspm_uq.core.outer.workload import Stage
from mspm_uq.core.problem import Problem
from mspm_uq.core.runner import InvalidRow, Runner
from mspm_uq.core.study_outputs import NO_COST_RATE
from mspm_uq.errors import StudyError, share
from mspm_uq.model.states import StateModel
from mspm_uq.outputs import Source
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Layout, Solver, Unsettled, Unsupported

_FAR = 100
"""If the mean life cannot be found, it is bounded from below by solving to this many times the horizon."""
_HISTORIES_OF_BOUND = 1000
"""The histories for that bound, if it is simulated. Its error is taken off the bound, so few will do."""
_TOLERANCE_OF_BOUND = 1e-2
"""Its tolerance, if it is solved exactly."""
_MOST_WATCHED = 3
"""The tails are searched for at most this many measures. It bounds the work."""


def add_long_run(findings: Findings, base: Propagation) -> None:
    """Adds the mean life or the limit: exact where it can be, whichever solver the study uses. What cannot be
    given is NaN, and is explained.
    """
    problem = base.job.runner.problem
    what = "mean life" if problem.system.can_fail else "long run"
    if problem.system.can_fail and problem.system.tariff:
        findings.warn(f"{NO_COST_RATE[0].upper()}{NO_COST_RATE[1:]}.")
    try:
        solver, sample = _solve(findings, base, what)
    except (Unsupported, InvalidRow) as reason:
        bound = _least_life(findings, base) if problem.system.can_fail else ""
        _give_up(findings, problem, f"The {what} could not be found: {reason}.{bound}")
        return
    layout = solver.layout
    estimated = estimate_with_law(sample, problem.run.confidence)
    statistics = estimated[0]
    if "cost_rate" in layout.spans:
        findings.add_estimate("cost_rate", (), estimated, partial(layout.view, section="cost_rate"))
    undefined = layout.view(statistics, "undefined")[MEAN]
    if undefined > 0:
        some = f" for {share(undefined)} of the factors' values" if undefined < 1 - 1e-9 else ""
        if problem.system.can_fail:
            words = (
                f"The mean life is infinite{some}: the component may never fail, "
                "or its life has too long a tail."
            )
        else:
            words = (
                f"The long-run limit does not exist{some}: fixed delays alone make the states cycle "
                "for ever. The averages over time say how it is shared."
            )
        _give_up(findings, problem, words)
        return
    for section in layout.sections.keys() & {"mean_life", "limit_states", "limit_measures"}:
        found = layout.view(statistics, section)
        if section != "limit_measures":
            found[...] = np.clip(found, 0, 1 if section == "limit_states" else None)
        findings.add_estimate(
            section, layout.sections[section], estimated, partial(layout.view, section=section)
        )
    if problem.system.can_fail:
        warn_of_thin_evidence(findings, sample, 0, "the life")


def _solve(findings: Findings, base: Propagation, what: str) -> tuple[Solver, Sample]:
    runner = base.job.runner
    problem = runner.problem

    def attempt(simulated: bool) -> tuple[Solver, Sample]:
        solver = limit_solver(problem, simulated)
        job = Job(Runner(problem, solver, runner.executor), "Long run")
        # The tail that carries a long life is not the one that carries failure.
        watched = {f"the {what}": 0} | {str(name): int(at) for name, at in _measures(solver.layout)}
        if "cost_rate" in solver.layout.spans:
            watched["the cost rate"] = int(solver.layout.columns("cost_rate"))
        found = converge(job, Design.of(problem, False), watching(watched), findings)
        answered = problem.run.headline or ("cost_rate" if "cost_rate" in solver.layout.spans else None)
        if answered and problem.outputs.source(answered) is Source.LONG_RUN:
            lead = int(problem.output_columns(solver.layout, answered)[-1])
            found, _ = refine(found, [lead], replace(Goal.of(problem), adds_histories=False))
        LONG_RUN_ENGINE.record(findings, solver.engine)
        base.others[Source.LONG_RUN] = found
        return solver, found.sample

    try:
        return attempt(False)
    except Unsupported as refusal:
        if isinstance(refusal, Unsettled) or not isinstance(problem.system, StateModel):
            raise
        WHY_SIMULATED.record(findings, str(refusal))
        return attempt(True)


def _least_life(findings: Findings, base: Propagation) -> str:
    """The mean life up to a far horizon is a lower bound. Returns words for it."""
    runner = base.job.runner
    problem = runner.problem
    model = problem.system
    if not isinstance(model, StateModel):
        return ""
    times = np.array([problem.times[0], _FAR * problem.run.horizon])
    far = replace(
        model, horizon=float(times[-1]), inspection_times=(), tariff=None, carried=frozenset(model.inputs)
    )
    try:
        if runner.solver.simulates:
            effort = problem.simulation_effort._replace(histories=_HISTORIES_OF_BOUND)
            solver: Solver = engines.bounded_simulator(far, times, effort)
        else:
            solver = engines.build("renewal", far, times, _TOLERANCE_OF_BOUND)
        found = propagate(
            Job(Runner(problem, solver, runner.executor), "Least life"),
            Design.of(problem, False),
            probing=False,
        )
    except (Unsupported, InvalidRow, StudyError):
        return ""
    statistics = estimate(found.sample, problem.run.confidence)
    least = times[-1] - solver.layout.view(statistics, "time_in_state")[CI_HIGH, model.reported_failed].sum()
    least = LEAST_MEAN_LIFE.record(findings, float(max(least, 0)))
    working = share(solver.layout.view(statistics, "reliability")[MEAN, -1])
    return f" It is at least {least:,.4g}: at age {times[-1]:,.4g}, {working} of units still work."


def _measures(layout: Layout) -> list[tuple[str, int]]:
    """The names and columns of the first few measures in the limit."""
    if "limit_measures" not in layout.spans:
        return []
    return list(zip(layout.labels["measure"], layout.columns("limit_measures"), strict=True))[:_MOST_WATCHED]


def _give_up(findings: Findings, problem: Problem, reason: str) -> None:
    findings.warn(reason)
    WHY_NO_LONG_RUN.record(findings, reason)
    blank = np.full(len(STATISTICS), np.nan)
    if problem.system.can_fail:
        findings.add("mean_life", ("statistic",), blank)
        return
    for axis in ("state", "measure"):
        findings.add(
            f"limit_{axis}s", ("statistic", axis), np.outer(blank, np.ones(len(findings.labels[axis])))
        )


def _stages(problem: Problem, layout: Layout, samples: int) -> list[Stage]:
    columns = len(layout.labels["state"]) + len(layout.labels["measure"])
    return [Stage("run.samples", samples, columns)] if problem.run.long_run else []


LONG_RUN = Analysis(_stages, add_long_run)
