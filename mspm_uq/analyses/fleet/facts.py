"""What this analysis finds beside its arrays."""

from __future__ import annotations

from typing import NotRequired, TypedDict

from mspm_uq.core.findings import Fact


class Forecasted(TypedDict):
    units: int
    prediction: list[int]
    simulated: bool


class Backtest(TypedDict):
    observed: int
    holds: bool
    at_most: float
    at_least: float
    cut: NotRequired[float | str | None]
    watched_less: NotRequired[int]


class LimitedUnits(TypedDict):
    passing: int
    """How many units pass a requirement's limit within the forecast."""
    undecided: int
    """How many more may, within numerical error."""


LIMITED_UNITS = Fact[dict[str, LimitedUnits]]("limited_units")
FORECAST = Fact[Forecasted]("fleet")
BACKTEST = Fact[Backtest]("backtest")
