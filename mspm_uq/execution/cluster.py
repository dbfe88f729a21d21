"""Runs blocks on Dask distributed. A solver carries its whole model, so workers need no files."""

from __future__ import annotations

import pickle
import time
from typing import Any

from mspm_uq.errors import RunError, StudyError
from mspm_uq.execution.blocks import Block
from mspm_uq.factors.functions import Function
from mspm_uq.factors.pickling import Pickler
from mspm_uq.solvers.base import Fault, Solution, Solver, Unsupported, running
from mspm_uq.version import __version__, build_digest

_CONNECT_SECONDS = 5
"""How long to wait for the scheduler to answer."""
_PATIENCE_SECONDS = 60
"""How long to wait with no workers at all."""
_POLL_SECONDS = 0.2
"""The pause between looks for a first worker."""
_RECOUNT_SECONDS = 1
"""The workers' threads are counted again after this long."""
_CLOSE_SECONDS = 2
"""How long to wait for the connection to close."""


def identity() -> str:
    return f"{__version__} (build {build_digest()})"


class _WithoutFunctions(Pickler):
    """A user's functions run in the user's process. Workers may lack what they import."""

    def reducer_override(self, thing: Any) -> Any:
        return (str, (str(thing),)) if isinstance(thing, Function) else super().reducer_override(thing)


def _solve(parcel: bytes, expected: str) -> list[Solution] | Exception:
    # A worker may have joined since the others were checked.
    if identity() != expected:
        return RunError(
            f"a worker runs mspm_uq {identity()}, and this is {expected}; install the same version"
        )
    solver, blocks = pickle.loads(parcel)
    try:
        return [block.solve(solver, running()) for block in blocks]
    except (Fault, Unsupported) as finding:
        return finding  # It is about the study, and does not belong in the worker's log.


class Cluster:
    bundle_effort = 3e8
    """Blocks are sent together until they add up to about 0.3 s, which shares out the overhead of a task."""

    def __init__(self, scheduler: Any) -> None:
        """`scheduler` is an address, a Dask cluster, or a `distributed.Client`. The last two stay open."""
        scheduler = getattr(scheduler, "scheduler_address", scheduler)
        if not (isinstance(scheduler, str) or hasattr(scheduler, "submit")):
            raise StudyError("give an address, a Dask cluster or a Dask client", "scheduler")
        self._owned = isinstance(scheduler, str)
        self._client = _connect(scheduler) if self._owned else scheduler
        self._threads = 0
        self._counted = 0.0
        self._manned = time.monotonic()
        try:
            while not self.check():
                time.sleep(_POLL_SECONDS)
            self._require_same_version()
        except BaseException:
            self.close()
            raise

    @property
    def slots(self) -> int:
        self.check()
        return max(self._threads, 1)

    def submit(self, solver: Solver, blocks: list[Block]) -> Any:
        # As bytes, Dask does not search the model for tasks, and the scheduler need not understand it.
        return self._client.submit(_solve, _WithoutFunctions.dumps((solver, blocks)), identity(), pure=False)

    def result(self, future: Any) -> list[Solution]:
        try:
            outcome = future.result()
        except Exception as error:
            raise RunError(
                f"the cluster could not finish a block ({type(error).__name__}: {error}); resume the run"
            ) from None
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def check(self) -> Any:
        now = time.monotonic()
        if now - self._counted > _RECOUNT_SECONDS or not self._threads:
            if self._client.status != "running":
                raise RunError("the connection to the scheduler was lost; start it again, and resume the run")
            self._threads = sum(self._client.nthreads().values())
            self._counted = now
        if self._threads:
            self._manned = now
        elif now - self._manned > _PATIENCE_SECONDS:
            raise RunError(
                f"the scheduler has had no workers for {_PATIENCE_SECONDS} s; start some with `dask worker`"
            )
        return self._threads

    def cancel(self, futures: list[Any]) -> None:
        if self._client.status == "running":
            self._client.cancel(futures)

    def close(self) -> None:
        if self._owned:
            self._client.close(timeout=_CLOSE_SECONDS)

    def _require_same_version(self) -> None:
        try:
            self._client.run_on_scheduler(identity)
        except Exception as error:
            raise RunError(
                f"the scheduler has no working mspm_uq ({error}); it reads each task, so install the package "
                "where the scheduler runs, as on the workers"
            ) from None
        for worker, found in self._client.run(identity, on_error="return").items():
            if found != identity():
                has = f"mspm_uq {found}" if isinstance(found, str) else f"no working mspm_uq ({found})"
                raise RunError(
                    f"worker {worker} has {has}, and this is {identity()}; install the same version there"
                )


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise StudyError(
            "Dask is not installed; install mspm_uq with its extra `cluster`", "--scheduler"
        ) from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:  # The last, for TLS with no certificate.
        raise RunError(
            f"cannot reach a Dask scheduler at {address} ({error}); check the address, that it runs, and "
            "any settings for TLS"
        ) from None
