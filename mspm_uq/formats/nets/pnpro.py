"""Reads the project files of the GreatSPN editor."""

from __future__ import annotations

import re
from xml.etree.ElementTree import Element

from mspm_uq.errors import StudyError, listing
from mspm_uq.formats.nets.imported import ImportedNet, coloured, formula, whole_number

_LAWS = {"I": "fixed(value={})", "Uniform": "uniform(low={}, high={})"}


def read_pnpro(root: Element) -> ImportedNet:
    nets = root.findall("gspn")
    if len(nets) != 1:
        raise StudyError(
            f"it holds {len(nets)} nets ({listing(net.get('name', '') for net in nets)}); save one to a "
            "project of its own"
        )
    (net,), imported, seen = nets, ImportedNet(), set()
    for node in net.findall("nodes/*"):
        name = node.get("name", "")
        key = f"{node.tag} {name!r}"
        if node.tag == "text-box":
            continue
        if node.tag.startswith("color") or node.get("domain"):
            raise coloured(key)
        if name in seen:
            raise StudyError("this name is used twice; rename one", key)
        seen.add(name)
        if node.tag == "place" and node.get("type", "DISCRETE") == "DISCRETE":
            imported.places[name] = formula(node.get("marking") or "0", key)
        elif node.tag == "transition":
            guard = node.get("guard", "").strip()
            imported.transitions[name] = (
                {"guard": str(formula(guard, key))} if guard not in ("", "True") else {}
            )
        elif node.tag == "constant":
            imported.parameters[name] = formula(node.get("value", ""), key)
        elif node.tag == "template":
            imported.templates.append(name)
        else:
            raise StudyError(
                f"a {node.get('type', '').lower()} {node.tag} cannot be honoured; remove it", key
            )
    for arc in net.findall("edges/arc"):
        tail, head, kind = arc.get("tail", ""), arc.get("head", ""), arc.get("kind") or arc.get("type", "")
        key = f"the arc from {tail!r} to {head!r}"
        if kind not in ("INPUT", "OUTPUT", "INHIBITOR") or (tail in imported.transitions) != (
            kind == "OUTPUT"
        ):
            raise StudyError(f"its kind {kind!r} is unknown, or does not fit its ends", key)
        imported.add_arc(
            tail,
            head,
            kind != "OUTPUT",
            "inhibitor" if kind == "INHIBITOR" else "normal",
            formula(arc.get("mult") or "1", key),
        )
    for node in net.findall("nodes/transition"):
        try:
            _time(imported, node)
        except StudyError as error:
            imported.untimed[node.get("name", "")] = error.problem
    return imported


def _time(imported: ImportedNet, node: Element) -> None:
    name, kind, delay = node.get("name", ""), node.get("type"), node.get("delay", "").strip()
    own = imported.transitions[name]
    law = re.fullmatch(r"(\w+)\s*\[(.*)\]", delay or "I[1]")
    if kind == "IMM":
        own |= {
            "immediate": True,
            "weight": formula(node.get("weight") or "1", name),
            "priority": whole_number(node.get("priority") or "1", name),
        }
    elif kind == "EXP":
        own["rate"], servers = formula(delay or "1", name), (node.get("nservers") or "Infinite").strip()
        if "#" in delay and servers == "Infinite":
            raise StudyError(
                f"its rate {delay!r} depends on the marking and it has infinite servers, which can be "
                "read two ways"
            )
        if servers != "1":
            imported.serve_each_token(name, None if servers == "Infinite" else formula(servers, name))
    elif kind == "GEN" and law and _LAWS.get(law[1], "").count("{}") == len(law[2].split(",")):
        own["time"] = _LAWS[law[1]].format(*(formula(part, name) for part in law[2].split(",")))
    else:
        raise StudyError(f"its type {kind} with delay {delay!r} cannot be honoured")
