"""A quadrature over the factors of a flaw whose growth is deterministic.

Whether it has reached the threshold is a step in those factors, which no smooth rule can integrate. So one
direction is taken innermost, and cut where the life equals each of a list of times. The others get the
trapezoidal rule in normal scores. With readings, the rule follows their posterior. A flaw that may have
begun at any time in a window has that time as one more factor.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array, combined
from mspm_uq.model.history import Seen
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage import effort
from mspm_uq.solvers.damage.breaks import breaks
from mspm_uq.solvers.damage.collocation import CollocatedPaths
from mspm_uq.solvers.damage.flaw_factors import FlawFactors
from mspm_uq.solvers.damage.flaws import Drawn, Flaws
from mspm_uq.solvers.damage.paths import PAST_HORIZON, Paths, Tables
from mspm_uq.solvers.damage.posterior import Posterior
from mspm_uq.solvers.damage.quadrature import SCAN, axes_ending_in, crossings, kronecker_points, trapezoids
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.hazards.quadrature import gauss
from mspm_uq.solvers.probability.laplace import FURTHEST

# These set the rule at each level of resolution. The first values are free choices. But each level must be
# clearly finer than the last, or the gap between two understates the error: `validation/damage_coverage.py`
# would show that. A rule in three dimensions is refined more slowly, as its nodes multiply faster.
_LINE_SPACING = 1.1
_LINE_SPACING_WITH_READINGS = 1.0
"""Between the lines at level 0, in normal scores."""
_LINE_REFINEMENT = 1.6
_PANEL_WIDTH = 1.0
"""The widest panel along a line at level 0, in normal scores."""
_EDGES = 18
"""Ranges of the life up to the horizon, at level 0."""
_REFINEMENT = 1.5
"""Of the panels and of those ranges, at each level."""
_LAST_FULL_LEVEL = 3
_SLOWING = 4
"""With several lines, the ranges' level is at most the first of these, plus the level over the second."""
_PANEL_WIDTH_IN_3D = 2.4
_EDGES_IN_3D = 8
_REFINEMENT_IN_3D = 1.2
"""Of the lines and the panels."""
_ROOT_REFINEMENT = 3
"""Of the accuracy of the cuts, at each level."""
_POINTS = 4
"""Gauss points in a panel."""
_TABLE_CELLS = 14
_TABLE_REFINEMENT = 1.4
_FINEST_TABLE_LEVEL = 4
"""These three are of the tables of the paths."""
_MOST_CUTS = 250
"""On one line, for bends. Jumps are always cut at."""
_SHORTEST_PANEL = 0.3
"""No even cut is made this near the end of a line, in normal scores."""
_POSTERIOR_BULK = 6
"""In normal scores: the part of a posterior whose lives get edges."""

# The search for the direction of the lines. It bears on the speed alone.
_PROBE = 0.3
"""The step of the central differences, in normal scores."""
_MOST_TURNS = 8
_FIRST_RADIUS = 2
_MOST_RADIUS = 7
_ARRIVED = 0.3
"""The search ends when the boundary of failure is nearer than this."""
_LEAST_ALIGNMENT = 0.55
"""The cosine to the best direction from which a factor's own axis is taken instead, where that is cheaper."""

# Times, as shares of the span from the entry to the horizon.
_TO_LOGARITHM = 8
"""Lives are sought in the arcsinh of this times their share, which is linear for short ones."""
_FLAT_FROM = 1e4
_SAME_TIME = 1e-9
_SAME_LIFE = 1e-6
"""Flaws whose lives all differ by less have one certain life."""
_NARROWEST_RANGE = 1e-4
"""An added edge keeps this far from the others."""
_COUNT_SLACK = 1e-3
"""A span that is this little over a whole number of ranges gets no more."""
_NO_WEIGHT = 1e-12
"""Of the largest weight: flaws with less do not keep a life from being certain."""

# The range of the tables of the paths.
_ROOM_BELOW = 0.3
"""Of the smallest flaw. The tables begin so much lower, so that they serve later draws too."""
_LEAST_TOP = 1e-9
_TOP_GROWTH = 4
_MOST_RAISES = 40
"""Without a threshold, the top is raised by that factor until no flaw reaches it; at most so many times."""


class FlawRule:
    def __init__(
        self, factors: FlawFactors, entry: float, window: float, power: float, readings: Sequence[Seen]
    ) -> None:
        """For a flaw that begins at `entry`, or in the `window` after it, and has these readings. That
        `power` of its wait is uniform.
        """
        self._factors = factors
        self._row = factors.row
        self._growth = factors.growth
        self._entry = entry
        self._window = window
        self._power = power
        self._cells = _cells(1)
        self._passes = self._row.passage(self._row.roles.carriers[0]) is not None
        self._span = self._row.horizon - entry + PAST_HORIZON * self._row.horizon
        self._shared: Tables | None = None
        """Tables that later draws can use. They have one row for all the flaws, or one for each line."""
        self._read_after = np.array([seen.time - entry for seen in readings])
        self.dimensions = factors.dimensions + bool(window)
        self._posterior = None
        if readings and (self.dimensions or not all(seen.sd for seen in readings)):
            self._posterior = Posterior(self._damage_when_read, readings, self.dimensions)
            self.dimensions = self._posterior.dimensions
        self._axes = np.eye(self.dimensions)
        self._is_plain = not self._posterior
        """Whether the rule follows the factors' own law, with no readings."""
        self._orient()

    def _damage_when_read(self, scores: Array) -> Array:
        return self._draw(scores, until=self._read_after.max()).paths.damage_after(self._read_after)

    def _draw(self, scores: Array, lines: Array | None = None, until: float = math.inf) -> Drawn:
        """The flaws at these scores, which lie on these `lines`. Their paths are needed `until` that lag."""
        from scipy.special import ndtr

        values = self._factors.values(scores)
        waits = self._window * ndtr(scores[:, -1]) ** (1 / self._power) if self._window else None
        initial, threshold = self._factors.sizes(values, len(scores))
        if self._growth.by_both:
            growth = combined("*", self._growth.speed, self._growth.by_both)
            sizes = (initial, threshold)
            paths = CollocatedPaths(self._row, growth, values, sizes, self._entry, waits, self._cells, until)
            return Drawn(values, paths, threshold)
        if self._shared and self._shared.count > 1 and lines is not None:
            speeds = self._growth.speed.evaluate(values)
            return Drawn(values, Paths(self._shared, lines, speeds, initial, self._entry, waits), threshold)
        return Drawn(values, self._tabulated_paths(values, initial, threshold, waits), threshold)

    def _tabulated_paths(
        self, values: dict[str, Any], initial: Array, threshold: Array, waits: Array | None
    ) -> Paths:
        """On the shared tables, if those span the flaws; otherwise on new ones."""
        speeds = self._growth.speed.evaluate(values)
        rows = np.arange(len(initial))
        low = float(initial.min())
        bottom = low - _ROOM_BELOW * low if 0 < low < initial.max() else low
        top = float(threshold.max() if self._passes else 2 * np.abs(initial).max() + _LEAST_TOP)
        tables = self._shared
        for _ in range(_MOST_RAISES):
            if not (tables and tables.count == 1 and tables.low <= low and top <= tables.top):
                tables = Tables(self._growth, values, bottom, top, self._row.horizon, self._cells)
                self._row.spend(effort.PATH_TABLES.of(tables.size))
            paths = Paths(tables, rows, speeds, initial, self._entry, waits)
            may_outgrow = not self._passes and tables.over_damage
            if not may_outgrow or paths.time_to(np.full(len(initial), tables.top)).min() > self._span:
                differ_by_flaw = any(np.ndim(values[name]) for name in self._growth.tabulated)
                self._shared = None if differ_by_flaw else tables
                return paths
            top = _TOP_GROWTH * tables.top
        raise Unsupported("the damage may run away, and has no threshold")

    def _scores(self, points: Array) -> tuple[Array, Array]:
        """The factors' scores at points of the rule; and their density there, over the standard normal's."""
        turned = points @ self._axes.T
        return self._posterior.scores(turned) if self._posterior else (turned, np.ones(len(points)))

    def _along(self, outer: Array, lines: Array, inner: Array) -> Drawn:
        """The flaws at the `inner` scores on these `lines`, which cross the other axes at `outer`."""
        return self._draw(self._scores(np.column_stack([outer[lines], inner]))[0], lines)

    def _logarithms(self, times: Array) -> Array:
        """Times on a scale that is nearly straight in a score, smooth through 0, and flat far out."""
        return np.arcsinh(np.clip(times / self._span, -1, _FLAT_FROM) * _TO_LOGARITHM)

    def _orient(self) -> None:
        """Turns the last axis to where the life shortens fastest.

        If failure is rare, that is judged at its most likely point (the design point of FORM).
        """
        count = self.dimensions
        if count < 2:
            return
        point = np.zeros(count)
        directions = np.vstack([np.eye(count), -np.eye(count)])
        # With the furthest flaws among them, the tables of these draws serve all later ones.
        furthest = directions * min(self._factors.reach, FURTHEST) if self._is_plain else np.empty((0, count))
        for turn in range(_MOST_TURNS if self._is_plain else 1):
            drawn = self._draw(self._scores(np.vstack([point + _PROBE * directions, furthest]))[0])
            harm = self._harm(drawn)[: 2 * count]
            rises = harm[:count] - harm[count:]
            if not rises.any():
                break
            steepness = np.linalg.norm(rises)
            if turn == 0:
                point = rises / steepness * _FIRST_RADIUS
                continue
            further = 0.0
            if self._passes:  # Newton's step to where the life equals the span.
                further = (-np.arcsinh(_TO_LOGARITHM) - harm.mean()) * (2 * _PROBE) / steepness
            point = rises / steepness * min(np.linalg.norm(point) + np.clip(further, 0, 1), _MOST_RADIUS)
            if further < _ARRIVED:
                break

        # Where flaws differ in their tables, the initial size is the cheapest last axis: a line then shares
        # one.
        sets_size = drawn.paths.initial[:count] != drawn.paths.initial[count : 2 * count]
        alignment = np.where(sets_size, np.abs(point) / (np.linalg.norm(point) or 1), 0.0)
        has_own_tables = not (self._shared or self._growth.by_both)
        if self._is_plain and has_own_tables and alignment.max() > _LEAST_ALIGNMENT:
            self._axes = self._axes[:, np.argsort(alignment, kind="stable")]
        else:
            self._axes = self._axes @ axes_ending_in(point)

    def _harm(self, drawn: Drawn) -> Array:
        """It rises as the life shortens; or, without a threshold, with the damage at the horizon."""
        if self._passes:
            return -np.arcsinh(_TO_LOGARITHM * drawn.time_to() / self._span)
        return drawn.paths.damage_after(np.array([self._span]))[:, 0]

    def flaws(self, level: int, lags: Array, inspected: Array) -> Flaws:
        """Exact at `lags` after the entry. Chances of detection that jump are cut at the `inspected` ones."""
        if _cells(level) != self._cells or (self._shared and self._shared.count > 1):
            self._cells = _cells(level)
            self._shared = None
        count = self.dimensions
        if not count:
            scores, weights = self._scores(np.zeros((1, 0)))
            return self._ending_at(weights, self._draw(scores), np.empty(0))

        reach = self._factors.reach
        if self._posterior:  # Its tails may be long, and refining must show if they are cut short.
            reach += 1 + level / 2
        line_spacing, panel_width, ranges = self._resolution(level)
        outer, outer_weights = trapezoids(count - 1, line_spacing, reach)
        ends = np.sqrt(np.maximum(reach**2 - (outer**2).sum(1), 1))  # Each line ends on the sphere.
        if self._is_plain:
            ends = np.minimum(ends, FURTHEST)
        edges = self._edges(lags, ranges)
        even = np.arange(-reach, reach, panel_width)
        if self._posterior:  # Readings may leave the life a far narrower law than the edges would follow.
            edges = self._with_lives(edges, np.zeros((1, count - 1)), even[np.abs(even) < _POSTERIOR_BULK])
        accuracy = self._factors.accuracy / _ROOT_REFINEMENT**level
        lines, cuts = self._cuts(outer, outer_weights, ends, edges, inspected, accuracy)
        if count == 1 and len(cuts):  # The density of the life may then jump at any cut.
            edges = self._with_lives(edges, outer, cuts)

        even_lines, even_cuts = np.nonzero(np.abs(even) < ends[:, None] - _SHORTEST_PANEL)
        every_line = np.arange(len(outer))
        lines = np.concatenate([lines, even_lines, every_line, every_line])
        cuts = np.concatenate([cuts, even[even_cuts], -ends, ends])
        lines, inner, weights = _gauss_between(lines, cuts, outer_weights)
        self._row.spend(effort.PER_RULE_NODE * len(lines))
        scores, ratios = self._scores(np.column_stack([outer[lines], inner]))
        return self._ending_at(weights * ratios, self._draw(scores, lines), edges)

    def _resolution(self, level: int) -> tuple[float, float, float]:
        """The spacing of the lines, the widest panel along one, and the number of ranges of the life."""
        spacing = _LINE_SPACING if self._is_plain else _LINE_SPACING_WITH_READINGS
        level_of_ranges: float = level
        if self.dimensions > 1:
            level_of_ranges = min(level, _LAST_FULL_LEVEL + level / _SLOWING)
        more_ranges = _REFINEMENT**level_of_ranges
        if self.dimensions > 2:
            finer = _REFINEMENT_IN_3D**level
            return spacing / finer, _PANEL_WIDTH_IN_3D / finer, _EDGES_IN_3D * more_ranges
        return spacing / _LINE_REFINEMENT**level, _PANEL_WIDTH / _REFINEMENT**level, _EDGES * more_ranges

    def scattered(self, count: int, lags: Array) -> Flaws:
        """Quasi-random flaws, for percentiles. Those would stick at the few values that lines share."""
        points, weights = kronecker_points(self.dimensions, count, self._factors.reach)
        self._row.spend(effort.PER_RULE_NODE * len(points))
        scores, ratios = self._scores(points)
        return self._ending_at(weights * ratios, self._draw(scores), self._edges(lags, _EDGES))

    def _ending_at(self, weights: Array, drawn: Drawn, edges: Array) -> Flaws:
        """The rule, with these edges of the life; unless exact readings leave all the flaws one life."""
        lives = drawn.time_to()
        life = lives[weights.argmax()]
        spread = np.abs(lives - life).max(where=weights > _NO_WEIGHT * weights.max(), initial=0)
        if spread > _SAME_LIFE * self._span:
            return Flaws(weights, lives, edges, drawn)
        # That life lies in the middle of a very narrow range, which is over just before it.
        edges = np.zeros(1)
        if 0 < life < 2 * self._span:
            edges = np.append(0, life * np.array([1 - 3 * TIE, 1 - TIE]))
        return Flaws(weights, np.full(len(lives), life * (1 - 2 * TIE)), edges, drawn, certain_life=life)

    def _with_lives(self, edges: Array, outer: Array, inner: Array) -> Array:
        """The edges, and more at the lives of these flaws on one line."""
        scores, _ = self._scores(np.column_stack([outer.repeat(len(inner), 0), inner]))
        lives = np.sort(self._draw(scores).time_to())
        room = np.minimum(np.abs(lives[:, None] - edges).min(1), np.diff(lives, prepend=0))
        return np.union1d(edges, lives[(room > _NARROWEST_RANGE * self._span) & (lives < self._span)])

    def _edges(self, lags: Array, count: float) -> Array:
        """The edges of the ranges of the life: the `lags`, and about `count` more.

        Those are even in the root of the time since the entry, or the last sighting, where failure begins.
        """
        seen = self._row.model.seen
        first = seen[-1].time - self._entry if self._posterior and self._read_after.any() else 0.0
        marks = np.union1d(
            [0, first, self._span],
            lags[(lags > _SAME_TIME * self._span) & (lags < (1 - _NARROWEST_RANGE) * self._span)],
        )
        marks = marks[np.diff(marks, prepend=-np.inf) > _SAME_TIME * self._span]
        along = np.sqrt(np.maximum(marks - first, 0) / (self._span - first))
        parts = np.ceil(np.diff(along) * count - _COUNT_SLACK).clip(1).astype(int)
        owners = np.repeat(np.arange(len(parts)), parts - 1)
        steps = np.arange(len(owners)) - owners.searchsorted(owners) + 1
        inner = along[owners] + (np.diff(along) / parts)[owners] * steps
        return np.union1d(marks, first + (self._span - first) * inner**2)

    def _cuts(
        self, outer: Array, weights: Array, ends: Array, edges: Array, inspected: Array, accuracy: float
    ) -> tuple[Array, Array]:
        """Where the lines must be cut, as the line and the innermost score of each cut.

        A flaw there ends at an edge. Or it meets a break: in a chance of detection at an inspection, or in a
        hazard at an edge.
        """
        row = self._row
        scan = np.outer(ends, np.linspace(-1, 1, SCAN))
        lines = np.repeat(np.arange(len(outer)), SCAN)
        drawn = self._along(outer, lines, scan.ravel())
        tabulated = [drawn.values[name] for name in self._growth.tabulated if np.ndim(drawn.values[name])]
        vary_along_lines = any(np.ptp(value.reshape(scan.shape), axis=1).any() for value in tabulated)
        if isinstance(drawn.paths, Paths) and tabulated and not vary_along_lines:
            self._shared = drawn.paths.tables.of_rows(slice(None, None, SCAN))

        # Each is a level of damage, with NaN for the threshold; and the times at which to reach it.
        wanted = [(math.nan, edges)]
        for times, finds in ((inspected, True), (edges, False)):
            parts = row.multipliers(row.exits_of(row.roles.carriers[0], finds=finds))
            levels = breaks(parts, "damage", row.fixed, *drawn.extent)
            if len(levels) * len(times) > _MOST_CUTS:
                levels = breaks(parts, "damage", row.fixed, *drawn.extent, jumps=True)
            wanted += [(level, times) for level in levels.tolist()]

        def time_to(level: float, lines: Array, inner: Array) -> Array:
            return self._logarithms(self._along(outer, lines, inner).time_to(level))

        found = [
            crossings(
                partial(time_to, level),
                scan,
                self._logarithms(drawn.time_to(level)).reshape(scan.shape),
                self._logarithms(times),
                accuracy,
                weights if self._is_plain else None,
            )
            for level, times in wanted
        ]
        return np.concatenate([met.lines for met in found]), np.concatenate([met.scores for met in found])


def _gauss_between(lines: Array, cuts: Array, line_weights: Array) -> tuple[Array, Array, Array]:
    """Gauss's rule between the cuts on each line, as the line, the score and the weight of each node.

    The weights in a panel are scaled to sum to its exact probability.
    """
    from scipy.special import ndtr

    order = np.lexsort((cuts, lines))
    lines = lines[order]
    cuts = cuts[order]
    is_panel = (np.diff(lines) == 0) & (np.diff(cuts) > 0)
    lines = lines[1:][is_panel]
    left = cuts[:-1][is_panel]
    right = cuts[1:][is_panel]
    nodes, weights = gauss(_POINTS)
    inner = left[:, None] + np.outer(right - left, nodes)
    weights = weights * np.exp(-0.5 * inner**2)
    # Each probability is taken from the nearer tail, so that it keeps its digits.
    masses = np.where(left > 0, ndtr(-left) - ndtr(-right), ndtr(right) - ndtr(left)) * line_weights[lines]
    weights *= (masses / masses.sum() / weights.sum(1))[:, None]
    return np.repeat(lines, _POINTS), inner.ravel(), weights.ravel()


def _cells(level: int) -> int:
    """The number of cells in the tables of the paths."""
    return round(_TABLE_CELLS * _TABLE_REFINEMENT ** min(level, _FINEST_TABLE_LEVEL))
