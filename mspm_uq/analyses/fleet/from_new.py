"""The forecast for units of which only the age is known, read off one solve from new.

A unit of age a fails within h with the probability 1 - R(a + h) / R(a). Its cost is what accrues from a to
a + h, less the downtime of the units that had failed by a, over R(a). Each comes with the error of reading
the curves between their output times. Where that is too large, as just after a kink, the unit is marked as
doubtful, and is then solved with its own history.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mspm_uq.analyses.fleet.splines import Ages, HazardSpline, Stencil
from mspm_uq.expressions.expression import Array
from mspm_uq.model import costs
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Solution, Solver
from mspm_uq.solvers.lowering.timeline import inspection_steps

_BINS = 128
"""With more kinds of unit than this, the fleet is large. Its totals before the end of the forecast are then
computed at so many evenly spaced ages.
"""
_READING_TOLERANCES, _SOLVING_TOLERANCES = 10, 100
"""How many times the tolerance a unit's error may be: from interpolation, and from the solver. Both estimates
are cautious, the second most, since the solver's errors at a and at a + h largely cancel.
"""
_NEGLIGIBLE = 1e-12
"""Added to the tolerance as an absolute error, so that a unit that can hardly fail is not doubtful."""
_JUST = 1e-10
"""Times that differ by less than this share are one instant."""
_MOST_DELAYS = 1000
"""The multiples of a fixed delay are treated as jumps only if there are fewer than this in the solve."""
_LARGEST_BOUND = 1e3
"""A bound on the error of a cumulative hazard is cut to this, to keep it finite where reliability is 0."""
_LARGEST_EXPONENT = 300
"""Exponents are cut to this, so that the product of two exponentials does not overflow."""


class Reading(NamedTuple):
    """Values that were read off a curve, with their two errors. Each is (rows, any)."""

    value: Array
    missed: Array
    """The error of interpolation."""
    bound: Array
    """A bound on the solver's error."""


class Forecast(NamedTuple):
    chances: Array
    errors: Array
    costs: Array
    cost_errors: Array
    is_doubtful: Array
    """These five are (rows, kinds)."""
    on_the_way: Array
    """(rows, times, nodes): the chance of failing by each time of the forecast."""
    errors_on_the_way: Array


class _Places(NamedTuple):
    """Some ages, placed for each way of interpolating."""

    on_spline: Ages
    stencil: Stencil


class FromNew:
    """Kinds of unit that one solve serves."""

    def __init__(
        self,
        solver: Solver,
        ages: Array,
        aheads: Array,
        counts: Array,
        times: Array,
        tolerance: float | None,
        *,
        may_bin: bool,
    ) -> None:
        """`ages` are on the solver's own clock, and `times` are those of the forecast. A simulation has no
        `tolerance`.
        """
        assert isinstance(solver.system, StateModel)
        self.solver = solver
        self._model = solver.system
        self._tolerance = tolerance
        self.ages = ages
        self.aheads = aheads
        self._counts = counts
        self._grid = np.array(solver.layout.labels["time"])
        self.is_binned = may_bin and len(ages) > _BINS and bool(np.ptp(ages)) and not np.ptp(aheads)
        if self.is_binned:
            nodes, weights, spans = _binned(ages, counts, aheads)
        else:
            nodes, weights, spans = ages, counts, aheads
        self._nodes = nodes
        """The ages at which the totals on the way are computed."""
        self.weights = weights
        """How many units each of those ages stands for."""
        self._later = nodes + np.minimum(times[1:, None], spans)
        self._places: dict[bytes, list[_Places]] = {}

    def forecast(self, rows: Array, solved: Solution) -> Forecast:
        parts = []
        order = []
        for places, chosen in self._by_schedule(rows):
            parts.append(self._forecast(rows[chosen], solved.value[chosen], solved.spread[chosen], places))
            order += chosen
        if len(parts) == 1:
            return parts[0]
        return Forecast(*(np.concatenate(each)[np.argsort(order)] for each in zip(*parts, strict=True)))

    def _by_schedule(self, rows: Array) -> Iterator[tuple[list[_Places], list[int]]]:
        """The rows whose curves jump or bend at the same times; and the places of the present ages, of the
        ends of their forecasts, and of the same two for the totals on the way.
        """
        model = self._model
        end = self._grid[-1]
        delays = [
            timing.law.distribution.arguments[0]
            for timing in model.timings
            if timing.is_fixed_delay and timing.law
        ]
        names = frozenset().union(
            *(part.names for part in delays), *(schedule.timing_names for schedule in model.inspections)
        )
        timing = [column for column, name in enumerate(model.inputs) if name in names]
        alike: dict[bytes, list[int]] = {}
        for at, row in enumerate(rows):
            alike.setdefault(row[timing].tobytes(), []).append(at)
        for key, chosen in alike.items():
            places = self._places.get(key)
            if not places:
                row = rows[chosen[0]]
                lengths = [
                    float(delay.evaluate(model.by_name(row)))
                    for delay in delays
                    if delay.names <= set(model.inputs)
                ]
                due = [
                    np.arange(1, end / length + 1) * length
                    for length in lengths
                    if length * _MOST_DELAYS > end
                ]
                places = self._placed(inspection_steps(model, row, end)["time"], np.concatenate([[], *due]))
                self._places = {key: places}
            yield places, chosen

    def _placed(self, inspections: Array, delays: Array) -> list[_Places]:
        # An inspection at a unit's present age is past, and none is made at the end of its forecast. A fixed
        # delay that ends at either has ended.
        passed = np.sort(np.concatenate([inspections, delays])) * (1 - _JUST)
        ahead = np.sort(np.concatenate([inspections * (1 + _JUST), delays * (1 - _JUST)]))
        wanted = [
            (self.ages, passed),
            (self.ages + self.aheads, ahead),
            (self._nodes, passed),
            (self._later.ravel(), ahead),
        ]
        return [
            _Places(
                Ages.on_grid(at, self._grid),
                Stencil.of(self._grid, passed, at, jumps.searchsorted(at, "right")),
            )
            for at, jumps in wanted
        ]

    def _forecast(self, rows: Array, value: Array, spread: Array, places: list[_Places]) -> Forecast:
        hazard, bounds = self._hazard(value, spread)
        spline = HazardSpline(hazard, self._grid)

        def read(place: _Places) -> Reading:
            found, missed = spline.at(place.on_spline)
            if place.stencil.has_jumps:
                other, other_missed = place.stencil.read(hazard)
                found = np.where(other_missed < missed, other, found)
                missed = np.minimum(missed, other_missed)
            return Reading(found, missed, place.stencil.beside(bounds))

        now = read(places[0])
        ahead = read(places[1])
        final = _chance(now, ahead)
        is_doubtful = self._is_doubtful(final, final.value)
        first = read(places[2])
        later = read(places[3])
        so_far = _chance(
            Reading(*(part[:, None] for part in first)),
            Reading(*(part.reshape(len(rows), *self._later.shape) for part in later)),
        )
        if not self.is_binned:
            worst = Reading(final.value, so_far.missed.max(1), final.bound)
            is_doubtful |= self._is_doubtful(worst, final.value)
        cost = Reading(*np.zeros((3, *final.value.shape)))
        if self._model.tariff:
            cost = self._cost(rows, value, spread, places, now)
            is_doubtful |= self._is_doubtful(cost, np.abs(cost.value)) | self._has_hidden_costs
        return Forecast(
            final.value,
            np.minimum(final.missed + final.bound, 1),
            cost.value,
            cost.missed + cost.bound,
            is_doubtful,
            np.pad(so_far.value, ((0, 0), (1, 0), (0, 0))),
            np.pad(np.minimum(so_far.missed + so_far.bound, 1), ((0, 0), (1, 0), (0, 0))),
        )

    def _hazard(self, value: Array, spread: Array) -> tuple[Array, Array]:
        """The cumulative hazard and its bound, each from whichever curve is small, and so has the digits."""
        layout = self.solver.layout
        failure = layout.view(value, "failure")
        reliability = np.maximum(layout.view(value, "reliability"), 1e-300)
        early = failure < 0.5
        hazard = np.where(early, -np.log1p(-np.clip(failure, 0, 0.5)), -np.log(reliability))
        bounds = (
            np.where(early, layout.view(spread, "failure"), layout.view(spread, "reliability")) / reliability
        )
        return np.maximum.accumulate(hazard, 1), np.minimum(bounds, _LARGEST_BOUND)

    def _is_doubtful(self, found: Reading, sizes: Array) -> Array:
        """Where a value's errors are too large for its size, so that the unit needs a solve of its own."""
        if self._tolerance is None:
            return found.missed > found.bound
        if len(self.ages) > _BINS:  # In a large fleet, the safest units need be no closer than the rest.
            sizes = np.maximum(sizes, sizes @ self._counts[:, None] / self._counts.sum())
        allowed = self._tolerance * sizes + _NEGLIGIBLE
        return ~(
            (found.missed <= _READING_TOLERANCES * allowed) & (found.bound <= _SOLVING_TOLERANCES * allowed)
        )

    @property
    def _has_hidden_costs(self) -> bool:
        """Whether a failed unit's costs go by more than its state: by a mode, or by its own factors."""
        model = self._model
        assert model.tariff
        measured = [item.subjects[0] for item in model.tariff.items if item.kind == costs.MEASURE]
        charged = {
            model.events[at]
            for item in model.tariff.items
            if item.kind == costs.EVENT
            for at in item.subjects
        }
        if (model.modes and measured) or any(
            move.source in model.failed and move.name in charged for move in model.moves
        ):
            return True
        measures = list(model.measures.values())
        names = model.tariff.names.union(*(value.names for at in measured for value in measures[at]))
        return bool(model.by_unit and names & model.by_unit.names)

    def _cost(
        self, rows: Array, value: Array, spread: Array, places: list[_Places], hazard: Reading
    ) -> Reading:
        """The expected cost of each kind of unit over its forecast. `hazard` is the cumulative hazard at the
        present ages.
        """
        model = self._model
        layout = self.solver.layout
        now = places[0].stencil
        ahead = places[1].stencil
        assert model.tariff
        prices = model.tariff.prices(model.inputs, rows)
        discount = prices[:, -1:]
        initial = 0.0
        downtime = np.zeros((len(rows), len(model.reported_states)))
        for item, price in zip(model.tariff.items, prices.T, strict=False):
            if item.kind == costs.INITIAL:
                initial = price[:, None]
            elif item.kind == costs.STATE:
                downtime[:, item.subjects[0]] += price
            elif item.kind == costs.MEASURE:
                downtime += (
                    price[:, None] * model.measure_values(rows)[:, item.subjects[0], : downtime.shape[1]]
                )
        downtime *= model.is_failed[: downtime.shape[1]]
        # What the units that have failed by each time go on costing in a unit of time.
        lost = np.einsum("rs,rst->rt", downtime, layout.view(value, "states"))
        lost_bounds = np.einsum("rs,rst->rt", np.abs(downtime), layout.view(spread, "states"))
        annuity = np.where(
            discount > 0, -np.expm1(-discount * self.aheads) / np.maximum(discount, 1e-300), self.aheads
        )
        totals = layout.view(value, "cost")
        bounds = layout.view(spread, "cost")
        before, before_missed = now.read(totals)
        after, after_missed = ahead.read(totals)
        lost_now, lost_missed = now.read(lost)
        # These undo the discount up to the present age, and the chance of having failed by then.
        undiscounted = np.exp(np.minimum(discount * self.ages, _LARGEST_EXPONENT))
        surviving = np.exp(np.minimum(hazard.value, _LARGEST_EXPONENT))
        accrued = surviving * (undiscounted * (after - before) - annuity * lost_now)
        missed = surviving * (undiscounted * (before_missed + after_missed) + annuity * lost_missed)
        bound = surviving * (
            undiscounted * (now.beside(bounds) + ahead.beside(bounds)) + annuity * now.beside(lost_bounds)
        )
        size = np.abs(accrued)
        return Reading(initial + accrued, missed + size * hazard.missed, bound + size * hazard.bound)


def _chance(now: Reading, ahead: Reading) -> Reading:
    """The chance of failing between two ages, from the cumulative hazards there."""
    missed = now.missed + ahead.missed
    bound = now.bound + ahead.bound
    # An error in the hazard matters less once most fail anyway.
    slope = np.exp(np.minimum(now.value - ahead.value + missed + bound, 0))
    chance = -np.expm1(np.minimum(now.value - ahead.value, 0))
    return Reading(chance, slope * missed, slope * bound)


def _binned(ages: Array, counts: Array, aheads: Array) -> tuple[Array, Array, Array]:
    """Shares the units out between the nearest two of `_BINS` evenly spaced ages. Gives those ages, their
    weights, and the length of the forecast.
    """
    along = (ages - ages.min()) / np.ptp(ages) * (_BINS - 1)
    below = np.minimum(along.astype(int), _BINS - 2)
    weights = np.bincount(below, counts * (below + 1 - along), _BINS)
    weights += np.bincount(below + 1, counts * (along - below), _BINS)
    return np.linspace(ages.min(), ages.max(), _BINS), weights, aheads[:1]
