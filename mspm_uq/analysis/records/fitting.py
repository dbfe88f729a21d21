"""The maximum of the likelihood within the priors' support, and what can be said of it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mspm_uq.analysis.records.evidence import Evidence
from mspm_uq.analysis.records.likelihood import IMPOSSIBLE
from mspm_uq.analysis.records.maximisation import Peak, Surface
from mspm_uq.errors import listing
from mspm_uq.factors.sampling import Purpose, inside, unit_rows
from mspm_uq.factors.sources import Stated
from mspm_uq.model.expression import Array
from mspm_uq.model.percentiles import normal_quantile

SCORE_LIMIT = 7.5
"""The furthest normal score that a column of the cube holds to a few digits."""
_ACCURACY, _ENOUGH_TO_SAMPLE = 0.003, 0.05
"""Of the log-likelihood. A posterior feels only how its error changes over a standard deviation."""
_FINEST = 4
_CHEAP = 3e8
_FLAT = 2e-3
_WIDE = 1.2
"""A standard error of a logarithm. Beyond it a symmetric interval may be far off, as for a rate near 0."""


@dataclass(frozen=True)
class _Link:
    """Maps the real line onto a prior's support. The prior's own scale then does not matter."""

    low: float
    high: float
    centre: float = 0.0
    scale: float = 1.0

    def to_line(self, value: Array) -> Array:
        with np.errstate(divide="ignore"):
            above = np.log(value - self.low) if self.low > -np.inf else 0 * value
            below = np.log(self.high - value) if self.high < np.inf else 0
        return (value - self.centre) / self.scale if self.unbounded else above - below

    def to_value(self, x: Array) -> Array:
        if self.unbounded:
            return self.centre + self.scale * x
        if self.high < np.inf and self.low > -np.inf:
            return self.low + (self.high - self.low) / (1 + np.exp(-x))
        return self.low + np.exp(x) if self.low > -np.inf else self.high - np.exp(-x)

    @property
    def unbounded(self) -> bool:
        return self.low == -np.inf and self.high == np.inf


class _Coordinates:
    """One for each learnt column: a link's, where its factor has a law of fixed support; else its score."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.links = evidence, dict[int, tuple[int, _Link]]()
        inputs, middle = evidence.inputs, evidence.inputs.central().values
        other = inputs.draw(np.full((1, inputs.dimensions), 0.55)).values
        for index, name in enumerate(evidence.names):
            source = inputs.sources[name]
            if isinstance(source, Stated) and source.continuous:
                low, high = source.support(middle)
                if source.support(other) != (low, high):
                    continue
                lower, centre, upper = source.quantile(middle, np.array([0.16, 0.5, 0.84]))
                link = _Link(low, high, centre, (upper - lower) / 2)
                self.links[evidence.columns.index(source.columns[0])] = index, link
        self.bounds = np.outer([-1, 1], np.full(len(evidence.columns), SCORE_LIMIT))
        self.centre = centre = self.from_scores(np.zeros((1, len(evidence.columns))))[0]
        for axis, (_, link) in self.links.items():
            self.bounds[:, axis] = [-1e6, 1e6] if link.unbounded else centre[axis] + np.array([-500, 500])
            if link.low > -np.inf and link.high < np.inf:
                self.bounds[1, axis] = 30

    def from_scores(self, scores: Array) -> Array:
        from scipy.special import ndtr

        x, values = scores.copy(), self.evidence.values(self.evidence.rows(inside(ndtr(scores))))
        for axis, (index, link) in self.links.items():
            x[:, axis] = np.clip(link.to_line(values[:, index]), -200, 200)
        return x

    def rows(self, x: Array) -> Array:
        from scipy.special import ndtr

        unit, values = inside(ndtr(x)), np.full((len(x), len(self.evidence.names)), np.nan)
        for axis, (index, link) in self.links.items():
            unit[:, axis], values[:, index] = 0.5, link.to_value(x[:, axis])
        return self.evidence.rows(unit, values)

    def values(self, x: Array) -> Array:
        return self.evidence.values(self.rows(np.clip(x, *self.bounds)))


def prior_scores(dimensions: int, seed: int, part: int = 0) -> Array:
    """Where searches begin: the priors' middle, and points spread over them."""
    from scipy.special import ndtri

    count = 8 << min(dimensions, 3)
    unit = unit_rows("sobol", count, dimensions, seed + part, Purpose.RECORDS, 1)
    return np.vstack([np.zeros(dimensions), ndtri(unit)])


def find_fit(evidence: Evidence) -> tuple[dict[str, Any], Array]:
    """The summary's `fit`, and the row at the maximum. It leaves the level of resolution that it needed."""
    space, notes = _Coordinates(evidence), list[str]()
    surface = Surface(
        lambda x: evidence.total(space.rows(x)), space.bounds, evidence.smooth, evidence.solver.exact
    )
    peak = _search(evidence, space, surface)
    for step in evidence.solver.refinements:
        peak = _refine(evidence, surface, peak, step, notes)
    peak, ends, roots, flat = _settle(evidence, space, surface, peak)
    for axis in space.links:
        offset = peak.x[axis] - space.centre[axis]
        is_far = abs(offset) > (3 if len(flat) or ends else 6)
        if is_far and _rises_for_ever(surface, peak, axis, np.sign(offset)):
            return _no_maximum(evidence, space, peak, axis, bool(offset > 0))
    parameters = _parameters(evidence, space, surface, peak, roots, ends, flat, notes)
    fit = {"minus_2_log_likelihood": -2 * peak.height, "aic": 2 * len(evidence.names) - 2 * peak.height}
    return fit | {"parameters": parameters, "notes": notes}, space.rows(peak.x[None])[0]


def _settle(
    evidence: Evidence, space: _Coordinates, surface: Surface, peak: Peak
) -> tuple[Peak, dict[int, int], Array, Array]:
    """The peak, polished; the axes at a boundary; and the roots and flat directions of `Surface.polish`."""
    peak, ends = _push_to_ends(surface, peak)
    free = np.array([axis for axis in np.flatnonzero(evidence.smooth) if axis not in ends], int)
    axes = surface.axis_steps(peak, free) if len(free) else np.empty((0, len(peak.x)))
    basis, ridges = _without_ridges(evidence, space, peak, axes)
    peak, roots, flat = surface.polish(peak, basis)
    if len(flat := np.vstack([ridges, flat])) and len(axes) > 1:
        # A covariate far from 0, such as the calendar year, makes a ridge that is long but has a top.
        top, long_roots, still_flat = surface.polish(peak, axes, longest=100)
        if not len(still_flat) and len(long_roots) == len(axes) and surface.is_quadratic(top, long_roots):
            return top, ends, long_roots, still_flat
    # In units of each axis's own step, so that it shows which parameters a flat direction moves.
    return peak, ends, roots, flat / np.where(axes.any(0), np.abs(axes).sum(0), 1)


def _rises_for_ever(surface: Surface, peak: Peak, axis: int, side: float) -> bool:
    """Whether the profile likelihood gains as much in each of several steps outwards. A bounded one
    cannot.
    """
    others, gains = np.flatnonzero(surface.smooth), list[float]()
    peak = surface.profile(peak, axis, peak.x[axis] - 2 * side, others)
    while len(gains) < 8 and (not gains or gains[-1] > max(0.05, 0.8 * gains[0])):
        before, peak = peak.height, surface.profile(peak, axis, peak.x[axis] + side / 2, others)
        gains.append(peak.height - before)
    return len(gains) == 8 and max(0.05, 0.8 * gains[0]) < gains[-1] < math.inf


def _no_maximum(
    evidence: Evidence, space: _Coordinates, peak: Peak, axis: int, upwards: bool
) -> tuple[dict[str, Any], Array]:
    index, link = space.links[axis]
    note = (
        f"The likelihood has no maximum: it grows without limit as {evidence.names[index]} goes to "
        f"{link.high if upwards else link.low:g}. The estimates are only where the search stopped, and "
        "there is no AIC. Fix that parameter, add records, or rely on the posterior."
    )
    values = zip(evidence.names, space.values(peak.x[None])[0].tolist(), strict=True)
    parameters = {name: {"estimate": value, "stderr": None, "ci": [None, None]} for name, value in values}
    fit = {"minus_2_log_likelihood": None, "aic": None, "parameters": parameters, "notes": [note]}
    return fit, space.rows(peak.x[None])[0]


def _refine(evidence: Evidence, surface: Surface, peak: Peak, step: int, notes: list[str]) -> Peak:
    """Raises the level by steps until the peak's height stands."""
    sampling, gap = evidence.sampling_level, math.inf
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


def _search(evidence: Evidence, space: _Coordinates, surface: Surface) -> Peak:
    if not (count := len(evidence.columns)):
        peaks = [Peak(np.empty(0), surface(np.empty((1, 0)))[0])]
    else:
        evidence.level = evidence.solver.search_level
        peaks = surface.peaks(space.from_scores(prior_scores(count, evidence.run.seed)), 2, [])
        if evidence.level:
            evidence.level = 0
            peaks = surface.peaks(np.array([peak.x for peak in peaks]), 2, [])
    # Priors in another unit of time may put every start on a plateau.
    for part, reach in enumerate((3, 8, 20) * bool(count), 1):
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
    """The axes along which the likelihood never falls again, and the side; 2 if on neither."""
    axes, ends = np.flatnonzero(surface.smooth), dict[int, int]()
    if not len(axes):
        return peak, ends
    steps = np.eye(len(peak.x))[axes]
    near = surface(peak.x + np.vstack([-steps, steps])).reshape(2, -1) >= peak.height - _FLAT
    for index in np.flatnonzero(near.any(0)):
        points = np.tile(peak.x, (6, 1))
        points[:, axes[index]] += [-25, 25, -50, 50, -75, 75]
        points = np.clip(points, *surface.bounds)
        heights = surface(points)
        level = near[:, index] & ((heights >= peak.height - _FLAT) | (heights == -np.inf)).reshape(3, 2).all(
            0
        )
        if level.any():
            side = ends[int(axes[index])] = 2 if level.all() else int(level.argmax())
            if side < 2 and heights[side] > peak.height and not trying:
                peak = Peak(points[side], heights[side])
    return peak, ends


def _without_ridges(evidence: Evidence, space: _Coordinates, peak: Peak, basis: Array) -> tuple[Array, Array]:
    """Takes out the directions in which no record's likelihood changes. Those may be bent, and so seem to
    have curvature.
    """
    if len(basis) < 2 or len(evidence.found.records) <= len(basis):
        return basis, basis[:0]
    each = evidence.by_record(space.rows(np.clip(peak.x + 0.1 * np.vstack([basis, -basis]), *space.bounds)))
    scores = np.nan_to_num(each[: len(basis)] - each[len(basis) :]) * np.sqrt(evidence.found.counts)
    sizes, directions = np.linalg.eigh(scores @ scores.T)
    ridge = sizes < 1e-7 * sizes.max()
    return (directions.T[~ridge] @ basis if ridge.any() else basis), directions.T[ridge] @ basis


def _parameters(
    evidence: Evidence,
    space: _Coordinates,
    surface: Surface,
    peak: Peak,
    roots: Array,
    ends: dict[int, int],
    flat: Array,
    notes: list[str],
) -> dict[str, Any]:
    if not evidence.names:
        return {}
    z, best, count = normal_quantile(evidence.run.confidence), space.values(peak.x[None])[0], len(peak.x)
    steps = 1e-4 * np.eye(count) * evidence.smooth
    slopes = (space.values(peak.x + steps) - space.values(peak.x - steps)) / 2e-4
    errors = np.linalg.norm(roots @ slopes, axis=0)
    found: dict[str, Any] = {
        name: {"estimate": value, "stderr": error or None, "ci": [value - z * error, value + z * error]}
        for name, value, error in zip(evidence.names, best.tolist(), errors.tolist(), strict=True)
    }
    for axis, (index, link) in space.links.items():
        spread = z * np.linalg.norm(roots[:, axis]) * np.array([-1, 1])
        found[evidence.names[index]]["ci"] = link.to_value(np.clip(peak.x[axis] + spread, -700, 700)).tolist()
        if spread[1] > _WIDE * z and not link.unbounded and _is_lopsided(surface, peak, roots, axis):
            limits = [_profile_limit(surface, peak, axis, side, z, ends) for side in (-1, 1)]
            found[evidence.names[index]]["ci"] = [_value_at(link, limit) for limit in limits]

    def moved_by(axes: Any) -> list[str]:
        linked = {space.links[axis][0] for axis in axes if axis in space.links}
        return [name for i, name in enumerate(evidence.names) if i in linked or slopes[list(axes), i].any()]

    for direction in flat:
        names = moved_by(np.flatnonzero(np.abs(direction) > 0.01 * np.abs(direction).max()).tolist())
        what = (
            f"cannot tell {listing(names)} apart"
            if len(names) > 1
            else f"say next to nothing of {listing(names)}"
        )
        notes.append(f"The records {what}: other values fit as well. Fix one, or rely on the posterior.")
        found |= {name: found[name] | {"stderr": None} for name in names}
    for axis, side in ends.items():
        names, (index, end_link) = moved_by([axis]), space.links.get(axis, (-1, None))
        found |= {name: found[name] | {"stderr": None} for name in names}
        if side == 2:
            notes.append(f"The records say nothing of {listing(names)}.")
            continue
        end = (end_link.low, end_link.high)[side] if end_link else math.nan
        where = f"goes to {end:g}" if end_link else "goes to the end of its prior"
        notes.append(
            f"The fit is at a boundary: it is best as {listing(names)} {where}, so there is no standard "
            "error."
        )
        if end_link:
            limit = _value_at(end_link, _profile_limit(surface, peak, axis, 1 - 2 * side, z, ends))
            ci = [end if math.isfinite(end) else None, limit][:: 1 - 2 * side]
            estimate = end if math.isfinite(end) else best[index]
            found[evidence.names[index]] = {"estimate": estimate, "stderr": None, "ci": ci, "bounded": True}
    for parameter in found.values():
        if not parameter.pop("bounded", False) and parameter["stderr"] is None:
            parameter["ci"] = [None, None]
    notes[:] = dict.fromkeys(notes)
    return found


def _is_lopsided(surface: Surface, peak: Peak, roots: Array, axis: int) -> bool:
    """Whether the likelihood is far from a parabola, where the others follow this axis as they covary."""
    along = roots[:, axis] @ roots / np.linalg.norm(roots[:, axis])
    return not (np.abs(peak.height - surface(peak.x + np.outer([-1, 1], along)) - 0.5) < 0.1).all()


def _value_at(link: _Link, x: float) -> float | None:
    value = (link.low, link.high)[x > 0] if math.isinf(x) else float(link.to_value(np.array(x)))
    return value if math.isfinite(value) else None


def _profile_limit(
    surface: Surface, peak: Peak, axis: int, side: int, z: float, ends: dict[int, int]
) -> float:
    """Where the profile likelihood has fallen by z² / 2 on one side; infinite if it never does."""
    others = np.array([other for other in np.flatnonzero(surface.smooth) if other not in ends], int)
    floor, near, step, far = peak.height - z * z / 2, peak, 0.5, math.nan
    # With the others held it falls sooner, so the search can skip that far at little cost.
    points = np.tile(peak.x, (400, 1))
    points[:, axis] += side * 0.5 * np.arange(400)
    for run in np.split(points, 20):
        if not (inside := surface(run) >= floor).all():
            near = Peak(run[inside.argmin() - 1], math.nan) if inside[0] else near
            break
        near = Peak(run[-1], math.nan)
    for _ in range(30):
        value = near.x[axis] + side * step if math.isnan(far) else (near.x[axis] + far) / 2
        if abs(value - peak.x[axis]) > 100 + 200 * (axis in ends):
            return side * math.inf
        if (trial := surface.profile(near, axis, value, others)).height >= floor:
            near, step = trial, 1.5 * step
        else:
            far = value
        if abs(far - near.x[axis]) < 1e-3:
            break
    return float((near.x[axis] + far) / 2)
