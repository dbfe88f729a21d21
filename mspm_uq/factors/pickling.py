"""Pickles what a user gave us: lambdas, classes of a script or a notebook, and SciPy's laws."""

from __future__ import annotations

import io
import sys
from typing import Any

import cloudpickle


class Pickler(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        # `stats.Normal.__new__`, which pickle calls with no arguments, makes the standard normal law.
        stats = sys.modules.get("scipy.stats")
        if stats and isinstance(thing, stats.Normal):
            return object.__new__, (type(thing),), vars(thing)
        return super().reducer_override(thing)

    @classmethod
    def dumps(cls, thing: Any) -> bytes:
        """`pickle.loads` reads it."""
        buffer = io.BytesIO()
        cls(buffer).dump(thing)
        return buffer.getvalue()
