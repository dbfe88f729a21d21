"""The hazards that depend on a flaw, integrated along each flaw's path.

They are integrated by Gauss's rule up to each of a list of times since entry. A mixture of the flaws is then
a product of matrices, and between those times it is interpolated by cubic Hermite polynomials. So many
entries share one integration, unless a hazard uses `age`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.breaks import breaks
from mspm_uq.solvers.damage.flaws import Flaws
from mspm_uq.solvers.damage.row import Row
from mspm_uq.solvers.damage.time_grid import INSTANT
from mspm_uq.solvers.hazards.quadrature import gauss
from mspm_uq.solvers.probability.arrays import of_law

_POINTS = 3
_MOST_PANELS = 4e6
"""Of all the flaws together. Each takes about 300 bytes."""


class PathPanels:
    """Each flaw's life, cut into panels; and the damage at their Gauss points."""

    def __init__(self, row: Row, flaws: Flaws, numbers: list[int], level: int, marks: Array) -> None:
        """For these exits. At the `marks`, times since entry, a hazard may jump."""
        self.row = row
        self.flaws = flaws
        self.numbers = numbers
        span = (1 + 1e-6) * row.horizon
        drawn = flaws.drawn
        level = min(level, 4)
        self.stops = np.clip(flaws.lives, 0, span)[:, None]
        self.waits = 0 * self.stops if flaws.waits is None else np.minimum(flaws.waits[:, None], self.stops)
        count = round((100 if len(self.stops) == 1 else 24) * 1.5**level)
        sides = np.add.outer(marks, np.array([-1, 1]) * INSTANT * span).ravel()
        lags = np.concatenate([flaws.edges, sides[(sides > 0) & (sides < span)], [span]])
        if len(flaws.edges) < 4:  # There is one life, or none.
            lags = np.append(lags, self.stops.max() * (1 - np.cos(np.linspace(0, np.pi, count)[:-1])) / 2)
        self.lags = np.unique(lags)
        if len(self.stops) * len(self.lags) > _MOST_PANELS:
            raise Unsupported("it does not meet the tolerance within the limit on memory")
        # Where a path runs away, its panels shrink toward its end. A pole lies at its start.
        shares = [*1 - 0.4 ** np.arange(1, 4 + level), *0.2 ** np.arange(2, 4 + level)]
        cuts = [np.clip(self.lags, self.waits, self.stops), self.waits + (self.stops - self.waits) * shares]
        if drawn:
            levels = breaks(row.multipliers(numbers), "damage", row.fixed, *drawn.extent)
            cuts += [np.clip(drawn.time_to(at)[:, None], self.waits, self.stops) for at in levels.tolist()]
        edges = np.hstack(cuts)
        order = np.argsort(edges, 1, kind="stable")
        edges = np.take_along_axis(edges, order, 1)
        self.places = np.argsort(order, 1)[:, : len(self.lags)]
        # Only the panels that have a width are kept, in one list.
        self.open = np.diff(edges) > 0
        self.owners, self.edges = (
            self.open.nonzero()[0],
            np.array([edges[:, :-1][self.open], edges[:, 1:][self.open]]).T,
        )
        self.nodes = self.edges[:, :1] + np.diff(self.edges) * gauss(_POINTS)[0]
        row.spend(3e5 + 60.0 * self.nodes.size + 100.0 * edges.size)
        self.damage = flaws.damage_of(self.owners, self.nodes)


class PathHazards:
    def __init__(self, panels: PathPanels, entry: float) -> None:
        row = panels.row
        flaws = panels.flaws
        numbers = panels.numbers
        self._lags = panels.lags
        row.spend(3e5 + 15.0 * (panels.nodes.size + panels.open.size) * (1 + len(numbers)))
        leaving = np.array([not row.roles.staying[number] for number in numbers], float)
        gains = np.array([_gains(panels, number, entry) for number in numbers])
        total = leaving @ gains
        passed = np.zeros((len(panels.open), panels.open.shape[1] + 1))
        passed[:, 1:][panels.open] = total
        passed = passed.cumsum(1)
        exposure = np.exp(-passed[:, :-1][panels.open])
        exposure *= np.where(total > 0, -np.expm1(-total) / np.maximum(total, 1e-300), 1)
        fired = np.zeros((len(numbers), *passed.shape))
        fired[..., 1:][:, panels.open] = gains * exposure
        fired = np.take_along_axis(fired.cumsum(2), panels.places[None], 2)
        self._survival = np.exp(-np.take_along_axis(passed, panels.places, 1))
        self.at_end = self._survival[:, -1]
        """Each flaw's survival of them, up to the threshold or the horizon."""
        lags = np.maximum(self._lags, 1e-12 * row.horizon)
        scope: dict[str, Any] = {name: value[:, None] for name, value in flaws.values.items()}
        scope |= {
            "damage": flaws.damage(self._lags).T,
            "sojourn": lags if flaws.waits is None else np.maximum(lags - panels.waits, lags[0]),
            "age": np.minimum(entry + lags, row.horizon),
        }
        growing = self._survival * (self._lags <= panels.stops) * (panels.stops > 0)
        rates = np.array([_rates(row, number, scope) * growing for number in numbers])
        # The last quantity is what has survived so far, and will not up to the end.
        values = np.concatenate([fired, [self._survival - self.at_end[:, None]]])
        slopes = np.concatenate([rates, [-np.tensordot(leaving, rates, 1)]])
        self._table = np.stack([values, slopes]).transpose(2, 0, 1, 3).reshape(len(passed), -1)

    def mixed(self, weights: Array, lags: Array) -> tuple[Array, Array]:
        """For `weights` (entries, flaws), at `lags` (entries, times): how often each exit has fired, and the
        weight that works but will not survive to its end.
        """
        table = (weights @ self._table).reshape(len(weights), 2, -1, len(self._lags))
        cells = np.clip(self._lags.searchsorted(lags, "right") - 1, 0, len(self._lags) - 2)
        widths = np.diff(self._lags)[cells][..., None]
        x = (lags - self._lags[cells])[..., None] / widths
        entries = np.arange(len(lags))[:, None]
        (first, start), (last, end) = (
            np.moveaxis(table[entries, :, :, at], 2, 0) for at in (cells, cells + 1)
        )
        start, end = start * widths, end * widths
        found = _hermite(x, first, last, start, end)
        # In a tail, which climbs faster than a fifth power, the logarithm is the smoother.
        if (rising := (last > 1.2 * first) & (first > 1e-20 * last + 1e-150)).any():
            first, last, start, end = (part[rising] for part in (first, last, start, end))
            rise = np.log(last / first)
            start = start / first
            end = end / last
            curve = first * np.exp(_hermite(np.broadcast_to(x, rising.shape)[rising], 0, rise, start, end))
            found[rising] = np.where(5 * np.abs(end - start) < rise**2, curve, found[rising])
        return np.moveaxis(found[..., :-1], -1, 0), found[..., -1]

    def survival(self, lags: Array) -> Array:
        """(lags, flaws), roughly."""
        along = np.interp(lags, self._lags, np.arange(len(self._lags)))
        below = np.minimum(along.astype(int), len(self._lags) - 2)
        return (
            self._survival[:, below] * (below + 1 - along) + self._survival[:, below + 1] * (along - below)
        ).T


def _hermite(x: Array, first: Any, last: Array, start: Array, end: Array) -> Array:
    """The cubic on 0 to 1 with these values and slopes at its ends. A slope that is far steeper than the
    rise, as at a pole, is cut to what keeps it monotone.
    """
    rise = last - first
    most = 3 * np.abs(last - first)
    start, end = (np.clip(slope, -most, most) - rise for slope in (start, end))
    return first + x * rise + x * (1 - x) * ((1 - x) * start - x * end)


def _rates(row: Row, number: int, scope: dict[str, Any]) -> Array:
    law = row.exits[number].timing.law
    return row.multiplier(number, scope) * (
        np.minimum(of_law(law, row.values, scope["sojourn"])[1], 1e100) if law else 1
    )


def _gains(panels: PathPanels, number: int, entry: float) -> Array:
    """The cumulative hazard over each panel. A law's own is exact, and weighs the multiplier's mean."""
    row = panels.row
    nodes = panels.nodes
    weights = gauss(_POINTS)[1]
    waits = panels.waits[panels.owners]
    timing = row.exits[number].timing
    scope = {
        name: value[panels.owners, None]
        for name, value in panels.flaws.values.items()
        if name in timing.names
    }
    scope |= {"damage": panels.damage, "sojourn": nodes - waits}
    if "age" in timing.names:
        scope["age"] = np.minimum(entry + nodes, row.horizon)
    multipliers = np.broadcast_to(row.multiplier(number, scope), nodes.shape)
    if not timing.law:
        return multipliers @ weights * np.diff(panels.edges)[:, 0]
    weights = weights * np.clip(of_law(timing.law, row.values, nodes - waits)[1], 1e-100, 1e100)
    return (multipliers * weights).sum(1) / weights.sum(1) * row.gained(number, panels.edges - waits)[:, 0]
