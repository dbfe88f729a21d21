"""The parts of a march at one level of resolution; and which quadrature each entry's flaw gets."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.damage.brief_stays import BriefStay, BriefVisits
from mspm_uq.solvers.damage.density import Density, Generator
from mspm_uq.solvers.damage.entrants import Exits
from mspm_uq.solvers.damage.episodes import Episodes, Stretch
from mspm_uq.solvers.damage.flaw_rules import FlawRules, Knowledge
from mspm_uq.solvers.damage.flaws import Flaws
from mspm_uq.solvers.damage.march import Routes
from mspm_uq.solvers.damage.paths import NEVER
from mspm_uq.solvers.damage.row import Part, Row
from mspm_uq.solvers.damage.time_grid import TimeGrid
from mspm_uq.solvers.lowering.exits import FIND
from mspm_uq.solvers.lowering.timeline import INSPECT


class Discretisation:
    def __init__(
        self, row: Row, routes: Routes, level: int, widening: float, rules: FlawRules | None
    ) -> None:
        self._row = row
        self._routes = routes
        self._level = level
        self._rules = rules
        as_density = row.roles.as_density and row.roles.carriers
        self.generator = Generator(row, routes.dormancy, level, widening) if as_density else None
        self._no_flaw = Flaws(
            np.ones(1), np.full(1, NEVER), np.zeros(1), initial=float(row.damage.initial.evaluate(row.values))
        )

    def parts(self, grid: TimeGrid, brief: dict[int, BriefStay]) -> list[Part]:
        row = self._row
        parts = list[Part]()
        for birth in self._routes.births:
            if self.generator:
                parts.append(Density(self.generator, grid, birth))
            for state in row.roles.by_episodes:
                if state in brief:
                    parts.append(BriefVisits(row, brief[state], self._routes.dormancy, grid, birth))
                else:
                    parts += self._episodes(grid, state, birth)
        return parts

    def _episodes(self, grid: TimeGrid, state: int, birth: int) -> Iterator[Episodes]:
        """One part for the entries at instants, and one for those spread over the steps; if there are any."""
        routes = self._routes
        dormancy = routes.dormancy
        epochs = grid.epochs(dormancy.steps)
        exits = Exits(self._row, state, dormancy, birth)
        at_instants = [1] if routes.at_start[state] else []
        if routes.by_find[state]:
            kinds = grid.line.steps["kind"]
            at_instants += [step + 1 for step, index in grid.instants.items() if kinds[index] == INSPECT]
        in_steps = range(1, len(grid.times)) if routes.at_any_time[state] else []

        for spread, nodes in ((False, at_instants), (True, in_steps)):
            entries = np.array(nodes, np.intp)
            if len(entries) and state in self._row.roles.carriers:
                # A flaw begins to grow after its birth, and not after a reading that shows it to have grown.
                may_begin = [at >= birth and dormancy.evidence(birth, at) > 0 for at in range(epochs[-1] + 1)]
                entries = entries[np.array(may_begin)[epochs[entries]]]
            if len(entries):
                stretches = partial(self._stretches, exits, grid, epochs, spread)
                yield Episodes(exits, grid, entries, spread, stretches, self._flaws, self._level)

    def _flaws(self, known: Knowledge | None) -> Flaws:
        return self._rules.flaws(self._level, known) if self._rules and known else self._no_flaw

    def _stretches(
        self, exits: Exits, grid: TimeGrid, epochs: Array, spread: bool, node: int
    ) -> list[Stretch]:
        """The spans of time over which an entry at this node is followed, each with one quadrature.

        A quadrature is centred on the readings that its flaw will have. But a unit that returns to a
        working state does so by those that it has had, so it needs a new one after each.
        """
        row = self._row
        rules = self._rules
        last = len(grid.times) - 1
        if not rules or exits.state not in row.roles.carriers:
            return [Stretch(None, 0, last)]
        entry = float(grid.times[node])
        epoch = int(epochs[node])
        known = rules.on_entry(exits.birth, epoch, entry)
        if not (ahead := rules.ahead(epoch)):
            return [Stretch(known, 0, last)]
        returning = [row.exits[at] for at in exits.all if self._routes.onward[at].any()]
        returns_at_any_time = any(exit.kind != FIND for exit in returning)
        steps = [int(grid.ends.searchsorted(node)), *(self._routes.dormancy.steps[at] for at in ahead)]
        starts = [0, *grid.ends[steps[1:]].tolist(), last + 1]
        window = None
        width = 0.0
        power = 1.0
        if spread and rules.has_entry_density:
            # All the entries between two instants share a quadrature, in which their time is a factor.
            opens = max(step + 1 for step in grid.instants if step < node)
            closes = min(step for step in grid.instants if step >= node)
            window = (opens, closes)
            entry = float(grid.times[opens])
            width = float(grid.times[closes]) - entry
            power = rules.power_of_waits(entry)

        found = []
        for count in range(len(ahead) + 1):  # So many of the readings have been taken.
            if count < len(ahead):
                is_inspected = INSPECT in grid.line.steps["kind"][steps[count] : steps[count + 1]]
                if not (returns_at_any_time or (returning and is_inspected)):
                    continue  # No unit returns before the next reading, so nothing reads this stretch.
            first_node = starts[count]
            last_node = starts[count + 1] - 1
            if count == 0:
                found.append(Stretch(known, first_node, last_node))
            elif window and not width:
                break
            else:
                read = known._replace(entry=entry, window=width, growing=ahead[:count], power=power)
                found.append(Stretch(read, first_node, last_node, window))
        return found
