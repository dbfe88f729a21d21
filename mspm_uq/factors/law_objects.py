"""SciPy's laws that have no name to be stored by: truncated, transformed, mixed, or the user's own."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from mspm_uq.model.expression import Array

PREFIX = "Python object: "
_LEVELS = np.array([1e-9, 1e-3, 0.1, 0.3, 0.5, 0.7, 0.9, 1 - 1e-3, 1 - 1e-9])


class LawObject(str):
    """Text that describes a law, and carries it. Only the text is stored. It ends in a digest of the law's
    quantiles, so that checkpoints are not resumed under another law.
    """

    law: Any

    @classmethod
    def of(cls, law: Any) -> LawObject:
        frozen = _AsFrozen(law) if hasattr(law, "icdf") else law
        if np.ndim(median := frozen.ppf(0.5)) or not np.isfinite(median):
            raise ValueError("its median is not one finite number; give one law, with valid arguments")
        digest = hashlib.sha256(" ".join(f"{x:.10g}" for x in frozen.ppf(_LEVELS)).encode()).hexdigest()
        name = " ".join(str(law).split()) if hasattr(law, "icdf") else type(law.dist).__name__
        described = cls(f"{PREFIX}{name[:200]} ({digest[:8]})")
        described.law = frozen
        return described

    def __deepcopy__(self, memo: Any) -> LawObject:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


class _AsFrozen:
    """One of SciPy's newer laws, under the names that its frozen ones have."""

    def __init__(self, law: Any) -> None:
        self._law, self.cdf, self.sf, self.support = law, law.cdf, law.ccdf, law.support
        self.continuous = "DiscreteDistribution" not in (kind.__name__ for kind in type(law).__mro__)
        self.pmf = getattr(law, "pmf", None)

    def ppf(self, levels: Array | float) -> Array:
        return self._law.icdf(levels)


def is_continuous(law: Any) -> bool:
    return law.continuous if isinstance(law, _AsFrozen) else hasattr(law.dist, "pdf")
