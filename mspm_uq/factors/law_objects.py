"""SciPy's laws behind one interface; and those that have no name to be stored by: truncated, transformed,
mixed, or the user's own.
"""

from __future__ import annotations

import hashlib
import pickle
from typing import Any

import numpy as np

from mspm_uq.errors import RunError
from mspm_uq.expressions.expression import Array
from mspm_uq.factors.discrete_laws import DiscreteTable
from mspm_uq.factors.pickling import Pickler

PREFIX = "Python object: "
_LEVELS = np.array([1e-9, 1e-3, 0.1, 0.3, 0.5, 0.7, 0.9, 1 - 1e-3, 1 - 1e-9])
"""The quantiles that a law is known again by."""


class ContinuousLaw:
    """A frozen law of SciPy's, or one of the newer kind."""

    continuous = True

    def __init__(self, law: Any) -> None:
        self._law = law
        self.ppf = law.icdf if hasattr(law, "icdf") else law.ppf
        self.cdf = law.cdf
        self.support = law.support

    def __reduce__(self) -> tuple[Any, ...]:
        return _checked_copy, (Pickler.dumps(self._law), self.ppf(np.array([0.1, 0.5, 0.9])))


def _checked_copy(pickled: bytes, quantiles: Array) -> ContinuousLaw:
    """A law may lose its arguments in pickling, and say nothing of it."""
    law = ContinuousLaw(pickle.loads(pickled))
    if not np.allclose(law.ppf(np.array([0.1, 0.5, 0.9])), quantiles, rtol=0, atol=1e-6 * np.ptp(quantiles)):
        raise RunError("a factor's law changed on its way to another process; run this study on threads")
    return law


def adapted(law: Any) -> ContinuousLaw | DiscreteTable:
    """Raises ValueError for what is not one valid law."""
    is_newer = hasattr(law, "icdf")
    median = law.icdf(0.5) if is_newer else law.ppf(0.5)
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError("its median is not one finite number; give one law, with valid arguments")
    if is_newer:
        is_discrete = "DiscreteDistribution" in (kind.__name__ for kind in type(law).__mro__)
    else:
        is_discrete = hasattr(law.dist, "pmf")
    return DiscreteTable.of(law) if is_discrete else ContinuousLaw(law)


class LawObject(str):
    """Text that describes a law, and carries it. Only the text is stored. It ends in a digest of the law's
    quantiles, so that checkpoints are not resumed under another law.
    """

    law: ContinuousLaw | DiscreteTable

    @classmethod
    def of(cls, given: Any) -> LawObject:
        law = adapted(given)
        numbers = [law.ppf(_LEVELS)]
        if isinstance(law, DiscreteTable):
            numbers += law.enumerated() or ()
        digest = hashlib.sha256(" ".join(f"{x:.10g}" for x in np.concatenate(numbers)).encode()).hexdigest()
        name = " ".join(str(given).split()) if hasattr(given, "icdf") else type(given.dist).__name__
        described = cls(f"{PREFIX}{name[:200]} ({digest[:8]})")
        described.law = law
        return described

    def __deepcopy__(self, memo: Any) -> LawObject:
        return self
