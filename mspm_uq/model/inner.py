"""What a solver needs of the factors that are integrated out inside a sample."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from mspm_uq.expressions.expression import Array, Expression


class MixingRule(NamedTuple):
    """A quadrature over factors."""

    unit: Array
    """The nodes of the rule, as (nodes, columns of the unit cube)."""
    states: dict[Any, Array]
    """The state of each discrete factor at each node of the rule."""
    weights: Array


class Average(NamedTuple):
    """A mean over the units, and its error, each by column."""

    mean: Array
    error: Array


SolveUnits = Callable[[Mapping[str, Any], int, Array], tuple[Array, Array]]
"""For the values of so many units, and whether each must be solved: the outputs and their errors, as (units,
columns). They are NaN for a unit that need not be, and cannot.
"""


class Units(Protocol):
    """The units of one row, as a weighted sample."""

    @property
    def is_abrupt(self) -> bool:
        """Whether the model's expressions have a step, a thin slice or a narrow peak among them."""

    def nodes(self, count: int, seed: int) -> tuple[Mapping[str, Any], Array]:
        """The values and weights of up to `count` units."""

    def average(
        self, solve: SolveUnits, is_probability: Array, foremost: Sequence[int], goal: float
    ) -> Average:
        """`goal` is the relative error to reach in the `foremost` columns, within the bounds on work."""


class InnerFactors(Protocol):
    """The factors in `damage.redraw`, or in `run.by_unit`. A row holds their medians, which a solver
    replaces.
    """

    factors: tuple[str, ...]
    names: frozenset[str]
    """The factors, and all that is computed from them."""
    needs: frozenset[str]
    """What they are computed from, in the row."""
    dimensions: int
    continuous: int
    """How many of the dimensions a quadrature has to span."""
    smooth: bool
    """Whether each factor is a smooth function of the cube."""
    precision: float
    """The relative error that is enough in a mean over them, if that is sampled."""

    def units_of(self, system: Any) -> Callable[[Mapping[str, Any]], Units]:
        """A function that gives the units of a row of this model."""

    def values(
        self, row: Mapping[str, Any], unit: Array, states: Mapping[Any, Array] | None = None
    ) -> dict[str, Any]:
        """`row` with them drawn at points (any, dimensions) of the unit cube. It may raise `StudyError`."""

    def weighted_values(
        self, row: Mapping[str, Any], unit: Array, states: Mapping[Any, Array] | None = None
    ) -> tuple[dict[str, Any], Array]:
        """The same, and what a network's tables with expressions multiply each point's weight by."""

    def given(self, initial: Expression, reading: Expression) -> InnerFactors:
        """Conditioned on an exact reading of the initial damage, whose density `weighted_values` gives."""

    def restricted(self, dimensions: Iterable[int]) -> InnerFactors:
        """The factors that depend on these dimensions alone."""

    def dimensions_behind(self, names: Iterable[str]) -> set[int]:
        """The dimensions that the values of these names depend on."""

    def rule(self, level: int, reach: float) -> MixingRule:
        """Each level has about twice the nodes of the one before. They reach this far in normal scores."""


def describe_draw(inner: InnerFactors, values: Mapping[str, Any], at: int) -> str:
    """The factors' values in one draw, as words for an error message."""
    return ", for " + ", ".join(f"{name}={values[name][at]:.6g}" for name in inner.factors)
