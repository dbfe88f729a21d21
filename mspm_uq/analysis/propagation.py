"""The outer loop: draw rows of factor values, and solve each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mspm_uq.analysis.intervals import Sample
from mspm_uq.analysis.runner import Runner
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.sampling import Purpose, replicates_of, streams, unit_rows
from mspm_uq.factors.sources import Rows
from mspm_uq.model.expression import Array
from mspm_uq.study.problem import Problem

BATCHES = 20
"""As in Li, Zio and Lin (2012), equations 26-28."""
_POOL = 512


@dataclass(frozen=True)
class Design:
    """The rows of one propagation."""

    rows: int
    """To solve."""
    histories: Array
    replicates: int
    pool: int = 1

    @classmethod
    def of(cls, problem: Problem, simulates: bool, samples: int, histories: int) -> Design:
        if problem.inputs.factors and not problem.redraws:
            return cls(samples, np.full(samples, histories), replicates_of(problem.run.sampling, samples))
        if not simulates:
            return cls(1, np.ones(1, int), 0)
        total = histories * (samples if problem.redraws else 1)
        batches = min(BATCHES, total)
        split = total // batches + (np.arange(batches) < total % batches)
        # Redrawn factors come from a pool. Each batch has its own, so that `ci` covers the pools' error.
        return cls(batches, split, batches, _POOL) if problem.redraws else cls(batches, split, 0)

    def unit(self, problem: Problem, inputs: Inputs) -> Array:
        if not inputs.factors:
            return np.empty((self.rows, 0))
        run, count = problem.run, self.rows * self.pool
        unit = unit_rows(run.sampling, count, inputs.dimensions, run.seed, Purpose.ROWS, self.replicates)
        return unit.reshape(self.pool, self.rows, -1).swapaxes(0, 1).reshape(count, -1)


def propagate(
    runner: Runner,
    stage: str,
    design: Design,
    inputs: Inputs,
    columns: Array | None = None,
    points: Mapping[str, Array] | None = None,
) -> tuple[Rows, list[Sample]]:
    """One sample for each of the `points`, parameter values that all see the same rows and streams."""
    problem, layout = runner.problem, runner.layout
    count = len(next(iter(points.values()))) if points else 1
    unit = design.unit(problem, inputs).reshape(design.rows, 1, design.pool, inputs.dimensions)
    # Row by row, so that more rows only add work at the end.
    rows = inputs.draw(
        np.repeat(unit, count, 1).reshape(design.rows * count * design.pool, inputs.dimensions),
        {
            name: np.tile(np.repeat(values, design.pool), design.rows)
            for name, values in (points or {}).items()
        },
    )
    keys = np.repeat(streams(problem.run.seed, Purpose.HISTORIES, design.rows), count)
    solution = runner.solve(stage, rows, keys, np.repeat(design.histories, count), columns, design.pool)
    histories = design.histories if runner.solver.simulates else None
    is_probability = layout.is_probability if columns is None else layout.is_probability[columns]
    has_band = bool(inputs.factors) and not problem.redraws
    return rows, [
        Sample(
            solution.value[point::count],
            solution.spread[point::count],
            histories,
            is_probability,
            design.replicates,
            has_band,
        )
        for point in range(count)
    ]
