"""Survival biasing in a net: which firings are fatal, and how the share that fails is tallied.

A firing is fatal if the net must then come to rest in a failed marking: there is no choice on the way, or no
choice can undo the failure. That is found by looking ahead from each marking when it is first met, and is
kept in a hash table. A net with very many markings could spend all its time so. Looking ahead therefore has a
budget, and a marking that it has not reached is simulated plainly. Which markings those are depends only on
the past, so there is no bias.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mspm_uq import limits
from mspm_uq.expressions.expression import Array, combined
from mspm_uq.model import costs
from mspm_uq.model.net import PetriNet
from mspm_uq.solvers.base import Layout
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.compiling.loops import copy_into
from mspm_uq.solvers.compiling.views import part
from mspm_uq.solvers.expressions.formulas import checked_scale, scale_of
from mspm_uq.solvers.hazards.paces import STEADY, next_firing
from mspm_uq.solvers.lowering.firing import TIMED
from mspm_uq.solvers.probability.laws import FIXED
from mspm_uq.solvers.probability.random import Generator, mixed_keys, uniform
from mspm_uq.solvers.simulation.agenda import set_due
from mspm_uq.solvers.simulation.groups import Groups, allocate_groups
from mspm_uq.solvers.simulation.ledger import charge
from mspm_uq.solvers.simulation.net_clocks import reading_of
from mspm_uq.solvers.simulation.net_program import (
    CLOCKED,
    IMMEDIATE,
    PACED,
    READY,
    SERVED,
    History,
    NetProgram,
    Structure,
    Working,
)
from mspm_uq.solvers.simulation.net_shortcuts import may_become_true
from mspm_uq.solvers.simulation.net_tallies import (
    DONE,
    NO_WEIGHT,
    NOT_A_NUMBER,
    TIMELESS,
    Rules,
    Tallies,
    charge_firing,
    charge_marking,
    follow_curved,
    observe_share,
)
from mspm_uq.solvers.simulation.races import move_tokens
from mspm_uq.solvers.simulation.refresh import enabling, schedule
from mspm_uq.solvers.simulation.survival import Survival, allocate_survival, begin_life, expose, lose

EFFORT_OF_LOOKING = 4.0
"""Of a unit of its work, which is to copy one place or to test one transition."""
_FIRST_BUDGET = 100_000
_BUDGET_OF_FIRING = 20
"""Units of work: for a row, and for each firing in it. Looking ahead then about doubles the time at most."""
_SLOT_BITS = 16
_SLOTS = 2**_SLOT_BITS
_MOST_MARKINGS = _SLOTS // 2
_MOST_CHAINS = 2**19
"""The room for all fatal firings, and the immediate ones that follow them."""
_LONGEST_CHAIN = 64
"""A firing that is followed by more immediate ones than this is simulated plainly."""
_AT_REST, _UNDECIDED = -1, -2
"""In place of the immediate transition that fires next."""

MARKING = np.dtype([("key", "u8"), ("row", "i8"), ("first", "i4"), ("stop", "i4")])
"""A slot of the table, in use if it is of the present row. `first` and `stop` are in `Biasing.chains`."""
OUTLOOK = np.dtype(
    [
        ("key", "u8"),  # of the present marking
        ("first", "i8"),  # its chains
        ("stop", "i8"),
        ("row", "i8"),  # counted from 1
        ("markings", "i8"),  # how much of the table, and of the chains, is in use
        ("chains", "i8"),
        ("budget", "i8"),
        ("all_work", "i8"),
    ]
)


class Biasing(NamedTuple):
    survival: Survival
    groups: Groups
    outlook: Array
    """One OUTLOOK."""
    markings: Array
    chains: Array
    """A chain is its number of firings, and then each one's transition. The first is the fatal one."""
    place_keys: Array
    """A marking's key is the sum of its tokens times these, less that of the first. They are random; or 0 for
    a place that nothing reads, such as a counter.
    """
    firing_keys: Array
    """By node: what its firing adds to the key."""
    immediates: Array
    stays_failed: bool
    """Whether those all have constant weights, and none can undo a failure."""
    saved: Array
    """Room for a marking, and for `Working.shown`."""


def allocate_biasing(
    net: PetriNet, program: NetProgram, work: Working, layout: Layout, histories: Array
) -> Biasing:
    assert net.failed
    structure = program.structure
    names = net.failed.names.union(
        *(transition.guard.names for transition in net.transitions if transition.guard)
    )
    is_read = np.array([name in names for name in net.symbols])
    for transition in net.transitions:
        is_read[[*transition.inputs, *transition.inhibitors]] = True
    place_keys = mixed_keys(np.zeros(1, np.uint64), np.arange(len(net.places)))
    place_keys[~is_read] = 0
    immediates = np.flatnonzero([transition.immediate for transition in net.transitions])
    works = combined("not", net.failed)
    places = {name: index for index, name in enumerate(net.symbols)}
    may_mend = any(may_become_true(works, net.transitions[index], places) for index in immediates)
    no_envelopes = np.empty((0, 1))
    return Biasing(
        survival=allocate_survival(
            len(work.nodes), structure.code, structure.formulas, work.paces, no_envelopes
        ),
        groups=allocate_groups(layout, histories),
        outlook=np.zeros(1, OUTLOOK),
        markings=np.zeros(_SLOTS, MARKING),
        chains=np.empty(_MOST_CHAINS, np.int32),
        place_keys=place_keys,
        firing_keys=np.zeros(len(work.nodes), np.uint64),
        immediates=immediates,
        stays_failed=not (may_mend or program.nodes["follows_marking"][immediates].any()),
        saved=np.zeros((2, len(work.shown))),
    )


@inlined
def alive(biasing: Biasing | None) -> float:
    if biasing is None:
        return 1.0
    return biasing.survival.weights[0].alive


@compiled
def forget_markings(net: Structure, work: Working, biasing: Biasing) -> None:
    """For a new row, whose values may change the arcs, the guards and what is failed."""
    outlook = biasing.outlook[0]
    outlook.row += 1
    outlook.markings = 0
    outlook.chains = 0
    outlook.budget = _FIRST_BUDGET
    for index in range(len(work.nodes)):
        key = np.uint64(0)
        for at in range(int64(work.nodes[index].changes), int64(work.nodes[index].end)):
            arc = work.arcs[at]
            key += np.uint64(int64(arc.high)) * biasing.place_keys[arc.place - net.first_place]
        biasing.firing_keys[index] = key


@inlined
def begin_history(biasing: Biasing, rng: Generator) -> None:
    begin_life(biasing.survival.weights[0], rng)
    biasing.outlook[0].key = 0


@inlined
def note_firing(biasing: Biasing, index: int) -> None:
    outlook = biasing.outlook[0]
    outlook.key += biasing.firing_keys[index]
    outlook.budget += _BUDGET_OF_FIRING


@compiled
def _next_immediate(net: Structure, work: Working, biasing: Biasing, r: Array) -> int:
    """The transition that must fire; or _AT_REST; or _UNDECIDED, if there is a choice or a doubt."""
    top = TIMED
    chosen = int64(_AT_REST)
    for at in range(len(biasing.immediates)):
        index = biasing.immediates[at]
        node = work.nodes[index]
        enabled = enabling(net, work.arcs, r, node)
        if math.isnan(enabled):
            return _UNDECIDED
        if enabled == 0 or node.rank < top:
            continue
        is_sure = node.rank > top and not node.follows_marking and r[net.formulas[index].scale] > 0
        chosen = index if is_sure else _UNDECIDED
        top = int64(node.rank)
    return chosen


@compiled
def _try_firing(net: Structure, work: Working, biasing: Biasing, r: Array, index: int) -> None:
    """Adds its chain if it is fatal. It leaves the marking changed."""
    outlook = biasing.outlook[0]
    chain = part(biasing.chains, outlook.chains, _LONGEST_CHAIN + 1)
    length = 0
    while index >= 0 and length < _LONGEST_CHAIN:
        length += 1
        chain[length] = index
        for at in range(int64(work.nodes[index].changes), int64(work.nodes[index].end)):
            r[work.arcs[at].place] += work.arcs[at].high
        index = _next_immediate(net, work, biasing, r)
    spent = length * len(biasing.immediates) + 2 * len(net.initial)
    outlook.budget -= spent
    outlook.all_work += spent
    is_settled = index == _AT_REST or (index == _UNDECIDED and biasing.stays_failed)
    if is_settled and abs(scale_of(net.code, net.formulas[net.failed], r)) > 0:
        chain[0] = length
        outlook.chains += length + 1


@compiled
def _look_ahead(net: Structure, work: Working, biasing: Biasing, r: Array) -> None:
    """Adds the chain of each fatal firing from this marking: of the immediate transitions if any is ready,
    and else of the timed ones that have a hazard.
    """
    outlook = biasing.outlook[0]
    marking = part(r, net.first_place, len(net.initial))
    saved = part(biasing.saved[0], 0, len(marking))
    copy_into(saved, marking)
    outlook.budget -= len(work.nodes)
    for index in range(len(work.nodes) - 1):
        node = work.nodes[index]
        is_its_turn = (node.kind == IMMEDIATE) == (work.sizes[READY] > 0)
        has_room = outlook.chains + _LONGEST_CHAIN < len(biasing.chains)
        if node.owner != index or not is_its_turn or not has_room or net.formulas[index].family == FIXED:
            continue
        if enabling(net, work.arcs, r, node) != 0:
            _try_firing(net, work, biasing, r, index)
            copy_into(marking, saved)


@inlined
def _find_chains(net: Structure, work: Working, biasing: Biasing, r: Array) -> None:
    """Sets the outlook's `first` and `stop` for the present marking."""
    outlook = biasing.outlook[0]
    at = int64(outlook.key >> np.uint64(64 - _SLOT_BITS))
    while biasing.markings[at].row == outlook.row and biasing.markings[at].key != outlook.key:
        at = (at + 1) & (_SLOTS - 1)
    slot = biasing.markings[at]
    if slot.row != outlook.row:
        if outlook.budget < 0 or outlook.markings == _MOST_MARKINGS:
            outlook.first = 0
            outlook.stop = 0
            return
        outlook.markings += 1
        slot.key = outlook.key
        slot.row = outlook.row
        slot.first = outlook.chains
        _look_ahead(net, work, biasing, r)
        slot.stop = outlook.chains
    outlook.first = slot.first
    outlook.stop = slot.stop


@compiled
def _add_risk(net: Structure, work: Working, r: Array, risk: Any, index: int, chain: int, now: float) -> int:
    """Describes the hazard of a node. Returns 1 if it is running, and else 0."""
    node = work.nodes[index]
    formula = net.formulas[node.owner]
    risk.formula = node.owner
    risk.subject = chain
    risk.reading = 0.0
    risk.table = STEADY
    risk.speed = 1.0
    if node.kind == CLOCKED:
        risk.scale = checked_scale(net.code, formula, r) if node.follows_marking else r[formula.scale]
        risk.reading = now - node.origin
    elif node.kind == PACED:
        risk.scale = checked_scale(net.code, formula, r)
        risk.reading = reading_of(work, node, now)
        risk.table = node.table
        risk.speed = node.speed
    else:
        risk.scale = work.tree[node.leaf]
    return 1 if risk.scale > 0 and risk.speed > 0 else 0


@inlined
def expose_marking(
    net: Structure, work: Working, biasing: Biasing, r: Array, now: float, then: float
) -> None:
    """The fatal hazards take their share, while the net rests from now until then."""
    _find_chains(net, work, biasing, r)
    outlook = biasing.outlook[0]
    if outlook.first < outlook.stop and then > now:
        _expose_chains(net, work, biasing, r, now, then)


@compiled
def _expose_chains(
    net: Structure, work: Working, biasing: Biasing, r: Array, now: float, then: float
) -> None:
    risks = biasing.survival.risks
    count = int64(0)
    chain = biasing.outlook[0].first
    while chain < biasing.outlook[0].stop:
        index = int64(biasing.chains[chain + 1])
        node = work.nodes[index]
        if node.kind == SERVED:
            for at in range(node.first_server, node.first_server + node.busy):
                count += _add_risk(net, work, r, risks[count], work.servers[at], chain, now)
        else:
            count += _add_risk(net, work, r, risks[count], index, chain, now)
        chain += biasing.chains[chain] + 1
    expose(biasing.survival, r, count, now, 0.0, then - now)


@inlined
def is_spared(work: Working, biasing: Biasing, index: int) -> bool:
    """Whether this node's firing is passed over, since `expose_marking` has taken its share."""
    node = work.nodes[index]
    chain = biasing.outlook[0].first
    while chain < biasing.outlook[0].stop:
        if biasing.chains[chain + 1] == node.owner:
            return not node.invalid
        chain += biasing.chains[chain] + 1
    return False


@inlined
def draw_again(h: History, net: Structure, work: Working, r: Array, end: float) -> None:
    """The clock of `h.firing` runs on, as if it had not fired."""
    node = work.nodes[h.firing]
    if node.kind == CLOCKED:
        schedule(h, net, work, r, h.firing, h.now - node.origin, end)
    else:
        clock = (int64(node.table), node.speed, reading_of(work, node, h.now), h.now)
        h.rng, due, valid = next_firing(net.code, net.formulas[node.owner], r, work.paces, clock, end, h.rng)
        node.invalid = not valid
        set_due(work.dues, int64(node.leaf), due if due <= end else math.inf)


@compiled
def spare_immediates(
    net: Structure, work: Working, biasing: Biasing, r: Array, now: float, total: float
) -> float:
    """The fatal ones among those that are ready take their share, and lose their weights, whose sum is
    `total`. Returns the sum of the others.
    """
    weights = biasing.survival.weights[0]
    _find_chains(net, work, biasing, r)
    chain = biasing.outlook[0].first
    while chain < biasing.outlook[0].stop:
        node = work.nodes[biasing.chains[chain + 1]]
        fatal = node.weight
        if fatal > 0:
            node.weight = 0.0
            total = 0.0  # Summed afresh, so that nothing is left when all are fatal.
            for at in range(work.sizes[READY]):
                total += work.nodes[work.ready[at]].weight
            if lose(weights, fatal / (fatal + total)):
                weights.time = now
                weights.subject = chain
        chain += biasing.chains[chain] + 1
    return total


@compiled
def _draw_immediate(net: Structure, work: Working, biasing: Biasing, r: Array) -> tuple[int, int]:
    """A status; and the transition that fires next or _AT_REST, or else what is at fault. The weights are
    constant.
    """
    weights = biasing.survival.weights[0]
    top = TIMED
    total = 0.0
    chosen = int64(_AT_REST)
    for at in range(len(biasing.immediates)):
        index = biasing.immediates[at]
        node = work.nodes[index]
        enabled = enabling(net, work.arcs, r, node)
        if math.isnan(enabled):
            return NOT_A_NUMBER, int64(node.guard)
        if enabled == 0 or node.rank < top:
            continue
        if node.rank > top:
            top = int64(node.rank)
            total = 0.0
        weight = r[net.formulas[index].scale]
        total += weight
        weights.rng, u = uniform(weights.rng)
        if u * total <= weight:
            chosen = index
    return DONE if total > 0 or chosen == _AT_REST else NO_WEIGHT, chosen


@inlined
def _fire_lost(
    work: Working, r: Array, row: int, index: int, time: float, horizon: float, lost: float
) -> None:
    move_tokens(work.arcs, work.marked, r, work.nodes[index], horizon - time, lost)
    if len(work.ledger.items):
        charge_firing(work, row, index, time, lost)


@compiled
def tally_lost(
    net: Structure,
    rules: Rules,
    work: Working,
    biasing: Biasing,
    out: Tallies,
    r: Array,
    row: int,
    first_point: int,
    cause: int,
) -> tuple[int, int]:
    """What is lost fires its chain, and stays in the marking that this leads to. `first_point` is the first
    output time that it can bear on, and `cause` that of the last timed firing. Returns a status, and what is
    at fault.
    """
    weights = biasing.survival.weights[0]
    lost = weights.lost
    time = weights.time
    weights.lost = 0.0
    sums = biasing.groups.current
    marking = part(r, net.first_place, len(net.initial))
    saved = part(biasing.saved[0], 0, len(marking))
    shown = biasing.saved[1]
    copy_into(saved, marking)
    copy_into(shown, work.shown)
    point = first_point
    for at in range(weights.subject + 1, weights.subject + 1 + biasing.chains[weights.subject]):
        index = int64(biasing.chains[at])
        node = work.nodes[index]
        if node.kind != IMMEDIATE:
            cause = int64(node.cause)
            point = max(int64(math.ceil(time * rules.per_time)), first_point)
        _fire_lost(work, r, row, index, time, rules.horizon, lost)

    # A chain may end at a choice, which is drawn.
    drawn = 0
    while biasing.stays_failed:
        status, index = _draw_immediate(net, work, biasing, r)
        if status != DONE:
            return status, index
        if index == _AT_REST:
            break
        _fire_lost(work, r, row, index, time, rules.horizon, lost)
        drawn += 1
        if drawn > _LONGEST_CHAIN:
            work.fired[index] += 1  # To name it, if there is no end.
        if drawn > limits.INSTANT_FIRINGS:
            return TIMELESS, index

    status, culprit = observe_share(net, rules, shown, r, point, sums, out.squares[row], lost)
    if status != DONE:
        return status, culprit
    sums[rules.failure + point] += lost
    if cause >= 0:
        sums[rules.causes + cause] += lost
    culprit = follow_curved(net, work, r, lost * (rules.horizon - time), False)
    if culprit >= 0:
        return NOT_A_NUMBER, culprit
    if len(work.ledger.items):
        charge_marking(net, work, r, row, time, lost, False)
        charge(work.ledger, row, int64(costs.FAILURE), int64(-1), time, lost)
    copy_into(marking, saved)
    return DONE, 0
