"""What ordinary additions to the weld with shocks cost, in simulation and in an exact solve."""

from common import SIMULATE, import_baseline, ratio, report_speed, report_time, shipped, solving, wall

NEEDS = ["baseline"]
FINDS = {
    state: {"probability": "1 - exp(-sojourn / 2)", "to": "initial"}
    for state in ("radial", "circumferential")
}
COSTS = {"discount": 0.03, "failure": 1e4, "states": {"leak": 50}, "transitions": {"mend_leak": 20}}
EXTRAS = {
    "a measure": {"model.measures": {"cracked": "radial + circumferential + leak"}},
    "shares in `initial`": {"model.initial": {"initial": 0.9, "micro_crack": 0.1}},
    "a branch": {"transitions.mend_leak.to": {"initial": 0.7, "micro_crack": 0.3}},
    "discounted costs": {"costs": COSTS},
    "an inspection every 10 years": {"inspections.test": {"every": 10, "finds": FINDS}},
    "an inspection with costs": {
        "inspections.test": {"every": 10, "finds": FINDS},
        "costs": COSTS | {"inspections": {"test": 2}, "finds": {"test": 30}},
    },
    "an interval in a parameter": {
        "parameters.interval": 10,
        "inspections.test": {"every": "interval", "finds": FINDS},
    },
}
EXTRAS["all of them"] = {key: value for extra in EXTRAS.values() for key, value in extra.items()}
BUSY = {"inspections.test": {"every": 10, "finds": {"micro_crack": {"probability": 0.8, "to": "initial"}}}}
"""Nearly every weld has a micro-crack, so a history has ten times the transitions."""


def one_solve(changes):
    """The difference between two grids of values leaves out the run's pilot."""
    few, many = (
        solving(shipped("weld_shocks", changes | {"grid.tau": [4 + k / 100 for k in range(count)]}))
        for count in (2, 34)
    )
    return lambda: (many() - few()) / 32


def main(path):
    baseline = import_baseline(path)
    by_hand = wall(lambda: baseline.simulate(10**6))
    for name, changes in EXTRAS.items():
        simulated = solving(shipped("weld_shocks", SIMULATE | changes | {"run.histories": 1e6}))
        report_speed(
            f"With {name}: simulator against the hand-written kernel", ratio(by_hand, simulated), ">= 1.2"
        )
    busy = solving(shipped("weld_shocks", SIMULATE | BUSY | {"run.histories": 1e6}))
    report_speed("With an inspection that finds something five times a life: the same", ratio(by_hand, busy))
    for name, changes in EXTRAS.items():
        target = "<= 4" if "inspections.test" in changes else "<= 1.5"
        report_time(
            f"With {name}: exact solve against the bare one",
            ratio(one_solve(changes), one_solve({}), 9),
            target,
        )
