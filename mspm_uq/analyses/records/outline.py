"""Points on the boundary of a likelihood region, found along lines that span the priors' whole support.

A region from few records is seldom convex, and may run off to the ends of the axes. A local search then finds
only the nearest of its corners. These points give it starts in all of them. Each line is parallel to an axis.
It is scanned on a grid; its highest point is refined if the grid misses the region; and its first and last
crossings of the boundary are found by bisection. All lines go in step, so the likelihood gets large batches.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from mspm_uq.analyses.records.coordinates import Coordinates
from mspm_uq.expressions.expression import Array

_SCATTER = 3.0
"""The standard deviation of the scattered lines' places. Many then lie near the corners of bounded ranges."""
_MOST_HALVINGS = 36
"""They place a wall to about 1e-11 of its bracket."""


class Detail(NamedTuple):
    """How closely a boundary is scanned. Distances are along the axes of `Coordinates`."""

    places: tuple[float, ...]
    """Where an axis is scanned, on either side of its prior's middle."""
    places_in_profiles: int
    """So many more are spread over what the profiles found, which may be far narrower, or elsewhere."""
    nearby: tuple[float, ...]
    """And these are on either side of the point that the scan goes through."""
    along_line: tuple[float, ...]
    """The grid on a line, on either side of its prior's middle. It is clipped to the axis."""
    scattered_lines: int
    narrowings: int
    """How often the bracket about a line's highest point is halved, before the line is taken to miss."""
    near_boundary: float
    """A bisection ends when its inner point is this near to the boundary, in log-likelihood."""

    def evaluations(self, axes: int) -> tuple[int, int]:
        """About how many points one call of `Outline.through` gives, and how many likelihoods it takes."""
        places = 2 * len(self.places + self.nearby) + self.places_in_profiles
        lines = max(axes * (axes - 1) * places, 1)
        return lines, lines * 2 * (len(self.along_line) + 2 * self.narrowings)


# validation/failure_corners.py compares the bounds with a grid, and would show values that are too coarse.
FINE = Detail((0, 1, 2, 3, 4, 6, 9, 12), 5, (0.1, 0.3, 1), (0, 2, 4, 8, 16, 50, 200, 1000), 32, 12, 1e-3)
"""A place of 12 is within 1e-5 of the end of a bounded range, and a factor of 1e5 out in any other."""
COARSE = Detail((0, 2, 4, 7), 2, (1,), (0, 3, 8), 8, 4, 0.03)
"""For a slow likelihood. It leaves more to the local search."""


def _either_side(distances: tuple[float, ...]) -> Array:
    return np.unique(np.outer([-1.0, 1.0], distances))


class Outline:
    """The boundary of the values at which the log-likelihood is at least `floor`."""

    def __init__(self, space: Coordinates, floor: float, known: Array, detail: Detail) -> None:
        """`known` are some points inside or near it, as (any, axes)."""
        self._space = space
        self._floor = floor
        self._detail = detail
        self._count = len(space.centre)
        spread = np.linspace(known.min(0), known.max(0), detail.places_in_profiles)
        self._places = np.vstack([space.centre + _either_side(detail.places)[:, None], spread])
        self._crossings: dict[tuple[int, bytes], list[Array]] = {}

    def through(self, point: Array) -> Array:
        """The boundary in each plane of two axes through a point, and what is inside on each axis."""
        places = np.clip(
            np.vstack([self._places, point + _either_side(self._detail.nearby)[:, None]]), *self._space.bounds
        )
        scans = []
        for axis in range(self._count):
            scanned = np.unique(places[:, axis])
            scans.append(np.where(np.arange(self._count) == axis, scanned[:, None], point))
        lines = [(point, axis) for axis in range(self._count)]
        for scanned_axis, axis in itertools.permutations(range(self._count), 2):
            lines += [(base, axis) for base in scans[scanned_axis]]
        on_axes = np.vstack(scans)
        return np.vstack([*self._crossings_of(lines), on_axes[self._space.surface(on_axes) >= self._floor]])

    def scattered(self) -> Array:
        """The boundary on lines all over the space. With two axes, `through` has already seen all of it."""
        from scipy.stats import norm, qmc

        if self._count <= 2:
            return np.empty((0, self._count))
        count = self._detail.scattered_lines
        unit = qmc.Sobol(self._count, scramble=False).random(count) + 0.5 / count
        bases = np.clip(self._space.centre + _SCATTER * norm.ppf(unit), *self._space.bounds)
        lines = [(base, axis) for base in bases for axis in range(self._count)]
        return np.reshape(self._crossings_of(lines), (-1, self._count))

    def _crossings_of(self, lines: list[tuple[Array, int]]) -> list[Array]:
        """Each line is a point on it, and the axis that it runs along."""
        keys = [(axis, np.delete(base, axis).tobytes()) for base, axis in lines]
        new = {key: line for key, line in zip(keys, lines, strict=True) if key not in self._crossings}
        if new:
            bases = np.array([base for base, _ in new.values()])
            axes = np.array([axis for _, axis in new.values()])
            self._crossings.update(zip(new, self._cross(bases, axes), strict=True))
        return [point for key in dict.fromkeys(keys) for point in self._crossings[key]]

    def _cross(self, bases: Array, axes: Array) -> list[list[Array]]:
        """For each line, the points just inside its first and last crossing. An open end has none."""
        space = self._space
        own = bases[np.arange(len(axes)), axes]
        places = np.column_stack([space.centre[axes, None] + _either_side(self._detail.along_line), own])
        places = np.sort(np.clip(places, *space.bounds[:, axes, None]), 1)
        heights = self._heights(bases, axes, places)
        top, top_height = self._tops(bases, axes, places, heights)
        brackets = []
        for line in np.flatnonzero(top_height >= self._floor):
            inside = np.append(places[line, heights[line] >= self._floor], top[line])
            below = places[line, places[line] < inside.min()]
            above = places[line, places[line] > inside.max()]
            if len(below):
                brackets.append((line, inside.min(), below.max()))
            if len(above):
                brackets.append((line, inside.max(), above.min()))
        found: list[list[Array]] = [[] for _ in axes]
        if brackets:
            lines, inner, outer = map(np.array, zip(*brackets, strict=True))
            for line, place in zip(lines, self._bisect(bases[lines], axes[lines], inner, outer), strict=True):
                found[line].append(np.where(np.arange(self._count) == axes[line], place, bases[line]))
        return found

    def _tops(self, bases: Array, axes: Array, places: Array, heights: Array) -> tuple[Array, Array]:
        """The place and height of each line's highest point. It is refined only while that is outside."""
        lines = np.arange(len(axes))
        top = places[lines, heights.argmax(1)]
        height = heights.max(1)
        low = np.where(places < top[:, None], places, places[:, :1]).max(1)
        high = np.where(places > top[:, None], places, places[:, -1:]).min(1)
        for _ in range(self._detail.narrowings):
            at = np.flatnonzero((height < self._floor) & (height > -np.inf))
            if not len(at):
                break
            halves = np.column_stack([low[at] + top[at], top[at] + high[at]]) / 2
            left, right = self._heights(bases[at], axes[at], halves).T
            five = np.column_stack([low[at], halves[:, 0], top[at], halves[:, 1], high[at]])
            # The old top wins a tie.
            best = np.array([2, 1, 3])[np.argmax([height[at], left, right], 0)]
            rows = np.arange(len(at))
            low[at] = five[rows, best - 1]
            top[at] = five[rows, best]
            high[at] = five[rows, best + 1]
            height[at] = np.max([height[at], left, right], 0)
        return top, height

    def _bisect(self, bases: Array, axes: Array, inner: Array, outer: Array) -> Array:
        at = np.arange(len(axes))
        for _ in range(_MOST_HALVINGS):
            middle = (inner[at] + outer[at]) / 2
            room = self._heights(bases[at], axes[at], middle[:, None])[:, 0] - self._floor
            is_inside = room >= 0
            inner[at[is_inside]] = middle[is_inside]
            outer[at[~is_inside]] = middle[~is_inside]
            at = at[~is_inside | (room > self._detail.near_boundary)]
            if not len(at):
                break
        return inner

    def _heights(self, bases: Array, axes: Array, places: Array) -> Array:
        """The log-likelihood at `places`, which are (lines, any)."""
        is_along = np.arange(self._count) == axes[:, None, None]
        points = np.where(is_along, places[:, :, None], bases[:, None])
        return self._space.surface(points.reshape(-1, self._count)).reshape(places.shape)
