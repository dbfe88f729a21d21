"""Reads the sheets of an xlsx file as rows of text, which remembers what kind of cell it was."""

from __future__ import annotations

import re
import warnings
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from mspm_uq.errors import StudyError, require_known
from mspm_uq.tables.dates import duration_text

_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row\b(?=[^>]*\shidden="(?:1|true)")[^>]*\sr="(\d+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s/>]")


class Number(str):
    """A cell that holds a number. No decimal mark applies to it."""


class Unusable(str):
    """A cell that is an error if its column is read. Its text says why."""


class Sheet(NamedTuple):
    rows: list[tuple[int, list[str]]]
    """Each row that has cells, with its number."""
    hidden: bool
    hidden_rows: list[int]


def is_workbook(path: Path) -> bool:
    """By its content, whatever its name."""
    try:
        with path.open("rb") as file:
            start = file.read(4) if path.is_file() else b""
    except OSError:
        return False
    if start == b"\xd0\xcf\x11\xe0":
        raise StudyError("this is an old or a password-protected workbook; save it as plain xlsx, or as CSV")
    return start == b"PK\x03\x04"


def read_sheets(path: Path, sheet: str | None) -> dict[str, Sheet]:
    """A formula gives the value that was saved with it."""
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of styles and extensions, which are not read.
            values, formulas = (
                openpyxl.load_workbook(file, read_only=True, data_only=only) for only in (True, False)
            )
            names = [worksheet.title for worksheet in values.worksheets]
            if sheet is not None:
                require_known(sheet, names, "sheet")
            return {name: _sheet(values[name], formulas[name]) for name in names if sheet in (None, name)}
    except StudyError:
        raise
    except Exception as error:  # A damaged archive fails in any number of ways.
        raise StudyError(
            f"cannot read it as a workbook ({error}); save it again as xlsx, or as CSV"
        ) from None


def _sheet(values: Any, formulas: Any) -> Sheet:
    with values._get_source() as source:  # openpyxl tells of hidden rows only if it builds every cell.
        xml = source.read()
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some writers state them wrongly, which would cut rows off.
    computed = {
        (cell.row, cell.column)
        for row in (formulas.iter_rows() if _FORMULA.search(xml) else ())
        for cell in row
        if cell.data_type == "f"
    }
    rows = []
    for number, row in enumerate(values.iter_rows(), 1):
        cells = [_text(cell, (number, column) in computed) for column, cell in enumerate(row, 1)]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    return Sheet(rows, values.sheet_state != "visible", [int(number) for number in _HIDDEN_ROW.findall(xml)])


def _text(cell: Any, computed: bool) -> str:
    value = cell.value
    if value is None:
        unsaved = computed and cell.data_type == "n"
        mend = "open the workbook in a spreadsheet program and save it"
        return Unusable(f"{cell.coordinate} is a formula with no saved value; {mend}") if unsaved else ""
    if cell.data_type == "e":
        return Unusable(f"{cell.coordinate} holds the error {value}; mend it, or remove the row")
    if isinstance(value, timedelta):
        return duration_text(value.total_seconds())
    return Number(value) if cell.data_type == "n" else str(value).strip()
