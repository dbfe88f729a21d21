"""Which policies are tried: a scan, and then local searches from its best points."""

from __future__ import annotations

import itertools
import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from operator import attrgetter, itemgetter

import numpy as np

from mspm_uq.analyses.policy.checks import periods
from mspm_uq.analyses.policy.keys import Span
from mspm_uq.analyses.policy.trials import Tried
from mspm_uq.analyses.requirements.limits import limits_of
from mspm_uq.core.outer.search import Axis, Point, Search, basins, descend, lattice, scattered
from mspm_uq.core.problem import Problem
from mspm_uq.expressions.expression import Array
from mspm_uq.outputs import Source

# These share out the work of a search. With less, it is likelier to pass over a narrow minimum.
_SCANS = {0: 1, 1: 41, 2: 15, 3: 7}
"""By the number of ranges, the values along each in the first scan."""
_MOST_SCANNED = 512
"""The first scan is thinned toward this many policies."""
_MOST_LISTED = 20_000
"""If a lattice would have more policies than this even so, Sobol points take its place."""
_BUDGETS = {1: 96, 2: 500, 3: 990}
"""By the number of ranges, the policies that may be tried in all."""
_BUDGET_FOR_EACH = 500
"""The same for each range, where there are more."""
_MOST_WHOLE = 40
"""A range of whole numbers that is no longer than this is tried whole."""
_MOST_DIVISORS = 1000
"""A period is tried at the horizon divided by each whole number up to this."""
_MOST_BASINS = 4
"""Rough descents start from at most this many points of the scan."""
_DIGITS = 4
"""The significant digits that a value chosen under limits is rounded to."""
_MOST_CORNERS = 16
"""The most ways of rounding the best policy that are tried."""
_FINEST = 1e-4
"""How closely the best policy is placed, as a share of a range."""
_ROUGH_SHARE = 0.8
"""The share of the budget that the scan and the rough descents may use. The fine search gets the rest."""
_ROUGH_SHARE_IF_SLIDING = 0.4
"""The same, if the search also slides along the limits."""
_SLIDING_SHARE = 0.3
"""The share that the sliding gets."""
_THINNEST_SCAN = 4
"""The scan is not thinned below this many values along a range."""
_INSIDE_LIMITS = -1e-5
"""The sliding keeps each excess under this, so that it ends inside the limits."""
_FIRST_RADIUS = 0.05
"""Its first trust region, as a share of a range."""
_BASINS_APART = 1.2
"""Starts lie more than this many spacings of the scan apart, so neighbours in it count as one basin."""
_ROUGH_STEPS = 8
"""A rough descent ends, and the fine one starts, at a step this many times shorter than the scan's
spacing.
"""
_PAST_THE_HORIZON = 1e-6
"""A period whose last firing would fall on the horizon is made this much longer, relatively, to save that
firing.
"""


def axis_of(choice: list[float] | Span) -> Axis:
    if isinstance(choice, Span) and not (choice.whole and choice.high - choice.low <= _MOST_WHOLE):
        return Axis(choice.low, choice.high, whole=choice.whole)
    values = np.arange(choice.low, choice.high + 1).tolist() if isinstance(choice, Span) else sorted(choice)
    return Axis(values[0], values[-1], tuple(values))


def _is_period(problem: Problem, name: str, axis: Axis) -> bool:
    policy = problem.study.policy
    at_horizon = policy and not policy.maximise and problem.outputs.source(policy.minimise) is Source.MAIN
    return bool(at_horizon) and name in periods(problem.system) and not axis.choices and not axis.whole


def _divisor(problem: Problem, name: str, parts: int) -> float:
    """The period that goes this often into the horizon, and so just saves one inspection or renewal."""
    fires_at_horizon = periods(problem.system)[name]
    return problem.run.horizon / parts * (1 + _PAST_THE_HORIZON if fires_at_horizon else 1)


def scan(problem: Problem, names: list[str], axes: list[Axis]) -> list[Point]:
    ranges = sum(not axis.choices for axis in axes)
    listed = math.prod(len(axis.choices) or 1 for axis in axes)
    count = _SCANS.get(ranges, 0)
    while count > _THINNEST_SCAN and listed * count**ranges > _MOST_SCANNED:
        count -= 1
    if not count or listed * count**ranges > _MOST_LISTED:
        return scattered(axes, _MOST_SCANNED, problem.run.seed)
    lines = []
    for name, axis in zip(names, axes, strict=True):
        values = [value for (value,) in lattice([axis], count)]
        if _is_period(problem, name, axis):
            parts = [
                divisor
                for divisor in range(_MOST_DIVISORS, 0, -1)
                if axis.low <= problem.run.horizon / divisor < axis.high
            ]
            # Each divisor takes the place of the nearest value, unless a larger one does.
            divisors = [_divisor(problem, name, part) for part in parts]
            places = {round(axis.along(divisor) * (count - 1)): divisor for divisor in divisors}
            values = [axis.low, *(places.get(at, value) for at, value in enumerate(values)), axis.high]
        lines.append(Axis(axis.low, axis.high, tuple(dict.fromkeys(values))))
    return lattice(lines, 0)


def _nearby_divisors(problem: Problem, names: list[str], axes: list[Axis], best: Point) -> list[Point]:
    found = []
    for at, (name, axis) in enumerate(zip(names, axes, strict=True)):
        if _is_period(problem, name, axis) and best[at] > 0:
            times = problem.run.horizon / best[at]
            for parts in {max(math.floor(times), 1), math.ceil(times)}:
                period = _divisor(problem, name, parts)
                if axis.low <= period <= axis.high:
                    found.append((*best[:at], period, *best[at + 1 :]))
    return found


def _slide(search: Search, axes: list[Axis], start: Point, most: int) -> None:
    """Searches along the limits, where a compass search stalls. It only adds to the solved points."""
    from scipy.optimize import NonlinearConstraint, minimize

    free = [at for at, axis in enumerate(axes) if not axis.grain]

    def tried(along: Array) -> Tried:
        moved = {
            at: axes[at].value(min(max(position, 0), 1)) for at, position in zip(free, along, strict=True)
        }
        point = tuple(moved.get(at, coordinate) for at, coordinate in enumerate(start))
        search.solve([point])
        return search.solved[point]

    first = np.array([axes[at].along(start[at]) for at in free])
    size = abs(tried(first).objective) or 1.0
    minimize(
        lambda along: tried(along).objective / size,
        first,
        method="COBYQA",
        bounds=[(0, 1)] * len(free),
        constraints=NonlinearConstraint(lambda along: tried(along).excesses, -np.inf, _INSIDE_LIMITS),
        options={"maxfev": most, "initial_tr_radius": _FIRST_RADIUS, "final_tr_radius": _FINEST},
    )


def in_order(search: Search) -> list[Point]:
    """All that was tried, the best first."""
    return sorted(search.solved, key=lambda point: search.solved[point].score)


def _solve_scan(search: Search, points: list[Point]) -> None:
    """Solves the scan. Where a parameter is to be as great as it may, it stops at the first value that meets
    the limits, as nothing under that can win.
    """
    policy = search.job.runner.problem.study.policy
    assert policy
    if not policy.maximise:
        search.solve(points)
        return
    maximised = itemgetter(list(policy.choose).index(policy.maximise))
    for _, group in itertools.groupby(sorted(points, key=maximised, reverse=True), maximised):
        alike = list(group)
        search.solve(alike)
        if any(search.solved[point].is_feasible for point in alike):
            return


def explore(search: Search, axes: list[Axis]) -> list[Point]:
    """A scan, then all promising basins roughly, and then the best one finely. Returns the best."""
    problem = search.job.runner.problem
    ranges = sum(not axis.choices for axis in axes)
    score = attrgetter("score")
    _solve_scan(search, [*scan(problem, search.names, axes), *search.abrupt_points(axes)])
    if not ranges:
        return in_order(search)[:1]
    spacing = 1 / (_SCANS.get(ranges, _THINNEST_SCAN) - 1)
    for_divisors = 2 * ranges
    most = _BUDGETS.get(ranges, _BUDGET_FOR_EACH * ranges) - for_divisors
    if len(axes) > ranges:
        most = max(most, 2 * len(search.solved))
    scores = {point: tried.score for point, tried in search.solved.items()}
    starts = basins(axes, scores, _MOST_BASINS, _BASINS_APART * spacing)
    sliding = bool(limits_of(problem)) and sum(not axis.grain for axis in axes) > 1
    rough = [(descend(axes, start, spacing / 2, spacing / _ROUGH_STEPS), score) for start in starts]
    search.run(list(rough), int((_ROUGH_SHARE_IF_SLIDING if sliding else _ROUGH_SHARE) * most))
    if sliding:
        _slide(search, axes, in_order(search)[0], int(_SLIDING_SHARE * most))
    search.run(
        [(descend(axes, in_order(search)[0], spacing / _ROUGH_STEPS, _FINEST), score)], most - for_divisors
    )
    search.solve(_nearby_divisors(problem, search.names, axes, in_order(search)[0]))
    return in_order(search)[:1]


def with_few_digits(search: Search, axes: list[Axis], best: Point) -> Point:
    """A point on a limit may be past it once it is rounded for people. So the best of the rounded points
    around it takes its place, if that meets the limits too.
    """

    def rounded(axis: Axis, value: float) -> set[float]:
        if axis.grain or axis.choices or not value:
            return {value}
        size = min(abs(value), axis.high - axis.low)
        unit = Decimal(1).scaleb(math.floor(math.log10(size)) + 1 - _DIGITS)
        ends = (float(Decimal(value).quantize(unit, way)) for way in (ROUND_FLOOR, ROUND_CEILING))
        return {end for end in ends if axis.low <= end <= axis.high} or {value}

    corners = itertools.product(*(sorted(rounded(*pair)) for pair in zip(axes, best, strict=True)))
    points = list(itertools.islice(corners, _MOST_CORNERS))
    search.solve(points)
    nearest = min(points, key=lambda point: search.solved[point].score)
    return nearest if search.solved[nearest].is_feasible and _is_as_good(search, nearest, best) else best


def _is_as_good(search: Search, point: Point, best: Point) -> bool:
    least = search.solved[best].objective
    return bool(search.solved[point].objective - least <= 10 ** (1 - _DIGITS) * abs(least))
