"""Survival biasing in a state model: which exits are fatal, and how the share that fails is tallied.

What is lost during one stay in a state is tallied as one move, when the stay ends. Where modes go on
switching after a failure, one of a history's failures is followed to the horizon, for them all.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model import costs
from mspm_uq.solvers.base import SHOCK_BINS, Layout
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.expressions.interpreter import SHOCKS
from mspm_uq.solvers.hazards.paces import STEADY
from mspm_uq.solvers.lowering.exits import PASSAGE
from mspm_uq.solvers.lowering.state_program import NONE, StateProgram, Structure
from mspm_uq.solvers.probability.laws import FIXED
from mspm_uq.solvers.probability.random import Generator, uniform
from mspm_uq.solvers.simulation.groups import Groups, allocate_groups, close_group
from mspm_uq.solvers.simulation.histories import HISTORY, History, Row, Rules, Tallies, tally_exit, tally_move
from mspm_uq.solvers.simulation.ledger import charge
from mspm_uq.solvers.simulation.phases import AS_DRAWN, FATAL, FORKED, Cache
from mspm_uq.solvers.simulation.survival import Survival, allocate_survival, begin_life, expose, lose

PROGRESS = np.dtype(
    [
        (
            "exposed",
            "f8",
        ),  # the wait since the last event, up to which the fatal hazards have had their share
        # The failure that is to be followed on, and the probability that it stands for.
        ("remnant", "f8"),
        ("time", "f8"),
        ("state", "i8"),
        ("member", "i8"),
    ]
)


class Biasing(NamedTuple):
    survival: Survival
    groups: Groups
    progress: Array
    """One PROGRESS."""
    failing: Array
    """One HISTORY: the share that is lost, as it is just before it fails."""
    failed_states: Array
    """Among those that are reported."""


def fatal_exits(program: StateProgram) -> Array:
    """AS_DRAWN, FATAL or FORKED, for each exit's formula and then for the start."""
    model = program.model
    structure = program.structure
    kinds = np.full(len(program.exits) + 1, AS_DRAWN, np.int64)
    forgotten = {"shocks", *(model.damage.changing if model.damage else ())}
    if any(move.source in model.failed and move.timing.names & forgotten for move in model.moves):
        return kinds  # A failure that is split off does not keep what these switches read.
    for index, fails in enumerate(np.split(structure.branches["fails"], structure.first_branch[1:-1])):
        if fails.any() and not fails.all():
            kinds[index] = FORKED
        elif fails.any() and index < len(program.exits):
            is_certain = program.exits[index].kind == PASSAGE or structure.formulas["family"][index] == FIXED
            is_find = structure.inspections[index] != NONE
            is_shock = structure.events[index] == NONE
            is_drawn_with_damage = structure.effects["follows_damage"][index] and not (is_find or is_shock)
            if not (is_certain or is_drawn_with_damage):
                kinds[index] = FATAL
    return kinds


def allocate_biasing(program: StateProgram, cache: Cache, layout: Layout, histories: Array) -> Biasing:
    structure = program.structure
    return Biasing(
        allocate_survival(program.widest, structure.code, structure.formulas, cache.paces, cache.pieces),
        allocate_groups(layout, histories),
        np.zeros(1, PROGRESS),
        np.zeros(1, HISTORY),
        np.array(program.model.reported_failed, np.int64),
    )


@inlined
def alive(biasing: Biasing | None) -> float:
    if biasing is None:
        return 1.0
    return biasing.survival.weights[0].alive


@inlined
def begin_history(biasing: Biasing, rng: Generator) -> None:
    begin_life(biasing.survival.weights[0], rng)
    biasing.progress[0].exposed = 0.0
    biasing.progress[0].remnant = 0.0


@inlined
def lose_at_event(h: History, biasing: Biasing, formula: int, chance: float, time: float) -> None:
    """An event at that time is a failure with this chance."""
    weights = biasing.survival.weights[0]
    if lose(weights, chance):
        weights.time = time
        weights.subject = formula
        biasing.failing[0].shocks = h.shocks
        biasing.failing[0].inspected = h.inspected


@inlined
def expose_until(
    h: History, model: Structure, rules: Rules, cache: Cache, biasing: Biasing, r: Array, wait: float
) -> None:
    """The fatal hazards take their share, up to this long after the last event."""
    if cache.perils[h.phase].is_integrated:
        _expose(model, rules, cache, biasing, r, (h.phase, h.shocks, h.sojourn, h.now), wait)


@compiled
def _expose(
    model: Structure, rules: Rules, cache: Cache, biasing: Biasing, r: Array, where: Any, wait: float
) -> None:
    phase, shocks, sojourn, now = where
    survival = biasing.survival
    progress = biasing.progress[0]
    first = max(progress.exposed, rules.begins - now)
    last = min(wait, rules.horizon - now)
    if not last > first or survival.weights[0].alive == 0:
        return
    progress.exposed = last
    count = 0
    for index in range(int64(cache.phases[phase].start), int64(cache.phases[phase].stop)):
        exit = cache.exits[index]
        if cache.fatal[exit.formula] != FATAL or exit.is_shock:
            continue
        risk = survival.risks[count]
        risk.formula = exit.formula
        risk.subject = exit.formula
        risk.scale = exit.scale
        risk.start = exit.start
        risk.stop = exit.stop
        risk.reading = sojourn
        risk.table = STEADY
        risk.speed = 1.0
        if model.paces[exit.formula] != STEADY:
            clock = cache.clocks[exit.clock]
            risk.reading = clock.reading
            risk.table = clock.table
            risk.speed = clock.speed
        if risk.scale > 0 and risk.speed > 0:
            count += 1
    r[SHOCKS] = shocks
    if expose(survival, r, count, now, first, last):
        biasing.failing[0].shocks = shocks
        biasing.failing[0].inspected = 0.0


@compiled
def _share(model: Structure, r: Array, formula: int, fails: bool) -> float:
    """Of the branches that fail, or of those that do not."""
    share = 0.0
    for at in range(model.first_branch[formula], model.first_branch[formula + 1]):
        if model.branches[at].fails == fails:
            share += r[model.branches[at].share]
    return share


@compiled
def _pick_among(model: Structure, r: Array, formula: int, fails: bool, u: float) -> int:
    """One of the branches that fail, or of those that do not, by its share."""
    rest = u * _share(model, r, formula, fails)
    chosen = int64(NONE)
    for at in range(model.first_branch[formula], model.first_branch[formula + 1]):
        if model.branches[at].fails == fails and (rest >= 0 or chosen == NONE):
            chosen = at
            rest -= r[model.branches[at].share]
    return chosen


@inlined
def take_fork(h: History, model: Structure, biasing: Biasing, r: Array, formula: int) -> Any:
    """Loses the share of the branches that fail, and returns one of the others."""
    failing = _share(model, r, formula, True)
    lose_at_event(h, biasing, formula, failing / (failing + _share(model, r, formula, False)), h.now)
    h.rng, u = uniform(h.rng)
    return model.branches[_pick_among(model, r, formula, False, u)]


@inlined
def tally_lost(h: History, model: Structure, rules: Rules, biasing: Biasing, out: Tallies, row: Row) -> None:
    """All that has been lost since the history came to its present state."""
    if biasing.survival.weights[0].lost > 0:
        failing = biasing.failing[0]
        failing.state = h.state
        failing.member = h.member
        failing.weight = h.weight
        failing.earlier_shocks = h.earlier_shocks
        _tally_failing(model, rules, biasing, out, row)


@compiled
def _tally_failing(model: Structure, rules: Rules, biasing: Biasing, out: Tallies, row: Row) -> None:
    weights = biasing.survival.weights[0]
    failing = biasing.failing[0]
    formula = weights.subject
    lost = weights.lost
    weights.lost = 0.0
    failing.now = weights.time
    sample = row.sample + failing.member
    branch = model.first_branch[formula]
    if model.first_branch[formula + 1] > branch + 1:
        weights.rng, u = uniform(weights.rng)
        branch = _pick_among(model, row.registers[failing.member], formula, True, u)
    target = int64(model.branches[branch].target)

    member = failing.member
    shocks = failing.earlier_shocks + failing.shocks
    is_start = formula == len(model.events)
    if is_start:
        charge(out.ledger, sample, int64(costs.FAILURE), int64(NONE), 0.0, lost)
    else:
        tally_exit(failing, model, rules, out, row, formula, True, lost)
        if not model.effects[formula].keeps_clocks and len(row.registers) > 1:
            weights.rng, u = uniform(weights.rng)
            member = int64(u * len(row.registers))
        if model.events[formula] == NONE:
            shocks += 1
    tally_move(failing, rules, out, row, (sample, failing.state), (row.sample + member, target), lost, False)
    if rules.mean_shocks != NONE:
        out.batch[rules.mean_shocks] += lost * shocks
        row.sums[rules.shocks_per_history + min(shocks, SHOCK_BINS - 1)] += failing.weight * lost

    if model.states[target].first < model.states[target].last:
        progress = biasing.progress[0]
        progress.remnant += lost
        weights.rng, u = uniform(weights.rng)
        if u * progress.remnant < lost:
            progress.time = failing.now
            progress.state = target
            progress.member = member


@compiled
def close_state_group(rules: Rules, biasing: Biasing, row: int, size: float) -> None:
    current = biasing.groups.current
    for at in range(len(biasing.failed_states)):
        first = rules.states + biasing.failed_states[at] * rules.points
        for point in range(rules.points):
            current[biasing.groups.failure + point] += current[first + point]
    close_group(biasing.groups, row, size)
