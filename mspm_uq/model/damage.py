"""Damage: one continuous variable that grows beside the state.

    d damage = growth dt + noise dW + dG + the jumps of shocks,

where W is a Wiener process, and G a gamma process (van Noortwijk, 2009).
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mspm_uq.errors import InvalidValues, StudyError
from mspm_uq.expressions.expression import Expression, constant
from mspm_uq.laws.distributions import Law, Where, parse_law
from mspm_uq.laws.families import FAMILIES
from mspm_uq.model.calendar import Effect, Shares, StateOf
from mspm_uq.model.component_keys import Damage
from mspm_uq.model.inner import InnerFactors
from mspm_uq.model.scope import Scope
from mspm_uq.model.timing import check_range

THRESHOLD = "damage"
"""The name of reaching it, as an event and as a cause."""
KEYS = {
    "drift": "damage.growth",
    "noise": "damage.noise",
    "shape_rate": "damage.gamma.shape_rate",
    "scale": "damage.gamma.scale",
}


@dataclass(frozen=True)
class Growth:
    """How damage grows in one state."""

    drift: Expression | None
    noise: Expression | None
    shape_rate: Expression | None
    scale: Expression | None
    jump: Law | None
    to: Shares | None
    """Where the threshold leads, if it acts here."""

    @property
    def parts(self) -> dict[str, Expression]:
        """The expressions that are given, by the name of their field."""
        return {name: part for name in KEYS if (part := getattr(self, name))}

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(part.names for part in (*self.parts.values(), self.jump) if part))

    @property
    def diffuses(self) -> bool:
        """Whether it is random at every instant, and so has a density."""
        return bool(self.noise or self.shape_rate)


@dataclass(frozen=True)
class DamageProcess:
    initial: Expression
    threshold: Expression | None
    renews: bool
    """Whether reaching the threshold renews the damage."""
    growth: dict[int, Growth]
    """The growth in each state in which there is any."""
    flaw: InnerFactors | None = None
    """The factors that are drawn anew for each flaw."""

    @property
    def names(self) -> frozenset[str]:
        parts = (self.initial, self.threshold, *self.growth.values())
        return frozenset().union(*(part.names for part in parts if part))

    @property
    def is_random(self) -> bool:
        """Whether the damage is random even when the factors are known."""
        return any(growth.diffuses or growth.jump for growth in self.growth.values())

    @property
    def starts_at_random(self) -> bool:
        """Whether the initial damage goes with the flaw."""
        return bool(self.flaw and self.initial.names & self.flaw.names)

    @property
    def changing(self) -> frozenset[str]:
        """`damage`, and the names whose values go with the flaw."""
        return frozenset(["damage"]).union(self.flaw.names if self.flaw else ())

    def is_renewed_by(self, effect: Effect) -> bool:
        return effect.renews or bool(
            not self.flaw and effect.damage and effect.damage.terms == self.initial.terms
        )

    def check(self, values: Mapping[str, Any], where: Where) -> None:
        parts = {"damage.initial": self.initial, "damage.threshold": self.threshold}
        for key, part in parts.items():
            _require_finite(part, values, where, key)
        for growth in self.growth.values():
            _require_finite(growth.drift, values, where, KEYS["drift"])
            for name, part in growth.parts.items():
                if name != "drift":
                    check_range(part, values, where, KEYS[name])
            if growth.jump:
                growth.jump.check(values, where)


def _require_finite(part: Expression | None, values: Mapping[str, Any], where: Where, key: str) -> None:
    if part and part.names <= values.keys():
        value = np.atleast_1d(part.evaluate(values))
        valid = np.isfinite(value)
        if not valid.all():
            row = int(valid.argmin())
            raise InvalidValues(
                part.stray(values) or f"is {value[row]}{where(row)}; it must be finite", key, valid=valid
            )


def build_damage(
    given: Damage,
    jump: float | str | None,
    state: StateOf,
    working: frozenset[int],
    failed: frozenset[int],
    scope: Scope,
) -> DamageProcess:
    by_mode = scope | (scope.clocks - {"sojourn", "age", "damage"})

    def parsed(source: float | str | None, known: Scope, key: str) -> Expression | None:
        return None if source is None or source == 0 else known.parse(source, key)

    drift = parsed(given.growth, by_mode | {"age", "damage"}, KEYS["drift"])
    noise = parsed(given.noise, by_mode, KEYS["noise"])
    shape_rate = None
    scale = None
    if given.gamma:
        shape_rate = (by_mode | {"age"}).parse(given.gamma.shape_rate, KEYS["shape_rate"])
        scale = by_mode.parse(given.gamma.scale, KEYS["scale"])
    law = None if jump is None else _jump(jump, by_mode)
    if given.growth is None and not (noise or shape_rate or law):
        raise StudyError("nothing makes it grow; give `growth`, `noise`, `gamma` or shocks.damage", "damage")
    states = working if given.states is None else {state(name, "damage.states") for name in given.states}
    if not states or not states <= working:
        raise StudyError("name one state or more, and none that is failed", "damage.states")
    threshold = None if given.threshold is None else scope.parse(given.threshold, "damage.threshold")
    if not threshold and (given.to is not None or given.renew):
        raise StudyError("`to` and `renew` say what reaching it does; give one", "damage.threshold")
    if threshold and given.to is None and len(failed) != 1:
        raise StudyError(
            f"there are {len(failed)} failed states; name the state that the threshold leads to", "damage.to"
        )
    target = min(failed, default=0) if given.to is None else state(given.to, "damage.to")
    if threshold and states == {target} and not given.renew:
        raise StudyError(
            "the damage would stay at the threshold; add renew = true, or lead to another state", "damage.to"
        )
    to = Shares("damage.to", {target: constant(1)})
    growth = {}
    for at in sorted(states):
        threshold_acts = threshold and (at != target or given.renew)
        growth[at] = Growth(drift, noise, shape_rate, scale, law, to if threshold_acts else None)
    return DamageProcess(scope.parse(given.initial, "damage.initial"), threshold, given.renew, growth)


def _jump(source: float | str, scope: Scope) -> Law:
    called = re.match(r"\s*(\w+)\s*\(\s*\w+\s*=[^=]", str(source))
    is_law = called or str(source).partition("(")[0].strip() in FAMILIES
    law = parse_law(str(source) if is_law else f"fixed(value={source})", "shocks.damage", scope.curves)
    if law.length:
        raise StudyError("`crack_growth` is a law of times; give a law of sizes", "shocks.damage")
    scope.require(law.names, "shocks.damage")
    return law.substitute(scope.timed)
