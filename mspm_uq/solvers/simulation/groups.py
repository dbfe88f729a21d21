"""The variance of every column under survival biasing, by the method of batch means.

A history then gives a probability any value from 0 to 1, so its mean square no longer follows from its mean.
Histories are tallied in groups, and only the groups' totals are squared. A group's size is its number of
histories; or, given a `[history]`, the sum of their likelihoods.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Layout, Solution, add_state_averages
from mspm_uq.solvers.compiling.jit import compiled

_LEAST_GROUPS = 32
"""Of a row. A run pools the variances of 20 rows at least."""
_GROUP_SIZE = 1024
"""Histories, once there are enough. Closing a group then takes under 1% of the time."""
_CURVES = ("failure", "states", "measures", "teeth_states", "teeth_measures")
"""The sections that are tallied as changes from one time to the next."""
_ROUNDING = 1e-13
"""A sum that has cancelled to this share of its terms is 0."""
_EFFORT_OF_COLUMN = 2.0


class Groups(NamedTuple):
    current: Array
    """(columns,): the tallies of the group that is being simulated."""
    is_change: Array
    """(columns,): whether its tally is to be added to that of the column before."""
    counts: Array
    """(rows,): how many groups each has."""
    sums: Array
    squares: Array
    products: Array
    """These three are (rows, columns): over the groups, of the total, its square, and it times the size."""
    squared_sizes: Array
    """(rows,)"""
    failure: int
    failure_steps: int
    """Where these sections begin."""
    steps: int


def allocate_groups(layout: Layout, histories: Array) -> Groups:
    is_change = np.zeros(layout.width, bool)
    for section in layout.spans.keys() & _CURVES:
        columns = layout.columns(section)
        if columns.size:
            curves = 1 if section == "failure" else len(columns)
            is_change[columns.reshape(curves, -1)[:, 1:]] = True
    sums, squares, products = np.zeros((3, len(histories), layout.width))
    return Groups(
        current=np.zeros(layout.width),
        is_change=is_change,
        counts=np.minimum(histories, np.maximum(_LEAST_GROUPS, histories // _GROUP_SIZE)),
        sums=sums,
        squares=squares,
        products=products,
        squared_sizes=np.zeros(len(histories)),
        failure=layout.spans["failure"].start,
        failure_steps=layout.spans["failure_steps"].start,
        steps=len(layout.labels["step"]),
    )


@compiled
def close_group(groups: Groups, row: int, size: float) -> None:
    """Adds the current group to its row, and leaves it blank."""
    current = groups.current
    sums = groups.sums[row]
    squares = groups.squares[row]
    products = groups.products[row]
    for step in range(groups.steps):
        current[groups.failure_steps + step] = current[groups.failure + step + 1]
    total = 0.0
    for column in range(len(current)):
        total = total + current[column] if groups.is_change[column] else current[column]
        current[column] = 0.0
        sums[column] += total
        squares[column] += total * total
        products[column] += total * size
    groups.squared_sizes[row] += size * size


def pooled(
    groups: Groups,
    layout: Layout,
    histories: Array,
    can_be_left: Array,
    likelihoods: tuple[Array, Array] | None = None,
) -> Solution:
    """`can_be_left` is by state or place. `likelihoods` are, for each row, the sums of its histories'
    likelihoods and of their squares; without them, each is 1. The effort is that of closing the groups.
    """
    size, squared = (part[:, None] for part in likelihoods or (histories, histories))
    divisor = np.where(size > 0, size, np.inf)
    mean = groups.sums / divisor
    squared_sizes = groups.squared_sizes[:, None]
    scatter = groups.squares - 2 * mean * groups.products + mean**2 * squared_sizes
    scatter[scatter < _ROUNDING * groups.squares] = 0.0

    # Each sum of squares about the mean falls short by the inverse of its effective count of terms.
    kept_by_histories = 1 - squared / divisor / divisor
    kept_by_groups = 1 - squared_sizes / divisor / divisor
    correction = kept_by_histories / np.where(kept_by_groups > _ROUNDING, kept_by_groups, np.inf)
    variance = correction * scatter / np.where(squared > 0, squared, np.inf)

    layout.view(mean, "reliability")[:] = (size > 0) - layout.view(mean, "failure")
    layout.view(variance, "reliability")[:] = layout.view(variance, "failure")
    # What enters a state and leaves it again may not cancel to the last bit.
    may_cancel = np.zeros(layout.width, bool)
    layout.view(may_cancel, "reliability")[:] = True
    for section in layout.spans.keys() & {"states", "teeth_states"}:
        layout.view(may_cancel, section)[can_be_left] = True
    is_empty = may_cancel & (mean < _ROUNDING)
    mean[is_empty] = 0.0
    variance[is_empty] = 0.0
    np.minimum(mean, 1.0, out=mean, where=layout.is_probability)
    add_state_averages(layout, mean, variance, squared=True)

    evidence = size / histories[:, None]
    effort = _EFFORT_OF_COLUMN * layout.width * float(groups.counts.sum())
    return Solution(evidence * mean, evidence * (mean**2 + variance), effort)
