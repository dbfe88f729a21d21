"""The columns that a network is learnt from, and the search for edges among them."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.record_checks import homogeneity, independence, quarters_of

KEY = "network.learn"
_FEW_NUMBERS = 10
"""A column with no more distinct numbers than this, each seen three times on average, is discrete."""
_MOST_STATES = 100
"""A column with more states than this is refused, as it is likely a label or a date."""
_MOST_SHOWN = 5
"""The most combinations of states that a message lists."""
TO_REJECT = 0.001
"""The level, over all columns together, of the tests that add an edge or refuse the records."""
_NO_NUMBER = re.compile(r"[-+]?inf(inity)?|nan|n/?a|n\.a\.|null|#.*|[-?]+", re.IGNORECASE)
"""What people and programs write where a number is missing."""
Edge = tuple[int, int]
"""The positions of a parent and its child among the columns."""


class Column(NamedTuple):
    name: str
    data: Array
    """Indices of states; or, with none, numbers."""
    states: list[str]
    values: dict[str, Any]
    uncut: Array | None = None
    """With `cuts`, the numbers."""


def read_column(name: str, cells: list[Any], rows: list[int], cuts: list[float] | None) -> Column:
    texts = [isinstance(cell, str) for cell in cells]
    numbers = [cell for cell in cells if not isinstance(cell, str)]
    is_of_numbers = bool(cuts) or 2 * len(numbers) > len(cells)
    # Among a few numbers, a word may be one more state.
    takes_no_words = bool(cuts) or (is_of_numbers and not _are_few(numbers))
    for cell, row in zip(cells, rows, strict=True):
        if not isinstance(cell, str):
            continue
        is_gap = is_of_numbers and _NO_NUMBER.fullmatch(cell)
        if not cell or takes_no_words or is_gap:
            what = f"{cell!r} is no number" if cell else "it is empty"
            raise StudyError(f"row {row}, column {name!r}: {what}; mend it, or remove the row", KEY)
    if cuts:
        if (np.diff(cuts) <= 0).any():
            raise StudyError("the limits must rise; put them in order", f"{KEY}.cuts.{name}")
        ends = [f"{cut:.12g}" for cut in cuts]
        data = np.searchsorted(cuts, cells, "right")
        states = [f"under {ends[0]}", *map(" to ".join, itertools.pairwise(ends)), f"{ends[-1]} up"]
        values = {
            state: np.sort(np.array(cells, float)[data == index]).tolist()
            for index, state in enumerate(states)
        }
        for state in (state for state in states if not values[state]):
            raise StudyError(f"no record lies in {state!r}; remove a limit", f"{KEY}.cuts.{name}")
        return Column(name, data, states, values, np.array(cells, float))
    if not any(texts) and not _are_few(cells):
        return Column(name, np.array(cells, float), [], {})
    labels = [cell if isinstance(cell, str) else f"{cell:.12g}" for cell in cells]
    states = sorted(set(labels), key=None if any(texts) else float)
    if len(states) > _MOST_STATES:
        raise StudyError(
            f"column {name!r} has {len(states):,} different entries, and the limit is {_MOST_STATES}; if "
            "it is a label or a date, list the others in `columns`",
            KEY,
        )
    spellings: dict[str, str] = {}
    for state in states:
        other = spellings.setdefault(unicodedata.normalize("NFKC", state).casefold().strip(" ."), state)
        if other != state:
            rarer = min(state, other, key=labels.count)
            raise StudyError(
                f"row {rows[labels.index(rarer)]}, column {name!r}: {state!a} and {other!a} would be two "
                "states; spell them alike, or clearly apart",
                KEY,
            )
    values = {} if any(texts) else {state: float(state) for state in states}
    return Column(name, np.array([states.index(label) for label in labels]), states, values)


def _are_few(numbers: list[float]) -> bool:
    return len(set(numbers)) <= min(_FEW_NUMBERS, max(len(numbers) / 3, 2))


def describe_unseen(parents: Sequence[Column]) -> str:
    """The combinations of their states that no record has. Empty if there are none."""
    seen = set(zip(*(parent.data.tolist() for parent in parents), strict=True)) or {()}
    combinations = np.ndindex(*(len(parent.states) for parent in parents))
    unseen = [states for states in combinations if states not in seen]
    shown = "; or ".join(
        " and ".join(
            f"{parent.name} = {parent.states[state]!r}" for parent, state in zip(parents, states, strict=True)
        )
        for states in unseen[:_MOST_SHOWN]
    )
    return f"{shown} (and {len(unseen) - _MOST_SHOWN:,} more)" if len(unseen) > _MOST_SHOWN else shown


def grouping(parents: Iterable[Column], count: int) -> tuple[Array, Array]:
    """Each record's combination of their states, counted from 0 with no gap; and the first record of each."""
    groups = np.zeros(count, int)
    firsts = np.zeros(1, int)
    for parent in parents:
        combined = groups * len(parent.states) + parent.data
        _, firsts, groups = np.unique(combined, return_index=True, return_inverse=True)
    return groups, firsts


def free_parents(
    columns: Sequence[Column], index: int, edges: list[Edge], forbidden: list[Edge]
) -> list[int]:
    """The columns that do not descend from this one, and that the user has not set apart from it."""
    children = {
        column.name: [columns[child].name for parent, child in edges if parent == at]
        for at, column in enumerate(columns)
    }
    descendants = with_ancestors([columns[index].name], children)
    return [
        other
        for other, column in enumerate(columns)
        if column.name not in descendants and not {(other, index), (index, other)} & set(forbidden)
    ]


def missed_states(
    residuals: Array, columns: Sequence[Column], candidates: list[int], parents: list[int]
) -> tuple[float, list[int]]:
    """The discrete column, or pair of them, that a node's residuals most surely depend on, with its p-value.

    A search that adds one edge at a time misses two columns that matter only together, and BIC one state
    among many that matters.
    """
    discrete = [other for other in candidates if columns[other].states]
    quarters = quarters_of(residuals)
    found = [
        (independence(residuals, columns[other].data, other_is_discrete=True), [other])
        for other in discrete
        if other not in parents
    ]
    pairs = []
    for pair in itertools.combinations(discrete, 2):
        if new := [other for other in pair if other not in parents]:
            first, second = (columns[other] for other in pair)
            pairs.append((homogeneity(quarters, first.data * len(second.states) + second.data), new))
    tests = len(found) + len(pairs)
    chance, missed = min(found, default=(1.0, []))
    if chance * tests >= TO_REJECT / len(columns):  # One parent is tried before two.
        chance, missed = min([(chance, missed), *pairs])
    return chance * max(tests, 1), missed


def label(index: int) -> str:
    """For pgmpy, which takes a whole number for a column's position. These sort as the columns do."""
    return f"c{index:05}"


def climb(
    nodes: Iterable[int],
    score: Callable[[int, frozenset[int]], float],
    required: Iterable[Edge],
    forbidden: Iterable[Edge],
) -> list[Edge]:
    """pgmpy's hill climbing, on a score of each node given its parents."""
    import pandas
    from pgmpy.causal_discovery import ExpertKnowledge, HillClimbSearch
    from pgmpy.structure_score import BaseStructureScore

    index_of = {label(index): index for index in nodes}
    if len(index_of) < 2:
        return []

    class Score(BaseStructureScore):
        def local_score(self, variable: str, parents: tuple[str, ...]) -> float:
            return score(index_of[variable], frozenset(index_of[parent] for parent in parents))

    class OrderedSearch(HillClimbSearch):
        def _legal_operations_dag(self, *arguments: Any, **keys: Any) -> list[Any]:
            """Of steps that score alike, the first is taken. pgmpy's order differs between processes."""
            steps = super()._legal_operations_dag(*arguments, **keys)
            # Rounded, as the last digits would decide between edges that score alike.
            return sorted((step, round(gain, 6)) for step, gain in steps if not np.isnan(gain))

    known = ExpertKnowledge()
    known.required_edges, known.forbidden_edges = (
        {(label(a), label(b)) for a, b in edges if label(a) in index_of and label(b) in index_of}
        for edges in (required, forbidden)
    )
    names_only = pandas.DataFrame(dict.fromkeys(index_of, (0.0, 1.0)))  # The score has the records.
    search = OrderedSearch(Score(names_only), expert_knowledge=known, return_type="dag", show_progress=False)
    return sorted((index_of[a], index_of[b]) for a, b in search.fit(names_only).causal_graph_.edges)
