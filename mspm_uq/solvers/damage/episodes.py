"""Follows the units that enter a state at each node in time, each cohort with its own clock and flaw."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.flaws import Flaws
from mspm_uq.solvers.damage.row import Row, reading_density
from mspm_uq.solvers.damage.time_grid import TimeGrid
from mspm_uq.solvers.lowering.timeline import INSPECT, SEE
from mspm_uq.solvers.probability.arrays import TIMES, of_law

_MOST_NUMBERS = 2e6
Rules = Callable[[int], list[tuple[int, Flaws]]]
"""For a node of entry: each rule over its flaw, and the node from which that holds."""


class Episodes:
    """A `Part`, for one state that is entered at these nodes."""

    def __init__(self, row: Row, state: int, grid: TimeGrid, entries: Array, rules: Rules) -> None:
        self._row, self._state, self._grid, self._entries = row, state, grid, entries
        self._hazards, self._finds, self._passage = (
            row.exits_of(state),
            row.exits_of(state, finds=True),
            row.passage(state),
        )
        self._exits = [*self._hazards, *self._finds, *([] if self._passage is None else [self._passage])]
        self._index = {node: at for at, node in enumerate(entries.tolist())}
        nodes = len(grid.times)
        row.spend(30.0 * len(entries) * nodes * (1 + len(self._exits)))
        self._alive, self._stillborn = np.zeros((len(entries), nodes)), np.zeros(len(entries))
        self._fired = np.zeros((nodes - 1, len(entries), len(self._exits)))
        self._masses = np.zeros((2, len(entries)))
        """Of those that entered at the end of the step before each node, and at the start of the one
        after.
        """
        self._groups: dict[tuple[int, int], tuple[Flaws, int, list[int]]] = {}
        for at, node in enumerate(entries.tolist()):
            for start, flaws in rules(node):
                self._groups.setdefault((id(flaws), start), (flaws, start, []))[2].append(at)
        self._reads_damage = any(
            row.exits[number].timing.names & row.damage.changing for number in self._hazards
        )
        for flaws, start, members in sorted(self._groups.values(), key=lambda group: group[1]):
            size = len(flaws.weights) * (nodes if self._reads_damage else 1) + 8 * nodes
            for chunk in np.array_split(
                members, min(int(len(members) * size / _MOST_NUMBERS) + 1, len(members))
            ):
                alive, fired, _ = self._follow(flaws, entries[chunk], nodes - 1)
                self._alive[chunk, start:], self._fired[max(start - 1, 0) :, chunk] = (
                    alive[:, start:],
                    fired[max(start - 1, 0) :],
                )
            if not start:
                self._stillborn[members] = flaws.weights @ (flaws.lives <= 0)
        replaced = self._passage is not None and row.exits[self._passage].to.states.keys() - row.model.failed
        if replaced and self._stillborn.max(initial=0) > 1e-13:
            raise Unsupported("a new flaw may be past the threshold")

    def _follow(self, flaws: Flaws, entries: Array, last: int) -> tuple[Array, Array, Array]:
        """Up to node `last`: the occupancy, the firings, and each flaw's weight there (flaws, entries)."""
        row, times, instants = self._row, self._grid.times, self._grid.instants
        lags = np.maximum(times - times[entries, None], 0)
        alive, fired = np.zeros(lags.shape), np.zeros((len(times) - 1, len(entries), len(self._exits)))
        weights = np.outer(flaws.weights, np.ones(len(entries)))
        for before, end in pairwise([-1, *(step for step in instants if step < last), last]):
            if not (count := int(entries.searchsorted(end, "right"))):
                continue
            nodes, now = slice(before + 1, end + 1), weights[:, :count]
            row.spend(
                1e5
                + 60.0 * now.size * (3 * (end - before) if self._reads_damage else 1)
                + 200.0 * count * (end - before)
            )
            alive[:count, nodes], flows, survival = self._stretch(
                flaws, now, lags[:count, nodes], times[nodes]
            )
            for column, flow in flows.items():
                fired[before + 1 : end, :count, column] = flow.T
            if self._hazards:
                now *= survival
            if end < last:
                self._instant(flaws, now, lags[:count, end], instants[end], fired[end, :count])
        return alive * (np.arange(len(times)) >= entries[:, None]), fired, weights

    def _scope(self, flaws: Flaws, lags: Array, ages: Any, numbers: list[int]) -> dict[str, Any]:
        scope = {name: value.reshape(-1, *[1] * lags.ndim) for name, value in flaws.values.items()}
        if any("damage" in self._row.exits[number].timing.names for number in numbers):
            scope["damage"] = flaws.damage(lags)
        return scope | {"sojourn": lags, "age": ages}

    def _stretch(
        self, flaws: Flaws, weights: Array, lags: Array, times: Array
    ) -> tuple[Array, dict[int, Array], Array]:
        """Between two instants: the occupancy; the firings by column; and the survival of its hazards."""
        row, moments = self._row, flaws.moments(weights)[..., None]
        if not self._hazards or len(times) < 2:
            ended, alive = flaws.split(moments, lags)
            return alive, {-1: np.diff(ended)} if self._passage is not None else {}, np.ones(1)

        def split(factor: Array, at: Array) -> tuple[Array, Array]:
            if len(factor) > 1:
                return flaws.split(flaws.moments(weights[..., None] * factor), at)
            ended, alive = flaws.split(moments, at)
            return ended * factor[0], alive * factor[0]

        least = 1e-12 * row.horizon
        middles = np.maximum(lags[:, 1:] + lags[:, :-1], least) / 2
        scope = self._scope(flaws, middles, np.maximum(times[1:] + times[:-1], least) / 2, self._hazards)
        gains = [
            (row.multiplier(number, scope) * row.gained(number, lags)).reshape(-1, *middles.shape)
            for number in self._hazards
        ]
        stays = [row.roles.staying[number] for number in self._hazards]
        total = sum(
            (gain for gain, stay in zip(gains, stays, strict=True) if not stay), np.zeros((1, *middles.shape))
        )
        survival = np.exp(-np.pad(total.cumsum(2), ((0, 0), (0, 0), (1, 0))))
        exposure = survival[..., :-1] * np.where(total > 0, -np.expm1(-total) / np.maximum(total, 1e-300), 1)
        flows = {
            column: (split(gain * exposure, lags[:, :-1])[1] + split(gain * exposure, lags[:, 1:])[1]) / 2
            for column, gain in enumerate(gains)
        }
        if self._passage is not None:
            mean = (survival[..., 1:] + survival[..., :-1]) / 2
            flows[-1] = split(mean, lags[:, 1:])[0] - split(mean, lags[:, :-1])[0]
        return split(survival, lags)[1], flows, survival[..., -1]

    def _instant(self, flaws: Flaws, weights: Array, lags: Array, index: int, fired: Array) -> None:
        row, step = self._row, self._grid.line.steps[index]
        for column, number in enumerate(self._finds, len(self._hazards)):
            if step["kind"] == INSPECT and row.exits[number].inspection == step["subject"]:
                found = weights * row.multiplier(number, self._scope(flaws, lags, step["time"], [number]))
                fired[:, column] = flaws.split(flaws.moments(found)[..., None], lags[:, None])[1][:, 0]
                if not row.roles.staying[number]:
                    weights -= found
        if step["kind"] == SEE:
            seen = row.sighting(index)
            weights *= self._state in seen.states
            if seen.sd:
                weights *= reading_density(seen, flaws.damage(lags))
            elif seen.damage is not None and not flaws.drawn and self._state in seen.states:
                if seen.damage == flaws.initial:
                    raise Unsupported("an exact reading equals the initial damage")
                weights[:] = 0

    def firings(self, step: int) -> Array:
        found = np.zeros(len(self._row.exits))
        found[self._exits] = self._masses.sum(0) @ self._fired[step]
        return found

    def first_firings(self, step: int) -> Array:
        found = np.zeros((len(self._row.model.states), len(self._row.exits)))
        if step in self._index:
            found[self._state, self._exits] = self._fired[step, self._index[step]]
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
        flows[:-1, self._exits] = (late + early) @ self._fired
        if self._passage is not None:
            flows[entries - 1, self._passage] += late * self._stillborn
            flows[entries, self._passage] += early * self._stillborn
        return occupancy, flows[:-1], 0.0

    def lateness(self) -> Array:
        row, times = self._row, self._grid.times
        found, delays = (
            np.zeros((len(times) - 1, len(row.exits))),
            np.full((len(self._entries), len(self._exits)), np.nan),
        )
        for column, number in enumerate(self._hazards):
            if (law := row.exits[number].timing.law) and law.distribution.family == "fixed":
                delays[:, column] = of_law(law, row.values, np.array([1e-300]), TIMES)[0]
        for flaws, _, members in self._groups.values() if self._passage is not None else ():
            delays[members, -1] = flaws.lives[0] if len(flaws.lives) == 1 else np.nan
        for column in np.flatnonzero(~np.isnan(delays).all(0)).tolist():
            late = np.nan_to_num(
                times[self._entries] + delays[:, column] - (times[1:] + times[:-1])[:, None] / 2
            )
            found[:, self._exits[column]] = (self._fired[..., column] * late) @ self._masses.sum(0)
        return found

    def damage_law(self, node: int) -> tuple[Array, Array]:
        """At a node after all sightings."""
        latest, values, masses = dict[int, Flaws](), [np.empty(0)], [np.empty(0)]
        for flaws, _, members in sorted(self._groups.values(), key=lambda group: group[1]):
            latest |= dict.fromkeys(members, flaws)
        entered = self._masses[0] * (self._entries <= node) + self._masses[1] * (self._entries < node)
        for flaws in {id(flaws): flaws for flaws in latest.values()}.values():
            if members := [at for at, other in latest.items() if other is flaws and entered[at] > 0]:
                members.sort()
                lags = self._grid.times[node] - self._grid.times[self._entries[members]]
                weights = self._follow(flaws, self._entries[members], node)[2] * entered[members]
                values.append(flaws.damage(lags).ravel())
                masses.append((weights * (flaws.lives[:, None] > lags)).ravel())
        return np.concatenate(values), np.concatenate(masses)
