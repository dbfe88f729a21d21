"""The least and the greatest value of a function, over all values of the learnt factors that fit the records.

Those are the values at which the log-likelihood lies within a given fall of its maximum. The range of a
function over them is its profile-likelihood interval, so no axis has to be solved for the function. Each end
is a maximum under one constraint, found by sequential quadratic programming (SciPy's SLSQP). Unless the
likelihood is near a parabola, that starts from the best points of a scan of the whole boundary (outline.py).
`validation/failure_bounds.py` and `validation/failure_corners.py` check it against grids, and the first
measures how often the intervals hold.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mspm_uq.analyses.records.coordinates import Coordinates
from mspm_uq.analyses.records.estimates import Summit
from mspm_uq.analyses.records.outline import COARSE, FINE, Detail, Outline
from mspm_uq.expressions.expression import Array

Function = Callable[[Array], Array]
"""Takes points (any, axes), and is NaN where it has no value. Its scale should be about that of a
logarithm.
"""

_STEP = 0.02
"""The step of a central difference, in standard errors."""
_SLACK = 2e-3
"""A point whose root of the deviance is this far past the limit still counts as inside."""
_NEARLY_INSIDE = 1.3
"""A search may start from a point at this many times the limit."""
_OUTSIDE = 10.0
"""Where the records are impossible, the root of the deviance is taken as this many times the limit."""
_MOST_ITERATIONS = 40
_MOST_STARTS = 4
"""The most iterations of one run of SLSQP, and the most runs. They only limit the work."""
_NO_GAIN = 0.1
"""A search that has gained more may have stalled on what it learnt on the way, and starts afresh."""
_ACCURACY = 2e-4
"""The change in the function at which SLSQP stops."""
_MOST_POLISHING = 40
"""The evaluations for each axis that the search without slopes may take."""
_FIRST_RADIUS = 0.2
"""Its first trust radius, in standard errors."""
_FLOOR = 100
"""That search needs finite values. The function is taken to be at most this far under the best one met."""
_SLOW = 1e6
"""A likelihood of more effort, about a millisecond, is slow. One that needs the cohort solver always is, and
may take a hundred times as long at extreme values.
"""
_MOST_SCANS = 5
_NO_GAIN_IN_SCAN = 0.01
"""The boundary is scanned again through each new best point, at most so often, until that gains less."""
_RIVAL_APART = 3.0
"""With over two axes, the scans also climb from the best point that is this far from the first summit."""
_LAST_STRETCH = 0.9
"""Where the solvers stop a search, its gain over this much of an axis shows how much may be left. If the
function nears its limit in proportion to the factor or its inverse, what is left is 0.7 of that gain.
"""
_RUN_OFF = 100
"""A point this far from a prior's middle is on a ridge that only the range of floating point ends."""
_BESIDE = 0.05
"""The step at which the likelihood is tried, to see whether its solver gives up beside the best point."""


class Extreme(NamedTuple):
    """The end of a search."""

    point: Array
    shortfall: float
    """How much more the function may reach, at values that the solvers cannot do. Usually 0."""
    met: Array
    """(any, axes): the points inside at which the function was found."""
    losses: Array
    """How far it is from its extreme at each."""

    def gain_past(self, axis: int, side: int, place: float) -> float:
        """What is gained by letting an axis go past a place, to this side."""
        return float(self.losses[side * (self.met[:, axis] - place) <= 0].min(initial=math.inf))


@dataclass(frozen=True)
class Region:
    """The values of the learnt factors that fit the records about as well as the maximum does."""

    space: Coordinates
    summit: Summit
    visited: Array
    """(any, axes): the points of the profiles that were traced, which reach the far corners."""
    is_determined: bool
    """Whether the records tell every factor, so that no best value is arbitrary."""
    _heights: dict[bytes, float] = field(default_factory=dict)
    _outlines: dict[float, Outline] = field(default_factory=dict)

    def furthest(
        self, function: Function, fall: float, side: int, enough: float, start: Array | None = None
    ) -> Extreme:
        """Where `side` times the function is greatest inside. The search stops if the function reaches
        `enough`.
        """
        search = _Search(self, lambda points: side * function(points), fall, side * enough)
        return search.run(start)

    def outline(self, fall: float) -> Outline:
        if fall not in self._outlines:
            known = self.visited[self.depths(self.visited) <= _NEARLY_INSIDE * math.sqrt(2 * fall)]
            self._outlines[fall] = Outline(self.space, self.summit.peak.height - fall, known, self.detail)
        return self._outlines[fall]

    def depths(self, points: Array) -> Array:
        """The root of the deviance at each."""
        keys = [point.tobytes() for point in points]
        if new := [at for at, key in enumerate(keys) if key not in self._heights]:
            self._heights.update(zip((keys[at] for at in new), self.space.surface(points[new]), strict=True))
        falls = self.summit.peak.height - np.array([self._heights[key] for key in keys])
        return np.sqrt(2 * np.maximum(falls, 0))

    @property
    def is_regular(self) -> bool:
        return self.summit.is_regular and not self.summit.ends

    @property
    def is_slow(self) -> bool:
        evidence = self.space.evidence
        return evidence.solver.effort(evidence.level) > _SLOW

    @property
    def detail(self) -> Detail:
        return COARSE if self.is_slow else FINE

    @property
    def needs_scan(self) -> bool:
        """Not if the likelihood is so near a parabola that no profile had to be traced. Nor if it is slow,
        and the profiles have gone out from a true peak to the ends of every axis.
        """
        if self.is_regular and len(self.visited) == 1:
            return False
        return not (self.is_slow and self.is_determined)


class _Search:
    """One search for the greatest value within a region. It keeps the best point inside that it has met, so
    that no fault of an optimiser can leave the region.
    """

    def __init__(self, region: Region, function: Function, fall: float, enough: float) -> None:
        self._region = region
        self._function = function
        self._fall = fall
        self._limit = math.sqrt(2 * fall)
        self._enough = enough
        self._best = region.summit.peak.x
        self._most = -math.inf
        self._met: list[Array] = []
        self._values: list[float] = []
        """The points inside that were tried, and the function at each: -inf where it has no value."""

    def run(self, start: Array | None) -> Extreme:
        first = self._first_point(start)
        before = self._most
        if self._region.needs_scan:
            self._scan()
        if self._most < self._enough:
            self._climb(self._best if self._most > before else first)
        shortfall = 0.0 if self._most >= self._enough else self._shortfall()
        return self._extreme()._replace(shortfall=shortfall)

    def _first_point(self, start: Array | None) -> Array:
        region = self._region
        peak = region.summit.peak.x
        starts = [peak] if start is None else [peak, start]
        starts += list(region.visited[region.depths(region.visited) <= _NEARLY_INSIDE * self._limit])
        if region.is_regular and start is None:
            # Where a parabola would have it.
            slope = self._with_slopes(peak, region.summit.roots)[0][1:]
            size = np.linalg.norm(slope)
            if size:
                starts.append(peak + self._limit * slope / size @ region.summit.roots)
        values, _ = self._at(np.array(starts))
        return starts[int(values.argmax())]

    def _scan(self) -> None:
        """Tries the whole boundary, so that the best point lies in the right corner of the region."""
        scattered = self._region.outline(self._fall).scattered()
        if not len(scattered):
            self._scan_from(self._best, self._most)
            return
        values, _ = self._at(scattered)
        self._scan_from(self._best, self._most)
        values[np.linalg.norm(scattered - self._best, axis=1) < _RIVAL_APART] = -np.inf
        self._scan_from(scattered[values.argmax()], values.max())

    def _scan_from(self, point: Array, value: float) -> None:
        for _ in range(_MOST_SCANS):
            if self._most >= self._enough:
                return
            points = self._region.outline(self._fall).through(point)
            if not len(points):
                return
            values, _ = self._at(points)
            if not values.max() > value + _NO_GAIN_IN_SCAN:
                return
            point = points[values.argmax()]
            value = values.max()

    def _shortfall(self) -> float:
        """What the function may still gain, if the best point is about as far out as the solvers go."""
        found = self._extreme()
        unsolved = np.array(self._met)[np.array(self._values) == -np.inf]
        if not len(found.met):
            return math.inf
        space = self._region.space
        best = found.point
        limits = []  # Each axis that is held back: its side, and where its last stretch begins.
        for axis, side in itertools.product(range(len(best)), (-1, 1)):
            frontier = (side * found.met[:, axis]).max()
            if side * best[axis] < frontier - _LAST_STRETCH:
                continue
            beside = space.rows((best + side * _BESIDE * np.eye(len(best))[axis])[None])[0]
            if (side * unsolved[:, axis] > frontier).any() or space.evidence.is_beyond_solver(beside):
                limits.append((axis, side, best[axis] - side * _LAST_STRETCH))
        offsets = best - space.centre
        for axis in np.flatnonzero(np.abs(offsets) > _RUN_OFF).tolist() if self._region.needs_scan else ():
            # Such a coordinate grows as the inverse of another factor, as the log of a Weibull scale does
            # when the shape nears 0. So its last stretch is a ratio. On a plateau it can go back at no cost.
            held_back = best.copy()
            held_back[axis] = space.centre[axis] + offsets[axis] * math.exp(-_LAST_STRETCH)
            if self._region.depths(held_back[None])[0] > self._limit + _STEP:
                limits.append((axis, 1 if offsets[axis] > 0 else -1, held_back[axis]))
        if not limits:
            return 0.0
        if self._region.needs_scan:
            self._at(self._region.outline(self._fall).through(best))
        return max(self._extreme().gain_past(*limit) for limit in limits)

    def _extreme(self) -> Extreme:
        values = np.array(self._values)
        is_solved = values > -np.inf
        return Extreme(self._best, 0.0, np.array(self._met)[is_solved], self._most - values[is_solved])

    def _climb(self, first: Array) -> None:
        region = self._region
        for _ in range(_MOST_STARTS):
            before = self._most
            self._follow_slopes(first)
            first = self._best
            if not self._most > before + _NO_GAIN:
                break
        if region.depths(self._best[None])[0] < self._limit * (1 - _STEP) or not region.is_regular:
            self._polish(self._best)

    def _at(self, points: Array) -> tuple[Array, Array]:
        """The function, and the root of the deviance."""
        points = np.clip(points, *self._region.space.bounds)
        depths = np.minimum(self._region.depths(points), _OUTSIDE * self._limit)
        values = np.nan_to_num(self._function(points), nan=-np.inf, neginf=-np.inf)
        is_inside = depths <= self._limit + _SLACK
        self._met.extend(points[is_inside])
        self._values.extend(values[is_inside])
        inside = np.where(is_inside, values, -np.inf)
        if inside.max() > self._most:
            self._most = float(inside.max())
            self._best = points[inside.argmax()]
        return values, depths

    def _with_slopes(self, point: Array, axes: Array) -> tuple[Array, Array]:
        """The function and the root of the deviance at a point, each followed by its slopes along
        these axes.
        """
        values, depths = self._at(point + _STEP * np.vstack([np.zeros(len(point)), axes, -axes]))
        stand_in = values[0] if values[0] > -np.inf else self._most - 1
        values = np.where(values > -np.inf, values, stand_in)
        ahead, behind = np.split(values[1:], 2)
        # The deviance is nearly a parabola, for which central differences are exact.
        deeper, shallower = np.split(depths[1:] ** 2, 2)
        slopes = (deeper - shallower) / (4 * _STEP * max(depths[0], _STEP))
        return np.append(values[0], (ahead - behind) / (2 * _STEP)), np.append(depths[0], slopes)

    def _axes(self, point: Array) -> Array:
        """Rows that each span about a standard error."""
        summit = self._region.summit
        if len(summit.roots) == len(point) and not summit.ends:
            return summit.roots
        visited = self._region.visited
        inside = visited[self._region.depths(visited) <= _NEARLY_INSIDE * self._limit]
        reach = np.ptp(np.vstack([point, summit.peak.x, inside]), axis=0) / (2 * self._limit)
        return np.diag(np.where(reach > 0, np.minimum(reach, 1), 1))

    def _follow_slopes(self, start: Array) -> None:
        from scipy.optimize import minimize

        axes = self._axes(start)
        known: dict[bytes, tuple[Array, Array]] = {}

        def at(move: Array) -> tuple[Array, Array]:
            key = move.tobytes()
            if key not in known:
                known[key] = self._with_slopes(start + move @ axes, axes)
            return known[key]

        origin = np.zeros(len(axes))
        size = float(np.linalg.norm(at(origin)[0][1:])) or 1.0
        room = {
            "type": "ineq",
            "fun": lambda move: self._limit - at(move)[1][0],
            "jac": lambda move: -at(move)[1][1:],
        }
        minimize(
            lambda move: (-at(move)[0][0] / size, -at(move)[0][1:] / size),
            origin,
            jac=True,
            method="SLSQP",
            constraints=room,
            options={"maxiter": _MOST_ITERATIONS, "ftol": min(_ACCURACY / size, _SLACK / 2)},
        )

    def _polish(self, start: Array) -> None:
        """Searches on by a method that needs no slopes (COBYQA), and so can follow a wall, a plateau or a
        corner.
        """
        from scipy.optimize import NonlinearConstraint, minimize

        axes = self._axes(start)
        known: dict[bytes, tuple[float, float]] = {}
        floor = self._most - _FLOOR if self._most > -math.inf else 0.0

        def at(move: Array) -> tuple[float, float]:
            key = move.tobytes()
            if key not in known:
                values, depths = self._at((start + move @ axes)[None])
                known[key] = max(float(values[0]), floor), float(depths[0])
            return known[key]

        minimize(
            lambda move: -at(move)[0],
            np.zeros(len(axes)),
            method="COBYQA",
            constraints=NonlinearConstraint(lambda move: at(move)[1], -np.inf, self._limit),
            options={
                "maxfev": _MOST_POLISHING * len(axes),
                "initial_tr_radius": _FIRST_RADIUS,
                "final_tr_radius": _SLACK,
            },
        )
