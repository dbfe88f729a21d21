"""What `Study.function` gives: it shows progress, and can be sent to other processes."""

from __future__ import annotations

import pickle
from typing import Any

from mspm_uq.api.progress import monitor_for_python
from mspm_uq.execution.executor import Executor, Monitor
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.pickling import Pickler
from mspm_uq.study.function import StudyFunction


class PortableFunction:
    """Takes a matrix with a column for each of `inputs`, or a DataFrame; gives a value for each row."""

    def __init__(self, function: StudyFunction, executor: Executor) -> None:
        self._function = function
        self._executor = executor
        self.inputs = function.inputs

    def __repr__(self) -> str:
        return repr(self._function)

    def __call__(self, values: Any) -> Array:
        monitor = monitor_for_python()
        self._executor.monitor = monitor
        try:
            return self._function(values)
        finally:
            monitor.close()
            self._executor.monitor = Monitor()

    def __reduce__(self) -> tuple[Any, ...]:
        """A pool pickles it for every task, so the search of the tails is made first, and goes along."""
        self._function.prepare()
        return _unpickled, (Pickler.dumps((self._function, self._executor)),)


def _unpickled(pickled: bytes) -> PortableFunction:
    return PortableFunction(*pickle.loads(pickled))
