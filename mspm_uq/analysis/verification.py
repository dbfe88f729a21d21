"""Solves the same rows with and without simulation, and tests whether the two agree."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from mspm_uq.analysis.findings import CI_HIGH, CI_LOW, MEAN
from mspm_uq.analysis.intervals import estimate
from mspm_uq.analysis.propagation import Design, propagate
from mspm_uq.analysis.runner import Runner
from mspm_uq.analysis.steering import steered
from mspm_uq.analysis.workload import Workload
from mspm_uq.errors import StudyError
from mspm_uq.execution.executor import Executor
from mspm_uq.model.expression import Array
from mspm_uq.model.net import PetriNet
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
    verdict: Literal["agree", "disagree", "inconclusive"]
    advice: str = ""
    """If inconclusive: why, and what would settle it."""

    @property
    def agree(self) -> bool:
        return self.verdict == "agree"


def verify(problem: Problem, executor: Executor) -> Verification:
    system, times, run = problem.system, problem.times, problem.run
    if problem.redraws:
        raise StudyError(
            'only simulation can redraw factors, so there is nothing to compare; set it to "never"',
            "run.redraw",
        )
    try:
        solver = choice.renewal(system, times, run.tolerance)[0]
        exact, totals, _ = _means(problem, solver, executor)
    except Unsupported as refusal:
        if isinstance(system, PetriNet):
            raise StudyError(
                f"only simulation can do this study, so there is nothing to compare: {refusal}", "run.solver"
            ) from None
        intervals = len(times) - 1
        step = run.step or run.horizon / (intervals * -(-_ENRICHMENT_STEPS // intervals))
        try:
            solver = choice.enrichment(system, times, step)
            exact, totals, _ = _means(problem, solver, executor)
        except Unsupported as second:
            advice = (
                f"The renewal solver cannot do this study: {refusal}. Nor can enrichment: {second}. Set a "
                "run.step that suits the model, or verify a simpler form of it."
            )
            return Verification("enrichment", 0, [], "inconclusive", advice)
    simulator = steered(problem, choice.simulator(system, times, run.max_events), executor)
    simulated, simulated_totals, histories = _means(problem, simulator, executor)
    labels, ratios = solver.layout.labels, _ratios(exact, simulated)
    outputs = [*["failure"] * system.can_fail, *labels["state"], *labels["measure"]]
    checks = [
        Check(str(name), float(own[-1]), float(other[-1]), float(times[ratio.argmax()]), float(ratio.max()))
        for name, own, other, ratio in zip(outputs, exact[MEAN], simulated[MEAN], ratios, strict=True)
    ]
    names = [f"averages.{name}" for name in (*labels["state"], *labels["measure"])] + [
        f"counts.{name}" for name in labels["event"]
    ]
    names += [f"costs.{name}" for name in labels.get("item", ())]
    found = zip(names, totals[MEAN], simulated_totals[MEAN], _ratios(totals, simulated_totals), strict=True)
    checks += [
        Check(name, float(own), float(other), run.horizon, float(ratio)) for name, own, other, ratio in found
    ]
    worst = max(check.worst_ratio for check in checks)
    lead = 0 if system.can_fail else len(labels["state"]) - (not labels["measure"])
    advice = ""
    if worst <= 1:
        advice = _lack_of_power(problem, outputs[lead], exact[:, lead], simulated[:, lead], histories)
    elif solver.name == "enrichment":
        advice = (
            "Simulation and enrichment differ, but enrichment is a first-order method whose error is only "
            f"estimated. Verify again with run.step = {step / 4:.6g}: if the gap shrinks, enrichment was "
            "at fault."
        )
    verdict = "inconclusive" if advice else "agree" if worst <= 1 else "disagree"
    return Verification(solver.name, histories, checks, verdict, advice)  # type: ignore[arg-type]


def _ratios(exact: Array, simulated: Array) -> Array:
    gap = simulated[MEAN] - exact[MEAN]
    over = simulated[MEAN] - simulated[CI_LOW] + exact[CI_HIGH] - exact[MEAN]
    under = simulated[CI_HIGH] - simulated[MEAN] + exact[MEAN] - exact[CI_LOW]
    return np.abs(gap) / (np.where(gap > 0, over, under) + 1e-9 * np.abs(exact[MEAN]) + 1e-300)


def _means(problem: Problem, solver: Solver, executor: Executor) -> tuple[Array, Array, int]:
    """Of the curves (statistics, outputs, times) and of the totals; and the histories behind them."""
    layout, run, points = solver.layout, problem.run, len(problem.times)
    Workload.of(problem, solver)
    curves = np.arange(0 if problem.system.can_fail else points, layout.spans["measures"].stop)
    curves = np.setdiff1d(curves, layout.columns("reliability"))
    totals = [
        layout.columns(own)
        for own in ("average_states", "average_measures", "counts", "cost_items")
        if own in layout.spans
    ]
    columns, design = (
        np.concatenate([curves, *totals]),
        Design.of(problem, solver.simulates, run.samples, run.histories),
    )
    runner = Runner(problem, solver, executor, alone=design.rows == 1)
    _, (sample,) = propagate(runner, solver.name, design, problem.inputs, columns, scouting=False)
    # Both solvers see the same rows, so the outer loop's error does not come into it.
    statistics = estimate(replace(sample, replicates=0), 1 - FALSE_ALARM / len(columns))
    by_time = statistics[:, : len(curves)].reshape(len(statistics), -1, points)
    return by_time, statistics[:, len(curves) :], int(design.histories.sum())


def _lack_of_power(problem: Problem, name: str, exact: Array, simulated: Array, histories: int) -> str:
    """Agreement is evidence only if the headline could have been told from twice its value."""
    at = np.abs(exact[MEAN]).argmax()
    size = abs(exact[MEAN, at])
    solver_doubt, noise = (np.ptp(own[[CI_LOW, CI_HIGH], at]) / 2 for own in (exact, simulated))
    if exact[CI_HIGH, at] - exact[CI_LOW, at] + size < 1e-25 or solver_doubt + noise < size:
        return ""
    if solver_doubt > noise:
        return f"The deterministic solver's error in {name} is as large as its value. Shorten run.step."
    needed = problem.run.histories * max(4 * noise / size, 4)
    seen = f"{histories:,} histories are too few to check {name}, which is about {size:.2g}."
    if needed * histories / problem.run.histories > 1e11:
        return f"{seen} It would take too many to run: verify with the rare rates raised, by --set."
    return f"{seen} Set run.histories to {2 * needed:.0e} or more."
