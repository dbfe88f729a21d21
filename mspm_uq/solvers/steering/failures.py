"""What steered histories add to each column: all that comes of failing.

A failed component stays as it is. So a failure's part in any column follows from its weight, its time, its
last marking, and the firings in the instant that led to it. The plain histories tally the rest.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array, combined, constant
from mspm_uq.model import costs
from mspm_uq.model.net import PetriNet
from mspm_uq.model.states import EXTREME_SHOCK, StateModel
from mspm_uq.solvers.base import Fault, Layout, System
from mspm_uq.solvers.lowering.faults import describe_marking, describe_not_finite


class Failures(NamedTuple):
    """In order of history. One that was split may fail more than once."""

    history: Array
    weight: Array
    time: Array
    cause: Array
    marking: Array
    """(failures, places)"""
    fired: Array
    """(failures, transitions): how often, since the net last rested."""


def fatal_events(model: StateModel) -> list[str]:
    """Those that lead to failed states alone."""
    events = [*model.moves, *(find for _, find in model.finds)]
    return [event.name for event in events if event.to.states.keys() <= model.failed]  # type: ignore[attr-defined]


def while_working(model: StateModel) -> StateModel:
    """The same, with no value for a measure in a failed state, and no cost for being in or entering one."""
    measures = {
        name: tuple(
            combined("*", constant(state not in model.failed), value) for state, value in enumerate(values)
        )
        for name, values in model.measures.items()
    }
    fatal = {model.events.index(name) for name in fatal_events(model)}
    items = []
    for item in model.tariff.items if model.tariff else ():
        if item.kind == costs.EVENT:
            item = item._replace(subjects=tuple(event for event in item.subjects if event not in fatal))
        elif item.kind == costs.FAILURE or (item.kind == costs.STATE and item.subjects[0] in model.failed):
            item = item._replace(price=combined("*", constant(0), item.price))
        items.append(item)
    return replace(
        model, measures=measures, tariff=model.tariff and replace(model.tariff, items=tuple(items))
    )


class FailureTallies:
    def __init__(self, system: System, net: PetriNet, layout: Layout, causes: Mapping[str, str]) -> None:
        """`net` is the system as a net, and `causes` are by its transitions."""
        self._system = system
        self._layout = layout
        self._times = np.array(layout.labels["time"])
        self._counted = list(layout.labels["event"])
        self.replaced = np.zeros(layout.width, bool)
        """The columns to which plain histories add nothing but what comes of their own failures."""
        for section in layout.spans.keys() & {"failure", "causes", "failure_steps"}:
            self.replaced[layout.spans[section]] = True
        self._charged = self._counted
        self._extreme = dict[int, int]()
        if isinstance(system, StateModel):
            self._charged = fatal_events(system)
            for section in layout.spans.keys() & {
                "states",
                "time_in_state",
                "average_states",
                "teeth_states",
            }:
                self.replaced[layout.columns(section)[sorted(system.failed)]] = True
            self.replaced[layout.columns("counts")[[self._counted.index(x) for x in self._charged]]] = True
            for index, transition in enumerate(net.transitions):
                if causes.get(transition.name) == EXTREME_SHOCK:
                    self._extreme[index] = min(transition.inputs)
                    self.replaced[layout.spans["extreme_by_state"]] = True

    def take_out_failures(self, value: Array, variance: Array) -> None:
        """From the plain histories' columns, where their simulator has not left those out."""
        layout = self._layout
        system = self._system
        if isinstance(system, StateModel):
            for cause, name in enumerate(layout.labels["cause"]):
                if name in self._counted:
                    layout.view(value, "counts")[self._counted.index(name)] -= layout.view(value, "causes")[
                        cause
                    ]
        value[self.replaced] = variance[self.replaced] = 0.0

    def sums(self, found: Failures, row: Array) -> Array:
        """(2, columns): over histories, of each one's total and of its square."""
        layout = self._layout
        system = self._system
        times = self._times
        found = Failures(*(array[np.lexsort((found.time, found.history))] for array in found))
        firsts = np.flatnonzero(np.diff(found.history, prepend=-1))
        weight = found.weight[:, None]
        occupied = 1.0 * (found.marking[:, : len(layout.labels["state"])] > 0)
        measured = self._measures(found, row)
        causes = 1.0 * (found.cause[:, None] == np.arange(len(layout.labels["cause"])))
        counts = self._counts(found, causes)
        left = (times[-1] - found.time)[:, None]
        totals = {
            "causes": causes,
            "counts": counts,
            "time_in_state": occupied * left,
            "average_states": occupied * left / times[-1],
            "average_measures": measured * left / times[-1],
        }
        point = times.searchsorted(found.time - 1e-9 * times[1]).clip(max=len(times) - 1)
        if "failure_steps" in layout.spans:
            totals["failure_steps"] = point[:, None] == np.arange(1, len(times))
        if self._extreme:
            extreme = totals["extreme_by_state"] = 0 * occupied
            for transition, state in self._extreme.items():
                extreme[:, state] = found.fired[:, transition]
        if system.tariff:
            totals["cost"], totals["cost_items"] = self._costs(found, row, point, occupied, measured, counts)
        sums = np.zeros((2, layout.width))
        for section in totals.keys() & layout.spans.keys():
            by_history = np.add.reduceat(weight * totals[section], firsts)
            sums[:, layout.spans[section]] = by_history.sum(0), (by_history**2).sum(0)
        for section, levels in (("failure", 1.0), ("states", occupied), ("measures", measured)):
            sums[:, layout.spans[section]] = _step_curves(weight * levels, firsts, point, len(times))
        if inspection_times := layout.labels.get("tooth"):
            moments = np.outer(inspection_times, [1 - 1e-9, 1 + 1e-9]).ravel()
            for section, levels in (("teeth_states", occupied), ("teeth_measures", measured)):
                curves = _step_curves(weight * levels, firsts, moments.searchsorted(found.time), len(moments))
                sums[:, layout.spans[section]] = curves
        return sums

    def _measures(self, found: Failures, row: Array) -> Array:
        system = self._system
        if isinstance(system, StateModel):
            return found.marking[:, : len(system.states)] @ system.measure_values(row).T
        scope = system.by_name(row) | dict(zip(system.symbols, found.marking.T, strict=True))
        measured = np.zeros((len(found.time), len(system.measures)))
        for column, (name, measure) in zip(measured.T, system.measures.items(), strict=True):
            column[:] = measure.evaluate(scope)
            if not (valid := np.abs(column) < 1e150).all():
                where = describe_marking(system, found.marking[valid.argmin()])
                raise Fault(describe_not_finite(f"net.measures.{name}", f"with {where}"))
        return measured

    def _counts(self, found: Failures, causes: Array) -> Array:
        if isinstance(self._system, PetriNet):
            return found.fired
        return causes @ np.equal.outer(np.array(self._layout.labels["cause"], object), self._counted)

    def _costs(
        self, found: Failures, row: Array, point: Array, occupied: Array, measured: Array, counts: Array
    ) -> tuple[Array, Array]:
        """Of each failure: up to each output time, and by item."""
        tariff = self._system.tariff
        times = self._times
        assert tariff
        *prices, discount = tariff.prices(self._system.inputs, row[None])[0]
        lumps, rates = np.zeros((2, len(found.time), len(prices)))
        for index, item in enumerate(tariff.items):
            if item.kind == costs.FAILURE:
                lumps[:, index] = 1
            elif item.kind == costs.EVENT:
                lumps[:, index] = counts[
                    :, [e for e in item.subjects if self._counted[e] in self._charged]
                ].sum(1)
            elif item.kind in (costs.STATE, costs.MEASURE):
                rates[:, index] = (occupied if item.kind == costs.STATE else measured)[:, item.subjects[0]]
        worth = np.exp(-discount * found.time)[:, None]
        spans = np.maximum(times - found.time[:, None], 0)
        annuities = worth * (-np.expm1(-discount * spans) / discount if discount > 0 else spans)
        paid = worth * (point[:, None] <= np.arange(len(times)))
        curve = (lumps @ prices)[:, None] * paid + (rates @ prices)[:, None] * annuities
        return curve, (lumps * worth + rates * annuities[:, -1:]) * prices


def _step_curves(levels: Array, firsts: Array, point: Array, points: int) -> Array:
    """(2, curves × points). A failure raises its history's curves by its levels, from its point on."""
    rank = np.arange(len(levels)) - np.repeat(firsts, np.diff(firsts, append=len(levels)))
    after = levels.copy()
    for step in 2 ** np.arange(int(rank.max()).bit_length()):
        after[step:] += after[:-step] * (rank[step:, None] >= step)
    changes = np.zeros((2, levels.shape[1], points + 1))
    for curve, level, reached in zip(changes.swapaxes(0, 1), levels.T, after.T, strict=True):
        curve[:] = [
            np.bincount(point, change, points + 1) for change in (level, level * (2 * reached - level))
        ]
    return changes.cumsum(-1)[..., :points].reshape(2, -1)
