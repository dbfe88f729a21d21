"""Results as tables for people to read. The terminal and the report show the same ones."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mspm_uq.analysis.comparison import Difference
from mspm_uq.analysis.findings import MEAN, STDERR, Findings
from mspm_uq.analysis.verification import Verification
from mspm_uq.model.expression import Array
from mspm_uq.report.summary import grid_points
from mspm_uq.report.wording import (
    describe_output,
    estimate_cells,
    number,
    percent,
    sensitivity_output,
    together,
    when,
)


@dataclass(frozen=True)
class Sheet:
    title: str
    header: list[str]
    rows: list[list[str]]

    @classmethod
    def of(cls, title: str, header: list[str], rows: Iterable[list[str]]) -> Sheet:
        """Without the columns that are empty."""
        table = list(rows)
        kept = [column for column in range(len(header)) if any(row[column] for row in table)]
        return cls(
            title,
            [header[column] for column in kept],
            [[row[column] for column in kept] for row in table],
        )


def result_sheets(findings: Findings) -> dict[str, Sheet]:
    level, unit = percent(findings), findings.facts["time_unit"]
    columns, in_unit = ["mean", f"{level} interval", f"{level} band"], f" ({unit})" if unit else ""

    def estimates(title: str, kind: str, each: Iterable[tuple[Any, Array]]) -> Sheet:
        return Sheet.of(title, [kind, *columns], ([str(name), *estimate_cells(own)] for name, own in each))

    state = "place holds a token" if "net" in findings.study else "state"
    outcomes = [(name, findings[name]) for name in ("failure", "reliability") if findings.facts["can_fail"]]
    sheets = {
        "states": estimates(
            f"Probabilities at {when(findings)}",
            state,
            ((n, own[:, -1]) for n, own in [*findings.each("states"), *outcomes]),
        ),
        "measures": estimates(
            f"Measures at {when(findings)}",
            "measure",
            ((n, own[:, -1]) for n, own in findings.each("measures")),
        ),
        "causes": estimates(
            f"Probability of failure by {when(findings)}, by cause", "cause", findings.each("causes")
        ),
        "time_in_state": estimates(
            f"Expected time in each state{in_unit}", state, findings.each("time_in_state")
        ),
        "failure_time": estimates(
            f"Time at which failure reaches a probability{in_unit}",
            "probability",
            findings.each("failure_time"),
        ),
    }
    if "mean_shocks" in findings:
        by_state = [
            (f"fails by an extreme shock in {name}", own)
            for name, own in findings.each("extreme_by_state")
            if own[MEAN] > 0
        ]
        sheets["shocks"] = estimates(
            "Shocks", "", [("shocks in one history", findings["mean_shocks"]), *by_state]
        )
    if "batch_states" in findings:
        names = [
            *["failure"] * findings.facts["can_fail"],
            *findings.labels["state"],
            *findings.labels["measure"],
        ]
        rows = (
            [
                name,
                number(findings.curve(name, "running_")[-1]),
                number(findings.curve(name, "batch_").var(ddof=1), 3),
            ]
            for name in names
        )
        sheets["convergence"] = Sheet.of(
            f"{len(findings.labels['batch'])} batches, at {when(findings)}",
            ["", "mean", "variance of the batches"],
            rows,
        )
    if "grid" in findings.facts:
        values = findings.curve(findings.headline, "grid_")
        sheets["grid"] = Sheet.of(
            f"The {describe_output(findings, findings.headline)} at {when(findings)} over the grid",
            [*findings.facts["grid"], *columns, "variance"],
            (
                [
                    *(f"{own:.6g}" for own in point.values()),
                    *estimate_cells(values[:, *index]),
                    number(values[STDERR, *index] ** 2, 2),
                ]
                for index, point in grid_points(findings)
            ),
        )
    if "what_if" in findings:
        cases = list(
            zip(
                findings.each("what_if"),
                findings.each("diagnosis"),
                findings["case_probability"],
                strict=True,
            )
        )
        sheets["what_if"] = estimates(
            f"What if: probability of failure by {when(findings)}",
            "given",
            ((n, own[:, -1]) for (n, own), *_ in cases),
        )
        sheets["diagnosis"] = Sheet.of(
            f"Diagnosis: each state given failure by {when(findings)}",
            ["state", "before", "given failure", columns[1]],
            ([name, number(prior), *estimate_cells(own[:, -1])[:2]] for _, (name, own), prior in cases),
        )
    if "sensitivity" in findings.facts:
        sheets |= _sensitivity_sheets(findings)
    return {name: sheet for name, sheet in sheets.items() if sheet.rows}


def _sensitivity_sheets(findings: Findings) -> dict[str, Sheet]:
    headings = {
        "S1": "first order",
        "ST": "total",
        "shapley": "Shapley effect",
        "mu_star": "μ*",
        "mu": "μ",
        "sigma": "σ",
    }
    present, names = [index for index in headings if index in findings], findings.labels["input"]

    def cell(index: str, *at: Any) -> str:
        value = findings[index][at]
        if f"{index}_conf" not in findings or math.isnan(value):
            return number(value, 3)
        margin = findings[f"{index}_conf"][at]
        return (
            f"{number(value, 3)} ± {number(margin, 2)}"
            if index == "mu_star"
            else f"{value:z.3f} ± {margin:.3f}"
        )

    order = np.argsort(-findings[findings.facts["sensitivity"]["ranked_by"]][:, -1], kind="stable")
    title = f"What drives the {sensitivity_output(findings)} at {when(findings)}"
    rows = ([names[row], *(cell(index, row, -1) for index in present)] for row in order)
    sheets = {"sensitivity": Sheet.of(title, ["input", *(headings[index] for index in present)], rows)}
    if "S2" in findings:
        pairs = sorted(
            zip(*np.triu_indices(len(names), 1), strict=True), key=lambda pair: -findings["S2"][pair]
        )
        sheets["pairs"] = Sheet.of(
            "Second-order indices",
            ["pair", "index"],
            ([f"{names[a]}, {names[b]}", cell("S2", a, b)] for a, b in pairs),
        )
    return sheets


def comparison_sheet(table: list[Difference], findings: Findings) -> Sheet:
    level = percent(findings)
    rows = (
        [own.output, own.scenario, *together(own.mean, own.ci_low, own.ci_high)]
        + (
            [""] * 3
            if math.isnan(own.difference)
            else [
                *together(own.difference, own.difference_low, own.difference_high),
                number(own.ratio, 3),
            ]
        )
        for own in table
    )
    header = [
        "output",
        "scenario",
        "mean",
        f"{level} interval",
        "difference",
        f"its {level} interval",
        "ratio",
    ]
    return Sheet.of(f"At {when(findings, table[0].time)}, against {table[0].scenario}", header, rows)


def verification_sheet(found: Verification) -> Sheet:
    header = ["output", found.solver, f"{found.histories:,} histories", "worst gap / allowed", "at time"]
    rows = [
        [
            own.output,
            number(own.deterministic),
            number(own.simulated),
            f"{own.worst_ratio:.2f}",
            f"{own.worst_time:g}",
        ]
        for own in found.checks
    ]
    return Sheet("Both solvers at the horizon, and their worst gap over all times", header, rows)
