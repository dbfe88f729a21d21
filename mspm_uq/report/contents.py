"""The list of topics, and what they add up to."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

from mspm_uq.analyses.records.facts import FIT
from mspm_uq.analyses.records.report import Records
from mspm_uq.analyses.registry import ANALYSES
from mspm_uq.core.findings import STATISTICS, Findings
from mspm_uq.display.csv_tables import Rows, csv_bytes
from mspm_uq.display.sheets import Sheet
from mspm_uq.display.style import has_band
from mspm_uq.display.summary_keys import Summary
from mspm_uq.display.topic import Topic, facts_in_summary
from mspm_uq.display.wording import percent
from mspm_uq.report.topics.assumptions import Assumptions
from mspm_uq.report.topics.calendar import Calendar
from mspm_uq.report.topics.causes import Causes
from mspm_uq.report.topics.convergence import Convergence
from mspm_uq.report.topics.costs import Costs
from mspm_uq.report.topics.distribution import WholeDistribution
from mspm_uq.report.topics.factors import Factors
from mspm_uq.report.topics.probabilities import Probabilities
from mspm_uq.report.topics.provenance import Provenance
from mspm_uq.report.topics.rare import Rare
from mspm_uq.report.topics.service import Service
from mspm_uq.report.topics.shocks import Shocks
from mspm_uq.version import FORMAT

_OF_EVERY_STUDY: list[Topic] = [
    Probabilities(),
    WholeDistribution(),
    Rare(),
    Convergence(),
    Assumptions(),
    Calendar(),
    Factors(),
    Causes(),
    Service(),
    Costs(),
    Shocks(),
    Provenance(),
]
TOPICS = sorted(
    [*_OF_EVERY_STUDY, Records(), *(analysis.topic for analysis in ANALYSES if analysis.topic)],
    key=lambda topic: topic.rank,
)
FIGURES = {name: drawing for topic in TOPICS for name, drawing in topic.figures.items()}
TABLES = ["totals", *(name for topic in TOPICS for name in topic.tables)]


def topics_of(findings: Findings) -> list[Topic]:
    return [topic for topic in TOPICS if findings.has(topic.needs)]


def summary(findings: Findings) -> dict[str, Any]:
    if "states" not in findings:
        return {"fit": FIT.of(findings), "warnings": findings.facts["warnings"]}
    opening: Summary = {"format": FORMAT, "title": findings.study.get("title", "")}
    opening |= facts_in_summary(findings, "solver", "solver_reason", "engine", "engine_reason")
    opening["horizon"] = findings.labels["time"][-1]
    opening |= facts_in_summary(findings, "time_unit", "confidence", "samples", "histories", "seed")
    content: dict[str, Any] = dict(opening)
    for topic in TOPICS:
        content |= topic.summary(findings) if findings.has(topic.needs) else copy.deepcopy(dict(topic.always))
    return content


def answer(findings: Findings) -> list[str]:
    """What a reader wants first."""
    return [sentence for topic in topics_of(findings) for sentence in topic.sentences(findings)]


def main_figures(findings: Findings) -> list[str]:
    """The figures that could stand beside the answer, the most fitting first."""
    if "states" not in findings:
        return ["fitted_paths", "records"]
    over_time = []
    if findings.facts["can_fail"]:
        over_time.append("reliability")
    elif findings.stated_measures:
        over_time.append("measures")
    spread = []
    if "cost" in findings.answered:
        spread.append("cost")
    if len(findings.labels["state"]) > 1:
        spread.append("states")
    return ["policy", "fleet", "requirements", "damage", "overview", "bounds", *over_time, *spread, "cost"]


def standing(findings: Findings) -> str:
    """How to read the ranges, and whether a second solver has checked the numbers."""
    if "states" not in findings:
        return ""
    band = ""
    if has_band(findings):
        band = (
            f"A band holds the central {percent(findings)} of the results over the factors' values. It is "
            "the uncertainty to quote, and more computing does not narrow it. "
        )
    checked = {
        None: "These numbers were not checked by a second solver: mspm-uq run --verify does that.",
        "agree": "verify was run: a second, unrelated solver agrees.",
        "disagree": "verify was run, and a second solver DISAGREES.",
        "inconclusive": "verify was run, and was inconclusive.",
    }[findings.facts.get("verification", {}).get("verdict")]
    error = f"Numerical error is how far a computed mean may be off, at {percent(findings)} confidence."
    return f"{band}{error} No range covers an error in the model itself. {checked}"


def study_sheets(study: Mapping[str, Any]) -> list[Sheet]:
    return [sheet for topic in TOPICS for sheet in topic.inputs(study).values() if sheet.rows]


def brief_sheets(findings: Findings) -> list[Sheet]:
    return [
        sheet
        for topic in topics_of(findings)
        for name, sheet in topic.sheets(findings).items()
        if name in topic.brief_names(findings) and sheet.rows
    ]


def figure_names(findings: Findings) -> list[str]:
    return [
        name
        for topic in topics_of(findings)
        for name, drawing in topic.figures.items()
        if drawing.applies(findings)
    ]


def csv_files(findings: Findings) -> dict[str, bytes]:
    tables = {"totals": ("states", _totals)}
    for topic in topics_of(findings):
        tables |= topic.tables  # type: ignore[arg-type]
    return {
        f"{name}.csv": csv_bytes(rows(findings))
        for name, (needs, rows) in tables.items()
        if findings.has(needs)
    }


def _totals(findings: Findings) -> Rows:
    yield ["quantity", "name", *STATISTICS]
    places = {name: place for topic in TOPICS for name, place in topic.totals.items() if name in findings}
    for quantity in sorted(places, key=places.__getitem__):
        single = findings[quantity].ndim == 1
        for name, statistics in [("", findings[quantity])] if single else findings.each(quantity):
            yield [quantity, name, *statistics.tolist()]
