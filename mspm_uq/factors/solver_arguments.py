"""What reaches the solver of a study's model, through its parameters and factors."""

from __future__ import annotations

from collections.abc import Iterable, Set

from mspm_uq.expressions.expression import Expression, named
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.sources import Formulaic
from mspm_uq.model.arguments import Arguments, expressions_in


def cheap_arguments(
    inputs: Inputs, expressions: Iterable[Expression], drawn: Set[str], dear: Set[str], hidden: Set[str]
) -> Arguments:
    """The arguments of a model with these expressions, as the `drawn` names vary. The solver draws the
    `hidden` for itself.

    A parameter that is a Python function may take any time, so the `dear` names count as part of the solver:
    what the function is given are arguments, and its own value is not.
    """
    expressions = list(expressions)
    read = {name for expression in expressions for name in expression.names} & inputs.sources.keys()
    behind: list[Expression] = []
    for name in sorted(with_ancestors(read - hidden, inputs.needs) & drawn - hidden):
        source = inputs.sources[name]
        if name not in dear:
            behind += expressions_in(source)
        elif isinstance(source, Formulaic):
            expressions += expressions_in(source)
        else:
            expressions += map(named, sorted(source.needs))
    return Arguments.of(expressions, inputs.sources.keys() - dear - hidden, behind)


def dear_names(inputs: Inputs) -> set[str]:
    """The parameters that are Python functions, and all that is computed from them."""
    functions = set(inputs.computed)
    if not functions:
        return set()
    return {name for name in inputs.sources if functions & with_ancestors([name], inputs.needs)}
