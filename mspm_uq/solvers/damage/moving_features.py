"""Declines a model whose pulses or zones no grid can have edges at, since their places are not fixed.

That is so if the place goes with the flaw, if a zone in depth moves with age, or if a pulse is in `sojourn`.
"""

from __future__ import annotations

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.expressions.separation import separated
from mspm_uq.solvers.base import Unsupported
from mspm_uq.solvers.damage.breaks import breaks, features_move
from mspm_uq.solvers.damage.quadrature import kronecker_steps
from mspm_uq.solvers.damage.row import Row, stand_in_for_top

_SAMPLES = 24
"""Flaws, and places along the other variables, at which an expression is examined."""
_FURTHEST = 5.0
"""In normal scores. A pulse may fall within the horizon only for rare flaws."""


def require_fixed_features(row: Row, mesh_range: tuple[float, float] | None) -> None:
    """`mesh_range` is that of the damage, where it is a random process."""
    hazards = row.multipliers([at for state in range(len(row.model.states)) for at in row.exits_of(state)])
    if len(breaks(hazards, "sojourn", row.fixed, 0, row.horizon)):
        raise Unsupported("a hazard changes abruptly with `sojourn`")
    parts = list(hazards)
    for growth in row.damage.growth.values():
        for part in growth.parts.values():
            factors = separated(part, row.damage.changing - {"damage"})
            if not factors:
                parts.append(part)
                continue
            # The table of a record follows the features of each flaw that it is made for.
            by_age = None if factors.by_age and row.reads_record(factors.by_age) else factors.by_age
            parts += [factor for factor in (by_age, factors.by_damage) if factor]
    parts = [part for part in parts if len(part.names - row.fixed.keys()) > 1]
    if not parts:
        return
    samples = row.flaw_values(_scores(row.damage.flaw.dimensions if row.damage.flaw else 0))
    ranges = {"age": (0.0, row.horizon), "sojourn": (0.0, row.horizon)}
    ranges["damage"] = mesh_range or _range_of_flaws(row, samples)
    along = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    samples = samples | {name: low + (high - low) * along for name, (low, high) in ranges.items()}
    for part in parts:
        for name, (low, high) in ranges.items():
            if features_move(part, name, row.fixed, samples, low, high):
                raise Unsupported(f"{part.text!r} changes swiftly at a value of `{name}` that is not fixed")


def _scores(dimensions: int) -> Array:
    """A Kronecker sequence, which covers each factor's range evenly."""
    steps = kronecker_steps(dimensions)
    return _FURTHEST * (2 * (np.outer(np.arange(_SAMPLES) + 0.5, steps) % 1) - 1)


def _range_of_flaws(row: Row, samples: dict[str, Array]) -> tuple[float, float]:
    initial = row.damage.initial.evaluate(samples)
    if row.damage.threshold:
        return float(initial.min()), float(row.damage.threshold.evaluate(samples).max())
    return float(initial.min()), stand_in_for_top(initial)
