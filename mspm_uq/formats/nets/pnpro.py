"""Reads the project files of the GreatSPN editor."""

from __future__ import annotations

import re
from xml.etree.ElementTree import Element

from mspm_uq.errors import StudyError
from mspm_uq.formats.nets.imported import ImportedNet, coloured, pick_net, whole_number

_LAWS = {"I": "fixed(value={})", "Uniform": "uniform(low={}, high={})"}


def read_pnpro(root: Element, name: str | None, cautions: list[str]) -> ImportedNet:
    net = pick_net([([element.get("name", "")], element) for element in root.findall("gspn")], name)
    imported = ImportedNet()
    seen = set()
    nodes = [node for node in net.findall("nodes/*") if node.tag != "text-box"]
    imported.dialect.whole_names = {
        node.get("name", "") for node in nodes if "INTEGER" in (node.get("consttype"), node.get("type"))
    }
    for node in nodes:
        if node.get("name") in seen:
            raise StudyError("this name is used twice; rename one", f"{node.tag} {node.get('name')!r}")
        seen.add(node.get("name"))
        _add_node(imported, node)
    for arc in net.findall("edges/arc"):
        _add_arc(imported, arc)
    for node in net.findall("nodes/transition"):
        try:
            _time(imported, node, cautions)
        except StudyError as error:
            imported.untimed[node.get("name", "")] = error.problem
    return imported


def _add_node(imported: ImportedNet, node: Element) -> None:
    name = node.get("name", "")
    translate = imported.dialect.translate
    key = f"{node.tag} {name!r}"
    if node.tag.startswith("color") or node.get("domain"):
        raise coloured(key)
    if node.tag == "place" and node.get("type", "DISCRETE") == "DISCRETE":
        imported.places[name] = translate(node.get("marking") or "0", key)
    elif node.tag == "transition":
        guard = node.get("guard", "").strip()
        imported.transitions[name] = (
            {"guard": str(translate(guard, key))} if guard not in ("", "True") else {}
        )
    elif node.tag == "constant":
        imported.parameters[name] = translate(node.get("value", ""), key)
    elif node.tag == "template":
        imported.templates.append(name)
    else:
        raise StudyError(f"a {node.get('type', '').lower()} {node.tag} cannot be honoured; remove it", key)


def _add_arc(imported: ImportedNet, arc: Element) -> None:
    tail = arc.get("tail", "")
    head = arc.get("head", "")
    kind = arc.get("kind") or arc.get("type", "")
    key = f"the arc from {tail!r} to {head!r}"
    if kind not in ("INPUT", "OUTPUT", "INHIBITOR") or (tail in imported.transitions) != (kind == "OUTPUT"):
        raise StudyError(f"its kind {kind!r} is unknown, or does not fit its ends", key)
    tokens = imported.dialect.translate(arc.get("mult") or "1", key)
    imported.add_arc(tail, head, kind != "OUTPUT", "inhibitor" if kind == "INHIBITOR" else "normal", tokens)


def _time(imported: ImportedNet, node: Element, cautions: list[str]) -> None:
    name = node.get("name", "")
    kind = node.get("type")
    delay = node.get("delay", "").strip()
    keys = imported.transitions[name]
    dialect = imported.dialect
    law = re.fullmatch(r"(\w+)\s*\[(.*)\]", delay or "I[1]")
    truncations = dialect.truncations
    if kind == "IMM":
        keys |= {
            "immediate": True,
            "weight": dialect.translate(node.get("weight") or "1", name),
            "priority": whole_number(node.get("priority") or "1", name),
        }
    elif kind == "EXP":
        keys |= {"rate": dialect.translate(delay or "1", name), "servers": 1}
        servers = (node.get("nservers") or "Infinite").strip()
        bare = isinstance(keys["rate"], float) or re.fullmatch(r"[\w']+", delay)
        if servers != "1" and bare:
            imported.serve_each_token(
                name, None if servers == "Infinite" else dialect.translate(servers, name)
            )
        elif servers != "1" and "#" not in delay and keys.get("inputs"):
            cautions.append(
                f"In the net's file, transition {name!r} has one server, as GreatSPN gives one to any delay "
                f"but a bare number or constant. For one for each token, set transitions.{name}.servers = "
                '"infinite".'
            )
    elif kind == "GEN" and law and _LAWS.get(law[1], "").count("{}") == len(law[2].split(",")):
        arguments = (dialect.translate(part, name) for part in law[2].split(","))
        keys |= {"time": _LAWS[law[1]].format(*arguments), "servers": 1}
    else:
        raise StudyError(f"its type {kind} with delay {delay!r} cannot be honoured")
    if dialect.truncations > truncations:
        cautions.append(
            f"In the net's file, the timing of transition {name!r} divides whole numbers, and GreatSPN "
            "drops the remainder: 1/2 is 0. To keep it, write 1.0/2."
        )
