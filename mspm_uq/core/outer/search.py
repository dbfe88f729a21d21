"""A compass search (Kolda, Lewis and Torczon, 2003) within bounds, in batches. Imprecise bounds and the best
policy both use it.

A descent is a generator: it yields the points that it wants, and is sent their scores. Many run in step,
so their points are solved together, and a point that two of them want is solved once.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Generator, Iterable, Mapping, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mspm_uq.core.findings import Findings
from mspm_uq.core.outer.adaptation import converge, covering_evidence
from mspm_uq.core.outer.controls import calibrated
from mspm_uq.core.outer.design import Design
from mspm_uq.core.outer.job import Job
from mspm_uq.core.outer.known_solves import KnownSolves
from mspm_uq.core.outer.propagation import propagate
from mspm_uq.core.outer.sample import Sample
from mspm_uq.core.outer.targets import column_target
from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.combinations import DiscreteLaw
from mspm_uq.factors.limit_states import Screening
from mspm_uq.factors.sampling import Purpose, generator, unit_rows

Point = tuple[float, ...]
Descent = Generator[list[Point], list[Any], None]
_MOST_NUMBERS = 2e7
"""The most numbers that one batch of solutions may hold. It bounds memory."""
_MOST_SEARCHES = 3
"""How many times the search may start anew because its design changed, before the study is refused."""
_LOOSER = 100
"""Before the horizon, a curve is interpolated to this many times `run.tolerance`. Solvers allow as much."""
_COVERED = 16
"""Where the parameters move a network's evidence, the samples must cover it at this many points for each."""
_NUMBERS_BESIDE_COLUMNS = 20
"""An allowance for what each row holds beside its outputs."""
_LOGARITHMIC_RATIO = 30
"""A positive range is searched on a logarithmic scale if its ends differ by more than this factor."""
_MOST_ROUNDS = 200
"""A descent ends after this many rounds, settled or not."""
_LEAST_GAIN = 1e-9
"""A smaller relative gain is taken for rounding."""
_STEP_IF_SETTLED = 1 / 32
"""A descent that rests on ends of ranges or on discrete values may stop at this step, as a share of
an axis.
"""
_STEP_SHRINK = 4
"""The step is divided by this after a round that gains nothing, or moves little."""
_STEP_GROWTH = 1.5
"""It is multiplied by this while the descent keeps gaining."""
_LONGEST_STEP = 0.25
"""It grows to no more than this share of an axis."""
_NEWTON_REACH = 3
"""A Newton step goes at most this many times as far as the points that it was fitted to."""
_MOST_AXES_FOR_CORNERS = 3
"""With more axes than this, the tails are searched at the ends of each, and not at every corner."""


@dataclass(frozen=True)
class Axis:
    """A range of a parameter, or a list of its values, as a coordinate from 0 to 1."""

    low: float
    high: float
    choices: tuple[float, ...] = ()
    whole: bool = False

    @property
    def log(self) -> bool:
        return 0 < _LOGARITHMIC_RATIO * self.low < self.high

    @property
    def grain(self) -> float:
        """The step between neighbours, where values are not continuous."""
        count: float = 0
        if self.choices:
            count = len(self.choices) - 1
        elif self.whole:
            count = self.high - self.low
        return 1 / count if count else 0.0

    def value(self, along: float) -> float:
        if self.choices:
            return self.choices[round(along * (len(self.choices) - 1))]
        if self.log:
            value = self.low * (self.high / self.low) ** along
        else:
            value = self.low + along * (self.high - self.low)
        if self.whole:
            return float(round(value))
        return min(max(float(f"{value:.12g}"), self.low), self.high)

    def along(self, value: float) -> float:
        if self.choices:
            return self.choices.index(value) * self.grain
        if self.log:
            return float(np.log(value / self.low) / np.log(self.high / self.low))
        return (value - self.low) / (self.high - self.low) if self.high > self.low else 0.0

    def moved(self, value: float, step: float) -> float:
        """The value one step away: at least as far as its neighbour, and no further than the end."""
        there = self.value(min(max(self.along(value) + np.sign(step) * max(abs(step), self.grain), 0), 1))
        stuck = self.whole and there == value
        return min(max(value + np.sign(step), self.low), self.high) if stuck else there


def lattice(axes: list[Axis], count: int) -> list[Point]:
    """Every combination of `count` values along each range, and all the values of each list."""
    lines = [axis.choices or dict.fromkeys(map(axis.value, np.linspace(0, 1, count))) for axis in axes]
    return list(itertools.product(*lines))


def scattered(axes: list[Axis], count: int, seed: int) -> list[Point]:
    unit = unit_rows("sobol", count, len(axes), seed, Purpose.SEARCH, 1)
    return [
        tuple(axis.value(along) for axis, along in zip(axes, positions, strict=True)) for positions in unit
    ]


def descend(axes: list[Axis], start: Point, step: float, finest: float) -> Descent:
    """A compass search. Each round also tries a Newton step, on a parabola through the points tried along
    each axis; and a pattern move, as in the method of Hooke and Jeeves.

    Scores are tuples that are compared in order, and whose last member is what is minimised.
    """
    here = start
    (score,) = yield [start]
    trail = [start]
    for _ in range(_MOST_ROUNDS):
        polls = [
            (*here[:at], axis.moved(here[at], offset), *here[at + 1 :])
            for at, axis in enumerate(axes)
            for offset in (-step, step)
        ]
        scores = yield polls
        newton_step = tuple(
            _newton_step(axis, here[at], polls[2 * at : 2 * at + 2], at, score, scores[2 * at : 2 * at + 2])
            for at, axis in enumerate(axes)
        )
        trials = [newton_step]
        if len(trail) > 2:
            ahead = [
                2 * axis.along(new) - axis.along(old)
                for axis, new, old in zip(axes, here, trail[-3], strict=True)
            ]
            trials.append(
                tuple(
                    axis.value(min(max(position, 0), 1)) for axis, position in zip(axes, ahead, strict=True)
                )
            )
        trial_scores = yield trials
        best, point = min(zip([*scores, *trial_scores], [*polls, *trials], strict=True))
        improved = best < (*score[:-1], score[-1] - _LEAST_GAIN * abs(score[-1]))
        moved = max(abs(axis.along(a) - axis.along(b)) for axis, a, b in zip(axes, point, here, strict=True))
        if improved:
            here = point
            score = best
            trail = [*trail, point]
        if not improved or moved < step / 2:
            settled = all(
                coordinate in (axis.low, axis.high) or axis.grain >= step
                for axis, coordinate in zip(axes, here, strict=True)
            )
            if step <= finest or (settled and not improved and step <= _STEP_IF_SETTLED):
                return
            step = max(step / _STEP_SHRINK, finest)
            trail = [here]
        elif len(trail) > 3:
            step = min(_STEP_GROWTH * step, _LONGEST_STEP)


def _newton_step(
    axis: Axis, value: float, sides: list[Point], at: int, score: Any, scores: list[Any]
) -> float:
    """Along one axis, the minimum of the parabola through a point and its two `sides`. If it has none, the
    best of the three.
    """
    left, right = (axis.along(side[at]) - axis.along(value) for side in sides)
    if left < 0 < right and not axis.choices and scores[0][:-1] == scores[1][:-1] == score[:-1]:
        before = (scores[0][-1] - score[-1]) / left
        after = (scores[1][-1] - score[-1]) / right
        if after > before:
            shift = left / 2 - before * (right - left) / (2 * (after - before))
            return axis.value(
                min(
                    max(axis.along(value) + min(max(shift, _NEWTON_REACH * left), _NEWTON_REACH * right), 0),
                    1,
                )
            )
    return min(
        [(score, value), (scores[0], sides[0][at]), (scores[1], sides[1][at])], key=lambda scored: scored[0]
    )[1]


class Search:
    """Solves points of some parameters on the same rows and random numbers, and keeps a digest of each."""

    def __init__(
        self,
        job: Job,
        design: Design,
        names: list[str],
        digest: Callable[[Point, Sample], Any],
        *,
        paired: bool = False,
    ) -> None:
        """If the parameters move a hybrid network's evidence, each point gets rows of its own, unless they
        must be `paired`.
        """
        tolerance = job.runner.problem.run.tolerance
        self.job = replace(job, known=job.known or KnownSolves(tolerance, earlier=_LOOSER * tolerance))
        self.design = design
        self.names = names
        self._moves_evidence = replace(job, settings=dict.fromkeys(names, np.zeros(1))).moves_evidence
        self.shares_rows = paired or not self._moves_evidence
        self.solved: dict[Point, Any] = {}
        self._digest = digest
        self._watched = [0]
        """The columns that matter most."""

    def at(self, points: list[Point]) -> Job:
        return replace(self.job, settings=dict(zip(self.names, np.array(points).T, strict=True)))

    def solve(self, points: Iterable[Point]) -> None:
        new = [point for point in dict.fromkeys(points) if point not in self.solved]
        if not self.shares_rows:
            for point in new:
                job = self.at([point])
                found = propagate(
                    job, Design.of(job.runner.problem, job.runner.solver.simulates, job.setting(0))
                )
                self.solved[point] = self._digest(point, calibrated(found, self._watched).sample)
            return
        drawn = len(self.design.draw(self.job.runner.problem.rows_seed).points.unit)
        size = max(int(_MOST_NUMBERS / (drawn * (len(self.job.kept) + _NUMBERS_BESIDE_COLUMNS))), 1)
        for part in (new[first : first + size] for first in range(0, len(new), size)):
            found = calibrated(propagate(self.at(part), self.design), self._watched)
            self.solved |= zip(part, map(self._digest, part, found.samples), strict=True)

    def abrupt_points(self, axes: list[Axis]) -> list[Point]:
        """Narrow peaks and thin slices within the axes, which a scan would step over. The model's own
        expressions show them, with the factors at their medians.
        """
        from scipy.special import ndtr

        space = self.design.space
        if not space.can_screen:
            return []

        def point_at(scores: Array) -> Point:
            return tuple(axis.value(along) for axis, along in zip(axes, ndtr(scores).tolist(), strict=True))

        def values(scores: Array, _: Array, names: Set[str]) -> Mapping[str, Any]:
            setting = dict(zip(self.names, np.array(list(map(point_at, scores))).T, strict=True))
            return space.values_of(space.middle(len(scores)), setting, names)

        rng = generator(space.problem.run.seed, Purpose.SCREENING)
        screening = Screening(values, space.arguments, DiscreteLaw(None, (), {}), len(axes), rng)
        # The crossings of one margin in one parameter are all the same point.
        distinct = {
            np.round(crossing.scores, 5).tobytes(): crossing.scores for crossing in screening.crossings
        }
        return [point_at(scores) for scores in distinct.values()]

    def with_tails(
        self,
        findings: Findings,
        axes: list[Axis],
        columns: Mapping[str, int],
        explore: Callable[[], list[Point]],
    ) -> None:
        """Calls `explore`, which gives the points that it settles on, until the design serves those.

        A point can look best or worst only because the samples miss its tail. So the tails of these columns
        are searched there, and first at the ends of the axes. A design that changes is searched anew.
        """
        space = self.design.space
        self._watched = list(columns.values())
        if space.exact or not space.inputs.factors or space.problem.redraws or not self.shares_rows:
            explore()
            return
        if self._moves_evidence:
            spread = scattered(axes, _COVERED * len(axes), space.problem.run.seed)
            self.design = covering_evidence(self.at(spread), self.design)
        middle = tuple(axis.value(0.5) for axis in axes)
        ends = [
            (*middle[:at], end, *middle[at + 1 :])
            for at, axis in enumerate(axes)
            for end in (axis.low, axis.high)
        ]
        corners = (
            lattice([Axis(axis.low, axis.high) for axis in axes], 2)
            if len(axes) <= _MOST_AXES_FOR_CORNERS
            else ends
        )
        diagonal = [tuple(axis.low for axis in axes), tuple(axis.high for axis in axes)]
        points = [*diagonal, *corners]
        checked = set[Point]()
        for turn in range(_MOST_SEARCHES + 1):
            design = self.design
            new = [point for point in dict.fromkeys(points) if point not in checked]
            if new:
                targets = [
                    column_target(name, at, column)
                    for at in range(len(new))
                    for name, column in columns.items()
                ]
                found = converge(self.at(new), design, lambda _, targets=targets: targets, findings)  # type: ignore[misc]
                if found.design is not design and turn == _MOST_SEARCHES:
                    raise StudyError(
                        "the search keeps meeting tails of the factors that its samples miss, so it may have "
                        "passed over the right values; raise this, or narrow the ranges that are searched",
                        "run.samples",
                    )
                if found.design is not design:
                    self.solved = {}
                self.design = found.design
                self.solved |= zip(new, map(self._digest, new, found.samples), strict=True)
                checked.update(new)
            if turn and self.design is design:
                return
            points = explore()

    def run(self, descents: list[tuple[Descent, Callable[[Any], Any]]], most: int) -> bool:
        """Runs descents in step, each paired with the function that scores a digest for it. Returns whether
        all ended within `most` points.
        """
        active = [(descent, score, next(descent)) for descent, score in descents]
        while active and len(self.solved) < most:
            self.solve(point for _, _, wanted in active for point in wanted)
            waiting = active
            active = []
            for descent, score, wanted in waiting:
                try:
                    active.append(
                        (descent, score, descent.send([score(self.solved[point]) for point in wanted]))
                    )
                except StopIteration:
                    continue
        return not active


def basins(axes: list[Axis], scores: Mapping[Point, Any], most: int, apart: float) -> list[Point]:
    """The best points that have no better one within this distance along every axis."""
    ranked = sorted(scores, key=scores.__getitem__)
    places = np.array(
        [[axis.along(coordinate) for axis, coordinate in zip(axes, point, strict=True)] for point in ranked]
    )
    lone = (
        point
        for at, point in enumerate(ranked)
        if not (np.abs(places[:at] - places[at]) <= apart).all(1).any()
    )
    return list(itertools.islice(lone, most))
