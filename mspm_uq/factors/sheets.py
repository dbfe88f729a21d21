"""A sheet is a proposal law along a limit state, which `limit_states.py` finds.

It follows line sampling (Koutsourelakis, Pradlwarter and Schuëller, 2004): a line runs through each draw in
the direction of the design point, and the surface is found on it by the secant method. The draw is then put
at a distance from there that is log-uniform, so every scale from the feature's own width upward is sampled,
however the surface bends. Past a step, the draw follows the normal law's own tail instead, so that all on a
line weigh the same. The crossing need not be exact: any function of the line gives a known density.

Where two slices meet, a sheet along the first keeps its lines close to the second.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array, Expression
from mspm_uq.factors.combinations import DiscreteLaw
from mspm_uq.factors.sampling import inside
from mspm_uq.factors.score_laws import standard_normal_logs

LASTING = 0.05
"""A feature that reaches further than this, in normal scores, is no thin slice."""
ITERATIONS = 8
"""The most steps toward a crossing, or a design point."""
_REACH = 2.0
"""How far from its surface a sheet goes, in normal scores."""
_WIDE_SHARE = 0.25
"""This share of a sheet's lines is spread wider than the factors' law, in case the feature lies far out."""
_WIDE = 2.0
"""They are spread this many times wider."""
_COVERED_WIDTHS = 3
"""A crossing within this many widths of a sheet's surface needs no sheet of its own."""
_CLOSE_ENOUGH = 0.1
"""The search along a line ends once its step is under this share of the width."""


class Crossing(NamedTuple):
    """A point of a limit state, beside which an argument is unusual."""

    margin: Expression
    scores: Array
    states: Array
    extent: Array
    """From there to the last point of the ladder at which the argument is still about as unusual."""
    is_step: bool
    """Whether it stays unusual, all the way out on that side."""
    in_rare_states: bool
    meets: Expression | None = None
    """The margin of a second surface, if the argument is unusual only where that passes too."""


@dataclass(frozen=True, eq=False)
class Sheet:
    law: DiscreteLaw
    margin: Callable[[Array, Array], Array]
    direction: Array
    distance: float
    """The distance of the design point, along the direction."""
    slope: float
    """The slope of the margin there."""
    width: float
    """The width of a slice or a peak; or, for a step, how exactly it is found."""
    is_step: bool
    meeting: tuple[Array, Array] | None = None
    """A point of a second surface, and the direction across that."""

    def scores(self, unit: Array, states: Array) -> Array:
        from scipy.special import ndtr, ndtri

        is_wide = unit[:, 0] < _WIDE_SHARE
        rest = np.where(is_wide, unit[:, 0] / _WIDE_SHARE, (unit[:, 0] - _WIDE_SHARE) / (1 - _WIDE_SHARE))
        across = ndtri(unit[:, 1:]) * np.where(is_wide, _WIDE, 1)[:, None]
        if self.meeting:
            across[:, 0] = self.meeting[0] @ self._across[0] + self._offsets(unit[:, 1])
        feet = across @ self._across
        crossings = self._crossings(feet, states)
        if self.is_step:
            along = -self._outward * ndtri(np.maximum(inside(rest) * ndtr(-self._edge(crossings)), 1e-300))
        else:
            along = crossings + self._offsets(rest)
        return feet + np.outer(along, self.direction)

    def log_density(self, scores: Array, states: Array) -> Array:
        from scipy.special import log_ndtr

        across = scores @ self._across.T
        along = scores @ self.direction
        offset = self.offset(scores, states)
        of_meeting: Array | float = 0.0
        if self.meeting:
            of_meeting = self._log_density_of_offsets(across[:, 0] - self.meeting[0] @ self._across[0])
            across = across[:, 1:]
        of_line = of_meeting + np.logaddexp(
            math.log(1 - _WIDE_SHARE) + standard_normal_logs(across).sum(1),
            math.log(_WIDE_SHARE) + (standard_normal_logs(across / _WIDE) - math.log(_WIDE)).sum(1),
        )
        if self.is_step:
            edge = self._edge(along - offset)
            on_line = standard_normal_logs(along) - log_ndtr(-edge)
            return np.where(self._outward * along >= edge - 1e-9, of_line + on_line, -np.inf)
        return of_line + self._log_density_of_offsets(offset)

    def covers(self, crossing: Crossing) -> bool:
        offset = abs(self.offset(crossing.scores[None], crossing.states[None])[0])
        if not self.meeting:
            return not crossing.meets and offset <= _COVERED_WIDTHS * self.width
        point, second = self.meeting
        return bool(crossing.meets) and max(offset, abs((crossing.scores - point) @ second)) <= LASTING

    def _offsets(self, unit: Array) -> Array:
        """Log-uniform, to either side."""
        return np.sign(unit - 0.5) * self.width * np.expm1(np.abs(2 * unit - 1) * self._log_range)

    def _log_density_of_offsets(self, offsets: Array) -> Array:
        logs = -np.log(2 * self._log_range * (np.abs(offsets) + self.width))
        return np.where(np.abs(offsets) <= _REACH + 1e-9, logs, -np.inf)

    @property
    def _outward(self) -> float:
        return math.copysign(1, self.distance)

    def _edge(self, crossings: Array) -> Array:
        """The outward score from which a step's draws begin: just short of it."""
        return self._outward * crossings - self.width

    def offset(self, scores: Array, states: Array) -> Array:
        """The distance of each point from the surface, along the direction."""
        along = scores @ self.direction
        return along - self._crossings(scores - np.outer(along, self.direction), states)

    @property
    def _log_range(self) -> float:
        return math.log1p(_REACH / self.width)

    @cached_property
    def _across(self) -> Array:
        """(dimensions - 1, dimensions): unit vectors at right angles to the direction. The first of
        them crosses the second surface, if there is one.
        """
        directions = [self.direction]
        if self.meeting:
            directions.append(self.meeting[1])
        return np.linalg.qr(np.column_stack(directions), "complete")[0][:, 1:].T

    def _crossings(self, feet: Array, states: Array) -> Array:
        """Where the line through each foot meets the surface. Every line stops by itself, so the result is of
        that line alone.
        """
        along = np.full(len(feet), self.distance)
        moving = np.arange(len(feet))
        slopes = np.full(len(feet), self.slope)
        steps = np.empty(0)
        before = np.empty(0)
        for iteration in range(ITERATIONS):
            margins = self.margin(feet[moving] + np.outer(along[moving], self.direction), states[moving])
            with np.errstate(all="ignore"):
                slopes = (margins - before) / steps if iteration else slopes
                steps = np.clip(np.nan_to_num(-margins / slopes, posinf=0, neginf=0), -_REACH, _REACH)
            along[moving] += steps
            going = np.abs(steps) > _CLOSE_ENOUGH * self.width
            moving = moving[going]
            steps = steps[going]
            before = margins[going]
            if not len(moving):
                break
        return along
