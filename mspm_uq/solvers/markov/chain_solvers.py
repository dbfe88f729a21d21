"""Solves a state model or a net as a Markov chain. Both go by the name of the renewal solver."""

from __future__ import annotations

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model import costs
from mspm_uq.model.net import PetriNet
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import (
    Fault,
    Layout,
    RowSolver,
    Solution,
    Solver,
    Work,
    add_derived,
    add_failure,
)
from mspm_uq.solvers.lowering.costing import fill_costs, item_worth
from mspm_uq.solvers.lowering.exits import constant_rates, list_exits, tally_columns
from mspm_uq.solvers.lowering.faults import describe_timing
from mspm_uq.solvers.markov.reachability import Explorer, Graph, Survey, count_firings, firing_rates
from mspm_uq.solvers.markov.transient import Chain, Transient, discounted, solve_chain


def _with_error(layout: Layout, value: Array, size: Array, transient: Transient) -> Solution:
    error = np.abs(size) * transient.relative_error + transient.absolute_error
    return Solution(np.where(layout.is_probability, np.clip(value, 0, 1), value), error, transient.effort)


class StateChainSolver(Solver):
    """For a model with no shocks whose rates are all constant."""

    name = "renewal"
    meets_tolerance = True
    system: StateModel

    def __init__(self, model: StateModel, times: Array, tolerance: float) -> None:
        self.system = model
        self.layout = Layout.of(model, times)
        self._times = times

    def solve(self, work: Work, stop: Array) -> Solution:
        model = self.system
        layout = self.layout
        scope = model.by_name(work.values[:, 0])
        rates = constant_rates(model, scope, len(work))
        for index, row in np.argwhere(~((rates >= 0) & (rates < np.inf)).T).tolist():
            move = model.moves[index]
            values = model.by_name(work.values[row, 0]) | model.on_entry(move.source)
            situation = f"in state {model.states[move.source]!r} at all times"
            raise Fault(describe_timing(move.timing, values, situation), row)
        links = [(i, move.source, target) for i, move in enumerate(model.moves) for target in move.to.states]
        moves, sources, targets = np.array(links, np.int64).reshape(-1, 3).T
        branches = rates[:, moves]
        start = np.zeros((len(work), len(model.states)))
        for branch_rate, share in zip(
            branches.T, (s for move in model.moves for s in move.to.states.values()), strict=True
        ):
            branch_rate *= share.evaluate(scope)
        for state, share in model.start.states.items():
            start[:, state] = share.evaluate(scope)
        chain = Chain(start, sources, targets, branches)
        transient = solve_chain(chain, np.eye(len(model.states)), self._times, stop)
        value = np.zeros((len(work), layout.width))
        flows = branches * transient.stays[:, sources]
        layout.view(value, "states")[:] = transient.curves
        layout.view(value, "time_in_state")[:] = transient.stays
        exits = list_exits(model)
        order = np.argsort([move.source for move in model.moves], kind="stable")
        for flow, place, target in zip(flows.T, np.argsort(order)[moves], targets, strict=True):
            value[:, tally_columns(model, layout, exits[place], target)] += flow[:, None]
        add_failure(layout, model, value)
        size = value.copy()
        if model.tariff:
            prices = model.tariff.prices(model.inputs, work.values[:, 0])
            stays = discounted(chain, prices[:, -1], np.eye(len(model.states)), self._times, stop).integrals
            for row, discounted_stays in enumerate(stays):
                worth, first = item_worth(model, exits, work.values[row, 0])
                fired = rates[row, order, None] * discounted_stays[[exit.state for exit in exits]]
                amounts = first[:, None] + worth @ np.vstack([fired, discounted_stays])
                fill_costs(layout, value[row], amounts, prices[row, :-1])
                fill_costs(layout, size[row], np.abs(amounts), 2 * np.abs(prices[row, :-1]))
        solution = _with_error(layout, value, size, transient)
        add_derived(layout, model, work.values[:, 0], solution.value, solution.spread)
        return solution


class NetChainSolver(RowSolver):
    name = "renewal"
    meets_tolerance = True
    system: PetriNet

    def __init__(self, net: PetriNet, times: Array, tolerance: float) -> None:
        self.system = net
        self.layout = Layout.of(net, times)
        self._times = times
        self._graph: Graph | None = None

    def warm_up(self) -> None:
        import scipy.sparse  # noqa: F401

    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        net = self.system
        layout = self.layout
        explorer = Explorer(net, net.by_name(values))
        graph, survey = self._explore(explorer, stop)
        chain, fired = explorer.resting_chain(graph, survey)
        failed, marked, measures = explorer.resting_levels(graph, survey)
        # In the layout's order. A measure's error goes by its absolute size, which comes last.
        rewards = np.vstack([failed, ~failed, marked.T, *measures, *map(np.abs, measures)], dtype=float).T
        transient = solve_chain(chain, rewards, self._times, stop)
        curves = transient.curves[0]
        stays = transient.stays[0]
        shown = rewards.shape[1] - len(measures)
        value = np.zeros(layout.width)
        value[: layout.spans["measures"].stop] = curves[:shown].ravel()
        layout.view(value, "time_in_state")[:] = transient.integrals[0, 2 : 2 + len(net.places), -1]
        if net.failed:
            flows = chain.rates[0] * stays[chain.sources] * failed[chain.targets]
            timed = [not transition.immediate for transition in net.transitions]
            layout.view(value, "causes")[:] = np.bincount(fired, flows, len(timed))[timed]
        layout.view(value, "counts")[:] = count_firings(graph, survey, stays)
        layout.view(value, "average_states")[:] = layout.view(value, "time_in_state") / layout.duration
        layout.view(value, "average_measures")[:] = [stays @ level / layout.duration for level in measures]
        size = value.copy()
        if net.tariff:
            prices = net.tariff.prices(net.inputs, values[None])[0]
            start, rates = amount_rates(net, chain, graph, survey, rewards[:, :shown])
            amounts = start[:, None] + discounted(chain, prices[-1:], rates, self._times, stop).integrals[0]
            fill_costs(layout, value, amounts, prices[:-1])
            fill_costs(layout, size, np.abs(amounts), 2 * np.abs(prices[:-1]))
        layout.view(size, "average_measures")[:] = [
            stays @ np.abs(measure) / layout.duration for measure in measures
        ]
        layout.view(size, "measures")[:] = curves[shown:]
        solution = _with_error(layout, value, size, transient)
        return solution.value, solution.spread[0], solution.effort + 2e6 + 50 * survey.rates.size

    def _explore(self, explorer: Explorer, stop: Array) -> tuple[Graph, Survey]:
        """Most rows change the rates alone, so the last row's graph is tried first."""
        graph = self._graph
        if (
            graph
            and np.array_equal(graph.markings[0], explorer.initial)
            and np.array_equal(graph.changes, explorer.changes)
        ):
            try:
                survey = explorer.survey(graph.markings)
            except Fault:
                pass  # It may lie in a marking that this row cannot reach.
            else:
                if np.array_equal(survey.rates > 0, graph.can_fire):
                    return graph, survey
        self._graph, survey = found = explorer.explore(stop)
        return found


def amount_rates(
    net: PetriNet, chain: Chain, graph: Graph, survey: Survey, rewards: Array
) -> tuple[Array, Array]:
    """How much of each cost item accrues at the start; and in each marking, for a unit of time.

    The columns of `rewards` are failure, reliability, the places and the measures.
    """
    assert net.tariff
    items = net.tariff.items
    failed = rewards[:, 0]
    rates = np.zeros((len(rewards), len(items)))
    start = np.zeros(len(items))
    for index, item in enumerate(items):
        if item.kind == costs.INITIAL:
            start[index] = 1
        elif item.kind == costs.FAILURE:
            start[index] = chain.start[0] @ failed
            rates[:, index] = np.bincount(chain.sources, chain.rates[0] * failed[chain.targets], len(failed))
        elif item.kind == costs.EVENT:
            start[index], rates[:, index] = firing_rates(graph, survey, item.subjects[0])
        else:
            rates[:, index] = rewards[
                :, 2 + item.subjects[0] + len(net.places) * (item.kind == costs.MEASURE)
            ]
    return start, rates
