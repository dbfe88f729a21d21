"""Integrates a rate of growth, by the embedded Runge-Kutta pair of Cash and Karp (1990).

A step's own estimate of its error rests on six samples, so it cannot see a short pulse in age or a thin zone
in depth. Interval bounds over the step can. A step is cut short where they show a branch or a swift change.
"""

from __future__ import annotations

import math
from typing import Any

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined
from mspm_uq.solvers.expressions.bounds import BRANCHES
from mspm_uq.solvers.expressions.formulas import (
    NO_SHAPE,
    Formula,
    formula_at,
    scale_of,
    shape_bounds,
    shape_is_swift,
    shape_may_jump,
)
from mspm_uq.solvers.expressions.interpreter import DAMAGE

_MOST_STEPS = 5_000_000
_SHARE_FOR_JUMP = 1e-4
"""Of the error allowed in a step, what crossing a jump may take. A cycle has thousands, which all add up."""
_CUT_PRECISION = 0.01
"""How closely, relative to its length, a step is cut. The next step takes up the rest."""


@inlined
def rate_at(code: Array, formula: Formula, r: Array, damage: float, age: float) -> float:
    r[DAMAGE] = damage
    return formula_at(code, formula, r, 0.0, age)


@compiled
def _step(
    code: Array, formula: Formula, r: Array, x: float, t: float, h: float, k1: float
) -> tuple[float, float]:
    """The value after a step, and an estimate of its error."""
    k2 = rate_at(code, formula, r, x + h * 0.2 * k1, t + 0.2 * h)
    k3 = rate_at(code, formula, r, x + h * (0.075 * k1 + 0.225 * k2), t + 0.3 * h)
    k4 = rate_at(code, formula, r, x + h * (0.3 * k1 - 0.9 * k2 + 1.2 * k3), t + 0.6 * h)
    slope = -11 / 54 * k1 + 2.5 * k2 - 70 / 27 * k3 + 35 / 27 * k4
    k5 = rate_at(code, formula, r, x + h * slope, t + h * (1 - 1e-12))
    slope = 1631 / 55296 * k1 + 175 / 512 * k2 + 575 / 13824 * k3 + 44275 / 110592 * k4 + 253 / 4096 * k5
    k6 = rate_at(code, formula, r, x + h * slope, t + 0.875 * h)
    fifth = 37 / 378 * k1 + 250 / 621 * k3 + 125 / 594 * k4 + 512 / 1771 * k6
    fourth = 2825 / 27648 * k1 + 18575 / 48384 * k3 + 13525 / 55296 * k4 + 277 / 14336 * k5 + 0.25 * k6
    return x + h * fifth, h * abs(fifth - fourth)


@compiled
def _is_plain(
    code: Array, formula: Formula, r: Array, x: float, gain: float, t: float, h: float, allowed: float
) -> bool:
    """Whether a step's samples see all that the rate does within it, or else what they miss cannot matter."""
    r[DAMAGE], r[DAMAGE + 1] = min(x, x + gain), max(x, x + gain)
    low, high, flags = shape_bounds(code, formula, r, 0.0, t, 0.0, h)
    if not (flags & BRANCHES or shape_is_swift(code, formula, r)):
        return True
    if shape_may_jump(code, formula, r):
        allowed *= _SHARE_FOR_JUMP
    return abs(r[formula.scale]) * (high - low) * h <= allowed


@compiled
def _plain_share(
    code: Array, formula: Formula, r: Array, x: float, gain: float, t: float, h: float, allowed: float
) -> float:
    """Of a step that is not plain: the first part of it that is, by bisection."""
    plain = 0.0
    blocked = 1.0
    while blocked - plain > _CUT_PRECISION * blocked and blocked * h > max(1e-14 * t, 1e-300):
        middle = 0.5 * (plain + blocked) if plain > 0 else 0.1 * blocked
        if _is_plain(code, formula, r, x, middle * gain, t, middle * h, allowed):
            plain = middle
        else:
            blocked = middle
    return plain if plain > 0 else blocked


@compiled
def grow(
    code: Array, formula: Formula, r: Array, path: Any, x: float, start: float, stop: float, top: float
) -> float:
    """The value at `stop`; or `top`, if it gets there first; or NaN, if the rate turns invalid.

    `path.tolerance` is the relative error of a step. It leaves in `path` the time that it `reached`, and
    widens `least` and `most` to the values on the way.
    """
    path.reached, path.work = stop, path.work + 1
    if formula.shape == NO_SHAPE:
        rate = scale_of(code, formula, r)
        if x + rate * (stop - start) >= top:
            path.reached = start + max(top - x, 0.0) / rate if rate > 0 else start
        x = min(x + rate * (stop - start), top)
        path.least, path.most = min(path.least, x), max(path.most, x)
        return x
    t = start
    h = stop - start
    size = 0.0
    uncut = 0.0  # The step's length before it was cut short, to go on with afterwards.
    if not formula.uses_damage:
        # An error is judged against the whole gain. The rate is sampled twice, as one may hit a pulse.
        early = rate_at(code, formula, r, x, start + 0.382 * h)
        late = rate_at(code, formula, r, x, start + 0.618 * h)
        size = 0.01 * min(abs(early), abs(late)) * h
    for _ in range(_MOST_STEPS):
        if t >= stop or x >= top:
            path.reached = t if x >= top else stop
            return min(x, top)
        rate = rate_at(code, formula, r, x, t)
        if t == 0 and not abs(rate) < math.inf:  # As a negative power of the age is.
            t = 1e-100 * stop
            rate = rate_at(code, formula, r, x, t)
        if rate > 0 and top - x <= 1e-9 * abs(top) < math.inf and t + (top - x) / rate <= stop:
            path.reached = t + (top - x) / rate
            path.most = top
            return top
        h = min(h, stop - t, 1.001 * (top - x) / rate if rate > 0 else math.inf)
        after, error = _step(code, formula, r, x, t, h, rate)
        allowed = path.tolerance * max(abs(x), abs(after), size, 1e-300)
        path.work += 7
        is_divisible = h > max(2e-14 * t, 1e-300)
        # A step that is rejected anyway has no gain to go by, so its first slope stands in.
        gain = after - x if error <= allowed < math.inf else rate * h
        if is_divisible and abs(gain) < math.inf:
            leeway = path.tolerance * max(abs(x), size, 1e-300)
            if not _is_plain(code, formula, r, x, gain, t, h, leeway):
                uncut = max(uncut, h)
                h *= min(_plain_share(code, formula, r, x, gain, t, h, leeway), 1 - _CUT_PRECISION)
                path.work += 12
                continue
        if error <= allowed < math.inf and after - top > 1e-9 * abs(top):
            h *= (top - x) / (after - x)
        elif error <= allowed < math.inf or (not is_divisible and abs(after) < math.inf):
            x = after
            t = stop if h >= stop - t else t + h
            path.least, path.most = min(path.least, x), max(path.most, x)
            h *= min(0.9 * (allowed / error) ** 0.2, 5.0) if 0 < error <= allowed else 5.0
            h = max(h, uncut)
            uncut = 0.0
        elif is_divisible and abs(rate) < math.inf:
            h *= max(0.9 * (allowed / error) ** 0.25, 0.1) if error < math.inf and allowed < math.inf else 0.1
            uncut = 0.0
        elif top < math.inf and rate > 0 and top - x <= max(1e-9 * t * rate, 1e-6 * abs(top)):
            path.reached, path.most = t, top  # It runs away, or its rate ends at the threshold.
            return top
        else:
            break
    path.reached = t
    path.fault = x
    return math.nan
