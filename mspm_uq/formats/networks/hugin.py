"""Hugin's NET language. Hugin normalises tables when it compiles them, so they need not sum to 1."""

from __future__ import annotations

import itertools

from mspm_uq.errors import StudyError, unless_meant
from mspm_uq.formats.networks.draft import Draft, probabilities, refuse_node
from mspm_uq.formats.networks.tokens import Tokens


def read_hugin(text: str, trusts_tables: bool) -> Draft:
    """`trusts_tables` takes a saved table for that of the expression beside it."""
    tokens = Tokens(text, r"%[^\n]*", "{}();=|,")
    draft = Draft(may_be_unnormalised=True)
    tables = []
    while tokens.peek():
        if tokens.skip("net"):
            _attributes(tokens)
        elif tokens.skip("potential"):
            tokens.take("(")
            nodes = tokens.words("|", ")")
            parents = tokens.words(")", between="|,")
            tokens.take(")")
            attributes = _attributes(tokens)
            data = attributes.get("data")
            if len(nodes) != 1 or data is None:
                raise StudyError(
                    "it has no `data` of its own; have Hugin generate its table, and save again",
                    f"node {' '.join(nodes)!r}",
                )
            if any(attributes.get("model_data", ())) and not trusts_tables:
                raise unless_meant(
                    f"node {nodes[0]!r} has both an expression and a table. Only the table can be read, and "
                    "it is out of date unless the network was compiled in Hugin before it was saved",
                    "network.file",
                )
            tables.append((nodes[0], parents, probabilities(data, nodes[0])))
        else:
            _node(tokens, draft)
    for table in tables:
        draft.add_table(*table)
    return draft


def _node(tokens: Tokens, draft: Draft) -> None:
    if tokens.peek() not in (
        "node",
        "discrete",
        "continuous",
        "decision",
        "utility",
        "function",
        "class",
        "instance",
    ):
        tokens.fail("'net', 'node' or 'potential'")
    *kinds, node = tokens.words("{", "(")
    if kinds in (["class"], ["instance"]):
        raise StudyError("object-oriented networks cannot be read; save it as a plain net", f"class {node!r}")
    if others := [kind for kind in kinds if kind not in ("discrete", "node")]:
        raise refuse_node(node, others[0])
    attributes = _attributes(tokens)
    states = attributes.get("states", [])
    values = attributes.get("state_values", [])
    # Numbered and interval nodes may leave their states unnamed.
    if not any(states) and values:
        states = (
            [f"{a} - {b}" for a, b in itertools.pairwise(values)]
            if attributes.get("subtype") == ["interval"]
            else values
        )
    draft.add_node(node, states)


def _attributes(tokens: Tokens) -> dict[str, list[str]]:
    attributes = {}
    tokens.take("{")
    while not tokens.skip("}"):
        name = tokens.take()
        tokens.take("=")
        attributes[name] = tokens.words(";", between="()" if name == "data" else "(),=|")
        tokens.take(";")
    return attributes
