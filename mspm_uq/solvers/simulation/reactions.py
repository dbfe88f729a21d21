"""Inspections in a simulated history, and what comes between its drawn events: those of a schedule that
counts from an entry, and the events of damage.
"""

from __future__ import annotations

import math

from mspm_uq.expressions.expression import Array
from mspm_uq.model import costs
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64, unlikely
from mspm_uq.solvers.expressions.formulas import TIE, formula_at
from mspm_uq.solvers.expressions.interpreter import SHOCKS
from mspm_uq.solvers.lowering.state_program import NONE, Structure
from mspm_uq.solvers.lowering.timeline import INSPECT, SEE
from mspm_uq.solvers.probability.random import uniform
from mspm_uq.solvers.simulation.histories import History, Row, Rules, Tallies
from mspm_uq.solvers.simulation.ledger import charge
from mspm_uq.solvers.simulation.phases import FATAL, Cache
from mspm_uq.solvers.simulation.state_survival import Biasing, alive, expose_until
from mspm_uq.solvers.simulation.wear import Extras, advance


@inlined
def inspect(
    h: History,
    model: Structure,
    rules: Rules,
    cache: Cache,
    biasing: Biasing | None,
    row: Row,
    inspection: int,
    time: float,
) -> tuple[int, float]:
    """The formula of the find, or NONE; and the share of the history that is to pay for the inspection. An
    invalid formula is returned too, and is then the culprit. So is a fatal find under survival biasing, if it
    has any chance.
    """
    r = row.registers[h.member]
    tallied = h.step >= row.first_tallied
    here = model.states[h.state]
    time = max(time, h.now)
    condition = model.conditions[h.state, inspection]
    if here.failed:
        return NONE, 0.0
    if unlikely(condition != NONE):
        r[SHOCKS] = h.shocks
        holds = formula_at(model.code, model.formulas[condition], r, h.sojourn + time - h.now, time)
        if math.isnan(holds):
            h.culprit = condition
            return condition, 0.0
        if holds == 0:
            return NONE, 0.0
    if biasing is not None and tallied and row.priced:
        expose_until(h, model, rules, cache, biasing, r, time - h.now)
    paying = alive(biasing) if tallied else 0.0
    for index in range(here.first_find, here.last_find):
        if model.inspections[index] == inspection:
            r[SHOCKS] = h.shocks
            chance = formula_at(model.code, model.formulas[index], r, h.sojourn + time - h.now, time)
            h.rng, u = uniform(h.rng)
            if not 0 <= chance <= u:
                h.culprit = NONE if 0 <= chance <= 1 else index
                return index, paying
            if biasing is not None and tallied and chance > 0 and cache.fatal[index] == FATAL:
                h.culprit = NONE
                return index, paying
    return NONE, paying


@compiled
def _plan_next(extra: Extras, r: Array, at: int) -> None:
    schedule = extra.plans.counted[at]
    due = extra.due[at]
    times = extra.plans.times
    last = due.offset
    due.offset = math.inf
    if schedule.every != NONE:
        due.offset = r[times[schedule.first_time]] + due.done * r[schedule.every]
    for index in range(schedule.first_time, schedule.last_time if schedule.every == NONE else 0):
        if r[times[index]] > last or due.done == 0:
            due.offset = min(due.offset, r[times[index]])
    due.done += 1


@inlined
def inspect_as_listed(h: History, model: Structure, extra: Extras, row: Row) -> int:
    """Weighs the history by the chance of the outcomes that the sighting allows, and draws one of those.
    Returns as the first result of `inspect` does.
    """
    step = row.steps[h.step]
    r = row.registers[h.member]
    here = model.states[h.state]
    time = max(step.time, h.now)
    if step.counted != NONE:
        _count_from(extra, r, step.counted, time)
    h.culprit = NONE
    find = int64(NONE)
    chance = 0.0
    for index in range(here.first_find, here.last_find):
        if model.inspections[index] == step.subject:
            r[SHOCKS] = h.shocks
            find = index
            chance = formula_at(model.code, model.formulas[index], r, h.sojourn + time - h.now, time)
    if not 0 <= chance <= 1:
        h.culprit = find
        return find
    missed = (1 - chance) * extra.calendar.weights[step.outcome, h.state]
    found = chance * extra.calendar.weights[step.outcome + 1, h.state]
    h.weight *= missed + found
    h.rng, u = uniform(h.rng)
    return find if u * (missed + found) < found else int64(NONE)


@compiled
def _count_from(extra: Extras, r: Array, at: int, time: float) -> None:
    """A periodic schedule that has begun goes on from an inspection that was made at that time."""
    schedule = extra.plans.counted[at]
    due = extra.due[at]
    if schedule.every != NONE and due.offset < math.inf:
        due.origin = time - r[extra.plans.times[schedule.first_time]]
        due.done = 1
        _plan_next(extra, r, at)


@compiled
def restart_schedules(
    extra: Extras, r: Array, left: int, entered: int, keeps_clocks: bool, now: float
) -> None:
    """Those whose anchor is entered. At the start, `left` is NONE."""
    for at in range(len(extra.due)):
        due = extra.due[at]
        inside = extra.plans.anchors[at]
        if left == NONE:
            due.origin = 0.0
            due.offset = math.inf
        stays = left != NONE and (inside[left] if extra.plans.counted[at].is_mode else keeps_clocks)
        if inside[entered] and not stays:
            due.origin = now
            due.done = 0
            _plan_next(extra, r, at)


@compiled
def _next_counted(h: History, rules: Rules, extra: Extras, row: Row, drawn: float) -> tuple[int, float]:
    """The counted schedule whose inspection comes before the drawn event and the next step, or NONE."""
    first = int64(NONE)
    time = min(drawn * (1 - TIE), rules.horizon * (1 - TIE))
    for at in range(len(extra.due)):
        due = extra.due[at].origin + extra.due[at].offset
        if due < time * (1 - TIE * (first != NONE)):
            first = at
            time = due
    if first != NONE and h.step < len(row.steps):
        # At one instant, inspections go in the order in which they are listed.
        step = row.steps[h.step]
        behind = step.kind == INSPECT and step.subject < extra.plans.counted[first].inspection
        first = first if time <= step.time * (1 - TIE if behind else 1 + TIE) else NONE
    return first, time


@compiled
def _to_reading(h: History, model: Structure, rules: Rules, extra: Extras, r: Array, reading: float) -> int:
    """Up to an exact reading, which a free path would never hit. With no event on the way, the path is a
    bridge to it. Where an event would not fail the unit, half of the histories look for one instead.
    """
    here = model.states[h.state]
    passage = extra.plans.growth[h.state].passage
    may_go_on = False
    for index in range(here.first, here.last):
        may_go_on |= model.effects[index].follows_damage
    may_go_on |= passage != NONE and not model.states[model.targets[passage]].failed
    h.rng, u = uniform(h.rng)
    bridged = not may_go_on or u < 0.5
    formula = advance(h, model, rules, extra, r, h.until, reading if bridged else math.nan)
    if h.culprit == NONE:
        h.weight *= (1 + may_go_on) * (bridged == (formula == NONE))
    return formula


@compiled
def interpose(
    h: History,
    model: Structure,
    rules: Rules,
    cache: Cache,
    extra: Extras,
    biasing: Biasing | None,
    out: Tallies,
    row: Row,
    drawn: float,
) -> int:
    """The formula of the first event before the `drawn` time and the next step, or NONE."""
    r = row.registers[h.member]
    path = extra.path[0]
    h.culprit = NONE
    r[SHOCKS] = h.shocks
    while True:
        at, time = _next_counted(h, rules, extra, row, drawn)
        if at == NONE:
            break
        formula = advance(h, model, rules, extra, r, time * (1 + TIE), math.nan) if extra.has_damage else NONE
        if formula != NONE:
            return formula
        inspection = extra.plans.counted[at].inspection
        path.time = max(path.time, time)
        path.work += 1
        _plan_next(extra, r, at)
        if time <= extra.plans.counted[at].applies_after * (1 + TIE):
            continue
        formula, paying = inspect(h, model, rules, cache, biasing, row, inspection, time)
        if paying > 0 and row.priced:
            charge(out.ledger, row.sample + h.member, int64(costs.INSPECTION), inspection, time, paying)
        if formula != NONE:
            path.time = time
            return formula
    if not extra.has_damage:
        return NONE
    if drawn > h.until and h.step < len(row.steps) and row.steps[h.step].kind == SEE and extra.is_random:
        reading = extra.calendar.readings[row.steps[h.step].sighting]
        may_be_read = extra.calendar.weights[row.steps[h.step].subject, h.state] > 0
        if reading[1] == 0 and not math.isnan(reading[0]) and h.until > 0 and may_be_read:
            return _to_reading(h, model, rules, extra, r, reading[0])
    return advance(h, model, rules, extra, r, min(drawn, h.until), math.nan)
