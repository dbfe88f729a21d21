"""Solves the Markov-renewal equations that join the parts, on one time grid.

What is fired within a step enters its next state half at the step's start, and half at its end: the
trapezoidal rule for a Volterra equation, whose error is a series in the square of the step (Linz, 1985).
What fires after a certain delay is shared between the two ends so as to keep its mean time.
"""

from __future__ import annotations

from bisect import bisect_right
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage import effort
from mspm_uq.solvers.damage.dormancy import Dormancy
from mspm_uq.solvers.damage.row import TINY, Part, Row
from mspm_uq.solvers.damage.time_grid import TimeGrid
from mspm_uq.solvers.lowering.exits import FIND
from mspm_uq.solvers.lowering.readout import Outcome
from mspm_uq.solvers.lowering.timeline import INITIAL, INSPECT, SEE, Timeline

_MOST_PASSAGES = 100
"""At one instant. Each replaces a flaw that began past the threshold by another, which may do so too."""
_ROUNDING = 1e-16
"""The share of an entry that need not be followed through more of those passages."""


class Routes:
    """The entries to states that the march carries. A density's own renewals are in its generator."""

    def __init__(self, row: Row, dormancy: Dormancy) -> None:
        roles = row.roles
        failed = list(row.model.absorbing)
        self.dormancy = dormancy
        self.lethal = np.zeros_like(row.shares)
        self.lethal[:, failed] = row.shares[:, failed]
        self.onward = row.shares - self.lethal
        """(exits, states): the shares that enter a working state. `lethal` has those that fail."""
        self.onward[np.array(roles.staying, bool)] = 0
        if roles.as_density:
            inside = [number for number, exit in enumerate(row.exits) if exit.state in roles.carriers]
            self.onward[np.ix_(inside, roles.carriers)] = 0
        is_find = np.array([exit.kind == FIND for exit in row.exits], bool)
        self.at_any_time = self.onward[~is_find].any(0)
        self.by_find = self.onward[is_find].any(0)
        self.at_start = np.isin(range(len(row.model.states)), list(row.model.start.states))
        """These three say, for each state, how it can be entered."""
        self.carries_at_any_time = bool(self.at_any_time[roles.carriers].any())
        """Whether a state that carries the damage can be entered between inspections."""
        self.onward_passage = None
        """The exit at the threshold of a deterministic flaw, if it may lead to a working state."""
        if roles.carriers and not roles.as_density:
            passage = row.passage(roles.carriers[0])
            if passage is not None and self.onward[passage].any():
                self.onward_passage = passage
                # A flaw that begins past the threshold takes that exit at the instant of its entry.
                for entered in (self.at_start, self.by_find):
                    if entered[roles.carriers[0]]:
                        entered |= self.onward[passage] > 0
        self._renewed = np.where(np.array(roles.renewing, bool)[:, None], self.onward, 0.0)
        self._by_newborn: dict[int, dict[int, Array]] = {}
        self.births = [0]
        """The epochs in which a flaw may be new, as far as they need be told apart; see `dormancy.py`."""
        if dormancy.informs and self._renewed[~is_find].any():
            self.births = list(range(len(dormancy.steps) + 1))
        elif dormancy.informs and self._renewed.any():
            inspections = np.flatnonzero(row.line.steps["kind"] == INSPECT)
            self.births = sorted({0, *np.searchsorted(dormancy.steps, inspections).tolist()})

    def by_birth(self, epoch: int) -> dict[int, Array]:
        """`onward` for each birth, as (exits, births × states). A renewed flaw is born in this epoch."""
        newborn = bisect_right(self.births, epoch) - 1
        if newborn not in self._by_newborn:
            exits, states = self.onward.shape
            found = {}
            for place, birth in enumerate(self.births):
                shares = np.zeros((exits, len(self.births), states))
                shares[:, place] = self.onward - self._renewed
                shares[:, newborn] += self._renewed
                found[birth] = shares.reshape(exits, len(self.births) * states)
            self._by_newborn[newborn] = found
        return self._by_newborn[newborn]


class Marched(NamedTuple):
    """The solution on one grid. Each probability is joint with the sightings up to its time."""

    grid: TimeGrid
    parts: list[Part]
    occupancy: Array
    flows: Array
    """(2, steps, exits + states). The first holds the firings, and then the time that their lateness adds in
    each state. The second holds that lateness.
    """
    lost: float

    def outcome(self, depth: int, discount: float, present: float) -> Outcome:
        """Given the sightings. Sums over time use the trapezoidal rule, on the nodes of that depth."""
        grid = self.grid
        line = grid.line
        nodes = np.flatnonzero(grid.depths <= depth)
        times = grid.times[nodes]
        evidence = self.occupancy[grid.ends[line.sightings]].sum(1)[-1] if len(line.sightings) else 1.0
        logs = np.zeros(len(line.steps))
        lost = np.zeros(len(line.steps))
        if evidence > TINY:  # The inverse of less would overflow.
            scale = 1 / evidence
            logs[line.sightings[-1:]] = np.log(evidence)
            lost[:] = self.lost / evidence
        else:
            scale = 0.0
            logs[line.sightings[-1:]] = -np.inf

        # From here on, the first axis holds the undiscounted amounts and the discounted ones.
        flows, lateness = np.add.reduceat(self.flows, nodes[:-1], 1)
        worth = np.exp(np.multiply.outer([0.0, -discount], np.maximum(times - present, 0)))[..., None]
        held = self.occupancy[nodes] * worth
        exits = flows.shape[1] - self.occupancy.shape[1]
        doubled = np.stack([flows, flows - discount * lateness]) * (worth[:, 1:] + worth[:, :-1])
        doubled[..., exits:] += (times[1:] - times[:-1])[:, None] * (held[:, 1:] + held[:, :-1])

        # Each step of the timeline gets the sum of the grid's steps that lead up to it.
        owners = grid.ends.searchsorted(nodes[1:])
        firsts = np.flatnonzero(np.append(True, owners[1:] > owners[:-1]))
        amounts = np.zeros((2, len(line.steps), flows.shape[1]))
        amounts[:, owners[firsts]] = scale / 2 * np.add.reduceat(doubled, firsts, 1)
        return Outcome(logs, lost, scale * self.occupancy[grid.ends], *amounts)


class _Junction:
    """Passes what the parts fire in each step on to the states that it enters.

    Its vectors run over the births, and within each over the states.
    """

    def __init__(self, row: Row, routes: Routes, parts: list[Part], grid: TimeGrid, brief: list[int]) -> None:
        self._row = row
        self._routes = routes
        self._parts = parts
        self._grid = grid
        count = len(row.model.states)
        births = routes.births
        self._spans = {birth: slice(at * count, (at + 1) * count) for at, birth in enumerate(births)}
        self._size = count * len(births)
        self._identity = np.eye(self._size)
        self._at_any_time = np.tile(routes.at_any_time, len(births))
        self._is_brief = np.tile(np.isin(range(count), brief), len(births))
        self._epochs = grid.epochs(routes.dormancy.steps).tolist()
        self._onward = [routes.by_birth(epoch) for epoch in range(self._epochs[-1] + 1)]
        has_fixed_delay = any(
            row.delay(number) < np.inf and routes.onward[number].any() for number in range(len(row.exits))
        )
        self._has_lateness = has_fixed_delay or routes.onward_passage is not None or bool(brief)

    def take_step(self, step: int) -> None:
        onward = self._onward[self._epochs[step]]
        arrivals = np.zeros(self._size)
        for part in self._parts:
            arrivals += part.firings(step) @ onward[part.birth]
        if step == 0:
            start = self._grid.line.weights[INITIAL]
            arrivals[self._spans[0]] = start * self._routes.dormancy.density_of_start
        elif not arrivals.any():
            return
        elif step not in self._grid.instants:
            again = self._arriving_again(step, onward)
            shift = self._shift(step, onward, arrivals)
            # Half of all arrivals enter at the start, and those bring about more within the same step.
            half = np.linalg.solve((2 * self._identity - again).T, arrivals - shift @ again)
            half = np.where(self._at_any_time, half, 0.0)
            self._enter(step, half - shift, onward, early=True)
            arrivals = half + shift
        self._enter(step, arrivals, onward, early=False)

    def _arriving_again(self, step: int, onward: dict[int, Array]) -> Array:
        """(from, to): the arrivals within a step that follow from a unit which enters at its start."""
        again = np.zeros((self._size, self._size))
        for part in self._parts:
            again[self._spans[part.birth]] += part.first_firings(step) @ onward[part.birth]
        passage = self._routes.onward_passage
        if passage is None:
            return again
        at_once = np.zeros(again.shape)
        for part in self._parts:
            if share := part.past_threshold(step):
                source = self._spans[part.birth].start + self._row.exits[passage].state
                at_once[source] += share * onward[part.birth][passage]
        if not at_once.any():
            return again
        try:
            return np.linalg.solve(self._identity - at_once, again)
        except np.linalg.LinAlgError:
            raise Unsupported("every new flaw is past the threshold") from None

    def _shift(self, step: int, onward: dict[int, Array], arrivals: Array) -> Array:
        """The mass to move from the step's start to its end, so that the arrivals keep their mean time."""
        lateness = np.zeros(self._size)
        if not self._has_lateness:
            return lateness
        for part in self._parts:
            lateness += part.lateness(step) @ onward[part.birth]
        lateness[self._is_brief] = 0  # Their entries are spread over the step, not placed at its ends.
        most = np.abs(arrivals) / 2
        return np.clip(lateness / (self._grid.times[step + 1] - self._grid.times[step]), -most, most)

    def _enter(self, step: int, masses: Array, onward: dict[int, Array], *, early: bool) -> None:
        """Enters these masses, and then those that pass the threshold at once."""
        passage = self._routes.onward_passage
        entering = masses
        for _ in range(_MOST_PASSAGES):
            passing = np.zeros(self._size)
            for part in self._parts:
                passed = part.enter(step, entering[self._spans[part.birth]], early=early)
                if passed and passage is not None:
                    passing += passed * onward[part.birth][passage]
            if passage is None or np.abs(passing).sum() <= _ROUNDING * np.abs(masses).sum():
                return
            entering = passing
        raise Unsupported("most new flaws are past the threshold")


def march(row: Row, routes: Routes, parts: list[Part], grid: TimeGrid, brief: list[int]) -> Marched:
    """`brief` lists the states whose parts are those of `brief_stays.py`."""
    line = grid.line
    identity = np.eye(len(row.model.states))
    steps = range(len(grid.times) - 1) if routes.at_any_time.any() else grid.instants
    row.spend(effort.PER_MARCH_STEP * len(steps) * len(routes.births))
    junction = _Junction(row, routes, parts, grid, brief)
    for step in steps:
        junction.take_step(step)
    totals = [part.totals() for part in parts]
    occupancy, flows, lateness, lost = (np.sum(of_parts, 0) for of_parts in zip(*totals, strict=True))
    occupancy += _failed(row, line, grid, flows @ routes.lethal)
    # A late firing keeps a unit for longer in the state that it leaves, and out of the one that it enters.
    delayed = lateness @ (identity[[exit.state for exit in row.exits]] - row.shares)
    flows = np.array([np.hstack([flows, delayed]), np.hstack([lateness, np.zeros(delayed.shape)])])
    return Marched(grid, parts, occupancy, flows, lost)


def _failed(row: Row, line: Timeline, grid: TimeGrid, failures: Array) -> Array:
    """(nodes, states): the occupancy of the failed states, from the failures in each step."""
    failed = list(row.model.absorbing)
    failures[0, failed] += line.weights[INITIAL, failed]
    sightings = np.flatnonzero(line.steps["kind"] == SEE)
    nodes = [0, *grid.ends[sightings].tolist(), len(failures)]
    found = np.zeros((len(failures) + 1, failures.shape[1]))
    for count, (first, last) in enumerate(pairwise(nodes)):
        if count:  # A sighting keeps only the states that agree with it.
            found[first] *= line.weights[line.steps["subject"][sightings[count - 1]]]
        found[first + 1 : last + 1] = found[first] + failures[first:last].cumsum(0)
    return found
