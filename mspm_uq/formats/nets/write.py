"""Writes a net as ISO PNML. What that cannot say goes under <toolspecific>, as JSON of the study's keys.

That includes inhibitors and arcs of no tokens, since the grammar has only plain arcs of one or more.
"""

from __future__ import annotations

import json
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from mspm_uq.core.problem import Problem
from mspm_uq.expressions.expression import symbol
from mspm_uq.expressions.parser import parse
from mspm_uq.formats.nets.pnml import TOOL
from mspm_uq.version import FORMAT


def pnml_bytes(problem: Problem) -> bytes:
    keys = problem.study.to_dict()
    values = problem.inputs.central().values
    root = Element("pnml", xmlns="http://www.pnml.org/version-2009/grammar/pnml")
    net = SubElement(root, "net", id="net", type="http://www.pnml.org/version-2009/grammar/ptnet")
    places = keys["net"].pop("places")
    _add_tool_keys(
        net,
        {**keys["net"], "parameters": keys.get("parameters", {})}
        | ({"curves": keys["curves"]} if keys.get("curves") else {}),
    )
    page = SubElement(net, "page", id="page")
    ids = {}

    def central(tokens: float | str) -> int:
        return round(parse(tokens, "", problem.inputs.curves).evaluate(values).flat[0])

    def count(element: Element, tag: str, tokens: float | str) -> None:
        _label(element, tag, str(central(tokens)))
        if isinstance(tokens, str):
            _add_tool_keys(element, {"tokens": tokens})

    for index, (name, tokens) in enumerate(places.items()):
        ids[symbol(name)] = f"place-{index}"
        place = SubElement(page, "place", id=ids[symbol(name)])
        _label(place, "name", name)
        count(place, "initialMarking", tokens)
    for index, (name, stated) in enumerate(keys.get("transitions", {}).items()):
        transition = SubElement(page, "transition", id=f"transition-{index}")
        _label(transition, "name", name)
        for kind in ("inputs", "outputs"):
            for other, tokens in stated.pop(kind, {}).items():
                if not central(tokens):
                    stated.setdefault(kind, {})[other] = tokens
                    continue
                source, target = (ids[symbol(other)], f"transition-{index}")[
                    :: -1 if kind == "outputs" else 1
                ]
                arc = SubElement(page, "arc", id=f"arc-{len(page)}", source=source, target=target)
                count(arc, "inscription", tokens)
        _add_tool_keys(transition, stated)
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def _label(element: Element, tag: str, text: str) -> None:
    SubElement(SubElement(element, tag), "text").text = text


def _add_tool_keys(element: Element, keys: dict[str, Any]) -> None:
    SubElement(SubElement(element, "toolspecific", tool=TOOL, version=str(FORMAT)), "keys").text = json.dumps(
        keys
    )
