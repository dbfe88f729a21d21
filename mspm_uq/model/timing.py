"""When a transition fires: a hazard, or a time law, either of which may be accelerated."""

from __future__ import annotations

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from mspm_uq.errors import InvalidValues, StudyError
from mspm_uq.expressions.expression import Expression
from mspm_uq.laws.distributions import Law, Where, parse_law
from mspm_uq.laws.families import MOSTLY_POSITIVE
from mspm_uq.model.component_keys import Transition
from mspm_uq.model.scope import CLOCK_NAMES, Scope

_MOST_BELOW_ZERO = 1e-4
"""The most of a normal time law that may lie below zero. `SELDOM_NEGATIVE`, in laws/families.py,
enforces it.
"""
_NEGLIGIBLE_BELOW_ZERO = 1e-12
"""A smaller share is not worth a caution."""


@dataclass(frozen=True)
class Timing:
    """The hazard is the product of `multipliers` and of the hazard of `law`, if there is one."""

    key: str
    law: Law | None
    multipliers: dict[str, Expression]
    """The rate and the acceleration, by the key that each was written under."""
    pace: Expression | None = None
    """The speed of its clock. It multiplies the hazard too, and `sojourn` is then that clock's reading."""

    @property
    def names(self) -> frozenset[str]:
        of_law = self.law.names if self.law else frozenset()
        return of_law.union(*(part.names for part in self.factors.values()))

    @property
    def factors(self) -> dict[str, Expression]:
        """The multipliers and the pace, by key."""
        return self.multipliers | ({f"{self.key}.pace": self.pace} if self.pace else {})

    @property
    def memoryless(self) -> bool:
        return self.law is None and not self.names & CLOCK_NAMES

    @property
    def is_fixed_delay(self) -> bool:
        return self.law is not None and self.law.distribution.family == "fixed"

    def multiplier(self, values: Mapping[str, Any]) -> Any:
        """The product of the multipliers: the whole hazard, if there is no law."""
        return math.prod(part.evaluate(values) for part in self.multipliers.values())

    def substitute(self, known: Mapping[str, Expression]) -> Timing:
        multipliers = {key: part.substitute(known) for key, part in self.multipliers.items()}
        return Timing(self.key, self.law, multipliers, self.pace and self.pace.substitute(known))

    def check(self, values: Mapping[str, Any], where: Where) -> None:
        """Refuse what is wrong for these parameter values, whatever the history."""
        if self.law and self.law.names <= values.keys():
            self.law.check(values, where)
        for key, multiplier in self.factors.items():
            check_range(multiplier, values, where, key)

    def cautions(self, values: Mapping[str, Any]) -> list[str]:
        law = self.law
        if law is None or law.length or law.distribution.family != "normal":
            return []
        if MOSTLY_POSITIVE in law.distribution.rule:
            return [
                f"{self.key}: this normal law is conditioned on positive times, so its `mean` is under the "
                "mean life if its `sd` is large. Write truncnorm(mean=..., sd=..., low=0) to say so."
            ]
        share = _MOST_BELOW_ZERO
        if law.names <= values.keys():
            mean, sd = (argument.evaluate(values) for argument in law.distribution.arguments)
            share = 0.5 * math.erfc(float(np.min(mean / sd)) / math.sqrt(2))
        if share < _NEGLIGIBLE_BELOW_ZERO:
            return []
        return [
            f"{self.key}: up to {share:.1g} of this normal law lies below zero, so it is conditioned "
            "on positive times. Write truncnorm(mean=..., sd=..., low=0) to say so."
        ]


def parse_timing(
    key: str, transition: Transition, known: Scope, default_acceleration: Mapping[str, Expression]
) -> Timing:
    if (transition.time is None) == (transition.rate is None):
        raise StudyError("give exactly one of `time` (a law) and `rate` (a hazard)", key)
    law = None
    multipliers = {}
    if transition.rate is not None:
        multipliers[f"{key}.rate"] = known.in_life.parse(transition.rate, f"{key}.rate")
    elif transition.time is not None:
        law = parse_law(transition.time, f"{key}.time", known.curves)
        if timed := law.names & (known.clocks | known.timed.keys()):
            raise StudyError(
                f"a law's arguments cannot change with time, as {min(timed)!r} does. Give the law for steady "
                "conditions, and the speed of its clock as `pace`; or write its hazard as `rate`",
                f"{key}.time",
            )
        known.require(law.names, f"{key}.time")
        if law.names & known.learnt:
            law = law.for_fitting()
        if law.distribution.family == "exponential" and law.length is None:
            # A constant hazard needs no clock, so it becomes a plain rate.
            multipliers[f"{key}.time"] = law.distribution.arguments[0]
            law = None
    if transition.acceleration is None:
        multipliers |= default_acceleration
    else:
        acceleration_key = f"{key}.acceleration"
        multipliers[acceleration_key] = known.in_life.parse(transition.acceleration, acceleration_key)
    if transition.pace is None:
        return Timing(key, law, multipliers)
    pace = known.in_life.parse(transition.pace, f"{key}.pace")
    for name in sorted(pace.names & {"sojourn", "damage"} & known.clocks):
        raise StudyError(
            f"a clock's speed cannot depend on `{name}`; use `age`, or `acceleration`", f"{key}.pace"
        )
    if law is None and not any("sojourn" in multiplier.names for multiplier in multipliers.values()):
        return Timing(key, None, multipliers | {f"{key}.pace": pace})  # Nothing reads its clock.
    return Timing(key, law, multipliers, pace)


def check_range(
    expression: Expression, values: Mapping[str, Any], where: Where, key: str, high: float = math.inf
) -> None:
    """Refuse a value outside 0 to `high`, if the parameters alone settle it."""
    if not expression.names <= values.keys():
        return
    value = np.atleast_1d(expression.evaluate(values))
    valid = (value >= 0) & (value <= high) & np.isfinite(value)
    if not valid.all():
        row = int(np.argmin(valid))
        if stray := expression.stray(values):
            raise InvalidValues(stray, key, valid=valid)
        need = "finite and not negative" if math.isinf(high) else f"between 0 and {high:g}"
        raise InvalidValues(
            f"is {value[row]:.6g} at all times{where(row)}; it must be {need}", key, valid=valid
        )


def refuse_keys(transition: Transition, keys: Set[str], reason: str, key: str) -> None:
    for name in sorted(keys & transition.to_dict().keys()):
        raise StudyError(f"{reason}; remove it", f"{key}.{name}")
