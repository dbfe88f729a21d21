"""Each unit's chance of failing within the forecast, and its cost, as `[history]` would give them.

Units of which only the age is known share one solve from new for each set of covariates (`from_new.py`).
Those that cannot be read off it closely, and those with a known state, reading or record, are solved with
their own history (`known_units.py`).
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.analyses.fleet.changing_covariates import with_past
from mspm_uq.analyses.fleet.checks import covariate_formulas
from mspm_uq.analyses.fleet.from_new import FromNew
from mspm_uq.analyses.fleet.known_units import KnownUnits
from mspm_uq.analyses.fleet.register import Past, Register, Unit
from mspm_uq.core.problem import Problem
from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array, Expression, constant
from mspm_uq.model.abruptness import is_rough
from mspm_uq.model.calendar import Shares
from mspm_uq.model.features import Feature, features_of
from mspm_uq.model.history import Seen
from mspm_uq.model.states import StateModel
from mspm_uq.outputs import Source, Trait, sections_of
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Fault, Layout, Solution, Solver, Work
from mspm_uq.solvers.lowering.timeline import inspection_steps

_CELLS, _CELLS_WITH_KINKS, _MOST_CELLS = 160, 640, 4000
"""The cells of the solve from new: usually; with inspections or fixed delays; and at most. They must be even,
for the spline's estimate of its error. Too few cost time and not accuracy, as more units then need solves of
their own.
"""
_CELLS_PER_INSPECTION = 8
"""A polynomial needs six points between two inspections."""
_STEPS, _MOST_WHOLE_STEPS = 10, 50
"""The forecast has a step for each unit of time, if that gives no more than the second; and otherwise the
first number of steps.
"""
_MANY_GROUPS, _ROWS_TOGETHER = 8, 16
"""Each set of covariates costs a call. With more sets than the first number, a block takes the second number
of rows, however dear.
"""
_MOST_ENGINES = 4096
"""The most solvers of single units that are kept for reuse. It limits the memory in use."""
_EFFORT_OF_GROUP, _EFFORT_OF_READ_KIND, _EFFORT_OF_KNOWN_KIND = 3e4, 40.0, 200.0
"""Rough efforts for each row, beside what the solvers count: of a solve from new, of a kind that is read off
it, and of a kind with a history.
"""
_TIMELESS = {Feature.STATES, Feature.BRANCHES, Feature.SPREAD_START, Feature.MEASURES, Feature.COSTS}
"""In a model with no other features, a unit in a known state has the same future at any age."""


class _Group(NamedTuple):
    """Kinds of unit that one solve from new serves."""

    covariates: tuple[float, ...]
    state: int | None
    """The state that the solve starts in, if not as the model says."""
    kinds: Array
    from_new: FromNew


class _Known(NamedTuple):
    """What some units have in common. They differ in one `field` of the last sighting."""

    seen: tuple[Seen, ...]
    field: str
    ahead: float
    past: Past = ()
    state: int | None = None
    """The state that they start in, if not as the model says."""


class FleetSolver(Solver):
    """A kind is a set of units that are alike in all that is known."""

    name = "fleet"
    system: StateModel

    def __init__(
        self, problem: Problem, *, simulated: bool = False, curves: tuple[list[Unit], int] | None = None
    ) -> None:
        """With `curves`, it takes only those units, and gives each one's failure after each of so many
        steps.
        """
        register = problem.part(Register)
        model = problem.system
        assert register and problem.covariates and isinstance(model, StateModel)
        if curves:
            register = replace(register, units=curves[0])
        self.system = model
        self._unit_values = problem.covariates
        self._covariates = register.covariates
        self._tolerance = problem.run.tolerance
        self._effort = problem.simulation_effort
        self.simulated = simulated or problem.run.solver == "monte-carlo"
        self.settings = f"fleet {self._effort if self.simulated else self._tolerance} cut {problem.cut}"
        kinds: dict[Any, int] = {}
        self.kind_of = np.array(
            [
                kinds.setdefault((unit.age, unit.covariates, unit.seen, unit.ahead, unit.past), len(kinds))
                for unit in register.units
            ]
        )
        self.counts = np.bincount(self.kind_of, [unit.alike for unit in register.units])
        units = [register.units[at] for at in np.unique(self.kind_of, return_index=True)[1]]
        self._aheads = np.array([unit.ahead for unit in units])
        ahead = register.ahead
        steps = round(ahead) if float(ahead).is_integer() and 2 <= ahead <= _MOST_WHOLE_STEPS else _STEPS
        traits = {Trait.FLEET, Trait.PRICED} if model.tariff else {Trait.FLEET}
        if curves:
            steps = curves[1]
            traits.add(Trait.DATED)
            self.settings += f" curves of {steps} for {[unit.row for unit in units]}"
        self.times = np.linspace(0, ahead, steps + 1)
        labels = {"ahead": self.times.tolist(), "kind": list(range(len(units)))}
        self.layout = Layout(labels, sections_of(Source.FLEET, traits))
        self._has_curves = bool(curves)
        self._groups: list[_Group] = []
        self._engines: dict[tuple[_Known, float], Solver] = {}
        self._central = problem.inputs.central().matrix(model.inputs)[0]
        self._formulas = (
            covariate_formulas(register, problem.inputs, model) if any(unit.past for unit in units) else {}
        )
        self._known: list[tuple[tuple[float, ...], Array, KnownUnits]] = []
        """The units that are solved with their histories, each set with its covariates and kinds."""
        self._plan(units)
        self.meets_tolerance = not self.simulated
        self.hides_simulation = self.simulated
        if len(self._groups) > _MANY_GROUPS:
            self.together = _ROWS_TOGETHER

    def _engine(self, model: StateModel, times: Array) -> Solver:
        model = replace(
            model, horizon=float(times[-1]), inspection_times=(), carried=frozenset(self.system.inputs)
        )
        if not self.simulated:
            needed: tuple[str, ...] = ("failure", "reliability")
            if model.tariff:
                needed += ("cost", "states")
            return engines.build("renewal", model, times, self._tolerance, needed=needed)
        return engines.bounded_simulator(model, times, self._effort)

    def _plan(self, units: list[Unit]) -> None:
        """Sorts the kinds into those that share a solve from new, and those that are solved with a
        history.
        """
        shared: dict[tuple[int | None, tuple[float, ...]], list[tuple[int, float]]] = {}
        known: dict[tuple[_Known, tuple[float, ...]], list[tuple[int, float]]] = {}
        features = features_of(self.system)
        is_ageless = self._is_told_by_reading and features.isdisjoint({Feature.AGE, Feature.INSPECTIONS})
        is_ageless &= not any("age" in part.names for part in self._growth_rates)
        for kind, unit in enumerate(units):
            seen = self._needed(unit.seen)
            if unit.past and not seen:
                seen = (self._working_at(unit.age),)
            if not seen:
                shared.setdefault((None, unit.covariates), []).append((kind, unit.age))
            elif features <= _TIMELESS and len(seen[-1].states) == 1:
                shared.setdefault((min(seen[-1].states), unit.covariates), []).append((kind, 0.0))
            elif is_ageless and seen[-1].is_exact_reading:
                alike = _Known((replace(seen[-1], time=0.0, damage=0.0),), "damage", unit.ahead)
                known.setdefault((alike, unit.covariates), []).append((kind, seen[-1].damage or 0.0))
            else:
                alike = _Known((*seen[:-1], replace(seen[-1], time=0.0)), "time", unit.ahead, unit.past)
                known.setdefault((alike, unit.covariates), []).append((kind, unit.age))
        for (alike, covariates), members in known.items():
            kinds, places = np.array(members).T
            self._known.append((covariates, kinds.astype(np.intp), self._known_units(alike, places)))
        spans: dict[int | None, float] = {}
        for (state, _), members in shared.items():
            spans[state] = max(spans.get(state, 0.0), *(age + units[kind].ahead for kind, age in members))
        solvers = {
            state: self._engine(self._starting_in(state), self._grid(span)) for state, span in spans.items()
        }
        tolerance = None if self.simulated else self._tolerance
        for (state, covariates), members in shared.items():
            kinds, ages = np.array(members).T
            kinds = kinds.astype(np.intp)
            from_new = FromNew(
                solvers[state],
                ages,
                self._aheads[kinds],
                self.counts[kinds],
                self.times,
                tolerance,
                may_bin=not self._has_curves,
            )
            self._groups.append(_Group(covariates, state, kinds, from_new))

    def _grid(self, span: float) -> Array:
        cells = _CELLS
        if not features_of(self.system).isdisjoint({Feature.INSPECTIONS, Feature.FIXED_DELAY}):
            inspections = len(inspection_steps(self.system, self._central, span))
            cells = min(max(_CELLS_WITH_KINKS, _CELLS_PER_INSPECTION * inspections), _MOST_CELLS)
        return np.linspace(0, span, cells + 1)

    def _starting_in(self, state: int | None) -> StateModel:
        if state is None:
            return self.system
        return replace(self.system, start=Shares("fleet.state", {state: constant(1)}))

    def _working_at(self, age: float) -> Seen:
        return Seen(age, frozenset(range(len(self.system.states))) - self.system.failed, None)

    @property
    def _growth_rates(self) -> list[Expression]:
        growths = self.system.damage.growth.values() if self.system.damage else ()
        return [part for growth in growths for part in growth.parts.values()]

    @cached_property
    def _is_smooth_in_age(self) -> bool:
        """Whether a forecast is smooth in the unit's age, so that it may be interpolated between units."""
        model = self.system
        rates = [*self._growth_rates, *(part for timing in model.timings for part in timing.factors.values())]
        if model.shocks:
            rates.append(model.shocks.extreme)
        has_kinks = model.inspections or any(timing.is_fixed_delay for timing in model.timings)
        return not (has_kinks or any(is_rough(rate, clock) for rate in rates for clock in ("age", "sojourn")))

    def _known_units(self, known: _Known, places: Array) -> KnownUnits:
        interpolates = self._is_smooth_in_age and not (self.simulated or known.past)
        return KnownUnits(
            partial(self._known_engine, known), places, self._tolerance if interpolates else 0.0
        )

    def _known_engine(self, known: _Known, value: float) -> Solver:
        """The solver of a unit that has this value in the field of its last sighting."""
        engine = self._engines.get((known, value))
        if not engine:
            last = replace(known.seen[-1], **{known.field: value})  # type: ignore[arg-type]
            model = replace(self._starting_in(known.state), seen=(*known.seen[:-1], last))
            if known.past:
                model = with_past(model, self._covariates, known.past, self._formulas)
            engine = self._engine(model, last.time + np.linspace(0, known.ahead, len(self.times)))
            if len(self._engines) < _MOST_ENGINES:
                self._engines[known, value] = engine
        return engine

    @cached_property
    def _is_told_by_reading(self) -> bool:
        """Whether an exact reading says all that a unit's past could."""
        model = self.system
        plain = model.damage and not (model.damage.flaw or model.by_unit or model.modes)
        return bool(
            plain and len(model.states) - len(model.failed) == 1 and not model.remembers(model.initial)
        )

    def _needed(self, seen: tuple[Seen, ...]) -> tuple[Seen, ...]:
        """The sightings from the last exact reading on, if that tells all; otherwise all of them."""
        readings = [at for at, one in enumerate(seen) if one.is_exact_reading and self._is_told_by_reading]
        return seen[max(readings, default=0) :]

    def warm_up(self) -> None:
        import scipy.interpolate
        import scipy.ndimage  # noqa: F401

        solvers = [
            *(group.from_new.solver for group in self._groups),
            *(alike.solver for *_, alike in self._known),
        ]
        for solver in {solver.engine: solver for solver in solvers}.values():
            solver.warm_up()

    def solve(self, work: Work, stop: Array) -> Solution:
        layout = self.layout
        effort = 0.0
        value, error = np.zeros((2, len(work), layout.width))
        for covariates, kinds, alike in self._known if len(work) else ():
            solved = alike.solve(replace(work, values=self._values(work, covariates)), stop)
            self._add_known(kinds, solved, value, error)
            effort += solved.effort + _EFFORT_OF_KNOWN_KIND * len(work) * len(kinds)
        for group in self._groups if len(work) else ():
            if stop[0]:
                break
            effort += self._add_group(
                group, replace(work, values=self._values(work, group.covariates)), value, error, stop
            )
        chances, errors = (layout.view(array, "fleet_units") for array in (value, error))
        with np.errstate(divide="ignore"):
            none = np.log1p(-chances) @ self.counts
        layout.view(value, "fleet_any")[:] = -np.expm1(none)
        layout.view(error, "fleet_any")[:] = np.minimum(
            np.exp(none) * ((errors / np.maximum(1 - chances, 1e-300)) @ self.counts), 1
        )
        totals = layout.view(value, "fleet_failures")
        total_errors = layout.view(error, "fleet_failures")
        # The totals on the way may go by binned ages. The last shows what that leaves.
        total_errors[:, 1:] = (errors @ self.counts)[:, None]
        total_errors[:, 1:-1] += np.abs(totals[:, -1] - chances @ self.counts)[:, None]
        totals[:, -1] = chances @ self.counts
        return Solution(value, error, effort)

    def _values(self, work: Work, covariates: tuple[float, ...]) -> Array:
        """The rows of the model's inputs, for units with these covariates."""
        if not covariates:
            return work.values
        names = self.system.inputs
        row = dict(zip(names, work.values[:, 0].T, strict=True))
        row |= zip(self._covariates, covariates, strict=True)
        try:
            values = self._unit_values.values(row, np.empty((len(work), self._unit_values.dimensions)))
            where = ", for a unit with " + ", ".join(
                f"{name}={values[name]:.6g}" for name in self._covariates
            )
            self.system.check(values, lambda _: where)
        except StudyError as error:
            raise Fault(str(error)) from None
        columns = [np.broadcast_to(values[name], len(work)) for name in names]
        return np.stack(columns, 1)[:, None].astype(float)

    def _add_known(
        self, kinds: Array, solved: Solution, value: Array, error: Array, *, on_the_way: bool = True
    ) -> None:
        layout = self.layout
        counts = self.counts[kinds]
        curves = solved.value[..., :-1]
        for array, part in ((value, solved.value), (error, solved.spread)):
            layout.view(array, "fleet_units")[:, kinds] = part[..., -2].T
            if self.system.tariff:
                layout.view(array, "fleet_cost")[:] += counts @ part[..., -1]
        if self._has_curves:
            layout.view(value, "fleet_curves")[:, kinds] = curves.swapaxes(0, 1)
            layout.view(error, "fleet_curves")[:, kinds] = solved.spread[..., :-1].swapaxes(0, 1)
        if not on_the_way:
            return
        ahead = self._aheads[kinds[0]]
        if ahead < self.times[-1]:
            watched = np.linspace(0, ahead, len(self.times))
            curves = curves @ np.array(
                [np.interp(self.times, watched, unit) for unit in np.eye(len(watched))]
            )
        layout.view(value, "fleet_failures")[:] += np.tensordot(counts, curves, 1)
        layout.view(value, "fleet_squares")[:] += np.tensordot(counts, curves**2, 1)

    def _add_group(self, group: _Group, work: Work, value: Array, error: Array, stop: Array) -> float:
        """Adds a group's forecasts to `value` and `error`, solving its doubtful units alone. Returns the
        effort.
        """
        layout = self.layout
        from_new = group.from_new
        counts = self.counts[group.kinds]
        solved = from_new.solver.solve(work, stop)
        effort = solved.effort + len(work) * (_EFFORT_OF_GROUP + _EFFORT_OF_READ_KIND * len(group.kinds))
        if stop[0]:
            return effort
        found = from_new.forecast(work.values[:, 0], solved)
        layout.view(value, "fleet_units")[:, group.kinds] = found.chances
        layout.view(error, "fleet_units")[:, group.kinds] = found.errors
        if self._has_curves:
            layout.view(value, "fleet_curves")[:, group.kinds] = found.on_the_way.swapaxes(1, 2)
            layout.view(error, "fleet_curves")[:, group.kinds] = found.errors_on_the_way.swapaxes(1, 2)
        if self.system.tariff:
            layout.view(value, "fleet_cost")[:] += np.where(found.is_doubtful, 0, found.costs) @ counts
            layout.view(error, "fleet_cost")[:] += np.where(found.is_doubtful, 0, found.cost_errors) @ counts
        so_far = found.on_the_way if from_new.is_binned else found.on_the_way * ~found.is_doubtful[:, None]
        layout.view(value, "fleet_failures")[:] += so_far @ from_new.weights
        layout.view(value, "fleet_squares")[:] += so_far**2 @ from_new.weights
        for row in np.flatnonzero(found.is_doubtful.any(1)).tolist():
            one = slice(row, row + 1)
            for ahead in np.unique(from_new.aheads[found.is_doubtful[row]]).tolist():
                chosen = found.is_doubtful[row] & (from_new.aheads == ahead)
                known = _Known((self._working_at(0.0),), "time", ahead, state=group.state)
                try:
                    own = self._known_units(known, from_new.ages[chosen]).solve(work.take(one), stop)
                except Fault as fault:
                    raise Fault(fault.problem, row) from None
                self._add_known(
                    group.kinds[chosen], own, value[one], error[one], on_the_way=not from_new.is_binned
                )
                effort += own.effort
        return effort
