"""Cuts work into blocks. The cut depends on the study alone, never on threads, workers or timing."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Fault, Solution, Solver, Work
from mspm_uq.version import build_digest

# A long simulation is cut into blocks, so a change to these may move its result within its error.
_FIRST_EFFORT = 1.6e7
"""The effort of the first blocks: about 16 ms, so that a short job fills all threads."""
_MOST_EFFORT = 5e8
"""Blocks grow to this effort: about half a second."""
_BLOCKS_PER_DOUBLING = 32
"""Their effort doubles after every so many blocks."""
_MOST_DOUBLINGS = 10
"""That is more doublings than it takes to reach `_MOST_EFFORT`."""
_MOST_ROWS = 1024
"""The most rows in a block, however cheap they are."""


@dataclass(frozen=True)
class Cost:
    """Effort, as solvers count it."""

    per_row: float
    per_history: float
    together: int = 1
    """How many rows the solver takes in the time of one. Blocks hold multiples of that."""

    def of(self, histories: Array) -> Array:
        return self.per_row + self.per_history * histories


@dataclass(frozen=True)
class Block:
    start: int
    """The index of its first row."""
    work: Work
    columns: Array | None
    """Which columns of the solution to keep; None for all."""
    effort: float

    def key(self, solver: Solver) -> bytes:
        """Names the block by its content, so that a checkpoint serves wherever the same work recurs."""
        work = self.work
        solved_by = f"{build_digest()} {solver.name} {solver.settings}"
        digest = hashlib.sha256(
            f"{solved_by} {work.first} {work.values.shape} {self.columns is None}".encode()
        )
        for array in (work.values, work.streams, work.histories, self.columns):
            if array is not None:
                digest.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
        return digest.digest()

    def solve(self, solver: Solver, stop: Array) -> Solution:
        try:
            solution = solver.solve(self.work, stop)
        except Fault as fault:
            raise Fault(fault.problem, self.start + fault.row, fault.member) from None
        if self.columns is None:
            return solution
        return Solution(solution.value[:, self.columns], solution.spread[:, self.columns], solution.effort)


def cut(work: Work, cost: Cost, columns: Array | None) -> Iterator[Block]:
    """More rows at the end leave the earlier blocks as they were."""
    effort = float(cost.of(work.histories).max(initial=1))
    if effort > _MOST_EFFORT and cost.per_history:
        size = 1 << max(int(_MOST_EFFORT / cost.per_history).bit_length() - 1, 0)
        for row, histories in enumerate(work.histories.tolist()):
            one_row = work.take(slice(row, row + 1))
            for first in range(0, histories, size):
                count = np.array([min(size, histories - first)])
                yield Block(
                    row,
                    Work(one_row.values, one_row.streams, count, first),
                    columns,
                    float(cost.of(count)[0]),
                )
        return
    start = 0
    made = 0
    while start < len(work):
        size = max(
            int(
                min(_FIRST_EFFORT * 2 ** min(made // _BLOCKS_PER_DOUBLING, _MOST_DOUBLINGS), _MOST_EFFORT)
                / effort
            ),
            1,
        )
        size += -size % cost.together  # Up to a multiple of it.
        rows = work.take(slice(start, start + min(size, _MOST_ROWS)))
        yield Block(start, rows, columns, effort * len(rows))
        start = start + len(rows)
        made = made + 1
