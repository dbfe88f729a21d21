"""Takes a curve from pandas or xarray, and turns its time spans into the study's unit of time."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any

import numpy as np

from mspm_uq.errors import StudyError, listing
from mspm_uq.tables.dates import DAYS_IN


def curve_keys(curve: Any, time_unit: str, key: str) -> Any:
    """Like a file, a Series or an xarray is a record, and ends where it ends."""
    keys = {"y": curve} if hasattr(curve, "to_frame") or hasattr(curve, "coords") else curve
    if not isinstance(keys, Mapping):
        return keys
    if "x" not in keys and hasattr(array := keys.get("y"), "coords"):
        assert array is not None
        if not set(array.dims) <= set(array.coords):
            raise StudyError("each of its dimensions needs a coordinate", key)
        array = array.sortby(list(array.dims))
        axes = [array[dimension].values for dimension in array.dims]
        keys = {"outside": "stop", **keys, "x": axes if len(axes) > 1 else axes[0], "y": array.values}
    elif "x" not in keys and hasattr(keys.get("y"), "to_frame"):
        keys = {"outside": "stop", **keys, "x": keys["y"].index}
    return {
        name: _in_unit(value, time_unit, f"{key}.{name}") if name in ("x", "y") else value
        for name, value in keys.items()
    }


def _in_unit(value: Any, time_unit: str, key: str) -> Any:
    """An array, or lists of arrays or of single values."""
    if isinstance(value, list | tuple):
        return [part if isinstance(part, float) else _in_unit(part, time_unit, key) for part in value]
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if kind == "M" or isinstance(value, date):
        raise StudyError("these are dates; subtract the date of age 0, to give time spans", key)
    if kind != "m" and not isinstance(value, timedelta):
        return value
    if (days := DAYS_IN.get(time_unit.lower().removesuffix("s"))) is None:
        raise StudyError(
            f"these are time spans; set the `time_unit` of the model or net to one of {listing(DAYS_IN)}", key
        )
    if isinstance(value, timedelta):
        return value / timedelta(days=1) / days
    spans = np.asarray(value)
    if np.datetime_data(spans.dtype)[0] in ("Y", "M"):
        months = spans / np.timedelta64(1, "M")
        return months * DAYS_IN["month"] / days
    return spans / np.timedelta64(1, "D") / days
