"""The Bayesian Interchange Format."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

import numpy as np

from mspm_uq.errors import StudyError, require_known
from mspm_uq.factors.discrete import ROUNDING
from mspm_uq.formats.networks.draft import Draft, probabilities, refuse_node, require_count
from mspm_uq.formats.networks.tokens import Tokens

Entry = tuple[str | list[str], list[str]]
"""`table`, `default` or the parents' states; and the numbers."""


_COMMENT = r"//[^\n]*|/\*.*?\*/"
_PROPERTY = re.compile(
    rf'"[^"\n]*"|{_COMMENT}|\]\s*\{{|([{{;}}](?:\s|{_COMMENT})*+property)\s((?:"[^"\n]*"|[^;])*+)(?=;)',
    re.DOTALL,
)
"""The first three alternatives pass over what cannot begin one."""
_BLOCKS = ("network", "variable", "probability")


def _without_text(found: re.Match[str]) -> str:
    """A property is any text up to its semicolon. Only the one that declares a noisy-MAX bears on numbers."""
    if found[1] is None or re.fullmatch(r"\s*function\s+\w+\s*", found[2]):
        return found[0]
    return found[1] + "\n" * found[0][len(found[1]) :].count("\n")


def read_bif(text: str) -> Draft:
    """Any text may stand between blocks."""
    tokens = Tokens(_PROPERTY.sub(_without_text, text), _COMMENT, "{}();,|")
    draft = Draft()
    tables = []
    while word := tokens.peek():
        if word in ("{", "}"):
            tokens.fail("'network', 'variable' or 'probability'")
        tokens.take()
        if word == "network" and tokens.leads_to("{", _BLOCKS):
            tokens.pass_over("{")
            while not tokens.skip("}"):
                tokens.pass_over(";")
        elif word == "variable" and tokens.leads_to("{", _BLOCKS):
            _variable(tokens, draft)
        elif word == "probability" and tokens.peek() == "(":
            tables.append(_probability(tokens, draft))
    for node, parents, entries, noisy in tables:
        draft.add_table(node, parents, _assemble(draft, node, parents, entries, noisy))
    return draft


def _names(tokens: Tokens, end: str, fits: Callable[[list[str]], bool]) -> list[str]:
    """Some writers part names by spaces alone, and pgmpy leaves names with spaces unquoted."""
    words, phrases = tokens.phrases(end)
    return phrases if fits(phrases) and not fits(words) else words


def _variable(tokens: Tokens, draft: Draft) -> None:
    node = " ".join(tokens.phrases("{")[1])
    states = []
    while not tokens.skip("}"):
        if not tokens.skip("type"):
            tokens.pass_over(";")
            continue
        kind = "".join(tokens.words("{", ";"))
        if not kind.startswith("discrete"):
            raise refuse_node(node, kind)
        tokens.take("{")
        states = _names(tokens, "}", lambda names, kind=kind: kind == f"discrete[{len(names)}]")  # type: ignore[misc]
        tokens.skip(";")
        if kind != f"discrete[{len(states)}]":
            raise StudyError(
                f"it is declared {kind} but lists {len(states)} states; part them by commas", f"node {node!r}"
            )
    draft.add_node(node, states)


def _probability(tokens: Tokens, draft: Draft) -> tuple[str, list[str], list[Entry], bool]:
    """The node, its parents, its entries, and whether it is a noisy-MAX."""
    tokens.take("(")
    node, *parents = _names(tokens, ")", lambda names: set(names) <= draft.states.keys()) or [""]
    entries = list[Entry]()
    noisy = False
    tokens.take("{")
    while not tokens.skip("}"):
        label: str | list[str] = "table"
        if tokens.skip("property"):
            noisy |= tokens.skip("function") and tokens.peek().lower() in ("max", "or")
            tokens.pass_over(";")
            continue
        if tokens.skip("("):
            label = _names(tokens, ")", lambda names: len(names) == len(parents))
        elif tokens.peek() in ("table", "default"):
            label = tokens.take()
        elif parents:
            tokens.fail("'table', 'default' or the parents' states in brackets")
        entries.append((label, tokens.words(";")))
        tokens.take(";")
    return node, parents, entries, noisy


def _fill_noisy_max(table: np.ndarray, key: str) -> None:
    """From the rows in which at most one parent is past its first state. The node takes the latest state
    that any cause gives, so each cause multiplies the chance of staying at or below a state.
    """
    below = table.cumsum(-1)
    quiet = (0,) * (table.ndim - 1)
    for index in np.argwhere(np.isnan(table[..., 0])):
        combined = below[quiet].copy()
        for parent, state in enumerate(index):
            alone = below[*quiet[:parent], state, *quiet[parent + 1 :]]
            combined *= alone / np.where(below[quiet] > 0, below[quiet], 1)
        table[*index] = np.diff(combined, prepend=0)
    if (table < -ROUNDING).any():
        raise StudyError("its rows are not those of a noisy-MAX; give a row for each combination", key)
    np.maximum(table, 0, out=table)


def _assemble(draft: Draft, node: str, parents: list[str], entries: list[Entry], noisy: bool) -> np.ndarray:
    shape = draft.shape(node, parents)
    key = f"node {node!r}"
    table = np.full(shape, np.nan)
    default = None
    given = set[object]()
    for label, words in entries:
        cells = probabilities(words, node)
        index = ()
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
        if index in given or (label == "table" and given):
            raise StudyError(f"the probabilities for {label} are given twice; keep one", key)
        table[index] = cells  # A row may override part of a table before it.
        given.add(index)
    if noisy and default is None:
        _fill_noisy_max(table, key)
    missing = np.isnan(table[..., 0])
    if missing.any():
        if default is None:
            states = [
                draft.states[parent][i] for parent, i in zip(parents, np.argwhere(missing)[0], strict=True)
            ]
            raise StudyError(f"it has no probabilities for ({', '.join(states)}); add them", key)
        table[missing] = default
    return table
