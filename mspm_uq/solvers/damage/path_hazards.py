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
from mspm_uq.solvers.damage import effort
from mspm_uq.solvers.damage.breaks import breaks
from mspm_uq.solvers.damage.flaws import Flaws
from mspm_uq.solvers.damage.paths import NEVER, PAST_HORIZON
from mspm_uq.solvers.damage.row import EARLIEST, TINY, Row
from mspm_uq.solvers.damage.time_grid import INSTANT
from mspm_uq.solvers.hazards.quadrature import gauss
from mspm_uq.solvers.probability.arrays import of_law

_POINTS = 3
"""Gauss points in a panel."""
_MOST_PANELS = 4e6
"""Of all the flaws together. Each takes about 300 bytes."""

# These set the panels at each level of resolution. They are free choices, but each level must be clearly
# finer than the last, or the gap between two understates the error. `validation/damage_coverage.py` shows
# that.
_FINEST_LEVEL = 4
_REFINEMENT = 1.5
_LAGS_OF_ONE_FLAW = 100
_LAGS_OF_MANY_FLAWS = 24
"""At level 0, where the lives have too few edges of their own to serve."""
_FEWEST_EDGES = 4
"""With fewer, the flaws have one life, or none."""
_GRADING_TO_END = 0.4
_GRADING_TO_START = 0.2
"""Each panel is this share of the one before, toward that end of a life."""

_STEEP_RISE = 1.2
"""A quantity that grows by this factor within a cell may be interpolated in its logarithm."""
_LEAST_POWER = 5
"""That is done if it climbs faster than this power of the time."""
_LEAST_RATIO = 1e-20
_LEAST_VALUE = 1e-150
"""But not from less than this share of its last value, or than this value."""
_MOST_SLOPE = 3
"""Times the rise. A cubic is monotone if neither end is steeper (Fritsch and Carlson, 1980)."""


class PathPanels:
    """Each flaw's life, cut into panels; and the damage at their Gauss points."""

    def __init__(self, row: Row, flaws: Flaws, numbers: list[int], level: int, marks: Array) -> None:
        """For the exits with these `numbers`. At the `marks`, times since entry, a hazard may jump."""
        self.row = row
        self.flaws = flaws
        self.numbers = numbers
        level = min(level, _FINEST_LEVEL)
        span = (1 + PAST_HORIZON) * row.horizon
        self.stops = np.clip(flaws.lives, 0, span)[:, None]
        self.waits = np.zeros(self.stops.shape)
        """These two are (flaws, 1): the times since entry at which each path ends, and begins."""
        if flaws.waits is not None:
            self.waits = np.minimum(flaws.waits[:, None], self.stops)
        self.lags = self._shared_lags(level, marks, span)
        """The times since entry at which all the paths are cut."""
        if len(self.stops) * len(self.lags) > _MOST_PANELS:
            raise Unsupported("it does not meet the tolerance within the limit on memory")

        cuts = np.hstack([np.clip(self.lags, self.waits, self.stops), *self._own_cuts(level)])
        order = np.argsort(cuts, 1, kind="stable")
        cuts = np.take_along_axis(cuts, order, 1)
        self.places = np.argsort(order, 1)[:, : len(self.lags)]
        """(flaws, lags): where each of the `lags` is among a flaw's cuts."""
        self.open = np.diff(cuts) > 0
        """Whether each panel has a width. Only those that do are kept, in one list."""
        self.owners = self.open.nonzero()[0]
        self.edges = np.array([cuts[:, :-1][self.open], cuts[:, 1:][self.open]]).T
        self.nodes = self.edges[:, :1] + np.diff(self.edges) * gauss(_POINTS)[0]
        row.spend(effort.PATH_PANELS.of(self.nodes.size) + effort.PER_PANEL_EDGE * cuts.size)
        self.damage = flaws.damage_of(self.owners, self.nodes)

    def _shared_lags(self, level: int, marks: Array, span: float) -> Array:
        sides = np.add.outer(marks, np.array([-1, 1]) * INSTANT * span).ravel()
        lags = np.concatenate([self.flaws.edges, sides[(sides > 0) & (sides < span)], [span]])
        if len(self.flaws.edges) < _FEWEST_EDGES:
            count = _LAGS_OF_ONE_FLAW if len(self.stops) == 1 else _LAGS_OF_MANY_FLAWS
            angles = np.linspace(0, np.pi, round(count * _REFINEMENT**level))[:-1]
            lags = np.append(lags, self.stops.max() * (1 - np.cos(angles)) / 2)
        return np.unique(lags)

    def _own_cuts(self, level: int) -> list[Array]:
        """Each is (flaws, any). A path may run away at its end, and a hazard may have a pole at its start."""
        shares = [
            *1 - _GRADING_TO_END ** np.arange(1, 4 + level),
            *_GRADING_TO_START ** np.arange(2, 4 + level),
        ]
        cuts = [self.waits + (self.stops - self.waits) * shares]
        if drawn := self.flaws.drawn:
            abrupt = breaks(self.row.multipliers(self.numbers), "damage", self.row.fixed, *drawn.extent)
            cuts += [np.clip(drawn.time_to(at)[:, None], self.waits, self.stops) for at in abrupt.tolist()]
        return cuts


class PathHazards:
    """For each flaw that enters at one age: its firings and its survival, at the panels' shared lags."""

    def __init__(self, panels: PathPanels, entry: float) -> None:
        row = panels.row
        flaws = panels.flaws
        numbers = panels.numbers
        self._lags = panels.lags
        row.spend(effort.PATH_HAZARDS.of((panels.nodes.size + panels.open.size) * (1 + len(numbers))))
        leaving = np.array([not row.roles.staying[number] for number in numbers], float)
        gains = np.array([_gains(panels, number, entry) for number in numbers])
        total = leaving @ gains
        # The cumulative hazard of leaving, at each cut of each flaw.
        passed = np.zeros((len(panels.open), panels.open.shape[1] + 1))
        passed[:, 1:][panels.open] = total
        passed = passed.cumsum(1)
        exposure = np.exp(-passed[:, :-1][panels.open])
        exposure *= mean_of_decay(total)
        fired = np.zeros((len(numbers), *passed.shape))
        fired[..., 1:][:, panels.open] = gains * exposure
        fired = np.take_along_axis(fired.cumsum(2), panels.places[None], 2)
        self._survival = np.exp(-np.take_along_axis(passed, panels.places, 1))
        self.at_end = self._survival[:, -1]
        """Each flaw's survival of them, up to the threshold or the horizon."""
        lags = np.maximum(self._lags, EARLIEST * row.horizon)
        scope: dict[str, Any] = {name: value[:, None] for name, value in flaws.values.items()}
        scope |= {
            "damage": flaws.damage(self._lags).T,
            "sojourn": lags if flaws.waits is None else np.maximum(lags - panels.waits, lags[0]),
            "age": np.minimum(entry + lags, row.horizon),
        }
        growing = np.where((self._lags <= panels.stops) & (panels.stops > 0), self._survival, 0.0)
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
        first, first_slope = np.moveaxis(table[entries, :, :, cells], 2, 0)
        last, last_slope = np.moveaxis(table[entries, :, :, cells + 1], 2, 0)
        first_slope = first_slope * widths
        last_slope = last_slope * widths
        found = _hermite(x, first, last, first_slope, last_slope)
        steep = (last > _STEEP_RISE * first) & (first > _LEAST_RATIO * last + _LEAST_VALUE)
        if steep.any():  # In a tail, the logarithm is the smoother.
            rise = np.log(last[steep] / first[steep])
            start = first_slope[steep] / first[steep]
            end = last_slope[steep] / last[steep]
            curve = first[steep] * np.exp(
                _hermite(np.broadcast_to(x, steep.shape)[steep], 0, rise, start, end)
            )
            found[steep] = np.where(_LEAST_POWER * np.abs(end - start) < rise**2, curve, found[steep])
        return np.moveaxis(found[..., :-1], -1, 0), found[..., -1]

    def survival(self, lags: Array) -> Array:
        """(lags, flaws): each flaw's survival of these hazards, by linear interpolation."""
        along = np.interp(lags, self._lags, np.arange(len(self._lags)))
        below = np.minimum(along.astype(int), len(self._lags) - 2)
        return (
            self._survival[:, below] * (below + 1 - along) + self._survival[:, below + 1] * (along - below)
        ).T


def mean_of_decay(hazard: Array) -> Array:
    """The mean survival within a step that has this cumulative hazard, as a share of that at its start."""
    return np.where(hazard > 0, -np.expm1(-hazard) / np.maximum(hazard, TINY), 1)


def _hermite(x: Array, first: Any, last: Array, start: Array, end: Array) -> Array:
    """The cubic on 0 to 1 with these values and slopes at its ends. A slope that is far steeper than the
    rise, as at a pole, is cut to what keeps it monotone.
    """
    rise = last - first
    most = _MOST_SLOPE * np.abs(rise)
    start, end = (np.clip(slope, -most, most) - rise for slope in (start, end))
    return first + x * rise + x * (1 - x) * ((1 - x) * start - x * end)


def _rates(row: Row, number: int, scope: dict[str, Any]) -> Array:
    """An exit's whole hazard: its multipliers, times its law's own if it has one."""
    rates = row.multiplier(number, scope)
    if law := row.exits[number].timing.law:
        return rates * np.minimum(of_law(law, row.values, scope["sojourn"])[1], NEVER)
    return rates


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
    weights = weights * np.clip(of_law(timing.law, row.values, nodes - waits)[1], 1 / NEVER, NEVER)
    return (multipliers * weights).sum(1) / weights.sum(1) * row.gained(number, panels.edges - waits)[:, 0]
