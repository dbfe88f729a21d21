"""The values of some parameters that minimise a mean, under the requirements.

All policies are tried on common rows and random numbers. The winner of that is flattered by its luck, so
it is judged again on fresh ones.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mspm_uq.analyses.analysis import Analysis
from mspm_uq.analyses.policy import past_choices
from mspm_uq.analyses.policy.checks import check_policy, with_choices
from mspm_uq.analyses.policy.exploration import axis_of, explore, in_order, scan, with_few_digits
from mspm_uq.analyses.policy.facts import CHOSEN, Chosen
from mspm_uq.analyses.policy.information import add_information
from mspm_uq.analyses.policy.keys import Policy, Span
from mspm_uq.analyses.policy.report import Decision
from mspm_uq.analyses.policy.trials import Trials, Tried, excess_of, shown_outputs
from mspm_uq.analyses.requirements.analysis import judge_all
from mspm_uq.analyses.requirements.facts import Verdict
from mspm_uq.analyses.requirements.limits import Limit, limits_of
from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.core.other_outputs import limit_solver, long_run_too, with_fallback
from mspm_uq.core.outer.adaptation import converge
from mspm_uq.core.outer.controls import calibrated
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.intervals import estimate, gap_margins
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.propagation import Propagation, propagate
from mspm_uq.core.outer.search import Axis, Point, Search
from mspm_uq.core.outer.targets import watching
from mspm_uq.core.outer.workload import Stage
from mspm_uq.core.problem import Problem
from mspm_uq.core.runner import InvalidRow, Runner
from mspm_uq.errors import StudyError, listing
from mspm_uq.expressions.expression import symbol
from mspm_uq.model.states import StateModel
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Layout, Unsupported

_LONGER = 4
"""The best policy is tried against its neighbours over this many times the horizon."""
_NEIGHBOUR_RATIOS = (0.8, 0.92, 1.08, 1.25)
"""The neighbours of a continuous choice are these multiples of it. A free choice."""
_MOST_JUDGED = 3
"""Policies, one after another, until one meets the limits on fresh samples."""


def add_policy(findings: Findings, base: Propagation) -> None:
    with_fallback(lambda simulated: _add(findings, base, Trials(base, simulated=simulated)), "policy")


def _add(findings: Findings, base: Propagation, trials: Trials) -> None:
    runner = trials.job.runner
    problem = runner.problem
    policy = problem.study.policy
    assert policy
    axes = list(map(axis_of, policy.choose.values()))
    design = base.reusable_design if runner.solver.simulates else replace(base.reusable_design, histories=0)
    names = list(map(symbol, policy.choose))
    search = Search(trials.job, design, names, trials.digest, paired=policy.information)
    search.with_tails(findings, axes, trials.watched, lambda: explore(search, axes))
    is_random = problem.inputs.factors or runner.solver.simulates
    fresh = runner.reseeded() if is_random else runner
    best, verdicts = _judged_best(findings, base, search, trials, axes, fresh)
    tried = list(dict.fromkeys([best, *in_order(search)]))
    _add_tried(findings, search, trials, tried)

    final = replace(search.at([best]), runner=fresh, stage="Best policy")
    every = watching({name: at for at, name in enumerate(trials.shown)})
    sample = converge(final, search.design, every, findings).sample.take(np.arange(len(trials.shown)))
    judged = estimate(sample, problem.run.confidence)
    findings.add("policy_best", ("statistic", "policy_output"), judged)
    chosen = Chosen(
        best={
            name: int(value) if axis.grain and value.is_integer() else value
            for name, axis, value in zip(policy.choose, axes, map(float, best), strict=True)
        },
        minimise=None if policy.maximise else policy.minimise,
        feasible=search.solved[best].is_feasible,
        notes=[],
    )
    if policy.maximise:
        chosen["maximise"] = policy.maximise
    if trials.limits:
        chosen["requirements"] = verdicts
        chosen["feasible"] &= all(verdict["met"] is not False for verdict in verdicts.values())
    chosen["notes"] = _notes(policy, axes, best, chosen)
    if findings["policy_as_good"][1:].any() and np.ptp(judged[[CI_LOW, CI_HIGH], 0]) > abs(judged[MEAN, 0]):
        chosen["notes"].append(
            f"The interval of {policy.minimise} under the best policy is wider than its mean, and other "
            "policies may be as good, so the choice is in doubt. Raise run.histories or run.samples."
        )
    chosen["notes"] += _near_misses(search, trials, best)
    chosen["notes"] += _horizon_notes(search, axes, best)
    CHOSEN.record(findings, chosen)
    if long_run_too(problem) and "cost_rate" not in trials.shown:
        _add_cost_rate(findings, final)
    for note in chosen["notes"]:
        findings.warn(note)
    if policy.information and chosen["feasible"]:
        add_information(findings, search, [point for point in tried if search.solved[point].is_feasible])


def _judged_best(
    findings: Findings, base: Propagation, search: Search, trials: Trials, axes: list[Axis], fresh: Runner
) -> tuple[Point, dict[str, Verdict]]:
    """The best policy, with its verdicts on fresh samples.

    If it then breaks a limit, the search was too hopeful. Every policy is taken to be off by as much, the
    search goes on, and its new winner is judged next.
    """
    if not trials.limits:
        return in_order(search)[0], {}
    afresh = replace(base, job=replace(base.job, runner=base.job.runner.of(fresh.problem)))
    best = with_few_digits(search, axes, in_order(search)[0])
    for turn in range(_MOST_JUDGED):
        verdicts = judge_all(findings, afresh, search.at([best]).settings)
        tried: Tried = search.solved[best]
        is_broken = np.array([verdicts[limit.name]["met"] is False for limit in trials.limits])
        if not (tried.is_feasible and is_broken.any()):
            break
        worst = np.array([_worst_end(limit, verdicts[limit.name]) for limit in trials.limits])
        shifts = np.where(is_broken, list(map(excess_of, trials.limits, worst)) - tried.excesses, 0.0)
        search.solved = {
            point: other._replace(excesses=other.excesses + shifts) for point, other in search.solved.items()
        }
        search.solved[best] = search.solved[best]._replace(values=np.where(is_broken, worst, tried.values))
        trials.optimism += shifts
        if turn == _MOST_JUDGED - 1:
            break
        following = with_few_digits(search, axes, explore(search, axes)[0])
        if not search.solved[following].is_feasible:
            break
        best = following
    return best, verdicts


def _worst_end(limit: Limit, verdict: Verdict) -> float:
    end = verdict["value_throughout_ci"][1 if limit.side > 0 else 0]
    return limit.side * math.inf if end is None else end


def _add_tried(findings: Findings, search: Search, trials: Trials, points: list[Point]) -> None:
    """Records every policy that was tried. The first of the points is the best."""
    problem = search.job.runner.problem
    confidence = problem.run.confidence
    policy = problem.study.policy
    assert policy
    each: list[Tried] = [search.solved[point] for point in points]
    best = each[0]

    def is_as_good(tried: Tried) -> bool:
        if policy.maximise or not tried.is_feasible:
            return tried.is_feasible and tried.objective <= best.objective
        margin = gap_margins(tried.sample, best.sample, 0, confidence, paired=search.shares_rows)[0]
        return bool(tried.objective - best.objective <= margin)

    findings.labels |= {
        "policy": list(range(len(points))),
        "chosen": list(policy.choose),
        "policy_output": trials.shown,
        "policy_limit": [limit.name for limit in trials.limits],
    }
    statistics = np.stack([estimate(tried.sample, confidence) for tried in each], 1)
    findings.add("policy_values", ("policy", "chosen"), np.array(points))
    findings.add("policy_outputs", ("statistic", "policy", "policy_output"), statistics)
    findings.add("policy_limited", ("policy", "policy_limit"), np.array([tried.values for tried in each]))
    findings.add("policy_feasible", ("policy",), np.array([tried.is_feasible for tried in each]))
    findings.add("policy_as_good", ("policy",), np.array(list(map(is_as_good, each))))


def _near_misses(search: Search, trials: Trials, best: Point) -> list[str]:
    """A note, if a better choice from a list was turned down only for want of room for its error."""
    policy = search.job.runner.problem.study.policy
    assert policy
    if not all(axis_of(choice).grain for choice in policy.choose.values()):
        return []
    for point in sorted(search.solved, key=lambda point: search.solved[point].objective):
        tried: Tried = search.solved[point]
        if tried.objective >= search.solved[best].objective:
            break
        pairs = zip(trials.limits, tried.values, strict=True)
        if all(limit.side * value <= limit.side * limit.bound for limit, value in pairs):
            words = ", ".join(f"{name} = {value:g}" for name, value in zip(policy.choose, point, strict=True))
            return [
                f"{words} would be better, and may meet the limits too, but it lies too near them to be "
                "sure. To tell, run the study with that, and no [policy]."
            ]
    return []


def _add_cost_rate(findings: Findings, best: Job) -> None:
    problem = best.runner.problem

    def add(simulated: bool) -> None:
        solver = limit_solver(problem, simulated)
        runner = Runner(problem, solver, best.runner.executor)
        columns = problem.output_columns(solver.layout, "cost_rate")
        found = propagate(replace(best, runner=runner, columns=columns), Design.of(problem, False))
        findings.add(
            "policy_cost_rate",
            ("statistic",),
            estimate(calibrated(found).sample, problem.run.confidence)[:, 0],
        )

    with suppress(StudyError):
        with_fallback(add, "policy")


def _horizon_notes(search: Search, axes: list[Axis], best: Point) -> list[str]:
    """For a component that is renewed for ever: a note, if a neighbour of the best policy wins over a longer
    horizon.
    """
    runner = search.job.runner
    problem = runner.problem
    policy = problem.study.policy
    system = problem.system
    times = np.array([problem.times[0], _LONGER * problem.run.horizon])
    if (
        not policy
        or policy.minimise != "cost"
        or limits_of(problem)
        or system.can_fail
        or not search.shares_rows
    ):
        return []
    if isinstance(system, StateModel):
        system = replace(system, horizon=float(times[-1]), inspection_times=())
    near = []
    for at, (axis, value) in enumerate(zip(axes, best, strict=True)):
        if axis.grain:
            # A step shorter than the grain moves to the next value.
            neighbours = [axis.moved(value, step) for step in (-1e-9, 1e-9)]
        else:
            neighbours = [min(max(value * ratio, axis.low), axis.high) for ratio in _NEIGHBOUR_RATIOS]
        near += [(*best[:at], neighbour, *best[at + 1 :]) for neighbour in neighbours]
    points = list(dict.fromkeys([best, *near]))
    simulates = runner.solver.simulates
    try:
        if simulates:
            settings = (problem.run.max_events, problem.run.is_survival_biased)
            solver = engines.build("monte-carlo", system, times, *settings, redraws=problem.redraws)
        else:
            solver = engines.build("renewal", system, times, problem.run.tolerance)
        job = replace(
            search.at(points),
            runner=Runner(problem, solver, runner.executor),
            columns=solver.layout.columns("cost")[-1:],
        )
        samples = calibrated(propagate(job, search.design, probing=False)).samples
    except (Unsupported, InvalidRow):
        return []
    other = int(np.argmin([sample.mean[0] for sample in samples]))
    saving = samples[0].mean[0] - samples[other].mean[0]
    if saving <= gap_margins(samples[0], samples[other], 0, problem.run.confidence)[0]:
        return []
    better = " and ".join(
        f"{name} = {new:.3g}"
        for name, new, old in zip(policy.choose, points[other], best, strict=True)
        if new != old
    )
    return [
        f"The best policy depends on the horizon: over {_LONGER} times as long, {better} costs less. "
        "Unless service "
        'really ends at the horizon, set run.long_run = true, and minimise "cost_rate".'
    ]


def _notes(policy: Policy, axes: list[Axis], best: Point, chosen: Chosen) -> list[str]:
    verdicts = chosen.get("requirements", {})
    unmet = [name for name, verdict in verdicts.items() if not verdict["met"]]
    if not chosen["feasible"]:
        return [
            f"No policy that was tried surely meets the limit on {listing(unmet or verdicts)}. The one shown "
            "comes nearest."
        ]
    notes = [
        f"The best {name} is at the {'low' if value == axis.low else 'high'} end of its range, so a better "
        "one may lie beyond."
        for (name, choice), axis, value in zip(policy.choose.items(), axes, best, strict=True)
        if isinstance(choice, Span) and value in (axis.low, axis.high)
    ]
    for name in unmet:
        notes.append(
            f"Judged afresh, {name} may pass its limit under the best policy. For a margin, tighten the "
            "limit; or do more work."
        )
    return notes


def _stages(problem: Problem, layout: Layout, samples: int) -> list[Stage]:
    if not (policy := problem.study.policy):
        return []
    axes = list(map(axis_of, policy.choose.values()))
    count = len(scan(problem, list(map(symbol, policy.choose)), axes))
    if any(not axis.choices for axis in axes):
        count *= 2  # The local searches try about as many again.
    return [Stage("policy.choose", samples * count, len(shown_outputs(problem)), is_search=True)]


POLICY = Analysis(_stages, add_policy, Decision(), with_choices, check_policy, past_choices.cautions)
