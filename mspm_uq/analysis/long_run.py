"""`run.long_run`: the mean life, or the averages in the limit, over the rows of factor values."""

from __future__ import annotations

import numpy as np

from mspm_uq.analysis.analysis_type import Analysis, Stage
from mspm_uq.analysis.convergence import warn_of_thin_evidence
from mspm_uq.analysis.findings import MEAN, STATISTICS, Findings
from mspm_uq.analysis.intervals import estimate
from mspm_uq.analysis.propagation import Design, propagate
from mspm_uq.analysis.runner import InvalidRow, Runner
from mspm_uq.errors import share
from mspm_uq.solvers.base import Layout, Unsupported
from mspm_uq.study.problem import Problem


def add_long_run(findings: Findings, runner: Runner, design: Design) -> None:
    """Exact, whichever solver the study uses. What cannot be given is NaN, and is explained."""
    from mspm_uq.solvers.long_run import long_run_solver

    problem = runner.problem
    what = "mean life" if problem.system.can_fail else "long run"
    design = Design.of(problem, False, design.rows, 1)
    try:
        solver = long_run_solver(problem.system, problem.times, problem.run.tolerance)
        own = Runner(problem, solver, runner.executor, alone=design.rows == 1)
        _, (sample,) = propagate(own, "Long run", design, problem.inputs)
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


def _stages(problem: Problem, layout: Layout) -> list[Stage]:
    columns = len(layout.labels["state"]) + len(layout.labels["measure"])
    return [Stage("run.samples", problem.rows, columns)] if problem.run.long_run else []


LONG_RUN = Analysis(_stages, add_long_run)
