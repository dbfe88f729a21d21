"""What a report says of a study's data in place of its rows: how many there are, and their digest."""

from __future__ import annotations

import copy
import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mspm_uq.display.sheets import Sheet

_DIGITS = 16
"""The digits of the SHA-256 that are shown. They are enough to tell whether two studies have the
same data.
"""
_MOST_CURVE_POINTS = 50
"""A longer curve is a record, such as a plant's log, and no assumption to be read point by point."""


def data_sheet(study: Mapping[str, Any]) -> Sheet:
    rows = ([key, f"{count:,}", _digest(table[name])] for key, table, name, count in _data_in(study))
    return Sheet.of("Data", ["key", "rows", "SHA-256 of the values read"], rows)


def without_rows(study: Mapping[str, Any]) -> Mapping[str, Any]:
    shown = copy.deepcopy(study)
    for _, table, name, count in list(_data_in(shown)):
        table[name] = f"{count:,} rows, SHA-256 {_digest(table[name])}"
    for name in ("records", "fleet"):
        shown.get(name, {}).pop("rows", None)
    return shown


def _digest(values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:_DIGITS]


def _data_in(study: Mapping[str, Any]) -> Iterator[tuple[str, Any, str, int]]:
    """Each set of data: its key, the table that holds it, its name there, and its number of rows."""
    tables = {name: study.get(name) for name in ("records", "fleet")}
    tables |= {f"factors.{name}": factor for name, factor in study.get("factors", {}).items()}
    for key, table in tables.items():
        if isinstance(table, Mapping) and table.get("values"):
            yield key, table, "values", max(map(len, table["values"].values()))
    for node, rules in study.get("network", {}).get("values", {}).items():
        for state, rule in rules.items():
            if isinstance(rule, list):
                yield f"network.values.{node}.{state}", rules, state, len(rule)
    for name, curve in study.get("curves", {}).items():
        count = np.size(curve["y"])
        if count > _MOST_CURVE_POINTS:
            yield f"curves.{name}", study["curves"], name, count
