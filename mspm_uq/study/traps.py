"""Things that a study may say validly, and is unlikely to mean. Each warning names the mend."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mspm_uq.errors import listing, suggest
from mspm_uq.model.expression import Array, Expression, symbol
from mspm_uq.model.net import PetriNet
from mspm_uq.model.parser import doubts
from mspm_uq.model.states import Move, StateModel
from mspm_uq.model.timing import Timing
from mspm_uq.solvers.base import Fault, Unsupported, running
from mspm_uq.study.study_keys import StudyTables

if TYPE_CHECKING:
    from mspm_uq.solvers.markov.reachability import Explorer, Graph

_WORDS = {
    "title",
    "from",
    "to",
    "states",
    "initial",
    "time_unit",
    "nodes",
    "evidence",
    "state",
    "output",
    "headline",
    "notes",
    "fleet",
}
"""Keys whose text is no expression."""
_MANY_TOKENS = 6
"""A constant rate on fewer tokens is as likely a queue with one server, and meant so."""
_MOST_EXPLORED = 3000


def doubtful_texts(keys: Any, key: str = "") -> Iterator[str]:
    if isinstance(keys, str):
        yield from (f"{key}: {doubt}" for doubt in doubts(keys))
    elif isinstance(keys, Mapping):
        for name, value in keys.items():
            if (name not in _WORDS or (isinstance(value, Mapping) and name not in ("notes", "fleet"))) and (
                key != "records" or name == "reported"
            ):
                yield from doubtful_texts(value, f"{key}.{name}" if key else name)


def stray_notes(study: StudyTables, values: frozenset[str]) -> Iterator[str]:
    parts = study.model.states if study.model else study.net.places if study.net else ()
    measures = study.model.measures if study.model else study.net.measures if study.net else ()
    known = [
        *parts,
        *measures,
        *study.transitions,
        *study.factors,
        *study.inspections,
        *study.curves,
        *study.modes,
        *values,
    ]
    known += [*(study.network.nodes if study.network else ()), "about", "damage", "shocks"]
    for name in (name for name in study.notes if symbol(name) not in map(symbol, known)):
        yield f"notes.{name} is of nothing in the study, so no table shows it; {suggest(name, known)}"


def absurd_scale(timing: Timing, values: Mapping[str, Any], horizon: float) -> Iterator[str]:
    law = timing.law
    if law is None or law.length or timing.pace or not law.names <= values.keys():
        return
    distribution = law.distribution
    if "mu" in distribution.given:
        mu, sigma = (argument.evaluate(values).item() for argument in distribution.arguments)
        if mu - math.log(horizon) > max(8 * sigma, 9):
            yield (
                f"{distribution.key}: mu is the mean of the logarithm, so this law's median is "
                f"exp({mu:g}), far past the horizon of {horizon:g}. If {mu:g} is meant as a time, write "
                f"lognormal(median={mu:g}, error_factor=...)."
            )
            return
    if (typical := distribution.typical(values).item()) > 1e9 * horizon or 0 < typical < 1e-8 * horizon:
        yield (
            f"{distribution.key}: this law's times are about {typical:.2g}, and the horizon is "
            f"{horizon:g}. Check that both are in one unit, and that no rate stands where a time belongs."
        )


def steep_discount(discount: Expression, values: Mapping[str, Any], horizon: float) -> Iterator[str]:
    if (rate := discount.evaluate(values).item()) * horizon > 100:
        yield (
            f"costs.discount: at {rate:g} for each unit of time, nothing after the first {7 / rate:.2g} "
            f"counts, and the horizon is {horizon:g}. Give the rate in the study's unit, and 3% as 0.03."
        )


def restarted_clocks(model: StateModel) -> Iterator[str]:
    """Two states that age by one law look like one state under two conditions."""
    ageing = [move for move in model.moves if move.timing.law or "sojourn" in move.timing.names]

    def form(move: Move) -> tuple[Any, ...]:
        if law := move.timing.law:
            parts = (*law.distribution.arguments, law.length, law.probability)
            return law.distribution.family, *(part and part.terms for part in parts)
        return "rate", *(part.terms for part in move.timing.multipliers.values())

    told = set()
    for name, source, to, effect in model.exits if len(ageing) < 200 else ():
        for target in to.states if not (effect.keeps_clocks or effect.repairs) else ():
            pairs = itertools.product(
                *([move for move in ageing if move.source == state] for state in (source, target))
            )
            for left, entered in pairs if model.states[source] != model.states[target] else ():
                onward = (
                    left.name != name and source not in entered.to.states and target not in left.to.states
                )
                alike = (
                    form(left)[0] == form(entered)[0] != "fixed"
                    and left.to.states.keys() == entered.to.states.keys()
                )
                returns = model.links[target, source] and left.to.states.keys() <= model.failed
                ends = frozenset(model.states[state] for state in (source, target))
                if onward and (form(left) == form(entered) or (alike and returns)) and ends not in told:
                    told.add(ends)
                    yield (
                        f"{effect.key} leads from {model.states[source]!r} to {model.states[target]!r}, "
                        f"and both age alike ({left.name}, {entered.name}), but entering a state "
                        "restarts its clock. If they are one state under two conditions, use [modes], "
                        "or a find with no `to`."
                    )


def shared_clocks(net: PetriNet, study: StudyTables, values: Mapping[str, Any]) -> Iterator[str]:
    for transition in net.transitions:
        needs = {place: count.evaluate(values).item() for place, count in transition.inputs.items()}
        degrees = [
            net.initial[place].evaluate(values).item() // need for place, need in needs.items() if need
        ]
        if (
            transition.immediate
            or not degrees
            or "servers" in study.transitions[transition.name].model_fields_set
            or transition.timing.names & set(net.symbols)
        ):
            continue
        memoryless = transition.timing.memoryless
        if min(degrees) >= (_MANY_TOKENS if memoryless else 2) and (net.can_fail or not memoryless):
            yield (
                f"transitions.{transition.name} starts out enabled {min(degrees):.0f} times over, but "
                "has one "
                "server: the tokens share one clock, and take turns. If each is a component of its own, add "
                'servers = "infinite"; if one at a time is meant, add servers = 1.'
            )


def fleeting_conditions(net: PetriNet, values: Mapping[str, Any]) -> Iterator[str]:
    """`failed` and the measures see only markings that the net rests in."""
    watched = {f"net.measures.{name}": measure for name, measure in net.measures.items()}
    watched |= {"net.failed": net.failed} if net.failed else {}
    if not watched or not any(transition.immediate for transition in net.transitions):
        return
    from mspm_uq.solvers.markov.reachability import Explorer

    explorer = Explorer(net, {name: np.asarray(values[name]).item() for name in net.inputs}, untimed=True)
    try:
        graph, survey = explorer.explore(running(), _MOST_EXPLORED)
        for key, expression in watched.items():
            if what := _fleeting_part(explorer, expression, graph, survey.vanishing):
                yield (
                    f"{key}: {what} only between immediate firings, and counts only in markings that the net "
                    "rests in. To record such a moment, let a transition put a token in a place that "
                    "keeps it."
                )
    except (Fault, Unsupported):
        pass  # The solver words it, if a history gets there.


def _fleeting_part(explorer: Explorer, expression: Expression, graph: Graph, vanishing: Array) -> str:
    markings = graph.markings
    holds = explorer.evaluate(expression, markings, "") != 0
    if holds[vanishing].any() and not holds[~vanishing].any():
        return "it holds"
    net, fleeting = explorer.net, (markings[vanishing] > 0).any(0) & ~(markings[~vanishing] > 0).any(0)
    places = [net.places[i] for i in np.flatnonzero(fleeting) if net.symbols[i] in expression.names]
    if not places or expression is not net.failed:
        return ""
    # A fleeting place is harmless in a sum that merely follows a token on its way.
    sources, inside = graph.sources, graph.successors < len(markings)
    forgets = holds[sources[inside]] & ~holds[graph.successors[inside]]
    by_them = (
        explorer.evaluate(expression, np.where(fleeting, 0, markings[sources[inside][forgets]]), "") == 0
    )
    return f"it reads {listing(places)}, which holds tokens" if by_them.any() else ""
