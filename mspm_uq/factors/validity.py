"""Tells the rows for which a model is valid from those, far in a tail, for which it is not."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Set
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from mspm_uq.errors import InvalidValues, StudyError
from mspm_uq.expressions.expression import Array

T = TypeVar("T")


class Valid(NamedTuple, Generic[T]):
    rows: Array
    """Their indices."""
    result: T | None
    """Of the task on those rows; None if there are none."""
    error: StudyError | None
    """What was wrong with the first of the others."""


def on_valid_rows(count: int, task: Callable[[Array], T]) -> Valid[T]:
    """`task` takes the indices of some rows, and raises `StudyError` if any of them is invalid."""
    rows = np.arange(count)
    first: StudyError | None = None
    while len(rows):
        try:
            return Valid(rows, task(rows), first)
        except InvalidValues as error:
            rows = rows[np.broadcast_to(error.valid, len(rows))]
            first = first or error
        except StudyError as error:
            passed = _by_halving(rows, task)
            if len(passed) == len(rows):
                raise
            rows = passed
            first = first or error
    return Valid(rows, None, first)


def values_or_nan(
    count: int, draw: Callable[[Array], Mapping[str, Any]], names: Set[str]
) -> Mapping[str, Any]:
    """The values of these names in all rows, with NaN in the invalid ones. `draw` gives them for the rows
    with some indices.
    """
    valid = on_valid_rows(count, draw)
    if valid.result is not None and len(valid.rows) == count:
        return valid.result
    values = {name: np.full(count, np.nan) for name in names}
    if valid.result is not None:
        for name, column in values.items():
            column[valid.rows] = valid.result[name]
    return values


def _by_halving(rows: Array, task: Callable[[Array], object]) -> Array:
    """The valid rows, found by halving. It serves an error that does not say which rows it is of, as when a
    user's function raises.
    """
    if len(rows) == 1:
        return rows[:0]
    halves = np.array_split(rows, 2)
    return np.concatenate(
        [half[on_valid_rows(len(half), lambda some, half=half: task(half[some])).rows] for half in halves]  # type: ignore[misc]
    )
