"""Nets that are valid, and unlikely to mean what they say."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mspm_uq.core.study_keys import StudyTables
from mspm_uq.errors import StudyError, listing
from mspm_uq.expressions.expression import Array, Expression
from mspm_uq.model.net import NetTransition, PetriNet
from mspm_uq.solvers.base import Fault, Unsupported, running

if TYPE_CHECKING:
    from mspm_uq.solvers.markov.reachability import Explorer, Graph

_MANY_TOKENS = 6
"""A constant rate on fewer tokens is as likely a queue with one server, and meant so."""
_FIRST_EXPLORED = 3_000
"""The markings that a first look explores."""
_MOST_EXPLORED = 50_000
"""Those of a second look, if the first leaves a doubt. It takes under a second in a net of some tens of
places.
"""


class Exploration:
    """The markings nearest to the initial one, whatever the laws of the transitions."""

    def __init__(self, net: PetriNet, values: Mapping[str, Any], enough: int) -> None:
        self._net = net
        self._values = values
        self._enough = enough

    @cached_property
    def explorer(self) -> Explorer:
        from mspm_uq.solvers.markov.reachability import Explorer

        values = {name: np.asarray(self._values[name]).item() for name in self._net.inputs}
        return Explorer(self._net, values, untimed=True)

    @cached_property
    def found(self) -> tuple[Graph, Array] | None:
        """The graph, and which of its markings are vanishing."""
        try:
            graph, survey = self.explorer.explore(running(), self._enough)
        except (Fault, Unsupported):
            return None  # The solver words it, if a history gets there.
        return graph, survey.vanishing


def shared_clocks(net: PetriNet, study: StudyTables, values: Mapping[str, Any]) -> Iterator[StudyError]:
    """Transitions that many tokens enable at once, and that do not say whether those take turns."""
    marked = {place for place, tokens in enumerate(net.initial) if tokens.evaluate(values).any()}
    nearby = Exploration(net, values, _FIRST_EXPLORED)
    start = np.array([[tokens.evaluate(values).item() for tokens in net.initial]])
    for transition in net.transitions:
        is_stated = "servers" in study.transitions[transition.name].model_fields_set
        memoryless = transition.timing.memoryless
        if transition.immediate or is_stated or _counts_its_tokens(net, transition):
            continue
        if memoryless and not net.can_fail:
            continue
        many = _MANY_TOKENS if memoryless else 2
        degree = _greatest_degree(transition, start, values)
        if degree < many and _is_a_later_stage(net, transition, marked) and nearby.found:
            graph, vanishing = nearby.found
            resting = graph.markings[~vanishing & graph.can_fire[:, net.transitions.index(transition)]]
            degree = _greatest_degree(transition, resting, values)
        if degree >= many:
            yield StudyError(
                f"it can be enabled {degree:.0f} times over, and by default has one server: the tokens share "
                'one clock, and take turns. If each is a component of its own, write servers = "infinite"; '
                "if one at a time is meant, write servers = 1",
                f"transitions.{transition.name}.servers",
            )


def _greatest_degree(transition: NetTransition, markings: Array, values: Mapping[str, Any]) -> float:
    needs = {place: count.evaluate(values).item() for place, count in transition.inputs.items()}
    degrees = [markings[:, place] // need for place, need in needs.items() if need]
    return float(np.min(degrees, axis=0).max(initial=0)) if degrees else 0


def _counts_its_tokens(net: PetriNet, transition: NetTransition) -> bool:
    """Whether its timing reads a place that it takes from or gives to, as `rate = "lam * up"` does."""
    return any(
        net.symbols[place] in transition.timing.names for place in (*transition.inputs, *transition.outputs)
    )


def _is_a_later_stage(net: PetriNet, transition: NetTransition, marked: set[int]) -> bool:
    """Whether it carries tokens on toward failure, that came by a transition with a clock for each.

    A way back to an initially marked place is a repair, for which one crew is usual.
    """
    if not net.failed or len(transition.inputs) != 1 or marked.intersection(transition.outputs):
        return False
    watched = {place for place, name in enumerate(net.symbols) if name in net.failed.names}
    if watched.intersection(transition.inputs):
        return False
    sources = [
        other
        for other in net.transitions
        if not other.immediate and (other.servers or _counts_its_tokens(net, other))
    ]
    fed = _downstream(net, {place for other in sources for place in other.outputs}, marked)
    return fed.issuperset(transition.inputs) and bool(
        watched & _downstream(net, {*transition.outputs}, marked)
    )


def _downstream(net: PetriNet, places: set[int], marked: set[int]) -> set[int]:
    """These places, and those that their tokens can reach without passing a marked one."""
    reached = set[int]()
    new = places - marked
    while new:
        reached |= new
        onward = {
            place
            for transition in net.transitions
            if new.intersection(transition.inputs)
            for place in transition.outputs
        }
        new = onward - marked - reached
    return reached


def fleeting_conditions(net: PetriNet, values: Mapping[str, Any]) -> Iterator[StudyError]:
    """Refuses a `failed` or a measure that holds only between immediate firings. They see only markings that
    the net rests in.
    """
    if not any(transition.immediate for transition in net.transitions):
        return
    watched = {f"net.measures.{name}": measure for name, measure in net.measures.items()}
    if net.failed:
        watched["net.failed"] = net.failed
    looks = [Exploration(net, values, enough) for enough in (_FIRST_EXPLORED, _MOST_EXPLORED)]
    for key, expression in watched.items():
        what = ""
        for look in looks:
            what, is_settled = _fleeting_part(look, expression)
            if is_settled:
                break
        if what:
            yield StudyError(
                f"{what} only between immediate firings, and counts only in markings that the net rests in. "
                "To record such a moment, let a transition put a token in a place that keeps it",
                key,
            )


def _fleeting_part(look: Exploration, expression: Expression) -> tuple[str, bool]:
    """Words for what is fleeting, if anything is; and whether a further look could change nothing."""
    if not look.found:
        return "", True
    graph, vanishing = look.found
    explorer = look.explorer
    markings = graph.markings
    net = explorer.net
    inside = graph.successors < len(markings)
    try:
        holds = explorer.evaluate(expression, markings, "") != 0
        if not holds[~vanishing].any():
            return "it holds" if holds.any() else "", bool(inside.all())
        fleeting = (markings[vanishing] > 0).any(0) & ~(markings[~vanishing] > 0).any(0)
        places = [net.places[i] for i in np.flatnonzero(fleeting) if net.symbols[i] in expression.names]
        if not places or expression is not net.failed:
            return "", True
        # A fleeting place is harmless in a sum that merely follows a token on its way.
        sources = graph.sources[inside]
        forgetting = sources[holds[sources] & ~holds[graph.successors[inside]]]
        by_them = explorer.evaluate(expression, np.where(fleeting, 0, markings[forgetting]), "") == 0
    except Fault:
        return "", True  # It has no value in some vanishing marking, where no solver asks for one.
    if by_them.any():
        return f"it reads {listing(places)}, which holds tokens", bool(inside.all())
    return "", True
