"""The Poisson binomial law, by adding one unit at a time. It only adds and multiplies, so tails keep their
digits.
"""

from __future__ import annotations

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import Kernel
from mspm_uq.solvers.compiling.views import part

_NEGLIGIBLE = 1e-18


@Kernel
def poisson_binomial(chances: Array, counts: Array, out: Array) -> None:
    """`chances` is (rows, kinds of unit). The last column of `out` takes all higher counts too."""
    last = out.shape[1] - 1
    for row in range(len(chances)):
        law = out[row]
        low = 0
        high = 0
        law[0] = 1.0
        for kind in range(len(counts)):
            chance = min(max(chances[row, kind], 0.0), 1.0)
            for _ in range(counts[kind]):
                held = part(law, low, high + 1 - low)
                past = chance * law[high]
                for back in range(len(held) - 1):
                    at = len(held) - 1 - back
                    held[at] = (1 - chance) * held[at] + chance * held[at - 1]
                held[0] *= 1 - chance
                high += high < last and past >= _NEGLIGIBLE
                law[high] += past
                if law[low] < _NEGLIGIBLE and low < high:
                    law[low + 1], law[low] = law[low + 1] + law[low], 0.0
                    low += 1
