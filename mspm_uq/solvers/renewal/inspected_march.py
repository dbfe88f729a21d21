"""The time-stepping of `march.py`, broken by inspections at the edges of its cells.

An inspection thins what has entered a state so far, and what it finds enters another at that instant.
As the past changes, curves are read on the way. What a part has added to the tallies is banked when it is
found, and the rest at the horizon.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import Kernel, compiled, inlined, int64
from mspm_uq.solvers.compiling.lanes import WIDTH, aligned, lane, load, splat, store
from mspm_uq.solvers.compiling.loops import clear, copy_into, fill
from mspm_uq.solvers.compiling.views import flat, part
from mspm_uq.solvers.hazards.quadrature import FIRST_HALF, SECOND_HALF, combine
from mspm_uq.solvers.renewal.assessment import LINEAR, QUADRATIC
from mspm_uq.solvers.renewal.detection import SHARP, UNKNOWN, UNUSABLE, Chances, chance_at, thin, weigh_finds
from mspm_uq.solvers.renewal.exit_moments import Channels
from mspm_uq.solvers.renewal.march import (
    NOWHERE,
    TIME_SINCE,
    advance,
    fill_kernel,
    look_back,
    prepare,
    respond,
)
from mspm_uq.solvers.renewal.sources import Direct
from mspm_uq.solvers.renewal.stages import Batch, Workspace, clear_direct, conclude

FIND = np.dtype([(name, "i8") for name in ("inspection", "state", "target", "column", "account")])
"""`target` is a phase. Its chance is the formula of the same index."""
EVENT = np.dtype(
    [
        ("instant", "i8"),
        ("inspection", "i8"),  # or NOWHERE, if results are read
        ("account", "i8"),  # of the inspection
        ("point", "i8"),  # the output time, or NOWHERE
        ("column", "i8"),  # of the first state's results at inspections, or NOWHERE
    ]
)
INSTANT = np.dtype([("edge", "i8"), ("fine", "f8"), ("coarse", "f8")])
"""A mass, by both projections."""
_SENT, _HELD = range(2)
"""A tally's running total; and its occupancy, or else the cells since arrival."""


class Calendar(NamedTuple):
    edges: Array
    """(instants,): how many cells lie before each. The first is the start."""
    events: Array
    finds: Array
    state_stride: int
    """Columns from one state's results at inspections to the next state's."""


class Ledger(NamedTuple):
    """A last axis of 2 runs over the projections."""

    instants: Array
    """(heads, instants) of INSTANT: what entered at one known time, and has not been found since."""
    counts: Array
    """(heads,): how many of those each has."""
    taken: Array
    taken_instants: Array
    """What a find takes from one phase: as `Scratch.entries`, but from the start; and as `instants`."""
    found: Array
    """(heads, 2)"""
    kernels: Array
    """(tallies, 6, padded lags); see `fill_kernel`."""
    by_lag: Array
    """(tallies, 2, lags + 1): the same for an instant."""
    banked: Array
    standing: Array
    """These two are (curves, 2): what the parts that were found had sent, and the values now."""


def allocate_ledger(heads: int, tallies: int, curves: int, instants: int, cells: int) -> Ledger:
    padded = (cells + WIDTH) & -WIDTH
    return Ledger(
        np.empty((heads, instants), INSTANT),
        np.empty(heads, np.int64),
        aligned(5, padded),
        np.empty(instants, INSTANT),
        np.empty((heads, 2)),
        aligned(tallies, 6, padded),
        np.empty((tallies, 2, cells + 1)),
        np.empty((curves, 2)),
        np.empty((curves, 2)),
    )


@compiled
def _join_cells(halves: Channels, table: Array, out: Channels) -> None:
    """Makes the channels of a grid from those at half its step."""
    for row in range(len(table)):
        # Survival is integrated over cells, which are now twice as long.
        by_cell = halves.moments[row]
        unit = 0.5 if table[row].occupies else 1.0
        for cell in range(out.moments.shape[1]):
            joined = combine(FIRST_HALF, by_cell[2 * cell], 0) + combine(
                SECOND_HALF, by_cell[2 * cell + 1], 0
            )
            store(out.moments[row, cell], 0, joined * unit)
    for stay in range(len(out.survival)):
        for edge in range(out.survival.shape[1]):
            out.survival[stay, edge] = halves.survival[stay, 2 * edge]


@compiled
def _add_instant(ledger: Ledger, head: int, edge: int, fine: float, coarse: float) -> None:
    """Enters a mass at an edge, by both projections."""
    count = ledger.counts[head]
    if count and ledger.instants[head, count - 1].edge == edge:
        instant = ledger.instants[head, count - 1]
        instant.fine += fine
        instant.coarse += coarse
    elif fine != 0:
        instant = ledger.instants[head, count]
        ledger.counts[head] = count + 1
        instant.edge = edge
        instant.fine = fine
        instant.coarse = coarse


@inlined
def _instants_of(ledger: Ledger, phase: int) -> Array:
    """The instants at which a phase was entered. Only a head has any."""
    is_head = phase < len(ledger.counts)
    head = phase if is_head else 0
    count = ledger.counts[head] if is_head else 0
    return part(ledger.instants[head], 0, count)


@compiled
def _begin(workspace: Workspace, ledger: Ledger, r: Array) -> None:
    """Clears the ledger, enters the start, and fills the kernels of the tallies."""
    prepare(workspace.equations, workspace.scratch)
    clear_direct(workspace)
    clear(flat(ledger.found))
    clear(flat(ledger.banked))
    fill(ledger.counts, 0)
    for index in range(len(workspace.starts)):
        start = workspace.starts[index]
        _add_instant(ledger, start.head, int64(0), r[start.share], r[start.share])
    for index in range(len(workspace.equations.tallies)):
        tally = workspace.equations.tallies[index]
        moments = workspace.channels.moments[tally.row]
        by_lag = ledger.by_lag[index]
        arrived = 0.0
        since = 0.0
        for row in range(6):
            store(ledger.kernels[index, row], ledger.kernels.shape[2] - WIDTH, splat(0.0))
        fill_kernel(moments, tally.occupies, ledger.kernels[index])
        if tally.source >= len(ledger.counts):
            continue  # Only a head is entered at an instant.
        for lag in range(len(moments) + 1):
            by_lag[_SENT, lag] = arrived
            by_lag[_HELD, lag] = workspace.channels.survival[tally.source, lag] if tally.occupies else since
            if lag < len(moments):
                arrived += moments[lag, 0]
                since += arrived - moments[lag, 1]


@compiled
def _send_instants(workspace: Workspace, ledger: Ledger, cell: int) -> None:
    """What the instants that have passed send into this cell joins what comes from distant ones."""
    flows = workspace.equations.flows
    place = WIDTH - 1 - (cell & (WIDTH - 1))
    for index in range(len(flows)):
        flow = flows[index]
        instants = _instants_of(ledger, flow.source)
        moments = workspace.channels.moments[flow.row]
        if len(instants):
            fine = coarse = splat(0.0)
            for at in range(len(instants)):
                sent = load(moments[cell - instants[at].edge], 0)
                fine = fine + sent * instants[at].fine
                coarse = coarse + sent * instants[at].coarse
            far = workspace.scratch.distant[flow.target]
            m0 = lane(fine, 0)
            m1 = lane(fine, 1)
            far[0, place] += m0
            far[1, place] += 2 * m1 - m0
            far[2, place] += 6 * (lane(fine, 2) - m1) + m0
            far[3, place] += lane(coarse, 0)
            far[4, place] += 2 * lane(coarse, 1) - lane(coarse, 0)


@inlined
def _weigh(
    ledger: Ledger, tally: int, kind: int, z: Array, at: int, instants: Array, edge: int
) -> tuple[float, float]:
    """What is _SENT or _HELD at this edge, of the entries from `at` on and of these instants."""
    fine, coarse = respond(ledger.kernels[tally], 3 * kind, z, at, edge)
    for index in range(len(instants)):
        instant = instants[index]
        share = ledger.by_lag[tally, kind, edge - instant.edge]
        fine += share * instant.fine
        coarse += share * instant.coarse
    return fine, coarse


@compiled
def _bank(
    workspace: Workspace, ledger: Ledger, phase: int, z: Array, instants: Array, edge: int
) -> tuple[float, float]:
    """Adds what this part of a phase has sent to the totals. Returns how much of it is still there."""
    tallies = workspace.equations.tallies
    totals = workspace.direct.totals
    staying = (0.0, 0.0)
    left = workspace.channels.moments.shape[1] - edge
    for index in range(len(tallies)):
        tally = tallies[index]
        if tally.source != phase:
            continue
        columns = workspace.equations.counted_in[tally.row]
        held = (0.0, 0.0)
        sent = _weigh(ledger, index, int64(_SENT), z, int64(0), instants, edge)
        if tally.curve != NOWHERE:
            held = _weigh(ledger, index, int64(_HELD), z, int64(0), instants, edge)
        if tally.occupies:
            staying = held
        for degree in range(2):
            for slot in range(TIME_SINCE):
                totals[columns[slot], degree] += sent[degree]
            if tally.curve != NOWHERE and not tally.occupies:
                totals[columns[TIME_SINCE], degree] += held[degree] + left * sent[degree]
                ledger.banked[tally.curve, degree] += sent[degree]
    return staying


@compiled
def _thin_instants(
    chances: Chances, find: int, instants: Array, edge: int, step: float, taken: Array
) -> bool:
    """Moves the part of each instant that is found to `taken`. Returns whether every chance was valid."""
    valid = True
    for index in range(len(instants)):
        instant = instants[index]
        out = taken[index]
        chance = chance_at(chances, find, (edge - instant.edge) * step) if instant.fine != 0 else 0.0
        out.edge = instant.edge
        out.fine = instant.fine * chance
        out.coarse = instant.coarse * chance
        instant.fine *= 1 - chance
        instant.coarse *= 1 - chance
        valid &= 0 <= chance <= 1
    return valid


@compiled
def _inspect(
    workspace: Workspace, finds: Array, chances: Chances, ledger: Ledger, inspection: int, edge: int
) -> bool:
    """Moves what one inspection finds to its targets. Returns whether every chance that it met was valid."""
    tallies = workspace.equations.tallies
    cells = workspace.channels.moments.shape[1]
    valid = True
    for index in range(len(finds)):
        find = finds[index]
        if find.inspection != inspection:
            continue
        for at in range(len(tallies)):
            if tallies[at].occupies and tallies[at].curve == find.state:
                phase = tallies[at].source
                instants = _instants_of(ledger, phase)
                taken = part(ledger.taken_instants, 0, len(instants))
                thin(
                    chances.products[index],
                    workspace.scratch.entries[phase],
                    cells - edge,
                    edge,
                    ledger.taken,
                )
                valid &= _thin_instants(chances, index, instants, edge, workspace.grid.step, taken)
                for degree, found in enumerate(_bank(workspace, ledger, phase, ledger.taken, taken, edge)):
                    ledger.found[find.target, degree] += found
                    workspace.direct.totals[find.column, degree] += found
                    if find.account != NOWHERE:
                        workspace.direct.lumps[find.account, edge, degree] += found
    # Only now, so that one inspection finds nothing twice.
    for head in range(len(ledger.found)):
        _add_instant(ledger, head, edge, ledger.found[head, QUADRATIC], ledger.found[head, LINEAR])
    clear(flat(ledger.found))
    return valid


@compiled
def _take_stock(workspace: Workspace, ledger: Ledger, edge: int) -> None:
    """Fills `ledger.standing`."""
    tallies = workspace.equations.tallies
    at = workspace.channels.moments.shape[1] - edge
    standing = ledger.standing
    copy_into(flat(standing), flat(ledger.banked))
    for index in range(len(tallies)):
        tally = tallies[index]
        if tally.curve != NOWHERE:
            z = workspace.scratch.entries[tally.source]
            instants = _instants_of(ledger, tally.source)
            fine, coarse = _weigh(ledger, index, _HELD if tally.occupies else _SENT, z, at, instants, edge)
            standing[tally.curve, QUADRATIC] += fine
            standing[tally.curve, LINEAR] += coarse


@compiled
def _read(direct: Direct, standing: Array, event: Any, state_stride: int) -> None:
    """Copies the `standing` values to an output time, or to the results at an inspection."""
    states = len(standing) // 2
    for curve in range(len(standing)):
        for degree in range(2):
            if event.point != NOWHERE:
                direct.curves[curve, event.point, degree] = standing[curve, degree]
            else:
                state = curve if curve < states else curve - states
                direct.totals[event.column + state * state_stride, degree] += standing[curve, degree]


@compiled
def _follow(workspace: Workspace, calendar: Calendar, chances: Chances, ledger: Ledger, stop: Array) -> float:
    """Returns the expected number of transitions, or -1 if a chance is invalid."""
    scratch = workspace.scratch
    cell = int64(0)
    thinned = False  # Whether an inspection has changed the past since `look_back` last summed it.
    stocked = False  # Whether `ledger.standing` is up to date.
    transitions = 0.0
    for index in range(len(calendar.events)):
        event = calendar.events[index]
        edge = calendar.edges[event.instant]
        while cell < edge and not stop[0]:
            if thinned or cell & (WIDTH - 1) == 0:
                look_back(workspace.equations, scratch, cell)
            _send_instants(workspace, ledger, cell)
            advance(workspace.equations, scratch, cell)
            for phase in range(workspace.equations.phases):
                transitions += abs(scratch.local[phase, 0])
            cell = cell + 1
            thinned = False
            stocked = False
        if not stocked and (event.inspection == NOWHERE or event.account != NOWHERE):
            _take_stock(workspace, ledger, edge)
            stocked = True
        if event.account != NOWHERE:  # An inspection is paid for if the unit works.
            for state in range(len(workspace.accuracy.failed)):
                if not workspace.accuracy.failed[state]:
                    for degree in range(2):
                        workspace.direct.lumps[event.account, edge, degree] += ledger.standing[state, degree]
        if event.inspection == NOWHERE:
            _read(workspace.direct, ledger.standing, event, calendar.state_stride)
        elif _inspect(workspace, calendar.finds, chances, ledger, event.inspection, edge):
            thinned = True
            stocked = False
            transitions = transitions + 1
        else:
            return -1.0
    for phase in range(len(scratch.entries)):
        _bank(workspace, ledger, phase, scratch.entries[phase], _instants_of(ledger, phase), cell)
    return transitions


@Kernel
def march_inspected(
    workspace: Workspace,
    calendar: Calendar,
    chances: Chances,
    ledger: Ledger,
    stays: Channels,
    batch: Batch,
    stop: Array,
) -> bool:
    """One row's stays are integrated, on this grid or at half its step. False if a chance is of no use."""
    step = workspace.grid.step
    if stays.moments.shape[1] > workspace.channels.moments.shape[1]:
        _join_cells(stays, workspace.table, workspace.channels)
    if chances.verdict[0] == UNKNOWN:
        chances.verdict[0] = weigh_finds(chances, step, workspace.channels.moments.shape[1])
    if chances.verdict[0] == UNUSABLE:
        return False
    _begin(workspace, ledger, batch.registers[0])
    transitions = _follow(workspace, calendar, chances, ledger, stop)
    conclude(workspace, batch, int64(0), transitions, chances.verdict[0] == SHARP)
    return transitions >= 0
