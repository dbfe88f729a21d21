"""A study as a function of some of its inputs, for other libraries to drive."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mspm_uq.core.other_outputs import solver_for, with_fallback
from mspm_uq.core.outer.adaptation import converge
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.settings import samples_by_setting
from mspm_uq.core.outer.targets import watching
from mspm_uq.core.problem import Problem
from mspm_uq.core.runner import Runner
from mspm_uq.core.steering import steered
from mspm_uq.errors import StudyError, listing, require_known
from mspm_uq.execution.executor import Executor
from mspm_uq.expressions.expression import Array, symbol
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.sampling import Purpose, streams
from mspm_uq.factors.sources import ByState
from mspm_uq.outputs import Source
from mspm_uq.solvers.base import Solver, Unsupported
from mspm_uq.study.driver import learn_from_records, with_solver

_MOST_ROWS = 100_000
"""The most rows that are solved at once. It bounds memory."""
_TYPICAL_ROWS = 256
"""How many times a design is taken to be solved, which keeps it small."""


class StudyFunction:
    """Takes a matrix with a column for each of `inputs`, or a DataFrame; gives a value for each row."""

    def __init__(
        self, problem: Problem, executor: Executor, inputs: Sequence[str], output: str, times: Any
    ) -> None:
        self.inputs = [inputs] if isinstance(inputs, str) else list(inputs)
        self._problem = problem
        self._executor = executor
        self._output = output
        self._times = times
        self._names = list(map(symbol, self.inputs))
        self._runner = None
        for name in self._names:
            require_known(name, problem.inputs.sources, "parameter or factor", "inputs")
            if name in problem.inputs.inner_names:
                raise StudyError(
                    f"{name!r} goes with `redraw` or `by_unit`; take it out of that first", "inputs"
                )
        if len(set(self._names)) != len(self._names) or not self._names:
            raise StudyError("name one input or more, each once", "inputs")
        if output == "log_likelihood":
            self._prepare_likelihood()
            return
        needs = {name: () if name in self._names else used for name, used in problem.inputs.needs.items()}
        used = with_ancestors([*problem.system.inputs, *problem.inputs.weighed_names], needs)
        if idle := [name for name in self._names if name not in used]:
            raise StudyError(f"nothing that is solved depends on {listing(idle)}; leave it out", "inputs")
        self._left_out = [name for name in problem.inputs.factors if name in used and name not in self._names]
        if set(problem.inputs.learn) & set(self._left_out):
            self._problem, _ = learn_from_records(problem, executor)
        self._require_independent()
        problem.outputs.require(output, "output")
        self._points(len(problem.times) if problem.outputs.is_curve(output) else 1)

    def __repr__(self) -> str:
        return f"<{self._output} as a function of {', '.join(self.inputs)}>"

    def prepare(self) -> None:
        """Does now what the first call would do once for all calls."""
        if self._output != "log_likelihood" and self._runner is None:
            self(self._problem.inputs.central().matrix(self._names))

    def __call__(self, values: Any) -> Array:
        if hasattr(values, "columns"):
            for name in self.inputs:
                require_known(name, list(map(str, values.columns)), "column")
            values = values[self.inputs]
        matrix = _numbers(values)
        if matrix.ndim == 1 and len(self.inputs) == 1:
            matrix = matrix[:, None]
        if matrix.ndim != 2 or matrix.shape[1] != len(self.inputs):
            raise StudyError(
                f"expected a matrix with a column for each of {listing(self.inputs)}, not shape "
                f"{matrix.shape}"
            )
        valid = np.isfinite(matrix).all(1)
        if not valid.all():
            raise StudyError(f"row {valid.argmin()} of the matrix is not finite; mend it")
        if not len(matrix):
            return np.empty((0, *np.shape(self._times)))
        if self._output == "log_likelihood":
            return self._log_likelihood(matrix)
        with suppress(Unsupported):
            if self._runner:
                return self._solve(matrix)

        def begin(solver: Solver, _: str) -> Array:
            if solver.simulates:
                solver = steered(self._problem, solver, self._executor)

            def solve(simulated: bool) -> Array:
                whole = solver_for(self._problem, solver, [self._output], simulated)
                self._runner = Runner(self._problem, whole, self._executor)  # type: ignore[assignment]
                self._design = self._searched_design(self._runner)  # type: ignore[arg-type]
                return self._solve(matrix)

            is_main = self._problem.outputs.source(self._output) in (Source.MAIN, Source.DERIVED)
            return solve(False) if is_main else with_fallback(solve, "output")

        return with_solver(self._problem, begin)

    def _solve(self, matrix: Array) -> Array:
        problem = self._problem
        runner = self._runner
        found = list[Array]()
        assert runner
        columns = self._columns(runner)
        size = self._design.size if self._left_out else 1
        for part in np.array_split(matrix, min(math.ceil(len(matrix) * size / _MOST_ROWS), len(matrix))):
            given = dict(zip(self._names, part.T, strict=True))
            if self._left_out:
                job = Job(runner, "Function", columns, given)
                samples = samples_by_setting(job, self._design, self._watched(columns), searched=True)
                found += [sample.mean for sample in samples]
            else:
                common = np.repeat(streams(problem.run.seed, Purpose.HISTORIES, 1), len(part))
                rows = problem.inputs.central(given)
                found += list(runner.solve("Function", rows, common, problem.run.histories, columns).value)
        return np.reshape(found, (len(matrix), *np.shape(self._times)))

    def _columns(self, runner: Runner) -> Array:
        columns = self._problem.output_columns(runner.layout, self._output)
        return columns[self._points(len(columns))]

    def _watched(self, columns: Array) -> dict[str, int]:
        """The last of the times, and the first, whose tails are the furthest apart."""
        return {self._output: int(columns.argmax()), f"early {self._output}": int(columns.argmin())}

    def _searched_design(self, runner: Runner) -> Design:
        """The design for all calls. Its tails are searched once, at the study's own inputs, so that no row's
        value depends on another.
        """
        design = Design.of(self._problem, runner.solver.simulates)
        columns = self._columns(runner)
        if not self._left_out:
            return design
        central = self._problem.inputs.central().matrix(self._names)
        job = Job(runner, "Function", columns, dict(zip(self._names, central.T, strict=True)))
        return converge(job, replace(design, reuse=_TYPICAL_ROWS), watching(self._watched(columns))).design

    def _points(self, count: int) -> Array:
        """Which of an output's columns are wanted."""
        if self._times is None:
            return np.array([-1])
        if count == 1:
            raise StudyError(f"{self._output} is a total up to the horizon; leave them out", "times")
        grid = self._problem.times
        wanted = _numbers(self._times).ravel()
        points = np.abs(grid - wanted[:, None]).argmin(1)
        for time in wanted[~(np.abs(grid[points] - wanted) <= 1e-9 * grid[-1])]:
            raise StudyError(
                f"{time:g} is no output time, which run from {grid[0]:g} to {grid[-1]:g} in steps of "
                f"{grid[1] - grid[0]:g}; change run.points or run.horizon",
                "times",
            )
        return points

    def _require_independent(self) -> None:
        """A factor that is left out may follow an input by its law's arguments, and in no other way."""
        inputs = self._problem.inputs
        for group in inputs.groups():
            for given in set(group.factors) & set(self._names):
                for other in set(group.factors) & set(self._left_out):
                    shares = set(inputs.sources[given].columns) & set(inputs.sources[other].columns)
                    learnt = {given, other} <= set(inputs.learn)
                    if shares or learnt or given not in with_ancestors([other], inputs.needs):
                        raise StudyError(
                            f"{given!r} and {other!r} depend on each other; give both, or neither", "inputs"
                        )

    def _prepare_likelihood(self) -> None:
        from mspm_uq.analyses.records.evidence import Evidence
        from mspm_uq.analyses.records.fitting import find_fit

        inputs = self._problem.inputs
        if not self._problem.records or set(self._names) != set(inputs.learn) or self._times is not None:
            raise StudyError(
                "it needs [records], just the factors of `records.learn` as inputs, and no times", "output"
            )
        if any(isinstance(inputs.sources[name], ByState) for name in inputs.learn):
            raise StudyError(
                "a learnt node of a network cannot be given by its value; learn a factor", "inputs"
            )
        self._evidence = Evidence(self._problem, self._executor)
        if self._evidence.solver.refinements:
            find_fit(self._evidence)  # It finds how fine the quadrature must be.

    def _log_likelihood(self, matrix: Array) -> Array:
        """The log-likelihood of each row. It is -inf where the model is invalid, or cannot give the
        records.
        """
        from mspm_uq.analyses.records.likelihood import IMPOSSIBLE

        evidence = self._evidence
        values = matrix[:, [self._names.index(name) for name in evidence.names]]
        rows = evidence.rows(np.full((len(matrix), len(evidence.columns)), 0.5), values)
        total = np.nan_to_num(evidence.total(rows), nan=-np.inf)
        for row in np.flatnonzero((total < IMPOSSIBLE / 2) & (total > -np.inf)):
            if (evidence.by_record(rows[row : row + 1]) == IMPOSSIBLE).any():
                total[row] = -np.inf
        return total


def _numbers(values: Any) -> Array:
    """The values as floats. Dates and time spans are refused: NumPy would turn one into its count of
    nanoseconds, or of whatever it is stored in.
    """
    if np.asarray(values).dtype.kind in "mM":
        raise StudyError("expected numbers, not dates or time spans; give them in the study's unit of time")
    return np.asarray(values, float)
