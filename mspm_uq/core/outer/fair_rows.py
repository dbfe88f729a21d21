"""Equally weighted rows from a weighted sample, for programs that average `rows.csv` without weights."""

from __future__ import annotations

import numpy as np

from mspm_uq.core.outer.sample import Sample
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.sampling import Purpose, generator, systematic_resample

_MOST_NUMBERS = 4e6
"""The most rows times columns that are listed. It bounds the size of the file."""
_UNFAIR = 0.25
"""More rows are listed if their plain mean has a relative error above this. A free choice."""
_FAIR = 0.05
"""The relative error that the longer list must then meet. A free choice."""
_MOST_ROWS = 20_000
"""The most rows that are listed."""
_SIZES_TRIED = 100
"""How many lengths of the list are tried, in geometric steps."""


def fair_rows(sample: Sample, column: int, count: int, seed: int) -> Array | None:
    """The samples to list, by systematic resampling in order of one column.

    There are `count`; or more, if that is too few for the rare samples that carry the mean, and more will do.
    If no number will, the mean lies in a tail, and it gives None.
    """
    values = sample.value[:, column]
    rng = generator(seed, Purpose.RESAMPLING)
    order = np.argsort(values, kind="stable")
    weights = sample.weights[order]
    mean = sample.mean[column]
    offset = rng.random()

    def chosen(size: int) -> Array:
        return order[systematic_resample(weights, size, offset=offset)]

    def is_within(size: int, share: float) -> bool:
        return bool(abs(values[chosen(size)].mean() - mean) <= share * (sample.weights @ np.abs(values)))

    if not is_within(count, _UNFAIR):
        most = min(_MOST_NUMBERS / sample.value.shape[1], _MOST_ROWS)
        sizes = np.unique(np.geomspace(count, max(most, count), _SIZES_TRIED).astype(int)).tolist()
        count = next((size for size in sizes if is_within(size, _FAIR)), 0)
    return rng.permutation(chosen(count)) if count else None
