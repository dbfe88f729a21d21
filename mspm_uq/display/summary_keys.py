"""The types of summary.json: what every study may have. An analysis's own keys are in its folder."""

from __future__ import annotations

from typing import NotRequired, TypedDict

from mspm_uq.core.facts import OuterLoop, Precision, Steering, TypicalFactor, Verified

Number = float | None
"""What is undefined, or lies past the horizon, is null."""


class Estimated(TypedDict):
    mean: Number
    stderr: Number
    ci: list[Number]
    band: list[Number] | None
    median: Number
    band_ci: list[list[Number]] | None


class BandNoise(TypedDict):
    failure: Number
    states: dict[str, Number]
    measures: dict[str, Number]


class ShockSummary(TypedDict):
    mean: Estimated
    extreme_by_state: dict[str, Estimated]
    shocks_per_history: NotRequired[list[float]]
    extreme_by_count: NotRequired[list[float]]


class Summary(TypedDict, total=False):
    """Each topic gives some of these."""

    format: int
    title: str
    solver: str
    solver_reason: str
    engine: str
    engine_reason: str
    horizon: float
    time_unit: str
    confidence: float
    samples: int | None
    histories: int | None
    seed: int
    failure: Estimated
    reliability: Estimated
    states: dict[str, Estimated]
    measures: dict[str, Estimated]
    causes: dict[str, Estimated]
    counts: dict[str, Estimated]
    averages: dict[str, Estimated]
    any_failure: Estimated
    mean_life: Estimated
    mean_life_at_least: float
    cost_rate: Estimated | None
    long_run: dict[str, Estimated]
    long_run_engine: str
    cost: Estimated
    cost_items: dict[str, Estimated]
    shocks: ShockSummary
    effective_samples: float
    outer_loop: OuterLoop
    steering: Steering
    typical_factors: dict[str, TypicalFactor]
    precision: Precision
    band_noise: BandNoise
    verification: Verified
    warnings: list[str]
    seconds: dict[str, float]
    versions: dict[str, str]
