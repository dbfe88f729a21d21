"""A limit's output at each time at which it is judged, in each sample of the factors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mspm_uq.analyses.requirements.limits import SAME_TIME, Course, Limit
from mspm_uq.analyses.requirements.watching import Watched
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.problem import Problem
from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Layout

_ALMOST_ONE = 1 - 1e-16
"""A hazard is taken of no greater probability, so that it stays finite."""
_POLE = 2.0
"""The first change of a rate's means over the second. It is near 1 if the rate is smooth, and over 2.6 at any
pole.
"""
_LEAST_FALL = 1e-3
"""A lesser relative fall is taken for the solver's error."""
_UNBOUNDED = 1e30


def times_and_columns(
    problem: Problem, limit: Limit, layout: Layout, watched: Watched | None
) -> tuple[Array, Array]:
    """When the limit is judged, and the columns of the layout that a `Series` of it needs."""
    if watched:
        return watched.times, layout.columns(watched.section)
    columns = problem.output_columns(layout, limit.output)
    if limit.course is Course.TOTAL:
        return np.array([limit.until]), columns[-1:]
    within = problem.times <= limit.until * (1 + SAME_TIME)
    return problem.times[within], columns[within]


@dataclass(frozen=True)
class Series:
    limit: Limit
    times: Array
    """For periods, their starts."""
    solved: Sample
    """A column for each time. For periods: the probability of failing in each, and then of working at its
    start, from a solver that gives bounds.
    """

    @cached_property
    def of_rows(self) -> Sample:
        """The output for each value of the factors."""
        if self.limit.course is not Course.PERIODS:
            return self.solved

        def given_survival(
            lost: Array, working: Array, lost_error: Array, error: Array
        ) -> tuple[Array, Array]:
            # A row with no survivors has failed faster than any other.
            divisor = np.where(working > 0, working, 1.0)
            with np.errstate(over="ignore"):
                chance = np.where(working > 0, np.minimum(lost / divisor, 1), 1.0)
                bound = np.minimum((lost_error + chance * error) / divisor, 1)
            value = self._as_output(chance)
            return value, self._as_output(chance + bound) - value + self._within_periods(value)

        return self._by_period(given_survival)

    @cached_property
    def of_population(self) -> Sample:
        """Its mean is the one that is judged. For a period that is a ratio of two means, so each row holds
        its part in that, to first order (the delta method).
        """
        if self.limit.course is not Course.PERIODS:
            return self.solved
        mean_lost, mean_working = np.split(self.solved.mean, 2)
        survivors = np.where(mean_working > 0, mean_working, np.inf)
        chance = np.where(mean_working > 0, np.minimum(mean_lost / survivors, 1), 1.0)
        slope = self._slope(chance) / survivors

        def linearised(lost: Array, working: Array, lost_error: Array, error: Array) -> tuple[Array, Array]:
            value = self._as_output(chance) + slope * (lost - chance * working)
            within = self._within_periods(self._as_output(chance)[None])
            return value, slope * (lost_error + chance * error) + within

        return self._by_period(linearised)

    @cached_property
    def worst_so_far(self) -> Sample:
        """For each value of the factors, the worst that the output has been by each time."""
        limit = self.limit
        rows = self.of_rows
        if limit.course is Course.TOTAL:
            return rows
        if limit.course in (Course.RISING, Course.FALLING):
            worsens = (limit.course is Course.RISING) == (limit.side > 0)
            return rows if worsens else rows.take(np.zeros(len(self.times), int))

        def accumulated(value: Array, error: Array, _: bool) -> tuple[Array, Array]:
            least, worst, most = (
                np.maximum.accumulate(limit.side * value + sign * error, 1) for sign in (-1, 0, 1)
            )
            return limit.side * worst, np.maximum(most - worst, worst - least)

        return replace(rows.derive(accumulated), is_probability=rows.is_probability)

    def _by_period(self, change: Callable[[Array, Array, Array, Array], tuple[Array, Array]]) -> Sample:
        found = self.solved.derive(lambda value, error, _: change(*np.hsplit(value, 2), *np.hsplit(error, 2)))
        return replace(found, is_probability=np.full(len(self.times), not self._is_rate))

    @property
    def _is_rate(self) -> bool:
        return self.limit.output == "failure_rate"

    @property
    def _lengths(self) -> Array:
        return np.diff(self.times, append=self.limit.until)

    def _within_periods(self, rates: Array) -> Array | float:
        """How far a rate (rows, periods) may pass its mean over each period.

        A smooth one passes it by half its change from one period to the next, and twice that is allowed. Of
        the two changes the lesser is taken, which is free of a jump at an inspection. A rate whose changes
        grow toward the start may have a pole there.
        """
        if not self._is_rate:
            return 0.0
        changes = np.abs(np.diff(rates, axis=1))
        padded = np.pad(changes, ((0, 0), (1, 1)), "edge")
        room = np.minimum(padded[:, :-1], padded[:, 1:])
        falls = rates[:, 0] - rates[:, 1]
        has_pole = falls > np.maximum(_POLE * changes[:, 1], _LEAST_FALL * rates[:, 0])
        room[has_pole, 0] = _UNBOUNDED
        return room

    def _as_output(self, chance: Array) -> Array:
        """From the probability of failing within a period."""
        return -np.log1p(-np.minimum(chance, _ALMOST_ONE)) / self._lengths if self._is_rate else chance

    def _slope(self, chance: Array) -> Array:
        """The derivative of `_as_output`."""
        if self._is_rate:
            return 1 / ((1 - np.minimum(chance, _ALMOST_ONE)) * self._lengths)
        return np.ones(chance.shape)
