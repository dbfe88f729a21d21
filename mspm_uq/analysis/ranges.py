"""The least and the most that one history can give, for each column.

A history unlike any that was seen may still be out there. Its range bounds what it could add to a mean.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from mspm_uq.factors.sources import Rows
from mspm_uq.model import costs
from mspm_uq.model.expression import Array, Expression
from mspm_uq.model.net import PetriNet
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Layout, System

_MOST_ROWS, _MOST_MARKINGS = 64, 4096


def column_ranges(system: System, layout: Layout, rows: Rows) -> Array:
    """(2, columns). NaN where there is no bound, and one event adds 1."""
    ranges = np.where(layout.is_probability, [[0.0], [1.0]], np.nan)
    ranges[:, layout.spans["time_in_state"]] = [[0.0], [layout.duration]]
    if "average_states" in layout.spans:
        ranges[:, layout.spans["average_states"]] = [[0.0], [1.0]]
    found = []
    if isinstance(system, StateModel):
        worth = system.measure_values(rows.matrix(system.inputs)[: None if system.measures else 1])
        found = list(np.stack([worth.min((0, 2)), worth.max((0, 2))], 1))
    if isinstance(system, PetriNet) and system.measures:
        values, most = _some_rows(system, rows), most_tokens(system, rows)
        # With no bound on a place, one token more than it starts with gives the scale at least.
        most = np.where(np.isinf(most), _initial_tokens(system, values).max(0) + 1, most)
        found = [_measure_range(measure, system, most, values) for measure in system.measures.values()]
    for section in layout.sections.keys() & {"measures", "average_measures", "teeth_measures"}:
        for own, both in zip(layout.columns(section), found, strict=True):
            ranges[:, np.ravel(own)] = both[:, None]
    return ranges


def unbounded_measures(system: System, rows: Rows) -> list[str]:
    if not isinstance(system, PetriNet) or not system.measures:
        return []
    free = {
        name for name, most in zip(system.symbols, most_tokens(system, rows), strict=True) if np.isinf(most)
    }
    return [name for name, measure in system.measures.items() if measure.names & free]


def most_tokens(net: PetriNet, rows: Rows) -> Array:
    """For each place that a measure reads, a bound from the state equation; inf if that gives none."""
    from scipy.optimize import linprog

    values = _some_rows(net, rows)
    initial, read = (
        _initial_tokens(net, values).max(0),
        set().union(*(m.names for m in net.measures.values())),
    )
    changes = np.zeros((len(net.places), len(net.transitions) + 1))
    for index, transition in enumerate(net.transitions):
        for place, tokens in transition.inputs.items():
            changes[place, index] -= tokens.evaluate(values).min()
        for place, tokens in transition.outputs.items():
            changes[place, index] += tokens.evaluate(values).max()
    most = np.zeros(len(net.places))
    for place in (place for place, name in enumerate(net.symbols) if name in read):
        best = linprog(-changes[place], A_ub=-changes, b_ub=initial)
        most[place] = np.floor(initial[place] - best.fun + 1e-6) if best.success else np.inf
    return most


def _some_rows(net: PetriNet, rows: Rows) -> dict[str, Array]:
    """Columns of the first rows, and of those where an input is least or greatest."""
    matrix = rows.matrix(net.inputs)
    chosen = np.unique([*matrix.argmin(0), *matrix.argmax(0), *range(min(rows.count, _MOST_ROWS))])
    return {name: own[:, None] for name, own in zip(net.inputs, matrix[chosen].T, strict=True)}


def _initial_tokens(net: PetriNet, values: Mapping[str, Any]) -> Array:
    return np.column_stack(np.broadcast_arrays(*(own.evaluate(values).ravel() for own in net.initial)))


def _measure_range(measure: Expression, net: PetriNet, most: Array, values: Mapping[str, Any]) -> Array:
    """Over all markings within the bounds; or, if those are too many, over a fixed spread of them."""
    read = [place for place, name in enumerate(net.symbols) if name in measure.names]
    top = most[read].astype(np.int64)
    if np.prod(top + 1.0) <= _MOST_MARKINGS:
        markings = np.array(list(itertools.product(*(range(own + 1) for own in top))))
    else:
        rng, shape = np.random.default_rng(0), (_MOST_MARKINGS // 2, len(read))
        fullness = np.linspace(0, 1, shape[0])[:, None]
        markings = np.vstack([top * (rng.random(shape) < fullness), rng.integers(0, top + 1, shape)])
    found = measure.evaluate({**values, **{net.symbols[p]: markings[:, i] for i, p in enumerate(read)}})
    found = found[np.isfinite(found)]
    return np.array([found.min(), found.max()]) if found.size else np.full(2, np.nan)


def cost_steps(system: System, layout: Layout, rows: Rows, steered: bool) -> Array:
    """(2, columns): how far one event unlike any seen could move a history's cost, down and up. Else NaN."""
    steps = np.full((2, layout.width), np.nan)
    if tariff := system.tariff:
        prices = tariff.prices(system.inputs, rows.matrix(system.inputs))[:, :-1]
        amounts = {
            costs.INITIAL: 0,
            costs.FAILURE: 1 - steered,
            costs.STATE: layout.duration,
            costs.MEASURE: layout.duration,
        }
        each = np.stack([np.minimum(prices, 0).mean(0), np.maximum(prices, 0).mean(0)])
        each *= [amounts.get(item.kind, 1) for item in tariff.items]
        # Doing without a common event is as possible as a rare one.
        each += np.outer(
            [-1, 1], np.ptp(each, axis=0) * [item.kind != costs.FAILURE for item in tariff.items]
        ) * (each == 0)
        layout.view(steps, "cost_items")[:], layout.view(steps, "cost")[:] = each, each.sum(1, keepdims=True)
    return steps
