"""Lets a few of a cell's cohorts stand for all, once nothing abrupt lies ahead of their clocks.

Their fate is then smooth in the time of entry, so the others' mass is shared out by interpolation. A finer
attempt keeps more of them, and so shows the error of this too.
"""

from __future__ import annotations

import math

from mspm_uq.solvers.cohorts.plan import Structure
from mspm_uq.solvers.cohorts.tabulating import clock_table
from mspm_uq.solvers.cohorts.workspace import Work
from mspm_uq.solvers.compiling.jit import compiled, int64
from mspm_uq.solvers.probability.profiles import (
    ATOM,
    BENDS,
    END,
    INVALID,
    START,
    has_flag,
    piece_at,
    total_at,
)

_MOST_PIECES = 300


@compiled
def _is_calm(model: Structure, work: Work, young: int, old: int) -> bool:
    """Whether every piece ahead of the youngest is smooth, and wide beside the gap to the oldest."""
    first, last = work.cohorts[young], work.cohorts[old]
    here = model.states[first.state]
    for way in range(here.first, here.last_find):
        if not model.ways[way].profiles:
            continue
        low, high, table = first.sojourn, last.sojourn, clock_table(work, way, first.level)
        if way < here.last:
            low, high = work.readings[young, way - here.first], work.readings[old, way - here.first]
        # Under a high hazard they part ways fast, and are soon gone anyway.
        if len(table) > _MOST_PIECES or (
            way < here.last and total_at(table, high) - total_at(table, low) > 0.1
        ):
            return False
        for at in range(piece_at(table, int64(START), low), len(table) - 1):
            piece, inner = table[at], at < len(table) - 2
            if piece[ATOM] > 0 or has_flag(piece, INVALID):
                return False
            if inner and (has_flag(piece, BENDS) or piece[END] - piece[START] < 0.5 * (high - low)):
                return False
    return True


@compiled
def _share(work: Work, kept: int, count: int, sojourn: float) -> float:
    """Lagrange's weight. `work.breaks` holds the indices of the cohorts that are kept."""
    share, own = 1.0, work.cohorts[int64(work.breaks[kept])].sojourn
    for other in range(count):
        there = work.cohorts[int64(work.breaks[other])].sojourn
        share *= (sojourn - there) / (own - there) if other != kept else 1.0
    return share


@compiled
def _pool(work: Work, first: int, stop: int, count: int) -> None:
    """It keeps those nearest to Chebyshev points, unless they are too bunched to interpolate between."""
    cohorts, at, depth = work.cohorts, first, 0
    low, span = cohorts[first].sojourn, cohorts[stop - 1].sojourn - cohorts[first].sojourn
    for kept in range(count):
        aim = low + span * (0.5 - 0.5 * math.cos(math.pi * (kept + 0.5) / count))
        while at < stop - count + kept and abs(cohorts[at + 1].sojourn - aim) <= abs(
            cohorts[at].sojourn - aim
        ):
            at += 1
        work.breaks[kept], at = at, at + 1
    for index in range(first, stop):
        depth = max(depth, cohorts[index].depth)
        for kept in range(count):
            if not abs(_share(work, kept, count, cohorts[index].sojourn)) < 3:
                return
    for index in range(first, stop):
        for slot in range(cohorts[index].depth, depth):
            work.masses[index, slot] = 0.0
    following = 0
    for index in range(first, stop):
        is_kept = following < count and index == work.breaks[following]
        cohorts[index].depth, following = depth * is_kept, following + is_kept
        for kept in range(count * (not is_kept)):
            share = _share(work, kept, count, cohorts[index].sojourn)
            for slot in range(depth):
                work.masses[int64(work.breaks[kept]), slot] += share * work.masses[index, slot]


@compiled
def pool_cohorts(model: Structure, work: Work) -> None:
    """Those of one cell, state and level stand together, the youngest first."""
    status, cohorts, first = work.status[0], work.cohorts, 0
    count = status.degree + 1
    while first < status.count:
        own, stop = cohorts[first], first + 1
        while stop < status.count and cohorts[stop].cell == own.cell and not cohorts[stop].instant:
            if cohorts[stop].state != own.state or cohorts[stop].level != own.level:
                break
            stop += 1
        if stop - first > count + 1 and not own.instant and _is_calm(model, work, first, stop - 1):
            _pool(work, first, stop, count)
        first = stop
