"""What only simulation gives, for a study with `age` that "auto" solves exactly.

Programs written for format 1, in which such a study was simulated, may read these keys of its summary.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mspm_uq.analysis.analysis_type import Analysis, Stage
from mspm_uq.analysis.findings import Findings
from mspm_uq.analysis.outer.convergence import add_precision, relative_half_width
from mspm_uq.analysis.outer.intervals import estimate
from mspm_uq.analysis.outer.job import Job
from mspm_uq.analysis.outer.propagation import Propagation, propagate
from mspm_uq.analysis.runner import Runner
from mspm_uq.model.features import Feature
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import SHOCK_BINS, Layout
from mspm_uq.study.problem import Problem

_HISTOGRAMS = ("shocks_per_history", "extreme_by_count")
_ENOUGH_HISTORIES = 10**6


def _add(findings: Findings, base: Propagation) -> None:
    runner, design = base.job.runner, base.design
    problem, run = runner.problem, runner.problem.run
    if runner.solver.simulates:
        return
    findings.facts["histories"] = 0
    if findings.facts["samples"]:
        for section in ("failure", "states", "measures"):
            axes, shape = runner.layout.sections[section][:-1], runner.layout.shape(section)[:-1]
            findings.add(f"noise_{section}", axes, np.zeros(shape))
    if run.precision:
        reached = relative_half_width(findings["failure"][:, -1])
        add_precision(findings, run.precision, reached, ". Raise run.samples, or lower run.tolerance.")
    if not problem.study.shocks:
        return
    each = min(run.histories, max(max(run.histories, _ENOUGH_HISTORIES) // design.size, 1))
    simulator = engines.build("monte-carlo", problem.system, problem.times, run.max_events)
    columns = np.concatenate([simulator.layout.columns(section) for section in _HISTOGRAMS])
    job = Job(Runner(problem, simulator, runner.executor), "Shock counts", columns)
    counted = propagate(job, replace(design, histories=each), probing=False)
    sample = counted.sample
    for section, found in zip(_HISTOGRAMS, np.hsplit(estimate(sample, run.confidence), 2), strict=True):
        findings.add(section, ("statistic", "count"), found)
    findings.facts["histories"] = int(counted.drawn.histories.sum())


def _stages(problem: Problem, layout: Layout, samples: int) -> list[Stage]:
    first_release = {Feature.STATES, Feature.TIME_LAW, Feature.AGE, Feature.FIXED_DELAY, Feature.SHOCKS}
    first_release |= {Feature.DENSE_CURVE, Feature.MEASURES, Feature.COSTS, Feature.UNTALLIED}
    if problem.run.solver != "auto" or not {Feature.AGE} <= problem.features <= first_release:
        return []
    return [Stage("run.samples", samples if problem.study.shocks else 0, 2 * SHOCK_BINS)]


SIMULATED_KEYS = Analysis(_stages, _add)
