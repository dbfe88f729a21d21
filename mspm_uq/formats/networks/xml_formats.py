"""XMLBIF, and GeNIe's XDSL."""

from __future__ import annotations

import math
import re
from xml.etree.ElementTree import Element

import numpy as np

from mspm_uq.errors import StudyError, require_known
from mspm_uq.factors.discrete import ROUNDING
from mspm_uq.formats.networks.draft import Draft, probabilities, refuse_node, require_count


def read_xmlbif(root: Element) -> Draft:
    for element in root.iter():
        element.tag = element.tag.upper()
    if len(root.findall("NETWORK")) != 1:
        raise StudyError("expected exactly one NETWORK element")
    draft = Draft()
    for variable in root.iter("VARIABLE"):
        node = variable.findtext("NAME", "").strip()
        kind = (variable.get("TYPE") or variable.get("type") or "nature").lower()
        if kind != "nature" or variable.findtext("TYPE", "discrete").strip() != "discrete":
            raise refuse_node(node, kind if kind != "nature" else "continuous")
        draft.add_node(node, _texts(variable, "OUTCOME") or _texts(variable, "VALUE"))
    for definition in (*root.iter("DEFINITION"), *root.iter("PROBABILITY")):
        node = definition.findtext("FOR", "").strip()
        cells = " ".join(_texts(definition, "TABLE")).split()
        parents = _texts(definition, "GIVEN")
        table = probabilities(cells, node)
        if definition.tag == "PROBABILITY":  # Version 0.2, in which the node's own states run slowest.
            require_count(table, math.prod(shape := draft.shape(node, parents)), node)
            table = table.reshape(shape[-1], -1).T
        draft.add_table(node, parents, table)
    return draft


def read_xdsl(root: Element, dialect: str | None) -> Draft:
    draft = Draft()
    elements = root.findall("nodes/*")
    writer = next((extension.get("app", "") for extension in root.iter("genie")), "")
    agrum = dialect == "agrum" if dialect else "agrum" in writer.lower()
    has_joint_parents = any(len(cpt.findtext("parents", "").split()) > 1 for cpt in root.iter("cpt"))
    if agrum and has_joint_parents and not dialect and not re.search(r" 3\.3\b", writer):
        raise StudyError(
            f"the file is from {writer}. In pyAgrum 3.3's tables the first parent runs fastest, and in "
            'GeNIe\'s the last; set it to "agrum" or "genie", and compare the report\'s tables with yours',
            "network.dialect",
        )
    for element in elements:
        node = element.get("id", "")
        if element.tag not in ("cpt", "deterministic", "noisymax"):
            raise refuse_node(node, {"mau": "utility"}.get(element.tag, element.tag))
        if element.get("dynamic"):
            raise refuse_node(node, "temporal")
        draft.add_node(node, [state.get("id", "") for state in element.findall("state")])
    for element in elements:
        node = element.get("id", "")
        parents = element.findtext("parents", "").split()
        states = draft.states[node]
        shape = draft.shape(node, parents)
        if element.tag == "cpt":
            cells = probabilities(element.findtext("probabilities", "").split(), node)
            if agrum:
                require_count(cells, math.prod(shape), node)
                cells = np.moveaxis(cells.reshape(*shape[-2::-1], shape[-1]).T, 0, -1)
        elif element.tag == "noisymax":
            cells = _noisy_max(element, node, shape)
        else:
            outcomes = element.findtext("resultingstates", "").split()
            for outcome in outcomes:
                require_known(outcome, states, "state", f"node {node!r}")
            cells = np.eye(len(states))[[states.index(outcome) for outcome in outcomes]]
        draft.add_table(node, parents, cells)
    return draft


def _noisy_max(element: Element, node: str, shape: tuple[int, ...]) -> np.ndarray:
    """Each parent, and a leak, would by itself cause some state; the node takes the earliest of those.

    `parameters` has a distribution for each state of each parent, in the order that `strengths` lists
    that parent's states, and then one for the leak.
    """
    *sizes, count = shape
    causes = probabilities(element.findtext("parameters", "").split(), node)
    key = f"node {node!r}"
    require_count(causes, (sum(sizes) + 1) * count, node)
    causes = causes.reshape(-1, count)
    if not np.allclose(causes.sum(1), 1, rtol=0, atol=ROUNDING * count):
        raise StudyError("each distribution among its noisy-MAX parameters must sum to 1", key)
    strengths = element.findtext("strengths", "").split()
    require_count(np.array(strengths), sum(sizes), node)
    table = causes[-1]
    start = 0
    for size in sizes:
        if sorted(strengths[start : start + size]) != sorted(map(str, range(size))):
            raise StudyError("its noisy-MAX strengths must list each state of each parent once", key)
        order = [int(word) for word in strengths[start : start + size]]
        ordered = causes[start : start + size][np.argsort(order)]
        table = table[..., None, :]
        # Without differences, so that a small probability keeps its digits.
        table = table * (ordered + _later(ordered)) + _later(table) * ordered
        start = start + size
    return table.reshape(math.prod(shape))


def _later(distributions: np.ndarray) -> np.ndarray:
    """For each state, the probability of those after it."""
    return distributions @ np.tri(distributions.shape[-1], k=-1)


def _texts(element: Element, tag: str) -> list[str]:
    return [(child.text or "").strip() for child in element.findall(tag)]
