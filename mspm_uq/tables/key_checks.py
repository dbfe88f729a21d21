"""The base of every table in a study: validated on construction, with errors in our own words."""

from __future__ import annotations

import ast
import inspect
import math
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, ValidationError, WithJsonSchema

from mspm_uq.errors import StudyError, name_invisible, suggest

_TAGS = ("[key]", "<table>", "<plain>", "<pool>", "<scipy>", "<grid>")
"""The labels of a union's members, which pydantic puts in an error's path, and a message leaves out."""
_LONGEST_NAME = 200


def refuse_time_spans(value: Any) -> None:
    """NumPy takes a time span for a whole number: of nanoseconds, or of whatever it is stored in."""
    if getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M"):
        raise ValueError("expected numbers, not dates or time spans; give them in the study's unit of time")


def finite(value: Any) -> float:
    refuse_time_spans(value)
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise ValueError(f"expected a number, not {value!r:.60}")
    if not (abs(value) < 10**308 if isinstance(value, int) else math.isfinite(value)):
        raise ValueError(f"{value!s:.20} is not a finite number; give one below 1e308")
    return float(value)


def _formula(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not np.isscalar(value):
        raise ValueError(f"expected a number, or an expression in quotes, not {value!r:.60}")
    return finite(value)


def _whole(value: Any) -> int:
    if finite(value) != int(value):
        raise ValueError(f"expected a whole number, not {value!r}")
    return int(value)


def _name(value: Any) -> Any:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return str(value)
    if isinstance(value, str) and not (value.strip() and value.isprintable() and len(value) <= _LONGEST_NAME):
        problem = f"the name {value!r:.60} must be 1 to {_LONGEST_NAME} printable characters"
        mend = name_invisible(value)
        raise ValueError(f"{problem}: {mend}" if mend else problem)
    return value


_NUMBER_OR_TEXT = WithJsonSchema({"type": ["number", "string"]})
Formula = Annotated[float | str, PlainValidator(_formula), _NUMBER_OR_TEXT]
"""A number, or the text of an expression."""
Real = Annotated[float, BeforeValidator(finite), _NUMBER_OR_TEXT]
Whole = Annotated[int, BeforeValidator(_whole), _NUMBER_OR_TEXT]
Name = Annotated[str, BeforeValidator(_name)]


class Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        populate_by_name=True,
        defer_build=True,
        arbitrary_types_allowed=True,
    )

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise _reword(error, type(self)) from None

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: Any) -> Any:
        schema = handler(core_schema)
        keys = handler.resolve_ref_schema(schema)["properties"]
        for name, text in _docstrings(cls).items():
            if field := cls.model_fields.get(name):
                keys[field.alias if field.alias in keys else name]["description"] = text
        return schema

    def to_dict(self) -> dict[str, Any]:
        """The keys that were set, spelt as in a study file."""
        return self.model_dump(by_alias=True, exclude_unset=True, exclude_none=True, warnings=False)


def _docstrings(table: type[Table]) -> dict[str, str]:
    """The docstrings under a table's keys. Pydantic would read them all on import, which is 4% of a small
    run.
    """
    found = {}
    for owner in reversed([base for base in table.__mro__ if issubclass(base, Table)]):
        with suppress(OSError, TypeError):  # Its source may not be installed.
            (definition,) = ast.parse(textwrap.dedent(inspect.getsource(owner))).body
            for pair in pairwise(ast.iter_child_nodes(definition)):
                match pair:
                    case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                        found[name] = inspect.cleandoc(text)
    return found


def _reword(error: ValidationError, table: type[Table]) -> StudyError:
    # A misspelt key explains the missing one, so it goes first.
    first = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    path = [str(part) for part in first["loc"] if part not in _TAGS]
    key = ".".join(path)
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, StudyError):
        return StudyError(cause.problem, ".".join(filter(None, [key, cause.key])), cause.file)
    if cause is not None:
        return StudyError(str(cause), key)
    if first["type"] == "extra_forbidden":
        known = [field.alias or name for name, field in table.model_fields.items()]
        return StudyError(f"unknown key; {suggest(path[-1], known)}", key)
    if first["type"] == "missing":
        description = _docstrings(table).get(path[0], "")
        return StudyError(f"this key is missing; add it. {' '.join(description.split())}".strip(), key)
    if first["type"] == "literal_error":
        choices = first["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return StudyError(
            f"{first['input']!r:.60} is no choice here; {suggest(str(first['input']), choices)}", key
        )
    if first["type"] in ("model_type", "dict_type"):
        return StudyError(f"expected a table, not {first['input']!r:.60}", key)
    if first["type"] in ("too_long", "too_short"):
        return StudyError(first["msg"].replace(" after validation", "").lower(), key)
    return StudyError(f"{first['msg'].replace('Input should', 'must')}, not {first['input']!r:.60}", key)


def table_or_plain(value: Any) -> str:
    """Tells the members of a union apart, so that errors speak of the one that was meant."""
    return "<table>" if isinstance(value, Mapping | Table) else "<plain>"


def as_list(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [value] if np.isscalar(value) else value
