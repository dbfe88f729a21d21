"""What a solver needs of the factors that are integrated out inside a sample."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Protocol

from mspm_uq.model.expression import Array


class MixingRule(NamedTuple):
    """A quadrature over factors."""

    unit: Array
    """(nodes of the rule, columns of the unit cube)"""
    states: dict[Any, Array]
    """Of the discrete factors."""
    weights: Array


class InnerFactors(Protocol):
    """Those of `damage.redraw`, or of `run.by_unit`. A row holds their medians, which a solver replaces."""

    factors: tuple[str, ...]
    names: frozenset[str]
    """With all that is computed from them."""
    needs: frozenset[str]
    """What they are computed from, in the row."""
    dimensions: int
    continuous: int
    """How many of the dimensions a quadrature has to span."""
    smooth: bool
    """Whether each factor is a smooth function of the cube."""

    def values(
        self, row: Mapping[str, Any], unit: Array, states: Mapping[Any, Array] | None = None
    ) -> dict[str, Any]:
        """`row` with them drawn at points (any, dimensions) of the unit cube. It may raise `StudyError`."""

    def weighted_values(
        self, row: Mapping[str, Any], unit: Array, states: Mapping[Any, Array] | None = None
    ) -> tuple[dict[str, Any], Array]:
        """The same, and what a network's tables with expressions multiply each point's weight by."""

    def restricted(self, dimensions: Iterable[int]) -> InnerFactors:
        """The factors that depend on these dimensions alone."""

    def dimensions_behind(self, names: Iterable[str]) -> set[int]:
        """Those that the values of these names depend on."""

    def rule(self, level: int, reach: float) -> MixingRule:
        """Each level has about twice the nodes of the one before. They reach this far in normal scores."""


def describe_draw(inner: InnerFactors, values: Mapping[str, Any], at: int) -> str:
    """For an error message."""
    return ", for " + ", ".join(f"{name}={values[name][at]:.6g}" for name in inner.factors)
