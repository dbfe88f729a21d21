"""Times that are plain numbers may be ages, calendar years, or a spreadsheet's serial numbers of dates. Where
they look like either of the last two, `time_format` must say which.
"""

from __future__ import annotations

from mspm_uq.errors import StudyError
from mspm_uq.tables.dates import DAYS_IN, unit_name

_YEARS = (1900, 2100)
"""Times in this range may be calendar years."""
_SERIALS = (20_000, 60_000)
"""Times in this range may be a spreadsheet's serial dates, from 1954 to 2064."""
_PAST_HORIZON = 3
"""Ages of up to this many horizons are believed."""
_AS_THEY_STAND = 'set this to "number"'


def refuse_doubtful_ages(
    times: list[float], time_unit: str, horizon: float, has_start_column: bool, how_to_start: str
) -> None:
    """Refuses ages that look like years or dates, where there is no start of service. `has_start_column` says
    that an unused column has a name like one.
    """
    unit = unit_name(time_unit)
    times = [time for time in times if time > 0]
    is_long = unit in ("year", "month", "week")
    for (low, high), kind in ((_YEARS, "calendar year"), (_SERIALS, "serial date")):
        within = sum(low <= time <= high for time in times)
        if not within or within < (len(times) / 2 if is_long else len(times)):
            continue
        # So many hours or cycles are an ordinary life, and so is what the study itself looks ahead to.
        is_ordinary = bool(unit) and not is_long and (unit, kind) != ("day", "serial date")
        is_in_reach = low <= _PAST_HORIZON * horizon and not _YEARS[0] <= horizon <= _YEARS[1]
        if has_start_column or not (is_ordinary or is_in_reach):
            example = next(time for time in times if low <= time <= high)
            raise StudyError(
                f"times such as {example:g} look like {kind}s, and not like ages. If they are, "
                f"{how_to_start}, and {_set_to(kind, unit)}. If they are ages, {_AS_THEY_STAND}",
                "records.time_format",
            )


def refuse_doubtful_differences(starts: list[float], times: list[float], time_unit: str) -> None:
    """Refuses starts of service and times that look like years or dates, where that would change their
    differences.
    """
    unit = unit_name(time_unit)
    for (low, high), kind, is_safe in (
        (_YEARS, "calendar year", unit == "year" or unit not in DAYS_IN),
        (_SERIALS, "serial date", unit == "day"),
    ):
        if starts and times and not is_safe and all(low <= value <= high for value in (*starts, *times)):
            raise StudyError(
                f"starts and times such as {starts[0]:g} look like {kind}s. If they are, "
                f"{_set_to(kind, unit)}. If they are readings of a clock in the model's unit of time, "
                f"{_AS_THEY_STAND}",
                "records.time_format",
            )


def _set_to(kind: str, unit: str) -> str:
    needs_unit = kind == "serial date" and unit not in DAYS_IN
    return f'set this to "{kind}"' + (', with a model.time_unit such as "year"' if needs_unit else "")
