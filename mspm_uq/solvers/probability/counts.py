"""The Poisson binomial law, by adding one unit at a time. It only adds and multiplies, so tails keep their
digits.
"""

from __future__ import annotations

from mspm_uq.model.expression import Array
from mspm_uq.solvers.compiling.jit import Kernel
from mspm_uq.solvers.compiling.views import part

_NEGLIGIBLE = 1e-18


@Kernel
def poisson_binomial(chances: Array, counts: Array, out: Array, spare: Array) -> None:
    """`chances` is (rows, kinds of unit). The last column of `out` takes all higher counts too."""
    last = out.shape[1] - 1
    for row in range(len(chances)):
        law, low, high = out[row], 0, 0
        law[0] = 1.0
        for kind in range(len(counts)):
            chance = chances[row, kind]
            for _ in range(counts[kind]):
                # Loops that count from 0 are vectorised.
                held, moved = part(law, low, high + 1 - low), part(spare, low, high + 2 - low)
                for at in range(len(held)):
                    moved[at + 1] = chance * held[at]
                moved[0] = 0.0
                for at in range(len(held)):
                    held[at] = (1 - chance) * held[at] + moved[at]
                if high == last or spare[high + 1] < _NEGLIGIBLE:
                    law[high] += spare[high + 1]
                else:
                    high += 1
                    law[high] = spare[high]
                if law[low] < _NEGLIGIBLE and low < high:
                    law[low + 1], law[low] = law[low + 1] + law[low], 0.0
                    low += 1
