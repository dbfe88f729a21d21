"""Multistart maximisation of a log-density that is evaluated in batches, and the curvature at each peak."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array

_STENCIL = 0.2
"""Differences for curvature span this many standard deviations."""
_SLOPE_STEP = 0.05
"""Differences for a slope span this many."""
_NO_GAIN = 2e-5
"""A climb ends when it expects to gain less."""
CLIFF = 1e3
"""A greater fall from a neighbouring point is taken for a wall: the records are impossible there."""


class Peak(NamedTuple):
    x: Array
    height: float


@dataclass(frozen=True)
class Surface:
    function: Callable[[Array], Array]
    """Of (points, dimensions). NaN counts as lower than all else."""
    bounds: Array
    """(2, dimensions)"""
    smooth: Array
    """Which dimensions have slopes. The others are normal scores of discrete values."""
    exact: bool
    """Whether it is free of the noise that adaptive quadrature leaves."""

    def __call__(self, points: Array) -> Array:
        return np.nan_to_num(self.function(np.clip(points, *self.bounds)), nan=-np.inf, neginf=-np.inf)

    def highest(self, points: Array) -> Peak:
        points = np.clip(points, *self.bounds)
        heights = self(points)
        return Peak(points[heights.argmax()], float(heights.max()))

    def peaks(self, points: Array, tries: int, known: list[Peak]) -> list[Peak]:
        """Maximises from the best of these points that lie apart. The highest peak comes first."""
        heights = self(points)
        found = list(known)
        starts = list[Array]()
        for at in np.argsort(-heights, kind="stable"):
            if len(starts) < tries and all(np.linalg.norm(points[at] - start) > 1.5 for start in starts):
                starts.append(points[at])
                if heights[at] > -np.inf or not found:
                    found.append(self.maximise(Peak(points[at], heights[at]), found))
        return sorted(found, key=lambda peak: -peak.height)

    def maximise(self, peak: Peak, known: list[Peak]) -> Peak:
        """It stops early once it is on the way to a known peak."""
        for _ in range(4):
            before = peak.height
            if self.smooth.any() and peak.height > -np.inf:
                peak = self._follow_slope(peak, known)
            for axis in np.flatnonzero(~self.smooth):
                points = np.tile(peak.x, (201, 1))
                points[:, axis] = np.linspace(-5, 5, 201)
                peak = max(peak, self.highest(points), key=lambda peak: peak.height)
            # A quasi-Newton search that has come a long way may have stalled on what it learnt there.
            far = peak.height - before > (10 * abs(peak.height) + 10 if self.smooth.all() else 1e-3)
            if not far:
                break
        return peak

    def _follow_slope(self, start: Peak, known: list[Peak]) -> Peak:
        from scipy.optimize import minimize

        free = np.flatnonzero(self.smooth)
        best = [start]
        steps = np.eye(len(start.x))[free] * (1e-6 if self.exact else 4e-3)

        def descent(point: Array) -> tuple[float, Array]:
            x = start.x.copy()
            x[free] = point
            heights = self(np.vstack([x, x + steps, *([] if self.exact else [x - steps])]))
            if heights[0] > best[0].height:
                best[0] = Peak(x, heights[0])
            if heights[0] == -np.inf:
                return 10 * abs(start.height) + 100, np.zeros(len(free))
            sides = (heights[1:] - heights[0]).reshape(-1, len(free)) / steps.max()
            sides[1:] *= -1
            finite = np.isfinite(sides)
            return -heights[0], -np.where(finite, sides, 0).sum(0) / np.maximum(finite.sum(0), 1)

        def arrived(intermediate_result: Any) -> None:
            x, height = best[0]
            if any(np.abs(x - peak.x).max() < 0.2 and height < peak.height for peak in known):
                raise StopIteration

        # Within bounds, the first step is the whole gradient. In these units it is no longer than 1.
        first = descent(start.x[free])
        unit = 1 / np.sqrt(max(float(np.linalg.norm(first[1])), 1))

        def scaled(point: Array) -> tuple[float, Array]:
            depth, slope = descent(start.x[free] + unit * point) if point.any() else first
            return depth, unit * slope

        options = {
            "ftol": max((1e-6 if self.exact else 1e-4) / (1 + abs(start.height)), 1e-14),
            "gtol": 1e-5 * unit,
            "maxfun": 300,
            "maxcor": 30,
        }
        bounds = (self.bounds - start.x)[:, free].T / unit
        origin = np.zeros(len(free))
        minimize(
            scaled, origin, method="L-BFGS-B", jac=True, bounds=bounds, callback=arrived, options=options
        )
        return best[0]

    def axis_steps(self, peak: Peak, free: Array) -> Array:
        """(free, dimensions): a step along each axis that spans the stencil, or 1 if none does."""
        axes = np.eye(len(peak.x))[free]
        size = np.full(len(free), 0.02)
        for _ in range(6):
            heights = self(peak.x + np.vstack([axes * size[:, None], -axes * size[:, None]]))
            drop = 2 * peak.height - heights.reshape(2, -1).sum(0)
            change = np.clip(_STENCIL / np.sqrt(np.clip(drop, 1e-12, 1e12)), 0.03, 10)
            before = size
            size = np.minimum(size * change, 1.0)
            if (np.abs(np.log(size / before)) < 1.2).all():
                break
        return axes * size[:, None]

    def curvature(self, peak: Peak, basis: Array) -> tuple[Array, Array]:
        """The slope, and minus the second derivatives, along the rows of `basis`."""
        pairs = np.array(list(itertools.combinations(range(len(basis)), 2)), int).reshape(-1, 2).T
        steps = np.vstack([basis, basis[pairs[0]] + basis[pairs[1]]])
        up, down = np.maximum(self(peak.x + np.vstack([steps, -steps])) - peak.height, -1e6).reshape(2, -1)
        drops = -(up + down)
        matrix = np.diag(-(up + down)[: len(basis)])
        matrix[*pairs] = matrix[*pairs[::-1]] = (drops[len(basis) :] - drops[pairs[0]] - drops[pairs[1]]) / 2
        return (up - down)[: len(basis)] / 2, matrix

    def polish(self, peak: Peak, basis: Array, longest: float = 1.0) -> tuple[Peak, Array, Array]:
        """Newton's method, with differences over steps of at most `longest`. Also gives rows whose Gram
        matrix is the covariance, and rows along which it has no curvature.
        """
        flat = basis[:0]
        for _ in range((6 if longest == 1 else 25) * bool(len(basis))):
            slope, matrix = self.curvature(peak, basis)
            sizes, directions = np.linalg.eigh(matrix)
            spans = directions.T @ basis
            # A standard deviation of 30 is one of e³⁰ for most parameters.
            reach = np.abs(spans).max(1)
            curved = sizes > np.maximum((reach / (30 * longest)) ** 2, 1e-9)
            doubted = ~curved & (reach < 0.3 * longest) & (longest > 1)
            flat = np.vstack([flat, spans[~curved & ~doubted]])
            roots = spans[curved] / np.sqrt(sizes[curved])[:, None]
            step = (directions.T @ slope)[curved] / np.sqrt(sizes[curved])
            points = np.clip(peak.x + np.outer([1, 0.5, 0.1, 0.01], step @ roots), *self.bounds)
            heights = self(points)
            if moved := heights.max() > peak.height:
                peak = Peak(points[heights.argmax()], heights.max())
            even = (np.abs(np.log(sizes[curved] / _STENCIL**2)) < 3.5).all()
            if even and not doubted.any() and not (moved and np.linalg.norm(step) > 0.02):
                break
            basis = _STENCIL * roots / np.maximum(_STENCIL * np.abs(roots).max(1, keepdims=True) / longest, 1)
            basis = np.vstack([basis, 3 * spans[doubted]])
            if not len(basis):
                break
        return peak, roots if len(basis) else basis, flat

    def is_quadratic(self, peak: Peak, roots: Array, tolerance: float) -> bool:
        """Whether it falls as its curvature says, half a standard deviation out along each root."""
        drops = peak.height - self(peak.x + 0.5 * np.vstack([roots, -roots])).reshape(2, -1).mean(0)
        return bool((np.abs(8 * drops - 1) < tolerance).all())

    def refit(self, peak: Peak, free: Array, roots: Array) -> tuple[Peak, Array]:
        """The top near a point, moving only the `free` axes. `roots` are directions that served nearby, or
        none; those that served here are returned.
        """
        if not len(free) or peak.height == -np.inf:
            return peak, roots
        for _ in range(5):
            before = peak.height
            is_fresh = not len(roots)
            if is_fresh:
                peak, curved, flat = self.polish(peak, self.axis_steps(peak, free))
                lengths = np.abs(curved).max(1, keepdims=True)
                roots = np.vstack(
                    [curved / np.maximum(lengths / 3, 1), flat / np.abs(flat).max(1, keepdims=True)]
                )
            peak, is_settled = self._climb(peak, roots)
            if is_settled:
                return peak, roots
            roots = roots[:0]
            if is_fresh and peak.height - before < 1e-3:
                break
        return (self._crawl(peak, free) if self.is_at_wall(peak, free) else peak), roots

    def is_at_wall(self, peak: Peak, free: Array) -> bool:
        steps = 2e-3 * np.eye(len(peak.x))[free]
        return bool(len(free) and self(peak.x + np.vstack([steps, -steps])).min() < peak.height - CLIFF)

    def _climb(self, peak: Peak, roots: Array) -> tuple[Peak, bool]:
        """The BFGS method along `roots`, each about a standard deviation long. Its differences are short, so
        it follows a bent ridge on which Newton's stencil sees too much curvature. Also says whether it ended
        at a top that those directions still describe.
        """
        count = len(roots)
        steps = _SLOPE_STEP * np.vstack([roots, -roots])
        is_long = np.abs(roots).max(1) >= 1
        inverse = np.eye(count)
        moved = np.zeros(count)
        last_slope = np.zeros(count)
        for iteration in range(50):
            up, down = (self(peak.x + steps) - peak.height).reshape(2, -1)
            if np.abs([up, down]).max() > CLIFF:
                break
            slope = (up - down) / (2 * _SLOPE_STEP)
            bends = -(up + down) / _SLOPE_STEP**2
            if not iteration:
                inverse /= np.maximum(bends, 0.01)
            elif (bend := moved @ (last_slope - slope)) > 0:
                mixing = np.eye(count) - np.outer(moved, last_slope - slope) / bend
                inverse = mixing @ inverse @ mixing.T + np.outer(moved, moved) / bend
            step = inverse @ slope
            last_slope = slope
            if step @ slope / 2 < _NO_GAIN:
                return peak, bool(((bends < 4) & ((bends > 0.1) | is_long)).all())
            step /= max(np.abs(step @ roots).max() / 5, 1)
            for share in (1, 0.3, 0.1, 0.01):
                if (trial := self.highest(peak.x + share * step[None] @ roots)).height > peak.height:
                    peak = trial
                    moved = share * step
                    break
            else:
                return peak, bool(step @ slope < 20 * _NO_GAIN)  # So little may be the solver's noise.
        return peak, False

    def _crawl(self, peak: Peak, free: Array) -> Peak:
        """The Nelder-Mead method, which needs no slopes and so can follow a wall."""
        from scipy.optimize import minimize

        axes = np.eye(len(peak.x))[free]
        for size in (0.1, -0.03, 0.01):
            start = peak
            found = minimize(
                lambda move, x=start.x: -max(self((x + move @ axes)[None])[0], -1e300),
                np.zeros(len(free)),
                method="Nelder-Mead",
                options={
                    "initial_simplex": size * np.eye(len(free) + 1, len(free), -1),
                    "xatol": 1e-3,
                    "fatol": 2e-4,
                    "maxfev": 100 * len(free),
                },
            )
            peak = Peak(np.clip(start.x + found.x @ axes, *self.bounds), -found.fun)
            if peak.height - start.height < 1e-3 or len(free) == 1:
                break
        return peak
