"""Takes a curve from pandas or xarray, and turns its dates or time spans into the study's unit of time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from datetime import date, timedelta
from numbers import Real
from typing import Any, get_args

import numpy as np

from mspm_uq.errors import StudyError, listing
from mspm_uq.tables.dates import DAYS_IN, DateOrder
from mspm_uq.tables.timestamps import DATE_KEYS, Reading, dated_points


def time_unit_of(study: Mapping[str, Any]) -> str:
    """The study's unit of time, from keys that are yet to be checked."""
    system = study.get("model") or study.get("net")
    return str(system.get("time_unit") if isinstance(system, Mapping) else getattr(system, "time_unit", ""))


def curve_keys(curve: Any, time_unit: str, key: str) -> Any:
    """A curve's keys, with any Series, xarray, dates or time spans turned into plain points. Like a file, a
    Series or an xarray is a record, and by default ends where it ends.
    """
    keys = {"y": curve} if hasattr(curve, "to_frame") or hasattr(curve, "coords") else curve
    if not isinstance(keys, Mapping):
        return keys
    array = keys.get("y")
    if "x" not in keys and hasattr(array, "coords"):
        assert array is not None
        if not set(array.dims) <= set(array.coords):
            raise StudyError("each of its dimensions needs a coordinate", key)
        array = array.sortby(list(array.dims))
        axes = [array[dimension].values for dimension in array.dims]
        keys = {"outside": "stop", **keys, "x": axes if len(axes) > 1 else axes[0], "y": array.values}
    elif "x" not in keys and hasattr(keys.get("y"), "to_frame"):
        keys = {"outside": "stop", **keys, "x": keys["y"].index}
    if _holds_dates(keys.get("x")):
        keys = _over_age(keys, time_unit, key)
    return {
        name: _in_unit(value, time_unit, f"{key}.{name}") if name in ("x", "y") else value
        for name, value in keys.items()
    }


def _holds_dates(x: Any) -> bool:
    if isinstance(x, list | tuple):
        return bool(x) and all(isinstance(part, date | np.datetime64) for part in x)
    return getattr(getattr(x, "dtype", None), "kind", "") == "M" and x.ndim == 1


def _over_age(keys: Mapping[str, Any], time_unit: str, key: str) -> dict[str, Any]:
    heights = np.asarray(keys.get("y"), object)
    if heights.shape != (len(keys["x"]),) or not heights.size:
        raise StudyError("give a y for each date in x", key)
    for name, choices in (("date_order", get_args(DateOrder)), ("bad_rows", ("read", "skip"))):
        if keys.get(name) not in (None, *choices):
            raise StudyError(
                f"{keys[name]!r:.60} is no choice here; write {listing(choices)}", f"{key}.{name}"
            )
    readings = []
    for number, (moment, height) in enumerate(zip(keys["x"], heights.tolist(), strict=True), 1):
        place = f"{key}, point {number}"
        if isinstance(height, str) or (isinstance(height, Real) and math.isfinite(height)):
            readings.append(Reading(place, str(moment), height if isinstance(height, str) else float(height)))
        else:
            readings.append(Reading(place, str(moment), math.nan, f"its y is {height!r:.60}"))
    points = dated_points(readings, keys, time_unit, key)
    others = {name: value for name, value in keys.items() if name not in DATE_KEYS}
    return others | {"x": points.x, "y": points.y}


def _in_unit(value: Any, time_unit: str, key: str) -> Any:
    """Turns any time spans into numbers in the study's unit. It takes an array, or lists of arrays or of
    single values.
    """
    if isinstance(value, list | tuple):
        return [part if isinstance(part, float) else _in_unit(part, time_unit, key) for part in value]
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if kind == "M" or isinstance(value, date):
        raise StudyError("only the x of a curve of one input may hold dates; subtract the date of age 0", key)
    if kind != "m" and not isinstance(value, timedelta):
        return value
    days = DAYS_IN.get(time_unit.lower().removesuffix("s"))
    if days is None:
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
