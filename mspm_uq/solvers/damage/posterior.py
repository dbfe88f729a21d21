"""A map from standard normal points to a flaw's normal scores, which follows their posterior given readings.

It is centred and scaled on the peak, as in adaptive Gauss-Hermite quadrature. But a precise reading confines
the scores to a thin, curved sheet, and an exact one to a surface. So each point is then moved, by Newton's
method, to where the readings are what the linearised model has there. That change of variables is
randomise-then-optimise (Bardsley, Solonen, Haario and Laine, 2014), here in the sharp directions alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.history import Seen
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.probability.laplace import FURTHEST, find_peaks

_STRETCH = 0.2
"""A point at radius r is moved out to sinh(this × r) / this, for tails that are longer than the peak
suggests.
"""
_SHARP = 25.0
"""The posterior's precision, over the prior's, from which a direction is followed by Newton's method."""
_STEP = 1e-6
"""Of the finite differences, in normal scores. Newton's method ends at a step that is shorter."""
_MOST_TURNS = 30
_TURNS_TO_RETURN = 3
"""After so many, a point that Newton's method has taken out of the factors' range is given up."""
_STARTS = np.array([-4.0, -2.0, -0.7, 0.7, 2.0, 4.0])
_SCAN = np.linspace(-5, 5, 41)
"""In normal scores: where other solutions, and other peaks, are looked for."""
_APART = 0.01
"""Two solutions that are closer, in normal scores, are one."""
_VALLEY = 2.0
"""A fall in the logarithm of the density that parts two peaks."""
_NEGLIGIBLE = 20.0
"""A fall in it that leaves a peak with no weight."""
_ROUNDING = 1e-12
"""Of the largest reading: a miss that counts as none."""
_SINGULAR = 1e-100
"""A determinant under this counts as 0."""
_LEAST_RADIUS = 1e-9

# The search for the peak. These are shares of the largest reading, and only lead it there.
_EXACT_AS_NOISY = 1e-3
"""The standard error that an exact reading is given."""
_PRECISE = 0.03
_BLUNT = 0.1
"""If some reading's standard error is under the first of these, a search with at least the second comes
first.
"""
_SEVERAL = "its readings fit several separate values of the factors in `redraw`"


class Posterior:
    def __init__(self, damage: Callable[[Array], Array], readings: Sequence[Seen], dimensions: int) -> None:
        """`damage` takes scores (any, dimensions), and gives (any, readings)."""
        self._damage = damage
        self._read = np.array([seen.damage for seen in readings])
        exact = np.array([not seen.sd for seen in readings])
        self._exact = int(exact.sum())
        self.dimensions = dimensions - int(exact.sum())
        if self.dimensions < 0:
            raise Unsupported("there are more exact readings than factors in `redraw`")
        scale = np.abs(self._read).max() or 1.0
        start = np.zeros((1, dimensions))
        given = np.array([seen.sd or _EXACT_AS_NOISY * scale for seen in readings])
        # Blunter readings first lead the search toward a narrow peak.
        searches = [given]
        if given.min() < _PRECISE * scale:
            searches.insert(0, np.maximum(given, _BLUNT * scale))
        for sds in searches:
            start, _ = find_peaks(lambda scores, sds=sds: self._misses(scores) / sds, start)  # type: ignore[misc]
        self._centre = start[0]
        (here,), (slopes,) = self._linearised(start, np.eye(dimensions))
        # The directions that exact readings fix; and across those, the axes of the posterior.
        fixed, free = np.split(np.linalg.svd(slopes[exact])[2].T, [self._exact], 1)
        weighed = slopes[~exact] / given[~exact, None]
        sharpness, turn = np.linalg.eigh(np.eye(self.dimensions) + (weighed @ free).T @ (weighed @ free))
        self._axes = free @ turn / np.sqrt(sharpness)
        sharp = (free @ turn)[:, sharpness > _SHARP]
        self._moved = np.hstack([fixed, sharp])
        """The directions in which Newton's method moves a point. There is one equation for each."""
        self._equations = np.zeros((self._moved.shape[1], len(readings)))
        """Each is a sum of the misses. An exact reading's must be 0."""
        self._equations[range(self._exact), exact] = 1
        self._equations[self._exact :, ~exact] = np.linalg.pinv(weighed @ sharp) / given[~exact]
        is_noisy = np.arange(len(self._equations)) >= self._exact
        self._at_centre = np.where(is_noisy, self._equations @ here, 0.0)
        self._slopes = np.where(is_noisy[:, None], self._equations @ slopes, 0.0)
        """These two are the equations' values in the linearised model: at the peak, and their slopes."""
        self._volume = float(np.prod(sharpness)) ** -0.5 / math.sqrt(2 * math.pi) ** self._exact
        self._precisions = np.where(exact, 0, given**-2.0)
        self._require_one_root(scale)
        self._require_one_peak((free @ turn)[:, sharpness <= _SHARP])

    def _log_density(self, scores: Array) -> Array:
        """The logarithm of the posterior, but for a constant and for the exact readings."""
        return -0.5 * ((scores**2).sum(1) + self._misses(scores) ** 2 @ self._precisions)

    def _line(self, direction: Array, places: Array) -> Array:
        """Points on a line through the peak. The places count from where it is nearest the prior's centre."""
        return self._centre + np.outer(places - self._centre @ direction, direction)

    def _require_one_root(self, scale: float) -> None:
        """The map follows one solution of the equations, and would pass over any other."""
        if not len(self._equations):
            return
        roots = np.vstack([self._line(direction, _STARTS) for direction in self._moved.T])
        volumes = self._meet(roots, np.tile(self._at_centre, (len(roots), 1)))
        roots = np.clip(roots, -FURTHEST, FURTHEST)
        gaps = np.abs(self._misses(roots) @ self._equations[: self._exact].T)
        is_flat = (volumes == 0) & (gaps <= _ROUNDING * scale).all(1) & bool(self._exact)
        own = self._centre[None].copy()
        self._meet(own, self._at_centre[None])
        is_other = (volumes > 0) & (np.linalg.norm(roots - own, axis=1) > _APART)
        matters = self._log_density(roots) > self._log_density(own) - _NEGLIGIBLE
        if ((is_other | is_flat) & matters).any():
            raise Unsupported(_SEVERAL)

    def _require_one_peak(self, blunt: Array) -> None:
        """It looks along the directions that are not followed by Newton's method."""
        for direction in blunt.T:
            logs = self._log_density(self._line(direction, _SCAN))
            # Between two peaks, the density is well under the highest on each side.
            lower_peak = np.minimum(np.maximum.accumulate(logs), np.maximum.accumulate(logs[::-1])[::-1])
            if ((lower_peak - logs > _VALLEY) & (lower_peak > logs.max() - _NEGLIGIBLE)).any():
                raise Unsupported(_SEVERAL)

    def _misses(self, scores: Array) -> Array:
        """The damage less each reading, along a last axis."""
        found = self._damage(scores.reshape(-1, scores.shape[-1])) - self._read
        return found.reshape(*scores.shape[:-1], len(self._read))

    def _linearised(self, scores: Array, directions: Array) -> tuple[Array, Array]:
        """The misses (points, readings), and their slopes (points, readings, directions)."""
        offsets = _STEP * np.vstack([np.zeros(len(directions)), directions.T])
        misses = self._misses(np.clip(scores, -FURTHEST, FURTHEST)[:, None] + offsets)
        return misses[:, 0], (misses[:, 1:] - misses[:, :1]).swapaxes(1, 2) / _STEP

    def scores(self, points: Array) -> tuple[Array, Array]:
        """The factors' scores at these points; and their density there, over the standard normal's."""
        # A posterior may have far longer tails than its peak suggests, so the rule is stretched outward.
        radii = np.maximum(_STRETCH * np.linalg.norm(points, axis=1), _LEAST_RADIUS)
        stretch = np.sinh(radii) / radii
        offsets = (stretch[:, None] * points) @ self._axes.T
        scores = self._centre + offsets
        volume = np.ones(len(points))
        if len(self._equations):
            volume = self._meet(scores, self._at_centre + offsets @ self._slopes.T)
        volume *= self._volume * np.cosh(radii) * stretch ** (points.shape[1] - 1)
        volume *= np.exp(((points**2).sum(1) - (scores**2).sum(1)) / 2)
        volume[~(np.abs(scores) < FURTHEST).all(1)] = 0
        return np.clip(scores, -FURTHEST, FURTHEST), volume

    def _meet(self, scores: Array, wanted: Array) -> Array:
        """Moves the scores until the equations have these values. Returns the Jacobian; 0 where none do."""
        volume = np.zeros(len(scores))
        active = np.arange(len(scores))
        for turn in range(_MOST_TURNS):
            misses, slopes = self._linearised(scores[active], self._moved)
            gaps = misses @ self._equations.T - wanted[active]
            slopes = self._equations @ slopes
            sizes = np.abs(np.linalg.det(slopes))
            flat = ~(sizes > _SINGULAR)
            slopes[flat] = np.eye(len(self._equations))
            steps = np.linalg.solve(slopes, gaps[..., None])[..., 0]
            lengths = np.abs(steps).max(1)
            scores[active] -= (steps / np.maximum(lengths, 1)[:, None]) @ self._moved.T
            met = (lengths < _STEP) & ~flat
            volume[active[met]] = 1 / sizes[met]
            lost = flat
            if turn > _TURNS_TO_RETURN:
                lost = flat | (np.abs(scores[active]) >= FURTHEST).any(1)
            active = active[~(met | lost)]
            if not len(active):
                break
        return volume
