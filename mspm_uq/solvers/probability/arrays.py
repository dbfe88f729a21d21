"""The kernels' laws, for Python's arrays."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.laws.distributions import Law as StatedLaw
from mspm_uq.solvers.compiling.jit import Kernel, inlined
from mspm_uq.solvers.probability.laws import Law, hazards, law_fields, tails, time_at

HAZARDS, TAILS, TIMES = range(3)
"""What is wanted: the cumulative hazard and the hazard; the survival and the density; or the time at which
the cumulative hazard reaches a total, twice.
"""


def of_law(law: StatedLaw, scope: Mapping[str, Any], at: Array, wanted: int = HAZARDS) -> Array:
    """(2, ...), where the arguments and `at` broadcast."""
    family, fields = law_fields(law)
    arguments = [field.evaluate(scope) for field in fields]
    shape = np.broadcast_shapes(*map(np.shape, arguments), at.shape)
    numbers = [part if np.size(part) == 1 else np.broadcast_to(part, shape) for part in (*arguments, at)]
    found = np.empty((2, math.prod(shape)))
    _evaluate(wanted, family, *(np.require(np.ravel(part), float, ["C", "W"]) for part in numbers), found)
    return found.reshape(2, *shape)


@inlined
def _at(numbers: Array, index: int) -> float:
    return numbers[min(index, len(numbers) - 1)]


@Kernel
def _evaluate(
    wanted: int,
    family: int,
    a: Array,
    b: Array,
    c: Array,
    d: Array,
    length: Array,
    share: Array,
    at: Array,
    out: Array,
) -> None:
    """An argument may have one value for all."""
    for i in range(out.shape[1]):
        law = Law(family, _at(a, i), _at(b, i), _at(c, i), _at(d, i), _at(length, i), _at(share, i))
        if wanted == HAZARDS:
            out[0, i], out[1, i] = hazards(law, _at(at, i))
        elif wanted == TAILS:
            _, out[0, i], out[1, i] = tails(law, _at(at, i))
        else:
            out[0, i] = out[1, i] = time_at(law, _at(at, i))
