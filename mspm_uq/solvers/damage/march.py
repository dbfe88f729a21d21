"""Solves the Markov-renewal equations that join the parts, on one time grid.

What is fired within a step enters its next state half at the step's start, and half at its end: the
trapezoidal rule for a Volterra equation, whose error is a series in the square of the step (Linz, 1985).
What fires after a certain delay is shared between the two ends so as to keep its mean time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.damage.dormancy import Dormancy
from mspm_uq.solvers.damage.row import Part, Row
from mspm_uq.solvers.damage.time_grid import TimeGrid
from mspm_uq.solvers.lowering.exits import FIND, PASSAGE
from mspm_uq.solvers.lowering.readout import Outcome
from mspm_uq.solvers.lowering.timeline import INITIAL, INSPECT, SEE, Timeline


class Routes:
    """The entries to states that the march carries. A density's own renewals are in its generator."""

    def __init__(self, row: Row, dormancy: Dormancy) -> None:
        roles = row.roles
        failed = list(row.model.absorbing)
        self.dormancy = dormancy
        self.lethal = np.zeros_like(row.shares)
        self.lethal[:, failed] = row.shares[:, failed]
        self.onward = (row.shares - self.lethal) * ~np.array(roles.staying, bool)[:, None]
        if roles.as_density:
            inside = [number for number, exit in enumerate(row.exits) if exit.state in roles.carriers]
            self.onward[np.ix_(inside, roles.carriers)] = 0
        is_find = np.array([exit.kind == FIND for exit in row.exits], bool)
        self.at_any_time, self.by_find = (self.onward[chosen].any(0) for chosen in (~is_find, is_find))
        self._renewed = self.onward * np.array(roles.renewing, bool)[:, None]
        self.births = [0]
        if dormancy.informs and self._renewed[~is_find].any():
            self.births = list(range(len(dormancy.steps) + 1))
        elif dormancy.informs and self._renewed.any():
            inspections = np.flatnonzero(row.line.steps["kind"] == INSPECT)
            self.births = sorted({0, *np.searchsorted(dormancy.steps, inspections).tolist()})

    def by_birth(self, epoch: int) -> dict[int, Array]:
        """`onward` for each birth, as (exits, births × states). A renewed flaw is born in this epoch."""
        places = np.eye(len(self.births))
        newborn = places[np.searchsorted(self.births, epoch, "right") - 1]
        return {
            birth: (
                place[:, None] * (self.onward - self._renewed)[:, None]
                + newborn[:, None] * self._renewed[:, None]
            ).reshape(len(self.onward), len(places) * self.onward.shape[1])
            for birth, place in zip(self.births, places, strict=True)
        }


class Marched(NamedTuple):
    """Jointly with the sightings so far."""

    grid: TimeGrid
    parts: list[Part]
    occupancy: Array
    flows: Array
    """(2, steps, exits + states): the firings, and the time that their lateness adds in each state; and then
    that lateness.
    """
    lost: float

    def outcome(self, depth: int, discount: float, present: float) -> Outcome:
        """With time in states, and discounting, by the trapezoidal rule over the nodes of that depth."""
        grid = self.grid
        line = self.grid.line
        nodes = np.flatnonzero(grid.depths <= depth)
        times = grid.times[nodes]
        totals = self.occupancy[grid.ends[line.sightings]].sum(1)
        evidence = totals[-1] if len(totals) else 1.0
        evidence *= evidence > 1e-300  # The inverse of less would overflow.
        scale = 1 / evidence if evidence > 0 else 0.0
        flows = np.add.reduceat(self.flows, nodes[:-1], 1)
        owners = grid.ends.searchsorted(nodes[1:])
        firsts = np.flatnonzero(np.append(True, owners[1:] > owners[:-1]))
        # Undiscounted, and discounted.
        worth = np.exp(np.multiply.outer([0.0, -discount], np.maximum(times - present, 0)))[..., None]
        held = self.occupancy[nodes] * worth
        exits = flows.shape[2] - self.occupancy.shape[1]
        amounts = np.stack([flows[0], flows[0] - discount * flows[1]]) * (worth[:, 1:] + worth[:, :-1])
        amounts[..., exits:] += (times[1:] - times[:-1])[:, None] * (held[:, 1:] + held[:, :-1])
        found = np.zeros((2, len(line.steps), flows.shape[2]))
        found[:, owners[firsts]] = scale / 2 * np.add.reduceat(amounts, firsts, 1)
        logs = np.zeros(len(line.steps))
        logs[line.sightings[-1:]] = np.log(evidence) if evidence > 0 else -np.inf
        lost = np.full(len(logs), self.lost / evidence if evidence > 0 else 0.0)
        return Outcome(logs, lost, scale * self.occupancy[grid.ends], *found)


def march(row: Row, routes: Routes, parts: list[Part], grid: TimeGrid) -> Marched:
    line = grid.line
    identity = np.eye(len(row.model.states))
    steps = range(len(grid.times) - 1) if routes.at_any_time.any() else grid.instants
    row.spend(4e4 * len(steps) * len(routes.births))
    spans = {
        birth: slice(at * len(identity), (at + 1) * len(identity)) for at, birth in enumerate(routes.births)
    }
    at_any_time = np.tile(routes.at_any_time, len(spans))
    epochs = grid.epochs(routes.dormancy.steps).tolist()
    twice = 2 * np.eye(len(at_any_time))
    by_epoch = [routes.by_birth(epoch) for epoch in range(epochs[-1] + 1)]
    has_delays = any(
        (exit.kind == PASSAGE and not row.roles.as_density) or row.delay(at) < np.inf
        for at, exit in enumerate(row.exits)
        if routes.onward[at].any()
    )
    for step in steps:
        onward = by_epoch[epochs[step]]
        arrivals = np.zeros(len(twice))
        for part in parts:
            arrivals += part.firings(step) @ onward[part.birth]
        if step == 0:
            arrivals[spans[0]] = line.weights[INITIAL] * routes.dormancy.density_of_start
        elif not arrivals.any():
            continue
        elif step not in grid.instants:
            again = np.zeros(twice.shape)
            shift = np.zeros(len(twice))
            for part in parts:
                again[spans[part.birth]] += part.first_firings(step) @ onward[part.birth]
                if has_delays:
                    shift += part.lateness(slice(step, step + 1))[0] @ onward[part.birth]
            most = np.abs(arrivals) / 2
            shift = np.clip(shift / (grid.times[step + 1] - grid.times[step]), -most, most)
            half = np.linalg.solve((twice - again).T, arrivals - shift @ again) * at_any_time
            for part in parts:
                part.enter(step, (half - shift)[spans[part.birth]], early=True)
            arrivals = half + shift
        for part in parts:
            part.enter(step, arrivals[spans[part.birth]], early=False)
    occupancy, flows, lost = (
        np.sum(each, 0) for each in zip(*(part.totals() for part in parts), strict=True)
    )
    occupancy += _failed(row, line, grid, flows @ routes.lethal)
    lateness = np.sum([part.lateness(slice(None)) for part in parts], 0)
    delayed = lateness @ (identity[[exit.state for exit in row.exits]] - row.shares)
    flows = np.array([np.hstack([flows, delayed]), np.hstack([lateness, 0 * delayed])])
    return Marched(grid, parts, occupancy, flows, lost)


def _failed(row: Row, line: Timeline, grid: TimeGrid, failures: Array) -> Array:
    """(nodes, states), from the failures in each step."""
    failed = list(row.model.absorbing)
    failures[0, failed] += line.weights[INITIAL, failed]
    found = np.zeros((len(failures) + 1, failures.shape[1]))
    found[1:] = failures.cumsum(0)
    for at in np.flatnonzero(line.steps["kind"] == SEE):
        node = grid.ends[at]
        found[node] *= line.weights[line.steps["subject"][at]]
        found[node + 1 :] = found[node] + failures[node:].cumsum(0)
    return found
