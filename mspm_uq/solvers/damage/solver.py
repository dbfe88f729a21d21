"""Refines the damage's discretisation and the time step, each until its error is within the tolerance.

Results on time steps h and h / 2 are extrapolated after Richardson. The error in time is the gap to the
same from 2h and h. That in damage is the gap to the level of resolution before.
"""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.laws.distributions import parse_law
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import RowSolver, Unsupported, Work
from mspm_uq.solvers.damage.breaks import breaks
from mspm_uq.solvers.damage.density import Density
from mspm_uq.solvers.damage.discretisation import Discretisation
from mspm_uq.solvers.damage.dormancy import Dormancy
from mspm_uq.solvers.damage.flaw_rules import FlawRules
from mspm_uq.solvers.damage.march import Marched, Routes, march
from mspm_uq.solvers.damage.moving_features import require_fixed_features
from mspm_uq.solvers.damage.roles import assign_roles
from mspm_uq.solvers.damage.row import Row
from mspm_uq.solvers.damage.time_grid import INSTANT, TimeGrid
from mspm_uq.solvers.lowering.exits import FIND
from mspm_uq.solvers.lowering.readout import CURVES, Readout
from mspm_uq.solvers.lowering.timeline import INSPECT, START, timeline
from mspm_uq.solvers.probability.arrays import TIMES, of_law

LEAST = 1e-12
"""Below this probability, the tolerance is absolute."""
_REACHES = (6.3, 8.6)
_MOST_LEVELS, _MOST_DEPTH = 9, 8


class DamageSolver(RowSolver):
    name = "renewal"
    meets_tolerance = True
    system: StateModel

    def __init__(self, model: StateModel, times: Array, tolerance: float) -> None:
        self._readout, self._times, self._tolerance = Readout(model, times, tolerance), times, tolerance
        self.system, self.layout = model, self._readout.layout
        self._roles = assign_roles(model, self._readout.exits)

    def warm_up(self) -> None:
        of_law(parse_law("fixed(value=1)", ""), {}, np.ones(1))
        self._readout.allowed(np.zeros(self.layout.width))

    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        attempts = _Attempts(self, values)
        value, error = attempts.converge(stop)
        return *self._readout.finish(values, value, error), attempts.row.effort

    def damage_law(self, work: Work, stop: Array) -> list[tuple[Array, Array]]:
        """For one row, at each output time: values of the damage, and the chance of working with each."""
        if not self._roles.all_as_new:
            raise Unsupported("the damage is not followed in every state")
        attempts = _Attempts(self, work.values[0, 0])
        if rules := attempts.rules:
            rules.scattered = 2**12 if attempts.enters_at_any_time else 2**14
        else:
            attempts.converge(stop)
        fine = attempts.marched(attempts.level, 1)
        nodes = fine.grid.ends[fine.grid.line.outputs[: len(self._times)]]
        laws = []
        for by_part in zip(*(part.damage_laws(nodes) for part in fine.parts), strict=True):
            pieces = [(np.empty(0), np.empty(0)), *(piece for pieces in by_part for piece in pieces)]
            values, masses = zip(*pieces, strict=True)
            laws.append((np.concatenate(values), np.concatenate(masses)))
        return laws


class _Attempts:
    def __init__(self, solver: DamageSolver, values: Array) -> None:
        model, self._readout, self._tolerance = solver.system, solver._readout, solver._tolerance
        self._reader, self._present = self._readout.for_row(values), float(solver._times[0])
        self._needed = solver.needed
        line = timeline(model, values, solver._times)
        self.row = row = Row(model, self._readout.exits, solver._roles, values, self._reader.shares, line)
        self._routes, self.level = Routes(row, Dormancy(row)), 1
        self._widening, self._reach = 1.0, _REACHES[0]
        self._begin()
        generator = self._discretisation(0).generator
        require_fixed_features(row, generator.extent[:2] if generator else None)
        clocked = [
            state
            for state in (*row.roles.others, *(() if generator else row.roles.carriers))
            if any(not row.exits[n].timing.names & row.damage.changing for n in row.exits_of(state))
        ]
        self.is_stepped = bool(self._routes.at_any_time.any() or clocked or (generator and generator.timed))
        """If not, the step bears only on the sums over time."""
        self.enters_at_any_time = bool(self._routes.at_any_time[row.roles.carriers].any())
        """Whether a state that carries the damage can be entered between inspections."""
        self._extra = self._extra_nodes()

    def _begin(self) -> None:
        """With the present ranges of the damage and the flaws."""
        self._levels: dict[int, Discretisation] = {}
        self._marches: dict[tuple[int, int], Marched] = {}
        self._read: dict[tuple[int, int], tuple[Array, Array]] = {}
        by_flaw = self.row.roles.carriers and not self.row.roles.as_density
        self.rules = (
            FlawRules(self.row, self._routes.dormancy, self._reach, self._tolerance) if by_flaw else None
        )

    def _discretisation(self, level: int) -> Discretisation:
        if level not in self._levels:
            self._levels[level] = Discretisation(self.row, self._routes, level, self._widening, self.rules)
        return self._levels[level]

    def _extra_nodes(self) -> Array:
        """Where something bends or jumps; and, near the start, for what is singular there."""
        row, steps = self.row, self.row.line.steps
        parts = [part for exit in row.exits if exit.kind != FIND for part in exit.timing.multipliers.values()]
        if not (self.rules and self.rules.has_cycles and not self.enters_at_any_time):
            parts += [part for growth in row.damage.growth.values() for part in growth.parts.values()]
        nodes = [breaks(parts, "age", row.fixed, 0, row.horizon)]
        entries, delays = steps["time"][np.isin(steps["kind"], [START, INSPECT])], list[float]()
        for law in (exit.timing.law for exit in row.exits if exit.timing.law):
            first, last = of_law(law, row.values, np.array([1e-300, 1e3]), TIMES)[0].tolist()
            delays += [first] * (first == last)
            nodes += [
                entries + end
                for end in (first, last)
                if first < last and 1e-3 * row.horizon < end < row.horizon
            ]
        delays += self.rules.certain_lives(self._routes.births) if self.rules else []
        sides = np.array([-1, 1]) * INSTANT * row.horizon
        for delay in (delay for delay in delays if 0 < delay <= row.horizon):
            repeats = np.arange(1, min(row.horizon / delay, 40) + 1 if self._routes.at_any_time.any() else 2)
            # Each pair of nodes is a little wider than the last, and so holds all that entered there.
            pairs = delay * repeats + np.outer(sides, 1 + repeats / 100)
            nodes.append(np.add.outer(entries, pairs).ravel())
            if self._routes.at_any_time.any():
                nodes.append(np.add.outer(np.unique(steps["time"]) - delay, sides).ravel())
                # A count jumps where the last of several delays in a row just fits in.
                nodes.append(np.subtract.outer([self._present, row.horizon], pairs[:, 1:]).ravel())
        if self.is_stepped:
            nodes.append(
                np.diff(np.unique(steps["time"]))[0].clip(max=row.horizon / 24) * 0.5 ** np.arange(1, 6)
            )
        return np.concatenate(nodes)

    def marched(self, level: int, depth: int) -> Marched:
        known = [
            deep
            for at, deep in self._marches
            if at == level and (deep == depth or (deep > depth and not self.is_stepped))
        ]
        if not known:
            grid = TimeGrid.of(self.row.line, self._extra, depth)
            parts = self._discretisation(level).parts(grid)
            self._marches[level, depth] = march(self.row, self._routes, parts, grid)
        return self._marches[level, min(known, default=depth)]

    def _columns(self, level: int, depth: int) -> tuple[Array, Array]:
        if (level, depth) not in self._read:
            outcome = self.marched(level, depth).outcome(depth, self._reader.discount, self._present)
            self._read[level, depth] = self._reader.read(outcome, self.row.line)
        return self._read[level, depth]

    def converge(self, stop: Array) -> tuple[Array, Array]:
        readout, depth, tolerance, timed = self._readout, 2, self._tolerance, self.level
        blurs = bool(self.rules and self.enters_at_any_time and (self.rules.has_jumps or self.rules.ahead(0)))
        while True:
            # A finer rule over the flaws is tried on the coarsest time grid, and its change is added. But
            # that grid would blur a jump in detection, or the density of entries, and hide the rule's error.
            timed, trial = (timed, 0) if self.rules and not blurs else (self.level, depth * blurs)
            (fine, lost), (middle, _), (coarse, _) = (self._columns(timed, depth - less) for less in range(3))
            plain, extrapolated = self._columns(timed, 0)[0], (4 * fine - middle) / 3
            value = extrapolated + (change := self._columns(self.level, 0)[0] - plain)
            allowed = np.maximum(readout.allowed(value), tolerance * LEAST)
            readout.layout.view(allowed, "time_in_state")[:] += tolerance * LEAST * self.row.horizon
            if self.row.model.seen:
                # All else is divided by the evidence, and so shares most of its error.
                is_read = not self._needed or "evidence" in self._needed
                allowed[-1] = (tolerance if is_read else 0.2) * max(value[-1], 1e-300)
            for section in readout.layout.spans.keys() - {*self._needed, "evidence"} if self._needed else ():
                readout.layout.view(allowed, section)[...] = np.inf
            if self._widen(lost, allowed, self.marched(timed, depth)):
                continue
            in_time = 1.5 * readout.gap(extrapolated, (4 * middle - coarse) / 3)
            # The change was found on a coarse grid, which samples what happens after an entry only sparsely.
            share = np.minimum(np.abs(change) / (np.abs(value) + 1e-300), 1)
            in_both = (
                3 * np.abs(extrapolated - plain) * share + 0.3 * np.abs(change) * self.enters_at_any_time
            )
            # At a bend, two rules over flaws may agree by chance, so a third counts.
            count = 3 if self.level > 2 and self.rules else 2
            levels = [self._columns(self.level - less, trial)[0] for less in range(count)]
            in_damage = np.max([readout.gap(*pair) / 3**at for at, pair in enumerate(pairwise(levels))], 0)
            error = in_time + in_damage + in_both + lost + 0.02 * min(tolerance, 1e-3) * np.abs(value)
            if not np.isfinite(error).all():
                break
            if (error <= allowed).all() or stop[0]:
                return value, self._stated(value, error, allowed)
            missed = error > allowed
            timed = self.level if (in_both > 0.2 * allowed)[missed].any() else timed
            depth += bool((in_time > 0.35 * allowed)[missed].any())
            self.level += bool((in_damage > 0.35 * allowed)[missed].any())
            if self.level > _MOST_LEVELS or depth > _MOST_DEPTH:
                break
        raise Unsupported(f"it does not meet a tolerance of {tolerance:g} within the limit on work")

    def _stated(self, value: Array, error: Array, allowed: Array) -> Array:
        """Two levels may agree by chance, the more so where a curve is far under its peak. And two rules over
        flaws share some of their error. A part of the tolerance allows for each.
        """
        layout, sizes, tolerance = self._readout.layout, np.abs(value), min(self._tolerance, 1e-3)
        for section in CURVES:
            curves, stated, most = (layout.view(array, section) for array in (sizes, error, allowed))
            least = 0.1 * tolerance * np.sqrt(curves * curves.max(-1, keepdims=True))
            stated[:] = np.maximum(stated, np.minimum(least, 0.5 * most))
        if self.rules and self.rules.dimensions:
            error = np.maximum(error, 0.5 * tolerance * sizes)
        for section in layout.spans.keys() & {"cost", "cost_items"}:
            layout.view(sizes, section)[:] += np.abs(self._reader.prices).max(initial=0)
        error = error + self._beyond() * np.where(layout.is_probability, 1, sizes)
        return np.where(self._readout.out_of_reach, 0, error)

    def _beyond(self) -> float:
        """The probability of the flaws that lie past the rule, as a chi distribution has it."""
        if not (flaw := self.row.damage.flaw) or self.row.roles.as_density:
            return 1e-15 * bool(flaw)
        return self._reach ** (flaw.dimensions - 2) * math.exp(-(self._reach**2) / 2) + 1e-16

    def _widen(self, lost: Array, allowed: Array, marched: Marched) -> bool:
        """Whether the range of the damage or the flaws was too narrow, so that all must be done again."""
        parts, last = marched.parts, self._readout.layout.spans["failure"].stop - 1
        bottom = any(isinstance(part, Density) and part.touches_bottom(self._tolerance) for part in parts)
        if bottom or (lost > 0.2 * allowed).any():
            self._widening *= 1.6
            if self._widening > 20:
                raise Unsupported("its damage spreads too far for a mesh")
        elif (
            self._reach == _REACHES[0]
            and self._beyond() > 0.1 * allowed[last]
            and not self.row.roles.as_density
        ):
            self._reach = _REACHES[1]
        else:
            return False
        self._begin()
        return True
