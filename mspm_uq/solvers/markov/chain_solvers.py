"""Solves a state model or a net as a Markov chain. Both go by the name of the renewal solver."""

from __future__ import annotations

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.model.net import PetriNet
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Fault, Layout, RowSolver, Solution, Solver, Unsupported, Work, add_failure
from mspm_uq.solvers.faults import describe_timing
from mspm_uq.solvers.markov.reachability import Explorer, Graph, Survey
from mspm_uq.solvers.markov.transient import Chain, Transient, solve_chain


def _with_error(layout: Layout, value: Array, size: Array, transient: Transient) -> Solution:
    error = size * transient.relative_error + transient.absolute_error
    return Solution(np.where(layout.is_probability, np.minimum(value, 1), value), error, transient.effort)


class StateChainSolver(Solver):
    """For a model with no shocks whose rates are all constant."""

    name = "renewal"
    system: StateModel

    def __init__(self, model: StateModel, times: Array) -> None:
        self.system, self.layout, self._times = model, Layout.of(model, times), times

    def solve(self, work: Work, stop: Array) -> Solution:
        model, layout = self.system, self.layout
        rates = np.ones((len(work), len(model.moves)))
        for rate, move in zip(rates.T, model.moves, strict=True):
            scope = dict(zip(model.inputs, work.values[:, 0].T, strict=True))
            scope |= {
                "shocks": np.zeros(len(work)),
                "level": np.full(len(work), len(model.states) - 1 - move.source),
            }
            with np.errstate(all="ignore"):
                for multiplier in move.timing.multipliers.values():
                    rate *= multiplier.evaluate(scope)
            for row in np.flatnonzero(~((rate >= 0) & (rate < np.inf))).tolist():
                values = {name: own[row] for name, own in scope.items()}
                raise Fault(
                    describe_timing(
                        move.timing, values, f"in state {model.states[move.source]!r} at all times"
                    ),
                    row,
                )
        sources, targets = (
            np.array([(move.source, move.target) for move in model.moves], np.int64).reshape(-1, 2).T
        )
        each = np.eye(len(model.states))
        transient = solve_chain(Chain(each[model.initial], sources, targets, rates), each, self._times, stop)
        value = np.zeros((len(work), layout.width))
        layout.view(value, "states")[:] = transient.curves
        layout.view(value, "time_in_state")[:] = transient.stays
        layout.view(value, "causes")[:] = (rates * transient.stays[:, sources])[
            :, np.isin(targets, list(model.failed))
        ]
        add_failure(layout, model, value)
        return _with_error(layout, value, value, transient)


class NetChainSolver(RowSolver):
    name = "renewal"
    system: PetriNet

    def __init__(self, net: PetriNet, times: Array) -> None:
        for transition in net.transitions:
            if not transition.timing.memoryless:
                raise Unsupported(f"transitions.{transition.name} has no constant rate")
        self.system, self.layout, self._times = net, Layout.of(net, times), times
        self._graph: Graph | None = None

    def warm_up(self) -> None:
        import scipy.sparse  # noqa: F401

    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        net, layout = self.system, self.layout
        explorer = Explorer(net, dict(zip(net.inputs, values, strict=True)))
        graph, survey = self._explore(explorer, stop)
        chain, fired = explorer.resting_chain(graph, survey)
        markings, failed = graph.markings[~survey.vanishing], survey.failed[~survey.vanishing]
        measures = [
            explorer.evaluate(e, markings, f"net.measures.{name}") for name, e in net.measures.items()
        ]
        # In the layout's order. A measure's error goes by its absolute size, which comes last.
        rewards = np.column_stack([failed, ~failed, markings > 0, *measures, *map(np.abs, measures)]).astype(
            float
        )
        transient = solve_chain(chain, rewards, self._times, stop)
        curves, stays, shown = transient.curves[0], transient.stays[0], rewards.shape[1] - len(measures)
        value = np.zeros(layout.width)
        value[: layout.spans["measures"].stop] = curves[:shown].ravel()
        layout.view(value, "time_in_state")[:] = stays @ (markings > 0)
        if net.failed:
            flows = chain.rates[0] * stays[chain.sources] * failed[chain.targets]
            timed = [not transition.immediate for transition in net.transitions]
            layout.view(value, "causes")[:] = np.bincount(fired, flows, len(timed))[timed]
        size = value.copy()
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
        graph = self._graph = explorer.explore(stop)
        return graph, explorer.survey(graph.markings)
