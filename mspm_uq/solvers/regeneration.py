"""Long-run averages by the regenerative method (Crane and Iglehart, 1975).

Where some entry to a state restarts every clock, every schedule and the damage, the life is a row of
independent cycles. An average is then the mean reward of a cycle over its mean length, with no start to wear
off. A cycle is simulated as a life that fails when it would begin again.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array, constant
from mspm_uq.model import costs
from mspm_uq.model.calendar import Effect, Shares
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Layout, Unsupported, Work
from mspm_uq.solvers.probability.random import mixed_keys
from mspm_uq.solvers.simulated_limit import LONGEST, UNSEEN, Sections, SimulatedLimit
from mspm_uq.solvers.simulation.state_simulator import StateSimulator
from mspm_uq.solvers.wrappers import Effort

_BATCHES = 64
"""The independent batches of cycles. Their scatter gives the error, which `validation/cost_rate_coverage.py`
checks.
"""
_PILOT = 2
"""The cycles in each batch of the pilot, which measures a cycle's length."""
_LEAST = 32
"""The fewest cycles in each batch of the estimate."""
_GROWTH = 8
"""Cycles are first followed for this many horizons, and then this many times longer, until all have ended."""
_EFFORT_OF_SETUP = 4e6
"""The effort of building a simulator."""


class Regenerative(SimulatedLimit):
    def __init__(self, model: StateModel, times: Array, effort: Effort) -> None:
        if model.can_fail or "level" in model.names:
            raise Unsupported("it can fail, or uses `level`")
        super().__init__(model, times, effort)
        self._anew = _regeneration_state(model)
        self._cycle = _ending_at(model, self._anew)

    def _averages(self, values: Array, stop: Array) -> tuple[Sections, float]:
        model = self.system
        anew = Shares("", {self._anew: constant(1)})
        try:
            # With this row's values, the real start may never lead to a cycle.
            _, _, first = self._totals(values, model.start, _PILOT, stop)
            lengths, _, second = self._totals(values, anew, _PILOT, stop)
            wanted = 2 * self._effort.histories * model.horizon / max(lengths.sum(), 1e-300) * _PILOT
            cycles = int(np.clip(wanted, _LEAST, max(self._effort.histories, _LEAST)))
            lengths, rewards, third = self._totals(values, anew, cycles, stop)
        except Unsupported:
            return super()._averages(values, stop)
        found = {}
        whole = max(lengths.sum(), 1e-300)
        for section, totals in rewards.items():
            ratio = totals.sum(0) / whole
            residuals = totals - np.multiply.outer(lengths, ratio)
            error = np.sqrt((residuals**2).sum(0) * _BATCHES / (_BATCHES - 1)) / whole
            # There is room for one more batch like the most extreme, and for an event that no cycle had.
            unseen = (
                self._dearest_event(values) / whole if section == "cost_rate" else 1 / (cycles * _BATCHES)
            )
            found[section] = (
                ratio,
                self._effort.z * error + np.abs(residuals).max(0) / whole + UNSEEN * unseen,
            )
        return found, first + second + third

    def _totals(
        self, values: Array, start: Shares, cycles: int, stop: Array
    ) -> tuple[Array, dict[str, Array], float]:
        """For each batch of cycles, their length and their rewards; and the effort."""
        model = self.system
        effort = 0.0
        streams = mixed_keys(np.array([self._effort.stream], np.uint64), cycles + np.arange(_BATCHES))
        work = Work(np.tile(values, (_BATCHES, 1, 1)), streams, np.full(_BATCHES, cycles))
        end = _GROWTH * model.horizon
        while end <= LONGEST * model.horizon:
            cycle = replace(self._cycle, start=start, horizon=end)
            simulator = StateSimulator(cycle, np.array([0.0, end]), self._effort.max_events)
            solved = simulator.solve(work, stop)
            effort += solved.effort + _EFFORT_OF_SETUP
            if stop[0] or not simulator.layout.view(solved.value, "reliability")[:, -1].any():
                return *self._rewards(values, simulator.layout, cycles * solved.value, cycles), effort
            end *= _GROWTH
        raise Unsupported("a cycle may never end")

    def _rewards(
        self, values: Array, layout: Layout, sums: Array, cycles: int
    ) -> tuple[Array, dict[str, Array]]:
        model = self.system
        times = layout.view(sums, "time_in_state")[:, : len(model.reported_states)]
        rewards = {
            "limit_states": times,
            "limit_measures": layout.view(sums, "average_measures") * layout.duration,
        }
        if model.tariff:
            rewards["cost_rate"] = (
                layout.view(sums, "cost")[:, -1] - cycles * self._prices(values, costs.INITIAL).sum()
            )
        return times.sum(1), rewards


def _regeneration_state(model: StateModel) -> int:
    reached = model.leads_to[list(model.start.states)].any(0)
    for state in range(len(model.states)):
        sources = [
            source
            for _, source, to, effect in model.exits
            if state in to.states and _regenerates(model, source, state, effect)
        ]
        if model.leads_to[reached][:, sources].any(1).all():
            return state
    raise Unsupported("no entry to a state restarts every clock, every schedule and the damage")


def _regenerates(model: StateModel, source: int, target: int, effect: Effect) -> bool:
    if effect.keeps_clocks or (model.damage and not model.damage.is_renewed_by(effect)):
        return False
    for schedule in model.inspections:
        anchor = schedule.anchor
        if not anchor:
            return False
        if target in anchor.states:
            if anchor.is_mode and source in anchor.states:
                return False
        elif not schedule.when or not all(
            not when.names and not when.evaluate({})
            for state, when in enumerate(schedule.when)
            if state not in anchor.states
        ):
            return False
    return True


def _ending_at(model: StateModel, state: int) -> StateModel:
    """With a new, failed state in place of each regenerating entry to this one."""
    end = len(model.states)
    zero = constant(0)

    def diverted(source: int, part: Any, effect: Effect) -> Any:
        if not part.to or state not in part.to.states or not _regenerates(model, source, state, effect):
            return part
        shares = {end if target == state else target: share for target, share in part.to.states.items()}
        return replace(part, to=Shares(part.to.key, shares))

    if damage := model.damage:
        passage = Effect(renews=damage.renews)
        damage = replace(damage, growth={at: diverted(at, one, passage) for at, one in damage.growth.items()})
    inspections = [
        replace(
            schedule,
            finds={at: diverted(at, find, find.effect) for at, find in schedule.finds.items()},
            when=schedule.when and (*schedule.when, zero),
        )
        for schedule in model.inspections
    ]
    return replace(
        model,
        states=(*model.states, " end"),
        failed=frozenset([end]),
        origins=model.origins and (*model.origins, end),
        modes=model.modes and (*model.modes, dict.fromkeys(model.modes[0], zero)),
        moves=tuple(diverted(move.source, move, move.effect) for move in model.moves),
        measures={name: (*measure, zero) for name, measure in model.measures.items()},
        inspections=tuple(inspections),
        inspection_times=(),
        damage=damage,
        tariff=model.tariff and replace(model.tariff, discount=zero),
        carried=frozenset(model.inputs),
    )
