"""A large chain whose fastest rate is far above the pace of its results, by rational steps.

Each step applies the Padé (4, 5) approximant of the exponential, which damps fast modes at any length, in
three sparse solves. Steps are halved until two runs agree. Elimination keeps to the diagonal, so small
probabilities are not mixed with large ones.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Unsettled

_MOST_FLOPS = 3e11
"""Of a banded elimination, which bounds the sparse one."""
_FLOORS = (1e-22, 1e-10)
"""Errors are relative to a value plus the first of these that they can be."""


def _fractions() -> list[tuple[complex, complex]]:
    """Poles and residues. One of each conjugate pair stands for both."""
    top, bottom = (
        np.polynomial.Polynomial([math.comb(n, k) * math.factorial(9 - k) * sign**k for k in range(n + 1)])
        for n, sign in ((4, 1.0), (5, -1.0))
    )
    poles = [
        pole - bottom(pole) / bottom.deriv()(pole)
        for pole in map(complex, bottom.roots())
        if pole.imag > -1e-6
    ]
    found = [(pole, top(pole) / bottom.deriv()(pole)) for pole in poles]
    return [(p, 2 * r) if p.imag > 1e-6 else (p.real, r.real) for p, r in found]


def is_narrow(generator: Any) -> bool:
    from scipy.sparse import csgraph

    links = abs(generator + generator.T).tocsr()
    place = np.argsort(csgraph.reverse_cuthill_mckee(links, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[links.indices], np.minimum(links.indptr[:-1], links.nnz - 1))
    return bool((widths.astype(float) ** 2).sum() <= _MOST_FLOPS)


def by_rational_steps(
    generator: Any, start: Array, rewards: Array, times: Array, stop: Array
) -> tuple[Array, Array, Array, float, float]:
    """`generator` is (to, from). Gives curves, their integrals, stays, a relative error and its floor."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    identity = sparse.identity(len(start))
    factors = dict[int, list[Any]]()
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}

    def march(parts: int) -> list[Array]:
        now = start
        stays = np.zeros(len(start))
        curves, integrals = np.zeros((2, rewards.shape[1], len(times)))
        curves[:, 0] = start @ rewards
        for point in range(1, len(times)):
            count = parts * (4 if point <= 2 else 1)
            step = times[1] / count
            if count not in factors:
                factors[count] = [
                    (splu((step * generator - p * identity).tocsc(), **options), p, r)
                    for p, r in _fractions()
                ]
            for _ in range(count * (not stop[0])):
                solved = [
                    (factorised.solve(now.astype(type(p))), p, r) for factorised, p, r in factors[count]
                ]
                now = np.sum([(r * x).real for x, _, r in solved], 0)
                stays += step * sum((r / p * x).real for x, p, r in solved)
            curves[:, point], integrals[:, point] = now @ rewards, stays @ rewards
        return [curves, integrals, stays]

    rounding = 1e-11 + 1e-15 * abs(generator.diagonal()).max() * times[-1]
    before = march(1)
    for parts in (2, 4, 8, 16):
        found = march(parts)
        gaps, sizes = (
            np.concatenate(
                [
                    np.abs(arrays[0]).ravel(),
                    np.abs(arrays[1]).ravel() / times[-1],
                    np.abs(arrays[2]) / times[-1],
                ]
            )
            for arrays in ([new - old for new, old in zip(found, before, strict=True)], found)
        )
        for floor in _FLOORS[: 1 + (parts >= 8)]:
            if (error := (gaps / (sizes + floor)).max()) <= 1e-5 and rounding < 1e-4:
                return found[0], found[1], np.maximum(found[2], 0), error + rounding, floor
        before = found
        factors = {count: factorised for count, factorised in factors.items() if count > parts}
    raise Unsettled(f"its {len(start):,} states are too many for rates so fast, and it does not settle")
