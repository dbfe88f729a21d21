"""The table of a study that holds records of like units: [records]."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, StrictBool

from mspm_uq.errors import StudyError
from mspm_uq.model.component_keys import FileOptions, Names
from mspm_uq.tables.columns import Columns
from mspm_uq.tables.dates import DateOrder
from mspm_uq.tables.key_checks import Formula, Name


def _text_keys(table: Any) -> Any:
    return {str(key): cells for key, cells in table.items()} if isinstance(table, Mapping) else table


ColumnNames = Annotated[
    list[str], BeforeValidator(lambda names: [names] if isinstance(names, str) else names)
]
TimeFormat = Literal["number", "calendar year", "serial date"]
EACH_ROW, ALL_ROWS = "each row", "all rows"


class Records(FileOptions):
    """What was seen of like units, one sighting to a row. In Python, `values` takes a DataFrame."""

    values: Columns = {}
    """Each column's cells, in place of a file."""
    rows: list[int] = []
    """The number of each row in its file, for messages. Reading a file sets it."""
    unused: list[str] = []
    """The file's other columns. Reading a file sets it."""
    unit: str = "unit"
    """The column that names the unit. Without one: "each row" is a unit, as in life data by default; or "all
    rows" are of one.
    """
    unit_names: Literal["exact"] | None = None
    """Says that names which differ only in letter case, spaces or leading zeros are of different units."""
    ignore: ColumnNames = []
    """Columns that are left out on purpose, though they look like one of ours."""
    time: str = "time"
    """The column of ages, or of dates."""
    time_format: TimeFormat | None = None
    """What times that are plain numbers are: a "number" in the model's unit of time, a "calendar year", or a
    spreadsheet's "serial date". It is needed only where they look like one of the last two.
    """
    state: str = "state"
    """The column of states. A cell `a|b` means one of those."""
    event: str | None = None
    """In place of states, a column with 0 for working, and 1 for failure; or a failed state, a transition, or
    a kind of censoring: left, right or interval. With neither column, each row is a failure.
    """
    after: str | None = None
    """A column with the last time at which a unit was seen working, if it failed between then and `time`."""
    damage: str | None = None
    """A column of readings of the damage, with or without states. An empty cell is no reading."""
    sd: Formula | None = None
    """The standard deviation of their error: a number, an expression, or a column. By default a column called
    "sd", or else 0.
    """
    complete: StrictBool = False
    """Whether every change of state has a row, at its time."""
    count: str | None = None
    """A column that says how many units share the record."""
    start: str | None = None
    """A column with the date on which the unit went into service. By default one called "start"."""
    date_order: DateOrder | None = None
    """For dates such as 03/04/2020. By default it is told from the dates."""
    codes: Annotated[dict[str, Name], BeforeValidator(_text_keys)] = {}
    """What the records call a state or a transition, and its name in the model; or a kind of censoring."""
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
        """The column that each key reads, given a table's header. In a table with no states, a column that
        has a key's own name serves without being named.
        """
        present = {name.strip().casefold() for name in header}
        stated = self.model_fields_set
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
        sd = "sd" if self.sd is None and self.damage else self.sd
        if isinstance(sd, str) and sd.strip().casefold() in present:
            columns["sd"] = sd
        has_states = not self.event and (self.state != "state" or "state" in present)
        has_events = not has_states and bool(self.event or "event" in present)
        if has_states:
            columns["state"] = self.state
        elif has_events or not self.damage:
            implicit = {"event", "after", "count", "entry"} & present
            if "entry" in stated:
                implicit.discard("entry")
            for key in implicit - self.ignored:
                columns[key] = columns[key] or key
        if self.unit not in present and (
            self.unit in (EACH_ROW, ALL_ROWS) or (self.unit == "unit" and not has_states)
        ):
            columns["unit"] = None
        return {key: column for key, column in columns.items() if column}

    @property
    def ignored(self) -> set[str]:
        return {name.strip().casefold() for name in self.ignore}

    def open_keys(self, columns: Mapping[str, str]) -> list[str]:
        """The keys that could still take a column, given the `columns` that are in use."""
        keys = ["count"]
        if "state" not in columns:
            keys.append("event")
        if "state" in columns or "event" in columns or not self.damage:
            keys.append("after")
        if self.entry == "new":
            keys.append("entry")
        if self.unit == "unit":
            keys.append("unit")
        if self.damage and self.sd is None:
            keys.append("sd")
        return [key for key in keys if key not in columns]
