"""Simulates state models with inspections, paces, branches, measures or a history.

After every event each exit is drawn afresh, given its clock. Sightings weigh a history: by 0 or 1, or
by the density of a known time of entry. Tallies begin after the last, and carry that weight.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.model import costs
from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import SHOCK_BINS
from mspm_uq.solvers.compiling.jit import Kernel, compiled, int64
from mspm_uq.solvers.expressions.formulas import TIE, checked_scale, law_of, scale_of, shape_at
from mspm_uq.solvers.expressions.interpreter import SHOCKS, run
from mspm_uq.solvers.hazards.paces import STEADY, Paces, current_pace, gain, next_firing
from mspm_uq.solvers.lowering import timeline
from mspm_uq.solvers.lowering.exits import CUMULATIVE, EXTREME
from mspm_uq.solvers.probability.laws import NO_LAW, hazard_at
from mspm_uq.solvers.probability.random import start_history, uniform
from mspm_uq.solvers.simulation.ledger import Ledger, begin_row, charge, set_level, settle

DONE, INVALID, TOO_MANY_EVENTS = range(3)
NONE = -1
EXIT = np.dtype(
    [
        (name, "i8")
        for name in ("kind", "formula", "pace", "inspection", "first_branch", "last_branch", "event")
    ]
)
BRANCH = np.dtype([("target", "i8"), ("share", "i8"), ("columns", "i8", (3,))])
"""`columns` are those that taking it adds 1 to; NONE where it has fewer."""
STATE = np.dtype([(name, "i8") for name in ("first", "last", "last_find", "failed")])
CLOCK = np.dtype([("table", "i8"), ("speed", "f8"), ("reading", "f8")])
HISTORY = np.dtype(
    [
        ("rng", "u8"),
        *[(name, "f8") for name in ("now", "sojourn", "entered", "weight", "due", "reading")],
        *[(name, "i8") for name in ("state", "member", "shocks", "all_shocks", "events", "winner", "valid")],
        ("tallying", "i8"),  # whether the last sighting has passed
        ("open", "i8"),  # whether a state may be entered
    ]
)
History = Any


class Structure(NamedTuple):
    code: Array
    formulas: Array
    states: Array
    exits: Array
    branches: Array
    hoisted: int
    restarts: bool
    max_events: int
    # Where sections begin in a row of the tallies, or NONE.
    time_in_state: int
    average_measures: int
    shocks_per_history: int
    extreme_by_count: int
    evidence: int


class Life(NamedTuple):
    """One row."""

    registers: Array
    """(pool, registers)"""
    measures: Array
    """(pool, measures, states)"""
    steps: Array
    """Only inspections, entries and sightings. An ENTER's `row` is 1 if it has a probability, not a density.
    """
    weights: Array
    starts: Array
    """(pool, states)"""
    looks: Array
    """The times at which results are read, each nudged to its side of that instant's events."""
    begins: float
    horizon: float


class Tallies(NamedTuple):
    curves: Array
    """(states + 2 measures, looks + 1): changes from one look to the next; measures, then their squares."""
    sums: Array
    squares: Array
    totals: Array
    """These three are (columns,). The last is the current history's."""
    clocks: Array
    history: Array
    ledger: Ledger


@compiled
def _occupy(h: History, model: Structure, life: Life, out: Tallies, time: float, sign: float) -> None:
    """Adds or takes back the history's presence in its state, from this time to the horizon."""
    look, high = 0, len(life.looks)
    while look < high:
        middle = (look + high) >> 1
        look, high = (middle + 1, high) if life.looks[middle] < time else (look, middle)
    states, measures, left = len(model.states), life.measures[h.member], sign * (life.horizon - h.now)
    out.curves[h.state, look] += sign * h.weight
    out.totals[model.time_in_state + h.state] += left
    for index in range(len(out.ledger.items) * (sign > 0)):
        item, paid = out.ledger.items[index], max(h.now, life.begins)
        if item.kind == costs.STATE or item.kind == costs.MEASURE:
            level = (
                measures[item.subject, h.state]
                if item.kind == costs.MEASURE
                else 1.0 * (item.subject == h.state)
            )
            set_level(out.ledger, h.member, index, level, paid)
    for index in range(len(measures)):
        value = measures[index, h.state]
        out.curves[states + index, look] += sign * h.weight * value
        out.curves[states + len(measures) + index, look] += sign * h.weight * value * value
        out.totals[model.average_measures + index] += left * value / (life.horizon - life.begins)


@compiled
def _pass_time(h: History, model: Structure, paces: Paces, out: Tallies, until: float) -> None:
    here = model.states[h.state]
    for exit_offset in range(here.last - here.first):
        clock = out.clocks[exit_offset]
        clock.reading += gain(paces, clock.table, clock.speed, h.now, until)
    h.now, h.sojourn = until, h.sojourn + until - h.now


@compiled
def _draw_next(h: History, model: Structure, life: Life, paces: Paces, out: Tallies) -> None:
    """Of exits that tie, the first wins."""
    here, r, end = model.states[h.state], life.registers[h.member], life.horizon * (1 + TIE)
    r[SHOCKS], h.due, h.winner, h.valid = h.shocks, math.inf, NONE, True
    for index in range(here.first, here.last):
        exit, clock = model.exits[index], out.clocks[index - here.first]
        clock.table, clock.speed = current_pace(
            model.code, model.formulas, exit.pace, r, paces, h.member, end
        )
        now = (clock.table, clock.speed, clock.reading, h.now)
        h.rng, due, valid = next_firing(
            model.code, model.formulas[exit.formula], r, paces, now, min(end, h.due), h.rng
        )
        if due < h.due * (1 - TIE) and due <= end:
            h.due, h.winner, h.valid = due, index, valid


@compiled
def _restart(h: History, out: Tallies) -> None:
    h.sojourn = 0.0
    for exit_offset in range(len(out.clocks)):
        out.clocks[exit_offset].reading = 0.0


@compiled
def _enter(h: History, life: Life, out: Tallies, state: int) -> None:
    h.state, h.shocks, h.entered, h.weight = state, 0, h.now, h.weight * h.open
    _restart(h, out)
    if len(life.registers) > 1:
        h.rng, u = uniform(h.rng)
        h.member = int64(u * len(life.registers))


@compiled
def _take(
    h: History, model: Structure, life: Life, paces: Paces, out: Tallies, index: int, time: float
) -> None:
    """One exit fires. `time` places it among the looks."""
    exit, r = model.exits[index], life.registers[h.member]
    at, u = exit.first_branch, 0.0
    if exit.last_branch - at > 1:
        h.rng, u = uniform(h.rng)
    while at < exit.last_branch - 1 and u >= r[model.branches[at].share]:
        at, u = at + 1, u - r[model.branches[at].share]
    branch, h.events = model.branches[at], h.events + 1
    if h.tallying:
        for slot in range(3):
            if branch.columns[slot] != NONE:
                out.totals[branch.columns[slot]] += 1
        if exit.kind == EXTREME and model.states[branch.target].failed:
            out.sums[model.extreme_by_count + min(h.all_shocks, SHOCK_BINS - 1)] += h.weight
        if len(out.ledger.items) and exit.event != NONE:
            charge(out.ledger, h.member, int64(costs.EVENT), exit.event, h.now, 1.0)
        if len(out.ledger.items) and model.states[branch.target].failed:
            charge(out.ledger, h.member, int64(costs.FAILURE), int64(NONE), h.now, 1.0)
        h.all_shocks += exit.kind == EXTREME or exit.kind == CUMULATIVE
    if exit.kind == CUMULATIVE:
        h.shocks += 1
        if model.restarts:
            _restart(h, out)
    else:
        if h.tallying:
            _occupy(h, model, life, out, time, -1.0)
        _enter(h, life, out, branch.target)
        if h.tallying:
            _occupy(h, model, life, out, time, 1.0)
    _draw_next(h, model, life, paces, out)


@compiled
def _live_until(
    h: History,
    model: Structure,
    life: Life,
    paces: Paces,
    out: Tallies,
    time: float,
    late: float,
    stop: Array,
) -> int:
    """Every transition up to this time, and at it. None is placed before `late` among the looks."""
    while h.due <= time * (1 + TIE) and h.weight > 0:
        _pass_time(h, model, paces, out, h.due)
        if not h.valid:
            h.reading = out.clocks[h.winner - model.states[h.state].first].reading
            return INVALID
        if h.events >= model.max_events or stop[0]:
            return TOO_MANY_EVENTS
        _take(h, model, life, paces, out, h.winner, max(h.now, late))
    return DONE


@compiled
def _inspect(
    h: History, model: Structure, life: Life, paces: Paces, out: Tallies, step: Any, late: float
) -> int:
    here, r = model.states[h.state], life.registers[h.member]
    if h.tallying and not here.failed and len(out.ledger.items):
        charge(out.ledger, h.member, int64(costs.INSPECTION), step.subject, step.time, 1.0)
    for index in range(here.last, here.last_find):
        if model.exits[index].inspection == step.subject:
            formula, r[SHOCKS] = model.formulas[model.exits[index].formula], h.shocks
            _pass_time(h, model, paces, out, max(step.time, h.now))
            chance = scale_of(model.code, formula, r) * shape_at(model.code, formula, r, h.sojourn, h.now)
            if not 0 <= chance <= 1:
                h.winner, h.reading = index, h.sojourn
                return INVALID
            h.rng, u = uniform(h.rng)
            if u < chance:
                _take(h, model, life, paces, out, index, late)
    return DONE


@compiled
def _force_entry(h: History, model: Structure, life: Life, paces: Paces, out: Tallies, step: Any) -> None:
    """The history enters one of the step's states now, and is weighed by the hazard of that."""
    here, r, weights = model.states[h.state], life.registers[h.member], life.weights[step.subject]
    if step.row:
        h.weight *= weights[h.state] * (h.entered >= step.time * (1 - TIE))
        return
    _pass_time(h, model, paces, out, max(step.time, h.now))
    density, chosen, r[SHOCKS] = 0.0, h.state, h.shocks
    for index in range(here.first, here.last):
        exit, reading = model.exits[index], out.clocks[index - here.first].reading
        formula = model.formulas[exit.formula]
        hazard = checked_scale(model.code, formula, r) * shape_at(model.code, formula, r, reading, h.now)
        hazard *= hazard_at(law_of(formula, r), reading) if formula.family != NO_LAW else 1.0
        if exit.pace != STEADY:
            pace = model.formulas[exit.pace]
            hazard *= scale_of(model.code, pace, r) * shape_at(model.code, pace, r, h.now * (1 - TIE), 0.0)
        for at in range(exit.first_branch, exit.last_branch * (exit.kind != CUMULATIVE)):
            flow = hazard * r[model.branches[at].share] * weights[model.branches[at].target]
            h.rng, u = uniform(h.rng)
            density += flow
            chosen = model.branches[at].target if u * density < flow else chosen
    h.weight *= density
    _enter(h, life, out, chosen)
    _draw_next(h, model, life, paces, out)


@compiled
def _live(
    h: History, model: Structure, life: Life, paces: Paces, out: Tallies, sightings: int, stop: Array
) -> int:
    seen, late = 0, 0.0
    for at in range(len(life.steps) + 1):
        if seen == sightings and not h.tallying:
            _pass_time(h, model, paces, out, max(life.begins, h.now))
            h.tallying = True
            _occupy(h, model, life, out, -1.0, 1.0)
            charge(out.ledger, h.member, int64(costs.INITIAL), int64(NONE), life.begins, 1.0)
            if model.states[h.state].failed and not sightings:
                charge(out.ledger, h.member, int64(costs.FAILURE), int64(NONE), life.begins, 1.0)
        if at == len(life.steps) or h.weight == 0:
            break
        step = life.steps[at]
        h.open = step.open != timeline.NO_STATES
        status = _live_until(h, model, life, paces, out, step.time, late, stop)
        if step.kind == timeline.INSPECT and status == DONE:
            late = step.time + 2 * TIE * life.horizon
            status = _inspect(h, model, life, paces, out, step, late)
        if status != DONE:
            return status
        if step.kind == timeline.ENTER:
            _force_entry(h, model, life, paces, out, step)
        elif step.kind == timeline.SEE:
            h.weight *= life.weights[step.subject, h.state]
            out.sums[model.evidence + seen] += h.weight
            out.squares[model.evidence + seen] += h.weight * h.weight
            seen += 1
    h.open = True
    return _live_until(h, model, life, paces, out, life.horizon, late, stop)


@Kernel
def simulate_lives(
    model: Structure, life: Life, paces: Paces, out: Tallies, stream: Any, first: int, last: int, stop: Array
) -> tuple[int, int]:
    """Returns a status, and the number of events."""
    h, events, sightings = out.history[0], 0, 0
    for member in range(len(life.registers)):
        run(model.code, int64(0), model.hoisted, life.registers[member])
    for at in range(len(life.steps)):
        sightings += life.steps[at].kind == timeline.SEE
    begin_row(out.ledger, int64(0))
    for history in range(first, last):
        h.rng, h.now, h.weight, h.open, h.member = start_history(stream, history), 0.0, 1.0, True, 0
        h.all_shocks = h.events = h.tallying = 0
        _enter(h, life, out, int64(0))
        h.rng, u = uniform(h.rng)
        while h.state < len(model.states) - 1 and u >= life.starts[h.member, h.state]:
            h.state, u = h.state + 1, u - life.starts[h.member, h.state]
        _draw_next(h, model, life, paces, out)
        status = _live(h, model, life, paces, out, sightings, stop)
        if status != DONE or stop[0]:
            return status, events
        events += h.events + 1
        if h.tallying and model.shocks_per_history != NONE:
            out.sums[model.shocks_per_history + min(h.all_shocks, SHOCK_BINS - 1)] += h.weight
        if h.tallying and len(out.ledger.items):
            settle(out.ledger, out.sums, out.squares, h.weight)
        for column in range(model.time_in_state, len(out.totals) * h.tallying):
            total, out.totals[column] = out.totals[column], 0.0
            out.sums[column] += h.weight * total
            out.squares[column] += h.weight * total * total
    return DONE, events
