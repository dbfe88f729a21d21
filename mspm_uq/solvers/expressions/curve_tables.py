"""A curve as the kernels read it: rows of four doubles, stored after the instructions.

The first row is (points, kind, least x, greatest x); those of a curve that repeats are of one cycle. Each
later one is a point's x and y, and one node of a binary tree that holds the least and greatest y under it, so
that bounds cost a logarithm. A y that is an expression is NaN, and its node's columns give way to the
register that holds it.
"""

from __future__ import annotations

import math

import numpy as np

from mspm_uq.expressions.curves import Lookup
from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.compiling.loops import first_above
from mspm_uq.solvers.compiling.views import as_doubles, part

_POINTS, _KIND, _FROM, _TO = range(4)
_X, _Y, _LEAST, _MOST = range(4)
_REGISTER = _LEAST
_LINEAR, _LOG, _STEP = range(3)
_HAS_TREE, _REPEATS, _JUMPS = 4, 8, 16
"""Flags, which are added to the kind."""
_MANY_POINTS = 64
"""With more, it pays to guess a point's place before searching for it."""


def curve_table(curve: Lookup, registers: list[int]) -> Array:
    count = len(curve.x)
    table = np.zeros((count + 1, 4))
    flags = {_HAS_TREE: not registers, _REPEATS: curve.period, _JUMPS: curve.may_jump}
    kind = ("linear", "log", "step").index(curve.between) + sum(
        flag for flag, holds in flags.items() if holds
    )
    ends = (curve.x[0], curve.x[0] + curve.period) if curve.period else curve.domain
    table[0] = (count, kind, *ends)
    table[1:, _X], table[1:, _Y] = curve.x, curve.y
    table[1:, _REGISTER][list(curve.formulas)] = registers
    for column, extreme in ((_LEAST, np.minimum), (_MOST, np.maximum)) if not registers else ():
        # Node i has the children 2 i and 2 i + 1; the points are nodes `count` and up.
        tree = np.tile(curve.y, 2)
        stop = count
        while stop > 1:
            start = (stop + 1) // 2
            tree[start:stop] = extreme(tree[2 * start : 2 * stop : 2], tree[2 * start + 1 : 2 * stop : 2])
            stop = start
        table[1:, column] = tree[:count]
    return table


@inlined
def _points(code: Array, start: int) -> Array:
    return part(as_doubles(code), start + 1, int64(as_doubles(code)[start, _POINTS]))


@compiled
def _passed(points: Array, x: float) -> int:
    """How many points lie at or before x."""
    count = len(points)
    if count > _MANY_POINTS and points[0, _X] <= x < points[count - 1, _X]:
        # A record's points are most often evenly spaced.
        along = (x - points[0, _X]) / (points[count - 1, _X] - points[0, _X])
        guess = min(int64(along * (count - 1) + 1e-6), count - 2)
        if points[guess, _X] <= x < points[guess + 1, _X]:
            return guess + 1
    return first_above(points, _X, int64(0), count, x)


@inlined
def _has(head: Array, flag: int) -> bool:
    return int64(head[_KIND]) & flag != 0


@inlined
def _cycles(head: Array, x: float) -> float:
    """Of a curve that repeats: how many lie between its first and x."""
    return np.floor((x - head[_FROM]) / (head[_TO] - head[_FROM]))


@inlined
def _in_first_cycle(head: Array, x: float) -> float:
    """It is NaN if x is not finite."""
    x -= (head[_TO] - head[_FROM]) * _cycles(head, x)
    return head[_FROM] if x < head[_FROM] else head[_TO] if x > head[_TO] else x


@inlined
def _height(points: Array, index: int, r: Array) -> float:
    y = points[index, _Y]
    return r[int64(points[index, _REGISTER])] if math.isnan(y) else y


@compiled
def curve_at(code: Array, start: int, r: Array, x: float) -> float:
    head = as_doubles(code)[start]
    if _has(head, _REPEATS):
        x = _in_first_cycle(head, x)
    return _value_within(code, start, r, x) if head[_FROM] <= x <= head[_TO] else math.nan


@compiled
def _value_within(code: Array, start: int, r: Array, x: float) -> float:
    head = as_doubles(code)[start]
    points = _points(code, start)
    after = _passed(points, x)
    kind = int64(head[_KIND]) % _HAS_TREE
    left = _height(points, max(after - 1, 0), r)
    if kind == _STEP or after == 0 or after == len(points):
        return left
    right = _height(points, after, r)
    along = (x - points[after - 1, _X]) / (points[after, _X] - points[after - 1, _X])
    if kind == _LINEAR:
        return left + along * (right - left)
    return left * (right / left) ** along if left > 0 and right > 0 else math.nan


@compiled
def curve_bounds(
    code: Array, start: int, r: Array, first: float, last: float
) -> tuple[float, float, bool, bool]:
    """From x = first to last: the least and greatest value, whether it bends, and whether it may be NaN."""
    head = as_doubles(code)[start]
    if not _has(head, _REPEATS) or not first <= last:
        return _bounds_within(code, start, r, first, last)
    if not last - first < head[_TO] - head[_FROM]:
        least, most, _, doubtful = _bounds_within(code, start, r, head[_FROM], head[_TO])
        return least, most, True, doubtful
    early = _in_first_cycle(head, first)
    late = _in_first_cycle(head, last)
    if _cycles(head, first) == _cycles(head, last):
        return _bounds_within(code, start, r, early, late)
    least, most, _, doubtful = _bounds_within(code, start, r, early, head[_TO])
    low, high, _, also_doubtful = _bounds_within(code, start, r, head[_FROM], late)
    return min(least, low), max(most, high), True, doubtful or also_doubtful


@compiled
def _bounds_within(
    code: Array, start: int, r: Array, first: float, last: float
) -> tuple[float, float, bool, bool]:
    """The same, with no regard to repeats."""
    head = as_doubles(code)[start]
    points = _points(code, start)
    if not (last >= head[_FROM] and first <= head[_TO]):
        return math.nan, math.nan, False, True
    strays = first < head[_FROM] or last > head[_TO]
    first, last = max(first, head[_FROM]), min(last, head[_TO])
    one = _value_within(code, start, r, first)
    other = _value_within(code, start, r, last)
    least = min(one, other)
    most = max(one, other)
    low = _passed(points, first)
    high = _passed(points, last)
    bends = low < high or strays
    count = len(points)
    if not _has(head, _HAS_TREE):
        for index in range(low, high):
            least, most = min(least, _height(points, index, r)), max(most, _height(points, index, r))
        return least, most, bends, strays or math.isnan(one + other)
    low, high = low + count, high + count
    while low < high:
        for node in (low if low & 1 else 0, high - 1 if high & 1 else 0):
            if node >= count:
                least, most = min(least, points[node - count, _Y]), max(most, points[node - count, _Y])
            elif node:
                least, most = min(least, points[node, _LEAST]), max(most, points[node, _MOST])
        low, high = (low + 1) >> 1, high >> 1
    return least, most, bends, strays


@compiled
def is_step(code: Array, start: int) -> bool:
    return int64(as_doubles(code)[start, _KIND]) % _HAS_TREE == _STEP


@compiled
def curve_may_jump(code: Array, start: int) -> bool:
    return _has(as_doubles(code)[start], _JUMPS)


@compiled
def period_of(code: Array, start: int) -> float:
    """0 for a curve that does not repeat."""
    head = as_doubles(code)[start]
    return head[_TO] - head[_FROM] if _has(head, _REPEATS) else 0.0


@compiled
def points_between(code: Array, start: int, first: float, last: float) -> float:
    """For a curve that repeats, roughly."""
    points = _points(code, start)
    period = period_of(code, start)
    if period:
        return len(points) * (last - first) / period
    return 1.0 * (_passed(points, last) - _passed(points, first))


@compiled
def next_point(code: Array, start: int, x: float) -> float:
    """The first past x. The end of a cycle is one, and so is that of a last step."""
    head = as_doubles(code)[start]
    points = _points(code, start)
    period = period_of(code, start)
    if not period:
        after = _passed(points, x)
        if after < len(points):
            return points[after, _X]
        return head[_TO] if is_step(code, start) and head[_TO] > x else math.inf
    shift = period * _cycles(head, x)
    # Rounding may leave a point no further than x, once it is shifted.
    for after in range(_passed(points, x - shift), len(points)):
        if points[after, _X] + shift > x:
            return points[after, _X] + shift
    return head[_TO] + shift if head[_TO] + shift > x else points[1, _X] + shift + period
