"""The Bayesian Interchange Format."""

from __future__ import annotations

import math

import numpy as np

from mspm_uq.errors import StudyError, require_known
from mspm_uq.formats.networks.draft import Draft, probabilities, refuse_node, require_count
from mspm_uq.formats.networks.tokens import Tokens

Entry = tuple[str | list[str], list[str]]
"""`table`, `default` or the parents' states; and the numbers."""


def read_bif(text: str) -> Draft:
    tokens, draft, tables = Tokens(text, r"//[^\n]*|/\*.*?\*/", "{}();,|"), Draft(), []
    while tokens.peek():
        if tokens.skip("network"):
            tokens.pass_over("{")
            while not tokens.skip("}"):
                tokens.pass_over(";")
        elif tokens.skip("variable"):
            _variable(tokens, draft)
        elif tokens.skip("probability"):
            tables.append(_probability(tokens))
        else:
            tokens.fail("'network', 'variable' or 'probability'")
    for node, parents, entries in tables:
        draft.add_table(node, parents, _assemble(draft, node, parents, entries))
    return draft


def _variable(tokens: Tokens, draft: Draft) -> None:
    node, states = tokens.take(), []
    tokens.take("{")
    while not tokens.skip("}"):
        if not tokens.skip("type"):
            tokens.pass_over(";")
            continue
        kind = "".join(tokens.words("{", ";"))
        if not kind.startswith("discrete"):
            raise refuse_node(node, kind)
        tokens.take("{")
        states = tokens.words("}")
        tokens.take("}")
        tokens.skip(";")
        if kind != f"discrete[{len(states)}]":
            raise StudyError(
                f"it is declared {kind} but lists {len(states)} states; put names with spaces in quotes",
                f"node {node!r}",
            )
    draft.add_node(node, states)


def _probability(tokens: Tokens) -> tuple[str, list[str], list[Entry]]:
    tokens.take("(")
    node, parents, entries = tokens.take(), tokens.words(")", between=",|"), list[Entry]()
    tokens.take(")")
    tokens.take("{")
    while not tokens.skip("}"):
        label: str | list[str] = "table"
        if tokens.skip("property"):
            tokens.pass_over(";")
            continue
        if tokens.skip("("):
            label = tokens.words(")")
            tokens.take(")")
        elif tokens.peek() in ("table", "default"):
            label = tokens.take()
        elif parents:
            tokens.fail("'table', 'default' or the parents' states in brackets")
        entries.append((label, tokens.words(";")))
        tokens.take(";")
    return node, parents, entries


def _assemble(draft: Draft, node: str, parents: list[str], entries: list[Entry]) -> np.ndarray:
    shape, key = draft.shape(node, parents), f"node {node!r}"
    table, default = np.full(shape, np.nan), None
    for label, words in entries:
        cells, index = probabilities(words, node), ()
        require_count(cells, math.prod(shape) if label == "table" else shape[-1], node)
        if label == "default":
            default = cells
            continue
        if label == "table":
            # In this form alone, the node's own states run slowest.
            cells = np.moveaxis(cells.reshape(shape[-1], *shape[:-1]), 0, -1)
        elif len(label) != len(parents):
            raise StudyError(
                f"the row for {tuple(label)} should name a state of each of {len(parents)} parents", key
            )
        else:
            for parent, state in zip(parents, label, strict=True):
                require_known(state, draft.states[parent], f"state of {parent!r}:", key)
            index = tuple(
                draft.states[parent].index(state) for parent, state in zip(parents, label, strict=True)
            )  # type: ignore[assignment]
        if not np.isnan(table[index]).all():
            raise StudyError(f"the probabilities for {label} are given twice; keep one", key)
        table[index] = cells
    missing = np.isnan(table[..., 0])
    if missing.any():
        if default is None:
            states = [
                draft.states[parent][i] for parent, i in zip(parents, np.argwhere(missing)[0], strict=True)
            ]
            raise StudyError(f"it has no probabilities for ({', '.join(states)}); add them", key)
        table[missing] = default
    return table
