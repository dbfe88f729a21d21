"""The arguments of a two-parameter law that has two given percentiles."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable
from statistics import NormalDist
from typing import Any

import numpy as np

from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array

_SHIFTED: dict[str, tuple[Callable[[float], float], bool, tuple[str, str]]] = {
    "normal": (NormalDist().inv_cdf, False, ("{a}", "{b}")),
    "lognormal": (NormalDist().inv_cdf, True, ("{a}", "{b}")),
    "uniform": (lambda p: p, False, ("{a}", "{a} + {b}")),
    "loguniform": (lambda p: p, True, ("exp({a})", "exp({a} + {b})")),
    "weibull": (lambda p: math.log(-math.log1p(-p)), True, ("1 / {b}", "exp({a})")),
    "loglogistic": (lambda p: math.log(p / (1 - p)), True, ("1 / {b}", "exp({a})")),
}
"""The location-scale families, in which a percentile (or its logarithm) is a + b × a function of its level.
Each has that function, whether the logarithm is meant, and its arguments in terms of a and b.
"""
SOLVED = ("gamma", "beta")
"""The families whose arguments are found from percentiles by bisection."""
_LOG_SHAPE_RANGE = (-7.0, 25.0)
"""The bisection covers shapes from about 1e-3 to 7e10."""
_HALVINGS = 55
"""They narrow that range to under 1e-15."""


def levels_named(family: str, names: Iterable[str], key: str) -> dict[str, float]:
    """`p5` and `p97_5`, rising; or nothing, if there is no such name. Beside one, `median` is `p50`."""
    levels = {
        name: float(name[1:].replace("_", ".")) / 100 for name in names if re.fullmatch(r"p\d+(_\d+)?", name)
    }
    if not levels:
        return {}
    if "median" in names:
        levels["median"] = 0.5
    if family not in (*_SHIFTED, *SOLVED):
        raise StudyError(
            f"{family} takes no percentiles; those that do are {', '.join([*_SHIFTED, *SOLVED])}", key
        )
    if (
        len(set(levels.values())) != 2
        or len(levels) != 2
        or not all(0 < level < 1 for level in levels.values())
    ):
        raise StudyError(f"give two percentiles between 0 and 100, as in {family}(p5=..., p95=...)", key)
    return dict(sorted(levels.items(), key=lambda pair: pair[1]))


def order_rule(family: str, levels: dict[str, float]) -> str:
    """The condition that valid percentiles meet: they rise, and lie within the family's support."""
    chain = list(levels)
    if family not in ("normal", "uniform"):
        chain.insert(0, "0")
    if family == "beta":
        chain.append("1")
    return " < ".join(chain)


def shifted_arguments(family: str, levels: dict[str, float]) -> tuple[str, ...]:
    """The arguments of a location-scale family, as expressions in the percentiles' names."""
    score, log, arguments = _SHIFTED[family]
    (low, first), (high, second) = (
        (f"log({name})" if log else name, score(level)) for name, level in levels.items()
    )
    slope = f"(({high} - {low}) / {second - first!r})"
    return tuple(argument.format(a=f"({low} - ({first!r}) * {slope})", b=slope) for argument in arguments)


def solved_arguments(family: str, levels: Iterable[float], low: Any, high: Any) -> list[Array]:
    from scipy import special

    first, second = levels
    if family == "gamma":
        shape = _bisect(
            lambda shape: special.gammaincinv(shape, second) * low <= high * special.gammaincinv(shape, first)
        )
        return [shape, high / special.gammaincinv(shape, second)]
    a = _bisect(lambda shape: special.betainc(shape, special.btdtrib(shape, first, low), high) >= second)
    return [a, special.btdtrib(a, first, low)]


def _bisect(narrow_enough: Callable[[Array], Array]) -> Array:
    """The least shape at which the law is narrow enough."""
    low, high = map(np.array, _LOG_SHAPE_RANGE)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        enough = narrow_enough(np.exp(middle))
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.exp(high)


def normal_quantile(confidence: float) -> float:
    """The half-width of a central interval of the standard normal law."""
    return NormalDist().inv_cdf(0.5 + confidence / 2)
