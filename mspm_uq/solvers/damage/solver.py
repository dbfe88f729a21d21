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
from mspm_uq.model.costs import MEASURE, STATE
from mspm_uq.model.damage import THRESHOLD
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import RowSolver, Unsupported, Work
from mspm_uq.solvers.damage import extra_nodes
from mspm_uq.solvers.damage.brief_stays import BriefStay, brief_stay
from mspm_uq.solvers.damage.density import Density
from mspm_uq.solvers.damage.discretisation import Discretisation
from mspm_uq.solvers.damage.dormancy import Dormancy
from mspm_uq.solvers.damage.flaw_rules import FlawRules
from mspm_uq.solvers.damage.march import Marched, Routes, march
from mspm_uq.solvers.damage.moving_features import require_fixed_features
from mspm_uq.solvers.damage.paths import LAST_AGE
from mspm_uq.solvers.damage.quadrature import FIRST_REACH, FULL_REACH, MOST_DIMENSIONS
from mspm_uq.solvers.damage.record_clocks import shared_clock, swing_of
from mspm_uq.solvers.damage.roles import assign_roles
from mspm_uq.solvers.damage.row import TINY, Row
from mspm_uq.solvers.damage.time_grid import TimeGrid
from mspm_uq.solvers.lowering.readout import CURVES, Readout
from mspm_uq.solvers.lowering.timeline import timeline
from mspm_uq.solvers.probability.arrays import of_law

LEAST = 1e-12
"""Below this probability, the tolerance is absolute."""
_MOST_LEVELS = 9
"""Of resolution in the damage."""
_MOST_DEPTH = 8
"""Halvings of the time step."""
_FIRST_DEPTH = 2
"""Two extrapolations take three grids."""
_SCATTERED_FLAWS = 2**14
_SCATTERED_FOR_MANY_ENTRIES = 2**12
"""The flaws from which percentiles of the damage are read. Fewer do where each time of entry has its own."""

# The stated error is an estimate, and these shape it. A smaller one makes the engine faster and its errors
# less safe. `validation/damage_coverage.py` shows whether they still hold.
_TIME_CAUTION = 1.5
"""Times the gap between two extrapolations in time."""
_CROSS_CAUTION = 3.0
"""Times the error that a change in the rule would have, if it erred in time as the value does."""
_CHANGE_AFTER_ENTRIES = 0.3
"""The share of that change that is in doubt, where entries come between the coarse grid's points."""
_CONVERGENCE = 3
"""The gap between two levels is taken to be at least this many times the next."""
_LEAST_SHARE = 0.02
"""Of the tolerance: what is added for the errors that no gap shows."""
_LOOSEST = 1e-3
"""A wider tolerance adds no more for those."""
_SHARE_OF_SWING = 0.6
"""Of a record's swing: by how much the mean life may be off, as so many flaws average it."""
_POWER_OF_TIME = 4
"""A hazard along a flaw's path is taken to grow no faster than this power of it."""
_LEAST_ON_CURVE = 0.1
"""Of the tolerance: the least error stated on a curve, over the geometric mean of its value and its peak."""
_MOST_OF_ALLOWED = 0.5
"""That floor goes no higher than this share of the allowed error."""
_LEAST_OF_RULE = 0.5
"""Of the tolerance: the least error stated where a rule over flaws is used, since its levels share some."""
_UNRESOLVED_TAIL = 1e-16
"""The probability of flaws whose place in a factor's law rounds to 1."""
_TAIL_OF_INITIAL = 1e-15
"""The probability of initial sizes that `dormancy.py` leaves out."""

# These choose what is refined next. They bear on the speed alone.
_REFINED_FROM = 0.35
"""The share of the allowed error at which the time step, or the damage, is refined."""
_SMALL_SHARE = 0.2
"""The same for the cross term, and for the probability that has left the mesh."""
_UNREAD_EVIDENCE = 0.2
"""The relative error that is allowed in the evidence, where only ratios to it are read."""
_TAIL_SHARE = 0.1
"""The same for the probability of the flaws that lie past the rule."""
_WIDENING = 1.6
_MOST_WIDENING = 20
"""Of the mesh's range: at each try, and in all."""


class DamageSolver(RowSolver):
    name = "renewal"
    meets_tolerance = True
    system: StateModel

    def __init__(self, model: StateModel, times: Array, tolerance: float) -> None:
        self._readout = Readout(model, times, tolerance)
        self._times = times
        self._tolerance = tolerance
        self.system = model
        self.layout = self._readout.layout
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
            rules.scattered = _SCATTERED_FOR_MANY_ENTRIES if attempts.enters_at_any_time else _SCATTERED_FLAWS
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
    """The solutions of one row at several levels of resolution and depths of the time grid."""

    def __init__(self, solver: DamageSolver, values: Array) -> None:
        model = solver.system
        self._readout = solver._readout
        self._tolerance = solver._tolerance
        self._reader = self._readout.for_row(values)
        self._present = float(solver._times[0])
        self._needed = solver.needed
        line = timeline(model, values, solver._times)
        row = Row(model, self._readout.exits, solver._roles, values, self._reader.shares, line)
        self.row = row
        self._routes = Routes(row, Dormancy(row))
        self.level = 1
        self._widening = 1.0
        self._reach = FIRST_REACH
        self._begin()
        generator = self._discretisation(0).generator
        require_fixed_features(row, (generator.extent.low, generator.extent.top) if generator else None)
        has_clock = any(
            not row.exits[number].timing.names & row.damage.changing
            for state in row.roles.by_episodes
            for number in row.exits_of(state)
        )
        self.is_stepped = bool(self._routes.at_any_time.any() or has_clock or (generator and generator.timed))
        """Whether the probabilities depend on the time step. If not, only the sums over time do."""
        self.enters_at_any_time = self._routes.carries_at_any_time
        self._brief = self._brief_stays()
        self._extra = self._extra_nodes()

    def _brief_stays(self) -> dict[int, BriefStay]:
        """By state. Their rule needs entries with a density, which those after a certain delay lack."""
        row = self.row
        has_fixed_delay = any(row.delay(number) < row.horizon for number in range(len(row.exits)))
        if has_fixed_delay or (self.rules and not self.rules.has_entry_density):
            return {}
        return {state: stay for state in row.roles.others if (stay := brief_stay(row, state))}

    def _begin(self) -> None:
        """Forgets all solutions, and starts again with the present ranges of the damage and the flaws."""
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
        nodes = [
            extra_nodes.at_breaks(self.row, self._routes, self.rules),
            extra_nodes.after_entries(self.row, self._routes, self.rules, self._present),
        ]
        if self.is_stepped:
            nodes.append(extra_nodes.after_start(self.row))
        if len(self._brief) > 1:
            nodes.append(extra_nodes.after_inspections(self.row))
        return np.concatenate(nodes)

    def marched(self, level: int, depth: int) -> Marched:
        """A march on a deeper grid serves too, if the probabilities do not depend on the step."""
        for known_level, known_depth in sorted(self._marches):
            serves = known_depth == depth or (known_depth > depth and not self.is_stepped)
            if known_level == level and serves:
                return self._marches[level, known_depth]
        grid = TimeGrid.of(self.row.line, self._extra, depth)
        parts = self._discretisation(level).parts(grid, self._brief)
        self._marches[level, depth] = march(self.row, self._routes, parts, grid, list(self._brief))
        return self._marches[level, depth]

    def _columns(self, level: int, depth: int) -> tuple[Array, Array]:
        """The values of the layout's columns, and the errors that the mesh's lost probability leaves."""
        if (level, depth) not in self._read:
            outcome = self.marched(level, depth).outcome(depth, self._reader.discount, self._present)
            self._read[level, depth] = self._reader.read(outcome, self.row.line)
        return self._read[level, depth]

    def converge(self, stop: Array) -> tuple[Array, Array]:
        """Refines until every column is within its allowed error. Gives the values and their errors."""
        depth = _FIRST_DEPTH
        timed_level = self.level  # The level at which the time step is refined.
        # A finer rule over the flaws is tried on the coarsest time grid, and its change is added. But that
        # grid would blur a jump in detection, or the density of entries, and hide the rule's error.
        blurs = bool(self.rules and self.enters_at_any_time and (self.rules.has_jumps or self.rules.ahead(0)))
        while True:
            if blurs or not self.rules:
                timed_level = self.level
            fine, lost = self._columns(timed_level, depth)
            middle, _ = self._columns(timed_level, depth - 1)
            coarse, _ = self._columns(timed_level, depth - 2)
            plain, _ = self._columns(timed_level, 0)
            extrapolated = _richardson(fine, middle)
            change = self._columns(self.level, 0)[0] - plain
            value = extrapolated + change
            # No refining is asked for what it could not mend.
            allowed = self._allowed(value) + self._error_of_record(value)
            if self._widen(value, lost, allowed, self.marched(timed_level, depth)):
                continue

            in_time = _TIME_CAUTION * self._readout.gap(extrapolated, _richardson(middle, coarse))
            # The change was found on a coarse grid, which samples what happens after an entry only sparsely.
            share = np.minimum(np.abs(change) / (np.abs(value) + TINY), 1)
            in_both = _CROSS_CAUTION * np.abs(extrapolated - plain) * share
            if self.enters_at_any_time:
                in_both = in_both + _CHANGE_AFTER_ENTRIES * np.abs(change)
            in_damage = self._error_in_damage(depth if blurs else 0)
            unseen = _LEAST_SHARE * min(self._tolerance, _LOOSEST) * np.abs(value)
            error = in_time + in_damage + in_both + lost + unseen
            if not np.isfinite(error).all():
                break
            if (error <= allowed).all() or stop[0]:
                return value, self._stated(value, error, allowed)

            missed = error > allowed
            if (in_both > _SMALL_SHARE * allowed)[missed].any():
                timed_level = self.level
            if (in_time > _REFINED_FROM * allowed)[missed].any():
                depth += 1
            if (in_damage > _REFINED_FROM * allowed)[missed].any():
                self.level += 1
            if self.level > _MOST_LEVELS or depth > _MOST_DEPTH:
                break
        raise Unsupported(f"it does not meet a tolerance of {self._tolerance:g} within the limit on work")

    def _allowed(self, value: Array) -> Array:
        """The error that each column may have. It is infinite for those that will not be read."""
        layout = self._readout.layout
        allowed = np.maximum(self._readout.allowed(value), self._tolerance * LEAST)
        layout.view(allowed, "time_in_state")[:] += self._tolerance * LEAST * self.row.horizon
        if self.row.model.seen:
            # All else is divided by the evidence, and so shares most of its error.
            is_read = not self._needed or "evidence" in self._needed
            allowed[-1] = (self._tolerance if is_read else _UNREAD_EVIDENCE) * max(value[-1], TINY)
        if self._needed:
            for section in layout.spans.keys() - {*self._needed, "evidence"}:
                layout.view(allowed, section)[...] = np.inf
        return allowed

    def _error_in_damage(self, depth: int) -> Array:
        """The gap between the last levels of resolution, on the time grid of this depth."""
        # At a bend, two rules over flaws may agree by chance, so a third counts.
        count = 3 if self.level > 2 and self.rules else 2
        levels = [self._columns(self.level - less, depth)[0] for less in range(count)]
        gaps = [self._readout.gap(*pair) / _CONVERGENCE**at for at, pair in enumerate(pairwise(levels))]
        return np.max(gaps, 0)

    def _stated(self, value: Array, error: Array, allowed: Array) -> Array:
        """The estimated `error`, with what no gap can show.

        Two levels may agree by chance, the more so where a curve is far under its peak. And two rules over
        flaws share some of their error. A part of the tolerance allows for each.
        """
        layout = self._readout.layout
        sizes = np.abs(value)
        tolerance = min(self._tolerance, _LOOSEST)
        for section in CURVES:
            curves, stated, most = (layout.view(array, section) for array in (sizes, error, allowed))
            least = _LEAST_ON_CURVE * tolerance * np.sqrt(curves * curves.max(-1, keepdims=True))
            stated[:] = np.maximum(stated, np.minimum(least, _MOST_OF_ALLOWED * most))
        if self.rules and self.rules.dimensions:
            error = np.maximum(error, _LEAST_OF_RULE * tolerance * sizes)
        for section in layout.spans.keys() & {"cost", "cost_items"}:
            layout.view(sizes, section)[:] += np.abs(self._reader.prices).max(initial=0)
        error = error + self._beyond(value) * np.where(layout.is_probability, 1, sizes)
        error = error + self._error_of_record(value)
        return np.where(self._readout.out_of_reach, 0, error)

    def _error_of_record(self, value: Array) -> Array:
        """Under a plant's record, the life is exact at the output times and the inspections. Between them it
        is rough in the flaw's factors, and refining moves it only erratically. That bears on the times in
        states, and on all that competes with the threshold or is discounted.
        """
        row = self.row
        layout = self._readout.layout
        error = np.zeros(layout.width)
        part = self.rules.factors.growth.by_age if self.rules else None
        if not (part and row.reads_record(part)):
            return error
        numbers = tuple((name, row.values[name]) for name in sorted(part.names - {"age"}))
        doubt = _SHARE_OF_SWING * swing_of(shared_clock(part, numbers, LAST_AGE * row.horizon), row.horizon)
        (state,) = row.roles.carriers
        marched = self.marched(self.level, 0)
        firings = marched.flows[0].sum(0)
        stay = np.trapezoid(marched.occupancy[:, state], marched.grid.times)
        if hazards := row.exits_of(state):
            mean_hazard = firings[hazards].sum() / stay if stay > 0 else 0.0
            rate = _POWER_OF_TIME / layout.duration + mean_hazard
            error += doubt * rate * np.abs(value)
        passages = 0.0
        if row.passage(state) is not None:
            passages = layout.view(value, "counts")[row.model.events.index(THRESHOLD)]
        layout.view(error, "time_in_state")[:] += doubt * passages
        if tariff := row.model.tariff:
            prices = np.abs(self._reader.prices)
            by_time = np.where([item.kind in (STATE, MEASURE) for item in tariff.items], prices * passages, 0)
            items = doubt * (by_time + self._reader.discount * np.abs(layout.view(value, "cost_items")))
            layout.view(error, "cost_items")[:] += items
            layout.view(error, "cost")[1:] += items.sum()
        return error

    def _beyond(self, value: Array) -> float:
        """The probability of the flaws that lie past the rule, as a chi distribution has it. An unlikely
        outcome of an inspection may be due to just those, unless readings have centred the rule.
        """
        flaw = self.row.damage.flaw
        if not flaw:
            return 0.0
        if self.row.roles.as_density:
            return _TAIL_OF_INITIAL
        dimensions = min(flaw.dimensions, MOST_DIMENSIONS)
        beyond = self._reach ** (dimensions - 2) * math.exp(-(self._reach**2) / 2) + _UNRESOLVED_TAIL
        is_inspected = any(seen.inspected for seen in self.row.model.seen)
        if is_inspected and not self._routes.dormancy.readings and value[-1] > 0:
            return min(beyond / value[-1], 1.0)
        return beyond

    def _widen(self, value: Array, lost: Array, allowed: Array, marched: Marched) -> bool:
        """Widens the range of the damage or of the flaws, if it was too narrow. Returns whether it did."""
        parts = marched.parts
        last = self._readout.layout.spans["failure"].stop - 1
        bottom = any(isinstance(part, Density) and part.touches_bottom(self._tolerance) for part in parts)
        if bottom or (lost > _SMALL_SHARE * allowed).any():
            self._widening *= _WIDENING
            if self._widening > _MOST_WIDENING:
                raise Unsupported("its damage spreads too far for a mesh")
        elif (
            self._reach == FIRST_REACH
            and self._beyond(value) > _TAIL_SHARE * allowed[last]
            and not self.row.roles.as_density
        ):
            self._reach = FULL_REACH
        else:
            return False
        self._begin()
        return True


def _richardson(fine: Array, coarse: Array) -> Array:
    """The limit, from a step and from twice that step, for an error that goes as the step's square."""
    return (4 * fine - coarse) / 3
