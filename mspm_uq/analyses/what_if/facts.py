"""What this analysis finds beside its arrays."""

from __future__ import annotations

from mspm_uq.core.findings import Fact

CASES = Fact[list[tuple[str, str]]]("cases")
"""Each is a node and its state."""
