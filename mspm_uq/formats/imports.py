"""Replaces each `file` in a study by what the file says. Results, checkpoints and workers then need none."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from mspm_uq.analyses.fleet.keys import Fleet
from mspm_uq.analyses.records.keys import Records
from mspm_uq.analyses.records.table.look_alikes import meant_for
from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import symbol
from mspm_uq.factors.factor_keys import Data, Network
from mspm_uq.formats.merging import dotted_keys
from mspm_uq.model.component_keys import Curve, FileOptions, Net
from mspm_uq.model.scope import CLOCK_NAMES
from mspm_uq.study.unused_columns import LEARNT_NODE
from mspm_uq.tables.curve_arrays import time_unit_of
from mspm_uq.tables.key_checks import Table
from mspm_uq.tables.timestamps import DATE_KEYS

if TYPE_CHECKING:
    from mspm_uq.formats.data_table import Grid

T = TypeVar("T", bound=Table)


def read_in_files(study: Mapping[str, Any], origins: dict[str, str], cautions: list[str]) -> dict[str, Any]:
    keys = dict(study)
    if path := _file_of(keys.get("net")):
        from mspm_uq.formats.nets.read import read_net

        net = _options(Net, keys["net"], "net", ("name", "dialect"))
        with _reading(path, "net.file"):
            imported = read_net(path, net.name, net.dialect, cautions)
        keys = imported.under(keys, path)
        _credit(path, keys, origins, ("net.places", "transitions", "parameters"))
    if path := _file_of(keys.get("network")):
        from mspm_uq.formats.networks.read import read_network

        dialect = _options(Network, keys["network"], "network", ("dialect",)).dialect
        meant = keys["run"].get("as_written", ()) if isinstance(keys.get("run"), Mapping) else ()
        with _reading(path, "network.file"):
            nodes = read_network(
                path, cautions, dialect, as_written="network.file" in np.ravel(meant).tolist()
            )
        stated_nodes = keys["network"].get("nodes", {})
        keys["network"] = {
            **keys["network"],
            "nodes": {**nodes, **stated_nodes} if isinstance(stated_nodes, Mapping) else stated_nodes,
        }
        del keys["network"]["file"]
        keys["network"].pop("dialect", None)
        _credit(path, keys, origins, ("network.nodes",))
    for name, factor in keys["factors"].items() if isinstance(keys.get("factors"), Mapping) else ():
        if path := _file_of(factor):
            from mspm_uq.formats.data_table import read_columns

            options = _options(Data, factor, f"factors.{name}", factor)
            if options.values:
                raise StudyError("give `file` or `values`, not both", f"factors.{name}")
            words = _undefined_names(keys, name)
            with _reading(path, f"factors.{name}.file"):
                keys["factors"] = {
                    **keys["factors"],
                    name: {"values": read_columns(path, options, words, cautions)}
                    | ({"weight": options.weight} if options.weight else {}),
                }
    if isinstance(keys.get("curves"), Mapping):
        keys["curves"] = _read_curves(keys["curves"], time_unit_of(keys), cautions)
    if path := _file_of(keys.get("records")):
        keys["records"] = _read_records(path, keys["records"], cautions)
        origins["records.values"] = str(path)
    if path := _file_of(keys.get("fleet")):
        keys["fleet"] = _read_register(path, keys["fleet"], cautions)
        origins["fleet.values"] = str(path)
    if isinstance(keys.get("network"), Mapping) and keys["network"].get("learn") is not None:
        keys["network"] = _learn_network(keys["network"], _undefined_names(keys, ""), origins, cautions)
    for table in ("net", "network"):
        for key in {"name", "dialect"} & set(keys[table] if isinstance(keys.get(table), Mapping) else ()):
            raise StudyError("it says how to read a `file`, and there is none; remove it", f"{table}.{key}")
    return keys


def _read_records(path: Path, records: Mapping[str, Any], cautions: list[str]) -> dict[str, Any]:
    from mspm_uq.formats.data_table import read_cells, read_grid

    kept = {name: setting for name, setting in records.items() if name not in ("values", "rows", "unused")}
    options = _options(Records, kept, "records", kept)
    kinds = {options.event or options.state, "event"}
    others = {
        options.start or "start",
        *options.covariates.values(),
        *([options.sd] if isinstance(options.sd, str) else []),
    }
    with _reading(path, "records.file"):
        names = {*options.columns_used([]).values(), options.unit, *kinds, *others}
        grid = read_grid(path, options, names, cautions, [{options.time}, kinds | {options.damage or ""}])
    columns = options.columns_used(grid.header)
    textual = {columns[key] for key in ("unit", "state", "event") if key in columns}
    with _reading(path, "records.file"):
        cells, rows = read_cells(grid, options, set(columns.values()) - textual | others, textual)
    cells |= _look_alikes(grid, cells, options.ignore, options.open_keys(columns))
    unused = [name for name in grid.header if name and name not in cells]
    read = {"values": cells, "rows": rows} | ({"unused": unused} if unused else {})
    return {name: setting for name, setting in kept.items() if name not in FileOptions.model_fields} | read


def _read_register(path: Path, fleet: Mapping[str, Any], cautions: list[str]) -> dict[str, Any]:
    from mspm_uq.formats.data_table import read_cells, read_grid

    kept = {name: setting for name, setting in fleet.items() if name not in ("values", "rows", "unused")}
    options = _options(Fleet, kept, "fleet", kept)
    textual = {options.unit, options.state}
    numeric = {options.age, options.start, options.damage, *options.covariates.values()}
    with _reading(path, "fleet.file"):
        grid = read_grid(path, options, textual | numeric, cautions, [{options.age, options.start}])
        optional = options.optional_columns(grid.header)
        numeric |= {optional[key] for key in ("count", "sd") if key in optional}
        cells, rows = read_cells(grid, options, numeric, textual)
    cells |= _look_alikes(grid, cells, options.ignore, options.open_keys(optional))
    unused = [name for name in grid.header if name and name not in cells]
    read = {"values": cells, "rows": rows} | ({"unused": unused} if unused else {})
    return {name: setting for name, setting in kept.items() if name not in FileOptions.model_fields} | read


def _look_alikes(grid: Grid, read: Mapping[str, Any], ignored: list[str], keys: list[str]) -> dict[str, Any]:
    """Unused columns are not read in, but for those that will be refused as meant for one of these keys."""

    def cells(name: str) -> list[str]:
        return [str(text) for _, text in grid.column(name)]

    found = {}
    for name in grid.header:
        if name not in read and name.casefold() not in map(str.casefold, ignored):
            with suppress(StudyError):  # A column that cannot be read is meant for nothing.
                if meant_for(name, partial(cells, name), keys):
                    found[name] = cells(name)
    return found


def _learn_network(
    network: Mapping[str, Any], used: set[str], origins: dict[str, str], cautions: list[str]
) -> dict[str, Any]:
    """What the study says of a node itself replaces what is learnt. `used` is as for `read_columns`."""
    from mspm_uq.factors.learnt_networks import learn_network
    from mspm_uq.formats.data_table import read_cells, read_grid

    options = _options(Network, network, "network", ("learn",)).learn
    assert options
    cells = options.values
    rows = list(range(1, 1 + max(map(len, options.values.values()), default=0)))
    if options.file:
        named = {*options.columns, *(name for edge in options.edges or () for name in edge)}
        with _reading(Path(options.file), "network.learn.file"):
            named = named and named | set(options.cuts)
            grid = read_grid(Path(options.file), options, named, cautions, [{name} for name in named])
            for name in sorted(named):
                grid.column(name)
            cells, rows = read_cells(grid, options, named, set())
    merged = {name: setting for name, setting in network.items() if name != "learn"}
    stated = network["gaussian"] if isinstance(network.get("gaussian"), Mapping) else {}
    for table in ("values", "evidence"):
        used = used.union(map(str, network[table])) if isinstance(network.get(table), Mapping) else used
    try:
        tables = learn_network(options, cells, rows, used, cautions)
    except StudyError as error:
        raise error.at(file=options.file or "") from None
    for table, learnt in tables.items():
        origins |= {f"{LEARNT_NODE}{name}": options.file or "" for name in learnt}
        if table != "gaussian":
            learnt = {name: entry for name, entry in learnt.items() if name not in stated}
        merged[table] = (
            learnt | dict(entries) if isinstance(entries := merged.get(table, {}), Mapping) else entries
        )
    return merged


def _read_curves(curves: Mapping[str, Any], time_unit: str, cautions: list[str]) -> dict[str, Any]:
    read = dict(curves)
    origins = {}
    for name, curve in curves.items():
        if path := _file_of(curve):
            read[name], origin = _read_curve(path, curve, time_unit, f"curves.{name}", cautions)
            if origin:
                origins[name] = origin
    unstated = [name for name in origins if "start" not in curves[name]]
    if unstated and len(set(origins.values())) > 1:
        begins = ", ".join(f"{name} on {origin:%Y-%m-%d %H:%M}" for name, origin in origins.items())
        cautions.append(
            f"The curves put age 0 on different dates: {begins}. To keep them in step, give each one `start`."
        )
    return read


def _read_curve(
    path: Path, curve: Mapping[str, Any], time_unit: str, key: str, cautions: list[str]
) -> tuple[dict[str, Any], datetime | None]:
    """Its keys; and the date of age 0, if it has dates."""
    from mspm_uq.formats.data_table import read_columns, read_grid
    from mspm_uq.formats.plant_record import holds_dates, read_record

    options = _options(Curve, curve, key, curve)
    axes = [options.x] if isinstance(options.x, str) else list(options.x)
    if not all(isinstance(column, str) for column in (*axes, options.y)):
        raise StudyError("with `file`, x and y each name a column of it", key)
    how = {name: setting for name, setting in curve.items() if name in FileOptions.model_fields}
    # A record ends where its file does. Steps that are typed in are a plan, whose last holds by default.
    kept = {"outside": "stop"} | {name: setting for name, setting in curve.items() if name not in how}
    columns = {f"c{index}": str(column) for index, column in enumerate((*axes, options.y))}
    with _reading(path, f"{key}.file"):
        if isinstance(options.x, str):
            grid = read_grid(
                path, options, set(columns.values()), cautions, [{name} for name in columns.values()]
            )
            if holds_dates(grid, options, key):
                points = read_record(grid, options, time_unit, key, cautions)
                kept = {name: setting for name, setting in kept.items() if name not in DATE_KEYS}
                return kept | {"x": points.x, "y": points.y}, points.origin
        *x, y = read_columns(path, Data(**how, columns=columns), set(), cautions).values()
        return kept | ({"x": x[0], "y": y} if len(x) == 1 else _on_grid(axes, x, y)), None


def _on_grid(names: list[Any], x: list[list[float]], y: list[float]) -> dict[str, Any]:
    axes = [sorted(set(column)) for column in x]
    heights = dict[tuple[float, ...], float]()

    def described(point: tuple[float, ...]) -> str:
        return ", ".join(f"{name} = {value:.12g}" for name, value in zip(names, point, strict=True))

    for point, height in zip(zip(*x, strict=True), y, strict=True):
        if heights.setdefault(point, height) != height:
            raise StudyError(f"it has two values for {described(point)}; keep one")
    for point in (point for point in itertools.product(*axes) if point not in heights):
        raise StudyError(f"it has no row for {described(point)}; give every combination of the inputs")
    nested = np.reshape([heights[point] for point in itertools.product(*axes)], list(map(len, axes)))
    return {"x": axes, "y": nested.tolist()}


def _options(kind: type[T], table: Mapping[str, Any], key: str, names: Iterable[str]) -> T:
    """The keys that say how to read a file, checked before it is read."""
    try:
        return kind(**{name: table[name] for name in names if name in table})
    except StudyError as error:
        raise StudyError(error.problem, f"{key}.{error.key}") from None


def _undefined_names(keys: Mapping[str, Any], data_table: str) -> set[str]:
    """Those that parameters and timings use, and that only a column of data could give."""

    def table(*path: str) -> Mapping[str, Any]:
        found: Any = keys
        for part in path:
            found = found.get(part) if isinstance(found, Mapping) else None
        return found if isinstance(found, Mapping) else {}

    texts = [*table("parameters").values()]
    texts += [
        table("transitions", name).get(key) for name in table("transitions") for key in ("rate", "time")
    ]
    texts += [*table("damage").values(), *table("damage", "gamma").values(), table("shocks").get("damage")]
    # A word before a bracket or an equals sign is a function, a law or its keyword.
    used = re.findall(
        r"\b\w+\b(?!\s*(?:\(|=(?!=)))", " ; ".join(text for text in texts if isinstance(text, str))
    )
    defined = [*table("parameters"), *(table("factors").keys() - {data_table}), *table("net", "places")]
    defined += [*table("network", "values"), *table("network", "gaussian"), *CLOCK_NAMES, "level", "shocks"]
    defined += ["damage"] if table("damage") else []
    return set(map(symbol, used)) - {symbol(str(name)) for name in defined}


def _file_of(table: Any) -> Path | None:
    file = table.get("file") if isinstance(table, Mapping) else None
    return Path(file) if isinstance(file, str | Path) else None


def _credit(path: Path, keys: Mapping[str, Any], origins: dict[str, str], tables: tuple[str, ...]) -> None:
    for key in dotted_keys(keys):
        if key.startswith(tuple(f"{table}." for table in tables)):
            origins.setdefault(key, str(path))


@contextmanager
def _reading(path: Path, key: str) -> Iterator[None]:
    try:
        yield
    except StudyError as error:
        raise (error.at(file=path) if path.exists() else StudyError(str(error), key)) from None
