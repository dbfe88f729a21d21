"""Reads a table from a workbook, or from CSV as spreadsheets export it. It never guesses at a number."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence, Set
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mspm_uq.errors import StudyError, listing, numbers_listed, require_known
from mspm_uq.expressions.expression import symbol
from mspm_uq.factors.factor_keys import Data
from mspm_uq.formats.text import read_text
from mspm_uq.formats.workbook import Number, Sheet, Unusable, is_workbook, read_sheets
from mspm_uq.model.component_keys import FileOptions

Row = tuple[int, list[str]]
"""Its number in the file, and its cells, without the empty ones at the end."""
Cell = tuple[str, str]
"""Where it is, and its text."""

_NUMERIC = re.compile(r"[-+]?(?=[.,]?[0-9])[0-9.,' ]*(?:[eE][-+]?[0-9]+)?")
_DOTTED_DATE = re.compile(r"\d\d?\. ?\d\d?\. ?\d{2,4}|\d{4}\.\d\d?\.\d\d?")
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_HEADER_WITHIN = 100
_STATISTIC = re.compile(
    r"(?<![^\W\d])(?:(?:sub)?tota(?:ls?|le|al|ux)|sum(?:s|me|ma)?|somme|average|avg|mean|median|overall"
    r"|gesamt\w*|mittel(?:wert)?|durchschnitt|moyenne|promedio|media|min(?:imum)?|max(?:imum)?|count"
    r"|st(?:d|d?\.? ?dev)|Σ|合計|合计|平均|итого)(?![^\W\d])",
    re.IGNORECASE,
)


class Grid(NamedTuple):
    line: int
    header: list[str]
    records: list[Row]
    delimiter: str
    """Empty for a workbook."""

    def column(self, name: str) -> list[Cell]:
        """In any letter case, if that can mean only one."""
        alike = {title for title in self.header if title.casefold() == name.casefold()}
        name = alike.pop() if len(alike) == 1 else name
        require_known(name, self.header, "column", f"row {self.line}")
        if self.header.count(name) > 1:
            raise StudyError(f"two columns are called {name!r}; rename one", f"row {self.line}")
        index = self.header.index(name)
        found = []
        for number, cells in self.records:
            where = f"row {number}, column {index + 1} ({name})"
            text = cells[index] if index < len(cells) else ""
            if isinstance(text, Unusable):
                raise StudyError(str(text), where)
            found.append((where, text if isinstance(text, Number) else text.translate(_PLAIN)))
        return found

    def decimal(self, options: FileOptions, columns: Iterable[list[Cell]]) -> str:
        if options.decimal:
            return options.decimal
        return _decimal_mark(
            [cell for column in columns for cell in column if not isinstance(cell[1], Number)],
            self.delimiter,
            len(self.header),
        )


def read_grid(
    path: Path, options: FileOptions, names: Set[str], cautions: list[str], needed: Sequence[Set[str]] = ()
) -> Grid:
    """`names` help to tell the header from a title, and the sheet from others. A sheet fits if it has a
    column from each set in `needed`.
    """
    names = {_spelling(name) for name in names}
    hidden = list[int]()
    if is_workbook(path):
        rows, _, hidden = _pick_sheet(read_sheets(path, options.sheet), options, names, needed)
        delimiter = ""
    elif options.sheet is not None:
        raise StudyError("`sheet` is for workbooks, and this is text; remove it")
    else:
        text = read_text(path, options.encoding)
        delimiters = [options.delimiter] if options.delimiter else list(";\t|,")
        if declared := re.match(r'"?sep=(.)"?\n', text):
            text = "\n" + text[declared.end() :]
            delimiters = [declared[1]]
        start = "\n".join(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN])
        delimiter = max(
            delimiters, key=lambda mark: _find_header(_split(start, mark, strict=False), names)[0]
        )
        rows = _split(text, delimiter, strict=True)
    position = _find_header(rows[:_HEADER_WITHIN], names)[1]
    if position < 0 or position == len(rows) - 1:
        raise StudyError(
            "expected a header row of names, and rows of numbers under it; a bare list of failures is "
            "headed `time`"
        )
    line, header = rows[position]
    records = rows[position + 1 :]
    for number, cells in records:
        if len(cells) > len(header):
            raise StudyError(
                f"{cells[-1]!r} stands beyond the header; name its column, or quote numbers that have a "
                "decimal comma",
                f"row {number}, column {len(cells)}",
            )
    if unseen := {number for number, _ in records}.intersection(hidden):
        if options.hidden_rows is None:
            raise StudyError(
                f"some rows are hidden or filtered out ({numbers_listed(sorted(unseen))}); set hidden_rows "
                '= "read" or "skip" beside `file`'
            )
        if options.hidden_rows == "skip":
            records = [record for record in records if record[0] not in unseen]
        if not records:
            raise StudyError("all of its rows are hidden; show some")
    return Grid(line, [str(title) for title in header], records, delimiter)


def _spelling(name: str) -> str:
    return symbol(name).casefold()


def _pick_sheet(
    sheets: dict[str, Sheet], options: FileOptions, names: Set[str], needed: Sequence[Set[str]]
) -> Sheet:
    merits = {}
    for name, sheet in ((name, sheet) for name, sheet in sheets.items() if sheet.rows):
        (matches, _), position = _find_header(sheet.rows[:_HEADER_WITHIN], names)
        titles = set(map(_spelling, sheet.rows[position][1]))
        fits = needed and all(titles.intersection(map(_spelling, choice)) for choice in needed)
        merits[name] = math.inf if fits else matches
    shown = {name: merit for name, merit in merits.items() if options.sheet or not sheets[name].hidden}
    if merits and max(shown.values(), default=-1) <= 0 < max(merits.values()):
        raise StudyError(
            f"the table seems to be on the hidden sheet {max(merits, key=merits.__getitem__)!r}; name "
            "it as `sheet`"
        )
    best = [name for name, merit in shown.items() if merit == max(shown.values())]
    if len(best) > 1:
        raise StudyError(f"the table may be on any of the sheets {listing(best)}; name one as `sheet`")
    return sheets[best[0]] if best else Sheet([], False, [])


def read_cells(
    grid: Grid, options: FileOptions, numeric: Set[str], textual: Set[str]
) -> tuple[dict[str, list[float | str]], list[int]]:
    """The columns of these names, in any case; or, with no names, all. And the number of each row.

    In a `numeric` column, what is written like a number is made one. Other cells stay text.
    """
    wanted = {column.strip().casefold() for column in (*numeric, *textual)}
    table = {
        name: grid.column(name) for name in grid.header if name and (name.casefold() in wanted or not wanted)
    }
    if not table:
        raise StudyError(
            f"no column is called any of {listing(sorted(wanted))}; name them", f"row {grid.line}"
        )
    numbers = {
        name: [cell for cell in cells if _NUMERIC.fullmatch(cell[1]) and not _DOTTED_DATE.fullmatch(cell[1])]
        for name, cells in table.items()
        if name.casefold() not in {column.casefold() for column in textual}
    }
    decimal = grid.decimal(options, numbers.values())
    _refuse_totals(grid.records, decimal, has_names=True)
    distinct = {(type(cell[1]), cell[1]): cell for column in numbers.values() for cell in reversed(column)}
    values = {text: _number(cell, decimal, bool(options.decimal)) for text, cell in distinct.items()}
    cells = {
        name: [
            values.get((type(text), text), str(text)) if name in numbers else str(text) for _, text in cells
        ]
        for name, cells in table.items()
    }
    return cells, [number for number, _ in grid.records]


def read_columns(path: Path, options: Data, used: Set[str], cautions: list[str]) -> dict[str, list[float]]:
    """By factor. `used` holds names that the study mentions, and does not define."""
    wanted = (
        {name: name for name in options.columns} if isinstance(options.columns, list) else options.columns
    )
    needed = [{column} for column in (wanted or {}).values()]
    grid = read_grid(path, options, set(wanted.values()) if wanted else used, cautions, needed)
    line, header, records, _ = grid
    if not wanted:
        for index, name in enumerate(header):
            if not name and any(cells[index : index + 1] not in ([], [""]) for _, cells in records):
                raise StudyError(
                    "this column has no name; name it, or list the ones to use in `columns`",
                    f"row {line}, column {index + 1}",
                )
        titles = [_spelling(name) for name in header]
        respelt = {name.casefold(): name for name in sorted(used) if titles.count(name.casefold()) == 1}
        wanted = {
            name if symbol(name) in used else respelt.get(_spelling(name), name): name
            for name in header
            if name
        }
    if weight := options.weight:
        wanted = {factor: name for factor, name in wanted.items() if name.casefold() != weight.casefold()}
        wanted[weight] = weight
    table = {factor: grid.column(name) for factor, name in wanted.items()}
    decimal = grid.decimal(options, table.values())
    _refuse_totals(records, decimal)
    return {
        factor: [_number(cell, decimal, bool(options.decimal)) for cell in cells]
        for factor, cells in table.items()
    }


def _refuse_totals(records: list[Row], decimal: str, *, has_names: bool = False) -> None:
    """A row whose label is a statistic's, if its numbers are that too, or it closes the table alone.

    A plain category called "average" is neither. An unlabelled last row of sums counts as well. Where the
    rows name units or states, it takes both the label, in the first column, and the numbers.
    """
    labelled = {
        at: label
        for at, (_, cells) in enumerate(records)
        for label in (cells[:1] if has_names else cells)
        if len(label) < 60 and _STATISTIC.search(label)
    }
    last = len(records) - 1
    if not labelled and (has_names or last < 3):
        return
    table = np.full((len(records), max(len(cells) for _, cells in records)), np.nan)
    for line_cells, (_, cells) in zip(table, records, strict=True):
        for column, text in enumerate(cells):
            with suppress(StudyError):
                line_cells[column] = _number(
                    ("", text if isinstance(text, Number) else text.translate(_PLAIN)), decimal, True
                )
    words = [label.lower() for label in labelled.values()]
    for at in dict.fromkeys([*list(labelled)[:20], *list(labelled)[-20:], last]):
        label = labelled.get(at, "")
        filled = ~np.isnan(table[at])
        alone = sum(map(bool, records[at][1])) == filled.sum() + bool(label)
        filled_cells = table[at, filled]
        above = table[:at, filled]
        rare = words.count(label.lower()) == 1
        sums = [np.nansum(above, 0)] if at > 1 else []
        if label and at > 1:
            sums += [sums[0] / at] * rare + list(np.nancumsum(above[::-1], 0)[1:200])
        matches = filled_cells.any() and any(
            np.allclose(filled_cells, other, rtol=1e-3 if label else 1e-6, atol=0) for other in sums
        )
        closes = alone and rare and all(later in labelled for later in range(at, len(records)))
        if has_names:
            is_summary = matches and rare
        else:
            is_summary = (matches or closes) if label else (matches and alone and at >= 3)
        if is_summary:
            what = f"is labelled {label!r}" if label else "holds the total of the rows above"
            raise StudyError(
                f"this row {what}, so it is a spreadsheet's summary and no record; delete it",
                f"row {records[at][0]}",
            )


def _split(text: str, delimiter: str, strict: bool) -> list[Row]:
    rows = []
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not (len(cells) == 1 and re.match(r"#(\s|$)", cells[0])):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        if strict:
            raise StudyError(
                f"cannot split it into cells ({error}); check the quotes", f"row {reader.line_num}"
            ) from None
    return rows


def _find_header(rows: list[Row], names: Set[str]) -> tuple[tuple[int, int], int]:
    """How well the best row above the numbers serves as a header, and its position; -1 if there is none."""
    best = ((-1, -1), -1)
    for position, (_, cells) in enumerate(rows):
        numbers = sum(
            isinstance(cell, Unusable) or bool(_NUMERIC.fullmatch(cell.translate(_PLAIN))) for cell in cells
        )
        filled = sum(map(bool, cells))
        if numbers == filled:
            break
        score = (sum(_spelling(cell) in names for cell in cells if cell), filled)
        if not numbers and score > best[0]:
            best = (score, position)
        elif numbers and 0 < best[0][1] <= filled + 1 and best[0][0]:
            break
    return best


def _decimal_mark(cells: list[Cell], delimiter: str, width: int) -> str:
    """From the first number that can be read only one way."""
    doubtful = None
    for where, text in cells:
        marks = re.findall("[.,]", text)
        if not marks or not _NUMERIC.fullmatch(text):
            continue
        if not _EITHER.fullmatch(text):
            return marks[-1] if marks.count(marks[-1]) == 1 else ".,".replace(marks[-1], "")
        if marks == [","] or (delimiter == ";" and width > 1):
            doubtful = doubtful or (where, text)
    if doubtful:
        raise StudyError(
            f"{doubtful[1]!r} is ambiguous: its mark may be decimal or for thousands; set decimal "
            '= "." or ","',
            doubtful[0],
        )
    return "."


def _number(cell: Cell, decimal: str, certain: bool) -> float:
    where, text = cell
    if isinstance(text, Number) and math.isfinite(float(text)):
        return float(text)
    other = "," if decimal == "." else "."
    mark = re.escape(decimal)
    # A lone mark of the other kind may as well be a stray decimal mark.
    separators = f"[ '{other}]" if certain or decimal in text or text.count(other) > 1 else "[ ']"
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:{separators}[0-9]{{3}})+|[0-9]*)"
    if _NUMERIC.fullmatch(text) and re.fullmatch(rf"[-+]?{whole}(?:{mark}[0-9]*)?(?:[eE][-+]?[0-9]+)?", text):
        value = float(re.sub(separators, "", text).replace(decimal, "."))
        if math.isfinite(value):
            return value
    if not text:
        raise StudyError("the cell is empty; fill it in, or remove the row", where)
    if _NUMERIC.fullmatch(text) and other in text:
        raise StudyError(
            f"{text!r} does not fit the decimal mark {decimal!r} of the other numbers; mend it, or "
            "set `decimal`",
            where,
        )
    raise StudyError(
        f"{text!r} is not a finite number; mend it, or, in a table of factors, list only the columns of "
        "numbers in `columns`",
        where,
    )
