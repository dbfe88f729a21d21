"""Damage, modes and the cost rate, in histories of the hand-written kernel."""

from pathlib import Path

from common import SIMULATE, import_baseline, in_histories, ratio, report, report_speed, shipped, solving

import mspm_uq as uq

NEEDS = ["baseline", "cases"]


def one_solve(study):
    """The difference between two grids leaves out the pilot run."""
    study = study.replace({"parameters.extra": 0, "damage.threshold": f"{study.damage.threshold} + extra"})
    few, many = (
        solving(study.replace({"grid.extra": {"low": 1e-3, "high": 0.01, "points": count}}))
        for count in (2, 22)
    )
    return lambda: (many() - few()) / 20


def main(baseline_path, cases):
    baseline = import_baseline(baseline_path)
    for name in ("gamma-and-shocks", "fatigue-plan"):
        study = uq.load(Path(cases) / "damage" / f"{name}.toml")
        report(f"{name}: one exact solve", in_histories(one_solve(study), baseline), "<= 40000", " histories")
        failure = uq.run(study).summary["failure"]["mean"]
        needed = 1.96**2 * (1 - failure) / failure / 0.01**2
        simulated = solving(study.replace(SIMULATE | {"run.histories": 200_000}))
        report(
            f"{name}: simulated to ±1%",
            in_histories(simulated, baseline) * needed / 200_000,
            unit=" histories",
        )
    delay = uq.load(Path(cases) / "plans" / "delay-time.toml")
    report(
        "The best interval of delay-time", in_histories(solving(delay), baseline), "<= 20000000", " histories"
    )
    weld = shipped("weld_shocks", SIMULATE | {"run.histories": 10**6})
    modes = {
        "modes.duty": {
            "states": ["base", "cycling"],
            "rates": {"base": {"cycling": 0.02}, "cycling": {"base": 0.1}},
        }
    }
    switching = weld.replace(modes | {"shocks.rate": f"({weld.shocks.rate}) * (1 + 0.1 * cycling)"})
    report_speed(
        "The simulator's speed with a mode, over that without",
        ratio(solving(weld), solving(switching)),
        ">= 0.5",
    )
