"""Solves rows block by block: from checkpoints where it can, else on threads or a cluster."""

from __future__ import annotations

import queue
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mspm_uq.execution.blocks import Block, Cost, cut
from mspm_uq.execution.checkpoints import Checkpoints
from mspm_uq.execution.threads import Backend, Threads, interruptibly
from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Solution, Solver, Work, running

_PILOT_EFFORT = 3e5
"""A simulator's pilot gets more histories until it takes this much effort."""
_SPARE_SHARE = 0.07
"""A result that nobody asked for may take this share of the effort so far. A run has a few such results,
which together should take under a fifth of it.
"""
_LEAST_SPARE = 1e8
"""It may always take this effort: about a tenth of a second, which is little beside starting up."""
_PILOT_GROWTH = 64
"""Each pilot has this many times the histories of the one before."""
_MOST_SECONDS_PER_EFFORT = 3e-9
"""Caps what a simulator's short pilot says a unit of effort takes. It enters only the forecast."""
_POLL_SECONDS = 0.2
"""While no block finishes, the backend is checked this often."""
_BUNDLES_PER_SLOT = 3
"""This many bundles are kept in flight for each thread, so that none waits for work."""


@dataclass(frozen=True)
class Forecast:
    solver: str
    rows: int
    histories: int
    seconds: float
    memory: float
    may_grow: bool


class Monitor:
    """Hears how a run is going. This one says nothing."""

    def compiling(self) -> None: ...

    def forecast(self, forecast: Forecast) -> None: ...

    def progress(self, stage: str, share: float) -> None: ...

    def writing(self, reused: int | None) -> None:
        """`reused` is how many blocks came from checkpoints, if the run was resumed."""

    def close(self) -> None: ...


class Executor:
    def __init__(
        self, backend: Backend, checkpoints: Checkpoints | None = None, monitor: Monitor | None = None
    ) -> None:
        self.backend = backend
        self.checkpoints = checkpoints
        self.monitor = monitor or Monitor()
        self.seconds = 0.0
        """The time spent in solver calls, compilation left out."""
        self.effort = 0.0
        """The effort of those calls, as the solvers count it. Blocks from checkpoints count too, so that it
        repeats.
        """

    @property
    def spare_effort(self) -> float:
        """What one result that nobody asked for may take."""
        return max(_SPARE_SHARE * self.effort, _LEAST_SPARE)

    def measure(self, solver: Solver, row: Work) -> tuple[Cost, float]:
        """A pilot run on one row. Returns its cost, which repeats, and the seconds in a unit of effort."""
        stop = running()
        count = 1
        try:
            while True:
                count = min(count, int(row.histories[0]))
                pilot = Work(row.values, row.streams, np.array([count]))
                started = time.perf_counter()
                effort = interruptibly(lambda pilot=pilot: solver.solve(pilot, stop)).effort  # type: ignore[misc]
                seconds = time.perf_counter() - started
                self.seconds += seconds
                self.effort += effort
                if not solver.simulates:
                    return Cost(effort, 0.0), seconds / effort
                setup = solver.setup_effort(row)
                if effort >= _PILOT_EFFORT or count == row.histories[0]:
                    return Cost(setup, effort / count), min(
                        seconds / (effort + setup), _MOST_SECONDS_PER_EFFORT
                    )
                count *= _PILOT_GROWTH
        finally:
            stop[0] = 1

    @cached_property
    def _in_this_process(self) -> Executor:
        return Executor(Threads(1))

    def solve(
        self,
        stage: str,
        solver: Solver,
        work: Work,
        cost: Cost,
        columns: Array | None,
        *,
        local: bool = False,
    ) -> Solution:
        """`local` is for a solver that calls a user's function. That is neither sent to workers, nor known
        to be the one that made the checkpoints.
        """
        started = time.perf_counter()
        width = solver.layout.width if columns is None else len(columns)
        value, spread = np.zeros((2, len(work), width))
        total = float(work.histories.sum())
        done = 0
        # Parts of a row are added in one order, whichever finishes first, so that sums repeat to the bit.
        waiting: dict[int, tuple[Block, Solution]] = {}
        merged = 0
        executor = self._in_this_process if local else self
        for index, block, solution in executor._run(solver, enumerate(cut(work, cost, columns)), width):
            waiting[index] = block, solution
            done += int(block.work.histories.sum())
            self.monitor.progress(stage, done / total)
            while merged in waiting:
                finished, part = waiting.pop(merged)
                rows = slice(finished.start, finished.start + len(finished.work))
                share = finished.work.histories[0] / work.histories[finished.start]
                value[rows] += part.value if share == 1 else share * part.value
                spread[rows] += part.spread if share == 1 else share * part.spread
                self.effort += part.effort
                merged += 1
        self.seconds += time.perf_counter() - started
        return Solution(value, spread)

    def _run(
        self, solver: Solver, blocks: Iterator[tuple[int, Block]], width: int
    ) -> Iterator[tuple[int, Block, Solution]]:
        backend = self.backend
        store = self.checkpoints
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        pending: dict[Any, list[tuple[int, Block]]] = {}
        bundle: list[tuple[int, Block]] = []

        def send() -> None:
            future = backend.submit(solver, [block for _, block in bundle])
            pending[future] = bundle.copy()
            bundle.clear()
            future.add_done_callback(finished.put)

        def collect(leave: int) -> Iterator[tuple[int, Block, Solution]]:
            while len(pending) > leave:
                try:
                    future = finished.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    backend.check()
                    continue
                for (index, block), solution in zip(pending.pop(future), backend.result(future), strict=True):
                    if store:
                        store.save(block.key(solver), solution)
                    yield index, block, solution

        try:
            for index, block in blocks:
                saved = store and store.load(block.key(solver), len(block.work), width)
                if saved:
                    yield index, block, saved
                    continue
                bundle.append((index, block))
                if sum(bundled.effort for _, bundled in bundle) >= backend.bundle_effort:
                    send()
                    yield from collect(_BUNDLES_PER_SLOT * backend.slots)
            if bundle:
                send()
            yield from collect(0)
        finally:
            if pending:
                backend.cancel(list(pending))
