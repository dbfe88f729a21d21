"""The keys of [sensitivity]."""

from __future__ import annotations

from typing import Literal

from pydantic import Field, StrictBool

from mspm_uq import limits
from mspm_uq.model.component_keys import (
    Names,
)
from mspm_uq.tables.key_checks import Name, Table, Whole


class Sensitivity(Table):
    """Which inputs matter.

    >>> Sensitivity(method="sobol", samples=256)
    """

    method: Literal["sobol", "morris", "shapley", "chaos", "elasticity", "borgonovo"] = "sobol"
    """Shares of variance; a screening; shares that suit dependent factors; shares from the fit alone;
    relative slopes, which need no factors; or shifts of the whole distribution.
    """
    samples: Whole = Field(default=1024, ge=4, le=limits.SAMPLES)
    """The least number of base samples, or of trajectories. Most get their outputs from a fit."""
    output: Name = "failure"
    """"reliability", or any output that `policy.minimise` takes."""
    log: StrictBool = False
    """Analyse the output's base-10 logarithm."""
    second_order: StrictBool = False
    """Sobol: also give the indices of pairs."""
    groups: dict[Name, Names] = {}
    """Factors to treat as one, under a name."""
    levels: Whole = Field(default=4, ge=2, le=1000, multiple_of=2)
    """Morris: the values that each factor takes."""
