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


class KnownUnits:
    """The columns are the probability of failure at each time of the forecast, and then the cost."""

    def __init__(self, engine: Callable[[float], Solver], places: Array, tolerance: float) -> None:
        """`engine` gives the solver of a unit with a value of that number. With no `tolerance`, none is
        interpolated.
        """
        self._engine = engine
        self._places = places
        self._tolerance = tolerance
        self._solvers = {float(places[0]): engine(float(places[0]))}

    @property
    def solver(self) -> Solver:
        return next(iter(self._solvers.values()))

    def solve(self, work: Work, stop: Array) -> Solution:
        """(units, rows, columns). In a row that its history rules out, a unit fails at once, with an error of
        1.
        """
        low = self._places.min()
        width = np.ptp(self._places)
        effort = 0.0
        value = spread = np.empty((0, len(work), len(self.solver.layout.labels["time"]) + 1))
        for count in (count for count in _POINTS if self._tolerance and 2 * count < len(self._places)):
            places = low + width * (1 + _points(count)) / 2
            new = self._at(places[1::2] if len(value) else places, work, stop)
            value, spread = _interleaved(value, new.value), _interleaved(spread, new.spread)
            found, rough = (
                _interpolated(known, 2 * (self._places - low) / width - 1) for known in (value, value[::2])
            )
            gaps = np.abs(rough - found)
            sizes = np.abs(found[..., -2:])
            effort = effort + new.effort
            # The gap is the rough polynomial's error. The finer one's is far less.
            allowed = np.empty_like(gaps)
            allowed[..., :-2] = 100 * self._tolerance * sizes[..., :1]
            allowed[..., -2:] = 10 * self._tolerance * sizes
            if (gaps <= allowed).all() and (spread[..., -2] < 1).all():
                gaps[..., -2:] += 3 * sizes * (spread[..., -2:] / (np.abs(value[..., -2:]) + 1e-300)).max(0)
                return Solution(found, gaps, effort)
        each = self._at(self._places, work, stop)
        return Solution(each.value, each.spread, effort + each.effort)

    def _at(self, places: Array, work: Work, stop: Array) -> Solution:
        points = len(self.solver.layout.labels["time"])
        effort = 0.0
        value, error = np.zeros((2, len(places), len(work), points + 1))
        for at, place in enumerate(places.tolist() if not stop[0] else ()):
            if place not in self._solvers:
                self._solvers[place] = self._engine(place)
            solved = self._solvers[place].solve(work, stop)
            layout = self._solvers[place].layout
            evidence = solved.value[:, -1:]
            effort = effort + solved.effort + 3e4 * len(work)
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
    """From the values at the points. The last probability is taken as the logarithm of its cumulative
    hazard, and the earlier ones as shares of it.
    """
    final = values[..., -2:-1].clip(1e-300, 1 - 1e-15)
    smooth = np.concatenate([values[..., :-2] / final, np.log(-np.log1p(-final)), values[..., -1:]], -1)
    degree = len(values) - 1
    weights = chebyshev.chebvander(at, degree) @ np.linalg.inv(
        chebyshev.chebvander(_points(len(values)), degree)
    )
    found = np.tensordot(weights, smooth, 1)
    final = -np.expm1(-np.exp(np.minimum(found[..., -2:-1], 10)))
    return np.concatenate([found[..., :-2].clip(0, 1) * final, final, found[..., -1:]], -1)
