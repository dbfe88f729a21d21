"""When the units of a fleet pass a requirement's limit, in words and as dates."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime, timedelta
from typing import NotRequired, TypedDict

from mspm_uq.analyses.fleet.facts import FORECAST, LIMITED_UNITS
from mspm_uq.core.findings import Findings
from mspm_uq.display.summary_keys import Number
from mspm_uq.display.topic import as_number
from mspm_uq.display.wording import duration, number
from mspm_uq.tables.dates import DAYS_IN, date_reader, unit_name


class Passing(TypedDict):
    """When a unit passes a requirement's limit. Each is null if it does not within the forecast."""

    met_for: Number
    """For how long from now it meets the limit."""
    surely_met_for: Number
    """The least time that the numerical error allows."""
    met_until: NotRequired[str | None]
    """The date, if the fleet has `today`."""


def dates_ahead(findings: Findings) -> Callable[[float], str] | None:
    """A function that gives the date that lies some time ahead. None if the fleet has no date for today."""
    keys = findings.study["fleet"]
    today = keys.get("today")
    days = DAYS_IN.get(unit_name(findings.facts["time_unit"]))
    if not isinstance(today, str) or not days:
        return None
    try:
        now = datetime.fromtimestamp(date_reader([today], keys.get("date_order"))(today) * 86400, UTC)
    except ValueError:  # It names a column, or its order was told from the other dates.
        return None
    most_days = (date.max - now.date()).days - 1

    def date_after(ahead: float) -> str:
        return (now + timedelta(min(ahead * days, most_days))).date().isoformat()

    return date_after


def passing_of(findings: Findings, unit: int) -> dict[str, Passing]:
    """When one unit passes the limit of each requirement, by the requirement's name."""
    found = {}
    for at, name in enumerate(findings.labels.get("fleet_limit", ())):
        estimate, earliest = map(as_number, findings["fleet_met_for"][:, at, unit])
        found[name] = Passing(met_for=estimate, surely_met_for=earliest)
        if date_after := dates_ahead(findings):
            found[name]["met_until"] = None if estimate is None else date_after(estimate)
    return found


def when_passed(findings: Findings, passing: Passing) -> str:
    if passing["met_for"] is None:
        return ""
    if passing["met_for"] == 0:
        return "now"
    if day := passing.get("met_until"):
        return f"on {day}"
    return f"in {duration(findings, float(number(passing['met_for'], 3)))}"


def limit_sentences(findings: Findings) -> Iterator[str]:
    units = FORECAST.of(findings)["units"]
    for at, (name, counts) in enumerate((LIMITED_UNITS.get(findings) or {}).items()):
        within = f"the requirement {name!r} for the next {duration(findings, findings.labels['ahead'][-1])}"
        doubt = ""
        if counts["undecided"]:
            doubt = f" {counts['undecided']:,} are within numerical error of the limit."
        if not counts["passing"]:
            verdict = "No unit is found to break" if doubt else f"All {units:,} units meet"
            yield f"{verdict} {within}.{doubt}"
            continue
        first = int(findings["fleet_met_for"][0, at].argmin())
        yield (
            f"{counts['passing']:,} of the {units:,} units do NOT meet {within}. The first to pass its "
            f"limit is {findings.labels['fleet_unit'][first]}, "
            f"{when_passed(findings, passing_of(findings, first)[name])}.{doubt}"
        )
