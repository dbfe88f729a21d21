"""Shows on standard error how a long run is going."""

from __future__ import annotations

import sys
import time
from typing import Any

from mspm_uq.errors import printable
from mspm_uq.execution.executor import Forecast, Monitor

_BAR_AFTER_SECONDS = 1.0
"""A bar appears only once work has taken this long."""
_LONG_SECONDS = 5.0
"""A run that is forecast to take longer says so."""
_LOG_EVERY_SECONDS = 30.0
"""Where there is no bar, a line of progress is written this often."""


def tell(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook, and not to a log."""
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__)


def _duration(seconds: float) -> str:
    for size, unit in ((86400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:,.0f} seconds"


class Progress(Monitor):
    """A bar where someone watches, once work has taken a second; a line every half minute in a log."""

    def __init__(self) -> None:
        self._started = self._stage_started = self._logged = time.monotonic()
        self._bar: Any = None

    def compiling(self) -> None:
        tell("Compiling a solver. This takes some seconds, once for all studies.")

    def forecast(self, forecast: Forecast) -> None:
        if forecast.seconds > _LONG_SECONDS:
            histories = f", {forecast.histories:,} histories in all" if forecast.histories else ""
            solves = "solves" if forecast.rows > 1 else "solve"
            tell(
                f"Ahead: {forecast.rows:,} {solves} by {forecast.solver}{histories}. "
                "Estimate: about "
                f"{_duration(forecast.seconds)}, and {max(forecast.memory / 1e6, 1):,.0f} MB of memory "
                f"for results.{' The precision may take more.' if forecast.may_grow else ''}"
            )
        self._started = self._stage_started = time.monotonic()

    def progress(self, stage: str, share: float) -> None:
        now = time.monotonic()
        if self._bar is None and now - self._started > _BAR_AFTER_SECONDS and is_watched():
            from tqdm import tqdm

            layout = "{desc}: {percentage:3.0f}% |{bar:30}|{postfix}"
            self._bar = tqdm(
                desc=printable(stage), total=1, initial=share, leave=False, miniters=0, bar_format=layout
            )
        if self._bar is not None:
            left = (now - self._stage_started) * (1 - share) / share if share else 0
            self._bar.set_description_str(printable(stage), refresh=False)
            self._bar.set_postfix_str(f"about {_duration(left)} left" if left >= 2 else "", refresh=False)
            self._bar.update(share - self._bar.n)
        elif now - self._logged > _LOG_EVERY_SECONDS:
            self._logged = now
            tell(f"{stage}: {share:.0%}")
        if share >= 1:
            self._stage_started = now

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
            self._bar.close()
            self._bar = None


def monitor_for_python() -> Monitor:
    """A program's log gets nothing that it did not ask for."""
    return Progress() if is_watched() else Monitor()
