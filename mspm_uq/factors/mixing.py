"""Quadrature over the factors that vary from unit to unit: a sum over the combinations of the discrete ones,
with their exact probabilities, times a rule for the continuous ones.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.factors.combinations import DiscreteLaw, Variable
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.sampling import Purpose, inside, unit_rows
from mspm_uq.factors.sources import ByState
from mspm_uq.model.inner import MixingRule

_MOST_COMBINATIONS = 2**18
"""If the discrete factors have more combinations than this, so many are drawn in place of listing them."""
_FIRST_SOBOL_POINTS = 256
"""Over more than two continuous factors, the rule at level 0 has this many Sobol points."""
_COARSE_SPACING = 1.5
"""Over one or two, the nodes at level 0 lie about half this many normal scores apart."""


def mixing_rule(
    inputs: Inputs, names: list[str], learnt_states: Mapping[str, int], level: float, reach: float = 6
) -> MixingRule:
    """A quadrature rule over these factors, given the states of the network's learnt nodes. `reach` is in
    normal scores.

    The weights take a table that holds expressions as even. The `log_weight` of a draw corrects that.
    """
    law, continuous = discrete_and_continuous(inputs, names)
    if law.network:
        sizes = law.network.network.states
        law = law.tilted({node: np.eye(len(sizes[node]))[state] for node, state in learnt_states.items()})
    listed = law.likeliest(_MOST_COMBINATIONS)
    combinations = listed.states
    chances = listed.probabilities
    if not listed.complete:
        drawn = law.draw(unit_rows("sobol", _MOST_COMBINATIONS, law.dimensions, 0, Purpose.RECORDS, 1))
        combinations, counts = np.unique(drawn, axis=0, return_counts=True)
        chances = counts / counts.sum()
    points, weights = _continuous(len(continuous), level, reach)
    unit = np.full((len(chances) * len(points), inputs.dimensions), 0.5)
    unit[:, continuous] = np.tile(points, (len(chances), 1))
    states = states_by_variable(law, np.repeat(combinations, len(points), 0))
    return MixingRule(unit, states, np.outer(chances, weights).ravel())


def discrete_and_continuous(inputs: Inputs, names: list[str]) -> tuple[DiscreteLaw, list[int]]:
    """The law of these factors' states, and the columns of the cube that they read besides."""
    sources = [inputs.sources[name] for name in names]
    law = inputs.discrete_law()
    read = {column for source in sources for column in source.columns}
    continuous = sorted({column for source in sources if source.sampled for column in source.columns})
    nodes = tuple(source.node for source in sources if isinstance(source, ByState))
    if nodes and law.network:
        weighed = [node for table in inputs.varying_tables for node in table.nodes]
        nodes = tuple(dict.fromkeys([*nodes, *weighed]))
    independent = {key: chances for key, chances in law.independent.items() if key in read}
    return replace(law, nodes=nodes, independent=independent), continuous


def states_by_variable(law: DiscreteLaw, combinations: Array) -> dict[Variable, Array]:
    states = dict(zip(law.variables, combinations.T, strict=True))
    if law.nodes and law.network:
        # The network's other factors play no part, but are drawn all the same.
        return {node: np.zeros(len(combinations), np.intp) for node in law.network.wanted} | states
    return states


def _continuous(dimensions: int, level: float, reach: float) -> tuple[Array, Array]:
    """Nodes and weights for the continuous factors. Trapezoids in normal scores converge faster than any
    power; past two factors they are too many, and Sobol points serve.

    With one factor, or over two, each level has the nodes of the one before.
    """
    from scipy.special import ndtr

    if not dimensions:
        return np.empty((1, 0)), np.ones(1)
    if dimensions > 2:
        count = int(_FIRST_SOBOL_POINTS * 2**level)
        return unit_rows("sobol", count, dimensions, 0, Purpose.RECORDS, 1), np.full(count, 1 / count)
    halvings, rest = divmod(level / dimensions, 1)
    half = round(round(reach / _COARSE_SPACING * 2**rest) * 2 ** (halvings + 1))
    line = np.arange(-half, half + 1) * (reach / half)
    scores = np.stack(np.meshgrid(*[line] * dimensions), -1).reshape(-1, dimensions)
    scores = scores[(scores**2).sum(1) <= reach**2]
    weights = np.exp(-0.5 * (scores**2).sum(1))
    return inside(ndtr(scores)), weights / weights.sum()
