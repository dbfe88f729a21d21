"""Lays the keys of one study over another's: for `extends`, `--set` and imported nets."""

from __future__ import annotations

import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from mspm_uq.errors import StudyError
from mspm_uq.tables.key_checks import Table

_FLAGS = {"repair", "immediate", "log", "second_order", "long_run", "rare", "whole", "information"}
_SHARES = {("model", "initial"), ("modes", "initial"), ("transitions", "to"), ("inspections", "to")}
TIMING_KEYS = {"time", "rate", "immediate"}
_TIMED_KEYS = {"clock", "acceleration", "servers", "pace"}


def merge(base: Mapping[str, Any], top: Mapping[str, Any], path: tuple[str, ...] = ()) -> dict[str, Any]:
    """Key by key. A value of false removes the key, and a new timing replaces a transition's old one."""
    merged = dict(base)
    if (
        len(path) == 2
        and path[0] == "transitions"
        and any(top.get(key, False) is not False for key in TIMING_KEYS)
    ):
        for key in TIMING_KEYS | (_TIMED_KEYS if top.get("immediate") else {"weight"}):
            merged.pop(key, None)
    if len(path) == 2 and path[0] == "inspections" and any(top.get(key) for key in ("every", "at")):
        merged = {
            key: value
            for key, value in merged.items()
            if key not in (("every", "first") if top.get("at") else ("at",))
        }
    if len(path) == 2 and path[0] == "factors" and top.keys() & {"pool", "scipy"}:
        merged = {}  # Another law takes nothing from the one before.
    for key, value in top.items():
        value = value.to_dict() if isinstance(value, Table) else value
        if value is False and key in merged and key not in _FLAGS and path != ("network", "evidence"):
            del merged[key]
        elif len(path) >= 1 + (key == "to") and (path[0], key) in _SHARES and isinstance(value, Mapping):
            merged[key] = dict(value)  # Shares sum to 1, so a part of them cannot be replaced.
        elif isinstance(value, Mapping) and len(path) < 100:
            merged[key] = merge(
                merged[key] if isinstance(merged.get(key), Mapping) else {}, value, (*path, key)
            )
        else:
            merged[key] = value
    return merged


def nest(key: str, value: Any) -> dict[str, Any]:
    """A dotted key as nested tables. A part may be quoted, as in TOML."""
    parts = [part.strip() for part in key.split(".")]
    if '"' in key or "'" in key:
        try:
            table = tomllib.loads(f"{key} = 0")
            parts = []
        except tomllib.TOMLDecodeError:
            raise StudyError("cannot read this key; write table.key, with any part in quotes", key) from None
        while isinstance(table, dict):
            parts += list(table)[:1]
            table = table[parts[-1]]
    if not all(parts):
        raise StudyError("a part of this key is empty; write table.key", key)
    for part in reversed(parts):
        value = {part: value}
    return value


def dotted_keys(table: Mapping[str, Any], prefix: str = "", depth: int = 4) -> Iterator[str]:
    for key, value in table.items():
        yield f"{prefix}{key}"
        if isinstance(value, Mapping) and depth > 1:
            yield from dotted_keys(value, f"{prefix}{key}.", depth - 1)
