"""The law of an output over the factors, as it is stored: a table of its quantiles."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mspm_uq.expressions.expression import Array

_TAIL = np.array([1, 2, 5, 10, 20, 30, 50, 75, 100, 150, 200, 250, 300, 350, 400, 450, 500]) / 10_000
LEVELS = np.round(np.concatenate([_TAIL, np.arange(6, 95) / 100, 1 - _TAIL[::-1]]), 10)
"""The levels of the stored quantiles. Between them, the logarithm of a value is taken as straight in the
normal score, as a lognormal's is.
"""


@dataclass(frozen=True)
class Distribution:
    values: Array
    """(`LEVELS`, the output's axes), rising along the first."""
    reached: Array | None = None
    """If the factors take so few values that the table holds all of the output's: the probability of each or
    less. These then stand in place of `LEVELS`.
    """

    @classmethod
    def of_few(cls, values: Array, weights: Array) -> Distribution:
        """The law of `values` (samples, columns) that are the only ones possible, and no more in number than
        `LEVELS`.
        """
        order = np.argsort(values, 0, kind="stable")
        reached = weights[order].cumsum(0)
        # The greatest is repeated to fill the table.
        filled = np.minimum(np.arange(len(LEVELS)), len(order) - 1)
        return cls(np.take_along_axis(values, order, 0)[filled], (reached / reached[-1])[filled])

    @classmethod
    def stacked(cls, laws: Sequence[Distribution | None], axis: int) -> Distribution | None:
        """Several laws along a new axis. One that is missing is NaN."""
        present = [law for law in laws if law]
        if not present:
            return None
        blank = np.full(present[0].values.shape, np.nan)
        if all(law.reached is not None for law in present):
            values = [law.values if law else blank for law in laws]
            reached = [law.reached if law and law.reached is not None else blank for law in laws]
            return cls(np.stack(values, axis), np.stack(reached, axis))
        return cls(np.stack([law.at_levels() if law else blank for law in laws], axis))

    def at_levels(self) -> Array:
        return self.values if self.reached is None else np.array([self.quantile(level) for level in LEVELS])

    def arranged(self, change: Callable[[Array], Array]) -> Distribution:
        """With the output's axes reshaped or selected from."""
        return Distribution(change(self.values), None if self.reached is None else change(self.reached))

    def transformed(self, rising: Callable[[Array], Array]) -> Distribution:
        return Distribution(rising(self.values), self.reached)

    def mirrored(self) -> Distribution:
        """The law of one minus this probability."""
        if self.reached is None:
            return Distribution(1 - self.values[::-1])
        before = np.concatenate([np.zeros_like(self.reached[:1]), self.reached[:-1]])
        return Distribution(1 - self.values[::-1], 1 - before[::-1])

    def quantile(self, level: float) -> Array:
        """The level must lie within `LEVELS`, unless the table holds all values."""
        from scipy.special import ndtri

        if self.reached is not None:
            first = (self.reached < level * (1 - 1e-12)).sum(0, keepdims=True)
            return np.take_along_axis(self.values, np.minimum(first, len(self.values) - 1), 0)[0]
        after = int(np.clip(LEVELS.searchsorted(level), 1, len(LEVELS) - 1))
        earlier, later = ndtri(LEVELS[after - 1 : after + 1])
        share = (ndtri(level) - earlier) / (later - earlier)
        low, high = self.values[after - 1 : after + 1]
        with np.errstate(all="ignore"):
            between = np.where(low > 0, low * (high / low) ** share, low + share * (high - low))
        return np.where((low == high) | (share == 0), low, np.where(share == 1, high, between))

    def exceedance(self, threshold: float) -> Array:
        """The probability of more than this. Past the table's ends it is 0 or 1.

        A time past the horizon is held as infinite, so beyond the last that is not, it is NaN.
        """
        from scipy.special import ndtr, ndtri

        count = len(self.values)
        under = (self.values <= threshold).sum(0, keepdims=True)
        if self.reached is not None:
            reached = np.take_along_axis(self.reached, np.maximum(under - 1, 0), 0)
            found = np.maximum(1 - reached, 0)[0]
        else:
            after = np.clip(under, 1, count - 1)
            low, high = (np.take_along_axis(self.values, at, 0) for at in (after - 1, after))
            with np.errstate(all="ignore"):
                in_logs = np.log(threshold / low) / np.log(high / low)
                share = np.nan_to_num(np.where(low > 0, in_logs, (threshold - low) / (high - low)))
            scores = ndtri(LEVELS)
            found = ndtr(-(scores[after - 1] + share * (scores[after] - scores[after - 1])))[0]
        found = np.where(under[0] == 0, 1.0, np.where(under[0] == count, 0.0, found))
        last_finite = np.where(self.values < np.inf, self.values, -np.inf).max(0)
        is_unknown = (self.values[-1] == np.inf) & (threshold > last_finite)
        return np.where(np.isnan(self.values).any(0) | is_unknown, np.nan, found)
