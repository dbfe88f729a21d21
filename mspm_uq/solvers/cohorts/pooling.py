"""Lets a few cohorts of one state stand for many, once nothing abrupt lies ahead of their clocks.

Their fate is then smooth in the time of entry, so the others' mass is shared out by interpolation. Pools
widen as they age, so a state keeps about a logarithm of its cells. A finer attempt has narrower pools and
keeps more of each, and so shows the error of this too.

Under a dense pace, such as a plant's record, a clock's reading is rough in the time of entry. If that pace
drives every clock of the state, the interpolation is in the reading instead; otherwise no pool spans two
cells.
"""

from __future__ import annotations

import math

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.cohorts.plan import NONE, Structure
from mspm_uq.solvers.cohorts.tabulating import age_factor, age_table, clock_table, is_dense
from mspm_uq.solvers.cohorts.workspace import SMOOTH_FOR, SWING, Work
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.compiling.loops import fill
from mspm_uq.solvers.compiling.views import flat, part
from mspm_uq.solvers.hazards.piecewise import START, piece_at

_PLACE, _NODE, _WEIGHT = range(3)
"""Rows of `work.pool`: each kept cohort's place among the members, its coordinate, and its Lagrange weight.
"""


@inlined
def _leeway(work: Work, piece: int, scale: float) -> float:
    """How far apart the readings of a pool may be, whose youngest is in this piece."""
    ahead = work.ahead[piece]
    return min(ahead[SMOOTH_FOR], work.status[0].swing / (ahead[SWING] * scale + 1e-300))


@compiled
def _common_clock(model: Structure, work: Work, state: int) -> int:
    """One of the state's clocks, if they all have one dense pace and no find reads the sojourn; else NONE."""
    here = model.states[state]
    first = int64(NONE)
    for number in range(here.first, here.last_find):
        exit = model.exits[number]
        if not exit.profiles:
            continue
        if exit.pace == NONE or not is_dense(work, exit.pace):
            return NONE
        if first == NONE:
            first = number
        elif exit.pace != model.exits[first].pace:
            return NONE
    return NONE if first == NONE else first - here.first


@inlined
def _coordinate(work: Work, index: int, clock: int) -> float:
    """Of a cohort, in which its fate is smooth."""
    return work.cohorts[index].sojourn if clock == NONE else work.readings[index, clock]


@compiled
def _gather(model: Structure, work: Work, members: Array, least: int, common_clock: int) -> int:
    """How many of these cohorts, which stand youngest first, can form a pool; 0 if fewer than `least`."""
    status = work.status[0]
    young = members[0]
    cohorts = work.cohorts
    pooled = cohorts[young]
    count = len(members)
    here = model.states[pooled.state]
    entry = status.end - pooled.sojourn
    oldest = max(pooled.sojourn * (1 + 1 / status.split), status.end - pooled.cell)
    for number in range(here.first, here.last_find):
        exit = model.exits[number]
        scaled = work.levels[number, pooled.level]
        clock = number - here.first
        if not exit.profiles or cohorts[members[least - 1]].sojourn > oldest:
            continue
        if number >= here.last:
            piece = scaled.start + piece_at(
                clock_table(work, number, pooled.level), int64(START), pooled.sojourn
            )
            oldest = min(oldest, pooled.sojourn + _leeway(work, piece, 0.0))
            continue
        scale = work.levels[number, pooled.level + pooled.depth - 1].scale / max(scaled.speed, 1e-300)
        if exit.by_age != exit.pace:
            scale *= age_factor(work, exit.by_age, status.end) / max(
                age_factor(work, exit.pace, status.end), 1e-300
            )
        furthest = work.readings[young, clock] + _leeway(work, work.positions[young, clock], scale)
        if work.readings[members[least - 1], clock] > furthest:
            return 0
        within = least
        while within < count and work.readings[members[within], clock] <= furthest:
            within += 1
        count = within
        if exit.pace != NONE and common_clock == NONE:
            # Readings are smooth in the time of entry only as long as the pace was.
            paces = age_table(work, exit.pace)
            since = paces[piece_at(paces, int64(START), entry), START]
            oldest = min(oldest, status.end - (pooled.cell if is_dense(work, exit.pace) else since))
    within = 0
    while within < count and cohorts[members[within]].sojourn <= oldest:
        within += 1
    return within if within >= least else 0


@inlined
def _share(pool: Array, kept: int, count: int, coordinate: float) -> float:
    share = pool[_WEIGHT, kept]
    for other in range(count):
        share *= (coordinate - pool[_NODE, other]) * pool[_WEIGHT, count] if other != kept else 1.0
    return share


@compiled
def _choose(work: Work, members: Array, count: int, clock: int) -> bool:
    """Those nearest to Chebyshev points. False if they are too bunched to interpolate between."""
    pool = work.pool
    at = 0
    low = _coordinate(work, members[0], clock)
    span = _coordinate(work, members[len(members) - 1], clock) - low
    for kept in range(count):
        aim = low + span * (0.5 - 0.5 * math.cos(math.pi * (kept + 0.5) / count))
        while at < len(members) - count + kept and (
            _coordinate(work, members[at + 1], clock) - aim <= aim - _coordinate(work, members[at], clock)
        ):
            at += 1
        pool[_PLACE, kept], pool[_NODE, kept], at = at, _coordinate(work, members[at], clock), at + 1
    # The spare weight is the unit of the differences, which would otherwise overflow or vanish.
    pool[_WEIGHT, count] = 1 / span
    for kept in range(count):
        pool[_WEIGHT, kept] = 1.0
        pool[_WEIGHT, kept] = 1 / _share(pool, kept, count, pool[_NODE, kept])
    for at in range(len(members)):
        for kept in range(count):
            if not abs(_share(pool, kept, count, _coordinate(work, members[at], clock))) < 3:
                return False
    return True


@compiled
def _share_out(work: Work, members: Array, count: int, clock: int) -> None:
    cohorts = work.cohorts
    pool = work.pool
    depth = 0
    following = 0
    for at in range(len(members)):
        depth = max(depth, cohorts[members[at]].depth)
    for at in range(len(members)):
        for slot in range(cohorts[members[at]].depth, depth):
            work.masses[members[at], slot] = 0.0
    for at in range(len(members)):
        cohort = cohorts[members[at]]
        is_kept = following < count and at == pool[_PLACE, following]
        cohort.depth = depth * is_kept
        cohort.instant = 0
        following = following + is_kept
        for kept in range(count * (not is_kept)):
            share = _share(pool, kept, count, _coordinate(work, members[at], clock))
            heir = members[int64(pool[_PLACE, kept])]
            for slot in range(depth):
                work.masses[heir, slot] += share * work.masses[members[at], slot]


@compiled
def _sort(work: Work) -> None:
    """Into `work.order`, by state and level, the youngest first. `work.merged` gets where each kind ends."""
    ends = flat(work.merged)
    levels = work.merged.shape[1]
    start = 0
    fill(ends, 0)
    for index in range(work.status[0].count):
        ends[work.cohorts[index].state * levels + work.cohorts[index].level] += work.cohorts[index].depth > 0
    for kind in range(len(ends)):
        ends[kind], start = start, start + ends[kind]
    for index in range(work.status[0].count - 1, -1, -1):
        if work.cohorts[index].depth > 0:
            kind = work.cohorts[index].state * levels + work.cohorts[index].level
            work.order[ends[kind]], ends[kind] = index, ends[kind] + 1


@compiled
def pool_cohorts(model: Structure, work: Work) -> None:
    _sort(work)
    count = work.status[0].pooling
    ends = flat(work.merged)
    first = 0
    least = count + count // 2
    for kind in range(len(ends)):
        state = kind // work.merged.shape[1]
        while model.states[state].clocked and first + least <= ends[kind]:
            clock = _common_clock(model, work, state) if work.status[0].dense else int64(NONE)
            size = _gather(model, work, part(work.order, first, ends[kind] - first), least, clock)
            if size and _choose(work, part(work.order, first, size), count, clock):
                _share_out(work, part(work.order, first, size), count, clock)
            first += max(size, count // 2)
        first = ends[kind]
