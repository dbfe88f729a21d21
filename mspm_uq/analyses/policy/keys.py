"""The keys of [policy]."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Discriminator, Field, StrictBool, Tag

from mspm_uq import limits
from mspm_uq.tables.key_checks import Name, Real, Table, as_list, table_or_plain


class Span(Table):
    """A range to choose a parameter from."""

    low: Real
    """Its least value."""
    high: Real
    """Its greatest."""
    whole: StrictBool = False
    """Only whole numbers."""


Choice = Annotated[
    Annotated[list[Real], Field(min_length=1), BeforeValidator(as_list), Tag("<plain>")]
    | Annotated[Span, Tag("<table>")],
    Discriminator(table_or_plain),
]


def _dotted(limits: Any) -> Any:
    """TOML reads `long_run.down = 0.01` as a table within a table."""
    if not isinstance(limits, Mapping):
        return limits
    nested = {name: inner for name, inner in limits.items() if isinstance(inner, Mapping)}
    flat = {f"{name}.{key}": value for name, inner in nested.items() for key, value in inner.items()}
    return {name: value for name, value in limits.items() if name not in nested} | flat


class Policy(Table):
    """What to choose, and what for."""

    minimise: Name = "cost"
    """An output: "cost", "cost_rate", "failure", a state or a measure, "averages.NAME", "counts.NAME",
    "long_run.NAME", "any_failure", "fleet.failures" or "fleet.cost".
    """
    maximise: Name | None = None
    """In place of `minimise`: a parameter in `choose`, to be as great as the requirements allow."""
    choose: dict[Name, Choice] = Field(min_length=1, max_length=limits.SEARCHED)
    """Parameters, each with a list of values or a range."""
    limit: Annotated[dict[Name, Real], BeforeValidator(_dotted)] = {}
    """Outputs, each with the most that its mean may be: a short way to write a requirement."""
    information: StrictBool = False
    """Also give what knowing each factor, or all, before choosing would save."""


def ends_of(choice: list[float] | Span) -> tuple[float, float]:
    """Its least and its greatest value."""
    return (min(choice), max(choice)) if isinstance(choice, list) else (choice.low, choice.high)
