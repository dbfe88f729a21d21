"""Turns one attempt's curves and totals into a row of the solution, with a bound on each error."""

from __future__ import annotations

import math
from typing import NamedTuple

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled
from mspm_uq.solvers.tolerance import FLOOR, curve_scale

QUADRATIC, LINEAR = range(2)
"""The two projections, in the last axis of curves and totals."""
VALUE, ERROR, COARSE = range(3)
"""The rows that `assess` fills."""


class Accuracy(NamedTuple):
    tolerance: float
    horizon: float
    # Where sections begin in a row. Failure, reliability and the states come first, in that order.
    time_in_state: int
    counts: int
    """No section from this one on is held to be a probability."""
    cost: int
    cost_items: int
    after_costs: int
    failed: Array
    """For each state."""


@compiled
def is_sharp(moments: Array, channels: Array, heads: int) -> bool:
    """Whether some sojourn is bunched inside a cell, as a fixed delay is.

    Such a sojourn samples the flow at one point of each cell, where the two degrees may happen to agree.
    """
    cells = moments.shape[1]
    for row in range(len(moments)):
        # High shock counts are sped up into bunches, but weigh little: only near-atoms count there.
        by_cell = moments[row]
        variance = 0.025 if channels[row].source < heads else 0.001
        for cell in range(cells):
            m0 = by_cell[cell, 0]
            m1 = by_cell[cell, 1]
            m2 = by_cell[cell, 2]
            # A hazard that merely sets in within the cell goes on in the next.
            ends = cell == cells - 1 or by_cell[cell + 1, 0] < 0.5 * m0
            if ends and 0.25 * m0 < m1 < 0.75 * m0 and m0 * m2 - m1 * m1 < variance * m0 * m0:
                least = FLOOR
                for other in range(cells):
                    least += 1e-4 * by_cell[other, 0]
                if m0 > least:
                    return True
    return False


@compiled
def assess(
    curves: Array,
    totals: Array,
    step: float,
    transitions: float,
    dearest: float,
    accuracy: Accuracy,
    before: Array,
    sharp: bool,
    out: Array,
    overflows: Array,
) -> float:
    """Fills `out` (3, columns) with the values, their errors, and the straight lines' values.

    `before` holds the values from twice the step, or is empty. `dearest` bounds the cost of one event.
    Returns the worst step error over the tolerance. `overflows` gets the same for each state's overflow.
    """
    count = len(accuracy.failed)
    points = curves.shape[1]
    value = out[VALUE]
    error = out[ERROR]
    coarse = out[COARSE]
    relative = 1e-2 * min(accuracy.tolerance, 1e-3) + 1e-15 * transitions
    for column in range(len(value)):
        unit = step if accuracy.time_in_state <= column < accuracy.time_in_state + count else 1.0
        value[column], coarse[column] = unit * totals[column, QUADRATIC], unit * totals[column, LINEAR]
    for state in range(count):
        overflows[state] = 0.0
        for point in range(points):
            for degree in range(2):
                kind = VALUE if degree == QUADRATIC else COARSE
                # What overflows is left in its state, so that the probabilities still sum to 1.
                occupancy = curves[state, point, degree] + curves[count + state, point, degree]
                out[kind, (2 + state) * points + point] = occupancy
                out[kind, point + (0 if accuracy.failed[state] else points)] += occupancy

    worst = 1.1 if sharp and not len(before) else 0.0  # It takes a second step size to tell.
    for column in range(len(value)):
        curve = column // points
        point = column % points
        error[column] = abs(value[column] - coarse[column])
        # The straight lines' error stands for the quadratics'. It may pass through zero, so neighbours count.
        if curve < 2 + count:
            for other in range(column - min(point, 1), column + 1 + (point < points - 1)):
                share = min(abs(value[column]) / max(abs(value[other]), 1e-300), 1.0)
                error[column] = max(error[column], share * abs(value[other] - coarse[other]))
        # On a coarse grid both degrees can be wrong alike, which the last halving shows.
        if len(before):
            error[column] = max(error[column], abs(value[column] - before[column]) / (1 if sharp else 16))
        error[column] = (5 if sharp else 2) * error[column] + relative * abs(value[column]) + FLOOR
    # What one state lacks is in another, whose own gap may happen to cancel.
    for point in range(points):
        first = largest = 2 * points + point
        for column in range(first, first + count * points, points):
            largest = column if error[column] > error[largest] else largest
        for column in range(first, first + count * points, points):
            share = min(abs(value[column]) / max(abs(value[largest]), 1e-300), 1.0)
            error[column] = max(error[column], share * error[largest] / 8)
    for curve in range(2 + count):
        start = curve * points
        peak = 0.0
        for point in range(points):
            peak = max(peak, abs(value[start + point]))
        for point in range(points):
            allowed = accuracy.tolerance * curve_scale(value, start, points, point, peak, accuracy.tolerance)
            ratio = error[start + point] / allowed
            worst = max(worst, ratio) if ratio < math.inf else math.inf
            # Where a curve rises by decades, its error is as that halfway to the next point, in the
            # logarithm.
            rise = abs(value[start + point] / value[start + min(point + 1, points - 1)])
            if rise < 0.01:
                error[start + point] = max(
                    error[start + point], min(math.sqrt(rise) * error[start + point + 1], allowed)
                )
            for state in range(count):
                overflow = abs(curves[count + state, point, 0])
                overflows[state] = max(overflows[state], overflow / allowed)
                error[start + point] += overflow

    whole = 0.0
    for column in range(accuracy.cost_items, accuracy.after_costs):
        whole += abs(value[column])
    for column in range(accuracy.cost, accuracy.after_costs * (whole > FLOOR / accuracy.tolerance)):
        worst = max(
            worst,
            error[column] / (accuracy.tolerance * whole * (10 if column < accuracy.cost_items - 1 else 1)),
        )

    overflow = 0.0
    for state in range(count):
        overflow += abs(curves[count + state, points - 1, 0])
    for column in range(len(value)):
        if accuracy.cost <= column < accuracy.after_costs:
            error[column] += overflow * dearest * (1 + 2 * transitions)
            continue
        most = accuracy.horizon if accuracy.time_in_state <= column < accuracy.time_in_state + count else 1.0
        if column >= accuracy.counts:
            most = 1 + 2 * transitions + abs(value[column])
        bounded = min(max(value[column], 0.0), most)
        error[column] += abs(bounded - value[column]) + overflow * most * (column >= accuracy.time_in_state)
        value[column] = bounded
    return worst
