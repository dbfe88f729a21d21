"""Whether the exact engine's stated errors hold, on random chains that repeated records drive.

The reference is a product of matrix exponentials, one for each reading.
Usage: python validation/record_coverage.py [COUNT [FIRST_SEED]]
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from plant_records import random_chain

import mspm_uq as uq

ROUNDING = 1e-10
"""Of the reference, relative to 1 and to its own values."""


def misses(result, states, times):
    """Each output's error, over the stated one."""
    low, high = result.states.ci.values
    ratios = np.abs(result.states.mean.values - states) / (
        np.maximum(high - low, 0) / 2 + ROUNDING * (1e-4 + states)
    )
    totals = result.summary["time_in_state"].values()
    return np.append(
        ratios,
        [abs(one["mean"] - time) / (np.ptp(one["ci"]) / 2) for one, time in zip(totals, times, strict=True)],
    )


def main(count=200, first_seed=0):
    ratios = []
    for seed in range(first_seed, first_seed + count):
        study, states, times = random_chain(seed)
        try:
            result = uq.run(uq.Study(**study).replace({"run.solver": "renewal"}), threads=1)
        except (uq.StudyError, uq.RunError):
            continue
        ratios.append(misses(result, states, times))
        if ratios[-1].max() > 1:
            print(f"Seed {seed}: an error is {ratios[-1].max():.2g} times the stated one.", flush=True)
    every = np.concatenate(ratios)
    print(f"{len(ratios)} of {count} models were solved exactly; the rest would be simulated.")
    print(
        f"{(every > 1).sum()} of {len(every):,} outputs lie outside their `ci`. "
        f"The worst ratio is {every.max():.2g}."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
