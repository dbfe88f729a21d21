"""The probability of failing between one output time and the next."""

from __future__ import annotations

import numpy as np

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.base import Layout


def lost_in_each_step(layout: Layout, value: Array, error: Array) -> tuple[Array, Array]:
    """(rows, steps), with a bound on its error, from rows that have such bounds."""
    if "failure_steps" in layout.spans:
        return layout.view(value, "failure_steps"), layout.view(error, "failure_steps")
    failure, reliability = (layout.view(value, section) for section in ("failure", "reliability"))
    # Differences are taken of whichever curve is small, and so has the digits.
    is_early = failure[:, 1:] < 0.5
    lost = np.maximum(np.where(is_early, np.diff(failure), -np.diff(reliability)), 0)
    errors = (layout.view(error, section) for section in ("failure", "reliability"))
    return lost, np.where(is_early, *(each[:, 1:] + each[:, :-1] for each in errors))
