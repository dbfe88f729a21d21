"""Rows of the unit cube, and the keys of random streams. All of it follows from the seed."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from mspm_uq.expressions.expression import Array

REPLICATES = 8
"""Stratified rows are not independent, so their error is measured across this many independent sets."""


class Purpose(IntEnum):
    """Keeps the uses of one seed apart. Stored results depend on these numbers."""

    ROWS = 0
    HISTORIES = 1
    DESIGN = 2
    DESIGN_HISTORIES = 3
    BOOTSTRAP = 4
    MATCHING = 5
    PROBES = 6
    RECORDS = 7
    POSTERIOR = 8
    TAILS = 9
    SEARCH = 10
    PILOTS = 11
    PROPOSED = 12
    RESAMPLING = 13
    VERIFYING = 14
    FAN = 15
    SCREENING = 16
    FAVOURED = 17
    UNITS = 18
    DRIVERS = 19


_COARSE_BITS = 30
"""The bits of the Sobol points that are made for the purposes below."""
_COARSE = (Purpose.DESIGN, Purpose.DRIVERS)
"""These make many sets of Sobol points, and scrambling all 52 bits would take five times as long. Their
points lie in the middles of cells of 1e-9, and reach a further tail through proposals.
"""


def generator(seed: int, purpose: Purpose, part: int = 0) -> np.random.Generator:
    return np.random.default_rng([purpose, part, seed])


def streams(seed: int, purpose: Purpose, count: int) -> Array:
    """The keys of `count` random streams. More rows only add keys at the end."""
    return generator(seed, purpose).integers(2**64, size=count, dtype=np.uint64)


def replicates_of(method: str, count: int) -> int:
    """Row i belongs to replicate i % this."""
    return count if method == "random" else min(REPLICATES, count)


def whole_replicates(count: int) -> int:
    """The count, rounded up so that every replicate has as many."""
    return REPLICATES * -(-count // REPLICATES)


def systematic_resample(weights: Array, count: int, *, total: float = 1.0, offset: float = 0.5) -> Array:
    """`count` rising indices, each about as often as it weighs. The weights sum to `total`."""
    marks = (np.arange(count) + offset) / count * total
    return np.minimum(weights.cumsum().searchsorted(marks), len(weights) - 1)


def unit_rows(
    method: str, count: int, dimensions: int, seed: int, purpose: Purpose, replicates: int
) -> Array:
    """(count, dimensions). Except in a Latin hypercube, more rows only add rows at the end."""
    if method == "random":
        return inside(generator(seed, purpose).random((count, dimensions)))
    rows = np.empty((count, dimensions))
    for replicate in range(replicates):
        members = rows[replicate::replicates]
        rng = generator(seed, purpose, replicate)
        if method != "latin-hypercube":
            doublings = (len(members) - 1).bit_length()
            members[:] = _sobol(dimensions, doublings, rng, purpose in _COARSE)[: len(members)]
        else:
            members[:] = _latin_hypercube(dimensions, len(members), rng)
    return inside(rows)


def _sobol(dimensions: int, doublings: int, rng: np.random.Generator, is_coarse: bool) -> Array:
    if dimensions > 1:
        from scipy.stats import qmc

        if is_coarse:
            corners = qmc.Sobol(dimensions, bits=_COARSE_BITS, rng=rng).random_base2(doublings)
            return corners + 0.5 ** (_COARSE_BITS + 1)
        return qmc.Sobol(dimensions, bits=52, rng=rng).random_base2(doublings)
    # On a line, scrambled Sobol points are just this: each new one goes in the empty half of an old
    # one's interval. It spares the commonest study half a second of importing scipy.stats.
    points = rng.random(1)
    for _ in range(doublings):
        halves = 2 * len(points)
        points = np.append(points, (((points * halves).astype(int) ^ 1) + rng.random(len(points))) / halves)
    return points[:, None]


def _latin_hypercube(dimensions: int, count: int, rng: np.random.Generator) -> Array:
    from scipy.stats import qmc

    return qmc.LatinHypercube(dimensions, rng=rng).random(count)


def inside(unit: Array) -> Array:
    """The points, moved off the faces of the cube, where an unbounded factor would be infinite."""
    return np.clip(unit, 2.0**-53, 1 - 2.0**-53)
