"""Tidy CSV: one observation to a row, at full precision."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from mspm_uq.analysis.findings import STATISTICS, STDERR, Findings
from mspm_uq.report.summary import INDICES, grid_points

Rows = Iterator[list[Any]]
"""The header first."""


def csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    # Without the byte-order mark, Excel reads a local code page. Plain ASCII is the same in all.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def csv_files(findings: Findings) -> dict[str, bytes]:
    return {
        f"{name}.csv": csv_bytes(table(findings))
        for name, (needs, table) in TABLES.items()
        if findings.has(needs)
    }


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run these as formulas.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if math.isnan(value) else value


def _curves(findings: Findings, prefix: str = "") -> Iterator[tuple[str, str, Any]]:
    """(quantity, name, array) of each curve in the arrays with this prefix."""
    for section in ("failure", "reliability"):
        if prefix + section in findings and findings.facts["can_fail"]:
            yield section, section, findings[prefix + section]
    for axis in ("state", "measure"):
        for index, name in enumerate(findings.labels[axis]):
            key = f"{prefix}{axis}s"
            yield axis, name, findings[key].take(index, findings.axes[key].index(axis))


def _probabilities(findings: Findings) -> Rows:
    yield ["quantity", "name", "time", *STATISTICS]
    for quantity, name, curve in _curves(findings):
        for time, statistics in zip(findings.labels["time"], curve.T.tolist(), strict=True):
            yield [quantity, name, time, *statistics]


def _totals(findings: Findings) -> Rows:
    yield ["quantity", "name", *STATISTICS]
    if "mean_shocks" in findings:
        yield ["mean_shocks", "", *findings["mean_shocks"].tolist()]
    for section in (
        "time_in_state",
        "causes",
        "failure_time",
        "extreme_by_state",
        "shocks_per_history",
        "extreme_by_count",
    ):
        for name, statistics in findings.each(section):
            yield [section, name, *statistics.tolist()]


def _failure_rate(findings: Findings) -> Rows:
    yield ["time", *STATISTICS]
    for time, statistics in findings.each("failure_rate"):
        yield [time, *statistics.tolist()]


def _rows(findings: Findings) -> Rows:
    curves, factors = list(_curves(findings, "row_")), findings.labels["factor"]
    yield [
        "row",
        *factors,
        *(name if quantity == name else f"{quantity}:{name}" for quantity, name, _ in curves),
    ]
    for row, values in enumerate(
        np.column_stack([findings["row_factors"], *(curve[:, -1] for *_, curve in curves)]).tolist()
    ):
        yield [row, *values]


def _convergence(findings: Findings) -> Rows:
    yield ["quantity", "name", "batch", "batch_mean", "running_mean", "variance_of_batches"]
    for (quantity, name, batches), (*_, running) in zip(
        _curves(findings, "batch_"), _curves(findings, "running_"), strict=True
    ):
        for batch, own, so_far in zip(
            findings.labels["batch"], batches.tolist(), running.tolist(), strict=True
        ):
            yield [quantity, name, batch, own, so_far, float(batches.var(ddof=1))]


def _grid(findings: Findings) -> Rows:
    yield [*findings.facts["grid"], "quantity", "name", *STATISTICS, "variance"]
    for quantity, name, values in _curves(findings, "grid_"):
        for index, point in grid_points(findings):
            statistics = values[:, *index].tolist()
            yield [*point.values(), quantity, name, *statistics, statistics[STDERR] ** 2]


def _what_if(findings: Findings) -> Rows:
    yield ["node", "state", "probability", "quantity", "time", *STATISTICS]
    for case, labels in enumerate(findings.facts["cases"]):
        for quantity, section in (("failure_given_state", "what_if"), ("state_given_failure", "diagnosis")):
            for time, statistics in zip(
                findings.labels["time"], findings[section][:, case].T.tolist(), strict=True
            ):
                yield [*labels, float(findings["case_probability"][case]), quantity, time, *statistics]


def _by_input(axis: str, heading: str, names: Iterable[str]) -> Callable[[Findings], Rows]:
    def table(findings: Findings) -> Rows:
        present = [name for name in names if name in findings]
        yield ["input", heading, *present]
        for row, own in enumerate(findings.labels["input"]):
            for column, label in enumerate(findings.labels[axis]):
                yield [own, label, *(float(findings[name][row, column]) for name in present)]

    return table


TABLES: dict[str, tuple[str, Callable[[Findings], Rows]]] = {
    "probabilities": ("states", _probabilities),
    "totals": ("states", _totals),
    "failure_rate": ("failure_rate", _failure_rate),
    "rows": ("row_factors", _rows),
    "convergence": ("batch_states", _convergence),
    "grid": ("grid_states", _grid),
    "what_if": ("what_if", _what_if),
    "sensitivity": ("index_time", _by_input("index_time", "time", INDICES)),
    "sensitivity_pairs": ("S2", _by_input("other_input", "other_input", ("S2", "S2_conf"))),
    "sensitivity_settling": ("settling", _by_input("samples", "samples", ("settling", "settling_conf"))),
}
"""Each file, the array or axis that it needs, and its rows."""
