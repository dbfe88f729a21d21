"""The keys of [requirements]."""

from __future__ import annotations

from pydantic import Field

from mspm_uq.tables.key_checks import Name, Real, Table


class Requirement(Table):
    """A limit on an output. One that changes with time must keep to it at all times."""

    output: Name = "failure"
    """Any that a policy can minimise."""
    at_most: Real | None = None
    """The limit."""
    at_least: Real | None = None
    """The limit, in place of `at_most`."""
    per: Real | None = Field(default=None, gt=0)
    """For failure: within each period of this length, for a component that works at its start."""
    confidence: Real | None = Field(default=None, gt=0, lt=1)
    """It must hold with this probability over the factors. Without it, the mean must."""
    until: Real | None = None
    """By default the horizon."""
