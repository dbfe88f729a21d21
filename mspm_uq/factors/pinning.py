"""Conditions the factors on an exact reading of a quantity that is computed from them.

No sample would hit such a reading. So each point, in normal scores, is slid along one fixed direction until
the quantity equals the reading, and weighs by the quantity's density along that line: φ(t) / |df/dt|. This is
conditional Monte Carlo (Trotter and Tukey, 1956). The direction is the gradient at the centre. Under a normal
copula the quantity depends on that direction alone, so all the points weigh the same.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array, Expression
from mspm_uq.factors.sampling import inside

Quantity = Callable[[Array], Array]
"""Its value at each point of the unit cube."""

_FURTHEST = 7.5
"""No point is moved past this normal score. Beyond it, the cube's coordinates have too few digits."""
_LINE = np.linspace(-_FURTHEST, _FURTHEST, 301)
"""The scores at which the quantity is tabulated, to check that it rises and to start Newton's method."""
_STEP = 1e-4
"""The step of a difference for a slope, in normal scores."""
_CLOSE = 1e-7
"""A root is found when Newton's step is shorter."""
_MOST_TURNS = 60
"""A point whose root is not found in this many steps weighs 0."""
_LOG_WEIGHT_OF_ATOM = math.log(1e9)
"""A reading that has a probability of its own outweighs any that has only a density."""


@dataclass(frozen=True)
class Pin:
    quantity: Expression
    reading: Expression
    """A point whose reading is NaN stays as it is."""
    needs: frozenset[str]
    """All the names that the quantity is computed from."""
    columns: list[int]
    """The continuous columns of the cube that may be moved."""
    direction: Array
    central_line: Array
    """The quantity at `_LINE`, through the centre. It rises."""

    @classmethod
    def of(
        cls,
        quantity: Expression,
        reading: Expression,
        needs: frozenset[str],
        columns: list[int],
        dimensions: int,
        evaluate: Quantity,
    ) -> Pin:
        from scipy.special import ndtr

        if not columns:
            return cls(quantity, reading, needs, [], np.empty(0), np.empty(0))

        def at(scores: Array) -> Array:
            cube = np.full((len(scores), dimensions), 0.5)
            cube[:, columns] = ndtr(scores)
            return evaluate(cube)

        axes = np.eye(len(columns))
        gradient = at(_STEP * axes) - at(-_STEP * axes)
        if not gradient.any():  # It may be flat at the centre, as max(0, x) can be.
            gradient = at(_FURTHEST * axes) - at(-_FURTHEST * axes)
        direction = gradient / (np.linalg.norm(gradient) or 1.0)
        line = at(np.outer(_LINE, direction))
        if not gradient.any() or (np.diff(line) < -1e-12 * np.abs(line[1:])).any():
            raise StudyError(
                "it rises and falls with its factors, so an exact reading at time 0 does not tell their "
                "values; give the reading's error as `sd`",
                "damage.initial",
            )
        return cls(quantity, reading, needs, columns, direction, line)

    def place(self, unit: Array, readings: Array, evaluate: Quantity) -> tuple[Array, Array]:
        """The points, moved; and the logarithms of their weights. One that cannot meet its reading weighs
        0.
        """
        from scipy.special import ndtr, ndtri

        readings = np.broadcast_to(readings, len(unit))
        is_read = ~np.isnan(readings)
        matches = np.isclose(evaluate(unit), readings, rtol=1e-9, atol=0)
        if not self.columns:
            return unit, np.where(matches | ~is_read, 0.0, -np.inf)
        scores = ndtri(unit[:, self.columns])
        own = scores @ self.direction

        def moved(along: Array) -> Array:
            cube = unit.copy()
            cube[:, self.columns] = inside(ndtr(scores + np.outer(along - own, self.direction)))
            return cube

        is_atom = matches
        if matches.any():
            is_atom = matches & np.isclose(evaluate(moved(own + _STEP)), readings, rtol=1e-9, atol=0)
        along, slope = self._root(lambda along: evaluate(moved(along)) - readings, readings)
        is_moved = is_read & ~is_atom & (slope > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = -0.5 * along**2 - 0.5 * math.log(2 * math.pi) - np.log(slope)
        logs = np.select([is_moved, is_atom, is_read], [logs, _LOG_WEIGHT_OF_ATOM, -np.inf], 0.0)
        return np.where(is_moved[:, None], moved(along), unit), logs

    def _root(self, miss: Callable[[Array], Array], readings: Array) -> tuple[Array, Array]:
        """By Newton's method within a bracket. Gives the size of the slope too, which is 0 with no root."""
        low = np.full(len(readings), -_FURTHEST)
        high = np.full(len(readings), _FURTHEST)
        at_low = miss(low)
        at_high = miss(high)
        has_root = at_low * at_high < 0
        sign = np.sign(at_high - at_low)
        along = np.interp(np.nan_to_num(readings), self.central_line, _LINE)
        slope = np.zeros(len(readings))
        active = has_root
        for _ in range(_MOST_TURNS):
            if not active.any():
                break
            here = miss(along)
            slope = np.where(active, sign * (miss(along + _STEP) - here) / _STEP, slope)
            here = sign * here
            low = np.where(here < 0, along, low)
            high = np.where(here < 0, high, along)
            with np.errstate(divide="ignore", invalid="ignore"):
                newton = along - here / slope
            is_inside = (low <= newton) & (newton <= high)
            is_close = np.abs(newton - along) < _CLOSE
            along = np.where(active, np.where(is_inside | is_close, newton, (low + high) / 2), along)
            active = active & ~is_close
        return along, np.where(has_root & ~active, slope, 0.0)
