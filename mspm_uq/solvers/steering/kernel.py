"""Follows steered histories, with the copies that they split into, to failure or the horizon."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import Kernel, compiled, inlined, int64
from mspm_uq.solvers.compiling.loops import copy_into, fill
from mspm_uq.solvers.compiling.views import part
from mspm_uq.solvers.expressions import interpreter
from mspm_uq.solvers.expressions.formulas import scale_of
from mspm_uq.solvers.lowering.firing import TIMED
from mspm_uq.solvers.probability.laws import FIXED, NO_LAW
from mspm_uq.solvers.probability.random import start_history, uniform
from mspm_uq.solvers.simulation.net_program import IMMEDIATE, SERVED, Structure
from mspm_uq.solvers.steering import clocks
from mspm_uq.solvers.steering.clocks import (
    CAUSE,
    DAMPING,
    EVENTS,
    HEAD,
    IMPORTANCE,
    LAST_BORN,
    NOW,
    WEIGHT,
    Walk,
    refresh,
)
from mspm_uq.solvers.steering.importance import BINS, FAILED, PHASE, UNKNOWN, Surrogate, importance, slot_of
from mspm_uq.solvers.steering.stepping import choose_immediate, pass_stretch, phase_of

_SPLIT, _THIN, _REVIVED = 3.0, 0.05, 0.25
"""Of weight × importance, over its value at the start: where a history is split, where it may be dropped, and
what it then has if it is not.
"""
_MOST_COPIES, _MOST_SPLITS = 16, 2000
"""At once, and in all for one history."""
_MOST_UNGUIDED = 60
"""Firings of a pilot in states with no solution yet."""
MOST_FAILURES = _MOST_SPLITS + _MOST_COPIES + 1
"""Of one history."""
HISTORY, WEIGHED, TIME, CAUSED, MARKING = range(5)
"""The columns of a logged failure. The firings since the last rest follow the marking."""


class FailureLog(NamedTuple):
    lines: Array
    used: Array
    """How many lines are filled, and the history that is being followed."""


@inlined
def _marking(net: Structure, walk: Walk) -> Array:
    return part(walk.registers, net.first_place, len(net.initial))


@compiled
def _locate(net: Structure, walk: Walk, surrogate: Surrogate, top: int) -> None:
    """Finds the state, or adds it if learning, and gives each transition that may fire its edge."""
    run = walk.run[0]
    h = walk.history
    use = surrogate.use[0]
    count = 0
    key = np.uint64(0)
    run.phased = 0
    youngest = -1
    least = math.inf
    for place in range(len(net.initial)):
        key = start_history(key, int64(walk.registers[net.first_place + place]))
    for index in range(len(walk.moves)):
        node = walk.nodes[index]
        move = walk.moves[index]
        ready = h[run.busy + index] > 0 and top == node.rank
        move.edge = count if ready else -1
        count = count + ready
        formula = net.formulas[index]
        reading = h[run.readings + move.first_clock]
        if ready and node.kind != SERVED and node.kind != IMMEDIATE:
            if formula.family == FIXED and run.phased < 2:
                scale_of(net.code, formula, walk.registers)
                run.phase_1, run.phase_2, run.phased = (
                    run.phase_1 if run.phased else index,
                    index,
                    run.phased + 1,
                )
            elif (formula.family != NO_LAW or formula.uses_sojourn) and reading < least:
                youngest = index
                least = reading
    # The bin of time says all about a clock that has run from the start.
    if youngest >= 0 and not run.phased and h[run.born + walk.moves[youngest].first_clock] > 0:
        run.phase_1 = youngest
        run.phased = 1
    for which in range(run.phased):
        index = run.phase_2 if which else run.phase_1
        phase = phase_of(net, walk, index)[0]
        key = start_history(key, phase + BINS * index * (phase > 0))
    slot = slot_of(surrogate, key)
    run.state = surrogate.slots[slot] - 1
    room = use.states < len(surrogate.states) and use.edges + count + 2 <= len(surrogate.edges)
    fresh = run.state == UNKNOWN and run.learning != 0 and room
    if fresh:
        record, run.state, surrogate.slots[slot] = surrogate.states[use.states], use.states, use.states + 1
        record.key = key
        record.first = use.edges
        record.last = use.edges + count + run.phased
        record.vanishing = top != TIMED
        use.states = use.states + 1
        use.edges = record.last
        for index in range(record.first, record.last):
            edge = surrogate.edges[index]
            edge.transition = PHASE
            edge.next = UNKNOWN
            edge.counted = 1
    for index in range(len(walk.moves) * (run.state != UNKNOWN)):
        if walk.moves[index].edge >= 0:
            walk.moves[index].edge += surrogate.states[run.state].first
            if fresh:
                edge = surrogate.edges[walk.moves[index].edge]
                edge.transition = index
                edge.counted = 0


@compiled
def _arrive(walk: Walk, surrogate: Surrogate, state: int) -> None:
    run = walk.run[0]
    if run.learning and run.last_edge >= 0 and state != UNKNOWN:
        surrogate.edges[run.last_edge].next = state
    run.last_edge = -1


@compiled
def _log_failure(net: Structure, walk: Walk, out: FailureLog) -> None:
    run = walk.run[0]
    h = walk.history
    line = out.lines[out.used[0]]
    line[HISTORY], line[WEIGHED], line[TIME], line[CAUSED] = out.used[1], h[WEIGHT], h[NOW], h[CAUSE]
    copy_into(part(line, MARKING, len(net.initial)), _marking(net, walk))
    copy_into(part(line, MARKING + len(net.initial), len(walk.moves)), part(h, run.fired, len(walk.moves)))
    out.used[0] += not run.learning


@compiled
def _window(net: Structure, walk: Walk, surrogate: Surrogate, may_split: bool) -> int:
    """Keeps weight × importance near its first value. Returns how many histories this one has become."""
    run = walk.run[0]
    h = walk.history
    ratio = h[WEIGHT] * h[IMPORTANCE] / importance(surrogate, int64(0), int64(0))
    if ratio < _THIN:
        run.rng, u = uniform(run.rng)
        h[WEIGHT] *= _REVIVED / ratio if u * _REVIVED < ratio else 0.0
        return int64(h[WEIGHT] > 0)
    if not (ratio > _SPLIT and may_split and run.depth < len(walk.stack)):
        return 1
    copies = int64(min(ratio / 1.5, _MOST_COPIES))
    saved = walk.stack[run.depth]
    h[WEIGHT] /= copies
    for at in range(len(h)):
        saved[at] = walk.registers[net.first_place + at - HEAD] if HEAD <= at < run.arrivals else h[at]
    saved[len(h)], run.depth = copies - 1, run.depth + 1
    return copies


@compiled
def _resume(net: Structure, walk: Walk) -> None:
    run = walk.run[0]
    h = walk.history
    saved = walk.stack[run.depth - 1]
    copy_into(h, saved)
    copy_into(_marking(net, walk), part(saved, HEAD, len(net.initial)))
    saved[len(h)] -= 1
    run.depth -= saved[len(h)] == 0


@compiled
def _follow(
    net: Structure, walk: Walk, surrogate: Surrogate, out: FailureLog, splits: int, stop: Array
) -> tuple[int, int]:
    """One history or copy. Returns a status, and how many more copies may be made."""
    run = walk.run[0]
    h = walk.history
    unguided = 0
    refreshed = -1.0
    run.last_edge = -1
    while h[NOW] < math.inf and h[WEIGHT] > 0 and not stop[0] and unguided < _MOST_UNGUIDED:
        moved = h[EVENTS] > refreshed
        refreshed = h[EVENTS]
        top = TIMED
        status = refresh(net, walk) if moved else clocks.DONE
        if status != clocks.DONE or h[EVENTS] > run.most_events:
            return status or clocks.TOO_MANY_EVENTS, splits
        for index in range(len(walk.moves)):
            if h[run.busy + index]:
                top = max(top, int64(walk.nodes[index].rank))
        failed = (
            scale_of(net.code, net.formulas[net.failed], walk.registers) if moved and top == TIMED else 0.0
        )
        if math.isnan(failed):
            return clocks.NOT_A_NUMBER, splits
        if failed:
            _arrive(walk, surrogate, int64(FAILED))
            _log_failure(net, walk, out)
            break
        _locate(net, walk, surrogate, top)
        _arrive(walk, surrogate, run.state)
        run.bin, run.steps = min(int64(h[NOW] / run.horizon * BINS + 1e-9), BINS - 1), run.steps + 1
        guided = 0 <= run.state < surrogate.use[0].solved
        h[IMPORTANCE], unguided = (
            importance(surrogate, run.state, run.bin) if guided else h[IMPORTANCE],
            unguided + (moved and not guided) * run.learning,
        )
        if guided or not run.learning:
            splits -= _window(net, walk, surrogate, splits > 0) - (h[WEIGHT] > 0)
        if h[WEIGHT] > 0:
            status = (
                pass_stretch(net, walk, surrogate) if top == TIMED else choose_immediate(net, walk, surrogate)
            )
            if status != clocks.DONE:
                return status, splits
    return clocks.DONE, splits


@Kernel
def steer(
    net: Structure,
    walk: Walk,
    surrogate: Surrogate,
    out: FailureLog,
    stream: Any,
    first: int,
    last: int,
    stop: Array,
) -> int:
    """Returns a status. An invalid value stops it unless it is a pilot's, or too unlikely to matter.

    It ends early if the log may have no room for another history.
    """
    run = walk.run[0]
    h = walk.history
    r = walk.registers
    interpreter.run(net.code, int64(0), net.hoisted, r)
    for history in range(first, last):
        out.used[1] = history
        if out.used[0] + MOST_FAILURES > len(out.lines):
            return clocks.DONE
        fill(h, 0.0)
        for place in range(len(net.initial)):
            r[net.first_place + place] = r[net.initial[place]]
        h[WEIGHT], h[IMPORTANCE], h[DAMPING], h[CAUSE], h[LAST_BORN] = 1.0, 1.0, 1.0, -1.0, math.nan
        run.rng, run.depth, splits = start_history(stream, history), 0, 8 if run.learning else _MOST_SPLITS
        run.patient = run.learning and history % 4 == 3
        while True:
            status, splits = _follow(net, walk, surrogate, out, splits, stop)
            matters = not run.learning and h[WEIGHT] > 1e-6 * surrogate.use[0].failure
            if status == clocks.NO_SERVER or (status != clocks.DONE and matters) or stop[0]:
                return status
            if not run.depth:
                break
            _resume(net, walk)
    out.used[1] = last
    return clocks.DONE
