"""Scouts: a few rows beyond those drawn, which show what the factors' far tails hold.

They lie along rays from the centre, in normal scores: up and down each factor, and along the direction
in which the headline grows. A scout stands for the slice of probability between it and the one before.
Scouts widen intervals and never move a mean. One at which the model is invalid, or beyond the solver,
is passed over.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from mspm_uq.analysis.intervals import Sample, Scouts, row_noise
from mspm_uq.analysis.runner import InvalidRow
from mspm_uq.errors import StudyError
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.sampling import inside
from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Solution, Unsupported

_STEPS = np.array([0.0, 0.6, 1.2, 2.0, 2.8, 3.6])
"""Past the score at which the rows thin out. The last is raised to `_FURTHEST`."""
_FURTHEST = 7.0
"""A tail of 1e-12."""
UNSEEN_ROWS = 3.7
"""One time in forty, this many rows' worth of probability gets no row."""
_MOST_FOLLOWED = 6
_LEAST_HISTORIES = 100

Solve = Callable[[Array, Array], Solution]
"""Takes rows of the unit cube and the histories for each. Gives (rows, points, columns)."""


def scout(
    solve: Solve, inputs: Inputs, unit: Array, samples: list[Sample], lead: int, most: int
) -> list[Scouts] | None:
    """For each of the samples, which share the rows `unit`. Column `lead` is the headline, and a row has
    `most` histories.
    """
    from scipy.special import ndtr, ndtri

    scores = max(-ndtri(min(UNSEEN_ROWS / len(unit), 0.5)), 0.0) + _STEPS
    scores[-1] = max(scores[-1], _FURTHEST)
    masses = -np.diff([*ndtr(-scores[:-1]), 0.0])
    rays = _rays(inputs, unit, np.mean([own.value[:, lead] for own in samples], 0), scores[1:])
    if not len(rays):
        return None
    each = 1 if samples[0].histories is None else most
    # Histories in proportion to what a scout stands for: its noise then weighs no more than a row's.
    histories = np.clip(masses * len(unit) * each, min(_LEAST_HISTORIES, each), each).astype(np.int64)
    # One more column holds each scout's evidence.
    value, spread = np.full((2, *rays.shape[:2], len(samples), samples[0].value.shape[1] + 1), np.nan)
    wanted = np.ones(rays.shape[:2], bool)
    if samples[0].histories is None:
        # An exact row is dear, so only the rays whose far ends pass the rows are filled in.
        value[:, -1], spread[:, -1] = _forgiving(solve, rays[:, -1], np.ones(len(rays), int), value.shape[2:])
        wanted[:] = False
        wanted[_worth_following(value[:, -1, :, :-1], samples, lead), :-1] = True
    counts = np.broadcast_to(histories, wanted.shape)
    if wanted.any():
        value[wanted], spread[wanted] = _forgiving(solve, rays[wanted], counts[wanted], value.shape[2:])
    known = ~np.isnan(value[..., 0, 0])
    value, spread, evidence = value[known][..., :-1], spread[known][..., :-1], value[known][..., -1]
    if samples[0].histories is not None:
        spread = 2 * np.sqrt(row_noise(value, spread, counts[known][:, None, None]))
    mass = np.broadcast_to(masses, known.shape)[known]
    usual = [1.0 if own.importance is None else own.importance.mean() for own in samples]
    return [Scouts(value[:, i], spread[:, i], mass * evidence[:, i] / own) for i, own in enumerate(usual)]


def _rays(inputs: Inputs, unit: Array, output: Array, scores: Array) -> Array:
    """(rays, scores, dimensions), in the unit cube."""
    from scipy.special import ndtr, ndtri

    columns = inputs.continuous_columns()
    directions = [*np.eye(len(columns))]
    if len(columns) > 1:
        _, groups, ties = np.unique(output, return_inverse=True, return_counts=True)
        ranks = ndtri((np.cumsum(ties) - ties / 2) / len(output))[groups]
        drawn = ndtri(unit[:, columns])
        if len(ties) > 1:
            directions.append(np.linalg.lstsq(drawn - drawn.mean(0), ranks)[0])
        if ties.max() > len(output) / 2:
            directions += _corners(len(columns))
    rays = []
    for direction, sign in itertools.product(directions, (1, -1)):
        if length := np.linalg.norm(direction):
            rays.append(np.full((len(scores), inputs.dimensions), 0.5))
            rays[-1][:, columns] = inside(ndtr(np.outer(sign * scores, direction / length)))
    for column, sources in inputs.tables().items():
        # Of a long table, the rows may have missed the extreme records.
        missed = len(np.unique(sources[0].record(unit))) < len(sources[0].records)
        for source, sign in itertools.product(sources if missed else (), (1, -1)):
            rays.append(np.full((len(scores), inputs.dimensions), 0.5))
            rays[-1][:, column] = source.at_rank(ndtr(sign * scores))
    return np.array(rays)


def _corners(count: int) -> list[Array]:
    """Where the output is flat, a threshold in several factors at once may still be near."""
    if count <= 4:
        return [np.array([1.0, *signs]) for signs in itertools.product((1, -1), repeat=count - 1)]
    bits = (np.arange(count) >> np.arange(count.bit_length() + 1)[:, None]) & 1
    return list(1.0 - 2 * bits)


def _worth_following(ends: Array, samples: list[Sample], lead: int) -> Array:
    """The rays that pass the rows' range by most, the headline counting most. An unsolved end is unknown."""
    low, high = (np.stack([extreme(own.value, 0) for own in samples]) for extreme in (np.min, np.max))
    beyond = np.maximum(np.maximum(ends - high, low - ends), 0)
    share = beyond / (beyond + high - low + 1e-9 * np.abs(high) + 1e-300)
    merit = np.nan_to_num(share.max((1, 2)) + 2 * share[..., lead].max(1), nan=0.5)
    order = np.argsort(-merit, kind="stable")[:_MOST_FOLLOWED]
    return order[merit[order] > 0.01]


def _forgiving(solve: Solve, unit: Array, histories: Array, shape: tuple[int, ...]) -> Array:
    """Values and spreads; NaN for a row that cannot be solved."""
    try:
        solution = solve(unit, histories)
        evidence = (
            np.ones((*solution.value.shape[:2], 1))
            if solution.evidence is None
            else solution.evidence[..., -1:]
        )
        return np.stack([np.concatenate([own, evidence], -1) for own in (solution.value, solution.spread)])
    except (StudyError, InvalidRow, Unsupported):
        if len(unit) == 1:
            return np.full((2, 1, *shape), np.nan)
    return np.concatenate([_forgiving(solve, unit[[i]], histories[[i]], shape) for i in range(len(unit))], 1)
