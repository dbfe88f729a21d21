"""Multistart maximisation of a log-density that is evaluated in batches, and the curvature at each peak."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array

# Values with no reason given are free choices, which trade evaluations against the risk of stopping short of
# the top. validation/profile_coverage.py would show a search that does. Lengths are along the surface's axes,
# unless they are said to be in standard deviations.
CLIFF = 1e3
"""A greater fall from a neighbouring point is taken for a wall: the records are impossible there."""
_WALL_STEP = 2e-3
"""The distance to that neighbour."""
_NO_PROGRESS = 1e-3
"""A round of a search that gains less is the last."""

# The multistart search.
_STARTS_APART = 1.5
"""The least distance between two starting points."""
_SAME_PEAK = 0.2
"""A search that comes this near to a higher, known peak along every axis is taken to be on the way to it."""
_MOST_RESTARTS = 4
_LONG_WAY = 10
"""A search starts afresh if it has gained more than this many times (1 + the size of the height reached)."""
_DISCRETE_SCAN = np.linspace(-5, 5, 201)
"""The normal scores that are tried on a discrete axis."""
_GRADIENT_STEP, _NOISY_GRADIENT_STEP = 1e-6, 4e-3
"""The differencing step of the gradient: forward, on an exact surface; and central, long enough to outweigh a
quadrature's noise.
"""
_LEAST_GAIN, _NOISY_LEAST_GAIN = 1e-6, 1e-4
"""L-BFGS-B stops at a step that gains about this little, on each kind of surface."""
_LEAST_GRADIENT = 1e-5
"""It also stops at a gradient this small."""
_MOST_EVALUATIONS = 300
_REMEMBERED_STEPS = 30
"""Its limits on evaluations, and on the steps from which it estimates the curvature."""

# Differences for the curvature, and Newton's method.
_STENCIL = 0.2
"""Differences for curvature span this many standard deviations."""
_FIRST_TRIAL_STEP = 0.02
"""The search for a step of that span starts from this length."""
_STEP_TRIALS = 6
_STEP_CHANGES = (0.03, 10)
"""The least and the most by which one trial multiplies the step."""
_STEP_SETTLED = 1.2
"""The trials end when the logarithm of every step changes by less."""
_DEEPEST_DROP = 1e6
"""A fall within the stencil is cut to this, so that a wall leaves the curvature finite."""
_NEWTON_STEPS, _NEWTON_STEPS_ON_RIDGE = 6, 25
_FLAT_DEVIATION = 30
"""A direction with a greater standard deviation is flat. For most factors that is a ratio of e³⁰."""
_LEAST_CURVATURE = 1e-9
"""A direction whose second difference is less than this is flat too."""
_DOUBTED_SPAN = 0.3
"""On a long ridge, a direction that seems flat over less than this share of the longest step is tried with a
longer one.
"""
_NEWTON_SHARES = (1, 0.5, 0.1, 0.01)
"""The shares of a Newton step that are tried."""
_STENCIL_MISFIT = 3.5
"""The stencil fits if the logarithm of each second difference is within this of the one intended."""
_NEWTON_SETTLED = 0.02
"""A Newton step of fewer standard deviations than this is the last."""

# The climb along a ridge, by BFGS. Its curvatures are in units in which 1 is expected.
_REFIT_ROUNDS = 5
_LONGEST_ROOT = 3
"""A direction of the climb is shortened to this."""
_CLIMB_STEPS = 50
_SLOPE_STEP = 0.05
"""Differences for a slope span this many standard deviations."""
_NO_GAIN = 2e-5
"""A climb ends when it expects to gain less."""
_NOISE = 20 * _NO_GAIN
"""A step that fails although its slope promised less than this may have been misled by the solver's noise."""
_LEAST_FIRST_BEND = 0.01
"""A floor on the curvature, which bounds the first step."""
_TRUSTED_BENDS = (0.1, 4)
"""The directions still describe the top if its curvature along each lies between these."""
_LONGEST_CLIMB_STEP = 5
_CLIMB_SHARES = (1, 0.3, 0.1, 0.01)
"""The shares of a step that are tried, in turn."""

# The crawl along a wall, by Nelder-Mead.
_SIMPLEX_SIZES = (0.1, -0.03, 0.01)
"""The size of the first simplex in each of its starts. A negative one points the other way."""
_CRAWL_LENGTH_TOLERANCE, _CRAWL_HEIGHT_TOLERANCE = 1e-3, 2e-4
_CRAWL_EVALUATIONS_PER_AXIS = 100


class Peak(NamedTuple):
    x: Array
    height: float


@dataclass(frozen=True)
class Surface:
    function: Callable[[Array], Array]
    """Gives the height at each of some points (points, dimensions). NaN counts as lower than all else."""
    bounds: Array
    """The lower and the upper limit of each axis, as (2, dimensions)."""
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
            if len(starts) == tries:
                break
            if all(np.linalg.norm(points[at] - start) > _STARTS_APART for start in starts):
                starts.append(points[at])
                if heights[at] > -np.inf or not found:
                    found.append(self.maximise(Peak(points[at], heights[at]), found))
        return sorted(found, key=lambda peak: -peak.height)

    def maximise(self, peak: Peak, known: list[Peak]) -> Peak:
        """Climbs from a point to a peak. It stops early once it is on the way to a `known` one."""
        for _ in range(_MOST_RESTARTS):
            before = peak.height
            if self.smooth.any() and peak.height > -np.inf:
                peak = self._follow_slope(peak, known)
            for axis in np.flatnonzero(~self.smooth):
                points = np.tile(peak.x, (len(_DISCRETE_SCAN), 1))
                points[:, axis] = _DISCRETE_SCAN
                peak = max(peak, self.highest(points), key=lambda peak: peak.height)
            # A quasi-Newton search that has come a long way may have stalled on what it learnt there.
            long_way = _LONG_WAY * abs(peak.height) + _LONG_WAY if self.smooth.all() else _NO_PROGRESS
            if not peak.height - before > long_way:
                break
        return peak

    def _follow_slope(self, start: Peak, known: list[Peak]) -> Peak:
        """The highest point that L-BFGS-B meets, moving the smooth axes."""
        from scipy.optimize import minimize

        free = np.flatnonzero(self.smooth)
        best = start
        steps = np.eye(len(start.x))[free] * (_GRADIENT_STEP if self.exact else _NOISY_GRADIENT_STEP)

        def descent(point: Array) -> tuple[float, Array]:
            """Minus the height, and its gradient."""
            nonlocal best
            x = start.x.copy()
            x[free] = point
            stencil = [x, x + steps] if self.exact else [x, x + steps, x - steps]
            heights = self(np.vstack(stencil))
            if heights[0] > best.height:
                best = Peak(x, heights[0])
            if heights[0] == -np.inf:
                # The optimiser needs a finite value. Any that is much worse than the start will do.
                return 10 * abs(start.height) + 100, np.zeros(len(free))
            sides = (heights[1:] - heights[0]).reshape(-1, len(free)) / steps.max()
            sides[1:] *= -1
            finite = np.isfinite(sides)
            return -heights[0], -np.where(finite, sides, 0).sum(0) / np.maximum(finite.sum(0), 1)

        def arrived(intermediate_result: Any) -> None:
            x, height = best
            if any(np.abs(x - peak.x).max() < _SAME_PEAK and height < peak.height for peak in known):
                raise StopIteration

        # Within bounds, the first step is the whole gradient. In these units it is no longer than 1.
        first = descent(start.x[free])
        unit = 1 / np.sqrt(max(float(np.linalg.norm(first[1])), 1))

        def scaled(point: Array) -> tuple[float, Array]:
            depth, slope = descent(start.x[free] + unit * point) if point.any() else first
            return depth, unit * slope

        least_gain = _LEAST_GAIN if self.exact else _NOISY_LEAST_GAIN
        options = {
            "ftol": max(least_gain / (1 + abs(start.height)), 1e-14),  # Relative, and above rounding.
            "gtol": _LEAST_GRADIENT * unit,
            "maxfun": _MOST_EVALUATIONS,
            "maxcor": _REMEMBERED_STEPS,
        }
        bounds = (self.bounds - start.x)[:, free].T / unit
        origin = np.zeros(len(free))
        minimize(
            scaled, origin, method="L-BFGS-B", jac=True, bounds=bounds, callback=arrived, options=options
        )
        return best

    def axis_steps(self, peak: Peak, free: Array) -> Array:
        """(free, dimensions): a step along each axis that spans the stencil, or 1 if none does."""
        axes = np.eye(len(peak.x))[free]
        size = np.full(len(free), _FIRST_TRIAL_STEP)
        for _ in range(_STEP_TRIALS):
            heights = self(peak.x + np.vstack([axes * size[:, None], -axes * size[:, None]]))
            drop = 2 * peak.height - heights.reshape(2, -1).sum(0)
            change = np.clip(_STENCIL / np.sqrt(np.clip(drop, 1e-12, 1e12)), *_STEP_CHANGES)
            before = size
            size = np.minimum(size * change, 1.0)
            if (np.abs(np.log(size / before)) < _STEP_SETTLED).all():
                break
        return axes * size[:, None]

    def curvature(self, peak: Peak, basis: Array) -> tuple[Array, Array]:
        """The slope, and minus the second derivatives, along the rows of `basis`."""
        pairs = np.array(list(itertools.combinations(range(len(basis)), 2)), int).reshape(-1, 2).T
        steps = np.vstack([basis, basis[pairs[0]] + basis[pairs[1]]])
        up, down = np.maximum(
            self(peak.x + np.vstack([steps, -steps])) - peak.height, -_DEEPEST_DROP
        ).reshape(2, -1)
        drops = -(up + down)
        matrix = np.diag(-(up + down)[: len(basis)])
        matrix[*pairs] = matrix[*pairs[::-1]] = (drops[len(basis) :] - drops[pairs[0]] - drops[pairs[1]]) / 2
        return (up - down)[: len(basis)] / 2, matrix

    def polish(self, peak: Peak, basis: Array, longest: float = 1.0) -> tuple[Peak, Array, Array]:
        """Newton's method, with differences over steps of at most `longest`. Also gives rows whose Gram
        matrix is the covariance, and rows along which it has no curvature.
        """
        flat = basis[:0]
        if not len(basis):
            return peak, basis, flat
        for _ in range(_NEWTON_STEPS if longest == 1 else _NEWTON_STEPS_ON_RIDGE):
            slope, matrix = self.curvature(peak, basis)
            sizes, directions = np.linalg.eigh(matrix)
            spans = directions.T @ basis
            reach = np.abs(spans).max(1)
            curved = sizes > np.maximum((reach / (_FLAT_DEVIATION * longest)) ** 2, _LEAST_CURVATURE)
            doubted = ~curved & (reach < _DOUBTED_SPAN * longest) & (longest > 1)
            flat = np.vstack([flat, spans[~curved & ~doubted]])
            roots = spans[curved] / np.sqrt(sizes[curved])[:, None]
            step = (directions.T @ slope)[curved] / np.sqrt(sizes[curved])
            points = np.clip(peak.x + np.outer(_NEWTON_SHARES, step @ roots), *self.bounds)
            heights = self(points)
            moved = heights.max() > peak.height
            if moved:
                peak = Peak(points[heights.argmax()], heights.max())
            stencil_fits = (np.abs(np.log(sizes[curved] / _STENCIL**2)) < _STENCIL_MISFIT).all()
            still_moving = moved and np.linalg.norm(step) > _NEWTON_SETTLED
            if stencil_fits and not doubted.any() and not still_moving:
                break
            basis = _STENCIL * roots / np.maximum(_STENCIL * np.abs(roots).max(1, keepdims=True) / longest, 1)
            basis = np.vstack([basis, 3 * spans[doubted]])
            if not len(basis):
                break
        return peak, roots if len(basis) else basis, flat

    def is_quadratic(self, peak: Peak, roots: Array, tolerance: float) -> bool:
        """Whether it falls as its curvature says, half a standard deviation out along each root."""
        drops = peak.height - self(peak.x + 0.5 * np.vstack([roots, -roots])).reshape(2, -1).mean(0)
        # A parabola falls by 1/8 there.
        return bool((np.abs(8 * drops - 1) < tolerance).all())

    def refit(self, peak: Peak, free: Array, roots: Array) -> tuple[Peak, Array]:
        """The top near a point, moving only the `free` axes. `roots` are directions that served nearby, or
        none; those that served here are returned.
        """
        if not len(free) or peak.height == -np.inf:
            return peak, roots
        for _ in range(_REFIT_ROUNDS):
            before = peak.height
            is_fresh = not len(roots)
            if is_fresh:
                peak, curved, flat = self.polish(peak, self.axis_steps(peak, free))
                lengths = np.abs(curved).max(1, keepdims=True)
                roots = np.vstack(
                    [
                        curved / np.maximum(lengths / _LONGEST_ROOT, 1),
                        flat / np.abs(flat).max(1, keepdims=True),
                    ]
                )
            peak, is_settled = self._climb(peak, roots)
            if is_settled:
                return peak, roots
            roots = roots[:0]
            if is_fresh and peak.height - before < _NO_PROGRESS:
                break
        if self.is_at_wall(peak, free):
            peak = self._crawl(peak, free)
        return peak, roots

    def is_at_wall(self, peak: Peak, free: Array) -> bool:
        steps = _WALL_STEP * np.eye(len(peak.x))[free]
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
        for iteration in range(_CLIMB_STEPS):
            up, down = (self(peak.x + steps) - peak.height).reshape(2, -1)
            if np.abs([up, down]).max() > CLIFF:
                break
            slope = (up - down) / (2 * _SLOPE_STEP)
            bends = -(up + down) / _SLOPE_STEP**2
            bend = moved @ (last_slope - slope)
            if not iteration:
                inverse /= np.maximum(bends, _LEAST_FIRST_BEND)
            elif bend > 0:
                mixing = np.eye(count) - np.outer(moved, last_slope - slope) / bend
                inverse = mixing @ inverse @ mixing.T + np.outer(moved, moved) / bend
            step = inverse @ slope
            last_slope = slope
            if step @ slope / 2 < _NO_GAIN:
                least, most = _TRUSTED_BENDS
                return peak, bool(((bends < most) & ((bends > least) | is_long)).all())
            step /= max(np.abs(step @ roots).max() / _LONGEST_CLIMB_STEP, 1)
            for share in _CLIMB_SHARES:
                trial = self.highest(peak.x + share * step[None] @ roots)
                if trial.height > peak.height:
                    peak = trial
                    moved = share * step
                    break
            else:
                return peak, bool(step @ slope < _NOISE)
        return peak, False

    def _crawl(self, peak: Peak, free: Array) -> Peak:
        """The Nelder-Mead method, which needs no slopes and so can follow a wall."""
        from scipy.optimize import minimize

        axes = np.eye(len(peak.x))[free]
        for size in _SIMPLEX_SIZES:
            start = peak
            found = minimize(
                lambda move, x=start.x: -max(self((x + move @ axes)[None])[0], -1e300),
                np.zeros(len(free)),
                method="Nelder-Mead",
                options={
                    "initial_simplex": size * np.eye(len(free) + 1, len(free), -1),
                    "xatol": _CRAWL_LENGTH_TOLERANCE,
                    "fatol": _CRAWL_HEIGHT_TOLERANCE,
                    "maxfev": _CRAWL_EVALUATIONS_PER_AXIS * len(free),
                },
            )
            peak = Peak(np.clip(start.x + found.x @ axes, *self.bounds), -found.fun)
            if peak.height - start.height < _NO_PROGRESS or len(free) == 1:
                break
        return peak
