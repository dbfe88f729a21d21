"""What the rest of the package needs of an analysis. Nothing else knows one by name."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from mspm_uq.core.findings import Findings
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.workload import Stage
from mspm_uq.core.problem import Problem
from mspm_uq.display.topic import Topic
from mspm_uq.solvers.base import Layout


def _as_it_is(problem: Problem) -> Problem:
    return problem


def _accept(problem: Problem) -> None:
    """An analysis with no table of its own has nothing to check."""


def _no_cautions(problem: Problem) -> Iterable[str]:
    return ()


@dataclass(frozen=True)
class Analysis:
    stages: Callable[[Problem, Layout, int], list[Stage]]
    """Its workload, given the samples in one propagation. With none, the study does not ask for it."""
    add: Callable[[Findings, Propagation], None]
    """It is given the study's own propagation, whose runner and design it may use again."""
    topic: Topic | None = None
    """Its part of the summary, the terminal, the report and the folder."""
    prepare: Callable[[Problem], Problem] = _as_it_is
    """Gives the problem with what this analysis needs in it. The next one is given that."""
    check: Callable[[Problem], None] = _accept
    """Refuses a table that cannot work, once all are prepared. It changes nothing."""
    cautions: Callable[[Problem], Iterable[str]] = _no_cautions
