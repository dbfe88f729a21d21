"""Turns uniform numbers into draws from a distribution, by inversion."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.laws.distributions import Distribution


@dataclass(frozen=True)
class Frozen:
    """One of SciPy's laws, where a stated one may stand."""

    law: Any
    names: frozenset[str] = frozenset()
    family: str = "scipy"

    def check(self, *_: Any) -> None: ...

    def support(self, _: Any) -> tuple[float, float]:
        return self.law.support()


def quantile(distribution: Distribution | Frozen, values: Mapping[str, Any], u: Array) -> Array:
    """`values` holds what the arguments name, and `u` lies strictly between 0 and 1."""
    if isinstance(distribution, Frozen):
        return distribution.law.ppf(u)
    from scipy import special

    inverses: dict[str, Any] = {
        "fixed": lambda value: value + 0 * u,
        "exponential": lambda rate: -np.log1p(-u) / rate,
        "weibull": lambda shape, scale: scale * (-np.log1p(-u)) ** (1 / shape),
        "normal": lambda mean, sd: mean + sd * special.ndtri(u),
        "truncnorm": lambda mean, sd, low, high: np.clip(
            mean + sd * _truncated((low - mean) / sd, (high - mean) / sd, u), low, high
        ),
        "lognormal": lambda mu, sigma: np.exp(mu + sigma * special.ndtri(u)),
        "trunclognormal": lambda mu, sigma, low, high: np.clip(
            np.exp(mu + sigma * _truncated((np.log(low) - mu) / sigma, (np.log(high) - mu) / sigma, u)),
            low,
            high,
        ),
        "uniform": lambda low, high: low + (high - low) * u,
        "loguniform": lambda low, high: np.exp(np.log(low) + (np.log(high) - np.log(low)) * u),
        "triangular": lambda low, mode, high: np.where(
            u * (high - low) < mode - low,
            low + np.sqrt(u * (high - low) * (mode - low)),
            high - np.sqrt((1 - u) * (high - low) * (high - mode)),
        ),
        "gamma": lambda shape, scale: scale * special.gammaincinv(shape, u),
        "loglogistic": lambda shape, scale: scale * (u / (1 - u)) ** (1 / shape),
        "beta": lambda a, b: beta_quantile(a, b, u),
    }
    with np.errstate(all="ignore"):
        return inverses[distribution.family](*distribution.evaluate(values))


def cumulative(distribution: Distribution | Frozen, values: Mapping[str, Any]) -> Callable[[Array], Array]:
    """Its distribution function."""
    if isinstance(distribution, Frozen):
        return distribution.law.cdf
    from scipy import special

    def cut(x: Array, low: Array, high: Array) -> Array:
        sign = np.where(low > 0, -1.0, 1.0)
        at, first, last = (special.log_ndtr(sign * end) for end in (np.clip(x, low, high), low, high))
        at, first, last = (np.exp(log - np.maximum(first, last)) for log in (at, first, last))
        return (at - first) / (last - first)

    def log(x: Array) -> Array:
        return np.log(np.maximum(x, 0))

    functions: dict[str, Any] = {
        "fixed": lambda x, value: 1.0 * (x >= value),
        "exponential": lambda x, rate: -np.expm1(-rate * x),
        "weibull": lambda x, shape, scale: -np.expm1(-np.exp(shape * log(x / scale))),
        "normal": lambda x, mean, sd: special.ndtr((x - mean) / sd),
        "truncnorm": lambda x, mean, sd, *ends: cut(*((end - mean) / sd for end in (x, *ends))),
        "lognormal": lambda x, mu, sigma: special.ndtr((log(x) - mu) / sigma),
        "trunclognormal": lambda x, mu, sigma, *ends: cut(*((log(end) - mu) / sigma for end in (x, *ends))),
        "uniform": lambda x, low, high: (x - low) / (high - low),
        "loguniform": lambda x, low, high: log(x / low) / log(high / low),
        "triangular": lambda x, low, mode, high: np.where(
            x < mode,
            np.maximum(x - low, 0) ** 2 / np.maximum((high - low) * (mode - low), 1e-300),
            1 - np.maximum(high - x, 0) ** 2 / np.maximum((high - low) * (high - mode), 1e-300),
        ),
        "gamma": lambda x, shape, scale: special.gammainc(shape, np.maximum(x, 0) / scale),
        "loglogistic": lambda x, shape, scale: special.expit(shape * log(x / scale)),
        "beta": lambda x, a, b: special.betainc(a, b, np.clip(x, 0, 1)),
    }
    arguments = distribution.evaluate(values)

    def function(x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.clip(functions[distribution.family](x, *arguments), 0, 1)

    return function


def beta_quantile(a: Any, b: Any, u: Any) -> Array:
    """SciPy's inverse is wrong in corners, such as a = 1000 with b over 3e8, so its answer is checked."""
    from scipy import special

    a, b, u = np.broadcast_arrays(a, b, u)

    def passes(x: Array, chosen: Any) -> Array:
        lower, upper = special.betainc(a[chosen], b[chosen], x), special.betaincc(a[chosen], b[chosen], x)
        return np.where(u[chosen] < 0.5, lower >= u[chosen], upper <= 1 - u[chosen])

    x = np.array(special.betaincinv(a, b, u))
    slack = 1e-8 * np.minimum(x, 1 - x) + 4 * np.spacing(x)
    wrong = passes(np.maximum(x - slack, 0), ...) | ~passes(np.minimum(x + slack, 1), ...)
    if wrong.any():
        low, high = np.full((2, wrong.sum()), [[-745.0], [37.0]])
        for _ in range(60):
            middle = (low + high) / 2
            beyond = passes(special.expit(middle), wrong)
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        x[wrong] = special.expit(high)
    return x


def _truncated(low: Array, high: Array, u: Array) -> Array:
    """In logarithms, and mirrored into the lower tail, so that a range far from the mean works too."""
    from scipy import special

    sign = np.where(low > 0, -1.0, 1.0)
    mixed = np.logaddexp(
        np.log1p(-u) + special.log_ndtr(sign * low), np.log(u) + special.log_ndtr(sign * high)
    )
    return sign * special.ndtri_exp(mixed)
