"""What a study assumes, as tables for people to read."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from mspm_uq.model.expression import symbol
from mspm_uq.report.sheets import Sheet


def study_sheets(study: Mapping[str, Any]) -> dict[str, Sheet]:
    def listed(title: str, header: list[str], items: Iterable[tuple[str, Any]]) -> Sheet:
        return Sheet.of(title, header, ([name, _plain(value)] for name, value in items))

    network, factors = study.get("network", {}), list[tuple[str, Any]]()
    for name, factor in study.get("factors", {}).items():
        columns = factor["values"] if isinstance(factor, Mapping) else {}
        factors += [
            (own, f"resampled from the {len(records):,} records of {name}")
            for own, records in columns.items()
        ] or [(name, factor)]
    factors += [*network.get("values", {}).items(), *network.get("gaussian", {}).items()]
    replaced = {symbol(name) for name, _ in factors}
    transitions = (
        [
            name,
            _plain(own.get("from") or own.get("inputs", "")),
            _plain(own.get("to") or own.get("outputs", "")),
            _plain(
                {key: value for key, value in own.items() if key not in ("from", "to", "inputs", "outputs")}
            ),
        ]
        for name, own in study.get("transitions", {}).items()
    )
    sheets = {
        "model": listed(
            "Net" if "net" in study else "Model",
            ["key", "value"],
            (study.get("model") or study["net"]).items(),
        ),
        "transitions": Sheet.of("Transitions", ["name", "from", "to", "timing"], transitions),
        "shock_model": listed("Shocks", ["key", "value"], study.get("shocks", {}).items()),
        "parameters": listed(
            "Parameters",
            ["name", "value"],
            (own for own in study.get("parameters", {}).items() if symbol(own[0]) not in replaced),
        ),
        "factors": listed("Uncertain factors", ["name", "distribution"], factors),
        "evidence": listed("Evidence", ["node", "observed"], network.get("evidence", {}).items()),
    }
    return {name: sheet for name, sheet in sheets.items() if sheet.rows}


def _plain(value: Any) -> str:
    if isinstance(value, Mapping):
        return "; ".join(key if own is True else f"{key}: {_plain(own)}" for key, own in value.items())
    if isinstance(value, list):
        return ", ".join(map(_plain, value))
    return f"{value:.12g}" if isinstance(value, float) else str(value)
