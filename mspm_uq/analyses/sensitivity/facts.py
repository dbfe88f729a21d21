"""What this analysis finds beside its arrays."""

from __future__ import annotations

from typing import NotRequired, TypedDict

from mspm_uq.core.findings import Fact


class Ranked(TypedDict):
    method: str
    samples: int
    output: str
    log: bool
    ranked_by: str
    groups: dict[str, list[str]]
    noise_share: float | None
    exact: NotRequired[bool]
    draws: NotRequired[int]
    fitted: NotRequired[bool]
    solves: NotRequired[int]
    misfit: NotRequired[float | None]


class Driven(TypedDict):
    output: str
    nodes: list[str]


RANKED = Fact[Ranked]("sensitivity")
DRIVEN = Fact[Driven]("drivers")
