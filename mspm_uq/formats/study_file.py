"""Reads a study file, with what it extends and with keys set from outside."""

from __future__ import annotations

import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mspm_uq import limits
from mspm_uq.core.origins import naming_files
from mspm_uq.core.problem import Problem
from mspm_uq.core.study_keys import StudyTables
from mspm_uq.errors import StudyError, name_invisible, suggest
from mspm_uq.expressions.expression import symbol
from mspm_uq.factors.factor_keys import Data
from mspm_uq.formats.imports import read_in_files
from mspm_uq.formats.merging import dotted_keys, merge, nest
from mspm_uq.formats.text import read_text
from mspm_uq.study.misreadings import refuse_misreadings
from mspm_uq.study.posing import pose

Chain = list[tuple[Path, dict[str, Any]]]
"""Study files and their keys. Each extends the one before."""


def load_study(path: Path, changes: Mapping[str, Any]) -> StudyTables:
    changes = dict(changes)
    chain = _read_chain(path, [], changes.pop("extends", None))
    keys = dict[str, Any]()
    origins = {"": str(path)}
    for file, layer in chain:
        keys = merge(keys, layer)
        origins |= dict.fromkeys(dotted_keys(layer), str(file))
    files = frozenset(os.path.abspath(file) for file, _ in chain)
    problem = revise(keys, changes, origins, [], files, path.parent)
    _refuse_shadowed_parameters(problem, chain)
    return problem.study


def _refuse_shadowed_parameters(problem: Problem, chain: Chain) -> None:
    """A factor replaces a parameter of its own file, or of one that it extends. The reverse is a slip."""
    inputs = problem.all_inputs
    for position, (file, layer) in enumerate(chain):
        restated = {key for _, later in chain[position:] for key in dotted_keys(later)}
        inherited = {key for _, earlier in chain[:position] for key in dotted_keys(earlier)}
        for name in sorted(_names(layer.get("parameters"), removed=False) & set(inputs.factors)):
            source = inputs.sources[name].key
            if source not in inherited | restated and source.startswith("network."):
                source = "network.learn"
            if source in inherited and source not in restated and name in _names(problem.study.parameters):
                raise StudyError(
                    f"the inherited {source} replaces this parameter, so setting it would do nothing. "
                    f"To fix its value, {_how_to_remove(source, name, problem)}; to keep the factor, remove "
                    "this line",
                    f"parameters.{name}",
                    file,
                )


def _how_to_remove(source: str, name: str, problem: Problem) -> str:
    table = problem.study.factors.get(source.removeprefix("factors."))
    if source == "network.learn" or (isinstance(table, Data) and len(table.values) > 1):
        return f"leave {name} out of {source}.columns"
    return f"add {source} = false"


def revise(
    keys: Mapping[str, Any],
    changes: Mapping[str, Any],
    origins: dict[str, str],
    cautions: list[str],
    files: frozenset[str],
    folder: Path,
) -> Problem:
    """A checked study that needs no files. A changed path is looked for here, and then in `folder`."""
    defined = _names(keys.get("parameters"))
    changed = dict[str, str]()
    with naming_files(origins):
        for key, value in changes.items():
            layer = nest(key, value)
            _anchor_paths(layer, [Path(), folder])
            origins |= {
                dotted: f"{origins['']} with {key} set"
                for dotted in dotted_keys(layer)
                if "" in origins and dotted.count(".") >= key.count(".")
            }
            changed |= dict.fromkeys(_names(layer.get("parameters"), removed=False), key)
            keys = merge(keys, layer)
        files |= files_named(keys)
        keys = read_in_files(keys, origins, cautions)
        study = StudyTables(**keys)
        study._origins = origins
        study._cautions = cautions
        study._files = files
        problem = pose(study)
        refuse_misreadings(problem)
        inputs = problem.all_inputs
        for name, key in changed.items():
            if name in inputs.factors:
                raise StudyError(
                    f"{inputs.sources[name].key} replaces this parameter, so setting it would do nothing; "
                    "set the factor",
                    key,
                )
            if (
                name not in defined
                and len(
                    re.findall(
                        rf"(?<!\w){re.escape(name)}(?!\w)", json.dumps(keys, default=str, ensure_ascii=False)
                    )
                )
                < 2
            ):
                raise StudyError(
                    "the study has no such parameter; "
                    f"{suggest(name, sorted(inputs.sources.keys() - {name}))}",
                    key,
                )
    return problem


def parse_setting(text: str) -> tuple[str, Any]:
    """`table.key=VALUE`, where the value is TOML, or else text."""
    match = re.fullmatch(r"""((?:"[^"]*"|'[^']*'|[^="'])+)=(.*)""", text, re.DOTALL)
    if not match:
        raise StudyError(f"cannot read {text!r}; write table.key=VALUE, as in run.horizon=40", "--set")
    key = match[1].strip()
    source = match[2].strip()
    try:
        (value,) = tomllib.loads(f"value = {source}").values()
    except (ValueError, RecursionError):
        return key, source
    return key, source if key.rpartition(".")[2] in ("title", "time_unit") and not isinstance(
        value, str
    ) else value


def _read_chain(path: Path, children: list[Path], extends: Any = None) -> Chain:
    text = read_text(path)
    try:
        keys = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise StudyError(_toml_problem(error, text), file=path) from None
    _anchor_paths(keys, [path.parent])
    parent = keys.pop("extends", None)
    base = Chain()
    if extends is not None:
        parent = extends
    if parent is not None and parent is not False:
        if not isinstance(parent, str):
            raise StudyError("expected the path of one study file, in quotes", "extends", path)
        target = _find(parent, [path.parent])
        chain = [*children, path]
        if os.path.realpath(target) in map(os.path.realpath, chain):
            raise StudyError(
                f"circular: {' -> '.join(link.name for link in [*chain, target])}; break the cycle",
                "extends",
                path,
            )
        if len(chain) > limits.EXTENDS_DEPTH:
            raise StudyError(
                f"more than the limit of {limits.EXTENDS_DEPTH} files extend each other; merge some",
                "extends",
                path,
            )
        try:
            base = _read_chain(target, chain)
        except StudyError as error:
            raise (error if os.path.exists(target) else StudyError(str(error), "extends", path)) from None
    return [*base, (path, keys)]


def _toml_problem(error: Exception, text: str) -> str:
    if isinstance(error, RecursionError):
        return "its tables or lists are nested too deeply; flatten them"
    lines = text.split("\n")
    match = re.search(r"at line (\d+)", str(error))
    line = lines[int(match[1]) - 1] if match else lines[-1]
    bare = re.sub(r"""\"[^"]*"|'[^']*'|#.*""", "", line)
    if comma := re.search(r"=\s*([-+]?\d+,\d[\d.eE+-]*)", bare):
        mend = f"{comma[1]} has a comma; write decimals with a point, and thousands with no mark"
    else:
        mend = name_invisible(bare) or (
            'expressions, and names with spaces or non-ASCII letters, go in "straight quotes"'
        )
    shown = f" in {line.strip()[:100]!r}" if line.strip() else ""
    return f"not valid TOML: {error}{shown}: {mend}"


def _names(table: Any, removed: bool = True) -> set[str]:
    entries = table if isinstance(table, Mapping) else {}
    return {symbol(str(name)) for name, value in entries.items() if removed or value is not False}


def _tables_with_files(keys: Mapping[str, Any]) -> list[dict[str, Any]]:
    tables = [keys.get("network"), keys.get("net"), keys.get("records"), keys.get("fleet")]
    tables += [tables[0].get("learn")] if isinstance(tables[0], dict) else []
    for named in (keys.get("factors"), keys.get("curves")):
        tables += named.values() if isinstance(named, dict) else ()
    return [
        table for table in tables if isinstance(table, dict) and isinstance(table.get("file"), str | Path)
    ]


def files_named(keys: Mapping[str, Any]) -> set[str]:
    """Their absolute paths."""
    return {os.path.abspath(table["file"]) for table in _tables_with_files(keys)}


def _anchor_paths(keys: dict[str, Any], folders: list[Path]) -> None:
    for table in _tables_with_files(keys):
        if isinstance(table["file"], str):
            table["file"] = str(_find(table["file"], folders))


def _find(name: str, folders: list[Path]) -> Path:
    """A path written on Windows works too."""
    candidates = [folder / spelling for folder in folders for spelling in (name, name.replace("\\", "/"))]
    return next((path for path in candidates if os.path.exists(path)), candidates[0])
