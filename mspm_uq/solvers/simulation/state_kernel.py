"""Simulates histories of a semi-Markov model with shocks and inspections, event by event.

The exits of a state compete, and after every event each is drawn afresh, given its clock. All constant
rates share one exponential draw. The time-varying hazards share another: their bounds are laid end to end,
and the draw falls within one of them, or beyond them all. An inspection that finds nothing changes nothing,
so the event that was drawn before it stands. So it does while damage grows, or a schedule counts from an
entry: those are followed up to that event, and may interpose one of their own.

`extra` is None for a model with no damage, counted schedule, pace or sighting. Numba then drops each
branch that asks for it, which halves the time to compile. Likewise `biasing` is None where failures are
counted, so that counting pays nothing for survival biasing.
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
    charge_state,
    close,
    occupy,
    remeasure,
    tally_exit,
    tally_move,
)
from mspm_uq.solvers.simulation.ledger import begin_row, charge
from mspm_uq.solvers.simulation.phases import (
    ALWAYS,
    FATAL,
    FIRST_PHASE,
    FORKED,
    UNPREPARED,
    Cache,
    clear_cache,
    fire,
    fire_paced,
    phase_after,
    prepare_phase,
    run_clocks,
)
from mspm_uq.solvers.simulation.reactions import inspect, inspect_as_listed, interpose, restart_schedules
from mspm_uq.solvers.simulation.sightings import LISTED, Calendar, force_entry
from mspm_uq.solvers.simulation.state_survival import (
    Biasing,
    alive,
    begin_history,
    close_state_group,
    expose_until,
    lose_at_event,
    take_fork,
    tally_lost,
)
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
    h.state = state
    h.sojourn = 0.0
    h.shocks = 0
    h.entered = h.now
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
def _pick_constant(h: History, exits: Array, first: int, stop: int, rate: float) -> int:
    """Of those exits, whose rates have that sum, the one that the unused draw falls in. Its place within that
    rate is kept as the next.
    """
    index = first
    rest = h.u * rate
    while index < stop - 1 and rest >= exits[index].scale:
        rest -= exits[index].scale
        index += 1
    h.u = rest / exits[index].scale
    return index


@inlined
def _share_event(h: History, cache: Cache, biasing: Biasing, time: float) -> int:
    """The fatal rates take their share of an event. Returns the exit that the rest takes."""
    phase = cache.phases[h.phase]
    peril = cache.perils[h.phase]
    first_fatal = int64(peril.first_fatal)
    fatal_rate = 0.0  # Summed afresh, as a difference would lose its digits.
    for index in range(first_fatal, int64(phase.stop)):
        fatal_rate += cache.exits[index].scale
    fatal = _pick_constant(h, cache.exits, first_fatal, int64(phase.stop), fatal_rate)
    lose_at_event(h, biasing, int64(cache.exits[fatal].formula), fatal_rate / phase.rate, time)
    return _pick_constant(h, cache.exits, int64(phase.middle), first_fatal, peril.safe_rate)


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
        remeasure(rules, out, row, (sample, int64(NONE)), (sample, h.state), when, 1.0, h.weight)
        charge_state(rules, out, (sample, h.state), rules.begins, 1.0, True)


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
    h.state = state
    h.sojourn += wait
    h.phase = cache.chains[state + h.member * len(model.states), FIRST_PHASE]
    if model.states[state].counts_shocks:
        for _ in range(h.shocks):
            h.phase = int64(cache.phases[h.phase].next)
    if unlikely(h.phase == UNPREPARED and h.shocks != 0):
        h.phase = phase_after(model, cache, r, h.member, state, h.shocks, rules.end)
    h.rng, h.u = uniform(h.rng)


@inlined
def _interposed(
    h: History,
    model: Structure,
    rules: Rules,
    cache: Cache,
    extra: Extras,
    biasing: Biasing | None,
    out: Tallies,
    row: Row,
    wait: float,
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
    copy.phase = h.phase
    copy.weight = h.weight
    formula = interpose(copy, model, rules, cache, extra, biasing, out, row, h.now + wait)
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
    biasing: Biasing | None,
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
        interposed = here.interposed
        if biasing is not None:
            watched |= row.priced  # An inspection is paid by what is alive just then.
            if here.failed and h.step >= first_tallied:
                interposed = False  # Only switches are left, and a remnant has no damage to follow.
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
            if extra is not None and unlikely(interposed):
                formula = _interposed(h, model, rules, cache, extra, biasing, out, row, wait)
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
                formula, paying = inspect(h, model, rules, cache, biasing, row, step.subject, step.time)
                if likely(pool == 1):
                    step.unpaid += paying
                elif paying > 0:
                    sample = row.sample + h.member
                    charge(out.ledger, sample, int64(costs.INSPECTION), step.subject, step.time, paying)
                if formula != NONE:
                    wait = max(step.time - h.now, 0.0)
                    valid = h.culprit == NONE
                    by_step = True
                    break
            elif extra is not None and step.kind == LISTED:
                formula = inspect_as_listed(h, model, extra, row)
                if h.weight == 0:
                    return DONE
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

        # The fatal hazards take their share of the way there.
        tallied = h.step >= first_tallied
        if biasing is not None and tallied:
            expose_until(h, model, rules, cache, biasing, r, wait)
            biasing.progress[0].exposed = 0.0
            if alive(biasing) == 0:
                return DONE

        # A cumulative shock leaves the state as it is.
        phase = cache.phases[h.phase]
        if formula == NONE:
            if winner == _ORDINARY_SHOCK:
                _take_shock(h, phase, wait, rules.carried)
                continue
            at = winner
            if biasing is not None and tallied and cache.perils[h.phase].shares_events:
                at = _share_event(h, cache, biasing, h.now + wait)
                if alive(biasing) == 0:
                    return DONE
            elif winner == _BY_CONSTANT_RATE:
                at = _pick_constant(h, cache.exits, int64(phase.middle), int64(phase.stop), phase.rate)
            formula = int64(cache.exits[at].formula)
        if here.exposed and formula == here.last - 1 and valid:
            chance = 0.0
            r[SHOCKS] = h.shocks
            is_weighed = False
            if biasing is not None:
                is_weighed = tallied and cache.fatal[formula] == FATAL
            if is_weighed or h.u < phase.most_extreme:
                chance = formula_at(
                    model.code, model.formulas[formula + 1], r, h.sojourn + wait, h.now + wait
                )
            if biasing is not None and is_weighed and 0 < chance <= 1:
                lose_at_event(h, biasing, formula, chance, h.now + wait)
                chance = 0.0
                if alive(biasing) == 0:
                    return DONE
            if not 0 <= chance <= 1:
                formula = formula + 1
                valid = False
            elif h.u >= chance:
                if extra is not None and rules.paced:
                    run_clocks(cache, h.now, h.now + wait, rules.carried)
                if extra is not None and unlikely(interposed):
                    h.rng = add_jump(model, extra, r, h.state, h.rng)
                _take_shock(h, phase, wait, rules.carried)
                h.rng, h.u = uniform(h.rng)
                continue

        # So does a fatal exit under survival biasing. But a hazard that fires at once is infinite, and must.
        is_find = formula >= here.first_find
        if (
            biasing is not None
            and tallied
            and valid
            and cache.fatal[formula] == FATAL
            and (is_find or wait > 0)
        ):
            h.now += wait
            if is_find:
                r[SHOCKS] = h.shocks
                chance = formula_at(model.code, model.formulas[formula], r, h.sojourn + wait, h.now)
                lose_at_event(h, biasing, formula, min(chance, 1.0), h.now)
                if alive(biasing) == 0:
                    return DONE
            if by_step:
                _next_step(h, rules, row, h.step + 1)
            h.room -= 1
            _keep_clocks(h, model, rules, cache, extra, r, h.state, wait)
            continue

        if extra is not None and unlikely(interposed) and valid and model.effects[formula].repair != NONE:
            repair = int64(model.effects[formula].repair)
            r[SHOCKS] = h.shocks
            if repair == RENEW and not new_flaw(model, rules, extra, r):
                return NO_FLAW
            if repair != RENEW and not set_damage(model, extra, r, repair, h.sojourn + wait, h.now + wait):
                formula = repair
                valid = False
        if not likely(valid):
            run_clocks(cache, h.now, h.now + wait, 1.0)
            h.now += wait
            h.sojourn += wait
            h.culprit = formula
            return INVALID

        # Anything else leads to a state.
        h.now += wait
        if biasing is not None and tallied and cache.fatal[formula] == FORKED:
            branch = take_fork(h, model, biasing, r, formula)
            if alive(biasing) == 0:
                return DONE
        else:
            branch = _pick_branch(h, model, r, formula)
        if likely(tallied):
            if biasing is not None:
                tally_lost(h, model, rules, biasing, out, row)
            tally_exit(h, model, rules, out, row, formula, branch.fails, alive(biasing))
        elif not row.steps[h.step].open and not model.effects[formula].keeps_clocks:
            h.weight = 0.0
            return DONE
        if by_step:
            _next_step(h, rules, row, h.step + 1)
        left = (row.sample + h.member, h.state)
        keeps_clocks = model.effects[formula].keeps_clocks
        if extra is not None and unlikely(interposed):
            restart_schedules(extra, r, h.state, int64(branch.target), keeps_clocks, h.now)
        if likely(not keeps_clocks):
            shocks = h.shocks
            if model.events[formula] == NONE:  # The exit is itself a shock.
                shocks += 1
            h.earlier_shocks += shocks
            h.room -= shocks + 1
            _redraw(h, pool)
            _enter(h, model, rules, cache, extra, int64(branch.target))
        else:
            h.room -= 1
            _keep_clocks(h, model, rules, cache, extra, r, int64(branch.target), wait)
            if h.phase < 0:
                h.culprit = -1 - h.phase
                return INVALID
        if likely(tallied):
            tally_move(h, rules, out, row, left, (row.sample + h.member, h.state), alive(biasing), True)
            if branch.fails and model.states[h.state].first == model.states[h.state].last:
                return DONE


@inlined
def _begin_history(
    h: History,
    model: Structure,
    rules: Rules,
    cache: Cache,
    extra: Extras | None,
    biasing: Biasing | None,
    out: Tallies,
    row: Row,
) -> None:
    """Up to entering its first state. `h.rng` is set already."""
    h.now = 0.0
    h.member = 0
    h.weight = 1.0
    h.room = rules.max_events
    h.earlier_shocks = 0
    h.inspected = 0.0
    if biasing is not None:
        h.shocks = 0
        begin_history(biasing, h.rng)
    _next_step(h, rules, row, int64(0))
    _redraw(h, len(row.registers))
    r = row.registers[h.member]
    if extra is not None and extra.active:
        path = extra.path[0]
        path.history += 1
        path.flaw = 0
        path.time = 0.0
        new_flaw(model, rules, extra, r)
        h.weight = extra.first_weights[path.history]
    starts = len(model.first_branch) - 2
    if biasing is not None and row.first_tallied == 0 and cache.fatal[starts] == FORKED:
        start = take_fork(h, model, biasing, r, starts)
    else:
        start = _pick_branch(h, model, r, starts)
    if extra is not None and extra.active:
        restart_schedules(extra, r, int64(NONE), int64(start.target), False, 0.0)
    _enter(h, model, rules, cache, extra, int64(start.target))
    if likely(row.first_tallied == 0):
        _begin_tallies(h, rules, out, row)
        if unlikely(start.fails):
            charge(out.ledger, row.sample + h.member, int64(costs.FAILURE), int64(NONE), 0.0, 1.0)


@inlined
def _begin_remnant(
    h: History,
    model: Structure,
    rules: Rules,
    cache: Cache,
    extra: Extras | None,
    biasing: Biasing,
    out: Tallies,
    row: Row,
) -> None:
    """Goes back to the failure that is to be followed on. Its entry to its state is tallied already."""
    progress = biasing.progress[0]
    biasing.survival.weights[0].alive = progress.remnant
    progress.remnant = 0.0
    h.now = progress.time
    h.member = progress.member
    h.room = rules.max_events
    h.inspected = 0.0
    _next_step(h, rules, row, len(row.steps))
    _enter(h, model, rules, cache, extra, progress.state)
    charge_state(rules, out, (row.sample + h.member, h.state), h.now, 0.0, True)


@compiled
def _simulate_batch(
    model: Structure,
    rules: Rules,
    cache: Cache,
    extra: Extras | None,
    biasing: Biasing | None,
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
    history = histories[0]
    is_remnant = False
    while history < histories[1]:
        if biasing is not None and is_remnant:
            _begin_remnant(h, model, rules, cache, extra, biasing, out, row)
        else:
            h.rng = start_history(stream, history)
            _begin_history(h, model, rules, cache, extra, biasing, out, row)
        status = DONE
        if alive(biasing) > 0:
            status = _live(h, model, rules, cache, extra, biasing, out, row, stop)
        if status != DONE:
            kept = out.stopped[0]
            kept.now = h.now
            kept.sojourn = h.sojourn
            kept.state = h.state
            kept.member = h.member
            kept.shocks = h.shocks
            kept.culprit = h.culprit
            return status, events
        works = not model.states[h.state].failed
        events += rules.max_events - h.room + h.shocks
        if works:
            events += 1  # That which was drawn past the horizon.
        if biasing is not None and works and h.weight > 0:
            expose_until(h, model, rules, cache, biasing, row.registers[h.member], math.inf)
            tally_lost(h, model, rules, biasing, out, row)
        if rules.mean_shocks != NONE and not is_remnant:
            shocks = h.earlier_shocks + h.shocks
            if biasing is None:
                all_shocks += shocks
            else:
                out.batch[rules.mean_shocks] += alive(biasing) * shocks
            row.sums[rules.shocks_per_history + min(shocks, SHOCK_BINS - 1)] += alive(biasing) * h.weight
        if biasing is not None:
            is_remnant = biasing.progress[0].remnant > 0
        if not is_remnant:
            history += 1
    if h.weight > 0:
        if rules.mean_shocks != NONE:
            out.batch[rules.mean_shocks] += all_shocks
        if row.priced and len(row.registers) == 1:
            count = 1.0 * (histories[1] - histories[0])
            charge(out.ledger, row.sample, int64(costs.INITIAL), int64(NONE), rules.begins, count)
        close(out, row, histories[1] - histories[0], h.weight)
    return DONE, events


@inlined
def _close_if_due(rules: Rules, biasing: Biasing, row: int, batch: int, batches: int, histories: int) -> None:
    """Each batch is a group, unless each history is a batch of its own for having a likelihood."""
    groups = biasing.groups
    if rules.evidence == NONE:
        close_state_group(rules, biasing, row, 1.0 * histories)
    elif (batch + 1) * groups.counts[row] // batches > batch * groups.counts[row] // batches:
        close_state_group(rules, biasing, row, groups.current[len(groups.current) - 1])


@inlined
def _simulate_rows(
    model: Structure,
    rules: Rules,
    cache: Cache,
    calendar: Calendar,
    extra: Extras | None,
    biasing: Biasing | None,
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
        sums = out.sums[index]
        if biasing is not None:
            sums = biasing.groups.current
        row = Row(
            rows.registers[index],
            sums,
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
                model, rules, cache, extra, biasing, out, row, rows.streams[index], histories, rows.stop
            )
            if status != DONE:
                return status, index, events
            events += more
            if biasing is not None:
                _close_if_due(rules, biasing, index, batch, batches[index], histories[1] - histories[0])
    return DONE, 0, events


@Kernel
def simulate_with_extras(
    model: Structure, rules: Rules, cache: Cache, extra: Extras, rows: Rows, batches: Array, out: Tallies
) -> tuple[int, int, int]:
    return _simulate_rows(model, rules, cache, extra.calendar, extra, None, rows, batches, out)


@Kernel
def simulate_without_extras(
    model: Structure, rules: Rules, cache: Cache, extra: Extras, rows: Rows, batches: Array, out: Tallies
) -> tuple[int, int, int]:
    return _simulate_rows(model, rules, cache, extra.calendar, None, None, rows, batches, out)


@Kernel
def simulate_biased_with_extras(
    model: Structure,
    rules: Rules,
    cache: Cache,
    extra: Extras,
    rows: Rows,
    batches: Array,
    out: Tallies,
    biasing: Biasing,
) -> tuple[int, int, int]:
    return _simulate_rows(model, rules, cache, extra.calendar, extra, biasing, rows, batches, out)


@Kernel
def simulate_biased_without_extras(
    model: Structure,
    rules: Rules,
    cache: Cache,
    extra: Extras,
    rows: Rows,
    batches: Array,
    out: Tallies,
    biasing: Biasing,
) -> tuple[int, int, int]:
    return _simulate_rows(model, rules, cache, extra.calendar, None, biasing, rows, batches, out)
