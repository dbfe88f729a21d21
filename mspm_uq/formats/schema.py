"""The JSON Schema of a study file, for editors."""

from __future__ import annotations

from typing import Any

from mspm_uq.core.study_keys import StudyTables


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
    for name, schema_of_key in table["properties"].items():
        schema_of_key.pop("title", None)
        if name in ("x", "y") and "oneOf" in schema_of_key:  # A curve's list of numbers is also a list.
            schema_of_key["anyOf"] = schema_of_key.pop("oneOf")
        if isinstance(schema_of_key.get("additionalProperties"), dict):
            schema_of_key["additionalProperties"] = {
                "anyOf": [schema_of_key["additionalProperties"], {"const": False}]
            }
        if schema_of_key.get("type") != "boolean":
            told = {key: schema_of_key.pop(key) for key in ("description", "default") if key in schema_of_key}
            choices = [
                choice for choice in schema_of_key.get("anyOf", [schema_of_key]) if choice != {"type": "null"}
            ]
            choices += [{"type": "string"} for choice in choices if choice.get("items") == {"type": "string"}]
            table["properties"][name] = {key: value for key, value in told.items() if value is not None} | {
                "anyOf": [*choices, {"const": False}]
            }
