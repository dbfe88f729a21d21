"""Weights for the solves, under which some *controls* have the means that a large sample gives them
(calibration: Deville and Särndal, 1992).

A control is a cheap function of the arguments that follows an output closely, such as its fit. To first
order, the weighted mean of any output is then the regression estimate with those control variates. So a poor
control cannot bias it, and only what the controls leave of the output has the error of a small sample. All
outputs share the weights, so states still sum to 1, and causes to failure.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.surrogate.basis import independent_columns
from mspm_uq.surrogate.scales import varies

STOPPING_CAUTION = 1.15
"""A run stops adding draws when their error looks small, which flatters it. It is taken this much larger.
If that is too little, `validation/band_coverage.py` shows intervals that miss.
"""
_NEW = 1e-4
"""A control is kept if this share of it is left by those before it."""
_MISFIT_OF_FIRST = 0.7
"""The most that the first control may miss, as a share of its spread. It then halves the variance."""
_MISFIT_OF_LATER = 0.2
"""The most that a later control may miss, as a share of what it adds to those before it."""
_EXPLAINED = 3e-3
"""A column of which the chosen ones leave less than this share needs no control of its own."""
_MOST_RAISED = 8.0
"""A weight that must grow more than this many times shows that the solves lack a part of the draws."""
_NEWTON_STEPS = 60
"""Calibration to a set of controls is given up after this many steps."""
_MET = 1e-12
"""The gap from the controls' means at which it has converged, over the root of the number of solves."""
_UNSEEN_DRAWS = 2.0
"""The large sample may lack this many draws like its heaviest."""
_LEAST_LEFT = 0.1
"""A held-out residual is divided by one less the leverage, but by no less than this."""


@dataclass(frozen=True)
class Calibration:
    weights: Array
    """(solves,)"""
    kept: Array
    """Which of the controls that were offered are met."""
    means: Array
    """The mean of each of those controls, over the draws."""
    controls: Array
    """(solves, 1 + controls), as `centred` gives them."""
    draws: int
    deviations: Array
    """(replicates, 1 + controls): of each replicate of the draws from those means."""
    heaviest: Array
    """(some draws, 1 + controls): their weights times their distances from the means."""
    steps: Array | None = None
    """(steps, solves): the steps in the outputs that the fits only guess the place of. See `steps.py`."""

    def centred(self, offered: Array) -> Array:
        """A column of 1, and the controls that are kept, less their means."""
        return np.column_stack([np.ones(len(offered)), offered[:, self.kept] - self.means])

    def regress(self, parts: Array) -> tuple[Array, Array]:
        """`parts` (solves, columns) are what each solve adds to some means.

        Returns their slopes on the controls (controls, columns), and the parts that are left when each solve
        is predicted from the others.
        """
        matrix = self.weights[:, None] * self.controls
        sizes = np.abs(matrix).max(0)
        q, r = np.linalg.qr(matrix / sizes)
        projections = q.T @ parts
        left = 1 - (q**2).sum(1)
        residuals = (parts - q @ projections) / np.maximum(left, _LEAST_LEFT)[:, None]
        return np.linalg.solve(r, projections) / sizes[:, None], residuals

    def error_of_draws(self, slopes: Array, confidence: float) -> tuple[Array, Array]:
        """For each column: the variance of its mean from the large sample, and the half-width."""
        variance, margin = student_interval(self.deviations @ slopes, confidence)
        return variance, np.hypot(STOPPING_CAUTION * margin, _UNSEEN_DRAWS * self.reach(slopes))

    def error_of_gap(
        self, slopes: Array, other: Calibration, other_slopes: Array, confidence: float
    ) -> Array:
        """The same half-width for a difference of two means. What the same draws add to both cancels."""
        margin = student_interval(self.deviations @ slopes - other.deviations @ other_slopes, confidence)[1]
        return np.hypot(margin, _UNSEEN_DRAWS * (self.reach(slopes) - other.reach(other_slopes)))

    def reach(self, slopes: Array) -> Array:
        """The most that one draw adds to each column's mean, or takes from it."""
        return np.abs(self.heaviest @ slopes).max(0)


def student_interval(means: Array, confidence: float) -> tuple[Array, Array]:
    """The variance of the average of independent `means` (replicates, columns), and its half-width."""
    from scipy.special import stdtrit

    variance = means.var(0, ddof=1) / len(means)
    return variance, stdtrit(len(means) - 1, (1 + confidence) / 2) * np.sqrt(variance)


def calibrate(
    weights: Array, controls: Array, draw_weights: Array, at_draws: Array, replicate: Array
) -> Calibration | None:
    """Weights for the solves that meet the draws' means, or None if no control can be met.

    `controls` (solves, controls) and `at_draws` (draws, controls) have the most needed first. The later ones
    are dropped until the rest can be met.
    """
    weights = weights / weights.sum()
    draw_weights = draw_weights / draw_weights.sum()
    # About one draw, so that a control that hardly varies keeps its digits.
    origin = at_draws[draw_weights.argmax()]
    means = origin + draw_weights @ (at_draws - origin)
    centred = np.column_stack([np.ones(len(weights)), controls - means])
    columns = independent_columns(weights[:, None] * centred, _NEW)
    while len(columns) > 1:
        factors = _tilt(weights[:, None] * centred[:, columns])
        if factors is not None:
            break
        columns = columns[:-1]
    else:
        return None
    kept = columns[1:] - 1
    count = int(replicate.max()) + 1
    parts = np.zeros((len(columns), len(draw_weights)))
    parts[1:] = draw_weights * (at_draws[:, kept] - means[kept]).T
    deviations = count * np.column_stack([np.bincount(replicate, part, count) for part in parts])
    heaviest = parts.T[np.unique([parts.argmin(1), parts.argmax(1)])]
    return Calibration(
        weights * factors, kept, means[kept], centred[:, columns], len(replicate), deviations, heaviest
    )


def leading_columns(values: Array, weights: Array, first: list[int], most: int) -> list[int]:
    """Up to `most` columns whose fits would make good controls: the first of `first`, and then each time the
    one that those so far explain least, taking the rest of `first` before any other.
    """
    varying = np.flatnonzero(varies(values))
    columns = values[:, varying]
    columns = weights[:, None] * (columns - weights @ columns / weights.sum())
    columns /= np.maximum(np.abs(columns).max(0), 1e-300)
    columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    waiting = [int(varying.searchsorted(column)) for column in first if column in varying]
    chosen: list[int] = []
    directions = np.empty((0, len(values)))
    squares = np.einsum("rc,rc->c", columns, columns)
    while len(chosen) < most and len(varying):
        sizes = np.sqrt(np.maximum(squares, 0))
        if sizes.max() < _EXPLAINED:
            break
        waiting = [place for place in waiting if sizes[place] >= _EXPLAINED]
        place = int(sizes.argmax())
        if waiting:
            place = max(waiting, key=sizes.__getitem__) if chosen else waiting[0]
        new = columns[:, place] - directions @ columns[:, place] @ directions
        directions = np.vstack([directions, new / np.linalg.norm(new)])
        squares -= (directions[-1] @ columns) ** 2
        chosen.append(int(varying[place]))
    return chosen


def worth_using(predicted: Array, values: Array, weights: Array) -> Array:
    """For each column, whether its predictions would make a control. They must miss little of what it adds to
    those before it, since a slope on a small difference of two controls magnifies their misfits.
    """
    deviations = weights[:, None] * (values - weights @ values / weights.sum())
    sizes = np.maximum(np.abs(deviations).max(0), 1e-300)
    misfits = np.linalg.norm(np.clip(weights[:, None] * (values - predicted) / sizes, -1e100, 1e100), axis=0)
    useful = np.zeros(len(sizes), bool)
    directions = np.empty((0, len(values)))
    for place, column in enumerate((deviations / sizes).T):
        new = column - directions @ column @ directions
        size = np.linalg.norm(new)
        if misfits[place] < (_MISFIT_OF_LATER if useful.any() else _MISFIT_OF_FIRST) * size:
            useful[place] = True
            directions = np.vstack([directions, new / size])
    return useful


def _tilt(parts: Array) -> Array | None:
    """Factors exp(parts @ λ), under which the first column sums to 1 and the rest to 0; by Newton's
    method.
    """
    sizes = np.abs(parts).max(0)
    q, r = np.linalg.qr(parts / sizes)
    wanted = np.linalg.solve(r.T, np.eye(len(sizes))[0] / sizes)
    logs = np.zeros(len(parts))
    for _ in range(_NEWTON_STEPS):
        factors = np.exp(logs)
        gap = wanted - factors @ q
        if np.abs(gap).max() < _MET * np.sqrt(len(parts)):
            return factors if factors.max() <= _MOST_RAISED else None
        step = q @ np.linalg.solve((q.T * factors) @ q + 1e-14 * np.eye(len(gap)), gap)
        logs += step / max(np.abs(step).max(), 1)
    return None
