"""Solves the Markov-renewal equations that join the parts, on one time grid.

What is fired within a step enters its next state half at the step's start, and half at its end: the
trapezoidal rule for a Volterra equation, whose error is a series in the square of the step (Linz, 1985).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.damage.breaks import breaks, jumps_with
from mspm_uq.solvers.damage.density import Density, Generator
from mspm_uq.solvers.damage.episodes import Episodes
from mspm_uq.solvers.damage.flaw_factors import FlawFactors
from mspm_uq.solvers.damage.flaw_rule import FlawRule
from mspm_uq.solvers.damage.flaws import Flaws
from mspm_uq.solvers.damage.paths import NEVER
from mspm_uq.solvers.damage.row import Part, Row
from mspm_uq.solvers.damage.time_grid import TimeGrid
from mspm_uq.solvers.lowering.exits import FIND
from mspm_uq.solvers.lowering.readout import Outcome
from mspm_uq.solvers.lowering.timeline import INITIAL, INSPECT, SEE, Timeline

_MOST_LAGS = 240
"""Over the dimensions of the rule: how many times since an entry it is cut at."""


class Routes:
    """The entries to states that the march carries. A density's own renewals are in its generator."""

    def __init__(self, row: Row) -> None:
        roles, failed = row.roles, list(row.model.failed)
        self.lethal = np.zeros_like(row.shares)
        self.lethal[:, failed] = row.shares[:, failed]
        self.onward = (row.shares - self.lethal) * ~np.array(roles.staying, bool)[:, None]
        if roles.as_density:
            inside = [number for number, exit in enumerate(row.exits) if exit.state in roles.carriers]
            self.onward[np.ix_(inside, roles.carriers)] = 0
        is_find = np.array([exit.kind == FIND for exit in row.exits], bool)
        self.at_any_time, self.by_find = (self.onward[chosen].any(0) for chosen in (~is_find, is_find))


class FlawRules:
    """Over the flaws that begin at each time, at each level of resolution."""

    def __init__(self, row: Row, reach: float, tolerance: float) -> None:
        self._row, self.factors, steps = row, FlawFactors(row, reach, tolerance), row.line.steps
        self._inspections = np.unique(steps["time"][steps["kind"] == INSPECT])
        by_age = self.factors.growth.by_age
        self._bends = np.append(
            breaks([by_age] if by_age else [], "age", row.fixed, 0, row.horizon), row.horizon
        )
        """The ages at which the law of the life bends or ends."""
        (state,) = row.roles.carriers
        self._delays = [row.delay(at) for at in row.exits_of(state) if 0 < row.delay(at) < row.horizon]
        self._chances = row.multipliers(row.exits_of(state, finds=True))
        self._rules: dict[tuple[float, int, bool], tuple[FlawRule, Array, Array]] = {}
        self._flaws: dict[tuple[int, tuple[float, int, bool]], Flaws] = {}

    @property
    def has_jumps(self) -> bool:
        """Whether a chance of detection may jump at some damage."""
        return any(jumps_with(chance, "damage") for chance in self._chances)

    def flaws(self, level: int, entry: float, readings: Sequence[int], is_first: bool) -> Flaws:
        row, known = self._row, self._row.known_start if is_first else None
        entry *= bool(readings or self.factors.growth.by_age)
        if (key := (entry, len(readings), known is None)) not in self._rules:
            shared = not (readings or self.factors.growth.by_age)
            origins = np.append(0, self._inspections) if shared else np.array([entry])
            for delay in self._delays if shared else ():
                origins = np.add.outer(origins, np.arange(0, min(row.horizon, 8 * delay), delay)).ravel()
            marks = np.append(row.line.steps["time"][row.line.sightings], self._bends)
            inspected, marked = (_lags(times, origins, row.horizon) for times in (self._inspections, marks))
            lags = np.unique([*inspected, *marked, *self._delays])
            if len(lags) * self.factors.dimensions > _MOST_LAGS:
                lags = np.union1d(_lags(marks, origins[:1], row.horizon), self._delays)
            rule = FlawRule(self.factors, entry, [row.sighting(at) for at in readings], known)
            self._rules[key] = rule, lags, inspected
        if (level, key) not in self._flaws:
            rule, lags, inspected = self._rules[key]
            self._flaws[level, key] = rule.flaws(level, lags, inspected)
        return self._flaws[level, key]


class Discretisation:
    """Of the damage, at one level of resolution."""

    def __init__(self, row: Row, level: int, widening: float, rules: FlawRules | None) -> None:
        self._row, self._level, self._flaw_rules, steps = row, level, rules, row.line.steps
        self.generator = (
            Generator(row, level, widening) if row.roles.as_density and row.roles.carriers else None
        )
        self._readings = [
            at
            for at in row.line.sightings.tolist()
            if row.sighting(at).sd or (row.sighting(at).is_exact_reading and steps["time"][at])
        ]
        self._none = Flaws(
            np.ones(1), np.full(1, NEVER), np.zeros(1), initial=float(row.damage.initial.evaluate(row.values))
        )

    def parts(self, grid: TimeGrid, routes: Routes) -> list[Part]:
        row = self._row
        inspections = [
            step + 1 for step, at in grid.instants.items() if grid.line.steps["kind"][at] == INSPECT
        ]
        parts: list[Part] = [Density(self.generator, grid)] if self.generator else []
        for state in (*row.roles.others, *(() if self.generator else row.roles.carriers)):
            entries = [1] * (state in row.model.start.states) + inspections * bool(routes.by_find[state])
            returns = bool(routes.onward[[exit.state == state for exit in row.exits]].any())
            rules = (
                partial(self._rules, grid, returns)
                if state in row.roles.carriers
                else lambda _: [(0, self._none)]
            )
            instants, any_time = np.array(entries, np.intp), routes.at_any_time[state]
            parts.append(Episodes(row, state, grid, instants, any_time, rules, self._level))
        return parts

    def _rules(self, grid: TimeGrid, returns: bool, node: int) -> list[tuple[int, Flaws]]:
        """A unit that `returns` to a working state does so by what was known of its flaw at the time."""
        assert self._flaw_rules
        ahead = [at for at in self._readings if grid.ends[at] > node]
        counts = range(len(ahead) + 1) if returns else [len(ahead)]
        return [
            (
                int(grid.ends[ahead[count - 1]]) if count and returns else 0,
                self._flaw_rules.flaws(self._level, float(grid.times[node]), ahead[:count], node == 1),
            )
            for count in counts
        ]


def _lags(times: Array, origins: Array, horizon: float) -> Array:
    lags = np.unique(np.round(np.subtract.outer(times, origins) / horizon, 12)) * horizon
    return lags[lags >= 0]


class Marched(NamedTuple):
    """Jointly with the sightings so far."""

    grid: TimeGrid
    parts: list[Part]
    occupancy: Array
    flows: Array
    lost: float
    lateness: Array
    delayed: Array
    """(steps, states): what that adds to the time in each."""

    def outcome(self, depth: int, discount: float, present: float) -> Outcome:
        """With time in states, and discounting, by the trapezoidal rule over the nodes of that depth."""
        grid, line = self.grid, self.grid.line
        nodes = np.flatnonzero(grid.depths <= depth)
        times, totals = grid.times[nodes], self.occupancy[grid.ends[line.sightings]].sum(1)
        evidence = totals[-1] if len(totals) else 1.0
        evidence *= evidence > 1e-300  # The inverse of less would overflow.
        scale = 1 / evidence if evidence > 0 else 0.0
        occupancy, firings = scale * self.occupancy, scale * self.flows
        late, delayed = (scale * np.add.reduceat(part, nodes[:-1]) for part in (self.lateness, self.delayed))
        firings, held, widths = (
            np.add.reduceat(firings, nodes[:-1]),
            occupancy[nodes],
            np.diff(times)[:, None],
        )
        owners, found = grid.ends.searchsorted(nodes[1:]), []
        firsts = np.flatnonzero(np.append(True, owners[1:] > owners[:-1]))
        for rate in dict.fromkeys([0.0, discount]):
            worth = np.exp(-rate * np.maximum(times - present, 0))[:, None]
            middle = (worth[1:] + worth[:-1]) / 2
            stays = widths * ((held * worth)[1:] + (held * worth)[:-1]) / 2 + delayed * middle
            found.append(np.zeros((len(line.steps), firings.shape[1] + held.shape[1])))
            found[-1][owners[firsts]] = np.add.reduceat(
                np.hstack([(firings - rate * late) * middle, stays]), firsts
            )
        logs = np.zeros(len(line.steps))
        logs[line.sightings[-1:]] = np.log(evidence) if evidence > 0 else -np.inf
        lost = np.full(len(logs), self.lost / evidence if evidence > 0 else 0.0)
        return Outcome(logs, lost, occupancy[grid.ends], found[0], found[-1])


def march(row: Row, routes: Routes, parts: list[Part], grid: TimeGrid) -> Marched:
    line, identity = grid.line, np.eye(len(row.model.states))
    steps = range(len(grid.times) - 1) if routes.at_any_time.any() else grid.instants
    row.spend(4e4 * len(steps))
    for step in steps:
        arrivals = sum(part.firings(step) for part in parts) @ routes.onward
        if step == 0:
            arrivals = line.weights[INITIAL]
        elif step not in grid.instants:
            again = sum(part.first_firings(step) for part in parts) @ routes.onward
            arrivals = np.linalg.solve(2 * identity - again.T, arrivals) * routes.at_any_time
            for part in parts:
                part.enter(step, arrivals, early=True)
        for part in parts:
            part.enter(step, arrivals, early=False)
    occupancy, flows, lost = (
        np.sum(each, 0) for each in zip(*(part.totals() for part in parts), strict=True)
    )
    occupancy += _failed(row, line, grid, flows @ routes.lethal)
    lateness = np.sum([part.lateness() for part in parts], 0)
    delayed = lateness @ (identity[[exit.state for exit in row.exits]] - routes.lethal)
    return Marched(grid, parts, occupancy, flows, lost, lateness, delayed)


def _failed(row: Row, line: Timeline, grid: TimeGrid, failures: Array) -> Array:
    """(nodes, states), from the failures in each step."""
    failed = list(row.model.failed)
    failures[0, failed] += line.weights[INITIAL, failed]
    found = np.zeros((len(failures) + 1, failures.shape[1]))
    found[1:] = failures.cumsum(0)
    for at in np.flatnonzero(line.steps["kind"] == SEE):
        node = grid.ends[at]
        found[node] *= line.weights[line.steps["subject"][at]]
        found[node + 1 :] = found[node] + failures[node:].cumsum(0)
    return found
