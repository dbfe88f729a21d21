"""The table of a study that says how to solve it: [run]."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, StrictBool

from mspm_uq import limits
from mspm_uq.model.component_keys import (
    Names,
)
from mspm_uq.tables.key_checks import Name, Real, Table, Whole, as_list

DEFAULT_PRECISION = 0.01
"""The relative half-width that is asked of a study with factors, if it states neither samples nor a
precision.
"""
_SOLVERS_SHARE = 0.25
"""The most of `run.precision` that the exact solver's own error may take."""


class Run(Table):
    """How to solve the study.

    >>> Run(horizon=40, samples=1024)
    """

    horizon: Real = Field(gt=1e-100, lt=1e100)
    """The last time of interest."""
    points: Whole = Field(default=81, ge=2, le=limits.POINTS)
    """Evenly spaced output times, from 0 to the horizon."""
    solver: Literal["auto", "monte-carlo", "renewal", "enrichment"] = "auto"
    """"auto" takes "renewal" where it applies and meets the tolerance, else "monte-carlo"."""
    histories: Whole = Field(default=100_000, ge=1, le=limits.HISTORIES)
    """Simulated histories for each row of factor values."""
    samples: Whole = Field(default=256, ge=1, le=limits.SAMPLES)
    """Values of the factors that are solved. Unless it is stated, the run adds more as `precision` needs."""
    sampling: Literal["sobol", "latin-hypercube", "random", "adaptive"] = "sobol"
    """How the samples are spread. Unless it is stated, the run turns to "adaptive" if the mean lies in a
    tail.
    """
    redraw: Literal["never", "transition"] = "never"
    """"transition" draws the factors afresh at every change of state. There is then no band."""
    as_written: Annotated[list[str], BeforeValidator(as_list)] = []
    """Keys that are meant as they stand, though they look like a slip. A refusal names the key to list."""
    confidence: Real = Field(default=0.95, gt=0, lt=1)
    """The level of `ci` and of `band`."""
    seed: Whole = Field(default=1, ge=0, lt=2**63)
    """Fixes every random number."""
    tolerance: Real = Field(default=1e-4, ge=1e-10, le=0.5)
    """The relative error that the renewal solver must meet."""
    step: Real | None = Field(default=None, gt=0)
    """The time step of the enrichment solver."""
    precision: Real | None = Field(default=None, gt=0)
    """The relative half-width asked of the headline's mean, and of both ends of its band. With factors, and
    no `samples`, it is 0.01 by default.
    """
    max_histories: Whole = Field(default=10**9, ge=1, le=limits.HISTORIES)
    """The cap on `precision`, over all rows."""
    max_events: Whole = Field(default=limits.EVENTS, ge=1, le=10**12)
    """The cap on events in one history."""
    failure_levels: Annotated[list[Annotated[Real, Field(gt=0, lt=1)]], BeforeValidator(as_list)] | None = (
        None
    )
    """Failure probabilities to give the time of. By default the three highest powers of ten reached."""
    units: Whole = Field(default=1, ge=1, le=10**12)
    """Like components that share the factors' values, and are otherwise independent."""
    by_unit: Names | None = None
    """Factors that differ from unit to unit. They are averaged over within each sample, so the band leaves
    them out.
    """
    long_run: StrictBool = False
    """Also give the mean life; or, where nothing counts as failed, the averages in the limit."""
    headline: Name | None = None
    """The output that the answer opens with: any that `policy.minimise` takes."""
    rare: StrictBool | None = None
    """Steer simulation toward failure. By default the "auto" solver does when it pays, and otherwise
    failure is tallied by its expected value. With false, failures are counted plainly.
    """

    def states(self, key: str) -> bool:
        """Whether the study gives this key, and does not leave it at its default."""
        return key in self.model_fields_set

    @property
    def is_survival_biased(self) -> bool:
        """Whether a simulator that is not steered tallies failure by its expected value."""
        return self.rare is None

    def with_tolerance_for_precision(self) -> Run:
        if self.precision is None or self.states("tolerance"):
            return self
        tolerance = min(self.tolerance, max(_SOLVERS_SHARE * self.precision, 1e-10))
        return self.model_copy(update={"tolerance": tolerance})
