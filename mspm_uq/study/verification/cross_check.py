"""The outer loop's outputs again, from a sample that shares no method with it.

It is pseudo-random, enumerates nothing, adapts to nothing and fits nothing. Its normal scores come from a
fixed mixture of wider laws, and are weighted back (defensive importance sampling: Hesterberg, 1995).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.space import FactorSpace
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import Purpose, generator, inside
from mspm_uq.factors.score_laws import standard_normal_logs

PLAIN_SHARE = 0.4
"""Of the draws, those from the factors' own law."""
_EFFORT, _LEAST, _MOST = 4e9, 1024, 2**15


class CrossCheck(NamedTuple):
    samples: int
    weights: Array
    values: Array
    """(valid samples, columns)"""
    errors: Array
    """The solver's bounds on those."""

    @property
    def mean(self) -> Array:
        return self.weights @ self.values

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.weights**2 @ (self.values - self.mean) ** 2)

    @property
    def bound(self) -> Array:
        """On the solver's part of the mean's error."""
        return self.weights @ self.errors


def cross_check(job: Job) -> CrossCheck:
    """The job's solver must be exact."""
    from scipy.special import ndtr

    stated = job.runner.problem
    problem = replace(stated, inputs=stated.inputs.with_rare_states_last(), merges_rows=False)
    runner = job.runner.rough().of(problem)
    size = problem.inputs.dimensions
    rng = generator(problem.run.seed, Purpose.VERIFYING)
    count = int(
        np.clip(
            _EFFORT / max(runner.cost.per_row, 1e5),
            max(_LEAST, problem.run.samples),
            max(_MOST, problem.run.samples),
        )
    )
    # Each part widens each score with some probability, to some standard deviation.
    shares, chances, widths = np.array(
        [[PLAIN_SHARE, 0, 1], [0.2, 1, 1.7], [0.1, 1, 2.8], [0.3, min(3 / size, 0.7), 3]]
    ).T
    part = rng.choice(len(shares), count, p=shares)[:, None]
    scores = rng.standard_normal((count, size)) * np.where(
        rng.random((count, size)) < chances[part], widths[part], 1
    )
    widened = (
        np.exp(standard_normal_logs(scores[..., None] / widths) - standard_normal_logs(scores)[..., None])
        / widths
    )
    ratios = np.logaddexp.reduce(np.log(1 - chances + chances * widened).sum(1) + np.log(shares), 1)
    space = FactorSpace(problem, enumerates=False)
    points = space.of_unit(inside(ndtr(scores)), np.empty((count, 0), np.intp))
    lenient = replace(job, runner=runner, stage="An unrelated sample")
    solved = lenient.solve_leniently(space, points, np.zeros(count, np.uint64), np.ones(count, np.int64))
    weights = np.exp(-ratios[solved.valid])
    solved = solved.take(solved.valid)
    weights *= solved.evidence[:, 0, -1]
    return CrossCheck(count, weights / weights.sum(), solved.value[:, 0], solved.spread[:, 0])
