"""Learns a Bayesian network from plant records, with pgmpy, and gives it as the tables of a study.

A table is the mean of its Dirichlet posterior, from a prior worth one record in each row. A row of factors
uses each table once, so drawing the table first would give the very same law: its doubt is in the band.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mspm_uq import limits
from mspm_uq.errors import StudyError, require_known
from mspm_uq.factors.factor_keys import Learning
from mspm_uq.factors.graph import in_order
from mspm_uq.factors.pgmpy_networks import nested_table
from mspm_uq.model.expression import Array

_KEY = "network.learn"
_FEW_NUMBERS = 10
"""A column with no more distinct numbers than this, each seen three times on average, is discrete."""
_MOST_STATES = 100
Edge = tuple[int, int]


class _Column(NamedTuple):
    data: Array
    """Indices of states; or, with none, numbers."""
    states: list[str]
    values: dict[str, Any]


def learn_network(
    options: Learning, cells: Mapping[str, list[Any]], rows: list[int], cautions: list[str]
) -> dict[str, dict[str, Any]]:
    if len({len(cell) for cell in cells.values()}) != 1 or not rows:
        raise StudyError("give `file`, or `values` with columns of one length", _KEY)
    if options.edges is not None and (options.required or options.forbidden):
        raise StudyError(
            "`required` and `forbidden` guide a search, and `edges` leave none; keep one kind", _KEY
        )
    named = [*options.columns, *(name for edge in options.edges or () for name in edge)]
    titles = {title.casefold(): title for title in cells}
    if len(titles) == len(cells):
        spelt = {titles.get(name.casefold()): name for name in (*named, *options.cuts)}
        cells = {spelt.get(title, title): column for title, column in cells.items()}
    names = list(dict.fromkeys([*named, *options.cuts] if named else cells))
    for name in [*names, *options.cuts]:
        require_known(name, cells, "column", _KEY)
    columns = [_column(name, cells[name], rows, options.cuts.get(name)) for name in names]
    given, required, forbidden = (
        _edges(options, key, names, columns) for key in ("edges", "required", "forbidden")
    )
    for parent, child in set(required) & set(forbidden):
        raise StudyError(f"{names[parent]} -> {names[child]} is required too; keep one", f"{_KEY}.forbidden")
    learnt: dict[str, dict[str, Any]] = {}
    for discrete in (True, False):
        # Numbers stand for names, whose hashes would make the search differ from run to run.
        data = {index: column.data for index, column in enumerate(columns) if bool(column.states) == discrete}
        if not data:
            continue
        edges = [label for label in given if label[0] in data]
        if options.edges is None and len(data) > 1:
            edges = _structure(data, required, forbidden, discrete)
        learnt |= (
            _tables(names, columns, data, edges, cautions) if discrete else _gaussian(names, data, edges)
        )
    if options.edges is None and len(learnt.get("nodes", ())) and len(learnt.get("gaussian", ())):
        cautions.append(
            f"{_KEY}: columns of numbers with no `cuts` are taken as independent of the other columns."
        )
    return learnt


def _column(name: str, cells: list[Any], rows: list[int], cuts: list[float] | None) -> _Column:
    texts = [isinstance(cell, str) for cell in cells]
    mixed = any(texts) and (
        bool(cuts) or 2 * sum(texts) < len(cells) > 3 * len(set(cells)) > 3 * _FEW_NUMBERS
    )
    for cell, row in zip(cells, rows, strict=True):
        if cell == "" or (
            isinstance(cell, str) and (mixed or cell.lower().lstrip("+-") in ("inf", "infinity"))
        ):
            what = f"{cell!r} is no number" if cell else "it is empty"
            raise StudyError(f"row {row}, column {name!r}: {what}; mend it, or remove the row", _KEY)
    if cuts:
        if (np.diff(cuts) <= 0).any():
            raise StudyError("the limits must rise; put them in order", f"{_KEY}.cuts.{name}")
        ends, data = [f"{cut:.12g}" for cut in cuts], np.searchsorted(cuts, cells, "right")
        states = [f"under {ends[0]}", *map(" to ".join, itertools.pairwise(ends)), f"{ends[-1]} up"]
        values = {
            state: np.sort(np.array(cells, float)[data == index]).tolist()
            for index, state in enumerate(states)
        }
        for state in (state for state in states if not values[state]):
            raise StudyError(f"no record lies in {state!r}; remove a limit", f"{_KEY}.cuts.{name}")
        return _Column(data, states, values)
    if not any(texts) and len(set(cells)) > min(_FEW_NUMBERS, max(len(cells) / 3, 2)):
        return _Column(np.array(cells, float), [], {})
    labels = [cell if isinstance(cell, str) else f"{cell:.12g}" for cell in cells]
    states = sorted(set(labels), key=None if any(texts) else float)
    if len(states) > _MOST_STATES:
        raise StudyError(
            f"column {name!r} has {len(states):,} different entries, and the limit is {_MOST_STATES}; if "
            "it is a label or a date, list the others in `columns`",
            _KEY,
        )
    values = {} if any(texts) else {state: float(state) for state in states}
    return _Column(np.array([states.index(label) for label in labels]), states, values)


def _edges(options: Learning, key: str, names: list[str], columns: list[_Column]) -> list[Edge]:
    edges = list(dict.fromkeys(map(tuple, getattr(options, key) or ())))
    for edge in edges:
        for name in edge:
            require_known(name, names, "column", f"{_KEY}.{key}")
        if (
            key != "forbidden"
            and len(kinds := {bool(columns[names.index(node)].states): node for node in edge}) > 1
        ):
            raise StudyError(
                f"{kinds[False]!r} holds numbers and {kinds[True]!r} states; give limits for the first in "
                "`cuts`",
                f"{_KEY}.{key}",
            )
    if key != "forbidden":
        in_order({name: [a for a, b in edges if b == name] for name in names}, lambda _: f"{_KEY}.{key}")
    return [(names.index(parent), names.index(child)) for parent, child in edges]


def _standard(numbers: Array) -> Array:
    """pgmpy's least squares ignores any direction under a millionth of the largest, so units must not
    count.
    """
    return (numbers - numbers.mean()) / numbers.std()


def _structure(
    data: dict[int, Array], required: list[Edge], forbidden: list[Edge], discrete: bool
) -> list[Edge]:
    """Hill climbing on BIC."""
    import pandas
    from pgmpy.causal_discovery import ExpertKnowledge, HillClimbSearch

    class OrderedSearch(HillClimbSearch):
        def _legal_operations_dag(self, *arguments: Any, **keys: Any) -> list[Any]:
            """Of steps that score alike, the first is taken. pgmpy's order differs between processes."""
            return sorted(super()._legal_operations_dag(*arguments, **keys))

    known = ExpertKnowledge(
        *([edge for edge in edges if data.keys() >= set(edge)] for edges in (forbidden, required))
    )
    search = OrderedSearch(
        "bic-d" if discrete else "bic-g", expert_knowledge=known, return_type="dag", show_progress=False
    )
    # Its Gaussian score writes the names into a formula.
    labels = {index: f"c{index:05}" if discrete else f"c{index}" for index in data}
    known.required_edges, known.forbidden_edges = (
        sorted((labels[a], labels[b]) for a, b in edges)
        for edges in (known.required_edges, known.forbidden_edges)
    )
    # Rounded, as the last digits would decide between edges that score alike.
    frame = pandas.DataFrame(
        {labels[index]: cells if discrete else _standard(cells).round(8) for index, cells in data.items()}
    )
    found = search.fit(frame.astype("category") if discrete else frame).causal_graph_.edges
    return [(a, b) for a, b in itertools.permutations(data, 2) if (labels[a], labels[b]) in found]


def _tables(
    names: list[str], columns: list[_Column], data: dict[int, Array], edges: list[Edge], cautions: list[str]
) -> dict[str, dict[str, Any]]:
    import pandas
    from pgmpy.models import DiscreteBayesianNetwork
    from pgmpy.parameter_estimator import DiscreteBayesianEstimator

    # With pandas 2, pgmpy takes a whole number as a column's position, so each gets a label.
    index_of = {f"c{index:05}": index for index in data}
    label_of = {index: label for label, index in index_of.items()}
    model = DiscreteBayesianNetwork([(label_of[parent], label_of[child]) for parent, child in edges])
    model.add_nodes_from(index_of)
    sizes = {index: len(columns[index].states) for index in data}
    rows = {node: math.prod(sizes[parent] for parent, child in edges if child == node) for node in data}
    for node in (column for column in data if rows[column] * sizes[column] > limits.TABLE_CELLS):
        raise StudyError(f"the table of {names[node]!r} is too large; give it fewer parents", f"{_KEY}.edges")
    prior = {label_of[node]: np.full((sizes[node], rows[node]), 1 / sizes[node]) for node in data}
    states = {label_of[node]: list(range(size)) for node, size in sizes.items()}
    model.fit(
        pandas.DataFrame(data).rename(columns=label_of),
        DiscreteBayesianEstimator(states, "dirichlet", pseudo_counts=prior),
    )
    nodes = {}
    for node in data:
        cpd = model.get_cpds(label_of[node])
        parents = [index_of[label] for label in cpd.variables[1:]]
        labels = [columns[parent].states for parent in parents]
        table = nested_table(np.moveaxis(cpd.values, 0, -1), labels)
        nodes[names[node]] = {
            "states": columns[node].states,
            "parents": [names[parent] for parent in parents],
            "table": table,
        }
        seen = set(zip(*(data[parent].tolist() for parent in parents), strict=True)) or {()}
        unseen = [combination for combination in np.ndindex(*map(len, labels)) if combination not in seen]
        shown = [
            " and ".join(
                f"{names[p]} = {columns[p].states[s]!r}" for p, s in zip(parents, combination, strict=True)
            )
            for combination in unseen[:5]
        ]
        if unseen:
            more = f" (and {len(unseen) - 5:,} more)" * (len(unseen) > 5)
            cautions.append(
                f"No record has {'; or '.join(shown)}{more}, so there all states of {names[node]} are "
                "taken as equally likely."
            )
    return {
        "nodes": nodes,
        "values": {names[node]: columns[node].values for node in data if columns[node].values},
    }


def _gaussian(names: list[str], data: dict[int, Array], edges: list[Edge]) -> dict[str, dict[str, Any]]:
    """Each `sd` is that of a new record, with the doubt in the fitted line and in the scatter about it."""
    import pandas
    from pgmpy.models import LinearGaussianBayesianNetwork

    model = LinearGaussianBayesianNetwork([(names[parent], names[child]) for parent, child in edges])
    model.add_nodes_from(names[column] for column in data)
    frame = pandas.DataFrame({names[index]: cells for index, cells in data.items()})
    if len(frame) < (least := max(len(model.get_parents(node)) for node in frame) + 4):
        raise StudyError(f"a linear Gaussian fit of these edges needs {least} records or more", _KEY)
    nodes, count = {}, len(frame)
    for node, cpd in zip(frame, map(model.fit(frame.apply(_standard)).get_cpds, frame), strict=True):
        slopes = {
            parent: float(slope * frame[node].std() / frame[parent].std())
            for parent, slope in zip(cpd.evidence, cpd.beta[1:], strict=True)
        }
        rest = frame[node] - sum(slope * frame[parent] for parent, slope in slopes.items())
        misses = rest - rest.mean()
        variance = (misses**2).sum() / (count - len(cpd.beta) - 2) * (1 + len(cpd.beta) / count)
        nodes[node] = {"intercept": float(rest.mean()), "coefficients": slopes, "sd": math.sqrt(variance)}
    return {"gaussian": nodes}
