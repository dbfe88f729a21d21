"""What this analysis finds beside its arrays."""

from __future__ import annotations

from typing import TypedDict

from mspm_uq.core.findings import Fact


class Verdict(TypedDict):
    met: bool | None
    """None if the numerical error cannot tell."""
    value: float | None
    """The worst, over time, of the mean or of the percentile."""
    probability: float | None
    """Over the factors, that the limit holds throughout."""
    met_until: float | None
    value_ci: list[float | None]
    probability_ci: list[float | None]
    met_until_ci: list[float | None]
    value_throughout: float | None
    """What the verdict is on. With a confidence, the percentile of the worst that each value of the factors
    gives at any time. Without, `value`.
    """
    value_throughout_ci: list[float | None]


VERDICTS = Fact[dict[str, Verdict]]("requirements")
