"""Correlated factors, by a normal copula: their normal scores are a Cholesky factor times independent ones.

A rank correlation ρ is a correlation of 2 sin(π ρ / 6) between the scores (Kruskal, 1958).
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mspm_uq.errors import StudyError, listing, require_known
from mspm_uq.expressions.expression import Array, symbol
from mspm_uq.factors.factor_keys import Correlation
from mspm_uq.factors.graph import merge_overlapping
from mspm_uq.factors.sampling import inside
from mspm_uq.factors.sources import Rows, Source, Stated

_KEY = "correlation.pairs"


@dataclass(frozen=True)
class Correlated(Source):
    marginal: Stated
    loadings: Array

    @property
    def needs(self) -> frozenset[str]:
        return self.marginal.needs

    @property
    def continuous(self) -> bool:
        return True

    def draw(self, rows: Rows, unit: Array) -> Array:
        from scipy.special import ndtr, ndtri

        level = inside(ndtr((ndtri(unit[:, self.columns]) * self.loadings).sum(1)))
        return self.marginal.draw(rows, np.broadcast_to(level[:, None], unit.shape))


def correlated_sources(correlation: Correlation, sources: Mapping[str, Source]) -> dict[str, Source]:
    stated: dict[frozenset[str], float] = {}
    for *names, value in correlation.pairs:
        for name in names:
            require_known(symbol(name), sources, "factor", _KEY)
            source = sources[symbol(name)]
            if not (isinstance(source, Stated) and source.continuous and source.probabilities is None):
                raise StudyError(
                    f"{name!r} has no single continuous law of its own; link it to others by a network", _KEY
                )
        pair = frozenset(map(symbol, names))
        if len(pair) < 2 or stated.setdefault(pair, value) != value:
            raise StudyError(f"give {listing(names)} as one pair of two factors, once", _KEY)
        if not -1 < value < 1:
            raise StudyError(
                f"{listing(names)} have {value:g}, and a correlation lies between -1 and 1; for those "
                "ends, make one a parameter that follows the other",
                _KEY,
            )
    found = dict[str, Source]()
    order = list(sources)
    for group in merge_overlapping([{order.index(name) for name in pair} for pair in stated if stated[pair]]):
        names = [order[index] for index in sorted(group)]
        given = np.array([[stated.get(frozenset((a, b)), float(a == b)) for a in names] for b in names])
        matrix = 2 * np.sin(np.pi * given / 6) if correlation.kind == "rank" else given
        if not _is_possible(matrix):
            raise _impossible(names, given, matrix)
        columns = np.array([sources[name].columns[0] for name in names])
        for name, row in zip(names, np.linalg.cholesky(matrix), strict=True):
            marginal = sources[name]
            assert isinstance(marginal, Stated)
            found[name] = Correlated(marginal.key, tuple(columns[row != 0].tolist()), marginal, row[row != 0])
    return found


def _is_possible(matrix: Array) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] > 1e-12)


def _impossible(names: list[str], given: Array, matrix: Array) -> StudyError:
    """The error for correlations that no copula has. It names a set of factors from which none can be left
    out.
    """
    kept = list(range(len(names)))
    for index in range(len(names)):
        others = [other for other in kept if other != index]
        if not _is_possible(matrix[np.ix_(others, others)]):
            kept = others
    pairs = "; ".join(
        f"{names[a]} and {names[b]}, {given[a, b]:g}" for a, b in itertools.combinations(kept, 2)
    )
    return StudyError(
        f"no normal copula has these correlations together: {pairs}. Weaken one; a pair that is left "
        "out is 0",
        _KEY,
    )
