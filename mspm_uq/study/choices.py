"""Checks the tables that vary parameters on purpose: [grid], [imprecise], [policy] and [sensitivity]."""

from __future__ import annotations

import math

import numpy as np

from mspm_uq import limits
from mspm_uq.core.study_keys import Range, Sensitivity, Span, StudyTables
from mspm_uq.errors import StudyError, require_known
from mspm_uq.expressions.expression import Array, symbol
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.inputs import Inputs
from mspm_uq.model.states import StateModel
from mspm_uq.solvers.base import System

Focal = tuple[float, float, float]
"""Low, high and mass."""


def _parameter(name: str, key: str, inputs: Inputs) -> str:
    identifier = symbol(name)
    if identifier in inputs.factors:
        raise StudyError(
            f"{inputs.sources[identifier].key} makes this a factor; take it out of one of the two", key
        )
    if identifier in inputs.inner_names:
        raise StudyError(
            "it differs from unit to unit, or from flaw to flaw; vary an argument of its law", key
        )
    if identifier in inputs.scope.timed:
        raise StudyError("this parameter changes with time; vary one that it is made from", key)
    require_known(identifier, inputs.sources.keys() - set(inputs.factors), "parameter", key)
    return identifier


def _require_used(name: str, key: str, inputs: Inputs, system: System) -> str:
    used = with_ancestors({*system.inputs, *inputs.weighed_names}, inputs.needs)
    if (identifier := _parameter(name, key, inputs)) not in used:
        raise StudyError(
            "nothing in the model or its costs uses this parameter; use it, or remove it here", key
        )
    return identifier


def grid_axes(study: StudyTables, inputs: Inputs) -> dict[str, Array]:
    axes = {}
    for name, axis in study.grid.items():
        is_factor = symbol(name) in inputs.factors
        axes[symbol(name) if is_factor else _parameter(name, f"grid.{name}", inputs)] = _axis(name, axis)
    if (points := math.prod(map(len, axes.values()))) > limits.GRID_POINTS:
        raise StudyError(f"it has {points:,} points, and the limit is {limits.GRID_POINTS:,}", "grid")
    return axes


def _axis(name: str, axis: list[float] | Range) -> Array:
    if not isinstance(axis, Range):
        values = np.array(axis)
    elif not axis.low < axis.high or (axis.log and axis.low <= 0):
        raise StudyError(f"it needs {'0 < ' * axis.log}low < high", f"grid.{name}")
    else:
        spaced = (np.geomspace if axis.log else np.linspace)(axis.low, axis.high, axis.points)
        values = np.array(
            [float(f"{value:.14g}") for value in spaced]
        )  # So that 0.3 can be looked up as 0.3.
    if len(set(values)) < len(values):
        raise StudyError("a value is listed twice; keep one", f"grid.{name}")
    return values


def focal_intervals(study: StudyTables, inputs: Inputs, system: System) -> dict[str, list[Focal]]:
    found = {}
    for name, given in study.imprecise.items():
        key, intervals = f"imprecise.{name}", given if isinstance(given, list) else [given]
        for index, interval in enumerate(intervals):
            if interval.low > interval.high:
                raise StudyError("it needs low <= high", key + f".{index}" * (intervals is given))
        if abs((total := sum(interval.mass for interval in intervals)) - 1) > 1e-6:
            raise StudyError(
                f"the masses sum to {total:.9g}; give each interval a `mass`, and make them sum to 1", key
            )
        found[_require_used(name, key, inputs, system)] = [
            (interval.low, interval.high, interval.mass / total) for interval in intervals if interval.mass
        ]
    if (cells := math.prod(map(len, found.values()))) > limits.CELLS or len(found) > limits.SEARCHED:
        raise StudyError(
            f"it has {len(found)} parameters and {cells:,} cells, and the limits are {limits.SEARCHED} and "
            f"{limits.CELLS:,}; merge some intervals",
            "imprecise",
        )
    return found


def check_policy(study: StudyTables, inputs: Inputs, system: System) -> None:
    if not (policy := study.policy):
        return
    for name, choice in policy.choose.items():
        key = f"policy.choose.{name}"
        if _require_used(name, key, inputs, system) in map(symbol, study.imprecise):
            raise StudyError(
                "it cannot be both chosen and unknown; take it out of here or of [imprecise]", key
            )
        if not isinstance(choice, Span):
            if len(set(choice)) < len(choice):
                raise StudyError("a value is listed twice; keep one", key)
        elif not choice.low < choice.high:
            raise StudyError("the range is empty; it needs low < high", key)
        elif choice.whole and not (choice.low.is_integer() and choice.high.is_integer()):
            raise StudyError("with `whole`, give whole numbers as low and high", key)
    if policy.information and (not inputs.factors or study.run.redraw == "transition"):
        raise StudyError(
            "there is no factor with one value for a whole life to know; remove it", "policy.information"
        )


def check_sensitivity(settings: Sensitivity, inputs: Inputs, *, redraws: bool) -> None:
    method = settings.method
    if not inputs.factors and method != "elasticity":
        raise StudyError(
            'it ranks factors, and the study has none; add [factors], or use method = "elasticity"',
            "sensitivity",
        )
    if redraws:
        raise StudyError(
            'sensitivity needs factors that hold for a whole history; write "never"', "run.redraw"
        )
    if settings.second_order and method not in ("sobol", "chaos"):
        raise StudyError(
            'only the methods "sobol" and "chaos" have second-order indices; remove it',
            "sensitivity.second_order",
        )
    if settings.groups and method in ("elasticity", "borgonovo"):
        raise StudyError(f'the method "{method}" takes one input at a time; remove it', "sensitivity.groups")
    if settings.log and method == "elasticity":
        raise StudyError(
            "an elasticity is of the logarithm of the mean already; remove it", "sensitivity.log"
        )
    seen: set[str] = set()
    for name, members in settings.groups.items():
        key = f"sensitivity.groups.{name}"
        for member in map(symbol, members):
            require_known(member, inputs.factors, "factor", key)
            if member in seen:
                raise StudyError(f"{member!r} is already in a group; keep it in one", key)
            seen.add(member)
        if not members or (name in inputs.factors and name not in members):
            raise StudyError("a group needs factors, and a name that no other factor has", key)


def periods(system: System) -> dict[str, bool]:
    """The parameters that are the interval of an inspection or a fixed delay; and whether a firing at the
    horizon itself takes place.
    """
    laws = [timing.law.distribution for timing in system.timings if timing.law and not timing.law.length]
    found = [(law.arguments[0], True) for law in laws if law.family == "fixed"]
    found += (
        [
            (inspection.every, False)
            for inspection in system.inspections
            if inspection.every and not inspection.anchor
        ]
        if isinstance(system, StateModel)
        else []
    )
    return {min(time.names): fires for time, fires in found if len(time.terms) == 1 and time.names}
