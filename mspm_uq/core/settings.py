"""Lets an expression stand for a number in the tables that say what to compute."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import require_names, symbol
from mspm_uq.expressions.parser import parse
from mspm_uq.factors.graph import in_order

_NUMERIC = {
    *("horizon", "points", "histories", "samples", "confidence", "seed", "tolerance", "step", "precision"),
    *("max_histories", "max_events", "failure_levels", "levels", "low", "high", "units", "mass"),
    *("at_most", "at_least", "per", "until"),
}
"""The keys whose values are numbers, and so may be expressions."""
_DEPTHS = {"run": 0, "sensitivity": 0, "grid": 1, "imprecise": 1, "policy": 2, "requirements": 1}
"""The tables that are searched for such keys, each with how many levels of tables it has within it."""
_BY_NAME = {"grid", "imprecise", "policy.choose", "policy.limit"}
"""The tables whose keys are the user's own names, and whose values are all numbers."""


def evaluate_settings(study: Mapping[str, Any]) -> dict[str, Any]:
    def settle(value: Any, key: str, numeric: bool) -> Any:
        if isinstance(value, Mapping) and key.count(".") <= _DEPTHS[key.partition(".")[0]]:
            return {
                name: settle(entry, f"{key}.{name}", key in _BY_NAME or name in _NUMERIC)
                for name, entry in value.items()
            }
        if isinstance(value, list) and numeric:
            return [settle(member, key, True) for member in value]
        return _evaluate(value, key, study) if numeric and isinstance(value, str) else value

    return {key: settle(value, key, False) if key in _DEPTHS else value for key, value in study.items()}


def _evaluate(text: str, key: str, study: Mapping[str, Any]) -> float:
    def table(name: str) -> dict[str, Any]:
        entries = study.get(name)
        if not isinstance(entries, Mapping):
            return {}
        return {symbol(str(entry)): value for entry, value in entries.items()}

    network = study.get("network")
    nodes = network.get("values", ()) if isinstance(network, Mapping) else getattr(network, "values", ())
    varying = {*table("factors"), *(symbol(str(node)) for node in nodes)}
    if not key.startswith(("grid", "imprecise", "policy")):
        varying.update(table("grid"), table("imprecise"))
        choose = table("policy").get("choose")
        if isinstance(choose, Mapping):
            varying.update(symbol(str(parameter)) for parameter in choose)
    parameters = {
        name: value for name, value in table("parameters").items() if isinstance(value, str | int | float)
    }
    rules = {"": parse(text, key)}
    while unread := {name for rule in rules.values() for name in rule.names} - rules.keys():
        if unread & varying:
            raise StudyError(
                f"must be the same in every sample, but depends on {min(unread & varying)!r}; give a number",
                key,
            )
        require_names(unread, parameters, key)
        rules |= {name: parse(parameters[name], f"parameters.{name}") for name in unread}
    values: dict[str, Any] = {}
    for name in in_order({name: rule.names for name, rule in rules.items()}, "parameters.{}".format):
        values[name] = rules[name].evaluate(values)
    return float(values[""])
