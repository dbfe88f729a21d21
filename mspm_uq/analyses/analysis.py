"""What the driver needs of an analysis. It knows none by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from mspm_uq.core.findings import Findings
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.problem import Problem
from mspm_uq.solvers.base import Layout


class Stage(NamedTuple):
    """Rows that are solved, and held in memory, together."""

    key: str
    """The setting to name if they are too many."""
    rows: int
    columns: int


class Analysis(NamedTuple):
    stages: Callable[[Problem, Layout, int], list[Stage]]
    """Its workload, given the samples in one propagation. With none, the study does not ask for it."""
    add: Callable[[Findings, Propagation], None]
    """It is given the study's own propagation, whose runner and design it may use again."""
