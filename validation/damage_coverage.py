"""How often the damage engine's error estimate holds, and whether it agrees with simulation, on random
models.

The truth is the same engine at a thirtieth of the tolerance. Usage: python validation/damage_coverage.py
[MODELS [KIND]]
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from damage_models import random_damage_study

import mspm_uq as uq


def exact(study, tolerance):
    try:
        return uq.run(study.replace({"run.solver": "renewal", "run.tolerance": tolerance}), threads=1)
    except uq.StudyError:
        return None


if __name__ == "__main__":
    counts, worst = Counter(), 0.0
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 80):
        study = random_damage_study(seed, *sys.argv[2:])
        if not (found := exact(study, 1e-4)):
            counts["declined"] += 1
            continue
        counts[uq.verify(study.replace({"run.histories": 20_000}), threads=1).verdict] += 1
        if not (truth := exact(study, 3e-6)):
            counts["no finer truth"] += 1
            continue
        error = np.abs(found.failure.mean - truth.failure.mean).values
        allowed = sum(np.ptp(result.failure.ci.values, axis=0) / 2 for result in (found, truth)) + 1e-300
        counts.update(["judged", *["holds at the horizon"] * bool(error[-1] <= allowed[-1])])
        counts["holds at every time"] += bool((error <= allowed).all())
        worst = max(worst, (error / allowed).max())
        if seed % 20 == 19:
            print(seed + 1, dict(counts), f"worst {worst:.2g}x", flush=True)
    print(dict(counts), f"worst {worst:.2g}x")
