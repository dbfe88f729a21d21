"""Quantiles and probabilities that SciPy lacks, or gets wrong in corners."""

from __future__ import annotations

from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array

_QUANTILE_TOLERANCE = 1e-8
"""SciPy's quantile is kept if it is right to this share of its distance from 0 or 1, plus rounding."""
_LOWEST_LOGIT, _HIGHEST_LOGIT = -745.0, 37.0
"""Otherwise it is found by bisection between these, beyond which a number rounds to 0 or 1."""
_HALVINGS = 60
"""They narrow that range to under 1e-15."""


def beta_quantile(a: Any, b: Any, u: Any) -> Array:
    """SciPy's inverse is wrong in corners, such as a = 1000 with b over 3e8, so its answer is checked."""
    from scipy import special

    a, b, u = np.broadcast_arrays(a, b, u)

    def passes(x: Array, chosen: Any) -> Array:
        """Whether each x is at or past its quantile, judged in whichever tail is the smaller."""
        lower = special.betainc(a[chosen], b[chosen], x)
        upper = special.betaincc(a[chosen], b[chosen], x)
        return np.where(u[chosen] < 0.5, lower >= u[chosen], upper <= 1 - u[chosen])

    x = np.array(special.betaincinv(a, b, u))
    slack = _QUANTILE_TOLERANCE * np.minimum(x, 1 - x) + 4 * np.spacing(x)
    wrong = passes(np.maximum(x - slack, 0), ...) | ~passes(np.minimum(x + slack, 1), ...)
    if wrong.any():
        low = np.full(wrong.sum(), _LOWEST_LOGIT)
        high = np.full(wrong.sum(), _HIGHEST_LOGIT)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            beyond = passes(special.expit(middle), wrong)
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        x[wrong] = special.expit(high)
    return x


def truncated_normal_quantile(low: Array, high: Array, u: Array) -> Array:
    """The quantile of the standard normal law between two limits. It works in logarithms, mirrored into the
    lower tail, so that a range far from the mean keeps its digits.
    """
    from scipy import special

    sign = np.where(low > 0, -1.0, 1.0)
    mixed = np.logaddexp(
        np.log1p(-u) + special.log_ndtr(sign * low), np.log(u) + special.log_ndtr(sign * high)
    )
    return sign * special.ndtri_exp(mixed)


def truncated_normal_cumulative(x: Array, low: Array, high: Array) -> Array:
    """The distribution function of that law, computed in the same way."""
    from scipy import special

    sign = np.where(low > 0, -1.0, 1.0)
    at, first, last = (special.log_ndtr(sign * end) for end in (np.clip(x, low, high), low, high))
    at, first, last = (np.exp(log - np.maximum(first, last)) for log in (at, first, last))
    return (at - first) / (last - first)
