"""What the terminal shows. Results go to standard output; progress and warnings to standard error."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable
from typing import Any

from mspm_uq.errors import printable
from mspm_uq.execution.executor import Forecast, Monitor
from mspm_uq.report.sheets import Sheet

_MOST_ROWS = 40
_LONG_SECONDS = 5.0


def say(*lines: str) -> None:
    for line in lines:
        print(printable(line))


def tell(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


def warn(warnings: Iterable[str]) -> None:
    sys.stdout.flush()
    for warning in warnings:
        tell(f"warning: {warning}")


def show(sheets: Iterable[Sheet]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console(width=None if sys.stdout.isatty() else 200)
    for sheet in sheets:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for heading in sheet.header:
            table.add_column(Text(printable(heading)), overflow="fold")
        for row in sheet.rows[:_MOST_ROWS]:
            table.add_row(*(Text(printable(cell)) for cell in row))
        console.print(Text(f"\n{printable(sheet.title)}", "bold"), table)
        if len(sheet.rows) > _MOST_ROWS:
            say(f"... and {len(sheet.rows) - _MOST_ROWS:,} more rows")


def _duration(seconds: float) -> str:
    size, unit = next(
        seconds_each
        for seconds_each in ((86400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))
        if seconds >= 2 * seconds_each[0] or seconds_each[0] == 1
    )
    return f"{seconds / size:,.0f} {unit}"


class TerminalMonitor(Monitor):
    """A bar on a terminal, once work has taken a second; a line every half minute in a log."""

    def __init__(self) -> None:
        self._started = self._logged = time.monotonic()
        self._bar: Any = None

    def compiling(self) -> None:
        tell("Compiling a solver. This takes some seconds, once for all studies.")

    def forecast(self, forecast: Forecast) -> None:
        if forecast.seconds > _LONG_SECONDS:
            histories = f", {forecast.histories:,} histories in all" if forecast.histories else ""
            tell(
                f"Ahead: {forecast.rows:,} solve{'s' * (forecast.rows > 1)} by {forecast.solver}{histories}. "
                "Estimate: about "
                f"{_duration(forecast.seconds)}, and {max(forecast.memory / 1e6, 1):,.0f} MB of memory "
                "for results."
            )
        self._started = time.monotonic()

    def progress(self, stage: str, share: float) -> None:
        now = time.monotonic()
        if self._bar is None and now - self._started > 1 and sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

            columns = (
                TextColumn("{task.description}", markup=False),
                BarColumn(),
                TaskProgressColumn(),
                TimeRemainingColumn(),
            )
            self._bar = Progress(
                *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._task = self._bar.add_task("", total=1)
            self._bar.start()
        if self._bar is not None:
            self._bar.update(self._task, description=printable(stage), completed=min(share, 0.999))
        elif now - self._logged > 30:
            self._logged = now
            tell(f"{stage}: {share:.0%}")

    def writing(self, reused: int | None) -> None:
        self.close()
        if reused is not None:
            tell(
                f"Resumed: {reused:,} finished blocks were reused."
                if reused
                else "There were no finished blocks to reuse."
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None
