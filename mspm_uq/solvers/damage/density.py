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
from mspm_uq.solvers.damage import effort
from mspm_uq.solvers.damage.breaks import breaks
from mspm_uq.solvers.damage.dormancy import NEW, Dormancy
from mspm_uq.solvers.damage.extent import find_extent, gamma_jumps, shock_jumps
from mspm_uq.solvers.damage.last_reading import LastReading, last_reading
from mspm_uq.solvers.damage.mesh import exponential, lagrange
from mspm_uq.solvers.damage.row import TINY, Row, Totals, finite, reading_density
from mspm_uq.solvers.damage.time_grid import TIME_DIGITS, TimeGrid
from mspm_uq.solvers.hazards.quadrature import gauss
from mspm_uq.solvers.lowering.exits import CUMULATIVE
from mspm_uq.solvers.lowering.timeline import INSPECT, SEE

_EARLIEST = 1e-9
"""Of the horizon. A rate may have a pole at age 0, so it is evaluated no earlier than this."""
_POINTS = 3
"""Gauss points for a rate's mean over a step."""
_FIRST_STEP_POINTS = 24
_FIRST_STEP_GRADING = 10
"""The first step has more points, at this power of their usual places, for a negative power of the age."""
_SIGN_PROBES = 65
"""Even ages, between which the growth is checked for turning negative."""
_NEGLIGIBLE_MASS = 1e-13
"""That a renewal may put past a threshold which leads to a working state."""
_STEP_FORMAT = ".11g"
"""Steps that are the same in this format share a matrix exponential."""
_MOST_NORM = 2
"""Of the matrix in one Taylor series. A step with more is taken in parts."""
_TAYLOR_ERROR = 1e-11
_LEAST_TERMS = 4
"""The series ends when its next term is bounded by the first of these, but has at least so many."""
_SETTLING = 4
"""The lowest cell is not watched in the first one of so many parts of the grid, while a point mass rings."""
_BOTTOM_BAND = 50
"""The density in the lowest cell is judged by the mass that it would put in one of so many parts of the mesh.
"""
_LAW_PLACES = 24
"""Values of the damage in each cell, from which percentiles are read."""


class _Term(NamedTuple):
    """A part of the generator: `operator` times the rates times the masses in `block`."""

    operator: Array
    block: slice
    rates: Callable[[Array], Array]
    """From times to (steps, points): its mean between them."""


class Generator:
    """The matrix of the forward equation, for all the states that carry damage.

    Its *rows* are the masses at each state's points; then the firings of each exit; and last, what has left
    the mesh by its top. `size` counts the masses, and `height` all the rows.
    """

    def __init__(self, row: Row, dormancy: Dormancy, level: int, widening: float) -> None:
        self.row = row
        self.dormancy = dormancy
        states = row.roles.carriers
        self.last_reading = last_reading(row, dormancy, level)
        """If it is given, the density begins there."""
        followed = dormancy.readings[-1:] if self.last_reading else dormancy.readings
        self.extent = find_extent(row, dormancy.extent, followed, widening)
        mesh = self.extent.mesh(level, len(states))
        self.mesh = mesh
        self.blocks = {state: slice(at * len(mesh), (at + 1) * len(mesh)) for at, state in enumerate(states)}
        self.size = len(states) * len(mesh)
        self.height = self.size + len(row.exits) + 1
        self._new = self._when_dormant(NEW, NEW)
        self._entries: dict[tuple[int, int], Array] = {}
        self._steady = np.zeros((self.height, self.height))
        self.timed = list[_Term]()
        """The terms that change with age. The rest are summed in `_steady`."""
        for state in states:
            self._add_growth(state)
            for number in row.exits_of(state):
                timing = row.exits[number].timing
                is_timed = bool(timing.law or timing.names & {"age", "sojourn"})
                self._add(self.firing(number), state, partial(self._hazard, number), is_timed)
        self._propagators: dict[str, Array] = {}
        row.spend(effort.GENERATOR.of(self.size**2))

    def _when_dormant(self, birth: int, epoch: int) -> Array:
        """(points + 1, 1): the masses of a flaw that has not begun to grow. The last is past the top."""
        sizes, weights = self.dormancy.law(birth, epoch, self.mesh.edges)
        return self.mesh.atoms(np.maximum(sizes, self.extent.low)) @ weights[:, None]

    def entries(self, birth: int, epoch: int) -> Array:
        """(rows, states): the column of a unit whose flaw begins to grow in each state."""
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
        """(rows, any), from masses (points + 1, any) in a state. What is past the top passes the threshold.

        `renewing` says that the masses come from a renewal or a repair, and not from growth.
        """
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
            if target not in row.model.absorbing and renewing and np.abs(masses[-1]).max() > _NEGLIGIBLE_MASS:
                raise Unsupported("a new or a repaired flaw may be past the threshold")
            if target in self.blocks and not renewing:  # Passing the threshold renews the damage.
                found += self.placed(target, self._new) * masses[-1]
        return found

    def firing(self, number: int) -> Array:
        """(rows, points): what one firing of an exit does to a unit of mass at each point."""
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
            if (
                self._mean(growth.drift, np.union1d(np.linspace(0, self.row.horizon, _SIGN_PROBES), edges))
                < 0
            ).any():
                add(mesh.down, growth.drift, lambda speed: np.maximum(-speed, 0))
        if growth.noise:
            add(mesh.diffusion, growth.noise, lambda sd: sd**2 / 2)
        if growth.shape_rate and growth.scale and (scale := float(growth.scale.evaluate(values))) > 0:
            add(mesh.jumps(gamma_jumps(scale)), growth.shape_rate, _not_negative)

    def _mean(self, part: Expression, times: Array) -> Array:
        """(steps, points): its mean between each two of the `times`."""
        scope = {**self.row.values, "damage": self.mesh.points}
        if "age" not in part.names:
            return finite(part, scope, (len(times) - 1, len(self.mesh)))
        nodes, weights = gauss(_POINTS)
        ages = np.maximum(times[:-1, None] + np.outer(np.diff(times), nodes), _EARLIEST * self.row.horizon)
        means = np.einsum("snp,n->sp", finite(part, scope | {"age": ages[..., None]}), weights)
        first = int(np.argmax(times[1:] > 0))
        if times[first] == 0:
            nodes, weights = gauss(_FIRST_STEP_POINTS)
            power = _FIRST_STEP_GRADING
            rates = finite(part, scope | {"age": times[first + 1] * nodes[:, None] ** power})
            means[first] = (power * nodes ** (power - 1) * weights) @ rates
        return np.broadcast_to(means, (len(means), len(self.mesh)))

    def _hazard(self, number: int, times: Array) -> Array:
        """(steps, points): an exit's mean hazard.

        A state with a clock is entered only at the start, so its `sojourn` is the age.
        """
        middles = np.maximum(times[:-1] + times[1:], _EARLIEST * self.row.horizon)[:, None] / 2
        rates = self.row.multiplier(number, {"damage": self.mesh.points, "age": middles, "sojourn": middles})
        gained = self.row.gained(number, times) / np.maximum(np.diff(times), TINY)
        return np.broadcast_to(rates * gained[:, None], (len(middles), len(self.mesh)))

    def _add(self, operator: Array, state: int, rates: Callable[[Array], Array], is_timed: bool) -> None:
        if is_timed:
            self.timed.append(_Term(operator, self.blocks[state], rates))
        else:
            self._steady[:, self.blocks[state]] += operator * rates(np.array([0.0, 1.0]))

    def propagator(self, step: float) -> Array:
        """(rows, masses): the exponential of the steady terms, over a step of this width."""
        key = format(step, _STEP_FORMAT)
        if key not in self._propagators:
            half = self._propagators.get(format(step / 2, _STEP_FORMAT))
            if half is None:
                self.row.spend(effort.EXPONENTIAL.of(self.height**3))
                self._propagators[key] = exponential(step * self._steady)
            else:
                self.row.spend(effort.SQUARING.of(self.height**3))
                self._propagators[key] = half @ half
        return np.ascontiguousarray(self._propagators[key][:, : self.size])


def _not_negative(rates: Array) -> Array:
    if (rates < 0).any():
        raise Unsupported("damage.gamma.shape_rate turns negative")
    return rates


class Density:
    """A `Part`: the density in all the states that carry damage, for flaws of one birth."""

    def __init__(self, generator: Generator, grid: TimeGrid, birth: int) -> None:
        self.birth = birth
        self._epochs = grid.epochs(generator.dormancy.steps).tolist()
        self._generator = generator
        self._grid = grid
        self._row = generator.row
        self._size = generator.size
        self._nodes = np.zeros((len(grid.times), generator.height))
        """(nodes, rows): the masses at each node, and the firings in the step before it."""
        self._start = 0
        """The first step that is taken."""
        if reading := generator.last_reading:
            self._start = int(grid.ends[reading.step])
            self._nodes[self._start] = generator.at_reading(reading)
        self._reached = self._start
        self._first = ((-1, -1), np.empty(0))
        """The last result of `_entered`, with what it was for."""
        widths = np.diff(grid.times)
        # Steps of one width are of one kind, and share a propagator.
        _, first, self._kinds = np.unique(
            np.round(widths / self._row.horizon, TIME_DIGITS), return_index=True, return_inverse=True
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
                float(np.sum(2 + self._norms[self._start :])) * effort.TAYLOR_TERMS.of(self._operators.size)
            )
        self._row.spend(len(widths) * effort.STEADY_STEP.of(self._size**2))

    def _timed(self, step: int, column: Array) -> Array:
        """Half a step of what changes with age, by a Taylor series."""
        parts = math.ceil(self._norms[step] / _MOST_NORM) or 1
        amounts = (self._amounts[step] / parts).reshape(-1, *[1] * (column.ndim - 1))
        for _ in range(parts):
            term = column
            bound = 1.0
            power = 0
            while bound > _TAYLOR_ERROR or power < _LEAST_TERMS:
                power += 1
                term = self._operators @ (amounts * term[self._sources]) / power
                column = column + term
                bound = bound * self._norms[step] / parts / (power + 1)
        return column

    def _advanced(self, step: int, masses: Array) -> Array:
        """The rows after a step, from the masses before it. The timed terms get half a step on each side."""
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
        """The rows after the inspection at this step of the timeline."""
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
        """The rows after this step of the timeline, which takes no time."""
        kind = self._grid.line.steps["kind"][index]
        if kind == INSPECT:
            return self._inspected(index, masses)
        after = np.append(masses, np.zeros(self._nodes.shape[1] - self._size))
        if kind == SEE:
            for state, block in self._generator.blocks.items():
                after[block] = self._seen(index, state, after[block])
        return after

    def _seen(self, index: int, state: int, masses: Array) -> Array:
        """One state's masses, jointly with the sighting at this step of the timeline."""
        mesh = self._generator.mesh
        dormancy = self._generator.dormancy
        seen = self._row.sighting(index)
        if state not in seen.states:
            masses = np.zeros(len(masses))
        if seen.damage is None:
            return masses
        if seen.sd:
            return masses * reading_density(seen, mesh.points)
        if dormancy.steps.index(index) in dormancy.unchanged:
            growth = self._row.damage.growth.get(state)
            if not (growth and growth.diffuses):
                raise Unsupported("an exact reading repeats the one before, and the damage may rest")
            return np.zeros(len(masses))
        # An exact reading leaves a point mass. At time 0 it states the damage, and is no evidence.
        at = np.array([seen.damage])
        weight = mesh.atoms(at, "left")[:-1, 0] @ (masses / mesh.volumes) if seen.time else masses.sum()
        return mesh.atoms(at)[:-1, 0] * weight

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
        """(rows, states): at the step's end, of a unit that enters each state at its start."""
        kind = step if self._generator.timed else self._kinds[step]
        key = (kind, self._epochs[step])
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
        """Whether more than this share of the mass comes near the mesh's bottom, where it need not end."""
        generator = self._generator
        extent = generator.extent
        if not extent.is_open_below:
            return False
        late = self._nodes[len(self._nodes) // _SETTLING :]
        lowest = np.hstack([late[:, block][:, : generator.mesh.count] for block in generator.blocks.values()])
        in_band = np.abs(lowest).sum(1) * (extent.top - extent.low) / generator.mesh.widths[0] / _BOTTOM_BAND
        return bool((in_band > most * np.abs(late[:, : self._size]).sum(1).max()).any())

    def damage_laws(self, nodes: Array) -> list[list[tuple[Array, Array]]]:
        return [[self._law_at(node)] for node in nodes]

    def _law_at(self, node: int) -> tuple[Array, Array]:
        """Values of the damage and their masses. Each cell keeps its mass, with any negative part cut off."""
        mesh = self._generator.mesh
        places = (np.arange(_LAW_PLACES) + 0.5) / _LAW_PLACES
        masses = np.sum([self._nodes[node, block] for block in self._generator.blocks.values()], 0)
        cells = np.reshape(masses, (-1, mesh.count))
        parts = np.maximum(cells / gauss(mesh.count)[1] @ lagrange(places, mesh.count).T, 0) + TINY
        parts *= (np.maximum(cells.sum(1), 0) / parts.sum(1))[:, None]
        return (mesh.edges[:-1, None] + np.outer(mesh.widths, places)).ravel(), parts.ravel()
