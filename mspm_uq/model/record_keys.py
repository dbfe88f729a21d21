"""The table of a study that holds records of like units: [records]."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from datetime import timedelta
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, StrictBool

from mspm_uq.errors import StudyError
from mspm_uq.model.component_keys import FileOptions, Names
from mspm_uq.model.dates import duration_text
from mspm_uq.model.key_checks import Formula, Name


def _cell(value: Any) -> float | str:
    value = value.item() if hasattr(value, "dtype") and value.dtype.kind in "biuf" else value
    if value is None or str(value) in ("NaT", "<NA>") or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, timedelta | np.timedelta64):
        return duration_text(
            value / (timedelta(seconds=1) if isinstance(value, timedelta) else np.timedelta64(1, "s"))
        )
    plain = isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < math.inf
    return value if plain else str(value)


def as_columns(table: Any) -> Any:
    """A pandas DataFrame serves too, and so does what its `to_dict` gives."""
    if not hasattr(table, "items"):
        return table
    columns, index = {}, None
    for name, cells in table.items():
        if str(name) in columns:
            raise ValueError(f"two columns are called {str(name)!r}; rename one")
        if isinstance(cells, Mapping):
            if cells.keys() != (index := index or cells).keys():
                raise ValueError(f"the column {str(name)!r} has other rows than the first; give all the same")
            cells = [cells[row] for row in index]
        if hasattr(cells, "__iter__") and not isinstance(cells, str):
            plain = (str, int)
            cells = [
                c if type(c) in plain or (type(c) is float and math.isfinite(c)) else _cell(c) for c in cells
            ]
        columns[str(name)] = cells
    return columns


def _text_keys(table: Any) -> Any:
    return {str(key): cells for key, cells in table.items()} if isinstance(table, Mapping) else table


Columns = Annotated[dict[str, list[Any]], BeforeValidator(as_columns)]


class Records(FileOptions):
    """What was seen of like units, one sighting to a row. In Python, `values` takes a DataFrame."""

    values: Columns = {}
    """Each column's cells, in place of a file."""
    rows: list[int] = []
    """The number of each row in its file, for messages. Reading a file sets it."""
    unused: list[str] = []
    """The file's other columns. Reading a file sets it."""
    unit: str = "unit"
    """The column that names the unit. Life data may have none, and each row is then a unit."""
    time: str = "time"
    """The column of ages, or of dates."""
    state: str = "state"
    """The column of states. A cell `a|b` means one of those."""
    event: str | None = None
    """In place of states, a column with 0 for working, and 1 for failure; or a failed state or a
    transition.
    """
    after: str | None = None
    """A column with the last time at which a unit was seen working, if it failed between then and `time`."""
    damage: str | None = None
    """A column of readings of the damage, with or without states. An empty cell is no reading."""
    sd: Formula | None = None
    """The standard deviation of their error: a number, an expression, or a column. By default 0."""
    complete: StrictBool = False
    """Whether every change of state has a row, at its time."""
    count: str | None = None
    """A column that says how many units share the record."""
    start: str | None = None
    """A column with the date on which the unit went into service. By default one called "start"."""
    date_order: Literal["day-first", "month-first"] | None = None
    """For dates such as 03/04/2020. By default it is told from the dates."""
    codes: Annotated[dict[str, Name], BeforeValidator(_text_keys)] = {}
    """What the records call a state or a transition, and its name in the model."""
    learn: Names = []
    """Factors with one unknown value for all units. Their laws are the priors."""
    exact: Names = []
    """States whose rows give the time of entry. Other rows are visits."""
    covariates: dict[Name, str] = {}
    """Parameters or factors that are known for each unit, and the column of each."""
    entry: str = "new"
    """Or "first row", to condition on each unit's first row; or a column with the age at which watching
    began.
    """
    reported: dict[Name, dict[Name, Formula]] = {}
    """For a true state, the chance that it is recorded as each other one."""

    def columns_used(self, header: Iterable[str]) -> dict[str, str]:
        """By key. Where a table has no states, its columns that have a key's name need not be named."""
        present, stated = {name.strip().casefold() for name in header}, self.model_fields_set
        columns = {
            "unit": self.unit,
            "time": self.time,
            "event": self.event,
            "after": self.after,
            "count": self.count,
            "damage": self.damage,
        }
        columns["entry"] = None if self.entry in ("new", "first row") else self.entry
        if self.event and self.state != "state":
            raise StudyError("give `event` or `state`, not both", "records.event")
        if isinstance(self.sd, str) and self.sd.strip().casefold() in present:
            columns["sd"] = self.sd
        if self.damage and not self.event and self.state == "state" and not present & {"state", "event"}:
            return {key: column for key, column in columns.items() if column}
        if not self.event and (self.state != "state" or "state" in present or "event" not in present):
            if self.state == "state" and "state" not in present and any("cens" in name for name in present):
                raise StudyError(
                    "there is no column called state or event, and one that says what is censored is "
                    "never guessed at; name it here, and say what its values mean in `codes`",
                    "records.event",
                )
            columns["state"] = self.state
        else:
            for key in {"event", "after", "count", "entry"} & present - (stated & {"entry"}):
                columns[key] = columns[key] or key
            if self.unit == "unit" and "unit" not in present:
                columns["unit"] = None
        return {key: column for key, column in columns.items() if column}
