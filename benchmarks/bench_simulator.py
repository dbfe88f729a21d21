"""The state simulator, on the weld with shocks."""

import rivals
from common import SIMULATE, import_baseline, ratio, report, shipped, solving, wall

import mspm_uq as uq

NEEDS = ["baseline"]
CRACK = "10 * {0} / (a_M * sojourn**2 * (1 - {0} * (1 - 10 / (sojourn * a_M)))) if sojourn > 10 / a_M else 0"
HAZARDS = {
    "transitions.radial.rate": CRACK.format("P_D"),
    "transitions.circumferential.rate": CRACK.format("P_C"),
    "transitions.leak.rate": "1 / sojourn if sojourn > (a_L - a_D) / a_M else 0",
}


def weld(histories, changes=None):
    return shipped("weld_shocks", {**SIMULATE, "run.histories": histories, **(changes or {})})


def main(path):
    baseline = import_baseline(path)
    by_hand, ours = wall(lambda: baseline.simulate(2_000_000)), solving(weld(2e6))
    report("Simulator against the hand-written kernel, crack laws as laws", ratio(by_hand, ours))
    report("The same, crack laws as hazard expressions", ratio(by_hand, solving(weld(2e6, HAZARDS))))
    report("Two threads against one", ratio(solving(weld(1e7)), solving(weld(1e7), threads=2)), ">= 1.7")
    report("Simulator against SimPy", 100 * ratio(wall(lambda: rivals.weld(20_000)), ours, 3), ">= 150")
    rows = {"factors.tau": "uniform(low=3, high=5)", "run.samples": 1000}
    report(
        "1,000 samples of 1,000 histories against one of a million",
        ratio(solving(weld(1000, rows)), solving(weld(1e6))),
        "<= 3",
    )
    report("Ten times the histories", ratio(solving(weld(1e7)), solving(weld(1e6))), "<= 11")
    for name, value in (
        ("this simulator, 1e7 histories", uq.run(weld(1e7)).summary["failure"]["mean"]),
        ("the hand-written kernel, 1e7", baseline.simulate(10**7).sum(0)[-1] / 1e7),
        ("SimPy, 2e5", rivals.weld(200_000)),
    ):
        report(f"Rupture by {name}", 1e3 * value, unit="e-3")
