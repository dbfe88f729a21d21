"""A stochastic Petri net with its names turned into indices and its text into expressions."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mspm_uq import limits
from mspm_uq.errors import InvalidValues, StudyError, require_known
from mspm_uq.expressions.expression import KEYWORDS, Array, Expression, combined, constant, named, symbol
from mspm_uq.laws.distributions import Where
from mspm_uq.model.component_keys import Net, Transition
from mspm_uq.model.costs import Tariff
from mspm_uq.model.inner import InnerFactors
from mspm_uq.model.scope import CLOCK_NAMES, Scope
from mspm_uq.model.timing import Timing, check_range, parse_timing, refuse_keys

Arcs = dict[int, Expression]
"""Token counts by place."""


@dataclass(frozen=True)
class NetTransition:
    name: str
    inputs: Arcs
    outputs: Arcs
    inhibitors: Arcs
    guard: Expression | None
    timing: Timing
    """For an immediate transition, its one multiplier is the weight."""
    immediate: bool
    priority: int
    clock: str
    servers: Expression | None = None
    """Where more than one clock may run at once: how many, or inf."""


@dataclass(frozen=True)
class PetriNet:
    places: tuple[str, ...]
    initial: tuple[Expression, ...]
    transitions: tuple[NetTransition, ...]
    failed: Expression | None
    measures: dict[str, Expression]
    server_counts: dict[str, Expression] = field(default_factory=dict)
    """The stated numbers of servers, by key. They must be whole."""
    tariff: Tariff | None = None
    by_unit: InnerFactors | None = None
    carried: frozenset[str] = frozenset()
    """What a row must hold besides the names in expressions, for a solver that draws values itself."""

    @cached_property
    def symbols(self) -> tuple[str, ...]:
        return tuple(symbol(place) for place in self.places)

    @cached_property
    def timings(self) -> list[Timing]:
        return [transition.timing for transition in self.transitions]

    @cached_property
    def names(self) -> frozenset[str]:
        """Every name that the net's expressions use."""
        parts: list[Any] = [self.failed, self.tariff, *self.measures.values(), *self.timings]
        parts += [transition.guard for transition in self.transitions]
        parts += [count for _, count, _ in self.counts()]
        return frozenset().union(*(part.names for part in parts if part))

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The parameters and factors that a solver needs in each row."""
        return tuple(sorted((self.names | self.carried) - CLOCK_NAMES - set(self.symbols)))

    @cached_property
    def causes(self) -> tuple[str, ...]:
        """The timed transitions: a failure is put down to the last one that fired."""
        if not self.failed:
            return ()
        return tuple(transition.name for transition in self.transitions if not transition.immediate)

    @property
    def events(self) -> tuple[str, ...]:
        """What is counted."""
        return tuple(transition.name for transition in self.transitions)

    @property
    def can_fail(self) -> bool:
        return self.failed is not None

    def by_name(self, rows: Array) -> dict[str, Any]:
        """The inputs' values, in one row or in several."""
        return dict(zip(self.inputs, rows.T, strict=True))

    def counts(self) -> Iterator[tuple[str, Expression, int]]:
        """Each token count, with its key and its least allowed value."""
        for place, count in zip(self.places, self.initial, strict=True):
            yield f"net.places.{place}", count, 0
        for transition in self.transitions:
            for kind, least in (("inputs", 0), ("outputs", 0), ("inhibitors", 1)):
                for position, count in getattr(transition, kind).items():
                    yield f"transitions.{transition.name}.{kind}.{self.places[position]}", count, least
        yield from ((key, count, 1) for key, count in self.server_counts.items())

    def check(self, values: Mapping[str, Any], where: Where) -> None:
        for timing in self.timings:
            timing.check(values, where)
        if self.tariff:
            self.tariff.check(values, where)
        for key, count, least in self.counts():
            check_range(count, values, where, key, high=limits.TOKENS)
            tokens = np.atleast_1d(count.evaluate(values))
            valid = (tokens == np.round(tokens)) & (tokens >= least)
            if not valid.all():
                row = int(np.argmin(valid))
                raise InvalidValues(
                    f"is {tokens[row]:.17g}{where(row)}; give a whole number, {least} or more",
                    key,
                    valid=valid,
                )


def build_net(net: Net, transitions: Mapping[str, Transition], parameters: Scope) -> PetriNet:
    if not net.places:
        raise StudyError("a net needs places; list them, or give `file`", "net.places")
    index: dict[str, int] = {}
    for position, place in enumerate(net.places):
        name = symbol(place)
        if name in index or name in parameters or name in CLOCK_NAMES | KEYWORDS:
            raise StudyError(
                f"in expressions {name!r} already means something else; rename the place",
                f"net.places.{place}",
            )
        index[name] = position
    known = parameters | index.keys()

    def count(source: float | str, key: str) -> Expression:
        expression = known.parse(source, key)
        if expression.names & index.keys():
            raise StudyError(
                "a token count cannot depend on the marking; use a guard, or several transitions", key
            )
        return expression

    def arcs(given: Mapping[str, float | str], key: str) -> Arcs:
        for place in given:
            if symbol(place) not in index:
                require_known(place, net.places, "place", key)
        found = {index[symbol(place)]: count(tokens, f"{key}.{place}") for place, tokens in given.items()}
        if len(found) < len(given):
            raise StudyError("one place is named twice; keep one spelling", key)
        return found

    built = []
    server_counts = {}
    for name, transition in transitions.items():
        key = f"transitions.{name}"
        refuse_keys(
            transition,
            {"from", "to", "repair", "damage", "renew", "mode"},
            "this key belongs to state models, and the study has [net]",
            key,
        )
        if transition.immediate:
            refuse_keys(
                transition,
                {"time", "rate", "acceleration", "clock", "pace", "servers"},
                "an immediate transition takes no time",
                key,
            )
            clocks = CLOCK_NAMES if transition.inputs else {"age"}
            weight = (known | clocks).parse(transition.weight, f"{key}.weight")
            timing = Timing(key, None, {f"{key}.weight": weight})
        else:
            refuse_keys(transition, {"weight"}, "only immediate transitions have a weight", key)
            timing = parse_timing(key, transition, known, {})
            if transition.clock == "continue" and timing.law:
                raise StudyError(
                    "a time law fires once, so its clock cannot continue; give a `rate`", f"{key}.clock"
                )
        parsed = NetTransition(
            name,
            arcs(transition.inputs, f"{key}.inputs"),
            arcs(transition.outputs, f"{key}.outputs"),
            arcs(transition.inhibitors, f"{key}.inhibitors"),
            None if transition.guard is None else known.parse(transition.guard, f"{key}.guard"),
            timing,
            transition.immediate,
            transition.priority,
            transition.clock,
        )
        if transition.servers != 1:
            servers = constant(math.inf)
            if transition.servers != "infinite":
                servers = count(transition.servers, f"{key}.servers")
                server_counts[f"{key}.servers"] = servers
            parsed = _served(parsed, servers, list(index))
        built.append(parsed)
    return PetriNet(
        tuple(net.places),
        tuple(count(tokens, f"net.places.{place}") for place, tokens in net.places.items()),
        tuple(built),
        None if net.failed is None else known.parse(net.failed, "net.failed"),
        {name: known.parse(text, f"net.measures.{name}") for name, text in net.measures.items()},
        server_counts=server_counts,
    )


def enabling_degree(transition: NetTransition, servers: Expression, places: Sequence[str]) -> Expression:
    """How many of its servers have work, while it is enabled."""
    degree = servers
    for place, need in transition.inputs.items():
        allowed = named(places[place])
        if need.terms != (1.0,):
            allowed = combined("if", combined("//", allowed, need), need, constant(math.inf))
        degree = allowed if degree.terms == (math.inf,) else combined("min", degree, allowed)
    return degree


def _served(transition: NetTransition, servers: Expression, places: Sequence[str]) -> NetTransition:
    """The transition with several servers. Servers without memory only multiply the hazard."""
    timing = transition.timing
    key = f"{timing.key}.servers"
    if servers.terms == (math.inf,) and not transition.inputs:
        raise StudyError("with no inputs, it would be enabled without limit; give a number", key)
    if timing.law is None and "sojourn" not in timing.names:
        multipliers = timing.multipliers | {key: enabling_degree(transition, servers, places)}
        return replace(transition, timing=replace(timing, multipliers=multipliers))
    if transition.clock != "restart":
        raise StudyError(
            f'several servers cannot {transition.clock} their clocks; write clock = "restart"', key
        )
    return replace(transition, servers=servers)
