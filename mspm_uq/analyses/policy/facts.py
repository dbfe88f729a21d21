"""What this analysis finds beside its arrays."""

from __future__ import annotations

from typing import TypedDict

from mspm_uq.core.findings import Fact


class Chosen(TypedDict):
    best: dict[str, float]
    minimise: str
    feasible: bool
    notes: list[str]


CHOSEN = Fact[Chosen]("policy")
