"""SciPy's discrete laws, as tables of values and probabilities.

SciPy's own functions do not serve. Its generic `ppf` sums term by term, and raises far out in a heavy tail;
and the `pmf` of a shifted law is 0 wherever rounding leaves `x - loc` short of a whole number.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array

_ONE_BY_ONE = 2**20
"""A law with no more whole numbers than this in its support has an entry for each."""
_NEAR = 2**13
"""In a wider law, so do the whole numbers within this distance of its median, or of an end."""
_ENTRIES_PER_DOUBLING = 2**10
"""Further out, an entry is a run of numbers that share the probability of the middle one. With this many to
each doubling of the distance, a power law's tail is right to about a millionth of itself.
"""
_NEGLIGIBLE = 1e-30
"""The table ends where a doubling of the distance adds less probability than this."""
_FURTHEST = 1e300
"""The table ends at this distance in any case, short of the largest double."""
_MOST_MISSING = 1e-5
"""How far the table's total may be from 1. The runs above account for a tenth of this at most."""
_TAIL = 1e-15
"""Enumeration of a law on the whole numbers leaves out tails of this probability."""
_MOST_ENUMERATED = 200
"""A law on the whole numbers with more values than this between those tails is sampled."""


class DiscreteTable:
    """Entry i stands for `counts[i]` values, a whole number apart, from `starts[i]` on."""

    continuous = False

    def __init__(self, starts: Array, counts: Array, masses: Array, *, is_listed: bool) -> None:
        possible = masses > 0
        self._starts = starts[possible]
        self._counts = counts[possible]
        self._masses = masses[possible] / masses.sum()
        self._is_listed = is_listed
        # Each tail is summed from its own end, so that it keeps its digits.
        self._up_to = self._masses.cumsum()
        self._from = self._masses[::-1].cumsum()[::-1]

    @classmethod
    def of(cls, law: Any) -> DiscreteTable:
        """The table of a frozen law of SciPy's, or of one of the newer kind."""
        shift = 0.0
        if hasattr(law, "dist"):
            arguments = named_arguments(law)
            shift = float(arguments.pop("loc", 0.0))
            if hasattr(law.dist, "xk"):
                values = np.asarray(law.dist.xk, float)
                masses = np.asarray(law.dist.pk, float)
                return cls(values + shift, np.ones(len(values)), masses, is_listed=True)
            law = law.dist(**arguments)
        starts, counts, masses = _tabulated(law)
        if not abs(masses.sum() - 1) <= _MOST_MISSING:
            raise ValueError(
                f"the probabilities that were found sum to {masses.sum():.6g}; list its values, as in "
                "stats.rv_discrete(values=...), or give a continuous law"
            )
        return cls(starts + shift, counts, masses, is_listed=False)

    def enumerated(self) -> tuple[Array, Array] | None:
        """Its values and their probabilities, if the user listed them or they are few."""
        if self._is_listed:
            return self._starts, self._masses
        kept = (self._up_to > _TAIL) & (self._from > _TAIL)
        if self._counts[kept].sum() > _MOST_ENUMERATED:
            return None
        return self._starts[kept], self._masses[kept] / self._masses[kept].sum()

    def support(self) -> tuple[float, float]:
        return self._starts[0], self._starts[-1] + (self._counts[-1] - 1)

    def ppf(self, levels: Array | float) -> Array:
        levels = np.asarray(levels, float)
        last = len(self._masses) - 1
        is_upper = levels > 0.5
        from_below = self._up_to.searchsorted(levels)
        from_above = last - self._from[::-1].searchsorted(1 - levels, "right")
        entry = np.clip(np.where(is_upper, from_above, from_below), 0, last)
        mass = self._masses[entry]
        count = self._counts[entry]
        inside = np.where(is_upper, self._from[entry] - (1 - levels), levels - (self._up_to[entry] - mass))
        return self._starts[entry] + np.clip(np.ceil(inside / mass * count) - 1, 0, count - 1)

    def cdf(self, x: Array) -> Array:
        entry = np.maximum(self._starts.searchsorted(x, "right") - 1, 0)
        count = self._counts[entry]
        passed = np.clip(np.floor(x - self._starts[entry]) + 1, 0, count)
        return self._up_to[entry] - self._masses[entry] * (1 - passed / count)


def named_arguments(frozen: Any) -> dict[str, Any]:
    """The arguments that one of SciPy's laws was frozen with, by name."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return dict(zip(names, frozen.args, strict=False)) | frozen.kwds


def _tabulated(law: Any) -> tuple[Array, Array, Array]:
    """The starts, counts and masses of a law on the whole numbers."""
    low, high = map(float, law.support())
    if high - low < _ONE_BY_ONE:
        edges = np.arange(low, high + 2)
    else:
        median = float(law.icdf(0.5) if hasattr(law, "icdf") else law.ppf(0.5))
        parts = [
            part
            for anchor in filter(np.isfinite, {low, median, high + 1})
            for direction in (-1, 1)
            for part in _edges_away_from(law, anchor, direction, low, high + 1)
        ]
        edges = np.unique(np.concatenate(parts))
    return edges[:-1], np.diff(edges), _masses_between(law, edges)


def _edges_away_from(law: Any, anchor: float, direction: int, low: float, end: float) -> Iterator[Array]:
    distances = np.arange(_NEAR + 1.0)
    while distances[0] < _FURTHEST:
        edges = np.unique(np.clip(anchor + direction * distances, low, end))
        yield edges
        if _masses_between(law, edges).sum() < _NEGLIGIBLE:
            return
        distances = np.linspace(distances[-1], 2 * distances[-1], _ENTRIES_PER_DOUBLING + 1)


def _masses_between(law: Any, edges: Array) -> Array:
    middles = edges[:-1] + (np.diff(edges) - 1) / 2
    below = np.floor(middles)
    above = np.ceil(middles)
    with np.errstate(all="ignore"):
        chances = np.array(law.pmf(below), float)
        is_between = above > below
        chances[is_between] = (chances[is_between] + law.pmf(above[is_between])) / 2
    return np.diff(edges) * chances
