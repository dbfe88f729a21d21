"""Polynomials that are orthonormal under the law of a factor, or of a group, and products of them."""

from __future__ import annotations

import heapq
import itertools

import numpy as np

from mspm_uq.model.expression import Array

_HIGHEST, _MOST_IN_GROUP = 14, 150
_NORM = 0.7
"""Products are ranked by this norm of their degrees, which favours those of few inputs."""


def orthonormal(reference: Array, rows: Array, samples: int) -> tuple[Array, Array]:
    """Their values at `rows` (rows, polynomials), and the degree of each. The first is 1.

    Each is an earlier one times a factor, less its parts along all before. None is left of one that a
    discrete factor cannot tell from those. It ends where the rows no longer reach what carries its variance.
    """
    points = np.column_stack([_tamed(column, len(reference)) for column in np.vstack([reference, rows]).T])
    count, size = len(reference), points.shape[1]
    basis = np.ones((_MOST_IN_GROUP if size > 1 else _HIGHEST + 1, len(points)))
    powers = {tuple[int, ...](): 0}
    for degree in range(1, _HIGHEST + 1):
        for last, axis in itertools.product(
            [power for power in powers if len(power) == degree - 1], range(size)
        ):
            if len(powers) == len(basis) or (last and axis < last[-1]):
                continue
            column, known = basis[powers[last]] * points[:, axis], basis[: len(powers)]
            for _ in range(2):
                column -= known[:, :count] @ column[:count] / count @ known
            norm = np.sqrt(np.mean(column[:count] ** 2))
            if norm > 1e-7 and (degree <= 2 or _kurtosis(column[:count] / norm) < max(samples, 200)):
                basis[len(powers)], powers[(*last, axis)] = column / norm, len(powers)
    return basis[: len(powers), count:].T, np.array([len(power) for power in powers])


def _kurtosis(standardised: Array) -> float:
    """By two squares, as numpy's fourth power takes many times as long."""
    return float(np.mean(np.square(np.square(standardised))))


def _tamed(values: Array, count: int) -> Array:
    """Standardised; as normal scores if its tails are too long for polynomials in the value itself."""
    from scipy.special import ndtri
    from scipy.stats import rankdata

    if not np.ptp(values[:count]):
        return np.zeros(len(values))
    scaled = values / np.abs(values).max()
    scaled = (scaled - scaled[:count].mean()) / scaled[:count].std()
    if _kurtosis(scaled[:count]) < 5 or len(np.unique(values)) < 50:
        return scaled
    return ndtri((rankdata(values) - 0.5) / len(values))


def terms_within(degrees: list[Array], most: int) -> Array:
    """(terms, inputs): the polynomial that each input gives to each of the lowest products."""
    weights = [degree.astype(float) ** _NORM for degree in degrees]
    first = (0,) * len(degrees)
    waiting, seen, terms = [(0.0, first)], {first}, list[tuple[int, ...]]()
    while waiting and len(terms) < most:
        terms.append(term := heapq.heappop(waiting)[1])
        for at, weight in enumerate(weights):
            following = (*term[:at], term[at] + 1, *term[at + 1 :])
            if term[at] + 1 < len(weight) and following not in seen:
                seen.add(following)
                heapq.heappush(
                    waiting,
                    (sum(one[index] for one, index in zip(weights, following, strict=True)), following),
                )
    return np.array(terms)
