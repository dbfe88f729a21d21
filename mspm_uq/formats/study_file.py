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
from mspm_uq.errors import StudyError, name_invisible, suggest
from mspm_uq.formats.imports import read_in_files
from mspm_uq.formats.text import read_text
from mspm_uq.model.expression import symbol
from mspm_uq.study.merging import dotted_keys, merge, nest
from mspm_uq.study.problem import Problem, naming_files
from mspm_uq.study.study_keys import StudyTables


def load_study(path: Path, changes: Mapping[str, Any]) -> StudyTables:
    origins, cautions = {"": str(path)}, list[str]()
    changes = dict(changes)
    keys = _read_chain(path, [], origins, cautions, changes.pop("extends", None))
    return revise(keys, changes, origins, cautions, path.parent).study


def revise(
    keys: Mapping[str, Any],
    changes: Mapping[str, Any],
    origins: dict[str, str],
    cautions: list[str],
    folder: Path,
) -> Problem:
    """A checked study that needs no files. A changed path is looked for here, and then in `folder`."""
    defined, changed = _names(keys.get("parameters")), dict[str, str]()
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
        keys = read_in_files(keys, origins, cautions)
        study = StudyTables(**keys)
        study._origins, study._cautions = origins, cautions
        problem = Problem(study)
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
    key, source = match[1].strip(), match[2].strip()
    try:
        (value,) = tomllib.loads(f"value = {source}").values()
    except (ValueError, RecursionError):
        return key, source
    return key, source if key.rpartition(".")[2] in ("title", "time_unit") and not isinstance(
        value, str
    ) else value


def _read_chain(
    path: Path, children: list[Path], origins: dict[str, str], cautions: list[str], extends: Any = None
) -> dict[str, Any]:
    text = read_text(path)
    try:
        keys = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise StudyError(_toml_problem(error, text), file=path) from None
    _anchor_paths(keys, [path.parent])
    parent, base = keys.pop("extends", None), {}
    if extends is not None:
        parent = extends
    if parent is not None and parent is not False:
        if not isinstance(parent, str):
            raise StudyError("expected the path of one study file, in quotes", "extends", path)
        target, chain = _find(parent, [path.parent]), [*children, path]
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
            base = _read_chain(target, chain, origins, cautions)
        except StudyError as error:
            raise (error if os.path.exists(target) else StudyError(str(error), "extends", path)) from None
    merged = merge(base, keys)
    network = merged.get("network")
    factors = _names(merged.get("factors")) | _names(
        network.get("values") if isinstance(network, dict) else None
    )
    for name in sorted(
        _names(keys.get("parameters")) & factors - _names(keys.get("factors"))
        if base and "network" not in keys
        else ()
    ):
        cautions.append(
            f"{path.name} sets the parameter {name}, but inherits a factor that replaces it. To fix its "
            f"value, add {name} = false under [factors]."
        )
    origins |= dict.fromkeys(dotted_keys(keys), str(path))
    return merged


def _toml_problem(error: Exception, text: str) -> str:
    if isinstance(error, RecursionError):
        return "its tables or lists are nested too deeply; flatten them"
    lines, match = text.split("\n"), re.search(r"at line (\d+)", str(error))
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


def _anchor_paths(keys: dict[str, Any], folders: list[Path]) -> None:
    tables = [keys.get("network"), keys.get("net"), keys.get("records"), keys.get("fleet")]
    tables += [tables[0].get("learn")] if isinstance(tables[0], dict) else []
    for named in (keys.get("factors"), keys.get("curves")):
        tables += named.values() if isinstance(named, dict) else ()
    for table in tables:
        if isinstance(table, dict) and isinstance(table.get("file"), str):
            table["file"] = str(_find(table["file"], folders))


def _find(name: str, folders: list[Path]) -> Path:
    """A path written on Windows works too."""
    candidates = [folder / spelling for folder in folders for spelling in (name, name.replace("\\", "/"))]
    return next((path for path in candidates if os.path.exists(path)), candidates[0])
