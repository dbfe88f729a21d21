"""summary.json: the values at the horizon."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mspm_uq.analysis.findings import BAND_LOW, CI_HIGH, CI_LOW, MEAN, STDERR, Findings
from mspm_uq.model.expression import Array
from mspm_uq.version import FORMAT

INDICES = (
    "S1",
    "S1_conf",
    "ST",
    "ST_conf",
    "shapley",
    "shapley_conf",
    "mu_star",
    "mu_star_conf",
    "mu",
    "sigma",
)


def summary(findings: Findings) -> dict[str, Any]:
    facts = findings.facts

    def at_horizon(section: str) -> dict[str, Any]:
        return {name: _estimate(own[:, -1]) for name, own in findings.each(section)}

    def totals(section: str) -> dict[str, Any]:
        return {name: _estimate(own) for name, own in findings.each(section)}

    content = {
        "format": FORMAT,
        "title": findings.study.get("title", ""),
        **{key: facts[key] for key in ("solver", "solver_reason")},
        "horizon": findings.labels["time"][-1],
        **{key: facts[key] for key in ("time_unit", "confidence", "samples", "histories", "seed")},
        "failure": _estimate(findings["failure"][:, -1]),
        "reliability": _estimate(findings["reliability"][:, -1]),
        "states": at_horizon("states"),
        "measures": at_horizon("measures"),
        "sensitivity": _sensitivity(findings),
        "causes": totals("causes"),
        "time_in_state": totals("time_in_state"),
        "failure_time": [{"level": level, **own} for level, own in totals("failure_time").items()],
    }
    if "mean_shocks" in findings:
        content["shocks"] = {
            "mean": _estimate(findings["mean_shocks"]),
            "extreme_by_state": totals("extreme_by_state"),
        }
        for name in ("shocks_per_history", "extreme_by_count"):
            if name in findings:
                content["shocks"][name] = np.trim_zeros(findings[name][MEAN], "b").tolist()
    if "noise_failure" in findings:
        content["band_noise"] = {
            "failure": _number(findings["noise_failure"]),
            **{
                section: dict(
                    zip(
                        findings.labels[axis],
                        map(_number, findings.arrays.get(f"noise_{section}", ())),
                        strict=True,
                    )
                )
                for section, axis in (("states", "state"), ("measures", "measure"))
            },
        }
    if "grid" in facts:
        content["grid"] = [
            {"parameters": point, "failure": _estimate(findings["grid_failure"][:, *index])}
            | {
                section: {name: _estimate(own[:, *index]) for name, own in findings.each(f"grid_{section}")}
                for section in ("states", "measures")
            }
            for index, point in grid_points(findings)
        ]
    for case, (node, state) in enumerate(facts.get("cases", ())):
        content.setdefault("what_if", {}).setdefault(node, {})[state] = {
            "probability": _number(findings["case_probability"][case]),
            "failure": _estimate(findings["what_if"][:, case, -1]),
            "given_failure": _estimate(findings["diagnosis"][:, case, -1]),
        }
    if "sensitivity" in facts:
        content["sensitivity_method"] = facts["sensitivity"]
    return content | {
        key: facts[key] for key in ("precision", "warnings", "seconds", "versions") if key in facts
    }


def grid_points(findings: Findings) -> list[tuple[Any, dict[str, float]]]:
    names = findings.facts["grid"]
    return [
        (index, {name: findings.labels[f"grid_{axis}"][index[axis]] for axis, name in enumerate(names)})
        for index in np.ndindex(findings["grid_failure"].shape[1:])
    ]


def _sensitivity(findings: Findings) -> dict[str, Any]:
    names, table = findings.labels.get("input", []), {}
    for row, name in enumerate(names):
        own: dict[str, Any] = {
            index: _number(findings[index][row, -1]) for index in INDICES if index in findings
        }
        for index in ("S2", "S2_conf"):
            if index in findings:
                own[index] = {
                    other: _number(value)
                    for other, value in zip(names, findings[index][row], strict=True)
                    if other != name
                }
        table[name] = own | {"factors": findings.facts["sensitivity"]["groups"].get(name, [name])}
    return table


def _estimate(statistics: Array) -> dict[str, Any]:
    numbers = [_number(value) for value in statistics]
    band = None if math.isnan(statistics[BAND_LOW]) else numbers[BAND_LOW:]
    return {
        "mean": numbers[MEAN],
        "stderr": numbers[STDERR],
        "ci": [numbers[CI_LOW], numbers[CI_HIGH]],
        "band": band,
    }


def _number(value: Any) -> float | None:
    """What is undefined, or lies past the horizon, is null."""
    return float(value) if math.isfinite(value) else None
