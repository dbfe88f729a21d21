"""Factors whose laws are stated: as text, as a pool of experts, or as one of SciPy's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mspm_uq.errors import StudyError, suggest
from mspm_uq.expressions.expression import Array
from mspm_uq.expressions.parser import Curves
from mspm_uq.factors.factor_keys import Pool, SciPyLaw
from mspm_uq.factors.law_objects import PREFIX, LawObject, adapted
from mspm_uq.factors.sources import Formulaic, Rows, Stated
from mspm_uq.laws.distributions import Distribution, parse_distribution
from mspm_uq.laws.quantiles import Frozen, cumulative, quantile

_SIGN = np.int64(2**63 - 1)
"""All the bits of a double but its sign."""


def stated_source(
    key: str, columns: tuple[int, ...], factor: float | str | Pool | SciPyLaw, curves: Curves
) -> Stated:
    if isinstance(factor, SciPyLaw):
        return FromSciPy(key, columns, frozen(factor, key).law)
    if not isinstance(factor, Pool):
        return Formulaic(key, columns, _distribution(factor, key, curves))
    weights = np.array(factor.weights or [1.0] * len(factor.pool))
    if len(weights) != len(factor.pool) or weights.min() < 0 or not weights.any():
        raise StudyError(
            f"give one for each of the {len(factor.pool)} laws; none negative, and not all 0",
            f"{key}.weights",
        )
    laws = [
        frozen(law, f"{key}.pool.{index}")
        if isinstance(law, SciPyLaw)
        else _distribution(law, f"{key}.pool.{index}", curves)
        for index, law in enumerate(factor.pool)
    ]
    kept = tuple(law for law, weight in zip(laws, weights, strict=True) if weight)
    return Pooled(key, columns, kept, weights[weights > 0] / weights.sum())


def _distribution(factor: float | str, key: str, curves: Curves) -> Distribution:
    return parse_distribution(factor if isinstance(factor, str) else f"fixed(value={factor!r})", key, curves)


def frozen(factor: SciPyLaw, key: str) -> Frozen:
    from scipy import stats

    if isinstance(factor.scipy, LawObject):
        return Frozen(factor.scipy.law)
    if factor.scipy.startswith(PREFIX):
        raise StudyError(
            "it was a Python object, and those are not stored; give it again with study.replace", key
        )
    known = {
        name: law
        for name, law in vars(stats).items()
        if isinstance(law, stats.rv_continuous | stats.rv_discrete)
    }
    if factor.scipy not in known:
        raise StudyError(
            f"scipy.stats has no law {factor.scipy!r}; {suggest(factor.scipy, known)}", f"{key}.scipy"
        )
    try:
        law = known[factor.scipy](**factor.arguments)
        is_valid = np.isfinite(law.ppf(0.5))
    except (TypeError, ValueError):
        is_valid = False
    if is_valid:
        try:
            return Frozen(adapted(law))
        except ValueError as error:
            raise StudyError(str(error), key) from None
    names = ", ".join(filter(None, [known[factor.scipy].shapes, "loc, scale"]))
    raise StudyError(f"these do not make a {factor.scipy} law; it takes {names}", f"{key}.arguments")


@dataclass(frozen=True)
class FromSciPy(Stated):
    law: Any

    @property
    def continuous(self) -> bool:
        return self.law.continuous

    @property
    def sampled(self) -> bool:
        return self._enumerated is None

    @cached_property
    def _enumerated(self) -> tuple[Array, Array] | None:
        """The values of a discrete law, and their probabilities."""
        return None if self.continuous else self.law.enumerated()

    @property
    def probabilities(self) -> Array | None:
        return self._enumerated[1] if self._enumerated else None

    def draw(self, rows: Rows, unit: Array) -> Array:
        if self._enumerated and self.columns[0] in rows.states:
            return self._enumerated[0][rows.states[self.columns[0]]]
        return self.quantile({}, unit[:, self.columns[0]])

    def quantile(self, values: Mapping[str, Any], u: Array) -> Array:
        return self.law.ppf(u)

    def support(self, values: Mapping[str, Any]) -> tuple[float, float]:
        return self.law.support()


@dataclass(frozen=True)
class Pooled(Stated):
    """A mixture. Unless the expert is given, it is drawn by its quantiles, and so rises with its column."""

    laws: tuple[Distribution | Frozen, ...]
    shares: Array

    @property
    def needs(self) -> frozenset[str]:
        return frozenset().union(*(law.names for law in self.laws))

    @property
    def continuous(self) -> bool:
        return any(law.family != "fixed" for law in self.laws)

    @property
    def probabilities(self) -> Array:
        return self.shares

    def draw(self, rows: Rows, unit: Array) -> Array:
        for law in self.laws:
            law.check(rows.values, rows.where)
        experts = rows.states.get(self.columns[0])
        if experts is not None:
            each = [quantile(law, rows.values, unit[:, self.columns[0]]) for law in self.laws]
            return np.array(each)[experts, np.arange(rows.count)]
        return self.quantile(rows.values, unit[:, self.columns[0]])

    def quantile(self, values: Mapping[str, Any], u: Array) -> Array:
        """By bisection on the bits of a double, between the laws' own quantiles."""
        each = np.array([quantile(law, values, u) for law in self.laws])
        low = _in_order(each.min(0).view(np.int64)) - 1
        high = _in_order(each.max(0).view(np.int64))
        functions = [cumulative(law, values) for law in self.laws]
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
            x = _in_order(middle).view(float)
            reached = (
                sum(share * function(x) for share, function in zip(self.shares, functions, strict=True)) >= u
            )
            low = np.where(reached, low, middle)
            high = np.where(reached, middle, high)
        return _in_order(high).view(float)

    def support(self, values: Mapping[str, Any]) -> tuple[float, float]:
        lows, highs = zip(*(law.support(values) for law in self.laws), strict=True)
        return min(lows), max(highs)


def _in_order(bits: Array) -> Array:
    """Maps the bits of doubles to whole numbers in the same order. It is its own inverse."""
    return np.where(bits < 0, bits ^ _SIGN, bits)
