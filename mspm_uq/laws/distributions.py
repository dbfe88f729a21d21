"""Distributions, for factors and as time laws: their arguments and what makes those valid."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from mspm_uq.errors import InvalidValues, StudyError, require_known
from mspm_uq.expressions.expression import Array, Expression, constant
from mspm_uq.expressions.parser import Call, Curves, parse, parse_call
from mspm_uq.laws import percentiles
from mspm_uq.laws.families import ALL_FAMILIES, FAMILIES, MOSTLY_POSITIVE, SELDOM_NEGATIVE, Family

_LAW_RULES = {name: family.time_rule for name, family in FAMILIES.items() if family.time_rule}
_Z95 = 1.6448536269514722
"""The 95th percentile of the standard normal law. An error factor is that percentile over the median."""
_LOGNORMALS: dict[tuple[str, ...], tuple[str, ...]] = {
    ("median", "error_factor"): (
        "median > 0 and error_factor > 1",
        "log(median)",
        f"log(error_factor) / {_Z95}",
    ),
    ("mean", "sd"): (
        "mean > 0 and sd > 0",
        "log(mean) - log(1 + (sd / mean)**2) / 2",
        "sqrt(log(1 + (sd / mean)**2))",
    ),
}
"""The other ways to state a lognormal law, by their arguments: the rule that those must meet, mu,
and sigma.
"""
_rule = cache(parse)

Where = Callable[[int], str]
"""Describes a row of parameter values, for an error message."""


@dataclass(frozen=True)
class Distribution:
    key: str
    family: str
    given: dict[str, Expression]
    """The arguments as written."""
    arguments: tuple[Expression, ...]
    """The arguments of `FAMILIES[family]`."""
    rule: str
    levels: dict[str, float] = field(default_factory=dict)
    """The level of each given percentile, if the arguments must be solved for in each row. `arguments` is
    then empty.
    """

    def evaluate(self, values: Mapping[str, Any]) -> list[Array]:
        """The arguments' values, in the family's order."""
        if not self.levels:
            return [argument.evaluate(values) for argument in self.arguments]
        ends = (self.given[name].evaluate(values) for name in self.levels)
        return percentiles.solved_arguments(self.family, self.levels.values(), *ends)

    def support(self, values: Mapping[str, Any]) -> tuple[float, float]:
        """The least and the greatest possible value, for one row of values."""
        numbers = [float(argument.evaluate(values).item()) for argument in self.arguments]
        return self.record.support(*numbers)

    @property
    def record(self) -> Family:
        return ALL_FAMILIES[self.family]

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(argument.names for argument in self.given.values()))

    def typical(self, values: Mapping[str, Any]) -> Array:
        """A value near the middle."""
        return self._rough(self.record.middle, values)

    def width(self, values: Mapping[str, Any]) -> Array:
        """Roughly the standard deviation."""
        return self._rough(self.record.width, values)

    def _rough(self, formula: str, values: Mapping[str, Any]) -> Array:
        named = dict(zip(self.record.arguments, self.arguments, strict=True))
        return _rule(formula).substitute(named).evaluate(values)

    def check(self, values: Mapping[str, Any], where: Where) -> None:
        given = {name: argument.evaluate(values) for name, argument in self.given.items()}
        valid = _rule(self.rule).evaluate({"low": -math.inf, "high": math.inf, **given}) == 1
        for value in given.values():
            valid = valid & np.isfinite(value)
        if valid.all():
            return
        row = int(np.argmin(valid))
        for stray in filter(None, (argument.stray(values) for argument in self.given.values())):
            raise InvalidValues(stray, self.key, valid=valid)
        shown = ", ".join(
            f"{name}={np.broadcast_to(value, valid.shape).flat[row]:.6g}" for name, value in given.items()
        )
        need = "finite arguments" + ("" if self.rule == "True" else f" with {self.rule}")
        if self.rule == _LAW_RULES["normal"]:
            need += ", or it gives negative times; use truncnorm(mean=..., sd=..., low=0)"
        raise InvalidValues(
            f"{self.family.replace('trunclog', 'log')}({shown}) is impossible{where(row)}: it needs {need}",
            self.key,
            valid=valid,
        )


@dataclass(frozen=True)
class Law:
    """The time until a transition fires. For `crack_growth`, the distribution is of the speed."""

    distribution: Distribution
    length: Expression | None = None
    probability: Expression | None = None

    @property
    def names(self) -> frozenset[str]:
        extras = [part.names for part in (self.length, self.probability) if part]
        return self.distribution.names.union(*extras)

    def substitute(self, known: Mapping[str, Expression]) -> Law:
        """The law with these names replaced in its distribution's arguments, but not in `length` or
        `probability`.
        """
        given = {name: argument.substitute(known) for name, argument in self.distribution.given.items()}
        arguments = tuple(argument.substitute(known) for argument in self.distribution.arguments)
        return replace(self, distribution=replace(self.distribution, given=given, arguments=arguments))

    def for_fitting(self) -> Law:
        """The law with a looser rule, for when its arguments are learnt. A normal law then needs only a mean
        of 0 or more, or a fit would be stopped by its spread. The records and the forecast have the same law:
        the normal, conditioned on positive times.
        """
        rule = self.distribution.rule.replace(SELDOM_NEGATIVE, MOSTLY_POSITIVE)
        return replace(self, distribution=replace(self.distribution, rule=rule))

    def check(self, values: Mapping[str, Any], where: Where) -> None:
        self.distribution.check(values, where)
        if self.length and self.probability:
            given = {"length": self.length, "probability": self.probability}
            rule = "length > 0 and 0 <= probability <= 1"
            Distribution(self.distribution.key, "crack_growth", given, (), rule).check(values, where)


def parse_distribution(source: str, key: str, curves: Curves | None = None) -> Distribution:
    return _distribution(parse_call(source, key, curves), key, rules={})


def parse_law(source: str, key: str, curves: Curves | None = None) -> Law:
    call = parse_call(source, key, curves)
    require_known(call.name, [*FAMILIES, "crack_growth"], "time law", key)
    if call.name != "crack_growth":
        return Law(_for_kernels(_distribution(call, key, _LAW_RULES)))
    arguments = {"probability": constant(1), **call.arguments}
    _require_arguments(call.name, arguments, ("length", "speed", "probability"), key)
    speed = arguments.pop("speed")
    if isinstance(speed, Expression):
        speed = Call("fixed", {"value": speed})
    numbers = _numbers(arguments, key)
    rules = {"truncnorm": _LAW_RULES["truncnorm"].replace("0 <= low", "low"), "fixed": "value >= 0"}
    return Law(_for_kernels(_distribution(speed, key, rules)), numbers["length"], numbers["probability"])


def _for_kernels(distribution: Distribution) -> Distribution:
    if distribution.family not in FAMILIES:
        raise StudyError(
            "a lognormal with limits can be a factor, but no time law; remove them", distribution.key
        )
    if distribution.levels:
        raise StudyError(
            f"as a time law, {distribution.family} takes percentiles as plain numbers only", distribution.key
        )
    return distribution


def _distribution(call: Call, key: str, rules: Mapping[str, str]) -> Distribution:
    require_known(call.name, FAMILIES, "distribution", key)
    given = _numbers(call.arguments, key)
    if call.name == "lognormal" and given.keys() & {"low", "high"}:
        limits = {end: given.pop(end) for end in ("low", "high") if end in given}
        whole = _distribution(Call(call.name, dict(given)), key, rules)
        ends = {"low": constant(0), "high": constant(math.inf)} | limits
        if len(limits) == 2:
            rule = f"{whole.rule} and low < high > 0 and low >= 0"
        elif "high" in limits:
            rule = f"{whole.rule} and high > 0"
        else:
            rule = f"{whole.rule} and low >= 0"
        return Distribution(key, "trunclognormal", given | limits, (*whole.arguments, *ends.values()), rule)
    if levels := percentiles.levels_named(call.name, given, key):
        return _by_percentiles(call.name, given, levels, key, rules)
    for names, (rule, *texts) in _LOGNORMALS.items():
        if call.name == "lognormal" and given.keys() & names:
            _require_arguments(call.name, given, names, key)
            return Distribution(
                key, call.name, given, tuple(parse(text).substitute(given) for text in texts), rule
            )
    names = FAMILIES[call.name].arguments
    rule = FAMILIES[call.name].rule
    arguments = given
    if call.name == "truncnorm" and given.keys() & {"low", "high"}:
        arguments = {"low": constant(-math.inf), "high": constant(math.inf), **given}
    _require_arguments(call.name, arguments, names, key)
    ordered = tuple(arguments[name] for name in names)
    return Distribution(key, call.name, given, ordered, rules.get(call.name, rule))


def _by_percentiles(
    family: str, given: dict[str, Expression], levels: dict[str, float], key: str, rules: Mapping[str, str]
) -> Distribution:
    _require_arguments(family, given, tuple(levels), key)
    rule = percentiles.order_rule(family, levels)
    if family in percentiles.SOLVED:
        unsolved = Distribution(key, family, given, (), rule, levels)
        if unsolved.names:
            return unsolved
        unsolved.check({}, lambda _: "")
        return Distribution(
            key, family, given, tuple(constant(argument.item()) for argument in unsolved.evaluate({})), rule
        )
    texts = percentiles.shifted_arguments(family, levels)
    if family in rules:
        named = dict(zip(FAMILIES[family].arguments, texts, strict=True))
        rule += " and " + re.sub(
            r"[a-z]+", lambda match: f"({named[match[0]]})" if match[0] in named else match[0], rules[family]
        )
    return Distribution(key, family, given, tuple(parse(text).substitute(given) for text in texts), rule)


def _numbers(arguments: Mapping[str, Expression | Call], key: str) -> dict[str, Expression]:
    numbers = {}
    for name, argument in arguments.items():
        if isinstance(argument, Call):
            raise StudyError(
                f"{name} must be a number; make {argument.name}(...) a factor and name it here", key
            )
        numbers[name] = argument
    return numbers


def _require_arguments(family: str, given: Mapping[str, Any], names: tuple[str, ...], key: str) -> None:
    for name in given:
        require_known(name, names, f"{family} argument", key)
    if missing := [name for name in names if name not in given]:
        raise StudyError(
            f"{family} lacks {' and '.join(missing)}; write {family}({'=..., '.join(names)}=...)", key
        )
