"""Where to part a cell's times of entry, so that Gauss points can stand for each part.

What becomes of an entrant changes abruptly with its time of entry wherever a feature of its clock then
falls on a mark: the cell's end, an output time, an inspection or a jump in `age`. Breaks are kept as
times before the cell's end.
"""

from __future__ import annotations

import math
from typing import Any

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.cohorts.plan import IDLES, NONE, Structure
from mspm_uq.solvers.cohorts.tabulating import age_at_reading, age_factor, clock_table, untabled_at
from mspm_uq.solvers.cohorts.workspace import MOST_BREAKS, Work
from mspm_uq.solvers.compiling.jit import compiled, int64
from mspm_uq.solvers.compiling.views import part
from mspm_uq.solvers.hazards.piecewise import (
    ATOM,
    BENDS,
    END,
    POWERS,
    START,
    TOTAL,
    has_flag,
    time_of_total,
    total_at,
    value_at,
)

_DEAD = 40.0
"""A cumulative hazard past which a feature is not worth a break."""
_FEW_PIECES = 200


@compiled
def _insert(work: Work, count: int, before_end: float) -> int:
    """In order. Returns the new number of breaks."""
    breaks = work.breaks
    width = work.status[0].width
    if not 0 < before_end < width * (1 - 1e-9) or count >= MOST_BREAKS:
        return count
    at = count
    while breaks[at - 1] > before_end:
        at -= 1
    near = 1e-9 * before_end
    if before_end - breaks[at - 1] <= near or (at < count and breaks[at] - before_end <= near):
        return count
    for later in range(count, at, -1):
        breaks[later] = breaks[later - 1]
    breaks[at] = before_end
    return count + 1


@compiled
def _break_at(work: Work, count: int, pace: int, reading: float) -> int:
    """For each mark, the entry whose clock, at speed 1, has this reading there."""
    status = work.status[0]
    end = status.end
    width = status.width
    if pace == NONE or reading < 1e-6 * width * age_factor(work, pace, end):
        count = _insert(work, count, reading / age_factor(work, pace, end))
    else:
        count = _insert(work, count, end - age_at_reading(work, pace, end, -reading))
    first, last = (age_at_reading(work, pace, end - width, reading), age_at_reading(work, pace, end, reading))
    low, high = status.next_mark, status.marks
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if work.marks[middle] <= first else (low, middle)
    while low < status.marks and work.marks[low] < last:
        before_end = end - age_at_reading(work, pace, work.marks[low], -reading)
        count = _insert(work, count, before_end) if before_end > 1e-9 * width else count
        low = low + 1
    return count


@compiled
def _grade(work: Work, count: int, pace: int, start: float, stop: float, rate: float) -> int:
    """From `start` on, a steady hazard empties the state within a small part of the cell."""
    offset = 1.5 / rate
    while offset < _DEAD / rate and start + offset < stop:
        count = _break_at(work, count, pace, start + offset)
        offset = 2 * offset
    return count


@compiled
def _follow_decay(
    work: Work, count: int, pace: int, pieces: Array, speed: float, mass: float, window: float
) -> int:
    """The first of two pieces has this cumulative hazard. What counts is its rate where most have left."""
    piece = pieces[0]
    spent = min(mass, 3.0)
    scale = mass / (pieces[1, TOTAL] - piece[TOTAL])
    reading = min(time_of_total(pieces, piece[TOTAL] + spent / scale), piece[END])
    if reading - piece[START] < 0.5 * window:
        rate = spent * speed / (reading - piece[START])
        return _grade(work, count, pace, piece[START] / speed, piece[END] / speed, rate)
    parts = int64(min(scale * value_at(piece, reading) * window / 2.5, 15.0)) + 1
    for at in range(1, parts):
        count = _insert(work, count, work.status[0].width * at / parts)
    return count


@compiled
def _matters(work: Work, exit: Any, table: Array, at: int, window: float) -> bool:
    """Whether the end of this piece does, beside all that happens within `window` of it."""
    status = work.status[0]
    piece = table[at]
    following = table[at + 1]
    edge = piece[END]
    narrow = min(piece[END] - piece[START], following[END] - following[START])
    hard = has_flag(piece, BENDS)
    if piece[ATOM] > 0 or (hard and len(table) <= _FEW_PIECES):
        return True
    if not hard and narrow > 0.5 * window:
        return False
    # A piece's shape bears on where its mass goes, and so on the result, only in proportion to its width.
    reach = 1.0 if status.pointwise else min(narrow / window, 1.0)
    if exit.profiles > 1:
        return reach * narrow / window > status.threshold
    mass = following[TOTAL] - piece[TOTAL]
    if hard:
        mass = abs(value_at(following, edge) - value_at(piece, edge)) * window + 0.01 * mass
        reach = 0.1
    return reach * mass > status.threshold * (total_at(table, edge + window) - total_at(table, edge - window))


@compiled
def _multiplier(model: Structure, work: Work, number: int, level: int, reading: float) -> float:
    """All of an exit's hazard but its table, roughly, at the cell's end."""
    exit = model.exits[number]
    status = work.status[0]
    factor = max(work.levels[number, level].scale, 0.0) * age_factor(work, exit.by_age, status.end)
    if exit.rest != NONE:
        factor *= untabled_at(model, work, number, level, reading, status.end)
    return factor if 0 < factor < math.inf and exit.inspection == NONE and exit.effect != IDLES else 0.0


@compiled
def _follow_table(model: Structure, work: Work, count: int, number: int, level: int) -> int:
    exit = model.exits[number]
    status = work.status[0]
    table = clock_table(work, number, level)
    speed = work.levels[number, level].speed
    pace = age_factor(work, exit.pace, status.end)
    if exit.pace != NONE:
        pace = max(pace, work.in_cell[exit.pace, POWERS])
    window = speed * pace * status.width
    kept = 0.0
    narrowest = math.inf
    spent = 0.0
    for at in range((len(table) - 1) * (speed > 0)):
        piece = table[at]
        width = piece[END] - piece[START]
        mass = 0.0
        if window > 0:
            mass = (
                _multiplier(model, work, number, level, piece[START] + 0.5 * width)
                * (table[at + 1, TOTAL] - piece[TOTAL])
                / (speed * pace)
            )
        if mass > 2 and mass * window > 2 * width:
            count = _follow_decay(work, count, exit.pace, part(table, at, 2), speed, mass, window)
        narrowest = min(narrowest, width)
        spent = spent + mass
        # Pieces are finer than Gauss points over entries need, so every other one is passed over.
        if (
            has_flag(piece, BENDS) or piece[END] - kept > 2.5 * narrowest or (mass > 1 and width < window)
        ) and (
            (spent > 0.3 and width < 0.5 * window and len(table) <= _FEW_PIECES)
            or _matters(work, exit, table, at, window)
        ):
            count = _break_at(work, count, exit.pace, piece[END] / speed)
            kept = piece[END]
            narrowest = math.inf
        if spent > _DEAD:
            break
    return count


@compiled
def find_breaks(model: Structure, work: Work, state: int, level: int) -> int:
    """Fills `work.breaks`, from 0 to the cell's width. Returns how many there are."""
    here = model.states[state]
    status = work.status[0]
    count = int64(1)
    steady = 0.0
    work.breaks[0] = 0.0
    for number in range(here.first, here.last):
        if not model.exits[number].profiles:
            steady += _multiplier(model, work, number, level, 0.0)
    if steady * status.width > 2:
        count = _grade(work, count, int64(NONE), 0.0, math.inf, steady)
    for number in range(here.first, here.last_find):
        if model.exits[number].profiles:
            count = _follow_table(model, work, count, number, level)
    work.breaks[count] = status.width
    return count + 1
