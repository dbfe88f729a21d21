"""The keys of [imprecise]."""

from __future__ import annotations

from typing import Annotated

from pydantic import Discriminator, Field, Tag

from mspm_uq.tables.key_checks import Real, Table, table_or_plain


class Interval(Table):
    """Where a parameter is known to lie."""

    low: Real
    """Its least value."""
    high: Real
    """Its greatest."""
    mass: Real = Field(default=1.0, ge=0, le=1)
    """In a list of intervals: the weight of the evidence for this one."""


Intervals = Annotated[
    Annotated[list[Interval], Field(min_length=1), Tag("<plain>")] | Annotated[Interval, Tag("<table>")],
    Discriminator(table_or_plain),
]
