"""Operators on a density that is a polynomial in each cell: the discontinuous Galerkin method, with upwind
fluxes for growth and the local form for diffusion (Cockburn and Shu, 1998), and exact integrals for jumps.

A density is held as masses at each cell's Gauss points. Every operator gives the rate of change of those,
and in one more row the flow past the top. That flow is summed directly, so a small one keeps its digits.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.damage.row import TINY
from mspm_uq.solvers.hazards.quadrature import composite_gauss, gauss

_GRADED_EDGES = np.array([0, *0.2 ** np.arange(9, 0, -1), 0.5, 1])
_GRADED_POINTS = 8
"""These two make a rule on 0 to 1 for what is singular, or concentrated, at 0."""
_NEAR_ZERO = 0.4
"""A range of sizes gets that rule if it begins within this share of its own width from 0."""
_NARROW_LAW = 0.1
_NARROW_POINTS = 48
"""A law whose least size is over that share of its greatest is no steeper at its start, so it gets a plain
rule with this many points.
"""
_EDGE_DIGITS = 14
"""Meshes whose edges agree to so many decimals, as shares of the range, share their overlaps."""
_SAME_SHAPE = 1e-12
"""Of the range: widths and distances that are closer are the same."""
_OFF_THE_TIES = 0.31
"""It is added before rounding, so that simple fractions do not fall on a tie."""
_TAYLOR_NORM = 1 / 8
"""A matrix is halved until its norm is under this. Ten terms then leave less than a rounding error."""
_FLUSHED = 1e-120
"""Smaller entries are set to 0, so that no product is a subnormal number, which would be slow."""


@cache
def _graded() -> tuple[Array, Array]:
    return composite_gauss(_GRADED_EDGES, _GRADED_POINTS)


@cache
def _coefficients(count: int) -> Array:
    """From values at the Gauss points to Legendre coefficients."""
    nodes, weights = gauss(count)
    return (legendre.legvander(2 * nodes - 1, count - 1) * weights[:, None] * (2 * np.arange(count) + 1)).T


def lagrange(places: Array, count: int) -> Array:
    """(..., count): the polynomials that are 1 at one Gauss point and 0 at the others, at places in 0-1."""
    return legendre.legvander(2 * places - 1, count - 1) @ _coefficients(count)


class Jumps(NamedTuple):
    """A Lévy measure."""

    density: Callable[[Array], Array]
    tail: Callable[[Array], Array]
    least: float
    most: float
    """Outside these two sizes, it is negligible."""


class Mesh:
    def __init__(self, edges: Array, count: int) -> None:
        """`count` points in each cell."""
        self.edges = edges
        self.count = count
        self.widths = np.diff(edges)
        self.points, self.volumes = composite_gauss(edges, count)

    def __len__(self) -> int:
        return len(self.points)

    def atoms(self, at: Array, side: str = "right") -> Array:
        """(points + 1, len(at)): a unit mass at each. One on an edge lies in the cell on that side."""
        cells = np.clip(self.edges.searchsorted(at, side) - 1, 0, len(self.widths) - 1)  # type: ignore[call-overload]
        found = np.zeros((len(self) + 1, len(at)))
        past = at >= self.edges[-1]
        rows = cells[:, None] * self.count + np.arange(self.count)
        places = np.minimum((at - self.edges[cells]) / self.widths[cells], 1)
        found[rows, np.arange(len(at))[:, None]] = np.where(past[:, None], 0.0, lagrange(places, self.count))
        found[-1] = past
        return found

    def _transport(self, upward: bool) -> Array:
        """The operator for growth, or shrinking, at unit speed. A cell gives what reaches its far end."""
        count = self.count
        cells = np.arange(len(self.widths))
        slopes = 2 * legendre.legval(2 * gauss(count)[0] - 1, legendre.legder(_coefficients(count)))
        near, far = lagrange(np.array([0.0, 1.0] if upward else [1.0, 0.0]), count)
        trace = far / gauss(count)[1]
        sign = 1 if upward else -1
        blocks = np.zeros((len(cells) + 1, count, len(cells), count))
        blocks[cells, :, cells] = (sign * slopes - np.outer(far, trace)) / self.widths[:, None, None]
        givers = cells[:-1] if upward else cells[1:]
        blocks[givers + sign, :, givers] = np.outer(near, trace) / self.widths[givers, None, None]
        if upward:
            blocks[-1, 0, -1] = trace / self.widths[-1]
        return blocks.reshape(-1, len(self))[: len(self) + 1]

    @cached_property
    def up(self) -> Array:
        return self._transport(upward=True)

    @cached_property
    def down(self) -> Array:
        return self._transport(upward=False)

    @cached_property
    def diffusion(self) -> Array:
        """The second derivative. The top absorbs, and the bottom reflects."""
        return -self.up @ self.down[:-1]

    def jumps(self, measure: Jumps) -> Array:
        """The operator for jumps that come at the rates of this measure."""
        length = self.edges[-1] - self.edges[0]
        count = self.count
        cells = len(self.widths)
        # Rounding the reach up to a power of 2 lets many rows share their overlaps.
        reach = min(2.0 ** np.ceil(np.log2(measure.most / length)), 1.0)
        pairs = _pairs(np.round((self.edges - self.edges[0]) / length, _EDGE_DIGITS).tobytes(), count, reach)
        moments = _moments(measure, length * pairs.starts, length * pairs.widths, 2 * count)
        kinds = np.zeros((pairs.kind_of.max() + 1, count * count))
        np.add.at(kinds, pairs.kinds, (moments[:, None] @ pairs.overlaps)[:, 0])
        blocks = np.zeros((cells, cells, count * count))
        blocks[np.triu_indices(cells)[::-1]] = kinds[pairs.kind_of]
        rates = np.empty((len(self) + 1, len(self)))
        rates[:-1] = blocks.reshape(cells, cells, count, count).swapaxes(1, 2).reshape(len(self), -1)
        nodes, weights = _graded()
        tails = measure.tail((self.edges[-1] - self.edges[1:])[:, None] + np.outer(self.widths, nodes))
        rates[-1] = ((tails * weights) @ lagrange(1 - nodes, count) / gauss(count)[1]).ravel()
        # A jump takes from its source what it gives elsewhere.
        rates[range(len(self)), range(len(self))] -= rates.sum(0)
        return rates


def _moments(measure: Jumps, starts: Array, widths: Array, terms: int) -> Array:
    """(ranges, terms): the measure's Legendre moments over these ranges of sizes."""
    first = np.clip((measure.least - starts) / widths, 0, 1)
    last = np.clip((measure.most - starts) / widths, 0, 1)
    is_cut_short = (first > 0) | (last < 1)
    is_graded = (starts + first * widths < _NEAR_ZERO * (last - first) * widths) | is_cut_short
    moments = np.zeros((len(starts), terms))
    for chosen, rule in ((is_graded & (last > first), _graded()), (~is_graded, gauss(terms + 2))):
        nodes, weights = gauss(_NARROW_POINTS) if measure.least > _NARROW_LAW * measure.most else rule
        span = (last - first)[chosen, None]
        places = first[chosen, None] + span * nodes
        density = measure.density(starts[chosen, None] + widths[chosen, None] * places)
        masses = density * weights * span * widths[chosen, None]
        moments[chosen] = np.einsum("pn,pnj->pj", masses, legendre.legvander(2 * places - 1, terms - 1))
    return moments


class _Pairs(NamedTuple):
    """Ranges of a jump's size, over each of which the overlap of two cells is a polynomial. Pairs of cells
    with the same widths and distance are of one kind, and are worked out once.
    """

    kind_of: Array
    """For each pair of a cell and one that is not below it."""
    kinds: Array
    """For each range."""
    starts: Array
    widths: Array
    overlaps: Array
    """(ranges, Legendre coefficients, target's points × source's points)"""


@lru_cache(64)
def _pairs(edges_bytes: bytes, count: int, reach: float) -> _Pairs:
    """For a mesh scaled to 0 to 1, with `count` points in a cell, and for jumps of up to `reach`."""
    edges = np.frombuffer(edges_bytes)
    sizes = np.diff(edges)
    sources, targets = np.triu_indices(len(edges) - 1)
    shapes = np.round(
        1 / _SAME_SHAPE * np.array([sizes[sources], sizes[targets], edges[targets] - edges[sources]])
        + _OFF_THE_TIES
    )
    _, first, kind_of = np.unique(shapes, axis=1, return_index=True, return_inverse=True)
    sources = sources[first]
    targets = targets[first]
    # The overlap bends at each size of jump that takes an edge of the source to an edge of the target.
    knots = np.maximum(
        np.sort([edges[targets + a] - edges[sources + b] for a in (0, 1) for b in (0, 1)], 0), 0
    )
    kept = (np.diff(knots, axis=0) > _SAME_SHAPE) & (knots[:-1] < reach)
    sources, targets = (np.broadcast_to(cells, kept.shape)[kept] for cells in (sources, targets))
    starts = knots[:-1][kept]
    widths = np.diff(knots, axis=0)[kept]
    jumps = starts[:, None] + np.outer(widths, gauss(2 * count)[0])
    nodes, weights = gauss(count)
    low = np.maximum(edges[sources, None], edges[targets, None] - jumps)
    span = np.minimum(edges[sources + 1, None], edges[targets + 1, None] - jumps) - low
    before = low[..., None] + span[..., None] * nodes
    leaving, arriving = (
        lagrange((at - edges[cells, None, None]) / sizes[cells, None, None], count)
        for at, cells in ((before, sources), (before + jumps[..., None], targets))
    )
    leaving *= (span / sizes[sources, None])[..., None, None] * (weights[:, None] / weights)
    overlaps = (arriving.swapaxes(2, 3) @ leaving).reshape(len(starts), 2 * count, -1)
    return _Pairs(kind_of.ravel(), kept.nonzero()[1], starts, widths, _coefficients(2 * count) @ overlaps)


def exponential(matrix: Array) -> Array:
    """By a Taylor series and squaring. Unlike Padé's quotient, that keeps small entries small."""
    squarings = max(int(np.ceil(np.log2(np.abs(matrix).sum(0).max() / _TAYLOR_NORM + TINY))), 0)
    first = matrix / 2**squarings
    second = first @ first
    third = second @ first
    identity = np.eye(len(matrix))
    found = identity / 720 + first / 5040 + second / 40320 + third / 362880
    found = identity / 6 + first / 24 + second / 120 + third @ found
    found = first + second / 2 + third @ found
    for _ in range(squarings):  # Of the difference from the identity, which holds more digits.
        found[np.abs(found) < _FLUSHED] = 0
        found = 2 * found + found @ found
    found[np.abs(found) < _FLUSHED] = 0
    return identity + found
