"""What becomes of a unit that enters a state, for each node in time at which one may."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.entrants import Entrants, Exits
from mspm_uq.solvers.damage.flaws import Flaws
from mspm_uq.solvers.damage.row import Row
from mspm_uq.solvers.damage.time_grid import TimeGrid

Rules = Callable[[int], list[tuple[int, Flaws]]]
"""For a node of entry: each rule over its flaw, and the node from which that holds."""


class Episodes:
    """A `Part`, for one state."""

    def __init__(
        self, row: Row, state: int, grid: TimeGrid, instants: Array, any_time: bool, rules: Rules, level: int
    ) -> None:
        """It is entered at the nodes `instants`, and perhaps at `any_time`."""
        self._row, self._state, self._grid, self._level, nodes = row, state, grid, level, len(grid.times)
        self._entries = entries = np.arange(1, nodes) if any_time else instants
        self._spread, self._exits = (entries[:, None] != instants).all(1), Exits(row, state)
        self._numbers, self._passage = self._exits.all, self._exits.passage
        self._index = {node: at for at, node in enumerate(entries.tolist())}
        row.spend(30.0 * len(entries) * nodes * (1 + len(self._numbers)))
        self._alive, self._stillborn = np.zeros((len(entries), nodes)), np.zeros(len(entries))
        self._fired = np.zeros((nodes - 1, len(entries), len(self._numbers)))
        self._masses = np.zeros((2, len(entries)))
        """Of those that entered at the end of the step before each node, and at the start of the one
        after.
        """
        self._groups: dict[tuple[int, int], tuple[Flaws, int, list[int]]] = {}
        for at, node in enumerate(entries.tolist()):
            for start, flaws in rules(node):
                self._groups.setdefault((id(flaws), start), (flaws, start, []))[2].append(at)
        for flaws, start, members in sorted(self._groups.values(), key=lambda group: group[1]):
            for chosen, entrants in self._entrants(flaws, members):
                entrants.advance(nodes - 1)
                self._alive[chosen, start:] = entrants.alive[:, start:]
                self._fired[max(start - 1, 0) :, chosen] = entrants.fired[max(start - 1, 0) :]
            if not start:
                self._stillborn[members] = flaws.weights @ (flaws.lives <= 0)
        replaced = self._passage is not None and row.exits[self._passage].to.states.keys() - row.model.failed
        if replaced and self._stillborn.max(initial=0) > 1e-13:
            raise Unsupported("a new flaw may be past the threshold")

    def _entrants(self, flaws: Flaws, members: list[int]) -> Iterator[tuple[Array, Entrants]]:
        nodes, spread = self._entries[members], self._spread[members]
        for entrants in self._exits.entrants(self._grid, flaws, nodes, spread, self._level):
            yield self._entries.searchsorted(entrants.nodes), entrants

    def firings(self, step: int) -> Array:
        found = np.zeros(len(self._row.exits))
        found[self._numbers] = self._masses.sum(0) @ self._fired[step]
        return found

    def first_firings(self, step: int) -> Array:
        found = np.zeros((len(self._row.model.states), len(self._row.exits)))
        if step in self._index:
            found[self._state, self._numbers] = self._fired[step, self._index[step]]
        return found

    def enter(self, step: int, masses: Array, *, early: bool) -> None:
        if masses[self._state]:
            self._masses[int(early), self._index[step + (not early)]] += masses[self._state]

    def totals(self) -> tuple[Array, Array, float]:
        (late, early), entries, row = self._masses, self._entries, self._row
        occupancy, flows = (
            np.zeros((len(self._grid.times), len(row.model.states))),
            np.zeros((len(self._fired) + 1, len(row.exits))),
        )
        occupancy[:, self._state] = (late + early) @ self._alive
        occupancy[entries, self._state] -= early * self._alive[range(len(entries)), entries]
        flows[:-1, self._numbers] = (late + early) @ self._fired
        if self._passage is not None:
            flows[entries - 1, self._passage] += late * self._stillborn
            flows[entries, self._passage] += early * self._stillborn
        return occupancy, flows[:-1], 0.0

    def lateness(self) -> Array:
        row, times = self._row, self._grid.times
        found, delays = (
            np.zeros((len(times) - 1, len(row.exits))),
            np.full((len(self._entries), len(self._numbers)), np.nan),
        )
        if self._exits.delay < np.inf:
            delays[:, self._numbers.index(self._exits.by_delay)] = self._exits.delay
        for flaws, _, members in self._groups.values() if self._passage is not None else ():
            delays[members, -1] = flaws.lives[0] if len(flaws.lives) == 1 else np.nan
        for column in np.flatnonzero(~np.isnan(delays).all(0)).tolist():
            late = np.nan_to_num(
                times[self._entries] + delays[:, column] - (times[1:] + times[:-1])[:, None] / 2
            )
            found[:, self._numbers[column]] = (self._fired[..., column] * late) @ self._masses.sum(0)
        return found

    def damage_laws(self, nodes: Array) -> list[list[tuple[Array, Array]]]:
        """The nodes come after all sightings."""
        latest, laws = dict[int, Flaws](), [list[tuple[Array, Array]]() for _ in nodes]
        for flaws, _, members in sorted(self._groups.values(), key=lambda group: group[1]):
            latest |= {at: flaws for at in members if self._masses[:, at].any()}
        for flaws in {id(flaws): flaws for flaws in latest.values()}.values():
            members = sorted(at for at, other in latest.items() if other is flaws)
            for chosen, entrants in self._entrants(flaws, members):
                late, early = self._masses[:, chosen]
                for node, law in zip(nodes.tolist(), laws, strict=True):
                    entrants.advance(node)
                    entered = late * (entrants.nodes <= node) + early * (entrants.nodes < node)
                    damage, masses = entrants.damage_law()
                    law.append(
                        (damage[entered > 0].ravel(), (masses * entered[:, None])[entered > 0].ravel())
                    )
        return laws
