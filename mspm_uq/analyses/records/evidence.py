"""What the fit and the samplers call to have the likelihood evaluated."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from mspm_uq.analyses.records.likelihood import IMPOSSIBLE, Likelihood
from mspm_uq.analyses.records.table.rows import row_error
from mspm_uq.core.problem import Problem
from mspm_uq.errors import RunError, StudyError
from mspm_uq.execution.blocks import Cost
from mspm_uq.execution.executor import Executor
from mspm_uq.execution.threads import interruptibly
from mspm_uq.expressions.expression import Array
from mspm_uq.model.records import RecordSet
from mspm_uq.solvers.base import Fault, Unsupported, Work, running
from mspm_uq.solvers.compiling.lanes import WIDTH
from mspm_uq.surrogate.scales import distinct_rows


class BeyondSolver(StudyError):
    """The likelihood could not be computed, which does not make it 0."""


class Evidence:
    """The likelihood of a problem's records, evaluated through an executor at the present level of
    resolution.
    """

    def __init__(self, problem: Problem, executor: Executor) -> None:
        assert problem.records
        self.inputs = problem.all_inputs
        self.found = problem.records
        self.run = problem.run
        self.executor = executor
        try:
            self.solver = _likelihood(self.found)(self.inputs, self.found)
        except Unsupported as refusal:
            raise _beyond_solver(refusal) from None
        interruptibly(self.solver.warm_up, if_compiling=executor.monitor.compiling)
        self.columns = self.solver.columns
        """The learnt factors' columns of the unit cube."""
        self.names = self.inputs.learn
        self.values = self.solver.values
        self.smooth = np.isin(self.columns, self.inputs.continuous_columns())
        """For each column, whether the likelihood can change smoothly with it."""
        self.level = 0
        """The level of resolution that `rows` writes into each row. The fit raises it as it needs."""
        self.sampling_level = 0
        """The level that the fit found to be enough for drawing the posterior."""
        self.stage = "Fit"

    def rows(self, unit: Array, values: Array | None = None) -> Array:
        """Rows for the likelihood, from points of the cube. `values` that are not NaN set the factors
        directly.
        """
        direct = np.full((len(unit), len(self.names)), np.nan) if values is None else values
        return np.column_stack([np.full(len(unit), self.level), unit, direct])

    def total(self, rows: Array) -> Array:
        """The log-likelihood; NaN where the model is invalid."""
        return self._solve(rows, np.zeros(1, int))[:, 0]

    def by_record(self, rows: Array) -> Array:
        return self._solve(rows, None)[:, 1:]

    def explain(self, row: Array) -> Exception | None:
        """The error that says why this row's likelihood is 0 or cannot be computed. None if it is neither."""
        try:
            each = interruptibly(lambda: self.solver.by_record(row[None], running()))[0]
        except StudyError as error:
            return error
        except Fault as fault:
            return RunError(fault.problem)
        except Unsupported as refusal:
            return _beyond_solver(refusal)
        impossible = np.flatnonzero(each == IMPOSSIBLE)
        if not len(impossible):
            return None
        record = self.found.records[impossible[0]]
        sighting = -1
        if not self.found.model.damage:
            line, logs, _ = self.solver.mixed(row)
            steps = slice(line.starts[impossible[0]], None)
            sighting = line.rows[steps][np.argmax(logs[steps] < IMPOSSIBLE / 2)]
        others = f", nor {len(impossible) - 1:,} other records" if len(impossible) > 1 else ""
        return row_error(
            record.unit,
            record.rows[sighting],
            f"no values of the factors were found for which the model can produce this{others}; check the "
            "row, the unit of time, and the priors' limits",
        )

    def is_beyond_solver(self, row: Array) -> bool:
        return bool(np.isnan(self.total(row[None])[0])) and isinstance(self.explain(row), BeyondSolver)

    def refuse(self, row: Array) -> NoReturn:
        raise self.explain(row) or RunError("records: the likelihood is not a number")

    def _solve(self, rows: Array, columns: Array | None) -> Array:
        distinct = copies = np.arange(len(rows))
        if not self.smooth.all() and not self.solver.varying:
            distinct, copies = distinct_rows(self.values(rows))
        count = len(distinct)
        together = WIDTH if self.solver.exact else 1
        cost = Cost(self.solver.effort(self.level), 0.0, together)
        work = Work(rows[distinct, None], np.zeros(count, np.uint64), np.ones(count, np.int64))
        local = bool(self.inputs.computed)
        return self.executor.solve(self.stage, self.solver, work, cost, columns, local=local).value[copies]


def _likelihood(found: RecordSet) -> type[Likelihood]:
    if not found.model.damage:
        return Likelihood
    from mspm_uq.analyses.records.readings import ReadingsLikelihood

    return ReadingsLikelihood


def _beyond_solver(refusal: Exception) -> BeyondSolver:
    return BeyondSolver(
        f"their likelihood needs the renewal solver, which cannot do this model: {refusal}; simplify it",
        "records",
    )
