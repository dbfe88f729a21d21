"""The parts of a march at one level of resolution; and which quadrature each entry's flaw gets."""

from __future__ import annotations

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
        routes = self._routes
        dormancy = self._routes.dormancy
        inspected = [step + 1 for step, at in grid.instants.items() if grid.line.steps["kind"][at] == INSPECT]
        epochs = grid.epochs(dormancy.steps)
        parts = list[Part]()
        for birth in routes.births:
            if self.generator:
                parts.append(Density(self.generator, grid, birth))
            # A flaw begins to grow after its birth, and not after a reading that shows it to have grown.
            is_open = np.array(
                [at >= birth and dormancy.evidence(birth, at) > 0 for at in range(epochs[-1] + 1)]
            )
            for state in (*row.roles.others, *(() if self.generator else row.roles.carriers)):
                if state in brief:
                    parts.append(BriefVisits(row, brief[state], dormancy, grid, birth))
                    continue
                exits = Exits(row, state, dormancy, birth)
                instants = ([1] if routes.at_start[state] else []) + inspected * bool(routes.by_find[state])
                for spread, nodes in enumerate((instants, range(1, len(epochs) * routes.at_any_time[state]))):
                    entries = np.array(nodes, np.intp)
                    if state in row.roles.carriers:
                        entries = entries[is_open[epochs[entries]]]
                    if len(entries):
                        stretches = partial(self._stretches, exits, grid, epochs, bool(spread))
                        parts.append(
                            Episodes(exits, grid, entries, bool(spread), stretches, self._flaws, self._level)
                        )
        return parts

    def _flaws(self, known: Knowledge | None) -> Flaws:
        return self._rules.flaws(self._level, known) if self._rules and known else self._no_flaw

    def _stretches(
        self, exits: Exits, grid: TimeGrid, epochs: Array, spread: bool, node: int
    ) -> list[Stretch]:
        """A quadrature is centred on the readings that its flaw will have. But a unit that returns to a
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
        returning = [row.exits[at].kind == FIND for at in exits.all if self._routes.onward[at].any()]
        steps = [int(grid.ends.searchsorted(node)), *(self._routes.dormancy.steps[at] for at in ahead)]
        starts = [0, *grid.ends[steps[1:]].tolist(), last + 1]
        window = None
        if spread and rules.has_entry_density:
            window = (
                max(step + 1 for step in grid.instants if step < node),
                min(step for step in grid.instants if step >= node),
            )
            entry = float(grid.times[window[0]])
        width = float(grid.times[window[1]]) - entry if window else 0.0
        found = []
        power = rules.power_of_waits(entry) if window else 1.0
        for count in range(len(ahead) + 1):
            is_inspected = (
                INSPECT in grid.line.steps["kind"][steps[count] : steps[min(count + 1, len(ahead))]]
            )
            if count < len(ahead) and not (returning and (is_inspected or not all(returning))):
                continue
            if count and window and not width:
                break
            read = known._replace(entry=entry, window=width, growing=ahead[:count], power=power)
            nodes = starts[count], starts[count + 1] - 1
            found.append(Stretch(read, *nodes, window) if count else Stretch(known, *nodes))
        return found
