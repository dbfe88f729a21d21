"""`run.long_run`: the mean life, or the averages in the limit, over the rows of factor values."""

from __future__ import annotations

import numpy as np

from mspm_uq.analysis.analysis_type import Analysis, Stage
from mspm_uq.analysis.findings import MEAN, STATISTICS, Findings
from mspm_uq.analysis.outer.adaptation import converge
from mspm_uq.analysis.outer.convergence import warn_of_thin_evidence
from mspm_uq.analysis.outer.design import Design
from mspm_uq.analysis.outer.intervals import estimate
from mspm_uq.analysis.outer.job import Job
from mspm_uq.analysis.outer.propagation import Propagation
from mspm_uq.analysis.outer.targets import watching
from mspm_uq.analysis.runner import InvalidRow, Runner
from mspm_uq.errors import share
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Layout, Unsupported
from mspm_uq.study.problem import Problem


def add_long_run(findings: Findings, base: Propagation) -> None:
    """Exact, whichever solver the study uses. What cannot be given is NaN, and is explained."""
    runner, design = base.job.runner, base.design
    problem = runner.problem
    what = "mean life" if problem.system.can_fail else "long run"
    try:
        solver = engines.build("long run", problem.system, problem.times, problem.run.tolerance)
        job = Job(Runner(problem, solver, runner.executor, alone=design.size == 1), "Long run")
        # The tail that carries a long life is not the one that carries failure.
        watched = {f"the {what}": 0} | {str(name): int(at) for name, at in _measures(solver.layout)}
        sample = converge(job, Design.of(problem, False), watching(watched), findings).sample
    except (Unsupported, InvalidRow) as reason:
        _give_up(findings, problem, f"The {what} could not be found: {reason}.")
        return
    layout, statistics = solver.layout, estimate(sample, problem.run.confidence)
    if (undefined := layout.view(statistics, "undefined")[MEAN]) > 0:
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
        findings.add(section, ("statistic", *layout.sections[section]), found)
    if problem.system.can_fail:
        warn_of_thin_evidence(findings, sample, 0, "the life")


def _measures(layout: Layout) -> list[tuple[str, int]]:
    known = "limit_measures" in layout.spans
    return (
        list(zip(layout.labels["measure"], layout.columns("limit_measures"), strict=True))[:3]
        if known
        else []
    )


def _give_up(findings: Findings, problem: Problem, reason: str) -> None:
    findings.warn(reason)
    findings.facts["long_run"] = reason
    blank = np.full(len(STATISTICS), np.nan)
    if problem.system.can_fail:
        findings.add("mean_life", ("statistic",), blank)
    for axis in () if problem.system.can_fail else ("state", "measure"):
        findings.add(
            f"limit_{axis}s", ("statistic", axis), np.outer(blank, np.ones(len(findings.labels[axis])))
        )


def _stages(problem: Problem, layout: Layout, samples: int) -> list[Stage]:
    columns = len(layout.labels["state"]) + len(layout.labels["measure"])
    return [Stage("run.samples", samples, columns)] if problem.run.long_run else []


LONG_RUN = Analysis(_stages, add_long_run)
