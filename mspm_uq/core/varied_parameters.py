"""Checks the names of parameters that an analysis varies on purpose."""

from __future__ import annotations

from mspm_uq.errors import StudyError, require_known
from mspm_uq.expressions.expression import symbol
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.inputs import Inputs
from mspm_uq.solvers.base import System


def varied_parameter(name: str, key: str, inputs: Inputs) -> str:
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


def used_parameter(name: str, key: str, inputs: Inputs, system: System) -> str:
    used = with_ancestors({*system.inputs, *inputs.weighed_names}, inputs.needs)
    if (identifier := varied_parameter(name, key, inputs)) not in used:
        raise StudyError(
            "nothing in the model or its costs uses this parameter; use it, or remove it here", key
        )
    return identifier
