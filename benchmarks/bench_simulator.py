"""The state simulator, on the weld with shocks and on a repairable model with modes."""

import rivals
from common import (
    COUNT,
    SIMULATE,
    cpu,
    import_baseline,
    ratio,
    report,
    report_speed,
    report_time,
    shipped,
    solving,
    to_unit_error,
    wall,
)

import mspm_uq as uq

NEEDS = ["baseline"]
CRACK = "10 * {0} / (a_M * sojourn**2 * (1 - {0} * (1 - 10 / (sojourn * a_M)))) if sojourn > 10 / a_M else 0"
HAZARDS = {
    "transitions.radial.rate": CRACK.format("P_D"),
    "transitions.circumferential.rate": CRACK.format("P_C"),
    "transitions.leak.rate": "1 / sojourn if sojourn > (a_L - a_D) / a_M else 0",
}


def weld(histories, changes=None):
    return shipped("weld_shocks", {**COUNT, "run.histories": histories, **(changes or {})})


def repairable_with_modes(histories):
    """Wear that is mended, in weather that switches. The numbers are illustrative."""
    return uq.Study(
        model={"states": ["sound", "worn", "failed"], "failed": ["failed"]},
        modes={
            "weather": {"states": ["calm", "storm"], "rates": {"calm": {"storm": 0.5}, "storm": {"calm": 2}}}
        },
        transitions={
            "wear": {
                "from": "sound",
                "to": "worn",
                "time": "weibull(shape=2, scale=8)",
                "pace": "1 + 2 * storm",
            },
            "mend": {"from": "worn", "to": "sound", "time": "lognormal(median=0.3, error_factor=2)"},
            "burst": {"from": "worn", "to": "failed", "rate": "0.002 + 0.02 * storm"},
        },
        run={"horizon": 40, "solver": "monte-carlo", "histories": histories},
    )


def to_the_same_error(baseline):
    """Whole runs, in CPU time."""
    biased = shipped("weld_shocks", {**SIMULATE, "run.histories": 4e6})
    failure = uq.run(biased.replace({"run.solver": "renewal"})).summary["failure"]["mean"]
    by_hand = cpu(lambda: baseline.simulate(4_000_000))
    variance = failure * (1 - failure) / 4e6
    report_speed(
        "The weld with shocks to the same error in failure, against the hand-written kernel",
        ratio(lambda: by_hand() * variance, to_unit_error(biased), 5),
        ">= 40",
    )
    modes = repairable_with_modes(300_000)
    report_speed(
        "A repairable model with modes to the same error, against counting failures",
        ratio(to_unit_error(modes.replace(COUNT)), to_unit_error(modes), 3),
        ">= 10",
    )


def main(path):
    baseline = import_baseline(path)
    to_the_same_error(baseline)
    by_hand = wall(lambda: baseline.simulate(2_000_000))
    ours = solving(weld(2e6))
    report_speed(
        "Counting failures against the hand-written kernel, crack laws as laws", ratio(by_hand, ours)
    )
    report_speed("The same, crack laws as hazard expressions", ratio(by_hand, solving(weld(2e6, HAZARDS))))
    report_speed(
        "Two threads against one", ratio(solving(weld(1e7)), solving(weld(1e7), threads=2)), ">= 1.7"
    )
    report_speed("Counting against SimPy", 100 * ratio(wall(lambda: rivals.weld(20_000)), ours, 3), ">= 150")
    rows = {"factors.tau": "uniform(low=3, high=5)", "run.samples": 1000}
    report_time(
        "1,000 samples of 1,000 histories against one of a million",
        ratio(solving(weld(1000, rows)), solving(weld(1e6))),
        "<= 3",
    )
    report_time("Ten times the histories", ratio(solving(weld(1e7)), solving(weld(1e6))), "<= 11")
    for name, value in (
        ("this simulator, 1e7 histories", uq.run(weld(1e7)).summary["failure"]["mean"]),
        ("the hand-written kernel, 1e7", baseline.simulate(10**7).sum(0)[-1] / 1e7),
        ("SimPy, 2e5", rivals.weld(200_000)),
    ):
        report(f"Rupture by {name}", 1e3 * value, unit="e-3")
