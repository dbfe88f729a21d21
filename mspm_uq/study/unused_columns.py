"""Takes the columns that a study does not use out of it, so that they reach no output."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

from mspm_uq.factors.factor_keys import Data
from mspm_uq.model.expression import symbol
from mspm_uq.model.fleet import Fleet
from mspm_uq.model.record_keys import Records
from mspm_uq.study.problem import Problem
from mspm_uq.study.study_keys import StudyTables


def without_unused_columns(problem: Problem) -> Problem:
    """Their names stay, in the warnings and in `unused`, so that a misspelt one can be seen."""
    study = problem.study
    if (factors := _used_factors(study)) != study.factors:
        study, cautions = study.model_copy(update={"factors": factors}), problem.cautions
        problem = Problem(study)
        problem.cautions = cautions
    tables: dict[str, Any] = {}
    if study.records and problem.records:
        tables["records"] = _without(study.records, problem.records.unused)
    if study.fleet:
        tables["fleet"] = _without(study.fleet, _unnamed_columns(study.fleet))
    problem.study = study.model_copy(update=tables)
    return problem


def _without(table: Records | Fleet, unused: list[str]) -> Records | Fleet:
    if not (dropped := [name for name in table.values if name in unused]):
        return table
    values = {name: cells for name, cells in table.values.items() if name not in dropped}
    return table.model_copy(update={"values": values, "unused": [*table.unused, *dropped]})


def _unnamed_columns(fleet: Fleet) -> list[str]:
    """A register's column is read under the name of a key, or the name that a key gives."""
    keys = fleet.model_dump(exclude={"values", "rows", "unused"})
    named = {text.strip().casefold() for text in _texts(keys)}
    return [name for name in fleet.values if name.strip().casefold() not in named]


def _used_factors(study: StudyTables) -> dict[str, Any]:
    """A column of data stays if any other part of the study mentions it."""
    tables = {name: factor for name, factor in study.factors.items() if isinstance(factor, Data)}
    if not tables:
        return study.factors
    of_data = {"factors": set(tables), "records": {"values", "unused"}, "fleet": {"values", "unused"}}
    texts = set(_texts(study.model_dump(exclude=of_data, exclude_unset=True, warnings=False)))
    mentioned = {symbol(word) for text in texts for word in (text, *re.findall(r"\w+", text))}
    factors = dict(study.factors)
    for name, table in tables.items():
        used = [column for column in table.values if symbol(column) in mentioned and column != table.weight]
        if not used:
            del factors[name]
            continue
        values = {column: cells for column, cells in table.values.items() if column in (*used, table.weight)}
        factors[name] = table.model_copy(update={"values": values})
    return factors


def _texts(value: Any) -> Iterator[str]:
    """Every key and every string, at any depth."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        yield from _texts([*value, *value.values()])
    elif isinstance(value, list | tuple):
        for member in value:
            yield from _texts(member)
