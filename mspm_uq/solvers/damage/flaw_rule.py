"""A quadrature over the factors of a flaw whose growth is deterministic.

Whether it has reached the threshold is a step in those factors, which no smooth rule can integrate. So one
direction is taken innermost, and cut where the life equals each of a list of times. The others get the
trapezoidal rule in normal scores. With readings, the rule follows their posterior. A flaw that may have
begun at any time in a window has that time as one more factor.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mspm_uq.expressions.expression import Array, combined
from mspm_uq.model.history import Seen
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.breaks import breaks
from mspm_uq.solvers.damage.collocation import CollocatedPaths
from mspm_uq.solvers.damage.flaw_factors import FlawFactors
from mspm_uq.solvers.damage.flaws import Drawn, Flaws
from mspm_uq.solvers.damage.paths import Paths, Tables
from mspm_uq.solvers.damage.posterior import Posterior
from mspm_uq.solvers.damage.quadrature import SCAN, axes_ending_in, crossings, kronecker_points, trapezoids
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.hazards.quadrature import gauss
from mspm_uq.solvers.probability.laplace import FURTHEST

_MOST_CUTS = 250
"""On one line, for bends. Jumps are always cut at."""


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
        self._span = self._row.horizon - entry + 1e-6 * self._row.horizon
        self._shared: Tables | None = None
        """With one row for all the flaws, or one for each line."""
        self._read_after = np.array([seen.time - entry for seen in readings])
        self.dimensions = factors.dimensions + bool(window)
        self._posterior = None
        if readings and (self.dimensions or not all(seen.sd for seen in readings)):
            self._posterior = Posterior(
                lambda scores: self._draw(scores, until=self._read_after.max()).paths.damage_after(
                    self._read_after
                ),
                readings,
                self.dimensions,
            )
            self.dimensions = self._posterior.dimensions
        self._axes = np.eye(self.dimensions)
        self._is_plain = not self._posterior
        self._orient()

    def _draw(self, scores: Array, lines: Array | None = None, until: float = math.inf) -> Drawn:
        from scipy.special import ndtr

        values = self._factors.values(scores)
        waits = self._window * ndtr(scores[:, -1]) ** (1 / self._power) if self._window else None
        initial, threshold = self._factors.sizes(values, len(scores))
        if growth := self._growth.by_both:
            growth = combined("*", self._growth.speed, growth)
            sizes = (initial, threshold)
            return Drawn(
                values,
                CollocatedPaths(self._row, growth, values, sizes, self._entry, waits, self._cells, until),
                threshold,
            )
        speeds = self._growth.speed.evaluate(values)
        rows = np.arange(len(scores))
        if (tables := self._shared) and tables.count > 1 and lines is not None:
            return Drawn(values, Paths(tables, lines, speeds, initial, self._entry, waits), threshold)
        low = float(initial.min())
        cells = self._cells
        top = float(threshold.max() if self._passes else 2 * np.abs(initial).max() + 1e-9)
        for _ in range(40):
            if not (tables and tables.count == 1 and tables.low <= low and top <= tables.top):
                # A little lower, so that they serve later draws too.
                tables = Tables(
                    self._growth,
                    values,
                    low - 0.3 * low * (0 < low < initial.max()),
                    top,
                    self._row.horizon,
                    cells,
                )
                self._row.spend(1e5 + 300.0 * tables.size)
            paths = Paths(tables, rows, speeds, initial, self._entry, waits)
            if (
                self._passes
                or not tables.over_damage
                or paths.time_to(0 * initial + tables.top).min() > self._span
            ):
                self._shared = (
                    None if any(np.ndim(values[name]) for name in self._growth.tabulated) else tables
                )
                return Drawn(values, paths, threshold)
            top = 4 * tables.top
        raise Unsupported("the damage may run away, and has no threshold")

    def _scores(self, points: Array) -> tuple[Array, Array]:
        """And the factors' density there, over the standard normal's at the points."""
        turned = points @ self._axes.T
        return self._posterior.scores(turned) if self._posterior else (turned, np.ones(len(points)))

    def _along(self, outer: Array, lines: Array, inner: Array) -> Drawn:
        return self._draw(self._scores(np.column_stack([outer[lines], inner]))[0], lines)

    def _logarithms(self, times: Array) -> Array:
        """Nearly straight in a score. They go smoothly through 0, and are flat far past the horizon."""
        return np.arcsinh(np.clip(times / self._span, -1, 1e4) * 8)

    def _orient(self) -> None:
        """Turns the last axis to where the life shortens fastest. If failure is rare, that is judged at its
        most likely point, which is approached from two standard deviations out (the design point of FORM).
        """
        if (count := self.dimensions) < 2:
            return
        point = np.zeros(count)
        around = 0.3 * np.vstack([np.eye(count), -np.eye(count)])
        # With the furthest flaws among them, the tables of this draw serve all later ones.
        furthest = around[: 2 * count * self._is_plain] / 0.3 * min(self._factors.reach, FURTHEST)
        for turn in range(8 if self._is_plain else 1):
            drawn = self._draw(self._scores(np.vstack([point + around, furthest]))[0])
            if self._passes:
                harm = -np.arcsinh(8 * drawn.time_to() / self._span)
            else:
                harm = drawn.paths.damage_after(np.array([self._span]))[:, 0]
            harm = harm[: 2 * count]
            if not (slopes := harm[:count] - harm[count:]).any():
                break
            radius = np.linalg.norm(point)
            steepness = np.linalg.norm(slopes)
            further = (-np.arcsinh(8) - harm.mean()) * 0.6 / steepness if self._passes else 0.0
            point = slopes / steepness * (min(radius + np.clip(further, 0, 1), 7) if turn else 2)
            if turn and further < 0.3:
                break
        # Where flaws differ in their tables, the initial size is cheapest there, as a line then shares one.
        along = (
            np.abs(point)
            / (np.linalg.norm(point) or 1)
            * (drawn.paths.initial[:count] != drawn.paths.initial[count : 2 * count])
        )
        if self._is_plain and not (self._shared or self._growth.by_both) and along.max() > 0.55:
            self._axes = self._axes[:, np.argsort(along, kind="stable")]
        else:
            self._axes = self._axes @ axes_ending_in(point)

    def flaws(self, level: int, lags: Array, inspected: Array) -> Flaws:
        """Exact at `lags` after the entry. Chances of detection that jump are cut at the `inspected` ones."""
        from scipy.special import ndtr

        count = self.dimensions
        reach = self._factors.reach + (1 + level / 2) * (not self._is_plain)
        if (cells := _cells(level)) != self._cells or (self._shared and self._shared.count > 1):
            self._cells = cells
            self._shared = None
        if not count:
            scores, weights = self._scores(np.zeros((1, 0)))
            return self._ending_at(weights, self._draw(scores), np.empty(0))
        outer, outer_weights = trapezoids(
            count - 1, (1.1 if self._is_plain else 1.0) / (1.2 if count > 2 else 1.6) ** level, reach
        )
        ends = np.sqrt(np.maximum(reach**2 - (outer**2).sum(1), 1))
        ends = np.minimum(ends, FURTHEST) if self._is_plain else ends
        edges = self._edges(
            lags, (8 if count > 2 else 18) * 1.5 ** (level if count == 1 else min(level, 3 + level / 4))
        )
        even = np.arange(-reach, reach, (2.4 / 1.2**level if count > 2 else 1.0 / 1.5**level))
        if self._posterior:  # Readings may leave the life a far narrower law than the edges would follow.
            edges = self._with_lives(edges, np.zeros((1, count - 1)), even[np.abs(even) < 6])
        rows, cuts = self._cuts(
            outer, outer_weights, ends, edges, inspected, self._factors.accuracy / 3**level
        )
        if count == 1 and len(cuts):  # The density of the life may then jump at any cut.
            edges = self._with_lives(edges, outer, cuts)
        more = np.nonzero(np.abs(even) < ends[:, None] - 0.3)
        rows = np.concatenate([rows, more[0], *[np.arange(len(outer))] * 2])
        cuts = np.concatenate([cuts, even[more[1]], -ends, ends])
        order = np.lexsort((cuts, rows))
        rows = rows[order]
        cuts = cuts[order]
        kept = (np.diff(rows) == 0) & (np.diff(cuts) > 0)
        rows = rows[1:][kept]
        left = cuts[:-1][kept]
        right = cuts[1:][kept]
        nodes, weights = gauss(4)
        inner = left[:, None] + np.outer(right - left, nodes)
        weights = weights * np.exp(-0.5 * inner**2)
        masses = (
            np.where(left > 0, ndtr(-left) - ndtr(-right), ndtr(right) - ndtr(left)) * outer_weights[rows]
        )
        weights *= (masses / masses.sum() / weights.sum(1))[:, None]
        rows = np.repeat(rows, len(nodes))
        self._row.spend(500.0 * len(rows))
        scores, ratios = self._scores(np.column_stack([outer[rows], inner.ravel()]))
        return self._ending_at(weights.ravel() * ratios, self._draw(scores, rows), edges)

    def scattered(self, count: int, lags: Array) -> Flaws:
        """For percentiles, which would stick at the few values that lines have in common."""
        points, weights = kronecker_points(self.dimensions, count, self._factors.reach)
        self._row.spend(500.0 * len(points))
        scores, ratios = self._scores(points)
        return self._ending_at(weights * ratios, self._draw(scores), self._edges(lags, 18))

    def _ending_at(self, weights: Array, drawn: Drawn, edges: Array) -> Flaws:
        """Exact readings may leave all the flaws one life, which then has no density."""
        lives = drawn.time_to()
        life = lives[weights.argmax()]
        if np.abs(lives - life).max(where=weights > 1e-12 * weights.max(), initial=0) > 1e-6 * self._span:
            return Flaws(weights, lives, edges, drawn)
        edges = (
            np.append(0, life * np.array([1 - 3 * TIE, 1 - TIE]))
            if 0 < life < 2 * self._span
            else np.zeros(1)
        )
        return Flaws(weights, np.full(len(lives), life * (1 - 2 * TIE)), edges, drawn, certain_life=life)

    def _with_lives(self, edges: Array, outer: Array, inner: Array) -> Array:
        """With more edges, at the lives of these flaws on one line."""
        lives = np.sort(
            self._draw(self._scores(np.column_stack([outer.repeat(len(inner), 0), inner]))[0]).time_to()
        )
        apart = (
            np.minimum(np.abs(lives[:, None] - edges).min(1), np.diff(lives, prepend=0)) > 1e-4 * self._span
        )
        return np.union1d(edges, lives[apart & (lives < self._span)])

    def _edges(self, lags: Array, count: float) -> Array:
        """`lags`, and about `count` more. They crowd where failure begins: after the entry, or the last
        sighting.
        """
        seen = self._row.model.seen
        first = seen[-1].time - self._entry if self._posterior and self._read_after.any() else 0.0
        marks = np.union1d(
            [0, first, self._span], lags[(lags > 1e-9 * self._span) & (lags < (1 - 1e-4) * self._span)]
        )
        marks = marks[np.diff(marks, prepend=-np.inf) > 1e-9 * self._span]
        along = np.sqrt(np.maximum(marks - first, 0) / (self._span - first))
        parts = np.ceil(np.diff(along) * count - 1e-3).clip(1).astype(int)
        owners = np.repeat(np.arange(len(parts)), parts - 1)
        steps = np.arange(len(owners)) - owners.searchsorted(owners) + 1
        inner = along[owners] + (np.diff(along) / parts)[owners] * steps
        return np.union1d(marks, first + (self._span - first) * inner**2)

    def _cuts(
        self, outer: Array, weights: Array, ends: Array, edges: Array, inspected: Array, accuracy: float
    ) -> tuple[Array, Array]:
        """Lines, and innermost scores. A flaw there ends at an edge; or meets a break, in a chance of
        detection at an inspection, or in a hazard at an edge.
        """
        row = self._row
        scan = np.outer(ends, np.linspace(-1, 1, SCAN))
        lines = np.repeat(np.arange(len(outer)), SCAN)
        drawn = self._along(outer, lines, scan.ravel())
        tabulated = {
            name: drawn.values[name] for name in self._growth.tabulated if np.ndim(drawn.values[name])
        }
        if (
            isinstance(drawn.paths, Paths)
            and tabulated
            and not any(np.ptp(value.reshape(scan.shape), axis=1).any() for value in tabulated.values())
        ):
            self._shared = drawn.paths.tables.of_rows(slice(None, None, SCAN))
        wanted = [(math.nan, edges)]
        for times, finds in ((inspected, True), (edges, False)):
            parts = row.multipliers(row.exits_of(row.roles.carriers[0], finds=finds))
            levels = breaks(parts, "damage", row.fixed, *drawn.extent)
            if len(levels) * len(times) > _MOST_CUTS:
                levels = breaks(parts, "damage", row.fixed, *drawn.extent, jumps=True)
            wanted += [(level, times) for level in levels.tolist()]
        found = [
            crossings(
                lambda at, inner, level=level: self._logarithms(self._along(outer, at, inner).time_to(level)),  # type: ignore[misc]
                scan,
                self._logarithms(drawn.time_to(level)).reshape(scan.shape),
                self._logarithms(times),
                accuracy,
                weights if self._is_plain else None,
            )
            for level, times in wanted
        ]
        return np.concatenate([met.lines for met in found]), np.concatenate([met.scores for met in found])


def _cells(level: int) -> int:
    """Of the tables of the paths."""
    return round(14 * 1.4 ** min(level, 4))
