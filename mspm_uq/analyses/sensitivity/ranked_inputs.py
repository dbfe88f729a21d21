"""The inputs that a method ranks, and what all the methods share."""

from __future__ import annotations

import math
from collections.abc import Callable, Set
from typing import NamedTuple, TypeVar

import numpy as np

from mspm_uq.analyses.sensitivity.keys import Sensitivity
from mspm_uq.analyses.sensitivity.response import Misfit, Response
from mspm_uq.analyses.sensitivity.sampling_law import SamplingLaw, Weighted, relative_density
from mspm_uq.core.outer.space import FactorSpace, Points
from mspm_uq.core.problem import Problem
from mspm_uq.expressions.expression import Array, symbol
from mspm_uq.factors.graph import merge_overlapping
from mspm_uq.factors.inputs import Group
from mspm_uq.factors.sampling import REPLICATES
from mspm_uq.surrogate.calibration import STOPPING_CAUTION, student_interval

T = TypeVar("T")

GOAL = 0.002
"""The half-width that is sought for a share of the variance at the horizon."""
EACH_FACTOR = ("shapley", "borgonovo")
"""The methods that rank dependent factors one by one."""
_AT_MOST_TIMES = 5
"""At half of the earlier times, an index may have a half-width of this many times the goal. The first few
times have the longest tails, and would take several times the solves and the draws.
"""
_AT_ANY_TIME = 30
"""The same at the worst of those times."""
_SHARED = 0.5
"""A time is tied to the horizon if that leaves under this share of its variance, which chance seldom does."""
_MOST_TIMES = 21
"""Indices are given at no more than this many of the output times."""
_FIRST_DRAWS = 2**12
"""The base samples that an estimate starts with, if they can be afforded."""
_MOST_DOUBLINGS = 4
"""The base samples are doubled at most this many times from one estimate to the next."""
_CONVERGENCE = 0.85
"""The error of Sobol points falls about as their number to minus this power, if the output is smooth."""
_PARTS_PER_POINT = 8
"""The densities of this many parts of the sampling law are taken to cost as much as one point."""
_SETTLING_SIZES = 7
"""How many smaller samples are shown beside the whole one."""


class Ranking(NamedTuple):
    """What a method works on."""

    response: Response
    law: SamplingLaw
    pilot: Weighted
    misfit: Misfit
    settings: Sensitivity
    linked: list[Group]
    """The factors that depend on each other."""
    ranked: dict[str, Group]
    tied: frozenset[str]
    """The factors that evidence weighs."""
    horizon: Ranking | None = None
    """The same for the last time alone, if there are several and the response is a fit."""

    @property
    def confidence(self) -> float:
        return self.response.problem.run.confidence

    def at(self, points: Points) -> tuple[Array, Array]:
        """The outputs in standard deviations from their mean; and the sampling law's relative density."""
        values = self.response.at(points)
        standard = (values.outputs - self.pilot.mean) / np.sqrt(self.pilot.variance)
        return standard, relative_density(self.law, self.pilot, points, values)


def linked_groups(problem: Problem, tied: Set[str] = frozenset()) -> list[Group]:
    """The groups of factors that depend on each other. Evidence makes one group of those that hold the `tied`
    factors.
    """
    groups = problem.inputs.groups()
    joined = [group for group in groups if tied & set(group.factors)]
    if len(joined) < 2:
        return groups
    factors = tuple(name for name in problem.inputs.factors if any(name in group.factors for group in joined))
    whole = Group(factors, tuple(sorted(column for group in joined for column in group.columns)))
    return [whole if group is joined[0] else group for group in groups if group not in joined[1:]]


def ranked_inputs(problem: Problem, settings: Sensitivity, linked: list[Group]) -> dict[str, Group]:
    """The inputs to rank, by name. Most methods rank the factors that depend on each other as one."""
    factors = problem.inputs.factors
    named = {name: frozenset(map(symbol, members)) for name, members in settings.groups.items()}
    if settings.method in EACH_FACTOR:
        units: list[tuple[str, ...]] = [(name,) for name in factors]
    else:
        units = [group.factors for group in linked]
    ranked = {}
    for members in sorted(
        merge_overlapping([*units, *named.values()]), key=lambda members: min(map(factors.index, members))
    ):
        ordered = tuple(name for name in factors if name in members)
        name = next((name for name, listed in named.items() if listed == members), "+".join(ordered))
        ranked[name] = Group(
            ordered,
            tuple(column for group in linked if members & set(group.factors) for column in group.columns),
        )
    return ranked


def swapped(space: FactorSpace, points: Points, other: Points, columns: tuple[int, ...]) -> Points:
    """The points, with all that lies behind these columns of the cube taken from the other ones."""
    in_cube = np.isin(range(space.inputs.dimensions), columns)
    masks = in_cube, in_cube[space.active], in_cube[space.state_columns]
    return Points(*(np.where(mask, new, old) for mask, new, old in zip(masks, other, points, strict=True)))


def index_times(problem: Problem) -> Array:
    """The output times at which indices are given, by position. A total has only the last."""
    settings = problem.study.sensitivity
    assert settings
    if not problem.outputs.is_curve(settings.output) or settings.method in ("borgonovo", "elasticity"):
        return np.array([-1])
    return np.unique(np.round(np.linspace(0, len(problem.times) - 1, _MOST_TIMES)).astype(int))


class Shares(NamedTuple):
    value: Array
    """Time is the last axis."""
    residuals: Array
    """The same for each replicate: by how much it would move the value, if all were like it."""

    @classmethod
    def pooled(cls, parts: Array, wholes: Array) -> Shares:
        """A ratio of sums over replicates, which are the first axis."""
        with np.errstate(divide="ignore", invalid="ignore"):
            value = parts.sum(0) / wholes.sum(0)
            return cls(value, (parts - value * wholes) / wholes.mean(0))

    def margins(self, confidence: float) -> Array:
        return STOPPING_CAUTION * student_interval(self.residuals, confidence)[1]

    def widest(self, confidence: float) -> Array:
        """The largest half-width at each time."""
        return np.nan_to_num(self.margins(confidence)).reshape(-1, self.value.shape[-1]).max(0)

    def tied_to(self, final: Shares) -> Shares:
        """The shares, improved by a closer estimate at the last time. The error there is shared by the times
        at which the output behaves alike, and is taken off those too: a control variate.
        """
        tied = Shares(*(own - own[..., -1:] + last for own, last in zip(self, final, strict=True)))
        inputs = tuple(range(self.residuals.ndim - 1))
        is_tied = (tied.residuals**2).sum(inputs) < _SHARED * (self.residuals**2).sum(inputs)
        found = Shares(*(np.where(is_tied, new, old) for new, old in zip(tied, self, strict=True)))
        found.value[..., -1:] = final.value
        found.residuals[..., -1:] = final.residuals
        return found


def pooled_share(parts: Array, wholes: Array, confidence: float) -> tuple[Array, Array]:
    """As `Shares.pooled`, with its half-width."""
    shares = Shares.pooled(parts, wholes)
    return shares.value, shares.margins(confidence)


def until_close(
    ranking: Ranking, points_for_each: int, estimate: Callable[[int], tuple[T, float]], goal: float = GOAL
) -> tuple[T, int]:
    """Estimates from more and more base samples, until the goal is met or no more can be afforded.

    `estimate` takes the number in each replicate, and gives a result with its half-width, as it compares with
    the goal. Returns that result, and the number of base samples.
    """
    # A point takes longer for each part of the sampling law whose density it needs.
    most = ranking.response.most_points / points_for_each / (1 + len(ranking.law.mixture) / _PARTS_PER_POINT)
    count = max(ranking.settings.samples, min(_FIRST_DRAWS, int(most) // 2), 2 * REPLICATES)
    count = 1 << (count - 1).bit_length()  # Sobol points are most even in powers of two.
    goal = max(goal, float(np.nan_to_num(ranking.misfit.margin(np.array(0.5), ranking.confidence)[-1])) / 2)
    while True:
        found, margin = estimate(count // REPLICATES)
        if not margin > goal or 2 * count > most:
            return found, count
        wanted = max(round(math.log2(margin / goal) / _CONVERGENCE), 1)
        count *= 2 ** min(wanted, _MOST_DOUBLINGS, int(math.log2(most / count)))


def shares_over_time(
    ranking: Ranking,
    points_for_each: int,
    estimate: Callable[[Ranking, int], tuple[Shares, T]],
    goal: float = GOAL,
) -> tuple[Array, Array, T, int]:
    """The shares, and their whole half-widths; and for the horizon, what else `estimate` gives, and the
    number of base samples.

    The goal is for the horizon, which takes many more points than the earlier times need. So where points are
    cheap, it gets its own, which are drawn for it alone.
    """
    confidence = ranking.confidence

    def at_horizon(count: int) -> tuple[tuple[Shares, T], float]:
        found = estimate(ranking.horizon or ranking, count)
        return found, float(found[0].widest(confidence)[-1])

    (final, rest), count = until_close(ranking.horizon or ranking, points_for_each, at_horizon, goal)

    def at_all_times(count: int) -> tuple[Shares, float]:
        curve = estimate(ranking, count)[0].tied_to(final)
        return curve, of_earlier_times(curve.widest(confidence))

    shares = final
    misfit = ranking.misfit
    if ranking.horizon:
        shares = until_close(ranking, points_for_each, at_all_times, goal)[0]
        pairs = zip(misfit, ranking.horizon.misfit, strict=True)
        misfit = Misfit(*(np.append(by_time[:-1], last) for by_time, last in pairs))
    margins = misfit.with_sampling(shares.value, shares.margins(confidence), confidence)
    return shares.value, margins, rest, count


def of_earlier_times(margins: Array) -> float:
    """Half-widths by time, as one that compares with the goal at the horizon."""
    return float(max(np.median(margins) / _AT_MOST_TIMES, margins.max() / _AT_ANY_TIME))


def settling_sizes(samples: int) -> list[int]:
    """The numbers of base samples at which the indices are shown settling: a few powers of two, and the
    whole.
    """
    smaller = [2**power for power in range(4, 30) if 2**power < samples]
    return [*smaller[-_SETTLING_SIZES:], samples]
