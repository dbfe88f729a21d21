"""Each unit's chance of failing within the forecast, given what is known of it: 1 - R(a + h) / R(a).

Units of which only the age is known share one solve from new for each set of covariates. Their cumulative
hazards are read off it by a cubic spline in the logarithms, whose error is judged from every other point.
A unit with a known state, reading or record is solved with that as its history.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.analysis.fleet.splines import Ages, hazard_spline
from mspm_uq.errors import StudyError
from mspm_uq.model.calendar import Seen, Shares
from mspm_uq.model.expression import Array, constant
from mspm_uq.model.features import Feature, features_of
from mspm_uq.model.fleet import Unit
from mspm_uq.model.states import StateModel
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Fault, Layout, Solution, Solver, Work
from mspm_uq.solvers.wrappers import Bounded
from mspm_uq.study.problem import Problem

_POINTS, _BINS = 161, 128
_TIMELESS = {Feature.STATES, Feature.BRANCHES, Feature.SPREAD_START, Feature.MEASURES, Feature.COSTS}


class _Group(NamedTuple):
    """Kinds of unit that one solve serves."""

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
        self.system, self._known, self._covariates = model, problem.fleet_values, register.covariates
        self._tolerance, self._effort = problem.run.tolerance, problem.simulation_effort
        self._simulated = simulated or problem.run.solver == "monte-carlo"
        self.variant = f" {self._effort.stream}" * self._simulated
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
        self._groups, self._placed = self._plan(units), dict[int, _Placed]()

    def _engine(self, model: StateModel, times: Array) -> Solver:
        model = replace(
            model, horizon=float(times[-1]), inspection_times=(), carried=frozenset(self.system.inputs)
        )
        if not self._simulated:
            solver = engines.build("renewal", model, times, self._tolerance)
            innermost = solver
            while hasattr(innermost, "solver"):
                innermost = innermost.solver
            innermost.with_evidence = bool(model.by_unit)
            return solver
        return Bounded(engines.build("monte-carlo", model, times, self._effort.max_events), self._effort)

    def _plan(self, units: list[Unit]) -> list[_Group]:
        model, shared, groups = self.system, dict[Any, list[tuple[int, float]]](), []
        timeless, inspected = features_of(model) <= _TIMELESS, bool(model.inspections and model.tariff)
        for kind, unit in enumerate(units):
            last = unit.seen[-1] if unit.seen else None
            if last and timeless and len(last.states) == 1:
                shared.setdefault((min(last.states), unit.covariates), []).append((kind, 0.0))
            elif not last and not inspected:
                shared.setdefault((None, unit.covariates), []).append((kind, unit.age))
            else:
                seen = self._needed(unit.seen) or (
                    Seen(unit.age, frozenset(range(len(model.states))) - model.failed, None),
                )
                solver = self._engine(
                    replace(model, seen=seen), unit.age + np.linspace(0, unit.ahead, len(self.times))
                )
                groups.append(_Group(unit.covariates, solver, np.array([kind]), np.array([unit.age])))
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
                    if features_of(model).isdisjoint({Feature.INSPECTIONS, Feature.FIXED_DELAY})
                    else 4 * _POINTS - 3
                )
                solvers[state] = self._engine(replace(model, start=start), np.linspace(0, span, points))
            kinds, ages = np.array(members).T
            groups.append(_Group(covariates, solvers[state], kinds.astype(np.intp), ages))
        return groups

    def _needed(self, seen: tuple[Seen, ...]) -> tuple[Seen, ...]:
        """An exact reading of the only working state says all that the ones before it could."""
        model = self.system
        plain = model.damage and not (model.damage.flaw or model.by_unit or model.modes)
        if not plain or len(model.states) - len(model.failed) > 1 or model.remembers(model.initial):
            return seen
        return seen[max((at for at, one in enumerate(seen) if one.is_exact_reading), default=0) :]

    def warm_up(self) -> None:
        import scipy.interpolate  # noqa: F401

        for solver in {type(group.solver): group.solver for group in self._groups}.values():
            solver.warm_up()

    def solve(self, work: Work, stop: Array) -> Solution:
        layout, effort = self.layout, 0.0
        value, error = np.zeros((2, len(work), layout.width))
        for group in self._groups if len(work) else ():
            if stop[0]:
                break
            rows = self._values(work, group.covariates)
            solved = group.solver.solve(replace(work, values=rows), stop)
            effort += solved.effort + len(work) * (3e4 + 40.0 * len(group.kinds))
            if "evidence" in group.solver.layout.spans:
                self._add_own(group, solved, value, error)
                continue
            hazards = self._add_shared(group, solved, value, error)
            if tariff := self.system.tariff:
                discounts = tariff.prices(self.system.inputs, rows[:, 0])[:, -1]
                self._add_cost(
                    group,
                    solved,
                    np.exp(np.minimum(hazards + np.outer(discounts, group.ages), 600)),
                    value,
                    error,
                )
        chances, errors = (layout.view(array, "fleet_units") for array in (value, error))
        with np.errstate(divide="ignore"):
            none = np.log1p(-chances) @ self.counts
        layout.view(value, "fleet_any")[:] = -np.expm1(none)
        layout.view(error, "fleet_any")[:] = np.minimum(
            np.exp(none) * ((errors / np.maximum(1 - chances, 1e-300)) @ self.counts), 1
        )
        layout.view(value, "fleet_failures")[:, -1], layout.view(error, "fleet_failures")[:, -1] = (
            chances @ self.counts,
            errors @ self.counts,
        )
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
            values = self._known.values(row, np.empty((len(work), self._known.dimensions)))
            where = ", for a unit with " + ", ".join(
                f"{name}={values[name]:.6g}" for name in self._covariates
            )
            self.system.check(values, lambda _: where)
        except StudyError as error:
            raise Fault(str(error)) from None
        return np.stack([np.broadcast_to(values[name], len(work)) for name in names], 1)[:, None].astype(
            float
        )

    def _add_own(self, group: _Group, solved: Solution, value: Array, error: Array) -> None:
        """In a row that its history rules out, the unit fails at once, with an error of 1."""
        layout, inner, (kind,) = self.layout, group.solver.layout, group.kinds
        evidence, count = solved.value[:, -1:], self.counts[kind]
        mean, bound = (
            array / np.where(evidence > 0, evidence, np.inf) for array in (solved.value, solved.spread)
        )
        curve = np.where(evidence > 0, np.clip(inner.view(mean, "failure"), 0, 1), self.times > 0)
        layout.view(value, "fleet_units")[:, kind] = curve[:, -1]
        layout.view(error, "fleet_units")[:, kind] = np.where(
            evidence[:, 0] > 0, inner.view(bound, "failure")[:, -1], 1
        )
        if self._aheads[kind] < self.times[-1]:
            curve = np.array(
                [np.interp(self.times, np.linspace(0, self._aheads[kind], len(row)), row) for row in curve]
            )
        layout.view(value, "fleet_failures")[:] += count * curve
        layout.view(value, "fleet_squares")[:] += count * curve**2
        for array, part in ((value, mean), (error, bound)) if self.system.tariff else ():
            running = inner.view(part, "cost")[:, -1] - inner.view(part, "cost")[:, 0] * (array is value)
            layout.view(array, "fleet_cost")[:] += count * running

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

    def _add_cost(self, group: _Group, solved: Solution, lift: Array, value: Array, error: Array) -> None:
        """`lift` undoes each unit's chance of having failed, and the discount, up to its present age."""
        from scipy.interpolate import CubicSpline

        inner, ages = group.solver.layout, group.ages
        times, cost = np.array(inner.labels["time"]), inner.view(solved.value, "cost")
        lift = lift * self.counts[group.kinds]
        ends = ages + self._aheads[group.kinds]
        fine, coarse = (CubicSpline(times[::stride], cost[:, ::stride], 1) for stride in (1, 2))
        spent = fine(ends) - fine(ages)
        doubt = np.abs(coarse(ends) - coarse(ages) - spent) + 2 * inner.view(solved.spread, "cost").max(
            1, keepdims=True
        )
        self.layout.view(value, "fleet_cost")[:] += (lift * spent).sum(1)
        self.layout.view(error, "fleet_cost")[:] += (lift * doubt).sum(1)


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
