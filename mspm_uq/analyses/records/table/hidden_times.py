"""Estimates of times that a back-test needs and the records hide. None uses the model under test."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array

# These are free choices. validation/fleet_coverage.py measures how often the back-tests hold.
STRATA = 5
"""The law of a hidden watch is given as the means of this many equally likely parts of it."""
_MOST_PIECES = 12
"""The rough hazard has as many constant pieces as the square root of the number of failures, up to this."""
_SMOOTHING = 0.1
"""A weak penalty on steps in the logarithm of the hazard. It settles the pieces that no record informs."""
_LOG_HAZARD_REACH = 20
"""The logarithm of each piece's hazard stays within this of that of the mean hazard."""


class Life(NamedTuple):
    """The ages at which watching began, at which it was last known to work, and by which it had failed."""

    began: float
    worked: float
    failed: float
    units: float


class Exit(NamedTuple):
    """How long after the cut some units left the watch, and whether that was by failing."""

    time: float
    failed: bool
    units: float


def planned_watch(exits: list[Exit], ahead: float) -> Callable[[float, float], Array]:
    """A failure hides how long its unit would have been watched. Gives the law of that, for a unit that was
    watched for at least one time and counts up to another, by the reverse Kaplan-Meier estimator (Schemper
    and Smith, 1996).
    """
    times, failed, counts = np.array([Exit(0.0, True, 1), *exits, Exit(2 * ahead, True, 1e-300)]).T
    edges, which = np.unique(times, return_inverse=True)
    at_risk = np.bincount(which, counts)[::-1].cumsum()[::-1]
    watched = np.cumprod(1 - np.bincount(which, counts * (1 - failed)) / at_risk)
    area = np.append(0, (watched[:-1] * np.diff(edges)).cumsum())

    def strata(least: float, most: float) -> Array:
        share = watched[max(int(edges.searchsorted(least * (1 - 1e-9))) - 1, 0)]
        if not share > 0:
            return np.full(STRATA, least)
        # The area under the curve, and under each of these levels, sums the strata from the longest down.
        levels = np.linspace(0, 1, STRATA + 1)
        crossings = np.clip(np.append(edges, most)[(-watched).searchsorted(-share * levels)], least, most)
        beyond = np.interp(most, edges, area) - np.interp(crossings, edges, area)
        return least + STRATA * np.diff(levels * (crossings - least) + beyond / share)

    return strata


def later_visits(
    gaps: list[tuple[float, float, float]], ahead: float, tolerance: float
) -> Callable[[float], Array]:
    """A visit that finds a failure is its unit's last. Gives the law of the time from such a visit to the
    last that would have been made within `ahead`, judged by the working units visited nearest that time.

    `gaps` has, for each visit to a working unit: its time, that until the next visit, and a count of units.
    """
    if not gaps:
        return lambda _: np.zeros(STRATA)
    times, lengths, counts = np.array(sorted(gaps)).T
    firsts = np.flatnonzero(np.diff(times, prepend=-np.inf) > tolerance)
    places = times[firsts]
    lasts = [*firsts[1:], len(times)]
    onward = np.zeros((len(firsts), STRATA))
    middles = (places[1:] + places[:-1]) / 2

    @cache
    def remaining(time: float) -> Array:
        place = middles.searchsorted(time)
        alike = slice(firsts[place], lasts[place])
        following = time + lengths[alike]
        later = lengths[alike, None] + onward[middles.searchsorted(following)]
        later[following > ahead + tolerance] = 0
        order = np.argsort(later, axis=None)
        values = later.ravel()[order]
        shares = np.repeat(counts[alike], STRATA)[order]
        shares /= shares.sum()
        sums = np.interp(
            np.linspace(0, 1, STRATA + 1),
            np.append(0, shares.cumsum()),
            np.append(0, (shares * values).cumsum()),
        )
        return np.minimum(STRATA * np.diff(sums), max(ahead - time, 0.0))

    for place in reversed(range(len(places))):
        onward[place] = remaining(places[place])
    return remaining


def rough_hazard(lives: list[Life]) -> Callable[[float], float]:
    """The cumulative hazard by age: piecewise constant, fitted to all the lives by maximum likelihood."""
    from scipy.optimize import minimize

    began, worked, failed, counts = np.array(lives).T
    fails = (failed < math.inf) & (failed > began)
    lower = worked[fails]
    upper = failed[fails]
    failures = counts[fails]
    pieces = min(math.ceil(math.sqrt(failures.sum())), _MOST_PIECES)
    bounds = np.concatenate([lower, upper])
    starts = np.unique([0.0, *np.quantile(bounds[bounds > 0], np.arange(1, pieces) / pieces)])
    widths = np.diff(starts, append=math.inf)

    def passed(ages: Array) -> Array:
        """(ages, pieces): the time spent in each."""
        return np.clip(ages[:, None] - starts, 0, widths)

    exposure = counts @ (passed(worked) - passed(began))
    is_exact = lower == upper
    exact = np.bincount(starts.searchsorted(upper[is_exact]) - 1, failures[is_exact], len(starts))
    within = (passed(upper) - passed(lower))[~is_exact]
    failures = failures[~is_exact]

    def loss(logs: Array) -> float:
        rates = np.exp(logs)
        log_likelihood = exact @ logs + failures @ np.log(-np.expm1(-within @ rates)) - exposure @ rates
        return float(_SMOOTHING * (np.diff(logs) ** 2).sum() - log_likelihood)

    level = math.log(counts[fails].sum() / (exposure.sum() + failures @ within.sum(1) / 2))
    limits = [(level - _LOG_HAZARD_REACH, level + _LOG_HAZARD_REACH)] * len(starts)
    found = minimize(loss, np.full(len(starts), level), bounds=limits)
    rates = np.exp(found.x)
    return lambda age: float(passed(np.array([age]))[0] @ rates)
