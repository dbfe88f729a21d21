"""What our uses of numba's internals gain, on loops like those of the solvers."""

from typing import NamedTuple

import numba
import numpy as np
from common import ratio, report_time, wall

from mspm_uq.solvers.compiling.jit import Kernel, compiled
from mspm_uq.solvers.compiling.lanes import WIDTH, load, splat, total

NEEDS = []
Tables = NamedTuple("Tables", [(f"t{index}", np.ndarray) for index in range(16)])
plain = numba.njit(error_model="numpy", fastmath=True)


def look_up(tables, at):
    """It calls itself, so that it stays a call, as the large functions of a solver do."""
    return tables.t0[at & 7, 1] + tables.t15[at & 7, 2] if at >= 0 else plain_look_up(tables, -at)


def look_up_in_view(tables, at):
    return tables.t0[at & 7, 1] + tables.t15[at & 7, 2]


plain_look_up, our_look_up = plain(look_up), compiled(look_up_in_view)


@plain
def calls_with_arrays(tables, count):
    found = 0.0
    for at in range(count):
        found += plain_look_up(tables, at)
    return found


@Kernel
def calls_with_views(tables, count):
    found = 0.0
    for at in range(count):
        found += our_look_up(tables, at)
    return found


@plain
def convolve_plainly(kernel, flow, count):
    found = 0.0
    for turn in range(count):
        for lag in range(len(kernel)):
            found += kernel[lag] * flow[(turn & 31) + lag]
    return found


@Kernel
def convolve_in_lanes(kernel, flow, count):
    found = 0.0
    for turn in range(count):
        sums = splat(0.0)
        for lag in range(0, len(kernel), WIDTH):
            sums = sums + load(kernel, lag) * load(flow, (turn & 31) + lag)
        found += total(sums)
    return found


def main():
    tables, kernel, flow, count = Tables(*np.ones((16, 8, 3))), np.ones(40), np.ones(80), 10**6
    calls = (wall(lambda call=call: call(tables, count)) for call in (calls_with_arrays, calls_with_views))
    report_time("A call that is given 16 arrays: numba's arrays against views", ratio(*calls))
    sums = (
        wall(lambda call=call: call(kernel, flow, count)) for call in (convolve_plainly, convolve_in_lanes)
    )
    report_time("A convolution over 40 lags: a plain loop against lanes", ratio(*sums))
