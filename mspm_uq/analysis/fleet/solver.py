"""Each unit's chance of failing within the forecast, given what is known of it: 1 - R(a + h) / R(a).

Units of which only the age is known share one solve from new for each set of covariates. Their cumulative
hazards are read off it by a cubic spline in the logarithms, whose error is judged from every other point.
Units with a known state, reading or record are left to `known_units.py`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.analysis.fleet.known_units import KnownUnits
from mspm_uq.analysis.fleet.splines import Ages, between_jumps, hazard_spline
from mspm_uq.errors import StudyError
from mspm_uq.model.calendar import Seen, Shares
from mspm_uq.model.expression import Array, constant
from mspm_uq.model.features import Feature, features_of
from mspm_uq.model.fleet import Unit
from mspm_uq.model.states import StateModel
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Fault, Layout, Solution, Solver, Work
from mspm_uq.solvers.lowering.timeline import inspection_steps
from mspm_uq.solvers.wrappers import Bounded
from mspm_uq.study.problem import Problem

_POINTS, _BINS = 161, 128
_TIMELESS = {Feature.STATES, Feature.BRANCHES, Feature.SPREAD_START, Feature.MEASURES, Feature.COSTS}


class _Group(NamedTuple):
    """Kinds of unit that one solve from new serves."""

    covariates: tuple[float, ...]
    solver: Solver
    kinds: Array
    ages: Array
    """On the solver's own clock."""


class _Placed(NamedTuple):
    """A group's ages on its solver's grid."""

    now: Ages
    ahead: Ages
    cells: Array
    """(2, kinds): the cell of the grid that each of those lies in."""
    on_the_way: Ages
    weights: Array
    """For the totals at each time of the forecast: some ages then, and how many units each stands for."""


class FleetSolver(Solver):
    """A kind is a set of units that are alike in all that is known."""

    name = "fleet"
    system: StateModel

    def __init__(self, problem: Problem, *, simulated: bool = False) -> None:
        register, model = problem.fleet, problem.system
        assert register and problem.fleet_values and isinstance(model, StateModel)
        self.system, self._unit_values, self._covariates = model, problem.fleet_values, register.covariates
        self._tolerance, self._effort = problem.run.tolerance, problem.simulation_effort
        self.simulated = simulated or problem.run.solver == "monte-carlo"
        self.settings = f"fleet {self._effort if self.simulated else self._tolerance}"
        kinds: dict[Any, int] = {}
        self.kind_of = np.array(
            [
                kinds.setdefault((unit.age, unit.covariates, unit.seen, unit.ahead), len(kinds))
                for unit in register.units
            ]
        )
        self.counts = np.bincount(self.kind_of, [unit.alike for unit in register.units])
        units = [register.units[at] for at in np.unique(self.kind_of, return_index=True)[1]]
        self._aheads, steps = np.array([unit.ahead for unit in units]), register.ahead
        self.times = np.linspace(
            0, steps, 1 + (round(steps) if float(steps).is_integer() and 2 <= steps <= 50 else 10)
        )
        self.layout = fleet_layout(self.times, len(units), bool(model.tariff))
        self._groups, self._placed = list[_Group](), dict[int, _Placed]()
        self._known: list[tuple[tuple[float, ...], Array, KnownUnits]] = []
        """With their covariates and kinds."""
        self._plan(units)

    def _engine(self, model: StateModel, times: Array) -> Solver:
        model = replace(
            model, horizon=float(times[-1]), inspection_times=(), carried=frozenset(self.system.inputs)
        )
        if not self.simulated:
            needed = ("failure", "reliability", "cost")
            return engines.build("renewal", model, times, self._tolerance, needed=needed)
        return Bounded(engines.build("monte-carlo", model, times, self._effort.max_events), self._effort)

    def _plan(self, units: list[Unit]) -> None:
        model = self.system
        shared: dict[Any, list[tuple[int, float]]] = {}
        known: dict[Any, list[tuple[int, float]]] = {}
        features = features_of(model)
        is_ageless = self._is_told_by_reading and features.isdisjoint({Feature.AGE, Feature.INSPECTIONS})
        for kind, unit in enumerate(units):
            seen = self._needed(unit.seen)
            if not seen:
                shared.setdefault((None, unit.covariates), []).append((kind, unit.age))
            elif features <= _TIMELESS and len(seen[-1].states) == 1:
                shared.setdefault((min(seen[-1].states), unit.covariates), []).append((kind, 0.0))
            elif is_ageless and seen[-1].is_exact_reading:
                key: Any = (replace(seen[-1], time=0.0, damage=0.0),), "damage"
                known.setdefault((*key, unit.covariates, unit.ahead), []).append(
                    (kind, seen[-1].damage or 0.0)
                )
            else:
                key = (*seen[:-1], replace(seen[-1], time=0.0)), "time"
                known.setdefault((*key, unit.covariates, unit.ahead), []).append((kind, unit.age))
        tolerance = 0.0 if self.simulated or model.inspections else self._tolerance
        for (seen, field, covariates, ahead), members in known.items():
            kinds, places = np.array(members).T
            alike = KnownUnits(partial(self._known_engine, seen, field, ahead), places, tolerance)
            self._known.append((covariates, kinds.astype(np.intp), alike))
        solvers: dict[Any, Solver] = {}
        for (state, covariates), members in shared.items():
            if state not in solvers:
                span = max(
                    age + units[kind].ahead
                    for (start, _), alike in shared.items()
                    if start == state
                    for kind, age in alike
                )
                start = model.start if state is None else Shares("fleet.state", {state: constant(1)})
                points = (
                    _POINTS
                    if features.isdisjoint({Feature.INSPECTIONS, Feature.FIXED_DELAY})
                    else 4 * _POINTS - 3
                )
                solvers[state] = self._engine(replace(model, start=start), np.linspace(0, span, points))
            kinds, ages = np.array(members).T
            self._groups.append(_Group(covariates, solvers[state], kinds.astype(np.intp), ages))

    def _known_engine(self, seen: tuple[Seen, ...], field: str, ahead: float, value: float) -> Solver:
        """With this value in one field of the last sighting."""
        last = replace(seen[-1], **{field: value})  # type: ignore[arg-type]
        times = last.time + np.linspace(0, ahead, len(self.times))
        return self._engine(replace(self.system, seen=(*seen[:-1], last)), times)

    @cached_property
    def _is_told_by_reading(self) -> bool:
        """Whether an exact reading says all that a unit's past could."""
        model = self.system
        plain = model.damage and not (model.damage.flaw or model.by_unit or model.modes)
        return bool(
            plain and len(model.states) - len(model.failed) == 1 and not model.remembers(model.initial)
        )

    def _needed(self, seen: tuple[Seen, ...]) -> tuple[Seen, ...]:
        readings = [at for at, one in enumerate(seen) if one.is_exact_reading and self._is_told_by_reading]
        return seen[max(readings, default=0) :]

    def warm_up(self) -> None:
        import scipy.interpolate  # noqa: F401

        solvers = [*(group.solver for group in self._groups), *(alike.solver for *_, alike in self._known)]
        for solver in {solver.engine: solver for solver in solvers}.values():
            solver.warm_up()

    def solve(self, work: Work, stop: Array) -> Solution:
        layout, effort = self.layout, 0.0
        value, error = np.zeros((2, len(work), layout.width))
        for covariates, kinds, alike in self._known if len(work) else ():
            solved = alike.solve(replace(work, values=self._values(work, covariates)), stop)
            self._add_known(kinds, solved, value, error)
            effort += solved.effort + 200.0 * len(work) * len(kinds)
        for group in self._groups if len(work) else ():
            if stop[0]:
                break
            rows = self._values(work, group.covariates)
            solved = group.solver.solve(replace(work, values=rows), stop)
            effort += solved.effort + len(work) * (3e4 + 40.0 * len(group.kinds))
            hazards = self._add_shared(group, solved, value, error)
            if tariff := self.system.tariff:
                discounts = tariff.prices(self.system.inputs, rows[:, 0])[:, -1]
                lift = np.exp(np.minimum(hazards + np.outer(discounts, group.ages), 600))
                self._add_cost(group, rows[:, 0], solved, lift, value, error)
        chances, errors = (layout.view(array, "fleet_units") for array in (value, error))
        with np.errstate(divide="ignore"):
            none = np.log1p(-chances) @ self.counts
        layout.view(value, "fleet_any")[:] = -np.expm1(none)
        layout.view(error, "fleet_any")[:] = np.minimum(
            np.exp(none) * ((errors / np.maximum(1 - chances, 1e-300)) @ self.counts), 1
        )
        layout.view(value, "fleet_failures")[:, -1] = chances @ self.counts
        layout.view(error, "fleet_failures")[:, -1] = errors @ self.counts
        layout.view(error, "fleet_failures")[:, 1:] = layout.view(error, "fleet_failures")[:, -1:]
        return Solution(value, error, effort)

    def _values(self, work: Work, covariates: tuple[float, ...]) -> Array:
        if not covariates:
            return work.values
        names = self.system.inputs
        row = dict(zip(names, work.values[:, 0].T, strict=True)) | dict(
            zip(self._covariates, covariates, strict=True)
        )
        try:
            values = self._unit_values.values(row, np.empty((len(work), self._unit_values.dimensions)))
            where = ", for a unit with " + ", ".join(
                f"{name}={values[name]:.6g}" for name in self._covariates
            )
            self.system.check(values, lambda _: where)
        except StudyError as error:
            raise Fault(str(error)) from None
        return np.stack([np.broadcast_to(values[name], len(work)) for name in names], 1)[:, None].astype(
            float
        )

    def _add_known(self, kinds: Array, solved: Solution, value: Array, error: Array) -> None:
        layout, counts, curves = self.layout, self.counts[kinds], solved.value[..., :-1]
        for array, part in ((value, solved.value), (error, solved.spread)):
            layout.view(array, "fleet_units")[:, kinds] = part[..., -2].T
            if self.system.tariff:
                layout.view(array, "fleet_cost")[:] += counts @ part[..., -1]
        if (ahead := self._aheads[kinds[0]]) < self.times[-1]:
            watched = np.linspace(0, ahead, len(self.times))
            curves = curves @ np.array(
                [np.interp(self.times, watched, unit) for unit in np.eye(len(watched))]
            )
        layout.view(value, "fleet_failures")[:] += np.tensordot(counts, curves, 1)
        layout.view(value, "fleet_squares")[:] += np.tensordot(counts, curves**2, 1)

    def _add_shared(self, group: _Group, solved: Solution, value: Array, error: Array) -> Array:
        """Returns each kind's cumulative hazard at its present age."""
        layout, inner, kinds = self.layout, group.solver.layout, group.kinds
        times = np.array(inner.labels["time"])
        failure, reliability = (inner.view(solved.value, section) for section in ("failure", "reliability"))
        early, reliability = failure < 0.5, np.maximum(reliability, 1e-300)
        hazard = np.where(early, -np.log1p(-np.clip(failure, 0, 0.5)), -np.log(reliability))
        hazard = np.maximum.accumulate(hazard, 1)
        bounds = np.minimum(
            np.where(early, *(inner.view(solved.spread, s) for s in ("failure", "reliability")))
            / reliability,
            1e3,
        )
        fine, coarse, placed = hazard_spline(hazard), hazard_spline(hazard[:, ::2]), self._place(group, times)
        # The spline's own error, by cell of the grid, is about a sixteenth of the coarse one's where it is
        # smooth.
        between = coarse(Ages.on_grid(times[1::2], times[2], len(times) // 2))
        missed = np.abs(between - hazard[:, 1::2]).repeat(2, 1) / 2 + np.maximum(
            bounds[:, 1:], bounds[:, :-1]
        )
        before = fine(placed.now)
        chances = -np.expm1(np.minimum(before - fine(placed.ahead), 0))
        chances[before >= 600] = 1
        doubt = missed.take(placed.cells[0], 1) * (group.ages > 0) + missed.take(placed.cells[1], 1)
        layout.view(value, "fleet_units")[:, kinds] = chances
        layout.view(error, "fleet_units")[:, kinds] = np.where(
            doubt < 0.1, 1.1 * doubt * (1 - chances), np.minimum(doubt, 1)
        )
        along = fine(placed.on_the_way).reshape(len(hazard), len(self.times), -1)
        so_far = -np.expm1(-np.maximum(along - along[:, :1], 0))
        layout.view(value, "fleet_failures")[:] += so_far @ placed.weights
        layout.view(value, "fleet_squares")[:] += so_far**2 @ placed.weights
        return before

    def _place(self, group: _Group, times: Array) -> _Placed:
        if (first := int(group.kinds[0])) not in self._placed:
            ages, aheads, steps = group.ages, self._aheads[group.kinds], len(times) - 1
            nodes, weights, spans = _binned(ages, self.counts[group.kinds], aheads)
            later = (nodes + np.minimum(self.times[:, None], spans)).ravel()
            now, ahead, on_the_way = (
                Ages.on_grid(at, times[1], steps) for at in (ages, ages + aheads, later)
            )
            cells = np.clip(np.ceil([ages, ages + aheads] / times[1]).astype(np.intp) - 1, 0, steps - 1)
            self._placed[first] = _Placed(now, ahead, cells, on_the_way, weights)
        return self._placed[first]

    def _add_cost(
        self, group: _Group, rows: Array, solved: Solution, lift: Array, value: Array, error: Array
    ) -> None:
        """`lift` undoes each unit's chance of having failed, and the discount, up to its present age."""
        inner, model, lift = group.solver.layout, self.system, lift * self.counts[group.kinds]
        times, ends = np.array(inner.labels["time"]), group.ages + self._aheads[group.kinds]
        costs, bounds = (inner.view(array, "cost") for array in (solved.value, solved.spread))
        by_schedule: dict[bytes, list[int]] = {}
        for at, row in enumerate(rows):
            by_schedule.setdefault(inspection_steps(model, row, times[-1])["time"].tobytes(), []).append(at)
        for key, chosen in by_schedule.items():
            # An inspection at a unit's present age is past, and none is made at the end of its forecast.
            (before, first), (after, last) = (
                between_jumps(times, costs[chosen], np.sort(np.frombuffer(key)), ages)
                for ages in (group.ages * (1 + 1e-9) + 1e-300, ends * (1 - 1e-9))
            )
            doubt = first + last + 2 * bounds[chosen].max(1, keepdims=True)
            self.layout.view(value, "fleet_cost")[chosen] += (lift[chosen] * (after - before)).sum(1)
            self.layout.view(error, "fleet_cost")[chosen] += (lift[chosen] * doubt).sum(1)


def fleet_layout(times: Array, kinds: int, priced: bool) -> Layout:
    sections: dict[str, tuple[str, ...]] = {
        "fleet_any": (),
        "fleet_failures": ("ahead",),
        "fleet_squares": ("ahead",),
    }
    sections |= {"fleet_cost": ()} if priced else {}
    return Layout(
        {"ahead": times.tolist(), "kind": list(range(kinds))}, sections | {"fleet_units": ("kind",)}
    )


def _binned(ages: Array, counts: Array, aheads: Array) -> tuple[Array, Array, Array]:
    """For the totals on the way, many ages are shared out between the nearest of an even set."""
    if len(ages) <= _BINS or np.ptp(aheads):
        return ages, counts, aheads
    along = (ages - ages.min()) / np.ptp(ages) * (_BINS - 1)
    below = np.minimum(along.astype(int), _BINS - 2)
    weights = np.bincount(below, counts * (below + 1 - along), _BINS) + np.bincount(
        below + 1, counts * (along - below), _BINS
    )
    return np.linspace(ages.min(), ages.max(), _BINS), weights, aheads[:1]
