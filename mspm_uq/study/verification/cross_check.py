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

# The mixture. Its values are free choices: the weights correct for any, so they change the check's power and
# not what it estimates. The four shares must sum to 1.
PLAIN_SHARE = 0.4
"""The share of the draws that come from the factors' own law."""
_WIDE_PARTS = ((0.2, 1.7), (0.1, 2.8))
"""The parts that widen every normal score: the share of each, and its standard deviation."""
_SPARSE_SHARE, _SPARSE_WIDTH = 0.3, 3
"""The same, for a part that widens only some of the scores in each draw."""
_SPARSE_SCORES, _MOST_SPARSE_CHANCE = 3, 0.7
"""It widens about so many, but none with more than this probability."""

_EFFORT = 4e9
"""The effort that the sample may take: about four seconds."""
_LEAST_EFFORT_OF_ROW = 1e5
"""No row is counted as cheaper than this."""
_FEWEST_SAMPLES, _MOST_SAMPLES = 1024, 2**15
"""The limits on its size. It is never smaller than `run.samples`."""


class CrossCheck(NamedTuple):
    samples: int
    weights: Array
    values: Array
    """The outputs, as (valid samples, columns)."""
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
        """A bound on the solver's part of the mean's error."""
        return self.weights @ self.errors


def cross_check(job: Job) -> CrossCheck:
    """Solves the job on an unrelated sample of the factors. The job's solver must be exact."""
    from scipy.special import ndtr

    stated = job.runner.problem
    problem = replace(stated, inputs=stated.inputs.with_rare_states_last(), merges_rows=False)
    runner = job.runner.rough().of(problem)
    size = problem.inputs.dimensions
    rng = generator(problem.run.seed, Purpose.VERIFYING)
    affordable = _EFFORT / max(runner.cost.per_row, _LEAST_EFFORT_OF_ROW)
    samples = problem.run.samples
    count = int(np.clip(affordable, max(_FEWEST_SAMPLES, samples), max(_MOST_SAMPLES, samples)))
    # Each part has a share of the draws, and widens each score with some chance, to some standard deviation.
    parts: list[tuple[float, float, float]] = [
        (PLAIN_SHARE, 0, 1),
        *((share, 1, width) for share, width in _WIDE_PARTS),
        (_SPARSE_SHARE, min(_SPARSE_SCORES / size, _MOST_SPARSE_CHANCE), _SPARSE_WIDTH),
    ]
    shares, chances, widths = np.array(parts).T
    part = rng.choice(len(shares), count, p=shares)[:, None]
    scores = rng.standard_normal((count, size))
    is_widened = rng.random((count, size)) < chances[part]
    scores *= np.where(is_widened, widths[part], 1)
    widened = (
        np.exp(standard_normal_logs(scores[..., None] / widths) - standard_normal_logs(scores)[..., None])
        / widths
    )
    log_ratios = np.logaddexp.reduce(np.log(1 - chances + chances * widened).sum(1) + np.log(shares), 1)
    space = FactorSpace(problem, enumerates=False)
    points = space.of_unit(inside(ndtr(scores)), np.empty((count, 0), np.intp))
    lenient = replace(job, runner=runner, stage="An unrelated sample")
    solved = lenient.solve_leniently(space, points, np.zeros(count, np.uint64), np.ones(count, np.int64))
    weights = np.exp(-log_ratios[solved.valid])
    solved = solved.take(solved.valid)
    weights *= solved.evidence[:, 0, -1]
    return CrossCheck(count, weights / weights.sum(), solved.value[:, 0], solved.spread[:, 0])
