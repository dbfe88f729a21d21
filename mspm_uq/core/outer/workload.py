"""How much work a study is, and whether it fits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mspm_uq import limits
from mspm_uq.core.outer.design import BATCHES, Design
from mspm_uq.errors import StudyError
from mspm_uq.execution.memory import memory_limit
from mspm_uq.solvers.base import Solver

_BYTES_PER_NUMBER = 56
"""The memory that one output takes: a value and its spread, with the copies that sorting and saving make."""
_BYTES_PER_INPUT = 32
"""The memory that each input, and each coordinate of the unit cube, takes in a row."""


class Stage(NamedTuple):
    """Rows that are solved, and held in memory, together."""

    key: str
    """The setting to name if they are too many."""
    rows: int
    columns: int
    is_search: bool = False
    """Whether its rows may be interpolated between those that are solved."""


@dataclass(frozen=True)
class Workload:
    rows: int
    histories: int
    memory: float
    searched: int
    """How many of the rows belong to searches."""
    may_grow: bool
    """Whether the run adds work until a precision is met."""

    @classmethod
    def of(cls, design: Design, solver: Solver, further: Sequence[Stage]) -> Workload:
        """`further` are the stages of its analyses. Refuses a study that cannot fit."""
        problem = design.space.problem
        run = problem.run
        layout = solver.layout
        inputs = problem.inputs
        stages = [Stage("run.samples" if inputs.factors else "run.points", design.size, layout.width)]
        stages += further
        batches = BATCHES if solver.simulates and not inputs.factors else 1
        beside = len(inputs.sources) + inputs.dimensions
        memory, key = max(
            (
                batches * stage.rows * (stage.columns * _BYTES_PER_NUMBER + _BYTES_PER_INPUT * beside),
                stage.key,
            )
            for stage in stages
        )
        if memory > (total := memory_limit()):
            raise StudyError(
                f"the results need about {memory / 1e9:,.1f} GB of memory, and this process may use "
                f"{total / 1e9:.1f} GB; use fewer samples, or fewer run.points",
                key,
            )
        rows = sum(stage.rows for stage in stages)
        histories = int(rows * design.histories * (run.samples / design.size if design.space.exact else 1))
        if histories > limits.HISTORIES:
            raise StudyError(
                f"all samples come to {histories:.1e} histories, and the limit is "
                f"{limits.HISTORIES:.0e}; use fewer",
                "run.histories",
            )
        searched = sum(stage.rows for stage in stages if stage.is_search)
        return cls(rows, histories, memory, searched, problem.precision is not None)
