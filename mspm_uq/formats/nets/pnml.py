"""Reads PNML: the ISO core, and what PIPE, ProM and this package add to it."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from mspm_uq.errors import StudyError, listing
from mspm_uq.formats.nets.imported import ImportedNet, coloured, formula, whole_number
from mspm_uq.model.expression import symbol

TOOL = "mspm_uq"
_PROM = "StochasticPetriNet"
_PROM_LAWS = {
    "DETERMINISTIC": "fixed(value={})",
    "EXPONENTIAL": "exponential(rate=1 / {})",
    "UNIFORM": "uniform(low={}, high={})",
    "NORMAL": "truncnorm(mean={}, sd={}, low=0)",
    "LOGNORMAL": "lognormal(mu={}, sigma={})",
    "GAMMA": "gamma(shape={}, scale={})",
    "BETA": "beta(a={}, b={})",
}
_PROM_NOTES = {
    "EXPONENTIAL": "the parameter of an EXPONENTIAL law is read as its mean, as ProM samples it",
    "NORMAL": "a NORMAL law is cut off at zero, since a delay cannot be negative",
}


def read_pnml(root: Element, cautions: list[str]) -> ImportedNet:
    nets = list(root.iter("net"))
    if len(nets) != 1:
        raise StudyError(f"it holds {len(nets)} nets; save one net to a file of its own")
    (net,), imported = nets, ImportedNet()
    for tag in ("hlinitialMarking", "hlinscription", "namedsort"):
        if net.find(f".//{tag}") is not None:
            raise coloured(f"it has <{tag}>")
    if any(word in net.get("type", "").lower() for word in ("symmetric", "highlevel", "hlpng")):
        raise coloured(f"its type is {net.get('type')}")
    places, transitions = (_by_name(list(_members(net, tag)), imported) for tag in ("place", "transition"))
    for reference in (*_members(net, "referencePlace"), *_members(net, "referenceTransition")):
        imported.ids[reference.get("id", "")] = imported.ids.get(
            reference.get("ref", ""), reference.get("ref", "")
        )
    for definition in (*_members(net, "definition"), *_members(net, "rateparameter")):
        name = definition.get("name") or definition.get("id", "")
        imported.parameters[name] = formula(definition.get("expression", ""), f"definition {name!r}")
    own = _own_keys(net)
    imported.parameters |= own.pop("parameters", {})
    imported.net, imported.marked = (
        own,
        any(_label(place, "initialMarking") is not None for place in places.values()),
    )

    colours: set[str] = set()
    for name, place in places.items():
        imported.places[name] = _own_keys(place).get(
            "tokens", _tokens(_label(place, "initialMarking") or "0", colours, f"place {name!r}")
        )
    imported.transitions = {name: {} for name in transitions}
    # A place and a transition may share a name, so the ids tell which way an arc runs.
    place_ids = {own.get("id") for tag in ("place", "referencePlace") for own in _members(net, tag)}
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
        imported.add_arc(
            source,
            target,
            arc.get("source") in place_ids,
            kind,
            _own_keys(arc).get("tokens", _tokens(_label(arc, "inscription") or "1", colours, key)),
        )
    if len(colours) > 1:
        raise coloured(f"it has tokens of {listing(sorted(colours))}")
    policy = _prom_policy(net, imported)
    for name, transition in transitions.items():
        try:
            _time(imported, name, transition, policy, cautions)
        except StudyError as error:
            imported.untimed[name] = error.problem
    for name, place in places.items():
        if capacity := formula(_label(place, "capacity") or "0", f"place {name!r}"):
            _limit(imported, name, capacity)
    return imported


def _members(net: Element, tag: str) -> Iterator[Element]:
    """Not `iter`, as ProM's final markings hold <place> elements too."""
    for page in (net, *net.iter("page")):
        yield from page.findall(tag)


def _by_name(elements: list[Element], imported: ImportedNet) -> dict[str, Element]:
    """A node goes by its name, unless it has none or shares it."""
    labels, named = [_label(element, "name") for element in elements], {}
    for element, label in zip(elements, labels, strict=True):
        own = element.get("id", "")
        name = label if label and labels.count(label) == 1 else own
        if not own or own in imported.ids or name in named:
            raise StudyError("each place and transition needs an id of its own", f"{element.tag} {name!r}")
        imported.ids[own], named[name] = name, element
    return named


def _label(element: Element, tag: str) -> str | None:
    child = element.find(tag)
    if child is None:
        return None
    return (
        child.findtext("text") or child.findtext("value") or child.get("value") or child.text or ""
    ).strip()


def _own_keys(element: Element) -> dict[str, Any]:
    try:
        return dict(json.loads(element.findtext(f"toolspecific[@tool='{TOOL}']") or "{}"))
    except (ValueError, TypeError):
        raise StudyError(
            f"its <toolspecific> for {TOOL} is damaged; export it again",
            f"{element.tag} {element.get('id')!r}",
        ) from None


def _tokens(text: str, colours: set[str], key: str) -> float | str:
    """PIPE writes `2`, or each colour and its count: `Default,2`."""
    parts = [part.strip() for part in text.split(",")]
    if len(parts) % 2 or "(" in parts[0]:
        return formula(text, key)
    counts = {
        colour: count
        for colour, text in zip(parts[::2], parts[1::2], strict=True)
        if (count := formula(text, key))
    }
    colours.update(counts)
    return next(iter(counts.values()), 0.0)


def _prom_keys(element: Element) -> dict[str, str]:
    return {
        own.get("key", ""): (own.text or "").strip()
        for own in element.findall(f"toolspecific[@tool='{_PROM}']/property")
    }


def _prom_policy(net: Element, imported: ImportedNet) -> dict[str, str]:
    keys = {key: value for page in (net, *net.iter("page")) for key, value in _prom_keys(page).items()}
    if keys.get("timeUnit", "unspecified").lower() != "unspecified":
        imported.net["time_unit"] = keys["timeUnit"].lower()
    policy = keys.get("executionPolicy", "enabling").lower()
    if "enabling" not in policy and "age" not in policy:
        raise StudyError(
            f"the execution policy {keys['executionPolicy']!r} cannot be honoured; use a race with "
            "enabling or age memory"
        )
    return {} if "enabling" in policy else {"clock": "keep"}


def _time(
    imported: ImportedNet, name: str, element: Element, policy: dict[str, str], cautions: list[str]
) -> None:
    own, prom = imported.transitions[name], _prom_keys(element)
    if keys := _own_keys(element):
        own |= keys
    elif (law := prom.get("distributionType", "").upper()) == "IMMEDIATE":
        own |= {
            "immediate": True,
            "weight": formula(prom.get("weight", "1"), name),
            "priority": whole_number(prom.get("priority", "1"), name),
        }
    elif law:
        numbers = [
            formula(text, name) for text in prom.get("distributionParameters", "").split(";") if text.strip()
        ]
        if law not in _PROM_LAWS or len(numbers) != _PROM_LAWS[law].count("{}"):
            raise StudyError(f"its law {law} with {len(numbers)} parameters cannot be honoured")
        if whole_number(prom.get("priority", "0"), name) != 0:
            raise StudyError("a timed transition with a priority cannot be honoured")
        own |= {"time": _PROM_LAWS[law].format(*numbers), **policy}
        if law in _PROM_NOTES:
            cautions.append(f"In the net's file, {_PROM_NOTES[law]} (transition {name!r}).")
    elif not (rate := _label(element, "rate")):
        raise StudyError("the file gives it no rate")
    elif (timed := (_label(element, "timed") or "").lower()) == "false":
        own |= {
            "immediate": True,
            "weight": formula(rate, name),
            "priority": whole_number(_label(element, "priority") or "1", name),
        }
    elif timed == "true":
        own["rate"] = formula(rate, name)
        if (_label(element, "infiniteServer") or "").lower() == "true":
            imported.serve_each_token(name, None)
    else:
        raise StudyError("the file does not say whether it is timed")


def _limit(imported: ImportedNet, place: str, capacity: float | str) -> None:
    """PIPE disables a transition that would fill a place past its capacity."""
    for own in imported.transitions.values():
        if given := own.get("outputs", {}).get(place):
            guard = f"{symbol(place)} + ({given}) - ({own.get('inputs', {}).get(place, 0)}) <= {capacity}"
            own["guard"] = f"({own['guard']}) and {guard}" if "guard" in own else guard
