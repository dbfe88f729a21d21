"""Solves the same rows with and without simulation, and tests whether the two agree."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mspm_uq.analysis.findings import CI_HIGH, CI_LOW, MEAN
from mspm_uq.analysis.intervals import estimate
from mspm_uq.analysis.propagation import Design, propagate
from mspm_uq.analysis.runner import Runner
from mspm_uq.analysis.workload import Workload
from mspm_uq.errors import StudyError
from mspm_uq.execution.executor import Executor
from mspm_uq.model.expression import Array
from mspm_uq.solvers import choice
from mspm_uq.solvers.base import Solver, Unsupported
from mspm_uq.study.problem import Problem

FALSE_ALARM = 1e-3
"""The chance of finding fault with a sound model, over all outputs and times together."""
_ENRICHMENT_STEPS = 1000


@dataclass(frozen=True)
class Check:
    """One output, at the time when the solvers differ most for their errors, and at the horizon."""

    output: str
    deterministic: float
    simulated: float
    worst_time: float
    worst_ratio: float
    """Their difference over the most that their errors allow. Up to 1, they agree."""


@dataclass(frozen=True)
class Verification:
    solver: str
    histories: int
    checks: list[Check]

    @property
    def agree(self) -> bool:
        return all(check.worst_ratio <= 1 for check in self.checks)


def verify(problem: Problem, executor: Executor) -> Verification:
    system, times, run = problem.system, problem.times, problem.run
    if problem.redraws:
        raise StudyError(
            'only simulation can redraw factors, so there is nothing to compare; set it to "never"',
            "run.redraw",
        )
    labelled = ["failure"] * system.can_fail

    def means(solver: Solver) -> tuple[Array, int]:
        layout = solver.layout
        Workload.of(problem, solver)
        columns = np.arange(0 if system.can_fail else len(times), layout.spans["measures"].stop)
        columns = np.setdiff1d(columns, layout.columns("reliability"))
        design = Design.of(problem, solver.simulates, run.samples, run.histories)
        _, (sample,) = propagate(
            Runner(problem, solver, executor, alone=design.rows == 1),
            solver.name,
            design,
            problem.inputs,
            columns,
        )
        # Both solvers see the same rows, so the outer loop's error does not come into it.
        statistics = estimate(replace(sample, replicates=0), 1 - FALSE_ALARM / len(columns))
        return statistics.reshape(len(statistics), -1, len(times)), int(design.histories.sum())

    try:
        solver = choice.renewal(system, times, run.tolerance)[0]
        exact, _ = means(solver)
    except Unsupported as refusal:
        intervals = len(times) - 1
        try:
            solver = choice.enrichment(
                system, times, run.horizon / (intervals * -(-_ENRICHMENT_STEPS // intervals))
            )
            exact, _ = means(solver)
        except Unsupported:
            raise StudyError(
                f"only simulation can do this study, so there is nothing to compare: {refusal}", "run.solver"
            ) from None
    simulated, histories = means(choice.simulator(system, times, run.max_events))
    gap = simulated[MEAN] - exact[MEAN]
    allowed = np.where(
        gap > 0,
        simulated[MEAN] - simulated[CI_LOW] + exact[CI_HIGH] - exact[MEAN],
        simulated[CI_HIGH] - simulated[MEAN] + exact[MEAN] - exact[CI_LOW],
    )
    ratios = np.abs(gap) / (allowed + 1e-12 * np.abs(exact[MEAN]) + 1e-300)
    outputs = [*labelled, *solver.layout.labels["state"], *solver.layout.labels["measure"]]
    checks = [
        Check(
            str(name),
            float(exact[MEAN, i, -1]),
            float(simulated[MEAN, i, -1]),
            float(times[ratios[i].argmax()]),
            float(ratios[i].max()),
        )
        for i, name in enumerate(outputs)
    ]
    return Verification(solver.name, histories, checks)
