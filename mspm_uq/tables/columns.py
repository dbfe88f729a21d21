"""Columns of data, as a study holds them. They may be given as a pandas DataFrame."""

from __future__ import annotations

import math
from collections.abc import Mapping
from datetime import timedelta
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from mspm_uq.tables.dates import duration_text


def _cell(value: Any) -> float | str:
    value = value.item() if hasattr(value, "dtype") and value.dtype.kind in "biuf" else value
    if value is None or str(value) in ("NaT", "<NA>") or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, timedelta | np.timedelta64):
        second = timedelta(seconds=1) if isinstance(value, timedelta) else np.timedelta64(1, "s")
        return duration_text(value / second)
    plain = isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < math.inf
    return value if plain else str(value)


def as_columns(table: Any) -> Any:
    """A pandas DataFrame serves too, and so does what its `to_dict` gives."""
    if not hasattr(table, "items"):
        return table
    columns = {}
    index = None
    for name, cells in table.items():
        if str(name) in columns:
            raise ValueError(f"two columns are called {str(name)!r}; rename one")
        if isinstance(cells, Mapping):
            index = index or cells
            if cells.keys() != index.keys():
                raise ValueError(f"the column {str(name)!r} has other rows than the first; give all the same")
            cells = [cells[row] for row in index]
        if hasattr(cells, "__iter__") and not isinstance(cells, str):
            # The usual cells skip the call, for speed.
            cells = [
                cell
                if type(cell) in (str, int) or (type(cell) is float and math.isfinite(cell))
                else _cell(cell)
                for cell in cells
            ]
        columns[str(name)] = cells
    return columns


Columns = Annotated[dict[str, list[Any]], BeforeValidator(as_columns)]
