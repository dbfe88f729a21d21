"""Which states carry the damage, and whether the exact engine can follow them."""

from __future__ import annotations

from dataclasses import dataclass

from mspm_uq.model.abruptness import is_rough
from mspm_uq.model.damage import DamageProcess
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.lowering.exits import CUMULATIVE, FIND, PASSAGE, Exit


@dataclass(frozen=True)
class Roles:
    carriers: list[int]
    """The states in which the damage must be known."""
    others: list[int]
    """The other working states. There it is as new, or will be renewed before anything reads it."""
    as_density: bool
    """Whether the damage is a random process. If not, it is followed flaw by flaw."""
    renewing: list[bool]
    """For each exit: whether it leaves the damage as new."""
    staying: list[bool]
    """For each exit: whether it changes nothing, and so is only counted."""
    all_as_new: bool
    """Whether the damage is as new in all the other working states."""

    @property
    def by_episodes(self) -> list[int]:
        """The working states that no density of the damage follows."""
        return self.others if self.as_density else [*self.others, *self.carriers]


def assign_roles(model: StateModel, exits: list[Exit]) -> Roles:
    """It raises `Unsupported`, with the reason, for a model that the engine cannot follow."""
    damage = model.damage
    assert damage
    working = [state for state in range(len(model.states)) if state not in model.absorbing]
    renewing = [damage.is_renewed_by(exit.effect) for exit in exits]
    read = {state for seen in model.seen if seen.damage is not None for state in seen.states}
    reading = {exit.state for exit in exits if exit.kind == PASSAGE or _names(exit) & damage.changing}
    carried = [
        (exit.state, to)
        for exit, renews in zip(exits, renewing, strict=True)
        if not renews
        for to in exit.to.states
    ]
    # The damage matters in a state from which it can be carried to one that reads it.
    live = _closure(reading | read, [(to, source) for source, to in carried])
    set_to = {
        to
        for exit, renews in zip(exits, renewing, strict=True)
        if exit.effect.damage and not renews
        for to in exit.to.states
    }
    worn = _closure({*damage.growth, *set_to}, carried)
    # Damage that has not grown is a constant, unless it goes with the flaw or a reading sets it.
    unknown = damage.changing
    if not damage.starts_at_random and model.start_reading is None:
        unknown -= {"damage"}
    varying = {exit.state for exit in exits if exit.kind == PASSAGE or _names(exit) & unknown}
    carriers = [state for state in working if state in live and (state in worn or state in varying)]
    others = [state for state in working if state not in carriers]
    staying = [_stays(model, exit, renews) for exit, renews in zip(exits, renewing, strict=True)]
    roles = Roles(carriers, others, damage.is_random, renewing, staying, not worn & set(others))
    _require_plain_timings(model, exits, damage)
    for exit, renews in zip(exits, renewing, strict=True):
        if (
            exit.state in others
            and exit.effect.damage
            and not renews
            and exit.to.states.keys() & set(carriers)
        ):
            raise Unsupported(f"{exit.effect.key} sets the damage from a state in which it does not grow")
    if carriers and roles.as_density:
        _require_density(model, exits, roles, damage)
    elif carriers:
        _require_flaws(model, exits, roles, damage)
    return roles


def _names(exit: Exit) -> frozenset[str]:
    return exit.timing.names | exit.to.names | exit.effect.names


def _closure(states: set[int], links: list[tuple[int, int]]) -> set[int]:
    """These states, and all that the (from, to) links lead to from them."""
    while more := {to for source, to in links if source in states} - states:
        states = states | more
    return states


def _stays(model: StateModel, exit: Exit, renews: bool) -> bool:
    """Whether the exit leaves the state, the damage and the clock as they were."""
    unchanged = not renews and (not exit.effect.damage or exit.effect.damage.terms == ("damage",))
    keeps_clock = not model.remembers(exit.state) or (
        exit.kind == CUMULATIVE and model.shocks and not model.shocks.restarts
    )
    return bool(exit.to.states.keys() == {exit.state} and unchanged and keeps_clock)


def _require_plain_timings(model: StateModel, exits: list[Exit], damage: DamageProcess) -> None:
    fixed: set[int] = set()
    for exit in exits:
        key = exit.timing.key
        law = exit.timing.law
        if model.shocks and "shocks" in _names(exit):
            raise Unsupported(f"{key} counts shocks")
        if ((law.names if law else frozenset()) | exit.to.names) & damage.changing:
            raise Unsupported(f"the law or the shares of {key} go with the flaw")
        if exit.kind != FIND and any(is_rough(part, "sojourn") for part in exit.timing.multipliers.values()):
            raise Unsupported(f"{key} may change abruptly with `sojourn`")
        if exit.timing.is_fixed_delay:
            if exit.timing.names & damage.changing:
                raise Unsupported(f"the damage switches the fixed delay of {key}")
            if exit.state in fixed:
                raise Unsupported("two fixed delays compete")
            fixed.add(exit.state)


def _require_density(model: StateModel, exits: list[Exit], roles: Roles, damage: DamageProcess) -> None:
    growths = [damage.growth.get(state) for state in roles.carriers]
    flaw = damage.flaw.names if damage.flaw else frozenset()
    for growth in (growth for growth in growths if growth and not growth.diffuses and growth.jump):
        if growth.drift or (growth.jump and growth.jump.distribution.family == "fixed"):
            raise Unsupported("between shocks its damage is certain, and so has no density")
    has_threshold = [bool(growth.to) for growth in growths if growth]
    if any(has_threshold) and not all(has_threshold):
        raise Unsupported("the damage goes on past the threshold")
    parts = [damage.threshold, *growths]
    if flaw & frozenset().union(*(part.names for part in parts if part), *map(_names, exits)):
        raise Unsupported("a random process has constants in `redraw`")
    if damage.flaw and (damage.flaw.dimensions > 1 or not damage.flaw.smooth):
        raise Unsupported("the initial damage of a random process has no single smooth law")
    for exit, stays in zip(exits, roles.staying, strict=True):
        for state in (state for state in exit.to.states if state in roles.carriers and not stays):
            if model.remembers(state):
                raise Unsupported(f"a clock in {model.states[state]!r} runs beside a random process")
    for exit, renews in zip(exits, roles.renewing, strict=True):
        if exit.state in roles.carriers and exit.timing.is_fixed_delay:
            raise Unsupported("a fixed delay runs beside a random process")
        if exit.kind == PASSAGE and not renews and exit.to.states.keys() & set(roles.carriers):
            raise Unsupported("the damage goes on past the threshold")
        if exit.effect.damage and exit.effect.damage.names & {"age", "sojourn"}:
            raise Unsupported(f"{exit.effect.key}.damage uses a clock")


def _require_flaws(model: StateModel, exits: list[Exit], roles: Roles, damage: DamageProcess) -> None:
    if len(roles.carriers) > 1 or roles.carriers[0] not in damage.growth:
        raise Unsupported("a flaw is carried from one state or mode to another")
    (state,) = roles.carriers
    for exit, renews, stays in zip(exits, roles.renewing, roles.staying, strict=True):
        if exit.state == state and state in exit.to.states and not (renews or stays):
            raise Unsupported(f"{exit.effect.key or 'a shock'} leaves some of the flaw")
    if damage.flaw and not damage.flaw.smooth:
        raise Unsupported("`redraw` has a factor that is discrete")
