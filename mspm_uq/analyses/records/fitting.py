"""The maximum of the likelihood within the priors' support, or the finding that it has none."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mspm_uq.analyses.records.coordinates import Coordinates
from mspm_uq.analyses.records.estimates import EITHER_SIDE, Estimates, Summit
from mspm_uq.analyses.records.evidence import Evidence
from mspm_uq.analyses.records.facts import BestFit, FittedValue
from mspm_uq.analyses.records.likelihood import IMPOSSIBLE
from mspm_uq.analyses.records.maximisation import Peak, Surface
from mspm_uq.analyses.records.profiles import LEVEL, Profile
from mspm_uq.analyses.records.region import Region
from mspm_uq.analyses.records.walls import narrow_to_walls
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import Purpose, unit_rows

_ACCURACY, _ENOUGH_TO_SAMPLE = 0.003, 0.05
"""Of the log-likelihood. A posterior feels only how its error changes over a standard deviation."""
_FINEST = 4
_CHEAP = 3e8
_ROUNDS = 6
"""How often the fit may start again from a higher point that a profile has met."""
_CLOSEST = 1e-5
"""Of its value: from how near an end other than 0 the likelihood's growth is judged."""
_NEEDLE, _BESIDE = 1e-7, 0.01
"""Steps along an axis: one that no real peak is narrower than, and one that a search would have taken."""
_LEAST_GAIN = 0.005
"""Of the log-likelihood, in half a unit of an axis. A threshold law of shape k gains (1 - k) / 2."""


def prior_scores(dimensions: int, seed: int, part: int = 0) -> Array:
    """Where searches begin: the priors' middle, and points spread over them."""
    from scipy.special import ndtri

    count = 8 << min(dimensions, 3)
    unit = unit_rows("sobol", count, dimensions, seed + part, Purpose.RECORDS, 1)
    return np.vstack([np.zeros(dimensions), ndtri(unit)])


class Maximum(NamedTuple):
    fit: BestFit
    row: Array
    """That of the likelihood there."""
    region: Region | None = None
    """Around it, if it is one."""


def find_fit(evidence: Evidence) -> Maximum:
    """It leaves the level of resolution that it needed."""
    space = Coordinates(evidence)
    notes = list[str]()
    surface = space.surface
    peak = _within_walls(space, _search(evidence, space, surface))
    for step in evidence.solver.refinements:
        peak = _refine(evidence, surface, peak, step, notes)
    for _ in range(_ROUNDS):
        summit = _settle(evidence, space, surface, peak)
        if runaway := _runaway(space, summit):
            return _no_maximum(evidence, space, summit.peak, *runaway)
        if not summit.is_regular:
            _refuse_if_held_back(space, summit.peak)
        estimates = Estimates(space, summit)
        if not (higher := estimates.trace_profiles()):
            break
        peak = _within_walls(space, surface.maximise(higher, []))
    else:
        note = (
            "The search found no maximum: the likelihood still rose where it stopped, and there is no AIC. "
            "Fix a parameter, add records, or rely on the posterior."
        )
        return _unfinished(evidence, space, peak, note)
    parameters = estimates.parameters()
    height = float(estimates.peak.height)
    fit = BestFit(
        minus_2_log_likelihood=-2 * height,
        aic=2 * len(evidence.names) - 2 * height,
        parameters=parameters,
        notes=notes + estimates.notes,
    )
    return Maximum(fit, space.rows(estimates.peak.x[None])[0], Region(space, *estimates.region))


def _within_walls(space: Coordinates, peak: Peak) -> Peak:
    for _ in space.links:
        if not (start := narrow_to_walls(space, peak)):
            break
        peak = space.surface.maximise(start, [])
    return peak


def _settle(evidence: Evidence, space: Coordinates, surface: Surface, peak: Peak) -> Summit:
    peak, ends = _push_to_ends(surface, peak)
    free = np.array([axis for axis in np.flatnonzero(evidence.smooth) if axis not in ends], int)
    if not len(free):
        return Summit(peak, ends, np.empty((0, len(peak.x))), True)
    axes = surface.axis_steps(peak, free)
    basis = _without_ridges(evidence, space, peak, axes)
    peak, roots, _ = surface.polish(peak, basis)
    if len(roots) < len(axes) and len(axes) > 1:
        # A covariate far from 0, such as the calendar year, makes a ridge that is long but has a top.
        top, long_roots, _ = surface.polish(peak, axes, longest=100)
        if len(long_roots) == len(axes) and surface.is_quadratic(top, long_roots, 0.5):
            peak = top
            roots = long_roots
    is_regular = len(roots) == len(axes) and surface.is_quadratic(peak, roots, 0.1)
    return Summit(surface.refit(peak, free, roots if is_regular else roots[:0])[0], ends, roots, is_regular)


def _refuse_if_held_back(space: Coordinates, peak: Peak) -> None:
    """A search that ends where the solver gives up, on a slope that still rises, has found no maximum."""
    for step in _BESIDE * np.eye(len(peak.x))[space.surface.smooth]:
        for side in (-1, 1):
            row = space.rows((peak.x + side * step)[None])[0]
            if not space.evidence.is_beyond_solver(row):
                continue
            if space.surface((peak.x - 10 * side * step)[None])[0] < peak.height - LEVEL:
                space.evidence.refuse(row)


def _runaway(space: Coordinates, summit: Summit) -> tuple[int, int] | None:
    """An axis along which the likelihood grows without limit, and the side."""
    peak = summit.peak
    for axis in space.links:
        offset = peak.x[axis] - space.centre[axis]
        if abs(offset) <= (6 if summit.is_regular and not summit.ends else 3):
            continue
        side = 1 if offset > 0 else -1
        # The steps reach past the peak, unless the search went on until rounding stopped it.
        for back in (2, 8, 14, 20) if _is_needle(space.surface, peak, axis) else (2,):
            if _rises_for_ever(space, peak, axis, side, peak.x[axis] - back * side):
                return axis, side
    return None


def _is_needle(surface: Surface, peak: Peak, axis: int) -> bool:
    """Whether the peak is narrower, across this axis, than any real records could make it."""
    across = _NEEDLE * np.eye(len(peak.x))[surface.smooth & (np.arange(len(peak.x)) != axis)]
    if not len(across):
        return False
    return bool(
        (surface(peak.x + np.vstack([across, -across])).reshape(2, -1).max(0) < peak.height - 1).any()
    )


def _rises_for_ever(space: Coordinates, peak: Peak, axis: int, side: int, start: float) -> bool:
    """Whether the profile likelihood gains as much in each of several steps outwards. A bounded one
    cannot.
    """
    link = space.links[axis][1]
    if 0 < abs(end := link.end(side)) < math.inf:
        gap = _CLOSEST * min(abs(end), link.high - link.low)
        start = side * min(side * start, side * float(link.to_line(np.array(end - side * gap))))
    profile = Profile(space.surface, peak, axis, np.eye(len(peak.x))[axis], {})
    height = profile.at(start).height
    needed = _LEAST_GAIN
    for step in range(1, 9):
        gain = profile.at(start + side * step / 2).height - height
        if not needed < gain < math.inf:
            return False
        height += gain
        if step == 1:
            needed = max(needed, 0.8 * gain)
    return True


def _no_maximum(evidence: Evidence, space: Coordinates, peak: Peak, axis: int, side: int) -> Maximum:
    index, link = space.links[axis]
    note = (
        f"The likelihood has no maximum: it grows without limit as {evidence.names[index]} goes to "
        f"{link.end(side):g}. The estimates are only where the search stopped, and "
        "there is no AIC. Fix that parameter, add records, or rely on the posterior."
    )
    return _unfinished(evidence, space, peak, note)


def _unfinished(evidence: Evidence, space: Coordinates, peak: Peak, note: str) -> Maximum:
    values = zip(evidence.names, space.values(peak.x[None])[0].tolist(), strict=True)
    parameters = {name: FittedValue(estimate=value, stderr=None, ci=[None, None]) for name, value in values}
    fit = BestFit(minus_2_log_likelihood=None, aic=None, parameters=parameters, notes=[note])
    return Maximum(fit, space.rows(peak.x[None])[0])


def _refine(evidence: Evidence, surface: Surface, peak: Peak, step: int, notes: list[str]) -> Peak:
    """Raises the level by steps until the peak's height stands."""
    sampling = evidence.sampling_level
    gap = math.inf
    for count in range(1, _FINEST + 1):
        evidence.level += step
        finer = Peak(peak.x, surface(peak.x[None])[0])
        if finer.height > -math.inf:
            gap = abs(finer.height - peak.height)
        # Two coarse rules may be wrong alike, so a third is asked where that is cheap.
        if gap <= _ACCURACY and evidence.solver.effort(evidence.level + 2 * step) < _CHEAP:
            evidence.level += 2 * step
            gap = max(gap, np.nan_to_num(abs(surface(peak.x[None])[0] - peak.height), posinf=0))
            evidence.level -= 2 * step
        if finer.height == -math.inf or gap <= _ACCURACY:
            evidence.level -= step
            break
        if gap > _ENOUGH_TO_SAMPLE:
            evidence.sampling_level = sampling + count * step
        peak = surface.maximise(finer, []) if gap > 0.1 else finer
    if gap == math.inf:
        notes.append("A finer quadrature is beyond the solver, so the accuracy of -2 log L is not known.")
    elif gap > _ACCURACY:
        notes.append(
            f"The finest quadrature still changed -2 log L by {2 * gap:.2g}, so it may be that far off."
        )
    return peak


def _search(evidence: Evidence, space: Coordinates, surface: Surface) -> Peak:
    if not (count := len(evidence.columns)):
        peaks = [Peak(np.empty(0), surface(np.empty((1, 0)))[0])]
    else:
        evidence.level = evidence.solver.search_level
        peaks = surface.peaks(space.from_scores(prior_scores(count, evidence.run.seed)), 2, [])
        if evidence.level:
            evidence.level = 0
            peaks = surface.peaks(np.array([peak.x for peak in peaks]), 2, [])
    # Priors in another unit of time may put every start on a plateau.
    for part, reach in enumerate((3, 8, 20) if count else (), 1):
        sound = (evidence.by_record(space.rows(peaks[0].x[None])) > IMPOSSIBLE).all()
        if sound and (not _push_to_ends(surface, peaks[0], trying=True)[1] or part > 2):
            break
        scores = prior_scores(count, evidence.run.seed, part)[1:]
        line = np.outer(np.linspace(-1.5, 1.5, 8), np.ones(count))
        along = np.vstack([line, *(line * axis for axis in np.eye(count))])
        around = peaks[0].x + reach * np.vstack([scores / 2, along])
        peaks = surface.peaks(np.clip(around, *space.bounds), 2, peaks)
    row = space.rows(peaks[0].x[None])
    if not (evidence.by_record(row) > IMPOSSIBLE).all():
        evidence.refuse(row[0])
    return peaks[0]


def _push_to_ends(surface: Surface, peak: Peak, *, trying: bool = False) -> tuple[Peak, dict[int, int]]:
    """The axes along which the likelihood never falls again, and the side, as `Summit.ends` has them."""
    axes = np.flatnonzero(surface.smooth)
    ends = dict[int, int]()
    if not len(axes):
        return peak, ends
    steps = np.eye(len(peak.x))[axes]
    near = surface(peak.x + np.vstack([-steps, steps])).reshape(2, -1) >= peak.height - LEVEL
    for index in np.flatnonzero(near.any(0)):
        points = np.tile(peak.x, (6, 1))
        points[:, axes[index]] += [-25, 25, -50, 50, -75, 75]
        points = np.clip(points, *surface.bounds)
        heights = surface(points)
        level = near[:, index] & ((heights >= peak.height - LEVEL) | (heights == -np.inf)).reshape(3, 2).all(
            0
        )
        if level.any():
            which = int(level.argmax())
            ends[int(axes[index])] = EITHER_SIDE if level.all() else (-1, 1)[which]
            if not level.all() and heights[which] > peak.height and not trying:
                peak = Peak(points[which], heights[which])
    return peak, ends


def _without_ridges(evidence: Evidence, space: Coordinates, peak: Peak, basis: Array) -> Array:
    """Takes out the directions in which no record's likelihood changes. Those may be bent, and so seem to
    have curvature.
    """
    if len(basis) < 2 or len(evidence.found.records) <= len(basis):
        return basis
    each = evidence.by_record(space.rows(peak.x + 0.1 * np.vstack([basis, -basis])))
    scores = np.nan_to_num(each[: len(basis)] - each[len(basis) :]) * np.sqrt(evidence.found.counts)
    sizes, directions = np.linalg.eigh(scores @ scores.T)
    ridge = sizes < 1e-7 * sizes.max()
    return directions.T[~ridge] @ basis if ridge.any() else basis
