"""Writes a state model as a Petri net with the same probabilities.

Each state becomes a place. With shocks, a further place counts them. A change of state then goes by
way of a vanishing marking: the token waits in `entering_<state>` while the count is drained, which
also disables, and so restarts, every clock. A cumulative shock that restarts the clock takes the
same kind of detour, through `shocked_<state>`. Shares become the weights of immediate transitions. An
inspection is a fixed delay, of lower priority than any transition, and then a choice by weight.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Set
from typing import Any

from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import KEYWORDS, symbol
from mspm_uq.model.component_keys import Inspection, Model, Shocks, Transition
from mspm_uq.model.scope import CLOCK_NAMES

Tokens = dict[str, int]


class _Names:
    """Hands out names that mean nothing else in an expression."""

    def __init__(self, taken: Set[str]) -> None:
        self.taken = set(taken)

    def new(self, wish: str) -> str:
        while symbol(wish) in self.taken:
            wish += "_"
        self.taken.add(symbol(wish))
        return wish


def as_net(
    model: Model,
    transitions: Mapping[str, Transition],
    shocks: Shocks | None,
    inspections: Mapping[str, Inspection],
    parameters: Set[str],
    horizon: float,
) -> dict[str, Any]:
    """The `net` and `transitions` tables of the equivalent study."""
    writer = _Writer(model, shocks, parameters, {symbol(name) for name in transitions})
    start = model.initial or model.states[0]
    if isinstance(start, str):
        writer.places[writer.place[start]] = 1
    else:
        choice = writer.leading_to(start, "start", None)
        writer.places |= choice
    for name, transition in transitions.items():
        writer.add_transition(name, transition)
    if shocks:
        writer.add_shocks(shocks)
    for rank, (name, inspection) in enumerate(inspections.items()):
        writer.add_inspection(name, inspection, -rank, horizon)
    net: dict[str, Any] = {"places": writer.places, "time_unit": model.time_unit}
    if model.failed:
        net["failed"] = " + ".join(symbol(writer.place[state]) for state in model.failed) + " > 0"
    if model.measures:
        level = " + ".join(
            f"{rank} * {symbol(place)}" for rank, place in enumerate(reversed(writer.place.values()))
        )
        net["measures"] = {
            name: _filled(text, {"level": f"({level})"}) for name, text in model.measures.items()
        }
    return {"net": net, "transitions": writer.fired}


def costs_of_net(costs: Mapping[str, Any], inspections: Mapping[str, Inspection]) -> dict[str, Any]:
    """The [costs] of the equivalent net, in which each find is a transition."""
    if costs.get("inspections"):
        raise StudyError(
            "a net's inspection also fires at the horizon, so its cost would differ; remove it, and put "
            "it on the net's transition",
            "costs.inspections",
        )
    firings = dict(costs.get("transitions", {}))
    for name, price in costs.get("finds", {}).items():
        events = [f"{name}.{state}" for state in inspections[name].finds] if name in inspections else [name]
        for event in events:
            firings[event] = f"({firings[event]}) + ({price})" if event in firings else price
    kept = {key: prices for key, prices in costs.items() if key not in ("finds", "inspections")}
    return kept | {"transitions": firings}


def _filled(source: float | str, values: Mapping[str, str]) -> str:
    """An expression's text, with the names `level` and `shocks` replaced by these values."""
    return re.sub(r"(?<![\w.])(level|shocks)\b(?!\s*(=[^=]|\())", lambda m: values[m[1]], str(source))


class _Writer:
    def __init__(
        self, model: Model, shocks: Shocks | None, parameters: Set[str], transitions: Set[str]
    ) -> None:
        self.model = model
        self.shocks = shocks
        self._place_names = _Names(parameters | CLOCK_NAMES | KEYWORDS)
        self._transition_names = _Names(transitions)
        self.place = {state: self._place_names.new(state) for state in model.states}
        self.places = dict.fromkeys(self.place.values(), 0)
        self.counter = self._place_names.new("shocks") if shocks else "0"
        self.fired: dict[str, dict[str, Any]] = {}
        self._detours: dict[tuple[str, str], str] = {}

    def _text(self, source: float | str, state: str) -> str:
        level = len(self.model.states) - 1 - self.model.states.index(state)
        return _filled(source, {"level": str(level), "shocks": self.counter})

    def _new_place(self, wish: str, tokens: int = 0) -> Tokens:
        name = self._place_names.new(wish)
        self.places[name] = tokens
        return {name: 1}

    def _add(self, wish: str, inputs: Tokens, outputs: Tokens, **keys: Any) -> None:
        self.fired[self._transition_names.new(wish)] = {"inputs": inputs, "outputs": outputs, **keys}

    def _detour(self, kind: str, state: str) -> Tokens:
        if (kind, state) not in self._detours:
            (via,) = self._new_place(f"{kind}_{state}")
            self._detours[kind, state] = via
            self._add(f"settle_{via}", {via: 1}, {self.place[state]: 1}, immediate=True)
            if self.shocks and kind == "entering":
                self._add(f"drain_{via}", {via: 1, self.counter: 1}, {via: 1}, immediate=True, priority=2)
        return {self._detours[kind, state]: 1}

    def leading_to(self, to: str | Mapping[str, float | str], name: str, source: str | None) -> Tokens:
        if isinstance(to, str):
            return self._detour("entering", to) if self.shocks or source == to else {self.place[to]: 1}
        choice = self._new_place(f"after_{name}")
        for state, share in to.items():
            self._add(
                f"{name}_to_{state}", choice, self.leading_to(state, name, None), immediate=True, weight=share
            )
        return choice

    def add_transition(self, name: str, transition: Transition) -> None:
        source = str(transition.from_)
        timing = {key: getattr(transition, key) for key in ("time", "rate", "acceleration", "pace")}
        if self.shocks and transition.acceleration is None and not transition.repair:
            timing["acceleration"] = self.shocks.acceleration
        self.fired[name] = {
            "inputs": {self.place[source]: 1},
            "outputs": self.leading_to(transition.to or "", name, source),
            **{key: self._text(value, source) for key, value in timing.items() if value is not None},
        }

    def add_shocks(self, shocks: Shocks) -> None:
        self.places[self.counter] = 0
        working = [state for state in self.model.states if state not in self.model.failed]
        for state in working if shocks.states is None else dict.fromkeys(shocks.states):
            rate = self._text(shocks.rate, state)
            extreme = self._text(shocks.extreme, state)
            here = {self.place[state]: 1}
            back = {self.counter: 1} | (self._detour("shocked", state) if shocks.clock == "restart" else here)
            self._add(
                f"cumulative_shock_in_{state}",
                here,
                back,
                rate=rate,
                acceleration=f"1 - ({extreme})",
                clock=shocks.clock,
            )
            if lethal := shocks.to or next(iter(self.model.failed), None):
                self._add(
                    f"extreme_shock_in_{state}",
                    here,
                    self._detour("entering", lethal),
                    rate=rate,
                    acceleration=extreme,
                )

    def add_inspection(self, name: str, inspection: Inspection, priority: int, horizon: float) -> None:
        looking = self._new_place(f"during_{name}")
        if inspection.every is None:
            for index, time in enumerate(inspection.at or (), 1):
                waiting = self._new_place(f"before_{name}_{index}", 1)
                self._add(f"{name}_{index}", waiting, looking, time=f"fixed(value={time})", priority=priority)
        else:
            waiting = self._new_place(f"between_{name}", 1 if inspection.first is None else 0)
            self._add(
                name, waiting, looking | waiting, time=f"fixed(value={inspection.every})", priority=priority
            )
            if inspection.first is not None:
                before = self._new_place(f"before_{name}", 1)
                self._add(
                    f"first_{name}",
                    before,
                    looking | waiting,
                    time=f"fixed(value={inspection.first})",
                    priority=priority,
                )
        for state, find in inspection.finds.items():
            here = {self.place[state]: 1}
            # A state model makes no inspection at the horizon, so the net's finds nothing there.
            chance = f"({self._text(find.probability, state)}) if abs(age / {horizon!r} - 1) > 1e-10 else 0"
            found = self.leading_to(find.to or state, f"{name}_{state}", state)
            self._add(f"{name}.{state}", here | looking, found, immediate=True, weight=chance)
            self._add(
                f"{name}_misses_{state}", here | looking, here, immediate=True, weight=f"1 - ({chance})"
            )
        self._add(f"{name}_passes", looking, {}, immediate=True, priority=0)
