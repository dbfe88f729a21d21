"""Samples the time at which a hazard fires, exactly: by inversion, or by thinning (Lewis and Shedler, 1979).

A law is inverted. Any other hazard is thinned: candidates are drawn under an upper bound from
`bounds.py`, and each is kept with probability hazard / bound. No step size or tolerance enters.
A tight bound only saves time.

The samplers return (generator, wait, valid). The wait is inf if nothing fires within the limit. An
invalid hazard is reported as an event at its time, so that it counts only if the history gets there.
"""

from __future__ import annotations

import math

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import compiled, inlined, int64
from mspm_uq.solvers.compiling.loops import first_above
from mspm_uq.solvers.expressions.bounds import DOUBTFUL
from mspm_uq.solvers.expressions.formulas import Formula, earliest, law_of, shape_at, shape_bounds
from mspm_uq.solvers.probability.laws import (
    NO_LAW,
    Law,
    cumulative_hazard,
    time_at,
)
from mspm_uq.solvers.probability.random import Generator, exponential, uniform

Firing = tuple[Generator, float, bool]
_MOST_WINDOWS = 10_000_000
TIME, TOTAL, _HIGH, _LOW, _GUIDE = range(5)
"""Columns of an envelope; see `build_envelope`."""
_DENSITY = _HIGH
"""The first row has no piece before it, so this column holds the guides for each unit of total."""


@inlined
def law_wait(law: Law, sojourn: float, total: float) -> float:
    """The further time until `total` more cumulative hazard has passed."""
    if sojourn == 0:
        return time_at(law, total)
    passed = cumulative_hazard(law, sojourn)
    return 0.0 if passed == math.inf else max(time_at(law, passed + total) - sojourn, 0.0)


@compiled
def next_window(
    code: Array,
    formula: Formula,
    r: Array,
    sojourn: float,
    age: float,
    first: float,
    width: float,
    limit: float,
    slack: float,
    looseness: float,
) -> tuple[float, float, float, float]:
    """Narrow a window from `first` until its bounds are within a ratio of `looseness`, or waste only `slack`.

    Returns its end, the bounds on the shape, and a width to try next. The upper bound is inf or NaN
    if no window can be bounded: the one returned is then as narrow as numbers allow.
    """
    while True:
        narrowest = max(1e-14 * (sojourn + first), 1e-300)
        last = min(first + max(width, narrowest), limit)
        width = last - first
        low, high, flags = shape_bounds(code, formula, r, sojourn, age, first, last)
        if low < 0 or flags & DOUBTFUL:
            # The bounds allow an invalid value. Most often they are merely loose, so look.
            low = 0.0
            for probe in range(1, 9):
                offset = first + width * probe / 8
                if not shape_at(code, formula, r, sojourn + offset, age + offset) >= 0:
                    high = math.nan
        weight = width
        if formula.family != NO_LAW:
            law = law_of(formula, r)
            weight = min(
                cumulative_hazard(law, sojourn + last) - cumulative_hazard(law, sojourn + first), 1e9
            )
        waste = (high - looseness * low) * weight if weight > 0 or not high < math.inf else 0.0
        factor = 0.9 * math.sqrt(slack / waste) if waste > 0 else math.inf
        if waste <= slack:
            return last, low, high, width * max(1.5, factor if last < 1e-3 * limit else min(factor, 3.0))
        if width < 2 * narrowest:
            return last, low, high, 2 * width
        # A loose bound may ask for far too small a step, so never pass the geometric middle.
        least = math.sqrt(min((sojourn + first) / width, 0.01))
        width *= min(max(factor, least), 0.6) if waste < math.inf and factor > 0 else 0.25


@compiled
def thin(
    code: Array,
    formula: Formula,
    r: Array,
    scale: float,
    sojourn: float,
    age: float,
    limit: float,
    rng: Generator,
) -> Firing:
    """Thinning with bounds found along the way. With a law, hazard is measured along the law's H."""
    law = law_of(formula, r)
    timed = formula.family != NO_LAW
    first = earliest(code, formula, r, sojourn, age, limit)
    width = limit
    position = first if not timed else cumulative_hazard(law, sojourn) if sojourn > 0 else 0.0
    rng, remaining = exponential(rng)
    for _ in range(_MOST_WINDOWS):
        if first >= limit:
            return rng, math.inf, True
        last, low, high, width = next_window(
            code, formula, r, sojourn, age, first, width, limit, 0.5 / scale, 1.5
        )
        end = cumulative_hazard(law, sojourn + last) if timed else last
        if not high < math.inf:
            # A hazard that grows without bound, as 1 / (10 - sojourn) does, has certainly fired.
            if shape_at(code, formula, r, sojourn + first, age + first) * scale * (last - first) > 1e-3:
                return rng, first, True
            if not 0 <= shape_at(code, formula, r, sojourn + last, age + last) < math.inf:
                return rng, last, False
        elif high > 0:
            while not remaining >= scale * high * (end - position):
                position += remaining / (scale * high)
                wait = max(time_at(law, position) - sojourn, first) if timed else position
                rng, u = uniform(rng)
                shape = low if u * high < low else shape_at(code, formula, r, sojourn + wait, age + wait)
                if not shape >= 0 or u * high < shape:
                    return rng, wait, shape >= 0
                if end == math.inf and shape == 0:
                    return rng, math.inf, True
                rng, remaining = exponential(rng)
            remaining -= scale * high * (end - position)
        first = last
        position = end
    return rng, first, False


@compiled
def build_envelope(
    code: Array, formula: Formula, r: Array, horizon: float, pieces: Array, start: int, stop: int
) -> int:
    """Tabulate a bound on a shape of one clock, in `pieces[start:stop]`. Returns where it ends.

    A row is (time, total of the bound until then, high, low, guide), the bounds being for the piece
    before. The guide of row k is the first row whose total passes k / pieces[start, _DENSITY].
    """
    first = earliest(code, formula, r, 0.0, 0.0, horizon)
    width = horizon
    total = 0.0
    low = high = 0.0
    end = start
    # Past a large total, differences of totals would lose their digits.
    while end < stop and total < 1e6 and high >= 0:
        pieces[end, TIME], pieces[end, TOTAL], pieces[end, _HIGH], pieces[end, _LOW] = first, total, high, low
        end += 1
        if first >= horizon:
            break
        last, low, high, width = next_window(code, formula, r, 0.0, 0.0, first, width, horizon, 2e-3, 1.12)
        first, total = last, total + high * (last - first)
    if end > start:
        pieces[start, _DENSITY] = (end - start) / min(pieces[end - 1, TOTAL], 4.0)
        row = start
        for k in range(end - start):
            while row < end - 1 and pieces[row, TOTAL] <= k / pieces[start, _DENSITY]:
                row += 1
            pieces[start + k, _GUIDE] = row
    return end


@compiled
def thin_enveloped(
    code: Array,
    formula: Formula,
    r: Array,
    pieces: Array,
    start: int,
    stop: int,
    scale: float,
    sojourn: float,
    age: float,
    limit: float,
    draw: float,
    rng: Generator,
) -> Firing:
    """Thinning under a tabulated bound, from a unit exponential `draw`; `thin` goes on past the table."""
    origin = age if formula.uses_age else sojourn
    covered = 0.0
    if start < stop and origin < pieces[stop - 1, TIME]:
        row = first_above(pieces, TIME, start, stop, origin) if origin > 0 else start
        total = (
            max(pieces[row, TOTAL] - pieces[row, _HIGH] * (pieces[row, TIME] - origin), 0.0)
            if row > start
            else 0.0
        )
        while True:
            total += draw / scale
            if total * pieces[start, _DENSITY] < stop - start:
                row = int64(pieces[start + int64(total * pieces[start, _DENSITY]), _GUIDE])
                while row < stop and pieces[row, TOTAL] <= total:
                    row += 1
            else:
                row = first_above(pieces, TOTAL, row, stop, total)
            if row == stop:
                break
            high, low = pieces[row, _HIGH], pieces[row, _LOW]
            wait = max(pieces[row - 1, TIME] + (total - pieces[row - 1, TOTAL]) / high - origin, 0.0)
            if wait > limit:
                return rng, math.inf, True
            rng, u = uniform(rng)
            shape = low if u * high < low else shape_at(code, formula, r, sojourn + wait, age + wait)
            if not shape >= 0 or u * high < shape:
                return rng, wait, shape >= 0
            rng, draw = exponential(rng)
        covered = pieces[stop - 1, TIME] - origin
    if covered >= limit:
        return rng, math.inf, True
    rng, wait, valid = thin(code, formula, r, scale, sojourn + covered, age + covered, limit - covered, rng)
    return rng, covered + wait, valid
