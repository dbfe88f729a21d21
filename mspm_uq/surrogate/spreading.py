"""Picks a few rows that stand for many, by farthest-point traversal (Gonzalez, 1985)."""

from __future__ import annotations

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.surrogate.basis import independent_columns
from mspm_uq.surrogate.scales import ArgumentScale, varies

_ROUNDING = 1e-7
"""An argument follows from the others if it is off by under this share of its standard deviation."""


class Features:
    """The coordinates in which some rows of arguments are near or far: those on their scales, standardised,
    and without any that follow linearly from the others.
    """

    def __init__(self, arguments: Array) -> None:
        self._is_varying = varies(arguments)
        self._constants = arguments[0, ~self._is_varying]
        self._scale = ArgumentScale(arguments[:, self._is_varying])
        scaled = self._scaled(arguments)
        self._centre = scaled.mean(0)
        self._width = np.maximum(scaled.std(0), 1e-300)
        standard = self._standard(arguments)
        self._kept = independent_columns(standard)
        self._relations = np.linalg.lstsq(standard[:, self._kept], standard)[0]

    def of(self, arguments: Array) -> Array:
        """(rows, features)"""
        return self._standard(arguments)[:, self._kept]

    def describe(self, arguments: Array) -> Array:
        """For each of some other rows, whether its features still determine all its arguments."""
        standard = self._standard(arguments)
        follows = np.abs(standard[:, self._kept] @ self._relations - standard) <= _ROUNDING
        is_same = np.isclose(arguments[:, ~self._is_varying], self._constants, rtol=1e-12, atol=0)
        return follows.all(1) & is_same.all(1)

    def _scaled(self, arguments: Array) -> Array:
        return np.nan_to_num(self._scale(arguments[:, self._is_varying]), posinf=0, neginf=0)

    def _standard(self, arguments: Array) -> Array:
        return (self._scaled(arguments) - self._centre) / self._width


def standardised(arguments: Array) -> Array:
    """(rows, features)"""
    return Features(arguments).of(arguments)


def furthest_apart(features: Array, count: int, taken: int = 0) -> Array:
    """So many rows, each the furthest from all before it. The first rows may be `taken` already. If none
    are, the first pick is the furthest from the middle. It stops early once all the distinct rows are taken.
    """
    from scipy.spatial import KDTree

    others = features[taken:]
    distances = KDTree(features[:taken]).query(others)[0] if taken else np.linalg.norm(others, axis=1)
    picks = [int(distances.argmax())]
    if not taken:
        distances[:] = np.inf
    while len(picks) < count:
        np.minimum(distances, np.linalg.norm(others - others[picks[-1]], axis=1), out=distances)
        if not distances.any():
            break
        picks.append(int(distances.argmax()))
    return taken + np.array(picks)
