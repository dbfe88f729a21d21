"""The forecast for units of which more is known than the age. Each is solved with that as its history.

Many units may differ in one number alone, such as the age at which they are in one state. Where the forecast
is smooth in that number, it is solved at Chebyshev points and interpolated. The points are doubled until half
of them give the same; if they never do, each unit is solved after all.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Solution, Solver, Work

_POINTS = (9, 17, 33)
"""The numbers of Chebyshev points that are tried. Each is twice the one before, less 1, so that it holds that
set.
"""
_FINAL_TOLERANCES, _EARLIER_TOLERANCES = 10, 100
"""How many times the tolerance the polynomials through all and through half of the points may differ by: at
the end of the forecast, and before it. Their gap is the rough one's error, and the finer one's is far less.
"""
_ERROR_GROWTH = 3
"""The solver's largest relative error at the points is multiplied by this, as interpolation can
magnify it.
"""
_EFFORT_OF_CALL = 3e4
"""The rough effort of one row of one solve, beside what the solver counts."""
_LARGEST_LOG_HAZARD = 10
"""Past this, failure is certain in floating point, and the cut prevents an overflow."""


class KnownUnits:
    """The columns are the probability of failure at each time of the forecast, and then the cost."""

    def __init__(self, engine: Callable[[float], Solver], places: Array, tolerance: float) -> None:
        """`places` holds the one number in which the units differ, and `engine` gives the solver for a value
        of it. With a `tolerance` of 0, nothing is interpolated.
        """
        self._engine = engine
        self._places = places
        self._tolerance = tolerance
        self._solvers = {float(places[0]): engine(float(places[0]))}

    @property
    def solver(self) -> Solver:
        return next(iter(self._solvers.values()))

    def solve(self, work: Work, stop: Array) -> Solution:
        """The forecasts, as (units, rows, columns). In a row that its history rules out, a unit fails at
        once, with an error of 1.
        """
        low = self._places.min()
        width = np.ptp(self._places)
        effort = 0.0
        value = spread = np.empty((0, len(work), len(self.solver.layout.labels["time"]) + 1))
        for count in _POINTS:
            if not self._tolerance or 2 * count >= len(self._places):
                break  # It would save too little, or is not allowed.
            places = low + width * (1 + _points(count)) / 2
            new = self._at(places[1::2] if len(value) else places, work, stop)
            value = _interleaved(value, new.value)
            spread = _interleaved(spread, new.spread)
            wanted = 2 * (self._places - low) / width - 1
            found = _interpolated(value, wanted)
            rough = _interpolated(value[::2], wanted)
            gaps = np.abs(rough - found)
            sizes = np.abs(found[..., -2:])
            effort = effort + new.effort
            allowed = np.empty_like(gaps)
            allowed[..., :-2] = _EARLIER_TOLERANCES * self._tolerance * sizes[..., :1]
            allowed[..., -2:] = _FINAL_TOLERANCES * self._tolerance * sizes
            if (gaps <= allowed).all() and (spread[..., -2] < 1).all():
                relative_errors = spread[..., -2:] / (np.abs(value[..., -2:]) + 1e-300)
                gaps[..., -2:] += _ERROR_GROWTH * sizes * relative_errors.max(0)
                return Solution(found, gaps, effort)
        each = self._at(self._places, work, stop)
        return Solution(each.value, each.spread, effort + each.effort)

    def _at(self, places: Array, work: Work, stop: Array) -> Solution:
        points = len(self.solver.layout.labels["time"])
        effort = 0.0
        value, error = np.zeros((2, len(places), len(work), points + 1))
        if stop[0]:
            return Solution(value, error, effort)
        for at, place in enumerate(places.tolist()):
            if place not in self._solvers:
                self._solvers[place] = self._engine(place)
            solved = self._solvers[place].solve(work, stop)
            layout = self._solvers[place].layout
            evidence = solved.value[:, -1:]
            effort = effort + solved.effort + _EFFORT_OF_CALL * len(work)
            mean, bound = (
                array / np.where(evidence > 0, evidence, np.inf) for array in (solved.value, solved.spread)
            )
            value[at, :, :-1] = np.where(
                evidence > 0, layout.view(mean, "failure").clip(0, 1), np.arange(points) > 0
            )
            error[at, :, :-1] = np.where(evidence > 0, layout.view(bound, "failure"), 1)
            if "cost" in layout.spans:
                value[at, :, -1] = layout.view(mean, "cost")[:, -1]
                error[at, :, -1] = layout.view(bound, "cost")[:, -1]
        return Solution(value, error, effort)


def _points(count: int) -> Array:
    """Chebyshev's extrema, rising from -1 to 1. Every other one belongs to the set before."""
    return -np.cos(np.pi * np.arange(count) / (count - 1))


def _interleaved(old: Array, new: Array) -> Array:
    return np.insert(old, range(1, len(old)), new, 0) if len(old) else new


def _interpolated(values: Array, at: Array) -> Array:
    """Interpolates, at places from -1 to 1, the values at the Chebyshev points. To make them smoother, the
    last probability is taken as the logarithm of its cumulative hazard, and the earlier ones as shares of it.
    """
    final = values[..., -2:-1].clip(1e-300, 1 - 1e-15)
    smooth = np.concatenate([values[..., :-2] / final, np.log(-np.log1p(-final)), values[..., -1:]], -1)
    degree = len(values) - 1
    weights = chebyshev.chebvander(at, degree) @ np.linalg.inv(
        chebyshev.chebvander(_points(len(values)), degree)
    )
    found = np.tensordot(weights, smooth, 1)
    final = -np.expm1(-np.exp(np.minimum(found[..., -2:-1], _LARGEST_LOG_HAZARD)))
    return np.concatenate([found[..., :-2].clip(0, 1) * final, final, found[..., -1:]], -1)
