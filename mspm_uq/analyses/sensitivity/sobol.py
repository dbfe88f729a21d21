"""Sobol indices, by SALib's estimators (Saltelli and others, 2010), on weighted points.

A base point A and its partner B give two more: AB, which is A with one input taken from B, and BA. Exchanging
A with B, or with AB, only permutes the four, and leaves their joint density as it was. So each may stand
first in turn, and if A comes from a tilted law, the four together weigh 4 / (r(A) + r(B) + r(AB) + r(BA)).
Here r is the ratio of that law's density to the true one. A tail is then seen whichever point falls in it.

SALib's estimators are means of products of two outputs, so each output is scaled by the root of its weight.
They give the parts of the variance. The whole is taken as half the mean square of f(A) - f(B). That needs no
mean; and for an input that explains most of the variance, its noise is that of the part, and so cancels.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator

import numpy as np

from mspm_uq.analyses.sensitivity.ranked_inputs import (
    Ranking,
    Shares,
    pooled_share,
    settling_sizes,
    shares_over_time,
    swapped,
)
from mspm_uq.analyses.sensitivity.sampling_law import draw_pairs
from mspm_uq.core.findings import Findings
from mspm_uq.core.outer.space import Points
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import REPLICATES

RANKED_BY = "ST"
Columns = tuple[int, ...]


class Quartets:
    """The base points and their partners, for all the replicates, one after another."""

    def __init__(self, ranking: Ranking, count: int) -> None:
        self._ranking = ranking
        self._count = count
        pairs = [
            draw_pairs(ranking.response, ranking.law, count, replicate) for replicate in range(REPLICATES)
        ]
        self.base = Points.join([pair.base for pair in pairs])
        self.partner = Points.join([pair.partner for pair in pairs])
        self._known = [ranking.at(self.base), ranking.at(self.partner)]

    def of(self, columns: Columns) -> tuple[Array, Array]:
        """For the input behind these columns of the cube: the outputs at A, B, AB and BA, as (4, replicates,
        points, times), and the weight of each quartet.
        """
        space = self._ranking.response.space
        more = [
            self._ranking.at(swapped(space, one, other, columns))
            for one, other in itertools.permutations([self.base, self.partner])
        ]
        outputs, ratios = (np.array(each) for each in zip(*self._known, *more, strict=True))
        weights = 4 / ratios.sum(0)
        return outputs.reshape(4, REPLICATES, self._count, -1), weights.reshape(REPLICATES, self._count, 1)


def _estimates(outputs: Array, weights: Array) -> Array:
    """(3, replicates, times): the first-order part of the variance, the total part, and the whole."""
    from SALib.analyze.sobol import first_order, total_order

    a, b, ab, ba = np.moveaxis(np.nan_to_num(outputs) * np.sqrt(weights), 2, 1)
    # Each of the four stands first once. The signs make the mean 0, which SALib takes off in its variance.
    first = np.vstack([a, ab, -b, -ba])
    mixed = np.vstack([ab, a, -ba, -b])
    second = np.vstack([b, ba, -a, -ab])
    variance = (first**2).mean(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of an output that is constant.
        shares = first_order(first, mixed, second), total_order(first, mixed, second)
    whole = ((a - b) ** 2 + (ab - ba) ** 2).mean(0) / 4
    return np.array([np.nan_to_num(shares[0]) * variance, np.nan_to_num(shares[1]) * variance, whole])


def _each_input(ranking: Ranking, quartets: Quartets, sizes: list[int]) -> Iterator[tuple[Array, Array]]:
    """Yields each input's estimates; and those at the horizon from only the first base samples, for each of
    the `sizes`.
    """
    for group in ranking.ranked.values():
        outputs, weights = quartets.of(group.columns)
        firsts = (slice(size // REPLICATES) for size in sizes)
        settling = [_estimates(outputs[:, :, some, -1:], weights[:, some]) for some in firsts]
        yield _estimates(outputs, weights), np.concatenate(settling, -1)


def _shares(estimates: Array) -> Shares:
    """(first-order and total, inputs, any), from (inputs, 3, replicates, any)."""
    by_replicate = estimates.transpose(2, 1, 0, 3)
    return Shares.pooled(by_replicate[:, :2], by_replicate[:, 2:])


def analyse(findings: Findings, ranking: Ranking) -> int:
    """Returns the number of base samples."""
    confidence = ranking.confidence
    horizon = ranking.horizon or ranking

    def estimate(ranking: Ranking, count: int) -> tuple[Shares, Shares]:
        quartets = Quartets(ranking, count)
        each = zip(*_each_input(ranking, quartets, settling_sizes(count * REPLICATES)), strict=True)
        estimates, settling = (np.array(part) for part in each)
        return _shares(estimates), _shares(settling)

    shares, margins, settling, count = shares_over_time(ranking, 2 * len(ranking.ranked) + 2, estimate)
    for place, name in enumerate(("S1", "ST")):
        findings.add(name, ("input", "index_time"), np.clip(shares[place], 0, 1))
        findings.add(f"{name}_conf", ("input", "index_time"), margins[place])
    findings.labels["samples"] = settling_sizes(count)
    totals = settling.value[1]
    margins = settling.margins(confidence)[1]
    misfit = horizon.misfit.at(slice(-1, None))
    findings.add("settling", ("input", "samples"), np.clip(totals, 0, 1))
    findings.add("settling_conf", ("input", "samples"), misfit.with_sampling(totals, margins, confidence))
    if ranking.settings.second_order or ranking.settings.method == "chaos":
        _add_pairs(findings, horizon, count)
    return count


def _add_pairs(findings: Findings, ranking: Ranking, count: int) -> None:
    """At the horizon: the first-order index of the two together, less that of each. There are many pairs, so
    they may get fewer base samples.
    """
    groups = list(ranking.ranked.values())
    confidence = ranking.confidence
    affordable = min(ranking.response.most_points // (4 * len(groups) ** 2), 2 * count // len(groups))
    wanted = max(affordable, ranking.settings.samples, 2 * REPLICATES)
    fewer = min(count, 1 << (wanted.bit_length() - 1))
    quartets = Quartets(ranking, fewer // REPLICATES)

    def by_replicate(columns: Columns) -> Array:
        outputs, weights = quartets.of(columns)
        part, _, whole = _estimates(outputs[..., -1:], weights)
        share = part.sum(0) / np.where(whole.sum(0) > 0, whole.sum(0), np.nan)
        return share + (part - share * whole) / np.where(whole.mean(0) > 0, whole.mean(0), np.nan)

    alone = [by_replicate(group.columns) for group in groups]
    shares, margins = np.full((2, len(groups), len(groups)), np.nan)
    final = ranking.misfit.at(slice(-1, None))
    for one, other in itertools.combinations(range(len(groups)), 2):
        parts = by_replicate(groups[one].columns + groups[other].columns) - alone[one] - alone[other]
        share, margin = pooled_share(parts, np.ones(parts.shape), confidence)
        shares[[one, other], [other, one]] = np.clip(share, 0, 1)
        margins[[one, other], [other, one]] = final.with_sampling(share, margin, confidence)
    findings.labels["other_input"] = list(ranking.ranked)
    findings.add("S2", ("input", "other_input"), shares)
    findings.add("S2_conf", ("input", "other_input"), margins)
