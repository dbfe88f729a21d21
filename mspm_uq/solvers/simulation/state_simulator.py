"""The simulator of state models."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import (
    Fault,
    Layout,
    Solution,
    Solver,
    Work,
    add_failure,
    add_state_averages,
    running,
)
from mspm_uq.solvers.expressions.formulas import TIE
from mspm_uq.solvers.expressions.interpreter import FIRST_INPUT
from mspm_uq.solvers.hazards import paces
from mspm_uq.solvers.lowering.faults import describe_busy_state, describe_rough_pace
from mspm_uq.solvers.lowering.state_program import NONE, compile_states
from mspm_uq.solvers.simulation.batches import BATCHES, Rows, unbatch
from mspm_uq.solvers.simulation.groups import pooled
from mspm_uq.solvers.simulation.histories import HISTORY, History, Rules, Tallies
from mspm_uq.solvers.simulation.ledger import open_ledger
from mspm_uq.solvers.simulation.phases import AS_DRAWN, Cache, allocate_cache
from mspm_uq.solvers.simulation.sightings import plan_calendar
from mspm_uq.solvers.simulation.state_kernel import (
    DONE,
    NO_FLAW,
    TOO_MANY_EVENTS,
    simulate_biased_with_extras,
    simulate_biased_without_extras,
    simulate_with_extras,
    simulate_without_extras,
)
from mspm_uq.solvers.simulation.state_survival import Biasing, allocate_biasing, fatal_exits
from mspm_uq.solvers.simulation.wear import SPLITTING_BIAS, Extras, allocate_extras, draw_flaws

_EFFORT_OF_FORMULA = 60.0
_EFFORT_OF_PIECE = 6000.0
"""Of a table of a pace."""
_EFFORT_OF_PACE = 100.0
_EFFORT_OF_BIASING = 30.0
"""These two are added to that of each event."""
_EFFORT_OF_STEP = 5.0
"""Of the calendar, in each history."""
_EFFORT_OF_LIKELIHOOD = 200.0
"""Of a history that is a batch of its own."""
_TOTALLED = ("time_in_state", "mean_shocks", "counts", "average_measures")
_BATCH_SIZE = 256
"""Histories, once there are enough. More batches give a steadier variance."""


class _Simulated(NamedTuple):
    out: Tallies
    extra: Extras
    biasing: Biasing | None
    """If there is any, its groups hold the sums, and `out` holds only the squares of the evidence."""
    effort: float


class StateSimulator(Solver):
    name = "monte-carlo"
    simulates = True
    system: StateModel

    def __init__(
        self, model: StateModel, times: Array, max_events: int, survival_biased: bool = False
    ) -> None:
        """Even if it is to be `survival_biased`, it counts failures where none has a hazard or a chance."""
        _require_reachable_readings(model)
        self.system = model
        self._times = times
        self._compiled = compile_states(model, simulated=True)
        self._fatal = fatal_exits(self._compiled)
        if not survival_biased:
            self._fatal[:] = AS_DRAWN
        self.survival_biased = bool((self._fatal != AS_DRAWN).any())
        layout = Layout.of(model, times, counts_shocks=True)
        if self.survival_biased:
            layout = layout.with_failure_steps()
        self.layout = layout
        growths = model.damage.growth.values() if model.damage else ()
        if any(growth.diffuses and growth.drift and "damage" in growth.drift.names for growth in growths):
            self.step_bias = SPLITTING_BIAS
        self._slots = 1
        """How many flaws are drawn for each history. It grows as needed, and changes no result."""
        self._pace_pieces = 1024
        """The room for tables of paces. So does this."""
        self._effort_of_tables: float | None = None
        paced = any(timing.pace for timing in model.timings)
        horizon = float(times[-1])
        self._effort_per_event = self._compiled.program.effort_per_event(tabulated=not paced)
        if paced:
            self._effort_per_event += _EFFORT_OF_PACE
        if self.survival_biased:
            self._effort_per_event += _EFFORT_OF_BIASING
        self._needs_extras = bool(paced or model.damage or model.has_anchor or model.seen)
        looks = np.add.outer(model.inspection_times, np.array([1, 3]) * TIE * horizon).ravel()
        self._rules = Rules(
            self._compiled.program.hoisted,
            0.0 if model.shocks_restart else 1.0,
            paced,
            False,
            float(times[0]),
            horizon,
            horizon * (1 + TIE),
            (len(times) - 1) / layout.duration,
            len(times),
            looks,
            np.searchsorted(looks, np.append(-1, times[:-1])),
            max_events,
            np.array(model.origins if model.modes else range(len(model.states)), np.int64),
            *(
                layout.spans[section].start if section in layout.spans else NONE
                for section in Rules._fields[Rules._fields.index("states") :]
            ),
        )

    def _columns(self, *sections: str) -> Array:
        return np.concatenate([self.layout.columns(s).ravel() for s in sections if s in self.layout.spans])

    def setup_effort(self, work: Work) -> float:
        """The tables of paces are measured once, on the first row that is asked about."""
        if self._effort_of_tables is None:
            self._effort_of_tables = 0.0
            if len(work) and self._compiled.has_paces:
                one = Work(work.values[:1], work.streams[:1], np.ones(1, np.int64))
                with suppress(Fault):
                    extra = self._simulate(one, running(), self._rules).extra
                    self._effort_of_tables = _EFFORT_OF_PIECE * float(extra.paces.use[0]["pieces"])
        return super().setup_effort(work) + self._effort_of_tables

    def solve(self, work: Work, stop: Array) -> Solution:
        if self.survival_biased:
            return self._expected_values(work, stop)
        found = self._moments(work, stop, self._rules)
        if not self.system.is_seen_with_density:
            return found
        # A weighted mean's variance goes by the squared weights, so the same histories are tallied again.
        again = self._moments(work, stop, self._rules._replace(squares_weights=True))
        given = slice(self.layout.spans["evidence"].start)
        evidence = found.value[:, -1:]
        square = found.spread[:, -1:]
        mean = found.value[:, given] / np.where(evidence > 0, evidence, np.inf)
        first, second = (
            side[:, given] / np.where(square > 0, square, np.inf) for side in (again.value, again.spread)
        )
        variance = np.maximum(second - 2 * mean * first + mean**2, 0)
        found.spread[:, given] = evidence * (mean**2 + variance)
        return Solution(found.value, found.spread, found.effort + again.effort)

    def _expected_values(self, work: Work, stop: Array) -> Solution:
        layout = self.layout
        out, _, biasing, effort = self._simulate(work, stop, self._rules)
        assert biasing
        groups = biasing.groups
        effort += float(biasing.survival.weights[0]["effort"])
        likelihoods = (groups.sums[:, -1], out.squares[:, -1]) if self.system.seen else None
        works = ~self.system.is_failed[: len(layout.labels["state"])]
        found = pooled(groups, layout, work.histories, works, likelihoods)
        layout.view(found.value, "average_measures")[:] /= layout.duration
        layout.view(found.spread, "average_measures")[:] /= layout.duration**2
        if self.system.seen:
            sightings = layout.spans["evidence"]
            found.value[:, sightings] = groups.sums[:, sightings] / work.histories[:, None]
            found.spread[:, sightings] = out.squares[:, sightings] / work.histories[:, None]
        return Solution(found.value, found.spread, effort + found.effort)

    def _batches(self, histories: Array) -> Array:
        if self.system.seen:
            return histories
        return np.minimum(histories, np.maximum(BATCHES, histories // _BATCH_SIZE))

    def _moments(self, work: Work, stop: Array, rules: Rules) -> Solution:
        model = self.system
        layout = self.layout
        counts = work.histories
        out, _, _, effort = self._simulate(work, stop, rules)
        sums = out.sums
        squares = out.squares
        for section in {"states", "measures", "teeth_states", "teeth_measures"} & layout.spans.keys():
            for tallies in (sums, squares):
                curves = tallies[:, layout.spans[section]].reshape(
                    len(work), layout.shape(section)[0], np.prod(layout.shape(section)[1:])
                )
                np.cumsum(curves, axis=-1, out=curves)
        np.maximum(sums, 0, out=sums, where=layout.is_probability)  # Weights may not cancel to the last bit.
        add_failure(layout, model, sums)
        if not model.seen:
            batched = self._columns(*_TOTALLED, "cost", "cost_items")
            squares[:, batched] = unbatch(
                sums[:, batched], squares[:, batched], counts, self._batches(counts)
            )
        np.copyto(squares, sums, where=layout.is_probability)
        averages = layout.spans.get("average_measures", slice(0))
        sums[:, averages] /= layout.duration
        squares[:, averages] /= layout.duration**2
        add_state_averages(layout, sums, squares, squared=True)
        return Solution(sums / counts[:, None], squares / counts[:, None], effort=effort)

    def damage_law(self, work: Work, stop: Array) -> list[tuple[Array, Array]]:
        """For one row, at each output time: values of the damage, and the chance of working with each."""
        assert not self.survival_biased
        notes = self._simulate(work, stop, self._rules, notes=True).extra.notes
        return [(damage, weights / len(notes)) for damage, weights in notes.transpose(1, 2, 0)]

    def _simulate(self, work: Work, stop: Array, rules: Rules, *, notes: bool = False) -> _Simulated:
        """Again with more room, if it runs out of that."""
        model = self.system
        program = self._compiled
        calendar = plan_calendar(model, work.values[:, 0], self._times, notes)
        pace_pieces = self._pace_pieces
        slots = self._slots
        batches = np.ones(1, np.int64) if notes else self._batches(work.histories)
        biasing = None
        while True:
            rows = Rows(
                program.program.registers(work.values), work.streams, work.histories, work.first, stop
            )
            cache = allocate_cache(program, work.values.shape[1], pace_pieces, self._fatal)
            out = self._tallies(work)
            calendar.steps["unpaid"] = calendar.steps["unpaid_onward"] = 0
            flaws = draw_flaws(model, work, slots)
            extra = allocate_extras(program, calendar, cache.paces, flaws, len(self._times) if notes else 0)
            arguments = (program.structure, rules, cache, extra, rows)
            if self.survival_biased:
                biasing = allocate_biasing(program, cache, self.layout, work.histories)
                batches = batches if model.seen else biasing.groups.counts
                simulate = (
                    simulate_biased_with_extras if self._needs_extras else simulate_biased_without_extras
                )
                status, row, events = simulate(*arguments, batches, out, biasing)
            else:
                simulate = simulate_with_extras if self._needs_extras else simulate_without_extras
                status, row, events = simulate(*arguments, batches, out)
            if status == NO_FLAW:
                self._slots = slots = 2 * slots + 1
            elif cache.paces.use["outcome"] == paces.NO_ROOM and pace_pieces < paces.MOST_PIECES:
                self._pace_pieces = pace_pieces = 16 * pace_pieces
            else:
                break
        if status != DONE and not stop[0]:
            (history,) = out.stopped
            member = int(history["member"])
            values = rows.registers[row, member, FIRST_INPUT : FIRST_INPUT + len(model.inputs)]
            raise Fault(
                self._describe(status, history, cache, values, float(extra.path[0]["damage"])), row, member
            )
        if extra.path[0]["unaimed"] and not stop[0]:
            raise StudyError(
                "an exact reading may be of damage that is not growing, which no simulated history would "
                "hit; give its error as `sd`, or name the `state` in which it grows",
                "history.seen",
            )
        steps = calendar.ranges[:, 2] - calendar.ranges[:, 0]
        effort = self._effort_per_event * events + _EFFORT_OF_STEP * float(steps @ work.histories)
        effort += _EFFORT_OF_FORMULA * float(extra.path[0]["work"])
        if model.seen:
            effort += _EFFORT_OF_LIKELIHOOD * float(work.histories.sum())
        return _Simulated(out, extra, biasing, effort)

    def _tallies(self, work: Work) -> Tallies:
        layout = self.layout
        samples = work.values.reshape(len(work) * work.values.shape[1], len(self.system.inputs))
        sums, squares = np.zeros((2, len(work), layout.width))
        return Tallies(
            sums,
            squares,
            np.zeros(layout.width),
            self._columns(*_TOTALLED),
            self.system.measure_values(samples),
            ledger := open_ledger(self.system, layout, samples),
            ledger.events.sum(0) > 0,
            np.zeros(1, HISTORY),
        )

    def _describe(self, status: int, history: History, cache: Cache, values: Array, damage: float) -> str:
        culprit, state, sojourn, shocks, age = history[
            ["culprit", "state", "sojourn", "shocks", "now"]
        ].tolist()
        if status == TOO_MANY_EVENTS:
            return describe_busy_state(self.system, state, age, self._rules.max_events)
        timing = None if culprit in self._compiled.keyed else self._compiled.exits[culprit].timing
        tables = cache.paces.use[0]
        if timing and timing.pace:
            if tables["outcome"] > paces.INVALID:
                return describe_rough_pace(timing)
            sojourn = cache.clocks["reading"][culprit - self._compiled.structure.states["first"][state]]
            age = tables["age"] if tables["outcome"] else age
        return self._compiled.describe_fault(culprit, values, sojourn, shocks, age, (state, damage))


def _require_reachable_readings(model: StateModel) -> None:
    """Simulation aims at an exact reading by the density of an increment. Where the damage is certain, the
    reading sets it; but that would pass over what it tells of when the growth began.
    """
    if not (damage := model.damage):
        return
    resting = set(range(len(model.states))) - model.failed - damage.growth.keys()
    aims = all(
        growth.diffuses and not (growth.drift and "damage" in growth.drift.names)
        for growth in damage.growth.values()
    )
    for index, seen in enumerate(model.seen):
        if damage.is_random or damage.flaw:
            is_reachable = aims
        else:
            is_reachable = seen.states <= resting or resting.isdisjoint({*seen.states, *model.start.states})
        if seen.is_exact_reading and seen.time and not is_reachable:
            raise StudyError(
                "with such growth, no simulated history would hit an exact reading; give its error as `sd`",
                f"history.seen.{index}",
            )
