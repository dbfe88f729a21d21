"""Tidy CSV: one observation to a row, at full precision."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterable, Iterator
from typing import Any

from mspm_uq.core.findings import STATISTICS, Findings

Rows = Iterator[list[Any]]
"""The header first."""


def csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    # Without the byte-order mark, Excel reads a local code page. Plain ASCII is the same in all.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run these as formulas.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if math.isnan(value) else value


def curves_in(findings: Findings, prefix: str = "") -> Iterator[tuple[str, str, Any]]:
    """(quantity, name, array) of each curve in the arrays with this prefix."""
    for section in ("failure", "reliability"):
        if prefix + section in findings and findings.facts["can_fail"]:
            yield section, section, findings[prefix + section]
    if f"{prefix}cost" in findings:
        yield "cost", "cost", findings[f"{prefix}cost"]
    for axis in ("state", "measure"):
        for index, name in enumerate(findings.labels[axis]):
            key = f"{prefix}{axis}s"
            yield axis, name, findings[key].take(index, findings.axes[key].index(axis))


def over_time(findings: Findings, name: str) -> Rows:
    """One estimate whose only other axis is a time."""
    yield ["time", *STATISTICS]
    for time, statistics in findings.each(name):
        yield [time, *statistics.tolist()]
