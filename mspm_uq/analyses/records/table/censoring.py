"""Life data as other programs keep them: with a word for each kind of censoring, or by two bounds alone."""

from __future__ import annotations

import math
import re
from typing import Literal

Censoring = Literal["exact", "left", "right", "interval"]
KINDS: tuple[Censoring, ...] = ("exact", "left", "right", "interval")
_SYNONYMS: dict[str, Censoring] = {
    **{kind: kind for kind in KINDS},
    **dict.fromkeys(("uncensored", "complete"), "exact"),
    **dict.fromkeys(("censored", "suspended", "suspension", "survived", "running"), "right"),
}
_OPEN = re.compile(r"(?:[-+]?(?:inf|infinity|∞)|na|n/a|nan|\*|)", re.IGNORECASE)


def censoring_word(text: str) -> Censoring | None:
    """The kind of censoring that a word such as `Left` or `right-censored` names, or None."""
    return _SYNONYMS.get(re.sub(r"(?<=\w)[-_ ]+censored$", "", text.casefold()))


def is_open(cell: object) -> bool:
    """Whether a bound is missing or infinite."""
    return isinstance(cell, str) and bool(_OPEN.fullmatch(cell.strip()))


def kind_of_bounds(lower: float, upper: float) -> Censoring:
    """A missing lower bound is NaN, and a missing upper one is infinite."""
    if upper == math.inf:
        return "right"
    if math.isnan(lower):
        return "left"
    return "exact" if lower == upper else "interval"


def after_and_time(kind: Censoring, lower: float, upper: float) -> tuple[float, float]:
    """A row's bounds, as `after` and `time` have them. A row with one time may have it in either."""
    given = [bound for bound in (lower, upper) if math.isfinite(bound)]
    if not given:
        raise ValueError("it has no time; fill one in, or remove the row")
    if kind == "interval":
        if len(given) < 2 or lower == upper:
            raise ValueError(
                "an interval needs two different bounds; give the lower in the column records.after"
            )
        return lower, upper
    if given[0] > 0 and given[0] != given[-1]:
        raise ValueError(f"{kind!r} goes with one time, and it has {lower:g} and {upper:g}; keep one")
    after = 0.0 if kind == "left" else math.nan
    return after, given[-1]
