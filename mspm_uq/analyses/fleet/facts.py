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


FORECAST = Fact[Forecasted]("fleet")
BACKTEST = Fact[Backtest]("backtest")
