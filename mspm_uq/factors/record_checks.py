"""Tests of significance on columns of records: whether one is normal, and whether two are independent.

Both look hard at the tails, where a few records can carry all of the risk.
"""

from __future__ import annotations

import numpy as np

from mspm_uq.expressions.expression import Array

_MOST_FOR_SHAPIRO = 5000
"""Shapiro and Wilk's test has p-values up to here. Beyond, D'Agostino and Pearson's takes over."""
_TAIL_RECORDS = np.array([1, 2, 4, 8])
"""So many of the furthest records on each side are set against what a normal law allows."""
_RECORDS_PER_TAIL_RECORD = 4
"""A tail is tested only if there are this many times as many records in all."""


def normality(numbers: Array) -> float:
    """The p-value, with Bonferroni's correction over the shape and the two tails."""
    from scipy import stats

    count = len(numbers)
    if count < 3 or not np.ptp(numbers):
        return 0.0
    # Ties would count against a normal law, so each number is spread over the step that it was rounded to.
    step = np.diff(np.unique(numbers)).min()
    numbers = np.sort(numbers) + step * np.random.default_rng(0).random(count)
    scores = np.sort((numbers - numbers.mean()) / numbers.std(ddof=1))
    shape = (stats.shapiro if count <= _MOST_FOR_SHAPIRO else stats.normaltest)(scores).pvalue
    furthest = _TAIL_RECORDS[count >= _RECORDS_PER_TAIL_RECORD * _TAIL_RECORDS]
    limits = np.array([-scores[furthest - 1], scores[-furthest]])
    tails = stats.binom.sf(furthest - 1, count, stats.norm.sf(limits))
    return float(2 * min(shape, tails.size * tails.min() if tails.size else 1))


def independence(numbers: Array, other: Array, *, other_is_discrete: bool) -> float:
    """The p-value of Fisher's exact test, with Bonferroni's correction over many two-by-two tables.

    Each table asks whether the k highest, lowest or most extreme of `numbers` are too often, or too seldom,
    the records that are so in `other`, or that are in one of its states. k runs from a half down to 2.
    """
    from scipy import special, stats

    count = len(numbers)
    ranks = _ranks(numbers, seed=1)
    other = other if other_is_discrete else _ranks(other, seed=2)
    tables = []
    size = count // 2
    while size >= 2:
        for ours in _ends(ranks, size):
            if other_is_discrete:
                theirs = np.bincount(other)
                shared = np.bincount(other[ours], minlength=len(theirs))
            else:
                ends = _ends(other, size)
                theirs = ends.sum(1)
                shared = ends[:, ours].sum(1)
            tables.append(np.broadcast_arrays(shared, theirs, ours.sum()))
        size //= 2
    if not tables:
        return 1.0
    shared, theirs, drawn = np.concatenate(tables, axis=1)
    # SciPy's tails are slow, so only the table that is furthest out by the G statistic is asked of it.
    cells = np.array([shared, theirs - shared, drawn - shared, count - theirs - drawn + shared])
    expected = np.array([theirs * drawn, theirs * (count - drawn), (count - theirs) * drawn]) / count
    expected = np.vstack([expected, count - expected.sum(0)])
    worst = special.kl_div(cells, np.maximum(expected, 0)).sum(0).argmax()
    return float(len(shared) * stats.fisher_exact(cells[:, worst].reshape(2, 2)).pvalue)


def quarters_of(numbers: Array) -> Array:
    """By rank, from 0 to 3."""
    return _ranks(numbers, seed=1) * 4 // len(numbers)


def homogeneity(quarters: Array, groups: Array) -> float:
    """The p-value of Pearson's chi-squared test that each group has the same share in each quarter."""
    from scipy import stats

    table = np.bincount(4 * groups + quarters, minlength=4 * (groups.max() + 1)).reshape(-1, 4)
    table = table[table.any(1)][:, table.any(0)]
    return float(stats.chi2_contingency(table).pvalue)


def ranks_within(numbers: Array, groups: Array) -> Array:
    """Each number's rank within its group, scaled from 0 to 1. They say nothing of the group."""
    ranks = np.empty(len(numbers))
    jitter = np.random.default_rng(3).random(len(numbers))
    for group in np.unique(groups):
        members = groups == group
        ranks[members] = (_ranks(numbers[members], seed=4) + jitter[members]) / members.sum()
    return ranks


def _ranks(numbers: Array, seed: int) -> Array:
    """Ties fall at random, and not by the order of the rows, which two columns would share."""
    order = np.lexsort((np.random.default_rng(seed).random(len(numbers)), numbers))
    return np.argsort(order)


def _ends(ranks: Array, size: int) -> Array:
    """(3, records): the lowest, the highest, and half as many of each."""
    from_top = len(ranks) - 1 - ranks
    return np.array([ranks < size, from_top < size, np.minimum(ranks, from_top) < size // 2])
