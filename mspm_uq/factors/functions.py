"""A parameter that the user's own Python function computes, from whole arrays of parameters and factors."""

from __future__ import annotations

import inspect
import pickle
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mspm_uq.errors import StudyError
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.pickling import Pickler
from mspm_uq.factors.sources import Rows, Source
from mspm_uq.model.scope import CLOCK_NAMES

_DESCRIPTION = re.compile(r"Python function: .*\((.*)\)")


class Function(str):
    """Text that names a function, and carries it. Only the text is stored, or sent to a cluster."""

    call: Callable[..., Any]

    @classmethod
    def of(cls, call: Callable[..., Any]) -> Function:
        try:
            arguments = inspect.signature(call).parameters.values()
        except ValueError:
            raise ValueError("its arguments have no names; wrap it, as in lambda heat: f(heat)") from None
        if any(part.kind in (part.POSITIONAL_ONLY, part.VAR_POSITIONAL) for part in arguments):
            raise ValueError("it is called with arguments by name; wrap it, as in lambda heat: f(heat)")
        names = [
            part.name for part in arguments if part.default is part.empty and part.kind != part.VAR_KEYWORD
        ]
        for name in CLOCK_NAMES.intersection(names):
            raise ValueError(f"a function cannot see {name!r}; keep that in the rate, or use a curve")
        described = cls(
            f"Python function: {getattr(call, '__name__', type(call).__name__)}({', '.join(names)})"
        )
        described.call = call
        return described

    def __deepcopy__(self, memo: Any) -> Function:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (str(self), Pickler.dumps(self.call))


def _unpickled(text: str, call: bytes) -> Function:
    function = Function(text)
    function.call = pickle.loads(call)
    return function


def describes_function(value: Any) -> bool:
    return isinstance(value, str) and bool(_DESCRIPTION.fullmatch(value))


@dataclass(frozen=True)
class Computed(Source):
    function: str

    @property
    def needs(self) -> frozenset[str]:
        return frozenset(re.findall(r"\w+", self.function.rpartition("(")[2]))

    def draw(self, rows: Rows, unit: Array) -> Array:
        if not isinstance(self.function, Function):
            raise StudyError(
                "it was a Python function, and those are not stored; give it again with study.replace",
                self.key,
            )
        try:
            found = self._call(rows, slice(None))
        except Exception as error:  # It is the user's code.
            where = rows.where(self._first_failure(rows))
            raise StudyError(
                f"its function raised {type(error).__name__}: {error}{where}", self.key
            ) from error
        if found.shape != (rows.count,) and (found.shape or any(np.ptp(rows.values[n]) for n in self.needs)):
            raise StudyError(
                f"its function gave an array of shape {found.shape} for {rows.count:,} samples; it must "
                "give one number for each",
                self.key,
            )
        return found

    def _call(self, rows: Rows, part: slice) -> Array:
        """Calls the function on some of the rows. It gets copies, which it may change."""
        assert isinstance(self.function, Function)
        given = {
            name: np.array(np.broadcast_to(rows.values[name], rows.count)[part], float) for name in self.needs
        }
        found = np.asarray(self.function.call(**given))
        if found.dtype.kind == "c":
            raise TypeError("its values are complex")
        return found.astype(float)

    def _first_failure(self, rows: Rows) -> int:
        """The first row for which the function raises, by bisection."""
        low, high = 0, rows.count
        while high - low > 1:
            middle = (low + high) // 2
            try:
                self._call(rows, slice(low, middle))
                low = middle
            except Exception:
                high = middle
        return low
