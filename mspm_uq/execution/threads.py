"""Runs blocks on threads. Kernels release the GIL, and watch a flag so that they can be stopped."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

from mspm_uq.execution.blocks import Block
from mspm_uq.solvers.base import Solution, Solver, running
from mspm_uq.solvers.compiling.jit import COMPILING

T = TypeVar("T")
_POLL_SECONDS = 0.1
"""How often a waiting thread returns to Python, where Ctrl-C can reach it."""


class Backend(Protocol):
    """Somewhere to run bundles of blocks."""

    bundle_effort: float
    """Blocks are sent together until they add up to this."""

    @property
    def slots(self) -> int:
        """How many bundles it can work on at once."""

    def submit(self, solver: Solver, blocks: list[Block]) -> Any:
        """A future of the blocks' solutions, with `add_done_callback`."""

    def result(self, future: Any) -> list[Solution]: ...

    def check(self) -> None:
        """Called while nothing finishes. Raises if nothing ever will."""

    def cancel(self, futures: list[Any]) -> None: ...

    def close(self) -> None: ...


class Threads:
    bundle_effort = 0.0

    def __init__(self, count: int | None) -> None:
        available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.slots = count or available or 1
        self._start()

    def _start(self) -> None:
        self._pool = ThreadPoolExecutor(self.slots)
        self._stop = running()
        self._process = os.getpid()

    def __reduce__(self) -> tuple[Any, ...]:
        return Threads, (self.slots,)

    def submit(self, solver: Solver, blocks: list[Block]) -> Future[list[Solution]]:
        if self._process != os.getpid():
            self._start()  # A fork copies the pool, but not its threads.
        stop = self._stop
        return self._pool.submit(lambda: [block.solve(solver, stop) for block in blocks])

    def result(self, future: Future[list[Solution]]) -> list[Solution]:
        return future.result()

    def check(self) -> None:
        pass

    def cancel(self, futures: list[Future[list[Solution]]]) -> None:
        for future in futures:
            future.cancel()
        self._stop[0] = 1
        self._stop = running()  # Later work gets a flag of its own.

    def close(self) -> None:
        self._pool.shutdown(wait=False)


def interruptibly(task: Callable[[], T], if_compiling: Callable[[], None] | None = None) -> T:
    """Run a task that may not return to Python for seconds, such as compiling, and stay open to Ctrl-C."""
    future: Future[T] = Future()

    def attempt() -> None:
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(_POLL_SECONDS)
        if if_compiling and COMPILING.is_set():
            if_compiling()
            if_compiling = None
    return future.result()
