"""The profile of a log-likelihood along one axis: at each value of it, the maximum over all the others.

A profile-likelihood interval holds the values at which that has fallen by less than z² / 2 (Wilks's theorem).
It needs no parabola, so it stays right on a bent ridge, beside a boundary, and for a few records.

The profile is traced outwards from the peak by continuation: each point starts from a guess on the line
through its two neighbours. Its limits are found by the secant method on the root of the deviance,
sqrt(2 × fall), which is nearly straight. This module knows only a `Surface`. To profile another quantity,
give it a surface that has that quantity as an axis.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Mapping

import numpy as np

from mspm_uq.analyses.records.maximisation import CLIFF, Peak, Surface
from mspm_uq.expressions.expression import Array

# validation/profile_coverage.py measures how often the intervals hold the truth with these values.
LEVEL = 2e-3
"""Log-likelihoods that differ by less are taken as equal. It is about the accuracy of the solvers."""
_ROOT_TOLERANCE = 0.02
"""A limit is found once the root of the deviance is this near to z. The last secant step then leaves an error
of under 0.1% of the interval.
"""
_JUMP = 1e-3
"""A bracket that is narrower than this share of its distance from the peak, and not yet within tolerance,
holds a jump.
"""
_GROWTH = 3.0
"""The most by which one step multiplies the distance from the peak, so that its guess stays by the ridge."""
_LONG_STRETCH = 5.0
"""A profile that is level over this much of its axis is taken to stay level: a factor of 150 in a value."""
_RUN_OFF = 100
"""Only an axis that is a logarithm, with no end to its factor's range, can move so far."""
_MOST_POINTS = 50
"""The most steps in the search for one limit. If they run out, the interval is left open on that side."""
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.95
"""A new point lies between these shares of its bracket, so that the bracket always shrinks."""
_SLIGHT_GAIN = LEVEL / 10
"""A place that a rescan finds must be higher by this, to be worth a new search."""
_SHARPENINGS = 3
_LONGEST_SHARPENING = 3
"""The most Newton steps that sharpen the top, and the longest, in differencing steps."""
_SHARPENING_STEP, _ERROR_STEP = 1 / 4, 1 / 8
"""The differencing steps, in rough standard errors: for sharpening the top, and for its curvature."""
_PARABOLIC_RATIOS = (3, 5.5)
"""At twice the distance a parabola falls 4 times as much, and a corner twice. Between these ratios, the top
counts as a parabola.
"""
_SIDESTEPS = (0, -10, -3, -1, -0.3, 0.3, 1, 3, 10)
"""The moves of each other axis that are tried to get past a wall, as multiples of the move along this one."""


class Profile:
    def __init__(
        self, surface: Surface, peak: Peak, axis: int, first_step: Array, rescans: Mapping[int, Array]
    ) -> None:
        """`first_step` is a guess at the move of all axes that takes this one a standard error up. `rescans`
        gives places to try on axes that have no slope to follow: discrete ones, and those at a boundary.
        """
        self._surface = surface
        self.axis = axis
        self._first_step = first_step
        self._rescans = {other: places for other, places in rescans.items() if other != axis}
        self._free = np.flatnonzero(surface.smooth & (np.arange(len(peak.x)) != axis))
        self._roots = np.empty((0, len(peak.x)))
        self.points = [peak]
        """The points found so far, in their order along the axis."""
        self.top = peak
        """The highest point. It differs from `peak` only if the search had stopped short."""

    def at(self, value: float) -> Peak:
        """The highest point with this value on the axis."""
        surface = self._surface
        point, self._roots = surface.refit(self._guess(value), self._free, self._roots)
        for other, places in self._rescans.items():
            trials = np.tile(point.x, (len(places), 1))
            trials[:, other] = places
            best = surface.highest(trials)
            if best.height > point.height + _SLIGHT_GAIN:
                point, self._roots = surface.refit(best, self._free, self._roots[:0])
        self.add(point)
        return point

    def add(self, point: Peak) -> None:
        if not any(point is known for known in self.points):
            bisect.insort(self.points, point, key=self._place)
        if point.height > self.top.height + LEVEL:
            self.top = point

    def limit(self, side: int, z: float) -> float:
        """Where it has first fallen by z² / 2 on one side of the top. Infinite if it never does."""
        bound = self._surface.bounds[int(side > 0), self.axis]
        retried = set[float]()
        for _ in range(_MOST_POINTS):
            # The points from the top outwards. The first `count` of them lie within the interval.
            onward = [point for point in self.points[::side] if side * self._offset(point) >= 0]
            count = next((at for at, point in enumerate(onward) if self._root(point) > z), len(onward))
            inner = onward[count - 1]
            if count == len(onward):
                # None is outside yet, so the search extrapolates. It aims just past the limit, to bracket it.
                if count > 1 and z - self._root(inner) < _ROOT_TOLERANCE < self._rise(onward[-2], inner):
                    return self._secant(onward[-2], inner, z)
                if self._place(inner) == bound or (count > 1 and self._is_level(onward[-2], inner)):
                    return side * math.inf
                reach = abs(self._offset(inner)) * min(z / max(self._root(inner), 1e-9), _GROWTH)
                reach = (reach or z * self._first_step[self.axis]) * (1 + _ROOT_TOLERANCE / 4)
                self.at(side * min(side * self._place(self.top) + reach, side * bound))
                continue
            outer = onward[count]
            if self._has_run_off(outer):
                return side * math.inf
            near = self._place(inner)
            far = self._place(outer)
            is_gentle = self._root(outer) < _GROWTH * z
            if is_gentle and min(z - self._root(inner), self._root(outer) - z) < _ROOT_TOLERANCE:
                return self._secant(inner, outer, z)
            if abs(far - near) > _JUMP * max(abs(self._offset(outer)), _JUMP * self._first_step[self.axis]):
                share = (self._secant(inner, outer, z) - near) / (far - near) if is_gentle else 0.5
                self.at(near + min(max(share, _LEAST_SHARE), _MOST_SHARE) * (far - near))
            elif far in retried:
                return near
            else:
                # The jump may only be a search that lost the ridge. Now it can start from close by.
                retried.add(far)
                self.points = [point for point in self.points if point is not outer]
                self.at(far)
        return side * math.inf

    def sharpen_top(self, scale: float) -> None:
        """Newton's method along the profile, where `scale` is a rough standard error. A search of all axes at
        once may stop a little short on a bent ridge.
        """
        step = scale * _SHARPENING_STEP
        for _ in range(_SHARPENINGS):
            top = self.top
            low, high = (self.at(self._place(top) + side * step).height for side in (-1, 1))
            bend = 2 * top.height - low - high
            # A Newton step would gain (high - low)² / (8 bend). A tenth of `LEVEL` is not worth having.
            if not 0 < bend < 1 or (high - low) ** 2 < 8 * bend * LEVEL / 10:
                return
            move = (high - low) / (2 * bend)
            self.at(self._place(top) + step * min(max(move, -_LONGEST_SHARPENING), _LONGEST_SHARPENING))
            self.top = max(self.points, key=lambda point: point.height)

    def standard_error(self, scale: float) -> float | None:
        """The standard error, from the curvature at the top. `scale` is a rough value of it. None if the top
        is a corner.
        """
        centre = self._place(self.top)
        step = scale * _ERROR_STEP
        near, far = (
            sum(self.top.height - self.at(centre + side * distance).height for side in (-1, 1))
            for distance in (step, 2 * step)
        )
        least, most = _PARABOLIC_RATIOS
        return step / math.sqrt(near) if 0 < least * near < far < most * near else None

    def level_points(self) -> list[Peak]:
        """The points, other than the top, that fit as well as the top."""
        return [p for p in self.points if p is not self.top and p.height > self.top.height - LEVEL]

    def nearest(self, value: float) -> Peak:
        return min(self.points, key=lambda point: abs(self._place(point) - value))

    def _guess(self, value: float) -> Peak:
        """A starting point with this value on the axis, extrapolated from the two nearest points."""
        sound = [point for point in self.points if point.height > self.top.height - CLIFF]
        nearest, *others = sorted(sound, key=lambda point: abs(self._place(point) - value))
        apart = [point.x - nearest.x for point in others if self._place(point) != self._place(nearest)]
        line = np.where(self._surface.smooth, apart[0] if apart else self._first_step, 0)
        guesses = np.array([nearest.x + line / line[self.axis] * (value - self._place(nearest)), nearest.x])
        guesses[:, self.axis] = value
        best = self._surface.highest(guesses)
        if best.height > self.top.height - CLIFF or not len(self._free):
            return best
        # Past a wall, another axis may give way.
        moves = np.eye(len(best.x))[self._free] * abs(value - self._place(nearest))
        return self._surface.highest(np.vstack([best.x + size * moves for size in _SIDESTEPS]))

    def _place(self, point: Peak) -> float:
        return float(point.x[self.axis])

    def _offset(self, point: Peak) -> float:
        return self._place(point) - self._place(self.top)

    def _root(self, point: Peak) -> float:
        """The root of the deviance at a point."""
        return math.sqrt(2 * max(self.top.height - point.height, 0.0))

    def _rise(self, first: Peak, second: Peak) -> float:
        return self._root(second) - self._root(first)

    def _secant(self, first: Peak, second: Peak, z: float) -> float:
        share = (z - self._root(first)) / self._rise(first, second)
        return self._place(first) + share * (self._place(second) - self._place(first))

    def _has_run_off(self, point: Peak) -> bool:
        """Whether the ridge has taken another axis to the end of its bounds, so that the fall comes from
        those bounds and not from the records.
        """
        low, high = self._surface.bounds
        is_out = ((point.x < low + 1) | (point.x > high - 1)) & (np.abs(point.x - self.top.x) > _RUN_OFF)
        if not is_out[self._free].any() or point.height < self.top.height - CLIFF:
            return False
        held_back = point.x + np.where(is_out, np.sign(self.top.x - point.x) * _RUN_OFF / 2, 0)
        return bool(self._surface(held_back[None])[0] < point.height - LEVEL)

    def _is_level(self, first: Peak, second: Peak) -> bool:
        is_long = abs(self._place(second) - self._place(first)) >= _LONG_STRETCH
        return is_long and abs(second.height - first.height) < LEVEL
