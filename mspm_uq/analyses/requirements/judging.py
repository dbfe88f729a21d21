"""Whether a limit is met, how surely, and until when.

A verdict is given only where the whole numerical interval lies on one side of the limit. With a confidence,
each value of the factors is judged by its own worst time, so the limit is met only if it holds throughout
with that probability. The percentile at each single time can be no worse than that.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mspm_uq.analyses.requirements.facts import Verdict
from mspm_uq.analyses.requirements.limits import Course, Limit
from mspm_uq.analyses.requirements.series import Series
from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN
from mspm_uq.core.outer.bands import quantiles
from mspm_uq.core.outer.distributions import share_at_or_under
from mspm_uq.core.outer.intervals import estimate_mean
from mspm_uq.core.outer.sample import Sample
from mspm_uq.expressions.expression import Array

VALUE, BEST, WORST = range(3)
"""The rows of a judged curve: its estimate, and the two ends of its numerical interval."""
_SHARPENINGS = 3
"""More draws may move a crossing to other times, which then get them too."""


class Crossing(NamedTuple):
    """When a curve first breaks a limit. Each is inf if it never does."""

    time: float
    doubt: float
    """From reading it between two times."""
    found_by: float
    """The later of those."""


class Judged(NamedTuple):
    verdict: Verdict
    curve: Array
    """(3, times): the mean or the percentile at each."""
    crossing: Crossing


def judged_values(limit: Limit, sample: Sample, confidence: float, *, sharply: bool = False) -> Array:
    """(3, columns): of the mean or of the percentile. Few columns can be judged `sharply`, on all the
    draws.
    """
    if limit.confidence and sample.has_band:
        foremost = [np.arange(sample.value.shape[1])] if sharply else []
        found = np.array(quantiles(sample, [limit.level], confidence, foremost)[:3])[:, 0]
        found = np.where(sample.is_probability, np.clip(found, 0, 1), found)
    else:
        found = estimate_mean(sample, confidence)[[MEAN, CI_LOW, CI_HIGH]]
    return found if limit.side > 0 else found[[VALUE, WORST, BEST]]


def decisive_sample(series: Series) -> Sample:
    """The one column on which the verdict turns."""
    if series.limit.confidence:
        return series.worst_so_far.take(np.array([-1]))
    population = series.of_population
    return population.take(np.argmax(series.limit.side * population.mean, keepdims=True))


def decisive_value(series: Series, confidence: float) -> Array:
    """(3,): what must keep to the limit."""
    limit = series.limit
    if limit.confidence:
        return judged_values(limit, decisive_sample(series), confidence, sharply=True)[:, 0]
    return _worst(limit, judged_values(limit, series.of_population, confidence))


def is_met(limit: Limit, value: Array) -> bool | None:
    """None if the numerical error cannot tell."""
    if limit.side * value[WORST] <= limit.side * limit.bound:
        return True
    return False if limit.side * value[BEST] > limit.side * limit.bound else None


def judge(series: Series, confidence: float) -> Judged:
    limit = series.limit
    decisive = decisive_value(series, confidence)
    if limit.confidence:
        curve = judged_values(limit, series.of_rows, confidence)
        is_one_curve = series.worst_so_far is series.of_rows
        so_far = curve if is_one_curve else judged_values(limit, series.worst_so_far, confidence)
        so_far[:, -1] = decisive
        if not is_one_curve:
            _sharpen(series.of_rows, limit, confidence, curve, lambda: _around_peak(limit, curve))
        _sharpen(series.worst_so_far, limit, confidence, so_far, lambda: _around_crossing(limit, so_far))
        # No percentile at one time can be worse than that of the worst over all.
        value = limit.side * np.minimum(limit.side * _worst(limit, curve), limit.side * decisive)
    else:
        so_far = curve = judged_values(limit, series.of_population, confidence)
        value = decisive
    met = is_met(limit, decisive)
    found, latest, earliest = (crossing(limit, series.times, row) for row in so_far)
    if met:
        found = latest = earliest = Crossing(math.inf, 0.0, math.inf)
    probability = _probability(series, met, confidence)
    verdict = Verdict(
        met=met,
        value=_finite(value[VALUE]),
        probability=probability[0],
        met_until=_finite(found.time),
        value_ci=list(map(_finite, sorted(value[1:]))),
        probability_ci=probability[1:],
        met_until_ci=[
            _finite(max(earliest.time - earliest.doubt, limit.start)),
            _finite(latest.time + latest.doubt),
        ],
        value_throughout=_finite(decisive[VALUE]),
        value_throughout_ci=list(map(_finite, sorted(decisive[1:]))),
    )
    return Judged(verdict, curve, found)


def crossing(limit: Limit, times: Array, curve: Array) -> Crossing:
    """For periods it is the start of one. Otherwise it is read between two times, in logarithms if the values
    have them: a power of time is then a straight line. The line through the two times before says how far to
    trust that.
    """
    is_broken = limit.side * curve > limit.side * limit.bound
    if not is_broken.any() or limit.course is Course.TOTAL:
        return Crossing(math.inf, 0.0, math.inf)
    after = int(is_broken.argmax())
    late = float(times[after])
    if limit.course is Course.PERIODS or after == 0:
        return Crossing(late, 0.0, late)
    early = float(times[after - 1])
    near = slice(max(after - 2, 0), after + 1)
    elapsed = times[near] - limit.start
    values = np.append(curve[near], limit.bound)
    if limit.course is Course.FALLING:
        values = 1 - values
    in_logs = values.min() > 0 and elapsed.min() > 0
    if in_logs:
        elapsed = np.log(elapsed)
        values = np.log(values)
    with np.errstate(all="ignore"):
        guesses = elapsed[1:] + (values[-1] - values[1:-1]) * np.diff(elapsed) / np.diff(values[:-1])
        guesses = np.clip(limit.start + (np.exp(guesses) if in_logs else guesses), early, late)
    time = float(np.nan_to_num(guesses[-1], nan=early))
    is_checked = len(guesses) > 1 and np.isfinite(guesses).all() and limit.course is not Course.FREE
    return Crossing(time, abs(guesses[0] - time) if is_checked else max(time - early, late - time), late)


def _worst(limit: Limit, curve: Array) -> Array:
    return limit.side * (limit.side * curve).max(1)


def _sharpen(
    sample: Sample, limit: Limit, confidence: float, curve: Array, wanted: Callable[[], set[int]]
) -> None:
    """In place. A whole curve shares the draws among its times, so those that matter are judged again."""
    done = {curve.shape[1] - 1} if limit.course in (Course.RISING, Course.FALLING, Course.TOTAL) else set()
    for _ in range(_SHARPENINGS if sample.has_band else 0):
        if not (columns := sorted(wanted() - done)):
            return
        curve[:, columns] = judged_values(limit, sample.take(np.array(columns)), confidence, sharply=True)
        done.update(columns)


def _around_peak(limit: Limit, curve: Array) -> set[int]:
    return set(np.argmax(limit.side * curve, 1).tolist())


def _around_crossing(limit: Limit, curve: Array) -> set[int]:
    is_broken = limit.side * curve > limit.side * limit.bound
    firsts = [int(row.argmax()) for row in is_broken if row.any()]
    return {column for first in firsts for column in range(max(first - 2, 0), first + 1)}


def _probability(series: Series, met: bool | None, confidence: float) -> list[float | None]:
    """That the limit holds throughout, with its interval."""
    limit = series.limit
    if not series.solved.has_band:
        return [None, 0.0, 1.0] if met is None else [float(met)] * 3
    worst = series.worst_so_far.take(np.array([-1]))
    if limit.side > 0:
        return list(share_at_or_under(worst, limit.bound, confidence))
    under, least, most = share_at_or_under(worst, math.nextafter(limit.bound, -math.inf), confidence)
    return [1 - under, 1 - most, 1 - least]


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
