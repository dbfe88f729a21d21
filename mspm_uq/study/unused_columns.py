"""Takes the columns that a study does not use out of it, so that they reach no output."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from mspm_uq.analyses.fleet.keys import Fleet
from mspm_uq.analyses.records.keys import Records
from mspm_uq.core.problem import Problem
from mspm_uq.core.study_keys import StudyTables
from mspm_uq.expressions.expression import symbol
from mspm_uq.factors.factor_keys import Data, Network
from mspm_uq.factors.graph import merge_overlapping
from mspm_uq.study.posing import pose

LEARNT_NODE = "network.learn.node."
"""Among a study's origins, this and a name say which file that node was learnt from."""


def without_unused_columns(problem: Problem) -> Problem:
    """The problem without the columns that it does not use. Their names stay, in the warnings and in
    `unused`, so that a misspelt one can be seen.
    """
    study = problem.study
    factors = _used_factors(study)
    network = _used_network(study)
    if factors != study.factors or network is not study.network:
        study = study.model_copy(update={"factors": factors, "network": network})
        problem = replace(pose(study), cautions=problem.cautions)
    tables: dict[str, Any] = {}
    if study.records and problem.records:
        tables["records"] = _without(study.records, problem.records.unused)
    if study.fleet:
        tables["fleet"] = _without(study.fleet, _unnamed_columns(study.fleet))
    return replace(problem, study=study.model_copy(update=tables))


def _without(table: Records | Fleet, unused: list[str]) -> Records | Fleet:
    dropped = [name for name in table.values if name in unused]
    if not dropped:
        return table
    values = {name: cells for name, cells in table.values.items() if name not in dropped}
    return table.model_copy(update={"values": values, "unused": [*table.unused, *dropped]})


def _unnamed_columns(fleet: Fleet) -> list[str]:
    """A register's column is read under the name of a key, or the name that a key gives."""
    keys = fleet.model_dump(exclude={"values", "rows", "unused", "ignore"})
    named = {text.strip().casefold() for text in _texts(keys)}
    return [name for name in fleet.values if name.strip().casefold() not in named]


def _used_factors(study: StudyTables) -> dict[str, Any]:
    """A column of data stays if any other part of the study mentions it."""
    tables = {name: factor for name, factor in study.factors.items() if isinstance(factor, Data)}
    if not tables:
        return study.factors
    mentioned = _mentioned_outside(study, {"factors": set(tables)})
    factors = dict(study.factors)
    for name, table in tables.items():
        used = [column for column in table.values if symbol(column) in mentioned and column != table.weight]
        if not used:
            del factors[name]
            continue
        values = {column: cells for column, cells in table.values.items() if column in (*used, table.weight)}
        factors[name] = table.model_copy(update={"values": values})
    return factors


def _used_network(study: StudyTables) -> Network | None:
    """A learnt node stays if the study mentions it, or a chain of edges links it to one that is mentioned."""
    network = study.network
    kinds = ("nodes", "gaussian", "values")
    learnt = {key.removeprefix(LEARNT_NODE) for key in study._origins if key.startswith(LEARNT_NODE)}
    if not network or not learnt:
        return network
    keys = network.model_dump(warnings=False)
    mentioned = _mentioned_outside(study, {"network": dict.fromkeys(kinds, learnt)})
    linked = [{symbol(name), *_symbols([keys[kind].get(name) for kind in kinds])} for name in learnt]
    nodes = set(map(symbol, learnt))
    used = {
        name
        for names in merge_overlapping([mentions & nodes for mentions in linked])
        if names & mentioned
        for name in names
    }
    if used == nodes:
        return network
    unused = {name for name in learnt if symbol(name) not in used}
    kept = {
        kind: {name: entry for name, entry in getattr(network, kind).items() if name not in unused}
        for kind in kinds
    }
    if not kept["gaussian"] and not kept["values"]:
        return network if kept["nodes"] else None  # A network needs a node that is a factor.
    return network.model_copy(update=kept)


def _mentioned_outside(study: StudyTables, left_out: dict[str, Any]) -> set[str]:
    cells = {"records": {"values", "unused"}, "fleet": {"values", "unused"}}
    return _symbols(study.model_dump(exclude=cells | left_out, exclude_unset=True, warnings=False))


def _symbols(keys: Any) -> set[str]:
    return {symbol(word) for text in set(_texts(keys)) for word in (text, *re.findall(r"\w+", text))}


def _texts(value: Any) -> Iterator[str]:
    """Every key and every string, at any depth."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        yield from _texts([*value, *value.values()])
    elif isinstance(value, list | tuple):
        for member in value:
            yield from _texts(member)
