"""Finds rare steps, thin slices and narrow peaks from the model's own expressions, with no solves.

Each lies along the surface on which some margin (see `model/arguments.py`) is 0: a limit state.

Points on the two sides of a margin are joined by a segment, which is cut ever finer about the crossing. The
cuts make a ladder of distances from the surface. If an argument takes an unusual value next to the surface,
and quite another a little way off, something abrupt lies there, and the surface gets a sheet (`sheets.py`).

Where two slices meet, neither shows alone. Segments that run along one surface and cross the other find that.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Set
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array, Expression
from mspm_uq.factors.combinations import DiscreteLaw
from mspm_uq.factors.sampling import inside
from mspm_uq.factors.score_laws import FURTHEST_SCORE
from mspm_uq.factors.sheets import ITERATIONS, LASTING, Crossing, Sheet
from mspm_uq.model.arguments import Arguments
from mspm_uq.surrogate.scales import ArgumentScale

Values = Callable[[Array, Array, Set[str]], Mapping[str, Any]]
"""At scores and states: the values of these names, with NaN where the model is invalid."""

# These decide which features are found. One that is missed gets no draws of its own.
_PLAIN = 512
"""The draws of a screening that come from the factors' own law."""
_WIDTHS = (2.0, 3.2)
"""Half as many come from each of two wider laws, whose scores have these standard deviations."""
_SEGMENTS = 12
"""The segments across each margin. A third join the likeliest points; the rest may meet a feature that needs
a second rare thing.
"""
_JOINT_SEGMENTS = 2
"""The further segments across each margin, on the rare side of each comparison."""
_MOST_JOINT = 512
"""The most of those in all. It bounds the work."""
_RARE_SIDE = 0.3
"""A side of a comparison with less than this share of the plain draws may be missed by the other segments."""
_CUTS = 16
"""Each round cuts a segment into this many parts, and keeps the one with the crossing."""
_ROUNDS = 7
"""After this many rounds, a segment is about 1e-8 of a standard deviation long."""
_USUAL = (0.01, 0.99)
"""The quantiles of an argument, over the plain draws, between which its values are usual."""
_UNUSUAL = 0.5
"""A value is unusual if it lies outside those quantiles by this share of the distance between them."""
_NEARBY = 0.5
"""A smooth argument changes little within this distance, in normal scores."""
_NARROWEST = 1e-8
"""The least width of a feature, in normal scores: about what the rounds of cuts resolve."""
_WIDEST = 0.3
"""The greatest width that a feature is given, in normal scores."""
_STEP_WIDTH = 1e-3
"""How exactly a step is found, in normal scores."""
_WIDTH_OF_MEETING = 1e-6
"""Where two surfaces meet, every scale from this many normal scores upward is sampled, across both."""
_MOST_SHEETS = 12
"""The most sheets, those of steps first. Each adds to the cost of every draw."""
_STEP_IN_EXTENTS = 0.01
"""A margin's gradient is taken over this share of the feature's extent."""
_GRADIENT_STEPS = (1e-9, 1e-5)
"""The range that this step is kept within, in normal scores."""
_TEMPERING_POWER = 0.3
"""A feature met in rare states draws its states from the discrete law raised to this power."""
_CONVERGED = 1e-3
"""The search for a design point ends once it moves less than this, in normal scores."""
_FURTHEST_DRAW = 8
"""The draws of a screening are clipped at this normal score, just inside `FURTHEST_SCORE`."""


class Screening:
    def __init__(
        self,
        values: Values,
        arguments: Arguments,
        law: DiscreteLaw,
        dimensions: int,
        rng: np.random.Generator,
    ) -> None:
        self._values = values
        self._arguments = arguments
        self._law = law
        self.has_step = False
        """Whether some comparison comes out both ways."""
        self.crossings: list[Crossing] = []
        """The likeliest first, for each margin."""
        if arguments.margins and dimensions:
            self._screen(dimensions, rng)

    def sheets(self) -> list[Sheet]:
        found: list[Sheet] = []
        for crossing in sorted(self.crossings, key=lambda crossing: not crossing.is_step):
            known = any(sheet.covers(crossing) for sheet in found)
            make = self._sheet_of_meeting if crossing.meets else self._sheet
            if not known and len(found) < _MOST_SHEETS:
                sheet = make(crossing)
                if sheet:
                    found.append(sheet)
        return found

    def _evaluate(self, scores: Array, states: Array) -> tuple[Array, Array]:
        arguments = self._arguments
        values = self._values(scores, states, arguments.names)
        return arguments.evaluate(values, len(scores)), arguments.evaluate_margins(values, len(scores))

    def _margin(self, margin: Expression, scores: Array, states: Array) -> Array:
        return np.broadcast_to(margin.evaluate(self._values(scores, states, margin.names)), len(scores))

    def _screen(self, dimensions: int, rng: np.random.Generator) -> None:
        law = self._law
        widths = np.repeat([1.0, *_WIDTHS], [_PLAIN, _PLAIN // 2, _PLAIN // 2])
        scores = np.clip(
            rng.standard_normal((len(widths), dimensions)) * widths[:, None], -_FURTHEST_DRAW, _FURTHEST_DRAW
        )
        unit = inside(rng.random((len(widths), law.dimensions)))
        states = law.draw(unit)
        in_rare_states = np.zeros(len(widths), bool)
        if law.variables:
            in_rare_states[_PLAIN::2] = True
            states[in_rare_states] = law.tempered(0).draw(unit[in_rare_states])
        arguments, margins = self._evaluate(scores, states)
        crossed = np.flatnonzero((margins > 0).any(0) & (margins < 0).any(0))
        self.has_step = bool((crossed < self._arguments.comparisons).any())
        if not len(crossed):
            return
        unlikely = (scores**2).sum(1) / 2 - law.log_probability(states)
        # The comparisons go last. A slice is better followed by its middle than by its two edges.
        crossed = crossed[::-1]
        starts, ends = np.hstack([_segments(margins[:, margin], unlikely, rng) for margin in crossed])
        which = np.repeat(crossed, _SEGMENTS)
        joint = _joint_segments(margins, crossed, self._arguments.comparisons, unlikely)
        starts, ends, which = np.hstack([np.array([starts, ends, which]), joint])
        ladders = self._ladders(scores[starts], scores[ends], states[starts], which)
        scale = ArgumentScale(np.vstack([arguments, *(ladder.arguments for ladder in ladders if ladder)]))
        with np.errstate(invalid="ignore"):
            usual = np.quantile(scale(arguments[:_PLAIN]), _USUAL, axis=0, method="nearest")
        for ladder, margin, start in zip(ladders, which, starts, strict=True):
            found = ladder and _abrupt_feature(ladder, scale(ladder.arguments), usual)
            if found:
                point, extent, is_step = found
                expression = self._arguments.margins[margin]
                self.crossings.append(
                    Crossing(expression, point, states[start], extent, is_step, in_rare_states[start])
                )
        on_surfaces = [
            (ladder.points[ladder.before], states[start], margin)
            for ladder, margin, start in zip(ladders, which, starts, strict=True)
            if ladder
        ]
        if on_surfaces and dimensions > 1:
            points, their_states, surfaces = map(np.array, zip(*on_surfaces, strict=True))
            self._screen_meetings(points, their_states, surfaces, scale, usual)

    def _screen_meetings(
        self, points: Array, states: Array, surfaces: Array, scale: ArgumentScale, usual: Array
    ) -> None:
        """Each of the `points` lies on one of the `surfaces`."""
        expressions = self._arguments.margins
        margins = self._evaluate(points, states)[1]
        likeliest = np.argsort((points**2).sum(1))
        segments = []
        for along, across in itertools.permutations(np.unique(surfaces)[::-1], 2):
            on_it = likeliest[surfaces[likeliest] == along]
            above = on_it[margins[on_it, across] > 0]
            below = on_it[margins[on_it, across] < 0]
            if len(above) and len(below):
                segments.append((above[0], below[0], along, across))
        if not segments:
            return
        starts, ends, followed, crossed = np.array(segments[:_MOST_JOINT]).T
        ladders = self._ladders(points[starts], points[ends], states[starts], crossed)
        for ladder, start, along, across in zip(ladders, starts, followed, crossed, strict=True):
            found = ladder and _abrupt_feature(ladder, scale(ladder.arguments), usual)
            if not found:
                continue
            point, extent, is_step = found
            if not is_step and np.linalg.norm(extent) < LASTING:
                self.crossings.append(
                    Crossing(
                        expressions[along], point, states[start], extent, False, False, expressions[across]
                    )
                )

    def _sheet_of_meeting(self, crossing: Crossing) -> Sheet | None:
        assert crossing.meets
        first, second = (
            self._sheet(crossing._replace(margin=margin), iterations=1)
            for margin in (crossing.margin, crossing.meets)
        )
        if not (first and second):
            return None
        return replace(first, width=_WIDTH_OF_MEETING, meeting=(crossing.scores, second.direction))

    def _ladders(self, starts: Array, ends: Array, states: Array, which: Array) -> list[_Ladder | None]:
        """Cuts each segment ever finer about its crossing. None for one that has no crossing in the states of
        its start.
        """
        count = len(starts)
        fractions = np.linspace(0, 1, _CUTS + 1)[:, None]
        segments = np.arange(count)
        crosses = np.ones(count, bool)
        points = []
        found = []
        for _ in range(_ROUNDS):
            cuts = starts[:, None] + fractions * (ends - starts)[:, None]
            arguments, margins = self._evaluate(
                cuts.reshape(-1, starts.shape[1]), states.repeat(_CUTS + 1, 0)
            )
            signs = np.sign(margins.reshape(count, _CUTS + 1, -1)[segments, :, which])
            changes = (signs[:, :-1] * signs[:, 1:] <= 0) & (signs[:, :-1] != signs[:, 1:])
            crosses &= changes.any(1)
            # Of several crossings, the one nearest to the middle of the factors' law.
            first = np.where(changes, (cuts[:, :-1] ** 2).sum(2), np.inf).argmin(1)
            starts = cuts[segments, first]
            ends = cuts[segments, first + 1]
            points.append(cuts)
            found.append(arguments.reshape(count, _CUTS + 1, -1))
        last = (_ROUNDS - 1) * (_CUTS + 1) + first
        return [
            _Ladder(rungs, arguments, int(before)) if valid else None
            for rungs, arguments, before, valid in zip(
                np.hstack(points), np.hstack(found), last, crosses, strict=True
            )
        ]

    def _sheet(self, crossing: Crossing, iterations: int = ITERATIONS) -> Sheet | None:
        """A sheet about the design point, which the iteration of Hasofer and Lind, and Rackwitz and Fiessler,
        finds.
        """
        margin = partial(self._margin, crossing.margin)
        size = len(crossing.scores)
        step = float(np.clip(_STEP_IN_EXTENTS * np.linalg.norm(crossing.extent), *_GRADIENT_STEPS))
        states = np.tile(crossing.states, (size + 1, 1))
        nudges = np.vstack([np.zeros(size), step * np.eye(size)])
        law = self._law.tempered(_TEMPERING_POWER) if crossing.in_rare_states else self._law
        point = crossing.scores
        found = None
        for _ in range(iterations):
            values = margin(point + nudges, states)
            gradient = (values[1:] - values[0]) / step
            slope = float(np.linalg.norm(gradient))
            if not 0 < slope < math.inf:
                break
            direction = gradient / slope
            distance = float(point @ direction - values[0] / slope)
            if abs(distance) > FURTHEST_SCORE + 1:
                break
            if found is None:
                width = float(np.clip(abs(crossing.extent @ direction), _NARROWEST, _WIDEST))
            found = Sheet(
                law,
                margin,
                direction,
                distance,
                slope,
                _STEP_WIDTH if crossing.is_step else width,
                crossing.is_step,
            )
            if np.linalg.norm(point - distance * direction) < _CONVERGED:
                break
            point = distance * direction
        return found


class _Ladder(NamedTuple):
    points: Array
    arguments: Array
    before: int
    """The crossing lies between this point and the next."""


def _segments(margin: Array, unlikely: Array, rng: np.random.Generator) -> Array:
    """(2, segments): the indices of points on the rarer side of a margin, and of partners on the other."""
    sides = sorted((np.flatnonzero(margin > 0), np.flatnonzero(margin < 0)), key=len)
    likeliest = _SEGMENTS // 3
    return np.array(
        [
            [
                *np.resize(side[np.argsort(unlikely[side])], likeliest),
                *rng.choice(side, _SEGMENTS - likeliest),
            ]
            for side in sides
        ]
    )


def _joint_segments(margins: Array, crossed: Array, comparisons: int, unlikely: Array) -> Array:
    """(3, segments): the starts, ends and margins of segments that lie wholly on the rare side of a
    comparison, or of all the comparisons that can hold with it. A slice may matter only there.
    """
    likeliest = np.argsort(unlikely)
    is_positive = margins[likeliest] > 0
    shares = (margins[:_PLAIN] > 0).mean(0)
    rare = [at for at in crossed if at < comparisons and min(shares[at], 1 - shares[at]) < _RARE_SIDE]
    sides = {at: is_positive[:, at] == (shares[at] < 0.5) for at in rare}
    found = []
    for margin, first in itertools.product(crossed, rare):
        above = is_positive[:, margin]
        below = margins[likeliest, margin] < 0
        narrowest = sides[first]
        for other in rare:
            both = narrowest & sides[other]
            if (both & above).any() and (both & below).any():
                narrowest = both
        for region in (sides[first], narrowest):
            pairs = zip(likeliest[region & above][:_JOINT_SEGMENTS], likeliest[region & below], strict=False)
            found += [(start, end, margin) for start, end in pairs]
    return np.array(list(dict.fromkeys(found))[:_MOST_JOINT], np.intp).reshape(-1, 3).T


def _abrupt_feature(ladder: _Ladder, scaled: Array, usual: Array) -> tuple[Array, Array, bool] | None:
    """The point and the extent of an abrupt feature along the ladder, and whether it is a step. None if there
    is none.
    """
    with np.errstate(invalid="ignore"):
        room = _UNUSUAL * (usual[1] - usual[0]) + 1e-9 * np.abs(usual).max(0)
        is_unusual = np.isfinite(scaled) & ((scaled < usual[0] - room) | (scaled > usual[1] + room))
    for beside, other in ((ladder.before, ladder.before + 1), (ladder.before + 1, ladder.before)):
        if not is_unusual[beside].any():
            continue
        offsets = ladder.points - ladder.points[beside]
        distances = np.linalg.norm(offsets, axis=1)
        on_its_side = offsets @ offsets[other] <= 0
        with np.errstate(invalid="ignore"):
            changes = (
                np.nan_to_num(np.abs(scaled - scaled[beside]), posinf=0) * (distances < _NEARBY)[:, None]
            )
        contrast = changes.max(0)
        for argument in np.flatnonzero(is_unusual[beside] & (contrast > room)):
            alike = (changes[:, argument] < min(contrast[argument] / 2, 1)) & (distances < _NEARBY)
            lasts = is_unusual[on_its_side, argument].all() and distances[on_its_side].max() > LASTING
            is_step = bool(lasts and not is_unusual[~on_its_side, argument].any())
            return ladder.points[beside], offsets[(distances * alike).argmax()], is_step
    return None
