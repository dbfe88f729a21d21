"""The nodes in time. An inspection or a sighting is a step of no length."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.lowering.timeline import INSPECT, SEE, START, Timeline

INSTANT = 1e-9
"""Of the horizon: how closely two nodes enclose a jump."""
_LEAST_STEPS = 24


@dataclass(frozen=True)
class TimeGrid:
    line: Timeline
    times: Array
    """Step k goes from node k to node k + 1."""
    depths: Array
    """How many halvings it takes for each node to appear."""
    ends: Array
    """The node after each step of the timeline."""
    instants: dict[int, int]
    """For a step of no length, the timeline's step."""

    @classmethod
    def of(cls, line: Timeline, extra: Array, depth: int) -> TimeGrid:
        """With nodes at `extra` too, and every step halved `depth` times."""
        marks = line.steps["time"]
        horizon = line.steps["time"][-1]
        extra = np.unique(extra[(extra > 0) & (extra < horizon)])
        extra = extra[np.diff(extra, prepend=0) > 0.1 * INSTANT * horizon]
        after = marks.searchsorted(extra)
        apart = np.minimum(marks[after] - extra, extra - marks[after - 1]) > 0.1 * INSTANT * horizon
        base = np.union1d(marks, extra[apart])
        widths = np.diff(base)
        parts = np.ceil(widths * _LEAST_STEPS / horizon - 1e-9).clip(1).astype(int) << depth * (
            widths > 3 * INSTANT * horizon
        )
        owner = np.repeat(np.arange(len(widths)), parts)
        along = np.arange(len(owner)) - (parts.cumsum() - parts)[owner]
        times = np.append(base[owner] + widths[owner] * along / parts[owner], horizon)
        power = np.append(along, 0) | (1 << depth)
        depths = depth - np.log2(power & -power).astype(int)
        kinds = line.steps["kind"]
        places = times.searchsorted(marks)
        acts = (kinds == START) | (kinds == INSPECT) | (kinds == SEE)
        ends = places + acts.cumsum()
        copies = 1 + np.bincount(places[acts], minlength=len(times))
        return cls(
            line,
            times.repeat(copies),
            depths.repeat(copies),
            ends,
            dict(zip((ends[acts] - 1).tolist(), np.flatnonzero(acts).tolist(), strict=True)),
        )

    def epochs(self, steps: list[int]) -> Array:
        """For each node, how many of these steps of the timeline are behind it."""
        return self.ends[steps].searchsorted(np.arange(len(self.times)), "right")
