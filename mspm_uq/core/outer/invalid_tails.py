"""Values of the factors, far in a tail, for which the model is invalid: a wall of negative thickness, say.

Nothing is known of the outputs there. If the tail is too light to matter, the intervals allow for it. If
not, the study is refused.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mspm_uq.core.findings import Findings
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.intervals import mean_errors
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.proposals import draw_from, wide_mixture
from mspm_uq.core.outer.space import FactorSpace, Points, Setting
from mspm_uq.core.run_keys import DEFAULT_PRECISION
from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import Purpose
from mspm_uq.factors.score_laws import Normal, log_density_of

_DRAWS = 4096
"""The wide draws that are checked for invalid values. More find smaller regions, and take longer."""
_WITH_POSTERIOR = 512
"""There are fewer with a posterior, as each then costs a likelihood."""
_MOST_EXPLAINED = 8
"""The most settings of a job that are screened to explain an invalid sample. It bounds the work."""
_LEAST = 1e-12
"""No search of the tails goes further, so a lighter one is never refused."""
_WORTH_SAYING = 1e-4
"""An invalid tail is warned of if it could move the headline by this share. A lighter one is in `ci` all the
same.
"""
_MOST_IN_A_TAIL = 0.5
"""Invalid values that are likelier than this are no tail, so truncation is not advised."""
_START_OF_TAIL = 0.02
"""A message says that an invalid tail begins at this quantile of it, so that a stray point does not
decide.
"""


class InvalidTail(NamedTuple):
    points: Points
    weights: Array
    error: StudyError | None = None

    @property
    def probability(self) -> float:
        return float(self.weights.sum())


def screen_for_invalid(space: FactorSpace, setting: Setting) -> InvalidTail | None:
    """The invalid tail, if there is one, found by wide draws that are checked but not solved."""
    if not space.can_screen:
        return None
    count = _WITH_POSTERIOR if space.inputs.density else _DRAWS
    plain = Normal.about(space.law, np.zeros(len(space.active)))
    mixture = [(plain, count / 4), *wide_mixture(space, 3 * count // 4)]
    points = draw_from(mixture, space, space.problem.rows_seed, Purpose.SCREENING)
    screened = space.screen(points, setting)
    if screened.error is None:
        return None
    points = points.take(np.setdiff1d(np.arange(len(points.unit)), screened.valid))
    logs = space.log_density(points) - log_density_of(mixture, points.scores, points.states)
    return InvalidTail(points, np.exp(logs), screened.error)


def allow_for(
    found: Propagation, setting: int, column: int, tails: list[InvalidTail | None], findings: Findings | None
) -> Propagation:
    """Widens the intervals for the heaviest of these estimates of the invalid tail, or refuses the study if
    that could change the mean of `column`.
    """
    given = [_given_evidence(found, setting, tail) for tail in tails if tail and len(tail.weights)]
    tail = max(given, key=lambda tail: tail.probability, default=None)
    if tail is None or not tail.probability:
        return found
    run = found.job.runner.problem.run
    sample = found.samples[setting].take(np.array([column]))
    size = abs(sample.mean[0])
    effect = tail.probability * (1.0 if sample.is_probability[0] else np.abs(sample.value).max())
    error = mean_errors(replace(sample, invalid=0.0), run.confidence).margins.max()
    if tail.probability > _LEAST and effect > max(error, (run.precision or DEFAULT_PRECISION) / 2 * size):
        raise _refusal(found.design, found.job.setting(setting), tail)
    if findings and effect > _WORTH_SAYING * size and tail.probability > _LEAST:
        findings.warn(
            "The model is invalid for values of the factors that have a probability of about "
            f"{tail.probability:.1g}. The numerical errors allow for any result there. To narrow them, "
            "truncate the factors' laws, or guard the expressions with `max`."
        )
    return found.with_invalid(setting, tail.probability)


def _given_evidence(found: Propagation, setting: int, tail: InvalidTail) -> InvalidTail:
    """The tail, weighed by the evidence. Each of its points takes the evidence of the nearest solve."""
    if not found.job.runner.problem.weighs:
        return tail
    solved = found.drawn.points
    evidence = found.solved.evidence[:, setting, -1]
    distances = (solved.scores**2).sum(1) - 2 * tail.points.scores @ solved.scores.T
    ratios = evidence[distances.argmin(1)] / (found.drawn.shares @ evidence)
    return tail._replace(weights=tail.weights * ratios)


def explained(error: StudyError, job: Job, design: Design) -> StudyError:
    """The error of an invalid sample. If it lies in a tail, the message gains how likely that is, and which
    factor to truncate.
    """
    for setting in map(job.setting, range(min(job.count, _MOST_EXPLAINED))):
        tail = screen_for_invalid(design.space, setting)
        if tail and tail.error and tail.error.key == error.key and 0 < tail.probability < _MOST_IN_A_TAIL:
            return _refusal(design, setting, tail._replace(error=error))
    return error


def _refusal(design: Design, setting: Setting, tail: InvalidTail) -> StudyError:
    space = design.space
    name, side, limit = _culprit(space, setting, design.draw(space.problem.rows_seed).points, tail)
    beyond, cut = ("under", "low") if side < 0 else ("over", "high")
    words = (
        f"model is invalid where {name} is {beyond} about {limit:.3g}. That has a probability of about "
        f"{tail.probability:.1g}, which could change the answer. Truncate its law, as with "
        f"truncnorm(mean=..., sd=..., {cut}=...), or guard the expression with `max` or `min`"
    )
    if tail.error:
        return StudyError(f"{tail.error.problem}. The {words}", tail.error.key)
    return StudyError(f"the {words}", space.inputs.sources[name].key)


def _culprit(
    space: FactorSpace, setting: Setting, usual: Points, tail: InvalidTail
) -> tuple[str, int, float]:
    """The factor that is furthest out in the tail; its side; and where the tail begins."""
    names = space.inputs.factors
    inside, outside = (
        {name: space.values_of(points, setting, {name})[name] for name in names}
        for points in (usual, tail.points)
    )
    distances = {}
    for name in names:
        values = np.broadcast_to(outside[name], len(tail.weights))
        known = np.isfinite(values) & (tail.weights > 0)
        if known.any() and np.ptp(np.nan_to_num(inside[name])):
            ranks = np.sort(inside[name]).searchsorted(values[known]) / len(usual.unit)
            distances[name] = np.average(ranks - 0.5, weights=tail.weights[known])
    name = max(distances, key=lambda name: abs(distances[name]), default=names[0])
    side = -1 if distances.get(name, 0.0) < 0 else 1
    outward = side * np.nan_to_num(np.broadcast_to(outside[name], len(tail.weights)))
    return (
        name,
        side,
        side * float(np.quantile(outward, _START_OF_TAIL, weights=tail.weights, method="inverted_cdf")),
    )
