"""Factors whose laws are stated: as text, as a pool of experts, or as one of SciPy's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mspm_uq.errors import StudyError, suggest
from mspm_uq.factors.factor_keys import Pool, SciPyLaw
from mspm_uq.factors.law_objects import PREFIX, LawObject, is_continuous
from mspm_uq.factors.quantiles import Frozen, cumulative, quantile
from mspm_uq.factors.sources import Formulaic, Rows, Stated
from mspm_uq.model.distributions import Distribution, parse_distribution
from mspm_uq.model.expression import Array
from mspm_uq.model.parser import Curves

_MOST_VALUES = 200
_SIGN = np.int64(2**63 - 1)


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
        if np.isfinite(law.ppf(0.5)):
            return Frozen(law)
    except (TypeError, ValueError):
        pass
    names = ", ".join(filter(None, [known[factor.scipy].shapes, "loc, scale"]))
    raise StudyError(f"these do not make a {factor.scipy} law; it takes {names}", f"{key}.arguments")


@dataclass(frozen=True)
class FromSciPy(Stated):
    law: Any

    @property
    def continuous(self) -> bool:
        return is_continuous(self.law)

    @property
    def sampled(self) -> bool:
        return self._values is None

    @cached_property
    def _values(self) -> Array | None:
        """Of a discrete law, out to tails of 1e-15, if those are few."""
        if self.continuous:
            return None
        values = self.law.ppf(0.5) + np.arange(-_MOST_VALUES, _MOST_VALUES + 1)
        values = values[(self.law.cdf(values) > 1e-15) & (self.law.sf(values - 1) > 1e-15)]
        return values if 0 < len(values) <= _MOST_VALUES else None

    @property
    def probabilities(self) -> Array | None:
        return None if self._values is None else (masses := self.law.pmf(self._values)) / masses.sum()

    def draw(self, rows: Rows, unit: Array) -> Array:
        if self._values is not None and self.columns[0] in rows.states:
            return self._values[rows.states[self.columns[0]]]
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
        if (experts := rows.states.get(self.columns[0])) is not None:
            each = [quantile(law, rows.values, unit[:, self.columns[0]]) for law in self.laws]
            return np.array(each)[experts, np.arange(rows.count)]
        return self.quantile(rows.values, unit[:, self.columns[0]])

    def quantile(self, values: Mapping[str, Any], u: Array) -> Array:
        """By bisection on the bits of a double, between the laws' own quantiles."""
        each = np.array([quantile(law, values, u) for law in self.laws])
        low, high = _in_order(each.min(0).view(np.int64)) - 1, _in_order(each.max(0).view(np.int64))
        functions = [cumulative(law, values) for law in self.laws]
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
            x = _in_order(middle).view(float)
            reached = (
                sum(share * function(x) for share, function in zip(self.shares, functions, strict=True)) >= u
            )
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return _in_order(high).view(float)

    def support(self, values: Mapping[str, Any]) -> tuple[float, float]:
        lows, highs = zip(*(law.support(values) for law in self.laws), strict=True)
        return min(lows), max(highs)


def _in_order(bits: Array) -> Array:
    """Between the bits of doubles and whole numbers in the same order, either way."""
    return np.where(bits < 0, bits ^ _SIGN, bits)
