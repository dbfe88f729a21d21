"""The firing rule of a generalised stochastic Petri net (Ajmone Marsan, Conte and Balbo, 1984), as data.

A transition is enabled while the marking passes all its tests, and its guard is not 0. Of those that are
enabled, only the ones of the highest rank may fire. Firing makes all its changes in one step. The explorer of
markings and both simulators all take it from here.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from mspm_uq.expressions.expression import Expression, constant
from mspm_uq.model.net import NetTransition

TIMED = -(2**31)
"""The rank of every timed transition. An immediate one's is its priority, which is higher."""
_NONE, _NO_LIMIT = constant(0), constant(math.inf)


class TokenTest(NamedTuple):
    """It passes while least <= tokens < limit."""

    place: int
    least: Expression
    limit: Expression


class TokenChange(NamedTuple):
    place: int
    taken: Expression
    given: Expression


class FiringRule(NamedTuple):
    tests: list[TokenTest]
    guard: Expression | None
    rank: int
    changes: list[TokenChange]


def firing_rule(transition: NetTransition) -> FiringRule:
    inputs = transition.inputs
    outputs = transition.outputs
    inhibitors = transition.inhibitors
    tests = [
        TokenTest(place, inputs.get(place, _NONE), inhibitors.get(place, _NO_LIMIT))
        for place in sorted({*inputs, *inhibitors})
    ]
    changes = [
        TokenChange(place, inputs.get(place, _NONE), outputs.get(place, _NONE))
        for place in sorted({*inputs, *outputs})
        if inputs.get(place) != outputs.get(place)
    ]
    return FiringRule(
        tests, transition.guard, transition.priority if transition.immediate else TIMED, changes
    )
