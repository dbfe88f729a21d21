"""The likelihood of units whose records leave them only one path, such as life data and repair logs:

    log L = Σ log h(t_i) - Σ (H(t_i) - H(t_(i-1)))

with the hazard h of each recorded event, and the cumulative hazard H of all exits between rows (Kalbfleisch
and Prentice, 2002). A law gives H directly. A smooth rate is integrated by the tanh-sinh rule (Takahasi and
Mori, 1974), which allows it a pole at 0.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array, Expression
from mspm_uq.laws.distributions import parse_law
from mspm_uq.laws.families import Family
from mspm_uq.model.records import RecordSet, reachable
from mspm_uq.model.states import Move
from mspm_uq.solvers.base import Fault
from mspm_uq.solvers.lowering.record_steps import RecordSteps
from mspm_uq.solvers.lowering.timeline import ENTER, SEE, START, STEP
from mspm_uq.solvers.probability.arrays import of_law

_STAYS, _LEAVES_NOW, _HAS_LEFT = range(3)
_SPELL = np.dtype(
    [
        *[(name, "i8") for name in ("step", "state", "pattern", "kind", "cell")],
        *[(name, "f8") for name in ("entered", "start", "stop")],
    ]
)
"""The time from one row to the next."""
_CLOCKS = frozenset({"age", "sojourn"})
_SMOOTH = {"+", "-", "*", "/", "**", "neg", "exp", "expm1", "log", "log1p", "log10", "sqrt"}
_FIRST_STEP = 0.25
"""The step of the tanh-sinh rule at level 0. Each level halves it."""


def known_paths(found: RecordSet, mixed: bool) -> KnownPaths | None:
    """The likelihood of the records, or None if any unit could have taken several paths. If factors are
    `mixed` over, a first row that is given counts too.
    """
    model = found.model
    if found.reported or not all(map(_is_integrable, model.moves)):
        return None
    origins = np.array(model.origins or range(len(model.states)))
    paced = any(timing.pace for timing in model.timings)
    clocked = {move.source for move in model.moves if move.timing.law or "sojourn" in move.timing.names}

    @cache
    def onward(
        states: tuple[int, ...], cell: int, exact: bool, taboo: int
    ) -> tuple[int, tuple[int, ...]] | None:
        here = np.isin(range(len(model.states)), states)
        named = found.cells[cell]
        targets = model.links[here].any(0)
        unseen = reachable(model.links, here, found.enterable[taboo])
        if not targets.any():
            return None if exact or not named[here].all() else (_STAYS, states)
        if len(states) > 1 or (exact and model.links[unseen][:, named].any()):
            return None
        if exact:
            return _LEAVES_NOW, tuple(np.flatnonzero(targets & named).tolist())
        if named[here].all():
            return None if (unseen & named).any() else (_STAYS, states)
        certain = (named & unseen)[targets].all() and not model.links[targets].any()
        return (_HAS_LEFT, tuple(np.flatnonzero(targets).tolist())) if certain else None

    @cache
    def restart(cell: int, exact: bool) -> tuple[int, ...]:
        """The state from which a record can go on, whatever came before; or nothing."""
        members = np.flatnonzero(found.cells[cell]).tolist()
        forgets = (exact or members[0] not in clocked) and (not mixed or found.cells[cell].all())
        return (members[0],) if forgets and len(set(origins[members])) == 1 else ()

    spells = list[Any]()
    steps = list[Any]()
    marks = []
    starts = []
    for record in found.records:
        first = record.sightings[0]
        states = tuple(model.start.states)
        entered = 0.0
        now = 0.0
        pattern = first.pattern
        starts.append(len(steps))
        steps.append((0.0, START, 0, 0, 0))
        marks.append((-1, False))
        for index, (time, cell, exact, following, taboo, _, resumes) in enumerate(record.sightings):
            given = resumes or (index == 0 and found.is_given(first))
            if given and time == 0 and found.gives_start(first):
                states = (int(found.cells[cell].argmax()),)
            elif given and time > 0 and restart(cell, exact):
                states = restart(cell, exact)
                entered = time
            else:
                outcome = onward(states, cell, exact, taboo)
                if outcome is None or (paced and following != pattern):
                    return None
                kind, reached = outcome
                if (time > now or exact) and (mixed or not given):
                    spells.append((len(steps), states[0], pattern, kind, cell, entered, now, time))
                states = reached
                if exact:
                    entered = time
            steps.append((time, ENTER if exact else SEE, 0, 0, 0))
            marks.append((index, given))
            now = time
            pattern = following
    rows, given_steps = np.array(marks, int).T
    line = RecordSteps(np.array(steps, STEP), np.array(starts), rows, given_steps > 0)
    return KnownPaths(found, line, np.array(spells, _SPELL))


def _is_timed(move: Move) -> bool:
    return any(multiplier.names & _CLOCKS for multiplier in move.timing.multipliers.values())


def _is_integrable(move: Move) -> bool:
    def of_operation(name: str, parts: Sequence[tuple[bool, bool]]) -> tuple[bool, bool]:
        """Whether it changes with time, and whether it is smooth, from the same of its operands."""
        is_timed = any(timed for timed, _ in parts)
        return is_timed, all(smooth for _, smooth in parts) and (name in _SMOOTH or not is_timed)

    def is_smooth(expression: Expression) -> bool:
        return expression.fold(lambda term: (term in _CLOCKS, True), of_operation)[1]

    timing = move.timing
    law = timing.law
    if timing.pace and "age" in timing.pace.names:
        return False
    if law and _is_timed(move) and (law.length or not _has_smooth_hazard(law.distribution.record)):
        return False
    return all(map(is_smooth, timing.multipliers.values()))


class KnownPaths:
    def __init__(self, found: RecordSet, line: RecordSteps, spells: Array) -> None:
        self.line = line
        self._found = found
        self._by_state = {
            state: {name: spells[name][spells["state"] == state].copy() for name in _SPELL.names or ()}
            for state in np.unique(spells["state"]).tolist()
        }
        for part in self._by_state.values():
            part["named"] = found.cells[part["cell"]].T[..., None].copy()
            part["leaving"], part["gone"] = (
                np.flatnonzero(part["kind"] == kind) for kind in (_LEAVES_NOW, _HAS_LEFT)
            )

    def nodes(self, level: int) -> int:
        return len(_tanh_sinh(level)[0]) if any(map(_is_timed, self._found.model.moves)) else 1

    def warm_up(self) -> None:
        of_law(parse_law("fixed(value=1)", ""), {}, np.ones(1))

    def log_chances(self, values: Mapping[str, Any], lives: int, level: int) -> Array:
        """(lives, steps), for `values` over lives × patterns, or over lives."""
        model = self._found.model
        logs = np.zeros((lives, len(self.line.steps)))
        for state, spells in self._by_state.items():
            scope = model.on_entry(state)
            for name in model.dynamic_names & values.keys():
                table = (
                    np.reshape(values[name], (lives, -1, 1)) if np.size(values[name]) > 1 else values[name]
                )
                scope[name] = (
                    table if np.ndim(table) < 3 or table.shape[1] == 1 else table.take(spells["pattern"], 1)
                )
            total, hazard = np.zeros((2, lives, len(spells["step"]), 1))
            with np.errstate(all="ignore"):
                for move in (move for move in model.moves if move.source == state):
                    passed, now = _hazards(move, scope, spells, level)
                    total += passed
                    for target, share in move.to.states.items():
                        np.add(hazard, now * share.evaluate(scope), hazard, where=spells["named"][target])
                chances = -total[..., 0]
                leaving = spells["leaving"]
                gone = spells["gone"]
                chances[:, leaving] += np.log(hazard[..., 0].take(leaving, 1))
                chances[:, gone] = np.log(-np.expm1(chances[:, gone]))
            logs[:, spells["step"]] = np.where(chances < np.inf, chances, -np.inf)
        return logs


def _hazards(move: Move, scope: dict[str, Any], spells: Mapping[str, Array], level: int) -> tuple[Any, Any]:
    """The cumulative hazard over each spell, and the hazard at its end. Axes are lives, spells and nodes."""
    timing = move.timing
    start, stop, entered = (spells[name][:, None] for name in ("start", "stop", "entered"))
    pace = timing.pace.evaluate(scope) if timing.pace else 1.0
    if not _is_timed(move):
        scale = timing.multiplier(scope)
        _require_valid(move, scale * pace)
        if not timing.law:
            return scale * pace * (stop - start), scale * pace
        (before, _), (after, hazard) = (
            of_law(timing.law, scope, pace * (t - entered)) for t in (start, stop)
        )
        return np.where(scale > 0, scale * (after - before), 0), scale * pace * hazard
    places, weights = _tanh_sinh(level)
    passed = (stop - start) * np.append(places, 1)
    at_nodes = scope | {"age": start + passed, "sojourn": pace * (start - entered + passed)}
    rates = pace * timing.multiplier(at_nodes)
    if timing.law:
        rates = rates * of_law(timing.law, scope, at_nodes["sojourn"])[1]
    rates = np.broadcast_to(rates, np.broadcast_shapes(np.shape(rates), passed.shape))
    _require_valid(move, rates)
    return np.where(stop > start, (stop - start) * (rates[..., :-1] @ weights[:, None]), 0), rates[..., -1:]


def _require_valid(move: Move, rates: Any) -> None:
    if not np.all(rates >= 0):
        raise Fault(f"{move.timing.key}: its rate is negative, or not a number, at some time of the records")


@cache
def _tanh_sinh(level: int) -> tuple[Array, Array]:
    """Nodes on 0-1, which reach 1e-100, and their weights."""
    step = _FIRST_STEP / 2**level
    along = np.arange(-5, 3 + step / 2, step)
    places = 1 / (1 + np.exp(-np.pi * np.sinh(along)))
    return places, step * np.pi * np.cosh(along) * places / (1 + np.exp(np.pi * np.sinh(along)))


def _has_smooth_hazard(family: Family) -> bool:
    return family.is_smooth and family.is_on_positive_line
