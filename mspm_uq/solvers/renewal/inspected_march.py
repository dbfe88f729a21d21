"""The march of `march.py`, broken by inspections at the edges of its cells.

An inspection thins what has entered a state so far, and what it finds enters another at that instant.
As the past changes, nothing can be tallied afterwards. So each tally flows into a phase of its own.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.compiling.jit import Kernel, compiled, int64
from mspm_uq.solvers.compiling.lanes import WIDTH, lane, load, splat
from mspm_uq.solvers.compiling.views import flat
from mspm_uq.solvers.renewal.assessment import assess, is_sharp
from mspm_uq.solvers.renewal.detection import SHARP, UNUSABLE, Chances, chance_at, thin, weigh_finds
from mspm_uq.solvers.renewal.march import NOWHERE, advance, clear, look_back, prepare, respond
from mspm_uq.solvers.renewal.quadrature import OCCUPANCY, combine
from mspm_uq.solvers.renewal.stages import Batch, Room

FIND = np.dtype([(name, "i8") for name in ("inspection", "state", "head", "target", "column")])
"""`head` and `target` are phases. Its chance is the formula of the same index."""
EVENT = np.dtype(
    [
        ("instant", "i8"),
        ("inspection", "i8"),  # or NOWHERE, if results are read
        ("point", "i8"),  # the output time, or NOWHERE
        ("column", "i8"),  # of the first state's tooth, or NOWHERE
    ]
)


class Calendar(NamedTuple):
    edges: Array
    """(instants,): how many cells lie before each. The first is the start."""
    events: Array
    finds: Array
    teeth: int
    """Columns from one state's tooth to the next state's."""


class Ledger(NamedTuple):
    """A last axis of 2 runs over the projections."""

    masses: Array
    """(heads, instants, 2): what entered at each instant, and has not been found since."""
    latest: Array
    """(heads,): one past the last instant at which anything entered."""
    found: Array
    """(heads, 2)"""
    staying: Array
    """(phases, 3, padded lags): how much is left of each coefficient of entry."""
    standing: Array
    """(curves, 2): their values now. Those of the working states are set when they are read."""


def allocate_ledger(heads: int, phases: int, curves: int, instants: int, cells: int) -> Ledger:
    return Ledger(
        np.empty((heads, instants, 2)),
        np.empty(heads, np.int64),
        np.empty((heads, 2)),
        np.empty((phases, 3, cells + WIDTH)),
        np.empty((curves, 2)),
    )


@compiled
def _begin(room: Room, ledger: Ledger) -> None:
    prepare(room.equations, room.scratch)
    for numbers in (flat(room.direct.sources), flat(room.direct.curves), flat(room.direct.totals)):
        clear(numbers)
    for numbers in (flat(ledger.masses), flat(ledger.found), flat(ledger.staying), flat(ledger.standing)):
        clear(numbers)
    for head in range(len(ledger.latest)):
        ledger.latest[head] = head == room.initial[0]
    ledger.masses[room.initial[0], 0, 0] = ledger.masses[room.initial[0], 0, 1] = 1.0
    for row in range(len(room.table)):
        moments, staying = room.channels.moments[row], ledger.staying[room.table[row].source]
        for lag in range(len(moments) * room.table[row].occupies):
            own = combine(OCCUPANCY, moments[lag], 0)
            staying[0, lag], staying[1, lag], staying[2, lag] = lane(own, 3), lane(own, 4), lane(own, 5)


@compiled
def _send_instants(room: Room, calendar: Calendar, ledger: Ledger, cell: int) -> None:
    """What the instants that have passed send into this cell joins what comes from distant ones."""
    flows, place = room.equations.flows, WIDTH - 1 - (cell & (WIDTH - 1))
    for index in range(len(flows)):
        flow = flows[index]
        if flow.source < len(ledger.latest) and ledger.latest[flow.source]:
            own, moments = ledger.masses[flow.source], room.channels.moments[flow.row]
            fine = coarse = splat(0.0)
            for instant in range(ledger.latest[flow.source]):
                if own[instant, 0] != 0:
                    sent = load(moments[cell - calendar.edges[instant]], 0)
                    fine, coarse = fine + sent * own[instant, 0], coarse + sent * own[instant, 1]
            far, m0, m1 = room.scratch.distant[flow.target], lane(fine, 0), lane(fine, 1)
            far[0, place] += m0
            far[1, place] += 2 * m1 - m0
            far[2, place] += 6 * (lane(fine, 2) - m1) + m0
            far[3, place] += lane(coarse, 0)
            far[4, place] += 2 * lane(coarse, 1) - lane(coarse, 0)


@compiled
def _tally_cell(room: Room, standing: Array, left: int) -> None:
    """`left` cells lie between this one's start and the horizon."""
    tallies, totals = room.equations.tallies, room.direct.totals
    for index in range(len(tallies)):
        tally = tallies[index]
        columns, moments = room.equations.counted_in[tally.row], room.scratch.local[tally.target]
        for degree in range(2):
            mass, lateness = moments[3 * degree], moments[3 * degree + 1]
            for slot in range(3):
                totals[columns[slot], degree] += mass
            totals[columns[3], degree] += mass * (left - 0.5) - 0.5 * lateness
            if tally.curve != NOWHERE and not tally.occupies:
                standing[tally.curve, degree] += mass


@compiled
def _inspect(room: Room, calendar: Calendar, chances: Chances, ledger: Ledger, event: Any) -> bool:
    """Returns whether every chance that it met was valid."""
    edge, cells, valid = calendar.edges[event.instant], room.channels.moments.shape[1], True
    for index in range(len(calendar.finds)):
        find, fine, coarse = calendar.finds[index], 0.0, 0.0
        if find.inspection != event.inspection:
            continue
        for row in range(len(room.table)):
            channel = room.table[row]
            if channel.occupies and channel.curve == find.state:
                entries, staying = room.scratch.entries[channel.source], ledger.staying[channel.source]
                own = thin(chances.products[index], staying, entries, cells - edge, edge)
                fine, coarse = fine + own[0], coarse + own[1]
        for instant in range(ledger.latest[find.head]):
            mass, lag = ledger.masses[find.head, instant], edge - calendar.edges[instant]
            if mass[0] != 0:
                chance = chance_at(chances, index, lag * room.standard.horizon / cells)
                share, valid = chance * room.channels.survival[find.head, lag], valid and 0 <= chance <= 1
                fine, coarse = fine + share * mass[0], coarse + share * mass[1]
                mass[0], mass[1] = mass[0] * (1 - chance), mass[1] * (1 - chance)
        for degree, found in enumerate((fine, coarse)):
            ledger.found[find.target, degree] += found
            room.direct.totals[find.column, degree] += found
    # Only now, so that one inspection finds nothing twice.
    for head in range(len(ledger.found)):
        if ledger.found[head, 0] != 0:
            ledger.latest[head] = event.instant + 1
        for degree in range(2):
            ledger.masses[head, event.instant, degree] += ledger.found[head, degree]
            ledger.found[head, degree] = 0.0
    return valid


@compiled
def _read(room: Room, calendar: Calendar, ledger: Ledger, event: Any) -> None:
    edge, cells, standing = calendar.edges[event.instant], room.channels.moments.shape[1], ledger.standing
    states = len(standing) // 2
    for row in range(len(room.table)):
        channel = room.table[row]
        if channel.occupies:
            phase, now = channel.source, standing[channel.curve]
            fine, coarse = respond(
                ledger.staying[phase], int64(0), room.scratch.entries[phase], cells - edge, edge
            )
            if phase < len(ledger.masses):
                # A state's head comes before its other phases.
                now[0] = now[1] = 0.0
                for instant in range(ledger.latest[phase]):
                    left = room.channels.survival[phase, edge - calendar.edges[instant]]
                    fine += left * ledger.masses[phase, instant, 0]
                    coarse += left * ledger.masses[phase, instant, 1]
            now[0], now[1] = now[0] + fine, now[1] + coarse
    for curve in range(len(standing)):
        for degree in range(2):
            if event.point != NOWHERE:
                room.direct.curves[curve, event.point, degree] = standing[curve, degree]
            else:
                column = event.column + curve % states * calendar.teeth
                room.direct.totals[column, degree] += standing[curve, degree]


@Kernel
def march_inspected(
    room: Room, calendar: Calendar, chances: Chances, ledger: Ledger, batch: Batch, stop: Array
) -> bool:
    """After the stays of one row are integrated. Returns False if a chance is of no use."""
    cells, cell, thinned, transitions = room.channels.moments.shape[1], 0, False, 0.0
    verdict = weigh_finds(chances, room.grid.step, cells)
    _begin(room, ledger)
    for index in range(len(calendar.events)):
        event = calendar.events[index]
        while cell < calendar.edges[event.instant] and not stop[0]:
            if thinned or cell & (WIDTH - 1) == 0:
                look_back(room.equations, room.scratch, cell)
            _send_instants(room, calendar, ledger, cell)
            advance(room.equations, room.scratch, cell)
            _tally_cell(room, ledger.standing, cells - cell)
            for phase in range(len(ledger.staying)):
                transitions += abs(room.scratch.local[phase, 0])
            cell, thinned = cell + 1, False
        if event.inspection == NOWHERE:
            _read(room, calendar, ledger, event)
        elif verdict == UNUSABLE or not _inspect(room, calendar, chances, ledger, event):
            return False
        else:
            thinned, transitions = True, transitions + 1
    sharp = verdict == SHARP or is_sharp(room.channels.moments, room.table, len(ledger.masses))
    direct, out, step = room.direct, batch.out[0], room.grid.step
    batch.worst[0] = assess(
        direct.curves,
        direct.totals,
        step,
        transitions,
        room.standard,
        batch.before[0],
        sharp,
        out,
        batch.overflows[0],
    )
    return True
