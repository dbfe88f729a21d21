"""What the rules over a flaw's factors share. They integrate along parallel lines in normal scores, as line
sampling does, with a trapezoidal rule across the lines.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mspm_uq.model.expression import Array


@lru_cache(64)
def trapezoids(dimensions: int, spacing: float, reach: float) -> tuple[Array, Array]:
    """Nodes within a ball, and their weights under the standard normal law."""
    count = int(reach / spacing)
    nodes = spacing * (np.indices([2 * count + 1] * dimensions) - count)
    nodes = nodes.reshape(dimensions, (2 * count + 1) ** dimensions).T
    nodes = nodes[(nodes**2).sum(1) <= reach**2]
    weights = np.exp(-0.5 * (nodes**2).sum(1))
    return nodes, weights / weights.sum()


def axes_ending_in(direction: Array) -> Array:
    """Orthonormal columns, of which the last is parallel to this."""
    return np.linalg.qr(direction[:, None] + 1e-9, "complete")[0][:, ::-1]


class Crossings(NamedTuple):
    lines: Array
    targets: Array
    """Their indices."""
    scores: Array
    rising: Array


def crossings(
    function: Callable[[Array, Array], Array], scan: Array, heights: Array, targets: Array, accuracy: Any
) -> Crossings:
    """Where a function of (lines, scores) meets each target, given its `heights` at a `scan` (lines, points).

    They are found by false position, in the form of Anderson and Björck (1973), until a step is under the
    line's `accuracy`. Far out that is loosened, as a probability there has too few digits for its score.
    """
    above = heights[..., None] > targets
    lines, cells, which = np.nonzero(above[:, 1:] != above[:, :-1])
    wanted, active = targets[which], np.arange(len(lines))
    far, near = scan[lines, cells], scan[lines, cells + 1]
    far_gap, near_gap = heights[lines, cells] - wanted, heights[lines, cells + 1] - wanted
    found, rising = near.copy(), near_gap > 0
    least = np.broadcast_to(accuracy, len(scan))[lines] * np.exp(np.maximum(np.abs(far + near) - 11, 0))
    for _ in range(60):
        step = near_gap * (far - near) / (near_gap - far_gap)
        found[active] = near + step
        if not (moving := np.abs(step) > least[active]).all():
            active, far, near, far_gap, near_gap = (x[moving] for x in (active, far, near, far_gap, near_gap))
        if not len(active):
            break
        gap = function(lines[active], found[active]) - wanted[active]
        crossed, shrink = (gap > 0) != (near_gap > 0), 1 - gap / near_gap
        far_gap = np.where(crossed, near_gap, far_gap * np.where(shrink > 0, shrink, 0.5))
        far, near, near_gap = np.where(crossed, near, far), found[active], gap
    return Crossings(lines, which, found, rising)
