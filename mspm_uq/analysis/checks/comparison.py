"""Differences between scenarios, with their uncertainty."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mspm_uq.analysis.findings import CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.errors import StudyError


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
    difference_low: float
    difference_high: float
    ratio: float


def shared_outputs(scenarios: Mapping[str, Findings]) -> list[str]:
    each = [
        [
            *["failure"] * own.facts["can_fail"],
            *["cost"] * ("cost" in own),
            *own.labels["measure"],
            *own.labels["state"],
        ]
        for own in scenarios.values()
    ]
    return [output for output in dict.fromkeys(each[0]) if all(output in outputs for outputs in each)]


def fits_compared(scenarios: Mapping[str, Findings]) -> list[dict[str, Any]]:
    """Nothing, unless all are fits to the same records."""
    digests = {own.facts.get("records", {}).get("digest") for own in scenarios.values()}
    if len(digests) > 1 or None in digests:
        return []
    fits = {name: own.facts["fit"] for name, own in scenarios.items()}
    return [
        {
            "scenario": name,
            "parameters": len(own["parameters"]),
            "minus_2_log_likelihood": own["minus_2_log_likelihood"],
            "aic": own["aic"],
            "aic_above_best": own["aic"] - min(other["aic"] for other in fits.values()),
        }
        for name, own in fits.items()
    ]


def differences(scenarios: Mapping[str, Findings]) -> list[Difference]:
    """At the last output time that all share. The runs are taken as independent.

    Runs with one seed share random numbers, which in practice makes these intervals too wide, not too narrow.
    """
    if len(scenarios) < 2:
        raise StudyError("give two or more results to compare")
    if any("states" not in own for own in scenarios.values()):
        if not fits_compared(scenarios):
            raise StudyError(
                "a fit compares only with fits to the same records, with the same `exact` and `entry`"
            )
        return []
    for key, setting in (("time_unit", "time_unit"), ("confidence", "run.confidence")):
        if len(found := {own.facts[key] for own in scenarios.values()} - {""}) > 1:
            raise StudyError(
                f"the results differ in it ({', '.join(sorted(map(str, found)))}); run them with the same",
                setting,
            )
    grids = [np.array(own.labels["time"]) for own in scenarios.values()]
    time = next(
        (t for t in grids[0][:0:-1] if all(np.isclose(grid, t, 1e-9, 0).any() for grid in grids)), None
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
            own.curve(output)[:, np.abs(grid - time).argmin()].tolist()
            for own, grid in zip(scenarios.values(), grids, strict=True)
        ]
        base = finals[0]
        for name, own in zip(scenarios, finals, strict=True):
            gap = own[MEAN] - base[MEAN]
            low = gap - math.hypot(own[MEAN] - own[CI_LOW], base[CI_HIGH] - base[MEAN])
            high = gap + math.hypot(own[CI_HIGH] - own[MEAN], base[MEAN] - base[CI_LOW])
            against = (
                (math.nan,) * 4
                if own is base
                else (gap, low, high, own[MEAN] / base[MEAN] if base[MEAN] else math.nan)
            )
            table.append(
                Difference(output, name, float(time), own[MEAN], own[CI_LOW], own[CI_HIGH], *against)
            )
    return table
