"""Solves what each requirement needs, and judges it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from mspm_uq.analyses.analysis import Analysis
from mspm_uq.analyses.requirements.checks import check_limits, with_limits
from mspm_uq.analyses.requirements.facts import VERDICTS, Verdict
from mspm_uq.analyses.requirements.judging import Judged, decisive_sample, judge
from mspm_uq.analyses.requirements.limits import Course, Limit, limits_of
from mspm_uq.analyses.requirements.report import Requirements, curve_name
from mspm_uq.analyses.requirements.series import Series, times_and_columns
from mspm_uq.analyses.requirements.watching import Watched, is_in_usual_results
from mspm_uq.core.findings import Findings
from mspm_uq.core.other_outputs import propagation_for, require_defined, with_fallback
from mspm_uq.core.outer.adaptation import converge
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.known_solves import KnownSolves
from mspm_uq.core.outer.precision import Goal, refine
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.outer.targets import Target, column_target
from mspm_uq.core.outer.workload import Stage
from mspm_uq.core.problem import Problem
from mspm_uq.core.runner import Runner
from mspm_uq.expressions.expression import Array
from mspm_uq.outputs import Moment
from mspm_uq.solvers.base import Layout, Unsupported

_FINER_TOLERANCE = 30
"""Where an exact solver's error leaves a verdict open, it is run again this much closer."""
_FINER_PRECISION = 5
"""Where the outer loop's does, it goes on to a precision this much finer."""
_TIME_ACCURACY = 2e-3
"""Of the time until which a limit is met. If reading it off the grid leaves more, a finer grid is solved."""
_MOST_FINER_GRIDS = 3


def add_requirements(findings: Findings, base: Propagation) -> None:
    VERDICTS.record(findings, judge_all(findings, base, {}))


def judge_all(findings: Findings, base: Propagation, setting: Mapping[str, Array]) -> dict[str, Verdict]:
    """Also adds their curves. A `setting` has the one value that a policy gives each of some parameters."""
    verdicts = {}
    for index, limit in enumerate(limits_of(base.job.runner.problem)):
        times, judged = _judge_closely(findings, base, limit, setting)
        verdicts[limit.name] = judged.verdict
        if limit.course is not Course.TOTAL:
            name = curve_name(index, under_policy=bool(setting))
            findings.labels |= {f"{name}_time": times.tolist(), "judged": ["value", "ci_low", "ci_high"]}
            curve = np.vstack([judged.curve[0], np.sort(judged.curve[1:], 0)])
            findings.add(name, ("judged", f"{name}_time"), curve)
    return verdicts


def _judge_closely(
    findings: Findings, base: Propagation, limit: Limit, setting: Mapping[str, Array]
) -> tuple[Array, Judged]:
    """Also gives the times of its curve."""
    judge_once = partial(_judge_with_fallback, findings, base, setting)
    times, judged = judge_once(limit)
    closer = judged
    for _ in range(_MOST_FINER_GRIDS):
        time, doubt, found_by = closer.crossing
        if not doubt > _TIME_ACCURACY * (time - limit.start) or base.job.runner.solver.simulates:
            break
        # A little further, so that the crossing is still there if the finer grid moves it.
        until = min(found_by + (found_by - limit.start) / 10, limit.until)
        _, again = judge_once(replace(limit, until=until), on_own_grid=True)
        if not again.crossing.doubt < doubt or again.verdict["met_until"] is None:
            break
        closer = again
    earliest, latest = closer.verdict["met_until_ci"]
    latest = judged.verdict["met_until_ci"][1] if latest is None else latest
    verdict: Verdict = judged.verdict | {
        "met_until": closer.verdict["met_until"],
        "met_until_ci": [earliest, latest],
    }
    return times, judged._replace(verdict=verdict)


def _judge_with_fallback(
    findings: Findings,
    base: Propagation,
    setting: Mapping[str, Array],
    limit: Limit,
    on_own_grid: bool = False,
) -> tuple[Array, Judged]:
    problem = base.job.runner.problem

    def attempt(simulated: bool) -> tuple[Array, Judged]:
        simulated = simulated or base.job.runner.solver.simulates
        if is_in_usual_results(problem, limit) and not on_own_grid:
            times, judged = _judge_on(_usual_results(findings, base, limit, setting, simulated), limit, None)
            if problem.outputs[limit.output].output.moment is Moment.NONE:
                return times, judged
        else:
            times, judged = _judge_watched(findings, base, limit, setting, simulated, 1)
        if judged.verdict["met"] is not None or simulated or problem.inputs.factors:
            return times, judged
        try:
            return _judge_watched(findings, base, limit, setting, False, _FINER_TOLERANCE)
        except Unsupported:
            return times, judged

    return with_fallback(attempt, limit.key)


def _usual_results(
    findings: Findings, base: Propagation, limit: Limit, setting: Mapping[str, Array], simulated: bool
) -> Propagation:
    problem = base.job.runner.problem
    source = problem.outputs.source(limit.output)
    found = base.others.get(source) or propagation_for(base, [limit.output], simulated, findings)
    _, columns = times_and_columns(problem, limit, found.job.runner.layout, None)
    is_searched = limit.output == problem.headline and limit.until == problem.run.horizon
    if setting or not is_searched:
        runner = found.job.runner.of(problem)
        targets = [column_target(limit.output, 0, int(columns[-1]))]
        job = Job(runner, "Requirements", settings=setting)
        found = converge(job, _design(job, found.reusable_design), lambda _: targets, findings)
    require_defined(found, limit.output, f"{limit.key}.output")
    return found


def _design(job: Job, usual: Design) -> Design:
    if job.moves_evidence:
        return Design.of(job.runner.problem, job.runner.solver.simulates, job.setting(0))
    return usual


def _judge_watched(
    findings: Findings,
    base: Propagation,
    limit: Limit,
    setting: Mapping[str, Array],
    simulated: bool,
    finer: int,
) -> tuple[Array, Judged]:
    problem = base.job.runner.problem
    executor = base.job.runner.executor
    solver = Watched(problem, limit, executor, simulated=simulated, finer=finer)
    runner = Runner(problem, solver, executor)
    # The first column leads the fit, and the last time says most about all the others.
    count = len(solver.times)
    columns = np.append(count - 1, solver.layout.columns(solver.section))
    tolerance = problem.tolerance_of_samples / finer
    job = Job(runner, "Requirements", columns, setting, KnownSolves(tolerance, earlier=tolerance))

    def worst_time(found: Propagation) -> list[Target]:
        series = Series(limit, solver.times, found.sample.take(np.arange(1, len(columns))))
        worst = int(np.argmax(limit.side * series.of_population.mean))
        return [column_target(limit.output, 0, 1 + worst)]

    design = _design(job, replace(base.reusable_design, histories=0))
    return _judge_on(converge(job, design, worst_time, findings), limit, solver)


def _judge_on(found: Propagation, limit: Limit, watched: Watched | None) -> tuple[Array, Judged]:
    problem = found.job.runner.problem
    times, columns = times_and_columns(problem, limit, found.job.runner.layout, watched)
    columns = columns + 1 if watched else columns

    def series(sample: Sample) -> Series:
        return Series(limit, times, sample.take(columns))

    usual = Goal.of(problem)
    goal = replace(usual, levels=(limit.level,) if limit.confidence else (), adds_histories=False)
    lead = [int(columns[len(times) - 1])]
    for precision in (usual.precision, usual.precision and usual.precision / _FINER_PRECISION):
        found, _ = refine(
            found, lead, replace(goal, precision=precision), lambda sample: decisive_sample(series(sample))
        )
        judged = judge(series(found.sample), problem.run.confidence)
        if judged.verdict["met"] is not None or not precision or not found.sample.has_band:
            break
    return times, judged


def _stages(problem: Problem, layout: Layout, samples: int) -> list[Stage]:
    def columns(limit: Limit) -> int:
        return 2 * limit.whole_periods + 2 if limit.per else len(problem.times)

    return [
        Stage(limit.key, 0 if is_in_usual_results(problem, limit) else samples, columns(limit))
        for limit in limits_of(problem)
    ]


REQUIREMENTS = Analysis(_stages, add_requirements, Requirements(), with_limits, check_limits)
