"""A requirement in its checked form."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto

from mspm_uq.core.problem import Problem

SAME_TIME = 1e-9
"""Times that differ by this share are one."""


class Course(Enum):
    """How an output goes with time, which says where it can be at its worst."""

    TOTAL = auto()
    """It is one number."""
    RISING = auto()
    FALLING = auto()
    FREE = auto()
    """It may peak between output times, and at inspections."""
    PERIODS = auto()
    """It has a value for each period."""


@dataclass(frozen=True)
class Limit:
    name: str
    key: str
    """Where the study states it."""
    output: str
    bound: float
    side: int
    """1 if the output may be at most the bound, and -1 if it must be at least that."""
    confidence: float | None
    course: Course
    start: float
    until: float
    per: float | None = None

    @property
    def level(self) -> float:
        """The quantile over the factors that must keep to the bound."""
        assert self.confidence
        return self.confidence if self.side > 0 else 1 - self.confidence

    @property
    def whole_periods(self) -> int:
        assert self.per
        return math.floor((self.until - self.start) / self.per * (1 + SAME_TIME))

    @property
    def has_part_period(self) -> bool:
        """Whether `until` cuts the last period short."""
        assert self.per
        return self.whole_periods * self.per < (self.until - self.start) * (1 - SAME_TIME)


@dataclass(frozen=True)
class Limits:
    each: tuple[Limit, ...]


def limits_of(problem: Problem) -> tuple[Limit, ...]:
    return found.each if (found := problem.part(Limits)) else ()
