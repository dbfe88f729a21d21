"""What the driver needs of an analysis. It knows none by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from mspm_uq.analysis.findings import Findings
from mspm_uq.analysis.propagation import Design
from mspm_uq.analysis.runner import Runner
from mspm_uq.solvers.base import Layout
from mspm_uq.study.problem import Problem


class Stage(NamedTuple):
    """Rows that are solved, and held in memory, together."""

    key: str
    """The setting to name if they are too many."""
    rows: int
    columns: int


class Analysis(NamedTuple):
    stages: Callable[[Problem, Layout], list[Stage]]
    """Its workload. With none, the study does not ask for it."""
    add: Callable[[Findings, Runner, Design], None]
    """The design is that of the study's own propagation."""
