"""Solves the Markov-renewal equations, which are Volterra integral equations, cell by cell in time. The
method is our own; it is nearest to a discontinuous Galerkin method. docs/derivations.md derives it.

The flow into each phase j obeys e_j = source_j + Σ e_i * q_ij. It is projected on quadratics in each
cell, and, beside that, on straight lines: their difference estimates the error. A five-vector holds
the three moments of the one and the two of the other. Sojourns shorter than a cell are solved for
implicitly, so fast transitions need no small step. All sums are direct, with no FFT, so that a tiny
flow is never lost in the rounding of a large one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.compiling.lanes import WIDTH, Lanes, aligned, lane, load, splat, store, total
from mspm_uq.solvers.compiling.loops import clear, copy_into, fill
from mspm_uq.solvers.compiling.views import flat, part
from mspm_uq.solvers.hazards.quadrature import ABSORPTION, NEXT, OCCUPANCY, SAME, combine
from mspm_uq.solvers.renewal.assessment import LINEAR, QUADRATIC
from mspm_uq.solvers.tolerance import FLOOR

NOWHERE = -1
TIME_SINCE = 3
"""The slot of `Equations.counted_in` that takes the time since arrival. Those before it take the total."""
_W00, _W01, _W02, _W11, _W12, _W22 = range(0, 6 * WIDTH, WIDTH)
"""Where each weight's lanes begin in `Scratch.recent`.

Weight ab takes coefficient b of a cell's entries to moment a of a later cell's. Weight ba is (-1) ** (a + b)
times that, so six of the nine are kept.
"""
CHANNEL = np.dtype(
    [
        ("row", "i8"),  # in the moments
        ("source", "i8"),  # phase
        ("target", "i8"),  # phase, or NOWHERE
        ("curve", "i8"),  # the curve that it accumulates in, or NOWHERE
        ("occupies", "i8"),  # 1 if it is a survival function, and its curve an occupancy
        ("account", "i8"),  # the phase that takes what is paid for, or NOWHERE
    ]
)


class Equations(NamedTuple):
    """Phases 0 to heads - 1 are entered from anywhere; each later one only from one phase before it."""

    moments: Array
    """(rows, cells, lanes)"""
    flows: Array
    """The channels with a target, in an order in which each phase is entered before it is left."""
    by_target: Array
    """Their indices, in the order of their targets."""
    tallies: Array
    """The channels whose curves or totals are wanted."""
    sources: Array
    """(phases, cells, 3)"""
    counted_in: Array
    """(rows, 4): three columns for a channel's total, and one for its time since arrival."""
    stride: int
    """Cells between output times."""
    links: int
    phases: int
    """Flows and phases past these two counts are those of the accounts."""


class Scratch(NamedTuple):
    weights: Array
    """(flows, 6 × padded cells), lag by lag."""
    recent: Array
    """(flows, 6 × lanes): those of the first lags again, each weight in lanes."""
    near: Array
    """(flows, 9): the weights at lag 0, for moments."""
    lengths: Array
    """(flows,): how many lags of each matter."""
    entries: Array
    """(phases, 5, padded cells): coefficients of the density, latest first."""
    distant: Array
    """(phases, 5, lanes): what reaches the current run of cells by the later lags, latest cell first."""
    local: Array
    """(phases, lanes): the current cell."""
    partial: Array
    """(phases, 5, lanes): a later phase's response to its head."""
    owners: Array
    """(phases,): the head that each follows from."""
    system: Array
    """(5 heads, 5 heads)"""
    kernel: Array
    """(6, padded cells)"""
    unknowns: Array


def allocate(heads: int, phases: int, flows: int, cells: int) -> Scratch:
    """Nothing is cleared here, as numpy would give up the GIL for each array."""
    padded = cells + WIDTH
    return Scratch(
        np.empty((flows, 6 * padded)),
        aligned(flows, 6 * WIDTH),
        np.empty((flows, 9)),
        np.empty(flows, np.int64),
        np.empty((phases, 5, padded)),
        aligned(phases, 5, WIDTH),
        aligned(phases, WIDTH),
        aligned(phases, 5, WIDTH),
        np.empty(phases, np.int64),
        np.empty((5 * heads, 5 * heads)),
        np.empty((6, padded)),
        np.empty(5 * heads),
    )


@compiled
def _weigh(moments: Array, weights: Array, w: Array, near: Array) -> int:
    """Fill the weights of each lag. `w` is for the recent ones. Returns the number of lags that matter."""
    mass = 0.0
    tail = 0.0
    cells = len(moments)
    length = cells
    for k in range(cells):
        mass += abs(moments[k, 0])
    clear(w)
    if mass == 0:
        clear(near)
        return 0
    while tail + abs(moments[length - 1, 0]) <= FLOOR * mass:
        length -= 1
        tail += abs(moments[length, 0])
    length = min(length + 1, cells)
    carried = splat(0.0)
    for k in range(length):
        lag_weights = combine(SAME, moments[k], 0) + carried
        carried = combine(NEXT, moments[k], 0)
        store(weights, 6 * k, lag_weights)
        if k < WIDTH:
            scatter(lag_weights, w, k, WIDTH)
    # The whole matrix at lag 0, by rows. It acts on moments, so column b is scaled by 2b + 1.
    near[0] = w[_W00]
    near[1] = 3 * w[_W01]
    near[2] = 5 * w[_W02]
    near[3] = -w[_W01]
    near[4] = 3 * w[_W11]
    near[5] = 5 * w[_W12]
    near[6] = w[_W02]
    near[7] = -3 * w[_W12]
    near[8] = 5 * w[_W22]
    return length


@inlined
def scatter(six: Lanes, out: Array, at: int, gap: int) -> None:
    """Stores the first six lanes `gap` apart."""
    out[at] = lane(six, 0)
    out[at + gap] = lane(six, 1)
    out[at + 2 * gap] = lane(six, 2)
    out[at + 3 * gap] = lane(six, 3)
    out[at + 4 * gap] = lane(six, 4)
    out[at + 5 * gap] = lane(six, 5)


@compiled
def _add_distant(w: Array, z: Array, at: int, lags: int, out: Array) -> None:
    """Adds what arrives by the lags from WIDTH on, for a run of cells at once, in lanes.

    At those lags it depends only on cells before the run. `w` has the weights, and `z` the entries.
    """
    s0 = load(out[0], 0)
    s1 = load(out[1], 0)
    s2 = load(out[2], 0)
    s3 = load(out[3], 0)
    s4 = load(out[4], 0)
    for lag in range(WIDTH, lags):
        k = at + lag
        w00, w01, w02, w11, w12, w22 = _six(w, 6 * lag)
        z0 = load(z[0], k)
        z1 = load(z[1], k)
        z2 = load(z[2], k)
        z3 = load(z[3], k)
        z4 = load(z[4], k)
        s0 = s0 + z0 * w00 + z1 * w01 + z2 * w02
        s1 = s1 - z0 * w01 + z1 * w11 + z2 * w12
        s2 = s2 + z0 * w02 - z1 * w12 + z2 * w22
        s3 = s3 + z3 * w00 + z4 * w01
        s4 = s4 - z3 * w01 + z4 * w11
    for a, sums in enumerate((s0, s1, s2, s3, s4)):
        store(out[a], 0, sums)


@inlined
def _six(numbers: Array, at: int) -> tuple[float, ...]:
    return numbers[at], numbers[at + 1], numbers[at + 2], numbers[at + 3], numbers[at + 4], numbers[at + 5]


@compiled
def _add_recent(flows: Array, by_target: Array, work: Scratch, at: int) -> None:
    """Adds what arrives in one cell by the first lags, in lanes. A phase's flows are summed once."""
    s0 = s1 = s2 = s3 = s4 = splat(0.0)
    for place in range(len(flows)):
        flow = flows[by_target[place]]
        w = work.recent[by_target[place]]
        z = work.entries[flow.source]
        z0 = load(z[0], at)
        z1 = load(z[1], at)
        z2 = load(z[2], at)
        z3 = load(z[3], at)
        z4 = load(z[4], at)
        w00 = load(w, _W00)
        w01 = load(w, _W01)
        w02 = load(w, _W02)
        w11 = load(w, _W11)
        w12 = load(w, _W12)
        s0 = s0 + w00 * z0 + w01 * z1 + w02 * z2
        s1 = s1 - w01 * z0 + w11 * z1 + w12 * z2
        s2 = s2 + w02 * z0 - w12 * z1 + load(w, _W22) * z2
        s3 = s3 + w00 * z3 + w01 * z4
        s4 = s4 - w01 * z3 + w11 * z4
        if place == len(flows) - 1 or flows[by_target[place + 1]].target != flow.target:
            out = work.local[flow.target]
            out[0] += total(s0)
            out[1] += total(s1)
            out[2] += total(s2)
            out[3] += total(s3)
            out[4] += total(s4)
            s0 = s1 = s2 = s3 = s4 = splat(0.0)


@inlined
def _within(w: Array, y: Array, out: Array) -> None:
    """Add what the moments y send on within their own cell."""
    y0 = y[0]
    y1 = y[1]
    y2 = y[2]
    y3 = y[3]
    y4 = y[4]
    out[0] += w[0] * y0 + w[1] * y1 + w[2] * y2
    out[1] += w[3] * y0 + w[4] * y1 + w[5] * y2
    out[2] += w[6] * y0 + w[7] * y1 + w[8] * y2
    out[3] += w[0] * y3 + w[1] * y4
    out[4] += w[3] * y3 + w[4] * y4


@compiled
def _factorise(flows: Array, work: Scratch) -> None:
    """LU of I - (flow within a cell) over the heads. No pivoting: it would mix large flows with tiny."""
    system = work.system
    partial = work.partial
    owners = work.owners
    size = len(system)
    for i in range(size):
        head = i // 5
        system[i, i] = 1.0
        partial[head, i % 5, i % 5] = 1.0
        owners[head] = head
    spare = work.local[0]
    for index in range(len(flows)):
        source = flows[index].source
        target = flows[index].target
        for column in range(5):
            fill(spare, 0.0)
            _within(work.near[index], partial[source, column], spare)
            for a in range(5):
                if 5 * target < size:
                    system[5 * target + a, 5 * owners[source] + column] -= spare[a]
                else:
                    partial[target, column, a] = spare[a]
                    owners[target] = owners[source]
    for pivot in range(size):
        for i in range(pivot + 1, size):
            if system[i, pivot] != 0:
                system[i, pivot] /= system[pivot, pivot]
                for j in range(pivot + 1, size):
                    system[i, j] -= system[i, pivot] * system[pivot, j]


@inlined
def _take_off(system: Array, x: Array, first: int, other: int) -> None:
    """Subtracts from the unknowns of the head at `first` what those at `other` account for."""
    x0 = x[other]
    x1 = x[other + 1]
    x2 = x[other + 2]
    x3 = x[other + 3]
    x4 = x[other + 4]
    for i in range(first, first + 3):
        x[i] -= system[i, other] * x0 + system[i, other + 1] * x1 + system[i, other + 2] * x2
    for i in range(first + 3, first + 5):
        x[i] -= system[i, other + 3] * x3 + system[i, other + 4] * x4


@compiled
def _substitute(system: Array, local: Array, x: Array) -> None:
    """Forward and back substitution, head by head.

    The quadratics' three moments never meet the lines' two, so those terms are left out.
    """
    heads = len(system) // 5
    for head in range(heads):
        copy_into(part(x, 5 * head, 5), local[head])
    for head in range(heads):
        first = 5 * head
        for other in range(0, first, 5):
            _take_off(system, x, first, other)
        x[first + 1] -= system[first + 1, first] * x[first]
        x[first + 2] -= system[first + 2, first] * x[first] + system[first + 2, first + 1] * x[first + 1]
        x[first + 4] -= system[first + 4, first + 3] * x[first + 3]
    for head in range(heads - 1, -1, -1):
        first = 5 * head
        for other in range(first + 5, len(system), 5):
            _take_off(system, x, first, other)
        for a in range(4, -1, -1):
            row = system[first + a]
            value = x[first + a]
            for b in range(first + a + 1, first + (3 if a < 3 else 5)):
                value -= row[b] * x[b]
            value /= row[first + a]
            local[head, a] = value
            x[first + a] = value


@compiled
def _solve_cell(equations: Equations, work: Scratch, x: Array) -> None:
    """Turn what arrives from earlier cells, in `work.local`, into all that arrives in this one."""
    flows = equations.flows
    local = work.local
    heads = len(work.system) // 5
    for index in range(equations.links):
        if flows[index].source >= heads:
            _within(work.near[index], local[flows[index].source], local[flows[index].target])
    _substitute(work.system, local, x)
    for phase in range(heads, equations.phases):
        response = work.partial[phase]
        head = local[work.owners[phase]]
        out = local[phase]
        summed = load(out, 0)
        summed = summed + load(response[0], 0) * head[0]
        summed = summed + load(response[1], 0) * head[1]
        summed = summed + load(response[2], 0) * head[2]
        summed = summed + load(response[3], 0) * head[3]
        summed = summed + load(response[4], 0) * head[4]
        store(out, 0, summed)
    for index in range(equations.links, len(flows)):
        _within(work.near[index], local[flows[index].source], local[flows[index].target])


@compiled
def look_back(equations: Equations, work: Scratch, cell: int) -> None:
    """Fills `work.distant` for the run of cells that this one is in."""
    flows = equations.flows
    last = cell | (WIDTH - 1)
    at = equations.moments.shape[1] - 1 - last
    clear(flat(work.distant))
    for index in range(len(flows)):
        flow = flows[index]
        lags = min(last + 1, work.lengths[index])
        _add_distant(work.weights[index], work.entries[flow.source], at, lags, work.distant[flow.target])


@compiled
def advance(equations: Equations, work: Scratch, cell: int) -> None:
    """Solves for the entries in one cell, given those in all before it."""
    flows = equations.flows
    local = work.local
    place = WIDTH - 1 - (cell & (WIDTH - 1))
    at = equations.moments.shape[1] - 1 - cell
    for phase in range(len(local)):
        arriving = local[phase]
        given = equations.sources[phase, cell]
        far = work.distant[phase]
        arriving[0] = given[0] + far[0, place]
        arriving[1] = given[1] + far[1, place]
        arriving[2] = given[2] + far[2, place]
        arriving[3] = given[0] + far[3, place]
        arriving[4] = given[1] + far[4, place]
    _add_recent(flows, equations.by_target, work, at)
    _solve_cell(equations, work, work.unknowns)
    for phase in range(len(local)):
        arriving = local[phase]
        z = work.entries[phase]
        # From moments to coefficients.
        z[0, at] = arriving[0]
        z[1, at] = 3 * arriving[1]
        z[2, at] = 5 * arriving[2]
        z[3, at] = arriving[3]
        z[4, at] = 3 * arriving[4]


@inlined
def respond(kernel: Array, row: int, z: Array, at: int, lags: int) -> tuple[float, float]:
    """The entries `z` from `at` on, weighed by three rows of the kernel; by quadratics, and by lines."""
    fine = coarse = splat(0.0)
    for k in range(0, lags, WIDTH):
        k0 = load(kernel[row], k)
        k1 = load(kernel[row + 1], k)
        fine = fine + (
            k0 * load(z[0], at + k) + k1 * load(z[1], at + k) + load(kernel[row + 2], k) * load(z[2], at + k)
        )
        coarse = coarse + (k0 * load(z[3], at + k) + k1 * load(z[4], at + k))
    return total(fine), total(coarse)


@inlined
def _respond_run(kernel: Array, row: int, z: Array, at: int, curve: Array, last: int) -> None:
    """Adds the same to a curve: at the output time `last`, and those before it in the other lanes."""
    s0 = s1 = s2 = s3 = s4 = splat(0.0)
    for lag in range(last):
        k0 = kernel[row, lag]
        k1 = kernel[row + 1, lag]
        k2 = kernel[row + 2, lag]
        k = at + lag
        s0 = s0 + load(z[0], k) * k0
        s1 = s1 + load(z[1], k) * k1
        s2 = s2 + load(z[2], k) * k2
        s3 = s3 + load(z[3], k) * k0
        s4 = s4 + load(z[4], k) * k1
    for back in range(WIDTH):
        curve[last - back, QUADRATIC] += lane(s0 + s1 + s2, back)
        curve[last - back, LINEAR] += lane(s3 + s4, back)


@compiled
def _count(moments: Array, z: Array, columns: Array, totals: Array) -> None:
    """A channel's total alone: what each cell's entry sends within the lags that are left to it."""
    earlier = fine = coarse = 0.0
    for k in range(len(moments)):
        within = combine(ABSORPTION, moments[k], 0)
        whole = lane(within, 0) + earlier
        slope = lane(within, 1)
        fine += whole * z[0, k] + slope * z[1, k] + lane(within, 2) * z[2, k]
        coarse += whole * z[3, k] + slope * z[4, k]
        earlier += moments[k, 0]
    for slot in range(TIME_SINCE):
        totals[columns[slot], QUADRATIC] += fine
        totals[columns[slot], LINEAR] += coarse


@inlined
def fill_kernel(moments: Array, occupies: int, kernel: Array) -> float:
    """Rows 0-2 give a channel's running total; 3-5 its occupancy, or the cells since arrival.

    Returns the channel's mass.
    """
    earlier = since = 0.0
    for k in range(len(moments)):
        now = moments[k]
        scatter(combine(OCCUPANCY if occupies else ABSORPTION, now, 0), flat(kernel), k, kernel.shape[1])
        kernel[0, k] += earlier
        if not occupies:
            kernel[3, k] += since
            kernel[4, k] -= earlier / 6
        since += earlier + 1.5 * now[0] - now[1]
        earlier += now[0]
    return earlier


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
    """Adds one channel to its totals and its curve, from the entries `z` of its phase."""
    cells = len(moments)
    if tally.curve == NOWHERE:
        _count(moments, z, columns, totals)
        return
    mass = fill_kernel(moments, tally.occupies, kernel)
    for kernel_row, first_slot, end_slot in ((0, 0, TIME_SINCE), (3, TIME_SINCE, TIME_SINCE + 1)):
        fine, coarse = respond(kernel, kernel_row, z, int64(0), cells)
        for slot in range(first_slot, end_slot):
            totals[columns[slot], QUADRATIC] += fine
            totals[columns[slot], LINEAR] += coarse
    curve = curves[tally.curve]
    curve_row = 3 if tally.occupies else 0
    # With an output at every cell, runs of them go in lanes, from the last. Any others go one by one.
    singly = len(curve) - 1 if stride > 1 else cells & (WIDTH - 1)
    if mass != 0:
        for last in range(len(curve) - 1, singly, -WIDTH):
            _respond_run(kernel, curve_row, z, cells - last, curve, last)
        for point in range(1, singly + 1):
            fine, coarse = respond(kernel, curve_row, z, cells - point * stride, point * stride)
            curve[point, QUADRATIC] += fine
            curve[point, LINEAR] += coarse


@compiled
def prepare(equations: Equations, work: Scratch) -> None:
    """Clears the scratch, weighs the lags of each flow, and factorises the system of a cell."""
    for numbers in (
        flat(work.entries),
        flat(work.local),
        flat(work.partial),
        flat(work.system),
        flat(work.kernel),
    ):
        clear(numbers)
    for index in range(len(equations.flows)):
        moments = equations.moments[equations.flows[index].row]
        work.lengths[index] = _weigh(moments, work.weights[index], work.recent[index], work.near[index])
    _factorise(part(equations.flows, 0, equations.links), work)


@compiled
def solve_equations(equations: Equations, work: Scratch, curves: Array, totals: Array, stop: Array) -> float:
    """Adds to `curves` (curves, output times, 2) and `totals` (columns + 1, 2), by both projections.

    Times in the totals are in cells. Returns the expected number of transitions.
    """
    moments = equations.moments
    entries = work.entries
    transitions = 0.0
    prepare(equations, work)
    for cell in range(moments.shape[1]):
        if stop[0]:
            break
        if cell & (WIDTH - 1) == 0:
            look_back(equations, work, cell)
        advance(equations, work, cell)
        for phase in range(equations.phases):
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
