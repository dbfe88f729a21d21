"""The one seam: a solver turns rows of parameter values into numbers and their error."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mspm_uq.model.expression import Array
from mspm_uq.model.net import PetriNet
from mspm_uq.model.states import StateModel

System = StateModel | PetriNet
SHOCK_BINS = 64
"""Shock counts are tallied from 0; the last bin holds all higher ones too."""


@dataclass(frozen=True)
class Layout:
    """Names the columns of a solution. Each section is an array over some of the labelled axes."""

    labels: dict[str, list[Any]]
    sections: dict[str, tuple[str, ...]]

    @classmethod
    def of(cls, system: System, times: Array, *, counts_shocks: bool = False) -> Layout:
        """For a net, a state is a place, and is occupied while it holds a token."""
        labels: dict[str, list[Any]] = {
            "time": times.tolist(),
            "state": list(system.places if isinstance(system, PetriNet) else system.states),
            "measure": list(system.measures if isinstance(system, PetriNet) else ()),
            "cause": list(system.causes),
            "count": list(range(SHOCK_BINS)),
        }
        sections: dict[str, tuple[str, ...]] = {
            "failure": ("time",),
            "reliability": ("time",),
            "states": ("state", "time"),
            "measures": ("measure", "time"),
            "time_in_state": ("state",),
            "causes": ("cause",),
        }
        if isinstance(system, StateModel) and system.shocks:
            sections |= {"mean_shocks": (), "extreme_by_state": ("state",)}
            if counts_shocks:
                sections |= {"shocks_per_history": ("count",), "extreme_by_count": ("count",)}
        return cls(labels, sections)

    def shape(self, section: str) -> tuple[int, ...]:
        return tuple(len(self.labels[axis]) for axis in self.sections[section])

    @cached_property
    def spans(self) -> dict[str, slice]:
        ends = np.cumsum([0, *(math.prod(self.shape(section)) for section in self.sections)]).tolist()
        return {section: slice(ends[i], ends[i + 1]) for i, section in enumerate(self.sections)}

    @cached_property
    def width(self) -> int:
        return max(span.stop for span in self.spans.values())

    def view(self, values: Array, section: str) -> Array:
        """One section of an array whose last axis runs over the columns. It shares the memory."""
        return values[..., self.spans[section]].reshape(values.shape[:-1] + self.shape(section))

    def columns(self, section: str) -> Array:
        return self.view(np.arange(self.width), section)

    @cached_property
    def is_probability(self) -> Array:
        mask = np.ones(self.width, bool)
        for section in self.sections.keys() & {"measures", "time_in_state", "mean_shocks"}:
            mask[self.spans[section]] = False
        return mask


@dataclass(frozen=True)
class Work:
    """Rows to solve. Only simulators use more than `values`."""

    values: Array
    """(rows, pool, inputs). With a pool of more than one, each transition picks a member afresh."""
    streams: Array
    """(rows,) unsigned 64-bit keys of the random streams."""
    histories: Array
    """(rows,) how many histories to simulate..."""
    first: int = 0
    """...and the index of the first."""

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: slice | Array) -> Work:
        return Work(self.values[rows], self.streams[rows], self.histories[rows], self.first)


@dataclass(frozen=True)
class Solution:
    value: Array
    """(rows, columns)"""
    spread: Array
    """(rows, columns). From a simulator the mean square over histories; else a bound on the error."""
    effort: float = 0.0
    """Roughly nanoseconds, but counted and not timed, so that plans made from it repeat."""


class Fault(Exception):
    """A row's values make the model invalid."""

    def __init__(self, problem: str, row: int = 0, member: int = 0) -> None:
        super().__init__(problem, row, member)
        self.problem, self.row, self.member = problem, row, member


class Unsupported(Exception):
    """This solver cannot do this model, or not to the tolerance. The argument says why."""


class Solver(ABC):
    name: ClassVar[str]
    simulates: ClassVar[bool] = False
    system: System
    layout: Layout

    @abstractmethod
    def solve(self, work: Work, stop: Array) -> Solution:
        """Safe to call from many threads. Returns early, with nonsense, once `stop[0]` is set."""

    def setup_effort(self, work: Work) -> float:
        """For a simulator: the effort of a row apart from its histories."""
        return 3e4 * work.values.shape[1]

    def warm_up(self) -> None:
        """Compile or load the kernels, so that timings leave that out."""
        inputs = len(self.system.inputs)
        self.solve(Work(np.empty((0, 1, inputs)), np.empty(0, np.uint64), np.empty(0, np.int64)), running())


class RowSolver(Solver):
    """A deterministic solver, which takes its rows one at a time."""

    @abstractmethod
    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        """The columns' values, bounds on their errors, and the effort."""

    def solve(self, work: Work, stop: Array) -> Solution:
        value, error = np.zeros((2, len(work), self.layout.width))
        effort = 0.0
        for row, values in enumerate(work.values[:, 0]):
            if stop[0]:
                break
            try:
                value[row], error[row], own = self.solve_row(values, stop)
            except Fault as fault:
                raise Fault(fault.problem, row) from None
            effort += own
        return Solution(value, error, effort)


def running() -> Array:
    """A stop flag that is not set."""
    return np.zeros(1, np.int64)


def add_failure(layout: Layout, system: StateModel, values: Array) -> None:
    """Fill in failure and reliability from the states. Both are sums, so both keep small values exact."""
    failed = np.array([state in system.failed for state in range(len(system.states))])
    states = layout.view(values, "states")
    layout.view(values, "failure")[:] = states[..., failed, :].sum(-2)
    layout.view(values, "reliability")[:] = states[..., ~failed, :].sum(-2)
