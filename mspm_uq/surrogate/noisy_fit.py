"""Fits of simulated solves, which average their noise away: generalised linear models (Nelder and
Wedderburn, 1972), by iteratively reweighted least squares.

The mean, and not the logarithm of a noisy value, is what is fitted, so a solve with no failures counts
rightly. Each output takes the polynomial that best predicts the solves left out. The error of its
coefficients is the sandwich estimate, which holds even where the noise is not as it was assumed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.laws.percentiles import normal_quantile
from mspm_uq.surrogate.basis import Basis
from mspm_uq.surrogate.fit import Fit, LevelError
from mspm_uq.surrogate.scales import Link

_MOST_TERMS = 56
"""The most terms of a polynomial: a cubic in five arguments."""
_MOST_PRODUCTS = 1e8
"""Solves times terms squared times columns, past which no larger polynomial is tried."""
_ITERATIONS = 25
"""The most steps of reweighted least squares."""
_SETTLED = 1e-4
"""The iteration ends once a step changes no prediction by this much, on the scale of the link."""
_LONGEST_STEP = 2.0
"""No step may change a prediction by more than this, on the same scale."""
_MISFIT = 0.01
"""No solve is trusted to lie closer to the polynomial than this, relatively, however small its noise."""
_PRICE_OF_TERM = 2.0
"""A further term must cut the loss by this many solves' worth. Without it, noise often picks a high degree,
which swings between the outermost solves. "a factor" in validation/rare_coverage.py shows that.
"""
_LEAST_SLOPE = 1e-60
"""Keeps a division by the slope of the link finite."""
_RIDGE = 1e-9
"""Keeps the coefficients finite where a few failures can be told from all the rest."""
_MOST_LEVERAGE = 0.99
"""Keeps a held-out prediction finite, where a solve has a term to itself."""
_NOISE_ALLOWED = 2
"""A bias in the solves near a level counts only past this many standard errors of their noise."""
_VARIANCE_ALLOWED = 2
"""Their scatter counts only past this many times the variance that their noise explains."""
_MISFIT_CAUTION = 1.5
"""A misfit that swings as a wave does peaks at about this many times its root mean square."""
_LEAST_RELATIVE_VARIANCE = 1e-6
"""The least variance of a probability's solve, as a share of its squared prediction."""


class _Model(NamedTuple):
    coefficients: Array
    """(terms, columns)"""
    linked: Array
    """(solves, columns): the predictions."""
    weights: Array
    inverse: Array
    """(columns, terms, terms): of the information matrix."""
    held_out: Array


class NoisyFit(Fit):
    def __init__(
        self,
        basis: Basis,
        values: Array,
        link: Link,
        noise: Array,
        histories: Array,
        *,
        counted: bool,
    ) -> None:
        """`values` and their variances `noise` are (solves, columns). A probability is `counted` unless its
        histories have weights.
        """
        self.basis = basis
        self.link = link
        self._values = values
        self._noise = noise
        self._counted = counted
        self._histories = np.maximum(histories, 1)[:, None]
        # A start that has no zeros, as a count of 0 is taken for a half.
        mean = basis.weights @ values
        start = values + (mean - values) * self._share_of_mean(mean)
        linked = self.link(start)
        self._linked = linked
        self._range = np.stack([linked.min(0), linked.max(0)])
        self._dispersion = np.ones(values.shape[1])
        if (self._histories > 1).any():
            assumed = self._variance(start).sum(0)
            self._dispersion = np.maximum(noise.sum(0) / np.maximum(assumed, 1e-300), 1e-12)
        sizes = [basis.sizes[1]] + [
            size
            for size in basis.sizes[2:]
            if size <= _MOST_TERMS and values.size * size**2 <= _MOST_PRODUCTS
        ]
        self._terms = basis.polynomials(basis.features, sizes[-1])
        self._models: list[_Model] = []
        for size in sizes:
            self._models.append(self._fit(self._terms[:, :size], linked))
            linked = self._models[-1].linked
        self._choose()

    def level_error(self, near: Array, confidence: float) -> LevelError:
        """Noise moves the level through the coefficients. The polynomial was chosen by the same noise, and
        may lack a term that it hides. So the error is that of the next polynomial, plus the gap between the
        two. A wrong shape also shows in the solves near the level: as a bias, or as a scatter that their
        noise does not explain. That scatter is not averaged down, since a polynomial's misfit changes sign
        from place to place, and all the draws at the level may share one sign.
        """
        z = normal_quantile(confidence)
        shares = near / near.sum(0)
        shift, scatter, noise = np.zeros((3, near.shape[1]))
        for place, chosen in enumerate(self._models):
            columns = np.flatnonzero(self._chosen == place)
            model = self._models[min(place + 1, len(self._models) - 1)]
            terms = self._terms[:, : len(model.coefficients)]
            share = shares[:, columns]
            slope = np.maximum(self.link.slope(model.linked)[:, columns], _LEAST_SLOPE)
            predicted = self.link.inverse(model.held_out)
            residuals = (self._values - predicted)[:, columns] / slope
            assumed = np.maximum(self._variance(predicted)[:, columns] / slope**2, 0)
            weights = model.weights[:, columns]
            inverse = model.inverse[columns]
            # How far the level moves with each solve.
            pull = weights * (terms @ np.einsum("cij,cj->ic", inverse, share.T @ terms))
            by_noise = (pull**2 * assumed).sum(0)
            variance = np.maximum((pull**2 * residuals**2).sum(0), by_noise)
            by_shape = (share * (model.linked - chosen.linked)[:, columns]).sum(0)
            local = np.abs((share * residuals).sum(0)) - _NOISE_ALLOWED * np.sqrt((share**2 * assumed).sum(0))
            # A prediction's own variance, and what the solves scatter by beyond their noise.
            own = np.einsum("cni,ni->nc", terms @ inverse, terms) * (weights**2 * assumed).sum(0)
            own /= np.maximum(weights.sum(0), 1e-300)
            # The level is one prediction, which is less sure than the mean of those near it.
            by_noise = np.maximum(by_noise, (share * own).sum(0))
            variance = np.maximum(variance, by_noise)
            excess = (share * (residuals**2 - _VARIANCE_ALLOWED * assumed)).sum(0)
            missed = (self._values - self.link.inverse(chosen.held_out))[:, columns] / slope
            noisiest = np.maximum(assumed, self._noise[:, columns] / slope**2)
            misfit = np.sqrt(np.maximum((share * (missed**2 - _VARIANCE_ALLOWED * noisiest)).sum(0), 0))
            of_shape = np.maximum(np.abs(by_shape) + np.maximum(local, 0), _MISFIT_CAUTION * misfit)
            shift[columns] = z * np.sqrt(variance) + of_shape
            scatter[columns] = np.sqrt(np.maximum((share * own).sum(0), 0) + np.maximum(excess, 0))
            noise[columns] = z * np.sqrt(by_noise)
        return LevelError(shift, scatter, noise)

    def _share_of_mean(self, mean: Array) -> Array:
        """How far each solve is drawn toward the mean for a start: enough to move a 0 to half an event."""
        sizes = self.link.sizes(self._values)
        least = np.where(sizes > 0, sizes, np.inf).min(0)
        share = np.minimum(0.5 * least / np.maximum(np.abs(self.link.sizes(mean)), 1e-300), 0.5)
        at_bound = (sizes <= 0) | (self.link.bounded & (sizes >= 1))
        return np.where(at_bound & self.link.logarithmic, share, 0.0)

    def _variance(self, predicted: Array) -> Array:
        """The variance that a solve with this mean is assumed to have."""
        sizes = np.abs(self.link.sizes(predicted))
        chances = np.minimum(sizes, 1)
        of_probability = chances * (1 - chances) * (1.0 if self._counted else chances)
        one = np.where(self.link.bounded, of_probability, np.where(self.link.logarithmic, sizes, 1.0))
        return self._dispersion * one / self._histories

    def _fit(self, terms: Array, linked: Array) -> _Model:
        ridge = _RIDGE * np.eye(terms.shape[1])
        size = np.where(self.link.logarithmic, 1.0, self._values.std(0))
        coefficients = np.empty(0)
        for _ in range(_ITERATIONS):
            predicted = self.link.inverse(linked)
            slope = np.maximum(self.link.slope(linked), _LEAST_SLOPE)
            residuals = (self._values - predicted) / slope
            variance = np.maximum(self._variance(predicted), 0) / slope**2 + (_MISFIT * size) ** 2
            # At a probability of 1 the variance vanishes, though the solve says little.
            variance = np.where(
                self.link.bounded,
                np.maximum(variance, _LEAST_RELATIVE_VARIANCE * (predicted / slope) ** 2),
                variance,
            )
            weights = self.basis.weights[:, None] / variance
            weights /= np.maximum(weights.sum(0), 1e-300)
            information = (weights.T[:, None, :] * terms.T) @ terms
            inverse = np.linalg.inv(information + ridge * (1 + information))
            start = np.average(linked, 0, weights + 1e-300)
            solved = np.einsum("cij,jc->ic", inverse, terms.T @ (weights * (linked + residuals - start)))
            solved[0] += start
            if not coefficients.size:
                coefficients = np.einsum("cij,jc->ic", inverse, terms.T @ (weights * (linked - start)))
                coefficients[0] += start
            step = np.abs(terms @ (solved - coefficients)).max(0) / size
            coefficients += (solved - coefficients) * _LONGEST_STEP / np.maximum(step, _LONGEST_STEP)
            linked = terms @ coefficients
            if step.max() < _SETTLED:
                break
        leverage = np.minimum(weights * np.einsum("cni,ni->nc", terms @ inverse, terms), _MOST_LEVERAGE)
        moved = np.clip(leverage / (1 - leverage) * residuals, -_LONGEST_STEP * size, _LONGEST_STEP * size)
        return _Model(coefficients, linked, weights, inverse, linked - moved)

    def _choose(self) -> None:
        """Picks each column's polynomial, by Pearson's residuals of the solves left out, all against one
        variance.
        """
        predictions = np.array([self.link.inverse(model.held_out) for model in self._models])
        usual = predictions.mean(0)
        size = np.where(self.link.logarithmic, self.link.sizes(usual), self._values.std(0))
        variance = np.maximum(self._variance(usual), 0) + (_MISFIT * size) ** 2 + 1e-300
        losses = self.basis.weights @ ((predictions - self._values) ** 2 / variance)
        terms = np.array([len(model.coefficients) for model in self._models])
        self._chosen = (losses * (1 + _PRICE_OF_TERM * terms / len(self._values))[:, None]).argmin(0)
        self._coefficients = np.zeros((len(self._models[self._chosen.max()].coefficients), len(self._chosen)))
        self.held_out = np.empty(self._values.shape)
        for place in np.unique(self._chosen):
            model = self._models[place]
            columns = self._chosen == place
            self._coefficients[: len(model.coefficients), columns] = model.coefficients[:, columns]
            self.held_out[:, columns] = model.held_out[:, columns]
        # The fit may reach values that are too small for any one solve to show.
        self._range = np.stack(
            [
                np.minimum(self._range[0], self.held_out.min(0)),
                np.maximum(self._range[1], self.held_out.max(0)),
            ]
        )
