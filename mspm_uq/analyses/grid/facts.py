"""What this analysis finds beside its arrays."""

from __future__ import annotations

from mspm_uq.core.findings import Fact

GRID_NAMES = Fact[list[str]]("grid")
GRID_TOTALS = Fact[list[str]]("grid_totals")
"""The outputs that it gives beside those of the main solver."""
