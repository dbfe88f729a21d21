"""A curve as the kernels read it: rows of four doubles, stored after the instructions.

The first row is (points, kind, least x, greatest x). Each later one is a point's x and y, and one node
of a binary tree that holds the least and greatest y under it, so that bounds cost a logarithm. A y that
is an expression is NaN, and its node's columns give way to the register that holds it.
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
_HAS_TREE = 4
"""Added to the kind."""


def curve_table(curve: Lookup, registers: list[int]) -> Array:
    count = len(curve.x)
    table = np.zeros((count + 1, 4))
    table[0] = (
        count,
        ("linear", "log", "step").index(curve.between) + _HAS_TREE * (not registers),
        *curve.domain,
    )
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
    return first_above(points, _X, int64(0), len(points), x)


@inlined
def _height(points: Array, index: int, r: Array) -> float:
    y = points[index, _Y]
    return r[int64(points[index, _REGISTER])] if math.isnan(y) else y


@compiled
def curve_at(code: Array, start: int, r: Array, x: float) -> float:
    head = as_doubles(code)[start]
    points = _points(code, start)
    if not head[_FROM] <= x <= head[_TO]:
        return math.nan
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
    points = _points(code, start)
    if not (last >= head[_FROM] and first <= head[_TO]):
        return math.nan, math.nan, False, True
    strays = first < head[_FROM] or last > head[_TO]
    first, last = max(first, head[_FROM]), min(last, head[_TO])
    one = curve_at(code, start, r, first)
    other = curve_at(code, start, r, last)
    least = min(one, other)
    most = max(one, other)
    low = _passed(points, first)
    high = _passed(points, last)
    bends = low < high or strays
    count = len(points)
    if head[_KIND] < _HAS_TREE:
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
def next_point(code: Array, start: int, x: float) -> float:
    points = _points(code, start)
    after = _passed(points, x)
    return points[after, _X] if after < len(points) else math.inf
