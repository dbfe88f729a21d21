"""The time at which the probability of failure reaches a level, such as the B10 life.

Between output times it is interpolated. Where that leaves doubt, an exact solver is run again up to trial
times that close in on it, by false position with bisection as a safeguard. A simulator is run again with
the same histories, on a finer grid. Levels that nobody asked for get only the trials that a small share of
the run's effort pays for; their intervals then span what is left in doubt.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from mspm_uq.core.distribution import Distribution
from mspm_uq.core.findings import (
    BAND_HIGH,
    BAND_HIGH_CI,
    BAND_LOW,
    BAND_LOW_CI,
    CI_HIGH,
    CI_LOW,
    MEAN,
    MEDIAN,
    STDERR,
    Findings,
)
from mspm_uq.core.outer.controls import calibrated
from mspm_uq.core.outer.distributions import through_band
from mspm_uq.core.outer.intervals import estimate
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.known_solves import KnownSolves, likely_solves
from mspm_uq.core.outer.propagation import Propagation, propagate
from mspm_uq.core.runner import InvalidRow, Runner
from mspm_uq.expressions.expression import Array
from mspm_uq.laws.percentiles import normal_quantile
from mspm_uq.model.abruptness import is_smooth
from mspm_uq.model.states import StateModel
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Unsupported

Resolve = Callable[[float, float], tuple[Array, Array]]
"""For a time, and an accuracy: even steps up to it, and the estimate of failure (statistics, times) there."""
# These decide how closely a time is placed. What they leave in doubt is in its interval.
_ACCURACY = 1e-3
"""The relative accuracy that is sought for the time at which the mean reaches a level."""
_BAND_ACCURACY = 0.01
"""The same for the ends of the band, and the median."""
_ROUGH_ACCURACY = 0.05
"""The same for levels that were not asked for, if solves are dear."""
_REMAINING_ACCURACY = 0.01
"""The same for the percentiles of the time left after a history."""
_OF_ACCURACY = 0.1
"""The share of an accuracy that is left to the error of a trial's solves."""
_EFFORT_OF_TRIAL = 2e6
"""The effort of building a trial's solver, as solvers count it."""
_EFFORT_OF_BANDS = 2e7
"""The effort of fitting a trial's curve over the factors."""
_PROBES = 8
"""About this many solves of a trial go to its pilot and its tails."""
_MOST_TRIALS = 30
"""The most trials for one crossing."""
_STEPS = 16
"""The output steps of an exact solver's trial."""
_SIMULATED_STEPS = 256
"""The output steps of a simulator's trial."""
_WIDEST_CELL = 0.05
"""A simulated curve is interpolated across no more than this share of the time sought."""
REMAINING = (0.05, 0.5, 0.95)
"""The percentiles of the time left after a history."""
_FINER_THAN_BLUR = 4
"""A crossing is placed no more than this many times as closely as the mean's own interval allows."""
_PAST_THE_GUESS = 0.4
"""A trial is made this share of the wanted accuracy past the best guess."""
_MOST_SUBDIVISIONS = 4
"""The most simulations that are made to narrow the cell of one level."""
_FEW_SAMPLES = 16
"""With no more samples than this, solves are cheap enough for `_ACCURACY` at levels that were not
asked for.
"""
_DOUBT_OF_BEND = 2
"""An interpolated time is in doubt by this many times the larger correction that the parabolas make."""
_NEAREST_NEIGHBOUR = 0.25
"""A parabola's third point lies at least this share of a cell away from it. The slope to a nearer one may be
mostly error, as where two simulations meet.
"""


class _Budget:
    """The effort that is left for trials that nobody asked for. Each is expected to take as much as the one
    before; and the first, as much as the study's own solves that it is likely to need.
    """

    def __init__(self, base: Propagation) -> None:
        runner = base.job.runner
        self._executor = runner.executor
        self._left = self._executor.spare_effort
        self._beside = _EFFORT_OF_TRIAL + (_EFFORT_OF_BANDS if base.sample.has_band else 0.0)
        count = base.reusable_design.size
        per_row = runner.cost.per_row if count > 1 else self._executor.effort
        solves = likely_solves(runner, base.rows) + _PROBES if count > 1 else 1
        self._expected = per_row * solves + self._beside
        self._at_last_trial: float | None = None

    def pays_for_trial(self) -> bool:
        if self._at_last_trial is not None:
            self._expected = self._executor.effort - self._at_last_trial + self._beside
            self._left -= self._expected
        pays = self._expected <= self._left
        self._at_last_trial = self._executor.effort if pays else None
        return pays


class _Curves:
    """Failure's estimate at all the times that are known so far, counted from the first output time."""

    def __init__(self, times: Array, statistics: Array, smooth: bool) -> None:
        self.times = times
        self.statistics = statistics
        self._smooth = smooth

    def crossing(self, statistic: int, level: float) -> tuple[float, float, float]:
        """The earliest, best and latest guess of when a statistic reaches a level. Past the horizon they are
        inf.
        """
        times = self.times
        curve = self.statistics[statistic]
        found = _interpolated(times, curve, level)
        after = int(np.argmax(curve >= level))
        return found if self._smooth or not after else (times[after - 1], found[1], times[after])

    def refine(
        self, resolve: Resolve, statistic: int, level: float, accuracy: float, budget: _Budget | None = None
    ) -> None:
        for trial in range(_MOST_TRIALS):
            early, best, late = self.crossing(statistic, level)
            # There is no use in knowing it far better than the sample of the factors allows.
            blur = self.crossing(CI_LOW, level)[1] - self.crossing(CI_HIGH, level)[1]
            wanted = max(accuracy * best, blur / _FINER_THAN_BLUR if blur < math.inf else 0.0)
            if not late - early > wanted or (budget and not budget.pays_for_trial()):
                return
            if not early:
                self._add(*resolve(late, accuracy))
                continue
            # Just past the guess, so that the far end of the bracket comes in too.
            time = best + _PAST_THE_GUESS * wanted * (1 if late - best > best - early else -1)
            is_bisection_due = trial % 3 == 2
            if is_bisection_due or not early < time < late:
                time = (early + late) / 2
            self._add(*resolve(time, accuracy), last=True)

    def subdivide(self, resolve: Resolve, level: float) -> None:
        """Refines the grid until the mean reaches the level within a narrow cell. Each turn costs a whole
        simulation.
        """
        for _ in range(_MOST_SUBDIVISIONS):
            after = int(np.argmax(self.statistics[MEAN] >= level))
            if not after or self.times[after] - self.times[after - 1] <= _WIDEST_CELL * self.times[after]:
                return
            self._add(*resolve(float(self.times[after]), _WIDEST_CELL))

    def _add(self, times: Array, statistics: Array, *, last: bool = False) -> None:
        new = slice(-1, None) if last else slice(1, -1)
        self.times, order = np.unique(np.append(self.times, times[new]), return_index=True)
        self.statistics = np.hstack([self.statistics, statistics[:, new]])[:, order]


def add_failure_times(findings: Findings, base: Propagation) -> None:
    problem = base.job.runner.problem
    solver = base.job.runner.solver
    statistics = findings["failure"]
    start = problem.times[0]
    levels = problem.run.failure_levels
    smooth = is_smooth(problem.system, base.rows.values, float(problem.times[1] - start))
    curves = _Curves(problem.times - start, statistics, smooth)
    has_band = base.sample.has_band
    wanted = [(MEAN, _ROUGH_ACCURACY)]
    if levels or (len(base.sample.value) <= _FEW_SAMPLES and not problem.study.damage):
        wanted = [(statistic, _ACCURACY) for statistic in (MEAN, CI_HIGH, CI_LOW)]
    if has_band and levels:
        wanted += [(statistic, _BAND_ACCURACY) for statistic in (BAND_HIGH, BAND_LOW, MEDIAN)]
    budget = None
    if levels is None:
        budget = _Budget(base)
        levels = []
        if statistics[MEAN, -1] > 1e-290:
            # The three highest powers of ten, under 1, that are reached.
            top = min(math.floor(math.log10(statistics[MEAN, -1])), -1)
            levels = [float(f"1e{power}") for power in range(top - 2, top + 1)]
    if solver.meets_tolerance:
        for statistic, relative in wanted:
            for level in levels:
                with suppress(Unsupported, InvalidRow):
                    curves.refine(partial(_resolve, base), statistic, level, relative, budget)
    if solver.simulates and not base.sample.steered:
        sought = [*(problem.run.failure_levels or ()), *(REMAINING if problem.study.history else ())]
        for level in sorted(sought, reverse=True):
            curves.subdivide(partial(_resolve, base), level)
    if problem.study.history:
        if solver.meets_tolerance:
            for level in REMAINING:
                with suppress(Unsupported, InvalidRow):
                    curves.refine(partial(_resolve, base), MEAN, level, _REMAINING_ACCURACY)
        findings.labels["remaining_level"] = list(REMAINING)
        findings.add(
            "remaining_life",
            ("remaining_level",),
            np.array([curves.crossing(MEAN, at)[1] for at in REMAINING]),
        )
    table = np.full((len(statistics), len(levels)), np.nan)
    for column, level in zip(table.T, levels, strict=True):
        column[MEAN] = curves.crossing(MEAN, level)[1]
        column[CI_LOW] = min(curves.crossing(CI_HIGH, level)[0], column[MEAN])
        column[CI_HIGH] = max(curves.crossing(CI_LOW, level)[2], column[MEAN])
        if np.isfinite(column[CI_HIGH]):
            column[STDERR] = (column[CI_HIGH] - column[CI_LOW]) / (
                2 * normal_quantile(problem.run.confidence)
            )
        if has_band:
            column[[BAND_LOW, BAND_HIGH]] = sorted(
                curves.crossing(side, level)[1] for side in (BAND_HIGH, BAND_LOW)
            )
            column[MEDIAN] = curves.crossing(MEDIAN, level)[1]
            # The higher a curve of failure lies, the sooner it crosses.
            for end, ci, (lower, upper) in (
                (BAND_LOW, BAND_LOW_CI, BAND_HIGH_CI),
                (BAND_HIGH, BAND_HIGH_CI, BAND_LOW_CI),
            ):
                earliest = curves.crossing(upper, level)[0]
                latest = curves.crossing(lower, level)[2]
                column[ci] = min(earliest, column[end]), max(latest, column[end])
    table[np.arange(len(table)) != STDERR] += start
    findings.labels["level"] = levels
    findings.add("failure_time", ("statistic", "level"), table)
    law = findings.distribution("failure")
    if law and levels:
        findings.add_distribution("failure_time", _law_of_times(base, law, levels, table))


def _law_of_times(
    base: Propagation, of_failure: Distribution, levels: Sequence[float], table: Array
) -> Distribution:
    """The law over the factors of the time to each level. The higher a quantile of failure lies, the sooner
    it crosses.
    """
    problem = base.job.runner.problem
    start = problem.times[0]

    def crossings(curves: Array) -> Array:
        return start + np.array(
            [[_interpolated(problem.times - start, curve, level)[1] for level in levels] for curve in curves]
        )

    if of_failure.reached is not None:
        present = base.sample.weights > 0
        curves = base.job.runner.layout.view(base.sample.value, "failure")[present]
        return Distribution.of_few(crossings(curves), base.sample.weights[present])
    return through_band(crossings(of_failure.values[::-1]), table, problem.run.confidence)


def _resolve(base: Propagation, span: float, accuracy: float) -> tuple[Array, Array]:
    problem = base.job.runner.problem
    system = problem.system
    simulates = base.job.runner.solver.simulates
    steps = _SIMULATED_STEPS if simulates else _STEPS
    times = np.linspace(problem.times[0], problem.times[0] + span, steps + 1)
    if isinstance(system, StateModel):
        system = replace(system, inspection_times=(), horizon=float(times[-1]))
    # With damage, the first failures after a reading are dear to resolve any better than the search needs.
    enough = max(problem.run.tolerance, _OF_ACCURACY * accuracy)
    tolerance = enough if problem.study.damage else problem.run.tolerance
    needed = ("failure", "evidence")
    if simulates:
        settings = (times, problem.run.max_events, problem.run.is_survival_biased)
        solver = engines.build("monte-carlo", system, *settings, redraws=problem.redraws, needed=needed)
    else:
        solver = engines.build("renewal", system, times, tolerance, patience=problem.patience, needed=needed)
    runner = Runner(problem, solver, base.job.runner.executor)
    known = KnownSolves(enough, earlier=enough)
    job = Job(runner, "Time to a level", solver.layout.columns("failure"), known=known)
    found = propagate(job, base.reusable_design)
    return times - times[0], estimate(calibrated(found, [steps]).sample, problem.run.confidence)


def _interpolated(times: Array, curve: Array, level: float) -> tuple[float, float, float]:
    """The earliest, best and latest guess of when a curve reaches a level between two output times.

    Log time is interpolated against log cumulative hazard, in which a Weibull life is a straight line.
    Parabolas through the neighbour on either side give the guess and its doubt.
    """
    if not (curve >= level).any():
        return math.inf, math.inf, math.inf
    after = int(np.argmax(curve >= level))
    if after == 0:
        return 0.0, 0.0, 0.0
    first = float(times[after - 1])
    last = float(times[after])
    straight = first + (last - first) * (level - curve[after - 1]) / (curve[after] - curve[after - 1])
    with np.errstate(all="ignore"):
        x = np.log(-np.log1p(-curve))
        y = np.log(times)
        at = math.log(-math.log1p(-level))
        # In the first interval, the nearest points that have a logarithm lie beyond it.
        near = max(after - 1, 1)
        slopes = np.diff(y) / np.diff(x)
        if near >= len(slopes) or not 0 < slopes[near] < math.inf:
            return first, straight, last
        line = y[near] + slopes[near] * (at - x[near])
        others = _neighbours(times, near)
        bends = ((y[others] - y[near]) / (x[others] - x[near]) - slopes[near]) / (x[others] - x[near + 1])
        shifts = bends * (at - x[near]) * (at - x[near + 1])
        best = line
        doubt = math.inf
        # A curve that has just left 0 is no Weibull law, and its bend cannot be read off.
        if len(shifts) and np.isfinite(shifts).all() and (curve[others] > 0).all():
            doubt = _DOUBT_OF_BEND * np.abs(shifts).max()
            # A parabola that turns back within the cell is no guide to a rising curve.
            turns_back = np.abs(bends) * (x[near + 1] - x[near]) > slopes[near]
            best += np.where(turns_back, 0, shifts).mean()
        low, middle, high = np.clip(np.exp([best - doubt, best, best + doubt]), first, last).tolist()
    if after == 1:
        return first, middle if first < middle < last else straight, last
    return low, middle, high


def _neighbours(times: Array, start: int) -> Array:
    """The indices of a time before and a time after the cell that begins at `start`, where there are such.
    The first time is never one, as it has no logarithm.
    """
    apart = _NEAREST_NEIGHBOUR * (times[start + 1] - times[start])
    before = times.searchsorted(times[start] - apart, "right") - 1
    after = times.searchsorted(times[start + 1] + apart)
    return np.array([index for index in (before, after) if 1 <= index < len(times)], np.intp)
