"""The law of a random process at its last reading, where nothing but growth can have happened before that.

A mesh would have to resolve every reading, which is dear if they are many and sharp. But the increments of a
gamma or a Wiener process are independent. So exact readings have a likelihood in closed form, and noisy ones
have a filter. The mesh then begins at the last of them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.damage import Growth
from mspm_uq.solvers.damage import effort
from mspm_uq.solvers.damage.dormancy import Dormancy
from mspm_uq.solvers.damage.extent import knots_around
from mspm_uq.solvers.damage.filtering import FIRST_NODES_PER_SD, WIDEST_RATIO, Resolution, filtered_laws
from mspm_uq.solvers.damage.readings import Series, has_increments, increment_logs
from mspm_uq.solvers.damage.row import Row
from mspm_uq.solvers.lowering.timeline import INSPECT

_MOST_KNOTS = 40
"""Noisy readings that need no more edges than this stay on the mesh, which is of higher order than the
filter. It is a free choice, which bears on the speed.
"""
_LARGEST_LOG = 690.0
"""The evidence must be a floating-point number, and so must its inverse."""
_FIRST_REACH = 7.0
"""Of the filter's grid around a reading, in standard errors. Each level adds one, so that too few show."""


class LastReading(NamedTuple):
    step: int
    """Of the timeline."""
    state: int
    damage: Array
    masses: Array
    """Of those values of the damage, jointly with all the readings. Some may be negative."""


def last_reading(row: Row, dormancy: Dormancy, level: int) -> LastReading | None:
    """At this level of resolution; or None, if the mesh must follow the readings itself."""
    readings = [seen for seen in dormancy.readings if not seen.gives_start]
    if not readings or not (growth := _only_growth(row, dormancy.steps[-1])):
        return None
    times, damage, sd = np.array([(seen.time, seen.damage, seen.sd) for seen in readings], float).T
    if not (np.diff(times, prepend=0) > 0).all():
        return None
    start = math.nan if row.model.start_reading is None else row.model.start_reading
    series = Series(times[None], damage[None], sd[None], np.ones((1, len(times)), bool), np.array([start]))
    (state,) = row.roles.carriers

    if not sd.any():
        log = float(increment_logs(row.model, growth, row.values, series)[0])
        if not abs(log) < _LARGEST_LOG:
            return None
        return LastReading(dormancy.steps[-1], state, damage[-1:], np.array([math.exp(log)]))

    if sd.max() > WIDEST_RATIO * sd.min():
        return None
    if len(knots_around(list(zip(damage.tolist(), sd.tolist(), strict=True)))) <= _MOST_KNOTS:
        return None
    # Increments that are mostly far under the spacing leave an error of first order. Each level halves the
    # spacing, so that the gap between two levels bounds even that.
    resolution = Resolution(FIRST_NODES_PER_SD * 2**level, _FIRST_REACH + level)
    finest_nodes = 4 * resolution.nodes_per_sd * resolution.reach
    row.spend(len(times) * effort.FILTER_STEP.of(finest_nodes**2))
    coarse, fine = filtered_laws(row.model, growth, row.values, series, series.sd, resolution)
    if not (abs(fine.logs[0]) < _LARGEST_LOG and abs(fine.logs[0] - coarse.logs[0]) < 1):
        return None
    # The law and the logarithm of the evidence are each extrapolated after Richardson.
    evidence = math.exp((4 * fine.logs[0] - coarse.logs[0]) / 3)
    masses = np.concatenate([4 * fine.masses[0], -coarse.masses[0]]) / 3
    nodes = np.concatenate([fine.nodes[0], coarse.nodes[0]])
    return LastReading(dormancy.steps[-1], state, nodes, evidence * masses)


def _only_growth(row: Row, last_step: int) -> Growth | None:
    """That of the first state, if a unit that is in it at this step can only have stayed there."""
    model = row.model
    if len(row.roles.carriers) > 1 or row.damage.flaw:
        return None
    (state,) = row.roles.carriers
    growth = row.damage.growth.get(state)
    if not growth or growth.jump or not has_increments(growth):
        return None
    if model.start.states.keys() != {state} or row.exits_of(state):
        return None
    if row.damage.threshold and not (growth.to and growth.to.states.keys() <= set(model.absorbing)):
        return None
    if INSPECT in row.line.steps["kind"][:last_step]:
        return None
    earlier = [row.sighting(step) for step in row.line.sightings.tolist() if step <= last_step]
    if not all(state in seen.states for seen in earlier) or not earlier[-1].states.isdisjoint(
        model.absorbing
    ):
        return None
    return growth
