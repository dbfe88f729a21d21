"""What becomes of a unit that enters a state, for each node in time at which one may."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.damage import effort
from mspm_uq.solvers.damage.entrants import Entrants, Exits
from mspm_uq.solvers.damage.flaw_rules import Knowledge
from mspm_uq.solvers.damage.flaws import Flaws
from mspm_uq.solvers.damage.row import Totals
from mspm_uq.solvers.damage.time_grid import TimeGrid


class Stretch(NamedTuple):
    """From one node to another, over which one quadrature holds for an entry's flaw."""

    known: Knowledge | None
    """None where there is no flaw."""
    first: int
    last: int
    window: tuple[int, int] | None = None
    """The nodes between which the time of entry is one of its factors. All those entries share it."""


class Episodes:
    """A `Part`, for one state and one birth."""

    def __init__(
        self,
        exits: Exits,
        grid: TimeGrid,
        entries: Array,
        spread: bool,
        stretches: Callable[[int], list[Stretch]],
        flaws: Callable[[Knowledge | None], Flaws],
        level: int,
    ) -> None:
        """It is entered at the nodes `entries`: in the steps beside them if `spread`, or else at instants."""
        self._exits = exits
        self._grid = grid
        self._entries = entries
        self._spread = spread
        self._flaws = flaws
        self._level = level
        self._row = exits.row
        self._state = exits.state
        self.birth = exits.birth
        nodes = len(grid.times)
        self._numbers = exits.all
        self._passage = exits.passage
        self._index = {node: at for at, node in enumerate(entries.tolist())}
        self._row.spend(effort.PER_STORED_NUMBER * len(entries) * nodes * (1 + len(self._numbers)))
        self._alive = np.zeros((len(entries), nodes))
        """(entries, nodes): the probability that a unit of each entry is still in the state."""
        self._past_threshold = np.zeros(len(entries))
        """The share of each entry whose flaw begins past the threshold."""
        self._fired = np.zeros((nodes - 1, len(entries), len(self._numbers)))
        """(steps, entries, the state's exits): the firings of a unit of each entry."""
        self._masses = np.zeros((2, len(entries)))
        """What entered at each node: *late* in the step before it, and *early* in the step after it."""
        self._stretches = [stretches(node) for node in entries.tolist()]
        self._waiting: dict[Stretch, list[int]] = {}
        """The entries that share each stretch. It is followed only once a unit comes to one of them."""
        for at, found in enumerate(self._stretches):
            for stretch in found:
                self._waiting.setdefault(stretch, []).append(at)
        self._groups: list[tuple[Stretch, list[int]]] = []
        """The stretches that have been followed, with their entries."""
        self._delays = np.full((len(entries), len(self._numbers)), np.nan)
        """For each entry, after how long each exit is certain to fire, if it is."""
        if exits.delay < np.inf:
            self._delays[:, self._numbers.index(exits.by_delay)] = exits.delay

    def _reach(self, node: int) -> int:
        """The index of the entry at this node. Its stretches are followed now, if they have not been."""
        entry = self._index[node]
        for stretch in self._stretches[entry]:
            if members := self._waiting.pop(stretch, None):
                self._follow(stretch, members)
        return entry

    def _follow(self, stretch: Stretch, members: list[int]) -> None:
        """Fills in the occupancy and the firings of these entries, over one stretch."""
        times = self._grid.times
        flaws = self._flaws(stretch.known)
        self._groups.append((stretch, members))
        held = slice(stretch.first, stretch.last + 1)
        steps = slice(max(stretch.first - 1, 0), stretch.last)
        for chosen, entrants, mixing in self._entrants(stretch, members):
            entrants.advance(stretch.last)
            alive = entrants.alive[:, held]
            fired = entrants.fired[steps]
            self._alive[chosen, held] = alive if mixing is None else mixing @ alive
            self._fired[steps, chosen] = fired if mixing is None else mixing @ fired
        if self._passage is None:
            return
        if not math.isnan(flaws.certain_life):
            later = times[self._entries[members]] - times[stretch.window[0]] if stretch.window else 0.0
            self._delays[members, -1] = flaws.certain_life - later
        if not stretch.first:
            self._past_threshold[members] = flaws.weights @ (flaws.lives <= 0)

    def _entrants(
        self, stretch: Stretch, members: list[int]
    ) -> Iterator[tuple[Array, Entrants, Array | None]]:
        """In batches: the indices of some entries, their entrants, and a matrix that mixes those.

        The matrix is None if there is one entrant for each entry. In a window there is instead one for each
        Legendre polynomial in the time of entry.
        """
        grid = self._grid
        flaws = self._flaws(stretch.known)
        if stretch.window:
            assert stretch.known
            assert flaws.waits is not None
            first, last = stretch.window
            times = grid.times[first : last + 1] - grid.times[first]
            nodes = 2 * (times / times[-1]) ** stretch.known.power - 1
            waits = 2 * (flaws.waits / times[-1]) ** stretch.known.power - 1
            mixing = _density_of_entries(nodes)
            weights = flaws.weights * legendre.legvander(waits, mixing.shape[1] - 1).T
            entrants = self._exits.entrants_in_window(
                grid, flaws, first, np.ascontiguousarray(weights), self._level
            )
            yield np.array(members), entrants, mixing
            return
        for entrants in self._exits.entrants(grid, flaws, self._entries[members], self._spread, self._level):
            yield self._entries.searchsorted(entrants.nodes), entrants, None

    def firings(self, step: int) -> Array:
        found = np.zeros(len(self._row.exits))
        found[self._numbers] = self._masses.sum(0) @ self._fired[step]
        return found

    def lateness(self, step: int) -> Array:
        return self._lateness(slice(step, step + 1))[0]

    def _lateness(self, steps: slice) -> Array:
        fired = self._fired[steps]
        times = self._grid.times
        found = np.zeros((len(fired), len(self._row.exits)))
        if not np.isnan(self._delays).all():
            middles = (times[1:][steps] + times[:-1][steps]) / 2
            late = times[self._entries, None] + self._delays - middles[:, None, None]
            found[:, self._numbers] = self._masses.sum(0) @ (fired * np.nan_to_num(late))
        return found

    def first_firings(self, step: int) -> Array:
        found = np.zeros((len(self._row.model.states), len(self._row.exits)))
        if self._spread and step in self._index:
            found[self._state, self._numbers] = self._fired[step, self._reach(step)]
        return found

    def past_threshold(self, node: int) -> float:
        if self._spread and self._passage is not None and node in self._index:
            return float(self._past_threshold[self._reach(node)])
        return 0.0

    def enter(self, step: int, masses: Array, *, early: bool) -> float:
        mass = masses[self._state]
        is_instant = step in self._grid.instants
        if not mass or self._spread == is_instant:
            return 0.0
        entry = self._reach(step if early else step + 1)
        self._masses[int(early), entry] += mass
        return float(mass * self._past_threshold[entry])

    def totals(self) -> Totals:
        late, early = self._masses
        entries = self._entries
        row = self._row
        occupancy = np.zeros((len(self._grid.times), len(row.model.states)))
        flows = np.zeros((len(self._fired) + 1, len(row.exits)))
        occupancy[:, self._state] = (late + early) @ self._alive
        # What enters early in a step is not yet there at the node that begins it.
        occupancy[entries, self._state] -= early * self._alive[range(len(entries)), entries]
        flows[:-1, self._numbers] = (late + early) @ self._fired
        if self._passage is not None:
            flows[entries - 1, self._passage] += late * self._past_threshold
            flows[entries, self._passage] += early * self._past_threshold
        return Totals(occupancy, flows[:-1], self._lateness(slice(None)), 0.0)

    def damage_laws(self, nodes: Array) -> list[list[tuple[Array, Array]]]:
        """The nodes come after all sightings."""
        laws = [list[tuple[Array, Array]]() for _ in nodes]
        exits = self._exits
        if self._state in self._row.roles.others:
            sizes, weights = exits.dormancy.final_law(self.birth)
            return [[(sizes, weights * mass)] for mass in self.totals().occupancy[nodes, self._state]]
        for stretch, members in self._groups:
            if stretch.last < len(self._grid.times) - 1 or not self._masses[:, members].any():
                continue
            for chosen, entrants, mixing in self._entrants(stretch, members):
                late, early = self._masses[:, chosen]
                entries = self._entries[chosen]
                for node, law in zip(nodes.tolist(), laws, strict=True):
                    entrants.advance(node)
                    entered = np.where(entries <= node, late, 0.0) + np.where(entries < node, early, 0.0)
                    damage, masses = entrants.damage_law()
                    if mixing is None:
                        some = entered > 0
                        law.append((damage[some].ravel(), (masses * entered[:, None])[some].ravel()))
                    else:
                        law.append((damage[0], np.maximum(entered @ mixing @ masses, 0)))
        return laws


def _density_of_entries(places: Array) -> Array:
    """(nodes, degrees): from the masses that enter at nodes in -1 to 1, to the Legendre series of their
    density, by least squares. Its degree grows with the root of their number, which keeps that stable.
    """
    count = min(len(places) - 1, round(2 * len(places) ** 0.5))
    by_step = np.diff(legendre.legval(places, legendre.legint(np.eye(count)))).T / 2
    by_node = (np.pad(by_step, ((1, 0), (0, 0))) + np.pad(by_step, ((0, 1), (0, 0)))) / 2
    scales = by_node[:, :1] ** -0.5
    return np.linalg.pinv(by_node * scales).T * scales
