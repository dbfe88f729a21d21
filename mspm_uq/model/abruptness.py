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
_ABRUPT_SHARE = 0.01
"""A time law counts as abrupt if it is so in more than this share of the rows of values."""
_FAST_SHARE = 0.25
"""A transition counts as fast if it is so in more than this share. Both are free choices: lower ones make
fewer models count as smooth.
"""


def is_smooth(system: StateModel | PetriNet, values: Mapping[str, Any], step: float) -> bool:
    """Whether the model's curves can be interpolated between output times that are `step` apart."""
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
    anchored = set()  # The states whose time of entry may be sharply known.
    waiting = list(system.start.states)
    while waiting:
        state = waiting.pop()
        anchored.add(state)
        for move in system.moves:
            if move.source != state:
                continue
            if is_abrupt(move.timing, values, step):
                return False
            if is_fast(move.timing, values, step):
                waiting += move.to.states.keys() - anchored
    return True


def is_rough(expression: Expression, clock: str, differences: bool = False) -> bool:
    """Whether an expression may have a pulse, a step or a bend as this clock runs. With `differences`, a
    subtraction alone does not count as one.
    """

    def apply(name: str, operands: list[tuple[bool, bool]]) -> tuple[bool, bool]:
        """Each pair says whether a part uses the clock, and whether it is rough."""
        uses_clock = [uses for uses, _ in operands]
        # An `if` makes a step only if its condition, the middle operand, uses the clock.
        timed = uses_clock[1] if name == "if" else any(uses_clock)
        gentle = name in _GENTLE or (differences and name == "-")
        has_rough_part = any(rough for _, rough in operands)
        return any(uses_clock), has_rough_part or (timed and not gentle)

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
    """Whether it may fire at a time after entry that is sharp beside the `step`."""
    if any(is_rough(multiplier, "sojourn") for multiplier in timing.multipliers.values()):
        return True
    law = timing.law
    if not law:
        return False
    if law.length or not law.distribution.record.is_smooth or not law.names <= values.keys():
        return True
    width = law.distribution.width(values)
    middle = law.distribution.typical(values)
    is_narrow_pulse = (width < step / 2) & (middle > 2 * width) & (middle > step)
    return bool(np.mean(is_narrow_pulse) > _ABRUPT_SHARE)


def is_fast(timing: Timing, values: Mapping[str, Any], step: float) -> bool:
    """Whether it may fire within about a step, and so pass a sharp time of entry on."""
    if timing.law:
        return bool(np.mean(timing.law.distribution.typical(values) < step) > _FAST_SHARE)
    scope = {"damage": 0.0, **values, "sojourn": step, "age": step, "shocks": 0, "level": 1}
    multipliers = np.broadcast_arrays(*(part.evaluate(scope) for part in timing.multipliers.values()))
    hazard = np.prod(multipliers, 0)
    return bool(np.mean(hazard > 1 / step) > _FAST_SHARE)
