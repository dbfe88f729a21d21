"""Tail probes: a few points beyond the samples, which show what the factors' far tails hold.

They lie along rays from the centre, in normal scores: up and down each factor, and along the direction in
which the headline grows. A probe stands for the slice of probability between it and the one before. The
method is our own. It is nearest to directional sampling, with fixed directions.
docs/derivations.md derives it.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from mspm_uq.core.outer.design import Design, Drawn
from mspm_uq.core.outer.job import Job, Solved
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.outer.space import Points
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import Purpose, streams
from mspm_uq.factors.score_laws import standard_normal_logs

UNSEEN_SAMPLES = 3.7
"""Of n samples, none falls in a region of probability 3.7 / n one time in forty."""
_STEPS = np.array([0.0, 0.6, 1.2, 2.0, 2.8, 3.6])
"""Where a ray's probes lie, in normal scores past that at which the samples thin out. The last is raised to
`_FURTHEST`. `validation/tail_coverage.py` shows if they are too sparse.
"""
_FURTHEST = 7.0
"""The normal score that every ray reaches: a tail of 1e-12."""
_MOST_FOLLOWED = 6
"""With an exact solver, at most this many rays are filled in. It bounds the work."""
_LEAST_HISTORIES = 100
"""The fewest histories that a probe gets, unless a sample has fewer."""
_HEADLINE_MERIT = 2
"""In choosing the rays to fill in, the headline counts this many times as much as any other column."""
_MERIT_IF_UNSOLVED = 0.5
"""The merit of a ray whose far end could not be solved."""
_LEAST_MERIT = 0.01
"""A ray with less merit is not filled in: its end hardly passes the samples' range."""


class Probed(NamedTuple):
    points: Points
    solved: Solved
    mass: Array
    """The probability that each stands for."""
    weight: Array
    """What a sample there would weigh."""


def probe_rays(job: Job, design: Design, drawn: Drawn, samples: list[Sample], lead: int) -> Probed | None:
    """Solves the probes, in the combination of discrete factors that carries most of column `lead`. None if
    no continuous factor matters.
    """
    from scipy.special import ndtr, ndtri

    space = design.space
    output = np.mean([sample.value[:, lead] for sample in samples], 0)
    if not space.active:
        return None
    states, probability, members = _leading_combination(design, drawn, output)
    scores = max(-ndtri(min(UNSEEN_SAMPLES / members.sum(), 0.5)), 0.0) + _STEPS
    scores[-1] = max(scores[-1], _FURTHEST)
    slices = -np.diff([*ndtr(-scores[:-1]), 0.0])
    directions = _directions(drawn.points.scores[members], output[members])
    rays = (directions[:, None] * scores[1:, None]).reshape(-1, len(space.active))
    points = space.at(rays, np.tile(states, (len(rays), 1)))
    index = np.arange(len(rays)).reshape(-1, len(slices))
    # Histories in proportion to what a probe stands for: its noise then weighs no more than a sample's.
    each = max(design.histories, 1)
    histories = np.clip(slices * members.sum() * each, min(_LEAST_HISTORIES, each), each).astype(np.int64)

    def solve(chosen: Array) -> Solved:
        keys = streams(job.runner.problem.histories_seed, Purpose.PROBES, len(chosen))
        return job.solve_leniently(space, points.take(chosen), keys, histories[chosen % len(slices)])

    # An exact solve is dear, so only the rays whose far ends pass the samples are filled in.
    chosen = index.ravel() if design.histories else index[:, -1]
    solved = solve(chosen)
    if not design.histories:
        more = index[_worth_following(solved.value, samples, lead), :-1].ravel()
        if len(more):
            chosen = np.append(chosen, more)
            solved = Solved.join([solved, solve(more)])
    points = points.take(chosen)
    mass = probability * slices[chosen % len(slices)]
    logs = space.log_density(points)
    if space.inputs.density:
        normal = standard_normal_logs(points.scores).sum(1) + space.law.log_probability(points.states)
        mass *= np.exp(logs - normal)
    weight = design.weight_at(points, logs)
    # A probe on a posterior's ridge has a density that holds for only a sliver of its slice.
    if design.proposals or space.inputs.density:
        mass = np.minimum(mass, UNSEEN_SAMPLES * weight)
    return Probed(
        points.take(solved.valid), solved.take(solved.valid), mass[solved.valid], weight[solved.valid]
    )


def _leading_combination(design: Design, drawn: Drawn, output: Array) -> tuple[Array, float, Array]:
    """The combination that carries most of the output: its states, the probability that it stands for, and
    which of the stratified samples are in it.
    """
    space = design.space
    states = drawn.points.states
    stratified = np.arange(len(states)) < len(states) - drawn.proposed
    if not space.listed or drawn.weights is None:
        return states[space.law.log_probability(states).argmax()], 1.0, stratified
    index = space.index_of(states)
    parts = np.bincount(index[stratified], (drawn.weights * (np.abs(output) + 1e-200))[stratified])
    best = int(parts.argmax())
    return space.listed.states[best], space.listed.probabilities[best], stratified & (index == best)


def _directions(scores: Array, output: Array) -> Array:
    """(rays, active columns), of unit length."""
    from scipy.special import ndtri

    directions = [*np.eye(scores.shape[1])]
    _, groups, ties = np.unique(output, return_inverse=True, return_counts=True)
    if len(directions) > 1 and len(ties) > 1:
        ranks = ndtri((np.cumsum(ties) - ties / 2) / len(output))[groups]
        slope = np.linalg.lstsq(scores - scores.mean(0), ranks)[0]
        if slope.any():
            directions.append(slope / np.linalg.norm(slope))
    return np.array([sign * direction for direction, sign in itertools.product(directions, (1, -1))])


def _worth_following(ends: Array, samples: list[Sample], lead: int) -> Array:
    """The rays whose far `ends` pass the samples' range by most, the headline counting most."""
    low, high = (np.stack([extreme(sample.value, 0) for sample in samples]) for extreme in (np.min, np.max))
    beyond = np.maximum(np.maximum(ends - high, low - ends), 0)
    share = beyond / (beyond + high - low + 1e-9 * np.abs(high) + 1e-300)
    merit = np.nan_to_num(
        share.max((1, 2)) + _HEADLINE_MERIT * share[..., lead].max(1), nan=_MERIT_IF_UNSOLVED
    )
    order = np.argsort(-merit, kind="stable")[:_MOST_FOLLOWED]
    return order[merit[order] > _LEAST_MERIT]
