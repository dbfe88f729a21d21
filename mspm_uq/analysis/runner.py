"""What every analysis calls to have rows solved."""

from __future__ import annotations

import numpy as np

from mspm_uq.errors import RunError
from mspm_uq.execution.blocks import Cost
from mspm_uq.execution.executor import Executor
from mspm_uq.execution.threads import interruptibly
from mspm_uq.factors.sources import Rows
from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Fault, Solution, Solver, Work
from mspm_uq.study.problem import Problem


class InvalidRow(RunError):
    """The model broke down for a row's values, as against a run that could not go on."""


class Runner:
    def __init__(self, problem: Problem, solver: Solver, executor: Executor, *, alone: bool = False) -> None:
        """`alone` says that there is just one row to solve, which needs no pilot run to plan."""
        self.problem, self.solver, self.executor, self.layout = problem, solver, executor, solver.layout
        interruptibly(solver.warm_up, if_compiling=executor.monitor.compiling)
        self.cost, self.seconds_per_effort = Cost(1.0, 0.0), 0.0
        if alone and not solver.simulates:
            return
        # The central row does not change with the number of samples, so neither do the blocks.
        rows = problem.inputs.central()
        pilot = Work(
            rows.matrix(problem.system.inputs)[:, None],
            np.ones(1, np.uint64),
            np.array([problem.run.histories]),
        )
        try:
            self.cost, self.seconds_per_effort = executor.measure(solver, pilot)
        except Fault as fault:
            raise InvalidRow(_with_values(fault.problem, rows.where(0))) from None

    def solve(
        self,
        stage: str,
        rows: Rows,
        streams: Array,
        histories: Array | int,
        columns: Array | None = None,
        pool: int = 1,
    ) -> Solution:
        """With a pool, each run of that many rows is solved as one, with its members drawn at random."""
        system, cost = self.problem.system, self.cost
        system.check(rows.values, rows.where)
        values = rows.matrix(system.inputs).reshape(rows.count // pool, pool, len(system.inputs))
        work = Work(values, streams, np.broadcast_to(histories, len(values)).astype(np.int64))
        kept = copies = np.arange(len(work))
        if self.solver.simulates:
            cost = Cost(self.solver.setup_effort(work), cost.per_history)
        else:
            kept, copies = _distinct(values[:, 0])
            work = Work(values[kept], np.zeros(len(kept), np.uint64), np.ones(len(kept), np.int64))
        try:
            solution = self.executor.solve(stage, self.solver, work, cost, columns)
        except Fault as fault:
            raise InvalidRow(
                _with_values(fault.problem, rows.where(kept[fault.row] * pool + fault.member))
            ) from None
        if not (valid := np.isfinite(solution.value).all(1)).all():
            raise InvalidRow(
                _with_values("the solver's result is not a number", rows.where(kept[np.argmin(valid)] * pool))
            )
        return (
            solution
            if len(kept) == len(copies)
            else Solution(solution.value[copies], solution.spread[copies])
        )


def _with_values(problem: str, where: str) -> str:
    return f"{problem} (in the row{where[1:]})" if where else problem


def _distinct(values: Array) -> tuple[Array, Array]:
    """The first of each set of equal rows, in their order; and for each row, which of those it equals."""
    seen: dict[bytes, int] = {}
    copies = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in values])
    return np.unique(copies, return_index=True)[1], copies
