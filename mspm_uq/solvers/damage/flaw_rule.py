"""A quadrature over the factors of a flaw whose growth is deterministic.

Whether it has reached the threshold is a step in those factors, which no smooth rule can integrate. So one
direction is taken innermost, and cut where the life equals each of a list of times. The others get the
trapezoidal rule in normal scores. With readings, the rule is centred and scaled on their posterior.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from mspm_uq.model.calendar import Seen
from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.breaks import breaks
from mspm_uq.solvers.damage.flaw_factors import FlawFactors
from mspm_uq.solvers.damage.flaws import Drawn, Flaws
from mspm_uq.solvers.damage.mesh import gauss
from mspm_uq.solvers.damage.paths import Paths, Tables
from mspm_uq.solvers.damage.quadrature import SCAN, axes_ending_in, crossings, trapezoids
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.probability.laplace import FURTHEST, find_peaks

_STRETCH = 0.2
_MOST_CUTS = 250
"""On one line, for bends. Jumps are always cut at."""


class FlawRule:
    def __init__(
        self, factors: FlawFactors, entry: float, readings: Sequence[Seen], known: float | None
    ) -> None:
        """For a flaw that begins at `entry`, with the `known` size if there is one, and is then read."""
        self._factors, self._row, self._growth = factors, factors.row, factors.growth
        self._entry, self._known, self._cells, count = entry, known, 20, factors.dimensions
        self._passes = self._row.passage(self._row.roles.carriers[0]) is not None
        self._span = self._row.horizon - entry + 1e-6 * self._row.horizon
        self._shared: Tables | None = None
        """With one row for all the flaws, or one for each line."""
        self._exact = [seen for seen in readings if seen.is_exact_reading]
        self._centre, self._axes, self._pinned = np.zeros(count), np.eye(count), np.empty((count, 0))
        self._is_plain = not (readings and count)
        if not self._is_plain:
            self._centre_on(readings)
        self._orient()

    def _draw(self, scores: Array, lines: Array | None = None) -> Drawn:
        values = self._factors.values(scores)
        initial, threshold = self._factors.sizes(values, len(scores), self._known)
        speeds, rows = self._growth.speed.evaluate(values), np.arange(len(scores))
        if (tables := self._shared) and tables.count > 1 and lines is not None:
            return Drawn(values, Paths(tables, lines, speeds, initial, self._entry), threshold)
        low, cells = float(initial.min()), self._cells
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
                self._row.spend(1e5 + 300.0 * tables.count * cells)
            paths = Paths(tables, rows, speeds, initial, self._entry)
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

    def _residuals(self, scores: Array, readings: Sequence[Seen], sds: Array | float = 1.0) -> Array:
        """(..., readings): the damage less each reading, over `sds`."""
        paths = self._draw(scores.reshape(-1, scores.shape[-1])).paths
        lags = np.array([seen.time - self._entry for seen in readings])
        found = paths.damage_after(lags) - [seen.damage for seen in readings]
        return found.reshape(*scores.shape[:-1], -1) / sds

    def _centre_on(self, readings: Sequence[Seen]) -> None:
        scale, start = max(abs(seen.damage or 0) for seen in readings) or 1.0, self._centre[None]
        for softest in (0.1, 1e-3) if min(seen.sd for seen in readings) < 0.03 * scale else (1e-3,):
            sds = np.array([seen.sd or softest * scale for seen in readings]).clip(
                0.1 * scale * (softest == 0.1)
            )
            start, (precision,) = find_peaks(partial(self._residuals, readings=readings, sds=sds), start)
        sharpness, directions = np.linalg.eigh(precision)
        free = len(sharpness) - len(self._exact)
        self._centre, self._pinned = start[0], directions[:, free:]
        self._axes = directions[:, :free] / np.sqrt(sharpness[:free])

    def _scores(self, points: Array) -> tuple[Array, Array]:
        """And the factors' density there, over the standard normal's. Newton's method meets exact
        readings.
        """
        volume = np.ones(len(points))
        if self._is_plain:
            return points @ self._axes.T, volume
        # A posterior may have far longer tails than its peak suggests, so the rule is stretched outward.
        radii = np.maximum(_STRETCH * np.linalg.norm(points, axis=1), 1e-9)
        stretch = np.sinh(radii) / radii
        scores = self._centre + (stretch[:, None] * points) @ self._axes.T
        offsets = 1e-6 * np.vstack([0 * self._centre, self._pinned.T])
        for turn in range(30 * bool(self._exact)):
            misses = self._residuals(np.clip(scores, -FURTHEST, FURTHEST)[:, None] + offsets, self._exact)
            slopes = (misses[:, 1:] - misses[:, :1]).swapaxes(1, 2) / 1e-6
            steps = (np.linalg.pinv(slopes) @ misses[:, 0, :, None])[..., 0]
            sizes, outside = np.abs(steps).max(1), (np.abs(scores) >= FURTHEST).any(1)
            volume = np.abs(np.linalg.det(slopes))
            volume = np.where((sizes < 1e-5) & (volume > 0) & ~outside, 1 / np.maximum(volume, 1e-300), 0.0)
            if ((sizes < 1e-7) | (outside & (turn > 3))).all():
                break
            scores = scores - (steps / np.maximum(sizes, 1)[:, None]) @ self._pinned.T
        logs = ((points**2).sum(1) - (scores**2).sum(1) - len(self._exact) * math.log(2 * math.pi)) / 2
        volume *= np.cosh(radii) * stretch ** (points.shape[1] - 1)
        volume *= np.prod(np.linalg.svd(self._axes, compute_uv=False)) * (np.abs(scores) < FURTHEST).all(1)
        return np.clip(scores, -FURTHEST, FURTHEST), volume * np.exp(logs)

    def _along(self, outer: Array, lines: Array, inner: Array) -> Drawn:
        return self._draw(self._scores(np.column_stack([outer[lines], inner]))[0], lines)

    def _logarithms(self, times: Array) -> Array:
        """Nearly straight in a score. They go smoothly through 0, and are flat far past the horizon."""
        return np.arcsinh(np.clip(times / self._span, -1, 1e4) * 8)

    def _orient(self) -> None:
        """Turns the last axis to where the life shortens fastest."""
        count = self._axes.shape[1]
        if count < 2:
            return
        point, around = np.zeros(count), 0.3 * np.vstack([np.eye(count), -np.eye(count)])
        for _ in range(1 + self._is_plain):
            drawn = self._draw(self._scores(point + around)[0])
            if self._passes:
                harm = -np.log(np.clip(drawn.time_to(), 1e-9 * self._span, None))
            else:
                harm = drawn.paths.damage_after(np.array([self._span]))[:, 0]
            if not (slopes := harm[:count] - harm[count:]).any():
                break
            point = 2 * slopes / np.linalg.norm(slopes)
        # Where flaws differ in their tables, the initial size is cheapest there, as a line then shares one.
        along = np.abs(point) * (drawn.paths.initial[:count] != drawn.paths.initial[count:])
        if self._is_plain and not self._shared and along.max() > 1.1:
            self._axes = self._axes[:, np.argsort(along, kind="stable")]
        else:
            self._axes = self._axes @ axes_ending_in(point)

    def flaws(self, level: int, lags: Array, inspected: Array) -> Flaws:
        """Exact at `lags` after the entry. Chances of detection that jump are cut at the `inspected` ones."""
        from scipy.special import ndtr

        count, reach = self._axes.shape[1], self._factors.reach + (1 + level / 2) * (not self._is_plain)
        self._cells, self._shared = round(14 * 1.4 ** min(level, 4)), None
        if not count:
            scores, weights = self._scores(np.zeros((1, 0)))
            drawn = self._draw(scores)
            life = drawn.time_to()
            edges = (
                np.append(0, life * [1 - 3 * TIE, 1 - TIE]) if 0 < life[0] < 2 * self._span else np.zeros(1)
            )
            return Flaws(weights, life * (1 - 2 * TIE), edges, drawn)
        outer, outer_weights = trapezoids(
            count - 1, (1.1 if self._is_plain else 1.0) / (1.2 if count > 2 else 1.6) ** level, reach
        )
        window = np.sqrt(np.maximum(reach**2 - (outer**2).sum(1), 1))
        window = np.minimum(window, FURTHEST) if self._is_plain else window
        edges = self._edges(
            lags, (8 if count > 2 else 18) * 1.5 ** (level if count == 1 else min(level, 3 + level / 4))
        )
        rows, cuts = self._cuts(outer, window, edges, inspected, self._factors.accuracy / 3**level)
        if count == 1 and len(cuts):  # The density of the life may then jump at any cut.
            lives = self._along(outer, rows, cuts).time_to()
            apart = np.abs(lives[:, None] - edges).min(1) > 1e-4 * self._span
            edges = np.union1d(edges, lives[apart & (lives > 0) & (lives < self._span)])
        even = np.arange(-reach, reach, (2.4 / 1.2**level if count > 2 else 1.0 / 1.5**level))
        more = np.nonzero(np.abs(even) < window[:, None] - 0.3)
        rows = np.concatenate([rows, more[0], *[np.arange(len(outer))] * 2])
        cuts = np.concatenate([cuts, even[more[1]], -window, window])
        order = np.lexsort((cuts, rows))
        rows, cuts = rows[order], cuts[order]
        kept = (np.diff(rows) == 0) & (np.diff(cuts) > 0)
        rows, left, right, (nodes, weights) = rows[1:][kept], cuts[:-1][kept], cuts[1:][kept], gauss(4)
        inner = left[:, None] + np.outer(right - left, nodes)
        weights = weights * np.exp(-0.5 * inner**2)
        masses = (
            np.where(left > 0, ndtr(-left) - ndtr(-right), ndtr(right) - ndtr(left)) * outer_weights[rows]
        )
        weights *= (masses / masses.sum() / weights.sum(1))[:, None]
        rows = np.repeat(rows, len(nodes))
        self._row.spend(500.0 * len(rows))
        scores, ratios = self._scores(np.column_stack([outer[rows], inner.ravel()]))
        drawn = self._draw(scores, rows)
        return Flaws(weights.ravel() * ratios, drawn.time_to(), edges, drawn)

    def _edges(self, lags: Array, count: float) -> Array:
        """`lags`, and about `count` more. They crowd where failure begins: after the entry, or the last
        sighting.
        """
        seen = self._row.model.seen
        first = max(seen[-1].time - self._entry, 0.0) * (not self._is_plain) if seen else 0.0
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
        self, outer: Array, window: Array, edges: Array, inspected: Array, accuracy: float
    ) -> tuple[Array, Array]:
        """Lines, and innermost scores. A flaw there ends at an edge; or meets a break, in a chance of
        detection at an inspection, or in a hazard at an edge.
        """
        row, scan = self._row, np.outer(window, np.linspace(-1, 1, SCAN))
        lines = np.repeat(np.arange(len(outer)), SCAN)
        drawn = self._along(outer, lines, scan.ravel())
        tabulated = {
            name: drawn.values[name] for name in self._growth.tabulated if np.ndim(drawn.values[name])
        }
        if tabulated and not any(
            np.ptp(value.reshape(scan.shape), axis=1).any() for value in tabulated.values()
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
            )
            for level, times in wanted
        ]
        return np.concatenate([met.lines for met in found]), np.concatenate([met.scores for met in found])
