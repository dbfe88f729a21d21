"""The nodes in time. An inspection or a sighting is a step of no length."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.lowering.timeline import INSPECT, SEE, START, Timeline

INSTANT = 1e-9
"""Of the horizon: how closely two nodes enclose a jump."""
TIME_DIGITS = 13
"""Times that agree to so many decimals, as shares of the horizon, differ only by rounding."""
LEAST_STEPS = 24
"""Up to the horizon, before any halving. It is a free choice, since the steps are halved as needed."""
_SAME_NODE = 0.1 * INSTANT
"""Of the horizon: nodes that are closer are one."""
_AROUND_JUMP = 3 * INSTANT
"""Of the horizon: a step that is no wider only encloses a jump, and is never halved."""
_ROUNDING = 1e-9


@dataclass(frozen=True)
class TimeGrid:
    line: Timeline
    times: Array
    """Step k goes from node k to node k + 1."""
    depths: Array
    """How many halvings it takes for each node to appear."""
    ends: Array
    """For each step of the timeline, the node just after it."""
    instants: dict[int, int]
    """From each step of no length to the step of the timeline that happens in it."""

    @classmethod
    def of(cls, line: Timeline, extra: Array, depth: int) -> TimeGrid:
        """With nodes at `extra` too, and every step halved `depth` times."""
        marks = line.steps["time"]
        horizon = marks[-1]
        base = _with_extra(marks, extra)
        widths = np.diff(base)
        parts = np.ceil(widths * LEAST_STEPS / horizon - _ROUNDING).clip(1).astype(int)
        parts[widths > _AROUND_JUMP * horizon] *= 2**depth
        owner = np.repeat(np.arange(len(widths)), parts)
        along = np.arange(len(owner)) - (parts.cumsum() - parts)[owner]
        times = np.append(base[owner] + widths[owner] * along / parts[owner], horizon)

        # Each factor of 2 in a node's number, up to `depth` of them, makes it appear one halving sooner.
        numbers = np.append(along, 0) | 2**depth
        lowest_bits = numbers & -numbers
        depths = depth - np.log2(lowest_bits).astype(int)

        # The start, an inspection or a sighting repeats its node, so that there is one before it and one
        # after.
        kinds = line.steps["kind"]
        acts = (kinds == START) | (kinds == INSPECT) | (kinds == SEE)
        places = times.searchsorted(marks)
        ends = places + acts.cumsum()
        copies = 1 + np.bincount(places[acts], minlength=len(times))
        instants = dict(zip((ends[acts] - 1).tolist(), np.flatnonzero(acts).tolist(), strict=True))
        return cls(line, times.repeat(copies), depths.repeat(copies), ends, instants)

    def epochs(self, steps: list[int]) -> Array:
        """For each node, how many of these steps of the timeline are behind it."""
        return self.ends[steps].searchsorted(np.arange(len(self.times)), "right")


def _with_extra(marks: Array, extra: Array) -> Array:
    """The distinct `marks`, and those `extra` times that lie between them and coincide with nothing."""
    horizon = marks[-1]
    extra = np.unique(extra[(extra > 0) & (extra < horizon)])
    extra = extra[np.diff(extra, prepend=0) > _SAME_NODE * horizon]
    after = marks.searchsorted(extra)
    is_apart = np.minimum(marks[after] - extra, extra - marks[after - 1]) > _SAME_NODE * horizon
    return np.union1d(marks, extra[is_apart])
