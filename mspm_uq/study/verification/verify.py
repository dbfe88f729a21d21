"""Checks the inner loop by simulating the same samples, and the outer loop by an unrelated sample."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.core.outer.adaptation import converge
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.intervals import estimate_mean
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.propagation import Propagation, propagate
from mspm_uq.core.problem import Problem
from mspm_uq.core.propagating import study_targets, to_precision
from mspm_uq.core.runner import Runner
from mspm_uq.core.steering import steered
from mspm_uq.errors import StudyError
from mspm_uq.execution.executor import Executor
from mspm_uq.expressions.expression import Array
from mspm_uq.model.net import PetriNet
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Solver, Unsupported
from mspm_uq.study.driver import learn_from_records, workload_of
from mspm_uq.study.verification.outer_checks import (
    FALSE_ALARM,
    ROUNDING,
    UNRESOLVED,
    OuterCheck,
    check_outer_loop,
)

_ENRICHMENT_STEPS = 1000
"""Unless the study sets `run.step`, enrichment takes at least so many steps to the horizon, and a whole
number between two output times.
"""
_LEAST_RAISE = 4
"""Where simulation is too noisy, the histories that it needs are put at no less than this many times the
present.
"""
_TOO_MANY_HISTORIES = 1e11
"""If it would need more than this in all, the advice is to raise the rare rates instead."""

Verdict = Literal["agree", "disagree", "inconclusive"]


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
    verdict: Verdict
    advice: str = ""
    """If inconclusive: why, and what would settle it."""
    outer: list[OuterCheck] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    """What the study asks for, and the verdict says nothing of."""
    bands: list[OuterCheck] = field(default_factory=list)
    """The two ends of the headline's band."""

    @property
    def agree(self) -> bool:
        return self.verdict == "agree"


def verify(problem: Problem, executor: Executor) -> Verification:
    system = problem.system
    times = problem.times
    run = problem.run
    if problem.redraws:
        raise StudyError(
            'only simulation can redraw factors, so there is nothing to compare; set it to "never"',
            "run.redraw",
        )
    problem, _ = learn_from_records(problem, executor)
    try:
        solver = engines.build("renewal", system, times, run.tolerance)
        base = _run(problem, solver, executor)
    except Unsupported as refusal:
        if isinstance(system, PetriNet):
            raise StudyError(
                f"only simulation can do this study, so there is nothing to compare: {refusal}", "run.solver"
            ) from None
        intervals = len(times) - 1
        step = run.step or run.horizon / (intervals * math.ceil(_ENRICHMENT_STEPS / intervals))
        try:
            solver = engines.build("enrichment", system, times, step)
            base = _run(problem, solver, executor)
        except Unsupported as second:
            advice = (
                f"The renewal solver cannot do this study: {refusal}. Nor can enrichment: {second}. Set a "
                "run.step that suits the model, or verify a simpler form of it."
            )
            return Verification("enrichment", 0, [], "inconclusive", advice, [], ["anything"])
    simulator = engines.build("monte-carlo", system, times, run.max_events, run.is_survival_biased)
    simulator = steered(problem, simulator, executor)
    design = replace(base.design, histories=run.histories)
    workload_of(design, simulator)
    other = propagate(Job(Runner(problem, simulator, executor), simulator.name), design, probing=False)
    exact, totals = _means(base)
    simulated, simulated_totals = _means(other)
    histories = int(other.drawn.histories.sum())
    labels = solver.layout.labels
    ratios = _ratios(exact, simulated)
    states_and_measures = [*labels["state"], *labels["measure"]]
    outputs = ["failure", *states_and_measures] if system.can_fail else states_and_measures
    checks = [
        Check(
            str(name), float(solved[-1]), float(sampled[-1]), float(times[ratio.argmax()]), float(ratio.max())
        )
        for name, solved, sampled, ratio in zip(outputs, exact[MEAN], simulated[MEAN], ratios, strict=True)
    ]
    names = [f"averages.{name}" for name in states_and_measures]
    names += [f"counts.{name}" for name in labels["event"]]
    names += [f"costs.{name}" for name in labels.get("item", ())]
    found = zip(names, totals[MEAN], simulated_totals[MEAN], _ratios(totals, simulated_totals), strict=True)
    checks += [
        Check(name, float(solved), float(sampled), run.horizon, float(ratio))
        for name, solved, sampled, ratio in found
    ]
    worst = max(check.worst_ratio for check in checks)
    # The output on which the check must have power: failure, or else the first measure, or else the last
    # state.
    if system.can_fail:
        lead = 0
    elif labels["measure"]:
        lead = len(labels["state"])
    else:
        lead = len(labels["state"]) - 1
    advice = ""
    if worst <= 1:
        advice = _lack_of_power(problem, outputs[lead], exact[:, lead], simulated[:, lead], histories)
    elif solver.is_first_order:
        advice = (
            "Simulation and enrichment differ, but enrichment is a first-order method whose error is only "
            f"estimated. Verify again with run.step = {step / 4:.6g}: if the gap shrinks, enrichment was "
            "at fault."
        )
    outer, bands, doubt = check_outer_loop(to_precision(base) if base.sample.has_band else base)
    verdict: Verdict = "agree" if worst <= 1 else "disagree"
    if advice:
        verdict = "inconclusive"
    if any(check.ratio > 1 for check in (*outer, *bands)):
        verdict = "disagree"
        advice = ""
    elif doubt and verdict == "agree":
        verdict = "inconclusive"
        advice = doubt
    return Verification(solver.name, histories, checks, verdict, advice, outer, _unchecked(problem), bands)


def add_verdict(findings: Findings, problem: Problem, executor: Executor) -> None:
    """Verifies the study, and adds the verdict for the report. A study that only one solver can do is
    inconclusive.
    """
    try:
        found = verify(problem, executor)
    except StudyError as refusal:
        found = Verification(
            "", 0, [], "inconclusive", f"{refusal.problem[0].upper()}{refusal.problem[1:]}.", [], ["anything"]
        )
    findings.facts["verification"] = {
        "verdict": found.verdict,
        "advice": found.advice,
        "unchecked": found.unchecked,
    }
    if found.verdict == "disagree":
        findings.warn("A second solver DISAGREES with these numbers. Do not use them; see `mspm-uq verify`.")


def _run(problem: Problem, solver: Solver, executor: Executor) -> Propagation:
    """Propagates the factors through this solver, as a run would."""
    design = Design.of(problem, False)
    workload_of(design, solver)
    runner = Runner(problem, solver, executor)
    return converge(Job(runner, solver.name), design, study_targets)


def _unchecked(problem: Problem) -> list[str]:
    study = problem.study
    asked = {
        "the bands, but for that of the headline at the horizon": problem.inputs.factors,
        "the fit to the records, and the posterior": study.records,
        "what-if and diagnosis": problem.what_if_nodes,
        "the grid": study.grid,
        "the sensitivity indices": study.sensitivity,
        "the bounds": study.imprecise,
        "the requirements": study.requirements,
        "the policy": study.policy,
        "the long run": study.run.long_run,
        "the fleet": study.fleet,
        "the percentiles of the damage": study.damage,
        "the failure rate and the times to a level": problem.system.can_fail,
        "whether the model fits the plant": True,
    }
    return [name for name, present in asked.items() if present]


def _ratios(exact: Array, simulated: Array) -> Array:
    """The gap between two estimates, over the most that their intervals allow in that direction."""
    gap = simulated[MEAN] - exact[MEAN]
    over = simulated[MEAN] - simulated[CI_LOW] + exact[CI_HIGH] - exact[MEAN]
    under = simulated[CI_HIGH] - simulated[MEAN] + exact[MEAN] - exact[CI_LOW]
    return np.abs(gap) / (np.where(gap > 0, over, under) + ROUNDING * np.abs(exact[MEAN]) + 1e-300)


def _means(found: Propagation) -> tuple[Array, Array]:
    """The estimates of the curves, as (statistics, outputs, times), and those of the totals."""
    runner = found.job.runner
    problem = runner.problem
    layout = runner.layout
    points = len(problem.times)
    curves = np.arange(0 if problem.system.can_fail else points, layout.spans["measures"].stop)
    curves = np.setdiff1d(curves, layout.columns("reliability"))
    totals = [
        layout.columns(section)
        for section in ("average_states", "average_measures", "counts", "cost_items")
        if section in layout.spans
    ]
    columns = np.concatenate([curves, *totals])
    sample = found.plain_samples[0].take(columns)
    # Both solvers see the same samples, so the outer loop's error does not come into it.
    inner = replace(sample, replicates=int(sample.stratum is not None), has_band=False, invalid=0.0)
    statistics = estimate_mean(inner, 1 - FALSE_ALARM / len(columns))
    by_time = statistics[:, : len(curves)].reshape(len(statistics), -1, points)
    return by_time, statistics[:, len(curves) :]


def _lack_of_power(problem: Problem, name: str, exact: Array, simulated: Array, histories: int) -> str:
    """Advice, if the check was too weak; otherwise empty. Agreement is evidence only if the headline could
    have been told from twice its value.
    """
    at = np.abs(exact[MEAN]).argmax()
    size = abs(exact[MEAN, at])
    solver_doubt, noise = (np.ptp(statistics[[CI_LOW, CI_HIGH], at]) / 2 for statistics in (exact, simulated))
    if exact[CI_HIGH, at] - exact[CI_LOW, at] + size < UNRESOLVED or solver_doubt + noise < size:
        return ""
    if solver_doubt > noise:
        return f"The deterministic solver's error in {name} is as large as its value. Shorten run.step."
    needed = problem.run.histories * max(4 * noise / max(size, 1e-100), _LEAST_RAISE)
    seen = f"{histories:,} histories are too few to check {name}, which is about {size:.2g}."
    if needed * histories / problem.run.histories > _TOO_MANY_HISTORIES:
        return f"{seen} It would take too many to run: verify with the rare rates raised, by --set."
    return f"{seen} Set run.histories to {2 * needed:.0e} or more."
