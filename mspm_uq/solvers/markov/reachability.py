"""The markings that a net can reach, and the Markov chain among those that it rests in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mspm_uq import limits
from mspm_uq.errors import listing
from mspm_uq.model.expression import Array, Expression
from mspm_uq.model.net import Arcs, PetriNet
from mspm_uq.solvers.base import Fault, Unsupported
from mspm_uq.solvers.faults import describe_marking, describe_timing
from mspm_uq.solvers.markov.transient import Chain

_MOST_LAYERS = 10_000
_MOST_CELLS = 50_000_000


@dataclass(frozen=True)
class Survey:
    """What a set of markings allows."""

    rates: Array
    """(markings, transitions): the rate of each that can fire; in a vanishing marking, its probability."""
    vanishing: Array
    failed: Array


@dataclass(frozen=True)
class Graph:
    markings: Array
    """(markings, places). The first is the initial one."""
    changes: Array
    """(transitions, places)"""
    can_fire: Array
    successors: Array
    """The marking after each firing, in the order of `np.nonzero(can_fire)`."""


def count_firings(graph: Graph, survey: Survey, stays: Array) -> Array:
    """Of each transition, from the time in each marking that is rested in."""
    from scipy import sparse

    sources, transitions = np.nonzero(graph.can_fire)
    rates, size, passing = survey.rates[sources, transitions], len(graph.markings), survey.vanishing
    weights = np.zeros(size)
    weights[~passing] = stays
    if passing.any():
        moves = sparse.csr_array((rates, (graph.successors, sources)), shape=(size, size))[
            np.flatnonzero(passing)
        ]
        arriving, onward = (
            moves @ weights + (np.arange(size) == 0)[passing],
            moves[:, np.flatnonzero(passing)],
        )
        # Visits after 1, 2, 4, ... immediate firings. `resting_chain` has shown that they end.
        for _ in range(60):
            if not onward.nnz or onward.max() < 1e-20:
                break
            arriving, onward = arriving + onward @ arriving, onward @ onward
        weights[passing] = arriving
    return np.bincount(transitions, rates * weights[sources], graph.can_fire.shape[1])


class Explorer:
    """A net under one row of parameter values."""

    def __init__(self, net: PetriNet, parameters: Mapping[str, float], *, untimed: bool = False) -> None:
        """If `untimed`, any timed transition that is enabled may fire, whatever its law."""
        self.net, self.parameters, self._untimed = net, parameters, untimed
        self.initial = np.array([tokens.evaluate(parameters) for tokens in net.initial], np.int64)
        self._arcs = [
            [self._counts(arcs) for arcs in (t.inputs, t.outputs, t.inhibitors)] for t in net.transitions
        ]
        self.changes = np.zeros((len(net.transitions), len(net.places)), np.int64)
        for change, (inputs, outputs, _) in zip(self.changes, self._arcs, strict=True):
            change[inputs[0]] -= inputs[1]
            change[outputs[0]] += outputs[1]

    def evaluate(self, expression: Expression, markings: Array, key: str) -> Array:
        value = np.broadcast_to(expression.evaluate(self._scope(markings)), len(markings))
        if not np.isfinite(value).all():
            where = describe_marking(self.net, markings[np.argmin(np.isfinite(value))])
            raise Fault(f"{key}: is not a finite number with {where}; guard against 0 / 0 with `if`")
        return value

    def survey(self, markings: Array) -> Survey:
        net = self.net
        enabled = np.empty((len(markings), len(net.transitions)), bool)
        for index, (transition, (inputs, _, inhibitors)) in enumerate(
            zip(net.transitions, self._arcs, strict=True)
        ):
            own: Any = (markings[:, inputs[0]] >= inputs[1]).all(1) & (
                markings[:, inhibitors[0]] < inhibitors[1]
            ).all(1)
            if transition.guard:
                own[own] = (
                    self.evaluate(transition.guard, markings[own], f"transitions.{transition.name}.guard")
                    != 0
                )
            enabled[:, index] = own
        # Every immediate transition outranks every timed one.
        ranks = np.array([t.priority if t.immediate else -np.inf for t in net.transitions])
        top = np.where(enabled, ranks, -np.inf).max(1, initial=-np.inf)
        vanishing, failed = top > -np.inf, np.zeros(len(markings), bool)
        if net.failed:
            failed[~vanishing] = self.evaluate(net.failed, markings[~vanishing], "net.failed") != 0
        enabled &= (ranks == top[:, None]) & ~failed[:, None]
        rates = np.zeros(enabled.shape)
        for index in np.flatnonzero(enabled.any(0)).tolist():
            rates[enabled[:, index], index] = self._rates(index, markings[enabled[:, index]])
        weights = rates[vanishing].sum(1, keepdims=True)
        if not weights.all():
            stuck = np.flatnonzero(vanishing)[np.argmin(weights)]
            name, where = (
                net.transitions[np.argmax(enabled[stuck])].name,
                describe_marking(net, markings[stuck]),
            )
            raise Fault(f"transitions.{name}.weight: all enabled weights are 0 with {where}; use a guard")
        rates[vanishing] /= weights
        return Survey(rates, vanishing, failed)

    def explore(self, stop: Array, enough: float = np.inf) -> Graph:
        """It ends early, with only the markings to rely on, once it has `enough` of them."""
        most = min(limits.MARKINGS, _MOST_CELLS // (len(self.net.places) + len(self.net.transitions)))
        index, frontier = {self.initial.tobytes(): 0}, self.initial[None]
        layers, firings, successors = list[Array](), [], []
        while len(frontier) and not stop[0] and not (len(index) > enough or 10 * len(layers) > enough):
            can_fire = self.survey(frontier).rates > 0
            layers.append(frontier)
            firings.append(can_fire)
            sources, transitions = np.nonzero(can_fire)
            new = []
            for start in range(0, len(sources), 4096):
                part = slice(start, start + 4096)
                for marking in frontier[sources[part]] + self.changes[transitions[part]]:
                    known = len(index)
                    successors.append(index.setdefault(marking.tobytes(), known))
                    if successors[-1] == known:
                        new.append(marking.copy())
                if len(index) > most:
                    raise Unsupported(f"it can reach more than the limit of {most:,} markings")
            if len(layers) > _MOST_LAYERS:
                raise Unsupported(
                    f"it has markings more than the limit of {_MOST_LAYERS:,} firings from the start"
                )
            frontier = np.array(new, np.int64).reshape(-1, len(self.initial))
        if stop[0]:
            raise Unsupported("it was stopped")
        return Graph(
            np.concatenate(layers), self.changes, np.concatenate(firings), np.array(successors, np.int64)
        )

    def resting_chain(self, graph: Graph, survey: Survey) -> tuple[Chain, Array]:
        """The chain over the markings that are not vanishing, and the timed transition behind each move."""
        from scipy import sparse

        sources, transitions = np.nonzero(graph.can_fire)
        rates, size, timed = (
            survey.rates[sources, transitions],
            len(graph.markings),
            ~survey.vanishing[sources],
        )
        resting = np.flatnonzero(~survey.vanishing)
        # Where each marking leads after 1, 2, 4, ... immediate firings.
        ends = sparse.csr_array(
            (rates[~timed], (sources[~timed], graph.successors[~timed])), shape=(size, size)
        )
        ends = ends + sparse.diags_array(1.0 * ~survey.vanishing)
        for _ in range(60):
            if (stuck := ends @ (1.0 * survey.vanishing)).max() <= 1e-40:
                break
            ends = ends @ ends
            ends = sparse.diags_array(1 / ends.sum(1)) @ ends
            if ends.nnz > _MOST_CELLS // 5:
                raise Unsupported("its immediate transitions lead to too many outcomes")
        else:
            looping = np.unique(transitions[stuck[sources] > 0.999])
            names = listing(self.net.transitions[i].name for i in looping)
            where = describe_marking(self.net, graph.markings[np.argmax(stuck)])
            raise Fault(
                f"transitions: {names} fire without end in an instant, from {where}; let time "
                "pass in the loop"
            )
        ends = sparse.csr_array(ends)[:, resting]
        moves = ends[graph.successors[timed]].tocoo()
        start = ends[[0]].toarray()
        chain = Chain(
            start,
            np.searchsorted(resting, sources[timed])[moves.row],
            moves.col,
            (rates[timed][moves.row] * moves.data)[None],
        )
        return chain, transitions[timed][moves.row]

    def _rates(self, index: int, markings: Array) -> Array:
        timing, scope = self.net.transitions[index].timing, self._scope(markings)
        rate = np.ones(len(markings))
        if self._untimed and not timing.memoryless:
            return rate
        with np.errstate(all="ignore"):
            for multiplier in timing.multipliers.values():
                rate = rate * multiplier.evaluate(scope)
        if not (valid := (rate >= 0) & (rate < np.inf)).all():
            marking = markings[np.argmin(valid)]
            raise Fault(
                describe_timing(timing, self._scope(marking), f"with {describe_marking(self.net, marking)}")
            )
        return rate

    def _scope(self, markings: Array) -> dict[str, Any]:
        return {**self.parameters, **dict(zip(self.net.symbols, markings.T, strict=True))}

    def _counts(self, arcs: Arcs) -> tuple[list[int], Array]:
        return list(arcs), np.array([count.evaluate(self.parameters) for count in arcs.values()], np.int64)
