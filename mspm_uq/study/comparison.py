"""Differences between scenarios, with their uncertainty."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mspm_uq.analyses.records.facts import FIT, RECORDS_USED
from mspm_uq.core.findings import (
    BAND_HIGH,
    BAND_HIGH_CI,
    BAND_LOW,
    BAND_LOW_CI,
    CI_HIGH,
    CI_LOW,
    MEAN,
    Findings,
)
from mspm_uq.errors import StudyError
from mspm_uq.execution.executor import Executor
from mspm_uq.study.pairing import Paired, Unpaired, paired

_MOST_PAIRED = 32
"""The most outputs whose differences get a band. Failure, the cost and the measures come first."""


@dataclass(frozen=True)
class Difference:
    """One output of one scenario, against the first scenario."""

    output: str
    scenario: str
    time: float
    mean: float
    ci_low: float
    ci_high: float
    difference: float
    difference_ci_low: float
    difference_ci_high: float
    """The numerical error of the difference, with the runs taken as independent."""
    ratio: float
    difference_low: float = math.nan
    difference_high: float = math.nan
    """The band of the difference, with both scenarios under the same values of the factors that
    they share.
    """
    probability_lower: float = math.nan
    """The probability, over those values, that this scenario's output is the lower."""
    band_error: float = math.nan
    """The greater numerical error of the band's two ends."""
    probability_error: float = math.nan


@dataclass(frozen=True)
class Comparison:
    differences: list[Difference]
    unpaired: dict[str, str]
    """By scenario, why it has no band."""


def shared_outputs(scenarios: Mapping[str, Findings]) -> list[str]:
    each = []
    for scenario in scenarios.values():
        names = []
        if scenario.facts["can_fail"]:
            names.append("failure")
        if "cost" in scenario:
            names.append("cost")
        each.append([*names, *scenario.labels["measure"], *scenario.labels["state"]])
    return [output for output in dict.fromkeys(each[0]) if all(output in outputs for outputs in each)]


def fits_compared(scenarios: Mapping[str, Findings]) -> list[dict[str, Any]]:
    """The likelihood and AIC of each scenario. It is empty unless all are fits to the same records."""
    records = [RECORDS_USED.get(scenario) for scenario in scenarios.values()]
    digests = {used["digest"] if used else None for used in records}
    if len(digests) > 1 or None in digests:
        return []
    fits = {name: FIT.of(findings) for name, findings in scenarios.items()}
    best = min((fit["aic"] for fit in fits.values() if fit["aic"] is not None), default=0.0)
    return [
        {
            "scenario": name,
            "parameters": len(fit["parameters"]),
            "minus_2_log_likelihood": fit["minus_2_log_likelihood"],
            "aic": fit["aic"],
            "aic_above_best": None if fit["aic"] is None else fit["aic"] - best,
        }
        for name, fit in fits.items()
    ]


def compared(scenarios: Mapping[str, Findings], executor: Executor) -> Comparison:
    table = _differences(scenarios)
    unpaired: dict[str, str] = {}
    if not table:
        return Comparison(table, unpaired)
    (_, first), *others = scenarios.items()
    for name, findings in others:
        places = [at for at, row in enumerate(table) if row.scenario == name][:_MOST_PAIRED]
        try:
            found = paired(first, findings, [table[at].output for at in places], table[0].time, executor)
        except Unpaired as reason:
            if any("outer_loop" in each.facts for each in (first, findings)):
                unpaired[name] = str(reason)
            continue
        for at, pair in zip(places, found, strict=True):
            table[at] = _with_band(table[at], pair)
    return Comparison(table, unpaired)


def _with_band(row: Difference, pair: Paired) -> Difference:
    statistics = pair.statistics
    share, *ends = pair.probability_lower
    errors = [
        statistics[ci] - statistics[end] for end, ci in ((BAND_LOW, BAND_LOW_CI), (BAND_HIGH, BAND_HIGH_CI))
    ]
    return replace(
        row,
        difference_low=float(statistics[BAND_LOW]),
        difference_high=float(statistics[BAND_HIGH]),
        probability_lower=share,
        band_error=float(np.abs(errors).max()),
        probability_error=max(abs(end - share) for end in ends),
    )


def _differences(scenarios: Mapping[str, Findings]) -> list[Difference]:
    """The differences at the last output time that all share. The runs are taken as independent.

    Runs with one seed share random numbers, which in practice makes these intervals too wide, not too narrow.
    """
    if len(scenarios) < 2:
        raise StudyError("give two or more results to compare")
    if any("states" not in scenario for scenario in scenarios.values()):
        if not fits_compared(scenarios):
            raise StudyError(
                "a fit compares only with fits to the same records, with the same `exact` and `entry`"
            )
        return []
    settings = {
        "time_unit": {scenario.facts["time_unit"] for scenario in scenarios.values()} - {""},
        "run.confidence": {str(scenario.facts["confidence"]) for scenario in scenarios.values()},
    }
    for setting, found in settings.items():
        if len(found) > 1:
            raise StudyError(
                f"the results differ in it ({', '.join(sorted(found))}); run them with the same",
                setting,
            )
    grids = [np.array(scenario.labels["time"]) for scenario in scenarios.values()]
    latest_first = grids[0][:0:-1]
    time = next(
        (at for at in latest_first if all(np.isclose(grid, at, 1e-9, 0).any() for grid in grids)), None
    )
    outputs = shared_outputs(scenarios)
    if time is None or not outputs:
        raise StudyError(
            f"the results share no {'output time after 0' if outputs else 'output'}; run them with the "
            "same states, horizon and points"
        )
    table = []
    for output in outputs:
        finals = [
            scenario.curve(output)[:, np.abs(grid - time).argmin()].tolist()
            for scenario, grid in zip(scenarios.values(), grids, strict=True)
        ]
        base = finals[0]
        for name, final in zip(scenarios, finals, strict=True):
            gap = final[MEAN] - base[MEAN]
            low = gap - math.hypot(final[MEAN] - final[CI_LOW], base[CI_HIGH] - base[MEAN])
            high = gap + math.hypot(final[CI_HIGH] - final[MEAN], base[MEAN] - base[CI_LOW])
            ratio = final[MEAN] / base[MEAN] if base[MEAN] else math.nan
            against = (math.nan,) * 4 if final is base else (gap, low, high, ratio)
            table.append(
                Difference(output, name, float(time), final[MEAN], final[CI_LOW], final[CI_HIGH], *against)
            )
    return table
