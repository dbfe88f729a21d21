"""Which draws have arguments unlike those of any solve. A fit cannot be checked there until some are
solved.
"""

from __future__ import annotations

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.surrogate.scales import ArgumentScale, row_keys

_FAR = 0.5
"""A draw is unusual if an argument passes the range of the solves by this share of that range."""
_REPEATS = 4
"""If each distinct solve stands this often on average, the arguments take few values, and a new one
counts.
"""


class Novelty:
    def __init__(self, solved: Array, arguments: Array, weights: Array) -> None:
        """The arguments of the solves, and those of the draws with their weights."""
        self._tails: list[tuple[int, float, float, Array, Array]] = []
        """An argument, a sign, the end of the solves, and the draws past it with the weight past each."""
        self._solved_keys: Array = np.empty(0)
        self._keys: Array = np.empty(0)
        self._masses: Array = np.empty(0)
        """The keys of the values that no solve has, and the weight of each."""
        if not arguments.size:
            return
        ends = np.stack([solved.min(0), solved.max(0), arguments.min(0), arguments.max(0)])
        with np.errstate(invalid="ignore"):
            low, high, lowest, highest = ArgumentScale(np.vstack([ends, solved]))(ends)
            room = np.nan_to_num(_FAR * (high - low) + 1e-9 * np.abs(high), posinf=0)
        for sign, end, passes in (
            (-1.0, ends[0], lowest < low - room),
            (1.0, ends[1], highest > high + room),
        ):
            for argument in np.flatnonzero(passes).tolist():
                outward = sign * arguments[:, argument]
                past = np.flatnonzero(outward > sign * end[argument])
                past = past[np.argsort(outward[past], kind="stable")]
                further = weights[past][::-1].cumsum()[::-1]
                self._tails.append((argument, sign, sign * end[argument], outward[past], further))
        solved_keys = np.unique(row_keys(solved))
        if len(solved_keys) * _REPEATS <= len(solved):
            keys = row_keys(arguments)
            new = ~np.isin(keys, solved_keys)
            self._solved_keys = solved_keys
            self._keys, copies = np.unique(keys[new], return_inverse=True)
            self._masses = np.bincount(copies, weights[new])

    @property
    def kinds(self) -> int:
        """How many tails are unsolved; and one more if there are new values."""
        return len(self._tails) + bool(len(self._keys))

    def score(self, arguments: Array) -> Array:
        """How much each row needs solving. Every kind of novelty gets as many solves; within a tail, every
        decade of probability does; and among new values, every value.
        """
        scores = np.zeros(len(arguments))
        for argument, sign, end, values, further in self._tails:
            outward = sign * arguments[:, argument]
            beyond = further[np.minimum(values.searchsorted(outward), len(values) - 1)]
            total = (-np.diff(further, append=0) / further[values.searchsorted(values)]).sum()
            scores += (outward > end) / beyond / total
        if len(self._keys):
            keys = row_keys(arguments)
            places = np.minimum(self._keys.searchsorted(keys), len(self._keys) - 1)
            masses = np.where(self._keys[places] == keys, self._masses[places], np.median(self._masses))
            scores += ~np.isin(keys, self._solved_keys) / masses / len(self._keys)
        return scores
