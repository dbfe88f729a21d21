"""The least and the most that one history can give, for each column.

A history unlike any that was seen may still be out there. Its range bounds what it could add to a mean.
Where that range is the same for all values of the factors, it bounds the output's quantiles too.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.core.problem import Problem
from mspm_uq.expressions.expression import Array, Expression
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.sources import Rows
from mspm_uq.model import costs
from mspm_uq.model.net import PetriNet
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Fault, Layout, System, Unsupported, running

_MOST_ROWS = 64
"""A net's ranges are found on this many rows, and on those where an input is least or greatest."""
_MOST_MARKINGS = 4096
"""The most markings of a net that are explored, or at which a measure is evaluated. It bounds the work."""


class Working(NamedTuple):
    """What a history can have without failing. The plain histories of a steered row answer for no more."""

    occupied: Array
    """For each state or place, whether it can be occupied."""
    measures: Array
    """(measures, 2): the least and the most of each, and 0."""
    fired: Array
    """For each event, whether it can happen."""


def working_limits(system: System, rows: Rows) -> Working | None:
    """What a history can have without failing, or None if that cannot be found. For a net it comes from the
    markings nearest to the start, in a few of the rows.
    """
    if isinstance(system, StateModel):
        from mspm_uq.solvers.steering.failures import fatal_events

        occupied = np.array([state not in system.failed for state in range(len(system.states))])
        worth = system.measure_values(rows.matrix(system.inputs)) * occupied
        fired = ~np.isin(np.array(system.events, object), fatal_events(system))
        return Working(occupied, np.stack([worth.min((0, 2)), worth.max((0, 2))], 1), fired)
    from mspm_uq.solvers.markov.reachability import Explorer

    shaping = [
        system.failed,
        *(t.guard for t in system.transitions),
        *(count for _, count, _ in system.counts()),
    ]
    names = frozenset().union(*(part.names for part in (*shaping, *system.measures.values()) if part))
    read = [name in names for name in system.inputs]
    matrix = rows.matrix(system.inputs)
    chosen = {
        matrix[row, read].tobytes(): row for row in (0, *matrix.argmin(0)[read], *matrix.argmax(0)[read])
    }
    found = Working(
        np.zeros(len(system.places), bool),
        np.zeros((len(system.measures), 2)),
        np.zeros(len(system.events), bool),
    )
    for row in chosen.values():
        try:
            explorer = Explorer(system, system.by_name(matrix[row]), untimed=True)
            graph, survey = explorer.explore(running(), _MOST_MARKINGS)
            resting = graph.markings[~survey.vanishing & ~survey.failed]
            for ends, measure in zip(found.measures, system.measures.values(), strict=True):
                values = np.append(explorer.evaluate(measure, resting, ""), ends)
                ends[:] = values.min(), values.max()
        except (Fault, Unsupported):
            return None
        found.occupied[:] |= resting.any(0)
        # A marking survives if it rests and works, or leads to one that does. An unexplored one may.
        survives = np.append(~survey.vanishing & ~survey.failed, True)
        successors = graph.successors.clip(max=len(graph.markings))
        while True:
            more = survey.vanishing[graph.sources] & survives[successors] & ~survives[graph.sources]
            if not more.any():
                break
            survives[graph.sources[more]] = True
        found.fired[graph.transitions[survives[successors]]] = True
    return found


def steered_ranges(layout: Layout, working: Working) -> Array:
    """As `column_ranges`, for what a history adds without failing."""
    ranges = np.where(layout.is_probability, [[0.0], [1.0]], np.nan)
    highs = {"counts": working.fired, "time_in_state": layout.duration * working.occupied}
    highs |= dict.fromkeys(("states", "average_states", "teeth_states"), working.occupied)
    highs |= dict.fromkeys(("failure", "failure_steps", "causes"), np.zeros(1))
    for section in layout.spans.keys() & highs.keys():
        ranges[0, layout.spans[section]] = 0.0
        layout.view(ranges[1], section).T[:] = highs[section]
    for section in layout.spans.keys() & {"measures", "average_measures", "teeth_measures"}:
        for side, ends in zip(ranges, working.measures.T, strict=True):
            layout.view(side, section).T[:] = ends
    return ranges


def column_ranges(system: System, layout: Layout, rows: Rows) -> Array:
    """(2, columns): the least and the most that a history can give. NaN where there is no bound; one event is
    then taken to add 1.
    """
    ranges = np.where(layout.is_probability, [[0.0], [1.0]], np.nan)
    ranges[:, layout.spans["time_in_state"]] = [[0.0], [layout.duration]]
    ranges[:, layout.spans["average_states"]] = [[0.0], [1.0]]
    found = []
    if isinstance(system, StateModel):
        worth = system.measure_values(rows.matrix(system.inputs)[: None if system.measures else 1])
        found = list(np.stack([worth.min((0, 2)), worth.max((0, 2))], 1))
    if isinstance(system, PetriNet) and system.measures:
        values = _some_rows(system, rows)
        most = most_tokens(system, rows)
        # With no bound on a place, one token more than it starts with gives the scale at least.
        most = np.where(np.isinf(most), _initial_tokens(system, values).max(0) + 1, most)
        found = [_measure_range(measure, system, most, values) for measure in system.measures.values()]
    for section in layout.sections.keys() & {"measures", "average_measures", "teeth_measures"}:
        for columns, both in zip(layout.columns(section), found, strict=True):
            ranges[:, np.ravel(columns)] = both[:, None]
    return ranges


def output_limits(problem: Problem, layout: Layout, rows: Rows) -> Array:
    """(2, columns): the least and the most that a time in a state or a measure can be, whatever the factors
    are. NaN for other outputs, and where that is not certain.
    """
    system = problem.system
    inputs = problem.inputs
    limits = np.full((2, layout.width), np.nan)
    if "time_in_state" in layout.spans:
        limits[:, layout.spans["time_in_state"]] = [[0.0], [layout.duration]]
    if "average_states" in layout.spans:
        limits[:, layout.spans["average_states"]] = [[0.0], [1.0]]
    sections = layout.spans.keys() & {"measures", "average_measures", "teeth_measures"}
    if not (sections and system.measures):
        return limits
    uncertain = {*inputs.factors, *inputs.inner_names}

    def are_fixed(names: Iterable[str]) -> bool:
        return all(
            name in inputs.needs
            and name in rows.values
            and uncertain.isdisjoint(with_ancestors([name], inputs.needs))
            for name in names
        )

    if isinstance(system, PetriNet):
        found = _net_measure_limits(system, rows, are_fixed)
    else:
        found = np.full((len(system.measures), 2), np.nan)
        for ends, by_state in zip(found, system.measures.values(), strict=True):
            if all(are_fixed(part.names) for part in by_state):
                worth = np.concatenate([np.ravel(part.evaluate(rows.values)) for part in by_state])
                ends[:] = worth.min(), worth.max()
    for section in sections:
        for columns, ends in zip(layout.columns(section), found, strict=True):
            limits[:, np.ravel(columns)] = ends[:, None]
    return limits


def _net_measure_limits(net: PetriNet, rows: Rows, are_fixed: Callable[[Iterable[str]], bool]) -> Array:
    """(measures, 2). They are certain only if every marking within the bounds on the tokens is evaluated."""
    found = np.full((len(net.measures), 2), np.nan)
    if not all(are_fixed(count.names) for _, count, _ in net.counts()):
        return found
    most = most_tokens(net, rows)
    values = _some_rows(net, rows)
    for ends, measure in zip(found, net.measures.values(), strict=True):
        is_read = [name in measure.names for name in net.symbols]
        if are_fixed(measure.names - set(net.symbols)) and np.prod(most[is_read] + 1) <= _MOST_MARKINGS:
            ends[:] = _measure_range(measure, net, most, values)
    return found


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
    initial = _initial_tokens(net, values).max(0)
    read = set().union(*(m.names for m in net.measures.values()))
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
    return {name: values[:, None] for name, values in zip(net.inputs, matrix[chosen].T, strict=True)}


def _initial_tokens(net: PetriNet, values: Mapping[str, Any]) -> Array:
    return np.column_stack(np.broadcast_arrays(*(tokens.evaluate(values).ravel() for tokens in net.initial)))


def _measure_range(measure: Expression, net: PetriNet, most: Array, values: Mapping[str, Any]) -> Array:
    """The least and the most of a measure over all markings within the bounds; or, if those are too many,
    over a fixed spread of them.
    """
    read = [place for place, name in enumerate(net.symbols) if name in measure.names]
    top = most[read].astype(np.int64)
    if np.prod(top + 1.0) <= _MOST_MARKINGS:
        markings = np.array(list(itertools.product(*(range(most_held + 1) for most_held in top))))
    else:
        rng = np.random.default_rng(0)
        shape = (_MOST_MARKINGS // 2, len(read))
        fullness = np.linspace(0, 1, shape[0])[:, None]
        markings = np.vstack([top * (rng.random(shape) < fullness), rng.integers(0, top + 1, shape)])
    found = measure.evaluate({**values, **{net.symbols[p]: markings[:, i] for i, p in enumerate(read)}})
    found = found[np.isfinite(found)]
    return np.array([found.min(), found.max()]) if found.size else np.full(2, np.nan)


def cost_steps(system: System, layout: Layout, rows: Rows, working: Working | None, steered: bool) -> Array:
    """(2, columns): how far one event unlike any seen could move a history's cost, down and up. Else NaN."""
    steps = np.full((2, layout.width), np.nan)
    if tariff := system.tariff:
        prices = tariff.prices(system.inputs, rows.matrix(system.inputs))[:, :-1]
        amounts = []
        for item in tariff.items:
            lasting = item.kind in (costs.STATE, costs.MEASURE)
            amount = layout.duration if lasting else float(item.kind != costs.INITIAL)
            if item.kind == costs.FAILURE:
                amount = 0.0 if steered else 1.0
            elif working and item.kind == costs.MEASURE:
                amount *= np.abs(working.measures[item.subjects[0]]).max()
            elif working and item.kind in (costs.STATE, costs.EVENT):
                amount *= (working.occupied if lasting else working.fired)[list(item.subjects)].any()
            amounts.append(amount)
        each = np.stack([np.minimum(prices, 0).mean(0), np.maximum(prices, 0).mean(0)]) * amounts
        # Doing without a common event is as possible as a rare one.
        may_be_absent = [item.kind != costs.FAILURE for item in tariff.items]
        each += np.outer([-1, 1], np.ptp(each, axis=0) * may_be_absent) * (each == 0)
        layout.view(steps, "cost_items")[:] = each
        layout.view(steps, "cost")[:] = each.sum(1, keepdims=True)
    return steps
