"""What a topic gives the summary, the terminal, the page and the folder. They know none by name."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, cast

from mspm_uq.core.findings import (
    BAND_HIGH,
    BAND_HIGH_CI,
    BAND_LOW,
    BAND_LOW_CI,
    CI_HIGH,
    CI_LOW,
    MEAN,
    MEDIAN,
    STDERR,
    Findings,
)
from mspm_uq.display.csv_tables import Rows
from mspm_uq.display.sheets import Sheet
from mspm_uq.display.summary_keys import Estimated, Number, Summary
from mspm_uq.expressions.expression import Array


class Drawing(NamedTuple):
    draw: Callable[[Findings], Any]
    """Gives a matplotlib figure. It alone may import matplotlib."""
    applies: Callable[[Findings], object]
    caption: str


class Topic:
    needs = "states"
    """The array, axis or fact without which a result does not have this topic."""
    rank: int
    """Its place in the answer, the terminal and the summary. The lowest comes first."""
    section: tuple[int, str]
    """Its place on the page, and its heading there."""
    is_of_the_study_as_stated = True
    """Whether its numbers would be others under a chosen policy, or for a unit of a fleet."""
    order: tuple[str, ...] = ()
    """Its paragraphs, sheets and figures (as NAME.png) on the page."""
    brief: tuple[str, ...] = ()
    """The sheets that the terminal and Jupyter show."""
    figures: Mapping[str, Drawing] = {}
    tables: Mapping[str, tuple[str, Callable[[Findings], Rows]]] = {}
    """Each CSV file, the array or axis that it needs, and its rows."""
    totals: Mapping[str, int] = {}
    """Its estimates in totals.csv, and the place of each there."""
    always: Mapping[str, Any] = {}
    """Keys that the summary has even without this topic."""

    def brief_names(self, findings: Findings) -> tuple[str, ...]:
        return self.brief

    def summary(self, findings: Findings) -> Mapping[str, object]:
        """Its keys of summary.json, as a `TypedDict`."""
        return {}

    def inputs(self, study: Mapping[str, Any]) -> dict[str, Sheet]:
        """What the study says of it. `check` shows these, before anything is solved."""
        return {}

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        return {}

    def paragraphs(self, findings: Findings) -> dict[str, str]:
        return {}

    def qualifier(self, findings: Findings) -> str:
        """What the other topics' results are of, where a reader could take them for this one's."""
        return ""

    def sentences(self, findings: Findings) -> Iterable[str]:
        """Its part of the answer that a reader gets first."""
        return ()


def has(name: str) -> Callable[[Findings], bool]:
    return lambda findings: findings.has(name)


def by_name(findings: Findings, array: str) -> dict[Any, Estimated]:
    return {name: as_estimate(statistics) for name, statistics in findings.each(array)}


def as_estimate(statistics: Array) -> Estimated:
    numbers = [as_number(value) for value in statistics]
    has_band, has_errors = (not math.isnan(statistics[place]) for place in (BAND_LOW, BAND_LOW_CI[0]))
    return {
        "mean": numbers[MEAN],
        "stderr": numbers[STDERR],
        "ci": [numbers[CI_LOW], numbers[CI_HIGH]],
        "band": [numbers[BAND_LOW], numbers[BAND_HIGH]] if has_band else None,
        "median": numbers[MEDIAN],
        "band_ci": [[numbers[side] for side in end] for end in (BAND_LOW_CI, BAND_HIGH_CI)]
        if has_errors
        else None,
    }


def facts_in_summary(findings: Findings, *keys: str) -> Summary:
    """Those of these facts that the run has. Each has the same type in both."""
    return cast(Summary, {key: findings.facts.get(key) for key in keys if key in findings.facts})


def as_number(value: Any) -> Number:
    return float(value) if math.isfinite(value) else None
