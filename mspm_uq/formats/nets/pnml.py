"""Reads PNML: the ISO core, and what PIPE, Storm and this package add to it."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from mspm_uq.errors import StudyError, listing
from mspm_uq.expressions.expression import symbol
from mspm_uq.formats.nets.imported import ImportedNet, coloured, pick_net, whole_number
from mspm_uq.formats.nets.prom import Timings

TOOL = "mspm_uq"


def read_pnml(root: Element, name: str | None, dialect: str | None, cautions: list[str]) -> ImportedNet:
    net = pick_net(
        [
            ([_label(element, "name") or element.get("id", ""), element.get("id", "")], element)
            for element in root.iter("net")
        ],
        name,
    )
    for tag in ("hlinitialMarking", "hlinscription", "namedsort"):
        if net.find(f".//{tag}") is not None:
            raise coloured(f"it has <{tag}>")
    if any(word in net.get("type", "").lower() for word in ("symmetric", "highlevel", "hlpng")):
        raise coloured(f"its type is {net.get('type')}")
    imported = ImportedNet()
    colours = set[str]()
    places, transitions = (_by_name(list(_members(net, tag)), imported) for tag in ("place", "transition"))
    _follow_references(net, imported)
    capacities = {
        name: _tokens(imported, _label(place, "capacity") or "0", colours, f"place {name!r}")
        for name, place in places.items()
    }
    imported.dialect.place_names = imported.ids
    imported.dialect.capacities = capacities
    for definition in (*_members(net, "definition"), *_members(net, "rateparameter")):
        label = definition.get("name") or definition.get("id", "")
        text = definition.get("expression", "")
        kept = imported.of_marking if "#" in text else imported.parameters
        kept[label] = imported.dialect.translate(text, f"definition {label!r}")
    imported.net = _study_keys(net)
    imported.parameters |= imported.net.pop("parameters", {})
    imported.curves = imported.net.pop("curves", {})
    imported.marked = any(_label(place, "initialMarking") is not None for place in places.values())
    for place_name, place in places.items():
        tokens = _tokens(imported, _label(place, "initialMarking") or "0", colours, f"place {place_name!r}")
        imported.places[place_name] = _study_keys(place).get("tokens", tokens)
    imported.transitions = {transition: {} for transition in transitions}
    _add_arcs(net, imported, colours)
    if len(colours) > 1:
        raise coloured(f"it has tokens of {listing(sorted(colours))}")
    _add_timings(net, imported, transitions, Timings(net, imported, dialect, cautions))
    for place_name, capacity in capacities.items():
        # PIPE's 0 is no limit. Storm writes a capacity only where there is one, and with a colour.
        if capacity or "," in (_label(places[place_name], "capacity") or ""):
            _limit(imported, place_name, capacity)
    return imported


def _follow_references(net: Element, imported: ImportedNet) -> None:
    """A reference node may refer to another, in any order."""
    references = {
        member.get("id", ""): member.get("ref", "")
        for tag in ("referencePlace", "referenceTransition")
        for member in _members(net, tag)
    }
    for reference, target in references.items():
        for _ in references:
            if target not in references:
                break
            target = references[target]
        if target not in imported.ids:
            raise StudyError("it leads to no place or transition; mend its `ref`", f"reference {reference!r}")
        imported.ids[reference] = imported.ids[target]


def _add_arcs(net: Element, imported: ImportedNet, colours: set[str]) -> None:
    # A place and a transition may share a name, so the ids tell which way an arc runs.
    place_ids = {member.get("id") for tag in ("place", "referencePlace") for member in _members(net, tag)}
    for arc in _members(net, "arc"):
        source, target = (
            imported.ids.get(arc.get(end, ""), arc.get(end, "")) for end in ("source", "target")
        )
        key = f"the arc from {source!r} to {target!r}"
        kind = (_label(arc, "type") or _label(arc, "arctype") or arc.get("type") or "normal").lower()
        kind = {"test": "read", "inhibition": "inhibitor", "regular": "normal"}.get(kind, kind)
        if kind not in ("normal", "inhibitor", "read"):
            raise StudyError(
                f"a {kind} arc cannot be honoured; model it with plain arcs and immediate transitions", key
            )
        tokens = _tokens(imported, _label(arc, "inscription") or "1", colours, key)
        imported.add_arc(
            source, target, arc.get("source") in place_ids, kind, _study_keys(arc).get("tokens", tokens)
        )


def _add_timings(net: Element, imported: ImportedNet, transitions: dict[str, Element], laws: Timings) -> None:
    definitions = {
        definition.get("id", ""): definition.get("name") or definition.get("id", "")
        for definition in _members(net, "definition")
    }
    for name, element in transitions.items():
        try:
            if keys := _study_keys(element):
                timing = imported.transitions[name]
                timing |= {
                    key: timing[key] | value if key in timing else value for key, value in keys.items()
                }
            elif not laws.read(name, element):
                _time(imported, name, element, definitions)
        except StudyError as error:
            imported.untimed[name] = error.problem
    laws.finish()


def _members(net: Element, tag: str) -> Iterator[Element]:
    """Not `iter`, as ProM's final markings hold <place> elements too."""
    for page in (net, *net.iter("page")):
        yield from page.findall(tag)


def _by_name(elements: list[Element], imported: ImportedNet) -> dict[str, Element]:
    """A node goes by its name, unless it has none or shares it."""
    labels = [_label(element, "name") for element in elements]
    named = {}
    for element, label in zip(elements, labels, strict=True):
        identifier = element.get("id", "")
        name = label if label and labels.count(label) == 1 else identifier
        if not identifier or identifier in imported.ids or name in named:
            raise StudyError("each place and transition needs an id of its own", f"{element.tag} {name!r}")
        imported.ids[identifier], named[name] = name, element
    return named


def _label(element: Element, tag: str) -> str | None:
    child = element.find(tag)
    if child is None:
        return None
    return (
        child.findtext("text") or child.findtext("value") or child.get("value") or child.text or ""
    ).strip()


def _study_keys(element: Element) -> dict[str, Any]:
    """Files of format 1 may have the JSON directly in <toolspecific>, where ISO allows only elements."""
    extension = element.find(f"toolspecific[@tool='{TOOL}']")
    try:
        return {} if extension is None else dict(json.loads("".join(extension.itertext())))
    except (ValueError, TypeError):
        raise StudyError(
            f"its <toolspecific> for {TOOL} is damaged; export it again",
            f"{element.tag} {element.get('id')!r}",
        ) from None


def _tokens(imported: ImportedNet, text: str, colours: set[str], key: str) -> float | str:
    """PIPE writes `2`, or each colour and its count: `Default,2`."""
    parts = [part.strip() for part in re.split(r",(?![^()]*\))", text)]
    if len(parts) % 2:
        return imported.dialect.translate(text, key)
    counts = {
        colour: count
        for colour, text in zip(parts[::2], parts[1::2], strict=True)
        if (count := imported.dialect.translate(text, key))
    }
    colours.update(counts)
    return next(iter(counts.values()), 0.0)


def _time(imported: ImportedNet, name: str, element: Element, definitions: dict[str, str]) -> None:
    keys = imported.transitions[name]
    text = _label(element, "rate")
    links = (tag.get("rateDefinition") for tag in element.findall("toolspecific"))
    if link := next(filter(None, links), None):
        if (parameter := definitions.get(link, link)) not in imported.parameters | imported.of_marking:
            raise StudyError(f"its rate is the definition {link!r}, which the file lacks")
        rate: float | str = imported.of_marking.get(parameter, symbol(parameter))
    elif text:
        rate = imported.dialect.translate(text, name)
    else:
        raise StudyError("the file gives it no rate")
    if (timed := (_label(element, "timed") or "").lower()) == "false":
        priority = whole_number(_label(element, "priority") or "1", name)
        keys |= {"immediate": True, "weight": rate, "priority": priority}
    elif timed == "true":
        keys |= {"rate": rate, "servers": 1}
        if (_label(element, "infiniteServer") or "").lower() == "true":
            imported.serve_each_token(name, None)
    else:
        raise StudyError("the file does not say whether it is timed")


def _limit(imported: ImportedNet, place: str, capacity: float | str) -> None:
    """PIPE disables a transition that would fill a place past its capacity."""
    for transition in imported.transitions.values():
        if given := transition.get("outputs", {}).get(place):
            guard = (
                f"{symbol(place)} + ({given}) - ({transition.get('inputs', {}).get(place, 0)}) <= {capacity}"
            )
            transition["guard"] = f"({transition['guard']}) and {guard}" if "guard" in transition else guard
