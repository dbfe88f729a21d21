"""The outer loop: draw rows of factor values, and solve each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mspm_uq.analysis.intervals import Sample
from mspm_uq.analysis.ranges import column_ranges, cost_steps
from mspm_uq.analysis.runner import Runner
from mspm_uq.analysis.tails import scout
from mspm_uq.errors import StudyError
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.proposals import Mixture
from mspm_uq.factors.sampling import REPLICATES, Purpose, inside, replicates_of, streams, unit_rows
from mspm_uq.factors.sources import Rows
from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Solution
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
    proposal: Mixture | None = None
    """What the rows' normal scores are drawn from, if not from their own law."""

    @classmethod
    def of(cls, problem: Problem, simulates: bool, samples: int, histories: int) -> Design:
        if problem.inputs.factors and not problem.redraws:
            method = "sobol" if problem.inputs.draws else problem.run.sampling
            return cls(samples, np.full(samples, histories), replicates_of(method, samples))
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
        size = inputs.dimensions + bool(self.proposal)
        unit = unit_rows(run.sampling, count, size, problem.rows_seed, Purpose.ROWS, self.replicates)
        if self.proposal:
            from scipy.special import ndtr

            return inside(ndtr(self.proposal.draw(unit)))
        if inputs.draws and self.replicates == REPLICATES:
            # Each replicate of rows has its own of the posterior, so that `ci` covers the sampler's error.
            (column,) = inputs.draws[0].columns
            unit[:, column] = (unit[:, column] + np.arange(count) % REPLICATES) / REPLICATES
        return unit.reshape(self.pool, self.rows, -1).swapaxes(0, 1).reshape(count, -1)


def propagate(
    runner: Runner,
    stage: str,
    design: Design,
    inputs: Inputs,
    columns: Array | None = None,
    points: Mapping[str, Array] | None = None,
    *,
    scouting: bool = True,
) -> tuple[Rows, list[Sample]]:
    """One sample for each of the `points`, parameter values that all see the same rows and streams."""
    problem, layout, seed = runner.problem, runner.layout, runner.problem.histories_seed
    count = len(next(iter(points.values()))) if points else 1
    kept = np.arange(layout.width) if columns is None else columns

    def draw(unit: Array, pool: int) -> Rows:
        # Row by row, so that more rows only add work at the end.
        rows = len(unit) // pool
        repeated = np.repeat(unit.reshape(rows, 1, pool, inputs.dimensions), count, 1)
        given = {name: np.tile(np.repeat(values, pool), rows) for name, values in (points or {}).items()}
        return inputs.draw(repeated.reshape(len(unit) * count, inputs.dimensions), given)

    def solve(rows: Rows, histories: Array, purpose: Purpose, pool: int = 1) -> Solution:
        keys = np.repeat(streams(seed, purpose, len(histories)), count)
        solution = runner.solve(stage, rows, keys, np.repeat(histories, count), columns, pool)
        value, spread, evidence, share = (
            None if own is None else own.reshape(-1, count, *own.shape[1:])
            for own in (solution.value, solution.spread, solution.evidence, solution.kept)
        )
        assert value is not None and spread is not None
        return Solution(value, spread, 0.0, evidence, share)

    unit = design.unit(problem, inputs)
    rows = draw(unit, design.pool)
    solution = solve(rows, design.histories, Purpose.HISTORIES, design.pool)
    simulates, has_band = runner.solver.simulates, bool(inputs.factors) and not problem.redraws
    common = (
        design.histories if simulates else None,
        layout.is_probability[kept],
        design.replicates,
        has_band,
        column_ranges(problem.system, layout, rows)[:, kept] if simulates else None,
    )
    samples = [Sample(solution.value[:, point], solution.spread[:, point], *common) for point in range(count)]
    samples = [replace(own, weighted=runner.solver.weighs or bool(design.proposal)) for own in samples]
    if solution.evidence is not None:
        samples = [_given_history(own, solution, point, problem) for point, own in enumerate(samples)]
    if design.proposal:
        from scipy.special import ndtri

        ratio = np.exp(design.proposal.log_ratio(ndtri(unit)))
        samples = [
            replace(own, importance=ratio * (1 if own.importance is None else own.importance))
            for own in samples
        ]
    if simulates and problem.system.tariff:
        steps = cost_steps(problem.system, layout, rows, runner.solver.weighs)[:, kept]
        samples = [_with_cost_ranges(own, steps) for own in samples]
    if has_band and scouting and not design.proposal:
        headline = problem.output_columns(layout, problem.headline)[-1] if "failure" in layout.spans else 0
        found = scout(
            lambda far, histories: solve(draw(far, 1), histories, Purpose.SCOUTS),
            *(inputs, unit, samples, int(np.argmax(kept == headline)), int(design.histories[0])),
        )
        if found:
            samples = [replace(own, scouts=far) for own, far in zip(samples, found, strict=True)]
    return rows, samples


def _with_cost_ranges(sample: Sample, steps: Array) -> Sample:
    """One event either side of the mean; or none at all, unless the cost is certain."""
    ranges = sample.weights @ sample.value + steps
    widened = np.stack([np.minimum(ranges[0], 0), np.maximum(ranges[1], 0)])
    ranges = np.where(steps[0] < steps[1], widened, ranges)
    return replace(sample, ranges=np.where(np.isnan(steps), np.asarray(sample.ranges), ranges))


class ImpossibleHistory(StudyError):
    pass


def _given_history(sample: Sample, solution: Solution, point: int, problem: Problem) -> Sample:
    """Each row weighs as much as it makes the sightings likely."""
    assert solution.evidence is not None and problem.study.history
    evidence, histories = solution.evidence[:, point], sample.histories
    if not evidence[:, -1].any():
        index = int(np.argmin(evidence.any(0)))
        seen = problem.study.history.seen[index]
        what = f"{' or '.join(map(repr, seen.state))} at {seen.time:g}" + (
            "" if seen.since is None else f", since {seen.since:g},"
        )
        why = (
            "the model gives it probability 0"
            if histories is None
            else "no simulated history had it; if it can happen, raise run.histories"
        )
        raise ImpossibleHistory(
            f"{what} is impossible after what comes before it: {why}", f"history.seen.{index}"
        )
    importance = evidence[:, -1] * (1 if histories is None else histories / histories.mean())
    if histories is not None and solution.kept is not None:
        histories = histories * solution.kept[:, point]
    # A row that weighs nothing must not stretch the range of the others.
    value = np.where(importance[:, None] > 0, sample.value, sample.value[importance.argmax()])
    return replace(sample, value=value, histories=histories, importance=importance)
