"""What the records alone say of failure at the horizon, and of the time to a level of it (the B10 life).

Each interval is by profile likelihood, so no prior enters. With no failure in the records the likelihood has
no peak, and Wilks's theorem does not apply. The upper bound is then the classical one: the value at which so
few failures would have had the probability (1 - confidence) / 2.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from mspm_uq.analyses.records.facts import BestFit, FittedFailure, FittedTime
from mspm_uq.analyses.records.region import Region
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
_MOST_ZOOMS = 5
"""How often that may be repeated. It only limits the work."""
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
        self._runners: dict[float, Runner] = {}
        self._curves: dict[tuple[float, bytes], Array] = {}

    @property
    def effort(self) -> float:
        """A rough estimate of the effort of finding all the bounds."""
        evidence = self._region.space.evidence
        each = self._runner(self._span).cost.per_row * (_SEARCH_SAMPLES if self._design else 1)
        return _EVALUATIONS_FOR_EACH_AXIS * len(self._names) * (each + evidence.solver.effort(evidence.level))

    def add_to(self, fit: BestFit) -> None:
        """Adds `failure` and `failure_time` to a fit, and a note if a prior's range cut a bound short."""
        assert self._problem.records
        confidence = self._problem.run.confidence
        peak = self._region.summit.peak
        # How far the log-likelihood may fall: usually, and towards more failure.
        usual = worse = normal_quantile(confidence) ** 2 / 2
        only_survivors = _has_only_survivors(self._problem.records)
        if only_survivors and peak.height > math.log((1 - confidence) / 2):
            worse = peak.height - math.log((1 - confidence) / 2)
        elif self._region.summit.ends and not _has_failures(self._problem.records):
            worse = -math.log((1 - confidence) / 2)

        def at_horizon(points: Array) -> Array:
            return np.array([_final_log_hazard(curve) for curve in self._roughly(points, self._span)])

        least = None if only_survivors else self._region.furthest(at_horizon, usual, -1)
        most = self._region.furthest(at_horizon, worse, 1)
        estimate = float(self._closely(peak.x, self._span, MEAN)[-1])
        low = 0.0 if least is None else float(self._closely(least, self._span, CI_LOW)[-1])
        high = float(self._closely(most, self._span, CI_HIGH)[-1])
        times = []
        for level in self._problem.run.failure_levels or [B10]:
            # Where even the worst that fits has not reached the level by the horizon, nothing has.
            earliest = self._time(level, most, worse, -1) if high >= level else None
            latest = self._time(level, least, usual, 1) if least is not None and low >= level else None
            middle = self._time(level, peak.x, 0.0, 0) if estimate >= level else None
            times.append(FittedTime(level=level, estimate=middle, ci=[earliest, latest]))
        fit["failure"] = FittedFailure(estimate=estimate, ci=[min(low, estimate), max(high, estimate)])
        fit["failure_time"] = times
        for point in [most] if least is None else [most, least]:
            if names := self._at_end_of_range(point):
                fit["notes"].append(
                    f"A bound on failure stops where the range of {listing(names)} does, not where the "
                    "records rule more out. If that range is no certainty, widen it."
                )
                break

    def _time(self, level: float, point: Array, fall: float, side: int) -> float:
        """The earliest (`side` -1) or latest (1) time at which failure reaches a level, over the values whose
        log-likelihood is within `fall` of the peak. The search starts at `point`. With `side` 0, it is the
        time at that point.
        """
        span = self._span
        for _ in range(_MOST_ZOOMS):
            if side:
                point = self._region.furthest(partial(self._log_times, level, span), fall, side, point)
            time = min(math.exp(self._log_times(level, span, point[None])[0]), span)
            if time > span / _ZOOM or not time:
                break
            span = 2 * time
        if not time:
            return self._start
        span = min(time * (1 + 2 / _STEPS), self._span)
        curve = self._closely(point, span, {-1: CI_HIGH, 0: MEAN, 1: CI_LOW}[side])
        return self._start + span * math.exp(_log_share_of_span(curve, level))

    def _log_times(self, level: float, span: float, points: Array) -> Array:
        return math.log(span) + np.array(
            [_log_share_of_span(curve, level) for curve in self._roughly(points, span)]
        )

    def _runner(self, span: float) -> Runner:
        if span not in self._runners:
            problem = self._problem
            assert isinstance(problem.system, StateModel)
            times = self._start + np.linspace(0, span, _STEPS + 1)
            system = replace(problem.system, horizon=float(times[-1]), inspection_times=())
            solver = engines.build(
                "renewal", system, times, problem.run.tolerance, needed=("failure", "evidence")
            )
            self._runners[span] = Runner(problem, solver, self._executor)
        return self._runners[span]

    def _job(self, points: Array, span: float) -> Job:
        runner = self._runner(span)
        values = dict(zip(self._names, self._region.space.values(points).T, strict=True))
        return Job(runner, "Bounds on failure", runner.layout.columns("failure"), values)

    def _roughly(self, points: Array, span: float) -> Array:
        """(points, times): the failure curves, or NaN where there is none."""
        keys = [(span, point.tobytes()) for point in points]
        if new := [at for at, key in enumerate(keys) if key not in self._curves]:
            self._curves.update(zip((keys[at] for at in new), self._solve(points[new], span), strict=True))
        return np.array([self._curves[key] for key in keys])

    def _solve(self, points: Array, span: float) -> Array:
        try:
            job = self._job(points, span)
            if not self._design:
                return self._alone(job)[0]
            design = replace(self._design, samples=min(self._design.samples, _SEARCH_SAMPLES))
            return np.array([sample.mean for sample in propagate(job, design, probing=False).samples])
        except (StudyError, InvalidRow, Unsupported):
            if len(points) == 1:
                return np.full((1, _STEPS + 1), np.nan)
            return np.vstack([self._solve(point[None], span) for point in points])

    def _alone(self, job: Job) -> tuple[Array, Array]:
        """The curves and their errors, where no other factor is left to average over."""
        rows = self._problem.inputs.central(job.settings)
        found = job.runner.solve(job.stage, rows, np.zeros(rows.count, np.uint64), 1, job.columns)
        return found.value, found.spread

    def _closely(self, point: Array, span: float, statistic: int) -> Array:
        """The mean curve, or one end of its numerical interval."""
        job = self._job(point[None], span)
        if self._design:
            (sample,) = samples_by_setting(job, self._design, {"failure": _STEPS}, searched=False)
            return estimate_mean(sample, self._problem.run.confidence)[statistic]
        value, error = self._alone(job)
        return np.clip(value + {MEAN: 0, CI_LOW: -1, CI_HIGH: 1}[statistic] * error, 0, 1)[0]

    def _at_end_of_range(self, point: Array) -> list[str]:
        """The factors that lie at an end of their prior's range, unless that is 0 or 1, as for a rate or a
        share.
        """
        space = self._region.space
        values = space.values(point[None])[0]
        return [
            self._names[index]
            for index, link in space.links_of_priors.values()
            for end in {link.low, link.high} - {0.0, 1.0, math.inf, -math.inf}
            if math.isclose(values[index], end, rel_tol=_AT_END)
        ]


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


def _log_share_of_span(curve: Array, level: float) -> float:
    """The logarithm of the time at which a failure curve reaches a level, as a share of its span. It is
    interpolated, or extrapolated, on a plot of log hazard against log time, where a Weibull life is straight.
    """
    if np.isnan(curve).any():
        return math.nan
    if curve[0] >= level:
        return -math.inf
    heights = _log_hazard(curve[1:])
    logs = np.log(np.arange(1, _STEPS + 1) / _STEPS)
    height = float(_log_hazard(np.array(level)))
    after = int(np.clip(np.searchsorted(np.maximum.accumulate(heights), height), 1, _STEPS - 1))
    slope = (heights[after] - heights[after - 1]) / (logs[after] - logs[after - 1])
    log_share = logs[after] + (height - heights[after]) / max(slope, _LEAST_SLOPE)
    return float(np.clip(log_share, -_FURTHEST_LOG_TIME, _FURTHEST_LOG_TIME))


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
