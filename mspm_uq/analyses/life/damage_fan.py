"""Percentiles of the damage among working units, over time and over all the factors."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mspm_uq.analyses.analysis import Analysis
from mspm_uq.analyses.life.damage_report import Damage
from mspm_uq.analyses.life.facts import CENTRAL_THRESHOLD
from mspm_uq.core.findings import Findings
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.workload import Stage
from mspm_uq.core.problem import Problem
from mspm_uq.core.run_keys import Run
from mspm_uq.errors import StudyError
from mspm_uq.execution.threads import interruptibly
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import Purpose, streams, systematic_resample, unit_rows
from mspm_uq.model.states import StateModel
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Fault, Layout, Unsupported, Work, running

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)

# The fan is a figure, and states no error. These trade its smoothness against its time.
_MOST_TIMES = 21
_MOST_ROWS = 512
"""Samples of the factors."""
_MOST_SOLVED = 16
"""Without a history, more rows than this are simulated, even where the exact engine could solve them."""
_FEWEST_ROWS = 64
"""Rows are never thinned to fewer."""
_THINNING = 4
"""Given a history, one row in so many is solved again."""
_HISTORIES = 60_000
_DEAR_HISTORIES = 15_000
"""Where histories are dear, the fan takes as many as the run can spare the effort for, down to this."""
_FEWEST_HISTORIES = 4000
"""A simulated study takes no more histories than for its answer, down to this."""
_EFFORT_OF_ROW = 1e6
_HISTORIES_OF_ROW = 100
"""Setting up a row takes about as long as so many dear histories, so no row gets fewer."""
_TOLERANCE = 1e-3
"""Of the exact solves."""
_BLURRED_TIMES = 3
_EARLY_HISTORIES = 20_000
"""A mesh blurs a random process just after a known value, so the first times are simulated with so many."""
_ATOMS = 1000
_ATOMS_OF_ONLY_ROW = 20_000
"""The values that stand for one row's law at one time."""
_JUST_BEFORE = 1e-6
_SAME_TIME = 1e-5
"""Shares of the horizon: how long before an inspection the damage is read, and how near two times may be."""
Law = list[tuple[Array, Array]]
"""At each time: values of the damage, and the probability of working with each."""


def _percentiles(values: Array, masses: Array, levels: Any) -> Array:
    kept = masses > 0
    if not kept.any():
        return np.full(len(levels), np.nan)
    order = np.argsort(values[kept], kind="stable")
    values = values[kept][order]
    masses = masses[kept][order]
    return np.interp(np.multiply(levels, masses.sum()), masses.cumsum() - masses / 2, values)


def _thinned(values: Array, masses: Array, atoms: int) -> tuple[Array, Array]:
    """The same law on no more than so many values."""
    if len(values) <= atoms:
        return values, masses
    levels = (np.arange(atoms) + 0.5) / atoms
    return _percentiles(values, masses, levels), np.full(atoms, masses.sum() / atoms)


def _pooled(laws: Iterable[Law], weights: Array) -> Array:
    """The percentiles over all rows, as (levels, times). The `weights` hold each row's evidence."""
    atoms = _ATOMS if len(weights) > 1 else _ATOMS_OF_ONLY_ROW
    parts = []
    for law, weight in zip(laws, weights, strict=True):
        share = weight / (law[0][1].sum() or 1.0)
        parts.append([_thinned(values, share * masses, atoms) for values, masses in law])
    by_time = (map(np.concatenate, zip(*at_time, strict=True)) for at_time in zip(*parts, strict=True))
    return np.transpose([_percentiles(values, masses, LEVELS) for values, masses in by_time])


def _laws(solver: Any, rows: Array, histories: int, seed: int) -> Iterable[Law]:
    stop = running()
    try:
        for row, stream in zip(rows, streams(seed, Purpose.FAN, len(rows)), strict=True):
            work = Work(row[None, None], np.array([stream]), np.array([histories]))
            yield interruptibly(lambda work=work: solver.damage_law(work, stop))  # type: ignore[misc]
    finally:
        stop[0] = 1


def _engine(task: engines.Task, model: StateModel, times: Array, setting: float) -> Any:
    solver = engines.build(task, replace(model, by_unit=None, inspection_times=()), times, setting)
    return getattr(solver, "solver", solver)


def simulated_percentiles(
    model: StateModel, times: Array, rows: Array, weights: Array, histories: int, run: Run
) -> Array:
    simulator = _engine("monte-carlo", model, times, run.max_events)
    return _pooled(_laws(simulator, rows, max(histories // len(rows), 1), run.seed), weights)


def _resampled(rows: Array, weights: Array, count: int) -> Array:
    return rows[systematic_resample(weights, count, total=weights.sum())]


def _fewer(rows: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """At most so many of the rows, with their weights."""
    if len(rows) <= count:
        return rows, weights
    picks, repeats = np.unique(systematic_resample(weights, count, total=weights.sum()), return_counts=True)
    return rows[picks], repeats / count


def _histories(findings: Findings, base: Propagation, times: Array, rows: Array) -> int:
    """How many histories to simulate."""
    problem = base.job.runner.problem
    executor = base.job.runner.executor
    assert isinstance(problem.system, StateModel)
    most = int(np.clip(findings.facts["histories"] or _HISTORIES, _FEWEST_HISTORIES, _HISTORIES))
    if most <= _DEAR_HISTORIES or problem.system.seen:  # Few of them fit what was seen.
        return most
    simulator = _engine("monte-carlo", problem.system, times, problem.run.max_events)
    interruptibly(simulator.warm_up, if_compiling=executor.monitor.compiling)
    cost, _ = executor.measure(simulator, Work(rows[:1, None], np.ones(1, np.uint64), np.array([most])))
    spare = executor.spare_effort - len(rows) * _EFFORT_OF_ROW
    return int(np.clip(spare / cost.per_history, _DEAR_HISTORIES, most))


def _over_units(model: StateModel, times: Array, rows: Array, weights: Array, run: Run) -> Array:
    """With a history, many units share each row, and count as far as they explain what was seen."""
    assert model.by_unit
    count = min(len(rows), _MOST_SOLVED) if model.seen else _MOST_ROWS
    each = _MOST_ROWS // count
    shared = model.by_name(_resampled(rows, weights, count).repeat(each, 0))
    inner = model.by_unit_given_start or model.by_unit
    unit = unit_rows("sobol", count * each, inner.dimensions, run.seed, Purpose.FAN, 1)
    values, factors = inner.weighted_values(shared, unit)
    units = np.column_stack([np.broadcast_to(values[name], len(unit)) for name in model.inputs])
    simulator = _engine("monte-carlo", model, times, run.max_events)
    laws = np.array(list(_laws(simulator, units, _HISTORIES // len(units), run.seed)))
    laws[:, :, 1] *= factors[:, None, None]
    merged = [np.concatenate(list(part), -1) for part in np.split(laws, count)]
    return _pooled(([(x, mass) for x, mass in law] for law in merged), factors.reshape(count, -1).mean(1))


def _times(model: StateModel, first: float, last: float) -> Array:
    """Even times; and, if inspections are few, just before and at each, where the damage may drop."""
    even = np.linspace(first, last, _MOST_TIMES)
    inspected = np.array(model.inspection_times)
    inspected = (
        inspected[inspected > first + _SAME_TIME * last] if len(inspected) < _MOST_TIMES else np.empty(0)
    )
    apart = np.abs(even[:, None] - inspected).min(1, initial=np.inf) > _SAME_TIME * last
    apart[[0, -1]] = True
    return np.unique(
        [*even[apart], *(inspected - _JUST_BEFORE * last), *inspected[inspected < (1 - _SAME_TIME) * last]]
    )


def _add(findings: Findings, base: Propagation) -> None:
    problem = base.job.runner.problem
    model = problem.system
    assert isinstance(model, StateModel)
    rows = base.rows.matrix(model.inputs)
    weights = base.sample.weights
    if not problem.inputs.factors:
        rows = rows[:1]
        weights = np.ones(1)
    elif not problem.redraws:
        # In order of the headline, resampling takes evenly from mild rows and from harsh ones.
        headline = problem.output_columns(base.job.runner.layout, problem.headline)[-1]
        order = np.argsort(base.sample.value[:, headline], kind="stable")
        rows = rows[order]
        weights = weights[order]
    times = _times(model, problem.times[0], problem.times[-1])
    found = None
    rows, weights = _fewer(rows, weights, _MOST_ROWS)
    # Few simulated histories would meet sharp readings.
    exact = not (base.job.runner.solver.simulates or model.by_unit)
    if exact and (model.seen or len(rows) <= _MOST_SOLVED):
        with suppress(Unsupported):
            some, shares = _fewer(rows, weights, max(_FEWEST_ROWS, len(rows) // _THINNING))
            found = _pooled(_laws(_engine("renewal", model, times, _TOLERANCE), some, 1, 0), shares)
    if found is not None and model.damage and model.damage.is_random and not model.seen:
        early = times[:_BLURRED_TIMES]
        with suppress(StudyError, Fault):
            short = replace(model, horizon=float(early[-1]))
            found[:, : len(early)] = simulated_percentiles(
                short, early, rows, weights, _EARLY_HISTORIES, problem.run
            )
    if found is None:
        with suppress(StudyError, Fault):
            if model.by_unit:
                found = _over_units(model, times, rows, weights, problem.run)
            else:
                histories = _histories(findings, base, times, rows)
                rows, weights = _fewer(rows, weights, max(histories // _HISTORIES_OF_ROW, _FEWEST_ROWS))
                found = simulated_percentiles(model, times, rows, weights, histories, problem.run)
    if found is not None and model.damage:
        if model.seen and model.seen[-1].is_exact_reading and model.seen[-1].time == times[0]:
            found[:, 0] = model.seen[-1].damage
        findings.labels |= {"percentile": list(LEVELS), "damage_time": times.tolist()}
        findings.add("damage_fan", ("percentile", "damage_time"), found)
        if model.damage.threshold:
            CENTRAL_THRESHOLD.record(
                findings, float(model.damage.threshold.evaluate(problem.inputs.central().values).item())
            )


def _stages(problem: Problem, layout: Layout, samples: int) -> list[Stage]:
    return [Stage("run.samples", 0, _MOST_TIMES)] if problem.study.damage else []


DAMAGE_FAN = Analysis(_stages, _add, Damage())
