"""Values of a factor past which the records are impossible, or the model is invalid.

A failure-free time cannot pass the first failure, and the upper limit of a uniform life cannot fall below the
last. A search that meets such a wall stalls there. So the wall is made the end of the factor's axis, and is
then treated like any other end of its range.
"""

from __future__ import annotations

import itertools

import numpy as np

from mspm_uq.analyses.records.coordinates import Coordinates
from mspm_uq.analyses.records.likelihood import IMPOSSIBLE
from mspm_uq.analyses.records.maximisation import Peak
from mspm_uq.expressions.expression import Array

_NEAR = 0.03
"""A peak this near a wall may have been stopped by it. It is several of the search's differencing steps."""
_SIDEWAYS = 0.1
"""How far the other axes are moved, to see whether the wall moves with them."""
_HAIR = 1e-6
"""Points this far from the wall, along its axis, count as just within it and just past it."""
_SLOPE = 30.0
"""If the log-likelihood has fallen by more before the wall, that is only the foot of a sharp peak."""
_HALVINGS = 32
"""They place the wall to about 1e-11 of its value."""


def narrow_to_walls(space: Coordinates, peak: Peak) -> Peak | None:
    """Ends each axis at a wall beside the peak. Gives a point to search on from, or None if there is none."""
    sides = list(itertools.product(space.links, (-1, 1)))
    if not sides:
        return None
    axes = np.eye(len(peak.x))
    x = peak.x.copy()
    narrowed = set[int]()
    beside = np.array([peak.x + side * _NEAR * axes[axis] for axis, side in sides])
    for axis, side in itertools.compress(sides, ~_possible(space, beside)):
        if axis in narrowed:
            continue
        near = x
        far = x + side * _NEAR * axes[axis]
        for _ in range(_HALVINGS):
            middle = (near + far) / 2
            if _possible(space, middle[None])[0]:
                near = middle
            else:
                far = middle
        others = _SIDEWAYS * axes[space.surface.smooth & (axes[axis] == 0)]
        just_within = near - side * _HAIR * axes[axis]
        just_past = far + side * _HAIR * axes[axis]
        if space.evidence.is_beyond_solver(space.rows(just_past[None])[0]):
            continue
        if not space.surface(just_within[None])[0] > peak.height - _SLOPE:
            continue
        if _possible(space, np.vstack([just_past, just_past + others, just_past - others])).any():
            continue
        link = space.links[axis][1]
        within = link.to_value(side * min(side * x[axis], side * just_within[axis]))
        last, first_past = link.to_value(np.array([near[axis], far[axis]])).tolist()
        # A wall that lies between values of unlike sign is at 0 exactly.
        space.narrow(axis, side, last if last * first_past > 0 else 0.0)
        x[axis] = space.links[axis][1].to_line(within)
        narrowed.add(axis)
    return Peak(x, space.surface(x[None])[0]) if narrowed else None


def _possible(space: Coordinates, points: Array) -> Array:
    return space.evidence.by_record(space.rows(points)).min(1) > IMPOSSIBLE
