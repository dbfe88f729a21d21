"""What this analysis finds beside its arrays."""

from __future__ import annotations

from typing import Any, NotRequired, TypedDict

from mspm_uq.core.findings import Fact

LISTED_UNITS = 10
"""How many of the least likely units the report lists."""


class FittedValue(TypedDict):
    estimate: float
    stderr: float | None
    ci: list[float | None]


class FittedFailure(TypedDict):
    estimate: float
    ci: list[float]


class FittedTime(TypedDict):
    """The time at which failure reaches a level. A time that lies past the horizon is None."""

    level: float
    estimate: float | None
    ci: list[float | None]


class BestFit(TypedDict):
    minus_2_log_likelihood: float | None
    """None, with the AIC, if there is no maximum."""
    aic: float | None
    parameters: dict[str, FittedValue]
    notes: list[str]
    failure: NotRequired[FittedFailure]
    """At the horizon."""
    failure_time: NotRequired[list[FittedTime]]


class PosteriorValue(TypedDict):
    mean: float
    stderr: float
    sd: float
    ci: list[float]


class RecordsUsed(TypedDict):
    units: int
    distinct: int
    digest: str
    unused: list[str]
    varying: list[str]
    least_likely: list[list[Any]]
    """For each of the least likely units: its name, how many are alike, its log-likelihood, and its least
    likely row.
    """
    estimator: NotRequired[str]
    sampler: NotRequired[str]
    effective_draws: NotRequired[float]


FIT = Fact[BestFit]("fit")
POSTERIOR = Fact[dict[str, PosteriorValue]]("posterior")
RECORDS_USED = Fact[RecordsUsed]("records")
