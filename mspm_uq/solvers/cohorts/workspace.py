"""The memory that the cohort kernels share. It grows in step with the number of cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.cohorts.plan import Plan
from mspm_uq.solvers.compiling.lanes import WIDTH, aligned_zeros
from mspm_uq.solvers.hazards.piecewise import COLUMNS
from mspm_uq.solvers.hazards.quadrature import POINTS

MOST_DEGREE = 4
"""Polynomials in a cell have at most this many coefficients."""
FINE, INVALID, AMBIGUOUS, UNRESOLVED, TOO_MUCH, NO_ROOM, NO_TABLE_ROOM = range(7)
NEGLIGIBLE = 1e-11
"""An invalid value that less probability than this gets to is taken as 0."""
MOST_CUTS = 400
"""A table over age with more pieces than this is projected on the cells, and does not cut them."""
MOST_BREAKS = 96
MOST_POOLED = 9
"""The most cohorts that stand for one pool."""
SMOOTH_FOR, SWING = range(2)
"""What lies ahead of a piece: the span of readings that all of it is smooth over, and how far the hazard
changes before most have left.
"""
FIRST_PIECE, END_PIECE, END_OF_TREE, IS_RECORD = range(4)
"""Of `Work.age_spans`. Only a dense table has a tree, which follows its pieces."""
READING, POSITION = range(2)
"""Of `Work.propagator_clocks`."""
COHORT = np.dtype(
    [
        ("state", "i8"),
        ("level", "i8"),  # its shock count, if the clock restarts
        ("depth", "i8"),  # how many counts it is spread over, if the clock continues; 0 once it is gone
        ("instant", "i8"),  # it entered at one known time, and stands for no others
        ("propagator", "i8"),  # the last that it took; see `propagators.py`
        ("sojourn", "f8"),
        ("cell", "f8"),  # the start of the one in which it entered
        # While it is a Gauss point of the current cell: its weight and place, and what became of unit mass.
        *[(name, "f8") for name in ("weight", "place", "lost", "doubt")],
        # Where it met an invalid value.
        *[(name, "i8") for name in ("trouble", "exit", "shocks")],
        *[(name, "f8") for name in ("reading", "age")],
    ]
)
PROPAGATOR = np.dtype(
    [
        ("next", "i8"),
        *[(name, "f8") for name in ("left", "kept", "lost")],  # its length, and what became of unit mass
        # For a first propagator: its state and level, its place in `first_propagators`, and the next one
        # there.
        *[(name, "i8") for name in ("kind", "bucket", "other")],
    ]
)
_BYTES_OF_PROPAGATORS = 2**25
STATUS = np.dtype(
    [
        # Settings.
        *[(name, "i8") for name in ("degree", "split", "most_panels")],
        ("pooling", "i8"),  # how many cohorts stand for a pool; 0 if there are no pools
        ("swing", "f8"),  # how far the logarithm of survival may come to differ within one
        *[
            (name, "f8")
            for name in ("step", "cutoff", "threshold", "roughness", "horizon", "scope", "discount")
        ],
        ("present", "f8"),  # the age that costs are discounted to
        # The cell.
        *[(name, "f8") for name in ("end", "width")],
        *[
            (name, "i8")
            for name in ("row", "open", "count", "pieces", "cuts", "marks", "next_mark", "panels")
        ],
        # The row whose tables of records are at hand, and the pieces that they take.
        *[(name, "i8") for name in ("row_of_records", "pieces_of_records")],
        ("dense", "i8"),  # how many tables over age are
        ("probes", "i8"),  # how many ages have been tried for their lags
        *[(name, "f8") for name in ("lag", "swing_of_tables")],  # the greatest; see `projections.py`
        # Whether it is like the last; the width of such cells; and how many propagators are kept for them.
        *[("repeats", "i8"), ("usual_width", "f8"), ("propagators", "i8")],
        (
            "invalid_exit",
            "i8",
        ),  # in the panel: the first of the state's exits whose table is invalid, or NONE
        ("pointwise", "i8"),  # a density will be read, for which singular hazards must be followed closely
        *[(name, "f8") for name in ("lost", "transitions")],
        ("negative", "i8"),  # sightings whose chance came out below 0, for being too small for these cells
        # Why it stopped.
        *[(name, "i8") for name in ("outcome", "exit", "shocks")],
        *[(name, "f8") for name in ("reading", "age")],
    ]
)
LEVEL = np.dtype([("scale", "f8"), ("speed", "f8"), ("start", "i8"), ("stop", "i8")])
"""One exit at one shock count, and the rows of its table. A scale of -1 is invalid."""


class Work(NamedTuple):
    status: Array
    registers: Array
    """(rows of values, registers)"""
    weights: Array
    """(rows, states); see `timeline.py`."""
    # Tables.
    pieces: Array
    ahead: Array
    """(pieces, 2), for tables over a clock."""
    age_spans: Array
    """(tables over age, 4): their rows in `pieces`."""
    lags: Array
    """(tables over age, tables over age); see `projections.py`."""
    in_cell: Array
    """(tables over age, COLUMNS): each as one piece over the current cell."""
    levels: Array
    """(exits, levels) of LEVEL."""
    prepared: Array
    """(states,): how many levels of each are."""
    cuts: Array
    marks: Array
    """The times at which something happens to all cohorts at once: steps and cuts."""
    breaks: Array
    fitting: Array
    # Cohorts.
    cohorts: Array
    """Those of one state and level stand oldest first."""
    masses: Array
    """(cohorts, levels if any clock continues, else 1)"""
    readings: Array
    positions: Array
    """These two are (cohorts, exits of a state): each clock's reading, and its row in `pieces`."""
    merged: Array
    """(states, levels): the one cohort of a state that has no memory."""
    order: Array
    """Scratch, for lists of cohorts."""
    pool: Array
    """Scratch for `pooling.py`."""
    pending: Array
    arrived: Array
    """These two are (states,): what is about to enter at this very instant, and all that has."""
    # Propagators.
    usual: Array
    """(tables over age,): their values in the cells that the propagators are of."""
    first_propagators: Array
    """A hash table, by state, level and place of entry."""
    propagators: Array
    propagator_flux: Array
    """(propagators, exits of a state + 1, degrees)"""
    propagator_clocks: Array
    """(propagators, exits of a state, 2): the readings and positions at its end."""
    # One panel, in lanes.
    hazards: Array
    """(levels, exits of a state + 1, lanes). The last is their sum."""
    profiles: Array
    """(exits of a state, lanes): each hazard's factors in its clock and in `age`, which all counts share."""
    outflows: Array
    """(exits of a state + 1, lanes), summed over the counts. The last is the time in the state."""
    clocks: Array
    advances: Array
    many: Array
    basis: Array
    total: Array
    alive: Array
    inflow: Array
    system: Array
    # One cell.
    sums: Array
    """(channels, degrees, lanes). The channels are the exits, each state's time, and each level's shocks."""
    flux: Array
    """(channels, degrees): Legendre moments over the cell."""
    transfers: Array
    """(states, levels, exits of a state + 1, degrees, degrees): from moments of entry to those of a channel.
    """
    entries: Array
    """(states, levels, degrees + 1, degrees): entry's response to the head's moments, and its constant."""
    heads: Array
    """(3, states): the states that are entered; and for each, its place among those, and its depth."""
    matrix: Array
    unknowns: Array


def allocate(plan: Plan, registers: Array, steps: int, levels: int, cohorts: int, pieces: int) -> Work:
    states = len(plan.structure.states)
    exits = len(plan.exits)
    tables = len(plan.structure.age_tables)
    widest = plan.widest
    carried = levels if plan.structure.states["carries"].any() else 1
    stacked = levels if plan.structure.states["stacks"].any() else 1
    channels = exits + states + states * stacked
    cuts = (tables + 1) * MOST_CUTS
    size = states * MOST_DEGREE
    propagators = 1 + _BYTES_OF_PROPAGATORS // (PROPAGATOR.itemsize + 8 * (MOST_DEGREE + 2) * (widest + 1))
    status = np.zeros(1, STATUS)
    status["row"] = status["row_of_records"] = -1
    return Work(
        status=status,
        registers=registers,
        weights=np.empty((0, states)),
        pieces=np.empty((pieces, COLUMNS)),
        ahead=np.empty((pieces, 2)),
        age_spans=np.zeros((tables, 4), np.int64),
        lags=np.zeros((tables, tables)),
        in_cell=np.zeros((tables, COLUMNS)),
        levels=np.zeros((exits, levels), LEVEL),
        prepared=np.zeros(states, np.int64),
        cuts=np.empty(cuts),
        marks=np.empty(2 * steps + cuts + 1),
        breaks=np.empty(MOST_BREAKS + 2),
        fitting=np.zeros((3, COLUMNS)),
        cohorts=np.empty(cohorts, COHORT),
        masses=np.empty((cohorts, carried)),
        readings=np.empty((cohorts, widest)),
        positions=np.empty((cohorts, widest), np.int64),
        merged=np.zeros((states, stacked), np.int64),
        order=np.empty(cohorts, np.int64),
        pool=np.empty((3, MOST_POOLED + 1)),
        pending=np.zeros(states),
        arrived=np.zeros(states),
        usual=np.zeros(tables),
        first_propagators=np.zeros(4096, np.int64),
        propagators=np.empty(propagators, PROPAGATOR),
        propagator_flux=np.empty((propagators, widest + 1, MOST_DEGREE)),
        propagator_clocks=np.empty((propagators, widest, 2)),
        hazards=aligned_zeros(carried, widest + 1, WIDTH),
        profiles=aligned_zeros(widest, WIDTH),
        outflows=aligned_zeros(widest + 1, WIDTH),
        clocks=aligned_zeros(widest, WIDTH),
        advances=np.zeros(widest),
        many=aligned_zeros(registers.shape[1], WIDTH),
        basis=aligned_zeros(MOST_DEGREE, WIDTH),
        total=aligned_zeros(WIDTH),
        alive=aligned_zeros(WIDTH),
        inflow=aligned_zeros(WIDTH),
        system=aligned_zeros(POINTS, WIDTH),
        sums=aligned_zeros(channels, MOST_DEGREE, WIDTH),
        flux=np.zeros((channels, MOST_DEGREE)),
        transfers=np.empty((states, stacked, widest + 1, MOST_DEGREE, MOST_DEGREE)),
        entries=np.empty((states, stacked, MOST_DEGREE + 1, MOST_DEGREE)),
        heads=np.zeros((3, states), np.int64),
        matrix=np.empty((size, size)),
        unknowns=np.empty(size),
    )
