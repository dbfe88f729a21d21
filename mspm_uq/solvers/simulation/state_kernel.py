"""Simulates histories of a semi-Markov model with shocks and inspections, event by event.

The exits of a state compete, and after every event each is drawn afresh, given its clock. All constant
rates share one exponential draw. The time-varying hazards share another: their bounds are laid end to end,
and the draw falls within one of them, or beyond them all. An inspection that finds nothing changes nothing,
so the event that was drawn before it stands. So it does while damage grows, or a schedule counts from an
entry: those are followed up to that event, and may interpose one of their own.

`extra` is None for a model with no damage, counted schedule, pace or sighting. Numba then drops each
branch that asks for it, which halves the time to compile.
"""

from __future__ import annotations

import math
from typing import Any

from mspm_uq.expressions.expression import Array
from mspm_uq.model import costs
from mspm_uq.solvers.base import SHOCK_BINS
from mspm_uq.solvers.compiling.jit import Kernel, compiled, inlined, int64, likely, unlikely
from mspm_uq.solvers.compiling.views import local_record, part
from mspm_uq.solvers.expressions.formulas import TIE, formula_at
from mspm_uq.solvers.expressions.interpreter import SHOCKS, run
from mspm_uq.solvers.hazards.paces import STEADY
from mspm_uq.solvers.lowering.state_program import NONE, RENEW, Structure
from mspm_uq.solvers.lowering.timeline import AFTER, ENTER, INSPECT
from mspm_uq.solvers.probability.random import exponential, start_history, uniform
from mspm_uq.solvers.simulation.batches import Rows, batch_bounds
from mspm_uq.solvers.simulation.histories import (
    History,
    Row,
    Rules,
    Tallies,
    close,
    occupy,
    revalue,
    tally_move,
)
from mspm_uq.solvers.simulation.ledger import begin_row, charge
from mspm_uq.solvers.simulation.phases import (
    ALWAYS,
    FIRST_PHASE,
    UNPREPARED,
    Cache,
    clear_cache,
    fire,
    fire_paced,
    phase_after,
    prepare_phase,
    run_clocks,
)
from mspm_uq.solvers.simulation.reactions import inspect, interpose, restart_schedules
from mspm_uq.solvers.simulation.sightings import Calendar, force_entry
from mspm_uq.solvers.simulation.wear import Extras, add_jump, new_flaw, note_damage, read_damage, set_damage

DONE, INVALID, TOO_MANY_EVENTS, NO_FLAW = range(4)
_BY_CONSTANT_RATE, _ORDINARY_SHOCK = -1, -2


@inlined
def _redraw(h: History, pool: int) -> None:
    if unlikely(pool != 1):
        h.rng, u = uniform(h.rng)
        h.member = int64(u * pool)


@inlined
def _enter(
    h: History, model: Structure, rules: Rules, cache: Cache, extra: Extras | None, state: int
) -> None:
    h.state, h.sojourn, h.shocks, h.entered = state, 0.0, 0, h.now
    h.phase = cache.chains[state + h.member * len(model.states), FIRST_PHASE]
    h.rng, h.u = uniform(h.rng)
    if extra is not None and rules.paced:
        run_clocks(cache, h.now, h.now, 0.0)


@inlined
def _pick_branch(h: History, model: Structure, r: Array, formula: int) -> Any:
    at = model.first_branch[formula]
    last = model.first_branch[formula + 1] - 1
    if unlikely(at != last):
        h.rng, u = uniform(h.rng)
        while at < last and u >= r[model.branches[at].share]:
            at, u = at + 1, u - r[model.branches[at].share]
    return model.branches[at]


@inlined
def _take_shock(h: History, phase: Any, wait: float, carried: float) -> None:
    h.now, h.sojourn = h.now + wait, (h.sojourn + wait) * carried
    h.shocks = h.shocks + 1
    h.phase = int64(phase.next)


@inlined
def _ordinary_shocks(h: History, phases: Array, until: float, carried: float) -> float:
    """Takes cumulative shocks until some other event may come first, and then returns -1; or until one is
    due after `until`, and returns the wait for it.

    One uniform draw decides the kind of many events. Given that it fell above a threshold, its place
    above it is uniform again, so it is stretched back to 0-1 and used for the next.
    """
    phase = phases[h.phase]
    while h.u >= phase.ordinary:
        h.rng, wait = exponential(h.rng)
        wait = wait * phase.mean_wait
        h.u = (h.u - phase.ordinary) * phase.stretch
        if (h.now + wait > until) | (h.shocks >= h.room):
            return wait
        _take_shock(h, phase, wait, carried)
        phase = phases[h.phase]
    return -1.0


@inlined
def _race(
    h: History, model: Structure, cache: Cache, extra: Extras | None, r: Array, end: float
) -> tuple[float, int, bool]:
    """The least wait, its exit, and whether that is valid. Of exits that tie, the first wins.

    The bounds on the time-varying hazards are laid end to end under one exponential draw. By lack of
    memory, what is left of the draw past one bound is a fresh draw for the next.
    """
    phase = cache.phases[h.phase]
    winner = _BY_CONSTANT_RATE
    valid = True
    draw = -1.0
    h.rng, wait = exponential(h.rng)
    wait *= phase.mean_wait
    if h.u >= phase.varying:
        h.u = (h.u - phase.varying) / (1 - phase.varying)
        return wait, winner, valid
    if phase.varying != ALWAYS:
        draw = -math.log1p(-h.u)
        h.rng, h.u = uniform(h.rng)
    for index in range(int64(phase.start), int64(phase.middle)):
        exit = cache.exits[index]
        if draw < 0:
            h.rng, draw = exponential(h.rng)
        if draw >= exit.reach:
            draw -= exit.reach
            continue
        if (exit.power > 0) & (h.sojourn == 0):
            root = math.sqrt(draw) if exit.power == 0.5 else draw**exit.power
            exit_wait = exit.span * root
            exit_valid = True
        else:
            clocks = (h.member, h.shocks, h.sojourn, h.now, min(wait, end - h.now), end)
            if extra is not None and model.paces[exit.formula] != STEADY:
                h.rng, exit_wait, exit_valid = fire_paced(model, cache, r, exit, clocks, h.rng)
            else:
                h.rng, exit_wait, exit_valid = fire(model, cache, r, exit, clocks, draw, h.rng)
        if exit_wait < wait * (1 - TIE):
            wait = exit_wait
            winner = index
            valid = exit_valid
        draw = -1.0
    return wait, winner, valid


@inlined
def _pick_constant(h: History, exits: Array, phase: Any) -> int:
    """The constant rate that the unused draw falls in. Its place within that rate is kept as the next."""
    index = int64(phase.middle)
    rest = h.u * phase.rate
    while index < phase.stop - 1 and rest >= exits[index].scale:
        rest -= exits[index].scale
        index += 1
    h.u = rest / exits[index].scale
    return index


@inlined
def _begin_tallies(h: History, rules: Rules, out: Tallies, row: Row) -> None:
    h.earlier_shocks = -h.shocks
    h.inspected = 0.0
    if unlikely(row.priced):
        for index in range(len(out.ledger.items)):
            out.ledger.items[index].rate = 0.0
        if len(row.registers) > 1:  # Otherwise a whole batch is charged at once.
            charge(out.ledger, row.sample + h.member, int64(costs.INITIAL), int64(NONE), rules.begins, 1.0)
    when = (rules.begins, 0, 0)
    sample = row.sample + h.member
    occupy(rules, out, row, h.state, when, 1.0, h.weight)
    if unlikely(row.valued):
        revalue(rules, out, row, (sample, int64(NONE)), (sample, h.state), when, h.weight)


@inlined
def _tally_exit(
    h: History, model: Structure, rules: Rules, out: Tallies, row: Row, sample: int, formula: int, fails: bool
) -> None:
    sums = row.sums
    event = model.events[formula]
    if event != NONE and rules.counts != NONE:
        out.batch[rules.counts + event] += 1
    if fails:
        sums[rules.causes + model.causes[formula]] += h.weight
    if fails and event == NONE:
        sums[rules.extreme_by_state + rules.origins[h.state]] += h.weight
        sums[rules.extreme_by_count + min(h.earlier_shocks + h.shocks, SHOCK_BINS - 1)] += h.weight
    if unlikely(row.priced):
        if event != NONE and out.charged[event]:
            charge(out.ledger, sample, int64(costs.EVENT), event, h.now, 1.0)
        if fails:
            charge(out.ledger, sample, int64(costs.FAILURE), int64(NONE), h.now, 1.0)


@inlined
def _next_step(h: History, rules: Rules, row: Row, step: int) -> None:
    h.step = step
    h.until = row.steps[step].time * (1 + TIE) if step < len(row.steps) else rules.end


@inlined
def _keep_clocks(
    h: History,
    model: Structure,
    rules: Rules,
    cache: Cache,
    extra: Extras | None,
    r: Array,
    state: int,
    wait: float,
) -> None:
    """Moves to a state at `h.now`, which is `wait` after the last event."""
    if extra is not None and rules.paced:
        run_clocks(cache, h.now - wait, h.now, 1.0)
    h.state, h.sojourn = state, h.sojourn + wait
    h.phase = cache.chains[state + h.member * len(model.states), FIRST_PHASE]
    for _ in range(h.shocks * model.states[state].counts_shocks):
        h.phase = int64(cache.phases[h.phase].next)
    if unlikely(h.phase == UNPREPARED and h.shocks != 0):
        h.phase = phase_after(model, cache, r, h.member, state, h.shocks, rules.end)
    h.rng, h.u = uniform(h.rng)


@inlined
def _interposed(
    h: History, model: Structure, rules: Rules, extra: Extras, out: Tallies, row: Row, wait: float
) -> int:
    """The formula of an event that comes before the drawn one and the next step, or NONE. Its time is
    `extra.path[0].time`. The copy keeps `h` itself in the processor's registers.
    """
    copy = out.stopped[0]
    copy.rng = h.rng
    copy.now = h.now
    copy.sojourn = h.sojourn
    copy.until = h.until
    copy.step = h.step
    copy.state = h.state
    copy.member = h.member
    copy.shocks = h.shocks
    copy.weight = h.weight
    formula = interpose(copy, model, rules, extra, out, row, h.now + wait)
    h.rng = copy.rng
    h.weight = copy.weight
    h.culprit = copy.culprit
    return formula


@inlined
def _take_sighting(
    h: History, model: Structure, rules: Rules, cache: Cache, extra: Extras, row: Row, r: Array
) -> int:
    """Weighs the history. Returns the state that it is known to enter now, or NONE."""
    step = row.steps[h.step]
    if step.kind == AFTER:
        note_damage(extra, step.subject, h.weight * (not model.states[h.state].failed))
        return NONE
    weights = extra.calendar.weights[step.subject]
    if step.kind == ENTER and not step.instant:
        time = max(step.time, h.now)
        h.rng, density, state = force_entry(
            model, cache, r, weights, h.state, h.shocks, h.sojourn, h.now, time, h.rng
        )
        h.weight = h.weight * density * step.open
        h.now = time
        return state
    h.weight *= weights[h.state] * (step.kind != ENTER or h.entered >= step.time * (1 - TIE))
    if step.kind != ENTER:
        h.weight *= read_damage(extra, step.sighting)
        row.sums[rules.evidence + step.sighting] += h.weight
        row.squares[rules.evidence + step.sighting] += h.weight * h.weight
    return NONE


@inlined
def _live(
    h: History,
    model: Structure,
    rules: Rules,
    cache: Cache,
    extra: Extras | None,
    out: Tallies,
    row: Row,
    stop: Array,
) -> int:
    """One history, from entering its first state to failure or the horizon. Returns a status."""
    pool = len(row.registers)
    first_tallied = row.first_tallied
    while True:
        # What would happen next, and when?
        here = model.states[h.state]
        watched = here.watched | (h.step < first_tallied)
        until = h.until if watched else rules.end
        wait = _ordinary_shocks(h, cache.phases, until, rules.carried)
        winner = _ORDINARY_SHOCK
        valid = True
        r = row.registers[h.member]
        if wait < 0:
            if unlikely(h.phase == UNPREPARED):
                h.phase = prepare_phase(model, cache, r, h.member, h.state, h.shocks, rules.end)
                if h.phase < 0:
                    h.culprit = -1 - h.phase
                    return INVALID
                continue
            wait, winner, valid = _race(h, model, cache, extra, r, rules.end)

        if (h.now + wait > rules.end) & (not watched) & (pool == 1):
            if h.step < len(row.steps):
                row.steps[h.step].unpaid_onward += not here.failed
            return DONE

        # The steps of the calendar before then. One of them may change the state first.
        formula = target = NONE
        by_step = False
        while True:
            if extra is not None and unlikely(here.interposed):
                formula = _interposed(h, model, rules, extra, out, row, wait)
                if h.weight == 0:
                    return DONE
                if formula != NONE:
                    wait = max(extra.path[0].time - h.now, 0.0)
                    valid = h.culprit == NONE
                    h.rng, h.u = uniform(h.rng)
                    break
            if not h.now + wait > h.until:
                break
            if h.step == len(row.steps):
                return DONE
            step = row.steps[h.step]
            if likely(step.kind == INSPECT):
                h.inspected = step.time + 2 * TIE * rules.horizon
                formula, held = inspect(h, model, r, step.subject, step.time)
                if likely(pool == 1):
                    step.unpaid += held and h.step >= first_tallied
                elif held and h.step >= first_tallied:
                    charge(
                        out.ledger,
                        row.sample + h.member,
                        int64(costs.INSPECTION),
                        step.subject,
                        step.time,
                        1.0,
                    )
                if formula != NONE:
                    wait = max(step.time - h.now, 0.0)
                    valid = h.culprit == NONE
                    by_step = True
                    break
            elif extra is not None:
                target = _take_sighting(h, model, rules, cache, extra, row, r)
                if h.weight == 0:
                    return DONE
                if h.step + 1 == first_tallied:
                    if rules.squares_weights:
                        h.weight *= h.weight
                    _begin_tallies(h, rules, out, row)
            _next_step(h, rules, row, h.step + 1)
            if target != NONE:
                break
        if unlikely((h.shocks >= h.room) | (stop[0] != 0)):
            return TOO_MANY_EVENTS
        if extra is not None and target != NONE:
            _redraw(h, pool)
            _enter(h, model, rules, cache, extra, target)
            continue

        # A cumulative shock leaves the state as it is.
        phase = cache.phases[h.phase]
        if formula == NONE:
            if winner == _ORDINARY_SHOCK:
                _take_shock(h, phase, wait, rules.carried)
                continue
            at = _pick_constant(h, cache.exits, phase) if winner == _BY_CONSTANT_RATE else winner
            formula = int64(cache.exits[at].formula)
        if here.exposed and formula == here.last - 1 and valid:
            chance, r[SHOCKS] = 0.0, h.shocks
            if h.u < phase.most_extreme:
                chance = formula_at(
                    model.code, model.formulas[formula + 1], r, h.sojourn + wait, h.now + wait
                )
            if not 0 <= chance <= 1:
                formula = formula + 1
                valid = False
            elif h.u >= chance:
                if extra is not None and rules.paced:
                    run_clocks(cache, h.now, h.now + wait, rules.carried)
                if extra is not None and unlikely(here.interposed):
                    h.rng = add_jump(model, extra, r, h.state, h.rng)
                _take_shock(h, phase, wait, rules.carried)
                h.rng, h.u = uniform(h.rng)
                continue
        if (
            extra is not None
            and unlikely(here.interposed)
            and valid
            and model.effects[formula].repair != NONE
        ):
            repair, r[SHOCKS] = int64(model.effects[formula].repair), h.shocks
            if repair == RENEW and not new_flaw(model, rules, extra, r):
                return NO_FLAW
            if repair != RENEW and not set_damage(model, extra, r, repair, h.sojourn + wait, h.now + wait):
                formula = repair
                valid = False
        if not likely(valid):
            run_clocks(cache, h.now, h.now + wait, 1.0)
            h.now, h.sojourn, h.culprit = h.now + wait, h.sojourn + wait, formula
            return INVALID

        # Anything else leads to a state.
        h.now, branch, tallied = h.now + wait, _pick_branch(h, model, r, formula), h.step >= first_tallied
        if likely(tallied):
            _tally_exit(h, model, rules, out, row, row.sample + h.member, formula, branch.fails)
        elif not row.steps[h.step].open:
            h.weight = 0.0
            return DONE
        if by_step:
            _next_step(h, rules, row, h.step + 1)
        left = (row.sample + h.member, h.state)
        keeps_clocks = model.effects[formula].keeps_clocks
        if extra is not None and unlikely(here.interposed):
            restart_schedules(extra, r, h.state, int64(branch.target), keeps_clocks, h.now)
        if likely(not keeps_clocks):
            shocks = h.shocks + (model.events[formula] == NONE)
            h.earlier_shocks, h.room = h.earlier_shocks + shocks, h.room - shocks - 1
            _redraw(h, pool)
            _enter(h, model, rules, cache, extra, int64(branch.target))
        else:
            h.room -= 1
            _keep_clocks(h, model, rules, cache, extra, r, int64(branch.target), wait)
            if h.phase < 0:
                h.culprit = -1 - h.phase
                return INVALID
        if likely(tallied):
            tally_move(h, rules, out, row, left, (row.sample + h.member, h.state))
            if branch.fails and model.states[h.state].first == model.states[h.state].last:
                return DONE


@compiled
def _simulate_batch(
    model: Structure,
    rules: Rules,
    cache: Cache,
    extra: Extras | None,
    out: Tallies,
    row: Row,
    stream: Any,
    histories: tuple[int, int],
    stop: Array,
) -> tuple[int, int]:
    """Returns a status, and the number of events."""
    h = local_record(out.stopped)
    events = 0
    all_shocks = 0
    starts = len(model.first_branch) - 2
    for history in range(histories[0], histories[1]):
        h.rng = start_history(stream, history)
        h.now = 0.0
        h.member = 0
        h.weight = 1.0
        h.room = rules.max_events
        h.earlier_shocks = 0
        h.inspected = 0.0
        _next_step(h, rules, row, int64(0))
        _redraw(h, len(row.registers))
        if extra is not None and extra.active:
            extra.path[0].history, extra.path[0].flaw, extra.path[0].time = extra.path[0].history + 1, 0, 0.0
            new_flaw(model, rules, extra, row.registers[h.member])
            h.weight = extra.first_weights[extra.path[0].history]
        start = _pick_branch(h, model, row.registers[h.member], starts)
        if extra is not None and extra.active:
            restart_schedules(extra, row.registers[h.member], int64(NONE), int64(start.target), False, 0.0)
        _enter(h, model, rules, cache, extra, int64(start.target))
        if likely(row.first_tallied == 0):
            _begin_tallies(h, rules, out, row)
            if unlikely(start.fails):
                charge(out.ledger, row.sample + h.member, int64(costs.FAILURE), int64(NONE), 0.0, 1.0)
        status = _live(h, model, rules, cache, extra, out, row, stop)
        if status != DONE:
            kept = out.stopped[0]
            kept.now = h.now
            kept.sojourn = h.sojourn
            kept.state = h.state
            kept.member = h.member
            kept.shocks = h.shocks
            kept.culprit = h.culprit
            return status, events
        events += rules.max_events - h.room + h.shocks + (not model.states[h.state].failed)
        if rules.mean_shocks != NONE:
            all_shocks += h.earlier_shocks + h.shocks
            row.sums[rules.shocks_per_history + min(h.earlier_shocks + h.shocks, SHOCK_BINS - 1)] += h.weight
    if h.weight > 0:
        if rules.mean_shocks != NONE:
            out.batch[rules.mean_shocks] = all_shocks
        if row.priced and len(row.registers) == 1:
            count = 1.0 * (histories[1] - histories[0])
            charge(out.ledger, row.sample, int64(costs.INITIAL), int64(NONE), rules.begins, count)
        close(out, row, histories[1] - histories[0], h.weight)
    return DONE, events


@inlined
def _simulate_rows(
    model: Structure,
    rules: Rules,
    cache: Cache,
    calendar: Calendar,
    extra: Extras | None,
    rows: Rows,
    batches: Array,
    out: Tallies,
) -> tuple[int, int, int]:
    """Registers are (rows, pool, register). Returns a status, the row that it is of, and the events."""
    events = 0
    pool = rows.registers.shape[1]
    priced = len(out.ledger.items) > 0
    for index in range(len(rows.registers)):
        span = calendar.ranges[index]
        row = Row(
            rows.registers[index],
            out.sums[index],
            out.squares[index],
            part(calendar.steps, span[0], span[2] - span[0]),
            span[1] - span[0],
            index * pool,
            priced,
            priced or out.worth.shape[1] > 0,
        )
        for member in range(pool):
            run(model.code, int64(0), rules.hoisted, row.registers[member])
        clear_cache(cache)
        begin_row(out.ledger, row.sample)
        for batch in range(batches[index]):
            histories = batch_bounds(rows.first, rows.histories[index], batch, batches[index])
            status, more = _simulate_batch(
                model, rules, cache, extra, out, row, rows.streams[index], histories, rows.stop
            )
            if status != DONE:
                return status, index, events
            events += more
    return DONE, 0, events


@Kernel
def simulate_with_extras(
    model: Structure, rules: Rules, cache: Cache, extra: Extras, rows: Rows, batches: Array, out: Tallies
) -> tuple[int, int, int]:
    return _simulate_rows(model, rules, cache, extra.calendar, extra, rows, batches, out)


@Kernel
def simulate_without_extras(
    model: Structure, rules: Rules, cache: Cache, extra: Extras, rows: Rows, batches: Array, out: Tallies
) -> tuple[int, int, int]:
    return _simulate_rows(model, rules, cache, extra.calendar, None, rows, batches, out)
