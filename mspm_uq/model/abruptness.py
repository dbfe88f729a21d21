"""What the form of an expression says of how abruptly it can change, whatever its values.

That tells whether a model's curves can be interpolated between output times. They cannot if something can
happen at a sharply known calendar time: a feature in `age`, or one in `sojourn` on a clock whose start is
itself sharply known.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from mspm_uq.expressions.curves import Lookup
from mspm_uq.expressions.expression import Expression
from mspm_uq.expressions.operations import Trait, having
from mspm_uq.model.net import PetriNet
from mspm_uq.model.states import StateModel
from mspm_uq.model.timing import Timing

_GENTLE = having(Trait.GENTLE)
_JUMPING = having(Trait.JUMPS)


def is_smooth(system: StateModel | PetriNet, values: Mapping[str, Any], step: float) -> bool:
    if any(is_rough(factor, "age") for timing in system.timings for factor in timing.factors.values()):
        return False
    if isinstance(system, PetriNet):
        return not any(is_abrupt(timing, values, step) for timing in system.timings)
    if (
        system.inspections
        or (system.damage and not all(growth.diffuses for growth in system.damage.growth.values()))
        or (system.seen and any(is_abrupt(timing, values, step) for timing in system.timings))
    ):
        return False
    extreme = system.shocks.extreme if system.shocks else None
    if extreme and (is_rough(extreme, "age") or is_rough(extreme, "sojourn", differences=True)):
        return False
    if system.shocks and is_abrupt(system.shocks.arrival, values, step):
        return False
    anchored = set()
    waiting = list(system.start.states)
    while waiting:
        anchored.add(state := waiting.pop())
        for move in (move for move in system.moves if move.source == state):
            if is_abrupt(move.timing, values, step):
                return False
            if is_fast(move.timing, values, step):
                waiting += move.to.states.keys() - anchored
    return True


def is_rough(expression: Expression, clock: str, differences: bool = False) -> bool:
    def apply(name: str, operands: list[tuple[bool, bool]]) -> tuple[bool, bool]:
        timed = any(uses_clock for uses_clock, _ in operands[name == "if" :: 1 + (name == "if")])
        gentle = name in _GENTLE or (differences and name == "-")
        return any(uses_clock for uses_clock, _ in operands), any(rough for _, rough in operands) or (
            timed and not gentle
        )

    return expression.fold(lambda term: (term == clock, False), apply)[1]


@lru_cache(256)
def names_in_jumps(expression: Expression, name: str) -> frozenset[str]:
    """All the names that decide where it jumps as this one varies. Empty if it never does."""
    found: set[str] = set()

    def apply(operation: str, operands: list[frozenset[str]]) -> frozenset[str]:
        names = frozenset[str]().union(*operands)
        if operation in _JUMPING and name in names:
            found.update(names)
        return names

    def look_up(curve: Lookup, operands: list[frozenset[str]]) -> frozenset[str]:
        if curve.may_jump and name in operands[0]:
            found.update(operands[0])
        return frozenset[str]().union(*operands)

    expression.fold(lambda term: frozenset([term] if isinstance(term, str) else []), apply, look_up)
    return frozenset(found)


def is_abrupt(timing: Timing, values: Mapping[str, Any], step: float) -> bool:
    if any(is_rough(multiplier, "sojourn") for multiplier in timing.multipliers.values()):
        return True
    if not (law := timing.law):
        return False
    if law.length or not law.distribution.record.is_smooth or not law.names <= values.keys():
        return True
    width = law.distribution.width(values)
    middle = law.distribution.typical(values)
    return bool(np.mean((width < step / 2) & (middle > 2 * width) & (middle > step)) > 0.01)


def is_fast(timing: Timing, values: Mapping[str, Any], step: float) -> bool:
    """Whether it may fire within about a step, and so pass a sharp time of entry on."""
    if timing.law:
        return bool(np.mean(timing.law.distribution.typical(values) < step) > 0.25)
    scope = {"damage": 0.0, **values, "sojourn": step, "age": step, "shocks": 0, "level": 1}
    return bool(
        np.mean(
            np.prod(
                np.broadcast_arrays(
                    *(multiplier.evaluate(scope) for multiplier in timing.multipliers.values())
                ),
                0,
            )
            > 1 / step
        )
        > 0.25
    )
