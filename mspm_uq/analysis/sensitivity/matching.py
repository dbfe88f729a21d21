"""Draws some factors given the others, for any kind of dependence.

Rows of factors cost next to nothing beside solving them. So a large pool is drawn from the joint
distribution, and a row is matched to the pool's nearest in the factors that are held, in normal scores.
Discrete values match exactly, and the member is then chosen at random among equals.

A table, a posterior or a weighted sample has only so many records, each many times in the pool. A value that
one record alone has would match that very record, as if it fixed all the other factors. So one of its
neighbours is taken, each in proportion to its weight.
"""

from __future__ import annotations

import numpy as np

from mspm_uq.factors.inputs import Group, Inputs
from mspm_uq.factors.sampling import Purpose, unit_rows
from mspm_uq.factors.sources import Recorded
from mspm_uq.model.expression import Array

POOL = 2**17


class Matcher:
    def __init__(self, inputs: Inputs, group: Group, base: Array, seed: int) -> None:
        """`base` (rows, the group's factors) holds the rows to find matches for."""
        from scipy.special import ndtri

        unit = unit_rows("sobol", POOL, inputs.dimensions, seed, Purpose.MATCHING, 1)
        self.pool = inputs.draw(unit).matrix(group.factors)
        tables = [source for name in group.factors if isinstance(source := inputs.sources[name], Recorded)]
        tables += inputs.draws if set(inputs.learn) & set(group.factors) else []
        self._records = tables[0].record(unit) if tables else None
        self._neighbours = 8 if tables and tables[0].shares is not None else 1
        ordered = np.sort(self.pool, axis=0)

        def scores(values: Array) -> Array:
            ranks = [
                column.searchsorted(x, "left") + column.searchsorted(x, "right")
                for column, x in zip(ordered.T, values.T, strict=True)
            ]
            return ndtri((np.transpose(ranks) + 1) / (2 * POOL + 2))

        self._pool_scores, self._base_scores = scores(self.pool), scores(base)
        self.mismatch = 0.0
        """The worst share of the held factors' variance that a set of matches has got wrong."""

    def match(self, held: list[int], rows: Array, u: Array) -> Array:
        """Rows of the pool that agree with these base rows in the held factors. `u` chooses among equals."""
        from scipy.spatial import KDTree

        scores = self._pool_scores[:, held]
        order = np.lexsort(scores.T) if len(held) > 1 else np.argsort(scores[:, 0], kind="stable")
        starts = np.flatnonzero(np.append(True, np.diff(scores[order], axis=0).any(1)))
        sizes = np.diff(np.append(starts, POOL))
        count = min(1 + self._neighbours, len(starts))
        distances, nearest = KDTree(scores[order[starts]], balanced_tree=False).query(
            self._base_scores[rows][:, held], k=[*range(1, count + 1)]
        )
        weights = np.eye(1, count).repeat(len(rows), 0)
        if self._records is not None and count > 1:
            records = self._records[order]
            lone = np.minimum.reduceat(records, starts) == np.maximum.reduceat(records, starts)
            # With weights, a light record may be missing from the pool, and so have no exact match.
            alone = lone[nearest[:, 0]] & ((distances[:, 0] == 0) | (self._neighbours > 1))
            weights[alone] = sizes[nearest[alone]] * (distances[alone] > 0)
        reached = weights.cumsum(1) / weights.sum(1, keepdims=True)
        index = np.arange(len(rows)), np.minimum((reached <= u[:, None]).sum(1), count - 1)
        taken, within = nearest[index], 1 - (reached[index] - u) * weights.sum(1) / weights[index]
        self.mismatch = max(self.mismatch, float((distances[index] ** 2).mean()) / (2 * len(held)))
        return self.pool[
            order[starts[taken] + np.clip(within * sizes[taken], 0, sizes[taken] - 1).astype(int)]
        ]
