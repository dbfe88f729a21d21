"""Tables that expressions call like functions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

SLACK = 1e-9
"""How far past a curve's ends rounding may carry an argument, as a share of the larger end's size."""


@dataclass(frozen=True, eq=False)
class Lookup:
    name: str
    x: NDArray[Any]
    y: NDArray[Any]
    """NaN where `formulas` gives it."""
    formulas: Mapping[int, Sequence[Any]]
    """The points whose y is an expression. In a call, their terms follow the argument's."""
    between: str
    holds: bool
    """Whether the values at its ends hold beyond them."""
    holds_last: bool = True
    """Whether the last step holds for ever, or only for as long as all the others together."""
    period: float = 0.0
    """If not 0, the curve repeats itself after this, in both directions."""

    @property
    def may_jump(self) -> bool:
        return self.between == "step" or bool(self.period and self.y[0] != self.y[-1])

    def points_up_to(self, at: NDArray[Any]) -> NDArray[Any]:
        """A count of its points, whose differences tell how many lie between two values."""
        cycles = np.floor((at - self.x[0]) / self.period) if self.period else 0.0
        return cycles * len(self.x) + np.searchsorted(self.x, at - cycles * self.period, "right")

    @property
    def domain(self) -> tuple[float, float]:
        """Outside it, the curve is NaN."""
        if self.holds or self.period:
            return -np.inf, np.inf
        slack = SLACK * max(abs(self.x[0]), abs(self.x[-1]))
        end = self.x[-1]
        if self.between == "step":
            end = np.inf if self.holds_last else 2 * self.x[-1] - self.x[0]
        return self.x[0] - slack, end + slack

    def __call__(self, at: Any, *given: Any) -> NDArray[Any]:
        def height(index: Any) -> Any:
            value = self.y[index]
            for point, given_y in zip(self.formulas, given, strict=True):
                value = np.where(index == point, given_y, value)
            return value

        if self.period:
            at = at - self.period * np.floor((at - self.x[0]) / self.period)
        last = len(self.x) - 1
        left = np.clip(np.searchsorted(self.x, at, "right") - 1, 0, last)
        value = height(left)
        right = np.minimum(left + 1, last)
        if self.between != "step":
            part = np.clip(
                (at - self.x[left]) / np.where(right > left, self.x[right] - self.x[left], np.inf), 0, 1
            )
            if self.between == "log":
                value = np.where(
                    (value > 0) & (height(right) > 0), value * (height(right) / value) ** part, np.nan
                )
            else:
                value = value + part * (height(right) - value)
        return np.where((at >= self.domain[0]) & (at <= self.domain[1]), value, np.nan)


@dataclass(frozen=True, eq=False)
class Surface:
    """A table of two or three inputs. Multilinear interpolation is a sum of products of curves, so a call is
    written out as that, and whatever can read a curve can read this.
    """

    axes: Sequence[Lookup]
    """Each input's points, as a curve whose y is not used."""
    y: NDArray[Any]
    """The table's values, or their logarithms if `logarithmic`."""
    logarithmic: bool
