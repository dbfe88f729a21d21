"""A net as a file gives it, with the gaps that the study must fill."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from mspm_uq.errors import StudyError, listing, require_known, suggest
from mspm_uq.expressions.expression import symbol
from mspm_uq.formats.merging import TIMING_KEYS, merge
from mspm_uq.formats.nets.foreign_expressions import Dialect

_ARCS = ("inputs", "outputs", "inhibitors")
_TEXTS = ("rate", "time", "guard", "weight", "acceleration", "pace")


@dataclass
class ImportedNet:
    places: dict[str, Any] = field(default_factory=dict)
    transitions: dict[str, dict[str, Any]] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    of_marking: dict[str, Any] = field(default_factory=dict)
    """Definitions that read the marking, and so can be no parameters."""
    curves: dict[str, Any] = field(default_factory=dict)
    net: dict[str, Any] = field(default_factory=dict)
    """Further keys of [net]."""
    ids: dict[str, str] = field(default_factory=dict)
    """The name of each place and transition by its id. A study may use either."""
    untimed: dict[str, str] = field(default_factory=dict)
    """Transitions whose timing cannot be honoured, and why."""
    per_token: set[str] = field(default_factory=set)
    """Transitions to which the file gives several servers."""
    templates: list[str] = field(default_factory=list)
    marked: bool = True
    dialect: Dialect = field(default_factory=Dialect)

    def add_arc(self, source: str, target: str, from_place: bool, kind: str, tokens: float | str) -> None:
        """`kind` is "normal", "inhibitor" or "read"."""
        key = f"the arc from {source!r} to {target!r}"
        if from_place and source in self.places and target in self.transitions:
            place = source
            transition = target
            tables = {"normal": ["inputs"], "inhibitor": ["inhibitors"], "read": ["inputs", "outputs"]}[kind]
        elif not from_place and source in self.transitions and target in self.places and kind == "normal":
            place = target
            transition = source
            tables = ["outputs"]
        else:
            for end in (source, target):
                require_known(end, [*self.places, *self.transitions], "place or transition", key)
            raise StudyError(
                "an arc joins a place and a transition, and an inhibitor starts at the place", key
            )
        for table in tables:
            arcs = self.transitions[transition].setdefault(table, {})
            both = (
                f"min({arcs.get(place)}, {tokens})"
                if kind == "inhibitor"
                else f"{arcs.get(place)} + ({tokens})"
            )
            arcs[place] = both if place in arcs else tokens

    def serve_each_token(self, name: str, servers: float | str | None) -> None:
        """Multiply a rate by how many times over the transition is enabled; `servers` None is no limit.

        It goes in the rate, so that a study can give the whole rate in its place.
        """
        transition = self.transitions[name]
        degrees = [
            symbol(p) if tokens == 1 else f"{symbol(p)} // ({tokens})"
            for p, tokens in transition.get("inputs", {}).items()
            if tokens != 0
        ]
        if degrees and "rate" in transition:
            self.per_token.add(name)
            degrees += [] if servers is None else [str(servers)]
            transition["rate"] = f"({transition['rate']}) * " + (
                f"({degrees[0]})" if len(degrees) == 1 else f"min({', '.join(degrees)})"
            )

    def under(self, study: Mapping[str, Any], path: Path) -> dict[str, Any]:
        """The study's keys, laid over the file's."""
        net = {key: value for key, value in study["net"].items() if key not in ("file", "name", "dialect")}
        for key, table in (("transitions", study), ("parameters", study), ("places", net), ("measures", net)):
            if not isinstance(table.get(key, {}), Mapping):
                raise StudyError("expected a table", key if table is study else f"net.{key}")
        defined = {*study.get("parameters", {}), *self.parameters}
        places = {self._name(name, self.places): tokens for name, tokens in net.get("places", {}).items()}
        transitions = {
            self._name(name, self.transitions): self._respelt(transition, defined)
            for name, transition in study.get("transitions", {}).items()
        }
        net = {**self._respelt(net, defined), "places": places}
        tables = [transition for transition in transitions.values() if isinstance(transition, Mapping)]
        for name, stated in transitions.items():
            if (
                name not in self.transitions
                and isinstance(stated, Mapping)
                and not stated.keys() & set(_ARCS)
            ):
                raise StudyError(
                    f"{path.name} has no such transition; {suggest(name, self.transitions)}",
                    f"transitions.{name}",
                )
        for name in places.keys() - self.places.keys():
            if not any(
                name in table[arcs]
                for table in tables
                for arcs in _ARCS
                if isinstance(table.get(arcs), Mapping)
            ):
                raise StudyError(
                    f"{path.name} has no such place; {suggest(name, self.places)}", f"net.places.{name}"
                )
        if not self.marked and not places:
            raise StudyError(
                "the file has no initial marking; give the tokens under [net], as places = { NAME = 1 }",
                "net.places",
                path,
            )
        gaps = {
            name: why
            for name, why in self.untimed.items()
            if isinstance(overrides := transitions.get(name, {}), Mapping)
            and not overrides.keys() & TIMING_KEYS
        }
        for name, why in gaps.items():
            others = f" (likewise {listing(list(gaps)[1:])})" if len(gaps) > 1 else ""
            raise StudyError(
                f"{why}{others}; you may give it `rate`, `time` or `immediate` under [transitions] in "
                "the study",
                f"transitions.{name}",
                path,
            )
        self._require_servers(transitions, self.places | places, path)
        base = {
            "net": {**self.net, "places": self.places},
            "transitions": self.transitions,
            "parameters": self.parameters,
        } | ({"curves": self.curves} if self.curves else {})
        merged = merge(base, {**study, "net": net, "transitions": transitions})
        for name in self.templates:
            if name not in merged["parameters"] and name not in study.get("factors", ()):
                raise StudyError(
                    "this template has no value; give it one under [parameters] in the study",
                    f"parameters.{name}",
                    path,
                )
        return merged

    def _require_servers(self, stated: Mapping[str, Any], marking: Mapping[str, Any], path: Path) -> None:
        """A timing from the study replaces the file's rate, and with it the file's servers."""
        for name in sorted(self.per_token & stated.keys()):
            keys = stated[name]
            inputs = self.transitions[name]["inputs"]
            if not isinstance(keys, Mapping) or "servers" in keys or not keys.keys() & {"rate", "time"}:
                continue
            words = re.findall(r"\w+", str(keys.get("rate", keys.get("time"))))
            counts_tokens = any(symbol(place) in words for place in inputs)
            if not counts_tokens and any(tokens not in (0, 1) for tokens in marking.values()):
                raise StudyError(
                    f"{path.name} gives it a server for each token, and the study replaces its timing. If "
                    'that is for each token, write servers = "infinite"; if for all together, servers = 1',
                    f"transitions.{name}.servers",
                )

    def _name(self, given: str, known: Mapping[str, Any]) -> str:
        if given in known:
            return given
        return (
            self.ids[given]
            if self.ids.get(given) in known
            else next((name for name in known if symbol(name) == given), given)
        )

    def _respelt(self, table: Any, defined: set[str]) -> Any:
        """With the ids of places replaced by their names."""
        taken = {symbol(name) for name in (*defined, *self.places)}
        names = {
            symbol(identifier): symbol(name)
            for identifier, name in self.ids.items()
            if name in self.places and symbol(identifier) not in taken
        }

        def respell(text: Any) -> Any:
            return (
                re.sub(r"(?<![\w.])\w+\b(?!\s*(\(|=[^=]))", lambda m: names.get(m[0], m[0]), text)
                if isinstance(text, str)
                else text
            )

        if not isinstance(table, Mapping):
            return table
        respelt = {
            key: respell(value) if key in (*_TEXTS, "failed") else value for key, value in table.items()
        }
        for key in respelt.keys() & {"measures", *_ARCS}:
            if isinstance(respelt[key], Mapping):
                respelt[key] = {
                    name if key == "measures" else self._name(name, self.places): respell(value)
                    for name, value in respelt[key].items()
                }
        return respelt


def pick_net(nets: list[tuple[list[str], Element]], wanted: str | None) -> Element:
    """`nets` holds each net of a file, with the names that it goes by."""
    names = [net_name[0] for net_name, _ in nets]
    if wanted is None and len(nets) != 1:
        mend = f" ({listing(names)}); choose one with net.name" if nets else "; check the file"
        raise StudyError(f"it holds {len(nets)} nets{mend}")
    found = [net for net_name, net in nets if wanted is None or wanted in net_name]
    if len(found) != 1:
        mend = "rename one" if found else suggest(str(wanted), names)
        raise StudyError(f"it holds {len(found)} nets called {wanted!r}; {mend}", "net.name")
    return found[0]


def whole_number(text: str, key: str) -> int:
    if not re.fullmatch(r"\s*-?\d{1,6}(\.0*)?\s*", text):
        raise StudyError(f"the priority {text!r} is no whole number; write one", key)
    return int(float(text))


def coloured(what: str) -> StudyError:
    return StudyError(
        f"this is a coloured net ({what}), which cannot be honoured; unfold it to a plain net first"
    )
