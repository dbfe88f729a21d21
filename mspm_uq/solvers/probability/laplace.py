"""The peak of a standard normal prior times a normal likelihood, by the Gauss-Newton method. It centres and
scales a quadrature, as in adaptive Gauss-Hermite (Liu and Pierce, 1994).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mspm_uq.expressions.expression import Array

FURTHEST = 8.1
"""A double cannot tell Φ of a higher score from 1."""
_STEP = 1e-5
_FRACTIONS = np.array([1, 0.5, 0.2, 0.05, 0.01, 1e-3])


def find_peaks(residuals: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Many problems at once. `residuals` takes scores (problems, points, dimensions), and gives (problems,
    points, readings) in standard deviations. Returns the peaks, and the precision matrices there.
    """
    scores = start.copy()
    identity = np.eye(start.shape[1])
    for _ in range(100):
        around = np.nan_to_num(
            residuals(scores[:, None] + np.vstack([0 * identity[:1], _STEP * identity])), nan=1e9
        )
        here = around[:, 0]
        slopes = (around[:, 1:] - around[:, :1]) / _STEP
        precision = identity + slopes @ slopes.swapaxes(1, 2)
        gradient = scores + np.einsum("pdr,pr->pd", slopes, here)
        step = -np.einsum("pde,pe->pd", np.linalg.pinv(precision, hermitian=True), gradient)
        if (-(step * gradient).sum(1) < 1e-4).all():
            break
        step /= np.maximum(np.abs(step).max(1, keepdims=True) / 2, 1)
        trials = np.clip(scores[:, None] + _FRACTIONS[:, None] * step[:, None], -FURTHEST, FURTHEST)
        heights = np.nan_to_num((residuals(trials) ** 2).sum(2) + (trials**2).sum(2), nan=np.inf)
        better = heights.min(1) < (here**2).sum(1) + (scores**2).sum(1) - 1e-7
        if not better.any():
            break
        scores[better] = trials[better, heights.argmin(1)[better]]
    return scores, precision
