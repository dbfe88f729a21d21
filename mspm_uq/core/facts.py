"""What every run finds beside its arrays. Each key is in the saved result, and most are in summary.json."""

from __future__ import annotations

from typing import NotRequired, TypedDict


class OuterLoop(TypedDict):
    solved: int
    draws: NotRequired[int]
    """A result of 0.2 or before has none."""
    combinations: int
    not_enumerated: float
    exact: bool
    adaptive: bool


class Precision(TypedDict):
    target: float
    reached: float | None
    met: bool


class Steering(TypedDict):
    effective_histories: float


class TypicalFactor(TypedDict):
    """Its values among failures, and among all units."""

    median: float
    range: list[float]
    overall_median: float


class Verified(TypedDict):
    verdict: str
    advice: str
    unchecked: list[str]


class Facts(TypedDict):
    can_fail: bool
    time_unit: str
    confidence: float
    seed: int
    warnings: list[str]
    seconds: dict[str, float]
    versions: dict[str, str]
    solver: NotRequired[str]
    """A fit has neither this key nor any that follow it."""
    solver_reason: NotRequired[str]
    engine: NotRequired[str]
    engine_reason: NotRequired[str]
    samples: NotRequired[int | None]
    histories: NotRequired[int | None]
    outer_loop: NotRequired[OuterLoop]
    precision: NotRequired[Precision]
    effective_samples: NotRequired[float]
    steering: NotRequired[Steering]
    typical_factors: NotRequired[dict[str, TypicalFactor]]
    turned_adaptive: NotRequired[bool]
    verification: NotRequired[Verified]
