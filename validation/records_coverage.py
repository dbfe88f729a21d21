"""How often 95% intervals hold the truth, on simulated records of a Weibull model with unseen repairs.

Usage: python validation/records_coverage.py [SETS] [--posterior]
"""

import sys
from pathlib import Path

import numpy as np
from simulate_records import weld_records

import mspm_uq as uq

TRUTH = {"tau": 12.0, "speed": 1.0}

if __name__ == "__main__":
    study = uq.load(Path(__file__).parents[1] / "studies" / "weld_records.toml", {"run.samples": 8})
    sets, posterior, held = (
        next((int(argument) for argument in sys.argv[1:] if argument.isdigit()), 200),
        "--posterior" in sys.argv,
        [],
    )
    for seed in range(sets):
        header, *rows = (line.split(",") for line in weld_records(np.random.default_rng([seed, 1]), units=40))
        simulated = study.replace(
            {"records.values": dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))}
        )
        found = (
            uq.run(simulated, threads=1).summary["posterior"]
            if posterior
            else uq.fit(simulated, threads=1).fit["parameters"]
        )
        held.append([found[name]["ci"][0] <= value <= found[name]["ci"][1] for name, value in TRUTH.items()])
    for name, share in zip(TRUTH, np.mean(held, 0), strict=True):
        print(f"| {name} | {share:.1%} of {sets} |")
