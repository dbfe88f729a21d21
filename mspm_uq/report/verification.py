"""Two solvers side by side."""

from __future__ import annotations

from mspm_uq.display.sheets import Sheet
from mspm_uq.display.wording import number
from mspm_uq.study.verification.verify import Verification


def verification_sheet(found: Verification) -> Sheet:
    header = ["output", found.solver, f"{found.histories:,} histories", "worst gap / allowed", "at time"]
    rows = [
        [
            check.output,
            number(check.deterministic),
            number(check.simulated),
            f"{check.worst_ratio:.2f}",
            f"{check.worst_time:g}",
        ]
        for check in found.checks
    ]
    return Sheet("Both solvers at the horizon, and their worst gap over all times", header, rows)


def outer_sheet(found: Verification) -> Sheet:
    header = ["output", "the run's sample", f"{found.outer[0].samples:,} unrelated samples", "gap / allowed"]
    rows = [
        [check.output, number(check.mean), number(check.unrelated), f"{check.ratio:.2f}"]
        for check in (*found.outer, *found.bands)
    ]
    return Sheet("Over the factors at the horizon, by two samples", header, rows)
