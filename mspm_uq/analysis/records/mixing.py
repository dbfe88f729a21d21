"""Quadrature over the factors that vary from unit to unit."""

from __future__ import annotations

import numpy as np

from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.sampling import Purpose, inside, unit_rows
from mspm_uq.model.expression import Array

_FINE = 2**18
"""Points by which the probabilities of discrete values are counted."""


def mixing_rule(inputs: Inputs, names: list[str], base: Array, level: int) -> tuple[Array, Array]:
    """Rows of the cube, which differ from `base` in these factors' columns; and their weights."""
    smooth = set(inputs.continuous_columns())
    own = set(inputs.columns_behind(names)) - set(inputs.own_columns(inputs.learn))
    continuous = sorted(own & smooth)
    discrete = sorted(own - smooth)
    cases, chances = _discrete(inputs, names, discrete, base)
    points, weights = _continuous(len(continuous), level)
    unit = np.repeat(cases, len(points), 0)
    unit[:, continuous] = np.tile(points, (len(cases), 1))
    return unit, np.outer(chances, weights).ravel()


def _discrete(inputs: Inputs, names: list[str], columns: list[int], base: Array) -> tuple[Array, Array]:
    if not columns:
        return base[None], np.ones(1)
    unit = np.tile(base, (_FINE, 1))
    unit[:, columns] = unit_rows("sobol", _FINE, len(columns), 0, Purpose.RECORDS, 1)
    rows = inputs.draw(unit)
    marks = [rows.matrix(names), *(rows.states[name][:, None] for name in names if name in rows.states)]
    _, first, counts = np.unique(np.hstack(marks), axis=0, return_index=True, return_counts=True)
    return unit[first], counts / _FINE


def _continuous(dimensions: int, level: int) -> tuple[Array, Array]:
    """Trapezoids in normal scores converge faster than any power. Past two factors they are too many."""
    from scipy.special import ndtr

    if not dimensions:
        return np.empty((1, 0)), np.ones(1)
    if dimensions > 2:
        count = 256 << level
        return unit_rows("sobol", count, dimensions, 0, Purpose.RECORDS, 1), np.full(count, 1 / count)
    line = np.linspace(-6, 6, 1 + 2 * round(8 * 2 ** (level / dimensions)))
    scores = np.stack(np.meshgrid(*[line] * dimensions), -1).reshape(-1, dimensions)
    scores = scores[(scores**2).sum(1) <= 36]
    weights = np.exp(-0.5 * (scores**2).sum(1))
    return inside(ndtr(scores)), weights / weights.sum()
