"""What this analysis finds beside its arrays."""

from __future__ import annotations

from typing import TypedDict

from mspm_uq.core.findings import Fact


class Bounded(TypedDict):
    attained: dict[str, dict[str, float]]
    """The parameters' values at the "lower" and at the "upper" bound."""
    narrowing: dict[str, float]
    under: list[dict[str, float]]
    points: int


BOUNDED = Fact[Bounded]("bounds")
