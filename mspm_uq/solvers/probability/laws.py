"""Time laws as cumulative hazards H(t), so that acceleration and conditioning are exact.

A law's fields a to d are its family's arguments, in the order of `FAMILIES`. A
positive length makes it `crack_growth`: the family is then that of the speed V, and
P(T <= t) = probability * P(V >= length / t). A normal law comes here as a truncated one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from mspm_uq.expressions.expression import Expression, constant
from mspm_uq.laws.distributions import Law as StatedLaw
from mspm_uq.laws.families import FAMILIES
from mspm_uq.solvers.compiling.jit import compiled, inlined
from mspm_uq.solvers.probability.special import (
    ROOT_2PI,
    beta_tails,
    gamma_or_beta_quantile,
    gamma_tails,
    normal_between,
    normal_quantile,
)


class Law(NamedTuple):
    family: int
    a: float
    b: float
    c: float
    d: float
    length: float
    probability: float


_ZERO, _ONE = constant(0), constant(1)
NO_LAW = -1
(
    EXPONENTIAL,
    WEIBULL,
    FIXED,
    NORMAL,
    TRUNCNORM,
    LOGNORMAL,
    UNIFORM,
    LOGUNIFORM,
    TRIANGULAR,
    GAMMA,
    BETA,
    LOGLOGISTIC,
) = range(len(FAMILIES))


def law_fields(law: StatedLaw) -> tuple[int, list[Expression]]:
    """Of a `Law`: its family, and the expressions of the others."""
    family = list(FAMILIES).index(law.distribution.family)
    arguments = list(law.distribution.arguments)
    if family == NORMAL:
        family = TRUNCNORM
        arguments += [constant(-math.inf if law.length else 0.0), constant(math.inf)]
    arguments += [_ONE] * (4 - len(arguments))
    return family, [*arguments, law.length or _ZERO, law.probability or _ONE]


@compiled
def _support(law: Law) -> tuple[float, float, float]:
    """The least value, a point where the density may bend, and the greatest value."""
    family, a, b, c, d, _, _ = law
    if family == FIXED:
        return a, a, a
    if family == TRUNCNORM:
        return c, c, d
    if family == TRIANGULAR:
        return a, b, c
    if UNIFORM <= family <= LOGUNIFORM:
        return a, a, b
    return 0.0, 0.0, 1.0 if family == BETA else math.inf


@compiled
def tails(law: Law, x: float) -> tuple[float, float, float]:
    """P(X <= x), P(X > x) and the density."""
    family, a, b, c, d, _, _ = law
    low, _, high = _support(law)
    if x >= high:
        return 1.0, 0.0, 0.0
    if x <= low:
        return 0.0, 1.0, 0.0
    if family <= WEIBULL:
        power = a * x if family == EXPONENTIAL else (x / b) ** a
        above = math.exp(-power)
        rate = a if family == EXPONENTIAL else a * power / x
        return -math.expm1(-power), above, rate * above if above > 0 else 0.0
    if family <= LOGNORMAL:
        z = (x - a) / b
        first = (c - a) / b
        last = (d - a) / b
        scale = b
        if family == LOGNORMAL:
            z = (math.log(x) - a) / b
            first = -math.inf
            last = math.inf
            scale = b * x
        below, above = normal_between(first, z), normal_between(z, last)
        mass = below + above
        return below / mass, above / mass, math.exp(-0.5 * z * z) / (ROOT_2PI * scale * mass)
    if family == UNIFORM:
        return (x - a) / (b - a), (b - x) / (b - a), 1 / (b - a)
    if family == LOGUNIFORM:
        span = math.log(b / a)
        return math.log(x / a) / span, math.log(b / x) / span, 1 / (x * span)
    if family == TRIANGULAR:
        if x < b:
            area = (c - a) * (b - a)
            return (
                (x - a) ** 2 / area,
                (c - b) / (c - a) + (b - x) * (b + x - 2 * a) / area,
                2 * (x - a) / area,
            )
        area = (c - a) * (c - b)
        return (b - a) / (c - a) + (x - b) * (2 * c - b - x) / area, (c - x) ** 2 / area, 2 * (c - x) / area
    if family == GAMMA:
        below, above, density = gamma_tails(a, min(max(x / b, 1e-300), 1e300))
        return below, above, density / b
    if family == LOGLOGISTIC:
        odds = min((x / b) ** a, 1e300)
        below, above = odds / (1 + odds), 1 / (1 + odds)
        return below, above, a * below * above / x
    return beta_tails(a, b, x)


@compiled
def _quantile(law: Law, below: float, above: float) -> float:
    family, a, b, c, d, _, _ = law
    if family <= WEIBULL:
        power = -math.log1p(-below) if below < above else -math.log(above)
        return power / a if family == EXPONENTIAL else b * power ** (1 / a)
    if family == FIXED:
        return a
    if family == TRUNCNORM:
        first, last = (c - a) / b, (d - a) / b
        mass = normal_between(first, last)
        z = normal_quantile(
            normal_between(-math.inf, first) + below * mass, normal_between(last, math.inf) + above * mass
        )
        return min(max(a + b * z, c), d)
    if family == LOGNORMAL:
        return math.exp(a + b * normal_quantile(below, above))
    if family == UNIFORM:
        return a + (b - a) * below
    if family == LOGUNIFORM:
        return a * (b / a) ** below
    if family == TRIANGULAR:
        if below * (c - a) < b - a:
            return a + math.sqrt(below * (c - a) * (b - a))
        return c - math.sqrt(above * (c - a) * (c - b))
    if family == LOGLOGISTIC:
        return b * (below / above) ** (1 / a)
    return gamma_or_beta_quantile(family == BETA, a, b, below, above) * (1.0 if family == BETA else b)


@compiled
def knots(law: Law) -> tuple[float, float, float]:
    """The first time at which the law can fire, a time at which its hazard may bend, and the last."""
    low, bend, high = _support(law)
    length = law.length
    if length == 0:
        return low, bend, high
    return (
        length / high if high > 0 else math.inf,
        length / bend if bend > 0 else math.inf,
        length / low if low > 0 else math.inf,
    )


@inlined
def knot_after(law: Law, time: float) -> float:
    first, bend, last = knots(law)
    return first if first > time else bend if bend > time else last if last > time else math.inf


@inlined
def last_time(law: Law) -> float:
    return knots(law)[2]


@compiled
def hazards(law: Law, t: float) -> tuple[float, float]:
    """The cumulative hazard H(t), jumps at t included, and the hazard."""
    family, a, b, _, _, length, probability = law
    if family == FIXED:
        return -math.log1p(-probability) if t >= last_time(law) else 0.0, 0.0
    if t <= 0:
        return 0.0, 0.0
    if family == WEIBULL and length == 0:
        total = (t / b) ** a
        return total, a * total / t
    fired, waiting, density = tails(law, length / t if length > 0 else t)
    if length > 0:
        fired, waiting = probability * waiting, 1 - probability + probability * fired
        density = density * probability * (length / t) / t if density > 0 else 0.0
    if waiting <= 1e-290:  # Any less, and the density has lost its digits.
        return math.inf, 0.0
    return -math.log1p(-fired) if fired < 0.5 else -math.log(waiting), density / waiting


@inlined
def cumulative_hazard(law: Law, t: float) -> float:
    return hazards(law, t)[0]


@inlined
def hazard_at(law: Law, t: float) -> float:
    return hazards(law, t)[1]


@compiled
def _invert(law: Law, total: float) -> float:
    length = law.length
    probability = law.probability
    waiting = math.exp(-total)
    fired = 1 - waiting if total > 0.1 else -math.expm1(-total)
    if length == 0:
        return _quantile(law, fired, waiting)
    slower = waiting if probability == 1 else 1 - fired / probability
    if not slower >= 0:
        return math.inf
    speed = _quantile(law, slower, fired / probability)
    return length / speed if speed > 0 else math.inf


@inlined
def time_at(law: Law, total: float) -> float:
    """The time at which the cumulative hazard reaches `total`; inf if it never does."""
    if law.family == WEIBULL and law.length == 0:
        return law.b * total ** (1 / law.a)
    return _invert(law, total)


@compiled
def is_valid(law: Law) -> bool:
    """For arguments that change during a history. The others are checked before the run."""
    family, a, b, c, d, length, probability = law
    low, bend, high = _support(law)
    if not (math.isfinite(a) and math.isfinite(b) and 0 <= length < math.inf and 0 <= probability <= 1):
        return False
    if not low <= bend <= high or (low < 0 and length == 0):
        return False
    if family == FIXED:
        return a >= 0
    if family == EXPONENTIAL:
        return a > 0
    if TRUNCNORM <= family <= LOGNORMAL:
        return b > 0 and (family == LOGNORMAL or (c < d and c < a + 30 * b and d > a - 30 * b))
    return low < high and ((a > 0 and b > 0) or family in (UNIFORM, TRIANGULAR))
