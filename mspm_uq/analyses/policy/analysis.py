"""The values of some parameters that minimise a mean, under limits on others.

All policies are tried on common rows and random numbers. The winner of that is flattered by its luck, so
it is judged again on fresh ones.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mspm_uq.analyses.analysis import Analysis
from mspm_uq.analyses.policy import past_choices
from mspm_uq.analyses.policy.checks import check_policy, periods, with_choices
from mspm_uq.analyses.policy.facts import CHOSEN
from mspm_uq.analyses.policy.information import add_information
from mspm_uq.analyses.policy.keys import Policy, Span
from mspm_uq.analyses.policy.report import Decision
from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.core.other_outputs import limit_solver, long_run_too, on_outputs, with_fallback
from mspm_uq.core.outer.adaptation import converge
from mspm_uq.core.outer.controls import calibrated
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.intervals import estimate, gap_margins
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.propagation import Propagation, propagate
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.outer.search import Axis, Point, Search, basins, descend, lattice, scattered
from mspm_uq.core.outer.targets import watching
from mspm_uq.core.outer.workload import Stage
from mspm_uq.core.problem import Problem
from mspm_uq.core.runner import InvalidRow, Runner
from mspm_uq.errors import StudyError, listing
from mspm_uq.expressions.expression import Array, symbol
from mspm_uq.model.states import StateModel
from mspm_uq.outputs import Source
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Layout, Unsupported

_SCANS = {0: 1, 1: 41, 2: 15, 3: 7}
"""By the number of ranges, the values along each in the first scan."""
_MOST_SCANNED, _MOST_LISTED = 512, 20_000
_LONGER = 4
_BUDGETS = {1: 96, 2: 500, 3: 990}


def _axis(choice: list[float] | Span) -> Axis:
    if isinstance(choice, Span) and not (choice.whole and choice.high - choice.low <= 40):
        return Axis(choice.low, choice.high, whole=choice.whole)
    values = np.arange(choice.low, choice.high + 1).tolist() if isinstance(choice, Span) else sorted(choice)
    return Axis(values[0], values[-1], tuple(values))


def outputs(problem: Problem, policy: Policy | None) -> list[str]:
    """The one that is minimised first."""
    assert policy
    named = [policy.minimise, *policy.limit]
    known = (["cost"] if problem.system.tariff else []) + (["failure"] if problem.system.can_fail else [])
    with_main = any(problem.outputs.source(name) in (Source.MAIN, Source.DERIVED) for name in named)
    with_limit = any(problem.outputs.source(name) is Source.LONG_RUN for name in named)
    return list(
        dict.fromkeys(
            [policy.minimise, *known * with_main, *long_run_too(problem) * with_limit, *policy.limit]
        )
    )


def _is_period(problem: Problem, name: str, axis: Axis) -> bool:
    at_horizon = problem.study.policy and problem.outputs.source(problem.study.policy.minimise) is Source.MAIN
    return bool(at_horizon) and name in periods(problem.system) and not axis.choices and not axis.whole


def _divisor(problem: Problem, name: str, parts: int) -> float:
    """The period that goes this often into the horizon, and so just saves one inspection or renewal."""
    return problem.run.horizon / parts * (1 + 1e-6 * periods(problem.system)[name])


def _scan(problem: Problem, names: list[str], axes: list[Axis]) -> list[Point]:
    ranges = sum(not axis.choices for axis in axes)
    listed = math.prod(len(axis.choices) or 1 for axis in axes)
    count = _SCANS.get(ranges, 0)
    while count > 4 and listed * count**ranges > _MOST_SCANNED:
        count -= 1
    if not count or listed * count**ranges > _MOST_LISTED:
        return scattered(axes, _MOST_SCANNED, problem.run.seed)
    lines = []
    for name, axis in zip(names, axes, strict=True):
        values = [value for (value,) in lattice([axis], count)]
        if _is_period(problem, name, axis):
            parts = [
                divisor
                for divisor in range(1000, 0, -1)
                if axis.low <= problem.run.horizon / divisor < axis.high
            ]
            # Each divisor takes the place of the nearest value, unless a larger one does.
            divisors = [_divisor(problem, name, part) for part in parts]
            places = {round(axis.along(divisor) * (count - 1)): divisor for divisor in divisors}
            values = [axis.low, *(places.get(at, value) for at, value in enumerate(values)), axis.high]
        lines.append(Axis(axis.low, axis.high, tuple(dict.fromkeys(values))))
    return lattice(lines, 0)


def _nearby_divisors(problem: Problem, names: list[str], axes: list[Axis], best: Point) -> list[Point]:
    found = []
    for at, (name, axis) in enumerate(zip(names, axes, strict=True)):
        if _is_period(problem, name, axis) and best[at] > 0:
            times = problem.run.horizon / best[at]
            for parts in {max(math.floor(times), 1), math.ceil(times)}:
                if axis.low <= (period := _divisor(problem, name, parts)) <= axis.high:
                    found.append((*best[:at], period, *best[at + 1 :]))
    return found


def _slide(search: Search, axes: list[Axis], start: Point, limits: Array, most: int) -> None:
    """Along the limits, where a compass search stalls. It only adds solved points."""
    from scipy.optimize import NonlinearConstraint, minimize

    free = [at for at, axis in enumerate(axes) if not axis.grain]
    limited = np.isfinite(limits)

    def means(along: Array) -> Array:
        moved = {
            at: axes[at].value(min(max(position, 0), 1)) for at, position in zip(free, along, strict=True)
        }
        search.solve([point := tuple(moved.get(at, coordinate) for at, coordinate in enumerate(start))])
        return search.solved[point].weights @ search.solved[point].value

    def excess(along: Array) -> Array:
        limited_means = means(along)[limited]
        most = limits[limited]
        ratio = np.maximum(limited_means, 1e-300) / np.maximum(most, 1e-300)
        return np.where(most > 0, np.log(np.clip(ratio, 1e-300, 1e300)), limited_means - most)

    first = np.array([axes[at].along(start[at]) for at in free])
    size = abs(means(first)[0]) or 1.0
    minimize(
        lambda along: means(along)[0] / size,
        first,
        method="COBYQA",
        bounds=[(0, 1)] * len(free),
        constraints=NonlinearConstraint(excess, -np.inf, -1e-5),
        options={"maxfev": most, "initial_tr_radius": 0.05, "final_tr_radius": 1e-4},
    )


def _explore(search: Search, axes: list[Axis], limits: Array, score: Callable[[Sample], Any]) -> None:
    """A scan, then all promising basins roughly, and then the best one finely."""
    problem = search.job.runner.problem
    ranges = sum(not axis.choices for axis in axes)

    def best() -> Point:
        return min(search.solved, key=lambda point: score(search.solved[point]))

    search.solve([*_scan(problem, search.names, axes), *search.abrupt_points(axes)])
    if not ranges:
        return
    spacing = 1 / (_SCANS.get(ranges, 4) - 1)
    budget = _BUDGETS.get(ranges, 500 * ranges) - 2 * ranges
    most = max(budget, 2 * len(search.solved) * (len(axes) > ranges))
    starts = basins(axes, {point: score(sample) for point, sample in search.solved.items()}, 4, 1.2 * spacing)
    sliding = np.isfinite(limits).any() and sum(not axis.grain for axis in axes) > 1
    rough = [(descend(axes, start, spacing / 2, spacing / 8), score) for start in starts]
    search.run(rough, int((0.4 if sliding else 0.8) * most))
    if sliding:
        _slide(search, axes, best(), limits, int(0.3 * most))
    search.run([(descend(axes, best(), spacing / 8, 1e-4), score)], most - 2 * ranges)
    search.solve(_nearby_divisors(problem, search.names, axes, best()))


def add_policy(findings: Findings, base: Propagation) -> None:
    runner = base.job.runner
    design = base.reusable_design
    problem = runner.problem
    policy = runner.problem.study.policy
    confidence = runner.problem.run.confidence
    assert policy
    names = list(map(symbol, policy.choose))
    axes = list(map(_axis, policy.choose.values()))
    shown = outputs(problem, policy)
    columns = np.array([problem.output_columns(runner.layout, output)[-1] for output in shown])
    limits = np.array([policy.limit.get(output, np.inf) for output in shown])

    def score(sample: Sample) -> tuple[float, float]:
        means = sample.weights @ sample.value
        excess = np.maximum(means - limits, 0) / np.where(np.isfinite(limits), np.abs(limits) + 1e-300, 1)
        return float(excess.sum()), float(means[0])

    job = Job(runner, "Policies", columns)
    watched = {name: shown.index(name) for name in (shown[0], *policy.limit)}
    search = Search(job, design, names, lambda sample: sample, paired=policy.information)

    def explore() -> list[Point]:
        _explore(search, axes, limits, score)
        return [min(search.solved, key=lambda point: score(search.solved[point]))]

    search.with_tails(findings, axes, watched, explore)
    tried = sorted(search.solved, key=lambda point: score(search.solved[point]))
    best = tried[0]
    feasible = np.array([not score(search.solved[point])[0] for point in tried])
    statistics = np.stack([estimate(search.solved[point], confidence) for point in tried], 1)
    gaps = statistics[MEAN, :, 0] - statistics[MEAN, 0, 0]
    margins = np.array(
        [
            gap_margins(search.solved[point], search.solved[best], 0, confidence, paired=search.shares_rows)[
                0
            ]
            for point in tried
        ]
    )
    as_good = (gaps <= margins) & feasible

    fresh = runner.reseeded() if problem.inputs.factors or runner.solver.simulates else runner
    final = replace(search.at([best]), runner=fresh, stage="Best policy")
    every = watching({name: at for at, name in enumerate(shown)})
    judged = estimate(converge(final, search.design, every, findings).sample, confidence)
    findings.labels |= {
        "policy": list(range(len(tried))),
        "chosen": list(policy.choose),
        "policy_output": shown,
    }
    findings.add("policy_values", ("policy", "chosen"), np.array(tried))
    findings.add("policy_outputs", ("statistic", "policy", "policy_output"), statistics)
    findings.add("policy_feasible", ("policy",), feasible)
    findings.add("policy_as_good", ("policy",), as_good)
    findings.add("policy_best", ("statistic", "policy_output"), judged)
    CHOSEN.record(
        findings,
        {
            "best": {
                name: int(value) if axis.grain and value.is_integer() else value
                for name, axis, value in zip(policy.choose, axes, map(float, best), strict=True)
            },
            "minimise": policy.minimise,
            "feasible": bool(feasible[0]),
            "notes": _notes(policy, axes, best, bool(feasible[0]), dict(zip(shown, judged.T, strict=True))),
        },
    )
    if as_good[1:].any() and np.ptp(judged[[CI_LOW, CI_HIGH], 0]) > abs(judged[MEAN, 0]):
        CHOSEN.of(findings)["notes"].append(
            f"The interval of {policy.minimise} under the best policy is wider than its mean, and other "
            "policies may be as good, so the choice is in doubt. Raise run.histories or run.samples."
        )
    CHOSEN.of(findings)["notes"] += _horizon_notes(search, axes, best)
    if long_run_too(problem) and "cost_rate" not in shown:
        _add_cost_rate(findings, final)
    for note in CHOSEN.of(findings)["notes"]:
        findings.warn(note)
    if policy.information and feasible[0]:
        add_information(findings, search, list(itertools.compress(tried, feasible)))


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
    """For a component that is renewed for ever: whether a neighbour of the best wins over a longer
    horizon.
    """
    runner = search.job.runner
    problem = search.job.runner.problem
    policy = problem.study.policy
    system = problem.system
    times = np.array([problem.times[0], _LONGER * problem.run.horizon])
    if not policy or policy.minimise != "cost" or policy.limit or system.can_fail or not search.shares_rows:
        return []
    if isinstance(system, StateModel):
        system = replace(system, horizon=float(times[-1]), inspection_times=())
    near = [
        (
            *best[:at],
            axis.moved(value, ratio - 1) if axis.grain else min(max(value * ratio, axis.low), axis.high),
            *best[at + 1 :],
        )
        for at, (axis, value) in enumerate(zip(axes, best, strict=True))
        for ratio in ((1 - 1e-9, 1 + 1e-9) if axis.grain else (0.8, 0.92, 1.08, 1.25))
    ]
    points = list(dict.fromkeys([best, *near]))
    simulates = runner.solver.simulates
    try:
        task: engines.Task = "monte-carlo" if simulates else "renewal"
        solver = engines.build(
            task,
            system,
            times,
            problem.run.max_events if simulates else problem.run.tolerance,
            redraws=problem.redraws,
        )
        job = replace(
            search.at(points),
            runner=Runner(problem, solver, runner.executor),
            columns=solver.layout.columns("cost")[-1:],
        )
        samples = calibrated(propagate(job, search.design, probing=False)).samples
    except (Unsupported, InvalidRow):
        return []
    other = int(np.argmin([sample.mean[0] for sample in samples]))
    if (
        samples[0].mean[0] - samples[other].mean[0]
        <= gap_margins(samples[0], samples[other], 0, problem.run.confidence)[0]
    ):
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


def _notes(
    policy: Policy, axes: list[Axis], best: Point, feasible: bool, judged: dict[str, Array]
) -> list[str]:
    if not feasible:
        return [
            f"No policy that was tried meets the limit on {listing(policy.limit)}. The one shown comes "
            "nearest."
        ]
    notes = [
        f"The best {name} is at the {'low' if value == axis.low else 'high'} end of its range, so a better "
        "one may lie beyond."
        for (name, choice), axis, value in zip(policy.choose.items(), axes, best, strict=True)
        if isinstance(choice, Span) and value in (axis.low, axis.high)
    ]
    for name, limit in policy.limit.items():
        if judged[name][CI_HIGH] > limit + 1e-3 * abs(limit):
            verdict = "passes" if judged[name][CI_LOW] > limit else "may pass"
            notes.append(
                f"Judged afresh, {name} {verdict} its limit under the best policy: its interval reaches "
                f"{judged[name][CI_HIGH]:.3g}. For a margin, lower the limit; or do more work."
            )
    return notes


def _stages(problem: Problem, layout: Layout, samples: int) -> list[Stage]:
    if not (policy := problem.study.policy):
        return []
    axes: Any = list(map(_axis, policy.choose.values()))
    count = len(_scan(problem, list(map(symbol, policy.choose)), axes)) * (
        1 + any(not axis.choices for axis in axes)
    )
    return [Stage("policy.choose", samples * count, len(outputs(problem, policy)))]


POLICY = Analysis(
    _stages,
    on_outputs(add_policy, lambda problem: outputs(problem, problem.study.policy), "policy"),
    Decision(),
    with_choices,
    check_policy,
    past_choices.cautions,
)
