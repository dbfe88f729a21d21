"""How close a fit's bounds on failure and on the B10 life are to a scan, and how often they hold the truth.

Usage: python validation/failure_bounds.py [SETS]
"""

import sys
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from cases import chain
from weibull_profile import failure_bounds, life_bounds

import mspm_uq as uq

SHAPE, SCALE, HORIZON = 2, 10, 8
CASES = {"8 lives, half censored": (8, 8.3), "40 lives, a tenth failed": (40, 3.25), "100 lives": (100, 12)}
FEWEST_FAILURES = 2


def measure(rng, count, end):
    """Whether each interval holds the truth, and the worst relative gap from the scan."""
    while ((lives := SCALE * rng.weibull(SHAPE, count)) < end).sum() < FEWEST_FAILURES:
        pass
    times, failed = np.minimum(lives, end), lives < end
    study = chain(
        "weibull(shape=k, scale=s)",
        horizon=HORIZON,
        factors=dict.fromkeys("ks", "lognormal(median=3, error_factor=30)"),
        records={"learn": ["k", "s"], "values": {"time": times, "event": failed.astype(int)}},
    )
    fit = uq.fit(study).fit
    failure = np.array(fit["failure"]["ci"])
    life = np.array([np.inf if end is None else end for end in fit["failure_time"][0]["ci"]])
    scanned = life_bounds(times, failed, 0.1)[1:]
    gaps = [*(failure / failure_bounds(times, failed, HORIZON)[1:]), *(life / scanned)[scanned < HORIZON]]
    true_failure = -np.expm1(-((HORIZON / SCALE) ** SHAPE))
    true_life = SCALE * (-np.log(0.9)) ** (1 / SHAPE)
    return (
        failure[0] <= true_failure <= failure[1],
        life[0] <= true_life <= life[1],
        np.abs(np.subtract(gaps, 1)).max(),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", uq.StudyWarning)
    sets = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    print("| records | failure held | B10 held | median gap from the scan | worst |")
    print("| --- | --- | --- | --- | --- |")
    for name, case in CASES.items():
        measured = [measure(np.random.default_rng(seed), *case) for seed in range(sets)]
        failure, life, gaps = np.transpose(measured)
        held = f"{failure.mean():.1%} | {life.mean():.1%}"
        print(f"| {name} | {held} | {np.median(gaps):.2%} | {gaps.max():.2%} |")
