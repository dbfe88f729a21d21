"""The times at which the grid needs nodes, besides the output times, the inspections and the sightings.

Richardson's extrapolation needs a solution that is smooth within each step. A node that is missing here slows
the convergence, and may make the stated error too small: `validation/damage_coverage.py` would show that.
"""

from __future__ import annotations

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.damage.breaks import breaks
from mspm_uq.solvers.damage.flaw_rules import FlawRules
from mspm_uq.solvers.damage.march import Routes
from mspm_uq.solvers.damage.row import TINY, Row
from mspm_uq.solvers.damage.time_grid import INSTANT, LEAST_STEPS
from mspm_uq.solvers.lowering.exits import FIND
from mspm_uq.solvers.lowering.timeline import INSPECT, START
from mspm_uq.solvers.probability.arrays import TIMES, of_law

_ENDS_OF_LAW = np.array([TINY, 1e3])
"""The cumulative hazards at which a law is taken to begin and to end."""
_EARLIEST_END = 1e-3
"""Of the horizon. A law that begins or ends sooner than this after an entry gets no node for that."""
_MOST_REPEATS = 40
"""Of one certain delay in a row, that get nodes."""
_REPEATS_TO_DOUBLE = 100
"""The pair of nodes around each repeat is a little wider than the last, and so holds all that entered there.
"""
_AFTER_START = 0.5 ** np.arange(1, 6)
_AFTER_INSPECTION = 0.5 ** np.arange(1, 5)
"""Where graded nodes lie, as shares of a step of the coarsest grid."""


def at_breaks(row: Row, routes: Routes, rules: FlawRules | None) -> Array:
    """Where a hazard or the growth changes abruptly with age."""
    parts = row.multipliers([number for number, exit in enumerate(row.exits) if exit.kind != FIND])
    # The paths' own tables follow a growth that cycles, so long as flaws begin only at instants.
    tables_follow_growth = rules and rules.has_cycles and not routes.carries_at_any_time
    if not tables_follow_growth:
        parts += [part for growth in row.damage.growth.values() for part in growth.parts.values()]
    return breaks(parts, "age", row.fixed, 0, row.horizon)


def after_entries(row: Row, routes: Routes, rules: FlawRules | None, present: float) -> Array:
    """Where a law begins or ends, or a certain delay is over, for units that entered at an instant."""
    steps = row.line.steps
    entries = steps["time"][np.isin(steps["kind"], [START, INSPECT])]
    nodes = [np.empty(0)]
    delays = list[float]()
    for law in (exit.timing.law for exit in row.exits if exit.timing.law):
        first, last = of_law(law, row.values, _ENDS_OF_LAW, TIMES)[0].tolist()
        if first == last:
            delays.append(first)
        elif first < last:
            nodes += [
                entries + end for end in (first, last) if _EARLIEST_END * row.horizon < end < row.horizon
            ]
    if rules:
        delays += rules.certain_lives(routes.births)

    may_repeat = routes.at_any_time.any()
    sides = np.array([-1, 1]) * INSTANT * row.horizon
    for delay in (delay for delay in delays if 0 < delay <= row.horizon):
        most = min(row.horizon / delay, _MOST_REPEATS) if may_repeat else 1
        repeats = np.arange(1, most + 1)
        pairs = delay * repeats + np.outer(sides, 1 + repeats / _REPEATS_TO_DOUBLE)
        nodes.append(np.add.outer(entries, pairs).ravel())
        if may_repeat:
            nodes.append(np.add.outer(np.unique(steps["time"]) - delay, sides).ravel())
            # A count jumps where the last of several delays in a row just fits in.
            nodes.append(np.subtract.outer([present, row.horizon], pairs[:, 1:]).ravel())
    return np.concatenate(nodes)


def after_start(row: Row) -> Array:
    """For what is singular at time 0."""
    return _longest_steps(row)[0] * _AFTER_START


def after_inspections(row: Row) -> Array:
    """Just after one, a brief state may empty into another in a burst."""
    steps = row.line.steps
    inspections = steps["time"][steps["kind"] == INSPECT]
    return np.add.outer(inspections, _longest_steps(row).max() * _AFTER_INSPECTION).ravel()


def _longest_steps(row: Row) -> Array:
    """That the coarsest grid can have, between each two times of the timeline."""
    return np.diff(np.unique(row.line.steps["time"])).clip(max=row.horizon / LEAST_STEPS)
