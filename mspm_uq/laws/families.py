"""One record for each family of laws. Its compiled tails are in `solvers/probability/laws.py`.

The formulas use `scipy.special`, since importing `scipy.stats` would add about half a second to every run.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.laws.special import beta_quantile, truncated_normal_cumulative, truncated_normal_quantile

SELDOM_NEGATIVE, MOSTLY_POSITIVE = ">= 3.72 *", ">= 0 *"
"""Parts of the rule that sets a normal law's mean against its sd. By the first, at most 1e-4 of the law lies
below zero; by the second, at most half.
"""


def _positive(*_: float) -> tuple[float, float]:
    return 0.0, math.inf


def _first_and_last(*arguments: float) -> tuple[float, float]:
    return arguments[0], arguments[-1]


def _last_two(*arguments: float) -> tuple[float, float]:
    return arguments[-2], arguments[-1]


@dataclass(frozen=True, kw_only=True)
class Family:
    arguments: tuple[str, ...]
    """In the order in which the functions here, and the kernels, take them."""
    rule: str
    """An expression that valid arguments meet."""
    time_rule: str | None = None
    """The same for a time law, if that differs."""
    middle: str
    width: str
    """Expressions for about the median and the standard deviation. They serve to judge scales."""
    quantile: Callable[..., Array]
    """The quantile function. It takes a probability strictly between 0 and 1, and the arguments."""
    cumulative: Callable[..., Array]
    """The distribution function. It takes a value and the arguments, and is clipped to [0, 1] afterwards."""
    support: Callable[..., tuple[float, float]] = _positive
    is_smooth: bool = False
    """Whether, as a time law, its density has no jump or bend at a positive time."""

    @property
    def is_on_positive_line(self) -> bool:
        return self.support is _positive


def _special() -> Any:
    from scipy import special

    return special


def _log(x: Array) -> Array:
    return np.log(np.maximum(x, 0))


def _truncnorm_quantile(u: Array, mean: Array, sd: Array, low: Array, high: Array) -> Array:
    score = truncated_normal_quantile((low - mean) / sd, (high - mean) / sd, u)
    return np.clip(mean + sd * score, low, high)


def _truncnorm_cumulative(x: Array, mean: Array, sd: Array, low: Array, high: Array) -> Array:
    return truncated_normal_cumulative((x - mean) / sd, (low - mean) / sd, (high - mean) / sd)


def _trunclognormal_quantile(u: Array, mu: Array, sigma: Array, low: Array, high: Array) -> Array:
    score = truncated_normal_quantile((np.log(low) - mu) / sigma, (np.log(high) - mu) / sigma, u)
    return np.clip(np.exp(mu + sigma * score), low, high)


def _triangular_quantile(u: Array, low: Array, mode: Array, high: Array) -> Array:
    rising = low + np.sqrt(u * (high - low) * (mode - low))
    falling = high - np.sqrt((1 - u) * (high - low) * (high - mode))
    return np.where(u * (high - low) < mode - low, rising, falling)


def _triangular_cumulative(x: Array, low: Array, mode: Array, high: Array) -> Array:
    below = np.maximum(x - low, 0) ** 2 / np.maximum((high - low) * (mode - low), 1e-300)
    above = np.maximum(high - x, 0) ** 2 / np.maximum((high - low) * (high - mode), 1e-300)
    return np.where(x < mode, below, 1 - above)


FAMILIES = {
    "exponential": Family(
        arguments=("rate",),
        rule="rate > 0",
        time_rule="rate >= 0",
        middle="1 / rate",
        width="1 / rate",
        quantile=lambda u, rate: -np.log1p(-u) / rate,
        cumulative=lambda x, rate: -np.expm1(-rate * x),
    ),
    "weibull": Family(
        arguments=("shape", "scale"),
        rule="shape > 0 and scale > 0",
        middle="scale",
        width="scale / shape",
        quantile=lambda u, shape, scale: scale * (-np.log1p(-u)) ** (1 / shape),
        cumulative=lambda x, shape, scale: -np.expm1(-np.exp(shape * _log(x / scale))),
        is_smooth=True,
    ),
    "fixed": Family(
        arguments=("value",),
        rule="True",
        time_rule="value >= 0",
        middle="value",
        width="0",
        quantile=lambda u, value: value + 0 * u,
        cumulative=lambda x, value: 1.0 * (x >= value),
        support=_first_and_last,
    ),
    "normal": Family(
        arguments=("mean", "sd"),
        rule="sd > 0",
        # A time is conditioned on being positive.
        time_rule=f"sd > 0 and mean {SELDOM_NEGATIVE} sd",
        middle="mean",
        width="sd",
        quantile=lambda u, mean, sd: mean + sd * _special().ndtri(u),
        cumulative=lambda x, mean, sd: _special().ndtr((x - mean) / sd),
        support=lambda *_: (-math.inf, math.inf),
        is_smooth=True,
    ),
    "truncnorm": Family(
        arguments=("mean", "sd", "low", "high"),
        rule="sd > 0 and low < high",
        time_rule="sd > 0 and 0 <= low < high and low < mean + 30 * sd and high > mean - 30 * sd",
        middle="min(max(mean, low + sd / 2), high)",
        width="min(sd, (high - low) / 3)",
        quantile=_truncnorm_quantile,
        cumulative=_truncnorm_cumulative,
        support=_last_two,
    ),
    "lognormal": Family(
        arguments=("mu", "sigma"),
        rule="sigma > 0",
        middle="exp(mu)",
        width="exp(mu) * min(sigma, 1)",
        quantile=lambda u, mu, sigma: np.exp(mu + sigma * _special().ndtri(u)),
        cumulative=lambda x, mu, sigma: _special().ndtr((_log(x) - mu) / sigma),
        is_smooth=True,
    ),
    "uniform": Family(
        arguments=("low", "high"),
        rule="low < high",
        time_rule="0 <= low < high",
        middle="(low + high) / 2",
        width="(high - low) / 3",
        quantile=lambda u, low, high: low + (high - low) * u,
        cumulative=lambda x, low, high: (x - low) / (high - low),
        support=_first_and_last,
    ),
    "loguniform": Family(
        arguments=("low", "high"),
        rule="0 < low < high",
        middle="sqrt(low * high)",
        width="min(sqrt(low * high), (high - low) / 3)",
        quantile=lambda u, low, high: np.exp(np.log(low) + (np.log(high) - np.log(low)) * u),
        cumulative=lambda x, low, high: _log(x / low) / _log(high / low),
        support=_first_and_last,
    ),
    "triangular": Family(
        arguments=("low", "mode", "high"),
        rule="low <= mode <= high and low < high",
        time_rule="0 <= low <= mode <= high and low < high",
        middle="(low + mode + high) / 3",
        width="(high - low) / 5",
        quantile=_triangular_quantile,
        cumulative=_triangular_cumulative,
        support=_first_and_last,
    ),
    "gamma": Family(
        arguments=("shape", "scale"),
        rule="shape > 0 and scale > 0",
        middle="shape * scale",
        width="sqrt(shape) * scale",
        quantile=lambda u, shape, scale: scale * _special().gammaincinv(shape, u),
        cumulative=lambda x, shape, scale: _special().gammainc(shape, np.maximum(x, 0) / scale),
        is_smooth=True,
    ),
    "beta": Family(
        arguments=("a", "b"),
        rule="a > 0 and b > 0",
        middle="a / (a + b)",
        width="sqrt(a * b / (a + b + 1)) / (a + b)",
        quantile=lambda u, a, b: beta_quantile(a, b, u),
        cumulative=lambda x, a, b: _special().betainc(a, b, np.clip(x, 0, 1)),
        support=lambda *_: (0.0, 1.0),
    ),
    "loglogistic": Family(
        arguments=("shape", "scale"),
        rule="shape > 0 and scale > 0",
        middle="scale",
        width="scale * min(1.8 / shape, 1)",
        quantile=lambda u, shape, scale: scale * (u / (1 - u)) ** (1 / shape),
        cumulative=lambda x, shape, scale: _special().expit(shape * _log(x / scale)),
        is_smooth=True,
    ),
}
"""The families that a study may name. The kernels know each by its place here, so the order must
not change.
"""

ALL_FAMILIES = FAMILIES | {
    "trunclognormal": Family(
        arguments=("mu", "sigma", "low", "high"),
        rule="sigma > 0 and 0 <= low < high",
        middle="min(max(exp(mu), low), high)",
        width="min(exp(mu) * min(sigma, 1), (high - low) / 3)",
        quantile=_trunclognormal_quantile,
        cumulative=lambda x, mu, sigma, low, high: _truncnorm_cumulative(
            _log(x), mu, sigma, _log(low), _log(high)
        ),
        support=_last_two,
    ),
}
"""Those, and a lognormal with limits, which only a factor may have."""
