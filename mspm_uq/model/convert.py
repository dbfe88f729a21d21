"""Writes a state model as a Petri net with the same probabilities.

Each state becomes a place. With shocks, a further place counts them. A change of state then goes by
way of a vanishing marking: the token waits in `entering_<state>` while the count is drained, which
also disables, and so restarts, every clock. A cumulative shock that restarts the clock takes the
same kind of detour, through `shocked_<state>`.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Set
from typing import Any

from mspm_uq.model.component_keys import Model, Shocks, Transition
from mspm_uq.model.expression import KEYWORDS, symbol
from mspm_uq.model.timing import CLOCK_NAMES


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
    model: Model, transitions: Mapping[str, Transition], shocks: Shocks | None, parameters: Set[str]
) -> dict[str, Any]:
    """The `net` and `transitions` tables of the equivalent study."""
    place_names = _Names(parameters | CLOCK_NAMES | KEYWORDS)
    transition_names = _Names({symbol(name) for name in transitions})
    place = {state: place_names.new(state) for state in model.states}
    places = {place[state]: int(state == (model.initial or model.states[0])) for state in model.states}
    counter = place_names.new("shocks") if shocks else "0"
    fired: dict[str, dict[str, Any]] = {}
    detours: dict[tuple[str, str], str] = {}

    def text(source: float | str, state: str) -> str:
        values = {"level": str(len(model.states) - 1 - model.states.index(state)), "shocks": counter}
        return re.sub(r"(?<![\w.])(level|shocks)\b(?!\s*=[^=])", lambda m: values[m[1]], str(source))

    def detour(kind: str, state: str) -> dict[str, int]:
        if (kind, state) not in detours:
            via = detours[kind, state] = place_names.new(f"{kind}_{state}")
            places[via] = 0
            settle = {"inputs": {via: 1}, "outputs": {place[state]: 1}, "immediate": True}
            fired[transition_names.new(f"settle_{via}")] = settle
            if shocks and kind == "entering":
                drain = {
                    "inputs": {via: 1, counter: 1},
                    "outputs": {via: 1},
                    "immediate": True,
                    "priority": 2,
                }
                fired[transition_names.new(f"drain_{via}")] = drain
        return {detours[kind, state]: 1}

    for name, transition in transitions.items():
        source, target = str(transition.from_), str(transition.to)
        timing = {"time": transition.time, "rate": transition.rate, "acceleration": transition.acceleration}
        if shocks and transition.acceleration is None and not transition.repair:
            timing["acceleration"] = shocks.acceleration
        fired[name] = {
            "inputs": {place[source]: 1},
            "outputs": detour("entering", target) if shocks or source == target else {place[target]: 1},
            **{key: text(value, source) for key, value in timing.items() if value is not None},
        }
    if shocks:
        places[counter] = 0
        working = [state for state in model.states if state not in model.failed]
        for state in working if shocks.states is None else dict.fromkeys(shocks.states):
            rate, extreme = text(shocks.rate, state), text(shocks.extreme, state)
            restarts = shocks.clock == "restart"
            fired[transition_names.new(f"cumulative_shock_in_{state}")] = {
                "inputs": {place[state]: 1},
                "outputs": {counter: 1, **(detour("shocked", state) if restarts else {place[state]: 1})},
                "rate": rate,
                "acceleration": f"1 - ({extreme})",
                "clock": shocks.clock,
            }
            if lethal := shocks.to or next(iter(model.failed), None):
                fired[transition_names.new(f"extreme_shock_in_{state}")] = {
                    "inputs": {place[state]: 1},
                    "outputs": detour("entering", lethal),
                    "rate": rate,
                    "acceleration": extreme,
                }
    net: dict[str, Any] = {"places": places, "time_unit": model.time_unit}
    if model.failed:
        net["failed"] = " + ".join(symbol(place[state]) for state in model.failed) + " > 0"
    return {"net": net, "transitions": fired}
