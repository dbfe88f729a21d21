"""The reachability graph of a generalised stochastic Petri net, and its Markov chain over the tangible
markings once the vanishing ones are eliminated (Ajmone Marsan, Conte and Balbo, 1984).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mspm_uq import limits
from mspm_uq.errors import listing
from mspm_uq.expressions.expression import Array, Expression
from mspm_uq.model.net import PetriNet
from mspm_uq.model.timing import Timing
from mspm_uq.solvers.base import Fault, Unsupported
from mspm_uq.solvers.lowering.faults import describe_marking, describe_not_finite, describe_timing
from mspm_uq.solvers.lowering.firing import TIMED, firing_rule
from mspm_uq.solvers.markov.markings import Markings
from mspm_uq.solvers.markov.transient import Chain

_MOST_LAYERS = 10_000
_MOST_CELLS = 90_000_000
_MOST_AT_ONCE = 20_000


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
    sources: Array
    transitions: Array
    successors: Array
    """These three are by firing, in the order of `np.nonzero(can_fire)`."""


def _over_all_steps(onward: Any, first: Array) -> Array:
    """Σ onward^k first, over 1, 2, 4, ... immediate firings. `resting_chain` has shown that they end."""
    for _ in range(60):
        if not onward.nnz or onward.max() < 1e-20:
            break
        first = first + onward @ first
        onward = onward @ onward
    return first


def count_firings(graph: Graph, survey: Survey, stays: Array) -> Array:
    """Of each transition, from the time in each marking that is rested in."""
    from scipy import sparse

    sources = graph.sources
    transitions = graph.transitions
    rates = survey.rates[sources, transitions]
    size = len(graph.markings)
    passing = survey.vanishing
    weights = np.zeros(size)
    weights[~passing] = stays
    if passing.any():
        moves = sparse.csr_array((rates, (graph.successors, sources)), shape=(size, size))[
            np.flatnonzero(passing)
        ]
        arriving = moves @ weights + (np.arange(size) == 0)[passing]
        onward = moves[:, np.flatnonzero(passing)]
        weights[passing] = _over_all_steps(onward, arriving)
    return np.bincount(transitions, rates * weights[sources], graph.can_fire.shape[1])


def firing_rates(graph: Graph, survey: Survey, transition: int) -> tuple[float, Array]:
    """How often it fires before time first passes; and for each unit of time in each marking rested in."""
    from scipy import sparse

    size = len(graph.markings)
    passing = survey.vanishing
    moves = sparse.csr_array(
        (survey.rates[graph.sources, graph.transitions], (graph.sources, graph.successors)),
        shape=(size, size),
    )
    inside = sparse.diags_array(1.0 * passing)
    ahead = _over_all_steps(inside @ moves @ inside, survey.rates[:, transition] * passing)
    return ahead[0], (survey.rates[:, transition] + moves @ ahead)[~passing]


class Explorer:
    """A net under one row of parameter values."""

    def __init__(self, net: PetriNet, parameters: Mapping[str, float], *, untimed: bool = False) -> None:
        """If `untimed`, any timed transition that is enabled may fire, whatever its law."""
        self.net = net
        self.parameters = parameters
        self._untimed = untimed
        self.initial = np.array([tokens.evaluate(parameters) for tokens in net.initial], np.int64)
        self._rules = [firing_rule(transition) for transition in net.transitions]
        self.changes = np.zeros((len(net.transitions), len(net.places)), np.int64)
        for change, rule in zip(self.changes, self._rules, strict=True):
            for place, taken, given in rule.changes:
                change[place] = self._tokens(given) - self._tokens(taken)
        self._tests = [
            [(place, self._tokens(least), self._tokens(limit)) for place, least, limit in rule.tests]
            for rule in self._rules
        ]
        self._constants = np.array(
            [self._constant_rate(transition.timing) for transition in net.transitions]
        )[:, None]
        self._varying = np.flatnonzero(np.isnan(self._constants)).tolist()
        ranks = np.array([rule.rank for rule in self._rules])
        self._timed = (ranks == TIMED)[:, None]
        self._ranks = [ranks == rank for rank in np.unique(ranks[ranks > TIMED])[::-1]]
        """The immediate transitions of each, from the highest down."""

    def evaluate(self, expression: Expression, markings: Array, key: str, chosen: Any = True) -> Array:
        """It is 0 where a marking is not chosen."""
        value = np.zeros(len(markings))
        np.copyto(value, expression.evaluate(self._read(expression.names, markings)), where=chosen)
        if not np.isfinite(value).all():
            where = describe_marking(self.net, markings[np.argmin(np.isfinite(value))])
            raise Fault(describe_not_finite(key, f"with {where}"))
        return value

    def survey(self, markings: Array) -> Survey:
        net = self.net
        enabled = np.ones((len(net.transitions), len(markings)), bool)
        for can_fire, name, rule, tests in zip(enabled, net.events, self._rules, self._tests, strict=True):
            for place, least, limit in tests:
                if least:
                    can_fire &= markings[:, place] >= least
                if limit < math.inf:
                    can_fire &= markings[:, place] < limit
            if rule.guard:
                can_fire &= self.evaluate(rule.guard, markings, f"transitions.{name}.guard", can_fire) != 0
        vanishing, failed = np.zeros((2, len(markings)), bool)
        for alike in self._ranks:
            enabled[alike] &= ~vanishing
            vanishing = vanishing | enabled[alike].any(0)
        if net.failed:
            failed = self.evaluate(net.failed, markings, "net.failed", ~vanishing) != 0
        if self._ranks or net.failed:
            enabled &= ~(self._timed & (vanishing | failed))
        rates = np.where(enabled, self._constants, 0.0).T
        for index in self._varying:
            if enabled[index].any():
                rates[:, index] = self._rates(index, markings, enabled[index])
        if not self._ranks:
            return Survey(rates, vanishing, failed)
        weights = rates[vanishing].sum(1, keepdims=True)
        if not weights.all():
            stuck = np.flatnonzero(vanishing)[np.argmin(weights)]
            name = net.transitions[np.argmax(enabled[:, stuck])].name
            where = describe_marking(net, markings[stuck])
            raise Fault(f"transitions.{name}.weight: all enabled weights are 0 with {where}; use a guard")
        rates[vanishing] /= weights
        return Survey(rates, vanishing, failed)

    def explore(self, stop: Array, enough: float = np.inf) -> tuple[Graph, Survey]:
        """It ends early, with only the markings to rely on, once it has `enough` of them."""
        most = min(limits.MARKINGS, _MOST_CELLS // (len(self.net.places) + len(self.net.transitions)))
        known = Markings(self.initial)
        done = 0
        surveys = list[Survey]()
        successors = []
        while done < known.count and not stop[0] and not (known.count > enough or 10 * len(surveys) > enough):
            frontier = np.asfortranarray(known.rows[done : min(known.count, done + _MOST_AT_ONCE)])
            if frontier.max() > limits.TOKENS:
                raise Unsupported(f"a place can pass the limit of {limits.TOKENS:,} tokens")
            surveys.append(self.survey(frontier))
            successors.append(
                known.successors(done, np.ascontiguousarray(surveys[-1].rates > 0), self.changes)
            )
            done += len(frontier)
            if known.count > most:
                raise Unsupported(f"it can reach more than the limit of {most:,} markings")
            if len(surveys) > _MOST_LAYERS:
                raise Unsupported(
                    f"it has markings more than the limit of {_MOST_LAYERS:,} firings from the start"
                )
        if stop[0]:
            raise Unsupported("it was stopped")
        survey = Survey(
            *(np.concatenate([vars(survey)[name] for survey in surveys]) for name in vars(surveys[0]))
        )
        can_fire = survey.rates > 0
        sources, transitions = (indices.astype(np.int32) for indices in np.nonzero(can_fire))
        markings = np.asfortranarray(known.rows[:done])
        return Graph(
            markings, self.changes, can_fire, sources, transitions, np.concatenate(successors)
        ), survey

    def resting_chain(self, graph: Graph, survey: Survey) -> tuple[Chain, Array]:
        """The chain over the markings that are not vanishing, and the timed transition behind each move."""
        from scipy import sparse

        sources = graph.sources
        transitions = graph.transitions
        if not survey.vanishing.any():
            start = np.eye(1, len(graph.markings))
            rates = survey.rates[sources, transitions]
            return Chain(start, sources, graph.successors, rates[None]), transitions
        rates = survey.rates[sources, transitions]
        size = len(graph.markings)
        timed = ~survey.vanishing[sources]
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
            if ends.nnz > _MOST_CELLS // 9:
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

    def resting_levels(self, graph: Graph, survey: Survey) -> tuple[Array, Array, list[Array]]:
        """Over the states of that chain: whether each has failed, which places it marks, and the measures."""
        resting = ~survey.vanishing if survey.vanishing.any() else slice(None)
        markings = graph.markings[resting]
        measures = self.net.measures.items()
        values = [self.evaluate(measure, markings, f"net.measures.{name}") for name, measure in measures]
        return survey.failed[resting], markings > 0, values

    def _constant_rate(self, timing: Timing) -> float:
        """NaN if it depends on the marking, or is invalid wherever it is enabled."""
        if self._untimed and not timing.memoryless:
            return 1.0
        if not timing.names.isdisjoint(self.net.symbols) or not timing.names <= self.parameters.keys():
            return math.nan
        rate = float(timing.multiplier(self.parameters))
        return rate if 0 <= rate < math.inf else math.nan

    def _rates(self, index: int, markings: Array, enabled: Array) -> Array:
        timing = self.net.transitions[index].timing
        with np.errstate(all="ignore"):
            rate = np.where(enabled, timing.multiplier(self._read(timing.names, markings)), 0.0)
        if not (valid := (rate >= 0) & (rate < np.inf)).all():
            marking = markings[np.argmin(valid)]
            values = {**self.parameters, **dict(zip(self.net.symbols, marking, strict=True))}
            raise Fault(describe_timing(timing, values, f"with {describe_marking(self.net, marking)}"))
        return rate

    def _read(self, names: frozenset[str], markings: Array) -> dict[str, Any]:
        """A scope with only the places that are named."""
        places = enumerate(self.net.symbols)
        return {**self.parameters, **{name: 1.0 * markings[:, at] for at, name in places if name in names}}

    def _tokens(self, count: Expression) -> float:
        """As an int if it is finite, so that markings are compared with it as they are."""
        value = float(count.evaluate(self.parameters))
        return int(value) if value < math.inf else value
