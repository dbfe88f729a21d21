"""A solver that gives an output at every time at which a limit could be broken.

Engines take even steps. So periods get a grid of their own, and a last period that is cut short a second one.
A state or a measure gets a fine grid, a finer one for its first step, and the values on both sides of every
inspection. What may still lie between those is added to the error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mspm_uq.analyses.requirements.limits import SAME_TIME, Course, Limit
from mspm_uq.analyses.requirements.pulses import steps_that_resolve
from mspm_uq.core.periods import lost_in_each_step
from mspm_uq.core.problem import Problem
from mspm_uq.core.steering import steered
from mspm_uq.execution.executor import Executor
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.laws.percentiles import normal_quantile
from mspm_uq.model.states import StateModel
from mspm_uq.outputs import RANGES, Moment, Range, Source
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Fault, Layout, Solution, Solver, Work
from mspm_uq.solvers.lowering.timeline import inspection_steps
from mspm_uq.solvers.wrappers import Bounded, among_units

_STEPS_OF_A_RISING_CURVE = 128
_STEPS_IN_THE_FIRST = 64
_MOST_ENGINES = 256
"""That are kept, each for one schedule of inspections."""
_JUMP = 10.0
"""A second difference that is this many times its neighbours' shows a jump or a corner."""


def is_in_usual_results(problem: Problem, limit: Limit) -> bool:
    """Whether the solvers that the study has anyway give all that the limit needs."""
    row = problem.outputs[limit.output].output
    if row.moment is Moment.NONE:
        return True
    if limit.course in (Course.FREE, Course.PERIODS) or row.source is not Source.MAIN:
        return False
    times = problem.times[-1:] if limit.course is Course.TOTAL else problem.times
    return bool(np.isclose(times, limit.until, SAME_TIME, 0).any())


class _Solved(NamedTuple):
    """One grid's solution, given the history."""

    layout: Layout
    value: Array
    error: Array
    evidence: Array
    """(rows, sightings), which may be none."""
    effort: float


class Watched(Solver):
    """Its columns are the output at each of `times`. For periods they are the probability of failing in each,
    and then that of working at its start.
    """

    name = "requirement"

    def __init__(
        self, problem: Problem, limit: Limit, executor: Executor, *, simulated: bool, finer: int = 1
    ) -> None:
        """`finer` divides the tolerance, or multiplies the histories."""
        self.system = problem.system
        self._limit = limit
        self._named = problem.outputs[limit.output]
        self._units = problem.run.units
        self._grids = _grids(problem, limit)
        self.times = _instants(limit, self._grids)
        self._tolerance = problem.run.tolerance / finer
        self._patience = problem.patience * finer
        # The worst of many noisy values is too bad, so their bounds must hold all at once.
        tests = len(self.times) if limit.course in (Course.FREE, Course.PERIODS) else 1
        effort = problem.simulation_effort
        self._effort = effort._replace(
            histories=effort.histories * finer, z=normal_quantile(1 - (1 - problem.run.confidence) / tests)
        )
        self._simulated = simulated
        self.meets_tolerance = not simulated
        self.hides_simulation = simulated
        self._timing, self._has_uncertain_timing = _timing(problem, limit)
        self._engines: dict[tuple[int, bytes], Solver] = {}
        central = problem.inputs.central().matrix(self.system.inputs)[0]
        self._central = [self._engine(grid, central) for grid in range(len(self._grids))]
        if simulated and not self._named.output.is_labelled:
            self._steer(problem, executor)
        self.settings = (
            f"{limit} {self._effort if simulated else self._tolerance} {self._central[0].settings}"
        )
        self.section = f"watched {limit.name}"
        count = len(self.times) * (2 if limit.course is Course.PERIODS else 1)
        usual = self._central[0].layout
        evidence = {name: axes for name, axes in usual.sections.items() if name == "evidence"}
        labels = {self.section: list(range(count)), "sighting": usual.labels.get("sighting", [])}
        is_probability = (
            limit.course is Course.PERIODS or RANGES[self._named.output.section] is Range.PROBABILITY
        )
        self.layout = Layout(
            labels,
            {self.section: (self.section,)} | evidence,
            frozenset([self.section] if is_probability else []),
        )

    def warm_up(self) -> None:
        for engine in self._central:
            engine.warm_up()

    def solve(self, work: Work, stop: Array) -> Solution:
        value, error = np.zeros((2, len(work), self.layout.width))
        effort = 0.0
        alike: dict[bytes, list[int]] = {}
        for row, values in enumerate(work.values[:, 0]):
            alike.setdefault(values[self._timing].tobytes(), []).append(row)
        for rows in alike.values():
            try:
                solved = [
                    self._solve(grid, work.take(np.array(rows)), stop) for grid in range(len(self._grids))
                ]
            except Fault as fault:
                raise Fault(fault.problem, rows[fault.row]) from None
            evidence = solved[0].evidence
            chance = evidence[:, -1:] if evidence.size else 1.0
            found, bound = self._read(solved)
            value[rows] = np.hstack([chance * found, evidence])
            error[rows] = np.hstack([chance * bound, np.zeros(evidence.shape)])
            effort += sum(part.effort for part in solved)
        return Solution(value, error, effort)

    def _engine(self, grid: int, row: Array) -> Solver:
        key = grid, row[self._timing].tobytes()
        if engine := self._engines.get(key):
            return engine
        times = self._grids[grid]
        system = self.system
        if isinstance(system, StateModel):
            teeth = (
                np.unique(inspection_steps(system, row, times[-1])["time"]) if self._has_teeth else times[:0]
            )
            system = replace(
                system, horizon=float(times[-1]), inspection_times=tuple(teeth[teeth > times[0]].tolist())
            )
        if self._simulated:
            engine = engines.bounded_simulator(system, times, self._effort)
        else:
            needed = ("failure", "reliability", "evidence") if self._is_of_failure else ()
            engine = engines.build(
                "renewal", system, times, self._tolerance, patience=self._patience, needed=needed
            )
        if len(self._engines) < _MOST_ENGINES:
            self._engines[key] = engine
        return engine

    def _steer(self, problem: Problem, executor: Executor) -> None:
        """Toward failure, wherever the study's own simulation would be."""
        for grid, (times, engine) in enumerate(zip(self._grids, self._central, strict=True)):
            assert isinstance(engine, Bounded)
            run = problem.run.model_copy(update={"horizon": float(times[-1]), "points": len(times)})
            simulator = steered(replace(problem, run=run, system=engine.system), engine.solver, executor)
            if simulator is not engine.solver:
                self._engines[grid, b""] = self._central[grid] = Bounded(simulator, self._effort)

    @property
    def _is_of_failure(self) -> bool:
        return self._named.output.section in ("failure", "reliability", "any_failure", "failure_rate")

    @property
    def _has_teeth(self) -> bool:
        return self._limit.course is Course.FREE and self._named.output.is_labelled

    def _solve(self, grid: int, work: Work, stop: Array) -> _Solved:
        engine = self._engine(grid, work.values[0, 0])
        found = engine.solve(work, stop)
        layout = engine.layout
        if "evidence" not in layout.spans:
            return _Solved(layout, found.value, found.spread, found.value[:, :0], found.effort)
        evidence = layout.view(found.value, "evidence")
        chance = np.where(evidence[:, -1:] > 0, evidence[:, -1:], np.inf)
        return _Solved(layout, found.value / chance, found.spread / chance, evidence, found.effort)

    def _read(self, solved: Sequence[_Solved]) -> tuple[Array, Array]:
        course = self._limit.course
        if course is Course.PERIODS:
            return _periods(solved)
        if course is Course.FREE:
            fine, early = (self._worst_in_each_step(part) for part in solved)
            value, error = (np.hstack([first, rest[:, 2:]]) for first, rest in zip(early, fine, strict=True))
            return value, error
        (only,) = solved
        if self._named.output.section == "any_failure":
            failure, error = (only.layout.view(part, "failure") for part in (only.value, only.error))
            found = among_units(failure, self._units)
            return found, among_units(failure + error, self._units) - found
        value, error = self._output(only, self._named.output.section)
        return value.reshape(len(value), -1), error.reshape(len(error), -1)

    def _output(self, solved: _Solved, section: str) -> tuple[Array, Array]:
        row, label = self._named
        value, error = (solved.layout.view(part, section) for part in (solved.value, solved.error))
        if label is None:
            return value, error
        place = solved.layout.labels[row.axes[0]].index(label)
        return value[:, place], error[:, place]

    def _worst_in_each_step(self, solved: _Solved) -> tuple[Array, Array]:
        """At its end, or at an inspection within it."""
        side = self._limit.side
        section = self._named.output.section
        curve, error = self._output(solved, section)
        times = np.array(solved.layout.labels["time"])
        teeth = np.array(solved.layout.labels.get("tooth", []))
        steps = times.searchsorted(teeth * (1 - SAME_TIME))
        error = error + _between_points(curve, steps)
        if not len(teeth):
            return curve, error
        at_teeth, errors_at_teeth = self._output(solved, f"teeth_{section}")
        worst = side * curve
        np.maximum.at(worst.T, steps, (side * at_teeth).max(-1).T)
        np.maximum.at(error.T, steps, errors_at_teeth.max(-1).T)
        if self._has_uncertain_timing:
            # The rows do not peak at one instant, so their mean may be as good as at the step's end.
            error = error + worst - side * curve
        return side * worst, error


def _grids(problem: Problem, limit: Limit) -> list[Array]:
    def even(end: float, steps: int) -> Array:
        return np.linspace(limit.start, end, steps + 1)

    if limit.course is Course.PERIODS:
        assert limit.per
        if not limit.has_part_period:
            return [even(limit.until, limit.whole_periods)]
        whole = [even(limit.start + limit.per * limit.whole_periods, limit.whole_periods)]
        return [*(whole if limit.whole_periods else []), even(limit.until, 1)]
    if limit.course is Course.FREE:
        fine = even(limit.until, steps_that_resolve(problem, limit) or 1)
        return [fine, even(float(fine[1]), _STEPS_IN_THE_FIRST)]
    return [even(limit.until, 1 if limit.course is Course.TOTAL else _STEPS_OF_A_RISING_CURVE)]


def _instants(limit: Limit, grids: Sequence[Array]) -> Array:
    """For periods, their starts."""
    if limit.course is Course.PERIODS:
        return grids[0] if len(grids) > 1 else grids[0][:-1]
    if limit.course is Course.FREE:
        return np.append(grids[1], grids[0][2:])
    return grids[0][-1:] if limit.course is Course.TOTAL else grids[0]


def _timing(problem: Problem, limit: Limit) -> tuple[list[int], bool]:
    """The columns of a row that say when its peaks are, and whether a factor bears on those."""
    system = problem.system
    if not isinstance(system, StateModel) or limit.course is not Course.FREE:
        return [], False
    names = {name for inspection in system.inspections for name in inspection.timing_names}
    factors = {*problem.inputs.factors, *problem.inside_names}
    is_uncertain = not with_ancestors(names, problem.inputs.needs).isdisjoint(factors)
    return [column for column, name in enumerate(system.inputs) if name in names], is_uncertain


def _periods(solved: Sequence[_Solved]) -> tuple[Array, Array]:
    layout, value, error, *_ = solved[0]
    lost = list(lost_in_each_step(layout, value, error))
    working = [layout.view(part, "reliability") for part in (value, error)]
    if len(solved) == 1:
        return np.hstack([lost[0], working[0][:, :-1]]), np.hstack([lost[1], working[1][:, :-1]])
    ends = Layout({"time": [0, 1]}, {"failure": ("time",), "reliability": ("time",)})
    at_ends = (
        np.column_stack(
            [part.layout.view(getattr(part, field), name)[:, -1] for name in ends.sections for part in solved]
        )
        for field in ("value", "error")
    )
    last = lost_in_each_step(ends, *at_ends)
    return np.hstack([lost[0], last[0], working[0]]), np.hstack([lost[1], last[1], working[1]])


def _between_points(curve: Array, steps_with_teeth: Array) -> Array:
    """How far a curve (rows, times) may pass each of its points, on the way to a neighbour.

    A parabola passes its points by an eighth of its second difference, and twice that is allowed. A jump
    shows in two second differences, so the least of three is free of it. On the way to a jump that is not
    read, as an inspection's is, the curve may go on for one step as it came.
    """
    slopes = np.abs(np.diff(curve, axis=1))
    slopes = np.pad(slopes, ((0, 0), (1, 1)), "edge")
    bends = np.pad(np.abs(np.diff(curve, 2, axis=1)), ((0, 0), (2, 2)), "edge")
    smooth_bends = np.minimum.reduce([bends[:, :-2], bends[:, 1:-1], bends[:, 2:]])
    beside_a_jump = bends[:, 1:-1] > _JUMP * smooth_bends
    beside_a_jump[:, np.concatenate([steps_with_teeth - 1, steps_with_teeth])] = False
    return smooth_bends / 4 + np.where(beside_a_jump, np.minimum(slopes[:, :-1], slopes[:, 1:]), 0)
