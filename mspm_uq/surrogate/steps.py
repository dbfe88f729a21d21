"""Steps in an output that the solves bracket, but do not place.

A solver can make a step of its own, as where one fixed delay races another. A spline puts it about midway
between the two nearest solves, and it may really lie anywhere between them. Leaving a solve out need not show
that, since a close neighbour on the same side predicts it well. Nor do replicates, which all share the fit.

Such a step is sought along each feature in turn. One that cuts across several features lies near many solves,
and so does show when they are left out.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.surrogate.fit import ExactFit

_NEIGHBOURS = 6
"""The trend on each side of a gap is read from this many solves. Fewer would let scatter pass for a step."""
_OVER_ROUGHNESS = 3.0
"""A step is at least this many times as high as those solves stray from the trend."""
_LEAST_HEIGHT = 1e-3
"""It is also at least this share of the output's standard deviation, so that it is no solver's rounding."""
_LEAST_HALFWAY = 0.1
"""A fit smooths a step over if it puts this share of the draws in the gap in the middle half of its height. A
cubic puts a third of them there. If another argument explains the step, none are.
"""


def unplaced_steps(fit: ExactFit, values: Array, arguments: Array, weights: Array, predicted: Array) -> Array:
    """(steps, solves): each row, times any output at the solves, is how far that step could move its mean.
    That is the output's jump there, times the probability between the solves on either side.

    `values` are those that were fitted. `arguments`, `weights` and the fit's `predicted` links are by draw.
    """
    basis = fit.basis
    linked = fit.link(values)
    steps: dict[tuple[int, int], Array] = {}
    # A polynomial cannot follow a step at all, so its misfit shows.
    columns = np.flatnonzero(fit.spline_misfit > 0)
    for feature in range(basis.features.shape[1] if len(columns) else 0):
        order = basis.first[np.argsort(basis.features[basis.first, feature])]
        places = basis.features[order, feature]
        at_draws = None
        for gap, column, trend, height in _jumps(places, linked[np.ix_(order, columns)]):
            before, after = order[gap : gap + 2]
            if (before, after) in steps:
                continue
            if at_draws is None:
                at_draws = basis.features_of(arguments)[:, feature]
            inside = (places[gap] < at_draws) & (at_draws < places[gap + 1])
            on_trend = linked[before, columns[column]] + trend * (at_draws[inside] - places[gap])
            risen = (predicted[inside, columns[column]] - on_trend) / height
            mass = weights[inside].sum()
            if weights[inside] @ (np.abs(risen - 0.5) < 0.25) > _LEAST_HALFWAY * mass:
                steps[before, after] = np.zeros(len(values))
                steps[before, after][order] = mass / weights.sum() * _contrast(places, gap)
    return np.array(list(steps.values())).reshape(len(steps), len(values))


def _jumps(places: Array, values: Array) -> Iterator[tuple[int, int, float, float]]:
    """Yields each gap between rising `places` at which a column of `values` jumps: the index before the gap,
    the column, the slope of the trend there, and the height of the jump.

    A gap needs two solves on each side. A lone solve past a step shows it when it is left out.
    """
    gaps = np.arange(1, len(places) - 2)
    reach = np.arange(_NEIGHBOURS)[:, None]
    sides = np.clip([gaps - reach, gaps + 1 + reach], 0, len(places) - 1)
    at = places[sides][..., None]
    near = values[sides]
    spans = at[:, -1] - at[:, 0]
    width = at[1, 0] - at[0, 0]
    with np.errstate(all="ignore"):  # Where places coincide, there is no trend and no step.
        trends = ((near[:, -1] - near[:, 0]) / spans).mean(0)
        level = near - trends * at
        heights = level[1, 0] - level[0, 0]
        roughness = (np.ptp(level, axis=1) * np.maximum(width / np.abs(spans), 1)).max(0)
        is_step = np.abs(heights) > np.maximum(_OVER_ROUGHNESS * roughness, _LEAST_HEIGHT * values.std(0))
    for place, column in np.argwhere(is_step).tolist():
        yield int(gaps[place]), column, float(trends[place, column]), float(heights[place, column])


def _contrast(places: Array, gap: int) -> Array:
    """The coefficients of the values that give the jump in a gap, less the trend on both sides."""
    coefficients = np.zeros(len(places))
    coefficients[[gap, gap + 1]] = -1, 1
    width = places[gap + 1] - places[gap]
    for inner, outer in (
        (gap, max(gap - _NEIGHBOURS + 1, 0)),
        (gap + 1, min(gap + _NEIGHBOURS, len(places) - 1)),
    ):
        share = width / (places[outer] - places[inner]) / 2
        coefficients[[inner, outer]] += share, -share
    return coefficients
