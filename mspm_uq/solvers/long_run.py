"""The mean time to failure, and the share of time in each state in the limit, by the renewal-reward theorem
and GTH elimination (Grassmann, Taksar and Heyman, 1985).

Where a model renews itself, a chain over its renewals gives both without subtraction: its entries to
states, if nothing follows the calendar; or the ends of its periods, if inspections repeat and no state has
memory. Any other model is followed until its answer settles.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.net import PetriNet
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Layout, RowSolver, System, Unsettled, Unsupported, running
from mspm_uq.solvers.cohorts.cycles import Cycles
from mspm_uq.solvers.cohorts.integrator import Integrator, Resolution
from mspm_uq.solvers.cohorts.plan import Plan, plan
from mspm_uq.solvers.lowering import timeline
from mspm_uq.solvers.lowering.exits import CUMULATIVE, shares_of
from mspm_uq.solvers.lowering.readout import Outcome, Readout, RowReadout
from mspm_uq.solvers.markov.chain_solvers import amount_rates
from mspm_uq.solvers.markov.reachability import Explorer
from mspm_uq.solvers.tolerance import LEAST_CELLS, table_error

_DOUBLINGS = 2.0 ** np.arange(-8, 60)
"""The times, in horizons, at which a stay is looked at. One that has not ended by the last is taken
never to.
"""
_MOST_MARKINGS = 3000
"""A net that rests in more markings is declined, as elimination holds a dense matrix of them."""
_MOST_PERIODS = 2**14
"""The most periods of inspection, or horizons, that a life is followed for."""
_ATTEMPTS = 5
"""The most resolutions that are tried, each finer than the last."""
_UNMOVED = 1e-9
"""A result counts as unchanged within this relative gap. A drift of this much in a doubling stays under any
tolerance for all the periods that are followed.
"""
_ROUNDING = 1e-11
"""The relative error that is stated for elimination, which only rounds."""
_EFFORT_OF_NET = 2e6
"""The effort of exploring a net."""
_EFFORT_PER_ENTRY = 20.0
"""The effort of elimination, for each entry of its matrix."""
_CAUTION = 2
"""The error is taken as this many times the change from the coarser resolution."""
_NEGLIGIBLE = 1e-25
"""Solvers do not resolve a smaller value."""
_LEFT_OF_CYCLE = 1e-3
"""A cycle is followed until what is left of it could change the result by this share of the tolerance."""
_NOTHING_LEFT = 1e-30
"""A probability under this counts as none."""
_FAST_GROWTH = 2.5
"""A cycle that has not ended is followed again, this many times as long."""
_SLOW_GROWTH = 1.5
"""The same, if it has nearly ended."""
_NEARLY_ENDED = 1e-3
"""It has nearly ended if less than this probability is left."""
_FIRST_PERIODS = 8
"""A life with periodic inspections is first followed for at least this many periods."""
_FIRST_HORIZONS = 16
"""Any other is first followed for this many horizons."""
_GROWTH_OF_SPAN = 16
"""With no inspections that repeat, each later span is this many times as long. With some, it is twice."""
_SETTLED = 0.2
"""The last two windows must agree to this share of the tolerance."""
_SHRINKING = 0.75
"""Their gap must also be under this share of the gap before, or else it may be a slow drift."""
_GAPS_TO_COME = 3
"""Gaps that go on shrinking so add up to this many times the last: 0.75 / (1 - 0.75)."""
_UNFOLLOWED_LIFE = 0.1
"""With `age`, the part of a mean life that is extrapolated must be under this share of the tolerance."""
_HORIZONS_IF_AGEING = 4096
"""With `age`, a model that cannot fail and has no repeated inspections is followed for this many horizons."""
_STEPS_PER_INTERVAL = 4
"""The integrator takes at least this many steps between inspections."""
_ENDLESS_RATIO = 0.999
"""A stay is taken never to end if its time in one doubling is over this share of that in the one before."""
_GRADED_FROM = 64
"""With no repeated inspections, the steps grow geometrically from the horizon over this."""
_GRADED_STEPS = 80
"""There are this many of them."""
_CUTOFF = 1e-34
"""The probability under which the integrator at first lets a cohort go."""
_MOST_LOST = 1e-20
"""The life is followed again with a lower cutoff if more probability than this was let go."""
_MOST_LOST_IF_IMPOSSIBLE = 1e-250
"""The same, while a sighting seems impossible."""
_LONGEST_PERIOD = 1000
"""A common period may be at most this many times the longest interval."""
_LARGEST_DENOMINATOR = 100_000
"""The ratios of intervals are read as fractions with denominators up to this."""


class Limit(NamedTuple):
    life: float
    """inf if the component may never fail."""
    shares: Array
    """Of each reward, the cost last."""
    evidence: Array = np.empty(0)
    cycles: bool = False
    """Whether fixed delays make the states cycle for ever. The shares are then averages over time."""


def reduce_chain(passage: Array, rewards: Array) -> dict[int, float]:
    """Eliminates every state that can be left, in place. The last row is the start, which nothing enters.

    Returns the chance of ending in each closed class, by the one state that is left of it. That state's
    rewards are then those of one return to it, and the start's are those until a class is reached.
    """
    for state in range(len(passage) - 1):
        passage[state, state] = 0.0
        if leaving := passage[state].sum():
            feeding = np.flatnonzero(passage[:, state])
            share = passage[feeding, state, None] / leaving
            passage[feeding] += share * passage[state]
            rewards[feeding] += share * rewards[state]
            passage[feeding, state] = passage[state] = 0.0
    return {state: passage[-1, state] for state in np.flatnonzero(passage[-1]).tolist()}


class _LimitSolver(RowSolver):
    name = "long run"

    def __init__(self, system: System, times: Array, tolerance: float) -> None:
        self.system = system
        self.layout = Layout.limit(system, times)

    def _columns(self, limit: Limit) -> Array:
        found = (
            np.array([limit.life])
            if self.system.can_fail
            else limit.shares[: None if self.system.tariff else -1]
        )
        defined = np.isfinite(found).all()
        given = np.append(
            found if defined else np.zeros(len(found)),
            not defined or (limit.cycles and not self.system.can_fail),
        )
        return np.append(given * (limit.evidence[-1] if len(limit.evidence) else 1), limit.evidence)


class NetLimit(_LimitSolver):
    system: PetriNet

    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        net = self.system
        explorer = Explorer(net, net.by_name(values))
        graph, survey = explorer.explore(stop)
        chain, _ = explorer.resting_chain(graph, survey)
        failed, marked, measures = explorer.resting_levels(graph, survey)
        if len(failed) > _MOST_MARKINGS:
            raise Unsupported(f"it rests in more than the limit of {_MOST_MARKINGS:,} markings")
        # Rates serve as they are: elimination divides each row by its own sum.
        passage = np.vstack([np.zeros((len(failed),) * 2), chain.start])
        np.add.at(passage, (chain.sources, chain.targets), chain.rates[0])
        cost = np.zeros(len(failed))
        if net.tariff:
            levels = np.column_stack([failed, ~failed, marked, *measures]).astype(float)
            cost = (
                amount_rates(net, chain, graph, survey, levels)[1]
                @ net.tariff.prices(net.inputs, values[None])[0, :-1]
            )
        rewards = np.pad(np.column_stack([np.ones(len(failed)), *measures, marked, cost]), ((0, 1), (0, 0)))
        ends = reduce_chain(passage, rewards)
        life = rewards[-1, 0] if failed[list(ends)].all() else math.inf
        value = self._columns(
            Limit(
                life, np.sum([chance * rewards[end, 1:] / rewards[end, 0] for end, chance in ends.items()], 0)
            )
        )
        return value, _ROUNDING * np.abs(value), _EFFORT_OF_NET + _EFFORT_PER_ENTRY * len(failed) ** 2


class StateLimit(_LimitSolver):
    system: StateModel

    def __init__(self, model: StateModel, times: Array, tolerance: float) -> None:
        super().__init__(model, times, tolerance)
        self._cycles = Cycles(model, times, tolerance) if model.has_anchor else None
        self._plan = plan(model)
        self._tolerance = tolerance
        self._readout = Readout(model, times, tolerance)
        self._working = ~model.is_failed
        self._ages = "age" in model.names

    def warm_up(self) -> None:
        StateLimit(StateModel.idle(), np.array([0.0, 1.0]), 1e-4).solve_row(np.empty(0), running())

    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        life = _Life(
            self._plan,
            values,
            self._readout.for_row(values, self._cycles.start if self._cycles else None),
            self._tolerance,
            stop,
        )
        memoryless = not self._plan.has_levels and not self._plan.structure.states["clocked"].any()
        renews = not self._ages and (not life.repeats or (memoryless and life.period > 0))
        before = None
        for _ in range(_ATTEMPTS):
            if self._cycles:
                limit = self._by_cycle(self._cycles, life, values, stop)
                doubt = 0.0
            elif renews:
                limit = self._by_renewals(life)
                doubt = 0.0
            else:
                limit, doubt = self._by_following(life)
            doubt += life.hidden_error
            measures = self.system.measure_values(values) @ limit.shares[:-1]
            value = self._columns(limit._replace(shares=np.append(measures, limit.shares)))
            if before is not None:
                error = _CAUTION * np.abs(value - before) + (doubt + table_error(self._tolerance)) * np.abs(
                    value
                )
                if (error <= self._tolerance * np.abs(value) + _NEGLIGIBLE).all() or stop[0]:
                    return value, error, life.effort
            life.resolution = life.resolution.finer(life.is_dense)
            before = value
        raise Unsupported(f"it does not meet the tolerance of {self._tolerance:g}")

    def _by_cycle(self, cycles: Cycles, life: _Life, values: Array, stop: Array) -> Limit:
        """A cycle's mean rewards over its mean length, where the schedules restart with each."""
        exits = len(self._readout.exits)
        while life.span <= _MOST_PERIODS * min(life.shortest, self.system.horizon):
            line, outcome, effort = cycles.follow(
                values, np.array([0, life.span]), life.resolution, 0.0, stop
            )
            totals = outcome.flows.sum(0)
            life.effort = life.effort + effort
            times = np.maximum(totals[exits:], 0) * self._working
            left = outcome.occupancy[-1] @ self._working
            failing = outcome.occupancy[-1] @ ~self._working
            if (
                left * life.span
                <= _LEFT_OF_CYCLE * self._tolerance * times.sum() * (failing if self.system.can_fail else 1)
                or left < _NOTHING_LEFT
                or stop[0]
            ):
                rewards = np.append(times, life.costs(outcome, line.steps).sum())
                return Limit(times.sum() / failing if failing > 0 else math.inf, rewards / times.sum())
            life.span *= _SLOW_GROWTH if left < _NEARLY_ENDED else _FAST_GROWTH
        raise Unsupported("a cycle may never end")

    def _by_renewals(self, life: _Life) -> Limit:
        """The limit from the chain of renewals. Its columns are each state entered, and then each state never
        left again.
        """
        count = len(self._working)
        passage = np.zeros((2 * count + 1, 2 * count))
        rewards = np.zeros((2 * count + 1, count + 2))
        rewards[: 2 * count, :count] = np.tile(np.eye(count), (2, 1))
        rewards[: 2 * count, count] = np.tile(life.standing_costs(), 2)
        passage[-1], rewards[-1], evidence = life.renewal(None)
        if not evidence.all():
            return Limit(0.0, np.zeros(count + 1), evidence)
        for state in np.flatnonzero(self._working & self.system.leads_to[passage[-1, :count] > 0].any(0)):
            passage[state], rewards[state], _ = life.renewal(int(state))
        ends = reduce_chain(passage, rewards)
        shares = sum(chance * rewards[end, :-1] / rewards[end, :count].sum() for end, chance in ends.items())
        # The last reward counts the firings that are not fixed delays.
        cycles = not life.repeats and any(
            not rewards[end, -1] and np.count_nonzero(rewards[end, :count]) > 1 for end in ends
        )
        fails = not any(self._working[end % count] for end in ends)
        mean = life.seen + rewards[-1, :count] @ self._working if fails else math.inf
        return Limit(float(mean), np.asarray(shares), evidence, cycles)

    def _by_following(self, life: _Life) -> tuple[Limit, float]:
        """The limit from following the life ever longer; and how far, relatively, it may still be from
        settled.
        """
        horizon = self.system.horizon
        tolerance = self._tolerance
        can_fail = self.system.can_fail
        if life.period:
            span = life.period * 2 ** math.ceil(math.log2(max(horizon / life.period, _FIRST_PERIODS)))
        else:
            span = _FIRST_HORIZONS * horizon
        longest = _MOST_PERIODS * (life.period or horizon) if life.repeats else _DOUBLINGS[-1] * horizon
        before = None
        while span <= longest:
            limits, tail = life.windows(span, self._working)
            found = np.array([[limit.life] if can_fail else limit.shares for limit in limits])
            with np.errstate(invalid="ignore"):
                earlier, later = np.nan_to_num(
                    np.abs(np.diff(found, axis=0)) / (np.abs(found[-1]) + _NEGLIGIBLE), nan=np.inf
                ).max(1)
            # A gap that does not shrink is a slow drift, unless a longer span has left the result as it was.
            # It is then rounding, at a jump that falls on the end of the last window.
            is_unmoved = before is not None and np.allclose(found[-1], before, _UNMOVED, _NEGLIGIBLE)
            settled = later <= _SETTLED * tolerance and (
                later <= max(_SHRINKING * earlier, _UNMOVED) or is_unmoved
            )
            before = found[-1]
            # With `age`, the future need not be like the past.
            if not self._ages:
                foreseeable = True
            elif can_fail:
                foreseeable = tail <= _UNFOLLOWED_LIFE * tolerance
            else:
                foreseeable = life.repeats or span >= _HORIZONS_IF_AGEING * horizon
            if settled and foreseeable:
                return limits[-1], _GAPS_TO_COME * later
            span *= 2 if life.repeats else _GROWTH_OF_SPAN
        if can_fail and tail > 0.5 and not life.repeats:
            return limits[-1]._replace(life=math.inf), 0.0
        if can_fail:
            raise Unsettled(
                f"it outlasts the {_MOST_PERIODS:,} periods of inspection, or horizons, that are followed"
            )
        raise Unsettled("it does not settle, so there may be no limit")


class _Life:
    """One row's life, past the horizon."""

    def __init__(
        self, cohort_plan: Plan, values: Array, reader: RowReadout, tolerance: float, stop: Array
    ) -> None:
        model = cohort_plan.model
        scope = model.by_name(values)
        self._plan = cohort_plan
        self._values = values
        self._tolerance = tolerance
        self._stop = stop
        self.resolution = Resolution(3)
        self.effort = 0.0
        self.is_dense = False
        self.hidden_error = 0.0
        """These two are as an `Integrator` has them."""
        self.seen = model.seen[-1].time if model.seen else 0.0
        intervals = [
            inspection.every.evaluate(scope).item() for inspection in model.inspections if inspection.every
        ]
        self.repeats = bool(intervals)
        self.period = common_period(intervals)
        once = [
            inspection.times[0].evaluate(scope).item()
            if inspection.every
            else inspection.until(scope, model.horizon).max(initial=0)
            for inspection in model.inspections
        ]
        self._settled = max([self.seen, *once])
        """From here on, inspections only repeat."""
        self._step = min([*intervals, model.horizon]) / _STEPS_PER_INTERVAL if intervals else math.inf
        self._integrators: dict[float, Integrator] = {}
        self._reader = reader
        self.shortest = min(intervals, default=model.horizon)
        self.span = 2 * model.horizon
        reader.discount = 0.0

    def costs(self, outcome: Outcome, steps: Array) -> Array:
        """In each step, undiscounted."""
        priced = self._plan.model.tariff
        return (
            self._reader.prices @ self._reader.amounts(outcome, steps, 0.0)
            if priced
            else np.zeros(len(steps))
        )

    def standing_costs(self) -> Array:
        """For a unit of time in each state."""
        count = len(self._plan.model.states)
        exits = len(self._plan.exits)
        flows = np.eye(count, exits + count, exits)
        return self.costs(
            Outcome(flows[0], flows[0], flows[:, exits:], flows, flows),
            timeline.steps_at([0] * count, timeline.AFTER),
        )

    def renewal(self, state: int | None) -> tuple[Array, Array, Array]:
        """From entering a state, or from the start, to the next renewal: where to, rewards, and evidence."""
        model = self._plan.model
        exits = self._plan.exits
        count = len(model.states)
        later = self._settled + (np.array([self.period]) if self.repeats else model.horizon * _DOUBLINGS)
        line = self._timeline(np.append(self._settled, later))
        steps = line.steps
        first = line.first_tallied
        if not self.repeats:
            steps["open"][line.outputs[0] + 1 :] = timeline.NO_STATES
        if state is not None:
            steps = np.concatenate([steps[:1], steps[line.outputs[0] + 1 :]])
            first = 0
            steps["time"][1:] -= self._settled
            line.weights[timeline.INITIAL] = np.arange(count) == state
        outcome = self._follow(steps, line.weights, float(later[-1]))
        flows = outcome.flows[first:].sum(0)
        left = np.maximum(outcome.occupancy[-1], 0)
        times = np.maximum(flows[len(exits) :], 0)
        evidence = np.exp(np.cumsum(outcome.logs))[line.sightings[: None if state is None else 0]]
        cost = self.costs(outcome, steps)[first:].sum()
        if self.repeats:
            return np.append(left, np.zeros(count)), np.append(times, [cost, 1]), evidence
        fired = outcome.flows[0 if state is not None else line.outputs[0] + 1 :].sum(0)
        onward = [(max(fired[i], 0), exit) for i, exit in enumerate(exits) if exit.kind != CUMULATIVE]
        entered = sum(
            (flow * shares_of(model, exit.to, self._values) for flow, exit in onward), np.zeros(count)
        )
        if state is None:
            entered += np.where(model.is_failed, left, 0)
        # A long tail's time falls by a steady ratio from one doubling to the next. A stay that never ends
        # has none.
        last = outcome.flows[-1, len(exits) :]
        before = outcome.flows[-2, len(exits) :]
        ratio = last / np.where(before > 0, before, np.inf)
        endless = ratio > _ENDLESS_RATIO
        tail = np.where(endless, 0, last * ratio / (1 - np.minimum(ratio, _ENDLESS_RATIO)))
        times = times + tail
        cost = cost + tail @ self.standing_costs()
        at_random = sum(flow for flow, exit in onward if not exit.timing.is_fixed_delay)
        stuck = np.where(endless & ~model.is_failed, left, 0)
        return np.append(entered, stuck), np.append(times, [cost, at_random]), evidence

    def windows(self, span: float, working: Array) -> tuple[list[Limit], float]:
        """What a quarter, a half and all of this span suggest; and the share of the life past it."""
        exits = len(self._plan.exits)
        ends = self._settled + span / np.array([4, 2, 1])
        starts = ends - (self.period or (ends - self._settled) / 2)
        graded = (
            []
            if self.repeats
            else self._settled + np.geomspace(self._plan.model.horizon / _GRADED_FROM, span, _GRADED_STEPS)
        )
        line = self._timeline(np.concatenate([starts, graded, ends]))
        outcome = self._follow(line.steps, line.weights, float(ends[-1]))
        times = outcome.flows[:, exits:]
        lethal = np.array(
            [shares_of(self._plan.model, exit.to, self._values) @ ~working for exit in self._plan.exits]
        )
        limits = []
        first = line.first_tallied
        tail = 0.0
        costs = self.costs(outcome, line.steps)
        evidence = np.exp(np.cumsum(outcome.logs))[line.sightings]
        for start, end in zip(line.outputs[:3] + 1, line.outputs[-3:] + 1, strict=True):
            within = times[start:end].sum(0)
            lost = outcome.flows[start:end, :exits].sum(0) @ lethal
            left = outcome.occupancy[end - 1] @ working
            so_far = times[first:end].sum(0) @ working
            # Once the hazard has settled, what is left lives one over it.
            if lost > 0:
                rest = left * (within @ working) / lost
            elif left > _NOTHING_LEFT:
                rest = math.inf
            else:
                rest = 0.0
            tail = 1.0 if rest == math.inf else rest / max(so_far + rest, 1e-300)
            limits.append(
                Limit(
                    self.seen + so_far + rest,
                    np.append(np.maximum(within, 0), costs[start:end].sum()) / max(within.sum(), 1e-300),
                    evidence,
                )
            )
        return limits, tail

    def _timeline(self, times: Array) -> timeline.Timeline:
        """Inspections that repeat go on to the last time, and take place at it."""
        model = self._plan.model.past_horizon(self._values)
        line = timeline.timeline(model, self._values, np.append(times, times.max() * (1 + 1e-9)))
        return line._replace(steps=line.steps[: line.outputs[:-1].max() + 1], outputs=line.outputs[:-1])

    def _follow(self, steps: Array, weights: Array, horizon: float) -> Outcome:
        if horizon not in self._integrators:
            self._integrators[horizon] = Integrator(
                self._plan,
                self._values[None],
                horizon,
                self._plan.model.horizon / LEAST_CELLS,
                self._tolerance,
            )
            self._integrators[horizon].cutoff = _CUTOFF
        integrator = self._integrators[horizon]
        while True:
            before = integrator.effort
            outcome = integrator.follow(steps, weights, self.resolution, self._step, self._stop)
            self.effort += integrator.effort - before
            self.is_dense = integrator.is_dense
            self.hidden_error = integrator.hidden_error(outcome)
            # A sighting that seems impossible may only have been let go.
            least = _MOST_LOST if np.isfinite(outcome.logs).all() else _MOST_LOST_IF_IMPOSSIBLE
            if outcome.lost[-1] < least or self._stop[0]:
                return outcome
            integrator.deepen(outcome.lost[-1] / least)


def common_period(intervals: list[float]) -> float:
    """The least common multiple of the intervals, or 0 if they have none of a usable length."""
    ratios = [interval / max(intervals) for interval in intervals]
    fractions = [Fraction(ratio).limit_denominator(_LARGEST_DENOMINATOR) for ratio in ratios]
    if not intervals or any(
        abs(float(near) / ratio - 1) > 1e-12 for near, ratio in zip(fractions, ratios, strict=True)
    ):
        return 0.0
    count = math.lcm(*(fraction.numerator for fraction in fractions))
    return count * max(intervals) if count <= _LONGEST_PERIOD else 0.0
