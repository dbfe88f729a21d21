"""The fleet's forecast, and how it fared in a back-test."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NotRequired, TypedDict

import numpy as np

from mspm_uq.analyses.fleet.facts import BACKTEST, FORECAST, LIMITED_UNITS, Backtest, LimitedUnits
from mspm_uq.analyses.fleet.limit_report import Passing, dates_ahead, limit_sentences, passing_of, when_passed
from mspm_uq.core.findings import MEAN, STATISTICS, Findings
from mspm_uq.display.bars import bars, explain
from mspm_uq.display.canvas import Figure, canvas, legend, text
from mspm_uq.display.csv_tables import Rows
from mspm_uq.display.palette import colours
from mspm_uq.display.sheets import Sheet, estimate_headings, listed
from mspm_uq.display.summary_keys import Estimated
from mspm_uq.display.topic import Drawing, Topic, as_estimate, has
from mspm_uq.display.wording import duration, estimate_cells, in_unit, number, percent, stated

_RANKED = 20
"""How many of the units likeliest to fail are shown in the summary, the sheet and the figure."""
_SHOWN_CHANCES = (1e-4, 0.999)
_MOST_SHOWN_COUNTS = 15
"""The sheet of the chances of so many failures or more keeps to this range, and to so many rows."""


def _count(findings: Findings) -> Figure:
    tested = BACKTEST.get(findings) is not None
    figure, (axes,) = canvas("forecast and outcome" if tested else "failures in the fleet")
    times = findings.labels["ahead"]
    band = findings["fleet_prediction"]
    entries = [
        (axes.plot(times, findings["fleet_failures"][MEAN], color=colours.main)[0], "expected"),
        (
            axes.fill_between(times, *band.T, color=colours.main, alpha=0.2, linewidth=0),
            f"{percent(findings)} prediction interval",
        ),
    ]
    if tested:
        entries.append(
            (
                axes.plot(times, findings["fleet_observed"], "o", color=colours.ink, markersize=5)[0],
                "what happened",
            )
        )
    axes.set(
        xlabel=text(f"Time {'after the cut' if tested else 'from now'}{in_unit(findings)}"),
        ylabel="Failures so far",
        xlim=(0, 1.01 * times[-1]),
    )
    axes.set_ylim(bottom=0)
    axes.yaxis.get_major_locator().set_params(integer=True)
    legend(figure, entries)
    return figure


def _ranking(findings: Findings) -> Figure:
    names = findings.labels["fleet_unit"][:_RANKED]
    ages = findings["fleet_ages"]
    figure, (axes,) = canvas(
        f"The units likeliest to fail within {_ahead(findings)}",
        size=(7.5, 1.7 + 0.24 * len(names)),
        keeps_height=True,
    )
    axes.set_xlabel("Probability")
    labels = [f"{name} (age {age:.3g})" for name, age in zip(names, ages, strict=False)]
    return explain(figure, findings, bars(axes, labels, findings["fleet_units"][:, :_RANKED]))


def _ahead(findings: Findings) -> str:
    return duration(findings, findings.labels["ahead"][-1])


def _units(findings: Findings) -> Rows:
    limits = findings.labels.get("fleet_limit", ())
    kinds = ["met_for", "surely_met_for"]
    if dates_ahead(findings):
        kinds.append("met_until")
    yield ["unit", "age", "count", *STATISTICS, *(f"{name}.{kind}" for name in limits for kind in kinds)]
    details = zip(findings["fleet_ages"].tolist(), findings["fleet_alike"].astype(int).tolist(), strict=True)
    for at, ((name, statistics), known) in enumerate(zip(findings.each("fleet_units"), details, strict=True)):
        passed = passing_of(findings, at).values()
        cells = [each.get(kind) for each in passed for kind in kinds]
        yield [name, *known, *statistics.tolist(), *("" if cell is None else cell for cell in cells)]


def _by_year(findings: Findings) -> Rows:
    yield ["ahead", *STATISTICS, "prediction_low", "prediction_high"]
    for (time, statistics), band in zip(
        findings.each("fleet_failures"), findings["fleet_prediction"].astype(int).tolist(), strict=True
    ):
        yield [time, *statistics.tolist(), *band]


class RankedUnit(Estimated):
    unit: str
    requirements: NotRequired[dict[str, Passing]]


class FleetKeys(TypedDict):
    units: int
    failures: Estimated
    prediction: list[int]
    at_least: list[Estimated]
    ranking: list[RankedUnit]
    cost: NotRequired[Estimated]
    requirements: NotRequired[dict[str, LimitedUnits]]


class FleetSummary(TypedDict):
    fleet: FleetKeys
    any_failure: Estimated
    backtest: NotRequired[Backtest]


class Fleet(Topic):
    needs = "fleet"
    rank = 20
    section = (6, "Fleet")
    order = ("fleet.png", "watch", "by_year", "at_least", "ranking.png", "ranking", "fleet")
    brief = ("by_year",)
    tables = {"fleet": ("fleet_units", _units), "fleet_failures": ("fleet_failures", _by_year)}
    figures = {
        "fleet": Drawing(_count, has("fleet"), "Failures in the fleet, with their prediction interval"),
        "ranking": Drawing(_ranking, has("fleet"), "The units likeliest to fail"),
    }

    def summary(self, findings: Findings) -> FleetSummary:
        forecast = FORECAST.of(findings)
        fleet: FleetKeys = {
            "units": forecast["units"],
            "failures": as_estimate(findings["fleet_failures"][:, -1]),
            "prediction": forecast["prediction"],
            "at_least": [as_estimate(statistics) for _, statistics in findings.each("fleet_at_least")],
            "ranking": [
                {"unit": name, **as_estimate(statistics)}
                for name, statistics in findings.each("fleet_units")[:_RANKED]
            ],
        }
        if "fleet_cost" in findings:
            fleet["cost"] = as_estimate(findings["fleet_cost"])
        if limited := LIMITED_UNITS.get(findings):
            fleet["requirements"] = limited
            for at, unit in enumerate(fleet["ranking"]):
                unit["requirements"] = passing_of(findings, at)
        content: FleetSummary = {"fleet": fleet, "any_failure": fleet["at_least"][0]}
        if backtest := BACKTEST.get(findings):
            content["backtest"] = backtest
        return content

    def inputs(self, study: Mapping[str, Any]) -> dict[str, Sheet]:
        keys = {key: value for key, value in study.get("fleet", {}).items() if key not in ("values", "rows")}
        return {"fleet": listed("Fleet", ["key", "value"], keys.items())}

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        means = findings["fleet_failures"][MEAN]
        band = findings["fleet_prediction"].astype(int)
        headings = estimate_headings(findings)
        years = (
            [f"{time:g}", number(added, 3), number(mean, 3), f"{low} to {high}"]
            for time, added, mean, (low, high) in zip(
                findings.labels["ahead"][1:], np.diff(means), means[1:], band[1:], strict=True
            )
        )
        least, most = _SHOWN_CHANCES
        tails = [
            (count, row)
            for count, row in findings.each("fleet_at_least")
            if least < row[MEAN] < most or count == 1
        ]
        tails = tails[:: math.ceil(len(tails) / _MOST_SHOWN_COUNTS)]
        return {
            "by_year": Sheet.of(
                "Failures in the fleet",
                [
                    f"ahead{in_unit(findings)}",
                    "expected in the period",
                    "so far",
                    f"{percent(findings)} prediction",
                ],
                years,
            ),
            "at_least": Sheet.of(
                "The chance of so many failures or more",
                ["failures", *headings],
                ([str(count), *estimate_cells(row)] for count, row in tails),
            ),
            "ranking": Sheet.of(
                "The units likeliest to fail",
                ["unit", *headings, *(f"passes {name}" for name in findings.labels.get("fleet_limit", ()))],
                (
                    [
                        name,
                        *estimate_cells(row),
                        *(when_passed(findings, each) for each in passing_of(findings, at).values()),
                    ]
                    for at, (name, row) in enumerate(findings.each("fleet_units")[:_RANKED])
                ),
            ),
        }

    def paragraphs(self, findings: Findings) -> dict[str, str]:
        words = "The prediction interval is for the count itself. It allows for chance, and for the factors."
        backtest = BACKTEST.get(findings)
        if backtest and backtest["watched_less"]:
            fewer = backtest["watched_less"]
            words += (
                f" {fewer:,} units were not watched for the whole period, and count only while they "
                "were. One that failed counts for as long as others like it were watched."
            )
        if FORECAST.of(findings)["simulated"]:
            words += " Each unit's chance was simulated."
        return {"watch": words}

    def qualifier(self, findings: Findings) -> str:
        return "of one new unit, not of the fleet"

    def sentences(self, findings: Findings) -> Iterator[str]:
        facts = FORECAST.of(findings)
        low, high = facts["prediction"]
        forecast = (
            f"{number(findings['fleet_failures'][MEAN, -1], 3)} of the {facts['units']:,} units to fail "
            f"within {_ahead(findings)} ({percent(findings)} prediction interval {low:,} to {high:,})"
        )
        if test := BACKTEST.get(findings):
            if test["holds"]:
                verdict = "within that"
            elif test["observed"] > high:
                verdict = "above it"
            else:
                verdict = "below it"
            yield (
                f"The records up to the cut led us to expect {forecast}. {test['observed']:,} did, which is "
                f"{verdict}."
            )
            if test["watched_less"]:
                yield (
                    f"{test['watched_less']:,} units were watched for less than that time, and count only "
                    "while they were."
                )
            return
        yield from limit_sentences(findings)
        yield f"Expect {forecast}."
        name = findings.labels["fleet_unit"][0]
        first = findings["fleet_units"][MEAN, 0]
        yield (
            f"The chance of at least one failure is {number(findings['fleet_at_least'][MEAN, 0], 3)}. The "
            f"likeliest is {name}, at {number(first, 3)}."
        )
        if "fleet_cost" in findings:
            yield f"The fleet's expected cost in that time is {stated(findings, findings['fleet_cost'])}."
