"""What this analysis finds beside its arrays."""

from __future__ import annotations

from mspm_uq.core.findings import Fact

LONG_RUN_ENGINE = Fact[str]("long_run_engine")
WHY_SIMULATED = Fact[str]("long_run_reason")
WHY_NO_LONG_RUN = Fact[str]("long_run")
LEAST_MEAN_LIFE = Fact[float]("mean_life_at_least")
CENTRAL_THRESHOLD = Fact[float]("threshold")
"""The threshold of the damage, with the factors at their medians."""
