"""What is solved for each policy that is tried, and how those are put in order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mspm_uq.analyses.requirements.judging import VALUE, WORST, decisive_value
from mspm_uq.analyses.requirements.limits import Limit, limits_of
from mspm_uq.analyses.requirements.series import Series, times_and_columns
from mspm_uq.analyses.requirements.watching import Watched, is_in_usual_results
from mspm_uq.core.other_outputs import for_many_settings, long_run_too, solver_for
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.known_solves import KnownSolves
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.outer.search import Point
from mspm_uq.core.problem import Problem
from mspm_uq.core.runner import Runner
from mspm_uq.expressions.expression import Array
from mspm_uq.outputs import Source

_ROOM = 0.01
"""The best policy often lies on a limit, and is judged again with errors of its own. So the search keeps its
error from the limit, and as much again, but of that no more than this share of the limit.
"""


class Tried(NamedTuple):
    sample: Sample
    """The sample of the outputs that are shown."""
    objective: float
    """What is minimised."""
    excesses: Array
    """By limit: how far it is passed, with room for the error. It is a logarithm where the limit has one."""
    values: Array
    """By limit: what is held against it."""

    @property
    def score(self) -> tuple[float, float]:
        """The lower, the better."""
        return float(np.maximum(self.excesses, 0).sum()), self.objective

    @property
    def is_feasible(self) -> bool:
        return not self.score[0]


def excess_of(limit: Limit, value: float) -> float:
    """How far it passes the limit. That is a logarithm where the limit has one."""
    value = np.clip(value, -1e300, 1e300)
    if limit.bound > 0:
        return float(limit.side * (np.log(max(value, 1e-300)) - np.log(limit.bound)))
    return float(limit.side * (value - limit.bound))


def shown_outputs(problem: Problem) -> list[str]:
    """The outputs that are given for each policy. Any that is minimised comes first."""
    policy = problem.study.policy
    assert policy
    named = [] if policy.maximise else [policy.minimise]
    limited = [limit.output for limit in limits_of(problem) if limit.output in policy.limit]
    limited += [limit.output for limit in limits_of(problem) if is_in_usual_results(problem, limit)]
    sources = {problem.outputs.source(name) for name in (*named, *limited)}
    beside = []
    if not sources or sources & {Source.MAIN, Source.DERIVED}:
        if problem.system.tariff:
            beside.append("cost")
        if problem.system.can_fail:
            beside.append("failure")
    if Source.LONG_RUN in sources:
        beside += long_run_too(problem)
    return list(dict.fromkeys([*named, *beside, *limited])) or [problem.headline]


class Trials:
    def __init__(self, base: Propagation, *, simulated: bool) -> None:
        """`simulated` is for the outputs that the study's own solver does not give."""
        main = for_many_settings(base.job.runner)
        problem = main.problem
        self._problem = problem
        self.limits = limits_of(problem)
        self.optimism = np.zeros(len(self.limits))
        """By limit, what fresh samples have shown the excesses to be too low by."""
        self.shown = shown_outputs(problem)
        watched = {
            limit: Watched(problem, limit, main.executor, simulated=simulated or main.solver.simulates)
            for limit in self.limits
            if not is_in_usual_results(problem, limit)
        }
        solver = solver_for(problem, main.solver, self.shown, simulated, list(watched.values()))
        runner = main if solver is main.solver else Runner(problem, solver, main.executor)
        columns = [problem.output_columns(runner.layout, output)[-1] for output in self.shown]
        self.watched = {self.shown[0]: 0}
        """By name, the columns whose tails are searched."""
        self._series: list[tuple[Array, Array]] = []
        for limit in self.limits:
            times, own = times_and_columns(problem, limit, runner.layout, watched.get(limit))
            self._series.append((times, len(columns) + np.arange(len(own))))
            self.watched.setdefault(limit.name, len(columns) + len(times) - 1)
            columns += own.tolist()
        # A minimum is placed only to the root of the tolerance, and so needs a finer one than a limit does.
        assert problem.study.policy
        tolerance = problem.tolerance_of_samples
        known = KnownSolves(tolerance, earlier=tolerance) if problem.study.policy.maximise else None
        self.job = Job(runner, "Policies", np.array(columns), known=known)

    def digest(self, point: Point, sample: Sample) -> Tried:
        policy = self._problem.study.policy
        assert policy
        shown = sample.take(np.arange(len(self.shown)))
        objective = float(shown.mean[0])
        if policy.maximise:
            objective = -point[list(policy.choose).index(policy.maximise)]
        excesses = np.zeros(len(self.limits))
        values = np.zeros(len(self.limits))
        for at, (limit, (times, columns)) in enumerate(zip(self.limits, self._series, strict=True)):
            found = decisive_value(Series(limit, times, sample.take(columns)), self._problem.run.confidence)
            room = min(abs(found[WORST] - found[VALUE]), _ROOM * abs(limit.bound))
            excesses[at] = excess_of(limit, found[WORST] + limit.side * room)
            values[at] = found[VALUE]
        return Tried(shown, objective, excesses + self.optimism, values)
