"""The calendar of a simulated history: its inspections, and the sightings that it is conditioned on.

Sightings weigh a history: by 0 or 1, by the chance of what an inspection found, or by the density of a known
time of entry. This is likelihood weighting (Fung and Chang, 1989). Tallies begin after the last, and carry
that weight.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.compiling.jit import compiled, int64
from mspm_uq.solvers.expressions.formulas import TIE, checked_scale, formula_at, law_of, shape_at
from mspm_uq.solvers.expressions.interpreter import SHOCKS
from mspm_uq.solvers.hazards.paces import STEADY, gain
from mspm_uq.solvers.lowering.exits import FIND, list_exits
from mspm_uq.solvers.lowering.state_program import NONE, Structure
from mspm_uq.solvers.lowering.timeline import ANY_OUTCOME, ENTER, INSPECT, NO_STATES, SEE, timeline
from mspm_uq.solvers.probability.laws import NO_LAW, hazard_at
from mspm_uq.solvers.probability.random import Generator, uniform
from mspm_uq.solvers.simulation.phases import Cache

LISTED = -1
"""A kind of step, beside those of a timeline: an inspection whose outcome a sighting gives."""
STEP = np.dtype(
    [
        ("time", "f8"),
        ("kind", "i8"),
        ("subject", "i8"),  # an inspection, an output time, or a row of `Calendar.weights`
        ("sighting", "i8"),  # how many came before
        # Of a listed inspection: its row of weights, and the counted schedule that starts again, or NONE.
        ("outcome", "i8"),
        ("counted", "i8"),
        ("open", "?"),  # whether a state may be entered on the way here
        ("instant", "?"),  # of an entry: whether it has a probability, and not a density
        ("unpaid", "f8"),  # inspections of this batch that are yet to be charged
        ("unpaid_onward", "i8"),  # likewise, for this inspection and all later ones
    ],
    align=True,
)


class Calendar(NamedTuple):
    steps: Array
    ranges: Array
    """(rows, 3): each row's first step, the one after its last sighting, and the one after its last."""
    weights: Array
    """(any, states)"""
    readings: Array
    """(sightings, 2): the damage that was read, or NaN; and its standard deviation."""


def plan_calendar(model: StateModel, rows: Array, times: Array, pauses: bool = False) -> Calendar:
    """Rows share their steps, unless an inspection is timed by a value in which they differ. With `pauses`,
    each output time is a step too.
    """
    timing = [
        model.inputs.index(name) for inspection in model.inspections for name in inspection.timing_names
    ]
    parts = [np.zeros(0, STEP)]
    weights = np.zeros((0, len(model.states)))
    ranges = np.zeros((len(rows), 3), np.int64)
    known = dict[bytes, list[int]]()
    taken = 0
    for index, row in enumerate(rows if model.inspections or model.seen or pauses else ()):
        if (key := row[timing].tobytes()) not in known:
            steps, weights = _steps(model, row, times, pauses)
            seen = np.flatnonzero(steps["kind"] == SEE).max(initial=-1) + 1
            known[key], taken = [taken, taken + seen, taken + len(steps)], taken + len(steps)
            parts.append(steps)
        ranges[index] = known[key]
    readings = np.array([(seen.damage, seen.sd) for seen in model.seen], float).reshape(-1, 2)
    return Calendar(np.concatenate(parts, dtype=STEP), ranges, weights, readings)


def _steps(model: StateModel, row: Array, times: Array, pauses: bool) -> tuple[Array, Array]:
    line = timeline(model, row, times)
    wanted = np.isin(line.steps["kind"], [INSPECT, ENTER, SEE])
    wanted[line.outputs[: len(times)]] = pauses
    line.steps["subject"][line.outputs[: len(times)]] = range(len(times))
    kept = line.steps[wanted]
    steps = np.zeros(len(kept), STEP)
    for name in ("time", "kind", "subject"):
        steps[name] = kept[name]
    steps["open"], steps["sighting"] = kept["open"] != NO_STATES, np.cumsum(kept["kind"] == SEE) - 1
    for entry in (steps[at] for at in np.flatnonzero(steps["kind"] == ENTER)):
        # An entry by the start, an inspection or a fixed delay has a probability.
        states = line.weights[entry["subject"]]
        inward = [exit for exit in list_exits(model) if exit.name and states[list(exit.to.states)].any()]
        now = steps["subject"][(steps["kind"] == INSPECT) & (steps["time"] == entry["time"])]
        fixed = all(exit.timing.is_fixed_delay for exit in inward if exit.kind != FIND)
        entry["instant"] = entry["time"] == 0 or fixed or any(exit.inspection in now for exit in inward)
    counted = [schedule.name for schedule in model.inspections if schedule.anchor]
    steps["outcome"] = kept["row"]
    for listed in (
        steps[at] for at in np.flatnonzero((kept["kind"] == INSPECT) & (kept["row"] != ANY_OUTCOME))
    ):
        name = model.inspections[listed["subject"]].name
        listed["kind"] = LISTED
        listed["counted"] = counted.index(name) if name in counted else NONE
    return steps, line.weights


@compiled
def force_entry(
    model: Structure,
    cache: Cache,
    r: Array,
    weights: Array,
    state: int,
    shocks: int,
    sojourn: float,
    now: float,
    time: float,
    rng: Generator,
) -> tuple[Generator, float, int]:
    """The hazard, at `time`, of entering the weighted states; and one of them, drawn by its share of that."""
    here, density, chosen, r[SHOCKS] = model.states[state], 0.0, state, shocks
    for index in range(here.first, here.last):
        formula = model.formulas[index]
        reading = sojourn + time - now
        hazard = 1.0
        if model.paces[index] != STEADY:
            clock = cache.clocks[index - here.first]
            reading = clock.reading + gain(cache.paces, clock.table, clock.speed, now, time)
            hazard = formula_at(model.code, model.formulas[model.paces[index]], r, time * (1 - TIE), 0.0)
        hazard *= checked_scale(model.code, formula, r) * shape_at(model.code, formula, r, reading, time)
        hazard *= hazard_at(law_of(formula, r), reading) if formula.family != NO_LAW else 1.0
        if here.exposed and index == here.last - 1:
            hazard *= formula_at(model.code, model.formulas[here.last], r, reading, time)
        for at in range(model.first_branch[index], model.first_branch[index + 1]):
            branch = model.branches[at]
            flow = hazard * r[branch.share] * weights[branch.target]
            rng, u = uniform(rng)
            density += flow
            chosen = int64(branch.target) if u * density < flow else chosen
    return rng, density, chosen
