"""The keys of [grid]."""

from __future__ import annotations

from typing import Annotated

from pydantic import BeforeValidator, Discriminator, Field, StrictBool, Tag

from mspm_uq import limits
from mspm_uq.tables.key_checks import Real, Table, Whole, as_list, table_or_plain


class Range(Table):
    """Evenly spaced values of a parameter."""

    low: Real
    """The first."""
    high: Real
    """The last."""
    points: Whole = Field(ge=2, le=limits.GRID_POINTS)
    """How many."""
    log: StrictBool = False
    """Space them evenly in the logarithm."""


Axis = Annotated[
    Annotated[list[Real], Field(min_length=1), BeforeValidator(as_list), Tag("<plain>")]
    | Annotated[Range, Tag("<table>")],
    Discriminator(table_or_plain),
]
