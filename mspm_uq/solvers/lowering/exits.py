"""The exits of each state, as one list: its competing risks, shocks included, and what inspections find."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array, combined, constant
from mspm_uq.model.calendar import Effect, Shares
from mspm_uq.model.damage import THRESHOLD
from mspm_uq.model.states import EXTREME_SHOCK, StateModel
from mspm_uq.model.timing import Timing
from mspm_uq.solvers.base import Layout
from mspm_uq.solvers.lowering.faults import describe_probability, describe_timing, situation_in

MOVE, EXTREME, CUMULATIVE, FIND, PASSAGE = range(5)
"""The last is reaching the threshold of damage."""
COUNTED = (MOVE, FIND, PASSAGE)
"""Those that are among a model's events."""


@dataclass(frozen=True)
class Exit:
    name: str
    kind: int
    state: int
    timing: Timing
    """For a find, its one multiplier is the chance of detection."""
    to: Shares
    inspection: int = -1
    effect: Effect = field(default_factory=Effect)


def list_exits(model: StateModel) -> list[Exit]:
    """By state; within one, the hazards first, in the order that decides ties; then finds and passage."""
    exits = [
        Exit(move.name, MOVE, move.source, move.timing, move.to, -1, move.effect) for move in model.moves
    ]
    for state in model.shocks.exposed if model.shocks else ():
        shocks = model.shocks_in(state)
        kinds = {EXTREME: shocks.extreme} if shocks.extreme.terms != (0.0,) else {}
        for kind, chance in (kinds | {CUMULATIVE: combined("-", constant(1), shocks.extreme)}).items():
            timing = replace(
                shocks.arrival, multipliers=shocks.arrival.multipliers | {"shocks.extreme": chance}
            )
            to = Shares("shocks.to", {shocks.target if kind == EXTREME else state: constant(1)})
            exits.append(Exit(EXTREME_SHOCK if kind == EXTREME else "", kind, state, timing, to))
    for index, schedule in enumerate(model.inspections):
        for state, find in schedule.finds.items():
            chance = find.probability
            if schedule.when:
                chance = replace(combined("if", chance, schedule.when[state], constant(0)), text=chance.text)
            timing = Timing(find.key, None, {f"{find.key}.probability": chance})
            exits.append(Exit(find.name, FIND, state, timing, find.to, index, find.effect))
    for state, growth in model.damage.growth.items() if model.damage else ():
        if model.damage and growth.to:
            timing = Timing("damage.threshold", None, {})
            effect = Effect(renews=model.damage.renews)
            exits.append(Exit(THRESHOLD, PASSAGE, state, timing, growth.to, -1, effect))
    return sorted(exits, key=lambda exit: exit.state)


def exit_ranges(model: StateModel, exits: list[Exit]) -> tuple[Array, Array, Array]:
    """By state: where its hazards begin in the list, where its finds begin, and where those end."""
    count = len(model.states)
    bounds = np.searchsorted([exit.state for exit in exits], np.arange(count + 1))
    finds = np.bincount([exit.state for exit in exits if exit.kind == FIND], minlength=count)
    return bounds[:-1], bounds[1:] - finds, bounds[1:]


def counts_shocks(exits: list[Exit], state: int) -> bool:
    """Whether anything in this state depends on how many shocks it has had."""
    here = [exit for exit in exits if exit.state == state]
    return any(exit.kind == CUMULATIVE for exit in here) and any(
        "shocks" in exit.timing.names for exit in here
    )


def tally_columns(model: StateModel, layout: Layout, exit: Exit, target: int) -> list[int]:
    """The columns that one firing adds 1 to."""
    fails = target in model.failed and exit.state not in model.failed
    columns = []
    if exit.kind in COUNTED:
        columns.append(layout.spans["counts"].start + model.events.index(exit.name))
    if exit.kind in (EXTREME, CUMULATIVE):
        columns.append(layout.spans["mean_shocks"].start)
    if fails:
        columns.append(layout.spans["causes"].start + model.causes.index(exit.name))
    if fails and exit.kind == EXTREME:
        columns.append(layout.spans["extreme_by_state"].start + exit.state)
    return columns


def describe_exit(model: StateModel, exit: Exit, row: Array, sojourn: float, shocks: int, age: float) -> str:
    values, situation = situation_in(model, exit.state, row, sojourn, shocks, age)
    if exit.kind == FIND:
        ((key, chance),) = exit.timing.multipliers.items()
        return describe_probability(key, chance, values, situation)
    if exit.kind == MOVE or not model.shocks:
        return describe_timing(exit.timing, values, situation)
    if 0 <= model.shocks.extreme.evaluate(values) <= 1:
        return describe_timing(model.shocks.arrival, values, situation)
    return describe_probability("shocks.extreme", model.shocks.extreme, values, situation)


def shares_of(model: StateModel, shares: Shares, row: Array) -> Array:
    """(states,)"""
    values = model.by_name(row)
    found = np.zeros(len(model.states))
    found[list(shares.states)] = [state.evaluate(values) for state in shares.states.values()]
    return found / found.sum()


def constant_rates(model: StateModel, values: Mapping[str, Any], rows: int) -> Array:
    """(rows, transitions), of a Markov model."""
    rates = np.ones((rows, len(model.moves)))
    for rate, move in zip(rates.T, model.moves, strict=True):
        with np.errstate(all="ignore"):
            rate[:] = move.timing.multiplier({**values, **model.on_entry(move.source)})
    return rates
