"""The table of a study that holds records of like units: [records]."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from mspm_uq.model.component_keys import FileOptions, Names
from mspm_uq.model.key_checks import Formula, Name


def _cell(value: Any) -> float | str:
    value = value.item() if hasattr(value, "dtype") and value.dtype.kind in "biuf" else value
    if value is None or str(value) in ("NaT", "<NA>") or (isinstance(value, float) and math.isnan(value)):
        return ""
    plain = isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < math.inf
    return value if plain else str(value)


def _columns(table: Any) -> Any:
    """A pandas DataFrame serves too."""
    if not hasattr(table, "items"):
        return table
    return {
        str(name): [
            cell if type(cell) in (str, int) or (type(cell) is float and math.isfinite(cell)) else _cell(cell)
            for cell in cells
        ]
        if hasattr(cells, "__iter__") and not isinstance(cells, str)
        else cells
        for name, cells in table.items()
    }


def _text_keys(table: Any) -> Any:
    return {str(key): cells for key, cells in table.items()} if isinstance(table, Mapping) else table


Columns = Annotated[dict[str, list[Any]], BeforeValidator(_columns)]


class Records(FileOptions):
    """What was seen of like units, one sighting to a row. In Python, `values` takes a DataFrame."""

    values: Columns = {}
    """Each column's cells, in place of a file."""
    rows: list[int] = []
    """The number of each row in its file, for messages. Reading a file sets it."""
    unit: str = "unit"
    """The column that names the unit."""
    time: str = "time"
    """The column of ages, or of dates."""
    state: str = "state"
    """The column of states. A cell `a|b` means one of those."""
    count: str | None = None
    """A column that says how many units share the record."""
    start: str | None = None
    """A column with the date on which the unit went into service. By default one called "start"."""
    date_order: Literal["day-first", "month-first"] | None = None
    """For dates such as 03/04/2020. By default it is told from the dates."""
    codes: Annotated[dict[str, Name], BeforeValidator(_text_keys)] = {}
    """What the records call a state, and its name in the model."""
    learn: Names = []
    """Factors with one unknown value for all units. Their laws are the priors."""
    exact: Names = []
    """States whose rows give the time of entry. Other rows are visits."""
    covariates: dict[Name, str] = {}
    """Parameters or factors that are known for each unit, and the column of each."""
    entry: Literal["new", "first row"] = "new"
    """"first row" conditions on each unit's first row."""
    reported: dict[Name, dict[Name, Formula]] = {}
    """For a true state, the chance that it is recorded as each other one."""
