"""What numpy would do in one call, for kernels, whose arrays have no methods."""

from __future__ import annotations

from typing import Any

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined
from mspm_uq.solvers.compiling.lanes import WIDTH, splat, store


@inlined
def fill(numbers: Array, value: Any) -> None:
    for index in range(len(numbers)):
        numbers[index] = value


@compiled
def clear(numbers: Array) -> None:
    """Fills doubles with 0, in lanes."""
    whole = len(numbers) & -WIDTH
    for index in range(0, whole, WIDTH):
        store(numbers, index, splat(0.0))
    for index in range(whole, len(numbers)):
        numbers[index] = 0.0


@inlined
def copy_into(target: Array, source: Array) -> None:
    """As many as the target holds."""
    for index in range(len(target)):
        target[index] = source[index]


@inlined
def first_above(table: Array, column: int, start: int, stop: int, value: float) -> int:
    """Of one row or more, in which that column rises; `stop` if none is above the value.

    It is a binary search whose steps the processor need not predict.
    """
    count = stop - start
    while count > 1:
        half = count >> 1
        start += half * (table[start + half - 1, column] <= value)
        count -= half
    return start + (table[start, column] <= value)
