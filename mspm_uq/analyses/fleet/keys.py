"""The keys of [fleet]."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from datetime import date
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from mspm_uq.analyses.records.keys import ColumnNames, TimeFormat
from mspm_uq.analyses.records.table.cells import as_number
from mspm_uq.model.component_keys import FileOptions
from mspm_uq.tables.columns import Columns
from mspm_uq.tables.dates import DateOrder
from mspm_uq.tables.key_checks import Formula, Name, Real


class Fleet(FileOptions):
    """Units that work now, each at its own age. Without `file` or `values`, the survivors in [records]."""

    ahead: Real = Field(gt=0, lt=1e100)
    """How far to forecast, past each unit's present age."""
    values: Columns = {}
    """Each column's cells, in place of a file."""
    rows: list[int] = []
    """The number of each row in its file, for messages. Reading a file sets it."""
    unused: list[str] = []
    """The file's other columns. Reading a file sets it."""
    unit: str = "unit"
    """The column that names the unit, if there is one."""
    unit_names: Literal["exact"] | None = None
    """Says that names which differ only in letter case, spaces or leading zeros are of different units."""
    count: str = "count"
    """A column that says how many units share the row."""
    ignore: ColumnNames = []
    """Columns that are left out on purpose, though they look like one of ours."""
    age: str = "age"
    """The column of present ages."""
    start: str = "start"
    """With `today`, the column with the date on which each unit went into service."""
    today: Annotated[
        Formula | None, BeforeValidator(lambda day: str(day) if isinstance(day, date) else day)
    ] = None
    """The date up to which ages count."""
    time_format: TimeFormat | None = None
    """What ages and starts that are plain numbers are, as in [records]."""
    date_order: DateOrder | None = None
    """For dates such as 03/04/2020. By default it is told from the dates."""
    state: str = "state"
    """A column with the present state, where it is known. A cell `a|b` means one of those."""
    damage: str = "damage"
    """A column with the present damage, where it is known."""
    sd: Formula = 0.0
    """The standard deviation of those readings: a number, or a column. By default one called "sd", or else 0.
    """
    covariates: dict[Name, str] = {}
    """Parameters or factors that are known for each unit, and the column of each."""

    def optional_columns(self, header: Iterable[str]) -> dict[str, str]:
        """The optional columns in use, by key: those that are named, and those that the table has under the
        key's own name.
        """
        ignored = {name.strip().casefold() for name in self.ignore}
        present = {name.strip().casefold() for name in header} - ignored
        columns = {"count": self.count, "state": self.state, "damage": self.damage}
        if "sd" not in self.model_fields_set:
            columns["sd"] = "sd"
        elif as_number(self.sd) is None:
            columns["sd"] = str(self.sd)
        return {key: column for key, column in columns.items() if column != key or key in present}

    def open_keys(self, columns: Mapping[str, str]) -> list[str]:
        """The keys that could still take a column, given the `columns` that are in use."""
        keys = ["count", "sd"] if "damage" in columns and "sd" not in self.model_fields_set else ["count"]
        keys = [key for key in keys if key not in columns]
        # A column of events would say that some units have failed.
        return keys if "state" in columns else [*keys, "event"]
