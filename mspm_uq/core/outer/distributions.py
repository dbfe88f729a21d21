"""The law of an output over the factors, beyond its band."""

from __future__ import annotations

import numpy as np

from mspm_uq.core.distribution import LEVELS, Distribution
from mspm_uq.core.findings import BAND_HIGH, BAND_LOW, MEDIAN
from mspm_uq.core.outer.bands import quantiles
from mspm_uq.core.outer.design import EXACT
from mspm_uq.core.outer.sample import Sample
from mspm_uq.expressions.expression import Array

_FURTHEST_SCORE = 4.5
"""The search for a level stops at this normal score. Past it lies 3e-6, which no sample of draws resolves."""
_SECTIONS = 6
"""Each round of the search for a level cuts its bracket into this many parts."""
_ROUNDS = 4
"""After this many rounds the bracket is under 0.003 in probability."""


def distribution_of(sample: Sample, table: Array, statistics: Array, confidence: float) -> Distribution:
    """The law of each column, from the `table` of its quantiles at `LEVELS`. A few enumerated samples are
    their own law.
    """
    present = sample.weights > 0
    if (sample.replicate == EXACT).all() and present.sum() <= len(LEVELS):
        return Distribution.of_few(sample.value[present], sample.weights[present])
    table = np.where(sample.is_probability, np.clip(table, 0, 1), table)
    return through_band(table, statistics, confidence)


def through_band(table: Array, statistics: Array, confidence: float) -> Distribution:
    """The table at `LEVELS`, made to agree with the band and the median, which may have been found more
    closely.
    """
    tail = (1 - confidence) / 2
    table = np.maximum.accumulate(table, 0)
    for level, value in zip((tail, 0.5, 1 - tail), statistics[[BAND_LOW, MEDIAN, BAND_HIGH]], strict=True):
        table[level + 1e-9 > LEVELS] = np.minimum(table[level + 1e-9 > LEVELS], value)
        table[level - 1e-9 < LEVELS] = np.maximum(table[level - 1e-9 < LEVELS], value)
    return Distribution(table)


def share_at_or_under(sample: Sample, bound: float, confidence: float) -> tuple[float, float, float]:
    """The probability that the sample's one column is at or under `bound`, and the ends of its interval.

    It is the level whose quantile is the bound, so the two always agree. The ends of that quantile's interval
    give its own.
    """
    from scipy.special import ndtr

    if (sample.replicate == EXACT).all() and sample.histories is None:
        value = sample.value[:, 0]
        error = sample.spread[:, 0]
        share, least, most = (
            min(float(sample.weights @ (each <= bound)), 1.0)
            for each in (value, value + error, value - error)
        )
        return share, least, most
    known: dict[float, list[float]] = {}

    def bracket(part: int) -> tuple[float, float]:
        """The scores between which this part of the quantiles passes the bound."""
        over = min((score for score, parts in known.items() if parts[part] > bound), default=np.inf)
        return max((score for score in known if score < over), default=-np.inf), over

    parts = (0, 2, 1)  # The higher the quantiles lie, the less is under the bound.
    brackets = [(-_FURTHEST_SCORE, _FURTHEST_SCORE)]
    for _ in range(_ROUNDS):
        tried = {
            score
            for ends in brackets
            if np.isfinite(ends).all()
            for score in np.linspace(*ends, _SECTIONS + 1).tolist()
        }
        scores = sorted(tried - known.keys())
        if scores:
            found = quantiles(sample, ndtr(scores).tolist(), confidence, [np.zeros(1, int)])
            known.update(zip(scores, np.array(found[:3])[..., 0].T.tolist(), strict=True))
        brackets = list(map(bracket, parts))
    (low, high), (least_score, _), (_, most_score) = brackets
    score = low + high
    if np.isfinite(score):
        score = np.interp(bound, [known[low][0], known[high][0]], [low, high])
    share = float(ndtr(score))
    return share, min(float(ndtr(least_score)), share), max(float(ndtr(most_score)), share)
