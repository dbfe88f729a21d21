"""The variance of a total over a history, such as its time in a state, by the method of batch means.

Squaring each history's totals would cost more than simulating a short history does.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import inlined

BATCHES = 64


class Rows(NamedTuple):
    """A block of work, as a simulator's kernel sees it."""

    registers: Array
    streams: Array
    histories: Array
    first: int
    """The index of each row's first history."""
    stop: Array


@inlined
def batch_bounds(first: int, histories: int, batch: int, batches: int) -> tuple[int, int]:
    """The batch's first history, and the one past its last."""
    return first + histories * batch // batches, first + histories * (batch + 1) // batches


@inlined
def close_batch(sums: Array, squares: Array, column: int, total: float, histories: float) -> None:
    sums[column] += total
    squares[column] += total * total / histories


def unbatch(sums: Array, squares: Array, histories: Array, batches: Array) -> Array:
    """Turns what `close_batch` left in `squares` (rows, columns) into sums of squares over histories."""
    count = histories[:, None]
    between = sums * sums / count
    variance = np.maximum(squares - between, 0) / np.maximum(batches[:, None] - 1, 1)
    return between + variance * (count - 1)
