"""Follows the units that enter one state at some nodes in time, each with its own clock and a flaw."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage import effort
from mspm_uq.solvers.damage.breaks import breaks
from mspm_uq.solvers.damage.dormancy import Dormancy
from mspm_uq.solvers.damage.flaws import Flaws
from mspm_uq.solvers.damage.path_hazards import PathHazards, PathPanels, mean_of_decay
from mspm_uq.solvers.damage.row import EARLIEST, Row, reading_density
from mspm_uq.solvers.damage.time_grid import TimeGrid
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.lowering.timeline import INSPECT, SEE

_MOST_NUMBERS = 3e5
"""In the weights of the entrants that are followed together. They then stay in the cache."""
_SOON = 1e-3
"""Of the horizon. A flaw that has not grown within this time is taken to rest."""
_MOST_RESTING = 1e-9
"""The share of the weight that may do so, before a repeated reading is declined."""
_BESIDE_JUMP = 1e-9
"""Relative to the damage at which a chance jumps: where its value on each side is read."""
_NO_WIDTH = 1e-100
"""Stands for the width of a step of no length, in a divisor."""


class Exits:
    """The exits of one state, by their numbers in the row, sorted by what drives each."""

    def __init__(self, row: Row, state: int, dormancy: Dormancy, birth: int) -> None:
        self.row = row
        self.state = state
        self.dormancy = dormancy
        self.birth = birth
        hazards = row.exits_of(state)
        self.finds = row.exits_of(state, finds=True)
        self.passage = row.passage(state)
        self.all = [*hazards, *self.finds]
        if self.passage is not None:
            self.all.append(self.passage)
        self.by_flaw = [number for number in hazards if row.exits[number].timing.names & row.damage.changing]
        """The hazards that differ from flaw to flaw."""
        self.by_clock = [
            number for number in hazards if number not in self.by_flaw and row.delay(number) == np.inf
        ]
        """The other hazards, but for fixed delays."""
        self.by_delay = min(hazards, key=row.delay, default=-1)
        self.delay = row.delay(self.by_delay) if hazards else np.inf
        """That of the soonest fixed delay, which is the exit `by_delay`. It is infinite if there is none."""
        self.by_damage = [number for number in self.finds if "damage" in row.exits[number].timing.names]
        """The finds whose chance goes with the damage."""

    def entrants(
        self, grid: TimeGrid, flaws: Flaws, nodes: Array, spread: bool, level: int
    ) -> Iterator[Entrants]:
        """In batches of `nodes`. If `spread`, a node stands for entries in the steps beside it."""
        aged = [part for part in self.row.multipliers(self.by_flaw) if "age" in part.names]
        # Where a hazard uses `age`, each time of entry needs an integration of its own.
        size = 1 if aged else int(_MOST_NUMBERS / (len(flaws.weights) + len(grid.times))) + 1
        ages = breaks(aged, "age", self.row.fixed, 0, self.row.horizon)
        panels = None
        along = None
        for first in range(0, len(nodes), size):
            if self.by_flaw and (not along or aged):
                entry = float(grid.times[nodes[first]])
                if not panels or len(ages):
                    panels = PathPanels(self.row, flaws, self.by_flaw, level, ages - entry)
                along = PathHazards(panels, entry)
            run = nodes[first : first + size]
            yield Entrants(self, grid, flaws, along, run, np.tile(flaws.weights, (len(run), 1)), spread)

    def entrants_in_window(
        self, grid: TimeGrid, flaws: Flaws, first: int, weights: Array, level: int
    ) -> Entrants:
        """For flaws that each wait their own time from that node, in several sets of `weights`. No two share
        a clock, so all hazards are taken along their paths.
        """
        exits = copy.copy(self)
        row = self.row
        entry = float(grid.times[first])
        exits.by_flaw = self.by_flaw + self.by_clock
        exits.by_clock = []
        along = None
        if exits.by_flaw:
            ages = breaks(row.multipliers(exits.by_flaw), "age", row.fixed, 0, row.horizon)
            along = flaws.kept(
                "hazards",
                lambda: PathHazards(PathPanels(row, flaws, exits.by_flaw, level, ages - entry), entry),
            )
        return Entrants(exits, grid, flaws, along, np.full(len(weights), first), weights, False)


class Entrants:
    """A unit of probability for each node of entry."""

    def __init__(
        self,
        exits: Exits,
        grid: TimeGrid,
        flaws: Flaws,
        along: PathHazards | None,
        nodes: Array,
        weights: Array,
        spread: bool,
    ) -> None:
        self._exits = exits
        self._row = exits.row
        self._grid = grid
        self._flaws = flaws
        self._along = along
        self.nodes = nodes
        self._spread = spread
        self._reached = 0
        self._lags = np.maximum(grid.times - grid.times[nodes, None], 0)
        self._weights = weights
        """(entries, flaws). They leave out the threshold, and the hazards along each path."""
        self.alive = np.zeros(self._lags.shape)
        self.fired = np.zeros((len(grid.times) - 1, len(nodes), len(exits.all)))

    def advance(self, last: int) -> None:
        """Fills `alive` and `fired` up to this node."""
        instants = self._grid.instants
        columns = self._exits.all
        stops = [step for step in instants if self._reached <= step < last]
        for number in self._exits.by_damage:
            if stops and "age" not in self._row.exits[number].timing.names:
                self._chances(number, self._lags[0, stops], 0.0)  # One call serves later entries too.
        for before, end in pairwise([self._reached - 1, *stops, last]):
            count = int(self.nodes.searchsorted(end, "right"))  # So many have entered by the end.
            if not count:
                continue
            span = slice(before + 1, end + 1)
            for_flaws = effort.PER_FLAW.of(len(self._exits.by_flaw)) * len(self._flaws.weights)
            for_steps = effort.PER_ENTRY_AND_STEP * (end - before)
            self._row.spend(effort.PER_STRETCH + count * (for_flaws + for_steps))
            alive, flows = self._stretch(
                self._weights[:count], self._lags[:count, span], self._grid.times[span]
            )
            has_entered = np.arange(before + 1, end + 1) >= self.nodes[:count, None]
            self.alive[:count, span] = np.where(has_entered, alive, 0.0)
            for number, flow in flows.items():
                self.fired[before + 1 : end, :count, columns.index(number)] = flow.T
            if end < last:
                self._instant(count, end)
        self._reached = last

    def damage_law(self) -> tuple[Array, Array]:
        """(entries, flaws), at the node last reached: the damage, and the probability of working with it."""
        flaws = self._flaws
        lags = self._lags[:, self._reached]
        working = np.where(flaws.lives > lags[:, None], self._weights, 0.0)
        if self._along:
            working = working * self._along.survival(lags)
        return flaws.damage(lags), working

    def _by_flaws(self, weights: Array, lags: Array) -> tuple[Array, dict[int, Array]]:
        """By the flaws alone: the weight that works, and how often the exits that they drive have fired."""
        along = self._along
        passage = self._exits.passage
        ended, alive = self._flaws.split(weights * along.at_end if along else weights, lags)
        totals = {} if passage is None else {passage: ended}
        if not along:
            return alive, totals
        fired, doomed = along.mixed(weights, lags)
        return alive + doomed, totals | dict(zip(self._exits.by_flaw, fired, strict=True))

    def _stretch(self, weights: Array, lags: Array, times: Array) -> tuple[Array, dict[int, Array]]:
        """Between two instants: the occupancy at each node, and the firings in each step, by exit.

        The `weights` are reduced in place, by what the clocks and a fixed delay take.
        """
        row = self._row
        exits = self._exits
        is_due = np.zeros(lags.shape, bool)
        if exits.delay < np.inf:
            ages = np.minimum(times[-1] - lags[:, -1:] + exits.delay, row.horizon)
            is_on = row.multiplier(exits.by_delay, {"age": ages, "sojourn": exits.delay}) > 0
            is_due = (lags * (1 + TIE) >= exits.delay) & (lags > 0) & is_on
            lags = np.where(is_due, exits.delay, lags)
        alive, totals = self._by_flaws(weights, lags)
        flows = {number: total[:, 1:] - total[:, :-1] for number, total in totals.items()}
        if exits.by_clock and len(times) > 1:
            survival, flows = self._with_clocks(alive, flows, lags, times)
            alive *= survival
            weights *= survival[:, -1:]
        if is_due.any():
            falls_due = is_due[:, 1:] & ~is_due[:, :-1]
            flows[exits.by_delay] = np.where(falls_due, alive[:, 1:], 0.0)
            alive[is_due] = 0
            weights[is_due[:, -1]] = 0
        return alive, flows

    def _with_clocks(
        self, alive: Array, flows: dict[int, Array], lags: Array, times: Array
    ) -> tuple[Array, dict[int, Array]]:
        """Lets the hazards that all flaws share compete. Returns their survival, and all the firings."""
        row = self._row
        exits = self._exits
        middles = {
            name: np.maximum(clock[..., 1:] + clock[..., :-1], EARLIEST * row.horizon) / 2
            for name, clock in (("sojourn", lags), ("age", times))
        }
        # The clocks stop where a certain life ends within a step.
        life = np.nan_to_num(self._flaws.certain_life * (1 - TIE), nan=np.inf)
        life_ends = (lags[:, :-1] < life) & (life <= lags[:, 1:])
        running = np.minimum(lags, max(life, 0))
        gains = {at: row.multiplier(at, middles) * row.gained(at, running) for at in exits.by_clock}
        total = np.zeros(life_ends.shape)
        for number, gain in gains.items():
            if not row.roles.staying[number]:
                total = total + gain
        survival = np.exp(-np.hstack([np.zeros((len(lags), 1)), total.cumsum(1)]))
        mean_survival = survival[:, :-1] * mean_of_decay(total)

        at_passage = np.where(life_ends, survival[:, 1:], mean_survival)
        exposed = mean_survival * np.where(life_ends, alive[:, :-1], (alive[:, 1:] + alive[:, :-1]) / 2)
        flows = {
            at: flow * (at_passage if at == exits.passage else mean_survival) for at, flow in flows.items()
        }
        return survival, flows | {at: gain * exposed for at, gain in gains.items()}

    def _inspect(self, count: int, node: int) -> None:
        """An inspection of the first `count` entries. What disagrees with a known outcome is dropped."""
        row = self._row
        exits = self._exits
        index = self._grid.instants[node]
        step = self._grid.line.steps[index]
        weights = self._weights[:count]
        lags = self._lags[:count, node]
        missed, found = row.line.outcome_weights(index, exits.state)
        number = next((at for at in exits.finds if row.exits[at].inspection == step["subject"]), None)
        if number is None:
            weights *= missed
            return
        detected = weights * self._detection(number, lags, step["time"])
        working = self._by_flaws(detected, lags[:, None])[0][:, 0]
        self.fired[node, :count, exits.all.index(number)] = found * working
        weights -= detected
        weights *= missed
        if row.roles.staying[number]:
            weights += found * detected

    def _instant(self, count: int, node: int) -> None:
        kind = self._grid.line.steps["kind"][self._grid.instants[node]]
        if kind == INSPECT:
            self._inspect(count, node)
        elif kind == SEE:
            self._see(count, node)

    def _see(self, count: int, node: int) -> None:
        """Multiplies the weights of the first `count` entries by the likelihood of a sighting."""
        row = self._row
        exits = self._exits
        flaws = self._flaws
        index = self._grid.instants[node]
        weights = self._weights[:count]
        lags = self._lags[:count, node]
        seen = row.sighting(index)
        if exits.state not in seen.states:
            weights[:] = 0
            return
        if seen.damage is None:
            return
        reading = exits.dormancy.steps.index(index)
        if not flaws.drawn:
            weights *= exits.dormancy.chance(exits.birth, reading)
        elif seen.sd:
            weights *= reading_density(seen, flaws.damage(lags))
        elif reading in exits.dormancy.unchanged:
            later = lags + _SOON * row.horizon
            is_resting = (flaws.damage(later) == flaws.damage(lags)) & (flaws.lives > later[:, None])
            if np.abs(weights[is_resting]).sum() > _MOST_RESTING * np.abs(weights).sum():
                raise Unsupported("an exact reading repeats the one before, and the damage may rest")
            weights[:] = 0
        # Any other exact reading is in the weights of the quadrature already.

    def _scope(self, number: int, lags: Array, age: float) -> dict[str, Any]:
        flaws = self._flaws
        is_timed = "sojourn" in self._row.exits[number].timing.names
        waits = 0 if flaws.waits is None else flaws.waits
        return flaws.values | {"sojourn": lags[:, None] - waits if is_timed else 0, "age": age}

    def _chances(self, number: int, lags: Array, age: float) -> Array:
        """(lags, flaws): the chance of a find that uses the damage. Without `age`, inspections share it."""
        row = self._row
        flaws = self._flaws

        def at_lags(new: Array) -> Array:
            return row.multiplier(number, self._scope(number, new, age) | {"damage": flaws.damage(new)})

        uses_age = "age" in row.exits[number].timing.names
        return flaws.by_lag((number, age if uses_age else None), lags, at_lags)

    def _detection(self, number: int, lags: Array, age: float) -> Array:
        """(entries, flaws): the chance of a find.

        A jump at some damage is averaged over the times that a node stands for, with the trapezoidal rule's
        triangular weight. It would otherwise make that rule's error erratic.
        """
        row = self._row
        flaws = self._flaws
        scope = self._scope(number, lags, age)
        if number not in self._exits.by_damage:
            return row.multiplier(number, scope)
        chances = self._chances(number, lags, age)
        if not (flaws.drawn and self._spread):
            return chances
        widths = np.append(np.diff(self._grid.times), 0)
        nodes = self.nodes[: len(lags)]
        earlier = widths[nodes - 1]
        later = widths[nodes]
        for level in breaks(row.multipliers([number]), "damage", row.fixed, *flaws.drawn.extent, jumps=True):
            below = row.multiplier(number, scope | {"damage": level - _BESIDE_JUMP * abs(level)})
            above = row.multiplier(number, scope | {"damage": level + _BESIDE_JUMP * abs(level)})
            times = flaws.drawn.time_to(level)
            near = np.nonzero((times < (lags + earlier)[:, None]) & (times > (lags - later)[:, None]))
            entry, flaw = near
            # The share of the triangle that lies on the other side of the jump. Its sign is that side's.
            side = np.where(flaws.damage(lags)[near] > level, -later[entry], earlier[entry]) + _NO_WIDTH
            beyond = np.maximum(1 - np.abs((lags[entry] - times[flaw]) / side), 0)
            share = beyond**2 * side / (earlier + later + _NO_WIDTH)[entry]
            chances[near] += np.broadcast_to(above - below, chances.shape)[near] * share
        return chances
