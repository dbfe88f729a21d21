"""How often the damage engine's error estimate holds, and whether it agrees with simulation, on random
models.

Plain models are judged by their closed forms. For models that mix all the features, the truth is the same
engine at a tenth of the tolerance. Usage: python validation/damage_coverage.py [MODELS [KIND]]
"""

import re
import sys
from collections import Counter
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from damage_closed_forms import error_over_stated, random_known_study
from damage_models import random_damage_study

import mspm_uq as uq

SECTIONS = ("failure", "states", "time_in_state", "counts")


def exact(study, tolerance, counts):
    try:
        return uq.run(study.replace({"run.solver": "renewal", "run.tolerance": tolerance}), threads=1)
    except uq.StudyError as refusal:
        counts[
            f"declined at {tolerance:g}, for its "
            + ("size" if re.search("limit|points", str(refusal)) else "form")
        ] += 1


def over_stated(found, truth, name):
    """The greatest true error, over the stated one."""
    first, second = (result.dataset[name] for result in (found, truth))
    error = abs(first.sel(statistic="mean") - second.sel(statistic="mean"))
    stated = sum(part.sel(statistic="ci_high") - part.sel(statistic="ci_low") for part in (first, second)) / 2
    return float(np.max((error / (stated + 1e-300)).values, initial=0))


def plain(models):
    counts, worst = Counter(), 0.0
    for study, failure in map(random_known_study, range(models)):
        if found := exact(study, 1e-4, counts):
            worst = max(worst, ratio := error_over_stated(found, failure))
            counts.update(["judged", *["holds at every time"] * bool(ratio <= 1)])
    print("Plain:", dict(counts), f"worst {worst:.2g}x", flush=True)


def mixed(models, *kind):
    counts, worst = Counter(), 0.0
    for seed in range(models):
        study = random_damage_study(seed, *kind)
        if not (found := exact(study, 1e-4, counts)):
            continue
        counts[uq.verify(study.replace({"run.histories": 20_000}), threads=1).verdict] += 1
        if truth := exact(study, 1e-5, counts):
            worst = max(worst, ratio := max(over_stated(found, truth, name) for name in SECTIONS))
            counts.update(["judged", *["holds for every output"] * (ratio <= 1)])
    print("Mixed:", dict(counts), f"worst {worst:.2g}x")


if __name__ == "__main__":
    models = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    plain(3 * models)
    mixed(models, *sys.argv[2:])
