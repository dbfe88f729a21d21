"""What the records alone say of failure at the horizon, and of the time to a level of it (the B10 life).

Each interval is by profile likelihood, so no prior enters. With no failure in the records the likelihood has
no peak, and Wilks's theorem does not apply. The upper bound is then the classical one: the value at which so
few failures would have had the probability (1 - confidence) / 2.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mspm_uq.analyses.records.facts import BestFit, FittedFailure, FittedTime
from mspm_uq.analyses.records.region import Extreme, Region
from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.intervals import estimate_mean
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.propagation import propagate
from mspm_uq.core.outer.settings import samples_by_setting
from mspm_uq.core.problem import Problem
from mspm_uq.core.runner import InvalidRow, Runner
from mspm_uq.errors import StudyError, listing
from mspm_uq.execution.executor import Executor
from mspm_uq.expressions.expression import Array
from mspm_uq.laws.percentiles import normal_quantile
from mspm_uq.model.records import RecordSet
from mspm_uq.model.states import StateModel
from mspm_uq.solvers import engines
from mspm_uq.solvers.base import Unsupported

B10 = 0.1
"""The level of failure whose time is reported, unless the study names others."""

# validation/failure_bounds.py compares the bounds with a scan, and would show a poor value below.
_STEPS = 32
"""The steps of a failure curve. A time is interpolated between them, and then again on a curve that ends just
past it.
"""
_ZOOM = 4
"""A time that lies within the first 1 / `_ZOOM` of the curve is sought again on a shorter one."""
_MOST_ZOOMS = 6
"""How often that may be repeated. It only limits the work."""
_SHARP_RISE = 1.0
_FINE_STEPS = 512
"""Where the log hazard rises by more in one step, interpolation is not trusted. The time is then sought again
on a curve of this many steps. If that is sharp too, a bound is widened by one of them.
"""
_AT_ONCE = 1e-6
"""An earliest time under this share of the estimate, or of the horizon, is given as 0."""
_MOST_SHORTFALL = 0.1
"""A bound that may move by more than this in its logarithm, at values beyond the solvers, is withheld. Any
less is added to it.
"""
_SCANS = 3
"""About how many scans of the boundary all the searches take, if they take any."""
_MOST_EFFORT_OF_SCANS = 3e11
"""About five minutes. Past it, there are no bounds."""
_NO_GAIN = 2e-3
"""A range does not limit a bound that changes by less, in its logarithm, over half of that range."""
_SEARCH_SAMPLES = 32
"""How many samples of the factors that are not learnt serve during a search. The ends that it finds are then
solved to the usual precision.
"""
_SMALLEST, _LARGEST = 1e-30, 1 - 1e-15
"""Probabilities are clipped to these, so that the logarithm of the cumulative hazard is finite."""
_SATURATED = 1 - 1e-9
"""A probability above this has too few digits left to give a slope."""
_EVALUATIONS_FOR_EACH_AXIS = 60
"""About how many evaluations all the searches take for each learnt factor. It serves only to estimate the
effort.
"""
_AT_END = 1e-3
"""A value within this relative distance of an end of its prior's range counts as being there. It decides only
a note.
"""
_LEAST_SLOPE = 0.1
"""Log hazard is taken to rise at least so fast with log time, so that a search on a level curve still has a
way to go.
"""
_FURTHEST_LOG_TIME = 10
"""The limit on extrapolation past either end of a curve, as the logarithm of a time over the curve's span."""


class _Window(NamedTuple):
    """The times of a failure curve, counted from its start. The solver needs them even."""

    last: float
    steps: int = _STEPS

    @property
    def times(self) -> Array:
        return np.linspace(0, self.last, self.steps + 1)

    @property
    def step(self) -> float:
        return self.last / self.steps


class FailureBounds:
    def __init__(self, problem: Problem, executor: Executor, region: Region) -> None:
        """Raises `Unsupported` if the bounds cannot be given for this problem."""
        self._problem = problem
        self._executor = executor
        self._region = region
        self._names = region.space.evidence.names
        self._start = float(problem.times[0])
        self._span = problem.run.horizon - self._start
        inputs = problem.inputs
        if not region.space.surface.smooth.all():
            raise Unsupported("a learnt factor is discrete")
        if problem.redraws:
            raise Unsupported("the factors are redrawn")
        others = inputs.behind(problem.system.inputs, set(self._names))
        others = others.intersection(inputs.factors) - set(self._names)
        learnt = set(inputs.columns_of(name for name in self._names if name in inputs.sources))
        if tied := sorted(name for name in others if learnt.intersection(inputs.sources[name].columns)):
            raise Unsupported(f"{listing(tied)} would not follow the learnt factors, with which it is drawn")
        if others and not inputs.behind(inputs.weighed_names).isdisjoint(self._names):
            raise Unsupported(
                f"the network's evidence may tie {listing(sorted(others))} to the learnt factors"
            )
        self._design = Design.of(problem, False) if others else None
        self._whole = _Window(self._span)
        self._runners: dict[_Window, Runner] = {}
        self._curves: dict[tuple[_Window, bytes], Array] = {}
        self._extremes: list[Extreme] = []
        """Where the bounds were found."""

    @property
    def effort(self) -> float:
        """A rough estimate of the effort of finding all the bounds."""
        climbs = _EVALUATIONS_FOR_EACH_AXIS * len(self._names)
        return self._effort_of(climbs, climbs) + self._effort_of_scans

    @property
    def _effort_of_scans(self) -> float:
        if not self._region.needs_scan:
            return 0.0
        return _SCANS * self._effort_of(*self._region.detail.evaluations(len(self._region.space.centre)))

    def _effort_of(self, curves: int, likelihoods: int) -> float:
        evidence = self._region.space.evidence
        each = self._runner(self._whole).cost.per_row * (_SEARCH_SAMPLES if self._design else 1)
        return curves * each + likelihoods * evidence.solver.effort(evidence.level)

    def add_to(self, fit: BestFit) -> None:
        """Adds `failure` and `failure_time` to a fit, with notes on what limits them."""
        assert self._problem.records
        if self._effort_of_scans > _MOST_EFFORT_OF_SCANS:
            raise Unsupported(
                "the likelihood is far from a parabola, and too slow to search over all the values that fit; "
                "fix a factor that the records say little of"
            )
        confidence = self._problem.run.confidence
        peak = self._region.summit.peak
        # How far the log-likelihood may fall: usually, and towards more failure.
        usual = worse = normal_quantile(confidence) ** 2 / 2
        only_survivors = _has_only_survivors(self._problem.records)
        if only_survivors and peak.height > math.log((1 - confidence) / 2):
            worse = peak.height - math.log((1 - confidence) / 2)
        elif self._region.summit.ends and not _has_failures(self._problem.records):
            worse = -math.log((1 - confidence) / 2)

        estimate = float(self._closely(peak.x, self._whole, MEAN)[-1])
        low, least = (0.0, None) if only_survivors else self._failure(usual, -1)
        high, most = self._failure(worse, 1)
        is_withheld = self._extremes[-1].shortfall > _MOST_SHORTFALL
        times = []
        for level in self._problem.run.failure_levels or [B10]:
            middle = self._time(level, peak.x, 0.0, 0, 0.0) if estimate >= level else None
            at_once = _AT_ONCE * (self._span if middle is None else middle - self._start)
            # Where even the worst that fits has not reached the level by the horizon, nothing has.
            earliest = None
            if high >= level:
                earliest = self._start if is_withheld else self._time(level, most, worse, -1, at_once)
            latest = self._time(level, least, usual, 1, 0.0) if least is not None and low >= level else None
            times.append(FittedTime(level=level, estimate=middle, ci=[earliest, latest]))
        fit["failure"] = FittedFailure(estimate=estimate, ci=[min(low, estimate), max(high, estimate)])
        fit["failure_time"] = times
        says_little = high >= _SATURATED or any(time["ci"][0] == self._start for time in times)
        fit["notes"].extend(self._notes(fit, only_survivors and says_little))

    def _failure(self, fall: float, side: int) -> tuple[float, Array]:
        """The least (`side` -1) or greatest (1) failure at the horizon, and the point that gives it."""

        def at_horizon(points: Array) -> Array:
            return np.array([_final_log_hazard(curve) for curve in self._roughly(points, self._whole)])

        enough = float(_log_hazard(np.array(_SATURATED if side > 0 else _SMALLEST)))
        found = self._region.furthest(at_horizon, fall, side, enough)
        self._extremes.append(found)
        if found.shortfall > _MOST_SHORTFALL:
            return float(side > 0), found.point
        failure = float(self._closely(found.point, self._whole, CI_HIGH if side > 0 else CI_LOW)[-1])
        if failure >= _SATURATED and side > 0:
            failure = 1.0
        elif found.shortfall and failure < 1:
            failure = -math.expm1(math.log1p(-failure) * math.exp(side * found.shortfall))
        return failure, found.point

    def _notes(self, fit: BestFit, says_little: bool) -> Iterator[str]:
        without_limits = []  # The factors that neither their priors nor the records confine.
        for index, link in self._region.space.links_of_priors.values():
            low, high = fit["parameters"][self._names[index]]["ci"]
            if math.isinf(link.high - link.low) and low in (None, link.low) and high in (None, link.high):
                without_limits.append(self._names[index])
        mend = (
            f"Fix {listing(without_limits or self._names)}, or state what is known with a prior that has "
            "limits, such as a uniform one."
        )
        if any(found.shortfall > _MOST_SHORTFALL for found in self._extremes):
            yield (
                "A bound on failure or on a life is withheld, and its interval left open: it was still "
                f"moving at values that fit the records and are too extreme for the solver. {mend}"
            )
        elif without_limits and (says_little or any(found.shortfall for found in self._extremes)):
            yield f"The records rule out little, so a bound on failure comes from extreme values. {mend}"
        names = dict.fromkeys(name for found in self._extremes for name in self._at_end_of_range(found))
        if names:
            yield (
                f"A bound on failure stops where the range of {listing(names)} does, not where the "
                "records rule more out. If that range is no certainty, widen it."
            )

    def _time(self, level: float, point: Array, fall: float, side: int, at_once: float) -> float | None:
        """The earliest (`side` -1) or latest (1) time at which failure reaches a level, over the values whose
        log-likelihood is within `fall` of the peak. The search starts at `point`. With `side` 0, it is the
        time at that point. Up to `at_once` after the start counts as the start.
        """
        window = self._whole
        found = None
        for _ in range(_MOST_ZOOMS):
            if side:
                # Before its first step a curve is only extrapolated, so a search need go no further.
                enough = math.inf if side > 0 else math.log(window.step)
                log_times = partial(self._log_times, level, window)
                found = self._region.furthest(log_times, fall, side, enough, point)
                point = found.point
            curve = self._roughly(point[None], window)[0]
            time = min(math.exp(_log_time(curve, window, level)), window.last)
            if time <= at_once:
                return self._start
            if time <= window.last / _ZOOM:
                window = _Window(2 * time)
            elif _is_sharp(curve, level) and window.steps < _FINE_STEPS:
                window = _Window(min(time + 2 * window.step, self._span), _FINE_STEPS)
            else:
                break
        else:
            if side < 0:
                return self._start
        shortfall = 0.0
        if found is not None:
            self._extremes.append(found)
            shortfall = found.shortfall
        if shortfall > _MOST_SHORTFALL:
            return self._start if side < 0 else None
        if window.steps < _FINE_STEPS:
            window = _Window(min(time * (1 + 2 / _STEPS), self._span))
        curve = self._closely(point, window, {-1: CI_HIGH, 0: MEAN, 1: CI_LOW}[side])
        time = math.exp(_log_time(curve, window, level) + side * shortfall)
        if window.steps == _FINE_STEPS and _is_sharp(curve, level):
            time += side * window.step
        return self._start + time

    def _log_times(self, level: float, window: _Window, points: Array) -> Array:
        return np.array([_log_time(curve, window, level) for curve in self._roughly(points, window)])

    def _runner(self, window: _Window) -> Runner:
        if window not in self._runners:
            problem = self._problem
            assert isinstance(problem.system, StateModel)
            times = self._start + window.times
            system = replace(problem.system, horizon=float(times[-1]), inspection_times=())
            solver = engines.build(
                "renewal", system, times, problem.run.tolerance, needed=("failure", "evidence")
            )
            self._runners[window] = Runner(problem, solver, self._executor)
        return self._runners[window]

    def _job(self, points: Array, window: _Window) -> Job:
        runner = self._runner(window)
        values = dict(zip(self._names, self._region.space.values(points).T, strict=True))
        return Job(runner, "Bounds on failure", runner.layout.columns("failure"), values)

    def _roughly(self, points: Array, window: _Window) -> Array:
        """(points, times): the failure curves, or NaN where there is none."""
        keys = [(window, point.tobytes()) for point in points]
        if new := [at for at, key in enumerate(keys) if key not in self._curves]:
            self._curves.update(zip((keys[at] for at in new), self._solve(points[new], window), strict=True))
        return np.array([self._curves[key] for key in keys])

    def _solve(self, points: Array, window: _Window) -> Array:
        try:
            job = self._job(points, window)
            if not self._design:
                return self._alone(job)[0]
            design = replace(self._design, samples=min(self._design.samples, _SEARCH_SAMPLES))
            return np.array([sample.mean for sample in propagate(job, design, probing=False).samples])
        except (StudyError, InvalidRow, Unsupported):
            if len(points) == 1:
                return np.full((1, window.steps + 1), np.nan)
            return np.vstack([self._solve(half, window) for half in np.array_split(points, 2)])

    def _alone(self, job: Job) -> tuple[Array, Array]:
        """The curves and their errors, where no other factor is left to average over."""
        rows = self._problem.inputs.central(job.settings)
        found = job.runner.solve(job.stage, rows, np.zeros(rows.count, np.uint64), 1, job.columns)
        return found.value, found.spread

    def _closely(self, point: Array, window: _Window, statistic: int) -> Array:
        """The mean curve, or one end of its numerical interval."""
        job = self._job(point[None], window)
        if self._design:
            (sample,) = samples_by_setting(job, self._design, {"failure": window.steps}, searched=False)
            return estimate_mean(sample, self._problem.run.confidence)[statistic]
        value, error = self._alone(job)
        return np.clip(value + {MEAN: 0, CI_LOW: -1, CI_HIGH: 1}[statistic] * error, 0, 1)[0]

    def _at_end_of_range(self, found: Extreme) -> Iterator[str]:
        """The factors whose range holds a bound back. An end at 0, or an upper end at 1, is taken for a
        natural one, as of a rate or a share.
        """
        space = self._region.space
        values = space.values(found.point[None])[0]
        for axis, (index, link) in space.links_of_priors.items():
            for side in (-1, 1):
                end = link.end(side)
                if end == 0 or (end, side) == (1, 1) or not math.isclose(values[index], end, rel_tol=_AT_END):
                    continue
                if found.gain_past(axis, side, space.centre[axis]) > _NO_GAIN:
                    yield self._names[index]


def _log_hazard(failure: Array) -> Array:
    return np.log(-np.log1p(-np.clip(failure, _SMALLEST, _LARGEST)))


def _final_log_hazard(curve: Array) -> float:
    """The logarithm of the cumulative hazard at the end of a failure curve. A curve that has reached 1 would
    give a search no slope, so the line of log hazard against log time is carried on from where it last had
    digits.
    """
    heights = _log_hazard(curve[1:])
    last = max(int((curve[1:] < _SATURATED).sum()) - 1, 1)
    if last == _STEPS - 1 or np.isnan(curve).any():
        return float(heights[-1])
    slope = (heights[last] - heights[last - 1]) / math.log((last + 1) / last)
    return float(
        max(heights[last] + slope * math.log(_STEPS / (last + 1)), _log_hazard(np.array(_SATURATED)))
    )


def _step_past(heights: Array, level: float) -> int:
    """The index of the first log hazard that reaches a level of failure, from 1 to the last."""
    height = float(_log_hazard(np.array(level)))
    return int(np.clip(np.searchsorted(np.maximum.accumulate(heights), height), 1, len(heights) - 1))


def _is_sharp(curve: Array, level: float) -> bool:
    heights = _log_hazard(curve[1:])
    after = _step_past(heights, level)
    return bool(heights[after] - heights[after - 1] > _SHARP_RISE)


def _log_time(curve: Array, window: _Window, level: float) -> float:
    """The logarithm of the time at which a failure curve reaches a level. It is interpolated, or
    extrapolated, on a plot of log hazard against log time, where a Weibull life is straight.
    """
    if np.isnan(curve).any():
        return math.nan
    if curve[0] >= level:
        return -math.inf
    heights = _log_hazard(curve[1:])
    logs = np.log(window.times[1:] / window.last)
    height = float(_log_hazard(np.array(level)))
    after = _step_past(heights, level)
    slope = (heights[after] - heights[after - 1]) / (logs[after] - logs[after - 1])
    log_share = logs[after] + (height - heights[after]) / max(slope, _LEAST_SLOPE)
    return math.log(window.last) + float(np.clip(log_share, -_FURTHEST_LOG_TIME, _FURTHEST_LOG_TIME))


def _has_failures(records: RecordSet) -> bool:
    is_failure: Array = records.cells[:, ~records.model.is_failed].sum(1) == 0
    return any(is_failure[sighting.cell] for record in records.records for sighting in record.sightings)


def _has_only_survivors(records: RecordSet) -> bool:
    """Whether all that any row says is that a unit worked."""
    says_no_more = (records.cells == ~records.model.is_failed).all(1)
    return all(
        (says_no_more[sighting.cell] and not sighting.reading) or not sighting.time
        for record in records.records
        for sighting in record.sightings
    )
