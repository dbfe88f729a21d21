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

# Distances are along the axes of `Coordinates`, which for most factors are logarithms. Values with no reason
# given are free choices. validation/profile_coverage.py and validation/records_coverage.py measure how often
# the intervals that follow from a fit hold the truth.

# Refining the quadrature.
_ACCURACY = 0.003
"""The quadrature is refined until the peak's log-likelihood changes by no more than this."""
_ENOUGH_TO_SAMPLE = 0.05
"""The same for the posterior, which feels only how the error changes over a standard deviation."""
_SEARCH_AGAIN = 0.1
"""If a refinement changes it by more, the peak is searched for again."""
_MOST_REFINEMENTS = 4
_CHEAP = 3e8
"""The effort of one evaluation, about a third of a second, up to which a third and finer rule is tried as a
check.
"""

# Searching.
_CLIMBS = 2
"""How many of the best starting points are climbed from."""
_WIDER_REACHES = (3, 8, 20)
"""How widely new starting points are scattered, in turn, while the best point is impossible or on a
plateau.
"""
_ALONG_LINE = np.linspace(-1.5, 1.5, 8)
"""Where some of those points lie on lines through the best one, in multiples of the reach."""
_PLATEAU_RETRIES = 2
"""How many of the wider reaches are tried if the best point is possible, and only on a plateau."""
_ROUNDS = 6
"""How often the fit may start again from a higher point that a profile has met."""
_FAR_OFFSETS = (-25, 25, -50, 50, -75, 75)
"""Pairs of offsets from the peak. If the likelihood is no lower at any of those on one side, it is taken
never to fall there.
"""

# Judging the shape of the peak.
_QUADRATIC = 0.1
"""A peak is regular if it falls as its curvature says, to within this share."""
_LONG_RIDGE = 100
"""The longest differencing step with which a ridge is searched for a top."""
_QUADRATIC_ON_RIDGE = 0.5
"""The looser share within which such a top is accepted."""
_RIDGE_STEP = 0.1
"""The share of a differencing step over which each record's slope is measured."""
_RIDGE_EIGENVALUE = 1e-7
"""A direction is a ridge if those slopes carry less than this share of the information in the best
direction.
"""
_BESIDE = 0.01
"""A step that a search would have taken. If the solver gives up so near the peak, it may have stopped the
search.
"""
_BEHIND = 10
"""The slope up to such a place is measured over this many of those steps."""

# Recognising a likelihood that grows without limit.
_SUSPECT_OFFSET = 3
"""An axis is examined if the peak is further than this from the prior's middle."""
_SUSPECT_OFFSET_IF_REGULAR = 6
"""The same, for a peak that looks regular."""
_STARTS_BEFORE_PEAK = (2, 8, 14, 20)
"""How far short of the peak the steps outwards begin. All but the first are tried only for a needle."""
_OUTWARD_STEPS = 8
"""How many steps, of half a unit each, must all gain."""
_LEAST_GAIN = 0.005
"""The least gain in log-likelihood in each. A threshold law of shape k gains (1 - k) / 2."""
_STEADY_GAIN = 0.8
"""Each later step must also gain this share of what the first did."""
_CLOSEST = 1e-5
"""The steps begin no nearer to an end other than 0 than this share of its value, so that they keep their
digits.
"""
_NEEDLE = 1e-7
"""No real peak is narrower than this."""


def prior_scores(dimensions: int, seed: int, part: int = 0) -> Array:
    """Where searches begin: the priors' middle, and points spread over them."""
    from scipy.special import ndtri

    count = 8 << min(dimensions, 3)  # 16, 32 or 64: Sobol' points are most even in powers of 2.
    unit = unit_rows("sobol", count, dimensions, seed + part, Purpose.RECORDS, 1)
    return np.vstack([np.zeros(dimensions), ndtri(unit)])


class Maximum(NamedTuple):
    fit: BestFit
    row: Array
    """The row for the likelihood at the best fit."""
    region: Region | None = None
    """The values around the maximum that fit the records. None if no maximum was found."""


def find_fit(evidence: Evidence) -> Maximum:
    """The best fit. As a side effect, `evidence.level` is left at the resolution that the fit needed."""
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
    """Ends the axes at any walls beside the peak (see walls.py), and searches on within them."""
    for _ in space.links:
        if not (start := narrow_to_walls(space, peak)):
            break
        peak = space.surface.maximise(start, [])
    return peak


def _settle(evidence: Evidence, space: Coordinates, surface: Surface, peak: Peak) -> Summit:
    """Sharpens a peak, and finds its curvature and the axes along which it lies at a boundary."""
    peak, ends = _push_to_ends(surface, peak)
    free = np.array([axis for axis in np.flatnonzero(evidence.smooth) if axis not in ends], int)
    if not len(free):
        return Summit(peak, ends, np.empty((0, len(peak.x))), True)
    axes = surface.axis_steps(peak, free)
    basis = _without_ridges(evidence, space, peak, axes)
    peak, roots, _ = surface.polish(peak, basis)
    if len(roots) < len(axes) and len(axes) > 1:
        # A covariate far from 0, such as the calendar year, makes a ridge that is long but has a top.
        top, long_roots, _ = surface.polish(peak, axes, longest=_LONG_RIDGE)
        if len(long_roots) == len(axes) and surface.is_quadratic(top, long_roots, _QUADRATIC_ON_RIDGE):
            peak = top
            roots = long_roots
    is_regular = len(roots) == len(axes) and surface.is_quadratic(peak, roots, _QUADRATIC)
    top, _ = surface.refit(peak, free, roots if is_regular else roots[:0])
    return Summit(top, ends, roots, is_regular)


def _refuse_if_held_back(space: Coordinates, peak: Peak) -> None:
    """A search that ends where the solver gives up, on a slope that still rises, has found no maximum."""
    for step in _BESIDE * np.eye(len(peak.x))[space.surface.smooth]:
        for side in (-1, 1):
            row = space.rows((peak.x + side * step)[None])[0]
            if not space.evidence.is_beyond_solver(row):
                continue
            if space.surface((peak.x - _BEHIND * side * step)[None])[0] < peak.height - LEVEL:
                space.evidence.refuse(row)


def _runaway(space: Coordinates, summit: Summit) -> tuple[int, int] | None:
    """An axis along which the likelihood grows without limit, and the side."""
    peak = summit.peak
    suspect = _SUSPECT_OFFSET_IF_REGULAR if summit.is_regular and not summit.ends else _SUSPECT_OFFSET
    for axis in space.links:
        offset = peak.x[axis] - space.centre[axis]
        if abs(offset) <= suspect:
            continue
        side = 1 if offset > 0 else -1
        # The steps reach past the peak, unless the search went on until rounding stopped it.
        is_needle = _is_needle(space.surface, peak, axis)
        for back in _STARTS_BEFORE_PEAK if is_needle else _STARTS_BEFORE_PEAK[:1]:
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
    end = link.end(side)
    if 0 < abs(end) < math.inf:
        gap = _CLOSEST * min(abs(end), link.high - link.low)
        start = side * min(side * start, side * float(link.to_line(np.array(end - side * gap))))
    profile = Profile(space.surface, peak, axis, np.eye(len(peak.x))[axis], {})
    height = profile.at(start).height
    needed = _LEAST_GAIN
    for step in range(1, _OUTWARD_STEPS + 1):
        gain = profile.at(start + side * step / 2).height - height
        if not needed < gain < math.inf:
            return False
        height += gain
        if step == 1:
            needed = max(needed, _STEADY_GAIN * gain)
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
    """Raises the level of resolution by `step` until the peak's height stops changing. If it never does, that
    is added to `notes`.
    """
    sampling = evidence.sampling_level
    gap = math.inf
    for count in range(1, _MOST_REFINEMENTS + 1):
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
        peak = surface.maximise(finer, []) if gap > _SEARCH_AGAIN else finer
    if gap == math.inf:
        notes.append("A finer quadrature is beyond the solver, so the accuracy of -2 log L is not known.")
    elif gap > _ACCURACY:
        notes.append(
            f"The finest quadrature still changed -2 log L by {2 * gap:.2g}, so it may be that far off."
        )
    return peak


def _search(evidence: Evidence, space: Coordinates, surface: Surface) -> Peak:
    """The highest peak found from starting points spread over the priors, and beyond them if need be."""
    count = len(evidence.columns)
    if not count:
        peaks = [Peak(np.empty(0), surface(np.empty((1, 0)))[0])]
    else:
        evidence.level = evidence.solver.search_level
        peaks = surface.peaks(space.from_scores(prior_scores(count, evidence.run.seed)), _CLIMBS, [])
        if evidence.level:
            evidence.level = 0
            peaks = surface.peaks(np.array([peak.x for peak in peaks]), _CLIMBS, [])
    # Priors in another unit of time may put every start on a plateau.
    for part, reach in enumerate(_WIDER_REACHES if count else (), 1):
        if (evidence.by_record(space.rows(peaks[0].x[None])) > IMPOSSIBLE).all():
            _, level_axes = _push_to_ends(surface, peaks[0], trying=True)
            if not level_axes or part > _PLATEAU_RETRIES:
                break
        # The new starts are a cloud about the best point, and lines through it: diagonal, and on each axis.
        scores = prior_scores(count, evidence.run.seed, part)[1:]
        line = np.outer(_ALONG_LINE, np.ones(count))
        along = np.vstack([line, *(line * axis for axis in np.eye(count))])
        around = peaks[0].x + reach * np.vstack([scores / 2, along])
        peaks = surface.peaks(np.clip(around, *space.bounds), _CLIMBS, peaks)
    row = space.rows(peaks[0].x[None])
    if not (evidence.by_record(row) > IMPOSSIBLE).all():
        evidence.refuse(row[0])
    return peaks[0]


def _push_to_ends(surface: Surface, peak: Peak, *, trying: bool = False) -> tuple[Peak, dict[int, int]]:
    """Finds the axes along which the likelihood never falls again, each with its side, as `Summit.ends` has
    them. The peak is moved out along them where that is higher, unless this is only `trying`.
    """
    axes = np.flatnonzero(surface.smooth)
    ends = dict[int, int]()
    if not len(axes):
        return peak, ends
    steps = np.eye(len(peak.x))[axes]
    near = surface(peak.x + np.vstack([-steps, steps])).reshape(2, -1) >= peak.height - LEVEL
    for index in np.flatnonzero(near.any(0)):
        points = np.tile(peak.x, (len(_FAR_OFFSETS), 1))
        points[:, axes[index]] += _FAR_OFFSETS
        points = np.clip(points, *surface.bounds)
        heights = surface(points)
        never_falls = (heights >= peak.height - LEVEL) | (heights == -np.inf)
        level = near[:, index] & never_falls.reshape(-1, 2).all(0)  # Downwards, and upwards.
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
    each = evidence.by_record(space.rows(peak.x + _RIDGE_STEP * np.vstack([basis, -basis])))
    scores = np.nan_to_num(each[: len(basis)] - each[len(basis) :]) * np.sqrt(evidence.found.counts)
    sizes, directions = np.linalg.eigh(scores @ scores.T)
    ridge = sizes < _RIDGE_EIGENVALUE * sizes.max()
    return directions.T[~ridge] @ basis if ridge.any() else basis
