"""Solves the Markov-renewal equations cell by cell, by a Galerkin method.

The flow into each phase j obeys e_j = source_j + Σ e_i * q_ij. It is projected on quadratics in each
cell, and, beside that, on straight lines: their difference estimates the error. A five-vector holds
the three moments of the one and the two of the other. Sojourns shorter than a cell are solved for
implicitly, so fast transitions need no small step. All sums are direct, with no FFT, so that a tiny
flow is never lost in the rounding of a large one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.solvers.compiling.jit import Kernel, compiled, inlined, int64
from mspm_uq.solvers.compiling.lanes import WIDTH, Lanes, lane, load, splat, store, total
from mspm_uq.solvers.compiling.views import flat
from mspm_uq.solvers.renewal.quadrature import ABSORPTION, NEXT, OCCUPANCY, SAME, combine

NOWHERE = -1
CHANNEL = np.dtype(
    [
        ("row", "i8"),  # in the moments
        ("source", "i8"),  # phase
        ("target", "i8"),  # phase, or NOWHERE
        ("curve", "i8"),  # the curve that it accumulates in, or NOWHERE
        ("occupies", "i8"),  # 1 if it is a survival function, and its curve an occupancy
    ]
)


class Equations(NamedTuple):
    """Phases 0 to heads - 1 are entered from anywhere; each later one only from one phase before it."""

    moments: Array
    """(rows, cells, lanes)"""
    flows: Array
    """The channels with a target, in an order in which each phase is entered before it is left."""
    tallies: Array
    """The channels whose curves or totals are wanted."""
    sources: Array
    """(phases, cells, 3)"""
    counted_in: Array
    """(rows, 4): three columns for a channel's total, and one for its time since arrival."""
    stride: int
    """Cells between output times."""


class Scratch(NamedTuple):
    weights: Array
    """(flows, blocks of cells, 6 × lanes)"""
    near: Array
    """(flows, 9): the weights at lag 0, for moments."""
    lengths: Array
    entries: Array
    """(phases, 5, padded cells): coefficients of the density, latest first."""
    local: Array
    """(phases, lanes): the current cell."""
    partial: Array
    """(phases, 5, lanes): a later phase's response to its head."""
    owners: Array
    system: Array
    """(5 heads, 5 heads)"""
    kernel: Array
    """(6, padded cells)"""
    unknowns: Array


def allocate(heads: int, phases: int, flows: int, cells: int) -> Scratch:
    """Nothing is cleared here, as numpy would give up the GIL for each array."""
    padded = cells + WIDTH
    # Placed so that no load of the weights straddles a cache line.
    raw = np.empty(flows * (padded // WIDTH) * 6 * WIDTH + WIDTH)
    start = -raw.ctypes.data // raw.itemsize % WIDTH
    return Scratch(
        raw[start : start - WIDTH].reshape(flows, padded // WIDTH, 6 * WIDTH),
        np.empty((flows, 9)),
        np.empty(flows, np.int64),
        np.empty((phases, 5, padded)),
        np.empty((phases, WIDTH)),
        np.empty((phases, 5, WIDTH)),
        np.empty(phases, np.int64),
        np.empty((5 * heads, 5 * heads)),
        np.empty((6, padded)),
        np.empty(5 * heads),
    )


@compiled
def clear(numbers: Array) -> None:
    for index in range(len(numbers)):
        numbers[index] = 0.0


@compiled
def _weigh(moments: Array, weights: Array, near: Array) -> int:
    """Fill the weights of each lag. Returns the number of lags that matter."""
    mass = tail = 0.0
    length = cells = len(moments)
    for k in range(cells):
        mass += abs(moments[k, 0])
    if mass == 0:
        clear(near)
        return 0
    while tail + abs(moments[length - 1, 0]) <= 1e-20 * mass:
        length -= 1
        tail += abs(moments[length, 0])
    length = min(length + 1, cells)
    carried = splat(0.0)
    for k in range((length + WIDTH - 1) & -WIDTH):
        own = splat(0.0)
        if k < length:
            own, carried = combine(SAME, moments[k], 0) + carried, combine(NEXT, moments[k], 0)
        _scatter(own, weights[k >> 3], k & 7, WIDTH)
    w = weights[0]
    near[0], near[1], near[2] = w[0], 3 * w[8], 5 * w[16]
    near[3], near[4], near[5] = -w[8], 3 * w[24], 5 * w[32]
    near[6], near[7], near[8] = w[16], -3 * w[32], 5 * w[40]
    return length


@inlined
def _scatter(six: Lanes, out: Array, at: int, gap: int) -> None:
    out[at], out[at + gap], out[at + 2 * gap] = lane(six, 0), lane(six, 1), lane(six, 2)
    out[at + 3 * gap], out[at + 4 * gap], out[at + 5 * gap] = lane(six, 3), lane(six, 4), lane(six, 5)


@inlined
def _convolve(weights: Array, z: Array, at: int, lags: int, out: Array) -> None:
    s0 = s1 = s2 = s3 = s4 = splat(0.0)
    for block in range((lags + WIDTH - 1) >> 3):
        w, k = weights[block], at + block * WIDTH
        w00, w01, w02, w11, w12, w22 = (
            load(w, 0),
            load(w, 8),
            load(w, 16),
            load(w, 24),
            load(w, 32),
            load(w, 40),
        )
        z0, z1, z2, z3, z4 = load(z[0], k), load(z[1], k), load(z[2], k), load(z[3], k), load(z[4], k)
        s0 = s0 + w00 * z0 + w01 * z1 + w02 * z2
        s1 = s1 - w01 * z0 + w11 * z1 + w12 * z2
        s2 = s2 + w02 * z0 - w12 * z1 + w22 * z2
        s3 = s3 + w00 * z3 + w01 * z4
        s4 = s4 - w01 * z3 + w11 * z4
    out[0], out[1], out[2] = out[0] + total(s0), out[1] + total(s1), out[2] + total(s2)
    out[3], out[4] = out[3] + total(s3), out[4] + total(s4)


@inlined
def _within(w: Array, y: Array, out: Array) -> None:
    """Add what the moments y send on within their own cell."""
    y0, y1, y2, y3, y4 = y[0], y[1], y[2], y[3], y[4]
    out[0] += w[0] * y0 + w[1] * y1 + w[2] * y2
    out[1] += w[3] * y0 + w[4] * y1 + w[5] * y2
    out[2] += w[6] * y0 + w[7] * y1 + w[8] * y2
    out[3] += w[0] * y3 + w[1] * y4
    out[4] += w[3] * y3 + w[4] * y4


@compiled
def _factorise(flows: Array, work: Scratch) -> None:
    """LU of I - (flow within a cell) over the heads. No pivoting: it would mix large flows with tiny."""
    system, partial, owners = work.system, work.partial, work.owners
    size = len(system)
    for i in range(size):
        system[i, i], partial[i // 5, i % 5, i % 5], owners[i // 5] = 1.0, 1.0, i // 5
    spare = work.local[0]
    for index in range(len(flows)):
        source, target = flows[index].source, flows[index].target
        for column in range(5):
            for a in range(5):
                spare[a] = 0.0
            _within(work.near[index], partial[source, column], spare)
            for a in range(5):
                if 5 * target < size:
                    system[5 * target + a, 5 * owners[source] + column] -= spare[a]
                else:
                    partial[target, column, a], owners[target] = spare[a], owners[source]
    for pivot in range(size):
        for i in range(pivot + 1, size):
            if system[i, pivot] != 0:
                system[i, pivot] /= system[pivot, pivot]
                for j in range(pivot + 1, size):
                    system[i, j] -= system[i, pivot] * system[pivot, j]


@compiled
def _substitute(system: Array, local: Array, x: Array) -> None:
    size = len(system)
    for i in range(size):
        value = local[i // 5, i % 5]
        for j in range(i):
            value -= system[i, j] * x[j]
        x[i] = value
    for i in range(size - 1, -1, -1):
        value = x[i]
        for j in range(i + 1, size):
            value -= system[i, j] * x[j]
        local[i // 5, i % 5] = x[i] = value / system[i, i]


@compiled
def _solve_cell(flows: Array, work: Scratch, x: Array) -> None:
    """Turn what arrives from earlier cells, in `work.local`, into all that arrives in this one."""
    local, heads = work.local, len(work.system) // 5
    for index in range(len(flows)):
        if flows[index].source >= heads:
            _within(work.near[index], local[flows[index].source], local[flows[index].target])
    _substitute(work.system, local, x)
    for phase in range(heads, len(local)):
        response, head, out = work.partial[phase], local[work.owners[phase]], local[phase]
        own = load(out, 0) + load(response[0], 0) * head[0] + load(response[1], 0) * head[1]
        store(
            out,
            0,
            own
            + load(response[2], 0) * head[2]
            + load(response[3], 0) * head[3]
            + load(response[4], 0) * head[4],
        )


@compiled
def _advance(flows: Array, sources: Array, work: Scratch, x: Array, cell: int, at: int) -> None:
    local = work.local
    for phase in range(len(local)):
        own, given = local[phase], sources[phase, cell]
        own[0], own[1], own[2], own[3], own[4] = given[0], given[1], given[2], given[0], given[1]
    for index in range(len(flows)):
        flow = flows[index]
        _convolve(
            work.weights[index],
            work.entries[flow.source],
            at,
            min(cell + 1, work.lengths[index]),
            local[flow.target],
        )
    _solve_cell(flows, work, x)
    for phase in range(len(local)):
        own, z = local[phase], work.entries[phase]
        z[0, at], z[1, at], z[2, at], z[3, at], z[4, at] = own[0], 3 * own[1], 5 * own[2], own[3], 3 * own[4]


@inlined
def _respond(kernel: Array, row: int, z: Array, at: int, lags: int) -> tuple[float, float]:
    fine = coarse = splat(0.0)
    for k in range(0, lags, WIDTH):
        k0, k1 = load(kernel[row], k), load(kernel[row + 1], k)
        fine = fine + (
            k0 * load(z[0], at + k) + k1 * load(z[1], at + k) + load(kernel[row + 2], k) * load(z[2], at + k)
        )
        coarse = coarse + (k0 * load(z[3], at + k) + k1 * load(z[4], at + k))
    return total(fine), total(coarse)


@compiled
def _count(moments: Array, z: Array, columns: Array, totals: Array) -> None:
    """A channel's total alone: what each cell's entry sends within the lags that are left to it."""
    earlier = fine = coarse = 0.0
    for k in range(len(moments)):
        within = combine(ABSORPTION, moments[k], 0)
        whole, slope = lane(within, 0) + earlier, lane(within, 1)
        fine += whole * z[0, k] + slope * z[1, k] + lane(within, 2) * z[2, k]
        coarse += whole * z[3, k] + slope * z[4, k]
        earlier += moments[k, 0]
    for slot in range(3):
        totals[columns[slot], 0] += fine
        totals[columns[slot], 1] += coarse


@compiled
def _tally(
    moments: Array,
    tally: Any,
    z: Array,
    stride: int,
    kernel: Array,
    curves: Array,
    columns: Array,
    totals: Array,
) -> None:
    """Kernel rows 0-2 give the channel's running total; 3-5 its occupancy, or the cells since arrival."""
    cells = len(moments)
    earlier = since = 0.0
    if tally.curve == NOWHERE:
        _count(moments, z, columns, totals)
        return
    for k in range(cells):
        now = moments[k]
        _scatter(
            combine(OCCUPANCY if tally.occupies else ABSORPTION, now, 0), flat(kernel), k, kernel.shape[1]
        )
        kernel[0, k] += earlier
        if not tally.occupies:
            kernel[3, k] += since
            kernel[4, k] -= earlier / 6
        since += earlier + 1.5 * now[0] - now[1]
        earlier += now[0]
    for kind in range(2):
        fine, coarse = _respond(kernel, 3 * kind, z, int64(0), cells)
        for slot in range(3 * kind, 3 + kind):
            totals[columns[slot], 0] += fine
            totals[columns[slot], 1] += coarse
    if earlier != 0:
        curve = curves[tally.curve]
        for point in range(1, len(curve)):
            fine, coarse = _respond(kernel, 3 * tally.occupies, z, cells - point * stride, point * stride)
            curve[point, 0] += fine
            curve[point, 1] += coarse


@Kernel
def march(equations: Equations, work: Scratch, curves: Array, totals: Array, stop: Array) -> float:
    """Adds to `curves` (curves, output times, 2) and `totals` (columns + 1, 2), by both projections.

    Times in the totals are in cells. Returns the expected number of transitions.
    """
    moments, flows, entries = equations.moments, equations.flows, work.entries
    cells, phases = moments.shape[1], len(entries)
    for numbers in (
        flat(entries),
        flat(work.local),
        flat(work.partial),
        flat(work.system),
        flat(work.kernel),
    ):
        clear(numbers)
    for index in range(len(flows)):
        work.lengths[index] = _weigh(moments[flows[index].row], work.weights[index], work.near[index])
    _factorise(flows, work)
    transitions = 0.0
    for cell in range(cells):
        if not stop[0]:
            _advance(flows, equations.sources, work, work.unknowns, cell, cells - 1 - cell)
        for phase in range(phases):
            transitions += abs(work.local[phase, 0])
    for index in range(len(equations.tallies)):
        tally = equations.tallies[index]
        if not stop[0]:
            columns = equations.counted_in[tally.row]
            _tally(
                moments[tally.row],
                tally,
                entries[tally.source],
                equations.stride,
                work.kernel,
                curves,
                columns,
                totals,
            )
    return transitions
