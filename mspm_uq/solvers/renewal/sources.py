"""What an entry at an exact time adds to the renewal equations. Times here are in cells."""

from __future__ import annotations

from typing import NamedTuple

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled
from mspm_uq.solvers.renewal.march import NOWHERE, TIME_SINCE


class Direct(NamedTuple):
    """What the instants add to the sources, curves and totals that `march` deals in."""

    sources: Array
    curves: Array
    totals: Array
    stride: int
    lumps: Array
    """(accounts, cells + 1, 2)"""


@compiled
def enter(
    channels: Array, counted_in: Array, moments: Array, survival: Array, cell: int, mass: float, out: Direct
) -> None:
    """Add all but the fixed delays of a stay that begins in this cell."""
    left = moments.shape[1] - cell
    for row in range(len(channels)):
        channel = channels[row]
        arrived = 0.0
        since = 0.0
        for lag in range(left + 1):
            if channel.curve != NOWHERE and (cell + lag) % out.stride == 0:
                for degree in range(2):
                    out.curves[channel.curve, (cell + lag) // out.stride, degree] += (
                        mass * survival[lag] if channel.occupies else arrived
                    )
            if lag == left:
                break
            m0 = mass * moments[row, lag, 0]
            m1 = mass * moments[row, lag, 1]
            m2 = mass * moments[row, lag, 2]
            arrived = arrived + m0
            since = since + m0 * (left - lag) - m1
            for target in (channel.target, channel.account):
                if target != NOWHERE:
                    source = out.sources[target, cell + lag]
                    # From the moments of powers to those of Legendre polynomials.
                    source[0] = source[0] + m0
                    source[1] = source[1] + 2 * m1 - m0
                    source[2] = source[2] + 6 * (m2 - m1) + m0
        for slot in range(TIME_SINCE + 1):
            for degree in range(2):
                out.totals[counted_in[row, slot], degree] += arrived if slot < TIME_SINCE else since
