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
    with np.errstate(all="ignore"):
        return distribution.record.quantile(u, *distribution.evaluate(values))


def cumulative(distribution: Distribution | Frozen, values: Mapping[str, Any]) -> Callable[[Array], Array]:
    """Its distribution function."""
    if isinstance(distribution, Frozen):
        return distribution.law.cdf
    arguments = distribution.evaluate(values)

    def function(x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.clip(distribution.record.cumulative(x, *arguments), 0, 1)

    return function
