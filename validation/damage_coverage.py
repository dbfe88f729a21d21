"""How often the damage engine's error estimate holds, and whether it agrees with simulation, on random
models.

The truth is the same engine at a tenth of the tolerance. Usage: python validation/damage_coverage.py
[MODELS [KIND]]
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from damage_models import random_damage_study

import mspm_uq as uq

SECTIONS = ("failure", "states", "time_in_state", "counts")


def exact(study, tolerance):
    try:
        return uq.run(study.replace({"run.solver": "renewal", "run.tolerance": tolerance}), threads=1)
    except uq.StudyError:
        return None


def over_stated(found, truth, name):
    """The greatest true error, over the stated one."""
    first, second = (result.dataset[name] for result in (found, truth))
    error = abs(first.sel(statistic="mean") - second.sel(statistic="mean"))
    stated = sum(part.sel(statistic="ci_high") - part.sel(statistic="ci_low") for part in (first, second)) / 2
    return float(np.max((error / (stated + 1e-300)).values, initial=0))


if __name__ == "__main__":
    counts, worst = Counter(), 0.0
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 80):
        study = random_damage_study(seed, *sys.argv[2:])
        if not (found := exact(study, 1e-4)):
            counts["declined"] += 1
            continue
        counts[uq.verify(study.replace({"run.histories": 20_000}), threads=1).verdict] += 1
        if not (truth := exact(study, 1e-5)):
            counts["no finer truth"] += 1
            continue
        ratios = {name: over_stated(found, truth, name) for name in SECTIONS}
        counts["judged"] += 1
        counts["holds for failure, at every time"] += ratios["failure"] <= 1
        counts["holds for every output"] += max(ratios.values()) <= 1
        worst = max(worst, *ratios.values())
        if seed % 20 == 19:
            print(seed + 1, dict(counts), f"worst {worst:.2g}x", flush=True)
    print(dict(counts), f"worst {worst:.2g}x")
