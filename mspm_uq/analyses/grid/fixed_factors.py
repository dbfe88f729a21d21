"""Checks the factors that a [grid] fixes, and makes what depends on them follow.

A law or a parameter that uses a fixed factor simply takes its value. Factors that are correlated with it, or
lie downstream of it in a Gaussian network, are drawn given that value.
"""

from __future__ import annotations

from collections.abc import Mapping

from mspm_uq.core.study_keys import StudyTables
from mspm_uq.errors import StudyError, listing
from mspm_uq.expressions.expression import Array, symbol
from mspm_uq.factors.copula import Correlated
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.sources import ByState, Linear


def with_fixed_factors(study: StudyTables, inputs: Inputs, axes: Mapping[str, Array]) -> Inputs:
    fixed = [name for name in axes if name in inputs.factors]
    leading = list[str]()
    for name in fixed:
        key = f"grid.{name}"
        source = inputs.sources[name]
        if study.run.redraw == "transition":
            raise StudyError('a factor that is redrawn cannot be fixed; write "never"', "run.redraw")
        if name in inputs.learn and len(inputs.learn) > 1:
            raise StudyError(
                "the records tie it to the other learnt factors, which would not follow; make it a parameter",
                key,
            )
        if isinstance(source, ByState):
            _require_no_consequences(study, source.node, key)
        elif isinstance(source, Correlated) or (
            isinstance(source, Linear) and _leads_others(study, name, key)
        ):
            leading.append(name)
    for group in inputs.groups():
        both = [name for name in leading if name in group.factors]
        if len(both) > 1:
            raise StudyError(
                f"{listing(both)} depend on each other, and only one can be fixed; keep one", "grid"
            )
    inputs = inputs.led_by(leading)
    for name in leading:
        lowest, highest = inputs.leaders[name].central_line[[0, -1]]
        outside = axes[name][(axes[name] <= lowest) | (axes[name] >= highest)]
        if len(outside):
            raise StudyError(
                f"other factors follow it, so it must lie inside its law, between {lowest:.6g} and "
                f"{highest:.6g}; change {outside[0]:g}",
                f"grid.{name}",
            )
    return inputs


def _require_no_consequences(study: StudyTables, node: str, key: str) -> None:
    assert study.network
    if children := [name for name, other in study.network.nodes.items() if node in other.parents]:
        raise StudyError(
            f"{listing(children)} go by this node's state, which a number does not tell; for the result in "
            "each state, list the node in network.what_if",
            key,
        )


def _leads_others(study: StudyTables, name: str, key: str) -> bool:
    """Whether a Gaussian node has children. One with parents too would move those, which do not depend on
    it.
    """
    assert study.network
    nodes = {symbol(node): keys for node, keys in study.network.gaussian.items()}
    if not any(name in map(symbol, keys.coefficients) for keys in nodes.values()):
        return False
    if nodes[name].coefficients:
        raise StudyError(
            "this node has both parents and children; make it a parameter, which its children may still use",
            key,
        )
    return True
