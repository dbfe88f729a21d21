"""Follows the density of a random damage process by its forward equation (Kolmogorov and Feller).

On a mesh that is a system of linear differential equations. What is steady in it is solved exactly, by a
matrix exponential; what changes with age is split from that after Strang (1968).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array, Expression
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.breaks import breaks
from mspm_uq.solvers.damage.dormancy import NEW, Dormancy
from mspm_uq.solvers.damage.extent import find_extent, gamma_jumps, shock_jumps
from mspm_uq.solvers.damage.last_reading import LastReading, last_reading
from mspm_uq.solvers.damage.mesh import exponential, lagrange
from mspm_uq.solvers.damage.row import Row, Totals, finite, reading_density
from mspm_uq.solvers.damage.time_grid import TimeGrid
from mspm_uq.solvers.hazards.quadrature import gauss
from mspm_uq.solvers.lowering.exits import CUMULATIVE
from mspm_uq.solvers.lowering.timeline import INSPECT, SEE


class _Term(NamedTuple):
    """A part of the generator: `operator` times the rates times the masses in `block`."""

    operator: Array
    block: slice
    rates: Callable[[Array], Array]
    """From times to (steps, points): its mean between them."""


class Generator:
    """Of all the states that carry damage. Its rows are their masses, the firings of each exit, and what is
    let go.
    """

    def __init__(self, row: Row, dormancy: Dormancy, level: int, widening: float) -> None:
        self.row = row
        self.dormancy = dormancy
        states = row.roles.carriers
        self.last_reading = last_reading(row, dormancy, level)
        """If it is given, the density begins there."""
        followed = dormancy.readings[-1:] if self.last_reading else dormancy.readings
        self.extent = find_extent(row, dormancy.extent, followed, widening)
        self.mesh = mesh = self.extent.mesh(level, len(states))
        self.blocks = {state: slice(at * len(mesh), (at + 1) * len(mesh)) for at, state in enumerate(states)}
        self.size = len(states) * len(mesh)
        self.height = len(states) * len(mesh) + len(row.exits) + 1
        self._new = self._when_dormant(NEW, NEW)
        self._entries: dict[tuple[int, int], Array] = {}
        self._steady = np.zeros((self.height, self.height))
        self.timed = list[_Term]()
        for state in states:
            self._add_growth(state)
            for number in row.exits_of(state):
                timing = row.exits[number].timing
                is_timed = bool(timing.law or timing.names & {"age", "sojourn"})
                self._add(self.firing(number), state, partial(self._hazard, number), is_timed)
        self._propagators: dict[float, Array] = {}
        row.spend(3e5 + 60.0 * self.size**2)

    def _when_dormant(self, birth: int, epoch: int) -> Array:
        """(points + 1, 1)"""
        sizes, weights = self.dormancy.law(birth, epoch, self.mesh.edges)
        return self.mesh.atoms(np.maximum(sizes, self.extent.low)) @ weights[:, None]

    def entries(self, birth: int, epoch: int) -> Array:
        """(rows, states): of a unit whose flaw begins to grow in each state."""
        if (key := (birth, epoch)) not in self._entries:
            masses = self._when_dormant(*key) if self.dormancy.informs else self._new
            self._entries[key] = np.zeros((self.height, len(self.row.model.states)))
            for state in self.blocks:
                self._entries[key][:, state] = self.placed(state, masses)[:, 0]
        return self._entries[key]

    def at_reading(self, reading: LastReading) -> Array:
        """(rows,): the law that it leaves. The unit works then, so all of it is under the top."""
        damage = np.clip(reading.damage, self.extent.low, np.nextafter(self.extent.top, -np.inf))
        return self.placed(reading.state, self.mesh.atoms(damage) @ reading.masses[:, None])[:, 0]

    def placed(self, state: int, masses: Array, renewing: bool = True) -> Array:
        """(rows, any), from (points + 1, any) in a state. What is past the top passes the threshold."""
        found = np.zeros((self.height, masses.shape[1]))
        row = self.row
        found[self.blocks[state]] = masses[:-1]
        if not self.extent.is_threshold:
            found[-1] = masses[-1]
        elif masses[-1].any():
            if (passage := row.passage(state)) is None:
                raise Unsupported("the damage goes on past the threshold")
            found[self.size + passage] = masses[-1]
            (target,) = row.exits[passage].to.states
            if target not in row.model.absorbing and renewing and np.abs(masses[-1]).max() > 1e-13:
                raise Unsupported("a new or a repaired flaw may be past the threshold")
            if target in self.blocks and not renewing:
                found += self.placed(target, self._new) * masses[-1]
        return found

    def firing(self, number: int) -> Array:
        """(rows, points): what it does to a unit of mass at each point."""
        row = self.row
        mesh = self.mesh
        exit = self.row.exits[number]
        growth = row.damage.growth.get(exit.state)
        found = np.zeros((self.height, len(mesh)))
        found[self.size + number] = 1
        if exit.kind == CUMULATIVE and growth and growth.jump:
            return found + self.placed(exit.state, mesh.jumps(shock_jumps(row, growth)), renewing=False)
        after = np.eye(len(mesh) + 1, len(mesh))
        found[self.blocks[exit.state]] -= after[:-1]
        if row.roles.renewing[number]:
            after = self._new
        elif exit.effect.damage:
            scope = row.values | {"level": row.model.level(exit.state).evaluate({}), "damage": mesh.points}
            sizes = finite(exit.effect.damage, scope, len(mesh))
            if sizes.min() < self.extent.low:
                raise Unsupported(f"{exit.effect.key}.damage has no lower bound")
            after = mesh.atoms(sizes)
        for target in exit.to.states.keys() & self.blocks.keys():
            found += row.shares[number, target] * self.placed(target, after)
        return found

    def _add_growth(self, state: int) -> None:
        if not (growth := self.row.damage.growth.get(state)):
            return
        mesh = self.mesh
        values = self.row.values

        def add(operator: Array, part: Expression, change: Callable[[Array], Array]) -> None:
            placed = self.placed(state, operator, renewing=False)
            self._add(placed, state, lambda times: change(self._mean(part, times)), "age" in part.names)

        if growth.drift:
            add(mesh.up, growth.drift, partial(np.maximum, 0))
            edges = breaks([growth.drift], "age", self.row.fixed, 0, self.row.horizon)
            if (self._mean(growth.drift, np.union1d(np.linspace(0, self.row.horizon, 65), edges)) < 0).any():
                add(mesh.down, growth.drift, lambda speed: np.maximum(-speed, 0))
        if growth.noise:
            add(mesh.diffusion, growth.noise, lambda sd: sd**2 / 2)
        if growth.shape_rate and growth.scale and (scale := float(growth.scale.evaluate(values))) > 0:
            add(mesh.jumps(gamma_jumps(scale)), growth.shape_rate, _not_negative)

    def _mean(self, part: Expression, times: Array) -> Array:
        """(steps, points). The first step is graded, for a negative power of the age."""
        scope = {**self.row.values, "damage": self.mesh.points}
        nodes, weights = gauss(3)
        if "age" not in part.names:
            return finite(part, scope, (len(times) - 1, len(self.mesh)))
        ages = np.maximum(times[:-1, None] + np.outer(np.diff(times), nodes), 1e-9 * self.row.horizon)
        means = np.einsum("snp,n->sp", finite(part, scope | {"age": ages[..., None]}), weights)
        first = int(np.argmax(times[1:] > 0))
        nodes, weights = gauss(24)
        if times[first] == 0:
            means[first] = (10 * nodes**9 * weights) @ finite(
                part, scope | {"age": times[first + 1] * nodes[:, None] ** 10}
            )
        return np.broadcast_to(means, (len(means), len(self.mesh)))

    def _hazard(self, number: int, times: Array) -> Array:
        """A state with a clock is entered only at the start."""
        middles = np.maximum(times[:-1] + times[1:], 1e-9 * self.row.horizon)[:, None] / 2
        rates = self.row.multiplier(number, {"damage": self.mesh.points, "age": middles, "sojourn": middles})
        gained = self.row.gained(number, times) / np.maximum(np.diff(times), 1e-300)
        return np.broadcast_to(rates * gained[:, None], (len(middles), len(self.mesh)))

    def _add(self, operator: Array, state: int, rates: Callable[[Array], Array], is_timed: bool) -> None:
        if is_timed:
            self.timed.append(_Term(operator, self.blocks[state], rates))
        else:
            self._steady[:, self.blocks[state]] += operator * rates(np.array([0.0, 1.0]))

    def propagator(self, step: float) -> Array:
        """(rows, masses), of the steady part."""
        key = float(f"{step:.11g}")
        if key not in self._propagators:
            half = self._propagators.get(float(f"{step / 2:.11g}"))
            self.row.spend(5e4 + (0.05 if half is not None else 1.0) * self.height**3)
            self._propagators[key] = exponential(step * self._steady) if half is None else half @ half
        return np.ascontiguousarray(self._propagators[key][:, : self.size])


def _not_negative(rates: Array) -> Array:
    if (rates < 0).any():
        raise Unsupported("damage.gamma.shape_rate turns negative")
    return rates


class Density:
    """A `Part`."""

    def __init__(self, generator: Generator, grid: TimeGrid, birth: int) -> None:
        self.birth = birth
        self._epochs = grid.epochs(generator.dormancy.steps).tolist()
        self._generator = generator
        self._grid = grid
        self._row = generator.row
        self._size = generator.size
        self._nodes = np.zeros((len(grid.times), generator.height))
        """The masses at each, and the firings in the step before it."""
        self._start = 0
        """The first step that is taken."""
        if reading := generator.last_reading:
            self._start = int(grid.ends[reading.step])
            self._nodes[self._start] = generator.at_reading(reading)
        self._reached = self._start
        self._first = ((-1, -1), np.empty(0))
        widths = np.diff(grid.times)
        _, first, self._kinds = np.unique(
            np.round(widths / self._row.horizon, 13), return_index=True, return_inverse=True
        )
        self._propagators = {
            kind: generator.propagator(widths[first[kind]])
            for kind in np.unique(self._kinds[self._start :]).tolist()
            if widths[first[kind]]
        }
        if terms := generator.timed:
            self._operators = np.hstack([term.operator for term in terms])
            self._sources = np.concatenate([np.arange(self._size)[term.block] for term in terms])
            self._amounts = np.hstack([term.rates(grid.times) for term in terms]) * widths[:, None] / 2
            sizes = np.abs(self._operators).sum(0) * self._amounts
            self._norms = sizes.reshape(len(widths), len(terms), -1).max(2).sum(1)
            self._row.spend(
                float(np.sum(2 + self._norms[self._start :])) * (1e5 + 5.0 * self._operators.size)
            )
        self._row.spend(len(widths) * (2e3 + 0.3 * self._size**2))

    def _timed(self, step: int, column: Array) -> Array:
        """Half a step of what changes with age, by a Taylor series."""
        parts = math.ceil(self._norms[step] / 2) or 1
        amounts = (self._amounts[step] / parts).reshape(-1, *[1] * (column.ndim - 1))
        for _ in range(parts):
            term = column
            bound = 1.0
            power = 0
            while bound > 1e-11 or power < 4:
                power += 1
                term = self._operators @ (amounts * term[self._sources]) / power
                column = column + term
                bound = bound * self._norms[step] / parts / (power + 1)
        return column

    def _advanced(self, step: int, masses: Array) -> Array:
        propagator = self._propagators[self._kinds[step]]
        if not self._generator.timed:
            return propagator @ masses
        column = self._timed(
            step, np.concatenate([masses, np.zeros((len(propagator) - self._size, *masses.shape[1:]))])
        )
        after = propagator @ column[: self._size]
        after[self._size :] += column[self._size :]
        return self._timed(step, after)

    def _inspected(self, index: int, masses: Array) -> Array:
        generator = self._generator
        row = self._row
        step = self._grid.line.steps[index]
        scope = {"damage": generator.mesh.points, "age": step["time"], "sojourn": step["time"]}
        after = np.zeros(self._nodes.shape[1])
        for state, block in generator.blocks.items():
            missed, found = row.line.outcome_weights(index, state)
            unnoticed = masses[block]
            for number in row.exits_of(state, finds=True):
                if row.exits[number].inspection == step["subject"]:
                    detected = row.multiplier(number, scope) * masses[block]
                    unnoticed = unnoticed - detected
                    # A firing takes its mass from where it was, which `unnoticed` has allowed for already.
                    after += found * (generator.firing(number) @ detected)
                    after[block] += found * detected
            after[block] += missed * unnoticed
        return after

    def _instant(self, index: int, masses: Array) -> Array:
        generator = self._generator
        row = self._row
        step = self._grid.line.steps[index]
        if step["kind"] == INSPECT:
            return self._inspected(index, masses)
        after = np.append(masses, np.zeros(self._nodes.shape[1] - self._size))
        mesh = generator.mesh
        for state, block in generator.blocks.items():
            if step["kind"] == SEE:
                seen = row.sighting(index)
                after[block] *= state in seen.states
                if seen.sd:
                    after[block] *= reading_density(seen, mesh.points)
                elif (
                    seen.damage is not None
                    and generator.dormancy.steps.index(index) in generator.dormancy.unchanged
                ):
                    if not ((growth := row.damage.growth.get(state)) and growth.diffuses):
                        raise Unsupported("an exact reading repeats the one before, and the damage may rest")
                    after[block] = 0
                elif seen.damage is not None:
                    at = np.array([seen.damage])
                    density = mesh.atoms(at, "left")[:-1, 0] @ (after[block] / mesh.volumes)
                    after[block] = mesh.atoms(at)[:-1, 0] * (density if seen.time else after[block].sum())
        return after

    def firings(self, step: int) -> Array:
        nodes = self._nodes
        size = self._size
        instants = self._grid.instants
        for at in range(self._reached, step + 1):
            masses = nodes[at, :size]
            nodes[at + 1] = (
                self._instant(instants[at], masses) if at in instants else self._advanced(at, masses)
            )
        self._reached = max(self._reached, step + 1)
        return nodes[step + 1, size:-1]

    def _entered(self, step: int) -> Array:
        key = step if self._generator.timed else self._kinds[step], self._epochs[step]
        if self._first[0] != key:
            entries = self._generator.entries(self.birth, self._epochs[step])
            after = self._advanced(step, entries[: self._size])
            after[self._size :] += entries[self._size :]
            self._first = key, after
        return self._first[1]

    def first_firings(self, step: int) -> Array:
        if step < self._start:
            return np.zeros((len(self._row.model.states), len(self._row.exits)))
        return self._entered(step)[self._size : -1].T

    def past_threshold(self, node: int) -> float:
        return 0.0

    def enter(self, step: int, masses: Array, *, early: bool) -> float:
        if masses.any() and step >= self._start:
            entries = (
                self._entered(step) if early else self._generator.entries(self.birth, self._epochs[step + 1])
            )
            self._nodes[step + 1] += entries @ masses
        return 0.0

    def totals(self) -> Totals:
        self.firings(len(self._nodes) - 2)
        generator = self._generator
        nodes = self._nodes
        occupancy = np.zeros((len(nodes), len(self._row.model.states)))
        for state, block in generator.blocks.items():
            occupancy[:, state] = nodes[:, block].sum(1)
        firings = nodes[1:, self._size : -1]
        first_tallied = self._grid.ends[self._grid.line.first_tallied]
        return Totals(
            occupancy, firings, np.zeros(firings.shape), abs(float(nodes[first_tallied:, -1].sum()))
        )

    def lateness(self, step: int) -> Array:
        return np.zeros(len(self._row.exits))

    def touches_bottom(self, most: float) -> bool:
        """Whether more than this share of the mass comes to lie in the lowest cell, where it need not end."""
        generator = self._generator
        late = self._nodes[len(self._nodes) // 4 :]
        lowest = np.hstack([late[:, block][:, : generator.mesh.count] for block in generator.blocks.values()])
        share = (
            np.abs(lowest).sum(1)
            * (generator.extent.top - generator.extent.low)
            / generator.mesh.widths[0]
            / 50
        )
        return generator.extent.is_open_below and bool(
            (share > most * np.abs(late[:, : self._size]).sum(1).max()).any()
        )

    def damage_laws(self, nodes: Array) -> list[list[tuple[Array, Array]]]:
        return [[self._law_at(node)] for node in nodes]

    def _law_at(self, node: int) -> tuple[Array, Array]:
        mesh = self._generator.mesh
        places = (np.arange(24) + 0.5) / 24
        masses = np.sum([self._nodes[node, block] for block in self._generator.blocks.values()], 0)
        cells = np.reshape(masses, (-1, mesh.count))
        parts = np.maximum(cells / gauss(mesh.count)[1] @ lagrange(places, mesh.count).T, 0) + 1e-300
        parts *= (np.maximum(cells.sum(1), 0) / parts.sum(1))[:, None]
        return (mesh.edges[:-1, None] + np.outer(mesh.widths, places)).ravel(), parts.ravel()
