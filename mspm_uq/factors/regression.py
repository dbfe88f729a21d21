"""A column of numbers given its parents, as in a conditional linear Gaussian network.

The records fall into *groups*, one for each combination of the discrete parents' states. In each group the
column is normal about a line in its numeric parents. The groups have a line and a scatter each, or share the
slopes and the scatter, whichever the Bayesian information criterion (BIC) prefers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mspm_uq.expressions.expression import Array

LEAST_IN_GROUP = 10
"""Records, beside one for each slope, that a group needs for a scatter of its own."""
_LEAST_SCATTER = 1e-6
"""The least scatter about a line, as a share of the column's own. It keeps the likelihood finite where one
column is a formula of others.
"""


@dataclass(frozen=True)
class Line:
    intercept: float
    slopes: Array
    sd: float
    """That of a new record, with the doubt in the line and in the scatter about it."""


@dataclass(frozen=True)
class Regression:
    lines: list[Line]
    """By group."""
    residuals: Array
    bic: float
    """As a penalised log-likelihood: more is better."""


def can_fit(records: int, groups: int, slopes: int) -> bool:
    """The variance of a new record is finite with three degrees of freedom or more."""
    return records - groups - slopes >= 3


def regress(numbers: Array, parents: Array, groups: Array) -> Regression:
    """`parents` is (records, numeric parents), and `groups` counts from 0 with no gap."""
    sizes = np.bincount(groups)
    least_sd = _LEAST_SCATTER * numbers.std()
    penalty = math.log(len(numbers)) / 2
    shared = _with_shared_slopes(numbers, parents, groups, least_sd, penalty)
    if len(sizes) == 1 or sizes.min() < LEAST_IN_GROUP + parents.shape[1]:
        return shared
    residuals = np.empty(len(numbers))
    lines = list[Line]()
    bic = 0.0
    for group, size in enumerate(sizes):
        members = groups == group
        own = _with_shared_slopes(numbers[members], parents[members], np.zeros(size, int), least_sd, penalty)
        residuals[members] = own.residuals
        lines += own.lines
        bic += own.bic
    return Regression(lines, residuals, bic) if bic > shared.bic else shared


def _with_shared_slopes(
    numbers: Array, parents: Array, groups: Array, least_sd: float, penalty: float
) -> Regression:
    count = len(numbers)
    sizes = np.bincount(groups)
    table = np.column_stack([numbers, parents])
    means = np.column_stack([np.bincount(groups, column) / sizes for column in table.T])
    centred = table - means[groups]
    # Least squares ignores a direction that is tiny beside the largest, so units must not count.
    scales = parents.std(0)
    scales = np.where(scales > 0, scales, np.inf)
    slopes = np.linalg.lstsq(centred[:, 1:] / scales, centred[:, 0], rcond=1e-9)[0] / scales
    residuals = centred[:, 0] - centred[:, 1:] @ slopes
    squares = float(residuals @ residuals)
    fitted = len(sizes) + len(slopes)
    # Of Student's t, which a new record follows, at the mean leverage of its group.
    variances = squares / (count - fitted - 2) * (1 + 1 / sizes + len(slopes) / count)
    lines = [
        Line(float(mean[0] - mean[1:] @ slopes), slopes, math.sqrt(variance))
        for mean, variance in zip(means, variances, strict=True)
    ]
    log_likelihood = -count / 2 * math.log(max(squares / count, least_sd**2))
    return Regression(lines, residuals, log_likelihood - penalty * (fitted + 1))
