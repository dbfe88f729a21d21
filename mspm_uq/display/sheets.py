"""Results as tables for people to read. The terminal and the report show the same ones."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.display.wording import NEGLIGIBLE, estimate_cells, percent
from mspm_uq.expressions.expression import Array, symbol


@dataclass(frozen=True)
class Sheet:
    title: str
    header: list[str]
    rows: list[list[str]]

    @classmethod
    def of(cls, title: str, header: list[str], rows: Iterable[list[str]]) -> Sheet:
        """A sheet of these rows, without the columns that are empty."""
        table = list(rows)
        kept = [column for column in range(len(header)) if any(row[column] for row in table)]
        return cls(
            title,
            [header[column] for column in kept],
            [[row[column] for column in kept] for row in table],
        )


def estimate_headings(findings: Findings) -> list[str]:
    return ["mean", f"{percent(findings)} band", "numerical error"]


def estimates_sheet(
    findings: Findings, title: str, kind: str, each: Iterable[tuple[Any, Array]], mean: str = "mean"
) -> Sheet:
    """A sheet of estimates, without those that are 0 for certain. `mean` is the heading of their column."""
    rows = ([str(name), *estimate_cells(statistics)] for name, statistics in each if not _is_zero(statistics))
    return Sheet.of(title, [kind, mean, *estimate_headings(findings)[1:]], rows)


def _is_zero(statistics: Array) -> bool:
    return bool((abs(statistics[[MEAN, CI_LOW, CI_HIGH]]) < NEGLIGIBLE).all())


def with_notes(sheet: Sheet, study: Mapping[str, Any]) -> Sheet:
    """The sheet with a further column: the study's note on each name in its first."""
    notes = {symbol(name): note for name, note in study.get("notes", {}).items() if name != "about"}
    return Sheet.of(
        sheet.title, [*sheet.header, "note"], ([*row, notes.get(symbol(row[0]), "")] for row in sheet.rows)
    )


def listed(title: str, header: list[str], items: Iterable[tuple[str, Any]]) -> Sheet:
    return Sheet.of(title, header, ([name, plain(value)] for name, value in items))


def plain(value: Any) -> str:
    if isinstance(value, Mapping):
        return "; ".join(
            key if member is True else f"{key}: {plain(member)}" for key, member in value.items()
        )
    if isinstance(value, list):
        return ", ".join(map(plain, value))
    return f"{value:.12g}" if isinstance(value, float) else str(value)
