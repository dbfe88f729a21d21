"""A quadrature over the factors of a flaw whose growth is deterministic.

Whether it has reached the threshold is a step in those factors, which no smooth rule can integrate. So one
direction is taken innermost, and cut where the life equals each of a list of times. The others get the
trapezoidal rule in normal scores. Between two of those times the density of the life is a polynomial, found
from its moments. With readings, the rule is centred and scaled on their posterior.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from mspm_uq.model.calendar import Seen
from mspm_uq.model.expression import Array, constant
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.breaks import breaks
from mspm_uq.solvers.damage.mesh import gauss
from mspm_uq.solvers.damage.paths import NEVER, AnyPaths, paths_of
from mspm_uq.solvers.damage.row import Row, finite
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.probability.laplace import FURTHEST, find_peaks

_DEGREES = 5
_SCAN = 13
"""Points along the innermost direction, between which the cuts are sought."""


class _Drawn(NamedTuple):
    values: dict[str, Any]
    paths: AnyPaths
    rows: Array
    initial: Array
    threshold: Array


@dataclass
class Flaws:
    """The nodes of the rule. Where there is no flaw, there is one that never fails."""

    weights: Array
    lives: Array
    edges: Array
    """Of the ranges of the life. Past the last, none ends."""
    drawn: _Drawn | None = None
    entry: float = 0.0
    initial: float = math.nan
    """Where there is no flaw."""
    _known: dict[float, Array] = field(default_factory=dict)

    @cached_property
    def values(self) -> dict[str, Array]:
        """Those that go with the flaw."""
        return (
            {name: value for name, value in self.drawn.values.items() if np.ndim(value)} if self.drawn else {}
        )

    @cached_property
    def _projector(self) -> Any:
        from scipy.sparse import csc_array

        ranges, places = self._locate(self.lives, "left")
        rows = ranges[:, None] * _DEGREES + np.arange(_DEGREES)
        shape = (len(self.edges) * _DEGREES, len(self.lives))
        values = legendre.legvander(places, _DEGREES - 1) * (self.lives > 0)[:, None]
        return csc_array((values.ravel(), rows.ravel(), np.arange(0, rows.size + 1, _DEGREES)), shape)

    def _locate(self, times: Array, side: Any) -> tuple[Array, Array]:
        """Each one's range, and its place in that from -1 to 1."""
        ranges = np.maximum(self.edges.searchsorted(times, side) - 1, 0)
        widths = np.append(np.diff(self.edges), np.inf)
        return ranges, np.maximum(2 * (times - self.edges[ranges]) / widths[ranges] - 1, -1)

    def moments(self, weights: Array) -> Array:
        """(ranges, degrees, ...), from (flaws, ...)."""
        return (self._projector @ weights.reshape(len(weights), -1)).reshape(-1, _DEGREES, *weights.shape[1:])

    def split(self, moments: Array, lags: Array) -> tuple[Array, Array]:
        """The weight of the flaws whose life is over by each of `lags` (entries, times), and that of the
        others. The moments are (ranges, degrees, entries, times or 1).
        """
        if len(self.edges) == 1:
            return 0 * lags, moments[0, 0] + 0 * lags
        ranges, places = self._locate(lags, "right")
        entries, times = np.arange(len(lags))[:, None], np.arange(moments.shape[3])
        polynomials, here = legendre.legvander(places, _DEGREES), moments[ranges, :, entries, times]
        ended = here[..., 0] * (1 + places) + (
            here[..., 1:] * (polynomials[..., 2:] - polynomials[..., :-2])
        ).sum(-1)
        masses = moments[:, 0]
        before, onward = masses.cumsum(0) - masses, masses[::-1].cumsum(0)[::-1]
        return before[ranges, entries, times] + ended / 2, onward[ranges, entries, times] - ended / 2

    def damage(self, lags: Array) -> Array:
        """(flaws, *lags.shape), held at the threshold."""
        if not (drawn := self.drawn):
            return np.full((1, *lags.shape), self.initial)
        distinct, which = np.unique(
            np.round(lags, 12 - int(np.log10(lags.max() + 1e-200))), return_inverse=True
        )
        if new := [lag for lag in distinct.tolist() if lag not in self._known]:
            grown = drawn.paths.damage_after(drawn.rows, drawn.initial, np.array(new), self.entry)
            self._known |= zip(new, np.minimum(grown, drawn.threshold[:, None]).T, strict=True)
        return np.array([self._known[lag] for lag in distinct.tolist()]).T[:, which.reshape(lags.shape)]


class FlawRule:
    def __init__(
        self, row: Row, level: int, reach: float, entry: float, readings: Sequence[Seen], known: float | None
    ) -> None:
        """For a flaw that begins at `entry`, with the `known` size if there is one, and is then read."""
        (state,), damage = row.roles.carriers, row.damage
        self._row, self._level, self._entry, self._known = row, level, entry, known
        self._drift, self._passes = damage.growth[state].drift or constant(0), row.passage(state) is not None
        self._reach = reach + (1 + 1.5 * level) * bool(readings)
        self._span, self._shared = row.horizon - entry + 1e-6 * row.horizon, None
        self._exact = [seen for seen in readings if seen.is_exact_reading]
        count = damage.flaw.dimensions if damage.flaw else 0
        self._centre, self._axes, self._pinned = np.zeros(count), np.eye(count), np.empty((count, 0))
        self._is_plain = not (readings and count)
        if not self._is_plain:
            self._centre_on(readings)
        self._orient()

    def _draw(self, scores: Array, rows: Array | None = None) -> _Drawn:
        """`rows` are the outer nodes of the scores, where those share their laws of growth."""
        row, count = self._row, len(scores)
        values = row.flaw_values(scores)
        initial, threshold = self._draw_sizes(values, count)
        if self._shared and rows is not None:
            return _Drawn(values, self._shared, rows, initial, threshold)
        return _Drawn(values, self._paths(values, initial, threshold), np.arange(count), initial, threshold)

    def _paths(self, values: dict[str, Any], initial: Array, threshold: Array) -> AnyPaths:
        top, cells = (
            threshold.max() if self._passes else 2 * np.abs(initial).max() + 1e-9,
            round(14 * 1.4**self._level),
        )
        for _ in range(40):
            paths = paths_of(self._drift, values, float(initial.min()), float(top), self._row.horizon, cells)
            self._row.spend(1e5 + 300.0 * paths.count * cells)
            rows = np.arange(len(initial)) * paths.count // len(initial)
            if (
                self._passes
                or "damage" not in self._drift.names
                or paths.time_to(rows, initial, top + 0 * initial, self._entry).min() > self._span
            ):
                return paths
            top *= 4
        raise Unsupported("the damage may run away, and has no threshold")

    def _residuals(self, scores: Array, readings: Sequence[Seen], sds: Array | float = 1.0) -> Array:
        """(..., readings): the damage less each reading, over `sds`."""
        drawn = self._draw(scores.reshape(-1, scores.shape[-1]))
        lags = np.array([seen.time - self._entry for seen in readings])
        found = drawn.paths.damage_after(drawn.rows, drawn.initial, lags, self._entry) - [
            seen.damage for seen in readings
        ]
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
        scores, volume = self._centre + points @ self._axes.T, np.ones(len(points))
        if self._is_plain:
            return scores, volume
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
        volume *= np.prod(np.linalg.svd(self._axes, compute_uv=False)) * (np.abs(scores) < FURTHEST).all(1)
        return np.clip(scores, -FURTHEST, FURTHEST), volume * np.exp(logs)

    def _times(self, points: Array, rows: Array | None, levels: Array | float = math.nan) -> Array:
        """To these levels of damage, or to the threshold for NaN; squeezed into the range from -1 to 1."""
        drawn = self._draw(self._scores(points)[0], rows)
        return self._squeezed(self._time_to(drawn, levels))

    def _time_to(self, drawn: _Drawn, levels: Array | float = math.nan) -> Array:
        levels = np.where(np.isnan(levels), drawn.threshold, levels)
        found = drawn.paths.time_to(
            drawn.rows, drawn.initial, np.where(levels < np.inf, levels, 0.0), self._entry
        )
        return np.where(levels < np.inf, found, NEVER)

    def _squeezed(self, times: Array) -> Array:
        return times / (np.abs(times) + self._span)

    def _orient(self) -> None:
        """Turns the last axis to where the life shortens fastest."""
        count = self._axes.shape[1]
        if count < 2:
            return
        point, around = np.zeros(count), 0.3 * np.vstack([np.eye(count), -np.eye(count)])
        for _ in range(1 + self._is_plain):
            drawn = self._draw(self._scores(point + around)[0])
            if self._passes:
                harm = -np.log(np.clip(self._time_to(drawn), 1e-9 * self._span, None))
            else:
                harm = drawn.paths.damage_after(
                    drawn.rows, drawn.initial, np.array([self._span]), self._entry
                )[:, 0]
            if not (slopes := harm[:count] - harm[count:]).any():
                break
            point = 2 * slopes / np.linalg.norm(slopes)
        # The initial flaw is cheapest there, as all its values share a table of growth.
        along = np.abs(point) * (drawn.initial[:count] != drawn.initial[count:])
        if self._is_plain and "damage" in self._drift.names and along.max() > 1.1:
            self._axes = self._axes[:, np.argsort(along, kind="stable")]
        else:
            self._axes = self._axes @ np.linalg.qr(point[:, None] + 1e-9, "complete")[0][:, ::-1]

    def flaws(self, lags: Array, inspected: Array) -> Flaws:
        """Exact at `lags` after the entry. Chances of detection that jump are cut at the `inspected` ones."""
        from scipy.special import ndtr

        count, level = self._axes.shape[1], self._level
        if not count:
            scores, weights = self._scores(np.zeros((1, 0)))
            drawn = self._draw(scores)
            life = self._time_to(drawn)
            edges = (
                np.append(0, life * [1 - 3 * TIE, 1 - TIE]) if 0 < life[0] < 2 * self._span else np.zeros(1)
            )
            return Flaws(weights, life * (1 - 2 * TIE), edges, drawn, self._entry)
        outer, outer_weights = _trapezoids(
            count - 1, (1.1 if self._is_plain else 1.0) / (1.2 if count > 2 else 1.6) ** level, self._reach
        )
        window = np.sqrt(np.maximum(self._reach**2 - (outer**2).sum(1), 1))
        window = np.minimum(window, FURTHEST) if self._is_plain else window
        edges = self._edges(lags, (8 if count > 2 else 24) * 1.5 ** min(level, 3))
        rows, cuts = self._cuts(outer, window, edges, inspected)
        even = np.arange(-self._reach, self._reach, (2.4 / 1.2**level if count > 2 else 1.0 / 1.5**level))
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
        return Flaws(weights.ravel() * ratios, self._time_to(drawn), edges, drawn, self._entry)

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
        inner = [
            np.linspace(*ends, part + 1)[1:-1]
            for ends, part in zip(itertools.pairwise(along), parts, strict=True)
        ]
        return np.union1d(marks, first + (self._span - first) * np.concatenate(inner) ** 2)

    def _cuts(self, outer: Array, window: Array, edges: Array, inspected: Array) -> tuple[Array, Array]:
        """Outer nodes, and innermost scores: by false position, in the form of Anderson and Björck (1973)."""
        row, scan = self._row, np.outer(window, np.linspace(-1, 1, _SCAN))
        rows = np.repeat(np.arange(len(outer)), _SCAN)
        values = row.flaw_values(self._scores(points := np.column_stack([outer[rows], scan.ravel()]))[0])
        names = [name for name in self._drift.names & values.keys() if np.ndim(values[name])]
        if not any(np.ptp(values[name].reshape(scan.shape), axis=1).any() for name in names):
            drawn = self._draw_sizes(values, len(rows))
            self._shared = self._paths(values | {name: values[name][::_SCAN] for name in names}, *drawn)  # type: ignore[assignment]
        drawn_scan = self._draw(self._scores(points)[0], rows)
        chances = [
            part
            for number in row.exits_of(row.roles.carriers[0], finds=True)
            for part in row.exits[number].timing.multipliers.values()
        ]
        hazards = [
            part
            for number in row.exits_of(row.roles.carriers[0])
            for part in row.exits[number].timing.multipliers.values()
        ]
        top = (
            float(drawn_scan.threshold.max())
            if self._passes
            else 1e3 * float(np.abs(drawn_scan.initial).max() + 1)
        )
        ends = float(drawn_scan.initial.min()), top
        if len(breaks(hazards, "damage", row.fixed, *ends, jumps=True)):
            raise Unsupported("a hazard jumps at a damage that grows deterministically")
        jumps = breaks(chances, "damage", row.fixed, *ends, jumps=True)
        brackets = []
        for level, times in [(math.nan, edges), *((jump, inspected) for jump in jumps)]:
            gaps = self._squeezed(self._time_to(drawn_scan, level)).reshape(*scan.shape, 1) - self._squeezed(
                times
            )
            node, cell, time = np.nonzero((gaps[:, 1:] > 0) != (gaps[:, :-1] > 0))
            sides = scan[node, cell], scan[node, cell + 1], gaps[node, cell, time], gaps[node, cell + 1, time]
            brackets.append(np.array([node, np.full(len(node), level), self._squeezed(times)[time], *sides]))
        nodes, levels, wanted, far, near, far_gap, near_gap = np.hstack(brackets)
        nodes, active = nodes.astype(np.intp), np.arange(len(nodes))
        for _ in range(60):
            step = near_gap[active] * (far - near)[active] / (near_gap - far_gap)[active]
            near_before, near[active] = near[active], near[active] + step
            moving = np.abs(step) > 2e-5 / 4**self._level
            if not len(active := active[moving]):
                break
            gap = (
                self._times(
                    np.column_stack([outer[nodes[active]], near[active]]), nodes[active], levels[active]
                )
                - wanted[active]
            )
            crossed, shrink = (gap > 0) != (near_gap[active] > 0), 1 - gap / near_gap[active]
            far[active] = np.where(crossed, near_before[moving], far[active])
            far_gap[active] = np.where(
                crossed, near_gap[active], far_gap[active] * np.where(shrink > 0, shrink, 0.5)
            )
            near_gap[active] = gap
        return nodes, near

    def _draw_sizes(self, values: dict[str, Any], count: int) -> tuple[Array, Array]:
        """The initial damage and the threshold."""
        damage = self._row.damage
        initial = finite(damage.initial if self._known is None else constant(self._known), values, count)
        threshold = damage.threshold if self._passes else None
        return initial, finite(threshold, values, count) if threshold else np.full(count, np.inf)


def _trapezoids(dimensions: int, spacing: float, reach: float) -> tuple[Array, Array]:
    line = spacing * np.arange(-int(reach / spacing), int(reach / spacing) + 1)
    nodes = np.array(list(itertools.product(line, repeat=dimensions))).reshape(
        len(line) ** dimensions, dimensions
    )
    nodes = nodes[(nodes**2).sum(1) <= reach**2]
    weights = np.exp(-0.5 * (nodes**2).sum(1))
    return nodes, weights / weights.sum()
