"""What every analysis calls to have rows solved."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mspm_uq.core.problem import Problem
from mspm_uq.errors import RunError, StudyError
from mspm_uq.execution.blocks import Cost
from mspm_uq.execution.executor import Executor
from mspm_uq.execution.threads import interruptibly
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sources import Rows
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Fault, Layout, Solution, Solver, Work
from mspm_uq.solvers.wrappers import Lenient
from mspm_uq.surrogate.scales import distinct_rows

_ROUGH = 0.01
"""The relative tolerance that serves a search of the tails."""
_PAST_ALL_SEEDS = 2**63
"""Added to a seed to give another that no study has, as no `run.seed` is this large."""


class InvalidRow(RunError):
    """The model broke down for a row's values, as against a run that could not go on."""


class Runner:
    def __init__(self, problem: Problem, solver: Solver, executor: Executor) -> None:
        self.problem = problem
        self.solver = solver
        self.executor = executor
        self.layout = solver.layout
        interruptibly(solver.warm_up, if_compiling=executor.monitor.compiling)
        self._pilot = _Pilot(problem, solver, executor)

    @property
    def cost(self) -> Cost:
        return self._pilot.measured[0]

    @property
    def seconds_per_effort(self) -> float:
        return self._pilot.measured[1]

    def solve(
        self,
        stage: str,
        rows: Rows,
        streams: Array,
        histories: Array | int,
        columns: Array | None = None,
        pool: int = 1,
    ) -> Solution:
        """Solves the rows, given any history. With a pool, each run of that many rows is solved as one, with
        its members drawn at random.
        """
        if "evidence" not in self.layout.spans:
            return self._solve(stage, rows, streams, histories, columns, pool)
        sightings = self.layout.columns("evidence")
        width = self.layout.width if columns is None else len(columns)
        joint = self._solve(
            stage, rows, streams, histories, None if columns is None else np.append(columns, sightings), pool
        )
        evidence = joint.value[:, -len(sightings) :]
        square = joint.spread[:, -1]
        # An impossible history gives outputs of 0. One that could not be solved keeps its NaN.
        last = evidence[:, -1:]
        stand_in = np.where(np.isnan(last), 1, np.inf)
        chance = np.where(last > 0, last, stand_in)
        kept = None
        if self.solver.simulates:
            kept = evidence[:, -1] ** 2 / np.where(square > 0, square, np.inf)
        return Solution(
            joint.value[:, :width] / chance, joint.spread[:, :width] / chance, 0.0, evidence, kept
        )

    def lenient(self) -> Runner:
        """A runner that gives NaN for a row that is invalid or beyond the solver."""
        return self.with_solver(Lenient(self.solver))

    def with_solver(self, solver: Solver) -> Runner:
        """A runner with another solver, which must have the same columns and about the same cost."""
        other = copy.copy(self)
        other.solver = solver
        return other

    def rough(self) -> Runner:
        """A runner with a loose tolerance, which serves a search."""
        other = copy.copy(self)
        problem = self.problem
        if (
            self.solver.meets_tolerance
            and self.layout.sections == Layout.of(self.solver.system, problem.times).sections
            and problem.run.tolerance < _ROUGH
        ):
            other.solver = engines.build(
                "renewal", self.solver.system, np.array(self.layout.labels["time"]), _ROUGH
            )
        return other

    def of(self, problem: Problem) -> Runner:
        """The same solver, for a problem that has the same model."""
        other = copy.copy(self)
        other.problem = problem
        return other

    def reseeded(self, *, rows: bool = True) -> Runner:
        """A runner with other random histories; and, unless told not to, other rows."""
        problem = replace(self.problem, histories_seed=self.problem.histories_seed + _PAST_ALL_SEEDS)
        if rows:
            problem = replace(problem, rows_seed=problem.rows_seed + _PAST_ALL_SEEDS)
        return self.of(problem)

    def _solve(
        self, stage: str, rows: Rows, streams: Array, histories: Array | int, columns: Array | None, pool: int
    ) -> Solution:
        system = self.problem.system
        system.check(rows.values, rows.where)
        values = rows.matrix(system.inputs).reshape(rows.count // pool, pool, len(system.inputs))
        work = Work(values, streams, np.broadcast_to(histories, len(values)).astype(np.int64))
        kept = copies = np.arange(len(work))
        if self.solver.simulates:
            cost = Cost(self.solver.setup_effort(work), self.cost.per_history)
        else:
            kept, copies = distinct_rows(self.problem.arguments.evaluate(rows.values, rows.count))
            work = Work(values[kept], np.zeros(len(kept), np.uint64), np.ones(len(kept), np.int64))
            cost = Cost(self.cost.per_row if len(kept) > 1 else 1.0, 0.0, self.solver.together)
        try:
            solution = self.executor.solve(
                stage, self.solver, work, cost, columns, local=self.problem.solvers_call_python
            )
        except Fault as fault:
            raise _invalid(fault.problem, rows.where(kept[fault.row] * pool + fault.member)) from None
        valid = np.isfinite(solution.value).all(1)
        if not valid.all() and not isinstance(self.solver, Lenient):
            raise _invalid("the solver's result is not a number", rows.where(kept[np.argmin(valid)] * pool))
        if len(kept) == len(copies):
            return solution
        return Solution(solution.value[copies], solution.spread[copies])


@dataclass
class _Pilot:
    """Measures the cost of a solve, and is shared by copies of a runner. It runs only once it is needed,
    since one row alone needs no plan.
    """

    problem: Problem
    solver: Solver
    executor: Executor

    @cached_property
    def measured(self) -> tuple[Cost, float]:
        """The cost of the central row, and the seconds for each unit of effort. That row does not change with
        the number of samples, so neither do the blocks.
        """
        problem = self.problem
        rows = problem.inputs.central()
        values = rows.matrix(problem.system.inputs)[:, None]
        work = Work(values, np.ones(1, np.uint64), np.array([problem.run.histories]))
        try:
            return self.executor.measure(self.solver, work)
        except Fault as fault:
            raise _invalid(fault.problem, rows.where(0)) from None


def _invalid(problem: str, where: str) -> Exception:
    """The error for a model that broke down. A pace does not depend on how a history goes, so a bad one is
    bad input.
    """
    problem = f"{problem} (in the sample{where[1:]})" if where else problem
    key, _, rest = problem.partition(": ")
    return StudyError(rest, key) if key.endswith(".pace") else InvalidRow(problem)
