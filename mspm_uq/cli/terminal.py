"""What the terminal shows. Results go to standard output; progress and warnings to standard error."""

from __future__ import annotations

import sys
from collections.abc import Iterable

from mspm_uq.api.progress import tell
from mspm_uq.display.sheets import Sheet
from mspm_uq.errors import printable

_MOST_ROWS = 40
"""The most rows of a table that the terminal shows."""
_WIDTH_IN_A_LOG = 200
"""The width that tables may take, where there is no terminal to fit them to."""


def say(*lines: str) -> None:
    for line in lines:
        print(printable(line))


def warn(warnings: Iterable[str]) -> None:
    sys.stdout.flush()
    for warning in warnings:
        tell(f"warning: {warning}")


def show(sheets: Iterable[Sheet]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console(width=None if sys.stdout.isatty() else _WIDTH_IN_A_LOG)
    for sheet in sheets:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for heading in sheet.header:
            table.add_column(Text(printable(heading)), overflow="fold")
        for row in sheet.rows[:_MOST_ROWS]:
            table.add_row(*(Text(printable(cell)) for cell in row))
        console.print(Text(f"\n{printable(sheet.title)}", "bold"), table)
        if len(sheet.rows) > _MOST_ROWS:
            say(f"... and {len(sheet.rows) - _MOST_ROWS:,} more rows")
