"""Learns a Bayesian network from plant records, with pgmpy, and gives it as the tables of a study.

A table is the mean of its Dirichlet posterior, from a prior worth one record in each row. A row of factors
uses each table once, so drawing the table first would give the very same law: its doubt is in the band.
Columns of numbers are learnt in `learnt_numbers.py`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from mspm_uq import limits
from mspm_uq.errors import StudyError, require_known
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.factor_keys import Learning
from mspm_uq.factors.graph import in_order
from mspm_uq.factors.learnt_columns import (
    KEY,
    TO_REJECT,
    Column,
    Edge,
    climb,
    describe_unseen,
    free_parents,
    grouping,
    label,
    missed_states,
    read_column,
)
from mspm_uq.factors.learnt_numbers import NumericLearner
from mspm_uq.factors.pgmpy_networks import nested_table
from mspm_uq.factors.record_checks import ranks_within


def learn_network(
    options: Learning, cells: Mapping[str, list[Any]], rows: list[int], used: Set[str], cautions: list[str]
) -> dict[str, dict[str, Any]]:
    """A column takes the letter case in which the study names it, here or in `used`."""
    if len({len(cell) for cell in cells.values()}) != 1 or not rows:
        raise StudyError("give `file`, or `values` with columns of one length", KEY)
    if options.edges is not None and (options.required or options.forbidden):
        raise StudyError(
            "`required` and `forbidden` guide a search, and `edges` leave none; keep one kind", KEY
        )
    named = [*options.columns, *(name for edge in options.edges or () for name in edge)]
    titles = {title.casefold(): title for title in cells}
    if len(titles) == len(cells):
        guides = [name for edge in (*options.required, *options.forbidden) for name in edge]
        exact = used & cells.keys()  # Last, so that it wins over another case.
        mentioned = [*sorted(used), *exact, *guides, *named, *options.cuts, *options.normal]
        spelt = {titles.get(name.casefold()): name for name in mentioned}
        cells = {spelt.get(title, title): column for title, column in cells.items()}
    names = list(dict.fromkeys([*named, *options.cuts] if named else cells))
    for name in [*names, *options.cuts]:
        require_known(name, cells, "column", KEY)
    columns = [read_column(name, cells[name], rows, options.cuts.get(name)) for name in names]
    given, required, forbidden = (
        _edges(options, key, names, columns) for key in ("edges", "required", "forbidden")
    )
    for parent, child in set(required) & set(forbidden):
        raise StudyError(f"{names[parent]} -> {names[child]} is required too; keep one", f"{KEY}.forbidden")
    for name in options.normal:
        numeric = [column.name for column in columns if not column.states]
        require_known(name, numeric, "column of numbers with no cuts:", f"{KEY}.normal")
    learnt: dict[str, dict[str, Any]] = {}
    data = {index: column.data for index, column in enumerate(columns) if column.states}
    if data:
        if options.edges is None:
            edges = _discrete_edges(columns, data, required, forbidden)
        else:
            edges = [edge for edge in given if edge[1] in data]
        learnt = _tables(names, columns, data, edges, cautions)
    if len(data) < len(columns):
        learner = NumericLearner(columns, options.normal)
        nodes = learner.searched(required, forbidden) if options.edges is None else learner.with_edges(given)
        for node in nodes:
            for table, entry in node.tables(cautions).items():
                learnt.setdefault(table, {})[node.column.name] = entry
    return learnt


def _edges(options: Learning, key: str, names: list[str], columns: list[Column]) -> list[Edge]:
    edges = list(dict.fromkeys(map(tuple, getattr(options, key) or ())))
    for edge in edges:
        for name in edge:
            require_known(name, names, "column", f"{KEY}.{key}")
        parent, child = (columns[names.index(name)] for name in edge)
        if key != "forbidden" and child.states and not parent.states:
            raise StudyError(
                f"{parent.name!r} holds numbers and its child {child.name!r} states; turn the edge round, or "
                "give limits for the first in `cuts`",
                f"{KEY}.{key}",
            )
    if key != "forbidden":
        in_order({name: [a for a, b in edges if b == name] for name in names}, lambda _: f"{KEY}.{key}")
    return [(names.index(parent), names.index(child)) for parent, child in edges]


def _discrete_edges(
    columns: list[Column], data: dict[int, Array], required: list[Edge], forbidden: list[Edge]
) -> list[Edge]:
    """Hill climbing on BIC; and then any edges that it missed, for a dependence beyond doubt."""
    import pandas
    from pgmpy.structure_score import BIC

    bic = BIC(pandas.DataFrame({label(index): states for index, states in data.items()}).astype("category"))

    def score(node: int, parents: frozenset[int]) -> float:
        return bic.local_score(label(node), tuple(map(label, sorted(parents))))

    edges = climb(data, score, required, forbidden)
    for node, states in data.items():
        while True:
            parents = [parent for parent, child in edges if child == node]
            groups, _ = grouping((columns[parent] for parent in parents), len(states))
            candidates = free_parents(columns, node, edges, forbidden)
            chance, missed = missed_states(ranks_within(states, groups), columns, candidates, parents)
            if chance >= TO_REJECT / len(columns):
                break
            edges += [(parent, node) for parent in missed]
    return edges


def _tables(
    names: list[str], columns: list[Column], data: dict[int, Array], edges: list[Edge], cautions: list[str]
) -> dict[str, dict[str, Any]]:
    import pandas
    from pgmpy.models import DiscreteBayesianNetwork
    from pgmpy.parameter_estimator import DiscreteBayesianEstimator

    label_of = {index: label(index) for index in data}
    index_of = {text: index for index, text in label_of.items()}
    model = DiscreteBayesianNetwork([(label_of[parent], label_of[child]) for parent, child in edges])
    model.add_nodes_from(index_of)
    sizes = {index: len(columns[index].states) for index in data}
    rows = {node: math.prod(sizes[parent] for parent, child in edges if child == node) for node in data}
    for node in (column for column in data if rows[column] * sizes[column] > limits.TABLE_CELLS):
        raise StudyError(f"the table of {names[node]!r} is too large; give it fewer parents", f"{KEY}.edges")
    prior = {label_of[node]: np.full((sizes[node], rows[node]), 1 / sizes[node]) for node in data}
    states = {label_of[node]: list(range(size)) for node, size in sizes.items()}
    model.fit(
        pandas.DataFrame(data).rename(columns=label_of),
        DiscreteBayesianEstimator(states, "dirichlet", pseudo_counts=prior),
    )
    nodes = {}
    for node in data:
        cpd = model.get_cpds(label_of[node])
        parents = [index_of[text] for text in cpd.variables[1:]]
        labels = [columns[parent].states for parent in parents]
        table = nested_table(np.moveaxis(cpd.values, 0, -1), labels)
        nodes[names[node]] = {
            "states": columns[node].states,
            "parents": [names[parent] for parent in parents],
            "table": table,
        }
        if unseen := describe_unseen([columns[parent] for parent in parents]):
            cautions.append(
                f"No record has {unseen}, so there all states of {names[node]} are taken as equally likely."
            )
    return {
        "nodes": nodes,
        "values": {names[node]: columns[node].values for node in data if columns[node].values},
    }
