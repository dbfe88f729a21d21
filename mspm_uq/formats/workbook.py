"""Reads the sheets of an xlsx file as rows of text."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

from mspm_uq.errors import StudyError, require_known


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


def read_sheets(path: Path, sheet: str | None) -> dict[str, list[tuple[int, list[str]]]]:
    """Each row that has cells, with its number. A formula gives the value that was saved with it."""
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of styles and extensions, which are not read.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            names = [worksheet.title for worksheet in book.worksheets]
            if sheet is not None:
                require_known(sheet, names, "sheet")
            return {name: _rows(book[name]) for name in names if sheet in (None, name)}
    except StudyError:
        raise
    except Exception as error:  # A damaged archive fails in any number of ways.
        raise StudyError(
            f"cannot read it as a workbook ({error}); save it again as xlsx, or as CSV"
        ) from None


def _rows(sheet: Any) -> list[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # Some writers state them wrongly, which would cut rows off.
    rows = []
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = ["" if value is None else str(value).strip() for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    return rows
