"""The scales on which arguments and outputs are fitted. Most physics is nearly linear in logarithms."""

from __future__ import annotations

import numpy as np

from mspm_uq.expressions.expression import Array

_TINY = 1e-30
"""Solvers do not resolve a smaller output, so the logarithm levels off here."""
_SHORT_OF_CERTAIN = 1e-7
"""The same near a probability of 1, where the digits of what it lacks are lost."""
_ROUNDING = 1e-6
"""What a fit leaves of a true 0, as a share of the floor under its logarithm."""
_LARGEST_EXPONENT = 300.0
"""Exponents are clipped to this, so that their exponential can still be squared."""
_HEAVY = 10
"""An output has a heavy tail if some value is this many times as large as the middle one."""
_SAME = 1e-12
"""Values that differ by less than this, relatively, differ by rounding alone."""
_SMALL_VALUES_LEVEL = 0.25
"""Where an output is sometimes 0, its small values are this quantile of the others."""
_ZERO_OVER_SMALL = 0.1
"""On the logarithmic scale, a 0 is put at this share of those small values."""


def varies(values: Array) -> Array:
    """For each column, whether its values differ by more than rounding."""
    low = values.min(0)
    high = values.max(0)
    with np.errstate(invalid="ignore"):
        return (high > low) & ~(high - low < _SAME * np.maximum(np.abs(low), np.abs(high)))


def distinct_rows(values: Array) -> tuple[Array, Array]:
    """The first of each set of equal rows, in their order; and for each row, which of those it equals."""
    if not values.shape[1]:
        return np.zeros(min(len(values), 1), np.intp), np.zeros(len(values), np.intp)
    rows = np.ascontiguousarray(values)
    if rows.shape[1] > 1:
        rows = rows.view(np.dtype((np.void, rows.itemsize * rows.shape[1])))
    _, first, copies = np.unique(rows.ravel(), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[copies]


def row_keys(rows: Array) -> Array:
    """A number for each row of integers or floats. Equal rows share it, and others next to never."""
    multipliers = np.random.default_rng(0).integers(2**64, size=rows.shape[1], dtype=np.uint64)
    bits = np.ascontiguousarray(rows, float if rows.dtype.kind == "f" else np.int64).view(np.uint64)
    return (bits ^ (bits >> np.uint64(32))) @ multipliers


class ArgumentScale:
    """The logarithm of an argument that keeps its sign; else the argument itself.

    One that is sometimes 0 gets asinh, which is a logarithm that passes through 0. Infinities are kept.
    """

    def __init__(self, arguments: Array) -> None:
        finite = np.isfinite(arguments)
        positive = (finite & (arguments > 0)).any(0)
        negative = (finite & (arguments < 0)).any(0)
        self._logarithmic = positive != negative
        sizes = np.where(finite & (arguments != 0), np.abs(arguments), np.inf)
        self._least = np.where(self._logarithmic, np.maximum(sizes.min(0), 1e-200), 1.0)
        # Far under the least size, asinh is the logarithm to rounding, and a later 0 stays finite.
        self._least[self._logarithmic & ~(arguments == 0).any(0)] *= 1e-8

    def __call__(self, arguments: Array) -> Array:
        with np.errstate(over="ignore"):
            scaled = arguments / self._least
        scaled[:, self._logarithmic] = np.arcsinh(scaled[:, self._logarithmic])
        return scaled


class Link:
    """For each column of outputs, a rising map to a scale without bounds.

    A probability p gets log(-log(1 - p)), in which an exponential or a Weibull life is linear in the
    logarithm of its rate; or the mirror image, if it is always high. Any other output that keeps its sign
    gets its logarithm. One that changes sign gets asinh if it has a heavy tail, and else stays as it is.
    """

    def __init__(
        self, values: Array, is_probability: Array, *, noisy: bool = False, from_above: bool = False
    ) -> None:
        """A `noisy` 0 is no sign that the true value is 0. `from_above` mirrors every probability."""
        low = values.min(0)
        high = values.max(0)
        self.bounded = is_probability
        self.logarithmic = is_probability | (low >= 0) | (high <= 0)
        mirrored = is_probability & ((low > 0.5) | from_above)
        self._sign = np.where(mirrored | (~is_probability & (high <= 0)), -1.0, 1.0)
        self._origin = np.where(mirrored, 1.0, 0.0)
        self._floor = np.full(values.shape[1], _TINY)
        middle = np.median(np.abs(values), axis=0)
        self._heavy = ~self.logarithmic & (middle > 0) & (np.maximum(-low, high) > _HEAVY * middle)
        self._knee = middle[self._heavy]
        """The size at which asinh turns from a straight line into a logarithm."""
        if not noisy:
            sizes = self.sizes(values)
            for column in np.flatnonzero(self.logarithmic & (sizes <= 0).any(0) & (sizes > 0).any(0)):
                # Zeros are put somewhat under the small values, and not at an endless distance.
                positive = sizes[sizes[:, column] > 0, column]
                self._floor[column] = max(
                    _ZERO_OVER_SMALL * np.quantile(positive, _SMALL_VALUES_LEVEL), _TINY
                )

    def sizes(self, values: Array) -> Array:
        """The distance from the bound that the logarithm is taken of."""
        return self._sign * (values - self._origin)

    def __call__(self, values: Array) -> Array:
        sizes = np.maximum(self.sizes(values), 0)
        hazards = -np.log1p(-np.minimum(sizes, 1) * (1 - _SHORT_OF_CERTAIN))
        logs = np.log(np.where(self.bounded, hazards, sizes) + self._floor)
        return np.where(self.logarithmic, self._sign * logs, self._signed(values))

    def is_saturated(self, values: Array) -> Array:
        """Whether each is so near certain that it says only that its link lies beyond some value."""
        return self.bounded & (self.sizes(values) > 1 - 10 * _SHORT_OF_CERTAIN)

    def further(self, linked: Array, other: Array) -> Array:
        """Whichever lies further toward saturation."""
        return self._sign * np.maximum(self._sign * linked, self._sign * other)

    def unsaturated(self, values: Array) -> Array:
        """The links, with NaN for those that are saturated."""
        return np.where(self.is_saturated(values), np.nan, self(values))

    def inverse(self, linked: Array) -> Array:
        sizes = self._exponential(linked) - self._floor
        sizes[sizes < _ROUNDING * self._floor] = 0.0
        if self.bounded.any():
            chances = np.minimum(-np.expm1(-sizes) / (1 - _SHORT_OF_CERTAIN), 1)
            sizes = np.where(self.bounded, chances, sizes)
        return np.where(self.logarithmic, self._origin + self._sign * sizes, self._from_signed(linked))

    def slope(self, linked: Array) -> Array:
        """The derivative of the inverse."""
        sizes = self._exponential(linked)
        slopes = np.where(self.logarithmic, np.where(self.bounded, sizes * np.exp(-sizes), sizes), 1.0)
        slopes[..., self._heavy] = np.hypot(self._knee, self._from_signed(linked)[..., self._heavy])
        return slopes

    def misfit(self, linked: Array, values: Array) -> Array:
        """How far predictions are from the values: relatively, where the scale is logarithmic."""
        predicted = self.inverse(linked)
        ratios = (np.abs(self.sizes(predicted)) + self._floor) / (np.abs(self.sizes(values)) + self._floor)
        return np.where(self.logarithmic, np.log(ratios), linked - self._signed(values))

    def _signed(self, values: Array) -> Array:
        """The links of the outputs that change sign."""
        if not self._heavy.any():
            return values
        linked = values.copy()
        linked[..., self._heavy] = np.arcsinh(values[..., self._heavy] / self._knee)
        return linked

    def _from_signed(self, linked: Array) -> Array:
        if not self._heavy.any():
            return linked
        values = linked.copy()
        exponents = np.clip(linked[..., self._heavy], -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        values[..., self._heavy] = self._knee * np.sinh(exponents)
        return values

    def _exponential(self, linked: Array) -> Array:
        return np.exp(np.clip(self._sign * linked, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
