"""What readings tell of a flaw that has not begun to grow.

Such a flaw keeps its initial size, so a reading of it informs that size, by Bayes's rule. The law of a flaw
then depends on the readings since it was new. So units are followed apart by their flaw's *birth*: the number
of readings that came before it. The number that have come by some time is that time's *epoch*.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.row import Row, finite, reading_density
from mspm_uq.solvers.hazards.quadrature import composite_gauss

NEW = 10**6
"""A birth after all readings."""
_REACH = 8.0
"""In normal scores, and in a reading's standard errors."""
_NEW_REACH = 7.5
"""In normal scores: the range of new sizes that a mesh must hold."""
_TABLE_POINTS = 1601
"""Of the table from normal scores to sizes. They are 0.01 apart."""
_POINTS_TO_PANEL = 50
_GAUSS_POINTS = 6
"""The rule has a panel for every so many points of that table, with this many nodes."""
_BULK = 5
"""In normal scores. Within this, a size that the table has twice is one that many flaws share."""
_SLOPE_STEP = 1e-3
_NEWTON_STEPS = 2
_LONGEST_STEP = 0.01
"""These three find the score of an exact reading. The table has brought it within one of its own steps."""
_LAW_EDGES = 400


class Dormancy:
    def __init__(self, row: Row) -> None:
        self._row = row
        flaw = row.damage.flaw
        names = row.damage.initial.names
        self.steps = [at for at in row.line.sightings.tolist() if row.sighting(at).damage is not None]
        """The steps of the timeline that are readings."""
        self.readings = [row.sighting(at) for at in self.steps]
        self._possible = [not seen.states.isdisjoint(row.roles.others) for seen in self.readings]
        """For each reading: whether the unit may then be in a state where its flaw is dormant."""
        self._factors = (
            flaw.restricted(flaw.dimensions_behind(names)) if flaw and row.damage.starts_at_random else None
        )
        self._fixed = None if self._factors else float(row.damage.initial.evaluate(row.values))
        self._start = None if self._tells_other_factors() else row.model.start_reading
        """The first flaw's size, if a reading at time 0 tells that and no more."""
        self.informs = self._start is not None or bool(self._factors and any(self._possible))
        """Whether any reading bears on a dormant flaw. If not, births need not be told apart."""
        self.unchanged: set[int] = set()
        """The exact readings that repeat a size. That has a probability only while the flaw is dormant, and
        any probability outweighs a density.
        """
        before = None
        for at, seen in enumerate(self.readings):
            if seen.is_exact_reading and not self.sets_start(at):
                last_known = before if self._factors else self._fixed
                if self._possible[at] and seen.damage in (self._start, last_known):
                    self.unchanged.add(at)
                before = seen.damage

    def _tells_other_factors(self) -> bool:
        """Whether the initial size bears on anything else of the flaw. A reading of it at time 0 is then
        followed like any other.
        """
        row = self._row
        damage = self._row.damage
        if not (self._factors and damage.flaw) or row.model.start_reading is None:
            return False
        parts: list[Any] = [damage.threshold, *damage.growth.values()]
        parts += [part for exit in row.exits for part in (exit.timing, exit.effect)]
        others = damage.flaw.dimensions_behind(frozenset().union(*(part.names for part in parts if part)))
        own = damage.flaw.dimensions_behind(damage.initial.names)
        return len(own) > 1 or not own.isdisjoint(others)

    def sets_start(self, reading: int) -> bool:
        """Whether this reading gives the first flaw's size, and tells nothing else."""
        return self._start is not None and self.readings[reading].gives_start

    @cached_property
    def density_of_start(self) -> float:
        """The density of the reading that sets the first size. It weighs the row."""
        return self._density(self._start) if self._factors and self._start is not None else 1.0

    def given_size(self, birth: int) -> float | None:
        """The initial size of a flaw of this birth, if a reading at time 0 sets it."""
        return None if birth else self._start

    def telling(self, birth: int, epoch: int) -> tuple[int, ...]:
        """The readings that bear on the factors of a flaw which is still dormant."""
        if not (self.informs and self._factors) or self.given_size(birth) is not None:
            return ()
        return tuple(at for at in range(birth, epoch) if at not in self.unchanged)

    def _known_size(self, birth: int, epoch: int) -> float | None:
        exact = (self.readings[at].damage for at in self.telling(birth, epoch) if not self.readings[at].sd)
        return next(
            (size for size in (self.given_size(birth), self._fixed, *exact) if size is not None), None
        )

    def chance(self, birth: int, reading: int) -> float:
        """The probability or the density of a reading, for a flaw that is dormant, given those before."""
        seen = self.readings[reading]
        known = self._known_size(birth, reading)
        if not self._possible[reading] or self.sets_start(reading):
            return float(self._possible[reading])
        if seen.sd:
            sizes, weights = self.law(birth, reading)
            return float(weights @ reading_density(seen, sizes))
        if known is not None or reading in self.unchanged:
            return float(known == seen.damage)
        assert seen.damage is not None
        sizes, weights = self._rule(np.empty(0))
        size = np.array([seen.damage])
        before = weights @ self._likelihood(birth, reading, sizes)
        return (
            self._density(seen.damage) * self._likelihood(birth, reading, size)[0] / before if before else 0.0
        )

    def evidence(self, birth: int, epoch: int) -> float:
        """The probability or the density of all the readings of a dormant flaw, up to this epoch."""
        return math.prod(self.chance(birth, at) for at in range(birth, epoch)) if self.informs else 1.0

    def law(self, birth: int, epoch: int, edges: Array | None = None) -> tuple[Array, Array]:
        """A dormant flaw's size, as the nodes and weights of a quadrature whose panels end at `edges`."""
        if (known := self._known_size(birth, epoch)) is not None:
            return np.array([known]), np.ones(1)
        sizes, weights = self._rule(np.empty(0) if edges is None else edges)
        weights = weights * self._likelihood(birth, epoch, sizes)
        return sizes, weights / (weights.sum() or 1.0)

    def final_law(self, birth: int) -> tuple[Array, Array]:
        """The law after all the readings, on enough sizes to read percentiles from."""
        least, most = self.extent
        return self.law(birth, len(self.readings), np.linspace(least, most, _LAW_EDGES))

    @property
    def extent(self) -> Array:
        """The least and the greatest size of a new flaw."""
        if self._fixed is not None:
            return np.array([self._fixed] * 2)
        scores, sizes = self._quantiles
        return sizes[np.abs(scores) < _NEW_REACH][[0, -1]]

    def _likelihood(self, birth: int, epoch: int, sizes: Array) -> Array:
        densities = (reading_density(self.readings[at], sizes) for at in self.telling(birth, epoch))
        return math.prod(densities, start=np.ones(len(sizes)))  # type: ignore[return-value]

    def _sizes(self, scores: Array) -> Array:
        return finite(
            self._row.damage.initial, self._row.flaw_values(scores[:, None], self._factors), len(scores)
        )

    @cached_property
    def _quantiles(self) -> tuple[Array, Array]:
        """Normal scores, and the sizes there, which rise."""
        if not self._factors or self._factors.dimensions > 1:
            raise Unsupported("the initial damage has no single smooth law")
        scores = np.linspace(-_REACH, _REACH, _TABLE_POINTS)
        sizes = self._sizes(scores)
        order = slice(None, None, 1 if sizes[0] < sizes[-1] else -1)
        if (np.diff(sizes[order]) < 0).any():
            raise Unsupported("the initial damage is not monotone in its factor")
        return scores[order], sizes[order]

    def _rule(self, edges: Array) -> tuple[Array, Array]:
        """Gauss's rule in the normal score, with more panels around each reading."""
        scores, sizes = self._quantiles
        around = [
            seen.damage + seen.sd * np.arange(-_REACH, _REACH + 1)
            for seen, possible in zip(self.readings, self._possible, strict=True)
            if possible and seen.damage is not None
        ]
        cuts = np.union1d(
            scores[::_POINTS_TO_PANEL], np.interp(np.concatenate([edges, *around]), sizes, scores)
        )
        nodes, weights = composite_gauss(cuts, _GAUSS_POINTS)
        weights *= np.exp(-0.5 * nodes**2)
        return self._sizes(nodes), weights / weights.sum()

    def _density(self, size: float) -> float:
        """The density of a new flaw's size. Newton's method finds its score."""
        scores, sizes = self._quantiles
        if (sizes[np.abs(scores) < _BULK] == size).sum() > 1:
            raise Unsupported("an exact reading is of a size that many flaws share")
        if not sizes[0] < size < sizes[-1]:
            return 0.0
        score = float(np.interp(size, sizes, scores))
        for _ in range(_NEWTON_STEPS):
            lower, here, upper = self._sizes(score + np.array([-_SLOPE_STEP, 0, _SLOPE_STEP])).tolist()
            slope = (upper - lower) / (2 * _SLOPE_STEP) or math.inf
            score += min(max((size - here) / slope, -_LONGEST_STEP), _LONGEST_STEP)
        return math.exp(-0.5 * score**2) / (math.sqrt(2 * math.pi) * abs(slope))
