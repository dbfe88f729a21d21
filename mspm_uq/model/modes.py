"""Modes, as copies of the states: one for each combination of the modes' states.

A switch is a transition between two copies that leaves the clocks running. It goes on after a failure. Each
mode's name is also a measure, whose average is the share of time in it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce

from mspm_uq import limits
from mspm_uq.errors import StudyError, require_known
from mspm_uq.expressions.expression import KEYWORDS, Expression, combined, constant, symbol
from mspm_uq.expressions.operations import RESERVED
from mspm_uq.model.calendar import Effect, Schedule, Shares
from mspm_uq.model.component_keys import Mode
from mspm_uq.model.damage import DamageProcess
from mspm_uq.model.history import Seen
from mspm_uq.model.scope import Scope
from mspm_uq.model.states import Move, StateModel
from mspm_uq.model.timing import Timing

Combination = tuple[str, ...]
"""A state of each mode."""


def mode_names(modes: Mapping[str, Mode], states: list[str]) -> frozenset[str]:
    """The names of all the modes' states, as expressions write them."""
    taken = {*KEYWORDS, *RESERVED, "sojourn", "age", "shocks", "level", "damage", *map(symbol, states)}
    names: list[str] = []
    for name, mode in modes.items():
        for identifier in map(symbol, mode.states):
            if identifier in taken or identifier in names:
                raise StudyError(
                    f"{identifier!r} already means something else; choose another name",
                    f"modes.{name}.states",
                )
            names.append(identifier)
    return frozenset(names)


def with_modes(model: StateModel, modes: Mapping[str, Mode], scope: Scope) -> StateModel:
    owners = {state: at for at, mode in enumerate(modes.values()) for state in mode.states}
    for *_, effect in model.exits:
        for name in effect.modes:
            if not modes:
                raise StudyError("the study has no [modes]; add one, or remove this", f"{effect.key}.mode")
            require_known(name, owners, "state of a mode", f"{effect.key}.mode")
        if len({owners[name] for name in effect.modes}) < len(effect.modes):
            raise StudyError("a mode can take only one state; keep one", f"{effect.key}.mode")
    return _Copies(model, modes, owners).model(scope) if modes else model


class _Copies:
    def __init__(self, model: StateModel, modes: Mapping[str, Mode], owners: Mapping[str, int]) -> None:
        self._plain = model
        self._modes = modes
        self._owners = owners
        count = math.prod(len(mode.states) for mode in modes.values()) * len(model.states)
        if count > limits.STATES:
            raise StudyError(
                f"with the states they make {count:,} combinations, and the limit is {limits.STATES:,}",
                "modes",
            )
        self._combinations = list(itertools.product(*(mode.states for mode in modes.values())))
        self._pairs = [
            (state, combination) for combination in self._combinations for state in range(len(model.states))
        ]
        self._index = {pair: at for at, pair in enumerate(self._pairs)}
        self._values = tuple(
            {symbol(name): constant(name in combination) for name in owners} for _, combination in self._pairs
        )

    def _of(self, states: frozenset[int]) -> frozenset[int]:
        """All the copies of these states."""
        return frozenset(at for at, (state, _) in enumerate(self._pairs) if state in states)

    def _set(self, combination: Combination, names: tuple[str, ...]) -> Combination:
        """The combination after the modes have taken these states."""
        changed = {self._owners[name]: name for name in names}
        return tuple(changed.get(at, name) for at, name in enumerate(combination))

    def _to(self, to: Shares, source: int, names: tuple[str, ...] = ()) -> Shares:
        """Where a move from a copy leads: to the copies with the same modes, except for those that
        it sets.
        """
        after = self._set(self._pairs[source][1], names)
        return Shares(to.key, {self._index[state, after]: share for state, share in to.states.items()})

    def _effect(self, effect: Effect, source: int) -> Effect:
        return replace(effect, damage=effect.damage and effect.damage.substitute(self._values[source]))

    def model(self, scope: Scope) -> StateModel:
        plain = self._plain
        values = self._values
        origins = tuple(state for state, _ in self._pairs)
        moves = [
            Move(
                move.name,
                at,
                self._to(move.to, at, move.effect.modes),
                move.timing.substitute(values[at]),
                self._effect(move.effect, at),
            )
            for move in plain.moves
            for at in sorted(self._of(frozenset([move.source])))
        ]
        measures = {
            name: tuple(
                measure[origin].substitute(known) for origin, known in zip(origins, values, strict=True)
            )
            for name, measure in plain.measures.items()
        }
        for name in self._owners:
            if name in measures:
                raise StudyError("a mode's state has this name; choose another", f"model.measures.{name}")
            measures[name] = tuple(known[symbol(name)] for known in values)
        return replace(
            plain,
            states=tuple(plain.states[origin] for origin in origins),
            failed=self._of(plain.failed),
            origins=origins,
            modes=values,
            start=self._start(scope),
            moves=(*moves, *self._switches(scope)),
            shocks=plain.shocks and replace(plain.shocks, exposed=self._of(plain.shocks.exposed)),
            measures=measures,
            inspections=tuple(map(self._schedule, plain.inspections)),
            seen=tuple(map(self._sighting, plain.seen)),
            damage=plain.damage and self._damage(plain.damage),
        )

    def _start(self, scope: Scope) -> Shares:
        starts = []
        parts = [self._plain.start]
        for name, mode in self._modes.items():

            def index(state: str | None, key: str, known: list[str] = mode.states) -> int:
                require_known(str(state), known, "state of this mode", key)
                return known.index(str(state))

            parts.append(Shares.of(mode.initial or mode.states[0], f"modes.{name}.initial", index, scope))
            starts.append([(mode.states[at], share) for at, share in parts[-1].states.items()])
        shares: dict[int, Expression] = {}
        for (state, first), chosen in itertools.product(
            self._plain.start.states.items(), itertools.product(*starts)
        ):
            at = self._index[state, tuple(name for name, _ in chosen)]
            factors = [share for _, share in chosen if share.terms != (1.0,)]
            shares[at] = reduce(lambda a, b: combined("*", a, b), factors, first)
        spread = [part.key for part in parts if not part.single or part.names]
        return Shares(" and ".join(spread) or parts[0].key, shares)

    def _switches(self, scope: Scope) -> list[Move]:
        moves = []
        known = scope | (scope.clocks - {"sojourn"})
        for name, mode in self._modes.items():
            switches = [
                (before, after, rate) for before, to in mode.rates.items() for after, rate in to.items()
            ]
            for before, after, text in switches:
                key = f"modes.{name}.rates.{before}.{after}"
                event = f"{name}.{before}.{after}"
                for state in (before, after):
                    require_known(state, mode.states, "state of this mode", key)
                if before == after:
                    raise StudyError("a switch to the same state changes nothing; remove it", key)
                if event in self._plain.events:
                    raise StudyError(
                        "this name stands for a switch of mode; choose another", f"transitions.{event}"
                    )
                timing = Timing(key, None, {key: known.parse(text, key)})
                for at, (origin, combination) in enumerate(self._pairs):
                    if before in combination:
                        to = self._to(Shares(key, {origin: constant(1)}), at, (after,))
                        effect = Effect(key, keeps_clocks=True)
                        moves.append(Move(event, at, to, timing.substitute(self._values[at]), effect))
        return moves

    def _sighting(self, seen: Seen) -> Seen:
        inspected = seen.inspected and replace(seen.inspected, found=self._of(seen.inspected.found))
        return replace(seen, states=self._of(seen.states), inspected=inspected)

    def _schedule(self, schedule: Schedule) -> Schedule:
        finds = {
            at: replace(
                find,
                probability=find.probability.substitute(self._values[at]),
                to=self._to(find.to, at, find.effect.modes),
                effect=self._effect(find.effect, at),
            )
            for state, find in schedule.finds.items()
            for at in sorted(self._of(frozenset([state])))
        }
        when = tuple(
            schedule.when[state].substitute(known)
            for (state, _), known in zip(self._pairs, self._values, strict=True)
            if schedule.when
        )
        if anchor := schedule.anchor:
            inside = self._of(anchor.states)
            if anchor.is_mode:
                name = symbol(anchor.name)
                inside = frozenset(at for at, known in enumerate(self._values) if known[name].terms == (1.0,))
            anchor = replace(anchor, states=inside)
        return replace(schedule, finds=finds, when=when, anchor=anchor)

    def _damage(self, damage: DamageProcess) -> DamageProcess:
        copies = {}
        for at in sorted(self._of(frozenset(damage.growth))):
            growth = damage.growth[self._pairs[at][0]]
            known = self._values[at]
            copies[at] = replace(
                growth,
                **{name: part.substitute(known) for name, part in growth.parts.items()},  # type: ignore[arg-type]
                jump=growth.jump and growth.jump.substitute(known),
                to=growth.to and self._to(growth.to, at),
            )
        return replace(damage, growth=copies)
