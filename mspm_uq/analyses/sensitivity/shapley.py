"""Shapley effects (Song, Nelson and Staum, 2016): each input's share of the variance, which is well defined
under dependence.

Let V(S) = E Var(Y | inputs in S) = E (Y - Y')² / 2, where Y' keeps the inputs in S and draws the others
given those. An input's effect is the mean fall in V, over all orders, when it joins those before it.
Up to five inputs, every set is taken. Beyond that, the base samples of a replicate are shared among a few
random orders and their reverses, which is exact for all that two inputs share (Mitchell and others, 2022).

A pair of points is the same pair if they are exchanged. So if the first comes from a tilted law, the pair
weighs 2 / (r + r'), where r is the ratio of that law's density to the true one.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from mspm_uq.analyses.sensitivity.holding import Holder, holder_of
from mspm_uq.analyses.sensitivity.ranked_inputs import (
    Ranking,
    Shares,
    settling_sizes,
    shares_over_time,
    swapped,
)
from mspm_uq.analyses.sensitivity.sampling_law import draw_pairs
from mspm_uq.core.findings import Findings
from mspm_uq.core.outer.space import Points
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import REPLICATES, Purpose, generator

RANKED_BY = "shapley"
_MOST_FOR_EVERY_SET = 5
"""Up to this many inputs, every subset of them is evaluated. With more, random orders are."""
_ORDERS = 4
"""The random orders for each replicate, each with its reverse. It must be a power of two, as the base samples
are.
"""
_GOAL = 0.005
"""The half-width that is sought for an effect at the horizon."""
_LARGE_MISMATCH = 0.02
"""A warning is given if holding factors only roughly may shift an effect by more than this."""
Held = frozenset[int]
"""Some of the ranked inputs."""


class _Design:
    def __init__(self, ranking: Ranking) -> None:
        self._ranking = ranking
        self._space = ranking.response.space
        owner = {name: index for index, group in enumerate(ranking.ranked.values()) for name in group.factors}
        self._owners = [[owner[name] for name in group.factors] for group in ranking.linked]
        self.holders: dict[int, Holder] = {
            at: holder_of(ranking, group, not ranking.tied.isdisjoint(group.factors))
            for at, group in enumerate(ranking.linked)
            if len(set(self._owners[at])) > 1
        }
        self.inputs = len(ranking.ranked)

    def _holding(self, base: Points, partner: Points, held: Held) -> Points:
        whole: tuple[int, ...] = ()
        for at, (group, owners) in enumerate(zip(self._ranking.linked, self._owners, strict=True)):
            places = tuple(place for place, owner in enumerate(owners) if owner in held)
            if len(places) == len(owners):
                whole += group.columns
            elif places:
                partner = self.holders[at].hold(base, partner, places)
        return swapped(self._space, partner, base, whole)

    def falls(self, ranking: Ranking, count: int) -> Array:
        """(replicates, base samples, inputs, times): each one's term of each effect."""
        pairs = [
            draw_pairs(ranking.response, ranking.law, count, replicate) for replicate in range(REPLICATES)
        ]
        base = Points.join([pair.base for pair in pairs])
        partner = Points.join([pair.partner for pair in pairs])
        outputs, ratios = ranking.at(base)

        def left(points: Points) -> Array:
            """Each base sample's term of V."""
            others, other_ratios = ranking.at(points)
            return np.nan_to_num((outputs - others) ** 2) / (ratios + other_ratios)[:, None]

        falls = np.zeros((len(outputs), self.inputs, outputs.shape[1]))
        if self.inputs <= _MOST_FOR_EVERY_SET:
            for size in range(self.inputs):
                for held in map(frozenset, itertools.combinations(range(self.inputs), size)):
                    falls += (
                        self._coefficients(held)[:, None] * left(self._holding(base, partner, held))[:, None]
                    )
            return falls.reshape(REPLICATES, count, *falls.shape[1:])
        orders, blocks = zip(*self._orders(count), strict=True)
        back = np.argsort(np.concatenate(blocks))
        before = left(partner)
        for size in range(1, self.inputs + 1):
            after = np.zeros(before.shape)
            if size < self.inputs:
                parts = [
                    self._holding(base.take(block), partner.take(block), frozenset(order[:size]))
                    for order, block in zip(orders, blocks, strict=True)
                ]
                after = left(Points.join(parts).take(back))
            for order, block in zip(orders, blocks, strict=True):
                falls[block, order[size - 1]] = (before - after)[block]
            before = after
        return falls.reshape(REPLICATES, count, *falls.shape[1:])

    def _coefficients(self, held: Held) -> Array:
        """The coefficient of this set's V in each input's effect: as the set that it joins, or as the one
        that it leaves.
        """
        joins = 1 / (self.inputs * math.comb(self.inputs - 1, len(held)))
        leaves = 1 / (self.inputs * math.comb(self.inputs - 1, max(len(held) - 1, 0)))
        return np.array([-leaves if index in held else joins for index in range(self.inputs)])

    def _orders(self, count: int) -> Iterator[tuple[list[int], Array]]:
        """Each order, with the base samples that take it."""
        rng = generator(self._ranking.response.problem.rows_seed, Purpose.BOOTSTRAP)
        for replicate in range(REPLICATES):
            blocks = replicate * count + rng.permutation(count).reshape(min(_ORDERS, count // 2), 2, -1)
            for forward, backward in blocks:
                order = rng.permutation(self.inputs).tolist()
                yield order, forward
                yield order[::-1], backward


def analyse(findings: Findings, ranking: Ranking) -> int:
    """Returns the number of base samples."""
    design = _Design(ranking)
    confidence = ranking.confidence
    horizon = ranking.horizon or ranking

    def effects(falls: Array) -> Shares:
        parts = falls.mean(1)
        return Shares.pooled(parts, parts.sum(1, keepdims=True))

    def estimate(ranking: Ranking, count: int) -> tuple[Shares, Array]:
        falls = design.falls(ranking, count)
        return effects(falls), falls

    each = 2**design.inputs if design.inputs <= _MOST_FOR_EVERY_SET else design.inputs + 1
    # Each base sample also keeps a term for every input and time.
    each = max(2 * each, design.inputs * len(ranking.response.columns) // 4)
    shares, margins, falls, count = shares_over_time(ranking, each, estimate, _GOAL)
    mismatch = max((holder.mismatch for holder in design.holders.values()), default=0.0)

    def add(name: str, axis: str, shares: Array, margins: Array) -> None:
        # The true effects are not negative and sum to 1. Noise can put an estimate outside that.
        shares = np.where(np.abs(shares) < 1e-12, 0, np.maximum(shares, 0))
        with np.errstate(invalid="ignore"):
            findings.add(name, ("input", axis), shares / shares.sum(0))
        findings.add(f"{name}_conf", ("input", axis), margins + mismatch)

    add("shapley", "index_time", shares, margins)
    sizes = settling_sizes(count)
    findings.labels["samples"] = sizes
    settling = [effects(falls[:, : size // REPLICATES, :, -1:]) for size in sizes]
    shares = np.hstack([some.value for some in settling])
    sampled = np.hstack([some.margins(confidence) for some in settling])
    add(
        "settling",
        "samples",
        shares,
        horizon.misfit.at(slice(-1, None)).with_sampling(shares, sampled, confidence),
    )
    if mismatch > _LARGE_MISMATCH:
        findings.warn(
            "Dependent factors could be held fixed only roughly, which may shift an effect by "
            f"{mismatch:.2f}; "
            "the intervals allow for it. Put some in sensitivity.groups, or give more records."
        )
    return count
