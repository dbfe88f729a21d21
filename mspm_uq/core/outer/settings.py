"""Means over the factors at many settings of some parameters: the points of a grid, or a function's rows.

They share one design. A setting that this serves badly, as when its mean lies in a tail of its own, is then
given what it lacks.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from mspm_uq.core.findings import Findings
from mspm_uq.core.outer.adaptation import converge, lies_beyond_samples, with_unusual_solved
from mspm_uq.core.outer.controls import calibrated
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.invalid_tails import InvalidTail, allow_for, screen_for_invalid
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.precision import Goal, refine
from mspm_uq.core.outer.propagation import Propagation, propagate
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.outer.targets import watching

_EFFORT = 1e9
"""The effort that may be added for each setting, as solvers count it: about a second."""


def samples_by_setting(
    job: Job, design: Design, watched: Mapping[str, int], findings: Findings | None = None, *, searched: bool
) -> Iterator[Sample]:
    """Yields the sample of each setting. `watched` are columns of the job by name, the most important first.
    Unless the design has already been `searched` for their tails, that is done at some of the settings.
    """
    problem = job.runner.problem
    targets = watching(watched)
    columns = list(watched.values())
    goal = replace(Goal.of(problem), levels=(), adds_histories=False, effort=_EFFORT)

    def completed(found: Propagation) -> Sample:
        if found.sample.has_band and not found.design.space.exact:
            found = calibrated(with_unusual_solved(found), columns)
            tails = [
                screen_for_invalid(found.design.space, found.job.setting(0)),
                InvalidTail(*found.left_out),
            ]
            found = allow_for(found, 0, columns[0], tails, findings)
            if goal.precision:
                found, _ = refine(found, columns, goal)
        return found.sample

    if job.moves_evidence:
        for setting in range(job.count):
            own = Design.of(problem, job.runner.solver.simulates, job.setting(setting))
            yield completed(converge(job.at([setting]), replace(own, reuse=design.reuse), targets, findings))
        return
    shared = (
        propagate(job, design) if searched else converge(job, design, targets, findings, calibrating=False)
    )
    for setting in range(job.count):
        found = shared.at(setting)
        if lies_beyond_samples(found.sample.take(np.array(columns))):
            found = converge(found.job, shared.design, targets, findings)
        yield completed(found)
