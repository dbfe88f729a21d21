"""What this analysis finds beside its arrays."""

from __future__ import annotations

from typing import NotRequired, TypedDict

from mspm_uq.analyses.requirements.facts import Verdict
from mspm_uq.core.findings import Fact


class Chosen(TypedDict):
    best: dict[str, float]
    minimise: str | None
    maximise: NotRequired[str]
    feasible: bool
    notes: list[str]
    requirements: NotRequired[dict[str, Verdict]]
    """Under the best policy."""


CHOSEN = Fact[Chosen]("policy")
