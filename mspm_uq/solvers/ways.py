"""Everything that can happen in each state of a model, as one list. Shocks and finds are ways too."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mspm_uq.model.calendar import Shares
from mspm_uq.model.expression import Array, combined, constant
from mspm_uq.model.states import EXTREME_SHOCK, StateModel
from mspm_uq.model.timing import Timing
from mspm_uq.solvers.base import Layout
from mspm_uq.solvers.faults import describe_probability, describe_timing, situation_in

MOVE, EXTREME, CUMULATIVE, FIND = range(4)


@dataclass(frozen=True)
class Way:
    name: str
    kind: int
    state: int
    timing: Timing
    """For a find, its one multiplier is the chance of detection."""
    to: Shares
    inspection: int = -1


def list_ways(model: StateModel) -> list[Way]:
    """By state; within one, the hazards first, in the order that decides ties."""
    ways = [Way(move.name, MOVE, move.source, move.timing, move.to) for move in model.moves]
    if shocks := model.shocks:
        lethal = shocks.extreme.terms != (0.0,)
        kinds = {EXTREME: shocks.extreme} if lethal else {}
        for state in shocks.exposed:
            for kind, chance in (kinds | {CUMULATIVE: combined("-", constant(1), shocks.extreme)}).items():
                timing = replace(
                    shocks.arrival, multipliers=shocks.arrival.multipliers | {"shocks.extreme": chance}
                )
                to = Shares("shocks.to", {shocks.target if kind == EXTREME else state: constant(1)})
                ways.append(Way(EXTREME_SHOCK if kind == EXTREME else "", kind, state, timing, to))
    for index, schedule in enumerate(model.inspections):
        for state, find in schedule.finds.items():
            timing = Timing(find.key, None, {f"{find.key}.probability": find.probability})
            ways.append(Way(find.name, FIND, state, timing, find.to, index))
    return sorted(ways, key=lambda way: way.state)


def way_ranges(model: StateModel, ways: list[Way]) -> tuple[Array, Array, Array]:
    """By state: where its hazards begin in the list, where its finds begin, and where those end."""
    count = len(model.states)
    bounds = np.searchsorted([way.state for way in ways], np.arange(count + 1))
    finds = np.bincount([way.state for way in ways if way.kind == FIND], minlength=count)
    return bounds[:-1], bounds[1:] - finds, bounds[1:]


def counts_shocks(ways: list[Way], state: int) -> bool:
    """Whether anything in this state depends on how many shocks it has had."""
    own = [way for way in ways if way.state == state]
    return any(way.kind == CUMULATIVE for way in own) and any("shocks" in way.timing.names for way in own)


def tally_columns(model: StateModel, layout: Layout, way: Way, target: int) -> list[int]:
    """The columns that one firing adds 1 to."""
    fails, columns = target in model.failed, []
    if way.kind in (MOVE, FIND) and "counts" in layout.spans:
        columns.append(layout.spans["counts"].start + model.events.index(way.name))
    if way.kind in (EXTREME, CUMULATIVE):
        columns.append(layout.spans["mean_shocks"].start)
    if fails:
        columns.append(layout.spans["causes"].start + model.causes.index(way.name))
    if fails and way.kind == EXTREME:
        columns.append(layout.spans["extreme_by_state"].start + way.state)
    return columns


def describe_way(model: StateModel, way: Way, row: Array, sojourn: float, shocks: int, age: float) -> str:
    values, situation = situation_in(model, way.state, row, sojourn, shocks, age)
    if way.kind == FIND:
        ((key, chance),) = way.timing.multipliers.items()
        return describe_probability(key, chance, values, situation)
    if way.kind == MOVE or not model.shocks:
        return describe_timing(way.timing, values, situation)
    if 0 <= model.shocks.extreme.evaluate(values) <= 1:
        return describe_timing(model.shocks.arrival, values, situation)
    return describe_probability("shocks.extreme", model.shocks.extreme, values, situation)


def shares_of(model: StateModel, shares: Shares, row: Array) -> Array:
    """(states,)"""
    values, found = dict(zip(model.inputs, row, strict=True)), np.zeros(len(model.states))
    found[list(shares.states)] = [own.evaluate(values) for own in shares.states.values()]
    return found / found.sum()
