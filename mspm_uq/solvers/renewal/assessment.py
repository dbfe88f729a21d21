"""Turns one attempt's curves and totals into a row of the solution, with a bound on each error."""

from __future__ import annotations

import math
from typing import NamedTuple

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined
from mspm_uq.solvers.tolerance import FLOOR, curve_scale

QUADRATIC, LINEAR = range(2)
"""The two projections, in the last axis of curves and totals."""
VALUE, ERROR, COARSE = range(3)
"""The rows that `assess` fills."""
# The stated error is an estimate, and these shape it. A bolder value makes the engine faster and its errors
# less safe. `tests/solvers/test_renewal.py` holds them against closed forms, and
# `validation/life_coverage.py` against finer solutions of random models.
_CAUTION = 2
_CAUTION_IF_SHARP = 5
"""Times the gap between the two projections, or between two steps."""
_HALVING_GAIN = 16
"""The gap to the attempt at twice the step counts for one part in this: the fall of a fourth-order error."""
_UNSEEN_SHARE = 1e-2
_LOOSEST = 1e-3
"""That share of the tolerance, or of this if it is less, is added for the errors that no gap shows."""
_ROUNDING = 1e-15
"""The relative error that each transition adds."""
_SHARED_BY_STATES = 8
"""Each state's error is at least the largest among the states, over this; and in proportion, if it is
smaller.
"""
_STEEP_RISE = 0.01
"""A point of a curve that is under this share of the next takes some of that one's error."""
_EARLIER_COSTS = 10
"""A cost before the horizon may have this many times the error of the last."""
_NOT_YET = 1.1
"""An error, over the tolerance, that only asks for one more attempt."""

# These say when a sojourn is sharp. Its errors are then stated with more caution.
_SHARP_VARIANCE = 0.025
_ATOM_VARIANCE = 0.001
"""Of the sojourn within one cell, in cells squared. An even spread has 1 / 12."""
_SHARP_SHARE = 1e-4
"""Of a channel's mass: a cell with less is passed over."""
_TINY = 1e-300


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
    """For each state, whether it is a failed one."""


@compiled
def is_sharp(moments: Array, channels: Array, heads: int) -> bool:
    """Whether some sojourn is bunched inside a cell, as a fixed delay is.

    Such a sojourn samples the flow at one point of each cell, where the two degrees may happen to agree.
    """
    cells = moments.shape[1]
    for row in range(len(moments)):
        by_cell = moments[row]
        # High shock counts are sped up into bunches, but weigh little: only near-atoms count there.
        variance = _SHARP_VARIANCE if channels[row].source < heads else _ATOM_VARIANCE
        for cell in range(cells):
            m0 = by_cell[cell, 0]
            m1 = by_cell[cell, 1]
            m2 = by_cell[cell, 2]
            # A hazard that merely sets in within the cell goes on in the next.
            ends = cell == cells - 1 or by_cell[cell + 1, 0] < 0.5 * m0
            is_in_middle = 0.25 * m0 < m1 < 0.75 * m0
            if ends and is_in_middle and m0 * m2 - m1 * m1 < variance * m0 * m0:
                least = FLOOR
                for other in range(cells):
                    least += _SHARP_SHARE * by_cell[other, 0]
                if m0 > least:
                    return True
    return False


@inlined
def _is_time(accuracy: Accuracy, column: int) -> bool:
    return accuracy.time_in_state <= column < accuracy.time_in_state + len(accuracy.failed)


@inlined
def _share(size: float, of: float) -> float:
    return min(abs(size) / max(abs(of), _TINY), 1.0)


@compiled
def _fill_values(curves: Array, totals: Array, step: float, accuracy: Accuracy, out: Array) -> None:
    """By both projections. The curves are failure, reliability, and then each state."""
    states = len(accuracy.failed)
    points = curves.shape[1]
    for column in range(out.shape[1]):
        unit = step if _is_time(accuracy, column) else 1.0
        out[VALUE, column] = unit * totals[column, QUADRATIC]
        out[COARSE, column] = unit * totals[column, LINEAR]
    for state in range(states):
        summed_in = 0 if accuracy.failed[state] else points
        for point in range(points):
            for degree in range(2):
                kind = VALUE if degree == QUADRATIC else COARSE
                # What overflows is left in its state, so that the probabilities still sum to 1.
                occupancy = curves[state, point, degree] + curves[states + state, point, degree]
                out[kind, (2 + state) * points + point] = occupancy
                out[kind, summed_in + point] += occupancy


@compiled
def _fill_errors(out: Array, before: Array, states: int, points: int, sharp: bool, relative: float) -> None:
    """The errors that the step leaves, with a `relative` one added."""
    value = out[VALUE]
    error = out[ERROR]
    coarse = out[COARSE]
    gain = 1 if sharp else _HALVING_GAIN
    caution = _CAUTION_IF_SHARP if sharp else _CAUTION
    for column in range(len(value)):
        gap = abs(value[column] - coarse[column])
        # The straight lines' error stands for the quadratics'. It may pass through zero, so neighbours count.
        if column < (2 + states) * points:
            point = column % points
            first = column - 1 if point > 0 else column
            last = column + 1 if point < points - 1 else column
            for other in range(first, last + 1):
                gap = max(gap, _share(value[column], value[other]) * abs(value[other] - coarse[other]))
        # On a coarse grid both degrees can be wrong alike, which the last halving shows.
        if len(before):
            gap = max(gap, abs(value[column] - before[column]) / gain)
        error[column] = caution * gap + relative * abs(value[column]) + FLOOR

    # What one state lacks is in another, whose own gap may happen to cancel.
    for point in range(points):
        first = 2 * points + point
        largest = first
        for column in range(first, first + states * points, points):
            if error[column] > error[largest]:
                largest = column
        for column in range(first, first + states * points, points):
            shared = _share(value[column], value[largest]) * error[largest] / _SHARED_BY_STATES
            error[column] = max(error[column], shared)


@compiled
def _judge_curves(curves: Array, tolerance: float, out: Array, overflows: Array, worst: float) -> float:
    """Raises `worst` to the curves' largest step error over what is allowed. Then adds their other errors."""
    value = out[VALUE]
    error = out[ERROR]
    states = len(curves) // 2
    points = curves.shape[1]
    for state in range(states):
        overflows[state] = 0.0
    for curve in range(2 + states):
        start = curve * points
        peak = 0.0
        for point in range(points):
            peak = max(peak, abs(value[start + point]))
        for point in range(points):
            column = start + point
            allowed = tolerance * curve_scale(value, start, points, point, peak, tolerance)
            ratio = error[column] / allowed
            worst = max(worst, ratio) if ratio < math.inf else math.inf
            # Where a curve rises by decades, its error is as that halfway to the next point, in the
            # logarithm.
            rise = abs(value[column] / value[start + min(point + 1, points - 1)])
            if rise < _STEEP_RISE:
                error[column] = max(error[column], min(math.sqrt(rise) * error[column + 1], allowed))
            for state in range(states):
                overflow = abs(curves[states + state, point, QUADRATIC])
                overflows[state] = max(overflows[state], overflow / allowed)
                error[column] += overflow
    return worst


@compiled
def _judge_costs(accuracy: Accuracy, out: Array, worst: float) -> float:
    """Raises `worst` to the costs' largest error over what is allowed, which goes by the sum of all items."""
    whole = 0.0
    for column in range(accuracy.cost_items, accuracy.after_costs):
        whole += abs(out[VALUE, column])
    if whole > FLOOR / accuracy.tolerance:
        for column in range(accuracy.cost, accuracy.after_costs):
            slack = _EARLIER_COSTS if column < accuracy.cost_items - 1 else 1
            worst = max(worst, out[ERROR, column] / (accuracy.tolerance * whole * slack))
    return worst


@compiled
def _bound_values(
    accuracy: Accuracy, overflow: float, transitions: float, dearest: float, out: Array
) -> None:
    """Keeps each value to what can be. Adds to each total's error the most that the `overflow` could add."""
    value = out[VALUE]
    error = out[ERROR]
    most_events = 1 + 2 * transitions
    for column in range(len(value)):
        if accuracy.cost <= column < accuracy.after_costs:
            error[column] += overflow * dearest * most_events
            continue
        most = accuracy.horizon if _is_time(accuracy, column) else 1.0
        if column >= accuracy.counts:
            most = most_events + abs(value[column])
        bounded = min(max(value[column], 0.0), most)
        from_overflow = overflow * most if column >= accuracy.time_in_state else 0.0
        error[column] += abs(bounded - value[column]) + from_overflow
        value[column] = bounded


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
    states = len(accuracy.failed)
    points = curves.shape[1]
    relative = _UNSEEN_SHARE * min(accuracy.tolerance, _LOOSEST) + _ROUNDING * transitions
    _fill_values(curves, totals, step, accuracy, out)
    _fill_errors(out, before, states, points, sharp, relative)
    worst = _NOT_YET if sharp and not len(before) else 0.0  # It takes a second step size to tell.
    worst = _judge_curves(curves, accuracy.tolerance, out, overflows, worst)
    worst = _judge_costs(accuracy, out, worst)
    overflow = 0.0
    for state in range(states):
        overflow += abs(curves[states + state, points - 1, QUADRATIC])
    _bound_values(accuracy, overflow, transitions, dearest, out)
    return worst
