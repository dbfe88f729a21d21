"""The one seam: a solver turns rows of parameter values into numbers and their error."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.model.net import PetriNet
from mspm_uq.model.states import StateModel
from mspm_uq.outputs import RANGES, Range, Source, Trait, sections_of

System = StateModel | PetriNet
SHOCK_BINS = 64
"""Shock counts are tallied from 0; the last bin holds all higher ones too."""
_EFFORT_OF_SETUP = 3e4
"""The effort of preparing to simulate one row, or one member of its pool."""


def traits_of(system: System) -> set[Trait]:
    """The traits of a model that decide which outputs it has."""
    traits = {Trait.FAILS if system.can_fail else Trait.RENEWED}
    if system.tariff:
        traits.add(Trait.PRICED)
    if isinstance(system, StateModel):
        parts = {
            Trait.SHOCKS: system.shocks,
            Trait.INSPECTED: system.inspection_times,
            Trait.SEEN: system.seen,
        }
        traits |= {trait for trait, part in parts.items() if part}
    return traits


@dataclass(frozen=True)
class Layout:
    """Names the columns of a solution. Each section is an array over some of the labelled axes.

    With a history, `evidence` holds the chance of the sightings up to each. Every other column is then
    multiplied by the last of those, so that parts of a row can still be added.
    """

    labels: dict[str, list[Any]]
    sections: dict[str, tuple[str, ...]]
    probabilities: frozenset[str] = frozenset()
    """The sections that are probabilities, besides those that the table of outputs knows."""

    @classmethod
    def of(cls, system: System, times: Array, *, counts_shocks: bool = False) -> Layout:
        """For a net, a state is a place, and is occupied while it holds a token."""
        labels: dict[str, list[Any]] = {
            "time": times.tolist(),
            "state": list(system.places if isinstance(system, PetriNet) else system.reported_states),
            "measure": list(system.measures),
            "cause": list(system.causes),
            "count": list(range(SHOCK_BINS)),
            "event": list(system.events),
        }
        traits = traits_of(system)
        if counts_shocks and Trait.SHOCKS in traits:
            traits.add(Trait.COUNTED_SHOCKS)
        if system.tariff:
            labels["item"] = [item.label for item in system.tariff.items]
        if isinstance(system, StateModel) and system.inspection_times:
            labels |= {"tooth": list(system.inspection_times), "moment": ["before", "after"]}
        if isinstance(system, StateModel) and system.seen:
            labels["sighting"] = list(range(1, len(system.seen) + 1))
        return cls(labels, sections_of(Source.MAIN, traits))

    def with_failure_steps(self) -> Layout:
        """With the failures between output times. Unless failures are counted, their noise cannot be told
        from the curve's.
        """
        labels = self.labels | {"step": list(range(1, len(self.labels["time"])))}
        sections = self.sections | {"failure_steps": ("step",)}
        if "evidence" in sections:
            sections["evidence"] = sections.pop("evidence")  # It stays last.
        return Layout(labels, sections)

    @classmethod
    def limit(cls, system: System, times: Array) -> Layout:
        """The layout of the long run."""
        whole = cls.of(system, times)
        sections = sections_of(Source.LONG_RUN, traits_of(system))
        evidence = {name: axes for name, axes in whole.sections.items() if name == "evidence"}
        return cls(whole.labels, sections | {"undefined": ()} | evidence)

    @property
    def duration(self) -> float:
        return self.labels["time"][-1] - self.labels["time"][0]

    def shape(self, section: str) -> tuple[int, ...]:
        return self._shapes[section]

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: tuple(len(self.labels[axis]) for axis in axes) for name, axes in self.sections.items()}

    @cached_property
    def spans(self) -> dict[str, slice]:
        ends = np.cumsum([0, *(math.prod(self.shape(section)) for section in self.sections)]).tolist()
        return {section: slice(ends[i], ends[i + 1]) for i, section in enumerate(self.sections)}

    @cached_property
    def width(self) -> int:
        return max(span.stop for span in self.spans.values())

    def view(self, values: Array, section: str) -> Array:
        """One section of an array whose last axis runs over the columns. It shares the memory."""
        return values[..., self.spans[section]].reshape(values.shape[:-1] + self._shapes[section])

    def within_range(self, statistics: Array, section: str) -> Array:
        """An estimate of a section that is no probability, with its interval kept to what can be."""
        most = {Range.DURATION: self.duration, Range.SHARE: 1.0, Range.COUNT: np.inf}.get(RANGES[section])
        return statistics if most is None else np.clip(statistics, 0, most)

    def weigh_by_evidence(self, value: Array, error: Array) -> None:
        """Multiplies one row's other columns, which are given the history, by the chance of that history, in
        place.
        """
        given = slice(self.spans["evidence"].start if "evidence" in self.spans else 0)
        value[given] = value[-1] * value[given]
        error[given] = value[-1] * error[given]

    def columns(self, section: str) -> Array:
        return self.view(np.arange(self.width), section)

    @cached_property
    def is_probability(self) -> Array:
        """Whether one history gives a value from 0 to 1. If failures are counted, it is one of the two."""
        mask = np.zeros(self.width, bool)
        for section, span in self.spans.items():
            mask[span] = RANGES.get(section) is Range.PROBABILITY or section in self.probabilities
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
    """(rows, columns). From a simulator the mean square over histories; else a bound on the error. Where
    histories have weights, it is the squared mean plus the variance that each effective history brings.
    """
    effort: float = 0.0
    """Roughly nanoseconds, but counted and not timed, so that plans made from it repeat."""
    evidence: Array | None = None
    """(rows, sightings), once the columns have been divided by the last of these."""
    kept: Array | None = None
    """(rows,): the share of a row's histories that count in effect, given the sightings."""


class Fault(Exception):
    """A row's values make the model invalid."""

    def __init__(self, problem: str, row: int = 0, member: int = 0) -> None:
        super().__init__(problem, row, member)
        self.problem = problem
        self.row = row
        self.member = member


class Unsupported(Exception):
    """This solver cannot do this model, or not to the tolerance. The argument says why."""


class Unsettled(Unsupported):
    """It has followed the model for very long, and found no limit. Simulation would find none either."""


class Solver(ABC):
    name: str
    """For people. Nothing goes by it."""
    meets_tolerance = False
    """Whether it is, or is made of, exact engines of the task "renewal". Another can then be built for other
    times, and its solves are smooth enough to be interpolated.
    """
    together = 1
    """A call costs about as much as so many rows do. Blocks hold multiples of that."""
    is_first_order = False
    """Whether its error is only estimated, from a second run at half the step."""
    settings = ""
    """Its engine and what that was built with, in words. Checkpoints are kept apart by it."""
    engine = engine_reason = ""
    """Its name in the table of engines, and what ruled out the one before it there."""
    falls_back = False
    fallback: Callable[[], RowSolver]
    """If it does: what builds a more general engine, which takes the rows that this one cannot."""
    patience = math.inf
    """The effort that it may spend on refining one row, where simulation is there to take over."""
    needed: tuple[str, ...] = ()
    """The sections of the layout that will be read, if not all. Only those need meet the tolerance."""
    simulates = False
    hides_simulation = False
    """Whether it gives bounds as an exact solver does, though some of them come from simulation."""
    weighs = False
    """Whether its histories carry weights, so that a probability is no plain count."""
    survival_biased = False
    """Whether it tallies failure by its expected value. A probability is then no plain count either, but no
    history gives it more than 1.
    """
    step_bias = 0.0
    """For a simulator that takes steps in time, the relative error that those may leave in a mean."""
    system: System
    layout: Layout

    @abstractmethod
    def solve(self, work: Work, stop: Array) -> Solution:
        """Safe to call from many threads. Returns early, with nonsense, once `stop[0]` is set."""

    def setup_effort(self, work: Work) -> float:
        """For a simulator: the effort of a row apart from its histories."""
        return _EFFORT_OF_SETUP * work.values.shape[1]

    def warm_up(self) -> None:
        """Compile or load the kernels, so that timings leave that out."""
        inputs = len(self.system.inputs)
        self.solve(Work(np.empty((0, 1, inputs)), np.empty(0, np.uint64), np.empty(0, np.int64)), running())


class RowSolver(Solver):
    """A deterministic solver, which takes its rows one at a time."""

    @abstractmethod
    def solve_row(self, values: Array, stop: Array) -> tuple[Array, Array, float]:
        """The columns' values, bounds on their errors, and the effort."""

    @cached_property
    def general_engine(self) -> RowSolver:
        solver = self.fallback()
        solver.patience = self.patience
        return solver

    def solve(self, work: Work, stop: Array) -> Solution:
        return row_by_row(self.layout, len(work), lambda row: self.solve_row(work.values[row, 0], stop), stop)


def row_by_row(
    layout: Layout, rows: int, solve: Callable[[int], tuple[Array, Array, float]], stop: Array
) -> Solution:
    """`solve` gives one row's values, spread and effort. A fault that it raises is put down to that row."""
    value, spread = np.zeros((2, rows, layout.width))
    effort = 0.0
    for row in range(rows):
        if stop[0]:
            break
        try:
            value[row], spread[row], row_effort = solve(row)
        except Fault as fault:
            raise Fault(fault.problem, row, fault.member) from None
        effort += row_effort
    return Solution(value, spread, effort)


def running() -> Array:
    """A stop flag that is not set."""
    return np.zeros(1, np.int64)


def add_failure(layout: Layout, system: StateModel, values: Array) -> None:
    """Fill in failure and reliability from the states. Both are sums, so both keep small values exact."""
    failed = system.is_failed[: len(layout.labels["state"])]
    states = layout.view(values, "states")
    layout.view(values, "failure")[:] = states[..., failed, :].sum(-2)
    layout.view(values, "reliability")[:] = states[..., ~failed, :].sum(-2)


def add_state_averages(layout: Layout, value: Array, spread: Array, *, squared: bool) -> None:
    """`squared`: the spread is a mean square, not a bound."""
    for array, power in ((value, 1), (spread, 2 if squared else 1)):
        layout.view(array, "average_states")[:] = layout.view(array, "time_in_state") / layout.duration**power


def add_derived(layout: Layout, model: StateModel, rows: Array, value: Array, error: Array) -> None:
    """Fill in an exact solution's averages and measures from its states."""
    add_state_averages(layout, value, error, squared=False)
    if not model.measures:
        return
    worth = model.measure_values(rows)
    for prefix in (kind for kind in ("", "average_", "teeth_") if f"{kind}states" in layout.spans):
        each = math.prod(layout.shape(f"{prefix}states")[1:])
        for array, weights in ((value, worth), (error, np.abs(worth))):
            states = array[..., layout.spans[f"{prefix}states"]].reshape(
                *array.shape[:-1], len(model.states), each
            )
            array[..., layout.spans[f"{prefix}measures"]] = (weights @ states).reshape(
                *array.shape[:-1], each * len(model.measures)
            )
