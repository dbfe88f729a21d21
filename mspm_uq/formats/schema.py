"""The JSON Schema of a study file, for editors."""

from __future__ import annotations

from typing import Any

from mspm_uq.study.study_keys import StudyTables


def study_schema() -> dict[str, Any]:
    schema = StudyTables.model_json_schema()
    schema["properties"]["extends"] = {
        "type": "string",
        "description": "A study file whose tables this one merges into.",
    }
    for table in (schema, *schema["$defs"].values()):
        _loosen(table)
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema, "title": "mspm_uq study"}


def _loosen(table: dict[str, Any]) -> None:
    """A file may leave any key to the one that it extends, and may remove one by setting it to false.

    One name may stand for a list of them.
    """
    table.pop("required", None)
    for name, own in table["properties"].items():
        own.pop("title", None)
        if isinstance(own.get("additionalProperties"), dict):
            own["additionalProperties"] = {"anyOf": [own["additionalProperties"], {"const": False}]}
        if own.get("type") != "boolean":
            told = {key: own.pop(key) for key in ("description", "default") if key in own}
            choices = [choice for choice in own.get("anyOf", [own]) if choice != {"type": "null"}]
            choices += [{"type": "string"} for one in choices if one.get("items") == {"type": "string"}]
            table["properties"][name] = {key: value for key, value in told.items() if value is not None} | {
                "anyOf": [*choices, {"const": False}]
            }
