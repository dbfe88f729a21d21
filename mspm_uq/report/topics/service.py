"""The outputs of the trade: averages over time, counts, failure among like units, and the long run."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mspm_uq.analyses.fleet.facts import FORECAST
from mspm_uq.analyses.life.facts import LEAST_MEAN_LIFE, LONG_RUN_ENGINE, WHY_NO_LONG_RUN, WHY_SIMULATED
from mspm_uq.core.findings import MEAN, Findings
from mspm_uq.display.csv_tables import over_time
from mspm_uq.display.sheets import Sheet, estimates_sheet
from mspm_uq.display.summary_keys import Summary
from mspm_uq.display.topic import Topic, as_estimate, by_name
from mspm_uq.display.wording import describe_output, duration, in_unit, number, period, stated, when


def _units(findings: Findings) -> int:
    return findings.study["run"].get("units", 1)


def _both(findings: Findings, prefix: str) -> list[tuple[Any, Any]]:
    return [*findings.each(f"{prefix}states"), *findings.each(f"{prefix}measures")]


class Service(Topic):
    rank = 150
    section = (35, "In service")
    order = ("averages", "counts", "any_failure", "long_run", "method")
    totals = {
        "average_states": 60,
        "average_measures": 61,
        "counts": 62,
        "mean_life": 63,
        "limit_states": 64,
        "limit_measures": 65,
        "cost_rate": 66,
    }
    tables = {"any_failure": ("any_failure", lambda findings: over_time(findings, "any_failure"))}

    def brief_names(self, findings: Findings) -> tuple[str, ...]:
        inspected = "inspections" in findings.study
        renewed = not findings.facts["can_fail"]
        names = []
        if renewed:
            names.append("averages")
        if inspected or renewed:
            names.append("counts")
        return (*names, "any_failure", "long_run")

    def summary(self, findings: Findings) -> Summary:
        content: Summary = {}
        if "average_states" in findings:
            content["counts"] = by_name(findings, "counts")
            content["averages"] = {
                name: as_estimate(statistics) for name, statistics in _both(findings, "average_")
            }
        if findings.facts["can_fail"] and FORECAST.get(findings) is None:
            content["any_failure"] = as_estimate(
                findings.arrays.get("any_failure", findings["failure"])[:, -1]
            )
        if "mean_life" in findings:
            content["mean_life"] = as_estimate(findings["mean_life"])
        if "costs" in findings.study and findings.study["run"].get("long_run"):
            content["cost_rate"] = as_estimate(findings["cost_rate"]) if "cost_rate" in findings else None
        least = LEAST_MEAN_LIFE.get(findings)
        if least is not None:
            content["mean_life_at_least"] = least
        if engine := LONG_RUN_ENGINE.get(findings):
            content["long_run_engine"] = engine
        if "limit_states" in findings:
            content["long_run"] = {
                name: as_estimate(statistics) for name, statistics in _both(findings, "limit_")
            }
        return content

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        sheets = {
            "averages": estimates_sheet(
                findings,
                f"Averages {period(findings)}",
                "",
                findings.each("average_measures")
                if findings.facts["can_fail"]
                else _both(findings, "average_"),
            ),
            "counts": estimates_sheet(
                findings, f"Expected number {period(findings)}", "event", findings.each("counts")
            ),
        }
        if "any_failure" in findings:
            row = (f"any of {_units(findings):,}", findings["any_failure"][:, -1])
            sheets["any_failure"] = estimates_sheet(
                findings, f"Failure among like units by {when(findings)}", "", [row]
            )
        if WHY_NO_LONG_RUN.get(findings) is None:
            life = []
            if "mean_life" in findings:
                life.append((f"mean life{in_unit(findings)}", findings["mean_life"]))
            if "cost_rate" in findings:
                life.append((describe_output(findings, "cost_rate"), findings["cost_rate"]))
            sheets["long_run"] = estimates_sheet(
                findings, "In the long run", "", [*life, *_both(findings, "limit_")]
            )
        return sheets

    def paragraphs(self, findings: Findings) -> dict[str, str]:
        reason = WHY_SIMULATED.get(findings)
        return (
            {"method": f"The long run was simulated, as no exact engine takes this model: {reason}."}
            if reason
            else {}
        )

    def sentences(self, findings: Findings) -> Iterator[str]:
        if "any_failure" in findings:
            chance = stated(findings, findings["any_failure"][:, -1])
            yield f"The probability that any of {_units(findings):,} like units has failed is {chance}."
        if WHY_NO_LONG_RUN.get(findings) is not None:
            yield WHY_NO_LONG_RUN.of(findings)
        elif "mean_life" in findings:
            start = findings.labels["time"][0]
            life = findings["mean_life"]
            unit = f", in {duration(findings, 2).partition(' ')[2]}," if in_unit(findings) else ""
            remaining = f", so {number(life[MEAN] - start)} remain" if start else ""
            yield f"The mean life{unit} is {stated(findings, life)}{remaining}."
        elif "limit_states" in findings and (len(findings.labels["state"]) > 1 or findings.stated_measures):
            output = findings.headline
            limit = stated(findings, findings.curve(output, "limit_"))
            yield f"In the long run, the {describe_output(findings, output)} averages {limit}."
        if "cost_rate" in findings and findings.answered != "cost_rate":
            yield (
                f"The {describe_output(findings, 'cost_rate')} is {stated(findings, findings['cost_rate'])}."
            )
