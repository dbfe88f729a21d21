"""What a maximum of the likelihood says of each learnt factor: its estimate, standard error and interval.

Where the log-likelihood is near a parabola out to the ends of an interval, that interval is symmetric on the
factor's axis (Wald's). Any other comes from the profile likelihood. So does the finding that the records
cannot tell factors apart: other values must have been met that fit as well.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.analyses.records.coordinates import Coordinates, Link
from mspm_uq.analyses.records.maximisation import Peak
from mspm_uq.analyses.records.profiles import LEVEL, Profile
from mspm_uq.errors import listing
from mspm_uq.expressions.expression import Array
from mspm_uq.laws.percentiles import normal_quantile

EITHER_SIDE = 0
"""In `Summit.ends`: the likelihood is level in both directions along the axis."""

# validation/profile_coverage.py measures how often the intervals hold the truth with the values below.
_NEAR_QUADRATIC = 0.05
"""How far the root of the deviance may be from z, as a share, at the ends of a symmetric interval. A tail of
2.5% is then between 2.0% and 3.1%. See validation/profile_coverage.py.
"""
_FAR_FROM_QUADRATIC = 0.5
"""If the same share is this large on any axis, the correlations that judged the others are not trusted
either, and all are profiled.
"""
_ACROSS = 0.5
"""The step, in standard errors, of the parabola that is fitted across the line to an interval's end."""
_SLIGHT_GAIN = 0.02
"""A point that is higher by less is the same summit, and takes the peak's place without a new search."""
_MADE_UP_FOR = 0.1
"""Other factors count as standing in for one if they make up for a fall of the log-likelihood this large."""
_LEVEL_SHARE = 0.1
"""A profile counts as flat if it is level for this share of the way to the end of its interval. A parabola is
level for 0.03 of the way.
"""
_LEVEL_REACH = 2.0
"""If the interval has no end, the profile must be level for this far along the axis: a factor of 7 in the
value.
"""
_DISCRETE_RESCAN = np.linspace(-5, 5, 41)
"""The normal scores of a discrete factor that are tried again at each point of a profile."""
_LEVEL_RESCAN = np.array([-6, -3, -1, 1, 3, 6])
"""The offsets from the peak that are tried on an axis along which the likelihood is level."""
_BOUNDARY_RESCAN = np.array([0.5, 1, 2, 3.5, 5, 6.5, 8, 10])
"""The distances inwards from the edge of its plateau that are tried on an axis that is at a boundary. All
three rescans are free choices: more places cost time, and fewer may miss a higher point.
"""
_LEAST_FIRST_STEP = 1e-4
"""Along its axis: the shortest first step of a profile, where the curvature gives none."""
_PLATEAU_STEPS = 600
"""How many steps of 1 are taken in search of a plateau's edge. That is more than the 500 that an axis
reaches.
"""
_PLATEAU_BATCHES = 50
"""Those steps are evaluated in this many batches. It must divide their number, and changes only the time
taken.
"""
_DERIVATIVE_STEP = 1e-4
"""The step of the central differences that give each factor's slope along each axis."""
_OVERFLOW = 700
"""A coordinate beyond this is taken as the end of its axis, since its exponential would soon overflow."""


class Summit(NamedTuple):
    """A peak of the likelihood, with what is known of its shape."""

    peak: Peak
    ends: dict[int, int]
    """The axes along which the likelihood never falls again, each with its side: -1, 1 or `EITHER_SIDE`."""
    roots: Array
    """Rows whose Gram matrix is the covariance of the other axes, by the curvature."""
    is_regular: bool
    """Whether that curvature describes the top in every direction."""


class Estimates:
    def __init__(self, space: Coordinates, summit: Summit) -> None:
        self._space = space
        self._surface = space.surface
        self._summit = summit
        self._names = space.evidence.names
        self._z = normal_quantile(space.evidence.run.confidence)
        self._profiles: dict[int, Profile] = {}
        self._limits: dict[int, list[float]] = {}
        self._unreached: set[int] = set()
        """The axes that go to their ends together, along a ridge that rises towards a limit."""
        self.notes: list[str] = []

    def trace_profiles(self) -> Peak | None:
        """Traces a profile along each axis that needs one. If it meets a point well above the peak, it stops
        and returns that point.
        """
        peak = self._summit.peak
        ends = self._summit.ends
        starts = {
            axis: self._edge_of_plateau(axis, side) for axis, side in ends.items() if side != EITHER_SIDE
        }
        rescans = {int(axis): _DISCRETE_RESCAN for axis in np.flatnonzero(~self._surface.smooth)}
        for axis, side in ends.items():
            if side == EITHER_SIDE:
                rescans[axis] = peak.x[axis] + _LEVEL_RESCAN
            else:
                rescans[axis] = starts[axis].x[axis] - side * _BOUNDARY_RESCAN
        for axis in self._axes_to_profile():
            start = starts.get(axis, self.peak)
            self._profiles[axis] = Profile(self._surface, start, axis, self._first_step(axis), rescans)
            if higher := self._find_limits(axis):
                return higher
        if self.peak is not peak:
            for axis, profile in self._profiles.items():
                profile.add(self.peak)
                if higher := self._find_limits(axis):
                    return higher
        return None

    @property
    def peak(self) -> Peak:
        return self._summit.peak

    @property
    def region(self) -> tuple[Summit, Array, bool]:
        """The summit, all the points of the profiles, and whether the records tell every factor."""
        points = [point.x for profile in self._profiles.values() for point in profile.points]
        ends = self._summit.ends
        # A likelihood of 1 is a plateau on which nothing happens.
        is_plateau = EITHER_SIDE in ends.values() or abs(self.peak.height) < LEVEL
        is_open = [-math.inf, math.inf] in self._limits.values()
        is_determined = not (is_plateau or is_open or self._confounded())
        return self._summit, np.array([self.peak.x, *points]), is_determined

    def _find_limits(self, axis: int) -> Peak | None:
        """Stores the two limits of an axis. Returns a point that is clearly higher than the peak, if it met
        one.
        """
        profile = self._profiles[axis]
        limits = []
        for side in (-1, 1):
            limit = side * math.inf if self._summit.ends.get(axis) == side else profile.limit(side, self._z)
            if self._ends_at_solver(profile, side, limit):
                limit = side * math.inf
                self.notes.append(
                    "An interval reaches values that are beyond the solver, so it is left open on that side."
                )
            limits.append(limit)
            if profile.top.height > self.peak.height + _SLIGHT_GAIN:
                return profile.top
        self._limits[axis] = limits
        if not self._summit.is_regular and not self._summit.ends:
            scale = self._rough_error(axis)
            if scale:
                profile.sharpen_top(scale)
        gain = profile.top.height - self.peak.height
        if gain > (LEVEL if self._summit.ends else _SLIGHT_GAIN):
            return profile.top
        if gain > 0 and not self._summit.ends:
            self._summit = self._summit._replace(peak=profile.top)
        return None

    def _rough_error(self, axis: int) -> float | None:
        """The standard error that the nearer limit implies, or None if there is no such limit."""
        nearest = min(abs(limit - self.peak.x[axis]) for limit in self._limits[axis])
        return nearest / self._z if 0 < nearest < math.inf else None

    def _ends_at_solver(self, profile: Profile, side: int, limit: float) -> bool:
        """Whether the profile seems to fall past this limit only because the solver gave up there."""
        past = next((p for p in profile.points[::side] if side * (p.x[profile.axis] - limit) > 0), None)
        if past is None or past.height > -math.inf:
            return False
        return self._space.evidence.is_beyond_solver(self._space.rows(past.x[None])[0])

    def _axes_to_profile(self) -> list[int]:
        """The axes whose symmetric interval cannot be trusted."""
        _, ends, _, is_regular = self._summit
        smooth = self._surface.smooth
        axes = [axis for axis in np.flatnonzero(smooth).tolist() if ends.get(axis) != EITHER_SIDE]
        if not (axes and is_regular and smooth.all()) or set(ends.values()) - {EITHER_SIDE}:
            return axes
        falls = np.transpose([self._falls_at_ends(axis) for axis in axes])
        misses = np.abs(np.sqrt(2 * np.maximum(falls, 0)) / self._z - 1).max(0)
        if misses.max() > _FAR_FROM_QUADRATIC:
            return axes
        return [axis for axis, miss in zip(axes, misses, strict=True) if miss > _NEAR_QUADRATIC]

    def _falls_at_ends(self, axis: int) -> Array:
        """How far the profile has fallen at the two ends of the symmetric interval. On a bent ridge, the
        other axes win back some of the fall along a straight line, and a parabola across that line says how
        much.
        """
        from scipy.linalg import null_space

        peak, _, roots, _ = self._summit
        ends = peak.x + np.outer([1, -1], self._z * self._first_step(axis))
        # In standard errors, with this axis held.
        across = null_space(roots[None, :, axis]).T @ roots
        across = _ACROSS * across[np.abs(across).max(1, initial=0) > 1e-12 * np.abs(roots).max()]
        offsets = np.vstack([np.zeros(len(peak.x)), across, -across])
        heights = self._surface((ends[:, None] + offsets).reshape(-1, len(peak.x))).reshape(2, -1)
        here = heights[:, :1]
        ahead, behind = np.split(heights[:, 1:], 2, 1)
        with np.errstate(all="ignore"):
            bend = 2 * here - ahead - behind
            gains = np.where(bend > 0, (ahead - behind) ** 2 / (8 * bend), np.inf)
            return np.nan_to_num(peak.height - here[:, 0] - gains.sum(1), nan=0, neginf=0, posinf=np.inf)

    def _first_step(self, axis: int) -> Array:
        """One standard error along an axis, with the others following as they covary."""
        peak, ends, roots, is_regular = self._summit
        if axis in ends:
            return np.eye(len(peak.x))[axis]
        alone = (
            self._surface.axis_steps(peak, np.array([axis]))[0] if not is_regular else np.zeros(len(peak.x))
        )
        error = float(np.linalg.norm(roots[:, axis]))
        if error <= alone[axis]:
            return np.maximum(alone, _LEAST_FIRST_STEP * (alone > 0))
        step = roots[:, axis] @ roots / error
        return step if is_regular else step / max(np.abs(step).max(), 1)

    def _edge_of_plateau(self, axis: int, side: int) -> Peak:
        """The last point that is as high as the peak, on the way in from a boundary."""
        peak = edge = self._summit.peak
        points = np.tile(peak.x, (_PLATEAU_STEPS, 1))
        points[:, axis] -= side * np.arange(1, _PLATEAU_STEPS + 1)
        for run in np.split(np.clip(points, *self._surface.bounds), _PLATEAU_BATCHES):
            for x, height in zip(run, self._surface(run), strict=True):
                if height < peak.height - LEVEL / 4:
                    return edge
                edge = Peak(x, peak.height)
        return edge

    def parameters(self) -> dict[str, Any]:
        """Each learnt factor's estimate, standard error and interval, by name. It also adds to `notes`."""
        if not self._names:
            return {}
        space = self._space
        peak, ends, _, _ = self._summit
        steps = _DERIVATIVE_STEP * np.eye(len(peak.x)) * self._surface.smooth
        slopes = (space.values(peak.x + steps) - space.values(peak.x - steps)) / (2 * _DERIVATIVE_STEP)
        moving = slopes != 0  # (axes, factors): whether the axis moves the factor.
        for axis, (index, _) in space.links.items():
            moving[axis, index] = True

        def moved_by(axes: Iterable[int]) -> list[str]:
            return [name for index, name in enumerate(self._names) if moving[list(axes), index].any()]

        confounded = self._confounded()
        if sides := self._sides_of_asymptote(confounded):
            goals = (
                f"{listing(moved_by([axis]))} goes to {self._end(axis, side)}" for axis, side in sides.items()
            )
            self.notes.append(
                f"The fit is at a boundary: it is best as {' while '.join(goals)}, so there are no "
                "standard errors."
            )
            for axis, side in sides.items():
                self._limits[axis][int(side > 0)] = side * math.inf
            self._unreached = set(sides)
            confounded = {}
        elif confounded:
            self.notes.append(
                f"The records cannot tell {listing(moved_by(confounded))} apart: other values fit as well. "
                "Fix one, or rely on the posterior."
            )
        for axis in np.flatnonzero(self._surface.smooth).tolist():
            if axis not in confounded:
                self._add_note(axis, listing(moved_by([axis])))
        if self._profiles and self._surface.is_at_wall(peak, np.array(list(self._profiles))):
            self.notes.append(
                "The fit is at a boundary: it is best at the edge of the values for which the model is "
                "valid, and can produce the records."
            )
        unknown = {*confounded, *(axis for axis, side in ends.items() if side == EITHER_SIDE)}
        found = {}
        for index, (name, value) in enumerate(zip(self._names, space.values(peak.x[None])[0], strict=True)):
            axes = np.flatnonzero(moving[:, index]).tolist()
            found[name] = {"estimate": float(value), "stderr": None, "ci": [None, None]}
            if not axes or unknown.intersection(axes):
                continue
            if axes[0] in space.links and space.links[axes[0]][0] == index:
                found[name] |= self._by_link(axes[0], slopes[axes[0], index])
            elif not ends.keys() & set(axes):
                found[name] |= self._by_scores(index, axes, slopes[:, index])
        self.notes = list(dict.fromkeys(self.notes))
        return found

    def _add_note(self, axis: int, names: str) -> None:
        side = self._summit.ends.get(axis)
        if side == EITHER_SIDE:
            self.notes.append(f"The records say nothing of {names}.")
        elif side is not None and self._limits[axis] != [-math.inf, math.inf]:
            end = self._end(axis, side)
            self.notes.append(
                f"The fit is at a boundary: it is best as {names} goes to {end}, so there is no "
                "standard error."
            )
        elif self._limits.get(axis) == [-math.inf, math.inf]:
            self.notes.append(
                f"The records say next to nothing of {names}: its interval is its whole range. Fix it, or "
                "rely on the posterior."
            )

    def _end(self, axis: int, side: int) -> str:
        links = self._space.links
        return f"{links[axis][1].end(side):g}" if axis in links else "the end of its prior"

    def _sides_of_asymptote(self, confounded: dict[int, Array]) -> dict[int, int]:
        """A ridge may be level only because it rises towards a limit, as these axes all go to their ends. The
        records then do tell them apart, and bound each on its other side. Empty for any other ridge.
        """
        sides = {}
        for axis in confounded:
            # The ridge may also end, still level, at the limit of what a law can compute.
            profile = self._profiles[axis]
            is_open = [
                math.isinf(limit) or profile.nearest(limit).height > profile.top.height - _SLIGHT_GAIN
                for limit in self._limits[axis]
            ]
            if sum(is_open) != 1:
                return {}
            sides[axis] = 1 if is_open[1] else -1
        together = all(
            len({side * move[axis] > 0 for axis, side in sides.items()}) == 1 for move in confounded.values()
        )
        return sides if together else {}

    def _confounded(self) -> dict[int, Array]:
        """The axes that can move far at no loss, because others make up for them; each with such a move."""
        found = {}
        for axis, profile in self._profiles.items():
            top = profile.top
            for point in profile.level_points():
                offset = point.x[axis] - top.x[axis]
                room = abs(self._limits[axis][int(offset > 0)] - top.x[axis])
                if abs(offset) >= (_LEVEL_SHARE * room if room < math.inf else _LEVEL_REACH):
                    alone = np.where(np.arange(len(top.x)) == axis, point.x, top.x)
                    others_alone = np.where(np.arange(len(top.x)) == axis, top.x, point.x)
                    if self._surface(np.array([alone, others_alone])).min() < top.height - _MADE_UP_FOR:
                        found[axis] = point.x - top.x
                        break
        return found if len(found) > 1 else {}

    def _axis_error(self, axis: int) -> float | None:
        if axis in self._unreached:
            return None
        if self._summit.is_regular:
            return float(np.linalg.norm(self._summit.roots[:, axis]))
        scale = self._rough_error(axis)
        return self._profiles[axis].standard_error(scale) if scale else None

    def _by_link(self, axis: int, slope: float) -> dict[str, Any]:
        """The standard error and interval of a factor that has an axis of its own. `slope` is that of its
        value along the axis.
        """
        link = self._space.links[axis][1]
        peak, ends, _, _ = self._summit
        if axis in ends:
            end = link.end(ends[axis])
            found = {"ci": [_value_at(link, limit) for limit in self._limits[axis]]}
            return found | ({"estimate": end} if math.isfinite(end) else {})
        error = self._axis_error(axis)
        limits = self._limits.get(axis) or [peak.x[axis] + side * self._z * (error or 0) for side in (-1, 1)]
        return {
            "stderr": float(error * abs(slope)) if error else None,
            "ci": [_value_at(link, limit) for limit in limits],
        }

    def _by_scores(self, index: int, axes: list[int], slope: Array) -> dict[str, Any]:
        """The standard error and interval of a factor that has no link. Where several axes move it, its
        interval is the range of its values at the limits of each, and at those of the parabola.
        """
        peak, _, roots, is_regular = self._summit
        points = []
        error = float(np.linalg.norm(roots @ slope))
        if error and (len(axes) > 1 or axes[0] not in self._profiles):
            points += [peak.x + side * self._z * (roots @ slope) @ roots / error for side in (-1, 1)]
        for axis in (axis for axis in axes if axis in self._profiles):
            for limit in np.clip(self._limits[axis], *self._space.bounds[:, axis]):
                points.append(self._profiles[axis].nearest(limit).x.copy())
                points[-1][axis] = limit
        values = self._space.values(np.array([peak.x, *points]))[:, index]
        return {"stderr": error if is_regular else None, "ci": [float(values.min()), float(values.max())]}


def _value_at(link: Link, x: float) -> float | None:
    value = link.end(1 if x > 0 else -1) if abs(x) > _OVERFLOW else link.to_value(np.array(x))
    return float(value) if math.isfinite(value) else None
