"""Flaws that grow deterministically, as the nodes of a quadrature, and the law of their life.

The nodes lie between flaws whose life equals one of a list of times. Between two of those times the density
of the life is taken as a polynomial, which is found from its Legendre moments.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import Kernel, inlined
from mspm_uq.solvers.damage.collocation import CollocatedPaths
from mspm_uq.solvers.damage.paths import NEVER, Paths
from mspm_uq.solvers.damage.row import stand_in_for_top

T = TypeVar("T")
_DEGREES = 5
"""Legendre moments of the life in each range. `_split` has them written out."""
_LAG_DIGITS = 12
"""Lags that agree to so many digits of the longest are one."""
_SHORTEST_LAG = 1e-200


class Drawn(NamedTuple):
    """Some flaws: the values of their factors, their paths and their thresholds."""

    values: dict[str, Any]
    paths: Paths | CollocatedPaths
    threshold: Array

    def time_to(self, level: float = math.nan) -> Array:
        """When each reaches that level of damage; by default, its threshold."""
        if not math.isnan(level):
            return self.paths.time_to(np.full(len(self.threshold), level))
        if self.threshold[0] < np.inf:
            return self.paths.time_to(self.threshold)
        return np.full(len(self.threshold), NEVER)

    @property
    def extent(self) -> tuple[float, float]:
        """The range of the damage, over all of them."""
        initial = self.paths.initial
        top = float(self.threshold.max())
        return float(initial.min()), top if top < np.inf else stand_in_for_top(initial)


@dataclass
class Flaws:
    """The nodes of the rule. Where there is no flaw, there is one that never fails."""

    weights: Array
    lives: Array
    edges: Array
    """Of the ranges of the life. Past the last, none ends."""
    drawn: Drawn | None = None
    initial: float = math.nan
    """The damage, where there is no flaw."""
    certain_life: float = math.nan
    """The life of them all, if it is the same."""
    _known: dict[Hashable, Any] = field(default_factory=dict)

    @cached_property
    def values(self) -> dict[str, Array]:
        """The values that differ from flaw to flaw."""
        if not self.drawn:
            return {}
        return {name: value for name, value in self.drawn.values.items() if np.ndim(value)}

    @property
    def waits(self) -> Array | None:
        """From the entry until each begins to grow, if that is not at once."""
        return self.drawn.paths.waits if self.drawn else None

    def split(self, weights: Array, lags: Array) -> tuple[Array, Array]:
        """The weight of the flaws whose life is over by each of `lags` (entries, rising times), and that of
        the others. `weights` is (entries, flaws). Flaws that begin past the threshold are in neither.
        """
        found = np.empty((2, *lags.shape))
        moments = np.empty((len(self.edges), _DEGREES + 1))
        _split(self.edges, *self._places, *map(np.ascontiguousarray, (weights, lags)), moments, found)
        return found[0], found[1]

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        """Each life's range, or -1; and its place in that, from -1 to 1."""
        ranges = self.edges.searchsorted(self.lives) - 1
        widths = np.append(np.diff(self.edges), np.inf)
        return ranges, 2 * (self.lives - self.edges[ranges]) / widths[ranges] - 1

    def damage_of(self, chosen: Array | slice, lags: Array) -> Array:
        """The damage of the chosen flaws, each at its own row of `lags`. It stops at the threshold."""
        if not (drawn := self.drawn):
            return np.full(np.atleast_2d(lags).shape, self.initial)
        return np.minimum(drawn.paths.damage_after(lags, chosen), drawn.threshold[chosen, None])

    def damage(self, lags: Array) -> Array:
        """(lags, flaws): the damage of every flaw at each of these times since entry."""
        return self.by_lag("damage", lags, lambda new: self.damage_of(np.s_[:], new).T)

    def kept(self, what: Hashable, compute: Callable[[], T]) -> T:
        """Computed once, for all time grids."""
        if what not in self._known:
            self._known[what] = compute()
        return self._known[what]

    def by_lag(self, what: Hashable, lags: Array, compute: Callable[[Array], Array]) -> Array:
        """(lags, flaws). Under periodic inspection the same lags come again, so each is computed once."""
        known = self.kept(what, dict[float, Array])
        rounded = lags.round(_LAG_DIGITS - int(math.log10(lags.max() + _SHORTEST_LAG))).tolist()
        if new := sorted(set(rounded) - known.keys()):
            found = np.empty((len(new), len(self.weights)))
            found[:] = compute(np.array(new))
            known |= zip(new, found, strict=True)
        return np.array([known[lag] for lag in rounded])


@inlined
def _legendre(x: float) -> tuple[float, float, float, float]:
    """The polynomials of degree 2 to 5."""
    square = x * x
    return (
        1.5 * square - 0.5,
        x * (2.5 * square - 1.5),
        square * (4.375 * square - 3.75) + 0.375,
        x * (square * (7.875 * square - 8.75) + 1.875),
    )


@Kernel
def _split(
    edges: Array, ranges: Array, places: Array, weights: Array, lags: Array, moments: Array, out: Array
) -> None:
    """The kernel of `Flaws.split`. `moments` is scratch, whose last column takes the later ranges' weight."""
    for entry in range(len(weights)):
        for at in range(len(edges)):
            for degree in range(_DEGREES + 1):
                moments[at, degree] = 0.0
        # Neighbours mostly share a range, so its sums are held in registers until it changes.
        m0 = m1 = m2 = m3 = m4 = 0.0
        for flaw in range(len(ranges)):
            weight = weights[entry, flaw]
            x = places[flaw]
            m0 += weight
            if ranges[flaw] + 1 < len(edges):
                p2, p3, p4, _ = _legendre(x)
                m1 = m1 + weight * x
                m2 = m2 + weight * p2
                m3 = m3 + weight * p3
                m4 = m4 + weight * p4
            if flaw + 1 == len(ranges) or ranges[flaw + 1] != ranges[flaw]:
                if ranges[flaw] >= 0:
                    sums = moments[ranges[flaw]]
                    sums[0] += m0
                    sums[1] += m1
                    sums[2] += m2
                    sums[3] += m3
                    sums[4] += m4
                m0 = m1 = m2 = m3 = m4 = 0.0
        for at in range(len(edges) - 2, -1, -1):
            moments[at, _DEGREES] = moments[at + 1, _DEGREES] + moments[at + 1, 0]
        at = 0
        earlier = 0.0
        for time in range(lags.shape[1]):
            while at + 1 < len(edges) and edges[at + 1] <= lags[entry, time]:
                earlier += moments[at, 0]
                at += 1
            sums = moments[at]
            ended = 0.0
            if at + 1 < len(edges):
                x = 2 * (lags[entry, time] - edges[at]) / (edges[at + 1] - edges[at]) - 1
                p2, p3, p4, p5 = _legendre(x)
                # The Legendre series of the density, integrated from the range's start to x.
                ended = sums[0] * (1 + x) + sums[1] * (p2 - 1) + sums[2] * (p3 - x)
                ended = 0.5 * (ended + sums[3] * (p4 - p2) + sums[4] * (p5 - p3))
            out[0, entry, time] = earlier + ended
            out[1, entry, time] = sums[_DEGREES] + (sums[0] - ended)
